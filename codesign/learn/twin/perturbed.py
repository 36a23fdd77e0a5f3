"""Twins that fit the recordings about as well as a learned one, and differ from it where that matters most.

A controller tuned to one twin exploits that twin's errors. One that must suit these too cannot.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codesign.data import Recording
from codesign.design import Name, Term
from codesign.law.features import depth_of, terms_at, with_signals
from codesign.learn.candidates import lagged
from codesign.learn.twin.blocks import channel_behind
from codesign.learn.twin.linear import at_means
from codesign.learn.twin.model import Twin
from codesign.learn.twin.samples import first_rows
from codesign.learn.twin.with_state import linear_twin
from codesign.regression import column_rms, least_squares, rms


class _Settings(NamedTuple):
    standard_errors: float = 3.0
    #: A state's other models are half as far out.
    draws_to_bound: float = 2.0
    #: The band in which a loop may cross over, in cycles a sample.
    band: tuple[float, float] = (0.002, 0.15)
    frequencies: int = 24
    #: No perturbation changes an equation's frequency response by more than this share, as an RMS over it.
    most: float = 0.3
    #: A change of this share is small enough to give a slope.
    small: float = 0.01
    most_rows: int = 20_000
    #: Unless the data say otherwise, the gain at these frequencies is within about this share of that where
    #: the input's power ends, which is where this share of it is left.
    quick: tuple[float, ...] = (0.36, 0.43, 0.5)
    roll_off: float = 0.04
    power_left: float = 0.05
    #: That may add this share to the fit's RMS error. It is tried at each of these strengths.
    misfit: float = 0.002
    strengths: tuple[float, ...] = (1.0, 0.3, 0.1)


_SETTINGS = _Settings()
_BAND = np.geomspace(*_SETTINGS.band, _SETTINGS.frequencies)


class _Uncertainty(NamedTuple):
    """The least certain direction of one equation's weights."""

    changes: dict[Term, float]
    #: The share by which that changes its frequency response, as an RMS over the band.
    share: float
    #: The likeliest changes, if the gain is expected to roll off.
    rolled_off: dict[Term, float]


class ResponseErrors(NamedTuple):
    #: By sensor, the share by which its frequency response may be off: the mean over the band, at most 1.
    shares: dict[str, float]
    #: The inputs of a linear twin whose response may be zero at every frequency.
    without_effect: list[str]


def perturbed_twins(twin: Twin, recordings: Sequence[Recording]) -> list[Twin]:
    """The twin, and two whose weights are off to either side. The last's products stop at the data.

    Above the recorded inputs' frequencies a fit's gain is arbitrary. All three roll off there, as plants do.
    """
    if twin.state and twin.is_linear:
        pair = twin.state.others[:2]
        return [twin, *(linear_twin([model], recordings, twin.inputs, twin.sensors) for model in pair)]
    found = [_uncertainty(twin, recordings, name, rolls_off=True) for name in twin.sensors]
    twin = _moved(twin, [each.rolled_off for each in found], np.ones(len(found)))
    changes = [each.changes for each in found]
    sizes = np.array([_SETTINGS.most / max(each.share, _SETTINGS.most) for each in found])
    parts = [_channels(twin, part) for part in recordings if len(part) > twin.depth]
    seen = {name: np.concatenate([part[name] for part in parts]) for name in twin.factor_limits}
    limits = {name: (values.min(), values.max()) for name, values in seen.items()}
    return [twin, _moved(twin, changes, sizes), replace(_moved(twin, changes, -sizes), factor_limits=limits)]


