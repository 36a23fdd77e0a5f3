"""A law's `Lock` in floating point: an engine that wraps the float engine of the law alone.

Its memory is a header | a row for each actuator | a window for each sensor | the other engine's memory.
"""

import math
from dataclasses import replace
from typing import Any

import numba
import numpy as np

from codesign.design.lock import LockSettings
from codesign.jit import c_function, call_address, kernel
from codesign.law.constraints import Constraints
from codesign.law.law import Law, command_rate
from codesign.law.lock import CENTRING_BITS, GENTLE_BITS, GRACE, MEAN_BITS, WIDENING, Lock, LockState, wait_in
from codesign.sim.engines import CompiledEngine
from codesign.sim.float_engine import TARGET_BITS, FloatEngine, clamp, states_of

#: The header: settings, with distances in codes; and then what changes.
(_LAW, _LAW_AT, _END, _SENSORS, _ACTUATORS, _SWEPT, _CONTROL, _PER_WORD, _MIDDLE, _SLOPE) = range(10)
(_THRESHOLD, _FASTEST, _FIRST, _WIDEST, _OVERRUN, _WAIT, _CONFIRM, _WARM_UP, _LOOKAHEAD, _SAVED) = range(
    10, 20
)
(_LAG, _UPDATE, _ENGAGED, _DARK, _AGE, _THAW, _ARMED, _WAY, _RATE, _REACH, _AHEAD, _BASE) = range(20, 32)
_PLACE, _HEADER = 32, 33
#: An actuator's row, in codes.
_LOW, _HIGH, _REST, _START, _CENTRE, _HELD, _CODES, _EVERY, _LAST, _WIDTH = range(10)
_SEARCHING, _HOLDING, _CATCHING, _LOCKED = map(int, list(LockState)[1:])


class FloatLockEngine(CompiledEngine):
    target_bits = TARGET_BITS

    def __init__(self, law: Law, lock: Lock, settings: LockSettings) -> None:
        # The rates are kept here, since they hold for the sweep too.
        design, free = law.design, law.design.with_settings({"actuators.*.max_rate": None})
        inner = FloatEngine(replace(law, design=free, constraints=Constraints()))
        (sensor,), swept = design.controls.values(), design.actuators[settings.sweep]
        rows: list[Any] = []
        for (name, each), centre in zip(design.actuators.items(), lock.centres, strict=True):
            start = (
                each.to_codes(lock.start) if each is swept and lock.start is not None else each.neutral_code
            )
            rows += [*each.code_limits, each.neutral_code, start, each.to_codes(centre), start]
            rows += [*(command_rate(law, name) or (math.inf, 1)), each.neutral_code]
        windows = settings.windows(design.sensors)
        for name, adc in design.sensors.items():
            rows += sorted((end - adc.zero) / adc.step for end in windows.get(name, (-math.inf, math.inf)))
        # Then come the targets on their way, and room to keep the law's states.
        saved = _HEADER + len(rows) + law.lookahead + 1
        first = saved + states_of(inner.memory)[1]
        distances = np.minimum([lock.rate_in(design), lock.reach, swept.span, lock.overrun], swept.span)
        header = [
            *(inner.address, first, first + len(inner.memory), len(design.sensors), len(design.actuators)),
            *(list(design.actuators).index(settings.sweep), *design.control_columns),
            *(2.0 ** (sensor.bits - TARGET_BITS), 2 ** (sensor.bits - 1)),
            *(lock.slope * np.sign(sensor.step * swept.step), lock.threshold / abs(sensor.step)),
            *(distances * [1, 1, 2, 1] / abs(swept.step)),
            *(wait_in(design), lock.confirm, law.warm_up, law.lookahead, saved, 2**lock.lag_bits),
        ]
        self.memory, self.address = np.zeros(first + len(inner.memory)), _update().address
        self.memory[:_UPDATE], self.memory[_HEADER : _HEADER + len(rows)] = header, rows
        self.memory[first:], self.memory[_WAY] = inner.memory, 1
        self._learned = inner.learned()

    def learned(self) -> np.ndarray:
        return self._learned


@c_function("void(CPointer(f8), CPointer(i8), CPointer(i8))")
def _update(memory: Any, inputs: Any, outputs: Any) -> None:
    own = numba.carray(memory, int(memory[_END]))
    _step(own, own[int(own[_LAW_AT]) :], inputs, outputs)


