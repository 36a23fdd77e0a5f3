"""When to change between the explicit and the implicit method, and when to give up."""

import math
from functools import partial
from typing import Any

from codesign.errors import InputError
from codesign.jit import kernel, kernel_inline, short_loop
from codesign.plant.implicit import COARSE, FINE, find_jacobian
from codesign.plant.on_demand import kernel_on_demand
from codesign.plant.signals import measure, set_inputs
from codesign.plant.work import BASE, FAR, NEAR, PEAK, SLOPE, STATE, TRIAL

#: As shares of the update period: the explicit method's shortest step, which is taken whatever its error to
#: get across a jump, and the implicit method's.
SMALLEST_STEP, _SMALLEST_IMPLICIT_STEP = 1e-4, 1e-12
#: The method is reviewed each time that its error has cut this many steps short.
STEPS_A_REVIEW = 256
#: Explicit steps that are longer than this share of the period cost less than implicit ones would.
_CHEAP_STEP = 0.01
#: An explicit step in units of the fastest time constant: the longest that is accurate, one that is held
#: back by stability, and the longest that is stable.
_ACCURATE, _HELD_BACK, _STABLE = 0.1, 1.0, 3.0
#: The implicit method gives up after so many reviews in a row at which it has made next to no headway.
_PATIENCE = 40
_POWER_ITERATIONS, _STEPS_A_LOOK, _UPDATES_FOLLOWED = 24, 64, 3


class TooStiffError(InputError):
    """Raised by compiled code, which cannot add figures to a message."""

    def __init__(self, message: str = "") -> None:
        super().__init__(message or too_stiff_message())


def too_stiff_message(figures: str = "") -> str:
    return (
        f"the equations are too stiff to integrate{figures}: they ring or switch far faster than the update; "
        "damp the fastest part, replace it by its steady value, or smooth jumps such as sign() with tanh()"
    )


@kernel_inline
def use_method(status: Any, implicit: bool) -> None:
    status.implicit, status.chosen_at = implicit, status.time
    status.smallest_step = status.period * (_SMALLEST_IMPLICIT_STEP if implicit else SMALLEST_STEP)
    status.reviewed_at, status.short_steps, status.stalls = status.time, 0, 0


@kernel_inline
def may_skip_transients(world: Any) -> bool:
    """A long step damps a ringing too, so the first transients are followed, to see that they do die away.

    A delayed state is read within steps, where a skipped transient would show.
    """
    status = world.status[0]
    return status.time > status.chosen_at + _UPDATES_FOLLOWED * status.period and not len(
        world.delays.state_taps
    )


@partial(kernel, for_python=False)
def _fastest_rate(world: Any, step: float, share: float) -> float:
    """The Jacobian's spectral radius, by power iteration."""
    work, size, growth = world.work, world.work.shape[1], 0.0
    find_jacobian(world, step, share)
    for state in range(size):
        short_loop()
        work[NEAR, state] = 1.0 / (1.7 + state)
    for iteration in range(_POWER_ITERATIONS):
        short_loop()
        norm = 0.0
        for row in range(size):
            work[FAR, row] = 0.0
            for column in range(size):
                short_loop()
                work[FAR, row] += world.matrix[row, column] * work[NEAR, column]
            norm = max(norm, abs(work[FAR, row]))
        if norm == 0.0:
            return 0.0
        for state in range(size):
            short_loop()
            work[NEAR, state] = work[FAR, state] / norm
        if iteration >= _POWER_ITERATIONS // 2:
            growth += math.log(norm)
    return math.exp(growth / (_POWER_ITERATIONS // 2))


@kernel_inline
def _leaps(work: Any, step: float) -> bool:
    """Whether a step moves a state far more than its slope foretold, as on meeting a hard stop or a diode."""
    for state in range(work.shape[1]):
        short_loop()
        has_started = work[PEAK, state] > 1e-99 or work[SLOPE, state] != 0.0
        foretold = max(1e-3 * work[PEAK, state], 100 * step * abs(work[SLOPE, state]))
        if has_started and not abs(work[TRIAL, state] - work[STATE, state]) <= foretold:
            return True
    return False


@kernel_inline
def changes_method(world: Any, step: float, error: float) -> bool:
    """The shortest step has failed. True if the other method is to try instead."""
    status = world.status[0]
    # While a state chatters every step fails, and looking for stiffness would cost more than they do.
    if status.chatters and error < math.inf and status.forced_steps % _STEPS_A_LOOK:
        return False
    return _change_method(world, step, error)


@kernel_on_demand
def _change_method(world: Any, step: float, error: float) -> bool:
    status = world.status[0]
    if status.implicit:
        if status.chatters or error < math.inf:
            return False
        _chatter(world)
        return True
    length = _fastest_rate(world, step, COARSE if status.chatters else FINE) * SMALLEST_STEP * status.period
    if length > _STABLE or (not status.chatters and (length > _ACCURATE or _leaps(world.work, step))):
        use_method(status, True)
    set_inputs(world, status.time + step)
    return status.implicit


@kernel_inline
def review_method(world: Any) -> None:
    """Change method if the other would take fewer steps."""
    status = world.status[0]
    mean = (status.time - status.reviewed_at) / STEPS_A_REVIEW
    status.reviewed_at, status.short_steps = status.time, 0
    if status.implicit or not (status.chatters or mean > _CHEAP_STEP * status.period):
        _choose_method(world, mean)


@kernel_on_demand
def _choose_method(world: Any, mean: float) -> None:
    """`mean` is the length of the steps since the last review."""
    status = world.status[0]
    smallest = SMALLEST_STEP * status.period
    rate = status.fastest_rate = _fastest_rate(world, min(mean, smallest), FINE)
    if not status.implicit:
        use_method(status, rate * mean > _HELD_BACK)
        return
    status.stalls = status.stalls + 1 if mean < 0.5 * smallest else 0
    if status.stalls == 0 and rate * mean < _HELD_BACK and rate * smallest < _ACCURATE:
        _turn_explicit(world)
    elif status.stalls >= _PATIENCE and _fastest_rate(world, smallest, COARSE) * smallest < _STABLE:
        _chatter(world)
    elif status.stalls >= _PATIENCE:
        measure(world)
        if not status.escaped:
            raise TooStiffError


@kernel_inline
def _chatter(world: Any) -> None:
    """A state that slides along a jump has no implicit solution, and explicit steps chatter about it."""
    world.status[0].chatters = True
    _turn_explicit(world)


@kernel_inline
def _turn_explicit(world: Any) -> None:
    status = world.status[0]
    use_method(status, False)
    for kind in range(2):
        status.steps[kind] = max(status.steps[kind], status.smallest_step)
    for state in range(world.work.shape[1]):
        short_loop()
        world.work[SLOPE, state] = world.work[BASE, state]
