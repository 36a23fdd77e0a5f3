"""A twin from recordings, with its errors one step ahead, over the horizon of control, and running free."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from codesign.control.source import Source
from codesign.data import Recording
from codesign.data.limits import LEARNED_VALUES
from codesign.data.recorded import fitted
from codesign.data.recording import excerpt
from codesign.data.response import FrequencyResponse
from codesign.design import Design
from codesign.design.fields import MAX_CHANNELS
from codesign.errors import InputError
from codesign.learn.response.search import Fitted, fit_response
from codesign.learn.response.twin import period_for, plain_twin
from codesign.learn.twin import Twin, learn_twin, twin_dynamics
from codesign.learn.twin.residuals import horizon_errors
from codesign.learn.twin.samples import first_rows, samples_of
from codesign.plant import Dynamics
from codesign.regression import rms
from codesign.units import show


class Prediction(NamedTuple):
    """One unbroken stretch, less the samples that start the twin: a column for each sensor."""

    measured: np.ndarray
    one_step: np.ndarray
    horizon: np.ndarray
    free_run: np.ndarray


@dataclass(frozen=True, eq=False)
class Identification:
    """A `twin`, and how it predicts the test data or, without any, the training data."""

    twin: Twin = field(repr=False)
    predictions: tuple[Prediction, ...] = field(repr=False)
    #: "test" or "training", and the files or other sources of that data.
    scored_on: str
    sources: tuple[str, ...]
    #: Of a twin from a frequency response, which has no predictions unless there were test data.
    fit: Fitted | None = field(default=None, repr=False)

    def rmse(self, kind: str, sensor: str | None = None) -> float:
        """The RMS error of "one_step", "horizon" or "free_run" predictions, of one sensor or all pooled."""
        if not self.predictions:
            return math.nan
        errors = np.vstack([getattr(part, kind) - part.measured for part in self.predictions])
        return rms(errors if sensor is None else errors[:, self.twin.sensors.index(sensor)])

    def summary(self) -> dict[str, Any]:
        """The figures, in SI units, as `--json` prints them."""
        twin = self.twin
        return {
            "one_step_rmse": self.rmse("one_step"),
            "free_run_rmse": self.rmse("free_run"),
            "horizon_rmse": self.rmse("horizon"),
            "horizon_samples": twin.horizon,
            "response_error": self.fit and float(np.median(self.fit.errors)),
            "terms": [str(term) for term in twin.terms],
            "scored_on": self.scored_on,
            "one_step_rmse_by_sensor": {name: self.rmse("one_step", name) for name in twin.sensors},
            "free_run_rmse_by_sensor": {name: self.rmse("free_run", name) for name in twin.sensors},
            "weights": dict(zip(twin.sensors, twin.weights.tolist(), strict=True)),
            "signals": {name: str(signal) for name, signal in twin.signals.items()},
            "blocks": {name: str(block) for name, block in twin.blocks.items()},
            "order": twin.state.model.order if twin.state else 0,
            "poles": [[pole.real, pole.imag] for pole in twin.poles],
            "gains": twin.gains,
            "tones": [
                {
                    "frequency": tone.frequency / (twin.interval or 1.0),
                    "rms": dict(zip(twin.sensors, tone.rms.tolist(), strict=True)),
                }
                for tone in twin.tones
            ],
            "dead_time": {name: n * twin.interval for name, n in twin.dead_time.items()}
            if twin.interval
            else None,
            "dead_time_samples": twin.dead_time,
            "noise": dict(twin.noise),
            "ranges": dict(twin.ranges),
            "measured_disturbances": twin.measured,
            "for_control": twin.for_control,
            "interval": twin.interval,
            "notes": twin.notes,
            "warnings": twin.warnings,
        }


def identify(
    recordings: Sequence[Recording],
    inputs: Sequence[str],
    sensors: Sequence[str],
    test: Sequence[Recording] = (),
    *,
    present_input: bool | None = None,
    controls: Sequence[str] = (),
) -> Identification:
    """Learn from `recordings` alone, and score on `test`."""
    if max(len(inputs), len(sensors)) > MAX_CHANNELS:
        raise InputError(
            f"a twin has at most {MAX_CHANNELS} inputs and as many sensors, not {len(inputs)} and "
            f"{len(sensors)}; choose fewer with --inputs and --sensors"
        )
    _check_alike([*recordings, *test], (*sensors, *inputs))
    recordings, notes = excerpt(recordings, [*sensors, *inputs])
    twin = learn_twin(recordings, inputs, sensors, present_input=present_input, controls=controls)
    twin = replace(twin, notes=(*twin.notes, *notes))
    return _scored(twin, test or recordings, "test" if test else "training")


def identify_response(
    response: FrequencyResponse,
    design: Design | None = None,
    test: Sequence[Recording] = (),
    period: float | None = None,
) -> Identification:
    """Between the design's converters; or else at this `period`, the test's, or one that suits the band."""
    if design and (source := Source(design, (), None, 0, response=response)).fit:
        fit, twin = source.fit, source.twin_of(source.fit)
    else:
        fit = fit_response(response)
        twin = plain_twin(fit, period or (test[0].interval if test else None) or period_for(fit))
    if not test:
        return Identification(twin, (), "training", (response.source,), fit)
    # A response tells no levels, so the test is taken about its own.
    levels, centred = dict(zip(twin.channels, twin.initial[0], strict=True)), []
    for part in test:
        channels = {name: x - x.mean() + levels[name] for name, x in part.channels.items() if name in levels}
        centred.append(replace(part, channels=channels))
    return replace(_scored(twin, centred, "test"), fit=fit)


def _scored(twin: Twin, scored: Sequence[Recording], kind: str) -> Identification:
    # If every stretch is too short, predicting one says so.
    most = LEARNED_VALUES // len(twin.channels)
    usable = list(first_rows(scored, most, twin.depth)) or scored[:1]
    predictions = []
    for part in usable:
        measured = twin.samples(part)[twin.depth :, : len(twin.sensors)]
        ahead = measured - horizon_errors(twin, part)
        predictions.append(Prediction(measured, twin.one_step(part), ahead, twin.free_run(part)))
    sources = tuple(dict.fromkeys(part.source for part in usable))
    if sum(len(part.measured) for part in predictions) == most:
        sources = (*sources, f"as far as the first {most:,} rows")
    return Identification(twin, tuple(predictions), kind, sources)


def dynamics_for(twin: Twin, design: Design, source: str = "the twin") -> Dynamics:
    """A twin as a design's plant. Its channels stand for the design's of the same name, or else in order."""
    twin = twin.in_order(list(design.actuators), list(design.sensors))
    dynamics = twin_dynamics(twin, design.sensors.values())
    if (len(twin.inputs), len(twin.sensors)) != (len(design.actuators), len(design.sensors)):
        raise InputError(
            f"{source} goes from {', '.join(twin.inputs)} to {', '.join(twin.sensors)}, but "
            f"{design.document.source} from {', '.join(design.actuators)} to {', '.join(design.sensors)}; "
            "name the design for this plant, or start one with 'python -m codesign new NAME --data FILE'"
        )
    if twin.interval is None:
        raise InputError(
            f"{source} has no period, as its recording had no time; identify it again with --update"
        )
    units = {name: twin.units.get(own, "") for name, own in zip(design.channels, twin.channels, strict=True)}
    fitted(
        design,
        Recording(dict(zip(design.channels, twin.initial.T, strict=True)), twin.interval, source, units),
    )
    return replace(dynamics, states=tuple(design.sensors))


def _check_alike(recordings: Sequence[Recording], names: tuple[str, ...]) -> None:
    """Before the search, refuse what cannot be pooled or scored."""
    timed = [part for part in recordings if part.interval]
    for part in timed:
        periods = part.interval or 0.0, timed[0].interval or 0.0
        if not math.isclose(*periods, rel_tol=1e-3):
            raise InputError(
                f"{part.source} is sampled every {show(periods[0], 's', 5)}, and {timed[0].source} every "
                f"{show(periods[1], 's', 5)}; bring them to one period with --update and --resample"
            )
    for part in recordings:
        samples_of(part, names)
    for name in names:
        units = {part.units.get(name, "") for part in recordings} - {""}
        if len(units) > 1:
            raise InputError(f"{name} is in {' and in '.join(sorted(units))}; give recordings of one plant")
