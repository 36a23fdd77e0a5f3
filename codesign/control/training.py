"""The one path from a design to a model: the source, the designers, the search, and the assessment."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from itertools import count
from pathlib import Path

import numpy as np

from codesign.control import designers
from codesign.control.assessment import assessed
from codesign.control.cache import assessment_key, remembered, training_key
from codesign.control.constraints import within_slew
from codesign.control.designers.paper import smallest_model
from codesign.control.lock.training import trained_lock
from codesign.control.problem import Problem
from codesign.control.search.finish import is_too_slow
from codesign.control.search.references import asked, both_ways
from codesign.control.search.selection import chosen
from codesign.control.source import Source
from codesign.data import Recording
from codesign.data.response import FrequencyResponse
from codesign.design import Design
from codesign.errors import InputError
from codesign.gateware.core import build_core
from codesign.law import Model
from codesign.law.model import takes_gain
from codesign.law.notes import Note
from codesign.learn.twin import Twin
from codesign.plant import Dynamics
from codesign.sim.loop import Progress
from codesign.sim.reaction import measure_reaction
from codesign.sim.recorded_range import as_recorded, design_warnings
from codesign.sim.targets import target_table
from codesign.workers import one_linear_algebra_thread

#: A target may pass the tasks' range by this share of it before the automatic design is tuned for it too.
_BEYOND = 0.1
#: An assumed load's RMS as a share of each actuator's reach, and its cutoff in cycles an update.
_LOAD = 0.04, 3e-4
_ASSUMED_LOAD = (
    "Nothing disturbs this plant, so the design assumes a slow drift of the load; describe the real ones "
    "under 'disturbances'."
)


def train(
    design: Design,
    recordings: Sequence[Recording] = (),
    *,
    seed: int = 0,
    dynamics: Dynamics | None = None,
    task: str | None = None,
    progress: Progress | None = None,
    assess: bool = True,
    twin: Twin | None = None,
    response: FrequencyResponse | None = None,
) -> Model:
    """Learn from `recordings` or a `response`; or else from the plant, which `dynamics` may replace.

    `task` is the name or file of the target that the model is about to follow, if that is known. Unless told
    not to `assess` it, the model comes with its expected errors and its margins. A `twin` of the recordings
    saves learning it again.
    """
    check_period(design)
    stated, design = design, as_recorded(design, recordings)
    source, is_searched = (
        Source(design, recordings, dynamics, seed, twin, response),
        designers.runs_trials(design),
    )
    assumes_load = is_searched and _says_nothing_of_loads(source)
    tried = both_ways(_asking_for(design, task)) if is_searched else design
    tried = _with_a_drifting_load(tried) if assumes_load else tried
    problem = Problem(within_slew(tried), source, progress or (lambda _: None))
    problem.notes += [_ASSUMED_LOAD] * assumes_load

    def kept(key: Callable[[Design, int], str], make: Callable[[], Model]) -> Model:
        """A search is made only once. But a function's code cannot be told from another's."""
        is_kept = is_searched and dynamics is None
        data = [response] if response else recordings
        return replace(
            remembered(key(problem.design, seed), data, make) if is_kept else make(), design=design
        )

    def finished() -> Model:
        if lock := design.lock:
            model = kept(training_key, lambda: trained_lock(source, lock, train))
            return assessed(model, source) if assess else model
        model = _at_the_stated_gain(kept(training_key, lambda: designed(problem)))
        # No twin is learned for the guard alone, since the prediction is a good enough guide.
        model = _with_reaction(model, source) if assess or is_searched or not recordings else model
        return assessed(model, source) if assess else model

    # The matrices are small, so more threads only wait for each other, and they would round differently.
    with one_linear_algebra_thread():
        model = kept(assessment_key, finished) if assess else finished()
    warnings = design_warnings(design, stated, is_linear=model.training.found_linear)
    return replace(model, training=model.training.warned([*warnings, *_over_budget(model)]))


def designed(problem: Problem) -> Model:
    for designer in designers.designers_for(problem.design):
        problem.proposals += import_module(f"{designers.__name__}.{designer.module}").propose(problem)
    # The search's last steps change the law, so its governor is fitted again.
    return problem.constrained(chosen(problem))


def check_period(design: Design) -> None:
    """Refuse, before any training, a period that the core for these terms cannot meet."""
    build_core(smallest_model(design.with_settings({"lock": None}) if design.lock else design))


def _asking_for(design: Design, task: str | None) -> Design:
    """The design, with a target file among its tasks if that goes where they do not."""
    if task is None or task in design.tasks:
        return design
    if ends := asked(design).ends:
        low, high = np.min(ends, axis=0), np.max(ends, axis=0)
        table, margin = target_table(design, task, resample=True), _BEYOND * (high - low)
        if np.all((low - margin <= table) & (table <= high + margin)):
            return design
    name = next(f"file{n}" for n in count() if f"file{n}" not in design.tasks)
    return design.with_settings({f"tasks.{name}": {"file": str(Path(task).resolve())}})


def _says_nothing_of_loads(source: Source) -> bool:
    """A linear plant with no disturbance. Held still, it would do best with no feedback at all."""
    design, plant = source.design, source.design.plant
    if design.disturbances or source.is_learned:
        return False
    if source.dynamics:
        return source.dynamics.is_linear
    is_plain = plant and plant.transfer and not (plant.equations or plant.define)
    is_measured = any(sensor.measures for sensor in design.sensors.values())
    return bool(is_plain) and not is_measured and not np.any(asked(design).speeds)


def _with_a_drifting_load(design: Design) -> Design:
    share, cycles = _LOAD
    drift = {"cutoff": cycles / design.timing.update, "order": 2}
    loads = [
        drift | {"noise": share * np.ptp(each.reach), "actuator": name}
        for name, each in design.actuators.items()
    ]
    return design.with_settings({"disturbances": {"assumed_load": loads}})


def _at_the_stated_gain(model: Model) -> Model:
    gain = model.design.controller.gain
    other = model if gain is None or not takes_gain(model.method) else model.with_gain(gain)
    if other is model:
        return model
    note = Note(
        f"K is {other.plain_gain}, as asked, but the rest of the law was made for K = {model.plain_gain}; "
        "leave out the gain to use that."
    )
    return replace(other, training=replace(model.training, notes=(note,)))


def _with_reaction(model: Model, source: Source) -> Model:
    """For its guard. Many sites would take a run each, so they go by their prediction."""
    if source.exists and not model.design.has_many_controls:
        with suppress(InputError):  # No twin was learned, or a full command makes the equations too stiff.
            reaction = measure_reaction(model.design, source.plants[0], asked(model.design).ends, source.seed)
            return replace(model, reaction=reaction)
    return model


def _over_budget(model: Model) -> list[str]:
    """Shared multipliers come after the search, and the other methods do not search by latency."""
    most = model.design.controller.selection.clocks
    if most is None or not is_too_slow(core := build_core(model)):
        return []
    return [
        f"the core takes {core.latency_clocks} clocks, and controller.selection.clocks asks for {most}; "
        "give it more multipliers, or lower controller.selection.power"
    ]
