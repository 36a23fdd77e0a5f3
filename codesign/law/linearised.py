"""A law linearised about a working point."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.design import Name
from codesign.law.law import Law, target_of
from codesign.linear.system import StateSpace

#: A number, or an array of them by working point.
Level = Any


class LinearLaw(NamedTuple):
    """For small changes, in physical units, with the targets held still:

        v(i) = sum over k of readings[k] y(i - lags[k]) + commands[k] u(i - lags[k])
        u(i) = the first rows of v(i) + c x(i) + z(i)
        x(i+1) = a x(i) + the other rows of v(i),   z(i+1) = z(i) + integral y(i)

    It keeps the lags apart from the states, so that a long delay costs a search little. For `fraction`, all
    but `lags` and `a` may have a first axis of working points.
    """

    lags: np.ndarray
    readings: np.ndarray
    commands: np.ndarray
    integral: np.ndarray
    a: np.ndarray
    c: np.ndarray

    def fraction(self, delays: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """N and D at each frequency, such that D u = N y. `delays` is `delay_factors(lags, frequencies)`."""
        readings, commands = _summed(delays, self.readings), _summed(delays, self.commands)
        actuators, order = self.c.shape[-2:]
        if order:
            c = self.c.reshape(-1, order)
            of_x = StateSpace(self.a, np.eye(order), c, 0 * c).response(frequencies)
            of_x = np.moveaxis(of_x.reshape(len(of_x), *self.c.shape), 0, -3)
            readings, commands = (
                v[..., :actuators, :] + of_x @ v[..., actuators:, :] for v in (readings, commands)
            )
        summing = -0.5 - 0.5j / np.tan(np.pi * frequencies)  # That is 1 / (z - 1).
        return readings + summing[:, None, None] * self.integral[..., None, :, :], np.eye(
            actuators
        ) - commands

    def state_space(self) -> StateSpace:
        """From the readings to the commands. Its states are the lags in observer form, then z, then x."""
        (actuators, order), depth, width = self.c.shape, int(self.lags[-1]), self.readings.shape[1]
        readings, commands = (
            np.zeros((depth + 1, *taps.shape[1:])) for taps in (self.readings, self.commands)
        )
        readings[self.lags], commands[self.lags] = self.readings, self.commands
        delayed, summed = depth * width, np.flatnonzero(self.integral.any(axis=1))
        c = np.hstack([np.eye(actuators, delayed), np.eye(actuators)[:, summed], self.c])
        a = scipy.linalg.block_diag(np.eye(delayed, k=width), np.eye(len(summed)), self.a)
        a[len(a) - order :, :delayed] = np.eye(order, delayed, actuators)
        fed_back = np.vstack([*commands[1:], np.zeros((len(summed), actuators)), commands[0, actuators:]])
        b = np.vstack([*readings[1:], self.integral[summed], readings[0, actuators:]])
        d = readings[0, :actuators]
        return StateSpace(a + fed_back @ c, b + fed_back @ d, c, d)


def _summed(weights: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """Sums of a stack's matrices, one for each row of weights. A search would pay for `np.tensordot`."""
    sums = weights @ stack.reshape(*stack.shape[:-2], -1)
    return sums.reshape(*sums.shape[:-1], *stack.shape[-2:])


def delay_factors(lags: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """z**-lag, with a row for each frequency in cycles an update."""
    return np.exp(-2j * np.pi * np.outer(frequencies, lags))


class Slopes:
    """How a law's features change with each sample, where every channel stands at its `values`.

    Those may be arrays, with an entry for each working point. With `of_targets`, each target stands in the
    place of its reading, and the readings are held still.
    """

    def __init__(self, law: Law, values: Mapping[str, Level], *, of_targets: bool = False) -> None:
        design = law.design
        self._values, self._points = values, np.shape(next(iter(values.values())))
        names = (target_of(n) if of_targets and n in design.sensors else n for n in design.channels)
        channels = {name: place for place, name in enumerate(names)}
        seen = {name: law.curves[name](x) if name in law.curves else x for name, x in values.items()}
        seen |= {target_of(name): seen[name] for name in design.controls}
        lags = sorted({0, *(lag for name, lag in law.samples_in(law.operands) if name in channels)})
        self.lags = np.array(lags)
        self._slopes = np.zeros((*self._points, len(law.operands), len(lags), len(channels)))
        #: Each feature's own value there, from its centre.
        self.steady: list[Level] = []
        known = {f: _factor(law, f, seen) for f in {f for feature in law.operands for f in feature.factors}}
        for place, feature in enumerate(law.operands):
            levels = [known[factor][0] for factor in feature.factors]
            self.steady.append(math.prod(levels) - law.centre(feature))
            for index, factor in enumerate(feature.factors):
                others, parts = math.prod(levels[:index] + levels[index + 1 :]), known[factor][1]
                for (name, lag), weight in parts.items():
                    if name in channels:
                        self._slopes[..., place, lags.index(lag), channels[name]] += others * weight

    def of(self, law: Law) -> LinearLaw:
        """The linear form of a law with the same features."""
        design, (actuators, features) = law.design, law.weights.shape
        sensors, channels = len(design.sensors), self._slopes.shape[-1]
        weights, a, c = law.weights, np.zeros((0, 0)), law.weights[:, :0]
        if law.state:
            a, c = law.state.a, law.state.c
            weights = np.zeros((actuators + len(a), len(law.operands)))  # `block_diag` is ten times as slow.
            weights[:actuators, :features], weights[actuators:, features:] = law.weights, law.state.b
        gains = np.ones((*self._points, channels + len(a)))
        for name, curve in law.curves.items():
            gains[..., list(design.channels).index(name)] = curve.slopes[curve.piece_at(self._values[name])]
        scale = gains[..., None, :channels] / gains[..., sensors:, None]
        taps = _summed(weights, self._slopes).swapaxes(-3, -2) * scale[..., None, :, :]
        integral = np.zeros((actuators, sensors))
        integral[:, design.control_columns] = law.integral
        integral, c = integral * scale[..., :actuators, :sensors], c / gains[..., sensors:channels, None]
        return LinearLaw(self.lags, taps[..., :sensors], taps[..., sensors:], integral, a, c)


def target_numerator(law: Law, values: Mapping[str, float], frequencies: np.ndarray) -> np.ndarray:
    """M at each frequency, such that D u = N y + M (the newest targets), with the D and N of `fraction`."""
    linear = Slopes(law, values, of_targets=True).of(law)
    without_integral = linear._replace(integral=0 * linear.integral)
    direct = without_integral.fraction(delay_factors(linear.lags, frequencies), frequencies)[0]
    summed = (
        delay_factors(np.array([law.lookahead]), frequencies) / np.expm1(2j * np.pi * frequencies)[:, None]
    )
    return (direct - summed[..., None] * linear.integral)[..., law.design.control_columns]


def _factor(law: Law, factor: Name, values: Mapping[str, Level]) -> tuple[Level, Mapping[Name, Level]]:
    """A factor's steady value, and its slope in each sample: none while it is at a limit."""
    if (signal := law.signals.get(factor.name)) is None:
        return values[factor.name], {factor: 1.0}
    parts, (low, high) = law.parts_of(factor), signal.limits
    value = signal.offset + sum(weight * values[name] for (name, _), weight in parts.items())
    is_free = (low < value) & (value < high)
    return np.minimum(np.maximum(value, low), high), {name: is_free * part for name, part in parts.items()}
