"""The fast program, MyHDL, Verilog, VHDL and C give the same bits, and `verify` notices when they do not."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from codesign.datapath import build_datapath
from codesign.datapath.program import Program
from codesign.export import verify
from codesign.export.hdl import core_hdl
from codesign.export.simulators import GHDL, ICARUS, VERILATOR
from codesign.export.verify import check_language, myhdl_vectors
from codesign.gateware.core import build_core
from codesign.study import verification
from tests.agreement import assert_all_agree, outputs_at_done, stimuli
from tests.random_models import inputs_like_training, random_model
from tests.support import REFERENCE_MODEL, ROOT, command, reference_model
from tests.tuned_models import random_tuned_model, with_dead_time


@pytest.fixture
def short_verify(monkeypatch):
    monkeypatch.setitem(verification.verify.__kwdefaults__, "updates", 30)


def random_core(seed, multipliers):
    settings = {"core.adapt": seed % 3 == 1, "core.multipliers": multipliers}
    return build_core(build_datapath(random_model(seed, settings), reloadable=seed % 4 == 2))


@pytest.mark.parametrize("seed", range(12))
def test_random_models_agree_bit_for_bit(simulators, seed):
    assert_all_agree(random_core(seed, [None, 1, 2, 3, 5][seed % 5]), seed)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_random_tuned_models_agree_bit_for_bit(simulators, seed):
    settings = {"core.adapt": seed % 3 == 1, "core.multipliers": [None, 1, 2, 3, 9][seed % 5]}
    datapath = build_datapath(random_tuned_model(seed, settings), reloadable=seed % 4 == 2)
    assert_all_agree(build_core(datapath), seed)


def test_the_papers_law_factored_on_three_multipliers_agrees_bit_for_bit(simulators):
    assert_all_agree(build_core(replace(reference_model({"core.multipliers": 3}), factored=True)), 0)


def test_a_long_choice_of_steps_is_split_and_agrees_bit_for_bit(simulators, monkeypatch):
    monkeypatch.setattr("codesign.gateware.statements._LONGEST_CHAIN", 2)
    core = random_core(1, 1)
    assert "if step < " in core.source
    assert_all_agree(core, 1)


def test_long_delay_lines_are_memories_and_agree_before_and_after_they_fill(simulators):
    core = build_core(with_dead_time(random_tuned_model(1, {"core.multipliers": 2})))
    assert sum(rows for rows, _ in core.memories) > 45
    parts = {
        "long": inputs_like_training(core.datapath, 70, 0),
        "again": inputs_like_training(core.datapath, 25, 1),
    }
    assert_all_agree(core, 0, parts)


@pytest.mark.parametrize("multipliers", [None, 2])
def test_learned_weights_agree_bit_for_bit(simulators, multipliers):
    settings = {"core.adapt": True, "core.multipliers": multipliers, "actuators.u.range": ["20 mA", "-20 mA"]}
    core = build_core(reference_model(settings))
    rows, program = inputs_like_training(core.datapath, 40, 0), Program(core.datapath)
    program.run(rows)
    vectors = myhdl_vectors(core, {"trained": rows})
    # The vectors end by reading every weight at the last output, `learned_data`.
    assert [row[-1] for row in vectors.outputs[-len(program.learned()) :]] == program.learned()
    assert np.count_nonzero(program.learned()) > 5
    for language in ("verilog", "vhdl"):
        assert check_language(core, language, core_hdl(core, language), vectors).outcome == "passed"


def test_without_adapt_the_hdl_has_no_learning():
    for adapt in (False, True):
        (text,) = core_hdl(build_core(reference_model({"core.adapt": adapt})), "verilog").values()
        assert [word in text for word in ("freeze", "restore", "learn")] == [adapt] * 3


@pytest.mark.parametrize("seed", range(20, 26))
@pytest.mark.slow
def test_every_multiplier_count_gives_the_same_codes(seed):
    free = random_core(seed, None)
    parts = stimuli(free, seed, 4)
    expected = outputs_at_done(free, myhdl_vectors(free, parts))
    for count in (1, 2, 4, 7):
        core = random_core(seed, count)
        assert core.multipliers <= count
        np.testing.assert_array_equal(outputs_at_done(core, myhdl_vectors(core, parts)), expected)


@pytest.mark.parametrize(
    ("sensors", "actuators"),
    [
        (["reg", "signal", "V(out)", "θ"], ["output", "in"]),
        (["v", "V", "_v_", "温度"], ["U", "u"]),
        (['a"""b\\', "*/ x -- y??/", "$finish;", "1"], ["clk", "é%s{0}"]),
        (["x" * 79 + "a", "x" * 79 + "b", "x_z1", "x"], ["?", "!"]),
    ],
)
def test_any_names_give_valid_hdl(simulators, sensors, actuators):
    name = '""" */ endmodule \\'
    assert_all_agree(build_core(random_model(3, {"name": name}, sensors=sensors, actuators=actuators)), 0)


