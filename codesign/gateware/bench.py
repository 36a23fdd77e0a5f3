"""Simulating the core in MyHDL, clock by clock."""

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from myhdl import StopSimulation, _simulator, block, delay, instance

from codesign.errors import ToolError
from codesign.gateware.core import Core
from codesign.gateware.inlining import inline_processes, rising_edge
from codesign.gateware.myhdl_support import mend_myhdl

#: MyHDL keeps its simulator and its converters in globals.
MYHDL_LOCK = threading.RLock()

#: The inputs that change before a rising edge.
Edge = Mapping[str, int]
#: The core's ports and registers, by name.
Signals = Mapping[str, Any]
IDLE: Edge = {}


def run_clocks(core: Core, script: Callable[[Signals], Iterable[Edge]], *, inlined: bool = False) -> None:
    """Give the core a rising edge for each item of the script, which resumes once that edge has settled."""

    @block
    def bench() -> Any:
        ports = core.signals()
        device = core.block(**ports)
        if inlined:
            inline_processes(device)
        clk, moment = ports["clk"], delay(1)
        rise = rising_edge(clk) if inlined else partial(setattr, clk, "next", True)

        @instance
        def clock() -> Iterator[Any]:
            for changes in script({**_signals_in(device), **ports}):
                if changes or not inlined:
                    for name, value in changes.items():
                        ports[name].next = value
                    clk.next = False
                    yield moment
                rise()
                yield moment
            raise StopSimulation

        return device, clock

    mend_myhdl()
    with MYHDL_LOCK:
        known = len(_simulator._signals)
        top = bench()
        try:
            top.run_sim(quiet=1)
        finally:
            top.quit_sim()
            del _simulator._signals[known:]  # MyHDL would keep every signal of every run.


def _signals_in(device: Any) -> dict[str, Any]:
    """Those of the block and of the blocks within it, each once. An outer name hides an inner one."""
    found: dict[int, tuple[str, Any]] = {}
    blocks = [device]
    for inner in blocks:
        found = {id(signal): (name, signal) for name, signal in inner.sigdict.items()} | found
        blocks += [sub for sub in inner.subs if hasattr(sub, "subs")]
    return dict(found.values())


def reset_edges(core: Core) -> Iterator[Edge]:
    """Reset, load the program or the weights if it takes any, and wait until the core is ready."""
    yield {"rst": 1}
    yield {"rst": 0}
    for address, word in core.program:
        yield dict(zip(core.load_ports, (1, address, word), strict=True))
    if core.program:
        yield {core.load_ports[0]: 0}
    yield from [IDLE] * (core.min_period_clocks - 1)


def update_edges(
    core: Core, signals: Signals, inputs: Sequence[int], clocks: int, outputs: list[int]
) -> Iterator[Edge]:
    """One update of `clocks` edges. `outputs` gets those of the `result_ports` at `done`."""
    yield {"start": 1} | {port.name: code for port, code in zip(core.datapath.inputs, inputs, strict=True)}
    done, latency = signals["done"], core.latency_clocks
    for edge in range(2, clocks + 1):
        yield {"start": 0} if edge == 2 else IDLE
        if done._val != (edge == latency):
            raise ToolError(
                f"done is wrong at clock {edge} of an update; please report this with the model file"
            )
        if edge == latency:
            outputs[:] = [int(signals[name]) for name in core.result_ports]


def learned_edges(core: Core, signals: Signals, codes: list[int]) -> Iterator[Edge]:
    """Read what the core has learned into `codes`."""
    codes.clear()
    for address in range(len(core.datapath.learned)):
        yield {"weight_address": address}
        codes.append(int(signals["learned_data"]))
