"""The public functions that design a controller, try it, and save it."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import scipy
from numpy.typing import ArrayLike

from codesign.api.arguments import Plant, System, check_arguments, stand_in
from codesign.api.recordings import Samples, recordings_for
from codesign.api.responses import as_response
from codesign.control import training
from codesign.data import Recording
from codesign.design import DEFAULT_DESIGN, Design, load
from codesign.design.document import Document
from codesign.design.given import settings_for
from codesign.design.load import Settings
from codesign.design.systems import is_system
from codesign.errors import InputError, printable, suggest
from codesign.files import (
    check_output,
    is_unchanged,
    mark_as_saved,
    protect,
    protecting_inputs,
    save_file,
    save_files,
)
from codesign.keys import files_named
from codesign.law import Model, model_text
from codesign.law.linearised import Slopes
from codesign.law.model import check_takes_gain
from codesign.learn.twin import Twin, linearised, twin_text
from codesign.plant.function import Initial
from codesign.report.run_report import run_files
from codesign.report.twin_report import twin_report
from codesign.sim import run
from codesign.sim.targets import Task
from codesign.study import simulation
from codesign.study.hardware import moved_to
from codesign.study.identification import Identification, identify_response
from codesign.study.simulation import Result

#: The weights that `train` gave, by identity. Any others may have been tuned on a plant.
_TRAINED: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


def load_design(source: str | Path | Mapping[str, Any] = DEFAULT_DESIGN, settings: Settings = ()) -> Design:
    """A design from a file, a built-in name, or a dict of a file's keys. `settings` override dotted keys."""
    if not isinstance(source, Mapping):
        return load.load_design(source, settings)
    return load.design_from(Document.of(source, "the design"), settings)


def record(
    design: Design, *, plant: Plant = None, initial: Initial | None = None, seed: int = 0
) -> Recording:
    """Excite the simulated plant through its converters, and return what the sensors read."""
    check_arguments(design, Design, seed)
    with stand_in(design, _as_twin(plant, design), initial) as dynamics:
        return run.record(design, int(seed), dynamics)


def train(
    design: Design,
    data: Samples | Sequence[Samples] = (),
    *,
    plant: Plant = None,
    initial: Initial | None = None,
    controller: str | System | None = None,
    gain: ArrayLike | None = None,
    seed: int = 0,
) -> Model:
    """Learn a controller from `data`, recordings or a frequency response; or else from the plant."""
    check_arguments(design, Design, seed)
    if is_system(controller):
        design, controller = design.with_settings(settings_for(design, controller)), None
    if not isinstance(controller, str | None):
        raise InputError("controller must be a method's name, or a system of python-control or scipy.signal")
    settings = {"controller.method": controller, "controller.gain": gain}
    design = design.with_settings({key: value for key, value in settings.items() if value is not None})
    if gain is not None:
        check_takes_gain(design.controller.method)
    response = as_response(data, design)
    recordings = [] if response else recordings_for(design, data)
    if (recordings or response) and plant is not None:
        raise InputError("training on data uses no plant; give data or plant, not both")
    response = response or as_response(plant, design)
    with stand_in(design, None if response else plant, initial) as dynamics:
        model = training.train(design, recordings, seed=int(seed), dynamics=dynamics, response=response)
    _TRAINED[id(model.weights)] = model.weights
    return model


def simulate(
    model: Model,
    task: Task = None,
    *,
    design: Design | None = None,
    plant: Plant = None,
    initial: Initial | None = None,
    engine: str = "myhdl",
    seed: int = 0,
    resample: bool = False,
) -> Result:
    """Close the loop on a task's name, a file or an array of targets. `design` replaces the model's own."""
    check_arguments(model, Model, seed)
    check_arguments(design or model.design, Design)
    model = moved_to(model, design or model.design)
    with stand_in(model.design, _as_twin(plant, model.design), initial) as dynamics:
        return simulation.simulate(
            model,
            task,
            engine=engine,
            seed=int(seed),
            dynamics=dynamics,
            resample=resample,
            warn=lambda text: warnings.warn(printable(text), stacklevel=2),
        )


def linearize(model: Model | Twin, at: Mapping[str, float] | None = None) -> "scipy.signal.StateSpace":
    """For small changes about `at`: a controller from sensors to commands, or a twin the other way."""
    if isinstance(model, Twin):
        return linearised(model, at).to_scipy(model.interval or 1.0)
    check_arguments(model, Model)
    channels, given = model.design.channels, dict(at or {})
    for name in given:
        if name not in channels:
            raise InputError(f"at: '{name}' is not a sensor or an actuator; {suggest(name, channels)}")
    values = {name: model.spread(name).mean for name in channels} | model.training.working_point | given
    return Slopes(model.law, values).of(model.law).state_space().to_scipy(model.design.timing.update)


def save_model(model: Model | Twin, path: str | Path, *, force: bool = False) -> None:
    """Write a controller's file for `load_model` and `--model`, or a twin's for `load_twin` and `--plant`."""
    check_arguments(model, Twin if isinstance(model, Twin) else Model)
    path, text = Path(path), twin_text(model) if isinstance(model, Twin) else model_text(model)
    with protecting_inputs():
        if isinstance(model, Model) and not model.design.document.within:  # Its design has a file of its own.
            protect(model.design.document.source)
        check_output(path, force=force)
    save_files(path.parent, {path.name: text}, force=force, irreplaceable=_irreplaceable(model, path))


def save_report(result: Result | Identification, folder: str | Path, *, force: bool = False) -> Path:
    """Write a run's report, model and trace, or a twin's report, and return the report's path."""
    check_arguments(result, Identification if isinstance(result, Identification) else Result)
    folder = Path(folder)
    if isinstance(result, Identification):
        return save_file(folder / "report.html", twin_report(result), force=force)
    with protecting_inputs():
        document = result.model.design.document
        protect(document.source, result.task, *files_named(document.content, document.folder))
        irreplaceable = _irreplaceable(result.model, folder / "model.yaml")
        saved = save_files(folder, run_files(result), force=force, irreplaceable=irreplaceable)
    return saved.places["report.html"]


def _as_twin(plant: Plant, design: Design) -> Plant:
    """If it is a frequency response."""
    response = as_response(plant, design)
    return identify_response(response, design).twin if response else plant


def _irreplaceable(model: Model | Twin, path: Path) -> list[str]:
    """Its file's name, unless it can be learned again. It may have come from that file, which is kept too."""
    if isinstance(model, Twin) or id(model.weights) in _TRAINED:
        return []
    if is_unchanged(path):
        mark_as_saved(path, repeatable=False)
    return [path.name]
