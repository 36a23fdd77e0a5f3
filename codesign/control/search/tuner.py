"""Tuning laws in closed loop, with all the features and curves that pay."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from codesign.control.search.conditions import observe
from codesign.control.search.descent import Tuned, tuned
from codesign.control.search.objective import Objective
from codesign.control.search.references import Reference
from codesign.control.search.rig import Rig
from codesign.control.search.structure import (
    beside_linear_feedback,
    extensions_for,
    lookahead_for,
    multiplies_channels,
    nonlinear_extensions,
    pruned,
    recent_samples,
    size_of,
    slowest_products,
    with_features,
)
from codesign.design import Design
from codesign.law.law import Law
from codesign.law.model import within_preview


class Effort(NamedTuple):
    """How far tuning goes."""

    #: Iterations: to tell starts apart, to tell whether an extension pays, and to converge.
    rough: int = 5
    trial: int = 2
    full: int = 12
    #: The complexity penalty: a multiplication must take this share off the error. A twin's errors are
    #: partly its own, so there it must take more.
    price: float = 0.002
    price_on_twin: float = 0.006
    #: There, a law that multiplies readings or commands together must take this share off too.
    doubt: float = 0.15
    #: Each hundredth of the update period that the core takes must take this share off the error. A curve
    #: adds many clocks, which a fast plant needs for sharing multipliers and a slow one never misses.
    price_of_latency: float = 0.03
    #: After so many runs no more extensions are tried, which bounds the time for many actuators.
    most_runs: int = 4000
    #: Pruning that does not pay is tried again at a price this many times lower, down to the second.
    cheaper: float = 4
    cheapest: float = 20


EFFORT = Effort()


class Tuner:
    """Keeps the objective, which can be set up only once some law holds the plant."""

    def __init__(self, rig: Rig, ideal: Design, reference: Reference, dead_time: int) -> None:
        self.rig, self.ideal, self.reference = rig, ideal, reference
        self.response_time = dead_time + 2
        wanted = max(lookahead_for(self.response_time), rig.design.controller.horizon or 0)
        self.lookahead = within_preview(ideal, wanted)
        self.objective: Objective | None = None
        self._price = EFFORT.price_on_twin if rig.is_twin else EFFORT.price
        self._earlier_runs = 0

    @property
    def runs(self) -> int:
        return self._earlier_runs + (self.objective.runs if self.objective else 0)

    def observe_with(self, law: Law) -> Objective | None:
        """Measure the plant under this law, and keep the result unless it covers fewer working points."""
        conditions = observe(self.rig, law, self.reference, self.response_time)
        known = len(self.objective.conditions.responses[0]) if self.objective else 0
        if conditions and (conditions.is_complete or len(conditions.responses[0]) >= known):
            self._earlier_runs = self.runs
            self.objective = Objective(self.rig, self.ideal, self.reference, conditions)
        return self.objective

    def developed(self, starts: Sequence[Law], most_features: int) -> list[tuple[int, Law]]:
        """What became of the starts, by place, the most promising first. Its plainer stages follow it."""
        for law in starts:
            if self.objective is None or not self.objective.conditions.is_complete:
                self.observe_with(law)
        objective = self.objective
        if objective is None:
            return []
        results = [tuned(objective, recent_samples(law, objective) or law, EFFORT.rough) for law in starts]
        held = [place for place, result in enumerate(results) if result.cost < np.inf]
        if not held:
            return []
        best, *others = sorted(held, key=lambda place: self._priced(results[place]))
        if not objective.conditions.is_complete:
            objective = self.observe_with(results[best].law) or objective
        stages = [self._converged(objective, results[best].law, most_features)]
        for extend in extensions_for(self.ideal):
            extended = extend(stages[-1].law, objective) if self.runs < EFFORT.most_runs else None
            result = extended and tuned(objective, extended, EFFORT.trial)
            if result and self._is_promising(stages[-1], result):
                result = self._converged(objective, result.law, most_features)
                stages += [result] if self._priced(result) < self._priced(stages[-1]) else []
        return [(best, stage.law) for stage in stages[::-1]] + [
            (place, results[place].law) for place in others
        ]

    def with_nonlinear_parts(self, law: Law) -> list[Law]:
        """A linear design as it is, and after each addition that pays. Its linear feedback stays."""
        objective = self.objective
        if objective is None or (cost := objective.evaluate(law)) is None:
            return []
        stages = [Tuned(law, cost.cost)]
        for extend in (lambda law, _: law, *nonlinear_extensions(self.ideal)):
            if extended := extend(stages[-1].law, objective):
                result = tuned(objective, extended, EFFORT.rough, beside_linear_feedback(extended))
                stages += [result] if self._priced(result) < self._priced(stages[-1]) - self._price else []
        return [stage.law for stage in stages]

    def for_gain_margin(
        self, law: Law, margin: float, tune: Callable[[Objective, Law], Law] | None
    ) -> Law | None:
        """The same features, tuned for this margin."""
        if self.objective is None:
            return None
        objective = Objective(self.rig, self.ideal, self.reference, self.objective.conditions)
        objective.aim_at(margin, law)
        law = tune(objective, law) if tune else tuned(objective, law, EFFORT.full).law
        self._earlier_runs += objective.runs
        return law

    def shrunk(self, law: Law, most_features: int) -> Law | None:
        """With no more than this many features."""
        return self._converged(self.objective, law, most_features).law if self.objective else None

    def quicker(self, law: Law, most_features: int) -> Law | None:
        """Its slowest products are taken a sample earlier, so that they are made between updates."""
        slowest = slowest_products(law)
        if self.objective is None or not slowest:
            return None
        law = with_features(law, [feature.delayed(1) for feature in slowest]) or law
        without = pruned(tuned(self.objective, law, 1), 0.0, len(law.features), slowest)
        return without and self._converged(self.objective, without, most_features).law

    def doubt(self, law: Law) -> float:
        """The price of cancelling a twin's products, which the plant has only where the recordings went."""
        return EFFORT.doubt * (self.rig.is_twin and multiplies_channels(law))

    def _converged(self, objective: Objective, law: Law, most_features: int) -> Tuned:
        """Tuned, and without the features that do not pay."""
        result, price = tuned(objective, law, EFFORT.full), self._price
        slack = np.log1p(self.ideal.controller.selection.slack or 0)
        while price > self._price / EFFORT.cheapest and (smaller := pruned(result, price, most_features)):
            other = tuned(objective, smaller, EFFORT.rough)
            is_too_large = len(result.law.features) - 1 > most_features and other.cost < np.inf
            if is_too_large or self._priced(other) < self._priced(result) + slack:
                return other
            price /= EFFORT.cheaper  # The features were worth more than they seemed to be.
        return result

    def _is_promising(self, before: Tuned, after: Tuned) -> bool:
        """A first step shows about half of what an extension can do, and pruning will halve its size."""
        return before.cost - after.cost > self._price * (2 + (size_of(after.law) - size_of(before.law)) / 3)

    def _priced(self, result: Tuned) -> float:
        return result.cost + self._price * size_of(result.law) + self.doubt(result.law)
