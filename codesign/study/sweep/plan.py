"""A sweep as a numbered list of runs. A run follows from its number alone, whoever carries it out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from codesign.control.cache import training_key
from codesign.design import Design
from codesign.errors import InputError, ToolError
from codesign.export.verilator import missing_verilator
from codesign.keys import files_named, key_of, without
from codesign.law import Model
from codesign.learn.twin import Twin
from codesign.plant import Dynamics, plant_dynamics
from codesign.sim.run import check_engine
from codesign.sim.targets import target_table
from codesign.study.identification import dynamics_for
from codesign.study.sweep.axes import Axis, Tolerance, written_at

MAX_RUNS = 100_000_000
_VALUES_CHECKED = 25
#: Where a design was read from changes no row, so its file may move or gain comments.
_NO_PART_OF_THE_ROWS = (
    "warnings",
    *(f"design._document.{name}" for name in ("source", "lines", "folder")),
    "model.design._document",
)


class Case(NamedTuple):
    """A run's place: its trial, its draw of the tolerances, and the index of its value on each axis."""

    trial: int
    draw: int
    point: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Plan:
    """Runs are ordered by trial, by the axes that need training again, by draw, and by the other axes."""

    design: Design
    axes: tuple[Axis, ...] = ()
    tolerances: tuple[Tolerance, ...] = ()
    trials: int = 1
    draws: int = 1
    seed: int = 0
    task: str | None = None
    engine: str = "fast"
    #: Given, it is never trained; otherwise each trial trains its own.
    model: Model | None = None
    #: Whether training sees the plant, converters and timing of each run, and not the design's own.
    retrain: bool = False
    #: Given, it stands in for the design's plant.
    twin: Twin | None = None
    #: Whether a target file with another period is brought to the design's.
    resample: bool = False
    #: The keys that training sees. `checked` works them out.
    trained_keys: frozenset[str] = frozenset()
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.trials * self.draws * math.prod(axis.size for axis in self.axes)

    @property
    def runs_per_training(self) -> int:
        draws = 1 if self.retrain and self.tolerances else self.draws
        return draws * math.prod(axis.size for axis in self.axes if axis.key not in self.trained_keys)

    @property
    def origin(self) -> str:
        """Where the figures come from, as a sentence."""
        if self.twin is None:
            return "All figures are simulated."
        return "All figures are simulated, on a learned twin of the plant."

    def case(self, run: int) -> Case:
        places = {}
        for axis in reversed([axis for axis in self.axes if axis.key not in self.trained_keys]):
            run, places[axis.key] = divmod(run, axis.size)
        run, draw = divmod(run, self.draws)
        for axis in reversed([axis for axis in self.axes if axis.key in self.trained_keys]):
            run, places[axis.key] = divmod(run, axis.size)
        return Case(run, draw, tuple(places[axis.key] for axis in self.axes))

    def drawn(self, case: Case) -> dict[str, tuple[float, str]]:
        """Each key with a tolerance: its value and its setting. A varied key is drawn about each value."""
        varied, drawn = self._varied(case), {}
        for tolerance in self.tolerances:
            key = tolerance.key
            given = [setting for pattern, setting in varied.items() if setting and _covers(pattern, key)]
            nominal = given[-1] if given else written_at(self.design, key)[key]
            drawn[key] = tolerance.drawn(nominal, self.seed, case.draw)
        return drawn

    def settings(self, case: Case) -> dict[str, Any]:
        """The keys in which a run differs from the design."""
        return self._varied(case) | self._drawn_settings(case)

    def training_design(self, case: Case) -> Design:
        seen = {key: value for key, value in self._varied(case).items() if key in self.trained_keys}
        return self.design.with_settings(seen | (self._drawn_settings(case) if self.retrain else {}))

    def stand_in(self, design: Design) -> Dynamics | None:
        """The twin as a design's plant, if there is one."""
        return None if self.twin is None else dynamics_for(self.twin, design)

    def nudged(self, share: float) -> "Plan":
        """With the plant's initial state larger by this share."""
        initial = self.design.plant.initial if self.design.plant else {}
        settings = {f"plant.initial.{name}": value * (1 + share) for name, value in initial.items()}
        return replace(self, design=self.design.with_settings(settings))

    def files(self) -> list[Path]:
        """Those that a run may read: any that the design, the task or a varied value names."""
        return files_named(without(self, *_NO_PART_OF_THE_ROWS), self.design.document.folder, Path())

    def key(self) -> str:
        """Equal for two plans only if the same code gives them the same rows from the same `files`."""
        return key_of(without(self, *_NO_PART_OF_THE_ROWS))

    def _varied(self, case: Case) -> dict[str, Any]:
        return {axis.key: axis.setting(index) for axis, index in zip(self.axes, case.point, strict=True)}

    def _drawn_settings(self, case: Case) -> dict[str, str]:
        return {key: setting for key, (_, setting) in self.drawn(case).items()}


