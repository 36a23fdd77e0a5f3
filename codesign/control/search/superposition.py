"""Runs with slightly other weights, worked out from one run where the closed loop is nearly linear.

Such a change adds a small sum of the features to the commands, and the errors answer as the loop's frequency
response at the nearest working point says. That holds for many a nonlinear plant too, under tight control.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.control.frequency.response import BINS, Response
from codesign.control.search.loops import values_at
from codesign.control.search.objective import Evaluation, Objective
from codesign.law.law import Law
from codesign.law.linearised import Slopes, delay_factors
from codesign.linear.stacks import inverse, product

#: The share by which the answer to all the changes at once may differ from that of a simulated run.
_TOLERANCE = 0.25
#: It is given up after differing by more than this share so many times in a row.
_FAR, _PATIENCE = 0.35, 8
#: Fewer changes are quicker to run.
_FEWEST = 4
#: The transforms are at least this many times as long as the run, so that an answer dies before it wraps.
_PADDED = 1.3
#: A command beyond this share of its reach is at its limit.
_FULL = 0.999


def superposed(
    objective: Objective, law: Law, at: Evaluation, features: np.ndarray, changes: np.ndarray
) -> list[Evaluation | None]:
    """For each of the weights' `changes`, which are by actuator, feature and change; or else for none.

    Each changes one actuator's weights. `features` are those of the law's own runs, by plant and update.
    """
    count = changes.shape[2]
    if (
        objective.misses >= _PATIENCE
        or count < _FEWEST
        or 2 * (features.shape[1] - objective.scenario.start) > BINS
    ):
        return []
    answers = [
        _answers(
            objective, law, outcome.commands, own, changes, responses or objective.conditions.responses[0]
        )
        for outcome, own, responses in zip(at.outcomes, features, objective.conditions.responses, strict=True)
    ]

    def evaluated(shares: np.ndarray) -> Evaluation | None:
        runs = (
            outcome._replace(errors=outcome.errors + (shares @ answer).T)
            for outcome, answer in zip(at.outcomes, answers, strict=True)
        )
        return objective.evaluate_with(replace(law, weights=law.weights + changes @ shares), runs)

    together = np.full(count, count**-0.5)
    simulated, expected = (
        objective.evaluate(replace(law, weights=law.weights + changes @ together)),
        evaluated(together),
    )
    if simulated is None or expected is None:
        return []
    missed, moved = (_distance(objective, simulated, other) for other in (expected, at))
    objective.misses = objective.misses + 1 if missed > _FAR * moved else 0
    return list(map(evaluated, np.eye(count))) if missed < _TOLERANCE * moved else []


def _answers(
    objective: Objective,
    law: Law,
    commands: np.ndarray,
    features: np.ndarray,
    changes: np.ndarray,
    responses: Sequence[Response],
) -> np.ndarray:
    """What is added to the errors: by controlled variable, change and update."""
    start, settled = objective.scenario.start, objective.parts["wander"][0]
    low, high = np.array([actuator.reach for actuator in law.design.actuators.values()]).T
    # The loop is far from linear while it takes hold with its commands at their limits.
    at_limits = (abs(commands[start:settled] - (low + high) / 2) > _FULL * (high - low) / 2).any(axis=1)
    first = start + np.flatnonzero(at_limits).max(initial=-1) + 1
    length = min(1 << int(_PADDED * (len(features) - first)).bit_length(), BINS)
    responses = responses if objective.varies else responses[:1]
    offsets = objective.scenario.targets[first:, None] - [response.levels for response in responses]
    nearest = np.linalg.norm(offsets / objective.reference.amplitude, axis=2).argmin(axis=1)
    actuators = abs(changes).sum(axis=1).argmax(axis=0)
    # Single precision is ample for a finite difference, and several times quicker.
    spectra = scipy.fft.rfft((changes.sum(axis=0).T @ features[first:].T).astype(np.float32), length)
    answers = np.zeros((len(law.design.controls), len(spectra), len(features)))
    used = np.unique(nearest)
    for index, transfers in zip(used, _to_errors(law, [responses[n] for n in used], length), strict=True):
        own = np.flatnonzero(nearest == index)
        answers[..., first + own] = scipy.fft.irfft(transfers[:, actuators] * spectra, length)[..., own]
    return answers


def _to_errors(law: Law, responses: Sequence[Response], length: int) -> np.ndarray:
    """From what is added to the commands: by response, controlled variable, actuator and bin."""
    bins = _bins(length)
    linear = Slopes(law, values_at(responses)).of(law)
    gains = np.array([response.gains[bins] for response in responses])
    numerator, denominator = linear.fraction(_delays(tuple(linear.lags), length), bins / BINS)
    closed = inverse(denominator - product(numerator, gains))
    return np.moveaxis(product(gains[:, :, law.design.control_columns], closed), 1, -1).astype(np.complex64)


def _bins(length: int) -> np.ndarray:
    """The first stands in for 0, where an integrator's gain is no number."""
    return np.maximum(np.arange(0, BINS // 2 + 1, BINS // length), 1)


@lru_cache(maxsize=1)
def _delays(lags: tuple[int, ...], length: int) -> np.ndarray:
    return delay_factors(np.array(lags), _bins(length) / BINS)


def _distance(objective: Objective, first: Evaluation, second: Evaluation) -> float:
    """Between the errors of their runs, weighted as in the cost."""
    count = len(objective.parts) * len(first.outcomes) * len(objective.reference.amplitude)
    pairs = zip(first.blocks[:count], second.blocks, strict=False)
    shares = [np.sum((one - other) ** 2) / (one @ one + 1e-300) for one, other in pairs]
    return float(np.sqrt(objective.weights[:count] @ shares))
