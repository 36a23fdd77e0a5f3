"""Why data or a model may not give a working controller, each with its remedy."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from codesign.data import Recording
from codesign.data.sheet import runs
from codesign.design import Design, Name, Term
from codesign.errors import InputError
from codesign.law.features import channels_used, regression_rows, with_signals
from codesign.law.model import Model, independence
from codesign.learn.candidates import lagged
from codesign.regression import ArxRegression, Rows, ridge_regression
from codesign.units import show

#: Wu counts as pinned down while its standard error moves the law's gain by less than this share.
UNCERTAIN = 0.1


class _Limits(NamedTuple):
    #: Under this `independence`, Wu has a poor inverse.
    alike: float = 0.05
    #: In standard errors.
    significant: float = 3.0
    #: Noise that is low-passed below about 2.5 % of the update rate changes less than this.
    narrow: float = 0.1
    #: A signal is clear of the noise at this many noise floors.
    clear: float = 5.0
    #: Shares of the samples.
    often_clipped: float = 0.002
    often_reversed: float = 0.05
    #: Readings pile up at an end if it has more than `pile` of them, and this many times those of any of the
    #: next few levels. A sensor with no more levels than `pile` shows nothing.
    pile: int = 20
    pile_ratio: int = 10
    #: A plant comes to rest in steps that are under this share of all its movement.
    abrupt: float = 0.005
    #: An effect under this share of its mean size has no sign.
    slight: float = 0.1
    growing: float = 1.01
    #: Of the fits that are made here.
    most_rows: int = 20_000
    rows_per_term: int = 10
    ridge: float = 1e-6


_LIMITS = _Limits()


class _Scope(NamedTuple):
    """A part of a model: the actuators to check, and what their effect is fitted with."""

    checked: Sequence[str]
    actuators: Sequence[str]
    sensors: Sequence[str]
    controls: Sequence[str]
    terms: Sequence[Term]


def check_inputs_vary(design: Design, recordings: Sequence[Recording]) -> None:
    for name in design.actuators:
        if all(np.ptp(recording.channels[name]) == 0 for recording in recordings):
            raise InputError(
                f"the input {recordings[0].column_name(name)} never varies in {recordings[0].source}, so its "
                "effect cannot be learned; record with it excited, by many steps of its DAC (for a simulated "
                "plant, raise excitation.rms)"
            )
    for name in design.controls:
        if all(np.ptp(recording.channels[name]) == 0 for recording in recordings):
            raise InputError(
                f"the sensor {recordings[0].column_name(name)} never changes in {recordings[0].source}; "
                "check that its range covers the signal, and raise excitation.rms"
            )


def relative_standard_error(model: Model) -> float:
    """The standard error of Wu, as the share by which it moves the law's gain."""
    moved = model.training.input_gain_error @ abs(model.inverse_input_gain)
    return float(np.abs(np.linalg.eigvals(moved)).max())


def reasons_for_instability(
    model: Model, recordings: Sequence[Recording], *, settles: bool = False
) -> list[str]:
    """The gravest reason, if there is one, why the law may be unstable. One that `settles` has an inverse."""
    reasons = _changing_sign(model, recordings) or _uncertain_effect(model, recordings)
    if not (reasons or settles) and (reasons := _unstable_inverse(model, recordings)):
        # Poor data make any inverse look unstable.
        flaw = _too_narrow(model.design, recordings) or _lost_in_noise(model.design, recordings)
        reasons = [f"control may be unstable: {flaw}"] if flaw else reasons
    return reasons


def clipping(design: Design, recordings: Sequence[Recording]) -> list[str]:
    """Readings at an end of the range, or piled up at a limit of the instrument that took them."""
    warnings = []
    for name, sensor in design.sensors.items():
        values = np.concatenate([recording.channels[name] for recording in recordings])
        levels, counts = np.unique(values, return_counts=True)
        clipped = {}
        for end, beside, rail in ((0, slice(1, 6), sensor.rails[0]), (-1, slice(-6, -1), sensor.rails[1])):
            piled = min(len(levels), counts[end]) > _LIMITS.pile
            piled = piled and counts[end] > _LIMITS.pile_ratio * counts[beside].max()
            if piled or abs(levels[end] - rail) < abs(sensor.step):
                clipped[levels[end]] = sum(_cut_off(design, part, name, levels[end]) for part in recordings)
        if (share := sum(clipped.values()) / len(values)) > _LIMITS.often_clipped:
            ends = " and ".join(sensor.show(level) for level, count in clipped.items() if count)
            warnings.append(
                f"the sensor {recordings[0].column_name(name)} clips in {share:.1%} of the recording, at "
                f"{ends}; widen sensors.{name}.range, or lower excitation.rms"
            )
    return warnings


