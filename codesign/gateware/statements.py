"""MyHDL statements for a datapath's nodes, in the one style that converts rightly to both languages.

One operation a statement; every operand and result signed and wide enough for the exact value; constants
named or loaded into variables first. Written as one expression, `(a * b) >> 15` or `a + b > 131071`
simulates rightly in MyHDL and wrongly in Verilog or VHDL.

Where a code passes from one unit to another, as when a signal is halved, it is read as `name.val`.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

from codesign.datapath.graph import Addend, Delay, InputPort, Node, Product, Sum, Within
from codesign.fixed import Q
from codesign.gateware.fixed_point import same_scale, same_step

Lines = list[str]

#: MyHDL reads a chain of `elif` by recursion, and one not much longer would pass the limit of that.
_LONGEST_CHAIN = 280
#: Comparisons with larger literals convert wrongly.
_LARGEST_LITERAL = 2**30 - 1


def indented(lines: Iterable[str]) -> Lines:
    return [f"    {line}" for line in lines]


def plain(text: str) -> str:
    """Text that is safe inside a comment in Python, Verilog and VHDL."""
    return "".join(c if " " <= c <= "~" and c not in '\\"`' else "?" for c in text.replace("`", ""))


def comment(text: str) -> str:
    """MyHDL carries a bare string into the HDL as a comment."""
    return f'"{plain(text)}"'


def heading(node: Node) -> str:
    return comment(f"{node.name} = {node.meaning}")


def at_steps(steps: Iterable[int]) -> str:
    return " or ".join(f"step == {step}" for step in steps)


def choice(
    cases: Mapping[int, Sequence[str]],
    selector: str = "step",
    *,
    exhaustive: bool = False,
    otherwise: Sequence[str] = (),
) -> Lines:
    """Do one of `cases`, by the selector's value. If it is sure to be among them, the last needs no test."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for value, lines in sorted(cases.items()):
        groups.setdefault(tuple(lines), []).append(value)
    # One test a value, so that the HDL has a case statement and not a chain of priorities.
    otherwise = max(groups, key=lambda lines: len(groups[lines])) if exhaustive else tuple(otherwise)
    tested = [(value, lines) for value, lines in sorted(cases.items()) if tuple(lines) != otherwise and lines]
    return _by_value(selector, tested, otherwise)


def _by_value(selector: str, cases: Sequence[tuple[int, Sequence[str]]], otherwise: Sequence[str]) -> Lines:
    if len(cases) <= _LONGEST_CHAIN:
        return _first_of([(f"{selector} == {value}", list(lines)) for value, lines in cases], otherwise)
    half = len(cases) // 2
    lower, upper = (_by_value(selector, part, otherwise) for part in (cases[:half], cases[half:]))
    return _first_of([(f"{selector} < {cases[half][0]}", lower)], upper)


