"""Fitting a design to a board, or refusing it with the numbers."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

from codesign.board.project.board_file import BoardFile, Firmware, Memory, load_board
from codesign.datapath import build_datapath
from codesign.datapath.instruction_set import MOST_DATA_WORDS, Sizes, bits_for
from codesign.design import Design
from codesign.errors import InputError
from codesign.gateware.core import Core, build_core
from codesign.gateware.firmware.layout import Interfaces, Layout
from codesign.gateware.firmware.protocol import ADDRESS_BITS, MAX_LOOKAHEAD, WORD_BITS, ActuatorCodes, Facts
from codesign.gateware.firmware.standby import STANDBY_CLOCKS
from codesign.gateware.processor import Processor
from codesign.law import Model
from codesign.sim.periods import task_periods
from codesign.units import show

#: The paper's 80 ms run, and twice its tables.
_USUAL_CAPTURE_ROWS, _USUAL_TABLE_ROWS = 16_384, 8192
_ROW_STEP = 1024
#: The delayed words that a variable with repetition needs, beside two for each update of its period.
_BESIDE_PERIOD = 400
_MAX_ROWS = (1 << ADDRESS_BITS) - _ROW_STEP


@dataclass(frozen=True)
class Plan(Firmware):
    """Firmware that has been fitted to its board, and that can be given a controller."""

    #: Of programmable firmware: a model that is known to run on it. The firmware does not depend on it.
    program: Core | None = None

    @property
    def core(self) -> Core:
        core = self.layout.core or self.program
        if core is None:
            raise InputError("this firmware has no controller of its own; plan it with a model")
        return core

    @property
    def memory(self) -> Memory:
        return self.board.memory(self.layout)

    def with_model(self, model: Model) -> "Plan":
        """The same firmware around a core for this model, and for others with its terms.

        If the design's core is programmable, it is that firmware, and the model must fit.
        """
        if self.design.core.programmable:
            plan = self.programmable()
            return replace(plan, program=program_core(model, plan.design))
        core = build_core(build_datapath(model, self.design, reloadable=True))
        plan = replace(self, layout=replace(self.layout, core=core))
        _check_multipliers(plan, core)
        _check_period(plan, plan.layout.core_clocks_needed, "the core", "allow more --multipliers")
        return _with_memories(plan)

    def programmable(self) -> "Plan":
        """The same firmware around programmable cores, which run any model that fits them.

        Unless their size is stated, they get room for the tasks' periods, as far as the board has it.
        """
        for words in _data_words_for_periods(self.design):
            with suppress(InputError):
                design = self.design.with_settings({"core.data_words": words})
                return replace(self, design=design)._around_processors()
        return self._around_processors()

    def _around_processors(self) -> "Plan":
        processor = Processor.of(self.design, tracking=True)
        # A short table is repeated until it is longer than any lookahead.
        rows = max(self.layout.table_rows, 2 * (MAX_LOOKAHEAD + 1))
        plan = replace(self, layout=replace(self.layout, processor=processor, table_rows=rows))
        _check_period(
            plan, 2 * STANDBY_CLOCKS, "a programmable core", "build a model's own core with --model"
        )
        return _with_memories(plan)


def _data_words_for_periods(design: Design) -> list[int]:
    """The sizes beyond the usual one that repetitive control would need, the largest first."""
    if design.core.data_words or design.repetition.enabled is False:
        return []
    try:
        periods = task_periods(design).values()
    except InputError:  # Firmware can be built before a task's file is there.
        return []
    sizes = {2 << bits_for(len(design.controls) * (2 * period + _BESIDE_PERIOD)) for period in periods}
    return sorted(
        (size for size in sizes if Sizes.of(design).data_words < size <= MOST_DATA_WORDS), reverse=True
    )


def program_core(model: Model, design: Design) -> Core:
    """A model as a program for the firmware of `design`."""
    design = design.with_settings({"core.programmable": True})
    core = build_core(build_datapath(model, design, dither=True, tracking=True))
    needed, timing = core.min_period_clocks + STANDBY_CLOCKS, design.timing
    if needed > timing.period_clocks:
        raise design.error(
            "timing.update",
            f"an update lasts {timing.period_clocks:,} clocks, and the programmable firmware needs "
            f"{needed:,} for this model; lengthen it to {show(needed / timing.clock, 's')}, allow fewer "
            "terms, or build the model's own core with --model",
        )
    if core.lookahead > MAX_LOOKAHEAD:
        raise InputError(
            f"the model looks {core.lookahead} updates ahead, and the programmable firmware {MAX_LOOKAHEAD}; "
            "train it with a longer timing.update, or build its own core with --model"
        )
    return core


def plan_firmware(design: Design) -> Plan:
    """Firmware that records. Whatever does not depend on a model is refused here, before any training."""
    board = load_board(design)
    interfaces = board.interfaces(design)
    check_counts(design, board)
    _check_bits(design, interfaces)
    layout = Layout(
        round(design.timing.clock),
        interfaces,
        *pacing(design, interfaces),
        sensors=len(design.sensors),
        watched=tuple(design.control_columns),
        actuator_codes=tuple(
            ActuatorCodes(actuator.neutral_code, *actuator.code_limits)
            for actuator in design.actuators.values()
        ),
        capture_rows=0,
        table_rows=0,
        has_lock_pins=board.has_lock_pins,
    )
    plan = Plan(design, board, layout)
    _check_period(plan, interfaces.least_update_clocks, "a converter's frame", "raise board.dac_clock")
    _check_period(plan, layout.core_clocks_needed + 1, "the sequencer", "raise timing.clock")
    return _with_memories(plan)


def pacing(design: Design, adc: Interfaces | Facts) -> tuple[int, int]:
    """The conversions in an update, and the power of two of them that a reading is the mean of."""
    exact = design.timing.update * adc.conversion_hz
    if not math.isclose(exact, round(exact), rel_tol=1e-9):
        nearest = " or ".join(
            show(count / adc.conversion_hz, "s", 7) for count in (int(exact), int(exact) + 1) if count
        )
        raise design.error(
            "timing.update",
            f"{show(design.timing.update, 's', 7)} is {exact:g} conversions of the board's ADC, and "
            f"an update is locked to a whole number of them; use {nearest}",
        )
    if round(exact) >> WORD_BITS:
        longest = show(((1 << WORD_BITS) - 1) / adc.conversion_hz, "s")
        raise design.error("timing.update", f"this board counts out updates of up to {longest}; shorten it")
    averaged = round(exact)
    if design.board.average is not None:
        averaged = min(averaged, max(math.floor(design.board.average * adc.conversion_hz + 1e-6), 1))
    return round(exact), min(averaged.bit_length() - 1, adc.most_average_bits)


def check_counts(design: Design, board: BoardFile) -> None:
    for key, room, converter in zip(("sensors", "actuators"), board.CHANNELS, ("ADC", "DAC"), strict=True):
        if (count := len(getattr(design, key))) > room:
            raise design.error(
                key,
                f"the design has {count} {key} and the {board.name} has {room} {converter}"
                f"{'s' if room > 1 else ''}; use fewer, or put the core from 'convert' into a design of "
                "your own",
            )


def _check_bits(design: Design, interfaces: Interfaces) -> None:
    for key, converter, bits in (
        ("sensors", "ADC", interfaces.adc_bits),
        ("actuators", "DAC", interfaces.dac_bits),
    ):
        for name, channel in getattr(design, key).items():
            if channel.bits != bits:
                raise design.error(
                    f"{key}.{name}.bits",
                    f"the design has {channel.bits} bits and the board's {converter} has {bits}; "
                    f"use --set '{key}.*.bits={bits}', or --board for all of the board's settings",
                )


def _with_memories(plan: Plan) -> Plan:
    """Sizes that the design leaves out are the usual ones if they fit, and else only what it needs."""
    design = plan.design
    usual = (_USUAL_CAPTURE_ROWS, _USUAL_TABLE_ROWS), (_USUAL_CAPTURE_ROWS, 0), (0, 0)
    # A lock's run is often too long to capture, and it is held or watched without that.
    for run, (capture, table) in product([design.run_updates[2], *[0] * bool(design.lock)], usual):
        capture_rows = design.board.capture_rows or _whole_blocks(
            max(capture, run, design.excitation.samples)
        )
        table_rows = design.board.table_rows or _table_rows(design, table)
        plan = replace(plan, layout=replace(plan.layout, capture_rows=capture_rows, table_rows=table_rows))
        if plan.memory.used <= plan.memory.available:
            break
    _check_memory(plan)
    return plan


def _table_rows(design: Design, least: int) -> int:
    """An expression with no length of its own is as long as the run, and what is looked ahead of it."""
    rows = [least, design.excitation.samples]
    for task in design.tasks.values():
        rows.append(task.samples or (design.run_updates[2] + MAX_LOOKAHEAD if task.expression else 0))
    return _whole_blocks(max(rows))


def _whole_blocks(rows: int) -> int:
    return -(-rows // _ROW_STEP) * _ROW_STEP


def _check_period(plan: Plan, needed: int, what: str, remedy: str) -> None:
    def time(clocks: int) -> str:
        return f"{clocks:,} clocks ({show(clocks / plan.layout.clock_hz, 's')})"

    if needed > plan.layout.update_clocks:
        raise plan.design.error(
            "timing.update",
            f"an update lasts {time(plan.layout.update_clocks)}, and {what} needs {time(needed)}; "
            f"lengthen the update, or {remedy}",
        )


def _check_memory(plan: Plan) -> None:
    layout, memory = plan.layout, plan.memory
    if memory.used > memory.available or max(layout.capture_rows, layout.table_rows) > _MAX_ROWS:
        raise plan.design.error(
            "board",
            f"a capture of {layout.capture_rows:,} updates and tables of {layout.table_rows:,} rows need "
            f"{memory.used:,} {memory.kind} memory blocks, and the {plan.board.device} has "
            f"{memory.available} (and addresses for {_MAX_ROWS:,} rows); shorten run.duration, the "
            "excitation or the tasks, or set board.capture_rows and board.table_rows",
        )


def _check_multipliers(plan: Plan, core: Core) -> None:
    board = plan.board
    blocks = _multiplier_blocks(core, board.MULTIPLIER_BITS)
    room = board.multipliers - board.OWN_MULTIPLIERS
    if sum(blocks) > room:
        remedy = f"share them with --multipliers {max(room // max(blocks), 1)}"
        if max(blocks) > 1:
            remedy += f", or keep core.word_bits to {min(board.MULTIPLIER_BITS)}, which fills one"
        raise plan.design.error(
            "core.multipliers",
            f"the core takes {sum(blocks)} multipliers and the {board.device} has {room}; {remedy}",
        )


def _multiplier_blocks(core: Core, operand_bits: tuple[int, int]) -> list[int]:
    """How many of the device's multipliers each of the core's takes. A wider operand is split."""
    blocks = []
    for widths in core.multiplier_bits:
        pairs = zip(sorted(widths, reverse=True), operand_bits, strict=True)
        blocks.append(math.prod(math.ceil(width / room) for width, room in pairs))
    return blocks
