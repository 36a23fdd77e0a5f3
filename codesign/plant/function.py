"""A plant given as a Python function `f(t, state, inputs)`, which returns the state's rates of change."""

import ctypes
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from codesign.design import Design
from codesign.errors import InputError
from codesign.jit import call_address
from codesign.plant.dynamics import Dynamics, plant_dynamics

PlantFunction = Callable[[float, np.ndarray, np.ndarray], ArrayLike]
#: The state at time zero: by name, or in order.
Initial = Mapping[str, float] | ArrayLike

SIGNATURE = "void(f8" + ", CPointer(f8)" * 4 + ")"
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_double, *[ctypes.POINTER(ctypes.c_double)] * 4)


@contextmanager
def function_dynamics(design: Design, function: PlantFunction, initial: Initial) -> Iterator[Dynamics]:
    """The function in place of the design's plant. If it raises in a run, so does the end of the block."""
    state = _named_state(design, initial)
    # A plant that stands still gives the sensors' outputs and filters; the function overwrites its rates.
    still: dict[str, Any] = {"equations": dict.fromkeys(state, "0"), "initial": state}
    still["tolerance"] = design.plant and design.plant.tolerance
    base = plant_dynamics(design.with_settings({"plant": still}))
    size, inputs = len(state), len(design.actuators)
    _rates(function, 0.0, base.initial[:size], np.zeros(inputs))
    # After the parameters come a flag, and the time, state and inputs of the call that failed.
    parameters = np.concatenate([base.parameters, np.zeros(2 + size + inputs)])
    failure = parameters[len(base.parameters) :]
    derivatives = _compiled(function, base, size, inputs) or _Callback(function, base, size, inputs)
    try:
        yield replace(base, parameters=parameters, derivatives=derivatives, formula=None, thread_safe=False)
    finally:
        if isinstance(derivatives, _Callback) and derivatives.error is not None:
            raise derivatives.error from derivatives.error.__cause__
        if failure[0]:
            _rates(function, failure[1], failure[2 : 2 + size], failure[2 + size :])
            raise InputError("the plant function failed once compiled, though not in Python; simplify it")


def _named_state(design: Design, initial: Initial) -> dict[str, float]:
    """Unnamed states take the names of the design's states, or else of its sensors, in order."""
    try:
        values = np.array(list(initial.values()) if isinstance(initial, Mapping) else initial, float).ravel()
    except (TypeError, ValueError):
        values = np.zeros(0)
    if (
        not values.size
        or not np.isfinite(values).all()
        or (isinstance(initial, Mapping) and len(initial) != len(values))
    ):
        raise InputError(
            "a plant function needs its initial state in finite numbers, as in initial={'x': 0.1, 'v': 0}"
        )
    if isinstance(initial, Mapping):
        names = list(initial)
    elif design.plant is not None and len(design.plant.equations) == len(values):
        names = list(design.plant.equations)
    else:
        names = [*design.sensors, *(f"state {index}" for index in range(len(design.sensors), len(values)))]
    return dict(zip(names, values.tolist(), strict=False))


def _rates(function: PlantFunction, time: float, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    try:
        rates = np.asarray(function(time, state.copy(), inputs.copy()), float).ravel()
    except Exception as error:
        raise InputError(
            f"the plant function raised {type(error).__name__} ({error}) at t = {time:.6g} s, with the state "
            f"{state.tolist()} and the inputs {inputs.tolist()}; correct f(t, state, inputs)"
        ) from error
    if len(rates) != len(state):
        raise InputError(
            f"the plant function returned {len(rates)} values for {len(state)} states; "
            "return one rate for each"
        )
    return rates


def _compiled(function: PlantFunction, base: Dynamics, size: int, inputs: int) -> Any:
    """The function as machine code, or None if numba cannot compile it."""
    others, flag = base.derivatives.address, len(base.parameters)

    def derivatives(t: float, x: Any, u: Any, p: Any, out: Any) -> None:
        call_address(others, (t, x, u, p, out))
        failed = p[flag] != 0.0
        if not failed:
            try:
                rates = np.asarray(
                    user(t, numba.carray(x, size).copy(), numba.carray(u, inputs).copy())
                ).ravel()
                failed = len(rates) != size
                for index in range(0 if failed else size):
                    out[index] = rates[index]
            except Exception:
                failed = True
        if failed:
            out[0] = np.nan
        if failed and p[flag] == 0.0 and np.isfinite(numba.carray(x, size).sum()):
            p[flag], p[flag + 1] = 1.0, t
            for index in range(size + inputs):
                p[flag + 2 + index] = x[index] if index < size else u[index - size]

    try:
        if not (is_jitted(function) or inspect.isfunction(function)):
            raise TypeError(function)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            user: Any = (
                function
                if is_jitted(function)
                else numba.njit(error_model="numpy", boundscheck=True)(function)
            )
            return numba.cfunc(SIGNATURE, error_model="numpy")(derivatives)
    except Exception:  # numba refuses in many ways, and calling back is right for all of them.
        warnings.warn(
            "numba cannot compile the plant function, so it is called in Python, which is far slower",
            stacklevel=2,
        )
        return None


class _Callback:
    """The function called back from compiled code, through which no exception can pass."""

    def __init__(self, function: PlantFunction, base: Dynamics, size: int, inputs: int) -> None:
        self.function, self.size, self.inputs = function, size, inputs
        self.others = _CALLBACK(base.derivatives.address)
        self.error: BaseException | None = None
        self.callback = _CALLBACK(self._derivatives)
        self.address = ctypes.cast(self.callback, ctypes.c_void_p).value

    def _derivatives(self, t: float, x: Any, u: Any, p: Any, out: Any) -> None:
        """NaN makes the integrator try a shorter step, and in the end stop."""
        try:
            self.others(t, x, u, p, out)
            out[0], state = np.nan, np.array(x[: self.size])
            if self.error is None and np.isfinite(state).all():
                for index, rate in enumerate(_rates(self.function, t, state, np.array(u[: self.inputs]))):
                    out[index] = rate
        except BaseException as error:
            out[0] = np.nan
            # A trial step that is too long may overflow, and that is no fault of the function's.
            if not isinstance(error.__cause__, OverflowError):
                self.error = error
