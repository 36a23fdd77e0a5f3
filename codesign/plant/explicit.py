"""A step of Dormand and Prince's 5(4) pair, compiled for a plant, or for several like ones side by side.

A small plant's equations are merged into it, so that its stages stay in the processor's registers.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from codesign.jit import compile_module
from codesign.plant.arithmetic import DOUBLE, WORD, Arithmetic, Formula, define, function_type
from codesign.plant.bundle import WORDS_A_PART
from codesign.plant.work import NODE_TIMES, NODES, PEAK, QUARTIC, SLOPE, STATE, STATUS, TRIAL

_WEIGHTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR_WEIGHTS = (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
#: The weights of the slopes in the quartic term of the dense output.
_QUARTIC_WEIGHTS = (
    -12715105075 / 11282082432,
    0.0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)
#: A loop of more turns than this is not written out.
_FEW = 4


@cache
def explicit_step(formula: Formula | None, sizes: tuple[int, int, int], lanes: int) -> int:
    """The address of `step(world)`; or for several lanes, of `step(worlds)`, which takes their addresses.

    It tries `status.step` from STATE, and fills TRIAL, QUARTIC, the last slope and `status.error`.
    `sizes` are those of x, u and p. Without a `formula` it calls `status.derivatives`.
    """
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [WORD.as_pointer()]), "step")
    code = _Step(function, lanes, *sizes)
    if formula is None:
        address = code.load(code.bitcast(code.fields("derivatives")[0], WORD.as_pointer()))
        derivatives = code.inttoptr(address, function_type(1).as_pointer())
    else:
        derivatives = define(module, "derivatives", formula, lanes)
        derivatives.linkage = "internal"
        derivatives.attributes.add("alwaysinline")
    code.take_stages(derivatives)
    code.finish()
    return compile_module(module)["step"].address


class _Step(Arithmetic):
    def __init__(self, function: Any, lanes: int, states: int, inputs: int, parameters: int) -> None:
        super().__init__(function, lanes)
        self._size, self._inputs, (given,) = states, inputs, function.args
        self._trial, *self._slopes = (self._room(states) for _ in range(2 + len(_WEIGHTS)))
        worlds = [self._pointer(given, lane, WORD) for lane in range(lanes)] if lanes > 1 else [given]
        self._status, self._work, own_parameters, self._node_inputs = (
            [self._pointer(world, WORDS_A_PART * part, DOUBLE) for world in worlds] for part in range(4)
        )
        self._time, self._step = (self._gathered(self.fields(name), 0) for name in ("time", "step"))
        self._parameters = self._row(own_parameters, 0, parameters)
        self._state, self._slopes[0] = (self._row(self._work, row * states, states) for row in (STATE, SLOPE))

    def fields(self, name: str) -> list[Any]:
        """Where each lane's status has this number."""
        return [self.at(status, STATUS.fields[name][1] // 8) for status in self._status]  # type: ignore[index]

    def take_stages(self, derivatives: Any) -> None:
        for count, weights in enumerate(_WEIGHTS, 1):
            for state in self._each(self._size):
                # The newest slope comes last, so that the rest of the sum need not wait for it.
                value = self.load(self.at(self._state, state))
                if count > 1:
                    value = self.apply("multiply_add", self._step, self._weighted(weights[:-1], state), value)
                newest = self.load(self.at(self._slopes[count - 1], state))
                value = self.apply("multiply_add", self.apply("*", self._step, weights[-1]), newest, value)
                self.store(value, self.at(self._trial, state))
            node = min(count, NODES) - 1
            time = self.fadd(self._time, self.apply("*", NODE_TIMES[node], self._step))
            inputs = self._row(self._node_inputs, node * self._inputs, self._inputs)
            self.call(derivatives, [time, self._trial, inputs, self._parameters, self._slopes[count]])

    def finish(self) -> None:
        """The error is the worst state's, as a share of what its size allows."""
        worst = cgutils.alloca_once_value(self, self.number(0))
        for state in self._each(self._size):
            trial, slope = (self.load(self.at(row, state)) for row in (self._trial, self._slopes[-1]))
            rows = {TRIAL: trial, SLOPE + 6: slope, QUARTIC: self._weighted(_QUARTIC_WEIGHTS, state)}
            size = self.apply("abs", trial)
            peak = self._gathered(self._work, self.add(state, WORD(PEAK * self._size)))
            error = self.apply("abs", self._weighted(_ERROR_WEIGHTS, state))
            share = self.fdiv(error, self.apply("max", peak, size))
            share = self.if_less(self.fadd(share, size), math.inf, share, math.inf)
            self.store(self.apply("max", self.load(worst), share), worst)
            for row, value in rows.items():
                place = self.add(state, WORD(row * self._size))
                self._scatter(value, [self.at(each, place) for each in self._work])
        allowed = self.fdiv(self._step, self._gathered(self.fields("tolerance"), 0))
        self._scatter(self.fmul(self.load(worst), allowed), self.fields("error"))
        self.ret_void()

    def _weighted(self, weights: Sequence[float], state: Any) -> Any:
        total = self.apply("*", weights[0], self.load(self.at(self._slopes[0], state)))
        for weight, slopes in zip(weights[1:], self._slopes[1:], strict=False):
            total = self.apply("multiply_add", weight, self.load(self.at(slopes, state)), total)
        return total

    def _each(self, count: int) -> Iterator[Any]:
        if count <= _FEW:
            yield from map(WORD, range(count))
        else:
            with cgutils.for_range(self, WORD(count)) as loop:
                yield loop.index

    def _room(self, count: int) -> Any:
        return cgutils.alloca_once(self, self.number_type, max(count, 1))

    def _pointer(self, words: Any, place: int, kind: Any) -> Any:
        return self.inttoptr(self.load(self.at(words, place)), kind.as_pointer())

    def _row(self, arrays: list[Any], first: int, count: int) -> Any:
        """A pointer to these values of each lane's array."""
        if self.lanes == 1:
            return self.at(arrays[0], first)
        row = self._room(count)
        for index in self._each(count):
            self.store(self._gathered(arrays, self.add(index, WORD(first))), self.at(row, index))
        return row

    def _gathered(self, arrays: list[Any], index: Any) -> Any:
        return self.joined([self.load(self.at(array, index)) for array in arrays])

    def _scatter(self, whole: Any, places: list[Any]) -> None:
        for value, place in zip(self.split(whole), places, strict=True):
            self.store(value, place)
