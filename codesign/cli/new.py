"""The `new` command."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from codesign.cli import options, output
from codesign.cli.reader import (
    as_arguments,
    describe,
    explain_log,
    read_files,
    recording_options,
    refuse_without_data,
)
from codesign.errors import InputError

if TYPE_CHECKING:
    from codesign.data import Table
    from codesign.data.recorded import Log, ReadOptions, Roles
    from codesign.data.response import FrequencyResponse
    from codesign.design.template import Column


_RELAY = "{0} was only on or off, and so gets only that; if it takes any value, delete actuators.{0}.levels"


class _Start(NamedTuple):
    """A design's text, the commands that go on from it, and what was decided: to read, and for `--json`."""

    text: str
    commands: list[list[str]]
    rows: list[tuple[str, str]]
    facts: dict[str, Any]


@recording_options
def new(
    name: Annotated[str, Argument(metavar="NAME", help="The design's name. The file is NAME.yaml.")],
    data: Annotated[
        Path | None,
        Option(
            "--data",
            metavar="FILE",
            help="A recording or a frequency response, for the names and the period.",
        ),
    ] = None,
    *,
    reading: "ReadOptions",
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Write a commented design file to start from."""
    from codesign.design.fields import checked_name
    from codesign.design.template import example_design
    from codesign.files import check_output, save_file

    path = Path(name if name.endswith((".yaml", ".yml")) else f"{name}.yaml")
    checked_name("" if path.name.startswith(".") else path.stem)
    check_output(path, force=force)
    if data is not None:
        tables, response = read_files([data], reading, None)
        start = (
            _from_response(path, data, response, reading)
            if response
            else _from_recording(path, data, reading.table(tables[0]), reading)
        )
    else:
        refuse_without_data(reading)
        start = _Start(example_design(path.stem), [["simulate", str(path)]], [], {})
    save_file(path, start.text, force=force)
    commands = [f"python -m codesign {shlex.join(words)}" for words in start.commands]
    if json:
        for role, text in start.rows:
            output.note(f"{role}: {text}")
        output.print_json({"file": str(path), **start.facts, **({"commands": commands} if data else {})})
        return
    if start.rows:
        output.print_table(f"How {data} is read (--inputs, --sensors and --controls overrule it)", start.rows)
    output.say("\n  ".join([f"Wrote {path}. Edit it, then run:", *commands]))


def _from_response(path: Path, data: Path, response: "FrequencyResponse", reading: "ReadOptions") -> _Start:
    from codesign.design.template import design_for_response
    from codesign.learn.response.search import fit_response
    from codesign.learn.response.twin import features, hum_notes, period_for
    from codesign.units import show

    fit, inputs, sensors = fit_response(response), list(response.inputs), list(response.sensors)
    controls = list(reading.controls) or sensors[: len(inputs)]
    if set(controls) - set(sensors) or (not reading.controls and len(sensors) > len(inputs)):
        raise InputError(
            f"{data} has the sensors {', '.join(sensors)}; name those to control with --controls"
        )
    period, gains = reading.update or period_for(fit), abs(response.values).max(axis=2)
    hertz = min(response.frequencies[0] * 3, 0.01 / period)
    usual = gains[response.frequencies <= max(hertz, response.frequencies[0])].min(axis=0)
    text = design_for_response(
        path.stem, inputs, dict(zip(sensors, usual, strict=True)), controls, period, hertz
    )
    rows = [
        ("response", f"from {', '.join(inputs)} to {', '.join(sensors)}"),
        ("fit", "; ".join(features(fit.best, inputs))),
        *(("hum", note) for note in hum_notes(fit)),
        ("period", show(period, "s", 5) + ("" if reading.update else ", to suit the band; or give --update")),
        ("ranges", f"guessed, since a response tells none; enter your converters' own in {path}"),
    ]
    facts = {
        "kind": "frequency",
        "inputs": inputs,
        "sensors": sensors,
        "controls": controls,
        "update": period,
    }
    return _Start(text, _commands(path, data, replace(reading, update=None, controls=())), rows, facts)


def _from_recording(path: Path, data: Path, table: "Table", reading: "ReadOptions") -> _Start:
    from codesign.data.recorded import check_inputs_vary, find_roles, log_of
    from codesign.design.template import design_for_recording
    from codesign.units import show

    output.warn_about(data, table.notes)
    period = _period(table, reading)
    roles = find_roles(table, reading.inputs, reading.sensors, reading.controls)
    controls = roles.controls or list(map(table.find, reading.sensors))[: len(roles.inputs)]
    if not controls:
        raise InputError(
            f"{data} has more sensors ({', '.join(roles.sensors)}) than inputs ({', '.join(roles.inputs)}), "
            "and nothing tells which to control; name them with --controls"
        )
    roles = replace(roles, controls=controls)
    resample = reading.resample or table.needs_resampling(period)
    chosen = replace(reading, inputs=roles.inputs, sensors=roles.sensors, update=period, resample=resample)
    log = log_of(replace(table, notes=()), chosen)
    explain_log(log)
    check_inputs_vary([log])
    inputs, sensors = _columns(table, log, roles)
    text = design_for_recording(path.stem, inputs, sensors, controls, roles.disturbances, period)
    rows, facts = describe(roles, log)
    rows += [
        ("period", show(period, "s", 5) + (", resampled" if resample else "")),
        ("limits", _limits(path, inputs)),
        ("rest", _rests(inputs)),
        *(("levels", _RELAY.format(column.name)) for column in inputs if column.is_relay),
    ]
    facts["update"] = period
    return _Start(text, _commands(path, data, _settled(table, chosen, log)), rows, facts)


def _period(table: "Table", reading: "ReadOptions") -> float:
    if reading.update or table.interval:
        return reading.update or table.usual_step
    if not table.uneven:
        raise InputError(
            f"{table.source} has no time; give the period with --update, as in --update 10ms, "
            "or name the time's column with --time"
        )
    return float(f"{table.usual_step:.3g}")


def _settled(table: "Table", chosen: "ReadOptions", log: "Log") -> "ReadOptions":
    """The options with which other commands read the file as this one did. The design names the columns."""
    has_time = table.interval is not None or table.uneven
    return replace(
        chosen,
        inputs=(),
        sensors=(),
        controls=(),
        update=None if has_time else chosen.update,
        time_unit=chosen.time_unit or (table.assumed_time_unit if table.assumed_time_unit != "s" else None),
        sheet=table.sheet if len(table.sheets) > 1 else None,
        input_timing="before" if log.input_timing == "before" else chosen.input_timing,
    )


def _commands(path: Path, data: Path, reading: "ReadOptions") -> list[list[str]]:
    given = [str(path), "--data", str(data), *as_arguments(reading)]
    twin, model = (str(path.with_suffix(f".{kind}.yaml")) for kind in ("twin", "model"))
    return [
        ["identify", *given, "--out", twin],
        ["train", *given, "--out", model],
        ["simulate", "--model", model, "--plant", twin, "--engine", "fast"],
    ]


def _columns(table: "Table", log: "Log", roles: "Roles") -> tuple[list["Column"], list["Column"]]:
    import numpy as np

    from codesign.design.template import Column

    def column(name: str) -> Column:
        values = np.concatenate([part.channels[name] for part in log.recordings])
        unit, turn = "%" if name in table.in_percent else table.units[name], log.turns.get(name)
        return Column(name, values, unit, turn, bool(turn and np.nanmin(table.channels[name]) < -turn / 20))

    return list(map(column, roles.inputs)), list(map(column, roles.sensors))


def _limits(path: Path, inputs: list["Column"]) -> str:
    ranges = ", ".join(f"{column.name} from {' to '.join(column.limits)}" for column in inputs)
    to_zero = "" if all(column.limits == column.ends for column in inputs) else " and from there to zero"
    return f"{ranges}, as recorded{to_zero}; to go further, widen actuators.NAME.limits in {path}"


def _rests(inputs: list["Column"]) -> str:
    rests = ", ".join(f"{column.name} at {column.written(0)}" for column in inputs)
    return f"{rests} while control is off, and after a trip; if that is not safe, set actuators.NAME.rest"
