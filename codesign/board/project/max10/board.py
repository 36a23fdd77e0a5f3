"""What a MAX 10 board's file holds, and how the firmware is fitted to it."""

import math
import re
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, ClassVar, cast

from pydantic import AfterValidator, field_validator

from codesign.board.project.board_file import (
    OSCILLATOR,
    TOP,
    Announce,
    Built,
    Firmware,
    Loading,
    Memory,
    PinGroup,
    Simulation,
    pins_for_lock,
)
from codesign.board.project.files import render
from codesign.board.project.max10 import figures, flow, gateware, vendor_ip
from codesign.board.project.max10.gateware import ADC_INPUTS, ADC_OUTPUTS, CONVERSION_HZ, Max10Interfaces
from codesign.board.project.max10.vendor_ip import ADC_CLOCK_HZ, ADC_SYSTEM, Adc
from codesign.board.project.serial_parts import SerialBoard
from codesign.design import Design
from codesign.design.fields import Whole, between
from codesign.errors import InputError
from codesign.export.conversion import Language
from codesign.gateware.firmware.layout import Layout
from codesign.gateware.firmware.signals import Block, signals_of
from codesign.units import show

_DEVICE = r"(?P<size>10M[0-9]{2})(?P<features>[A-Z]{2})(?P<package>[A-Z][0-9]{2,3})[A-Z][A-Z0-9]{1,6}"
_SIZES_WITH_TWO_ADCS = {
    "10M25": {"m9k_blocks": 75, "multipliers": 55},
    "10M40": {"m9k_blocks": 140, "multipliers": 125},
    "10M50": {"m9k_blocks": 182, "multipliers": 144},
}
#: The ADC's IP needs the first. It counts 128 clocks for its 1 us of power-down, which sets the second.
_CLOCK_RANGE_HZ = (25e6, 125e6)
_VCO_RANGE_HZ = (600e6, 1300e6)
_LOWEST_PHASE_DETECTOR_HZ = 5e6
#: The (words, bits) that one M9K block can be.
_M9K_SHAPES = ((256, 36), (512, 18), (1024, 9), (2048, 4), (4096, 2), (8192, 1))
_SUFFIXES = {"verilog": "v", "vhdl": "vhd"}


def _part(device: str) -> re.Match[str]:
    """The fields of a part number. Intel's dual ADC needs a large part with the analogue features, DA."""
    part = re.fullmatch(_DEVICE, device)
    if part is None:
        raise InputError(f"{device[:80]!r} is no MAX 10 part; write it like 10M50DAF484C6G")
    if part["size"] not in _SIZES_WITH_TWO_ADCS or part["features"] != "DA":
        sizes = ", ".join(f"{size}DA" for size in _SIZES_WITH_TWO_ADCS)
        raise InputError(f"the firmware needs 2 ADCs, and the {device} has fewer; use one of {sizes}")
    return part


