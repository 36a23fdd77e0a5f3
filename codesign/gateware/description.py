"""The controller's one MyHDL description, elaborated from a datapath and its schedule.

It is a single clocked process with a named signal for every node. MyHDL simulates that about ten times
quicker than a process for each operation, and converts it to HDL that reads clock by clock.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from textwrap import wrap
from typing import Any, NamedTuple

from codesign.datapath.graph import Datapath, Delay, Node, Product, Sum, Weight, Within
from codesign.datapath.guard import fault_bits, faults
from codesign.datapath.schedule import Schedule
from codesign.design import Design
from codesign.fixed import Q
from codesign.gateware.formats import node_formats, wide_format
from codesign.gateware.ports import PortSpec, code_format, in_order, input_spec
from codesign.gateware.rings import Ring, rings_of
from codesign.gateware.shared_units import SharedUnits, accumulator_name, bias_name
from codesign.gateware.statements import Lines, Statements, choice, comment, heading, indented, plain
from codesign.generated import import_generated
from codesign.law import Model
from codesign.law.lock import STATE_CODES, LockState

MODULE = "ngrc_core"
_WIDTH = 100
_IMPORTS = [
    "from myhdl import Signal, always_comb, instance, intbv",
    "",
    "from codesign.fixed import Q",
    "from codesign.gateware.fixed_point import FixedSignal, fixed_block",
]


class Constant(NamedTuple):
    """A weight or a bias that is built into the core."""

    name: str
    format: Q
    code: int
    meaning: str

    @property
    def note(self) -> str:
        return plain(f"= {self.format.value(self.code):.6g}, the {self.meaning}")


def command_port(command: str) -> str:
    return "u_" + command.removeprefix("command_")


def fault_ports(sensors: int) -> tuple[PortSpec, PortSpec]:
    return PortSpec("fault", output=True), PortSpec("fault_cause", fault_bits(sensors), output=True)


def lock_ports(design: Design) -> list[PortSpec]:
    ports = [
        PortSpec("locked", output=True),
        PortSpec("lock_state", max(LockState).bit_length(), output=True),
    ]
    return ports if design.lock else []


def instance_of(source: str, ports: Sequence[PortSpec], signals: Mapping[str, Any]) -> Any:
    """The block `ngrc_core` of a module's source, with a signal for each port."""
    return getattr(import_generated(source, "core"), MODULE)(*in_order(ports, signals))


def core_ports(datapath: Datapath) -> tuple[PortSpec, ...]:
    actuators = datapath.model.design.actuators
    ports = [PortSpec("clk"), PortSpec("rst"), PortSpec("start"), *map(input_spec, datapath.inputs)]
    ports += [PortSpec("done", output=True), PortSpec("saturated", output=True)]
    ports += [*fault_ports(len(datapath.sensors)), *lock_ports(datapath.model.design)]
    for name, command in datapath.commands.items():
        ports.append(PortSpec.of(command_port(command.name), code_format(actuators[name]), output=True))
    if datapath.loadable:
        ports += [PortSpec("weight_write"), PortSpec("weight_data", _widest(datapath.loadable), signed=True)]
    if addresses := max(len(datapath.loadable), len(datapath.learned)):
        ports.append(PortSpec("weight_address", max((addresses - 1).bit_length(), 2)))
    if datapath.learned:
        ports.append(PortSpec("learned_data", _widest(datapath.learned), signed=True, output=True))
    return tuple(ports)


def core_constants(datapath: Datapath, schedule: Schedule) -> list[Constant]:
    formats = node_formats(datapath)
    weights = [node for node in datapath.nodes if isinstance(node, Weight) and node.address is None]
    constants = [Constant(node.name, formats[node], node.code, node.meaning or "weight") for node in weights]
    for node in schedule.accumulations:
        meaning = f"constant part of {node.name}, with what rounds it"
        constants.append(Constant(bias_name(node), wide_format(node, formats[node]), node.offset, meaning))
    return constants


