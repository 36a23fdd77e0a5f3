"""The search: develop the designers' proposals in closed loop, and choose one in fixed point."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from codesign.control.constraints.governor import creep_on_the_tasks, has_costly_steps
from codesign.control.frequency.loop import loop_at
from codesign.control.problem import Problem, Proposal, Use, nothing_fits
from codesign.control.search.candidate import (
    CAPTURES,
    USUALLY_CAPTURED,
    WORKS_BELOW,
    Candidate,
    best_of,
    switched_on,
)
from codesign.control.search.explanation import explained
from codesign.control.search.finish import (
    as_model,
    core_within_limits,
    is_near_rest,
    is_too_slow,
    spare_integral,
    with_handover,
    with_steady_start,
)
from codesign.control.search.gain_margin import ANY_REDUCTION, with_gain_margin
from codesign.control.search.integral import with_working_integral
from codesign.control.search.loops import CLEARANCE, margin_penalty
from codesign.control.search.objective import Evaluation, Objective
from codesign.control.search.repetition import with_repetition
from codesign.control.search.rig import FINAL_DRAW, LENGTHS
from codesign.control.search.structure import size_of
from codesign.control.search.tuner import EFFORT
from codesign.design.controller import MAX_TERMS
from codesign.gateware.core import Core
from codesign.law import Model
from codesign.law.law import Law

#: The tasks' share in the choice, and the factor by which a clearance is more than it must be.
_OF_TASKS, _MET = 0.7, 1 + CLEARANCE.softness
#: A linear design is given nonlinear parts if it leaves this share of the best law's error at a set point.
_PROMISING = 0.92
#: An undisturbed loop may have this many times the error that noise explains. More has this share in the
#: choice, up to this factor.
_CALM, _OF_UNREST, _MOST_UNREST = 1.5, 0.15, 10.0


def chosen(problem: Problem) -> Model:
    """Of the problem's proposals."""
    final = [proposal.model for proposal in problem.proposals if proposal.use is Use.FINAL]
    return final[0] if final else _Search(problem).model()


