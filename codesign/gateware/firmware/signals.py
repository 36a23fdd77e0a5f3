"""Short ways to make the signals that the firmware's blocks share."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from myhdl import Signal, always_comb, block, intbv, modbv

from codesign.datapath.guard import fault_bits
from codesign.gateware.firmware.protocol import (
    ADDRESS_BITS,
    CHANNEL_BITS,
    SPACE_BITS,
    WORD_BITS,
    Facts,
    Settings,
    Setup,
    Status,
    registers,
)

#: MyHDL has no types for these.
Wire = Any
Block = Any


def flag(initial: bool = False) -> Wire:
    return Signal(initial)


def word(bits: int) -> Wire:
    """Unsigned. Overflow is an error in simulation."""
    return Signal(intbv(0)[bits:])


def wrapping(bits: int) -> Wire:
    """Unsigned, and meant to wrap around."""
    return Signal(modbv(0)[bits:])


def counter(highest: int) -> Wire:
    """Unsigned, and just wide enough."""
    return word(max(highest, 1).bit_length())


def words(count: int, bits: int) -> tuple[Wire, ...]:
    """One for each channel. MyHDL would take a list for a memory."""
    return tuple(word(bits) for _ in range(count))


def signals_of(widths: Mapping[str, int]) -> dict[str, Wire]:
    """A fresh flag or word for each name."""
    return {name: flag() if bits == 1 else word(bits) for name, bits in widths.items()}


def register_signals(group: type, counts: Mapping[str, int]) -> SimpleNamespace:
    """A signal, or one for each channel, for each field of `Settings`, `Setup` or `Status`."""

    def make(bits: int) -> Wire:
        return flag() if bits == 1 else wrapping(bits)

    return SimpleNamespace(
        **{
            name: make(bits) if count is None else tuple(make(bits) for _ in range(count))
            for name, _, bits, count in registers(group, counts)
        }
    )


def members(group: object) -> dict[str, Wire]:
    """Every signal of a group, in order. Those of the channels are numbered from 1."""
    named: dict[str, Wire] = {}
    for name, member in vars(group).items():
        if isinstance(member, tuple):
            named |= {f"{name}_{number}": signal for number, signal in enumerate(member, 1)}
        else:
            named[name] = member
    return named


def name_members(process: Block, **groups: object) -> None:
    """Call a member `status_trip` in the HDL. MyHDL would name it after whichever block reads it first."""
    for prefix, group in groups.items():
        process.sigdict.update({f"{prefix}_{name}": signal for name, signal in members(group).items()})


@block
def connect(source: Wire, sink: Wire) -> Block:
    """`sink`, which may be wider, follows `source`."""

    @always_comb
    def follow() -> None:
        sink.next = source

    return follow


@block
def any_of(flags: Sequence[Wire], result: Wire) -> Block:
    """result = the OR of `flags`, in the same clock."""
    if len(flags) == 1:
        return connect(flags[0], result)
    first, others = flags[0], flag()

    @always_comb
    def either() -> None:
        result.next = first or others

    return either, any_of(flags[1:], others)


class Bus:
    """The host's access to the spaces: `write` is high for one clock, with the others valid."""

    def __init__(self) -> None:
        self.space, self.channel = word(SPACE_BITS), word(CHANNEL_BITS)
        self.address = wrapping(ADDRESS_BITS)
        self.data = word(WORD_BITS)
        self.write = flag()


class Stream:
    """The bytes of the link, which a board carries to the host.

    `heard` is high for one clock in three at most, with `byte_in`. `send` is high for one clock, with
    `byte_out`; the board holds `busy` high from that clock until it can take another.
    """

    def __init__(self) -> None:
        self.byte_in, self.heard = word(8), flag()
        self.byte_out, self.send, self.busy = word(8), flag(), flag()


class Loop:
    """The signals of one update, from the ADCs to the DACs. A board's blocks join the first two groups."""

    def __init__(self, facts: Facts) -> None:
        # From the board: `tick` is high for one clock, and the `readings` hold until the next.
        self.tick, self.silent, self.readings = flag(), flag(), words(facts.sensors, facts.adc_bits)
        # To the board: the period, and at each `write` the `codes`, which are to be at rest unless `live`.
        self.reset, self.conversions, self.average_bits = flag(), word(WORD_BITS), word(5)
        self.write, self.live, self.codes = flag(), flag(), words(facts.actuators, facts.dac_bits)

        self.enable, self.done, self.saturated, self.issue = flag(), flag(), flag(), flag()
        # `fault_cause` is the core's, valid with `done`. Unless it is 0, `faulted` is high a clock later.
        self.fault_cause, self.faulted = word(fault_bits(facts.sensors)), flag()
        # `by_run` is high while the next command, or the one under way, is a run's.
        self.rewind, self.step, self.by_run = flag(), flag(), flag()
        self.expected = words(facts.controls, facts.adc_bits)
        self.set_point_codes = words(facts.controls, facts.adc_bits)
        self.excitation = words(facts.actuators, facts.dac_bits)
        self.commands = words(facts.actuators, facts.dac_bits)
        self.learned = word(WORD_BITS)


class LockSignals:
    """The core's ports of these names."""

    def __init__(self) -> None:
        self.hold, self.locked = flag(), flag()


class Shared:
    """The groups of signals that the blocks of the portable firmware share."""

    def __init__(self, loop: Loop, facts: Facts, lock: LockSignals | None = None) -> None:
        self.loop, self.host, self.lock = loop, Bus(), lock
        self.settings = register_signals(Settings, facts.counts)
        self.setup = register_signals(Setup, facts.counts)
        self.status = register_signals(Status, facts.counts)
