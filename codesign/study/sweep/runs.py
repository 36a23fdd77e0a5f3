"""Carrying out a plan: each model is trained once, and its runs go to the workers in batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache, partial
from itertools import groupby
from typing import Any

from codesign.control.training import train
from codesign.design import Design
from codesign.errors import CodesignError
from codesign.gateware.core import build_core
from codesign.law import Model
from codesign.plant import plant_dynamics
from codesign.plant.work import LANES
from codesign.sim.run import Setup, run_many
from codesign.sim.score import score
from codesign.sim.targets import target_table
from codesign.sim.trace import Trace
from codesign.study.sweep.plan import Case, Plan
from codesign.workers import Workers

#: A row of results, by column.
Row = dict[str, Any]

FIGURES = ("rmse", "rms_input", "max_input", "prediction_rmse")
STATUSES = "stable", "unstable", "failed"
_OUTCOME = (
    "status",
    "stable",
    *FIGURES,
    "validation_rmse",
    "gain",
    "latency_clocks",
    "escaped_at",
    "message",
)
#: Enough to hide the cost of sending a batch, and few enough that rows keep coming.
_UPDATES_A_BATCH, _MOST_RUNS_A_BATCH = 1_040_000, 64
#: Longer runs still fill the lanes, while the codes that a batch records are no more than this.
_MOST_CODES_A_BATCH = 1 << 23
_FAILURES = (CodesignError, ArithmeticError, ValueError, MemoryError)
#: Keys that are often varied, with all below them. Runs that differ only in these share what is named.
_NOT_READ_BY_CORES, _NOT_READ_BY_PLANTS = ("plant",), ("controller.gain",)
_NOT_READ_BY_TARGETS = (
    *("plant", "actuators", "excitation", "core", "controller.gain"),
    *("sensors.*.noise", "sensors.*.bits", "timing.adc_latency", "timing.dac_latency"),
)


def columns(plan: Plan) -> list[str]:
    return [*place_of(plan, 0), *_OUTCOME]


def rows_of(plan: Plan, workers: Workers, first: int = 0) -> Iterator[Row]:
    """The rows from run `first` on, in order."""
    size = _batch_size(plan, workers.count)
    group = plan.runs_per_training if plan.model is None else len(plan)
    starts = range(first - first % group, len(plan) if first < len(plan) else 0, group)
    models = (
        (plan.model for _ in starts)
        if plan.model is not None
        else workers.map(_trained, ((plan, plan.case(start)) for start in starts), ahead=1)
    )
    batches = (
        (plan, model, range(at, min(at + size, start + group)))
        for start, model in zip(starts, models, strict=True)
        for at in range(max(start, first), start + group, size)
    )
    for rows in workers.map(_run_batch, batches):
        yield from rows


def rows_at(plan: Plan, workers: Workers, numbers: Sequence[int]) -> Iterator[Row]:
    """The rows of a few runs, whose numbers rise."""
    groups = groupby(numbers, lambda number: number // plan.runs_per_training)
    for rows in workers.map(_train_and_run, ((plan, list(runs)) for _, runs in groups)):
        yield from rows


def _train_and_run(plan: Plan, runs: Sequence[int]) -> list[Row]:
    return _run_batch(plan, plan.model or _trained(plan, plan.case(runs[0])), runs)


def _batch_size(plan: Plan, workers: int) -> int:
    if plan.engine in ("myhdl", "verilator"):  # Each run may take seconds, to simulate or to compile.
        return 1
    updates, fair_share = plan.design.run_updates[2], math.ceil(len(plan) / workers / 4)
    wanted = max(_UPDATES_A_BATCH // updates, LANES)
    room = _MOST_CODES_A_BATCH // (updates * len(plan.design.channels))
    size = max(min(wanted, room, _MOST_RUNS_A_BATCH, fair_share), 1)
    return size if size < LANES else size - size % LANES


def _trained(plan: Plan, case: Case) -> Model | str:
    """The model, or why there is none."""
    try:
        design = plan.training_design(case)
        return train(
            design, seed=plan.seed + case.trial, dynamics=plan.stand_in(design), task=plan.task, assess=False
        )
    except _FAILURES as error:
        return f"training failed: {error}"


def _run_batch(plan: Plan, model: Model | str, runs: Sequence[int]) -> list[Row]:
    outcomes = [_failed(model)] * len(runs) if isinstance(model, str) else _Batch(plan, model).outcomes(runs)
    return [place_of(plan, number) | outcome for number, outcome in zip(runs, outcomes, strict=True)]


def place_of(plan: Plan, number: int) -> Row:
    """The first columns of a run's row, which say what was run."""
    case = plan.case(number)
    row: Row = {"run": number, "trial": case.trial, "seed": plan.seed + case.trial}
    row |= {axis.key: axis.cell(index) for axis, index in zip(plan.axes, case.point, strict=True)}
    if plan.tolerances:
        row["draw"] = case.draw
        row |= {f"{key} drawn" if key in row else key: value for key, (value, _) in plan.drawn(case).items()}
    return row


