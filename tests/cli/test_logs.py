"""Logs with a known plant behind them go the whole way, by the commands that `new` prints."""

import shlex
from pathlib import Path

import numpy as np
import pytest

import codesign
from tests.support import LOGS, command


def plant(equations, noise, initial=None):
    """The settings that put a plant into a design."""
    section = {"equations": equations, "initial": initial or {}}
    return {"plant": section} | {f"sensors.{sensor}.noise": rms for sensor, rms in noise.items()}


#: By log: the options of `new`, and the plant behind it. The logs in other styles hold the samples of
#: `time_in_ms.csv`.
PLANTS = {
    "noisy.csv": ([], plant({"y": "(u - y)/20"}, {"y": 0.02})),
    "dead28.csv": ([], plant({"y": "(u(t - 28) - y)/20"}, {"y": 0.002})),
    "dead40.csv": ([], plant({"y": "(u(t - 40) - y)/20"}, {"y": 0.002})),
    "set_wait_read.csv": ([], plant({"y": "(u - y)/5"}, {"y": 0.002})),
    "set_wait_read_white.csv": ([], plant({"y": "(u - y)/5"}, {"y": 0.002})),
    "heater_on_off.csv": ([], plant({"T": "(20 + 0.4*heater - T)/150"}, {"T": 0.02}, {"T": 20})),
    "under_pi.csv": ([], plant({"x": "(u(t - 1) - x)/30", "y": "(x - y)/30"}, {"y": 0.02})),
    "starts_at_rest.csv": ([], plant({"speed": "(10*pwm - speed)/5"}, {"speed": 1})),
    "step_same_stamp.csv": ([], plant({"T": "(20 + 0.6*Q - T)/40"}, {"T": 0.003}, {"T": 20})),
    "time_in_ms.csv": (["--update=10ms"], plant({"speed": "10.536*(pwm - speed)"}, {})),
    "two_heaters.csv": (
        [],
        plant(
            {
                "Temp 1": "(20 + 0.5*`Heater 1` + 0.1*`Heater 2` - `Temp 1`)/50",
                "Temp 2": "(20 + 0.1*`Heater 1` + 0.3*`Heater 2` - `Temp 2`)/50",
            },
            {"Temp 1": 0.1, "Temp 2": 0.1},
            {"Temp 1": 20, "Temp 2": 20},
        ),
    ),
    "load.csv": (
        [],
        plant({"y": "(u + load - y)/20"}, {"y": 0.002})
        | {"disturbances": {"load": {"noise": 1, "cutoff": 0.01, "order": 4}}},
    ),
}


#: The logs that hold only a few steps, and what the warning about each input says.
FEW_STEPS = {
    "step_same_stamp.csv": "only one step",
    "two_heaters.csv": "for a better twin, record fifty or more steps",
}


def next_commands(log):
    """By name, the commands that go on from `new`."""
    lines = command("new", "rig", "--data", LOGS / log, *PLANTS[log][0], "--json", "--force").json["commands"]
    return {words[0]: [*words, "--json"] for words in (shlex.split(line)[3:] for line in lines)}


@pytest.fixture(scope="module")
def made():
    """By command and log, the JSON and the file that it gave."""
    return {}


@pytest.fixture
def run(made):
    """run("train", log) gives that command's JSON and writes its file, but does the work only once."""

    def once(name, log):
        words = next_commands(log)[name]
        file = Path(words[words.index("--out") + 1])
        if (name, log) not in made:
            made[name, log] = command(*words).json, file.read_bytes()
        file.write_bytes(made[name, log][1])
        return made[name, log][0]

    return once


@pytest.mark.parametrize("log", PLANTS)
@pytest.mark.slow
def test_the_controller_holds_the_plant_as_well_as_was_promised(run, log):
    trained, truth = run("train", log), PLANTS[log][1]
    model = codesign.load_model("rig.model.yaml")
    for task, promised in trained["expected_rmse"].items():
        score = codesign.simulate(model, task, design=model.design.with_settings(truth), engine="fast").score
        assert (score.stable, score.rmse < 2.5 * promised) == (True, True), (task, score.rmse, promised)
    advice = [FEW_STEPS.get(log, "no warning") in text for text in trained["warnings"]]
    assert advice == [True] * len(model.design.actuators) * (log in FEW_STEPS), trained["warnings"]


@pytest.mark.parametrize(
    ("log", "dead_time", "lag", "gain"),
    [
        ("dead28.csv", 28, 20, 1),
        ("dead40.csv", 40, 20, 1),
        ("set_wait_read.csv", 0, 5, 1),
        ("set_wait_read_white.csv", 0, 5, 1),
        ("step_same_stamp.csv", 0, 40, 0.6),
        ("time_in_ms.csv", 0, -1 / np.log(0.9), 1),
    ],
)
def test_the_twin_has_the_plants_step_response(run, log, dead_time, lag, gain):
    assert run("identify", log)["for_control"]
    twin = codesign.load_twin("rig.twin.yaml")
    (u,), (y,), rows = twin.inputs, twin.sensors, np.arange(-600, 200)
    response = twin.free_run(codesign.Recording({u: 0.5 * (rows >= 0), y: 0.0 * rows}))[-200:, 0]
    expected = gain * (1 - np.exp(-np.maximum(rows[-200:] - dead_time, 0) / lag))
    assert (response - response[0]) / 0.5 == pytest.approx(expected, abs=0.01)


def test_a_run_on_the_twin_has_the_recordings_noise(run):
    run("identify", "noisy.csv")
    run("train", "noisy.csv")
    assert command(*next_commands("noisy.csv")["simulate"]).json["rmse"] == pytest.approx(0.021, rel=0.1)


def test_a_heater_cannot_cool_fast_enough_for_a_quick_target(run):
    run("identify", "heater_on_off.csv")
    run("train", "heater_on_off.csv")
    quick = "--set=tasks.random={noise: {cutoff: 0.01 Hz, peak: [13.2807], centre: [39.8309]}}"
    outcome = command(*next_commands("heater_on_off.csv")["simulate"], "--task=random", quick)
    heater = np.genfromtxt("out/trace.csv", delimiter=",", names=True)["heater"]
    assert (heater.min(), heater.max()) == pytest.approx((0, 100), abs=0.01)
    assert outcome.json["rmse"] > 1 and "heater is at its limit" in outcome.err


def test_a_plant_at_rest_is_not_clipping():
    outcome = command(*next_commands("starts_at_rest.csv")["train"], "--controller=one-step")
    assert (outcome.status, "clips" in outcome.err) == (0, False)


def test_one_step_control_learns_the_effect_of_an_input_that_was_set_before():
    outcome = command(*next_commands("set_wait_read_white.csv")["train"], "--controller=one-step")
    assert outcome.json["input_gain"] == [[pytest.approx(0.181, abs=0.003)]]
    assert "closed loop," not in outcome.err


def test_a_delay_in_an_equation():
    design = codesign.load_design(LOGS / "delay_equation.yaml", {"excitation.samples": 50})
    u, y = (codesign.record(design).channels[name] for name in "uy")
    assert y[5:] == pytest.approx(np.exp(-0.1) * y[4:-1] + (1 - np.exp(-0.1)) * u[:-5], abs=0.002)
