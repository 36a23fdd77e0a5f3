"""Whether a row's inputs were set before its readings were taken, or after.

Under the second, which a `Recording` assumes, a reading cannot depend on the input of its own row. Where it
seems to, either the logger set the input, waited and then read; or a controller set it from that reading.
Linear ARX models with and without the row's own input tell these apart.
"""

import enum
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from codesign.data import Recording
from codesign.regression import ArxRegression

#: The lags tried, for sensors and for inputs. Long ones whiten the readings' noise.
_ORDERS = (1, 2, 4, 8)
_MOST_ROWS, _MOST_CHANNELS = 20_000, 8
#: The row's own input must lower the information criterion by this much, and by this much for each change.
_EVIDENCE, _EVIDENCE_A_CHANGE = 25.0, 0.04
#: Errors and effects below this share of a sensor's deviation count as none.
_FINEST = 1e-4
#: In standard errors.
_SIGNIFICANT = 3.0
#: A held input's effect after one period, over that after two, is 1/2 or more for a first-order plant and
#: 1/4 for a double integrator. Far less is the mark of an input that was not held.
_FIRST_OF_HELD = 0.18
#: A plant's step response grows by this factor from the first period to the fourth, unless it is very fast.
_GROWTH = 1.4


class Finding(enum.Enum):
    """What the readings have to do with the inputs of their own row."""

    NOTHING = enum.auto()
    #: They answer them as to an input that has acted for a period.
    INPUT_BEFORE = enum.auto()
    #: They answer them a little, as if the input had gone on changing between the rows.
    PART_OF_A_PERIOD = enum.auto()
    #: The inputs answer them.
    FEEDBACK = enum.auto()
    #: The two go together, and either may be the cause.
    UNCLEAR = enum.auto()


class _Fit(NamedTuple):
    criterion: float
    #: The weights of the sensor's own past from lag 1, and of each input by lag from 0.
    own: np.ndarray
    inputs: np.ndarray
    #: For each input, the sum of its weights in standard errors. Its sign is that of the plant's gain.
    gain_scores: np.ndarray


def find_input_timing(parts: Sequence[Recording], inputs: Sequence[str], sensors: Sequence[str]) -> Finding:
    """What the sensors tell between them."""
    inputs, sensors = inputs[:_MOST_CHANNELS], sensors[:_MOST_CHANNELS]
    windows = _windows(parts, [*inputs, *sensors])
    if len(windows) < 4 * _ORDERS[-1] * (len(inputs) + 1):
        return Finding.NOTHING
    found = {_finding(windows, len(inputs), sensor) for sensor in range(len(inputs), windows.shape[1])}
    if {Finding.FEEDBACK, Finding.INPUT_BEFORE} <= found:
        return Finding.UNCLEAR
    order = Finding.FEEDBACK, Finding.INPUT_BEFORE, Finding.UNCLEAR, Finding.PART_OF_A_PERIOD
    return next((finding for finding in order if finding in found), Finding.NOTHING)


def _finding(windows: np.ndarray, inputs: int, sensor: int) -> Finding:
    using, without = (_best_fit(windows, inputs, sensor, first_lag) for first_lag in (0, 1))
    strongest = int(np.argmax(abs(using.inputs[:, 0])))
    response = _step_response(using.own, using.inputs[strongest])
    changes = np.count_nonzero(windows[:, strongest, 0] != windows[:, strongest, 1])
    needed = max(_EVIDENCE, _EVIDENCE_A_CHANGE * changes)
    if without.criterion - using.criterion < needed or abs(response[0]) < _FINEST:
        return Finding.NOTHING
    agreement = np.sign(response[0]) * without.gain_scores[strongest]
    if agreement < -_SIGNIFICANT:  # A controller's command opposes the reading.
        return Finding.FEEDBACK
    # Read backwards, a controller is a plant whose step response hardly grows.
    is_held = 2 * changes < len(windows)
    if not is_held and response[-1] / response[0] < (_GROWTH if agreement < 3 * _SIGNIFICANT else 1):
        return Finding.UNCLEAR
    is_whole_period = abs(response[0]) >= _FIRST_OF_HELD * abs(response[1])
    return Finding.INPUT_BEFORE if is_whole_period else Finding.PART_OF_A_PERIOD


def _windows(parts: Sequence[Recording], names: list[str]) -> np.ndarray:
    """By row, channel and lag, with each channel scaled to unit deviation."""
    depth, found, rows = _ORDERS[-1] + 1, [np.empty((0, len(names), _ORDERS[-1] + 1))], 0
    for part in parts:
        if len(part) >= depth and rows < _MOST_ROWS:
            stride = len(part) // _MOST_ROWS + 1
            views = [sliding_window_view(part.channels[name], depth)[::stride, ::-1] for name in names]
            found.append(np.stack(views, axis=1))
            rows += len(found[-1])
    windows = np.concatenate(found)
    if not rows:
        return windows
    windows = windows - windows.mean(axis=(0, 2), keepdims=True)
    return windows / (windows.std(axis=(0, 2), keepdims=True) + 1e-300)


def _best_fit(windows: np.ndarray, inputs: int, sensor: int, first_lag: int) -> _Fit:
    """Of the models whose inputs start at `first_lag`, the best by the Bayesian information criterion."""
    rows, channels, _ = windows.shape
    regression = ArxRegression(np.ndindex(windows.shape[1:]), windows.reshape(rows, -1))
    others = [(other, lag) for other in range(inputs, channels) if other != sensor for lag in (1, 2)]
    fits = []
    for own, count in product(_ORDERS, repeat=2):
        terms = [*product(range(inputs), range(first_lag, first_lag + count))]
        terms += [(sensor, lag) for lag in range(1, own + 1)] + others
        fit = regression.fit(terms, [(sensor, 0)])
        weights, variance = fit.weights[:, 0], fit.error_root.item() ** 2 + _FINEST**2
        by_input = weights[: inputs * count].reshape(inputs, count)
        roots = fit.covariance_root[: inputs * count].reshape(inputs, count, -1).sum(axis=1)
        scores = by_input.sum(axis=1) / (np.sqrt(variance) * np.linalg.norm(roots, axis=1))
        criterion = rows * np.log(variance) + len(terms) * np.log(rows)
        fits.append(_Fit(criterion, weights[inputs * count :][:own], by_input, scores))
    return min(fits, key=lambda fit: fit.criterion)


def _step_response(own: np.ndarray, driving: np.ndarray) -> list[float]:
    response: list[float] = []
    for step in range(4):
        past = sum(weight * value for weight, value in zip(own, reversed(response), strict=False))
        response.append(float(driving[: step + 1].sum() + past))
    return response
