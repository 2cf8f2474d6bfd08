"""A series in directions, in the form that makes it cheap to sample.

All that such a series needs to know of a point are some functions of single inputs. A *table* has a row for each of
those functions, and a column for each point. The directions are weighted sums of its rows, and the other terms are
products of rows. Filling a table is the dear part. After that, giving some inputs other values only replaces their
rows, which shifts the few directions and changes the few terms that have those inputs.

A series *in directions* (`RidgeSeries`) has terms in a few *directions*, each of which is a weighted sum of functions
of single inputs. Those terms are its *profile*, and its terms in the inputs themselves are its *rest*.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``. The components have the terms of `bundle.shared`, and the columns of
`bundle.matrix` as coefficients.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._kernels.polynomial.piecewise import polynomial_table
from ..._kernels.terms import Terms
from ..._problem.copula import unit_of
from ..._problem.inputs import Inputs
from ..._series.bundle import Bundle
from ..._series.families import Family, variable_at, variable_at_score
from ..._series.reframed import ReframedSeries, ridge_of
from ..._series.ridge import direction_inputs

# What it costs to evaluate the profile at a point besides its terms, counted in terms: once, and for each direction.
_POINT_WORK = 16
_DIRECTION_WORK = 24
# The cost of a term if there are several components, and that of one factor of a term in the inputs.
_SHARED_TERM_WORK = 4
_FACTOR_WORK = 8


class _Functions(NamedTuple):
    """The first few functions of one input's family, and the rows that they have in a table."""

    input: int
    family: Family
    rows: slice

    def at(self, variable: np.ndarray) -> np.ndarray:
        """Return their ``(functions, points)`` values at these values of the family's variable."""
        count = self.rows.stop - self.rows.start
        if self.family.pieces is not None:
            return self.family.pieces.values(variable, slice(count))
        recurrence = np.ascontiguousarray(self.family.recurrence[:count])
        return np.asarray(polynomial_table(recurrence, np.ascontiguousarray(variable))[1:])


class Footprint(NamedTuple):
    """The part of a series that some inputs touch."""

    rows: np.ndarray  # of a table
    weights: np.ndarray  # (directions, those rows)
    terms: np.ndarray  # the indices, among the terms in the inputs, of those that have any of these inputs


class TabulatedPoints(NamedTuple):
    """Some points, with what is needed to find the effect of a change in a few of their inputs."""

    table: np.ndarray  # (rows, points)
    sums: np.ndarray  # (directions, points)
    profile: np.ndarray  # (components, points)


