"""A command's terms, regrouped so that little waits for the new sample.

w (V1[1]**2 D)  becomes  (w V1[1]**2) D,  whose coefficient is made between updates;
w (V1 V2**2)    becomes  (w V1) V2**2,    whose two parts are made at once;
a D + b D       becomes  (a + b) D,       where a and b are known beforehand.

It takes no more products, unless learning or a state reads the whole feature too.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce

from codesign.datapath.builder import Builder
from codesign.datapath.graph import Addend, InputPort, Node, Product, Sum
from codesign.fixed import signed_bits

#: The coefficients that one adder collects in a clock.
_COLLECTED = 3


class Factoring:
    """`weighed` has each feature once for every command that reads it."""

    def __init__(self, builder: Builder, weighed: Iterable[Node]) -> None:
        self._builder, self._bits = builder, max(builder.word_bits, builder.weight_bits)
        self._readers = Counter([*weighed, *(read for node in builder.nodes for read in node.inputs)])
        self._waits: dict[Node, int] = {}

    def regrouped(
        self, weights: Sequence[Node], operands: Sequence[Node], fraction: int
    ) -> tuple[list[Node], list[Node]]:
        """Coefficients of at most `fraction` bits, and their operands, with the same sum but for rounding."""
        groups: dict[tuple[Node, Node | None], list[Node]] = defaultdict(list)
        for weight, operand in zip(weights, operands, strict=True):
            if weight.low or weight.high:
                (*factors, last), shift = self._factors(operand)
                coefficient = self._coefficient(weight, factors, weight.fraction + shift, fraction)
                groups[last, coefficient if self._wait(coefficient) else None].append(coefficient)
        return [self._collected(group, last) for (last, _), group in groups.items()], [n for n, _ in groups]

    def _wait(self, node: Node) -> int:
        """The clocks that it takes from the new sample, or 0 if it does not need that."""
        if node not in self._waits:
            self._waits[node] = 1 if isinstance(node, InputPort) else _after(*map(self._wait, node.operands))
        return self._waits[node]

    def _factors(self, node: Node) -> tuple[list[Node], int]:
        """What a weight is best multiplied by, in turn, and the shift that makes their product the node."""
        if isinstance(node, Product) and self._readers[node] == 1:
            early, late = sorted(node.operands, key=self._wait)
            factors, shift = self._factors(early)
            if reduce(_after, map(self._wait, [*factors, late]), 0) <= self._wait(node) > 0:
                return [*factors, late], shift + node.shift
        return [node], 0

    def _coefficient(self, weight: Node, factors: Sequence[Node], fraction: int, finest: int) -> Node:
        """The weight, which has `fraction` bits for these and one more factor, times each in turn."""
        node = weight
        for count, factor in enumerate(factors, 1):
            exact = Product(name="", left=node, right=factor)
            shift = max(signed_bits(exact.low, exact.high) - self._bits, 0)
            shift = max(shift, fraction - finest) if count == len(factors) else shift
            fraction -= shift
            product = Product(
                name=f"k_{weight.name}", left=node, right=factor, shift=shift, fraction=fraction
            )
            product.meaning = f"{node.name} * {factor.name}"
            node = self._builder.add(product)
        return node

    def _collected(self, coefficients: list[Node], operand: Node) -> Node:
        while len(coefficients) > 1:
            parts, finest = coefficients[:_COLLECTED], max(c.fraction for c in coefficients[:_COLLECTED])
            addends = tuple(Addend(part, finest - part.fraction) for part in parts)
            shift = max(signed_bits(*Sum(name="", addends=addends).unlimited) - self._bits, 0)
            total = Sum(name=f"k_{operand.name}", addends=addends, shift=shift, fraction=finest - shift)
            total.meaning = f"the coefficient of {operand.meaning}"
            coefficients = [*coefficients[_COLLECTED:], self._builder.add(total)]
        return coefficients[0]


def _after(*waits: int) -> int:
    """The wait of an operation on values with these waits."""
    return max(waits) + 1 if any(waits) else 0
