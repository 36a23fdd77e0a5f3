"""A Functional Mock-up Unit as the plant. FMPy sets it up, and the compiled loop calls its C functions.

Equations stand around it for the converters. Each of the unit's inputs and outputs is a state of those, and
an input's "rate" is its value.
"""

import ctypes
import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir

from codesign.design import Design, Name
from codesign.design.checks import Equations
from codesign.design.expression import Expression, names_in, parse_expression
from codesign.design.schema import Plant
from codesign.errors import InputError, printable, suggest
from codesign.files import is_file
from codesign.jit import c_function, call_address, intrinsic, kernel_inline
from codesign.plant.dynamics import Dynamics, dynamics_of
from codesign.plant.function import SIGNATURE
from codesign.plant.stepped import Stepped, resting_output

#: The places in `p`. These hold addresses: of the unit's functions, of ours, and of its value references.
_SET, _GET, _DO_STEP, _SET_TIME, _SET_STATES, _GET_RATES, _COMPLETE = range(7)
_RESTART, _AROUND_RATES, _AROUND_OUTPUTS, _INSTANCE, _SETTING, _GETTING, _FLAGS = range(7, 14)
#: Counts; the period; and the unit's own time. Two rows of `_SIZE` follow, and the equations' parameters.
_STATES, _INPUTS, _OUTPUTS, _SIZE, _PERIOD, _TIME, _ROWS = range(14, 21)
_FUNCTIONS = {
    "2": "SetReal GetReal DoStep SetTime SetContinuousStates GetDerivatives CompletedIntegratorStep",
    "3": "SetFloat64 GetFloat64 DoStep SetTime SetContinuousStates GetContinuousStateDerivatives "
    "CompletedIntegratorStep",
}
#: A status above a warning is a failure.
_WARNING, _ERROR = 1, 3
_EXPORT = "export it for co-simulation"


class _Function(NamedTuple):
    address: int
    #: It lives as long as anything can call it.
    unit: "_Unit"


def fmu_dynamics(design: Design, plant: Plant) -> Dynamics:
    """By co-simulation if the unit has that, and else by model exchange."""
    try:
        unit = _Unit(design.document.folder / str(plant.fmu))
        inputs, outputs = _inputs(design, unit), _outputs(design, unit)
        named = dict.fromkeys(name for output in outputs.values() for name in names_in(output))
        read = [name for name in named if name not in (*design.actuators, *design.disturbances, "t")]
        rests = {name: resting_output(design, name) for name in design.actuators}
        first = unit.start({**plant.parameters, **plant.initial, **rests}, read)
    except InputError as error:
        raise design.error("plant.fmu", str(error)) from None
    own = [name for name in first if name not in read]
    stepped = Stepped(design) if unit.steps else None
    states: dict[str, Expression] = dict.fromkeys(own, 0.0)
    states |= {f"`into {n}": stepped.driven(n) if stepped and n in rests else Name(n) for n in inputs}
    states |= dict.fromkeys(read, 0.0)
    if stepped:
        around = stepped.dynamics(states, outputs, first)
    else:
        around = dynamics_of(design, Equations({}, states, outputs), {}, first)
    size = len(around.initial)
    table = [*unit.functions, unit.restart_address, around.derivatives.address, around.outputs.address]
    table += [unit.instance, unit.references(inputs), unit.references(read), unit.flags.ctypes.data]
    table += [len(own), len(inputs), len(read), size, design.timing.update, 0.0, *np.zeros(2 * size)]
    functions = (_stepped(), _held()) if stepped else (_rates(), _seen())
    derivatives, seen = (_Function(function.address, unit) for function in functions)
    return replace(
        around,
        states=tuple(own),
        parameters=np.array([*table, *around.parameters], float),
        derivatives=derivatives,
        outputs=seen,
        formula=None,
        sees_only_state=False,
        thread_safe=False,
    )


def _inputs(design: Design, unit: "_Unit") -> list[str]:
    known = unit.named("input")
    for name in design.actuators:
        if name not in known:
            raise InputError(f"the unit has no real input for the actuator '{name}'; {_one_of(name, known)}")
    return [*design.actuators, *(name for name in design.disturbances if name in known)]


def _outputs(design: Design, unit: "_Unit") -> dict[str, Expression]:
    known, outputs = unit.named("output"), dict[str, Expression]()
    for name, sensor in design.sensors.items():
        if not (sensor.measures or name in unit.variables or name in design.disturbances):
            raise InputError(f"the unit has no real output for the sensor '{name}'; {_one_of(name, known)}")
        inner = [own for own in unit.variables if own in (sensor.measures or "")]
        names = dict.fromkeys([*known, *inner, *design.disturbances, "t"])
        outputs[name] = parse_expression(sensor.measures, names) if sensor.measures else Name(name)
    return outputs


def _one_of(name: str, known: list[str]) -> str:
    return suggest(name, known) if known else "export it with one"


