"""From a dark plant to a lock, by trials alone, so that equations and a live plant take the same path."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.control.lock.laws import LONG_LAG, Site, Train, centres, designed_model, rough_model
from codesign.control.lock.survey import survey
from codesign.data import Recording
from codesign.data.sheet import runs
from codesign.design import Design
from codesign.design.lock import LockSettings, depth_within
from codesign.design.waveforms import lagged_noise
from codesign.errors import InputError, ToolError
from codesign.law import Model
from codesign.law.constraints import step_limits
from codesign.law.notes import Note
from codesign.regression import rms
from codesign.sim.loop import Progress
from codesign.sim.targets import target_table
from codesign.sim.trace import Trace
from codesign.sim.trial import Outcome, Trial
from codesign.units import show


class _Plan(NamedTuple):
    """Counts are of updates, and errors are shares of the error signal's peak."""

    #: Of the rough laws, in radians an update. The first that holds within `tight` is taken.
    #: An actuator that lags for long has no resonance in the way, and starts with a higher one.
    crossovers: tuple[float, ...] = (0.012, 0.04, 0.003, 0.1, 0.0008)
    behind_lag: tuple[float, ...] = (0.04, 0.012, 0.1, 0.003, 0.0008)
    tight: float = 0.25
    #: A rough law searches slowly and has no known margins, which is worth this factor on its error.
    unproven: float = 2.0
    #: Beyond this the error is not linear enough to learn from.
    linear: float = 0.7
    #: A stretch in lock has at least this length, and a rough law is judged on the second.
    shortest: int = 250
    judged: int = 1000
    #: A law gets this long to catch, beside the time for so many first legs.
    patience: int = 3000
    legs: int = 8
    #: Each actuator's dither grows by a factor until it adds this error, within these shares of its span.
    dithered: float = 0.09
    growth: float = 3.0
    dither_limits: tuple[float, float] = (3e-4, 0.05)
    #: It has parts with these time constants.
    time_constants: tuple[float, ...] = (0.1, 20.0)
    #: Its changes may take this share of a command's rate, with a time constant of up to so many updates.
    of_rate: float = 0.5
    slowest_dither: float = 500.0
    #: What a round records, and the most that it takes of what is left of the budget; and a measurement.
    recorded: int = 12_000
    of_budget: float = 0.6
    measured: int = 8000
    rounds: int = 4
    #: In lags of the swept actuator.
    settling: float = 4.0


_PLAN = _Plan()
_STREAM = 23
_METHODS = ("auto", "observer", "pid")
#: A sweep, a catch, and a short recording in lock.
_LEAST_BUDGET = 15_000


class Plant(Protocol):
    """The part of a `LivePlant` that a lock needs."""

    updates: int
    longest_trial: int

    def run(self, trial: Trial, progress: Progress | None = None) -> Outcome: ...

    def hold(self, trial: Trial) -> None: ...

    def stop(self) -> None: ...


class _LostError(Exception):
    """The resonance has jumped away."""


class _SpentError(Exception):
    """The budget has run out."""


@dataclass(frozen=True, eq=False)
class Held:
    """A law, and its trial in lock."""

    model: Model
    trace: Trace

    @property
    def error(self) -> float:
        return rms(self.trace.errors)

    @property
    def is_rough(self) -> bool:
        return self.model.training.margins is None


def check_lockable(design: Design, budget: float) -> None:
    if budget < _LEAST_BUDGET:
        raise InputError(f"the budget is {budget:,} updates; give a lock at least {_LEAST_BUDGET:,}")
    if design.controller.method not in _METHODS:
        raise design.error("controller.method", f"a lock needs one of {', '.join(_METHODS)}; choose one")
    if not design.tasks:
        raise design.error(
            "tasks", "a lock needs the error's target; add a task, such as {hold: {constant: 0}}"
        )


