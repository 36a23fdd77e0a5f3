"""The one law. Every controller is a case of it, in floating point and physical units."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from codesign.design import Design, Name, Signal, Term
from codesign.law.constraints import Constraints, RateLimit, rate_limit
from codesign.law.curve import Curve
from codesign.law.features import signals_used, sum_lines
from codesign.law.lock import Lock
from codesign.law.repetition import Repetition
from codesign.units import digits_for

#: The longest time over which a command passes from rest to the law, in updates.
LONGEST_HANDOVER = 1024
#: Enough updates to take the bump out of the first command, and too few to slow a loop.
BRIEF_HANDOVER = 4
#: Almost any loop stands this share more of integral action.
SPARE_INTEGRAL = 0.25
#: A state holds 2**this spans of the DAC, either way.
STATE_SPAN_BITS = 3
#: What rounding leaves of a constant that has cancelled, as a share of the other weights.
CANCELLED = 1e-11
#: Gives a state that integrates a steady value.
_LEAK = 1e-6
#: A handover so slow that the integrator takes it up unseen.
_LASTING = 1 << 24

#: In its equations: of a command's weights, and of a state's, whose poles may lie close to 1.
_DIGITS, _POLE_DIGITS = 4, 6
_ONE = Term()

#: Terms or features, each with its weight in every row.
Columns = Iterable[tuple[Term, np.ndarray]]


class State(NamedTuple):
    """x(i+1) = a x(i) + b inputs(i), and c x(i) is added to the commands. Each x is held between -1 and 1.

    The inputs are features, and the first is the constant. They may hold the command just applied, which is
    an observer's anti-windup. Where that is not enough, x(i+1) also gets `windup` times each command as
    applied less as wanted.
    """

    inputs: tuple[Term, ...]
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    windup: np.ndarray | None = None


class TargetWeights(NamedTuple):
    """Of the target `lookahead` updates ahead and of the present one, in the paper's laws.

    They stand apart from the features because learning on the chip gets its error from them.
    """

    ahead: np.ndarray
    now: np.ndarray


@dataclass(frozen=True, eq=False)
class Law:
    """u(i) = clip(weights features(i) + c x(i) + z(i)),   z(i+1) = z(i) + integral (y(i) - target(i)).

    The first feature is the constant 1. A channel or a target by itself is measured from the middle of its
    range, which is what its converter's code holds. The rest are signals and products.

    x is the linear `state`. z stands still while it would push a saturated command further. Both are zero
    while control is off. The law sees a channel that has a curve through that curve, and its target too; an
    actuator gets its curve's inverse of the result. That straightens a plant whose gain varies.
    Its `repetition` corrects the targets before all that. Its `lock` searches until it can take over.
    """

    design: Design = field(repr=False)
    features: tuple[Term, ...]
    #: Both have a row for each actuator.
    weights: np.ndarray
    integral: np.ndarray
    #: How many updates ahead the targets are given. `y_target[n]` is n updates before the newest.
    lookahead: int
    signals: Mapping[str, Signal] = field(default_factory=dict)
    state: State | None = None
    curves: Mapping[str, Curve] = field(default_factory=dict)
    #: At switch-on the command starts from rest, and passes to the law's with this time constant in
    #: updates, a power of two. With 0 it jumps.
    handover: int = 0
    #: Whether it starts as if it had held the plant where that is, with the resting command. A governed law
    #: `starts_steady` too. Any other starts from its working point.
    steady_start: bool = False
    #: In models of format 2, the handover does not wait for the first targets after a reset.
    early_handover: bool = False
    #: How much more integral action the margins have room for, as a share. Learning on the chip takes it.
    spare_integral: float = SPARE_INTEGRAL
    target_weights: TargetWeights | None = None
    repetition: Repetition | None = None
    lock: Lock | None = None
    #: A model gives its own to its law.
    constraints: Constraints = field(default_factory=Constraints)

    @property
    def is_tuned(self) -> bool:
        """Whether it is any other than the paper's, which follows from a prediction alone."""
        return self.target_weights is None

    @property
    def starts_steady(self) -> bool:
        return self.steady_start or self.constraints.governor is not None

    @property
    def has_integral(self) -> bool:
        """In its integrator, or as a pole at 1 of its state."""
        poles = np.linalg.eigvals(self.state.a) if self.state else np.zeros(0)
        return bool(self.integral.any() or (abs(poles - 1) < 1e-6).any())

    @property
    def lacks_integral(self) -> bool:
        """It has none, and the design asks for one."""
        return self.design.controller.integral and not self.has_integral

    @property
    def operands(self) -> tuple[Term, ...]:
        """The features, and then the state's inputs."""
        return self.features + (self.state.inputs if self.state else ())

    def parts_of(self, factor: Name) -> dict[Name, float]:
        """The samples of channels and targets that a factor is a sum of."""
        if factor.name not in self.signals:
            return {factor: 1.0}
        parts = self.signals[factor.name].parts
        return {Name(name, lag + factor.lag): weight for (name, lag), weight in parts.items()}

    def samples_in(self, features: Iterable[Term]) -> set[Name]:
        factors = dict.fromkeys(factor for feature in features for factor in feature.factors)
        return {part for factor in factors for part in self.parts_of(factor)}

    def reads_present_command(self, features: Iterable[Term]) -> bool:
        """Only the state may, since a command cannot depend on itself."""
        return any(name in self.design.actuators and lag == 0 for name, lag in self.samples_in(features))

    @cached_property
    def adaptable(self) -> np.ndarray:
        """For each feature, whether learning on the chip may change its weights."""
        actuators = self.design.actuators
        return np.array([not any(n in actuators for n, _ in self.samples_in([f])) for f in self.features])

    @property
    def depth(self) -> int:
        """How many samples back it reaches."""
        return max((lag for _, lag in self.samples_in(self.operands)), default=0)

    @cached_property
    def warm_up(self) -> int:
        """The updates after a reset for which a tuned law rests, until it has the samples that it needs.

        A handover takes its offset in the last of them, so it needs its targets an update sooner.
        """
        if not (unfilled := self.longest_unfilled):
            return 0
        targets = set(map(target_of, self.design.controls))
        is_late = any(name in targets and lag >= unfilled for name, lag in self.samples_in(self.features))
        waits = is_late and self.handover and not self.early_handover
        return unfilled + bool(waits or self.starts_steady)

    @cached_property
    def longest_unfilled(self) -> int:
        """After a reset, a tuned law has its readings in so many updates. The last target stands in for any
        older than this."""
        lags = [lag for name, lag in self.samples_in(self.operands) if name in self.design.sensors]
        return max([0, *lags]) + 1 if self.is_tuned else 0

    def centre(self, feature: Term) -> float:
        """What a feature is measured from."""
        return self._middles.get(feature.factors[0].name, 0.0) if feature.degree == 1 else 0.0

    @cached_property
    def _middles(self) -> dict[str, float]:
        return middles(self.design)

    @property
    def feedback(self) -> np.ndarray:
        """How far each command soon moves for a change in each controlled variable, at the most."""
        if self.target_weights is not None:
            return abs(self.target_weights.ahead)

        def of_controls(features: Iterable[Term], weights: np.ndarray) -> np.ndarray:
            lone = [feature.factors[0].name if feature.degree == 1 else "" for feature in features]
            return abs(weights) @ [[name == control for control in self.design.controls] for name in lone]

        through_state = abs(self.state.c) @ of_controls(self.state.inputs, self.state.b) if self.state else 0
        return of_controls(self.features, self.weights) + abs(self.integral) + through_state

    @property
    def command_feedback(self) -> float:
        """The most of a steady command that its features feed back. At 1 they are an integrator."""
        parts = [self.parts_of(f.factors[0]) if f.degree == 1 else {} for f in self.features]
        shares = [
            [
                sum(weight for (name, _), weight in part.items() if name == each)
                for each in self.design.actuators
            ]
            for part in parts
        ]
        return float(np.linalg.eigvals(self.weights @ shares).real.max())

    def in_terms(self, features: Iterable[Term], weights: np.ndarray) -> dict[Term, np.ndarray]:
        """Weighted features as weighted terms, which are not measured from any middle."""
        columns = dict(zip(features, weights.T, strict=True))
        return columns | {_ONE: columns[_ONE] - weights @ list(map(self.centre, columns))}

    @property
    def columns(self) -> dict[Term, np.ndarray]:
        return self.in_terms(self.features, self.weights)

    def on(self, design: Design, more: Columns = ()) -> "Law":
        """The same law between another design's converters, with `more` weighted terms added."""
        features, weights = _in_features(design, self.signals, [*self.columns.items(), *more])
        if state := self.state:
            inputs, b = _in_features(design, self.signals, self.in_terms(state.inputs, state.b).items())
            state = state._replace(inputs=inputs, b=b)
        return replace(self, design=design, features=features, weights=weights, state=state)

    def within(self, constraints: Constraints) -> "Law":
        """After a steady start, the offset at switch-on is the integral's, and stays."""
        law = replace(self, constraints=constraints)
        return (
            replace(law, handover=_LASTING) if law.starts_steady and law.integral.any(axis=1).all() else law
        )

    def equations(self) -> list[str]:
        """A tuned law as lines of text."""
        lines, state, channels = [], self.state, self.design.channels.values()
        # The constant cancels the weight of a channel that is far from zero, as a laser's is.
        digits = max(digits_for(each.middle, each.span, _DIGITS) for each in channels)
        states = [f"state{n + 1}" for n in range(len(state.a) if state else 0)]
        errors = [f"the sum of earlier ({control} - its target)" for control in self.design.controls]
        parts = [self.columns, _named(states, state.c) if state else {}, _named(errors, self.integral)]
        for row, name in enumerate(self.design.actuators):
            lines += [f"{name}(i) =", *(line for each in parts for line in _lines(each, row, digits))]
        if state:
            cuts = [f"({name} as applied - as wanted)" for name in self.design.actuators]
            parts = [_named(states, state.a), self.in_terms(state.inputs, state.b)]
            parts += [] if state.windup is None else [_named(cuts, state.windup)]
            most = max(digits, _POLE_DIGITS)
            for row, name in enumerate(states):
                lines += [f"{name}(i+1) =", *(line for each in parts for line in _lines(each, row, most))]
        signals = signals_used(self.signals, self.operands)
        lines += [f"where {name} = {signal:.{digits}g}" for name, signal in signals.items()]
        lines.append(f"where a target without [n] is that for update i+{self.lookahead}")
        if self.lock:
            lines.append("where commands are as if the resonance had been caught at their centres")
        if self.repetition:
            lines.append(f"where targets that repeat every {self.repetition.period} updates are corrected")
        return lines + [f"where {name} is seen through a curve" for name in self.curves]


