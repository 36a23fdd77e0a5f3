"""A datapath as C99, for a microcontroller: a statement or two for each node, in the same whole numbers.

It has no loops, which a compiler could turn into library calls, and shifts no negative number.
"""

import re
from collections.abc import Iterable, Mapping

from codesign.datapath.graph import (
    Addend,
    Datapath,
    Delay,
    InputPort,
    Node,
    Product,
    Sum,
    Weight,
    Within,
    unread_stretches,
)
from codesign.datapath.guard import faults
from codesign.files import MARK
from codesign.gateware.description import MODULE, law_lines
from codesign.gateware.formats import node_formats
from codesign.gateware.statements import Lines, indented, plain
from codesign.law.lock import STATE_CODES, LockState
from codesign.units import digits_for

HEADER, SOURCE = f"{MODULE}.h", f"{MODULE}.c"

_SHORTEST_RING = 4
_RESET = "void ngrc_reset(ngrc_state *state)"
_STEP = (
    "int ngrc_step(ngrc_state *state, const int32_t *sensors, const int32_t *targets, int enable, "
    "int32_t *commands)"
)
_STEP_NOTE = """\
// One update, once in NGRC_PERIOD_NS. The targets are the values wanted NGRC_LOOKAHEAD updates from now.
// While enable is 0 the commands rest, and the delay lines go on filling. It returns 1 if a command, or
// a signal on the way to one, was held at a limit. An input beyond its codes counts as the nearest.
//"""
_MACROS = """\
// x / 2**n, rounded down as in hardware. Compilers make it one shift.
#define DOWN(x, n) ((x) < 0 ? ~(~(x) >> (n)) : (x) >> (n))
#define LIMIT(x, low, high) ((x) < (low) ? (low) : (x) > (high) ? (high) : (x))"""


def c_files(datapath: Datapath) -> dict[str, str]:
    writer = _Writer(datapath)
    mark = f"// {MARK} from the same datapath as the HDL. Change the model, not this file."
    parts = {SOURCE: writer.source(), HEADER: writer.header()}
    return {
        name: "".join(f"{line.rstrip()}\n" for line in [mark, "", *lines]) for name, lines in parts.items()
    }


def state_inputs(datapath: Datapath) -> list[InputPort]:
    """The ports that `ngrc_step` has no argument for. They are in the state, and zero after a reset."""
    arguments = *datapath.sensors.values(), *datapath.targets.values(), datapath.flags["enable"]
    return [port for port in datapath.inputs if port not in arguments]


def _comment(text: str) -> str:
    """Two question marks could begin a trigraph, which could join the next line to the comment."""
    return "// " + re.sub(r"\?(?=\?)", "? ", plain(text))


def _type(bits: int) -> str:
    return "int32_t" if bits <= 32 else "int64_t"


def _signed(terms: Iterable[tuple[int, str]]) -> list[str]:
    return [f"{'-' if sign < 0 else '+'} {term}" for sign, term in terms]


