"""A twin's step from one sample to the next. One compiled function serves all twins, with a table for each.

The state is a delay line for each channel, newest first and only as long as its terms need; and then the
linear states. The table is read once from start to end, in the order that `Map` writes it.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from codesign.design import Name, Signal, Term
from codesign.design.terms import UNLIMITED
from codesign.jit import c_function, call_address, kernel, kernel_inline, short_loop
from codesign.learn.twin.blocks import Block, Curve, Lag, channel_behind, hysteresis_step, lag_step
from codesign.learn.twin.noise import Disturbance, low_pass
from codesign.linear.innovation import InnovationModel
from codesign.plant.function import SIGNATURE

_CURVE, _LAG, _HYSTERESIS = range(3)
#: How far a lag's state may be from its input, as a share of that input's range; and a step for slopes.
_LAG_PRIOR, _DIFFERENCE = 0.25, 0.01
#: An unstable state stops here, so that its readings stay numbers.
_LARGEST = 1e150


class Run(NamedTuple):
    """A column for each sensor."""

    readings: np.ndarray
    outputs: np.ndarray


class _Update(NamedTuple):
    """A linear state's next value: a constant, and weights by place in the state and among the inputs."""

    constant: float
    states: Mapping[int, float]
    inputs: Mapping[int, float]


class System(NamedTuple):
    """What of a twin its step depends on. The lists have an entry for each sensor."""

    inputs: tuple[str, ...]
    sensors: tuple[str, ...]
    outputs: tuple[str, ...]
    blocks: Mapping[str, Block]
    signals: Mapping[str, Signal]
    equations: Sequence[Mapping[Term, float]]
    factor_limits: Mapping[str, tuple[float, float]]
    sensor_limits: Mapping[str, tuple[float, float]]
    disturbances: Sequence[Disturbance]
    #: Its output is added to the equations.
    model: InnovationModel | None = None


