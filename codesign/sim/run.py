"""The two phases of the paper on a simulated plant: record under excitation, and control."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from codesign.data import Recording
from codesign.datapath.guard import faults
from codesign.datapath.program import Program
from codesign.datapath.rates import learning_rates
from codesign.design import Design
from codesign.errors import InputError, suggest
from codesign.export.verilator import missing_verilator
from codesign.gateware.core import Core
from codesign.plant import Dynamics, plant_dynamics
from codesign.sim.engines import CompiledEngine, FastEngine, MyhdlEngine, VerilatorEngine
from codesign.sim.excitation import played
from codesign.sim.float_engine import FloatEngine
from codesign.sim.float_lock import FloatLockEngine
from codesign.sim.float_turns import FloatTurnsEngine
from codesign.sim.loop import Bench, ClosedLoop, Engine, Progress, Stimulus, codes_of, open_loop
from codesign.sim.stretch import run_together
from codesign.sim.trace import LatchedFault, Trace, escape_message

EngineName = Literal["myhdl", "verilator", "fast", "float"]

#: Recording comes before any core exists, and must not depend on how one is scheduled. It allows for the
#: latency of a cubic model with a multiplier for each product.
RECORDING_CLOCKS = 5
#: Each use of a seed draws from a stream of its own.
_RECORDING_NOISE, _RUN_NOISE = 2, 3
#: Updates times the sensors, actuators, targets and states. So many fit in 4 GB, with their report.
MAX_RUN_VALUES = 120_000_000
#: As a share of each state. One that is zero moves by the square of this.
_NUDGE = 1e-6


def excite(
    design: Design,
    commands: np.ndarray,
    seed: Sequence[int],
    dynamics: Dynamics | None = None,
    *,
    keep_states: bool = False,
) -> Trace:
    """Play commands, in physical units, through the real converter chain."""
    codes = codes_of(design.actuators.values(), commands)
    dynamics = dynamics or plant_dynamics(design, drift=False)
    return open_loop(Bench(design, dynamics, RECORDING_CLOCKS, len(codes), states=keep_states), codes, seed)


def record(design: Design, seed: int = 0, dynamics: Dynamics | None = None) -> Recording:
    """The learning phase: the sensors' answer to the design's excitation."""
    plant = dynamics or plant_dynamics(design, drift=False)

    def play(codes: np.ndarray) -> Trace:
        bench = Bench(design, plant, RECORDING_CLOCKS, len(codes), states=False)
        return open_loop(bench, codes, [seed, _RECORDING_NOISE])

    trace = played(design, seed, play, is_real=False)
    if trace.escaped_at == 0:
        raise design.error(
            "plant",
            "the plant cannot leave its initial state; check that no equation divides by zero or takes the "
            "root or logarithm of a negative number there, and that the sensors' ranges hold it",
        )
    if trace.escaped_at is not None:
        raise design.error(
            "excitation.rms",
            f"{escape_message(trace)} while it was being excited; lower this, or check the equations, "
            "the initial state and the sensors' ranges",
        )
    return trace.recording


def usual_engine(design: Design) -> EngineName:
    """A program takes so many clocks an update that MyHDL needs minutes for a run."""
    return "verilator" if design.core.programmable and missing_verilator() is None else "myhdl"


def check_engine(name: str) -> None:
    if name not in get_args(EngineName):
        raise InputError(f"there is no engine '{name}'; {suggest(name, get_args(EngineName))}")


def make_engine(name: str, core: Core, *, every_clock: bool = False) -> Engine:
    check_engine(name)
    law = core.model.law
    if name == "float" and law.lock and law.design.lock:
        return FloatLockEngine(law, law.lock, law.design.lock)
    if name == "float":
        kind = FloatTurnsEngine if any(each.wraps for each in law.design.sensors.values()) else FloatEngine
        return kind(law, learning_rates(core.model) if core.model.design.core.adapt else None)
    if name == "fast":
        return FastEngine(core)
    return (MyhdlEngine if name == "myhdl" else VerilatorEngine)(core, every_clock=every_clock)


def stimulus_for(core: Core, table: np.ndarray) -> Stimulus:
    """A board's core has ports for dither, and may have those for standing by. They stay at zero."""
    dither = np.zeros((1, len(core.datapath.dithers))) if core.datapath.dithers else None
    return Stimulus(core.model.design, table, core.model.lookahead, dither, bool(core.datapath.applied))


