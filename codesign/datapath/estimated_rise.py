"""How soon a full command must show, for a model whose plant was not measured: by the model's own weights."""

import math

import numpy as np

from codesign.design import Name, Term
from codesign.law import Model
from codesign.law.reaction import RISE_OF_SPAN, Curves, Rise, pushing_codes, rises_in
from codesign.linear.recursion import all_pole

#: The length of a predicted reaction curve, and the wait for a given PID that has no integral to go by.
_PREDICTED_UPDATES, _WAIT_UNKNOWN = 4096, 1000
_LEAST_OF_DEAD_TIME = 3


def estimated_rises(model: Model) -> dict[str, Rise]:
    """For a model whose plant was not measured: by its own prediction, or by the gains of a given PID."""
    design = model.design
    if model.predicts:
        return _predicted_rises(model)
    rises = {}
    for column, (name, sensor) in enumerate(design.controls.items()):
        size, sums = RISE_OF_SPAN * sensor.span, abs(model.law.integral[:, column])
        reaches = np.array([np.ptp(actuator.reach) for actuator in design.actuators.values()])
        if drivers := tuple(
            n for n, gain in zip(design.actuators, model.law.feedback[:, column], strict=True) if gain
        ):
            # Whoever tuned it took the plant to be no slower than the integral.
            times = np.maximum(abs(_steady_gains(model, name)), reaches / size)[sums > 0] / sums[sums > 0]
            rises[name] = Rise(size, math.ceil(times.max()) if times.size else _WAIT_UNKNOWN, drivers, False)
    return rises


def _predicted_rises(model: Model) -> dict[str, Rise]:
    design, curves = model.design, _predicted_curves(model)
    # A prediction is made for a few updates, and cannot tell where the plant would level off.
    rises = rises_in(design, curves, overruns=np.zeros(len(design.controls), bool))
    # A fit to smooth commands can predict a sharp step to act at once, as soon as the dead time is over.
    dead_time = max([design.timing.latency(), *model.training.dead_time.values()])
    least = math.ceil(_LEAST_OF_DEAD_TIME * dead_time / design.timing.update)
    return {name: rise._replace(updates=max(rise.updates, least)) for name, rise in rises.items()}


def _steady_gains(model: Model, control: str) -> np.ndarray:
    """Of the law without its integral and its own past commands, for each actuator."""
    shares = [
        sum(weight for (name, _), weight in model.law.parts_of(feature.factors[0]).items() if name == control)
        if feature.degree == 1
        else 0.0
        for feature in model.law.features
    ]
    return model.law.weights @ shares


def _predicted_curves(model: Model) -> list[Curves]:
    """Each variable's step responses by the prediction's linear terms, with the other sensors held still."""
    design, depth = model.design, model.law.depth
    taps = {name: np.zeros((len(model.weights), depth + 1)) for name in design.channels}
    terms = [*model.input_terms, *model.terms]
    for term, column in zip(terms, np.hstack([model.input_gain, model.weights]).T, strict=True):
        for (name, lag), weight in _linear_parts(model, term).items():
            taps[name] = np.pad(taps[name], [(0, 0), (0, max(lag + 1 - taps[name].shape[1], 0))])
            taps[name][:, lag] += weight * column
    lags = max(each.shape[1] for each in taps.values())
    taps = {name: np.pad(each, [(0, 0), (0, lags - each.shape[1])]) for name, each in taps.items()}
    pushes = np.array(
        [
            taps[name] * min(abs(code - each.neutral_code) for code in pushing_codes(each)) * abs(each.step)
            for name, each in design.actuators.items()
        ]
    )
    curves: list[Curves] = []
    actuators = list(design.actuators)
    for row, (name, sensor) in enumerate(design.controls.items()):
        acting = np.flatnonzero(pushes[:, row].any(axis=1)).tolist() or [0]  # LAPACK needs a column.
        steps = _step_responses(pushes[acting, row], taps[name][row], model.horizon)
        sizes = np.fmin(abs(steps), sensor.span).T
        curves.append({actuators[place]: size[None] for place, size in zip(acting, sizes, strict=True)})
    return curves


def _linear_parts(model: Model, term: Term) -> dict[Name, float]:
    return model.law.parts_of(term.factors[0]) if term.degree == 1 else {}


def _step_responses(inputs: np.ndarray, outputs: np.ndarray, horizon: int) -> np.ndarray:
    """Of y(i + horizon) = outputs . y + inputs . 1: a column for each row of `inputs`."""
    drives = np.pad(inputs.cumsum(axis=1), [(0, 0), (horizon, 0)])
    drives = drives.take(np.arange(_PREDICTED_UPDATES), axis=1, mode="clip")
    return all_pole([1, *np.zeros(horizon - 1), *-outputs], drives.T)
