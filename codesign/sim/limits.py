"""How a run kept the plant's limits, and what they made impossible."""

from collections.abc import Iterator

import numpy as np

from codesign.datapath.guard import limit_tolerance
from codesign.design import Design
from codesign.law import Model
from codesign.law.law import command_rate
from codesign.sim.steps import LEAST_STEP, NO_OVERSHOOT, Step, steps_in
from codesign.sim.trace import Trace
from codesign.units import show

#: Shares of the updates that are worth a warning: at a sensor's limit, and at a command's rate.
_OFTEN, _MOSTLY = 0.02, 0.5
#: Where noise alone passes the target by this share of a step, its figures are those of the noise.
_BURIED = 0.1


def steps_of(trace: Trace, model: Model) -> list[Step]:
    design = trace.design
    noises = [trace.sensor_noise.get(name, 0.0) for name in design.controls]  # A twin's may be greater.
    steps = steps_in(design, trace.targets, trace.errors, design.run_updates[0], model.lookahead)
    return [step for step in steps if abs(step.size) > LEAST_STEP * noises[step.control]]


def step_figures(trace: Trace, model: Model) -> tuple[float | None, float | None]:
    """The greatest overshoot and settling time of the steps that are scored, or else of the last before."""
    steps = [] if trace.fault else steps_of(trace, model)
    scored = [step for step in steps if step.rows.start >= trace.scored.start]
    steps = scored or [step for step in steps if step.rows.stop > trace.scored.start and step.noise < _BURIED]
    # The end of the run may cut a step short.
    times = [step.settling for step in steps if step.settling is not None or step.rows.stop < len(trace)]
    settling = None if None in times or not times else max(filter(None, times), default=0)
    overshoot = max((step.overshoot for step in steps), default=None)
    return overshoot, None if settling is None else settling * trace.design.timing.update


def held_back(trace: Trace, model: Model) -> np.ndarray:
    """The rows whose error is the price of a limit: at a sensor's, or on the way to a new target."""
    law, rows = model.law, np.zeros(len(trace), bool)
    for name in law.constraints.barriers:
        rows |= _at_limit(trace, model, name)
    if law.constraints.slow_steps(law.design):
        rows |= _on_the_way(trace, model)
    return rows


def beyond(values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """How far each is outside. A start from outside does not count."""
    outside = np.maximum(bounds[0] - values, values - bounds[1])
    return np.where(np.maximum.accumulate(outside <= 0), np.maximum(outside, 0), 0.0)


def constraint_warnings(trace: Trace, model: Model) -> Iterator[str]:
    design = trace.design
    yield from targets_beyond(design, trace.table)
    for name in model.law.constraints.barriers:
        yield from _of_sensor(trace, model, name)
    for name, actuator in design.actuators.items():
        if (rate := command_rate(model.law, name)) and name not in model.law.curves:
            changes = abs(np.diff(trace.recording.channels[name], prepend=0)) / abs(actuator.step)
            is_full = (changes > rate.codes - 0.5) & ~_on_the_way(trace, model)
            if (share := rate.every * is_full[trace.scored].mean()) > _MOSTLY and rate.codes > 1:
                key = "max_rate" if actuator.usable_rate == actuator.max_rate else "slew"
                yield (
                    f"{name} changes as fast as its {key} allows in {share:.0%} of the updates; make the "
                    f"target slower, or raise actuators.{name}.{key}"
                )
    if (asked := design.controller.overshoot) is not None:
        passed = [
            s.overshoot for s in steps_of(trace, model) if s.overshoot > max(asked, NO_OVERSHOOT) + s.noise
        ]
        if passed:
            yield (
                f"a step passes its target by {max(passed):.1%}, and controller.overshoot asks for "
                f"{asked:.1%}; train with this task, check that the actuators can stop it, or allow more"
            )


def _of_sensor(trace: Trace, model: Model, name: str) -> Iterator[str]:
    design, start = trace.design, trace.design.run_updates[0]
    sensor, values, key = design.sensors[name], trace.recording.channels[name], f"sensors.{name}.limits"
    if (excess := beyond(values[start:], sensor.bounds)).max(initial=0) > limit_tolerance(sensor):
        yield (
            f"{name} passes its limits, to {sensor.show(values[start + np.argmax(excess)])}; widen {key}, "
            "give the actuators more range or rate, or make the disturbances smaller"
        )
    elif (
        not any(targets_beyond(design, trace.table))
        and (share := _kept_from_target(trace, model, name)) > _OFTEN
    ):
        yield (
            f"the limits of {name} keep the plant from its target in {share:.0%} of the updates; "
            f"widen {key}, or make the target smaller or slower"
        )
    if start < len(values) and abs(values[start] - np.clip(values[start], *sensor.bounds)) > limit_tolerance(
        sensor
    ):
        yield (
            f"{name} is beyond its limits before control is on, at {sensor.show(values[start])} after "
            f"{show(start * design.timing.update, 's')}; check {key}, and the actuators' rest"
        )


def targets_beyond(design: Design, table: np.ndarray) -> Iterator[str]:
    for (name, sensor), targets in zip(design.controls.items(), table.T, strict=True):
        if (outside := abs(targets - np.clip(targets, *sensor.bounds))).any() and sensor.limits:
            yield (
                f"the target of {name} goes to {sensor.show(targets[np.argmax(outside)])}, beyond its "
                f"limits, and is followed only to them; widen sensors.{name}.limits, or change the task"
            )


def _kept_from_target(trace: Trace, model: Model, name: str) -> float:
    usual = np.array([limit_tolerance(sensor) / 5 for sensor in trace.design.controls.values()])
    is_off = (abs(trace.errors) > usual).any(axis=1) & ~_on_the_way(trace, model)
    for step in steps_of(trace, model):  # One that still stands at the limit as it ends was kept away.
        is_off[step.rows][: None if step.settling is not None else 3 * len(is_off[step.rows]) // 4] = False
    return float((is_off & _at_limit(trace, model, name))[trace.scored].mean())


def _at_limit(trace: Trace, model: Model, name: str) -> np.ndarray:
    sensor, values = trace.design.sensors[name], trace.recording.channels[name]
    (low, high), near = model.law.constraints.bounds(name, sensor), limit_tolerance(sensor)
    return (values < low + near) | (values > high - near)


def _on_the_way(trace: Trace, model: Model) -> np.ndarray:
    """In the steps that arrive; and in a last one, which has had less time than those took."""
    rows, steps = np.zeros(len(trace), bool), steps_of(trace, model)
    longest = max((step.arrival or 0 for step in steps), default=0)
    for step in steps:
        is_cut_short = step.rows.stop == len(trace) and len(trace) - step.rows.start < 2 * longest
        rows[step.rows][: 2 * longest * is_cut_short if step.arrival is None else step.arrival] = True
    return rows
