import control
import numpy as np
import pytest
from scipy import signal

import codesign
from codesign.errors import InputError
from codesign.plant import plant_dynamics
from tests.support import command, design_of

PERIOD, ROWS = 0.01, 300


def design_for(sensors=("y",), actuators=("u",), **sections):
    """The converters hide nothing, and the core's clocks take no time that counts."""
    content = {
        "sensors": {name: {"range": [-8, 8], "bits": 24} for name in sensors},
        "actuators": {name: {"range": [-1, 1], "bits": 16} for name in actuators},
        "timing": {"update": PERIOD, "clock": "1 GHz"},
        "excitation": {"rms": 0.2, "samples": ROWS},
        "controller": {"controls": [sensors[0]]},
    }
    return design_of(content | sections)


def held(system, commands, late=0, period=PERIOD):
    """python-control's answer to commands that are held, and come so many updates late."""
    sampled = control.c2d(control.ss(system), period) if system.isctime() else system
    commands = np.pad(np.atleast_2d(commands), ((0, 0), (late, 0)))[:, : np.shape(commands)[-1]]
    return control.forced_response(sampled, U=commands).outputs


def close_to(values, tolerance=1e-5):
    return pytest.approx(values, abs=tolerance)


def test_paths_with_their_own_dead_times_a_feed_through_and_a_disturbance():
    transfer = {
        "y": "20e-3 + K*exp(-0.1s)/(0.5s + 1)*u - exp(-0.03s)(s + 1)/(s + 9)*v + load/(s + 2)",
        "w": "exp(-0.05*s)*u",
    }
    sections = {
        "plant": {"transfer": transfer, "parameters": {"K": 1}},
        "disturbances": {"load": {"step": 1}},
    }
    design = design_for(("y", "w"), ("u", "v"), **sections).with_settings({"plant.parameters.K": 2})
    y, w, u, v = (codesign.record(design).channels[name] for name in "ywuv")
    # What passes straight through shows in the reading after its command.
    expected = 0.02 + held(control.tf(2, [0.5, 1]), u, 10) + held(control.tf(1, [1, 2]), np.ones(ROWS))
    expected += held(control.tf(8, [1, 9]), v, 3) - np.pad(v, (4, 0))[:ROWS]
    assert y == close_to(expected)
    assert w == close_to(np.pad(u, (6, 0))[:ROWS])


def test_entries_read_definitions_and_each_other():
    plant = {"transfer": {"y": "(gap + v)/s", "gap": "v - y"}, "define": {"v": "abs(u)"}}
    channels = codesign.record(design_for(plant=plant)).channels
    assert channels["y"] == close_to(held(control.tf(2, [1, 1]), abs(channels["u"])))


def test_a_plant_with_no_state():
    channels = codesign.record(design_for(plant={"transfer": {"y": "3*exp(-0.025*s)*u"}})).channels
    assert channels["y"] == close_to(3 * np.pad(channels["u"], (3, 0))[:ROWS])


def test_new_values_are_not_compiled_again():
    design = design_for(plant={"transfer": {"y": "K*exp(-T*s)/(s + K)"}, "parameters": {"K": 1, "T": 0.1}})
    other = design.with_settings({"plant.parameters.K": 2.5, "plant.parameters.T": 0.3})
    assert plant_dynamics(design).derivatives is plant_dynamics(other).derivatives


def test_resonances_a_hundred_times_apart_behind_six_equal_lags():
    text = "u/((s/6283)^2 + 0.05*s/6283 + 1)/((s/628300)^2 + 0.03*s/628300 + 1)/(s/3e4 + 1)^6"
    timing = {"update": "20 us", "clock": "1000 GHz"}
    channels = codesign.record(design_for(plant={"transfer": {"y": text}}, timing=timing)).channels
    parts = [control.tf(1, [1 / w**2, 2 * z / w, 1]) for w, z in ((0.12566, 0.025), (12.566, 0.015))]
    system = control.series(*map(control.ss, [*parts, *[control.tf(1, [1 / 0.6, 1])] * 6]))
    assert channels["y"] == close_to(held(system, channels["u"], period=1))


