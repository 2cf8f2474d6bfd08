"""Series under new conditions, in which some inputs are fixed and others have new distributions.

A fixed input's factors become numbers, and go into the coefficients. An input with a new distribution keeps the
functions that it was fitted with. The *frame* is the remaining inputs, with the distributions that they had in the fit.

What a fixed input adds to a direction goes into that direction's offset. A direction all of whose inputs are fixed is
a number itself, and goes into the coefficients.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``. The components have the terms of `bundle.shared`, and the columns of
`bundle.matrix` as coefficients. A *direction* is a weighted sum of functions of single inputs, and those of one input
are its `Effect`. A *stand-in* is a second series that has the moments.
"""

import functools
from collections.abc import Callable
from typing import Self

import numpy as np

from .._kernels.term_table import first_occurrences
from .._kernels.terms import Terms, compress, concatenate, constant_term, offsets_of
from .._problem.conditions import Changed
from .._problem.copula import unit_of
from .._problem.inputs import Inputs
from .._problem.marginals import Bounds, Marginal
from .._problem.subsets import restricted
from .bundle import Bundle
from .directions import Directions, Effect
from .families import variable_at
from .learned import series_in
from .polynomial import PolynomialSeries
from .ridge import RidgeSeries, direction_inputs
from .series import Series
from .walsh import WalshSeries

# The distances past a bound at which a series' growth is checked, in widths of the input's range: from 0.01 to 10.
_REACHES = 0.01 * 1.5 ** np.arange(18)
# A series is extrapolated while its mean square is at most this many times that of a parabola's growth.
_GROWTH_ALLOWANCE = 2.5


def _places_beyond(marginal: Marginal) -> np.ndarray:
    """Return the ``(2, places)`` values at which growth is checked: below and above the range, each from its bound."""
    distances = (marginal.high - marginal.low) * np.append(0, _REACHES)
    return np.array([marginal.low - distances, marginal.high + distances])


def _tame_places(mean_squares: np.ndarray, within_range: float) -> int:
    """Count the places past a bound up to which a function grows no faster than a parabola.

    `mean_squares` are the function's at the bound and at those places. `within_range` is that over the input's range.
    """
    at_bound = max(mean_squares[0], within_range)
    is_tame = mean_squares[1:] <= _GROWTH_ALLOWANCE * at_bound * (1 + 2 * _REACHES) ** 4
    return int(np.argmin(np.append(is_tame, False)))


def _tame_places_of_terms(bundle: Bundle, inputs: Inputs, j: int, places: np.ndarray) -> int:
    """Return the `_tame_places` of the terms that have input `j`."""
    entries = np.flatnonzero(bundle.terms.inputs == j)
    coefficients = bundle.matrix[bundle.terms.owners[entries]] * np.abs(bundle.loadings).max(axis=1)
    term_sizes = np.hypot.reduce(coefficients, axis=1)
    degrees, degree_of_term = np.unique(bundle.terms.values[entries], return_inverse=True)
    squares_by_degree = np.bincount(degree_of_term, (term_sizes / (term_sizes.max() or 1)) ** 2)
    mean_squares = squares_by_degree @ bundle.shared.factors(inputs, j, degrees, places) ** 2
    return _tame_places(mean_squares, squares_by_degree.sum())


def _tame_places_of_effect(effect: Effect, marginal: Marginal, places: np.ndarray) -> int:
    """Return the `_tame_places` of what an input adds to the directions."""
    contributions = effect.at(variable_at(effect.family, marginal, places))
    return _tame_places(np.sum(contributions**2, axis=0), float(np.sum(effect.weights**2)))


