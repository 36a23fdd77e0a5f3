"""Learning a twin from recordings: dead times, an equation for each sensor, and the whole put together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from codesign.data import Recording
from codesign.data.recording import thinned
from codesign.design import Name, Term
from codesign.law.features import regression_rows
from codesign.learn.candidates import lagged
from codesign.learn.dead_time import dead_times
from codesign.learn.state_space.search import Identified
from codesign.learn.twin.assemble import assembled, unmoved
from codesign.learn.twin.fit import Fit, Fitter
from codesign.learn.twin.model import Twin
from codesign.learn.twin.output_error import OutputErrorFitter, free_run_errors, settles
from codesign.learn.twin.residuals import Residuals
from codesign.learn.twin.review import reviewed
from codesign.learn.twin.samples import Samples, checked_parts, steps_in
from codesign.learn.twin.search import best_equation
from codesign.learn.twin.settings import ESTIMATION, SEARCH, STATE
from codesign.learn.twin.state import columns_of
from codesign.learn.twin.structure import Estimator, FittedStructure
from codesign.learn.twin.with_state import (
    linear_twin,
    sound_stretches,
    state_models,
    with_disturbance_state,
    without_tones,
)
from codesign.regression import column_rms, least_squares


def learn_twin(
    recordings: Sequence[Recording],
    inputs: Sequence[str],
    sensors: Sequence[str],
    *,
    present_input: bool | None = None,
    cautious: bool = False,
    identified: Identified | None = None,
    controls: Sequence[str] = (),
) -> Twin:
    """A model of all `sensors`. Whether they need the `present_input` is found out, unless it is given.

    A `cautious` twin will be driven beyond its data. Each of its parts must gain more, and its products are
    taken about the data's mean, which hides an exact equation but leaves the linear terms at their slopes.
    The recordings' `state_models` are found here, unless they have been `identified` already.
    There is a warning for each of the `controls` that no input moves.
    """
    new_learner = partial(
        _Learner, inputs=tuple(inputs), sensors=tuple(sensors), present_input=present_input, cautious=cautious
    )
    learner = new_learner(recordings)
    linear = learner.with_state(identified)
    is_linear = linear is not None and learner.leaves_nothing(linear)
    twin = None
    if linear and linear.tones:
        # An equation would hold each tone as poles of the plant, which its zeros nearly cancel.
        if is_linear:
            return reviewed(linear, recordings, controls)
        cleaned = new_learner([without_tones(linear, part) for part in recordings])
        twin = learner.with_disturbances(cleaned.by_prediction_error(linear=False))
    # A linear twin of a nonlinear plant may hear tones that are not there.
    if not (twin and twin.tones):
        twin = learner.by_prediction_error(linear=is_linear)
        if not is_linear and (running_free := learner.by_output_error(twin, linear)):
            return reviewed(running_free, recordings, controls)
        twin = learner.with_disturbances(twin) if linear and not is_linear else twin
    return reviewed(
        linear if linear and learner.predicts_better(linear, twin) else twin, recordings, controls
    )


class _Learner:
    def __init__(
        self,
        recordings: Sequence[Recording],
        inputs: tuple[str, ...],
        sensors: tuple[str, ...],
        *,
        present_input: bool | None,
        cautious: bool,
    ) -> None:
        self.recordings, self.inputs, self.sensors, self.cautious = recordings, inputs, sensors, cautious
        self.parts = checked_parts(recordings, inputs, sensors)
        self.pieces = self._thinned(SEARCH.search_rows)
        dead = {name: dead_times(self.pieces, inputs, [name]) for name in sensors}
        if present_input is None:
            shortest = min(min(each.values()) for each in dead.values())
            is_held = any(part.closed_loop for part in recordings) or shortest > SEARCH.no_dead_time
            present_input = not is_held and _acts_at_once(self.pieces, inputs, sensors)
        #: By sensor, the first lag at which each input and each other sensor may act on it.
        self.first_lags = {
            name: {
                u: 0 if present_input and n <= SEARCH.no_dead_time else n + 1 for u, n in dead[name].items()
            }
            | {other: 1 for other in sensors if other != name}
            for name in sensors
        }

    def with_state(self, identified: Identified | None) -> Twin | None:
        """The linear twin. A step test is too poor for one, and it has no place for the present input."""
        if self._is_step_test or any(0 in lags.values() for lags in self.first_lags.values()):
            return None
        if identified := identified or state_models(self.recordings, self.inputs, self.sensors):
            twin = linear_twin(identified.models, self.recordings, self.inputs, self.sensors)
            return twin if any(len(part) > 2 * twin.depth for part in self._sound) else None
        return None

    def leaves_nothing(self, twin: Twin) -> bool:
        """Whether its innovations are white, and hold nothing nonlinear. Saturation is nonlinear too."""
        residuals = Residuals(twin, self._sound)
        is_whole = sum(map(len, self._sound)) >= max(sum(map(len, self.parts)), STATE.rows_to_tell)
        return (
            is_whole
            and max(*residuals.from_own_past(), *residuals.from_nonlinear_parts()) < STATE.unexplained
        )

    def with_disturbances(self, twin: Twin) -> Twin:
        """With a state for them, if its innovations are not white and that pays."""
        parts = [part for part in self._sound if len(part) > twin.depth]
        if (
            not (parts and all(twin.noise.values()))
            or max(Residuals(twin, parts).from_own_past()) < STATE.coloured
        ):
            return twin
        other = with_disturbance_state(twin, parts)
        return other if other and self.predicts_better(other, twin) else twin

    def predicts_better(self, twin: Twin, plain: Twin) -> bool:
        """One step ahead, by more than Schwarz's criterion asks of its further parameters."""
        first = max(twin.depth, plain.depth)
        if not (parts := [part for part in self._sound if len(part) > first]):
            return False
        readings = np.vstack([columns_of(part.channels, self.sensors)[first:] for part in parts])
        rows, least = len(readings), STATE.exact * readings.std(axis=0) + 1e-300

        def errors(each: Twin) -> np.ndarray:
            predictions = np.vstack([each.one_step(part)[first - each.depth :] for part in parts])
            return np.maximum(column_rms(predictions - readings), least)

        price = max(twin.parameters - plain.parameters, 1) * np.log(rows) / (2 * rows)
        # A state always has some gain from an input, if only by chance.
        pays = 0.0 if self.cautious and not unmoved(plain) else STATE.pays
        return bool(np.log(errors(plain) / errors(twin)).sum() > price + pays)

    @cached_property
    def _sound(self) -> list[Recording]:
        return sound_stretches(self.recordings, self.sensors)

    @cached_property
    def _is_step_test(self) -> bool:
        steps = [steps_in(piece.channels[name]) for piece in self.pieces for name in self.inputs]
        count = sum(len(each or ()) for each in steps)
        return None not in steps and count <= SEARCH.linear_steps * len(self.inputs)

    def by_prediction_error(self, *, linear: bool) -> Twin:
        searched = {
            name: self._searched(Fitter(self._samples(self.pieces), name), linear=linear)
            for name in self.sensors
        }
        fits = {name: each.fit for name, each in searched.items()}
        if self._is_step_test and len(fits) == 1 and not any(part.closed_loop for part in self.recordings):
            fits = {name: self._or_from_free_run(fit) for name, fit in fits.items()}
        measured = unmoved(self._twin(fits))
        for name in self.sensors if 0 < len(measured) < len(self.sensors) else ():
            fits[name] = self._with_measured(searched[name], measured).fit
        if sum(map(len, self.pieces)) < sum(map(len, self.parts)):
            samples = self._samples(self._thinned(SEARCH.fit_rows))
            for name, fit in fits.items():
                fitter = Fitter(samples, name)
                fits[name] = fitter.improved(fitter.evaluate(fit.equation), SEARCH.for_all_rows)
        return self._twin(fits)

    def _or_from_free_run(self, fit: Fit) -> Fit:
        """After a lone step, a drift can pass for a lag. A search that starts from a free run avoids that."""
        if fit.is_exact or not settles(self._twin({fit.equation.sensor: fit}), self.pieces):
            return fit
        sensor, samples = fit.equation.sensor, self._samples(self.pieces)
        found = self._searched(OutputErrorFitter(samples, sensor, fit.sensor_noise))
        fitter = Fitter(samples, sensor)
        free = fitter.with_noise_fitted(fitter.evaluate(found.equation))
        other = fitter.improved(free, SEARCH.for_last)
        price = max(len(other.equation.terms) - len(fit.equation.terms), 1) * np.log(fitter.count)
        best = other if other.cost + price < fit.cost else fit
        # Fitted one step ahead, the lags are pulled towards the drift's own. So a near tie goes to the run.
        runs = [free_run_errors(self._twin({sensor: each}), self.pieces)[sensor] for each in (free, best)]
        return free if runs[0] < runs[1] and free.cost < best.cost + 2 * price else best

    def _with_measured(self, current: FittedStructure, measured: tuple[str, ...]) -> FittedStructure:
        """A measured disturbance is filtered noise, and acts on the other sensors after a dead time."""
        name = current.equation.sensor
        if name in measured:
            return (
                self._searched(Fitter(self._samples(self.pieces), name), linear=True)
                if current.structure.selected
                else current
            )
        dead = dead_times(self.pieces, [*self.inputs, *measured], [name])
        if not any(dead[other] for other in measured):
            return current
        self.first_lags[name] |= {other: dead[other] + 1 for other in measured}
        # A longer dead time leaves fewer rows, so the costs are compared on these.
        fitter = Fitter(self._samples(self.pieces), name)
        late = self._searched(fitter)
        return late if late.fit.cost < fitter.evaluate(current.equation).cost - SEARCH.later_pays else current

    def by_output_error(self, first: Twin, linear: Twin | None) -> Twin | None:
        """The twin that is fitted to its own free run, if that is far better than these twins'.

        Where no structure is right, predicting one step well and running free well are different aims.
        """
        if self.cautious or len(self.sensors) > 1 or any(part.closed_loop for part in self.recordings):
            return None
        [sensor], twins = self.sensors, [each for each in (first, linear) if each]
        error = min(free_run_errors(each, self.recordings)[sensor] for each in twins)
        if (
            error < SEARCH.poor_free_run
            or min(map(len, self.pieces)) < SEARCH.least_run
            or not any(settles(each, self.recordings) for each in twins)
        ):
            return None
        samples = self._samples(self.pieces)
        found = self._searched(OutputErrorFitter(samples, sensor, first.noise[sensor]))
        fitter = Fitter(samples, sensor)
        fit = fitter.with_noise_fitted(fitter.evaluate(found.equation))
        twin = self._twin({sensor: fit}, ESTIMATION.warm_up)
        one_step, before = (self._one_step_error(each) for each in (twin, first))
        is_better = free_run_errors(twin, self.recordings)[sensor] < SEARCH.better_free_run * error
        return twin if is_better and one_step < SEARCH.worse_one_step * before else None

    def _one_step_error(self, twin: Twin) -> float:
        part = max(self.pieces, key=len)
        return float(np.std(twin.one_step(part) - twin.samples(part)[twin.depth :, :1]))

    def _thinned(self, most: int) -> list[Recording]:
        names = self.sensors + self.inputs
        whole = [Recording(dict(zip(names, part.T, strict=True))) for part in self.parts]
        return thinned(whole, names, most, SEARCH.piece_rows)

    def _samples(self, pieces: Sequence[Recording]) -> Samples:
        parts = [columns_of(piece.channels, self.sensors + self.inputs) for piece in pieces]
        dead = max(max(lags.values()) for lags in self.first_lags.values()) - 1
        return Samples.of(parts, self.sensors, self.inputs, max(dead, 0))

    def _searched(self, fitter: Fitter, *, linear: bool = False) -> FittedStructure:
        units = {name: self.recordings[0].units.get(name, "") for name in self.sensors}
        estimator = Estimator(fitter, self.inputs, units, cautious=self.cautious)
        return best_equation(estimator, self.first_lags[fitter.sensor], linear=linear or self._is_step_test)

    def _twin(self, fits: dict[str, Fit], warm_up: int = 0) -> Twin:
        twin, first = assembled(list(fits.values()), self.inputs, self.parts, warm_up), self.recordings[0]
        units = {name: first.units.get(name, "") for name in twin.channels}
        return replace(twin, interval=first.interval, units=units)