def test_two_sensors_of_one_unstable_pole_stay_together_and_the_model_file_loads(tmp_path):
    """Two copies of the pole would part by e**200 in this run."""
    design = design_for(
        ("y", "late"),
        plant={"transfer": {"y": "10/(s - 10)*u", "late": "exp(-0.035*s)*50/((s - 10)*(s + 7))*u"}},
        controller={"controls": ["y"], "transfer": {"u": "3 + 5/s"}},
        tasks={"hold": {"constant": 0.1}},
        run={"control_on": 0, "score_from": 10, "duration": 20},
    )
    codesign.save_model(codesign.train(design), tmp_path / "model.yaml")
    result = codesign.simulate(codesign.load_model(tmp_path / "model.yaml"), engine="fast")
    assert result.score.stable
    assert result.trace.recording.channels["late"][-1] == close_to(0.1 * 5 / 7, 1e-3)
    options = "--model", tmp_path / "model.yaml", "--engine", "fast", "--out", tmp_path / "out"
    assert "improper" in command("simulate", *options, "--set", "plant.transfer.y=s*u").refusal


LAGS = control.tf([2, 30], [1, 4, 30])
SAMPLED = control.c2d(LAGS, PERIOD)


@pytest.mark.parametrize(
    "system",
    [
        LAGS,
        control.ss(LAGS),
        control.zpk(LAGS.zeros(), LAGS.poles(), 2),
        signal.lti([2, 30], [1, 4, 30]),
        signal.lti([2, 30], [1, 4, 30]).to_zpk(),
        signal.lti([2, 30], [1, 4, 30]).to_ss(),
        SAMPLED,
        control.ss(SAMPLED),
        signal.dlti(SAMPLED.num[0][0], SAMPLED.den[0][0]),
        signal.dlti(SAMPLED.num[0][0], SAMPLED.den[0][0], dt=PERIOD).to_zpk(),
    ],
    ids=lambda system: f"{type(system).__name__} {system.dt}",
)
def test_every_form_of_a_system_is_the_same_plant(system):
    channels = codesign.record(design_for(), plant=system).channels
    assert channels["y"] == close_to(held(LAGS, channels["u"]))


def test_a_system_goes_from_the_actuators_to_the_sensors_in_order():
    system = control.tf([[[1], [2]], [[0], [3, 1]]], [[[1, 1], [1, 5]], [[1], [1, 2, 0]]])
    channels = codesign.record(design_for(("y", "w"), ("u", "v")), plant=system).channels
    assert channels["y"] == close_to(held(system[0, 0], channels["u"]) + held(system[0, 1], channels["v"]))
    assert channels["w"] == close_to(held(system[1, 1], channels["v"]))


@pytest.mark.parametrize(("top", "bottom"), [([1, 0.3], [1, 0.5, 0, 0, 0]), ([1, 2, 3], [1, 0, 0, 0])])
def test_a_discrete_system_may_have_delays_and_negative_poles(top, bottom):
    system = control.tf(top, bottom, PERIOD)
    channels = codesign.record(design_for(), plant=system).channels
    assert channels["y"] == close_to(held(system, channels["u"]))


def test_the_converters_act_on_a_discrete_system_as_on_a_continuous_one():
    settings = {"timing.dac_latency": 0.023, "actuators.u.lag": 0.02, "sensors.y.filter": 10}
    design = design_for().with_settings(settings | {"actuators.u.gain": 1.2, "actuators.u.offset": 0.05})
    exact, stepped = (codesign.record(design, plant=each).channels["y"] for each in (LAGS, SAMPLED))
    assert stepped == close_to(exact, 0.01 * exact.std())


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.c2d(LAGS, 0.02), "period is 20 ms, and timing.update is 10 ms"),
        (control.ss(-1, [[1, 1]], 1, [[0, 0]]), "1 by 2 outputs and inputs; give one that goes from u to y"),
        (control.tf([1, 0, 0], [1, 1]), "improper"),
        (signal.lti([], [-1 + 1j], 1), "conjugate"),
        (control.tf(np.nan, [1, 1]), "finite"),
        (control.nlsys(lambda t, x, u, p: -x, inputs=1, outputs=1, states=1), "a linear system"),
    ],
)
def test_a_system_that_does_not_fit_is_refused(system, message):
    with pytest.raises(InputError, match=message):
        codesign.record(design_for(), plant=system)
