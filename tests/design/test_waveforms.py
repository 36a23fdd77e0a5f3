import numpy as np
import pytest
from scipy.signal import butter, periodogram, sosfilt, windows

from codesign.design import load_design
from codesign.design.waveforms import excitation_table, filtered_noise, task_table
from codesign.errors import InputError
from tests.support import small_design


def test_excitation_is_low_passed_and_enveloped_at_the_rms_asked_for():
    u = excitation_table(load_design(), 0)[:, 0]
    frequencies, power = periodogram(u, 2e5)
    assert np.sqrt(np.mean(u**2)) == pytest.approx(15e-6)
    assert power[frequencies > 28e3].sum() < 1e-3 * power.sum()
    assert power[(frequencies > 10e3) & (frequencies < 20e3)].sum() > 0.35 * power.sum()
    assert abs(u[[0, 1, -2, -1]]).max() < 1e-7


def test_each_actuator_has_noise_of_its_own_about_a_centre_that_it_can_reach():
    table = excitation_table(small_design({"actuators.v": {"range": [0, 10], "bits": 12}}), 0)
    np.testing.assert_allclose(table.mean(axis=0), [0, 5], atol=0.05)
    assert abs(np.corrcoef(table.T)[0, 1]) < 0.15


def test_the_three_tasks_are_the_papers():
    design = load_design()
    assert task_table(design, "origin").tolist() == [[0.0]]
    two_uss = 0.571 * np.tanh(np.sin(0.0076 * np.arange(4134)) / 0.11)
    np.testing.assert_allclose(task_table(design, "two-uss")[:, 0], two_uss)
    random = task_table(design, "random")
    assert (random.shape, abs(random).max()) == ((4200, 1), pytest.approx(0.6))


def test_a_target_that_is_not_finite_is_refused():
    with pytest.raises(InputError, match=r"tasks.bad.expression: .* i = 3"):
        task_table(small_design({"tasks.bad": {"expression": "1/(i - 3)"}}), "bad")


def test_a_tasks_noise_depends_on_its_seed_alone():
    design = load_design()
    first = task_table(design, "random")
    assert (task_table(design, "random") == first).all()
    assert (task_table(design.with_settings({"tasks.random.noise.seed": 9}), "random") != first).any()


@pytest.mark.parametrize("order", [1, 2, 5, 10, 20])
@pytest.mark.parametrize("cutoff", [2e-4, 0.0125, 0.45])
@pytest.mark.parametrize("rows", [1, 7, 4200])
def test_noise_is_filtered_and_faded_as_scipy_does_it(order, cutoff, rows):
    white = np.random.default_rng(order).uniform(-1, 1, (2, rows))
    smooth = sosfilt(butter(order, 2 * cutoff, output="sos"), white)
    expected = (smooth * windows.tukey(rows, 0.05)).T
    found = filtered_noise(np.random.default_rng(order), (rows, 2), cutoff, order)
    assert abs(found - expected).max() <= 1e-8 * abs(expected).max()
