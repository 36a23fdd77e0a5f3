"""Tuning a law's numbers in closed loop, by Levenberg and Marquardt's method with finite differences."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from codesign.control.search.loops import CLEARANCE, margin_penalty
from codesign.control.search.objective import Evaluation, Objective
from codesign.control.search.superposition import superposed
from codesign.law.curve import Curve
from codesign.law.law import Law


class Steps(NamedTuple):
    """The sizes of the finite differences, and when to stop."""

    #: A weight's step moves the error by about this share of the noise: above the integrator's errors, and
    #: well within the linear range. The others are a share of the integral gain, and of a curve's slope.
    weight: float = 0.05
    integral: float = 0.01
    slope: float = 0.01
    #: Combinations of features that vary less than this share would need weights that no word can hold.
    least_variation: float = 2e-5
    #: A curve's slopes stay within this factor of 1, so that its flattest piece keeps some bits.
    steepest: float = 12.0
    #: Tuning ends when an iteration takes less than this share off the cost.
    converged: float = 0.002
    #: Slopes that were not all simulated give way to exact ones if they promise to take this much off, and
    #: take under this share of it.
    worth_runs: float = 0.02
    misled: float = 0.2
    #: The damping at first, and the steps that are tried in an iteration.
    damping: float = 0.3
    tries: int = 6
    #: The factor on the damping after a step that achieves more than each share of its promise; or else.
    easing: tuple[tuple[float, float], ...] = ((0.7, 0.3), (0.25, 1.0))
    tightening: float = 5.0
    #: Clearances above this do not count. Those that are reached are this stiff, and any change this much.
    clear: float = 2.5
    stiffness: float = 20.0
    least_stiffness: float = 0.2


STEPS = Steps()
#: For each actuator, the combinations of features whose weights may change, as columns.
Directions = Sequence[np.ndarray]


class Tuned(NamedTuple):
    law: Law
    cost: float
    #: The last linearisation, from which the worth of each feature can be told.
    local: "LocalModel | None" = None


class _Point(NamedTuple):
    law: Law
    evaluation: Evaluation
    #: By plant, update and feature.
    features: np.ndarray
    damping: float


def tuned(objective: Objective, law: Law, iterations: int, directions: Directions | None = None) -> Tuned:
    """The law after at most this many iterations. One that loses the plant has an infinite cost."""
    features = np.zeros((len(objective.rig.plants), len(objective.scenario.targets), len(law.features)))
    if (evaluation := objective.evaluate(law, features)) is None:
        return Tuned(law, np.inf)
    point, local, is_exact = _Point(law, evaluation, features, STEPS.damping), None, False
    while iterations:
        before = point
        parameters = _Parameters(objective, point.law, point.evaluation, point.features[0], directions)
        local = LocalModel(objective, parameters, point.evaluation, point.features, is_exact=is_exact)
        point, promised = _stepped(objective, local, before)
        gain = before.evaluation.cost - point.evaluation.cost
        if local.is_rough and promised > STEPS.worth_runs and gain < STEPS.misled * promised:
            point, is_exact = point._replace(damping=before.damping), True
        elif gain < STEPS.converged:
            break
        else:
            iterations -= 1
    law, current, features, _ = point
    centred = law if law.state else _centred(objective, law, current, features[0])
    if objective.is_retuning:  # With little gain, another constant can lose an unstable plant at switch-on.
        result = objective.evaluate(centred)
        centred = centred if result and result.cost < current.cost + STEPS.converged else law
    return Tuned(centred, current.cost, local)


def _stepped(objective: Objective, local: "LocalModel", start: _Point) -> tuple[_Point, float]:
    """The first of ever smaller steps that lowers the cost, if any; and what the largest promised."""
    damping, promises = start.damping, []
    for _ in range(STEPS.tries):
        change, promised = local.minimum(damping)
        promises.append(promised)
        law, features = local.parameters.law_at(change), np.zeros_like(start.features)
        result = objective.evaluate(law, features)
        achieved = -np.inf if result is None else (start.evaluation.cost - result.cost) / max(promised, 1e-12)
        damping *= next((factor for share, factor in STEPS.easing if achieved > share), STEPS.tightening)
        if result is not None and achieved > 0:
            return _Point(law, result, features, damping), promises[0]
    return start, promises[0]


def _centred(objective: Objective, law: Law, evaluation: Evaluation, features: np.ndarray) -> Law:
    """The integrator's mean goes into the constant, so that it has little to make up after switch-on."""
    rows = np.concatenate([objective.parts[name] for name in ("wander", "hold")])
    commands = evaluation.outcomes[0].commands[rows]
    for index, name in enumerate(law.design.actuators):
        if name in law.curves:
            commands[:, index] = law.curves[name](commands[:, index])
    weights = law.weights.copy()
    weights[:, 0] += np.median(commands - features[rows] @ weights.T, axis=0)
    return replace(law, weights=weights)


