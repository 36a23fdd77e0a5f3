"""Checking what the public functions are given."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from codesign.design import Design
from codesign.design.systems import is_system
from codesign.errors import InputError
from codesign.law import Model
from codesign.learn.twin import Twin
from codesign.plant import Dynamics
from codesign.plant.function import Initial, PlantFunction, function_dynamics
from codesign.plant.system import system_dynamics
from codesign.study import identification
from codesign.study.simulation import Result

Names = str | Sequence[str]
#: A linear system of python-control or `scipy.signal`.
System = Any
#: What stands in for the design's plant. A function needs `initial` too.
Plant = Twin | PlantFunction | System | None

_MAKERS = {Design: "load_design", Model: "train or load_model", Result: "simulate"}


def check_arguments(given: object, kind: type, seed: int = 0) -> None:
    if not isinstance(given, kind):
        raise InputError(
            f"expected a {kind.__name__}, not a {type(given).__name__}; {_MAKERS[kind]} gives one"
        )
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed is {seed!r}; give a whole number, zero or more")


def as_names(given: Names) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given))


def stand_in(
    design: Design, plant: Plant, initial: Initial | None
) -> AbstractContextManager[Dynamics | None]:
    # python-control's objects can be called too, and each has a period.
    if callable(plant) and not (hasattr(plant, "dt") and hasattr(plant, "ninputs")):
        return function_dynamics(design, plant, () if initial is None else initial)
    if initial is not None:
        raise InputError("initial is the state of a plant function; give plant=FUNCTION too, or leave it out")
    return nullcontext(None if plant is None else _dynamics_of(design, plant))


def _dynamics_of(design: Design, plant: Twin | System) -> Dynamics:
    if isinstance(plant, Twin):
        return identification.dynamics_for(plant, design)
    if is_system(plant):
        return replace(system_dynamics(design, plant), is_linear=True)
    raise InputError(
        "plant must be a function f(t, state, inputs), a linear system of python-control or scipy.signal, "
        "or a twin, such as identify(...).twin"
    )
