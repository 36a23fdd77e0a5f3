"""The integrator: Dormand and Prince's 5(4) pair, or an implicit pair for a stiff plant."""

import math
from typing import Any

import numpy as np

from codesign.jit import call_address, kernel_inline, short_loop
from codesign.plant.dac import is_at_level
from codesign.plant.delays import keep_step
from codesign.plant.driver import driver_output, input_at, lag_gap
from codesign.plant.implicit import try_implicit_step
from codesign.plant.on_demand import kernel_on_demand
from codesign.plant.signals import complete_inputs, jump_is_due, renew_inputs, set_inputs
from codesign.plant.stiffness import STEPS_A_REVIEW, changes_method, may_skip_transients, review_method
from codesign.plant.work import (
    MEASURED,
    NODE_TIMES,
    NODES,
    PEAK,
    QUARTIC,
    SAME_TIME,
    SLOPE,
    STATE,
    TRIAL,
    on_course,
)

#: A shorter step, as a share of the time, would be lost in its rounding.
_TIME_RESOLUTION = 1e-15
#: In place of a time to step towards: there is no need to step.
ARRIVED = -1.0
#: The next step is this share of what the error suggests, and within these multiples of the last.
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 0.9, 0.2, 4.0


@kernel_inline
def _decays_at(driver: Any, step: float, rounding: float) -> int:
    """Where `driver.decays` has exp(-t / lag) for the nodes of a step. Most steps are like a recent one.

    The nodes lie at 18, 27, 72, 80 and 90 ninetieths, so one exp serves.
    """
    if abs(step - driver.steps[driver.newer]) > rounding:
        driver.newer = 1 - driver.newer
    at, decays = NODES * driver.newer, driver.decays
    if abs(step - driver.steps[driver.newer]) > rounding:
        driver.steps[driver.newer], e1 = step, math.exp(-step * driver.rate * (1 / 90))
        e2 = e1 * e1
        e4 = e2 * e2
        e9 = e4 * e4 * e1
        e18 = e9 * e9
        e72 = (e18 * e18) * (e18 * e18)
        decays[at], decays[at + 1], decays[at + 2] = e18, e18 * e9, e72
        decays[at + 3], decays[at + 4] = e72 * (e4 * e4), e72 * e18
    return at


@kernel_inline
def _set_node_inputs(world: Any) -> None:
    """Fill `world.node_inputs` for each node of the step that is planned."""
    status, inputs = world.status[0], world.node_inputs
    time, step = status.time, status.step
    for index in range(len(world.dacs)):
        short_loop()
        dac, driver = world.dacs[index], world.drivers[index]
        if not is_at_level(dac):
            _follow_dac(world, index)
            continue
        gap, at = 0.0, 0
        if driver.lag > 0.0:
            gap = lag_gap(driver, dac, time - status.written_at)
            at = _decays_at(driver, step, _TIME_RESOLUTION * time)
            driver.gap_at, driver.gap = (
                status.end - status.written_at,
                gap * driver.decays[at + NODES - 1],
            )
        for node in range(NODES):
            inputs[node, index] = driver_output(driver, dac.level + gap * driver.decays[at + node])
    if status.has_taps_or_parts:
        complete_inputs(world, time, step, 0)


@kernel_on_demand
def _follow_dac(world: Any, index: int) -> None:
    status = world.status[0]
    for node in range(NODES):
        elapsed = status.time - status.written_at + NODE_TIMES[node] * status.step
        world.node_inputs[node, index] = input_at(world.drivers[index], world.dacs[index], elapsed)


@kernel_inline
def _kind(status: Any) -> int:
    """The step after a write meets the driver's transient, so it has a size of its own to learn."""
    return int(status.time == status.written_at)


@kernel_inline
def is_stepping(status: Any) -> bool:
    """Towards `status.stop`, before which no input jumps. A state that stops being finite has escaped."""
    return status.time < status.stop and not status.escaped