@dataclass(frozen=True, eq=False)
class Setup:
    """All that decides a run of the control phase."""

    core: Core
    table: np.ndarray
    dynamics: Dynamics
    engine: str = "fast"
    seed: int | Sequence[int] = 0
    disturbance_scale: float = 1.0
    control_off: float = math.inf
    #: Whether the plant starts a little off its initial state, and under control at once.
    is_nudged: bool = False

    def run(
        self, progress: Progress | None = None, *, every_clock: bool = False, keep_states: bool = False
    ) -> Trace:
        loop = self._loop(every_clock=every_clock, keep_states=keep_states)
        _compile_busiest([loop])
        return self._finished(loop.run(progress))

    def _loop(self, *, every_clock: bool = False, keep_states: bool = False) -> ClosedLoop:
        core, design, dynamics = self.core, self.core.model.design, self.dynamics
        if self.is_nudged:
            design = design.with_settings({"run.control_on": 0})
            dynamics = replace(dynamics, initial=dynamics.initial * (1 + _NUDGE) + _NUDGE**2)
        _check_size(design, dynamics)
        timing, scale = (core.latency_clocks, design.run_updates[2]), self.disturbance_scale
        return ClosedLoop(
            Bench(design, dynamics, *timing, states=keep_states, disturbance_scale=scale, failures=True),
            make_engine(self.engine, core, every_clock=every_clock),
            replace(stimulus_for(core, self.table), design=design, control_off=self.control_off),
            [self.seed, _RUN_NOISE] if isinstance(self.seed, int) else self.seed,
        )

    def _guarded(self, trace: Trace) -> Trace:
        """The float engine is the law alone. Its run ends where the core's guard trips on its readings."""
        codes = Program(self.core.datapath).run(core_inputs(self.core, trace))[:, trace.commands.shape[1]]
        if not codes.any():
            return trace
        update = int(np.argmax(codes > 0))
        rested = replace(self, control_off=update)._loop(keep_states=bool(trace.states)).run()
        return replace(rested, fault=LatchedFault(faults(trace.design.sensors)[codes[update]], update))

    def _finished(self, trace: Trace) -> Trace:
        trace = self._guarded(trace) if self.engine == "float" else trace
        again = replace(self, engine="float" if self.engine == "float" else "fast")

        def scaled(factor: float) -> Trace:
            return replace(again, disturbance_scale=factor * self.disturbance_scale).run()

        if not self.is_nudged and (trace.commands == trace.commands[:1]).all():
            trace = replace(trace, nudged=replace(again, is_nudged=True).run)
        is_disturbed = trace.design.disturbances or self.dynamics.draws
        return replace(trace, with_disturbances_scaled=scaled) if is_disturbed else trace


def _check_size(design: Design, dynamics: Dynamics) -> None:
    updates, width = design.run_updates[2], len(design.channels) + len(design.controls) + len(dynamics.states)
    if updates * width > MAX_RUN_VALUES:
        raise design.error(
            "run.duration",
            f"{updates:,} updates are too many to keep in memory; with these channels and states, "
            f"shorten the run to {MAX_RUN_VALUES // width:,} updates",
        )


def _compile_busiest(loops: Sequence[ClosedLoop]) -> None:
    FastEngine.compile_busiest(
        (loop.engine, len(loop.bench.readings)) for loop in loops if isinstance(loop.engine, FastEngine)
    )


def run_many(setups: Sequence[Setup]) -> Iterator[Trace]:
    """The trace that each setup's `run` gives, in less time. If one fails, run them alone to learn which."""
    loops, compiled = [setup._loop() for setup in setups], []
    ClosedLoop.share_chunks(loops)
    _compile_busiest(loops)
    for loop in loops:
        if isinstance(engine := loop.engine, CompiledEngine):
            compiled.append(
                (loop.bench.dynamics, loop.bench.stretches(loop.chunks(), engine.address, engine.memory))
            )
        else:
            loop.run()
    run_together(compiled)
    return (setup._finished(loop.trace()) for setup, loop in zip(setups, loops, strict=True))


def run(
    core: Core,
    table: np.ndarray,
    *,
    engine: str = "fast",
    seed: int | Sequence[int] = 0,
    dynamics: Dynamics | None = None,
    every_clock: bool = False,
    keep_states: bool = False,
    progress: Progress | None = None,
    disturbance_scale: float = 1.0,
) -> Trace:
    """The control phase: the run of the core's design, on its plant or else on `dynamics`."""
    dynamics = dynamics or plant_dynamics(core.model.design)
    setup = Setup(core, table, dynamics, engine, seed, disturbance_scale)
    return setup.run(progress, every_clock=every_clock, keep_states=keep_states)


def core_inputs(core: Core, trace: Trace, stop: int | None = None, first: int = 0) -> np.ndarray:
    """The rows of input codes that the core saw in a simulated run."""
    readings = trace.readings[first:stop]
    inputs = stimulus_for(core, trace.table).inputs(
        first, first + len(readings), core.model.design.core.word_bits
    )
    inputs[:, : readings.shape[1]] = readings
    return inputs
