"""A table as recordings in which each row has the readings, and then the inputs that were set after them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from codesign.data import Recording, Table
from codesign.data.recorded.evidence import glitches, turn_of
from codesign.data.recorded.input_timing import Finding, find_input_timing
from codesign.data.recorded.options import ReadOptions
from codesign.data.recorded.roles import find_set_points, never_varies
from codesign.data.sheet import held, is_sparse
from codesign.design import Sensor
from codesign.errors import InputError
from codesign.units import parse_quantity, show

#: Resampling by more than these factors is questioned: to more rows, and to fewer.
_MANY_MORE, _MANY_FEWER = 3.0, 20.0
#: A step test has at most this many steps. If one comes within the first rows, no lag could see it.
_MOST_STEPS, _FIRST_ROWS = 20, 3

_SET_BEFORE = "set before its readings were taken"
_REMARKS = {
    Finding.INPUT_BEFORE: f"each row's input was {_SET_BEFORE} (set, wait, read), so it is moved up a row; "
    "if that is wrong, give --input-timing after",
    Finding.FEEDBACK: "the inputs answer the readings, so this was recorded in closed loop; "
    f"if no controller ran, and each row's input was {_SET_BEFORE}, give --input-timing before",
}
_WARNINGS = {
    Finding.PART_OF_A_PERIOD: "the readings depend a little on the input of their own row, as if it was not "
    f"held between rows; if each row's input was {_SET_BEFORE}, give --input-timing before",
    Finding.UNCLEAR: "the readings go with the input of their own row, which is taken for a controller's "
    f"answer to them; if each row's input was {_SET_BEFORE}, give --input-timing before",
}


@dataclass(frozen=True, eq=False)
class Log:
    """A table's unbroken stretches, with the names that their `inputs` and `sensors` go by."""

    recordings: list[Recording]
    inputs: list[str]
    sensors: list[str]
    input_timing: str
    #: Whether it is settled that no reading depends on the input of its own row.
    is_held: bool
    #: What may be wrong; and what was found out.
    warnings: list[str]
    remarks: list[str]
    #: Those of the sensors that are to follow a target, as far as that is known.
    controls: Sequence[str] = ()
    #: By the column of each sensor that was unwrapped.
    turns: Mapping[str, float] = field(default_factory=dict)


