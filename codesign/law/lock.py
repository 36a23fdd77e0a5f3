"""The search for a resonance, around a tuned law that can only hold it."""

from enum import IntEnum
from typing import NamedTuple

from codesign.design import Design
from codesign.law.constraints import step_limits

#: The law goes on for so many updates without the condition, so that noise does not interrupt it.
GRACE = 4
#: Each leg of a search reaches this many times as far as the last.
WIDENING = 3
#: The first leg is at half the full rate, so that a catch which has just failed is tried more gently.
GENTLE_BITS = 1
#: In a search, the other actuators return to their centres in about 2**this updates.
CENTRING_BITS = 6
#: A command holds at its mean over about 2**this updates, since its last value may be far out with noise.
MEAN_BITS = 7
MOST_LAG_BITS = 12
#: In updates: the usual wait after a loss, and the most that any count may be.
USUAL_WAIT, LONGEST_WAIT = 1000, 1 << 28


class LockState(IntEnum):
    """The codes of the core's `lock_state`."""

    RESTING = 0
    SEARCHING = 1
    #: The law and the commands are frozen: after a loss, or by the `hold` input.
    HOLDING = 2
    #: The law is in control, but has not yet kept the condition for long.
    CATCHING = 3
    LOCKED = 4


STATE_CODES = ", ".join(f"{state.value} {state.name.lower()}" for state in LockState)


class Lock(NamedTuple):
    """The swept actuator goes to and fro, further each time, while the law's states are zero.

    The law takes over when the condition holds and the error passes through zero on the right slope. It then
    commands its `centres`, with the sweep's last position for that actuator's, so there is no bump.
    Without the condition the law is frozen, and the commands hold. Unless it returns, a search begins.

    Distances are in the swept actuator's unit, and times in updates.
    """

    #: The error's slope against the swept actuator at the resonance: 1 or -1.
    slope: int
    #: The error must first have been this far from zero, so that noise makes no crossing.
    threshold: float
    rate: float
    #: Of the first leg.
    reach: float
    #: How far the sweep goes on beyond a limit, while an actuator that lags gets there.
    overrun: float
    #: How long the law must keep the condition before it says `locked`.
    confirm: int
    centres: tuple[float, ...]
    #: Where the first search begins. Left out, at rest.
    start: float | None = None
    #: The swept actuator lags by about 2**this updates, and so runs on after the sweep has turned.
    lag_bits: int = 0

    def rate_in(self, design: Design) -> float:
        """No faster than the swept command may change."""
        if design.lock is None:
            return self.rate
        stated = design.lock.rate and design.lock.rate * design.timing.update
        return min(stated or self.rate, step_limits(design)[design.lock.sweep])


def wait_in(design: Design) -> int:
    """The updates for which the commands hold after a loss."""
    stated = design.lock.wait if design.lock else None
    return USUAL_WAIT if stated is None else min(design.timing.updates(stated), LONGEST_WAIT)
