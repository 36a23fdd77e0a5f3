"""A step of each of several like plants, taken side by side. Each has its own time and length of step.

Alone, a stage must wait for the one before it. Here each vector register holds a value of every plant. Every
number comes from the same operations in the same order as in `ode`, and functions such as exp are still the
library's, so a plant's course is the same to the last bit.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from codesign.jit import at_addresses, call_address, kernel_inline, short_loop
from codesign.plant.ode import (
    WEIGHTS,
    error_rate,
    finish_step,
    plan_step,
    proposed_step,
    set_node_inputs,
    stage_state,
    try_implicit,
)
from codesign.plant.work import LANES, NODE_TIMES, NODES, PEAK, SLOPE, STATE, TRIAL, WORK_ROWS
from codesign.plant.world import World

#: Two more rows of the work array: the length of each column's step, and its `error_rate`.
_STEP, _ERROR_RATE = WORK_ROWS, WORK_ROWS + 1


class Lanes(NamedTuple):
    """The last index of each array is the lane."""

    #: The address of `Dynamics.derivatives_in_lanes`.
    derivatives: int
    #: As in a world. `columns` is `work` again, with its states and lanes along one axis.
    work: np.ndarray
    columns: np.ndarray
    parameters: np.ndarray
    node_inputs: np.ndarray
    node_times: np.ndarray
    #: The time to step towards, which the caller sets, and the step that is being tried.
    stops: np.ndarray
    steps: np.ndarray
    counts: np.ndarray
    errors: np.ndarray
    proposed: np.ndarray


def make_lanes(worlds: Sequence[World], derivatives: int) -> Lanes:
    """For at most `LANES` worlds, which have the same equations."""
    example = worlds[0]
    work = np.zeros((_ERROR_RATE + 1, example.work.shape[1], LANES))
    parameters = np.zeros((len(example.parameters), LANES))
    parameters.T[: len(worlds)] = [world.parameters for world in worlds]
    nodes = np.zeros((*example.node_inputs.shape, LANES)), np.zeros((NODES, LANES))
    return Lanes(derivatives, work, work.reshape(len(work), -1), parameters, *nodes, *np.zeros((5, LANES)))


@kernel_inline
def take_steps(lanes: Any, example: Any, addresses: np.ndarray) -> None:
    """A step of each world that `at_addresses` gives for a row, as far as its error allows.

    Each slow chain of operations has a short loop of its own, so that those of many lanes overlap.
    """
    for lane in range(len(addresses)):
        short_loop()
        status = at_addresses(example, addresses[lane]).status[0]
        lanes.steps[lane], lanes.counts[lane] = plan_step(status, lanes.stops[lane])
    for lane in range(len(addresses)):
        short_loop()
        _enter(lanes, lane, at_addresses(example, addresses[lane]))
    _stage(lanes, len(addresses), WEIGHTS[0])
    _stage(lanes, len(addresses), WEIGHTS[1])
    _stage(lanes, len(addresses), WEIGHTS[2])
    _stage(lanes, len(addresses), WEIGHTS[3])
    _stage(lanes, len(addresses), WEIGHTS[4])
    _stage(lanes, len(addresses), WEIGHTS[5])
    for column in range(np.uint64(lanes.columns.shape[1])):
        lanes.columns[_ERROR_RATE, column] = error_rate(lanes.columns, column)
    for lane in range(len(addresses)):
        short_loop()
        lanes.errors[lane] = _leave(lanes, lane, at_addresses(example, addresses[lane]))
    for lane in range(len(addresses)):
        lanes.proposed[lane] = proposed_step(lanes.steps[lane], lanes.errors[lane])
    for lane in range(len(addresses)):
        short_loop()
        world, step, count = at_addresses(example, addresses[lane]), lanes.steps[lane], lanes.counts[lane]
        finish_step(world, lanes.stops[lane], step, count, lanes.errors[lane], lanes.proposed[lane])


@kernel_inline
def _enter(lanes: Any, lane: int, world: Any) -> None:
    own, work, time, step = world.work, lanes.work, world.status[0].time, lanes.steps[lane]
    if world.status[0].implicit:
        return
    set_node_inputs(world, time, step)
    for node in range(NODES):
        lanes.node_times[node, lane] = time + NODE_TIMES[node] * step
    for index in range(len(world.inputs)):
        short_loop()
        for node in range(NODES):
            lanes.node_inputs[node, index, lane] = world.node_inputs[node, index]
    for state in range(own.shape[1]):
        short_loop()
        work[STATE, state, lane], work[SLOPE, state, lane] = own[STATE, state], own[SLOPE, state]
        work[PEAK, state, lane], work[_STEP, state, lane] = own[PEAK, state], step


@kernel_inline
def _stage(lanes: Any, count: int, weights: Any) -> None:
    work, node = lanes.columns, min(len(weights), NODES) - 1
    for column in range(np.uint64(work.shape[1])):  # A signed index is tested for being negative.
        work[TRIAL, column] = stage_state(work, column, work[_STEP, column], weights)
    times, inputs, slopes = lanes.node_times[node], lanes.node_inputs[node], work[SLOPE + len(weights)]
    call_address(lanes.derivatives, (count, times, work[TRIAL], inputs, lanes.parameters, slopes))


@kernel_inline
def _leave(lanes: Any, lane: int, world: Any) -> float:
    """Give a plant the outcome of its step, and return the error. A stiff one tries its own step instead."""
    own, work, worst = world.work, lanes.work, 0.0
    if world.status[0].implicit:
        return try_implicit(world, lanes.steps[lane], lanes.counts[lane])
    for state in range(own.shape[1]):
        short_loop()
        own[TRIAL, state], own[SLOPE + 6, state] = work[TRIAL, state, lane], work[SLOPE + 6, state, lane]
        worst = max(worst, work[_ERROR_RATE, state, lane])
    for state in range(own.shape[1] if len(world.delays.state_taps) else 0):  # Its history needs every slope.
        for row in range(SLOPE + 1, SLOPE + 6):
            short_loop()
            own[row, state] = work[row, state, lane]
    return worst * lanes.steps[lane] / world.status[0].tolerance
