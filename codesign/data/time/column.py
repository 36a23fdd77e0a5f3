"""Which column is the time or an index, and so is no channel."""

import re

import numpy as np

from codesign.data.labels import STAMP_LABEL, is_time_name, is_time_unit, unit_of
from codesign.data.sheet import Column, Sheet
from codesign.data.time.settings import is_interval_name
from codesign.data.time.timebase import find_timebase
from codesign.errors import InputError

_INDEX_NAME = re.compile(
    r"|[xnki#]|idx|index|seq(?:uence)?|(?:sample|scan|point|row|record|reading)s?"
    r"(?:[ _]?(?:no\.?|number|index|#))?"
    r"|n[or]\.?|number|unnamed: 0(?:\.[0-9]+)*|level_0",
    re.IGNORECASE,
)
#: Names of a time, if its steps are even. `T_out` may as well be a temperature.
_LIKE_TIME = re.compile(r"T|[tT](?:[_ .]\w+|[0-9]+|out|now|sim|vec|[tsm])|(?i:now|clock|ticks?|stamp|uptime)")
_RUN_NAME = re.compile(
    r"(?i)(?:run|trial|exp(?:eriment)?|batch|episode|segment|shot|session|traj(?:ectory)?|test|data_?set)"
    r"[ _]?(?:id|no\.?|nr\.?|num(?:ber)?|index|name|#)?"
)
_IF_TIME = "if it is the time, give --time 1 and its --time-unit"
_ROWS_JUDGED = 100_000
#: Unix time in these units, by the least value that it has had since 1973.
_EPOCH_UNITS = ((1e17, "ns"), (1e14, "us"), (1e11, "ms"))
_SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}


def take_constant_interval(sheet: Sheet) -> None:
    """Move a column such as `dt`, with the same value in every row, to the settings."""
    for column in sheet.columns[:]:
        label, values = column.label, column.values
        is_rate = unit_of(label.unit) is not None and label.unit.endswith("Hz")
        if not is_interval_name(label.name) or (label.unit and not is_rate and not is_time_unit(label.unit)):
            continue
        if len(values) > 1 and ((values[1:] == values[0]) | np.isnan(values[1:])).all():
            sheet.settings.append(f"{label.name}\t{values[0]}\t{label.unit}")
            sheet.columns.remove(column)


def take_runs(sheet: Sheet) -> None:
    """Remove a column that tells which run each row belongs to, and set the runs apart."""
    for group in (sheet.columns, sheet.texts):
        for column in [column for column in group if _RUN_NAME.fullmatch(column.label.name)]:
            starts = np.flatnonzero(np.diff(column.values) != 0) + 1
            numbers = column.values[np.append(0, starts)]
            is_switch = group is sheet.columns and numbers.tolist() in ([0, 1], [1, 0])
            are_runs = 1 < len(numbers) == len(set(numbers)) <= len(column.values) / 5
            if are_runs and not (numbers % 1).any() and (not is_switch or column.label.name.lower() != "run"):
                group.remove(column)
                sheet.indices.append(column.label.written)
                sheet.breaks = sorted({*sheet.breaks, *starts.tolist()})
                sheet.notes.append(
                    f"'{column.label.name}' tells {len(numbers):,} runs apart, which are not joined"
                )


def take_indices(sheet: Sheet, *, interval_stated: bool) -> np.ndarray | None:
    """Remove the columns that count the rows, and return the last."""
    index = None
    for column in sheet.columns[:]:
        if len(sheet.columns) > 1 and _is_index(sheet, column, interval_stated, is_first=index is None):
            sheet.columns.remove(column)
            sheet.indices.append(column.label.written or "the first column")
            if not (interval_stated or any(other.label.name for other in (column, *sheet.columns))):
                sheet.notes.append(
                    f"the first column counts the rows, so it is not read as a channel; {_IF_TIME}"
                )
            index = column.values
    return index


def _is_index(sheet: Sheet, column: Column, interval_stated: bool, *, is_first: bool) -> bool:
    name, unit, _ = column.label
    in_samples = unit.lower().rstrip("s") in ("sample", "sequence")
    is_named = bool(_INDEX_NAME.fullmatch(name)) and not unit_of(unit)
    if not name:
        is_named &= is_first and column is sheet.columns[0]
    elif not interval_stated:
        is_named &= column in sheet.columns[:2]
    if not (is_named or in_samples or (interval_stated and is_time_name(name) and not unit)):
        return False
    values = column.values[:_ROWS_JUDGED]
    by_one = np.diff(values) == 1
    counts = by_one.sum() > (0.5 if name else 0.8) * len(by_one) or (in_samples and not len(by_one))
    return bool(counts and np.nan_to_num(values % 1).max() == 0)


