"""The features and curves that tuning may give a law, and the removal of those that do not pay."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from codesign.control.search.descent import Directions, Tuned
from codesign.control.search.objective import Objective
from codesign.design import Design, Name, Signal, Term
from codesign.design.terms import MAX_LAG
from codesign.law.curve import Curve
from codesign.law.law import Law, target_of
from codesign.learn.candidates import lagged, unused_name


class _Settings(NamedTuple):
    #: The pieces of a curve. They are odd, so that the middle of the range, which is often held, is no knot.
    pieces: int = 9
    #: The most samples in a moving average, and the most averages over the dead time.
    longest_average: int = 16
    averages: int = 6
    #: The most updates by which the lookahead passes the response time.
    spare_lookahead: int = 6
    #: Where the preview is shorter than that, targets are extrapolated from so many response times ago.
    past_targets: tuple[int, ...] = (1, 2, 4, 8)
    #: A sensor's curve spans so many amplitudes either way, and a target's powers so many.
    sensor_curve: float = 1.05
    powers: float = 1.15
    #: An actuator's curve passes the steady commands by this share, and spans at least that of its range.
    beyond_commands: float = 0.1
    least_curve: float = 0.01
    #: The shares of the target's speed at which its velocity is clipped.
    friction_levels: tuple[float, ...] = (0.02, 0.06, 0.15, 0.4)


_SETTINGS = _Settings()

#: Gives a law more to tune, with weights that change nothing yet. None where there is nothing to add.
Extension = Callable[[Law, Objective], Law | None]


def lookahead_for(response_time: int) -> int:
    """Enough for a command to act before the target moves, with some to spare for an inverse response."""
    return response_time + min(response_time, _SETTINGS.spare_lookahead)


def keeps_to_lags(law: Law, features: Iterable[Term]) -> bool:
    """Whether the features reach no further back than `controller.selection` says."""
    design = law.design
    selection = design.controller.selection
    most = dict.fromkeys(design.sensors, selection.lags) | dict.fromkeys(
        design.actuators, selection.input_lags
    )
    return all((limit := most.get(name)) is None or lag <= limit for name, lag in law.samples_in(features))


def with_features(
    law: Law, features: Iterable[Term], signals: Mapping[str, Signal] | None = None
) -> Law | None:
    """Those of the features that are new, and that `controller.selection` allows."""
    law = replace(law, signals={**law.signals, **(signals or {})})
    selection = law.design.controller.selection

    def is_allowed(feature: Term) -> bool:
        most = selection.limits("auto").power if len(set(feature.factors)) == 1 else selection.degree
        is_even = feature.degree % 2 == 0
        if law.reads_present_command([feature]):
            return False
        return feature.degree <= most and not (selection.odd and is_even) and keeps_to_lags(law, [feature])

    new = [
        feature for feature in dict.fromkeys(features) if feature not in law.features and is_allowed(feature)
    ]
    weights = np.hstack([law.weights, np.zeros((len(law.weights), len(new)))])
    return replace(law, features=(*law.features, *new), weights=weights) if new else None


def recent_samples(law: Law, objective: Objective) -> Law | None:
    """A low-order filter on every sensor, the commands still on their way, and target feed-forward."""
    design, quick, newest = law.design, objective.conditions.response_time, law.lookahead
    leads = {min(lead, newest) for lead in (newest, (newest + quick) // 2, quick, quick // 2, 0, -2)}
    if newest < quick:
        leads |= {max(newest - times * quick, newest - MAX_LAG) for times in _SETTINGS.past_targets}
    targets = [Name(target_of(name), newest - lead) for lead in sorted(leads) for name in design.controls]
    names = [*lagged(design.sensors, 0, 2), *lagged(design.actuators, 1, 2)]
    # Tuned on the small moves of constant tasks, these taps would throw the plant about at a new set point.
    names += targets if objective.reference.is_moving else []
    width = min(1 << ((quick - 1) // _SETTINGS.averages).bit_length(), _SETTINGS.longest_average)
    signals = {} if width == 1 else _averages(law, design.actuators, width)
    names += [Name(name, lag) for lag in range(3, quick + 1, width) for name in signals or design.actuators]
    return with_features(law, (Term((name,)) for name in names), signals)


def older_samples(law: Law, objective: Objective) -> Law | None:
    """A filter of higher order, for resonances, for states that no sensor sees, and to average noise."""
    design, quick = law.design, objective.conditions.response_time
    width = int(np.clip(1 << (quick // 3).bit_length(), 4, _SETTINGS.longest_average))
    signals = _averages(law, design.channels, width)
    averaged = dict(zip(design.channels, signals, strict=True))
    names = [*lagged(design.sensors, 3, 4), *lagged(design.actuators, 3, 4)]
    names += [Name(averaged[name], 5 + step * width) for name in design.sensors for step in (0, 1)]
    names += [Name(averaged[name], max(quick, 4) + 1) for name in design.actuators]
    names += [Name(target_of(name), law.lookahead + 4 + width) for name in design.controls]
    return with_features(law, (Term((name,)) for name in names), signals)


def other_powers(law: Law, objective: Objective) -> Law | None:
    """Where the law has powers of a signal, the others like them: together they can take any smooth shape."""
    powers = [
        feature.factors for feature in law.features if feature.degree > 1 and len(set(feature.factors)) == 1
    ]
    step = 2 if all(len(factors) % 2 for factors in powers) else 1
    degrees = range(1 + step, max([3, *map(len, powers)]) + 1, step)
    names = dict.fromkeys(factors[0].name for factors in powers)
    return with_features(
        law, (Term((name,) * degree) for name in lagged(list(names), 0, 1) for degree in degrees)
    )


def sensor_curves(law: Law, objective: Objective) -> Law | None:
    """For a gain that varies with a controlled variable."""
    reference = objective.reference
    ends = zip(
        reference.centre - _SETTINGS.sensor_curve * reference.amplitude,
        reference.centre + _SETTINGS.sensor_curve * reference.amplitude,
        strict=True,
    )
    return _with_curves(law, objective, dict(zip(law.design.controls, ends, strict=True)))


def actuator_curves(law: Law, objective: Objective) -> Law | None:
    """For a gain that varies with a command."""
    extremes, actuators = objective.conditions.extremes, law.design.actuators
    margin = _SETTINGS.beyond_commands * np.ptp(extremes, axis=0) + 2 * objective.conditions.disturbance
    ends = {
        name: (max(low, actuator.reach[0]), min(high, actuator.reach[1]))
        for (name, actuator), low, high in zip(
            actuators.items(), extremes[0] - margin, extremes[1] + margin, strict=True
        )
    }
    return _with_curves(
        law,
        objective,
        {n: e for n, e in ends.items() if e[1] - e[0] > _SETTINGS.least_curve * actuators[n].span},
    )


def friction(law: Law, objective: Objective) -> Law | None:
    """The target's velocity, clipped at several levels: together they can feed dry friction forward."""
    reference, signals = objective.reference, dict[str, Signal]()
    lag = max(law.lookahead - objective.conditions.response_time, 0)
    for control, speed in zip(law.design.controls, reference.speed * reference.amplitude, strict=True):
        velocity = {Name(target_of(control), lag): 1.0, Name(target_of(control), lag + 1): -1.0}
        for share in _SETTINGS.friction_levels:
            limit = float(f"{share * speed:.2g}")
            name = unused_name(f"{control[:60]}_velocity", [*law.design.channels, *law.signals, *signals])
            signals[name] = Signal.of(velocity, 0.0, (-limit, limit))
    return (
        with_features(law, (Term((Name(name),)) for name in signals), signals)
        if reference.is_moving
        else None
    )


