"""Fitting a frequency response, and sampling the fit."""

import numpy as np
import pytest
from scipy import linalg, signal

from codesign.data.response import FrequencyResponse, NoiseSpectrum
from codesign.learn.response.rational import PartialFractions
from codesign.learn.response.sampling import Disturbance, drift, measured, sampled
from codesign.learn.response.search import fit_response
from codesign.learn.response.twin import plain_twin

F = np.geomspace(1, 3000, 301)
S = 2j * np.pi * F


def resonance(hertz, damping):
    w = 2 * np.pi * hertz
    return w * w / (S * S + 2 * damping * w * S + w * w)


def noisy(values, share=0.01, seed=0):
    values, rng = values.reshape(len(F), *values.shape[1:] or (1, 1)), np.random.default_rng(seed)
    values = values * (
        1 + share * (rng.standard_normal(values.shape) + 1j * rng.standard_normal(values.shape))
    )
    return FrequencyResponse(F, values, tuple("uv"[: values.shape[2]]), tuple("yz"[: values.shape[1]]))


@pytest.mark.parametrize("seed", range(5))
def test_resonances_and_a_dead_time_are_found(seed):
    rng = np.random.default_rng(seed)
    hertz, damping = 20 * np.cumprod(rng.uniform(2, 5, 2)), rng.uniform(0.01, 0.1, 2)
    delay, share = rng.uniform(1e-4, 3e-3), rng.choice([-0.5, 0.3])
    true = (resonance(hertz[0], damping[0]) + share * resonance(hertz[1], damping[1])) * np.exp(-S * delay)
    fit = fit_response(noisy(true, seed=seed))
    poles = fit.best.poles[np.argsort(abs(fit.best.poles))]
    assert abs(poles) / (2 * np.pi) == pytest.approx(hertz, rel=0.003)
    assert -poles.real / abs(poles) == pytest.approx(damping, rel=0.05)
    assert fit.best.delays == pytest.approx([delay], abs=1e-5)
    assert abs(fit.best.response(F)[:, 0, 0] / true - 1).max() < 0.03
    assert not fit.is_poor


def test_a_coarse_sweep_shows_a_long_dead_time():
    response = noisy(np.exp(-S * 4.4e-3) / (S / 1500 + 1)).at(np.arange(0, len(F), 6))
    fit = fit_response(response).best
    assert fit.order == 1 and fit.delays == pytest.approx([4.4e-3], rel=0.01)


def test_a_noise_floor_does_not_move_the_fit():
    true, rng = resonance(30, 0.05), np.random.default_rng(0)
    floor = 2e-3 * (rng.standard_normal(len(F)) + 1j * rng.standard_normal(len(F)))
    fit = fit_response(noisy(true + floor, 0.0)).best
    assert fit.order == 2
    assert abs(fit.response(F)[:, 0, 0] - true)[F < 100].max() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_noise_floor_in_a_notch_gets_no_poles(seed):
    true, rng = resonance(200, 0.02) + 0.2 * resonance(750, 0.015), np.random.default_rng(seed)
    floor = 4e-3 * (rng.standard_normal(len(F)) + 1j * rng.standard_normal(len(F)))
    poles = fit_response(noisy(true + floor, 0.0)).best.poles
    assert np.sort(abs(poles)) / (2 * np.pi) == pytest.approx([200, 750], rel=0.003)


@pytest.mark.parametrize("lines", [(50, 100, 150), (59, 60.5, 180)])
def test_hum_is_left_out_and_told(lines):
    values, rows = resonance(700, 0.03), [np.argmin(abs(F - line)) for line in lines]
    values[rows] *= [2, 0.5j, 1.3]
    fit = fit_response(noisy(values))
    assert fit.best.order == 2 and fit.hum == tuple(F[rows])
    assert "left out, as hum" in plain_twin(fit, 1e-4).notes[1]


def test_the_turns_of_a_long_dead_time_are_not_taken_for_hum():
    fit = fit_response(noisy(3000 / (S + 3000) * np.exp(-S * 0.012)))
    assert not fit.hum and fit.best.order == 1


def test_a_sharp_resonance_at_a_multiple_of_the_mains_is_kept():
    hertz = F[np.argmin(abs(F - 100))]
    fit = fit_response(noisy(600 / (S + 600) + 0.004 * resonance(hertz, 0.001)))
    (pole,) = fit.best.poles[fit.best.poles.imag > 0]
    assert not fit.hum and pole / (2 * np.pi * hertz) == pytest.approx(-0.001 + 1j, abs=3e-4)


