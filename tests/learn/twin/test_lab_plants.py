"""A twin must have its plant's dynamics, curves, noise and disturbance, and say when it may not."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import dstep, lfilter

import codesign
from codesign.data import Recording
from codesign.design import Name, Term
from codesign.errors import InputError
from codesign.learn.twin import learn_twin, linearised, load_twin, perturbed_twins, twin_text
from codesign.learn.twin.output_error import free_run_errors
from codesign.learn.twin.review import reviewed
from tests.known_plant import DESIGN
from tests.learn.twin.plants import (
    LOAD,
    LOAD_CUTOFF,
    NOISE,
    ROWS,
    curved_sensor,
    lag,
    late_lag,
    recorded,
    smooth,
    twin_of,
)


def step_response(twin, samples, **inputs):
    return dstep(codesign.linearize(twin, inputs), n=samples)[1][0][:, 0]


def noisy(values, size=NOISE):
    return values + size * np.random.default_rng(9).normal(size=len(values))


def test_in_closed_loop_under_a_load_it_finds_the_dead_time_the_lag_and_the_gain():
    _, twin = late_lag()
    assert twin.dead_time == {"u": 12} and not twin.blocks and not twin.warnings
    assert "The dead time of u is 12 samples (6 s)." in twin.notes
    assert step_response(twin, 80) == pytest.approx(1 - 0.9 ** np.maximum(np.arange(80) - 12, 0), abs=0.02)


def test_a_run_on_it_has_the_noise_and_the_load_of_the_recording():
    data, twin = late_lag()
    assert twin.noise["y"] == pytest.approx(NOISE, rel=0.05)
    assert twin.ranges["u"] == (data.channels["u"].min(), data.channels["u"].max())
    settings = {"timing.update": 0.5, "excitation": {"rms": 1e-6, "cutoff": 0.1, "samples": 20_000}}
    design = codesign.load_design({key: DESIGN[key] for key in DESIGN if key != "run"}).with_settings(
        settings
    )
    first, again, other = (
        codesign.record(design, plant=twin, seed=seed).channels["y"][100:] for seed in (0, 0, 1)
    )
    assert (first == again).all() and abs(np.corrcoef(first, other)[0, 1]) < 0.3
    assert first.std() == pytest.approx(LOAD, rel=0.35)
    assert np.diff(first, 2).std() == pytest.approx(6**0.5 * NOISE, rel=0.1)


def test_perturbed_twins_differ_from_it_and_fit_about_as_well():
    data, twin = late_lag()
    first, *others = perturbed_twins(twin, [data])
    errors = [
        np.std(each.one_step(data)[-1000:, 0] - data.channels["y"][-1000:]) for each in (twin, first, *others)
    ]
    assert errors[1:] == pytest.approx([errors[0]] * 3, rel=0.02)
    assert step_response(first, 80) == pytest.approx(step_response(twin, 80), abs=0.02)
    high, low = (step_response(each, 80) - step_response(first, 80) for each in others)
    assert 1e-4 < abs(high).max() < 0.1 and high == pytest.approx(-low, abs=0.2 * abs(high).max())


def test_an_unstable_plant_is_found_under_its_controller():
    twin = twin_of(
        recorded(lambda state, u: state.__setitem__(0, 1.05 * state[0] + 0.1 * u), gains=(3, 0.1, 0))
    )
    assert abs(linearised(twin).poles).max() == pytest.approx(1.05, abs=0.002)
    assert not twin.warnings and "A free run strays" in twin.notes[-1]


def test_a_curved_sensor_gets_the_curve_that_makes_it_linear():
    _, twin = curved_sensor()
    readings = np.linspace(-0.6, 0.6, 7)
    slopes = twin.curves["y"].slope(readings) / np.cosh(readings / 0.4)
    assert slopes == pytest.approx(slopes.mean(), rel=0.1) and max(term.degree for term in twin.terms) == 1
    load = LOAD * smooth(2, LOAD_CUTOFF).mean()
    for level in (0.0, 0.4):
        assert step_response(twin, 100, u=level - load)[-1] == pytest.approx(
            0.4 / np.hypot(0.15, level), rel=0.12
        )
    with pytest.raises(InputError, match="no steady state"):
        linearised(twin, {"u": 100.0})


def test_a_dead_band_gets_a_curve_on_the_input():
    data = recorded(lambda state, u: lag(state, u - np.clip(u, -0.3, 0.3)), load=0.0)
    inside, outside = twin_of(data).curves["u"].slope(np.array([0.0, 0.8]))
    assert inside < 0.1 * outside


def test_a_curve_between_two_lags_is_found():
    def valve(state, u):
        state[1] = 0.7 * state[1] + 0.3 * u
        lag(state, np.exp(1.5 * state[1]) - 1)

    twin = twin_of(recorded(valve, load=0.0))
    assert twin.blocks["u_lag"].pole == pytest.approx(0.7, abs=0.01)
    assert np.divide(*twin.curves["u"].slope(np.array([0.4, -0.4]))) == pytest.approx(np.exp(1.2), rel=0.1)


def test_backlash_is_taken_for_hysteresis():
    def gear(state, u):
        state[1] = np.clip(state[1], u - 0.1, u + 0.1)
        lag(state, state[1])

    assert twin_of(recorded(gear, load=0.0)).blocks["u_moved"].gap == pytest.approx(0.1, rel=0.25)


def test_dry_friction_on_an_integrator_is_found():
    def stage(state, u):
        for _ in range(10):
            state[1] += 0.01 * (u - 0.2 * np.tanh(state[1] / 0.02))
            state[0] += 0.1 * state[1]

    twin = twin_of(recorded(stage, gains=(0.2, 0, 2), load=0.02))
    weight = sum(w for term, w in twin.equation("y").items() if "friction" in str(term))
    assert weight * twin.signals["y_friction"].limits[1] == pytest.approx(-0.02, rel=0.15)


def test_a_saturating_sensor_and_spikes_do_not_bias_it():
    data = recorded(lag, load=0.0, swing=1.0)
    readings = np.minimum(data.channels["y"], 0.4)
    readings[100::200] -= 0.9
    twin = twin_of(Recording(data.channels | {"y": readings}))
    assert twin.sensor_limits["y"][1] == 0.4 and twin.noise["y"] == pytest.approx(NOISE, rel=0.15)
    assert step_response(twin, 30) == pytest.approx(1 - 0.9 ** np.arange(30), abs=0.03)


def test_a_measured_disturbance_is_an_input_with_a_dead_time_of_its_own():
    u, load = smooth(1, 0.1), lfilter([0.3], [1, -0.95], np.random.default_rng(2).normal(size=ROWS))
    y = lfilter([0, 0.1], [1, -0.9], u) + lfilter([0] * 16 + [0.2], [1, -0.9], load)
    data = Recording({"u": u, "load": load, "y": noisy(y)})
    twin = learn_twin([data], ["u"], ["y", "load"])
    assert twin.measured == ("load",) and not twin.warnings
    assert twin.equation("y")[Term((Name("load", 16),))] == pytest.approx(0.2, rel=0.01)
    assert free_run_errors(twin, [data])["y"] < 0.01


@pytest.mark.parametrize("at", [3, 40])
def test_a_step_test_gives_its_gain_lag_and_dead_time_with_advice(at):
    u = 50.0 * (np.arange(300) >= at)
    y = noisy(20 + lfilter([0] * 8 + [0.6 * 0.03], [1, -0.97], u), 0.05)
    twin = learn_twin([Recording({"u": u, "y": y}, columns={"u": "Heater"})], ["u"], ["y"])
    expected = 0.6 * (1 - 0.97 ** np.maximum(np.arange(200) - 7, 0))
    assert step_response(twin, 200) == pytest.approx(expected, abs=0.015)
    [advice] = twin.warnings
    assert advice.startswith("Heater takes only one step") and "record fifty or more" in advice


def test_a_step_in_per_cent_is_not_quoted_as_a_fraction():
    u = 60.0 * (np.arange(300) >= 40)
    log = pd.DataFrame({"Heater (%)": u, "y": noisy(20 + lfilter([0, 0.02], [1, -0.97], u), 0.05)})
    [advice] = codesign.identify(log, "Heater", "y", update=1.0).twin.warnings
    assert advice.startswith("Heater takes only one step") and "0.6" not in advice


def test_a_loop_with_no_excitation_is_not_trusted():
    rng, (u, y), state = np.random.default_rng(0), np.zeros((2, ROWS)), [0.0]
    for k in range(ROWS):
        y[k] = state[0] + NOISE * rng.normal()
        u[k] = -2 * y[k] + 1e-4 * rng.normal()
        lag(state, u[k] + 0.1 * rng.normal())
    assert any("does not pin down" in text for text in twin_of(Recording({"u": u, "y": y})).warnings)


def test_an_implausible_step_response_is_a_warning_and_a_disturbed_free_run_only_a_note():
    data, twin = late_lag()
    terms = (*twin.terms, Term((Name("u", 2),)), Term((Name("u", 3),)))
    odd = replace(twin, terms=terms, weights=np.hstack([twin.weights, [[-2.5, 2.5]]]))
    assert "swings to -2.5 times its final change" in reviewed(odd, [data]).warnings[-1]
    disturbed = twin_of(recorded(lag, load=0.4))
    assert not disturbed.warnings and "A free run misses by" in disturbed.notes[-1]


def test_a_twin_with_blocks_and_noise_is_stored_whole_as_format_2(tmp_path):
    data, twin = curved_sensor()
    (tmp_path / "twin.yaml").write_text(twin_text(twin), encoding="utf-8")
    again = load_twin(tmp_path / "twin.yaml")
    assert "\nformat: 2\n" in twin_text(again) and twin_text(again) == twin_text(twin)
    assert (again.one_step(data) == twin.one_step(data)).all()
    assert (again.map.table == twin.map.table).all()


def test_the_inputs_before_a_short_recording_are_not_guessed():
    twin = twin_of(recorded(lag, dead=60, load=0.0).rows(500, 1200))
    assert twin.dead_time == {"u": 60} and twin.noise["y"] == pytest.approx(NOISE, rel=0.1)
    assert twin.disturbances["y"].white < 0.1 * NOISE and max(term.degree for term in twin.terms) == 1


def overflowing_tanks(seed, sign):
    """The upper tank fills up and spills the rest into the lower. Each drains as its level's root."""
    u, levels, y = 1 + 0.35 * smooth(seed, 0.015, rows=1000), np.ones(2), []
    for flow in u:
        y.append(levels[1])
        drains = np.sqrt(levels)
        upper = levels[0] + 0.06 * (flow - drains[0])
        levels = [min(upper, 1.25), levels[1] + 0.08 * (drains[0] - drains[1]) + max(upper - 1.25, 0)]
    return Recording({"u": sign * u, "y": noisy(np.array(y))})


