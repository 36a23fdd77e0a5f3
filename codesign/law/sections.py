"""A linear system as a law's state, in sections that fixed point keeps well."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.design import Term
from codesign.errors import InputError
from codesign.law.law import STATE_SPAN_BITS, Law, State, middles, state_of
from codesign.linear.innovation import modes_of
from codesign.linear.system import StateSpace

#: A pole nearer to the unit circle than this is sized as if it lay here.
_SLOWEST = 1 - 1e-9
#: The updates within which a step response has passed its peak.
_RISING = 500
#: The turns over which the core lets a sensor that wraps, and its target, range.
_TURNS = 3


def with_system(
    law: Law,
    inputs: Sequence[Term],
    system: StateSpace,
    windup: np.ndarray | None = None,
    *,
    clips: bool = True,
) -> Law:
    """The law with `system` from these terms to the commands added: an observer, a notch, or both.

    `windup` is a b for what the limits take off each command. If it `clips`, a state is held at several DAC
    spans' worth of command, which leaves it more bits. States that must cancel each other cannot be.
    """
    direct = [(term, column) for term, column in zip(inputs, system.d.T, strict=True) if column.any()]
    if law.state or law.reads_present_command(term for term, _ in direct):
        raise InputError("give a law one system, in which no command acts on itself within an update")
    law, of_cuts = law.on(law.design, direct), 0 * system.c.T if windup is None else windup
    sections = replace(system, b=np.hstack([system.b, of_cuts])).in_sections()
    b, of_cuts = np.split(sections.b, [len(inputs)], axis=1)
    state = state_of(law, zip(inputs, b.T, strict=True), sections.a, sections.c)._replace(windup=of_cuts)
    scales = np.maximum(_reaches(law, state, clips=clips), _in_saturation(law, state, of_cuts))[:, None]
    a, b, c = state.a * scales.T / scales, state.b / scales, state.c * scales.T
    return replace(law, state=State(state.inputs, a, b, c, of_cuts / scales if of_cuts.any() else None))


def _reaches(law: Law, state: State, *, clips: bool) -> np.ndarray:
    """The most that any inputs make of each state; or if that is less, what is worth several DAC spans."""
    a, modes = state.a, modes_of(state.a)  # The two states of a pair turn into each other, so share a scale.
    orders = [mode.stop - mode.start for mode in modes]
    members = np.eye(len(modes)).repeat(orders, axis=1)
    radii = np.array([abs(np.linalg.eigvals(a[mode, mode])).max() for mode in modes])
    gains = np.diag(1 - np.minimum(radii, _SLOWEST)) - np.triu(members @ abs(a) @ members.T, 1)
    drives = abs(state.b) @ [full_scale(law, term) for term in state.inputs]
    driven = scipy.linalg.solve_triangular(gains, members @ drives)
    spans = np.array([actuator.span for actuator in law.design.actuators.values()])
    effect = (abs(state.c) @ members.T / spans[:, None]).max(axis=0)
    is_parallel = not np.triu(gains, 1).any()
    worth = 2**STATE_SPAN_BITS / np.maximum(effect * (is_parallel | (radii > _SLOWEST)), 1e-300)
    return np.maximum(np.minimum(driven, worth) if clips else driven, 1e-300).repeat(orders)


def _in_saturation(law: Law, state: State, windup: np.ndarray) -> np.ndarray:
    """The peak of each state if every input steps to its end, with the anti-windup acting."""
    if not windup.any():
        return np.zeros(len(windup))
    columns = dict(zip(state.inputs, state.b.T, strict=True))
    for feature, weights in zip(law.features, law.weights.T, strict=True):
        columns[feature] = columns.get(feature, 0.0) - windup @ weights
    middles, spans = np.array([(each.middle, each.span) for each in law.design.actuators.values()]).T
    columns[Term()] = columns[Term()] + windup @ middles
    # The last columns stand for a command less its integral.
    b = np.column_stack(
        [*(full_scale(law, term) * column for term, column in columns.items()), windup * spans]
    )
    steps = StateSpace(state.a - windup @ state.c, b, np.eye(len(b)), 0 * b).step_response(_RISING)
    peaks = abs(steps).sum(axis=2).max(axis=0)
    for mode in modes_of(state.a):
        peaks[mode] = peaks[mode].max()
    return peaks


def full_scale(law: Law, feature: Term) -> float:
    """Over the full range of the converters."""
    centres, channels = middles(law.design), law.design.channels
    peak = 1.0
    for factor in feature.factors:
        parts, signal = law.parts_of(factor).items(), law.signals.get(factor.name)
        level = sum(weight * centres[name] for (name, _), weight in parts) + (signal.offset if signal else 0)
        own = [(abs(w), channels.get(n) or channels[n.removesuffix("_target")]) for (n, _), w in parts]
        spans = [w * each.span * (_TURNS if getattr(each, "wraps", False) else 1) for w, each in own]
        limit = max(map(abs, signal.limits)) if signal else np.inf
        peak *= min(abs(level - law.centre(feature)) + sum(spans) / 2, limit)
    return peak
