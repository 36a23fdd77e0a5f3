"""A design's disturbances as a run meets them.

Every random part is a sum of first-order modes, z[i] = pole * z[i - 1] + a normal draw, which is held for an
update. A part that is read after a delay is a second copy with the same draws, running that much later.
"""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from codesign.design import Design
from codesign.design.disturbances import MAX_ORDER, Part
from codesign.jit import kernel, kernel_inline, short_loop
from codesign.plant.bundle import Bundle
from codesign.plant.draws import normal_draw
from codesign.plant.on_demand import kernel_on_demand
from codesign.plant.taps import Tap
from codesign.plant.work import SAME_TIME

#: A part is added to one `slot` of the plant's `u`, or else to one `sensor`; the other is -1. At present its
#: value is level + amplitude * sin(rate * (t - delay) + phase).
PART = np.dtype(
    [(name, "i8") for name in ("slot", "sensor", "first_mode", "stop_mode")]
    + [
        (name, "f8")
        for name in ("delay", "at", "until", "step", "sine", "rate", "phase", "level", "amplitude")
    ]
    + [("renewals", "i8")]
)
#: A mode adds Re(weight * state). `start` weighs the normal draws that make its first state.
MODE = np.dtype(
    [("pole", "c16"), ("weight", "c16"), ("state", "c16"), ("start", "c16", MAX_ORDER), ("stream", "i8")]
)
_PINK_MODES_A_DECADE = 2
_STREAMS_A_PART = 64


@dataclass(frozen=True, eq=False)
class Disturbances(Bundle):
    parts: np.ndarray
    modes: np.ndarray


_NO_DISTURBANCES = Disturbances(np.zeros(0, PART), np.zeros(0, MODE))


def disturbance_records(design: Design, taps: Sequence[Tap], first_tap: int) -> Disturbances:
    if not design.disturbances:
        return _NO_DISTURBANCES
    rows, modes = [], [np.zeros(0, MODE)]
    for name, parts in design.disturbances.items():
        for index, part in enumerate(parts):
            own = _modes(part, design.timing.update).copy()
            # By its name, so that adding another disturbance leaves this one's draws as they were.
            own["stream"] += _STREAMS_A_PART << 32 | _STREAMS_A_PART * zlib.crc32(f"{name}`{index}".encode())
            rate = 2 * math.pi * (part.frequency or 0.0)
            shape = part.at, part.until or math.inf, part.step or 0.0, part.sine or 0.0, rate, part.phase
            for slot, sensor, delay in _places(design, name, part, taps, first_tap):
                first = sum(map(len, modes))
                rows.append((slot, sensor, first, first + len(own), delay, *shape, 0.0, 0.0, 0))
                modes.append(own)
    return Disturbances(np.array(rows, PART), np.concatenate(modes).view(MODE))


def idle_disturbances(design: Design, taps: Sequence[Tap]) -> list[str]:
    """The names of those with a part that acts on nothing."""
    return [
        name
        for name, parts in design.disturbances.items()
        if not all(list(_places(design, name, part, taps, 0)) for part in parts)
    ]


def _places(
    design: Design, name: str, part: Part, taps: Sequence[Tap], first_tap: int
) -> Iterator[tuple[int, int, float]]:
    """The slot, sensor and delay of each copy of a part."""
    if part.actuator is not None:
        yield list(design.actuators).index(part.actuator), -1, 0.0
    if part.sensor is not None:
        yield -1, list(design.sensors).index(part.sensor), 0.0
    for slot, tap in enumerate(taps, first_tap):
        if (tap.kind, tap.name) in (("disturbance", name), ("actuator", part.actuator)):
            yield slot, -1, tap.delay


@lru_cache(256)
def _modes(part: Part, period: float) -> np.ndarray:
    if part.kind in ("step", "sine"):
        return np.zeros(0, MODE)
    if part.kind == "pink":
        modes = _pink(*(2 * math.pi * period * end for end in part.band(period)))
    elif part.cutoff is not None:
        modes = _butterworth(2 * math.pi * period * part.cutoff, part.order)
    elif part.kind == "walk":
        modes = np.zeros(1, MODE)
        modes["pole"], modes["weight"] = 1.0, math.sqrt(period / part.over)
    else:
        modes = np.zeros(1, MODE)
        modes["weight"], modes["start"][:, 0] = 1.0, 1.0
    modes["weight"] *= part.size
    return modes


