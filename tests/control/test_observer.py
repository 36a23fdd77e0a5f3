"""Observer designs, in the LQG benchmark's own loop and beside its rival."""

import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import codesign
from codesign.law import load_model, model_text
from codesign.law.notes import Kind
from tests.agreement import assert_all_agree
from tests.support import design_of

sys.path.insert(0, str(Path(__file__).parents[2] / "tools"))
import benchmark_lqg
from lab_loop import load_loop


@cache
def trained(name, source="recording", method="observer", **settings):
    design, data = benchmark_lqg.design_and_data(load_loop(name), source)
    design = design.with_settings({f"controller.{key}": value for key, value in settings.items()})
    return codesign.train(design, data, controller=method)


def on_the_plant(name, model, settings):
    return codesign.simulate(
        model.on(codesign.load_design(load_loop(name).document, settings)), engine="fast"
    )


@pytest.mark.parametrize(
    ("name", "source", "method"),
    [
        ("gimbal", "recording", "auto"),
        ("beam", "equations", "auto"),
        ("web", "recording", "observer"),
        pytest.param("balancer", "recording", "auto", marks=pytest.mark.slow),
        pytest.param("disk", "equations", "auto", marks=pytest.mark.slow),
        pytest.param("zones", "equations", "observer", marks=pytest.mark.slow),
    ],
)
def test_it_is_as_good_as_an_lqg_and_keeps_its_promise(name, source, method):
    model = trained(name, source, method)
    result = benchmark_lqg.score(load_loop(name), model)
    assert result.ratio < 1.15 and 1 / 1.5 < result.over_expected < 1.5
    assert model.training.margins.peak_sensitivity < 2.1 and not model.training.warnings


def test_it_names_the_tones():
    [note] = [
        note for note in trained("gimbal", "recording", "auto").training.notes if note.kind is Kind.TONES
    ]
    assert "31 Hz" in note and "62 Hz" in note


def test_a_steady_load_leaves_no_offset_unless_the_user_declines_the_integral():
    load = {"disturbances.load": {"step": 0.1, "at": 0, "actuator": "u"}, "disturbances.w1.noise": 0}
    models = trained("turbine"), trained("turbine", integral=False)
    assert not models[1].law.integral.any() and not models[1].training.warnings
    quiet = load | {"disturbances.w2.noise": 0}
    offsets = [abs(on_the_plant("turbine", model, quiet).trace.errors[-2000:].mean()) for model in models]
    assert offsets[0] < 1500 < offsets[1]  # The load is worth 150,000.


def test_the_slow_actuator_keeps_the_fast_one_centred():
    load = {"disturbances.load": {"step": 6, "at": 0, "actuator": "grating"}, "disturbances.w1.noise": 0}
    channels = on_the_plant("laser", trained("laser"), load).trace.recording.rows(4000).channels
    assert channels["grating"].mean() == pytest.approx(-6, abs=0.02)
    assert abs(channels["current"].mean()) < 0.05 * 0.2


def test_it_gives_the_gain_margin_that_is_asked_for():
    margins = trained("web", gain_margin=4).training.margins
    assert 3.96 < margins.gain_margin < 6 and margins.peak_sensitivity < 2.1


@pytest.mark.slow
def test_it_needs_no_more_preview_than_there_is():
    model = trained("flexure", preview=0)
    assert model.lookahead == 0
    assert benchmark_lqg.score(load_loop("flexure"), model).error < 0.1  # The scan's RMS is over 1.


@cache
def shaken_resonance():
    """Its noise calls for a tight loop, which a step of the target saturates."""
    content = {
        "plant": {"equations": {"v": "7000*(u - v)", "x": "2500*r", "r": "2500*(v + 0.02*w - x - 0.004*r)"}},
        "disturbances": {"w": {"noise": 1}},
        "sensors": {"x": {"range": [-4, 4], "bits": 16, "noise": 5e-5}},
        "actuators": {"u": {"range": [-1, 1], "bits": 16}},
        "timing": {"update": "100 us", "dac_latency": "200 us"},
        "controller": {"controls": ["x"], "method": "observer"},
        "excitation": {"rms": 0.02, "cutoff": 3000, "order": 2, "samples": 8000},
        "tasks": {"hold": {"constant": 0}},
        "run": {"control_on": 0, "score_from": "0.1 s", "duration": "0.2 s"},
    }
    design = design_of(content)
    return codesign.train(design, [codesign.record(design)]).on(design)


def test_a_step_that_saturates_does_not_pump_a_resonance():
    model, steps = (
        shaken_resonance(),
        [np.repeat(ends, [100, 2000]) for ends in ([0, 0.9], [-0.9, 0.9], [3, 0])],
    )
    model, law = model.on(model.design.with_settings({"guard": False})), model.tuned
    without = replace(model, tuned=replace(law, state=law.state._replace(windup=None)))

    def worst(each, engine):
        return max(codesign.simulate(each, task=step, engine=engine).score.rmse for step in steps)

    assert worst(model, "fast") < 0.018 and worst(model, "float") < 0.018
    assert worst(without, "fast") > 0.025


def test_its_anti_windup_is_stored_and_is_the_same_in_every_language(tmp_path, simulators):
    model = shaken_resonance()
    (tmp_path / "model.yaml").write_text(model_text(model), encoding="utf-8")
    stored = load_model(tmp_path / "model.yaml")
    assert np.array_equal(stored.law.state.windup, model.law.state.windup)
    assert any("as applied - as wanted" in line for line in stored.equations())
    assert_all_agree(codesign.build_core(stored.on(stored.design.with_settings({"guard": False}))), 0)


@pytest.mark.slow
def test_a_nonlinear_plant_gets_an_observer_with_curves():
    """A valve whose flow goes as the square of its opening, under a pump's two tones."""
    equations = {"q": "25*(10*u*u - q)", "drift": "0.02*(w1 - drift)"}
    equations |= {
        "p": "50*r",
        "r": "50*(0.02*w2 - p - 0.002*r)",
        "g": "115*h",
        "h": "115*(0.004*w3 - g - 0.002*h)",
    }
    content = {
        "plant": {"equations": equations},
        "disturbances": {"w1": {"noise": 1}, "w2": {"noise": 1}, "w3": {"noise": 1}},
        "sensors": {"flow": {"range": [-1, 12], "bits": 16, "noise": 0.003, "measures": "q + drift + p + g"}},
        "actuators": {"u": {"range": [0, 1], "bits": 16}},
        "timing": {"update": 0.01, "dac_latency": 0.03},
        "excitation": {"rms": 0.12, "centre": 0.6},
        "controller": {
            "controls": ["flow"],
            "selection": {"lags": 2, "input_lags": 3},
        },  # Too few for a notch.
        "tasks": {"low": {"constant": 1.5}, "high": {"constant": 7}},
        "run": {"control_on": 0, "score_from": 20, "duration": 80},
    }
    auto, pid = (codesign.train(design_of(content), controller=method) for method in ("auto", "pid"))
    assert auto.law.state and auto.law.curves and auto.training.margins.gain_margin > 1.95
    for task, error in auto.training.expected_rmse.items():
        assert error < min(0.04, pid.training.expected_rmse[task] / 4)  # The tones alone are 0.2.