def response_errors(twin: Twin, recordings: Sequence[Recording]) -> ResponseErrors:
    """An equation is allowed one more pole, which a smooth input could not tell from an input's weight."""
    idle = []
    if twin.state and twin.is_linear:
        own, *others = (model.responses(_BAND)[0] for model in (twin.state.model, *twin.state.others))
        changes = _SETTINGS.draws_to_bound * column_rms(abs(np.array(others or [0 * own]) - own))
        is_clear = (abs(own) > changes).any(axis=(0, 1))
        idle = [name for name, clear in zip(twin.inputs, is_clear, strict=True) if others and not clear]
    else:
        found = [_uncertainty(twin, recordings, name, more_poles=1) for name in twin.sensors]
        size = _SETTINGS.small / max(_SETTINGS.small, *(each.share for each in found))
        moved = _moved(twin, [each.changes for each in found], np.full(len(found), size))
        own, other = (at_means(each).response(_BAND) for each in (twin, moved))
        changes = (other - own) / size
    spans = [np.ptp(twin.ranges[name]) for name in twin.inputs]
    shares = np.linalg.norm(changes * spans, axis=2) / (np.linalg.norm(own * spans, axis=2) + 1e-300)
    if len(twin.inputs) > len(twin.sensors):
        # Each frequency then needs only one of them, such as the fast one of a pair.
        shares = np.minimum(shares, ((abs(changes) + 1e-300) / (abs(own) + 1e-300)).min(axis=2))
    return ResponseErrors(
        dict(zip(twin.sensors, np.minimum(shares, 1).mean(axis=0).tolist(), strict=True)), idle
    )


def _moved(twin: Twin, changes: Sequence[Mapping[Term, float]], sizes: np.ndarray) -> Twin:
    terms = tuple(dict.fromkeys([*twin.terms, *(term for each in changes for term in each)]))
    weights = np.pad(twin.weights, ((0, 0), (0, len(terms) - len(twin.terms))))
    weights += sizes[:, None] * [[each.get(term, 0.0) for term in terms] for each in changes]
    initial = np.vstack(
        [twin.initial[:1]] * (depth_of(terms, twin.signals) > depth_of(twin.terms, twin.signals))
        + [twin.initial]
    )
    return replace(twin, terms=terms, weights=weights, initial=initial)


def _uncertainty(
    twin: Twin, recordings: Sequence[Recording], sensor: str, more_poles: int = 0, *, rolls_off: bool = False
) -> _Uncertainty:
    """From the weights' covariance. An input may also act a lag sooner or later than the twin has it."""
    equation, output = twin.equation(sensor), twin.outputs[twin.sensors.index(sensor)]
    linear = {term.factors[0]: weight for term, weight in equation.items() if term.degree == 1}
    driven = [name for name in linear if channel_behind(name.name, twin.blocks) in twin.inputs]
    beside = [Name(name, lag + step) for name, lag in driven for step in (-1, 1) if lag + step > 0]
    order = max((lag for name, lag in linear if name == output), default=0)
    beside += lagged([output], order + 1, order + more_poles)
    terms = list(dict.fromkeys([Term(), *equation, *(Term((name,)) for name in beside)]))
    if not (driven and twin.noise.get(sensor)):
        return _Uncertainty({}, 0.0, {})
    columns, rolled_off = _whitened_columns(twin, recordings, sensor, terms), {}
    if rolls_off:
        weights = np.array([equation.get(term, 0.0) for term in terms])
        prior = _quick_answers(twin, max(recordings, key=len), sensor, terms, weights)
        prior, change = _as_far_as_it_fits(columns, prior, weights)
        columns, rolled_off = np.vstack([columns, prior]), dict(zip(terms, change.tolist(), strict=True))
    sizes = np.linalg.norm(columns, axis=0) + 1e-300
    _, strengths, directions = np.linalg.svd(columns / sizes, full_matrices=False)
    # Each column is a change of one standard error, independent of the others.
    errors = directions.T / np.maximum(strengths, 1e-12) / sizes[:, None]
    effects = _relative_responses(terms, linear, output, {name for name, _ in driven}) @ errors
    _, shares, worst = np.linalg.svd(np.vstack([effects.real, effects.imag]), full_matrices=False)
    changes = _SETTINGS.standard_errors * errors @ worst[0]
    share = _SETTINGS.standard_errors * shares[0] / np.sqrt(len(effects))
    return _Uncertainty(dict(zip(terms, changes.tolist(), strict=True)), float(share), rolled_off)