class Procedure:
    """Sweeps, catches, records and designs, within a budget of updates."""

    #: From the last sweep.
    _site: Site

    def __init__(
        self,
        design: Design,
        settings: LockSettings,
        plant: Plant,
        train: Train,
        *,
        seed: int,
        budget: float = math.inf,
        say: Callable[[str], object] = lambda text: None,
    ) -> None:
        check_lockable(design, budget)
        self._design, self._settings, self._plant, self._train = design, settings, plant, train
        self._seed, self._budget, self._say = seed, budget, say
        self._rng = np.random.default_rng([seed, _STREAM])
        self._level = float(target_table(design, None, resample=True).mean())
        (self._control,), self._holder = design.controls, list[Model]()
        #: All that was tried and held, and the trials' rows in order.
        self.held: list[Held] = []
        self.rows: list[Recording] = []
        self._stage, self._swept = "", list[Recording]()
        self._rest = self._last = np.array([each.rest_value for each in design.actuators.values()])
        self._steps = np.array(list(step_limits(design).values()))
        #: The most updates that a command takes from rest or to it. Without a rate, none.
        self._ramp = len(self._way(*np.array([each.reach for each in design.actuators.values()]).T))
        if 4 * self._ramp > plant.longest_trial:
            raise design.error(
                "board.table_rows",
                f"a command takes {self._ramp:,} updates to cross its range, and a sweep may have "
                f"{plant.longest_trial:,}; raise this, or narrow that actuator's limits",
            )

    def run(self, start: Model | None = None) -> Model:
        """The law that held best, which is left holding the plant. A `start` is tried before rough laws."""
        why = "no law that was designed in lock held better; give a larger budget"
        try:
            # The resonance may have jumped since it was found.
            if not (self._catch(start) or self._catch(None)):
                raise self._design.error("lock", self._not_caught())
            why = self._improve() or why
        except _SpentError:
            if not self.held:
                raise ToolError(
                    f"the budget of {self._budget:,.0f} updates ran out before the resonance was found and "
                    "held; check lock.while, and give several times as many"
                ) from None
        self._hold(self.best.model)
        is_rough = self.best.is_rough and self.best.model is not start
        return self._explained([f"this is only a rough PI on {self._settings.sweep}, since {why}"] * is_rough)

    @property
    def best(self) -> Held:
        return min(self.held, key=lambda each: each.error * (_PLAN.unproven if each.is_rough else 1))

    @property
    def tasks(self) -> list[str]:
        """Those that its trials stand for."""
        tables = {name: target_table(self._design, name, resample=True) for name in self._design.tasks}
        return [name for name, table in tables.items() if np.allclose(table, self._level)]

    def _catch(self, start: Model | None) -> bool:
        self._begin(f"Sweeping {self._settings.sweep} for the resonance")
        if self._holder:
            self.wind_down()
            self._plant.stop()
            self._holder.clear()
            # A sweep reckons from rest.
            rest = self._design.actuators[self._settings.sweep].rest_value
            self.play(np.full(round(_PLAN.settling * self._site.resonance.lag) + 1, rest))
        self._swept = []
        most = self._plant.longest_trial - 2 * self._ramp
        found = survey(self._design, self._settings, self._level, self.play, most, self._left / 2)
        self._site = Site(self._design, self._settings, self._level, found)
        self._begin("Catching it")
        crossovers = _PLAN.behind_lag if found.lag > LONG_LAG else _PLAN.crossovers
        for model in chain(filter(None, [start]), (rough_model(self._site, w) for w in crossovers)):
            if self._tried(model, _PLAN.judged) < _PLAN.tight * found.peak:
                break
        return bool(self.held)

    def _begin(self, stage: str) -> None:
        self._stage = stage
        self._say(stage)

    def _improve(self) -> str:
        """Another round follows one whose recordings or whose law were poor. Returns why a design failed."""
        recordings, why, tight = list[Recording](), "", _PLAN.tight * self._site.resonance.peak
        for number in range(_PLAN.rounds):
            holder = self.best
            self._begin("Recording in lock, with dither")
            try:
                recordings += self._dithered(holder.model)
                self._say(f"Designing on {sum(map(len, recordings)):,} rows")
                model = designed_model(self._site, recordings, self._train, self._seed + number)
                self._begin("Trying that law")
                error = self._tried(model, int(min(_PLAN.measured, self._left / 2)))
                if math.isinf(error):
                    why = "the law that was designed did not hold"
                    self._keep(holder.model)
            except _LostError:
                self._catch(None)  # A sweep finds it sooner than a rough law's search does.
            except InputError as failure:
                why = str(failure)
            else:
                if not self.best.is_rough and holder.error < tight:
                    break
                recordings = [] if holder.error > tight > error else recordings
        return why

    @property
    def _left(self) -> float:
        # A plant is also stepped to begin, and to rest.
        return self._budget - self._plant.updates - 2 - self._ramp

    def _outcome(self, model: Model | None, excitation: np.ndarray) -> Outcome:
        """It is cut to the longest trial that the plant takes."""
        rows, targets = excitation[: self._plant.longest_trial], self._targets if model else None
        if len(rows) > self._left:
            raise _SpentError
        self._say("")
        outcome = self._plant.run(Trial(updates=len(rows), model=model, targets=targets, excitation=rows))
        if outcome.tripped:
            why = outcome.fault or outcome.error or outcome.ending.name.lower().replace("_", " ")
            raise ToolError(f"a trial for the lock ended early ({why}); mend that, and try again")
        self.rows.append(replace(outcome.trace.recording, source=self._stage, closed_loop=model is not None))
        self._last = np.array([self.rows[-1].channels[name][-1] for name in self._design.actuators])
        return outcome

    def _way(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The commands after `start`, as fast as their rates allow. Without any rate there are none."""
        return np.linspace(start, end, math.ceil(max(abs(end - start) / self._steps)) + 1)[1:]

    def wind_down(self) -> None:
        """Take the commands to rest within their rates. The budget keeps room for that."""
        if len(rows := self._way(self._last, self._rest)):
            self._plant.run(Trial(updates=len(rows), excitation=rows))
            self._last = self._rest

    def _trial(self, model: Model, excitation: np.ndarray) -> Recording:
        return self._outcome(model, excitation).trace.recording

    @property
    def _targets(self) -> np.ndarray:
        return np.array([[self._level]])

    def play(self, commands: np.ndarray) -> dict[str, np.ndarray]:
        table = np.tile(list(centres(self._design).values()), (len(commands), 1))
        table[:, list(self._design.actuators).index(self._settings.sweep)] = commands
        # With a rate, each sweep is from rest to rest, since a board would jump there between its trials.
        back = self._way(table[-1], self._rest)
        outcome = self._outcome(None, np.vstack([self._way(self._rest, table[0]), table, back]))
        self._swept = [] if outcome.before is None else [*self._swept, outcome.before.recording]
        self._swept.append(outcome.trace.recording)
        rows, parts = slice(-len(back) or None), [each.channels for each in self._swept]
        return {name: np.concatenate([part[name] for part in parts])[rows] for name in self._design.channels}

    def _hold(self, model: Model) -> None:
        """Between trials too, since a board does not wait."""
        if model not in self._holder:
            self._plant.hold(Trial(updates=1, model=model, targets=self._targets))
            self._holder[:] = [model]

    def _in_lock(self, model: Model, recording: Recording) -> list[Recording]:
        errors, lock = recording.channels[self._control] - self._level, model.law.lock
        is_lit = depth_within(self._settings.windows(self._design.sensors), recording.channels) > 0
        spans = runs(is_lit & (abs(errors) < _PLAN.linear * self._site.resonance.peak))
        shortest = min(max(_PLAN.shortest, 2 * lock.confirm if lock else 0), len(recording))
        return [recording.rows(first, stop) for first, stop in spans if stop - first >= shortest]

    def _caught(self, model: Model, legs: int = _PLAN.legs) -> bool:
        """Run until a trial ends in lock. They grow longer, since on a board each begins a new search."""
        self._hold(model)
        lock, first = model.law.lock, self._plant.updates
        patience = (
            _PLAN.patience + self._ramp + (legs * lock.reach / lock.rate_in(self._design) if lock else 0)
        )
        last = min(max(_PLAN.shortest, lock.confirm if lock else 0), self._plant.longest_trial)
        while (spent := self._plant.updates - first) < patience:
            recording = self._trial(model, np.zeros((max(last, spent // 2), len(self._design.actuators))))
            if sum(map(len, self._in_lock(model, recording.rows(len(recording) - last)))) == last:
                return True
        return False

    def _keep(self, model: Model) -> None:
        if not self._caught(model, 0):
            raise _LostError

    def _tried(self, model: Model, updates: int) -> float:
        """Its RMS error in lock, or infinity. A knock may spoil one try."""
        for _ in range(2):
            if not self._caught(model):
                break
            quiet = np.zeros((max(updates, _PLAN.shortest), len(self._design.actuators)))
            trace = self._outcome(model, quiet).trace
            if sum(map(len, self._in_lock(model, trace.recording))) == len(trace):
                rows = slice(len(trace) // 4, None)
                self.held.append(
                    Held(model, replace(trace, readings=trace.readings[rows], commands=trace.commands[rows]))
                )
                return self.held[-1].error
        return math.inf

    def _noise(self, updates: int, sizes: np.ndarray) -> np.ndarray:
        white = self._rng.standard_normal((len(_PLAN.time_constants), updates, len(sizes)))
        noise = (
            np.sum(list(map(lagged_noise, white, _PLAN.time_constants)), axis=0) * sizes / np.sqrt(len(white))
        )
        for column, size, step, draws in zip(
            noise.T, sizes, _PLAN.of_rate * self._steps, white[0].T, strict=True
        ):
            if size > step:  # It would take all of the command's rate from the law, so it is slowed.
                pole = 1 - max((step / size) ** 2 / 2, 1 / _PLAN.slowest_dither)
                column[:] = scipy.signal.lfilter([step], [1, -pole], draws)
        return noise

    def _dither_size(self, model: Model, spans: np.ndarray) -> float:
        """For the one actuator whose span is not given as zero."""

        def variance(share: float) -> float:
            return float(
                self._trial(model, self._noise(_PLAN.shortest, share * spans)).channels[self._control].var()
            )

        self._keep(model)
        share, most = _PLAN.dither_limits
        aim, usual = _PLAN.dithered * self._site.resonance.peak, variance(0)
        while (added := math.sqrt(max(variance(share) - usual, 0))) < aim / 2 and share < most:
            share *= _PLAN.growth
        return float(min(share * aim / max(added, aim / 2), most) * spans.max())

    def _dithered(self, model: Model) -> list[Recording]:
        """Stretches in lock."""
        spans, parts = np.diag([each.span for each in self._design.actuators.values()]), list[Recording]()
        sizes = np.array([self._dither_size(model, own) for own in spans])
        wanted, losses = int(max(min(_PLAN.recorded, _PLAN.of_budget * self._left), _PLAN.judged)), 0
        while (left := wanted - sum(map(len, parts))) > wanted / 4 and losses < _PLAN.rounds:
            recording = self._trial(model, self._noise(left, sizes))
            parts += (new := self._in_lock(model, recording))
            if sum(map(len, new)) < len(recording) / 2:
                sizes, losses = sizes / 2, losses + 1
                self._keep(model)
        return list(map(self._about_centre, parts))

    def _about_centre(self, part: Recording) -> Recording:
        channels = {name: part.channels[name] for name in (self._control, *self._design.actuators)}
        swept = self._settings.sweep
        channels[swept] = channels[swept] - channels[swept].mean() + centres(self._design)[swept]
        return replace(part, channels=channels, closed_loop=True)

    def _not_caught(self) -> str:
        swept, found = self._settings.sweep, self._site.resonance
        return (
            f"a resonance lies at {swept} = {self._design.actuators[swept].show(found.place)}, but no PI on "
            f"{swept} held it; calm the plant, shorten timing.update, or sweep a quicker actuator"
        )

    def _explained(self, warnings: list[str]) -> Model:
        best = self.best
        design, found, law = self._design, self._site.resonance, best.model.law
        swept, period = design.actuators[self._settings.sweep], design.timing.update
        text = (
            f"A sweep of {self._settings.sweep} found the resonance at {swept.show(found.place)}, where "
            f"{self._settings.condition} over a width of {swept.show(found.width)}, and "
            f"{self._control} {'rises' if found.slope > 0 else 'falls'}."
        )
        if law.lock:
            crossing = np.ptp(swept.reach) / law.lock.rate_in(design) * period
            law = replace(law, lock=law.lock._replace(start=None))
            text += f" A search crosses the whole range in {show(crossing, 's')}."
        text += f" In lock, the RMS error is {design.sensors[self._control].show(best.error)}."
        facts = best.model.training
        facts = replace(
            facts,
            notes=(Note(text), *facts.notes),
            expected_rmse=dict.fromkeys(self.tasks, best.error),
        )
        return replace(best.model, tuned=law, training=facts.warned(warnings))
