"""The `constraints` section of a model file."""

from typing import Annotated, Any

from pydantic import Field

from codesign.design import Design
from codesign.design.checks import check_known
from codesign.design.document import KeyProblem
from codesign.design.fields import Label, Number, Positive, Section, Whole, between
from codesign.design.terms import MAX_LAG
from codesign.law.constraints import SLOWEST_TAP, Barrier, Constraints, Governor, Tap

_Speeds = tuple[Annotated[Number, Positive], ...]
_Tap = tuple[Label, Annotated[Whole, between(0, MAX_LAG)], Annotated[Whole, between(0, SLOWEST_TAP)], Number]


class _BarrierSection(Section):
    horizon: Annotated[Whole, between(1, 100_000)]
    approach: Annotated[Number, between(0, 1)]
    margin: Annotated[Number, between(0)]
    gains: dict[Label, Number] = Field(default_factory=dict)
    #: The channel, lag, shift and weight of each.
    taps: tuple[_Tap, ...] = Field((), max_length=64)


class _GovernorSection(Section):
    share: Annotated[Number, between(1e-5, 1)]
    smooth: tuple[Annotated[Number, between(0)], ...]
    rise: _Speeds
    fall: _Speeds


class ConstraintsSection(Section):
    barriers: dict[Label, _BarrierSection] = Field(default_factory=dict)
    governor: _GovernorSection | None = None
    overshoot: Number | None = None
    follows_slew: bool = False


def content(own: Constraints) -> dict[str, Any] | None:
    barriers = {name: _barrier_content(each) for name, each in own.barriers.items()}
    parts = {
        "barriers": barriers or None,
        "governor": own.governor and own.governor._asdict(),
        "overshoot": own.overshoot,
        "follows_slew": "true" if own.follows_slew else None,
    }
    return {key: part for key, part in parts.items() if part is not None} or None


def _barrier_content(barrier: Barrier) -> dict[str, Any]:
    taps = [(*tap, weight) for tap, weight in zip(barrier.taps, barrier.weights, strict=True)]
    return barrier._asdict() | {"taps": taps, "weights": None}


def constraints(stored: ConstraintsSection, design: Design) -> Constraints:
    barriers = {name: _barrier(name, section, design) for name, section in stored.barriers.items()}
    governor = Governor(**dict(stored.governor)) if stored.governor else None
    if governor and {*map(len, governor[1:])} != {len(design.controls)}:
        raise KeyProblem(("constraints", "governor"), "give one speed for each controlled variable")
    own = Constraints(barriers, governor, stored.overshoot, stored.follows_slew)
    for key in own.lacking(design):
        raise KeyProblem(
            ("design", *key.split(".")),
            "the model was not fitted for this; take it out here and give it with --set, or train again",
        )
    return own


def _barrier(name: str, stored: _BarrierSection, design: Design) -> Barrier:
    taps, key = tuple(Tap(*row[:3]) for row in stored.taps), ("constraints", "barriers", name)
    check_known(key, name, design.sensors, "a sensor")
    for each in (*stored.gains, *(tap.channel for tap in taps if tap.lag)):
        check_known(key, each, design.actuators, "an actuator")
    for tap in taps:
        check_known(key, tap.channel, design.channels, "a sensor or an actuator")
    weights = tuple(row[3] for row in stored.taps)
    return Barrier(stored.horizon, stored.approach, stored.margin, stored.gains, taps, weights)
