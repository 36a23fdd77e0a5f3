"""The public functions that work on a live plant."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from codesign.api.arguments import check_arguments
from codesign.control.live import procedure, response
from codesign.control.live.foreground import ForegroundPlant
from codesign.control.live.function import FunctionPlant, Step
from codesign.control.live.journal import Journal
from codesign.data.response import FrequencyResponse, response_csv
from codesign.design import Design
from codesign.errors import InputError
from codesign.files import check_output, save_file
from codesign.law import Model
from codesign.sim.targets import Task


def tune(
    design: Design,
    step: Step,
    *,
    budget: int | None = None,
    reset: Callable[[], object] | None = None,
    start: Model | None = None,
    seed: int = 0,
    folder: str | Path | None = None,
    progress: Callable[[str], object] | None = None,
    real_time: bool | None = None,
) -> Model:
    """Design a controller on a live plant, and return the best one that was measured there.

    `step(commands)` applies the commands, waits a period and returns the readings. It is called at most
    `budget` times in trials, and last with the resting commands. `reset()` brings a lost plant back, and
    `start` is a model that already holds it. `folder` keeps the recordings, from which an interrupted tuning
    goes on. `progress`, such as `print`, is told each stage.

    A `step` that takes about its period, of 1 ms or more, drives a plant that does not wait. It is called
    between trials too, with the start or the best controller so far. `real_time` overrides that judgement.
    """
    check_arguments(design, Design, seed)
    budget = procedure.default_budget(design) if budget is None else budget
    if start is not None:
        check_arguments(start, Model)
    if not isinstance(budget, int | float | np.number) or not float(budget).is_integer():
        raise InputError(f"the budget is {budget!r}; give a whole number of updates")
    known = procedure.without_plant(design)
    plant = _live_plant(known, step, reset, progress, real_time)
    journal = Journal(known, None if folder is None else Path(folder), "use another folder")
    procedure.check_tuning(journal, int(budget), start)

    def tuning() -> procedure.Tuned:
        # It holds to the end, so that the caller can take an unstable plant over.
        return procedure.tune(
            design,
            plant,
            journal,
            budget=int(budget),
            start=start,
            seed=int(seed),
            report=plant.report,
            hold=True,
            rests_soon=True,
        )

    model = plant.serve(tuning).model
    journal.updates = plant.updates
    journal.save(finished=True)
    return model


def measure_response(
    design: Design,
    step: Step,
    *,
    model: Model | None = None,
    task: Task = None,
    low: float | None = None,
    high: float | None = None,
    points: int = 60,
    signal: str = "multisine",
    out: str | Path | None = None,
    reset: Callable[[], object] | None = None,
    seed: int = 0,
    real_time: bool | None = None,
) -> FrequencyResponse:
    """Measure a live plant's frequency response from `low` to `high` hertz, by `multisine` or stepped `sine`.

    With a `model` the loop is closed, at the mean of the task's targets. `out` is a CSV file to save it in.
    `step`, `reset` and `real_time` are as for `tune`.
    """
    check_arguments(design, Design, seed)
    if model is not None:
        check_arguments(model, Model)
    elif task is not None:
        raise InputError("a task is for a measurement in closed loop; give the model that holds the plant")
    for name, frequency in {"low": low, "high": high}.items():
        if not isinstance(frequency, int | float | np.number | None):
            raise InputError(f"{name} is {frequency!r}; give a number of hertz")
    if out is not None:
        check_output(Path(out))
    known, sweep = procedure.without_plant(design), response.Sweep(low, high, points, signal)
    plant = _live_plant(known, step, reset, None, real_time)
    latency = design.timing.latency
    measured = plant.serve(
        lambda: response.measure_response(
            known, plant, sweep, latency=latency, report=plant.report, model=model, task=task, seed=int(seed)
        )
    )
    if out is not None:
        save_file(Path(out), response_csv(measured), irreplaceable=True)
    return measured


def _live_plant(
    design: Design,
    step: Step,
    reset: Callable[[], object] | None,
    progress: Callable[[str], object] | None,
    real_time: bool | None,
) -> ForegroundPlant:
    for name, function in {"step": step, "reset": reset, "progress": progress}.items():
        if not callable(function) and (function is not None or name == "step"):
            raise InputError(f"{name} must be a function, not a {type(function).__name__}")
    if real_time is not None and not isinstance(real_time, bool | np.bool_):
        raise InputError(f"real_time is {real_time!r}; give True or False, or leave it out")
    return ForegroundPlant(FunctionPlant(design, step, reset, real_time), progress)
