"""A barrier for each sensor with limits: predictions are fitted, and tried against full commands.

No law takes part, so the barrier that holds here holds for whatever a law asks.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.control.search.rig import Rig
from codesign.design import Design, Term
from codesign.design.terms import MAX_LAG
from codesign.design.waveforms import excitation_levels, lagged_noise
from codesign.law.constraints import SLOWEST_TAP, Barrier, Constraints, Tap
from codesign.law.curve import Curve
from codesign.law.law import law_of
from codesign.plant import Dynamics
from codesign.regression import least_squares, triangle
from codesign.sim.float_engine import FloatEngine
from codesign.sim.limits import beyond
from codesign.sim.simulator import Scenario, Simulator, Trajectory, with_ideal_converters


class _Settings(NamedTuple):
    #: A full command is held for these lengths in turn, until its answer has reached a limit or levelled off.
    lengths: tuple[int, ...] = (512, 4096, 32_768)
    #: The barriers that are tried: so many horizons, these approaches, and these shares of the exact gain.
    horizons: int = 9
    approaches: tuple[float, ...] = (1.0, 0.5, 0.25, 0.1)
    shares: tuple[float, ...] = (1.0, 0.5, 0.2)
    #: The best few are tried on every plant, and with so much more gain.
    shortlist: int = 6
    gain_margin: float = 1.7
    #: An actuator serves if it has this share of the strongest one's effect.
    weakest: float = 0.25
    #: A prediction has at most so many taps, each of which removes this share of its squared error.
    taps: int = 6
    gained: float = 0.05
    #: The commands to come are averaged in so many blocks. A load of this share of them is kept from the fit.
    blocks: int = 16
    load: float = 0.1
    rows: int = 8000
    #: Beside the distance from the limit: the prices of passing it, and of restless commands.
    passing: float = 6.0
    restless: float = 0.5
    #: The greatest margin, as a share of what the limits allow.
    margin: float = 0.1


_SETTINGS = _Settings()
_STREAM = 19
_NO_BARRIER = Barrier(1, 1.0, 0.0, {}, (), ())


def fitted_barriers(rig: Rig, curves: Mapping[str, Curve]) -> dict[str, Barrier]:
    """The quickest variable is fitted first and has the last word, since it may limit how another stops."""
    limited = [name for name, sensor in rig.design.sensors.items() if sensor.limits]
    barriers: dict[str, Barrier] = {}
    for name in sorted(limited, key=lambda name: _Trials(rig, curves, name, {}).answer.reached):
        barriers = {name: _Trials(rig, curves, name, barriers).best(), **barriers}
    return barriers


class _Answer(NamedTuple):
    """To full commands: the updates until it begins, and is about at a limit; and each actuator's effect."""

    dead: int
    reached: int
    effects: np.ndarray


