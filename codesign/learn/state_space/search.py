"""The order and the dead times of an innovation model, and the other models that the data allow."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from codesign.data import Recording
from codesign.learn.dead_time import dead_times
from codesign.learn.state_space.disturbances import as_disturbances, constrained, without_chance_inputs
from codesign.learn.state_space.prediction_error import (
    Data,
    Fit,
    evaluated,
    moved,
    normal_equations,
    refined,
    stabilised,
)
from codesign.learn.state_space.subspace import Subspace
from codesign.linear.innovation import InnovationModel, modes_of


class _Settings(NamedTuple):
    most_order: int = 24
    #: The search ends after so many orders in a row that do not pay.
    patience: int = 4
    #: Each parameter needs this many rows. A stretch needs this many beyond the dead time.
    rows_per_parameter: int = 8
    shortest: int = 24
    #: These bound the time: the rows on which the order is chosen, and those of the last fit.
    search_rows: int = 10_000
    fit_rows: int = 40_000
    #: Iterations, and the gain in cost at which they end: in the search, and at last.
    rough: tuple[int, float] = (12, 3.0)
    full: tuple[int, float] = (30, 0.1)
    #: The modes that are tried for removal in a round.
    removals: int = 2
    #: The widths in bins of bands where a mode may be missing; and the gain that says so, in parameters.
    bands: tuple[int, ...] = (2, 8, 32, 128)
    coloured: float = 2.5
    #: A slow resonance in radians an update; and the gain in cost at which a new mode is fitted in full.
    slow: float = 0.1
    hint: float = 25.0
    #: A dead time is moved by at most so many updates from its first estimate.
    shifts: int = 4
    #: The other models come in so many opposite pairs, this many standard errors out.
    pairs: int = 2
    standard_errors: float = 1.5
    #: A draw is damped until it fits at most this many times as badly as its distance says.
    dampings: tuple[float, ...] = (1e-11, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1)
    curvature: float = 2.0


_SETTINGS = _Settings()
#: With more sensors and inputs, it would take too long.
MOST_CHANNELS = 12


class Identified(NamedTuple):
    #: In their modes. The first fits best, and the data cannot rule out the others.
    models: tuple[InnovationModel, ...]
    #: The rows that were fitted, and the number of parameters.
    rows: int
    parameters: int


def identify(
    recordings: Sequence[Recording],
    inputs: Sequence[str],
    sensors: Sequence[str],
    most_dead: int | None = None,
    guess: InnovationModel | None = None,
) -> Identified | None:
    """From data in open or closed loop, of a stable or an unstable plant. None if they cannot give one.

    A `guess`, as from other data, is one more start for a fit that has local minima.
    """
    if recordings and len(inputs) + len(sensors) <= MOST_CHANNELS:
        # A channel that never moves, or that copies another, can leave a matrix singular.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            return _identified(recordings, inputs, sensors, most_dead, guess)
    return None


def _identified(
    recordings: Sequence[Recording],
    inputs: Sequence[str],
    sensors: Sequence[str],
    most_dead: int | None,
    guess: InnovationModel | None,
) -> Identified | None:
    first = tuple(min(dead, most_dead or dead) for dead in dead_times(recordings, inputs, sensors).values())
    reach = max(first) + _SETTINGS.shifts
    parts = [np.column_stack([part.channels[name] for name in (*inputs, *sensors)]) for part in recordings]
    parts = sorted((part for part in parts if len(part) > reach + _SETTINGS.shortest), key=len, reverse=True)
    if not parts:
        return None
    levels, sizes = np.vstack(parts).mean(axis=0), np.vstack(parts).std(axis=0)
    sizes[sizes == 0] = 1.0
    parts = [(part - levels) / sizes for part in parts]
    few = _at_most(parts, _SETTINGS.search_rows, reach)
    if (rough := _best_order(Data.of(few, first, reach))) is None:
        return None
    if guess and max(guess.dead) <= reach:
        own = Data.of(few, guess.dead, reach)
        fits = (
            refined(each, own, *_SETTINGS.full)
            for each in _fitted(_in_units(guess, 0 * levels, 1 / sizes), own)
        )
        rough = min([rough, *fits], key=lambda fit: _criterion(fit, own))
    rough = _best_dead_times(rough, few, reach)
    data = Data.of(_at_most(parts, _SETTINGS.fit_rows, reach), rough.model.dead, max(rough.model.dead))
    fit = refined(evaluated(rough.model, data) or rough, data, *_SETTINGS.full)
    fit, poles = without_chance_inputs(_with_missing_modes(fit, data), data)
    models = (as_disturbances(model, poles, fit) for model in (fit.model, *_draws(fit, data, poles)))
    return Identified(tuple(_in_units(m, levels, sizes) for m in models), data.rows, _parameters(fit.model))


def _at_most(parts: Sequence[np.ndarray], rows: int, reach: int) -> list[np.ndarray]:
    """Stretches are cut alike, so that each experiment still counts."""
    lengths = np.array([len(part) for part in parts])
    longest = max(
        n for n in np.geomspace(1, rows, 200) if np.minimum(lengths, n).sum() <= max(rows, len(parts))
    )
    longest = max(round(longest), 10 * (reach + _SETTINGS.shortest))
    kept = np.cumsum(np.minimum(lengths, longest)) - longest < rows
    return [part[-longest:] for part, is_kept in zip(parts, kept, strict=True) if is_kept]


def _parameters(model: InnovationModel) -> int:
    return model.order * (len(model.dead) + 2 * len(model.c))


def _criterion(fit: Fit, data: Data) -> float:
    """Schwarz's; and Akaike's for the first states, which are not kept."""
    return (
        fit.cost
        + _parameters(fit.model) * np.log(data.rows)
        + 2 * fit.model.order * len(data.short_stretches)
    )


def _fitted(model: InnovationModel, data: Data) -> Iterator[Fit]:
    if fit := evaluated(stabilised(replace(model, dead=data.dead)), data):
        yield refined(fit, data, *_SETTINGS.rough)


def _fits(data: Data, orders: range) -> Iterator[Fit]:
    subspace, outputs = Subspace(data), data.outputs.shape[1]
    most = data.rows * outputs // (_SETTINGS.rows_per_parameter * (len(data.dead) + 2 * outputs))
    for order in range(max(orders.start, 1), min(orders.stop, subspace.most_order + 1, most + 1)):
        yield from _fitted(subspace.model(order), data)


def _best_order(data: Data) -> Fit | None:
    best = None
    for fit in _fits(data, range(1, _SETTINGS.most_order + 1)):
        if best is None or _criterion(fit, data) < _criterion(best, data):
            best = fit
        if fit.model.order >= best.model.order + _SETTINGS.patience:
            break
    return best and _without_idle_modes(best, data)


def _without_idle_modes(fit: Fit, data: Data) -> Fit:
    """A fit of the right order may have ended in a local minimum, which one of a higher order got past."""
    while len(modes := modes_of((model := fit.model.in_modes()).a)) > 1:
        starts = (evaluated(stabilised(model.without(mode)), data) for mode in modes)
        nearest = sorted(filter(None, starts), key=lambda each: each.cost)[: _SETTINGS.removals]
        fits = [fit, *(refined(each, data, *_SETTINGS.rough) for each in nearest)]
        if (best := min(fits, key=lambda each: _criterion(each, data))) is fit:
            break
        fit = best
    return fit


def _with_missing_modes(fit: Fit, data: Data) -> Fit:
    """The subspace's lags are too few to tell slow or close modes apart."""
    while fit.model.order + 2 <= _SETTINGS.most_order:
        least = _criterion(fit, data)
        models = map(fit.model.with_mode, [*_least_white(fit, data), *_beside_resonances(fit.model)])
        larger = (
            other
            for model in models
            for other in _fitted(model, data)
            if other.cost < fit.cost - _SETTINGS.hint
        )
        others = (_without_idle_modes(refined(other, data, *_SETTINGS.full), data) for other in larger)
        if (better := next((each for each in others if _criterion(each, data) < least - 1), None)) is None:
            break
        fit = better
    return fit


