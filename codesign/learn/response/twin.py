"""The twin of a frequency response: by itself, or between a design's converters."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codesign.design import Design, Term
from codesign.errors import InputError
from codesign.learn.dead_time import MAX_DEAD_TIME
from codesign.learn.response.rational import PartialFractions
from codesign.learn.response.sampling import Disturbance, drift, measured, sampled
from codesign.learn.response.search import Fitted
from codesign.learn.twin.model import Twin
from codesign.learn.twin.state import State, sensor_noise
from codesign.linear.innovation import InnovationModel
from codesign.units import show


class _Settings(NamedTuple):
    #: Beyond the last point nothing is known. So one other model lags by at least this many radians there.
    unknown_lag: float = 1.5
    #: An assumed drift meets the noise at this many cycles in the loop's delay, or where a command still
    #: cancels it with this share of its span. Its RMS is this share of what the command can reach.
    drift_cycles: float = 0.12
    drift_effort: float = 0.003
    drift_size: float = 0.04
    #: The least and the greatest ratio of the frequencies between which it falls.
    drift_band: tuple[float, float] = (3.0, 1000.0)
    #: A period that we choose is at least this long, and this share of the dead time.
    shortest: float = 1e-6
    of_dead_time: float = 0.05


_SETTINGS = _Settings()
#: Stands for no limit, in a file that takes only finite numbers.
_UNBOUNDED = (-1e30, 1e30)


def period_for(fitted: Fitted) -> float:
    """A round one, with which the points reach to about half the update rate."""
    wanted = max(
        0.5 / fitted.response.frequencies[-1],
        _SETTINGS.shortest,
        _SETTINGS.of_dead_time * fitted.best.delays.max(),
    )
    decade = math.floor(math.log10(wanted))
    return next(period for n in (1, 2, 5, 10) if (period := float(f"{n}e{decade}")) > 0.9 * wanted)


def plain_twin(fitted: Fitted, period: float) -> Twin:
    """With no converters, and no disturbance but what was measured."""
    response = fitted.response
    floors = 1e-9 * abs(response.values).max(axis=(0, 2))
    noise = [measured(each, period, 0.0) for each in response.noise] or list(map(Disturbance.white, floors))
    ranges = dict.fromkeys(response.sensors + response.inputs, _UNBOUNDED)
    return _twin(fitted, _models(fitted, period, 0.0, noise), period, ranges)


def twin_for(design: Design, fitted: Fitted, latency: float, targets: np.ndarray, *, drifts: bool) -> Twin:
    """About where it holds these `targets`. If it `drifts`, it does so unless a spectrum is given."""
    period, response = design.timing.update, fitted.response
    floors = [sensor.noise_floor for sensor in design.sensors.values()]
    noise = [measured(each, period, floor) for each, floor in zip(response.noise, floors, strict=False)]
    if not noise:
        noise = list(map(Disturbance.white, floors))
        for row in design.control_columns if drifts else ():
            noise[row] = _assumed_drift(design, fitted, latency, row)
    inputs, outputs = _levels(design, fitted, targets)
    models = [
        replace(model, input_levels=inputs, output_levels=outputs)
        for model in _models(fitted, period, latency, noise)
    ]
    twin = _twin(fitted, models, period, {name: each.reach for name, each in design.channels.items()})
    return replace(twin, units={name: each.unit for name, each in design.channels.items()})


def _models(
    fitted: Fitted, period: float, latency: float, noise: Sequence[Disturbance]
) -> list[InnovationModel]:
    hertz, (first, second) = fitted.response.frequencies, fitted.others
    if hertz[0] * period > 0.05:
        raise InputError(
            f"{fitted.response.source} starts at {show(hertz[0], 'Hz')}, which is too high for an update "
            f"every {show(period, 's')}; shorten that, or measure at lower frequencies"
        )
    if (dead := fitted.best.delays.max() + latency) > MAX_DEAD_TIME * period:
        raise InputError(
            f"{fitted.response.source} shows a dead time of {show(dead, 's')}, which is over {MAX_DEAD_TIME} "
            f"updates; lengthen the update period to {show(_SETTINGS.of_dead_time * dead, 's', 1)}"
        )
    unknown = min(_SETTINGS.unknown_lag / (2 * np.pi * hertz[-1]), MAX_DEAD_TIME * period)
    first = replace(first, delays=np.maximum(first.delays, unknown - latency - period / 2))
    return [sampled(fit, period, latency, noise) for fit in (fitted.best, first, second)]


def _assumed_drift(design: Design, fitted: Fitted, latency: float, row: int) -> Disturbance:
    """It asks for high gain as far up as the delay and the actuators allow, as an expert would."""
    period, sensor = design.timing.update, list(design.sensors.values())[row]
    delay = (fitted.best.delays.min() + latency) / period + 1
    top = min(_SETTINGS.drift_cycles / delay, fitted.response.frequencies[-1] * period / 4)
    cycles, spans = (
        top * np.geomspace(1e-4, 1, 81),
        [np.ptp(each.reach) for each in design.actuators.values()],
    )
    reaches = (abs(fitted.best.response(cycles / period))[:, row] * spans).max(axis=1)
    # A loop's noise is mostly in the band above its crossover.
    above = np.minimum(reaches, (abs(fitted.best.response(3 * cycles / period))[:, row] * spans).max(axis=1))
    is_cheap = sensor.noise_floor * np.sqrt(cycles) < _SETTINGS.drift_effort * above
    end = cycles[np.flatnonzero(is_cheap).max(initial=0)]
    rms = _SETTINGS.drift_size * min(sensor.span, np.interp(end / 30, cycles, reaches))
    ratio = (rms / sensor.noise_floor / np.sqrt(2.2 * end)) ** (2 / 3)
    return drift(sensor.noise_floor, end / np.clip(ratio, *_SETTINGS.drift_band), end)


def _levels(design: Design, fitted: Fitted, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A response tells none. Zero gives zero, unless the targets would then be out of reach."""
    low, high = np.array([actuator.reach for actuator in design.actuators.values()]).T
    least, most = np.array([sensor.reach for sensor in design.sensors.values()]).T
    gains = fitted.best.response(np.zeros(1))[0].real[design.control_columns]
    commands = np.linalg.lstsq(gains, targets, rcond=None)[0]
    slack = 1e-3 * (high - low)
    is_within = (low - slack <= np.minimum(commands, 0)) & (np.maximum(commands, 0) <= high + slack)
    if is_within.all() and (least <= 0).all() and (most > 0).all():
        return np.zeros(len(low)), np.zeros(len(least))
    readings = (least + most) / 2
    readings[design.control_columns] = targets
    return (low + high) / 2, readings


