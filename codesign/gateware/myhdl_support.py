"""Two changes to MyHDL's internals: one for Python 3.14, and one that halves the time of a conversion."""

import ast
import inspect
from functools import lru_cache
from types import CodeType, SimpleNamespace
from typing import Any

from myhdl import _instance
from myhdl.conversion import _analyze


class _TextConstant(type):
    def __instancecheck__(cls, node: object) -> bool:
        return isinstance(node, ast.Constant) and isinstance(node.value, str)


def mend_myhdl() -> None:
    """MyHDL 0.11 knows an `always_comb`'s docstring by `ast.Str`. Only its own view of `ast` gets one."""
    _analyze.ast = SimpleNamespace(**vars(ast) | {"Str": _TextConstant("Str", (), {})})
    _analyze._makeAST = _instance._makeAST = _tree_of


def _tree_of(function: Any) -> ast.Module:
    """MyHDL's own splits the source into tokens three times, whenever it looks at a process."""
    code = inspect.unwrap(function).__code__
    source, first_line = _source_of(code, code.co_filename)
    is_indented = source[0].isspace()
    tree: Any = ast.parse("if 1:\n" * is_indented + source)
    tree.body = tree.body[0].body if is_indented else tree.body
    tree.sourcefile, tree.lineoffset = code.co_filename, first_line - 1 - is_indented
    return tree


@lru_cache(maxsize=256)
def _source_of(code: CodeType, file: str) -> tuple[str, int]:
    """`file` is for the cache, since code from two files can be equal."""
    lines, first_line = inspect.getsourcelines(code)
    return "".join(lines), first_line
