"""Orthonormal polynomials (polynomial chaos) as a basis for the sparse search.

A *term* is a product of polynomials in a few inputs, and each of its *entries* is one input with its degree. Its
*score* is its coefficient in standard errors. A *draft* is the series under construction, and a *level* is the
prefix of the runs that it is being fitted to.

Sums over the points stream through `Passes`. New terms are proposed in two ways. *Neighbours* lie a few degrees away
from the large present terms. *Probes* are simple terms anywhere, which a *wide look* tries when progress stalls.

An input is *tailed* if it is unbounded, so that high degrees grow large beyond the runs. If it is `bounded` here, it
gets polynomials in ``z / sqrt(z^2 + c^2)`` of its normal score ``z``, which stay finite. An input's polynomials may
also be replaced by learned functions, where "degree" k then selects the k-th function.

The budgets and thresholds were chosen by trial.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._kernels.one_thread import one_thread
from ..._kernels.polynomial.polynomial_sum import basis_matrix
from ..._kernels.term_table import first_occurrences
from ..._kernels.terms import Terms, combine, concatenate
from ..._series.families import VALUE, Families, Family
from ..._series.learned import series_in
from ..._series.products import basis_of
from ..._series.series import Series
from ..._series.term_sizes import TermSizes
from ..ridge import ridged_factor
from .polynomial_blocks import PointBlock
from .polynomial_passes import Passes
from .probes import affordable, by_importance, factor_counts, grid, singles
from .space import Draft, Measured, Operator, Proposals, Space
from .term_cap import is_all_legendre, term_cap
from .training import Training

_PRECONDITIONED = 700  # terms in the block of the Gram matrix that is factorised, at a cubic cost
_CHANCE_DISAGREEMENT = 1.3  # times the expected scatter between nets, up to which it is taken for chance
_UNCOMMON_DEGREE = 6  # below it, many models are just such polynomials
_TRIAL_SCORE = 4.0  # predicted, in standard errors, from which a neighbour goes in on trial
_SINGLE_PRECISION_FROM = 1e6  # terms times points; smaller passes are fast anyway
_FEWEST_NETS = 4  # whose scatter is worth estimating
_MOST_PROBED_ORDER = 6  # inputs in one probe
_TINY = 1e-300  # keeps a divisor above 0


class _Moves(NamedTuple):
    """Ways to make a new term by changing one degree in a present one. Each array has shape ``(moves,)``."""

    parents: np.ndarray  # rows of the present terms
    inputs: np.ndarray
    steps: np.ndarray  # added to the degree in that input
    predicted: np.ndarray  # the new term's score


def _first_rows(terms: Terms, after: Terms) -> np.ndarray:
    """Return for each term the first row of `terms` that equals it, or a negative number if it is among `after`."""
    return first_occurrences(concatenate([after, terms]))[after.size :] - after.size


def _sizes_by_degree(terms: Terms, scores: np.ndarray) -> np.ndarray:
    """Return the norm of the scores of the terms that have each degree in each input, as ``(used inputs, degrees)``.

    Degree 0 gets the norm of all but the constant. If the model is a product of functions of one input, ratios of
    these sizes are ratios of its coefficients.
    """
    used = terms.used
    squares = np.zeros((len(used), int(terms.values.max(initial=0)) + 3))
    np.add.at(squares, (used.searchsorted(terms.inputs), terms.values), scores[terms.owners] ** 2)
    squares[:, 0] = _squared_norm(scores)
    return np.sqrt(squares)


def _squared_norm(scores: np.ndarray) -> float:
    """Sum the squared scores of all terms but the constant. The result is never 0."""
    return float(np.sum(scores[1:] ** 2)) + _TINY


def _degree_moves(terms: Terms, scores: np.ndarray, sizes: np.ndarray) -> list[_Moves]:
    """Raise the degree of each entry by 1 and by 2, and lower it by 1. `sizes` comes from `_sizes_by_degree`."""
    owners = terms.owners
    places = terms.used.searchsorted(terms.inputs)
    steps = np.array([[1], [2], [-1]])
    new_sizes = sizes[places, terms.values + steps]
    ratios = np.minimum(new_sizes / (sizes[places, terms.values] + _TINY), 2)
    # Beyond an input's highest degree so far, each further one is taken to halve the size.
    is_highest = new_sizes[0] + new_sizes[1] == 0
    ratios[:2, is_highest] = 0.5 ** steps[:2]
    return [
        _Moves(owners, terms.inputs, step.repeat(len(owners)), predicted)
        for step, predicted in zip(steps, scores[owners] * ratios, strict=True)
    ]


def _factor_moves(terms: Terms, scores: np.ndarray, sizes: np.ndarray) -> _Moves:
    """Add 1 or 2 degrees in any input in use to each term, where the predicted score is among the highest."""
    weights = sizes[:, 1:3].ravel() / math.sqrt(_squared_norm(scores))  # of each input's degrees 1 and 2, in turns
    ranked = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    counts = factor_counts(weights[ranked], scores, least_score=0.1, most_products=10 * terms.size + 2000)
    parents = np.repeat(np.arange(terms.size), counts)
    ranks = np.arange(len(parents)) - np.repeat(np.cumsum(counts) - counts, counts)
    factors = ranked[ranks]
    return _Moves(parents, terms.used[factors // 2], factors % 2 + 1, scores[parents] * weights[factors])


class PolynomialSpace(Space):
    """Products of each input's orthonormal polynomials. The `bounded` inputs get them in their bounded score."""

    best_rate = 3.0
    errs_in_spikes = True
    term_share = 1.0  # of the usual cap on the number of terms

    def __init__(self, training: Training, bounded: tuple[int, ...] = ()) -> None:
        inputs = training.dataset.inputs
        self.families = Families(inputs, bounded)
        self.bounded = bounded
        self._training = training
        self._dim = inputs.dim
        self._wide_looks = 0
        self._is_correlated = inputs.copula is not None
        variables = [self.families[j].variable for j in range(inputs.dim)]
        self._is_legendre = is_all_legendre(inputs, self.families)
        is_standardised = not self._is_correlated and VALUE not in variables
        # High degrees of other families overflow single precision, or need more digits. The exception is "free"
        # points, at which a cheap function was sampled far into the tails, with small weights there.
        self._allows_single_precision = self._is_legendre or (is_standardised and training.dataset.free)
        self.ridge = 1.0 if self._is_legendre or training.dataset.free else 3.0
        # The search counts on terms of unit norm, which correlation spoils. So it sees each divided by its norm.
        self._norms_of = TermSizes(inputs, self.families) if self._is_correlated else lambda terms: np.ones(terms.size)

    @property
    def _cap(self) -> int:
        dataset = self._training.dataset
        factor = dataset.term_factor * (2 if dataset.free else 1) * self.term_share
        return term_cap(sum(self._training.levels[-1]), factor, is_legendre=self._is_legendre)

    def most_terms(self) -> int:
        return min(super().most_terms(), self._cap)

    def is_capped(self, draft: Draft) -> bool:
        return self._cap <= draft.terms.size < super().most_terms()

    def use_level(self, level: int) -> None:
        self._part_sizes = self._training.levels[level]
        self.count = self._training.count(self._part_sizes)
        self._passes = Passes(self._training, level, self.bounded)
        self._start_afresh()

    def use_families(self, learned: Mapping[int, Family]) -> None:
        """Give these inputs new functions. A draft must be measured anew after that."""
        self.families.update(learned)
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Forget the measured terms and those that were on trial, and find each input's highest allowed degree."""
        dataset = self._training.dataset
        self._terms = concatenate([])
        self._tried = concatenate([])
        # Past this, a tailed family has its weight further out than any point, and fits there are guesses.
        self._most_tailed_degree = max(4, self.count.bit_length() - (0 if dataset.free else 3))
        degrees = []
        for j in range(self._dim):
            family = self.families[j]
            available = len(family.recurrence)
            degrees.append(min(available, self._most_tailed_degree) if family.tailed else available)
        self._most_degrees = np.array(degrees)
        if dataset.most_degrees is not None:
            self._most_degrees = np.minimum(self._most_degrees, dataset.most_degrees)

    def cut_off(self, draft: Draft) -> float:
        if self._most_tailed_degree < _UNCOMMON_DEGREE:
            return 0.0
        terms = draft.terms
        tailed = [j for j, family in self.families.items() if family.tailed]
        # The two highest degrees count, for a model that is even or odd.
        is_at_limit = np.isin(terms.inputs, tailed) & (terms.values >= self._most_tailed_degree - 1)
        rows = np.unique(terms.owners[is_at_limit])
        return float(np.hypot.reduce(draft.coefficients[rows], initial=0))

    def residuals(self) -> np.ndarray:
        """Return the residual of the draft measured last, point by point. NaN marks places without a good point."""
        return np.concatenate(self._passes.map(PointBlock.residuals, self._basis, self._basis, self._coefficients))

    def along(self, j: int, terms: Terms, matrix: np.ndarray) -> np.ndarray:
        """Return the variable of input `j`, and below it the series in these terms for each row of `matrix`.

        The shape is ``(1 + rows, places)``, with the same places as in `residuals`.
        """
        action = partial(PointBlock.along, real=self._real, j=j)
        basis = basis_of(terms, self.families)
        return np.hstack(self._passes.map(action, basis, basis, matrix / self._norms_of(terms)))

    def _use_terms(self, terms: Terms) -> None:
        self._terms = terms
        self._basis = basis_of(terms, self.families)
        self._norms = self._norms_of(terms)
        # Corrections and screening need few digits, and single precision is twice as fast.
        is_large = terms.size * self.count > _SINGLE_PRECISION_FROM
        self._real = np.float32 if self._allows_single_precision and is_large else np.float64

    def _moments(self, terms: Terms, *, squared: bool = False) -> np.ndarray:
        """Return the residual's mean square, and then the mean of its product with each term, or of that squared."""
        is_present = terms is self._terms
        others = self._basis if is_present else basis_of(terms, self.families)
        norms = self._norms if is_present else self._norms_of(terms)
        action = partial(PointBlock.correlate, real=self._real, squared=squared)
        sums = self._passes.total(action, self._basis, others, self._coefficients)
        return sums / self.count / np.append(1, norms) ** (2 if squared else 1)

    def measure(self, terms: Terms, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        if terms is not self._terms:
            self._use_terms(terms)
        self._coefficients = coefficients / self._norms
        moments = self._moments(terms)
        return float(moments[0]), moments[1:]

    def gram_times(self, direction: np.ndarray) -> np.ndarray:
        action = partial(PointBlock.gram_times, real=self._real)
        return self._passes.total(action, self._basis, self._basis, direction / self._norms) / self.count / self._norms

    def preconditioner(self, draft: Draft) -> Operator | None:
        """Invert the Gram matrix of the least penalised terms, as estimated from a sketch of the points.

        Few points reach a distribution's tails, which leaves its polynomials far from orthogonal on them.
        So does correlation. Without either, the result is None.
        """
        if self._is_legendre or (self._training.dataset.free and not self._is_correlated):
            return None
        rows = np.argsort(draft.penalties, kind="stable")[:_PRECONDITIONED]
        basis = basis_of(self._terms.take(rows), self.families)
        norms = self._norms[rows]
        signs = np.cos(np.arange(4 * len(rows)) ** 2.0).reshape(4, -1) / norms  # four pseudo-random series
        action = partial(PointBlock.sketch, share=(4 * len(rows) + 200) / self.count)
        sketch = np.hstack(self._passes.map(action, basis, basis, signs))
        weights = sketch[0]
        matrix = basis_matrix(basis.layout, sketch[1:])
        matrix *= np.sqrt(weights / self.count)
        with one_thread():
            gram = matrix @ matrix.T / np.outer(norms, norms)
            factor = ridged_factor(gram + np.diag(draft.penalties[rows]))

        def precondition(slope: np.ndarray) -> np.ndarray:
            descent = slope.copy()
            with one_thread():
                descent[rows] = lapack.dpotrs(factor, slope[rows], lower=1)[0]
            return descent

        return precondition

    def simpler_values(self, values: np.ndarray) -> list[np.ndarray]:
        return [values - 1, np.maximum(values - 2, 0)]

    def series(self, terms: Terms, coefficients: np.ndarray) -> Series:
        return series_in(terms, coefficients / self._norms_of(terms), self.families)

    def propose(self, fit: Measured, scores: np.ndarray, least: float, widely: bool) -> Proposals:
        terms, predicted = self._neighbours(scores)
        if widely:
            self._wide_looks += 1
            terms = self._only_new(concatenate([terms, *self._probes(scores)]))
            priors = np.zeros(terms.size)
        else:
            priors = self._put_on_trial(terms, predicted)
        correlations = self._moments(terms)[1:]
        rows = np.flatnonzero((np.abs(correlations) >= least) | (priors > 0))
        terms = terms.take(rows)
        # Residuals and polynomials both peak at the edges, which makes such terms noisier than the mean square says.
        variance_ratios = np.maximum(1, self._moments(terms, squared=True)[1:] / (fit.mean_square + _TINY))
        # A point in a tail or at a singular end belongs to one net, so nets differ by chance as much as those say.
        by_chance = _CHANCE_DISAGREEMENT * np.sqrt(variance_ratios)
        noise = np.maximum(variance_ratios**0.25, self._disagreement(terms, fit) / by_chance)
        return Proposals(terms, noise, correlations[rows], priors[rows])

    def _put_on_trial(self, terms: Terms, predicted: np.ndarray) -> np.ndarray:
        """Return the predicted score of each term that is to go in on trial, and 0 for the others.

        A term that the others nearly span hardly correlates with the residual, however much it is needed. So one
        with a high predicted score gets a single trial on each level.
        """
        is_untried = _first_rows(terms, after=self._tried) >= 0
        priors = np.where(is_untried & (predicted >= _TRIAL_SCORE), predicted, 0)
        self._tried = concatenate([self._tried, terms.take(np.flatnonzero(priors))])
        return priors

    def _disagreement(self, terms: Terms, fit: Measured) -> np.ndarray:
        """Return how much the nets differ on each term's correlation, relative to white noise.

        On one net, a term can be aliased with much of the residual. The other nets then show no such correlation.
        """
        sizes = np.array(self._part_sizes, float)
        if self._training.dataset.nets is None or np.count_nonzero(sizes) < _FEWEST_NETS or terms.size == 0:
            return np.zeros(terms.size)
        action = partial(PointBlock.correlate_by_net, real=self._real)
        others = basis_of(terms, self.families)
        sums = self._passes.total(action, self._basis, others, self._coefficients)[sizes > 0] / self._norms_of(terms)
        sizes = sizes[sizes > 0, None]
        expected_sums = sizes / sizes.sum() * sums.sum(axis=0)
        squares = np.sum((sums - expected_sums) ** 2 / sizes, axis=0)
        return np.sqrt(squares / ((len(sizes) - 1) * fit.mean_square + _TINY))

    def _is_allowed(self, terms: Terms) -> np.ndarray:
        """Tell for each term whether all its degrees are within their inputs' limits."""
        is_out_of_range = (terms.values > self._most_degrees[terms.inputs]) | (terms.values < 0)
        return np.bincount(terms.owners[is_out_of_range], minlength=terms.size) == 0

    def _only_new(self, terms: Terms) -> Terms:
        """Drop the terms that are repeated, present already, or not allowed."""
        is_new = _first_rows(terms, after=self._terms) == np.arange(terms.size)
        return terms.take(np.flatnonzero(is_new & self._is_allowed(terms)))

    def _neighbours(self, scores: np.ndarray) -> tuple[Terms, np.ndarray]:
        """Return the most promising terms a few degrees from the present ones, and their predicted scores."""
        terms = self._terms
        sizes = _sizes_by_degree(terms, scores)
        kinds = [*_degree_moves(terms, scores, sizes), _factor_moves(terms, scores, sizes)]
        moves = _Moves(*(np.concatenate(field) for field in zip(*kinds, strict=True)))
        children = combine(terms.take(moves.parents), singles(moves.inputs, moves.steps), xor=False)

        # Several moves may lead to the same child, and each adds to its merit.
        first_rows = _first_rows(children, after=terms)
        is_new = (first_rows >= 0) & self._is_allowed(children)
        merits = np.bincount(first_rows[is_new], np.sqrt(moves.predicted[is_new]), children.size)
        affordable_count = max(2 * terms.size + 100, (1 << 24) // self.count)
        best = np.argsort(-merits, kind="stable")[: min(affordable_count, np.count_nonzero(merits))]
        move_counts = np.bincount(first_rows[is_new], minlength=children.size)[best]
        predicted = (merits[best] / np.maximum(move_counts, children.lengths[best])) ** 2
        return children.take(best), predicted

    def _probes(self, scores: np.ndarray) -> list[Terms]:
        """List terms that need no neighbour: low degrees on every few inputs, alone and added to the largest terms."""
        inputs = by_importance(self._terms, self._coefficients, self._dim, self._wide_looks)
        budget = max(500, min(8 * self.count, (1 << 25) // self.count))  # terms of each order
        highest_total_degree = max(2, int(2 * math.sqrt(self.count)))
        probes = []
        for order in range(1, min(self._dim, _MOST_PROBED_ORDER) + 1):
            most_terms = max(budget, 2 * self._dim) if order == 1 else budget // max(1, order - 2)
            highest_degree = min(highest_total_degree // order, int(self._most_degrees.max()))
            degrees = list(range(1, 1 + highest_degree))
            dim, degrees = affordable(self._dim, order, degrees, most_terms, fewest=2 if order < 3 else 1)
            probes.append(grid(inputs[:dim], degrees, order))

        dim = min(self._dim, budget // 8)
        factors = singles(np.tile(inputs[:dim], 2), np.repeat([1, 2], dim))
        largest = np.argsort(-scores, kind="stable")[: budget // factors.size]
        left = self._terms.take(np.repeat(largest, factors.size))
        right = factors.take(np.tile(np.arange(factors.size), len(largest)))
        return [*probes, combine(left, right, xor=False)]
