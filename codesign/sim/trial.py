"""A trial on a board or a Python function, the rule by which it trips, and how it ended."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from codesign.datapath.guard import Fault
from codesign.design import Design
from codesign.errors import InputError
from codesign.gateware.firmware.protocol import WORD_BITS, Trip
from codesign.law import Model
from codesign.sim.targets import Task, finite_rows, target_table
from codesign.sim.trace import Trace
from codesign.units import show


class Ending(Enum):
    FINISHED = Trip.NONE
    SATURATION = Trip.SATURATION
    ERROR = Trip.ERROR
    STOP_KEY = Trip.STOP_KEY
    ADC_SILENT = Trip.ADC_SILENT
    FAULT = Trip.FAULT
    # The firmware has no code for these.
    NO_NUMBER = "no number"
    REFUSED = "refused"
    STOPPED = "stopped"


class TripRule(NamedTuple):
    """Two counters, which go up at each bad update and down at each good one, so no oscillation hides.

    One counts the updates in which the core saturates, and trips at `trip_after`. The other counts those in
    which any controlled variable is further from its target than its `trip_error_codes`, and trips at
    `trip_error_after`. A limit of 0 never trips. The fields are the firmware's registers.
    """

    trip_after: int
    trip_error_after: int
    trip_error_codes: tuple[int, ...]


def trip_rule(
    design: Design, after: int | None = None, error: ArrayLike | None = None, error_after: int | None = None
) -> TripRule:
    """What is left out is from the design's `board` section, where one count serves for both."""
    # A lock that runs out of range is lost and found again, which is no reason to stop.
    is_off = design.lock and "trip_after" not in design.board.model_fields_set
    after = (0 if is_off else design.board.trip_after) if after is None else after
    counts = after, after if error_after is None else error_after
    errors = np.broadcast_to(design.trip_errors if error is None else error, len(design.controls))
    if min(counts) < 0 or not np.all(errors >= 0):
        raise InputError(
            "a trip's counts and its error cannot be negative; use 0 for a count that never trips"
        )
    codes = tuple(  # The firmware would take the seam of a sensor that wraps for an error.
        round(min(np.inf if sensor.wraps else limit / abs(sensor.step), sensor.code_limits[1]))
        for sensor, limit in zip(design.controls.values(), errors, strict=True)
    )
    after, error_after = (min(count, (1 << WORD_BITS) - 1) for count in counts)
    return TripRule(after, error_after, codes)


class TripCounters:
    """A `TripRule`, followed as the firmware follows it."""

    def __init__(self, rule: TripRule) -> None:
        self._rule, self._saturated, self._far = rule, 0, 0

    def count(self, error_codes: np.ndarray, is_saturated: bool) -> Ending | None:
        """One update. Returns the trip, if there is one."""
        is_far = (abs(error_codes) > self._rule.trip_error_codes).any()
        self._saturated = max(self._saturated + (1 if is_saturated else -1), 0)
        self._far = max(self._far + (1 if is_far else -1), 0)
        if 0 < self._rule.trip_after <= self._saturated:
            return Ending.SATURATION
        return Ending.ERROR if 0 < self._rule.trip_error_after <= self._far else None


@dataclass(frozen=True, kw_only=True, eq=False)
class Trial:
    """In physical units. Tables have a row for each update and a column for each channel, and repeat."""

    updates: int
    model: Model | None = None
    #: Without a model, the middle of the window that `trip_error` allows; left out, there is no window.
    targets: Task = None
    #: Without a model, the commands. With one, it is added to the command before the limits.
    excitation: ArrayLike | None = None
    #: Without a model, one that commands mid-range. The excitation passes through it, for its guard's sake.
    guard: Model | None = None
    #: On a board: until this update the fallback controller drives, or else the plant is at rest.
    control_on: int = 0
    #: On a board: soft limits, by actuator. They lie within the design's own, and around the resting command.
    limits: Mapping[str, tuple[float, float]] | None = None
    #: As `trip_rule` takes them.
    trip_after: int | None = None
    trip_error: ArrayLike | None = None
    trip_error_after: int | None = None

    def __post_init__(self) -> None:
        if self.updates < 1 or self.control_on < 0:
            raise InputError("a trial needs at least one update, and a control_on that is not negative")

    def rule(self, design: Design) -> TripRule:
        rule = trip_rule(design, self.trip_after, self.trip_error, self.trip_error_after)
        is_unwatched = self.model is None and self.targets is None
        return rule._replace(trip_after=0, trip_error_after=0) if is_unwatched else rule

    def limited(self, design: Design) -> Design:
        """The design with the soft limits for its actuators' own."""
        settings = {}
        for name, ends in (self.limits or {}).items():
            if name not in design.actuators:
                raise InputError(f"there is no actuator '{name}' to limit; use {', '.join(design.actuators)}")
            actuator = design.actuators[name]
            low, high = np.clip(sorted(ends), *actuator.reach).tolist()
            margin = 1e-9 * abs(actuator.step)
            if not low - margin <= actuator.rest_value <= high + margin:
                rest = show(actuator.rest_value, actuator.unit)
                raise InputError(
                    f"the soft limits of {name} leave out its resting command, {rest}; widen them"
                )
            settings[f"actuators.{name}.limits"] = [low, high]
        return design.with_settings(settings)

    def target_table(self, design: Design) -> np.ndarray:
        if self.model is None and self.targets is None:
            return np.array([[sensor.middle for sensor in design.controls.values()]])
        return target_table(design, self.targets)

    def excitation_table(self, design: Design) -> np.ndarray:
        """Left out, it adds nothing to a model's commands, and without a model it rests."""
        if self.excitation is None:
            return np.array([[0.0 if self.model else each.rest_value for each in design.actuators.values()]])
        table = np.asarray(self.excitation, float)
        return finite_rows(table, len(design.actuators), "an excitation", "actuator")


class Outcome(NamedTuple):
    #: A trip cuts it short.
    trace: Trace
    ending: Ending
    #: Whether the fallback controller has the plant now. If not, the actuators are at rest.
    holding: bool
    #: What ended that controller's holding, if no other has been given since.
    lost: Ending | None = None
    #: The rows since the trial before, if none is missing.
    before: Trace | None = None
    #: What refused the trial or broke it off.
    error: BaseException | None = None

    @property
    def tripped(self) -> bool:
        return self.ending is not Ending.FINISHED

    @property
    def fault(self) -> Fault | None:
        """Of the guard, in this trial or in the holding before it."""
        return self.trace.fault.cause if self.trace.fault else None

    @property
    def levels(self) -> np.ndarray:
        """The readings of the controlled variables."""
        return np.column_stack([self.trace.recording.channels[name] for name in self.trace.design.controls])
