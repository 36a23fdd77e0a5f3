"""The `train` command."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from codesign.cli import options, output
from codesign.cli.common import Request, explain, with_request
from codesign.cli.reader import read_files, read_recordings, recording_options
from codesign.errors import InputError, suggest
from codesign.files import check_output, save_file

if TYPE_CHECKING:
    from codesign.data.recorded import ReadOptions
    from codesign.design import Design
    from codesign.law import Model


@recording_options
@with_request("controller", "gain", "seed", "board", "settings")
def train(
    data: options.Data = None,
    *,
    reading: "ReadOptions",
    request: Request,
    out: Annotated[Path, Option("--out", metavar="FILE", help="The model file to write.")] = Path(
        "model.yaml"
    ),
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Learn a controller from the simulated plant, or from measurements, and write its model file."""
    chosen = with_controls(request.design, reading.controls, reading.sensors)
    check_output(out, force=force)
    tables, response = read_files(data, reading, chosen)
    recordings = [] if response else read_recordings(tables, reading, chosen)

    from codesign.control import training
    from codesign.gateware.core import build_core
    from codesign.law import model_text
    from codesign.report.summary import core_rows, model_rows

    with output.progress(f"Learning {chosen.name}") as progress:
        model = training.train(chosen, recordings, seed=request.seed, progress=progress, response=response)
    core = build_core(model)
    save_file(out, model_text(model), force=force)
    explain(model.training)
    if json:
        output.print_json(model_summary(model))
        return
    if model.tuned is None:  # A tuned law is long, and tells little. Its file shows it.
        output.say("\n".join(model.equations()))
    output.print_table(f"Wrote {out}", [*model_rows(model), *core_rows(core)])


def model_summary(model: "Model") -> dict[str, Any]:
    from codesign.linear.margins import Margins
    from codesign.report.summary import terms_of

    facts = model.training
    return {
        "validation_rmse": facts.validation_rmse,
        "terms": [str(term) for term in terms_of(model)],
        "horizon": model.horizon,
        "gain": model.plain_gain,
        "expected_rmse": facts.expected_rmse,
        "overshoot": facts.overshoot,
        "settling_time": facts.settling_time,
        **(facts.margins._asdict() if facts.margins else dict.fromkeys(Margins._fields)),
        "dead_time": facts.dead_time,
        "lookahead": model.lookahead,
        "controller": model.method,
        "signals": {
            name: str(signal)
            for name, signal in (model.signals | dict(model.tuned.signals if model.tuned else {})).items()
        },
        "ridge": facts.ridge,
        "input_gain": model.input_gain,
        "input_gain_error": facts.input_gain_error,
        "notes": facts.notes,
        "warnings": facts.warnings,
    }


def with_controls(design: "Design", controls: Sequence[str], columns: Sequence[str]) -> "Design":
    """`--controls` names columns, which stand for the design's sensors in order."""
    exact = {name: name for name in design.sensors} | dict(zip(columns, design.sensors, strict=False))
    sensors = {name.lower(): sensor for name, sensor in exact.items()} | exact
    chosen = [sensors.get(control) or sensors.get(control.lower()) for control in controls]
    if None in chosen:
        control = controls[chosen.index(None)]
        raise InputError(f"--controls: '{control}' is not a sensor; {suggest(control, columns or exact)}")
    return design.with_settings({"controller.controls": chosen} if chosen else {})
