"""A plant's equations as LLVM code, for one plant or for several in the lanes of a vector.

Each lane meets the same operations in the same order as a lone value does, so its result is the same to the
last bit.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

DOUBLE, WORD = ir.DoubleType(), ir.IntType(64)
#: A constant; or a place in "t", "x", "u" or "p", or in "v", which has the statements' results.
Operand = float | tuple[str, int]

_COMPARISONS = ("<", "<=", ">", ">=", "==")
_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "negate": "fneg"}
_INTRINSICS = {"abs": "fabs", "floor": "floor", "ceil": "ceil", "sqrt": "sqrt", "multiply_add": "fmuladd"}
_WHOLE_POWERS = range(-16, 17)
#: Adding this rounds a double to a whole number, which its lowest bits then hold with an exponent's bias.
_BIAS = 1023
_ROUNDER = 1.5 * 2**52 + _BIAS
#: The arguments of exp whose power of two is 0 and infinity.
_UNDERFLOW, _OVERFLOW = -709.1, 709.8


class Formula(NamedTuple):
    """Statements of one operation each, and what goes into `out`."""

    statements: tuple[tuple[str, tuple[Operand, ...]], ...]
    results: tuple[Operand, ...]

    def reads(self, array: str) -> bool:
        operands = chain(self.results, *(operands for _, operands in self.statements))
        return any(isinstance(operand, tuple) and operand[0] == array for operand in operands)


def function_type(lanes: int) -> Any:
    """Of `f(t, x, u, p, out)`."""
    number = _of_lanes(DOUBLE, lanes)
    return ir.FunctionType(ir.VoidType(), [number, *[number.as_pointer()] * 4])


def define(module: Any, name: str, formula: Formula, lanes: int = 1) -> Any:
    """The function `f(t, x, u, p, out)`."""
    function = ir.Function(module, function_type(lanes), name)
    code, (time, *arrays, out) = Arithmetic(function, lanes), function.args
    inputs, known = dict(zip("xup", arrays, strict=True)), dict[Operand, Any]({("t", 0): time})

    def value(operand: Operand) -> Any:
        if isinstance(operand, tuple) and operand not in known:
            known[operand] = code.load(code.at(inputs[operand[0]], operand[1]))
        return known.get(operand, operand)

    for number, (operation, operands) in enumerate(formula.statements):
        known["v", number] = code.apply(operation, *map(value, operands))
    for index, result in enumerate(list(map(value, formula.results))):
        code.store(code.number(result), code.at(out, index))
    code.ret_void()
    return function


class Arithmetic(ir.IRBuilder):
    """Writes a function's body."""

    def __init__(self, function: Any, lanes: int) -> None:
        super().__init__(function.append_basic_block())
        self.lanes, self.number_type = lanes, _of_lanes(DOUBLE, lanes)

    def number(self, value: Any) -> Any:
        return value if isinstance(value, ir.Value) else self._constant(DOUBLE(float(value)))

    def at(self, pointer: Any, index: Any) -> Any:
        return self.gep(pointer, [WORD(index) if isinstance(index, int) else index])

    def joined(self, values: Sequence[Any]) -> Any:
        """One double for each lane, as a number."""
        whole = self.number_type(ir.Undefined)
        for lane, value in enumerate(values):
            whole = self.insert_element(whole, value, WORD(lane)) if self.lanes > 1 else value
        return whole

    def split(self, whole: Any) -> list[Any]:
        return [self.extract_element(whole, WORD(n)) if self.lanes > 1 else whole for n in range(self.lanes)]

    def apply(self, operation: str, *operands: Any) -> Any:
        """One of an expression's `OPERATIONS`, or `multiply_add`. An operand may be a Python number."""
        if operation == "pow" and isinstance(operands[1], float) and operands[1] in _WHOLE_POWERS:
            return self._power(self.number(operands[0]), int(operands[1]))
        values = list(map(self.number, operands))
        if operation in _INSTRUCTIONS:
            return getattr(self, _INSTRUCTIONS[operation])(*values)
        if operation in _COMPARISONS:
            return self.uitofp(self.fcmp_ordered(operation, *values), self.number_type)
        if operation in _INTRINSICS:
            suffix = f"v{self.lanes}f64" if self.lanes > 1 else "f64"
            return self._call(f"llvm.{_INTRINSICS[operation]}.{suffix}", values)
        if operation in _COMPOSED:
            return _COMPOSED[operation](self, *values)
        lanes = zip(*map(self.split, values), strict=True)
        return self.joined([self._call(operation, arguments) for arguments in lanes])

    def if_less(self, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
        is_less = self.fcmp_ordered("<", self.number(first), self.number(second))
        return self.select(is_less, self.number(then), self.number(otherwise))

    def is_true(self, value: Any) -> Any:
        return self.fcmp_unordered("!=", value, self.number(0))

    def exponential(self, x: Any, highest: float) -> tuple[Any, Any, Any, Any]:
        """2**n, 2**-n, cosh(r) and sinh(r), where x = n ln 2 + r. They are good to 13 digits or more.

        The library's exp takes no vector, and a stage would wait twice as long for it.
        """
        x = self.apply("clip", x, _UNDERFLOW, highest)
        rounded = self.apply("multiply_add", x, 1 / math.log(2), _ROUNDER)
        rest = self.apply("multiply_add", self.apply("-", rounded, _ROUNDER), -math.log(2), x)
        bits = self.shl(self.bitcast(rounded, _of_lanes(WORD, self.lanes)), self._constant(WORD(52)))
        inverse = self.sub(self._constant(WORD(2 * _BIAS << 52)), bits)
        square = self.fmul(rest, rest)
        even, odd = (self._series([1 / math.factorial(n) for n in range(k, 13, 2)], square) for k in (0, 1))
        return *(self.bitcast(each, self.number_type) for each in (bits, inverse)), even, self.fmul(rest, odd)

    def _series(self, coefficients: list[Any], x: Any) -> Any:
        """By Estrin's scheme, whose terms need not wait for each other."""
        if len(coefficients) == 1:
            return coefficients[0]
        pairs = (coefficients[at : at + 2] for at in range(0, len(coefficients), 2))
        sums = [self.apply("multiply_add", x, *pair[::-1]) if pair[1:] else pair[0] for pair in pairs]
        return self._series(sums, self.fmul(x, x))

    def _power(self, base: Any, power: int) -> Any:
        if power < 0:
            return self.apply("/", 1, self._power(base, -power))
        if power < 2:
            return base if power else self.number(1)
        half = self._power(base, power // 2)
        return reduce(self.fmul, [half, half, *[base] * (power % 2)])

    def _constant(self, value: Any) -> Any:
        return _of_lanes(value.type, self.lanes)([value] * self.lanes) if self.lanes > 1 else value

    def _call(self, name: str, values: Sequence[Any]) -> Any:
        kind = ir.FunctionType(values[0].type, [value.type for value in values])
        return self.call(cgutils.get_or_insert_function(self.module, kind, name), values)


def _of_lanes(kind: Any, lanes: int) -> Any:
    return ir.VectorType(kind, lanes) if lanes > 1 else kind


def _exp(code: Arithmetic, x: Any) -> Any:
    scale, _, even, odd = code.exponential(x, _OVERFLOW)
    return code.fmul(scale, code.fadd(even, odd))


def _sinh_and_cosh(code: Arithmetic, x: Any) -> tuple[Any, Any]:
    """Where they would overflow they stay huge."""
    rising, falling, even, odd = code.exponential(x, -_UNDERFLOW)
    sinh, cosh = (code.apply("*", code.apply(sign, rising, falling), 0.5) for sign in "-+")
    return (
        code.apply("multiply_add", cosh, odd, code.fmul(sinh, even)),
        code.apply("multiply_add", sinh, odd, code.fmul(cosh, even)),
    )


def _modulo(code: Arithmetic, x: Any, y: Any) -> Any:
    """With the sign of `y`, as in Python."""
    left = code.apply("fmod", x, y)
    return code.if_less(code.fmul(left, code.apply("sign", y)), 0, code.fadd(left, y), left)


_COMPOSED: dict[str, Callable[..., Any]] = {
    "exp": _exp,
    "sinh": lambda code, x: _sinh_and_cosh(code, x)[0],
    "cosh": lambda code, x: _sinh_and_cosh(code, x)[1],
    "tanh": lambda code, x: code.apply("clip", code.fdiv(*_sinh_and_cosh(code, x)), -1, 1),
    "%": _modulo,
    "sign": lambda code, x: code.if_less(0, x, 1, code.if_less(x, 0, -1, x)),
    "min": lambda code, x, y: code.if_less(y, x, y, x),
    "max": lambda code, x, y: code.if_less(x, y, y, x),
    "clip": lambda code, x, low, high: code.apply("min", code.apply("max", x, low), high),
    "where": lambda code, test, x, y: code.select(code.is_true(test), x, y),
    "not": lambda code, x: code.apply("==", x, 0),
    "!=": lambda code, x, y: code.apply("not", code.apply("==", x, y)),
    "and": lambda code, x, y: code.apply("where", x, code.apply("!=", y, 0), 0),
    "or": lambda code, x, y: code.apply("where", x, 1, code.apply("!=", y, 0)),
}
