"""The rounds of a tuning: design on a twin of the recordings, measure on the plant, and keep the best."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from codesign.control import training
from codesign.control.assessment import assessed
from codesign.control.constraints.governor import has_costly_steps, shortfall
from codesign.control.live.excitation import excite
from codesign.control.live.experiments import Experiments
from codesign.control.live.explanation import concluded, outcome_of
from codesign.control.live.journal import Journal
from codesign.control.live.lock import tuned_lock
from codesign.control.live.measurement import Measurement
from codesign.control.live.plant import LivePlant, stopping_on_error
from codesign.control.live.sensors import FailedSensorError
from codesign.control.live.session import OutOfBudgetError, Reporter, Session
from codesign.control.live.supervisor import Supervisor
from codesign.control.lock.procedure import check_lockable
from codesign.control.source import Source
from codesign.design import Design
from codesign.errors import CodesignError, InputError, ToolError
from codesign.law import Model
from codesign.learn.dead_time import dead_times
from codesign.learn.twin import Twin
from codesign.sim.steps import steps_in
from codesign.sim.targets import target_table
from codesign.workers import one_linear_algebra_thread

_UNREADABLE = "the plant's readings are no longer numbers"


class Plan(NamedTuple):
    """How a budget is shared out, in updates."""

    #: The least budget, and what each task adds to that.
    least: int = 600
    least_for_a_task: int = 200
    #: The excitation's share; but at least so many updates, or a third, and at most so many.
    excitation: float = 0.14
    shortest_excitation: int = 1200
    longest_excitation: int = 5000
    #: Of a plant that was lost, fewer rows than this teach nothing.
    fewest_rows: int = 100
    #: There is a round for each `short_round` of the budget, within these counts, and none needs more than
    #: `long_round`. Rounds that fail early leave their updates to others.
    short_round: int = 4500
    long_round: int = 12_000
    fewest_rounds: int = 2
    usual_rounds: int = 3
    most_rounds: int = 6
    #: A budget that is left is spent only while a round takes this share off the error.
    gaining: float = 0.1
    #: Within this share of the best so far is a tie. It goes to the later design, which had more data.
    tie: float = 0.01
    #: After a design that lost the plant, the next is searched for with this much more gain margin.
    caution: float = 1.4
    most_gain_margin: float = 20


PLAN = Plan()


@dataclass(frozen=True)
class Tuned:
    """`model` is that of `best`, with what was measured of it."""

    model: Model
    best: Measurement
    tried: tuple[Measurement, ...]
    #: The updates spent on the plant: by this call, and before it was resumed.
    updates: int
    earlier_updates: int
    plant_name: str


def default_budget(design: Design) -> int:
    """A lock spends only what it needs, which for a narrow line is mostly its sweep."""
    return 500_000 if design.lock else 20_000


def without_plant(design: Design) -> Design:
    """What a user knows of a real plant. Its disturbances show in its recordings."""
    return design.with_settings(dict.fromkeys(["plant", "disturbances", "failures", "sensors.*.measures"]))


def check_tuning(journal: Journal, budget: int, start: Model | None) -> None:
    """Refuse what can be refused before the plant is touched."""
    design, spent = journal.design, journal.earlier_updates
    if design.lock:
        check_lockable(design, budget)
    if not design.tasks:
        raise design.error("tasks", "tuning needs to know what to aim at; add a task, such as a constant")
    if budget < (least := spent + PLAN.least + PLAN.least_for_a_task * len(design.tasks)):
        before = (
            f" to go on from the {spent:,} spent in {journal.folder}, or {journal.remedy}" if spent else ""
        )
        raise InputError(f"the budget is {budget:,} updates; give at least {least:,}{before}")
    training.check_period(design)
    _ = design.trip_errors  # It refuses one error for unlike sensors.
    for task in design.tasks:
        target_table(design, task, resample=True)
    if start is not None:
        start.on(design)


def tune(
    design: Design,
    plant: LivePlant,
    journal: Journal,
    *,
    budget: int,
    start: Model | None,
    seed: int,
    report: Reporter,
    hold: bool = False,
    rests_soon: bool = False,
) -> Tuned:
    """All is done on the journal's design, which has no plant; `design` is only given to the result.

    The actuators are left at rest, whatever goes wrong. With `hold`, a good result keeps the plant;
    but if it `rests_soon`, one with limits is taken there gently.
    """
    if lock := journal.design.lock:
        kept, held = tuned_lock(
            lock,
            plant,
            journal,
            budget=budget,
            start=start,
            seed=seed,
            report=report,
            hold=hold,
            rests_soon=rests_soon,
        )
        return Tuned(replace(kept.model, design=design), kept, tuple(held), plant.updates, 0, plant.name)
    session = Session(plant, journal, budget, seed, report)
    rounds = _Rounds(session, seed)
    try:
        with stopping_on_error(plant):
            is_sound = rounds.run_until_failure(start)
            if (best := rounds.best) is None or not best.tasks:
                raise ToolError(_nothing_held(rounds.tried, session.warnings))
            if is_sound and (rests_soon or not hold):
                session.wind_down(best.model)
            if not (hold and is_sound):
                plant.stop()
    finally:
        journal.updates = plant.updates
        with suppress(CodesignError):
            journal.save()
    model = concluded(design, journal, best, rounds.tried, session.warnings, rounds.estimates(best))
    return Tuned(model, best, tuple(rounds.tried), plant.updates, journal.earlier_updates, plant.name)


class _Rounds:
    def __init__(self, session: Session, seed: int) -> None:
        self.session, self.design, self.journal, self.seed = session, session.design, session.journal, seed
        self.tried: list[Measurement] = []
        self.best: Measurement | None = None
        self._gain, self._failures = math.inf, 0
        #: How far the kept controller is behind the very best, so that ties do not add up.
        self._behind = 0.0

    def run_until_failure(self, start: Model | None) -> bool:
        """Returns whether the sensors are still sound."""
        try:
            with suppress(OutOfBudgetError):
                self._run(start)
        except FailedSensorError as error:
            if self.best is None or not self.best.tasks:
                raise ToolError(
                    f"tuning stopped with the actuators at rest, since {error}; mend that and tune again. "
                    "If the plant is sound, give a reset or a start, or list the sensor in guard.ignore"
                ) from None
            self.session.plant.stop()
            self.session.warn(f"tuning ended early with the actuators at rest, since {error}")
            return False
        return True

    def estimates(self, result: Measurement) -> dict[str, float]:
        """The errors on a twin of all the recordings, where a trial was too short and read less.

        A nonlinear twin may take its own misfit for a disturbance, and so gives none.
        """
        source, tasks = self._source(), result.rough_tasks
        with one_linear_algebra_thread(), suppress(InputError):
            if tasks and source.is_linear:
                errors = assessed(result.model, source).training.expected_rmse
                return {t: e for t, e in errors.items() if t in tasks and result.rmse[t] < e < math.inf}
        return {}

    def _source(self) -> Source:
        return Source(self.design, self.session.recordings, None, self.seed)

    def _run(self, start: Model | None) -> None:
        session, journal = self.session, self.journal
        if start is None and self.design.controller.pid is not None:
            given = self.design.with_settings({"controller.method": "pid", "controller.gain": None})
            start = training.train(given, assess=False)
        if start is None and self.design.controller.has_system:
            start = training.train(self.design.with_settings({"controller.method": "given"}), assess=False)
        kept, first = journal.best, journal.best or start
        if journal.recordings:
            session.say(f"Resuming from {journal.earlier_updates:,} updates in {journal.folder}")
        if first is None:
            self._excite()
        self._supervisor = Supervisor(session)
        self._experiments = Experiments(self._supervisor)
        planned = int(np.clip(session.budget // PLAN.short_round, PLAN.fewest_rounds, PLAN.usual_rounds))
        if start is not None and session.budget >= 4 * PLAN.short_round:
            planned += 1
        if kept is not None:  # It is measured again, since the plant may have changed.
            journal.rounds = max(min(journal.rounds, planned - 1) - 1, 0)
        count = int(np.clip(planned - journal.rounds, 1, max(session.left // PLAN.least, 1)))
        length = min(session.left // count, PLAN.long_round)
        if first is not None:
            self._try_first(first, length, is_kept=kept is not None)
        while len(self.tried) < PLAN.most_rounds and session.left > length // 2:
            if journal.rounds >= planned and self._gain < PLAN.gaining:
                break
            self._check_readable()
            if (model := self._designed()) is None:
                break
            self._try(f"controller {len(self.tried) + 1}", model, min(length, session.left))

    def _excite(self) -> None:
        budget = self.session.budget
        updates = max(PLAN.excitation * budget, min(PLAN.shortest_excitation, budget / 3))
        updates = round(min(updates, PLAN.longest_excitation)) - self.journal.earlier_updates
        if updates > PLAN.least // 4:
            self.session.say("Exciting the plant, gently and then harder")
            excite(self.session, updates)
        rows = sum(map(len, self.session.recordings))
        if rows < (PLAN.fewest_rows if self.session.runs_away else 1):
            if self.session.is_unreadable:
                raise FailedSensorError(_UNREADABLE)
            raise ToolError(
                "the plant left its sensors' range before anything could be learned; start from a model or "
                "a PID that holds it, or set excitation.centre to a command that balances it"
            )

    def _try_first(self, model: Model, length: int, *, is_kept: bool) -> None:
        own = model.design.controller.gain
        model = model.on(self.design.with_settings({"controller.gain": own}))
        self.session.check(model)
        self._try("the earlier best" if is_kept else "the start", model, length)
        if self.best is None and not is_kept:
            raise ToolError(
                f"the start does not hold the plant: {outcome_of(self.tried[-1])}; give one that does, "
                "switch on nearer to the set point, or raise board.trip_error"
            )

    def _check_readable(self) -> None:
        """No search is worth its time for a plant whose readings are no longer numbers."""
        session = self.session
        if (
            session.is_unreadable
            and not session.plant.bring_back()
            and session.look(None, self._supervisor.home) is None
        ):
            raise FailedSensorError(_UNREADABLE)

    def _for(self, method: str) -> Design:
        """The design for a search by this method."""
        controller = self.design.controller
        settings = {
            "controller.method": method,
            "controller.pid": None,
            "controller.gain": controller.gain if method == controller.method else None,
            "controller.gain_margin": min(
                controller.gain_margin * PLAN.caution**self._failures, PLAN.most_gain_margin
            ),
        }
        return self.design.with_settings(settings)

    def _designed(self) -> Model | None:
        session, method = self.session, self.design.controller.method
        method = "auto" if method == "given" else method  # That one is the start.
        if session.plant.pause():
            if session.runs_away or self.best is not None:
                session.warn(
                    "nothing held the plant while a controller was designed, so the actuators rested"
                )
            else:
                session.say("Nothing holds the plant yet, so the actuators rest")
        if method == "auto" and not self.tried:
            with suppress(InputError):
                return self._searched(*self._first_method())
        try:
            return self._searched(method)
        except InputError as error:
            if self.best is None:
                raise
            session.warn(f"tuning ended early, since no further design was found: {error}")
            return None

    def _first_method(self) -> tuple[str, Twin]:
        """One that is found soon, and its twin. An observer damps a resonance that a PID may set ringing."""
        with one_linear_algebra_thread():
            twin = self._source().twin
        is_linear = not twin.signals and all(term.degree <= 1 for term in twin.terms)
        return "observer" if is_linear and not self.design.has_many_controls else "pid", twin

    def _searched(self, method: str, twin: Twin | None = None) -> Model:
        session, number = self.session, len(self.tried) + 1
        rows = sum(map(len, session.recordings))
        session.say(f"Designing controller {number} ({method}) on a twin of {rows:,} rows")
        design, asked = self._for(method), self.design.controller.gain_margin
        if is_cautious := (sought := design.controller.gain_margin) != asked:
            session.say(f"The last one tripped, so this search aims at a gain margin of {sought:.2g}")
        model = training.train(
            design,
            session.recordings,
            seed=self.seed + number - 1,
            progress=lambda _: session.say(),
            assess=False,
            twin=twin,
        )
        if is_cautious:  # It is judged and stored by what the user asked for.
            model = replace(model, design=model.design.with_settings({"controller.gain_margin": asked}))
        try:
            session.check(model)
        except InputError as error:
            if not model.law.repetition:
                raise
            session.warn(f"controller {number} was designed again without repetitive control, since {error}")
            self.design = self.design.with_settings({"repetition": "off"})
            return self._searched(method)
        return model

    def _try(self, name: str, model: Model, length: int) -> None:
        session, before = self.session, self.best
        result, session.source = Measurement(name, model, self._dead_time(model)), name
        self.tried.append(result)
        session.say(f"Trying {name} on the plant")
        with suppress(OutOfBudgetError):
            self._experiments.measure(result, length)
        advantage = result.advantage_over(before) + _shortfall(before) - _shortfall(result)
        self._gain = advantage if result.tasks else math.inf
        # A task that trips every controller is beyond the plant, and no reason for caution.
        has_failed = not result.took_hold or set(result.trips) - set(before.trips if before else ())
        self._failures = self._failures + 1 if has_failed else 0
        if not has_failed:
            self.journal.rounds += 1
        if result.took_hold and advantage > self._behind - PLAN.tie:
            self.best, self._behind = result, max(self._behind - advantage, 0.0)
            self.journal.keep_best(model)
        if self.best is not None:
            self._supervisor.make_fallback(self.best)
        session.say(f"{name.capitalize()}: {outcome_of(result)}")

    def _dead_time(self, model: Model) -> int:
        if seconds := model.training.dead_time:
            return round(min(seconds.values()) / self.design.timing.update)
        if not (recordings := self.session.recordings):
            return 0
        return min(dead_times(recordings, list(self.design.actuators), list(self.design.controls)).values())


def _shortfall(result: Measurement | None) -> float:
    """Where limits slow the steps, the least RMS error may be that of a loop which never settles."""
    if result is None or not has_costly_steps(result.model):
        return 0.0
    design, lookahead = result.model.design, result.model.lookahead
    worst = 0.0
    for run in result.tasks.values():
        steps = list(steps_in(design, run.table, run.errors, 0, lookahead))
        lengths = [step.rows.stop - step.rows.start for step in steps]
        is_cut_short = len(steps) > 1 and 2 * lengths[0] < max(lengths)  # The trial may begin near its end.
        worst = max(worst, shortfall(design, steps[is_cut_short:]))
    return worst


def _nothing_held(tried: list[Measurement], warnings: list[str]) -> str:
    events = [*(f"{each.name}: {outcome_of(each)}" for each in tried), *warnings]
    outcomes = "; ".join(events) or "the budget ran out first"
    return (
        f"no controller held the plant on any task ({outcomes}). Give a larger budget, start from a model or "
        "a PID that holds it, or check that the targets are within the actuators' reach"
    )
