"""The options that commands share, so that each is spelt and explained once."""

from collections.abc import Callable, Iterable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Command = Callable[..., None]

DEFAULT_OUT = Path("out")

DesignArgument = Annotated[
    str | None,
    Argument(
        metavar="DESIGN",
        help="A design file or a built-in name. Default: a given model's own, or else double-scroll.",
        show_default=False,
    ),
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="KEY=VALUE", help="Override a design key, as in timing.update=2.5us. Repeatable."
    ),
]
ModelFile = Annotated[
    Path | None, Option("--model", metavar="FILE", help="A trained model. Left out, one is trained first.")
]
TwinFile = Annotated[
    Path | None,
    Option("--plant", metavar="TWIN_FILE", help="A twin from identify, in place of the design's plant."),
]
Controller = Annotated[
    str | None,
    Option(
        "--controller",
        metavar="NAME",
        help="auto, observer, pid, one-step, two-step, linear or given. Default: the design's method.",
    ),
]
Gain = Annotated[
    float | None, Option("--gain", metavar="K", help="The share of the error that is left after a horizon.")
]
Seed = Annotated[
    int, Option("--seed", min=0, metavar="N", help="Changes excitation and noise, not the task.")
]
Task = Annotated[
    str | None,
    Option("--task", metavar="NAME|FILE", help="One of the design's tasks, or a file with the target."),
]
Multipliers = Annotated[
    int | None,
    Option("--multipliers", min=1, metavar="N", help="Share N multipliers. Default: as few as will do."),
]
Adapt = Annotated[bool, Option("--adapt", help="Go on learning in the core while it controls.")]
Board = Annotated[
    str | None,
    Option(
        "--board",
        metavar="NAME|FILE",
        help="max10-plus, red-pitaya, ulx3s or a board file: bring its clock, converters and latencies.",
    ),
]
Programmable = Annotated[
    bool,
    Option("--programmable", help="Run the model as a program, on a core that suits any model that fits."),
]
OutFolder = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write to.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object, in SI units.")]
Force = Annotated[bool, Option("--force", help="Set aside files that are not marked as generated.")]
ForceHardware = Annotated[
    bool, Option("--force", help="Take even an unstable model, and set aside files not marked as generated.")
]

Data = Annotated[
    list[Path] | None,
    Option("--data", metavar="FILE", help="A recording, frequency response or noise spectrum. Repeatable."),
]
Resample = Annotated[
    bool, Option("--resample", help="Bring a file with uneven steps, or another rate, to the update period.")
]


def expanded(command: Command, name: str, options: Iterable[Parameter]) -> Command:
    """Show Typer these options in the place of the command's parameter `name`."""
    parameters = [
        each.replace(kind=Parameter.KEYWORD_ONLY)
        for own in signature(command).parameters.values()
        for each in (options if own.name == name else [own])
    ]
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command