def _pink(lowest: float, highest: float) -> np.ndarray:
    """Independent low-passed noises of equal power, with corners (in radians an update) spaced by a ratio."""
    corners = np.geomspace(
        lowest, highest, math.ceil(_PINK_MODES_A_DECADE * math.log10(highest / lowest)) + 1
    )
    deviations = 1 / np.sqrt(-np.expm1(-2 * corners))
    modes = np.zeros(len(corners), MODE)
    modes["pole"], modes["weight"] = np.exp(-corners), 1 / (deviations * math.sqrt(len(corners)))
    modes["start"][:, 0], modes["stream"] = deviations, range(len(corners))
    return modes


def _butterworth(corner: float, order: int) -> np.ndarray:
    """The filter by partial fractions, with an RMS of one from the first update. A mode stands for a pair."""
    roots = np.exp(1j * np.pi * (2 * np.arange(order) + order + 1) / (2 * order))
    residues = 1 / (roots[:, None] - roots + np.eye(order)).prod(axis=1)
    count = (order + 1) // 2
    weights = residues[:count] * np.where(np.arange(count) < order // 2, 2, 1)
    rates = corner * roots[:count]
    # The steady covariance of the states' real and imaginary parts follows from E[z conj(z)] and E[z z].
    crossed, plain = (-1 / np.expm1(rates[:, None] + other) for other in (rates.conj(), rates))
    total, difference = (plain + crossed) / 2, (plain - crossed) / 2
    powers, axes = np.linalg.eigh(np.block([[total.real, difference.imag], [total.imag, -difference.real]]))
    root = axes * np.sqrt(np.maximum(powers, 0)) @ axes.T
    start = root[:count] + 1j * root[count:]
    modes = np.zeros(count, MODE)
    modes["pole"], modes["weight"] = np.exp(rates), weights / np.linalg.norm((weights @ start).real)
    modes["start"][:, : 2 * count] = start
    return modes


@kernel
def restart_disturbances(disturbances: Any, key: np.uint64) -> None:
    for part in range(len(disturbances.parts)):
        disturbances.parts[part].renewals = 1
    for number in range(len(disturbances.modes)):
        mode = disturbances.modes[number]
        mode.state = 0.0
        for index in range(MAX_ORDER):
            short_loop()
            mode.state += mode.start[index] * normal_draw(key, mode.stream, -1 - index)


@kernel_on_demand
def renew_disturbances(disturbances: Any, status: Any) -> float:
    """Bring each part up to the present, and return when the next one jumps."""
    next_jump = math.inf
    for index in range(len(disturbances.parts)):
        part = disturbances.parts[index]
        own_time = max(status.time - part.delay, 0.0) + SAME_TIME * status.period
        level = part.step
        if status.seeded and part.stop_mode > part.first_mode:
            level = _random_level(part, disturbances.modes, status, own_time)
            next_jump = min(next_jump, part.delay + part.renewals * status.period)
        scale = status.disturbance_scale if part.at <= own_time < part.until else 0.0
        part.level, part.amplitude = scale * level, scale * part.sine
        if own_time < part.until:
            next_jump = min(next_jump, part.delay + (part.at if own_time < part.at else part.until))
    return next_jump


@kernel_inline
def _random_level(part: Any, modes: Any, status: Any, own_time: float) -> float:
    is_due = part.renewals * status.period <= own_time
    moves = is_due and (part.renewals - SAME_TIME) * status.period > part.at
    level, stream, draw = 0.0, -1, 0.0
    for index in range(part.first_mode, part.stop_mode):
        short_loop()
        mode = modes[index]
        if moves:
            if mode.stream != stream:
                stream, draw = mode.stream, normal_draw(status.key, mode.stream, part.renewals)
            mode.state = mode.pole * mode.state + draw
        level += (mode.weight * mode.state).real
    part.renewals += is_due
    return level


@kernel_inline
def part_value(part: Any, time: float) -> float:
    if part.amplitude == 0.0:
        return part.level
    return part.level + part.amplitude * math.sin(part.rate * max(time - part.delay, 0.0) + part.phase)
