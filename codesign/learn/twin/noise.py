"""What a twin's equation leaves unexplained, and the Kalman filter that turns it into white innovations.

With readings put into the equation y = f(y[1], y[2], ...), its error is

    r = n - a1 n[1] - a2 n[2] - ... + w + d,

where n is the sensor's white noise, the a are the slopes of f in that row, w is a white disturbance and d a
low-passed one. Least squares on r is biased, since r is correlated with earlier readings and, in closed loop,
with earlier inputs. Its innovations are not.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from codesign.design import Name, Signal, Term
from codesign.design.terms import UNLIMITED
from codesign.jit import kernel, kernel_inline, short_loop

MAX_ORDER = 4
_ONE = np.uint64(1)
#: The share by which a settled filter's variance may still change in a row.
_SETTLED = 1e-14


class Disturbance(NamedTuple):
    """What is added to an equation at each sample: white noise, and noise through a Butterworth low-pass."""

    white: float = 0.0
    rms: float = 0.0
    #: In cycles a sample.
    cutoff: float = 0.01
    order: int = 1


class LowPass(NamedTuple):
    """state = transition state[1] + drive draw. The first state is the output, with unit variance."""

    transition: np.ndarray
    drive: np.ndarray
    covariance: np.ndarray


@lru_cache(maxsize=256)
def low_pass(cutoff: float, order: int) -> LowPass:
    """The states are the output's derivatives, in units of the cutoff, which keeps them alike in size."""
    rates, angles = np.eye(order + 1, k=1), np.pi / (2 * order) * np.arange(order)
    # The coefficients of Butterworth's polynomial.
    rates[order - 1, :order] = -np.cumprod([1.0, *np.cos(angles[:-1]) / np.sin(angles[1:])])
    held = scipy.linalg.expm(2 * np.pi * cutoff * rates)
    transition, drive = held[:order, :order].copy(), held[:order, order]
    steady = np.linalg.solve(np.eye(order**2) - np.kron(transition, transition), np.kron(drive, drive))
    return LowPass(transition, drive / np.sqrt(steady[0]), steady.reshape(order, order) / steady[0])


def own_slopes(
    channels: Mapping[str, np.ndarray],
    signals: Mapping[str, Signal],
    equation: Mapping[Term, float],
    output: str,
    rows: np.ndarray,
) -> np.ndarray:
    """The a of the module's equation: a row for each of `rows`, and a column for each lag of the `output`."""
    slopes: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(rows)))
    for term, lag, slope in term_slopes(channels, signals, equation, output, rows):
        slopes[lag] += equation[term] * slope
    return np.column_stack([slopes[lag + 1] for lag in range(max(slopes, default=1))])


def term_slopes(
    channels: Mapping[str, np.ndarray],
    signals: Mapping[str, Signal],
    terms: Iterable[Term],
    output: str,
    rows: np.ndarray,
) -> Iterator[tuple[Term, int, np.ndarray | float]]:
    """Each term, a lag of the `output`, and the term's slope in that by way of one factor."""
    values_of = cache(lambda factor: channels[factor.name][rows - factor.lag])
    for term, factor in ((t, f) for t in terms for f in dict.fromkeys(t.factors)):
        signal = signals.get(factor.name)
        parts = signal.parts if signal else {Name(factor.name): 1.0}
        own = {factor.lag + lag: weight for (name, lag), weight in parts.items() if name == output}
        if not own:
            continue
        others = list(term.factors)
        others.remove(factor)
        product = math.prod(map(values_of, others), start=float(term.factors.count(factor)))
        if signal and signal.limits != UNLIMITED:
            product *= (signal.limits[0] < values_of(factor)) & (values_of(factor) < signal.limits[1])
        yield from ((term, lag, weight * product) for lag, weight in own.items())


