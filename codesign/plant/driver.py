"""The voltage-to-current converter, or any driver after a DAC.

    lag * y' = dac - y,    output = clip(gain * y + offset, limits)

y is solved in closed form for the DAC's ramp and tail.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from codesign.design import Actuator
from codesign.jit import kernel_inline
from codesign.plant.dac import dac_output, is_at_level, write_dac
from codesign.plant.on_demand import kernel_on_demand
from codesign.plant.work import NODES

#: `start` is y at the DAC's last write, and `rate` is 1 / lag. The rest saves working out an exp again: the
#: `lag_gap` at one time after that write, and the last two lengths of step with their decays at each node.
DRIVER = np.dtype(
    [(name, "f8") for name in ("gain", "offset", "low", "high", "lag", "rate", "start", "gap_at", "gap")]
    + [("steps", "f8", 2), ("decays", "f8", 2 * NODES), ("newer", "i8")]
)


def driver_records(actuators: Iterable[Actuator]) -> np.ndarray:
    rows = []
    for actuator in actuators:
        low, high = sorted(actuator.limits or (-math.inf, math.inf))
        # Two equal time constants have another formula; a hair's difference gives the same curve.
        equal = math.isclose(actuator.lag, actuator.settling, rel_tol=1e-6)
        lag = actuator.lag * (1 + 1e-5 * equal)
        rows.append((actuator.gain, actuator.offset, low, high, lag, 1 / lag if lag else 0.0, *[0] * 6))
    return np.array(rows, DRIVER)


@kernel_on_demand
def _follow_ramp_and_tail(driver: Any, dac: Any, elapsed: float) -> float:
    on_ramp = min(elapsed, dac.ramp_time)
    behind = dac.start - dac.slope * driver.lag
    y = behind + dac.slope * on_ramp + (driver.start - behind) * math.exp(-on_ramp * driver.rate)
    after = elapsed - on_ramp
    if dac.tail == 0.0:
        return dac.level + (y - dac.level) * math.exp(-after * driver.rate)
    forced = dac.tail * dac.settling / (dac.settling - driver.lag)
    free = y - dac.level - forced
    return dac.level + forced * math.exp(-after / dac.settling) + free * math.exp(-after * driver.rate)


@kernel_inline
def lag_gap(driver: Any, dac: Any, elapsed: float) -> float:
    """How far y still is from a DAC that is at its level."""
    if elapsed == driver.gap_at:
        return driver.gap
    return (driver.start - dac.level) * math.exp(-elapsed * driver.rate)


@kernel_inline
def lagged(driver: Any, dac: Any, elapsed: float) -> float:
    """y, `elapsed` after the DAC's last write. The lag must be above zero."""
    if is_at_level(dac):
        return dac.level + lag_gap(driver, dac, elapsed)
    return _follow_ramp_and_tail(driver, dac, elapsed)


@kernel_inline
def driver_output(driver: Any, y: float) -> float:
    return min(max(driver.gain * y + driver.offset, driver.low), driver.high)


@kernel_inline
def input_at(driver: Any, dac: Any, elapsed: float) -> float:
    """What the plant gets, `elapsed` after the DAC's last write."""
    return driver_output(
        driver, lagged(driver, dac, elapsed) if driver.lag > 0.0 else dac_output(dac, elapsed)
    )


@kernel_inline
def write_actuator(driver: Any, dac: Any, code: int, elapsed: float) -> None:
    """Give the DAC a new code, `elapsed` after the last."""
    if driver.lag > 0.0:
        driver.start = lagged(driver, dac, elapsed)
    write_dac(dac, code, elapsed)
    driver.gap_at, driver.gap = 0.0, driver.start - dac.level


def rest_actuators(drivers: np.ndarray, dacs: np.ndarray) -> None:
    drivers["start"] = dacs["level"] = dacs["start"] = dacs["rest"]
    drivers["gap"], drivers["steps"] = 0.0, -math.inf
    dacs["slope"] = dacs["ramp_time"] = dacs["tail"] = 0.0
