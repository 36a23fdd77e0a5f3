"""Sensors that wrap, in fixed point.

The law sees such a sensor's reading unwrapped, and its target on the turn nearest to that reading, both in a
range of four turns. Once the reading is far from the middle, a whole turn is taken off it, and off every
register by as much as leaves the commands as they were. So a linear law goes on exactly, for any number of
turns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from codesign.datapath.builder import Builder, described_as
from codesign.datapath.graph import Addend, Delay, Node, Product, Sum, Weight, Within
from codesign.design import Design
from codesign.design.fields import for_channel
from codesign.law import Model

_EXTRA_BITS = 2
#: A turn is taken off a reading that is this many from where the tasks are.
_FAR = 0.75
#: A register's own equation counts this much more than that the commands stay.
_FIRM = 1e5
#: An integrator takes a shift this much rather than another register that could, which would never return.
_RATHER = 1e4


class _Turn(NamedTuple):
    #: By node of the reading and the target, the codes in a turn.
    codes: dict[Node, int]
    #: The flags that it is time to take one off, and to add one.
    high: Node
    low: Node


class Turns:
    """Give the law `model`, `readings` and `targets` in place of its own, and then `close` the registers.

    Without a sensor that wraps, it adds nothing.
    """

    def __init__(
        self, builder: Builder, model: Model, ports: Mapping[str, Node], targets: Mapping[str, Node]
    ) -> None:
        """From the sensors' ports, and the latched targets."""
        self._builder, self._design, self._turns = builder, model.design, list[_Turn]()
        self.readings, self.targets = dict[str, Node](), dict[str, Node]()
        #: The counts of turns, which have no rounding error.
        self.counts: list[Node] = []
        sensors = dict(model.design.sensors)
        for name, sensor in model.design.sensors.items():
            if sensor.wraps:
                self._unwrap(name, ports[name], targets.get(name))
                ends = tuple(sensor.middle + (end - sensor.middle) * 2**_EXTRA_BITS for end in sensor.range)
                sensors[name] = sensor.model_copy(update={"range": ends, "bits": sensor.bits + _EXTRA_BITS})
        if self._turns and model.design.lock:
            raise model.design.error("lock", "a lock's sensors cannot wrap; remove this, or sensors.*.wraps")
        self.model = replace(model, design=model.design.model_copy(update={"sensors": sensors}))
        self.model = self.model if self._turns else model

    def close(self, commands: Mapping[Node, Node], steady: Mapping[Node, int]) -> None:
        """`commands` has the sum that each integrator is in, and `steady` the flags' values in control."""
        law, registers = self.model.law, [node for node in self._builder.nodes if isinstance(node, Delay)]
        # A memory of repetition is too long to change, and only finds that the targets no longer repeat.
        deepest = law.depth + law.lookahead + 8 if law.repetition else len(registers)
        shifts = [_Shifts(registers, turn.codes, steady).solved(commands, deepest) for turn in self._turns]
        for turn, by_register in zip(self._turns, shifts, strict=True):
            changes: dict[int, list[Addend]] = {}
            for register, codes in by_register.items():
                if codes not in changes:
                    changes[codes] = [self._gated(turn.high, -codes), self._gated(turn.low, codes)]
                register.source = self._sum(
                    f"turned_{register.name}",
                    [*self._next(register), *changes[codes]],
                    limits=(register.low, register.high),
                    **described_as(register),
                )

    def _unwrap(self, name: str, port: Node, target: Node | None) -> None:
        builder, bits, word = self._builder, self._design.sensors[name].bits, self._builder.word_bits
        turn, top = 1 << bits, (1 << bits + _EXTRA_BITS) - 1
        middle = (top + 1) // 2
        home, offset = (
            middle + round(turn * builder.choose(_home(self._design, name)) / 8),
            middle - turn // 2,
        )
        last = builder.add(
            Delay(name=f"last_{name}", meaning=f"{name} unwrapped, 1 ago", high=top, initial=home)
        )
        parts = [Addend(last), Addend(port, sign=-1)]
        turns = self._sum(f"turns_{name}", parts, offset=turn // 2 - offset, shift=bits)
        last.source = reading = self.readings[name] = self._sum(
            f"unwrapped_{name}",
            [Addend(builder.latch(port)), Addend(turns, bits)],
            **{"offset": offset, "limits": (0, top), "fraction": bits + _EXTRA_BITS},
            scale=port.scale * 2**_EXTRA_BITS,
            zero=port.zero - offset * port.step,
        )
        codes: dict[Node, int] = {reading: turn}
        self.counts.append(turns)
        if target is not None:
            parts, half = [Addend(reading, word - bits), Addend(target, sign=-1)], 1 << word - 1
            turns = self._sum(f"turns_{target.name}", parts, offset=half - (half << _EXTRA_BITS), shift=word)
            self.targets[name] = self._sum(
                f"nearest_{target.name}",
                [Addend(target), Addend(turns, word)],
                **{"offset": 1 << _EXTRA_BITS - 1, "shift": _EXTRA_BITS, "limits": (target.low, target.high)},
                **described_as(target) | {"scale": target.scale * 2**_EXTRA_BITS},
            )
            self.counts.append(turns)
            codes[self.targets[name]] = 1 << word - _EXTRA_BITS
        far = round(_FAR * turn)
        high, low = (
            builder.add(Within(name=f"c_{side}_{name}", meaning=f"{name} is far {side}", conditions=(test,)))
            for side, test in (("up", (reading, home + far, top)), ("down", (reading, 0, home - far)))
        )
        self._turns.append(_Turn(codes, high, low))

    def _next(self, register: Delay) -> list[Addend]:
        """Its next value, with its `enable` taken in: an integrator that holds must still be shifted."""
        source, enable, register.enable = register.inputs[0], register.enable, None
        if enable is None:
            return [Addend(source)]
        holds = Within(name=f"c_holds_{register.name}", meaning="it holds", conditions=((enable, 0, 0),))
        cases = ("moved", source, enable), ("held", register, self._builder.add(holds))
        return [Addend(self._sum(f"{how}_{register.name}", [Addend(n)], gate=gate)) for how, n, gate in cases]

    def _gated(self, flag: Node, codes: int) -> Addend:
        """A constant while the flag is 1. A word's single bit is the flag itself."""
        if abs(codes).bit_count() == 1 and abs(codes).bit_length() <= self._builder.word_bits:
            return Addend(flag, abs(codes).bit_length() - 1, 1 if codes > 0 else -1)
        return Addend(self._sum(f"turn_{flag.name}", [], offset=codes, gate=flag))

    def _sum(self, name: str, addends: Sequence[Addend], **fields: object) -> Sum:
        given: dict = {"meaning": name.replace("_", " "), **fields}
        return self._builder.add(Sum(name=name, addends=tuple(addends), clips=True, **given))


def _home(design: Design, name: str) -> int:
    """The first steady target, about which the law was designed: in eighths of a turn from mid-range."""
    sensor = design.sensors[name]
    for task in design.tasks.values() if name in design.controls else ():
        if (level := task.noise.centre if task.noise else task.constant) is not None:
            value = sensor.nearest(for_channel(level, name, list(design.controls)), sensor.middle)
            return round(8 * float(value - sensor.middle) / (sensor.range[1] - sensor.range[0]))
    return 0


class _Shifts:
    """How each node differs a turn on, in steady control and short of every limit.

    That is linear in the shifts of the registers that head the delay lines, and 1.
    """

    def __init__(
        self, registers: Sequence[Delay], turn: Mapping[Node, int], steady: Mapping[Node, int]
    ) -> None:
        self._turn, self._steady = turn, steady
        #: By register: the head of its line, and how far down that it is.
        self._places: dict[Node, tuple[Delay, int]] = {}
        for register in registers:
            head, depth = self._places.get(register.source or register, (register, -1))
            self._places[register] = head, depth + 1
        self._heads = [head for head, depth in self._places.values() if not depth and head.source]
        self._units = dict(zip([*self._heads, None], np.eye(len(self._heads) + 1), strict=True))
        self._of = cache(self._shift)

    def solved(self, commands: Mapping[Node, Node], deepest: int) -> dict[Delay, int]:
        """In codes, for the registers that have to change."""
        sizes = np.array([head.high - head.low + 1 for head in self._heads], float)
        rows = [
            (self._of(h.inputs[0]) - self._of(h)) * _FIRM / n for h, n in zip(self._heads, sizes, strict=True)
        ]
        system = np.array(
            [*rows, *(self._of(node) / (node.high - node.low + 1) for node in commands.values())]
        )
        sizes *= [_RATHER if head in commands else 1 for head in self._heads]
        found = np.linalg.lstsq(system[:, :-1] * sizes, -system[:, -1], rcond=1e-13)[0] * sizes
        codes = dict(zip(self._heads, map(round, found), strict=True))
        return {
            register: codes[head]
            for register, (head, depth) in self._places.items()
            if isinstance(register, Delay) and codes.get(head) and depth < deepest
        }

    def _shift(self, node: Node) -> np.ndarray:
        one = self._units[None]
        if node in self._turn:
            return self._turn[node] * one
        if node in self._places:
            return self._units.get(self._places[node][0], 0 * one)
        if isinstance(node, Product):
            parts = (_code(a) * self._of(b) for a, b in (node.operands, node.operands[::-1]))
            return sum(parts, 0 * one) / 2**node.shift
        if isinstance(node, Sum) and (node.gate is None or self._value(node.gate) != 0):
            parts = (sign * 2.0**shift * self._of(part) for part, shift, sign in node.addends)
            return sum(parts, 0 * one) / 2**node.shift
        return 0 * one

    def _value(self, flag: Node) -> int | None:
        """Where it is known."""
        if flag in self._steady:
            return self._steady[flag]
        if isinstance(flag, Delay) and (flag.low, flag.high) == (0, 1):  # It marks the first update.
            return 1
        if not isinstance(flag, Within):
            return None
        values = [(self._value(node), low, high) for node, low, high in flag.conditions]
        if any(value is not None and not low <= value <= high for value, low, high in values):
            return 0
        return None if any(value is None for value, _, _ in values) else 1


def _code(node: Node) -> int:
    """Of a weight, as it was trained. Any other factor gives 0."""
    trained = node.addends[0].node if isinstance(node, Sum) and node.addends else node
    return trained.code if isinstance(trained, Weight) else 0
