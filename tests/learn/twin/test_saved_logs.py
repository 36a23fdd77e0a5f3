"""Twins of logs whose plants are known."""

import numpy as np
import pytest

from codesign.data.recorded import ReadOptions, read_log
from codesign.study.identification import identify
from tests.support import LOGS


def identified(name, **options):
    log = read_log(LOGS / name, ReadOptions(**options))
    return identify(log.recordings, log.inputs, log.sensors, controls=log.controls)


def gain_and_lags(twin):
    equation = twin.equation(twin.sensors[0])
    weights = {term.factors[0]: weight for term, weight in equation.items() if term.degree == 1}
    own = [weight for (name, _), weight in sorted(weights.items()) if name in twin.sensors]
    gain = sum(weight for (name, _), weight in weights.items() if name in twin.inputs) / (1 - sum(own))
    return gain, sorted(-twin.interval / np.log(np.roots([1, *np.negative(own)])))


def test_a_step_under_a_drift_shows_both_lags():
    found = identified("step_two_lags.csv", inputs=["Q"], sensors=["T"])
    gain, (fast, slow) = gain_and_lags(found.twin)
    assert (gain, slow) == (pytest.approx(0.7, rel=0.01), pytest.approx(140, rel=0.03))
    assert fast == pytest.approx(20, rel=0.1)  # The drift leaves this one the least certain.
    assert found.rmse("free_run") < 0.25


def test_a_frequency_of_nine_digits():
    gain, lags = gain_and_lags(identified("wavemeter.csv").twin)
    assert [gain, *lags] == pytest.approx([20e6, 0.5], rel=0.02)


@pytest.mark.slow
def test_a_controlled_variable_that_no_input_moves_is_no_disturbance():
    found = identified("thermostat.csv", inputs=["mode"], controls=["indoor"])
    assert found.twin.measured == ("outdoor",)
    assert "no input was found to move indoor" in found.twin.warnings[0]
    assert found.rmse("free_run", "indoor") == pytest.approx(0.6, rel=0.1)
