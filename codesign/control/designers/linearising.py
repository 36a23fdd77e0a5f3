"""Feedback-linearising laws: search a family of fits, record under the best, and search again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from codesign.control.designers.family import Choice, Family
from codesign.control.designers.grid import PLAIN, Search
from codesign.control.problem import Problem, Proposal, Use
from codesign.control.search.rig import FINAL_DRAW
from codesign.data import Recording
from codesign.errors import InputError
from codesign.law import Model
from codesign.law.law import Law
from codesign.learn.diagnosis import reasons_for_instability


class _Settings(NamedTuple):
    #: Rounds of closed-loop identification: always, and at most while each leaves this share of the error.
    rounds: int = 1
    most_rounds: int = 4
    gaining: float = 0.7
    #: They run under an earlier designer's law, if the best fit has this many times its error.
    far_worse: float = 10.0
    #: A later round surveys so many horizons beyond the best. Each descends from so many choices.
    further_horizons: int = 3
    descents: int = 2
    #: Of the integration, where fits are only compared.
    tolerance: float = 1e-4
    #: The fits that are kept of each of the last two rounds, and those of them that are tuned.
    kept: int = 3
    starts: int = 2
    #: The share of a steady error that a new integrator removes in a horizon: gentle enough for any start.
    first_integral: float = 0.02
    #: A fit that is not tuned gets the strongest of these that leaves its error within this factor.
    integrals: tuple[float, ...] = (0.1, 0.05, 0.02, 0.005, 0.001)
    harmless: float = 1.05


_SETTINGS = _Settings()


def propose(problem: Problem) -> list[Proposal]:
    # A linear plant needs these only as a start for tuning, where no PID is one.
    has_start = any(each.use is Use.START for each in problem.proposals)
    if not problem.needs_tuning or (problem.is_linear and has_start):
        return []
    fits = [_proposal(problem, Use.FALLBACK, model) for model in _fits(problem)]
    judge = problem.judge(FINAL_DRAW)
    fits.sort(key=lambda each: judge(each.law))
    problem.progress(0.6)
    starts = [_start(problem, each.model) for each in fits[: _SETTINGS.starts]]
    plain = _plain(problem) if fits and problem.rig.is_twin and not problem.is_linear else []
    if not problem.design.controller.integral:
        return [*starts, *fits, *plain]
    gentle = [_with_gentle_integral(each, judge) for each in fits]
    gentle += [_integrating(each, _SETTINGS.first_integral) for each in plain]
    return [*starts, *gentle, *fits, *plain]


def with_integral(model: Model, lookahead: int, integral: np.ndarray) -> Law:
    return replace(model, tuned=replace(model.linearising_law(lookahead), integral=integral)).law


def _proposal(problem: Problem, use: Use, model: Model) -> Proposal:
    return Proposal(use, model, replace(model, design=problem.ideal).law)


def _start(problem: Problem, model: Model) -> Proposal:
    integral = _integral(model, _SETTINGS.first_integral if problem.design.controller.integral else 0.0)
    model = replace(model, design=problem.ideal)
    lookahead = max(problem.tuner.lookahead, model.lookahead)
    return Proposal(Use.START, model, with_integral(model, lookahead, integral))


def _integral(model: Model, share: float) -> np.ndarray:
    """It removes this share of a steady error in a horizon."""
    return -share / model.horizon * model.inverse_input_gain @ (np.eye(len(model.gain)) - model.gain)


def _integrating(fit: Proposal, share: float) -> Proposal:
    model = replace(fit.model, design=fit.law.design)
    return fit._replace(law=with_integral(model, model.lookahead, _integral(model, share)))


def _with_gentle_integral(fit: Proposal, judge: Callable[[Law], float]) -> Proposal:
    """If every one does harm, the gentlest."""
    most = _SETTINGS.harmless * judge(fit.law)
    *stronger, gentlest = (_integrating(fit, share) for share in _SETTINGS.integrals)
    return next((each for each in stronger if judge(each.law) <= most), gentlest)


def _plain(problem: Problem) -> list[Proposal]:
    """A twin that nothing controls may only extrapolate badly. A faultless fit is then a better bet."""
    family = Family(problem.rig.design, [problem.recordings])
    model = family.model(family.nearest(PLAIN))
    if model is None or reasons_for_instability(model, problem.recordings):
        return []
    return [_proposal(problem, Use.LAST_RESORT, model)]


def _fits(problem: Problem) -> list[Model]:
    experiments, rival = list(problem.experiments), next(iter(problem.proposals), None)
    try:
        searches = [_search(problem, experiments, [])]
    except InputError:
        if rival is None:
            raise
        return []
    rival_error = problem.judge(len(experiments))(rival.law) if rival else math.inf
    while (starts := searches[-1].candidates(1)) and _is_worth_another(problem, searches, rival_error):
        problem.progress(min(0.2 + 0.1 * len(searches), 0.55))
        model = searches[-1].family.model(starts[0])
        best = model and _proposal(problem, Use.FALLBACK, model)
        best = rival if searches[-1].cost(starts[0]) > _SETTINGS.far_worse * rival_error else best
        more = best and problem.rig.record_under(best.law, problem.reference, len(experiments), best.model)
        if not more:
            break
        experiments.append(more)
        searches.append(_search(problem, experiments, starts))
    if len(searches) > 1:
        rounds = "1 round" if len(searches) == 2 else f"{len(searches) - 1} rounds"
        problem.notes.append(f"Identified {problem.rig.name} in closed loop too, with dither, in {rounds}.")
    found = (s.family.model(choice) for s in searches[-2:] for choice in s.candidates(_SETTINGS.kept))
    return list({(fit.weights.tobytes(), fit.gain.tobytes()): fit for fit in found if fit}.values())


def _is_worth_another(problem: Problem, searches: Sequence[Search], rival_error: float) -> bool:
    """A plant that is linear and that a PID holds better has nothing more to show."""
    costs, objective = [min(search.costs.values()) for search in searches], problem.tuner.objective
    if objective and not objective.conditions.varies and rival_error < costs[-1]:
        return False
    is_gaining = len(costs) <= _SETTINGS.rounds or costs[-1] < _SETTINGS.gaining * costs[-2]
    return is_gaining and len(costs) <= _SETTINGS.most_rounds


def _search(problem: Problem, experiments: Sequence[Sequence[Recording]], starts: list[Choice]) -> Search:
    # The fits are many, so only those that are kept meet the perturbed twins and an exact integration.
    plant = problem.rig.plants[0]
    rig = replace(problem.rig, plants=(replace(plant, tolerance=max(plant.tolerance, _SETTINGS.tolerance)),))
    judge, family = (
        rig.judge(problem.ideal, problem.reference, len(experiments)),
        Family(problem.rig.design, experiments),
    )
    search = Search(family, lambda model: judge(replace(model, design=problem.ideal).law))
    starts, horizons = [family.nearest(start) for start in starts], family.options["horizon"]
    ends = horizons.index(starts[0].horizon) + _SETTINGS.further_horizons if starts else None
    # The first search only has to give a law to record under, and a third refines the second.
    surveyed = search.survey(ends) if len(experiments) <= len(problem.experiments) + 1 else []
    choices = sorted({*starts, *surveyed[: _SETTINGS.descents]}, key=lambda each: (search.cost(each), each))
    for choice in choices[: _SETTINGS.descents if starts else 1]:
        search.descend(choice)
    problem.trials += search.trials
    return search
