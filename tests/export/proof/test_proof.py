"""Sound cores are proved, and each that is broken on purpose fails the property that it breaks."""

import importlib.util
import re
import shutil
from functools import cache
from pathlib import Path

import pytest
from vcd.reader import TokenKind, tokenize

from codesign.export.hdl import core_hdl
from codesign.export.proof import Property
from codesign.export.proof.core import prove_core
from codesign.export.proof.equivalence import prove_same
from codesign.export.proof.firmware import prove_firmware
from codesign.export.simulators import ICARUS, Device, play
from codesign.gateware.core import build_core
from codesign.law.curve import Curve
from codesign.study import verification
from tests.cavity import given_lock
from tests.law.test_constraints import CASES, model_with
from tests.support import REFERENCE_MODEL, ROOT, as_options, command, reference_model
from tests.tuned_models import random_tuned_model, with_dead_time

LIMITED = {"actuators.u.limits": ["-0.5 mA", "0.5 mA"]}
MODELS = {
    "limited": lambda: reference_model(LIMITED),
    "adapt": lambda: reference_model({"core.adapt": True, "core.multipliers": 2}),
    "ring": lambda: with_dead_time(random_tuned_model(1, {"core.multipliers": 2})),
    "lock": given_lock,
    "wide": lambda: model_with(
        CASES["rate"][0] | {"actuators.u.bits": 20}, curves={"u": Curve((-4.0, 0.0, 4.0), (-1.2, 0.0, 6.0))}
    ),
    "curve": lambda: model_with(*CASES["creep"], curves={"u": Curve((-4.0, 0.0, 4.0), (-2.0, 0.0, 6.0))}),
    **{name: lambda name=name: model_with(*CASES[name], state=True) for name in ("rate", "creep", "valve")},
}


@pytest.fixture
def tools(need, monkeypatch):
    for package in ("yowasp_yosys", "z3"):
        need(package, "pip install '.[prove]'", present=importlib.util.find_spec(package) is not None)
    monkeypatch.setitem(verification.verify.__kwdefaults__, "updates", 30)


@cache
def exported(name):
    core = build_core(MODELS[name]())
    (verilog,) = core_hdl(core, "verilog").values()
    return core, verilog


def edited(text, old, new):
    changed, count = re.subn(old, new, text)
    assert count
    return changed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("adapt", []),
        ("ring", []),
        ("lock", []),
        ("curve", [Property.RATE]),
        ("wide", [Property.RATE]),
        ("creep", [Property.RATE]),
        ("valve", [Property.LEVELS, Property.DWELL]),
    ],
)
def test_a_sound_core_is_proved(tools, name, own):
    findings = prove_core(*exported(name))
    assert [each for each in findings if each.outcome != "proved"] == []
    assert {Property.LIMITS, Property.WRAP, *own} <= {each.property for each in findings}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "old", "new", "broken"),
    [
        ("limited", r"< 16945\b", "< 16944", Property.LIMITS),
        ("limited", r"(?s)(if \(rst\) begin.*?command_u <=) 33190", r"\1 33191", Property.RESET),
        ("limited", r"in_enable <= 0;", "in_enable <= 1;", Property.ENABLE),
        ("limited", r"c_ready <= 0;", "c_ready <= 1;", Property.FAULT),
        (
            "limited",
            r"assign done = done_q;",
            "reg q; always @(posedge clk) q <= done_q && !rst; assign done = q;",
            Property.DONE,
        ),
        ("limited", r"assign done = done_q;", "assign done = 0;", Property.DONE),
        ("limited", r"in_enable <= 0;", "in_enable <= 0; command_u <= 33190;", Property.HOLD),
        ("limited", r"\[39-1:0\] sum39", "[36-1:0] sum39", Property.WRAP),
        ("rate", r"\b102\b", "103", Property.RATE),
        ("creep", r"l_n_count_u <= 3", "l_n_count_u <= 2", Property.RATE),
        ("valve", r"l_n_wait_u <= 2", "l_n_wait_u <= 1", Property.DWELL),
        ("valve", r"= 1024;", "= 1023;", Property.LEVELS),
    ],
)
def test_a_broken_core_fails_that_property_alone(tools, name, old, new, broken):
    core, verilog = exported(name)
    findings = prove_core(core, edited(verilog, old, new))
    assert [each[:2] for each in findings if each.outcome != "proved"] == [(broken, "failed")]


_LATE = "reg [15:0] q; always @(posedge clk) q <= rst ? {rest} : command_u; assign u_u = q;"
_TIRED = (
    "reg [7:0] n; always @(posedge clk) n <= rst ? 0 : n + (n < 255); assign u_u = n < 255 ? command_u : 0;"
)


@pytest.mark.slow
@pytest.mark.parametrize(("output", "broken"), [(_LATE, Property.RATE), (_TIRED, Property.RESET)])
def test_a_change_away_from_done_hides_no_other_fault(tools, monkeypatch, output, broken):
    monkeypatch.setattr("codesign.export.proof.core._failures", lambda *_: ())
    core, verilog = exported("rate")
    output = output.format(rest=core.model.design.actuators["u"].neutral_code)
    findings = prove_core(core, edited(edited(verilog, r"\b102\b", "103"), "assign u_u = .*", output))
    assert {Property.HOLD, broken} <= {each.property for each in findings if each.outcome == "not proved"}


