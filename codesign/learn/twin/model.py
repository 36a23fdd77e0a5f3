"""The twin: a model of a plant, which predicts every sensor from earlier samples."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from codesign.data import Recording
from codesign.design import Signal, Term
from codesign.errors import InputError
from codesign.law.features import depth_of, sum_lines, with_signals
from codesign.learn.twin.blocks import Block, Curve, channel_behind, with_blocks
from codesign.learn.twin.noise import Disturbance, Whitener, kalman, own_slopes
from codesign.learn.twin.samples import samples_of
from codesign.learn.twin.settings import SEARCH
from codesign.learn.twin.state import Filtered, State, columns_of
from codesign.learn.twin.step import Map, System
from codesign.linear.innovation import InnovationModel, Tone, modes_of, pole_of
from codesign.units import digits_for, show

Limits = Mapping[str, tuple[float, float]]
#: The mains' frequencies, how far they drift in hertz, and the harmonics that are named.
_MAINS, _MAINS_DRIFT, _HARMONICS = (50.0, 60.0), 0.25, range(1, 8)
#: A pole that is slower than this, in radians a sample, is an integrator's.
_INTEGRATOR = 1e-4


@dataclass(frozen=True, eq=False)
class Twin:
    """outputs(i) = weights terms(i) + disturbances(i) + c x(i) + e(i): a NARX model between `blocks`.

    x and e are those of its `state`, if it has one. A linear twin is that and a constant.
    The terms hold earlier samples, and perhaps the present input. An output is a sensor or, if that has a
    curve, the curve's value. A polynomial says nothing about where it saw no data, so each factor of a
    product is held within its `factor_limits`, and each output and reading within its `sensor_limits`.
    """

    inputs: tuple[str, ...]
    sensors: tuple[str, ...]
    signals: Mapping[str, Signal]
    terms: tuple[Term, ...]
    #: A row for each sensor, with zero for a term that its equation does not have.
    weights: np.ndarray
    factor_limits: Limits = field(repr=False)
    sensor_limits: Limits = field(repr=False)
    #: Where a simulation starts: `depth` rows of `channels`, the oldest first.
    initial: np.ndarray = field(repr=False)
    interval: float | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    #: What was chosen and why, and what the user should know, as sentences.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: By the name of its output; each comes after the one that feeds it.
    blocks: Mapping[str, Block] = field(default_factory=dict, repr=False)
    #: By sensor: the RMS of its white noise, and the disturbance of its equation.
    noise: Mapping[str, float] = field(default_factory=dict)
    disturbances: Mapping[str, Disturbance] = field(default_factory=dict)
    #: By channel: the least and the greatest value that was recorded, and the mean.
    ranges: Limits = field(default_factory=dict)
    means: Mapping[str, float] = field(default_factory=dict, repr=False)
    #: The measured disturbances: sensors that no input moves. A free run takes them from its recording.
    measured: tuple[str, ...] = ()
    #: The readings, beyond its longest lag, to which a free run fits its starting state.
    warm_up: int = 0
    state: State | None = field(default=None, repr=False)

    @property
    def is_linear(self) -> bool:
        """Whether the state is the whole plant."""
        return self.state is not None and not any(term.degree for term in self.terms)

    @property
    def horizon(self) -> int:
        """The samples over which a controller must foresee the readings: about twice the loop's delay."""
        return 2 * (max(self.dead_time.values()) + 2)

    @cached_property
    def error_slopes(self) -> list[np.ndarray]:
        """Of each equation's error in its own sensor's reading, by lag from 0, at the recorded means."""
        levels = dict(zip(self.channels, self.initial[-1], strict=True)) | dict(self.means)
        steady = with_blocks(
            {name: np.full(self._reach + 1, levels[name]) for name in self.channels}, self.blocks
        )
        every, found = with_signals(Recording(steady), self.signals), []
        for name, output in zip(self.sensors, self.outputs, strict=True):
            [own] = own_slopes(every, self.signals, self.equation(name), output, np.array([self._reach]))
            gain = self.curves[name].slope(steady[name][:1]) if output != name else 1.0
            found.append(gain * np.trim_zeros(np.append(1.0, -own), "b"))
        return found

    @property
    def tones(self) -> list[Tone]:
        """With their sizes in the readings, the strongest first."""
        if not self.state:
            return []
        model, seen, gains = self.state.model, [], np.array([each[0] for each in self.error_slopes])
        for row, slopes in zip(model.c, self.error_slopes, strict=True):
            powers = [np.linalg.matrix_power(model.a, n) for n in range(len(slopes))][::-1]
            seen.append(row @ powers[0] @ np.linalg.pinv(np.tensordot(slopes, powers, 1)))
        return replace(model, c=np.array(seen), root=model.root / gains[:, None], k=model.k * gains).tones

    def frequency_text(self, cycles: float) -> str:
        return show(cycles / self.interval, "Hz") if self.interval else f"{cycles:.3g} cycles a sample"

    def tone_text(self, tone: Tone, name: Callable[[str], str] = str) -> str:
        sizes = [
            f"{show(size, self.units.get(sensor, ''))} RMS in {name(sensor)}"
            for sensor, size in zip(self.sensors, tone.rms, strict=True)
        ]
        hertz = tone.frequency / self.interval if self.interval else 0.0
        is_mains = any(abs(hertz / n - mains) < _MAINS_DRIFT for mains in _MAINS for n in _HARMONICS)
        source = ", as from the mains" if is_mains else ""
        return f"a tone at {self.frequency_text(tone.frequency)}{source}: {', '.join(sizes)}"

    @property
    def poles(self) -> list[complex]:
        """A linear twin's, the slowest first and one of each pair: in radians a second, or else a sample."""
        if not self.state:
            return []
        model, interval = self.state.model, self.interval or 1.0
        own = [pole_of(model.a, mode) for mode in modes_of(model.a) if model.b[mode].any()]
        return sorted((complex(np.log(pole + 1e-300)) / interval for pole in own), key=abs)

    @property
    def gains(self) -> dict[str, dict[str, float]]:
        """A linear twin's steady gains, by sensor and input. One that integrates has none."""
        if not (self.state and self.poles) or abs(self.poles[0]) * (self.interval or 1.0) < _INTEGRATOR:
            return {}
        rows = zip(self.sensors, self.state.plant.response(np.zeros(1))[0].real.tolist(), strict=True)
        return {sensor: dict(zip(self.inputs, row, strict=True)) for sensor, row in rows}

    @property
    def parameters(self) -> int:
        """How many numbers shape its predictions. A disturbance has three, and a curve a few."""
        count = np.count_nonzero(self.weights) + 3 * len(self.disturbances)
        count += sum(SEARCH.coarse if isinstance(block, Curve) else 1 for block in self.blocks.values())
        if self.state and (model := self.state.model):
            count += 2 * model.c.size + np.count_nonzero(model.b)
        return int(count)

    @property
    def channels(self) -> tuple[str, ...]:
        return self.sensors + self.inputs

    @property
    def depth(self) -> int:
        """How many measured samples a prediction needs."""
        return self._reach + self.warm_up

    @cached_property
    def _reach(self) -> int:
        return max(depth_of(self.terms, self.signals), 1)

    @property
    def for_control(self) -> bool:
        """False if a reading depends on the input of the same instant, which a controller has yet to give."""
        return all(lag > 0 for sensor in self.sensors for lag in self.first_lags(sensor).values())

    @property
    def curves(self) -> dict[str, Curve]:
        """By channel: the curve of an input's effect, or the one that makes a sensor linear."""
        curves = [block for block in self.blocks.values() if isinstance(block, Curve)]
        return {channel_behind(curve.source, self.blocks): curve for curve in reversed(curves)}

    @property
    def outputs(self) -> tuple[str, ...]:
        """What each equation gives: its sensor, or that sensor's curve."""
        curved = {block.source: name for name, block in self.blocks.items()}
        return tuple(curved.get(name, name) for name in self.sensors)

    @property
    def dead_time(self) -> dict[str, int]:
        """By input, the whole samples for which no sensor answers: with n, `u[n + 1]` is its first lag."""
        firsts = [self.first_lags(sensor) for sensor in self.sensors]
        return {u: max(min((f[u] for f in firsts if u in f), default=0) - 1, 0) for u in self.inputs}

    def first_lags(self, sensor: str) -> dict[str, int]:
        """Each channel that a sensor's equation holds, through signals and blocks too, and its first lag."""
        found: dict[str, int] = {}
        for name, lag in (factor for term in self.equation(sensor) for factor in term.factors):
            for part, more in self.signals[name].parts if name in self.signals else [(name, 0)]:
                channel = channel_behind(part, self.blocks)
                found[channel] = min(found.get(channel, lag + more), lag + more)
        if self.state and (model := self.state.model):
            moves = abs(model.c[self.sensors.index(sensor)]) @ abs(model.b)
            found |= {u: n + 1 for u, n, moved in zip(self.inputs, model.dead, moves, strict=True) if moved}
        return found

    @cached_property
    def map(self) -> Map:
        """Of the terms alone."""
        return self.map_with(None)

    def map_with(self, model: InnovationModel | None) -> Map:
        equations = [self.equation(name) for name in self.sensors]
        disturbances = [self.disturbances.get(name, Disturbance()) for name in self.sensors]
        names = self.inputs, self.sensors, self.outputs
        limits = self.factor_limits, self.sensor_limits
        system = System(*names, self.blocks, self.signals, equations, *limits, disturbances, model)
        return Map(system, self.for_control)

    def one_step(self, recording: Recording) -> np.ndarray:
        """Each reading predicted from the measured samples before it: from row `depth`, a column a sensor."""
        channels, rows = self.with_blocks(recording), range(self._reach, len(recording))
        if self.state:
            innovations = self.filtered(self.state, channels).innovations
            return self._readings((columns_of(channels, self.outputs)[rows] - innovations)[self.warm_up :])
        outputs = self.map.run(channels, rows, self.sensors).outputs
        for index, (name, output) in enumerate(zip(self.sensors, self.outputs, strict=True)):
            if self.noise.get(name):
                recorded = channels[output][self._reach :]
                filtered = recorded - self.kalman(channels, name, recorded - outputs[:, index])[1]
                outputs[:, index] = np.where(np.isfinite(filtered), filtered, outputs[:, index])
        return self._readings(outputs[self.warm_up :])

    def free_run(self, recording: Recording) -> np.ndarray:
        """The same, but from the inputs, the measured disturbances and the first `depth` readings alone."""
        channels, state = self.with_blocks(recording), None
        if self.state and self.is_linear:
            step, first = self.map_with(self.state.model), self.with_blocks(recording.rows(0, self.depth + 1))
            x = np.where(self.state.is_moved, self.filtered(self.state, first).states[-1], self.state.rest)
            state = step.state(channels, self.depth)
            state[step.lines :][: len(x)] = x
            later = step.run(channels, range(self.depth + 1, len(recording)), (), state).readings
            return np.vstack(
                [self._readings((self.weights.sum(axis=1) + self.state.model.c @ x)[None]), later]
            )
        if self.warm_up:
            state = self.map.fitted_state(channels, range(self._reach, self.depth), self.noise)
        run = self.map.run(channels, range(self._reach, len(recording)), self.measured, state)
        return run.readings[self.warm_up :]

    def errors(self, channels: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The inputs, and what the terms leave of each output, in the rows that the terms can predict."""
        rows = range(self._reach, len(channels[self.inputs[0]]))
        errors = columns_of(channels, self.outputs)[rows] - self.map.run(channels, rows, self.sensors).outputs
        return columns_of(channels, self.inputs)[rows], errors

    def filtered(self, state: State, channels: Mapping[str, np.ndarray]) -> Filtered:
        spans = np.ptp([self.ranges[name] for name in self.sensors], axis=1)
        return state.filtered(*self.errors(channels), spans)

    def with_blocks(self, recording: Recording) -> dict[str, np.ndarray]:
        return with_blocks(dict(zip(self.channels, self.samples(recording).T, strict=True)), self.blocks)

    def kalman(
        self, channels: dict[str, np.ndarray], sensor: str, errors: np.ndarray
    ) -> tuple[Whitener, np.ndarray]:
        """The filter of an equation's errors in the last rows of the channels, and their innovations."""
        output, readings = self.outputs[self.sensors.index(sensor)], channels[sensor]
        rows = np.arange(len(readings) - len(errors), len(readings))
        every = with_signals(Recording(channels), self.signals)
        slopes = own_slopes(every, self.signals, self.equation(sensor), output, rows)
        gain = self.curves[sensor].slope(readings) if output != sensor else np.ones(len(readings))
        disturbance = self.disturbances.get(sensor, Disturbance())
        white = np.full(len(rows), disturbance.white**2 + self.noise_of_others(sensor))
        return kalman(errors, rows, slopes, (self.noise[sensor] * gain) ** 2, white, disturbance)

    def noise_of_others(self, sensor: str) -> float:
        """The variance that the noise of the other sensors' readings adds to an equation's error."""
        linear = {term.factors[0]: w for term, w in self.equation(sensor).items() if term.degree == 1}
        return sum((w * self.noise.get(name, 0.0)) ** 2 for (name, _), w in linear.items() if name != sensor)

    def _readings(self, outputs: np.ndarray) -> np.ndarray:
        columns = [
            np.clip(
                self.curves[name].inverse(column) if name != output else column, *self.sensor_limits[name]
            )
            for name, output, column in zip(self.sensors, self.outputs, outputs.T, strict=True)
        ]
        return np.column_stack(columns)

    def samples(self, recording: Recording) -> np.ndarray:
        if len(recording) <= self.depth:
            raise InputError(
                f"{recording.source} has {len(recording)} samples, and the twin needs {self.depth} to start "
                "from; give a longer recording"
            )
        return samples_of(recording, self.channels)

    def in_order(self, inputs: Sequence[str], sensors: Sequence[str]) -> "Twin":
        """The same twin with its inputs, and its sensors, in this order if these are their names."""
        inputs = tuple(inputs) if set(inputs) == set(self.inputs) else self.inputs
        sensors = tuple(sensors) if set(sensors) == set(self.sensors) else self.sensors
        places = [self.channels.index(name) for name in sensors + inputs]
        weights, initial = self.weights[places[: len(sensors)]], self.initial[:, places]
        state = self.state and self.state.in_order(
            list(map(self.inputs.index, inputs)), places[: len(sensors)]
        )
        return replace(self, inputs=inputs, sensors=sensors, weights=weights, initial=initial, state=state)

    def equation(self, sensor: str) -> dict[Term, float]:
        """The weight of each term that a sensor's equation has."""
        weights = self.weights[self.sensors.index(sensor)].tolist()
        return {term: weight for term, weight in zip(self.terms, weights, strict=True) if weight}

    def equations(self) -> list[str]:
        """The model as lines of text."""
        lines, ends = [], self.ranges.values()
        digits = max([6, *(digits_for(high, high - low, 4) for low, high in ends)])  # A laser's terms cancel.
        for output, equation in zip(self.outputs, map(self.equation, self.sensors), strict=True):
            lines += [f"{output} =", *sum_lines(np.array(list(equation.values())), list(equation), digits)]
            lines += ["    + c x + e"] * bool(self.state)
        lines += self._state_lines(self.state) if self.state else []
        lines += [f"where {name} = {signal:.6g}" for name, signal in self.signals.items()]
        return lines + [f"where {name} is {block}" for name, block in self.blocks.items()]

    def _state_lines(self, state: State) -> list[str]:
        facts = [self._pole_text(pole * (self.interval or 1.0)) for pole in self.poles]
        for sensor, row in self.gains.items():
            facts += [f"a steady gain of {gain:.4g} from {name} to {sensor}" for name, gain in row.items()]
        late = self.dead_time.items() if self.is_linear else ()
        facts += [
            f"a dead time of {self._time_text(samples)} for {name}" for name, samples in late if samples
        ]
        facts += map(self.tone_text, self.tones)
        heading = f"where e is white noise, and x is a linear state of order {state.model.order}"
        return [heading + ", with" * bool(facts), *(f"    {fact}" for fact in facts)]

    def _time_text(self, samples: float) -> str:
        return show(samples * self.interval, "s") if self.interval else f"{samples:.3g} samples"

    def _pole_text(self, pole: complex) -> str:
        """In radians a sample."""
        if abs(pole) < _INTEGRATOR:
            return "an integrator"
        if pole.imag == np.pi and pole.real < 0:
            return f"a mode that alternates, and falls to {np.exp(pole.real):.2g} in a sample"
        if pole.imag:
            frequency = self.frequency_text(abs(pole) / (2 * np.pi))
            return f"a pair of poles at {frequency}, with a damping ratio of {-pole.real / abs(pole):.2g}"
        time = self._time_text(1 / abs(pole))
        return f"a lag of {time}" if pole.real < 0 else f"an unstable pole, with a time constant of {time}"


def factors_of_products(terms: Sequence[Term]) -> list[str]:
    """The channels and signals that need `factor_limits`."""
    return sorted({name for term in terms if term.degree > 1 for name, _ in term.factors})
