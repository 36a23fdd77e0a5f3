"""Seeded random tuned controllers, and their law written out an update at a time."""

from dataclasses import replace

import numpy as np

from codesign.design import Name, Signal, Term
from codesign.law import Model
from codesign.law.curve import Curve
from codesign.law.law import law_of
from codesign.law.model import Spread, Training
from tests.support import design_of


def random_tuned_model(seed, settings=()):
    """With an integrator, target taps, a moving average and a clipped velocity; often curves too."""
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 3)
    sensors = {f"y{index}": _converter(rng) for index in range(count + rng.integers(2))}
    actuators = {f"u{index}": _converter(rng) for index in range(count)}
    for actuator in actuators.values():
        actuator["rest"] = np.interp(rng.uniform(0.3, 0.7), [0, 1], actuator["range"])
    content = {"sensors": sensors, "actuators": actuators, "timing": {"update": "10 us"}}
    design = design_of(content | {"controller": {"controls": list(sensors)[:count]}}).with_settings(settings)
    y, horizon = design.sensors["y0"], int(rng.integers(1, 4))
    lookahead = horizon + int(rng.choice([0, 3, 20]))
    signals = {
        "mean": Signal.of({Name("u0", lag): 0.25 for lag in range(4)}, -design.actuators["u0"].middle),
        "speed": Signal.of({Name("y0"): 1, Name("y0", 1): -1}, 0, (-0.01 * y.span, 0.01 * y.span)),
        "above": Signal.of({Name("y0_target", 2): 1}, -y.middle - 0.05 * y.span, (0, np.inf)),
    }
    channels = design.channels | {"y0_target": y}
    sizes = {name: (channel.middle, channel.span) for name, channel in channels.items()}
    sizes |= {"mean": (0, design.actuators["u0"].span), "speed": (0, 0.1 * y.span), "above": (0, y.span)}
    factors = [Name(name, int(rng.integers(3))) for name in (*sensors, "speed", "above")]
    factors += [Name("u0", 1), Name("mean", 3), *(Name("y0_target", lag) for lag in {0, lookahead + 1})]
    spans = np.array([[actuator.span] for actuator in design.actuators.values()])
    weights = 0.25 * spans * rng.uniform(-1, 1, (count, len(factors))) / [sizes[n][1] for n, _ in factors]
    weights[1:, [name in ("u0", "mean") for name, _ in factors]] *= 0.5
    bias = [a.middle for a in design.actuators.values()] - weights @ [sizes[name][0] for name, _ in factors]
    control_spans = np.array([sensor.span for sensor in design.controls.values()])
    terms = Term(), *(Term((factor,)) for factor in factors)
    law = law_of(
        design,
        zip(terms, np.column_stack([bias, weights]).T, strict=True),
        lookahead,
        integral=spans * rng.uniform(-1, 1, (count, count)) * rng.choice([1e-3, 0.2]) / control_spans,
        signals=signals,
        curves={name: _curve(rng, channels[name]) for name in ("y0", "u0") if rng.random() < 0.5},
        handover=int(rng.choice([0, 1, 16])),
    )
    spreads = {
        Term((Name(name),)): Spread(middle - span / 3, middle + span / 3, middle, span / 6)
        for name, (middle, span) in sizes.items()
        if name != "y0_target"
    }
    input_gain, identity = np.diag(2 * control_spans / spans[:, 0]), np.eye(count)
    terms, training = tuple(Term((Name(name),)) for name in design.controls), Training(0, 0, 0 * input_gain)
    model = Model(design, "auto", horizon, {}, terms, identity, input_gain, 0.5 * identity, spreads, training)
    return replace(model, tuned=law.on(design, model.linearising_law(lookahead).columns.items()))


def with_dead_time(model):
    """It also reads averages of its commands up to 40 updates ago, and its targets come 30 ahead."""
    column = model.tuned.columns[Term((Name("mean", 3),))]
    more = {Term((Name("mean", 20),)): -column, Term((Name("mean", 37),)): 0.5 * column}
    return replace(model, tuned=replace(model.tuned.on(model.design, more.items()), lookahead=30))


