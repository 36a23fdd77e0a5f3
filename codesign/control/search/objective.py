"""What tuning minimises: a weighted geometric mean of closed-loop errors, and a penalty on thin margins.

Some errors come from one simulated run through targets and a load step. The others, and the margins, are
worked out from the plant's frequency responses, so they do not depend on a draw of the noise.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codesign.control.frequency.response import BINS
from codesign.control.search.conditions import Conditions
from codesign.control.search.loops import CLEARANCE, USUAL_GAIN_MARGIN, Loops, margin_penalty
from codesign.control.search.references import Reference
from codesign.control.search.rig import Rig
from codesign.control.search.tuning_run import RUN, STEP, tuning_run
from codesign.design import Design
from codesign.gateware.core import Core
from codesign.law.law import Law, target_of
from codesign.regression import rms
from codesign.sim.engines import FastEngine
from codesign.sim.float_engine import FloatEngine
from codesign.sim.simulator import Simulator, Trajectory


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


WEIGHTS = Weights()
_STILL_SHARE = 0.25
#: The penalty on a curve's change of slope from one piece to the next, and on the change in that. Margins are
#: known at a few working points only, so a zigzag could hide a loop that is unstable between them.
_CURVE_ROUGHNESS, _CURVE_KINK = 0.04, 0.2
#: Where no integral action is wanted, tuning must not make one by feeding the commands back.
_SLOWEST_POLE, _POLE_STIFFNESS = 0.8, 8.0
_PEAK_OF_RMS = 3.0
_DRAW = 15
#: So many runs are advanced together.
_AT_ONCE = 8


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

    @property
    def of_noise(self) -> float:
        """The RMS error in amplitudes that the converters' noise leaves at the set points."""
        controls = self.outcomes[0].errors.shape[1]
        return rms(np.array([rms(block) for block in self.blocks[-1 - controls : -1]]))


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
        scenario, self.parts = tuning_run(
            rig, reference, conditions, np.random.default_rng([rig.seed, _DRAW, draw])
        )
        self.scenario, self._trials = scenario, rig.trials(design, scenario, clocks)
        self._loops = Loops(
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

    def evaluate_near(self, at: Evaluation, laws: Sequence[Law]) -> list[Evaluation | None]:
        """For laws that differ slightly from the one evaluated. Only the first plant is run.

        The others are perturbed twins, whose errors change about as its own do.
        """

        def on_each_plant(run: Trajectory) -> Iterator[Trajectory]:
            yield run
            change = run.errors - at.outcomes[0].errors
            yield from (each._replace(errors=each.errors + change) for each in at.outcomes[1:])

        evaluations: list[Evaluation | None] = []
        for first in range(0, len(laws), _AT_ONCE):
            some = laws[first : first + _AT_ONCE]
            runs = Simulator.run_all(
                (self._trials[0], self._float_engine(law).copy(), law.lookahead) for law in some
            )
            evaluations += map(self.evaluate_with, some, map(on_each_plant, runs))
        return evaluations

    def evaluate_with(self, law: Law, runs: Iterable[Trajectory]) -> Evaluation | None:
        """With these runs, one on each plant. It takes no more of them once one is lost."""
        more, clearances, characteristic, load_gain = self._loops.evaluate(law)
        if self._loops.is_unstable(characteristic):
            return None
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
        kinks = [_CURVE_KINK * np.diff(each) for each in bends]
        roughness = np.concatenate([[0.0], *(_CURVE_ROUGHNESS * each for each in bends), *kinks])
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
        noise = _PEAK_OF_RMS * errors[self.parts["hold"][-RUN.hold[0] // 4 :]].std(axis=0)
        for rows in (self.parts["jump"], self.parts["step"]):
            step = targets[rows[-1]] - targets[rows[0] - 1]
            yield 1 + passed + noise / abs(step) - errors[rows] / step
        spans = np.array([actuator.span for actuator in law.design.actuators.values()])
        most = np.maximum(CLEARANCE.kick * spans, CLEARANCE.kick_of_inverse * self._inverse_gain @ abs(step))
        for times in (1, 2 / STEP):  # A run would hide the commands that saturate.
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
