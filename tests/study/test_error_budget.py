"""Each limit on a lag that was made to have it, under a given PID."""

import html
import math
from dataclasses import replace

import numpy as np
import pytest

import codesign
from codesign.report.run_report import run_report
from codesign.report.run_summary import score_rows
from codesign.study.simulation import Uncontrolled
from tests.support import design_of

PERIOD, NOISE = 0.01, 1e-3
LAG = {
    "plant": {"parameters": {"a": -20, "load": 0, "hum": 0}},
    "disturbances": {"w": {"noise": 1}, "mains": {"sine": 1, "frequency": 3.3}},
    "sensors": {"y": {"range": [-4, 4], "bits": 16, "noise": NOISE, "measures": "x + d"}},
    "actuators": {"u": {"range": [-2, 2], "bits": 16}},
    "timing": {"update": PERIOD},
    "controller": {"controls": ["y"], "method": "pid", "pid": {"p": 0.2, "i": 4}},
    "tasks": {"job": {"constant": 0}},
    "run": {"control_on": 0, "score_from": 10, "duration": 90},
    "plant.equations": {"x": "a*x + 20*(u + hum*mains)", "d": "-0.2*d + load*w"},
}
WANDERING = {"plant.parameters.load": 2}
SINE = {"tasks.job": {"expression": "0.5*sin(i*6.283185307/400)", "samples": 400}}
HUM = {"plant.parameters.hum": 0.05, "controller.pid": {"p": 2, "i": 20}}


def run(settings):
    known = design_of({"plant": {"equations": LAG["plant.equations"]}} | LAG | settings)
    return codesign.simulate(codesign.train(known), engine="fast")


@pytest.mark.parametrize(
    ("limit", "settings"),
    [
        ("noise", {}),
        ("delay", WANDERING | {"timing.dac_latency": 0.2, "controller.pid": {"p": 0.3, "i": 2.5}}),
        ("range", WANDERING | {"actuators.u.limits": [-0.4, 0.4], "controller.pid": {"p": 2, "i": 20}}),
        ("target", SINE),
        ("margin", HUM | {"timing.dac_latency": 0.04}),
        ("controller", WANDERING),
    ],
)
def test_the_limit_is_named(limit, settings):
    result = run(settings | {"run.stable_below": 1})
    assert result.summary()["limited_by"] == limit
    assert dict(score_rows(result))["Limited by"]


def test_what_the_delay_leaves_is_a_random_walks_change_over_it_whatever_the_gains():
    for gain in (0.5, 2.5):
        budget = run(WANDERING | {"timing.dac_latency": 0.2, "controller.pid": {"i": gain}}).budget
        assert budget.delay == 21
        assert budget.unpredictable == pytest.approx(2 * PERIOD * math.sqrt(21), rel=0.08)


def sensitivity(frequency, a):
    """Of the sampled lag under the PI of `HUM`."""
    z, pole = np.exp(2j * np.pi * frequency * PERIOD), math.exp(a * PERIOD)
    return 1 / (1 + 20 / a * (pole - 1) / (z - pole) * (2 + 20 * PERIOD / (z - 1)))


@pytest.mark.parametrize(("a", "known"), [(-20, Uncontrolled.SIMULATED), (5, Uncontrolled.ESTIMATED)])
def test_a_tone_is_found_with_what_control_takes_off_it(a, known):
    result = run(HUM | {"plant.parameters.a": a})
    [tone], free = result.summary()["tones"]["y"], 0.05 / math.sqrt(2) * 20 / abs(2j * np.pi * 3.3 - a)
    assert result.spectra[1] is known
    assert tone["frequency"] == pytest.approx(3.3, abs=0.01)
    assert tone["uncontrolled_rms"] == pytest.approx(free, rel=0.03)
    assert tone["rms"] == pytest.approx(free * abs(sensitivity(3.3, a)), rel=0.02)


def test_a_boards_spectrum_without_control_is_estimated_and_the_report_says_so(no_pictures):
    simulated = run(WANDERING | SINE | HUM)
    on_board = replace(simulated, dynamics=None)
    true, estimated = (each.spectra[0]["y"] for each in (simulated, on_board))
    assert estimated.uncontrolled[2:].sum() == pytest.approx(true.uncontrolled[2:].sum(), rel=0.03)
    assert true.power.sum() == pytest.approx(simulated.score.rmse**2, rel=0.05)
    assert "estimated through the loop's sensitivity" in html.unescape(run_report(on_board))


@pytest.mark.parametrize("settings", [{}, WANDERING, SINE], ids=["white", "red", "the target's own"])
def test_there_is_no_tone_in_noise_or_in_the_target(settings):
    assert run(settings | {"run.stable_below": 1}).summary()["tones"] == {"y": []}


@pytest.mark.parametrize("settings", [{"run.duration": 11}, {"controller.pid": {"p": -5}}])
def test_a_run_that_is_short_or_unstable_has_no_verdict(settings, no_pictures):
    result = run(settings)
    assert (result.summary()["limited_by"], result.summary()["tones"]) == (None, {})
    assert "What limits" not in run_report(result)
