"""The quickest governor with which a law's steps keep `controller.overshoot` and the sensors' limits.

One may pay even where none is needed: a ramp that the plant can follow keeps the loop linear, so that it
neither winds up nor creeps to its target.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from codesign.control.search.references import asked
from codesign.control.search.rig import Rig, latest_start
from codesign.datapath.guard import limit_tolerance
from codesign.design import Design, Term
from codesign.law import Model
from codesign.law.constraints import Constraints, Governor
from codesign.law.law import Columns, Law, target_of
from codesign.plant import Dynamics
from codesign.regression import least_squares
from codesign.sim.float_engine import FloatEngine
from codesign.sim.limits import beyond
from codesign.sim.simulator import Scenario, Simulator, Trajectory, with_ideal_converters
from codesign.sim.steps import NO_OVERSHOOT, Step, holds, steps_in
from codesign.sim.targets import target_table


class _Settings(NamedTuple):
    #: The levels that are visited, as shares of the targets' range. Small steps meet no limit.
    levels: tuple[float, ...] = (1.0, 0.0, 1.0, 0.5, 0.56, 0.5, 0.2, 0.8)
    #: Each is held for these lengths in turn, until the steps arrive.
    lengths: tuple[int, ...] = (600, 3000, 15_000)
    #: Time constants grow by this factor, to so many times the longest arrival, or to the last.
    slower: float = 1.4
    slowest: tuple[float, int] = (3.0, 100)
    #: The ramps that are tried, as shares of the speed of the largest steps without a governor.
    ramps: tuple[float, ...] = (math.inf, 1.5, 1.1, 0.95, 0.7, 0.35)
    #: This share of the overshoot that is allowed is used, since other steps will come.
    used: float = 0.9
    used_of_none: float = 0.4
    #: Beside the squared error's logarithm: the weight of the settling times', and the price of a change.
    settling: float = 0.3
    price: float = 0.05
    #: The weight of the logarithm of what is left at a step's end, beyond a share that is negligible.
    creep: float = 0.13
    negligible: float = 0.003
    #: A step rings on if its last peaks are this share of it, and so many noise floors.
    ringing: tuple[float, float] = (0.05, 100.0)
    #: Up to so many weights of targets are probed by this share of a span, and these shares of the fit tried.
    most_trims: int = 16
    unit_trim: float = 0.002
    trims: tuple[float, ...] = (0.0, 0.7, 1.0)
    #: If the governor then adds this much to the cost, these shares of that trim are tried too.
    slowed: float = 0.3
    less_trim: tuple[float, ...] = (0.85, 0.7, 0.5)
    #: The integral time may be cut to the longest arrival, by a factor between these.
    more_integral: tuple[float, float] = (2.0, 4.0)
    #: A smooth target may be so many times as quick as the tasks'. A task is tried for so many updates.
    quicker: float = 1.5
    task: int = 6000


_SETTINGS = _Settings()
_STREAM = 20


class _Result(NamedTuple):
    #: By how much it fails, as a share of a step or of a sensor's limits; and the cost of its errors.
    fault: float
    error: float


def with_governor(model: Model, rig: Rig, *, trims: bool) -> Model:
    """With none, if none is needed. A barrier that would lose the plant, as an unstable one, is left out."""
    trials, own = _Trials(model, rig), model.constraints
    trials.measure(own)
    if trims and model.tuned and model.tuned.integral.any() and not model.tuned.repetition:
        tuned, best = trials.retuned(model.tuned, own)
        model, results = replace(model, tuned=tuned), [best]
    else:
        results = [trials.best(own)]
    if results[0][0].fault >= 1:
        idle = {name: each._replace(gains={}, taps=(), weights=()) for name, each in own.barriers.items()}
        results.append(trials.best(own._replace(barriers=idle)))
    return replace(model, constraints=min(results, key=lambda each: each[0])[1])


class _Trials:
    def __init__(self, model: Model, rig: Rig, *, with_levels: bool = False) -> None:
        # A relay's ripple is no overshoot, and rounding would hide what a small change does.
        self.design, self.rig = with_ideal_converters(model.design), rig
        self.with_levels = with_levels
        if with_levels:
            stepped = {name: each for name, each in model.design.actuators.items() if each.levels}
            self.design = self.design.model_copy(update={"actuators": {**self.design.actuators, **stepped}})
        self.law = replace(model, design=self.design, constraints=Constraints()).law
        self.start = min(latest_start(self.design), rig.patience)
        self.tables = [target_table(self.design, task, resample=True) for task in self.design.tasks]
        updates = np.arange(self.start, self.start + min(self.design.run_updates[2], _SETTINGS.task))
        self.tasks = [each[updates % len(each)] for each in self.tables]
        self.levels = self._levels(model)

    def measure(self, own: Constraints) -> None:
        """How long the steps take without a governor, and how fast they go."""
        for hold in _SETTINGS.lengths:
            run, steps = self.steps(own, self.rig.plants[0], self._visits(hold))
            arrivals = [step.arrival for step in steps if step.arrival is not None]
            if 2 * len(arrivals) >= len(steps) and 3 * max(arrivals, default=0) < hold:
                break
        self.arrival = max([*arrivals, 1])
        self.hold = min(max(3 * self.arrival, _SETTINGS.lengths[0]), hold)
        self.speeds = _speeds(run.errors, steps)

    def best(self, own: Constraints) -> tuple[_Result, Constraints]:
        results = [(self._tried(own), own)]
        for family in self._families():
            before = math.inf
            for governor in family:
                result = self._tried(other := own._replace(governor=governor))
                results.append((result, other))
                least = min(each for each, _ in results)
                if not least.fault and result.error > max(least.error, before):
                    break
                before = result.error
        # What no governor mends is not worth a slow one.
        least_fault = min(result.fault for result, _ in results)
        near = [each for each in results if each[0].fault <= 1.2 * least_fault]
        return min(near, key=lambda each: each[0].error)

    def retuned(self, tuned: Law, own: Constraints) -> tuple[Law, tuple[_Result, Constraints]]:
        """The law that ends its steps best. One whose integrator is far slower than they are may get more.

        Tuning sees no step that a limit slows, nor how long a weak integrator takes to make up for one.
        """
        law, (change, best) = self.law, self._best_trimmed(own)
        trimmed, more = self.law, min(_integral_time(law) / self.arrival, _SETTINGS.more_integral[1])
        if more >= _SETTINGS.more_integral[0]:
            self.law = replace(law, integral=more * law.integral)
            other, (result, constraints) = self._best_trimmed(own)
            if result._replace(error=result.error + _SETTINGS.price) < best[0]:
                tuned = replace(
                    tuned, integral=more * tuned.integral, spare_integral=tuned.spare_integral / more
                )
                return tuned.on(tuned.design, other), (result, constraints)
        self.law = trimmed
        return tuned.on(tuned.design, change), best

    def _best_trimmed(self, own: Constraints) -> tuple[Columns, tuple[_Result, Constraints]]:
        """Too much trim overshoots for as long as the integrator takes, which only a slow governor mends."""
        law, whole = self.law, list(self.trim(own))
        found, hoped = [(whole, self.best(own))], self._tried(own).error + _SETTINGS.slowed
        for share in _SETTINGS.less_trim if any(column.any() for _, column in whole) else ():
            if min(result for _, (result, _) in found) < (0.0, hoped):
                break
            change = [(term, share * column) for term, column in whole]
            self.law = law.on(law.design, change)
            found.append((change, self.best(own)))
        change, best = min(found, key=lambda each: each[1][0])
        self.law = law.on(law.design, change)
        return change, best

    def trim(self, own: Constraints) -> Columns:
        """Changes the targets' weights so that a large step ends without a creep, if that pays. Returns how.

        They were tuned for an integrator that gathers all of a step's error, and a limit stops it from that.
        """
        law, table = self.law, self._visits(self.hold)
        run, steps = self.steps(own, self.rig.plants[0], table)
        counts = np.zeros(run.errors.shape, bool)
        for step in steps[1:]:
            counts[step.rows, step.control][step.arrival or self.hold // 2 : -law.lookahead - 1] = True
        units, slopes = list(self._unit_trims()), []
        for unit in units:
            self.law = law.on(law.design, unit)
            errors = self.steps(own, self.rig.plants[0], table)[0].errors
            slopes.append(
                (errors - run.errors)[counts] if errors.shape == counts.shape else 0 * counts[counts]
            )
        sizes = (
            least_squares(np.column_stack(slopes), -run.errors[counts])
            if units and counts.any()
            else np.zeros(0)
        )
        results = []
        for share in _SETTINGS.trims if len(sizes) else (0.0,):
            change = [
                (t, share * size * column) for u, size in zip(units, sizes, strict=False) for t, column in u
            ]
            self.law = law.on(law.design, change)
            fault, error = self._tried(own)
            # A governor can mend an overshoot afterwards, but not a creep.
            results.append((error + _SETTINGS.price * bool(share) if fault < 1 else math.inf, change))
        change = min(results, key=lambda each: each[0])[1]
        self.law = law.on(law.design, change)
        self.measure(own)
        return change

    def _unit_trims(self) -> Iterator[list[tuple[Term, np.ndarray]]]:
        """Small changes in each integrating actuator's weight of each target, about the mean level."""
        law, spans = self.law, np.diag([actuator.span for actuator in self.design.actuators.values()])
        for (row, column), gain in np.ndenumerate(law.integral):
            name, levels = target_of(list(self.design.controls)[column]), self.levels[:, column]
            terms = [term for term in law.features if term.degree == 1 and term.factors[0].name == name]
            if gain and terms and np.ptp(levels) and law.integral.size <= _SETTINGS.most_trims:
                unit = _SETTINGS.unit_trim * spans[row] / np.ptp(levels)
                term = min(terms, key=lambda term: abs(term.depth - law.lookahead))
                yield [(term, unit), (Term(), -unit * levels.mean())]

    def _families(self) -> Iterator[list[Governor]]:
        """Each grows slower."""
        slowest = max(_SETTINGS.slowest[0] * self.arrival, _SETTINGS.slowest[1])
        first = max(self.arrival / 50, 1.0)
        times = np.geomspace(first, slowest, round(math.log(slowest / first, _SETTINGS.slower)) + 1)
        spans = np.array([sensor.span for sensor in self.design.controls.values()])
        for smooth, ramp in product(self._smooth_speeds(), _SETTINGS.ramps):
            rise, fall = (tuple(np.minimum(ramp * speeds, spans).tolist()) for speeds in self.speeds)
            yield [Governor(float(1 / time), smooth, rise, fall) for time in times]

    def _smooth_speeds(self) -> list[tuple[float, ...]]:
        """Of all the tasks between their steps; and of those that never hold, in case a ramp overshoots."""
        speeds, wandering = np.zeros((2, len(self.design.controls)))
        for table in self.tables:
            changes = abs(np.diff(table, axis=0, append=table[:1]))
            beside = np.maximum(np.roll(changes, 1, axis=0), np.roll(changes, -1, axis=0))
            own = _SETTINGS.quicker * np.minimum(changes, beside).max(axis=0)
            speeds = np.maximum(speeds, own)
            wandering = np.maximum(wandering, own * [not holds(column) for column in table.T])
        return list(dict.fromkeys(tuple(each.tolist()) for each in (speeds, wandering)))

    def _levels(self, model: Model) -> np.ndarray:
        """Across the tasks. If they stand still, across what the plant was seen to do."""
        design, rows = self.design, []
        ends = np.reshape(asked(design).ends, (-1, len(design.controls)))
        for column, (name, sensor) in zip(ends.T, design.controls.items(), strict=True):
            spread = model.spread(name)
            if not len(column) or not np.ptp(column):
                centre = column[0] if len(column) else spread.mean
                way = min(max(abs(spread.mean - centre), spread.deviation), sensor.span / 4)
                column = np.array([centre, centre + math.copysign(way, spread.mean - centre)])
            low, high = np.clip([column.min(), column.max()], *model.constraints.bounds(name, sensor))
            rows.append(low + (high - low) * np.array(_SETTINGS.levels))
        return np.array(rows).T

    def _visits(self, hold: int) -> np.ndarray:
        return np.repeat(self.levels, hold, axis=0)

    def steps(self, own: Constraints, plant: Dynamics, table: np.ndarray) -> tuple[Trajectory, list[Step]]:
        targets, law = np.pad(table, ((self.start, 0), (0, 0)), "edge"), self.law.within(own)
        scenario = Scenario(targets, self.start, [self.rig.seed, _STREAM], disturbances=self.with_levels)
        run = Simulator(self.design, plant, scenario).run(FloatEngine(law), law.lookahead)
        return run, list(steps_in(self.design, targets, run.errors, self.start, law.lookahead))

    def _tried(self, own: Constraints) -> _Result:
        """On the levels, and on the tasks. It stops at the first plant that fails."""
        lag = 0 if own.governor is None else round(6 / own.governor.share)
        tables = [self._visits(self.hold + lag), *self.tasks]
        spans, costs = np.ptp(self.levels, axis=0) + 1e-300, []
        for plant in self.rig.plants:
            faults = []
            for table in tables:
                run, steps = self.steps(own, plant, table)
                faults.append(1.0 if run.escaped else _fault(self.design, run.readings[self.start :], steps))
                squares = np.sum((run.errors[self.start :] / spans) ** 2)
                costs.append(math.log(squares + 1e-12) + _tails(steps))
            if max(faults):
                break
        return _Result(
            max(faults), float(np.mean(costs[: len(tables)])) + _SETTINGS.price * bool(own.governor)
        )