def take_named_time(sheet: Sheet, name: str) -> Column:
    """Remove and return the column that the user calls the time: by its name, or its place from 1."""
    known = [[text.casefold() for text in (c.label.name, c.label.written, c.path)] for c in sheet.columns]
    found = [place for place, names in enumerate(known) if name.strip().casefold() in names]
    found = [place for place in found if sheet.columns[place].label.name == name] or found
    if not found and name.strip().casefold() in map(str.casefold, sheet.stamp_headings):
        found = [place for place, column in enumerate(sheet.columns) if column.label == STAMP_LABEL]
    if not found and (number := re.fullmatch("(?:ch)?([1-9][0-9]{0,3})", name)):
        found = [place for place in range(len(known)) if place == int(number[1]) - 1]
    if not found:
        names = (column.label.name or str(place) for place, column in enumerate(sheet.columns, 1))
        raise InputError(f"--time: {sheet.source} has no column '{name}'; use one of: {', '.join(names)}")
    if not _runs_one_way(sheet.columns[found[0]].values):
        raise InputError(f"--time: the column '{name}' of {sheet.source} does not keep rising; name another")
    time = sheet.columns.pop(found[0])
    _drop_other_clocks(sheet)
    return time


def take_time(sheet: Sheet, stated: float | None, *, has_index: bool) -> Column | None:
    """Remove the time column and any copies of it, and return it."""
    named = [column for column in sheet.columns if _is_time(sheet, column)]
    time = min(named, key=_doubt, default=None) or _unnamed_time(sheet, stated, has_index=has_index)
    if time is None:
        return None
    stamps = next((column for column in named if column.label == STAMP_LABEL), time)
    time = time if time is stamps else _checked_against(sheet, time, stamps)
    sheet.columns.remove(time)
    for column in sheet.columns[:]:
        may_be_copy = column in named or not column.label.name
        if may_be_copy and np.array_equal(column.values, time.values, equal_nan=True):
            sheet.columns.remove(column)
        elif (
            column in named and _stem(column) == _stem(time) and STAMP_LABEL not in (column.label, time.label)
        ):
            raise InputError(
                f"{sheet.source} has several '{time.label.name}' columns that differ; "
                "export the channels with one time column, or choose one with --time"
            )
    _drop_other_clocks(sheet)
    return time


def _checked_against(sheet: Sheet, time: Column, stamps: Column) -> Column:
    """A column of numbers is the finer clock, if it keeps pace with the stamps. They also tell its unit."""
    own, stamped = (abs(np.diff(column.values[:_ROWS_JUDGED])) for column in (time, stamps))
    if min(np.sum(own > 0), np.sum(stamped > 0)) < 5:
        return time
    usual = (own <= 5 * np.median(own[own > 0])) & (stamped <= 5 * np.median(stamped[stamped > 0]))
    seconds = stamped[usual].sum() / own[usual].sum()
    stated = unit_of(time.label.unit, of_time=True)
    units = {time.label.unit: stated.value} if stated else _SECONDS_IN
    unit = next((unit for unit, size in units.items() if 0.7 < seconds / size < 1.4), None)
    stalls = np.mean(own == 0) > np.mean(stamped == 0) + 0.05
    if unit and not stalls:
        time.label = time.label._replace(unit=unit)
        return time
    sheet.notes.append(
        f"'{time.label.written}' does not keep pace with the time stamps, so they are the time; "
        "if it is the better clock, name it with --time"
    )
    return stamps


def _drop_other_clocks(sheet: Sheet) -> None:
    """A column that is called a time, and keeps going one way, is no channel."""
    for column in sheet.columns[:]:
        name, steps = column.label.name, np.diff(_finite(column.values))
        is_clock = len(name) > 1 and is_time_name(name) and not name.lower().startswith("temps")
        if column.label == STAMP_LABEL:
            sheet.columns.remove(column)
        elif (
            is_clock
            and 4 * np.count_nonzero(steps) > len(steps)
            and ((steps >= 0).all() or (steps <= 0).all())
        ):
            sheet.columns.remove(column)
            sheet.indices.append(column.label.written)


def _stem(column: Column) -> str:
    return re.sub(r"[\W_0-9]+$", "", column.label.name.lower())


def _doubt(column: Column) -> tuple[bool, bool, bool]:
    """Prefer elapsed time to a clock's stamps, and a column that is called time to one that may be."""
    name, unit, _ = column.label
    return not (is_time_name(name) or unit), column.label == STAMP_LABEL, not is_time_name(name)


def _rises(values: np.ndarray) -> bool:
    steps = np.diff(values[:_ROWS_JUDGED])
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    return not len(steps) or (rises > 0 and falls <= max(0.1 * rises, float(rises > 2)))


