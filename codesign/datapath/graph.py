"""The datapath: a graph of whole-number operations that is evaluated once an update.

Every node has bounds from interval analysis over the full range of the ports. Its word is sized from them,
so nothing wraps: a node either cannot overflow, or is a `Sum` that saturates.
"""

import zlib
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from codesign.fixed import Q, shifted, signed_bits
from codesign.law import Model
from codesign.law.law import Law


@dataclass(eq=False, kw_only=True)
class Node:
    """A code that stands for `zero + scale * code / 2**fraction`. It is fixed once the datapath is built."""

    name: str
    meaning: str = ""
    low: int = 0
    high: int = 0
    fraction: int = 0
    scale: float = 1.0
    zero: float = 0.0

    @property
    def operands(self) -> tuple["Node", ...]:
        """The nodes that it needs within the same update."""
        return ()

    @property
    def inputs(self) -> tuple["Node", ...]:
        """All that it reads: its operands or, for a delay, what decides its next value."""
        return self.operands

    @property
    def copy_of(self) -> "Node | None":
        """The node that it only passes on, within limits or behind a gate, if any."""
        return None

    @property
    def format(self) -> Q:
        return Q(signed_bits(self.low, self.high), self.fraction)

    @property
    def step(self) -> float:
        return self.scale * 2.0**-self.fraction


@dataclass(eq=False, kw_only=True)
class InputPort(Node):
    """An input of the core."""


@dataclass(eq=False, kw_only=True)
class Weight(Node):
    """A coefficient: a constant, or a register that the host loads if it has an `address`."""

    code: int
    address: int | None = None


@dataclass(eq=False, kw_only=True)
class Delay(Node):
    """What `source` was in the update before. It holds while `enable` is 0, and resets while `clear` is 1."""

    source: Node | None = field(default=None, repr=False)
    initial: int = 0
    enable: Node | None = field(default=None, repr=False)
    clear: Node | None = field(default=None, repr=False)
    #: Whether it is one of the guard's own registers.
    guards: bool = False

    @property
    def inputs(self) -> tuple[Node, ...]:
        return tuple(node for node in (self.source, self.enable, self.clear) if node is not None)

    @property
    def is_plain(self) -> bool:
        """Whether it moves on in every update."""
        return self.enable is None and self.clear is None


@dataclass(eq=False, kw_only=True)
class Product(Node):
    """(left * right) >> shift. One that is `accumulated` goes whole into a single `Sum` and nowhere else."""

    left: Node = field(repr=False)
    right: Node = field(repr=False)
    shift: int = 0
    accumulated: bool = False

    def __post_init__(self) -> None:
        corners = [a * b for a in (self.left.low, self.left.high) for b in (self.right.low, self.right.high)]
        lowest = max(min(corners), 0) if self.left is self.right else min(corners)
        self.low, self.high = lowest >> self.shift, max(corners) >> self.shift

    @property
    def operands(self) -> tuple[Node, ...]:
        return self.left, self.right


class Addend(NamedTuple):
    """sign * (node << shift). A negative shift is to the right."""

    node: Node
    shift: int = 0
    sign: int = 1

    @property
    def bounds(self) -> tuple[int, int]:
        low, high = shifted(self.node.low, self.shift), shifted(self.node.high, self.shift)
        return (low, high) if self.sign > 0 else (-high, -low)