def log_of(table: Table, options: ReadOptions, stated: Mapping[str, Sensor] | None = None) -> Log:
    """The log in a table, whose inputs and sensors `options` names, at the period `options.update`.

    A sensor that wraps is unwrapped, unless it would then leave the range of a `stated` one that does not.
    """
    inputs, sensors = list(options.inputs), list(options.sensors)
    warnings = [*table.notes, *_question_resampling(table, options)]
    remarks: list[str] = []
    check_update(table, options)
    table, filled = _with_inputs_held(table, inputs)
    table, turns, wrapped = _unwrapped(table, sensors, stated or {})
    table, dropped = _without_glitches(table, sensors)
    warnings += filled + wrapped + dropped
    set_points = find_set_points(table, list(map(table.find, inputs)), list(map(table.find, sensors)))
    closed_loop = any(set_points.values())
    finding = _finding(table, options, closed_loop=closed_loop)
    timing = options.input_timing or ("before" if finding is Finding.INPUT_BEFORE else "after")
    if finding in _REMARKS and not options.input_timing:
        # Under feedback, the two timings are harder to tell apart.
        (warnings if closed_loop and timing == "before" else remarks).append(_REMARKS[finding])
    if finding in _WARNINGS and not options.input_timing:
        warnings.append(_WARNINGS[finding])
    if options.step_from or _starts_with_a_step(table, inputs):
        table = table.with_rows_before(min(max(table.rows // 10, 20), 200), _step_from(table, options))
        remarks.append("it starts with a step, so the plant is taken to have been at rest before")
    if timing == "before":
        table = table.with_next_row_of(inputs)
    parts = table.recordings(
        [*sensors, *inputs], interval=options.update, resample=options.resample, held=inputs
    )
    closed_loop |= finding is Finding.FEEDBACK
    is_held = bool(options.input_timing) or finding in _REMARKS
    recordings = [replace(part, closed_loop=closed_loop) for part in parts]
    return Log(recordings, inputs, sensors, timing, is_held or closed_loop, warnings, remarks, turns=turns)


def check_update(table: Table, options: ReadOptions) -> None:
    """Refuse a period that contradicts the file's own."""
    update, interval = options.update, table.interval
    if options.resample or not (update and interval) or math.isclose(update, interval, rel_tol=0.01):
        return
    if table.needs_resampling(update):
        raise InputError(
            f"--update is {show(update, 's', 5)}, but {table.source} has its own time, every "
            f"{show(interval, 's', 5)}; leave out --update, or add --resample{_or_time_unit(table)}"
        )


def check_inputs_vary(logs: Sequence[Log]) -> None:
    """Refuse logs in which no input ever changes."""
    parts, inputs = [part for log in logs for part in log.recordings], logs[0].inputs
    if not any(np.ptp(np.concatenate([part.channels[name] for part in parts])) for name in inputs):
        raise never_varies(parts[0].source, parts[0].column_name(inputs[0]))


def _with_inputs_held(table: Table, inputs: Sequence[str]) -> tuple[Table, list[str]]:
    sparse = [name for name in map(table.find, inputs) if is_sparse(table.channels[name])]
    filled = {name: held(table.channels[name], table.timebase.breaks) for name in sparse}
    warnings = [f"{name} is an input, so an empty cell holds the value before it" for name in sparse]
    return replace(table, channels=table.channels | filled), warnings


def _unwrapped(
    table: Table, sensors: Sequence[str], stated: Mapping[str, Sensor]
) -> tuple[Table, dict[str, float], list[str]]:
    """With the turn of each sensor that is unwrapped, and warnings."""
    channels, turns, warnings = dict(table.channels), {}, []
    for name in map(table.find, sensors):
        sensor, seen = stated.get(name), turn_of(channels[name])
        if (turn := sensor.span if sensor and sensor.wraps else seen) is None:
            continue
        values, given = channels[name].copy(), np.isfinite(channels[name])
        values[given] = np.unwrap(values[given], period=turn)
        wraps = f"{name} wraps round, with a turn of {show(seen or turn, table.units[name], 6)}"
        remedy = "make its range in the design that one turn, with 'wraps: true'"
        if sensor is None:
            warnings.append(f"{wraps}, so it is unwrapped")
        elif sensor.wraps:
            if seen and _sharpest(values[given], turn) > 2 * _sharpest(channels[name][given], seen):
                raise InputError(f"{table.source}: {wraps}, and not {sensor.show(turn, 6)}; {remedy}")
        elif min(sensor.range) <= values[given].min() and values[given].max() <= max(sensor.range):
            warnings.append(f"{wraps}, so it is unwrapped; for a controller that reads it as it is, {remedy}")
        else:
            warnings.append(f"{wraps}, and its jumps will spoil a model; {remedy}")
            continue
        channels[name], turns[name] = values, turn
    return replace(table, channels=channels), turns, warnings


def _sharpest(values: np.ndarray, turn: float) -> float:
    """The greatest change of speed, once unwrapped. A turn that is a little off adds nothing to speak of."""
    return float(max(abs(np.diff(np.unwrap(values, period=turn), 2)).max(), turn / 500))


def _without_glitches(table: Table, sensors: Sequence[str]) -> tuple[Table, list[str]]:
    """A sensor's error code, such as -127, would outweigh every true reading in a fit."""
    channels, warnings = dict(table.channels), []
    for name in map(table.find, sensors):
        if len(rows := glitches(channels[name])):
            first = channels[name][rows[0]]
            value = f"{100 * first:g} %" if name in table.in_percent else show(first, table.units[name], 6)
            warnings.append(
                f"row {rows[0] + 1}: {name} jumps to {value} and back, which is read as a missing value "
                f"({len(rows):,} in all)"
            )
            channels[name] = channels[name].copy()
            channels[name][rows] = np.nan
    return replace(table, channels=channels), warnings


def _finding(table: Table, options: ReadOptions, *, closed_loop: bool) -> Finding:
    # Rows are compared as they stand, since interpolation would mix each with the next.
    rows = replace(table, time=None, timebase=replace(table.timebase, interval=None))
    parts = rows.recordings([*options.sensors, *options.inputs])
    finding = find_input_timing(parts, options.inputs, options.sensors)
    return Finding.FEEDBACK if closed_loop and finding is Finding.UNCLEAR else finding


def _starts_with_a_step(table: Table, inputs: Sequence[str]) -> bool:
    values = np.column_stack([table.column(name) for name in inputs])
    steps = np.flatnonzero((abs(np.diff(values, axis=0)) > 0).any(axis=1))
    is_early = len(steps) and steps[0] < _FIRST_ROWS and not (table.timebase.breaks <= _FIRST_ROWS).any()
    return bool(is_early and len(steps) <= min(_MOST_STEPS, table.rows / 20))


def _step_from(table: Table, options: ReadOptions) -> dict[str, float]:
    """By channel, the inputs' earlier values. A plain number for a column in per cent is in per cent too."""
    if len(options.step_from) not in (0, len(options.inputs)):
        raise InputError(f"--step-from needs a value for each input: {', '.join(options.inputs)}")
    values = {}
    for name, given in zip(map(table.find, options.inputs), options.step_from, strict=False):
        try:
            value = parse_quantity(given).value
        except InputError as error:
            raise InputError(f"--step-from: {error}") from None
        values[name] = value / 100 if name in table.in_percent and "%" not in str(given) else value
    return values


def _question_resampling(table: Table, options: ReadOptions) -> list[str]:
    if not (options.resample and options.update and (table.interval or table.uneven)):
        return []
    factor = table.usual_step / options.update
    change = f"resampling from {show(table.usual_step, 's')} to {show(options.update, 's')}"
    if factor > 100 and table.assumed_time_unit:
        raise InputError(
            f"{table.source}: {change} would make {factor:,.0f} rows of each, and its time has no unit; "
            "give --time-unit, as in --time-unit ms"
        )
    if factor > _MANY_MORE:
        return [
            f"{change} makes {factor:,.3g} rows of each, which tell nothing of so short a time; "
            f"record at the update period, or lengthen that{_or_time_unit(table)}"
        ]
    if factor < 1 / _MANY_FEWER:
        return [f"{change} keeps one row in {1 / factor:,.0f}; check the update period{_or_time_unit(table)}"]
    return []


def _or_time_unit(table: Table) -> str:
    unit = table.assumed_time_unit
    return f"; if its time is not in {unit}, give --time-unit" if unit else ""
