"""The closed loop's timing, on a plant simple enough to solve by hand."""

import numpy as np
import pytest

import codesign
from codesign.gateware.core import build_core
from codesign.sim.run import run
from codesign.sim.targets import target_table
from tests.support import reference_model, small_design

#: x(i+1) = x(i) + u(i), less what the loop's delay holds back.
INTEGRATOR = {
    "plant.parameters.a": 0,
    "controller.method": "linear",
    "controller.input_gain": 1,
    "excitation.rms": 0.01,
    "run": {"control_on": 0, "score_from": 0, "duration": "100 us"},
}


@pytest.mark.parametrize("multipliers", [None, 1])
def test_the_loops_delay_holds_the_clocks_that_the_core_takes(multipliers):
    design = small_design(INTEGRATOR | {"timing.clock": "5 MHz", "core.multipliers": multipliers})
    result = codesign.simulate(codesign.train(design), 0.5, engine="myhdl")
    x, u = result.trace.recording.channels.values()
    assert u[0] == pytest.approx(0.5, abs=1e-4)
    assert x[1] == pytest.approx(u[0] * (1 - result.core.latency_clocks / 50), abs=1e-6)


@pytest.mark.parametrize("settings", [{}, {"core.multipliers": 3, "core.adapt": True}])
def test_stopping_the_idle_clock_changes_nothing(settings):
    brief = {"run.control_on": "20 us", "run.score_from": "20 us", "run.duration": "400 us"}
    core = build_core(reference_model(brief | {"timing.clock": "20 MHz"} | settings))
    table = target_table(core.model.design, "origin")
    stopped, running = (run(core, table, engine="myhdl", every_clock=every) for every in (False, True))
    assert core.min_period_clocks < core.model.design.timing.period_clocks / 2
    assert len(np.unique(stopped.commands)) > 40
    np.testing.assert_array_equal(stopped.commands, running.commands)
    np.testing.assert_array_equal(stopped.learned, running.learned)


def test_two_actuators_steer_two_variables_of_an_off_centre_plant():
    sensor, actuator = {"range": [10, 0], "bits": 14}, {"range": [0, 2], "bits": 14}
    equations = {"x": "2e4*(-x + 0.2*y + 3*u + v)", "y": "2e4*(-y - 0.1*x*y + 8*v - u)"}
    design = small_design(
        {
            "plant": {"equations": equations, "initial": {"x": 5, "y": 4.7}},
            "sensors": {"x": sensor, "y": sensor},
            "actuators": {"u": actuator, "v": actuator},
            "controller": {"controls": ["x", "y"], "method": "one-step", "terms": ["1", "x", "y", "x*y"]},
            "tasks": {"apart": {"expression": {"x": "5 + 0.3*sin(i/20)", "y": "4"}}},
            "run.duration": "20 ms",
        }
    )
    score = codesign.simulate(codesign.train(design, gain=0.3), engine="fast").score
    assert max(score.rmse_by_control.values()) < 0.01


def test_a_run_that_would_fill_the_memory_is_refused_before_it_starts():
    model = reference_model({"run.duration": "200 s"})
    with pytest.raises(codesign.InputError, match=r"run\.duration.*shorten the run to 17,142,857 updates"):
        codesign.simulate(model, engine="fast")


def test_prediction_errors_are_the_same_when_a_long_run_is_taken_in_pieces(monkeypatch):
    model = reference_model()
    recording = codesign.record(model.design)
    whole = model.prediction_errors(recording)
    monkeypatch.setattr("codesign.law.model._FEATURES_AT_ONCE", 1000)
    assert len(whole) == len(recording) - 3
    assert model.prediction_errors(recording) == pytest.approx(whole, abs=1e-12)
