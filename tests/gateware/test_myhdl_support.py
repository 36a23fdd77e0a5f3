"""MyHDL's converter with our changes. The tests make every Python one without `ast.Str`."""

import ast

from myhdl import Signal, _util, always_comb, block

from codesign.export.conversion import convert_block
from codesign.gateware.myhdl_support import mend_myhdl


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


def test_a_process_has_the_tree_and_the_lines_that_myhdl_would_give_it():
    mend_myhdl()
    (process,) = inverter(Signal(False), Signal(False)).subs
    trees = process.ast, _util._makeAST(process.func)
    ours, theirs = ((ast.dump(t), t.sourcefile, t.lineoffset + t.body[0].body[-1].lineno) for t in trees)
    assert ours == theirs
