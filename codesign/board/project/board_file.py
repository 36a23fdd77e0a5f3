"""A board's facts, which are a file, and what its family must be able to do with them."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import AfterValidator, Field, model_validator

from codesign.design import Design
from codesign.design.document import read_document
from codesign.design.fields import Hertz, Label, Quantity, Section, Whole, validated
from codesign.errors import InputError, suggest
from codesign.export.conversion import Language
from codesign.files import is_file
from codesign.gateware.firmware.layout import Interfaces, Layout
from codesign.gateware.firmware.panel import HOLD_PIN, KEYS, LAMPS, LOCK_PINS, LOCKED_PIN, LockPins
from codesign.gateware.firmware.signals import Block

FORMAT = 1
OSCILLATOR = "oscillator"
#: The name of every board's top level, and of its project.
TOP = "ngrc_board"

#: Of a file that names none: there were no others when the format was made.
_FIRST_FAMILY = "max10"
#: The keys of a design's `board` section that only some families have.
_FAMILY_KEYS = ("inputs", "swap_rows")
_NAME = r"[A-Za-z](?:_?[A-Za-z0-9]){0,40}"
#: The (words, bits) that a block of RAM can be, in Lattice's parts and in Xilinx's.
_18_KBIT_SHAPES = ((512, 36), (1024, 18), (2048, 9), (4096, 4), (8192, 2), (16384, 1))

#: Told the name of each step of a build, and whatever else the user should know.
Announce = Callable[[str], None]


def like(pattern: str, example: str) -> AfterValidator:
    """These texts go into Tcl and HDL as they are, so they may hold nothing that means anything there."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise InputError(f"{text[:80]!r} is not valid here; write it like {example}")
        return text

    return AfterValidator(check)


PortName = Annotated[str, like(_NAME, "UART_RX")]
Location = Annotated[str, like("[A-Z]{0,2}[0-9]{1,3}", "AA22")]
PinName = Annotated[str, like(rf"{_NAME}(\[[0-9]{{1,3}}\])?", "UART_RX or KEY[0]")]


class PinGroup(Section):
    """A port of the top level."""

    pins: tuple[Location, ...] = Field(min_length=1)
    standard: Annotated[str, like(r"[A-Za-z0-9][A-Za-z0-9 ._-]{0,40}", "3.3-V LVTTL")]
    pull: Literal["up", "down"] | None = None


class Connector(Section):
    """The volts at code 0 and at full scale."""

    range: tuple[Quantity, Quantity]


class Pin(NamedTuple):
    """One pin of the FPGA. `name` is `UART_RX` or `KEY[0]`; `signal` is the firmware's, if it has one."""

    name: str
    port: str
    location: str
    standard: str
    signal: str | None


class Memory(NamedTuple):
    """Blocks of RAM. `used` is an estimate, since a tool may shape a memory otherwise."""

    used: int
    available: int
    kind: str


class Built(NamedTuple):
    """What a build gave. One with a `problem` must not be loaded."""

    #: In SI units, with `fmax_hz`.
    figures: dict[str, Any]
    rows: Sequence[Sequence[str]]
    problem: str | None = None
    header: Sequence[str] = ()
    footnote: str = ""


class Loading(NamedTuple):
    """How to load a board. Each family reads what applies to it."""

    flash: bool = False
    cable: int = 1
    host: str | None = None


class Relay(NamedTuple):
    """A program that carries the link on its standard streams, once it has printed `greeting`."""

    command: list[str]
    greeting: bytes
    #: What it may print before that, each with the warning that it stands for.
    warnings: Mapping[bytes, str] = {}


class Simulation(NamedTuple):
    """What the virtual board is made of, beside the board's own sources."""

    #: The module `virtual_board`, and stand-ins for the vendor's cells.
    verilog: str
    #: The C++ `struct Parts`: what is soldered to the pins.
    parts: str
    #: What the parts check, each with its least time in seconds, or 0 if it is no time.
    rules: Mapping[str, float]
    #: Whose rules those are.
    source: str


@dataclass(frozen=True)
class Firmware:
    """A design's firmware on a board: all that the board's project is made from."""

    design: Design
    board: "BoardFile"
    layout: Layout