@dataclass
class _Trials:
    rig: Rig
    curves: Mapping[str, Curve]
    name: str
    #: The barriers that are fitted already.
    others: Mapping[str, Barrier]

    def __post_init__(self) -> None:
        self.design = self.rig.design
        self.sensor, self.column = self.design.sensors[self.name], list(self.design.sensors).index(self.name)
        self.centre, self.sizes = excitation_levels(self.design)
        self.ends = np.array([actuator.reach for actuator in self.design.actuators.values()]).T

    def best(self) -> Barrier:
        """One that acts on nothing, if no other does better. The guard still watches the limits then."""
        if not self.answer.effects.any():
            return _NO_BARRIER
        idle = _NO_BARRIER._replace(horizon=self.answer.reached)
        ranked = sorted(self._candidates(), key=lambda each: self._tried(each, self.rig.plants[0])[0])
        results = list(map(self._tried_widely, [*ranked[: _SETTINGS.shortlist], idle]))
        place = min(range(len(results)), key=lambda n: results[n][0])
        if place == len(results) - 1:
            return idle
        margin = min(results[place][1], _SETTINGS.margin * self.sensor.allowed_span)
        return ranked[place]._replace(margin=margin)

    def _run(
        self,
        design: Design,
        commands: np.ndarray,
        barriers: Mapping[str, Barrier],
        plant: Dynamics | None = None,
        **more: object,
    ) -> Trajectory:
        """Of a law that wants just these commands."""
        law = law_of(design, [(Term(), np.zeros(len(self.centre)))], curves=self.curves)
        law = replace(law, constraints=Constraints(barriers, follows_slew=True))
        targets, wanted = np.zeros((len(commands), len(design.controls))), self._curved(commands)
        scenario = Scenario(targets, 0, [self.rig.seed, _STREAM], dither=wanted)._replace(**more)  # type: ignore[arg-type]
        return Simulator(design, plant or self.rig.plants[0], scenario).run(FloatEngine(law, dither=True), 1)

    def _curved(self, commands: np.ndarray) -> np.ndarray:
        columns = zip(self.design.actuators, commands.T, strict=True)
        return np.column_stack([self.curves[n](each) if n in self.curves else each for n, each in columns])

    @cached_property
    def answer(self) -> _Answer:
        ideal, way = with_ideal_converters(self.design), self.sensor.allowed_span / 2

        def readings(commands: np.ndarray, updates: int) -> np.ndarray:
            table = np.tile(commands, (updates, 1))
            rows = self._run(ideal, table, self.others, sensor_noise=False, disturbances=False).readings
            return rows[:, self.column].take(range(updates), mode="clip") if len(rows) else np.zeros(updates)

        alone = np.eye(len(self.centre), dtype=bool)
        for updates in _SETTINGS.lengths:
            pairs = [
                [readings(np.where(one, end, self.centre), updates) for end in self.ends] for one in alone
            ]
            curves = np.array([high - low for low, high in pairs]) / 2
            rise = abs(curves).max(axis=0)
            if rise.max() >= way or 0 < rise.max() < 1.1 * rise[: updates // 2].max():
                break
        level = min(way, 0.63 * rise.max())
        reached = max(int(np.argmax(rise >= level)), 1)
        dead = max(int(np.argmax(rise > 1e-3 * level)) - 1, 0)
        effects = curves[:, reached] * (rise.max() > self.sensor.noise_floor)
        return _Answer(dead, reached, effects * (abs(effects) >= _SETTINGS.weakest * abs(effects).max()))

    def _candidates(self) -> Iterator[Barrier]:
        dead, reached, effects = self.answer
        lengths = np.geomspace(max((reached - dead) / 40, 1), 2 * (reached - dead) + 2, _SETTINGS.horizons)
        horizons = np.unique(dead + lengths.round().astype(int)).tolist()
        bursts = self._bursts(horizons[-1])
        for horizon in horizons:
            found = _prediction(self.design, self.name, bursts, horizon, min(dead, MAX_LAG - 1))
            if found is None:
                continue
            taps, weights, slopes = found
            acting = {
                name: float(slope)
                for name, slope, effect in zip(self.design.actuators, slopes, effects, strict=True)
                if slope * effect > 0
            }
            for approach, share in product(_SETTINGS.approaches, _SETTINGS.shares) if acting else ():
                gains = {name: share / len(acting) / slope for name, slope in acting.items()}
                yield Barrier(horizon, approach, 0.0, gains, taps, weights)

    def _bursts(self, horizon: int) -> list[np.ndarray]:
        """Rows of readings and commands, under noise that takes the sensor across much of its room."""
        rng, length = np.random.default_rng([self.rig.seed, _STREAM]), 12 * horizon + 200
        actuators = {name: actuator.stepless for name, actuator in self.design.actuators.items()}
        design, sizes = self.design.model_copy(update={"actuators": actuators}), self.sizes

        def noise(*time_constants: float) -> np.ndarray:
            parts = (lagged_noise(rng.standard_normal((length, len(sizes))), each) for each in time_constants)
            return sizes * sum(parts) / np.sqrt(len(time_constants))

        def burst(number: int) -> np.ndarray:
            commands, loads = self.centre + noise(horizon / 30, horizon / 4, horizon), noise(4 * horizon)
            run = self._run(
                design, commands, {}, loads=_SETTINGS.load * loads, seed=[self.rig.seed, _STREAM, number]
            )
            return np.hstack([run.readings, self._curved(run.commands)])

        if len(first := burst(0)) == length:
            spread = first[length // 2 :, self.column].std() + self.sensor.noise_floor
            sizes = np.minimum(
                sizes * np.clip(self.sensor.allowed_span / 8 / spread, 0.25, 4), np.ptp(self.ends, axis=0) / 4
            )
        bursts: list[np.ndarray] = []
        while len(bursts) < 6 or (sum(map(len, bursts)) < _SETTINGS.rows and len(bursts) < 100):
            bursts.append(burst(len(bursts) + 1))
        return bursts

    @cached_property
    def _pushes(self) -> np.ndarray:
        """Up or down, by update: each way for long, and then to and fro."""
        rng, reached = np.random.default_rng([self.rig.seed, _STREAM]), self.answer.reached
        lengths = [*[max(8 * reached, 300)] * 3, *rng.integers(1 + reached // 2, 3 * reached + 2, 8)]
        return np.repeat((-1) ** np.arange(len(lengths)), lengths)

    @cached_property
    def _commands(self) -> np.ndarray:
        ways = np.outer(self._pushes, np.sign(self.answer.effects))
        return np.select([ways > 0, ways < 0], self.ends[::-1, None], self.centre)

    @cached_property
    def _tested(self) -> Design:
        """With limits that full commands pass, so that even a barrier that is seldom needed is tried."""
        seen = self._run(self.design, self._commands, self.others).readings[:, self.column]
        seen = seen if len(seen) else np.array(self.sensor.reach)
        inner = seen.min() + np.array([0.1, 0.9]) * np.ptp(seen)
        (low, high), (least, most) = self.sensor.bounds, self.sensor.reach
        limits = max(low, inner[0]) if low > least else low, min(high, inner[1]) if high < most else high
        sensor = self.sensor.model_copy(update={"limits": limits}) if limits[0] < limits[1] else self.sensor
        return self.design.model_copy(update={"sensors": {**self.design.sensors, self.name: sensor}})

    def _tried(self, barrier: Barrier, plant: Dynamics) -> tuple[float, float]:
        """The cost, and the most by which a reading passed a limit."""
        run = self._run(self._tested, self._commands, {self.name: barrier, **self.others}, plant)
        sensor, values = self._tested.sensors[self.name], run.readings[:, self.column]
        if len(values) < 2:
            return math.inf, math.inf
        low, high = np.clip(sensor.bounds, *sensor.reach)
        distance = abs(np.where(self._pushes[: len(values)] > 0, high, low) - values).mean()
        excess = float(beyond(values, sensor.bounds).max())
        is_stepless = [not actuator.levels for actuator in self.design.actuators.values()]
        restless = (abs(np.diff(run.commands, axis=0)) / np.ptp(self.ends, axis=0) * is_stepless).mean()
        cost = (distance + _SETTINGS.passing * excess) / (high - low) + _SETTINGS.restless * restless
        return cost + _SETTINGS.passing * (1 - len(values) / len(self._pushes)), excess

    def _tried_widely(self, barrier: Barrier) -> tuple[float, float]:
        costs, excesses = zip(*(self._tried(barrier, plant) for plant in self.rig.plants), strict=True)
        stronger = {name: _SETTINGS.gain_margin * gain for name, gain in barrier.gains.items()}
        with_more_gain, _ = self._tried(barrier._replace(gains=stronger), self.rig.plants[0])
        return max(costs) + with_more_gain, max(excesses)


def _prediction(
    design: Design, name: str, bursts: list[np.ndarray], horizon: int, dead: int
) -> tuple[tuple[Tap, ...], tuple[float, ...], np.ndarray] | None:
    """The taps and weights of a sensor's rise over a horizon, and its slope in each command."""
    shifts = range(min((4 * horizon).bit_length(), SLOWEST_TAP) + 1)
    taps = [Tap(sensor, 0, shift) for sensor in design.sensors for shift in shifts]
    taps += [Tap(*each) for each in product(design.actuators, sorted({0, dead // 2, dead}), shifts)]
    edges = np.unique(np.linspace(0, horizon - dead, _SETTINGS.blocks + 1).round().astype(int))
    edges = np.unique([*edges, horizon])
    parts = [_rows(design, name, burst, taps, edges) for burst in bursts if len(burst) > horizon + 2]
    if sum(map(len, parts)) < 5 * _SETTINGS.blocks * len(design.actuators):
        return None
    reduced = triangle(np.vstack(parts))
    columns, rise, kept = reduced[:, :-1], reduced[:, -1], list(range(len(taps), reduced.shape[1] - 1))
    coming = len(kept)

    def error(places: list[int]) -> float:
        return float(np.sum((columns[:, places] @ least_squares(columns[:, places], rise) - rise) ** 2))

    while len(kept) < coming + _SETTINGS.taps:
        best = min(range(len(taps)), key=lambda place: error([*kept, place]))
        if error([*kept, best]) > (1 - _SETTINGS.gained) * error(kept):
            break
        kept.append(best)
    weights = least_squares(columns[:, kept], rise)
    slopes = weights[:coming].reshape(-1, len(design.actuators)).sum(axis=0)
    return tuple(taps[place] for place in kept[coming:]), tuple(weights[coming:].tolist()), slopes


def _rows(design: Design, name: str, burst: np.ndarray, taps: list[Tap], edges: np.ndarray) -> np.ndarray:
    """The taps, the commands to come less the last, and the rise; but not near a reading that clips."""
    channels, horizon = dict(zip(design.channels, burst.T, strict=True)), int(edges[-1])
    rows, columns = np.arange(1, len(burst) - horizon), []
    for channel, lag, shift in taps:
        values = channels[channel] - channels[channel][0]
        late, share = channel in design.actuators, 2.0**-shift
        means = scipy.signal.lfilter([0, share], [1, share - 1], np.pad(values, (lag, 0)))
        columns.append(values[rows - late] - means[rows - late])
    commands = burst[:, len(design.sensors) :]
    sums = np.pad(commands.cumsum(axis=0), ((1, 0), (0, 0)))
    for first, stop in pairwise(edges):
        columns += list(((sums[rows + stop] - sums[rows + first]) / (stop - first) - commands[rows - 1]).T)
    clips = np.zeros(len(burst), bool)
    for each, sensor in design.sensors.items():
        at_rail = (channels[each] <= sensor.reach[0]) | (channels[each] >= sensor.reach[1])
        clips |= at_rail & (each == name or at_rail.mean() < 0.5)
    is_near = scipy.ndimage.maximum_filter1d(clips, 2 * horizon + 1)[rows]
    return np.column_stack([*columns, channels[name][rows + horizon] - channels[name][rows]])[~is_near]
