"""The `identify` command."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from codesign.cli import options, output
from codesign.cli.common import Request, explain
from codesign.cli.reader import as_arguments, like, read_files, read_logs, recording_options
from codesign.errors import InputError

if TYPE_CHECKING:
    from codesign.data import Table
    from codesign.data.recorded import ReadOptions
    from codesign.design import Design
    from codesign.study.identification import Identification


@recording_options
def identify(
    design: Annotated[
        str | None,
        Argument(
            metavar="DESIGN",
            help="A design, to name the channels or to record its plant. Default: none.",
            show_default=False,
        ),
    ] = None,
    data: options.Data = None,
    *,
    reading: "ReadOptions",
    test: Annotated[
        Path | None, Option("--test", metavar="FILE", help="A recording to score on. Training never sees it.")
    ] = None,
    test_sheet: Annotated[
        str | None,
        Option("--test-sheet", metavar="NAME", help="The sheet or set of that file. Default: --sheet."),
    ] = None,
    present_input: Annotated[
        bool | None,
        Option(
            "--present-input/--held-input",
            help="Whether a reading may depend on the input of the same row. Default: found from the data.",
            show_default=False,
        ),
    ] = None,
    seed: options.Seed = 0,
    settings: options.Settings = None,
    out: Annotated[
        Path, Option("--out", metavar="FILE", help="The twin file to write. Its report goes beside it.")
    ] = Path("twin.yaml"),
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Learn a model of the plant alone, its twin, and report how well it predicts."""
    from codesign.files import check_output, check_writable, save_files
    from codesign.learn.twin import twin_text
    from codesign.report.twin_report import ERROR_HEADER, error_rows, origin, twin_report
    from codesign.study import identification

    if design is None and settings:
        raise InputError(
            "--set changes a design, and identify loads none by default; name one, or leave it out"
        )
    if not data and (design is None or (not test and as_arguments(replace(reading, controls=())))):
        raise InputError("give a recording with --data FILE, or only a design, whose plant is then recorded")
    if test_sheet and not test:
        raise InputError("--test-sheet is a sheet of the test file; give that with --test")
    chosen = None if design is None else Request(design, settings).design
    report = f"{out.name if out.suffix.lower() == '.html' else out.stem}.html"
    check_output(out, force=force)
    check_writable(out.parent, [report], force=force)
    tables, response = read_files(data, reading, chosen)
    of_test = replace(reading, sheet=test_sheet or reading.sheet)
    if response:
        of_test = of_test if chosen else replace(of_test, inputs=response.inputs, sensors=response.sensors)
        testing = [
            part for log in read_logs([test] if test else (), of_test, chosen) for part in log.recordings
        ]
        found = identification.identify_response(response, chosen, testing, reading.update)
    else:
        found = _from_recordings(tables, test, reading, of_test.sheet, chosen, present_input, seed)
    files = {out.name: twin_text(found.twin), report: twin_report(found)}
    places = save_files(out.parent, files, force=force).places
    explain(found.twin)
    if json:
        output.print_json(found.summary())
        return
    output.say("\n".join(found.twin.equations()))
    if found.predictions:
        output.print_table(origin(found), error_rows(found), ERROR_HEADER)
    output.say(f"Wrote {out}. Report: {places[report]}")


def _from_recordings(
    tables: list["Path | Table"],
    test: Path | None,
    reading: "ReadOptions",
    test_sheet: str | None,
    design: "Design | None",
    present_input: bool | None,
    seed: int,
) -> "Identification":
    """With no tables, the design's plant is recorded."""
    from codesign.data.recorded import check_inputs_vary
    from codesign.study import identification

    if present_input is not None:
        reading = replace(reading, input_timing=reading.input_timing or "after")
    logs = read_logs(tables, reading, design)
    if logs:
        check_inputs_vary(logs)
        # The test file comes from the same logger, though it may be too short to show that.
        reading = replace(like(logs[0], reading, design), input_timing=logs[0].input_timing)
    tests = read_logs([test] if test else (), replace(reading, sheet=test_sheet), design)
    training, testing = ([part for log in group for part in log.recordings] for group in (logs, tests))
    if design is not None and not tables:
        from codesign.sim.run import record

        training, testing = [record(design, seed)], testing or [record(design, seed + 1)]
    if all(log.is_held for log in logs):  # So is the input of a simulated DAC.
        present_input = bool(present_input)
    inputs, sensors = (
        (list(design.actuators), list(design.sensors)) if design else (logs[0].inputs, logs[0].sensors)
    )
    controls = list(design.controls) if design else logs[0].controls
    with output.progress("Learning the twin"):
        return identification.identify(
            training, inputs, sensors, testing, present_input=present_input, controls=controls
        )
