"""What limits a loop's error, from the shares of its mean square that no controller could remove."""

import math
from collections.abc import Iterator
from enum import Enum
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from codesign.law import Model
from codesign.law.features import delayed
from codesign.linear.margins import Margins
from codesign.linear.recursion import all_pole
from codesign.regression import rms
from codesign.sim.trace import Trace
from codesign.sim.verdict import stepless_commands


class _Rules(NamedTuple):
    #: A cause limits the error if it accounts for this share of the mean square.
    most: float = 0.5
    #: A range does if actuators are lacking in this share of the updates; or if one meets its limit at all
    #: while its RMS is this share of the way there.
    saturated: float = 0.02
    near: float = 0.4
    #: A margin is at its bound within this share.
    at_bound: float = 0.15
    #: The most lags of the error's prediction, and the size of any fit.
    order: int = 40
    rows_per_weight: int = 10
    most_weights: int = 120
    #: The error's answer to its target is sought in these delays, and in lags of up to 2**this updates.
    delays: int = 12
    octaves: int = 10


_RULES = _Rules()


class Limit(str, Enum):
    NOISE = "noise"
    DELAY = "delay"
    RANGE = "range"
    TARGET = "target"
    MARGIN = "margin"
    #: None of those, so a better controller should do better.
    CONTROLLER = "controller"


class Saturation(NamedTuple):
    """Of the actuator that is nearest to its limits."""

    actuator: str
    #: The share of the updates in which too few actuators were free.
    share: float
    #: Its RMS about its mean, as a share of the way from there to the nearer limit.
    use: float


class ErrorBudget(NamedTuple):
    """Of the controlled variable whose error is the largest for its span. Errors are RMS."""

    control: str
    error: float
    noise: float
    #: The updates after which a command first shows, and the error of the best prediction so far ahead.
    delay: int
    unpredictable: float
    #: The part of the error that moves with the target.
    following: float
    saturation: Saturation
    margins: Margins | None
    asked_gain_margin: float

    @property
    def least(self) -> float:
        return max(self.noise, self.unpredictable)

    @property
    def limited_by(self) -> Limit:
        """What no controller could mend comes first."""
        most, (_, saturated, use) = math.sqrt(_RULES.most), self.saturation
        if self.least >= most * self.error:
            return Limit.NOISE if self.noise >= most * min(self.unpredictable, self.error) else Limit.DELAY
        if saturated > _RULES.saturated or (saturated and use > _RULES.near):
            return Limit.RANGE
        if self.following >= most * self.error:
            return Limit.TARGET
        return Limit.MARGIN if self._is_at_its_margin else Limit.CONTROLLER

    @property
    def _is_at_its_margin(self) -> bool:
        """A gain margin of g comes with a peak sensitivity of at least 1 + 1 / (g - 1)."""
        least = 1 + (1 - _RULES.at_bound) / (self.asked_gain_margin - 1)
        return self.margins is not None and self.margins.peak_sensitivity >= least


def error_budget(
    trace: Trace, rows: slice, model: Model, margins: Margins | None, delays: np.ndarray | None = None
) -> ErrorBudget:
    """`delays` are by controlled variable. Without them, the design's latencies and the model's count."""
    design = trace.design
    sizes = [rms(trace.errors[rows, n]) / sensor.span for n, sensor in enumerate(design.controls.values())]
    column = int(np.argmax(sizes))
    name, error = list(design.controls)[column], trace.errors[rows, column]
    delay = _stated_delay(model) if delays is None else int(delays[column])
    rest, of_rest = _unexplained(error, _of_targets(trace, rows, column, model.lookahead))
    others = [trace.recording.channels[other][rows] for other in design.sensors if other != name]
    return ErrorBudget(
        control=name,
        error=rms(error),
        noise=max(design.sensors[name].noise_floor, trace.sensor_noise.get(name, 0.0)),
        delay=delay,
        unpredictable=_prediction_error(rest, others, delay),
        following=math.sqrt(max(rms(error - error.mean()) ** 2 - of_rest**2, 0)),
        saturation=_saturation(trace, rows),
        margins=margins,
        asked_gain_margin=design.controller.gain_margin,
    )