class Map:
    """A step takes the inputs of the last sample if they are `held`, and else those of the new one."""

    def __init__(self, system: System, held: bool) -> None:
        self.system = system
        names = [*system.sensors, *system.inputs, *system.blocks]
        is_input = {name: channel_behind(name, system.blocks) in system.inputs for name in names}
        #: The lag at the head of each delay line.
        self._newest = {name: int(held and is_input[name]) for name in names}
        self._lengths = {name: 2 if is_input[name] else 1 for name in names}
        for factor in (f for equation in system.equations for term in equation for f in term.factors):
            for name, lag in self._parts(factor):
                self._lengths[name] = max(self._lengths[name], lag - self._newest[name] + 1)
        for name, dead in zip(system.inputs, system.model.dead if system.model else (), strict=False):
            self._lengths[name] = max(self._lengths[name], dead + 1)
        ends = np.cumsum([0, *self._lengths.values()]).tolist()
        self._heads = dict(zip(names, ends, strict=False))
        #: How much of the state is delay lines. Then come the model's x and e, and the disturbances' states.
        self.lines = ends[-1]
        #: How many standard normal numbers a step takes after the inputs.
        self.draws, self._updates = 0, list[_Update]()
        added = self._with_model(system.model) if system.model else [{} for _ in system.sensors]
        added = [own | self._with(each) for own, each in zip(added, system.disturbances, strict=True)]
        table = [len(system.sensors), *(self._heads[name] for name in system.sensors), ends[-1]]
        table += [len(system.inputs), *(self._heads[name] for name in system.inputs), len(self._updates)]
        for update in self._updates:
            table += [update.constant, *_listed(update.states), *_listed(update.inputs)]
        driven = [name for name in system.blocks if is_input[name]]
        table += [len(driven), *(entry for name in driven for entry in self._block(name))]
        for index in range(len(system.sensors)):
            table += self._equation(index) + _listed(added[index]) + self._reading(index)
        self.table = np.array(table, float)

    @property
    def size(self) -> int:
        return self.lines + len(self._updates)

    def state(self, channels: Mapping[str, np.ndarray], row: int) -> np.ndarray:
        """At a row of the channels and their blocks, with the disturbances at zero."""
        state = np.zeros(self.size)
        for name, head in self._heads.items():
            rows = row - self._newest[name] - np.arange(self._lengths[name])
            state[head : head + len(rows)] = channels[name][np.maximum(rows, 0)]
        return state

    def step(self, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The next state, with no disturbance."""
        states, given = np.array([state, state]), np.concatenate([inputs, np.zeros(self.draws)])[None]
        no_readings = np.zeros(0, int), np.zeros(0, bool), np.zeros((1, 0)), np.zeros(0)
        _run(next_state().address, self.table, states, given, *no_readings)
        return states[1]

    def run(
        self,
        channels: Mapping[str, np.ndarray],
        rows: range,
        measured: Collection[str],
        state: np.ndarray | None = None,
    ) -> Run:
        """Undisturbed, from the `state` before these rows. Later rows see `measured` sensors as recorded."""
        system = self.system
        inputs = np.zeros((len(rows), len(system.inputs) + self.draws))
        for index, name in enumerate(system.inputs):
            inputs[:, index] = channels[name][
                rows.start - self._newest[name] : rows.stop - self._newest[name]
            ]
        names = [*system.sensors, *system.outputs]
        heads = np.array([self._heads[name] for name in names])
        given = np.array([channel_behind(name, system.blocks) in measured for name in names])
        values = np.column_stack([channels[name][rows.start : rows.stop] for name in names])
        states = np.array([self.state(channels, rows.start - 1) if state is None else state] * 2)
        _run(next_state().address, self.table, states, inputs, heads, given, values, np.zeros(len(names)))
        return Run(values[:, : len(system.sensors)], values[:, len(system.sensors) :])

    def fitted_state(
        self, channels: Mapping[str, np.ndarray], rows: range, noise: Mapping[str, float]
    ) -> np.ndarray:
        """The state before these rows from which a run follows them best.

        A slow plant's rate is lost in the noise of two readings, and a lag's state is not read at all.
        """
        system, state = self.system, self.state(channels, rows.start - 1)
        sizes = [noise[name] for name in system.sensors]
        # By place in the state, the standard deviation of its first value.
        priors = {p: size for name, size in zip(system.outputs, sizes, strict=True) for p in self.line(name)}
        for name, block in system.blocks.items():
            if isinstance(block, Lag):
                priors[self._heads[name]] = _LAG_PRIOR * float(np.ptp(channels[block.source]))
        changes = np.eye(self.size)[list(priors)] * np.array(list(priors.values()))[:, None]
        recorded = np.column_stack([channels[name][rows.start : rows.stop] for name in system.outputs])
        starts = [state, *(state + _DIFFERENCE * changes)]
        errors = np.array(
            [((self.run(channels, rows, (), s).outputs - recorded) / sizes).ravel() for s in starts]
        )
        slopes = (errors[1:] - errors[0]) / _DIFFERENCE
        return state - np.linalg.solve(slopes @ slopes.T + np.eye(len(slopes)), slopes @ errors[0]) @ changes

    def line(self, name: str) -> range:
        """Where a channel's delay line lies in the state."""
        return range(self._heads[name], self._heads[name] + self._lengths[name])

    def _parts(self, factor: Name) -> dict[Name, float]:
        signal = self.system.signals.get(factor.name, Signal(((factor.name, 1.0),)))
        return {Name(name, lag + factor.lag): weight for (name, lag), weight in signal.parts.items()}

    def _sum(self, parts: Mapping[Name, float]) -> list[float]:
        return _listed({self._heads[name] + lag - self._newest[name]: w for (name, lag), w in parts.items()})

    def _block(self, name: str) -> list[float]:
        block = self.system.blocks[name]
        places = [self._heads[block.source], self._heads[name]]
        if isinstance(block, Curve):
            return [_CURVE, *places, len(block.knots), *block.knots, *block.values]
        if isinstance(block, Lag):
            return [_LAG, *places, block.pole, block.low, block.high]
        return [_HYSTERESIS, *places, block.gap, block.width]

    def _equation(self, index: int) -> list[float]:
        """The sum of plain channels, and then each other term as its weight and the powers of its factors."""
        system, equation = self.system, self.system.equations[index]
        plain = {
            t: w for t, w in equation.items() if t.degree == 1 and t.factors[0].name not in system.signals
        }
        table = [*self._sum({term.factors[0]: w for term, w in plain.items()}), len(equation) - len(plain)]
        for term in (term for term in equation if term not in plain):
            table += [equation[term], len(set(term.factors))]
            for factor in dict.fromkeys(term.factors):
                signal = system.signals.get(factor.name)
                held = system.factor_limits[factor.name] if term.degree > 1 else UNLIMITED
                limits = np.clip(signal.limits if signal else UNLIMITED, *held)
                table += [term.factors.count(factor), signal.offset if signal else 0.0, *limits]
                table += self._sum(self._parts(factor))
        return table

    def _draw(self) -> int:
        """The place of a new one among the inputs."""
        self.draws += 1
        return len(self.system.inputs) + self.draws - 1

    def _with_model(self, model: InnovationModel) -> list[dict[int, float]]:
        """Add its x and e, and give what each equation takes of them."""
        first, draws = self.size, [self._draw() for _ in model.root]
        late = [self._heads[name] + n - 1 for name, n in zip(self.system.inputs, model.dead, strict=True)]
        constants = model.drive - model.b @ model.input_levels
        for constant, own, b in zip(constants, np.hstack([model.a, model.k]), model.b, strict=True):
            waited = {late[index]: b[index] for index, dead in enumerate(model.dead) if dead}
            prompt = {index: b[index] for index, dead in enumerate(model.dead) if not dead}
            self._updates.append(_Update(constant, dict(enumerate(own, first)) | waited, prompt))
        self._updates += [_Update(0.0, {}, dict(zip(draws, row, strict=True))) for row in model.root]
        return [dict(enumerate(row, first)) for row in np.hstack([model.c, np.eye(len(model.c))])]

    def _with(self, disturbance: Disturbance) -> dict[int, float]:
        """The same for an equation's own white and slow parts."""
        places = []
        if disturbance.white > 0:
            places.append(self.size)
            self._updates.append(_Update(0.0, {}, {self._draw(): disturbance.white}))
        if disturbance.rms > 0:
            shape, draw = low_pass(disturbance.cutoff, disturbance.order), self._draw()
            places.append(self.size)
            for row, drive in zip(shape.transition, disturbance.rms * shape.drive, strict=True):
                self._updates.append(_Update(0.0, dict(enumerate(row, places[-1])), {draw: drive}))
        return dict.fromkeys(places, 1.0)

    def _reading(self, index: int) -> list[float]:
        """The place and limits of the output, those of the sensor, and the inverse of its curve."""
        system, table = self.system, []
        for name in (system.outputs[index], system.sensors[index]):
            table += [self._heads[name], *system.sensor_limits[name]]
        curve = system.blocks.get(system.outputs[index])
        return table + ([len(curve.knots), *curve.values, *curve.knots] if isinstance(curve, Curve) else [0])


def _listed(weights: Mapping[int, float]) -> list[float]:
    """A weighted sum in the table: its length, then each place and weight."""
    pairs = [pair for pair in weights.items() if pair[1]]
    return [len(pairs), *(entry for pair in pairs for entry in pair)]


@kernel_inline
def _interpolated(p: Any, at: int, point: float) -> float:
    """On the curve at `at`: its number of knots, the knots, and the values."""
    count, low = int(p[at]), at + 1
    high = low + count - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if p[middle] <= point else (low, middle)
    return p[low + count] + (p[high + count] - p[low + count]) * (point - p[low]) / (p[high] - p[low])


@kernel_inline
def _summed(p: Any, at: int, state: Any) -> tuple[float, int]:
    """The weighted sum at `at`, and where the table goes on. The functions below return the same."""
    # Counted down as a float, so that the processor can read on without waiting for the length.
    total, left, at = 0.0, p[at], at + 1
    while left > 0:
        total += p[at + 1] * state[int(p[at])]
        left, at = left - 1, at + 2
    return total, at


@kernel_inline
def _polynomial(p: Any, at: int, state: Any) -> tuple[float, int]:
    total, at = _summed(p, at, state)
    terms, at = int(p[at]), at + 1
    for _ in range(terms):
        product, factors, at = p[at], int(p[at + 1]), at + 2
        for _ in range(factors):
            value, end = _summed(p, at + 4, state)
            value = min(max(value + p[at + 1], p[at + 2]), p[at + 3])
            for _ in range(int(p[at])):
                short_loop()
                product *= value
            at = end
        total += product
    return total, at


@kernel_inline
def _linear_states(p: Any, at: int, x: Any, u: Any, out: Any, first: int) -> int:
    count, at = int(p[at]), at + 1
    for place in range(first, first + count):
        own, middle = _summed(p, at + 1, x)
        given, end = _summed(p, middle, u)
        out[place], at = min(max(p[at] + own + given, -_LARGEST), _LARGEST), end
    return at


@kernel_inline
def _through_block(p: Any, at: int, out: Any) -> int:
    kind, source, place = int(p[at]), int(p[at + 1]), int(p[at + 2])
    if kind == _CURVE:
        out[place] = _interpolated(p, at + 3, out[source])
        return at + 4 + 2 * int(p[at + 3])
    if kind == _LAG:
        out[place] = lag_step(out[source], out[place + 1], p[at + 3], p[at + 4], p[at + 5])
        return at + 6
    out[place] = hysteresis_step(out[source], out[source + 1], out[place + 1], p[at + 3], p[at + 4])
    return at + 5


@c_function(SIGNATURE)
def next_state(t: float, x: Any, u: Any, p: Any, out: Any) -> None:
    sensors = int(p[0])
    at = sensors + 1
    for place in range(1, int(p[at])):
        out[place] = x[place - 1]
    inputs, at = int(p[at + 1]), at + 2
    for index in range(inputs):
        short_loop()
        out[int(p[at + index])] = u[index]
    at = _linear_states(p, at + inputs, x, u, out, int(p[sensors + 1]))
    blocks, at = int(p[at]), at + 1
    for _ in range(blocks):
        at = _through_block(p, at, out)
    for _ in range(sensors):
        value, at = _polynomial(p, at, out)
        disturbance, at = _summed(p, at, out)
        value = out[int(p[at])] = min(max(value + disturbance, p[at + 1]), p[at + 2])
        if p[at + 6]:
            out[int(p[at + 3])] = min(max(_interpolated(p, at + 6, value), p[at + 4]), p[at + 5])
        at += 7 + 2 * int(p[at + 6])


@c_function(SIGNATURE)
def readings(t: float, x: Any, u: Any, p: Any, out: Any) -> None:
    for sensor in range(int(p[0])):
        out[sensor] = x[int(p[1 + sensor])]


@kernel
def _run(
    step: int,
    table: np.ndarray,
    states: np.ndarray,
    inputs: np.ndarray,
    heads: np.ndarray,
    given: np.ndarray,
    values: np.ndarray,
    predicted: np.ndarray,
) -> None:
    """Replace each row of `values` by its predictions, after those that are `given` go into the state."""
    for row in range(len(inputs)):
        new = states[(row + 1) % 2]
        call_address(step, (0.0, states[row % 2], inputs[row], table, new))
        for index in range(len(heads)):
            predicted[index] = new[heads[index]]
        for index in range(len(heads)):
            if given[index]:
                new[heads[index]] = values[row, index]
            values[row, index] = predicted[index]
