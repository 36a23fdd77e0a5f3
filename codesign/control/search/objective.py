"""What tuning minimises: a weighted geometric mean of closed-loop errors, and a penalty on thin margins.

Some errors come from one simulated run through targets and a load step. The others, and the margins, are
worked out from the plant's frequency responses, so they do not depend on a draw of the noise.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np

from codesign.control.frequency.response import BINS, telling_bins
from codesign.control.search.conditions import Conditions
from codesign.control.search.references import Reference, like_the_table, moves, wandering
from codesign.control.search.rig import Rig
from codesign.design import Design
from codesign.gateware.core import Core
from codesign.law.law import Law, target_of
from codesign.law.linearised import Slopes, delay_factors
from codesign.law.model import within_preview
from codesign.linear.disk import balanced, largest_singular_values
from codesign.linear.stacks import determinant, inverse, product
from codesign.sim.engines import FastEngine
from codesign.sim.float_engine import FloatEngine
from codesign.sim.simulator import Scenario, Simulator, Trajectory
from codesign.workers import free_cores


class Weights(NamedTuple):
    """Each error's exponent in the mean. Following, holding and staying quiet count about a third each."""

    #: A wandering target, and moves to the ends of its range. Without moving tasks they count far less.
    wander: float = 0.26
    moves: float = 0.12
    #: The moves, where a task makes such moves. Most of their rows are waits, which dilute their error.
    asked_moves: float = 0.5
    #: A small step of the target. It keeps the feed-forward from relying on a smooth target.
    step: float = 0.02
    #: A step of one amplitude, where every task is constant and so a new set point is the only move.
    still_step: float = 0.06
    #: A large step, where moving targets are known too late to act on, and so may be extrapolated.
    jump: float = 0.02
    #: At the set points under the plant's own disturbances, and under any others of their size and speed.
    hold: float = 0.12
    disturbance: float = 0.2
    #: After a load step: at first, and when it should be over.
    load: float = 0.04
    settled: float = 0.08
    #: With the converters' noise alone: in the readings, and as a price on the commands' moves.
    noise: float = 0.22
    effort: float = 0.01


class Clearance(NamedTuple):
    """The loop's Nyquist curve must stay out of an oval about -1, whose radius gives the gain margin."""

    #: The radius across the axis (phase margin) and away from 0 (gain reduction), as shares of that one.
    across: float = 0.75
    behind: float = 0.7
    #: A twin's phase is less sure, and its variants already hold some of the change that a margin is for.
    across_on_twin: float = 1.0
    on_variant: float = 0.8
    #: With its dead time off by this share, plus this many updates, the curve must keep this far from -1.
    #: A law that compensates dead time would otherwise rely on knowing it exactly. One that keeps under the
    #: last share of that distance has given it up.
    delay_share: float = 0.15
    least_delay: float = 0.25
    when_delayed: float = 0.12
    given_up: float = 0.8
    #: Beyond the usual gain margin the oval grows no more, since an unstable plant could not keep out of it.
    #: The loop's gain must instead be low enough wherever its phase is within this many radians of -180°.
    near_crossover: float = 0.4
    #: The penalty sets in at about this depth inside the oval, which is made larger by as much.
    softness: float = 0.04
    #: Deep inside, halving the depth is worth a third of the error, so a plant that forbids the margin
    #: is still controlled well.
    weight: float = 0.5
    #: A retuning that gives up the margin is of no use, whatever its error.
    weight_in_retuning: float = 4.0
    #: It keeps this share of the integral action, which it would otherwise trade away, even past zero.
    integral_kept: float = 0.4
    #: Targets that come too late to act on are extrapolated, but a step may be passed by only this
    #: share. The small step may move a command by this share of its span, or else by so many times what the
    #: plant's inverse asks; and larger ones in proportion.
    overshoot: float = 0.33
    kick: float = 0.1
    kick_of_inverse: float = 4.0
    #: A disk margin of more than this many times the one that is wanted is not worked out.
    ample: float = 1.5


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


