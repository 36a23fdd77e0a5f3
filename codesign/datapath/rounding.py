"""A bound on what rounding costs: how far a command can be from the exact law's, for the same inputs."""

from collections.abc import Callable

from codesign.datapath.graph import Datapath, Delay, Node, Product, Sum, Weight


def rounding_bounds(
    datapath: Datapath, reach: Callable[[Node], tuple[int, int]] | None = None
) -> dict[str, float]:
    """For each actuator, in its unit, while no signal saturates. It includes the DAC's own half step.

    For a tuned law it holds for the same states, and leaves out the rounding before an actuator's curve.
    `reach` gives the codes between which a node stayed. Left out, the bound holds for any input.
    """
    commands = set(datapath.commands.values())
    errors: dict[Node, float] = dict.fromkeys(datapath.targets.values(), 0.5)
    # What is fed back is the command that was really applied, and what was learned is the law's too.
    errors |= dict.fromkeys([*commands, *datapath.learned, *datapath.fed_back, *datapath.corrections], 0.0)

    def size(node: Node) -> float:
        return max(map(abs, reach(node) if reach else (node.low, node.high)))

    def error_of_operand(node: Node) -> float:
        while isinstance(node, Delay) and node not in errors:  # A line may be too long for recursion.
            node = node.inputs[0]
        if node not in errors:
            errors[node] = error_of(node)
        return errors[node]

    def error_of(node: Node) -> float:
        """In the node's own codes."""
        if isinstance(node, Product):
            left, right = map(error_of_operand, node.operands)
            carried = size(node.left) * right + size(node.right) * left + left * right
            return (carried - 1) / 2**node.shift + 1
        if isinstance(node, Sum):
            carried = node.slack + sum(
                error_of_operand(part) * 2.0**shift + (shift < 0) for part, shift, _ in node.addends
            )
            return carried / 2**node.shift + (0.5 if node in commands else 1 - 2.0**-node.shift)
        return 0.5 if isinstance(node, Weight) else 0.0

    actuators = datapath.model.design.actuators
    return {name: error_of(node) * abs(actuators[name].step) for name, node in datapath.commands.items()}
