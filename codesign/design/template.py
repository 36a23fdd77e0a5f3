"""A commented design file to start from."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from codesign.design.document import Document, parse_document
from codesign.design.load import Design, design_from
from codesign.units import digits_for, parse_unit

#: A recording that is faster than 100 MHz can serve gets a clock that leaves room for a core.
_CLOCKS_AN_UPDATE = 20
#: The moving target spans these percentiles of the recorded values, but at most this share of the way from
#: their middle to the nearer extreme, where an actuator was probably at its limit.
_SPANNED, _OF_THE_WAY = (10, 90), 0.6
#: Cutoffs in cycles a response time (see `_response_time`), each with its bounds in cycles an update. The
#: target moves a few times more slowly than the recording did, and the excitation faster.
_TARGET_CUTOFF, _TARGET_BOUNDS = 0.08, (1e-4, 0.01)
_EXCITATION_CUTOFF, _EXCITATION_BOUNDS = 2.0, (0.03, 0.1)
#: An input far from zero gets more bits than usual, so that what was recorded still spans this many codes.
_LEAST_CODES, _ACTUATOR_BITS = 1024, (16, 24)
#: A run is scored from this many response times on, or updates if that is later; and for this many updates.
_SETTLING, _LEAST_SETTLING, _SCORED = 15, 2000, 14_000

#: An angle whose whole path is under this many times its travel went one way, but for noise.
_ONE_WAY = 1.1


class Column(NamedTuple):
    """A recorded channel, in SI units. A `unit` of % has values from 0 to 1, and is written from 0 to 100."""

    name: str
    values: np.ndarray
    unit: str
    #: Of a sensor that wraps, whose values are unwrapped.
    turn: float | None = None
    #: Whether it was read as negative, before that.
    is_signed: bool = False

    def written(self, value: float, digits: int = 6) -> str:
        """A value as a design file has it."""
        digits = digits_for(value, float(np.ptp(self.values)), digits)
        number = f"{value * (100 if self.unit == '%' else 1) + 0.0:.{digits}g}"
        # A recording's `g` or `pH` is not converted, but a design file would read grams or picohenries.
        reads_back = self.unit == "%" or parse_unit(self.unit) == (1.0, self.unit)
        return f"{number} {self.unit}" if reads_back else number

    @property
    def ends(self) -> tuple[str, str]:
        """The lowest and the highest value."""
        return self.written(self.values.min(), 9), self.written(self.values.max(), 9)

    @property
    def one_turn(self) -> tuple[float, float]:
        """The range of a sensor that wraps: from zero, unless it was read as negative."""
        turn = self.turn or 0.0
        return (-turn / 2, turn / 2) if self.is_signed else (0.0, turn)

    @property
    def spins(self) -> bool:
        """Whether it wraps, and only ever went one way."""
        travel = np.ptp(self.values)
        return bool(self.turn and travel > self.turn and abs(np.diff(self.values)).sum() < _ONE_WAY * travel)

    @property
    def is_relay(self) -> bool:
        """Whether an input was only ever on or off."""
        return len(levels := np.unique(self.values)) == 2 and 0 in levels

    @property
    def limits(self) -> tuple[str, str]:
        """Of an input: what was recorded, and from there to zero, where it rests."""
        return self.written(min(self.values.min(), 0), 9), self.written(max(self.values.max(), 0), 9)


class _Channel(NamedTuple):
    name: str
    keys: str
    remark: str = ""


def example_design(name: str) -> str:
    """A small design that runs as it is."""
    sensors = [_Channel(state, f"{_guess('-5 V', '5 V')}, bits: 12, noise: 2 mV") for state in "xy"]
    actuators = [_Channel("u", f"{_guess('-10 mA', '10 mA')}, bits: 16, lag: 2 us")]
    timing = {"update": "50 us", "latency": "1 us", "clock": "100 MHz"}
    return _render(name=name, example=True, sensors=sensors, actuators=actuators, controls=["x"], **timing)


def design_for_recording(
    name: str,
    inputs: Sequence[Column],
    sensors: Sequence[Column],
    controls: Sequence[str],
    disturbances: Sequence[str],
    update: float,
) -> str:
    """A design with a recording's names and period, whose limits, excitation and tasks keep to its values."""
    controlled = [next(column for column in sensors if column.name == control) for control in controls]
    response = max(_response_time(np.diff(c.values) if c.turn else c.values) for c in controlled)
    target_cutoff = float(np.clip(_TARGET_CUTOFF / response, *_TARGET_BOUNDS))
    settled = max(_LEAST_SETTLING, _SETTLING * response)
    centres, peaks = np.transpose(
        [_angle_target(c, target_cutoff) if c.turn else _target(c.values, len(controls)) for c in controlled]
    )
    speeds = [f"{np.diff(column.values).mean() / update:.4g}*t" for column in controlled if column.spins]
    means, spreads = np.transpose([_excitation(column.values) for column in inputs])
    text = _render(
        name=name,
        example=False,
        sensors=[_sensor(column, is_disturbance=column.name in disturbances) for column in sensors],
        actuators=list(map(_actuator, inputs)),
        controls=controls,
        centres=_each(controlled, centres),
        peaks=_each(controlled, peaks),
        ramps=f"[{', '.join(speeds)}]" if len(speeds) == len(controls) else None,
        means=_each(inputs, means),
        spreads=_each(inputs, spreads),
        **_timing(
            update, target_cutoff, np.clip(_EXCITATION_CUTOFF / response, *_EXCITATION_BOUNDS), settled
        ),
    )
    design_from(Document.of(parse_document(text, name).content, "the design for this recording"))
    return text