def wandering_inputs(model, updates, seed):
    """Readings and targets in physical units, and `enable`, which drops for a while in the middle."""
    rng = np.random.default_rng(seed)

    def wander(sensor):
        phases = np.arange(updates) * rng.uniform(0.02, 0.1) + rng.uniform(0, 6)
        values = sensor.middle + sensor.span * (0.2 * np.sin(phases) + rng.uniform(-0.01, 0.01, updates))
        return sensor.to_values(sensor.to_codes(values))

    readings, targets = (
        np.column_stack([wander(sensor) for sensor in group.values()])
        for group in (model.design.sensors, model.design.controls)
    )
    return readings, targets, abs(np.arange(updates) - updates // 2) > 10


def tuned_commands(model, readings, targets, enable):
    """The law as `Law` states it, with no rounding. `targets` are those given to the core."""
    design, law = model.design, model.tuned
    curve = {name: law.curves.get(name, lambda value: value) for name in design.channels}
    seen = {name: curve[name](column) for name, column in zip(design.sensors, readings.T, strict=True)}
    seen |= {f"{n}_target": curve[n](column) for n, column in zip(design.controls, targets.T, strict=True)}
    rest, low, high = np.array([curve[n]([a.rest_value, *a.reach]) for n, a in design.actuators.items()]).T
    seen |= {name: np.full(len(readings), value) for name, value in zip(design.actuators, rest, strict=True)}
    signals = {**model.signals, **law.signals}
    factors = [factor for term in law.features for factor in term.factors]
    filled = 1 + max(lag + (name == "speed") for name, lag in factors if name in (*design.sensors, "speed"))
    oldest = max(lag + 2 * (name == "above") for name, lag in factors if name.endswith(("_target", "above")))
    warm_up = filled + bool(law.handover and oldest >= filled)

    def value(name, lag, i):
        if name in signals:
            total = sum(w * value(n, lag + more, i) for (n, more), w in signals[name].parts.items())
            return np.clip(total + signals[name].offset, *signals[name].limits)
        if lag <= i or name in design.actuators:
            return seen[name][i - lag]
        if name.endswith("_target") and lag > filled and i > 0:
            return seen[name][i - 1]
        return design.sensors[name.removesuffix("_target")].middle

    def column(terms, i):
        return np.array([np.prod([value(*factor, i) for factor in term.factors]) for term in terms])

    integral, offset, terms = 0 * rest, 0 * rest, law.columns
    for i in range(len(readings)):
        error = np.array([value(n, 0, i) - value(f"{n}_target", law.lookahead, i) for n in design.controls])
        wanted = column(terms, i) @ list(terms.values()) + integral + offset
        if enable[i] and i >= warm_up:
            step = law.integral @ error
            integral = integral + step * np.where(step > 0, wanted < high, wanted > low)
            offset = offset - offset / max(law.handover, 1)
            for name, command in zip(design.actuators, np.clip(wanted, low, high), strict=True):
                seen[name][i] = command
        else:
            integral, offset = 0 * rest, (offset + rest - wanted) * bool(law.handover)
    undo = {
        name: law.curves[name].inverse if name in law.curves else curve[name] for name in design.actuators
    }
    return np.column_stack([undo[name](seen[name]) for name in design.actuators])


def _converter(rng):
    size, ends = 10 ** rng.uniform(-5, 3), [(-1, 1), (0, 1), (-0.3, 1.1), (4, 5)][rng.integers(4)]
    return {"range": [size * end for end in ends][:: rng.choice([1, -1])], "bits": rng.integers(12, 21)}


def _curve(rng, channel):
    knots = channel.middle + channel.span * np.linspace(-0.3, 0.3, rng.integers(3, 8))
    values = np.cumsum([0, *(np.diff(knots) * np.exp(rng.uniform(-1, 1, len(knots) - 1)))])
    return Curve(tuple(knots.tolist()), tuple((values - values.mean() + channel.middle).tolist()))
