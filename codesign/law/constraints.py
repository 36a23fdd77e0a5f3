"""What keeps a law within the plant's limits. It acts around any law, and leaves small signals alone.

    targets → governor → law → barriers → rate limit → (curve) → levels → DAC

The design says what the limits are. The barriers and the governor are fitted to the plant.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from codesign.design import Actuator, Design, Sensor

#: The most bits by which a tap's mean is slower than its channel.
SLOWEST_TAP = 12


class Tap(NamedTuple):
    """A channel's newest sample, less the mean of those that are older by more than `lag`.

    The mean forgets in 2**`shift` updates, and starts from the first sample.
    """

    channel: str
    lag: int
    shift: int


class Barrier(NamedTuple):
    """Keeps a sensor y within its limits, less a `margin`, as a discrete control barrier function does.

    `weights` times the `taps` is the rise in y over the `horizon`, if no command changes. y may cover only
    the share `approach` of its way to a limit in that time, so each command in `gains` changes by between

        gain (approach (low - y) - rise)   and   gain (approach (high - y) - rise).

    A steady plant has no taps, so an error in the model or a load leaves no offset.
    """

    horizon: int
    approach: float
    margin: float
    gains: Mapping[str, float]
    taps: tuple[Tap, ...]
    weights: tuple[float, ...]


class Governor(NamedTuple):
    """The law follows g in place of each target r. g starts from the reading when control is switched on:

    g(i) = g(i-1) + clip(r(i) - r(i-1), smooth) + clip(share (r(i-1) - g(i-1)), -fall, rise)

    So a target that is no quicker than `smooth` passes as it is. Speeds are by the update.
    """

    share: float
    smooth: tuple[float, ...]
    rise: tuple[float, ...]
    fall: tuple[float, ...]


class Constraints(NamedTuple):
    #: By sensor. They act in this order, so the last has its way.
    barriers: Mapping[str, Barrier] = {}  # It is never changed, and a proxy cannot be pickled.
    governor: Governor | None = None
    #: The `controller.overshoot` that it was fitted for.
    overshoot: float | None = None
    #: Whether commands are held to the DACs' `slew`, as they are to `max_rate`.
    follows_slew: bool = False

    def on(self, design: Design) -> "Constraints":
        """Those that this design asks for."""
        if design.lock:
            return Constraints(follows_slew=any(each.slew for each in design.actuators.values()))
        barriers = {name: each for name, each in self.barriers.items() if design.sensors[name].limits}
        return self._replace(barriers=barriers, governor=self.governor if self.slow_steps(design) else None)

    def slow_steps(self, design: Design) -> bool:
        """Whether the design has any key that makes a step take longer."""
        is_rated = any(math.isfinite(self.max_rate(actuator)) for actuator in design.actuators.values())
        return is_rated or bool(Constraints().lacking(design))

    def lacking(self, design: Design) -> list[str]:
        """The design's keys that nothing has been fitted for."""
        keys = [
            f"sensors.{n}.limits" for n, s in design.sensors.items() if s.limits and n not in self.barriers
        ]
        asked = design.controller.overshoot
        is_met = asked is None or (self.overshoot is not None and self.overshoot <= asked)
        return keys if is_met else [*keys, "controller.overshoot"]

    def bounds(self, name: str, sensor: Sensor) -> tuple[float, float]:
        """What the sensor, and its target, are kept within."""
        low, high = sensor.bounds
        margin = min(self.barriers[name].margin, (high - low) / 4) if name in self.barriers else 0.0
        return low + margin, high - margin

    def max_rate(self, actuator: Actuator) -> float:
        return actuator.usable_rate if self.follows_slew else actuator.max_rate or math.inf


class RateLimit(NamedTuple):
    """A command may change by so many `codes`, once in `every` updates."""

    codes: int
    every: int


def rate_limit(codes: float, span: int) -> RateLimit | None:
    """For at most so many codes an update. None if the command could never pass that."""
    if codes >= span:
        return None
    return RateLimit(max(math.floor(codes + 1e-9), 1), math.ceil((1 - 1e-9) / max(codes, 2.0**-30)))


def usable_rate_limit(design: Design, actuator: Actuator) -> RateLimit | None:
    return rate_limit(actuator.usable_rate * design.timing.update / abs(actuator.step), 2**actuator.bits)


def step_limits(design: Design) -> dict[str, float]:
    """The most by which each command changes in an update, on average."""
    limits = dict.fromkeys(design.actuators, math.inf)
    for name, each in design.actuators.items():
        if rate := usable_rate_limit(design, each):
            limits[name] = rate.codes / rate.every * abs(each.step)
    return limits


def dwell_updates(design: Design, actuator: Actuator) -> int:
    return max(design.timing.updates(actuator.dwell), 1)


def in_levels(design: Design, actuator: Actuator, wanted: np.ndarray) -> np.ndarray:
    """The codes of the levels that stand for these codes, by first-order sigma-delta modulation."""
    levels, dwell = np.array(actuator.level_codes), dwell_updates(design, actuator)
    shift, owed, held, level = (dwell - 1).bit_length(), 0, dwell, actuator.neutral_code
    most, codes = int(np.diff(levels).max()) << shift, []
    for code in wanted.tolist():
        nearest = int(levels[np.argmin(abs(levels - code - (owed >> shift)))])
        level, held = (nearest, 1) if held >= dwell and nearest != level else (level, held + 1)
        owed = min(max(owed + code - level, -most), most)
        codes.append(level)
    return np.array(codes)
