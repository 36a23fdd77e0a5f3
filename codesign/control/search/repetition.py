"""Repetitive control for a finished law, where a task repeats and simulated runs show that it pays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codesign.control.frequency.response import Response
from codesign.control.live.injection import measured_loop
from codesign.control.problem import Problem, Proposal, Use
from codesign.control.search.candidate import USUALLY_CAPTURED, Candidate
from codesign.control.search.conditions import Conditions
from codesign.control.search.finish import core_within_limits, is_too_slow
from codesign.control.search.repetition_filters import Filters, filters_for, gentlest_law
from codesign.control.search.rig import latest_start
from codesign.data import Recording
from codesign.design import Design
from codesign.law.features import unclipped
from codesign.law.law import Law
from codesign.law.notes import Kind, Note
from codesign.law.repetition import LONGEST_PERIOD, Repetition
from codesign.regression import least_squares, rms
from codesign.sim.float_engine import FloatEngine
from codesign.sim.periods import task_periods
from codesign.sim.simulator import Scenario, Simulator
from codesign.sim.targets import target_table
from codesign.units import show


class _Settings(NamedTuple):
    #: When the gain halves: the usual choice, and others that are tried with so many of the best filters.
    halvings: tuple[tuple[int, ...], ...] = ((3, 5, 9), (1, 2, 4), (2, 3, 6), (5, 9), (4,), (8,))
    refined: int = 2
    #: The most that is corrected, as a share of the targets' range.
    limit: float = 0.25
    #: Repetition must leave at most this share of the tasks' error. A tap costs the second share of it, and
    #: an update of memory the third.
    pays: float = 0.8
    price: float = 1e-3
    price_of_memory: float = 3e-5
    #: Another law takes the place of the chosen one if it leaves this share, since it is worse on other
    #: targets. None is sought within this many noise floors.
    other_pays: float = 0.67
    near_noise: float = 1.6
    #: A twin may lack the plant's hysteresis, or take it for a disturbance. So it is also run with one in
    #: place of its disturbances, whose half width is this share of the commands' range. That run's weight
    #: is the first, or the second if the recordings show hysteresis.
    hysteresis: float = 0.05
    doubts: tuple[float, float] = (0.1, 0.75)
    #: They do if these kinds of it take this share off a linear prediction's error, beyond chance.
    sharpnesses: tuple[float, ...] = (4.0, 16.0)
    explained: float = 0.015
    lags: int = 24
    #: The response of equations with hysteresis is fitted to the best of so many recordings.
    recordings: int = 4
    #: The most updates that are run before scoring, and that are scored.
    longest_run: int = 12_000


_SETTINGS = _Settings()
_SHORTEST_WAIT = 16
_TOO_LARGE = "it does not fit the core; lengthen timing.update, or raise a programmable one's sizes"
#: The stream of the seed that these runs draw from.
_REPEAT = 23


def with_repetition(
    best: Candidate, problem: Problem, finish: Callable[[Proposal], Candidate | None]
) -> Candidate:
    """It tells the problem's notes what it did.

    Once what repeats is learned, noise is what is left, and so a gentler law than `best` may do better.
    `finish` makes a candidate of such a law.
    """
    design = problem.rig.design
    if best.model.tuned is None or design.repetition.enabled is False or design.controller.method == "pid":
        return best
    periods = task_periods(design)
    if not periods or not (
        objective := problem.tuner.objective or problem.tuner.observe_with(best.proposal.law)
    ):
        return best
    tasks = _Tasks(problem, best.proposal.law, objective.conditions, periods)
    runs = _Runs(tasks, best.model.law)
    most = math.inf if design.repetition.enabled else _SETTINGS.pays * runs.cost(None)
    paying = (
        [(runs, best, each) for each in runs.options if runs.cost(each) < most] if runs.at_best < most else []
    )
    # A hysteresis that is only feared is no reason to give up the best law for a linear plant.
    if runs.is_worth_another_law and (tasks.is_hysteretic or not problem.is_linear):
        to_beat = _SETTINGS.other_pays * min(runs.least, runs.cost(None))
        offered = [each for each in problem.proposals if each.use is Use.CANDIDATE and each.law.is_tuned]
        if design.controller.method == "auto" and design.controller.integral:
            law = gentlest_law(problem.ideal, tasks.responses, problem.tuner.lookahead)
            offered.append(Proposal(Use.CANDIDATE, best.proposal.model, law))
        rivals = {_Runs(tasks, each.law.on(design)).least: each for each in offered}
        other = finish(rivals[min(rivals)]) if min(rivals, default=math.inf) < to_beat else None
        if other and (other.captured or 0) >= min(best.captured or 0, USUALLY_CAPTURED):
            own = _Runs(tasks, other.model.law)
            paying[:0] = [(own, other, each) for each in own.options if own.cost(each) < to_beat]
    for own, candidate, repetition in paying:
        law = replace(candidate.model.tuned or own.law, repetition=repetition)
        model = replace(candidate.model, tuned=law)
        if (core := core_within_limits(model)) and not is_too_slow(core):
            problem.notes.append(Note(own.describe(repetition, is_gentler=own is not runs), Kind.REPETITION))
            return candidate._replace(model=model)
    if paying or design.repetition.enabled:
        why = _TOO_LARGE if paying else "it would not converge on every model of the plant"
        problem.notes.append(Note(f"Repetitive control was left out, since {why}.", Kind.REPETITION))
    return best


class _Tasks:
    """The design's tasks, switched on and scored as its own runs are."""

    def __init__(self, problem: Problem, law: Law, conditions: Conditions, periods: dict[str, int]) -> None:
        self.rig, self.response_time, self.periods = problem.rig, conditions.response_time, periods
        self._problem, self._law, self._conditions = problem, law, conditions
        design, self.amplitude = self.rig.design, problem.reference.amplitude
        on, scored, end = design.run_updates
        self.start = min(latest_start(design), self.rig.patience)
        first = self.start + min(scored - on, _SETTINGS.longest_run)
        self.scored = slice(
            first, first + min(end - scored, max(_SETTINGS.longest_run, 3 * max(periods.values())))
        )
        self.tables = {task: target_table(design, task, resample=True) for task in design.tasks}
        self.spans = np.array([sensor.span for sensor in design.controls.values()])
        self.floor = rms([sensor.noise_floor for sensor in design.controls.values()] / self.spans)
        self.doubt = _SETTINGS.doubts[self.is_hysteretic] if self.rig.is_twin else 0.0

    @cached_property
    def is_hysteretic(self) -> bool:
        return shows_hysteresis(self.rig.design, self._problem.recordings)

    @cached_property
    def responses(self) -> list[Response]:
        small = [response for of_plant in self._conditions.responses for response in of_plant]
        if self.is_hysteretic and not self.rig.is_twin:
            return _large_signal_response(self._problem, self._law, small[0]) or small
        return small

    def served_by(self, period: int) -> list[str]:
        return [task for task, own in self.periods.items() if period % own == 0]

    def limits(self, period: int) -> np.ndarray:
        """A variable that is held while the others scan is disturbed by them, and so gets a share too."""
        ranges = np.max([np.ptp(self.tables[task], axis=0) for task in self.served_by(period)], axis=0)
        return _SETTINGS.limit * np.maximum(ranges, self.spans * max(ranges / self.spans) / 4)


