"""The virtual board: the exported top level under Verilator, behind an object that acts as a serial port."""

import ctypes
import weakref
from collections.abc import Mapping, Sequence
from ctypes import c_char_p, c_double, c_int, c_int64, c_void_p
from dataclasses import replace
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from codesign.board.bench import follow_pins, follow_updates, one_row_table
from codesign.board.project.board_file import Simulation
from codesign.board.project.files import board_hdl, render
from codesign.board.project.plan import Plan
from codesign.board.slow_motion import slowed_plan
from codesign.errors import ToolError
from codesign.export.verilator import EXPORT, build_library, missing_verilator
from codesign.gateware.firmware.panel import LAMPS
from codesign.gateware.firmware.protocol import MAX_FRAME_BYTES
from codesign.gateware.firmware.top import MODULE
from codesign.gateware.firmware.uart import BITS_PER_BYTE, MIN_BIT_CLOCKS
from codesign.plant import Dynamics, World, make_world, plant_dynamics
from codesign.plant.adc import schedule_failures
from codesign.plant.signals import measure
from codesign.plant.world import add_load

_PLL_LOCK_CLOCKS = 50
_START_UP = 50e-6
#: Compiled code cannot be interrupted, so it comes back after this many clocks or conversions.
_SLICE_CLOCKS, _SLICE_CONVERSIONS = 1 << 20, 1024
_NOISE_STREAM = 4
_CONTROLS = ("until", "listening", "reset_key", "stop_key", "adc_stalled")
_FINDINGS: tuple[str, ...] = ("clock", "event", "running", "sampled", "averaged", "written", *LAMPS)
#: The writes to all the DACs, and a hash of each write's code and clock.
_FINDINGS += ("dac_frames", "dac_check")
_PINS = np.dtype([(name, "i8") for name in _CONTROLS + _FINDINGS])
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "bench_open": (c_void_p, c_double, c_void_p, c_int, c_int, c_void_p, c_void_p, c_void_p),
    "bench_close": (None, c_void_p),
    "bench_send": (None, c_void_p, c_char_p, c_int64),
    "bench_receive": (c_int64, c_void_p, c_char_p, c_int64),
    "bench_broken": (c_int64, c_void_p, c_int),
    "bench_advance": (None, c_void_p, c_void_p),
    "bench_trace": (None, c_void_p, c_void_p, c_char_p, c_double),
}


class _Event(IntEnum):
    TIME_UP = 0
    CONVERTED = 1  # the ADC sampled, or the DAC changed, during a run
    SWITCHED = 2  # the running lamp went on or off
    REPLIED = 3


