"""The linear controller that the design gives. It needs neither a plant nor data."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.control.problem import Problem, Proposal
from codesign.design import Design, Name, Term
from codesign.design.given import given_inputs, given_system
from codesign.law.law import Law, law_of, state_of, target_of
from codesign.law.model import model_of
from codesign.law.notes import Kind, Note
from codesign.linear.realisation import separated
from codesign.linear.system import StateSpace


class _Settings(NamedTuple):
    #: A pole this near to 1 is an integrator, and one this near to the unit circle does not decay.
    lasting: float = 1e-7
    #: Modes beyond this radius wind up, if their gain is so many times that of the others.
    slow: float = 0.99
    winding: float = 2.0
    #: Anti-windup stops short of the controller's zeros by this share of its gain, which damps those of a
    #: notch, and it takes about so many updates at the least.
    damping: float = 0.5
    updates: int = 8
    #: A state's range, over the most that a sine of full size makes of it.
    headroom: float = 1.3
    #: Parallel sections need the fewest products, and so may have this many times the rounding noise.
    noisier: float = 4.0


_SETTINGS = _Settings()
#: In cycles an update.
_FREQUENCIES = np.geomspace(1e-9, 0.5, 120)


def propose(problem: Problem) -> list[Proposal]:
    law = given_law(problem.design)
    model, poles = model_of(law), np.linalg.eigvals(law.state.a) if law.state else np.zeros(0)
    parts = [f"{len(poles)} states"] * bool(law.state) + ["an integrator"] * bool(law.integral.any())
    note = f"This is the controller that the design gives{', with ' * bool(parts)}{' and '.join(parts)}."
    facts = replace(model.training, notes=(Note(note, Kind.CHOICE),))
    if (radius := abs(poles).max(initial=0)) > 1 + 10 * _SETTINGS.lasting:
        warning = (
            f"the controller is unstable by itself, with a pole at |z| = {radius:.7g}; if an integrator is "
            "meant, write its factor by itself, since rounded coefficients move it"
        )
        facts = facts.warned([warning])
    return [Proposal.final(replace(model, training=facts))]


def given_law(design: Design) -> Law:
    """Its commands are the actuators' resting ones plus the system's output, from a state of zero."""
    given, ports, _ = given_system(design)
    sums, period = given_inputs(design), design.timing.update
    inputs = [{Name(n, round(delay / period)): w for n, w in sums[name].items()} for name, delay in ports]
    samples = list(dict.fromkeys(sample for each in inputs for sample in each))
    terms = [Term((sample,)) for sample in samples]
    # Inside, each input counts in the most that it can be, and each command in its span.
    sizes = np.array([_size(design, sums[name]) for name, _ in ports])
    spans = np.array([[actuator.span] for actuator in design.actuators.values()])
    mixing = np.array([[each.get(sample, 0.0) for sample in samples] for each in inputs]) / sizes[:, None]
    system = StateSpace(given.a, given.b * sizes, given.c / spans, given.d * sizes / spans)

    summed, rest = _integrators(system)
    integral, direct = _as_integral(design, dict(zip(samples, (spans * summed @ mixing).T, strict=True)))
    if integral.any():
        system = rest
    direct += zip(terms, (spans * system.d @ mixing).T, strict=True)
    direct.append((Term(), np.array([actuator.rest_value for actuator in design.actuators.values()])))
    law = law_of(design, direct, 0, integral=integral)
    if not system.order:
        return law
    try:
        system, windup = _in_fixed_point(system)
    except np.linalg.LinAlgError:
        why = "a mode of it does not decay, and no command shows it; leave that state out"
        raise design.error("controller", why) from None
    state = state_of(law, zip(terms, (system.b @ mixing).T, strict=True), system.a, spans * system.c)
    return replace(law, state=state._replace(windup=windup / spans.T if windup.any() else None))


def _size(design: Design, parts: dict[str, float]) -> float:
    sensors = design.sensors | {target_of(name): sensor for name, sensor in design.controls.items()}
    sensor = sensors[next(iter(parts))]
    return sensor.span if len(parts) > 1 else max(map(abs, sensor.range))


def _integrators(system: StateSpace) -> tuple[np.ndarray, StateSpace]:
    """What they add to each command in an update, and the rest. It is zero if they must stay in the state.

    That is so if one feeds another, or if a slow mode opposes one by more than a span, since the integral
    stops at a limit and that mode would not.
    """
    own, rest = separated(system, lambda pole: abs(pole - 1) < _SETTINGS.lasting)
    gains, second = own.c @ own.b, own.c @ (own.a - np.eye(own.order)) @ own.b
    is_double = abs(second).max() > 2 * _SETTINGS.lasting * abs(gains).max()
    is_opposed = (np.sign(gains) * rest.response(np.zeros(1))[0].real < -1).any()
    gains[abs(gains) < 1e-12 * abs(gains).max()] = 0.0
    return 0 * gains if is_double or is_opposed else gains, rest


def _as_integral(design: Design, gains: dict[Name, np.ndarray]) -> tuple[np.ndarray, list]:
    """A law's integral, and the terms that delay it. Both are nothing unless it sums errors alone."""
    nothing, direct = np.zeros(len(design.actuators)), []
    totals = dict.fromkeys([*design.sensors, *map(target_of, design.controls)], nothing)
    for (name, lag), column in gains.items():
        totals[name] = totals[name] + column
        direct += [(Term((Name(name, earlier + 1),)), -column) for earlier in range(lag)]
    integral = np.column_stack([totals.pop(name) for name in design.controls])
    of_targets = np.column_stack([totals.pop(target_of(name)) for name in design.controls])
    if np.any(list(totals.values())) or not np.allclose(integral, -of_targets, rtol=1e-9, atol=0):
        return 0 * integral, []
    return integral, direct


