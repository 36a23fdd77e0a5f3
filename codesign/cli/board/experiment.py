"""The two phases of an experiment: `board record` or `board response`, and `board run`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from codesign.cli import options, output
from codesign.cli.board.connection import BuiltFor, OutFile, Port, connect_to, model_to_run, warn_of_escape
from codesign.cli.common import CORE, Request, print_result, quantity, with_request
from codesign.errors import InputError

if TYPE_CHECKING:
    from codesign.board import Board, BoardRun
    from codesign.law import Model
    from codesign.study.simulation import Result


@with_request("gain", "seed", "twin_file", "board", "programmable", "settings")
def record(
    port: Port,
    closed_loop: Annotated[
        bool, Option("--closed-loop", help="Record under --model's control, with dither, for a second round.")
    ] = False,
    model_file: BuiltFor = None,
    task: options.Task = None,
    *,
    request: Request,
    out: OutFile = options.DEFAULT_OUT / "recording.csv",
    force: options.ForceHardware = False,
    json: options.Json = False,
) -> None:
    """Play the excitation, and save a recording for train --data."""
    import numpy as np

    from codesign.data import csv_chunks
    from codesign.files import check_output, save_file

    if not closed_loop and (task is not None or request.gain is not None):
        raise InputError("--task and --gain are for a recording under control; add --closed-loop")
    if closed_loop and model_file is None:
        raise InputError("--closed-loop needs a controller; give it with --model")
    _check_is_csv("a recording", out)
    updates = request.design.run_updates[2] if closed_loop else request.design.excitation.samples
    check_output(out, force=force)
    with (
        connect_to(port, request, with_core=model_file is not None, updates=updates, drift=False) as link,
        output.progress("Recording") as progress,
    ):
        if closed_loop:
            recording = link.record_under_control(model_to_run(port, request), task, request.seed, progress)
        else:
            recording = link.record(request.design, request.seed, progress)
    warn_of_escape(link)
    interval = request.design.timing.update
    rows = csv_chunks({"time": np.arange(len(recording)) * interval, **recording.channels})
    save_file(out, rows, force=force, irreplaceable=True)
    if json:
        figures = {"rows": len(recording), "interval": interval, "channels": list(recording.channels)}
        output.print_json({"file": str(out), **figures})
    else:
        output.say(f"Wrote {len(recording):,} rows from the {link.name} to {out}")


@with_request("seed", "twin_file", "board", "settings")
def response(
    port: Port,
    model_file: Annotated[
        Path | None, Option("--model", metavar="FILE", help="Measure in closed loop, while this model holds.")
    ] = None,
    task: options.Task = None,
    low: Annotated[str | None, Option("--from", metavar="HZ", help="The lowest frequency.")] = None,
    high: Annotated[
        str | None, Option("--to", metavar="HZ", help="The highest. By default, a tenth of the update rate.")
    ] = None,
    points: Annotated[int, Option("--points", metavar="N", help="The most frequencies.")] = 60,
    signal: Annotated[
        str, Option("--signal", metavar="multisine|sine", help="All frequencies at once, or each in turn.")
    ] = "multisine",
    *,
    request: Request,
    out: OutFile = options.DEFAULT_OUT / "response.csv",
    force: options.ForceHardware = False,
    json: options.Json = False,
) -> None:
    """Measure the plant's frequency response, and save it with its coherence for train --data."""
    from codesign.control.live.board import BoardPlant
    from codesign.control.live.procedure import without_plant
    from codesign.control.live.response import COHERENT, Sweep, measure_response
    from codesign.data.response import response_csv
    from codesign.files import check_output, save_file
    from codesign.units import show

    if task is not None and model_file is None:
        raise InputError("--task is for a measurement in closed loop; give the controller with --model")
    _check_is_csv("a response", out)
    design = without_plant(request.design)
    ends = {"--from": low, "--to": high}
    lowest, highest = (None if text is None else quantity(name, text, "Hz") for name, text in ends.items())
    sweep = Sweep(lowest, highest, points, signal)
    updates = sweep.updates(design)
    check_output(out, force=force)
    model = None if model_file is None else model_to_run(port, request)
    with (
        connect_to(port, request, programmable=True, updates=updates, drift=False) as link,
        output.progress(f"Measuring on the {link.name}") as progress,
    ):

        def latency() -> float:
            link.refresh()
            return link.pin_latency

        measured = measure_response(
            design,
            BoardPlant(design, link),
            sweep,
            latency=latency,
            report=lambda share, text: output.note(text) if text else progress(share),
            model=model,
            task=task,
            seed=request.seed,
        )
    warn_of_escape(link)
    save_file(out, response_csv(measured), force=force, irreplaceable=True)
    hertz, coherence = measured.frequencies, measured.coherence
    coherent = 0 if coherence is None else int((coherence.max(axis=1) > COHERENT).all(axis=1).sum())
    if 2 * coherent < len(hertz):
        output.warn(
            "most points are unsure. Against noise, raise excitation.rms or use --signal sine; for a plant "
            "that settles slowly, lower --from; for one that moves by itself, give a --model that holds it"
        )
    if json:
        figures = {"points": len(hertz), "coherent": coherent, "from": hertz[0], "to": hertz[-1]}
        output.print_json({"file": str(out), **figures, "latency": link.pin_latency})
    else:
        output.say(
            f"Wrote {len(hertz)} points from {show(hertz[0], 'Hz')} to {show(hertz[-1], 'Hz')} to {out}; "
            f"{coherent} have a coherence over {COHERENT}. It is the plant's own response: the hold and the "
            f"{link.name}'s {show(link.pin_latency, 's', 4)} of latency are taken out."
        )


