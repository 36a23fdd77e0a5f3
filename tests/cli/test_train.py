import re
from pathlib import Path

import numpy as np
import pytest

import codesign
from tests.support import REFERENCE_MODEL, command

TWO_STEP = "--controller=two-step"
COLUMNS = ["--inputs=drive", "--sensors=CH1,CH2"]


@pytest.fixture(scope="module")
def samples():
    channels = codesign.record(codesign.load_design()).channels
    return np.column_stack([5e-6 * np.arange(4000), channels["u"], channels["V1"], channels["V2"]])


@pytest.fixture
def no_twin(monkeypatch):
    """The model is not tried on a twin, which takes far longer than reading and fitting do."""
    monkeypatch.setattr("codesign.control.training.assessed", lambda model, plant: model)


def save(rows, header="time,drive,CH1,CH2", name="lab.csv"):
    np.savetxt(name, rows, "%.12g", ",", header=header, comments="")
    return f"--data={name}"


def weights():
    return codesign.load_model("model.yaml").weights


def test_train_writes_a_model_and_prints_its_facts():
    result = command("train", "--controller=one-step", "--json").json
    assert (result["horizon"], result["gain"], len(result["terms"]), result["terms"][0]) == (1, 0.8, 10, "u")
    assert 2e-3 < result["validation_rmse"] < 3.2e-3
    assert 0 < result["input_gain_error"][0][0] < 0.1 * result["input_gain"][0][0]
    assert codesign.load_model("model.yaml").training.validation_rmse == result["validation_rmse"]
    text = command("train", TWO_STEP).out
    assert "V1(i+2) =" in text
    assert "V/A (standard error)" in text


def test_a_recording_in_other_names_and_units_gives_the_same_model_without_the_plant(samples, no_twin):
    command("train", TWO_STEP)
    expected = weights()
    data = save(samples * [1e3, 1e6, 1e3, 1], "time (ms),drive (µA),CH1 (mV),CH2 (V)")
    outcome = command("train", TWO_STEP, data, *COLUMNS, "--controls=ch1", "--set=plant.parameters.C1=0")
    assert outcome.status == 0
    np.testing.assert_allclose(weights(), expected, rtol=1e-6)


def test_a_missing_value_is_reported_and_no_lag_spans_it(samples, no_twin):
    rows = samples.copy()
    rows[1000:1100, 2] = np.nan
    outcome = command("train", TWO_STEP, save(rows), *COLUMNS, "--json")
    assert re.search(r"warning: lab.csv: .*1002", outcome.err)
    assert outcome.json["validation_rmse"] < 6e-3


def test_another_rate_needs_resample_and_no_time_needs_update(samples, no_twin):
    fine = np.repeat(samples, 2, axis=0)
    fine[:, 0] = 2.5e-6 * np.arange(8000)
    for data, option in (
        (save(fine), "--resample"),
        (save(samples[:, 1:], "drive,CH1,CH2", "untimed.csv"), "--update=5us"),
    ):
        assert option.split("=")[0] in command("train", TWO_STEP, data, *COLUMNS).refusal
        assert command("train", TWO_STEP, data, *COLUMNS, option, "--json").json["validation_rmse"] < 6e-3


@pytest.mark.parametrize(
    ("header", "options", "message"),
    [
        ("time,drive,CH1,CH2", [], "no column 'V1'.*new NAME --data FILE"),
        ("time,drive,CH1,CH2", ["--inputs=drive", "--sensors=CH1"], "--sensors names 1.*new NAME"),
        ("time,drive,CH1,CH2", ["--inputs=CH1", "--sensors=ch1,CH2"], "a column twice"),
        ("time,drive,CH1,CH2", ["--inputs=CH1", "--sensors=drive,CH2"], "CH1 reaches .* outside u's range"),
        ("time,u (V),V1,V2", [], "u is in V, not A"),
        ("time,u,V1,V2", ["--controls=V3"], "'V3' is not a sensor"),
        ("time,u,V1,V2", ["--update=5 V"], "--update: .*give it in s"),
        ("time,u,V1,V2", ["--update=10us"], "--update .*its own time"),
    ],
)
def test_a_recording_that_does_not_fit_is_refused(samples, header, options, message):
    assert re.search(message, command("train", TWO_STEP, save(samples, header), *options).refusal)
    assert not Path("model.yaml").exists()


def test_a_column_may_be_named_by_its_whole_heading(samples, no_twin):
    data = save(samples, "time,drive (A),CH1 (V),CH2 (V)")
    assert command("train", TWO_STEP, data, "--inputs=drive (A)", "--sensors=CH1 (V),CH2 (V)").status == 0


def test_options_for_a_recording_need_one(no_training):
    assert "give one with --data" in command("train", "--inputs=u").refusal


def test_a_design_file_is_not_overwritten_by_a_model(no_training):
    command("new", "model")
    before = Path("model.yaml").read_text()
    assert "is an input" in command("train", "model.yaml").refusal
    assert Path("model.yaml").read_text() == before


def test_measurements_given_as_a_twin_name_the_command_that_makes_one(tmp_path):
    (path := tmp_path / "log.csv").write_text("time,u,y\n0,1,2\n")
    outcome = command("simulate", "--model", REFERENCE_MODEL, "--plant", path, "--out", tmp_path)
    assert outcome.status == 2 and "identify' writes a twin file" in " ".join(outcome.err.split())


def test_a_model_that_a_board_changes_is_told_how_to_train_for_it(tmp_path):
    outcome = command("bitstream", "--model", REFERENCE_MODEL, "--board", "ulx3s", "--out", tmp_path)
    assert "train it with --board ulx3s" in " ".join(outcome.err.split())
