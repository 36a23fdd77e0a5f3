"""Whether a run held its plant, and how often it met a limit."""

import numpy as np

from codesign.data.sheet import runs
from codesign.design import Converter, Design
from codesign.law import Model
from codesign.law.constraints import dwell_updates
from codesign.sim.limits import constraint_warnings, held_back
from codesign.sim.lock_score import why_unlocked
from codesign.sim.trace import Trace, escape_message
from codesign.sim.uncontrolled import lost_sensors
from codesign.units import show

#: Left to itself, control counts as lost above the largest of these: a share of the sensor's span (the
#: paper's 30 mV in 2.5 V), a share of the target's deviation, and a multiple of the sensor's noise.
_LOST_OF_SPAN, _LOST_OF_TARGET, _LOST_OF_NOISE = 0.012, 0.25, 5.0
#: A loop that holds answers its disturbances in proportion. It is tried on this share of them, and may
#: then answer the whole of them this many times more strongly.
_TRIAL_SHARE, _DISPROPORTION = 0.1, 3.0
#: Shares of the updates at a limit: worth a warning; enough for swings between the limits to count as an
#: oscillation; too many unless the error is only noise; and too many in any case.
_OFTEN, _SWINGING, _MOSTLY, _ALWAYS = 0.02, 0.2, 0.5, 0.9
#: A target that crosses its mean may send a command from limit to limit this many times, and back.
_SWINGS_A_CROSSING, _FEW_SWINGS = 4, 10
#: A command that answers a step reaches its limit within so many updates.
_FEW_UPDATES = 10
#: A relay is at its limit once it has not switched for so many times its dwell.
_LONG_DWELL = 64
_ONLY_BALANCED = "the plant stays only as long as nothing moves it. After a nudge, "
_BEYOND_THE_LAW = "check the target and that sensor's range, or control it too"


def remedy(design: Design) -> str:
    """What to try when control is lost."""
    if design.controller.method == "given":
        return "check the sign and gain of the given controller, whose error is the target less the reading"
    if design.controller.method != "pid":
        return "try another --gain or --controller, or a gentler target"
    if design.controller.pid:
        return "check the signs and sizes of the gains in controller.pid, or leave it out to have them tuned"
    return "try --controller auto, or a gentler target"


def why_lost(trace: Trace, model: Model) -> list[str]:
    """The reasons why a run is not stable."""
    design = trace.design
    if trace.fault is not None:
        cause, update = trace.fault
        text = f"the guard tripped at {show(update * design.timing.update, 's', 4)}, since {cause}"
        if design.failures:
            return [f"{text}, and the actuators rested"]
        if cause.of_limits:
            return [f"{text}; widen sensors.{cause.sensor}.limits, or give the actuators more range or rate"]
        return [f"{text}; {remedy(design)}, or if the loop is sound raise guard.slack"]
    if trace.escaped_at is not None:
        early = len(trace) <= design.run_updates[0]
        return [f"{escape_message(trace)}; {'set run.control_on earlier' if early else remedy(design)}"]
    if model.law.lock:
        return why_unlocked(trace, model.law.lock)
    return (
        _held_at_limits(trace)
        or _large_errors(trace, model)
        or [f"{text}; {_BEYOND_THE_LAW}" for text in lost_sensors(trace, model)]
        or [_ONLY_BALANCED + text for text in (why_lost(trace.nudged(), model)[:1] if trace.nudged else ())]
    )


def limit_warnings(trace: Trace) -> list[str]:
    design, warnings = trace.design, []
    for name, codes in _scored_codes(trace).items():
        channel = design.channels[name]
        share = _share(_at_limit(channel, codes))
        if share > _OFTEN and name in design.sensors:
            warnings.append(
                f"the sensor {name} clips in {share:.0%} of the updates, at {_limits_met(channel, codes)}; "
                "widen its range"
            )
        elif share > _OFTEN:
            bound = "range" if design.actuators[name].limits is None else "limits"
            warnings.append(
                f"the actuator {name} is at its limit in {share:.0%} of the updates, at "
                f"{_limits_met(channel, codes)}: the loop oscillates, or the target is beyond its reach; "
                f"make the target smaller or slower, or widen its {bound}"
            )
    return warnings


def _large_errors(trace: Trace, model: Model) -> list[str]:
    design, errors, limits = trace.design, _rms_errors(trace), _error_limits(trace)
    if design.run.stable_below is None and not (errors <= limits).all():
        of_limits = np.linalg.norm((trace.errors * held_back(trace, model)[:, None])[trace.scored], axis=0)
        limits = limits + of_limits / np.sqrt(_scored_rows(trace))
        limits = limits + _allowance_for_disturbances(trace, limits) + _allowance_for_steps(trace)
    return [
        f"the error in {name} is {sensor.show(error)}, above {sensor.show(limit)} "
        f"(run.stable_below); {next(constraint_warnings(trace, model), remedy(design))}"
        for (name, sensor), error, limit in zip(design.controls.items(), errors, limits, strict=True)
        if not error <= limit
    ]


def _error_limits(trace: Trace) -> np.ndarray:
    spans = np.array([sensor.span for sensor in trace.design.controls.values()])
    if trace.design.run.stable_below is not None:
        return np.full(len(spans), trace.design.run.stable_below)
    pairs = zip(trace.design.controls.values(), trace.table.T, strict=True)
    spreads = np.array([sensor.nearest(column, column[0]).std() for sensor, column in pairs])
    usual = _LOST_OF_SPAN * spans, _LOST_OF_TARGET * spreads, _noise_limits(trace)
    return np.max(usual, axis=0)


def _noise_limits(trace: Trace) -> np.ndarray:
    return _LOST_OF_NOISE * np.array([trace.noise_floor(name) for name in trace.design.controls])


