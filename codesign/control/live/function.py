"""A live plant that is a Python function, with the controller run by this process."""

import time
from collections import deque
from collections.abc import Callable, Iterable, MutableSequence
from dataclasses import replace
from statistics import median

import numpy as np
from numpy.typing import ArrayLike

from codesign.control.live.limits import Pacer, is_slow_to_rest
from codesign.datapath import Datapath, build_datapath
from codesign.datapath.guard import Fault
from codesign.design import Design
from codesign.law import Model
from codesign.sim.controller import Controller, Scales, channel_values
from codesign.sim.loop import Progress, target_codes
from codesign.sim.trace import LatchedFault, Trace
from codesign.sim.trial import Ending, Outcome, Trial, TripCounters

#: Applies the commands, waits a period, and returns the readings.
Step = Callable[[np.ndarray], ArrayLike]

#: The updates that a controller is shown before it takes over: its delay lines fill, and its state settles.
_REPLAYED = 1024
#: The most updates between two trials that join their recordings.
_KEPT = 400
#: After a pause, the first command is the mean of so many before it. So few updates then show only the pause.
_AVERAGED = 8
#: A `step` runs in real time if its period is of so many seconds, and it takes that to within this factor.
_SHORTEST_PERIOD, _ABOUT = 0.9999e-3, 2.0
#: That is judged by the median of its last calls, since the first may have an instrument to set up.
_FEWEST_TIMED, _TIMED = 3, 15

#: An update's ADC codes, and the DAC codes that answered them.
_Row = tuple[np.ndarray, np.ndarray]
#: DAC codes, and whether the core saturated.
_Answer = tuple[np.ndarray, bool]


class _TrialController(Controller):
    """It works in codes, takes an excitation, and can follow the commands of another controller."""

    def _datapath(self) -> Datapath:
        return build_datapath(self.model, dither=True, tracking=True)

    @property
    def latched(self) -> Fault | None:
        """The fault for which the next update would rest."""
        latches = self._program.datapath.fault.addends
        return self._causes.get(self._program.value(latches[0].node)) if latches else None

    def restart_guard(self) -> None:
        self._program.restart_guard()

    def start_at(self, readings: np.ndarray, targets: np.ndarray) -> None:
        """From a reset, as if the plant had long been at these readings."""
        self.reset()
        self.follow(np.tile(readings, (_REPLAYED, 1)), targets, None)

    def take_over(self, readings: np.ndarray, targets: np.ndarray, changes: np.ndarray) -> None:
        """From another controller. Before these rows the plant is taken to have stood at their mean."""
        before = ((_REPLAYED, 0), (0, 0))
        self.follow(np.pad(readings, before, "mean"), targets, np.pad(changes, before, "mean"))
        self.restart_guard()

    def drive(self, readings: np.ndarray, targets: np.ndarray, excitation: np.ndarray) -> _Answer:
        first, last = [*readings, *targets, True], [*excitation, *[0] * len(excitation)]
        inputs = [*first, *[0] * (self._input_count - len(first) - len(last)), *last]
        outputs = self._program.run(np.array([inputs], np.int64))[0]
        return outputs[: len(excitation)], bool(outputs[len(excitation) + 1])

    def follow(self, readings: np.ndarray, targets: np.ndarray, changes: np.ndarray | None) -> None:
        """Stand by for rows in which another controller applies these `changes` from rest, or none does.

        It is one call, since after each a busy thread could keep Python's lock for a while.
        """
        inputs = np.zeros((len(readings), self._input_count), np.int64)
        first = np.hstack([readings, np.tile(targets, (len(readings), 1))])
        inputs[:, : first.shape[1]] = first
        if changes is not None:
            count = changes.shape[1]
            inputs[:, -2 * count - 1], inputs[:, -count:] = True, changes
        self._program.run(inputs)


