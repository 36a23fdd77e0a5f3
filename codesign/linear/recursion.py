"""`scipy.signal.lfilter` for what every command needs, since importing that package takes a second."""

import numpy as np
from numpy.typing import ArrayLike


def all_pole(denominator: ArrayLike, drives: np.ndarray) -> np.ndarray:
    """Each column of `drives` through the filter 1 / `denominator`, from rest."""
    from scipy.linalg.lapack import dtbtrs

    return dtbtrs(np.tile(denominator, (len(drives), 1)).T, drives, uplo="L")[0]
