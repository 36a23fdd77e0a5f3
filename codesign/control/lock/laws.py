"""The laws of a lock: a rough one from a sweep alone, and one that is designed on recordings made in lock."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy  # Its submodules load at first use.

from codesign.control.assessment import thin_margins, unmet_margin, working_loops
from codesign.control.designers.observer.realisation import as_law
from codesign.control.designers.observer.setting import Setting
from codesign.control.designers.observer.synthesis import Synthesis
from codesign.control.lock.survey import Resonance
from codesign.control.search.loops import USUAL_GAIN_MARGIN
from codesign.control.search.references import reference
from codesign.data import Recording
from codesign.design import Design, Name, Term
from codesign.design.lock import LockSettings
from codesign.errors import InputError
from codesign.gateware.core import build_core
from codesign.law import Model
from codesign.law.constraints import Constraints, step_limits
from codesign.law.law import Law, law_of, target_of
from codesign.law.linearised import Slopes
from codesign.law.lock import GENTLE_BITS, MOST_LAG_BITS, Lock
from codesign.law.model import model_of
from codesign.law.notes import Note, in_closed_loop
from codesign.learn.state_space.search import Identified, identify
from codesign.learn.twin import twin_dynamics
from codesign.learn.twin.with_state import linear_twin
from codesign.linear.innovation import InnovationModel
from codesign.linear.margins import worst_margins
from codesign.plant import Dynamics
from codesign.sim.float_engine import FloatEngine
from codesign.sim.simulator import Scenario, Simulator, Trajectory, with_ideal_converters


class _Settings(NamedTuple):
    #: A catch is armed at this share of the error's peak; or for noise, at up to the second.
    thresholds: tuple[float, float] = (0.25, 0.6)
    of_noise: float = 5.0
    #: A catch may take the error to this share of its peak, and a command to this share of its room.
    caught: float = 0.7
    room: float = 1.0
    #: Where commands have rates, ever slower sweeps are tried: by this factor, so many times.
    slower: tuple[float, int] = (0.7, 12)
    #: The law is designed for so many times the rate of an actuator that lags for long.
    eased: float = 30.0
    #: The sweep takes at least so many updates from the error's peak to zero.
    crossing: float = 8.0
    #: Seconds for the whole range. Nobody waits for a quicker sweep, and its catch is rougher.
    quickest: float = 0.025
    #: The longest of a rough law, in time constants of its loop.
    integral_time: float = 5.0
    least_confirm: int = 32
    #: The first leg, and the overrun at a limit, in the distance by which a command leads its actuator.
    reach: float = 1.5
    overrun: float = 1.5
    #: A law for a calm plant would be too sluggish to catch it. So the recordings get a drift of this share
    #: of the error's linear range, with this corner in radians an update.
    drift: float = 0.3
    drift_rate: float = 0.002
    #: A dead time of more updates must take this share off the prediction's error.
    usual_dead: int = 4
    tie: float = 0.01
    #: The most by which the steady gains of the models may differ, as a share.
    steady_doubt: float = 0.25
    #: The updates before and after the load that stands for a catch.
    before: int = 50
    after: int = 2000


_SETTINGS = _Settings()
#: In updates.
LONG_LAG = 50.0
_NO_HOLD = "no law held the model that was identified in lock"
_IN_LOCK = "The law was designed, and its margins were found, on a linear model that was identified in lock."

#: `training.train`, which calls this module.
Train = Callable[..., Model]


class Site(NamedTuple):
    """Where a design's lock is to hold."""

    design: Design
    settings: LockSettings
    #: The target.
    level: float
    resonance: Resonance


