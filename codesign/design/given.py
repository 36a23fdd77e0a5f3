"""The user's own linear controller, as the discrete system that the core is to compute."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from codesign.design.checks import at, check_known
from codesign.design.controller import StateSpaceKeys
from codesign.design.document import KeyProblem
from codesign.design.expression import names_in
from codesign.design.schema import DesignFile
from codesign.design.systems import read_system
from codesign.design.terms import MAX_LAG
from codesign.design.transfer import parse_transfer, transfer_of
from codesign.errors import InputError
from codesign.linear.realisation import (
    Block,
    Path,
    Port,
    balanced,
    joined,
    realised,
    without_hidden_integrators,
)
from codesign.linear.system import StateSpace
from codesign.units import show

_MAX_ORDER = 256


def given_inputs(design: DesignFile) -> dict[str, dict[str, float]]:
    """What the controller may read, each as a weighted sum of readings and targets."""
    errors = {f"{name}_error": {f"{name}_target": 1.0, name: -1.0} for name in design.controls}
    short = {"e": next(iter(errors.values()))} if len(errors) == 1 else {}
    plain = [*design.sensors, *(f"{name}_target" for name in design.controls)]
    return short | errors | {name: {name: 1.0} for name in plain if name not in ("s", "z")}


def given_system(design: DesignFile) -> Block:
    """From the `given_inputs`, whose delays are whole updates, to the actuators in order."""
    controller, period = design.controller, design.timing.update
    if controller.prewarp and controller.prewarp * period >= 0.5:
        limit = show(0.5 / period, "Hz")
        raise KeyProblem(("controller", "prewarp"), f"keep it under half the update rate, {limit}")
    key = "controller", "state_space" if controller.state_space else "transfer"
    with at(*key):
        blocks = [_of_matrices(design, controller.state_space)] if controller.state_space else []
        for variable, paths in _paths(design).items():
            own = realised(paths, period, discrete=variable == "z", late_outputs=False)
            blocks += own if variable == "z" else [_by_tustin(design, block) for block in own]
        if not any(block.system.d.any() or block.system.c.any() for block in blocks):
            raise InputError("no command depends on any input; give it a gain")
        whole = joined(blocks, outputs=list(map(Port, design.actuators)))
        if whole.system.order > _MAX_ORDER:
            raise InputError(f"it has {whole.system.order} states; reduce it to at most {_MAX_ORDER}")
        for name, delay in whole.inputs:
            if abs(delay / period - round(delay / period)) > 1e-6 or round(delay / period) > MAX_LAG:
                raise InputError(
                    f"{name} is delayed by {delay / period:.6g} updates; make that a whole number, "
                    f"at most {MAX_LAG}"
                )
    return whole


def settings_for(design: DesignFile, system: Any) -> dict[str, Any]:
    """The keys that make a python-control or SciPy system the controller, from the errors to the commands."""
    errors = [f"{name}_error" for name in design.controls]
    discrete, matrices, texts = read_system(system, errors, list(design.actuators), design.timing.update)
    keys: dict[str, Any] = {"method": "given", "gain": None, "parameters": None}
    keys |= {"transfer": None, "state_space": None}
    if matrices:
        named = {name: matrix for name, matrix in zip("abcd", matrices, strict=True) if matrix.size}
        keys["state_space"] = named | {"discrete": discrete}
    else:
        keys["transfer"] = {
            name: " + ".join(f"{text}*`{error}`" for text, error in zip(row, errors, strict=True))
            for name, row in zip(design.actuators, texts, strict=True)
        }
    return {f"controller.{key}": value for key, value in keys.items()}


def _paths(design: DesignFile) -> dict[str, list[Path]]:
    """By their variable, s or z."""
    controller, inputs = design.controller, given_inputs(design)
    for name in controller.parameters.keys() & {"s", "z", *inputs}:
        raise KeyProblem(("controller", "parameters", name), "this name has a meaning here; rename it")
    only_input = f"{controller.controls[0]}_error" if len(controller.controls) == 1 else None
    paths: dict[str, list[Path]] = {}
    used: set[str] = set()
    for name, text in controller.transfer.items():
        check_known(key := ("controller", "transfer", name), name, design.actuators, "an actuator")
        with at(*key):
            expression = parse_transfer(text, [*controller.parameters, "s", "z"], list(inputs))
            used |= (names := set(names_in(expression)))
            if {"s", "z"} <= names:
                raise InputError("it has both s and z; write it in one of them")
            variable = "z" if "z" in names else "s"
            own, offset = transfer_of(name, expression, variable, controller.parameters, only_input)
            if offset:
                raise InputError(f"it adds a constant; give that as actuators.{name}.rest")
        paths.setdefault(variable, []).extend(own)
    for name in controller.parameters.keys() - used:
        raise KeyProblem(("controller", "parameters", name), "no transfer uses it; check its name")
    return paths


def _of_matrices(design: DesignFile, keys: StateSpaceKeys) -> Block:
    known, inputs = given_inputs(design), keys.inputs or [f"{name}_error" for name in design.controls]
    for name in inputs:
        check_known(("controller", "state_space", "inputs"), name, known, "among what it can read")

    def matrices() -> Iterator[np.ndarray]:
        order, outputs = len(keys.a), len(design.actuators)
        shapes = (order, order), (order, len(inputs)), (outputs, order), (outputs, len(inputs))
        for name, shape in zip("abcd", shapes, strict=True):
            rows = getattr(keys, name)
            if np.shape(rows) != shape and (rows or (order and name != "d")):
                raise InputError(
                    f"give {name} as a list of {shape[0]} rows of {shape[1]}, for {order} states from "
                    f"{', '.join(inputs)} to {', '.join(design.actuators)}"
                )
            yield np.array(rows) if rows else np.zeros(shape)

    block = Block(
        balanced(StateSpace(*matrices())), list(map(Port, inputs)), list(map(Port, design.actuators))
    )
    return without_hidden_integrators(block if keys.discrete else _by_tustin(design, block))


def _by_tustin(design: DesignFile, block: Block) -> Block:
    """s = (z - 1) / (z + 1) / half, where half is half the period unless it is prewarped."""
    system, rate = block.system, 2 * math.pi * (design.controller.prewarp or 0.0)
    half, unit = design.timing.update / 2, np.eye(system.order)
    half = math.tan(rate * half) / rate if rate else half
    if np.isclose(half * system.poles, 1).any():
        raise InputError("it has a pole at s = 2/timing.update, which Tustin's rule cannot map; move it")
    inverse = np.linalg.inv(unit - half * system.a)
    a, b, c = unit + 2 * half * inverse @ system.a, 2 * half * inverse @ system.b, system.c @ inverse
    return block._replace(system=replace(system, a=a, b=b, c=c, d=system.d + half * c @ system.b))
