"""The firmware on a Red Pitaya: parallel converters at the system clock, and the link behind an AXI port."""

from myhdl import always, always_comb, block

from codesign.board.project.red_pitaya.axi import Axi, axi_link
from codesign.board.project.red_pitaya.correction import correct
from codesign.board.project.red_pitaya.relay import BITS
from codesign.gateware.firmware.controller import zero
from codesign.gateware.firmware.layout import Layout
from codesign.gateware.firmware.panel import KEYS, LAMPS, LockPins
from codesign.gateware.firmware.sampling import countdown, divider
from codesign.gateware.firmware.signals import Block, Loop, Stream, Wire, flag, word, words, wrapping
from codesign.gateware.firmware.top import firmware

#: The converters' codes fall as the voltage rises. With every bit inverted, they rise.
ALL_ONES = (1 << BITS) - 1
ZERO_VOLTS = 1 << (BITS - 1)
MOST_AVERAGE_BITS = 16
#: From the last conversion of a reading to `tick`, and from `write` to a code at the port.
AVERAGER_CLOCKS, WRITER_CLOCKS = 3, 1

_CODES = ("adc_code_1", "adc_code_2", "dac_code_1", "dac_code_2")
#: The widths of the ports of `red_pitaya_firmware`, but for `axi`.
PORTS = dict.fromkeys(("clk", "rst", *KEYS, *LAMPS), 1) | dict.fromkeys(_CODES, BITS)


@block
def red_pitaya_firmware(
    clk: Wire,
    rst: Wire,
    reset_key_n: Wire,
    stop_key_n: Wire,
    led_ready: Wire,
    led_loaded: Wire,
    led_running: Wire,
    led_driving: Wire,
    led_tripped: Wire,
    adc_code_1: Wire,
    adc_code_2: Wire,
    dac_code_1: Wire,
    dac_code_2: Wire,
    axi: Axi,
    layout: Layout,
    lock: LockPins | None = None,
) -> Block:
    """All but Xilinx's cells. The codes rise with the voltage; the top level inverts them."""
    loop, stream = Loop(layout.facts), Stream()
    leds, dacs = (led_ready, led_loaded, led_running, led_driving, led_tripped), words(2, BITS)
    adcs, corrections = words(2, BITS), words(4, 32)
    ways = zip((adc_code_1, adc_code_2, *dacs), (*adcs, dac_code_1, dac_code_2), strict=True)
    return (
        firmware(clk, rst, (reset_key_n, stop_key_n), leds, loop, stream, layout, lock),
        axi_link(clk, rst, axi, stream, corrections),
        [correct(clk, corrections[place], *way, keeps_ends=place < 2) for place, way in enumerate(ways)],
        averaging_sampler(clk, *adcs, loop, layout.conversions),
        zero(clk, loop.silent),
        [
            dac_register(clk, rst, loop.live, loop.write, code, port, codes.rest)
            for code, port, codes in zip(loop.codes, dacs, layout.actuator_codes, strict=False)
        ],
        [constant(clk, port, ZERO_VOLTS) for port in dacs[len(loop.codes) :]],
    )


@block
def averaging_sampler(clk: Wire, code_1: Wire, code_2: Wire, loop: Loop, first: int) -> Block:
    """reading = the mean of the last 2**average_bits codes of an update, rounded to the nearest.

    A code comes every clock, and an update has `loop.conversions` of them. `loop.tick` comes
    `AVERAGER_CLOCKS` after the last.
    """
    always_valid, last, left = flag(True), flag(), countdown()
    size, within, closing, closed = word(MOST_AVERAGE_BITS + 1), flag(), flag(), flag()

    @always(clk.posedge)
    def pace() -> None:
        always_valid.next = 1
        for place in range(MOST_AVERAGE_BITS + 1):
            size.next[place] = loop.average_bits == place
        within.next = left < size
        closing.next = last and not loop.reset
        closed.next = closing
        loop.tick.next = closed and not loop.reset

    timing = within, closing, closed, size, loop.average_bits
    channels = zip((code_1, code_2), loop.readings, strict=False)
    return (
        pace,
        divider(clk, loop.reset, always_valid, loop.conversions, left, last, first),
        [mean(clk, loop.reset, *timing, *channel) for channel in channels],
    )


@block
def mean(
    clk: Wire,
    rst: Wire,
    within: Wire,
    closing: Wire,
    closed: Wire,
    size: Wire,
    shift: Wire,
    code: Wire,
    reading: Wire,
) -> Block:
    """Each sum starts at half its `size`, which rounds it. One that spans a change of `size` may wrap."""
    bits = BITS + MOST_AVERAGE_BITS
    sample, running, total, shifted = word(BITS), wrapping(bits), wrapping(bits), word(bits)

    @always(clk.posedge)
    def accumulate() -> None:
        sample.next = code
        if closing:
            total.next = running + sample
            running.next = size >> 1
        elif within:
            running.next = running + sample
        if closed:
            reading.next = shifted[BITS:]
        if rst:
            running.next = 0
            total.next = 0
            reading.next = 0

    @always_comb
    def divide() -> None:
        shifted.next = total >> shift

    return accumulate, divide


@block
def dac_register(clk: Wire, rst: Wire, live: Wire, write: Wire, code: Wire, port: Wire, rest: int) -> Block:
    """`port` is `code` from one clock after `write`, and `rest` whenever `live` is low."""

    @always(clk.posedge)
    def hold() -> None:
        if rst or not live:
            port.next = rest
        elif write:
            port.next = code

    return hold


@block
def constant(clk: Wire, port: Wire, value: int) -> Block:
    @always(clk.posedge)
    def hold() -> None:
        port.next = value

    return hold
