"""A step for stiff plants: the L-stable SDIRK 4(3) pair of Hairer and Wanner, solved by Newton's method."""

import math
from functools import partial
from typing import Any

import numpy as np

from codesign.jit import call_address, kernel, kernel_inline, short_loop
from codesign.plant.signals import set_inputs
from codesign.plant.work import (
    BASE,
    CORRECTION,
    FAR,
    KNOWN,
    LAST_CORRECTION,
    NEAR,
    PEAK,
    PIVOT,
    PROBE,
    SLOPE,
    STATE,
    TRIAL,
)

_DIAGONAL = 1 / 4
_WEIGHTS = np.array(
    [
        [_DIAGONAL, 0, 0, 0, 0],
        [1 / 2, _DIAGONAL, 0, 0, 0],
        [17 / 50, -1 / 25, _DIAGONAL, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, _DIAGONAL, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, _DIAGONAL],
    ]
)
_NODES = np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1])
_STAGES = len(_NODES)
_ERROR_WEIGHTS = _WEIGHTS[-1] - np.array([59 / 48, -17 / 96, 225 / 32, -85 / 12, 0])
#: The slopes at a step's start and end from its stages': third order, and second for the fastest states.
_END_WEIGHTS = np.linalg.solve(
    np.array([np.ones(_STAGES), _NODES, _NODES**2, _WEIGHTS @ _NODES, np.linalg.solve(_WEIGHTS, _NODES**2)]),
    np.array([[1, 1], [0, 1], [0, 1], [0, 1 / 2], [0, 2]]),
)

#: The Jacobian's increments: for its own value, and to step over a point at which a slope is infinite, as
#: that of a square root is at zero.
FINE, COARSE = 1e-7, 1e-3
_MOST_ITERATIONS = 10
#: As shares of the tolerance: a correction that is small enough if it shrinks, and one that is so anyway.
_SMALL, _NEGLIGIBLE = 0.05, 1e-4
_ROUNDING = 1e-14
_subroutine = partial(kernel, for_python=False)


@kernel_inline
def _slope(world: Any, time: float, state_row: int, slope_row: int) -> None:
    arguments = (time, world.work[state_row], world.inputs, world.parameters, world.work[slope_row])
    call_address(world.status[0].derivatives, arguments)


@_subroutine
def find_jacobian(world: Any, step: float, share: float) -> None:
    """Fill `world.matrix` by finite differences at the present state, and BASE with the slope there.

    The increments are this `share` of each state's size.
    """
    work, time = world.work, world.status[0].time
    set_inputs(world, time)
    _slope(world, time, STATE, BASE)
    for state in range(work.shape[1]):
        short_loop()
        work[PROBE, state] = work[STATE, state]
    for column in range(work.shape[1]):
        increment = share * max(work[PEAK, column], step * abs(work[BASE, column]))
        work[PROBE, column] = work[STATE, column] + increment
        _slope(world, time, PROBE, NEAR)
        work[PROBE, column] += increment
        _slope(world, time, PROBE, FAR)
        work[PROBE, column] = work[STATE, column]
        for row in range(work.shape[1]):
            short_loop()
            # A jump in the equations shows in only one of two differences, and is not stiffness.
            first, second = work[NEAR, row] - work[BASE, row], work[FAR, row] - work[NEAR, row]
            entry = (first if abs(first) < abs(second) else second) / increment
            world.matrix[row, column] = entry if abs(entry) < math.inf else 0.0


@_subroutine
def _factorise(matrix: np.ndarray, work: np.ndarray, weight: float) -> bool:
    """Turn the Jacobian into the LU factors of I - weight * J. False if that would damp a growing mode."""
    size, is_positive = len(matrix), True
    for row in range(size):
        for column in range(size):
            short_loop()
            matrix[row, column] = (row == column) - weight * matrix[row, column]
    for pivot in range(size):
        largest = pivot
        for row in range(pivot + 1, size):
            short_loop()
            if abs(matrix[row, pivot]) > abs(matrix[largest, pivot]):
                largest = row
        work[PIVOT, pivot] = largest
        for column in range(pivot, size):
            short_loop()
            matrix[pivot, column], matrix[largest, column] = matrix[largest, column], matrix[pivot, column]
        is_positive ^= (largest != pivot) ^ (matrix[pivot, pivot] < 0.0)
        for row in range(pivot + 1, size):
            matrix[row, pivot] /= matrix[pivot, pivot]
            for column in range(pivot + 1, size if matrix[row, pivot] != 0.0 else 0):
                short_loop()
                matrix[row, column] -= matrix[row, pivot] * matrix[pivot, column]
    return is_positive