WEIGHTS, CLEARANCE, _RUN = Weights(), Clearance(), _Run()
#: Every search is for this margin. Any other is reached by retuning its result.
USUAL_GAIN_MARGIN = 2.0
_STILL_SHARE = 0.25
#: The target's steps in amplitudes, and the least load step as a share of the steady commands' range.
_STEP, _JUMP, _LOAD_OF_RANGE = 0.05, 0.6, 0.15
#: The penalty on a curve's change of slope from one piece to the next.
_CURVE_ROUGHNESS = 0.04
#: Where no integral action is wanted, tuning must not make one by feeding the commands back.
_SLOWEST_POLE, _POLE_STIFFNESS = 0.8, 8.0
_PEAK_OF_RMS = 3.0
_MOST_BINS, _DRAW = 500, 15
#: What the sum over the bins may miss Bode's integral by, for each actuator.
_BODE_TOLERANCE = 0.1


class Evaluation(NamedTuple):
    cost: float
    #: Its part that is not a penalty.
    errors: float
    #: Residuals whose mean squares enter the cost by their logarithms, with `Objective.weights`.
    blocks: list[np.ndarray]
    #: The Nyquist curves' distances from -1, in radii of the oval.
    clearances: np.ndarray
    #: Residuals that enter by their squares.
    roughness: np.ndarray
    #: The closed loops' characteristic functions. A step is small while they change by a small share.
    characteristic: np.ndarray
    #: The most that a small load on each actuator moves a controlled variable, in its noise.
    load_gain: np.ndarray
    #: The run on each plant.
    outcomes: list[Trajectory]


class _Linear(NamedTuple):
    """The parts of an `Evaluation` that come from frequency responses."""

    blocks: list[np.ndarray]
    clearances: np.ndarray
    characteristic: np.ndarray
    load_gain: np.ndarray


def margin_penalty(clearances: np.ndarray, weight: float) -> tuple[float, np.ndarray]:
    """The penalty, and its slope in each clearance."""
    depths = np.maximum(1 - clearances, 0) / CLEARANCE.softness
    total = 1 + np.sum(depths**4)
    penalty = weight / 4 * float(np.log(total))
    return penalty, -weight * depths**3 / total / CLEARANCE.softness


