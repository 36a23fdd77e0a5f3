"""A sheet whose rows are frequencies: its headings tell what each column holds."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from codesign.data.labels import Label, is_time_name, parse_label, unit_of
from codesign.data.response import FrequencyResponse, NoiseSpectrum
from codesign.data.sheet import Column, Sheet, first_few
from codesign.errors import InputError

#: A phase without a unit is in radians if it stays within the first, and in degrees if it passes the second.
_RADIANS, _DEGREES = 6.6, 80.0
#: The watts in a milliwatt, times the ohms of an analyser's input.
_SQUARE_VOLTS_AT_0_DBM = 1e-3 * 50


def _word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?i)(?<![a-z])(?:{pattern})(?![a-z])")


class _Kind(Enum):
    """A heading is of the first kind that it has a word of."""

    COHERENCE = _word(r"coh(?:erence)?|kohärenz|gamma\^?2")
    NOISE = _word(r"noise|[apl]sd|density|spectrum|hz")
    PHASE = _word(r"phase|angle|arg|phi|deg(?:rees?)?|rad(?:ians?)?|°")
    REAL = _word("real|re|realteil")
    IMAGINARY = _word("imag(?:inary)?|im|imaginärteil")
    MAGNITUDE = _word(r"mag(?:n|nitude)?|gain|amp(?:l|litude)?|abs|modulus|betrag|ratio|db\w{0,2}|\|\w+\|")


_FREQUENCY = re.compile(r"(?i)(?:f|w|ω|omega)(?:[\W_].*)?|.*(?:freq|fréq|frec).*")
_IN_HERTZ = re.compile(r"(?<![a-zA-Z/√])([mkKMG]?)(?i:hz|hertz)(?![a-zA-Z])")
_IN_RADIANS = re.compile(r"(?i)rad|^(?:w|ω|omega)(?![a-z])")
_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
#: The level of one signal, and so no gain.
_LEVEL = re.compile(r"(?i)db[mvu]|dbfs|[(\[ ][mu]?v(?:pp|pk|rms)?[)\]]? *$")
_TOUCHSTONE = re.compile(r"(?i)([kmg]?hz)\s+S\s+(DB|MA|RI)\b")
_TOUCHSTONE_PARTS = {
    "DB": ("gain (dB)", "phase (deg)"),
    "MA": ("gain", "phase (deg)"),
    "RI": ("real", "imag"),
}
_ROOT = re.compile(r"(?i)sqrt|√|rt.?hz|root|\^?\(?(?:0?\.5|1/2)|asd|lsd")


@dataclass(frozen=True, eq=False)
class Sweep:
    """A file's columns as written, beside their frequencies in hertz."""

    source: str
    frequencies: np.ndarray
    columns: list[Column]
    notes: tuple[str, ...]

    @property
    def headings(self) -> list[str]:
        return [column.label.written or column.label.unit for column in self.columns]

    @property
    def kinds(self) -> list[str]:
        """What each column holds, in a word."""
        return [kind.name.lower() for kind in map(_kind, self.columns) if kind]

    @property
    def has_response(self) -> bool:
        return set(self.kinds) != {"noise"}

    def response(
        self,
        inputs: Sequence[str] = (),
        sensors: Sequence[str] = (),
        known: tuple[Sequence[str], Sequence[str]] = ((), ()),
    ) -> FrequencyResponse:
        """The names choose among traces, and else are given to them. A design's `known` ones only choose."""
        grid, own_inputs, own_sensors = _arranged(
            self.source, _traces(self), inputs or known[0], sensors or known[1]
        )
        values = np.array([[trace.values for trace in row] for row in grid]).transpose(2, 0, 1)
        coherence = np.array([[trace.coherence for trace in row] for row in grid]).transpose(2, 0, 1)
        names = tuple(inputs or own_inputs), tuple(sensors or own_sensors)
        if (len(names[1]), len(names[0])) != values.shape[1:]:
            raise InputError(
                f"{self.source} has the response from {', '.join(own_inputs)} to {', '.join(own_sensors)}, "
                f"not from {', '.join(names[0])} to {', '.join(names[1])}; give a trace for each pair, "
                "under headings such as 'y/u magnitude (dB)' and 'y/u phase (deg)'"
            )
        stated = None if (coherence == 1).all() else coherence
        response = FrequencyResponse(self.frequencies, values, *names, stated, source=self.source)
        return response.with_noise(self.noise(own_sensors)).usable()

    def noise(self, sensors: Sequence[str]) -> tuple[NoiseSpectrum, ...]:
        """One for each of the sensors, by name or else in order; or none."""
        columns = [column for column in self.columns if _kind(column) is _Kind.NOISE]
        named = {_trace_name(column).casefold(): column for column in columns}
        if all(name.casefold() in named for name in sensors):
            columns = [named[name.casefold()] for name in sensors]
        if columns and len(columns) != len(sensors):
            raise InputError(
                f"{self.source} has {len(columns)} noise spectra; give one for each of {', '.join(sensors)}, "
                f"under a heading such as '{sensors[0]} noise (V/sqrt(Hz))'"
            )
        return tuple(_spectrum(self, column) for column in columns)