def describe(datapath: Datapath, schedule: Schedule) -> str:
    """The source of a module whose block `ngrc_core` takes `core_ports`."""
    return "\n".join(line.rstrip() for line in _Description(datapath, schedule).module()) + "\n"


def law_lines(model: Model) -> Lines:
    """What the controller does, for the head of a file."""
    law = model.law
    equations = law.equations() if law.is_tuned else model.equations()
    aim = (
        f"The inputs should make that target(i+{law.lookahead}) + K * error(i), with K = {model.plain_gain}."
    )
    return [
        f"The {model.method} controller for {model.design.name}. [n] is n samples ago. "
        + ("Its law is" if law.is_tuned else "It predicts"),
        "",
        # A comment that began with a user's word could be a tool's directive, as `synthesis ...` is.
        *(f"| {part}" for line in equations for part in wrap(line, _WIDTH, subsequent_indent="      ")),
        "",
        *([] if law.is_tuned else [aim]),
        f"The core is given targets {model.lookahead} updates ahead.",
    ]


def _widest(nodes: Sequence[Node]) -> int:
    return max(node.format.bits for node in nodes)


def _signal_of(word: Q) -> str:
    """Twelve digits are far more than the check of formats tells apart."""
    fields = [str(word.bits), str(word.fraction)]
    if word.scale != 1:
        fields.append(f"scale={word.scale:.12g}")
    if word.zero:
        fields.append(f"zero={word.zero!r}")
    return f"FixedSignal(Q({', '.join(fields)}))"


def _word(bits: int) -> str:
    return f"intbv(0, min=-2**{bits - 1}, max=2**{bits - 1})"


