"""What to expect of a finished controller: its error on each task, and its margins.

Whatever the method, and after every setting is applied, so that the figures are those of the model returned.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from codesign.control.designers import runs_trials
from codesign.control.frequency.loop import measure_loop
from codesign.control.frequency.measured import measured_loop
from codesign.control.frequency.response import Approach
from codesign.control.search.references import asked, both_ways
from codesign.control.search.rig import STARTS_ON_TWIN, Rig, latest_start, settling
from codesign.control.source import Source
from codesign.design import Design
from codesign.design.fields import MAX_CHANNELS
from codesign.design.guard import GuardSettings
from codesign.design.schema import Run
from codesign.errors import InputError
from codesign.gateware.core import Core, build_core
from codesign.law import Model
from codesign.law.law import Law
from codesign.law.notes import Kind, Note, in_closed_loop, on_the_task
from codesign.linear.margins import Loop, Margins, worst_margins
from codesign.plant import Dynamics
from codesign.plant.disturbances import idle_disturbances
from codesign.regression import rms
from codesign.sim.run import run
from codesign.sim.score import Score, score
from codesign.sim.simulator import with_ideal_converters
from codesign.sim.targets import target_table
from codesign.sim.verdict import remedy

#: A longer run says no more about the error.
_MOST_SCORED = 15_000
#: Below these, an ordinary change in the plant makes the loop ring or lose it.
_THIN = Margins(
    gain_margin=1.35,
    gain_reduction_margin=1.15,
    phase_margin=12,
    delay_margin=0,
    peak_sensitivity=6,
    disk_margin=0.25,
)
_WIDER = "leave out any --gain, shorten timing.update or the latency, or narrow the tasks' range"
#: The share of `controller.gain_margin` that counts as meeting it, since it is measured no more exactly.
MARGIN_MET = 0.99
#: A reading that varies by this many noise floors, with nothing to disturb it, has not settled.
_RESTLESS = 10.0
_LOST_ON_PERTURBED = (
    "control is lost on a plant that fits the recordings about as well as the twin; record more, with wider "
    "and stronger excitation around the targets"
)
_MISSED_ON_TWIN = (
    "it did not take hold of the twin at every switch-on, so the expected errors are for when it does; a "
    "twin knows little of such large moves, so switch on with the trips armed, and record under control too"
)
_NO_MARGINS = f"the margins of over {MAX_CHANNELS} actuators take too long to find; see those of fewer sites"
#: A perturbed model shows how robust the law is. The guard was not set for it, nor for its wild starts.
_UNGUARDED = {"guard": GuardSettings(enabled=False)}
#: The stream of the seed that these runs draw from.
_ASSESS = 16

#: Gives the model's core for each switch-on in turn. The first usually serves, so each is built on demand.
_Cores = Callable[..., Iterator[Core]]


def assessed(model: Model, source: Source) -> Model:
    """With `expected_rmse`, margins and their warnings, where there is a plant or a twin to find them on."""
    if not source.exists:
        return model
    try:
        rig = Rig(model.design, source.plants, source.seed)
    except InputError as error:
        warning = f"its error and margins are unknown, since no twin was learned: {error}"
        return replace(model, training=model.training.warned([warning]))
    if model.law.lock:
        return _assessed_lock(model, rig)
    patience = rig.within(source.recordings).patience if source.recordings else rig.patience
    latest = min(patience, model.design.run_updates[0])
    shares = STARTS_ON_TWIN if source.recordings else (1.0,)

    @cache
    def core_at(share: float, guarded: bool) -> Core:
        design = _shortened(model.design, round(share * latest))
        if source.is_learned:  # The twin has its own, in place of those that only the equations read.
            idle = idle_disturbances(design, ())
            acting = {name: parts for name, parts in design.disturbances.items() if name not in idle}
            design = design.model_copy(update={"disturbances": acting})
        return build_core(replace(model, design=design if guarded else design.model_copy(update=_UNGUARDED)))

    def cores(guarded: bool = True) -> Iterator[Core]:
        return (core_at(share, guarded) for share in shares)

    expected, of_tasks, runs = _expected_errors(cores, rig)
    is_too_large = len(model.design.actuators) > MAX_CHANNELS
    loops = [] if is_too_large else working_loops(next(cores()), rig.plants[0])
    restless = _restless_point(cores, rig, loops)
    # A loop may hunt on friction, or pass a point that it could not hold, and still do all its tasks.
    unstable = math.inf in expected.values() if expected else bool(restless)
    if restless:
        expected, margins = dict.fromkeys(expected, math.inf) if unstable else expected, None
        of_margins = [
            f"{rig.name} does not settle at {restless}, so there is no margin; {remedy(model.design)}"
        ]
    elif is_too_large:
        margins, of_margins = None, [_NO_MARGINS]
    else:
        margins, of_margins = _margins(model, rig, loops)
        if margins and source.response:
            margins, of_margins = _on_the_points(next(cores()), source, loops, of_margins)
            unstable |= margins is None
    facts = replace(
        model.training.without(Kind.CLOSED_LOOP, *([Kind.DOUBT] if margins else [])),
        expected_rmse=expected,
        overshoot={task: each.overshoot for task, each in runs.items() if each.overshoot is not None},
        settling_time={task: s.settling_time for task, s in runs.items() if s.settling_time is not None},
        margins=margins,
        working_point=loops[len(loops) // 2].values if loops else {},
        unstable=unstable,
        outdated=False,
    )
    return replace(
        model, training=facts.warned([*source.warnings, *of_tasks, *map(in_closed_loop, of_margins)])
    )


def _assessed_lock(model: Model, rig: Rig) -> Model:
    """On the design's whole run, since a search takes its time. Its margins were found in lock."""
    core = build_core(replace(model, design=model.design.model_copy(update={"failures": {}})))
    tables = {task: target_table(model.design, task, resample=True) for task in model.design.tasks}
    scores = {
        task: _until_stable([core], table, rig.plants[0], rig.seed)[0] for task, table in tables.items()
    }
    facts = model.training.without(Kind.CLOSED_LOOP) if model.training.outdated else model.training
    expected = {task: each.rmse if each.stable else math.inf for task, each in scores.items()}
    facts = replace(facts, expected_rmse=expected, unstable=math.inf in expected.values(), outdated=False)
    warnings = [
        on_the_task(task, text, on_twin=False) for task, each in scores.items() for text in each.warnings
    ]
    return replace(model, training=facts.warned(warnings))


