"""Named arrays as sheets: vectors are channels, scalars are settings, and a file may hold several sets."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from difflib import SequenceMatcher
from typing import Any, NamedTuple

import numpy as np

from codesign.data.labels import STAMP_LABEL, Label, is_time_name, parse_label
from codesign.data.limits import MAX_COLUMNS, MAX_DEPTH, check_shape
from codesign.data.sheet import Column, Sheet, first_few
from codesign.data.text.stamps import Clock, is_stamp
from codesign.errors import InputError

#: Where an array is in its file: the names of the structures around it, then its own. Items count from 1.
Key = tuple[str, ...]
Variables = dict[Key, np.ndarray]
#: The same by structure, and then by `_field_name`.
_Fields = dict[Key, dict[str, np.ndarray]]

#: The fields in which Simulink, dSPACE, `timeseries` and HDF5 attributes describe one signal.
_VALUES, _NAMES, _UNITS = ("data", "values"), ("label", "name", "title", "long_name"), ("unit", "units")
_LIST_OF_NAMES = re.compile("^(?!.*unit).*(?:name|label|head|col|chan|var|signal|field|item|legend|title)")
#: The fields of `iddata`, with the letter of a channel that has no name.
_IDDATA = {"inputdata": "u", "outputdata": "y"}
#: Stands for something that is no series of real numbers, so that the user is told that it is left out.
UNREAD = np.zeros(2, complex)


class _Signal(NamedTuple):
    """A vector or a matrix. `group` is the structure in which it stands beside other signals."""

    key: Key
    group: Key
    columns: list[Column]


def flatten(key: Key, value: Any) -> Iterator[tuple[Key, np.ndarray]]:
    """The plain arrays in a value of nested structures, cells, objects and data frames."""
    if value is None or len(key) > MAX_DEPTH or type(value).__name__ == "MatlabFunction":
        return
    if type(value).__name__ == "MatlabOpaque":
        value = getattr(value, "properties", {})
    if hasattr(value, "columns"):
        value = _frame_columns(value)
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from flatten((*key, str(name)), item)
    elif isinstance(value, list):
        if len(value) == 1:
            yield from flatten(key, value[0])
        elif all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size < 2 for cell in value):
            yield key, np.array(["".join(cell.ravel()) for cell in value])
        else:
            yield from flatten(key, dict(enumerate(value, 1)))
    else:
        yield from _flatten_array(key, np.asarray(value).squeeze())


def _flatten_array(key: Key, array: np.ndarray) -> Iterator[tuple[Key, np.ndarray]]:
    if array.dtype.names:
        is_structure = array.ndim and all(array.dtype[name].hasobject for name in array.dtype.names)
        fields = list(array.ravel()) if is_structure else {name: array[name] for name in array.dtype.names}
        yield from flatten(key, fields)
    elif array.dtype.kind in "SUT" or (array.size and all(isinstance(x, str | bytes) for x in array.flat)):
        texts = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in array.ravel().tolist()]
        yield key, np.array([text[:200] for text in texts[:MAX_COLUMNS]] or [""]).squeeze()
    elif array.dtype != object:
        yield key, array
    elif array.ndim:
        yield from flatten(key, list(array.ravel()))
    elif _is_container(array.item()):
        yield from flatten(key, array.item())


def _is_container(value: object) -> bool:
    return (
        isinstance(value, np.ndarray | Mapping) or hasattr(value, "columns") or hasattr(value, "properties")
    )


def _frame_columns(frame: Any) -> dict[str, np.ndarray]:
    """A pandas DataFrame's columns, with its index if that may be the time."""
    index, named = frame.index, list(frame.items())
    if index.dtype.kind in "Mmf" or (index.name is not None and index.name not in frame.columns):
        named.insert(0, ("time" if index.name is None else index.name, index))
    elif index.dtype.kind in "iu" and len(index) > 1 and 0.9 < (np.diff(index) == 1).mean() < 1:
        named.insert(0, ("Unnamed: 0", index))  # It shows where rows were dropped.
    columns = {}
    for name, column in named:
        if str(name) in columns and name != "Unnamed: 0":
            raise InputError(f"two columns of the table are called '{name}'; rename one")
        columns[str(name)] = _frame_values(column)
    return columns


def _frame_values(column: Any) -> np.ndarray:
    """Numbers, or times. Dates and times of day are often still text, as `read_csv` leaves them."""
    kind = column.dtype.kind
    try:
        if kind in "Mm":
            return column.to_numpy(f"{kind}8[ns]")
        if kind == "O" and len(column) and is_stamp(str(next(iter(column)))):
            seconds = np.array(list(map(Clock().seconds, map(str, column))))
            return np.round(1e9 * seconds).astype("m8[ns]")
        return UNREAD if kind == "c" else column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return UNREAD


