"""The law in floating point, between the same converters: the yardstick for what fixed point costs.

It reads the law, not the datapath, so it shares none of the datapath's formats or rewriting. Its state is
one array, so that compiled callers need only its address; the header says where each part begins.
"""

from copy import copy
from typing import Any

import numpy as np

from codesign.datapath.rates import LEAK_SHIFT, Rates
from codesign.design import Name, Signal
from codesign.jit import c_function, kernel, kernel_inline, short_loop
from codesign.law.curve import Curve
from codesign.law.law import STATE_SPAN_BITS, Law, command_codes, middles, target_of
from codesign.plant.on_demand import kernel_on_demand
from codesign.sim import float_constraints
from codesign.sim.engines import CompiledEngine
from codesign.sim.float_constraints import count_update, governed, in_window, issued, move_taps, rest_state
from codesign.sim.float_repetition import after_reset, correction, finish_update

TARGET_BITS = 48
_PER_WORD = 2.0 ** (1 - TARGET_BITS)
_LEAK = 2.0**-LEAK_SHIFT
_STATE_SPANS = 2.0**STATE_SPAN_BITS
#: The header: counts and settings, two counters, and where each part begins.
(_SENSORS, _CONTROLS, _ACTUATORS, _VARIABLES, _FEATURES, _ROWS, _HORIZON, _LOOKAHEAD) = range(8)
(_DITHER, _WAIT, _WARM_UP, _UNFILLED, _OPERANDS, _ORDER, _HANDOVER, _AGE, _CLEAN) = range(8, 17)
(_CHANNELS, _CONTROLLED, _SUMS, _FACTORS, _WEIGHTS, _SECTIONS, _RATES, _LEARNED, _STATES) = range(17, 26)
(_HISTORY, _VARIABLE_VALUES, _VALUES, _CURVES, _REPETITION, _READINGS, _CONSTRAINTS, _HEADER) = range(26, 34)
#: A channel's row. The last three are the limits and the rest as the law sees them, in codes.
(_ZERO, _STEP, _MIDDLE, _LOWEST, _HIGHEST, _NEUTRAL, _CURVE, _LOW, _HIGH, _REST, _CHANNEL_WIDTH) = range(11)


