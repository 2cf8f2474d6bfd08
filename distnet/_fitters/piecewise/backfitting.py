"""One sweep of backfitting: each input's leading functions are fitted anew while the rest of the series stands still.

A singular value decomposition first writes the part of the series that varies with the input ``x`` as::

    sum_r g_r(x) * factor_r(other inputs)

Each summand is a *direction*. The leading ``g_r`` are refitted to the partial residual as piecewise polynomials,
whose pieces meet at *edges*. That is a regression in one variable, on a `Line`. They are then rotated into an
orthonormal *family*, which replaces the input's polynomials. The constants were chosen by trial.

An input's *variable* is the argument of its functions, and a `Draft` is the series under construction.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.term_table import unfold
from ..._kernels.terms import Terms
from ..._problem.derived import KernelDensity
from ..._series.families import Families, Family, learned_family
from ..._series.pieces import Pieces
from ..sparse.polynomial import PolynomialSpace
from ..sparse.space import Draft, Measured
from .cuts import cut_up
from .edges import joined
from .measure import Measure
from .rotation import PiecewiseSpace, change_functions, functions_at, principal_functions
from .segment import Line

# The most inputs that one sweep visits, which bounds its time.
_MOST_INPUTS = 64
# A sweep visits one input for so many points of the fit, but may always visit two.
_POINTS_PER_INPUT = 32
# The most directions that are refitted for one input. The cost of a segment grows with their cube.
_MOST_DIRECTIONS = 4
# A refit takes one direction for so many points, and at least one.
_POINTS_PER_DIRECTION = 48
_FACTOR_TERMS = 96  # the largest, from which the factors are evaluated
_LINE_POINTS = 4096  # to which a line is thinned, roughly, since a fit in one variable needs no more
_EDGE_POINTS = 128  # on each side of an edge, which are spared that, since they locate it
_FEWEST_VALUES = 32  # distinct ones, below which an input's polynomials can do all that pieces could
_CLEAR_SQUARED_SCORE = 100  # of an input's terms together, from which it is more than noise
_KEPT_SCORE = 2.5  # standard errors, below which a new function or term is dropped


class BackfittingStep(NamedTuple):
    """The result of a sweep: new functions for some inputs, and the series rewritten in those."""

    draft: Draft
    families: dict[int, Family]
    freedom: float  # degrees of freedom spent on all learned functions
    mean_square: float  # that the residual is left with, before any new solve


class _Directions(NamedTuple):
    """The part of a series that varies with one input, by singular value decomposition.

    It is ``sum_r sizes[r] * (axes[r] . functions of the input) * (loadings[r] . cofactors)``.
    """

    sizes: np.ndarray  # (directions,), falling
    axes: np.ndarray  # (directions, functions)
    loadings: np.ndarray  # (directions, cofactors)
    cofactors: Terms  # in the other inputs


class _Refit(NamedTuple):
    """An input's directions before a sweep, and new functions for the leading ones."""

    directions: _Directions
    functions: Pieces


def _directions(draft: Draft, j: int) -> _Directions:
    cofactors, matrix = unfold(draft.terms, draft.coefficients, j)
    rows = np.flatnonzero(matrix[:, 1:].any(axis=1))
    loadings, sizes, axes = np.linalg.svd(matrix[rows, 1:], full_matrices=False)
    return _Directions(sizes, axes, loadings.T, cofactors.take(rows))


def _edges_of(family: Family) -> np.ndarray:
    return np.empty(0) if family.pieces is None else family.pieces.edges


def _mean_square(residual: np.ndarray, good: np.ndarray, floor: float) -> float:
    """Return the mean square over the `good` places of a residual that is 0 elsewhere, and at least ``floor**2``."""
    return max(float(residual @ residual) / len(good), floor**2)


