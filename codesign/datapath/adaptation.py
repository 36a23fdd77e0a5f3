"""On-chip learning in fixed point, by the rule in `rates`. Step sizes and bounds are powers of two.

While nothing saturates, the law makes the prediction equal target(i+m) + K e(i), so the prediction error
needs no second model: in DAC codes it is  Wu^-1 e(i) - Wu^-1 K e(i-m) - dither(i-m).
"""

import math
from collections.abc import Sequence

import numpy as np

from codesign.datapath.builder import Builder
from codesign.datapath.graph import Addend, Condition, Datapath, Delay, Node, Product, Sum, Weight, Within
from codesign.datapath.rates import LEAK_SHIFT
from codesign.fixed import Q
from codesign.law import Model

#: A learned offset fits the word in which the host reads it.
_OFFSET_BITS = 32


def learned_offset(builder: Builder, trained: Weight, bound: float, word_bits: int) -> tuple[Delay, Sum]:
    """A register for what a weight learns, within `bound` DAC codes an operand code; and the two summed."""
    wanted = round(math.log2(bound) + trained.fraction)
    whole = builder.choose(min(max(wanted, 0), word_bits - 2))
    # The extra fraction bits keep steps and leak that are far smaller than the weight's last bit.
    extra = min(LEAK_SHIFT + 1, _OFFSET_BITS - 1 - whole)
    offset = Delay(name=f"d_{trained.name}", meaning=f"learned offset to the {trained.meaning}")
    offset.low, offset.high = Q(whole + extra + 1).lowest, Q(whole + extra + 1).highest
    offset.fraction = trained.fraction + extra
    addends = Addend(trained), Addend(builder.add(offset), -extra)
    weight = Sum(name=f"a_{trained.name}", addends=addends, fraction=trained.fraction)
    weight.meaning = f"adapted {trained.meaning}"
    return offset, builder.add(weight)


def may_learn(builder: Builder, conditions: Sequence[Condition], freeze: Node, updates: int) -> Node:
    """1 once the conditions have held for `updates` in a row, unless frozen."""
    clean = Within(
        name="c_clean", meaning="control is on, and nothing saturates", conditions=tuple(conditions)
    )
    history = [builder.delayed(clean, lag) if lag else builder.add(clean) for lag in range(updates)]
    learning = (*((node, 1, 1) for node in history), (freeze, 0, 0))
    return builder.add(Within(name="c_learning", meaning="the weights may change", conditions=learning))


def tracking_error(builder: Builder, name: str, sensor: Node, target: Node) -> Sum:
    word = Q(builder.word_bits)
    addends = Addend(sensor), Addend(target, sign=-1)
    error = Sum(name=f"e_{name}", addends=addends, limits=(word.lowest, word.highest), scale=sensor.scale)
    error.meaning, error.fraction = f"{name} less its target", sensor.fraction
    return builder.add(error)


def prediction_error(
    builder: Builder, name: str, addends: Sequence[Addend], fraction: int, limit: float
) -> Sum:
    """The sum of `addends`, which are DAC codes with `fraction` bits, clipped near `limit` codes."""
    whole = builder.choose(max(round(math.log2(limit)), 1))
    kept = min(builder.word_bits - 1 - whole, fraction)
    shift, word = fraction - kept, Q(whole + kept + 1)
    error = Sum(
        name=f"e_model_{name}",
        meaning=f"prediction error, in codes of {name}",
        addends=tuple(addends),
        offset=(1 << shift) >> 1,
        shift=shift,
        limits=(-word.highest, word.highest),
        fraction=kept,
    )
    return builder.add(error)


def beyond(builder: Builder, error: Sum, band: float) -> Sum:
    """The part of the error that lies outside a dead band of about this many DAC codes."""
    if band == 0:
        return error
    edge = 1 << builder.choose(max(round(math.log2(band)) + error.fraction, 0))
    inside = Sum(
        name=f"{error.name}_noise", addends=(Addend(error),), limits=(-edge, edge), fraction=error.fraction
    )
    inside.meaning = f"the part of the {error.meaning}, that may be noise"
    addends = Addend(error), Addend(builder.add(inside), sign=-1)
    outside = Sum(name=f"{error.name}_clear", addends=addends, limits=error.limits, fraction=error.fraction)
    outside.meaning = f"the rest of the {error.meaning}"
    return builder.add(outside)


def close_loop(
    builder: Builder,
    offset: Delay,
    error: Node,
    feature: Node | None,
    step: float,
    learning: Node,
    restore: Node,
) -> None:
    """offset -= step * error * feature + leak * offset. `step` is for a feature counted in its codes."""
    shift = builder.choose(max(min(round(math.log2(step)) + offset.fraction - error.fraction, 16), -60))
    change = Addend(error, shift, -1)
    if feature is not None:
        gradient = Product(name=f"g_{offset.name}", left=error, right=feature, shift=max(-shift, 0))
        gradient.meaning = f"step of the {offset.meaning}"
        change = Addend(builder.add(gradient), max(shift, 0), -1)
    following = Sum(
        name=f"n_{offset.name}",
        meaning=f"next {offset.meaning}",
        addends=(Addend(offset), Addend(offset, -LEAK_SHIFT, -1), change),
        offset=-1,  # The two right shifts round down, by half a step each on average.
        limits=(offset.low, offset.high),
        fraction=offset.fraction,
    )
    offset.source, offset.enable, offset.clear = builder.add(following), learning, restore


def learned_offsets(datapath: Datapath, codes: Sequence[int] | np.ndarray) -> np.ndarray:
    """The core's learned offsets in physical units, shaped like the law's weights."""
    steps = [offset.step for offset in datapath.learned]
    offsets = np.zeros(datapath.law.weights.shape)
    offsets[:, datapath.law.adaptable] = (np.asarray(codes)[: len(steps)] * steps).reshape(len(offsets), -1)
    return offsets


def learned_model(datapath: Datapath, codes: Sequence[int] | np.ndarray) -> Model:
    """The model that a core has become, from the `learned_data` at each address."""
    return datapath.model.with_learned(learned_offsets(datapath, codes))