class _Search:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.rig, self.tuner = problem, problem.rig, problem.tuner
        self.design, self.reference = self.rig.design, problem.reference
        #: Beside the constant.
        self.most_features = (self.design.controller.selection.max_terms or MAX_TERMS) - 1
        self._objectives: dict[tuple[Objective, int], Objective] = {}
        self._best_of = partial(best_of, extrapolates=self.rig.extrapolates)

    def model(self) -> Model:
        problem, best = self.problem, self._completed(self._best())
        best = with_repetition(
            best, problem, lambda other: (c := self._candidate(other)) and self._completed(c)
        )
        dead_time = {name: n * self.design.timing.update for name, n in problem.dead_times.items()}
        facts = replace(best.model.training, dead_time=dead_time)
        best = best._replace(model=replace(best.model, training=facts, method=self.design.controller.method))
        trials = problem.trials + self.tuner.runs
        return explained(best, trials, self.rig, self.reference, problem.recordings, problem.notes)

    def _completed(self, best: Candidate) -> Candidate:
        if best.cost < math.inf:  # It was tuned.
            asked = self.design.controller.gain_margin
            pids = [p for p in self._proposed(Use.CANDIDATE) if not p.form and p.law is not best.proposal.law]
            best = with_gain_margin(
                best, asked, self.problem.source, self._retuned, map(self._candidate, pids)
            )
        return self._finished(best)

    def _proposed(self, use: Use) -> list[Proposal]:
        return [proposal for proposal in self.problem.proposals if proposal.use is use]

    def _best(self) -> Candidate:
        """The best in fixed point, on a fresh run, of those that take hold at the most switch-ons."""
        candidates = self._developed(self._proposed(Use.START) if self.problem.needs_tuning else [])
        self.problem.progress(0.9)
        candidates += filter(None, map(self._candidate, self._proposed(Use.CANDIDATE)))
        if not self.problem.is_linear and (best := self._best_of(candidates)):
            candidates += self._combined(best)
        # A twin that is left to itself may go where the recordings say nothing, so a few misses mean little.
        enough = USUALLY_CAPTURED if self.rig.is_twin else CAPTURES
        if all((candidate.captured or 0) < enough for candidate in candidates):
            candidates += self._fallbacks(lacking_integral=False)
            if not any(
                (c.captured or 0) >= USUALLY_CAPTURED and c.error < 2 * WORKS_BELOW for c in candidates
            ):
                candidates += self._fallbacks(lacking_integral=True)
        best, untried = self._best_of(candidates), self._proposed(Use.LAST_RESORT)
        if untried and (best is None or self._is_poor(best)):
            proposal = next((each for each in untried if self._as_it_is(each)), untried[-1])
            return Candidate(self._as_it_is(proposal) or proposal.model, proposal, math.inf, math.inf, None)
        if best is None:
            raise nothing_fits(self.design)
        return best

    def _developed(self, starts: list[Proposal]) -> list[Candidate]:
        """Only the most promising is developed, unless another beats all that became of it."""
        laws = self.tuner.developed([start.law for start in starts], self.most_features)
        tried = [(place, self._candidate(starts[place]._replace(law=law))) for place, law in laws]
        candidates = [candidate for _, candidate in tried if candidate]
        best = self._best_of(candidates)
        if best and any(candidate is best and place != laws[0][0] for place, candidate in tried):
            candidates += self._developed([best.proposal])
        return candidates

    def _combined(self, best: Candidate) -> list[Candidate]:
        """A linear design that holds better in mid-range gets the best law's curves, and products."""
        to_beat = _PROMISING * self.rig.holding(best.proposal.law, self.reference)
        for proposal in self.problem.proposals:
            if not proposal.straightened or self.rig.holding(proposal.law, self.reference) > to_beat:
                continue
            for law in proposal.straightened(best.proposal.law.curves):
                first = self._candidate(plain := Proposal(Use.CANDIDATE, proposal.model, law))
                if first and (first.captured or 0) >= (best.captured or 0):
                    stages = (plain._replace(law=stage) for stage in self.tuner.with_nonlinear_parts(law)[1:])
                    return [first, *filter(None, map(self._candidate, stages))]
        return []

    def _fallbacks(self, *, lacking_integral: bool) -> list[Candidate]:
        proposals = [p for p in self._proposed(Use.FALLBACK) if p.law.lacks_integral == lacking_integral]
        return list(filter(None, map(self._untuned_candidate, proposals)))

    def _retuned(self, proposal: Proposal, margin: float) -> Candidate | None:
        self.problem.progress(0.95)
        law = self.tuner.for_gain_margin(proposal.law, margin, proposal.form and proposal.form.tune)
        return self._candidate(proposal._replace(law=law)) if law else None

    def _is_poor(self, candidate: Candidate) -> bool:
        """It does not control; or tuning came to nothing, and what was fitted often fails to take hold."""
        is_tuned, takes_hold = (
            candidate.proposal.use is not Use.FALLBACK,
            (candidate.captured or 0) >= USUALLY_CAPTURED,
        )
        error = candidate.error
        if is_tuned and takes_hold and (self.problem.source.is_linear or has_costly_steps(candidate.model)):
            # A probe's moves may be quicker than the plant can make under any law.
            error = min(error, self.rig.holding(candidate.proposal.law, self.reference))
        if is_tuned and (takes_hold or not self.reference.is_moving):
            # Disturbances alone may exceed an amplitude that is small beside the spread of the recordings.
            spreads = [
                np.concatenate([part.channels[name] for part in self.problem.recordings]).std()
                for name in self.design.controls
            ]
            error /= max(1.0, min(spreads / self.reference.amplitude))
        return not (is_tuned or takes_hold) or error > 2 * WORKS_BELOW

    def _candidate(self, proposal: Proposal) -> Candidate | None:
        objective, law = self.tuner.objective or self.tuner.observe_with(proposal.law), proposal.law
        if objective is None:
            return self._untuned_candidate(proposal)
        is_asked = proposal.form and len(self.problem.proposals) == 1
        while True:
            law = law if law.state else with_working_integral(law, objective)
            plain = as_model(proposal.model, law, objective, self.problem.recordings)
            model = self.problem.constrained(plain)
            core = core_within_limits(model)
            if core is not None and (is_asked or not self._is_over_budget(law, core)):
                break
            if proposal.form or (smaller := self._smaller(law, core)) is None:
                return None
            law = smaller
        # The objective's run leaves no time for moves that a limit slows, so only the tasks meet those.
        free = core if model.constraints == plain.constraints else core_within_limits(plain) or core
        result = self._final_objective(objective, core.latency_clocks).evaluate(plain.law, core=free)
        hundredths = 100 * core.latency_clocks / self.design.timing.period_clocks
        price = EFFORT.price * size_of(law) + EFFORT.price_of_latency * hundredths + self.tuner.doubt(law)
        price += self._unrest(law, result) if result and free is core else 0.0
        cost = math.inf if result is None else self._cost(result, core) + price
        settling = objective.conditions.settling
        return switched_on(model, proposal._replace(law=law), cost, self.rig, self.reference, settling)

    def _final_objective(self, tuning: Objective, clocks: int) -> Objective:
        """Between the real converters, and on fresh noise."""
        if (tuning, clocks) not in self._objectives:
            arguments = self.design, self.reference, tuning.conditions, FINAL_DRAW, clocks
            self._objectives[tuning, clocks] = Objective(self.rig, *arguments)
        return self._objectives[tuning, clocks]

    def _cost(self, result: Evaluation, core: Core) -> float:
        """Tuning looks at much that may happen, and aims past the margins. This goes by what is asked."""
        errors = _OF_TASKS * self.rig.on_the_tasks(core, self.reference) + (1 - _OF_TASKS) * result.errors
        errors += creep_on_the_tasks(core.model, self.rig)
        return errors + margin_penalty(result.clearances * _MET, CLEARANCE.weight)[0]

    def _unrest(self, law: Law, result: Evaluation) -> float:
        """For more error than the noise explains, with nothing to disturb it: a limit cycle, or an offset."""
        if not self.design.controller.integral or any(each.levels for each in self.design.actuators.values()):
            return 0.0
        excess = self.rig.holding(law, self.reference, disturbed=False) / (_CALM * result.of_noise)
        return _OF_UNREST * math.log(np.clip(excess, 1, _MOST_UNREST))

    def _is_over_budget(self, law: Law, core: Core) -> bool:
        return len(law.features) - 1 > self.most_features or is_too_slow(core)

    def _smaller(self, law: Law, core: Core | None) -> Law | None:
        if core is not None and is_too_slow(core):
            # The same law without its curves is a candidate too.
            return None if law.curves else self.tuner.quicker(law, self.most_features)
        most = (len(law.features) - 1) * 3 // 4 if core is None else MAX_TERMS
        smaller = self.tuner.shrunk(law, min(most, self.most_features))
        return smaller if smaller and len(smaller.features) < len(law.features) else None

    def _untuned_candidate(self, proposal: Proposal) -> Candidate | None:
        """It ranks after every tuned law that takes hold as often."""
        if (model := self._as_it_is(proposal)) is None:
            return None
        return switched_on(model, proposal, math.inf, self.rig, self.reference, LENGTHS.settling)

    def _as_it_is(self, proposal: Proposal) -> Model | None:
        """For the real converters. None if its core is beyond the design's limits."""
        law = proposal.law
        model = replace(proposal.model, design=self.design, tuned=law if law.is_tuned else None)
        return None if (core := core_within_limits(model)) is None or is_too_slow(core) else model

    def _finished(self, best: Candidate) -> Candidate:
        """With its rate for learning on the chip, and a bumpless start if that does no harm."""
        objective, law = self.tuner.objective, best.proposal.law
        if objective is None or not law.is_tuned or best.captured is None:
            return best
        # A loop that a lower gain would lose has a plant that runs away while its command is wrong.
        is_safe = (
            is_near_rest(self.design, objective)
            or not self.rig.is_twin
            or loop_at(law, objective.conditions.responses[0][0]).margins.gain_reduction_margin
            > ANY_REDUCTION
        )
        law = replace(law, spare_integral=spare_integral(law, best.model, objective))
        best, settling = best._replace(model=replace(best.model, tuned=law)), objective.conditions.settling
        trial = self.rig, self.reference, settling
        is_open = is_safe and not best.model.constraints.governor
        if (gradual := with_steady_start(best.model, law, *trial) if is_open else law) is law:
            gradual = with_handover(law, *trial, is_safe=is_safe)
        model = replace(best.model, tuned=gradual)
        if gradual is law or (core := core_within_limits(model)) is None or is_too_slow(core):
            return best
        other = switched_on(
            model, best.proposal._replace(law=gradual), best.cost, self.rig, self.reference, settling
        )
        return self._best_of([other._replace(error=best.error), best]) or best
