"""Targets to try controllers on. They share the tasks' range and speed, and none of their samples."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from codesign.data import Recording
from codesign.design import Design, Sensor
from codesign.design.waveforms import filtered_noise, noise_levels
from codesign.sim.targets import target_table

#: Bandwidths in cycles an update: for tasks that stand still, where there are no tasks, and the most.
_SLOWEST, _USUAL, _FASTEST = 0.002, 0.005, 0.04
#: The RMS of noise that a task scales to a peak, as a share of that peak.
_RMS_OF_PEAK = 0.3
#: The levels that a probe visits, in amplitudes from the centre.
_LEVELS = (1.0, -1.0, 1.0, -0.7, 0.3)
#: The order of a wandering target's filter, unless a task's is lower.
_SMOOTHEST = 8
_MOST_SET_POINTS = 3
#: In updates: a move between levels, the wait after it, and about all the moves of a run together.
_LONGEST_MOVE, _LONGEST_WAIT, _MOVING = 500, 250, 1000


class Moves(NamedTuple):
    """A table of targets, taken as moves between its ends: their largest change an update, and period."""

    low: np.ndarray
    high: np.ndarray
    jump: np.ndarray
    dwell: int


class Reference(NamedTuple):
    """What the tasks ask of each controlled variable."""

    centre: np.ndarray
    amplitude: np.ndarray
    #: The bandwidth and filter order of a wandering target, and its RMS change an update, in amplitudes.
    cutoff: float
    order: int
    speed: float
    #: The rate of change at the steepest of a move between levels.
    steepest: float
    #: A row for each value that is to be held. Without constant tasks, that is the centre.
    set_points: np.ndarray
    #: Whether any target moves, or may.
    is_moving: bool
    #: The steepest of the tasks that are tables.
    moves: Moves | None


class Asked(NamedTuple):
    """Rows for the tasks' extremes and RMS changes an update, the moving tables, and the constants."""

    ends: list[np.ndarray]
    speeds: list[np.ndarray]
    tables: list[Moves]
    constants: list[np.ndarray]
    cutoffs: list[float]
    orders: list[int]


def asked(design: Design) -> Asked:
    """All that the automatic design knows of the tasks."""
    still = np.zeros(len(design.controls))
    tasks = Asked([], [still], [], [], [_SLOWEST if design.tasks else _USUAL], [_SMOOTHEST])
    for name, task in design.tasks.items():
        if task.noise is not None:  # By its description, so that its seed is no part of the design.
            centre, peak = noise_levels(design, task.noise)
            tasks.ends.extend([centre - abs(peak), centre + abs(peak)])
            tasks.cutoffs.append(task.noise.cutoff * design.timing.update)
            tasks.orders.append(task.noise.order)
            tasks.speeds.append(_RMS_OF_PEAK * abs(peak) * _speed_of_noise(tasks.cutoffs[-1]))
            continue
        columns = zip(design.controls.values(), target_table(design, name, resample=True).T, strict=True)
        table = np.column_stack([_within_a_turn(sensor, column) for sensor, column in columns])
        tasks.ends.extend([table.min(axis=0), table.max(axis=0)])
        if np.ptp(table, axis=0).any():
            tasks.speeds.append(np.sqrt(np.mean(np.diff(table, axis=0) ** 2, axis=0)))
            tasks.tables.append(_moves_in(table))
            quickest = float(max(tasks.speeds[-1] / np.maximum(table.std(axis=0), 1e-300)))
            tasks.cutoffs.append(quickest / _speed_of_noise(1))
        else:
            tasks.constants.append(table[0])
    return tasks


def _within_a_turn(sensor: Sensor, targets: np.ndarray) -> np.ndarray:
    """Targets that wrap, with no jump at the seam. If they go round and round, as quickly to and fro."""
    if not sensor.wraps:
        return targets
    if np.ptp(targets := sensor.unwrapped(targets)) <= sensor.span:
        return targets + (sensor.nearest(targets.mean(), sensor.middle) - targets.mean())
    return sensor.middle + sensor.span * (abs((targets / sensor.span) % 2 - 1) - 0.5)