def _reach(bundle: Bundle, inputs: Inputs, j: int) -> tuple[float, float]:
    """Find the range of input `j` in which the series may be evaluated. Further out, it is held level.

    Polynomials are extrapolated past the bounds of a plain range, for as long as they grow no faster than a parabola.
    """
    marginal = inputs.marginals[j]
    series = bundle.shared
    if not (isinstance(marginal, Bounds) and isinstance(series, PolynomialSeries | RidgeSeries) and j in series.used):
        return marginal.low, marginal.high
    all_effects = series.directions.effects if isinstance(series, RidgeSeries) else ()
    effects = [effect for effect in all_effects if effect.input == j]

    ends = []
    for places in _places_beyond(marginal):
        with np.errstate(all="ignore"):
            counts = [_tame_places_of_effect(effect, marginal, places) for effect in effects]
            if j in bundle.terms.inputs:
                counts.append(_tame_places_of_terms(bundle, inputs, j, places))
        ends.append(places[min(counts)])
    return ends[0], ends[1]


class ReframedSeries(Series):
    """A series that is evaluated for inputs with other distributions than those of its fit.

    Its functions are orthonormal only for the old distributions, so its coefficients do not give its moments. Those
    come from a stand-in. `reaches` has, for each input that has `moved`, the range outside which the series is level.
    """

    def __init__(self, inner: Series, changed: Changed, reaches: dict[int, tuple[float, float]]) -> None:
        super().__init__(inner.terms, inner.coefficients)
        self.used = inner.used
        self._template = inner
        self._changed = changed
        self.reaches = reaches
        self.moved = changed.moved
        self.frame = restricted(changed.old, changed.kept)
        # Learned functions count as polynomials, since only the fit's own series tells where their breaks are.
        self.basis = "polynomial" if isinstance(inner, PolynomialSeries) else inner.basis  # type: ignore[misc]

    def with_terms(self, terms: Terms, coefficients: np.ndarray) -> Self:
        other = super().with_terms(terms, coefficients)
        other.used = other.inner.used  # which has the inputs of any directions in place of those
        return other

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


def ridge_of(series: Series) -> RidgeSeries | None:
    """Return the series in directions that this one is, or that it holds under new conditions. Others give None."""
    inner = series.inner
    return inner if isinstance(inner, RidgeSeries) else None


def _fixed_value(bundle: Bundle, changed: Changed, j: int) -> np.ndarray:
    """Return the one value at which the series is evaluated for the fixed input `j`."""
    low, high = _reach(bundle, changed.old, j)
    return np.asarray(np.clip([changed.fixed[j]], low, high))


def _fixed_factors(bundle: Bundle, changed: Changed) -> np.ndarray:
    """Return, for each term, the product of its factors in the fixed inputs."""
    terms = bundle.terms
    products = np.ones(terms.size)
    for j in np.intersect1d([*changed.fixed], terms.used).astype(int).tolist():
        is_of_input = terms.inputs == j
        indices, which = np.unique(terms.values[is_of_input], return_inverse=True)
        value = _fixed_value(bundle, changed, j)
        products[terms.owners[is_of_input]] *= bundle.shared.factors(changed.old, j, indices, value)[which, 0]
    return products


def _in_kept_inputs(terms: Terms, kept: np.ndarray) -> Terms:
    """Drop each term's factors in other inputs than the `kept` ones, and number those from 0."""
    stays = np.isin(terms.inputs, kept)
    lengths = np.bincount(terms.owners[stays], minlength=terms.size)
    new_numbers = np.searchsorted(kept, terms.inputs[stays])
    return Terms(offsets_of(lengths), new_numbers.astype(np.int32), terms.values[stays])


def _summed_terms(bundle: Bundle, kept: np.ndarray, factors: np.ndarray) -> tuple[Terms, np.ndarray]:
    """Return the terms and the matrix in the `kept` inputs, given each term's product of `factors` in the others."""
    # Terms that differed only in the other inputs are now equal, and their coefficients add up.
    listed = concatenate([constant_term(), _in_kept_inputs(bundle.terms, kept)])
    distinct, rows = np.unique(first_occurrences(listed), return_inverse=True)
    matrix = np.zeros((len(distinct), bundle.matrix.shape[1]))
    np.add.at(matrix, rows[1:], bundle.matrix * factors[:, None])
    return listed.take(distinct), matrix


