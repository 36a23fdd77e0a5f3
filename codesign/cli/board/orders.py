"""The `board` actions that give a board one order, or ask it one thing."""

from typing import Annotated

from typer import Option

from codesign.cli import options, output
from codesign.cli.board.connection import BuiltFor, LoadedModel, OutFile, Port, connect_again, connect_to
from codesign.cli.common import Request, at_gain, with_request


@with_request("multipliers", "adapt", "twin_file", "board", "programmable", "settings")
def info(port: Port, model_file: BuiltFor = None, *, request: Request, json: options.Json = False) -> None:
    """Show what the firmware was built for, and what it is doing."""
    from dataclasses import asdict

    from codesign.board.project.board_file import load_board
    from codesign.board.project.description import describe_firmware
    from codesign.board.state import describe_status
    from codesign.gateware.firmware.protocol import Trip

    with_core = bool(model_file or request.adapt or request.multipliers)
    with connect_to(port, request, with_core=with_core, drives=False) as link:
        facts, status = link.facts, link.status()
        if json:
            state = {"sensed": facts.split(status.sensed), "trip": Trip(status.trip).name.lower()}
            figures = {"port": port, "update_period": facts.update_period, "pin_latency": facts.pin_latency}
            output.print_json(figures | asdict(facts) | asdict(status) | state)
        else:
            way = load_board(request.design).link_name(link.port.baudrate)
            rows = describe_firmware(facts, way) + describe_status(facts, status)
            output.print_table(f"The {link.name}", rows)


@with_request("gain", "board", "settings")
def load(
    port: Port,
    model_file: LoadedModel,
    request: Request,
    force: Annotated[bool, Option("--force", help="Take even an unstable model.")] = False,
) -> None:
    """Swap another model or gain into a held run."""
    from codesign.design.template import check_ranges_stated

    check_ranges_stated(request.design)
    with connect_again(port, request) as link:
        link.load(request.model_for_hardware)
    output.say(f"Loaded {model_file}{at_gain(request.model)}")


@with_request("gain", "board", "settings")
def save(
    port: Port,
    model_file: LoadedModel,
    request: Request,
    out: OutFile = options.DEFAULT_OUT / "learned.model.yaml",
    force: options.Force = False,
) -> None:
    """Save what the chip has learned, as a model file."""
    from codesign.files import save_file
    from codesign.law import model_text

    with connect_again(port, request) as link:
        text = model_text(link.learned_model(request.model))
    out = save_file(out, text, force=force, irreplaceable=True)
    output.say(f"Wrote {out}")


@with_request("board", "settings")
def stop(port: Port, request: Request) -> None:
    """End a held run, and bring the actuators to rest."""
    with connect_again(port, request) as link:
        link.stop()
    output.say("Stopped, at rest")


@with_request("board", "settings")
def freeze(port: Port, request: Request) -> None:
    """Stop learning on the chip, and keep what it has learned."""
    with connect_again(port, request) as link:
        link.freeze()
    output.say("Learning is frozen")


@with_request("board", "settings")
def resume(port: Port, request: Request) -> None:
    """Let learning on the chip go on."""
    with connect_again(port, request) as link:
        link.freeze(False)
    output.say("Learning is on")


@with_request("board", "settings")
def restore(port: Port, request: Request) -> None:
    """Return to the trained weights."""
    with connect_again(port, request) as link:
        link.restore()
    output.say("The trained weights are back")