class FloatEngine(CompiledEngine):
    """The history is a ring of rows: channels and targets less their middles, then errors and dither.

    A variable is a clipped sum of samples from the history, and a feature a product of variables.
    """

    target_bits = TARGET_BITS

    def __init__(self, law: Law, rates: Rates | None = None, *, dither: bool = False) -> None:
        """With `rates` it learns, as the core of a design with `core.adapt` does."""
        design, horizon = law.design, rates.horizon if rates else law.lookahead
        order = len(law.state.a) if law.state else 0
        sums, factors, variables = _features(law)
        rows = 1 << (max(law.depth, law.lookahead, float_constraints.longest_lag(law)) + horizon).bit_length()
        parts: list[Any] = [
            np.zeros((len(design.channels), _CHANNEL_WIDTH)),
            design.control_columns,
            sums,
            factors,
            _weights(law),
            _sections(law),
            np.concatenate([rates.steps, rates.error_limits, rates.bounds.ravel(), rates.dead_bands])
            if rates
            else [],
            np.zeros(law.weights.shape),
            np.zeros(3 * len(design.actuators) + 2 * order),
            np.zeros((rows, len(design.channels) + 2 * len(design.controls) + len(design.actuators))),
            np.zeros(variables),
            np.zeros(2 * len(law.operands)),
            np.zeros(sum(1 + 3 * len(curve.slopes) for curve in law.curves.values())),
            after_reset(law),
            np.zeros(len(design.sensors)),
            float_constraints.after_reset(law),
        ]
        flat = [np.ravel(np.array(part, float)) for part in parts]
        starts = _HEADER + np.cumsum([0, *map(len, flat[:-1])])
        counts = (
            len(design.sensors),
            len(design.controls),
            len(design.actuators),
            variables,
            len(law.features),
        )
        settings = (
            rows,
            horizon,
            law.lookahead,
            dither * (3 if design.core.adapt else 1),  # The flags before it.
            rates.clean_updates if rates else 0,
            0,  # The warm-up goes with the handover.
            law.longest_unfilled,
            len(law.operands),
            order,
        )
        self.memory = np.concatenate([[*counts, *settings, 0, 0, 0, *starts], *flat])
        self.address = _update().address
        self._parts = dict(enumerate(np.split(self.memory, starts)[1:], _CHANNELS))
        self._shape = law.weights.shape
        self.load(law)

    def copy(self) -> "FloatEngine":
        """One with a memory of its own."""
        other = copy(self)
        other.memory = self.memory.copy()
        starts = self.memory[_CHANNELS:_HEADER].astype(int)
        other._parts = dict(enumerate(np.split(other.memory, starts)[1:], _CHANNELS))
        return other

    @property
    def feature_values(self) -> np.ndarray:
        """Those of the last update, as a view that follows a run."""
        return self._parts[_VALUES][: self._shape[1]]

    def load(self, law: Law) -> None:
        """Reset, with the numbers of a law with the same operands, signals, lookahead, curves and period.

        The rates of learning stay those of the first law.
        """
        design, parts = law.design, self._parts
        self.memory[[_HANDOVER, _WARM_UP, _AGE, _CLEAN]] = law.handover, law.warm_up, 0, 0
        self.memory[int(self.memory[_LEARNED]) :] = 0.0
        parts[_WEIGHTS][:], parts[_SECTIONS][:] = _weights(law).ravel(), _sections(law)
        parts[_REPETITION][:], parts[_CONSTRAINTS][:] = after_reset(law), float_constraints.after_reset(law)
        history, used = parts[_HISTORY].reshape(int(self.memory[_ROWS]), -1), 0
        table = parts[_CHANNELS].reshape(-1, _CHANNEL_WIDTH)
        for index, (name, channel) in enumerate(design.channels.items()):
            table[index, :_NEUTRAL] = channel.zero, channel.step, channel.middle, *channel.code_limits
            if name in law.curves:
                pieces = _pieces(law.curves[name])
                parts[_CURVES][used : used + len(pieces)] = pieces
                table[index, _CURVE], used = self.memory[_CURVES] + used, used + len(pieces)
            if name in design.actuators:
                codes = command_codes(law, name)
                table[index, _NEUTRAL], table[index, _LOW:] = design.actuators[name].neutral_code, codes
                history[:, index] = channel.zero + channel.step * codes.rest - channel.middle

    def learned(self) -> np.ndarray:
        return self._parts[_LEARNED].reshape(self._shape).copy()


@kernel
def states_of(memory: np.ndarray) -> tuple[int, int]:
    """Where the integrators and the linear state begin, and how many they are."""
    return int(memory[_STATES]), int(memory[_HISTORY] - memory[_STATES])


@kernel
def clamp(memory: np.ndarray, channel: int, low: float, high: float) -> None:
    """Give an actuator other limits, in codes. While control is off, it counts as being at the lower."""
    row = int(memory[_CHANNELS]) + _CHANNEL_WIDTH * channel
    memory[row + _LOW], memory[row + _HIGH], memory[row + _REST] = low, high, low


def _weights(law: Law) -> np.ndarray:
    return np.hstack([law.weights, *(law.target_weights or [0 * law.integral] * 2), law.integral])


def _sections(law: Law) -> np.ndarray:
    """The rows of c, and then those of a, b and the anti-windup side by side."""
    if (state := law.state) is None:
        return np.zeros(0)
    return np.append(
        state.c, np.hstack([state.a, state.b, 0 * state.c.T if state.windup is None else state.windup])
    )


def _pieces(curve: Curve) -> list[float]:
    """The number of pieces, and then where each starts, its value there and its slope."""
    slopes = curve.slopes
    return [len(slopes), *np.column_stack([curve.knots[:-1], curve.values[:-1], slopes]).ravel()]


def _features(law: Law) -> tuple[list[float], list[float], int]:
    """The table of variables, the table of features, and the number of variables."""
    design = law.design
    centres, targets = middles(design), [target_of(name) for name in design.controls]
    columns = {name: index for index, name in enumerate([*design.channels, *targets])}
    places: dict[tuple[Name, float], int] = {}
    sums: list[float] = []
    factors: list[float] = []
    for feature in law.operands:
        factors.append(feature.degree)
        centre = law.centre(feature)
        for factor in feature.factors:
            if (factor, centre) not in places:
                places[factor, centre] = len(places)
                parts, signal = law.parts_of(factor), law.signals.get(factor.name, Signal(()))
                offset = signal.offset - centre + sum(w * centres[name] for (name, _), w in parts.items())
                sums += [len(parts), offset, *signal.limits]
                sums += [x for (name, lag), weight in parts.items() for x in (columns[name], lag, weight)]
            factors.append(places[factor, centre])
    return sums, factors, len(places)


