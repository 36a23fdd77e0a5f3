"""The model file: readable YAML that shows the equation and holds its design, so it is complete in itself."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from codesign.design import Design, Name, Signal, Term, design_from
from codesign.design.checks import at, check_invertible, check_known, parse_signals
from codesign.design.controller import MAX_HORIZON, MAX_TERMS
from codesign.design.document import Document, Key, KeyProblem
from codesign.design.fields import (
    MAX_CHANNELS,
    MAX_SITES,
    Label,
    Matrix,
    Number,
    Positive,
    Section,
    Whole,
    between,
    validated,
)
from codesign.design.terms import MAX_LAG, parse_signal, parse_term
from codesign.errors import InputError
from codesign.law import constraints_file
from codesign.law.curve import Curve
from codesign.law.dependence import loop_settings
from codesign.law.features import signals_used
from codesign.law.law import LONGEST_HANDOVER, SPARE_INTEGRAL, Law, law_of, state_of, target_of
from codesign.law.lock import LONGEST_WAIT, MOST_LAG_BITS, Lock
from codesign.law.migration import from_format_2, law_from_correction
from codesign.law.model import Model, Spread, Training, as_matrix, check_input_gain, within_preview
from codesign.law.notes import Kind, Note
from codesign.law.reaction import Motion, Reaction, Rise
from codesign.law.repetition import LONGEST_PERIOD, Repetition
from codesign.law.stored import FileKind
from codesign.linear.margins import Margins

#: Format 2 added `tuning`, and signals with lags and limits. Format 3 holds the `law` in its place,
#: and added `reaction`, `factored`, the verdict, the kinds of notes, and sparse rows.
_KIND = FileKind("controller", 3, "a controller's model file", "A learned controller", "train")
_MAX_ORDER, _MAX_TAPS, _MAX_HALVINGS, _CONSTANT_DIGITS = 256, 255, 4, 12
_OF_THE_LAW = "method", "horizon", "gain", "input_gain", "signals", "weights", "law", "constraints"


_PLACES = {str(place): place for place in range(1, MAX_SITES + 1)}


def _sparse(row: np.ndarray) -> Any:
    """A long row as {place: value}, without its zeros. The last place stays, to give the length."""
    if len(row) <= MAX_CHANNELS:
        return row
    return {str(place + 1): row[place] for place in (*np.flatnonzero(row[:-1]), len(row) - 1)}


def _in_full(row: Any) -> Any:
    if not isinstance(row, dict):
        return row
    if not row or not row.keys() <= _PLACES.keys():
        raise InputError(
            f"give a list, or values by their places from 1 to {MAX_SITES}, as in {{1: 0.5, 90: 0}}"
        )
    return [row.get(str(place + 1), 0) for place in range(max(_PLACES[key] for key in row))]


def _rows_in_full(rows: Any) -> Any:
    return list(map(_in_full, rows)) if isinstance(rows, list) and len(rows) <= MAX_SITES else rows


_Row = Annotated[tuple[Number, ...], BeforeValidator(_in_full)]
_Rows = Annotated[Matrix, BeforeValidator(_rows_in_full)]


class _NoteSection(Section):
    text: str
    kind: Kind
    task: Label | None = None


class _TrainingSection(Section):
    validation_rmse: Number | None = None
    ridge: Number
    input_gain_error: _Rows
    notes: tuple[str | _NoteSection, ...] = ()
    warnings: tuple[str | _NoteSection, ...] = ()
    ranking: dict[str, Number] = Field(default_factory=dict)
    expected_rmse: dict[Label, Number] = Field(default_factory=dict)
    lost_tasks: tuple[Label, ...] = ()
    #: One that is left out is infinite, but for the disk margin, which is then unknown.
    margins: dict[Label, Number] | None = None
    working_point: dict[Label, Number] = Field(default_factory=dict)
    dead_time: dict[Label, Number] = Field(default_factory=dict)
    overshoot: dict[Label, Number] = Field(default_factory=dict)
    settling_time: dict[Label, Number] = Field(default_factory=dict)
    unstable: bool = False
    outdated: bool = False
    #: Of the law and the design that the figures are for, by which an edit of either shows.
    checksum: str | None = None


class _StateSection(Section):
    a: Annotated[Matrix, Field(max_length=_MAX_ORDER)]
    b: dict[str, tuple[Number, ...]] = Field(max_length=MAX_TERMS)
    c: Matrix
    windup: Matrix | None = None


class _RepetitionSection(Section):
    period: Annotated[Whole, between(2, LONGEST_PERIOD)]
    lead: Annotated[Whole, between(0)]
    wait: Annotated[Whole, between(1, LONGEST_PERIOD)]
    halvings: tuple[Annotated[Whole, between(1, 1000)], ...] = Field(max_length=_MAX_HALVINGS)
    limits: tuple[Annotated[Number, Positive], ...]
    smoothing: tuple[Number, ...] = Field(max_length=_MAX_TAPS)
    #: A row for each tap: its matrix, row by row.
    learning: Annotated[Matrix, Field(max_length=_MAX_TAPS)]


class _LockSection(Section):
    slope: Annotated[Whole, between(-1, 1)]
    threshold: Annotated[Number, Positive]
    rate: Annotated[Number, Positive]
    reach: Annotated[Number, Positive]
    overrun: Annotated[Number, between(0)]
    confirm: Annotated[Whole, between(1, LONGEST_WAIT)]
    centres: tuple[Number, ...]
    start: Number | None = None
    lag_bits: Annotated[Whole, between(0, MOST_LAG_BITS)] = 0


class _LawSection(Section):
    lookahead: Annotated[Whole, between(0, MAX_LAG)]
    handover: Annotated[Whole, between(0, LONGEST_HANDOVER)] = 0
    steady_start: bool = False
    early_handover: bool = False
    spare_integral: Annotated[Number, between(0, 100)] = SPARE_INTEGRAL
    integral: Matrix
    signals: dict[Label, str] = Field(default_factory=dict, max_length=MAX_TERMS)
    weights: dict[str, tuple[Number, ...]] = Field(max_length=MAX_TERMS)
    state: _StateSection | None = None
    repetition: _RepetitionSection | None = None
    lock: _LockSection | None = None
    #: Points: a value of the channel, and what the law sees for it.
    curves: dict[Label, Annotated[tuple[tuple[Number, Number], ...], Field(min_length=2, max_length=65)]] = (
        Field(default_factory=dict)
    )


class _RiseSection(Section):
    size: Annotated[Number, Positive]
    updates: Annotated[Whole, between(0)]
    actuators: Annotated[tuple[Label, ...], Field(min_length=1)]
    overruns: bool
    weaker: tuple[Label, ...] = ()


class _ReactionSection(Section):
    rises: dict[Label, _RiseSection] = Field(default_factory=dict)
    motions: dict[Label, tuple[Annotated[Number, between(0)], Number, Number]]


class _ModelFile(Section):
    format: Whole
    kind: Literal["controller"]
    method: Label
    horizon: Annotated[Whole, between(1, MAX_HORIZON)]
    gain: _Rows
    input_gain: _Rows
    signals: dict[Label, str] = Field(default_factory=dict)
    weights: dict[str, _Row] = Field(max_length=MAX_TERMS)
    law: _LawSection | None = None
    tuning: _LawSection | None = None
    constraints: constraints_file.ConstraintsSection = constraints_file.ConstraintsSection()
    factored: bool = False
    spreads: dict[str, tuple[Number, Number, Number, Number]]
    reaction: _ReactionSection | None = None
    training: _TrainingSection
    design: dict[str, Any]


def model_text(model: Model) -> str:
    comment = [
        *model.equations(),
        "",
        "Unless a law is given, it solves this for the inputs that give target(i+horizon) + gain * error(i).",
        "weights: one for each controlled variable. spreads: low, high, mean and deviation in training.",
        "motions: for the guard, each sensor's greatest change in an update, and its low and high.",
    ]
    content: dict[str, Any] = {
        **_prediction_content(model),
        "law": model.tuned and _law_content(model.tuned, model.signals),
        "constraints": constraints_file.content(model.constraints.on(model.design)),
        "factored": "true" if model.factored else None,
        "spreads": {str(term): spread for term, spread in model.spreads.items()},
        "reaction": model.reaction and _reaction_content(model.reaction),
        "training": _training_content(model),
        "design": _design_content(model.design),
    }
    if model.training.was_tried:
        content["training"]["checksum"] = _checksum(content, model.design)
    return _KIND.text(comment, content, _KIND.newest)


def load_model(path: str | Path) -> Model:
    """Read a model file."""
    return _KIND.load(path, _model)


def _model(document: Document) -> Model:
    stored, design = validated(_ModelFile, document), design_from(document.section("design"))
    signals = parse_signals(design, stored.signals, ("signals",))
    names = [*design.channels, *signals]
    controls, actuators = len(design.controls), len(design.actuators)
    terms, matrix = _weights(stored.weights, ("weights",), design, names, controls)
    key, section = ("tuning", stored.tuning) if stored.tuning else ("law", stored.law)
    law = _law(section, key, design, signals) if section else None
    _check_lock(law, design)
    more_terms, more_names = (law.operands, law.signals) if law else ((), {})
    spreads = _spreads(stored, [*terms, *more_terms], [*names, *more_names], design)
    with at("gain"):
        gain = as_matrix(stored.gain, controls, controls)
    with at("input_gain"):
        input_gain = as_matrix(stored.input_gain, controls, actuators)
        if terms or law is None:
            check_input_gain(design, input_gain)
    facts = stored.training
    with at("training", "input_gain_error"):
        error = as_matrix(facts.input_gain_error, controls, actuators)
    absent = dict.fromkeys(Margins._fields, math.inf) | Margins._field_defaults
    margins = facts.margins and Margins(*(facts.margins.get(name, absent[name]) for name in Margins._fields))
    training = Training(
        math.nan if facts.validation_rmse is None else facts.validation_rmse,
        facts.ridge,
        error,
        _notes(facts.notes),
        _notes(facts.warnings),
        tuple(facts.ranking.items()),
        facts.expected_rmse | dict.fromkeys(facts.lost_tasks, math.inf),
        margins or None,
        facts.working_point,
        facts.dead_time,
        facts.overshoot,
        facts.settling_time,
        facts.unstable,
        facts.outdated,
    )
    model = Model(
        design,
        stored.method,
        stored.horizon,
        signals,
        terms,
        matrix,
        input_gain,
        gain,
        spreads,
        training,
        law,
        None if stored.reaction is None else _reaction(stored.reaction, design),
        constraints_file.constraints(stored.constraints, design),
        stored.factored,
    )
    if stored.tuning and law:
        model = replace(model, tuned=law_from_correction(model, law))
    if stored.format == 2:
        return from_format_2(model)
    is_intact = facts.checksum in (None, _checksum(document.content, design))
    return model if is_intact else model.untried("its file was edited")


def _notes(stored: Sequence[str | _NoteSection]) -> tuple[Note, ...]:
    return tuple(Note(note) if isinstance(note, str) else Note(**dict(note)) for note in stored)


def _checksum(content: Mapping[str, Any], design: Design) -> str:
    """Of the law as its file has it, and of the loop."""

    def plain(value: Any) -> Any:
        """So that 1 and 1.0, or 0.0 and -0.0, are the same."""
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items() if item is not None}
        if isinstance(value, list | tuple | np.ndarray):
            return list(map(plain, value))
        with suppress(ValueError, TypeError):
            return float(value) + 0.0
        return value

    values = plain([{key: content.get(key) for key in _OF_THE_LAW}, sorted(loop_settings(design).items())])
    values += [] if design.controller.preview is None else [design.controller.preview]
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:16]


def _weights(
    stored: dict[str, tuple[float, ...]], key: Key, design: Design, names: list[str], rows: int
) -> tuple[tuple[Term, ...], np.ndarray]:
    """The terms, and their weights in so many rows. Only a state may read the present command."""
    terms: list[Term] = []
    for text, weights in stored.items():
        with at(*key, text):
            term = parse_term(text, names)
            if key[-1] == "weights":
                check_invertible(term, design)
            if term in terms:
                raise InputError("this term is listed twice; add the two weights together")
            if len(weights) != rows:
                raise InputError(f"give {rows} weights, as for the other terms")
            terms.append(term)
    return tuple(terms), np.array(list(stored.values())).reshape(len(terms), rows).T


def _law(stored: _LawSection, key: str, design: Design, known: Mapping[str, Signal]) -> Law:
    channels, signals = [*design.channels, *map(target_of, design.controls)], dict(known)
    for name, text in stored.signals.items():
        with at(key, "signals", name):
            if name in (*channels, *known):
                raise InputError("this name is also a channel's or a signal's; rename one")
            signals[name] = parse_signal(text, channels)
    names, actuators = [*channels, *signals], len(design.actuators)
    terms, weights = _weights(stored.weights, (key, "weights"), design, names, actuators)
    for term in terms:
        parts = [(p, lag) for name, lag in term.factors if name in signals for p in signals[name].parts]
        with at(key, "weights", str(term)):
            check_invertible(Term(Name(part.name, part.lag + lag) for part, lag in parts), design)
    with at(key, "integral"):
        integral = as_matrix(stored.integral, actuators, len(design.controls))
    if (preview := within_preview(design, stored.lookahead)) < stored.lookahead:
        raise KeyProblem((key, "lookahead"), f"it is more than controller.preview, {preview}; train again")
    if stored.handover.bit_count() > 1:
        raise KeyProblem((key, "handover"), "give 0 or a power of two")
    law = law_of(
        design,
        zip(terms, weights.T, strict=True),
        stored.lookahead,
        integral=integral,
        signals=signals,
        curves={
            name: _curve((key, "curves", name), points, design) for name, points in stored.curves.items()
        },
        handover=stored.handover,
        steady_start=stored.steady_start,
        early_handover=stored.early_handover,
        spare_integral=stored.spare_integral,
        repetition=stored.repetition and _repetition(stored.repetition, (key, "repetition"), design),
        lock=stored.lock and Lock(**dict(stored.lock)),
    )
    if stored.state is None:
        return law
    order = len(stored.state.a)
    inputs, b = _weights(stored.state.b, (key, "state", "b"), design, names, order)
    with at(key, "state"):
        a, c = as_matrix(stored.state.a, order, order), as_matrix(stored.state.c, actuators, order)
        windup = as_matrix(stored.state.windup, order, actuators) if stored.state.windup else None
    return replace(law, state=state_of(law, zip(inputs, b.T, strict=True), a, c)._replace(windup=windup))


def _check_lock(law: Law | None, design: Design) -> None:
    if (design.lock is None) != (law is None or law.lock is None):
        raise KeyProblem(("design", "lock"), "only one of the design and the law has a lock; train again")
    if law and law.lock:
        if not law.lock.slope or len(law.lock.centres) != len(design.actuators):
            raise KeyProblem(("law", "lock"), "give a slope of 1 or -1, and a centre for each actuator")
        if law.handover or law.curves or law.repetition:
            raise KeyProblem(("law", "lock"), "it goes with no handover, curves or repetition; remove them")


def _repetition(stored: _RepetitionSection, key: Key, design: Design) -> Repetition:
    controls, half = len(design.controls), len(stored.smoothing) // 2
    for name, is_sound, remedy in (
        ("smoothing", len(stored.smoothing) % 2, "give an odd number of taps"),
        ("learning", {*map(len, stored.learning)} == {controls**2}, f"give rows of {controls**2} weights"),
        ("lead", half <= stored.lead < stored.period, f"give at least {half}, and less than the period"),
        ("halvings", [*stored.halvings] == sorted(stored.halvings), "give them in rising order"),
        ("limits", len(stored.limits) == controls, "give one for each controlled variable"),
    ):
        if not is_sound:
            raise KeyProblem((*key, name), remedy)
    filters = np.array(stored.smoothing), np.reshape(stored.learning, (-1, controls, controls))
    return Repetition(
        stored.period, *filters, stored.lead, stored.wait, stored.halvings, np.array(stored.limits)
    )


def _curve(key: Key, points: Sequence[tuple[float, float]], design: Design) -> Curve:
    check_known(key, str(key[-1]), design.channels, "a sensor or an actuator")
    curve = Curve(*zip(*points, strict=True))
    if not (np.diff(curve) > 0).all() or not all(1e-3 < slope < 1e3 for slope in curve.slopes):
        raise KeyProblem(key, "each point must lie right of the one before, at a slope from 0.001 to 1000")
    return curve


def _reaction(stored: _ReactionSection, design: Design) -> Reaction:
    for name, rise in stored.rises.items():
        check_known(key := ("reaction", "rises", name), name, design.controls, "a controlled variable")
        for driver in rise.actuators + rise.weaker:
            check_known(key, driver, design.actuators, "an actuator")
    for name in stored.motions:
        check_known(("reaction", "motions", name), name, design.sensors, "a sensor")
    rises = {name: Rise(**dict(rise)) for name, rise in stored.rises.items()}
    return Reaction(rises, {name: Motion(*row) for name, row in stored.motions.items()})


def _spreads(stored: _ModelFile, terms: list[Term], names: list[str], design: Design) -> dict[Term, Spread]:
    spreads, known = {}, [*names, *map(target_of, design.controls)]
    for text, row in stored.spreads.items():
        with at("spreads", text):
            spread = spreads[parse_term(text, known)] = Spread(*row)
            if spread.low > spread.high or spread.deviation < 0:
                raise InputError("these cannot be its [low, high, mean, deviation]; train again")
    with at("spreads"):
        for term in [*(Term((Name(name),)) for name in names), *(term for term in terms if term.degree > 1)]:
            if term not in spreads:
                raise InputError(f"'{term}' is missing; add its [low, high, mean, deviation], or train again")
    return spreads


def _prediction_content(model: Model) -> dict[str, Any]:
    return {
        "method": model.method,
        "horizon": model.horizon,
        "gain": model.plain_gain if np.isscalar(model.plain_gain) else list(map(_sparse, model.gain)),
        "input_gain": list(map(_sparse, model.input_gain)),
        "signals": {name: str(signal) for name, signal in model.signals.items()},
        "weights": dict(zip(map(str, model.terms), map(_sparse, model.weights.T), strict=True)),
    }


def _reaction_content(reaction: Reaction) -> dict[str, Any]:
    return {
        "rises": {name: rise._asdict() for name, rise in reaction.rises.items()},
        "motions": reaction.motions,
    }


def _law_content(law: Law, known: Mapping[str, Signal]) -> dict[str, Any]:
    def by_term(features: Sequence[Term], weights: np.ndarray) -> dict[str, np.ndarray]:
        """The constant is rounded above the noise of its difference, so that a file saves as it loaded."""
        columns = law.in_terms(features, weights)
        sizes = abs(weights) @ [1.0, *(abs(law.centre(feature)) for feature in features[1:])]
        places = _CONSTANT_DIGITS - np.ceil(np.log10(sizes + 1e-300)).astype(int)
        columns[Term()] = np.array(list(map(round, columns[Term()].tolist(), places.tolist()))) + 0.0
        return {str(term): column for term, column in columns.items()}

    law = law.on(law.design)
    signals, state, repetition = signals_used(law.signals, law.operands), law.state, law.repetition
    return {
        "lookahead": law.lookahead,
        "handover": law.handover,
        "steady_start": "true" if law.steady_start else None,
        "early_handover": "true" if law.early_handover else None,
        "spare_integral": law.spare_integral,
        "integral": law.integral,
        "signals": {name: str(signal) for name, signal in signals.items() if name not in known},
        "weights": by_term(law.features, law.weights),
        "lock": law.lock and law.lock._asdict(),
        "repetition": repetition
        and repetition._asdict() | {"learning": repetition.learning.reshape(len(repetition.learning), -1)},
        "state": state
        and {"a": state.a, "b": by_term(state.inputs, state.b), "c": state.c, "windup": state.windup},
        "curves": {name: list(zip(*curve, strict=True)) for name, curve in law.curves.items()},
    }


def _notes_content(notes: Sequence[Note]) -> list[Any]:
    return [
        str(note)
        if note.kind is Kind.OTHER
        else {"kind": note.kind.value, "task": note.task, "text": str(note)}
        for note in notes
    ]


def _training_content(model: Model) -> dict[str, Any]:
    def finite(figures: Mapping[str, float]) -> dict[str, float]:
        return {name: float(value) for name, value in figures.items() if math.isfinite(value)}

    training = model.training
    return vars(training) | {
        "validation_rmse": None if math.isnan(training.validation_rmse) else training.validation_rmse,
        "input_gain_error": list(map(_sparse, training.input_gain_error)),
        "notes": _notes_content(training.notes),
        "warnings": _notes_content(training.warnings),
        "working_point": training.working_point or None,
        "ranking": dict(training.ranking),
        "expected_rmse": finite(training.expected_rmse) or None,
        "margins": training.margins and finite(training.margins._asdict()),
        "dead_time": training.dead_time or None,
        "overshoot": training.overshoot or None,
        "settling_time": training.settling_time or None,
        "lost_tasks": [task for task, rmse in training.expected_rmse.items() if not math.isfinite(rmse)]
        or None,
        "unstable": "true" if training.unstable else None,
        "outdated": "true" if training.outdated else None,
    }


def _design_content(design: Design) -> dict[str, Any]:
    """The design, less the gain that the model now holds, and with its files findable from anywhere."""
    content = design.portable_content()
    content["controller"].pop("gain", None)
    return content