def sweep_of(sheet: Sheet) -> Sweep | None:
    """None if it is a recording in time, in which a frequency may well be a channel."""
    if any(is_time_name(column.label.name) for column in sheet.columns):
        return None
    _label_from_settings(sheet)
    axis = next((column for column in sheet.columns if _is_axis(column)), None)
    columns = [column for column in sheet.columns if column is not axis and _kind(column)]
    if axis is None or all(_kind(column) is _Kind.PHASE for column in columns):
        _refuse_bare_sweep(sheet)
        return None
    gaps = np.flatnonzero(np.isnan([column.values for column in (axis, *columns)]).any(axis=0))
    left_out = "a value is missing, so the point is left out"
    notes = first_few(gaps, "points with a missing value", lambda row: f"{sheet.place(row)}: {left_out}")
    return Sweep(sheet.source, axis.values * _hertz(axis), columns, (*sheet.notes, *notes))


def _label_from_settings(sheet: Sheet) -> None:
    """A Touchstone file says what it holds in its option line, and LTspice only names the frequency."""
    if not sheet.columns or sheet.columns[0].label.name:
        return
    if option := next(filter(None, map(_TOUCHSTONE.match, sheet.settings)), None):
        # Of two ports, the second pair of columns is S21.
        first = 3 if len(sheet.columns) == 9 else 1
        headings = f"frequency ({option[1].upper()})", *_TOUCHSTONE_PARTS[option[2].upper()]
        sheet.columns, sheet.notes = [sheet.columns[0], *sheet.columns[first : first + 2]], []
        for column, heading in zip(sheet.columns, headings, strict=False):
            column.label = parse_label(heading)
    elif any(text.startswith("Freq.") for text in sheet.settings):
        sheet.columns[0].label, sheet.notes = parse_label("frequency (Hz)"), []


def _is_axis(column: Column) -> bool:
    if not (_FREQUENCY.fullmatch(column.label.name) or _IN_HERTZ.search(_heading(column))):
        return False
    steps = np.diff(column.values)
    return bool(max(np.sum(steps > 0), np.sum(steps < 0)) > 0.9 * len(steps) - 1)


def _refuse_bare_sweep(sheet: Sheet) -> None:
    """No time steps by a constant factor."""
    if len(sheet.columns) < 3 or sheet.rows < 10 or (first := sheet.columns[0].values[:1000]).min() <= 0:
        return
    steps = np.diff(np.log(first))
    if abs(steps.sum()) > np.log(30) and abs(steps / steps.mean() - 1).max() < 0.3:
        raise InputError(
            f"{sheet.source} looks like a frequency response, but its headings do not say what the columns "
            "are; start it with a line such as 'frequency (Hz), magnitude (dB), phase (deg)'"
        )


def _hertz(column: Column) -> float:
    if match := _IN_HERTZ.search(heading := _heading(column)):
        # A heading in lower case, such as freq_mhz, cannot tell milli from mega.
        if match[0] == "mhz":
            raise InputError(f"the unit of '{heading}' could be milli or mega; write mHz or MHz")
        return _PREFIXES[match[1]]
    return 1 / (2 * np.pi) if _IN_RADIANS.search(heading) else 1.0