class _Batch:
    """Some runs of one model. To set one up takes as long as to run it, so they share what they can."""

    def __init__(self, plan: Plan, model: Model) -> None:
        self._plan, self._model = plan, model
        self._made: dict[tuple[Sequence[str], str], Any] = {}

    def outcomes(self, runs: Sequence[int]) -> list[Row]:
        if len(runs) == 1:
            return list(map(self._alone, runs))
        setups, together = {}, {}
        for number in runs:  # Whatever fails here is run alone, and so gets its own message.
            with suppress(*_FAILURES):
                setups[number] = self._setup(number)
        with suppress(*_FAILURES):
            for (number, setup), trace in zip(setups.items(), run_many(list(setups.values())), strict=True):
                together[number] = self._scored(setup, trace)
        return [together.get(number) or self._alone(number) for number in runs]

    def _alone(self, number: int) -> Row:
        try:
            setup = self._setup(number)
            return self._scored(setup, setup.run())
        except _FAILURES as error:
            return _failed(str(error) or type(error).__name__)

    def _setup(self, number: int) -> Setup:
        plan, case = self._plan, self._plan.case(number)
        settings = plan.settings(case)
        own_design = cache(partial(plan.design.with_settings, settings))

        def shared(not_read: Sequence[str], make: Callable[[Design], Any]) -> Any:
            if (key := (not_read, _apart_from(settings, not_read))) not in self._made:
                self._made[key] = make(own_design())
            return self._made[key]

        return Setup(
            shared(_NOT_READ_BY_CORES, lambda design: build_core(self._model.on(design))),
            shared(
                _NOT_READ_BY_TARGETS, lambda design: target_table(design, plan.task, resample=plan.resample)
            ),
            shared(_NOT_READ_BY_PLANTS, lambda design: plan.stand_in(design) or plant_dynamics(design)),
            plan.engine,
            plan.seed + case.trial,
        )

    def _scored(self, setup: Setup, trace: Trace) -> Row:
        core, training = setup.core, self._model.training
        result = score(trace, core.model)
        return {name: getattr(result, name) for name in FIGURES} | {
            "status": "stable" if result.stable else "unstable",
            "stable": result.stable,
            "validation_rmse": training.validation_rmse,
            "gain": core.model.plain_gain,
            "latency_clocks": core.latency_clocks,
            "escaped_at": trace.escaped_at,
            "message": ". ".join([*result.warnings, *training.warnings]),
        }


def _failed(message: str) -> Row:
    return {"status": "failed", "stable": False, "message": message}


def _apart_from(settings: dict[str, Any], sections: Sequence[str]) -> str:
    """A text for the settings that lie outside these sections."""
    return repr(
        [item for item in settings.items() if not any(fnmatchcase(f"{item[0]}.", f"{s}.*") for s in sections)]
    )
