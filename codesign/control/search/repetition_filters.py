"""The filters of repetitive control, from a law's linear form and the plant's measured responses.

With T the closed loop from the targets to the readings, each period multiplies what is left to learn by
Q - gain Q L T. So Q L is fitted to Q / T, and Q is a low-pass filter that cuts off where that cannot be done.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codesign.control.frequency.response import BINS, Response, telling_bins
from codesign.design import Design, Name, Term
from codesign.law.law import Law, law_of, target_of
from codesign.law.linearised import Slopes, delay_factors, target_numerator


class _Settings(NamedTuple):
    #: Q's cutoffs in cycles an update. It reaches so many of its cycles either way, and at most so many taps.
    cutoffs: tuple[float, ...] = (0.4, 0.28, 0.2, 0.14, 0.1, 0.07, 0.045, 0.025)
    cycles: float = 1.2
    longest_half: int = 24
    #: The taps that Q L has beyond Q's, and the price on their squares.
    more_taps: int = 12
    ridge: float = 1e-4
    #: The fit is made up to so many times, with so much more weight each time where it would not converge.
    tries: int = 5
    stress: float = 6.0
    #: Learning must converge at every frequency and working point, with T wrong by this share in any
    #: direction, and at the least gain that halving leaves. Hysteresis changes the plant's gain with the size
    #: of a move, so it must also converge at these factors on that.
    room: float = 0.2
    least_gain: float = 1 / 8
    gains: tuple[float, ...] = (0.8, 1.25)
    #: Of the gentlest law: the bound on its loop, above this frequency in cycles an update.
    small_gain: float = 0.3
    slowest: float = 1e-3


_SETTINGS = _Settings()
_FREQUENCIES = 800


class Filters(NamedTuple):
    smoothing: np.ndarray
    learning: np.ndarray
    lead: int


def filters_for(
    law: Law, responses: list[Response], scales: np.ndarray, response_time: int
) -> Iterator[Filters]:
    """For each cutoff at which learning converges with room."""
    bins = telling_bins(responses, _FREQUENCIES)
    frequencies, units = bins / BINS, scales[:, None] / scales
    loops = np.array([closed_loops(law, response, bins) for response in responses]) / units
    for cutoff in _SETTINGS.cutoffs:
        half = min(math.ceil(_SETTINGS.cycles / cutoff), _SETTINGS.longest_half)
        smoothing = np.sinc(2 * cutoff * np.arange(-half, half + 1)) * np.kaiser(2 * half + 1, 5.0)
        smoothing /= smoothing.sum()
        kept = (delay_factors(np.arange(-half, half + 1), frequencies) @ smoothing).real
        taps = len(smoothing) + _SETTINGS.more_taps
        leads = range(half, law.lookahead + 2 * response_time + taps)
        weights = np.ones(len(frequencies))
        for _ in range(_SETTINGS.tries):
            learning, lead = _inverse(loops, kept, frequencies, weights, taps, leads)
            taken = np.tensordot(delay_factors(np.arange(taps) - lead, frequencies), learning, 1) @ loops
            if ((left := _most_left(kept, taken)) < 1).all():
                yield Filters(smoothing, learning * units, lead)
                break
            weights, leads = np.where(left < 1, 1, _SETTINGS.stress) * weights, range(lead, lead + 1)


def gentlest_law(design: Design, responses: list[Response], lookahead: int) -> Law:
    """For a stable plant: its steady inverse and a slow integrator, which leave all the rest to repetition.

    The rate keeps the loop within a small gain of a plain integrator's, whatever the resonances.
    """
    controls, first = design.control_columns, responses[0]
    spans = np.array([actuator.span for actuator in design.actuators.values()])
    inverse = spans[:, None] * np.linalg.pinv(first.gains[1, controls].real * spans)
    bins = telling_bins(responses, _FREQUENCIES)
    bins = bins[bins > BINS * _SETTINGS.slowest]
    wrong = np.array([response.gains[bins][:, controls] @ inverse for response in responses]) - np.eye(
        len(controls)
    )
    peak = (np.linalg.norm(wrong, axis=(-2, -1)) / abs(np.expm1(2j * np.pi * bins / BINS))).max()
    targets = [Term((Name(target_of(name), lookahead),)) for name in design.controls]
    constant = np.array([first.values[name] for name in design.actuators]) - inverse @ first.levels
    terms = [(Term(), constant), *zip(targets, inverse.T, strict=True)]
    return law_of(design, terms, lookahead, integral=-_SETTINGS.small_gain / max(peak, 1) * inverse)


def _most_left(kept: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """At each frequency, the most that a period multiplies by. `taken` is by response, gain and frequency."""
    wanted = kept[:, None, None] * np.eye(taken.shape[-1])
    left, slowly, size = (
        np.linalg.norm(matrices, 2 if taken.shape[-1] > 1 else None, axis=(-2, -1))
        for matrices in (wanted - taken, wanted - _SETTINGS.least_gain * taken, taken[:, 0])
    )
    left[:, 0] += _SETTINGS.room * size
    return np.maximum(left, slowly).max(axis=(0, 1))


def closed_loops(law: Law, response: Response, bins: np.ndarray) -> list[np.ndarray]:
    """From the newest targets to the controlled variables: as measured, and at the other gains."""
    linear, frequencies = Slopes(law, response.values).of(law), bins / BINS
    numerator, denominator = linear.fraction(delay_factors(linear.lags, frequencies), frequencies)
    of_targets = target_numerator(law, response.values, frequencies)
    plants = (gain * response.gains[bins] for gain in (1.0, *_SETTINGS.gains))
    return [
        plant[:, law.design.control_columns] @ np.linalg.solve(denominator - numerator @ plant, of_targets)
        for plant in plants
    ]


def _inverse(
    loops: np.ndarray,
    wanted: np.ndarray,
    frequencies: np.ndarray,
    weights: np.ndarray,
    taps: int,
    leads: range,
) -> tuple[np.ndarray, int]:
    """The taps of the filter F, and its lead, for which F T is nearest to `wanted` over all the loops T."""
    loops = loops.reshape(-1, *loops.shape[-3:])
    count, adjoints = loops.shape[-1], loops.conj().swapaxes(-1, -2)

    def correlation(spectrum: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return np.tensordot(delay_factors(lags, frequencies).T * weights, spectrum, 1).real / len(frequencies)

    own = correlation((loops @ adjoints).mean(axis=0), np.arange(1 - taps, taps))
    gram = own[np.subtract.outer(np.arange(taps), np.arange(taps)) + taps - 1].swapaxes(1, 2)
    inverse = np.linalg.inv(gram.reshape(taps * count, -1) + _SETTINGS.ridge * np.eye(taps * count))
    cross = correlation(wanted[:, None, None] * adjoints.mean(axis=0), np.arange(1 - taps, leads.stop))
    rows = {lead: np.hstack(list(cross[lead : lead + taps][::-1])) for lead in leads}
    lead = max(leads, key=lambda lead: np.sum(rows[lead] @ inverse * rows[lead]))
    return (rows[lead] @ inverse).reshape(count, taps, count).swapaxes(0, 1), lead
