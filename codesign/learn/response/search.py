"""The order and dead times of a response's fit, and the other fits that its points allow."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.data.response import FrequencyResponse
from codesign.learn.response.rational import (
    PartialFractions,
    Points,
    of_least_rank,
    refined,
    relocated,
    scales_of,
)


class _Settings(NamedTuple):
    most_order: int = 30
    #: The search ends after so many orders in a row that do not pay, unless the fit is still poor.
    patience: int = 3
    #: A fit is poor if its RMS error is this many standard errors; and as good as needed at the second.
    poor: float = 2.0
    exact: float = 0.3
    #: An error of this share of a value is no matter for a warning.
    harmless: float = 0.03
    #: No point is trusted to better than this share. Its scatter is judged among so many neighbours.
    least_noise: float = 0.004
    neighbours: int = 41
    #: A path is weak below this share of the strongest.
    weak: float = 0.01
    #: A coherence is taken to be from so many averages.
    averages: int = 16
    #: About so many points are fitted.
    most_points: int = 1500
    #: Beyond so many, points count no more against a parameter, since a real sweep's errors are not random.
    independent: int = 150
    #: Unstable poles also fit what no linear plant does, such as the lag of hysteresis. So there are at most
    #: so many, and only if a stable fit is off by this share of the values, and so many times further.
    most_unstable: int = 4
    unstable_beyond: tuple[float, float] = (0.15, 3.0)
    #: Beyond the band, the gain may be this many times that at its end.
    growth: float = 3.0
    #: The other fits are to points that are this many standard errors off.
    standard_errors: float = 2.0
    #: Hum spoils up to so many points in a row, within so many hertz of the first harmonics of the mains.
    hum_points: int = 3
    hum_width: float = 1.5
    harmonics: int = 12
    #: Such a point is off by at least so many standard errors.
    outlying: float = 6.0


_SETTINGS = _Settings()


class Fitted(NamedTuple):
    response: FrequencyResponse
    best: PartialFractions
    #: An opposite pair.
    others: tuple[PartialFractions, ...]
    #: Each point's standard error as a share of its value, from the scatter of its neighbours.
    scatter: np.ndarray
    #: Of the best fit, as shares of the values.
    errors: np.ndarray
    #: The frequencies of the points that were left out of `response`, as hum.
    hum: tuple[float, ...] = ()

    @property
    def is_poor(self) -> bool:
        return bool(
            np.mean((self.errors / np.maximum(self.scatter, _SETTINGS.harmless)) ** 2) > _SETTINGS.poor**2
        )


def fit_response(response: FrequencyResponse) -> Fitted:
    """Without the points that hum spoiled, each of which would get a pair of poles."""
    # A path that is exactly zero would have no phase.
    response = replace(response, values=response.values + 1e-30 * abs(response.values).max())
    hertz, is_spike = response.frequencies, _spikes_at_mains(response)
    # Large spikes swell the scatter, and so hide smaller ones.
    is_spike[~is_spike] = _spikes_at_mains(response.at(np.flatnonzero(~is_spike)))
    fitted = _fitted(response.at(np.flatnonzero(~is_spike)))
    # A true resonance shows in the other points too.
    offsets = abs(hertz[:, None] - abs(fitted.best.poles) / (2 * np.pi))
    reach = _SETTINGS.hum_points * np.gradient(hertz)[:, None]
    is_resonance = ((offsets < reach) & (abs(fitted.best.poles.real) / (2 * np.pi) < reach)).any(axis=1)
    is_missed = (abs(fitted.best.response(hertz) - response.values) > _outlying(response) / 2).any(
        axis=(1, 2)
    )
    is_hum = is_spike & is_missed & ~is_resonance
    if (is_hum != is_spike).any():
        fitted = _fitted(response.at(np.flatnonzero(~is_hum)))
    return fitted._replace(hum=tuple(hertz[is_hum].tolist()))


def _outlying(response: FrequencyResponse) -> np.ndarray:
    """The least error of each value that is more than noise."""
    return np.maximum(_SETTINGS.outlying * _scatter(response), _SETTINGS.harmless) * _sizes(response.values)


def _spikes_at_mains(response: FrequencyResponse) -> np.ndarray:
    """By row, whether a trace jumps there and comes back, at a multiple of 50 or 60 Hz."""
    # Between points that are far apart, a dead time also takes a trace away and back.
    hertz, delays = response.frequencies, _group_delays(_points(response))
    values = response.values * np.exp(2j * np.pi * np.outer(hertz, delays))[:, None]
    least, is_spike = _outlying(response), np.zeros(len(hertz), bool)
    for gap in range(1, _SETTINGS.hum_points + 1):
        before, own, after = values[: -2 * gap], values[gap:-gap], values[2 * gap :]
        jumps = np.minimum(abs(own - before), abs(own - after))
        is_spike[gap:-gap] |= (jumps > np.maximum(least[gap:-gap], abs(after - before))).any(axis=(1, 2))
    lines = np.outer([50, 60], np.arange(_SETTINGS.harmonics) + 1).ravel()
    offsets = abs(hertz[:, None] - lines).min(axis=1)
    return is_spike & (offsets <= np.clip(np.gradient(hertz), _SETTINGS.hum_width, 0.1 * hertz))


def _points(response: FrequencyResponse) -> Points:
    rows, errors = _thinned(response.frequencies), _scatter(response) * _sizes(response.values)
    return Points(response.frequencies[rows], response.values[rows], 1 / errors[rows])


def _fitted(response: FrequencyResponse) -> Fitted:
    points = _points(response)
    delays = _group_delays(points)
    if (
        2 * _SETTINGS.patience
        < (close := np.sum(np.diff(abs(points.s)) * delays.max() < 1))
        < len(points.hertz) - 1
    ):
        # Where points are far apart for the dead time, a first guess is off by whole turns.
        delays = _best(
            Points(*(part[:close] for part in points)), delays, _SETTINGS.most_order, stable=True
        ).delays
    best = _best(points, delays, _SETTINGS.most_order, stable=False)
    if (best.poles.real > 0).any():
        stable = _best(points, delays, best.order + _SETTINGS.patience, stable=True)
        best = (
            best
            if _is_unstable(points, best, stable)
            else _best(points, delays, _SETTINGS.most_order, stable=True)
        )
    errors = np.random.default_rng(0).permuted(
        points.weights * (best.response(points.hertz) - points.values), axis=0
    )
    moved = (points.values + sign * _SETTINGS.standard_errors * errors / points.weights for sign in (1, -1))
    others = [refined(points._replace(values=values), best.poles, best.delays) for values in moved]
    allowed = 0.05 * max(points.misfit(best), 1.0)
    best, *others = (of_least_rank(points, fit, allowed) for fit in (best, *others))
    misses = abs(best.response(response.frequencies) - response.values) / _sizes(response.values)
    return Fitted(response, best, tuple(others), _scatter(response), misses)


def _is_unstable(points: Points, free: PartialFractions, stable: PartialFractions) -> bool:
    sizes, (least, factor) = abs(points.weights * points.values), _SETTINGS.unstable_beyond
    # As shares of the values, but for points that noise buries.
    shares = points._replace(weights=points.weights / np.maximum(sizes, 10))
    is_far = shares.misfit(stable) > max(least**2, factor**2 * shares.misfit(free))
    return is_far and _unstable_poles(free) <= _SETTINGS.most_unstable


def _unstable_poles(fit: PartialFractions) -> int:
    return int(np.sum((fit.poles.real > 0) * (1 + (fit.poles.imag > 0))))


def _sizes(values: np.ndarray) -> np.ndarray:
    """What errors are shares of. A path that is far weaker than the others need not be known so well."""
    sizes = scipy.ndimage.uniform_filter1d(abs(values), 3, axis=0, mode="nearest")
    scales = np.multiply(*scales_of(np.median(sizes, axis=0)))
    return np.maximum(sizes, _SETTINGS.weak * scales * (sizes / scales).max(axis=(1, 2), keepdims=True))


def _scatter(response: FrequencyResponse) -> np.ndarray:
    """Fourth differences leave little but noise, and their median passes over a resonance."""
    steps = np.log(response.values[1:] / response.values[:-1])
    steps.imag = np.unwrap(steps.imag, axis=0)
    rough = np.pad(abs(np.diff(steps, 3, axis=0)), ((2, 2), (0, 0), (0, 0)), "reflect")
    usual = scipy.ndimage.median_filter(rough, (_SETTINGS.neighbours, 1, 1), mode="reflect")
    # A median of so few is often half of the truth, and such points would get a pole of their own.
    usual = np.maximum(usual, np.quantile(usual, 0.3, axis=0))
    usual = np.maximum(usual, _noise_floor(rough, abs(response.values)))
    scatter = np.maximum(usual / np.sqrt(70 * np.log(2)), _SETTINGS.least_noise)
    if response.coherence is None:
        return scatter
    coherence = np.clip(response.coherence, 1e-6, 1)
    return np.maximum(scatter, np.sqrt((1 / coherence - 1) / _SETTINGS.averages))


def _noise_floor(rough: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """As a share of each value. Points in a notch or at the end scatter far more than their neighbours."""
    sizes = scipy.ndimage.uniform_filter1d(gains, 3, axis=0, mode="nearest")
    noise, weakest = rough * sizes, np.argsort(sizes, axis=0)[: max(len(sizes) // 10, 8)]
    floor = np.median(np.take_along_axis(noise, weakest, axis=0), axis=0)
    nearby = scipy.ndimage.median_filter(noise, (_SETTINGS.neighbours, 1, 1), mode="reflect")
    return np.minimum(floor, nearby) / np.maximum(sizes, gains / 3)


def _thinned(hertz: np.ndarray) -> np.ndarray:
    """Half evenly in the logarithm, and half evenly among the rows."""
    if len(hertz) <= _SETTINGS.most_points:
        return np.arange(len(hertz))
    half = _SETTINGS.most_points // 2
    spread = np.searchsorted(hertz, np.geomspace(hertz[0], hertz[-2], half))
    return np.union1d(spread, np.linspace(0, len(hertz) - 1, half).astype(int))


def _group_delays(points: Points) -> np.ndarray:
    """By input, its least over the sensors, at the highest frequencies where the phase can be followed."""
    lags, widths = -np.angle(points.values[1:] / points.values[:-1]), np.diff(abs(points.s))
    is_clear = abs(points.weights * points.values)[1:] > 5
    is_clear &= np.cumsum(scipy.ndimage.median_filter(lags * is_clear, (3, 1, 1)) > 1.8, axis=0) == 0
    delays = np.full(lags.shape[1:], np.inf)
    for row, column in np.ndindex(delays.shape):
        rows = np.flatnonzero(is_clear[:, row, column] & (widths > 0))
        rows = rows[np.argsort(lags[rows, row, column] / widths[rows])]
        if len(rows):
            middle = rows[np.searchsorted(np.cumsum(widths[rows]), widths[rows].sum() / 2)]
            delays[row, column] = lags[middle, row, column] / widths[middle]
    return np.maximum(np.nan_to_num(delays.min(axis=0), posinf=0), 0)


def _criterion(points: Points, fit: PartialFractions) -> float:
    """Schwarz's, for errors of unknown size."""
    traces = points.values[0].size
    count, parameters = 2 * traces * min(len(points.hertz), _SETTINGS.independent), fit.order * (1 + traces)
    return count * np.log(points.misfit(fit) + _SETTINGS.exact**2) + parameters * np.log(count)


