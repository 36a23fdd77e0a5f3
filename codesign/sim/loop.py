"""The closed loop, the same for every engine: sense, compute, command."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import tee
from typing import Any, NamedTuple, Protocol

import numpy as np

from codesign.datapath.guard import faults
from codesign.datapath.program import STATUS_OUTPUTS
from codesign.design import Converter, Design
from codesign.plant import Dynamics, make_world, restart, sense
from codesign.plant.adc import schedule_failures
from codesign.plant.disturbances import idle_disturbances
from codesign.plant.stiffness import SMALLEST_STEP, TooStiffError, too_stiff_message
from codesign.plant.work import MEASURED
from codesign.sim.stretch import Stretch, cursor_at, run_alone
from codesign.sim.trace import LatchedFault, Trace, repeated
from codesign.units import show

#: Told the fraction of the work that is done.
Progress = Callable[[float], None]

#: Compiled code cannot be interrupted, so a long run is cut into chunks of updates.
_CHUNK = 1 << 15
#: How often in a run what has been learned is read.
SNAPSHOTS = 200
#: The share of a run that the integrator may cover beyond its tolerance with no warning.
_SELDOM_FORCED = 0.01


class Chunk(NamedTuple):
    """Some updates of a run. An engine gets `inputs` with all but the sensors filled in."""

    first: int
    inputs: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class Stimulus:
    """What a run gives its controller. Inputs are laid out as in `Datapath.inputs`."""

    design: Design
    table: np.ndarray
    lookahead: int
    #: Rows of DAC codes added to the commands. They repeat.
    dither: np.ndarray | None = None
    #: Whether the core has the inputs for standing by, which stay at zero.
    tracking: bool = False
    #: The update at which control is switched off again, if any.
    control_off: float = math.inf

    def inputs(self, first: int, stop: int, target_bits: int) -> np.ndarray:
        design, updates = self.design, np.arange(first, stop)
        targets, enable = len(design.sensors), len(design.sensors) + len(design.controls)
        dithers = enable + 1 + 2 * design.core.adapt + bool(design.lock) + self.tracking
        applied = dithers + (0 if self.dither is None else self.dither.shape[1])
        inputs = np.zeros((len(updates), applied + len(design.actuators) * self.tracking), np.int64)
        one_turn = repeated(self.table, first + self.lookahead, min(len(self.table), max(len(updates), 1)))
        inputs[:, targets:enable] = repeated(target_codes(design, one_turn, target_bits), 0, len(updates))
        inputs[:, enable] = (updates >= design.run_updates[0]) & (updates < self.control_off)
        if self.dither is not None:
            inputs[:, dithers:applied] = repeated(self.dither, first, len(updates))
        return inputs

    def chunks(self, seed: Any, size: int, target_bits: int) -> Iterator[Chunk]:
        """Of the design's whole run, `size` updates at a time."""
        rng, updates = np.random.default_rng(seed), self.design.run_updates[2]
        for first in range(0, updates, size):
            inputs = self.inputs(first, min(first + size, updates), target_bits)
            yield Chunk(first, inputs, rng.standard_normal((len(inputs), len(self.design.sensors))))

    def identity(self) -> tuple:
        """All that `chunks` reads. Arrays count as the same only if they are one object."""
        design = self.design
        channels = len(design.sensors), len(design.actuators), *(s.range for s in design.controls.values())
        own = id(self.table), self.lookahead, id(self.dither), self.tracking, self.control_off
        return *own, *channels, design.run_updates, design.core.adapt, bool(design.lock)


def target_codes(design: Design, targets: np.ndarray, bits: int) -> np.ndarray:
    """Targets as signed words across their sensors' ranges. The float engine's wide words count turns too."""
    middles, spans = np.array([(s.middle, s.range[1] - s.range[0]) for s in design.controls.values()]).T
    top = 2 ** (bits - 1)
    words = np.floor((targets - middles) / spans * 2 * top + 0.5)
    if not any(wraps := [sensor.wraps for sensor in design.controls.values()]):
        return np.clip(words, -top, top - 1)
    turned = (words + top) % (2 * top) - top if bits <= design.core.word_bits else words
    return np.where(wraps, turned, np.clip(words, -top, top - 1))


