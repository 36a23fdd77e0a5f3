"""A transfer function as partial fractions with dead times, and its fit at one order."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

#: A pole stays within this factor of the measured band, and has at least this damping ratio.
_BEYOND, _LEAST_DAMPING = 100.0, 1e-5
_RELOCATIONS, _EVALUATIONS = 6, 30


@dataclass(frozen=True, eq=False)
class PartialFractions:
    """G(s) = the sum of residue / (s - pole), each input's column times exp(-s delay)."""

    #: In radians a second: the real ones, and the upper one of each pair.
    poles: np.ndarray
    #: By pole, sensor and input.
    residues: np.ndarray
    delays: np.ndarray

    @property
    def order(self) -> int:
        return len(self.poles) + int(np.count_nonzero(self.poles.imag))

    def response(self, hertz: np.ndarray) -> np.ndarray:
        s, is_pair = 2j * np.pi * hertz[:, None], self.poles.imag > 0
        upper = np.tensordot(1 / (s - self.poles), self.residues, 1)
        lower = np.tensordot(is_pair / (s - self.poles.conj()), self.residues.conj(), 1)
        return (upper + lower) * np.exp(-s * self.delays)[:, None]


class Points(NamedTuple):
    """The values and the inverses of their standard errors, by frequency, sensor and input."""

    hertz: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    @property
    def s(self) -> np.ndarray:
        return 2j * np.pi * self.hertz

    def misfit(self, fit: PartialFractions) -> float:
        """The mean square of the errors, in standard errors."""
        return float(np.mean(abs(self.weights * (fit.response(self.hertz) - self.values)) ** 2))


def with_residues(points: Points, poles: np.ndarray, delays: np.ndarray) -> PartialFractions:
    """By linear least squares."""
    return _Projection(points, poles, delays).fit


def relocated(points: Points, poles: np.ndarray, delays: np.ndarray, *, stable: bool) -> np.ndarray:
    """Better poles, by relaxed vector fitting (Gustavsen and Semlyen 1999; Gustavsen 2006)."""
    values = (points.values * np.exp(points.s[:, None] * delays)[:, None]).reshape(len(points.hertz), -1)
    for _ in range(_RELOCATIONS):
        basis = _basis(points.s, poles)
        order, whole, rows = basis.shape[1], np.column_stack([basis, np.ones(len(basis))]), []
        for each, weights in zip(values.T, points.weights.reshape(values.shape).T, strict=True):
            columns = _stacked(weights[:, None] * np.hstack([basis, -each[:, None] * whole]))
            rows.append(scipy.linalg.qr(columns, mode="r")[0][order : 2 * order + 1, order:])
        # The divisor's mean is held at 1, or zero would solve it.
        size = np.linalg.norm(points.weights * points.values)
        matrix = np.vstack([*rows, size * whole.real.mean(axis=0)])
        divisor = _solved(matrix, size * (np.arange(len(matrix)) == len(matrix) - 1))
        blocks = [[[p.real, p.imag], [-p.imag, p.real]] if p.imag else p.real for p in poles]
        entries = np.concatenate([[2.0, 0.0] if p.imag else [1.0] for p in poles])
        moved = np.outer(entries, divisor[:-1] / (divisor[-1] or 1e-12))
        poles = _within_reach(points, np.linalg.eigvals(scipy.linalg.block_diag(*blocks) - moved), stable)
    return poles


def refined(points: Points, poles: np.ndarray, delays: np.ndarray) -> PartialFractions:
    """The poles and dead times of the least weighted error nearby, by variable projection.

    Poles move by their logarithms, so none crosses the imaginary axis.
    """
    is_pair, top = poles.imag > 0, abs(points.s[-1])
    low, high = np.log(abs(points.s[0]) / _BEYOND), np.log(top * _BEYOND)
    lowest = np.concatenate(
        [
            np.where(is_pair, np.log(_LEAST_DAMPING * abs(poles)), low),
            np.full(is_pair.sum(), low),
            0 * delays,
        ]
    )
    highest = np.where(np.arange(len(lowest)) < len(lowest) - len(delays), high, np.inf)
    found: dict[bytes, _Projection] = {}

    def at(x: np.ndarray) -> _Projection:
        if (key := x.tobytes()) not in found:
            real, imaginary, late = np.split(x, [len(poles), len(x) - len(delays)])
            moved = np.copysign(np.exp(real), poles.real) + 0j
            moved[is_pair] += 1j * np.exp(imaginary)
            found.clear()
            found[key] = _Projection(points, moved, late / top)
        return found[key]

    start = np.concatenate([np.log(abs(poles.real)), np.log(poles.imag[is_pair]), delays * top])
    best = scipy.optimize.least_squares(
        lambda x: at(x).errors,
        np.clip(start, lowest + 1e-6, highest - 1e-6),
        lambda x: at(x).slopes(),
        (lowest, highest),
        ftol=1e-4,
        max_nfev=_EVALUATIONS,
    )
    return at(best.x).fit