def both_ways(design: Design) -> Design:
    """Trial targets go to and fro, or stand still. So for them, a motor that only goes round can reverse."""
    if not any(
        np.ptp(sensor.unwrapped(target_table(design, task, resample=True)[:, column])) > sensor.span
        for column, sensor in enumerate(design.controls.values())
        for task in (design.tasks if sensor.wraps else ())
    ):
        return design
    settings: dict[str, object] = {}
    for name, actuator in design.actuators.items():
        if actuator.neutral_code in actuator.code_limits and not actuator.levels:
            ends = (actuator.rest_value + np.ptp(actuator.reach) * np.array([-1, 1])).tolist()
            settings |= {f"actuators.{name}.range": ends, f"actuators.{name}.limits": None}
    return design.with_settings(settings)


def reference(design: Design, recordings: Sequence[Recording]) -> Reference:
    """From the design's tasks; where it has none, from what the plant was seen to do."""
    seen = np.column_stack(
        [np.concatenate([r.channels[name] for r in recordings]) for name in design.controls]
    )
    tasks = asked(design)
    low, high = np.percentile(seen, [10, 90], axis=0)
    if tasks.ends:
        low, high = np.min(tasks.ends, axis=0), np.max(tasks.ends, axis=0)
    least = np.maximum(
        0.1 * seen.std(axis=0), [10 * sensor.noise_floor for sensor in design.controls.values()]
    )
    centre, amplitude = (low + high) / 2, np.maximum((high - low) / 2, least)
    cutoff = min(max(tasks.cutoffs), _FASTEST)
    speed = max(float(np.max(tasks.speeds / amplitude)), 0.1 * _speed_of_noise(cutoff))
    speed = min(speed, 0.5 * _speed_of_noise(cutoff))
    # Steps would only measure how long the actuator saturates, which is the same for every candidate.
    sharpest = max(tasks.tables, key=lambda table: np.max(table.jump / amplitude), default=None)
    steepest = float(np.clip(np.max(sharpest.jump / amplitude) if sharpest else 0.0, 3 * speed, 5 * speed))
    constants = np.unique(tasks.constants or [centre], axis=0)
    kept = np.unique(np.linspace(0, len(constants) - 1, _MOST_SET_POINTS).round().astype(int))
    is_moving = len(tasks.constants) < len(design.tasks) or not design.tasks
    return Reference(
        centre,
        amplitude,
        cutoff,
        min(tasks.orders),
        speed,
        steepest,
        constants[kept],
        is_moving,
        sharpest,
    )


def working_points(reference: Reference, count: int) -> np.ndarray:
    """The set points, and `count` levels across the range of the targets."""
    across = reference.centre + np.linspace(-1, 1, count)[:, None] * reference.amplitude
    is_new = [
        (abs(level - reference.set_points) > 1e-6 * reference.amplitude).any(axis=1).all() for level in across
    ]
    return np.vstack([reference.set_points, across[is_new]])


def wandering(reference: Reference, rng: np.random.Generator, updates: int) -> np.ndarray:
    """Noise like the tasks', from the centre and back to it."""
    noise = filtered_noise(rng, (updates, len(reference.centre)), reference.cutoff, reference.order)
    noise *= reference.speed / np.sqrt(np.mean(np.diff(noise, axis=0) ** 2, axis=0))
    return reference.centre + reference.amplitude * 1.1 * np.tanh(noise / 1.1)


def moves(reference: Reference, levels: Sequence[np.ndarray], longest: int, wait: int) -> np.ndarray:
    """From each level to the next, smoothly and at the tasks' pace if that is quick enough; then a wait."""
    rows = []
    for start, end in pairwise(levels):
        duration = np.pi / 2 * float(abs((end - start) / reference.amplitude).max()) / reference.steepest
        duration = min(max(round(duration), 1), longest)
        share = (1 - np.cos(np.pi * np.minimum(np.arange(duration + wait) / duration, 1))) / 2
        rows.append(start + (end - start) * share[:, None])
    return np.vstack(rows)


