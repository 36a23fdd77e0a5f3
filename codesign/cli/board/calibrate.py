"""The `board calibrate` action, and the person who moves the cables for it."""

from typing import Annotated

from typer import Option

from codesign.cli import options, output
from codesign.cli.board.connection import BuiltFor, OutFile, Port, connect_to
from codesign.cli.common import Request, with_request
from codesign.errors import InputError, ToolError


@with_request("multipliers", "twin_file", "board", "programmable", "settings")
def calibrate(
    port: Port,
    volts: Annotated[
        list[str] | None,
        Option("--volts", metavar="V", help="A known voltage; give two or more. Default: near both ends."),
    ] = None,
    model_file: BuiltFor = None,
    *,
    request: Request,
    out: OutFile = options.DEFAULT_OUT / "calibrated.yaml",
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Measure the converters and the latency into a design file."""
    from codesign.board import calibration
    from codesign.board.virtual_lab import VirtualOperator
    from codesign.files import check_output, is_input, save_file
    from codesign.units import parse_in, show

    known = [parse_in(text, "V") for text in volts or ()]
    chosen = request.design
    if is_input(out):
        raise InputError(
            f"{out} is an input of this command, and is never written over; give another --out. To calibrate "
            f"again, name the design that it came from: what you added to {out} is then kept"
        )
    check_output(out, force=force)
    edits = calibration.edits_in(out, chosen)
    with connect_to(port, request, with_core=bool(model_file or request.multipliers)) as link:
        operator = VirtualOperator(link.virtual) if link.virtual else _Person()
        found = calibration.calibrate(link, chosen, operator, known)
    save_file(out, calibration.calibrated_design_text(chosen, found, edits), force=force, irreplaceable=True)
    if edits:
        output.note(
            f"These stay as {out} had them, whatever the design says: {', '.join(map('.'.join, edits))}"
        )
    if json:
        named = {".".join(key): value for key, value in found.settings.items()}
        output.print_json(vars(found) | {"dac_volts": found.dac_volts, "settings": named, "file": str(out)})
        return
    ranges = {f"ADC of {name}": ends for name, ends in found.adc_volts.items()}
    ranges |= {f"DAC of {name}": ends for name, ends in found.dacs_volts.items()}
    rows = [(name, " to ".join(show(end, "V", 5) for end in ends)) for name, ends in ranges.items()]
    latency = show(found.latency, "s", 4)
    if not link.facts.weights:
        latency += ", with no controller in the firmware"
    output.print_table(f"Measured on the {link.name}", [*rows, ("Latency", latency)])
    output.say(
        f"Wrote {out}. The firmware's resting codes follow from its ranges, so rebuild it from this design."
    )


class _Person:
    """Calibration's operator at a real bench."""

    def apply(self, volts: float) -> float:
        from codesign.units import parse_in, show

        wanted = show(volts, "V", 6)
        question = (
            f"Unplug the circuit, and put {wanted} on every input. Press Enter, or type the true value:"
        )
        while True:
            try:
                return parse_in(self._ask(question) or volts, "V")
            except InputError as error:
                output.warn(str(error))

    def loop_back(self, dac: int) -> None:
        self._ask(f"Connect output {dac + 1} to the first sensor input and to nothing else. Press Enter:")

    @staticmethod
    def _ask(question: str) -> str:
        output.note(question)
        try:
            return input().strip()
        except EOFError:
            raise ToolError("calibration needs someone to move the cables; run it in a terminal") from None
