"""The analogue world as the controller meets it: codes in, codes out.

Update i samples the sensors at i * period. Its command reaches the DACs `delay` later, which may be
any time, even several periods.
"""

from typing import Any, NamedTuple

import numpy as np

from codesign.design import Design
from codesign.jit import call_address, kernel, kernel_inline, short_loop
from codesign.plant.adc import adc_records, convert, sampling_instant
from codesign.plant.dac import dac_records
from codesign.plant.delays import Delays, delay_records, keep_write, restart_delays
from codesign.plant.disturbances import Disturbances, disturbance_records, restart_disturbances
from codesign.plant.draws import Seed, seed_key
from codesign.plant.driver import driver_records, rest_actuator, write_actuator
from codesign.plant.dynamics import Dynamics
from codesign.plant.ode import ARRIVED, next_stop, step_to
from codesign.plant.signals import complete_inputs, jump_is_due, measure, renew_inputs, set_inputs
from codesign.plant.stiffness import use_method
from codesign.plant.work import DISTURBED, INITIAL, NODES, PEAK, STATE, TRIAL, WORK_ROWS

__all__ = ["World", "add_load", "approach", "make_world", "measure", "restart", "sense", "write_dacs"]

STATUS = np.dtype(
    [
        *((name, "f8") for name in ("time", "written_at", "period", "delay")),
        *((name, "i8") for name in ("derivatives", "outputs", "commands_written")),
        *((name, "?") for name in ("discrete", "escaped")),
        # The integrator, and its choice of method.
        ("steps", "f8", 2),
        *(
            (name, "f8")
            for name in ("tolerance", "smallest_step", "chosen_at", "reviewed_at", "fastest_rate")
        ),
        *((name, "i8") for name in ("forced_steps", "short_steps", "stalls")),
        *((name, "?") for name in ("slope_is_stale", "implicit", "chatters")),
        # Random inputs, disturbances and delays.
        ("key", "u8"),
        *((name, "f8") for name in ("next_jump", "disturbance_scale")),
        *((name, "i8") for name in ("draws", "renewals", "writes_kept", "steps_kept")),
        *((name, "?") for name in ("seeded", "has_taps_or_parts")),
    ],
    align=True,
)


class World(NamedTuple):
    """All that changes during a run, as arrays that compiled code can share."""

    status: np.ndarray
    work: np.ndarray
    parameters: np.ndarray
    #: The plant's `u` at each node of a step. `inputs` is its last row: the present.
    node_inputs: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    adcs: np.ndarray
    dacs: np.ndarray
    drivers: np.ndarray
    #: The corners of the sensors' filters, in radians a second. Their states come last.
    corners: np.ndarray
    disturbances: Disturbances
    delays: Delays
    #: Room for the Jacobian.
    matrix: np.ndarray


def make_world(
    design: Design, dynamics: Dynamics, core_clocks: int, seed: Seed = 0, *, disturbance_scale: float = 1.0
) -> World:
    """A plant at its initial state, in a loop whose controller takes `core_clocks`. Keep `dynamics` alive.

    `disturbance_scale` multiplies the design's disturbances and the plant's own draws.
    """
    timing, actuators, sensors = design.timing, design.actuators.values(), design.sensors.values()
    size, first_tap = len(dynamics.initial), len(actuators) + dynamics.draws
    disturbances = disturbance_records(design, dynamics.taps, first_tap)
    status = np.zeros(1, STATUS)
    status["period"], status["draws"] = timing.update, dynamics.draws
    status["delay"] = timing.latency(core_clocks)
    status["tolerance"], status["discrete"] = dynamics.tolerance, dynamics.discrete
    status["derivatives"], status["outputs"] = dynamics.derivatives.address, dynamics.outputs.address
    status["disturbance_scale"] = disturbance_scale
    status["has_taps_or_parts"] = len(dynamics.taps) + len(disturbances.parts) > 0
    work = np.zeros((WORK_ROWS, size))
    work[INITIAL], work[DISTURBED] = dynamics.initial, disturbance_scale * dynamics.disturbed
    node_inputs = np.zeros((NODES, first_tap + len(dynamics.taps)))
    world = World(
        status,
        work,
        dynamics.parameters,
        node_inputs,
        inputs=node_inputs[-1],
        outputs=np.zeros(len(sensors)),
        adcs=adc_records(sensors, dynamics.sensor_noise, dynamics.held_noise),
        dacs=dac_records(actuators),
        drivers=driver_records(actuators),
        corners=np.array(
            [2 * np.pi * s.filter for s in sensors if s.filter and not dynamics.discrete], float
        ),
        disturbances=disturbances,
        delays=delay_records(design, dynamics, first_tap),
        matrix=np.zeros((0, 0) if dynamics.discrete else (size, size)),
    )
    restart(world, seed)
    return world


def restart(world: World, seed: Seed = 0) -> None:
    """Put a world back at its start, far more cheaply than making another. `seed` sets its random inputs."""
    world.status["seeded"] = seed is not None
    if seed is not None and (world.status["draws"][0] or len(world.disturbances.modes)):
        world.status["key"] = seed_key(seed)
    _restart(world)


def add_load(world: World, load: np.ndarray) -> None:
    """From now on, add a value to each actuator's output, after its limits and its delays."""
    for name in ("offset", "low", "high"):
        world.drivers[name] += load
        world.delays.drivers[name] += load[world.delays.actuator_taps["source"]]
    world.status["slope_is_stale"] = True


