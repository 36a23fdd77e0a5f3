"""Telling a failed sensor from a quiet or clipped one, once the guard has tripped in a trial."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codesign.data import Recording
from codesign.design import Design, Sensor, Term
from codesign.design.waveforms import excitation_levels
from codesign.errors import ToolError
from codesign.law import Model
from codesign.law.law import law_of
from codesign.law.model import model_of
from codesign.law.reaction import Motion, Reaction
from codesign.sim.trace import Trace
from codesign.sim.trial import Trial


class _Settings(NamedTuple):
    #: The most updates for which a plant is driven while a reading stands still.
    most_driven: int = 27
    #: A reading is watched at rest for so many updates, in trials of the second length.
    watched: int = 96
    trial: int = 4
    #: The pulses that should move it, in RMS of the strongest excitation. Each lasts one trial.
    pulses: tuple[float, ...] = (0.5, -0.5, 2, 2, -2, -2)
    #: In steps of the ADC. Repeats of a sensor this noisy trip the guard in time to leave room for pulses.
    prompt_noise: float = 1.5
    #: The next stage of an excitation may move the readings this much faster than any before.
    growth: float = 2.0
    #: A reading within this share of its span of a rail is at the rail.
    rail: float = 1 / 500
    #: Where the design gives no RMS, the strongest excitation has this share of the actuator's reach.
    strongest: float = 0.25
    #: Readings are only noise if they vary by no more than this many times what their changes account for,
    #: and by less than so many noise floors or this share of the span.
    of_changes: float = 1.25
    of_floor: float = 4.0
    of_span: float = 0.005
    #: They move clearly if they vary by this many times that. Fewer rows than these show neither.
    clearly: float = 3.0
    fewest_rows: int = 20


_SETTINGS = _Settings()
#: The most updates that `is_alive` takes.
LONGEST_CHECK = 2 * _SETTINGS.watched + _SETTINGS.most_driven + 4 * _SETTINGS.trial


class FailedSensorError(ToolError):
    """The tuning cannot go on. What it has found so far still stands."""


def strongest_excitation(design: Design) -> np.ndarray:
    """The greatest RMS that is asked of each actuator."""
    if design.excitation.rms is not None:
        return excitation_levels(design)[1]
    return _SETTINGS.strongest * np.array([np.ptp(actuator.reach) for actuator in design.actuators.values()])


def excitation_guard(design: Design, recordings: Sequence[Recording], strict: Sequence[str]) -> Model:
    """A model that commands mid-range, so that its dither is the excitation. It guards that as any other."""
    motions = {
        name: Motion(
            _SETTINGS.growth * max(abs(np.diff(r.channels[name])).max() for r in recordings), *s.reach
        )
        for name, s in (design.sensors.items() if recordings else ())
    }
    middles = np.array([actuator.middle for actuator in design.actuators.values()])
    noises = {
        f"sensors.{name}.noise": _SETTINGS.prompt_noise * abs(sensor.step)
        for name, sensor in design.sensors.items()
        if name in strict
        and _SETTINGS.prompt_noise / 2 <= sensor.noise / abs(sensor.step) < _SETTINGS.prompt_noise
    }
    law = law_of(design.with_settings(noises), [(Term(), middles)], lookahead=0)
    return replace(model_of(law), reaction=Reaction({}, motions))


def check_answers(design: Design, levels: np.ndarray) -> None:
    """For rows of the controlled variables under commands that must have moved them."""
    if len(levels) < _SETTINGS.fewest_rows or not design.guard.enabled:
        return
    is_white = levels.std(axis=0) <= _SETTINGS.of_changes * _noise_in(levels)
    for (name, sensor), size, white in zip(
        design.controls.items(), levels.std(axis=0), is_white, strict=True
    ):
        small = max(_SETTINGS.of_floor * sensor.noise_floor, _SETTINGS.of_span * sensor.span)
        if white and size < small and name not in design.guard.ignore:
            raise FailedSensorError(
                f"{name} gives only noise, whatever the command (a probe is off, an actuator is open, or "
                "excitation.rms is too small)"
            )


def moves_clearly(levels: np.ndarray) -> bool:
    is_long = len(levels) >= _SETTINGS.fewest_rows
    return is_long and bool(np.all(levels.std(axis=0) > _SETTINGS.clearly * _noise_in(levels)))


def _noise_in(levels: np.ndarray) -> np.ndarray:
    """The RMS of the white noise that would change as much from one row to the next."""
    return np.diff(levels, axis=0).std(axis=0) / np.sqrt(2)


def is_at_rail(sensor: Sensor, readings: np.ndarray) -> np.ndarray:
    low, high = sensor.reach
    return np.minimum(readings - low, high - readings) <= _SETTINGS.rail * sensor.span


def updates_driven(trace: Trace, name: str) -> int:
    """Those with an actuator off its rest, since this sensor's reading last changed."""
    design, readings = trace.design, trace.recording.channels[name]
    unchanged = _is_like(design.sensors[name], readings, readings[-1])[::-1].cumprod()[::-1]
    is_driven = (trace.commands != [each.neutral_code for each in design.actuators.values()]).any(axis=1)
    return int(np.sum(unchanged & is_driven))


def is_alive(
    design: Design,
    name: str,
    last: float,
    driven: int,
    play: Callable[[Trial], np.ndarray],
    bring_back: Callable[[], bool],
) -> bool:
    """Whether a sensor that has read `last` for `driven` updates leaves that, with as little drive as may be.

    `play` gives its readings in a trial.
    """
    sensor = design.sensors[name]
    if is_at_rail(sensor, np.array(last)):
        bring_back()  # A plant that has run away shows nothing until then.
    return any(not _is_like(sensor, play(trial), last).all() for trial in _probes(design, driven))


def _is_like(sensor: Sensor, readings: np.ndarray, last: float) -> np.ndarray:
    at_rail = is_at_rail(sensor, readings) & (abs(readings - last) < sensor.span / 2)
    return (readings == last) | (at_rail & is_at_rail(sensor, np.array(last)))


def _probes(design: Design, driven: int) -> Iterator[Trial]:
    """Rest; then pulses; and rest again, in case their effect comes late."""
    actuators = design.actuators.values()
    rest, (low, high) = np.array([a.rest_value for a in actuators]), np.array([a.reach for a in actuators]).T
    centre = rest if design.excitation.centre is None else excitation_levels(design)[0]
    count = max(_SETTINGS.most_driven - driven, 0) // _SETTINGS.trial
    pulses = np.clip(centre + np.outer(_SETTINGS.pulses, strongest_excitation(design)), low, high)
    pulses = pulses if count >= len(pulses) else pulses[2:]  # With little room, only the strong ones.
    resting = [Trial(updates=_SETTINGS.trial)] * (_SETTINGS.watched // _SETTINGS.trial)
    yield from resting
    for pulse in pulses[(abs(pulses - rest) > [abs(a.step) / 2 for a in actuators]).any(axis=1)][:count]:
        yield Trial(updates=_SETTINGS.trial, excitation=pulse[None])
    yield from resting