@kernel_inline
def _row(memory: Any, channel: int) -> int:
    return int(memory[_CHANNELS]) + _CHANNEL_WIDTH * channel


@kernel_inline
def _past(memory: Any, ring: Any, column: int, lag: int) -> float:
    """`ring` is the history's start, mask, width and age, and its columns of targets, errors and dither."""
    history, mask, width, age, targets, errors, _ = ring
    # Until a tuned law has the target that it asks for, the last one stands in.
    is_missing = lag > age and lag > memory[_UNFILLED] > 0 and targets <= column < errors
    return memory[history + ((age - (1 if is_missing else lag)) & mask) * width + column]


@kernel_inline
def _through_curve(memory: Any, row: int, value: float, backward: int) -> float:
    return _along_curve(memory, int(memory[row + _CURVE]), value, backward) if memory[row + _CURVE] else value


@kernel_on_demand
def _along_curve(memory: Any, at: int, value: float, backward: int) -> float:
    piece = at + 1
    while piece < at + 3 * int(memory[at]) - 2 and value > memory[piece + 3 + backward]:
        piece += 3
    if backward:
        return memory[piece] + (value - memory[piece + 1]) / memory[piece + 2]
    return memory[piece + 1] + (value - memory[piece]) * memory[piece + 2]


@kernel_inline
def _evaluate_features(memory: Any, ring: Any, into: int, back: int) -> None:
    """Lengths are counted down as floats, so that the processor can read on without waiting for them."""
    at, variables = int(memory[_SUMS]), int(memory[_VARIABLE_VALUES])
    for variable in range(int(memory[_VARIABLES])):
        short_loop()
        left, total, part = memory[at], memory[at + 1], at + 4
        while left > 0:
            total += memory[part + 2] * _past(memory, ring, int(memory[part]), int(memory[part + 1]) + back)
            left, part = left - 1, part + 3
        memory[variables + variable], at = min(max(total, memory[at + 2]), memory[at + 3]), part
    at = int(memory[_FACTORS])
    for feature in range(int(memory[_OPERANDS])):
        short_loop()
        product, left, at = 1.0, memory[at], at + 1
        while left > 0:
            product *= memory[variables + int(memory[at])]
            left, at = left - 1, at + 1
        memory[into + feature] = product


@kernel_inline
def _weighted(memory: Any, ring: Any, actuator: int, matrix: int, column: int, lag: int) -> float:
    """`ahead`, `now` or `integral`, by number, times the targets or the errors."""
    features, controls, total = int(memory[_FEATURES]), int(memory[_CONTROLS]), 0.0
    weights = int(memory[_WEIGHTS]) + actuator * (features + 3 * controls) + features + matrix * controls
    for index in range(controls):
        short_loop()
        total += memory[weights + index] * _past(memory, ring, column + index, lag)
    return total


@kernel_inline
def _unlimited_code(memory: Any, ring: Any, actuator: int, row: int) -> float:
    features, actuators, order = int(memory[_FEATURES]), int(memory[_ACTUATORS]), int(memory[_ORDER])
    weights = int(memory[_WEIGHTS]) + actuator * (features + 3 * int(memory[_CONTROLS]))
    learned, values = int(memory[_LEARNED]) + actuator * features, int(memory[_VALUES])
    states, sections, (targets, _, dithers) = int(memory[_STATES]), int(memory[_SECTIONS]), ring[4:]
    total = memory[states + actuator] + memory[states + actuators + actuator]
    total += _past(memory, ring, dithers + actuator, 0)
    if memory[_WARM_UP] == 0:
        ahead = _weighted(memory, ring, actuator, 0, targets, 0)
        total += ahead + _weighted(memory, ring, actuator, 1, targets, int(memory[_LOOKAHEAD]))
    for feature in range(features):
        short_loop()
        total += (memory[weights + feature] + memory[learned + feature]) * memory[values + feature]
    for state in range(order):
        short_loop()
        total += memory[sections + actuator * order + state] * memory[states + 3 * actuators + state]
    return np.floor((total - memory[row + _ZERO]) / memory[row + _STEP] + 0.5)


