"""Warnings that a design or a run goes where its recordings did not."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from codesign.data import Recording
from codesign.design import Converter, Design
from codesign.sim.targets import target_table

_Limits = Sequence[tuple[float, float]]
#: Values leave a recorded range if they pass it by a share of its width for a share of the time: by a little
#: and often, or by far at all. The rare peaks of a wandering target pass any recording a little.
_LEAVING = (0.05, 0.1), (0.25, 0.002)
#: A plant that showed nothing nonlinear is trusted further.
_LEAVING_IF_LINEAR = ((1.0, 0.002),)


def as_recorded(design: Design, recordings: Sequence[Recording]) -> Design:
    """The design, with each channel's `recorded` range set to what the recordings cover."""
    ranges = {}
    for name in design.channels if recordings else ():
        values = np.concatenate([recording.channels[name] for recording in recordings])
        ranges[name] = values.min(), values.max()
    return design.with_recorded(ranges)


def design_warnings(design: Design, stated: Design, *, is_linear: bool) -> list[str]:
    """Of a design `as_recorded`. An actuator counts only if its range was `stated` to be recorded.

    In any other design it usually reaches farther, and what matters is whether a run takes it there.
    """
    warnings = list(_task_warnings(design, _LEAVING_IF_LINEAR if is_linear else _LEAVING))
    for name, actuator in design.actuators.items():
        reach = np.array(actuator.reach)
        if stated.actuators[name].recorded and _leaves(actuator, reach):
            subject, remedy = f"the controller may take {name}", f"narrow actuators.{name}.limits"
            warnings.append(_warning(subject, actuator, reach, remedy))
    return warnings


def _task_warnings(design: Design, limits: _Limits) -> Iterator[str]:
    if all(sensor.recorded is None for sensor in design.controls.values()):
        return
    for task in design.tasks:
        table = target_table(design, task, resample=True)
        for (name, sensor), column in zip(design.controls.items(), table.T, strict=True):
            if _leaves(sensor, column, limits):
                yield _warning(f"the task {task} takes {name}", sensor, column, "keep the task inside")


def run_warnings(design: Design, run: Recording, of_twin: Mapping[str, tuple[float, float]]) -> Iterator[str]:
    """A twin's range counts where the design has none."""
    for name, stated in design.channels.items():
        channel = stated.model_copy(update={"recorded": stated.recorded or of_twin.get(name)})
        values = run.channels[name]
        if _leaves(channel, values):
            subject = f"in {100 * _share_outside(channel, values):.3g}% of the updates the run takes {name}"
            yield _warning(subject, channel, values, "choose a gentler target")


def _leaves(channel: Converter, values: np.ndarray, limits: _Limits = _LEAVING) -> bool:
    return any(_share_outside(channel, values, margin) > share for margin, share in limits)


def _share_outside(channel: Converter, values: np.ndarray, margin: float = 0.0) -> float:
    if channel.recorded is None or not len(values) or getattr(channel, "wraps", False):
        return 0.0
    low, high = channel.recorded
    slack = max(abs(channel.step), margin * (high - low))
    return float(np.mean((values < low - slack) | (values > high + slack)))


def _warning(subject: str, channel: Converter, values: np.ndarray, remedy: str) -> str:
    low, high = channel.recorded or channel.reach
    farthest = values[np.argmax(abs(values - (low + high) / 2))]
    value, first, last = (channel.show(number, 4) for number in (farthest, low, high))
    return (
        f"{subject} out of what was recorded ({first} to {last}), as far as {value}; the model is untested "
        f"there, so {remedy}, or record over a wider range"
    )
