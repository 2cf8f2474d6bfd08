"""Surfaces on which all runs lie, such as a sphere, shares that add up to 1, or a column derived from others.

A surface is where a polynomial of the inputs is zero. Models that differ by a multiple of that polynomial agree at
every run, so neither a fit nor its cross-validation can tell them apart.

The search expands the runs in polynomials that would be orthonormal if the columns were shuffled independently. A
small eigenvalue of their Gram matrix then belongs to a polynomial that nearly vanishes at the runs. It counts only
if
it also vanishes at runs from which it was not computed, since a few points always lie on some surface.

The polynomial's size is measured against its size at *shuffled* runs, whose columns are drawn independently. The
thresholds were chosen by trial.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._errors import listing
from .._problem.inputs import Inputs
from .dataset import Dataset
from .regions import OFF_SURFACE, standard_sample, values_at
from .run_groups import LARGEST_TESTED

# A product of columns, in ascending order: (0, 0, 2) has degree 2 in column 0 and 1 in column 2.
Term = tuple[int, ...]

_HIGHEST_DEGREE = 3
# A polynomial vanishes if its root mean square at the runs is below this share of that at shuffled runs.
_VANISHING = 0.03
# Moving each value by this share of its column's ranks must make the polynomial so many times larger. A polynomial
# that is merely small in a solid part of the inputs, such as a corner, fails this test.
_RANK_STEP = 0.05
_LEAST_GROWTH = 4.0
# These bound the time of the search to a fraction of a second.
_MOST_TERMS = 500
_MOST_SUBSETS = 2500
_MOST_CONFIRMED = 32
_MOST_PRUNED = 100  # columns
_FOLDS = 8
# Below this share of its usual size, a polynomial's value is round-off, also in a table of single precision.
_ROUND_OFF = 1e-6
# The distance from a surface stops growing here, since a polynomial soon outgrows any model.
_FARTHEST = 4.0


def _monomials(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Evaluate ``(terms, factors)`` products of the columns of ``values``. The index -1 stands for the factor 1."""
    padded = np.column_stack([values, np.ones(len(values))])
    return np.asarray(math.prod(padded[:, factors] for factors in terms.T))


class Surface(NamedTuple):
    """The zeros of a polynomial in ``(x[columns] - centres) / scales``, with `x` in the user's units.

    The polynomial has a root mean square of 1 where each column takes its values independently of the others.
    """

    columns: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    terms: np.ndarray  # As `_monomials` takes them.
    coefficients: np.ndarray
    scatter: float  # The polynomial's root mean square at the runs, beyond round-off.
    thickness: float  # Up to this value of the polynomial, a point is like the runs.
    share: float = 1.0  # The probability of the inputs that lies off the surface.

    @property
    def kind(self) -> str:
        """The kind of region that the points off the surface form."""
        return OFF_SURFACE

    @property
    def degree(self) -> int:
        """The polynomial's total degree."""
        return int(np.count_nonzero(self.terms >= 0, axis=1).max())

    def distances(self, inputs: Inputs, places: np.ndarray) -> np.ndarray:
        """Measure by the polynomial how far ``(n, columns)`` standard coordinates lie off the surface."""
        values = (values_at(inputs, self.columns, places) - self.centres) / self.scales
        heights = np.abs(_monomials(values, self.terms) @ self.coefficients)
        return np.clip(heights - self.thickness, 0, _FARTHEST)

    def in_words(self, inputs: Inputs) -> str:
        """Describe the points off the surface, in words that follow "where"."""
        shape = ("linear", "quadratic", "cubic")[self.degree - 1]
        return f"{listing(inputs.names[j] for j in self.columns)} depart from their {shape} relation"


def _terms_of(columns: list[int], degree: int, additive: bool = False) -> list[Term]:
    """List all terms up to a total degree, or if ``additive``, those in one column at most."""
    if additive:
        return [(), *((column,) * power for power in range(1, degree + 1) for column in columns)]
    return [term for power in range(degree + 1) for term in itertools.combinations_with_replacement(columns, power)]


def _least_direction(features: np.ndarray) -> np.ndarray:
    """Find the combination of unit length whose values at ``(runs, terms)`` features are smallest."""
    return np.asarray(np.linalg.eigh(features.T @ features)[1][:, 0])


def _root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))