class BoardFile(Section):
    #: The ADCs and DACs.
    CHANNELS: ClassVar[tuple[int, int]]
    #: The firmware's signals that `wiring` must give pins, beside the keys. It may leave out `OPTIONAL` ones.
    INPUTS: ClassVar[tuple[str, ...]]
    OUTPUTS: ClassVar[tuple[str, ...]]
    OPTIONAL: ClassVar[tuple[str, ...]] = (*LAMPS, *LOCK_PINS)
    #: The bits of the operands of one of the FPGA's multipliers, the wider first.
    MULTIPLIER_BITS: ClassVar[tuple[int, int]] = (18, 18)
    #: How many of them the family's own blocks take.
    OWN_MULTIPLIERS: ClassVar[int] = 0
    #: Which of `_FAMILY_KEYS` it reads.
    SETTINGS: ClassVar[tuple[str, ...]] = ()
    LANGUAGES: ClassVar[tuple[Language, ...]] = ("verilog",)
    #: The file that is loaded, within the project's folder.
    BITSTREAM: ClassVar[str]
    #: The project's files beside the sources, each with its template.
    TEMPLATES: ClassVar[Mapping[str, str]]
    #: Files that the vendor's tool rewrites without our mark, each with one that still shows it to be ours.
    REWRITTEN: ClassVar[Mapping[str, str]] = {}

    format: Whole = FORMAT
    family: str = _FIRST_FAMILY
    name: Label
    device: str
    multipliers: Whole
    oscillator: Hertz
    #: The system clock that `--board` gives a design.
    clock: Hertz = 100e6
    ports: dict[PortName, PinGroup]
    wiring: dict[str, PinName]
    held_high: tuple[PinName, ...] = ()
    #: The keys that are high, not low, while they are pressed; and likewise a lock's hold.
    inverted: tuple[Literal["reset_key_n", "stop_key_n", "lock_hold_n"], ...] = ()
    adc: Connector
    dac: Connector

    @abstractmethod
    def adjusted(self, design: Design) -> "BoardFile":
        """This board with the design's device, and whatever else its `board` section chooses."""

    @abstractmethod
    def interfaces(self, design: Design) -> Interfaces:
        """The converters and the link at the design's clock, or an error that says why they cannot be."""

    @abstractmethod
    def memory(self, layout: Layout) -> Memory: ...

    @staticmethod
    @abstractmethod
    def elaborate(layout: Layout) -> Block:
        """The portable firmware with this family's converter and link blocks, on fresh signals."""

    @abstractmethod
    def top_level(self, plan: Firmware, language: Language) -> dict[str, str]:
        """The source that joins the firmware to the pins and the vendor's cells."""

    @abstractmethod
    def template_values(self, plan: Firmware) -> dict[str, Any]:
        """What `TEMPLATES` need, beside the names that `render` gives all."""

    @abstractmethod
    def simulation(self, plan: Firmware) -> Simulation: ...

    @abstractmethod
    def build(self, plan: Firmware, folder: Path, announce: Announce) -> Built:
        """Make `BITSTREAM` from the project in `folder`."""

    @abstractmethod
    def load(self, folder: Path, loading: Loading) -> None: ...

    def check_loading(self, loading: Loading) -> None:
        """Refuse, before any build, a way of loading that this board does not have."""
        if loading.host is not None:
            raise InputError(f"the {self.name} is loaded through its USB cable; leave out --host")

    def check_link(self, design: Design) -> None:
        """Refuse a link that the firmware could keep up, and the virtual board too, but the real one not."""

    def restore_stock(self, loading: Loading) -> None:
        raise InputError(f"the {self.name} has no stock firmware to put back; leave out --stock")

    def relay(self, port: str) -> Relay | None:
        """None if `port` is a serial port."""
        return None

    def link_name(self, baud: int) -> str:
        return f"serial, {baud:,} baud"

    @property
    def pins(self) -> list[Pin]:
        signals = {name: signal for signal, name in self.wiring.items()}
        pins = []
        for port_name, port in self.ports.items():
            for index, location in enumerate(port.pins):
                name = port_name if len(port.pins) == 1 else f"{port_name}[{index}]"
                signal = signals.get(name, signals.get(port_name))
                pins.append(Pin(name, port_name, location, port.standard, signal))
        return pins

    @property
    def outputs(self) -> set[str]:
        """The ports that the FPGA drives."""
        driven = (*self.OUTPUTS, *LAMPS, LOCKED_PIN)
        return {pin.port for pin in self.pins if pin.signal in driven or pin.name in self.held_high}

    @property
    def levels(self) -> dict[str, int]:
        """The level of each output pin that the firmware does not drive."""
        unwired = [pin.name for pin in self.pins if pin.port in self.outputs and pin.signal is None]
        return {name: int(name in self.held_high) for name in unwired}

    def connections(self, ports: Iterable[str]) -> dict[str, str | None]:
        """What the top level joins to each port of the firmware: a pin, nothing, or a wire of that name."""
        ports = [*ports, *(LOCK_PINS if self.has_lock_pins else ())]
        return {name: self.wiring.get(name, None if name in self.OPTIONAL else name) for name in ports}

    @property
    def has_lock_pins(self) -> bool:
        return HOLD_PIN in self.wiring

    def without_lock_pins(self) -> "BoardFile":
        """Nor the ports that have no other use, so that those pins are left alone."""
        wiring = {signal: name for signal, name in self.wiring.items() if signal not in LOCK_PINS}
        used = {pin.port for pin in self.pins if pin.signal in wiring or pin.name in self.held_high}
        spare = {pin.port for pin in self.pins if pin.signal in LOCK_PINS} - used
        ports = {name: port for name, port in self.ports.items() if name not in spare}
        return self.model_copy(update={"wiring": wiring, "ports": ports})

    def bus_width(self, signal: str) -> int:
        """A family with parallel converters wires a whole port to one signal."""
        return 1

    @model_validator(mode="after")
    def _is_wired(self) -> "BoardFile":
        inputs, pins = (OSCILLATOR, *KEYS, HOLD_PIN, *self.INPUTS), self.pins
        signals = (*inputs, *self.OUTPUTS, *LAMPS, LOCKED_PIN)
        for signal in self.wiring.keys() - signals:
            raise InputError(f"wiring: the firmware has no '{signal}'; {suggest(signal, signals)}")
        if missing := [signal for signal in signals if signal not in (*self.wiring, *self.OPTIONAL)]:
            raise InputError(f"wiring: {', '.join(missing)} must be wired to a port; add it")
        if self.has_lock_pins != (LOCKED_PIN in self.wiring):
            raise InputError(f"wiring: {HOLD_PIN} and {LOCKED_PIN} go together; wire both, or neither")
        widths = {name: len(port.pins) for name, port in self.ports.items()} | {pin.name: 1 for pin in pins}
        used = [*self.wiring.items(), *(("held_high", name) for name in self.held_high)]
        for signal, name in used:
            if name not in widths:
                raise InputError(f"'{name}' is not among the ports; {suggest(name, widths)}")
            if widths[name] != self.bus_width(signal):
                raise InputError(
                    f"{signal} needs {self.bus_width(signal)} pins, and {name} has {widths[name]}"
                )
        for group in ([name for _, name in used], [pin.location for pin in pins]):
            for name in {name for name in group if group.count(name) > 1}:
                raise InputError(f"{name} is used twice; give each signal a pin of its own")
        for pin in pins:
            if pin.signal in inputs and pin.port in self.outputs:
                raise InputError(f"{pin.port} has both inputs and outputs; make it two ports")
        return self


