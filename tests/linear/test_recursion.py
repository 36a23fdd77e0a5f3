import numpy as np
import pytest
from scipy.signal import lfilter

from codesign.linear.recursion import all_pole


@pytest.mark.parametrize("shape", [(200,), (200, 3), (2, 3)])
def test_it_is_scipys_filter(shape):
    drives, denominator = np.random.default_rng(0).normal(size=shape), [2.0, 0.0, -1.2, 0.3]
    assert all_pole(denominator, drives) == pytest.approx(lfilter([1], denominator, drives, axis=0))