def like_the_table(reference: Reference, table: Moves, start: np.ndarray, least_wait: int) -> np.ndarray:
    """From `start`, to and fro between the table's ends, as sharply and as often as it goes."""
    sharp = reference._replace(steepest=float(np.max(table.jump / reference.amplitude)))
    duration = len(moves(sharp, [table.low, table.high], _LONGEST_MOVE, 0))
    # A short wait stresses the move itself, but a plant that saturates at a step needs time to arrive.
    longest = _LONGEST_WAIT if duration < least_wait else _LONGEST_WAIT // 4
    wait = max(min(table.dwell - duration, longest), least_wait)
    trips = int(np.clip(_MOVING // (2 * (duration + wait)), 1, 3))
    return moves(sharp, [start, *[table.low, table.high] * trips, table.low], _LONGEST_MOVE, wait)


def probe(reference: Reference, rng: np.random.Generator, updates: int) -> np.ndarray:
    """Half wandering noise, and half levels with moves between them, from the centre and back to it."""
    controls, dwell = len(reference.centre), updates // 2 // (len(_LEVELS) + 1)
    # Each variable visits the same levels, and the signs make it meet the others on both diagonals.
    signs = rng.choice([-1, 1]) * (-1) ** np.outer(np.arange(len(_LEVELS)) // 2, np.arange(controls))
    levels = [
        reference.centre,
        *(reference.centre + reference.amplitude * np.array(_LEVELS)[:, None] * signs),
        reference.centre,
    ]
    visits = [moves(reference, pair, dwell, dwell)[:dwell] for pair in pairwise(levels)]
    return np.vstack([wandering(reference, rng, updates // 2), *visits])


def _moves_in(table: np.ndarray) -> Moves:
    changes, sizes = abs(np.diff(table, axis=0, append=table[:1])), np.ptp(table, axis=0)
    dwell = np.min(sizes[sizes > 0] / changes.mean(axis=0)[sizes > 0])
    return Moves(table.min(axis=0), table.max(axis=0), abs(np.diff(table, axis=0)).max(axis=0), round(dwell))


def _speed_of_noise(cutoff: float) -> float:
    """The RMS change an update of noise with unit RMS and a flat spectrum up to `cutoff`."""
    return 2 * np.pi * cutoff / np.sqrt(3)


def task_spectra(design: Design, reference: Reference, frequencies: np.ndarray) -> list[np.ndarray | None]:
    """For each task, by frequency: a root of its targets' power in that bin. None if they stand still."""
    edges = np.concatenate([[0], (frequencies[1:] + frequencies[:-1]) / 2, [0.5]])

    def of_noise(sizes: np.ndarray, cutoff: float, order: int) -> np.ndarray:
        powers = np.diff(edges) / (1 + (frequencies / cutoff) ** (2 * order))
        return np.sqrt(powers / powers.sum())[:, None, None] * np.diag(_RMS_OF_PEAK * sizes)

    spectra: list[np.ndarray | None] = []
    for name, task in design.tasks.items():
        if task.noise is not None:
            cutoff = task.noise.cutoff * design.timing.update
            spectra.append(of_noise(noise_levels(design, task.noise)[1], cutoff, task.noise.order))
        elif np.ptp(table := target_table(design, name, resample=True), axis=0).any():
            spectra.append(_spectrum_of(table, edges, repeats=bool(task.file or task.samples)))
        else:
            spectra.append(None)
    return spectra or [of_noise(reference.amplitude, reference.cutoff, reference.order)]


def _spectrum_of(table: np.ndarray, edges: np.ndarray, *, repeats: bool) -> np.ndarray:
    # An expression that is as long as the run never jumps from its end to its start.
    changes = np.diff(table, axis=0, append=table[:1] if repeats else table[-1:])
    window = np.ones(len(table)) if repeats else np.hanning(len(table)) * np.sqrt(8 / 3)
    frequencies = np.fft.rfftfreq(len(table))[1:]
    lines = np.fft.rfft(changes * window[:, None], axis=0)[1:] / np.expm1(2j * np.pi * frequencies)[:, None]
    powers = np.zeros((len(edges) - 1, table.shape[1], table.shape[1]), complex)
    bins = np.searchsorted(edges, frequencies) - 1
    np.add.at(powers, bins, 2 * lines[:, :, None] * lines[:, None].conj() / len(table) ** 2)
    sizes, directions = np.linalg.eigh(powers)
    return directions * np.sqrt(np.maximum(sizes, 0))[:, None]


def like_the_tasks(
    design: Design, reference: Reference, rng: np.random.Generator, updates: int
) -> list[np.ndarray]:
    """So many targets for each task. Those of a noise task are another draw."""
    tables = []
    for name, task in design.tasks.items():
        if task.noise is None:
            table = target_table(design, name, resample=True)
            tables.append(table[np.arange(updates) % len(table)])
            continue
        shape, (centre, peak) = (updates, len(design.controls)), noise_levels(design, task.noise)
        noise = filtered_noise(rng, shape, task.noise.cutoff * design.timing.update, task.noise.order)
        tables.append(centre + noise * peak / abs(noise).max(axis=0))
    return tables or [wandering(reference, rng, updates)]
