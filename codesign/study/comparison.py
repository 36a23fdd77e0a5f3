"""Every kind of controller on every task of one design, with the same targets and noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import geometric_mean
from typing import Any, NamedTuple, get_args

import numpy as np

from codesign.control.source import Source
from codesign.control.training import train
from codesign.data import Recording
from codesign.datapath.graph import Datapath, Delay, Node, Product, Within
from codesign.design import Design
from codesign.design.controller import Method
from codesign.errors import CodesignError, InputError, suggest
from codesign.gateware.core import Core, build_core
from codesign.law.model import Model
from codesign.law.notes import on_the_task
from codesign.linear.margins import Margins
from codesign.plant import Dynamics, plant_dynamics
from codesign.sim.loop import Progress
from codesign.sim.run import run
from codesign.sim.score import Score, score
from codesign.sim.targets import Warn, target_table, task_name

#: From the plainest to the most elaborate.
_ORDER = ("given", "pid", "linear", "one-step", "two-step", "observer", "auto")
METHODS: tuple[str, ...] = tuple(sorted(get_args(Method), key=_ORDER.index))
_KEPT_UPDATES = 5000


class Size(NamedTuple):
    """Of a core, as counted in its datapath."""

    #: The multiplications of an update, and the multipliers that share them.
    products: int
    multipliers: int
    #: The words kept from one update to the next, but for the guard's.
    states: int
    latency_clocks: int


class TaskRun(NamedTuple):
    score: Score
    #: Reading less target over the first scored updates, a column for each controlled variable.
    errors: np.ndarray


@dataclass(frozen=True, eq=False)
class Entry:
    """One controller: its core and its run on each task, or else why it could not be trained."""

    method: str
    core: Core | None = None
    runs: dict[str, TaskRun] = field(default_factory=dict)
    refusal: str | None = None
    warnings: Sequence[str] = ()

    def held(self, task: str) -> bool:
        return task in self.runs and self.runs[task].score.stable

    def rmse(self, task: str) -> float:
        return self.runs[task].score.rmse if task in self.runs else math.nan

    @property
    def brief_warnings(self) -> Sequence[str]:
        """An unstable controller has many warnings, and is of no use whatever they say."""
        lost = [task for task in self.runs if not self.held(task)]
        return [f"unstable on {', '.join(lost)}; the report says why"] if lost else self.warnings

    @property
    def size(self) -> Size | None:
        if (core := self.core) is None:
            return None
        products = sum(isinstance(node, Product) for node in core.datapath.nodes)
        states = _states(core.datapath)
        return Size(products, core.multipliers, states, core.latency_clocks)

    @property
    def margins(self) -> Margins | None:
        return None if self.core is None else self.core.model.training.margins


@dataclass(frozen=True, eq=False)
class Comparison:
    design: Design
    tasks: tuple[str, ...]
    entries: tuple[Entry, ...]
    #: Whether the plant was a twin learned from recordings.
    on_twin: bool
    #: What bears on every controller.
    warnings: tuple[str, ...]

    def best(self, task: str) -> Entry | None:
        held = [entry for entry in self.entries if entry.held(task)]
        return min(held, key=lambda entry: entry.rmse(task), default=None)

    def over_pid(self, entry: Entry) -> float:
        """The geometric mean over the tasks of the error over the PID's; NaN unless both hold every task."""
        pid = next((other for other in self.entries if other.method == "pid"), Entry("pid"))
        if not all(one.held(task) and one.rmse(task) > 0 for one in (entry, pid) for task in self.tasks):
            return math.nan
        return geometric_mean(entry.rmse(task) / pid.rmse(task) for task in self.tasks)

    def summary(self) -> dict[str, Any]:
        """The figures, in SI units, as `--json` prints them."""
        entries = {entry.method: entry for entry in self.entries}
        return {
            "rmse": {name: {task: e.rmse(task) for task in self.tasks} for name, e in entries.items()},
            "stable": {name: {task: e.held(task) for task in self.tasks} for name, e in entries.items()},
            "over_pid": {name: self.over_pid(e) for name, e in entries.items()},
            **{
                key: {name: getattr(e.size, key, None) for name, e in entries.items()} for key in Size._fields
            },
            **{
                key: {name: getattr(e.margins, key, None) for name, e in entries.items()}
                for key in ("gain_margin", "delay_margin", "peak_sensitivity", "disk_margin")
            },
            "not_trained": {name: e.refusal for name, e in entries.items() if e.refusal},
            "warnings": [
                *self.warnings,
                *(f"{e.method}: {text}" for e in self.entries for text in e.warnings),
            ],
            "judged_on": "twin" if self.on_twin else "plant",
        }