def reassessed(model: Model, seed: int = 0, dynamics: Dynamics | None = None) -> Model:
    """With the figures that a change has outdated found again, on `dynamics` or the design's equations.

    The figures of a model that was learned from recordings are not of those equations, and stay unknown.
    """
    design = model.design
    is_of_equations = design.plant and not any(channel.recorded for channel in design.channels.values())
    if not (model.training.outdated and (dynamics or is_of_equations)):
        return model
    try:
        return assessed(model, Source(design, (), dynamics, seed))
    except InputError:  # A task's file may be gone. The model's warning then stands.
        return model


def _expected_errors(cores: _Cores, rig: Rig) -> tuple[dict[str, float], list[Note], dict[str, Score]]:
    """By task; the warnings of those runs; and the scores of those that are stable."""
    runs: dict[str, Score] = {}
    design, expected, warnings, has_missed = next(cores()).model.design, {}, [], False
    for task in design.tasks:
        table = target_table(design, task, resample=True)
        tries = [_until_stable(cores(not n), table, plant, rig.seed) for n, plant in enumerate(rig.plants)]
        scores = [each[-1] for each in tries]
        has_missed |= any(len(each) > 1 and each[-1].stable for each in tries)
        # The loss of a perturbed model has a warning of its own, and leaves no error to count.
        held = [each.rmse for each in scores if each.stable]
        expected[task] = rms(np.array(held)) if scores[0].stable else math.inf
        runs |= {task: scores[0]} if scores[0].stable else {}
        # All else that is wrong with an unstable run follows from that.
        found = scores[0].warnings if scores[0].stable else scores[0].warnings[:1]
        warnings += [on_the_task(task, text, on_twin=rig.is_twin) for text in found]
        if scores[0].stable and not all(each.stable for each in scores):
            warnings.append(in_closed_loop(f"on the task {task}, {_LOST_ON_PERTURBED}"))
    return expected, [*warnings, in_closed_loop(_MISSED_ON_TWIN)] if has_missed else warnings, runs


def _restless_point(cores: _Cores, rig: Rig, loops: Sequence[Loop]) -> str | None:
    """The first working point at which the loop oscillates or runs away."""
    model, measured = next(cores()).model, {loop.levels.tobytes() for loop in loops}
    for levels in task_levels(model):
        if levels.tobytes() not in measured and all(_oscillates(core, rig, levels) for core in cores()):
            targets = zip(model.design.controls.items(), levels, strict=True)
            return ", ".join(f"{name} = {sensor.show(level)}" for (name, sensor), level in targets)
    return None


def _margins(model: Model, rig: Rig, loops: Sequence[Loop]) -> tuple[Margins | None, list[str]]:
    """The worst of the loops' margins, and warnings."""
    if not loops:
        return None, [f"{rig.name} comes to rest at none of the tasks' targets, so the margins are unknown"]
    margins = worst_margins(loops)
    if not (model.tuned or runs_trials(model.design)):  # The paper's laws are as the user chose them.
        return margins, []
    return margins, [*thin_margins(margins, model.design), *unmet_margin(margins, model.design)]


