"""Responses measured through a function, against the transfer functions that it was made from."""

import numpy as np
import pytest
import scipy

import codesign
from codesign.control.live.function import FunctionPlant
from codesign.control.live.procedure import without_plant
from codesign.control.live.response import loop_response
from codesign.errors import InputError, ToolError
from tests.board.tank import tuned_tank
from tests.support import design_of

PERIOD = 1e-4
W = 2 * np.pi * 200
RESONANCE = [[0, 1], [-(W**2), -2 * 0.025 * W]], [[0], [2 * W**2]], [[1, 0]]
LAG = [[-300]], [[600]], [[1]]


class Plant:
    def __init__(self, a, b, c, noise=1e-3, period=PERIOD, wander=0.0):
        self.a, self.b, self.c = (np.array(each, float) for each in (a, b, c))
        system = self.a, self.b, self.c, np.zeros((len(c), len(b[0])))
        self._a, self._b, *_ = scipy.signal.cont2discrete(system, period)
        self.state, self.rng, self.noise, self.wander = (
            np.zeros(len(a)),
            np.random.default_rng(1),
            noise,
            wander,
        )
        self.commands, self.readings = [], []

    def __call__(self, commands):
        self.state = self._a @ self.state + self._b @ commands + self.wander * self.rng.standard_normal()
        self.commands.append(commands)
        self.readings.append(self.c @ self.state + self.noise * self.rng.standard_normal(len(self.c)))
        return self.readings[-1]

    def misses(self, response):
        """The share of the points that are coherent, and their worst errors in dB and degrees."""
        s = 2j * np.pi * response.frequencies[:, None, None]
        true = self.c @ np.linalg.solve(s * np.eye(len(self.a)) - self.a, self.b[None])
        sure = response.coherence > 0.95
        ratios = response.values[sure] / true[sure]
        return sure.mean(), abs(20 * np.log10(abs(ratios))).max(), abs(np.angle(ratios, deg=True)).max()


def design(settings=(), sensors="y", actuators="u"):
    content = {
        "sensors": {name: {"range": [-5, 5], "bits": 14, "noise": 1e-3} for name in sensors},
        "actuators": {name: {"range": [-2, 2], "bits": 14} for name in actuators},
        "timing": {"update": PERIOD},
        "controller": {"controls": list(sensors)},
    }
    return design_of(content).with_settings(settings)


def check(plant, response, least=0.9):
    share, decibels, degrees = plant.misses(response)
    assert share >= least
    assert decibels < 0.5
    assert degrees < 3


def test_a_light_resonance_is_measured_within_range_and_saved(tmp_path):
    plant = Plant(*RESONANCE)
    response = codesign.measure_response(design(), plant, out=tmp_path / "r.csv")
    check(plant, response)
    assert len(response.frequencies) == 60
    assert np.abs(plant.readings).max() < 4
    assert plant.commands[-1] == 0
    assert np.median(response.noise[0].density) == pytest.approx(1e-3 * np.sqrt(2 * PERIOD), rel=0.2)
    saved = np.loadtxt(tmp_path / "r.csv", delimiter=",", skiprows=1)
    assert saved[:, 3] == pytest.approx(response.coherence.ravel())


def test_points_that_noise_spoils_are_not_called_coherent():
    plant = Plant(*LAG, noise=0.05)
    response = codesign.measure_response(design({"excitation.rms": 0.3}), plant)
    check(plant, response, least=0.05)
    assert response.coherence.min() < 0.9


def test_a_stepped_sine_keeps_a_limit_and_a_rate():
    plant, limits = Plant(*RESONANCE), {"sensors.y.limits": [-0.5, 0.5], "actuators.u.max_rate": 50}
    response = codesign.measure_response(design(limits), plant, signal="sine", low=100, high=400, points=5)
    check(plant, response)
    assert np.abs(plant.readings).max() < 0.5
    assert abs(np.diff(plant.commands, axis=0)).max() <= 50 * PERIOD


def test_a_relay_gets_only_its_levels():
    plant = Plant(*LAG)
    response = codesign.measure_response(design({"actuators.u.levels": [0, 1]}), plant, low=40, points=12)
    check(plant, response, least=0.7)
    assert set(np.ravel(plant.commands)) == {0, 1}


def test_two_actuators_are_told_apart():
    plant = Plant([[-300, 0], [200, -900]], [[600, -200], [0, 900]], [[1, 0], [0, 1]])
    check(plant, codesign.measure_response(design((), "yz", "uv"), plant, low=40, points=12))


def unstable_tank():
    plant = Plant([[5e3]], [[25e3]], [[1]], noise=1e-4, period=4e-6, wander=3e-4)
    plant.state[0] = 0.5
    tank = lambda commands: plant(commands - 0.5)  # noqa: E731
    return plant, tank, tuned_tank(2.0, 0.1, {"tasks.ripple": {"constant": 0.5}, "actuators.u.rest": 0.4})


def test_feedback_and_a_disturbance_do_not_bias_an_unstable_plant():
    plant, tank, model = unstable_tank()
    check(plant, codesign.measure_response(model.design, tank, model=model, points=20), least=0.3)


def test_without_its_model_that_plant_trips_and_rests():
    plant, tank, model = unstable_tank()
    with pytest.raises(ToolError):
        codesign.measure_response(model.design, tank)
    assert plant.commands[-1] == pytest.approx(-0.1, abs=1e-4)


def test_a_running_loop_gives_its_gain():
    model, plant = tuned_tank(1.0, 0.1), Plant([[-25e3]], [[25e3]], [[1]], noise=1e-4, period=4e-6)
    plant.state[0] = 0.5
    live = FunctionPlant(without_plant(model.design), plant, None, real_time=False)
    measured = loop_response(live, model, np.array([0.5]))
    z, pole = np.exp(2j * np.pi * measured.loop.frequencies * 4e-6), np.exp(-0.1)
    true, sure = (1 + 0.1 / (z - 1)) * (1 - pole) / (z - pole), measured.coherence > 0.95
    assert sure.mean() > 0.8
    assert measured.loop.gain.ravel()[sure] == pytest.approx(true[sure], rel=0.05)
    assert measured.loop.margins.gain_margin == pytest.approx(1 / abs(true[-1]), rel=0.1)


@pytest.mark.parametrize(
    "wrong", [{"high": 6000}, {"low": 0}, {"low": "1 Hz"}, {"low": 1e-5}, {"points": 1}, {"signal": "chirp"}]
)
def test_a_wrong_sweep_is_refused_before_the_plant_is_touched(wrong):
    plant = Plant(*LAG)
    with pytest.raises(InputError):
        codesign.measure_response(design(), plant, **wrong)
    assert not plant.commands
