"""A system of python-control or `scipy.signal`, in a design's own terms. Neither library is imported."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from codesign.errors import InputError
from codesign.units import show

#: What a state space has, a ratio of polynomials, and SciPy's zeros and poles.
_FORMS = ("A", "B", "C", "D"), ("num", "den"), ("zeros", "poles", "gain")


class Given(NamedTuple):
    """Its matrices a, b, c and d; or else the text of each output's transfer function from each input."""

    discrete: bool
    matrices: tuple[np.ndarray, ...] = ()
    texts: Sequence[Sequence[str]] = ()


def is_system(given: object) -> bool:
    return hasattr(given, "dt") and any(_has(given, form) for form in _FORMS)


def read_system(system: Any, inputs: Sequence[str], outputs: Sequence[str], period: float) -> Given:
    """It must go from these inputs to these outputs, and if it is discrete, have this period or none."""
    dt = system.dt
    if dt and dt is not True and not math.isclose(dt, period, rel_tol=1e-6):
        raise InputError(
            f"the system's period is {show(dt, 's', 7)}, and timing.update is {show(period, 's', 7)}; "
            "make them equal, or give the continuous system"
        )
    if _has(system, _FORMS[0]):
        a, b, c, d = (_real(getattr(system, name)) for name in _FORMS[0])
        given, shape = Given(bool(dt), (a, b, c, d)), d.shape
    else:
        texts = _texts(system, "z" if dt else "s")
        given, shape = Given(bool(dt), texts=texts), (len(texts), len(texts[0]))
    if shape != (len(outputs), len(inputs)):
        raise InputError(
            f"the system has {shape[0]} by {shape[1]} outputs and inputs; give one that goes from "
            f"{', '.join(inputs)} to {', '.join(outputs)}, in that order"
        )
    return given


def _has(system: object, names: Sequence[str]) -> bool:
    return all(hasattr(system, name) for name in names)


def _texts(system: Any, variable: str) -> list[list[str]]:
    def product(polynomials: Sequence[Any]) -> str:
        return "*".join(f"({_polynomial(_real(each), variable)})" for each in polynomials) or "1"

    def ratio(above: Sequence[Any], below: Sequence[Any]) -> str:
        return f"{product(above)}/{product(below) if len(below) < 2 else f'({product(below)})'}"

    if not _has(system, _FORMS[1]):
        gains, zeros = np.ravel(system.gain), np.atleast_2d(system.zeros)
        rows = zip(gains, zeros, strict=False)
        return [[ratio([[gain], *_factors(own)], _factors(system.poles))] for gain, own in rows]
    if np.isscalar(system.den[0]):  # SciPy's has one input.
        return [[ratio([row], [system.den])] for row in np.atleast_2d(system.num)]
    return [
        [ratio([top], [bottom]) for top, bottom in zip(*rows, strict=True)]
        for rows in zip(system.num, system.den, strict=True)
    ]


def _factors(roots: np.ndarray) -> list[np.ndarray]:
    """Real polynomials of the first and second order."""
    roots = np.asarray(roots, complex)
    _real(np.poly(roots / np.maximum(abs(roots), 1)))
    roots = np.where(abs(roots.imag) < 1e-12 * abs(roots), roots.real, roots)
    return [np.poly([r, r.conjugate()] if r.imag else [r]).real for r in roots if r.imag >= 0]


def _polynomial(coefficients: np.ndarray, variable: str) -> str:
    powers = reversed(range(len(coefficients)))
    terms = (
        f"{value!r}" + (f"*{variable}" if power else "") + (f"^{power}" if power > 1 else "")
        for value, power in zip(coefficients.tolist(), powers, strict=True)
        if value
    )
    return " + ".join(terms).replace("+ -", "- ") or "0"


def _real(values: Any) -> np.ndarray:
    array = np.asarray(values, complex)
    if not np.isfinite(array).all() or abs(array.imag).max(initial=0) > 1e-9 * abs(array).max(initial=0):
        raise InputError("the system must be real and finite; give each complex root its conjugate")
    return array.real
