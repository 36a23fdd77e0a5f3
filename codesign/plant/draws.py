"""Random numbers that depend on a key and a count alone, so that no way of stepping a run can change them."""

import math
from collections.abc import Sequence

import numpy as np

from codesign.jit import kernel_inline

#: None switches every random input off.
Seed = int | Sequence[int] | None

#: The constants of SplitMix64 (Steele, Lea and Flood, 2014).
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def seed_key(seed: int | Sequence[int]) -> np.uint64:
    """A child of the seed, so that it shares nothing with the sensor noise that the seed itself gives."""
    return np.random.SeedSequence(seed, spawn_key=(1,)).generate_state(1, np.uint64)[0]


@kernel_inline
def _random_word(key: np.uint64, count: int) -> np.uint64:
    word = np.uint64(key) + np.uint64(count + 1) * _INCREMENT
    word = (word ^ (word >> np.uint64(30))) * _MULTIPLIERS[0]
    word = (word ^ (word >> np.uint64(27))) * _MULTIPLIERS[1]
    return word ^ (word >> np.uint64(31))


@kernel_inline
def normal_draw(key: np.uint64, stream: int, count: int) -> float:
    """A stream's standard normal number at a count, by Box and Muller's transform."""
    word = _random_word(_random_word(key, stream), count)
    first, second = (word >> np.uint64(32)) + 0.5, word & np.uint64(0xFFFFFFFF)
    return math.sqrt(-2.0 * math.log(first / 2.0**32)) * math.cos(2 * math.pi * second / 2.0**32)
