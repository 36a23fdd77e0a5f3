"""A fit as a controller sees it: sampled behind a hold, and with what disturbs the plant."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.data import Recording
from codesign.data.response import NoiseSpectrum
from codesign.learn.response.rational import PartialFractions, factors
from codesign.learn.twin.with_state import state_models, with_stable_filter
from codesign.linear.innovation import InnovationModel, modes_of, pole_of

#: A mode that falls to this share in an update is a plain gain. Two poles this far out delay it.
_FAST, _NEAR_ZERO = 0.01, 0.03
#: A dead time is rounded by at most this share of an update, and smaller parts of the gain are dropped.
_NEGLIGIBLE = 0.002
#: Two poles are one if they are within this many times its distance from the unit circle.
_SAME = 0.7
#: The rows of noise to which a spectrum's model is fitted.
_ROWS = 1 << 15


class Mode(NamedTuple):
    """residue / (z - pole), and its conjugate if the pole is complex."""

    pole: complex
    residue: np.ndarray


class Disturbance(NamedTuple):
    """Of one sensor: x(i+1) = a x(i) + k e(i), y(i) = c x(i) + e(i)."""

    a: np.ndarray
    k: np.ndarray
    c: np.ndarray
    rms: float

    @classmethod
    def white(cls, rms: float) -> "Disturbance":
        return cls(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), rms)


def sampled(
    fit: PartialFractions, period: float, latency: float, noise: Sequence[Disturbance]
) -> InnovationModel:
    """Exactly, for commands that come `latency` after the readings, and are held."""
    dead, late = np.divmod((fit.delays + latency) / period + _NEGLIGIBLE, 1)
    late = np.where(late < 2 * _NEGLIGIBLE, 0, late - _NEGLIGIBLE)
    scale = np.median(abs(fit.response(np.geomspace(0.02, 0.5, 9) / period)), axis=0) + 1e-300
    blocks = [_realised(mode, scale) for mode in _modes(fit, period, late, scale)]
    a, b, c = zip(*blocks, strict=True)
    own, (sensors, inputs) = sum(map(len, a)), scale.shape
    k = scipy.linalg.block_diag(*(each.k for each in noise))
    model = InnovationModel(
        a=scipy.linalg.block_diag(*a, *(each.a for each in noise)),
        b=np.pad(np.vstack(b), ((0, len(k)), (0, 0))),
        c=np.hstack([*c, scipy.linalg.block_diag(*(each.c for each in noise))]),
        k=np.pad(k, ((own, 0), (0, 0))),
        drive=np.zeros(own + len(k)),
        root=np.diag([each.rms for each in noise]),
        dead=tuple(dead.astype(int).tolist()),
        input_levels=np.zeros(inputs),
        output_levels=np.zeros(sensors),
    )
    return with_stable_filter(_sharing_modes(model))


def _sharing_modes(model: InnovationModel) -> InnovationModel:
    """A peak in the noise at one of the plant's resonances is that resonance, rung by a disturbance.

    It is then driven by the innovation of the sensor that sees it best, and the others see the same.
    """
    modes, k = [mode for mode in modes_of(model.a) if mode.stop - mode.start == 2], model.k.copy()
    peaks, merged = [mode for mode in modes if not model.b[mode].any()], []
    seen = (model.c[:, :-1] + 1j * model.c[:, 1:]) / np.diag(model.root)[:, None]
    for mode in (mode for mode in modes if model.b[mode].any()):
        pole, sensor = pole_of(model.a, mode), int(np.argmax(abs(seen[:, mode.start])))
        near = [each for each in peaks if abs(pole_of(model.a, each) - pole) < _SAME * (1 - abs(pole))]
        for peak in (each for each in near if model.k[each, sensor].any()):
            share = seen[sensor, peak.start] / seen[sensor, mode.start]
            entry = share * (model.k[peak.start, sensor] - 1j * model.k[peak.start + 1, sensor])
            k[mode, sensor] += entry.real, -entry.imag
            merged += near
        peaks = [each for each in peaks if each not in merged]
    return replace(model, k=k).without(
        np.array([n for each in merged for n in (each.start, each.start + 1)], int)
    )


def _modes(fit: PartialFractions, period: float, late: np.ndarray, scale: np.ndarray) -> list[Mode]:
    """A command that is `late` by a share of an update acts in two, and so needs a pole at zero."""
    modes, first, second = [], np.zeros(scale.shape), np.zeros(scale.shape)
    for rate, residue in zip(fit.poles * period, fit.residues * period, strict=True):
        pole, twice = np.exp(rate), 1 + (rate.imag > 0)
        new = residue * np.expm1(rate * (1 - late)) / rate
        if abs(pole) < _FAST:
            first += twice * new.real
            second += twice * (-residue / rate - new).real
            continue
        old = residue * -np.expm1(-rate * late) / rate
        first -= twice * old.real
        # A resonance beyond half the update rate may fold onto the lower pole of its pair.
        modes.append(Mode(pole, new + old) if pole.imag >= 0 else Mode(pole.conj(), (new + old).conj()))
    if (abs(second) > _NEGLIGIBLE * scale).any():
        steady = 1 + _NEAR_ZERO**2
        return [*modes, Mode(1j * _NEAR_ZERO, steady * (first - 1j * second / _NEAR_ZERO) / 2)]
    is_needed = (abs(first + second) > _NEGLIGIBLE * scale).any() or not modes
    return modes + [Mode(0j, first + second)] * bool(is_needed)


def _realised(mode: Mode, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """a, b and c, with a block for each rank of the residue."""
    pole, (left, right) = mode.pole, factors(mode.residue, scale)
    if not pole.imag:
        return pole.real * np.eye(len(right)), right.real, left.real
    a = np.kron(np.eye(len(right)), [[pole.real, pole.imag], [-pole.imag, pole.real]])
    b = np.stack([right.real, -right.imag], axis=1).reshape(len(a), -1)
    return a, b, 2 * np.stack([left.real, left.imag], axis=2).reshape(-1, len(a))


def drift(floor: float, start: float, end: float) -> Disturbance:
    """White noise, and a spectrum that falls as 1 / f^2 onto it between these frequencies, in cycles."""
    pole, zero = np.exp(2 * np.pi * np.array([start, end]) * np.exp(0.75j * np.pi))
    residue = (pole - zero) * (pole - zero.conj()) / (pole - pole.conj())
    return Disturbance(*_realised(Mode(pole, np.array([[residue]])), np.ones((1, 1))), floor)


def measured(spectrum: NoiseSpectrum, period: float, floor: float) -> Disturbance:
    """As identified from noise with that spectrum, but no less than the converter's own `floor`."""
    edges = (np.arange(_ROWS // 2 + 1) + 0.5) / (_ROWS * period)
    hertz = np.union1d(edges, spectrum.frequencies)
    powers = np.exp(2 * np.interp(np.log(hertz), np.log(spectrum.frequencies), np.log(spectrum.density)))
    # By the power in each bin, so that a narrow line keeps its size.
    sums = np.interp(edges, hertz, scipy.integrate.cumulative_trapezoid(powers, hertz, initial=0))
    variances = np.maximum(np.diff(sums), 2 * floor**2 / _ROWS)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(len(variances)))
    noise = np.fft.irfft(np.append(0, np.sqrt(variances / 2) * phases)) * _ROWS
    # An input that never moves stands for none.
    if (found := state_models([Recording({"noise": noise, "": 0 * noise})], [""], ["noise"])) is None:
        return Disturbance.white(float(noise.std()))
    model = found.models[0]
    return Disturbance(model.a, model.k, model.c, float(model.root[0, 0]))
