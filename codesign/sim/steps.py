"""The steps in a run, and how each was answered. A ramp that ends in a hold counts as one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from codesign.design import Design
from codesign.regression import rms

#: A target is held if it stands for so many updates, and a step is at least so many noise floors.
_HELD, LEAST_STEP = 10, 20.0
#: A step has settled within this share of its size, or within so many deviations of what is left at its end.
_BAND, _PEAK_OF_RMS = 0.02, 4.5
#: It has arrived within this share.
_NEAR = 0.1
#: An overshoot of 0 allows this much.
NO_OVERSHOOT = 0.01


class Step(NamedTuple):
    #: The place of the controlled variable, and the rows at the new target.
    control: int
    rows: slice
    size: float
    #: The most by which it passed the target, as a share of the step; and the same for noise alone.
    overshoot: float
    noise: float
    #: The RMS error in its last quarter, as a share of it.
    left: float
    #: The updates until it first came near, and until it stayed there. None if it never did.
    arrival: int | None
    settling: int | None


def holds(targets: np.ndarray) -> list[tuple[int, int]]:
    """The first row and the end of each stretch in which a column stands still."""
    edges = np.concatenate([[0], np.flatnonzero(np.diff(targets)) + 1, [len(targets)]])
    long = np.flatnonzero(np.diff(edges) >= _HELD)
    return list(zip(edges[long].tolist(), edges[long + 1].tolist(), strict=True))


def steps_in(
    design: Design, targets: np.ndarray, errors: np.ndarray, start: int, lookahead: int
) -> Iterator[Step]:
    """From switch-on at `start`, which is a step too. A law may leave a target `lookahead` updates early."""
    for control, sensor in enumerate(design.controls.values() if start < len(errors) else ()):
        wanted, error = targets[start : len(errors), control], errors[start:, control]
        before = wanted[0] + error[0]
        for first, stop in holds(wanted):
            size, before = float(wanted[first] - before), wanted[first]
            if abs(size) > LEAST_STEP * sensor.noise_floor:
                shares = error[first : max(stop - lookahead, first + _HELD)] / size
                yield Step(control, slice(start + first, start + stop), size, *_answer(shares))


def _answer(shares: np.ndarray) -> tuple[float, float, float, int | None, int | None]:
    tail = shares[-max(len(shares) // 4, 3) :]
    rows = np.arange(len(tail))
    noise = _PEAK_OF_RMS * float(np.std(tail - np.polyval(np.polyfit(rows, tail, 1), rows)))
    band = max(_BAND, min(noise, 0.5))
    near, outside = np.flatnonzero(shares >= -max(band, _NEAR)), np.flatnonzero(abs(shares) > band)
    settling = int(outside.max(initial=-1)) + 1
    return (
        max(float(shares.max()), 0.0),
        noise,
        rms(tail),
        int(near[0]) if len(near) else None,
        settling if settling < len(shares) else None,
    )