def _beside_resonances(model: InnovationModel) -> list[complex]:
    """A well damped pole near each slow resonance, which may be a tone that has taken its place."""
    angles = sorted(np.angle(pole) for pole in np.linalg.eigvals(model.a) if pole.imag > 0)
    return [np.exp(angle * (-0.4 + 0.8j)) for angle in angles if angle < _SETTINGS.slow][:2]


def _least_white(fit: Fit, data: Data) -> list[complex]:
    """Poles for the bands, narrow and wide, in which the errors' power is furthest from its mean."""
    errors = np.linalg.solve(fit.model.root, fit.errors[data.counted].T)
    powers, found = (abs(np.fft.rfft(errors)) ** 2).mean(axis=0)[1:] / data.rows, []
    for width in (width for width in _SETTINGS.bands if 4 * width < len(powers)):
        means = np.convolve(powers, np.ones(width) / width, "valid") + 1e-12
        gains = 2 * width * len(errors) * (means - 1 - np.log(means))
        band, angles = int(np.argmax(gains)), 2 * np.pi / data.rows
        if gains[band] > _SETTINGS.coloured * np.log(data.rows):
            found.append((gains[band], np.exp(angles * complex(-max(width / 2, 4), band + (width + 1) / 2))))
    return [pole for _, pole in sorted(found, key=lambda pair: -pair[0])[:2]]


