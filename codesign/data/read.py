"""The one reader of recordings: any format to sheets, and one sheet to a table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from codesign.data.binary import binary_format, read_binary
from codesign.data.binary.variables import flatten, sheets_of
from codesign.data.labels import is_time_unit, is_unit, unit_of
from codesign.data.limits import check_bytes
from codesign.data.sheet import Column, Sheet, first_few, held, is_sparse, runs
from codesign.data.swept import Sweep, sweep_of
from codesign.data.table import Table
from codesign.data.text import read_text
from codesign.data.time.timing import take_timing
from codesign.data.words import note_texts, take_words
from codesign.errors import InputError, suggest

#: Instruments write 9.9e37 for an overload and 9.91e37 for no reading.
_OVERLOAD = 9e37
#: So many channels, with fewer rows than channels, are more likely samples saved along the rows.
_WIDE = 20
#: A sheet with less than this share of the longest one's rows more likely holds parameters than samples.
_SHORT_SHEET = 0.05
#: One with fewer rows than this is not worth a mention.
_FEW_ROWS = 10


def read_table(source: str | Path | Any, **options: Any) -> Table:
    """As `read_data`, for what must be a recording in time."""
    return in_time(read_data(source, **options))


def in_time(data: Table | Sweep) -> Table:
    if isinstance(data, Table):
        return data
    raise InputError(
        f"{data.source} is a frequency response of {len(data.frequencies):,} points, not a recording in "
        "time; give it to new, identify or train, with no recording beside it"
    )


def read_data(
    source: str | Path | Any,
    *,
    sheet: str | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    columns: Sequence[str] = (),
    period: float | None = None,
) -> Table | Sweep:
    """Read a file or a pandas DataFrame. What cannot be read for certain is an InputError or a note.

    `columns` and `period` are what the caller expects. They settle only what the file leaves open: which of
    several sheets is meant, and the unit of a time that has none.
    """
    try:
        with np.errstate(all="ignore"):  # Absurd values must not print warnings; they fail the checks.
            sheets = _read_sheets(source)
            table = _understand(_choose(sheets, sheet, columns), time, time_unit, period)
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}; check the file's name") from None
    except MemoryError:
        raise InputError(f"{source} does not fit in memory; split it into several files") from None
    if isinstance(table, Sweep):
        return table
    return replace(table, sheets=tuple(found.name for found in sheets if found.name and found.columns))


def _read_sheets(source: str | Path | Any) -> list[Sheet]:
    if hasattr(source, "columns"):
        return sheets_of("the DataFrame", dict(flatten((), source)))
    path = Path(source)
    size = path.stat().st_size
    if not path.is_file():
        raise InputError(f"{path} is not a regular file; name a saved recording")
    if not size:
        raise InputError(f"{path} is empty; save the recording again")
    check_bytes(str(path), size)
    kind = binary_format(path)
    sheets = read_binary(path, kind) if kind else [read_text(str(path), lambda: path.open("rb"))]
    if not sheets:
        raise InputError(f"{path} has only empty sheets; save the recording again")
    return sheets


def _choose(sheets: list[Sheet], name: str | None, columns: Sequence[str]) -> Sheet:
    """The sheet of that name or number; or else the first that has the columns and is long enough."""
    chosen = _named_sheet(sheets, name) if name else _likeliest_sheet(sheets, columns)
    if chosen.fault:
        raise chosen.fault
    others = [
        f"'{s.name}' ({f'{s.rows:,} rows' if s.rows else 'no table'})"
        for s in sheets
        if s is not chosen and not 0 < s.rows < min(_FEW_ROWS, chosen.rows)
    ]
    if others and not name:
        listed = ", ".join(first_few(others, "sets"))
        chosen.notes.append(f"'{chosen.name}' is read; choose another with --sheet: {listed}")
    return chosen


def _named_sheet(sheets: list[Sheet], name: str) -> Sheet:
    numbered = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    known = numbered | {s.name.casefold(): s for s in sheets} | {s.name: s for s in sheets}
    if found := known.get(name) or known.get(name.casefold()):
        return found
    names = [sheet.name for sheet in sheets if sheet.name]
    remedy = suggest(name, names) if names else "it has one table, so leave the option out"
    raise InputError(f"{sheets[0].source} has no sheet or set '{name}'; {remedy}")


def _likeliest_sheet(sheets: list[Sheet], columns: Sequence[str]) -> Sheet:
    wanted, longest = {name.casefold() for name in columns}, max(sheet.rows for sheet in sheets)

    def merit(sheet: Sheet) -> tuple[int, bool, bool]:
        names = {text.casefold() for c in sheet.columns for text in (c.label.name, c.label.written, c.path)}
        return len(wanted & names), sheet.rows > _SHORT_SHEET * longest, len(sheet.columns) > 1

    return max(sheets, key=merit)


def _understand(
    sheet: Sheet, time_name: str | None, time_unit: str | None, period: float | None
) -> Table | Sweep:
    for column in sheet.columns:
        column.values[np.abs(column.values) >= _OVERLOAD] = np.nan
    take_words(sheet)
    if sweep := sweep_of(sheet):
        return sweep
    timing = take_timing(sheet, time_name, time_unit, period)
    note_texts(sheet)
    sheet.require_channel()
    named = dict(zip(_distinct_names(sheet), sheet.columns, strict=True))
    for name, column in named.items():
        if _is_written_on_change(column.values):
            column.values = held(column.values, timing.timebase.breaks)
            sheet.notes.append(
                f"'{name}' is written only now and then, so an empty cell holds the value before it"
            )
    units = {name: _convert_to_si(sheet, name, column) for name, column in named.items()}
    channels = {name: column.values for name, column in named.items()}
    headings = {text: name for name, c in named.items() for text in (c.path, c.label.written) if text}
    if len(channels) >= _WIDE and len(channels) > sheet.rows:
        sheet.notes.append("there are more channels than rows; if a row holds a channel, transpose the file")
    return Table(
        source=sheet.source,
        channels=channels,
        units=units,
        time=timing.time,
        timebase=timing.timebase,
        assumed_time_unit=timing.assumed_unit,
        notes=(*sheet.notes, *(note for each in channels.items() for note in _missing_values(sheet, *each))),
        headings=headings,
        in_percent=frozenset(name for name, column in named.items() if column.label.unit == "%"),
        stated_inputs=tuple(name for name, column in named.items() if column.is_input),
        flags=frozenset(name for name, column in named.items() if column.is_flag),
        indices=tuple(sheet.indices),
        sheet=sheet.name,
    )


def _is_written_on_change(values: np.ndarray) -> bool:
    """Values at even distances are more likely those of a slower channel, which moves in between."""
    return is_sparse(values) and len(np.unique(np.diff(np.flatnonzero(~np.isnan(values))))) > 3


def _distinct_names(sheet: Sheet) -> list[str]:
    """Short names where they differ, else whole headings, else headings with a number."""
    counts = Counter(column.label.name for column in sheet.columns)
    names: list[str] = []
    for number, column in enumerate(sheet.columns, 1):
        short, _, written = column.label
        name = wanted = (short if short and counts[short] == 1 else written) or f"ch{number}"
        while name in names:
            name = f"{name}_{number}"
        if name != wanted:
            sheet.notes.append(f"two columns are called '{wanted}', so the later one is '{name}'")
        names.append(name)
    return names


def _convert_to_si(sheet: Sheet, name: str, column: Column) -> str:
    """Scale a column in place, and return its unit."""
    written = column.label.unit
    if written in ("MV", "MA") and column.label.written.isupper():
        written = f"m{written[-1]}"
        sheet.notes.append(f"the heading of '{name}' is in capitals, so its unit is read as {written}")
    if re.fullmatch("(?:M ?|m )[VA]", written):
        raise InputError(
            f"{sheet.source}: the unit '{written}' of '{name}' could be milli or mega; "
            f"write m{written[-1]}, or give the values in {written[-1]}"
        )
    if is_time_unit(written) and name == column.label.written and name.endswith(written):
        return ""  # `us` is only a name, if it is not the time.
    if written in ("min", "h"):
        sheet.notes.append(f"'{written}' after '{name}' may be no unit, so its values are as written")
        return ""
    unit = unit_of(written)
    if unit is None:
        if written and not is_unit(written):
            sheet.notes.append(f"the unit '{written}' of '{name}' is not known, so its values are as written")
        elif not written and (suffix := re.search(r"[ _0-9]([mµμunk][VA])$", name)):
            sheet.notes.append(
                f"'{name}' is read as written; to convert it, put ({suffix[1]}) in its heading"
            )
        return written
    if unit.value < 1:
        column.values /= float(f"{1 / unit.value:.15g}")  # 1000 is exact in binary, and 0.001 is not.
    elif unit.value > 1:
        column.values *= unit.value
    return unit.unit


def _missing_values(sheet: Sheet, name: str, values: np.ndarray) -> list[str]:
    what, fault = f"places where '{name}' has no value", f"'{name}' is missing, NaN or overloaded"
    return first_few(runs(np.isnan(values)), what, lambda span: f"{sheet.place(*span)}: {fault}")
