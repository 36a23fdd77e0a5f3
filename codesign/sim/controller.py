"""A model's fixed-point controller, run an update at a time by a Python program."""

import math
import struct
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from codesign.datapath import Datapath, build_datapath
from codesign.datapath.guard import faults
from codesign.datapath.program import STATUS_OUTPUTS, Program
from codesign.design import Actuator, Converter
from codesign.errors import InputError
from codesign.jit import call_address, kernel, short_loop
from codesign.law import Model
from codesign.law.lock import LockState

#: The rows of a controller's table, which has a column for each sensor, then each target, then each actuator.
#: A sensor's or a target's ends are codes, and an actuator's are values. The last row is 1 where it wraps.
_VALUE, _ZERO, _STEP, _LOW, _HIGH, _WRAPS = range(6)
_ALL_FINITE = -1
_LOCK_STATES = {int(state): state for state in LockState}


class Scales:
    """Several converters' `to_codes` and `to_values`, for one value of each, and several times quicker."""

    def __init__(self, converters: Collection[Converter]) -> None:
        self._zeros, self.steps = np.array([(each.zero, each.step) for each in converters]).T
        self.code_limits = np.array([each.code_limits for each in converters]).T
        ends = ((each.limits if isinstance(each, Actuator) else None) or each.range for each in converters)
        self.stepped = {n: each for n, each in enumerate(converters) if getattr(each, "levels", None)}
        self._wrapping = {n: each for n, each in enumerate(converters) if getattr(each, "wraps", False)}
        self._lows, self._highs = np.array([sorted(pair) for pair in ends], float).T
        #: The same figures as rows, for compiled code.
        self.to_codes = np.array([self._zeros, self.steps, *self.code_limits])
        self.to_values = np.array([self._zeros, self.steps, self._lows, self._highs])

    def codes(self, values: np.ndarray) -> np.ndarray:
        low, high = self.code_limits
        codes = np.floor(np.minimum(np.maximum((values - self._zeros) / self.steps + 0.5, low), high))
        for index, sensor in self._wrapping.items():
            codes[..., index] = sensor.to_codes(values[..., index])
        return codes

    def values(self, codes: np.ndarray) -> np.ndarray:
        """Not even the rounding of a float passes a limit."""
        values = np.minimum(np.maximum(self._zeros + self.steps * codes, self._lows), self._highs)
        for index, actuator in self.stepped.items():
            values[..., index] = actuator.to_values(codes[..., index])
        return values


