"""The files of a core: Verilog, VHDL, C and the manifest."""

import json
import re
from collections.abc import Sequence
from itertools import compress
from typing import Any

from codesign.datapath.guard import faults
from codesign.design import Converter
from codesign.export.c_core import c_files
from codesign.export.conversion import COMMENT, Language, convert_block
from codesign.files import MARK
from codesign.gateware.core import Core, ProgrammedCore
from codesign.gateware.description import MODULE, Constant
from codesign.law.lock import LockState

MANIFEST_FORMAT = 1

#: How MyHDL drives and declares a wire, and how the language declares a constant.
_CONSTANT_FORMS = {
    "verilog": (
        r"(?m)^assign (?P<name>\w+) = (?P<value>.*);\n",
        r"(?m)^wire (?P<type>.*) (?P<name>\w+);\n",
        "localparam {type} {name} = {sign}{bits}'sd{size};",
    ),
    "vhdl": (
        r"(?m)^ *(?P<name>\w+) <= (?P<value>.*);\n",
        r"(?m)^ *signal (?P<name>\w+): (?P<type>.*);\n",
        "constant {name}: {type} := {value};",
    ),
}


def core_hdl(core: Core, language: Language) -> dict[str, str]:
    files = convert_block(lambda: core.block(**core.signals()), MODULE, language)
    top = list(files)[-1]
    return files | {top: _with_constants(files[top], core.constants, language)}


def _with_constants(text: str, constants: Sequence[Constant], language: Language) -> str:
    """MyHDL's own constants lose their sign in Verilog, so it drives wires. Declare those as constants."""
    driver, declaration, form = _CONSTANT_FORMS[language]
    by_name, values = {constant.name: constant for constant in constants}, {}

    def removed(line: re.Match[str]) -> str:
        values[line["name"]] = line["value"]
        return "" if line["name"] in by_name else line[0]

    def declared(line: re.Match[str]) -> str:
        if (constant := by_name.get(line["name"])) is None:
            return line[0]
        number = {"sign": "-" if constant.code < 0 else "", "size": abs(constant.code)}
        fields = {**line.groupdict(), "value": values[constant.name], "bits": constant.format.bits, **number}
        return f"{form.format(**fields)}  {COMMENT[language]} {constant.note}\n"

    return re.sub(declaration, declared, re.sub(driver, removed, text))


def core_files(core: Core) -> dict[str, str]:
    """All that `convert` writes: both languages, C, the manifest, and the MyHDL that they came from."""
    return {
        **core_hdl(core, "verilog"),
        **core_hdl(core, "vhdl"),
        **c_files(core.datapath),
        f"{MODULE}.json": _manifest_text(core),
        f"{MODULE}.py": f"# {MARK}: the MyHDL that is simulated and converted.\n\n{core.source}",
    }


def _manifest_text(core: Core) -> str:
    """With each word of a program on one line."""
    return re.sub(r"\[\s+(\d+),\s+(\d+)\s+\]", r"[\1, \2]", json.dumps(manifest(core), indent=2)) + "\n"


def manifest(core: Core) -> dict[str, Any]:
    """All that a program needs to drive the core. A port's physical value is `zero + step * code`."""
    datapath, model = core.datapath, core.model
    design = model.design
    specs = {port.name: port for port in core.ports}

    def port(name: str, converter: Converter, zero: float, step: float) -> dict[str, Any]:
        word = {"port": name, "bits": specs[name].bits, "signed": specs[name].signed}
        wraps = {"wraps": True} if getattr(converter, "wraps", False) else {}
        return word | {"zero": zero, "step": step, "unit": converter.unit, **wraps}

    content: dict[str, Any] = {
        "format": MANIFEST_FORMAT,
        "origin": MARK,
        "module": MODULE,
        "clock_hz": design.timing.clock,
        "update_period": design.timing.update,
        "latency_clocks": core.latency_clocks,
        "min_period_clocks": core.min_period_clocks,
        "lookahead": core.lookahead,
        "multipliers": core.multipliers,
        "sensors": {n: port(datapath.sensors[n].name, s, s.zero, s.step) for n, s in design.sensors.items()},
        "targets": {
            n: port(datapath.targets[n].name, s, s.middle, datapath.targets[n].step)
            for n, s in design.controls.items()
        },
        "actuators": {
            n: port(core.command_ports[n], a, a.zero, a.step) | {"neutral_code": a.neutral_code}
            for n, a in design.actuators.items()
        },
        "faults": {code: {"sensor": f.sensor, "cause": str(f)} for code, f in faults(design.sensors).items()},
        "ports": {
            spec.name: {"direction": "out" if spec.output else "in", "bits": spec.bits, "signed": spec.signed}
            for spec in core.ports
        },
    }
    if datapath.lock_state:
        content["lock_states"] = {state.value: state.name.lower() for state in LockState}
    if datapath.learned:
        features = list(compress(datapath.law.features, datapath.law.adaptable))
        names = [(name, str(term)) for name in design.actuators for term in features]
        content["learned"] = [
            {"actuator": name, "feature": feature, "step": offset.step}
            for (name, feature), offset in zip(names, datapath.learned, strict=True)
        ]
    if isinstance(core, ProgrammedCore):
        sizes = core.processor.sizes
        content["sizes"] = {
            key: {"used": used, "available": getattr(sizes, key)}
            for key, used in core.stored.needs._asdict().items()
        }
        content["program"] = [list(pair) for pair in core.program]
    return content