class _Writer:
    def __init__(self, datapath: Datapath) -> None:
        self.datapath, self.formats = datapath, node_formats(datapath)
        #: The stretches of delay lines that are ring buffers, by their last delay.
        self.rings = {ring[-1]: ring for ring in unread_stretches(datapath, _SHORTEST_RING)}
        in_rings = {delay for ring in self.rings.values() for delay in ring}
        self.delays = [node for node in datapath.nodes if isinstance(node, Delay) and node not in in_rings]

    def header(self) -> Lines:
        datapath, model = self.datapath, self.datapath.model
        members = [
            "// After each update: 0, or why the guard has tripped. Commands then rest until enable is 0.",
            *(_comment(f"  {code}: {fault}") for code, fault in faults(model.design.sensors).items()),
            "int32_t fault;",
        ]
        if datapath.lock_state:
            members += [f"// After each update. The states are {STATE_CODES}.", "int32_t locked, lock_state;"]
        members += [
            f"int32_t {port.name};  {_comment(f'An input that you may set between updates: {port.meaning}')}"
            for port in state_inputs(datapath)
        ]
        members += [f"{_type(node.format.bits)} {node.name};  {self._note(node)}" for node in self.delays]
        for last, ring in self.rings.items():
            cells = f"{_type(last.format.bits)} cells[{len(ring)}];"
            members.append(
                f"struct {{ {cells} int oldest, filled; }} {last.name};  // From {ring[0].name} on."
            )
        guard = HEADER.upper().replace(".", "_")
        return [
            f"#ifndef {guard}",
            f"#define {guard}",
            "",
            "#include <stdint.h>",
            "",
            f"#define NGRC_SENSORS {len(datapath.sensors)}",
            f"#define NGRC_TARGETS {len(datapath.targets)}",
            f"#define NGRC_ACTUATORS {len(datapath.commands)}",
            f"#define NGRC_LOOKAHEAD {model.lookahead}",
            f"#define NGRC_PERIOD_NS INT64_C({round(model.design.timing.update * 1e9)})",
            "",
            "typedef struct {",
            *indented(members),
            "} ngrc_state;",
            "",
            *("#ifdef __cplusplus", 'extern "C" {', "#endif", ""),
            "// Forget all earlier samples. Call it before the first update.",
            f"{_RESET};",
            "",
            *_STEP_NOTE.splitlines(),
            *self._channels(),
            f"{_STEP};",
            "",
            *("#ifdef __cplusplus", "}", "#endif", ""),
            "#endif",
        ]

    def source(self) -> Lines:
        datapath = self.datapath
        weights = [node for node in datapath.nodes if isinstance(node, Weight)]
        constants = [
            f"static const int32_t {node.name} = {node.code};  "
            + _comment(f"= {self.formats[node].value(node.code):.6g}, the {node.meaning or 'weight'}")
            for node in weights
        ]
        reset = ["state->fault = 0;", *(f"state->{port.name} = 0;" for port in state_inputs(datapath))]
        of_lock = []
        if state := datapath.lock_state:
            reset.append("state->locked = state->lock_state = 0;")
            of_lock = [
                f"state->lock_state = {state.name};",
                f"state->locked = {state.name} == {LockState.LOCKED.value};",
            ]
        reset += [f"state->{node.name} = {node.initial};" for node in self.delays]
        reset += [f"state->{last.name}.oldest = state->{last.name}.filled = 0;" for last in self.rings]
        step = [
            "int saturated = 0;",
            "(void)sensors, (void)targets;",
            *self._inputs(),
            *(line for node in datapath.nodes for line in self._node(node)),
            "",
            "// The delay lines move on, from their far ends.",
            *(line for node in reversed(self.delays) for line in self._move(node)),
            "",
            *(f"commands[{at}] = {node.name};" for at, node in enumerate(datapath.commands.values())),
            f"state->fault = {datapath.fault.name};",
            *of_lock,
            "return saturated;",
        ]
        return [
            *map(_comment, law_lines(datapath.model)),
            "",
            f'#include "{HEADER}"',
            "",
            *_MACROS.splitlines(),
            "",
            *constants,
            "",
            *(_RESET, "{", *indented(reset), "}", ""),
            *(_STEP, "{", *indented(step), "}"),
        ]

    def _channels(self) -> Lines:
        datapath, channels = self.datapath, self.datapath.model.design.channels
        groups: dict[str, Mapping[str, Node]] = {
            "sensors": datapath.sensors,
            "targets": datapath.targets,
            "commands": datapath.commands,
        }
        lines = []
        for array, nodes in groups.items():
            for at, (name, node) in enumerate(nodes.items()):
                word, codes = self.formats[node], f"for codes from {node.low} to {node.high}"
                zero = f"{word.zero:.{digits_for(word.zero, abs(word.scale), 9)}g}"
                value = f"{zero} {'-' if word.step < 0 else '+'} {abs(word.step):.9g} * code"
                lines.append(
                    _comment(
                        f"{array}[{at}]: {name} = ({value}) {channels[name].unit}".strip() + f", {codes}"
                    )
                )
        return lines

    def _note(self, node: Node) -> str:
        return _comment(f"{self.formats[node]}: {node.meaning}" if node.meaning else str(self.formats[node]))

    def _inputs(self) -> Lines:
        datapath = self.datapath
        places = {port: f"sensors[{at}]" for at, port in enumerate(datapath.sensors.values())}
        places |= {port: f"targets[{at}]" for at, port in enumerate(datapath.targets.values())}
        places |= {port: f"state->{port.name}" for port in state_inputs(datapath)}
        read = {operand for node in datapath.nodes for operand in node.operands}
        lines = ["enable = enable != 0;"]
        for port, place in places.items():
            code = (
                f"{place} != 0"
                if port in datapath.flags.values()
                else f"LIMIT({place}, {port.low}, {port.high})"
            )
            lines += [f"const int32_t {port.name} = {code};"] if port in read else []
        return lines

    @staticmethod
    def _value(node: Node) -> str:
        return f"state->{node.name}" if isinstance(node, Delay) else node.name

    def _product(self, node: Product, kind: str) -> str:
        return f"({kind}){self._value(node.left)} * {self._value(node.right)}"

    def _node(self, node: Node) -> Lines:
        kind = _type(node.format.bits)
        if isinstance(node, Sum):
            return ["", self._note(node), *self._sum(node)]
        if isinstance(node, Within):
            tests = [
                f"{self._value(tested)} {test} {limit}"
                for tested, low, high in node.conditions
                for test, limit, can_fail in ((">=", low, low > tested.low), ("<=", high, high < tested.high))
                if can_fail
            ]
            return ["", _comment(node.meaning), f"const int32_t {node.name} = {' && '.join(tests) or 1};"]
        if isinstance(node, Product) and not node.accumulated:
            exact = self._product(node, _type(node.format.bits + node.shift))
            value = f"DOWN({exact}, {node.shift})" if node.shift else f"({exact})"
            return ["", self._note(node), f"const {kind} {node.name} = ({kind}){value};"]
        return []

    def _term(self, addend: Addend, kind: str) -> str:
        node, shift, _ = addend
        if shift < 0:
            return f"({kind})DOWN((int64_t){self._value(node)}, {-shift})"
        term = (
            self._product(node, kind)
            if isinstance(node, Product) and node.accumulated
            else f"({kind}){self._value(node)}"
        )
        return f"{term} * {1 << shift}" if shift else term

    def _sum(self, node: Sum) -> Lines:
        wide, kind = _type(node.wide_bits), _type(node.format.bits)
        terms = _signed((addend.sign, self._term(addend, wide)) for addend in node.addends)
        terms = (
            [str(node.offset), *terms]
            if node.offset or not terms
            else [terms[0].removeprefix("+ "), *terms[1:]]
        )
        is_final = not (node.shift or node.saturates or node.gate) and wide == kind
        total = node.name if is_final else f"{node.name}__sum"
        lines = [f"const {wide} {total} = {' '.join(terms)};"]
        if len(terms) > 3:
            lines = [f"const {wide} {total} = {terms[0]}", *indented([*terms[1:-1], f"{terms[-1]};"])]
        if is_final:
            return lines
        value = f"DOWN({total}, {node.shift})" if node.shift else total
        if node.saturates and node.limits:
            if node.shift:
                lines.append(f"const {wide} {node.name}__whole = {value};")
                total = f"{node.name}__whole"
            value = f"LIMIT({total}, {node.limits[0]}, {node.limits[1]})"
        value = (
            f"({kind}){value}" if node.gate is None else f"{node.gate.name} ? ({kind}){value} : {node.rest}"
        )
        lines.append(f"const {kind} {node.name} = {value};")
        if node in self.datapath.flagged:
            lines.append(
                f"saturated |= {f'{node.gate.name} && ' if node.gate else ''}{node.name} != {total};"
            )
        return lines

    def _move(self, node: Delay) -> Lines:
        source, member = node.inputs[0], f"state->{node.name}"
        if isinstance(source, Delay) and source in self.rings:
            ring, delays = f"state->{source.name}", self.rings[source]
            return [
                f"{member} = {ring}.filled ? {ring}.cells[{ring}.oldest] : {source.initial};",
                f"{ring}.cells[{ring}.oldest] = {self._value(delays[0].inputs[0])};",
                f"if (++{ring}.oldest == {len(delays)}) {{ {ring}.oldest = 0; {ring}.filled = 1; }}",
            ]
        value = self._value(source)
        if node.enable is not None:
            value = f"{node.enable.name} ? {value} : {member}"
        if node.clear is not None:
            value = f"{node.clear.name} ? {node.initial} : {value}"
        return [f"{member} = {value};"]