class Backfitting:
    """Learns functions for the series that a polynomial space has measured last."""

    def __init__(self, dataset: Dataset, space: PolynomialSpace) -> None:
        self._dataset = dataset
        self._space = space
        self._polynomials = Families(dataset.inputs)
        self._measures: dict[str, Measure] = {}  # by distribution, which many inputs may share
        self._orders: dict[int, np.ndarray] = {}  # by input: the good places, sorted by its variable
        self._freedoms: dict[int, int] = {}  # by input: the coefficients and edges of its latest refit

    def _measure(self, j: int) -> Measure:
        marginal = self._dataset.inputs.marginals[j]
        name = repr(marginal.description)
        if name not in self._measures:
            self._measures[name] = Measure(self._polynomials[j].variable, marginal)
        return self._measures[name]

    def _can_learn(self, j: int) -> bool:
        """Tell whether input `j` is continuous and independent, with a density that quadrature can follow."""
        inputs = self._dataset.inputs
        most_degrees = self._dataset.most_degrees
        marginal = inputs.marginals[j]
        is_correlated = inputs.copula is not None and j in inputs.copula.members
        is_bumpy = isinstance(getattr(marginal, "source", None), KernelDensity)
        has_few_values = most_degrees is not None and most_degrees[j] < _FEWEST_VALUES
        return not (marginal.discrete or is_bumpy or is_correlated or has_few_values)

    def _inputs_to_refit(self, fit: Measured) -> list[int]:
        """List the inputs that have learned functions, or more to them than noise and one term, the largest first."""
        terms = fit.draft.terms
        variances = np.bincount(terms.inputs, fit.draft.coefficients[terms.owners] ** 2)
        term_counts = np.bincount(terms.inputs)
        least_variance = fit.error**2 * _CLEAR_SQUARED_SCORE / fit.count
        chosen = []
        for j in np.argsort(-variances, kind="stable")[: np.count_nonzero(variances)].tolist():
            is_learned = self._space.families[j].pieces is not None
            is_promising = variances[j] > least_variance and term_counts[j] > 1
            if (is_learned or is_promising) and self._can_learn(j):
                chosen.append(j)
        return chosen[: min(_MOST_INPUTS, max(2, fit.count // _POINTS_PER_INPUT))]

    def _thinned(self, j: int, variable: np.ndarray, good: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, int]:
        """Return every n-th good place in the input's order, with all that are near an edge or an end, and that n."""
        if len(self._orders.get(j, ())) != len(good):
            self._orders[j] = good[np.argsort(variable[good], kind="stable")].astype(np.int32)
        order = self._orders[j]
        stride = max(1, len(order) // _LINE_POINTS)
        is_kept = np.arange(len(order)) % stride == 0
        if stride > 1:
            reach = _EDGE_POINTS + 2 * stride
            for place in [0, len(order), *np.searchsorted(variable[order], edges).tolist()]:
                is_kept[max(0, place - reach) : place + reach] = True
        return order[is_kept], stride

    def _refit(self, j: int, fit: Measured, residual: np.ndarray, good: np.ndarray) -> _Refit:
        """Fit new functions to the leading directions of input `j`, and bring `residual` up to date in place."""
        family = self._space.families[j]
        directions = _directions(fit.draft, j)
        count = int(np.count_nonzero(directions.sizes > 0.5 * fit.error))
        count = max(1, min(count, _MOST_DIRECTIONS, len(good) // _POINTS_PER_DIRECTION))
        largest = np.argsort(-np.sum(directions.loadings[:count] ** 2, axis=0), kind="stable")[:_FACTOR_TERMS]
        evaluated = self._space.along(j, directions.cofactors.take(largest), directions.loadings[:count, largest])
        variable = evaluated[0]
        factors = evaluated[1:]

        scaled_axes = directions.sizes[:count, None] * directions.axes[:count]
        old_functions = scaled_axes @ functions_at(family, directions.axes.shape[1], variable)
        partial_residual = residual + np.sum(old_functions * factors, axis=0)
        edges = _edges_of(family)
        rows, stride = self._thinned(j, variable, good, edges)
        line = Line(
            measure=self._measure(j),
            variable=variable[rows],
            factors=factors[:, rows],
            target=partial_residual[rows],
            residual=residual[rows],
            noise=_mean_square(residual, good, fit.floor),
            deviation=math.hypot(float(np.linalg.norm(fit.draft.coefficients[1:])), fit.error),
            density=len(good) / stride,
            segments={},
        )
        segments = cut_up(line, edges)
        functions = joined(line, segments)

        residual[:] = partial_residual - np.sum(functions.values(variable) * factors, axis=0)
        coefficient_count = sum(int(np.sum(segment.degrees + 1)) for segment in segments)
        self._freedoms[j] = coefficient_count + len(segments) - 1
        return _Refit(directions, functions)

    def _new_family(self, j: int, refit: _Refit, least: float) -> tuple[Family, np.ndarray]:
        """Return an orthonormal family for input `j`, and the change from its old functions to those.

        The change is as `change_functions` takes it. Functions that would contribute less than `least` are left out.
        """
        family = self._space.families[j]
        sizes = refit.directions.sizes
        axes = refit.directions.axes
        count = len(refit.functions.coefficients)
        space = PiecewiseSpace(self._measure(j), refit.functions, _edges_of(family))
        old = space.vectors(functions_at(family, axes.shape[1], space.nodes))
        refitted = space.vectors(refit.functions.values(space.nodes)) / sizes[:count, None]
        # What each old function becomes: along the leading axes it is replaced, and otherwise it stays.
        images = old + axes[:count].T @ (refitted - axes[:count] @ old)
        new = principal_functions(space, sizes[:, None] * axes @ images, self._polynomials[j], least)
        change = np.vstack([space.constant, images]) @ np.vstack([space.constant, new]).T
        return learned_family(family.variable, space.pieces(new)), change

    def _draft_of(self, terms: Terms, coefficients: np.ndarray, standard_error: float) -> Draft:
        """Keep the constant and the terms that stand out from the noise, with penalties as in the sparse search."""
        sizes = np.abs(coefficients[1:])
        count = min(self._space.most_terms(), int(np.count_nonzero(sizes > _KEPT_SCORE * standard_error)))
        largest = 1 + np.argsort(-sizes, kind="stable")[:count]
        penalties = np.append(0, self._space.ridge * (standard_error / coefficients[largest]) ** 2)
        rows = np.append(0, largest)
        return Draft(terms.take(rows), coefficients[rows], penalties)

    def step(self, fit: Measured) -> BackfittingStep:
        """Make one sweep over the inputs. `fit` is what the space measured last, and the space is left as it is."""
        residual = self._space.residuals()
        good = np.flatnonzero(~np.isnan(residual))
        residual = np.nan_to_num(residual)
        refits = {}
        for j in self._inputs_to_refit(fit):
            refits[j] = self._refit(j, fit, residual, good)
        mean_square = _mean_square(residual, good, fit.floor)
        standard_error = min(fit.error, math.sqrt(mean_square) * fit.inflation) / math.sqrt(fit.count)

        terms = fit.draft.terms
        coefficients = fit.draft.coefficients
        families = {}
        for j, refit in refits.items():
            families[j], change = self._new_family(j, refit, _KEPT_SCORE * standard_error)
            terms, coefficients = change_functions(terms, coefficients, j, change, standard_error / 2)
        draft = self._draft_of(terms, coefficients, standard_error)
        return BackfittingStep(draft, families, sum(self._freedoms.values()), mean_square)