def _heading(column: Column) -> str:
    _, unit, written = column.label
    return _spaced(written if unit in written else f"{written} ({unit})")


def _spaced(text: str) -> str:
    """`PhaseDeg` as two words."""
    return re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", text)


def _kind(column: Column) -> _Kind | None:
    """By its last word, so that a sensor may be called `angle`; and else by its unit."""
    name, unit, _ = column.label
    if re.search(r"(?i)/\W*(?:sqrt|√|rt|root)?\W*hz", _heading(column)):
        return _Kind.NOISE
    found = [
        (match.end(), kind)
        for kind in _Kind
        for match in kind.value.finditer(_spaced(_without_unit(name)))
        if match[0].lower() != "hz"
    ]
    if found:
        return max(found, key=lambda each: each[0])[1]
    return next((k for k in _Kind if k is not _Kind.NOISE and k.value.search(unit)), None)


def _without_unit(name: str) -> str:
    return re.sub(r"\s+\(.*\)$|\s*\[.*\]$|\(\)$", "", name)


def _trace_name(column: Column) -> str:
    """What is left of a heading without the words for its kind: `Channel A`, `y/u` or nothing."""
    name, kind = _without_unit(column.label.name), _kind(column)
    if path := re.match(r"([^/]+/[^\s:]+)[\s:]+\w", name):
        return path[1]
    if kind is _Kind.NOISE and (own := re.match(r"(.+?)[\s_:]+(?i:noise)", name)):
        return own[1]
    name = kind.value.sub(" ", _spaced(name)) if kind else name
    return " ".join(re.sub(r"(?i)(?<![a-z])(?:gain|part|unwrapped)(?![a-z])|[\W_]", " ", name).split())


@dataclass(frozen=True, eq=False)
class _Trace:
    values: np.ndarray
    coherence: np.ndarray
    is_level: bool


def _traces(sweep: Sweep) -> dict[str, _Trace]:
    parts: dict[str, dict[_Kind | None, Column]] = defaultdict(dict)
    # Of two magnitudes under one name, the level is the drive's.
    for column in sorted(sweep.columns, key=_is_level):
        parts[_trace_name(column)].setdefault(_kind(column), column)
    traces = {name: trace for name, own in parts.items() if (trace := _trace(sweep, own))}
    # One trace may have its parts under different names, or be saved twice.
    kinds = [kind for own in parts.values() for kind in own]
    pooled = {kind: column for own in reversed(parts.values()) for kind, column in own.items()}
    is_one = all(kinds.count(kind) == 1 for kind in (_Kind.PHASE, _Kind.MAGNITUDE))
    if not traces and is_one and (trace := _trace(sweep, pooled)):
        return {"": trace}
    if not traces:
        listed = ", ".join(f"'{column.label.written}'" for column in sweep.columns[:6])
        raise InputError(
            f"{sweep.source} has {listed} against frequency, but a response needs a magnitude with its "
            "phase, or real and imaginary parts; export both"
        )
    (name, first), *others = traces.items()
    is_repeated = all(np.allclose(each.values, first.values, 1e-3, 0, True) for _, each in others)
    return {name: first} if is_repeated and "/" not in name else traces


def _trace(sweep: Sweep, parts: dict[_Kind | None, Column]) -> _Trace | None:
    if _Kind.REAL in parts and _Kind.IMAGINARY in parts:
        size = parts[_Kind.REAL]
        values = (size.values + 1j * parts[_Kind.IMAGINARY].values) * _scale(size.label)
    elif _Kind.MAGNITUDE in parts and _Kind.PHASE in parts:
        size = parts[_Kind.MAGNITUDE]
        values = _magnitude(size) * np.exp(1j * _phase(sweep, parts[_Kind.PHASE]))
    else:
        return None
    coherence = parts[_Kind.COHERENCE].values if _Kind.COHERENCE in parts else np.ones(len(values))
    return _Trace(values, coherence / (100 if np.nanmax(coherence) > 1.5 else 1), _is_level(size))


def _is_level(column: Column) -> bool:
    return bool(_LEVEL.search(_heading(column)))