class RidgeTable:
    """Evaluates the components of a bundle in directions through tables. They leave out the `constants`.

    Scores have a column for each of the `columns`, which must include all inputs in use. `row_columns` has the column
    on which each row of a table depends. The last row depends on none: it has ones, which pad short products.
    """

    def __init__(self, bundle: Bundle, inputs: Inputs, columns: np.ndarray) -> None:
        ridge = ridge_of(bundle.shared)
        assert ridge
        self._inputs = inputs
        self._columns = columns
        self._reframed = bundle.shared if isinstance(bundle.shared, ReframedSeries) else None
        self._direction_inputs = direction_inputs(ridge.directions.count)
        self.rough_totals = ridge.rough_totals(bundle.matrix)[columns]
        self.constants = bundle.matrix[~ridge.terms.varying].sum(axis=0)

        self._profile_matrix = bundle.matrix[ridge.is_in_directions]
        self._profile = ridge.profile
        if len(self.constants) == 1:
            self._profile = ridge.profile.with_coefficients(self._profile_matrix[:, 0].copy())
        is_in_rest = ridge.terms.varying & ~ridge.is_in_directions
        self._rest_matrix = bundle.matrix[is_in_rest]
        rest_terms = ridge.terms.take(np.flatnonzero(is_in_rest))

        # The rows of the effects on the directions come first, and then those of the other terms' factors.
        directions = ridge.directions.take(ridge.profile.used)
        highest_degrees = np.zeros(inputs.dim, int)
        np.maximum.at(highest_degrees, rest_terms.inputs, rest_terms.values)
        self._functions: list[_Functions] = []
        for effect in directions.effects:
            self._add_rows(effect.input, effect.family, len(effect.weights))
        first_rows = np.zeros(inputs.dim, int)
        for j in rest_terms.used.tolist():
            first_rows[j] = self._add_rows(j, ridge.families[j], int(highest_degrees[j]))

        self.row_columns = np.full(self._row_count + 1, -1)
        for functions in self._functions:
            self.row_columns[functions.rows] = np.searchsorted(columns, functions.input)
        self._offsets = directions.offsets[:, None]
        self._weights = np.vstack(
            [np.zeros((0, directions.count)), *(effect.weights for effect in directions.effects)]
        ).T
        self._factor_rows = _factor_rows(rest_terms, first_rows)

    @property
    def _row_count(self) -> int:
        return self._functions[-1].rows.stop if self._functions else 0

    def _add_rows(self, j: int, family: Family, count: int) -> int:
        """Give rows to so many functions of input `j`, and return the first."""
        start = self._row_count
        self._functions.append(_Functions(j, family, slice(start, start + count)))
        return start

    @property
    def profile_work(self) -> int:
        """The cost of the profile at one point, in terms of a single series."""
        term_work = 1 if len(self.constants) == 1 else _SHARED_TERM_WORK
        return _POINT_WORK + _DIRECTION_WORK * len(self._offsets) + term_work * self._profile.size

    def rest_work(self, footprint: Footprint | None = None) -> int:
        """Return the cost at one point of all terms in the inputs, or of those in a `footprint`."""
        terms = len(self._factor_rows) if footprint is None else len(footprint.terms)
        return _FACTOR_WORK * terms * self._factor_rows.shape[1]

    def _variable(self, j: int, family: Family, scores: np.ndarray) -> np.ndarray:
        """Return a family's variable at these normal scores of input `j`, which may have a new distribution."""
        marginal = self._inputs.marginals[j]
        if self._reframed is None or j not in self._reframed.reaches:
            return variable_at_score(family, marginal, scores)
        values = self._reframed.framed(j, marginal.quantile(unit_of(scores)))
        return variable_at(family, self._reframed.frame.marginals[j], values)

    def _filled_rows(self, scores: np.ndarray, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield the rows that depend on some columns, with their values at the ``(points, those columns)`` scores."""
        by_input = dict(zip(self._columns[columns].tolist(), np.ascontiguousarray(scores.T), strict=True))
        for functions in self._functions:
            j = functions.input
            if j in by_input:
                yield functions.rows, functions.at(self._variable(j, functions.family, by_input[j]))

    def table(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(rows, points)`` table at ``(points, columns)`` scores, which are coupled already."""
        table = np.ones((len(self.row_columns), len(scores)))
        for rows, values in self._filled_rows(scores, np.arange(len(self._columns))):
            table[rows] = values
        return table

    def rows_at(self, scores: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return only the rows in the `footprint` of some columns, at ``(points, those columns)`` scores."""
        return np.vstack([np.zeros((0, len(scores))), *(values for _, values in self._filled_rows(scores, columns))])

    def footprint(self, columns: np.ndarray) -> Footprint:
        """Return the part of the series that the inputs in these columns touch."""
        is_chosen = np.zeros(len(self._columns) + 1, bool)  # whose last entry is for the row of ones
        is_chosen[columns] = True
        is_touched = is_chosen[self.row_columns]
        rows = np.flatnonzero(is_touched)
        effect_rows = rows[rows < self._weights.shape[1]]
        weights = np.zeros((len(self._weights), len(rows)))
        weights[:, : len(effect_rows)] = self._weights[:, effect_rows]
        return Footprint(rows, weights, np.flatnonzero(is_touched[self._factor_rows].any(axis=1)))

    def _profile_at(self, sums: np.ndarray) -> np.ndarray:
        if not self._profile.size:
            return np.zeros((len(self.constants), sums.shape[1]))
        if len(self.constants) == 1:
            return self._profile.at_scores(self._direction_inputs, sums)[None]
        return self._profile.sums_at_scores(self._direction_inputs, sums, self._profile_matrix).T

    def _rest_at(self, table: np.ndarray, terms: np.ndarray | slice) -> np.ndarray:
        """Return the ``(components, points)`` sums of these terms in the inputs."""
        first_factors, *later_factors = self._factor_rows[terms].T
        products = table[first_factors]
        for rows in later_factors:
            products *= table[rows]
        return np.asarray(self._rest_matrix[terms].T @ products)

    def effects(self, table: np.ndarray) -> np.ndarray:
        """Return the ``(directions, points)`` sums at the points of a table, without the directions' offsets."""
        return np.asarray(self._weights @ table[: self._weights.shape[1]])

    def points(self, table: np.ndarray) -> TabulatedPoints:
        """Evaluate the directions and the profile at the points of a table."""
        sums = self._offsets + self.effects(table)
        return TabulatedPoints(table, sums, self._profile_at(sums))

    def components(self, table: np.ndarray, effects: np.ndarray | None = None) -> np.ndarray:
        """Return the ``(components, points)`` values at the points of a table, whose `effects` may be known."""
        sums = self._offsets + (self.effects(table) if effects is None else effects)
        return np.asarray(self._profile_at(sums) + self._rest_at(table, slice(None)))

    def change(self, points: TabulatedPoints, footprint: Footprint, new_rows: np.ndarray) -> np.ndarray:
        """Return by how much the ``(components, points)`` values rise if the rows in a footprint become `new_rows`."""
        table = points.table
        old_rows = table[footprint.rows]
        change = self._profile_at(points.sums + footprint.weights @ (new_rows - old_rows)) - points.profile
        if len(footprint.terms):
            before = self._rest_at(table, footprint.terms)
            table[footprint.rows] = new_rows  # in place, since a table is far too large to copy for each input
            change += self._rest_at(table, footprint.terms) - before
            table[footprint.rows] = old_rows
        return np.asarray(change)


def _factor_rows(terms: Terms, first_rows: np.ndarray) -> np.ndarray:
    """Return the ``(terms, most factors)`` rows of the terms' factors, given each input's first. -1 pads them."""
    rows = np.full((terms.size, terms.lengths.max(initial=1)), -1)
    places = np.arange(len(terms.inputs)) - terms.offsets[terms.owners]
    rows[terms.owners, places] = first_rows[terms.inputs] + terms.values - 1
    return rows
