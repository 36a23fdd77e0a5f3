"""Controllers from a frequency response, judged on the true plant by python-control."""

import shlex
from dataclasses import replace

import control
import numpy as np
import pytest

import codesign
from codesign.control.assessment import assessed
from codesign.control.source import Source
from tests.support import LOGS, command, design_of, verdict_of

PERIOD, HERTZ = 2e-5, np.geomspace(10, 2e4, 601)
S = control.tf("s")
PLANT = sum(
    share / ((S / w) ** 2 + 2 * damping * S / w + 1)
    for share, w, damping in ((0.7, 2e3 * np.pi, 0.025), (0.3, 6.4e3 * np.pi, 0.015))
)
DESIGN = {
    "sensors": {"y": {"range": [-2, 2], "bits": 16, "noise": 1e-4}},
    "actuators": {"u": {"range": [-2, 2], "bits": 16}},
    "timing": {"update": PERIOD},
    "controller": {"controls": ["y"]},
    "tasks": {"hold": {"constant": 0}},
}


def sweep(share=0.01):
    errors = np.random.default_rng(0).standard_normal((2, len(HERTZ))).T @ [share, 1j * share]
    return PLANT(2j * np.pi * HERTZ) * (1 + errors)


@pytest.fixture(scope="module")
def model():
    return codesign.train(design_of(DESIGN), plant=control.frd(sweep(), 2 * np.pi * HERTZ))


def left_of_a_drift(model):
    """Of one at a thirtieth of the first resonance, on the true plant."""
    plant, controller = control.ss(PLANT).sample(PERIOD), codesign.Controller(model)
    drift, state, errors = 0.3 * np.sin(2 * np.pi * 1e3 / 30 * PERIOD * np.arange(4500)), np.zeros(4), []
    for update, moved in enumerate(drift):
        errors.append(plant.C[0] @ state + moved)
        state = plant.A @ state + plant.B @ controller.step([errors[-1]], [0.0], update > 12)
    return np.std(errors[1500:]) / drift.std()


def test_a_drift_below_two_resonances_is_taken_out(model):
    assert left_of_a_drift(model) < 0.005
    assert not model.training.warnings
    assert any("assume a slow drift" in note for note in model.training.notes)


def test_so_it_is_where_the_plant_is_a_system_that_nothing_disturbs():
    model = codesign.train(design_of(DESIGN), plant=PLANT)
    assert left_of_a_drift(model) < 0.005
    assert "assumes a slow drift" in model.training.notes[0] and not model.design.disturbances


def test_the_margins_are_those_of_the_true_loop(model):
    law = codesign.linearize(model)
    z = np.exp(2j * np.pi * np.geomspace(10, 0.5 / PERIOD, 4000) * PERIOD)
    loop = -control.ss(law.A, law.B, law.C, law.D, PERIOD)(z) * control.ss(PLANT).sample(PERIOD)(z)
    assert model.training.margins.peak_sensitivity == pytest.approx(abs(1 / (1 + loop)).max(), rel=0.08)


def test_a_point_that_the_fit_passes_over_still_counts_in_the_margins(model):
    law, values = codesign.linearize(model), sweep()
    response = codesign.FrequencyResponse(HERTZ, sweep()[:, None, None], ("u",), ("y",))
    source = Source(model.design, (), None, 0, response=response)
    hertz = HERTZ[(HERTZ > 4500) & (HERTZ < 12000)]
    gain = control.ss(law.A, law.B, law.C, law.D, PERIOD)(np.exp(2j * np.pi * hertz * PERIOD))
    loop = -gain * PLANT(2j * np.pi * hertz) * np.sinc(hertz * PERIOD) * np.exp(-1j * np.pi * hertz * PERIOD)
    row = np.argmin(abs(abs(loop) - 1))
    values[np.searchsorted(HERTZ, hertz[row])] *= -0.8 / loop[row]
    source.__dict__["fit"] = source.fit._replace(
        response=replace(source.response, values=values[:, None, None])
    )
    facts = assessed(model, source).training
    assert facts.margins.peak_sensitivity == pytest.approx(5, rel=0.3)


def test_a_response_stands_for_the_plant_in_a_run_and_a_recording(model):
    sampled = control.frd(control.ss(PLANT).sample(PERIOD), 2 * np.pi * HERTZ[HERTZ < 5e3])
    result = codesign.simulate(model, plant=control.frd(sweep(), 2 * np.pi * HERTZ), engine="fast")
    assert result.score.stable and result.score.rmse < 3e-4
    channels = codesign.record(model.design, plant=sampled).channels
    expected = control.forced_response(control.ss(PLANT).sample(PERIOD), U=channels["u"]).outputs
    assert np.std(np.clip(expected, -2, 2) - channels["y"]) < 0.02 * expected.std()


def test_a_response_of_other_channels_or_beside_a_recording_is_refused(tmp_path):
    file = LOGS / "response_db.csv"
    assert "give a trace for each pair" in command("train", "--data", file, "--out", tmp_path / "m").refusal
    both = command("identify", "--data", file, "--data", LOGS / "load.csv", "--out", tmp_path / "t")
    assert "give only one kind" in both.refusal


@pytest.mark.parametrize("name", ["response_db.csv", "response_real_imag.csv"])
def test_identify_finds_the_resonance_and_the_gain(name, tmp_path, no_pictures):
    found = command("identify", "--data", LOGS / name, "--out", tmp_path / "twin.yaml", "--json").json
    pole = complex(*found["poles"][0])
    assert (abs(pole) / (2 * np.pi), -pole.real / abs(pole)) == pytest.approx((1000, 0.1), rel=0.01)
    assert found["gains"]["y"]["u"] == pytest.approx(2, rel=0.005)
    assert codesign.load_twin(tmp_path / "twin.yaml").gains["y"]["u"] == pytest.approx(2, rel=0.005)
    assert "1 kHz" in verdict_of((tmp_path / "twin.html").read_text("utf-8"))


@pytest.mark.slow
def test_the_whole_way_from_an_export(tmp_path, monkeypatch, no_pictures):
    monkeypatch.chdir(tmp_path)
    lines = command("new", "stage", "--data", LOGS / "response_real_imag.csv", "--json").json["commands"]
    *_, trained, run = (command(*shlex.split(line)[3:], "--json").json for line in lines)
    assert run["stable"] and not trained["warnings"]
    assert trained["peak_sensitivity"] < 2.3
