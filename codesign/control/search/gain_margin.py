"""From the design for the usual gain margin to the one for the margin that is asked for.

A search with a soft penalty may end anywhere, the more so when the margin cannot be had. So every request
follows the same series of retunings, and only decides where that stops. More can then never give less.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from codesign.control.assessment import MARGIN_MET, working_loops
from codesign.control.problem import Proposal
from codesign.control.search.candidate import USUALLY_CAPTURED, Candidate
from codesign.control.search.finish import core_within_limits
from codesign.control.search.loops import USUAL_GAIN_MARGIN
from codesign.control.source import Source
from codesign.linear.margins import Margins, worst_margins

#: The margins that are tuned for in turn, from 1.19 to 22.6.
_AIMS = tuple(USUAL_GAIN_MARGIN * 2 ** (step / 4) for step in range(-3, 15))
#: The series ends after so many retunings in a row that raise the margin by less than this factor.
_PATIENCE, _PROGRESS = 3, 1.02
#: What a wider gain margin may cost, unless it was worse to begin with.
_PEAK_SENSITIVITY, _GAIN_REDUCTION_MARGIN = 3.0, 1.25
#: A gain reduction margin that is as good as unlimited.
ANY_REDUCTION = 20.0

#: Tunes a law for a gain margin. None if that loses the plant, or fits no core.
Retune = Callable[[Proposal, float], Candidate | None]


class _Measured(NamedTuple):
    candidate: Candidate
    #: The worst at the working points where it settles, and how many those are.
    margins: Margins
    settled: int


def with_gain_margin(
    usual: Candidate, asked: float, plant: Source, retune: Retune, spares: Iterable[Candidate | None]
) -> Candidate:
    """The first in the series that has the margin, or else the one that comes nearest.

    A series may end early at a local minimum. Those of the `spares` then follow it.
    """
    first = _measured(usual, plant)
    if first is None:
        return usual

    if first.margins.gain_margin < MARGIN_MET * asked:
        best, others = (
            _widened(first, asked, plant, retune),
            iter(spares if asked > USUAL_GAIN_MARGIN else ()),
        )
        while best.margins.gain_margin < MARGIN_MET * asked and (
            spare := _measured(next(others, None), plant)
        ):
            best = _wider(best, _widened(spare, asked, plant, retune), first)
        return best.candidate
    best = first
    for aim in (aim for aim in reversed(_AIMS) if asked <= aim < USUAL_GAIN_MARGIN):
        other = _measured(retune(best.candidate.proposal, aim), plant)
        if not (other and _holds_as_well(other, first)) or other.margins.gain_margin < MARGIN_MET * asked:
            break
        best = other if other.margins.gain_margin < best.margins.gain_margin else best
    return best.candidate


def first_with_gain_margin(
    usual: Candidate, asked: float, plant: Source, gentler: Iterable[Candidate | None]
) -> Candidate:
    """The same, where the series is of other designs and not of retunings."""
    best = first = _measured(usual, plant)
    if best is None or first is None or best.margins.gain_margin >= MARGIN_MET * asked:
        return usual
    for candidate in gentler:
        best = _wider(best, _measured(candidate, plant), first)
        if best.margins.gain_margin >= MARGIN_MET * asked:
            break
    return best.candidate


def _widened(first: _Measured, asked: float, plant: Source, retune: Retune) -> _Measured:
    best, idle = first, 0
    for aim in _AIMS:
        margin = best.margins.gain_margin
        if margin >= MARGIN_MET * asked or idle == _PATIENCE:
            break
        if margin < MARGIN_MET * aim:
            best = _wider(best, _measured(retune(best.candidate.proposal, aim), plant), first)
            idle = 0 if best.margins.gain_margin > _PROGRESS * margin else idle + 1
    return best


def _wider(best: _Measured, other: _Measured | None, first: _Measured) -> _Measured:
    if other is None or not (_holds_as_well(other, first) and _is_robust(other.margins, first.margins)):
        return best
    return other if other.margins.gain_margin > best.margins.gain_margin else best


def _measured(candidate: Candidate | None, plant: Source) -> _Measured | None:
    """As they will be reported. Only the usual design is the same for any stated K and multipliers."""
    if candidate is None:
        return None
    model, stated = candidate.model, plant.design
    if stated.controller.gain_margin != USUAL_GAIN_MARGIN:
        settings = {"core.multipliers": stated.core.multipliers, "controller.gain": stated.controller.gain}
        model = model.on(model.design.with_settings(settings))
    core = core_within_limits(model)
    loops = working_loops(core, plant.plants[0]) if core else []
    return _Measured(candidate, worst_margins(loops), len(loops)) if loops else None


def _holds_as_well(other: _Measured, first: _Measured) -> bool:
    """Where no lower gain loses the plant, a switch-on that is missed is only slow."""
    can_be_lost = first.margins.gain_reduction_margin < ANY_REDUCTION
    took_hold, takes_hold = ((each.candidate.captured or 0) >= USUALLY_CAPTURED for each in (first, other))
    return other.settled >= first.settled and (takes_hold or not (can_be_lost and took_hold))


def _is_robust(margins: Margins, first: Margins) -> bool:
    """Whether the other margins are still sound, or no worse than at first."""
    is_damped = margins.peak_sensitivity <= max(_PEAK_SENSITIVITY, first.peak_sensitivity)
    return is_damped and margins.gain_reduction_margin >= min(
        _GAIN_REDUCTION_MARGIN, first.gain_reduction_margin
    )
