"""What a twin's innovations still hold, as shares of their variance beyond what chance would explain."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from codesign.data import Recording
from codesign.law.features import delayed
from codesign.learn.twin.blocks import Hysteresis, with_blocks
from codesign.learn.twin.model import Twin
from codesign.learn.twin.samples import first_rows
from codesign.learn.twin.state import columns_of
from codesign.linear.recursion import all_pole
from codesign.regression import ArxRegression

#: The lags that are tried, at most; the rows that each column needs; and the most rows.
_LAGS, _ROWS_PER_COLUMN, _MOST_ROWS = 40, 10, 10_000
#: The step for slopes, as a share of a reading's range.
_DIFFERENCE = 1e-6
#: They are taken after so many rows, when the Kalman filter has settled.
_SETTLED = 300
#: Chance explains a share with this many of its standard deviations.
_CHANCE = 4.0
#: The moves over which hysteresis is looked for, in standard deviations of an input.
_WIDTHS = (0.1, 1.0)


class _Stretch(NamedTuple):
    """A column for each channel, from the twin's first prediction."""

    inputs: np.ndarray
    predictions: np.ndarray
    innovations: np.ndarray


class Residuals:
    """Each test gives a share for each sensor."""

    def __init__(self, twin: Twin, recordings: Sequence[Recording]) -> None:
        self._twin, self._parts = twin, []
        for part in first_rows(sorted(recordings, key=len, reverse=True), _MOST_ROWS, twin.depth):
            channels, predicted = part.rows(twin.depth).channels, twin.one_step(part)
            errors = columns_of(channels, twin.sensors) - predicted
            self._parts.append(_Stretch(columns_of(channels, twin.inputs), predicted, errors))
        self.innovations = np.vstack([part.innovations for part in self._parts])
        self._lags = max(min(_LAGS, len(self.innovations) // _ROWS_PER_COLUMN // len(twin.channels)), 1)

    def from_own_past(self) -> np.ndarray:
        """Zero if they are white."""
        return self._explained([self._past(part.innovations) for part in self._parts])

    def from_past_inputs(self) -> np.ndarray:
        """Beyond what their own past tells, since a controller's commands repeat that."""
        late = list(self._twin.dead_time.values())
        inputs = [np.column_stack(list(map(delayed, part.inputs.T, late))) for part in self._parts]
        own = [self._past(part.innovations) for part in self._parts]
        return self._explained([self._past(each) for each in inputs], own)

    def from_nonlinear_parts(self) -> np.ndarray:
        """The score test of a twin with state: each curve or product is offered as one more input."""
        assert self._twin.state
        model = self._twin.state.model
        poles, count = np.linalg.eigvals(model.predictor), len(model.dead)
        channels = [
            np.column_stack([*map(delayed, part.inputs.T, np.add(model.dead, 1)), part.predictions])
            for part in self._parts
        ]
        every = np.vstack(channels)
        channels = [(each - every.mean(axis=0)) / (every.std(axis=0) + 1e-300) for each in channels]
        linear = [_through(poles, each) for each in channels]
        groups = zip(*(_nonlinear(each, count) for each in channels), strict=True)
        return np.max([self._explained([_through(poles, g) for g in group], linear) for group in groups], 0)

    def _past(self, columns: np.ndarray) -> np.ndarray:
        padded = np.pad(columns - columns.mean(axis=0), ((self._lags, 0), (0, 0)))
        return np.hstack([padded[lag : lag + len(columns)] for lag in range(self._lags)])

    def _explained(self, tried: Sequence[np.ndarray], given: Sequence[np.ndarray] = ()) -> np.ndarray:
        rows, sensors = self.innovations.shape
        blocks = [np.vstack(given) if given else np.zeros((rows, 0)), np.vstack(tried), self.innovations]
        first, count = blocks[0].shape[1], blocks[1].shape[1]
        regression = ArxRegression(range(first + count + sensors), np.hstack(blocks))
        before, after = (
            np.sum(regression.fit(range(n), range(first + count, first + count + sensors)).error_root ** 2, 1)
            for n in (first, first + count)
        )
        chance = (count + _CHANCE * np.sqrt(2 * count)) / max(rows - first, 1)
        return np.maximum(1 - after / before - chance, 0.0)


def _nonlinear(channels: np.ndarray, inputs: int) -> Iterator[np.ndarray]:
    """Groups of columns: for each channel a curve, and hysteresis or friction; then each product."""
    for index, values in enumerate(channels.T):
        yield np.column_stack([values**2, values**3, abs(values), np.tanh(4 * values)])
        if index < inputs:
            blocks = {str(width): Hysteresis("u", 1.0, width) for width in _WIDTHS}
            yield columns_of(with_blocks({"u": values}, blocks), list(blocks))
        else:
            rates = values - delayed(values, 1)
            yield np.column_stack([np.sign(rates), rates * abs(rates), rates * values, rates * values**2])
    for first, second in combinations(channels.T, 2):
        yield (first * second)[:, None]


def _through(poles: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The columns, and each through every mode of a filter."""
    late = np.pad(columns, ((1, 0), (0, 0)))[:-1]
    modes = [all_pole([1.0, -pole.real], late) for pole in poles[poles.imag == 0]]
    for pole in poles[poles.imag > 0]:
        mode = all_pole([1.0, -2 * pole.real, abs(pole) ** 2], late)
        modes += [mode, np.diff(mode, axis=0, prepend=0.0)]
    return np.hstack([columns, *modes])


def horizon_errors(twin: Twin, recording: Recording) -> np.ndarray:
    """Of predictions from `horizon` samples earlier, by row and sensor. The twin is linearised for them.

    Such an error is the sum of the answers to each innovation since.
    """
    count, sensors = twin.horizon, twin.sensors
    part = recording.rows(0, twin.depth + _SETTLED + count)
    row, plain = max(twin.depth, len(part) - count), twin.one_step(part)
    # By lag: how a prediction moves with each earlier reading.
    slopes = np.zeros((count, len(sensors), len(sensors)))
    for index, name in enumerate(sensors):
        step = _DIFFERENCE * (np.ptp(part.channels[name]) or 1.0)
        moved = part.channels | {name: part.channels[name] + step * (np.arange(len(part)) == row)}
        changes = (twin.one_step(replace(part, channels=moved)) - plain)[row - twin.depth :]
        slopes[: len(changes), :, index] = changes / step
    answers = [np.eye(len(sensors))]
    for lag in range(1, count):
        answers.append(np.einsum("lij,ljk->ik", slopes[lag:0:-1], np.array(answers)))
    innovations = twin.samples(recording)[twin.depth :, : len(sensors)] - twin.one_step(recording)
    padded, rows = np.pad(innovations, ((count, 0), (0, 0))), len(innovations)
    return np.asarray(sum(padded[count - lag :][:rows] @ each.T for lag, each in enumerate(answers)))
