"""What the code of each node of a datapath stands for, in physical units."""

import math

from codesign.datapath.graph import Datapath, Delay, Node, Product, Sum, Weight
from codesign.fixed import Q
from codesign.gateware.fixed_point import same_step
from codesign.gateware.ports import code_format, input_spec


def node_formats(datapath: Datapath) -> dict[Node, Q]:
    """The converters give the ports and commands their scales, and a sum gives its weights theirs."""
    design = datapath.model.design
    formats = {node: node.format._replace(scale=node.scale, zero=node.zero) for node in datapath.nodes}
    formats |= {port: input_spec(port).format or port.format for port in datapath.inputs}
    for name, command in datapath.commands.items():
        formats[command] = code_format(design.actuators[name])._replace(bits=command.format.bits, signed=True)
    originals: dict[Node, Node] = {}
    given = {*datapath.inputs, *datapath.commands.values()}
    for node in datapath.nodes:
        if node not in given:
            # A delay line may be thousands long, so each delay asks only the one before it.
            is_in_line = (
                isinstance(node, Delay) and isinstance(node.source, Delay) and node.source in originals
            )
            originals[node] = originals[node.inputs[0]] if is_in_line else _original(node)
            formats[node] = formats[originals[node]]._replace(bits=node.format.bits, signed=True)
    for node in reversed(datapath.nodes):
        if isinstance(node, Sum):
            _scale_weights(node, formats)
    for node in datapath.nodes:
        if isinstance(node, Product):
            step = formats[node.left].step * formats[node.right].step * 2**node.shift
            formats[node] = _with_step(formats[node], step)
    return formats


def wide_format(node: Sum, result: Q) -> Q:
    """Of a sum before its last shift."""
    return result._replace(bits=node.wide_bits, fraction=result.fraction + node.shift)


def _original(node: Node) -> Node:
    """The node that this one is a copy of, or an earlier sample of, in the same steps."""
    seen = {node}
    while True:
        source = node.source if isinstance(node, Delay) else node.copy_of
        if source is None or source in seen or not same_step(source.step, node.step):
            return node
        node = source
        seen.add(node)


def _scale_weights(node: Sum, formats: dict[Node, Q]) -> None:
    for part, shift, _ in node.addends:
        step = math.ldexp(formats[node].step, shift - node.shift)
        if isinstance(part, Weight):
            formats[part] = _with_step(formats[part], step)
        elif isinstance(part, Product) and part.accumulated and _is_weight(part.left):
            _scale_coefficient(part, step, formats)


def _scale_coefficient(node: Node, step: float, formats: dict[Node, Q]) -> None:
    formats[node] = _with_step(formats[node], step)
    if isinstance(node, Product):
        _scale_coefficient(node.left, math.ldexp(step, -node.shift) / formats[node.right].step, formats)
    elif isinstance(node, Sum):
        for part, shift, _ in node.addends:
            if _is_weight(part):
                _scale_coefficient(part, math.ldexp(step, shift - node.shift), formats)


def _is_weight(node: Node) -> bool:
    """A weight, one with what it has learned, or a coefficient that is made of weights."""
    return isinstance(node, Weight) or any(map(_is_weight, node.operands[:1]))


def _with_step(word: Q, step: float) -> Q:
    return word._replace(scale=math.ldexp(step, word.fraction))
