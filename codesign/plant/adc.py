"""The ADC: its sample clock, noise, quantisation, and clipping or wrapping. Its filter is in the ODE."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from codesign.design import Design, Sensor
from codesign.jit import kernel_inline
from codesign.plant.on_demand import kernel_on_demand
from codesign.plant.work import SAME_TIME

#: A signal this many spans from the middle of its sensor's range has escaped.
ESCAPE_SPANS = 5.0
#: One that wraps may turn this often. An ideal converter, whose top code is beyond any real one's, counts on.
_ESCAPE_TURNS, _REAL_TOP = 2.0**17, 2.0**24

#: `code` is the last conversion, which an ADC that is slower than the loop repeats. From `fails_at` it goes
#: from the `last` sound value to what it `reads`, or is frozen if that is no number.
ADC = np.dtype(
    [
        *((name, "f8") for name in ("zero", "step", "top", "noise", "rate", "sampled_at")),
        *((name, "f8") for name in ("fails_at", "reads", "lag", "last")),
        *((name, "i8") for name in ("code", "wraps")),
    ]
)
_SOUND = math.inf, math.nan, 0.0, math.nan


def adc_records(
    sensors: Iterable[Sensor], least_noise: Sequence[float] = (), held_noise: Sequence[float] = ()
) -> np.ndarray:
    rows = [
        (s.zero, s.step, 2**s.bits - 1, s.noise, s.rate or 0.0, -math.inf, *_SOUND, 0, s.wraps)
        for s in sensors
    ]
    adcs = np.array(rows, ADC)
    if len(held_noise):
        adcs["noise"] = np.hypot(
            least_noise, np.sqrt(np.maximum(adcs["noise"] ** 2 - np.square(held_noise), 0))
        )
    elif len(least_noise):
        adcs["noise"] = np.maximum(adcs["noise"], least_noise)
    return adcs


def schedule_failures(adcs: np.ndarray, design: Design) -> None:
    for adc, name in zip(adcs, design.sensors, strict=True):
        if failure := design.failures.get(name):
            adc["fails_at"], adc["lag"] = failure.at - SAME_TIME * design.timing.update, failure.lag
            adc["reads"] = math.nan if failure.reads is None else failure.reads


@kernel_inline
def sampling_instant(adc: Any, update_time: float) -> float:
    """When the conversion that an update uses was sampled: a free-running ADC's latest, or else just then."""
    if adc.rate == 0.0:
        return update_time
    return min(np.floor(update_time * adc.rate + 1e-6) / adc.rate, update_time)


@kernel_on_demand
def next_instant(adcs: Any, update_time: float) -> float:
    """The first at which a conversion for an update is still to be sampled."""
    instant = update_time
    for index in range(len(adcs)):
        if adcs[index].sampled_at < sampling_instant(adcs[index], update_time):
            instant = min(instant, sampling_instant(adcs[index], update_time))
    return instant


@kernel_on_demand
def _failed(adc: Any, value: float, time: float) -> float:
    """What a sensor that has failed reads; no number if its code is frozen."""
    if math.isnan(adc.last):
        adc.last = value
        if math.isnan(adc.reads):
            return value
    left = math.exp((adc.fails_at - time) / adc.lag) if adc.lag else 0.0
    return adc.reads + left * (adc.last - adc.reads)


@kernel_inline
def convert(adc: Any, value: float, normal_draw: float, time: float) -> int:
    """The code for a value."""
    if time < adc.fails_at:
        adc.last = value
    else:
        value = _failed(adc, value, time)
        if math.isnan(value):
            return int(adc.code)
    code = np.floor((value + adc.noise * normal_draw - adc.zero) / adc.step + 0.5)
    if not adc.wraps:
        adc.code = int(min(max(code, 0.0), adc.top))
    else:
        adc.code = int(code) & int(adc.top) if adc.top < _REAL_TOP else int(code)
    return int(adc.code)


@kernel_inline
def has_escaped(adc: Any, value: float) -> bool:
    span = adc.step * (adc.top + 1)
    return not abs(value - adc.zero - span / 2) <= (_ESCAPE_TURNS if adc.wraps else ESCAPE_SPANS) * abs(span)
