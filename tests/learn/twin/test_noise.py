import numpy as np
import pytest
from scipy import linalg, signal

from codesign.learn.twin.noise import Disturbance, kalman, low_pass


@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_slow_disturbance_has_unit_variance_and_a_butterworth_spectrum(order):
    shape = low_pass(0.01, order)
    numerator, denominator = signal.ss2tf(shape.transition, shape.drive[:, None], np.eye(order)[:1], [[0]])
    assert np.sum(signal.lfilter(numerator[0], denominator, np.arange(3000) == 0) ** 2) == pytest.approx(1)
    gains = abs(signal.freqz(numerator[0], denominator, [0, 0.01, 0.03], fs=1)[1])
    assert gains / gains[0] == pytest.approx([1, 0.5**0.5, (1 + 3 ** (2 * order)) ** -0.5], rel=0.01)


@pytest.mark.parametrize(("lags", "order", "hold"), [(1, 1, 1), (3, 2, 1), (2, 4, 1), (2, 1, 150)])
def test_the_filter_whitens_as_the_cholesky_factor_of_the_errors_covariance_does(lags, order, hold):
    """Where all is held for long, the filter settles; then the slopes, the noise and w change in turn."""
    rng, count = np.random.default_rng(0), max(40, 4 * hold)
    slopes, errors = rng.uniform(-1, 1, (count, lags)), rng.normal(size=count)
    noise, white = rng.uniform(0.5, 2, count + lags), rng.uniform(0, 0.1, count)
    for turn, values in enumerate((slopes, noise, white) if hold > 1 else (), 1):
        values[: turn * hold], values[turn * hold :] = values[0], values[-1]
    mixing = np.array([np.pad([*-row[::-1], 1], (k, count - 1 - k)) for k, row in enumerate(slopes)])
    shape = low_pass(0.05, order)
    slow = [(np.linalg.matrix_power(shape.transition, k) @ shape.covariance)[0, 0] for k in range(count)]
    factor = np.linalg.cholesky(mixing * noise @ mixing.T + np.diag(white) + 9 * linalg.toeplitz(slow))

    disturbance = Disturbance(0.0, 3.0, 0.05, order)
    whitener, innovations = kalman(errors, lags + np.arange(count), slopes, noise, white, disturbance)
    assert whitener.deviations == pytest.approx(np.diag(factor))
    assert innovations / whitener.deviations == pytest.approx(np.linalg.solve(factor, errors))
    assert whitener(np.eye(count)) == pytest.approx(np.linalg.inv(factor), abs=1e-9)