def _stated_delay(model: Model) -> int:
    timing = model.design.timing
    dead = max(timing.latency(), min(model.training.dead_time.values(), default=0.0))
    return 1 + math.floor(dead / timing.update + 1e-9)


def _prediction_error(error: np.ndarray, others: list[np.ndarray], delay: int) -> float:
    """Harris's bound. A command comes too late for what the readings could not foretell `delay` ahead."""
    if 2 * (delay + _RULES.order) > len(error):
        return 0.0
    first = delay + _RULES.order
    own = (error[first - lag : -lag] for lag in range(delay, first))
    of_others = (each[first - lag : -lag] for lag in range(delay, first) for each in others)
    return _unexplained(error[first:], chain(own, of_others))[1]


def _of_targets(trace: Trace, rows: slice, column: int, lookahead: int) -> Iterator[np.ndarray]:
    """Series that follow the moving targets, the most telling first. The last allow for a nonlinear plant."""
    start, stop, _ = rows.indices(len(trace))
    first = max(start - 32 * 2**_RULES.octaves, 0)  # The lags forget what is earlier.
    targets = np.roll(trace.targets[first:], -column, axis=1).T
    rows = slice(start - first, stop - first)
    moving = [(each - each.mean()) / np.ptp(each) for each in targets if np.ptp(each[rows])]
    for target in moving:
        yield from _lagged(target, rows)
        for lag in sorted(range(-min(lookahead, _RULES.delays), _RULES.delays), key=abs):
            yield np.roll(target, lag)[rows] if lag < 0 else delayed(target, lag)[rows]
    for target in moving[:1]:
        for shape in (target**2, target**3, np.sign(np.diff(target, prepend=target[0]))):
            yield from _lagged(shape, rows)


def _lagged(values: np.ndarray, rows: slice) -> Iterator[np.ndarray]:
    """The values through first-order lags, an octave apart."""
    for gain in 0.5 ** np.arange(_RULES.octaves):
        yield all_pole([1, gain - 1], gain * values)[rows]


def _unexplained(values: np.ndarray, series: Iterator[np.ndarray]) -> tuple[np.ndarray, float]:
    """What a fit to the first of the `series` leaves, and its RMS with allowance for fitting to chance."""
    rest = values - values.mean()
    columns = np.array(list(islice(series, min(len(values) // _RULES.rows_per_weight, _RULES.most_weights))))
    if not len(columns):
        return rest, rms(rest)
    columns -= columns.mean(axis=1, keepdims=True)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
    # The normal equations take a tenth of the time, and the fit's weights are of no interest.
    rest = rest - np.linalg.lstsq(columns @ columns.T, columns @ rest, rcond=1e-13)[0] @ columns
    return rest, rms(rest) / math.sqrt(1 - len(columns) / len(rest))


def _saturation(trace: Trace, rows: slice) -> Saturation:
    """Of a heater and a cooler, one is always off: what counts is that enough actuators are free."""
    actuators, codes = trace.design.actuators, stepless_commands(trace)[rows]
    low, high = np.array([each.code_limits for each in actuators.values()]).T
    is_free, mean = (low < codes) & (codes < high), codes.mean(axis=0)
    is_lacking = is_free.sum(axis=1) < min(len(actuators), len(trace.design.controls))
    uses = codes.std(axis=0) / np.maximum(np.minimum(high - mean, mean - low), 1)
    # One that rests at a limit is only switched off there.
    is_pushing = ~is_free & (codes != [each.neutral_code for each in actuators.values()])
    worst = int(np.lexsort((uses, is_pushing.sum(axis=0)))[-1])
    share = max(is_lacking.mean(), is_pushing[:, worst].mean())
    return Saturation(list(actuators)[worst], float(share), float(uses[worst]))
