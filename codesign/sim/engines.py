"""The fixed-point engines. All three compute the one datapath, and give the same codes."""

import ctypes
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator
from copy import copy
from functools import lru_cache
from itertools import chain

import numpy as np

from codesign.datapath import Datapath
from codesign.datapath.adaptation import learned_offsets
from codesign.datapath.program import Program
from codesign.export.hdl import core_hdl
from codesign.export.verilator import EXPORT, build_library
from codesign.gateware.bench import Edge, Signals, learned_edges, reset_edges, run_clocks, update_edges
from codesign.gateware.core import Core
from codesign.gateware.description import MODULE
from codesign.sim.loop import Bench, Chunk

_UPDATES_WORTH_COMPILING = 250_000


class MyhdlEngine:
    """The MyHDL description, clock by clock. Unless `every_clock`, the clock stops while the core is idle."""

    chunk_updates = 200

    def __init__(self, core: Core, *, every_clock: bool = False) -> None:
        self._core, self._clocks = core, _clocks_per_update(core, every_clock)
        self._learned: list[int] = []
        self.target_bits = core.model.design.core.word_bits

    def run(self, bench: Bench, chunks: Iterator[Chunk]) -> None:
        def script(signals: Signals) -> Iterator[Edge]:
            outputs: list[int] = []
            yield from reset_edges(self._core)
            for chunk in chunks:
                for inputs in bench.run_stepwise(chunk):
                    yield from update_edges(self._core, signals, inputs, self._clocks, outputs)
                    bench.command(outputs)
                yield from learned_edges(self._core, signals, self._learned)

        run_clocks(self._core, script, inlined=True)

    def learned(self) -> np.ndarray:
        return learned_offsets(self._core.datapath, self._learned)


class CompiledEngine:
    """An engine that is a C function `address(memory, inputs, outputs)`."""

    chunk_updates = 1 << 20
    address: int
    memory: np.ndarray

    def run(self, bench: Bench, chunks: Iterator[Chunk]) -> None:
        for chunk in chunks:
            bench.run_compiled(chunk, self.address, self.memory)


class FastEngine(CompiledEngine):
    """The datapath, interpreted an update at a time by compiled code. A search judges it without `trips`."""

    def __init__(self, core: Core, *, trips: bool = True) -> None:
        self._program = copy(_after_reset(core.datapath, trips))
        self._program.memory = self._program.memory.copy()
        self.address, self.memory = self._program.address, self._program.memory
        self.target_bits = core.model.design.core.word_bits

    @staticmethod
    def compile_busiest(runs: Iterable[tuple["FastEngine", int]]) -> None:
        """Of engines and the updates that they will run, compile those whose common operations repay it."""
        programs, updates = [], Counter[bytes]()
        for engine, count in runs:
            programs.append(engine._program)
            updates[engine._program.operations] += count
        for program in programs:
            if updates[program.operations] >= _UPDATES_WORTH_COMPILING:
                program.compile()

    def learned(self) -> np.ndarray:
        return learned_offsets(self._program.datapath, self._program.learned())


@lru_cache(maxsize=2)
def _after_reset(datapath: Datapath, trips: bool) -> Program:
    """Runs in a row often have the same core."""
    return Program(datapath) if trips else Program(datapath).without_trips()


class VerilatorEngine(CompiledEngine):
    """The exported Verilog itself, as a shared library."""

    def __init__(self, core: Core, *, every_clock: bool = False) -> None:
        self._core, self._library = core, _library(core)
        # The first word is the simulation's handle, and the second the clocks to run for each update.
        self.memory = np.array([0, _clocks_per_update(core, every_clock)], np.int64)
        loading = [core.min_period_clocks, len(core.program), *chain.from_iterable(core.program)]
        self._call("core_open", self.memory, np.array(loading, np.int64))
        weakref.finalize(self, self._library.core_close, ctypes.c_int64(int(self.memory[0])))
        self.address = ctypes.cast(self._library.core_update, ctypes.c_void_p).value or 0
        self.target_bits = core.model.design.core.word_bits

    def learned(self) -> np.ndarray:
        codes = np.zeros(len(self._core.datapath.learned), np.int64)
        self._call("core_learned", self.memory, codes)
        return learned_offsets(self._core.datapath, codes)

    def _call(self, function: str, *arrays: np.ndarray) -> None:
        self._library[function](*(ctypes.c_void_p(array.ctypes.data) for array in arrays))


