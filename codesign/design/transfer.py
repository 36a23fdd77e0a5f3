"""Transfer functions as a design writes them, such as `2*exp(-0.1*s)/(5*s + 1)*u`, and their equations."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from codesign.design.expression import DELAY, Call, Expression, Name, evaluate, names_in, parse_expression
from codesign.errors import InputError
from codesign.linear.rational import Rational
from codesign.linear.realisation import MAX_ORDER, Block, Path, Port
from codesign.units import NUMBER, parse_unit, show

_MOST_PATHS = 256
#: A sum of paths, by their input and their delay. The input is empty for a part that has none.
_Sum = dict[Port, Rational]
_NO_INPUT = Port("")
_POWERS = str.maketrans({"²": "^2", "³": "^3", "⁴": "^4"})


class Transfer(NamedTuple):
    """One output: the sum of its paths and a constant."""

    paths: list[Path]
    offset: float


def parse_transfer(text: str, names: Collection[str], inputs: Collection[str]) -> Expression:
    """`names` are its constants, and `s` or `z`. A product needs no `*`, and `u(s)` is the input `u`."""
    _check_seconds(text, [*names, *inputs])
    for name in inputs:
        text = re.sub(rf"(?<!\w)({re.escape(name)})\([sz]\)", r"\1", text)
    return parse_expression(text.translate(_POWERS), [*names, *inputs], factors=inputs)


def _check_seconds(text: str, names: Collection[str]) -> None:
    """An s after a number is the variable, and after a prefix it is seconds. Either can mislead."""
    if re.search(rf"(?<![\w.]){NUMBER} ?s ?\* ?s\b", text):
        raise InputError("the s after a number is the variable here, not seconds; write 5*s, or 5*s^2")
    has_variable = re.search(r"(?<![^\W\d])[sz](?![^\W²³⁴])", text)
    for time in re.finditer(rf"(?<![\w.]){NUMBER} ?(?P<unit>[^\W\d]s)(?![^\W²³⁴])", text):
        before, after = text[: time.start()].rstrip(), text[time.end() :].lstrip().translate(_POWERS)
        ends_a_sum = before.endswith(("+", "-")) and after[:1] in ("", ")")
        starts_a_term = after.startswith(("+", "-", "^", "**")) and not before.endswith(("*", "/"))
        is_a_time = time["unit"] not in names and parse_unit(time["unit"])
        if is_a_time and (ends_a_sum or starts_a_term or not has_variable):
            raise InputError(
                f"the s in '{time[0]}' is seconds; to multiply by the variable, write {time[0]}*s"
            )


def transfer_of(
    output: str, expression: Expression, variable: str, constants: Mapping[str, float], only_input: str | None
) -> Transfer:
    """An expression that names no input is taken to act on the `only_input`, if there is one."""
    with np.errstate(all="ignore"):
        parts = _Algebra(variable, constants).sum_of(expression)
    if only_input and all(name == variable or name in constants for name in names_in(expression)):
        parts = {Port(only_input, delay): ratio for (_, delay), ratio in parts.items()}
    paths, offset = [], 0.0
    for port, ratio in parts.items():
        if port == _NO_INPUT and ratio.degrees == (0, 0):
            offset = ratio.gain
        elif not port.name:
            raise InputError("a part of it acts on no input; multiply each part by one, as in 2/(5*s + 1)*u")
        else:
            paths.append(_checked(Path(output, *port, ratio), variable))
    return Transfer(paths, offset)


def _checked(path: Path, variable: str) -> Path:
    above, below = path.ratio.degrees
    if path.delay < 0:
        raise InputError(
            f"it reads {path.input} {show(-path.delay, 's')} in the future; a dead time is exp(-T*s), with "
            "a minus sign"
        )
    if above > below:
        remedy = "a fast low-pass filter, as in s/(0.001*s + 1)" if variable == "s" else "a delay, 1/z"
        raise InputError(
            f"the path from {path.input} is improper, with {variable}^{above} over {variable}^{below}, so "
            f"nothing real can follow it; add {remedy}"
        )
    return path


class _Algebra(NamedTuple):
    variable: str
    constants: Mapping[str, float]

    def sum_of(self, expression: Expression) -> _Sum:
        parts = {port: ratio for port, ratio in self._parts(expression).items() if ratio.gain}
        for port, ratio in parts.items():
            if len(parts) > _MOST_PATHS or max(ratio.degrees) > MAX_ORDER:
                raise InputError(
                    f"it has over {_MOST_PATHS} paths, or an order over {MAX_ORDER}; simplify it"
                )
            numerator = ratio.numerator
            if not np.isfinite([port.delay, *numerator, *numerator / ratio.gain, 1 / ratio.gain]).all():
                raise InputError("a number in it is undefined or too large; check its constants")
        return parts

    def _parts(self, expression: Expression) -> _Sum:
        if (number := self._number(expression)) is not None:
            return {_NO_INPUT: Rational.of(number)}
        match expression:
            case Name(name):
                is_variable = name == self.variable
                return {_NO_INPUT: Rational.of(1, 0)} if is_variable else {Port(name): Rational.of(1)}
            case Call("negate", (inner,)):
                return self.sum_of(Call("*", (-1.0, inner)))
            case Call("-", (first, second)):
                return self.sum_of(Call("+", (first, Call("*", (-1.0, second)))))
            case Call("+", (first, second)):
                return _collected([*self.sum_of(first).items(), *self.sum_of(second).items()])
            case Call("*", (first, second)):
                return _product(self.sum_of(first), self.sum_of(second))
            case Call("/", (top, bottom)):
                return _product(self.sum_of(top), _inverse(self.sum_of(bottom)))
            case Call("exp", (exponent,)) if self.variable == "s":
                return _dead_time(self.sum_of(exponent))
            case Call("pow", (base, power)) if self._number(base) is not None:
                return self.sum_of(Call("exp", (Call("*", (Call("log", (base,)), power)),)))
            case Call("pow", (base, power)) if (count := self._number(power)) is not None:
                return _power(self.sum_of(base), count)
        inside = next(name for name in names_in(expression) if name not in self.constants)
        raise InputError(
            f"'{inside}' stands inside {getattr(expression, 'operation', '')}, and a transfer function has "
            "only + - * /, whole powers and exp(-T*s); put what is nonlinear in a plant under plant.define"
        )

    def _number(self, expression: Expression) -> float | None:
        is_constant = all(name in self.constants and name != self.variable for name in names_in(expression))
        return float(evaluate(expression, self.constants)) if is_constant else None


def _collected(parts: Iterable[tuple[Port, Rational]]) -> _Sum:
    total: _Sum = {}
    for (name, delay), ratio in parts:
        port = Port(name, float(f"{delay:.12g}"))  # So that 0.1 + 0.2 is the same delay as 0.3.
        total[port] = total[port] + ratio if port in total else ratio
    return total


def _product(first: _Sum, second: _Sum) -> _Sum:
    names = [next((port.name for port in parts if port.name), "") for parts in (first, second)]
    if all(names):
        raise InputError(
            f"it multiplies {names[0]} by {names[1]}, and a transfer function is linear in its inputs; put "
            "what is nonlinear in a plant under plant.define"
        )
    if len(first) * len(second) > _MOST_PATHS:
        raise InputError(f"it has over {_MOST_PATHS} paths; simplify it")
    return _collected(
        (Port(own.name or other.name, own.delay + other.delay), first[own] * second[other])
        for own in first
        for other in second
    )


def _inverse(parts: _Sum) -> _Sum:
    if not parts:
        raise InputError("it divides by zero; check its constants")
    if name := next((port.name for port in parts if port.name), ""):
        raise InputError(f"it divides by {name}, and a transfer function is linear in its inputs; correct it")
    if len(parts) > 1:
        raise InputError(
            "a dead time stands in a sum below the line; in a plant, write that loop as two entries, "
            "each of which reads the other"
        )
    return {Port("", -port.delay): ratio.inverse() for port, ratio in parts.items()}


def _power(base: _Sum, count: float) -> _Sum:
    order = max((max(ratio.degrees) for ratio in base.values()), default=0)
    if not count.is_integer() or abs(count) * max(order, 1) > MAX_ORDER:
        raise InputError(f"a power is {count:g}; give a whole one, and keep the order within {MAX_ORDER}")
    factor = _inverse(base) if count < 0 else base
    return reduce(_product, [factor] * int(abs(count)), {_NO_INPUT: Rational.of(1)})


def _dead_time(exponent: _Sum) -> _Sum:
    ratio = exponent.get(_NO_INPUT, Rational.of(0))
    if exponent.keys() - {_NO_INPUT} or ratio.poles or ratio.degrees[0] > 1:
        raise InputError("exp stands for a dead time here; write it like exp(-0.1*s)")
    slope, constant = [0.0, *ratio.numerator][-2:]
    return {Port("", -float(slope)): Rational.of(np.exp(constant))}


def weighted_sum(parts: Iterable[tuple[float, Expression]]) -> Expression:
    """A weight is an operation on constants, and so is data once compiled: a new one needs no compiling."""
    return _total([Call("*", (Call("+", (float(weight), 0.0)), part)) for weight, part in parts if weight])


def _total(parts: Sequence[Expression]) -> Expression:
    if len(parts) < 2:
        return parts[0] if parts else 0.0
    half = math.ceil(len(parts) / 2)
    return Call("+", (_total(parts[:half]), _total(parts[half:])))


def _delayed(port: Port) -> Expression:
    name = Name(port.name)
    return Call(DELAY, (name, Call("-", (Name("t"), port.delay)))) if port.delay else name


def equations_of(
    blocks: Iterable[Block],
    offsets: Mapping[str, float],
    read: Callable[[Port], Expression] = _delayed,
    read_directly: Callable[[Port], Expression] = _delayed,
) -> tuple[dict[str, Expression], dict[str, Expression]]:
    """Each state's equation, and that of each output in `offsets`. The last two say how an input is read."""
    states: dict[str, Expression] = {}
    outputs: dict[str, list[tuple[float, Expression]]] = {name: [(x, 1.0)] for name, x in offsets.items()}
    for system, inputs, ports in blocks:
        # A user's name has no backtick, so these cannot collide.
        own = [f"`state {len(states) + number + 1}`" for number in range(system.order)]
        operands = [*map(Name, own), *map(read, inputs)]
        for name, row in zip(own, np.hstack([system.a, system.b]), strict=True):
            states[name] = weighted_sum(zip(row, operands, strict=True))
        for (name, delay), row in zip(ports, np.hstack([system.c, system.d]), strict=True):
            operands = [*(_delayed(Port(state, delay)) for state in own), *map(read_directly, inputs)]
            outputs[name] += zip(row, operands, strict=True)
    # A plant of gains and dead times alone has no state, but the integrator needs one.
    return states or {"`state 1`": 0.0}, {name: weighted_sum(parts) for name, parts in outputs.items()}
