"""One run with all that its report shows."""

from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from codesign.data.sheet import runs
from codesign.datapath.program import Program
from codesign.gateware.core import Core, build_core
from codesign.law import Model
from codesign.law.lock import LockState
from codesign.linear.margins import worst_margins
from codesign.plant import Dynamics, plant_dynamics
from codesign.sim.lock_score import lock_states
from codesign.sim.loop import Progress
from codesign.sim.run import Setup, core_inputs, excite, run
from codesign.sim.score import Score, score
from codesign.sim.targets import Task, Warn, target_table, task_name
from codesign.sim.trace import Trace
from codesign.study.error_budget import ErrorBudget, error_budget
from codesign.study.spectrum import FEWEST_ROWS, Spectrum, spectra, transforms, without_commands
from codesign.study.working_points import WorkingPoint, delays, plant_gains, working_points

_FREE_UPDATES = 12_000
#: The report's comparisons run the loop again, which is not worth it for a very long run.
_LONGEST_COMPARED = 1_000_000
#: The error is analysed over at most so many of the last rows.
_MOST_ANALYSED = 1 << 17
#: A loop with more controlled variables is not analysed at its working points.
_MOST_CONTROLS = 6
#: A run without control says nothing of the error if a reading clips in more than this share of it.
_CLIPPED = 0.01


class Uncontrolled(Enum):
    """How the error without control is known."""

    SIMULATED = auto()
    ESTIMATED = auto()
    UNKNOWN = auto()


