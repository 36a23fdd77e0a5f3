"""Keeping the plant under control between controllers: taking hold, the trips' bounds, and falling back."""

import math
from typing import NamedTuple

import numpy as np

from codesign.control.live.journal import recording_of
from codesign.control.live.limits import is_slow_to_rest
from codesign.control.live.measurement import Measurement
from codesign.control.live.plant import ENDINGS, tuning_trial, why_tripped
from codesign.control.live.sensors import check_answers
from codesign.control.live.session import Session
from codesign.control.search.references import reference
from codesign.law import Model
from codesign.law.constraints import Constraints
from codesign.law.reaction import pushing_codes
from codesign.regression import rms
from codesign.sim.trial import Ending, Outcome


class _Settings(NamedTuple):
    #: A candidate trips at this many times the largest error of the fallback, but not under half the bound.
    worse: float = 4.0
    #: A loop has settled once its mean error is within this share of the targets' amplitude or this many
    #: noise floors, or once a trial leaves this share of the error of the one before.
    of_amplitude: float = 0.01
    of_noise: float = 2.0
    stalled: float = 0.95
    #: A short trial lasts these updates and so many response times. A fall-back may take so many of them.
    short_trial: int = 60
    responses: int = 3
    patience: int = 10


_SETTINGS = _Settings()


