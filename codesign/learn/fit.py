"""Fitting a model with given terms to recordings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from codesign.data import Recording
from codesign.design import Design, Name, Signal, Term
from codesign.errors import InputError
from codesign.law.features import depth_of, regression_rows, signals_used, with_signals
from codesign.law.model import Model, Spread, Training, as_matrix, check_input_gain
from codesign.learn.diagnosis import check_inputs_vary
from codesign.regression import Mask, RidgeFit, Rows, ridge_regression, rms

HORIZONS = {"linear": 1, "one-step": 1, "two-step": 2}
#: K where the design leaves it out: inside each method's domain of control when the delay is under a period.
DEFAULT_GAINS = {"linear": 0.0, "one-step": 0.8, "two-step": 0.3}
#: In updates: how far the baseline looks for a command's effect.
_LONGEST_DELAY = 20
#: Of a half with more values, a draw of the rows is fitted, but no fewer than so many for each weight.
_MOST_VALUES, _ROWS_PER_WEIGHT = 1 << 22, 20


@dataclass(frozen=True)
class Recipe:
    """What to fit."""

    method: str
    horizon: int
    terms: tuple[Term, ...]
    signals: Mapping[str, Signal] = field(default_factory=dict)
    ridge: float | None = None
    #: Give each input within the horizon a weight of its own, and take their sum as Wu.
    sum_inputs: bool = False
    #: Give each site only its own terms, as the design states them.
    by_site: bool = False

    def inputs(self, design: Design) -> list[Term]:
        return input_terms(design, self.horizon if self.sum_inputs else 1)


def fit(design: Design, recordings: Sequence[Recording], recipe: Recipe) -> Model:
    """Train on the first half of each recording, and choose the ridge parameter on the second."""
    check_inputs_vary(design, recordings)
    recipe = replace(recipe, signals=signals_used(recipe.signals, recipe.terms))
    channels = [with_signals(recording, recipe.signals) for recording in recordings]
    model = fit_rows(design, recipe, *_halves(design, channels, recipe), spreads_in(channels, recipe.terms))
    check_input_gain(design, model.input_gain)
    return model


def fit_rows(
    design: Design,
    recipe: Recipe,
    training: Rows,
    validation: Rows,
    spreads: dict[Term, Spread],
    samples: int | None = None,
) -> Model:
    """The model for the columns of `recipe.inputs` and `recipe.terms`, which may stand for more `samples`."""
    inputs = recipe.inputs(design)
    mask = _site_mask(design, [*inputs, *recipe.terms]) if recipe.by_site else None
    result = ridge_regression(training, recipe.ridge, validation=validation, mask=mask, samples=samples)
    input_gain, error = input_gains(result, inputs, list(design.actuators))
    return Model(
        design=design,
        method=recipe.method,
        horizon=recipe.horizon,
        signals=dict(recipe.signals),
        terms=recipe.terms,
        weights=result.weights[len(inputs) :].T,
        input_gain=input_gain,
        gain=default_gain(design, recipe.method),
        spreads=spreads,
        training=Training(rms(result.validation_rmse), result.ridge, error),
    )


def _site_mask(design: Design, terms: Sequence[Term]) -> Mask:
    controls, places = list(design.controls), {term: place for place, term in enumerate(terms)}
    return [
        {controls.index(name): [None if t is None else places[t] for t in row] for name, row in group.items()}
        for group in design.site_terms
    ]


def input_gains(
    result: RidgeFit, inputs: Sequence[Term], actuators: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Wu and its standard error: each actuator's summed weights, where the first features are `inputs`."""
    sums = np.array([[term.factors[0].name == name for term in inputs] for name in actuators], float)
    return (sums @ result.weights[: len(inputs)]).T, result.standard_errors(sums).T


def input_terms(design: Design, steps: int) -> list[Term]:
    """The inputs at this update and the next ones, `steps` in all."""
    return [Term((Name(name, -ahead),)) for ahead in range(steps) for name in design.actuators]


def output_terms(design: Design, horizon: int) -> list[Term]:
    return [Term((Name(name, -horizon),)) for name in design.controls]


def fit_linear(design: Design, recordings: Sequence[Recording]) -> Model:
    """The paper's baseline: y(i+1) = y(i) + Wu u(i). Wu is the design's, or else fitted."""
    shape = len(design.controls), len(design.actuators)
    past = [
        Term((Name(name, lag),) * power) for name in design.sensors for lag in (0, 1) for power in (1, 2, 3)
    ]
    known = (Term(), *(Term((Name(name, 1),)) for name in design.actuators), *past)
    # The loop's delay spreads a command's effect over samples. Wu is the most that it moves any one of them.
    timing = design.timing
    horizons = range(1, min(timing.updates(timing.latency()), _LONGEST_DELAY) + 3)
    fits = [fit(design, recordings, Recipe("linear", m, known, sum_inputs=True)) for m in horizons]
    pulses = np.diff([0 * fits[0].input_gain, *(model.input_gain for model in fits)], axis=0)
    best = int(np.argmax(np.linalg.norm(pulses, axis=(1, 2))))
    input_gain, error = pulses[best], fits[best].training.input_gain_error
    if design.controller.input_gain is not None:
        input_gain, error = as_matrix(design.controller.input_gain, *shape), 0 * error
    terms = tuple(Term((Name(name),)) for name in design.controls)
    spreads = spreads_in([recording.channels for recording in recordings], terms)
    model = replace(fits[0], spreads=spreads, terms=terms, weights=np.eye(shape[0]), input_gain=input_gain)
    errors = np.vstack([model.prediction_errors(part.rows(len(part) // 2)) for part in recordings])
    return replace(model, training=Training(rms(errors), 0.0, error))


def default_gain(design: Design, method: str) -> np.ndarray:
    controls = len(design.controls)
    given = design.controller.gain
    return as_matrix(DEFAULT_GAINS.get(method, 0.3) if given is None else given, controls, controls)


def spreads_in(channels: Sequence[Mapping[str, np.ndarray]], terms: Sequence[Term]) -> dict[Term, Spread]:
    """The spread of every channel, and of the products among the terms."""
    measured = [*(Term((Name(name),)) for name in channels[0]), *(term for term in terms if term.degree > 1)]
    rows, spreads = sum(len(next(iter(part.values()))) for part in channels), dict[Term, Spread]()
    size = max(_MOST_VALUES // max(rows, 1), 1)
    for group in (measured[first : first + size] for first in range(0, len(measured), size)):
        spreads |= zip(
            group, map(Spread.of, regression_rows(channels, group, [], rows).features.T), strict=True
        )
    return spreads


def _halves(
    design: Design, channels: Sequence[Mapping[str, np.ndarray]], recipe: Recipe
) -> tuple[Rows, Rows]:
    """Training and validation rows. No row spans two recordings, or both halves of one."""
    terms, horizon = [*recipe.inputs(design), *recipe.terms], recipe.horizon
    halves, most = [], max(_MOST_VALUES // len(terms), _ROWS_PER_WEIGHT * len(terms))
    for half in (0, 1):
        parts = [{name: np.split(v, [len(v) // 2])[half] for name, v in part.items()} for part in channels]
        rows = regression_rows(parts, terms, output_terms(design, horizon), most, recipe.signals)
        if len(rows.outputs) < 2 * len(terms):
            least = 4 * len(terms) + 2 * (depth_of(terms, recipe.signals) + horizon)
            raise InputError(
                f"{len(rows.outputs)} training samples are too few for {len(terms)} weights; record at least "
                f"{least} in one stretch, and better thousands"
            )
        halves.append(rows)
    return halves[0], halves[1]
