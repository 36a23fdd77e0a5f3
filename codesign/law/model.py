"""A learned controller, in floating point and physical units."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from codesign.data import Recording
from codesign.design import Design, Name, Signal, Term
from codesign.errors import InputError
from codesign.law.constraints import Constraints
from codesign.law.dependence import bears_on_error, bears_on_margins, changed_keys
from codesign.law.features import depth_of, sum_lines, terms_at, with_signals
from codesign.law.law import Columns, Law, TargetWeights, law_of, target_of
from codesign.law.notes import Kind, Note, as_notes, in_closed_loop
from codesign.law.reaction import Reaction
from codesign.linear.margins import Margins
from codesign.units import show

_KEYS_NAMED = 3
#: A calibration moves an actuator's limits by less than this share.
_SAME_REACH = 0.05
#: Under this `independence`, Wu has no inverse.
_SINGULAR = 1e-6
#: A long run's features would fill the memory.
_FEATURES_AT_ONCE = 1 << 20


class Spread(NamedTuple):
    """What a signal or term did in training. Number formats and learning rates follow from it."""

    low: float
    high: float
    mean: float
    deviation: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Spread":
        return cls(float(values.min()), float(values.max()), float(values.mean()), float(values.std()))

    def peak_about(self, centre: float = 0.0) -> float:
        return max(abs(self.low - centre), abs(self.high - centre))

    def rms_about(self, centre: float = 0.0) -> float:
        return float(np.hypot(self.mean - centre, self.deviation))


@dataclass(frozen=True, eq=False)
class Training:
    """How a model came about."""

    #: Not a number for a PID whose gains were given, since nothing was fitted.
    validation_rmse: float
    ridge: float
    #: The standard error of each element of `Wu`; zero where it was given, not fitted.
    input_gain_error: np.ndarray
    #: What was chosen and why, and what the user should know.
    notes: tuple[Note, ...] = ()
    warnings: tuple[Note, ...] = ()
    #: Where terms were selected: each, in the order picked, with the information criterion after it.
    ranking: tuple[tuple[str, float], ...] = ()
    #: The RMS error to expect on the real plant, by task, infinite where control is lost; and the worst
    #: margins at the tasks' working points.
    expected_rmse: dict[str, float] = field(default_factory=dict)
    margins: Margins | None = None
    #: The steady value of every channel at the middle one of those points.
    working_point: dict[str, float] = field(default_factory=dict)
    #: For each actuator, the seconds before a command has any effect that the data show.
    dead_time: dict[str, float] = field(default_factory=dict)
    #: By task, for those with a step: its greatest overshoot as a share of it, and the seconds to settle.
    overshoot: dict[str, float] = field(default_factory=dict)
    settling_time: dict[str, float] = field(default_factory=dict)
    #: When it was last tried, control was lost on a task, or the loop did not settle at a working point.
    unstable: bool = False
    #: The law or the design has changed since then, so that it should be tried again.
    outdated: bool = False

    @property
    def was_tried(self) -> bool:
        return bool(self.expected_rmse or self.margins or self.unstable or self.outdated)

    @property
    def found_linear(self) -> bool:
        return any(note.kind is Kind.LINEAR for note in self.notes)

    def without(self, *kinds: Kind) -> "Training":
        return replace(self, warnings=tuple(note for note in self.warnings if note.kind not in kinds))

    def warned(self, warnings: Iterable[str]) -> "Training":
        return replace(self, warnings=(*self.warnings, *as_notes(warnings)))


@dataclass(frozen=True, eq=False)
class Model:
    """The prediction   y(i+m) = W terms(i) + Wu u(i),
    and the law         u(i) = Wu^-1 [target(i+m) - W terms(i) + K (y(i) - target(i))].

    m is `horizon`, W `weights`, Wu `input_gain` and K `gain`. Each has a row for each controlled variable.
    Where `controller.preview` is under m, the newest target that is known stands in for target(i+m).
    Any other law is `tuned`, and stands in place of that one. If it was not fitted, there are no terms.
    """

    design: Design = field(repr=False)
    method: str
    horizon: int
    signals: dict[str, Signal]
    terms: tuple[Term, ...]
    weights: np.ndarray
    input_gain: np.ndarray
    gain: np.ndarray
    #: For each channel and signal, and each product among the terms.
    spreads: dict[Term, Spread] = field(repr=False)
    training: Training = field(repr=False)
    tuned: Law | None = field(default=None, repr=False)
    #: What the guard knows of the plant. Without it, the guard goes by the prediction.
    reaction: Reaction | None = field(default=None, repr=False)
    constraints: Constraints = field(default_factory=Constraints, repr=False)
    #: Whether its core regroups the products, for a short latency. That rounds them differently.
    factored: bool = field(default=True, repr=False)

    @cached_property
    def law(self) -> Law:
        """As it is computed, between this model's converters."""
        return self._unconstrained_law().within(self.constraints.on(self.design))

    def _unconstrained_law(self) -> Law:
        if self.tuned is None:
            inverse, controls = self.inverse_input_gain, self.design.controls.values()
            targets = TargetWeights(inverse, -inverse @ self.gain)
            bias = (targets.ahead + targets.now) @ [sensor.middle for sensor in controls]
            terms = [(Term(), bias), *self._feedback_terms()]
            return law_of(self.design, terms, self.lookahead, signals=self.signals, target_weights=targets)
        # A core that learns keeps the products and the recent samples that have no weight, since a drift of
        # the plant may give them one.
        spare = self._linearising_terms(self.lookahead) if self.design.core.adapt else []
        repetition = None if self.design.repetition.enabled is False else self.tuned.repetition
        law = replace(self.tuned, signals={**self.signals, **self.tuned.signals}, repetition=repetition)
        law = law.on(self.design, ((term, 0 * column) for term, column in spare))
        kept = np.asarray(law.weights.any(axis=0))
        if self.design.core.adapt:
            kept |= law.adaptable & [feature.degree > 1 or feature.depth <= 1 for feature in law.features]
        kept[0] = True
        return replace(law, features=tuple(compress(law.features, kept)), weights=law.weights[:, kept])

    def linearising_law(self, lookahead: int) -> Law:
        """The paper's law with its targets among the features, as a start for tuning."""
        return law_of(self.design, self._linearising_terms(lookahead), lookahead, signals=self.signals)

    def _feedback_terms(self) -> Columns:
        inverse = self.inverse_input_gain
        yield from zip(self.terms, (-inverse @ self.weights).T, strict=True)
        yield from zip(_samples(self.design.controls), (inverse @ self.gain).T, strict=True)

    def _linearising_terms(self, lookahead: int) -> Columns:
        inverse, targets = self.inverse_input_gain, list(map(target_of, self.design.controls))
        yield from self._feedback_terms()
        yield from zip(_samples(targets, max(lookahead - self.horizon, 0)), inverse.T, strict=True)
        yield from zip(_samples(targets, lookahead), (-inverse @ self.gain).T, strict=True)

    @property
    def lookahead(self) -> int:
        """How many updates ahead the law is given its targets."""
        return within_preview(self.design, self.horizon) if self.tuned is None else self.tuned.lookahead

    @property
    def has_gain(self) -> bool:
        """Whether K is a setting of its law."""
        return takes_gain(self.method) and self.predicts

    @property
    def predicts(self) -> bool:
        """A law that was given, such as a PID, was fitted to nothing."""
        return not np.isnan(self.training.validation_rmse)

    @property
    def known_unstable(self) -> bool:
        """A change of design does not clear this. Only another K does, or a trial that it passes."""
        return self.training.unstable

    @property
    def input_terms(self) -> tuple[Term, ...]:
        return _samples(self.design.actuators)

    @cached_property
    def inverse_input_gain(self) -> np.ndarray:
        """Wu^-1. With actuators to spare, the inverse that asks least of them, as shares of their spans."""
        spans = np.array([actuator.span for actuator in self.design.actuators.values()])
        scaled = self.input_gain * spans
        sizes = np.linalg.norm(scaled, axis=1)
        sizes[sizes == 0] = 1.0
        return spans[:, None] * np.linalg.pinv(scaled / sizes[:, None]) / sizes

    @property
    def plain_gain(self) -> float | list[list[float]]:
        """K as one number where it is the same for every controlled variable, or else as rows."""
        is_scalar = np.array_equal(self.gain, self.gain[0, 0] * np.eye(len(self.gain)))
        return float(self.gain[0, 0]) if is_scalar else self.gain.tolist()

    def spread(self, name: str) -> Spread:
        """Of a channel or a signal. A target has that of its controlled variable."""
        controls = {target_of(control): control for control in self.design.controls}
        return self.spreads[Term((Name(controls.get(name, name)),))]

    def with_gain(self, gain: object) -> "Model":
        """The same weights with another K. What training found of the closed loop then no longer holds."""
        check_takes_gain(self.method)
        if not self.has_gain:
            raise InputError("this law did not come from a prediction, and so has no gain K; leave it out")
        model = replace(self, gain=as_matrix(gain, *self.gain.shape))
        if np.array_equal(model.gain, self.gain):
            return self
        if self.tuned is not None:
            change = self.inverse_input_gain @ (model.gain - self.gain)
            targets = _samples(map(target_of, self.design.controls), self.lookahead)
            terms = zip(_samples(self.design.controls) + targets, np.hstack([change, -change]).T, strict=True)
            # Repetition was fitted to the closed loop of the other K.
            model = replace(model, tuned=replace(self.tuned.on(self.design, terms), repetition=None))
        stated = self.design.controller.gain  # If it is another, the design would bring it back.
        if stated is not None and not np.array_equal(as_matrix(stated, *self.gain.shape), model.gain):
            model = replace(model, design=self.design.with_settings({"controller.gain": model.plain_gain}))
        if self.training.notes:  # They tell how the other K was chosen.
            model = replace(model, training=replace(self.training, notes=(), outdated=True))
        return model.untried(f"K was set to {model.plain_gain}", is_same_law=False)

    def untried(self, change: str, *, is_same_law: bool = True) -> "Model":
        """Without what was found of the closed loop, and with a warning that names the `change`."""
        facts = self.training
        if not facts.was_tried:
            return self
        unstable = facts.unstable and is_same_law
        warning = in_closed_loop(
            f"it {'was' if unstable else 'may be'} unstable, and its margins and expected "
            f"errors are unknown, since {change} after training; simulate it to find them, or train again"
        )
        facts = replace(facts, expected_rmse={}, margins=None, unstable=unstable, outdated=True)
        return replace(self, training=facts.without(Kind.CLOSED_LOOP).warned([warning]))

    def on(self, design: Design, *, fitted: bool = True) -> "Model":
        """The same weights, for a design whose plant, converters or core settings may differ.

        A gain that the design states replaces the model's. Figures that a change outdates are dropped.
        It must have been `fitted` for the design's limits.
        """
        for kind in ("sensors", "actuators", "controls"):
            own, other = list(getattr(self.design, kind)), list(getattr(design, kind))
            if own != other:
                raise InputError(
                    f"the model has the {kind} {', '.join(own)}, but {design.document.source} has "
                    f"{', '.join(other)}; leave out the design to use the model's own, or train again"
                )
        swept = [each.lock and each.lock.sweep for each in (self.design, design)]
        if swept[0] != swept[1]:
            lock = f"a lock that sweeps {swept[0]}" if swept[0] else "no lock"
            raise design.error("lock", f"the model was designed with {lock}; train again")
        periods = self.design.timing.update, design.timing.update
        if not np.isclose(*periods, rtol=1e-6, atol=0):
            learned, asked = (show(period, "s") for period in periods)
            raise design.error(
                "timing.update", f"the model was learned at {learned}, not {asked}; train again"
            )
        if self.tuned and within_preview(design, self.lookahead) < self.lookahead:
            raise design.error(
                "controller.preview",
                f"the model needs its targets {self.lookahead} updates ahead; train again with this preview",
            )
        for key in self.constraints.lacking(design) if fitted else ():
            if key not in self.constraints.lacking(self.design):
                raise design.error(key, "the model was not fitted for this; train it again with this key")
        recorded = {
            name: channel.recorded for name, channel in self.design.channels.items() if channel.recorded
        }
        model, gain = self._moved_to(design.with_recorded(recorded)), design.controller.gain
        return model if gain is None or not self.has_gain else model.with_gain(gain)

    def _moved_to(self, design: Design) -> "Model":
        new, old = (
            [actuator.reach for actuator in each.actuators.values()] for each in (design, self.design)
        )
        # The reaction curves were measured at the old limits.
        reaction = self.reaction if np.allclose(new, old, rtol=_SAME_REACH, atol=0) else None
        model, facts = replace(self, design=design, reaction=reaction), self.training
        if model.lookahead != self.lookahead:
            return model.untried("controller.preview changed", is_same_law=False)
        keys = changed_keys(self.design, design) if facts.was_tried and design is not self.design else []
        if not keys:
            return model
        names = ", ".join(".".join(key) for key in keys[:_KEYS_NAMED])
        change = f"{names}{' and more' if len(keys) > _KEYS_NAMED else ''} changed"
        errors = {
            task: rmse
            for task, rmse in facts.expected_rmse.items()
            if not any(bears_on_error(key, task) for key in keys)
        }
        margins = None if any(bears_on_margins(key, design) for key in keys) else facts.margins
        if not (errors or margins):
            return model.untried(change)
        unknown = ["margins"] if facts.margins and not margins else []
        if tasks := [task for task in design.tasks if task not in errors]:
            unknown.append(f"expected errors on {', '.join(tasks)}")
        facts = replace(facts, expected_rmse=errors, margins=margins)
        if unknown or facts.unstable:
            warning = in_closed_loop(
                f"its {' and '.join(unknown) or 'figures'} are unknown, since {change} after "
                "training; simulate it to find them, or train again"
            )
            facts = replace(facts.warned([warning]), outdated=True)
        return replace(model, training=facts)

    def through_curves(self, recording: Recording) -> Recording:
        """A recording as the law sees it."""
        curves = self.tuned.curves if self.tuned else {}
        curved = {name: curve(recording.channels[name]) for name, curve in curves.items()}
        return replace(recording, channels={**recording.channels, **curved}) if curved else recording

    def prediction_errors(self, recording: Recording) -> np.ndarray:
        """Measured less predicted, a horizon ahead: a column for each controlled variable."""
        terms, weights = self.input_terms + self.terms, np.hstack([self.input_gain, self.weights]).T
        ahead = [Term((Name(name, -self.horizon),)) for name in self.design.controls]
        depth, size = depth_of(self.terms, self.signals), _FEATURES_AT_ONCE // len(terms)
        errors = np.empty((max(len(recording) - self.horizon - depth, 0), len(ahead)))
        for first in range(0, len(errors), size):
            part = recording.rows(first, first + depth + size + self.horizon)
            channels = with_signals(self.through_curves(part), self.signals)
            rows = np.arange(depth, len(part) - self.horizon)
            predicted = terms_at(channels, terms, rows) @ weights
            errors[first : first + size] = terms_at(channels, ahead, rows) - predicted
        return errors

    def equations(self) -> list[str]:
        """The prediction, and any tuned law, as lines of text."""
        prediction = self._prediction_lines() if self.predicts else []
        return prediction + (self.law.equations() if self.tuned else [])

    def _prediction_lines(self) -> list[str]:
        lines, rows = [], np.hstack([self.input_gain, self.weights])
        for name, weights in zip(self.design.controls, rows, strict=True):
            lines.append(f"{name}(i+{self.horizon}) =")
            shown = (weights != 0) | (not self.design.has_many_controls)
            lines += sum_lines(weights[shown], list(compress(self.input_terms + self.terms, shown)))
        return lines + [f"where {name} = {signal}" for name, signal in self.signals.items()]

    def with_learned(self, offsets: np.ndarray) -> "Model":
        """The model whose law has `offsets` added to its weights."""
        law, model = self.law, self.untried("it learned on the chip") if offsets.any() else self
        if law.is_tuned:
            return replace(model, tuned=replace(law, weights=law.weights + offsets))
        columns = dict(zip(self.terms, self.weights.T, strict=True))
        for term, column in law.in_terms(law.features, -self.input_gain @ offsets).items():
            columns[term] = columns.get(term, 0.0) + column
        return replace(model, terms=tuple(columns), weights=np.column_stack(list(columns.values())))