@pytest.mark.slow
def test_a_fault_too_late_for_the_search_is_not_proved(tools, monkeypatch):
    monkeypatch.setattr("codesign.export.proof.core._SEARCH_CLOCKS", 0)
    monkeypatch.setattr("codesign.export.proof.core._SEARCH_UPDATES", 2)
    core, verilog = exported("rate")
    aging = "reg [39:0] age; always @(posedge clk) age <= rst ? 0 : age + (age < 40'd1000000000);"
    late = edited(verilog, "assign done = done_q;", f"{aging} assign done = done_q && age < 40'd1000000000;")
    assert {each.property: each.outcome for each in prove_core(core, late)}[Property.DONE] == "not proved"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("endmodule", "", "yosys failed"),
        ("posedge", "negedge", "rising edge"),
        (r"\bx_V2\b", "x", "port x_V2"),
    ],
)
def test_nothing_is_proved_of_text_that_is_not_understood(tools, old, new, reason):
    core, verilog = exported("limited")
    findings = prove_core(core, edited(verilog, old, new))
    assert {(each.outcome, reason in each.detail) for each in findings} == {("not proved", True)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "old", "new", "outcome", "detail"),
    [
        ("limited", r"> 49436\b", ">= 49437", "proved", ""),
        ("ring", "endmodule", "wire [18:0] spare = command_u0; endmodule", "proved", ""),
        ("limited", r"( w_V2 = -?\d+'sd\d+)", r"\1 + 1", "failed", "differs"),
        ("limited", r"<= 55109\b", "<= 55110", "failed", "guard_near_V"),
        ("limited", "assign done = done_q;", "assign done = done_q && !done;", "not proved", "loop"),
    ],
)
def test_an_edit_passes_only_if_it_changes_nothing(tools, name, old, new, outcome, detail):
    verilog = exported(name)[1]
    finding = prove_same(edited(verilog, old, new), verilog, "ngrc_core")
    assert (finding.outcome, detail in finding.detail) == (outcome, True)


def rows_of(path):
    """Each signal's value at each falling edge of a VCD file."""
    names, values, rows = {}, {}, []
    with Path(path).open("rb") as file:
        for token in tokenize(file):
            if token.kind is TokenKind.VAR:
                names[token.var.id_code] = token.var.reference
            elif token.kind in (TokenKind.CHANGE_SCALAR, TokenKind.CHANGE_VECTOR):
                values[names[token.data.id_code]] = int(token.data.value)
            elif token.kind is TokenKind.CHANGE_TIME and values and not values["clk"]:
                rows.append(dict(values))
    return [*rows, values]


@pytest.mark.slow
def test_a_limit_1_ua_too_wide_fails_with_a_waveform_that_icarus_repeats(tools, simulators, tmp_path):
    given = "--model", REFERENCE_MODEL, *as_options(LIMITED)
    core, verilog = exported("limited")
    wide = edited(
        verilog, r"\b49436\b", str(49436 + round(1e-6 / abs(core.model.design.actuators["u"].step)))
    )
    shutil.copytree(ROOT / "rtl", tmp_path, dirs_exist_ok=True)
    (tmp_path / "ngrc_core.v").write_text(wide)
    outcome = command("verify", *given, "--prove", "--rtl", tmp_path, "--out", tmp_path / "out", "--json")
    failed, _ = (each for each in outcome.json["properties"] if each["outcome"] != "proved")
    assert (outcome.status, outcome.json["passed"], len(outcome.json["proved"])) == (1, False, 6)
    assert f"failed: {Property.LIMITS.value}" in outcome.err
    rows, device = rows_of(failed["waveform"]), Device({"ngrc_core.v": wide}, "ngrc_core", core.ports)
    inputs = [[row[port.name] for port in device.inputs] for row in rows[:-1]]
    commands = [outputs[-1] for outputs in play(ICARUS, device, inputs)]
    assert commands == [row["u_u"] for row in rows[1:]]
    assert max(commands) > 49436


@pytest.mark.slow
def test_the_shipped_rtl_is_proved(tools):
    outcome = command("verify", "--model", REFERENCE_MODEL, "--prove", "--rtl", ROOT / "rtl", "--json")
    assert (outcome.status, outcome.json["passed"], len(outcome.json["proved"])) == (0, True, 8)


@pytest.mark.slow
def test_no_program_can_pass_the_firmwares_limits(tools):
    small = {"core.programmable": True, "board.capture_rows": 512, "board.table_rows": 512}
    core = build_core(reference_model(LIMITED | small))
    assert [each[:2] for each in verification.prove(core)] == [(Property.FIRMWARE, "proved")]


@pytest.mark.slow
def test_a_project_is_held_to_the_designs_limits(tools):
    assert command("verify", "--prove", "--rtl", ROOT / "quartus").status == 0
    narrower = command("verify", "--prove", "--rtl", ROOT / "quartus", *as_options(LIMITED))
    assert (narrower.status, "outside 16945 to 49436" in narrower.out) == (1, True)
    verilog = (ROOT / "quartus" / "ngrc_firmware.v").read_text()
    eager = edited(verilog, r"if \(\w+loop_issue\)(?= begin\s+\w+waiting)", "if (1)")
    assert "before any has been limited" in prove_firmware(eager, [(0, 65535)]).detail
    bypassed = edited(verilog, r"(?<=shifter <= )\w+loop_codes_1", "firmware0_sequencer0_source0_wanted")
    assert "from the limiters" in prove_firmware(bypassed, [(0, 65535)]).detail


def test_a_missing_tool_comes_with_its_remedy(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *a: None if name == "z3" else find(name, *a)
    )
    outcome = command("verify", "--model", REFERENCE_MODEL, "--prove")
    assert (outcome.status, "pip install yowasp-yosys z3-solver" in outcome.err) == (1, True)
