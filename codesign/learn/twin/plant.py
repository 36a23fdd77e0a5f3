"""A twin as the plant of a closed loop, with the disturbances and the noise that its recordings showed."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from codesign.design import Sensor
from codesign.design.terms import UNLIMITED
from codesign.errors import InputError
from codesign.learn.twin.blocks import with_blocks
from codesign.learn.twin.model import Twin
from codesign.learn.twin.state import without_noise
from codesign.learn.twin.step import next_state, readings
from codesign.linear.innovation import InnovationModel
from codesign.plant import Dynamics

#: The shares of the sensors' noise that are tried in turn.
_SHARES = (1.0, 0.95, 0.85, 0.7, 0.4)


def twin_dynamics(twin: Twin, sensors: Iterable[Sensor] = ()) -> Dynamics:
    """The twin with its sensors and inputs in their own order. Nothing is compiled for it.

    Where one of a design's `sensors` wraps, the twin's may turn without limit.
    """
    if endless := {name: UNLIMITED for name, each in zip(twin.sensors, sensors, strict=False) if each.wraps}:
        twin = replace(twin, sensor_limits={**twin.sensor_limits, **endless})
    if not twin.for_control:
        raise InputError(
            "this twin is not for control, since its readings depend on the input of the same instant; "
            "identify one from a recording in which each input was held for one period; if each row's input "
            "was set before its readings were taken, give --input-timing before"
        )
    channels = with_blocks(dict(zip(twin.channels, twin.initial.T, strict=True)), twin.blocks)
    noise, state = np.array([twin.noise.get(name, 0.0) for name in twin.sensors]), twin.state
    step, held = twin.map, tuple[float, ...]()
    if state:
        model, noise = _split(twin, state.model, noise)
        step, held = (
            twin.map_with(model),
            tuple(np.linalg.norm(state.model.root, axis=1) / [each[0] for each in twin.error_slopes]),
        )
    initial, disturbed = step.state(channels, len(twin.initial) - 1), np.zeros(step.size)
    if state:
        x = slice(step.lines, step.lines + state.model.order)
        initial[x], disturbed[x] = state.rest, state.disturbed
        if twin.is_linear:
            heads = [step.line(name)[0] for name in twin.sensors]
            initial[heads] = twin.weights.sum(axis=1) + state.model.c @ state.rest
            disturbed[heads] = state.model.c @ state.disturbed
    return Dynamics(
        twin.sensors,
        initial,
        step.table,
        next_state(),
        readings(),
        discrete=True,
        draws=step.draws,
        disturbed=disturbed,
        sensor_noise=tuple(noise.tolist()),
        held_noise=held,
        recorded=tuple(twin.ranges.get(name, (-math.inf, math.inf)) for name in twin.channels),
    )


def _split(twin: Twin, model: InnovationModel, noise: np.ndarray) -> tuple[InnovationModel, np.ndarray]:
    """The innovations hold the sensors' noise, which a run adds in its converters: take out what can be."""
    for share in _SHARES:
        weights = [share * size * each for size, each in zip(noise, twin.error_slopes, strict=True)]
        if quieter := without_noise(model, weights):
            return quieter, share * noise
    return model, 0 * noise
