"""What goes into the plant's functions, and what comes out."""

import math
from typing import Any

from codesign.jit import call_address, kernel_inline, short_loop
from codesign.plant.adc import has_escaped
from codesign.plant.delays import deliver_writes, read_delayed
from codesign.plant.disturbances import part_value, renew_disturbances
from codesign.plant.draws import normal_draw
from codesign.plant.driver import input_at
from codesign.plant.on_demand import kernel_on_demand
from codesign.plant.work import MEASURED, NODE_TIMES, NODES, SAME_TIME, STATE


@kernel_inline
def set_inputs(world: Any, time: float) -> None:
    """Fill `world.inputs` for a time that is not past the next jump."""
    status = world.status[0]
    for index in range(len(world.dacs)):
        short_loop()
        world.inputs[index] = input_at(world.drivers[index], world.dacs[index], time - status.written_at)
    if status.has_taps_or_parts:
        complete_inputs(world, time, 0.0, NODES - 1)


@kernel_on_demand
def complete_inputs(world: Any, time: float, step: float, first_node: int) -> None:
    """Add the delayed signals and the disturbances to the actuators' outputs at a step's nodes."""
    status = world.status[0]
    for node in range(first_node, NODES):
        short_loop()
        inputs, node_time = world.node_inputs[node], time + NODE_TIMES[node] * step
        for slot in range(len(world.dacs) + status.draws, len(inputs)):
            short_loop()
            inputs[slot] = 0.0
        read_delayed(world.delays, status, world.work, node_time, inputs)
        for index in range(len(world.disturbances.parts)):
            short_loop()
            part = world.disturbances.parts[index]
            if part.slot >= 0:
                inputs[part.slot] += part_value(part, node_time)


@kernel_inline
def jump_is_due(status: Any) -> bool:
    return status.next_jump <= status.time + SAME_TIME * status.period


@kernel_on_demand
def _draw(status: Any, node_inputs: Any, first: int) -> None:
    for index in range(status.draws):
        short_loop()
        draw = status.disturbance_scale * normal_draw(status.key, index, status.renewals)
        for node in range(NODES):
            node_inputs[node, first + index] = draw
    status.renewals += 1


@kernel_on_demand
def renew_inputs(world: Any) -> None:
    """Make the jumps that are due in the draws, the disturbances and the delayed DACs, and find the next."""
    status, next_jump = world.status[0], math.inf
    if status.draws and status.seeded:
        if (status.renewals - SAME_TIME) * status.period <= status.time:
            _draw(status, world.node_inputs, len(world.dacs))
        next_jump = status.renewals * status.period
    if len(world.disturbances.parts):
        next_jump = min(next_jump, renew_disturbances(world.disturbances, status))
    if len(world.delays.actuator_taps):
        next_jump = min(next_jump, deliver_writes(world.delays, status))
    status.next_jump, status.slope_is_stale = next_jump, True


@kernel_inline
def measure(world: Any) -> None:
    """Fill `world.outputs` with what the sensors see at the present time, and notice an escape."""
    measure_at(world, world.status[0].time)


@kernel_inline
def measure_at(world: Any, time: float) -> None:
    """At the present, or at the stop that the last step passed."""
    status, work = world.status[0], world.work
    for state in range(0 if status.time > time else work.shape[1]):
        short_loop()
        work[MEASURED, state] = work[STATE, state]
    call_address(status.outputs, (time, work[MEASURED], world.inputs, world.parameters, world.outputs))
    for index in range(len(world.adcs)):
        short_loop()
        status.escaped |= has_escaped(world.adcs[index], world.outputs[index])
    if len(world.disturbances.parts):
        _disturb_outputs(world)


@kernel_on_demand
def _disturb_outputs(world: Any) -> None:
    for index in range(len(world.disturbances.parts)):
        short_loop()
        part = world.disturbances.parts[index]
        if part.sensor >= 0:
            world.outputs[part.sensor] += part_value(part, world.status[0].time)
