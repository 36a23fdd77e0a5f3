"""A twin's linear state: an innovation model of the errors that its terms leave, and where that starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.law.features import delayed
from codesign.learn.state_space.prediction_error import Data, predicted_states
from codesign.linear.innovation import InnovationModel, modes_of, pole_of
from codesign.linear.system import StateSpace

#: The rows in which the Kalman filter is still learning its first state.
_LEARNING = 1000
#: A mode of the plant that is nearer to 1 has no steady state that a recording could tell.
_INTEGRATING = 0.01
#: A spectrum has narrow dips beside its tones, at no more than this share of the frequencies. Its level is
#: taken within so many cycles a sample, and at least this share of its floor's power is the sensor's noise.
_DIPS, _WINDOW, _LEAST = 0.1, 0.05, 0.02
#: What a Riccati equation may leave, in variances of an innovation.
_SOLVED = 1e-6
_BAND = np.linspace(0, 0.5, 257)[1:]


class Filtered(NamedTuple):
    """By row: the Kalman filter's x from the rows before it, and the innovation."""

    states: np.ndarray
    innovations: np.ndarray


@dataclass(frozen=True, eq=False)
class State:
    """The `model` is in its modes. Its output is added to the twin's equations, which hold its levels."""

    model: InnovationModel
    #: x at the working point with nothing ringing, and what the disturbances added to that in a recorded row.
    rest: np.ndarray
    disturbed: np.ndarray
    #: The other models that the recordings allow, in opposite pairs. A twin's file does not hold them.
    others: tuple[InnovationModel, ...] = ()

    @classmethod
    def of(cls, model: InnovationModel, inputs: np.ndarray, errors: np.ndarray) -> "State":
        """From a stretch of the inputs and the equations' errors, with a column for each."""
        model, zeros = replace(model, output_levels=np.zeros(len(model.c))), np.zeros(model.order)
        states = cls(model, zeros, zeros).filtered(inputs, errors, np.ptp(errors, axis=0)).states
        rest, disturbed, drive = states.mean(axis=0), zeros.copy(), model.drive.copy()
        for mode in modes_of(model.a):
            leak, is_moved = np.eye(mode.stop - mode.start) - model.a[mode, mode], model.b[mode].any()
            if not is_moved and len(leak) == 1:
                # A drift holds whatever of the readings' level the other modes leave.
                drive[mode] = leak @ rest[mode]
            elif not is_moved or abs(1 - pole_of(model.a, mode)) > _INTEGRATING:
                rest[mode] = np.linalg.lstsq(leak, drive[mode], rcond=None)[0]
            if not is_moved:
                # A row of the usual size, so that a tone that swells and fades starts at its RMS.
                moves = states[:, mode] - rest[mode]
                powers = np.sum(moves**2, axis=1)
                disturbed[mode] = moves[np.argmin(abs(powers - powers.mean()))]
        return cls(replace(model, drive=drive), rest, disturbed)

    @property
    def is_moved(self) -> np.ndarray:
        """Which states are the plant's. The others only disturb the readings."""
        modes = modes_of(self.model.a)
        return np.concatenate([[self.model.b[mode].any()] * (mode.stop - mode.start) for mode in modes])

    @property
    def plant(self) -> StateSpace:
        """From the inputs to the outputs, without the disturbances' modes."""
        whole = self.model.plant
        kept = np.append(self.is_moved, np.ones(whole.order - self.model.order, bool))
        return StateSpace(whole.a[kept][:, kept], whole.b[kept], whole.c[:, kept], whole.d)

    def filtered(self, inputs: np.ndarray, errors: np.ndarray, spans: np.ndarray) -> Filtered:
        """The first x is unknown: each of its entries may move the outputs by about their `spans`."""
        model, first = self.model, np.arange(len(errors)) == 0
        late = np.column_stack(list(map(delayed, (inputs - model.input_levels).T, model.dead)))
        states = predicted_states(model, Data(late, errors, model.dead, first, ~first))
        powers = model.predictor_powers(min(len(states), _LEARNING))
        early = states[: len(powers)]
        powers = powers[: len(early)]
        early += powers @ (self.rest - early[0])
        # Recursive least squares for the first x, in units of its uncertainty.
        powers = powers / (np.linalg.norm(model.c.T / (spans + 1e-300), axis=1) + 1e-300)
        whitening = np.linalg.inv(model.root + 1e-6 * np.diag(spans))
        slopes, left = whitening @ model.c @ powers, (errors[: len(early)] - early @ model.c.T) @ whitening.T
        products = np.eye(model.order) + np.cumsum(slopes.transpose(0, 2, 1) @ slopes, axis=0)
        products *= 1 + 1e-12 * np.eye(model.order)
        starts = np.linalg.solve(products, np.cumsum(slopes.transpose(0, 2, 1) @ left[..., None], axis=0))
        early[1:] += (powers[1:] @ starts[:-1])[..., 0]
        return Filtered(states, errors - states @ model.c.T)

    def whitened(self, columns: np.ndarray, output: int) -> np.ndarray:
        """The unit innovations of all outputs, stacked, for each column as the error of one."""
        model, first = replace(self.model, drive=0 * self.rest), np.arange(len(columns)) == 0
        idle, whitened = np.zeros((len(columns), len(model.dead))), []
        for column in columns.T:
            errors = np.outer(column, np.arange(len(model.c)) == output)
            errors -= predicted_states(model, Data(idle, errors, model.dead, first, ~first)) @ model.c.T
            whitened.append(np.linalg.solve(model.root, errors.T).ravel())
        return np.column_stack(whitened)

    def in_order(self, inputs: Sequence[int], sensors: Sequence[int]) -> "State":
        model, rows, columns = self.model, list(sensors), list(inputs)
        moved = replace(
            model,
            b=model.b[:, columns],
            c=model.c[rows],
            k=model.k[:, rows],
            root=np.linalg.cholesky(model.root[rows] @ model.root[rows].T),
            dead=tuple(model.dead[index] for index in columns),
            input_levels=model.input_levels[columns],
        )
        return replace(self, model=moved)


