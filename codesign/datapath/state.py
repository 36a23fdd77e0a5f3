"""A law's linear state in fixed point, in the delta form:  x(i+1) = x(i) + (a - 1) x(i) + b inputs(i).

A slow pole is then a small coefficient with a binary point of its own, and not one that is nearly 1. Each
state is a register of 32 bits, which keeps the small steps; multipliers read its top word. The steps are
worked out after `done`, and the products with c before `start`, so a state adds no latency.
"""

from collections.abc import Sequence

import numpy as np

from codesign.datapath.builder import Builder, described_as
from codesign.datapath.graph import Addend, Delay, Node, Sum, Weight
from codesign.datapath.integrator import STATE_BITS
from codesign.datapath.weights import Coefficient, make_weights, weighted, with_headroom
from codesign.fixed import Q, finest_fraction
from codesign.law.law import State

#: The fraction bits of a step's sum: at most, and beyond those of its largest coefficient.
_FINEST, _SPREAD = 16, 12


class LinearState:
    """Add `words` to the commands' operands, and then `close` the loop."""

    def __init__(self, builder: Builder, state: State) -> None:
        self._builder, self._state = builder, state
        self._registers = [self._register(number + 1) for number in range(len(state.a))]
        self.words: list[Node] = list(map(self._top_word, self._registers))

    def close(self, inputs: Sequence[Node], resting: Node, *, loadable: bool) -> list[Weight]:
        """`inputs` are the state's, less the constant; then any that are `cut_off`. Returns the weights."""
        state, operands, weights = self._state, [*self.words, *inputs], list[Weight]()
        rows = np.hstack(
            [
                state.a - np.eye(len(state.a)),
                state.b[:, 1:],
                *([] if state.windup is None else [state.windup]),
            ]
        )
        for register, row, constant in zip(self._registers, rows, state.b[:, 0], strict=True):
            used = [operand for operand, value in zip(operands, row, strict=True) if value]
            own, fraction = _weights(self._builder, register, row[row != 0], used, loadable=loadable)
            limits = register.low, register.high
            step = Sum(
                name=f"step_{register.name}",
                addends=tuple(weighted(self._builder, own, used, fraction)),
                offset=round((constant / register.step + 0.5) * 2**fraction),
                shift=fraction,
                limits=limits,
                **described_as(register),
            )
            step.meaning = f"step of {register.meaning}"
            addends = Addend(register), Addend(self._builder.add(step))
            following = Sum(
                name=f"n_{register.name}", addends=addends, limits=limits, **described_as(register)
            )
            register.source, register.clear = self._builder.add(following), resting
            weights += own
        return weights

    def rest_at(self, matrix: np.ndarray, readings: Sequence[Node], active: Node, resting: Node) -> None:
        """While resting, the state is `matrix` times 1 and the `readings`, and not zero. Call it last."""
        for register, row in zip(self._registers, matrix, strict=True):
            rest_at(self._builder, register, row, readings, (register.inputs[0], active), resting)

    def _register(self, number: int) -> Delay:
        word = Q(STATE_BITS)
        register = Delay(name=f"state{number}_x", low=word.lowest, high=word.highest, fraction=STATE_BITS - 1)
        register.meaning = f"state{number}"
        return self._builder.add(register)

    def _top_word(self, register: Delay) -> Sum:
        word, shift = Q(self._builder.word_bits), STATE_BITS - self._builder.word_bits
        top = Sum(
            name=f"s_{register.meaning}",
            meaning=register.meaning,
            addends=(Addend(register),),
            offset=(1 << shift) >> 1,
            shift=shift,
            limits=(word.lowest, word.highest),
            clips=True,
            fraction=word.bits - 1,
        )
        return self._builder.add(top)


def _weights(
    builder: Builder, register: Delay, values: np.ndarray, operands: Sequence[Node], *, loadable: bool
) -> tuple[list[Weight], int]:
    """And the fraction bits of their sum."""
    coefficients = []
    for value, operand in zip(values, operands, strict=True):
        codes, meaning = value * operand.step / register.step, f"{operand.meaning} in {register.meaning}"
        coefficient = Coefficient(f"w_{register.meaning}_{operand.name}", meaning, codes, abs(codes))
        coefficients.append(with_headroom(coefficient, 0.0) if loadable else coefficient)
    finest = [finest_fraction(each.reach, builder.weight_bits) for each in coefficients] or [0]
    fraction = builder.choose(max(min(max(finest), min(finest) + _SPREAD, _FINEST), 0))
    return make_weights(builder, coefficients, fraction, builder.weight_bits, loadable=loadable), fraction


def rest_at(
    builder: Builder,
    register: Delay,
    row: np.ndarray,
    readings: Sequence[Node],
    driven: tuple[Node, Node],
    resting: Node,
) -> None:
    """The register's next value is `row` times 1 and the `readings` while `resting`.

    `driven` is its next value otherwise, and the flag for that. With neither flag it is zero.
    """
    fields = {"limits": (register.low, register.high), "clips": True, **described_as(register)}
    own, fraction = _weights(builder, register, row[1:], readings, loadable=False)
    start = Sum(
        name=f"start_{register.name}",
        addends=tuple(weighted(builder, own, readings, fraction)),
        offset=round((row[0] / register.step + 0.5) * 2**fraction),
        **{"shift": fraction, "gate": resting, **fields},
    )
    moved = Sum(name=f"moved_{register.name}", addends=(Addend(driven[0]),), gate=driven[1], **fields)
    addends = Addend(builder.add(start)), Addend(builder.add(moved))
    register.source = builder.add(Sum(name=f"next_{register.name}", addends=addends, **fields))
    register.clear = None


def cut_off(builder: Builder, name: str, command: Node, wanted: Node, bits: int, gate: Node | None) -> Sum:
    """A command less what was wanted, up to 2**`bits` codes, as a word. Within the limits it is zero.

    So it is while `gate` is 0, since a law that stands by commands nothing.
    """
    word = Q(builder.word_bits)
    shift = max(bits + 1 - word.bits, 0)
    cut = Sum(
        name=f"cut_{name}",
        meaning=f"what the limits take off {name}",
        addends=(Addend(command), Addend(wanted, sign=-1)),
        offset=(1 << shift) >> 1,
        shift=shift,
        limits=(word.lowest, word.highest),
        clips=True,
        gate=gate,
        fraction=-shift,
        scale=command.step,
    )
    return builder.add(cut)
