"""A file as a log: by itself, or as the channels of a design, which it must then fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from codesign.data import Recording, Table
from codesign.data.recorded.log import Log, check_update, log_of
from codesign.data.recorded.options import ReadOptions
from codesign.data.recorded.roles import find_roles
from codesign.design import Design, Sensor
from codesign.errors import InputError
from codesign.units import show

#: A recording may pass a converter's range by this share of it, as another instrument's noise would.
_MARGIN = 0.02


def read_log(source: Path | Any, options: ReadOptions, design: Design | None = None) -> Log:
    """Read a file or a DataFrame. With a `design`, the columns stand for its channels, in order."""
    table = options.table(source, design)
    if design is not None:
        return _log_for(design, table, options)
    roles = find_roles(table, options.inputs, options.sensors, options.controls)
    named = replace(options, inputs=options.inputs or roles.inputs, sensors=options.sensors or roles.sensors)
    log = log_of(table, named)
    log = replace(log, controls=[name for name in log.sensors if table.find(name) in roles.controls])
    if options.inputs and (options.sensors or len(log.sensors) + len(log.inputs) == len(table.names)):
        return log
    taken = "; ".join(f"{role}: {names}" for role, names in replace(roles, controls=[]).rows())
    return replace(log, remarks=[taken, *log.remarks])


def _log_for(design: Design, table: Table, options: ReadOptions) -> Log:
    inputs, sensors = options.inputs or list(design.actuators), options.sensors or list(design.sensors)
    _check_columns(design, table, inputs, sensors)
    table = _at_the_period_of(design, table, options)
    stated = dict(zip(map(table.find, sensors), design.sensors.values(), strict=True))
    log = log_of(table, replace(options, inputs=inputs, sensors=sensors, update=design.timing.update), stated)
    columns = dict(zip(design.channels, (*sensors, *inputs), strict=True))
    recordings = [
        replace(
            part,
            channels={name: part.channels[column] for name, column in columns.items()},
            units={name: part.units[column] for name, column in columns.items()},
            columns={name: table.find(column) for name, column in columns.items()},
        )
        for part in log.recordings
    ]
    scaled = [
        f"{column} is in per cent, so 100 is read as 1, but the range of {name} is "
        f"{design.channels[name].span:g} wide; if that is in per cent too, write % after its numbers"
        for name, column in columns.items()
        if table.find(column) in table.in_percent and design.channels[name].span > 20
    ]
    return replace(
        log,
        recordings=[fitted(design, part) for part in recordings],
        inputs=list(design.actuators),
        sensors=list(design.sensors),
        warnings=log.warnings + scaled,
    )


def _check_columns(design: Design, table: Table, inputs: Sequence[str], sensors: Sequence[str]) -> None:
    for option, columns, channels in (
        ("--inputs", inputs, design.actuators),
        ("--sensors", sensors, design.sensors),
    ):
        if len(columns) != len(channels):
            reason = f"{option} names {len(columns)}, and the design has {', '.join(channels)}"
            raise _misfit(design, table.source, reason)
    for column in (*sensors, *inputs):
        if column.lower() not in map(str.lower, (*table.names, *table.headings)):
            reason = f"it has no column '{column}', only {', '.join(table.names)}"
            raise _misfit(design, table.source, reason, "name its columns with --inputs and --sensors")
    table.check_distinct([*sensors, *inputs])


def _at_the_period_of(design: Design, table: Table, options: ReadOptions) -> Table:
    """The table, with `options.update` for its interval if it has no time."""
    check_update(table, options)
    table, source = table.timed(options.update), table.source
    if table.interval is None and not table.uneven:
        remedy = f"give its period with --update, as in --update {design.timing.update:g}s"
        raise _misfit(design, source, "it has no time", remedy)
    if table.interval and not options.resample and table.needs_resampling(design.timing.update):
        remedy = "add --resample, or --time-unit" if table.assumed_time_unit else "add --resample"
        raise _misfit(design, source, _other_period(design, table.interval), remedy)
    return table


def fitted(design: Design, data: Recording | Mapping[str, ArrayLike]) -> Recording:
    """The design's channels of a recording or of named arrays, checked against its converters and period."""
    given = data if isinstance(data, Recording) else Recording({k: np.asarray(v) for k, v in data.items()})
    if given.interval is not None and not math.isclose(given.interval, design.timing.update, rel_tol=1e-3):
        raise _misfit(design, given.source, _other_period(design, given.interval))
    channels = {}
    for name, converter in design.channels.items():
        if name not in given.channels:
            raise _misfit(design, given.source, f"it has no channel '{name}'", "rename its channels")
        column = given.column_name(name)
        values = channels[name] = np.asarray(given.channels[name], float)
        if values.shape != (len(given),) or not values.size or not np.isfinite(values).all():
            raise InputError(
                f"{given.source}: {column} must be finite values, as many as in the other channels"
            )
        if converter.unit and given.units.get(name, "") not in ("", converter.unit):
            raise _misfit(design, given.source, f"{column} is in {given.units[name]}, not {converter.unit}")
        if isinstance(converter, Sensor) and converter.wraps:
            channels[name] = converter.unwrapped(values)
            continue
        worst = values[np.argmax(abs(values - converter.middle))]
        if abs(worst - converter.middle) > (0.5 + _MARGIN) * converter.span:
            ends = " to ".join(converter.show(end) for end in sorted(converter.range))
            reason = f"{column} reaches {converter.show(worst)}, outside {name}'s range of {ends}"
            raise _misfit(design, given.source, reason)
    return replace(given, channels=channels, interval=design.timing.update)


def _other_period(design: Design, interval: float) -> str:
    return (
        f"its period is {show(interval, 's', 4)}, and timing.update is {show(design.timing.update, 's', 4)}"
    )


def _misfit(design: Design, source: object, reason: str, remedy: str = "") -> InputError:
    return InputError(
        f"{source} does not fit {design.document.source}: {reason}; {remedy + ', or ' if remedy else ''}"
        f"start a design from it with 'python -m codesign new NAME --data FILE'"
    )
