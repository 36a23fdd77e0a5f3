"""What a ULX3S's file holds, and how the firmware is fitted to it."""

import re
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, ClassVar, cast

from pydantic import AfterValidator

from codesign.board.project.board_file import (
    TOP,
    Announce,
    Built,
    Connector,
    Firmware,
    Loading,
    Location,
    Memory,
    PinGroup,
    Simulation,
    blocks_of_18_kbit,
    like,
    pins_for_lock,
)
from codesign.board.project.files import render
from codesign.board.project.serial_parts import SerialBoard, clocks_for
from codesign.board.project.ulx3s import flow, gateware
from codesign.board.project.ulx3s.gateware import AdcFrame, Ulx3sInterfaces
from codesign.design import Design
from codesign.design.fields import Seconds, Section, Whole, between
from codesign.errors import InputError
from codesign.export.conversion import Language
from codesign.gateware.firmware.layout import Layout
from codesign.gateware.firmware.signals import Block, signals_of
from codesign.gateware.firmware.top import MODULE
from codesign.units import show

_DEVICE = r"LFE5U-(?P<size>12|25|45|85)F(?:-(?P<speed>[678])BG381[CI])?"
#: What Lattice promises of each size. nextpnr would offer a 12F the memory of a 25F.
_SIZES = {
    "12": {"ram_blocks": 32, "multipliers": 28},
    "25": {"ram_blocks": 56, "multipliers": 28},
    "45": {"ram_blocks": 108, "multipliers": 72},
    "85": {"ram_blocks": 208, "multipliers": 156},
}
_CLOCK_RANGE_HZ, _VCO_HZ, _LOWEST_PHASE_DETECTOR_HZ = (20e6, 150e6), 600e6, 10e6
#: While its GPIO0 is low the ESP32 may reload the FPGA, and a pin that is not used is pulled down. GPIO0 is
#: on L2 up to version 3.0. On 3.1 it is on F1, which is only pulled up: on the others a jumper can ground it.
_ESP32_HELD_HIGH = "wifi_gpio0"
_ESP32_PORTS = {
    _ESP32_HELD_HIGH: PinGroup(pins=("L2",), standard="LVCMOS33", pull="up"),
    "wifi_en": PinGroup(pins=("F1",), standard="LVCMOS33", pull="up"),
}


def _part(device: str) -> re.Match[str]:
    part = re.fullmatch(_DEVICE, device)
    if part is None:
        raise InputError(f"{device[:80]!r} is no ECP5 of this board; write it like LFE5U-45F")
    return part


class AdcTiming(Section):
    """From the datasheet. All are least times but `access`, the longest from a clock's edge to its data."""

    period: Seconds
    cs_setup: Seconds
    access: Seconds
    #: From the last edge of a frame to the start of the next.
    quiet: Seconds


class SerialAdc(Connector):
    timing: AdcTiming
    wiring_delay: Seconds