def model_of(law: Law) -> Model:
    """For a law that was not fitted. It predicts nothing, and its signals may take their full range."""
    design, nothing = law.design, np.zeros_like(law.integral.T)
    spreads = full_spreads(design, law.signals, law.operands)
    weights, gain, facts = nothing[:, :0], np.eye(len(nothing)), Training(math.nan, 0.0, nothing)
    return Model(design, design.controller.method, 1, {}, (), weights, nothing, gain, spreads, facts, law)


def full_spreads(design: Design, signals: Mapping[str, Signal], terms: Iterable[Term]) -> dict[Term, Spread]:
    """Of the channels, the signals and the products among `terms`, if all use their full range."""
    peaks = {name: max(map(abs, channel.range)) for name, channel in design.channels.items()}
    known = peaks | {target_of(name): peaks[name] for name in design.controls}
    for name, signal in signals.items():
        known[name] = peaks[name] = abs(signal.offset) + sum(abs(w) * known[n] for n, w in signal.weights)
    products = [*_samples(peaks), *(term for term in terms if term.degree > 1)]
    sizes = {term: float(np.prod([known[factor.name] for factor in term.factors])) for term in products}
    return {term: Spread(-size, size, 0.0, size / 2) for term, size in sizes.items()}


def _samples(names: Iterable[str], lag: int = 0) -> tuple[Term, ...]:
    return tuple(Term((Name(name, lag),)) for name in names)


