"""What a model must pass before it reaches hardware, where no run follows that would show its faults."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from codesign.design import Design
from codesign.errors import InputError
from codesign.law import Model
from codesign.law.dependence import Key, bears_on_margins, changed_keys

if TYPE_CHECKING:
    from codesign.plant import Dynamics


def moved_to(model: Model, design: Design, seed: int = 0, dynamics: "Dynamics | None" = None) -> Model:
    """As `fitted_on`, which needs the simulator. That is slow to import, and of no use for another core."""
    if design.controller == model.design.controller and not _changes(model, design):
        return model.on(design)
    from codesign.control.constraints import fitted_on

    return fitted_on(model, design, seed, dynamics)


def _changes(model: Model, design: Design) -> list[Key]:
    return [key for key in changed_keys(model.design, design) if key[0] not in ("core", "tasks")]


def tried_on(model: Model, design: Design, seed: int = 0) -> Model:
    """The model on this design, tried again if that changes its loop and there is a plant to try it on."""
    moved, keys = moved_to(model, design, seed), _changes(model, design)
    is_changed = any(bears_on_margins(k, design) for k in keys) or not np.array_equal(moved.gain, model.gain)
    # A model that was never tried has no figures to outdate, but can be lost as well.
    is_due = moved.training.outdated or (is_changed and not moved.training.was_tried)
    return tried_again(moved, seed) if is_due else moved


def tried_again(model: Model, seed: int = 0, dynamics: "Dynamics | None" = None) -> Model:
    """With new figures, whatever it had; or as it is, if there is no plant to try it on."""
    from codesign.control.assessment import reassessed

    tried = reassessed(replace(model, training=replace(model.training, outdated=True)), seed, dynamics)
    return model if tried.training.outdated else tried


def check_stable(model: Model, name: object, *, force: bool, option: str = "--force") -> None:
    """`option` is how the user says `force`."""
    if model.known_unstable and not force:
        raise InputError(
            f"{name} is known to be unstable with this design and gain, so it goes to no hardware; "
            f"train or tune it again, undo the change that made it so, or add {option} if you know better"
        )
