"""The time of each row of a sheet, with a note on each gap and guess."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codesign.data.sheet import Sheet, first_few, runs
from codesign.data.time.column import (
    in_seconds,
    runs_backwards,
    take_constant_interval,
    take_indices,
    take_named_time,
    take_runs,
    take_time,
    time_unit,
)
from codesign.data.time.settings import stated_interval
from codesign.data.time.timebase import Timebase, find_timebase
from codesign.data.words import spread_tags
from codesign.errors import InputError
from codesign.units import show


class Timing(NamedTuple):
    #: In seconds, if a column gives it.
    time: np.ndarray | None
    timebase: Timebase
    #: The unit that the time was read in, if neither the file nor the user gave one.
    assumed_unit: str


def take_timing(sheet: Sheet, name: str | None, unit: str | None, period: float | None) -> Timing:
    """Take the time and the indices out of a sheet. The user may give the column's `name` and `unit`."""
    column = None if name is None else take_named_time(sheet, name)
    take_constant_interval(sheet)
    take_runs(sheet)
    sheet.require_channel()
    stated, doubts = stated_interval(sheet.settings)
    index = take_indices(sheet, interval_stated=stated is not None)
    column = column or take_time(sheet, stated, has_index=index is not None)
    if column is None:
        if unit:
            raise InputError(f"--time-unit: no time column is known in {sheet.source}; name it with --time")
        if sheet.texts and index is None:
            spread_tags(sheet, np.arange(sheet.rows, dtype=float), is_count=True)
        lost = np.flatnonzero(np.diff(index) != 1) + 1 if index is not None else np.empty(0, int)
        sheet.notes += doubts
        sheet.notes += first_few(
            lost, "gaps", lambda row: f"{sheet.place(row)}: a gap in the count of samples"
        )
        return Timing(None, Timebase(stated, np.union1d(lost, sheet.breaks).astype(int)), "")
    is_assumed = not (unit or column.label.unit)
    unit = unit or time_unit(sheet, column, period)
    time = spread_tags(sheet, _without_untimed_rows(sheet, in_seconds(sheet, column, unit)))
    if runs_backwards(time):
        sheet.notes.append("the time runs backwards, so the rows are read from the last to the first")
        sheet.reverse()
        time = time[::-1].copy()
    time = _with_steps_kept(sheet, time)
    timebase = find_timebase(time)
    _note_timing(sheet, time, timebase, stated)
    breaks = np.union1d(timebase.breaks, sheet.breaks).astype(int)
    return Timing(time, replace(timebase, breaks=breaks), unit if is_assumed else "")


def _without_untimed_rows(sheet: Sheet, time: np.ndarray) -> np.ndarray:
    timed = np.isfinite(time)
    if timed.all():
        return time
    if not timed.any():
        raise InputError(f"{sheet.source} has no value in its time column; fill it in or delete it")
    sheet.notes += first_few(
        runs(~timed), "places with no time", lambda span: f"{sheet.place(*span)}: no time, so left out"
    )
    sheet.keep_rows(timed)
    return time[timed]


def _with_steps_kept(sheet: Sheet, time: np.ndarray) -> np.ndarray:
    """A logger may mark a step by two rows of one time, with the input before and after. The later counts."""
    steps = np.diff(time)
    repeats = np.flatnonzero(steps == 0)
    if not 0 < len(repeats) < len(steps) / 5 or not (steps > 0).any():
        return time
    stepped = np.zeros(len(repeats), bool)
    for column in sheet.columns:
        changes = np.diff(column.values) != 0
        if 2 * changes[repeats].sum() >= changes.sum():
            stepped |= changes[repeats]
    if stepped.mean() < 0.5:
        return time  # The stamps are merely coarse.
    sheet.notes.append(f"{sheet.place(repeats[stepped][0] + 1)}: the time repeats, which is read as a step")
    kept = np.append(steps != 0, True)
    if not kept[0]:  # No other row shows the input before this step.
        kept[0], time[0] = True, time[0] - np.median(steps[steps > 0])
    sheet.keep_rows(kept)
    return time[kept]


def _note_timing(sheet: Sheet, time: np.ndarray, timebase: Timebase, stated: float | None) -> None:
    def on_break(row: int) -> str:
        step = time[row] - time[row - 1]
        what = "a gap" if step > (timebase.interval or 0) else "a break"
        return f"{sheet.place(row)}: {what}, where the time steps by {show(step, 's')}"

    sheet.notes += first_few(timebase.breaks, "gaps", on_break)
    if timebase.interval is None and len(time) > 1:
        steps = np.diff(time)
        sheet.notes.append(
            f"the time steps are uneven, from {show(steps.min(), 's')} to {show(steps.max(), 's')}"
        )
    if timebase.jitter > 0.02:
        sheet.notes.append(
            f"the time steps vary by {timebase.jitter:.0%} RMS, and are taken as even; "
            "--resample would follow the time stamps"
        )
    if timebase.coarse:
        sheet.notes.append(
            "the time stamps are too coarse to show a lost sample; the interval is their trend"
        )
    if stated and timebase.interval and abs(stated / timebase.interval - 1) > 0.01:
        sheet.notes.append(
            f"the settings give an interval of {show(stated, 's')}, but the time column's "
            f"{show(timebase.interval, 's')} is used"
        )