def test_an_unstable_mode_that_two_inputs_share_is_there_once():
    growing, falling = 100 / (S - 60), 300 / (S + 300)
    true = np.einsum("f,ij->fij", growing, [[1, 2], [0.5, 1]]) + np.einsum("f,ij->fij", falling, np.eye(2))
    twin = plain_twin(fit_response(noisy(true)), 1e-4)
    assert [pole for pole in twin.poles if pole.real > 0] == [pytest.approx(60, rel=0.02)]
    assert not twin.warnings


def test_paths_that_are_zero_or_only_noise_cost_no_poles():
    true = np.zeros((len(F), 2, 2), complex)
    true[:, 0, 0], true[:, 1, 1] = resonance(40, 0.1) * np.exp(-S * 1e-3), 1e4 * 300 / (S + 300)
    true[:, 1, 0] = 1e-3 * abs(true[:, 1, 1]) * np.exp(2j * np.pi * np.random.default_rng(1).random(len(F)))
    fit = fit_response(noisy(true))
    assert fit.best.order == 3 and not fit.is_poor
    assert fit.best.delays == pytest.approx([1e-3, 0], abs=5e-5)


def test_a_phase_of_the_wrong_sign_is_told():
    assert "wrong sign" in plain_twin(fit_response(noisy(resonance(50, 0.2).conj())), 1e-4).warnings[0]


@pytest.mark.slow
def test_what_no_linear_plant_does_is_not_taken_for_an_unstable_one():
    hysteretic = fit_response(noisy(resonance(200, 0.05) * np.exp(-0.07j), 0.005))
    assert hysteretic.best.poles.real.max() < 0 and not hysteretic.is_poor
    assert 0.5 < hysteretic.best.response(np.zeros(1)).real.item() < 3
    # A gain with no phase to go with it, as when an analyser changes its range.
    stepped = fit_response(noisy(resonance(50, 0.2) * np.where((F > 100) & (F < 400), 2, 1)))
    assert stepped.best.poles.real.max() < 0
    assert "misses the response" in plain_twin(stepped, 1e-4).warnings[0]


@pytest.mark.parametrize("seed", range(8))
def test_sampling_is_that_of_a_hold_with_a_dead_time(seed):
    rng = np.random.default_rng(seed)
    poles = np.array([-rng.uniform(0.01, 1), complex(-0.05, rng.uniform(0.1, 5)), -rng.uniform(2, 30)])
    residues = abs(poles) * [rng.normal(), complex(*rng.normal(size=2)) / 4, rng.normal()]
    delay = rng.uniform(0, 4) if seed else 2.0
    fit = PartialFractions(poles, residues[:, None, None], np.array([delay / 2]))
    steps = sampled(fit, 1.0, delay / 2, [Disturbance.white(1.0)]).plant.step_response(40)[:, 0, 0]
    times = np.maximum(np.arange(40) - delay, 0)[:, None]
    exact = (residues * [1, 2, 1] * np.expm1(poles * times) / poles).sum(axis=1).real
    assert steps == pytest.approx(exact, abs=0.012 * abs(residues / poles).max())


def density_of(noise, cycles):
    system = signal.dlti(noise.a, noise.k, noise.c, 1.0).to_tf()
    return noise.rms * abs(signal.dfreqresp(system, 2 * np.pi * cycles)[1])


def test_a_drift_falls_as_the_square_of_the_frequency_onto_the_noise():
    found = density_of(drift(1.0, 1e-4, 0.02), np.array([1e-3, 3e-3, 0.3]))
    assert found == pytest.approx([400, 44.4, 1], rel=0.12)


def test_a_spectrum_with_a_line_is_modelled_at_its_size():
    hertz = np.linspace(0.25, 500, 2000)
    density = 1e-3 * np.sqrt(1 + 400 / (1 + (hertz / 2) ** 2) + 3e3 / (1 + ((hertz - 50) / 0.3) ** 2))
    noise = measured(NoiseSpectrum(hertz, density), 1e-3, 0.0)
    at = [4, 40, 199, 1500]
    assert density_of(noise, hertz[at] * 1e-3) * np.sqrt(2e-3) == pytest.approx(density[at], rel=0.2)
    states = linalg.solve_discrete_lyapunov(noise.a, noise.k @ noise.k.T)
    variance = noise.rms**2 * (1 + noise.c @ states @ noise.c.T).item()
    assert variance == pytest.approx(np.sum(density**2) * 0.25, rel=0.15)