class Objective:
    """`design` has ideal converters for tuning, or the real ones for judging a finished core."""

    def __init__(
        self,
        rig: Rig,
        design: Design,
        reference: Reference,
        conditions: Conditions,
        draw: int = 0,
        clocks: int | None = None,
    ) -> None:
        self.rig, self.reference, self.conditions = rig, reference, conditions
        scenario, self.parts = _scenario(
            rig, reference, conditions, np.random.default_rng([rig.seed, _DRAW, draw])
        )
        self.scenario, self._trials = scenario, rig.trials(design, scenario, clocks)
        self._loops = _Loops(
            rig, conditions, reference, self._trials[0].sensor_noise, is_final=clocks is not None
        )
        shares = WEIGHTS._asdict()
        if not reference.is_moving:
            shares |= {name: _STILL_SHARE * shares[name] for name in ("wander", "moves")}
            shares["step"] = WEIGHTS.still_step
        elif reference.moves:
            shares["moves"] = WEIGHTS.asked_moves
        each_plant = [shares[name] / len(rig.plants) for name in self.parts] * len(rig.plants)
        weights = np.repeat([*each_plant, WEIGHTS.disturbance, WEIGHTS.noise], len(design.controls))
        weights = np.append(weights / len(design.controls), WEIGHTS.effort)
        self.weights = weights / weights.sum()
        # Only in tuning: on a finished core's fresh noise, a law would pass these limits by chance.
        self._limits_steps = "jump" in self.parts and clocks is None
        self.gain_margin, self.is_retuning = USUAL_GAIN_MARGIN, False
        self.runs, self.varies = 0, conditions.varies
        #: How many times in a row superposition has missed a simulated run by far.
        self.misses = 0
        self._engine: tuple[tuple, FloatEngine] | None = None

    def aim_at(self, gain_margin: float, start: Law) -> None:
        """For retuning this law to another gain margin."""
        self._loops.aim_at(gain_margin, start)
        self.gain_margin, self.is_retuning = gain_margin, True

    @property
    def margin_weight(self) -> float:
        return CLEARANCE.weight_in_retuning if self.is_retuning else CLEARANCE.weight

    def evaluate(
        self, law: Law, features: np.ndarray | None = None, core: Core | None = None
    ) -> Evaluation | None:
        """None if a loop is lost. Each plant's run fills a table of `features`. A `core` runs for the law."""
        runs = (
            trial.run(
                self._float_engine(law) if core is None else FastEngine(core, trips=False),
                law.lookahead,
                None if features is None else features[index],
            )
            for index, trial in enumerate(self._trials)
        )
        return self.evaluate_with(law, runs)

    def evaluate_all(self, laws: Sequence[Law]) -> list[Evaluation | None]:
        """What `evaluate` gives for each. The runs, which need no Python, go to the free cores."""
        cores = free_cores()
        if cores == 1 or not all(plant.thread_safe for plant in self.rig.plants):
            return [self.evaluate(law) for law in laws]
        started: deque[tuple[Law, _Linear, list[Future[Trajectory]]]] = deque()
        evaluations = []

        def run(trial: Simulator, engine: FloatEngine, lookahead: int) -> Trajectory:
            return trial.copy().run(engine, lookahead)

        with ThreadPoolExecutor(cores) as pool:
            for law in laws:
                loops = self._loops.evaluate(law)
                trials = [] if self._loops.is_unstable(loops.characteristic) else self._trials
                runs = [pool.submit(run, t, self._float_engine(law).copy(), law.lookahead) for t in trials]
                started.append((law, loops, runs))
                if len(started) > 2 * cores:
                    evaluations.append(self._finished(*started.popleft()))
        return evaluations + [self._finished(*each) for each in started]

    def evaluate_with(self, law: Law, runs: Iterable[Trajectory]) -> Evaluation | None:
        """With these runs, one on each plant. It takes no more of them once one is lost."""
        loops = self._loops.evaluate(law)
        return None if self._loops.is_unstable(loops.characteristic) else self._evaluation(law, loops, runs)

    def _finished(self, law: Law, loops: _Linear, runs: list[Future[Trajectory]]) -> Evaluation | None:
        return self._evaluation(law, loops, map(Future.result, runs)) if runs else None

    def _evaluation(self, law: Law, loops: _Linear, runs: Iterable[Trajectory]) -> Evaluation | None:
        more, clearances, characteristic, load_gain = loops
        blocks: list[np.ndarray] = []
        outcomes: list[Trajectory] = []
        for outcome in runs:
            outcomes.append(outcome)
            self.runs += 1
            if outcome.escaped:
                return None
            errors = outcome.errors / self.reference.amplitude
            blocks += [column for rows in self.parts.values() for column in errors.take(rows, axis=0).T]
        blocks += more
        bends = [np.diff(np.log(curve.slopes)) for curve in law.curves.values()]
        roughness = _CURVE_ROUGHNESS * np.concatenate([[0.0], *bends])
        if not law.design.controller.integral:
            roughness[0] = _POLE_STIFFNESS * max(law.command_feedback - _SLOWEST_POLE, 0)
        if self._limits_steps:
            clearances = np.concatenate([clearances, *self._step_clearances(law, outcomes[0])], axis=None)
        errors = self.weights @ np.log([block @ block / len(block) + 1e-30 for block in blocks]) / 2
        cost = float(errors + margin_penalty(clearances, self.margin_weight)[0] + roughness @ roughness)
        if not np.isfinite(cost):
            return None
        return Evaluation(
            cost, float(errors), blocks, clearances, roughness, characteristic, load_gain, outcomes
        )

    @cached_property
    def _inverse_gain(self) -> np.ndarray:
        """The plant's, at about the highest frequency at which a loop can cross over."""
        gains = self.conditions.responses[0][0].gains[
            round(BINS / (4 * np.pi * self.conditions.response_time))
        ]
        return abs(np.linalg.pinv(gains[self.rig.design.control_columns]))

    def _step_clearances(self, law: Law, outcome: Trajectory) -> Iterator[np.ndarray]:
        """Of each step's overshoot beyond the noise, and of the commands that steps ask for."""
        targets, errors = self.scenario.targets, outcome.errors
        # Tuning would meet a smaller one by giving up the integral action, so that is left to the governor.
        passed = max(CLEARANCE.overshoot, law.design.controller.overshoot or 0.0)
        noise = _PEAK_OF_RMS * errors[self.parts["hold"][-_RUN.hold[0] // 4 :]].std(axis=0)
        for rows in (self.parts["jump"], self.parts["step"]):
            step = targets[rows[-1]] - targets[rows[0] - 1]
            yield 1 + passed + noise / abs(step) - errors[rows] / step
        spans = np.array([actuator.span for actuator in law.design.actuators.values()])
        most = np.maximum(CLEARANCE.kick * spans, CLEARANCE.kick_of_inverse * self._inverse_gain @ abs(step))
        for times in (1, 2 / _STEP):  # A run would hide the commands that saturate.
            kicks = _feed_forward(law, times * step) / (times * most)
            yield 1.5 - np.hstack([kicks, -kicks]) / 2

    def _float_engine(self, law: Law) -> FloatEngine:
        shape = (
            law.operands,
            law.state and len(law.state.a),
            law.lookahead,
            tuple(law.curves),
            id(law.signals),
        )
        if self._engine is None or self._engine[0] != shape:
            # The signals are kept, so that no other object gets their id.
            self._engine, self._signals = (shape, FloatEngine(law)), law.signals
        self._engine[1].load(law)
        return self._engine[1]


def _feed_forward(law: Law, step: np.ndarray) -> np.ndarray:
    """What a step of the targets adds to the commands, products aside: a row for each tap that it reaches."""
    sizes = dict(zip(map(target_of, law.design.controls), step, strict=True))
    ages = np.unique([0, *(lag for name, lag in law.samples_in(law.features) if name in sizes)])
    values = np.zeros((len(ages), len(law.features)))
    for column, feature in zip(values.T, law.features, strict=True):
        if feature.degree == 1:
            (factor,) = feature.factors
            for (name, lag), weight in law.parts_of(factor).items():
                column += weight * sizes.get(name, 0.0) * (ages >= lag)
            if factor.name in law.signals:
                column[:] = np.clip(column, *law.signals[factor.name].limits)
    return values @ law.weights.T


def _scenario(
    rig: Rig, reference: Reference, conditions: Conditions, rng: np.random.Generator
) -> tuple[Scenario, dict[str, np.ndarray]]:
    """The run, and the rows of each part of it, by the name of its weight."""
    start, quick, centre = rig.start(rng), conditions.response_time, reference.centre

    def updates(length: tuple[int, int]) -> int:
        return length[0] + length[1] * quick

    wander = (
        int(np.clip(_RUN.cycles / reference.cutoff, *_RUN.wander))
        if reference.is_moving
        else _RUN.still_wander
    )
    ends = [centre + reference.amplitude, centre - reference.amplitude]
    pieces = [
        ("", np.tile(centre, (start + conditions.settling, 1))),
        ("wander", wandering(reference, rng, wander)),
        ("moves", moves(reference, [centre, *ends], _RUN.longest_move, updates(_RUN.after_move))),
    ]
    if reference.moves:
        pieces.append(
            ("moves", like_the_table(reference, reference.moves, ends[-1], updates(_RUN.after_move)))
        )
    for levels in reference.set_points[::-1]:
        pieces.append(
            (
                "moves",
                moves(reference, [pieces[-1][1][-1], levels], _RUN.longest_move, updates(_RUN.before_hold)),
            )
        )
        pieces.append(
            ("hold", np.tile(levels, (updates(_RUN.hold) // len(reference.set_points) + 2 * quick, 1)))
        )
    held = reference.set_points[0]
    stepped = held + (_STEP if reference.is_moving else 1.0) * reference.amplitude * np.where(
        held > centre, -1, 1
    )
    pieces.append(
        ("step", np.repeat([held, stepped], [updates(_RUN.before_step), updates(_RUN.after_step)], axis=0))
    )
    pieces += [
        ("load", np.tile(stepped, (updates(_RUN.load), 1))),
        ("settled", np.tile(stepped, (updates(_RUN.settled), 1))),
    ]
    if reference.is_moving and within_preview(rig.design, quick) < quick:
        pieces.append(("jump", np.tile(stepped + _JUMP / _STEP * (stepped - held), (updates(_RUN.jump), 1))))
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
    size = np.maximum(size, _RUN.least_load * (high - low))
    return np.where(below > above, 1, -1) * np.minimum(size, _RUN.most_load * np.maximum(below, above))


class _Loops:
    """The loop at every working point of every plant, in the frequency domain."""

    def __init__(
        self, rig: Rig, conditions: Conditions, reference: Reference, noise: np.ndarray, *, is_final: bool
    ) -> None:
        design = rig.design
        points = [(index, response) for index, group in enumerate(conditions.responses) for response in group]
        bins = telling_bins(conditions.responses[0], _MOST_BINS + 6 * conditions.response_time)
        self._responses, self._frequencies = [response for _, response in points], bins / BINS
        self._gains = np.array([response.gains[bins] for response in self._responses])
        self._controlled = design.control_columns
        self._noise = np.maximum(noise, [sensor.noise_floor for sensor in design.sensors.values()])
        self._amplitude = reference.amplitude
        # Each designer allows for an error in the dead time in its own way, so the choice does not.
        late = (
            0 if is_final else CLEARANCE.least_delay + CLEARANCE.delay_share * (conditions.response_time - 2)
        )
        self._turns = 2 * np.pi * late * self._frequencies[:, None]
        self._steps = np.array([abs(actuator.step) for actuator in design.actuators.values()]) / np.sqrt(12)
        self._spans = np.array([actuator.span for actuator in design.actuators.values()])
        self._held = min(len(reference.set_points), len(conditions.responses[0]))
        # The square roots of each bin's share of a white noise's power, and of the disturbances'.
        self._white = np.sqrt(2 * np.gradient(self._frequencies))[:, None, None]
        spectrum = self._white / np.hypot(1, (self._frequencies[:, None, None] / conditions.bandwidth) ** 2)
        self._disturbance = spectrum * conditions.disturbance / np.linalg.norm(spectrum, axis=0)
        self._shares = np.array([CLEARANCE.on_variant if index else 1.0 for index, _ in points])
        self._radii = self._radii_for(USUAL_GAIN_MARGIN)
        self._aim: tuple[np.ndarray, np.ndarray] | None = None
        self._across = CLEARANCE.across_on_twin if rig.is_twin else CLEARANCE.across
        self._slopes: tuple[tuple, list[Slopes], np.ndarray] | None = None

    def _radii_for(self, gain_margin: float) -> np.ndarray:
        return (1 - 1 / gain_margin) * (1 + CLEARANCE.softness) * self._shares

    def aim_at(self, gain_margin: float, start: Law) -> None:
        # If the search could not allow for an error in the dead time, that would outweigh the new aim.
        turns, allowing = self._turns, self.evaluate(start).clearances.min()
        self._turns = 0 * turns
        if allowing > min(self.evaluate(start).clearances.min(), 1) * CLEARANCE.given_up:
            self._turns = turns
        self._radii = self._radii_for(min(gain_margin, USUAL_GAIN_MARGIN))
        self._aim = np.log(gain_margin) * (1 + CLEARANCE.softness) * self._shares, start.integral

    def evaluate(self, law: Law) -> _Linear:
        numerator, denominator = map(np.array, zip(*self._fractions(law), strict=True))
        characteristic = denominator - product(numerator, self._gains)
        closed = inverse(characteristic)
        sensitivity = product(closed, denominator)
        clearances = self._clearances(1 / np.diagonal(sensitivity, axis1=2, axis2=3) - 1)
        if len(self._spans) > 1:
            clearances = np.dstack([clearances, self._disk_clearances(sensitivity)])
        if self._aim is not None:
            log_margins, integral = self._aim
            kept = np.vdot(law.integral, integral) / np.vdot(integral, integral) if integral.any() else 1
            more = self._gain_clearances(sensitivity, log_margins), [kept / CLEARANCE.integral_kept]
            clearances = np.concatenate([clearances, *more], axis=None)

        held = slice(self._held)
        gains, commands = self._gains[held][:, :, self._controlled], product(closed[held], numerator[held])
        of_noise = (np.eye(len(self._noise))[self._controlled] + product(gains, commands)) * self._noise
        quiet = np.concatenate([of_noise, product(gains, closed[held]) * self._steps], axis=3) * self._white
        of_loads = product(gains, sensitivity[held])
        disturbed = np.concatenate([quiet, of_loads * self._disturbance], axis=3)
        blocks = [
            _as_residuals(errors[:, :, control]) / amplitude
            for errors in (disturbed, quiet)
            for control, amplitude in enumerate(self._amplitude)
        ]
        blocks.append(_as_residuals(commands * self._noise * self._white / self._spans[:, None]))
        load_gain = (abs(of_loads) / self._noise[self._controlled, None]).max(axis=(0, 1, 2))
        return _Linear(blocks, clearances.ravel(), determinant(characteristic).ravel(), load_gain)

    def is_unstable(self, characteristic: np.ndarray) -> bool:
        """By Bode's integral: the mean logarithm of a stable loop's characteristic function is at most 0.

        A loop with far too much gain keeps well clear of -1 and has a small sensitivity, so nothing else in
        its frequency response shows that it only swings between its limits.
        """
        logs = np.log(abs(characteristic) + 1e-300).reshape(len(self._responses), -1)
        means = np.average(logs, axis=1, weights=self._white.ravel() ** 2)
        return bool(means.max() > _BODE_TOLERANCE * len(self._spans))

    def _clearances(self, loops: np.ndarray) -> np.ndarray:
        """For the loop through each actuator, with the others closed."""
        distance = (1 + loops) / self._radii[:, None, None]
        along = np.where(distance.real > 0, distance.real, distance.real / CLEARANCE.behind)
        # The real part of -loops, once a delay has turned it as near to 1 as it may.
        sizes, turns = abs(loops), np.minimum(self._turns, np.pi)
        turned = abs(loops.imag) * np.sin(turns) - loops.real * np.cos(turns)
        turned = np.where(-loops.real >= sizes * np.cos(turns), sizes, turned)
        delayed = np.maximum(1 + sizes**2 - 2 * turned, 0) / CLEARANCE.when_delayed**2
        return np.sqrt(np.minimum(along**2 + (distance.imag / self._across) ** 2, delayed))

    def _disk_clearances(self, sensitivity: np.ndarray) -> np.ndarray:
        """For all loops at once: the disk margin, over what one loop has at the side of its oval."""
        wanted = 1 / np.hypot(1 / (CLEARANCE.across * self._radii[:, None]), 0.5)
        matrices = sensitivity - np.eye(len(self._spans)) / 2
        sizes = np.sqrt(abs(matrices).sum(axis=2).max(axis=2) * abs(matrices).sum(axis=3).max(axis=2))
        near = CLEARANCE.ample * wanted * sizes > 1  # That is a bound, which most frequencies pass.
        sizes[near] = largest_singular_values(balanced(matrices[near]))
        return np.minimum(1 / (wanted * sizes), CLEARANCE.ample)

    def _gain_clearances(self, sensitivity: np.ndarray, log_margins: np.ndarray) -> np.ndarray:
        """From half an ellipse on the Nichols chart, for the nearest eigenvalue of the loop."""
        values = sensitivity[..., 0] if len(self._spans) == 1 else np.linalg.eigvals(sensitivity)
        logs = np.log(1 - 1 / values + 1e-300)
        gains = logs.real / np.where(logs.real < 0, log_margins[:, None, None], CLEARANCE.softness)
        return np.hypot(gains, logs.imag / CLEARANCE.near_crossover).min(axis=2)

    def _fractions(self, law: Law) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        has_products = any(feature.degree > 1 for feature in law.operands)
        shape = law.operands, dict(law.signals), dict(law.curves) if has_products else None
        if self._slopes is None or self._slopes[0] != shape:
            slopes = [Slopes(law, response.values) for response in self._responses]
            self._slopes = shape, slopes, delay_factors(slopes[0].lags, self._frequencies)
        _, slopes, delays = self._slopes
        if not (has_products or law.curves or any(np.isfinite(s.limits).any() for s in law.signals.values())):
            return repeat(slopes[0].of(law).fraction(delays, self._frequencies), len(slopes))
        return (each.of(law).fraction(delays, self._frequencies) for each in slopes)


def _as_residuals(spectra: np.ndarray) -> np.ndarray:
    """Real numbers whose mean square is the power in these bins, averaged over the working points."""
    values = np.ascontiguousarray(spectra).view(float).ravel()
    return values * np.sqrt(len(values) / len(spectra))
