"""The firmware on a ULX3S: a Pmod AD1, a Pmod DA3 for each actuator, and a UART."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

from myhdl import always, always_comb, block, concat

from codesign.board.project.serial_parts import SerialInterfaces
from codesign.gateware.firmware.dac import dac_writer
from codesign.gateware.firmware.layout import Layout
from codesign.gateware.firmware.panel import KEYS, LAMPS, LockPins
from codesign.gateware.firmware.sampling import countdown, divider
from codesign.gateware.firmware.signals import Block, Loop, Stream, Wire, any_of, counter, flag, word
from codesign.gateware.firmware.top import firmware
from codesign.gateware.firmware.uart import uart

ADC_BITS, DAC_BITS = 12, 16
#: Four zeros, then the code.
ADC_FRAME_BITS = 4 + ADC_BITS

INPUTS = ("uart_rx", "adc_data_1", "adc_data_2")
_DAC_PINS = tuple(f"dac_{pin}_{number}" for number in (1, 2) for pin in ("sclk", "sync_n", "data"))
OUTPUTS = ("uart_tx", "adc_cs_n", "adc_sclk", *_DAC_PINS)
#: The widths of the ports of `ulx3s_firmware`.
PORTS = dict.fromkeys(("clk", "rst", *KEYS, *INPUTS, *OUTPUTS, *LAMPS), 1)


class AdcFrame(NamedTuple):
    """Times are counts of the system clock."""

    #: Each phase of the serial clock. The first falling edge comes as long after CS falls.
    half: int
    #: From the last falling edge until the next frame may start.
    quiet: int

    @property
    def latency(self) -> int:
        """From the sampling instant to the last falling edge, and to `tick`."""
        return (2 * ADC_FRAME_BITS - 1) * self.half

    @property
    def clocks(self) -> int:
        return self.latency + max(self.quiet, 2 * self.half + 1)


@dataclass(frozen=True, kw_only=True)
class Ulx3sInterfaces(SerialInterfaces):
    adc_frame: AdcFrame


@block
def ulx3s_firmware(
    clk: Wire,
    rst: Wire,
    reset_key_n: Wire,
    stop_key_n: Wire,
    uart_rx: Wire,
    adc_data_1: Wire,
    adc_data_2: Wire,
    uart_tx: Wire,
    adc_cs_n: Wire,
    adc_sclk: Wire,
    dac_sclk_1: Wire,
    dac_sync_n_1: Wire,
    dac_data_1: Wire,
    dac_sclk_2: Wire,
    dac_sync_n_2: Wire,
    dac_data_2: Wire,
    led_ready: Wire,
    led_loaded: Wire,
    led_running: Wire,
    led_driving: Wire,
    led_tripped: Wire,
    layout: Layout,
    lock: LockPins | None = None,
) -> Block:
    """All but Lattice's PLL."""
    interfaces, loop, stream = cast(Ulx3sInterfaces, layout.interfaces), Loop(layout.facts), Stream()
    leds = led_ready, led_loaded, led_running, led_driving, led_tripped
    dacs = (dac_sclk_1, dac_sync_n_1, dac_data_1), (dac_sclk_2, dac_sync_n_2, dac_data_2)
    return (
        firmware(clk, rst, (reset_key_n, stop_key_n), leds, loop, stream, layout, lock),
        uart(clk, loop.reset, uart_rx, uart_tx, stream, interfaces.bit_clocks),
        adc_reader(clk, rst, adc_cs_n, adc_sclk, (adc_data_1, adc_data_2), loop, interfaces.adc_frame),
        [
            dac_writer(clk, rst, loop.live, loop.write, code, *pins, interfaces.frame, codes.rest)
            for code, pins, codes in zip(loop.codes, dacs, layout.actuator_codes, strict=False)
        ],
        [deselected(clk, *pins) for pins in dacs[len(loop.codes) :]],
    )


@block
def adc_reader(
    clk: Wire, rst: Wire, cs_n: Wire, sclk: Wire, data: Sequence[Wire], loop: Loop, frame: AdcFrame
) -> Block:
    """Read both AD7476A once in every `loop.conversions` clocks. They sample as `cs_n` falls.

    `sclk` idles high. Each bit is read as `sclk` falls, which brings the next, so it has had a whole period
    to arrive. `loop.tick` comes with the last. A frame is never cut short, even by the reset key.
    `loop.silent` is high while the leading zeros are missing, since the pins are pulled up.
    """
    always_valid, due, left, take, last = flag(True), flag(), countdown(), flag(), flag()
    edges, half = 2 * ADC_FRAME_BITS, frame.half - 1
    edges_left, timer, high = counter(edges + 1), counter(half), flag()
    absent = tuple(flag() for _ in loop.readings)

    @always(clk.posedge)
    def shift() -> None:
        always_valid.next = 1
        loop.tick.next = last and not loop.reset
        if rst:
            cs_n.next = 1
            high.next = 1
            edges_left.next = 0
            timer.next = 0
        elif timer != 0:
            timer.next = timer - 1
        elif edges_left != 0:
            high.next = not high or edges_left == 1
            cs_n.next = edges_left == 1
            edges_left.next = edges_left - 1
            if edges_left != 1:
                timer.next = half
        elif due:
            cs_n.next = 0
            edges_left.next = edges + 1
            timer.next = half

    @always_comb
    def mark() -> None:
        sclk.next = high
        take.next = timer == 0 and high and edges_left > 1
        last.next = timer == 0 and edges_left == 3

    channels = zip(data, loop.readings, absent, strict=False)
    return (
        shift,
        mark,
        divider(clk, loop.reset, always_valid, loop.conversions, left, due, frame.clocks),
        [deserialiser(clk, loop.reset, take, last, *channel) for channel in channels],
        any_of(absent, loop.silent),
    )


@block
def deserialiser(clk: Wire, rst: Wire, take: Wire, last: Wire, pin: Wire, code: Wire, absent: Wire) -> Block:
    """`code` changes one clock after `last`. The first leading zero, which is brief, is not looked at."""
    top = ADC_FRAME_BITS - 2
    shifter = word(top)

    @always(clk.posedge)
    def collect() -> None:
        if take:
            shifter.next = concat(shifter[top - 1 :], pin)
        if rst:
            code.next = 0
            absent.next = 0
        elif last:
            code.next = concat(shifter[ADC_BITS - 1 :], pin)
            absent.next = shifter[top : ADC_BITS - 1] != 0

    return collect


@block
def deselected(clk: Wire, sclk: Wire, sync_n: Wire, data: Wire) -> Block:
    """The pins of a DAC that the design does not use."""

    @always(clk.posedge)
    def hold() -> None:
        sclk.next = 0
        sync_n.next = 1
        data.next = 0

    return hold
