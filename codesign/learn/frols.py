"""Forward regression orthogonal least squares (FROLS), with the ridge of Chen, Chng and Alkadhimi (1996).

Each step picks the column whose part w, orthogonal to those picked before, explains most of what is left:
(w'y)^2 / (w'w + ridge). Columns are scaled to unit RMS, so that units do not matter.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from codesign.regression import triangle

#: Asked with a candidate and the columns picked so far. A candidate that it refuses is not offered again.
Veto = Callable[[int, Sequence[int]], bool]

#: Shares of a column's energy. Subtracting projections loses digits, so below `_STALE` the energy is
#: computed afresh. Below `_DEPENDENT` it is rounding error.
_STALE, _DEPENDENT = 1e-7, 1e-22
#: Scores this close are a tie, which the earlier column wins on every processor.
_TIE = 1e-7
#: A few columns may be needless together, though none is by itself.
_LOOK_AHEAD = 3
#: What an inverse may be off by, and still be updated.
_ROUNDING = 1e-11


class Ranking(NamedTuple):
    """Columns in the order picked, forced ones first, with the Bayesian information criterion after each."""

    order: tuple[int, ...]
    criterion: np.ndarray
    forced: int
    #: The number of values fitted: rows times outputs.
    values: int

    def best(self, slack: float = 0.0) -> tuple[int, ...]:
        """The fewest columns that reach the least criterion, within a share `slack` of the RMS error."""
        if not self.order:
            return ()
        good = self.criterion <= self.criterion.min() + 2 * self.values * np.log1p(slack)
        return self.order[: max(int(np.argmax(good)) + 1, self.forced)]


def frols(
    columns: np.ndarray,
    outputs: np.ndarray,
    max_terms: int,
    *,
    ridge: float = 0.0,
    forced: Sequence[int] = (),
    veto: Veto | None = None,
    patience: int | None = None,
    samples: int | None = None,
) -> Ranking:
    """Rank up to `max_terms` columns, `forced` included, for predicting every column of `outputs`.

    It stops early at an exact fit, when no independent column is left, or after `patience` picks that do
    not lower the criterion. The rows may be a reduction, such as a QR triangle, of more `samples`.
    """
    samples = samples or len(columns)
    share = len(columns) / samples
    search = _Search(columns, outputs, max(max_terms, len(forced)), ridge * share)
    order: list[int] = []
    criterion: list[float] = []
    while len(order) < max(max_terms, len(forced)):
        is_forced = len(order) < len(forced)
        index = forced[len(order)] if is_forced else search.best_column()
        if index is None:
            break
        if not is_forced and veto is not None and veto(index, order):
            search.open[index] = False
            continue
        search.pick(index)
        order.append(index)
        criterion.append(_criterion(search.errors / share, samples, len(order)))
        if patience is not None and len(order) - max(int(np.argmin(criterion)) + 1, len(forced)) >= patience:
            break
    return Ranking(tuple(order), np.array(criterion), len(forced), samples * len(search.errors))


def exchanged(
    columns: np.ndarray,
    outputs: np.ndarray,
    picked: Sequence[int],
    forced: int = 0,
    veto: Veto = lambda index, others: False,
) -> tuple[int, ...]:
    """`picked` less those that later picks made needless, by the same criterion. The first `forced` stay.

    Then one column is put in place of several, for as long as that lowers the criterion: picking one at a
    time can spell a*b as a**2 + b**2 - (a - b)**2, of which no part is needless.
    """
    kept, least = _pruned(_Reduced.of(columns, outputs, picked), picked, forced)
    columns, outputs = _unit_rms(columns), _unit_rms(outputs.reshape(len(columns), -1))
    while len(kept) > forced + 1:
        trials, substitutes = [], _substitutes(columns, outputs, kept)
        reduced = _Reduced.of(columns, outputs, [*kept, *substitutes])
        for place, index in list(enumerate(substitutes))[forced:]:
            others = (*kept[:place], *kept[place + 1 :])
            if index not in kept and not veto(index, others):
                trials.append(_pruned(reduced, (*others, index), forced))
        better = [trial for trial in trials if len(trial[0]) < len(kept) and trial[1] < least]
        if not better:
            break
        kept, least = min(better, key=lambda trial: trial[1])
    return kept


def eliminations(
    columns: np.ndarray, output: np.ndarray, picked: Sequence[int], forced: int
) -> tuple[list[int], np.ndarray]:
    """`picked`, the most needed first, found by dropping the least useful again and again.

    With them come the relative RMS errors of the first `forced`, which stay, and then with each more.
    """
    sets, errors = zip(
        *_backward_elimination(_Reduced.of(columns, output, picked), picked, forced), strict=True
    )
    order = dict.fromkeys(index for kept in reversed(sets) for index in kept)
    return list(order), np.maximum.accumulate(np.sqrt(np.ravel(errors) / len(columns)))[::-1]


class _Reduced(NamedTuple):
    """Some columns by their index, and the outputs, at unit RMS and as a QR triangle of so many `rows`."""

    columns: dict[int, np.ndarray]
    outputs: np.ndarray
    rows: int

    @classmethod
    def of(cls, columns: np.ndarray, outputs: np.ndarray, wanted: Sequence[int]) -> "_Reduced":
        places = list(dict.fromkeys(wanted))
        both = triangle(_unit_rms(np.column_stack([columns[:, places], outputs])))
        return cls(dict(zip(places, both.T, strict=False)), both[:, len(places) :], len(columns))


def _pruned(reduced: _Reduced, picked: Sequence[int], forced: int) -> tuple[tuple[int, ...], float]:
    """The best set that backward elimination passes, and its criterion."""
    rows, best, least = reduced.rows, tuple(picked), np.inf
    for kept, errors in _backward_elimination(reduced, picked, forced):
        if (criterion := _criterion(errors + _DEPENDENT * rows, rows, len(kept))) <= least:
            best, least = kept, criterion
        if len(best) - len(kept) >= _LOOK_AHEAD:
            break
    return best, least


def _backward_elimination(
    reduced: _Reduced, picked: Sequence[int], forced: int
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """Drop the least useful column until only the `forced` are left: each set, with its squared errors."""
    both = triangle(np.column_stack([*(reduced.columns[index] for index in picked), reduced.outputs]))
    features, outputs = both[:, : len(picked)], both[:, len(picked) :]
    kept, inverse = list(range(len(picked))), _pseudo_inverse(features)
    # The inverse then follows from the one before, at no loss of digits.
    is_independent = abs(inverse @ features - np.eye(len(kept))).max(initial=0.0) < _ROUNDING
    while True:
        weights = inverse @ outputs
        errors = _energies(outputs - features[:, kept] @ weights)
        yield tuple(picked[index] for index in kept), errors
        if len(kept) <= forced:
            return
        rises = weights**2 / np.maximum(_energies(inverse.T), 1e-300)[:, None]
        without = errors + _DEPENDENT * reduced.rows + rises[forced:]
        del kept[place := forced + int(np.argmin(np.log(without).sum(axis=1)))]
        lost, inverse = inverse[place], np.delete(inverse, place, axis=0)
        if is_independent:
            inverse -= np.outer(inverse @ lost, lost / (lost @ lost))
        else:
            inverse = _pseudo_inverse(features[:, kept])


def _pseudo_inverse(columns: np.ndarray) -> np.ndarray:
    """Where they are clearly independent, a QR decomposition is several times quicker than the SVD."""
    basis, upper = np.linalg.qr(columns)
    sizes = abs(np.diag(upper))
    if 0 < len(sizes) == columns.shape[1] and sizes.min() > _STALE * sizes.max():
        return np.linalg.inv(upper) @ basis.T
    return np.linalg.pinv(columns, rcond=1e-14)


def _substitutes(columns: np.ndarray, outputs: np.ndarray, kept: Sequence[int]) -> list[int]:
    """For each kept column, the other one that would best take its place. All are at unit RMS."""
    basis, upper = np.linalg.qr(columns[:, list(kept)])
    inverse, spanned, fitted = _pseudo_inverse(upper), basis.T @ columns, basis.T @ outputs
    # Each row is the direction that the fit loses with one column.
    lost = inverse / np.sqrt(np.maximum(_energies(inverse.T), 1e-300))[:, None]
    energies, products = len(columns) - _energies(spanned), columns.T @ (outputs - basis @ fitted)
    found = []
    for overlaps, along in zip(lost @ spanned, lost @ fitted, strict=True):
        explained = _energies((products + np.outer(overlaps, along)).T)
        scores = explained / (energies + overlaps**2 + _STALE * len(columns))
        scores[list(kept)] = 0.0
        found.append(int(np.argmax(scores >= scores.max() * (1 - _TIE))))
    return found


class _Search:
    """Only picked columns are made orthogonal. The rest are known by their energies and inner products."""

    def __init__(self, columns: np.ndarray, outputs: np.ndarray, most: int, ridge: float) -> None:
        self.rows, self.ridge = len(columns), ridge
        self.columns = _unit_rms(columns)
        self.residual = _unit_rms(outputs.reshape(self.rows, -1))
        self.basis = np.empty((self.rows, most), order="F")
        self.rank = 0
        self.energy = _energies(self.columns)
        self.fresh_energy = self.energy.copy()
        self.open = self.energy > 0
        self.products = self.columns.T @ self.residual
        #: The squared error of each output: what least squares leaves, and what the ridge adds.
        self.left = self.fresh_left = _energies(self.residual)
        self.shrinkage = np.zeros_like(self.left)

    @property
    def errors(self) -> np.ndarray:
        return self.left + self.shrinkage + _DEPENDENT * self.rows

    def best_column(self) -> int | None:
        unexplained = self.left > _DEPENDENT * self.rows
        if not (self.open.any() and unexplained.any()):
            return None
        # Each output counts by the share of its error that goes, as it does in the criterion.
        explained = self.products**2 @ (unexplained / self.errors)
        scores = np.where(self.open, explained / np.maximum(self.energy + self.ridge, 1e-300), -1.0)
        return int(np.argmax(scores >= scores.max() * (1 - _TIE)))

    def pick(self, index: int) -> None:
        self.open[index] = False
        part = self._orthogonal(self.columns[:, index])
        energy = part @ part
        if energy <= _DEPENDENT * self.rows:
            return
        unit = self.basis[:, self.rank] = part / np.sqrt(energy)
        self.rank += 1
        along, overlaps = unit @ self.residual, unit @ self.columns
        self.residual -= np.outer(unit, along)
        self.left = _energies(self.residual)
        self.shrinkage += (along * self.ridge / (energy + self.ridge)) ** 2
        self.energy -= overlaps**2
        self.products -= np.outer(overlaps, along)
        self._refresh()

    def _refresh(self) -> None:
        stale = np.flatnonzero(self.open & (self.energy < _STALE * self.fresh_energy))
        if len(stale):
            parts = self.columns[:, stale] = self._orthogonal(self.columns[:, stale])
            self.energy[stale] = self.fresh_energy[stale] = _energies(parts)
            self.products[stale] = parts.T @ self.residual
            self.open[stale] = self.energy[stale] > _DEPENDENT * self.rows
        if (self.left < _STALE * self.fresh_left).any():
            self.residual = self._orthogonal(self.residual)
            self.products, self.fresh_left = self.columns.T @ self.residual, self.left

    def _orthogonal(self, values: np.ndarray) -> np.ndarray:
        """Gram-Schmidt twice is accurate however alike the columns are."""
        basis = self.basis[:, : self.rank]
        for _ in range(2):
            values = values - basis @ (basis.T @ values)
        return values


def _criterion(errors: np.ndarray, rows: int, terms: int) -> float:
    return float(np.sum(rows * np.log(errors / rows) + terms * np.log(rows)))


def _energies(columns: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", columns, columns)


def _unit_rms(columns: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(_energies(columns) / len(columns))
    return np.multiply(columns, 1 / np.where(sizes > 0, sizes, 1.0), order="F")
