"""A datapath under construction: its nodes, their names, and the formats chosen."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, TypeVar

from codesign.datapath.graph import Addend, Condition, Delay, Node, Sum, Within
from codesign.design.core import CoreSettings
from codesign.errors import InputError

NodeT = TypeVar("NodeT", bound=Node)

_OTHER_FORMATS = "the model's terms or settings are not those that the formats were chosen for"
_MAX_NAME = 60
_WORD = re.compile("[A-Za-z0-9]+")


class Builder:
    """`formats`, if given, replays an earlier datapath's choices in place of new ones."""

    def __init__(self, settings: CoreSettings, formats: Sequence[int] | None) -> None:
        self.word_bits, self.weight_bits = settings.word_bits, settings.weight_bits or settings.word_bits
        self.nodes: list[Node] = []
        self.formats: list[int] = []
        self._given = formats
        self._taken: set[str] = set()
        self._delays: dict[Node, Delay] = {}

    def choose(self, preferred: int) -> int:
        """Every decision that depends on the model's values passes through here."""
        if self._given is not None and len(self.formats) >= len(self._given):
            raise InputError(_OTHER_FORMATS)
        self.formats.append(
            min(max(int(preferred), -127), 127) if self._given is None else self._given[len(self.formats)]
        )
        return self.formats[-1]

    def finish(self) -> tuple[int, ...]:
        if self._given is not None and len(self.formats) != len(self._given):
            raise InputError(_OTHER_FORMATS)
        return tuple(self.formats)

    def identifier(self, text: str) -> str:
        """A new name that is valid in Python, Verilog and VHDL, given that it starts with a role's prefix."""
        spelt = text if text.isascii() else "".join(map(_in_ascii, text))
        stem = "_".join(_WORD.findall(spelt))[:_MAX_NAME].rstrip("_")
        stem = stem if "_" in stem else f"{stem}_0"
        name, count = stem, 1
        while name.lower() in self._taken:  # VHDL ignores letter case.
            count += 1
            name = f"{stem}_{count}"
        self._taken.add(name.lower())
        return name

    def add(self, node: NodeT, *, fixed_name: bool = False) -> NodeT:
        node.name = node.name if fixed_name else self.identifier(node.name)
        self.nodes.append(node)
        return node

    def latch(self, port: Node) -> Sum:
        """A port's value, kept for the rest of the update."""
        name = f"in_{port.name}"
        return self.add(Sum(name=name, addends=(Addend(port),), **described_as(port)))

    def delayed(self, node: Node, samples: int = 1, initial: int = 0) -> Node:
        """`node`, some updates ago. All who ask share one delay line."""
        first = node
        for lag in range(1, samples + 1):
            if node not in self._delays:
                delay = Delay(
                    name=f"{first.name}_z{lag}", source=node, initial=initial, **described_as(first)
                )
                delay.meaning = f"{first.meaning}, {lag} ago"
                delay.low, delay.high = min(node.low, initial), max(node.high, initial)
                self._delays[node] = self.add(delay)
            node = self._delays[node]
        return node


class NodeGroup:
    """The nodes of one job. Their names begin with `PREFIX`, and their limits are part of the law."""

    PREFIX: ClassVar[str]
    _builder: Builder

    def _register(self, name: str, meaning: str, low: int, high: int, **fields: Any) -> Delay:
        return self._builder.add(
            Delay(name=self.PREFIX + name, meaning=meaning, low=low, high=high, **fields)
        )

    def _sum(self, name: str, meaning: str, parts: Iterable[Node | Addend], **fields: Any) -> Sum:
        addends = tuple(part if isinstance(part, Addend) else Addend(part) for part in parts)
        node = Sum(name=self.PREFIX + name, meaning=meaning, addends=addends, clips=True, **fields)
        return self._builder.add(node)

    def _within(self, name: str, meaning: str, *conditions: Condition) -> Within:
        return self._builder.add(Within(name=self.PREFIX + name, meaning=meaning, conditions=conditions))

    def _next(
        self, register: Delay, parts: Iterable[Node | Addend], enable: Node | None = None, **fields: Any
    ) -> None:
        """The register takes this sum, within its own range."""
        name, limits = f"n_{register.name.removeprefix(self.PREFIX)}", (register.low, register.high)
        register.source = self._sum(name, f"next {register.name}", parts, limits=limits, **fields)
        register.enable = enable


def in_units_of(node: Node) -> dict:
    """The fields that give another node's codes the same values."""
    return {"fraction": node.fraction, "scale": node.scale, "zero": node.zero}


def described_as(node: Node) -> dict:
    """The fields that make another node stand for the same quantity."""
    return {"meaning": node.meaning, **in_units_of(node)}


def _in_ascii(character: str) -> str:
    """θ becomes theta, and é becomes e."""
    plain = unicodedata.normalize("NFKD", character)[0]
    name = unicodedata.name(plain, "")
    return name.split()[-1].lower() if name.startswith("GREEK") else plain
