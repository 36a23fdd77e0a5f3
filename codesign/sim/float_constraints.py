"""A law's `Constraints` in floating point, with rates and levels, as a stretch of the float engine's memory:

header | a row for each target | for each actuator | for each tap | for each barrier and actuator | levels |
the resting state | the resting offsets
"""

import math
from typing import Any

import numpy as np

from codesign.law.constraints import dwell_updates
from codesign.law.law import Law, command_codes, command_rate, resting_offsets, resting_state
from codesign.plant.on_demand import kernel_on_demand

#: The header: the updates so far, and where the parts begin. With nothing to do it is one zero.
(_IS_USED, _UPDATE, _TARGETS, _ACTUATORS, _TAPS, _WINDOWS, _LEVELS, _STARTS, _OFFSETS, _END, _HEADER) = range(
    11
)
(_LOW, _HIGH, _SHARE, _SMOOTH, _RISE, _FALL, _HALF_SPAN, _GOVERNED, _GIVEN, _READING, _TARGET) = range(11)
(_CODES, _EVERY, _LAST, _FIRST_LEVEL, _LEVEL_COUNT, _DWELL, _WAIT, _LEVEL, _OWED, _MOST, _ACTUATOR) = range(
    11
)
#: A tap's row. A sensor's sample is given to it, and a command's is in the engine's history.
(_COLUMN, _LAG, _FORGETS, _MEAN, _VALUE, _TAP) = range(6)
#: A window's row, in codes. A weight for each tap follows.
(_OF_ACTUATOR, _OF_SENSOR, _SLOPE, _LEAST, _GREATEST, _WINDOW) = range(6)


def longest_lag(law: Law) -> int:
    return max(
        (1 + tap.lag for barrier in law.constraints.barriers.values() for tap in barrier.taps), default=0
    )


def after_reset(law: Law) -> np.ndarray:
    design, own, columns = law.design, law.constraints, list(law.design.channels)
    is_limited = any(a.levels or command_rate(law, name) for name, a in design.actuators.items())
    if not (is_limited or own.barriers or law.starts_steady):
        return np.zeros(1)
    targets = np.zeros((len(design.controls), _TARGET))
    for index, (name, sensor) in enumerate(design.controls.items()):
        targets[index, :_SHARE] = own.bounds(name, sensor) if name in own.barriers else (-math.inf, math.inf)
        if own.governor:
            speeds = (each[index] for each in own.governor[1:])
            targets[index, _SHARE:_GOVERNED] = own.governor.share, *speeds, sensor.span / 2
    actuators, levels = np.zeros((len(design.actuators), _ACTUATOR)), list[int]()
    for row, (name, actuator) in zip(actuators, design.actuators.items(), strict=True):
        row[:_FIRST_LEVEL] = *(command_rate(law, name) or (math.inf, 1)), command_codes(law, name).rest
        codes, dwell = actuator.level_codes, dwell_updates(design, actuator)
        row[_FIRST_LEVEL:_OWED] = len(levels), len(codes), dwell, 0, actuator.neutral_code
        row[_MOST] = np.diff(codes).max(initial=0)
        levels += codes
    taps = list(dict.fromkeys(tap for barrier in own.barriers.values() for tap in barrier.taps))
    windows = []
    for sensor_name, barrier in own.barriers.items():
        sensor, weights = design.sensors[sensor_name], dict(zip(barrier.taps, barrier.weights, strict=True))
        for name, gain in barrier.gains.items():
            scale = gain / design.actuators[name].step
            ends = (
                scale * barrier.approach * (end - sensor.middle) for end in own.bounds(sensor_name, sensor)
            )
            places = list(design.actuators).index(name), columns.index(sensor_name)
            rises = (scale * weights.get(tap, 0.0) for tap in taps)
            windows.append([*places, scale * barrier.approach, *sorted(ends), *rises])
    rows = [(columns.index(tap.channel), tap.lag, 2.0**tap.shift, 0, 0) for tap in taps]
    starts = [np.zeros(0) if each is None else each for each in (resting_state(law), resting_offsets(law))]
    parts = [np.ravel(np.array(part, float)) for part in (targets, actuators, rows, windows, levels, *starts)]
    return np.concatenate([[1, 0], _HEADER + np.cumsum([0, *map(len, parts)]), *parts])


