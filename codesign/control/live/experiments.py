"""The trials that measure a controller: a stretch of each task, and noise injected at the working points."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from codesign.control.frequency.response import BINS
from codesign.control.live.injection import injected_error, measured_loop
from codesign.control.live.measurement import INJECTION, Measurement, saturated_shares
from codesign.control.live.plant import columns_of
from codesign.control.live.sensors import strongest_excitation
from codesign.control.live.supervisor import Supervisor
from codesign.control.search.references import moves, working_points
from codesign.data import Recording
from codesign.law.law import Law
from codesign.law.reaction import pushing_codes
from codesign.regression import rms
from codesign.sim.periods import task_periods
from codesign.sim.targets import target_table
from codesign.sim.trace import Trace
from codesign.sim.verdict import stepless_commands


class _Settings(NamedTuple):
    #: Shares of the updates for one controller: the most for taking hold, and those for the tasks.
    settling: float = 0.3
    tasks: float = 0.45
    #: Of a task's: each of the fades there and back, and the most for the rows before scoring starts.
    fade: float = 0.12
    lead_in: float = 0.2
    #: Tasks that the controller learns may have this share instead, and for so many periods even more. Each
    #: is tried until scoring would start, and for so many periods from there.
    learned_tasks: float = 0.7
    fewest_periods: float = 3.0
    scored_periods: int = 4
    #: Scoring waits for these updates and two response times.
    wait: int = 20
    #: The places in a task that are compared, to choose the stretch that is run.
    starts: int = 100
    #: The error of a move into a task stands out by this factor. It is sought in this many parts of a trial.
    stands_out: float = 3.0
    parts: int = 8
    #: Shares of the injection's updates: the most for each trial of its strength, and for all the moves.
    strength: float = 0.125
    moves: float = 0.2
    #: It should make the error this many times what it is without, and than the sensors' noise; but add
    #: at most this share of the bound at which a trial trips.
    above_error: float = 4.0
    above_noise: float = 25.0
    of_bound: float = 0.1
    #: It starts at this share of the strongest excitation, and changes by at most this factor at each try.
    first: float = 1 / 32
    growth: float = 4.0
    tries: int = 3
    #: A command's peak over its RMS.
    peak: float = 4.0
    #: Its corner in cycles for each response time, and at most in cycles an update.
    corner: float = 0.7
    highest_corner: float = 0.3
    #: The share of the updates in which it may saturate a command.
    saturating: float = 0.15
    #: It ends with at most this share without noise, which the next controller would take for a load.
    quiet: float = 0.1
    #: The fewest updates at a working point: that are worth the move there, and that tell anything.
    dwell: int = 350
    shortest: int = 40


_SETTINGS = _Settings()


class Experiments:
    """The same trials for every controller."""

    def __init__(self, supervisor: Supervisor) -> None:
        self._supervisor, self._session = supervisor, supervisor.session
        self._design = supervisor.session.design
        #: The injection's RMS, as a share of the strongest excitation's.
        self._strength = 2 * _SETTINGS.first

    def measure(self, result: Measurement, updates: int) -> None:
        """Within about `updates`. It gives up at the first trip that the fallback did not have too."""
        supervisor, tasks, end = self._supervisor, self._design.tasks, max(self._session.left - updates, 0)
        supervisor.response_time = result.dead_time + 2
        spent = supervisor.take_hold(result, round(_SETTINGS.settling * updates))
        updates -= min(spent, updates // 2)  # Or else the tasks would leave nothing for the margins.
        longest = self._session.plant.longest_trial - result.model.lookahead
        length = min(round(_SETTINGS.tasks * updates / len(tasks)), longest)
        if not (result.took_hold and all(self._try_task(result, task, length, updates) for task in tasks)):
            return
        if result.model.law.repetition:  # Its trials may have taken the injection's share.
            end = max(min(end, self._session.left - round((1 - _SETTINGS.learned_tasks) * updates)), 0)
        if self._find_strength(result, round(_SETTINGS.strength * (self._session.left - end))):
            self._limit_strength(result.model.law, result.dead_time)
            self._inject(result, min(self._session.left - end - result.model.lookahead, longest))

    def _try_task(self, result: Measurement, task: str, length: int, updates: int) -> bool:
        """For `length` of the controller's `updates`, unless it learns. Returns whether to go on with it."""
        supervisor, table = self._supervisor, target_table(self._design, task, resample=True)
        # The trial before gave the controller its first `lookahead` targets, so those stand still.
        law, period = result.model.law, task_periods(self._design).get(task)
        if period and law.repetition and law.repetition.period % period == 0:
            targets, scored = self._learning_trial(
                table, law.lookahead, law.repetition.period, length, updates
            )
        else:
            targets, scored = _task_trial(
                table, supervisor.home, law.lookahead, length, supervisor.response_time
            )
        run = supervisor.run(result, f"the task {task}", targets)
        if run.tripped:
            return supervisor.is_held and not (supervisor.fallback and task in supervisor.fallback.tasks)
        trace, rows = run.trace, after_the_move(targets, run.trace.errors, scored)
        result.tasks[task] = replace(
            trace, readings=trace.readings[rows], commands=trace.commands[rows], table=targets[rows]
        )
        return True

    def _learning_trial(
        self, table: np.ndarray, still: int, period: int, usual: int, updates: int
    ) -> tuple[np.ndarray, slice]:
        """The targets, and the rows that a run would score. If it is too short for that, its last ones.

        An error that is still being learned then counts as much as in a run, or more.
        """
        session, (start, scored, end) = self._session, self._design.run_updates
        share, fade = _SETTINGS.learned_tasks / len(self._design.tasks), round(_SETTINGS.fade * usual / 2)
        allowed = min(max(share * updates, _SETTINGS.fewest_periods * period), share * session.left)
        most = max(min(round(allowed), session.plant.longest_trial - 2 * still), usual) - 3 * fade
        wanted = scored - start + _SETTINGS.scored_periods * max(period, _SETTINGS.dwell)
        length, begin = min(end - start, wanted, most), still + fade
        rows = slice(begin + max(min(scored - start, length - max(period, length // 4)), 0), begin + length)
        return _faded(table, self._supervisor.home, still, fade, rows.stop, 0, rows.stop + 2 * fade), rows

    def _find_strength(self, result: Measurement, most: int) -> bool:
        """Raise the noise until it stands out of the error. Returns whether the controller stood it."""
        supervisor, length = self._supervisor, min(self._supervisor.short_trial, most)
        wanted, least = _SETTINGS.above_noise * supervisor.floors, _SETTINGS.first / 2
        allowed = _SETTINGS.of_bound * supervisor.bound
        if quiet := min(result.tasks.values(), key=lambda run: rms(run.errors), default=None):
            wanted = np.maximum(wanted, _SETTINGS.above_error * quiet.errors.std(axis=0))
            allowed = np.hypot(allowed, quiet.errors.std(axis=0))
            # Commands that mostly echo the sensors' noise would show the controller, and not the plant.
            echo = np.diff(columns_of(quiet, self._design.actuators), axis=0).std(axis=0) / math.sqrt(2)
            least = min(max(least, *(echo / strongest_excitation(self._design))), 1.0)
        wanted = np.minimum(wanted, allowed)
        self._strength = max(self._strength / 2, least)
        if has_state := result.model.law.state is not None:  # An observer may answer it many times over.
            least, self._strength = least / _SETTINGS.growth**2, self._strength / _SETTINGS.growth**1.5
        for _ in range(_SETTINGS.tries if length > _SETTINGS.shortest // 4 else 0):
            run = supervisor.run(
                result, INJECTION, np.tile(supervisor.home, (length, 1)), self._noise(length)
            )
            if run.tripped:
                self._strength /= _SETTINGS.growth
                return False
            factor = float(np.min(wanted / (run.trace.errors[length // 3 :].std(axis=0) + 1e-300)))
            greatest = 1.0 if _is_saturated(run.trace) else _SETTINGS.growth
            greatest = min(greatest, self._room_for(run.trace)) if has_state else greatest
            factor = max(min(factor, greatest), 1 / _SETTINGS.growth)
            self._strength = min(max(self._strength * factor, least), 1.0)
            if factor < 2 or self._strength == 1:
                break
        return True

    def _room_for(self, trace: Trace) -> float:
        """The factor by which the commands may grow before their peaks reach a limit."""
        commands = columns_of(trace, self._design.actuators)
        low, high = np.array([actuator.reach for actuator in self._design.actuators.values()]).T
        room = np.minimum(commands.mean(axis=0) - low, high - commands.mean(axis=0))
        return max(float(np.min(room / (_SETTINGS.peak * commands.std(axis=0) + 1e-300))), 1.0)

    def _limit_strength(self, law: Law, dead_time: int) -> None:
        """A short trial ends before a slow loop has wandered as far as it will in a long one."""
        actuators = self._design.actuators

        def driven(part: Recording) -> float:
            return sum(
                np.square(np.diff(part.channels[n]) / each.span).sum() for n, each in actuators.items()
            )

        if parts := [part for part in self._session.recordings if part.closed_loop]:
            _, shape = scipy.signal.freqz(*self._filter, BINS // 2 + 1, include_nyquist=True)
            errors = injected_error(law, max(parts, key=driven), dead_time, np.outer(shape, self._sizes))
            excess = float(np.max(errors / (_SETTINGS.of_bound * self._supervisor.bound)))
            if excess > 1:
                self._strength /= min(excess, _SETTINGS.growth)

    def _inject(self, result: Measurement, updates: int) -> None:
        """Visit the working points with noise added to the commands. That also teaches the next twin."""
        supervisor, reference, law = self._supervisor, self._supervisor.reference, result.model.law
        points = np.clip(
            working_points(reference, 2) if reference.is_moving else reference.set_points, *supervisor.reach
        )
        if result.trips or updates < len(points) * (_SETTINGS.dwell + 4 * supervisor.response_time):
            points = points[:1]
        route = [*points[1:], supervisor.home]
        longest = max(round(_SETTINGS.moves * updates / len(points)), 1)
        ways = [moves(reference, pair, longest, 0) for pair in pairwise([supervisor.home, *route])]
        if (dwell := (updates - sum(map(len, ways))) // len(points)) < _SETTINGS.shortest:
            return
        visits = [
            np.vstack([way, np.tile(level, (dwell, 1))]) for way, level in zip(ways, route, strict=True)
        ]
        targets = np.vstack([np.tile(supervisor.home, (law.lookahead, 1)), *visits])
        result.working_points = len(route)
        noise = self._noise(len(targets))
        noise[-min(supervisor.short_trial, round(_SETTINGS.quiet * dwell)) :] = 0.0
        recording = supervisor.run(result, INJECTION, targets, noise).trace.recording
        for level, stop in zip(route, law.lookahead + np.cumsum(list(map(len, visits))), strict=True):
            rows = recording.rows(stop - dwell, stop) if stop <= len(recording) else None
            if rows and (loop := measured_loop(law, rows, level, result.dead_time)):
                result.loops.append(loop)

    def _noise(self, updates: int) -> np.ndarray:
        white = math.sqrt(3) * self._session.rng.uniform(-1, 1, (updates, len(self._design.actuators)))
        return scipy.signal.lfilter(*self._filter, white, axis=0) * self._sizes

    @property
    def _sizes(self) -> np.ndarray:
        return self._strength * strongest_excitation(self._design)

    @property
    def _filter(self) -> tuple[list[float], list[float]]:
        """Strongest where a loop with this response time crosses over, and absent at no frequency."""
        pole = math.exp(
            -math.tau * min(_SETTINGS.corner / self._supervisor.response_time, _SETTINGS.highest_corner)
        )
        return [math.sqrt(1 - pole**2)], [1, -pole]


def _is_saturated(trace: Trace) -> bool:
    """Of a heater and a cooler one is always off, which does not count."""
    pairs = zip(trace.design.actuators.values(), stepless_commands(trace).T, strict=True)
    pushing = max(np.isin(codes, pushing_codes(each)).mean() for each, codes in pairs)
    return bool(max(pushing, saturated_shares(trace).min()) > _SETTINGS.saturating)


def _task_trial(
    table: np.ndarray, home: np.ndarray, still: int, length: int, response_time: int
) -> tuple[np.ndarray, slice]:
    """The targets, and the rows of them that are scored.

    They fade from `home` into the task and back, since the error at a kink would be taken for the task's.
    """
    fade = 0 if (table == home).all() else round(_SETTINGS.fade * length)
    wait = min(_SETTINGS.wait + 2 * response_time, round(_SETTINGS.lead_in * length))
    lead_in = round(_SETTINGS.lead_in * length) if fade and len(table) == 1 else wait
    scored = slice(still + fade + lead_in, still + length - fade - (wait if fade else 0))
    first = _typical_start(table, scored.stop - scored.start) - scored.start
    return _faded(table, home, still, fade, scored.stop, first, still + length), scored


def _faded(
    table: np.ndarray, home: np.ndarray, still: int, fade: int, stop: int, first: int, length: int
) -> np.ndarray:
    """The table from its row `first`. It fades in after `still` rows at `home`, and out from `stop`."""
    rows = np.arange(length)
    ramps = np.minimum(rows - still, stop + fade - 1 - rows) / max(fade, 1)
    shares = (1 - np.cos(np.pi * np.clip(ramps, 0, 1))) / 2
    return home + shares[:, None] * (table[(first + rows) % len(table)] - home)


def after_the_move(targets: np.ndarray, errors: np.ndarray, scored: slice) -> slice:
    """The scored rows, less those in which the plant still recovers from the move into the task.

    In a short trial that move can be far quicker than the task. At most half of the rows are left out.
    """
    steps = abs(np.diff(targets, axis=0, prepend=targets[:1]))
    if not (
        steps[: scored.start].max(axis=0, initial=0) > _SETTINGS.stands_out * steps[scored].max(axis=0)
    ).any():
        return scored
    edges = np.linspace(scored.start, scored.stop, _SETTINGS.parts + 1).astype(int)
    settled, part = rms(errors[edges[_SETTINGS.parts // 2] : scored.stop]), 0
    while (
        part < _SETTINGS.parts // 2
        and rms(errors[edges[part] : edges[part + 1] + 1]) > _SETTINGS.stands_out * settled
    ):
        part += 1
    return slice(int(edges[part]), scored.stop)


def _typical_start(table: np.ndarray, length: int) -> int:
    """Where so many rows of a repeating table are most like the whole, in level, spread, speed and peak."""

    def traits(rows: np.ndarray) -> np.ndarray:
        speeds = np.diff(rows, axis=0, prepend=rows[:1])
        peaks = abs(rows - table.mean(axis=0)).max(axis=0)
        return np.array([rows.mean(axis=0), rows.std(axis=0), speeds.std(axis=0), peaks])

    whole = traits(table)
    scales = whole[[1, 1, 2, 3]] * [[2], [1], [0.5], [0.5]] + 1e-300  # The speed matters most.

    def difference(start: int) -> float:
        return float(abs((traits(table[(start + np.arange(length)) % len(table)]) - whole) / scales).sum())

    return min(range(0, len(table), len(table) // _SETTINGS.starts + 1), key=difference)
