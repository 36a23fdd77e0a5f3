"""A law's `Repetition` in floating point, as a stretch of the float engine's memory:

header | halvings | smoothing | learning | for each variable, its limit and tolerance | a ring of rows
"""

from typing import Any

import numpy as np

from codesign.jit import kernel_inline
from codesign.law.law import Law
from codesign.law.repetition import FADE_BITS, SAME_CODES, STRAIN, STRAINED
from codesign.plant.on_demand import kernel_on_demand

#: The header: settings, where the parts begin, and counters. Without repetition the period is zero.
(_PERIOD, _LEAD, _WAIT, _MOST_STRAIN, _CONTROLS, _LOOKAHEAD, _ROWS) = range(7)
(_SMOOTHING, _LEARNING, _LIMITS, _RING, _UPDATE, _AGE, _STILL, _REPEATED, _STRAIN, _HEADER) = range(7, 17)
#: What a row of the ring has for each variable.
_TARGET, _PLAYED, _ERROR, _LEARNED, _WIDTH = range(5)


def after_reset(law: Law) -> np.ndarray:
    if (own := law.repetition) is None:
        return np.zeros(1)
    design, rows = law.design, own.period + law.lookahead + own.half + len(own.learning) + 1
    same = [SAME_CODES * sensor.span / 2**design.core.word_bits for sensor in design.controls.values()]
    parts: list[Any] = [
        own.halved_at,
        own.smoothing,
        own.learning.ravel(),
        np.column_stack([own.limits, same]).ravel(),
    ]
    settings = own.period, own.lead, own.wait, own.most_strain, len(same), law.lookahead, rows
    starts = _HEADER + np.cumsum(list(map(len, parts)))
    return np.concatenate(
        [settings, starts, np.zeros(_HEADER - _UPDATE), *parts, np.zeros(rows * len(same) * _WIDTH)]
    )


@kernel_inline
def _cell(memory: Any, at: int, control: int, column: int, lag: int) -> int:
    row = (int(memory[at + _UPDATE]) - lag) % int(memory[at + _ROWS])
    return at + int(memory[at + _RING]) + (row * int(memory[at + _CONTROLS]) + control) * _WIDTH + column


@kernel_on_demand
def correction(memory: Any, at: int, control: int, target: float, reading: float) -> float:
    """What to add to the newest target. Both values are from the middle of their range."""
    limit, lag = (
        memory[at + int(memory[at + _LIMITS]) + 2 * control],
        int(memory[at + _PERIOD] - memory[at + _LEAD]),
    )
    memory[_cell(memory, at, control, _TARGET, 0)] = target
    error = reading - memory[_cell(memory, at, control, _TARGET, int(memory[at + _LOOKAHEAD]))]
    learns, fade = (
        memory[at + _STRAIN] < STRAINED,
        (memory[at + _REPEATED] - memory[at + _WAIT]) / (1 << FADE_BITS),
    )
    memory[_cell(memory, at, control, _ERROR, 0)] = min(max(error, -limit), limit) if learns else 0.0
    played = memory[_cell(memory, at, control, _LEARNED, lag)] * min(max(fade, 0.0), 1.0)
    memory[_cell(memory, at, control, _PLAYED, 0)] = played
    return played


@kernel_on_demand
def finish_update(memory: Any, at: int, active: bool, free_commands: int) -> None:
    period, controls, limits = (
        int(memory[at + _PERIOD]),
        int(memory[at + _CONTROLS]),
        at + int(memory[at + _LIMITS]),
    )
    smoothing, learning = at + int(memory[at + _SMOOTHING]), at + int(memory[at + _LEARNING])
    gain, stands, repeats = 1.0, True, memory[at + _AGE] >= period and memory[at + _STILL] < period
    for halving in range(at + _HEADER, smoothing):
        gain *= 0.5 if memory[at + _REPEATED] >= memory[halving] else 1.0
    for control in range(controls):
        limit, target = memory[limits + 2 * control], memory[_cell(memory, at, control, _TARGET, 0)]
        stands &= target == memory[_cell(memory, at, control, _TARGET, 1)]
        change = target - memory[_cell(memory, at, control, _TARGET, period)]
        repeats &= abs(change) <= memory[limits + 2 * control + 1]
        step = kept = 0.0
        for tap in range((limits - learning) // (controls * controls)):
            for other in range(controls):
                weight = memory[learning + (tap * controls + control) * controls + other]
                step += weight * memory[_cell(memory, at, other, _ERROR, tap)]
        newest = int(memory[at + _LEAD]) - (learning - smoothing) // 2
        for tap in range(learning - smoothing):
            kept += memory[smoothing + tap] * memory[_cell(memory, at, control, _PLAYED, newest + tap)]
        kept -= gain * min(max(step, -2 * limit), 2 * limit)
        memory[_cell(memory, at, control, _LEARNED, 0)] = min(max(kept, -limit), limit)
    strain = memory[at + _STRAIN] + (-1 if free_commands >= controls else STRAIN)
    memory[at + _STRAIN] = min(max(strain, 0), memory[at + _MOST_STRAIN]) if active else 0
    memory[at + _STILL] = memory[at + _STILL] + 1 if stands else 0
    memory[at + _AGE] = memory[at + _AGE] + 1 if active else 0
    memory[at + _REPEATED] = memory[at + _REPEATED] + 1 if repeats and active else 0
    memory[at + _UPDATE] += 1