@dataclass(eq=False, kw_only=True)
class Sum(Node):
    """(offset + addends) >> shift, summed exactly and then held within `limits`; `rest` while `gate` is 0."""

    addends: tuple[Addend, ...] = field(repr=False)
    offset: int = 0
    shift: int = 0
    limits: tuple[int, int] | None = None
    gate: Node | None = field(default=None, repr=False)
    rest: int = 0
    #: The most by which `offset` and the addends left out differ from the exact law, before the shift.
    slack: float = 0.0
    #: Whether the limits are part of the law, as in a curve, so that meeting one is no fault.
    clips: bool = False
    #: The bounds before saturation.
    unlimited: tuple[int, int] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        low = high = self.offset
        for addend in self.addends:
            least, most = addend.bounds
            low, high = low + least, high + most
        self.low, self.high = self.unlimited = low >> self.shift, high >> self.shift
        if self.limits is not None:
            self.low, self.high = (min(max(end, self.limits[0]), self.limits[1]) for end in self.unlimited)
        if self.gate is not None:
            self.low, self.high = min(self.low, self.rest), max(self.high, self.rest)

    @cached_property
    def wide_bits(self) -> int:
        """The width that holds every addend, and every partial sum in any order."""
        reach = abs(self.offset) + sum(max(map(abs, addend.bounds)) for addend in self.addends)
        return signed_bits(-reach, reach)

    @property
    def saturates(self) -> bool:
        low, high = self.unlimited
        return self.limits is not None and (low < self.limits[0] or high > self.limits[1])

    @property
    def operands(self) -> tuple[Node, ...]:
        nodes = [addend.node for addend in self.addends]
        return (*nodes, self.gate) if self.gate else tuple(nodes)

    @property
    def copy_of(self) -> Node | None:
        is_copy = not (self.offset or self.shift) and [addend[1:] for addend in self.addends] == [(0, 1)]
        return self.addends[0].node if is_copy else None

    @property
    def accumulates(self) -> bool:
        return any(isinstance(node, Product) and node.accumulated for node, _, _ in self.addends)

    @property
    def narrows(self) -> "Sum | None":
        """The sum that it only holds within narrower limits, if any. Both can come from one addition."""
        source = self.copy_of
        if not (isinstance(source, Sum) and self.limits and source.gate is None and source.step == self.step):
            return None
        return source if source.low < self.limits[0] and self.limits[1] < source.high else None

    @property
    def is_wiring(self) -> bool:
        """Whether it is a port's bits, shifted and perhaps with the top one inverted, and takes no adder."""
        if len(self.addends) != 1 or self.shift or self.gate or self.saturates:
            return False
        ((port, shift, sign),) = self.addends
        is_port = isinstance(port, InputPort) and port.high > 1 and shift >= 0 and sign > 0
        return is_port and self.offset in (0, -(port.high + 1 << shift) // 2)


#: That a node's code is from the first number to the second.
Condition = tuple[Node, int, int]


@dataclass(eq=False, kw_only=True)
class Within(Node):
    """1 if every condition holds, and else 0."""

    conditions: tuple[Condition, ...] = field(repr=False)
    high: int = 1

    @property
    def operands(self) -> tuple[Node, ...]:
        return tuple(node for node, _, _ in self.conditions)


@dataclass(frozen=True, eq=False)
class Datapath:
    """A controller in fixed point. Each node comes after its operands."""

    model: Model
    nodes: tuple[Node, ...]
    #: The ports, each group by the design's names. `flags` holds enable; freeze and restore if it adapts;
    #: hold with a lock; and track if it can stand by.
    sensors: dict[str, InputPort]
    targets: dict[str, InputPort]
    dithers: dict[str, InputPort]
    flags: dict[str, InputPort]
    commands: dict[str, Sum]
    #: The code of the guard's fault, or 0.
    fault: Sum
    #: Every choice that depended on the model's values. Given again, it gives the same hardware.
    formats: tuple[int, ...]
    #: If it adapts: the offset of each weight that learns, actuator by actuator.
    learned: tuple[Delay, ...] = ()
    #: What a tuned law feeds back beside its commands: its states, and each command before its curve.
    fed_back: tuple[Node, ...] = ()
    #: If it can stand by: for each actuator, the code that another controller applied, less the resting code.
    applied: dict[str, InputPort] = field(default_factory=dict)
    #: With repetition: what is added to each target.
    corrections: tuple[Node, ...] = ()
    #: With a lock: the code of its `LockState`.
    lock_state: Sum | None = None

    @property
    def results(self) -> list[Sum]:
        """What an update must have worked out by `done`."""
        return [*self.commands.values(), *filter(None, [self.lock_state])]

    @property
    def law(self) -> Law:
        return self.model.law

    @property
    def inputs(self) -> tuple[InputPort, ...]:
        """The input ports, in the order in which engines and test vectors give them."""
        groups = self.sensors, self.targets, self.flags, self.dithers, self.applied
        return tuple(port for group in groups for port in group.values())

    @cached_property
    def loadable(self) -> tuple[Weight, ...]:
        """The weights that a host loads, by address."""
        weights = [node for node in self.nodes if isinstance(node, Weight) and node.address is not None]
        return tuple(sorted(weights, key=lambda weight: weight.address or 0))

    @property
    def weight_codes(self) -> tuple[int, ...]:
        return tuple(weight.code for weight in self.loadable)

    @cached_property
    def flagged(self) -> frozenset[Node]:
        """The nodes whose saturation raises the core's `saturated` output: those on the way to a command."""
        on_the_way = ancestors(self.commands.values())
        sums = (node for node in on_the_way if isinstance(node, Sum))
        return frozenset(node for node in sums if node.saturates and not node.clips)

    @property
    def fingerprint(self) -> int:
        """32 bits that change with structure, formats and converters, but not with loadable weights."""
        design = self.model.design
        parts: list[object] = [[(c.zero, c.step) for c in design.channels.values()], self.formats]
        for node in self.nodes:
            parts.append((node.name, node.low, node.high, [source.name for source in node.inputs]))
            if isinstance(node, Sum):
                parts.append((node.offset, node.shift, node.rest, [addend[1:] for addend in node.addends]))
            elif isinstance(node, Within):
                parts.append([condition[1:] for condition in node.conditions])
        return zlib.crc32(repr(parts).encode())


def unread_stretches(datapath: Datapath, shortest: int) -> list[list[Delay]]:
    """The runs of delays that only pass their value to the next delay, each from its newest sample."""
    nodes = datapath.nodes
    readers = Counter(read for node in nodes for read in node.inputs)
    plain = [node for node in nodes if isinstance(node, Delay) and node.is_plain]
    following = {node.inputs[0]: node for node in plain}
    stretches: dict[Node, list[Delay]] = {}  # By its last delay.
    for node in plain:
        if node in following and readers[node] == 1 and following[node].initial == node.initial:
            stretches[node] = stretches.pop(node.inputs[0], [])
            stretches[node].append(node)
    return [stretch for stretch in stretches.values() if len(stretch) >= shortest]


def ancestors(
    nodes: Iterable[Node], *, through_delays: bool = False, without: Container[Node] = ()
) -> set[Node]:
    """The nodes, and all that they need other than by way of those that they are `without`."""
    found: set[Node] = set()
    waiting = list(nodes)
    while waiting:
        node = waiting.pop()
        if node not in found and node not in without:
            found.add(node)
            waiting += node.inputs if through_delays else node.operands
    return found
