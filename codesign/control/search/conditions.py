"""What tuning needs to know of a plant, measured while some law holds it."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from codesign.control.frequency.response import BINS, Approach, Response, measure_response, telling_bins
from codesign.control.search.references import Reference, working_points
from codesign.control.search.rig import LENGTHS, STARTS_ON_TWIN, Rig, settling
from codesign.law.law import Law
from codesign.plant import Dynamics
from codesign.regression import rms
from codesign.sim.float_engine import FloatEngine
from codesign.sim.simulator import Scenario, Simulator

#: Responses that differ by less than this share count as the same.
_ALIKE = 0.05
#: How many levels across the targets' range are measured: at first, and if the responses there differ.
_FEW_POINTS, _MANY_POINTS = 3, 9
#: The updates over which the plant's own disturbances are watched.
_WATCHED = 4000
_MOST_BINS = 500


@dataclass(frozen=True, eq=False)
class Conditions:
    #: The updates in which the loop can answer anything: the dead time and a little more.
    response_time: int
    #: The updates that it gets to settle in after switch-on.
    settling: int
    #: For each of the rig's plants, its response at the working points, the set points first.
    responses: tuple[tuple[Response, ...], ...]
    #: Whether every working point could be measured.
    is_complete: bool
    #: Each command's steady value at the first set point; and its lowest and highest at any working point.
    holding: np.ndarray
    extremes: np.ndarray
    #: The plant's own disturbances as the commands that cancel them: the RMS, and the RMS frequency.
    disturbance: np.ndarray
    bandwidth: np.ndarray

    @cached_property
    def bins(self) -> np.ndarray:
        """Those at which a loop is judged."""
        return telling_bins(self.responses[0], _MOST_BINS + 6 * self.response_time)

    @cached_property
    def varies(self) -> bool:
        """Whether the plant's response depends on the working point."""
        return not self.is_complete or any(
            _differ(self.responses[0][0], other) for other in self.responses[0]
        )


def observe(rig: Rig, law: Law, reference: Reference, response_time: int) -> Conditions | None:
    """None if the law holds some plant steadily at no working point."""
    wait = min(settling(rig.design), max(40 * response_time, LENGTHS.settling))
    approach = Approach(rig.start(np.random.default_rng(rig.seed)), 2 * wait)
    points = working_points(reference, _FEW_POINTS)

    def measured(plant: Dynamics, levels: np.ndarray) -> Response | None:
        shares = STARTS_ON_TWIN if rig.extrapolates else (1.0,)
        approaches = (approach._replace(start=round(share * approach.start)) for share in shares)
        return next(filter(None, (measure_response(law, plant, levels, each) for each in approaches)), None)

    @cache
    def response_at(levels: tuple[float, ...]) -> Response | None:
        return measured(rig.plants[0], np.array(levels))

    found = [response for levels in points if (response := response_at(tuple(levels)))]
    if len(found) < len(points) or any(_differ(found[0], other) for other in found):
        points = working_points(reference, _MANY_POINTS)
        found = [response for levels in points if (response := response_at(tuple(levels)))]
    if not found:
        return None
    responses = [tuple(found)]
    few = np.unique([response.levels for response in (*found[:2], found[-1])], axis=0)
    for plant in rig.plants[1:]:
        others = (measured(plant, levels) for levels in few)
        responses.append(tuple(response for response in others if response))
    steady = np.array([[response.values[name] for name in rig.design.actuators] for response in found])
    extremes = np.array([steady.min(axis=0), steady.max(axis=0)])
    own = _own_disturbance(rig, law, found[0].levels, approach)
    return Conditions(
        response_time, wait, tuple(responses), len(found) == len(points), steady[0], extremes, *own
    )


def _differ(first: Response, second: Response) -> bool:
    """Judged at frequencies that a loop may cross over at, and by each sensor's and actuator's own size."""
    bins = np.geomspace(BINS / 1000, BINS / 8, 12).astype(int)
    sizes = np.maximum(abs(first.gains[bins]), 0.01 * abs(first.gains[bins]).max(axis=0))
    return bool((abs(second.gains[bins] - first.gains[bins]) > _ALIKE * sizes + 1e-300).any())


def _own_disturbance(
    rig: Rig, law: Law, levels: np.ndarray, approach: Approach
) -> tuple[np.ndarray, np.ndarray]:
    """With no sensor noise, a good loop's commands at a set point do nothing but cancel the disturbances."""
    first = approach.start + 2 * approach.settling
    scenario = Scenario(
        np.tile(levels, (first + _WATCHED, 1)), approach.start, [rig.seed], sensor_noise=False
    )
    outcome = Simulator(law.design, rig.plants[0], scenario).run(FloatEngine(law), law.lookahead)
    commands = np.zeros((2, len(rig.design.actuators))) if outcome.escaped else outcome.commands[first:]
    sizes, rates = commands.std(axis=0), np.array([rms(column) for column in np.diff(commands, axis=0).T])
    return sizes, np.maximum(rates / (sizes + 1e-300) / (2 * np.pi), 1 / _WATCHED)
