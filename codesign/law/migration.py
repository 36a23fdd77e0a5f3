"""Model files of format 2: a correction to the paper's law, no verdict, and notes without a kind."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from codesign.law.law import BRIEF_HANDOVER, CANCELLED, Law
from codesign.law.model import Model
from codesign.law.notes import Kind, Note

#: No run is called unstable for an error under this share of its sensor's span.
_SMALL_ERROR = 0.012
_OPENINGS = {
    "The data show a dead time of": Kind.DEAD_TIME,
    "Chose": Kind.CHOICE,
    "This is": Kind.CHOICE,
    "It is tuned for": Kind.RANGE,
    "It took hold at": Kind.CAPTURE,
    "control took hold at only": Kind.CAPTURE,
    "in closed loop": Kind.CLOSED_LOOP,
}


def law_from_correction(model: Model, correction: Law) -> Law:
    """A correction may cancel a term of the prediction, which then needs no hardware."""
    own = model.linearising_law(correction.lookahead)
    law, before = (
        correction.on(model.design, own.columns.items()),
        dict(zip(own.features, own.weights.T, strict=True)),
    )
    sizes = abs(np.column_stack([before.get(feature, 0 * law.weights[:, 0]) for feature in law.features]))
    return replace(law, weights=np.where(abs(law.weights) > CANCELLED * sizes, law.weights, 0.0))


def from_format_2(model: Model) -> Model:
    facts = replace(
        model.training, notes=_kinded(model.training.notes), warnings=_kinded(model.training.warnings)
    )
    return _with_early_handover(_with_inferred_verdict(replace(model, training=facts)))


def _with_early_handover(model: Model) -> Model:
    if model.tuned is None or not model.tuned.handover:
        return model
    early = replace(model, tuned=replace(model.tuned, early_handover=True))
    if early.law.warm_up == model.law.warm_up or model.tuned.handover <= BRIEF_HANDOVER:
        return early
    warning = (
        "it may overshoot far if control is enabled in the first update after a reset; "
        f"keep enable low for {model.law.warm_up} updates, or train again"
    )
    return replace(early, training=model.training.warned([warning]))


def _kinded(notes: Iterable[Note]) -> tuple[Note, ...]:
    def kind_of(text: str) -> Kind:
        return next((kind for opening, kind in _OPENINGS.items() if text.startswith(opening)), Kind.OTHER)

    return tuple(Note(note, kind_of(note)) for note in notes)


def _with_inferred_verdict(model: Model) -> Model:
    """An unstable model has warnings and no margins, and an error is large or absent."""
    facts, design = model.training, model.design
    if not facts.warnings:
        return model
    small = design.run.stable_below or _SMALL_ERROR * min(sensor.span for sensor in design.controls.values())
    suspect = [task for task in design.tasks if facts.expected_rmse.get(task, math.inf) > small]
    unstable = bool(suspect) and facts.margins is None
    errors = facts.expected_rmse | dict.fromkeys(suspect if unstable else (), math.inf)
    is_unsure = bool(suspect) or facts.margins is None
    return replace(
        model, training=replace(facts, expected_rmse=errors, unstable=unstable, outdated=is_unsure)
    )
