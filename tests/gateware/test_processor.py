"""The programmable core gives the codes of each model's own core, as one piece of HDL."""

import json
from dataclasses import replace

import numpy as np
import pytest

from codesign.control.training import train
from codesign.datapath import build_datapath
from codesign.datapath.compiler import misfit
from codesign.datapath.program import Program
from codesign.errors import InputError
from codesign.export.stimuli import synthetic_inputs
from codesign.export.verify import Vectors, myhdl_vectors
from codesign.export.verilator import missing_verilator
from codesign.gateware.bench import IDLE, reset_edges, run_clocks, update_edges
from codesign.gateware.core import build_core
from codesign.law import load_model
from codesign.study import verification
from codesign.study.simulation import simulate
from tests.agreement import assert_hdl_agrees, checked_vectors
from tests.random_models import inputs_like_training, random_model
from tests.support import REFERENCE_MODEL, RELEASED, SHORT_RUN, as_options, command, reference_model
from tests.tuned_models import random_tuned_model

PROGRAMMABLE = {"core.programmable": True}
#: Quicker to simulate.
SMALL = PROGRAMMABLE | {"core.instructions": 512, "core.constants": 128, "core.data_words": 512}


def released(name, settings=PROGRAMMABLE):
    model = load_model(RELEASED / f"{name}.model.yaml")
    return model.on(model.design.with_settings(settings))


def short_vectors(core, seed):
    """A program takes many clocks, so it is loaded once, and given few updates."""
    wild = synthetic_inputs(core, 2, seed).values()
    return checked_vectors(
        core, seed, {"all": np.vstack([inputs_like_training(core.datapath, 12, seed), *wild])}
    )


@pytest.mark.slow
def test_one_text_runs_every_kind_of_controller_one_after_another(simulators):
    design = reference_model(PROGRAMMABLE).design
    gains = {"controller.method": "pid", "controller.pid": {"p": 1e-3, "i": 20, "d": 1e-9}}
    models = [released(name) for name in ("linear", "two-step", "auto")]
    models += [
        train(design.with_settings(gains), assess=False),
        released("linear", PROGRAMMABLE | {"core.adapt": True}),
    ]
    cores = [
        build_core(model) for model in (*models, *(random_model(seed, design=design) for seed in (1, 2)))
    ]
    assert len({core.source for core in cores}) == len({core.ports for core in cores}) == 1
    assert len({core.program for core in cores}) == len(cores)
    runs = [short_vectors(core, 0) for core in cores]
    inputs, outputs = ([row for run in runs for row in run[side]] for side in (0, 1))
    assert_hdl_agrees(cores[0], Vectors(inputs, outputs, {"all": 0}))


def test_the_automatic_design_is_done_within_40_clocks():
    assert build_core(released("auto")).latency_clocks <= 40


@pytest.mark.parametrize("seed", [3, 7])
@pytest.mark.slow
def test_other_widths_and_several_actuators_agree_in_every_language(simulators, seed):
    core = build_core(random_model(seed, SMALL | {"core.adapt": seed == 7}))
    assert_hdl_agrees(core, short_vectors(core, seed))


@pytest.mark.parametrize("seed", [2, 5, 6])
@pytest.mark.slow
def test_integrators_curves_and_standing_by_give_the_same_codes(seed):
    model = random_tuned_model(seed, SMALL | {"core.adapt": seed == 5})
    short_vectors(build_core(build_datapath(model, dither=seed == 6, tracking=seed == 6)), seed)


def test_it_shows_what_it_has_learned():
    wide = {"core.adapt": True, "actuators.u.range": ["20 mA", "-20 mA"]}
    core = build_core(reference_model(SMALL | wide))
    rows, program = inputs_like_training(core.datapath, 20, 0), Program(core.datapath)
    program.run(rows)
    shown = [row[-1] for row in myhdl_vectors(core, {"trained": rows}).outputs]
    assert shown[-len(program.learned()) :] == program.learned()
    assert np.count_nonzero(program.learned()) > 5


