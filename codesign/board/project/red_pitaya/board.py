"""What a Red Pitaya's file holds, and how the firmware is fitted to it."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from codesign.board.project.board_file import (
    OSCILLATOR,
    TOP,
    Announce,
    BoardFile,
    Built,
    Connector,
    Firmware,
    Loading,
    Memory,
    Relay,
    Simulation,
    blocks_of_18_kbit,
    like,
    pins_for_lock,
)
from codesign.board.project.files import render
from codesign.board.project.red_pitaya import flow, gateware, relay, remote
from codesign.board.project.red_pitaya.axi import AXI_INPUTS, AXI_OUTPUTS, Axi
from codesign.board.project.red_pitaya.correction import CORRECTION_CLOCKS
from codesign.board.project.red_pitaya.gateware import ALL_ONES, ZERO_VOLTS
from codesign.board.project.red_pitaya.relay import BITS
from codesign.design import Design
from codesign.design.fields import Quantity, Seconds, Whole, between
from codesign.errors import InputError, suggest
from codesign.export.conversion import Language
from codesign.gateware.firmware.layout import Interfaces, Layout
from codesign.gateware.firmware.signals import Block, signals_of
from codesign.units import show

_LARGER_PART = {"device": "xc7z020clg400-1", "multipliers": 220, "ram_blocks": 280}
#: From the sampling instant to the ADC's pins; the register behind them; and from the firmware to the DAC.
_ADC_PIPELINE_CLOCKS, _INPUT_CLOCKS, _OUTPUT_CLOCKS = 6, 1, 2
#: Linux may keep the relay waiting in the middle of a frame.
_SILENCE = 0.2
_AXI_RULES = ("AXI handshake", "AXI identifier", "AXI last beat", "AXI response", "AXI answer")


class Adc(Connector):
    jumpers: dict[str, tuple[Quantity, Quantity]]
    input_delay: Seconds
    #: How the jumpers are set, if the design says. Each setting has its own stored calibration.
    inputs: Literal["lv", "hv"] | None = None


class RedPitaya(BoardFile):
    CHANNELS = (2, 2)
    INPUTS = ("adc_1", "adc_2")
    OUTPUTS = ("dac_data", "dac_write", "dac_select", "dac_clock", "dac_reset")
    MULTIPLIER_BITS = (25, 18)
    OWN_MULTIPLIERS = sum(CHANNELS)
    SETTINGS = ("inputs",)
    BITSTREAM = flow.BITSTREAM
    TEMPLATES: ClassVar = {
        f"{TOP}.xdc": "board.xdc.j2",
        "build.tcl": "build.tcl.j2",
        "README.md": "README.md.j2",
    }

    device: Annotated[str, like("xc7z0[0-9]{2}[a-z]{3}[0-9]{3}-[123]", "xc7z010clg400-1")]
    ram_blocks: Annotated[Whole, between(1)]
    adc: Adc

    def adjusted(self, design: Design) -> "RedPitaya":
        device, inputs = (design.board.device or self.device).lower(), design.board.inputs
        if device not in (self.device, _LARGER_PART["device"]):
            raise design.error("board.device", f"use {self.device} or {_LARGER_PART['device']}")
        changes: dict[str, Any] = {} if device == self.device else dict(_LARGER_PART)
        if inputs is not None:
            if inputs.lower() not in self.adc.jumpers:
                raise design.error(
                    "board.inputs", f"'{inputs}' is not known; {suggest(inputs, self.adc.jumpers)}"
                )
            chosen = {"range": self.adc.jumpers[inputs.lower()], "inputs": inputs.lower()}
            changes["adc"] = self.adc.model_copy(update=chosen)
        return self.model_copy(update=changes)

    def interfaces(self, design: Design) -> Interfaces:
        """At half the converters' clock, the firmware takes every second conversion."""
        clock, allowed = design.timing.clock, (self.oscillator, self.oscillator / 2)
        if clock not in allowed:
            clocks = " or ".join(show(hertz, "Hz") for hertz in allowed)
            raise design.error("timing.clock", f"the {self.name} runs at {clocks}; use one, or --board")
        output_clocks = round(_OUTPUT_CLOCKS * clock / self.oscillator)
        return Interfaces(
            adc_bits=BITS,
            dac_bits=BITS,
            conversion_hz=round(clock),
            adc_latency=(_ADC_PIPELINE_CLOCKS + _INPUT_CLOCKS) / self.oscillator + CORRECTION_CLOCKS / clock,
            sampler_clocks=gateware.AVERAGER_CLOCKS,
            writer_clocks=gateware.WRITER_CLOCKS + CORRECTION_CLOCKS + output_clocks,
            dac_period_clocks=1,
            least_update_clocks=gateware.AVERAGER_CLOCKS,
            most_average_bits=gateware.MOST_AVERAGE_BITS,
            silence_clocks=round(_SILENCE * clock),
        )

    def memory(self, layout: Layout) -> Memory:
        return Memory(blocks_of_18_kbit(layout), self.ram_blocks, "RAMB18")

    @staticmethod
    def elaborate(layout: Layout) -> Block:
        return gateware.red_pitaya_firmware(
            **signals_of(gateware.PORTS), axi=Axi(), layout=layout, lock=pins_for_lock(layout)
        )

    def top_level(self, plan: Firmware, language: Language) -> dict[str, str]:
        connections = self.connections([*gateware.PORTS, *(f"axi_{n}" for n in AXI_INPUTS | AXI_OUTPUTS)])
        return {f"{TOP}.v": render(plan, "board.v.j2", connections=connections, **self.template_values(plan))}

    def template_values(self, plan: Firmware) -> dict[str, Any]:
        rests = [codes.rest for codes in plan.layout.actuator_codes]
        return {
            "code_bits": BITS,
            "raw_rests": [rest ^ ALL_ONES for rest in (*rests, ZERO_VOLTS)[:2]],
            "axi_inputs": AXI_INPUTS,
            "axi_outputs": AXI_OUTPUTS,
            "halved": plan.layout.clock_hz != round(self.oscillator),
            "build_step": flow.BUILD_STEP,
            "summary": flow.SUMMARY,
            "resources": {key: cells for key, (_, cells) in flow.RESOURCES.items()},
        }

    def simulation(self, plan: Firmware) -> Simulation:
        values = self.template_values(plan)
        # The virtual board has one clock, so at half speed the top level's registers take part of this time.
        lost = _INPUT_CLOCKS + _OUTPUT_CLOCKS
        pipeline = round((_ADC_PIPELINE_CLOCKS + lost) * plan.layout.clock_hz / self.oscillator) - lost
        parts = render(plan, "parts.cpp.j2", relay=relay, pipeline_clocks=pipeline, **values)
        rules = dict.fromkeys((*_AXI_RULES, "DAC select", "DAC at rest from power-up"), 0.0)
        return Simulation(render(plan, "virtual.v.j2", **values), parts, rules, "its bus or its DAC")

    def build(self, plan: Firmware, folder: Path, announce: Announce) -> Built:
        return flow.build(folder, plan.layout.clock_hz, self._remedy_for_slow_logic(plan), announce)

    def check_loading(self, loading: Loading) -> None:
        if loading.flash:
            raise InputError(f"the {self.name} starts with its stock firmware every time; use --program")
        if loading.host is None:
            raise InputError(
                f"the {self.name} is loaded over SSH; give its address, as in --host rp-f01234.local"
            )
        remote.ssh_command(loading.host, "")

    def load(self, folder: Path, loading: Loading) -> None:
        remote.load(str(loading.host), (folder / self.BITSTREAM).read_bytes(), self.adc.inputs)

    def restore_stock(self, loading: Loading) -> None:
        self.check_loading(loading)
        remote.restore_stock(str(loading.host))

    def relay(self, port: str) -> Relay:
        return remote.relay_to(port, self.adc.inputs)

    def link_name(self, baud: int) -> str:
        return "SSH"

    def bus_width(self, signal: str) -> int:
        return {OSCILLATOR: 2, "adc_1": BITS, "adc_2": BITS, "dac_data": BITS}.get(signal, 1)

    def _remedy_for_slow_logic(self, plan: Firmware) -> str:
        half = self.oscillator / 2
        if plan.layout.clock_hz <= half:
            return "this is the board's slowest clock, so lower core.word_bits, or the memories' rows"
        remedy = f"try --set timing.clock={half / 1e6:g}MHz"
        if plan.layout.conversions % 2:
            remedy += f", with a timing.update that is a multiple of {show(1 / half, 's')}"
        return remedy