class _Parameters:
    """Coordinates about a law, in which a step of 1 is a good finite difference."""

    def __init__(
        self,
        objective: Objective,
        law: Law,
        at: Evaluation,
        features: np.ndarray,
        directions: Directions | None,
    ) -> None:
        self.law, actuators = law, len(law.weights)
        scored = features[objective.parts["wander"][0] :]
        every = np.eye(len(law.features))[:, 1:]
        shared = _uncorrelated(scored, every) if directions is None else every
        columns = []
        for row in range(actuators):
            basis = shared if directions is None else _uncorrelated(scored, directions[row])
            if not law.integral.any():  # Then nothing else makes up a wrong constant.
                basis = np.hstack([basis, np.eye(len(basis), 1)])
            block = np.zeros((actuators, *basis.shape))
            block[row] = basis * STEPS.weight / (at.load_gain[row] or np.inf)  # It may have no effect.
            columns.append(block)
        #: By actuator, feature and coordinate.
        self.weights = np.concatenate(columns, axis=2)
        spans = np.array([sensor.span for sensor in law.design.controls.values()])
        self._integral = STEPS.integral * abs(law.integral * spans).max(axis=1, keepdims=True) / spans
        sizes = [
            self.weights.shape[2],
            self._integral.size,
            *(len(curve.slopes) for curve in law.curves.values()),
        ]
        self.count, self._splits = sum(sizes), np.cumsum(sizes)[:-1]

    @property
    def curved(self) -> np.ndarray:
        return np.arange(self.count) >= self.weights.shape[2] + self._integral.size

    def law_at(self, change: np.ndarray) -> Law:
        law, (weights, integral, *slopes) = self.law, np.split(change, self._splits)
        return replace(
            law,
            weights=law.weights + self.weights @ weights,
            integral=law.integral + self._integral * integral.reshape(self._integral.shape),
            curves={
                name: _bent(c, STEPS.slope * s)
                for (name, c), s in zip(law.curves.items(), slopes, strict=True)
            },
        )


