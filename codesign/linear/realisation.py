"""From transfer functions with dead times to state space.

Each path from an input to an output has states of its own. A copy of a pole that decays does no harm, but a
copy of any other would be a mode that no feedback can hold, so the paths that have such a pole share it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.errors import InputError
from codesign.linear.rational import Rational, cascade, unmatched
from codesign.linear.system import StateSpace

MAX_ORDER = 500
#: In radians an update: a slower pole is an integrator, since no run is long enough to tell them apart.
STILL = 1e-8
#: Poles that do not decay are one if they differ by less than this share, as rounded figures do.
_SHARED = 1e-3
#: The most by which rounding parts integrators that feed each other, in matrices.
_SPLIT = 1e-6
#: A mode that is this much weaker than the strongest at its pole is rounding.
_WEAKEST = 1e-8


class Path(NamedTuple):
    output: str
    input: str
    #: In seconds.
    delay: float
    ratio: Rational


class Port(NamedTuple):
    """An input that is read, or an output that is given, so many seconds late."""

    name: str
    delay: float = 0.0


class Block(NamedTuple):
    """Blocks add up at their outputs. The system of a continuous one gives x', not x(i+1)."""

    system: StateSpace
    inputs: list[Port]
    outputs: list[Port]


class _Roots(NamedTuple):
    """With the update as the unit of time. Those of a ratio in z are measured from z = 1."""

    gain: float
    zeros: list[complex]
    poles: list[complex]


def realised(paths: Sequence[Path], period: float, *, discrete: bool, late_outputs: bool) -> list[Block]:
    """Of proper ratios in s, or if `discrete` in z. Only with `late_outputs` may an output have a delay."""
    paths = [own for path in paths for own in (_as_delays(path, period) if discrete else [path])]
    if sum(len(path.ratio.poles) for path in paths) > MAX_ORDER:
        raise InputError(f"the paths have over {MAX_ORDER} poles together; leave out the fastest")
    lasting: list[complex] = []
    roots = [_snapped(path.ratio, period, lasting, discrete=discrete) for path in paths]
    slowest = min((abs(r) for own in roots for r in (*own.zeros, *own.poles) if r), default=1.0)
    blocks = [
        Block(cascade(*own, slowest), [Port(path.input, path.delay)], [Port(path.output)])
        for path, own in zip(paths, roots, strict=True)
    ]
    for pole in lasting:
        places = [place for place, own in enumerate(roots) if pole in own.poles]
        parts = {n: separated(blocks[n].system, lambda p, pole=pole: _is_near(p, pole)) for n in places}  # type: ignore[misc]
        copies = [blocks[n]._replace(system=part) for n, (part, _) in parts.items()]
        forms = [copies, _delayed_at_outputs(copies, period)] if late_outputs else [copies]
        shared = min((_minimal(form, pole, slowest) for form in forms), key=lambda block: block.system.order)
        if shared.system.order < sum(copy.system.order for copy in copies):
            for place, (_, rest) in parts.items():
                blocks[place] = blocks[place]._replace(system=rest)
            blocks.append(shared)

    def in_time(system: StateSpace) -> StateSpace:
        if discrete:
            return replace(system, a=system.a + np.eye(system.order))
        return replace(system, a=system.a / period, b=system.b / period)

    return [block._replace(system=in_time(block.system)) for block in blocks]


def joined(blocks: Sequence[Block], inputs: Sequence[Port] = (), outputs: Sequence[Port] = ()) -> Block:
    """As one, whose ports start with these."""
    inputs = list(dict.fromkeys([*inputs, *(port for block in blocks for port in block.inputs)]))
    outputs = list(dict.fromkeys([*outputs, *(port for block in blocks for port in block.outputs)]))
    a, b, c, d = (scipy.linalg.block_diag(*(getattr(each.system, m) for each in blocks)) for m in "abcd")
    spread = np.array([[own == port for port in inputs] for block in blocks for own in block.inputs])
    gather = np.array([[own == port for block in blocks for own in block.outputs] for port in outputs])
    return Block(StateSpace(a, b @ spread, gather @ c, gather @ d @ spread), inputs, outputs)


def separated(system: StateSpace, is_chosen: Callable[[complex], bool]) -> tuple[StateSpace, StateSpace]:
    """Two systems that add up to it: the modes whose poles are chosen, and the rest with its `d`."""
    if not system.order:
        return replace(system, d=0 * system.d), system
    a, basis, count = scipy.linalg.schur(system.a, sort=lambda real, imag: is_chosen(complex(real, imag)))
    b, c, own, rest = basis.T @ system.b, system.c @ basis, slice(count), slice(count, None)
    mixing = a[own, rest]
    if mixing.size:
        mixing = scipy.linalg.solve_sylvester(a[own, own], -a[rest, rest], -mixing)
    return (
        StateSpace(a[own, own], b[own] - mixing @ b[rest], c[:, own], 0 * system.d),
        StateSpace(a[rest, rest], b[rest], c[:, rest] + c[:, own] @ mixing, system.d),
    )