def _integral_time(law: Law) -> float:
    """The steady proportional gain over the integral one. 0 unless it is one loop with no state."""
    if law.state or law.integral.size > 1:
        return 0.0
    parts = (law.parts_of(term.factors[0]) if term.degree == 1 else {} for term in law.features)
    shares = [sum(w for (name, _), w in part.items() if name in law.design.controls) for part in parts]
    return float(law.weights[0] @ shares / law.integral[0, 0])


def _tails(steps: list[Step]) -> float:
    """Beside the logarithm of a squared error, in which a step's start hides what is left at its end."""
    times = [
        2 * (step.rows.stop - step.rows.start) if step.settling is None else step.settling for step in steps
    ]
    left = max((step.left for step in steps[:-1]), default=0.0)
    creep = 2 * _SETTINGS.creep * math.log1p((left / _SETTINGS.negligible) ** 2)
    return _SETTINGS.settling * math.log(1 + sum(times)) + creep


def creep_on_the_tasks(model: Model, rig: Rig) -> float:
    """For the choice among laws whose steps a limit slows, or which may amplify a relay's ripple."""
    design = model.design
    if not has_costly_steps(model):
        return 0.0
    trials = _Trials(model, rig, with_levels=True)
    runs = (trials.steps(model.constraints, rig.plants[0], each)[1] for each in trials.tasks)
    return max((shortfall(design, steps) for steps in runs), default=0.0)


