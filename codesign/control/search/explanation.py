"""What the automatic design tells its user: what it chose and why, and what stands in the way."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from codesign.control.designers.family import least_standard_error
from codesign.control.problem import Use
from codesign.control.search.candidate import CAPTURES, USUALLY_CAPTURED, Candidate
from codesign.control.search.references import Reference
from codesign.control.search.rig import Rig
from codesign.data import Recording
from codesign.law import Model
from codesign.law.model import check_input_gain
from codesign.law.notes import Kind, Note, as_notes
from codesign.learn.diagnosis import UNCERTAIN, clipping, reasons_for_instability
from codesign.regression import rms
from codesign.units import show

#: The probe of the prediction error is one that no choice was made on.
_DRAW = 200


def explained(
    chosen: Candidate,
    trials: int,
    rig: Rig,
    reference: Reference,
    recordings: Sequence[Recording],
    notes: Sequence[str],
) -> Model:
    """The chosen model with its notes, its warnings, and its prediction error under control."""
    model = chosen.model
    if model.predicts:
        check_input_gain(rig.design, model.input_gain)
    works = bool(chosen.captured)
    notes = [
        *notes,
        *as_notes(_dead_time(model), Kind.DEAD_TIME),
        Note(_choice(chosen, trials, rig), Kind.CHOICE),
        *(_range(chosen, reference) if works else []),
    ]
    # Success on a twin proves nothing if the data leave the input's effect open.
    is_fitted = model.tuned is None or chosen.proposal.use in (Use.FALLBACK, Use.LAST_RESORT)
    is_open = rig.is_twin and is_fitted and least_standard_error(rig.design, recordings) > UNCERTAIN
    # On the plant, stretches that clip were left out, and the runs under control say the rest.
    warnings = clipping(rig.design, recordings) if rig.is_twin or not works else []
    if model.predicts and (is_open or not works):
        warnings += reasons_for_instability(model, recordings)
    warnings += _shortfalls(chosen, rig)
    fresh = rig.record_under(chosen.proposal.law, reference, _DRAW) or recordings
    error = rms(np.vstack([model.prediction_errors(part) for part in fresh])) if model.predicts else math.nan
    training = replace(
        model.training, validation_rmse=error, notes=as_notes(notes), warnings=as_notes(warnings)
    )
    return replace(model, training=training)


def _dead_time(model: Model) -> list[str]:
    period, dead_times = model.design.timing.update, model.training.dead_time
    if model.design.has_many_controls and len(set(dead_times.values())) == 1:
        dead_times = {"each input": max(dead_times.values())}
    return [
        f"The data show a dead time of {show(seconds, 's')} ({round(seconds / period)} updates) after {name}."
        for name, seconds in dead_times.items()
        if seconds > 1.5 * period
    ]


def _choice(chosen: Candidate, trials: int, rig: Rig) -> str:
    model, law = chosen.model, chosen.model.tuned
    why = f"the best balance of error, margins and size in {trials:,} closed-loop trials on {rig.name}"
    if chosen.captured is None:
        why = "a plain design that was fitted to the recordings alone, since the twin was no guide"
    if form := chosen.proposal.form:
        return f"Chose {form.describe(chosen.proposal.law)}: {why}."
    degree = max(feature.degree for feature in chosen.proposal.law.features)
    parts = [f"a law of {len(chosen.proposal.law.features) - 1} terms up to degree {degree}"]
    if model.design.has_many_controls:
        most = int(np.count_nonzero(model.weights, axis=1).max())
        parts = [f"up to {most} terms for each variable from its neighbours, up to degree {degree}"]
    if law:
        parts += [f"{len(law.state.a)} linear states"] if law.state else []
        parts += ["integral action"] if law.has_integral else []
        parts += [f"a curve on {name}" for name in law.curves]
    if model.predicts:
        parts.insert(0, f"horizon {model.horizon}, K = {model.gain[0, 0]:g}")
    return f"Chose {', '.join(parts)}: {why}."


def _range(chosen: Candidate, reference: Reference) -> list[str]:
    design = chosen.model.design
    ranges = {
        name: f"from {sensor.show(centre - amplitude)} to {sensor.show(centre + amplitude)}"
        for (name, sensor), centre, amplitude in zip(
            design.controls.items(), reference.centre, reference.amplitude, strict=True
        )
    }
    wide = zip(design.controls.items(), reference.amplitude, strict=True)
    ranges |= {name: "on any turn" for (name, each), size in wide if each.wraps and size > 0.45 * each.span}
    if design.has_many_controls and len(alike := set(ranges.values())) == 1:
        ranges = {"each variable": alike.pop()}
    tuned_for = ", ".join(f"{name} {extent}" for name, extent in ranges.items())
    start = "At switch-on the command jumps, since a gradual start did harm or did not fit."
    if chosen.proposal.law.handover or chosen.proposal.law.steady_start:
        start = "At switch-on the command starts from rest, without a bump."
    return [
        Note(
            f"It is tuned for {tuned_for}; for targets beyond that, add such a task and train again.",
            Kind.RANGE,
        ),
        Note(f"It took hold at {chosen.captured} of {CAPTURES} switch-ons. {start}", Kind.CAPTURE),
    ]


def _shortfalls(chosen: Candidate, rig: Rig) -> list[str]:
    if not chosen.captured:
        again = "record nearer to the targets, or " if rig.is_twin else ""
        return [
            f"no candidate controlled {rig.name} well on targets like the tasks; besides any reason above, "
            f"{again}try a shorter timing.update, another sensor, or controlling a variable that the input "
            "moves directly"
        ]
    warnings: list[str] = []
    if chosen.captured < USUALLY_CAPTURED:
        text = (
            f"control took hold at only {chosen.captured} of {CAPTURES} switch-ons; switch on nearer to the "
            "target, set the actuators' rest to a command that holds the plant there, or widen their range"
        )
        warnings.append(Note(text, Kind.CAPTURE))
    if chosen.proposal.law.lacks_integral:
        warnings.append(
            "this law has no integral action, since none with it held the plant or fitted the core; a steady "
            "load will leave an offset. A longer timing.update or more terms may make room for it"
        )
    return warnings