class Statements:
    """Writes statements, and keeps the variables that they use."""

    def __init__(self, formats: Mapping[Node, Q]) -> None:
        self.formats = formats
        self.variables: dict[str, int] = {}
        #: The registers that hold other nodes' values, each in its turn.
        self.homes: dict[Node, str] = {}

    def variable(self, role: str, bits: int) -> str:
        self.variables[f"{role}{bits}"] = bits
        return f"{role}{bits}"

    def home(self, node: Node) -> str:
        """Where a node's value is found."""
        return self.homes.get(node, node.name)

    def copy(self, source: Node, destination: Node) -> str:
        bare = "" if same_scale(self.formats[source], self.formats[destination]) else ".val"
        return f"{destination.name}.next = {source.name}{bare}"

    def delay(self, node: Delay) -> Lines:
        move = self.copy(node.inputs[0], node)
        branches = []
        if node.clear is not None:
            branches.append((f"{node.clear.name} != 0", [f"{node.name}.next = {node.initial}"]))
        if node.enable is None:
            return _first_of(branches, [move])
        return _first_of([*branches, (f"{node.enable.name} != 0", [move])])

    def multiply(self, node: Product) -> Lines:
        product = f"{node.left.name} * {node.right.name}"
        if not node.shift:
            return [f"{node.name}.next = {product}"]
        exact = self.variable("exact", node.left.format.bits + node.right.format.bits)
        return [f"{exact}[:] = {product}", *self.keep(exact, node.shift, node.name)]

    @staticmethod
    def shift_down(variable: str, shift: int) -> Lines:
        return [f"{variable}[:] = {variable} >> {shift}"] if shift else []

    def keep(self, variable: str, shift: int, destination: str) -> Lines:
        return [*self.shift_down(variable, shift), f"{destination}.next = {variable}"]

    def load(self, variable: str, addend: Addend, total: Sum) -> Lines:
        """variable = the addend << its shift, leaving the sign to the caller."""
        source = self._read(addend, total)
        if addend.shift >= 0:
            shift = [f"{variable}[:] = {variable} << {addend.shift}"] if addend.shift else []
            return [f"{variable}[:] = {source}", *shift]
        whole = self.variable("whole", addend.node.format.bits)
        return [
            f"{whole}[:] = {source}",
            f"{whole}[:] = {whole} >> {-addend.shift}",
            f"{variable}[:] = {whole}",
        ]

    def _read(self, addend: Addend, total: Sum) -> str:
        step = math.ldexp(self.formats[total].step, addend.shift - total.shift)
        lines_up = addend.node in self.homes or same_step(self.formats[addend.node].step, step)
        return self.home(addend.node) + ("" if lines_up else ".val")

    def add_up(self, node: Sum, flag: str | None) -> Lines:
        """A sum that takes one clock. Saturation sets the register `flag`."""
        if (source := node.copy_of) and not (node.saturates or node.gate):
            if isinstance(source, InputPort) and source.high == 1:
                return _one_if(source.name, node)
            return [self.copy(source, node)]
        lines, total = self.total(node, str(node.offset), node.addends)
        return lines + self.saturate(node, total, flag)

    def total(self, node: Sum, start: str, addends: Sequence[Addend]) -> tuple[Lines, str]:
        """What works out a sum before its limits, and the variable that then holds it."""
        total = self.variable("sum", node.wide_bits)
        lines = [] if start == "0" else [f"{total}[:] = {start}"]
        for addend in addends:
            if not lines and addend.sign > 0:
                lines = self.load(total, addend, node)
                continue
            lines = lines or [f"{total}[:] = 0"]
            term = self._read(addend, node)
            if addend.shift or isinstance(addend.node, InputPort) or term != addend.node.name:
                term = self.variable("term", node.wide_bits)
                lines += self.load(term, addend, node)
            lines.append(f"{total}[:] = {total} {'+' if addend.sign > 0 else '-'} {term}")
        lines = lines or [f"{total}[:] = 0"]
        return lines + self.shift_down(total, node.shift), total

    def within(self, node: Within) -> Lines:
        lines: Lines = []
        tests: list[str] = []
        for tested, low, high in node.conditions:
            ends = (">=", low, low > tested.low), ("<=", high, high < tested.high)
            for test, limit, can_fail in [("==", low, True)] if low == high else ends:
                if can_fail:
                    bound = self._bound(f"limit{len(tests)}_", limit, tested.format.bits, lines)
                    tests.append(f"{tested.name} {test} {bound}")
        return lines + (_one_if(" and ".join(tests), node) if tests else [f"{node.name}.next = 1"])

    def _bound(self, role: str, limit: int, bits: int, lines: Lines) -> str:
        """What to compare a word of `bits` with: a literal, or a variable that `lines` then loads."""
        if abs(limit) <= _LARGEST_LITERAL and limit.bit_length() < bits:
            return str(limit)
        variable = self.variable(role, max(bits, limit.bit_length() + 1))
        lines.append(f"{variable}[:] = {limit}")
        return variable

    def saturate(self, node: Sum, total: str, flag: str | None) -> Lines:
        before: Lines = []
        branches = [(f"{node.gate.name} == 0", [f"{node.name}.next = {node.rest}"])] if node.gate else []
        (lowest, highest), (low, high) = node.unlimited, node.limits or node.unlimited
        for role, test, limit, reached in (
            ("most", ">", high, highest > high),
            ("least", "<", low, lowest < low),
        ):
            if reached:
                bound = self._bound(role, limit, node.wide_bits, before)
                actions = [f"{node.name}.next = {bound}", *([f"{flag}.next = 1"] if flag else [])]
                branches.append((f"{total} {test} {bound}", actions))
        return before + _first_of(branches, [f"{node.name}.next = {total}"])


def _first_of(branches: Sequence[tuple[str, Lines]], otherwise: Sequence[str] = ()) -> Lines:
    """Do the first of the (condition, lines) whose condition holds."""
    lines: Lines = []
    for condition, actions in branches:
        lines += [f"{'elif' if lines else 'if'} {condition}:", *indented(actions)]
    return [*lines, "else:", *indented(otherwise)] if lines and otherwise else [*lines, *otherwise]


def _one_if(condition: str, node: Node) -> Lines:
    return _first_of([(condition, [f"{node.name}.next = 1"])], [f"{node.name}.next = 0"])