def _named(names: Iterable[str], weights: np.ndarray) -> dict[Term, np.ndarray]:
    return {Term((Name(name),)): column for name, column in zip(names, weights.T, strict=True)}


def _lines(columns: Mapping[Term, np.ndarray], row: int, digits: int) -> list[str]:
    weights = np.array([column[row] for column in columns.values()])
    least = [0.0 if term.factors else CANCELLED * abs(weights).max() for term in columns]
    return sum_lines(weights[abs(weights) > least], tuple(compress(columns, abs(weights) > least)), digits)


def law_of(design: Design, terms: Columns, lookahead: int = 1, **parts: Any) -> Law:
    """The law with these weighted terms, and any other `parts` of a `Law`."""
    parts.setdefault("integral", np.zeros((len(design.actuators), len(design.controls))))
    features, weights = _in_features(design, parts.get("signals", {}), terms, len(design.actuators))
    return Law(design, features, weights, lookahead=lookahead, **parts)


def state_of(law: Law, terms: Columns, a: np.ndarray, c: np.ndarray) -> State:
    """The state for this law that is driven by these weighted terms."""
    inputs, b = _in_features(law.design, law.signals, terms, len(a))
    return State(inputs, a, b, c)


def target_of(control: str) -> str:
    """The name by which terms read a target."""
    return f"{control}_target"