def sheets_of(source: str, variables: Variables) -> list[Sheet]:
    """A sheet for each set of signals that are of one length and belong together."""
    variables = {_by_experiment(key): array for key, array in variables.items() if array.size}
    fields: _Fields = defaultdict(dict)
    for key, array in variables.items():
        fields[key[:-1]][_field_name(key)] = array
    by_length: dict[int, list[_Signal]] = defaultdict(list)
    others = []
    for key, array in variables.items():
        if array.dtype.kind in "biufMm" and array.ndim in (1, 2):
            check_shape(source, max(array.shape), array.size // max(array.shape))
            if not _is_copy_in_iddata(key, fields):
                by_length[max(array.shape)].append(_signal(key, array, fields))
        elif array.ndim and array.dtype.kind != "U":
            others.append(".".join(key))
    notes = first_few(others, "variables left out", "left out: {}".format)
    sets = [found for signals in by_length.values() for found in _sets(signals, 0)]
    if not sets:
        raise InputError(
            "; ".join([f"{source} has no vector of real numbers", *notes, "save each channel as one"])
        )
    check_shape(source, 0, len(sets))
    return [
        Sheet(source, _columns(source, signals), None, settings, [], notes[:], _set_name(signals, sets))
        for signals, settings in zip(sets, _settings(variables, sets), strict=True)
    ]


def _field_name(key: Key) -> str:
    """MATLAB's objects keep a property `Data` in a field `Data_`."""
    return key[-1].lower().rstrip("_") if key else ""


def _by_experiment(key: Key) -> Key:
    """An `iddata` has a cell of experiments in each field; here each experiment has the fields."""
    if len(key) > 1 and key[-1].isdigit() and _field_name(key[:-1]) in (*_IDDATA, "ts", "samplinginstants"):
        return (*key[:-2], key[-1], key[-2])
    return key


def _is_copy_in_iddata(key: Key, fields: _Fields) -> bool:
    return any(_field_name(key) == short and name in fields[key[:-1]] for name, short in _IDDATA.items())


def _texts(fields: _Fields, parent: Key, *names: str) -> list[str]:
    """The words in the first of these fields that has any, as a text array or as a cell of texts."""
    for name in names:
        found = fields[parent].get(name, np.array(0))
        if found.dtype.kind == "U" and "".join(found.ravel()).strip():
            return [text.strip() for text in found.ravel().tolist()]
    return []


def _signal(key: Key, array: np.ndarray, fields: _Fields) -> _Signal:
    field, group = _field_name(key), key[:-1]
    if array.dtype.kind in "Mm":
        seconds = (array.ravel() - array.flat[0]) / np.timedelta64(1, "s")
        return _Signal(key, group, [Column(STAMP_LABEL, seconds, key[-1] if key else "")])
    values = np.atleast_2d(np.array(array, dtype=float))
    values = np.ascontiguousarray(values.T if values.shape[0] >= values.shape[1] else values)
    stem, names, units = key[-1].rstrip("_") if key else "", [], []
    if field in _IDDATA or field == "samplinginstants":
        owner, kind = group[:-1] if group and group[-1].isdigit() else group, field.removesuffix("data")
        names = _texts(fields, owner, f"{kind}name")
        units = _texts(fields, owner, f"{kind}unit" if field in _IDDATA else "timeunit")
        stem = _IDDATA.get(field, "time")
    elif field in _VALUES and group:
        names, units = _texts(fields, group, *_NAMES), _texts(fields, group, *_UNITS)
        if len(values) > 1:
            names = _column_names(key, len(values), fields) or names
        stem, group = _stem_and_group(key, fields)
        if len(names) == 2 and is_time_name(parse_label(names[0]).name) and (np.diff(values[0]) <= 0).any():
            # No column is a time, so these are the titles of a plot's axes.
            stem, unit, _ = parse_label(names[1])
            names, units = [], units or [unit]
        elif stem == "time" or names == ["unnamed"]:
            names = []
        elif len(names) == 1 < len(values):
            stem, names = names[0], [name.strip() for name in names[0].split(",")]
    elif len(values) > 1:
        names = _column_names(key, len(values), fields)
    if len(names) != len(values):
        names = [stem] if len(values) == 1 else [""] * len(values)
    if len(units) != len(values):
        units = [units[0] if len(units) == 1 else ""] * len(values)
    columns = []
    for number, (name, unit, row) in enumerate(zip(names, units, values, strict=True), 1):
        label = parse_label(name, unit) if name else Label("", unit, f"{stem}{number}" if stem else "")
        path = ".".join([*group, label.written])
        columns.append(Column(label, row, path, is_input=field == "inputdata"))
    return _Signal(key, group, columns)


def _stem_and_group(key: Key, fields: _Fields) -> tuple[str, Key]:
    """For the values in a structure: what to call them if it does not say, and the structure around it."""
    own, number = key[:-1], ""
    if any(is_time_name(name) and array.ndim for name, array in fields[own].items()):
        is_vector = fields[own][_field_name(key)].ndim == 1
        return own[-1] if is_vector and not own[-1].isdigit() else key[-1].rstrip("_"), own
    if own[-1].isdigit() and len(own) > 1 and own[-2] in ("signals", "X", "Y"):
        own, number = own[:-1], own[-1]
    if own[-1] == "X" and key[-1] == "Data":
        return "time", own[:-1]  # dSPACE
    is_simulink = own[-1] == "signals" and len(own) > 1
    return (own[-2] if is_simulink else own[-1]) + number, own[:-1]


def _column_names(key: Key, count: int, fields: _Fields) -> list[str]:
    """A list of as many texts beside a matrix: of several, the one whose name is most like the matrix's."""
    lists = {name: texts for name, texts in fields[key[:-1]].items() if texts.dtype.kind == "U"}
    fitting = [name for name, texts in lists.items() if texts.size == count and _LIST_OF_NAMES.search(name)]
    best = max(fitting, key=lambda name: SequenceMatcher(a=name, b=_field_name(key)).ratio(), default=None)
    return [] if best is None else _texts(fields, key[:-1], best)


def _sets(signals: list[_Signal], depth: int) -> list[list[_Signal]]:
    """Signals of one length are one set, unless their structures repeat a name or differ in their times."""
    inner: dict[str, list[_Signal]] = defaultdict(list)
    for signal in signals:
        if len(signal.group) > depth:
            inner[signal.group[depth]].append(signal)
    if not inner or not _clash(signals):
        return [signals]
    shared = [signal for signal in signals if len(signal.group) <= depth]
    return [found for part in inner.values() for found in _sets(shared + part, depth + 1)]


def _clash(signals: list[_Signal]) -> bool:
    seen: dict[str, tuple[Key, np.ndarray]] = {}
    for signal in signals:
        for column in signal.columns:
            is_time = is_time_name(column.label.name)
            group, values = seen.setdefault(column.label.written, (signal.group, column.values))
            if group != signal.group and not (is_time and np.array_equal(values, column.values)):
                return True
    return False


def _columns(source: str, signals: list[_Signal]) -> list[Column]:
    """Inputs come first, and the columns of a lone matrix are numbered as those of a text file are."""
    columns = sorted(
        (column for signal in signals for column in signal.columns), key=lambda c: not c.is_input
    )
    check_shape(source, len(columns[0].values), len(columns))
    return [
        replace(c, label=c.label if c.label.name or len(signals) > 1 else Label("", c.label.unit))
        for c in columns
    ]


def _set_name(signals: list[_Signal], sets: list[list[_Signal]]) -> str:
    """The structure that holds a set; or if others share that, its first variable."""
    groups = Counter(max((signal.group for signal in found), key=len) for found in sets)
    group = max((signal.group for signal in signals), key=len)
    return ".".join(group if group and groups[group] == 1 else signals[0].key)


def _settings(variables: Variables, sets: list[list[_Signal]]) -> list[list[str]]:
    """Each scalar goes to the sets that are nearest to it in the file."""
    sets_at: dict[Key, set[int]] = defaultdict(set)
    for number, signals in enumerate(sets):
        for key in {signal.key[:depth] for signal in signals for depth in range(len(signal.key) + 1)}:
            sets_at[key].add(number)
    settings: list[list[str]] = [[] for _ in sets]
    for key, array in variables.items():
        if array.ndim or not key:
            continue
        owner = key[:-1] if _field_name(key) in _VALUES and len(key) > 1 else key
        units = (owner, "unit"), (owner, "units"), (owner[:-1], "TimeUnit"), (owner[:-2], "TimeUnit")
        unit = next((variables[(*at, name)] for at, name in units if (*at, name) in variables), "")
        for number in next(
            sets_at[key[:depth]] for depth in range(len(key), -1, -1) if key[:depth] in sets_at
        ):
            settings[number].append(f"{owner[-1].rstrip('_')}\t{array.item()}\t{unit}")
    return settings
