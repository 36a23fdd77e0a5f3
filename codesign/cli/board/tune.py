"""`board tune`: design a controller on the plant itself, with no rebuild."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from codesign.cli import options, output
from codesign.cli.board.connection import OutFile, Port, connect_to, warn_of_escape
from codesign.cli.common import Request, explain, seconds
from codesign.errors import InputError, ToolError
from codesign.files import beside_inputs, protect

if TYPE_CHECKING:
    from codesign.control.live.procedure import Tuned
    from codesign.design import Design

DEFAULT_BUDGET = 80_000


def tune(
    port: Port,
    design: options.DesignArgument = None,
    budget: Annotated[
        str, Option("--budget", metavar="N|TIME", help="The most updates, or plant time, to spend in trials.")
    ] = str(DEFAULT_BUDGET),
    start: Annotated[
        Path | None,
        Option("--start", "--model", metavar="FILE", help="A model that already holds the plant."),
    ] = None,
    controller: options.Controller = None,
    hold: Annotated[bool, Option("--hold", help="Leave the best controller holding the plant.")] = False,
    fresh: Annotated[bool, Option("--fresh", help="Do not go on from an interrupted tuning.")] = False,
    seed: options.Seed = 0,
    twin_file: options.TwinFile = None,
    board: options.Board = None,
    settings: options.Settings = None,
    out: OutFile = Path("model.yaml"),
    force: options.ForceHardware = False,
    json: options.Json = False,
) -> None:
    """Tune a controller on the live plant, and write the best one measured, with a report."""
    from codesign.control.live import procedure
    from codesign.control.live.board import BoardPlant
    from codesign.law import load_model
    from codesign.report.tune_report import open_journal, report_path, write_tuning
    from codesign.study.hardware import check_stable

    first = None if start is None else load_model(start)
    if first is not None:
        check_stable(first, start, force=force)
    request = Request(
        design, settings, None if design else start, seed=seed, twin_file=twin_file, board=board
    )
    # A start's own design names the method of the start, and not what is wanted.
    method = controller or ("auto" if first and not design else None)
    chosen = request.design.with_settings({"controller.method": method} if method else {})
    updates = _updates(budget, chosen)
    protect(start)
    if (other := beside_inputs(out)) != out:
        output.warn(f"{out} is an input, and stays as it is; the tuned model will be {other}")
        out = other
    journal = open_journal(chosen, out, "start afresh with --fresh", fresh=fresh, force=force)
    procedure.check_tuning(journal, updates, first)
    with (
        connect_to(port, request, programmable=True, updates=updates) as link,
        output.progress(f"Tuning on the {link.name}") as progress,
    ):

        def report(share: float, text: str) -> None:
            progress(share)
            if text:
                output.note(text)

        if link.virtual is not None:
            link.virtual.keeps_failures = True
        plant = BoardPlant(journal.design, link)
        try:
            tuned = procedure.tune(
                chosen, plant, journal, budget=updates, start=first, seed=seed, report=report, hold=hold
            )
        except (KeyboardInterrupt, ToolError):
            if journal.recordings:
                output.note(
                    f"The recordings are kept in {journal.folder}. The same command goes on from them."
                )
            raise
        finally:
            warn_of_escape(link)
        is_holding = hold and link.status().holding
    is_simulated = link.virtual is not None
    write_tuning(tuned, journal, out, is_simulated=is_simulated, force=force)
    if hold and not is_holding:
        output.warn("the controller tripped while it held the plant, so the actuators are at rest")
    elif hold and not is_simulated:
        output.note("The board is still controlling. 'board stop' or its stop key ends that.")
    _print(tuned, out, report_path(out), as_json=json)


def _updates(budget: str, design: "Design") -> int:
    """A bare number counts updates."""
    try:
        count = float(budget.replace(",", ""))
    except ValueError:
        count = (seconds("--budget", budget) or 0.0) / design.timing.update + 1e-6
    if not 0 <= count < 2**53:
        raise InputError(f"--budget is {budget}; give a number of updates, or a time such as 30s")
    return int(count)


def _print(tuned: "Tuned", out: Path, report: Path, *, as_json: bool) -> None:
    from codesign.cli.train import model_summary
    from codesign.report.summary import loop_rows

    explain(tuned.model.training)
    if as_json:
        spent = {"updates": tuned.updates, "earlier_updates": tuned.earlier_updates}
        output.print_json(model_summary(tuned.model) | spent | {"report": str(report)})
        return
    earlier = f", and {tuned.earlier_updates:,} before the interruption" if tuned.earlier_updates else ""
    rows = [*loop_rows(tuned.model), ("Updates spent", f"{tuned.updates:,}{earlier}")]
    output.print_table(f"Wrote {out}", rows)
    output.say(f"Measured on {tuned.plant_name}. Report: {report}")
