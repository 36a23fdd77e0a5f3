"""The terms of a model: products of lagged signals, and the signals derived from sensors."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from codesign.design.expression import Call, Expression, Name, evaluate, names_in, parse_expression
from codesign.errors import InputError

MAX_DEGREE = 15
MAX_LAG = 500
UNLIMITED = (-math.inf, math.inf)
_OFFSET = Name("")


class _Product(NamedTuple):
    """A tuple, since a search hashes and compares terms by the million."""

    factors: tuple[Name, ...]


class Term(_Product):
    """A product of lagged signals. A power repeats its factor; no factors at all is the constant 1."""

    __slots__ = ()

    def __new__(cls, factors: Iterable[Name] = ()) -> "Term":
        return tuple.__new__(cls, (tuple(sorted(factors)),))

    @property
    def degree(self) -> int:
        return len(self.factors)

    @property
    def depth(self) -> int:
        """How many samples back it reaches."""
        return max((factor.lag for factor in self.factors), default=0)

    def delayed(self, samples: int) -> "Term":
        return Term(Name(name, lag + samples) for name, lag in self.factors)

    def __str__(self) -> str:
        powers = [(factor, len(list(repeats))) for factor, repeats in groupby(self.factors)]
        return (
            "*".join(
                quoted(name) + (f"[{lag}]" if lag else "") + (f"**{power}" if power > 1 else "")
                for (name, lag), power in powers
            )
            or "1"
        )


@dataclass(frozen=True)
class Signal:
    """A weighted sum of channels plus an offset, held within limits.

    That gives differences (`V1 - V2`), moving averages (`0.5*u + 0.5*u[1]`), and the pieces of a
    piecewise-linear curve (`max(level - 5, 0)`, `clip(x - x[1], -0.01, 0.01)`).
    """

    #: Each part's channel and weight. A channel appears once for each of its lags.
    weights: tuple[tuple[str, float], ...]
    offset: float = 0.0
    #: How many samples ago each part is read; empty where all are read now.
    lags: tuple[int, ...] = ()
    limits: tuple[float, float] = UNLIMITED

    @classmethod
    def of(
        cls, parts: Mapping[Name, float], offset: float = 0.0, limits: tuple[float, float] = UNLIMITED
    ) -> "Signal":
        lags = tuple(part.lag for part in parts)
        weights = tuple((part.name, float(weight)) for part, weight in parts.items())
        return cls(weights, float(offset), lags if any(lags) else (), (float(limits[0]), float(limits[1])))

    @property
    def parts(self) -> dict[Name, float]:
        lags = self.lags or (0,) * len(self.weights)
        return {Name(name, lag): weight for (name, weight), lag in zip(self.weights, lags, strict=True)}

    @property
    def depth(self) -> int:
        """How many samples back it reaches."""
        return max(self.lags, default=0)

    @property
    def is_static_sum(self) -> bool:
        """Whether it is no more than a sum of present samples, which their own weights can stand for."""
        return not self.lags and self.limits == UNLIMITED

    def __str__(self) -> str:
        return format(self)

    def __format__(self, digits: str) -> str:
        parts = [
            (weight, ("" if abs(weight) == 1 else f"{abs(float(weight)):{digits}}*") + str(Term((part,))))
            for part, weight in self.parts.items()
        ]
        parts += [(self.offset, format(abs(float(self.offset)), digits))] if self.offset else []
        text = " ".join(f"{'-' if sign < 0 else '+'} {part}" for sign, part in parts).removeprefix("+ ")
        low, high = self.limits
        if self.limits == UNLIMITED:
            return text
        if high == math.inf:
            return f"max({text}, {low:{digits}})"
        if low == -math.inf:
            return f"min({text}, {high:{digits}})"
        return f"clip({text}, {low:{digits}}, {high:{digits}})"


def quoted(name: str) -> str:
    """A name as an expression must spell it: in backticks, unless it is a plain word."""
    return name if name.isidentifier() else f"`{name}`"


def parse_term(text: str, names: Collection[str]) -> Term:
    """`D*V1[1]**2` and the like."""
    term = Term(_factors(parse_expression(text, names, lags=True), text))
    if term.depth > MAX_LAG:
        raise InputError(f"'{text}' reaches {term.depth} samples back; keep lags to {MAX_LAG} at most")
    return term


def parse_signal(text: str, channels: Collection[str]) -> Signal:
    """`V1 - V2`, `clip(x - x[1], -0.01, 0.01)` and the like."""
    inner, limits = _limited(parse_expression(text, channels, lags=True), text)
    found = _affine(inner, text)
    order = {name: place for place, name in enumerate(channels)}
    used = sorted((part for part in found if part.name and found[part]), key=lambda p: (order[p.name], p.lag))
    if not used or not all(abs(value) < 1e100 for value in found.values()):
        raise InputError(f"'{text}' is constant or not finite; write a sum of sensors, such as V1 - V2")
    signal = Signal.of({part: found[part] for part in used}, found.get(_OFFSET, 0.0), limits)
    if signal.depth > MAX_LAG:
        raise InputError(f"'{text}' reaches {signal.depth} samples back; keep lags to {MAX_LAG} at most")
    return signal


def _limited(expression: Expression, text: str) -> tuple[Expression, tuple[float, float]]:
    """What is inside an outer min, max or clip with constant limits; and those limits."""
    match expression:
        case Call("max" | "min" as side, pair) if any(map(_is_constant, pair)):
            inner, limit = sorted(pair, key=_is_constant)
            value = float(evaluate(limit, {}))
            low, high = (value, math.inf) if side == "max" else (-math.inf, value)
        case Call("clip", (inner, *ends)) if all(map(_is_constant, ends)):
            low, high = (float(evaluate(end, {})) for end in ends)
        case _:
            return expression, UNLIMITED
    if not low < high:
        raise InputError(f"'{text}' has no room between its limits; give the lower one first")
    return inner, (low, high)


def _is_constant(expression: Expression) -> bool:
    return not any(names_in(expression))


def _factors(expression: Expression, text: str) -> list[Name]:
    match expression:
        case 1.0:
            factors = []
        case Name():
            factors = [expression]
        case Call("*", (left, right)):
            factors = _factors(left, text) + _factors(right, text)
        case Call("pow", (base, float() as power)) if power.is_integer() and power >= 1:
            factors = _factors(base, text) * int(min(power, MAX_DEGREE + 1))
        case _:
            raise InputError(
                f"'{text}' is not a product of signals; write it like D*V1[1]**2, "
                "and give a sum such as V1 - V2 a name under controller.signals"
            )
    if len(factors) > MAX_DEGREE:
        raise InputError(f"'{text}' has too high a degree; keep it to {MAX_DEGREE} at most")
    return factors


def _affine(expression: Expression, text: str) -> dict[Name, float]:
    """Each lagged name's weight, with the offset under the empty name."""

    def scaled(part: Expression, factor: float) -> dict[Name, float]:
        return {name: weight * float(factor) for name, weight in _affine(part, text).items()}

    if _is_constant(expression):
        return {_OFFSET: float(evaluate(expression, {}))}
    match expression:
        case Name():
            return {expression: 1.0}
        case Call("negate", (part,)):
            return scaled(part, -1)
        case Call("+" | "-" as sign, (left, right)):
            first, second = scaled(left, 1), scaled(right, -1 if sign == "-" else 1)
            return {name: first.get(name, 0.0) + second.get(name, 0.0) for name in first | second}
        case Call("*", (left, right)) if _is_constant(left):
            return scaled(right, evaluate(left, {}))
        case Call("*" | "/" as operation, (left, right)) if _is_constant(right):
            return scaled(left, evaluate(Call(operation, (1.0, right)), {}))
    raise InputError(
        f"'{text}' is not a weighted sum of sensors; write it like V1 - 0.5*V2 or max(V1 - 0.2, 0), "
        "and put products under controller.terms"
    )
