"""Sensors and actuators: how a converter's codes stand for physical values."""

import math
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from codesign.design.fields import Hertz, Number, Positive, Quantity, Seconds, Section, Whole, between
from codesign.errors import InputError
from codesign.units import digits_for, show

MAX_LEVELS = 32


class Converter(Section):
    """A code stands for `zero + step * code`. `range` is the value at code 0 and at code 2**bits."""

    range: tuple[Quantity, Quantity]
    bits: Annotated[Whole, between(2, 24)]
    #: The lowest and highest value in the recording that a model was learned from.
    recorded: tuple[Quantity, Quantity] | None = None
    #: What `new` made up for `range`. While the two are equal, nobody has stated the range.
    guessed: tuple[Quantity, Quantity] | None = None
    #: From `board calibrate`: the connector's volts at the ends of `range`, so that it can be done again.
    volts: tuple[Quantity, Quantity] | None = None

    @field_validator("recorded")
    @classmethod
    def _low_then_high(cls, ends: tuple[float, float]) -> tuple[float, float]:
        return min(ends), max(ends)

    @field_validator("range")
    @classmethod
    def _has_a_span(cls, ends: tuple[float, float]) -> tuple[float, float]:
        if abs(ends[1] - ends[0]) <= 1e-11 * max(map(abs, ends)) + 1e-40:
            raise InputError("the two ends are the same; give the value at code 0 and at full scale")
        return ends

    @property
    def unit(self) -> str:
        return next(filter(None, (getattr(end, "unit", "") for end in self.range)), "")

    @property
    def in_percent(self) -> bool:
        return any(getattr(end, "in_percent", False) for end in self.range)

    @property
    def zero(self) -> float:
        return float(self.range[0])

    @property
    def step(self) -> float:
        return (self.range[1] - self.range[0]) / 2**self.bits

    @property
    def middle(self) -> float:
        return (self.range[0] + self.range[1]) / 2

    @property
    def span(self) -> float:
        return abs(self.range[1] - self.range[0])

    @property
    def code_limits(self) -> tuple[int, int]:
        """The lowest and highest code in use."""
        return 0, 2**self.bits - 1

    @property
    def reach(self) -> tuple[float, float]:
        """The lowest and highest physical value."""
        zero, step, (first, last) = self.zero, self.step, self.code_limits
        ends = zero + step * first, zero + step * last
        return min(ends), max(ends)

    def show(self, value: float, digits: int = 3) -> str:
        """A value for people to read, in the unit in which the range is written."""
        digits = digits_for(value, self.span, digits)
        if self.in_percent:
            return f"{show(100 * value, '', digits)} %"
        return show(value, self.unit, digits)

    def to_codes(self, values: ArrayLike) -> np.ndarray:
        codes = np.floor((np.asarray(values, float) - self.zero) / self.step + 0.5)
        return np.clip(codes, *self.code_limits).astype(np.int64)

    def to_values(self, codes: ArrayLike) -> np.ndarray:
        return self.zero + self.step * np.asarray(codes)