@kernel
def _step(own: np.ndarray, law: np.ndarray, inputs: Any, outputs: Any) -> None:
    sensors, actuators = int(own[_SENSORS]), int(own[_ACTUATORS])
    swept, windows = _HEADER + _WIDTH * int(own[_SWEPT]), _HEADER + _WIDTH * actuators
    active, hold = inputs[sensors + 1] != 0 and own[_UPDATE] >= own[_WARM_UP], inputs[sensors + 2] != 0
    free, engaged, unbroken = not hold and own[_THAW] == 0, own[_ENGAGED] != 0, own[_DARK] < GRACE
    acting, searching = active and free and engaged and unbroken, active and free and not engaged

    def command() -> None:
        """The law is held to the command that stands in for it, and its states are put back."""
        (states, count), saved = states_of(law), int(own[_SAVED])
        for index in range(count):
            own[saved + index] = law[states + index] if active and engaged else 0.0
        for index in range(actuators):
            row = _HEADER + _WIDTH * index
            base, low, high = own[_BASE] * (row == swept), own[row + _LOW], own[row + _HIGH]
            if not acting:
                low = high = min(max(np.floor(own[row + _HELD]), low), high) if active else own[row + _REST]
            if active:
                last, most = own[row + _LAST], 0.0 if own[_UPDATE] % own[row + _EVERY] else own[row + _CODES]
                low, high = min(max(low, last - most), last + most), min(max(high, last - most), last + most)
            clamp(law, sensors + index, low - base, high - base)
        call_address(int(own[_LAW]), (law, inputs, outputs))
        for index in range(actuators):
            row = _HEADER + _WIDTH * index
            outputs[index] = (
                outputs[index] + int(own[_BASE]) * (row == swept) if active else int(own[row + _REST])
            )
            own[row + _LAST] = outputs[index]
        for index in range(0 if acting else count):
            law[states + index] = own[saved + index]

    def sweep(lit: bool) -> bool:
        """Returns whether it has caught the resonance."""
        way, at, ring = own[_WAY], own[swept + _HELD], int(own[_LOOKAHEAD]) + 1
        low, high = own[swept + _LOW] - own[_OVERRUN], own[swept + _HIGH] + own[_OVERRUN]
        target = own[windows + 2 * sensors + (int(own[_UPDATE]) + 1) % ring]
        lags = own[_LAG] > 1
        moving = (1 if outputs[int(own[_SWEPT])] > own[_PLACE] else -1) if lags else way
        past = (inputs[int(own[_CONTROL])] - own[_MIDDLE] - target) * own[_SLOPE] * moving
        turns = own[_AHEAD] >= own[_REACH] or at == (high if way > 0 else low)
        passing = lit and (lags or not turns)
        catches = passing and own[_ARMED] != 0 and past >= 0
        own[_ARMED] = passing and (own[_ARMED] != 0 or past <= -own[_THRESHOLD])
        for row in range(_HEADER, windows, _WIDTH):
            own[row + _HELD] += (own[row + _CENTRE] - own[row + _HELD]) / 2**CENTRING_BITS
        own[swept + _HELD] = min(max(at + way * own[_RATE], low), high)
        own[_AHEAD] = own[_RATE] + (-own[_AHEAD] if turns else own[_AHEAD])
        if turns:
            own[_REACH] = min(WIDENING * own[_REACH], own[_WIDEST])
            own[_RATE] = min(2 * own[_RATE], own[_FASTEST])
        own[_WAY] = -way if turns or catches else way
        return catches

    command()
    state = _SEARCHING if searching else _CATCHING if acting else _HOLDING
    outputs[actuators + 2] = (_LOCKED if acting and own[_AGE] == own[_CONFIRM] else state) * active
    ring = int(own[_LOOKAHEAD]) + 1
    own[windows + 2 * sensors + int(own[_UPDATE]) % ring] = inputs[sensors] * own[_PER_WORD]
    lit = True
    for index in range(sensors):
        lit &= own[windows + 2 * index] <= inputs[index] <= own[windows + 2 * index + 1]
    in_control = active and engaged
    own[_ENGAGED] = sweep(lit) if searching else in_control and own[_DARK] < GRACE + own[_WAIT]
    own[_ARMED] *= searching
    if engaged or not active:
        own[_AHEAD], own[_REACH], own[_RATE] = 0.0, own[_FIRST], own[_FASTEST] / 2**GENTLE_BITS
    for index in range(actuators):
        row = _HEADER + _WIDTH * index
        if acting and own[_DARK] == 0:
            own[row + _HELD] += (outputs[index] - own[row + _HELD]) / 2**MEAN_BITS
        elif not active:
            own[row + _HELD] = own[row + _START]
    own[_PLACE] += (outputs[int(own[_SWEPT])] - own[_PLACE]) / own[_LAG]
    own[_PLACE] = own[_PLACE] if active else own[swept + _START]
    if not in_control:
        own[_BASE] = outputs[int(own[_SWEPT])] - own[swept + _CENTRE]
    own[_AGE] = min(own[_AGE] + acting, own[_CONFIRM]) if in_control and unbroken else 0
    own[_DARK] = ((0 if lit else own[_DARK] + 1) if free else own[_DARK]) * in_control
    own[_THAW] = own[_WARM_UP] - 1 if hold else max(own[_THAW] - 1, 0)
    own[_UPDATE] += 1
