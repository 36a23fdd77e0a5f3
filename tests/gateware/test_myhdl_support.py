"""MyHDL's converter on a Python without `ast.Str`, as the tests make every Python."""

import ast

from myhdl import Signal, always_comb, block

from codesign.export.conversion import convert_block


@block
def inverter(a, b):
    @always_comb
    def logic():
        """MyHDL looks for a docstring only in such a block."""
        b.next = not a

    return logic


def test_a_block_with_a_docstring_converts():
    verilog = convert_block(lambda: inverter(Signal(False), Signal(False)), "inverter", "verilog")
    assert "assign b = (!a);" in verilog["inverter.v"]
    assert not hasattr(ast, "Str")
