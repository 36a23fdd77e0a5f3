"""The firmware on a MAX 10: the streaming interface of Intel's Modular Dual ADC, a DAC8551 and a UART."""

from dataclasses import dataclass
from typing import cast

from myhdl import always, always_comb, block

from codesign.board.project.serial_parts import SerialInterfaces
from codesign.gateware.firmware.dac import dac_writer
from codesign.gateware.firmware.layout import Layout
from codesign.gateware.firmware.panel import KEYS, LAMPS, LockPins
from codesign.gateware.firmware.sampling import countdown, divider, latch, silence
from codesign.gateware.firmware.signals import Block, Loop, Stream, Wire, flag
from codesign.gateware.firmware.top import firmware
from codesign.gateware.firmware.uart import uart

ADC_BITS, CHANNEL_BITS, DAC_BITS = 12, 5, 16
#: Both ADCs sample together, this often.
CONVERSION_HZ = 1_000_000
#: Eight zeros, which choose normal operation, then the code.
FRAME_BITS = 8 + DAC_BITS
#: From a result to `tick`.
SAMPLER_CLOCKS = 1

INPUTS, OUTPUTS = ("uart_rx",), ("uart_tx", "dac_sclk", "dac_sync_n", "dac_data")
#: The ports towards the ADC's IP, with their widths.
ADC_INPUTS = {"adc_valid_1": 1, "adc_code_1": ADC_BITS, "adc_valid_2": 1, "adc_code_2": ADC_BITS}
ADC_OUTPUTS = {"adc_ask_1": 1, "adc_channel_1": CHANNEL_BITS, "adc_ask_2": 1, "adc_channel_2": CHANNEL_BITS}
#: The widths of all the ports of `max10_firmware`.
PORTS = dict.fromkeys(("clk", "rst", *KEYS, *INPUTS, *OUTPUTS, *LAMPS), 1) | ADC_INPUTS | ADC_OUTPUTS

#: After this many missing conversions, the ADC counts as silent.
_SILENT_CONVERSIONS = 16


@dataclass(frozen=True, kw_only=True)
class Max10Interfaces(SerialInterfaces):
    adc_channels: tuple[int, int]


@block
def max10_firmware(
    clk: Wire,
    rst: Wire,
    reset_key_n: Wire,
    stop_key_n: Wire,
    uart_rx: Wire,
    uart_tx: Wire,
    dac_sclk: Wire,
    dac_sync_n: Wire,
    dac_data: Wire,
    led_ready: Wire,
    led_loaded: Wire,
    led_running: Wire,
    led_driving: Wire,
    led_tripped: Wire,
    adc_valid_1: Wire,
    adc_code_1: Wire,
    adc_valid_2: Wire,
    adc_code_2: Wire,
    adc_ask_1: Wire,
    adc_channel_1: Wire,
    adc_ask_2: Wire,
    adc_channel_2: Wire,
    layout: Layout,
    lock: LockPins | None = None,
) -> Block:
    """All but Intel's PLL and ADC."""
    interfaces, loop, stream = cast(Max10Interfaces, layout.interfaces), Loop(layout.facts), Stream()
    leds = led_ready, led_loaded, led_running, led_driving, led_tripped
    dac_pins, rest = (dac_sclk, dac_sync_n, dac_data), layout.actuator_codes[0].rest
    return (
        firmware(clk, rst, (reset_key_n, stop_key_n), leds, loop, stream, layout, lock),
        uart(clk, loop.reset, uart_rx, uart_tx, stream, interfaces.bit_clocks),
        adc_command(clk, rst, adc_ask_1, adc_channel_1, interfaces.adc_channels[0]),
        adc_command(clk, rst, adc_ask_2, adc_channel_2, interfaces.adc_channels[1]),
        adc_sampler(clk, adc_valid_1, adc_code_1, adc_valid_2, adc_code_2, loop, layout),
        dac_writer(clk, rst, loop.live, loop.write, loop.codes[0], *dac_pins, interfaces.frame, rest),
    )


@block
def adc_command(clk: Wire, rst: Wire, valid: Wire, channel: Wire, number: int) -> Block:
    """Ask for input `number` without end, which makes the IP stream one result a conversion."""

    @always(clk.posedge)
    def request() -> None:
        valid.next = not rst
        channel.next = number

    return request


@block
def adc_sampler(
    clk: Wire, valid_1: Wire, data_1: Wire, valid_2: Wire, data_2: Wire, loop: Loop, layout: Layout
) -> Block:
    """Make an update of one conversion in every `loop.conversions`, so that the two never drift apart.

    `loop.tick` comes one clock after the later of the two results. `loop.silent` is high while results fail
    to come.
    """
    seen_1, seen_2, both, last, left = flag(), flag(), flag(), flag(), countdown()
    take_1, take_2 = flag(), flag()

    @always_comb
    def join() -> None:
        both.next = (valid_1 or seen_1) and (valid_2 or seen_2)
        take_1.next = valid_1 and left == 0
        take_2.next = valid_2 and left == 0

    @always(clk.posedge)
    def wait() -> None:
        loop.tick.next = last and not loop.reset
        seen_1.next = (valid_1 or seen_1) and not both and not loop.reset
        seen_2.next = (valid_2 or seen_2) and not both and not loop.reset

    channels = zip((take_1, take_2), (data_1, data_2), loop.readings, strict=False)
    return (
        join,
        wait,
        divider(clk, loop.reset, both, loop.conversions, left, last, layout.conversions),
        silence(clk, loop.reset, both, loop.silent, _SILENT_CONVERSIONS * (layout.clock_hz // CONVERSION_HZ)),
        [latch(clk, loop.reset, *channel) for channel in channels],
    )
