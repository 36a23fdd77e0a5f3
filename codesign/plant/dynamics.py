"""A plant's equations, compiled. Parameters are data, so a new value needs no new compilation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from codesign.design import Design, Name
from codesign.design.checks import Equations
from codesign.design.expression import Call, Expression, evaluate, names_in
from codesign.design.schema import Plant
from codesign.jit import Compiled, compile_module
from codesign.plant.arithmetic import Formula, Operand, define
from codesign.plant.taps import TIME, Tap, with_taps

#: The statements and results of a plant that is small enough to be compiled into each stage of a step.
_MOST_MERGED = 160


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A plant as two C functions `f(t, x, u, p, out)`, each with an `address`.

    `derivatives` gives the states' rates of change, or their next values if the plant is `discrete`.
    `outputs` gives what each sensor sees. `x` may go on past `states`, with those of the sensors' filters.
    `u` holds the actuators' outputs, then `draws` standard normal numbers, which are new at each update,
    then the `taps`.
    """

    states: tuple[str, ...]
    initial: np.ndarray
    parameters: np.ndarray
    derivatives: Any
    outputs: Any
    tolerance: float = 1e-6
    discrete: bool = False
    draws: int = 0
    #: What the draws before a run have added to `initial`, such as a tone that is sounding.
    disturbed: np.ndarray | float = 0.0
    #: The RMS noise of each sensor, if the plant has its own. The greater of this and the design's counts.
    sensor_noise: tuple[float, ...] = ()
    #: If its draws make a part of that: the most noise that the design may state and have none of it added.
    held_noise: tuple[float, ...] = ()
    taps: tuple[Tap, ...] = ()
    #: If it was learned from recordings: each sensor's and then each actuator's lowest and highest value.
    recorded: tuple[tuple[float, float], ...] = ()
    #: That of `derivatives`, if it is short.
    formula: Formula | None = None
    #: Whether `outputs` is known to depend on nothing but t, x and p.
    sees_only_state: bool = False
    #: Whether several threads may call its functions at once.
    thread_safe: bool = True
    #: Whether it was given as a linear system, in which nothing changes with time.
    is_linear: bool = False

    @property
    def is_twin(self) -> bool:
        return bool(self.recorded)


def plant_dynamics(design: Design, *, drift: bool = True) -> Dynamics:
    """Compile a design's plant. Without `drift`, its parameters keep their first values."""
    plant, equations = design.plant, design.equations
    if plant is not None and plant.fmu is not None:
        from codesign.plant.fmu import fmu_dynamics  # It builds on this module.

        return fmu_dynamics(design, plant)
    if plant is None or equations is None:
        raise design.error(
            "plant",
            "there are no equations to simulate; add them, or work from recordings with train --data, "
            "and then simulate --plant with a twin from identify",
        )
    parameters = {name: float(value) for name, value in plant.parameters.items()}
    return dynamics_of(design, _with_drift(plant, equations, parameters, drift), parameters, plant.initial)


def dynamics_of(
    design: Design, equations: Equations, parameters: dict[str, float], first: Mapping[str, float]
) -> Dynamics:
    """Any equations between the design's converters. A state that `first` leaves out starts at zero."""
    states = tuple(equations.derivatives)
    equations, taps = with_taps(design, _with_filters(design, equations, parameters), parameters)
    initial = [first.get(name, 0.0) for name in equations.derivatives]
    places: dict[str, Operand] = {"t": ("t", 0), TIME.name: ("t", 0)}
    arrays = {"x": list(equations.derivatives), "u": [*design.actuators, *taps], "p": list(parameters)}
    for array, names in arrays.items():
        places |= {name: (array, index) for index, name in enumerate(names)}
    values = list(parameters.values())
    derivatives, outputs = (
        _Body(places, parameters, values).write(equations.definitions, results)
        for results in (equations.derivatives, equations.outputs)
    )
    return Dynamics(
        states,
        np.array(initial, float),
        np.array([*values, 0.0]),
        *_compiled(derivatives, outputs),
        design.plant.tolerance if design.plant else Dynamics.tolerance,
        taps=tuple(taps.values()),
        formula=derivatives if sum(map(len, derivatives)) <= _MOST_MERGED else None,
        sees_only_state=not outputs.reads("u"),
    )


@cache
def _compiled(derivatives: Formula, outputs: Formula) -> tuple[Compiled, Compiled]:
    module = ir.Module()
    define(module, "derivatives", derivatives)
    define(module, "outputs", outputs)
    functions = compile_module(module)
    return functions["derivatives"], functions["outputs"]


def _with_drift(plant: Plant, equations: Equations, parameters: dict[str, float], active: bool) -> Equations:
    """Each drifting parameter becomes a definition: start + change * (a ramp from 0 to 1)."""
    ramps: dict[str, Expression] = {}
    for name, drift in plant.drift.items():
        start = parameters.pop(name)
        change = start * (drift.by or 0.0) if drift.to is None else drift.to - start
        # A user's name has no backtick, so these cannot collide.
        values = {"start": start, "change": change * active, "at": drift.at, "over": max(drift.over, 1e-30)}
        parameters |= {f"`{part} {name}": value for part, value in values.items()}
        first, total, at, over = (Name(f"`{part} {name}") for part in values)
        share = Call("clip", (Call("/", (Call("-", (TIME, at)), over)), 0.0, 1.0))
        ramps[name] = Call("+", (first, Call("*", (total, share))))
    return equations._replace(definitions=ramps | equations.definitions)


def _with_filters(design: Design, equations: Equations, parameters: dict[str, float]) -> Equations:
    """Each anti-aliasing filter becomes a state y, with y' = 2 pi f (input - y)."""
    derivatives, outputs = dict(equations.derivatives), dict(equations.outputs)
    for name, sensor in design.sensors.items():
        if sensor.filter is not None:
            state, corner = Name(f"`filter {name}"), Name(f"`corner {name}")
            parameters[corner.name] = 2 * math.pi * sensor.filter
            derivatives[state.name] = Call("*", (corner, Call("-", (outputs[name], state))))
            outputs[name] = state
    return Equations(equations.definitions, derivatives, outputs)


class _Body:
    """A function's statements, one operation each. What depends on parameters alone is added to `values`."""

    def __init__(
        self, places: Mapping[str, Operand], parameters: dict[str, float], values: list[float]
    ) -> None:
        self.places = dict(places)
        self.parameters, self.values = parameters, values
        self.statements: dict[tuple[str, tuple[Operand, ...]], Operand] = {}

    def write(self, definitions: Mapping[str, Expression], results: Mapping[str, Expression]) -> Formula:
        needed = {name for expression in results.values() for name in names_in(expression)}
        for name in reversed(list(definitions)):
            needed |= set(names_in(definitions[name])) if name in needed else set()
        for name in filter(needed.__contains__, definitions):
            self.places[name] = self._value(definitions[name])
        values = tuple(map(self._value, results.values()))
        return Formula(tuple(self.statements), values)

    def _value(self, expression: Expression) -> Operand:
        match expression:
            case Name(name):
                return self.places[name]
            case Call() if self._is_fixed(expression):
                self.values.append(float(evaluate(expression, self.parameters)))
                return "p", len(self.values) - 1
            case Call("/", (top, bottom)) if self._is_fixed(bottom):
                return self._value(Call("*", (top, Call("/", (1.0, bottom)))))
            case Call(operation, arguments):
                statement = operation, tuple(map(self._value, arguments))
                return self.statements.setdefault(statement, ("v", len(self.statements)))
        return float(expression)

    def _is_fixed(self, expression: Expression) -> bool:
        return all(name in self.parameters for name in names_in(expression))