def _runs_nearby(column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each run, choose one whose value is a small step up or down among the column's distinct values."""
    _, first_runs, ranks = np.unique(column, return_index=True, return_inverse=True)
    steps = rng.choice([-1, 1], len(column)) * math.ceil(_RANK_STEP * len(first_runs))
    return np.asarray(first_runs[np.clip(ranks + steps, 0, len(first_runs) - 1)])


class _Search:
    """The polynomials of some runs, whose columns all vary. Runs of one group do not confirm each other."""

    def __init__(self, points: np.ndarray, groups: np.ndarray) -> None:
        self._count, dim = points.shape
        self._centres = np.median(points, axis=0)
        self._scales = np.abs(points - self._centres).max(axis=0)
        self._values = (points - self._centres) / self._scales
        _, group_of_run, group_sizes = np.unique(groups, return_inverse=True, return_counts=True)
        is_tested = group_sizes[group_of_run] <= LARGEST_TESTED * self._count
        self._folds = [is_tested & (group_of_run % _FOLDS == fold) for fold in range(_FOLDS)]

        # By column, its orthonormal polynomials at the runs. A column of k levels has only k of them.
        self._bases = []
        for column in self._values.T:
            powers = np.vander(column, min(_HIGHEST_DEGREE + 1, len(np.unique(column))), increasing=True)
            self._bases.append(np.linalg.qr(powers)[0] * math.sqrt(self._count))

        # For each run and column, the run that lends its value: one with a nearby value, or any other.
        rng = np.random.default_rng(0)
        self._moved = np.column_stack([_runs_nearby(column, rng) for column in points.T])
        self._shuffled = rng.integers(self._count, size=(2 * _MOST_TERMS, dim))

    def _exists(self, term: Term) -> bool:
        """Tell whether each column of a term has enough levels for its degree in that term."""
        return all(term.count(column) < self._bases[column].shape[1] for column in term)

    def _features(self, terms: list[Term], lenders: np.ndarray | None = None) -> np.ndarray:
        """Evaluate the orthonormal terms at the runs, or at points whose values come from the ``lenders``."""
        features = np.ones((len(terms), self._count if lenders is None else len(lenders)))
        for feature, term in zip(features, terms, strict=True):
            for column, power in Counter(term).items():
                feature *= self._bases[column][slice(None) if lenders is None else lenders[:, column], power]
        return features.T

    def _gram(self, terms: list[Term]) -> np.ndarray:
        """Compute the Gram matrix at the runs. A term that a column has too few levels for is never a small one."""
        gram = np.eye(len(terms))
        existing = [n for n, term in enumerate(terms) if self._exists(term)]
        features = self._features([terms[n] for n in existing])
        gram[np.ix_(existing, existing)] = features.T @ features / self._count
        return gram

    def _confirmed(self, terms: list[Term]) -> Surface | None:
        """Return the surface of these terms, if it is thin and holds the runs of each fold without having seen them."""
        terms = [term for term in terms if self._exists(term)]
        features = self._features(terms)
        direction = _least_direction(features)
        unseen = features @ direction  # A group that is too large to leave out keeps these values.
        for held in self._folds:
            unseen[held] = features[held] @ _least_direction(features[~held])
            if _root_mean_square(unseen) > _VANISHING:
                return None
        moved = self._features(terms, self._moved) @ direction
        if _root_mean_square(unseen) > np.quantile(np.abs(moved), 0.75) / _LEAST_GROWTH:
            return None

        columns = np.unique([column for term in terms for column in term])
        factors = np.full((len(terms), _HIGHEST_DEGREE), -1)
        for row, term in zip(factors, terms, strict=True):
            row[: len(term)] = np.searchsorted(columns, term)
        shuffled = np.take_along_axis(self._values, self._shuffled, axis=0)[:, columns]
        heights = self._features(terms, self._shuffled) @ direction
        coefficients = np.linalg.lstsq(_monomials(shuffled, factors), heights)[0]
        scatter = max(0.0, _root_mean_square(features @ direction) - _ROUND_OFF)
        thickness = 1.5 * float(np.abs(unseen).max()) + _ROUND_OFF
        centres = self._centres[columns]
        return Surface(columns, centres, self._scales[columns], factors, coefficients, scatter, thickness)

    def in_subsets(self, columns: list[int], degree: int, size: int) -> list[Surface]:
        """Find the surfaces in ``size`` of the columns. This works with fewer runs than all columns have terms."""
        if not 1 < math.comb(len(columns), size) <= _MOST_SUBSETS:
            return []
        if math.comb(len(columns) + degree, degree) > _MOST_TERMS or math.comb(size + degree, degree) >= self._count:
            return []
        terms = _terms_of(columns, degree)
        place_of = {term: place for place, term in enumerate(terms)}
        pattern = _terms_of(list(range(size)), degree)
        subsets = itertools.combinations(columns, size)
        places = np.array([[place_of[tuple(subset[k] for k in term)] for term in pattern] for subset in subsets])
        least = np.linalg.eigvalsh(self._gram(terms)[places[:, :, None], places[:, None, :]])[:, 0]
        suspects = [n for n in np.argsort(least, kind="stable")[:_MOST_CONFIRMED] if least[n] < _VANISHING**2]
        surfaces = (self._confirmed([terms[place] for place in places[n]]) for n in suspects)
        return [surface for surface in surfaces if surface]

    def in_all(self, columns: list[int], degree: int, additive: bool = False) -> list[Surface]:
        """Find one surface in any number of the columns, and leave out the columns that it does not need."""
        term_count = 1 + degree * len(columns) if additive else math.comb(len(columns) + degree, degree)
        if term_count > _MOST_TERMS:
            return []
        terms = [term for term in _terms_of(columns, degree, additive) if self._exists(term)]
        if len(terms) >= self._count:
            return []
        gram = self._gram(terms)
        least = float(np.linalg.eigvalsh(gram)[0])
        if least > _VANISHING**2 or not self._confirmed(terms):
            return []
        kept = list(range(len(terms)))
        for column in columns if len(columns) <= _MOST_PRUNED else ():
            fewer = [n for n in kept if column not in terms[n]]
            if np.linalg.eigvalsh(gram[np.ix_(fewer, fewer)])[0] <= 4 * least + _ROUND_OFF**2:
                kept = fewer
        surface = self._confirmed([terms[n] for n in kept])
        return [surface] if surface else []

    def attempts(self, columns: list[int]) -> Iterator[list[Surface]]:
        """Yield the surfaces of each family of polynomials, the simplest family first."""
        yield self.in_all(columns, 1)
        for degree in range(2, _HIGHEST_DEGREE + 1):
            yield self.in_subsets(columns, degree, 2)
            yield self.in_subsets(columns, degree, 3)
            yield self.in_all(columns, degree, additive=True)
            yield self.in_all(columns, degree)
            yield self.in_subsets(columns, degree, 4)


def _searched_columns(dataset: Dataset, points: np.ndarray) -> np.ndarray:
    """List the numeric columns that vary, without those that repeat another in some unit.

    Such a copy is seldom an input in its own right. One that falls as the other rises is, as with two shares.
    """
    columns = np.setdiff1d(np.flatnonzero(np.ptp(points, axis=0) > 0), list(dataset.inputs.categorical))
    if dataset.most_degrees is None:
        return columns
    is_copy = dataset.most_degrees[columns] == 0
    shapes = (points[:, columns] - points[:, columns].min(axis=0)) / np.ptp(points[:, columns], axis=0)
    for k in np.flatnonzero(is_copy):
        originals = shapes[:, dataset.most_degrees[columns] > 0]
        is_copy[k] = np.any(np.abs(originals - shapes[:, [k]]).max(axis=0) < _ROUND_OFF)
    return columns[~is_copy]


def surfaces_of(dataset: Dataset, runs: np.ndarray) -> list[Surface]:
    """Find the surfaces that hold all of these runs of a table, but not the inputs' distribution."""
    if dataset.first_net:
        return []
    inputs = dataset.inputs
    points = dataset.points(runs)
    numeric = _searched_columns(dataset, points)
    if not 1 < len(numeric) < _MOST_TERMS:
        return []

    search = _Search(points[:, numeric], dataset.groups_at(runs))
    free = list(range(len(numeric)))
    surfaces: list[Surface] = []
    while len(free) > 1 and len(surfaces) * len(numeric) < 2 * _MOST_TERMS:
        simplest = next(filter(None, search.attempts(free)), [])
        if not simplest:
            break
        surfaces += simplest
        # Without one column of each surface, the multiples of its polynomial are not found again.
        tied = {int(surface.columns[-1]) for surface in simplest}
        free = [column for column in free if column not in tied]

    measured = []
    for surface in surfaces:
        placed = surface._replace(columns=numeric[surface.columns])
        distances = placed.distances(inputs, standard_sample(inputs, placed.columns, 2 * _MOST_TERMS))
        if _root_mean_square(distances) > _VANISHING:  # Otherwise the stated inputs keep to the surface too.
            measured.append(placed._replace(share=float(np.mean(distances > 0))))
    return measured