class FunctionPlant:
    """A plant that runs on in real time needs `keep` between trials. A simulation waits, at rest."""

    name = "the plant"
    longest_trial = 1 << 20

    def __init__(
        self, design: Design, step: Step, reset: Callable[[], object] | None, real_time: bool | None
    ) -> None:
        self.updates, self.period = 0, float(design.timing.update)
        #: Unless the user says, it is None until `step` is seen to take about a period.
        self.is_real_time = real_time
        #: When `step` last returned, and the seconds that its last calls took.
        self.stepped_at = 0.0
        self._durations: deque[float] = deque(maxlen=_TIMED)
        self._design, self._step, self._reset = design, step, reset
        self._sensors, self._actuators = Scales(design.sensors.values()), Scales(design.actuators.values())
        self._controlled = design.control_columns
        self._rest = np.array([actuator.neutral_code for actuator in design.actuators.values()])
        self._pacer = Pacer(design)
        self._controllers: dict[Model, _TrialController] = {}
        self._driver: Model | None = None
        #: The last updates under control. It is empty after a stop or an open loop.
        self._history: deque[_Row] = deque(maxlen=_REPLAYED)
        #: The codes that no command has answered yet, unless time has passed since.
        self._readings: np.ndarray | None = None
        self._has_tripped, self._is_resting = False, True
        #: Trials of one row, to be repeated: the fallback's, and the one that has the plant between trials.
        self._fallback: Trial | None = None
        self._between: Trial | None = None
        #: The rows since the last trial, unless there was a gap; and why the fallback tripped, if it has.
        self._kept: list[_Row] | None = None
        self._lost: Ending | None = None
        #: The controller whose guard saw the last update, and its fault until that is told.
        self._guarding: _TrialController | None = None
        self._fault: Fault | None = None

    def check(self, model: Model) -> None:
        if model not in self._controllers:
            controller = self._controllers[model] = _TrialController(model)
            # The first run compiles, which must not happen while the plant waits for a command.
            controller.follow(np.zeros((0, len(self._sensors.steps))), np.zeros(len(self._controlled)), None)

    def run(self, trial: Trial, progress: Progress | None = None) -> Outcome:
        targets, rows, error = trial.target_table(self._design), list[_Row](), None
        before = None if self._readings is None or self._kept is None else self._trace(self._kept, targets)
        try:
            ending = Ending.FAULT if self._fault else self._run(trial, range(trial.updates), rows)
        except BaseException as raised:  # Hours of a slow plant's rows are worth keeping.
            ending, error = Ending.STOPPED, raised
        self._has_tripped, self._kept = ending is not Ending.FINISHED, []
        if self.is_real_time is None and self._keeps_time():
            self.is_real_time = True
        self._between = None if self._fault else self._after(trial)
        fault = LatchedFault(self._fault, max(len(rows) - 1, 0)) if self._fault else None
        self._fault, is_holding = None, self._fallback is not None and not fault
        return Outcome(self._trace(rows, targets, fault), ending, is_holding, self._lost, before, error)

    def keep(self, is_free: Callable[[], bool]) -> None:
        """Go on stepping between trials, for as long as `is_free`. That is not counted."""
        counted = self.updates
        while is_free():
            trial, rows = self._between or Trial(updates=1), deque[_Row](maxlen=_KEPT)
            try:
                ending = self._run(trial, (0 for _ in iter(is_free, False)), rows)
            finally:
                self.updates = counted
            self._has_tripped = ending is not Ending.FINISHED
            kept = None if self._kept is None or self._has_tripped else [*self._kept, *rows]
            self._kept = kept if kept is not None and len(kept) < _KEPT else None
            is_one_missed = ending is Ending.NO_NUMBER and rows
            if self._fault:
                self._between = None
            elif self._has_tripped and trial.model is not None and not is_one_missed:
                if self._fallback is None or trial.targets is self._fallback.targets:  # It has no other.
                    self._fallback, self._lost = None, ending
                self._between = self._after(trial)

    def hold(self, trial: Trial) -> None:
        self._fallback, self._between, self._lost = trial, trial, None

    def pause(self) -> bool:
        self._between, self._kept = self._fallback, None
        if not self.is_real_time and is_slow_to_rest(self._design):  # It waits as it is.
            self._readings = None
        elif not self.is_real_time:
            self._put_at_rest()
        return bool(self.is_real_time) and self._fallback is None

    def bring_back(self) -> bool:
        if self._reset is None:
            return False
        self.stop()
        self._reset()
        return True

    def stop(self) -> None:
        self._history.clear()
        self._fallback = self._between = self._kept = None
        self._lost = None
        self._put_at_rest()

    def _put_at_rest(self) -> None:
        if not self._is_resting:
            self._apply(self._rest)
        self._readings = None

    def _keeps_time(self) -> bool:
        if self.period < _SHORTEST_PERIOD or len(self._durations) < _FEWEST_TIMED:
            return False
        return 1 / _ABOUT < median(self._durations) / self.period < _ABOUT

    def _trace(self, rows: list[_Row], targets: np.ndarray, fault: LatchedFault | None = None) -> Trace:
        readings, commands = (
            np.array([row[side] for row in rows], int).reshape(-1, len(scales.steps))
            for side, scales in enumerate((self._sensors, self._actuators))
        )
        return Trace(self._design, readings, commands, targets, fault=fault)

    def _after(self, trial: Trial) -> Trial | None:
        """A controller that has passed its trial stays until the next, since a change would disturb that."""
        if trial.model is not None and not self._has_tripped:
            return replace(trial, targets=trial.target_table(self._design)[-1:], excitation=None)
        if (fallback := self._fallback) is None or self._readings is None or fallback.trip_error is None:
            return fallback
        levels = self._sensors.values(self._readings)[self._controlled]
        distance = abs(levels - fallback.target_table(self._design)[0])
        return replace(fallback, trip_error=distance + np.asarray(fallback.trip_error))

    def _run(self, trial: Trial, numbers: Iterable[int], rows: MutableSequence[_Row]) -> Ending:
        """Run the trial's rows of these `numbers`, and add them to `rows`."""
        design, readings = self._design, self._readings
        # The next controller's integrator would take the plant's answer to the pause for a load.
        is_glance = readings is None and bool(self._history) and 1 < trial.updates <= _AVERAGED
        if readings is None:  # The first command has no reading to answer.
            recent = [codes for _, codes in self._history][-_AVERAGED:] if trial.model else []
            readings = self._apply(self._pacer.allowed(np.mean(recent or [self._rest], axis=0).round()))
        if readings is None:
            return Ending.NO_NUMBER
        words = target_codes(design, trial.target_table(design), design.core.word_bits)
        answer, counters = self._answers(trial, words, readings), TripCounters(trial.rule(design))
        # A target word spans its sensor's range, so its top bits are the ADC's code, but for the sign.
        sizes = [2**sensor.bits for sensor in design.controls.values()]
        wanted = np.floor((words / 2**design.core.word_bits + 0.5) * sizes)
        for row in numbers:
            codes, is_saturated = answer(row, readings)
            if self._guarding and (fault := self._guarding.latched):
                self._fault, self._guarding = fault, None
                rows.append((readings, self._pacer.allowed(self._rest) if fault.of_limits else self._rest))
                self._apply(rows[-1][1])
                return Ending.FAULT
            trip = counters.count(readings[self._controlled] - wanted[row % len(wanted)], is_saturated)
            if trip is Ending.ERROR:  # A board has sent this command by now, but here it can be held back.
                return trip
            rows.append((readings, codes := self._pacer.allowed(codes)))
            if trial.model is not None and not is_glance:
                self._history.append(rows[-1])
            if (readings := self._apply(codes)) is None:
                return Ending.NO_NUMBER
            if trip:
                return trip
        return Ending.FINISHED

    def _answers(
        self, trial: Trial, words: np.ndarray, first: np.ndarray
    ) -> Callable[[int, np.ndarray], _Answer]:
        """What answers a row's readings, for the targets' `words`. A controller gets ready to take over."""
        before, self._driver = self._driver, trial.model
        if trial.model is None:
            self._history.clear()
            return self._open_loop(trial, first)
        self.check(trial.model)
        controller = self._controllers[trial.model]
        if not self._history:
            controller.start_at(first, words[0])
        elif trial.model is not before and not self._has_tripped:
            # After a trip the fallback goes on from where it was, and not from the commands that failed.
            seen, applied = map(np.array, zip(*self._history, strict=True))
            controller.take_over(seen, words[0], applied - self._rest)
        elif controller is not self._guarding:  # Its last readings are long past, and would look like a jump.
            controller.restart_guard()
        self._guarding = controller
        ahead = np.roll(words, -controller.lookahead, axis=0)
        added = np.round(trial.excitation_table(self._design) / self._actuators.steps)
        return lambda row, readings: controller.drive(
            readings, ahead[row % len(ahead)], added[row % len(added)]
        )

    def _open_loop(self, trial: Trial, first: np.ndarray) -> Callable[[int, np.ndarray], _Answer]:
        codes, self._guarding = self._actuators.codes(trial.excitation_table(self._design)), None
        if trial.guard is None:
            return lambda row, _: (codes[row % len(codes)], False)
        self.check(trial.guard)
        guard, targets = self._controllers[trial.guard], np.zeros(len(self._controlled))
        guard.start_at(first, targets)
        self._guarding = guard
        added = codes - [2 ** (each.bits - 1) for each in self._design.actuators.values()]
        return lambda row, readings: guard.drive(readings, targets, added[row % len(added)])

    def _apply(self, codes: np.ndarray) -> np.ndarray | None:
        """One call of `step`. Returns the ADC codes, or None if a reading is not a number."""
        self.updates += 1
        self._pacer.note(codes)
        self._readings, self._is_resting = None, False
        commands, began = self._actuators.values(codes), time.perf_counter()
        answer = self._step(commands)
        self.stepped_at = time.perf_counter()
        self._durations.append(self.stepped_at - began)
        self._is_resting = bool((codes == self._rest).all())
        values = channel_values(answer, list(self._design.sensors), "what step returns")
        self._readings = self._sensors.codes(values) if np.isfinite(values).all() else None
        return self._readings