def _renumbered(series: PolynomialSeries, terms: Terms, kept: np.ndarray) -> PolynomialSeries:
    """Return a series of these terms without coefficients, in the families that the `kept` inputs have in another."""
    return series_in(terms, np.zeros(terms.size), {n: series.families[kept[n]] for n in terms.used.tolist()})


def _directions_of_kept_inputs(bundle: Bundle, directions: Directions, changed: Changed) -> Directions:
    """Add the fixed inputs' effects to the offsets of a bundle's directions, and number the other inputs from 0."""
    offsets = directions.offsets.copy()
    effects = []
    for effect in directions.effects:
        j = effect.input
        if j in changed.fixed:
            variable = variable_at(effect.family, changed.old.marginals[j], _fixed_value(bundle, changed, j))
            offsets += effect.at(variable)[:, 0]
        else:
            effects.append(effect._replace(input=int(np.searchsorted(changed.kept, j))))
    strengths = directions.strengths[:, changed.kept]
    lengths = np.linalg.norm(strengths, axis=1, keepdims=True)
    return Directions(tuple(effects), offsets, strengths / np.where(lengths > 0, lengths, 1))


def _constant_factors(ridge: RidgeSeries, constants: dict[int, float]) -> np.ndarray:
    """Return, for each term, the product of its factors in the directions that have these constant values."""
    terms = ridge.terms
    products = np.ones(terms.size)
    for number, value in constants.items():
        is_of_direction = terms.inputs == ridge.dim + number
        degrees, which = np.unique(terms.values[is_of_direction], return_inverse=True)
        functions = compress(degrees[:, None], np.full((len(degrees), 1), number))
        values = ridge.profile.terms_at_scores(direction_inputs(ridge.directions.count), functions, np.array([[value]]))
        products[terms.owners[is_of_direction]] *= values[which, 0]
    return products


def _ridge_in_kept_inputs(bundle: Bundle, ridge: RidgeSeries, changed: Changed) -> tuple[Series, np.ndarray]:
    """Return the shared series and the matrix of a bundle in directions, as functions of the inputs that are kept.

    If no direction varies any more, the series is a plain one.
    """
    directions = _directions_of_kept_inputs(bundle, ridge.directions, changed)
    has_effect = np.zeros(directions.count, bool)
    for effect in directions.effects:
        has_effect |= effect.weights.any(axis=0)
    in_use = ridge.profile.used
    varying = in_use[has_effect[in_use]]
    constants = {number: float(directions.offsets[number]) for number in in_use[~has_effect[in_use]].tolist()}

    kept = np.append(changed.kept, ridge.dim + varying)
    terms, matrix = _summed_terms(bundle, kept, _fixed_factors(bundle, changed) * _constant_factors(ridge, constants))
    extended = _renumbered(ridge.extended, terms, kept)
    return (RidgeSeries.of(extended, directions.take(varying)) if len(varying) else extended), matrix


def reframed(bundle: Bundle, changed: Changed) -> Bundle:
    """Return an output's bundle under changed conditions, as a function of the inputs that are not fixed."""
    series = bundle.shared
    inner: Series
    if isinstance(series, RidgeSeries):
        inner, matrix = _ridge_in_kept_inputs(bundle, series, changed)
    else:
        terms, matrix = _summed_terms(bundle, changed.kept, _fixed_factors(bundle, changed))
        inner = WalshSeries(terms, np.zeros(terms.size))
        if isinstance(series, PolynomialSeries):
            inner = _renumbered(series, terms, changed.kept)
    reaches = {n: _reach(bundle, changed.old, int(changed.kept[n])) for n in changed.moved.tolist()}
    return Bundle(ReframedSeries(inner, changed, reaches), matrix, bundle.loadings, bundle.offset)