def extrapolation(law: Law, objective: Objective) -> Law | None:
    """For a short preview: the target's recent velocities, clipped so that a step is not extrapolated."""
    reference, quick, signals = objective.reference, objective.conditions.response_time, dict[str, Signal]()
    if law.lookahead >= quick or not reference.is_moving:
        return None
    for control, speed in zip(law.design.controls, reference.steepest * reference.amplitude, strict=True):
        limit = float(f"{speed:.2g}")
        name = unused_name(f"{control[:60]}_slope", [*law.design.channels, *law.signals, *signals])
        velocity = {Name(target_of(control)): 1.0, Name(target_of(control), 1): -1.0}
        signals[name] = Signal.of(velocity, 0.0, (-limit, limit))
    lags = sorted({0, 1, 2, quick // 2, quick, min(2 * quick, MAX_LAG - 1)})
    return with_features(law, (Term((Name(name, lag),)) for name in signals for lag in lags), signals)


def target_products(law: Law, objective: Objective) -> Law | None:
    """Powers of the target feed a curved steady state forward, and its products schedule the gains."""
    design, reference, signals, terms = law.design, objective.reference, {}, []
    lag, taken = max(law.lookahead - objective.conditions.response_time, 0), [*design.channels, *law.signals]
    for control, centre, amplitude in zip(
        design.controls, reference.centre, reference.amplitude, strict=True
    ):
        # Powers say nothing of where they were not tuned, so they stop growing there.
        target, levels = target_of(control), centre + amplitude * (_SETTINGS.powers * np.array([-1, 0, 1]))
        low, seen, high = law.curves[control](levels) if control in law.curves else levels
        level, speed, error = (
            unused_name(f"{control[:60]}_{word}", taken) for word in ("level", "rate", "error")
        )
        signals[level] = Signal.of({Name(target, lag): 1.0}, -seen, (low - seen, high - seen))
        signals[speed] = Signal.of({Name(target, lag): 1.0, Name(target, lag + 1): -1.0})
        signals[error] = Signal.of({Name(control): 1.0, Name(target, law.lookahead): -1.0})
        factors = [[level], [level, level], [speed], [level, speed], [error]]
        terms += [Term((Name(level), *map(Name, others))) for others in factors]
        terms.append(Term((Name(level), Name(error, 1))))
    return with_features(law, terms, signals) if objective.conditions.varies else None


def extensions_for(design: Design) -> tuple[Extension, ...]:
    """In the order in which they are tried: what changes the loop's gain most comes first."""
    if design.controller.selection.degree == 1:
        return (older_samples,)
    return (
        other_powers,
        sensor_curves,
        actuator_curves,
        extrapolation,
        friction,
        target_products,
        older_samples,
    )


def nonlinear_extensions(design: Design) -> list[Extension]:
    return [
        each
        for each in extensions_for(design)
        if each in (sensor_curves, actuator_curves, friction, target_products)
    ]


def beside_linear_feedback(law: Law) -> Directions:
    """The products, and the features of targets alone."""
    channels = law.design.channels
    is_free = [
        f.degree > 1 or not any(name in channels for name, _ in law.samples_in([f])) for f in law.features
    ]
    return [np.eye(len(is_free))[:, 1:][:, is_free[1:]]] * len(law.weights)


def size_of(law: Law) -> int:
    """About how many multiplications it takes.

    A curve that products must wait for counts twice. The state's count half, since nothing waits for them.
    """
    design, products = law.design, [feature for feature in law.features if feature.degree > 1]
    multiplied = {name for name, _ in law.samples_in(products)}
    of_state = sum(np.count_nonzero(part) for part in (law.state or ())[1:] if part is not None)
    size = law.weights[:, 1:].size + len(products) + int(of_state) // 2
    for name, curve in law.curves.items():
        uses = 2 if name in design.controls else 1  # Its target goes through it too.
        size += len(curve.slopes) * uses * (2 if name in multiplied else 1)
    return size


def multiplies_channels(law: Law) -> bool:
    """Whether some product has two factors that are not of targets alone."""

    def is_fed_back(factor: Name) -> bool:
        return any(name in law.design.channels for name, _ in law.parts_of(factor))

    return any(sum(map(is_fed_back, feature.factors)) > 1 for feature in law.features)


def slowest_products(law: Law) -> list[Term]:
    """The products of the highest degree among those that must wait for the new sample."""
    waiting = [
        feature
        for feature in law.features
        if feature.degree > 1 and any(lag == 0 for _, lag in law.samples_in([feature]))
    ]
    return [feature for feature in waiting if feature.degree == max(other.degree for other in waiting)]


def pruned(result: Tuned, price: float, most: int, unwanted: Collection[Term] = ()) -> Law | None:
    """Without the features that are worth less than `price` each, those over `most`, and the `unwanted`.

    Those that are together worth less than the design's slack go too, and the others make up for them. That
    is the optimal brain surgeon of Hassibi and Stork. None if every feature stays.
    """
    if result.local is None:
        return None
    law, parameters = result.law, result.local.parameters
    basis = np.zeros((*law.weights.shape, parameters.count))
    basis[:, :, : parameters.weights.shape[2]] = parameters.weights
    covariance, change = np.linalg.inv(result.local.curvature), np.zeros(parameters.count)
    kept, slack = np.ones(len(law.features), bool), np.log1p(law.design.controller.selection.slack or 0)
    while kept.sum() > 2:
        weights, candidates = law.weights + basis @ change, np.flatnonzero(kept)[1:]
        rows = basis[:, candidates].transpose(1, 0, 2)
        stiffness = np.linalg.pinv(rows @ covariance @ rows.transpose(0, 2, 1), hermitian=True)
        losses = np.einsum("af,fab,bf->f", weights[:, candidates], stiffness, weights[:, candidates]) / 2
        forced = [place for place, index in enumerate(candidates) if law.features[index] in unwanted]
        least = forced[0] if forced else int(np.argmin(losses))
        if not forced and losses[least] > max(price * len(weights), slack) and len(candidates) <= most:
            break
        slack -= losses[least]
        gain = covariance @ rows[least].T @ stiffness[least]
        change -= gain @ weights[:, candidates[least]]
        covariance -= gain @ rows[least] @ covariance
        kept[candidates[least]] = False
    if kept.all():
        return None
    parameters.law = law
    law = parameters.law_at(change)
    return replace(law, features=tuple(compress(law.features, kept)), weights=law.weights[:, kept])


def _averages(law: Law, channels: Iterable[str], width: int) -> dict[str, Signal]:
    """A moving average of each channel, less the middle of its range."""
    design, signals = law.design, {}
    for channel in channels:
        signal = Signal.of(
            {Name(channel, lag): 1 / width for lag in range(width)}, -design.channels[channel].middle
        )
        same = [name for name, known in law.signals.items() if known == signal]
        signals[
            same[0] if same else unused_name(f"{channel[:60]}_mean{width}", [*design.channels, *law.signals])
        ] = signal
    return signals


def _with_curves(law: Law, objective: Objective, ends: Mapping[str, tuple[float, float]]) -> Law | None:
    if not (objective.conditions.varies and ends):
        return None
    knots = {name: tuple(np.linspace(*pair, _SETTINGS.pieces + 1).tolist()) for name, pair in ends.items()}
    return replace(
        law, curves={**{name: Curve(points, points) for name, points in knots.items()}, **law.curves}
    )
