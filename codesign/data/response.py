"""A frequency response, and its CSV text."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from codesign.data.write import csv_chunks
from codesign.design import Design
from codesign.errors import InputError

_FEWEST_POINTS = 12


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """What a sensor reads with no control: the one-sided amplitude density, in its unit per root hertz."""

    frequencies: np.ndarray
    density: np.ndarray


@dataclass(frozen=True, eq=False)
class FrequencyResponse:
    """The plant's own, as a network analyser gives it: without a controller's hold, latency and lags."""

    #: In hertz, rising.
    frequencies: np.ndarray
    #: Complex: by frequency, sensor and input.
    values: np.ndarray
    inputs: tuple[str, ...]
    sensors: tuple[str, ...]
    #: From 0 to 1, in the shape of the values.
    coherence: np.ndarray | None = None
    #: None, or one for each sensor.
    noise: tuple[NoiseSpectrum, ...] = ()
    source: str = "the response"

    def usable(self) -> "FrequencyResponse":
        """In rising order, without the points at zero or with no value."""
        is_known = np.isfinite(self.values).all(axis=(1, 2)) & self.values.any(axis=(1, 2))
        is_known &= self.frequencies > 0
        if self.coherence is not None:
            is_known &= np.isfinite(self.coherence).all(axis=(1, 2))
        rows = np.flatnonzero(is_known)
        if (count := len(np.unique(self.frequencies[rows]))) < _FEWEST_POINTS:
            raise InputError(
                f"{self.source} has a gain at {count} frequencies; measure at {_FEWEST_POINTS} or more"
            )
        return self.at(rows[np.argsort(self.frequencies[rows], kind="stable")])

    def with_noise(self, noise: Sequence[NoiseSpectrum]) -> "FrequencyResponse":
        return replace(self, noise=tuple(noise) or self.noise)

    def at(self, rows: np.ndarray) -> "FrequencyResponse":
        coherence = None if self.coherence is None else self.coherence[rows]
        return replace(
            self, frequencies=self.frequencies[rows], values=self.values[rows], coherence=coherence
        )


def hold(frequencies: np.ndarray, period: float, latency: float = 0.0) -> np.ndarray:
    """The response of a command that comes `latency` after the reading, and is held for a period."""
    return np.sinc(frequencies * period) * np.exp(-2j * np.pi * frequencies * (period / 2 + latency))


def converter_lags(design: Design, frequencies: np.ndarray) -> np.ndarray:
    """The response of the actuators' lags and the sensors' filters: by frequency, sensor and actuator."""
    s = 2j * np.pi * frequencies
    inputs = [1 / (1 + s * each.lag) / (1 + s * each.settling) for each in design.actuators.values()]
    sensors = [1 / (1 + 1j * frequencies / (each.filter or np.inf)) for each in design.sensors.values()]
    return np.einsum("yf,uf->fyu", sensors, inputs)


def response_csv(response: FrequencyResponse) -> Iterator[str]:
    """In pieces, for `files.write_file`."""
    columns = {"frequency (Hz)": response.frequencies}
    for (row, sensor), (column, name) in product(enumerate(response.sensors), enumerate(response.inputs)):
        values = response.values[:, row, column]
        columns[f"{sensor}/{name} magnitude (dB)"] = 20 * np.log10(abs(values) + 1e-300)
        columns[f"{sensor}/{name} phase (deg)"] = np.degrees(np.unwrap(np.angle(values)))
        if response.coherence is not None:
            columns[f"{sensor}/{name} coherence"] = response.coherence[:, row, column]
    for sensor, noise in zip(response.sensors, response.noise, strict=False):
        columns[f"{sensor} noise (1/sqrt(Hz))"] = np.interp(
            response.frequencies, noise.frequencies, noise.density
        )
    return csv_chunks(columns)
