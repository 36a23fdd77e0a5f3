"""A plant's equations, compiled. Parameters are data, so a new value needs no new compilation."""

import math
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np

from codesign.design import Design, Name
from codesign.design.checks import Equations
from codesign.design.expression import OPERATIONS, Call, Expression, evaluate, names_in
from codesign.design.schema import Plant
from codesign.generated import import_generated
from codesign.jit import compile_for_c
from codesign.plant.taps import TIME, Tap, with_taps
from codesign.plant.work import LANES

_PREAMBLE = '''\
import math

import numpy as np
from numba import njit


@njit(error_model="numpy", forceinline=True)
def sinh(x):
    """One exp is several times quicker than the library's sinh, and good to 13 digits away from zero."""
    if abs(x) < 0.01:
        return x + x * x * x * (1 / 6 + x * x / 120)
    rising = math.exp(x)
    return 0.5 * rising - 0.5 / rising
'''
_WHOLE_POWERS = range(-16, 17)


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
    #: The source of `derivatives_in_lanes`, if the plant can have them.
    source_in_lanes: str = ""
    #: Whether several threads may call its functions at once.
    thread_safe: bool = True
    #: Whether it was given as a linear system, in which nothing changes with time.
    is_linear: bool = False

    @property
    def is_twin(self) -> bool:
        return bool(self.recorded)

    def derivatives_in_lanes(self) -> Any:
        """`f(count, t, x, u, p, out)`, where each value is a row of `LANES`, of which `count` are in use."""
        return _compiled(import_generated(self.source_in_lanes, "plant").derivatives, "i8, CPointer(f8)")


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
    values, derivatives, outputs, in_lanes = _compile(equations, [*design.actuators, *taps], parameters)
    return Dynamics(
        states,
        np.array(initial, float),
        values,
        derivatives,
        outputs,
        design.plant.tolerance if design.plant else Dynamics.tolerance,
        taps=tuple(taps.values()),
        source_in_lanes=in_lanes,
    )


def _compile(
    equations: Equations, inputs: list[str], parameters: dict[str, float]
) -> tuple[np.ndarray, Any, Any, str]:
    """Its `parameters`, `derivatives`, `outputs` and `source_in_lanes`. No source holds a user's name."""
    places = {"t": "t", TIME.name: "t"}
    for array, names in (("x", list(equations.derivatives)), ("u", inputs), ("p", list(parameters))):
        places |= {name: f"{array}[{index}]" for index, name in enumerate(names)}
    source, values, bodies = _PREAMBLE, list(parameters.values()), {}
    for function, results in (("derivatives", equations.derivatives), ("outputs", equations.outputs)):
        lines = _Body(places, parameters, values).write(equations.definitions, results)
        bodies[function] = "".join(f"    {line}\n" for line in lines)
        source += f"\n\ndef {function}(t, x, u, p, out):\n{bodies[function]}"
    module = import_generated(source, "plant")
    derivatives, outputs = _compiled(module.derivatives, "f8"), _compiled(module.outputs, "f8")
    return np.array([*values, 0.0]), derivatives, outputs, _in_lanes(bodies["derivatives"])


def _compiled(function: Any, first: str) -> Any:
    """`first` has the types of the arguments before x, u, p and out."""
    return compile_for_c(function, f"void({first}{', CPointer(f8)' * 4})", inline=True)


def _in_lanes(body: str) -> str:
    """The same statements in a loop, for the compiler to vectorise; nothing if that might change a last bit.

    Intel's vector library rounds in its own way. So does `sincos`, which may stand in for a sin and a cos.
    """
    if getattr(numba.config, "USING_SVML", False) or ("math.sin(" in body and "math.cos(" in body):
        return ""
    by_lane = re.sub(r"\[(\d+)\]", lambda index: f"[{int(index[1]) * LANES} + lane]", body)
    return (
        f"{_PREAMBLE}\n\ndef derivatives(count, times, x, u, p, out):\n"
        f"    for lane in range(count):\n        t = times[lane]\n{textwrap.indent(by_lane, '    ')}"
    )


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

    def __init__(self, places: Mapping[str, str], parameters: dict[str, float], values: list[float]) -> None:
        self.places = dict(places)
        self.parameters, self.values = parameters, values
        self.lines: list[str] = []

    def write(self, definitions: Mapping[str, Expression], results: Mapping[str, Expression]) -> list[str]:
        needed = {name for expression in results.values() for name in names_in(expression)}
        for name in reversed(list(definitions)):
            needed |= set(names_in(definitions[name])) if name in needed else set()
        for name in filter(needed.__contains__, definitions):
            self.places[name] = self._value(definitions[name])
        values = [self._value(expression) for expression in results.values()]
        return self.lines + [f"out[{index}] = {value}" for index, value in enumerate(values)]

    def _value(self, expression: Expression) -> str:
        match expression:
            case Name(name):
                return self.places[name]
            case Call() if self._is_fixed(expression):
                self.values.append(float(evaluate(expression, self.parameters)))
                return f"p[{len(self.values) - 1}]"
            case Call("/", (top, bottom)) if self._is_fixed(bottom):
                return self._value(Call("*", (top, Call("/", (1.0, bottom)))))
            case Call("pow", (base, float() as power)) if power in _WHOLE_POWERS:
                return self._assign(f"{self._value(base)} ** {int(power)}")
            case Call(operation, arguments):
                return self._assign(OPERATIONS[operation].source.format(*map(self._value, arguments)))
        return f"({expression!r})"

    def _is_fixed(self, expression: Expression) -> bool:
        return all(name in self.parameters for name in names_in(expression))

    def _assign(self, source: str) -> str:
        self.lines.append(f"v{len(self.lines)} = {source}")
        return f"v{len(self.lines) - 1}"
