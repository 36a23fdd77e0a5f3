"""What an open-loop sweep shows of a resonance."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.data.sheet import runs
from codesign.design import Actuator, Design
from codesign.design.lock import LockSettings, depth_within
from codesign.law.constraints import step_limits


class _Settings(NamedTuple):
    #: The updates from end to end at first; how much slower each try is; the slowest; and the tries.
    leg: int = 1600
    slower: int = 3
    longest_leg: int = 150_000
    tries: int = 6
    #: The sweep aims this far past its ends, where it waits for an actuator that lags.
    beyond: float = 1.25
    #: A pass counts if it goes this share as deep into the condition as the best. Sidebands do not.
    deep: float = 0.6
    #: The error must swing by so many noise floors either way, and take so many updates over its steep part.
    clear: float = 4.0
    resolved: int = 4
    lags: int = 300


_SETTINGS = _Settings()

#: Plays these commands of the swept actuator. Returns each channel since the actuators last rested.
Play = Callable[[np.ndarray], dict[str, np.ndarray]]


class Resonance(NamedTuple):
    """In the units of the swept actuator and the error."""

    place: float
    slope: float
    #: How far the error goes either way, and the width over which the condition holds.
    peak: float
    width: float
    #: The swept actuator's time constant, in updates.
    lag: float

    @property
    def linear(self) -> float:
        """How far it is to where that slope would reach the peak."""
        return self.peak / abs(self.slope)

    def short_of(self, swept: Actuator) -> float:
        """A command from which a search, which begins by raising the code, soon meets it."""
        return float(np.clip(self.place - 2 * self.width * np.sign(swept.step), *swept.reach))


class _Crossing(NamedTuple):
    """The rows at which the error is at half its peak, either side of zero; and those of the pass."""

    before: int
    after: int
    change: float
    peak: float
    rows: slice


def survey(
    design: Design, lock: LockSettings, level: float, play: Play, most: int, spare: float
) -> Resonance:
    """Sweep more slowly until the resonance shows, and more narrowly until it is resolved. End near it.

    The plant takes at `most` so many commands at once, and has `spare` updates for being thorough.
    """
    actuator, leg = design.actuators[lock.sweep], min(_SETTINGS.leg, most // 3)
    (low, high), found = actuator.reach, None
    for _ in range(_SETTINGS.tries):
        leg = max(leg, math.ceil(_SETTINGS.beyond * (high - low) / step_limits(design)[lock.sweep]))
        leg = min(leg, _SETTINGS.longest_leg, most // 3)
        turns = np.interp(np.arange(3 * leg) / leg, [0, 0.5, 1.5, 2.5, 3], [0, 1, -1, 1, 0])
        channels = play(np.clip((low + high + (high - low) * _SETTINGS.beyond * turns) / 2, low, high))
        first = len(channels[lock.sweep]) - len(turns)
        crossings = list(_crossings(design, lock, channels, level, first))
        commands = channels[lock.sweep] - actuator.rest_value
        lag = _lag(commands, crossings, leg)
        if lag is None:
            (low, high), leg = actuator.reach, leg * _SETTINGS.slower
            continue
        places = _lagged(commands, lag) + actuator.rest_value
        # A pass in which the sweep turned shows only a part of the resonance.
        whole = [each for each in crossings if np.ptp(np.sign(np.diff(places[each.rows]))) < 2]
        is_first = found is None
        found, sharpness = _measured(places, whole or crossings, lag)
        # Where the sweep fell short of an end, what it found there may be a sideband of what it missed.
        reached = np.array([places.min(), places.max()])
        is_near = abs(reached - found.place) < np.ptp(reached) / 4
        is_short = abs(reached - (low, high)) > (high - low) / 30
        can_slow = 3 * leg * _SETTINGS.slower < min(most, spare) and (low, high) == actuator.reach
        if (is_first and not whole) or (can_slow and (is_near & is_short).any()):
            leg *= _SETTINGS.slower
            continue
        if sharpness >= _SETTINGS.resolved:
            break
        half = (high - low) / _SETTINGS.slower / 2
        low, high = np.clip([found.place - half, found.place + half], *actuator.reach)
        leg = round(max(1.3 * leg, 2 * lag))
    if found is None:
        key, why = _why_none(design, lock, channels, level)
        hint = (
            ". A narrow line needs a slower sweep: narrow that actuator's limits, or raise board.table_rows"
        )
        raise design.error(key, why + hint * (leg > most // 3))
    if math.isinf(min(step_limits(design).values())):  # Or else a sweep ends at rest.
        play(_approach(places[-1], found.short_of(actuator), found.lag, actuator.reach))
    return found


def _crossings(
    design: Design, lock: LockSettings, channels: dict[str, np.ndarray], level: float, first: int
) -> Iterator[_Crossing]:
    ((control, sensor),) = design.controls.items()
    depth = depth_within(lock.windows(design.sensors), channels)
    deepest = depth[first:].max()
    for start, stop in runs(depth > 0):
        if start < first or depth[start:stop].max() < _SETTINGS.deep * deepest:
            continue
        errors = channels[control][start:stop] - level
        if (peak := min(errors.max(), -errors.min())) > _SETTINGS.clear * sensor.noise_floor:
            far = np.flatnonzero(abs(errors) >= peak / 2)
            pairs = [(a, b) for a, b in pairwise(far.tolist()) if errors[a] * errors[b] < 0]
            quickest = min(b - a for a, b in pairs)
            for a, b in pairs:
                if b - a <= 2 * quickest:
                    yield _Crossing(start + a, start + b, errors[b] - errors[a], peak, slice(start, stop))


def _lagged(commands: np.ndarray, lag: float) -> np.ndarray:
    pole = np.exp(-1 / lag)
    return scipy.signal.lfilter([0, 1 - pole], [1, -pole], commands)


def _lag(commands: np.ndarray, crossings: list[_Crossing], leg: int) -> float | None:
    """That which puts the last crossing before a turn where the first after it is."""
    if len(crossings) < 2:
        return None
    before, after, changes = np.array([each[:3] for each in crossings]).T
    before, after, costs = before.astype(int), after.astype(int), {}
    for lag in np.geomspace(0.3, 5 * leg, _SETTINGS.lags):
        places = _lagged(commands[: after[-1] + 1], lag)
        ways, middles = np.sign(places[after] - places[before]), (places[after] + places[before]) / 2
        turned = (ways[1:] != ways[:-1]) & (changes[1:] * changes[:-1] < 0)
        if turned.any():
            # More pairs that agree are better evidence than one.
            costs[lag] = (abs(np.diff(middles))[turned].mean() / np.ptp(places) + 0.01) / turned.sum()
    return min(costs, key=costs.__getitem__, default=None)


def _measured(places: np.ndarray, crossings: list[_Crossing], lag: float) -> tuple[Resonance, int]:
    """The last that was passed; and the updates that its steep part took."""
    slopes = np.array(
        [each.change / (places[each.after] - places[each.before] + 1e-300) for each in crossings]
    )
    middles = np.array([places[each.before] + places[each.after] for each in crossings]) / 2
    # Of several resonances, the one nearest to the middle of the sweep leaves the most room.
    best = int(np.argmin(abs(middles - (places.min() + places.max()) / 2)))
    alike = [each for each, slope in zip(crossings, slopes, strict=True) if slope * slopes[best] > 0]
    peak, width = np.median([(each.peak, np.ptp(places[each.rows])) for each in alike], axis=0).tolist()
    slope = float(np.median(slopes[slopes * slopes[best] > 0]))
    found = Resonance(float(middles[best]), slope, peak, width, float(lag))
    return found, int(np.median([each.after - each.before for each in alike]))


def _approach(now: float, place: float, lag: float, reach: tuple[float, float]) -> np.ndarray:
    """The commands that bring an actuator that lags to a place soonest."""
    end = reach[int(place > now)]
    share = np.clip((end - place) / (end - now + 1e-300), 0.01, 1)
    return np.array([*[end] * int(-lag * np.log(share)), place])


def _why_none(
    design: Design, lock: LockSettings, channels: dict[str, np.ndarray], level: float
) -> tuple[str, str]:
    def seen(name: str) -> str:
        low, high = (design.sensors[name].show(end) for end in (channels[name].min(), channels[name].max()))
        return f"{name} read from {low} to {high}"

    windows, ((control, sensor),) = lock.windows(design.sensors), design.controls.items()
    holds, sweep = depth_within(windows, channels) > 0, f"while {lock.sweep} swept its range"
    if holds.all() or not holds.any():
        readings = " and ".join(map(seen, windows))
        return "lock.while", (
            f"it {'always' if holds.all() else 'never'} held {sweep}: {readings}; put its number between the "
            "readings on and off resonance, or bring the resonance within that range"
        )
    channels = {control: channels[control][holds]}
    return "lock", (
        f"no resonance was found {sweep}: where lock.while held, {seen(control)}, and did not clearly pass "
        f"{sensor.show(level)} on the way there and back; check the task's target, the error signal's offset "
        "and phase, and lock.while"
    )
