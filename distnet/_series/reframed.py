"""Series under new conditions, in which some inputs are fixed and others have new distributions.

A fixed input's factors become numbers, and go into the coefficients. An input with a new distribution keeps the
functions that it was fitted with. The *frame* is the remaining inputs, with the distributions that they had in the fit.
"""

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

# The distances past a bound at which a series' growth is checked, in widths of the input's range: from 0.01 to 10.
_REACHES = 0.01 * 1.5 ** np.arange(18)
# A series is extrapolated while its mean square is at most this many times that of a parabola's growth.
_GROWTH_ALLOWANCE = 2.5


def _reach(bundle: Bundle, inputs: Inputs, j: int) -> tuple[float, float]:
    """Find the range of input `j` in which the series may be evaluated. Further out, it is held level.

    Polynomials are extrapolated past the bounds of a plain range, for as long as they grow no faster than a parabola.
    """
    marginal = inputs.marginals[j]
    entries = np.flatnonzero(bundle.terms.inputs == j)
    if not (isinstance(marginal, Bounds) and isinstance(bundle.shared, PolynomialSeries) and len(entries)):
        return marginal.low, marginal.high
    coefficients = bundle.matrix[bundle.terms.owners[entries]] * np.abs(bundle.loadings).max(axis=1)
    term_sizes = np.hypot.reduce(coefficients, axis=1)
    degrees, degree_of_term = np.unique(bundle.terms.values[entries], return_inverse=True)
    squares_by_degree = np.bincount(degree_of_term, (term_sizes / (term_sizes.max() or 1)) ** 2)

    ends = []
    for bound, side in ((marginal.low, -1), (marginal.high, 1)):
        places = bound + side * (marginal.high - marginal.low) * np.append(0, _REACHES)
        with np.errstate(all="ignore"):
            mean_squares = squares_by_degree @ bundle.shared.factors(inputs, j, degrees, places) ** 2
        at_bound = max(mean_squares[0], squares_by_degree.sum())
        is_tame = mean_squares[1:] <= _GROWTH_ALLOWANCE * at_bound * (1 + 2 * _REACHES) ** 4
        ends.append(places[np.argmin(np.append(is_tame, False))])
    return ends[0], ends[1]


