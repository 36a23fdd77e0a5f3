"""A plant that moves once an update, with the converters around it as difference equations."""

import math
from collections.abc import Mapping
from dataclasses import replace

from codesign.design import Design, Name
from codesign.design.checks import Equations
from codesign.design.expression import Expression, evaluate
from codesign.design.transfer import weighted_sum
from codesign.plant.dynamics import Dynamics, dynamics_of

_LONGEST_DELAY = 2000


class Stepped:
    """The plant gets each actuator's mean over an update, after its latency, lags, gain and offset."""

    def __init__(self, design: Design) -> None:
        self._design, self._period = design, design.timing.update
        self._definitions: dict[str, Expression] = {}
        self._next: dict[str, Expression] = {}
        self._first: dict[str, float] = {}
        whole, share = divmod(design.timing.latency() / self._period + 1e-9, 1)
        share = round(share, 6)
        for name, actuator in design.actuators.items():
            rest, late = actuator.rest_value, {int(whole): 1 - share, int(whole) + 1: share}
            mean = weighted_sum((w, self._ago(name, updates, rest)) for updates, w in late.items() if w)
            for constant in (actuator.settling, actuator.lag):
                mean = self._lagged(mean, constant, rest)
            self._definitions[f"`{name}`"] = weighted_sum([(actuator.gain, mean), (actuator.offset, 1.0)])

    def driven(self, name: str, updates: int = 0) -> Expression:
        """What an actuator gave so many updates ago."""
        return self._ago(f"`{name}`", updates, resting_output(self._design, name))

    def dynamics(
        self, states: Mapping[str, Expression], outputs: Mapping[str, Expression], first: Mapping[str, float]
    ) -> Dynamics:
        """`states` have their next values here, and start at zero unless they are in `first`."""
        design, seen = self._design, dict(outputs)
        values = dict.fromkeys([*states, *design.channels, *design.disturbances, "t"], 0.0)
        values |= {**self._first, **first}
        for name, sensor in design.sensors.items():
            if sensor.filter:
                start = float(evaluate(seen[name], values))
                seen[name] = self._lagged(seen[name], 1 / (2 * math.pi * sensor.filter), start)
        sensors = {
            name: sensor.model_copy(update={"filter": None}) for name, sensor in design.sensors.items()
        }
        equations = Equations(self._definitions, {**states, **self._next}, seen)
        plant = dynamics_of(
            design.model_copy(update={"sensors": sensors}), equations, {}, {**self._first, **first}
        )
        return replace(plant, states=tuple(states), discrete=True, formula=None)

    def _ago(self, name: str, updates: int, first: float) -> Expression:
        if updates > _LONGEST_DELAY:
            why = f"a stepped plant is delayed by at most {_LONGEST_DELAY} updates; lengthen it"
            raise self._design.error("timing.update", why)
        newer = Name(name)
        for age in range(1, updates + 1):
            older = Name(f"`{age} ago {name}")
            self._next[older.name], self._first[older.name], newer = newer, first, older
        return newer

    def _lagged(self, signal: Expression, constant: float, first: float) -> Expression:
        """It is exact for the mean of a signal that is held, and for the samples of one that ramps."""
        if not constant:
            return signal
        state, gone = Name(f"`lag {len(self._next)}"), -math.expm1(-self._period / constant)
        self._next[state.name], self._first[state.name] = (
            weighted_sum([(1 - gone, state), (gone, signal)]),
            first,
        )
        share = gone * constant / self._period
        return weighted_sum([(share, state), (1 - share, signal)])


def resting_output(design: Design, name: str) -> float:
    actuator = design.actuators[name]
    return actuator.gain * actuator.rest_value + actuator.offset
