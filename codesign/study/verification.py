"""Checking a controller's exported HDL and C, on a closed-loop run and synthetic inputs, and by proof."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from codesign.board.project.files import firmware_hdl
from codesign.board.project.plan import plan_firmware
from codesign.design import Design
from codesign.errors import InputError
from codesign.export.c_core import SOURCE, c_files
from codesign.export.conversion import Language
from codesign.export.hdl import core_hdl, manifest
from codesign.export.proof import Finding
from codesign.export.proof.core import prove_core
from codesign.export.proof.equivalence import prove_same
from codesign.export.proof.firmware import prove_firmware
from codesign.export.stimuli import failing_inputs, synthetic_inputs
from codesign.export.verify import (
    SIMULATORS,
    Vectors,
    Verdict,
    check_language,
    myhdl_vectors,
)
from codesign.export.verify_c import check_c
from codesign.files import is_file
from codesign.gateware.core import Core, ProgrammedCore, build_core
from codesign.gateware.description import MODULE
from codesign.gateware.firmware import top
from codesign.sim.run import core_inputs, run
from codesign.sim.targets import target_table

_FIRMWARE = f"{top.MODULE}.v"
_UNCONTROLLED_UPDATES = 20
#: A program uses the same few units on every clock, so fewer of its long updates test them as well.
_MOST_PROGRAM_CLOCKS, _FEWEST_UPDATES = 5000, 30


def verify(core: Core, folder: Path | None = None, *, updates: int = 400, seed: int = 0) -> list[Verdict]:
    """A verdict for each language, on the files in `folder` or else on a fresh conversion."""
    if isinstance(core, ProgrammedCore):
        updates = min(updates, max(_MOST_PROGRAM_CLOCKS // core.min_period_clocks, _FEWEST_UPDATES))
    files = {language: _files(core, language, folder) for language in SIMULATORS}
    parts = _closed_loop_inputs(core, 2 * updates, seed) | synthetic_inputs(core, updates, seed)
    if core.model.design.guard.enabled:
        parts["failing"] = failing_inputs(core, updates)
    vectors = myhdl_vectors(core, parts, seed)
    verdicts = [check_language(core, language, files[language], vectors) for language in files]
    return [*verdicts, _check_c(core, folder, vectors), *_check_program(core, folder)]


def prove(core: Core, folder: Path | None = None) -> list[Finding]:
    """What holds of the Verilog. A programmable core has no limits, so its firmware is proved."""
    (fresh,) = core_hdl(core, "verilog").values()
    (verilog,) = [fresh] if folder is None else _read(folder, [f"{MODULE}.v"]).values()
    if isinstance(core, ProgrammedCore):
        design = core.model.design
        findings = [_prove_limiter(design, firmware_hdl(plan_firmware(design).programmable())[0])]
    else:
        findings = prove_core(core, verilog)
    return findings if folder is None else [*findings, prove_same(verilog, fresh, MODULE)]


def is_project(folder: Path) -> bool:
    """Whether it holds a board's firmware, and not a core."""
    return is_file(folder / _FIRMWARE) and not is_file(folder / f"{MODULE}.v")


def prove_project(design: Design, folder: Path) -> list[Finding]:
    return [_prove_limiter(design, _read(folder, [_FIRMWARE]))]


def _prove_limiter(design: Design, files: Mapping[str, str]) -> Finding:
    return prove_firmware(files[_FIRMWARE], [actuator.code_limits for actuator in design.actuators.values()])


def _check_c(core: Core, folder: Path | None, vectors: Vectors) -> Verdict:
    files = c_files(core.datapath)
    if folder is not None and not (folder / SOURCE).exists():
        return Verdict("c", "not run", "", f"{folder} has no {SOURCE}; write it with convert --out")
    return check_c(core, files if folder is None else _read(folder, files), vectors)


def _check_program(core: Core, folder: Path | None) -> list[Verdict]:
    """A programmable core's HDL passes for any model, so the program that is stored with it counts too."""
    if folder is None or not isinstance(core, ProgrammedCore):
        return []
    (text,) = _read(folder, [f"{MODULE}.json"]).values()
    try:
        is_same = json.loads(text)["program"] == manifest(core)["program"]
    except (ValueError, KeyError, TypeError):
        is_same = False
    detail = f"{MODULE}.json {'holds' if is_same else 'does not hold'} the program that was run"
    return [Verdict("program", "passed" if is_same else "failed", "", detail)]


def _files(core: Core, language: Language, folder: Path | None) -> Mapping[str, str]:
    fresh = core_hdl(core, language)
    return fresh if folder is None else _read(folder, fresh)


def _read(folder: Path, names: Iterable[str]) -> dict[str, str]:
    try:
        return {name: (folder / name).read_text(encoding="utf-8", errors="replace") for name in names}
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename}: {error.strerror}; write it with convert --out"
        ) from None


def _closed_loop_inputs(core: Core, updates: int, seed: int) -> dict[str, np.ndarray]:
    design = core.model.design
    if design.plant is None or not design.tasks:
        return {}
    start, end = (
        count * design.timing.update for count in (_UNCONTROLLED_UPDATES, _UNCONTROLLED_UPDATES + updates)
    )
    short = design.with_settings({"run.control_on": start, "run.score_from": start, "run.duration": end})
    same = build_core(core.model.on(short))
    inputs = core_inputs(same, run(same, target_table(short), seed=seed))
    return {"closed-loop": np.pad(inputs, [(0, 0), (0, len(core.datapath.dithers))])}
