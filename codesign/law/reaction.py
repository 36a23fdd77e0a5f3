"""Reaction curves: how readings move when a command goes from rest to a limit. The guard judges by them."""

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from codesign.design import Actuator, Design

#: The rise that is timed: a share of the sensor's span, but at most a share of all that the command can do.
RISE_OF_SPAN, _RISE_OF_PEAK = 0.2, 0.5
#: A limit nearer to rest than this share of the actuator's reach pushes too little to be judged.
_LEAST_PUSH = 0.125
#: An actuator is timed with the quickest if it is at most this much slower, and is weaker up to the second.
_SLOWER, _MUCH_SLOWER = 2.0, 8.0
#: A push that moves a reading by less than this share of the rise does not act on it.
_NEGLIGIBLE = 1 / 16

#: By actuator: the size of each controlled variable's change, by limit, update and variable.
Curves = Mapping[str, np.ndarray]


class Rise(NamedTuple):
    """With one of `actuators` at a limit, a controlled variable moves by `size` within `updates`."""

    size: float
    updates: int
    actuators: tuple[str, ...]
    #: Whether every push then takes it on to the end of its sensor's range.
    overruns: bool
    #: Those that also drive it, but take up to eight times as long.
    weaker: tuple[str, ...] = ()


class Motion(NamedTuple):
    """What a sound sensor shows."""

    #: Its greatest change in an update.
    fastest: float
    #: The range that it may pass through in ordinary use.
    low: float
    high: float


class Reaction(NamedTuple):
    """By sensor. A controlled variable that no command was seen to move has no rise."""

    rises: dict[str, Rise]
    motions: dict[str, Motion]


def pushing_codes(actuator: Actuator) -> list[int]:
    """The limits at which it drives the plant."""
    low, high = actuator.code_limits
    return [code for code in (low, high) if abs(code - actuator.neutral_code) >= _LEAST_PUSH * (high - low)]


def rises_of(design: Design, curves: Curves, overruns: np.ndarray) -> dict[str, Rise]:
    """Each actuator counts for the variable that it raises soonest, and each variable has its quickest."""
    columns = range(len(design.controls))
    answers = [{name: curve[:, :, column] for name, curve in curves.items()} for column in columns]
    return rises_in(design, answers, overruns)


def rises_in(design: Design, answers: Sequence[Curves], overruns: np.ndarray) -> dict[str, Rise]:
    """The same from each variable's own curves, which may leave out the actuators that do not move it."""
    spans = np.array([sensor.span for sensor in design.controls.values()])
    peaks = np.array([max((curve.max() for curve in own.values()), default=0.0) for own in answers])
    sizes = np.minimum(RISE_OF_SPAN * spans, _RISE_OF_PEAK * peaks)
    soonest, halfway = (_first_beyond(design, answers, levels) for levels in (sizes, sizes / 2))
    rises, earliest = {}, halfway.min(axis=1)
    for column in np.flatnonzero(sizes).tolist():
        times, size, is_own = soonest[:, column], float(sizes[column]), halfway[:, column] == earliest
        is_quick = (times == times.min()) | (is_own & (times <= _SLOWER * times.min()))
        is_weak = ~is_quick & is_own & (halfway[:, column] <= _MUCH_SLOWER / 2 * times.min())
        quick, weak = (tuple(compress(design.actuators, flags)) for flags in (is_quick, is_weak))
        updates = max(_slowest_side(answers[column][actuator], size) for actuator in quick)
        rises[list(design.controls)[column]] = Rise(size, updates, quick, bool(overruns[column]), weak)
    return rises


def _first_beyond(design: Design, answers: Sequence[Curves], sizes: np.ndarray) -> np.ndarray:
    """The update, by actuator and variable."""
    rows = {name: np.where(sizes > 0, math.inf, 0.0) for name in design.actuators}
    for column, (own, size) in enumerate(zip(answers, sizes, strict=True)):
        for name, curve in own.items():
            if (beyond := (curve >= size).any(axis=0)).any():
                rows[name][column] = beyond.argmax()
    return np.array(list(rows.values()))


def _slowest_side(curves: np.ndarray, size: float) -> int:
    """A Peltier element, for one, cools by less than it heats. Such a side is timed to half of its peak."""
    acting = (curve for curve in curves if curve.max() > _NEGLIGIBLE * size)
    return max(int(np.argmax(curve >= min(size, _RISE_OF_PEAK * curve.max()))) for curve in acting)
