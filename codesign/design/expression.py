"""Expressions in design files, parsed against a list of what is allowed. A user's text is never run."""

import ast
import itertools
import keyword
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from codesign.errors import InputError, suggest
from codesign.units import NUMBER, parse_quantity, parse_unit

MAX_LENGTH = 10_000
MAX_DEPTH = 150


class Name(NamedTuple):
    """A named value, `lag` samples ago."""

    name: str
    lag: int = 0


class Call(NamedTuple):
    """One of `OPERATIONS`, applied."""

    operation: str
    arguments: tuple["Expression", ...]


Expression = float | Name | Call


class Operation(NamedTuple):
    arity: int
    on_arrays: Callable[..., Any]


def _from_numpy(name: str) -> Operation:
    function = getattr(np, re.sub(r"^a(?=sin|cos|tan)", "arc", name))
    return Operation(function.nin, function)


def _condition(function: np.ufunc) -> Operation:
    return Operation(function.nin, lambda *values: function(*values) * 1.0)


_AS_IN_NUMPY = (
    "sin cos tan asin acos atan cosh tanh asinh acosh atanh exp expm1 log log10 log2 log1p sqrt "
    "sinh atan2 hypot floor ceil sign abs"
)
FUNCTIONS = {name: _from_numpy(name) for name in _AS_IN_NUMPY.split()} | {
    "min": Operation(2, np.minimum),
    "max": Operation(2, np.maximum),
    "pow": Operation(2, np.power),
    "clip": Operation(3, np.clip),
    "where": Operation(3, np.where),
}
OPERATIONS = FUNCTIONS | {
    "+": Operation(2, np.add),
    "-": Operation(2, np.subtract),
    "*": Operation(2, np.multiply),
    "/": Operation(2, np.divide),
    "%": Operation(2, np.mod),
    "negate": Operation(1, np.negative),
    "<": _condition(np.less),
    "<=": _condition(np.less_equal),
    ">": _condition(np.greater),
    ">=": _condition(np.greater_equal),
    "==": _condition(np.equal),
    "!=": _condition(np.not_equal),
    "and": _condition(np.logical_and),
    "or": _condition(np.logical_or),
    "not": _condition(np.logical_not),
}
#: `x(t - 2)` is a call of this on the name and the time. Only a plant's compiler can give it a value.
DELAY = "delay"
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_SYNTAX: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "pow",
    ast.USub: "negate", ast.Not: "not", ast.And: "and", ast.Or: "or",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
}  # fmt: skip
#: Signs as a paper or a word processor has them.
_TYPESET = str.maketrans({"^": "**", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*"})
_WORDS = {"if", "else", "and", "or", "not"}
_ALLOWED = "use numbers, names, + - * / ** %, comparisons, 'a if c else b' and functions such as sin or abs"


def parse_expression(
    text: str,
    names: Collection[str],
    *,
    lags: bool = False,
    delays: bool = False,
    factors: Collection[str] | None = None,
) -> Expression:
    """Parse `text`, in which `names` may stand, however they are spelt.

    `lags` allows `name[2]`, and `delays` allows `name(t - 2)`. With `factors`, the names that never stand
    below a line, a product needs no `*`.
    """
    return _parsed(text, tuple(names), lags, delays, None if factors is None else tuple(factors))


@lru_cache(maxsize=1024)  # A sweep checks the same design again for each run.
def _parsed(
    text: str, names: tuple[str, ...], lags: bool, delays: bool, factors: tuple[str, ...] | None
) -> Expression:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has over {MAX_LENGTH} characters; split it with plant.define")
    source, stand_ins = _with_plain_names(" ".join(text.split()), names)
    if factors is not None:
        source = _with_products(source, stand_ins, names, factors)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"cannot read '{text[:80]}'; check that its brackets match, are nested at most "
            f"{MAX_DEPTH} deep, and that every product has its *"
        ) from None
    return _Translator(stand_ins, names, lags, delays, itertools.count()).translate(tree, 0)


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    """The value of an expression on numbers or arrays. What is undefined comes out as NaN."""
    if isinstance(expression, Name):
        return values[expression.name]
    if isinstance(expression, Call):
        arguments = [evaluate(argument, values) for argument in expression.arguments]
        with np.errstate(all="ignore"):
            return OPERATIONS[expression.operation].on_arrays(*arguments)
    return expression


def names_in(expression: Expression) -> Iterator[str]:
    if isinstance(expression, Name):
        yield expression.name
    elif isinstance(expression, Call):
        for argument in expression.arguments:
            yield from names_in(argument)


def _with_plain_names(text: str, names: Collection[str]) -> tuple[str, dict[str, str]]:
    """Swap names such as `lambda` or `V(out)` for ones that Python's parser takes, and `2 ms` for 0.002."""
    known = [
        re.escape(name) + r"(?!\w)" for name in sorted(names, key=len, reverse=True) if name[0].isalpha()
    ]
    token = rf"`[^`]+`|(?P<number>{NUMBER})(?P<unit> ?[^\W\d]+\b)?|{'|'.join([*known, ''])}[^\W\d]\w*"
    stand_ins: dict[str, str] = {}

    def replace(match: re.Match[str]) -> str:
        if not match["number"]:
            return plain(match[0])
        unit = (match["unit"] or "").strip()
        if unit not in names and parse_unit(unit):
            return repr(parse_quantity(match[0]).value)
        is_known = any(unit in group for group in (names, FUNCTIONS, _CONSTANTS))
        return f"{match['number']} {plain(unit)}" if is_known else match[0]

    def plain(name: str) -> str:
        if name in _WORDS or (keyword.iskeyword(name) and name not in names):
            return name
        stand_in = f"n{len(stand_ins)}"
        stand_ins[stand_in] = name.strip("`")
        return stand_in

    source = re.sub(token, replace, text).translate(_TYPESET)
    if "#" in source:
        raise InputError("'#' cannot stand in an expression; put a space before a comment")
    return source, stand_ins


def _with_products(
    source: str, stand_ins: Mapping[str, str], names: Collection[str], factors: Collection[str]
) -> str:
    """With the `*` that `5s` and `(s + 1)(s + 2)` leave out. `1/2s` and `e^-2s` can be read in two ways."""
    written, ends_value = list[str](), False
    # For each open bracket: the operators since the last + - or *.
    pending: list[set[str]] = [set()]
    for token in re.findall(rf"{NUMBER}|\w+|\*\*|[<>=!]=|\S", source):
        name, is_number = stand_ins.get(token), bool(re.fullmatch(NUMBER, token))
        if ends_value and (name or token == "("):
            if name not in factors and ("/" in pending[-1] or ("**" in pending[-1] and name)):
                raise InputError(
                    f"it is not clear whether '{name or token}' belongs to the divisor or power before it; "
                    "add brackets, as in 1/(2*s), or a *"
                )
            written.append("*")
            pending[-1] = set()
        if token == "(":
            pending.append(set())
        elif token == ")" and len(pending) > 1:
            pending.pop()
        elif token in ("/", "**"):
            pending[-1].add(token)
        elif token in ("+", "-", "*", ",") and ends_value:
            pending[-1] = set()
        written.append(token)
        is_function = name in (*FUNCTIONS, *_ALIASES) and name not in names
        ends_value = is_number or token == ")" or bool(name and not is_function)
    return " ".join(written)


class _Translator(NamedTuple):
    """Python's syntax tree to an `Expression`, refusing all that is not listed."""

    stand_ins: dict[str, str]
    names: Collection[str]
    lags: bool
    delays: bool
    #: Counts the nodes made. In `a < b < c` the b stands twice, so nesting could double them at each level.
    made: Iterator[int]

    def translate(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_DEPTH:
            raise InputError(
                f"the expression is over {MAX_DEPTH} operations deep; split it with plant.define"
            )
        if next(self.made) > MAX_LENGTH:
            raise InputError(f"the expression has over {MAX_LENGTH} operations; split it with plant.define")

        def call(operation: str, *arguments: ast.expr) -> Call:
            return Call(operation, tuple(self.translate(argument, depth + 1) for argument in arguments))

        def chain(operation: str, parts: list[Expression]) -> Expression:
            if depth + len(parts) > MAX_DEPTH:
                raise InputError(f"the expression joins over {MAX_DEPTH} values; split it with plant.define")
            return parts[0] if len(parts) == 1 else Call(operation, (chain(operation, parts[:-1]), parts[-1]))

        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return float(value)
            case ast.Name(id=name):
                return self._value(self.stand_ins.get(name, name))
            case ast.Subscript(value=ast.Name(id=name), slice=lag) if self.lags:
                return self._lagged(self.stand_ins.get(name, name), lag)
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.translate(operand, depth + 1)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _SYNTAX:
                return call(_SYNTAX[type(op)], operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYNTAX:
                return call(_SYNTAX[type(op)], left, right)
            case ast.BoolOp(op=op, values=values):
                return chain(_SYNTAX[type(op)], list(call("and", *values).arguments))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _SYNTAX for op in ops):
                pairs = zip(ops, [left, *rest], rest, strict=False)
                return chain("and", [call(_SYNTAX[type(op)], a, b) for op, a, b in pairs])
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return call("where", test, body, otherwise)
            case ast.Call(func=ast.Name(id=name) as signal, args=[time], keywords=[]) if self._is_signal(
                name
            ):
                return call(DELAY, signal, time)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                function = self._function(self.stand_ins.get(name, name), len(arguments))
                applied = call(function, *arguments)
                return chain(function, list(applied.arguments)) if function in ("min", "max") else applied
        written = re.sub(r"\bn\d+\b", lambda match: self.stand_ins.get(match[0], match[0]), _unparsed(node))
        raise InputError(f"'{written[:80]}' is not allowed; {_ALLOWED}")

    def _is_signal(self, stand_in: str) -> bool:
        name = self.stand_ins.get(stand_in, stand_in)
        return self.delays and name in self.names and name not in ("t", *FUNCTIONS, *_ALIASES)

    def _value(self, name: str) -> Expression:
        if name in self.names:
            return Name(name)
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        raise InputError(f"'{name}' is not defined; {suggest(name, self.names)}")

    def _lagged(self, name: str, lag: ast.expr) -> Name:
        if not isinstance(self._value(name), Name):
            raise InputError(f"'{name}' is a constant; leave out its lag")
        if not (isinstance(lag, ast.Constant) and type(lag.value) is int):
            raise InputError(f"the lag of '{name}' must be a whole number of samples ago, as in {name}[1]")
        return Name(name, lag.value)

    @staticmethod
    def _function(name: str, count: int) -> str:
        name = _ALIASES.get(name, name)
        if name not in FUNCTIONS:
            raise InputError(f"'{name}' is not an allowed function; {suggest(name, FUNCTIONS)}")
        arity = FUNCTIONS[name].arity
        if count != arity and not (name in ("min", "max") and count > arity):
            raise InputError(f"{name} is given {count} arguments; give it {arity}")
        return name


def _unparsed(node: ast.expr) -> str:
    try:
        return ast.unparse(node)
    except (RecursionError, ValueError):
        return type(node).__name__
