"""The float engine for a design with sensors that wrap: it is given them unwrapped."""

import ctypes
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from codesign.datapath.program import STATUS_OUTPUTS
from codesign.datapath.rates import Rates
from codesign.law.law import Law
from codesign.sim.float_engine import TARGET_BITS, FloatEngine
from codesign.sim.loop import Bench, Chunk

#: The state is this much smaller, so that it never meets its limits however far the plant turns.
_SMALLER = 2.0**-20


class FloatTurnsEngine:
    chunk_updates, target_bits = 4096, TARGET_BITS

    def __init__(self, law: Law, rates: Rates | None) -> None:
        if state := law.state:
            windup = None if state.windup is None else state.windup * _SMALLER
            law = replace(
                law, state=state._replace(b=state.b * _SMALLER, c=state.c / _SMALLER, windup=windup)
            )
        self._design, self._inner = law.design, FloatEngine(law, rates)

    def run(self, bench: Bench, chunks: Iterator[Chunk]) -> None:
        sensors, controlled = list(self._design.sensors.values()), self._design.control_columns
        last = {place: 2 ** (each.bits - 1) for place, each in enumerate(sensors) if each.wraps}
        update = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(self._inner.address)
        outputs = np.zeros(len(self._design.actuators) + STATUS_OUTPUTS, np.int64)
        for chunk in chunks:
            for inputs in bench.run_stepwise(chunk):
                for place, before in last.items():
                    turn = 2 ** sensors[place].bits
                    inputs[place] = last[place] = _nearest(inputs[place], before, turn)
                    if place in controlled:
                        at, word = len(sensors) + controlled.index(place), 2**TARGET_BITS
                        inputs[at] = _nearest(inputs[at], last[place] * word // turn - word // 2, word)
                codes = np.array(inputs, np.int64)
                update(self._inner.memory.ctypes.data, codes.ctypes.data, outputs.ctypes.data)
                bench.command(outputs.tolist())

    def learned(self) -> np.ndarray:
        return self._inner.learned()


def _nearest(code: int, to: int, turn: int) -> int:
    return code + (to - code + turn // 2) // turn * turn
