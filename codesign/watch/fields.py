"""What was typed into a field of the page, or chosen as a file. Each refusal names its field."""

import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from codesign.design import Converter
from codesign.design.document import read_document
from codesign.errors import InputError
from codesign.law import Model, load_model
from codesign.units import parse_quantity

_QUOTED = 40


def number(field: str, text: str, wanted: str, unit: str = "") -> float:
    """A plain number, or one in `unit`. `wanted` says what to give otherwise."""
    with suppress(InputError):
        if (quantity := parse_quantity(text)).unit in ("", unit):
            return quantity.value
    raise _refusal(field, text, wanted)


def channel_values(field: str, texts: list[str], channels: Mapping[str, Converter]) -> list[float]:
    if len(texts) != len(channels):
        raise InputError(f"give a value for each of {', '.join(channels)}")
    return [
        number(f"{field} {name}", text, f"a value such as {each.show(each.span / 10, 1)}", each.unit)
        for text, (name, each) in zip(texts, channels.items(), strict=True)
    ]


def count(field: str, text: str) -> int:
    wanted = "a number of updates, such as 20,000"
    with suppress(InputError):
        if (value := number(field, text.replace(",", ""), wanted)).is_integer():
            return int(value)
    raise _refusal(field, text, wanted)


def matrix_text(matrix: np.ndarray) -> str:
    return "; ".join(", ".join(f"{float(f'{value + 0:.4g}'):g}" for value in row) for row in matrix)


def matrix(field: str, text: str, before: np.ndarray, unit: str = "") -> np.ndarray:
    """In the shape of what it was `before`, which it stays to the last digit if its text is unchanged."""
    if text == matrix_text(before):
        return before
    wanted = f"{'a number' if before.size == 1 else 'rows'} like {matrix_text(before)}"
    wanted += f" {unit}" if unit else ", with no unit"
    with suppress(InputError):
        rows = [[number(field, each, wanted, unit) for each in row.split(",")] for row in text.split(";")]
        if list(map(len, rows)) == list(map(len, before)):
            return np.array(rows)
    raise _refusal(field, text, wanted)


def model_in(name: str, text: str) -> Model:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.yaml"
        path.write_text(text, encoding="utf-8", errors="replace")
        try:
            is_model = read_document(path).content.get("kind") == "controller"
        except InputError:
            is_model = False
        if not is_model:
            raise InputError(
                f"{name} is not a controller's model, or is damaged; choose a file that train, tune or "
                "Save model wrote"
            )
        try:
            return load_model(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from None


def _refusal(field: str, text: str, wanted: str) -> InputError:
    given = f"'{text[:_QUOTED]}'" if text.strip() else "empty"
    return InputError(f"{field} is {given}; give {wanted}")
