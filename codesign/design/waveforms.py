"""The tables that a design describes: excitation and targets, in physical units."""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from codesign.design.converters import Actuator, Converter
from codesign.design.expression import evaluate, parse_expression
from codesign.design.fields import for_channel
from codesign.design.load import Design
from codesign.design.schema import MAX_SAMPLES, Noise
from codesign.linear.recursion import all_pole, butterworth

#: The share of a table over which it fades in and out, so that it repeats without a jump.
_FADE = 0.05
_DEFAULT_NOISE_SAMPLES = 4200
_DEFAULT_RMS_OF_SPAN = 0.05
_DEFAULT_CUTOFF_OF_RATE = 0.1


def filtered_noise(rng: np.random.Generator, shape: tuple[int, int], cutoff: float, order: int) -> np.ndarray:
    """Columns of uniform noise, low-passed and enveloped. `cutoff` is in cycles a sample."""
    smooth = butterworth(rng.uniform(-1, 1, shape[::-1]).T, cutoff, order)
    from_an_end = 1 - abs(np.linspace(-1, 1, shape[0]))
    envelope = np.sin(np.pi / 2 * np.minimum(from_an_end / _FADE, 1)) ** 2 if shape[0] > 1 else np.ones(1)
    return np.ascontiguousarray(smooth * envelope[:, None])


def lagged_noise(white: np.ndarray, time_constant: float) -> np.ndarray:
    """Columns of white noise behind a first-order lag, with the same RMS. The time is in samples."""
    pole = np.exp(-1 / time_constant)
    return all_pole([1, -pole], np.sqrt(1 - pole * pole) * white)


def excitation_levels(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Each actuator's centre and RMS."""
    excitation, actuators = design.excitation, design.actuators
    spans = np.array([np.ptp(actuator.reach) for actuator in actuators.values()])
    rms = _DEFAULT_RMS_OF_SPAN * spans if excitation.rms is None else _each(excitation.rms, actuators)
    rests = np.array([actuator.rest or 0.0 for actuator in actuators.values()])
    return _centres(excitation.centre, actuators, rms, rests), rms


def excitation_table(design: Design, seed: int) -> np.ndarray:
    """The commands of the learning phase: a row an update, a column an actuator."""
    excitation = design.excitation
    cutoff = excitation.cutoff * design.timing.update if excitation.cutoff else _DEFAULT_CUTOFF_OF_RATE
    shape = (excitation.samples, len(design.actuators))
    noise = filtered_noise(np.random.default_rng([seed, 1]), shape, cutoff, excitation.order)
    centre, rms = excitation_levels(design)
    table = centre + noise * rms / np.sqrt(np.mean(noise**2, axis=0))
    columns = zip(design.actuators.values(), table.T, strict=True)
    return np.column_stack(
        [_within_rate(actuator, column, design.timing.update) for actuator, column in columns]
    )


def _within_rate(actuator: Actuator, commands: np.ndarray, period: float) -> np.ndarray:
    """From rest, and with room for their rounding."""
    most, step, rest = actuator.usable_rate * period, abs(actuator.step), actuator.rest_value
    most = max(most - step, min(most, step) / 2)
    if abs(np.diff(commands, prepend=rest)).max() <= most:
        return commands
    return np.array([*accumulate(commands, lambda a, b: min(max(b, a - most), a + most), initial=rest)][1:])


def noise_levels(design: Design, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """A noise task's centre and peak for each controlled variable."""
    peak = _each(noise.peak, design.controls)
    return _centres(noise.centre, design.controls, abs(peak) / 2), peak


def task_table(design: Design, name: str) -> np.ndarray:
    """A task's targets, unless it names a file: a row an update, a column a controlled variable."""
    task, controls = design.tasks[name], design.controls
    if task.noise is not None:
        shape = (task.samples or _DEFAULT_NOISE_SAMPLES, len(controls))
        cutoff = task.noise.cutoff * design.timing.update
        noise = filtered_noise(np.random.default_rng(task.noise.seed), shape, cutoff, task.noise.order)
        centre, peak = noise_levels(design, task.noise)
        return centre + noise * peak / abs(noise).max(axis=0)
    if task.expression is None:
        return _each(task.constant, controls)[None, :]
    index = np.arange(task.samples or min(design.run_updates[2] + 100, MAX_SAMPLES), dtype=float)
    values = {"i": index, "t": index * design.timing.update}
    texts = [for_channel(task.expression, control, list(controls)) for control in controls]
    table = np.column_stack([evaluate(parse_expression(text, values), values) + 0 * index for text in texts])
    if not np.isfinite(table).all():
        first = np.flatnonzero(~np.isfinite(table).all(axis=1))[0]
        raise design.error(f"tasks.{name}.expression", f"it has no finite value at i = {first}; correct it")
    return table


def _each(setting: Any, channels: Mapping[str, Converter]) -> np.ndarray:
    return np.array([for_channel(setting, name, list(channels)) for name in channels], float)


def _centres(
    setting: Any, channels: Mapping[str, Converter], amplitude: np.ndarray, rest: Any = 0.0
) -> np.ndarray:
    """Left out, a centre is at rest where there is room to swing about it, and else mid-range."""
    if setting is not None:
        return _each(setting, channels)
    low, high = np.array([channel.reach for channel in channels.values()]).T
    return np.where((low <= rest - amplitude) & (rest + amplitude <= high), rest, (low + high) / 2)
