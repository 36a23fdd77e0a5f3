"""A datapath as the operations that the programmable core has: sums of shifted terms, limited and stored.

Each gives exactly the codes of the nodes that it stands for. A product, or a port, goes straight into the sum
that reads it wherever that is exact, which saves a trip through the pipeline.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeGuard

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
    ancestors,
)
from codesign.datapath.instruction_set import DATA_BITS
from codesign.fixed import Q, shifted

NO_LIMITS = Q(DATA_BITS).lowest, Q(DATA_BITS).highest


class Part(NamedTuple):
    """sign * (left * right << shift), in steps of the result. It is rounded down first if `floor`."""

    left: Node
    right: Node | None = None
    shift: int = 0
    sign: int = 1
    floor: bool = False

    @property
    def reads(self) -> list[Node]:
        return [self.left] if self.right is None else [self.left, self.right]


class Store(NamedTuple):
    """`node` becomes the sum held within `limits`; or, if `test`, whether the sum is within them."""

    node: Node
    limits: tuple[int, int] = NO_LIMITS
    test: bool = False
    #: While it is 0, `node` becomes `rest`; or it keeps its value, if that is None.
    gate: Node | None = None
    rest: int | None = 0
    flagged: bool = False


@dataclass(eq=False)
class Operation:
    """A sum of `parts` and `offset`, which has the accumulator's fraction bits, and where it is stored."""

    parts: list[Part]
    stores: list[Store]
    offset: int = 0
    #: The accumulator's whole bits that it needs.
    bits: int = 0
    #: The operations that must have been issued before it, beside those whose results it reads.
    follows: list["Operation"] = field(default_factory=list)

    @property
    def reads(self) -> list[Node]:
        gates = (store.gate for store in self.stores if store.gate is not None)
        return [*(node for part in self.parts for node in part.reads), *gates]

    @property
    def changes_state(self) -> bool:
        return isinstance(self.stores[0].node, Delay)


class Lowered(NamedTuple):
    #: Each comes after those that it reads or follows.
    operations: list[Operation]
    #: The delay lines, by the result that enters them. Each has its delays from the newest sample on.
    lines: dict[Node, list[Delay]]


def lower(datapath: Datapath, fraction: int) -> Lowered:
    """For an accumulator with `fraction` bits below its binary point."""
    return _Lowering(datapath, fraction).lowered()


def needed_for(wanted: Iterable[Node], operations: list[Operation]) -> list[Operation]:
    """The operations that store these nodes in this update, and all that they need."""
    nodes, found = set(wanted), []
    for operation in reversed(operations):
        if not operation.changes_state and any(store.node in nodes for store in operation.stores):
            nodes.update(operation.reads)
            found.append(operation)
    return found[::-1]


def _is_guarded(node: Node) -> TypeGuard[Delay]:
    return isinstance(node, Delay) and not node.is_plain


