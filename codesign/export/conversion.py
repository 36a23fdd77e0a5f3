"""Any MyHDL block to Verilog or VHDL-93, byte for byte the same each time, around MyHDL's slow corners."""

import gc
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from myhdl import _block, _simulator

from codesign.files import MARK
from codesign.gateware.bench import MYHDL_LOCK
from codesign.gateware.myhdl_support import mend_myhdl

Language = Literal["verilog", "vhdl"]
COMMENT = {"verilog": "//", "vhdl": "--"}

_MYHDL_NAMES = {"verilog": "Verilog", "vhdl": "VHDL"}
#: Strict VHDL-93 takes no sum as the bound of a range of plain integers, and MyHDL writes `0 to 8-1`.
_SUM_AS_BOUND = re.compile(r"(?<=\d to )(\d+)-1\b")
#: MyHDL declares a nested block's signals in the order of its local variables, which differs between Pythons.
_DECLARATIONS = re.compile(r"(?m)(?:^(?:reg|wire) .*;\n)+")
#: It lists what a process is sensitive to in the order of a set.
_SENSITIVITY = re.compile(r"(?:(?<=always @\()|(?<=: process \())\w+(?:, \w+)+(?=\))")


def convert_block(make_block: Callable[[], Any], name: str, language: Language) -> dict[str, str]:
    """The files of a block, by name, in the order in which a compiler needs them."""
    mend_myhdl()
    with MYHDL_LOCK, tempfile.TemporaryDirectory() as folder, _without_garbage_collection():
        # MyHDL reads the source of the whole call stack for every process, and a new thread's is short.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(_convert, make_block, name, language, folder).result()
        paths = sorted(Path(folder).iterdir(), key=lambda path: path.stem == name)
        header = (
            f"{COMMENT[language]} {MARK} from its MyHDL description. Change the model, not this file.\n\n"
        )
        return {path.name: header + _mended(_tidied(path.read_text(encoding="utf-8"))) for path in paths}


def _convert(make_block: Callable[[], Any], name: str, language: Language, folder: str) -> None:
    # MyHDL numbers instances across all that a process has built, which would rename their signals.
    _block._name_set.clear()
    _block._inst_name_set.clear()
    for kind in _simulator._blocks:
        kind.calls = 0
    known = len(_simulator._signals)
    # Initial values would need VHDL-2008. Options stick from one call to the next, so all are given.
    options: dict[str, Any] = {"initial_values": False, "no_myhdl_header": True, "header": ""}
    options |= {"testbench": False, "timescale": "1ns/1ps"} if language == "verilog" else {}
    with warnings.catch_warnings():
        # Unused ports are part of the interface, and MyHDL's own deprecations are not the user's affair.
        warnings.simplefilter("ignore")
        top = make_block()
        top._clear = lambda: None  # It would build everything again, to undo what has not happened.
        top.convert(hdl=_MYHDL_NAMES[language], path=folder, name=name, **options)
    del _simulator._signals[known:]


def _mended(text: str) -> str:
    def by_name(run: re.Match[str]) -> str:
        lines = run[0].splitlines(keepends=True)
        return "".join(sorted(lines, key=lambda line: re.sub(r"\[.*?\]|;", "", line).split()[-1]))

    text = _SENSITIVITY.sub(lambda names: ", ".join(sorted(names[0].split(", "))), text)
    return _DECLARATIONS.sub(by_name, _SUM_AS_BOUND.sub(lambda bound: str(int(bound[1]) - 1), text))


def _tidied(text: str) -> str:
    """Without trailing spaces or runs of blank lines."""
    lines = [line.rstrip() for line in text.strip().splitlines()]
    return "".join(f"{line}\n" for before, line in zip(["", *lines], lines, strict=False) if line or before)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """MyHDL makes an object of every word of memory, and searching them for garbage doubles the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