def runs_backwards(values: np.ndarray) -> bool:
    """Whether the newest row comes first."""
    return not _rises(values) and _rises(-values)


def _runs_one_way(values: np.ndarray) -> bool:
    return _rises(values) or _rises(-values)


def _is_unix_time(values: np.ndarray) -> bool:
    """Whether they are seconds since 1970, or thousandths of those and so on, from 2001 to 2039."""
    values = _finite(values)
    return len(values) > 2 and any(
        1e9 * scale < values.min() and values.max() < 2.2e9 * scale for scale in (1, 1e3, 1e6, 1e9)
    )


def _is_time(sheet: Sheet, column: Column) -> bool:
    name, unit, written = column.label
    if (
        not unit
        and column is sheet.columns[0]
        and _is_unix_time(column.values)
        and _runs_one_way(column.values)
    ):
        return True
    if not unit and _LIKE_TIME.fullmatch(name):
        may_be = column is sheet.columns[0] or name.startswith("t")
        return may_be and _steps_evenly(column.values)
    if not (is_time_name(name) or is_time_unit(unit)):
        return False
    if unit == written and column is not sheet.columns[0] and len(unit) < 3:
        return _steps_evenly(column.values)  # `us` may be an input that only ever steps up.
    certain = name.lower() in ("time", "timestamp", "zeit")
    if not certain and unit and not is_time_unit(unit) and (name == "T" or unit_of(unit)):
        return False  # A temperature, say.
    if _rises(column.values):
        return (
            is_time_name(name) or unit_of(unit) == unit_of(unit, of_time=True) or column is sheet.columns[0]
        )
    if name == "t" and _rises(-column.values):
        return True
    return certain and bool(np.isfinite(column.values).any())


def _steps_evenly(values: np.ndarray) -> bool:
    timebase = find_timebase(_finite(values))
    return timebase.interval is not None and not timebase.coarse


def _finite(values: np.ndarray) -> np.ndarray:
    values = values[:_ROWS_JUDGED]
    return values[np.isfinite(values)]


def _unnamed_time(sheet: Sheet, stated: float | None, *, has_index: bool) -> Column | None:
    """A first column that rises as time does. One with a name must also step by the `stated` interval."""
    first = next((column for column in sheet.columns if not column.label.name), sheet.columns[0])
    values = _finite(first.values)
    if len(sheet.columns) < 2 or len(values) < 3 or unit_of(first.label.unit) or not _rises(values):
        return None
    interval = find_timebase(values).interval
    if has_index and not (first.label.name == "" and _steps_evenly(values) and (values % 1).any()):
        return None
    if interval and stated and not first.label.unit and abs(interval / stated - 1) < 1e-3:
        return first
    # Of several matrices, one may start with a position that only ever rises.
    may_be_uneven = len(values) >= 20 and not first.label.written and (np.diff(values) > 0).all()
    if not (_steps_evenly(values) or may_be_uneven):
        return None
    if first.label.name or not (values % 1).any():
        if interval or not first.label.name:
            sheet.notes.append(f"the first column keeps rising but is read as a channel; {_IF_TIME}")
        return None
    sheet.notes.append("the first column has no name and keeps rising, so it is read as time")
    return first


def time_unit(sheet: Sheet, time: Column, period: float | None) -> str:
    """The unit of the time column: its own, or else the likeliest, for rows that may be `period` apart."""
    if time.label.unit:
        return time.label.unit
    name, values = f"'{time.label.name}'" if time.label.name else "the time", _finite(time.values)
    for least, unit in _EPOCH_UNITS:
        if least < values[:1].sum() < 100 * least:
            sheet.notes.append(f"{name} has no unit, and is read as Unix time in {unit}")
            return unit
    if len(values) < 2 or (values % 1).any() or _is_unix_time(values):
        return "s"
    step = float(np.median(np.diff(values)))
    for unit in ("ms", "us", "ns"):
        if period and abs(abs(step) * _SECONDS_IN[unit] / period - 1) < 0.1:
            sheet.notes.append(f"{name} has no unit, and is read in {unit}, which makes its steps the period")
            return unit
    sheet.notes.append(
        f"{name} has no unit, and its whole numbers are read as seconds; if they are not, give --time-unit"
    )
    return "s"


def in_seconds(sheet: Sheet, time: Column, unit: str) -> np.ndarray:
    """The time column's values, which are in `unit`."""
    known = unit_of(unit, of_time=True)
    if known is None or known.unit != "s":
        raise InputError(
            f"{sheet.source}: the time column '{time.label.written}' is in '{unit}', which is not a "
            "known unit of time; give --time-unit as s, ms, us, ns, min or h"
        )
    return time.values * known.value