class Ulx3s(SerialBoard):
    CHANNELS = (2, 2)
    INPUTS, OUTPUTS = gateware.INPUTS, gateware.OUTPUTS
    SETTINGS = ("swap_rows",)
    BITSTREAM = flow.BITSTREAM
    TEMPLATES: ClassVar = {
        f"{TOP}.lpf": "board.lpf.j2",
        "build.sh": "build.sh.j2",
        "README.md": "README.md.j2",
    }

    device: Annotated[str, AfterValidator(lambda device: _part(device)[0])]
    ram_blocks: Annotated[Whole, between(1)]
    programmer: Annotated[str, like("[a-z][A-Za-z0-9_-]{0,40}", "ulx3s")]
    pairs: tuple[tuple[Location, Location], ...] = ()
    adc: SerialAdc

    def adjusted(self, design: Design) -> "Ulx3s":
        changes: dict[str, Any] = {}
        if design.board.device is not None:
            try:
                part = _part(design.board.device.upper())
            except InputError as error:
                raise design.error("board.device", str(error)) from None
            changes = {"device": part[0], **_SIZES[part["size"]]}
        if design.board.swap_rows:
            other = dict(self.pairs) | {second: first for first, second in self.pairs}
            changes["ports"] = {
                name: port.model_copy(update={"pins": tuple(other.get(pin, pin) for pin in port.pins)})
                for name, port in self.ports.items()
            }
        board = self.model_copy(update=changes)
        return board._with_esp32_pins() if self.programmer == "ulx3s" else board

    def interfaces(self, design: Design) -> Ulx3sInterfaces:
        """A conversion is started for each update, so an update may be any whole number of clocks."""
        self._check_clock(design)
        serial, timing = self.serial_fields(design, gateware.DAC_BITS, rising=True), self.adc.timing
        period = max(timing.period, timing.access + self.adc.wiring_delay)
        frame = AdcFrame(clocks_for(design, period / 2, timing.cs_setup), clocks_for(design, timing.quiet))
        return Ulx3sInterfaces(
            adc_bits=gateware.ADC_BITS,
            dac_bits=gateware.DAC_BITS,
            conversion_hz=round(design.timing.clock),
            adc_latency=frame.latency / design.timing.clock,
            sampler_clocks=0,
            least_update_clocks=max(frame.clocks, serial["frame"].clocks),
            adc_frame=frame,
            **serial,
        )

    def memory(self, layout: Layout) -> Memory:
        return Memory(blocks_of_18_kbit(layout), self.ram_blocks, "EBR")

    @staticmethod
    def elaborate(layout: Layout) -> Block:
        return gateware.ulx3s_firmware(
            **signals_of(gateware.PORTS), layout=layout, lock=pins_for_lock(layout)
        )

    def top_level(self, plan: Firmware, language: Language) -> dict[str, str]:
        connections = self.connections(gateware.PORTS)
        return {f"{TOP}.v": render(plan, "board.v.j2", connections=connections, pll=self._pll(plan))}

    def template_values(self, plan: Firmware) -> dict[str, Any]:
        return {"steps": self._steps(), "program": flow.load_step(self.programmer)}

    def simulation(self, plan: Firmware) -> Simulation:
        adc, dac = self.adc.timing, cast(Ulx3sInterfaces, plan.layout.interfaces).dac_timing
        times = {"period": adc.period, "high": 0.4 * adc.period, "low": 0.4 * adc.period}
        times |= {"cs_setup": adc.cs_setup, "quiet": adc.quiet, "frame": 0.0}
        rules = dac.rules | {f"ADC {name}": time for name, time in times.items()}
        access = clocks_for(plan.design, adc.access + self.adc.wiring_delay)
        parts = render(plan, "parts.cpp.j2", access_clocks=access)
        return Simulation(render(plan, "virtual.v.j2", pll=self._pll(plan)), parts, rules, "the converters")

    def build(self, plan: Firmware, folder: Path, announce: Announce) -> Built:
        return flow.build(self._steps(), folder, plan.layout.clock_hz, announce)

    def load(self, folder: Path, loading: Loading) -> None:
        flow.load(self.programmer, folder, flash=loading.flash)

    def _with_esp32_pins(self) -> "Ulx3s":
        """They are added here, so that no user's copy of the board file is without them."""
        used = {*self.ports, *(pin.location for pin in self.pins)}
        added = {name: port for name, port in _ESP32_PORTS.items() if used.isdisjoint({name, *port.pins})}
        held_high = (*self.held_high, *(added.keys() & {_ESP32_HELD_HIGH}))
        return self.model_copy(update={"ports": self.ports | added, "held_high": held_high})

    def _steps(self) -> list[flow.Step]:
        part = _part(self.device)
        options = f"--{part['size']}k", "--package", "CABGA381", "--speed", part["speed"] or "6"
        return flow.build_steps([f"{MODULE}.v", f"{TOP}.v"], options)

    def _pll(self, plan: Firmware) -> dict[str, str | int]:
        """The output is also the feedback, and its divider sets the oscillator within the PLL."""
        ratio = Fraction(plan.layout.clock_hz, round(self.oscillator))
        divider = round(_VCO_HZ / plan.layout.clock_hz)
        return {
            "CLKI_DIV": ratio.denominator,
            "CLKFB_DIV": ratio.numerator,
            "FEEDBK_PATH": "CLKOP",
            "CLKOP_ENABLE": "ENABLED",
            "CLKOP_DIV": divider,
            "CLKOP_CPHASE": divider // 2 - 1,
            "CLKOP_FPHASE": 0,
        }

    def _check_clock(self, design: Design) -> None:
        clock, (lowest, highest) = design.timing.clock, _CLOCK_RANGE_HZ
        divider = Fraction(round(clock), round(self.oscillator)).denominator
        if not lowest <= clock <= highest or self.oscillator / divider < _LOWEST_PHASE_DETECTOR_HZ:
            raise design.error(
                "timing.clock",
                f"{show(clock, 'Hz', 6)} cannot come from the {show(self.oscillator, 'Hz')} oscillator "
                "through the PLL; use 25 MHz, 50 MHz or 62.5 MHz",
            )