class _Lowering:
    def __init__(self, datapath: Datapath, fraction: int) -> None:
        self.datapath, self.fraction = datapath, fraction
        self.urgent = ancestors(datapath.commands.values())
        self.operations: list[Operation] = []
        self.made_by: dict[Node, Operation] = {}

    def lowered(self) -> Lowered:
        for node in self.datapath.nodes:
            self._lower(node)
        lines = self._lines()
        updates = [step for node in self.datapath.nodes if _is_guarded(node) for step in self._update(node)]
        wanted = {*self.datapath.results, *self.datapath.flagged, *lines}
        wanted.update(node for update in updates for node in update.reads)
        operations = needed_for(wanted, self.operations)
        wanted.update(node for operation in operations for node in operation.reads)
        for operation in operations:
            operation.stores = [store for store in operation.stores if store.node in wanted]
        for update in updates:
            update.follows += [other for other in operations if update.stores[0].node in other.reads]
        return Lowered([*operations, *updates], lines)

    def _lower(self, node: Node) -> None:
        if isinstance(node, Sum) and self._shares_its_sum(node):
            self.made_by[node] = self.made_by[node.addends[0].node]
            self.made_by[node].stores.append(self._store(node))
            # Its gate may have been lowered since.
            self.operations.remove(self.made_by[node])
            self.operations.append(self.made_by[node])
        elif isinstance(node, Sum):
            self._add(self._sum(node, self._store(node)))
        elif isinstance(node, Product):
            part = self._product(node)._replace(shift=-node.shift)
            self._add(Operation([part], [Store(node)], bits=node.format.bits))
        elif isinstance(node, Within):
            self._add(self._test(node))

    def _add(self, operation: Operation) -> Node:
        self.operations.append(operation)
        self.made_by[operation.stores[0].node] = operation
        return operation.stores[0].node

    def _temporary(self, of: Node, *addends: Addend, offset: int = 0, shift: int = 0) -> Node:
        node = Sum(name=f"part of {of.name}", addends=addends, offset=offset, shift=shift)
        return self._add(self._sum(node, Store(node)))

    def _store(self, node: Sum) -> Store:
        limits = node.limits if node.limits and node.saturates else NO_LIMITS
        rest = 0 if node.gate is None else node.rest
        return Store(node, limits, gate=node.gate, rest=rest, flagged=node in self.datapath.flagged)

    def _shares_its_sum(self, node: Sum) -> bool:
        """Whether a command only narrows another sum's limits, and so can share its accumulator."""
        source = node.narrows
        if node not in self.urgent or node.gate is None or source is None:
            return False
        others = (other for other in self.operations if source in other.reads)
        return not any(others) and source not in ancestors([node.gate])

    def _sum(self, node: Sum, store: Store) -> Operation:
        if node.shift > self.fraction:
            # Rounding down twice is the same as once.
            coarse = self._temporary(node, *node.addends, offset=node.offset, shift=self.fraction)
            return Operation([Part(coarse, shift=self.fraction - node.shift)], [store], bits=DATA_BITS)
        offset, parts = node.offset, []
        for addend in node.addends:
            if isinstance(addend.node, Weight):
                offset += addend.sign * shifted(addend.node.code, addend.shift)
            else:
                parts.append(self._part(addend, node.shift))
        return Operation(parts, [store], offset << self.fraction - node.shift, node.wide_bits - node.shift)

    def _part(self, addend: Addend, sum_shift: int) -> Part:
        """The core can round a term down only at the result's own binary point."""
        node, shift, sign = addend
        if isinstance(node, Product) and not node.shift and shift >= 0:
            return self._product(node)._replace(shift=shift - sum_shift, sign=sign)
        if isinstance(node, Product) and shift <= 0 and not sum_shift:
            return self._product(node)._replace(shift=shift - node.shift, sign=sign, floor=True)
        if shift < 0 and sum_shift:
            return Part(self._temporary(node, Addend(node, shift)), shift=-sum_shift, sign=sign)
        return Part(self._as_left(node), shift=shift - sum_shift, sign=sign, floor=shift < 0)

    def _product(self, node: Product) -> Part:
        """Only the left operand can be a port, and only the right one a constant."""
        left, right = node.left, node.right
        if isinstance(left, Weight) or isinstance(self._as_left(right), InputPort):
            left, right = right, left
        return Part(self._as_left(left), right)

    @staticmethod
    def _as_left(node: Node) -> Node:
        """The core keeps its ports itself, so a port's copy need not be waited for."""
        source = node.copy_of
        if isinstance(source, InputPort) and isinstance(node, Sum) and not (node.saturates or node.gate):
            return source
        return node

    def _test(self, node: Within) -> Operation:
        """All the conditions hold if as many of their flags are set as there are conditions."""
        conditions = [(n, low, high) for n, low, high in node.conditions if low > n.low or high < n.high]
        if len(conditions) == 1:
            tested, low, high = conditions[0]
            return Operation([Part(self._as_left(tested))], [Store(node, (low, high), test=True)])
        parts = []
        for tested, low, high in conditions:
            if (tested.low, tested.high) == (0, 1) and low == high and low in (0, 1):
                parts.append(Part(self._as_left(tested), sign=1 if low else -1))
            else:
                alone = Within(name=f"part of {node.name}", conditions=((tested, low, high),))
                parts.append(Part(self._add(self._test(alone))))
        count = sum(part.sign > 0 for part in parts)
        return Operation(parts, [Store(node, (count, count), test=True)])

    def _lines(self) -> dict[Node, list[Delay]]:
        lines: dict[Node, list[Delay]] = {}
        line_of: dict[Node, list[Delay]] = {}  # By its oldest sample so far.
        for node in self.datapath.nodes:
            if not (isinstance(node, Delay) and node.is_plain):
                continue
            (source,) = node.inputs
            if source not in line_of:
                # A command, and a value with a line already, have their places elsewhere.
                is_free = source in self.made_by and source not in (*lines, *self.datapath.results)
                first = source if is_free else self._temporary(source, Addend(source))
                line_of[source] = lines[first] = []
            line_of[node] = line_of.pop(source)
            line_of[node].append(node)
        return lines

    def _update(self, node: Delay) -> list[Operation]:
        """A delay that can hold or reset has one word, which is overwritten once all have read it."""
        source, store = node.inputs[0], Store(node, gate=node.enable, rest=None)
        others = any(_is_guarded(operand) and operand is not node for operand in source.operands)
        if isinstance(source, Sum) and source.gate is None and not others:
            move = self._sum(source, store._replace(limits=self._store(source).limits))
        else:
            move = Operation([Part(source)], [store])
        if node.clear is None:
            return [move]
        reset = Operation([], [store._replace(gate=node.clear)], node.initial << self.fraction)
        return [move, replace(reset, follows=[move])]