def _allowance_for_disturbances(trace: Trace, limits: np.ndarray) -> np.ndarray | float:
    """The error that disturbances account for, if the loop holds without them."""
    if trace.with_disturbances_scaled is None:
        return 0.0
    calm = trace.with_disturbances_scaled(0.0)
    if calm.escaped_at is not None or not (_rms_errors(calm) <= limits).all() or _swinging(calm):
        return 0.0
    mild = trace.with_disturbances_scaled(_TRIAL_SHARE)
    if mild.escaped_at is not None:
        return 0.0
    response = np.linalg.norm((mild.errors - calm.errors)[calm.scored], axis=0) / np.sqrt(_scored_rows(calm))
    return _DISPROPORTION * response / _TRIAL_SHARE


def _allowance_for_steps(trace: Trace) -> np.ndarray:
    """The error while a full command takes the plant to a new target, since no law could do more then."""
    design, codes = trace.design, _scored_codes(trace)
    is_full = np.max([_at_limit(each, codes[name]) for name, each in design.actuators.items()], axis=0)
    steps = abs(np.diff(trace.targets[trace.scored], axis=0, prepend=trace.targets[trace.scored][:1]))
    has_stepped = np.max(steps > _error_limits(trace), axis=1)
    errors, counted = trace.errors[trace.scored], np.zeros(len(is_full), bool)
    for first, stop in runs(is_full):
        counted[first:stop] = has_stepped[max(first - _FEW_UPDATES, 0) : stop].any() and stop < len(is_full)
    # A law may ease off now and then on the way, as through a dead time.
    for first, stop in runs(np.max(abs(errors) > _error_limits(trace), axis=1)):
        if has_stepped[first] and stop < len(is_full) and _share(is_full[first:stop]) > _MOSTLY:
            counted[first:stop] = True
    return np.linalg.norm(errors[counted], axis=0) / np.sqrt(_scored_rows(trace))


def _held_at_limits(trace: Trace) -> list[str]:
    design, codes = trace.design, _scored_codes(trace)
    at_limit = {name: _at_limit(channel, codes[name]) for name, channel in design.channels.items()}
    is_only_noise = (_rms_errors(trace) <= _noise_limits(trace)).all()
    most = _ALWAYS if is_only_noise else _MOSTLY
    held = [name for name in design.controls if _share(at_limit[name]) > most]
    # Of a heater and a cooler, one is always off: what counts is that enough actuators are free.
    # Beside one at its limit, an actuator that the law never moves is no help.
    moved = [name for name in design.actuators if np.ptp(trace.recording.channels[name])]
    driven = moved if len(moved) >= len(design.controls) else design.actuators
    free = np.sum([~at_limit[name] for name in driven], axis=0)
    if _share(free < len(design.controls)) > most:
        held.append(max(driven, key=lambda name: _share(at_limit[name])))
    swinging = [] if is_only_noise else _swinging(trace)
    reasons = [
        f"the loop oscillates, with {name} swinging between its limits, "
        f"{_limits_met(design.channels[name], codes[name])}; {remedy(design)}"
        for name in swinging
    ]
    return reasons + [
        f"{name} sits at {_limits_met(design.channels[name], codes[name])}, the end of its reach, "
        "for most of the run, so the loop is open: control is lost, or the target is beyond its reach; "
        f"{remedy(design)}"
        for name in held
        if name not in swinging
    ]


def _swinging(trace: Trace) -> list[str]:
    """The actuators that go from limit to limit far more often than the target asks."""
    targets, codes, names = trace.targets[trace.scored], _scored_codes(trace), []
    crossings = np.count_nonzero(np.diff(targets > targets.mean(axis=0), axis=0))
    for name, actuator in trace.design.actuators.items():
        at_limit = _at_limit(actuator, codes[name])
        swings = np.count_nonzero(np.diff(codes[name][at_limit]))
        if _share(at_limit) > _SWINGING and swings > _SWINGS_A_CROSSING * crossings + _FEW_SWINGS:
            names.append(name)
    return names


def _scored_rows(trace: Trace) -> int:
    return len(trace) - trace.scored.start


def _rms_errors(trace: Trace) -> np.ndarray:
    return np.linalg.norm(trace.errors[trace.scored], axis=0) / np.sqrt(_scored_rows(trace))


def _scored_codes(trace: Trace) -> dict[str, np.ndarray]:
    columns = [*trace.readings[trace.scored].T, *stepless_commands(trace)[trace.scored].T]
    return dict(zip(trace.design.channels, columns, strict=True))


def stepless_commands(trace: Trace) -> np.ndarray:
    """The codes; but mid-range while an actuator switches between its levels, which is no saturation."""
    commands = trace.commands.copy()
    for column, actuator in zip(commands.T, trace.design.actuators.values(), strict=True):
        if actuator.levels:
            lengths = np.diff([0, *(np.flatnonzero(np.diff(column)) + 1), len(column)])
            is_brief = lengths < min(_LONG_DWELL * dwell_updates(trace.design, actuator), len(column))
            column[np.repeat(is_brief, lengths)] = sum(actuator.code_limits) // 2
    return commands


def _at_limit(channel: Converter, codes: np.ndarray) -> np.ndarray:
    low, high = channel.code_limits
    return (
        np.zeros(len(codes), bool) if getattr(channel, "wraps", False) else (codes <= low) | (codes >= high)
    )


def _limits_met(channel: Converter, codes: np.ndarray) -> str:
    met = np.unique(np.clip(codes[_at_limit(channel, codes)], *channel.code_limits))
    return " and ".join(channel.show(value) for value in sorted(channel.to_values(met)))


def _share(flags: np.ndarray) -> float:
    return np.count_nonzero(flags) / max(len(flags), 1)
