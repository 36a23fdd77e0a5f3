"""Limits that are fitted to a plant, judged on loops that are integrated here."""

import json
from functools import cache

import numpy as np
import pytest

import codesign
from codesign.design import load_design
from codesign.law import model_text
from tests.support import ROOT, command

FOLDER = ROOT / "tests" / "fixtures" / "limits"
SHORT = {"run.control_on": 0, "run.score_from": 0.1, "run.duration": 1.2}


@cache
def trained(name, **settings):
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    return codesign.train(load_design(FOLDER / f"{name}.yaml", settings | (SHORT if name == "motor" else {})))


def motor(model, targets):
    """The rows of speed, current and command."""
    controller, speed, current, rows = codesign.Controller(model), 0.0, 0.0, []
    noise = np.random.default_rng(0).normal(0, [0.08, 0.05], (len(targets), 2))
    for target, errors in zip(targets, noise, strict=True):
        (u,) = controller.step(errors + np.array([speed, current]), target)
        rows.append((speed, current, u))
        for _ in range(4):
            current += 5e-5 * (u - 0.25 * current - 0.08 * speed) / 1.2e-3
            speed += 5e-5 * (0.08 * current - 2e-4 * speed) / 9e-4
    assert controller.fault is None
    return np.array(rows).T


def kiln(model, targets):
    controller, wall, air, rows, commands = codesign.Controller(model), 25.0, 25.0, [], [0.0] * 12
    for target, error in zip(targets, np.random.default_rng(0).normal(0, 0.05, len(targets)), strict=True):
        commands.append(controller.step(air + error, target)[0])
        rows.append((air, commands[-1]))
        wall, air = wall + (400 * commands[-13] + 25 - wall) / 120, air + (wall - air) / 12
    return np.array(rows).T


def test_the_motor_keeps_its_current_and_rate_on_larger_steps_than_its_tasks():
    model = trained("motor")
    speed, current, u = motor(model, np.repeat([300, -300], [1500, 2500]))
    assert 19 < abs(current).max() < 20.5
    assert abs(np.diff(u)).max() <= 1
    # At 20 A it would be at 245 by 700 updates after the step, which it is told of ahead.
    assert motor(model, np.repeat([0, 300], [200, 701 + model.lookahead]))[0][-1] > 235
    assert speed[-1] == pytest.approx(-300, abs=3)
    assert not model.training.warnings


@pytest.mark.parametrize("relay", [{}, {"actuators__u__levels": (0, 1), "actuators__u__dwell": 1}])
def test_the_kiln_does_not_pass_its_targets(relay):
    model = trained("kiln", **relay)
    air, u = kiln(model, np.repeat([50, 250], 1200))
    assert air[:1200].max() < 51
    assert air.max() < 252
    assert abs(air[-500:] - 250).max() < 2
    assert not relay or set(u) == {0, 1}
    assert model.training.overshoot["step"] < 0.01
    assert 60 < model.training.settling_time["step"] < 400


@pytest.mark.slow
def test_a_stored_model_is_fitted_to_new_keys(tmp_path):
    settings = {
        "controller.overshoot": None,
        "controller.method": "pid",
        "controller.pid": {"p": 0.008, "i": 5e-4},
    }
    path = tmp_path / "model.yaml"
    path.write_text(model_text(codesign.train(load_design(FOLDER / "kiln.yaml", settings))), encoding="utf-8")

    def run(*more):
        options = "--engine", "fast", "--json", "--out", tmp_path / "out", "--force"
        return json.loads(command("simulate", "--model", path, *options, *more).out)

    assert run()["overshoot"] > 0.05
    assert run("--set", "controller.overshoot=2%")["overshoot"] <= 0.02
    limited = run("--set", "sensors.T.limits=[0, 200]")
    assert (limited["stable"], limited["fault"]) == (True, None)
    assert any("goes to 250, beyond its limits" in text for text in limited["warnings"])


def test_a_limit_that_keeps_the_plant_from_its_target_is_said_in_training():
    pid = {"controller.method": "pid", "controller.pid": {"p": 0.5, "i": 10}}
    design = load_design(FOLDER / "motor.yaml", SHORT | pid | {"sensors.current.limits": [-4, 4]})
    assert any(
        "limits of current keep the plant from" in text for text in codesign.train(design).training.warnings
    )


def test_the_excitation_keeps_the_limits_the_rate_and_the_levels():
    strong = {"excitation.rms": 12, "excitation.cutoff": 200}
    channels = codesign.record(load_design(FOLDER / "motor.yaml", strong)).channels
    assert 10 < abs(channels["current"]).max() < 20
    assert abs(np.diff(channels["u"])).max() <= 1
    relay = {"actuators.u.levels": [0, 1], "actuators.u.dwell": 2}
    u = codesign.record(load_design(FOLDER / "kiln.yaml", relay)).channels["u"]
    assert set(u) == {0, 1}
    assert np.diff(np.flatnonzero(np.diff(u))).min() == 4
    assert u.mean() == pytest.approx(0.4, abs=0.02)


def test_new_gives_a_relay_its_levels(tmp_path):
    command("new", tmp_path / "oven.yaml", "--data", FOLDER / "relay.csv")
    assert load_design(tmp_path / "oven.yaml").actuators["relay"].levels == (0, 1)


@pytest.mark.slow
def test_tuning_keeps_the_limits_from_the_first_command_to_the_last():
    state, rng, rows = np.zeros(2), np.random.default_rng(0), []

    def step(commands):
        for _ in range(4):
            state[1] += 5e-5 * (commands[0] - 0.25 * state[1] - 0.08 * state[0]) / 1.2e-3
            state[0] += 5e-5 * (0.08 * state[1] - 2e-4 * state[0]) / 9e-4
        rows.append((state[1], commands[0]))
        return state + rng.normal(0, [0.08, 0.05])

    design = load_design(FOLDER / "motor.yaml", {"controller.method": "observer", "excitation.rms": 12})
    model = codesign.tune(design, step, budget=20_000)
    current, u = np.array(rows).T
    assert 15 < abs(current).max() < 21
    assert abs(np.diff(u)).max() <= 1
    assert (len(u) <= 20_000, u[-1]) == (True, 0)
    assert abs(motor(model, np.full(1000, 250))[1]).max() < 21