def checked(plan: Plan) -> Plan:
    """The plan, ready to run. What would fail in every run is refused."""
    _check_options(plan)
    if plan.stand_in(plan.design) is None:
        plant_dynamics(plan.design)
    warnings: list[str] = []
    target_table(plan.design, plan.task, resample=plan.resample, warn=warnings.append)
    if plan.model is not None:
        plan.model.on(plan.design)
    trained = set()
    for axis in plan.axes:
        designs, refusal = _designs_along(plan, axis)
        if refusal:
            warnings.append(f"some values of {axis.key} are refused, and their runs will fail: {refusal}")
        keys = {training_key(design, plan.seed) for design in designs}
        if _shapes_the_model(axis.key) or (plan.retrain and keys != {training_key(plan.design, plan.seed)}):
            trained.add(axis.key)
    _check_training(plan, [axis.key for axis in plan.axes])  # Last, so that a misspelt key is named as one.
    return replace(plan, trained_keys=frozenset(trained), warnings=tuple(warnings))


def _check_options(plan: Plan) -> None:
    keys = [axis.key for axis in plan.axes]
    check_engine(plan.engine)
    if plan.engine == "verilator" and (missing := missing_verilator()):
        raise ToolError(missing)
    if not keys and not plan.tolerances and plan.trials == 1:
        raise InputError(
            "there is nothing to sweep; add --vary controller.gain=0:0.9:10, --tolerance or --trials"
        )
    if plan.draws > 1 and not plan.tolerances:
        raise InputError("--draws has nothing to draw; add --tolerance 5%, or use --trials")
    if repeated := next((key for key in keys if keys.count(key) > 1), None):
        raise InputError(f"--vary {repeated} is given twice; give all its values in one")
    if plan.task is not None and "run.task" in keys:
        raise InputError("--task would hide the varied run.task; leave out one of them")
    changed = [*keys, *(tolerance.key for tolerance in plan.tolerances)]
    for key in (key for key in changed if plan.twin is not None and key.split(".")[0] == "plant"):
        raise InputError(
            f"the twin in --plant replaces the design's plant, so {key} would change nothing; "
            "leave out --plant, or change a key such as actuators.*.gain"
        )
    if math.prod([plan.trials, plan.draws, *(axis.size for axis in plan.axes)]) > MAX_RUNS:
        raise InputError(f"the sweep has over {MAX_RUNS:,} runs; give fewer values, trials or draws")


def _check_training(plan: Plan, keys: Sequence[str]) -> None:
    if plan.model is not None and plan.retrain:
        raise InputError("--retrain cannot train the model in --model again; leave out one of them")
    for key in filter(_shapes_the_model, keys if plan.model else ()):
        raise InputError(f"--vary {key} needs a new model at each value; leave out --model")
    for key in filter(_shapes_the_model, [] if plan.retrain else [each.key for each in plan.tolerances]):
        raise InputError(f"--tolerance {key} needs a new model for each draw; add --retrain")


def _covers(pattern: str, key: str) -> bool:
    """Whether setting `pattern`, in which `*` stands for every name at its level, sets this key."""
    parts, names = pattern.split("."), key.split(".")
    return len(parts) == len(names) and all(a in ("*", b) for a, b in zip(parts, names, strict=True))


def _shapes_the_model(key: str) -> bool:
    """Whether a key means nothing to a model that is already trained."""
    if key.split(".")[:2] == ["controller", "gain"]:
        return False
    return key == "timing.update" or key.split(".")[0] in ("controller", "excitation")


def _designs_along(plan: Plan, axis: Axis) -> tuple[list[Design], str]:
    """The designs at some of an axis's values, and why one was refused. Some values need another axis's."""
    designs, refusal = [], ""
    ends = [{other.key: other.setting(end * (other.size - 1)) for other in plan.axes} for end in (0, 1)]
    for index in np.unique(np.linspace(0, axis.size - 1, _VALUES_CHECKED).round()):
        errors = []
        for others in ({}, *ends):
            try:
                designs.append(plan.design.with_settings(others | {axis.key: axis.setting(int(index))}))
                break
            except InputError as error:
                errors.append(str(error))
        else:
            refusal = refusal or errors[0]
    if not designs:
        raise InputError(f"--vary {axis.key}: {refusal}")
    return designs, refusal
