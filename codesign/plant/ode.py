"""The integrator: Dormand and Prince's 5(4) pair, or an implicit pair for a stiff plant."""

import math
from typing import Any

import numpy as np

from codesign.jit import call_address, kernel_inline, short_loop
from codesign.plant.dac import is_at_level
from codesign.plant.delays import keep_step
from codesign.plant.driver import driver_output, input_at, lag_gap
from codesign.plant.implicit import try_implicit_step
from codesign.plant.signals import complete_inputs, jump_is_due, renew_inputs, set_inputs
from codesign.plant.stiffness import STEPS_A_REVIEW, changes_method, may_skip_transients, review_method
from codesign.plant.work import NODE_TIMES, NODES, PEAK, SAME_TIME, SLOPE, STATE, TRIAL

#: A shorter step, as a share of the time, would be lost in its rounding.
_TIME_RESOLUTION = 1e-15
#: In place of a time to step towards: there is no need to step.
ARRIVED = -1.0

WEIGHTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR_WEIGHTS = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


@kernel_inline
def _decays(exponent: float) -> tuple[float, ...]:
    """exp(exponent * node) for each node. They lie at 18, 27, 72, 80 and 90 ninetieths, so one exp serves."""
    e1 = math.exp(exponent * (1 / 90))
    e2 = e1 * e1
    e4 = e2 * e2
    e8 = e4 * e4
    e9 = e8 * e1
    e18 = e9 * e9
    e36 = e18 * e18
    e72 = e36 * e36
    return e18, e18 * e9, e72, e72 * e8, e72 * e18


@kernel_inline
def set_node_inputs(world: Any, time: float, step: float) -> None:
    """Fill `world.node_inputs` for each node of a step."""
    elapsed = time - world.status[0].written_at
    for index in range(len(world.dacs)):
        short_loop()
        dac, driver = world.dacs[index], world.drivers[index]
        if is_at_level(dac):
            gap, decays = 0.0, (0.0, 0.0, 0.0, 0.0, 0.0)
            if driver.lag > 0.0:
                gap, decays = lag_gap(driver, dac, elapsed), _decays(-step * driver.rate)
            for node in range(NODES):
                world.node_inputs[node, index] = driver_output(driver, dac.level + gap * decays[node])
        else:
            for node in range(NODES):
                world.node_inputs[node, index] = input_at(driver, dac, elapsed + NODE_TIMES[node] * step)
    if world.status[0].has_taps_or_parts:
        complete_inputs(world, time, step, 0)


@kernel_inline
def stage_state(work: np.ndarray, state: int, step: float, weights: Any) -> float:
    """A state at the stage with this row of `WEIGHTS`."""
    last, earlier = len(weights) - 1, 0.0
    for slope in range(last):
        earlier += weights[slope] * work[SLOPE + slope, state]
    # The newest slope comes last, so that the rest of the sum need not wait for it.
    newest = step * weights[last] * work[SLOPE + last, state]
    return work[STATE, state] + step * earlier + newest


@kernel_inline
def error_rate(work: np.ndarray, state: int) -> float:
    """A state's error in each second of a step, as a share of its size."""
    error, size = 0.0, abs(work[TRIAL, state])
    for slope in range(7):
        error += _ERROR_WEIGHTS[slope] * work[SLOPE + slope, state]
    share = abs(error) / max(work[PEAK, state], size)
    return share if share + size < math.inf else math.inf


@kernel_inline
def _stage(plant: Any, time: float, step: float, weights: Any) -> None:
    """It gets only a few of the world's arrays, since each one passed takes time to compile."""
    (derivatives, work, inputs, parameters), node = plant, min(len(weights), NODES) - 1
    for state in range(work.shape[1]):
        short_loop()
        work[TRIAL, state] = stage_state(work, state, step, weights)
    slope = work[SLOPE + len(weights)]
    call_address(derivatives, (time + NODE_TIMES[node] * step, work[TRIAL], inputs[node], parameters, slope))


@kernel_inline
def _try_explicit(world: Any, step: float) -> float:
    """Put the state after a step in TRIAL, and return its error as a share of what is allowed."""
    time, worst = world.status[0].time, 0.0
    set_node_inputs(world, time, step)
    plant = world.status[0].derivatives, world.work, world.node_inputs, world.parameters
    _stage(plant, time, step, WEIGHTS[0])
    _stage(plant, time, step, WEIGHTS[1])
    _stage(plant, time, step, WEIGHTS[2])
    _stage(plant, time, step, WEIGHTS[3])
    _stage(plant, time, step, WEIGHTS[4])
    _stage(plant, time, step, WEIGHTS[5])
    for state in range(world.work.shape[1]):
        short_loop()
        worst = max(worst, error_rate(world.work, state))
    return worst * step / world.status[0].tolerance


@kernel_inline
def try_implicit(world: Any, step: float, count: float) -> float:
    later_steps = int(min(count - 1, 2)) if may_skip_transients(world) else 0
    return try_implicit_step(world, world.status[0].time, step, later_steps)


@kernel_inline
def _kind(status: Any) -> int:
    """The step after a write meets the driver's transient, so it has a size of its own to learn."""
    return int(status.time == status.written_at)


@kernel_inline
def plan_step(status: Any, until: float) -> tuple[float, float]:
    """The length and the count of the equal steps that would reach a time."""
    remaining = until - status.time
    count = np.ceil(remaining / status.steps[_kind(status)])
    return remaining / count, count


@kernel_inline
def proposed_step(step: float, error: float) -> float:
    return step * min(max(0.9 / math.sqrt(math.sqrt(error + 1e-30)), 0.2), 4.0)


@kernel_inline
def finish_step(world: Any, until: float, step: float, count: float, error: float, proposed: float) -> None:
    """Take the step that was tried, if its error allows, and keep what it showed of how long one may be."""
    status, work = world.status[0], world.work
    smallest, kind = max(status.smallest_step, _TIME_RESOLUTION * until), _kind(status)
    if error > 1.0 or count > 1.0 or proposed > status.steps[kind]:
        status.steps[kind] = max(proposed, smallest)
    if error > 1.0:
        if step > 1.001 * smallest or changes_method(world, step, error):
            return
        status.forced_steps += 1
        status.escaped = error == math.inf
        if status.escaped:
            return
    if len(world.delays.state_taps):
        keep_step(world.delays, status, work, step)
    status.time = until if count == 1.0 else status.time + step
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
    """Advance to a time, before which no input jumps. If the state stops being finite, it has escaped."""
    status = world.status[0]
    while status.time < stop and not status.escaped:
        step, count = plan_step(status, stop)
        error = try_implicit(world, step, count) if status.implicit else _try_explicit(world, step)
        finish_step(world, stop, step, count, error, proposed_step(step, error))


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
    while True:
        stop = next_stop(world, until)
        if stop == ARRIVED:
            return
        step_to(world, stop)