def design_for_response(
    name: str,
    inputs: Sequence[str],
    gains: Mapping[str, float],
    controls: Sequence[str],
    update: float,
    cutoff: float,
) -> str:
    """For commands of up to 1, and sensors with these `gains` up to the targets' `cutoff`."""
    ends = {sensor: [f"{end:g}" for end in _range(np.array([-gain, gain]))] for sensor, gain in gains.items()}
    text = _render(
        name=name,
        example=False,
        from_response=True,
        sensors=[_Channel(sensor, f"{_guess(*own)}, bits: 16") for sensor, own in ends.items()],
        actuators=[_Channel(each, f"{_guess('-1', '1')}, bits: 16, rest: 0") for each in inputs],
        controls=controls,
        centres=[0] * len(controls),
        peaks=f"[{', '.join(f'{0.3 * gains[each] / len(controls):.2g}' for each in controls)}]",
        means=0,
        spreads=0.05,
        **_timing(update, max(cutoff * update, _TARGET_BOUNDS[0]), _EXCITATION_BOUNDS[1], _LEAST_SETTLING),
    )
    design_from(Document.of(parse_document(text, name).content, "the design for this response"))
    return text


def _timing(update: float, target_cutoff: float, excitation_cutoff: float, settled: int) -> dict[str, Any]:
    """The template's values, from cutoffs in cycles an update."""
    return {
        "target_cutoff": f"{target_cutoff / update:.3g} Hz",
        "target_samples": max(4200, 100 * round(0.05 / target_cutoff)),
        "excitation_cutoff": f"{excitation_cutoff / update:.3g} Hz",
        "run": [f"{updates * update:.6g} s" for updates in (settled // 10, settled, settled + _SCORED)],
        "update": f"{update:.9g} s",
        "latency": "0 s",
        "clock": f"{max(100e6, _CLOCKS_AN_UPDATE / update) / 1e6:.9g} MHz",
    }


def guessed_ranges(design: Design) -> list[str]:
    """The keys of the ranges that are still as `new` made them up."""
    return [
        f"{kind}.{name}.range"
        for kind, channels in (("sensors", design.sensors), ("actuators", design.actuators))
        for name, channel in channels.items()
        if channel.range == channel.guessed and (kind, name, "range") not in design.document.overridden
    ]


def check_ranges_stated(design: Design) -> None:
    """On a board, a wrong range makes the resting code and the limits stand for other commands."""
    if keys := guessed_ranges(design):
        others = f", as are {', '.join(keys[1:])}" if keys[1:] else ""
        raise design.error(
            keys[0],
            f"this is only the guess of 'new'{others}, and a board would apply other commands than those "
            "meant. In the design, enter each converter's own range and bits, or delete 'guessed' where "
            "the guess is right. Then name that design in this command, or train again",
        )


def _response_time(values: np.ndarray) -> int:
    """The updates over which a channel's RMS change first reaches its deviation."""
    lags = np.unique(np.geomspace(1, max(len(values) // 2, 1), 60).astype(int))
    reached = (lag for lag in lags[:-1] if np.mean((values[lag:] - values[:-lag]) ** 2) >= values.var())
    return int(next(reached, lags[-1]))


def _target(values: np.ndarray, controls: int) -> tuple[float, float]:
    """The centre and the peak, for one of so many controlled variables."""
    low, high = np.percentile(values, _SPANNED)
    # Several must be within reach together, as their means are once the start has passed.
    centre = (low + high) / 2 if controls == 1 else values[len(values) // 2 :].mean()
    room = min(centre - values.min(), values.max() - centre)
    return centre, min((high - low) / 2, _OF_THE_WAY * room) / controls


def _angle_target(column: Column, cutoff: float) -> tuple[float, float]:
    """The centre, and a peak that asks for less speed than was recorded."""
    low, high = column.one_turn
    return (low + high) / 2, min((high - low) / 4, np.diff(column.values).std() / (2 * np.pi * cutoff))


def _excitation(values: np.ndarray) -> tuple[float, float]:
    """The centre and RMS of noise that is like an input, and keeps three deviations from its ends."""
    low, high = values.min(), values.max()
    centre = float(np.clip(values.mean(), (3 * low + high) / 4, (low + 3 * high) / 4))
    return centre, min(values.std(), (centre - low) / 3, (high - centre) / 3) or abs(centre) / 10 or 0.1


def _range(values: np.ndarray) -> tuple[float, float]:
    """Round numbers, about twice as wide as the values."""
    low, high = float(values.min()), float(values.max())
    span = (high - low) or abs(high) or 1.0
    grain = 10.0 ** math.floor(math.log10(span))
    return math.floor((low - span / 2) / grain) * grain, math.ceil((high + span / 2) / grain) * grain


def _guess(low: str, high: str) -> str:
    return f"range: [{low}, {high}], guessed: [{low}, {high}]"


def _sensor(column: Column, *, is_disturbance: bool) -> _Channel:
    guess = _guess(*(column.written(end, 10) for end in _range(column.values)))
    keys = f"{guess}, bits: 12, recorded: [{', '.join(column.ends)}]"
    if column.turn:
        bits, guess = math.log2(column.turn), _guess(*(column.written(end, 10) for end in column.one_turn))
        keys = f"{guess}, bits: {bits if bits.is_integer() and 4 <= bits <= 24 else 16:.0f}, wraps: true"
    return _Channel(column.name, keys, "a measured disturbance" if is_disturbance else "")


def _actuator(column: Column) -> _Channel:
    """Its range starts at zero or is centred there, so that one code is exactly off."""
    values, (low, high) = column.values, _range(column.values)
    end = max(-low, high)
    low, high = (0.0, high) if values.min() >= 0 else (-end, end)
    codes = _LEAST_CODES * (high - low) / (np.ptp(values) or high - low)
    bits = int(np.clip(math.ceil(math.log2(codes)), *_ACTUATOR_BITS))
    keys = [_guess(column.written(low, 10), column.written(high, 10)), f"bits: {bits}"]
    if column.limits == column.ends:  # Else training would advise narrower limits, which leave out the rest.
        keys.append(f"recorded: [{', '.join(column.ends)}]")
    if np.ptp(values):
        keys.append(f"limits: [{', '.join(column.limits)}]")
    if column.is_relay:
        keys.append(f"levels: [{', '.join(column.ends)}]")
    keys.append(f"rest: {column.written(0)}")  # Written out, so that narrower limits cannot move it.
    return _Channel(column.name, ", ".join(keys))


def _each(columns: Sequence[Column], values: Iterable[float]) -> str:
    return f"[{', '.join(column.written(value) for column, value in zip(columns, values, strict=True))}]"


def _as_yaml(text: str) -> str:
    is_plain = re.fullmatch(r"(?i)(?!(?:null|on|off|yes|no|true|false)$)[a-z_][\w-]*", text)
    return text if is_plain else json.dumps(text, ensure_ascii=False)


def _render(**values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("codesign.design"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["yaml"] = _as_yaml
    return environment.get_template("design.yaml.j2").render({"from_response": False, "ramps": None} | values)
