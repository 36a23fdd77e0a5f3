"""Trials within a budget, each of them kept in the journal."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from codesign.control.live.journal import Journal, recording_of
from codesign.control.live.limits import is_slow_to_rest, resting, rooms_of, watching
from codesign.control.live.plant import ENDINGS, LivePlant, columns_of, tuning_trial
from codesign.control.live.sensors import (
    LONGEST_CHECK,
    FailedSensorError,
    excitation_guard,
    is_alive,
    is_at_rail,
    updates_driven,
)
from codesign.control.search.rig import LENGTHS
from codesign.data import Recording
from codesign.data.sheet import runs
from codesign.datapath.guard import Check, Fault
from codesign.design import Design
from codesign.errors import InputError
from codesign.law import Model
from codesign.sim.trace import Trace
from codesign.sim.trial import Ending, Outcome, Trial

#: Told the share of the budget that is spent, and what happens next if that is new. An error that it raises
#: ends the tuning as Ctrl-C does.
Reporter = Callable[[float, str], None]

#: Updates beside a trial's own: one for its first reading, and those that put the plant at rest afterwards.
_RESERVE = 4
_LOOK = 2
#: A plant that is slow to bring to rest keeps this share of the budget for it, in trials of so many updates.
_FOR_RESTING, _RESTING_TRIAL = 0.04, 50
#: The rows before a fault that are not learned from.
_DOUBTFUL = 50


class OutOfBudgetError(Exception):
    """A trial would pass the budget. The tuning ends with what it has."""


class Session:
    def __init__(self, plant: LivePlant, journal: Journal, budget: int, seed: int, report: Reporter) -> None:
        self.plant, self.journal, self.budget, self._report = plant, journal, budget, report
        self.design: Design = journal.design
        self.rng = np.random.default_rng([seed, journal.earlier_updates])
        #: What the next recordings are called.
        self.source = "the excitation"
        #: Whether the plant was seen to leave its sensors' range at rest.
        self.runs_away = False
        #: The weakest share of the full excitation under which it never stood still.
        self.answered = np.inf
        #: Whether its last readings were not numbers.
        self.is_unreadable = False
        #: Whether the fallback controller has tripped, so that the actuators rest between trials.
        self.is_fallback_off = False
        #: What befell the tuning, for the result to tell.
        self.warnings: list[str] = []
        self._is_unbroken = False
        self._reserve = _RESERVE + round(_FOR_RESTING * budget) * is_slow_to_rest(self.design)
        #: The readings that excitation may cause, for the sensors with limits. The first trial shows them.
        self.rooms: dict[str, np.ndarray] | None = None
        #: Each sensor must show its noise and keep off its rails, until it is found to be sound without.
        self._strict = tuple(name for name in self.design.sensors if name not in self.design.guard.ignore)
        #: Those that were sound after all, when the guard had taken the plant's own motion for their noise.
        self._quiet: tuple[str, ...] = ()
        self._guarded: dict[tuple[Model, tuple[str, ...], tuple[str, ...]], Model] = {}
        #: The fallback controller's trial, and the trials running in which a command went unanswered.
        self._holding: Trial | None = None
        self._unanswered = 0

    @property
    def left(self) -> int:
        return self.budget - self.journal.earlier_updates - self.plant.updates - self._reserve

    @property
    def recordings(self) -> list[Recording]:
        """The stretches to learn from: those that are long enough, and in which no reading is clipped."""
        return [
            part.rows(first, stop)
            for part in self.journal.recordings
            for first, stop in self._in_view(part)
            if stop - first >= LENGTHS.shortest_burst
        ]

    def say(self, text: str = "") -> None:
        self._report(1 - self.left / self.budget, text)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.say(text[0].upper() + text[1:])

    def check(self, model: Model) -> None:
        self.plant.check(self._strictly(model))

    def hold(self, trial: Trial) -> None:
        self._holding = trial
        self.plant.hold(self._with_guard(trial))

    def run(self, trial: Trial) -> Outcome:
        """A failed sensor ends the tuning. After a false alarm about one, the trial begins again."""
        while True:
            outcome = self._run(self._with_guard(trial))
            if (fault := outcome.fault) is None:
                if trial.model is not None and not outcome.tripped and len(outcome.trace) > _LOOK:
                    self._unanswered = 0
                return outcome
            if fault.check == Check.UNANSWERED:
                self._count_unanswered(trial, fault)
                return outcome
            last = outcome.trace.recording.channels[fault.sensor][-1:]
            if fault.of_limits and not is_at_rail(self.design.sensors[fault.sensor], last).any():
                return outcome
            self._check_sensor(fault, outcome.trace)
            if fault.sensor not in self._strict:
                if fault.check != Check.FROZEN or fault.sensor in self._quiet:
                    return outcome
                self._quiet += (fault.sensor,)
            self._strict = tuple(name for name in self._strict if name != fault.sensor)
            if self._holding and trial.model is not None:
                self.hold(self._holding)

    def steady(
        self,
        model: Model | None,
        targets: np.ndarray,
        updates: int,
        trip_error: np.ndarray | float,
        trip_after: int = 0,
    ) -> Outcome:
        """A trial at constant targets with no excitation. Without a model, the plant rests."""
        return self.run(tuning_trial(model, np.tile(targets, (updates, 1)), None, trip_error, trip_after))

    def look(self, fallback: Model | None, set_point: np.ndarray) -> np.ndarray | None:
        """Where the controlled variables are now. None if the plant gives no numbers."""
        levels = self.steady(fallback, set_point, _LOOK, np.inf).levels
        return levels[-1] if len(levels) else None

    def wind_down(self, model: Model) -> None:
        """Take the commands to rest as quickly as the limits allow, while the budget lasts."""
        if self.runs_away or not is_slow_to_rest(self.design):
            return
        self._reserve, rest = _RESERVE, [each.neutral_code for each in self.design.actuators.values()]
        slowing = resting(model)
        trial = tuning_trial(slowing, np.zeros((_RESTING_TRIAL, len(self.design.controls))), None, np.inf)
        with suppress(InputError):  # It may not fit a board, which then rests at once.
            self.plant.check(slowing)
            # Or else a board's fallback would take the plant back between these trials.
            self.plant.hold(replace(trial, updates=1, targets=np.asarray(trial.targets)[:1]))
            while self.left >= trial.updates:
                outcome = self.plant.run(trial)
                if outcome.error is not None and outcome.ending is not Ending.REFUSED:
                    raise outcome.error
                if outcome.tripped or (outcome.trace.commands[-_RESTING_TRIAL // 2 :] == rest).all():
                    return

    def _strictly(self, model: Model) -> Model:
        if (key := (model, self._strict, self._quiet)) not in self._guarded:
            guard = model.design.guard.model_copy(update={"strict": self._strict})
            quiet = dict.fromkeys(f"sensors.{name}.noise" for name in self._quiet)
            settings = {"guard": guard.model_dump(exclude_defaults=True), **quiet}
            self._guarded[key] = replace(model, design=model.design.with_settings(settings))
        return self._guarded[key]

    def _with_guard(self, trial: Trial) -> Trial:
        if trial.model is not None:
            return replace(trial, model=self._strictly(trial.model))
        if trial.excitation is None:
            return trial
        guard = excitation_guard(self.design, self.recordings, self._strict)
        guard = self._strictly(watching(guard, self.rooms or {}))
        self.plant.check(guard)
        return replace(trial, guard=guard)

    def _count_unanswered(self, trial: Trial, fault: Fault) -> None:
        """Once may be a new controller's own fault, or a task's, or that of a plant which has run away."""
        self._unanswered += 1
        is_steady = not np.ptp(trial.target_table(self.design), axis=0).any()
        is_holding = self._holding and trial.model is self._holding.model and is_steady
        if self._unanswered > 1 or (is_holding and not self.plant.bring_back()):
            raise FailedSensorError(str(fault))

    def _check_sensor(self, fault: Fault, trace: Trace) -> None:
        """A jump within the range is final. A reading that stands still may be a quiet or a clipped one."""
        name, sensor = fault.sensor, self.design.sensors[fault.sensor]

        def play(trial: Trial) -> np.ndarray:
            outcome = self.plant.run(trial)
            if outcome.error is not None:
                raise outcome.error
            return outcome.trace.recording.channels[name]

        self.plant.stop()
        self._is_unbroken = False
        readings = trace.recording.channels[name] if len(trace) else play(Trial(updates=1))
        has_jumped = fault.check == Check.IMPOSSIBLE and not is_at_rail(sensor, readings[-1:]).any()
        if has_jumped or not len(readings) or self.left < LONGEST_CHECK:
            raise FailedSensorError(str(fault))
        self.say(f"Checking the sensor {name}")
        driven = updates_driven(trace, name) if len(trace) else LONGEST_CHECK
        if not is_alive(self.design, name, readings[-1], driven, play, self.plant.bring_back):
            raise FailedSensorError(str(fault))

    def _run(self, trial: Trial) -> Outcome:
        if trial.updates > (left := self.left):
            raise OutOfBudgetError

        def progress(share: float) -> None:
            self._report(1 - (left - share * trial.updates) / self.budget, "")

        outcome = self.plant.run(trial, progress)
        if self.rooms is None and len(outcome.trace):
            self.rooms = rooms_of(self.design, {n: v[0] for n, v in outcome.trace.recording.channels.items()})
        self._keep(outcome, closed_loop=trial.model is not None)
        self.is_unreadable, self.is_fallback_off = outcome.ending is Ending.NO_NUMBER, bool(outcome.lost)
        if outcome.error is not None and outcome.ending is not Ending.REFUSED:
            raise outcome.error
        self.say()
        if outcome.lost:
            self.warn(
                f"the plant was lost between trials, as {ENDINGS[outcome.lost]}, and the actuators rested"
            )
        return outcome

    def _in_view(self, recording: Recording) -> list[list[int]]:
        """The first row and the stop of each stretch with the controlled variables inside their ranges."""
        inside = np.ones(len(recording), bool)
        for name, sensor in self.design.controls.items():
            low, high = sensor.rails
            inside &= (low < recording.channels[name]) & (recording.channels[name] < high)
        return runs(inside).tolist()

    def _keep(self, outcome: Outcome, *, closed_loop: bool) -> None:
        """Without the rows in which the plant has left a sensor's range for good, which say nothing of it."""
        traces = [outcome.trace] if outcome.before is None else [outcome.before, outcome.trace]
        rows = np.vstack([columns_of(trace, self.design.channels) for trace in traces])
        recording = recording_of(self.design, rows, self.source, closed_loop)
        stop, self.journal.updates = len(recording), self.plant.updates
        if outcome.tripped:
            stop = max((last for _, last in self._in_view(recording)), default=0)
        if outcome.fault and stop:  # Nor do those that led up to a fault.
            stop = max(stop - _DOUBTFUL, 0)
        if stop:
            self.journal.add(
                recording.rows(0, stop), follows=outcome.before is not None and self._is_unbroken
            )
        else:
            self.journal.save()
        self._is_unbroken = 0 < stop == len(recording)
