"""The rows of a text file as numbers: whole pieces at once where they are regular, else line by line."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from itertools import chain, pairwise
from typing import Any

import numpy as np

from codesign.data.limits import MAX_TEXT_LINES
from codesign.data.sheet import first_few
from codesign.data.text.cells import COMMENT, SPACES, Kind, kind_of, split, to_number
from codesign.data.text.layout import Layout, cell_at
from codesign.data.text.stamps import Clock
from codesign.data.words import Codes
from codesign.errors import InputError

#: An irregular piece is tried again in parts of this many lines, so that one odd line costs little.
_PART = 250
_ROWS_COMPARED = 50
#: Arrow parses five times as fast as NumPy, which pays for importing it from so many values on.
_MANY_VALUES = 1_000_000
#: The share of rows that a serial line may spoil. With more, the layout is more likely misunderstood.
_MOST_DAMAGED = 0.05


class Body:
    """Collects the rows. `values` has a row for each of the layout's numbers, its words, and its stamps."""

    def __init__(self, source: str, layout: Layout, above: Sequence[str], names: int, capacity: int) -> None:
        self.source, self.layout = source, layout
        self.codes = {column: Codes() for column in layout.words}
        self.values = np.empty((len(layout.numbers) + len(layout.words) + bool(layout.stamps), capacity))
        self.lines = np.empty(capacity, np.int32)
        self.rows = 0
        self.breaks: list[int] = []
        self.notes: list[str] = []
        self._above = {line.strip() for line in above}
        self._columns = layout.columns
        self._usual_width = Counter(map(len, layout.first_rows)).most_common(1)[0][0]
        self._width = max(names, self._usual_width - (not layout.first_rows[-1][-1]), self._columns[-1] + 1)
        self._converters: dict[int | str, Any] = {
            column: lambda cell, codes=codes: codes[cell.strip()] for column, codes in self.codes.items()
        }
        self._clock = Clock()
        is_plain = not (layout.stamps or layout.words or layout.separator in (SPACES, layout.decimal))
        self._has_arrow = is_plain and self.values.size >= _MANY_VALUES and find_spec("pyarrow") is not None
        #: Lines that are no rows: a footer if no row follows them, else an interruption or a fault.
        self._pending: list[tuple[int, str]] = []
        self._skipped: list[int] = []
        self._comments = self._damaged = 0

    def read(self, blocks: Iterable[str]) -> None:
        """Read a file's lines, from its first."""
        first, recent = 1, [""]
        for text, following in pairwise(chain(blocks, [None])):
            text, above = text or "", max(self.layout.start + 1 - first, 0)
            first, stop = first + above, first + text.count("\n") + 1
            text = "".join(text.split("\n", above)[above:])
            if following is None and self._is_cut_off(text, first, recent):
                self.notes.append(f"line {first}: the last row is cut off, and is left out")
            elif (block := self._by_arrow(text)) is not None:
                self._store(block, np.arange(first, stop))
            else:
                self._add(text.split("\n"), first)
            first, recent = stop, (recent + text.rsplit("\n", _ROWS_COMPARED))[-_ROWS_COMPARED:]
        self._finish()

    def _by_arrow(self, text: str) -> np.ndarray | None:
        """The values, if every line is a row of plain numbers of the usual width."""
        if not self._has_arrow or self._pending or '"' in text:
            return None
        from pyarrow import csv, float64, py_buffer

        names = list(map(str, range(self._usual_width)))
        types = {str(column): float64() for column in self.layout.numbers}
        try:
            table = csv.read_csv(
                py_buffer(f"{text}\n".encode()),
                csv.ReadOptions(column_names=names, use_threads=False),
                csv.ParseOptions(delimiter=self.layout.separator, ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[],
                    decimal_point=self.layout.decimal,
                ),
            )
        except (ValueError, KeyError):
            return None
        # Its `to_numpy` would import pandas.
        return np.transpose([np.frombuffer(c.combine_chunks().buffers()[1], float, len(c)) for c in table])

    def _add(self, lines: list[str], first: int) -> None:
        if not any(lines):
            return
        block = None if self._pending or self.layout.stamps else self._at_once(lines)
        if block is not None:
            filled = (
                np.arange(len(lines)) if len(block) == len(lines) else np.flatnonzero(list(map(len, lines)))
            )
            self._store(block, first + filled)
        elif len(lines) > _PART:
            for start in range(0, len(lines), _PART):
                self._add(lines[start : start + _PART], first + start)
        else:
            self._line_by_line(lines, first)

    def _at_once(self, lines: list[str]) -> np.ndarray | None:
        """The values, if every line is empty or a row of plain numbers of the usual width."""
        separator, lines = self.layout.separator, list(filter(None, lines))
        text = "\n".join(lines)
        if self.layout.decimal == ",":
            if "." in text or separator == "," or self.codes:
                return None
            lines = text.replace(",", ".").split("\n")
        cells = len(text.split()) if separator == SPACES else text.count(separator) + len(lines)
        if cells != self._usual_width * len(lines) or text.count('"') % 2 or text.isspace():
            return None
        try:
            block = np.loadtxt(
                lines,
                delimiter=None if separator == SPACES else separator,
                usecols=self.layout.numbers + self.layout.words,
                converters=self._converters,
                encoding=None,
                comments=None,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        return block if len(block) == len(lines) else None

    def _line_by_line(self, lines: list[str], first: int) -> None:
        rows, numbers = [], []
        for number, line in enumerate(lines, first):
            cells = split(line, self.layout.separator)
            if not any(cells):
                continue
            try:
                rows.append(self._row(cells))
            except ValueError:
                self._set_aside(number, line)
                continue
            numbers.append(number)
            if self._pending:
                self._interrupt(self.rows + len(rows) - 1)
        if rows:
            self._store(np.array(rows), np.array(numbers))

    def _row(self, cells: list[str]) -> list[float]:
        if len(cells) <= self._columns[-1] or self._has_extra(cells):
            raise ValueError("wrong width")
        if not any(cells[column] for column in self._columns) or self._is_labelled(cells):
            raise ValueError("not a sample")
        row = [to_number(cells[column], self.layout.decimal) for column in self.layout.numbers]
        row += [codes[cell_at(cells, column)] for column, codes in self.codes.items()]
        if self.layout.stamps:
            stamp = " ".join(cells[column] for column in self.layout.stamps).strip()
            row.append(self._clock.seconds(stamp) if stamp else math.nan)
        return row

    def _has_extra(self, cells: list[str]) -> bool:
        extra = cells[self._width :]
        return bool(extra) and kind_of(extra[0]) is Kind.NUMBER

    def _is_labelled(self, cells: list[str]) -> bool:
        """Whether a row is a later block's setting, with its key in a column that the data leave empty."""
        return self.layout.is_indented and bool(cells[0])

    def _store(self, block: np.ndarray, lines: np.ndarray) -> None:
        stop = self.rows + len(block)
        if stop > len(self.lines):
            raise InputError(f"{self.source} grew while it was read; wait until the recording has ended")
        self.values[:, self.rows : stop] = block.T
        self.lines[self.rows : stop] = lines
        self.rows = stop

    def _set_aside(self, number: int, line: str) -> None:
        self._pending.append((number, line))
        if len(self._pending) > MAX_TEXT_LINES:
            raise self._fault(*self._pending[0])

    def _interrupt(self, row: int) -> None:
        """Rows go on after lines that are none, which must be remarks, damage or a repeated header."""
        repeats_header = any(line.strip() in self._above for _, line in self._pending)
        names = self._pending[-1][1].strip()
        for number, line in self._pending:
            is_header = repeats_header and names in self._above and not self._starts_as_row(line)
            if is_header or COMMENT.match(line) or self._is_remark(line):
                continue
            self._damaged += 1
            if not self._is_damaged(line) or self._damaged > max(3, _MOST_DAMAGED * row):
                raise self._fault(number, line)
        if repeats_header or not all(COMMENT.match(line) for _, line in self._pending):
            if row:
                self.breaks.append(row)
            self._skipped.append(self._pending[0][0])
        else:
            self._comments += len(self._pending)
        self._pending.clear()

    def _starts_as_row(self, line: str) -> bool:
        cells = split(line, self.layout.separator)
        first = cell_at(cells, self._columns[0])
        if self._columns[0] in self.layout.stamps and kind_of(first) is Kind.NUMBER:
            return False  # Such as a count of the records, in the place of a time stamp.
        is_value = kind_of(first) not in (Kind.TEXT, Kind.EMPTY) or re.fullmatch(
            r"[-+.0-9][-+.,:0-9eE]*", first
        )
        return bool(is_value) and not self._is_labelled(cells)

    def _is_damaged(self, line: str) -> bool:
        """Whether a line has stray bytes in it, or has lost some of its cells."""
        return not line.isascii() or len(split(line, self.layout.separator)) <= self._columns[-1]

    def _is_remark(self, line: str) -> bool:
        cells = [cell for cell in split(line, self.layout.separator) if cell]
        if self.layout.separator == SPACES:
            return len(cells) != self._usual_width and not self._starts_as_row(line)
        return len(cells) == 1 and len(self._columns) > 1 and not re.match(r"\s*[-+.]?[0-9]", line)

    def _is_cut_off(self, line: str, number: int, recent: list[str]) -> bool:
        """Whether a last line with no line ending stops short of what the rows before it have."""
        if not self._starts_as_row(line):
            return False
        cells = split(line, self.layout.separator)
        rows = [split(row, self.layout.separator) for row in recent if self._starts_as_row(row)]
        last = self._columns[-1]
        if len(cells) == max(self.codes, default=-1) + 1 > last + 1:
            return any(
                word != cells[-1] and word.startswith(cells[-1]) for word in self.codes[len(cells) - 1]
            )
        if len(cells) != last + 1 or not rows:
            return False  # Too few cells make a faulty row, which `_finish` reports.
        lengths = {_digits(cell_at(row, last)) for row in rows}
        missing = min(lengths) - _digits(cells[last])
        if missing <= 0 or kind_of(cells[last]) is Kind.NO_VALUE:
            return False
        if not cells[last] or (len(rows) >= 5 and len(lengths) == 1) or (len(rows) >= 20 and missing >= 3):
            return True
        self.notes.append(
            f"line {number}: the file ends in '{cells[last]}' with no line ending; it may be cut off"
        )
        return False

    def _finish(self) -> None:
        self.notes += first_few(
            self._skipped, "interruptions", "line {}: text or damage interrupts the rows".format
        )
        if self._comments:
            self.notes.append(f"{self._comments:,} comment lines among the rows are skipped")
        if self._clock.guessed_hours:
            self.notes.append("times such as 12:30 are read as hours and minutes")
        if not self._pending:
            return
        number, line = self._pending[0]
        cells = split(line, self.layout.separator)
        if not self.rows or sum(self._starts_as_row(line) for _, line in self._pending) > 1:
            raise self._fault(number, line)
        if not self._starts_as_row(line):
            self.notes.append(f"line {number}: the text from here on is not read as data")
        elif len(cells) <= self._columns[-1] or re.fullmatch(
            r"[-+.,0-9eE]*[-+.,eE]", cells[self._columns[-1]]
        ):
            self.notes.append(f"line {number}: the last row is cut off, and is left out")
        else:
            raise self._fault(number, line)

    def _fault(self, number: int, line: str) -> InputError:
        cells = split(line, self.layout.separator)
        cause = f"'{line.strip()[:60]}' is not a row like those above it"
        if len(cells) <= self._columns[-1] or self._has_extra(cells):
            cause = f"{len(cells)} cells, where the other rows have {self._usual_width}"
        else:
            for column in reversed(self.layout.numbers):
                try:
                    to_number(cells[column], self.layout.decimal)
                except ValueError:
                    cause = f"'{cells[column][:40]}' in column {column + 1} is not a number"
                    if kind_of(cells[column]) is Kind.NUMBER:
                        cause += f" with the decimal mark '{self.layout.decimal}' that the other rows use"
        return InputError(
            f"{self.source}, line {number}: {cause}; correct or delete the line, "
            "or give each table a file of its own"
        )


def _digits(cell: str) -> int:
    """The length of a number from its decimal mark on, which a fixed format keeps constant."""
    fraction = re.search("[.,].*", cell)
    return len(fraction[0]) + 1 if fraction else int(bool(cell))