def without_hidden_integrators(block: Block) -> Block:
    """Of a discrete block. A sum of transfer functions that was never reduced has such, as in 1/s + 1/s^2."""
    own, rest = separated(block.system, lambda pole: abs(pole - 1) < _SPLIT)
    first, second = (
        abs(own.c @ each @ own.b).max() for each in (np.eye(own.order), own.a - np.eye(own.order))
    )
    if not own.order:
        return block
    shifted = block._replace(system=replace(own, a=own.a - np.eye(own.order)))
    least = _minimal([shifted], 0j, float(np.clip(second / first, 10 * _SPLIT, 1)) if first else 1.0).system
    if least.order == own.order:
        return block
    parts = replace(least, a=least.a + np.eye(least.order)), rest
    return joined([block._replace(system=part) for part in parts])


def balanced(system: StateSpace) -> StateSpace:
    """With its states scaled by powers of two, so that `a` has entries of like size."""
    if not system.order:
        return system
    coupling = system.a - np.diag(np.diag(system.a))
    _, (scales, _) = scipy.linalg.matrix_balance(coupling, permute=False, separate=True)
    a = system.a * scales / scales[:, None]
    return StateSpace(a, system.b / scales[:, None], system.c * scales, system.d)


def _as_delays(path: Path, period: float) -> Iterator[Path]:
    """Poles at z = 0 as delays, which need no state. If it has no others, each tap is a path."""
    ratio, (above, below) = path.ratio, path.ratio.degrees
    poles = tuple(pole for pole in ratio.poles if pole)
    lag = min(below - len(poles), below - above)
    if poles:
        kept = poles + (0j,) * (below - len(poles) - lag)
        yield path._replace(delay=path.delay + lag * period, ratio=Rational(ratio.factors, kept))
        return
    for updates, tap in enumerate(ratio.numerator, lag):
        if tap:
            yield path._replace(delay=path.delay + updates * period, ratio=Rational.of(tap))


def _snapped(ratio: Rational, period: float, lasting: list[complex], *, discrete: bool) -> _Roots:
    """Less what cancels. A pole that does not decay becomes the one in `lasting`, or is added to them."""

    def moved(root: complex) -> complex:
        root = root - 1 if discrete else root * period
        return complex(root) if abs(root) > STILL else 0j

    def shared(pole: complex) -> complex:
        if (abs(1 + pole) - 1 if discrete else pole.real) < -STILL * abs(pole):
            return pole
        if not any(_is_near(pole, other) for other in lasting):
            lasting.append(complex(pole.real, 0 if _is_near(pole, pole.real) else abs(pole.imag)))
        same = next(other for other in lasting if _is_near(pole, other))
        return same.conjugate() if pole.imag < 0 else same

    zeros, poles = unmatched(list(map(moved, ratio.zeros)), list(map(moved, ratio.poles)))
    gain = ratio.gain * (1.0 if discrete else period ** (len(poles) - len(zeros)))
    return _Roots(gain, zeros, list(map(shared, poles)))


def _is_near(pole: complex, other: complex) -> bool:
    """Or near its conjugate."""
    return abs(complex(pole.real, abs(pole.imag)) - other) <= max(_SHARED * abs(other), STILL)


def _delayed_at_outputs(paths: Sequence[Block], period: float) -> list[Block]:
    """Each input keeps only the delay that all its paths have."""
    moved = []
    for system, ((source, delay),), ((output, _),) in paths:
        least = min(port.delay for path in paths for port in path.inputs if port.name == source)
        rest = round((delay - least) / period, 9) * period
        moved.append(Block(system, [Port(source, least)], [Port(output, rest)]))
    return moved


def _minimal(copies: Sequence[Block], pole: complex, slowest: float) -> Block:
    """Of blocks with this pole alone, by the singular vectors of their Hankel matrix (Ho and Kalman)."""
    whole, depth = joined(copies), max(copy.system.order for copy in copies)
    system = whole.system
    shifted = system.a - pole.real * np.eye(system.order)
    rate = abs(pole.imag) or abs(pole) or slowest
    powers = [np.linalg.matrix_power(shifted / rate, power) for power in range(depth)]
    # Each output and input is measured in its own size, so that their units do not count.
    sizes = np.max([abs(system.c @ power @ system.b) for power in powers], axis=0)
    rows = sizes.max(axis=1, keepdims=True)
    rows[rows == 0] = 1.0
    columns = np.where(sizes.any(axis=0), (sizes / rows).max(axis=0), 1.0)
    seen = np.vstack([system.c / rows @ power for power in powers])
    moved = np.hstack([power @ system.b / columns for power in powers])
    left, values, right = np.linalg.svd(seen @ moved, full_matrices=False)
    kept = values > _WEAKEST * values[0]
    into, out_of = (left[:, kept] / values[kept]).T @ seen, moved @ right[kept].T
    a = pole.real * np.eye(kept.sum()) + into @ shifted @ out_of
    return whole._replace(system=StateSpace(a, into @ system.b, system.c @ out_of, system.d))
