"""Periodic injections, and the frequency response that their steady answers show.

A transform over whole periods has the injection in a few bins, its lines. Noise is independent of the
injection, so readings over commands at those lines is the plant's response, in closed loop too. The bins
between the harmonics show the noise and what has not settled. The harmonics left empty show distortion.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: Coherence is given as for so many averages, so that 0.95 always stands for a standard error of 1.6 %.
_AVERAGES = 200
#: The bins around a line that show its noise, and the empty harmonics that show its distortion.
_NEIGHBOURS, _GAPS = 12, 6
#: Of so many sets of random phases, the one with the lowest peak is played.
_PHASE_DRAWS = 30


class Multisine(NamedTuple):
    """It repeats after `period` updates, and has a sine of so many cycles for each of its `lines`."""

    period: int
    lines: np.ndarray

    def wave(self, amplitudes: np.ndarray) -> np.ndarray:
        """One period, from a row of complex amplitudes for each line."""
        spectrum = np.zeros((self.period // 2 + 1, *amplitudes.shape[1:]), complex)
        spectrum[self.lines] = amplitudes * self.period / 2
        return np.fft.irfft(spectrum, self.period, axis=0)

    def flat(self, rng: np.random.Generator) -> np.ndarray:
        """Equal amplitudes, with an RMS of 1."""
        draws = np.exp(2j * np.pi * rng.random((len(self.lines), _PHASE_DRAWS)))
        return draws[:, abs(self.wave(draws)).max(axis=0).argmin()] * math.sqrt(2 / len(self.lines))


def multisine(period: int, low: float, high: float, points: int) -> Multisine:
    """From `low` to `high` cycles an update: at each harmonic, until even steps in log are wider."""
    lines = [min(max(round(low * period), 1), period // 2 - 1)]
    top = min(math.floor(high * period + 1e-6), period // 2 - 1)  # At least one harmonic stays empty.
    while lines[-1] < top and len(lines) < points:
        ratio = (top / lines[-1]) ** (1 / (points - len(lines)))
        lines.append(max(round(lines[-1] * ratio), lines[-1] + 1))
    return Multisine(period, np.array(lines))


def stepped_sines(shortest: int, low: float, high: float, points: int) -> list[Multisine]:
    """Each samples its sine at many phases, so that the converters' rounding shows as distortion."""
    pairs = set()
    for frequency in np.geomspace(low, high, points):
        cycles = math.ceil(shortest * frequency)
        period = max(round(cycles / frequency), 2 * cycles + 3)
        while math.gcd(cycles, period) > 1:
            period += 1
        pairs.add((cycles / period, period, cycles))
    return [Multisine(period, np.array([cycles])) for _, period, cycles in sorted(pairs)]


class Estimate(NamedTuple):
    #: By line, sensor and actuator: the response, and its standard error as a share of it.
    values: np.ndarray
    errors: np.ndarray
    #: By line and sensor: what no command explains, as a one-sided power for each cycle an update.
    noise: np.ndarray

    @property
    def coherence(self) -> np.ndarray:
        return 1 / (1 + _AVERAGES * self.errors**2)


class Answer:
    """The transforms of whole periods of some channels, scaled as the amplitudes of sines."""

    def __init__(self, injection: Multisine, rows: np.ndarray) -> None:
        self.injection, self.periods, self.means = injection, len(rows) // injection.period, rows.mean(axis=0)
        rows = rows - self.means
        first, last = rows[: injection.period].mean(axis=0), rows[-injection.period :].mean(axis=0)
        drift = np.outer(np.arange(len(rows)), (last - first) / (len(rows) - injection.period))
        self.bins = np.fft.rfft(rows - drift, axis=0) * 2 / len(rows)

    def around(self, harmonics: np.ndarray) -> np.ndarray:
        """For each, the nearest bins that are no harmonics."""
        return _nearest(np.flatnonzero(np.arange(len(self.bins)) % self.periods), harmonics * self.periods)

    def at(self, harmonics: np.ndarray) -> np.ndarray:
        """Less the leakage of a transient, which is much the same in the bins around."""
        return self.bins[harmonics * self.periods] - self.bins[self.around(harmonics)].mean(axis=1)


def estimate(answers: Sequence[Answer], sensors: int, actuators: Sequence[int]) -> Estimate:
    """From an answer for each of these actuators, to the same lines. The sensors' columns come first."""
    (period, lines), columns = answers[0].injection, sensors + np.array(actuators)
    at_lines = np.stack([answer.at(lines) for answer in answers], axis=2)
    inverse = np.linalg.pinv(at_lines[:, columns])
    values = at_lines[:, :sensors] @ inverse
    empty = np.setdiff1d(np.arange(1, period // 2 + 1), lines)
    gaps = _nearest(empty, lines, _GAPS)
    at_gaps = values[np.interp(gaps, lines, np.arange(len(lines))).round().astype(int)]

    def unexplained(bins: np.ndarray, response: np.ndarray) -> np.ndarray:
        return bins[..., :sensors] - (response @ bins[..., columns, None])[..., 0]

    noises, variances, of_commands = [], [], []
    for answer in answers:
        around, in_gaps = answer.bins[answer.around(lines)], answer.at(gaps.ravel()).reshape(*gaps.shape, -1)
        noises.append(unexplained(around, values[:, None]).var(axis=1, ddof=1))
        distortion = np.mean(abs(unexplained(in_gaps, at_gaps)) ** 2, axis=1)
        variances.append(np.maximum(noises[-1] * (1 + 1 / _NEIGHBOURS), distortion))
        of_commands.append(around[..., columns].var(axis=1, ddof=1))
    weights = abs(inverse) ** 2
    shares = np.stack(variances, axis=2) @ weights / (abs(values) ** 2 + 1e-200)
    # Commands that mostly answer noise show the controller's inverse, and leave nothing unexplained.
    echoes = np.einsum("eli,lei->l", of_commands, weights)[:, None, None]
    errors = np.where(values == 0, 1.0, np.sqrt(np.minimum(shares + echoes**2, 1.0)))
    return Estimate(values, errors, np.mean(noises, axis=0) * period * answers[0].periods / 2)


def _nearest(among: np.ndarray, wanted: np.ndarray, count: int = _NEIGHBOURS) -> np.ndarray:
    """A row for each of `wanted`: a run of `among`, which rises, half on each side if there is room."""
    count = min(count, len(among))
    first = np.clip(np.searchsorted(among, wanted) - count // 2, 0, len(among) - count)
    return among[first[:, None] + np.arange(count)]
