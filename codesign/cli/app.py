"""The command line. Commands import the heavy packages themselves, so that --help is instant."""

import atexit
import gc
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from codesign import __version__
from codesign.cli import output
from codesign.cli.bitstream import bitstream
from codesign.cli.board import board
from codesign.cli.compare import compare
from codesign.cli.convert import convert
from codesign.cli.estimate import estimate
from codesign.cli.identify import identify
from codesign.cli.inspect import inspect
from codesign.cli.narrow import narrow
from codesign.cli.new import new
from codesign.cli.quartus import quartus
from codesign.cli.reproduce import reproduce
from codesign.cli.simulate import simulate
from codesign.cli.sweep import sweep
from codesign.cli.train import train
from codesign.cli.verify import verify
from codesign.errors import CodesignError
from codesign.files import protecting_inputs

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
COMMANDS: list[Callable[..., None]] = [
    simulate,
    new,
    inspect,
    train,
    identify,
    compare,
    convert,
    verify,
    estimate,
    narrow,
    bitstream,
    quartus,
    sweep,
    reproduce,
]
for command in COMMANDS:
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)
app.add_typer(board, short_help=board.info.help)


def _print_version(wanted: bool) -> None:
    if wanted:
        output.say(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Learn a controller from data, simulate it clock by clock, and put it on an FPGA.

    Exit status: 0 done, 1 a check or tool failed, 2 bad input.
    """


def _collect_garbage_seldom() -> None:
    """Searching the libraries' objects as they load, and again at exit, takes a sixth of a command."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    output.tolerate_any_text()
    if arguments is None:
        _collect_garbage_seldom()
    try:
        with output.showing_warnings(), protecting_inputs():
            app(arguments, prog_name=output.program())
    except CodesignError as error:
        output.fail(str(error))
        sys.exit(error.exit_status)
    except MemoryError:
        output.fail("out of memory; shorten the run or the recording, or allow fewer terms")
        sys.exit(1)
