"""A law that has been tried at many switch-ons, and the choice among such."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from codesign.control.problem import Proposal
from codesign.control.search.references import Reference
from codesign.control.search.rig import FINAL_DRAW, Rig
from codesign.law import Model

#: A loop whose error is above this share of the target's amplitude is not under control.
WORKS_BELOW = 0.1
#: How many switch-ons a candidate is tried at. If fewer than the second take hold, the user is warned.
CAPTURES, USUALLY_CAPTURED = 24, 18
#: As a share of the error.
_PRICE_OF_A_MISS = 0.02


class Candidate(NamedTuple):
    #: For the real converters, and the proposal as it has become.
    model: Model
    proposal: Proposal
    #: The objective of tuning, with the complexity penalty; and the RMS error on a probe, in amplitudes.
    cost: float
    error: float
    #: The switch-ons at which it took hold. None for a design that was not tried.
    captured: int | None


def switched_on(
    model: Model, proposal: Proposal, cost: float, rig: Rig, reference: Reference, settling: int
) -> Candidate:
    """A law with its error on a fresh probe, and how often it takes hold."""
    law = proposal.law
    error = rig.judge(law.design, reference, FINAL_DRAW)(law)
    # What the disturbances leave says nothing of whether it took hold.
    errors = rig.switch_ons(law.within(model.constraints), reference, CAPTURES, settling, disturbed=False)
    captured = int(np.count_nonzero(errors < max(10 * min(error, WORKS_BELOW), 0.05)))
    return Candidate(model, proposal, cost, error, captured)


def best_of(candidates: Sequence[Candidate], *, extrapolates: bool = False) -> Candidate | None:
    """The cheapest of those that take hold most often. Where all miss some, a few more misses are chance.

    A twin that `extrapolates` misses a few that the plant would not, so there they only have a price.
    """
    # A law that never controls well always comes near its usual error, which is no merit.
    least = min((candidate.error for candidate in candidates if candidate.captured), default=math.inf)
    candidates = [
        candidate for candidate in candidates if candidate.error <= max(2 * WORKS_BELOW, 10 * least)
    ]
    fewest = min((CAPTURES - (candidate.captured or 0) for candidate in candidates), default=0)
    chance = math.sqrt(fewest)
    allowed = fewest + round(max(chance, min(2 * chance, CAPTURES - USUALLY_CAPTURED - fewest)))
    # A trial may also end before a slow step has.
    if extrapolates or any(each.model.constraints.slow_steps(each.model.design) for each in candidates):
        allowed = max(allowed, CAPTURES - USUALLY_CAPTURED)
    reliable = [candidate for candidate in candidates if CAPTURES - (candidate.captured or 0) <= allowed]
    price = _PRICE_OF_A_MISS * extrapolates
    return min(
        reliable, key=lambda each: (each.cost - price * (each.captured or 0), each.error), default=None
    )
