"""Q formats. fxpmath rounds floats to codes; past that, all is whole numbers."""

import math
from typing import NamedTuple

import numpy as np
from fxpmath import Fxp
from numpy.typing import ArrayLike

from codesign.errors import InputError
from codesign.units import digits_for


class Q(NamedTuple):
    """A fixed-point format: a word of `bits`, whose code stands for `zero + scale * code / 2**fraction`."""

    bits: int
    fraction: int = 0
    scale: float = 1.0
    zero: float = 0.0
    signed: bool = True

    @property
    def lowest(self) -> int:
        return -(1 << self.bits - 1) if self.signed else 0

    @property
    def highest(self) -> int:
        return self.lowest + (1 << self.bits) - 1

    @property
    def step(self) -> float:
        return math.ldexp(self.scale, -self.fraction)

    def code(self, value: float, *, saturate: bool = False) -> int:
        """The nearest code. A value beyond the word is refused, unless it is to `saturate`."""
        share = (float(value) - self.zero) / self.scale
        reach = math.ldexp(2, self.bits - self.fraction)  # fxpmath itself would overflow on a huge value.
        near = 0 if math.isnan(share) else min(max(share, -reach), reach)
        word = Fxp(near, self.signed, self.bits, self.fraction, rounding="around", overflow="saturate")
        if math.isnan(share) or (not saturate and (word.status["overflow"] or word.status["underflow"])):
            low, high = sorted(map(self.value, (self.lowest, self.highest)))
            raise InputError(f"{value:g} does not fit {self}; give a value from {low:.6g} to {high:.6g}")
        return int(word.val)

    def value(self, code: int) -> float:
        return self.zero + self.scale * math.ldexp(min(max(code, self.lowest), self.highest), -self.fraction)

    def __str__(self) -> str:
        text = f"{'Q' if self.signed else 'UQ'}{self.bits - self.signed - self.fraction}.{self.fraction}"
        if self.scale != 1:
            text += f" * {self.scale:.6g}"
        if self.zero:
            digits = digits_for(self.zero, abs(self.scale), 6)
            text += f" {'-' if self.zero < 0 else '+'} {abs(self.zero):.{digits}g}"
        return text


def signed_bits(low: int, high: int) -> int:
    """The width of the narrowest signed word, of at least two bits, that holds both."""
    return max(high, ~low, low, ~high, 1).bit_length() + 1


def finest_fraction(magnitude: float, bits: int) -> int:
    """The most fraction bits with which a signed word still holds `magnitude` after rounding."""
    return math.floor(math.log2((Q(bits).highest - 0.5) / max(magnitude, 1e-30)))


def shifted(code: int, left: int) -> int:
    """A shift either way. To the right it rounds down, as hardware does."""
    return code << left if left >= 0 else code >> -left


def quantise(values: ArrayLike, fractions: ArrayLike, bits: int) -> list[int]:
    """The nearest codes, each value with its own fraction bits. OverflowError if one does not fit."""
    # One Fxp for all, as fractions of full scale: fxpmath costs far more by the call than by the value.
    scaled = np.ldexp(np.asarray(values, float), np.asarray(fractions) - (bits - 1))
    if not (abs(scaled) <= 1).all():
        raise OverflowError
    words = Fxp(scaled, signed=True, n_word=bits, n_frac=bits - 1, rounding="around", overflow="saturate")
    if words.status["overflow"] or words.status["underflow"]:
        raise OverflowError
    return [int(code) for code in words.val]