def codes_of(converters: Iterable[Converter], values: np.ndarray) -> np.ndarray:
    return np.column_stack([c.to_codes(column) for c, column in zip(converters, values.T, strict=True)])


class Bench:
    """A plant in its loop, and a run's record so far. Row i of `commands` answers row i of `readings`."""

    def __init__(
        self,
        design: Design,
        dynamics: Dynamics,
        core_clocks: int,
        updates: int,
        *,
        states: bool,
        disturbance_scale: float = 1.0,
        failures: bool = False,
    ) -> None:
        self.design, self.dynamics = design, dynamics
        self.world = make_world(design, dynamics, core_clocks, disturbance_scale=disturbance_scale)
        if failures:
            schedule_failures(self.world.adcs, design)
        self.readings = np.zeros((updates, len(design.sensors)), np.int64)
        self.commands = np.zeros((updates, len(design.actuators)), np.int64)
        self.states = np.zeros((updates, len(dynamics.states) if states else 0), np.float32)
        self.lock_states = np.zeros((updates, int(bool(design.lock))), np.int8)
        self.updates_done = 0
        self.fault: LatchedFault | None = None

    @property
    def escaped(self) -> bool:
        return bool(self.world.status["escaped"][0])

    def stretches(self, chunks: Iterable[Chunk], address: int, memory: np.ndarray) -> Iterator[Stretch]:
        """For the controller `address(memory, inputs, outputs)`. Run each before asking for the next."""
        outputs = np.zeros(self.commands.shape[1] + STATUS_OUTPUTS + self.lock_states.shape[1], np.int64)
        controller = memory.view(np.int64), outputs
        records = self.readings, self.commands, self.commands
        for first, inputs, noise in chunks:
            cursor = cursor_at(first, len(inputs), address)
            kept: dict[str, Any] = {"states": self.states, "lock_states": self.lock_states}
            yield (stretch := Stretch(self.world, cursor, inputs, noise, *controller, *records, **kept))
            self.updates_done = stretch.updates_done
            self._note_fault(int(cursor["fault"][0]), int(cursor["fault_at"][0]))

    def run_compiled(self, chunk: Chunk, address: int, memory: np.ndarray) -> None:
        """Run a chunk with a compiled controller; with an `address` of 0, play `commands`."""
        with self._explaining_stiffness():
            for stretch in self.stretches([chunk], address, memory):
                run_alone(stretch)

    def run_stepwise(self, chunk: Chunk) -> Iterator[list[int]]:
        """Yield each update's inputs. Call `command` before asking for the next."""
        with self._explaining_stiffness():
            for row, inputs in enumerate(chunk.inputs):
                update = chunk.first + row
                if not sense(self.world, update, self.commands, chunk.noise[row], self.readings):
                    return
                self.states[update] = self.world.work[MEASURED, : self.states.shape[1]]
                inputs[: self.readings.shape[1]] = self.readings[update]
                yield inputs.tolist()

    def command(self, outputs: list[int]) -> None:
        self.commands[self.updates_done] = outputs[: self.commands.shape[1]]
        self.lock_states[self.updates_done] = outputs[-1]
        self._note_fault(outputs[self.commands.shape[1]], self.updates_done)
        self.updates_done += 1

    def _note_fault(self, code: int, update: int) -> None:
        if code and self.fault is None:
            self.fault = LatchedFault(faults(self.design.sensors)[code], update)

    def trace(self, table: np.ndarray) -> Trace:
        status, rows, design = self.world.status[0], self.updates_done, self.design
        return Trace(
            design,
            self.readings[:rows],
            self.commands[:rows],
            table,
            states=dict(zip(self.dynamics.states, self.states[:rows].T, strict=False)),
            escaped_at=float(status["time"]) if self.escaped else None,
            imprecise=bool(status["forced_steps"]),
            sensor_noise=dict(zip(design.sensors, self.world.adcs["noise"].tolist(), strict=True)),
            recorded=dict(zip(design.channels, self.dynamics.recorded, strict=False)),
            warnings=self._warnings(),
            fault=self.fault,
            lock_states=self.lock_states[:rows, 0] if design.lock else None,
        )

    def _warnings(self) -> tuple[str, ...]:
        warnings = [
            f"disturbances.{name} is left out of this run, since the plant does not use it; to add it to any "
            "plant, give it an actuator or a sensor"
            for name in idle_disturbances(self.design, self.dynamics.taps)
        ]
        forced = self.world.status["forced_steps"][0] * SMALLEST_STEP / max(self.updates_done, 1)
        if forced > _SELDOM_FORCED and not self.escaped:
            step = show(SMALLEST_STEP * self.design.timing.update, "s")
            warnings.append(
                f"the equations keep jumping within the integrator's shortest step, {step}, so the run is "
                "less exact than plant.tolerance, and slow; smooth jumps such as sign(v) with tanh(v/small)"
            )
        return tuple(warnings)

    @contextmanager
    def _explaining_stiffness(self) -> Iterator[None]:
        try:
            yield
        except TooStiffError:
            status = self.world.status[0]
            figures = f" at {show(status['time'], 's')}, with an update of {show(status['period'], 's')}"
            if status["fastest_rate"] * status["period"] > 1:
                figures += f" and a time constant of {show(1 / status['fastest_rate'], 's', 2)}"
            raise self.design.error("plant", too_stiff_message(figures)) from None


