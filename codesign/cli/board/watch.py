"""`board watch`: the live page."""

import os
import signal
import sys
import tempfile
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from codesign.cli import options, output
from codesign.cli.board.connection import Port, check_has_plant, connect_to, model_to_run
from codesign.cli.common import Request, with_request
from codesign.errors import InputError, ToolError

if TYPE_CHECKING:
    from codesign.board import Board
    from codesign.law import Model

#: The page runs for good, so its virtual board goes in slow motion if it would for so many updates.
_UPDATES = 10_000


@with_request("model_file", "controller", "gain", "seed", "adapt", "twin_file")
def watch(
    port: Port,
    task: options.Task = None,
    *,
    request: Request,
    hold: Annotated[bool, Option("--hold", help="Go on controlling after this command ends.")] = False,
    browser: Annotated[bool, Option("--browser/--no-browser", help="Open the page in a browser.")] = True,
    http_port: Annotated[
        int, Option("--http-port", min=0, max=65535, metavar="N", help="The page's port. 0 takes a free one.")
    ] = 0,
    board: options.Board = None,
    settings: options.Settings = None,
    out: options.OutFolder = options.DEFAULT_OUT,
    force: options.ForceHardware = False,
    json: options.Json = False,
) -> None:
    """Open a live page: watch the plant, and switch, steer and tune its controller."""
    if find_spec("tornado") is None:
        raise ToolError("the live page needs Tornado; install the extra: pip install 'ngrc-codesign[watch]'")
    from codesign.board.host import VIRTUAL_PORT, connect
    from codesign.watch.console import Console, first_target
    from codesign.watch.server import serving

    request = replace(request, training_task=task)
    source = request.twin_file.name if request.twin_file else "the design's equations"
    first_target(request.design, task)
    with _connect(port, request) as link:
        console = Console(
            link,
            request.design,
            _first_model(link, port, request),
            model_name=request.model_file.name if request.model_file else f"trained on {source}",
            task=task,
            out=out,
            seed=request.seed,
            force=force,
            reopen=None if port == VIRTUAL_PORT else lambda: connect(port, request.design),
        )
        with serving(console, http_port) as address, _opened(address, browser), _interruptible():
            output.print_json({"address": address}) if json else output.say(address)
            sys.stdout.flush()
            ending = "leaves the board as it is" if hold else "ends any control that the page began"
            output.note(f"The page is at this address. Ctrl-C closes it, and {ending}.")
            console.run(hold=hold)


def _connect(port: str, request: Request) -> "Board":
    """A virtual board is programmable, so that it takes any model, unless the first is too slow for that."""
    from codesign.board.host import VIRTUAL_PORT
    from codesign.board.project.plan import plan_firmware, program_core

    if port != VIRTUAL_PORT:
        return connect_to(port, request)
    check_has_plant(request)
    plan, model = plan_firmware(request.design), request.model
    try:
        plan.programmable()
        program_core(model, request.design)
    except InputError as error:
        output.note(f"The virtual board gets the model's own core, since {error}")
        return connect_to(port, request, with_core=True, updates=_UPDATES)
    return connect_to(port, request, programmable=True, updates=_UPDATES)


def _first_model(board: "Board", port: str, request: Request) -> "Model | None":
    """A plant without equations can still be watched, and tuned from the page."""
    if request.stored is None and request.design.plant is None and request.twin_file is None:
        return None
    try:
        model = model_to_run(port, request)
        board.check(model)
    except InputError as error:
        if request.stored is not None:
            raise
        output.warn(f"the page starts with no controller, since {error}")
        return None
    return model


@contextmanager
def _opened(address: str, wanted: bool) -> Iterator[None]:
    """By way of a private file, since other users can read a browser's command line."""
    # With no screen, Python would start a text browser in this terminal.
    has_screen = sys.platform != "linux" or any(
        map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
    )
    with tempfile.TemporaryDirectory(prefix="codesign-watch-") as folder:
        if wanted and has_screen:
            page = Path(folder) / "watch.html"
            page.write_text(f'<meta http-equiv="refresh" content="0;url={address}">', encoding="utf-8")
            threading.Thread(target=webbrowser.open, args=[page.as_uri()], daemon=True).start()
        yield


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C is how this command ends, and a request to terminate does the same."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)
