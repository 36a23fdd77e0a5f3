"""The error's spectrum with and without control, and the narrow tones in it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codesign.control.frequency.response import BINS
from codesign.sim.trace import Trace

#: Fewer rows than this have no spectrum worth showing.
FEWEST_ROWS = 128
#: Welch's segments overlap by half. Each is at most this share of the rows, and this long.
_SEGMENT_SHARE, _LONGEST_SEGMENT = 1 / 4, 8192
#: A tone lies within so many bins of its peak, and is compared with so many more on each side.
_LOBE, _FLANK = 2, 8
#: Its peak has this many times the density of either side, and it holds this share of the power.
_STANDS_OUT, _LEAST_SHARE = 20.0, 0.01
_MOST_TONES = 5


class Tone(NamedTuple):
    #: In hertz.
    frequency: float
    #: Of all that is in its band. Without control, it is not a number if that is unknown.
    rms: float
    uncontrolled_rms: float


class Spectrum(NamedTuple):
    """Of one controlled variable's error about its mean. The powers of the bins add up to the variance."""

    frequencies: np.ndarray
    power: np.ndarray
    uncontrolled: np.ndarray | None
    tones: tuple[Tone, ...]


def transforms(columns: np.ndarray) -> np.ndarray:
    """By bin, column and segment, at such a scale that the mean square over the segments is a bin's power."""
    length = min(1 << int(np.log2(_SEGMENT_SHARE * len(columns))), _LONGEST_SEGMENT)
    window = np.hanning(length + 1)[:-1]
    starts = np.linspace(0, len(columns) - length, -(-2 * len(columns) // length) - 1).round().astype(int)
    segments = (columns - columns.mean(axis=0))[starts[:, None] + np.arange(length)]
    parts = np.fft.rfft(segments.transpose(1, 2, 0) * window[:, None, None], axis=0)
    parts[1:-1] *= np.sqrt(2)
    return parts / np.sqrt(length * window @ window)


def without_commands(trace: Trace, rows: slice, gains: np.ndarray) -> np.ndarray:
    """The `transforms` of the errors, less what a linear plant with these `gains` made of the commands.

    In a linear loop that is the error over the sensitivity. It also holds for saturated commands, for moving
    targets and for a law that reads other sensors.
    """
    moves = transforms(np.column_stack([trace.recording.channels[n][rows] for n in trace.design.actuators]))
    bins = np.arange(len(moves)) * (BINS // 2 // (len(moves) - 1))
    bins[0] = bins[1] // 2  # An integrator has no gain to give at zero.
    return transforms(trace.errors[rows]) - gains[bins] @ moves


def spectra(trace: Trace, rows: slice, free: np.ndarray | None) -> dict[str, Spectrum]:
    """By controlled variable. `free` has the `transforms` of the errors without control."""
    controlled, of_targets = (_power(transforms(each[rows])) for each in (trace.errors, trace.targets))
    frequencies = np.linspace(0, 0.5 / trace.design.timing.update, controlled.shape[1])
    uncontrolled = [None] * len(controlled) if free is None else list(_power(free))
    columns = zip(trace.design.controls, controlled, uncontrolled, of_targets, strict=True)
    return {
        name: Spectrum(frequencies, power, without, _tones(frequencies, power, without, target))
        for name, power, without, target in columns
    }


def _power(parts: np.ndarray) -> np.ndarray:
    return np.mean(abs(parts) ** 2, axis=2).T


def _tones(
    frequencies: np.ndarray, power: np.ndarray, uncontrolled: np.ndarray | None, target: np.ndarray
) -> tuple[Tone, ...]:
    """Those of either spectrum, strongest first, but for the target's own."""
    found: dict[int, Tone] = {}
    for source in (power,) if uncontrolled is None else (uncontrolled, power):
        for peak in _peaks(source):
            band = slice(peak - _LOBE, peak + _LOBE + 1)
            is_known = any(abs(peak - other) <= _LOBE for other in found)
            if not is_known and target[band].sum() < source[band].sum() / 4:
                frequency = np.average(frequencies[band], weights=source[band])
                without = np.nan if uncontrolled is None else uncontrolled[band].sum()
                found[peak] = Tone(float(frequency), *np.sqrt([power[band].sum(), without]).tolist())
    return tuple(sorted(found.values(), key=lambda tone: -np.nanmax(tone[1:]))[:_MOST_TONES])


def _peaks(power: np.ndarray) -> Iterator[int]:
    around = sliding_window_view(np.pad(power, _LOBE), 2 * _LOBE + 1).max(axis=1)
    for peak in np.flatnonzero(power == around).tolist():
        low, high = peak - _LOBE, peak + _LOBE + 1
        if low > 1 and high < len(power) and power[low:high].sum() > _LEAST_SHARE * power.sum():
            sides = power[max(low - _FLANK, 1) : low], power[high : high + _FLANK]
            if power[peak] > _STANDS_OUT * max(map(np.median, sides)):
                yield peak