class ReframedSeries(Series):
    """A series that is evaluated for inputs with other distributions than those of its fit.

    Its functions are orthonormal only for the old distributions, so its coefficients do not give its moments. Those
    come from a stand-in. `reaches` has, for each input that has `moved`, the range outside which the series is level.
    """

    def __init__(self, inner: Series, changed: Changed, reaches: dict[int, tuple[float, float]]) -> None:
        super().__init__(inner.terms, inner.coefficients)
        self._template = inner
        self._changed = changed
        self.reaches = reaches
        self.moved = changed.moved
        self.frame = restricted(changed.old, changed.kept)
        self.basis = "walsh" if inner.decoupled else "polynomial"  # type: ignore[misc]

    def with_coefficients(self, coefficients: np.ndarray) -> "ReframedSeries":
        return self.with_terms(self.terms, coefficients)

    @functools.cached_property
    def _layout(self) -> Series:
        return self._template.with_terms(self.terms, self.coefficients)

    @property
    def inner(self) -> Series:
        """The same terms and coefficients, as an ordinary series of the inputs in `frame`."""
        return self._layout

    def framed(self, j: int, values: np.ndarray) -> np.ndarray:
        """Convert values of input `j` to those at which the inner series is evaluated."""
        if j not in self.reaches:
            return values
        low, high = self.reaches[j]
        return np.clip(self._changed.old_values(j, values), low, high)

    def evaluator(self, rows: np.ndarray) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        evaluate_inner = self._layout.evaluator(rows)

        def evaluate(_: Inputs, physical: np.ndarray) -> np.ndarray:
            framed = [self.framed(j, values) for j, values in zip(rows.tolist(), physical, strict=True)]
            return evaluate_inner(self.frame, np.reshape(framed, physical.shape))

        return evaluate

    @staticmethod
    def _physical(inputs: Inputs, used: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Convert ``(used, points)`` normal scores to the user's units."""
        pairs = zip(used.tolist(), unit_of(scores), strict=True)
        return np.reshape([inputs.marginals[j].quantile(unit) for j, unit in pairs], scores.shape)

    def at_scores(self, inputs: Inputs, scores: np.ndarray) -> np.ndarray:
        return self.values(inputs, self._physical(inputs, self.used, scores).T, np.arange(len(self.used)))

    def factors(self, inputs: Inputs, j: int, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._template.factors(self.frame, j, indices, self.framed(j, values))

    def terms_at_scores(self, inputs: Inputs, terms: Terms, scores: np.ndarray) -> np.ndarray:
        """Evaluate other `terms` at ``(their inputs, points)`` normal scores, as ``(terms, points)``."""
        table = np.ones((terms.size, scores.shape[1]))
        owners = terms.owners
        for j, values in zip(terms.used.tolist(), self._physical(inputs, terms.used, scores), strict=True):
            indices, which = np.unique(terms.values[terms.inputs == j], return_inverse=True)
            table[owners[terms.inputs == j]] *= self.factors(inputs, j, indices, values)[which]
        return table

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        framed = np.column_stack([self.framed(j, values) for j, values in enumerate(points.T)])
        # The slope is 0 where a value was clipped, since the series is level there.
        return np.asarray(self._layout.gradient(self.frame, framed) * (framed == points))


def _fixed_factors(bundle: Bundle, changed: Changed) -> np.ndarray:
    """Return, for each term, the product of its factors in the fixed inputs."""
    terms = bundle.terms
    products = np.ones(terms.size)
    for j in np.intersect1d([*changed.fixed], bundle.used).astype(int).tolist():
        is_of_input = terms.inputs == j
        indices, which = np.unique(terms.values[is_of_input], return_inverse=True)
        low, high = _reach(bundle, changed.old, j)
        value = np.clip([changed.fixed[j]], low, high)
        products[terms.owners[is_of_input]] *= bundle.shared.factors(changed.old, j, indices, value)[which, 0]
    return products


def _in_kept_inputs(terms: Terms, kept: np.ndarray) -> Terms:
    """Drop each term's factors in other inputs than the `kept` ones, and number those from 0."""
    stays = np.isin(terms.inputs, kept)
    lengths = np.bincount(terms.owners[stays], minlength=terms.size)
    new_numbers = np.searchsorted(kept, terms.inputs[stays])
    return Terms(offsets_of(lengths), new_numbers.astype(np.int32), terms.values[stays])


def reframed(bundle: Bundle, changed: Changed) -> Bundle:
    """Return an output's bundle under changed conditions, as a function of the inputs that are not fixed."""
    # Terms that differed only in fixed inputs are now equal, and their coefficients add up.
    listed = concatenate([constant_term(), _in_kept_inputs(bundle.terms, changed.kept)])
    distinct, rows = np.unique(first_occurrences(listed), return_inverse=True)
    terms = listed.take(distinct)
    matrix = np.zeros((len(distinct), bundle.matrix.shape[1]))
    np.add.at(matrix, rows[1:], bundle.matrix * _fixed_factors(bundle, changed)[:, None])

    zeros = np.zeros(len(distinct))
    inner: Series = WalshSeries(terms, zeros)
    if isinstance(bundle.shared, PolynomialSeries):
        inner = series_in(terms, zeros, {n: bundle.shared.families[changed.kept[n]] for n in terms.used.tolist()})
    reaches = {n: _reach(bundle, changed.old, int(changed.kept[n])) for n in changed.moved.tolist()}
    return Bundle(ReframedSeries(inner, changed, reaches), matrix, bundle.loadings, bundle.offset)