def _acts_at_once(pieces: Sequence[Recording], inputs: tuple[str, ...], sensors: tuple[str, ...]) -> bool:
    """Whether the present input predicts a reading, and not because a controller answered that reading.

    A controller's command opposes what the input then does.
    """
    cubes = [Term((name,) * power) for name in lagged(sensors, 1, 2) for power in (2, 3)]
    past = [Term(), *(Term((name,)) for name in lagged(inputs + sensors, 1, SEARCH.present_order)), *cubes]
    present = [Term((Name(name),)) for name in inputs]
    outputs = [Term((Name(name),)) for name in sensors]
    channels = [piece.channels for piece in pieces]
    columns, readings = regression_rows(channels, present + past, outputs, SEARCH.present_rows)
    for reading in readings.T if len(columns) > SEARCH.present_rows_per_term * columns.shape[1] else ():
        using, without = least_squares(columns, reading), least_squares(columns[:, len(present) :], reading)
        error = np.std(reading - columns @ using) + ESTIMATION.exact * reading.std()
        if error < SEARCH.needs_present_input * np.std(reading - columns[:, len(present) :] @ without):
            later = [sum(without[past.index(term.delayed(lag))] for lag in (1, 2)) for term in present]
            agreement = using[: len(present)] * later * columns[:, : len(present)].var(axis=0)
            if agreement[np.argmax(abs(agreement))] >= 0:
                return True
    return False