def _twin(
    fitted: Fitted, models: Sequence[InnovationModel], period: float, ranges: dict[str, tuple[float, float]]
) -> Twin:
    (model, *others), response = models, fitted.response
    rest, levels = np.zeros(model.order), np.append(model.output_levels, model.input_levels)
    return Twin(
        response.inputs,
        response.sensors,
        signals={},
        terms=(Term(),),
        weights=model.output_levels[:, None],
        factor_limits={},
        sensor_limits=dict.fromkeys(response.sensors, _UNBOUNDED),
        initial=np.tile(levels, (max(model.dead) + 2 * model.order + 1, 1)),
        interval=period,
        notes=(_described(fitted), *hum_notes(fitted)),
        warnings=tuple(_doubts(fitted)),
        noise=dict(zip(response.sensors, sensor_noise(model).tolist(), strict=True)),
        ranges=ranges,
        warm_up=max(model.dead) + 2 * model.order,
        state=State(replace(model, output_levels=0 * model.output_levels), rest, rest, tuple(others)),
    )


def other_twins(twin: Twin) -> Iterator[Twin]:
    for model in twin.state.others if twin.state else ():
        rest, own = np.zeros(model.order), replace(model, output_levels=0 * model.output_levels)
        initial = np.tile(twin.initial[0], (max(model.dead) + twin.depth, 1))
        yield replace(twin, initial=initial, state=State(own, rest, rest))


def features(fit: PartialFractions, inputs: Sequence[str]) -> list[str]:
    """Its poles from the slowest, and its dead times, in words."""
    texts = []
    for pole in sorted(fit.poles, key=abs):
        kind = "an unstable " if pole.real > 0 else "a "
        at = f"at {show(abs(pole) / (2 * np.pi), 'Hz')}"
        damping = f"with a damping ratio of {-pole.real / abs(pole):.2g}"
        texts.append(f"{kind}pair of poles {at} {damping}" if pole.imag else f"{kind}pole {at}")
    top = abs(fit.poles).max()
    late = [(name, delay) for name, delay in zip(inputs, fit.delays, strict=True) if delay * top > 0.01]
    return texts + [f"a dead time of {show(delay, 's')} for {name}" for name, delay in late]


def _described(fitted: Fitted) -> str:
    hertz = fitted.response.frequencies
    return (
        f"The {len(hertz):,} points from {show(hertz[0], 'Hz')} to {show(hertz[-1], 'Hz')} are fitted, with "
        f"a median error of {100 * np.median(fitted.errors):.2g} %, by "
        f"{'; '.join(features(fitted.best, fitted.response.inputs))}."
    )


def hum_notes(fitted: Fitted) -> Iterator[str]:
    if fitted.hum:
        yield (
            f"Spikes at {', '.join(show(each, 'Hz') for each in fitted.hum)} were left out, as hum from the "
            "mains. If the plant may resonate there, measure with more points."
        )


def _doubts(fitted: Fitted) -> Iterator[str]:
    source, hertz = fitted.response.source, fitted.response.frequencies
    if fitted.is_poor:
        worst = np.argmax((fitted.errors / fitted.scatter).max(axis=(1, 2)))
        yield (
            f"the fit misses {source} by more than its points scatter, most at {show(hertz[worst], 'Hz')}; "
            "measure there again, with a smaller drive and more points"
        )
    if np.mean(fitted.best.poles.real > 0) > 0.5:
        yield (
            f"the phase in {source} is that of an unstable plant; if yours is stable, the phase has the "
            "wrong sign or unit, and the controller must not be used"
        )