def middles(design: Design) -> dict[str, float]:
    """The middle of the range of each channel and target."""
    targets = {target_of(name): sensor.middle for name, sensor in design.controls.items()}
    return {name: channel.middle for name, channel in design.channels.items()} | targets


class CommandCodes(NamedTuple):
    low: int
    high: int
    rest: int


def command_codes(law: Law, name: str) -> CommandCodes:
    """An actuator's limits and resting code as the law sees them: through its curve, if it has one."""
    actuator = law.design.actuators[name]
    codes = [*actuator.code_limits, actuator.neutral_code]
    if name in law.curves:
        values = law.curves[name](actuator.to_values(codes))
        codes = np.round((values - actuator.zero) / actuator.step).astype(int).tolist()
    return CommandCodes(*codes)


def resting_state(law: Law) -> np.ndarray | None:
    """The state while control is off, if that is not zero: where the readings would take it if they stayed.

    So it starts from the plant as it is, and not from its working point. The columns are for the constant,
    and for each sensor as a feature.
    """
    if law.state is None or not law.starts_steady:
        return None
    inputs = _at_steady_readings(law, law.state.inputs)
    return np.linalg.solve((1 + _LEAK) * np.eye(len(law.state.a)) - law.state.a, law.state.b @ inputs)


def resting_offsets(law: Law) -> np.ndarray | None:
    """The offsets that a law keeps from a steady start, with the columns of `resting_state`.

    They are for steady readings, since one sample's noise or motion would stay in them as a load. None if
    the law keeps none, or is not linear in steady readings; it then goes by that sample.
    """
    if law.handover != _LASTING:
        return None
    steady = _at_steady_readings(law, law.features)
    for term, row in zip(law.features[1:], steady[1:], strict=True):
        low, high = law.signals.get(term.factors[0].name, Signal(())).limits
        if term.degree > 1 or (
            np.isfinite([low, high]).any() and (row[1:].any() or not low <= row[0] <= high)
        ):
            return None
    wanted, state = law.weights @ steady, resting_state(law)
    wanted += law.state.c @ state if law.state else 0.0
    return np.outer(list(_resting_commands(law).values()), steady[0]) - wanted


