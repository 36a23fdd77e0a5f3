"""A recording: named channels, sampled together."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from codesign.data.limits import LEARNED_ROWS, LEARNED_VALUES
from codesign.data.sheet import runs

#: An excerpt has about so many pieces, since a slow mode or a tone shows only in a long one.
_PIECES = 5


@dataclass(frozen=True, eq=False)
class Recording:
    """An unbroken, evenly spaced stretch of samples in SI units. Lags never reach outside one.

    Row i holds the sensors as read at update i, and the inputs as commanded in answer to them.
    """

    channels: dict[str, np.ndarray]
    #: Seconds between rows; None where the source does not say.
    interval: float | None = None
    #: Where it came from, for messages.
    source: str = "the recording"
    units: dict[str, str] = field(default_factory=dict)
    #: By channel, the file's column that it was read from, where the two names may differ.
    columns: dict[str, str] = field(default_factory=dict)
    #: Whether a controller is known to have set the inputs from the readings.
    closed_loop: bool = False

    def __len__(self) -> int:
        return len(next(iter(self.channels.values()), ()))

    def column_name(self, channel: str) -> str:
        """What a message calls a channel: the user knows it by its column."""
        return self.columns.get(channel, channel)

    def rows(self, start: int, stop: int | None = None) -> "Recording":
        """The rows from `start` up to `stop`."""
        return replace(self, channels={name: values[start:stop] for name, values in self.channels.items()})


def thinned(recordings: Sequence[Recording], names: Sequence[str], most: int, piece: int) -> list[Recording]:
    """About `most` rows: the pieces that hold each channel's extremes, then those in which it moves most."""
    if sum(map(len, recordings)) <= most:
        return list(recordings)
    kept, pieces, scores = [np.zeros(len(part), bool) for part in recordings], [], []
    for part, mask in zip(recordings, kept, strict=True):
        count = max(len(part) // piece, 1)
        for own, *columns in zip(
            *(np.array_split(x, count) for x in (mask, *(part.channels[n] for n in names))), strict=True
        ):
            if len(own):
                values = np.array(columns)
                pieces.append(own)
                scores.append([*values.max(axis=1), *-values.min(axis=1), *values.std(axis=1)])
    for place in dict.fromkeys(np.argsort(-np.array(scores), axis=0, kind="stable").ravel().tolist()):
        if most > 0:
            pieces[place][:], most = True, most - len(pieces[place])
    return [part.rows(*run) for part, mask in zip(recordings, kept, strict=True) for run in runs(mask)]


def excerpt(recordings: Sequence[Recording], names: Sequence[str]) -> tuple[list[Recording], list[str]]:
    """As much as is learned from, and a note if that is not all."""
    most = min(LEARNED_ROWS, LEARNED_VALUES // max(len(names), 1))
    parts = thinned(recordings, names, most, most // _PIECES)
    used, rows = sum(map(len, parts)), sum(map(len, recordings))
    note = f"Of {rows:,} rows, {used:,} were learned from: those with the extremes and the largest moves."
    return parts, [note] * (used < rows)
