"""Recordings as a twin is fitted to them: joined end to end, with the rows that count."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from codesign.data import Recording
from codesign.errors import InputError, suggest

#: The fewest samples in a stretch that is used, and in all of them.
MIN_STRETCH, MIN_SAMPLES = 20, 60
#: No equation reaches further back than this, beyond its dead time.
MOST_LAGS = 10
#: In its own sensor it reaches one lag for this many rows of the longest stretch, and at least this far.
_ROWS_PER_LAG, _LEAST_LAGS = 20, 3
#: A step test has this many steps at most.
FEW_STEPS = 8
#: Beyond this, the squares of high powers would overflow.
_LARGEST = 1e18


class _Signs(NamedTuple):
    #: A sensor saturates at an extreme where it spends this share of its time, unless it has few values.
    saturated: float = 0.02
    few_values: int = 30
    #: It must be there more often than within this share of its range from there.
    near: float = 0.01
    #: Or within this many codes, since a coarse reading that has settled stays on one for long.
    near_codes: float = 2.5
    #: A reading is a spike if it stands this many times further out of its neighbours than is usual, and
    #: fewer than this share of the readings do.
    spike: float = 4.0
    rare: float = 0.03
    #: The quantile of the steps between readings that counts as usual.
    usual: float = 0.9
    #: An input steps where it moves by this share of its range.
    step: float = 0.04
    #: A step is over within this many samples. A controller's answer to a set point goes on.
    slew: int = 5


_SIGNS = _Signs()


@dataclass(frozen=True, eq=False)
class Samples:
    """Each part has its first row repeated before it, so that a long dead time costs a step test no rows."""

    channels: dict[str, np.ndarray]
    #: Whether each sample is the first of a part.
    starts: np.ndarray
    #: The samples that are predicted. Every structure is judged on the same.
    rows: np.ndarray
    #: How far back an equation may reach in its own sensor.
    lags: int

    @classmethod
    def of(
        cls, parts: Sequence[np.ndarray], sensors: Sequence[str], inputs: Sequence[str], dead: int
    ) -> "Samples":
        lags = min(max(max(map(len, parts)) // _ROWS_PER_LAG, _LEAST_LAGS), MOST_LAGS)
        padding = dead + 2 * MOST_LAGS
        padded = [np.vstack([np.tile(part[0], (padding, 1)), part]) for part in parts]
        place = np.concatenate([np.arange(len(part)) - padding for part in padded])
        first = [np.full(len(part) + padding, _first_row(part, inputs, lags, dead)) for part in parts]
        channels = dict(zip([*sensors, *inputs], np.vstack(padded).T.copy(), strict=True))
        return cls(channels, place == -padding, np.flatnonzero(place >= np.concatenate(first)), lags)

    def values(self, name: str) -> np.ndarray:
        return self.channels[name][self.rows]


def _first_row(part: np.ndarray, inputs: Sequence[str], lags: int, dead: int) -> int:
    """The first that is predicted. A step test starts at rest, and its gain shows only against those rows."""
    moves = [steps_in(column) for column in part[:, -len(inputs) :].T]
    if None not in moves:
        return 1 if any(steps and steps[0] < 2 * lags for steps in moves) else lags
    # The inputs before the first row are unknown, and they act until the dead time is over.
    return lags + (dead if len(part) > 2 * (lags + dead) else 0)


def steps_in(values: np.ndarray) -> list[int] | None:
    """The rows at which an input steps, if a few steps are all that it does."""
    is_large = abs(np.diff(values)) > _SIGNS.step * np.ptp(values)
    steps = np.flatnonzero(is_large & ~np.append(False, is_large[:-1])) + 1
    if len(steps) > FEW_STEPS:
        return None
    drifts = [np.ptp(level[min(len(level) // 4, _SIGNS.slew) :]) for level in np.split(values, steps)]
    return steps.tolist() if max(drifts) <= 2 * _SIGNS.step * np.ptp(values) else None


def samples_of(recording: Recording, names: tuple[str, ...]) -> np.ndarray:
    """A column for each name."""
    for name in names:
        if name not in recording.channels:
            raise InputError(
                f"{recording.source} has no channel '{name}'; {suggest(name, recording.channels)}"
            )
        values = recording.channels[name]
        if np.shape(values) != (len(recording),) or not (abs(values) < _LARGEST).all():
            raise InputError(
                f"{recording.source}: {recording.column_name(name)} must be finite values under "
                f"{_LARGEST:g}, as many as in the other channels"
            )
    return np.column_stack([recording.channels[name] for name in names]).astype(float)


def checked_parts(
    recordings: Sequence[Recording], inputs: tuple[str, ...], sensors: tuple[str, ...]
) -> list[np.ndarray]:
    """Each recording that is long enough, with a column for each sensor and then each input."""
    names = sensors + inputs
    if not (inputs and sensors) or len(set(names)) < len(names):
        raise InputError("a twin needs at least one input and one sensor; name each channel once")
    parts = [samples_of(recording, names) for recording in recordings if len(recording) >= MIN_STRETCH]
    if sum(map(len, parts)) < MIN_SAMPLES:
        raise InputError(
            f"{sum(map(len, recordings))} samples are too few for a twin; record at least {MIN_SAMPLES}, in "
            f"stretches of {MIN_STRETCH} or more, and better thousands"
        )
    for name, values in zip(names, np.vstack(parts).T, strict=True):
        if "`" in name or not (name.isprintable() and 0 < len(name) <= 80):
            raise InputError(
                f"{name[:80]!r} cannot stand in a term; rename it, in 80 characters with no backtick"
            )
        if np.ptp(values) == 0 and name in inputs:
            raise InputError(
                f"the input {recordings[0].column_name(name)} never varies, so its effect cannot be learned; "
                "record with it excited"
            )
    return parts


def first_rows(recordings: Iterable[Recording], most: int, depth: int) -> Iterator[Recording]:
    """The first `most` rows that have `depth` rows before them in their stretch, with those."""
    for part in recordings:
        if most > 0 and len(part) > depth:
            yield part.rows(0, depth + most)
            most -= len(part) - depth


def saturation(values: np.ndarray) -> tuple[float, float]:
    """The levels at which a sensor saturates, or else infinities: many readings there, and few near."""
    levels = np.unique(values)
    if len(levels) < _SIGNS.few_values:
        return -np.inf, np.inf
    reach = max(_SIGNS.near * np.ptp(values), _SIGNS.near_codes * np.diff(levels).min())

    def level(extreme: float, otherwise: float) -> float:
        at = values == extreme
        near = np.count_nonzero(abs(values - extreme) < reach) - at.sum()
        # A plant that starts at rest, with no noise, is at an extreme too.
        later = at.sum() - np.argmin(at)
        return float(extreme) if later > max(_SIGNS.saturated * len(values), near) else otherwise

    return level(values.min(), -np.inf), level(values.max(), np.inf)


def spikes(values: np.ndarray) -> np.ndarray:
    """Whether each reading stands alone, far above or below both of its neighbours."""
    steps = np.diff(values)
    before, after = steps[:-1], -steps[1:]
    heights = np.where(before * after > 0, np.minimum(abs(before), abs(after)), 0.0)
    usual = max(np.quantile(abs(steps), _SIGNS.usual), abs(steps[steps != 0]).min(initial=np.inf))
    found = np.pad(heights > _SIGNS.spike * usual, 1)
    return found if found.mean() < _SIGNS.rare else np.zeros_like(found)