def _states(datapath: Datapath) -> int:
    """The delays that the commands are computed from. The guard reaches those through comparisons alone."""
    seen: set[Node] = set()
    left: list[Node] = list(datapath.commands.values())
    while left:
        if (node := left.pop()) not in seen and not isinstance(node, Within):
            seen.add(node)
            left += node.inputs
    return sum(isinstance(node, Delay) and not node.guards for node in seen)


def chosen_methods(names: Sequence[str]) -> tuple[str, ...]:
    """The named methods, in the usual order; with no names, all."""
    wanted = [name.lower() for name in names] or METHODS
    for name in wanted:
        if name not in METHODS:
            raise InputError(f"--controllers: there is no controller '{name}'; {suggest(name, METHODS)}")
    return tuple(method for method in METHODS if method in wanted)


def compare(
    design: Design,
    recordings: Sequence[Recording] = (),
    *,
    methods: Sequence[str] = METHODS,
    task: str | None = None,
    seed: int = 0,
    resample: bool = False,
    progress: Progress = lambda fraction: None,
    warn: Warn = lambda text: None,
) -> Comparison:
    """Train each method as `train` would, and run its fixed-point core as `simulate` would.

    With `recordings`, the controllers learn from them and run on their twin. The design's plant is not used.
    """
    tasks = tuple(design.tasks) if task is None and design.tasks else (task_name(design, task),)
    tables = {name: target_table(design, name, resample=resample, warn=warn) for name in tasks}
    stand_in = Source(design, recordings, None, seed)
    dynamics = stand_in.plants[0] if recordings else plant_dynamics(design)
    twin = stand_in.twin if recordings else None
    shared = (*stand_in.warnings, *_shared_settings(design))
    entries = []
    if len(methods) > 1 and not design.controller.has_system:
        methods = [method for method in methods if method != "given"]
    for done, method in enumerate(methods):

        def share(fraction: float, done: int = done) -> None:
            progress((done + fraction) / len(methods))

        try:
            chosen = design.with_settings({"controller.method": method})
            model = train(chosen, recordings, seed=seed, task=task, progress=share, twin=twin)
            core = build_core(model)
        except CodesignError as error:
            entries.append(Entry(method, refusal=str(error), warnings=[f"not trained: {error}"]))
        else:
            runs = {name: _task_run(core, table, dynamics, seed) for name, table in tables.items()}
            own = [text for text in _warnings(core.model, runs, bool(recordings)) if text not in shared]
            entries.append(Entry(method, core, runs, warnings=own))
        share(1.0)
    if all(entry.refusal for entry in entries):
        raise InputError(f"no controller could be trained; {entries[-1].method}: {entries[-1].refusal}")
    return Comparison(design, tasks, tuple(entries), bool(recordings), shared)


def _warnings(model: Model, runs: dict[str, TaskRun], on_twin: bool) -> list[str]:
    """Those of training, and those of each task on which training found nothing."""
    found: list[str] = list(model.training.warnings)
    for task, task_run in runs.items():
        if all(note.task != task for note in model.training.warnings):
            found += [on_the_task(task, text, on_twin=on_twin) for text in task_run.score.warnings]
    return found


def _shared_settings(design: Design) -> list[str]:
    """A setting that was chosen for one method can handicap the others."""
    return [
        f"controller.{key} is set, and so holds for every controller; leave it out to give each its own"
        for key in ("gain", "horizon")
        if getattr(design.controller, key) is not None
    ]


def _task_run(core: Core, table: np.ndarray, dynamics: Dynamics, seed: int) -> TaskRun:
    trace = run(core, table, seed=seed, dynamics=dynamics)
    return TaskRun(score(trace, core.model), trace.errors[trace.scored][:_KEPT_UPDATES].copy())