@pytest.mark.parametrize("sign", [1, -1])
def test_a_hidden_tank_that_overflows_is_found_and_stored(sign, tmp_path):
    twin, test = learn_twin([overflowing_tanks(0, sign)], ["u"], ["y"]), overflowing_tanks(1, sign)
    assert twin.blocks["u_lag"].limits == [pytest.approx(sign * 1.25**0.5, rel=0.05)]
    assert free_run_errors(twin, [test])["y"] < 0.05
    (tmp_path / "twin.yaml").write_text(twin_text(twin), encoding="utf-8")
    assert "\nformat: 3\n" in twin_text(twin)
    assert load_twin(tmp_path / "twin.yaml").free_run(test) == pytest.approx(twin.free_run(test))


@pytest.mark.parametrize(("cutoff", "kept"), [(0.04, 0), (0.45, 1)], ids=["smooth input", "wide input"])
def test_a_gain_at_high_frequencies_is_kept_for_control_only_if_the_input_showed_it(cutoff, kept):
    u, taps = smooth(1, cutoff, order=8), [0, 0.1, 0, 0, 0, 0] + 0.01 * np.array([0, 1, -4, 6, -4, 1])
    data = Recording({"u": u, "y": noisy(lfilter(taps, [1, -0.9], u))}, 0.5)
    terms = (Term(), Term((Name("y", 1),)), *(Term((Name("u", lag),)) for lag in range(1, 6)))
    twin = replace(late_lag()[1], terms=terms, weights=np.array([[0, 0.9, *taps[1:]]]), disturbances={})
    twin = replace(twin, state=None, initial=np.zeros((6, 2)), warm_up=0)
    for each in perturbed_twins(twin, [data]):
        system = codesign.linearize(each)
        steady, quickest = (
            abs(system.C @ np.linalg.solve(z * np.eye(len(system.A)) - system.A, system.B)) for z in (1, -1)
        )
        assert steady.item() == pytest.approx(1, rel=0.03)
        assert quickest.item() == pytest.approx(kept * 0.26 / 1.9, abs=0.03)
