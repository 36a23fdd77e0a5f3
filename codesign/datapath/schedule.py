"""When each node of a datapath is computed, and on which multiplier. A schedule never changes a result.

Steps count the clock edges of an update, from the one that sees `start`:

    0 ... latency-1 | ... commit | commit+1 ... length-1 | idle
    the commands    | learning,  | all that needs only earlier
                    | delays     | samples, for the next update

A sum of products is gathered in an accumulator, a few addends (lanes) a clock. Each product enters it in
the clock after it is made, so a multiplier needs only one register for them all.

A multiplier chooses among only a few pairs of operands in the clock in which it multiplies. One pair may be
its operand registers, in which any number of other products are staged a clock ahead.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codesign.datapath.graph import Addend, Datapath, Delay, InputPort, Node, Product, Sum, Weight, ancestors

#: So much more latency, as a share of the update, costs any loop under a fifth of a degree of phase.
_HARMLESS_DELAY = 0.001
#: To change weights between updates, a board takes two shortest periods, a clock a weight, and these.
_SWAP_CLOCKS = 8
#: The pairs of operands that a multiplier chooses among: two levels of logic, or one above `_FAST_CLOCK`.
_CHOICES, _FEW_CHOICES, _FAST_CLOCK = 4, 2, 110e6
#: Products staged on one multiplier: more would slow the clock; and more are spread, for a short period.
_MOST_STAGED, _USUAL_STAGED = 32, 8
#: The addends that an accumulator may take in a clock, and those of the last clock, which also saturates.
_MOST_LANES, _LAST_ADDENDS = 3, 2


@dataclass(frozen=True, eq=False)
class Schedule:
    #: The step at which each node is computed. A product at step 0 reads its operands' ports, and a sum at
    #: the step of the sum that it `narrows` shares that one's adder.
    steps: dict[Node, int]
    #: The products that each multiplier makes.
    multipliers: tuple[tuple[Product, ...], ...]
    #: The products whose operands are read a step earlier, into their multiplier's registers.
    staged: frozenset[Product]
    #: For each sum of products, what is added at each step. Those at its own step go straight to its result.
    accumulations: dict[Sum, dict[int, list[Addend]]]
    latency_clocks: int
    commit: int
    #: The steps of a whole update: the shortest period.
    length: int


def schedule(datapath: Datapath, multipliers: int | None = None) -> Schedule:
    """Left out, `multipliers` are the fewest that add no latency that matters, and that fit the period."""
    work, most = _Work(datapath), most_multipliers(datapath)
    if multipliers:
        return work.on(min(multipliers, most))
    asked = datapath.model.design.controller.selection.clocks or math.inf
    allowed = max(work.least_latency, min(work.least_latency + _HARMLESS_DELAY * work.period, asked))
    least = min(max(math.ceil(work.products / _MOST_STAGED), 1), most)
    least = _fewest(least, most, lambda count: work.until_done(count).latency <= allowed)
    if (plan := work.on(least)).length <= work.room:
        return plan
    room = work.room if work.on(most).length <= work.room else work.period

    def fits(count: int) -> bool:
        other = work.on(count)
        return other.length <= room and other.latency_clocks <= allowed

    return work.on(_fewest(least, most, fits))


def most_multipliers(datapath: Datapath) -> int:
    """One for each product of the law. Learning, of weights or of what repeats, borrows those."""
    learned = {*datapath.learned, *datapath.corrections}
    return max(_products(ancestors(datapath.commands.values(), through_delays=True, without=learned)), 1)


def _fewest(least: int, most: int, suffices: Callable[[int], bool]) -> int:
    return least if suffices(least) else bisect_left(range(most), True, lo=least, key=suffices)


def _products(nodes: Iterable[Node]) -> int:
    return sum(isinstance(node, Product) for node in nodes)


def _is_accumulated(node: Node) -> bool:
    return isinstance(node, Product) and node.accumulated


def _longest_first(nodes: list[Node]) -> list[Node]:
    to_go: Counter[Node] = Counter()
    for node in reversed(nodes):
        to_go[node] += 1
        for operand in node.operands:
            to_go[operand] = max(to_go[operand], to_go[node])
    return sorted(nodes, key=lambda node: -to_go[node])


class _Work:
    """The operations of an update in its three parts, each in the order in which they are placed."""

    def __init__(self, datapath: Datapath) -> None:
        timing, swap = datapath.model.design.timing, len(datapath.loadable) + _SWAP_CLOCKS
        self.datapath, self.period = datapath, timing.period_clocks
        #: The clocks that an update should take at the most.
        self.room = (self.period - swap) // 2 if datapath.loadable else self.period
        self.fresh: set[Node] = set()
        for node in datapath.nodes:
            if isinstance(node, InputPort) or not self.fresh.isdisjoint(node.operands):
                self.fresh.add(node)
        operations = [node for node in datapath.nodes if not isinstance(node, InputPort | Weight | Delay)]
        needed = ancestors(datapath.commands.values())
        self.urgent = _longest_first([node for node in operations if node in self.fresh and node in needed])
        self.later = _longest_first(
            [node for node in operations if node in self.fresh and node not in needed]
        )
        self.ahead = _longest_first([node for node in operations if node not in self.fresh])
        self.products, self.urgent_products = _products(operations), _products(self.urgent)
        self.sums = [node for node in operations if isinstance(node, Sum) and node.accumulates]
        self.sum_of = {a.node: (n, a) for n in self.sums for a in n.addends if _is_accumulated(a.node)}
        self.choices = _CHOICES if timing.clock <= _FAST_CLOCK else _FEW_CHOICES
        self._plans: dict[int, _Planner] = {}

    @cached_property
    def least_latency(self) -> int:
        return _Planner(self, most_multipliers(self.datapath), _MOST_LANES).latency

    def until_done(self, count: int) -> "_Planner":
        """The quickest on so many multipliers and, of those, the one with the least logic."""
        if count not in self._plans:
            self._plans[count] = self._quickest(count)
        return self._plans[count]

    def on(self, count: int) -> Schedule:
        begun = self.until_done(count)
        plan = begun.completed(hurries=False)
        return plan if plan.length <= self.room else begun.completed(hurries=True)

    def _quickest(self, count: int) -> "_Planner":
        """Reading ports lengthens their paths, so it is done only where sharing then costs no clock."""
        may_read_ports = self.choices == _CHOICES and not self.datapath.loadable
        may_read_ports &= self.urgent_products <= count * (self.least_latency - 1)
        plans = []
        for lanes in range(1, min(count, _MOST_LANES) + 1):
            for reads_ports in (False, True)[: 1 + may_read_ports]:
                plan = _Planner(self, count, lanes, reads_ports=reads_ports)
                if plan.latency <= self.least_latency:
                    return plan
                plans += [] if reads_ports else [plan]
        return min(plans, key=lambda plan: plan.latency)


class _Multipliers:
    """Which are busy at each step, and how many more choices each has room for."""

    def __init__(self, count: int, work: _Work) -> None:
        spare = work.choices * count - work.urgent_products
        staging = max(spare, math.ceil((work.products - work.urgent_products) / _USUAL_STAGED))
        #: Those that have operand registers.
        self.stages = np.arange(count) < (staging if spare > 0 else count)
        self.stages &= work.products > work.choices * count
        self.any_stages = bool(self.stages[0])
        self._room = work.choices - self.stages.astype(int)
        self._taken: dict[int, list[int]] = defaultdict(list)

    def copy(self) -> "_Multipliers":
        other = copy(self)
        other._room = self._room.copy()
        other._taken = defaultdict(list, {step: taken[:] for step, taken in self._taken.items()})
        return other

    def take(self, step: int, *, can_stage: bool, from_last: bool) -> int | None:
        """One that can stage the product, or else that with the most room. None if all are busy."""
        taken, count = self._taken[step], len(self._room)
        if len(taken) == count:
            return None
        merit = np.where(self.stages, _CHOICES + 1, self._room) if can_stage else self._room.copy()
        merit[taken] = 0
        index = count - 1 - int(merit[::-1].argmax()) if from_last else int(merit.argmax())
        if not merit[index]:
            return None
        taken.append(index)
        self._room[index] -= not (can_stage and self.stages[index])
        return index


class _Planner:
    """List scheduling: the node with the longest way still to go takes the earliest free place.

    It begins by placing all that lies between `start` and `done`.
    """

    def __init__(self, work: _Work, count: int, lanes: int, *, reads_ports: bool = False) -> None:
        self._work, self._multipliers, self._reads_ports = work, _Multipliers(count, work), reads_ports
        self._steps: dict[Node, int] = {}
        #: The first step at which a node can be read, within the part of the update that is being planned.
        self._ready: dict[Node, int] = {}
        self._first_step = self._last_step = 0
        #: Each product's multiplier, and whether it is staged there.
        self._places: dict[Product, tuple[int, bool]] = {}
        self._slots: dict[Sum, dict[int, list[Addend]]] = {node: {} for node in work.sums}
        self._lanes = dict.fromkeys(work.sums, lanes)
        # A second adder for the last addends saves a clock, which is little beside those of much sharing.
        self._adds_straight, self._prefers_staging = work.urgent_products <= work.choices * count, False
        self._place(work.urgent)
        # All commands change on the same edge, which also takes in the saturation flag.
        commands = work.datapath.commands.values()
        self.latency = max(self._steps[command] for command in commands) + 1
        for command in commands:
            self._finish(command, self.latency - 1)

    def completed(self, *, hurries: bool) -> Schedule:
        """With the rest of the update: in few clocks if it `hurries`, and else with little logic."""
        rest = copy(self)
        rest._multipliers, rest._places = self._multipliers.copy(), dict(self._places)
        rest._steps, rest._ready = dict(self._steps), dict(self._ready)
        rest._slots = {node: {s: a[:] for s, a in slots.items()} for node, slots in self._slots.items()}
        return rest._complete(hurries=hurries)

    def _complete(self, *, hurries: bool) -> Schedule:
        work, least = self._work, _MOST_LANES if hurries else 1
        self._lanes = {node: max([least, *map(len, slots.values())]) for node, slots in self._slots.items()}
        self._adds_straight, self._reads_ports = hurries, False
        self._prefers_staging = self._multipliers.any_stages and not hurries
        self._place(work.later)
        feeding = [
            source for node in work.datapath.nodes if isinstance(node, Delay) for source in node.inputs
        ]
        commit = max([self._last_step, *(self._ready.get(node, 0) for node in feeding)])
        self._ready, self._first_step, self._last_step = {}, commit + 1, commit + 1
        self._place(work.ahead)
        for node in work.sums:
            if node in work.fresh:
                self._gather_plain_addends(node, fresh=False)
        made: dict[int, list[Product]] = defaultdict(list)
        for product in sorted(self._places, key=self._steps.__getitem__):
            made[self._places[product][0]].append(product)
        crowded = (products for products in made.values() if len(products) > work.choices)
        return Schedule(
            self._steps,
            tuple(tuple(made[index]) for index in sorted(made)),
            frozenset(product for products in crowded for product in products if self._places[product][1]),
            {node: dict(sorted(slots.items())) for node, slots in self._slots.items()},
            self.latency,
            commit,
            self._last_step + 1,
        )

    def _place(self, nodes: list[Node]) -> None:
        for node in nodes:
            if isinstance(node, Product):
                self._place_product(node)
            elif isinstance(node, Sum) and node in self._slots:
                self._place_accumulation(node)
            elif isinstance(node, Sum) and (source := self._sharing_an_adder(node)):
                self._finish(node, max(self._steps[source], self._operands_ready(node.operands[1:])))
            else:
                self._finish(node, self._operands_ready(node.operands))

    def _sharing_an_adder(self, node: Sum) -> Sum | None:
        source = node.narrows
        is_in_this_part = source in self._slots and source in self._ready
        return source if is_in_this_part and source not in self._work.datapath.flagged else None

    def _operands_ready(self, operands: Iterable[Node]) -> int:
        return max([self._first_step, *(self._ready.get(operand, 0) for operand in operands)])

    def _finish(self, node: Node, step: int) -> None:
        self._steps[node], self._ready[node] = step, step + 1
        self._last_step = max(self._last_step, step)

    def _has_lane(self, node: Sum, step: int) -> bool:
        return len(self._slots[node].get(step, ())) < self._lanes[node]

    def _take_lane(self, node: Sum, step: int, addend: Addend) -> None:
        self._slots[node].setdefault(step, []).append(addend)
        self._last_step = max(self._last_step, step)

    def _place_product(self, node: Product) -> None:
        """Weighted products keep to the first multipliers, so that accumulators have few sources."""
        awaited = (o for o in node.operands if not (self._reads_ports and isinstance(o, Sum) and o.is_wiring))
        ready = self._operands_ready(awaited)
        total, addend = self._work.sum_of.get(node, (None, None))
        step, from_last = ready + self._prefers_staging, total is None and not self._prefers_staging
        while True:
            if total is None or self._has_lane(total, step + 1):
                index = self._multipliers.take(step, can_stage=step > ready, from_last=from_last)
                if index is not None:
                    break
            step += 1
        self._places[node] = index, bool(step > ready and self._multipliers.stages[index])
        self._finish(node, step)
        if total is not None and addend is not None:
            self._take_lane(total, step + 1, addend)

    def _gather_plain_addends(self, node: Sum, *, fresh: bool) -> None:
        for addend in node.addends:
            if not _is_accumulated(addend.node) and (addend.node in self._work.fresh) == fresh:
                # The first step of preparing loads the accumulator with its offset.
                step = max(self._operands_ready([addend.node]), self._first_step + (not fresh))
                while not self._has_lane(node, step):
                    step += 1
                self._take_lane(node, step, addend)

    def _place_accumulation(self, node: Sum) -> None:
        self._gather_plain_addends(node, fresh=node in self._work.fresh)
        slots = self._slots[node]
        last = max(slots, default=0)
        straight = self._adds_straight or len(node.addends) == 1
        step = last + (not straight or len(slots.get(last, ())) > _LAST_ADDENDS)
        self._finish(node, max(step, self._operands_ready([node.gate] if node.gate else [])))
