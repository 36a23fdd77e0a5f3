"""The roles of a log's columns, and the timing of its inputs, on plants that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import cont2discrete, lfilter

import codesign
from codesign.data import read_table
from codesign.data.recorded import ReadOptions, find_roles, read_log
from codesign.data.recording import Recording, excerpt
from codesign.errors import InputError
from tests.support import LOGS

ROWS = 600
PLANTS = {
    "lag": ([1], [5, 1]),
    "slow lag": ([-2], [40, 1]),
    "two lags": ([1], [12, 7, 1]),
    "resonance": ([1], [4, 0.8, 1]),
    "integrator": ([0.1], [3, 1, 0]),
}


def noise(seed, smoothing=0.0):
    values = lfilter([1], [1, -smoothing], np.random.default_rng(seed).normal(size=ROWS))
    return values / values.std()


def steps(seed, length=25):
    return np.repeat(np.random.default_rng(seed).uniform(0, 4, ROWS // length), length)


def response(u, plant="lag"):
    numerator, denominator, _ = cont2discrete(PLANTS[plant], 1)
    return lfilter(numerator[0], denominator, u) + 0.003 * noise(99)


def under_pi(set_point, dither=0.0):
    u, y, state, integral = np.zeros(ROWS), 0.02 * noise(5), 0.0, 0.0
    for k, added in enumerate(dither * noise(6)):
        y[k] += state
        integral += 0.2 * (set_point[k] - y[k])
        u[k] = 1.5 * (set_point[k] - y[k]) + integral + added
        state = 0.9 * state + 0.2 * u[k]
    return u, y


def frame(columns):
    return pd.DataFrame({"time": np.arange(ROWS) / 10} | columns)


def roles(columns, **given):
    return find_roles(read_table(frame(columns)), **given)


@pytest.mark.parametrize("name", ["u", "U2", "u_heater", "Drive", "PWM duty", "Vin", "flow_in", "Q1"])
def test_an_input_is_known_by_its_name(name):
    assert roles({"gain": noise(1), name: noise(2)}).inputs == [name]


@pytest.mark.parametrize("u", [steps(1), noise(1, 0.8)], ids=["steps", "noise"])
def test_or_else_by_the_data(u):
    found = roles({"angle": response(u), "spare": np.zeros(ROWS), "torque": u})
    assert (found.inputs, found.controls, found.left_out) == (
        ["torque"],
        ["angle"],
        {"spare": "never varies"},
    )


def test_a_measured_disturbance_is_known_by_the_data():
    u, load = noise(1, 0.8), noise(2, 0.95)
    found = roles({"u": u, "z": load, "x": response(0.3 * u + load)})
    assert (found.sensors, found.controls, found.disturbances) == (["z", "x"], ["x"], ["z"])


def test_copies_and_counters_are_left_out():
    u, y = steps(1), response(steps(1))
    found = roles({"pwm": u, "duty": 2.55 * u, "C": y, "F": 1.8 * y + 32, "k9": 7 + 20 * np.arange(ROWS)})
    assert (found.inputs, found.sensors, sorted(found.left_out)) == (["pwm"], ["C"], ["F", "duty", "k9"])


@pytest.mark.parametrize(
    "names", ["Setpoint Input Output", "SP PV CV", "w x u", "command position pwm", "targetRPM rpm volts"]
)
def test_a_log_under_a_pid(names):
    set_point, sensor, command = names.split()
    u, y = under_pi(steps(3, 60))
    log = read_log(frame({set_point: steps(3, 60), sensor: y, command: u}), ReadOptions())
    assert (log.inputs, log.sensors, log.input_timing) == ([command], [sensor], "after")
    assert log.recordings[0].closed_loop


def test_an_unused_set_point_is_no_closed_loop():
    log = read_log(frame({"u": steps(1), "y": response(steps(1)), "SP": np.zeros(ROWS)}), ReadOptions())
    assert (log.sensors, log.recordings[0].closed_loop) == (["y"], False)


def test_where_it_cannot_tell_it_asks():
    u, y = under_pi(steps(3, 60))
    for columns in (
        {"a": noise(1), "b": noise(2)},
        {"a": steps(3, 60), "b": y, "c": u},
        {"Input": y, "Output": u},
        {"pump": steps(1), "flow_in": response(steps(1)), "level": noise(1)},
        {"uEst": noise(1), "uVal": noise(2), "yEst": noise(3), "yVal": noise(4)},
    ):
        with pytest.raises(InputError, match=r"name .*with --inputs"):
            roles(columns)


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("u", [steps(1), noise(1), noise(1, 0.8)], ids=["steps", "white", "smooth"])
def test_the_timing_of_the_input_is_found(plant, u):
    y = response(u, plant)
    for timing, logged in (("after", u), ("before", np.roll(u, 1))):
        log = read_log(frame({"u": logged, "y": y}), ReadOptions())
        (recording,) = log.recordings
        assert (log.input_timing, recording.closed_loop) == (timing, False)
        assert recording.channels["u"][-50:].tolist() == u[: ROWS - (timing == "before")][-50:].tolist()


@pytest.mark.parametrize("dither", [0, 0.05, 0.5])
@pytest.mark.parametrize(
    "set_point", [np.ones(ROWS), steps(3, 60), noise(3, 0.98)], ids=["held", "steps", "wandering"]
)
def test_feedback_is_not_taken_for_an_input_that_was_set_before(set_point, dither):
    u, y = under_pi(set_point, dither)
    assert read_log(frame({"u": u, "y": y}), ReadOptions()).input_timing == "after"


def test_the_user_overrules_the_timing():
    path = LOGS / "set_wait_read.csv"
    found, overruled = (read_log(path, ReadOptions(input_timing=given)) for given in (None, "after"))
    assert found.recordings[0].channels["u"].tolist() == overruled.recordings[0].channels["u"][1:].tolist()
    assert ("--input-timing after" in found.remarks[-1], len(overruled.remarks)) == (True, 1)


def test_a_step_before_the_first_row_can_be_stated():
    columns = frame({"Q (%)": np.full(ROWS, 50), "T": 20 + response(np.ones(ROWS))})
    with pytest.raises(InputError, match=r"Q never varies.*--step-from"):
        codesign.read_recordings(columns)
    with pytest.warns(UserWarning, match="at rest before"):
        (recording,) = codesign.read_recordings(columns, "Q", step_from=10)
    assert recording.channels["Q"][-ROWS - 1 :][:2].tolist() == [0.1, 0.5]


def test_a_sensors_error_code_is_a_missing_value():
    y = response(steps(1))
    y[200] = -127
    log = read_log(frame({"u": steps(1), "y": y}), ReadOptions())
    assert (list(map(len, log.recordings)), log.input_timing) == ([200, ROWS - 201], "after")
    assert "row 201: y jumps to -127" in log.warnings[0]
    log = read_log(frame({"u": steps(1), "y (%)": y}), ReadOptions())
    assert "row 201: y jumps to -127 %" in log.warnings[0]


def test_resampling_by_a_large_factor_is_questioned():
    path = LOGS / "time_in_ms.csv"
    with pytest.raises(InputError, match=r"2,000 rows of each.*--time-unit"):
        read_log(path, ReadOptions(update=0.005, resample=True))
    for update, text in ((0.001, "makes 10 rows of each"), (0.3, "keeps one row in 30")):
        assert text in read_log(path, ReadOptions(update=update, resample=True, time_unit="ms")).warnings[0]


def test_the_excerpt_of_a_long_recording_has_its_extremes_and_its_excitation():
    u, y = np.zeros(1_000_000), np.random.default_rng(0).normal(0, 0.01, 1_000_000)
    u[700_000:800_000], y[123_456], y[999_999] = np.arange(100_000) % 2, 5.0, -5.0
    whole = Recording({"u": u, "y": y, "row": np.arange(len(u))}, 0.1, closed_loop=True)
    parts, [note] = excerpt([whole], ["u", "y"])
    rows = np.concatenate([part.channels["row"] for part in parts])
    assert len(rows) == 200_000 and "200,000" in note and {123_456, 999_999} <= set(rows)
    assert u[rows].sum() > u.sum() / 2
    assert all((np.diff(part.channels["row"]) == 1).all() and part.closed_loop for part in parts)
    assert excerpt(parts, ["u", "y"]) == (parts, [])