def _check_is_csv(what: str, out: Path) -> None:
    if out.suffix.lower() in (".npz", ".npy", ".mat", ".xlsx"):
        raise InputError(f"{what} is written as CSV; use --out {out.with_suffix('.csv')}")


@with_request("model_file", "twin_file", *CORE)
def run(
    port: Port,
    task: options.Task = None,
    *,
    request: Request,
    hold: Annotated[bool, Option("--hold", help="Go on controlling after the run, until stopped.")] = False,
    firmware_model: Annotated[
        Path | None,
        Option(
            "--firmware-model", metavar="FILE", help="Build the virtual board for another model than --model."
        ),
    ] = None,
    resample: options.Resample = False,
    board: options.Board = None,
    programmable: options.Programmable = False,
    settings: options.Settings = None,
    out: options.OutFolder = options.DEFAULT_OUT,
    force: options.ForceHardware = False,
    json: options.Json = False,
) -> None:
    """Load a model, control the plant, and report as simulate does."""
    from codesign.board.host import VIRTUAL_PORT
    from codesign.files import check_writable, save_files
    from codesign.report.run_report import run_file_names, run_files
    from codesign.sim.targets import target_table, task_name

    request = replace(request, training_task=task)
    table = target_table(request.design, task, resample=resample, warn=output.warn)
    if firmware_model is not None and port != VIRTUAL_PORT:
        raise InputError(
            "--firmware-model is for --port sim; a real board has the firmware that it was given"
        )
    built = request
    if firmware_model:
        built = replace(request, model_file=firmware_model, controller=None, gain=None, programmable=False)
    check_writable(out, run_file_names(request.design), force=force)
    if request.stored is not None:
        model_to_run(port, request)  # It is refused before a board is built or touched.
    with connect_to(port, built, with_core=True, updates=request.design.run_updates[2]) as link:
        trained = model_to_run(port, request)
        with output.progress(f"Controlling on the {link.name}") as progress:
            outcome = link.run(trained, table, seed=request.seed, hold=hold, progress=progress)
        result = _result(link, trained, outcome, task_name(request.design, task))
    warn_of_escape(link)
    if outcome.status.driving and port != VIRTUAL_PORT:
        output.note("The board is still controlling. 'board stop' or its stop key ends that.")
    files = run_files(result)
    save_files(out, files, force=force, irreplaceable=files)
    print_result(result, out, as_json=json)


def _result(link: "Board", model: "Model", outcome: "BoardRun", task: str) -> "Result":
    from codesign.study.simulation import Result
    from codesign.units import show

    source = "simulated, on the virtual board" if link.virtual else f"from the {link.name}"
    origin = f"All figures are {source}, with {show(link.pin_latency, 's', 4)} of latency at its pins."
    engine = "virtual board" if link.virtual else "board"
    return Result(link.core_for(model), outcome.trace, outcome.score, engine, task, origin)