@kernel_on_demand
def governed(memory: Any, at: int, control: int, target: float, reading: float, active: bool) -> float:
    """The target that the law is to follow."""
    row = at + int(memory[at + _TARGETS]) + control * _TARGET
    target = min(max(target, memory[row + _LOW]), memory[row + _HIGH])
    if memory[row + _SHARE] == 0:
        return target
    smooth, half = memory[row + _SMOOTH], memory[row + _HALF_SPAN]
    result = memory[row + _GOVERNED] + min(max(target - memory[row + _GIVEN], -smooth), smooth)
    result = result if memory[at + _UPDATE] else reading
    step = memory[row + _SHARE] * min(max(target - result, -half), half)
    step = min(max(step, -memory[row + _FALL]), memory[row + _RISE])
    memory[row + _GOVERNED], memory[row + _GIVEN] = result + step if active else reading, target
    return result


@kernel_on_demand
def move_taps(memory: Any, at: int, readings: int, sensors: int, ring: tuple[int, int, int]) -> None:
    """`readings` are from the middle of their ranges. `ring` is the history's start, mask and width."""
    update, (history, mask, width) = int(memory[at + _UPDATE]), ring
    for row in range(at + int(memory[at + _TAPS]), at + int(memory[at + _WINDOWS]), _TAP):
        column = int(memory[row + _COLUMN])
        if column < sensors:
            newest = older = memory[readings + column]
        else:
            newest = memory[history + ((update - 1) & mask) * width + column]
            older = memory[history + ((update - 1 - int(memory[row + _LAG])) & mask) * width + column]
        mean = memory[row + _MEAN] if update else newest
        memory[row + _VALUE] = newest - mean
        memory[row + _MEAN] = mean + (older - mean) / memory[row + _FORGETS]


@kernel_on_demand
def in_window(memory: Any, at: int, readings: int, actuator: int, code: float) -> float:
    """The nearest code that the barriers and the rate allow."""
    own, taps = at + int(memory[at + _ACTUATORS]) + actuator * _ACTUATOR, at + int(memory[at + _TAPS])
    count, change = (at + int(memory[at + _WINDOWS]) - taps) // _TAP, code - memory[own + _LAST]
    for row in range(at + int(memory[at + _WINDOWS]), at + int(memory[at + _LEVELS]), _WINDOW + count):
        if memory[row + _OF_ACTUATOR] == actuator:
            used = memory[row + _SLOPE] * memory[readings + int(memory[row + _OF_SENSOR])]
            for tap in range(count):
                used += memory[row + _WINDOW + tap] * memory[taps + tap * _TAP + _VALUE]
            change = min(max(change, memory[row + _LEAST] - used), memory[row + _GREATEST] - used)
    most = 0.0 if memory[at + _UPDATE] % memory[own + _EVERY] else memory[own + _CODES]
    return memory[own + _LAST] + np.floor(min(max(change, -most), most) + 0.5)


@kernel_on_demand
def issued(memory: Any, at: int, actuator: int, command: float, code: float, active: bool) -> float:
    """Keeps the law's `command`, and gives the level that stands for the DAC's `code`."""
    row = at + int(memory[at + _ACTUATORS]) + actuator * _ACTUATOR
    memory[row + _LAST] = command
    if memory[row + _LEVEL_COUNT] == 0:
        return code
    first, updates = at + int(memory[at + _LEVELS] + memory[row + _FIRST_LEVEL]), memory[row + _DWELL]
    slower = 2.0 ** math.ceil(math.log2(updates))
    aim, level = code + np.floor(memory[row + _OWED] / slower), memory[first]
    for other in range(first + 1, first + int(memory[row + _LEVEL_COUNT])):
        level = memory[other] if abs(memory[other] - aim) < abs(level - aim) else level
    level = code if not active else memory[row + _LEVEL] if memory[row + _WAIT] else level
    memory[row + _WAIT] = max(memory[row + _WAIT] - 1, 0) if level == memory[row + _LEVEL] else updates - 1
    most = memory[row + _MOST] * slower
    memory[row + _OWED] = min(max(memory[row + _OWED] + code - level, -most), most) if active else 0.0
    memory[row + _LEVEL] = level
    return level


@kernel_on_demand
def rest_state(memory: Any, at: int, state: int, offsets: int, features: int, sensors: int) -> None:
    """Sets the law's linear `state` and its `offsets`, from the sensors as it sees them at `features`."""
    first, middle = at + int(memory[at + _STARTS]), at + int(memory[at + _OFFSETS])
    for row in range(first, at + int(memory[at + _END]), 1 + sensors):
        total = memory[row]
        for sensor in range(sensors):
            total += memory[row + 1 + sensor] * memory[features + sensor]
        if row < middle:
            memory[state + (row - first) // (1 + sensors)] = min(max(total, -1.0), 1.0)
        else:
            memory[offsets + (row - middle) // (1 + sensors)] = total


@kernel_on_demand
def count_update(memory: Any, at: int) -> None:
    memory[at + _UPDATE] += 1
