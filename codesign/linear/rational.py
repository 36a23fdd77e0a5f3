"""A ratio of polynomials, kept in its factors, since roots that were multiplied out come back less exact."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from codesign.linear.system import StateSpace

#: As shares of a root's size: the most by which two that are the same differ, and by which rounding splits
#: one that repeats.
_SAME, _SPLIT = 1e-6, 1e-4
#: What rounding leaves of a coefficient that has cancelled.
_CANCELLED = 1e-14


@dataclass(frozen=True, eq=False)
class Rational:
    """The product of the polynomials `factors`, highest power first, over that of (s - pole)."""

    factors: tuple[np.ndarray, ...]
    poles: tuple[complex, ...] = ()

    @classmethod
    def of(cls, *coefficients: float) -> "Rational":
        trimmed = np.trim_zeros(np.array(coefficients, float), "f")
        return cls((trimmed if len(trimmed) else np.zeros(1),))

    @classmethod
    def of_roots(cls, gain: float, zeros: Iterable[complex], poles: Iterable[complex]) -> "Rational":
        return cls((np.array([gain]), *(np.poly(group).real for group in _groups(zeros))), tuple(poles))

    @property
    def gain(self) -> float:
        return float(np.prod([factor[0] for factor in self.factors]))

    @property
    def numerator(self) -> np.ndarray:
        return reduce(np.convolve, self.factors)

    @property
    def zeros(self) -> list[complex]:
        return [root for factor in self.factors for root in _roots(factor)]

    @property
    def degrees(self) -> tuple[int, int]:
        """Above and below."""
        return sum(len(factor) - 1 for factor in self.factors), len(self.poles)

    def __mul__(self, other: "Rational") -> "Rational":
        factors = self.factors + other.factors
        number = np.array([np.prod([factor[0] for factor in factors if len(factor) == 1])])
        return Rational(
            (number, *(factor for factor in factors if len(factor) > 1)), self.poles + other.poles
        )

    def __add__(self, other: "Rational") -> "Rational":
        own, others = unmatched(self.poles, other.poles)
        first = np.convolve(self.numerator, np.poly(others).real)
        second = np.convolve(other.numerator, np.poly(own).real)
        total = np.polyadd(first, second)
        total[abs(total) < _CANCELLED * np.polyadd(abs(first), abs(second))] = 0.0
        return Rational(Rational.of(*total).factors, (*self.poles, *others))

    def inverse(self) -> "Rational":
        return Rational.of_roots(1 / self.gain, self.poles, self.zeros)


def unmatched(first: Sequence[complex], second: Sequence[complex]) -> tuple[list[complex], list[complex]]:
    """Each, less the roots that both have."""
    own, others = [], list(second)
    for root in first:
        same = [other for other in others if abs(other - root) <= _SAME * abs(root)]
        if same:
            others.remove(same[0])
        else:
            own.append(root)
    return own, others


def cascade(gain: float, zeros: Sequence[complex], poles: Sequence[complex], slowest: float) -> StateSpace:
    """In sections of first and second order, each with a gain near 1. An integrator's is 1 at `slowest`."""
    system = StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1)))
    for own_zeros, own_poles in _sections(zeros, poles, slowest):
        rate, order = max(map(abs, own_poles)) or slowest, len(own_poles)
        top, bottom = (np.atleast_1d(np.poly(np.divide(r, rate)).real) for r in (own_zeros, own_poles))
        size = abs(top).max()
        top, gain = (
            np.pad(top / size, (order + 1 - len(top), 0)),
            gain * size * rate ** (len(top) - order - 1),
        )
        a, b = rate * np.eye(order, k=1), rate * np.eye(order)[:, -1:]
        a[-1] = -rate * bottom[:0:-1]
        c = (top - top[0] * bottom)[None, :0:-1]
        # The last section comes first, which keeps `a` triangular and so its repeated poles exact.
        system = StateSpace(
            np.block([[a, b @ system.c], [np.zeros((system.order, order)), system.a]]),
            np.vstack([b @ system.d, system.b]),
            np.hstack([c, top[0] * system.c]),
            top[0] * system.d,
        )
    return StateSpace(system.a, system.b, gain * system.c, gain * system.d)


def _sections(
    zeros: Sequence[complex], poles: Sequence[complex], slowest: float
) -> list[tuple[list[complex], list[complex]]]:
    """Each zero goes with the nearest poles that have room for it. A pair needs two poles."""
    tops, bottoms = _groups(zeros), _groups(poles)
    while sum(len(top) == 2 for top in tops) > sum(len(bottom) == 2 for bottom in bottoms):
        bottoms.insert(0, bottoms.pop() + bottoms.pop())
    sections = [(list[complex](), bottom) for bottom in bottoms]
    for top in tops:
        free = [section for section in sections if len(section[0]) + len(top) <= len(section[1])]
        distances = [abs(np.log((abs(top[0]) + slowest) / (abs(own[0]) + slowest))) for _, own in free]
        free[int(np.argmin(distances))][0].extend(top)
    return sections


def _groups(roots: Iterable[complex]) -> list[list[complex]]:
    """The conjugate pairs, and then each real root by itself."""
    ordered = sorted(map(complex, roots), key=abs)
    pairs = [[root, root.conjugate()] for root in ordered if root.imag > 0]
    return pairs + [[root] for root in ordered if root.imag == 0]


def _roots(polynomial: np.ndarray) -> list[complex]:
    """Those that rounding has split are joined again at their mean, which it leaves exact."""
    roots = np.roots(polynomial).astype(complex)
    near = abs(roots[:, None] - roots) <= _SPLIT * np.maximum.outer(abs(roots), abs(roots))
    for _ in range(len(roots).bit_length()):
        near = near @ near
    means = near @ roots / near.sum(axis=1)
    return np.where(abs(means.imag) < _CANCELLED * abs(means), means.real, means).tolist()