class _Unit:
    """One instance, with its own copy of the library, since some allow no second."""

    def __init__(self, path: Path) -> None:
        try:
            import fmpy
        except ImportError:
            raise InputError("an FMU needs the extra [fmu]; install it with 'pip install fmpy'") from None
        if not is_file(path):
            raise InputError(f"there is no file {path}; check the path")
        try:
            self._description = description = fmpy.read_model_description(path, validate=False)
        except Exception as error:  # FMPy has no class of its own for most.
            raise InputError(f"{path} is not an FMU ({error}); export it again") from None
        self._version, self.steps = description.fmiVersion[0], description.coSimulation is not None
        if self._version not in _FUNCTIONS or not (self.steps or description.modelExchange):
            raise InputError(
                f"this unit of FMI {description.fmiVersion} cannot be run; {_EXPORT} in FMI 2 or 3"
            )
        if fmpy.platform not in (platforms := fmpy.supported_platforms(path)):
            raise InputError(
                f"the unit has no binary for {fmpy.platform}, but {', '.join(platforms) or 'none at all'}; "
                "export it on this platform, or if it has its C code, run 'fmpy compile' on it"
            )
        self.variables = {
            variable.name: variable
            for variable in description.modelVariables
            if variable.type in ("Real", "Float64") and not variable.dimensions
        }
        self._fmu = _loaded(path, description, self)
        self.instance = self._fmu.component
        self.functions = [
            ctypes.cast(getattr(self._fmu.dll, f"fmi{self._version}{name}", 0), ctypes.c_void_p).value or 0
            for name in _FUNCTIONS[self._version].split()
        ]
        #: Room for what the unit's functions give back.
        self.flags = np.zeros(4, np.int64)
        self._values: Mapping[str, float] = {}
        self._kept: list[Any] = [ctypes.CFUNCTYPE(ctypes.c_int)(self._restart)]
        self.restart_address = ctypes.cast(self._kept[0], ctypes.c_void_p).value

    def named(self, causality: str) -> list[str]:
        return [name for name, variable in self.variables.items() if variable.causality == causality]

    def references(self, names: list[str]) -> int:
        """The address of their value references."""
        self._kept.append(np.array([self.variables[name].valueReference for name in names], np.uint32))
        return int(self._kept[-1].ctypes.data)

    def start(self, values: Mapping[str, float], read: list[str]) -> dict[str, float]:
        """Each run starts with these values. Gives the first of its states and of the variables `read`."""
        from fmpy.simulation import settable_in_instantiated

        settable = [each.name for each in self._description.modelVariables if settable_in_instantiated(each)]
        for name in values.keys() - settable:
            raise InputError(f"the unit has no parameter or start value '{name}'; {suggest(name, settable)}")
        self._values, fmu = values, self._fmu
        try:
            has_events = self._initialise()
            get = fmu.getReal if self._version == "2" else fmu.getFloat64
            first = dict(zip(read, get([self.variables[name].valueReference for name in read]), strict=True))
            states = (ctypes.c_double * (0 if self.steps else self._description.numberOfContinuousStates))()
            if len(states):
                fmu.getContinuousStates(states, len(states))
        except Exception as error:
            raise InputError(f"the unit failed to start ({error}); check its parameters") from None
        if has_events:
            raise InputError(f"the unit has events, which model exchange does not follow here; {_EXPORT}")
        return {f"`state {number + 1}`": value for number, value in enumerate(states)} | first

    def _initialise(self) -> bool:
        """True if we would have to follow its events."""
        from fmpy.simulation import apply_start_values

        fmu = self._fmu
        apply_start_values(fmu, self._description, dict(self._values))
        if self._version == "2":
            fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        is_unsettled, has_time_event = not self.steps, False
        while is_unsettled:
            update = fmu.newDiscreteStates if self._version == "2" else fmu.updateDiscreteStates
            is_unsettled, *_, has_time_event, _ = update()
        if not self.steps:
            fmu.enterContinuousTimeMode()
        return not self.steps and bool(has_time_event or self._description.numberOfEventIndicators)

    def _restart(self) -> int:
        """Compiled code calls this, and no exception can pass through that."""
        try:
            self._fmu.reset()
            self._initialise()
        except Exception as error:
            warnings.warn(printable(f"the FMU failed to start again: {error}"), stacklevel=1)
            return _ERROR
        return 0


def _loaded(path: Path, description: Any, owner: _Unit) -> Any:
    import fmpy

    folder, here = tempfile.mkdtemp(prefix="codesign-fmu-"), Path.cwd()
    weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)
    try:
        fmpy.extract(path, folder)
        fmu = fmpy.instantiate_fmu(folder, description, logger=_log)
    except Exception as error:
        os.chdir(here)  # FMPy loads a library from within its folder, and stays there if that fails.
        raise InputError(f"the unit cannot be loaded ({error}); check what its exporter requires") from None
    weakref.finalize(owner, fmu.freeInstance)
    return fmu