class VirtualBoard:
    """Simulated time passes only in `read` and `wait`.

    The plant is that of `circuit`, at first the plan's design, for whose equations a `twin` may stand in.
    It starts from its initial state whenever the running lamp lights, and stands still while it is dark.
    With `keeps_plant` it goes on from where it stood, unless it escaped. With `keeps_failures` the sensors'
    `failures` are timed over all runs, and last.
    `pins` has the lamps to read, and `stop_key`, `reset_key` and `adc_stalled` to
    set; `dac_codes` has what the DACs hold. `sources` may stand in for the plan's Verilog, as a netlist does.
    With `slowing`, the board runs in `slow_motion`, and its times are the plant's.
    """

    name = "sim"

    def __init__(
        self,
        plan: Plan,
        seed: int = 0,
        *,
        drift: bool = True,
        tracing: bool = False,
        sources: Mapping[str, str] | None = None,
        slowing: int = 1,
        twin: Dynamics | None = None,
    ) -> None:
        plan, self.slowing = slowed_plan(plan, slowing), slowing
        self._clock_hz, baud = plan.layout.clock_hz, plan.design.board.baud
        if "baud" not in plan.design.board.model_fields_set and sources is None:
            baud = self._clock_hz // MIN_BIT_CLOCKS
            quickest = plan.board.interfaces(plan.design.with_settings({"board.baud": baud}))
            plan = replace(plan, layout=replace(plan.layout, interfaces=quickest))
        self.plan, self.circuit, self.baudrate, self._drift = plan, plan.design, baud, drift
        #: In simulated seconds: a request and its reply, if both were all escapes.
        self.timeout = 4 * MAX_FRAME_BYTES * BITS_PER_BYTE / baud * slowing
        #: The clocks in a second of the plant's time.
        self._rate = self._clock_hz / slowing
        self._simulation = plan.board.simulation(plan)
        self._library = _build(plan, self._simulation, sources, tracing)
        self._shared = np.zeros(1, _PINS)
        self.pins = self._shared[0]
        self.pins["averaged"] = 1
        self._analogue, self.dac_codes = (np.zeros(count, np.int64) for count in plan.board.CHANNELS)
        self._analogue[: plan.layout.sensors] = [
            sensor.to_codes(0.0) for sensor in plan.design.sensors.values()
        ]
        least = np.array(list(self._simulation.rules.values())) * self._clock_hz
        shared = (array.ctypes.data for array in (self._shared, self._analogue, self.dac_codes))
        self._handle = self._library.bench_open(
            self._clock_hz / baud, least.ctypes.data, len(least), seed % 2**30 + 1, *shared
        )
        self._release = weakref.finalize(self, self._library.bench_close, self._handle)
        self._rng = np.random.default_rng([seed, _NOISE_STREAM])
        self._received = bytearray()
        self._dynamics: Dynamics | None = None
        self._world: World | None = None
        self._origin, self.keeps_plant, self._load = 0, False, np.zeros(plan.layout.facts.actuators)
        self.keeps_failures, self.twin, self._step_due = False, twin, 0.0
        self.wait(_START_UP * slowing)

    @property
    def time(self) -> float:
        return int(self.pins["clock"]) / self._rate

    @property
    def escaped_at(self) -> float | None:
        """When, in the last run, the plant left all bounds."""
        if self._world is None or not self._world.status["escaped"][0]:
            return None
        return float(self._world.status["time"][0])

    @property
    def in_waiting(self) -> int:
        return len(self._received)

    def write(self, data: bytes) -> int:
        self._library.bench_send(self._open_handle(), bytes(data), len(data))
        return len(data)

    def read(self, size: int) -> bytes:
        """Up to `size` bytes, as soon as the board has stopped talking, or none after `timeout`."""
        if size and not self._received:
            self._advance(self.timeout, listening=True)
        data, self._received = self._received[:size], self._received[size:]
        return bytes(data)

    def wait(self, seconds: float) -> None:
        self._advance(seconds, listening=False)

    def push(self, load: Sequence[float]) -> None:
        """From now on, add a load to what each actuator gives the plant."""
        before, self._load = self._load, np.array(load, float)
        if self._world is not None:
            add_load(self._world, self._load - before)

    def restart_plant(self) -> None:
        """Put the plant back in its initial state."""
        self._world = None
        if self.pins["running"]:
            self._start_plant()

    def show_start(self) -> None:
        """Let the ADCs read what the plant will start from, which a guard would else take for a jump."""
        if self.pins["running"] or self._goes_on() or not (self.circuit.plant or self.twin):
            return
        dynamics = self._plant()
        world = make_world(self.circuit, dynamics, core_clocks=0, seed=0)
        measure(world)
        kept = self._world if self.keeps_failures else None
        for index, sensor in enumerate(self.circuit.sensors.values()):
            if kept is None or kept.adcs["fails_at"][index] > kept.status["time"][0]:
                self._analogue[index] = sensor.to_codes(world.outputs[index])

    def dump(self, path: Path, seconds: float) -> None:
        """Wait, and write every signal to a VCD file meanwhile. It needs `tracing`."""
        self._library.bench_trace(self._open_handle(), self._shared.ctypes.data, bytes(path), self._clock_hz)
        self.wait(seconds)
        self._library.bench_trace(self._handle, None, None, 0.0)

    def close(self) -> None:
        self._release()

    def _open_handle(self) -> int:
        if not self._release.alive:
            raise OSError("the virtual board is closed")
        return self._handle

    def _advance(self, seconds: float, *, listening: bool) -> None:
        pins, handle = self.pins, self._open_handle()
        end = int(pins["clock"]) + round(seconds * self._rate)
        pins["listening"], pins["event"] = listening, _Event.TIME_UP
        while pins["clock"] < end and pins["event"] != _Event.REPLIED:
            pins["until"] = min(end, pins["clock"] + _SLICE_CLOCKS)
            if pins["running"]:
                self._follow_pins(handle)
            else:
                self._library.bench_advance(handle, self._shared.ctypes.data)
            if pins["event"] == _Event.SWITCHED and pins["running"]:
                self._start_plant()
        buffer = ctypes.create_string_buffer(MAX_FRAME_BYTES)
        while count := self._library.bench_receive(handle, buffer, len(buffer)):
            self._received += buffer.raw[:count]
        self._check_rules()

    def _follow_pins(self, handle: int) -> None:
        advance = ctypes.cast(self._library.bench_advance, c_void_p).value
        noise = self._rng.standard_normal((_SLICE_CONVERSIONS, len(self.circuit.sensors)))
        bench, converted = (advance, handle, self._shared, self._world, noise), int(_Event.CONVERTED)
        if self._dynamics is not None and self._dynamics.discrete:
            load = self._load / [actuator.step for actuator in self.circuit.actuators.values()]
            codes = one_row_table(self._analogue), self.dac_codes, one_row_table(np.zeros(len(load))), load
            clocks = self.circuit.timing.update * self._rate
            self._step_due = follow_updates(*bench, *codes, self._step_due, clocks, converted)
        else:
            follow_pins(*bench, self._analogue, self.dac_codes, self._origin, self._rate, converted)

    def _plant(self) -> Dynamics:
        if self.twin is not None and self.circuit is self.plan.design:
            return self.twin
        return plant_dynamics(self.circuit, drift=self._drift)

    def _goes_on(self) -> bool:
        return self.keeps_plant and self._world is not None and self.escaped_at is None

    def _start_plant(self) -> None:
        self._step_due = float(self.pins["clock"])
        if self._world is not None and self._goes_on():
            self._origin = int(self.pins["clock"]) - round(self._world.status["time"][0] * self._rate)
            return
        self._dynamics = self._plant()
        seed, before = int(self._rng.integers(2**31)), self._world
        self._world = make_world(self.circuit, self._dynamics, core_clocks=0, seed=seed)
        if self.keeps_failures and before is not None:
            failing = np.isfinite(before.adcs["fails_at"])
            self._world.adcs[failing] = before.adcs[failing]
            self._world.adcs["fails_at"] -= before.status["time"][0]
            self._world.adcs["sampled_at"] = -np.inf
        elif self._drift:
            schedule_failures(self._world.adcs, self.circuit)
        if self._load.any():
            add_load(self._world, self._load)
        self._origin = int(self.pins["clock"])

    def _check_rules(self) -> None:
        rules = enumerate(self._simulation.rules)
        if broken := [rule for index, rule in rules if self._library.bench_broken(self._handle, index)]:
            raise ToolError(
                f"the firmware broke the rules of {self._simulation.source} ({', '.join(broken)}); "
                "please report this with the design file"
            )


def _build(plan: Plan, simulation: Simulation, given: Mapping[str, str] | None, tracing: bool) -> ctypes.CDLL:
    if missing := missing_verilator():
        raise ToolError(f"the virtual board cannot be built: {missing}")
    if "led_running" not in plan.board.wiring:
        raise plan.design.error("board.type", "the virtual board needs led_running; wire it up")
    names = {"events": [event.name for event in _Event], "pins": _PINS.names, "parts": simulation.parts}
    settings = {"export": EXPORT, "tracing": tracing, "lock_clocks": _PLL_LOCK_CLOCKS}
    harness = render(plan, "harness.cpp.j2", __package__, **names, **settings)
    sources = {**(given or board_hdl(plan)), "virtual_board.v": simulation.verilog}
    options = ["--trace"] if tracing else []
    # A netlist has no firmware module. Its thousands of cells in one function would take minutes to compile.
    if f"{MODULE}.v" not in sources:
        options += ["--output-split-cfuncs", "100"]
    library = build_library(sources, "virtual_board", harness, options)
    for name, (result, *arguments) in _SIGNATURES.items():
        if function := getattr(library, name, None):
            function.restype, function.argtypes = result, arguments
    return library
