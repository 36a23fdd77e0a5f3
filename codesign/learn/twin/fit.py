"""One sensor's equation, fitted by maximum likelihood: a prediction-error method, by Gauss and Newton."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from codesign.data import Recording
from codesign.design import Signal, Term
from codesign.law.features import signals_used, terms_at, with_signals
from codesign.learn.twin.blocks import Block, Curve, Lag, with_blocks
from codesign.learn.twin.noise import Disturbance, Whitener, kalman, own_slopes, term_slopes
from codesign.learn.twin.samples import Samples, saturation, spikes
from codesign.learn.twin.settings import ESTIMATION
from codesign.regression import least_squares, triangle

#: The name of a lag with a limit, and this, names the signal that spills from it.
OVERFLOW = "_overflow"


def _reduced(columns: np.ndarray) -> np.ndarray:
    """Their `triangle`. Where they are clearly independent, Cholesky's method is several times quicker."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        products = columns.T @ columns
        upper = np.linalg.cholesky(products).T
        if (np.diag(upper) ** 2 > ESTIMATION.independent * np.diag(products)).all():
            return upper
    return triangle(columns)


class Element(NamedTuple):
    """A block or a signal, with the values that are fitted to make it."""

    make: Callable[[np.ndarray], Block | Signal]
    values: np.ndarray
    #: Rows that give standard normal numbers from likely values. They keep a curve smooth where data are few.
    prior: np.ndarray


class Noise(NamedTuple):
    """A `Disturbance` for a sensor noise of 1: the logarithms of its white part, its RMS and its cutoff."""

    values: np.ndarray
    order: int

    def disturbance(self, scale: float = 1.0) -> Disturbance:
        white, rms, cutoff = np.exp(self.values).tolist()
        return Disturbance(white * scale, rms * scale, cutoff, self.order)


FIRST_NOISE = Noise(np.array(ESTIMATION.first_noise), ESTIMATION.first_order)


@dataclass(frozen=True, eq=False)
class Equation:
    """output = weights terms + disturbance, where the output is a sensor or the curve of one."""

    sensor: str
    output: str
    terms: tuple[Term, ...]
    weights: np.ndarray
    noise: Noise
    signals: Mapping[str, Signal] = field(default_factory=dict)
    elements: Mapping[str, Element] = field(default_factory=dict)

    @cached_property
    def _made(self) -> dict[str, Block | Signal]:
        made = {name: element.make(element.values) for name, element in self.elements.items()}
        limited = {name: each for name, each in made.items() if isinstance(each, Lag) and each.limits}
        return made | {name + OVERFLOW: lag.overflow(name) for name, lag in limited.items()}

    @property
    def blocks(self) -> dict[str, Block]:
        return {name: made for name, made in self._made.items() if not isinstance(made, Signal)}

    @cached_property
    def used_signals(self) -> dict[str, Signal]:
        fitted = {name: made for name, made in self._made.items() if isinstance(made, Signal)}
        return signals_used({**self.signals, **fitted}, self.terms)

    @property
    def weight_of(self) -> dict[Term, float]:
        return dict(zip(self.terms, self.weights.tolist(), strict=True))

    @property
    def values(self) -> np.ndarray:
        """All that is fitted beside the weights: the noise's values, then each element's."""
        return np.concatenate([self.noise.values, *(element.values for element in self.elements.values())])

    @property
    def prior_errors(self) -> np.ndarray:
        return np.concatenate([[0.0], *(each.prior @ each.values for each in self.elements.values())])

    def fitted_to(self, rows: np.ndarray) -> "Equation":
        """With the weights of least squares, for a column of each term and then one of the output."""
        rows = _reduced(rows)
        return replace(self, weights=least_squares(rows[:, :-1], rows[:, -1]))

    def with_values(self, values: np.ndarray) -> "Equation":
        sizes = [len(self.noise.values), *(len(element.values) for element in self.elements.values())]
        noise, *pieces = np.split(values, np.cumsum(sizes)[:-1])
        elements = {n: s._replace(values=v) for (n, s), v in zip(self.elements.items(), pieces, strict=True)}
        noise = np.clip(noise, ESTIMATION.lowest, ESTIMATION.highest)
        return replace(self, noise=self.noise._replace(values=noise), elements=elements)


