"""Twins with state: finding the innovation model of recordings, and making a twin of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from codesign.data import Recording
from codesign.data.sheet import runs
from codesign.design import Term
from codesign.learn.state_space.prediction_error import stabilised
from codesign.learn.state_space.search import Identified, identify
from codesign.learn.twin.assemble import widened
from codesign.learn.twin.model import Twin
from codesign.learn.twin.samples import saturation, spikes
from codesign.learn.twin.settings import STATE
from codesign.learn.twin.state import State, columns_of, sensor_noise, without_noise
from codesign.linear.innovation import InnovationModel, modes_of, pole_of
from codesign.regression import column_rms

#: In cycles a sample.
_BAND = np.geomspace(0.002, 0.15, 24)


def sound_stretches(recordings: Sequence[Recording], sensors: Sequence[str]) -> list[Recording]:
    """Those in which no sensor saturates, with each lone spike replaced by the mean of its neighbours."""
    limits = {name: saturation(np.concatenate([r.channels[name] for r in recordings])) for name in sensors}
    parts = []
    for recording in (each for each in recordings if len(each) > 2):
        channels, inside = dict(recording.channels), np.ones(len(recording), bool)
        for name, (low, high) in limits.items():
            values = channels[name]
            inside &= (low < values) & (values < high)
            channels[name] = np.where(spikes(values), (np.roll(values, 1) + np.roll(values, -1)) / 2, values)
        parts += [replace(recording, channels=channels).rows(*run) for run in runs(inside)]
    return parts


def state_models(
    recordings: Sequence[Recording], inputs: Sequence[str], sensors: Sequence[str]
) -> Identified | None:
    """None if the channels are too many, or the sound rows too few."""
    parts = sound_stretches(recordings, sensors)
    if not parts or (found := identify(parts, inputs, sensors)) is None:
        return None
    (best, *others), longest = map(with_stable_filter, found.models), max(parts, key=len).channels
    commands, readings = columns_of(longest, inputs), columns_of(longest, sensors) - best.output_levels

    def cost(model: InnovationModel) -> float:
        errors = State.of(model, commands, readings).filtered(commands, readings, np.ptp(readings, axis=0))[1]
        return len(errors) * float(np.log(column_rms(errors[len(errors) // 10 :]) ** 2 + 1e-300).sum())

    def is_far(model: InnovationModel) -> bool:
        own, other = (each.responses(_BAND)[0] for each in (best, model))
        return bool(np.linalg.norm(other - own) > STATE.gain_error * np.linalg.norm(own))

    # A draw can confuse a pole of the plant with a disturbance's beside it. A change of gain then stands in.
    most = cost(best) + STATE.misfit * found.parameters + STATE.unexplained * len(readings)
    for index in range(0, len(others), 2):
        if any(cost(other) > most and is_far(other) for other in others[index : index + 2]):
            others[index : index + 2] = [
                replace(best, b=best.b * (1 + s * STATE.gain_error)) for s in (1, -1)
            ]
    return found._replace(models=(best, *others))


def with_stable_filter(model: InnovationModel) -> InnovationModel:
    """Of the models with one spectrum, only one has a Kalman filter that forgets its start."""
    if abs(np.linalg.eigvals(model.predictor)).max() < 1:
        return model
    return without_noise(model, [np.zeros(1)] * len(model.c)) or stabilised(model)


def linear_twin(
    models: Sequence[InnovationModel],
    recordings: Sequence[Recording],
    inputs: tuple[str, ...],
    sensors: tuple[str, ...],
) -> Twin:
    """The twin that is the first of these models alone."""
    model, *others = models
    recorded = {name: np.concatenate([r.channels[name] for r in recordings]) for name in sensors + inputs}
    longest, limits = max(sound_stretches(recordings, sensors), key=len), {}
    for name in sensors:
        wide, saturates = widened(recorded[name], STATE.margin), saturation(recorded[name])
        limits[name] = max(wide[0], saturates[0]), min(wide[1], saturates[1])
    warm_up = max(model.dead) + _warm_up(len(longest))
    readings = columns_of(longest.channels, sensors) - model.output_levels
    return Twin(
        inputs,
        sensors,
        signals={},
        terms=(Term(),),
        weights=model.output_levels[:, None],
        factor_limits={},
        sensor_limits=limits,
        initial=np.tile(np.append(model.output_levels, model.input_levels), (warm_up + 1, 1)),
        interval=longest.interval,
        units={name: longest.units.get(name, "") for name in recorded},
        noise=dict(zip(sensors, sensor_noise(model).tolist(), strict=True)),
        ranges={name: (float(values.min()), float(values.max())) for name, values in recorded.items()},
        means={name: float(values.mean()) for name, values in recorded.items()},
        warm_up=warm_up,
        state=replace(State.of(model, columns_of(longest.channels, inputs), readings), others=tuple(others)),
    )


def without_tones(twin: Twin, recording: Recording) -> Recording:
    """With the tones that a linear twin's Kalman filter finds taken out of the readings."""
    if not twin.state or len(recording) <= twin.depth:
        return recording
    model, heard = twin.state.model, [tone.frequency for tone in twin.tones]
    states = twin.filtered(twin.state, twin.with_blocks(recording)).states
    tones = np.zeros((len(recording), len(twin.sensors)))
    for mode in modes_of(model.a):
        if np.isclose(np.angle(pole_of(model.a, mode)) / (2 * np.pi), heard).any():
            tones[1:] += states[:, mode] @ model.c[:, mode].T
    readings = columns_of(recording.channels, twin.sensors) - tones
    cleaned = replace(
        recording, channels=recording.channels | dict(zip(twin.sensors, readings.T, strict=True))
    )
    # The filter needs its first rows to find them.
    return cleaned.rows(twin.depth)


def with_disturbance_state(twin: Twin, recordings: Sequence[Recording]) -> Twin | None:
    """The twin with an innovation model of its equations' errors, in place of their own disturbances."""
    parts = [twin.errors(twin.with_blocks(part)) for part in recordings if len(part) > twin.depth]
    names = [f"error {index}" for index in range(len(twin.sensors))]
    # An input that never moves stands for none.
    errors = [Recording(dict(zip(names, each.T, strict=True)) | {"": 0 * each[:, 0]}) for _, each in parts]
    if (found := state_models(errors, [""], names)) is None:
        return None
    model, inputs = found.models[0], len(twin.inputs)
    if abs(np.linalg.eigvals(model.a)).max() >= 1:
        return None
    model = replace(
        model, b=np.zeros((model.order, inputs)), dead=(0,) * inputs, input_levels=np.zeros(inputs)
    )
    commands, longest = max(parts, key=lambda part: len(part[0]))
    terms = tuple(dict.fromkeys([*twin.terms, Term()]))
    weights = np.pad(twin.weights, ((0, 0), (0, len(terms) - len(twin.terms))))
    weights[:, terms.index(Term())] += model.output_levels
    warm_up = _warm_up(len(longest))
    return replace(
        twin,
        terms=terms,
        weights=weights,
        disturbances={},
        warm_up=twin.warm_up + warm_up,
        initial=np.pad(twin.initial, ((warm_up, 0), (0, 0)), "edge"),
        state=State.of(model, commands, longest - model.output_levels),
    )


def _warm_up(rows: int) -> int:
    return min(STATE.warm_up, rows // STATE.length_per_warm_up) + 1
