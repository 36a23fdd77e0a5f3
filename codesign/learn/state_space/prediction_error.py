"""Maximum likelihood for an innovation model, by Levenberg-Marquardt on its one-step errors.

A step adds to b, drive and k, adds a multiple of c to each row of a, and mixes the rows of c. That reaches
every model of the same order, in whatever basis the states are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from codesign.jit import kernel
from codesign.linear.innovation import InnovationModel

#: A stretch shorter than this has its first state fitted. In a longer one, the first rows do not count.
#: A steady tone must be learned within them, which keeps its filter wide enough for a frequency that wanders.
_SHORT, _LEAD_IN = 1500, 300
#: The least innovation, as a share of a reading's spread, so that exact data can be fitted.
_LEAST_ERROR = 1e-7
#: The radius of a start's slowest pole, and what is left of a first state when it no longer counts.
_SLOWEST, _FADED = 0.995, 1e-7
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1e-13, 1e2


class Data(NamedTuple):
    """Stretches one after another, about their means. Each input is already late by its `dead` time."""

    inputs: np.ndarray
    outputs: np.ndarray
    dead: tuple[int, ...]
    #: By row: whether a stretch starts, and whether the error counts.
    starts: np.ndarray
    counted: np.ndarray

    @classmethod
    def of(cls, stretches: Sequence[np.ndarray], dead: tuple[int, ...], first: int) -> "Data":
        """From columns of the inputs and then the outputs, each from row `first`, at least `dead`."""
        inputs = [
            np.column_stack([part[first - late : len(part) - late, n] for n, late in enumerate(dead)])
            for part in stretches
        ]
        rows = [np.arange(len(part)) for part in inputs]
        counted = [each >= _LEAD_IN * (len(each) >= _SHORT) for each in rows]
        outputs = np.vstack([part[first:, len(dead) :] for part in stretches])
        return cls(np.vstack(inputs), outputs, dead, np.concatenate(rows) == 0, np.concatenate(counted))

    @property
    def rows(self) -> int:
        return int(self.counted.sum())

    @property
    def short_stretches(self) -> list[slice]:
        edges = [*np.flatnonzero(self.starts).tolist(), len(self.starts)]
        return [slice(first, stop) for first, stop in pairwise(edges) if self.counted[first]]


class Fit(NamedTuple):
    model: InnovationModel
    #: Twice the negative log-likelihood, less a constant.
    cost: float
    #: By row.
    states: np.ndarray
    errors: np.ndarray


class Normal(NamedTuple):
    """The normal equations of a step, in units in which the `hessian` has ones on its diagonal."""

    hessian: np.ndarray
    gradient: np.ndarray
    units: np.ndarray

    def covariance(self, damping: float) -> np.ndarray:
        inverse = np.linalg.inv(self.hessian + damping * np.eye(len(self.units)))
        return inverse * np.outer(self.units, self.units)

    def step(self, damping: float) -> np.ndarray:
        return self.units * np.linalg.solve(self.hessian + damping * np.eye(len(self.units)), self.gradient)


def predicted_states(model: InnovationModel, data: Data) -> np.ndarray:
    """The Kalman filter's. It starts each stretch as if the first row had stood for ever."""
    drives = data.inputs @ model.b.T + data.outputs @ model.k.T + model.drive
    states = np.empty(drives.shape)
    _filter(model.predictor, np.ones((len(drives), 1)), drives, data.starts, states)
    return states


def evaluated(model: InnovationModel, data: Data) -> Fit | None:
    """With the `root` that its errors have. None if its predictor is unstable."""
    if not np.isfinite(model.predictor).all() or abs(np.linalg.eigvals(model.predictor)).max() >= 1:
        return None
    states = predicted_states(model, data)
    for rows, powers, fitting in _transients(model, data):
        errors = data.outputs[rows] - states[rows] @ model.c.T
        states[rows] += powers @ (fitting @ np.linalg.solve(model.root, errors.T).T.ravel())
    errors = data.outputs - states @ model.c.T
    counted = errors.compress(data.counted, axis=0)
    variances = counted.T @ counted / len(counted)
    root = np.linalg.cholesky(variances + np.diag(_LEAST_ERROR**2 + 1e-12 * np.diag(variances)))
    return Fit(replace(model, root=root), 2 * len(counted) * np.log(np.diag(root)).sum(), states, errors)


def _transients(model: InnovationModel, data: Data) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For each short stretch: the predictor's powers, and what gives a first state from whitened errors."""
    if not (stretches := data.short_stretches):
        return
    longest = max(rows.stop - rows.start for rows in stretches)
    powers = model.predictor_powers(longest, _FADED)
    seen = np.linalg.solve(model.root, model.c) @ powers[:longest]
    sums = np.cumsum(seen.transpose(0, 2, 1) @ seen, axis=0)
    for rows in stretches:
        length = min(rows.stop - rows.start, len(powers))
        normal = sums[length - 1] + np.diag(_LEAST_DAMPING * np.diag(sums[length - 1]) + 1e-30)
        yield (
            slice(rows.start, rows.start + length),
            powers[:length],
            np.linalg.solve(normal, seen[:length].reshape(-1, model.order).T),
        )


