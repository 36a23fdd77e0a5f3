"""The one simulated run on which a law is tuned: moving targets, set points, a step and a load."""

from typing import NamedTuple

import numpy as np

from codesign.control.search.conditions import Conditions
from codesign.control.search.references import Reference, like_the_table, moves, wandering
from codesign.control.search.rig import Rig
from codesign.design import Design
from codesign.law.model import within_preview
from codesign.sim.simulator import Scenario


class _Run(NamedTuple):
    """The parts of the simulated run. A pair is so many updates, and so many response times more."""

    #: The wandering lasts this many of its cycles, within these updates; or the last, if no task moves.
    cycles: float = 8
    wander: tuple[int, int] = (900, 2700)
    still_wander: int = 600
    longest_move: int = 500
    after_move: tuple[int, int] = (20, 4)
    before_hold: tuple[int, int] = (60, 8)
    hold: tuple[int, int] = (400, 8)
    before_step: tuple[int, int] = (10, 2)
    after_step: tuple[int, int] = (60, 6)
    load: tuple[int, int] = (80, 8)
    settled: tuple[int, int] = (300, 8)
    jump: tuple[int, int] = (150, 8)
    #: The load step: at least this share of the actuator's reach, and at most this share of its room.
    least_load: float = 0.005
    most_load: float = 0.4


RUN = _Run()
#: The target's steps in amplitudes, and the least load step as a share of the steady commands' range.
STEP, _JUMP, _LOAD_OF_RANGE = 0.05, 0.6, 0.15


def tuning_run(
    rig: Rig, reference: Reference, conditions: Conditions, rng: np.random.Generator
) -> tuple[Scenario, dict[str, np.ndarray]]:
    """The run, and the rows of each part of it, by the name of its weight."""
    start, quick, centre = rig.start(rng), conditions.response_time, reference.centre

    def updates(length: tuple[int, int]) -> int:
        return length[0] + length[1] * quick

    wander = (
        int(np.clip(RUN.cycles / reference.cutoff, *RUN.wander)) if reference.is_moving else RUN.still_wander
    )
    ends = [centre + reference.amplitude, centre - reference.amplitude]
    pieces = [
        ("", np.tile(centre, (start + conditions.settling, 1))),
        ("wander", wandering(reference, rng, wander)),
        ("moves", moves(reference, [centre, *ends], RUN.longest_move, updates(RUN.after_move))),
    ]
    if reference.moves:
        pieces.append(
            ("moves", like_the_table(reference, reference.moves, ends[-1], updates(RUN.after_move)))
        )
    for levels in reference.set_points[::-1]:
        pieces.append(
            (
                "moves",
                moves(reference, [pieces[-1][1][-1], levels], RUN.longest_move, updates(RUN.before_hold)),
            )
        )
        pieces.append(
            ("hold", np.tile(levels, (updates(RUN.hold) // len(reference.set_points) + 2 * quick, 1)))
        )
    held = reference.set_points[0]
    stepped = held + (STEP if reference.is_moving else 1.0) * reference.amplitude * np.where(
        held > centre, -1, 1
    )
    pieces.append(
        ("step", np.repeat([held, stepped], [updates(RUN.before_step), updates(RUN.after_step)], axis=0))
    )
    pieces += [
        ("load", np.tile(stepped, (updates(RUN.load), 1))),
        ("settled", np.tile(stepped, (updates(RUN.settled), 1))),
    ]
    if reference.is_moving and within_preview(rig.design, quick) < quick:
        pieces.append(("jump", np.tile(stepped + _JUMP / STEP * (stepped - held), (updates(RUN.jump), 1))))
    names = np.repeat([name for name, _ in pieces], [len(rows) for _, rows in pieces])
    parts = {name: np.flatnonzero(names == name) for name, _ in pieces[1:]}
    loads = np.zeros((len(names), len(rig.design.actuators)))
    for index, size in enumerate(load_step(rig.design, conditions)):
        # One after another, so that every integrator is tried.
        loads[parts["load"][index * len(parts["load"]) // (2 * len(loads.T))] :, index] = size
    return Scenario(np.vstack([rows for _, rows in pieces]), start, [int(rng.integers(2**32))], loads), parts


def load_step(design: Design, conditions: Conditions) -> np.ndarray:
    """A load at each actuator that stands well out of the disturbances, and that it has room to cancel."""
    low, high = np.array([actuator.reach for actuator in design.actuators.values()]).T
    below, above = conditions.holding - low, high - conditions.holding
    size = np.maximum(3 * conditions.disturbance, _LOAD_OF_RANGE * np.ptp(conditions.extremes, axis=0))
    size = np.maximum(size, RUN.least_load * (high - low))
    return np.where(below > above, 1, -1) * np.minimum(size, RUN.most_load * np.maximum(below, above))