def _in_fixed_point(system: StateSpace) -> tuple[StateSpace, np.ndarray]:
    """With each state between -1 and 1; and its b for what the limits take off the commands."""
    windup = _anti_windup(system)
    both = replace(system, b=np.hstack([system.b, windup]))
    triangular = separated(both, lambda pole: False)[1]
    forms = [_scaled(form, system.d) for form in (both.in_sections(), triangular)]
    noises = [_rounding_noise(*form) for form in forms]
    return forms[int(noises[0] > _SETTINGS.noisier * noises[1])]


def _anti_windup(system: StateSpace) -> np.ndarray:
    """The gain of a Kalman filter that takes the applied command for a reading of the controller's output.

    So the state follows inputs that would have given that command, which is Hanus's conditioning.
    """
    slow, fast = separated(system, lambda pole: abs(pole) > _SETTINGS.slow)
    steady = fast.response(np.zeros(1))[0].real
    if abs(slow.poles).max(initial=0) < 1 - _SETTINGS.lasting and (
        not slow.order or np.all(_peaks(slow) <= _SETTINGS.winding * abs(steady) + 1e-3)
    ):
        return 0 * system.c.T
    a, b, c, d = system.a, system.b, system.c, system.d
    early = replace(slow, d=0 * d).step_response(_SETTINGS.updates)[-1]
    noise = np.hstack([d, _SETTINGS.damping * steady, early])
    r = noise @ noise.T
    r += np.diag(1e-6 * np.diag(r) + (np.diag(r) == 0))
    with suppress(ValueError):  # LinAlgError is one.
        p = scipy.linalg.solve_discrete_are(a.T, c.T, b @ b.T, r, s=b @ d.T)
        gain = np.linalg.solve(c @ p @ c.T + r, c @ p @ a.T + d @ b.T).T
        if abs(np.linalg.eigvals(a - gain @ c)).max() < 1:
            return gain
    raise np.linalg.LinAlgError


def _scaled(both: StateSpace, d: np.ndarray) -> tuple[StateSpace, np.ndarray]:
    """At a limit or not, x(i+1) = (a - windup c) x + (b - windup d) input + windup command, which decays."""
    b, windup = np.split(both.b, [d.shape[1]], axis=1)
    drives = np.hstack([b - windup @ d, windup])
    peaks = _peaks(StateSpace(both.a - windup @ both.c, drives, np.eye(both.order), 0 * drives)).sum(axis=1)
    scales = _SETTINGS.headroom * np.maximum(peaks, 1e-12 * peaks.max() + 1e-300)[:, None]
    return StateSpace(both.a * scales.T / scales, b / scales, both.c * scales.T, d), windup / scales


def _rounding_noise(system: StateSpace, windup: np.ndarray) -> float:
    """The most that rounding each state by 1 does to the commands."""
    a = system.a - windup @ system.c
    return float(_peaks(StateSpace(a, a - np.eye(len(a)), system.c, system.c)).sum())


def _peaks(system: StateSpace) -> np.ndarray:
    """Of a stable system's gain, by output and input."""
    return abs(system.response(np.append(_FREQUENCIES, abs(np.angle(system.poles)) / (2 * np.pi)))).max(
        axis=0
    )