def within_preview(design: Design, updates: int) -> int:
    """The lookahead of a law that would like its targets so many updates ahead."""
    preview = design.controller.preview
    return updates if preview is None else min(updates, preview)


def takes_gain(method: str) -> bool:
    return method not in ("pid", "given")


def check_takes_gain(method: str) -> None:
    if method == "given":
        raise InputError("a controller that is given has no gain K; leave it out")
    if not takes_gain(method):
        raise InputError("a PID has no gain K; leave it out, and give p, i and d in controller.pid")


def check_input_gain(design: Design, input_gain: np.ndarray) -> None:
    if independence(design, input_gain) < _SINGULAR:
        raise InputError(
            "Wu is singular: the inputs cannot move each controlled variable by itself; "
            "control other variables, or excite each input with noise of its own"
        )


def independence(design: Design, input_gain: np.ndarray) -> float:
    """0 for a singular Wu, and 1 where each variable has inputs of its own. Units do not matter."""
    scaled = input_gain * [actuator.span for actuator in design.actuators.values()]
    sizes = np.linalg.norm(scaled, axis=1, keepdims=True)
    return float(np.linalg.svd(scaled / sizes, compute_uv=False)[-1]) if sizes.all() else 0.0


def as_matrix(given: object, rows: int, columns: int) -> np.ndarray:
    """A matrix of this shape; one number stands for that multiple of the identity."""
    matrix = np.array(given, float)
    if not np.isfinite(matrix).all() or (matrix.size != 1 and matrix.shape != (rows, columns)):
        raise InputError(f"expected one finite number or a {rows} by {columns} matrix, not {given}")
    return matrix.item() * np.eye(rows, columns) if matrix.size == 1 else matrix