def built_in_boards() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*/*.yaml"))}


def load_board(design: Design) -> BoardFile:
    """The board that a design names, as its `board` section adjusts it."""
    built_in, name = built_in_boards(), design.board.type
    places = [built_in[name]] if name in built_in else [design.document.folder / name, Path(name)]
    path = next(filter(is_file, places), None)
    if path is None:
        raise design.error(
            "board.type", f"'{name}' is no file and no built-in board; {suggest(name, built_in)}"
        )
    document = read_document(path)
    document.check_format(FORMAT)
    family = str(document.content.get("family") or _FIRST_FAMILY)
    families = sorted({path.parent.name for path in built_in.values()})
    if family not in families:
        raise document.error(("family",), f"'{family}' is not known; {suggest(family, families)}")
    schema: type[BoardFile] = import_module(f"{__package__}.{family}").BOARD_FILE
    board = validated(schema, document)
    for key in _FAMILY_KEYS:
        if getattr(design.board, key) and key not in board.SETTINGS:
            raise design.error(f"board.{key}", f"the {board.name} has no such setting; remove it")
    return (board if design.lock else board.without_lock_pins()).adjusted(design)


def pins_for_lock(layout: Layout) -> LockPins | None:
    return LockPins() if layout.has_lock_pins else None


def blocks_of_18_kbit(layout: Layout) -> int:
    """The blocks of RAM that the memories take, each in the shape that suits it best."""
    return sum(
        min(math.ceil(rows / depth) * math.ceil(bits / width) for depth, width in _18_KBIT_SHAPES)
        for rows, bits in layout.memories
    )
