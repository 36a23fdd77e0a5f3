"""What every file format is read into, before time is told from the channels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from codesign.data.labels import Label
from codesign.errors import InputError

_NOTES_OF_A_KIND = 5


@dataclass(eq=False)
class Column:
    """Numbers as written, under their label."""

    label: Label
    values: np.ndarray
    #: Its whole name among a file's structures, such as `run2.speed`.
    path: str = ""
    #: Whether the file says that it is an input of the plant.
    is_input: bool = False
    #: If the file has words here, each value is a place among these.
    words: tuple[str, ...] = ()
    #: Whether it is 0 and 1 for two words that may as well tell a state as drive anything.
    is_flag: bool = False


@dataclass(eq=False)
class Sheet:
    """Columns of equal length, and what the file says about them."""

    source: str
    columns: list[Column]
    #: The line of each row, in a text file.
    lines: np.ndarray | None = None
    #: Settings as text, such as `Sample rate: 1 kHz`.
    settings: list[str] = field(default_factory=list)
    #: Rows that the file itself sets apart from the row before.
    breaks: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: What `--sheet` knows it by, in a file that may hold several.
    name: str = ""
    #: Why it has no columns. That matters only if it is the one that is wanted.
    fault: InputError | None = None
    #: The columns that were taken out as indices.
    indices: list[str] = field(default_factory=list)
    #: What the file calls the columns of its dates and times of day.
    stamp_headings: list[str] = field(default_factory=list)
    #: The columns of words that are no switches.
    texts: list[Column] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return len(self.columns[0].values) if self.columns else 0

    def require_channel(self) -> None:
        """Refuse a sheet that has nothing but its time."""
        if not self.columns:
            raise InputError(
                f"{self.source} has times but no column of plain numbers beside them; "
                "export at least one channel"
            )

    def keep_rows(self, kept: np.ndarray) -> None:
        """Drop the rows where `kept` is false."""
        rows = np.flatnonzero(kept)
        self.breaks = [row for row in np.searchsorted(rows, self.breaks).tolist() if 0 < row < len(rows)]
        self.lines = None if self.lines is None else self.lines[kept]
        for column in (*self.columns, *self.texts):
            column.values = column.values[kept]

    def reverse(self) -> None:
        """Put the last row first."""
        self.breaks = [self.rows - row for row in reversed(self.breaks)]
        self.lines = None if self.lines is None else self.lines[::-1]
        for column in (*self.columns, *self.texts):
            column.values = column.values[::-1].copy()

    def place(self, first: int, stop: int | None = None) -> str:
        """Where a row, or a run of rows, is in the file: `line 12`, `rows 3 to 5`."""
        word = "row" if self.lines is None else "line"
        rows = (first, first if stop is None else stop - 1)
        start, end = sorted(row + 1 if self.lines is None else self.lines[row] for row in rows)
        return f"{word} {start}" if start == end else f"{word}s {start} to {end}"


def first_few(items: Sequence | np.ndarray, what: str, note: Callable[[Any], str] = str) -> list[str]:
    """A note on each of the first items, and one that counts the others as more of `what`."""
    more = len(items) - _NOTES_OF_A_KIND
    return [*map(note, items[:_NOTES_OF_A_KIND]), *([f"and {more:,} more {what}"] if more > 0 else [])]


def is_sparse(values: np.ndarray) -> bool:
    """Whether most rows have no value, and most values stand alone. Overloads come in runs instead."""
    given = ~np.isnan(values)
    return bool(0 < given.mean() < 0.5 and 2 * len(runs(given)) > given.sum())


def held(values: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Each missing value as the last that was given, though not from before a break."""
    starts = ~np.isnan(values)
    starts[breaks] = True
    return values[np.maximum.accumulate(np.where(starts, np.arange(len(values)), 0))]


def runs(mask: np.ndarray) -> np.ndarray:
    """The start and stop of each run of true values, a row a run."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
