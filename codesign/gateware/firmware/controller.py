"""A model's own core in the firmware: fed by the tables, and loaded with weights by the host."""

from myhdl import always, always_comb, block

from codesign.gateware.core import Core
from codesign.gateware.firmware.memory import loadable
from codesign.gateware.firmware.protocol import WORD_BITS, Facts, Space
from codesign.gateware.firmware.signals import Block, Shared, Wire, flag, word
from codesign.gateware.firmware.weights import weight_loader


@block
def controller(clk: Wire, shared: Shared, row: Wire, core: Core, facts: Facts) -> Block:
    """Start the core at each `loop.tick`, with the targets at `row` and, if asked, the excitation as dither.

    In a closed loop, a row of the excitation is a signed number of DAC codes.
    """
    host, settings, status, loop = shared.host, shared.settings, shared.status, shared.loop
    datapath = core.datapath
    ports = core.signals() | {"clk": clk, "rst": loop.reset, "start": loop.tick, "enable": loop.enable}
    ports |= {"done": loop.done, "saturated": loop.saturated, "fault_cause": loop.fault_cause}
    ports |= dict(zip((port.name for port in datapath.sensors.values()), loop.readings, strict=True))
    ports |= dict(zip(core.command_ports.values(), loop.commands, strict=True))
    if datapath.learned:
        ports |= {"freeze": settings.freeze, "restore": status.restoring}
    ports |= vars(shared.lock) if shared.lock else {}
    targets = tuple(ports[port.name] for port in datapath.targets.values())
    dithers = tuple(ports[port.name] for port in datapath.dithers.values())
    target_rows, dithering = tuple(word(len(target)) for target in targets), flag()
    learned = ports.get("learned_data")

    @always_comb
    def decide() -> None:
        dithering.next = status.running and settings.dither

    weight_ports = ports["weight_write"], ports["weight_address"], ports["weight_data"]
    timing = core.min_period_clocks, bool(facts.swaps_while_running)
    return (
        decide,
        core.block(**ports),
        weight_loader(clk, loop.reset, host, status, loop.tick, *weight_ports, facts.weights, *timing),
        [
            loadable(clk, host, int(Space.TARGET), channel, row, output, facts.table_rows)
            for channel, output in enumerate(target_rows)
        ],
        [
            target_source(clk, status.running, *each)
            for each in zip(target_rows, shared.setup.set_point, targets, strict=True)
        ],
        [signed_or_zero(clk, dithering, *pair) for pair in zip(loop.excitation, dithers, strict=True)],
        zero(clk, loop.learned) if learned is None else learned_word(clk, learned, loop.learned),
    )


@block
def target_source(clk: Wire, from_table: Wire, row: Wire, set_point: Wire, target: Wire) -> Block:
    """target = `row` while `from_table`, and else `set_point`, as a signed word; one clock later.

    Between runs the core is given the set point, since it remembers its targets.
    """
    bits = len(target)

    @always(clk.posedge)
    def feed() -> None:
        if from_table:
            target.next = row.signed()
        else:
            target.next = set_point[bits:].signed()

    return feed


@block
def signed_or_zero(clk: Wire, wanted: Wire, bits: Wire, value: Wire) -> Block:
    """value = `bits` as a signed word while `wanted`, and else 0; one clock later."""

    @always(clk.posedge)
    def feed() -> None:
        value.next = 0
        if wanted:
            value.next = bits.signed()

    return feed


@block
def learned_word(clk: Wire, learned: Wire, result: Wire) -> Block:
    """A signed offset as a word of the bus, in two's complement; one clock later."""
    bits = len(learned)

    @always(clk.posedge)
    def extend() -> None:
        for place in range(WORD_BITS):
            result.next[place] = learned[bits - 1]
        result.next[bits:] = learned[bits:]

    return extend


@block
def zero(clk: Wire, signal: Wire) -> Block:
    """Drives a signal that has no source in this build."""

    @always(clk.posedge)
    def hold() -> None:
        signal.next = 0

    return hold


@block
def no_controller(clk: Wire, shared: Shared) -> Block:
    """In place of a core: never loaded, so control is never enabled."""
    status, loop = shared.status, shared.loop
    of_core = *loop.commands, loop.saturated, loop.fault_cause, loop.learned
    of_core += (shared.lock.locked,) if shared.lock else ()
    unused = *of_core, *loop.expected, status.loaded, status.weights_check

    @always_comb
    def answer() -> None:
        loop.done.next = loop.tick

    return answer, [zero(clk, signal) for signal in unused]
