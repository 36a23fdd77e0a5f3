"""The `verify` command."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from codesign.cli import options, output
from codesign.cli.common import CORE, Request, with_request
from codesign.errors import ToolError
from codesign.files import save_file

if TYPE_CHECKING:
    from codesign.export.proof import Finding
    from codesign.export.verify import Verdict


@with_request("model_file", *CORE, "programmable", "board", "settings")
def verify(
    rtl: Annotated[
        Path | None,
        Option(
            "--rtl", metavar="DIR", help="Check the files that convert wrote here. Default: convert afresh."
        ),
    ] = None,
    prove: Annotated[
        bool, Option("--prove", help="Also prove the Verilog's limits, resting and timing, for every input.")
    ] = False,
    out: Annotated[
        Path, Option("--out", metavar="DIR", help="Where the waveform of a failed property goes.")
    ] = options.DEFAULT_OUT,
    *,
    request: Request,
    json: options.Json = False,
) -> None:
    """Run the exported Verilog, VHDL and C against MyHDL, and prove what the Verilog never does."""
    from codesign.export.proof import check_tools
    from codesign.export.verify import SIMULATORS

    if prove:
        check_tools()
    verdicts, findings = _checked(request, rtl, prove=prove)
    properties = [_property(finding, out) for finding in findings]
    problems = [
        f"{each['outcome']}: {each['property']}" for each in properties if each["outcome"] != "proved"
    ]
    if any(verdict.outcome == "failed" for verdict in verdicts):
        problems.append("the exported core differs from MyHDL")
    if problems and rtl:
        problems.append("convert again, with the same model and options as here")
    if not (problems or prove or any(v.outcome == "passed" and v.language in SIMULATORS for v in verdicts)):
        problems.append("nothing was verified of the HDL, because no simulator is installed")
    if json:
        result = {"passed": not problems} | {verdict.language: verdict._asdict() for verdict in verdicts}
        proved = [each["property"] for each in properties if each["outcome"] == "proved"]
        output.print_json(result | ({"proved": proved, "properties": properties} if prove else {}))
    else:
        _print(verdicts, properties)
    output.warn(*(f"the {v.language} was not run: {v.detail}" for v in verdicts if v.outcome == "not run"))
    if problems:
        raise ToolError("; ".join(problems))


def _checked(request: Request, rtl: Path | None, *, prove: bool) -> tuple[list["Verdict"], list["Finding"]]:
    from codesign.gateware.core import ProgrammedCore, build_core
    from codesign.study import verification

    if prove and rtl and verification.is_project(rtl):
        output.note("Proving the firmware ...")
        return [], verification.prove_project(request.design, rtl)
    core, findings = build_core(request.model), []
    if prove and isinstance(core, ProgrammedCore):
        output.warn(
            "a programmable core's limits, resting and timing are its program's, and are not proved. "
            "The limits that are proved are those of the board's firmware around it"
        )
    if prove:
        output.note("Proving the Verilog ...")
        findings = verification.prove(core, rtl)
    output.note("Running MyHDL, Verilog, VHDL and C ...")
    return verification.verify(core, rtl, seed=request.seed), findings


def _property(finding: "Finding", out: Path) -> dict[str, Any]:
    """It also saves the waveform."""
    path = finding.waveform and save_file(
        out / f"failed_{finding.property.name.lower()}.vcd", finding.waveform
    )
    return finding._asdict() | {"property": finding.property.value, "waveform": path and str(path)}


def _print(verdicts: Sequence["Verdict"], properties: Sequence[dict[str, Any]]) -> None:
    if verdicts:
        output.print_table("Against MyHDL", verdicts, ("Language", "Outcome", "Simulator", "Detail"))
    rows = [
        (each["property"], each["outcome"], "; see ".join(filter(None, (each["detail"], each["waveform"]))))
        for each in properties
    ]
    if rows:
        output.print_table("For every input, and for all time", rows, ("Property", "Outcome", "Detail"))