def of_least_rank(points: Points, fit: PartialFractions, allowed: float) -> PartialFractions:
    """Each residue with the least rank that adds no more than `allowed` to the misfit.

    Else a mode that two inputs share would be there twice, and if it is unstable, one could not be held.
    """
    scale = np.sqrt(np.mean(abs(fit.response(points.hertz)) ** 2, axis=0)) + 1e-300
    for index in np.argsort(abs(fit.poles)):
        free = abs(fit.poles) > abs(fit.poles[index])
        left, right = factors(fit.residues[index], scale)
        for rank in range(1, len(right)):
            held = fit.residues * ~free[:, None, None]
            held[index] = left[:, :rank] @ right[:rank]
            if free.any():
                rest = points.values - replace(fit, residues=held).response(points.hertz)
                held[free] = with_residues(points._replace(values=rest), fit.poles[free], fit.delays).residues
            if points.misfit(other := replace(fit, residues=held)) < points.misfit(fit) + allowed:
                fit = other
                break
    return fit


def factors(matrix: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two of the least rank whose product it is, the strongest part first. `scale` has its entries' sizes."""
    rows, columns = scales_of(scale)
    left, sizes, right = np.linalg.svd((matrix if matrix.imag.any() else matrix.real) / rows / columns)
    rank = np.count_nonzero(sizes > 1e-9 * sizes[0])
    return rows * left[:, :rank], sizes[:rank, None] * right[:rank] * columns


def scales_of(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows and the columns, whose units may differ."""
    rows = sizes.max(axis=1, keepdims=True)
    return rows, (sizes / rows).max(axis=0)


class _Projection:
    """The best residues for these poles and dead times, and the errors that they leave."""

    def __init__(self, points: Points, poles: np.ndarray, delays: np.ndarray) -> None:
        self._points, basis = points, _basis(points.s, poles)
        self._factors = points.weights * np.exp(-points.s[:, None] * delays)[:, None]
        residues, errors, self._spans = np.zeros((len(poles), *points.values.shape[1:]), complex), [], []
        for row, column in np.ndindex(residues.shape[1:]):
            columns = _stacked(self._factors[:, row, column, None] * basis)
            wanted, sizes = _stacked((points.weights * points.values)[:, row, column]), _sizes(columns)
            span, triangle = np.linalg.qr(columns / sizes)
            weights = np.linalg.lstsq(triangle, span.T @ wanted, rcond=1e-13)[0] / sizes
            residues[:, row, column] = weights @ _as_residues(poles)
            errors.append(columns @ weights - wanted)
            self._spans.append(span)
        self.fit, self.errors = PartialFractions(poles, residues, delays), np.concatenate(errors)

    def slopes(self) -> np.ndarray:
        """Of the errors, by the logarithms of the poles' parts and by the dead times (Kaufman 1975)."""
        fit, s, blocks = self.fit, self._points.s[:, None], []
        is_pair, late = fit.poles.imag > 0, self._points.weights * fit.response(self._points.hertz)
        for span, (row, column) in zip(self._spans, np.ndindex(late.shape[1:]), strict=True):
            upper = fit.residues[:, row, column] / (s - fit.poles) ** 2
            lower = is_pair * fit.residues[:, row, column].conj() / (s - fit.poles.conj()) ** 2
            moves = [(upper + lower) * fit.poles.real, (1j * (upper - lower) * fit.poles.imag)[:, is_pair]]
            of_delays = -s / abs(s[-1]) * late[:, row, column, None] * np.eye(len(fit.delays))[column]
            slopes = _stacked(np.hstack([self._factors[:, row, column, None] * np.hstack(moves), of_delays]))
            blocks.append(slopes - span @ (span.T @ slopes))
        return np.vstack(blocks)


def _as_residues(poles: np.ndarray) -> np.ndarray:
    """From real weights: one for a real pole, and two for a pair."""
    return scipy.linalg.block_diag(*([[1], [1j]] if pole.imag else [[1 + 0j]] for pole in poles))


def _basis(s: np.ndarray, poles: np.ndarray) -> np.ndarray:
    parts, s = _as_residues(poles).T, s[:, None]
    return 1 / (s - poles) @ parts + (poles.imag > 0) / (s - poles.conj()) @ parts.conj()


def _within_reach(points: Points, roots: np.ndarray, stable: bool) -> np.ndarray:
    """One that is slower than the band has no sign that the points could tell, and so is taken as stable."""
    poles, (low, high) = roots[roots.imag >= 0] + 0j, abs(points.s[[0, -1]])
    poles *= np.clip(abs(poles), low / _BEYOND, high * _BEYOND) / (abs(poles) + 1e-300)
    may_grow = (poles.real > 0) & (abs(poles) > low / 3) & (not stable)
    sizes = np.maximum(abs(poles.real), _LEAST_DAMPING * np.maximum(abs(poles), low))
    return np.where(may_grow, sizes, -sizes) + 1j * poles.imag


def _stacked(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values.real, values.imag])


def _sizes(columns: np.ndarray) -> np.ndarray:
    return np.linalg.norm(columns, axis=0) + 1e-300


def _solved(matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(matrix / _sizes(matrix), wanted, rcond=None)[0] / _sizes(matrix)
