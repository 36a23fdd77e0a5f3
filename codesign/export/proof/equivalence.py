"""The proof that a file has the logic of a fresh conversion: from any state, a clock gives the same state."""

from collections.abc import Callable
from functools import cache

from codesign.errors import ToolError
from codesign.export.proof import Finding, Property, obstacle
from codesign.export.proof.netlist import Cell, Logic, Netlist, range_of
from codesign.export.proof.terms import FALSE, Terms, Word


def prove_same(verilog: str, fresh: str, top: str) -> Finding:
    """Registers are paired by name. Layout, comments and added signals make no difference."""
    try:
        if verilog != fresh:
            netlists, terms = (Netlist(fresh, top), Netlist(verilog, top)), Terms()
            for name, differs in _differences(*netlists, terms).items():
                impossible, example = terms.ask(differs)
                if example is not None and _differences(*netlists, Terms(example))[name].low:
                    return Finding(Property.SAME, "failed", f"the logic of {name} differs")
                if not impossible:
                    raise ToolError(f"the logic of {name} may differ")
    except (ToolError, RecursionError) as error:
        return Finding(Property.SAME, "not proved", obstacle(error))
    return Finding(Property.SAME, "proved")


def _differences(fresh: Netlist, given: Netlist, terms: Terms) -> dict[str, Word]:
    """For each register, output and memory: the condition that the two give it different words."""
    for name in {cell.name for cell in fresh.registers} & given.named.keys():
        given.named[name].name = name  # An added wire may have given it another.
    unknown = cache(terms.unknown)
    ours, theirs = (_results(netlist, terms, unknown) for netlist in (fresh, given))
    if missing := sorted({name for name, _ in ours.keys() - theirs.keys()}):
        raise ToolError(f"it has no {missing[0]} of the model's width")
    if fresh.memory_rows != given.memory_rows or len(fresh.writers) != len(given.writers):
        raise ToolError("its memories are not the model's")
    return {key[0]: terms.differ(word, theirs[key]) for key, word in ours.items()}


def _results(
    netlist: Netlist, terms: Terms, unknown: Callable[[str, int, int], Word]
) -> dict[tuple[str, object], Word]:
    """By name and format."""

    def fetch(port: Cell, address: Word) -> Word:
        return unknown(f"{port.memory}[{address.text}]", *range_of(len(port.bits), True))

    logic = Logic(netlist, terms, lambda cell: unknown(cell.name, *cell.range), fetch)
    results: dict[tuple[str, object], Word] = {
        (cell.name, cell.range): logic.following(cell) for cell in netlist.registers
    }
    for name in sorted(netlist.ports.keys() - netlist.inputs.keys()):
        results[f"the port {name}", len(netlist.wires[name])] = logic.wire(name)
    for port in netlist.writers:
        enable = logic.pin(port, "EN", True)
        for pin in ("EN", "ADDR", "DATA"):
            word = terms.choose(terms.differ(enable, FALSE), logic.pin(port, pin, pin != "ADDR"), FALSE)
            results[f"{pin} of {port.memory}", len(port.pins[pin])] = word
    return results