def sensor_noise(model: InnovationModel) -> np.ndarray:
    """The RMS of the white floor of each output's spectrum, less what a random walk adds to that."""
    powers = np.linalg.norm(np.linalg.inv(model.responses(_BAND)[1]), axis=1) ** -2
    floor = np.quantile(powers, _DIPS, axis=0)
    # A walk has twice the power at a quarter of the sampling rate that it has at half.
    quarter, half = (np.median(powers[abs(_BAND - at) < _WINDOW], axis=0) for at in (0.25, 0.5))
    return np.sqrt(np.clip(2 * half - quarter, _LEAST * floor, floor))


def without_noise(model: InnovationModel, noise: Sequence[np.ndarray]) -> InnovationModel | None:
    """The model that has this one's spectrum once noise is added. None if there is no room for that.

    Each output's `noise` is given as the weights of unit white noise, now and at each lag. Those lags become
    further states.
    """
    sizes, more = np.linalg.norm(model.root, axis=1), sum(len(each) - 1 for each in noise)
    units = np.append(np.linalg.norm(model.c.T / sizes, axis=1) + 1e-30, np.ones(more))
    a = scipy.linalg.block_diag(model.a, *(np.eye(len(each) - 1, k=-1) for each in noise))
    c = np.hstack([model.c, scipy.linalg.block_diag(*(each[None, 1:] for each in noise))])
    entries = scipy.linalg.block_diag(*(np.eye(len(each) - 1, 1) for each in noise))
    # A row for each state and then each output, and a column for each white noise.
    own = np.vstack([model.k @ model.root, np.zeros((more, len(c))), model.root])
    taken = np.vstack([np.zeros(model.k.shape), entries, np.diag([each[0] for each in noise])])
    scale, order = np.append(units, 1 / sizes), len(a)
    left = (own @ own.T - taken @ taken.T) * np.outer(scale, scale)
    states, cross, outputs = left[:order, :order], left[:order, order:], left[order:, order:]
    moves, seen = units[:, None] * a / units, c / units / sizes[:, None]
    try:
        # Spectral factorisation, by the Riccati equation of a Kalman filter.
        with np.errstate(invalid="ignore"):  # SciPy casts the scales of its balancing to integers, unused.
            p = scipy.linalg.solve_discrete_are(moves.T, seen.T, states, outputs, s=cross)
        variance = seen @ p @ seen.T + outputs
        gain = np.linalg.solve(variance, (moves @ p @ seen.T + cross).T).T
        root = sizes[:, None] * np.linalg.cholesky(variance)
    except (np.linalg.LinAlgError, ValueError):
        return None
    # Where the spectrum would fall below zero, the solver may return what solves nothing.
    if abs(moves @ p @ moves.T + states - gain @ variance @ gain.T - p).max() > _SOLVED:
        return None
    b, drive = np.pad(model.b, ((0, more), (0, 0))), np.pad(model.drive, (0, more))
    return replace(model, a=a, b=b, c=c, k=gain / sizes / units[:, None], drive=drive, root=root)


def columns_of(channels: Mapping[str, np.ndarray], names: Sequence[str]) -> np.ndarray:
    return np.column_stack([channels[name] for name in names])