class _Description:
    def __init__(self, datapath: Datapath, schedule: Schedule) -> None:
        self.datapath, self.schedule, self.formats = datapath, schedule, node_formats(datapath)
        self.statements = Statements(self.formats)
        #: By a sum, those that only narrow its limits in the same clock.
        self.narrower: dict[Node, list[Sum]] = defaultdict(list)
        for node, step in schedule.steps.items():
            if isinstance(node, Sum) and node.narrows and schedule.steps[node.narrows] == step:
                self.narrower[node.narrows].append(node)
        self.units = SharedUnits(schedule, self.statements, self._store)
        self.constants = core_constants(datapath, schedule)
        self.rings = rings_of(datapath)
        self.in_rings = {delay for ring in self.rings for delay in ring.delays}
        self.delays = [n for n in datapath.nodes if isinstance(n, Delay) and n not in self.in_rings]

    def module(self) -> Lines:
        clocked = ["if rst:", *indented(self._reset()), "else:", *indented(self._clocked())]
        variables = [f"{name} = {_word(bits)}" for name, bits in sorted(self.statements.variables.items())]
        body = [
            *self._docstring(),
            *(f"{constant.name} = {_signal_of(constant.format)}" for constant in self.constants),
            "",
            *self._registers(),
            "",
            "@instance",
            "def compute():",
            *indented([*variables, "while True:", *indented(["yield clk.posedge", *clocked])]),
            "",
            "@always_comb",
            "def drive():",
            *indented(f"{constant.name}.next = {constant.name.upper()}" for constant in self.constants),
            *indented(self._outputs()),
            "",
            "return compute, drive",
        ]
        codes = [
            f"{constant.name.upper()} = {constant.code}  # {constant.note}" for constant in self.constants
        ]
        ports = ", ".join(port.name for port in core_ports(self.datapath))
        return [*_IMPORTS, "", *codes, "", "", "@fixed_block", f"def {MODULE}({ports}):", *indented(body)]

    def _docstring(self) -> Lines:
        schedule = self.schedule
        lines = [
            *self._law(),
            "",
            f"start: high for one clock, at most once in {schedule.length}; the inputs then hold until done.",
            f"done: high for one clock after {schedule.latency_clocks} edges, "
            "counting the one that sees start.",
            f"rst: synchronous; wait {schedule.length} clocks after it. enable low: the neutral command.",
            "fault: the guard has tripped, and the commands rest until enable is low. fault_cause is",
            *(f"  {code}: {fault}" for code, fault in faults(self.datapath.model.design.sensors).items()),
            *(
                [f"hold: freezes the law and its commands. lock_state is {STATE_CODES}."]
                if self.datapath.lock_state
                else []
            ),
            "Products round down. A command is summed exactly, rounded once, and saturates, raising",
            "saturated. A word's value is its code as Qm.n, times a scale, plus an offset:",
            "",
        ]
        for node in (*self.datapath.sensors.values(), *self.datapath.targets.values(), *self._stored()):
            lines.append(f"  {node.name:<22} {self.formats[node]!s:<32} {node.meaning}")
        return ['"""' + plain(lines[0]), *map(plain, lines[1:]), '"""']

    def _law(self) -> Lines:
        lines = [*law_lines(self.datapath.model), "With the weights folded, it sums", ""]
        for node in self.schedule.accumulations:
            lines.append(f"  {node.name} = {bias_name(node)}")
            for part, _, sign in node.addends:
                factors = part.operands if isinstance(part, Product) else [part]
                lines.append(f"      {'-' if sign < 0 else '+'} {' * '.join(f.name for f in factors)}")
        if self.datapath.loadable:
            lines += ["", "The weights in the prediction are an example: a host loads its own."]
        return lines

    def _stored(self) -> list[Node]:
        """The nodes that have a register of their own."""
        others = {*self.statements.homes, *self.datapath.inputs}
        others |= {delay for ring in self.rings for delay in ring.delays[:-1]}
        others |= {node for node in self.datapath.nodes if isinstance(node, Weight) and node.address is None}
        return [node for node in self.datapath.nodes if node not in others]

    def _registers(self) -> Lines:
        words = {node.name: (self.formats[node], node.meaning) for node in self._stored()}
        for node in self.schedule.accumulations:
            word = wide_format(node, self.formats[node])
            words[accumulator_name(node)] = word, f"the sum so far for {node.name}"
        shared = dict(self.units.registers)
        if self.datapath.learned:
            shared["learned_q"] = _widest(self.datapath.learned), "the learned offset at weight_address"
        flags = ["done_q", "saturated_q", *(["clipped"] if self._flags_features() else [])]
        return [
            f"step = Signal(intbv(0, min=0, max={self.schedule.length}))",
            *(f"{name} = Signal(False)" for name in flags),
            *(f"{name} = {_signal_of(word)}  # {plain(note)}" for name, (word, note) in words.items()),
            *(f"{name} = Signal({_word(bits)})  # {note}" for name, (bits, note) in shared.items()),
            *(line for ring in self.rings for line in ring.signals(_signal_of(self.formats[ring.last]))),
        ]

    def _flags_features(self) -> bool:
        return bool(self.datapath.flagged - set(self.datapath.commands.values()))

    def _reset(self) -> Lines:
        """Every other register is written before it is read, and a reset would only cost it logic."""
        values = {**self.units.restart, "done_q": 0, "saturated_q": 0, self.datapath.fault.name: 0}
        actuators = self.datapath.model.design.actuators
        values |= {node.name: actuators[name].neutral_code for name, node in self.datapath.commands.items()}
        values |= {self.datapath.lock_state.name: 0} if self.datapath.lock_state else {}
        values |= {delay.name: delay.initial for delay in self.delays}
        values |= {name: 0 for ring in self.rings for name in (ring.place, ring.filled)}
        values |= {weight.name: 0 for weight in self.datapath.loadable}
        values |= {"learned_q": 0} if self.datapath.learned else {}
        return [f"{name}.next = {value}" for name, value in values.items()]

    def _clocked(self) -> Lines:
        schedule = self.schedule
        busy = [
            f"if step == {schedule.length - 1}:",
            "    step.next = 0",
            "else:",
            "    step.next = step + 1",
        ]
        busy += [*choice(self._steps()), *self.units.lines]
        return ["done_q.next = 0", "if step != 0 or start:", *indented(busy), *self._host_access()]

    def _steps(self) -> dict[int, Lines]:
        """What is done at each step by logic that nothing shares."""
        schedule, flagging = self.schedule, self._flags_features()
        steps: dict[int, Lines] = defaultdict(list)
        steps[schedule.latency_clocks - 1] += [
            "done_q.next = 1",
            f"saturated_q.next = {'clipped' if flagging else 0}",
        ]
        if flagging:
            steps[schedule.commit + 1].append("clipped.next = 0")
        elsewhere = self.units.finished.union(*self.narrower.values())
        for node in self.datapath.nodes:
            if node not in elsewhere and (isinstance(node, Sum | Within) or node in self.units.alone):
                steps[schedule.steps[node]] += [heading(node), *self._compute(node)]
        steps[schedule.commit].append(
            comment("The delay lines move on; later steps prepare the next update.")
        )
        leaving: dict[Node, Ring] = {ring.last: ring for ring in self.rings}
        for delay in self.delays:
            move, ring = self.statements.delay(delay), leaving.get(delay.inputs[0])
            steps[schedule.commit] += move if ring is None else ring.move(delay, move)
        steps[0] += [ring.read() for ring in self.rings]
        return steps

    def _compute(self, node: Product | Sum | Within) -> Lines:
        if isinstance(node, Product):
            return self.statements.multiply(node)
        if isinstance(node, Within):
            return self.statements.within(node)
        if node not in self.schedule.accumulations:
            return self.statements.add_up(node, self._flag(node))
        addends = self.schedule.accumulations[node].get(self.schedule.steps[node], [])
        lines, total = self.statements.total(node, accumulator_name(node), addends)
        return lines + self._store(node, total)

    def _store(self, node: Sum, total: str) -> Lines:
        lines = self.statements.saturate(node, total, self._flag(node))
        for other in self.narrower.get(node, ()):
            lines += [heading(other), *self.statements.saturate(other, total, self._flag(other))]
        return lines

    def _flag(self, node: Sum) -> str | None:
        """The register that its saturation sets."""
        if node not in self.datapath.flagged:
            return None
        return "saturated_q" if node in self.datapath.commands.values() else "clipped"

    def _host_access(self) -> Lines:
        lines: Lines = []
        if self.datapath.loadable:
            writes = {address: [self._write(weight)] for address, weight in enumerate(self.datapath.loadable)}
            lines += [comment("A new weight makes what was prepared stale, so preparing starts again.")]
            restart = [f"{name}.next = {value}" for name, value in self.units.restart.items()]
            lines += ["if weight_write:", *indented([*restart, *choice(writes, "weight_address")])]
        if self.datapath.learned:
            reads = {
                at: [f"learned_q.next = {offset.name}"] for at, offset in enumerate(self.datapath.learned)
            }
            lines += choice(reads, "weight_address", otherwise=["learned_q.next = 0"])
        return lines

    @staticmethod
    def _write(weight: Weight) -> str:
        return f"{weight.name}.next = weight_data[{weight.format.bits}:].signed()"

    def _outputs(self) -> Lines:
        cause = self.datapath.fault.name
        lines = ["done.next = done_q", "saturated.next = saturated_q"]
        lines += [f"fault.next = {cause} != 0", f"fault_cause.next = {cause}"]
        if state := self.datapath.lock_state:
            lines += [
                f"locked.next = {state.name} == {LockState.LOCKED.value}",
                f"lock_state.next = {state.name}",
            ]
        lines += [
            f"{command_port(command.name)}.next = {command.name}"
            for command in self.datapath.commands.values()
        ]
        return [*lines, "learned_data.next = learned_q"] if self.datapath.learned else lines