class Max10(SerialBoard):
    CHANNELS = (2, 1)
    INPUTS, OUTPUTS = gateware.INPUTS, gateware.OUTPUTS
    LANGUAGES = ("verilog", "vhdl")
    BITSTREAM = f"{flow.OUTPUT_FOLDER}/{TOP}.sof"
    TEMPLATES: ClassVar = {
        **{f"{TOP}.{suffix}": f"project.{suffix}.j2" for suffix in ("qpf", "qsf", "sdc")},
        f"{ADC_SYSTEM}.tcl": "adc.tcl.j2",
        flow.DEVICE_SCRIPT: "device.tcl.j2",
        **{name: f"{name}.j2" for name in ("build.sh", "build.bat", "README.md")},
    }
    REWRITTEN: ClassVar = {f"{TOP}.qpf": f"{TOP}.qsf"}

    device: Annotated[str, AfterValidator(lambda device: _part(device)[0])]
    #: Its top level in VHDL has no inverters.
    inverted: tuple[()] = ()
    m9k_blocks: Annotated[Whole, between(1)]
    adc: Adc

    @field_validator("ports")
    @classmethod
    def _only_pulled_up(cls, ports: dict[str, PinGroup]) -> dict[str, PinGroup]:
        if down := [name for name, port in ports.items() if port.pull == "down"]:
            raise InputError(f"a MAX 10 cannot pull {', '.join(down)} down; fit a resistor instead")
        return ports

    def adjusted(self, design: Design) -> "Max10":
        try:
            return self if design.board.device is None else self._with_device(design.board.device.upper())
        except InputError as error:
            raise design.error("board.device", str(error)) from None

    def interfaces(self, design: Design) -> Max10Interfaces:
        self._check_clock(design)
        serial = self.serial_fields(design, gateware.FRAME_BITS, rising=False)
        return Max10Interfaces(
            adc_bits=gateware.ADC_BITS,
            dac_bits=gateware.DAC_BITS,
            conversion_hz=CONVERSION_HZ,
            adc_latency=1 / CONVERSION_HZ,
            sampler_clocks=gateware.SAMPLER_CLOCKS,
            least_update_clocks=serial["frame"].clocks,
            adc_channels=self.adc.channels,
            **serial,
        )

    def memory(self, layout: Layout) -> Memory:
        return Memory(sum(m9k_blocks(*memory) for memory in layout.memories), self.m9k_blocks, "M9K")

    @staticmethod
    def elaborate(layout: Layout) -> Block:
        return gateware.max10_firmware(
            **signals_of(gateware.PORTS), layout=layout, lock=pins_for_lock(layout)
        )

    def top_level(self, plan: Firmware, language: Language) -> dict[str, str]:
        adc_signals, suffix = ADC_INPUTS | ADC_OUTPUTS, _SUFFIXES[language]
        text = render(
            plan,
            f"board.{suffix}.j2",
            adc_signals=adc_signals,
            adc_codes=[name for name, bits in ADC_INPUTS.items() if bits > 1],
            adc_channels=[name for name, bits in ADC_OUTPUTS.items() if bits > 1],
            connections=self.connections(gateware.PORTS),
            **self._vendor_ip(plan),
        )
        return {f"{TOP}.{suffix}": text}

    def template_values(self, plan: Firmware) -> dict[str, Any]:
        dac_pins = [name for signal, name in self.wiring.items() if signal.startswith("dac_")]
        slow = [pin for pin in self.pins if pin.name not in dac_pins and pin.signal != OSCILLATOR]
        return self._vendor_ip(plan) | {
            "output_folder": flow.OUTPUT_FOLDER,
            "adc_qip": flow.ADC_QIP,
            "adc_parameters": vendor_ip.adc_parameters(self.adc),
            "adc_interfaces": vendor_ip.ADC_INTERFACES,
            "other_device": self.device.removesuffix("ES")
            if self.device.endswith("ES")
            else f"{self.device}ES",
            "steps": flow.BUILD_STEPS,
            "program": flow.program_step(),
            "dac_pins": dac_pins,
            "dac_window": _dac_window(plan.layout),
            "slow_inputs": [pin.name for pin in slow if pin.port not in self.outputs],
            "slow_outputs": [pin.name for pin in slow if pin.port in self.outputs],
        }

    def simulation(self, plan: Firmware) -> Simulation:
        timing = cast(Max10Interfaces, plan.layout.interfaces).dac_timing
        verilog = render(plan, "virtual.v.j2", **self._vendor_ip(plan))
        return Simulation(verilog, render(plan, "parts.cpp.j2"), timing.rules, f"the DAC at {timing.supply}")

    def build(self, plan: Firmware, folder: Path, announce: Announce) -> Built:
        return figures.fitted(flow.find_quartus().build(folder, announce), plan.layout.clock_hz)

    def load(self, folder: Path, loading: Loading) -> None:
        flow.find_quartus().program(folder, str(loading.cable), flash=loading.flash)

    def _vendor_ip(self, plan: Firmware) -> dict[str, Any]:
        pll = vendor_ip.pll_parameters(round(self.oscillator), plan.layout.clock_hz)
        return {"adc": ADC_SYSTEM, "adc_ports": vendor_ip.adc_ports(), "pll": pll}

    def _with_device(self, device: str) -> "Max10":
        """The board with another part in the same package, which may be of another size."""
        given, own = _part(device), _part(self.device)
        if given["package"] != own["package"]:
            raise InputError(
                f"the {device} comes in the {given['package']} package, and the pins of the {self.name} are "
                f"those of the {own['package']}; describe the other board in a file, and give that as "
                "board.type"
            )
        room = {} if given["size"] == own["size"] else _SIZES_WITH_TWO_ADCS[given["size"]]
        return self.model_copy(update={"device": device, **room})

    def _check_clock(self, design: Design) -> None:
        clock, (lowest, highest) = design.timing.clock, _CLOCK_RANGE_HZ
        if not lowest <= clock <= highest:
            problem = f"is outside the {show(lowest, 'Hz')} to {show(highest, 'Hz')} that the ADC's IP allows"
        elif not _pll_can_make(round(clock), round(self.oscillator)):
            problem = (
                f"cannot come from the {show(self.oscillator, 'Hz')} oscillator through the PLL that also "
                f"makes the ADC's {show(ADC_CLOCK_HZ, 'Hz')}"
            )
        else:
            return
        raise design.error("timing.clock", f"{show(clock, 'Hz', 6)} {problem}; use 50 MHz, 60 MHz or 100 MHz")


def m9k_blocks(rows: int, bits: int) -> int:
    """As Quartus slices by default: as deep as it can, and the rest in the widest shape that holds it."""
    whole, rest = divmod(rows, _M9K_SHAPES[-1][0])
    width = next(width for depth, width in _M9K_SHAPES if depth >= rest)
    return whole * bits + (math.ceil(bits / width) if rest else 0)


def _pll_can_make(clock: int, oscillator: int) -> bool:
    """Both outputs divide one oscillator, which is itself a ratio of the input."""
    common, (lowest, highest) = math.lcm(clock, ADC_CLOCK_HZ), _VCO_RANGE_HZ
    return any(
        vco >= lowest and oscillator / Fraction(vco, oscillator).denominator >= _LOWEST_PHASE_DETECTOR_HZ
        for vco in range(common, int(highest) + 1, common)
    )


def _dac_window(layout: Layout) -> float:
    """The most skew between the DAC's pins. Its SYNC falls one clock before its clock first rises."""
    interfaces, period = cast(Max10Interfaces, layout.interfaces), 1 / layout.clock_hz
    frame, timing = interfaces.frame, interfaces.dac_timing
    return min(frame.setup * period - timing.setup, frame.hold * period - timing.hold, period)