@kernel_inline
def plan_step(world: Any) -> bool:
    """Choose the first of the equal steps that would reach the end. True if `explicit_step` is to try it."""
    status = world.status[0]
    status.end = status.stop if status.implicit else max(status.stop, status.beyond)
    status.step, status.count = status.end - status.time, 1.0
    if status.step > status.steps[_kind(status)]:
        status.count = np.ceil(status.step / status.steps[_kind(status)])
        status.step /= status.count
        status.end = status.time + status.step if status.count > 1.0 else status.end
    if status.implicit:
        return False
    _set_node_inputs(world)
    return True


@kernel_on_demand
def _try_implicit(world: Any) -> None:
    status = world.status[0]
    later_steps = int(min(status.count - 1, 2)) if may_skip_transients(world) else 0
    status.error = try_implicit_step(world, status.time, status.step, later_steps)


@kernel_inline
def _read_between(work: Any, step: float, share: float) -> None:
    for state in range(work.shape[1]):
        short_loop()
        first, last, quartic = (
            step * work[SLOPE, state],
            step * work[SLOPE + 6, state],
            step * work[QUARTIC, state],
        )
        work[MEASURED, state] = on_course(work[STATE, state], work[TRIAL, state], first, last, quartic, share)


@kernel_inline
def finish_step(world: Any) -> None:
    """Take the step that was tried, if its error allows, and keep what it showed of how long one may be."""
    status, work = world.status[0], world.work
    if status.implicit:
        _try_implicit(world)
    step, count, error, kind = status.step, status.count, status.error, _kind(status)
    smallest = max(status.smallest_step, _TIME_RESOLUTION * status.stop)
    # A step that the stop cut short can only show that a longer one would do.
    known, safe = status.steps[kind] * status.steps[kind], (_SAFETY * step) * (_SAFETY * step)
    may_grow = _MOST_GROWTH * step > status.steps[kind] and error * known * known < safe * safe
    if error > 1.0 or count > 1.0 or may_grow:
        growth = _SAFETY / math.sqrt(math.sqrt(error + 1e-30))
        status.steps[kind] = max(step * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH), smallest)
    if error > 1.0:
        if step > 1.001 * smallest or changes_method(world, step, error):
            return
        status.forced_steps += 1
        status.escaped = error == math.inf
        if status.escaped:
            return
    if len(world.delays.state_taps):
        keep_step(world.delays, status, work, step)
    if status.end > status.stop:
        _read_between(work, step, (status.stop - status.time) / step)
    status.time = status.end
    for state in range(work.shape[1]):
        short_loop()
        work[STATE, state] = work[TRIAL, state]
        work[SLOPE, state] = work[SLOPE + 6, state]
        work[PEAK, state] = max(work[PEAK, state], abs(work[STATE, state]))
    status.short_steps += count > 1.0
    if status.short_steps == STEPS_A_REVIEW:
        review_method(world)


@kernel_inline
def step_to(world: Any, stop: float) -> None:
    status = world.status[0]
    status.stop = stop
    while is_stepping(status):
        if plan_step(world):
            call_address(status.explicit_step, (world,))
        finish_step(world)


@kernel_inline
def next_stop(world: Any, until: float) -> float:
    """On the way to a time: make the jumps that are due, and give the time to step towards, or `ARRIVED`."""
    status = world.status[0]
    while True:
        if status.slope_is_stale:
            set_inputs(world, status.time)
            arguments = status.time, world.work[STATE], world.inputs, world.parameters, world.work[SLOPE]
            call_address(status.derivatives, arguments)
            status.slope_is_stale = False
        stop = status.next_jump if status.next_jump < until - SAME_TIME * status.period else until
        if status.time < stop and not status.escaped:
            return stop
        if not jump_is_due(status):
            return ARRIVED
        renew_inputs(world)


@kernel_inline
def integrate(world: Any, until: float) -> None:
    """Advance to a time with the DACs' codes as they are."""
    world.status[0].beyond = 0.0
    while True:
        stop = next_stop(world, until)
        if stop == ARRIVED:
            return
        step_to(world, stop)
