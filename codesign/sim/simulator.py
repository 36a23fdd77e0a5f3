"""Short closed-loop runs that are made again and again, with another controller each time."""

import math
from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from codesign.data import Recording
from codesign.datapath.program import STATUS_OUTPUTS, run_rows
from codesign.design import Design
from codesign.plant import Dynamics, make_world, restart
from codesign.sim.engines import FastEngine
from codesign.sim.float_engine import FloatEngine
from codesign.sim.loop import target_codes
from codesign.sim.stretch import Stretch, cursor_at, run_alone, run_together

#: So fine that rounding does not show in the difference between two runs.
_IDEAL_BITS = 44
#: Typical latencies, for trials of a law that has no core yet.
_DEDICATED_CLOCKS, _PROGRAM_CLOCKS = 8, 35


class Scenario(NamedTuple):
    """What happens in a run. Tables have a row for each update, in physical units."""

    targets: np.ndarray
    #: The update at which control is switched on.
    start: int
    seed: Sequence[int]
    #: Added to the commands on their way to the plant, unknown to the controller.
    loads: np.ndarray | None = None
    #: Added by the controller itself, before its limits.
    dither: np.ndarray | None = None
    sensor_noise: bool = True
    disturbances: bool = True


class Trajectory(NamedTuple):
    """Rows in physical units. If the plant escaped, they stop short."""

    readings: np.ndarray
    commands: np.ndarray
    #: Reading less target.
    errors: np.ndarray
    escaped: bool


def with_ideal_converters(
    design: Design, least_noise: dict[str, float] | None = None, bits: int = _IDEAL_BITS
) -> Design:
    """The design with the rounding of its sensors and words turned into noise, so that runs vary smoothly."""
    sensors = {}
    for name, sensor in design.sensors.items():
        of_words = sensor.span / 2**design.core.word_bits / math.sqrt(12)
        noise = max(sensor.noise_floor, of_words, (least_noise or {}).get(name, 0.0))
        sensors[name] = sensor.model_copy(update={"bits": bits, "noise": noise})
    actuators = {name: a.stepless.model_copy(update={"bits": bits}) for name, a in design.actuators.items()}
    return design.model_copy(update={"sensors": sensors, "actuators": actuators})