@kernel
def _restart(world: Any) -> None:
    status, work = world.status[0], world.work
    status.time = status.written_at = 0.0
    status.steps[0] = status.steps[1] = status.period / 8
    status.commands_written = status.forced_steps = status.renewals = 0
    status.escaped = status.chatters = False
    use_method(status, False)
    for state in range(work.shape[1]):
        short_loop()
        work[STATE, state], work[PEAK, state] = work[INITIAL, state], max(abs(work[INITIAL, state]), 1e-100)
        if status.seeded:
            work[STATE, state] += work[DISTURBED, state]
    for adc in world.adcs:
        adc.sampled_at = -np.inf
    for index in range(len(world.dacs)):
        rest_actuator(world.drivers[index], world.dacs[index])
    for node in range(NODES):
        for index in range(len(world.inputs)):
            short_loop()
            world.node_inputs[node, index] = 0.0
    if len(world.disturbances.parts):
        restart_disturbances(world.disturbances, status.key)
    if len(world.delays.actuator_taps) or len(world.delays.state_taps):
        restart_delays(world.delays, status)
    renew_inputs(world)
    if len(world.corners):
        _settle_filters(world)


@kernel_inline
def _settle_filters(world: Any) -> None:
    """Start each anti-aliasing filter on its input, as if it had been connected for long."""
    work, first = world.work, world.work.shape[1] - len(world.corners)
    set_inputs(world, 0.0)
    call_address(world.status[0].derivatives, (0.0, work[STATE], world.inputs, world.parameters, work[TRIAL]))
    for index in range(len(world.corners)):
        work[STATE, first + index] += work[TRIAL, first + index] / world.corners[index]


@kernel_inline
def write_dacs(world: Any, codes: np.ndarray) -> None:
    """Give the DACs new codes at the present time."""
    status = world.status[0]
    elapsed = status.time - status.written_at
    for index in range(len(world.dacs)):
        short_loop()
        write_actuator(world.drivers[index], world.dacs[index], codes[index], elapsed)
        status.slope_is_stale |= world.drivers[index].lag == 0.0
    status.written_at = status.time
    if len(world.delays.actuator_taps):
        keep_write(world.delays, status, codes)


@kernel_inline
def _next_stop(world: Any, until: float, commands: np.ndarray, issued: int) -> float:
    """As `next_stop`, with a stop and a write wherever one of the first `issued` commands arrives."""
    status = world.status[0]
    while not status.escaped:
        arrival = status.commands_written * status.period + status.delay
        arrives = status.commands_written < issued and arrival < until
        stop = next_stop(world, arrival if arrives else until)
        if stop != ARRIVED or not arrives:
            return stop
        write_dacs(world, commands[status.commands_written])
        status.commands_written += 1
    return ARRIVED


@kernel_inline
def _advance_map(world: Any, update: int, commands: np.ndarray) -> None:
    """A discrete plant was learned from commands to readings, so it holds the converters' delays itself."""
    status = world.status[0]
    if update == 0:
        return
    last_time, status.time = status.time, update * status.period
    for index in range(len(world.dacs)):
        short_loop()
        dac = world.dacs[index]
        level = dac.zero + dac.step * commands[update - 1, index]
        if dac.slew > 0.0:
            most = dac.slew * status.period
            level = dac.level = min(max(level, dac.level - most), dac.level + most)
        world.inputs[index] = level
    if status.has_taps_or_parts:
        complete_inputs(world, last_time + status.period / 2, 0.0, NODES - 1)
    if jump_is_due(status):
        renew_inputs(world)
    arguments = (last_time, world.work[STATE], world.inputs, world.parameters, world.work[TRIAL])
    call_address(status.derivatives, arguments)
    for state in range(world.work.shape[1]):
        short_loop()
        world.work[STATE, state] = world.work[TRIAL, state]


@kernel_inline
def approach(world: Any, update: int, commands: np.ndarray, noise: np.ndarray, readings: np.ndarray) -> float:
    """Do all of `sense` that needs no step, and give the time to step towards before asking again.

    `ARRIVED` says that the update's readings are there, or that the plant has escaped.
    """
    status, adcs = world.status[0], world.adcs
    now = update * status.period
    while True:
        instant = now
        if status.discrete:
            _advance_map(world, update, commands)
        else:
            for index in range(len(adcs)):
                short_loop()
                if adcs[index].sampled_at < sampling_instant(adcs[index], now):
                    instant = min(instant, sampling_instant(adcs[index], now))
            stop = _next_stop(world, instant, commands, update)
            if stop != ARRIVED:
                return stop
        measure(world)
        if status.escaped:
            return ARRIVED
        for index in range(len(adcs)):
            short_loop()
            adc = adcs[index]
            if adc.sampled_at < sampling_instant(adc, now) <= instant:
                convert(adc, world.outputs[index], noise[index], instant)
                adc.sampled_at = instant + 1e-9 * status.period  # Past any rounding of it.
            readings[update, index] = adc.code
        if instant == now:
            return ARRIVED


@kernel_inline
def sense(world: Any, update: int, commands: np.ndarray, noise: np.ndarray, readings: np.ndarray) -> bool:
    """Advance to an update and fill its row of `readings`. False if the plant escapes first.

    `commands` must hold every earlier update's codes, and `noise` a standard normal draw for each sensor.
    """
    while True:
        stop = approach(world, update, commands, noise, readings)
        if stop == ARRIVED:
            return not world.status[0].escaped
        step_to(world, stop)
