"""What happened in a run, and its figures of merit. A simulation and a board give the same."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codesign.data import Recording
from codesign.datapath.guard import Fault
from codesign.design import Design
from codesign.law.lock import LockState
from codesign.units import show


class LatchedFault(NamedTuple):
    """The guard's fault, and the first update at which the actuators rested for it."""

    cause: Fault
    update: int


@dataclass(frozen=True, eq=False)
class Trace:
    """A row for each update. After an escape the rows stop short."""

    design: Design = field(repr=False)
    #: ADC codes, and the DAC codes commanded in answer.
    readings: np.ndarray
    commands: np.ndarray
    #: The table of targets, in physical units. It repeats.
    table: np.ndarray
    #: The plant's true states by name, where they were kept.
    states: dict[str, np.ndarray] = field(default_factory=dict)
    escaped_at: float | None = None
    fault: LatchedFault | None = None
    #: With a lock: its `LockState` in each row, if that was recorded.
    lock_states: np.ndarray | None = None
    #: Whether the integrator had to take steps beyond its tolerance.
    imprecise: bool = False
    #: If it adapts: updates, and what the law's weights had learned by each, in physical units.
    learned_at: np.ndarray | None = None
    learned: np.ndarray | None = None
    #: The RMS noise of each simulated sensor, which a twin may have raised above the design's.
    sensor_noise: dict[str, float] = field(default_factory=dict)
    #: By channel, the range that a twin was learned on.
    recorded: dict[str, tuple[float, float]] = field(default_factory=dict)
    #: What the simulation has to say of itself.
    warnings: tuple[str, ...] = ()
    #: If the plant is simulated and disturbed: the same run, with its disturbances multiplied by a factor.
    with_disturbances_scaled: Callable[[float], "Trace"] | None = field(default=None, repr=False)
    #: If no command ever moved, the plant may only be balanced: the run from a start a little off that.
    nudged: Callable[[], "Trace"] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.readings)

    @property
    def time(self) -> np.ndarray:
        return np.arange(len(self)) * self.design.timing.update

    @cached_property
    def targets(self) -> np.ndarray:
        """Those of a sensor that wraps are on the turn nearest to its reading in the `recording`."""
        targets = repeated(self.table, 0, len(self))
        for column, (name, sensor) in zip(targets.T, self.design.controls.items(), strict=True):
            if sensor.wraps:
                column[:] = sensor.nearest(column, self.recording.channels[name])
        return targets

    @cached_property
    def recording(self) -> Recording:
        """Sensors and actuators in physical units, and unwrapped."""
        design = self.design
        codes = [*self.readings.T, *self.commands.T]
        channels = {
            name: c.to_values(column)
            for (name, c), column in zip(design.channels.items(), codes, strict=True)
        }
        channels |= {name: sensor.unwrapped(channels[name]) for name, sensor in design.sensors.items()}
        units = {name: converter.unit for name, converter in design.channels.items()}
        return Recording(channels, design.timing.update, "the simulated recording", units)

    @cached_property
    def errors(self) -> np.ndarray:
        """Reading less target, a column for each controlled variable."""
        return (
            np.column_stack([self.recording.channels[name] for name in self.design.controls]) - self.targets
        )

    @property
    def scored(self) -> slice:
        """The rows that count. If the plant escaped before scoring began, those before the escape do."""
        start, scored, _ = self.design.run_updates
        return slice(next((first for first in (scored, start) if first < len(self)), 0), None)

    def noise_floor(self, sensor: str) -> float:
        return max(self.design.sensors[sensor].noise_floor, self.sensor_noise.get(sensor, 0.0))

    def with_learned(self, learned: dict[int, np.ndarray]) -> "Trace":
        """With what had been learned by each of some updates, if there are any."""
        updates, weights = np.array(list(learned)), np.array(list(learned.values()))
        return replace(self, learned_at=updates, learned=weights) if learned else self

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of `trace.csv`."""
        targets = {
            f"{name}_target": sensor.nearest(column, sensor.middle)
            for (name, sensor), column in zip(self.design.controls.items(), self.targets.T, strict=True)
        }
        sensors = zip(self.design.sensors.items(), self.readings.T, strict=True)
        as_read = {name: sensor.to_values(codes) for (name, sensor), codes in sensors if sensor.wraps}
        states = self.lock_states
        lock = (
            {}
            if states is None
            else {"locked": (states == LockState.LOCKED) * 1.0, "lock_state": states * 1.0}
        )
        return {"time": self.time, **self.recording.channels, **as_read, **targets, **lock}


def repeated(table: np.ndarray, first: int, count: int) -> np.ndarray:
    """So many rows of a table that repeats, from any row on."""
    head = table[first % len(table) :][:count]
    turns, left = divmod(count - len(head), len(table))
    return np.concatenate([head, np.tile(table, (turns, 1)), table[:left]])


def escape_message(trace: Trace) -> str:
    stiff = " (or its equations are too stiff for this update period)" if trace.imprecise else ""
    return f"the plant escaped at {show(trace.escaped_at or 0.0, 's', 4)}{stiff}"