class Engine(Protocol):
    """A way to compute the controller, from reset."""

    #: The width of the words in which it takes targets.
    target_bits: int
    #: The most updates that it should get at once, for the progress bar's sake.
    chunk_updates: int

    def run(self, bench: Bench, chunks: Iterator[Chunk]) -> None:
        """Run every chunk on the bench."""

    def learned(self) -> np.ndarray:
        """What the law's weights have learned by the end of the last chunk, in physical units."""


class ClosedLoop:
    """A run at its start. All that is random depends on `seed` alone."""

    def __init__(self, bench: Bench, engine: Engine, stimulus: Stimulus, seed: Any) -> None:
        self.bench, self.engine, self._stimulus = bench, engine, stimulus
        adapts, updates = bench.design.core.adapt, len(bench.readings)
        size = min(_CHUNK, max(updates // SNAPSHOTS, 64) if adapts else engine.chunk_updates)
        self._chunks = stimulus.chunks(seed, size, engine.target_bits)
        self._identity = stimulus.identity(), repr(seed), size, engine.target_bits
        self._snapshots: dict[int, np.ndarray] = {}
        restart(bench.world, seed)

    @staticmethod
    def share_chunks(loops: Iterable["ClosedLoop"]) -> None:
        """Have those that meet the same targets and noise make them once. They must run on one thread."""
        alike = defaultdict(list)
        for loop in loops:
            alike[loop._identity].append(loop)
        for group in alike.values():
            for loop, chunks in zip(group, tee(group[0]._chunks, len(group)), strict=True):
                loop._chunks = chunks

    def chunks(self, progress: Progress | None = None) -> Iterator[Chunk]:
        """To the end, or until the plant escapes. Run each before asking for the next."""
        bench = self.bench
        for chunk in self._chunks:
            yield chunk
            if bench.design.core.adapt:
                self._snapshots[bench.updates_done] = self.engine.learned()
            if progress is not None:
                progress(bench.updates_done / len(bench.readings))
            if bench.escaped:
                return

    def trace(self) -> Trace:
        return self.bench.trace(self._stimulus.table).with_learned(self._snapshots)

    def run(self, progress: Progress | None = None) -> Trace:
        self.engine.run(self.bench, self.chunks(progress))
        return self.trace()


def open_loop(bench: Bench, commands: np.ndarray, seed: Any) -> Trace:
    """Play rows of DAC codes into the plant."""
    rng, sensors = np.random.default_rng(seed), bench.readings.shape[1]
    restart(bench.world, seed)
    bench.commands[:] = commands
    for first in range(0, len(commands), _CHUNK):
        noise = rng.standard_normal((min(_CHUNK, len(commands) - first), sensors))
        if not bench.escaped:
            bench.run_compiled(Chunk(first, np.zeros(noise.shape, np.int64), noise), 0, np.zeros(1, np.int64))
    return bench.trace(np.zeros((1, len(bench.design.controls))))
