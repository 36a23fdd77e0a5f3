"""What the board's actions share: their options, and reaching a real or a virtual board."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from codesign.cli import output
from codesign.cli.common import Request
from codesign.errors import InputError

if TYPE_CHECKING:
    from codesign.board import Board
    from codesign.law import Model

Port = Annotated[
    str,
    Option(
        "--port",
        metavar="DEVICE|sim",
        help="As in /dev/ttyUSB0 or COM3; a Red Pitaya's address; or sim, the virtual board.",
    ),
]
BuiltFor = Annotated[
    Path | None,
    Option("--model", metavar="FILE", help="Gives the design, and the virtual board's controller."),
]
LoadedModel = Annotated[Path, Option("--model", metavar="FILE", help="A trained model.")]
OutFile = Annotated[Path, Option("--out", metavar="FILE", help="The file to write.")]

#: Roughly what Verilator manages. A run of over a minute goes in slow motion, or else is announced.
_VIRTUAL_CLOCKS_A_MINUTE = 250e6


def connect_to(
    port: str,
    request: Request,
    *,
    with_core: bool = False,
    programmable: bool = False,
    updates: int = 0,
    drift: bool = True,
    drives: bool = True,
) -> "Board":
    """`updates` is how long the plant will run. What a virtual board cannot do is refused before training."""
    from codesign.board.host import VIRTUAL_PORT, connect
    from codesign.board.project.plan import plan_firmware
    from codesign.board.slow_motion import slowing_for
    from codesign.design.template import check_ranges_stated

    design = request.design
    if drives:
        check_ranges_stated(design)
    if port != VIRTUAL_PORT:
        if request.twin_file is not None:
            raise InputError("--plant is for --port sim; a real board has the plant that is wired to it")
        return connect(port, design)
    plan, twin = plan_firmware(design), request.dynamics
    if updates:
        check_has_plant(request, drift=drift)
    is_long = plan.layout.update_clocks * updates > _VIRTUAL_CLOCKS_A_MINUTE
    slowing = slowing_for(plan) if is_long else 1
    if (minutes := plan.layout.update_clocks / slowing * updates / _VIRTUAL_CLOCKS_A_MINUTE) > 5:
        output.warn(
            f"the virtual board needs roughly {minutes:,.0f} min for {updates:,} updates; a shorter run, "
            "or a round number for timing.update, is quicker"
        )
    model = request.model if with_core else None
    output.note("Building the virtual board ...")
    board = connect(
        port,
        design,
        model,
        seed=request.seed,
        drift=drift,
        programmable=programmable,
        slow_motion=is_long,
        twin=twin,
    )
    if slowing > 1:
        output.note(
            f"It runs {slowing:,} times slower than the real one, so that an update has few enough clocks "
            "to simulate. Its delays are that much longer."
        )
    return board


def model_to_run(port: str, request: Request) -> "Model":
    """The virtual board is itself a trial, so it refuses only what the model's file calls unstable."""
    from codesign.board.host import VIRTUAL_PORT

    if port == VIRTUAL_PORT and not (request.stored and request.model.known_unstable):
        return request.model_for_a_run
    return request.model_for_hardware


def check_has_plant(request: Request, *, drift: bool = True) -> None:
    from codesign.plant import plant_dynamics

    if request.dynamics is not None:
        return
    if request.design.plant is None:
        raise request.design.error(
            "plant",
            "the virtual board has no equations to simulate; add them, give it a twin from identify with "
            "--plant TWIN_FILE, or give a real board's --port",
        )
    plant_dynamics(request.design, drift=drift)


def connect_again(port: str, request: Request) -> "Board":
    from codesign.board.host import VIRTUAL_PORT, connect

    if port == VIRTUAL_PORT:
        raise InputError(
            "a virtual board lasts for one command, so there is no earlier run to act on; "
            "in Python, codesign.board.connect('sim', design, model) gives one that stays"
        )
    return connect(port, request.design)


def warn_of_escape(link: "Board") -> None:
    from codesign.units import show

    if link.virtual and (seconds := link.virtual.escaped_at) is not None:
        output.warn(f"the simulated plant escaped at {show(seconds, 's', 4)}; later rows mean nothing")