class Whitener(NamedTuple):
    """A filter from an equation's errors at `rows` to innovations. It starts afresh after each gap."""

    rows: np.ndarray
    slopes: np.ndarray
    gains: np.ndarray
    transition: np.ndarray
    #: The standard deviation that it expects of each innovation.
    deviations: np.ndarray

    def __call__(self, columns: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
        """The innovations of each column, as if it were the errors, times `scale` over their deviations."""
        result = np.array(columns, float, order="C")
        states = np.zeros((self.gains.shape[1] + len(self.transition), result.shape[1]))
        _whiten(result, self.rows, self.slopes, self.gains, self.transition, states)
        result *= (scale / self.deviations)[:, None]
        return result


def kalman(
    errors: np.ndarray,
    rows: np.ndarray,
    slopes: np.ndarray,
    noise: np.ndarray,
    white: np.ndarray,
    disturbance: Disturbance,
) -> tuple[Whitener, np.ndarray]:
    """The filter and the innovations. `noise` is the variance of each sample's n, `white` each row's w."""
    shape, size = low_pass(disturbance.cutoff, disturbance.order), slopes.shape[1] + 1 + disturbance.order
    gains, (innovations, variances) = np.empty((len(rows), size)), np.empty((2, len(rows)))
    scaled = LowPass(shape.transition, disturbance.rms * shape.drive, disturbance.rms**2 * shape.covariance)
    _filter(
        errors, rows, slopes, noise, white, scaled, np.zeros((3, size, size)), gains, innovations, variances
    )
    return Whitener(rows, slopes, gains, shape.transition, np.sqrt(variances)), innovations


def without_correction(rows: np.ndarray, slopes: np.ndarray, is_free: np.ndarray) -> Whitener:
    """The filter from an equation's errors to those of a free run, which forgets them at a limit."""
    gains = np.zeros((len(rows), slopes.shape[1] + 2))
    gains[:, 0] = is_free
    return Whitener(rows, slopes, gains, np.zeros((1, 1)), np.ones(len(rows)))


@kernel
def _filter(
    errors: np.ndarray,
    rows: np.ndarray,
    slopes: np.ndarray,
    noise: np.ndarray,
    white: np.ndarray,
    shape: LowPass,
    work: np.ndarray,
    gains: np.ndarray,
    innovations: np.ndarray,
    variances: np.ndarray,
) -> None:
    """The state is n, n[1], ..., and from place `slow` on, the low-pass filter's."""
    size, slow = gains.shape[1], slopes.shape[1] + 1
    covariance, updated, state, seen, moved = work[0], work[1], work[2, 0], work[2, 1], work[2, 2]
    steady = 0
    for row in range(len(rows)):
        if row == 0 or rows[row] != rows[row - 1] + 1:
            steady, work[:] = 0, 0.0
            for i in range(1, size):
                for j in range(slow, size if i >= slow else slow):
                    covariance[i, j] = shape.covariance[i - slow, j - slow]
                covariance[i, i] += noise[rows[row] - i] if i < slow else 0.0
        # A linear equation's gains settle, and then stay until its slopes or its noise change.
        if steady > 2 * size and noise[rows[row]] == covariance[0, 0] and white[row] == white[row - 1]:
            innovation, change = errors[row] - state[slow], 0.0
            for j in _upto(1, slow):
                short_loop()
                innovation += slopes[row, j - _ONE] * state[j]
                change += abs(slopes[row, j - _ONE] - slopes[row - 1, j - _ONE])
            if change == 0:
                innovations[row], variances[row] = innovation, variances[row - 1]
                for i in _upto(0, size):
                    short_loop()
                    gain = gains[row, i] = gains[row - 1, i]
                    moved[i] = state[i] + gain * innovation
                _advance(shape, _index(slow), moved, state)
                continue
        covariance[0, 0] = noise[rows[row]]
        # The covariance of each state with the error, and from that the error's own variance.
        for i in _upto(0, size):
            total = covariance[i, 0] + covariance[i, _index(slow)]
            for j in _upto(1, slow):
                short_loop()
                total -= slopes[row, j - _ONE] * covariance[i, j]
            seen[i] = total
        variance, innovation = seen[0] + seen[slow] + white[row], errors[row] - state[slow]
        for j in _upto(1, slow):
            short_loop()
            variance -= slopes[row, j - _ONE] * seen[j]
            innovation += slopes[row, j - _ONE] * state[j]
        variance = max(variance, noise[rows[row]] + white[row])
        innovations[row], variances[row], inverse = innovation, variance, 1 / variance
        for i in _upto(0, size):
            gain = gains[row, i] = seen[i] * inverse
            moved[i] = state[i] + gain * innovation
            for j in _upto(0, i + _ONE):
                short_loop()
                updated[i, j] = updated[j, i] = covariance[i, j] - gain * seen[j]
        _advance(shape, _index(slow), moved, state)
        _predict(shape, _index(slow), updated, covariance, seen)
        steady = steady + 1 if row and abs(variance - variances[row - 1]) < _SETTLED * variance else 0


@kernel_inline
def _index(value: int) -> Any:
    """Unsigned, which spares every use the test for counting from the end."""
    return np.uint64(value)


@kernel_inline
def _upto(start: int, stop: int) -> Any:
    return range(_index(start), _index(stop))


@kernel_inline
def _advance(shape: LowPass, slow: int, moved: np.ndarray, state: np.ndarray) -> None:
    for i in _upto(1, slow):
        short_loop()
        state[i] = moved[i - _ONE]
    for i in _upto(0, len(shape.drive)):
        short_loop()
        state[slow + i] = _dot(shape.transition, i, moved, slow)


@kernel_inline
def _predict(
    shape: LowPass, slow: int, updated: np.ndarray, covariance: np.ndarray, line: np.ndarray
) -> None:
    """Move the updated covariance on by a sample. `line` is room for one row."""
    order = len(shape.drive)
    for i in _upto(1, slow):
        for j in _upto(1, slow):
            short_loop()
            covariance[i, j] = updated[i - _ONE, j - _ONE]
    for i in _upto(0, order):
        for j in _upto(0, len(line)):
            line[j] = _dot(shape.transition, i, updated[j], slow)
        for j in _upto(1, slow):
            short_loop()
            covariance[j, slow + i] = covariance[slow + i, j] = line[j - _ONE]
        for j in _upto(0, i + _ONE):
            total = shape.drive[i] * shape.drive[j] + _dot(shape.transition, j, line, slow)
            covariance[slow + i, slow + j] = covariance[slow + j, slow + i] = total


@kernel_inline
def _dot(matrix: np.ndarray, row: int, vector: np.ndarray, first: int) -> float:
    """A row times the vector's entries from `first`. With a fixed bound, the loop is unrolled."""
    total = matrix[row, 0] * vector[first]
    for k in range(1, MAX_ORDER):
        if k < len(matrix):
            total += matrix[row, k] * vector[first + _index(k)]
    return total


@kernel
def _whiten(
    columns: np.ndarray,
    rows: np.ndarray,
    slopes: np.ndarray,
    gains: np.ndarray,
    transition: np.ndarray,
    states: np.ndarray,
) -> None:
    """`states` has a column for each of `columns`, and room after the state for its updated slow part."""
    size, slow, order = gains.shape[1], slopes.shape[1] + 1, len(transition)
    for row in range(len(rows)):
        line = columns[row]
        if row == 0 or rows[row] != rows[row - 1] + 1:
            states[:] = 0.0
        _add(line, line, -1.0, states[slow])
        for i in range(1, slow):
            _add(line, line, slopes[row, i - 1], states[i])
        for i in range(slow - 1, 0, -1):
            _add(states[i], states[i - 1], gains[row, i - 1], line)
        for i in range(order):
            _add(states[size + i], states[slow + i], gains[row, slow + i], line)
        for i in range(order):
            _add(states[slow + i], states[0], transition[i, 0], states[size])
            for k in range(1, order):
                _add(states[slow + i], states[slow + i], transition[i, k], states[size + k])


@kernel_inline
def _add(out: np.ndarray, first: np.ndarray, factor: float, second: np.ndarray) -> None:
    for index in range(len(out)):
        out[index] = first[index] + factor * second[index]
