"""The search for one sensor's equation: from a linear one, take the change that pays best, while any does."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from codesign.learn.twin import nonlinear
from codesign.learn.twin.fit import Fit, Fitter
from codesign.learn.twin.orders import Orders
from codesign.learn.twin.products import products
from codesign.learn.twin.settings import SEARCH
from codesign.learn.twin.structure import Estimator, FittedStructure, best_of
from codesign.regression import Rows, least_squares, ridge_regression, triangle

Change = Callable[[Estimator, FittedStructure], Iterator[FittedStructure]]
_BLOCKS: list[Change] = [
    nonlinear.sensor_curves,
    nonlinear.input_curves,
    nonlinear.friction,
    nonlinear.hysteresis,
    nonlinear.lagged_curves,
]


def best_equation(
    estimator: Estimator, first_lags: Mapping[str, int], *, linear: bool = False
) -> FittedStructure:
    orders, fitter = Orders(estimator, first_lags), estimator.fitter
    best = orders.first()
    if not (linear or best.fit.is_exact):
        best = _nonlinear(orders, best)
    fit = fitter.improved(fitter.with_best_noise(best.fit), SEARCH.for_last, tolerance=SEARCH.last_tolerance)
    return best._replace(fit=_with_integrator(fitter, _pruned(fitter, fit)))


def _nonlinear(orders: Orders, start: FittedStructure) -> FittedStructure:
    """Products are tried both in place of blocks and after them. Before them, they would mimic one badly."""
    estimator, simplest = orders.estimator, orders.simplest(start)
    found = [best_of([each, *products(estimator, each)]) for each in (start, simplest)]
    # A lone sensor's high order may be real or stand in for products, and only the end of each path tells.
    if len(estimator.units) > 1 or start.structure.order <= simplest.structure.order:
        found = [best_of(found)]
    with_products = best_of([start, *found])
    blocked = start if with_products.fit.is_exact else _with_blocks(orders, start, with_products)
    if start.cost - with_products.cost < SEARCH.share_of_blocks * (start.cost - blocked.cost):
        found = []
    if blocked is not start:
        found.append(best_of([blocked, *products(estimator, blocked)]))
    return best_of([start, *(_with_orders_again(orders, each) for each in found)])


def _with_orders_again(orders: Orders, found: FittedStructure) -> FittedStructure:
    """Products change which lags pay, and those change which products do."""
    for _ in range(SEARCH.product_rounds if found.structure.selected else 0):
        best = orders.best(orders.estimator.refined(found))
        if best.structure == found.structure:
            return best
        found = best_of([best, *products(orders.estimator, best)])
        if found is best:
            break
    return found


def _with_blocks(orders: Orders, start: FittedStructure, with_products: FittedStructure) -> FittedStructure:
    """Add the block that pays best, while any does. They are given up if products gain far more."""
    estimator, current, changes = orders.estimator, start, _BLOCKS
    least_gain = SEARCH.share_of_products * (start.cost - with_products.cost)
    if not estimator.fitter.is_near_linear:
        # A hidden state's limit shows in a free run, and hardly one step ahead.
        changes = [*changes, nonlinear.limited_lags]
    for _ in range(SEARCH.block_rounds):
        found = {change: best_of([current, *change(estimator, current)]) for change in changes}
        before, best = current, best_of([current, *found.values()])
        if best is before or start.cost - best.cost < least_gain:
            break
        current = orders.best(estimator.refined(nonlinear.with_finer_curves(estimator, best)))
        if current.fit.variance > SEARCH.retry_blocks * before.fit.variance:
            changes = [change for change in changes if found[change] is not before]
    return current


def _pruned(fitter: Fitter, fit: Fit) -> Fit:
    """Without needless terms, such as a zero constant. A window keeps its lags, unless the fit is exact."""
    equation = fit.equation
    rows = triangle(np.column_stack([fit.whitened(fit.regressors.columns), fit.whitened_outputs]))
    for term in sorted(equation.terms, key=lambda term: -term.depth):
        if len(equation.terms) == 1 or (term.degree == 1 and not fit.is_exact):
            continue
        others = np.delete(rows, equation.terms.index(term), axis=1)
        weights = least_squares(others[:, :-1], others[:, -1])
        left = others[:, -1] - others[:, :-1] @ weights
        if left @ left < fit.variance * (fitter.count + SEARCH.needless):
            kept = tuple(other for other in equation.terms if other != term)
            equation, rows = replace(equation, terms=kept, weights=weights), others
    return fit if equation is fit.equation else fitter.improved(fitter.evaluate(equation), SEARCH.for_terms)


def _with_integrator(fitter: Fitter, fit: Fit) -> Fit:
    """With a pole at exactly 1, if the data allow that: a spring that is not there would hide a drift."""
    equation = fit.equation
    own = np.array([[f.name for f in term.factors] == [equation.output] for term in equation.terms], float)
    if (
        fit.is_exact
        or not own.any()
        or not fitter.is_near_linear
        or any(t.degree > 1 for t in equation.terms)
    ):
        return fit
    rows = Rows(fit.whitened(fit.regressors.columns), fit.errors[:, None])
    [root] = ridge_regression(rows, 0.0).covariance_roots
    direction, missing = root @ (root.T @ own), 1 - own @ equation.weights
    if not missing**2 < SEARCH.needless * fit.variance * (own @ direction):
        return fit
    weights = equation.weights + direction * missing / (own @ direction)
    other = fitter.evaluate(replace(equation, weights=weights), fit.regressors)
    return other if other.cost < fit.cost + 2 * SEARCH.needless else fit
