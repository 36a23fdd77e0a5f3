"""Verilog as Yosys reads it, and its logic as arithmetic on whole numbers."""

import copy
import json
import math
import tempfile
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from codesign.errors import ToolError
from codesign.export.proof.terms import FALSE, Range, Terms, Word, constant
from codesign.export.synthesis import run_open_tool
from codesign.export.tools import lay_out
from codesign.fixed import Q

#: The numbers of nets, or "0", "1" and "x"; the lowest bit first.
Bits = Sequence[int | str]

#: Nothing here changes a width or a constant, so every cut in the text is still in the netlist.
_SCRIPT = (
    "read_verilog source.v; hierarchy -check -top {top}; proc -norom -noopt; flatten; opt_clean; "
    "opt_merge t:$eq; opt_clean; write_json netlist.json"
)
#: Where A - B lies if the comparison holds.
_COMPARISONS = {
    "$lt": (-math.inf, -1),
    "$le": (-math.inf, 0),
    "$eq": (0, 0),
    "$ge": (0, math.inf),
    "$gt": (1, math.inf),
}
#: In one clock, a core takes far fewer branches than this for each of its cells.
_BRANCHES_A_CELL = 50


@dataclass(eq=False)
class Cell:
    """An operation, a register or an input port."""

    kind: str
    name: str
    bits: Bits
    signed: bool = False
    pins: Mapping[str, Bits] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    #: What its pins are joined to, once that has been looked up.
    signals: dict[object, Any] = field(default_factory=dict)

    @property
    def range(self) -> Range:
        return range_of(len(self.bits), self.signed)

    @property
    def memory(self) -> str:
        """The one that it reads or writes."""
        return self.parameters["MEMID"].removeprefix("\\")


class Slice(NamedTuple):
    """A cell's output from its bit `first` on, as a number in a `range`, and shifted left by `place`."""

    cell: Cell
    first: int
    range: Range
    place: int


class Signal(NamedTuple):
    """The sum of its constant bits and its slices."""

    fixed: Word
    slices: tuple[Slice, ...]


def range_of(bits: int, signed: bool) -> Range:
    word = Q(bits, signed=signed)
    return word.lowest, word.highest