def stabilised(model: InnovationModel) -> InnovationModel:
    """With its predictor's poles well inside the unit circle, as a start."""
    poles, modes = np.linalg.eig(model.predictor)
    if abs(poles).max() <= _SLOWEST:
        return model
    inside = poles * _SLOWEST / np.maximum(abs(poles), _SLOWEST)
    return replace(model, a=(modes * inside @ np.linalg.pinv(modes)).real + model.k @ model.c)


def refined(fit: Fit, data: Data, iterations: int, tolerance: float) -> Fit:
    """Until two steps in a row gain less than `tolerance` in the cost."""
    damping, gain = _FIRST_DAMPING, np.inf
    for _ in range(iterations):
        normal, before = normal_equations(fit, data), fit
        while fit is before and damping < _MOST_DAMPING:
            other = evaluated(moved(fit.model, normal.step(damping)), data)
            if other and other.cost < fit.cost:
                fit, damping = other, max(damping / 30, _LEAST_DAMPING)
            else:
                damping *= 10
        if max(gain, gain := before.cost - fit.cost) < tolerance or fit is before:
            break
    return fit


def moved(model: InnovationModel, step: np.ndarray) -> InnovationModel:
    outputs = len(model.c)
    columns, mixing = step[: -(outputs**2)].reshape(-1, model.order).T, step[-(outputs**2) :]
    b, drive, injection, k = np.split(columns, np.cumsum([len(model.dead), 1, outputs]), axis=1)
    mixed = mixing.reshape(outputs, outputs) @ model.c
    # The mixing leaves the predictor as it is.
    a = model.a + injection @ model.c + (model.k + k) @ mixed
    return replace(
        model, a=a, b=model.b + b, c=model.c + mixed, k=model.k + k, drive=model.drive + drive[:, 0]
    )


def normal_equations(fit: Fit, data: Data) -> Normal:
    model, predictions = fit.model, data.outputs - fit.errors
    signals = np.column_stack([data.inputs, np.ones(len(predictions)), predictions, fit.errors])
    whitening = np.linalg.inv(model.root)
    outputs, weights = len(whitening), signals.shape[1] * model.order
    slopes = np.empty((outputs, len(signals), weights + outputs**2))
    for own, row in zip(slopes, whitening, strict=True):
        # The transposed predictor gives the slopes in a whole column of weights at once.
        _filter(model.predictor.T, signals, (row @ model.c)[None], data.starts, own)
        own[:, weights:] = predictions @ np.kron(row, np.eye(outputs))
    columns = slopes.transpose(1, 0, 2)
    for rows, powers, fitting in _transients(model, data):
        columns[rows] -= whitening @ model.c @ powers @ (fitting @ columns[rows].reshape(len(fitting.T), -1))
    slopes[:, ~data.counted] = 0.0
    stacked = slopes.reshape(-1, slopes.shape[2])
    hessian, gradient = stacked.T @ stacked, (whitening @ fit.errors.T).ravel() @ stacked
    units = 1 / np.sqrt(np.diag(hessian) + 1e-30)
    return Normal(hessian * np.outer(units, units), gradient * units, units)


def _filter(
    a: np.ndarray, signals: np.ndarray, drives: np.ndarray, starts: np.ndarray, into: np.ndarray
) -> None:
    """x(i+1) = a x(i) + drive(i) signal(i), for each signal side by side. One row of `drives` serves all."""
    first = np.flatnonzero(starts)
    steady = drives.take(first, axis=0, mode="clip") @ np.linalg.inv(np.eye(len(a)) - a).T
    into[first, : signals.shape[1] * len(a)] = (signals[first, :, None] * steady[:, None]).reshape(
        len(first), -1
    )
    _recur(*map(np.ascontiguousarray, (a, signals, drives)), starts, into)


@kernel
def _recur(
    a: np.ndarray, signals: np.ndarray, drives: np.ndarray, starts: np.ndarray, states: np.ndarray
) -> None:
    order = len(a)
    for row in range(1, len(states)):
        if not starts[row]:
            drive = drives[min(row, len(drives)) - 1]
            for signal in range(signals.shape[1]):
                old, new = states[row - 1, signal * order :], states[row, signal * order :]
                for state in range(order):
                    total = drive[state] * signals[row - 1, signal]
                    for source in range(order):
                        total += a[state, source] * old[source]
                    new[state] = total
