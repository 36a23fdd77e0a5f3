"""The analogue side of the virtual board: the plant, kept in step with the converters' pins."""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from codesign.jit import call_address, kernel
from codesign.plant.adc import convert
from codesign.plant.ode import integrate
from codesign.plant.signals import measure
from codesign.plant.world import approach, write_dacs

#: By then the other DACs have been written too. It also covers the jitter of the ADC's clock.
_SETTLING_CLOCKS = 4


@kernel
def follow_pins(
    advance: int,
    handle: int,
    shared: Any,
    world: Any,
    noise: np.ndarray,
    analogue: np.ndarray,
    dac_codes: np.ndarray,
    origin: int,
    clock_hz: float,
    converted: int,
) -> None:
    """Clock the board, and at each `converted` event bring the plant up to that time and serve the pins.

    The plant's time is zero at clock `origin`. It returns at any other event, or when `noise`, which has
    a row for each conversion, is used up. A plant that has escaped stays where it was.
    """
    pins, status = shared[0], world.status[0]
    row = 0
    while row < len(noise):
        call_address(advance, (handle, shared))
        if pins.event != converted:
            return
        integrate(world, (pins.clock - origin) / clock_hz)
        if pins.written:
            write_dacs(world, dac_codes)
        if pins.sampled and not status.escaped:
            measure(world)
            if not status.escaped:
                for index in range(len(world.adcs)):
                    # A sensor's noise is that of a reading, which may be the mean of several samples.
                    draw = noise[row, index] * math.sqrt(pins.averaged)
                    analogue[index] = convert(world.adcs[index], world.outputs[index], draw, status.time)
            row += 1


def one_row_table(row: np.ndarray) -> np.ndarray:
    """A table with a row for every update, all of which are this one, for a run that has no end."""
    return as_strided(row, (1 << 48, len(row)), (0, row.itemsize))


@kernel
def follow_updates(
    advance: int,
    handle: int,
    shared: Any,
    world: Any,
    noise: np.ndarray,
    readings: np.ndarray,
    dac_codes: np.ndarray,
    commands: np.ndarray,
    load_codes: np.ndarray,
    due: float,
    update_clocks: float,
    converted: int,
) -> float:
    """As `follow_pins`, for a discrete plant. `readings` and `commands` are each a `one_row_table`.

    The plant holds the converters' delays itself. So it takes its step just after the DACs are written, and
    every conversion of the next reading sees the result. Some DACs are written only when their code changes,
    so it otherwise steps at the clock that is `due`. Returns the next such clock.
    """
    pins, status = shared[0], world.status[0]
    row = 0
    while row < len(noise):
        call_address(advance, (handle, shared))
        if pins.event != converted:
            break
        if pins.written:
            due = pins.clock + _SETTLING_CLOCKS
        if pins.sampled and pins.clock >= due and not status.escaped:
            for index in range(len(load_codes)):
                commands[0, index] = dac_codes[index] + load_codes[index]
            approach(world, round(status.time / status.period) + 1, commands, noise[row], readings)
            due, row = due + update_clocks, row + 1
    return due