def has_costly_steps(model: Model) -> bool:
    """Whether an RMS error says too little of its steps."""
    is_stepped = any(actuator.levels for actuator in model.design.actuators.values())
    return is_stepped or model.constraints.slow_steps(model.design)


def shortfall(design: Design, steps: list[Step]) -> float:
    """What their overshoot and the large ones' tails are worth, beside the logarithm of an RMS error.

    A relay's ripple is all that a small step's tail would show.
    """
    most = math.inf if (asked := design.controller.overshoot) is None else max(asked, NO_OVERSHOOT)
    passed = max([0.0, *(step.overshoot - step.noise - most for step in steps)])
    largest = max((abs(step.size) for step in steps), default=0.0)
    large = [step for step in steps if abs(step.size) > largest / 2]
    return _tails(large) / 2 + _SETTINGS.creep * math.log1p(passed / _SETTINGS.negligible)


def _fault(design: Design, readings: np.ndarray, steps: list[Step]) -> float:
    floors = np.array([sensor.noise_floor for sensor in design.controls.values()])
    # A command at its rate lags, and a step can then start an oscillation that never ends.
    share, least = _SETTINGS.ringing
    faults = [0.0, *(s.noise for s in steps if s.noise > max(share, least * floors[s.control] / abs(s.size)))]
    if (most := design.controller.overshoot) is not None:
        most = max(_SETTINGS.used * most, _SETTINGS.used_of_none * NO_OVERSHOOT)
        # What is left at the end of a step that still rings is no noise.
        quiet = min((abs(step.size) * step.noise / floors[step.control] for step in steps), default=0.0)
        for step in steps:
            noise = min(step.noise, 3 * quiet * floors[step.control] / abs(step.size))
            faults.append(step.overshoot - most - noise)
    for values, sensor in zip(readings.T, design.sensors.values(), strict=True):
        if sensor.limits:
            excess = beyond(values, sensor.bounds).max(initial=0.0) - limit_tolerance(sensor) / 2
            faults.append(float(excess) / sensor.allowed_span)
    return min(max(faults), 0.99)


def _speeds(errors: np.ndarray, steps: list[Step]) -> np.ndarray:
    """The speed from 10 % to 70 % of each variable's largest step up, and down."""
    speeds = np.full((2, errors.shape[1]), math.inf)
    for step in sorted(steps, key=lambda step: abs(step.size)):
        done = 1 + errors[step.rows, step.control] / step.size
        if updates := max(int(np.argmax(done > 0.7) - np.argmax(done > 0.1)), 0):
            speeds[int(step.size < 0), step.control] = 0.6 * abs(step.size) / updates
    return speeds
