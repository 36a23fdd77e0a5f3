"""What a plant reads after a delay. Before time zero, every signal stays at its first value.

A delayed actuator is a second DAC and driver that get each code that much later, so it is exact. A delayed
state is read from the polynomials of the integrator's past steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from codesign.design import Design
from codesign.errors import InputError
from codesign.jit import kernel_inline, short_loop
from codesign.plant.bundle import Bundle
from codesign.plant.dac import dac_records
from codesign.plant.driver import driver_records, input_at, rest_actuators, write_actuator
from codesign.plant.dynamics import Dynamics
from codesign.plant.on_demand import kernel_on_demand
from codesign.plant.work import INITIAL, QUARTIC, SAME_TIME, SLOPE, STATE, TRIAL, on_course

#: `slot` is its place in the plant's `u`, `source` its state or actuator, and `cursor` its row in a ring.
TAP = np.dtype([("slot", "i8"), ("source", "i8"), ("delay", "f8"), ("cursor", "i8"), ("written_at", "f8")])
#: The rings' rows for each update period of the longest delay, and the most numbers that one may hold.
_WRITES_AN_UPDATE, _STEPS_AN_UPDATE, _LARGEST_RING = 4, 20_000, 2**25
_COEFFICIENTS = 5


@dataclass(frozen=True, eq=False)
class Delays(Bundle):
    actuator_taps: np.ndarray
    dacs: np.ndarray
    drivers: np.ndarray
    #: A ring with a row for each write to the DACs: its time, then the codes.
    writes: np.ndarray
    state_taps: np.ndarray
    #: A ring with a row for each step: its start, its length, then the coefficients for each tap.
    history: np.ndarray


_NO_TAPS, _NO_RING = np.zeros(0, TAP), np.zeros((0, 0))
_NO_DELAYS = Delays(_NO_TAPS, dac_records([]), driver_records([]), _NO_RING, _NO_TAPS, _NO_RING)


def delay_records(design: Design, dynamics: Dynamics, first_tap: int) -> Delays:
    if not dynamics.taps:
        return _NO_DELAYS

    def taps(kind: str, names: Sequence[str]) -> np.ndarray:
        slots = enumerate(dynamics.taps, first_tap)
        return np.array([(n, names.index(t.name), t.delay, 0, 0) for n, t in slots if t.kind == kind], TAP)

    def ring(readers: np.ndarray, rows_an_update: int, width: int) -> np.ndarray:
        updates = readers["delay"].max() / design.timing.update + 2 if len(readers) else 0
        return np.zeros((min(math.ceil(updates * rows_an_update), _LARGEST_RING // width), width))

    actuator_taps, state_taps = taps("actuator", list(design.actuators)), taps("state", dynamics.states)
    actuators = list(design.actuators.values())
    delayed = [actuators[source] for source in actuator_taps["source"]]
    writes = ring(actuator_taps, _WRITES_AN_UPDATE, 1 + len(actuators))
    history = ring(state_taps, _STEPS_AN_UPDATE, 2 + _COEFFICIENTS * len(state_taps))
    return Delays(actuator_taps, dac_records(delayed), driver_records(delayed), writes, state_taps, history)


def restart_delays(delays: Delays, status: Any) -> None:
    """No step may be longer than a state's delay, since it would need its own result."""
    delays.actuator_taps["cursor"] = delays.actuator_taps["written_at"] = delays.state_taps["cursor"] = 0
    rest_actuators(delays.drivers, delays.dacs)
    status["steps"] = delays.state_taps["delay"].min(initial=status["steps"][0])


@kernel_on_demand
def keep_write(delays: Any, status: Any, codes: np.ndarray) -> None:
    """Note the codes that the DACs get at present."""
    for index in range(len(delays.actuator_taps)):
        tap = delays.actuator_taps[index]
        if status.writes_kept - tap.cursor >= len(delays.writes):
            raise InputError("a delayed actuator is written many times in each update; check timing.update")
        status.next_jump = min(status.next_jump, status.time + tap.delay)
    row = status.writes_kept % len(delays.writes)
    delays.writes[row, 0] = status.time
    for index in range(delays.writes.shape[1] - 1):
        short_loop()
        delays.writes[row, 1 + index] = codes[index]
    status.writes_kept += 1


@kernel_on_demand
def deliver_writes(delays: Any, status: Any) -> float:
    """Give the delayed DACs the codes that are due, and return when the next is."""
    next_jump = math.inf
    for index in range(len(delays.actuator_taps)):
        tap = delays.actuator_taps[index]
        while tap.cursor < status.writes_kept:
            row = tap.cursor % len(delays.writes)
            due = delays.writes[row, 0] + tap.delay
            if due > status.time + SAME_TIME * status.period:
                next_jump = min(next_jump, due)
                break
            code = delays.writes[row, 1 + tap.source]
            write_actuator(delays.drivers[index], delays.dacs[index], code, status.time - tap.written_at)
            tap.cursor, tap.written_at = tap.cursor + 1, status.time
    return next_jump


@kernel_on_demand
def keep_step(delays: Any, status: Any, work: np.ndarray, step: float) -> None:
    """Note the delayed states' course over the step from STATE to TRIAL."""
    row = delays.history[status.steps_kept % len(delays.history)]
    for index in range(len(delays.state_taps)):
        short_loop()
        tap = delays.state_taps[index]
        if status.steps_kept >= len(delays.history) and row[0] + row[1] > status.time - tap.delay:
            raise InputError(
                "the plant takes too many steps within one delay of a state for them to be kept; "
                "raise plant.tolerance, or smooth the equations' jumps"
            )
        status.steps[0], status.steps[1] = min(status.steps[0], tap.delay), min(status.steps[1], tap.delay)
        state, at = tap.source, 2 + _COEFFICIENTS * index
        row[at], row[at + 1] = work[STATE, state], work[TRIAL, state]
        row[at + 2], row[at + 3] = step * work[SLOPE, state], step * work[SLOPE + 6, state]
        row[at + 4] = 0.0 if status.implicit else step * work[QUARTIC, state]
    row[0], row[1] = status.time, step
    status.steps_kept += 1


@kernel_inline
def read_delayed(delays: Any, status: Any, work: np.ndarray, time: float, inputs: np.ndarray) -> None:
    for index in range(len(delays.actuator_taps)):
        short_loop()
        tap = delays.actuator_taps[index]
        inputs[tap.slot] = input_at(delays.drivers[index], delays.dacs[index], time - tap.written_at)
    for index in range(len(delays.state_taps)):
        short_loop()
        tap = delays.state_taps[index]
        if time <= tap.delay or status.steps_kept == 0:
            inputs[tap.slot] = work[INITIAL, tap.source]
        else:
            row = delays.history[_step_at(delays.history, status.steps_kept, tap, time - tap.delay)]
            share, at = (time - tap.delay - row[0]) / row[1], 2 + _COEFFICIENTS * index
            inputs[tap.slot] = on_course(
                row[at], row[at + 1], row[at + 2], row[at + 3], row[at + 4], min(share, 1.0)
            )


@kernel_inline
def _step_at(history: np.ndarray, kept: int, tap: Any, time: float) -> int:
    """The row of the step that holds a time, sought from where the tap last read."""
    size = len(history)
    while tap.cursor + 1 < kept and history[(tap.cursor + 1) % size, 0] <= time:
        tap.cursor += 1
    while tap.cursor > max(kept - size, 0) and history[tap.cursor % size, 0] > time:
        tap.cursor -= 1
    return tap.cursor % size