class Regressors(NamedTuple):
    """An equation's channels and columns. `gain` is the slope of its output in the sensor, at each sample."""

    channels: dict[str, np.ndarray]
    columns: np.ndarray
    outputs: np.ndarray
    gain: np.ndarray


class Fit(NamedTuple):
    equation: Equation
    regressors: Regressors
    whitener: Whitener
    #: The innovations, scaled so that the likelihood depends on their sum of squares alone; and that scale,
    #: for each row, which is zero where the reading says nothing.
    errors: np.ndarray
    scale: np.ndarray
    #: Their mean square, and twice the negative logarithm of the likelihood and the prior.
    variance: float
    cost: float
    #: Whether the errors are rounding alone.
    is_exact: bool

    def whitened(self, columns: np.ndarray) -> np.ndarray:
        """Columns as `errors` is made from the equation's errors."""
        return self.whitener(columns, self.scale)

    @property
    def slopes(self) -> np.ndarray:
        return self.whitener.slopes

    @property
    def whitened_outputs(self) -> np.ndarray:
        """What whitened columns are to be fitted to."""
        return self.errors + self.whitened(self.regressors.columns @ self.equation.weights[:, None])[:, 0]

    @property
    def sensor_noise(self) -> float:
        return 0.0 if self.is_exact else math.sqrt(np.sum(self.errors**2) / np.sum(self.scale**2))