def _as_far_as_it_fits(
    columns: np.ndarray, prior: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prior, weakened until the data bear it; and the change of the inputs' weights that it asks for."""
    of_inputs, change = abs(prior).sum(axis=0) > 0, np.zeros(len(weights))
    for strength in _SETTINGS.strengths if of_inputs.any() else ():
        wanted = np.append(np.zeros(len(columns)), -strength * prior @ weights)
        change[of_inputs] = least_squares(np.vstack([columns, strength * prior])[:, of_inputs], wanted)
        if rms(columns @ change) ** 2 < 2 * _SETTINGS.misfit:
            return strength * prior, change
    return 0 * prior, 0 * change


def _quick_answers(
    twin: Twin, recording: Recording, sensor: str, terms: list[Term], weights: np.ndarray
) -> np.ndarray:
    """Rows that should come to 0, within 1: what the terms make of quick dither, all along the recording."""
    part, poles = recording.rows(0, _SETTINGS.most_rows // 10), twin.error_slopes[twin.sensors.index(sensor)]
    rows, blocks = np.arange(twin.depth + 1, len(part)), [np.zeros((1, len(terms)))]
    plain = terms_at(_channels(twin, part), terms, rows)

    def answer(name: str, frequency: float) -> np.ndarray:
        """In the reading, as an RMS over the rows."""
        dither = 1e-3 * np.ptp(twin.ranges[name]) * np.cos(2 * np.pi * frequency * np.arange(len(part)))
        dithered = replace(part, channels={**part.channels, name: part.channels[name] + dither})
        change = terms_at(_channels(twin, dithered), terms, rows) - plain
        return change / abs(np.polyval(poles, np.exp(2j * np.pi * frequency))) / np.sqrt(len(rows))

    for name in twin.inputs if len(rows) else ():
        values = recording.channels[name]
        below = np.cumsum(abs(np.fft.rfft((values - values.mean()) * np.hanning(len(values)))) ** 2)
        edge = max(np.searchsorted(below, (1 - _SETTINGS.power_left) * below[-1]), 1) / len(values)
        if (gain := np.linalg.norm(answer(name, edge) @ weights)) > 0:
            blocks += [
                answer(name, each) / (_SETTINGS.roll_off * gain)
                for each in _SETTINGS.quick
                if each > 2 * edge
            ]
    return np.vstack(blocks)


def _channels(twin: Twin, recording: Recording) -> dict[str, np.ndarray]:
    return with_signals(Recording(twin.with_blocks(recording)), twin.signals)


def _whitened_columns(
    twin: Twin, recordings: Sequence[Recording], sensor: str, terms: list[Term]
) -> np.ndarray:
    blocks = [np.zeros((len(terms), len(terms)))]
    for part in first_rows(recordings, _SETTINGS.most_rows, twin.depth + 1):
        channels, rows = _channels(twin, part), np.arange(twin.depth + 1, len(part))
        columns = terms_at(channels, terms, rows)
        if twin.state:
            blocks.append(twin.state.whitened(columns, twin.sensors.index(sensor)))
        else:
            blocks.append(twin.kalman(channels, sensor, np.zeros(len(rows)))[0](columns))
    return np.nan_to_num(np.vstack(blocks), posinf=0.0, neginf=0.0)


def _relative_responses(
    terms: list[Term], linear: dict[Name, float], output: str, driven: set[str]
) -> np.ndarray:
    """By frequency and term: the share by which a unit of weight changes the equation's response B/A."""
    delay = 1 / np.exp(2j * np.pi * _BAND)
    result = np.zeros((len(delay), len(terms)), complex)
    for name in (output, *driven):
        whole = sum(weight * delay**lag for (other, lag), weight in linear.items() if other == name)
        whole = 1 - whole if name == output else whole
        for place, term in enumerate(terms):
            if term.degree == 1 and term.factors[0].name == name:
                result[:, place] = delay ** term.factors[0].lag / whole
    return result