class Supervisor:
    """Every trial under control begins and ends at `home`: the given set point, or the tasks' first."""

    def __init__(self, session: Session, set_point: np.ndarray | None = None) -> None:
        design, sensors = session.design, session.design.controls.values()
        still = recording_of(design, np.zeros((1, len(design.channels))), "", closed_loop=False)
        self.session, self.reference = session, reference(design, session.recordings or [still])
        self.home = self.reference.set_points[0] if set_point is None else set_point
        #: The fallback controller, which is the best so far; and whether the plant is under control.
        self.fallback: Measurement | None = None
        self.is_held = False
        #: The updates in which the loop can answer anything: the dead time and a little more.
        self.response_time = 2
        self.floors = np.array([sensor.noise_floor for sensor in sensors])
        self.reach = np.array([sensor.reach for sensor in sensors]).T
        self.bound = np.array(design.trip_errors)
        #: Then the plant may rightly lag far behind its targets, with its law asking for a full command.
        self._is_slowed = Constraints().slow_steps(design)
        # Of a heater and a cooler, one is always at a limit.
        may_saturate = self._is_slowed or len(design.actuators) > len(sensors)
        is_stated = "trip_after" in design.board.model_fields_set
        self._trip_after = 0 if may_saturate and not is_stated else design.board.trip_after

    @property
    def short_trial(self) -> int:
        """Enough updates to see what a loop does."""
        return _SETTINGS.short_trial + _SETTINGS.responses * self.response_time

    def make_fallback(self, best: Measurement) -> None:
        self.fallback = best
        self._hold(best.model, self.bound + 2 * self.reference.amplitude)

    def take_hold(self, result: Measurement, most: int) -> int:
        """Hand the plant to a new controller, which has `most` updates to settle.

        Returns the updates that were spent before that on a lost plant.
        """
        session, now = self.session, self._look()
        left, spent = session.left, 0
        # It may have run away while the controller was designed, which is no fault of that controller.
        if self.is_held and (now is None or (abs(now - self.home) > self.bound).any()):
            if now is not None:
                session.warn(f"the plant was lost while {result.name} was designed")
            self._fall_back()
            now, spent = self._look(), left - session.left
        elif self.is_held and self._starts_afresh(result.model):
            session.plant.stop()
            self.is_held = False
        elif not self.is_held and (session.runs_away or self._is_unseen(now)) and session.plant.bring_back():
            now = self._look()
        if trip := self._settle(result.model, now, most):
            result.trips["taking hold"] = trip
            self._fall_back()
            return spent
        result.took_hold = True
        if self.fallback is None:
            self.make_fallback(result)
        return spent

    def run(
        self, result: Measurement, what: str, targets: np.ndarray, noise: np.ndarray | None = None
    ) -> Outcome:
        """A trial of a controller that has taken hold."""
        bound = self._allowed(np.ptp(targets, axis=0))
        ends = np.sort([sensor.range for sensor in self.session.design.controls.values()]).T
        targets = np.clip(targets, *ends)  # A fade may round past a target at the end of a range.
        run = self.session.run(tuning_trial(result.model, targets, noise, bound, self._trip_after))
        if run.tripped:
            result.trips[what] = why_tripped(run)
            self._fall_back()
        else:
            result.peak = np.maximum(result.peak, abs(run.trace.errors).max(axis=0))
        return run

    def _starts_afresh(self, model: Model) -> bool:
        """An observer counts on a spare actuator being centred, where a law with no state may not have it.

        It is then switched on from rest, if the excitation has shown that to be safe.
        """
        session = self.session
        is_unlike = bool(model.law.state and self.fallback and not self.fallback.model.law.state)
        can_rest = not session.runs_away and any(not part.closed_loop for part in session.recordings)
        return len(session.design.actuators) > len(self.home) and is_unlike and can_rest

    def _hold(self, model: Model, bound: np.ndarray) -> None:
        self.session.hold(tuning_trial(model, self.home[None], None, bound, self._trip_after))

    def _look(self) -> np.ndarray | None:
        return self.session.look(self.fallback.model if self.fallback and self.is_held else None, self.home)

    def _is_unseen(self, now: np.ndarray | None) -> bool:
        return now is None or bool(((now <= self.reach[0]) | (now >= self.reach[1])).any())

    def _settle(self, model: Model, now: np.ndarray | None, most: int) -> str:
        """Go from `now` to the set point, and stay while the error shrinks. Returns why that tripped."""
        session = self.session
        is_from_rest, self.is_held = not self.is_held or session.is_fallback_off, False
        if now is None:
            return ENDINGS[Ending.NO_NUMBER]
        bound = self._allowed(0.0) + abs(now - self.home)
        if is_from_rest:  # By itself it may be on its way to anywhere that it was seen to go.
            bound = np.maximum(bound, self.bound + self._farthest_seen())
        if is_from_rest and is_slow_to_rest(session.design):  # Or else a board would jump there afterwards.
            self._hold(model, bound)
        length, before = min(self.short_trial, max(most, 4)), math.inf
        for count in range(max(most // length, 1)):
            run = session.steady(model, self.home, length, bound, self._trip_after)
            if is_from_rest and count == 0:
                self._check_answer_to_full_commands(run)
            if run.tripped:
                return why_tripped(run)
            if is_from_rest and count == 0:  # Or else the plant would rest between trials, and start again.
                self._hold(model, bound)
                continue
            late = run.trace.errors[length // 2 :]
            size = rms(late / self.reference.amplitude)
            close = np.maximum(
                _SETTINGS.of_noise * self.floors, _SETTINGS.of_amplitude * self.reference.amplitude
            )
            if (abs(late) < self.bound).all() and (
                (abs(late.mean(axis=0)) < close).all() or size > _SETTINGS.stalled * before
            ):
                break
            before = size
        # A plant that still oscillates freely may happen to end near the set point.
        spread = np.ptp(run.trace.errors[length // 2 :], axis=0)
        self.is_held = bool(((abs(run.trace.errors[-1]) < self.bound) & (spread < self.bound)).all())
        return "" if self.is_held else "it did not reach the set point"

    def _check_answer_to_full_commands(self, run: Outcome) -> None:
        """A twin that was learned while a probe came off may leave the controller's own guard too patient."""
        design = self.session.design
        columns = zip(design.actuators.values(), run.trace.commands[:-1].T, strict=True)
        are_full = all(np.isin(column, pushing_codes(each)).all() for each, column in columns)
        if are_full and self.session.answered <= 1:
            check_answers(design, run.levels[:-1])

    def _farthest_seen(self) -> np.ndarray:
        parts = [part for part in self.session.recordings if not part.closed_loop]
        pairs = zip(self.session.design.controls, self.home, strict=True)
        return np.array(
            [max((abs(p.channels[name] - level).max() for p in parts), default=0.0) for name, level in pairs]
        )

    def _allowed(self, change: np.ndarray | float) -> np.ndarray:
        """The error at which a trial trips, if its targets change by this much."""
        bound = self.bound + (change / 2 if self.session.design.board.trip_error is None else 0.0)
        if self._is_slowed and self.session.design.board.trip_error is None:
            return self.bound + 2 * self.reference.amplitude
        if self.fallback is None or self.fallback.trips or not self.fallback.loops:
            return bound
        return np.minimum(bound, np.maximum(_SETTINGS.worse * self.fallback.peak, self.bound / 2))

    def _fall_back(self) -> None:
        """If the plant is beyond the fallback, by way of rest and a reset; and failing that, to rest."""
        plant, fallback = self.session.plant, self.fallback
        most = min(_SETTINGS.patience * self.short_trial, self.session.left // 2)
        self.is_held = fallback is not None
        now = self._look() if fallback else None
        is_reset = self._is_unseen(now) and plant.bring_back()
        if fallback and not is_reset and not self._settle(fallback.model, now, most):
            return
        plant.stop()
        self.is_held = False
        if not is_reset:
            plant.bring_back()
        if fallback and self._settle(fallback.model, self._look(), most):
            plant.stop()
        elif fallback:
            self.make_fallback(fallback)
