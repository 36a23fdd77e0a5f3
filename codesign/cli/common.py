"""What the commands that need a controller share: its design, and its model from a file or from training."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, wraps
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any

from codesign.cli import options, output
from codesign.errors import InputError
from codesign.files import protect

if TYPE_CHECKING:
    from codesign.design import Design
    from codesign.law import Model
    from codesign.law.model import Training
    from codesign.learn.twin import Twin
    from codesign.plant import Dynamics
    from codesign.study.simulation import Result

#: The options that decide how a model is trained, and its core.
CORE = "controller", "gain", "seed", "multipliers", "adapt"


@dataclass
class Request:
    """A command's options. Ask for `design` first, to refuse what can be refused before any training."""

    source: options.DesignArgument = None
    settings: options.Settings = None
    model_file: options.ModelFile = None
    controller: options.Controller = None
    gain: options.Gain = None
    seed: options.Seed = 0
    multipliers: options.Multipliers = None
    adapt: options.Adapt = False
    twin_file: options.TwinFile = None
    board: options.Board = None
    programmable: options.Programmable = False
    force: options.ForceHardware = False
    #: The task that a model is trained for. Not every command's --task is that.
    training_task: str | None = None

    def __post_init__(self) -> None:
        protect(self.model_file, self.twin_file, self.training_task)

    @cached_property
    def stored(self) -> "Model | None":
        if self.model_file is None:
            return None
        from codesign.law import load_model

        model = load_model(self.model_file)
        if self.controller not in (None, model.method):
            raise InputError(
                f"{self.model_file} is a {model.method} model; leave out --controller, or --model"
            )
        return model

    @cached_property
    def design(self) -> "Design":
        from codesign.design import DEFAULT_DESIGN, load_design
        from codesign.design.document import parse_setting
        from codesign.keys import files_named

        flags: dict[str, Any] = {
            "controller.method": None if self.stored else self.controller,
            "controller.gain": self.gain,
            "core.multipliers": self.multipliers,
            "core.adapt": self.adapt or None,
            "core.programmable": self.programmable or None,
        }
        settings = dict(map(parse_setting, self.settings or ()))
        settings |= {key: value for key, value in flags.items() if value is not None}
        if self.stored is not None:
            _refuse_training_keys(self.stored.design, settings)
        if self.stored is not None and self.source is None:
            design = self.stored.design.with_settings(settings)
        else:
            design = load_design(self.source or DEFAULT_DESIGN, settings)
        if self.gain is not None:
            from codesign.law.model import check_takes_gain

            check_takes_gain(self.stored.method if self.stored else design.controller.method)
        if self.board is not None:
            before, design = design, _on_board(design, self.board, settings)
            if self.stored is not None and design.timing != before.timing:
                output.note(f"To keep a model's margins on this board, train it with --board {self.board}.")
        document = design.document
        protect(document.source, *files_named(document.content, document.folder, Path()))
        return design

    @cached_property
    def dynamics(self) -> "Dynamics | None":
        """The twin that stands in for the design's plant, if there is one."""
        if self.twin_file is None:
            return None
        from codesign.learn.twin import load_twin
        from codesign.study.identification import dynamics_for

        return dynamics_for(load_twin(self.twin_file), self.design, str(self.twin_file))

    @cached_property
    def model(self) -> "Model":
        if self.stored is not None:
            from codesign.study.hardware import moved_to

            return moved_to(self.stored, self.design, self.seed, self.dynamics)
        from codesign.control.training import train

        with output.progress(f"Learning {self.design.name}") as progress:
            model = train(
                self.design,
                seed=self.seed,
                dynamics=self.dynamics,
                task=self.training_task,
                progress=progress,
            )
        explain(model.training)
        return model

    @cached_property
    def model_for_a_run(self) -> "Model":
        """With the figures that a change has outdated found again, where that can be done."""
        if self.stored is None or not self.model.training.outdated:
            return self.model
        from codesign.control.assessment import reassessed
        from codesign.law.notes import Kind

        with output.progress("Finding its margins and errors again"):
            model = reassessed(self.model, self.seed, self.dynamics)
        self._tell_of(model, self.model.training.without(Kind.CLOSED_LOOP).warnings)
        return model

    @cached_property
    def model_for_hardware(self) -> "Model":
        """No run follows that would show its faults, so a stored model's warnings are given again."""
        from codesign.study.hardware import check_stable, tried_on

        model = self.model if self.stored is None else tried_on(self.stored, self.design, self.seed)
        if self.stored is not None:
            self._tell_of(model)
        check_stable(model, self.model_file or "the model", force=self.force)
        return model

    def _tell_of(self, model: "Model", known: Collection[str] = ()) -> None:
        from codesign.report.summary import loop_rows

        before, facts = self.model.training, model.training
        if (before.outdated or not before.was_tried) and facts.was_tried and not facts.outdated:
            rows = (f"  {name}: {figure}" for name, figure in loop_rows(model))
            output.note(f"{self.model_file} was tried again, in simulation, as it now is:", *rows)
        output.warn_about(self.model_file, (text for text in facts.warnings if text not in known))


def with_request(*names: str) -> Callable[[options.Command], options.Command]:
    """Give a command the DESIGN argument and these fields as options, in the place of `request: Request`.

    A field that the command declares itself, for its own help or its own use, reaches the request too.
    """
    fields = signature(Request).parameters

    def decorate(command: options.Command) -> options.Command:
        own = signature(command).parameters

        @wraps(command)
        def run(**given: Any) -> None:
            request = Request(**{name: value for name, value in given.items() if name in fields})
            command(request=request, **{name: value for name, value in given.items() if name in own})

        return options.expanded(run, "request", [fields[name] for name in ("source", *names)])

    return decorate


def _on_board(design: "Design", board: str, given: dict[str, Any]) -> "Design":
    from codesign.board.project.settings import board_settings, describe_changes

    changes = board_settings(design, board, given)
    moved = design.with_settings(changes)
    for line in describe_changes(design, moved, changes):
        output.note(line)
    return moved


def _refuse_training_keys(trained: "Design", settings: dict[str, Any]) -> None:
    """A setting that training was given too is no change."""
    for key, value in settings.items():
        if not key.startswith("controller.") or key.split(".")[1] in ("gain", "overshoot"):
            continue
        if trained.with_settings({key: value}).controller != trained.controller:
            raise InputError(f"--set {key}: it cannot change a trained model; leave out this, or --model")


def explain(facts: "Training | Twin") -> None:
    output.note(*facts.notes)
    output.warn(*facts.warnings)


def at_gain(model: "Model") -> str:
    return "" if not model.has_gain else f" at K = {model.plain_gain}"


def names(text: str | None) -> list[str]:
    """A comma-separated option."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]


def quantity(option: str, text: str, unit: str) -> float:
    from codesign.units import parse_in

    try:
        return parse_in(text, unit)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def seconds(option: str, text: str | None) -> float | None:
    value = None if text is None else quantity(option, text, "s")
    if value is not None and (value < 0 or (value == 0 and option == "--update")):
        raise InputError(f"{option}: {text} is too small; give a time such as 5us")
    return value


def print_result(result: "Result", folder: Path, *, as_json: bool) -> None:
    """The figures of a run, simulated or on a board."""
    from codesign.report.run_summary import score_rows

    output.warn(*result.score.warnings)
    if as_json:
        output.print_json(result.summary())
        return
    model = result.model
    title = f"{model.design.name}: {model.method} control{at_gain(model)}, task {result.task}"
    output.print_table(title, score_rows(result))
    output.say(f"{result.origin} Report: {folder / 'report.html'}")
