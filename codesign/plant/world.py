"""The analogue world as the controller meets it: codes in, codes out.

Update i samples the sensors at i * period. Its command reaches the DACs `delay` later, which may be
any time, even several periods. Where the sensors see only the state, and only commands make it jump, a step
goes on past a sample, which is then read from the step's course.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from codesign.design import Design
from codesign.jit import call_address, kernel, kernel_inline, short_loop
from codesign.plant.adc import adc_records, convert, next_instant, sampling_instant
from codesign.plant.bundle import Bundle
from codesign.plant.dac import dac_records
from codesign.plant.delays import Delays, delay_records, keep_write, restart_delays
from codesign.plant.disturbances import Disturbances, disturbance_records, restart_disturbances
from codesign.plant.draws import Seed, seed_key
from codesign.plant.driver import driver_records, rest_actuators, write_actuator
from codesign.plant.dynamics import Dynamics
from codesign.plant.explicit import explicit_step
from codesign.plant.ode import ARRIVED, next_stop, step_to
from codesign.plant.on_demand import kernel_on_demand
from codesign.plant.signals import complete_inputs, jump_is_due, measure_at, renew_inputs, set_inputs
from codesign.plant.stiffness import SMALLEST_STEP
from codesign.plant.work import DISTURBED, INITIAL, NODES, PEAK, SAME_TIME, STATE, STATUS, TRIAL, WORK_ROWS

_FROM_ZERO = (
    *(
        "time",
        "stop",
        "beyond",
        "written_at",
        "commands_written",
        "escaped",
        "renewals",
        "writes_kept",
        "steps_kept",
    ),
    *("implicit", "chatters", "chosen_at", "reviewed_at", "forced_steps", "short_steps", "stalls"),
)


@dataclass(frozen=True, eq=False)
class World(Bundle):
    """All that changes during a run. `explicit_step` reads the first four by their places."""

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
    status["has_slow_adcs"] = any(sensor.rate for sensor in sensors)
    status["disturbance_scale"] = disturbance_scale
    status["has_taps_or_parts"] = len(dynamics.taps) + len(disturbances.parts) > 0
    has_more_stops = status["has_taps_or_parts"] | status["has_slow_adcs"]
    status["reads_between"] = dynamics.sees_only_state & ~has_more_stops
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
    if not dynamics.discrete:
        status["explicit_step"] = step_for(world, dynamics, 1)
    restart(world, seed)
    return world


def step_for(world: World, dynamics: Dynamics, lanes: int) -> int:
    """Its `explicit_step`. Only a plant with a `formula` can have several lanes."""
    sizes = world.work.shape[1], len(world.inputs), len(world.parameters) if lanes > 1 else 0
    return explicit_step(dynamics.formula, sizes, lanes)


def restart(world: World, seed: Seed = 0) -> None:
    """Put a world back at its start, far more cheaply than making another. `seed` sets its random inputs."""
    status, work = world.status[0], world.work
    for name in _FROM_ZERO:
        status[name] = 0
    status["steps"], status["smallest_step"] = status["period"] / 8, status["period"] * SMALLEST_STEP
    status["seeded"], status["slope_is_stale"], status["next_jump"] = seed is not None, True, np.inf
    work[STATE] = work[INITIAL] + work[DISTURBED] * (seed is not None)
    work[PEAK] = np.maximum(abs(work[INITIAL]), 1e-100)
    world.adcs["sampled_at"], world.node_inputs[:] = -np.inf, 0.0
    rest_actuators(world.drivers, world.dacs)
    if seed is not None and (status["draws"] or len(world.disturbances.modes)):
        status["key"] = seed_key(seed)
    if status["has_taps_or_parts"]:
        restart_delays(world.delays, status)
    if len(world.disturbances.parts):
        restart_disturbances(world.disturbances, status["key"])
    if status["has_taps_or_parts"] or status["draws"] or len(world.corners):
        _start(world)


def add_load(world: World, load: np.ndarray) -> None:
    """From now on, add a value to each actuator's output, after its limits and its delays."""
    for name in ("offset", "low", "high"):
        world.drivers[name] += load
        world.delays.drivers[name] += load[world.delays.actuator_taps["source"]]
    world.status["slope_is_stale"] = True


@kernel
def _start(world: Any) -> None:
    """Give the inputs their first values. An anti-aliasing filter starts as if long connected."""
    work, first = world.work, world.work.shape[1] - len(world.corners)
    renew_inputs(world)
    if not len(world.corners):
        return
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
        if status.reads_between:  # A step passes at most one sample.
            status.beyond = min(arrival, until + (1 - SAME_TIME) * status.period)
        if stop != ARRIVED or not arrives:
            return stop
        write_dacs(world, commands[status.commands_written])
        status.commands_written += 1
    return ARRIVED


@kernel_on_demand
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
            if status.has_slow_adcs:
                instant = next_instant(adcs, now)
            stop = _next_stop(world, instant, commands, update)
            if stop != ARRIVED:
                return stop
        measure_at(world, instant if status.reads_between and not status.escaped else status.time)
        if status.escaped:
            status.time = min(status.time, now)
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