class Netlist:
    """A flattened module, all of whose registers take the rising edge of `clk`."""

    def __init__(self, verilog: str, top: str) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            lay_out(Path(scratch), {"source.v": verilog})
            run_open_tool("yosys", ["-q", "-p", _SCRIPT.format(top=top)], Path(scratch))
            module = json.loads(Path(scratch, "netlist.json").read_bytes())["modules"][top]
        wires = {name: wire for name, wire in module["netnames"].items() if not wire["hide_name"]}
        self.wires: dict[str, Bits] = {name: wire["bits"] for name, wire in wires.items()}
        self.ports: dict[str, Any] = module["ports"]
        self.memory_rows = {
            name: range(each["start_offset"], each["start_offset"] + each["size"])
            for name, each in module.get("memories", {}).items()
        }
        self.inputs = {
            name: Cell("input", name, port["bits"], bool(port.get("signed")))
            for name, port in self.ports.items()
            if port["direction"] != "output"
        }
        #: By each name that the text gives them.
        self.named: dict[str, Cell] = {}
        self.cells = [self._cell(name, cell) for name, cell in module["cells"].items()]
        self.registers = [cell for cell in self.cells if cell.kind == "$dff"]
        self.writers = [cell for cell in self.cells if cell.kind.startswith("$memwr")]
        by_bits = {tuple(cell.bits): cell for cell in self.registers}
        for name in sorted(wires, key=lambda name: name not in self.ports):
            if register := by_bits.get(tuple(self.wires[name])):
                register.name, register.signed = name, bool(wires[name].get("signed"))
                self.named[name] = register
        self._drivers: dict[int | str, tuple[Cell, int]] = {}
        for cell in (*self.inputs.values(), *self.cells):
            for index, bit in enumerate(cell.bits):
                if self._drivers.setdefault(bit, (cell, index)) != (cell, index) or isinstance(bit, str):
                    raise ToolError("a wire has two drivers")

    def _cell(self, name: str, cell: Mapping[str, Any]) -> Cell:
        pins, values = cell["connections"], cell["parameters"]
        parameters = {
            key: int(text, 2) if set(text) <= {*"01"} else text for key, text in values.items() if text
        }
        is_clocked = parameters.get("CLK_ENABLE", "CLK" in pins)
        if is_clocked and (pins["CLK"] != self.wires.get("clk") or not parameters.get("CLK_POLARITY")):
            raise ToolError("a register does not take the rising edge of clk")
        outputs = (pin for pin, way in cell.get("port_directions", {}).items() if way == "output")
        return Cell(cell["type"], name, pins.get(next(outputs, ""), ()), False, pins, parameters)

    def signal(self, bits: Bits, signed: bool) -> Signal:
        """Without the bits that only extend it. A bit that nothing drives may be either."""
        bits = list(bits)
        while signed and len(bits) > 1 and bits[-1] == bits[-2] != "x":
            bits.pop()
        runs: list[list[Any]] = []
        fixed = 0
        for place, bit in enumerate(bits):
            if bit in ("0", "1"):
                fixed += int(bit) * (-1 if signed and place == len(bits) - 1 else 1) << place
                continue
            cell, index = self._drivers.get(bit) or (Cell("undefined", "", [bit]), 0)
            if (
                runs
                and runs[-1][0] is cell
                and (index - runs[-1][1], place - runs[-1][3]) == (runs[-1][2],) * 2
            ):
                runs[-1][2] += 1
            else:
                runs.append([cell, index, 1, place])
        slices = (
            Slice(cell, first, range_of(size, signed and place + size == len(bits)), place)
            for cell, first, size, place in runs
        )
        return Signal(constant(fixed), tuple(slices))

    def behind(self, bits: Bits, ends: Container[int | str]) -> set[Cell]:
        """The cells on which these bits depend in any number of clocks, up to those that drive `ends`."""
        found: set[Cell] = set()
        waiting = list(bits)
        while waiting:
            cell, _ = self._drivers.get(bit := waiting.pop(), (None, 0))
            if cell is not None and cell not in found:
                found.add(cell)
                waiting += [] if bit in ends else [each for pin in cell.pins.values() for each in pin]
        return found

    def pin(self, cell: Cell, name: str, signed: bool) -> Signal:
        if (name, signed) not in cell.signals:
            cell.signals[name, signed] = self.signal(cell.pins[name], signed)
        return cell.signals[name, signed]

    def cases(self, mux: Cell, signed: bool) -> list[tuple[Signal, Signal]]:
        """Each select of a multiplexer, and what it selects."""
        if signed not in mux.signals:
            width, arms = len(mux.bits), mux.pins["B"]
            mux.signals[signed] = [
                (self.signal([select], False), self.signal(arms[at : at + width], signed))
                for select, at in zip(mux.pins["S"], count(0, width))
            ]
        return mux.signals[signed]


