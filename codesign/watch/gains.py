"""The gains that the page lets one turn: how far K may go, and a PID's own."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codesign.control.assessment import small_signal_setup, task_levels
from codesign.control.designers.pid import Gains, gains_of, pid_law
from codesign.control.frequency.loop import loop_at
from codesign.control.frequency.response import measure_response
from codesign.errors import InputError
from codesign.gateware.core import Core
from codesign.law import Model
from codesign.plant import Dynamics

#: The widest range that is offered for K.
WIDEST_GAIN = 0.99
#: K changes the loop in proportion, so one small step tells of any other.
_STEP = 0.05
#: The range ends at this share of the way to instability. Beyond it the loop rings.
_OF_THE_WAY = 2 / 3
#: What rounding leaves of a gain of zero, as a share of the greatest.
_ROUNDING = 1e-9


class PidGains(NamedTuple):
    """As `controller.pid` takes them, with a row for each actuator."""

    p: np.ndarray
    i: np.ndarray
    d: np.ndarray
    filter: np.ndarray


def gain_range(core: Core, plant: Dynamics) -> tuple[float, float] | None:
    """The K for which the loop is stable at every working point. None if its own K does not settle there.

    A change of K adds dL to the loop's gain L, so the loop is stable within the gain margin of dL / (1 + L).
    """
    model = core.model
    if not model.has_gain or not isinstance(own := model.plain_gain, float):
        return None
    law, approach = small_signal_setup(core, plant)
    stepped = [replace(model, design=law.design).with_gain(own + step).law for step in (-_STEP, _STEP)]
    steps = []
    for levels in task_levels(model):
        if (response := measure_response(law, plant, levels, approach)) is None:
            return None
        loop = loop_at(law, response)
        sensitivity = np.linalg.inv(np.eye(len(model.design.actuators)) + loop.gain)
        changes = (sensitivity @ (loop_at(each, response).gain - loop.gain) for each in stepped)
        steps.append([loop._replace(gain=change).margins.gain_margin for change in changes])
    down, up = _OF_THE_WAY * _STEP * np.min(steps, axis=0)
    low, high = (100 * np.clip([own - down, own + up], -WIDEST_GAIN, WIDEST_GAIN)).tolist()
    return min(math.ceil(low) / 100, own), max(math.floor(high) / 100, own)


def pid_gains(model: Model) -> PidGains | None:
    if model.method != "pid" or model.tuned is None or model.tuned.state is not None:
        return None
    (*parts, pole), period = gains_of(model.tuned), model.design.timing.update
    p, i, d = np.where(np.abs(parts) > _ROUNDING * np.abs(parts).max(axis=0), parts, 0.0)
    return PidGains(p, i / period, d * period, period * pole / (1 - pole))


def with_pid_gains(model: Model, gains: PidGains) -> Model:
    """What else its law has, such as a feed-forward or its level with no error, stays as it is."""
    if (law := model.tuned) is None or not np.any(gains[:3]):
        raise InputError("all three gains would be zero; to let go of the plant, switch control off")
    if (gains.filter < 0).any():
        raise InputError("the filter's time constant cannot be negative; give 0 for no filter")
    design, old, period = model.design, gains_of(law), model.design.timing.update
    new = Gains(gains.p, gains.i * period, gains.d / period, gains.filter / (gains.filter + period))
    before, after = (pid_law(law.design, each, np.zeros(len(old.p)), law.lookahead) for each in (old, new))
    # The whole law is multiplied through by its filter.
    scale = ((1 - new.pole) / (1 - old.pole))[:, 0]
    rest = [(t, scale * (column - before.columns.get(t, 0))) for t, column in law.columns.items()]
    pid = replace(law, features=after.features, weights=after.weights, integral=after.integral)
    if design.controller.pid is not None:
        stated = {name: part.tolist() for name, part in gains._asdict().items()}
        design = design.with_settings(
            {"controller.pid": stated | {"filter": float(gains.filter.max()) or None}}
        )
    # Repetition was fitted to the other loop, and the notes tell of the other gains.
    law, facts = replace(pid.on(law.design, rest), repetition=None), replace(model.training, notes=())
    return replace(model, design=design, tuned=law, training=facts).untried(
        "its gains were set", is_same_law=False
    )
