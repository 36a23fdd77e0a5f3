"""The units that several products share: multipliers with a choice of operands, and accumulators."""

from collections.abc import Callable

from codesign.datapath.graph import Addend, Product, Sum
from codesign.datapath.schedule import Schedule
from codesign.gateware.statements import Lines, Statements, at_steps, choice, comment, heading, indented

#: An accumulator with no more inputs than this, and choices for each, has time to saturate its sum as well.
_FEW_LANES, _FEW_CHOICES = 2, 4


class SharedUnits:
    """Writes each unit once, so that synthesis builds it once, and keeps the registers that they need.

    `store` gives what limits and stores a sum, from the variable that holds it.
    """

    def __init__(
        self, schedule: Schedule, statements: Statements, store: Callable[[Sum, str], Lines]
    ) -> None:
        self._schedule, self._statements, self._store = schedule, statements, store
        #: The sums whose last addends go through their accumulator, and so need no adder of their own.
        self.finished: set[Sum] = set()
        #: The width and meaning of each register that serves several products.
        self.registers: dict[str, tuple[int, str]] = {}
        #: The registers to set when `step` jumps to where the next update is prepared.
        self.restart = {"step": schedule.commit + 1}
        #: The products that have a multiplier to themselves, and read registers.
        self.alone = {made[0] for made in schedule.multipliers if len(made) == 1 and schedule.steps[made[0]]}
        shared = {index: made for index, made in enumerate(schedule.multipliers) if made[0] not in self.alone}
        for index, products in shared.items():
            if accumulated := [product for product in products if product.accumulated]:
                bits = max(product.format.bits for product in accumulated)
                self.registers[f"product{index}"] = bits, f"the last weighted product of multiplier {index}"
                statements.homes |= dict.fromkeys(accumulated, f"product{index}")
        self.lines = [line for index, made in shared.items() for line in self._multiplier(index, made)]
        self.lines += [line for node in schedule.accumulations for line in self._accumulator(node)]

    def _chosen_ahead(self, selector: str, meaning: str, cases: dict[int, Lines]) -> tuple[Lines, Lines]:
        """What sets a selector a clock ahead, and what then does the case. Decoding `step` is slower."""
        options = list(dict.fromkeys(tuple(cases[step]) for step in sorted(cases)))
        if len(options) == 1:
            return [], list(options[0])
        turns = {step: options.index(tuple(cases[step])) for step in sorted(cases)}
        self.registers[selector] = (len(options) - 1).bit_length() + 1, meaning
        self.restart[selector] = next((turns[step] for step in turns if step > self._schedule.commit), 0)
        before = [turns[max(turns)], *turns.values()]
        changes = {
            (step - 1) % self._schedule.length: [f"{selector}.next = {turn}"]
            for (step, turn), earlier in zip(turns.items(), before, strict=False)
            if turn != earlier
        }
        return choice(changes), choice(dict(enumerate(options)), selector, exhaustive=True)

    def _multiplier(self, index: int, products: tuple[Product, ...]) -> Lines:
        statements, steps, widths = self._statements, self._schedule.steps, operand_bits(products)
        factors = list(map(statements.variable, ("left", "right"), widths))
        staged = tuple(product for product in products if product in self._schedule.staged)
        registers = [f"operand{index}_{side}" for side in "ab"]
        for name, bits in zip(registers, operand_bits(staged), strict=True) if staged else ():
            self.registers[name] = bits, f"what multiplier {index} multiplies next"
        staging, operands = {}, {}
        for product in products:
            step = steps[product]
            if product in staged:
                staging[step - 1] = self._read(product, [f"{name}.next" for name in registers], step - 1)
                operands[step] = [f"{a}[:] = {b}" for a, b in zip(factors, registers, strict=True)]
            else:
                operands[step] = self._read(product, [f"{factor}[:]" for factor in factors], step)
        exact = statements.variable("exact", sum(widths))
        results = {steps[p]: statements.keep(exact, p.shift, statements.home(p)) for p in products}
        ahead, choose = self._chosen_ahead(
            f"turn{index}", f"which operands multiplier {index} takes", operands
        )
        work = [*choose, f"{exact}[:] = {' * '.join(factors)}", *choice(results, exhaustive=True)]
        head = comment(f"Multiplier {index}")
        return [head, *ahead, *choice(staging), f"if {at_steps(results)}:", *indented(work)]

    def _read(self, product: Product, destinations: list[str], step: int) -> Lines:
        lines = [heading(product)]
        for destination, operand in zip(destinations, product.operands, strict=True):
            before, value = Lines(), operand.name
            if step == 0 and isinstance(operand, Sum) and operand.is_wiring:  # It is still on its port.
                before, value = self._statements.total(operand, str(operand.offset), operand.addends)
            lines += [*before, f"{destination} = {value}"]
        return lines

    def _accumulator(self, node: Sum) -> Lines:
        name, slots, last = (
            accumulator_name(node),
            self._schedule.accumulations[node],
            self._schedule.steps[node],
        )
        head = comment(f"The sum for {node.name} starts from its bias, and takes each addend as it is ready.")
        begin = [f"if step == {self._schedule.commit + 1}:", f"    {name}.next = {bias_name(node)}"]
        if not slots.keys() - {last}:
            return [head, *begin]
        total, term = (self._statements.variable(role, node.wide_bits) for role in ("sum", "term"))
        lanes, keep = self._lanes(node, slots, term), [f"{name}.next = {total}"]
        choices = max(len(set(map(tuple, lane.values()))) for lane in lanes)
        if last in slots and len(lanes) <= _FEW_LANES and choices <= _FEW_CHOICES:
            self.finished.add(node)
            result = [
                heading(node),
                *self._statements.shift_down(total, node.shift),
                *self._store(node, total),
            ]
            keep = [f"if step == {last}:", *indented(result), "else:", *indented(keep)]
        elif last in slots:
            lanes = self._lanes(node, {step: slots[step] for step in slots if step != last}, term)
        selectors, work = [], [f"{total}[:] = {name}"]
        for number, lane in enumerate(lanes):
            meaning = f"which addend input {number} of {name} takes"
            ahead, choose = self._chosen_ahead(f"lane{number}_{node.name}", meaning, lane)
            selectors += ahead
            work += [*choose, f"{total}[:] = {total} + {term}"]
        return [head, *selectors, *begin, f"elif {at_steps(lanes[0])}:", *indented(work + keep)]

    def _lanes(self, node: Sum, slots: dict[int, list[Addend]], term: str) -> list[dict[int, Lines]]:
        """How each input of the adder is loaded at each step. A source keeps its lane, for few choices."""
        lanes: list[dict[int, Lines]] = [{} for _ in range(max(map(len, slots.values())))]
        for step in sorted(slots, key=lambda step: -len(slots[step])):
            loads = [self._load(term, addend, node) for addend in slots[step]]
            for load in sorted(loads, key=lambda load: not any(load in lane.values() for lane in lanes)):
                free = [lane for lane in lanes if step not in lane]
                next((lane for lane in free if load in lane.values()), free[0])[step] = load
        return [{step: lane.get(step, [f"{term}[:] = 0"]) for step in slots} for lane in lanes]

    def _load(self, term: str, addend: Addend, node: Sum) -> Lines:
        return self._statements.load(term, addend, node) + [f"{term}[:] = 0 - {term}"] * (addend.sign < 0)


def operand_bits(products: tuple[Product, ...]) -> list[int]:
    """The widths of the multiplier that makes these."""
    return [max(product.operands[side].format.bits for product in products) for side in (0, 1)]


def accumulator_name(node: Sum) -> str:
    return f"acc_{node.name}"


def bias_name(node: Sum) -> str:
    return f"bias_{node.name}"