def _scale(label: Label) -> float:
    unit = unit_of(label.unit)
    return unit.value if unit else 1.0


def _magnitude(column: Column) -> np.ndarray:
    if "db" in _heading(column).lower() or (column.values < 0).any():
        return 10 ** (column.values / 20)
    return column.values * _scale(column.label)


def _phase(sweep: Sweep, column: Column) -> np.ndarray:
    heading, most = _heading(column).lower(), np.nanmax(abs(column.values), initial=0)
    if re.search("deg|°|º|grad", heading) or ("rad" not in heading and most > _DEGREES):
        return np.radians(column.values)
    if "rad" in heading or most < _RADIANS:
        return column.values
    raise InputError(
        f"{sweep.source}: '{column.label.written}' reaches {most:.3g}, which may be degrees or radians; "
        "put (deg) or (rad) in its heading"
    )


def _arranged(
    source: str, traces: dict[str, _Trace], inputs: Sequence[str], sensors: Sequence[str]
) -> tuple[list[list[_Trace]], list[str], list[str]]:
    """A row of traces for each sensor, and what the file calls the inputs and sensors."""
    if all(name.count("/") == 1 for name in traces):
        to, of = (list(dict.fromkeys(side)) for side in zip(*(n.split("/") for n in traces), strict=True))
        to, of = _among(to, sensors) or to, _among(of, inputs) or of
        if missing := [f"{y}/{u}" for y in to for u in of if f"{y}/{u}" not in traces]:
            raise InputError(f"{source} has no trace {missing[0]}; give one for each sensor and input")
        return [[traces[f"{y}/{u}"] for u in of] for y in to], of, to
    drive = _among(list(traces), inputs) if len(traces) > len(inputs) == 1 else []
    others = [name for name in traces if name not in drive]
    if not (chosen := others if len(others) == 1 else _among(others, sensors)):
        raise InputError(
            f"{source} has the traces {', '.join(traces)}; name the plant's with --sensors, and if another "
            "one is the drive, to divide it by, that with --inputs"
        )
    own = [traces[name] for name in chosen]
    if drive:
        own = [_Trace(each.values / traces[drive[0]].values, each.coherence, False) for each in own]
    if any(each.is_level for each in own):
        raise InputError(
            f"{source} has the level of a signal, and not its ratio to the drive; export the ratio in dB, or "
            "the drive too, and name that trace with --inputs"
        )
    return [[each] for each in own], ["u"], chosen if len(chosen) > 1 else ["y"]


def _among(own: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The file's own names for all that are wanted, or none."""
    names = {re.sub(r"[\W_]", "", name).casefold(): name for name in own}
    found = [names.get(re.sub(r"[\W_]", "", name).casefold()) for name in wanted]
    return [] if None in found else [name for name in found if name is not None]


def _spectrum(sweep: Sweep, column: Column) -> NoiseSpectrum:
    heading, values = _heading(column), column.values
    if not re.search(r"(?i)[apl]sd|hz", heading):
        raise InputError(
            f"{sweep.source}: '{heading}' is no density, so its size depends on the analyser's bandwidth; "
            "export it per hertz, and put V/sqrt(Hz) or V^2/Hz in its heading"
        )
    base = re.search(r"[(\[] *([a-zA-Zµμ]+)(?:\^?2|²|\*\*2)? */", heading)
    scale = _scale(Label(unit=base[1].removesuffix("rms"))) if base else 1.0
    if "db" in heading.lower():
        density = 10 ** (values / 20) * (np.sqrt(_SQUARE_VOLTS_AT_0_DBM) if "dbm" in heading.lower() else 1)
    else:
        density = scale * (values if _ROOT.search(heading) else np.sqrt(abs(values)))
    rows = np.flatnonzero((sweep.frequencies > 0) & (density > 0) & np.isfinite(density))
    if len(rows) < 2:
        raise InputError(f"{sweep.source}: '{heading}' has no values above zero; export the spectrum again")
    rows = rows[np.argsort(sweep.frequencies[rows])]
    return NoiseSpectrum(sweep.frequencies[rows], density[rows])