def test_a_program_that_breaks_off_never_runs_and_the_next_needs_no_reset():
    old, new = (build_core(released(name, SMALL)) for name in ("linear", "two-step"))
    rows, seen, results = inputs_like_training(new.datapath, 5, 0), [], []

    def loading(words):
        for address, word in words:
            yield {"load": 1, "load_address": address, "load_data": word, "start": 0}
        yield {"load": 0}

    def script(signals):
        yield from reset_edges(old)
        yield {"start": 1, "enable": 1}  # The load breaks into this update.
        yield from loading(new.program[:-1])
        for edge in [{"start": 1}, *[{"start": 0}] * 2 * new.min_period_clocks]:
            yield edge
            seen.append([int(signals[name]) for name in ("loaded", "done", "u_u")])
        yield from loading(new.program)
        yield from [IDLE] * (new.min_period_clocks - 1)
        for row in rows.tolist():
            results.append([])
            yield from update_edges(new, signals, row, new.min_period_clocks, results[-1])

    run_clocks(new, script)
    assert seen == [[0, 0, new.model.design.actuators["u"].neutral_code]] * len(seen)
    assert results == Program(new.datapath).run(rows).tolist()


def test_a_model_that_does_not_fit_is_refused_with_the_numbers():
    needs = build_core(released("auto")).stored.needs
    small = released("auto", PROGRAMMABLE | {"core.instructions": 32, "core.data_words": 64})
    message = f"{needs.instructions} instructions where it has 32, and {needs.data_words} data words where"
    with pytest.raises(InputError, match=f"{message} it has 64; raise core.instructions and core.data_words"):
        build_core(small)
    assert "instructions where it has 32" in misfit(small)
    assert misfit(released("auto")) is None
    with pytest.raises(InputError, match=f"50 clocks at 10 MHz, and the program needs {needs.instructions};"):
        build_core(released("auto", PROGRAMMABLE | {"timing.clock": "10 MHz"}))


def test_the_default_sizes_hold_a_long_dead_time_with_learning():
    model = random_tuned_model(1, PROGRAMMABLE | {"core.adapt": True})
    assert misfit(replace(model, horizon=100, tuned=replace(model.tuned, lookahead=130))) is None


def test_convert_writes_the_program_and_hdl_that_does_not_depend_on_it(tmp_path):
    for name, options in (("linear", ["--adapt"]), ("auto", ["--set=timing.clock=80MHz"])):
        model = "--model", RELEASED / f"{name}.model.yaml"
        assert command("convert", "--programmable", *model, *options, "--out", tmp_path / name).status == 0
    for file in ("ngrc_core.v", "ngrc_core.vhd"):
        assert (tmp_path / "linear" / file).read_bytes() == (tmp_path / "auto" / file).read_bytes()
    manifest, core = (
        json.loads((tmp_path / "auto" / "ngrc_core.json").read_text()),
        build_core(released("auto")),
    )
    assert manifest["program"] == [list(pair) for pair in core.program]
    assert 0 <= np.min(manifest["program"]) <= np.max(manifest["program"]) < 2**32
    assert (manifest["latency_clocks"], manifest["lookahead"]) == (core.latency_clocks, 2)


@pytest.mark.slow
def test_in_closed_loop_the_verilog_gives_the_fast_engines_run(need, tmp_path):
    need("verilator", missing_verilator(), present=missing_verilator() is None)
    options = "--model", REFERENCE_MODEL, *as_options(SHORT_RUN), "--out", tmp_path, "--json"
    run = command("simulate", "--programmable", "--vcd=1ms:1.005ms", *options).json
    fast = simulate(reference_model(SHORT_RUN | PROGRAMMABLE), engine="fast")
    assert (run["engine"], run["stable"], run["rmse"]) == ("verilator", True, fast.score.rmse)
    assert " total " in (tmp_path / "core.vcd").read_text()


def test_verify_checks_the_stored_program_too(simulators, monkeypatch, tmp_path):
    monkeypatch.setitem(verification.verify.__kwdefaults__, "updates", 2)
    options = "--model", RELEASED / "linear.model.yaml", *as_options(SMALL), "--json"
    command("convert", *options, "--gain=0.5", "--out", tmp_path)
    found = command("verify", *options, "--rtl", tmp_path)
    outcomes = [found.json[part]["outcome"] for part in ("verilog", "vhdl", "c", "program")]
    assert (found.status, outcomes) == (1, ["passed", "passed", "failed", "failed"])
