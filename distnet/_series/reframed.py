"""A series for other inputs than those of its fit: some are fixed, and some have new distributions."""

import functools
from collections.abc import Callable

import numpy as np

from .._kernels.term_table import first_occurrences
from .._kernels.terms import Terms, concatenate, constant_term, offsets_of
from .._problem.conditions import Changed
from .._problem.copula import unit_of
from .._problem.inputs import Inputs
from .._problem.marginals import Bounds
from .._problem.subsets import restricted
from .bundle import Bundle
from .learned import series_in
from .polynomial import PolynomialSeries
from .series import Series
from .walsh import WalshSeries

_REACHES = 0.01 * 1.5 ** np.arange(18)  # past a bound, in widths of the range


def _reach(bundle: Bundle, inputs: Inputs, j: int) -> tuple[float, float]:
    """Up to where the series may go on: while its terms grow no faster than a parabola. Further out it stays level."""
    marginal, entries = inputs.marginals[j], np.flatnonzero(bundle.terms.inputs == j)
    if not (isinstance(marginal, Bounds) and isinstance(bundle.shared, PolynomialSeries) and len(entries)):
        return marginal.low, marginal.high
    sizes = np.hypot.reduce(bundle.matrix[bundle.terms.owners[entries]] * np.abs(bundle.loadings).max(axis=1), axis=1)
    indices, which = np.unique(bundle.terms.values[entries], return_inverse=True)
    shares, ends = np.bincount(which, (sizes / (sizes.max() or 1)) ** 2), []
    for end, side in ((marginal.low, -1), (marginal.high, 1)):
        places = end + side * (marginal.high - marginal.low) * np.append(0, _REACHES)
        with np.errstate(all="ignore"):
            grown = shares @ bundle.shared.factors(inputs, j, indices, places) ** 2
        is_tame = grown[1:] <= 2.5 * max(grown[0], shares.sum()) * (1 + 2 * _REACHES) ** 4
        ends.append(places[np.argmin(np.append(is_tame, False))])
    return ends[0], ends[1]


class ReframedSeries(Series):
    """Its functions are orthonormal for the old distributions, so only a stand-in gives its moments."""

    def __init__(self, inner: Series, changed: Changed, reaches: dict[int, tuple[float, float]]) -> None:
        super().__init__(inner.terms, inner.coefficients)
        self._template, self._changed, self.reaches, self.moved = inner, changed, reaches, changed.moved
        self.frame = restricted(changed.old, changed.kept)
        self.basis = "walsh" if inner.decoupled else "polynomial"  # type: ignore[misc]

    def with_coefficients(self, coefficients: np.ndarray) -> "ReframedSeries":
        return self.with_terms(self.terms, coefficients)

    @functools.cached_property
    def _layout(self) -> Series:
        return self._template.with_terms(self.terms, self.coefficients)

    @property
    def inner(self) -> Series:
        """The same, for the inputs of its `frame`."""
        return self._layout

    def framed(self, j: int, values: np.ndarray) -> np.ndarray:
        return np.clip(self._changed.old_values(j, values), *self.reaches[j]) if j in self.reaches else values

    def evaluator(self, rows: np.ndarray) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        evaluate = self._layout.evaluator(rows)
        return lambda _, physical: evaluate(
            self.frame, np.reshape([*map(self.framed, rows.tolist(), physical)], physical.shape)
        )

    @staticmethod
    def _physical(inputs: Inputs, used: np.ndarray, scores: np.ndarray) -> np.ndarray:
        pairs = zip(used.tolist(), unit_of(scores), strict=True)
        return np.reshape([inputs.marginals[j].quantile(unit) for j, unit in pairs], scores.shape)

    def at_scores(self, inputs: Inputs, scores: np.ndarray) -> np.ndarray:
        return self.values(inputs, self._physical(inputs, self.used, scores).T, np.arange(len(self.used)))

    def factors(self, inputs: Inputs, j: int, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._template.factors(self.frame, j, indices, self.framed(j, values))

    def terms_at_scores(self, inputs: Inputs, terms: Terms, scores: np.ndarray) -> np.ndarray:
        """As a `PolynomialSeries` has it."""
        table, owners = np.ones((terms.size, scores.shape[1])), terms.owners
        for j, values in zip(terms.used.tolist(), self._physical(inputs, terms.used, scores), strict=True):
            indices, which = np.unique(terms.values[terms.inputs == j], return_inverse=True)
            table[owners[terms.inputs == j]] *= self.factors(inputs, j, indices, values)[which]
        return table

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        framed = np.column_stack([self.framed(j, own) for j, own in enumerate(points.T)])
        return np.asarray(self._layout.gradient(self.frame, framed) * (framed == points))


def reframed(bundle: Bundle, changed: Changed) -> Bundle:
    """The fixed inputs' factors go into the coefficients."""
    old, terms, scales = changed.old, bundle.terms, np.ones(bundle.terms.size)
    for j in np.intersect1d([*changed.fixed], bundle.used).astype(int).tolist():
        indices, which = np.unique(terms.values[terms.inputs == j], return_inverse=True)
        value = np.clip([changed.fixed[j]], *_reach(bundle, old, j))
        scales[terms.owners[terms.inputs == j]] *= bundle.shared.factors(old, j, indices, value)[which, 0]
    stays = np.isin(terms.inputs, changed.kept)
    lengths, numbers = (
        np.bincount(terms.owners[stays], minlength=terms.size),
        np.searchsorted(changed.kept, terms.inputs[stays]),
    )
    listed = concatenate([constant_term(), Terms(offsets_of(lengths), numbers.astype(np.int32), terms.values[stays])])
    firsts, rows = np.unique(first_occurrences(listed), return_inverse=True)
    matrix, terms, blank = np.zeros((len(firsts), bundle.matrix.shape[1])), listed.take(firsts), np.zeros(len(firsts))
    np.add.at(matrix, rows[1:], bundle.matrix * scales[:, None])
    inner: Series = WalshSeries(terms, blank)
    if isinstance(bundle.shared, PolynomialSeries):
        inner = series_in(terms, blank, {n: bundle.shared.families[changed.kept[n]] for n in terms.used.tolist()})
    reaches = {n: _reach(bundle, old, int(changed.kept[n])) for n in changed.moved.tolist()}
    return Bundle(ReframedSeries(inner, changed, reaches), matrix, bundle.loadings, bundle.offset)
