"""A plant and all that disturbs it, as one linear system in innovation form."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.linear.system import StateSpace

#: A disturbance is a tone if its spectral line is narrower than this share of its frequency, and makes this
#: share of an innovation's RMS.
_NARROW, _AUDIBLE = 0.05, 0.5


class Tone(NamedTuple):
    #: In cycles an update.
    frequency: float
    #: In each output, with no control.
    rms: np.ndarray


@dataclass(frozen=True, eq=False)
class InnovationModel:
    """x(i+1) = a x(i) + b u(i - dead) + drive + k e(i),   y(i) = c x(i) + e(i).

    u and y are measured from their `levels`. The innovation e is `root` times unit white noise, and holds the
    sensors' noise too. A mode with no b is a disturbance.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    k: np.ndarray
    drive: np.ndarray
    root: np.ndarray
    #: For each input, the whole updates by which it is late.
    dead: tuple[int, ...]
    input_levels: np.ndarray
    output_levels: np.ndarray

    @property
    def order(self) -> int:
        return len(self.a)

    @property
    def predictor(self) -> np.ndarray:
        """The `a` of the Kalman filter, which reads y in place of e."""
        return self.a - self.k @ self.c

    def predictor_powers(self, count: int, faded: float = -1.0) -> np.ndarray:
        """From the zeroth: at least `count`, unless all of one has `faded` to so little."""
        powers = np.eye(self.order)[None]
        while len(powers) < count and abs(powers[-1]).max() > faded:
            powers = np.concatenate([powers, powers @ (powers[-1] @ self.predictor)])
        return powers

    @property
    def plant(self) -> StateSpace:
        """From u to y. After x come the inputs on their way: of each in turn, the newest first."""
        inputs, size = len(self.dead), self.order + sum(self.dead)
        a, b = np.zeros((size, size)), np.zeros((size, inputs))
        a[: self.order, : self.order], first = self.a, self.order
        for index, dead in enumerate(self.dead):
            last = first + dead
            (a[:, last - 1] if dead else b[:, index])[: self.order] = self.b[:, index]
            if dead:
                b[first, index], a[first:last, first:last] = 1.0, np.eye(dead, k=-1)
            first = last
        c = np.pad(self.c, ((0, 0), (0, sum(self.dead))))
        return StateSpace(a, b, c, np.zeros((len(c), inputs)))

    def responses(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To the inputs, and to the unit white noises: by frequency in cycles an update, output, and each."""
        driven = np.hstack([self.b, self.k @ self.root])
        direct = np.hstack([np.zeros((len(self.c), len(self.dead))), self.root])
        plant, noise = np.split(
            StateSpace(self.a, driven, self.c, direct).response(frequencies), [len(self.dead)], axis=2
        )
        return plant * np.exp(-2j * np.pi * np.outer(frequencies, self.dead))[:, None], noise

    def transformed(self, basis: np.ndarray) -> "InnovationModel":
        """The same model in other states, such that the old x is `basis` times the new."""
        a, b, k, drive = (np.linalg.solve(basis, m) for m in (self.a @ basis, self.b, self.k, self.drive))
        return replace(self, a=a, b=b, c=self.c @ basis, k=k, drive=drive)

    @property
    def undisturbed(self) -> "InnovationModel":
        """Of a model in its modes: those that an input moves."""
        idle = [mode for mode in modes_of(self.a) if not self.b[mode].any()]
        return self.without(np.array([n for mode in idle for n in range(mode.start, mode.stop)], int))

    def with_mode(self, pole: complex) -> "InnovationModel":
        """With a pair of poles that every output sees, and that nothing drives yet."""
        a = scipy.linalg.block_diag(self.a, [[pole.real, pole.imag], [-pole.imag, pole.real]])
        b, k = (np.pad(matrix, ((0, 2), (0, 0))) for matrix in (self.b, self.k))
        c = np.column_stack([self.c, np.linalg.norm(self.root, axis=1), np.zeros(len(self.c))])
        return replace(self, a=a, b=b, c=c, k=k, drive=np.pad(self.drive, (0, 2)))

    def without(self, mode: slice | np.ndarray) -> "InnovationModel":
        """Of a model in its modes."""
        b, k, drive, a = (np.delete(matrix, mode, axis=0) for matrix in (self.b, self.k, self.drive, self.a))
        return replace(
            self, a=np.delete(a, mode, axis=1), b=b, c=np.delete(self.c, mode, axis=1), k=k, drive=drive
        )

    def in_modes(self) -> "InnovationModel":
        """With a block of `a` for each real pole and each pair."""
        blocks, basis = scipy.linalg.cdf2rdf(*np.linalg.eig(self.a))
        return replace(self.transformed(basis), a=blocks)

    @property
    def tones(self) -> list[Tone]:
        """Of a model in its modes, the strongest first."""
        found, noises = [], np.linalg.norm(self.root, axis=1)
        for mode in modes_of(self.a):
            pole = pole_of(self.a, mode)
            if not self.b[mode].any() and 0 < 1 - abs(pole) < _NARROW * np.angle(pole):
                power = np.sum((self.k[mode] @ self.root) ** 2) / (1 - abs(pole) ** 2)
                sizes = np.linalg.norm(self.c[:, mode], axis=1) * np.sqrt(power / 2)
                found += [Tone(float(np.angle(pole)) / (2 * np.pi), sizes)] * any(sizes > _AUDIBLE * noises)
        return sorted(found, key=lambda tone: -max(tone.rms / noises))


def modes_of(a: np.ndarray) -> list[slice]:
    """The states of each block on the diagonal."""
    edges = [0, *(np.flatnonzero(np.diag(a, -1) == 0) + 1).tolist(), len(a)]
    return list(map(slice, edges[:-1], edges[1:])) if len(a) else []


def pole_of(a: np.ndarray, mode: slice) -> complex:
    """Of a block of the form [[x, y], [-y, x]], or of one number; the upper one of a pair."""
    first, *others = a[mode, mode][0]
    return complex(first, abs(sum(others)))