def _on_the_points(
    core: Core, source: Source, loops: Sequence[Loop], warnings: list[str]
) -> tuple[Margins | None, list[str]]:
    """The margins on a measured response itself, which a fit smooths."""
    assert source.fit and source.twin.state
    law, twin = small_signal_setup(core, source.plants[0])[0], source.twin.state.model
    if (loop := measured_loop(law, source.fit, twin, source.latency, loops[len(loops) // 2])) is None:
        return None, [
            f"the loop is unstable on the points of {source.fit.response.source}, though not on their fit; "
            "measure again with more points and less noise, or raise controller.gain_margin"
        ]
    return loop.margins, warnings or thin_margins(loop.margins, core.model.design)


def _oscillates(core: Core, rig: Rig, levels: np.ndarray) -> bool:
    """At a constant target. One beyond the actuators' reach, which a task may pass, does not count."""
    design = core.model.design
    trace = run(core, levels[None], seed=[rig.seed, _ASSESS], dynamics=rig.plants[0], disturbance_scale=0.0)
    last = slice((design.run_updates[0] + 3 * len(trace)) // 4, None)
    limits = np.array([actuator.code_limits for actuator in design.actuators.values()]).T
    is_stepped = any(actuator.levels for actuator in design.actuators.values())  # Those never rest.
    if is_stepped or any((trace.commands[last] == limit).all(axis=0).any() for limit in limits):
        return False
    floors = [max(s.noise_floor, trace.sensor_noise.get(name, 0.0)) for name, s in design.controls.items()]
    moves = (
        trace.escaped_at is not None or (trace.errors[last].std(axis=0) > _RESTLESS * np.array(floors)).any()
    )
    return bool(moves)


def working_loops(core: Core, plant: Dynamics) -> list[Loop]:
    """The loop at each of the tasks' working points where it settles."""
    law, approach = small_signal_setup(core, plant)
    loops = (measure_loop(law, plant, levels, approach) for levels in task_levels(core.model))
    return [loop for loop in loops if loop]


def small_signal_setup(core: Core, plant: Dynamics) -> tuple[Law, Approach]:
    """The core's law on ideal converters, and how it is brought to a working point."""
    design = core.model.design
    if len(design.actuators) > MAX_CHANNELS:  # The time grows as their cube.
        raise InputError(_NO_MARGINS)
    fixed = design.core.model_copy(update={"adapt": False})  # Learning is too slow to count in a margin.
    law = replace(
        core.model, design=with_ideal_converters(both_ways(design)).model_copy(update={"core": fixed})
    ).law
    approach = Approach(
        0 if plant.discrete else latest_start(design), 2 * settling(design), core.latency_clocks
    )
    return law, approach


def task_levels(model: Model) -> np.ndarray:
    """The tasks' constant targets, and five levels across the range of each that moves."""
    design = model.design
    ends = np.reshape(asked(design).ends, (-1, 2, len(design.controls)))
    if not len(ends):
        return np.array([[model.spread(name).mean for name in design.controls]])
    levels = np.vstack([np.linspace(low, high, 5) for low, high in ends])
    steps = np.array([sensor.step for sensor in design.controls.values()])
    return levels[np.unique(np.round(levels / steps), axis=0, return_index=True)[1]]


def _shortened(design: Design, patience: int) -> Design:
    start, scored, end = design.run_updates
    updates = np.cumsum(
        [min(start, patience), min(scored - start, _MOST_SCORED), min(end - scored, _MOST_SCORED)]
    )
    on, first, duration = (updates * design.timing.update).tolist()
    shorter = Run(control_on=on, score_from=first, duration=duration, stable_below=design.run.stable_below)
    return design.model_copy(update={"run": shorter, "failures": {}})


def _until_stable(cores: Iterable[Core], table: np.ndarray, plant: Dynamics, seed: int) -> list[Score]:
    """The score of each core in turn, up to the first that is stable."""
    scores = []
    for core in cores:
        scores.append(score(run(core, table, seed=[seed, _ASSESS], dynamics=plant), core.model))
        if scores[-1].stable:
            break
    return scores


def thin_margins(margins: Margins, design: Design) -> list[str]:
    least = min(_THIN.gain_margin, 0.9 * design.controller.gain_margin)
    faults = {
        f"a gain margin of {margins.gain_margin:.2f}": margins.gain_margin < least,
        f"a gain reduction margin of {margins.gain_reduction_margin:.2f}": (
            margins.gain_reduction_margin < min(_THIN.gain_reduction_margin, least)
        ),
        f"a phase margin of {margins.phase_margin:.0f} degrees": margins.phase_margin < _THIN.phase_margin,
        f"a peak sensitivity of {margins.peak_sensitivity:.1f}": margins.peak_sensitivity
        > _THIN.peak_sensitivity,
        f"a disk margin of {margins.disk_margin:.2f} for all loops together": (
            len(design.actuators) > 1 and margins.disk_margin < _THIN.disk_margin
        ),
    }
    thin = [text for text, is_thin in faults.items() if is_thin]
    if not thin:
        return []
    return [f"there is {' and '.join(thin)}, so a small change in the plant can make it unstable; {_WIDER}"]


def unmet_margin(margins: Margins, design: Design) -> list[str]:
    """The warning of a tuned law that has less than `controller.gain_margin`."""
    controller = design.controller
    if not runs_trials(design) or margins.gain_margin >= MARGIN_MET * controller.gain_margin:
        return []
    return [
        f"the gain margin is {margins.gain_margin:.3g}, and controller.gain_margin asks for "
        f"{controller.gain_margin:g}; training keeps the most that leaves the other margins sound, so ask "
        f"for less, {_WIDER}"
    ]