def _best_dead_times(best: Fit, parts: Sequence[np.ndarray], reach: int) -> Fit:
    """A response that starts gently hides its first updates, and a needless state may stand for a delay."""
    least = _criterion(best, Data.of(parts, best.model.dead, reach))
    moving = np.flatnonzero(np.ptp(np.vstack(parts)[:, : len(best.model.dead)], axis=0))
    for index, shift in product(moving.tolist(), (-1, 1)):
        for _ in range(_SETTINGS.shifts):
            dead = tuple(late + shift * (n == index) for n, late in enumerate(best.model.dead))
            if min(dead) < 0 or (other := _refitted(best.model, data := Data.of(parts, dead, reach))) is None:
                break
            # A shorter dead time fits as well as the true one, with a first response of zero.
            if _criterion(other, data) > least + shift * np.log(data.rows) / 2:
                break
            best = _without_idle_modes(other, data)
            least = _criterion(best, data)
    return best


def _refitted(model: InnovationModel, data: Data) -> Fit | None:
    fits = [*_fitted(model, data), *_fits(data, range(model.order - 2, model.order + 1))]
    return min(fits, key=lambda fit: _criterion(fit, data), default=None)


def _draws(fit: Fit, data: Data, poles: Sequence[complex]) -> Iterator[InnovationModel]:
    """From the parameters' covariance, less the directions in which it is no guide."""
    normal, rng = normal_equations(fit, data), np.random.default_rng(0)
    for draw in _SETTINGS.standard_errors * rng.standard_normal((_SETTINGS.pairs, len(normal.units))):
        for damping in _SETTINGS.dampings:
            covariance = constrained(normal.covariance(damping), fit.model, poles)
            variances, directions = np.linalg.eigh(covariance / np.outer(normal.units, normal.units))
            step = normal.units * (directions @ (np.sqrt(np.maximum(variances, 0)) * draw))
            # A drift can cancel any level of the other modes, so the data would allow an absurd one.
            models = (replace(moved(fit.model, sign * step), drive=fit.model.drive) for sign in (1, -1))
            pair = [evaluated(model, data) for model in models]
            if all(each and each.cost - fit.cost < _SETTINGS.curvature * draw @ draw for each in pair):
                yield from (each.model for each in pair if each)
                break


def _in_units(model: InnovationModel, levels: np.ndarray, sizes: np.ndarray) -> InnovationModel:
    inputs, outputs = np.split(sizes, [len(model.dead)])
    return replace(
        model,
        b=model.b / inputs,
        c=model.c * outputs[:, None],
        k=model.k / outputs,
        root=model.root * outputs[:, None],
        input_levels=levels[: len(inputs)],
        output_levels=levels[len(inputs) :],
    )