class Fitter:
    """Fits the equations of one sensor. Readings at which it saturates, and spikes, are not predicted."""

    #: The share of the errors that count as independent.
    independent = 1.0
    #: Whether the errors are so nearly linear in the weights that many terms can be selected at once.
    is_near_linear = True

    def __init__(self, samples: Samples, sensor: str) -> None:
        self.samples, self.sensor, self.rows = samples, sensor, samples.rows
        readings = samples.channels[sensor]
        self.limits = saturation(samples.values(sensor))
        self.saturated = (readings <= self.limits[0]) | (readings >= self.limits[1])
        self._spikes = spikes(readings)
        self._counts = ~(self.saturated | self._spikes)[self.rows]
        self.count = int(self._counts.sum())
        spread = max(samples.values(sensor).std(), 1e-6 * abs(readings).max())
        self._floor = (ESTIMATION.exact * spread) ** 2 + 1e-200

    def regressors(self, equation: Equation, channels: dict[str, np.ndarray] | None = None) -> Regressors:
        """On the recorded samples, or else on these `channels`, which hold the blocks' outputs too."""
        blocks = equation.blocks
        channels = channels or with_blocks(self.samples.channels, blocks, self.samples.starts)
        channels = with_signals(Recording(channels), equation.used_signals)
        curve, readings = blocks.get(equation.output), channels[self.sensor]
        gain = curve.slope(readings) if isinstance(curve, Curve) else np.ones(len(readings))
        columns = terms_at(channels, equation.terms, self.rows)
        return Regressors(channels, columns, channels[equation.output][self.rows], gain)

    def evaluate(
        self, equation: Equation, regressors: Regressors | None = None, slopes: np.ndarray | None = None
    ) -> Fit:
        regressors = regressors or self.regressors(equation)
        if slopes is None:
            arguments = regressors.channels, equation.used_signals, equation.weight_of, equation.output
            slopes = own_slopes(*arguments, self.rows)
        disturbance, noise = equation.noise.disturbance(), regressors.gain**2
        predicted = regressors.columns @ equation.weights
        if isinstance(curve := equation.blocks.get(equation.output), Curve):
            # A slope at the reading itself would let a curve explain the noise away.
            noise[self.rows] = curve.slope_where(predicted) ** 2
        unknown = ESTIMATION.missing * (1 + disturbance.white**2)
        white = np.full(len(self.rows), disturbance.white**2)
        noise[self._spikes] = unknown
        if equation.output == self.sensor:
            # The plant itself stops at the limit, as a tank overflows.
            white[self.saturated[self.rows]] = unknown
        else:
            noise[self.saturated] = unknown
        left = regressors.outputs - predicted
        whitener, innovations = kalman(left, self.rows, slopes, noise, white, disturbance)
        logs = np.log(whitener.deviations / regressors.gain[self.rows]) @ self._counts / self.count
        scale = np.exp(logs) * self._counts
        return self._scored(equation, regressors, whitener, innovations / whitener.deviations * scale, scale)

    def _scored(
        self,
        equation: Equation,
        regressors: Regressors,
        whitener: Whitener,
        errors: np.ndarray,
        scale: np.ndarray,
    ) -> Fit:
        variance = float(errors @ errors / self.count + self._floor)
        cost = self.count * math.log(variance) + float(np.sum(equation.prior_errors**2)) / self.independent
        cost = cost if math.isfinite(cost) else math.inf
        return Fit(equation, regressors, whitener, errors, scale, variance, cost, variance < 2 * self._floor)

    def started(self, equation: Equation, earlier: Fit | None) -> Fit:
        """First weights for new terms: least squares through an `earlier` filter, then their own."""
        regressors = self.regressors(equation)
        both = np.column_stack([regressors.columns, regressors.outputs])
        rows = earlier.whitened(both) if earlier else both[self._counts]
        fit = self.evaluate(equation.fitted_to(rows), regressors)
        for _ in range(ESTIMATION.turns):
            before, fit = fit, self._with_best_level(fit)
            other = self.evaluate(fit.equation.fitted_to(fit.whitened(both)), regressors)
            fit = min(fit, other, key=lambda each: each.cost)
            if not fit.cost < before.cost - ESTIMATION.settled * self.count:
                break
        return fit

    def estimated(self, equation: Equation, earlier: Fit) -> Fit:
        """The `earlier` fit, with the weights and the cost that other terms would have through its filter."""
        regressors = self.regressors(equation)
        rows = earlier.whitened(np.column_stack([regressors.columns, regressors.outputs]))
        equation = equation.fitted_to(rows)
        errors = rows[:, -1] - rows[:, :-1] @ equation.weights
        return self._scored(equation, regressors, earlier.whitener, errors, earlier.scale)

    def _with_best_level(self, fit: Fit, places: tuple[int, ...] = (1, 0)) -> Fit:
        """Scale the slow and the white disturbance while that pays: Newton's method is lost far off."""
        for place in places:
            start = fit
            for step in (-ESTIMATION.stride, ESTIMATION.stride):
                while True:
                    values = fit.equation.values
                    values[place] += step
                    other = self.evaluate(fit.equation.with_values(values), fit.regressors, fit.slopes)
                    if not other.cost < fit.cost - ESTIMATION.converged:
                        break
                    fit = other
                if fit is not start:
                    break
        return fit

    def with_best_noise(self, fit: Fit) -> Fit:
        """The same weights, with the likeliest of a grid of disturbances or else the one that it has."""
        white, rms, own_cutoff = fit.equation.noise.values
        fits = [fit]
        for order in ESTIMATION.orders:
            for cutoff in np.log(ESTIMATION.cutoffs):
                # The data show best how a disturbance falls off, so a lower cutoff starts with a higher RMS.
                level = rms + min(order, fit.equation.noise.order) * (own_cutoff - cutoff) / 2
                equation = replace(fit.equation, noise=Noise(np.array([white, level, cutoff]), order))
                other = self.evaluate(equation.with_values(equation.values), fit.regressors, fit.slopes)
                fits.append(self._with_best_level(other, (1,)))
        best = min(fits, key=lambda each: each.cost + ESTIMATION.per_order * each.equation.noise.order)
        return self._with_best_level(best, (0,))

    def improved(
        self, fit: Fit, iterations: int, *, elements: bool = True, tolerance: float = ESTIMATION.converged
    ) -> Fit:
        """Fit the weights and the noise; and the `elements` too, or else leave them as they are."""
        free = self._free(fit.equation, elements=elements)
        for _ in range(iterations):
            if fit.is_exact:
                break
            before, fit = fit, self._step(fit, free)
            if not fit.cost < before.cost - tolerance:
                break
        return fit

    def _free(self, equation: Equation, *, elements: bool) -> np.ndarray:
        return np.arange(len(equation.values if elements else equation.noise.values))

    def with_noise_fitted(self, fit: Fit) -> Fit:
        """The likeliest noise for the weights and elements as they are."""

        def tried(values: np.ndarray) -> Fit:
            every = np.concatenate([values, fit.equation.values[len(values) :]])
            return self.evaluate(fit.equation.with_values(every), fit.regressors, fit.slopes)

        fit = self.with_best_noise(self._with_best_level(fit))
        options = {"xatol": ESTIMATION.noise_tolerance, "fatol": ESTIMATION.cost_tolerance}
        return tried(
            scipy.optimize.minimize(
                lambda v: tried(v).cost, fit.equation.noise.values, method="Nelder-Mead", options=options
            ).x
        )

    def _jacobian(self, fit: Fit, free: np.ndarray) -> np.ndarray:
        """How `errors`, and then the prior's, fall with each weight and each `free` value."""
        equation, count = fit.equation, len(fit.equation.noise.values)
        columns = [fit.whitened(fit.regressors.columns) + self._through_filter(fit)]
        priors = [np.zeros((len(equation.prior_errors), len(equation.terms)))]
        for place in free:
            values = equation.values
            step = ESTIMATION.difference * (-1 if values[place] > 0 or place == count - 1 else 1)
            values[place] += step
            moved = equation.with_values(values)
            other = self.evaluate(moved, *((fit.regressors, fit.slopes) if place < count else (None, None)))
            if place >= count and moved.used_signals != equation.used_signals:
                # A limit that passes a sample would make the filter jump.
                other = self.evaluate(moved, other.regressors, fit.slopes)
            columns.append((fit.errors - other.errors)[:, None] / step)
            priors.append((equation.prior_errors - moved.prior_errors)[:, None] / step)
        return np.vstack([np.hstack(columns), self._error_size(fit) * np.hstack(priors)])

    def _error_size(self, fit: Fit) -> float:
        """The error that weighs as much as one standard deviation of the prior."""
        return math.sqrt(fit.variance / self.independent)

    def _through_filter(self, fit: Fit) -> np.ndarray:
        """The weights also set the filter's slopes. This is that effect, for each term's mean slope."""
        equation, rows = fit.equation, self.rows[:: len(self.rows) // ESTIMATION.slope_rows + 1]
        means = {term: np.zeros(fit.slopes.shape[1]) for term in equation.terms}
        channels, signals = fit.regressors.channels, equation.used_signals
        for term, lag, slope in term_slopes(channels, signals, equation.terms, equation.output, rows):
            means[term][lag - 1] += np.sum(slope) / np.size(slope)
        changes = [
            fit.errors - self.evaluate(equation, fit.regressors, fit.slopes + step).errors
            for step in ESTIMATION.filter_difference * np.eye(fit.slopes.shape[1])
        ]
        return np.transpose(changes) @ np.transpose(list(means.values())) / ESTIMATION.filter_difference

    def _step(self, fit: Fit, free: np.ndarray) -> Fit:
        equation, weights = fit.equation, len(fit.equation.terms)
        outputs = np.concatenate([fit.errors, self._error_size(fit) * equation.prior_errors])
        both = np.column_stack([self._jacobian(fit, free), outputs])
        if not np.isfinite(both).all():
            return fit
        reduced = _reduced(both)
        for damping in ESTIMATION.dampings:
            damped = math.sqrt(damping) * self._error_size(fit) * np.eye(len(free), both.shape[1], weights)
            rows = np.vstack([reduced, damped])
            change = least_squares(rows[:, :-1], rows[:, -1])
            # The weights are solved for again, to suit the shortened change of the values.
            moves = np.clip(change[weights:], -ESTIMATION.stride, ESTIMATION.stride)
            change = least_squares(reduced[:, :weights], reduced[:, -1] - reduced[:, weights:-1] @ moves)
            for share in ESTIMATION.shares:
                values = equation.values
                values[free] += share * moves
                moved = replace(equation.with_values(values), weights=equation.weights + share * change)
                is_same = not (free >= len(equation.noise.values)).any()
                other = self.evaluate(moved, fit.regressors if is_same else None)
                if other.cost >= fit.cost and not is_same and math.isfinite(other.cost):
                    other = self._with_weights_solved(other)
                if other.cost < fit.cost:
                    return other
        return fit

    def _with_weights_solved(self, fit: Fit) -> Fit:
        """The best weights through the filter as it is."""
        change = least_squares(fit.whitened(fit.regressors.columns), fit.errors)
        return self.evaluate(replace(fit.equation, weights=fit.equation.weights + change), fit.regressors)
