"""The numbers that one build of the firmware is made from."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

from codesign.gateware.core import Core
from codesign.gateware.firmware.limiter import LIMITER_CLOCKS
from codesign.gateware.firmware.protocol import (
    ADDRESS_BITS,
    CORES,
    MAGIC,
    MAX_FRAME_BYTES,
    VERSION,
    WORD_BITS,
    WRITE,
    ActuatorCodes,
    CoreSizes,
    Facts,
    Settings,
    Setup,
    Space,
    Status,
    register_words,
)
from codesign.gateware.firmware.sequencer import PREPARE_CLOCKS, SEQUENCER_CLOCKS
from codesign.gateware.firmware.weights import swap_clocks
from codesign.gateware.processor import Processor


@dataclass(frozen=True, kw_only=True)
class Interfaces:
    """What the portable firmware must know of a board's converters and link. A board may add fields."""

    adc_bits: int
    dac_bits: int
    #: An update lasts a whole number of conversions.
    conversion_hz: int
    #: From the sampling instant to the ADC's result.
    adc_latency: float
    #: From the ADC's result to `tick`, and from `write` to the DAC's output.
    sampler_clocks: int
    writer_clocks: int
    dac_period_clocks: int
    #: The shortest update that the converters allow.
    least_update_clocks: int
    #: A reading can be the mean of up to 2**this conversions.
    most_average_bits: int = 0
    #: After this long, an unfinished frame from the host is forgotten.
    silence_clocks: int


@dataclass(frozen=True)
class Layout:
    """One build. It has a model's own `core`, or two of a `processor`; or neither, and can only record."""

    clock_hz: int
    interfaces: Interfaces
    #: ADC conversions in an update. A reading is the mean of the last 2**average_bits of them.
    conversions: int
    average_bits: int
    sensors: int
    #: The position of each controlled sensor.
    watched: tuple[int, ...]
    actuator_codes: tuple[ActuatorCodes, ...]
    capture_rows: int
    table_rows: int
    core: Core | None = None
    processor: Processor | None = None
    #: The design has a lock, and the board has pins for it.
    has_lock_pins: bool = False

    @property
    def update_clocks(self) -> int:
        """The fewest clocks between two updates."""
        return self.conversions * self.clock_hz // self.interfaces.conversion_hz

    @property
    def output_clocks(self) -> int:
        """From the ADC's result to the DAC's output, but for the core."""
        converters = self.interfaces.sampler_clocks + self.interfaces.writer_clocks
        return converters + SEQUENCER_CLOCKS + LIMITER_CLOCKS

    @property
    def core_clocks_needed(self) -> int:
        """The shortest update period for the core, and for the tables that feed it."""
        if self.core is None:
            return PREPARE_CLOCKS
        return max(self.core.min_period_clocks, self.core.latency_clocks + PREPARE_CLOCKS + 1)

    @property
    def formats(self) -> tuple[int, ...]:
        return tuple(self.core.datapath.formats) if self.core else ()

    @cached_property
    def facts(self) -> Facts:
        """A field of the layout or of its interfaces is the fact of the same name, if there is one."""
        known = vars(self) | vars(self.interfaces)
        facts = Facts(
            magic=MAGIC,
            version=VERSION,
            actuators=len(self.actuator_codes),
            controls=len(self.watched),
            output_clocks=self.output_clocks,
            adc_latency_ps=round(self.interfaces.adc_latency * 1e12),
            **{fact.name: known[fact.name] for fact in fields(Facts) if fact.name in known},
        )
        if self.processor is not None:
            return self._with_processor(facts, self.processor)
        if self.core is None:
            return facts
        adapts, weights = int(bool(self.core.datapath.learned)), len(self.core.datapath.weight_codes)
        return replace(
            facts,
            core_clocks=self.core.latency_clocks,
            multipliers=self.core.multipliers,
            adapts=adapts,
            adapt_rate_ppm=adapts * round(1e6 * self.core.model.design.core.adapt_rate),
            weights=weights,
            fingerprint=self.core.datapath.fingerprint,
            formats=len(self.formats),
            swaps_while_running=int(swap_clocks(weights, self.core.min_period_clocks) <= self.update_clocks),
        )

    def _with_processor(self, facts: Facts, processor: Processor) -> Facts:
        sizes = processor.sizes
        stated = CoreSizes(
            self.target_bits,
            sizes.factor_bits,
            sizes.sum_bits,
            sizes.instructions,
            sizes.constants,
            sizes.data_words,
        )
        multipliers = CORES * len(processor.multiplier_bits)
        return replace(
            facts, multipliers=multipliers, adapts=1, size_words=len(stated), core_sizes=tuple(stated)
        )

    @property
    def target_bits(self) -> int:
        """Zero if there is no core to take targets."""
        if self.processor is not None:
            return next(port.spec.bits for port in self.processor.data_ports if port.role == "targets")
        return self.core.model.design.core.word_bits if self.core else 0

    @property
    def rom(self) -> tuple[int, ...]:
        """The words of `Space.FACTS`."""
        return self.facts.words + self.formats

    @property
    def sizes(self) -> dict[int, tuple[int, int]]:
        """The channels, and the words of each, that each operation of the protocol may reach."""
        facts = self.facts
        return {
            Space.FACTS: (1, len(self.rom)),
            Space.STATUS: (1, register_words(Status, facts.counts)),
            Space.WEIGHTS: (
                facts.adapts,
                self.processor.sizes.learned_words if self.processor else facts.weights,
            ),
            Space.SENSED: (facts.sensors, self.capture_rows),
            Space.COMMANDED: (facts.actuators, self.capture_rows),
            WRITE | Space.SETTINGS: (1, register_words(Settings, facts.counts)),
            WRITE | Space.SETUP: (1, register_words(Setup, facts.counts)),
            WRITE | Space.COMMAND: (1, 1),
            WRITE | Space.WEIGHTS: (1, facts.weights),
            WRITE | Space.EXCITATION: (facts.actuators, self.table_rows),
            WRITE | Space.TARGET: (facts.controls if self.target_bits else 0, self.table_rows),
            WRITE | Space.EXPECTED: (facts.controls if self.core else 0, self.table_rows),
            WRITE | Space.PROGRAM: (CORES if self.processor else 0, (1 << ADDRESS_BITS) - 1),
        }

    @property
    def memories(self) -> list[tuple[int, int]]:
        """The rows and bits of each."""
        facts = self.facts
        memories = [(MAX_FRAME_BYTES, 8)]
        memories += [(self.capture_rows, facts.adc_bits)] * facts.sensors
        memories += [(self.capture_rows, facts.dac_bits), (self.table_rows, facts.dac_bits)] * facts.actuators
        if self.target_bits:
            memories += [(self.table_rows, self.target_bits)] * facts.controls
        if self.processor is not None:
            memories += self.processor.memories * CORES
        if self.core is not None:
            memories += [(self.table_rows, facts.adc_bits)] * facts.controls + [(facts.weights, WORD_BITS)]
            memories += self.core.memories
        return memories