@_subroutine
def _solve(factors: np.ndarray, work: np.ndarray) -> None:
    """Solve for CORRECTION, in place."""
    size, vector = len(factors), work[CORRECTION]
    for pivot in range(size):
        swapped = int(work[PIVOT, pivot])
        vector[pivot], vector[swapped] = vector[swapped], vector[pivot]
        for row in range(pivot + 1, size):
            short_loop()
            vector[row] -= factors[row, pivot] * vector[pivot]
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            short_loop()
            vector[row] -= factors[row, column] * vector[column]
        vector[row] /= factors[row, row]


@kernel_inline
def _solve_stage(world: Any, time: float, weight: float) -> bool:
    """Solve TRIAL = KNOWN + weight * f(TRIAL). False if Newton's method does not converge."""
    work, tolerance = world.work, world.status[0].tolerance
    set_inputs(world, time)
    for iteration in range(_MOST_ITERATIONS):
        _slope(world, time, TRIAL, CORRECTION)
        for state in range(work.shape[1]):
            short_loop()
            work[CORRECTION, state] = (
                work[KNOWN, state] - work[TRIAL, state] + weight * work[CORRECTION, state]
            )
        _solve(world.matrix, work)
        converged = iteration > 0
        for state in range(work.shape[1]):
            short_loop()
            work[TRIAL, state] += work[CORRECTION, state]
            change, size = abs(work[CORRECTION, state]), max(work[PEAK, state], abs(work[TRIAL, state]))
            if not abs(work[TRIAL, state]) < math.inf:
                return False
            # A Jacobian that has become too steep also gives small corrections, but they do not shrink.
            shrinks = change < 0.5 * work[LAST_CORRECTION, state]
            converged &= change <= size * max(tolerance * (_SMALL if shrinks else _NEGLIGIBLE), _ROUNDING)
            work[LAST_CORRECTION, state] = change
        if converged:
            return True
    return False


@kernel_inline
def try_implicit_step(world: Any, time: float, step: float, later_steps: int) -> float:
    """Put the state after a step in TRIAL, and return its error as a share of what is allowed.

    What `later_steps` will damp before anything reads the state does not count, so the fast transient after
    each command need not be followed.
    """
    work, weight, size = world.work, step * _DIAGONAL, world.work.shape[1]
    find_jacobian(world, step, FINE)
    if not _factorise(world.matrix, work, weight):
        return math.inf
    for stage in range(_STAGES):
        short_loop()
        for state in range(size):
            short_loop()
            work[KNOWN, state] = work[STATE, state] + step * _weighted(work, state, _WEIGHTS[stage], stage)
            if stage == 0:
                work[TRIAL, state] = work[STATE, state]
        if not _solve_stage(world, time + _NODES[stage] * step, weight):
            return math.inf
        for state in range(size):
            short_loop()
            work[SLOPE + 1 + stage, state] = (work[TRIAL, state] - work[KNOWN, state]) / weight
    return _error(world, step, later_steps)


@kernel_inline
def _error(world: Any, step: float, later_steps: int) -> float:
    work, size = world.work, world.work.shape[1]
    for state in range(size):
        short_loop()
        work[CORRECTION, state] = step * _weighted(work, state, _ERROR_WEIGHTS, _STAGES)
        work[SLOPE, state] = _weighted(work, state, _END_WEIGHTS[:, 0], _STAGES)
        work[SLOPE + 6, state] = _weighted(work, state, _END_WEIGHTS[:, 1], _STAGES)
    # The embedded method does not damp the fast modes, as the step itself does.
    for _ in range(1 + later_steps):
        _solve(world.matrix, work)
    embedded = _largest_correction(work)
    # No stage lies in the step's first quarter, so a jump there shows only against the slope at its start.
    for state in range(size):
        short_loop()
        work[CORRECTION, state] = step * _DIAGONAL * (work[BASE, state] - work[SLOPE, state])
    for _ in range(2 + later_steps):
        _solve(world.matrix, work)
    return max(embedded, _largest_correction(work)) / world.status[0].tolerance


@kernel_inline
def _largest_correction(work: np.ndarray) -> float:
    """As a share of its state's size."""
    worst = 0.0
    for state in range(work.shape[1]):
        short_loop()
        worst = max(worst, abs(work[CORRECTION, state]) / max(work[PEAK, state], abs(work[TRIAL, state])))
    return worst


@kernel_inline
def _weighted(work: np.ndarray, state: int, weights: np.ndarray, stages: int) -> float:
    total = 0.0
    for stage in range(stages):
        short_loop()
        total += weights[stage] * work[SLOPE + 1 + stage, state]
    return total