def _resting_commands(law: Law) -> dict[str, float]:
    return {n: a.zero + a.step * command_codes(law, n).rest for n, a in law.design.actuators.items()}


def _at_steady_readings(law: Law, features: tuple[Term, ...]) -> np.ndarray:
    """Each linear feature by 1 and the sensors, with targets at the readings and commands at rest."""
    design, centres = law.design, middles(law.design)
    units = np.eye(1 + len(design.sensors))
    values = {
        name: unit + centres[name] * units[0] for name, unit in zip(design.sensors, units[1:], strict=True)
    }
    values |= {target_of(name): values[name] for name in design.controls}
    values |= {name: rest * units[0] for name, rest in _resting_commands(law).items()}
    rows = np.array([units[0] * (not term.factors) for term in features])
    for row, term in zip(rows, features, strict=True):
        if term.degree == 1:
            (factor,) = term.factors
            row += sum(weight * values[name] for (name, _), weight in law.parts_of(factor).items())
            row[0] += law.signals.get(factor.name, Signal(())).offset - law.centre(term)
    return rows


def codes_an_update(law: Law, name: str) -> float:
    """The most by which the DAC's code may change."""
    actuator = law.design.actuators[name]
    return law.constraints.max_rate(actuator) * law.design.timing.update / abs(actuator.step)


def command_rate(law: Law, name: str) -> RateLimit | None:
    """In the law's codes. Before a curve it allows for the steepest piece, and for the rounding after it."""
    if math.isinf(codes := codes_an_update(law, name)):
        return None
    low, high, _ = command_codes(law, name)
    if name in law.curves:
        codes = max(codes - 2, codes / 2) * float(min(law.curves[name].slopes))
    return rate_limit(codes, high - low)


def _in_features(
    design: Design, signals: Mapping[str, Signal], terms: Columns, rows: int = 1
) -> tuple[tuple[Term, ...], np.ndarray]:
    """Weighted terms as weighted features. A plain sum of channels is no feature of its own."""
    centres = middles(design)
    columns: dict[Term, np.ndarray] = {_ONE: np.zeros(rows)}

    def add(feature: Term, column: np.ndarray) -> None:
        columns[feature] = columns.get(feature, 0.0) + column

    for term, column in terms:
        name, lag = term.factors[0] if term.degree == 1 else ("", 0)
        if (signal := signals.get(name)) and signal.is_static_sum:
            add(_ONE, (signal.offset + sum(weight * centres[c] for c, weight in signal.weights)) * column)
            for channel, weight in signal.weights:
                add(Term((Name(channel, lag),)), weight * column)
            continue
        if name and signal is None:
            add(_ONE, centres[name] * column)
        add(term, column)
    features = tuple(sorted(columns, key=lambda feature: (feature.degree, feature)))
    return features, np.column_stack([columns[feature] for feature in features])
