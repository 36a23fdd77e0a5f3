"""The options that describe a recording, defined once for every command, and the reading of the files."""

import functools
import inspect
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from codesign.cli import output
from codesign.cli.common import names, seconds
from codesign.cli.options import Command, expanded
from codesign.errors import InputError
from codesign.files import protect

if TYPE_CHECKING:
    from codesign.data import Recording, Table
    from codesign.data.recorded import Log, ReadOptions, Roles
    from codesign.data.response import FrequencyResponse
    from codesign.design import Design

#: By the field of `ReadOptions`: what stands for the value in the help, if it takes one, and the help.
_OPTIONS = {
    "inputs": ("A,B", "The columns that hold the actuators."),
    "sensors": ("A,B", "The columns that hold the sensors, and any measured disturbances."),
    "controls": ("A,B", "The sensors' columns that are to follow a target."),
    "update": ("PERIOD", "The time between rows, where the file has none."),
    "resample": (None, "Bring a file with uneven steps, or another rate, to the update period."),
    "time": ("COLUMN", "The column that holds the time, by its name or its place from 1."),
    "time_unit": ("s|ms|us|min", "The unit of that column."),
    "sheet": ("NAME", "Which of a file's sheets or sets to read, by its name or its place from 1."),
    "input_timing": (
        "before|after",
        "Whether a row's inputs were set before its readings were taken, or after. Default: found out.",
    ),
    "step_from": ("A,B", "The inputs' values before the first row, if they stepped as the recording began."),
}


def recording_options(command: Command) -> Command:
    """Give a command these options, in the place of its parameter `reading: ReadOptions`.

    Its recordings, which are its parameters `data`, `test` and `file`, are protected as inputs.
    """

    @functools.wraps(command)
    def run(*arguments: Any, **given: Any) -> None:
        reading = _read_options({field: given.pop(field) for field in _OPTIONS if field in given})
        data = given.get("data")
        protect(*(data if isinstance(data, list) else [data]), given.get("test"), given.get("file"))
        command(*arguments, reading=reading, **given)

    return expanded(run, "reading", map(_parameter, _OPTIONS))


def _flag(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def _parameter(field: str) -> inspect.Parameter:
    metavar, text = _OPTIONS[field]
    option = Option(_flag(field), metavar=metavar, help=text)
    annotation = Annotated[str | None, option] if metavar else Annotated[bool, option]
    return inspect.Parameter(
        field, inspect.Parameter.KEYWORD_ONLY, default=None if metavar else False, annotation=annotation
    )


def _read_options(given: dict[str, Any]) -> "ReadOptions":
    from codesign.data.recorded import ReadOptions

    lists = {field: names(given.get(field)) for field in ("inputs", "sensors", "controls", "step_from")}
    given = given | lists | {"update": seconds("--update", given.get("update"))}
    return ReadOptions(**given)


def as_arguments(reading: "ReadOptions") -> list[str]:
    """The words of a command line that gives these options."""
    words = []
    for field in _OPTIONS:
        if value := getattr(reading, field):
            text = f"{value:.9g}s" if field == "update" else value
            words.append(_flag(field))
            words += [] if value is True else [text if isinstance(text, str) else ",".join(text)]
    return words


def refuse_without_data(reading: "ReadOptions") -> None:
    """For a command that was given no recording."""
    if given := as_arguments(reading):
        raise InputError(f"{given[0]} describes a recording; give one with --data")


def read_files(
    paths: Sequence[Path] | None, reading: "ReadOptions", design: "Design | None"
) -> tuple[list["Path | Table"], "FrequencyResponse | None"]:
    """What `read_logs` takes; or if the first file is by frequency, the response in all of them."""
    from codesign.data import Table
    from codesign.data.recorded.responses import response_of

    if not paths:
        return [], None
    if isinstance(first := reading.data(paths[0], design), Table):
        return [first, *paths[1:]], None
    files = [first, *(reading.data(path, design) for path in paths[1:])]
    for file in files:
        output.warn_about(file.source, file.notes)
    return [], response_of(files, reading, design)


def read_logs(
    paths: Iterable["Path | Table"], reading: "ReadOptions", design: "Design | None"
) -> list["Log"]:
    """Read each file, and show what was noted. Without a design, the first settles the columns and period."""
    from codesign.data.recorded import read_log

    logs = []
    for path in paths:
        logs.append(log := read_log(path, reading, design))
        explain_log(log)
        reading = like(log, reading, design)
    if len({log.input_timing for log in logs}) > 1:
        output.warn(
            "the files differ in their input timing; if one logger wrote them all, give --input-timing"
        )
    return logs


def like(log: "Log", reading: "ReadOptions", design: "Design | None") -> "ReadOptions":
    """The options under which another file gives the same channels as `log`."""
    if design is not None:
        return reading
    return replace(reading, inputs=log.inputs, sensors=log.sensors, update=log.recordings[0].interval)


def describe(roles: "Roles", log: "Log") -> tuple[list[tuple[str, str]], dict[str, Any]]:
    """How a log is understood: rows for people, and keys for `--json`."""
    order, other = log.input_timing, "after" if log.input_timing == "before" else "before"
    closed_loop = log.recordings[0].closed_loop
    rows = roles.rows()
    rows.append(
        ("input timing", f"a row's inputs were set {order} its readings; if not, give --input-timing {other}")
    )
    if closed_loop:
        rows.append(("closed loop", "a controller set the inputs; the plant alone will be modelled"))
    return rows, asdict(roles) | {"input_timing": order, "closed_loop": closed_loop}


def explain_log(log: "Log") -> None:
    source = log.recordings[0].source
    output.warn_about(source, log.warnings)
    for text in log.remarks:
        output.note(f"{source}: {text}")


def read_recordings(
    paths: Iterable["Path | Table"] | None, reading: "ReadOptions", design: "Design"
) -> list["Recording"]:
    """The unbroken stretches of all the files of `--data`, as the design's channels."""
    from codesign.data.recorded import check_inputs_vary
    from codesign.data.recording import excerpt

    if not paths:
        refuse_without_data(replace(reading, controls=()))  # That one has a meaning for any plant.
        return []
    logs = read_logs(paths, reading, design)
    check_inputs_vary(logs)
    recordings, notes = excerpt([part for log in logs for part in log.recordings], list(design.channels))
    output.note(*notes)
    return recordings
