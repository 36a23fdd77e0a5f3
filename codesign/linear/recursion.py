"""The filters that every command needs, since importing `scipy.signal` takes a second."""

import numpy as np
from numpy.typing import ArrayLike


def all_pole(denominator: ArrayLike, drives: np.ndarray) -> np.ndarray:
    """Each column of `drives` through the filter 1 / `denominator`, from rest."""
    from scipy.linalg.lapack import dtbtrs

    return dtbtrs(np.tile(denominator, (len(drives), 1)).T, drives, uplo="L")[0]


def butterworth(columns: np.ndarray, cutoff: float, order: int) -> np.ndarray:
    """Each through that low-pass filter, from rest and section by section. `cutoff` is in cycles a sample."""
    warped = np.tan(np.pi * cutoff)
    dampings = np.sin(np.pi * np.arange(1, order, 2) / (2 * order))
    bilinear = np.array([[1, -2, 1], [1, 0, -1], [1, 2, 1]])
    sections = [[1, 2 * damping * warped, warped**2] @ bilinear for damping in dampings]
    for denominator in sections + [np.array([warped + 1, warped - 1])] * (order % 2):
        for _ in denominator[1:]:  # Each pole has a zero at half the rate.
            columns = warped * (columns + np.pad(columns[:-1], ((1, 0), (0, 0))))
        columns = all_pole(denominator, columns)
    return columns