def _large_signal_response(problem: Problem, law: Law, at: Response) -> list[Response]:
    """A small pulse leaves a lasting trace in a hysteresis, which spoils the response at low frequencies."""
    dead_time = min(problem.dead_times.values())
    longest = sorted(unclipped(problem.ideal, problem.recordings), key=len)[-_SETTINGS.recordings :]
    loops = filter(None, (measured_loop(law, part, at.levels, dead_time) for part in longest))
    return [at._replace(gains=loop.gains) for loop in sorted(loops, key=lambda loop: loop.uncertainty)[:1]]


class _Trial(NamedTuple):
    task: str
    simulator: Simulator
    #: In the mean logarithm of the errors.
    weight: float


class _Runs:
    """One law on the tasks, with and without repetition."""

    def __init__(self, tasks: _Tasks, law: Law) -> None:
        self.tasks, self.law, rig = tasks, law, tasks.rig
        self._trials: list[_Trial] = []
        self._waits: dict[str, int] = {}
        for task, table in tasks.tables.items():
            targets = table[np.arange(tasks.scored.stop + law.lookahead) % len(table)]
            scenario = Scenario(targets, tasks.start, [rig.seed, _REPEAT])
            trials, doubt = rig.trials(rig.design, scenario), tasks.doubt * (task in tasks.periods)
            self._trials += [_Trial(task, trial, (1 - doubt) / len(trials)) for trial in trials]
            if task not in tasks.periods:
                continue
            calm = scenario._replace(disturbances=not doubt)
            if (run := rig.trials(rig.design, calm)[0].run(FloatEngine(law), law.lookahead)).escaped:
                continue
            self._waits[task] = _wait(run.errors[tasks.start :], tasks.periods[task], law.lookahead)
            if doubt:
                ranges = np.ptp(run.commands[tasks.scored], axis=0) + 1e-300
                loads = (
                    -_SETTINGS.hysteresis * ranges * _dahl(run.commands / ranges, _SETTINGS.sharpnesses[0])
                )
                self._trials.append(
                    _Trial(task, rig.trials(rig.design, calm._replace(loads=loads))[0], doubt)
                )
        self._plain = np.array([self._error(trial, law) for trial in self._trials])
        self._repeats = [trial.task in tasks.periods for trial in self._trials]
        self._known: dict[object, np.ndarray] = {}

    @cached_property
    def options(self) -> list[Repetition]:
        """The best first."""
        tasks = self.tasks
        if len(self._waits) < len(tasks.periods):
            return []
        found = filters_for(self.law, tasks.responses, tasks.amplitude, tasks.response_time)
        fitted = (
            self._for_period(filters, period) for filters in found for period in {*tasks.periods.values()}
        )
        usual = sorted((each for each in fitted if each.period <= LONGEST_PERIOD), key=self.cost)
        best = usual[: _SETTINGS.refined]
        return sorted(
            usual + [each._replace(halvings=h) for each in best for h in _SETTINGS.halvings[1:]],
            key=self.cost,
        )

    @property
    def least(self) -> float:
        return min(map(self.cost, self.options), default=math.inf)

    @property
    def is_worth_another_law(self) -> bool:
        """Whether a task that repeats is left with much more than the sensors' noise."""
        most = np.where(self._repeats, _SETTINGS.near_noise * self.tasks.floor, np.inf)
        is_left = self._plain > most
        return bool(
            is_left.any() and (not self.options or (is_left & (self._errors(self.options[0]) > most)).any())
        )

    @property
    def at_best(self) -> float:
        """The cost if nothing but the sensors' noise were left of the tasks that repeat."""
        return self._mean(np.where(self._repeats, np.minimum(self._plain, self.tasks.floor), self._plain))

    def _mean(self, errors: np.ndarray) -> float:
        return float(np.exp(np.average(np.log(errors), weights=[trial.weight for trial in self._trials])))

    def cost(self, repetition: Repetition | None) -> float:
        """The geometric mean of the RMS errors, with the price of the hardware."""
        errors, price = self._plain, 0.0
        if repetition:
            errors, taps = self._errors(repetition), repetition.smoothing.size + repetition.learning.size
            price = _SETTINGS.price * taps + _SETTINGS.price_of_memory * repetition.period
        return self._mean(errors) * math.exp(price)

    def describe(self, repetition: Repetition, *, is_gentler: bool) -> str:
        rig, period, tasks = self.tasks.rig, repetition.period, [trial.task for trial in self._trials]
        shares = self._errors(repetition) / self._plain
        effects = ", ".join(f"{shares[tasks.index(t)]:.2g} on {t}" for t in self.tasks.served_by(period))
        effect = f"That multiplies the simulated error by {effects}."
        if self.tasks.doubt == _SETTINGS.doubts[1]:
            effect = "The recordings show hysteresis, whose error repeats on the plant, if not on the twin."
        gentler = (
            " The law was chosen to suit this, and another would follow other targets better." * is_gentler
        )
        return (
            f"It learns away the error that repeats every {period:,} updates "
            f"({show(period * rig.design.timing.update, 's')}), from the second period after each switch-on, "
            f"and only while the targets repeat exactly. {effect}{gentler} "
            "Train with repetition=off to leave it out."
        )

    def _for_period(self, filters: Filters, period: int) -> Repetition:
        """A period that is shorter than the lead is remembered several times over."""
        length, wait = (
            period * (filters.lead // period + 1),
            max(map(self._waits.__getitem__, self.tasks.served_by(period))),
        )
        return Repetition(length, *filters, wait, _SETTINGS.halvings[0], self.tasks.limits(period))

    def _errors(self, repetition: Repetition) -> np.ndarray:
        key = repetition.period, repetition.halvings, repetition.smoothing.tobytes()
        if key not in self._known:
            law, served = replace(self.law, repetition=repetition), self.tasks.served_by(repetition.period)
            pairs = zip(self._trials, self._plain, strict=True)
            self._known[key] = np.array(
                [self._error(t, law) if t.task in served else plain for t, plain in pairs]
            )
        return self._known[key]

    def _error(self, trial: _Trial, law: Law) -> float:
        """As a share of the sensors' spans. A plant that is lost counts as a whole span."""
        run = trial.simulator.run(FloatEngine(law), law.lookahead)
        return 1.0 if run.escaped else rms(run.errors[self.tasks.scored] / self.tasks.spans) + 1e-12


def _wait(errors: np.ndarray, period: int, lookahead: int) -> int:
    """For how long after switch-on the error is unlike a period later. That much is not played back."""
    span = min(max(period // 2, 8 * _SHORTEST_WAIT), len(errors) - period)
    unlike = abs(errors[period:] - errors[:-period])
    usual = np.maximum(4 * unlike[len(unlike) // 2 :].std(axis=0), errors[len(errors) // 2 :].std(axis=0))
    last = np.flatnonzero((unlike[:span] > 2 * usual).any(axis=1)).max(initial=0)
    return max(int(last) - lookahead, 0) + _SHORTEST_WAIT


def shows_hysteresis(design: Design, recordings: Sequence[Recording]) -> bool:
    """Whether a controlled variable is predicted better with the states of a hysteresis in the commands."""
    lags, ranges = (
        _SETTINGS.lags,
        [np.ptp(np.hstack([r.channels[n] for r in recordings])) for n in design.actuators],
    )
    blocks, left = [], _SETTINGS.longest_run
    for whole in unclipped(design, recordings):
        if len(whole) <= 4 * lags or left <= 0:
            continue
        part = whole.rows(0, lags + left)
        left -= len(part) - lags
        commands = np.column_stack([part.channels[name] for name in design.actuators]) / np.maximum(
            ranges, 1e-300
        )
        states = [_dahl(commands, sharpness) for sharpness in _SETTINGS.sharpnesses]
        columns = np.column_stack([*(part.channels[name] for name in design.channels), *states])
        blocks.append(np.lib.stride_tricks.sliding_window_view(columns, lags + 1, axis=0))
    if not blocks:
        return False
    windows, channels = np.vstack(blocks), len(design.channels)
    every = np.column_stack([np.ones(len(windows)), windows[..., :-1].reshape(len(windows), -1)])

    def noise(columns: np.ndarray, readings: np.ndarray) -> float:
        """For the degrees of freedom that the fit leaves."""
        left = readings - columns @ least_squares(columns, readings)
        return math.sqrt(left @ left / (len(left) - columns.shape[1]))

    return len(every) > 3 * every.shape[1] and any(
        noise(every, readings) < (1 - _SETTINGS.explained) * noise(every[:, : 1 + channels * lags], readings)
        for readings in windows[:, design.control_columns, -1].T
    )


def _dahl(inputs: np.ndarray, sharpness: float) -> np.ndarray:
    """The state of Dahl's hysteresis, from -1 to 1. It nears the side that its input moves to."""
    moves, states = np.diff(inputs, axis=0, prepend=inputs[:1]), np.zeros(inputs.shape)
    sides, shares = np.sign(moves), -np.expm1(-sharpness * abs(moves))
    for row in range(1, len(states)):
        states[row] = states[row - 1] + shares[row] * (sides[row] - states[row - 1])
    return states
