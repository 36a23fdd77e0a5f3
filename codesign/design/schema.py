"""The keys of a design file."""

import math
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field, model_validator

from codesign.design.board import BoardSettings
from codesign.design.controller import Controller
from codesign.design.converters import Actuator, Converter, Sensor
from codesign.design.core import CoreSettings
from codesign.design.disturbances import Disturbance
from codesign.design.fields import (
    MAX_SITES,
    EachQuantity,
    EachText,
    Hertz,
    Label,
    Number,
    Positive,
    Quantity,
    Seconds,
    Section,
    Switchable,
    Whole,
    between,
)
from codesign.design.guard import Failure, GuardSettings
from codesign.design.lock import LockSettings
from codesign.design.sites import Sites
from codesign.errors import InputError

FORMAT = 1
MAX_SAMPLES = 10_000_000
MAX_UPDATES = 50_000_000
_FEW_CONTROLS = 4

Samples = Annotated[Whole, between(1, MAX_SAMPLES)]
Order = Annotated[Whole, between(1, 40)]


class Drift(Section):
    """A parameter's change during a run: a step at `at`, or a ramp that lasts `over`. Training sees none."""

    to: Quantity | None = None
    by: Number | None = None
    at: Seconds = 0.0
    over: Seconds = 0.0

    @model_validator(mode="after")
    def _has_one_end(self) -> "Drift":
        if (self.to is None) == (self.by is None):
            raise InputError("give either 'to' (the new value) or 'by' (a share, such as -10 %)")
        return self


class Plant(Section):
    """Differential equations and transfer functions. A state that `initial` leaves out starts at zero."""

    parameters: dict[Label, Quantity] = Field(default_factory=dict)
    define: dict[Label, str] = Field(default_factory=dict, max_length=1000)
    equations: dict[Label, str] = Field(default_factory=dict, max_length=500)
    transfer: dict[Label, str] = Field(default_factory=dict, max_length=500)
    #: The path of a Functional Mock-up Unit, in place of those.
    fmu: str | None = None
    initial: dict[Label, Quantity] = Field(default_factory=dict)
    drift: dict[Label, Drift] = Field(default_factory=dict)
    #: The integrator's error per step, relative to each state's largest value so far.
    tolerance: Annotated[Number, between(1e-13, 1e-2)] = 1e-6

    @model_validator(mode="after")
    def _is_described_once(self) -> "Plant":
        if not (self.equations or self.transfer or self.fmu):
            raise InputError("nothing describes it; give it equations, transfer or fmu")
        for key in ("equations", "transfer", "define", "drift") if self.fmu else ():
            if getattr(self, key):
                raise InputError(f"'{key}' does not go with 'fmu', which is the whole plant; remove one")
        return self

    @property
    def steady_parameters(self) -> dict[str, float]:
        return {name: value for name, value in self.parameters.items() if name not in self.drift}


class Timing(Section):
    clock: Hertz = 100e6
    update: Annotated[Seconds, Positive]
    adc_latency: Seconds = 0.0
    dac_latency: Seconds = 0.0

    def latency(self, core_clocks: int = 0) -> float:
        """From a reading to its command."""
        return self.adc_latency + core_clocks / self.clock + self.dac_latency

    @property
    def period_clocks(self) -> int:
        """Whole clocks in an update period."""
        return math.floor(self.update * self.clock + 1e-6)

    def updates(self, seconds: float) -> int:
        """The first update at or after a time."""
        return math.ceil(seconds / self.update - 1e-6)


class Excitation(Section):
    """Low-passed noise under an envelope. What is left out follows from the actuators and the period."""

    rms: EachQuantity | None = None
    centre: EachQuantity | None = None
    cutoff: Hertz | None = None
    order: Order = 10
    samples: Annotated[Whole, between(40, MAX_SAMPLES)] = 4000


class Noise(Section):
    cutoff: Hertz
    order: Order = 10
    peak: EachQuantity
    centre: EachQuantity | None = None
    seed: Annotated[Whole, between(0)] = 0


class Task(Section):
    """A table of target values that repeats."""

    constant: EachQuantity | None = None
    expression: EachText | None = None
    noise: Noise | None = None
    file: str | None = None
    samples: Samples | None = None

    @model_validator(mode="after")
    def _has_one_kind(self) -> "Task":
        if sum(kind is not None for kind in (self.constant, self.expression, self.noise, self.file)) != 1:
            raise InputError("give exactly one of constant, expression, noise and file")
        return self


class RepetitionSettings(Switchable):
    #: Left out, a law gets it where a task repeats and a simulated run shows that it pays.
    enabled: bool | None = None


class Run(Section):
    task: str | None = None
    control_on: Seconds | None = None
    score_from: Seconds | None = None
    duration: Annotated[Seconds, Positive] | None = None
    #: The RMS error above which control counts as lost.
    stable_below: Annotated[Quantity, Positive] | None = None


class DesignFile(Section):
    format: Whole = FORMAT
    name: Label = "design"
    sites: Sites | None = None
    plant: Plant | None = None
    sensors: dict[Label, Sensor] = Field(min_length=1, max_length=MAX_SITES)
    actuators: dict[Label, Actuator] = Field(min_length=1, max_length=MAX_SITES)
    disturbances: dict[Label, Disturbance] = Field(default_factory=dict, max_length=MAX_SITES)
    #: By sensor. They show in a simulated run, and training sees none.
    failures: dict[Label, Failure] = Field(default_factory=dict)
    timing: Timing
    excitation: Excitation = Excitation()
    controller: Controller
    lock: LockSettings | None = None
    guard: GuardSettings = GuardSettings()
    repetition: RepetitionSettings = RepetitionSettings()
    core: CoreSettings = CoreSettings()
    board: BoardSettings = BoardSettings()
    tasks: dict[Label, Task] = Field(default_factory=dict)
    run: Run = Run()

    @property
    def controls(self) -> dict[str, Sensor]:
        """The sensors that are to follow a target."""
        return {name: self.sensors[name] for name in self.controller.controls}

    @property
    def control_columns(self) -> list[int]:
        """Their places among the sensors."""
        return [list(self.sensors).index(name) for name in self.controller.controls]

    @property
    def has_many_controls(self) -> bool:
        """Then each is treated with its neighbours alone, since all with all would take too long."""
        return len(self.controller.controls) > _FEW_CONTROLS

    @property
    def constraint_keys(self) -> list[str]:
        """The keys that say what must never happen, beside the actuators' limits."""
        keys = [f"sensors.{name}.limits" for name, sensor in self.sensors.items() if sensor.limits]
        for name, actuator in self.actuators.items():
            keys += [f"actuators.{name}.{key}" for key in ("max_rate", "levels") if getattr(actuator, key)]
        return keys if self.controller.overshoot is None else [*keys, "controller.overshoot"]

    @property
    def channels(self) -> Mapping[str, Converter]:
        return {**self.sensors, **self.actuators}

    @property
    def run_updates(self) -> tuple[int, int, int]:
        """The updates at which control starts, scoring starts and the run ends. Defaults are the paper's."""
        run, updates = self.run, self.timing.updates
        end = 16_000 if run.duration is None else updates(run.duration)
        scored = None if run.score_from is None else updates(run.score_from)
        usual_start = (end // 8 if scored is None else scored) * 3 // 4
        start = usual_start if run.control_on is None else updates(run.control_on)
        return start, (start + (end - start) // 29 if scored is None else scored), end