def _log(*arguments: Any) -> None:
    """FMPy's own logger prints to standard output."""
    status, _, message = arguments[-3:]
    if status >= _WARNING:
        warnings.warn(printable(f"the FMU says: {message.decode(errors='replace')}"), stacklevel=1)


@intrinsic
def _fails(context: Any, address: Any, arguments: Any) -> Any:
    """Call a C function that returns an FMI status. FMI 2 ignores the arguments that FMI 3 has added."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = numba.core.cgutils.unpack_tuple(builder, values[1])
        prototype = ir.FunctionType(ir.IntType(32), [value.type for value in passed])
        pointer = builder.inttoptr(builder.fptoui(values[0], ir.IntType(64)), prototype.as_pointer())
        return builder.icmp_signed(">", builder.call(pointer, passed), ir.IntType(32)(_WARNING))

    return numba.types.boolean(address, arguments), generate


@intrinsic
def _from(context: Any, values: Any, first: Any) -> Any:
    """`values[first:]`, of a pointer."""
    return values(values, first), lambda context, builder, signature, given: builder.gep(given[0], given[1:])


@kernel_inline
def _row(p: Any, number: int) -> Any:
    """Two rows of scratch, and then the equations' parameters."""
    return _from(p, _ROWS + number * int(p[_SIZE]))


@kernel_inline
def _exchange_fails(p: Any, function: int, references: int, values: Any, count: float) -> bool:
    arguments = int(p[_INSTANCE]), int(p[references]), int(count), values, int(count)
    return _fails(p[function], arguments)


@kernel_inline
def _restart_fails(p: Any, t: float) -> bool:
    """A run that starts finds the unit where the last one left it."""
    if t > 0.0 or p[_TIME] == 0.0:
        return False
    p[_TIME] = 0.0
    return _fails(p[_RESTART], (0,))


@c_function(SIGNATURE)
def _stepped(t: float, x: Any, u: Any, p: Any, out: Any) -> None:
    flags, inputs = int(p[_FLAGS]), int(p[_INPUTS])
    call_address(int(p[_AROUND_RATES]), (t, x, u, _row(p, 2), out))
    fails = (
        _restart_fails(p, t)
        or abs(t - p[_TIME]) > p[_PERIOD] / 2  # It holds one run at a time.
        or _exchange_fails(p, _SET, _SETTING, out, inputs)
        or _fails(
            p[_DO_STEP], (int(p[_INSTANCE]), t, p[_PERIOD], 1, flags, flags + 8, flags + 16, flags + 24)
        )
        or _exchange_fails(p, _GET, _GETTING, _from(out, inputs), p[_OUTPUTS])
    )
    p[_TIME] = t + p[_PERIOD]
    for index in range(int(p[_SIZE]) if fails else 0):
        out[index] = np.nan


@c_function(SIGNATURE)
def _held(t: float, x: Any, u: Any, p: Any, out: Any) -> None:
    call_address(int(p[_AROUND_OUTPUTS]), (t, x, u, _row(p, 2), out))


@kernel_inline
def _evaluation_fails(t: float, x: Any, u: Any, p: Any) -> bool:
    """Put the state, with the unit's outputs in it, in the first row."""
    whole, rates, states, instance = _row(p, 0), _row(p, 1), int(p[_STATES]), int(p[_INSTANCE])
    for index in range(int(p[_SIZE])):
        whole[index] = x[index]
    call_address(int(p[_AROUND_RATES]), (t, x, u, _row(p, 2), rates))
    fails = (
        _restart_fails(p, t)
        or _fails(p[_SET_TIME], (instance, t))
        or (states > 0 and _fails(p[_SET_STATES], (instance, x, states)))
        or _exchange_fails(p, _SET, _SETTING, _from(rates, states), p[_INPUTS])
        or _exchange_fails(p, _GET, _GETTING, _from(whole, states + int(p[_INPUTS])), p[_OUTPUTS])
    )
    p[_TIME] = t
    return fails


@c_function(SIGNATURE)
def _rates(t: float, x: Any, u: Any, p: Any, out: Any) -> None:
    fails, states = _evaluation_fails(t, x, u, p), int(p[_STATES])
    call_address(int(p[_AROUND_RATES]), (t, _row(p, 0), u, _row(p, 2), out))
    for index in range(int(p[_INPUTS])):
        out[states + index] = 0.0
    if fails or (states > 0 and _fails(p[_GET_RATES], (int(p[_INSTANCE]), out, states))):
        out[0] = np.nan


@c_function(SIGNATURE)
def _seen(t: float, x: Any, u: Any, p: Any, out: Any) -> None:
    """The unit hears of each reading as a completed step, which is when its own delays keep their past."""
    flags = int(p[_FLAGS])
    fails = _evaluation_fails(t, x, u, p) or _fails(p[_COMPLETE], (int(p[_INSTANCE]), 1, flags, flags + 8))
    call_address(int(p[_AROUND_OUTPUTS]), (t, _row(p, 0), u, _row(p, 2), out))
    if fails:
        out[0] = np.nan
