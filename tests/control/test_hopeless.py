"""Recordings that nothing can control give a verdict, and no traceback and no figure that does not exist."""

import math

import numpy as np
import pytest

import codesign
from codesign.report.run_report import run_report
from codesign.report.run_summary import score_rows
from tests.support import ROOT, design_of

DESIGN = {
    "sensors": {"x": {"range": [-10, 10], "bits": 14}},
    "actuators": {"u": {"range": [-1, 1], "bits": 14}},
    "timing": {"update": 0.01},
    "controller": {"controls": ["x"], "method": "pid"},
    "tasks": {"hold": {"constant": 1}},
}


def test_a_sensor_that_gives_only_noise():
    rng = np.random.default_rng(0)
    data = {"u": np.repeat(rng.uniform(-0.5, 0.5, 300), 5), "x": rng.normal(0, 0.05, 1500)}
    model = codesign.train(design_of(DESIGN), data)
    assert model.known_unstable and model.training.expected_rmse == {"hold": math.inf}
    assert any("u has no effect" in warning for warning in model.training.warnings)


def test_a_long_recording_of_a_very_unstable_plant():
    rng, x = np.random.default_rng(0), np.zeros(4001)
    u = np.repeat(rng.uniform(-0.1, 0.1, 800), 5)
    for i in range(len(u)):
        u[i] -= 1.1 * x[i]
        x[i + 1] = 1.6 * x[i] + u[i] + rng.normal(0, 0.002)
    model = codesign.train(design_of(DESIGN), {"u": u, "x": x[:-1]}, controller="linear")
    assert model.input_gain.item() > 0 and model.training.expected_rmse.keys() == {"hold"}


@pytest.mark.parametrize("settings", [{"actuators.u.gain": 6}, {"plant.initial.x": 1}])
def test_a_lost_run_shows_no_expected_error_and_no_nan(settings, no_pictures):
    held = codesign.load_model(ROOT / "tests" / "fixtures" / "format-2" / "held.model.yaml")
    lost = codesign.train(held.design.with_settings(settings))
    assert lost.training.expected_rmse == {"hold": math.inf}
    result = codesign.simulate(lost, engine="fast")
    assert not any("nan" in text for _, text in score_rows(result))
    report = run_report(result)
    assert "Expected error" not in report and ">nan" not in report