def _uncorrelated(features: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Mixtures of the directions whose signals have no mean, unit RMS and no correlation."""
    signals = features @ directions
    means, sizes = signals.mean(axis=0), signals.std(axis=0) + 1e-300
    standard = (signals - means) / sizes
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    mixtures = axes / np.sqrt(np.maximum(variances, STEPS.least_variation**2)) / sizes[:, None]
    mixtures[sizes < 1e-12 * abs(means) + 1e-299] = 0.0
    basis = directions @ mixtures
    basis[0] -= means @ mixtures
    return basis


def _bent(curve: Curve, change: np.ndarray) -> Curve:
    """Its slopes times exp(change), with its middle knot where it was."""
    if not change.any():
        return curve
    slopes = np.clip(curve.slopes * np.exp(change), 1 / STEPS.steepest, STEPS.steepest)
    values, middle = np.cumsum([0, *(slopes * np.diff(curve.knots))]), len(curve.knots) // 2
    return Curve(curve.knots, tuple((values - values[middle] + curve.values[middle]).tolist()))


class LocalModel:
    """The objective near a law, with every residual and clearance taken as linear in the parameters."""

    def __init__(
        self,
        objective: Objective,
        parameters: _Parameters,
        at: Evaluation,
        features: np.ndarray,
        *,
        is_exact: bool,
    ) -> None:
        self.parameters, self._weights = parameters, objective.weights
        self._margin_weight = objective.margin_weight
        moved = [] if is_exact else superposed(objective, parameters.law, at, features, parameters.weights)
        has_twins = len(at.outcomes) > 1
        self.is_rough = bool(moved) or (has_twins and not is_exact)
        laws = [parameters.law_at(unit) for unit in np.eye(parameters.count)[len(moved) :]]
        moved += (
            map(objective.evaluate, laws) if is_exact and has_twins else objective.evaluate_near(at, laws)
        )
        near = [evaluation or at for evaluation in moved]

        def with_slopes(values: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
            return np.vstack([values, np.array(others) - values])

        lines = (with_slopes(block, [e.blocks[index] for e in near]) for index, block in enumerate(at.blocks))
        self._squares = np.array([rows @ rows.T / rows.shape[1] for rows in lines])
        self._squares[:, 0, 0] += 1e-30
        self._clearances = with_slopes(at.clearances, [e.clearances for e in near])[
            :, at.clearances < STEPS.clear
        ]
        self._roughness = with_slopes(at.roughness, [e.roughness for e in near])
        shares = np.array([e.characteristic for e in near]) / at.characteristic - 1
        self._metric = (shares @ shares.conj().T).real / shares.shape[1]
        own = np.where(parameters.curved, STEPS.slope**2 / max(parameters.curved.sum(), 1), 1e-9)
        self._metric += np.diag(own + [evaluation is None for evaluation in moved])

    @property
    def curvature(self) -> np.ndarray:
        """Gauss and Newton's second derivatives, with the margins that are reached held as they are."""
        reached = self._clearances[1:, self._clearances[0] < 1 + CLEARANCE.softness]
        return (
            self._smooth_curvature
            + reached @ reached.T * STEPS.stiffness / max(reached.shape[1], 1)
            + STEPS.least_stiffness * self._metric
        )

    @property
    def _smooth_curvature(self) -> np.ndarray:
        errors = np.tensordot(self._weights / self._squares[:, 0, 0], self._squares[:, 1:, 1:], 1)
        return errors + 2 * self._roughness[1:] @ self._roughness[1:].T

    def minimum(self, damping: float) -> tuple[np.ndarray, float]:
        """The best step that the damping allows, and what it promises to take off the cost."""
        hessian = self._smooth_curvature + 2 * damping * self._metric
        root = np.linalg.cholesky(hessian + 1e-12 * np.diag(np.diag(hessian)))
        scaling = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).T

        def damped(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            change = scaling @ scaled
            (cost, slope), pull = self._cost(change), damping * self._metric @ change
            return cost + change @ pull, (slope + 2 * pull) @ scaling

        start, options = np.zeros(len(root)), {"maxiter": 60, "ftol": 1e-7}
        found = scipy.optimize.minimize(damped, start, jac=True, method="L-BFGS-B", options=options)
        change = scaling @ found.x
        return change, self._cost(0 * change)[0] - self._cost(change)[0]

    def _cost(self, change: np.ndarray) -> tuple[float, np.ndarray]:
        point = np.append(1.0, change)
        halves = self._squares @ point
        squares, rough = np.maximum(halves @ point, 1e-6 * self._squares[:, 0, 0]), point @ self._roughness
        penalty, slopes = margin_penalty(point @ self._clearances, self._margin_weight)
        cost = self._weights @ np.log(squares) / 2 + penalty + rough @ rough
        slope = (self._weights / squares) @ halves + self._clearances @ slopes + 2 * self._roughness @ rough
        return float(cost), slope[1:]
