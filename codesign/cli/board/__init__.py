"""The `board` command. Its actions are in the modules beside this one."""

from collections.abc import Callable

import typer

from codesign.cli.board import orders
from codesign.cli.board.calibrate import calibrate
from codesign.cli.board.experiment import record, response, run
from codesign.cli.board.tune import tune
from codesign.cli.board.watch import watch

board = typer.Typer(
    name="board",
    no_args_is_help=True,
    help="Record, measure, control, tune and watch on a real or virtual board.",
)
ACTIONS: list[Callable[..., None]] = [
    orders.info,
    calibrate,
    record,
    response,
    run,
    tune,
    watch,
    orders.load,
    orders.stop,
    orders.freeze,
    orders.resume,
    orders.restore,
    orders.save,
]
for action in ACTIONS:
    board.command()(action)
