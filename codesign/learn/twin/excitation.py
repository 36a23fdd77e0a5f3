"""Whether recorded inputs can teach what control needs. A model of low order looks certain even if not."""

from collections.abc import Sequence

import numpy as np

from codesign.data import Recording
from codesign.design import Name, Term
from codesign.law.features import terms_at
from codesign.learn.twin.model import Twin
from codesign.learn.twin.samples import first_rows
from codesign.linear.system import StateSpace
from codesign.regression import ArxRegression

#: The ARX model's lags, columns and rows at most, and the rows that a column needs.
_JOINT_LAGS, _MOST_COLUMNS, _MOST_ROWS, _ROWS_PER_COLUMN = 20, 200, 10_000, 10
#: In cycles a sample.
_BAND = np.geomspace(0.002, 0.5, 48)
#: So many octaves count. The highest ends at this many cycles in the twin's horizon, or else in a sample.
_OCTAVES, _IN_HORIZON, _IN_SAMPLE = 6, 2.0, 0.1
#: The standard error of an octave's gain at which it is well known, and at which it is unknown.
_KNOWN, _UNKNOWN = 0.02, 0.15
#: With this share of white noise's power, it is unknown whatever gain the twin claims, and counts twice.
_EMPTY = 3e-6
#: A sine has all but this share of its power within so many bins of its peak.
_BESIDE_A_SINE, _LOBE = 1e-3, 3


def excited_shares(
    recordings: Sequence[Recording], inputs: Sequence[str], sensors: Sequence[str]
) -> np.ndarray:
    """By input, the share of its power that is no answer to the readings' noise and disturbances.

    It is the mean over frequencies, from an ARX model of all channels together.
    """
    names, rows = [*sensors, *inputs], min(sum(map(len, recordings)), _MOST_ROWS)
    lags = min(rows // _ROWS_PER_COLUMN, _MOST_COLUMNS) // len(names)
    lags = max(min(lags, _JOINT_LAGS, max(map(len, recordings)) // 4), 1)
    terms = [Term((Name(name, lag),)) for lag in range(lags + 1) for name in names]
    parts = first_rows(recordings, _MOST_ROWS, lags)
    columns = np.vstack([terms_at(part.channels, terms, np.arange(lags, len(part))) for part in parts])
    places = range(columns.shape[1])
    arx = ArxRegression(places, columns).fit(places[len(names) :], places[: len(names)])
    delays = np.exp(-2j * np.pi * np.outer(_BAND, range(1, lags + 1)))
    past = np.einsum("fl,lio->foi", delays, arx.weights.reshape(lags, len(names), -1))
    # The readings come first, so a command's answer to the present ones counts as theirs.
    powers = abs(np.linalg.solve(np.eye(len(names)) - past, arx.error_root[None]))[:, len(sensors) :] ** 2
    return (powers[:, :, len(sensors) :].sum(axis=2) / powers.sum(axis=2)).mean(axis=0)


def narrow_bands(
    twin: Twin, plant: StateSpace, recordings: Sequence[Recording], noise: np.ndarray
) -> dict[str, float]:
    """The inputs that miss two octaves which white noise of their power would show, and up to where."""
    found, rows = {}, sum(map(len, recordings))
    tops = min(_IN_HORIZON / twin.horizon, _IN_SAMPLE) / 2.0 ** np.arange(_OCTAVES)
    gains = np.sum(abs(plant.response(tops / np.sqrt(2)) / (noise[:, None] + 1e-100)) ** 2, axis=1)
    for name, gain in zip(twin.inputs, gains.T, strict=True):
        values = [part.channels[name] for part in recordings]
        energies = np.sum([_octaves(each, tops) for each in values], axis=0)
        white = rows * np.concatenate(values).var() * tops
        is_empty = energies < _EMPTY * white
        is_missed = (gain * white > _KNOWN**-2) & ((gain * energies < _UNKNOWN**-2) | is_empty)
        is_missed &= tops * max(map(len, values)) > 2
        if all(map(_is_one_sine, values)):  # Any dead time fits it, so the twin's horizon is no guide.
            found[name] = _IN_SAMPLE
        elif is_missed.sum() + (is_missed & is_empty).sum() > 1:
            found[name] = float(tops[is_missed].max())
    return found


def _is_one_sine(values: np.ndarray) -> bool:
    powers = _periodogram(values)[_LOBE:]  # Less the mean.
    peak = int(np.argmax(powers))
    return (
        peak > _LOBE and powers[peak - _LOBE : peak + _LOBE + 1].sum() > (1 - _BESIDE_A_SINE) * powers.sum()
    )


def _octaves(values: np.ndarray, tops: np.ndarray) -> list[float]:
    """The part of their sum of squares that lies in the octave under each frequency."""
    frequencies, powers = np.fft.rfftfreq(len(values)), _periodogram(values)
    return [powers[(top / 2 < frequencies) & (frequencies <= top)].sum() for top in tops]


def _periodogram(values: np.ndarray) -> np.ndarray:
    """One-sided. That of `scipy.signal` would take half a second to import."""
    window = np.blackman(len(values) + 1)[:-1]
    return 2 * abs(np.fft.rfft(window * (values - values.mean()))) ** 2 / (window @ window)