@dataclass(frozen=True, eq=False)
class Result:
    """A closed-loop run: its `trace`, its `score`, and the controller that made it."""

    core: Core = field(repr=False)
    trace: Trace = field(repr=False)
    score: Score
    engine: str
    task: str
    #: Where the figures come from, as a sentence for the report.
    origin: str = field(default="All figures are simulated.", repr=False)
    seed: int = field(default=0, repr=False)
    #: The plant, where it can be run again for comparison.
    dynamics: Dynamics | None = field(default=None, repr=False)

    @property
    def model(self) -> Model:
        return self.core.model

    @property
    def learned_model(self) -> Model | None:
        """The model that an adapting core had become by the end."""
        learned = self.trace.learned
        return None if learned is None else self.model.with_learned(learned[-1])

    @property
    def has_many_sites(self) -> bool:
        return len(self.model.design.controls) > _MOST_CONTROLS

    @cached_property
    def working_points(self) -> list[WorkingPoint]:
        if self._plant is None or self.has_many_sites or self.model.law.lock:
            return []
        return working_points(self.core, self._plant, self.trace.table)

    @cached_property
    def budget(self) -> ErrorBudget | None:
        """What limits the error. None if the run was not stable, or too short to tell."""
        if (rows := self._analysed) is None:
            return None
        loops = [point.loop for point in self.working_points if point.loop]
        margins = (
            worst_margins(loops) if loops else None if self.working_points else self.model.training.margins
        )
        point = self._nearest_point(rows)
        return error_budget(self.trace, rows, self.model, margins, delays(point) if point else None)

    @cached_property
    def spectra(self) -> tuple[dict[str, Spectrum], Uncontrolled]:
        """By controlled variable, for the runs that have a `budget`."""
        if (rows := self._analysed) is None:
            return {}, Uncontrolled.UNKNOWN
        if (free := self._without_control(rows)) is not None:
            return spectra(self.trace, rows, transforms(free.errors[rows])), Uncontrolled.SIMULATED
        point = self._nearest_point(rows)
        if point and self._plant and (gains := plant_gains(self.core, self._plant, point)) is not None:
            return spectra(
                self.trace, rows, without_commands(self.trace, rows, gains)
            ), Uncontrolled.ESTIMATED
        return spectra(self.trace, rows, None), Uncontrolled.UNKNOWN

    @cached_property
    def _plant(self) -> Dynamics | None:
        """What the loop can be analysed on. A board's run has no plant of its own."""
        design = self.model.design
        return self.dynamics or (None if design.plant is None else plant_dynamics(design))

    @property
    def _analysed(self) -> slice | None:
        first = max(self.trace.scored.start, len(self.trace) - _MOST_ANALYSED)
        stop = len(self.trace)
        if lock := self.model.law.lock:  # Its longest time in lock, once the catch has died away.
            spans = runs(lock_states(self.trace, lock) == LockState.LOCKED)
            first, stop = max(spans, key=lambda span: span[1] - span[0], default=(0, 0))
            first = max((3 * first + stop) // 4, stop - _MOST_ANALYSED)
        return slice(first, stop) if self.score.stable and stop - first >= FEWEST_ROWS else None

    def _nearest_point(self, rows: slice) -> WorkingPoint | None:
        """Of those that settle, to the mean target."""
        mean, spans = (
            self.trace.targets[rows].mean(axis=0),
            [s.span for s in self.model.design.controls.values()],
        )
        settled = (point for point in self.working_points if point.loop)
        return min(settled, key=lambda point: np.linalg.norm((point.levels - mean) / spans), default=None)

    def _without_control(self, rows: slice) -> Trace | None:
        """The same run with the actuators at rest, if the plant then stays in view."""
        if self.dynamics is None or len(self.trace) > _LONGEST_COMPARED or self.model.law.lock:
            return None
        free = Setup(self.core, self.trace.table, self.dynamics, seed=self.seed, control_off=0).run()
        if len(free) < len(self.trace):
            return None
        low, high = np.array([sensor.code_limits for sensor in free.design.controls.values()]).T
        codes = free.readings[rows, free.design.control_columns]
        return None if ((codes <= low) | (codes >= high)).mean(axis=0).max() > _CLIPPED else free

    def summary(self) -> dict[str, Any]:
        """The figures, in SI units, as `--json` prints them."""
        lock = self.score.lock
        return self.score._asdict() | {
            "lock": lock and lock._asdict(),
            "locked": lock and lock.locked,
            "gain": self.model.plain_gain,
            "engine": self.engine,
            "task": self.task,
            "controller": self.model.method,
            "horizon": self.model.horizon,
            "lookahead": self.model.lookahead,
            "latency_clocks": self.core.latency_clocks,
            "escaped_at": self.trace.escaped_at,
            "limited_by": self.budget.limited_by.value if self.budget else None,
            "tones": {
                name: [tone._asdict() for tone in each.tones] for name, each in self.spectra[0].items()
            },
        }

    def rerun(self, engine: str, *, adapt: bool | None = None) -> Trace | None:
        """The same run and noise on another engine, or with learning switched."""
        if self.dynamics is None or self.model.design.run_updates[2] > _LONGEST_COMPARED:
            return None
        core = self.core
        if adapt is not None:
            core = build_core(self.model.on(self.model.design.with_settings({"core.adapt": adapt})))
        return run(core, self.trace.table, engine=engine, seed=self.seed, dynamics=self.dynamics)

    def free_run(self) -> Trace | None:
        """The plant left to itself."""
        if self.dynamics is None:
            return None
        rest = np.zeros((_FREE_UPDATES, len(self.model.design.actuators)))
        return excite(self.model.design, rest, [self.seed], self.dynamics, keep_states=True)

    def replayed(self) -> Program:
        """The datapath after this run's inputs, with each signal's range and saturation count."""
        program = Program(self.core.datapath)
        for first in range(0, len(self.trace), _MOST_ANALYSED):
            program.run(core_inputs(self.core, self.trace, first + _MOST_ANALYSED, first), watch=True)
        return program


def simulate(
    model: Model,
    task: Task = None,
    *,
    engine: str = "myhdl",
    seed: int = 0,
    dynamics: Dynamics | None = None,
    resample: bool = False,
    every_clock: bool = False,
    progress: Progress | None = None,
    warn: Warn = lambda text: None,
) -> Result:
    design, core = model.design, build_core(model)
    table = target_table(design, task, resample=resample, warn=warn)
    dynamics = dynamics or plant_dynamics(design)
    options: dict[str, Any] = {"every_clock": every_clock, "keep_states": True, "progress": progress}
    trace = run(core, table, engine=engine, seed=seed, dynamics=dynamics, **options)
    origin = "All figures are simulated" + (", on a learned twin of the plant." if dynamics.is_twin else ".")
    return Result(core, trace, score(trace, model), engine, task_name(design, task), origin, seed, dynamics)
