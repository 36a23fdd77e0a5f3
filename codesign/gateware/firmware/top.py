"""The portable firmware: all but a board's pins, clocks, converters and link.

readings -> core -> sequencer -> limiters -> codes
             ^         ^  guard     |
 weights or program, tables      capture
             +----- host link ------+
"""

from collections.abc import Sequence

from myhdl import always_comb, block

from codesign.gateware.firmware.controller import controller, no_controller, zero
from codesign.gateware.firmware.layout import Layout
from codesign.gateware.firmware.limiter import limiter, write_delay
from codesign.gateware.firmware.link import host_link
from codesign.gateware.firmware.memory import capture, loadable, row_counter
from codesign.gateware.firmware.panel import LockPins, key, lamps, lock_pins
from codesign.gateware.firmware.protocol import WORD_BITS, Command, Space
from codesign.gateware.firmware.registers import command, reader, register, restore_command
from codesign.gateware.firmware.sequencer import sequencer
from codesign.gateware.firmware.signals import (
    Block,
    LockSignals,
    Loop,
    Shared,
    Stream,
    Wire,
    connect,
    counter,
    flag,
    members,
    name_members,
    word,
    words,
)
from codesign.gateware.firmware.standby import two_cores
from codesign.gateware.firmware.trips import hold_trips, run_trips

MODULE = "ngrc_firmware"


@block
def firmware(
    clk: Wire,
    rst: Wire,
    keys: Sequence[Wire],
    leds: Sequence[Wire],
    loop: Loop,
    stream: Stream,
    layout: Layout,
    lock: LockPins | None = None,
) -> Block:
    """Record and control under a host's orders, and leave the actuators at rest at all other times.

    `rst` is synchronous, and must be high for the first four clocks after power-up. `loop.reset` follows
    it and the reset key. A board's DAC writers take `rst` alone, since they must go on to write the
    resting codes. `keys`, `leds` and `lock` are those of `panel`.
    """
    facts = layout.facts
    shared = Shared(loop, facts, LockSignals() if lock else None)
    host, settings, setup, status = shared.host, shared.settings, shared.setup, shared.status
    stop_key, start, stop, end, ending, store = flag(), flag(), flag(), flag(), flag(), flag()
    wanted = words(facts.actuators, facts.dac_bits)
    controlled = tuple(loop.readings[place] for place in facts.watched)
    limits = zip(wanted, setup.lowest_code, setup.highest_code, loop.codes, facts.actuator_codes, strict=True)
    rests = [codes.rest for codes in facts.actuator_codes]

    @always_comb
    def wire_up() -> None:
        ending.next = stop or end
        loop.rewind.next = loop.reset or start
        loop.conversions.next = setup.conversions
        loop.average_bits.next = setup.average_bits
        status.conversions.next = setup.conversions
        status.average_bits.next = setup.average_bits
        status.holder.next = setup.holder
        status.frozen.next = settings.freeze
        status.adc_silent.next = loop.silent

    name_members(wire_up, host=host, loop=loop, stream=stream, settings=settings, setup=setup, status=status)
    return (
        wire_up,
        [connect(*pair) for pair in zip(loop.readings, status.sensed, strict=True)],
        key(clk, rst, keys[0], loop.reset),
        key(clk, rst, keys[1], stop_key),
        lamps(clk, status, *leds),
        [lock_pins(clk, rst, lock, loop, shared.lock)] if lock else [],
        host_side(clk, stream, shared, store, layout),
        command(clk, loop.reset, host, int(Command.START), start),
        command(clk, loop.reset, host, int(Command.STOP), stop),
        command(clk, loop.reset, host, int(Command.END), end),
        restore_command(clk, loop.reset, host, loop.tick, status.restoring),
        control_side(clk, stop_key, stop, shared, controlled, layout),
        sequencer(clk, loop.reset, start, ending, shared, wanted, store, layout.capture_rows, rests),
        run_trips(clk, stop_key, shared, controlled),
        [limiter(clk, loop.issue, loop.by_run, *actuator) for actuator in limits],
        write_delay(clk, loop.reset, loop.issue, settings.delay_clocks, loop.write),
    )


@block
def control_side(
    clk: Wire, stop_key: Wire, stop: Wire, shared: Shared, controlled: Sequence[Wire], layout: Layout
) -> Block:
    """The core or cores that this build has, if any, and the tables of their targets."""
    status, loop, rows = shared.status, shared.loop, layout.table_rows
    of_programs = status.holding, status.hold_trip, status.core, *status.ready, *status.program_check
    of_programs += (*status.latency_clocks, *status.min_period_clocks)
    if layout.core is None and layout.processor is None:
        return no_controller(clk, shared), [zero(clk, signal) for signal in of_programs]
    row = counter(rows)
    rows_in_turn = row_counter(clk, loop.rewind, loop.step, shared.settings.target_rows, row, rows)
    if layout.processor is not None:
        hold = flag()
        return (
            rows_in_turn,
            command(clk, loop.reset, shared.host, int(Command.HOLD), hold),
            hold_trips(clk, stop_key, hold, stop, shared, controlled),
            two_cores(clk, shared, row, layout.processor, layout.facts),
        )
    tables = [
        loadable(clk, shared.host, int(Space.EXPECTED), channel, row, output, rows)
        for channel, output in enumerate(loop.expected)
    ]
    unused = [zero(clk, signal) for signal in of_programs]
    return rows_in_turn, tables, unused, controller(clk, shared, row, layout.core, layout.facts)


@block
def host_side(clk: Wire, stream: Stream, shared: Shared, store: Wire, layout: Layout) -> Block:
    """The link, and the registers and memories that every build has. `store` captures an update."""
    host, settings, status, loop = shared.host, shared.settings, shared.status, shared.loop
    facts, silence_clocks = layout.facts, layout.interfaces.silence_clocks
    read_data, row, rst = word(WORD_BITS), counter(layout.table_rows), loop.reset
    sensed, commanded = words(facts.sensors, facts.adc_bits), words(facts.actuators, facts.dac_bits)
    initial = {"conversions": facts.conversions, "average_bits": facts.average_bits}
    for number, codes in enumerate(facts.actuator_codes, 1):
        initial |= {f"lowest_code_{number}": codes.lowest, f"highest_code_{number}": codes.highest}
    captured = [(Space.SENSED, *pair) for pair in zip(loop.readings, sensed, strict=True)]
    captured += [(Space.COMMANDED, *pair) for pair in zip(loop.codes, commanded, strict=True)]
    return (
        host_link(clk, rst, stream, host, read_data, status.bad_frames, layout.sizes, silence_clocks),
        reader(clk, shared, layout.rom, sensed, commanded, read_data),
        [
            register(clk, rst, host, int(space), address, value, initial.get(name, 0))
            for space, group in ((Space.SETTINGS, settings), (Space.SETUP, shared.setup))
            for address, (name, value) in enumerate(members(group).items())
        ],
        row_counter(clk, loop.rewind, loop.step, settings.excitation_rows, row, layout.table_rows),
        [
            loadable(clk, host, int(Space.EXCITATION), channel, row, output, layout.table_rows)
            for channel, output in enumerate(loop.excitation)
        ],
        [
            capture(clk, host, int(space), store, status.captured, code, output, layout.capture_rows)
            for space, code, output in captured
        ],
    )