def _cut_off(design: Design, recording: Recording, name: str, level: float) -> int:
    """The readings at this level, but for those of a plant that starts there or comes to rest there."""
    values, count = recording.channels[name], 0
    for first, stop in runs(values == level):
        steps = abs(np.diff(values[max(first - 3, 0) : first + 1]))
        is_abrupt = first > 0 and steps.mean() > _LIMITS.abrupt * np.ptp(values)
        # An input may change a little before its effect shows, so the later half does not count.
        is_driven = any(
            np.ptp(recording.channels[u][first : (first + stop) // 2 + 1]) for u in design.actuators
        )
        if is_abrupt or (is_driven and first > 0):
            count += stop - first
    return count


def _uncertain_effect(model: Model, recordings: Sequence[Recording]) -> list[str]:
    design, error = model.design, relative_standard_error(model)
    is_moved = (abs(model.input_gain) > _LIMITS.significant * model.training.input_gain_error).any(axis=1)
    if len(design.controls) > 1 and is_moved.all() and independence(design, model.input_gain) < _LIMITS.alike:
        return [
            "Wu is nearly singular: the inputs move the controlled variables almost alike; "
            "control other variables, or place the actuators differently"
        ]
    if error <= UNCERTAIN:
        return []
    reason = f"the data do not pin down Wu (standard error {error:.0%}), so control may be unstable"
    if narrow := _too_narrow(design, recordings):
        return [f"{reason}: {narrow}"]
    if not is_moved.all():
        control = recordings[0].column_name(list(design.controls)[int(np.argmin(is_moved))])
        return [
            f"{reason}: no input has a measurable effect on {control} within the horizon of {model.horizon}; "
            "lengthen controller.horizon, raise excitation.rms if it is weak, or control another variable"
        ]
    return [f"{reason}: the excitation is too weak; raise excitation.rms or excitation.samples"]


def _too_narrow(design: Design, recordings: Sequence[Recording]) -> str:
    for name in design.actuators:
        if _relative_step(recordings, name) < _LIMITS.narrow:
            cutoff = show(0.1 / design.timing.update, "Hz")
            return (
                f"the excitation of {recordings[0].column_name(name)} is too narrow, each sample being "
                f"almost the one before; raise excitation.cutoff toward {cutoff}"
            )
    return ""


def _lost_in_noise(design: Design, recordings: Sequence[Recording]) -> str:
    for name, sensor in design.controls.items():
        spread = np.concatenate([part.channels[name] for part in recordings]).std()
        if spread < _LIMITS.clear * sensor.noise_floor:
            column = recordings[0].column_name(name)
            return f"the excitation is too weak to lift {column} clear of its noise; raise excitation.rms"
    return ""


def _relative_step(recordings: Sequence[Recording], name: str) -> float:
    """The RMS change of an input from one sample to the next, over its deviation."""
    parts = [recording.channels[name] for recording in recordings]
    changes = np.concatenate([np.diff(part) for part in parts])
    return float(np.sqrt(np.mean(changes**2)) / np.concatenate(parts).std())


def _changing_sign(model: Model, recordings: Sequence[Recording]) -> list[str]:
    """Fit again with an input gain that varies with the sensors, and see whether it passes through zero."""
    channels = [with_signals(recording, model.signals) for recording in recordings]
    return [
        "the effect of {} on {} changes sign with the state, and the law needs one Wu; record and control "
        "within a region where it keeps its sign, or use another actuator".format(
            *map(recordings[0].column_name, pair)
        )
        for scope in _scopes(model)
        for pair in _reversals(scope, channels, model.horizon)
    ]


def _scopes(model: Model) -> list[_Scope]:
    """The whole model; or, where its Wu is sparse, each actuator with the rows that it has a part in."""
    design = model.design
    actuators, sensors, controls = list(design.actuators), list(design.sensors), list(design.controls)
    if model.input_gain.all() or not design.has_many_controls:
        return [_Scope(actuators, actuators, sensors, controls, model.terms)]
    scopes = []
    for name, rows in zip(actuators, model.input_gain.T != 0, strict=True):
        moved = list(compress(controls, rows))
        terms = list(compress(model.terms, model.weights[rows].any(axis=0)))
        read = {*moved, *channels_used(model.signals, terms)}
        inputs = list(compress(actuators, model.input_gain[rows].any(axis=0)))
        scopes.append(_Scope([name], inputs, [sensor for sensor in sensors if sensor in read], moved, terms))
    return [scope for scope in scopes if scope.controls]


def _reversals(
    scope: _Scope, channels: Sequence[dict[str, np.ndarray]], horizon: int
) -> list[tuple[str, str]]:
    """Each actuator whose effect often has either sign, with the controlled variable that it moves most."""
    inputs = lagged(scope.actuators, 1 - horizon, 0)
    linear = [Term((name,)) for name in (*inputs, *lagged(scope.sensors, 0, 1))]
    ahead = [Term((Name(name, -horizon),)) for name in scope.controls]
    known, outputs = regression_rows(channels, [*linear, Term(), *scope.terms], ahead, _LIMITS.most_rows)
    if len(known) < _LIMITS.rows_per_term * known.shape[1]:
        return []
    standard = known[:, : len(linear)] - known[:, : len(linear)].mean(axis=0)
    standard /= standard.std(axis=0) + 1e-300
    sensed = standard[:, len(inputs) : len(inputs) + len(scope.sensors)]
    shapes = np.column_stack([sensed, sensed**2, sensed**3])
    count = len(scope.actuators)
    held = standard[:, : len(inputs)].reshape(len(known), -1, count).mean(axis=1)
    pairs = []
    for index in map(scope.actuators.index, scope.checked):
        rows = Rows(np.column_stack([shapes * held[:, [index]], known, shapes]), outputs)
        fit = ridge_regression(rows, _LIMITS.ridge)
        # The effect of the input, held at one deviation, as a weighted sum of the first columns' weights.
        reading = np.zeros((len(known), rows.features.shape[1]))
        reading[:, : shapes.shape[1]] = shapes
        places = shapes.shape[1] + np.arange(index, len(inputs), count)
        reading[:, places] = known[:, index].std()
        effects, errors = reading @ fit.weights, fit.standard_errors(reading)
        sizes = abs(effects).mean(axis=0)
        clear = abs(effects) > np.maximum(2 * _LIMITS.significant * errors, _LIMITS.slight * sizes)
        either = np.minimum(np.mean(clear & (effects > 0), axis=0), np.mean(clear & (effects < 0), axis=0))
        strongest = int(np.argmax(sizes / outputs.std(axis=0)))
        if either[strongest] > _LIMITS.often_reversed:
            pairs.append((scope.actuators[index], scope.controls[strongest]))
    return pairs


def _unstable_inverse(model: Model, recordings: Sequence[Recording]) -> list[str]:
    """Under smooth excitation a fit can share an effect wrongly among the lags, so two fits must agree."""
    # A gain of 1 or more would make any error grow.
    if model.method == "linear" or abs(np.linalg.eigvals(model.gain)).max() >= 1:
        return []
    growth = min(_growth(model, recordings, lags) for lags in (1, 2))
    if growth <= _LIMITS.growing:
        return []
    return [
        f"the plant's inverse looks unstable at horizon {model.horizon}: holding the target would take "
        f"inputs that grow {growth - 1:.0%} an update; lengthen controller.horizon, cut the latency, or "
        "control another variable"
    ]


def _growth(model: Model, recordings: Sequence[Recording], lags: int) -> float:
    """What an ARX model of the plant does when the inputs hold the controlled variables perfectly still."""
    design = model.design
    sensors, actuators = len(design.sensors), len(design.actuators)
    state = [*lagged(design.sensors, 0, lags), *lagged(design.actuators, 1, lags)]
    terms = [Term((name,)) for name in (*state, *lagged(design.actuators, 0, 0))]
    ahead = [Term((Name(name, -1),)) for name in design.sensors]
    rows = regression_rows([part.channels for part in recordings], terms, ahead, _LIMITS.most_rows)
    if len(rows.outputs) < _LIMITS.rows_per_term * len(terms):
        return 0.0
    step = np.zeros((len(state), len(terms)))
    step[:sensors] = ArxRegression([*terms, *ahead], np.hstack(rows)).fit(terms, ahead).weights.T
    for row, (name, lag) in list(enumerate(state))[sensors:]:
        step[row, terms.index(Term((Name(name, lag - 1),)))] = 1
    held = np.vstack([step, np.eye(actuators, len(terms), len(state))])
    controlled = [state.index(Name(name)) for name in design.controls]
    free, driven = np.hsplit(np.linalg.matrix_power(held, model.horizon)[controlled], [len(state)])
    law = np.linalg.pinv(driven) @ (model.gain @ np.eye(len(state))[controlled] - free)
    return float(np.abs(np.linalg.eigvals(step[:, : len(state)] + step[:, len(state) :] @ law)).max())