def test_no_comment_begins_with_a_users_word():
    core = build_core(random_model(3, sensors=["synthesis translate_off"], actuators=["synthesis full_case"]))
    for language in ("verilog", "vhdl"):
        text = "".join(core_hdl(core, language).values())
        assert "synthesis translate_off" in text
        assert not re.search(r"(//|--)\s*synthesis", text)


def test_the_shipped_rtl_passes(simulators):
    outcome = command("verify", "--model", REFERENCE_MODEL, "--rtl", ROOT / "rtl", "--json")
    assert (outcome.status, outcome.json["passed"]) == (0, True)
    assert outcome.json["c"]["outcome"] == "passed"
    for language in ("verilog", "vhdl"):
        assert outcome.json[language]["outcome"] == "passed"
        assert re.search("closed-loop.*random.*full-scale", outcome.json[language]["detail"])


def corrupted(text, weight):
    """With one weight's constant off by one."""
    datapath = build_datapath(reference_model())
    code = abs(next(node.code for node in datapath.nodes if node.name == weight))
    changed, count = re.subn(rf"(?<![\d.]){code}\b", str(code + 1), text)
    assert count
    return changed


@pytest.mark.parametrize(("broken", "whole"), [("verilog", "c"), ("vhdl", "verilog"), ("c", "vhdl")])
def test_one_wrong_constant_fails_its_language(simulators, short_verify, tmp_path, broken, whole):
    shutil.copytree(ROOT / "rtl", tmp_path, dirs_exist_ok=True)
    path = tmp_path / {"verilog": "ngrc_core.v", "vhdl": "ngrc_core.vhd", "c": "ngrc_core.c"}[broken]
    path.write_text(corrupted(path.read_text(), "w_V2"))
    outcome = command("verify", "--model", REFERENCE_MODEL, "--rtl", tmp_path, "--json")
    assert (outcome.status, outcome.json["passed"]) == (1, False)
    assert (outcome.json[broken]["outcome"], outcome.json[whole]["outcome"]) == ("failed", "passed")
    assert re.search(r"at \w+ \d+.* u_u is \d+ where MyHDL gives \d+", outcome.json[broken]["detail"])


def test_hdl_that_does_not_compile_or_never_resets_fails(simulators):
    core = build_core(reference_model())
    vectors, (text,) = myhdl_vectors(core, stimuli(core, 0)), core_hdl(core, "verilog").values()
    for changed, news in (
        (text[:-200], "iverilog failed"),
        (text.replace("if (rst)", "if (0)"), "undefined"),
    ):
        verdict = check_language(core, "verilog", {"ngrc_core.v": changed}, vectors)
        assert (verdict.outcome, news in verdict.detail) == ("failed", True)


def absent(simulator):
    return simulator._replace(missing=lambda: f"{simulator.name} is missing")


def test_verilator_stands_in_for_icarus(need, monkeypatch):
    need("verilator", VERILATOR.missing(), present=VERILATOR.missing() is None)
    monkeypatch.setitem(verify.SIMULATORS, "verilog", [absent(ICARUS), VERILATOR])
    core = build_core(reference_model())
    vectors, (text,) = myhdl_vectors(core, stimuli(core, 0)), core_hdl(core, "verilog").values()
    verdicts = [
        check_language(core, "verilog", {"ngrc_core.v": source}, vectors)
        for source in (text, corrupted(text, "w_V2"))
    ]
    assert [verdict[1:3] for verdict in verdicts] == [("passed", "Verilator"), ("failed", "Verilator")]


def test_verify_says_what_it_could_not_run(simulators, short_verify, monkeypatch):
    monkeypatch.setitem(verify.SIMULATORS, "vhdl", [absent(GHDL)])
    half = command("verify", "--model", REFERENCE_MODEL)
    assert (half.status, "the vhdl was not run: GHDL is missing" in half.err) == (0, True)
    monkeypatch.setitem(verify.SIMULATORS, "verilog", [absent(ICARUS)])
    none = command("verify", "--model", REFERENCE_MODEL, "--json")
    assert (none.status, none.json["passed"], "nothing was verified" in none.err) == (1, False, True)


def test_a_folder_without_hdl_is_bad_input(tmp_path):
    assert "convert --out" in command("verify", "--model", REFERENCE_MODEL, "--rtl", tmp_path).refusal