def _clocks_per_update(core: Core, every_clock: bool) -> int:
    return core.model.design.timing.period_clocks if every_clock else core.min_period_clocks


_LIBRARIES: dict[tuple[str, str], ctypes.CDLL] = {}


def _library(core: Core) -> ctypes.CDLL:
    """Converting takes longer than a run, so a process does it once for each description."""
    key = core.source, _harness(core)
    if key not in _LIBRARIES:
        _LIBRARIES[key] = build_library(core_hdl(core, "verilog"), MODULE, key[1])
    return _LIBRARIES[key]


def _harness(core: Core) -> str:
    datapath, bits = core.datapath, {port.name: port.bits for port in core.ports}

    def put(name: str, value: str) -> str:
        return f"top.{name} = {value} & {(1 << bits[name]) - 1}ULL;"

    inputs = " ".join(put(port.name, f"inputs[{index}]") for index, port in enumerate(datapath.inputs))
    outputs = " ".join(f"outputs[{index}] = top.{name};" for index, name in enumerate(core.result_ports))
    load = learned = ""
    if core.program:
        strobe, address, data = core.load_ports
        write = f"top.{strobe} = 1; {put(address, 'loading[2 * at]')} {put(data, 'loading[2 * at + 1]')}"
        load = f"for (int at = 1; at <= loading[1]; at++) {{ {write} tick(top); }} top.{strobe} = 0;"
    if datapath.learned:
        spare = 64 - bits["learned_data"]
        signed = f"int64_t(uint64_t(top.learned_data) << {spare}) >> {spare}"
        read = f"top.weight_address = at; tick(top); codes[at] = {signed};"
        learned = f"for (int at = 0; at < {len(datapath.learned)}; at++) {{ {read} }}"
    return f"""\
struct Simulation {{
  VerilatedContext context;
  std::unique_ptr<V{MODULE}> top;
}};
static V{MODULE}& top_of(int64_t* memory) {{ return *reinterpret_cast<Simulation*>(memory[0])->top; }}
static inline void tick(V{MODULE}& top) {{ top.clk = 0; top.eval(); top.clk = 1; top.eval(); }}

// `loading` has the clocks to wait, the number of words, and then each address and word.
{EXPORT} void core_open(int64_t* memory, const int64_t* loading) {{
  auto* simulation = new Simulation;
  simulation->context.threads(1);
  simulation->top.reset(new V{MODULE}(&simulation->context));
  memory[0] = reinterpret_cast<int64_t>(simulation);
  auto& top = top_of(memory);
  top.rst = 1; tick(top); top.rst = 0;
  {load}
  for (int clock = 0; clock < loading[0]; clock++) tick(top);
}}
{EXPORT} void core_close(int64_t handle) {{
  auto* simulation = reinterpret_cast<Simulation*>(handle);
  Verilated::threadContextp(&simulation->context);
  delete simulation;
}}
{EXPORT} void core_update(int64_t* memory, const int64_t* inputs, int64_t* outputs) {{
  auto& top = top_of(memory);
  {inputs}
  for (int64_t clock = 0; clock < memory[1]; clock++) {{
    top.start = clock == 0;
    tick(top);
    if (top.done) {{ {outputs} }}
  }}
}}
{EXPORT} void core_learned(int64_t* memory, int64_t* codes) {{
  auto& top = top_of(memory);
  {learned}
}}
"""
