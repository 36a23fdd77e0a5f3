"""From a tuned law to a model for the real converters, and the last trials of it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from codesign.control.search.objective import Objective
from codesign.control.search.references import Reference
from codesign.control.search.rig import LENGTHS, Rig
from codesign.data import Recording
from codesign.datapath.compiler import misfit
from codesign.datapath.graph import Product
from codesign.datapath.rates import learning_rates
from codesign.design import Design, Name, Term
from codesign.errors import InputError
from codesign.gateware.core import Core, build_core
from codesign.law import Model
from codesign.law.features import signals_used, with_signals
from codesign.law.law import BRIEF_HANDOVER, SPARE_INTEGRAL, Law, target_of
from codesign.law.linearised import Slopes
from codesign.law.model import Spread
from codesign.learn.fit import Recipe, fit, spreads_in
from codesign.regression import rms
from codesign.sim.engines import FastEngine
from codesign.sim.float_engine import FloatEngine
from codesign.sim.simulator import Scenario, Simulator

#: The switch-ons at which each way of handing over is tried.
_HANDOVER_TRIES = 8
#: A handover's offset has decayed to nothing in this many time constants.
_DECAYED = 16
#: A handover is harmless if it adds less than this share to the settled error.
_HARMLESS = 0.05
#: A steady start costs multiplications, which a swing of this share is worth.
_FAR = 0.1
#: Learning on the chip may take a quarter of the margins. Beyond the last share it would add noise.
_MARGIN_KEPT, _SPARE_SHARES = 0.75, (0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.5, 6.0)


def as_model(fitted: Model, law: Law, objective: Objective, recordings: Sequence[Recording]) -> Model:
    """The law beside the prediction that it came from, for the rig's own design."""
    design, model = objective.rig.design, fitted
    if law.curves and fitted.predicts:
        shape = fitted.method, fitted.horizon, fitted.terms, fitted.signals
        recipe = Recipe(*shape, design.controller.ridge, sum_inputs=True)
        with suppress(InputError):  # The law is the same with the old prediction.
            model = fit(design, [_curved(law, recording) for recording in recordings], recipe)
    model = replace(model, design=design, gain=fitted.gain, tuned=law)
    spreads = dict(model.spreads)
    for term, new in [
        *_spreads_as_recorded(law, fitted, recordings).items(),
        *_spreads_in_a_run(law, objective).items(),
    ]:
        old = spreads.get(term, new)
        spreads[term] = old._replace(low=min(old.low, new.low), high=max(old.high, new.high))
    return replace(model, spreads=spreads)


def _curved(law: Law, recording: Recording) -> Recording:
    curves = {**law.curves, **{target_of(name): curve for name, curve in law.curves.items()}}
    channels = {
        name: curves[name](values) if name in curves else values
        for name, values in recording.channels.items()
    }
    return replace(recording, channels=channels)


def _spreads_as_recorded(law: Law, fitted: Model, recordings: Sequence[Recording]) -> dict[Term, Spread]:
    """Of the products that tuning added. They are largest while control takes hold of a free plant."""
    channels = law.design.channels
    added = [feature for feature in law.features if feature.degree > 1 and feature not in fitted.spreads]
    added = [feature for feature in added if all(name in channels for name, _ in law.samples_in([feature]))]
    if not added:
        return {}
    signals = signals_used(law.signals, added)
    spreads = spreads_in([with_signals(_curved(law, part), signals) for part in recordings], added)
    return {feature: spreads[feature] for feature in added}


