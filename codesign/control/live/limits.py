"""Keeping the plant's limits between and beside the controllers, which keep them by themselves."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from codesign.design import Design, Term
from codesign.law import Model
from codesign.law.constraints import Barrier, Constraints, dwell_updates, step_limits, usable_rate_limit
from codesign.law.law import law_of
from codesign.law.model import model_of

#: Excitation trips at this share of the way from the first reading to a limit, as the plant coasts on.
_OF_ROOM = 0.75
#: It acts on nothing, and gives a plant that starts beyond a limit all the time that it needs.
_WATCH = Barrier(100_000, 1.0, 0.0, {}, (), ())


class Pacer:
    """Holds commands to their rates, levels and dwell, where one controller's follow another's."""

    def __init__(self, design: Design) -> None:
        actuators = design.actuators.values()
        rates = [usable_rate_limit(design, each) for each in actuators]
        self._most = np.array([rate.codes if rate else np.inf for rate in rates])
        self._waits = np.array(
            [r.every if r else dwell_updates(design, a) for r, a in zip(rates, actuators, strict=True)]
        )
        self._levels = {n: np.array(each.level_codes) for n, each in enumerate(actuators) if each.levels}
        self._last, self._held = np.array([each.neutral_code for each in actuators]), self._waits
        self._is_slow = any(rates) or bool((self._waits > 1).any())

    def allowed(self, codes: np.ndarray) -> np.ndarray:
        if not (self._is_slow or self._levels):
            return codes
        codes = np.clip(codes, self._last - self._most, self._last + self._most).astype(np.int64)
        for index, levels in self._levels.items():
            codes[index] = levels[np.argmin(abs(levels - codes[index]))]
        return np.where(self._held < self._waits, self._last, codes)

    def note(self, codes: np.ndarray) -> None:
        """These were applied."""
        if self._is_slow:
            self._last, self._held = codes, np.where(codes == self._last, self._held + 1, 1)


def is_slow_to_rest(design: Design) -> bool:
    """Whether a jump of the commands to rest could break a limit."""
    is_limited = any(sensor.limits for sensor in design.sensors.values())
    return is_limited or any(each.max_rate or each.dwell for each in design.actuators.values())


def updates_to_rest(design: Design) -> int:
    """The most that a command needs, at its rate or after its dwell."""
    steps, waits = step_limits(design), [0.0]
    for name, each in design.actuators.items():
        waits.append(abs(np.array(each.reach) - each.rest_value).max() / steps[name])
        waits.append(3 * dwell_updates(design, each) if each.dwell else 0)  # It may still be owed a level.
    return math.ceil(max(waits))


def rooms_of(design: Design, first: Mapping[str, float]) -> dict[str, np.ndarray]:
    """By sensor, the readings that excitation may cause. A limit that the `first` is past is left out."""
    rooms = {}
    for name, sensor in design.sensors.items():
        if sensor.limits and name in first:
            ways = (np.array(sensor.bounds) - first[name]) * [-1, 1]
            ways = np.where(ways > 10 * sensor.noise_floor, ways, np.inf)
            rooms[name] = first[name] + _OF_ROOM * ways * [-1, 1]
    return {name: ends for name, ends in rooms.items() if np.isfinite(ends).any()}


def resting(model: Model) -> Model:
    """A law that wants the resting commands, behind this model's barriers and rates."""
    design, curves = model.design, {n: c for n, c in model.law.curves.items() if n in model.design.actuators}
    rests = [curves[n](a.rest_value) if n in curves else a.rest_value for n, a in design.actuators.items()]
    law = law_of(design.with_settings({"guard": "off"}), [(Term(), np.array(rests))], 0, curves=curves)
    return replace(model_of(law), constraints=model.constraints._replace(governor=None))


def watching(guard: Model, rooms: dict[str, np.ndarray]) -> Model:
    """The model through which excitation passes, with a guard that trips at the ends of these rooms."""
    design = guard.design
    limits: dict[str, object] = {f"sensors.{name}.limits": None for name in design.sensors}
    for name, ends in rooms.items():
        low, high = sorted(design.sensors[name].range)
        limits[f"sensors.{name}.limits"] = np.clip(ends, low, high).tolist()
    constraints = Constraints(dict.fromkeys(rooms, _WATCH), follows_slew=True)
    return replace(guard, design=design.with_settings(limits), constraints=constraints)
