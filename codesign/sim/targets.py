"""The target of a run: one of the design's tasks, a file, or an array."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from codesign.data import Table, read_table
from codesign.design import Design
from codesign.design.waveforms import task_table
from codesign.errors import InputError, suggest
from codesign.files import is_file

Task = str | Path | ArrayLike | None
#: Is told each thing that the reader noted about a target file.
Warn = Callable[[str], None]


def task_name(design: Design, task: Task) -> str:
    if task is None:
        if not design.tasks:
            raise design.error("tasks", "there is no target to follow; add a task, or give --task FILE")
        return design.run.task or next(iter(design.tasks))
    return str(task) if isinstance(task, str | Path) else "an array"


def target_table(
    design: Design, task: Task = None, *, resample: bool = False, warn: Warn = lambda text: None
) -> np.ndarray:
    """A row for each update and a column for each controlled variable, in physical units. It repeats."""
    name = task_name(design, task)
    if task is not None and not isinstance(task, str | Path):
        table = _from_array(design, task)
    elif (path := _file_of(design, name)) is None:
        table = task_table(design, name)
    else:
        file = read_table(path)
        table = _from_file(design, file, resample)
        for note in file.notes:
            warn(f"{path}: {note}")
    _check_visible(design, name, table)
    return table


def _file_of(design: Design, name: str) -> Path | None:
    if name in design.tasks:
        file = design.tasks[name].file
        return None if file is None else design.document.folder / file
    if not is_file(name):
        raise InputError(
            f"--task {name[:200]} is neither a task of the design nor a file; {suggest(name, design.tasks)}"
        )
    return Path(name)


def _check_visible(design: Design, name: str, table: np.ndarray) -> None:
    for (control, sensor), column in zip(design.controls.items(), table.T, strict=True):
        low, high = sorted(sensor.range)
        if not sensor.wraps and (column.min() < low or column.max() > high):
            worst = sensor.show(column[np.argmax(abs(column - sensor.middle))])
            raise InputError(
                f"{design.document.source}: the target '{name}' takes {control} to {worst}, which its "
                f"sensor ({sensor.show(low)} to {sensor.show(high)}) cannot see; "
                f"scale the target, or widen sensors.{control}.range"
            )


def _from_array(design: Design, values: ArrayLike) -> np.ndarray:
    try:
        table = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError("a target needs numbers; give a task's name, a file, or an array") from None
    return finite_rows(table, len(design.controls), "a target", "controlled variable")


def finite_rows(table: np.ndarray, columns: int, what: str, channel: str) -> np.ndarray:
    """With a column for each `channel`. A single one may come as a number or a plain sequence."""
    table = table.reshape(-1, 1) if table.ndim < 2 else table
    if table.shape[1:] != (columns,) or not table.size or not np.isfinite(table).all():
        raise InputError(
            f"{what} needs finite rows of {columns} values, not the shape {table.shape}; "
            f"give a row for each update and a column for each {channel}"
        )
    return table


def _from_file(design: Design, file: Table, resample: bool) -> np.ndarray:
    columns = _target_columns(design, file)
    stretches = file.recordings(columns, interval=design.timing.update, resample=resample)
    if len(stretches) != 1 or any(np.isnan(file.column(column)).any() for column in columns):
        raise InputError(f"{file.source} has gaps or missing values ({'; '.join(file.notes)}); fill them in")
    for column, sensor in zip(columns, design.controls.values(), strict=True):
        if sensor.unit and file.units[column] not in ("", sensor.unit):
            raise InputError(
                f"{file.source}: the column {column} is in {file.units[column]}; give it in {sensor.unit}"
            )
    return np.column_stack([stretches[0].channels[column] for column in columns])


def _target_columns(design: Design, file: Table) -> list[str]:
    """`<control>_target` or `<control>`. The other controls take the other columns in order, if as many."""
    known = {name.lower(): name for name in file.names}

    def named(control: str) -> str | None:
        names = f"{control}_target", control
        return next((n if n in file.names else known[n.lower()] for n in names if n.lower() in known), None)

    found = list(map(named, design.controls))
    others = [name for name in file.names if name not in found]
    if None in found and len(others) != found.count(None):
        raise InputError(
            f"{file.source} has the columns {', '.join(file.names)}; name the targets after the controlled "
            f"variables ({', '.join(design.controls)}), or leave out the others"
        )
    return [column or others.pop(0) for column in found]