def centres(design: Design) -> dict[str, float]:
    return {
        name: float(each.to_values(sum(each.code_limits) // 2)) for name, each in design.actuators.items()
    }


def rough_model(site: Site, crossover: float) -> Model:
    """A PI on the swept actuator, with this crossover in radians an update."""
    design, found = site.design, site.resonance
    (control,) = design.controls
    integral = np.array(
        [-crossover / found.slope * (name == site.settings.sweep) for name in design.actuators]
    )
    gain = integral * max(found.lag - 1, 0)
    # To cancel a long lag would leave a catch to die away as slowly.
    integral *= max(found.lag * crossover / _SETTINGS.integral_time, 1)
    terms = [(Term((Name(control),)), gain), (Term((Name(target_of(control)),)), -gain)]
    law = law_of(design, terms, 0, integral=integral[:, None])
    rate, start = (
        _SETTINGS.caught * found.linear * crossover,
        found.short_of(design.actuators[site.settings.sweep]),
    )
    return _with_lock(site, law, rate, start)


def designed_model(site: Site, recordings: Sequence[Recording], train: Train, seed: int) -> Model:
    """The recordings are of the error and the commands, with the swept one moved to its centre."""
    inner = _in_lock(site.design)
    models = _identified(site, recordings)
    twin = linear_twin(models, recordings, tuple(inner.actuators), tuple(inner.sensors))
    if inner.controller.method == "pid":
        law = train(inner, recordings, seed=seed, twin=twin, assess=False).law
    else:
        law = _observer(_eased(site, inner), models, recordings).on(inner)
    law = _centred(
        replace(law, handover=0, curves={}, repetition=None, constraints=Constraints()), site.level
    )
    plant = twin_dynamics(twin)
    if not (loops := working_loops(build_core(model_of(law)), plant)):
        raise InputError(_NO_HOLD)
    rate = _within_rates(site, law, plant, _fastest_catch(site, law, plant))
    model, margins = _with_lock(site, law, rate, None), worst_margins(loops)
    build_core(model)  # It must fit the period.
    facts = replace(model.training, margins=margins, notes=(Note(_IN_LOCK),))
    warnings = *thin_margins(margins, inner), *unmet_margin(margins, inner)
    return replace(model, training=facts.warned(map(in_closed_loop, warnings)))


def _identified(site: Site, recordings: Sequence[Recording]) -> list[InnovationModel]:
    """In lock, a drift hides a long lag, which the sweep has shown. So at first only the rest is fitted."""
    design, swept, found = site.design, site.settings.sweep, site.resonance
    column, centre = list(design.actuators).index(swept), centres(design)[swept]
    for pole in [math.exp(-1 / found.lag)] * (found.lag > LONG_LAG) + [0.0]:
        parts: list[Recording] = []
        for part in recordings:
            lagged = scipy.signal.lfilter([1 - pole], [1, -pole], part.channels[swept] - centre) + centre
            lagged += _SETTINGS.drift * found.linear * _drift(len(part), len(parts))
            parts.append(replace(part, channels={**part.channels, swept: lagged}))
        if (fit := _fit(design, parts)) is None:
            raise InputError("too little was recorded in lock")
        gains = np.array([model.responses(np.array([1e-6]))[0][0, 0, column].real for model in fit.models])
        # The recordings leave the steady gain more open than the sweep does.
        models = list(compress(fit.models, abs(gains / gains[0] - 1) < _SETTINGS.steady_doubt))
        if pole and 0.5 < gains[0] / found.slope < 2:
            return [_behind_lag(model, column, pole) for model in models]
    return models


def _fit(design: Design, parts: Sequence[Recording]) -> Identified | None:
    """An actuator with a second lag starts so gently that it seems to have a long dead time."""
    names = list(design.actuators), list(design.controls)
    fit = identify(parts, *names)
    if fit is None or max(fit.models[0].dead) <= _SETTINGS.usual_dead:
        return fit
    fits = filter(None, [identify(parts, *names, most_dead=1), fit])
    return min(fits, key=lambda each: each.models[0].root[0, 0] * (1 + _SETTINGS.tie * (each is fit)))


def _drift(updates: int, stream: int) -> np.ndarray:
    """Of unit RMS, from rest."""
    rate, white = _SETTINGS.drift_rate, np.random.default_rng(stream).standard_normal(updates)
    return scipy.signal.lfilter([2 * rate**1.5], np.poly([1 - rate] * 2), white)


def _behind_lag(model: InnovationModel, column: int, pole: float) -> InnovationModel:
    """With that input passed through (1 - pole) z / (z - pole), as one more mode."""
    settled = np.linalg.solve(pole * np.eye(model.order) - model.a, pole * model.b[:, column])
    b = np.pad(model.b, ((0, 1), (0, 0)))
    b[:, column] = (1 - pole) * np.append(model.b[:, column] - settled, 1)
    a, c = scipy.linalg.block_diag(model.a, pole), np.column_stack([model.c, model.c @ settled])
    return replace(model, a=a, b=b, c=c, k=np.pad(model.k, ((0, 1), (0, 0))), drive=np.append(model.drive, 0))


def _observer(design: Design, models: Sequence[InnovationModel], recordings: Sequence[Recording]) -> Law:
    """Without the search, whose trials switch on from rest. A lock is never switched on that way."""
    synthesis = Synthesis(Setting(design, models, reference(design, recordings)))
    if (best := synthesis.best()) is None:
        raise InputError(_NO_HOLD)
    if (margin := design.controller.gain_margin) != USUAL_GAIN_MARGIN:
        best = synthesis.for_gain_margin(best, margin)
    return as_law(best, synthesis, design)


def _eased(site: Site, design: Design) -> Design:
    """A long lag averages what a rate cuts off its command's noise. To keep to it would cost the centring."""
    name = site.settings.sweep
    if site.resonance.lag <= LONG_LAG or math.isinf(rate := design.actuators[name].usable_rate):
        return design
    keys = {f"actuators.{name}.max_rate": _SETTINGS.eased * rate, f"actuators.{name}.slew": None}
    return design.with_settings(keys)


def _in_lock(design: Design) -> Design:
    """The linear problem: the error alone, about the actuators' centres."""
    others = [f"sensors.{name}" for name in design.sensors if name not in design.controls]
    gone = ["plant", "disturbances", "failures", "lock", "run", "board", "sensors.*.measures", *others]
    settings: dict[str, object] = dict.fromkeys([*gone, "controller.signals", "controller.terms"])
    settings |= {"guard": {"enabled": False}, "repetition": {"enabled": False}}
    settings |= {f"actuators.{name}.rest": centre for name, centre in centres(design).items()}
    return design.with_settings(settings)


def _fastest_catch(site: Site, law: Law, plant: Dynamics) -> float:
    """The sweep's rate, from the answer to a small catch."""
    design = with_ideal_converters(law.design.with_settings({"actuators.*.max_rate": None}))
    found, lead = site.resonance, site.resonance.linear / 100
    up, down = (_caught(site, law.on(design), plant, sign * lead) for sign in (1, -1))
    if up.escaped or down.escaped:
        raise InputError(_NO_HOLD)
    rooms = [np.ptp(actuator.reach) / 2 for actuator in design.actuators.values()]
    shares = [
        abs(up.errors - down.errors).max() / (_SETTINGS.caught * found.peak),
        *abs(up.commands - down.commands).max(axis=0) / rooms / _SETTINGS.room,
    ]
    return float(2 * lead / max(shares) / (found.lag + 2))


def _within_rates(site: Site, law: Law, plant: Dynamics, fastest: float) -> float:
    """A whole catch may meet the commands' rates, which a small one does not show."""
    limits, (factor, tries) = step_limits(site.design), _SETTINGS.slower
    if math.isinf(min(limits.values())):
        return fastest
    law = law.on(with_ideal_converters(law.design)).within(Constraints(follows_slew=True))
    for rate in min(fastest, limits[site.settings.sweep]) * factor ** np.arange(tries):
        run = _caught(site, law, plant, rate * (site.resonance.lag + 2))
        if not run.escaped and abs(run.errors).max() < _SETTINGS.caught * site.resonance.peak:
            return float(rate)
    raise InputError("no law caught the resonance within the actuators' rates")


def _caught(site: Site, law: Law, plant: Dynamics, lead: float) -> Trajectory:
    """At a catch, the command leads its actuator by the rate times the lag. To the law that is a load."""
    updates = _SETTINGS.before + _SETTINGS.after
    is_swept = np.array([name == site.settings.sweep for name in law.design.actuators])
    loads = np.outer(np.arange(updates) >= _SETTINGS.before, is_swept) * lead
    scenario = Scenario(
        np.full((updates, 1), site.level), 0, [0], loads, sensor_noise=False, disturbances=False
    )
    return Simulator(law.design, plant, scenario).run(FloatEngine(law), law.lookahead)


def _with_lock(site: Site, law: Law, rate: float, start: float | None) -> Model:
    design, found = site.design, site.resonance
    (sensor,) = design.controls.values()
    quickest = np.ptp(design.actuators[site.settings.sweep].reach) * design.timing.update / _SETTINGS.quickest
    quickest = min(quickest, step_limits(design)[site.settings.sweep])
    rate = float(min(rate, found.linear / _SETTINGS.crossing, quickest))
    threshold = np.clip(_SETTINGS.of_noise * sensor.noise_floor / found.peak, *_SETTINGS.thresholds)
    lock = Lock(
        slope=1 if found.slope > 0 else -1,
        threshold=float(threshold * found.peak),
        rate=rate,
        reach=_SETTINGS.reach * rate * found.lag + 2 * found.width,
        overrun=_SETTINGS.overrun * rate * found.lag,
        # A resonance that merely passes by is gone by then.
        confirm=max(round(found.width / rate * 2**GENTLE_BITS), _SETTINGS.least_confirm),
        centres=tuple(centres(design).values()),
        start=start,
        lag_bits=min(round(math.log2(found.lag)), MOST_LAG_BITS) if found.lag > LONG_LAG else 0,
    )
    return model_of(replace(_centred(law.on(design), site.level), lock=lock))


def _centred(law: Law, level: float) -> Law:
    """On its target, the law then commands the centres, and its states stay at zero."""
    (control,), middles = law.design.controls, centres(law.design)
    steady, count = Slopes(law, middles | {control: level}).steady, len(law.features)

    def giving(wanted: object, weights: np.ndarray, values: Sequence[float]) -> np.ndarray:
        return np.column_stack([wanted - weights[:, 1:] @ values[1:], weights[:, 1:]])

    state = law.state and law.state._replace(b=giving(0.0, law.state.b, steady[count:]))
    return replace(law, weights=giving(list(middles.values()), law.weights, steady[:count]), state=state)