@kernel_inline
def _move_states(
    memory: Any, ring: Any, actuator: int, row: int, unlimited: float, code: float, active: bool
) -> None:
    integral, actuators = int(memory[_STATES]) + actuator, int(memory[_ACTUATORS])
    offset, size = integral + actuators, memory[row + _STEP]
    most = _STATE_SPANS * 2 * abs(memory[row + _MIDDLE] - memory[row + _ZERO])
    step = _weighted(memory, ring, actuator, 2, ring[5], 0)
    memory[offset + actuators] = (code - unlimited) * size
    if step * size > 0:
        is_winding = code >= memory[row + _HIGH] or code < unlimited
    else:
        is_winding = code <= memory[row + _LOW] or code > unlimited
    if not active:
        memory[integral] = 0.0
    elif not is_winding:
        memory[integral] = min(max(memory[integral] + step, -most), most)
    if memory[_HANDOVER] and active:
        memory[offset] -= memory[offset] / memory[_HANDOVER]
    elif memory[_HANDOVER]:
        gap = (memory[row + _REST] - unlimited) * size
        memory[offset] = min(max(memory[offset] + gap, -most), most)


@kernel_on_demand
def _move_linear_state(memory: Any, ring: Any, active: bool) -> None:
    """It reads the operands again, with the new commands."""
    features, actuators, order = int(memory[_FEATURES]), int(memory[_ACTUATORS]), int(memory[_ORDER])
    operands, cuts = int(memory[_OPERANDS]), int(memory[_STATES]) + 2 * actuators
    at, again, linear = (
        int(memory[_SECTIONS]) + actuators * order,
        int(memory[_VALUES]) + operands,
        cuts + actuators,
    )
    _evaluate_features(memory, ring, again, 0)
    for state in range(order):
        total = 0.0
        for source in range(order + operands - features):
            short_loop()
            value = linear + source if source < order else again + features + source - order
            total, at = total + memory[at] * memory[value], at + 1
        for actuator in range(actuators):
            short_loop()
            total, at = total + memory[at] * memory[cuts + actuator], at + 1
        memory[linear + order + state] = min(max(total, -1.0), 1.0) if active else 0.0
    for state in range(order):
        short_loop()
        memory[linear + state] = memory[linear + order + state]


@kernel_on_demand
def _learn(memory: Any, ring: Any) -> None:
    """From the operands of a horizon ago."""
    features, actuators, horizon = int(memory[_FEATURES]), int(memory[_ACTUATORS]), int(memory[_HORIZON])
    rates, again, (targets, errors, dithers) = (
        int(memory[_RATES]),
        int(memory[_VALUES] + memory[_OPERANDS]),
        ring[4:],
    )
    _evaluate_features(memory, ring, again, horizon)
    for actuator in range(actuators):
        limit, bounds = (
            memory[rates + features + actuator],
            rates + features + actuators + actuator * features,
        )
        if memory[_WARM_UP]:
            error = -_weighted(memory, ring, actuator, 2, errors, 0)
        else:
            error = _weighted(memory, ring, actuator, 0, errors, 0)
            error += _weighted(memory, ring, actuator, 1, errors, horizon)
            asked = _weighted(memory, ring, actuator, 0, targets, int(memory[_LOOKAHEAD]))
            error += asked - _weighted(memory, ring, actuator, 0, targets, horizon)
            error -= _past(memory, ring, dithers + actuator, horizon)
        error = min(max(error, -limit), limit)
        band = memory[rates + features + actuators + actuators * features + actuator]
        error -= min(max(error, -band), band)
        for feature in range(features):
            at, bound = int(memory[_LEARNED]) + actuator * features + feature, memory[bounds + feature]
            change = memory[rates + feature] * error * memory[again + feature] + _LEAK * memory[at]
            memory[at] = min(max(memory[at] - change, -bound), bound)


@kernel_inline
def _take_target(memory: Any, ring: Any, now: int, control: int, word: int, active: bool) -> None:
    sensor, (targets, errors, _) = int(memory[int(memory[_CONTROLLED]) + control]), ring[4:]
    row, constraints, repetition = _row(memory, sensor), int(memory[_CONSTRAINTS]), int(memory[_REPETITION])
    middle, reading = memory[row + _MIDDLE], memory[int(memory[_READINGS]) + sensor]
    target = middle + word * (middle - memory[row + _ZERO]) * _PER_WORD
    if memory[constraints]:
        target = governed(memory, constraints, control, target, middle + reading, active)
    if memory[repetition]:
        change = correction(memory, repetition, control, target - middle, reading)
        reach = abs(middle - memory[row + _ZERO])
        target = min(max(target + change, middle - reach), middle + reach)
    memory[now + targets + control] = _through_curve(memory, row, target, 0) - middle
    wanted = _past(memory, ring, targets + control, int(memory[_LOOKAHEAD]))
    memory[now + errors + control] = memory[now + sensor] - wanted