class Logic:
    """The netlist between two clock edges. It works out only what is read, and only the branches taken.

    An operation gives its exact result. Reading that through too few bits wraps it, as in the hardware, and
    adds the condition for that to `wraps`. `stored` gives the words of inputs and registers, and `fetch`
    the word at an address of a memory.
    """

    def __init__(
        self,
        netlist: Netlist,
        terms: Terms,
        stored: Callable[[Cell], Word],
        fetch: Callable[[Cell, Word], Word] | None = None,
    ) -> None:
        self._netlist, self._terms, self._stored, self._fetch = netlist, terms, stored, fetch
        self.wraps: list[Word] = []
        self._known: dict[tuple[Cell, bool], Word] = {}
        #: The conditions of the branch that is being read; and the ranges that they put terms in or out of.
        self._path: tuple[Word, ...] = ()
        self._facts: Mapping[str, list[tuple[float, float, bool]]] = {}
        self._branches = count()

    def wire(self, name: str) -> Word:
        """As an unsigned number."""
        return self._read(self._netlist.signal(self._netlist.wires[name], False))

    def pin(self, cell: Cell, name: str, signed: bool = False) -> Word:
        return self._read(self._netlist.pin(cell, name, signed))

    def following(self, register: Cell) -> Word:
        """What it holds after the edge."""
        return self.pin(register, "D", register.signed)

    def _read(self, signal: Signal) -> Word:
        terms, total = self._terms, signal.fixed
        for cell, first, (low, high), place in signal.slices:
            word = self._known.get((cell, low < 0))
            if word is None:
                word = self._known[cell, low < 0] = self._output(cell, low < 0)
            if word.text in self._facts:
                word = self._narrowed(word)
            if first:
                word = terms.shift_right(word, first)
            if word.low < low or word.high > high:
                self.wraps.append(terms.all_of(*self._path, terms.outside(word, low, high)))
                word = terms.wrap(word, low, high)
            if place:
                word = terms.multiply(word, constant(1 << place))
            total = word if total is FALSE else terms.add(total, word)
        return total

    def _narrowed(self, word: Word) -> Word:
        low, high = word.low, word.high
        for first, last, inside in self._facts[word.text]:
            if inside:
                low, high = int(max(low, first)), int(min(high, last))
            elif first <= low <= last < high:
                low = int(last) + 1
            elif low < first <= high <= last:
                high = int(first) - 1
        return word if low > high else constant(low) if low == high else Word(word.text, low, high)

    def _branch(self, condition: Word, taken: bool) -> "Logic":
        """What is worked out in a branch may rely on its condition, so it is not shared outside."""
        if next(self._branches) > _BRANCHES_A_CELL * len(self._netlist.cells):
            raise ToolError("its logic has too many cases to follow")
        branch, facts = copy.copy(self), dict(self._facts)
        for text, first, last in filter(
            None, [(condition.text, 1, 1), self._terms.tests.get(condition.text)]
        ):
            facts[text] = [*facts.get(text, ()), (first, last, taken)]
        branch._known, branch._facts = dict(self._known), facts
        branch._path = *self._path, condition if taken else self._terms.no(condition)
        return branch

    def _selected(self, mux: Cell, signed: bool) -> Word:
        logic, possible = self, []
        for select, arm in self._netlist.cases(mux, signed):
            condition = logic._read(select)
            if condition.low:
                word = logic._read(arm)
                break
            if condition.high:
                possible.append((condition, logic._branch(condition, True)._read(arm)))
                logic = logic._branch(condition, False)
        else:
            word = logic.pin(mux, "A", signed)
        for condition, chosen in reversed(possible):
            word = self._terms.choose(condition, chosen, word)
        return word

    def _output(self, cell: Cell, signed: bool) -> Word:
        """A number whose low bits are the cell's output."""
        match cell.kind:
            case "$mux" | "$pmux":
                return self._selected(cell, signed)
            case "$dff" | "input":
                return self._stored(cell)
            case "undefined":
                return self._terms.unknown("", 0, 1)
            case "$memrd" if self._fetch and not cell.parameters["CLK_ENABLE"]:
                return self._fetch(cell, self.pin(cell, "ADDR"))
        signs = {pin: bool(cell.parameters.get(f"{pin}_SIGNED")) for pin in "AB" if pin in cell.pins}
        return self._operation(cell, *(self.pin(cell, *each) for each in signs.items()))

    def _operation(self, cell: Cell, a: Word = FALSE, b: Word = FALSE) -> Word:
        terms, is_flag = self._terms, a.fits(0, 1) and b.fits(0, 1)
        match cell.kind:
            case "$add" | "$pos":
                return terms.add(a, b)
            case "$sub":
                return terms.subtract(a, b)
            case "$neg":
                return terms.subtract(FALSE, a)
            case "$mul":
                return terms.multiply(a, b)
            case "$shl" | "$sshl" if b.is_constant:
                return terms.multiply(a, constant(1 << min(b.low, len(cell.bits))))
            case "$sshr" | "$shr" if b.is_constant and (a.low >= 0 or cell.kind == "$sshr"):
                return terms.shift_right(a, min(b.low, len(cell.pins["A"])))
            case kind if kind in _COMPARISONS:
                return terms.apart(a, b, *_COMPARISONS[kind])
            case "$ne" | "$reduce_bool" | "$reduce_or":
                return terms.differ(a, b)
            case "$logic_not":
                return terms.no(a)
            case "$not" if is_flag and len(cell.bits) == 1:
                return terms.no(a)
            case "$logic_and" | "$and" if is_flag or cell.kind == "$logic_and":
                return terms.all_of(terms.differ(a, FALSE), terms.differ(b, FALSE))
            case "$logic_or" | "$or" if is_flag or cell.kind == "$logic_or":
                return terms.any_of(terms.differ(a, FALSE), terms.differ(b, FALSE))
        raise ToolError(f"it has a {cell.kind} cell of a kind that convert does not write")