def _spreads_in_a_run(law: Law, objective: Objective) -> dict[Term, Spread]:
    design, scenario = law.design, objective.scenario
    trial = Simulator(design, objective.rig.plants[0], scenario)
    run = trial.recording(trial.run(FloatEngine(law), law.lookahead))
    ahead = np.roll(scenario.targets, -law.lookahead, axis=0)[: len(run)]
    targets = {target_of(name): column for name, column in zip(design.controls, ahead.T, strict=True)}
    run = _curved(law, replace(run, channels={**run.channels, **targets})).rows(
        min(scenario.start, len(run) // 2)
    )
    spreads = spreads_in([with_signals(run, signals_used(law.signals, law.operands))], law.operands)
    return {
        term: spread for term, spread in spreads.items() if term not in [Term((Name(n),)) for n in targets]
    }


def is_too_slow(core: Core) -> bool:
    most = core.model.design.controller.selection.clocks
    return most is not None and core.latency_clocks > most


def core_within_limits(model: Model) -> Core | None:
    """None if its weights fit no format, or its core does not fit the period or the limits on its size."""
    try:
        core = build_core(model)
    except InputError:
        return None
    if model.design.core.programmable and misfit(model):
        return None
    most = model.design.controller.selection.multipliers
    products = sum(isinstance(node, Product) for node in core.datapath.nodes)
    return None if model.tuned and most and products > most else core


def with_steady_start(model: Model, law: Law, rig: Rig, reference: Reference, settling: int) -> Law:
    """If a start from the working point swings far past a target, as where that acts through the integral."""

    def swing(law: Law) -> float:
        """In fixed point, whose offset may not reach as far as a steady start needs."""
        core = core_within_limits(replace(model, tuned=law))
        return _swing(core, rig, reference, settling) if core else np.inf

    if not law.integral.any() or (plain := swing(law)) < _FAR:
        return law
    return steady if swing(steady := replace(law, steady_start=True)) < plain / 2 else law


def _swing(core: Core, rig: Rig, reference: Reference, settling: int) -> float:
    """The most by which a switch-on to an end of the targets' range leaves the way there, in that range."""
    start, swings = rig.start(np.random.default_rng(rig.seed)), []
    for target in (reference.centre + sign * reference.amplitude for sign in (1, -1)):
        scenario = Scenario(np.tile(target, (start + 3 * settling, 1)), start, [rig.seed], disturbances=False)
        trial = Simulator(rig.design, rig.plants[0], scenario, core.latency_clocks)
        if (outcome := trial.run(FastEngine(core, trips=False), core.model.lookahead)).escaped:
            return np.inf
        errors = outcome.errors[start:]
        # A start that never arrives swings little, and is no better.
        beyond = np.maximum(_astray(errors), abs(errors[-1]))
        swings.append((beyond / np.maximum(2 * reference.amplitude, abs(errors[0]))).max())
    return float(max(swings))


def _astray(errors: np.ndarray) -> np.ndarray:
    """The most by which each column leaves the way from its first row to zero."""
    return np.maximum(errors - np.maximum(errors[0], 0), np.minimum(errors[0], 0) - errors).max(axis=0)


def _kick(law: Law, rig: Rig, reference: Reference) -> float:
    """How far switch-ons in the middle of the targets' range go astray, as an RMS in amplitudes."""
    rng, engine, kicks = np.random.default_rng(rig.seed), FloatEngine(law), []
    for draw in range(_HANDOVER_TRIES):
        start = rig.start(rng)
        scenario = Scenario(np.tile(reference.centre, (start + LENGTHS.settling, 1)), start, [rig.seed, draw])
        engine.load(law)
        outcome = Simulator(law.design, rig.plants[0], scenario).run(engine, law.lookahead)
        kicks += [] if outcome.escaped else [_astray(outcome.errors[start:]) / reference.amplitude]
    return rms(np.array(kicks or [0.0]))


def with_handover(law: Law, rig: Rig, reference: Reference, settling: int, *, is_safe: bool) -> Law:
    """With the slowest passing from rest to the law that costs nothing once the loop should have settled.

    Where the plant needs all that time to arrive, any delay costs something, so a brief handover may be late
    by its own length. Unless it `is_safe` to linger at the resting command, there is none.
    """
    if not is_safe:
        return law
    at_once = rig.switch_ons(law, reference, _HANDOVER_TRIES, settling)
    held, slowest = at_once < np.inf, (settling // _DECAYED).bit_length() - 1
    tries = [(1 << bits, settling) for bits in range(slowest, 0, -1)]
    tries.append((BRIEF_HANDOVER, settling + 4 * BRIEF_HANDOVER))
    # An offset that was taken from a noisy command is a load, until it has decayed.
    most_kick = max(2 * _kick(law, rig, reference), _FAR / 2)
    for handover, wait in tries if held.any() else ():
        if _kick(replace(law, handover=handover), rig, reference) > most_kick:
            continue
        errors = rig.switch_ons(replace(law, handover=handover), reference, _HANDOVER_TRIES, wait)
        is_never_far_worse = np.all(errors <= at_once * (1 + 4 * _HARMLESS))
        if is_never_far_worse and rms(errors[held]) <= (1 + _HARMLESS) * rms(at_once[held]):
            return replace(law, handover=handover)
    return law


def spare_integral(law: Law, model: Model, objective: Objective) -> float:
    """The rate for learning on the chip, at which no working point gets more integral action than it stands.

    Learning is quicker where the features are large, as at a set point far from where the plant was excited.
    """
    unit = replace(model, tuned=replace(law, spare_integral=1.0))
    steps = learning_rates(unit).steps / model.design.core.adapt_rate
    points = objective.conditions.responses[0]
    quickest = max(
        float(steps @ np.square(Slopes(unit.law, point.values).steady[: len(steps)])) for point in points
    )
    return _integral_that_it_stands(law, objective) / max(quickest, 1.0)


def _integral_that_it_stands(law: Law, objective: Objective) -> float:
    """The most that may be added, as a share, before the margins shrink by much."""
    spare, own = SPARE_INTEGRAL, objective.evaluate(law)
    for share in _SPARE_SHARES:
        stronger = objective.evaluate(replace(law, integral=(1 + share) * law.integral))
        if not (own and stronger) or stronger.clearances.min() < _MARGIN_KEPT * min(own.clearances.min(), 1):
            break
        spare = share
    return spare


def is_near_rest(design: Design, objective: Objective) -> bool:
    """Whether the resting commands are among those that hold the plant at its working points."""
    rests, (low, high) = [a.rest_value for a in design.actuators.values()], objective.conditions.extremes
    room = 0.02 * np.array([actuator.span for actuator in design.actuators.values()])
    return bool(np.all((low - room <= rests) & (rests <= high + room)))