@kernel_inline
def _command(memory: Any, ring: Any, now: int, actuator: int, active: bool) -> tuple[int, bool]:
    """The DAC's code, and whether no limit has touched it."""
    index, constraints = int(memory[_SENSORS]) + actuator, int(memory[_CONSTRAINTS])
    row = _row(memory, index)
    zero, size, low, high = memory[row + _ZERO], memory[row + _STEP], memory[row + _LOW], memory[row + _HIGH]
    unlimited = _unlimited_code(memory, ring, actuator, row)
    code = min(max(unlimited, low), high)
    if memory[constraints]:
        code = min(max(in_window(memory, constraints, int(memory[_READINGS]), actuator, code), low), high)
    is_free = code == unlimited and low < code < high
    command = code if active else memory[row + _REST]
    value = zero + size * command
    if memory[_WARM_UP]:
        _move_states(memory, ring, actuator, row, unlimited, code, active)
    memory[now + index] = value - memory[row + _MIDDLE]
    if memory[row + _CURVE]:
        code = np.floor((_through_curve(memory, row, value, 1) - zero) / size + 0.5)
        code = min(max(code, memory[row + _LOWEST]), memory[row + _HIGHEST])
    code = code if active else memory[row + _NEUTRAL]
    if memory[constraints]:
        code = issued(memory, constraints, actuator, command, code, active)
    return int(code), is_free


@c_function("void(CPointer(f8), CPointer(i8), CPointer(i8))")
def _update(memory: Any, inputs: Any, outputs: Any) -> None:
    """Its parts are functions of their own: numba's time to compile one grows faster than its length."""
    sensors, controls, actuators = int(memory[_SENSORS]), int(memory[_CONTROLS]), int(memory[_ACTUATORS])
    history, mask, age = int(memory[_HISTORY]), int(memory[_ROWS]) - 1, int(memory[_AGE])
    targets, dithers = sensors + actuators, sensors + actuators + 2 * controls
    width = dithers + actuators
    ring, now = (
        (history, mask, width, age, targets, targets + controls, dithers),
        history + (age & mask) * width,
    )
    repetition, constraints, readings = (
        int(memory[_REPETITION]),
        int(memory[_CONSTRAINTS]),
        int(memory[_READINGS]),
    )
    clean = active = inputs[sensors + controls] != 0 and age >= memory[_WARM_UP]
    for index in range(sensors):
        short_loop()
        row = _row(memory, index)
        reading = memory[row + _ZERO] + memory[row + _STEP] * inputs[index]
        memory[now + index] = _through_curve(memory, row, reading, 0) - memory[row + _MIDDLE]
        memory[readings + index] = reading - memory[row + _MIDDLE]
        clean &= memory[row + _LOWEST] < inputs[index] < memory[row + _HIGHEST]
    for index in range(controls):
        short_loop()
        _take_target(memory, ring, now, index, inputs[sensors + index], active)
    _evaluate_features(memory, ring, int(memory[_VALUES]), 0)
    if memory[constraints]:
        move_taps(memory, constraints, readings, sensors, ring[:3])
    free_commands = 0
    for index in range(actuators):
        short_loop()
        if memory[_DITHER]:
            dither = inputs[sensors + controls + int(memory[_DITHER]) + index]
            memory[now + dithers + index] = dither * memory[_row(memory, sensors + index) + _STEP]
        outputs[index], is_free = _command(memory, ring, now, index, active)
        free_commands += is_free
    if memory[constraints]:
        count_update(memory, constraints)
    if memory[repetition]:
        finish_update(memory, repetition, active, free_commands)
    clean &= free_commands == actuators
    memory[_AGE], memory[_CLEAN] = age + 1, memory[_CLEAN] + 1 if clean else 0
    if memory[_ORDER]:
        _move_linear_state(memory, ring, active)
    if memory[constraints] and not active:
        states = int(memory[_STATES])
        rest_state(memory, constraints, states + 3 * actuators, states + actuators, now, sensors)
    if 0 < memory[_WAIT] <= memory[_CLEAN]:
        _learn(memory, ring)
