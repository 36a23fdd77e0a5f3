"""The kinds of value in a design file, and validation errors in words that name the remedy."""

import typing
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator

from codesign.design.document import Document, Key
from codesign.errors import InputError, suggest
from codesign.units import parse_in, parse_quantity

T = TypeVar("T")
SectionT = TypeVar("SectionT", bound="Section")
#: Beyond this, squares and products of values would overflow.
_LARGEST = 1e60
MAX_CHANNELS = 64
#: Sites may be more, where each has only its own terms.
MAX_SITES = 256


class Section(BaseModel):
    """A group of keys. It is frozen, and refuses a key that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_keys_take_defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {
            key: value for key, value in given.items() if value is not None or key not in cls.model_fields
        }


class Switchable(Section):
    """`off` is short for `{enabled: false}`."""

    @model_validator(mode="before")
    @classmethod
    def _on_or_off(cls, given: Any) -> Any:
        return {"enabled": given} if isinstance(given, bool | str) else given


class Value(float):
    """A number in SI units that remembers the unit it was written with, to be checked against its channel."""

    unit: str = ""
    in_percent: bool = False


def _value(given: Any) -> Value:
    quantity = parse_quantity(given)
    if abs(quantity.value) > _LARGEST:
        raise InputError(f"'{given}' is too large; keep it under {_LARGEST:g}")
    value = Value(quantity.value)
    value.unit, value.in_percent = quantity.unit, str(given).rstrip().endswith("%")
    return value


def _number(given: Any) -> float:
    value = _value(given)
    if value.unit:
        raise InputError(f"'{given}' is in {value.unit}; give a plain number")
    return float(value)


def _whole(given: Any) -> int:
    value = _number(given)
    if not value.is_integer():
        raise InputError(f"'{given}' is not a whole number; round it")
    return int(value)


def _in(unit: str) -> PlainValidator:
    def validate(given: Any) -> float:
        _value(given)
        return parse_in(given, unit)

    return PlainValidator(validate)


def between(low: float, high: float = _LARGEST) -> AfterValidator:
    def check(value: float) -> float:
        if not low <= value <= high:
            allowed = f"at least {low:g}" if high == _LARGEST else f"from {low:g} to {high:g}"
            raise InputError(f"{value:g} is out of range; it must be {allowed}")
        return value

    return AfterValidator(check)


def _positive(value: float) -> float:
    if value < 1 / _LARGEST:
        raise InputError(f"{value:g} is out of range; it must be above zero")
    return value


def checked_name(name: str) -> str:
    if not (name.strip() and name.isprintable() and len(name) <= 80) or "`" in name:
        raise InputError(f"{name[:80]!r} cannot be a name; use 1 to 80 printable characters and no backtick")
    return name


def as_list(given: Any) -> list[Any]:
    """One item may be written alone, in place of a list of one."""
    return list(given) if isinstance(given, list | tuple) else [given]


def _each(validate: Callable[[Any], Any]) -> PlainValidator:
    def each(given: Any) -> Any:
        if isinstance(given, dict):
            return {name: validate(item) for name, item in given.items()}
        return [validate(item) for item in given] if isinstance(given, list) else validate(given)

    return PlainValidator(each)


def _text(given: Any) -> str:
    if not isinstance(given, str | int | float):
        raise InputError("expected an expression; put quotes around it")
    return str(given)


def _matrix(element: Callable[[Any], float]) -> PlainValidator:
    """A number, a diagonal or a list of rows."""

    def matrix(given: Any) -> tuple[tuple[float, ...], ...]:
        rows = as_list(given)
        if not all(isinstance(row, list) for row in rows):
            if len(rows) > MAX_CHANNELS:
                raise InputError(f"has {len(rows)} entries; give at most {MAX_CHANNELS}")
            rows = [[item if i == j else 0 for j in range(len(rows))] for i, item in enumerate(rows)]
        if not rows or len({len(row) for row in rows}) != 1:
            raise InputError("the rows differ in length; write a matrix like [[0.3, 0], [0, 0.3]]")
        return tuple(tuple(float(element(item)) for item in row) for row in rows)

    return PlainValidator(matrix)


Positive = AfterValidator(_positive)
Quantity = Annotated[float, PlainValidator(_value)]
Number = Annotated[float, PlainValidator(_number)]
Whole = Annotated[int, PlainValidator(_whole)]
Seconds = Annotated[float, _in("s"), between(0)]
Hertz = Annotated[float, _in("Hz"), Positive]
Label = Annotated[str, AfterValidator(checked_name)]
Matrix = Annotated[tuple[tuple[float, ...], ...], _matrix(_value)]
PlainMatrix = Annotated[tuple[tuple[float, ...], ...], _matrix(_number)]
#: One setting for every channel, a list in their order, or a mapping by name.
EachQuantity = Annotated[float | list[float] | dict[str, float], _each(_value)]
EachText = Annotated[str | list[str] | dict[str, str], _each(_text)]


def for_channel(setting: T | list[T] | dict[str, T], name: str, names: typing.Sequence[str]) -> T:
    """One channel's share of an `Each...` setting."""
    if isinstance(setting, dict):
        return setting[name]
    return setting[names.index(name)] if isinstance(setting, list) else setting


def validated(schema: type[SectionT], document: Document) -> SectionT:
    """The document as a `schema`, or one error for its first mistake."""
    try:
        return schema.model_validate(document.content)
    except ValidationError as invalid:
        # A misspelt key also makes the right one missing, and the misspelling is the news.
        error = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        key = tuple(part for part in error["loc"] if part != "[key]")
        raise document.error(as_written(key, document.content), _in_words(schema, key, error)) from None


def as_written(key: Key, content: Any) -> Key:
    """A key without the position of an item that was written alone, in place of a list of one."""
    if not key:
        return ()
    if isinstance(key[0], int) and not isinstance(content, list):
        return as_written(key[1:], content)
    try:
        return (key[0], *as_written(key[1:], content[key[0]]))
    except (LookupError, TypeError):
        return key


def _in_words(schema: type[Section], key: Key, error: Any) -> str:
    kind, context = error["type"], error.get("ctx", {})
    if kind == "extra_forbidden":
        if error["input"] is None and str(key[-1]).endswith(")"):
            return "a comma has split an expression in two; put quotes around the expression"
        return f"unknown key; {suggest(str(key[-1]), _keys_at(schema, key[:-1]))}"
    if kind == "value_error":
        return str(context["error"])
    if kind == "literal_error":
        return f"'{error['input']}' is not known; use {context['expected']}"
    if kind == "missing":
        return "this is required; add it"
    if kind in ("too_short", "too_long"):
        bound = (
            f"at least {context['min_length']}" if kind == "too_short" else f"at most {context['max_length']}"
        )
        return f"has {context['actual_length']} entries; give {bound}"
    expected = {
        "model": "keys and values, as in {key: value}",
        "dict": "names and values, as in {name: value}",
        "tuple": "a list, as in [a, b]",
        "string": "text or an expression; put quotes around it",
        "bool": "true or false",
    }
    return f"expected {expected[kind.split('_')[0]]}" if kind.split("_")[0] in expected else str(error["msg"])


def _keys_at(annotation: Any, key: Key) -> list[str]:
    """The keys that the section at `key` knows."""
    arguments = [argument for argument in typing.get_args(annotation) if argument not in (type(None), ...)]
    if typing.get_origin(annotation) in (dict, tuple):
        return _keys_at(arguments[-1], key[1:])
    if arguments:
        return _keys_at(arguments[0], key)
    if key:
        return _keys_at(annotation.model_fields[key[0]].annotation, key[1:])
    return list(annotation.model_fields)
