"""The law in floating point, between the same converters: the yardstick for what fixed point costs.

It reads the law, not the datapath, so it shares none of the datapath's formats or rewriting. Its state is
one array, so that compiled callers need only its address; the header says where each part begins.
"""

from copy import copy
from typing import Any

import numpy as np

from codesign.datapath.rates import LEAK_SHIFT, Rates
from codesign.design import Name, Signal
from codesign.jit import c_function, kernel, short_loop
from codesign.law.curve import Curve
from codesign.law.law import STATE_SPAN_BITS, Law, command_codes, middles, target_of
from codesign.sim import float_constraints
from codesign.sim.engines import CompiledEngine
from codesign.sim.float_constraints import count_update, governed, in_window, issued, move_taps, rest_state
from codesign.sim.float_repetition import after_reset, correction, finish_update

TARGET_BITS = 48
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


@c_function("void(CPointer(f8), CPointer(i8), CPointer(i8))")
def _update(memory: Any, inputs: Any, outputs: Any) -> None:
    sensors, controls, actuators = int(memory[_SENSORS]), int(memory[_CONTROLS]), int(memory[_ACTUATORS])
    features, horizon, lookahead = int(memory[_FEATURES]), int(memory[_HORIZON]), int(memory[_LOOKAHEAD])
    age, wait, warm_up = int(memory[_AGE]), int(memory[_WAIT]), int(memory[_WARM_UP])
    history, mask, values = int(memory[_HISTORY]), int(memory[_ROWS]) - 1, int(memory[_VALUES])
    variables, states = int(memory[_VARIABLE_VALUES]), int(memory[_STATES])
    operands, order, sections = int(memory[_OPERANDS]), int(memory[_ORDER]), int(memory[_SECTIONS])
    cuts, linear = states + 2 * actuators, states + 3 * actuators
    # The columns of the history.
    targets = sensors + actuators
    errors, dithers = targets + controls, targets + 2 * controls
    width = dithers + actuators
    now = history + (age & mask) * width

    def channel(index: int, field: int) -> float:
        return memory[int(memory[_CHANNELS]) + _CHANNEL_WIDTH * index + field]

    def past(column: int, lag: int) -> float:
        # Until a tuned law has the target that it asks for, the last one stands in.
        is_missing = lag > age and lag > memory[_UNFILLED] > 0 and targets <= column < errors
        return memory[history + ((age - (1 if is_missing else lag)) & mask) * width + column]

    def through_curve(index: int, value: float, backward: int) -> float:
        at = int(channel(index, _CURVE))
        if at == 0:
            return value
        piece = at + 1
        while piece < at + 3 * int(memory[at]) - 2 and value > memory[piece + 3 + backward]:
            piece += 3
        if backward:
            return memory[piece] + (value - memory[piece + 1]) / memory[piece + 2]
        return memory[piece + 1] + (value - memory[piece]) * memory[piece + 2]

    def evaluate_features(into: int, back: int) -> None:
        at = int(memory[_SUMS])
        for variable in range(int(memory[_VARIABLES])):
            short_loop()
            total, end = memory[at + 1], at + 4 + 3 * int(memory[at])
            for part in range(at + 4, end, 3):
                short_loop()
                total += memory[part + 2] * past(int(memory[part]), int(memory[part + 1]) + back)
            memory[variables + variable], at = min(max(total, memory[at + 2]), memory[at + 3]), end
        at = int(memory[_FACTORS])
        for feature in range(operands):
            short_loop()
            product, end = 1.0, at + 1 + int(memory[at])
            for factor in range(at + 1, end):
                short_loop()
                product *= memory[variables + int(memory[factor])]
            memory[into + feature], at = product, end

    def weighted(actuator: int, matrix: int, column: int, lag: int) -> float:
        """`ahead`, `now` or `integral`, by number, times the targets or the errors."""
        weights = int(memory[_WEIGHTS]) + actuator * (features + 3 * controls) + features + matrix * controls
        total = 0.0
        for index in range(controls):
            short_loop()
            total += memory[weights + index] * past(column + index, lag)
        return total

    def unlimited_code(actuator: int) -> float:
        weights = int(memory[_WEIGHTS]) + actuator * (features + 3 * controls)
        learned = int(memory[_LEARNED]) + actuator * features
        total = (
            memory[states + actuator] + memory[states + actuators + actuator] + past(dithers + actuator, 0)
        )
        if warm_up == 0:
            total += weighted(actuator, 0, targets, 0) + weighted(actuator, 1, targets, lookahead)
        for feature in range(features):
            short_loop()
            total += (memory[weights + feature] + memory[learned + feature]) * memory[values + feature]
        for state in range(order):
            short_loop()
            total += memory[sections + actuator * order + state] * memory[linear + state]
        index = sensors + actuator
        return np.floor((total - channel(index, _ZERO)) / channel(index, _STEP) + 0.5)

    def move_states(actuator: int, unlimited: float, code: float, active: bool) -> None:
        index, integral, offset = sensors + actuator, states + actuator, states + actuators + actuator
        size = channel(index, _STEP)
        most = _STATE_SPANS * 2 * abs(channel(index, _MIDDLE) - channel(index, _ZERO))
        step = weighted(actuator, 2, errors, 0)
        memory[cuts + actuator] = (code - unlimited) * size
        if step * size > 0:
            is_winding = code >= channel(index, _HIGH) or code < unlimited
        else:
            is_winding = code <= channel(index, _LOW) or code > unlimited
        if not active:
            memory[integral] = 0.0
        elif not is_winding:
            memory[integral] = min(max(memory[integral] + step, -most), most)
        if memory[_HANDOVER] and active:
            memory[offset] -= memory[offset] / memory[_HANDOVER]
        elif memory[_HANDOVER]:
            gap = (channel(index, _REST) - unlimited) * size
            memory[offset] = min(max(memory[offset] + gap, -most), most)

    def move_linear_state(active: bool) -> None:
        at = sections + actuators * order
        for state in range(order):
            total = 0.0
            for source in range(order + operands - features):
                value = linear + source if source < order else values + operands + features + source - order
                total, at = total + memory[at] * memory[value], at + 1
            for actuator in range(actuators):
                total, at = total + memory[at] * memory[cuts + actuator], at + 1
            memory[linear + order + state] = min(max(total, -1.0), 1.0) if active else 0.0
        for state in range(order):
            memory[linear + state] = memory[linear + order + state]

    def learn(actuator: int) -> None:
        rates = int(memory[_RATES])
        limit, bounds = (
            memory[rates + features + actuator],
            rates + features + actuators + actuator * features,
        )
        if warm_up:
            error = -weighted(actuator, 2, errors, 0)
        else:
            error = weighted(actuator, 0, errors, 0) + weighted(actuator, 1, errors, horizon)
            error += weighted(actuator, 0, targets, lookahead) - weighted(actuator, 0, targets, horizon)
            error -= past(dithers + actuator, horizon)
        error = min(max(error, -limit), limit)
        band = memory[rates + features + actuators + actuators * features + actuator]
        error -= min(max(error, -band), band)
        for feature in range(features):
            at, bound = int(memory[_LEARNED]) + actuator * features + feature, memory[bounds + feature]
            change = (
                memory[rates + feature] * error * memory[values + operands + feature] + _LEAK * memory[at]
            )
            memory[at] = min(max(memory[at] - change, -bound), bound)

    repetition, free_commands = int(memory[_REPETITION]), 0
    constraints, readings = int(memory[_CONSTRAINTS]), int(memory[_READINGS])
    clean = active = inputs[sensors + controls] != 0 and age >= warm_up
    for index in range(sensors):
        short_loop()
        reading = channel(index, _ZERO) + channel(index, _STEP) * inputs[index]
        memory[now + index] = through_curve(index, reading, 0) - channel(index, _MIDDLE)
        memory[readings + index] = reading - channel(index, _MIDDLE)
        clean &= channel(index, _LOWEST) < inputs[index] < channel(index, _HIGHEST)
    for index in range(controls):
        short_loop()
        sensor = int(memory[int(memory[_CONTROLLED]) + index])
        middle = channel(sensor, _MIDDLE)
        target = middle + inputs[sensors + index] * (middle - channel(sensor, _ZERO)) / 2.0 ** (
            TARGET_BITS - 1
        )
        reading = memory[readings + sensor]
        if memory[constraints]:
            target = governed(memory, constraints, index, target, middle + reading, active)
        if memory[repetition]:
            change = correction(memory, repetition, index, target - middle, reading)
            reach = abs(middle - channel(sensor, _ZERO))
            target = min(max(target + change, middle - reach), middle + reach)
        memory[now + targets + index] = through_curve(sensor, target, 0) - middle
        memory[now + errors + index] = memory[now + sensor] - past(targets + index, lookahead)
    evaluate_features(values, 0)
    if memory[constraints]:
        move_taps(memory, constraints, readings, sensors, (history, mask, width))
    for actuator in range(actuators):
        short_loop()
        index = sensors + actuator
        zero, size = channel(index, _ZERO), channel(index, _STEP)
        if memory[_DITHER]:
            memory[now + dithers + actuator] = (
                inputs[sensors + controls + int(memory[_DITHER]) + actuator] * size
            )
        unlimited = unlimited_code(actuator)
        code = min(max(unlimited, channel(index, _LOW)), channel(index, _HIGH))
        if memory[constraints]:
            code = in_window(memory, constraints, readings, actuator, code)
            code = min(max(code, channel(index, _LOW)), channel(index, _HIGH))
        free_commands += code == unlimited and channel(index, _LOW) < code < channel(index, _HIGH)
        command = code if active else channel(index, _REST)
        value = zero + size * command
        if warm_up:
            move_states(actuator, unlimited, code, active)
        memory[now + index] = value - channel(index, _MIDDLE)
        if channel(index, _CURVE):
            code = np.floor((through_curve(index, value, 1) - zero) / size + 0.5)
            code = min(max(code, channel(index, _LOWEST)), channel(index, _HIGHEST))
        code = code if active else channel(index, _NEUTRAL)
        if memory[constraints]:
            code = issued(memory, constraints, actuator, command, code, active)
        outputs[actuator] = int(code)
    if memory[constraints]:
        count_update(memory, constraints)
    if memory[repetition]:
        finish_update(memory, repetition, active, free_commands)
    clean &= free_commands == actuators
    memory[_AGE], memory[_CLEAN] = age + 1, memory[_CLEAN] + 1 if clean else 0
    learns = 0 < wait <= memory[_CLEAN]
    # The operands are wanted again by the state, with the new commands; and by learning, a horizon ago.
    for turn in range(0 if order else 1, 2 if learns else 1):
        evaluate_features(values + operands, turn * horizon)
        if turn == 0:
            move_linear_state(active)
    if memory[constraints] and not active:
        rest_state(memory, constraints, linear, states + actuators, now, sensors)
    for actuator in range(actuators if learns else 0):
        learn(actuator)