def _is_wild(points: Points, fit: PartialFractions) -> bool:
    """Poles beyond the band can fit a little more within it, at the price of any gain or sign out there."""
    (low, high), beyond = points.hertz[[0, -1]], np.geomspace(5, 1000, 12)
    first, later = abs(fit.response(low * np.array([1, 2])))
    below = fit.response(low / beyond) / (fit.response(points.hertz[:1]) + 1e-300)
    # Below a gain that falls from the start, as an integrator's does, a loop sees only that it is large.
    is_flat = (later > first / np.sqrt(2)) & (first * points.weights[0] > 5)
    is_wild = is_flat & ((abs(below) > _SETTINGS.growth) | (below.real < -1 / _SETTINGS.growth))
    last = (abs(points.values) + 10 / points.weights)[points.hertz > high / 3].max(axis=0)
    return bool(is_wild.any() or (abs(fit.response(high * beyond)) > _SETTINGS.growth * last).any())


def _best(points: Points, delays: np.ndarray, most_order: int, *, stable: bool) -> PartialFractions:
    fits: list[PartialFractions] = []
    for order in range(1, min(most_order, len(points.hertz) // 2) + 1):
        tries = (
            refined(points, relocated(points, poles, late, stable=stable), late)
            for poles, late in _starts(points, order, fits, delays)
        )
        fits.append(min(tries, key=lambda fit: (_is_wild(points, fit), points.misfit(fit))))
        best = min(fits, key=lambda fit: (_is_wild(points, fit), _criterion(points, fit)))
        is_poor = points.misfit(best) > _SETTINGS.poor**2
        is_done = points.misfit(best) < 1e-2 or _unstable_poles(best) > _SETTINGS.most_unstable
        if is_done or order >= best.order + _SETTINGS.patience * (1 + is_poor):
            break
    return best


def _starts(
    points: Points, order: int, fits: list[PartialFractions], delays: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Poles across the band; and those of a lower order, with a pair more where it misses most."""
    spread = np.geomspace(abs(points.s[0]), abs(points.s[-1]), order // 2 + 2)[1:-1]
    middle = np.sqrt(abs(points.s[0] * points.s[-1]))
    across = np.append(spread * (-0.1 + 1j), [-middle] * (order % 2))
    yield across, delays
    if order > 2:
        fewer = fits[-2]
        errors = abs(points.weights * (fewer.response(points.hertz) - points.values)).sum(axis=(1, 2))
        worst = abs(points.s[np.argmax(np.convolve(errors, np.ones(3), "same"))])
        yield np.append(fewer.poles, worst * (-0.02 + 1j)), fewer.delays
    if order > 1 and abs(points.s[-1]) * fits[-1].delays.max() > 0.1:
        # A dead time stands in for poles that the lower order lacked.
        yield across, np.maximum(fits[-1].delays - 1 / abs(points.s[-1]), fits[-1].delays / 2)