class Controller:
    """A model's controller, an update at a time. It computes the codes of the converted core.

    Values are in SI units and in the design's order. A single channel may be a plain number.
    """

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise InputError(f"expected a Model, not a {type(model).__name__}; load_model or tune gives one")
        self.model, self.lookahead = model, model.lookahead
        self._sensors = Scales(model.design.sensors.values())
        self._actuators = Scales(model.design.actuators.values())
        self._program = Program(self._datapath())
        self._after_reset, self._input_count = self._program.memory.copy(), len(self._program.datapath.inputs)
        self._causes = faults(model.design.sensors)
        self._table: Any  # A buffer, which the type checker does not know of an array.
        self._table, self._codes = self._tables()
        self._counts = len(model.design.sensors), len(model.design.controls)
        self._formats = [f"{count}d" for count in self._counts]
        #: Why the guard has tripped, in words, or None.
        self.fault: str | None = None
        #: What the search for a lock is doing. Without a `lock` it stays at rest.
        self.lock_state = LockState.RESTING
        # The first step compiles, which must not happen while a plant waits for its command.
        _step(
            self._program.address,
            self._program.memory.copy(),
            self._table,
            self._codes.copy(),
            *self._counts,
            False,
            False,
        )

    @property
    def locked(self) -> bool:
        """As the core's port."""
        return self.lock_state is LockState.LOCKED

    def reset(self) -> None:
        """Forget earlier samples, the integral, a fault and what was learned, as the core's `rst` does."""
        self._program.memory[:] = self._after_reset
        self.fault, self.lock_state = None, LockState.RESTING

    def step(
        self, readings: ArrayLike, targets: ArrayLike, enable: bool = True, hold: bool = False
    ) -> np.ndarray:
        """The commands that answer these readings, within the actuators' limits.

        `targets` are the values wanted `lookahead` updates from now. Without `enable` the commands rest. So
        they do from a `fault` on, until a step without `enable` or a `reset`. With a `lock`, `hold` freezes
        the law and its commands.
        """
        table, (sensors, controls), latched = self._table, self._counts, self.fault
        try:
            struct.pack_into(self._formats[0], table, 0, *_numbers(readings))
            struct.pack_into(self._formats[1], table, 8 * sensors, *_numbers(targets))
        except (struct.error, TypeError, OverflowError):
            design = self.model.design
            table[_VALUE, :sensors] = channel_values(readings, list(design.sensors), "the readings")
            table[_VALUE, sensors:][:controls] = channel_values(targets, list(design.controls), "the targets")
        if hold and not self.model.design.lock:
            raise InputError("only a design with a lock can hold; leave out hold, or use enable")
        program, is_on = self._program, not (latched or not enable)
        unusable, cause, state = _step(
            program.address, program.memory, table, self._codes, sensors, controls, is_on, bool(hold)
        )
        if unusable != _ALL_FINITE:
            problem = self._not_finite(unusable)
            latched = latched or problem
        self.fault = (latched or (str(self._causes[cause]) if cause else None)) if enable else None
        if self.model.design.lock:
            self.lock_state = _LOCK_STATES[state]
        if self._actuators.stepped:
            return self._actuators.values(self._codes[1, : len(self._actuators.steps)])
        return table[_VALUE, sensors + controls :].copy()

    def _datapath(self) -> Datapath:
        return build_datapath(self.model)

    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The table; and a row each for the datapath's inputs and its outputs."""
        design, top = self.model.design, 2 ** (self.model.design.core.word_bits - 1)
        words = [
            (s.middle, (s.range[1] - s.range[0]) / (2 * top), -top, top - 1) for s in design.controls.values()
        ]
        scales = np.hstack([self._sensors.to_codes, np.transpose(words), self._actuators.to_values])
        codes = np.zeros(
            (2, max(self._input_count + 1, len(design.actuators) + STATUS_OUTPUTS + 1)), np.int64
        )
        codes[0, : len(design.sensors)] = self._sensors.code_limits.mean(axis=0).round()
        wraps = [sensor.wraps for sensor in (*design.sensors.values(), *design.controls.values())]
        rows = [scales[0], scales, np.pad(wraps, (0, len(design.actuators)))]
        return np.ascontiguousarray(np.vstack(rows)), codes

    def _not_finite(self, column: int) -> str:
        """No code stands for such a reading, so this one check cannot be in the datapath."""
        (sensors, controls), values = self._counts, self._table[_VALUE]
        if column >= sensors:
            raise InputError(f"the targets are {values[sensors:][:controls].tolist()}; give finite numbers")
        return f"the sensor {list(self.model.design.sensors)[column]} reads {values[column]}"


def _numbers(given: Any) -> Sequence[Any]:
    """The usual forms, at a fraction of the cost of making an array. `channel_values` takes any other."""
    given = given.tolist() if type(given) is np.ndarray else given
    return given if type(given) is list or type(given) is tuple else (given,)


@kernel
def _step(
    address: int,
    memory: np.ndarray,
    table: np.ndarray,
    codes: np.ndarray,
    sensors: int,
    controls: int,
    enable: bool,
    hold: bool,
) -> tuple[int, int, int]:
    """Gives a column whose value is not finite, the fault, and any lock's state.

    Such a target stops it before the update. After such a reading it rests, with the readings before.
    """
    given, unusable = sensors + controls, _ALL_FINITE
    for column in range(given - 1, -1, -1):
        short_loop()
        if not math.isfinite(table[_VALUE, column]):
            unusable = column
            if column >= sensors:
                return column, 0, 0
    for column in range(0 if unusable == _ALL_FINITE else sensors, given):
        short_loop()
        code = (table[_VALUE, column] - table[_ZERO, column]) / table[_STEP, column] + 0.5
        if table[_WRAPS, column]:
            turn = table[_HIGH, column] - table[_LOW, column] + 1
            code -= turn * np.floor((code - table[_LOW, column]) / turn)
        codes[0, column] = np.floor(min(max(code, table[_LOW, column]), table[_HIGH, column]))
    codes[0, given], codes[0, given + 1] = enable and unusable == _ALL_FINITE, hold
    call_address(address, (memory, codes[0], codes[1]))
    for column in range(given, table.shape[1]):
        short_loop()
        value = table[_ZERO, column] + table[_STEP, column] * codes[1, column - given]
        table[_VALUE, column] = min(max(value, table[_LOW, column]), table[_HIGH, column])
    status = table.shape[1] - given
    return unusable, codes[1, status], codes[1, status + STATUS_OUTPUTS]


def channel_values(given: object, names: list[str], what: str) -> np.ndarray:
    """A number for each name, from a number or any sequence of them."""
    try:
        values = None if given is None else np.array(given, float).ravel()
    except (TypeError, ValueError):
        values = None
    if values is None or len(values) != len(names):
        raise InputError(f"{what} must be a number for each of {', '.join(names)}, not {given!r:.100}")
    return values