class Sensor(Converter):
    """An ADC channel."""

    noise: Annotated[Quantity, between(0)] = 0.0
    #: What it reads, as an expression of the plant. Left out, the state or definition of its own name.
    measures: str | None = None
    #: Conversions a second. Left out, one is locked to each update.
    rate: Hertz | None = None
    #: The corner of a first-order anti-aliasing filter.
    filter: Hertz | None = None
    #: The controller keeps the variable within these, whether or not it is controlled.
    limits: tuple[Quantity, Quantity] | None = None
    #: Whether it is an angle or a counter, whose range is one turn.
    wraps: bool = False

    @model_validator(mode="after")
    def _has_limits_or_wraps(self) -> "Sensor":
        if self.wraps and self.limits:
            raise InputError("a sensor that wraps has no ends to keep within; remove 'limits', or 'wraps'")
        return self

    def nearest(self, values: ArrayLike, to: ArrayLike) -> np.ndarray:
        """If it wraps, the same values on the turns that are nearest `to` others."""
        values = np.asarray(values, float)
        return values + self.span * np.round((to - values) / self.span) if self.wraps else values

    def unwrapped(self, values: np.ndarray) -> np.ndarray:
        return np.unwrap(values, period=self.span) if self.wraps else values

    def to_codes(self, values: ArrayLike) -> np.ndarray:
        if not self.wraps:
            return super().to_codes(values)
        codes = np.floor((np.asarray(values, float) - self.zero) / self.step + 0.5)
        return (codes % 2**self.bits).astype(int)

    @property
    def rails(self) -> tuple[float, float]:
        """The low and high value at which it clips."""
        return (-math.inf, math.inf) if self.wraps else self.reach

    @property
    def bounds(self) -> tuple[float, float]:
        """The low and high limit. One that is not inside the range cannot be seen, and so is infinite."""
        (low, high), (least, most) = sorted(self.limits or self.range), self.reach
        return low if low > least else -math.inf, high if high < most else math.inf

    @property
    def allowed_span(self) -> float:
        """Of the readings that are within its limits."""
        return float(np.ptp(np.clip(self.bounds, *self.reach)))

    @property
    def noise_floor(self) -> float:
        """The RMS of noise and quantisation together."""
        return math.hypot(self.noise, self.step / math.sqrt(12))


class Actuator(Converter):
    """A DAC and the converter that it drives. `range` is what the controller believes; the rest is real."""

    #: The DAC's fastest change, in the actuator's unit per second, and its settling time constant.
    slew: Annotated[Quantity, Positive] | None = None
    settling: Seconds = 0.0
    gain: Number = 1.0
    offset: Quantity = 0.0
    lag: Seconds = 0.0
    #: The output cannot pass these, so the core does not ask it to.
    limits: tuple[Quantity, Quantity] | None = None
    #: The command while control is off. Left out, the nearest to zero.
    rest: Quantity | None = None
    #: The most by which the command may change in a second.
    max_rate: Annotated[Quantity, Positive] | None = None
    #: The only commands that it takes, and the least time for which each is held.
    levels: Annotated[tuple[Quantity, ...], Field(max_length=MAX_LEVELS)] | None = None
    dwell: Seconds = 0.0

    @property
    def usable_rate(self) -> float:
        """The fastest change that is allowed, and that the DAC follows."""
        return min(self.max_rate or math.inf, math.inf if self.levels else self.slew or math.inf)

    @property
    def level_codes(self) -> list[int]:
        """In rising order."""
        return sorted({self._code_of(level) for level in self.levels or ()})

    def _code_of(self, level: float) -> int:
        low, high = self._fixed_limits
        return min(max(math.floor((level - self.zero) / self.step + 0.5), low), high)

    @property
    def code_limits(self) -> tuple[int, int]:
        return (self.level_codes[0], self.level_codes[-1]) if self.levels else self._fixed_limits

    @property
    def _fixed_limits(self) -> tuple[int, int]:
        top = 2**self.bits - 1
        if self.limits is None:
            return 0, top
        low, high = sorted((limit - self.zero) / self.step for limit in self.limits)
        return max(math.ceil(low - 1e-9), 0), min(math.floor(high + 1e-9), top)

    @property
    def neutral_code(self) -> int:
        """The code of the resting command."""
        code = self._code_of(self.rest or 0.0)
        return min(self.level_codes, key=lambda level: abs(level - code)) if self.levels else code

    def to_values(self, codes: ArrayLike) -> np.ndarray:
        """A level is given as it was written, though its code may stand for a hair less."""
        values = super().to_values(codes)
        for level in self.levels or ():
            values = np.where(np.equal(codes, self._code_of(level)), level, values)
        return values

    @property
    def stepless(self) -> "Actuator":
        """With any command between its levels."""
        if not self.levels:
            return self
        return self.model_copy(update={"levels": None, "limits": self.reach, "rest": self.rest_value})

    @property
    def rest_value(self) -> float:
        """What that code stands for."""
        return self.zero + self.step * self.neutral_code


def common_unit(converters: Iterable[Converter]) -> str:
    """The unit of a figure that pools these channels."""
    units = {converter.unit for converter in converters}
    return units.pop() if len(units) == 1 else ""