class Simulator:
    """A plant and a scenario. Every controller meets the same noise."""

    def __init__(
        self, design: Design, plant: Dynamics, scenario: Scenario, core_clocks: int | None = None
    ) -> None:
        if core_clocks is None:
            core_clocks = usual_clocks(design)
        self.design, self.scenario, self._plant = design, scenario, plant
        scale = float(scenario.disturbances)
        self._new_world = partial(make_world, design, plant, core_clocks, disturbance_scale=scale)
        self._world = self._new_world()
        updates = len(scenario.targets)
        sensors, actuators = design.sensors.values(), design.actuators.values()
        draws = np.random.default_rng(list(scenario.seed)).standard_normal((updates, len(sensors)))
        self._noise = draws * scenario.sensor_noise
        self._sensors = np.array([(sensor.zero, sensor.step) for sensor in sensors]).T
        self._actuators = np.array([(actuator.zero, actuator.step) for actuator in actuators]).T
        self._controlled = design.control_columns
        self._loads = self._in_codes(scenario.loads)
        self._readings = np.zeros((updates, len(sensors)), np.int64)
        self._commands, self._applied = np.zeros((2, updates, len(actuators)), np.int64)
        self._inputs: dict[tuple[int, int], np.ndarray] = {}
        #: The world's arrays at switch-on, once a run has got there.
        self._at_switch_on: list[np.ndarray] = []

    def copy(self) -> "Simulator":
        """One that can run at the same time."""
        other, records = copy(self), (self._readings, self._commands, self._applied)
        other._readings, other._commands, other._applied = map(np.copy, records)
        other._world = self._new_world()
        other._inputs = {key: rows.copy() for key, rows in self._inputs.items()}
        return other

    @property
    def sensor_noise(self) -> np.ndarray:
        """The RMS noise of each sensor, which a twin may have raised."""
        return np.array(self._world.adcs["noise"])

    def run(
        self, engine: FloatEngine | FastEngine, lookahead: int, features: np.ndarray | None = None
    ) -> Trajectory:
        """Run an engine that was just reset. A float engine can fill `features`, from switch-on."""
        stretch = self._started(engine, lookahead, features)
        run_alone(stretch)
        return self._trajectory(engine, stretch.updates_done)

    @staticmethod
    def run_all(trials: Iterable[tuple["Simulator", FloatEngine | FastEngine, int]]) -> list[Trajectory]:
        """What `run` gives for each simulator, engine and lookahead, in less time if they are three or more.

        A simulator may come several times, but each trial needs an engine of its own.
        """
        started: dict[Simulator, tuple[FloatEngine | FastEngine, Stretch]] = {}
        for trial, engine, lookahead in trials:
            own = trial.copy() if trial in started else trial
            started[own] = engine, own._started(engine, lookahead, None)
        run_together((own._plant, iter([stretch])) for own, (_, stretch) in started.items())
        return [own._trajectory(engine, stretch.updates_done) for own, (engine, stretch) in started.items()]

    def _started(
        self, engine: FloatEngine | FastEngine, lookahead: int, features: np.ndarray | None
    ) -> Stretch:
        stretch = Stretch(
            self._world,
            cursor_at(0, len(self._readings), engine.address),
            self._inputs_for(lookahead, engine.target_bits),
            self._noise,
            engine.memory.view(np.int64),
            np.zeros(len(self._loads.T) + STATUS_OUTPUTS + bool(self.design.lock), np.int64),
            self._readings,
            self._commands,
            self._applied,
            self._loads,
        )
        if features is not None and isinstance(engine, FloatEngine):
            stretch = replace(stretch, watched=engine.feature_values, log=features)
        self._reach_switch_on(stretch)
        return stretch

    def _trajectory(self, engine: FloatEngine | FastEngine, done: int) -> Trajectory:
        readings = self._sensors[0] + self._sensors[1] * self._readings[:done]
        commands = self._actuators[0] + self._actuators[1] * self._commands[:done]
        errors = readings[:, self._controlled] - self.scenario.targets[:done]
        for column, sensor in enumerate(self.design.controls.values()):
            if sensor.wraps and isinstance(engine, FastEngine):
                errors[:, column] = sensor.nearest(errors[:, column], 0.0)
        return Trajectory(readings, commands, errors, done < len(self._readings))

    def _reach_switch_on(self, stretch: Stretch) -> None:
        """Until then the commands rest. So the plant is run once, and later engines only get its readings."""
        start = min(self.scenario.start, len(self._readings))
        if self._at_switch_on:
            outputs = np.zeros((start, len(stretch.outputs)), np.int64)
            run_rows(int(stretch.cursor["controller"][0]), stretch.memory, stretch.inputs[:start], outputs)
            for array, kept in zip(self._world.arrays(), self._at_switch_on, strict=True):
                array[...] = kept
            stretch.cursor["update"] = start
            return
        restart(self._world, list(self.scenario.seed))
        if self._plant.thread_safe:  # Any other holds more than its world does.
            stretch.cursor["stop"] = start
            run_alone(stretch)
            stretch.cursor["stop"] = len(self._readings)
            if stretch.updates_done == start:
                self._at_switch_on = [array.copy() for array in self._world.arrays()]

    def recording(self, outcome: Trajectory) -> Recording:
        columns = np.hstack([outcome.readings, outcome.commands]).T
        return Recording(dict(zip(self.design.channels, columns, strict=True)), self.design.timing.update)

    def _in_codes(self, table: np.ndarray | None) -> np.ndarray:
        if table is None:
            return np.zeros((len(self.scenario.targets), len(self.design.actuators)), np.int64)
        return np.round(table / self._actuators[1]).astype(np.int64, order="C")

    def _inputs_for(self, lookahead: int, target_bits: int) -> np.ndarray:
        """Laid out as in `Datapath.inputs`. The last target holds."""
        if (lookahead, target_bits) not in self._inputs:
            design, scenario, updates = self.design, self.scenario, np.arange(len(self._readings))
            ahead = scenario.targets[np.minimum(updates + lookahead, updates[-1])]
            columns = [
                self._readings,
                target_codes(design, ahead, target_bits),
                (updates >= scenario.start)[:, None],
                np.zeros((len(updates), 2 * design.core.adapt + bool(design.lock))),
                self._in_codes(scenario.dither),
            ]
            self._inputs[lookahead, target_bits] = np.hstack(columns).astype(np.int64)
        return self._inputs[lookahead, target_bits]


def usual_clocks(design: Design) -> int:
    """The latency of a core that is yet to be built."""
    return _PROGRAM_CLOCKS if design.core.programmable else _DEDICATED_CLOCKS
