"""The search through a family of feedback-linearising laws for the one whose closed loop is best."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np

from codesign.control.designers.family import Choice, Family
from codesign.law import Model


class Rules(NamedTuple):
    #: The complexity penalty: a term must lower the error by this share to be worth its multiplier.
    price_of_a_term: float = 0.004
    #: A descent ends after so many trials, or when a pass over every setting gains less than this share.
    most_trials: int = 120
    converged: float = 0.02
    #: The survey's grid at each horizon: lags of sensors and inputs, products, and gains. Then a plain fit.
    surveyed: tuple[tuple, ...] = (((1, 2), (3, 3)), (0, 9), (0.15, 0.7))
    heavy_ridge: float = 1e-4
    plain_gain: float = 0.7
    #: With an error under this many amplitudes, the survey ends after so many horizons in a row that have
    #: this many times as much.
    controls_well: float = 0.03
    worse_horizons: int = 2
    far_worse: float = 1.3
    #: A law with more products than this is of another size.
    few_products: int = 9
    #: The settings, those that matter most first.
    order: tuple[str, ...] = (
        *("gain", "horizon", "products", "lags", "input_lags", "held"),
        *("first_weight", "ridge", "degree", "product_lags"),
    )


RULES = Rules()
_Choice = TypeVar("_Choice", bound=NamedTuple)
#: A cubic law at horizon 2, which controls most plants passably from one recording with no trial at all.
PLAIN = Choice(
    horizon=2,
    lags=1,
    input_lags=1,
    product_lags=1,
    products=30,
    degree=3,
    ridge=1e-7,
    gain=0.3,
    held=True,
    first_weight=1.0,
)
_SURVEYED = PLAIN._replace(ridge=1e-8, first_weight=0.3)


class Search:
    """Remembers each trial. `error` is a model's in closed loop."""

    def __init__(self, family: Family, error: Callable[[Model], float]) -> None:
        self.family, self._error = family, error
        self.costs: dict[Choice, float] = {}
        self._by_weights: dict[bytes, float] = {}

    @property
    def trials(self) -> int:
        return len(self._by_weights)

    def cost(self, choice: Choice) -> float:
        if choice not in self.costs:
            model = self.family.model(choice)
            self.costs[choice] = math.inf if model is None else self._trial(model)
        return self.costs[choice]

    def survey(self, horizons: int | None = None) -> list[Choice]:
        """A coarse grid. It returns the best choice for each horizon, the best first."""
        best: list[Choice] = []
        for horizon in self.family.options["horizon"][:horizons]:
            if _is_past_the_best([self.cost(each) for each in best]):
                break
            usual = _SURVEYED._replace(horizon=horizon)
            grid = [
                usual._replace(lags=lags, input_lags=input_lags, products=products, gain=gain)
                for (lags, input_lags), products, gain in product(*RULES.surveyed)
            ]
            # Where the excitation was narrow, only a plain and heavily regularised fit has a sensible Wu.
            grid.append(
                usual._replace(
                    lags=3, input_lags=0, products=0, ridge=RULES.heavy_ridge, gain=RULES.plain_gain
                )
            )
            best.append(min(map(self.family.nearest, grid), key=self.cost))
        return sorted(best, key=self.cost)

    def descend(self, choice: Choice) -> None:
        """Change one setting at a time, for as long as that helps."""
        choice, last = self.family.nearest(choice), self.trials + RULES.most_trials
        while self.trials < last:
            before = choice
            for key in RULES.order:
                choice = best_along(choice, key, self.family.options[key], self.cost)
            if self.cost(choice) > (1 - RULES.converged) * self.cost(before):
                break

    def candidates(self, count: int) -> list[Choice]:
        """The best choices, no two with the same horizon and degree and about the same size."""
        kinds: dict[tuple, Choice] = {}
        for choice in sorted(self.costs, key=self.cost):
            if self.cost(choice) < math.inf:
                kinds.setdefault(
                    (
                        choice.horizon,
                        choice.degree * (choice.products > 0),
                        choice.products > RULES.few_products,
                    ),
                    choice,
                )
        return list(kinds.values())[:count]

    def _trial(self, model: Model) -> float:
        key = np.hstack([model.input_gain, model.weights, model.gain]).tobytes()
        if key not in self._by_weights:
            self._by_weights[key] = self._error(model) * (1 + RULES.price_of_a_term * len(model.terms))
        return self._by_weights[key]


def _is_past_the_best(errors: Sequence[float]) -> bool:
    """Whether some horizon controls well, and the latest ones far less so."""
    least, latest = min(errors, default=math.inf), errors[-RULES.worse_horizons :]
    return least < RULES.controls_well and min(latest) > RULES.far_worse * least


def best_along(choice: _Choice, key: str, options: Sequence, cost: Callable[[_Choice], float]) -> _Choice:
    """The best value of one setting, looking two steps past the best so far."""
    while True:
        at = options.index(getattr(choice, key))
        near = [choice._replace(**{key: value}) for value in options[max(at - 2, 0) : at + 3]]
        best = min([choice, *near], key=cost)
        if best == choice:
            return choice
        choice = best
