"""The public functions that turn a model into hardware."""

import warnings
from pathlib import Path

from codesign.api.arguments import check_arguments
from codesign.design import Design
from codesign.errors import printable
from codesign.export.hdl import core_files
from codesign.files import save_files
from codesign.gateware import core as gateware
from codesign.gateware.core import Core
from codesign.gateware.myhdl_support import mend_myhdl
from codesign.law import Model
from codesign.study.hardware import check_stable, tried_on


def build_core(model: Model, *, design: Design | None = None, force: bool = False) -> Core:
    """The controller as a MyHDL block, `core.block(**core.signals())`, for designs and test benches."""
    check_arguments(model, Model)
    check_arguments(design or model.design, Design)
    tried = tried_on(model, design or model.design)
    check_stable(tried, "the model", force=force, option="force=True")
    for text in tried.training.warnings:
        if text not in model.training.warnings:
            warnings.warn(printable(text), stacklevel=2)
    mend_myhdl()  # The user may convert it with MyHDL's own functions.
    return gateware.build_core(tried)


def convert(
    model: Model, folder: str | Path, *, design: Design | None = None, force: bool = False
) -> list[Path]:
    """Write the core as Verilog, VHDL and C, with its manifest, and return the files."""
    files = core_files(build_core(model, design=design, force=force))
    save_files(Path(folder), files, force=force)
    return [Path(folder) / name for name in files]
