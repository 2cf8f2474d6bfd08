"""The Sobol' indices and the Shapley effects of a series in directions, by sampling it.

Give a group of inputs the values ``a`` and then ``b``, while the other inputs stay at some *context* ``x``. The series
changes by ``D(x) = f(a, x) - f(b, x)``. For two contexts, ``E[D(x) D(y)] / 2`` is the variance of all sets of inputs
that consist of this group and of others in which the contexts agree. So it is

- the first-order part if they are independent, and the total part if they are equal (Jansen's formula);
- the Shapley effect if they agree in each other group with a probability that is itself uniform. A set of ``n`` groups
  then counts with the probability ``1 / n``.

Each is a product of two changes, so its sampling error is in proportion to the group's total index, however small
that is. The Shapley effects add up to the variance, and their sum serves as its estimate. So the first-order indices
of a series without interactions add up to exactly 1. Differences in two groups at once give their interaction.

A series *in directions* (`RidgeSeries`) has terms in a few *directions*, each of which is a weighted sum of functions
of single inputs.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..._problem.copula import couple, normal_net
from ..._problem.inputs import Inputs
from ..._series.bundle import Bundle
from .output import Output
from .response import Response, net_size
from .ridge_anova import BATCHES, SampledMoments, margin_of
from .ridge_table import Footprint, RidgeTable, TabulatedPoints

# The pairs of points in one batch. A dear series gets fewer, to keep all batches within the work and the coordinates.
_MOST_POINTS = 1 << 13
_FEWEST_POINTS = 1 << 8
_MOST_WORK = 1 << 31  # in terms of a series at one point
_MOST_COORDINATES = 1 << 22
# The interactions of two groups are measured among so many of those that interact most, with this much more work.
_LEADING = 24
_PAIR_WORK = 1 << 27
_MOST_PAIR_POINTS = 1 << 11
_FEWEST_PAIR_POINTS = 1 << 6
# The most dimensions of SciPy's Sobol' nets.
_NET_DIMENSIONS = 21_201
# The most entries of the arrays for one block of cells.
_BLOCK_ENTRIES = 1 << 22


class Estimates(NamedTuple):
    """Sampled shares of the variance, and half the widths of their 95% intervals. Both have the same shape."""

    shares: np.ndarray
    margins: np.ndarray


def _form(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the symmetric matrix of the mean products of two arrays of ``(components, points)`` changes."""
    products = first @ second.T / first.shape[1]
    return np.asarray((products + products.T) / 2)


class _Sampler:
    """Samples a bundle for the groups of inputs at `places`, which must be independent of each other."""

    def __init__(self, bundle: Bundle, inputs: Inputs, places: np.ndarray) -> None:
        self._response = Response(bundle, inputs)
        self._series = RidgeTable(bundle, inputs, self._response.columns)
        self._group_of_column = places[self._response.columns]
        self._columns = {
            group: np.flatnonzero(self._group_of_column == group) for group in np.unique(self._group_of_column).tolist()
        }
        self._footprints = {group: self._series.footprint(columns) for group, columns in self._columns.items()}
        self._forms_shape = int(places.max()) + 1, len(self._series.constants), len(self._series.constants)
        # The first coordinates of a Sobol' net are the most even, so they go to the inputs that matter most.
        totals = self._series.rough_totals
        self._ranks = np.argsort(np.argsort(-totals, kind="stable"))

    def _work(self, footprint: Footprint) -> int:
        """Return the cost of one change at one point."""
        return self._series.profile_work + 2 * self._series.rest_work(footprint)

    def _batches(
        self, points: int, seed: int
    ) -> Iterator[tuple[TabulatedPoints, TabulatedPoints, np.random.Generator]]:
        """Yield two independent sets of so many points for each batch, and a generator for further choices."""
        rng = np.random.default_rng(seed)
        dim = 2 * len(self._ranks)
        for _ in range(BATCHES):
            scores = normal_net(min(dim, _NET_DIMENSIONS), points, rng)
            scores = np.hstack([scores, rng.standard_normal((points, dim - scores.shape[1]))])
            first, second = (couple(self._response.blocks, scores[:, 2 * self._ranks + side]) for side in (0, 1))
            yield self._series.points(self._series.table(first)), self._series.points(self._series.table(second)), rng

    def _affordable(self, work: int, point_work: int) -> int:
        """Return how many points of a batch fit within some work, and within the limit on coordinates."""
        return min(work // point_work, _MOST_COORDINATES // len(self._ranks)) // BATCHES

    def _swap(self, points: TabulatedPoints, donor: np.ndarray, footprint: Footprint) -> np.ndarray:
        """Return the change at some points if the inputs with this footprint take their rows from a `donor` table."""
        return self._series.change(points, footprint, donor[footprint.rows])

    def _one_batch(self, first: TabulatedPoints, second: TabulatedPoints, rng: np.random.Generator) -> np.ndarray:
        """Return the first-order, the total and the Shapley forms, as ``(3, groups, components, components)``."""
        count = first.table.shape[1]
        agreement = (rng.permutation(count) + rng.random(count)) / count
        is_from_first = rng.random((self._forms_shape[0], count)) < agreement
        by_row = is_from_first[self._group_of_column[self._series.row_columns]]
        mixed = self._series.points(np.where(by_row, first.table, second.table))

        forms = np.zeros((3, *self._forms_shape))
        for group, footprint in self._footprints.items():
            # All three are the change from the group's first values to its second, each in another context.
            at_first = self._swap(first, second.table, footprint)
            at_second = -self._swap(second, first.table, footprint)
            other_rows = np.where(is_from_first[group], second.table[footprint.rows], first.table[footprint.rows])
            at_mixed = self._series.change(mixed, footprint, other_rows) * np.where(is_from_first[group], 1, -1)

            forms[0, group] = _form(at_first, at_second) / 2
            forms[1, group] = (_form(at_first, at_first) + _form(at_second, at_second)) / 4
            forms[2, group] = _form(at_first + at_second, at_mixed) / 4
        return forms

    def by_group(self) -> np.ndarray:
        """Return the first-order, total and Shapley forms, as ``(3, batches, groups, components, components)``."""
        point_work = 3 * sum(map(self._work, self._footprints.values()))
        points = net_size(self._affordable(_MOST_WORK, point_work), _FEWEST_POINTS, _MOST_POINTS)
        return np.stack([self._one_batch(*batch) for batch in self._batches(points, seed=1)], axis=1)

    def _double_changes(
        self, points: TabulatedPoints, donor: TabulatedPoints, footprints: dict[tuple[int, int], Footprint]
    ) -> Iterator[np.ndarray]:
        """Yield for each pair of groups by how much their joint change exceeds the sum of their own."""
        groups = set(itertools.chain.from_iterable(footprints))
        alone = {group: self._swap(points, donor.table, self._footprints[group]) for group in groups}
        for (one, other), footprint in footprints.items():
            yield self._swap(points, donor.table, footprint) - alone[one] - alone[other]

    def by_pair(self, pairs: list[tuple[int, int]]) -> np.ndarray:
        """Return the ``(batches, pairs, components, components)`` forms of the interactions of these pairs."""
        forms = np.zeros((BATCHES, len(pairs), *self._forms_shape[1:]))
        if not pairs:
            return forms
        footprints = {pair: self._series.footprint(np.hstack([self._columns[g] for g in pair])) for pair in pairs}
        point_work = 2 * sum(map(self._work, footprints.values()))
        points = net_size(self._affordable(_PAIR_WORK, point_work), _FEWEST_PAIR_POINTS, _MOST_PAIR_POINTS)
        for batch, (first, second, _) in enumerate(self._batches(points, seed=2)):
            at_first = self._double_changes(first, second, footprints)
            at_second = self._double_changes(second, first, footprints)
            forms[batch] = [_form(*changes) / 4 for changes in zip(at_first, at_second, strict=True)]
        return forms


class SampledShares:
    """The parts of the variance of a bundle in directions, for the groups of inputs at `places`.

    A part is a *form*: a matrix over the components, which gives a cell's variance as a quadratic form in its loadings.
    `first_order`, `total_order` and `shapley` are ``(batches, groups, components, components)``.
    """

    def __init__(self, bundle: Bundle, inputs: Inputs, places: np.ndarray) -> None:
        # A plain copy has no link, and lets a cache of the shares hold them without holding the bundle itself.
        self._bundle = Bundle(bundle.shared, bundle.matrix, bundle.loadings, bundle.offset)
        self._sampler = _Sampler(self._bundle, inputs, places)
        self.first_order, self.total_order, self.shapley = self._sampler.by_group()
        self._variance = self.shapley.sum(axis=1, keepdims=True)
        self._groups_in_use = np.unique(places[bundle.used])

    @functools.cached_property
    def _leading_groups(self) -> np.ndarray:
        """The groups in use that interact most, over all cells together, in ascending order."""
        loadings = np.nan_to_num(self._bundle.loadings)
        loadings /= np.abs(loadings).max(initial=0) or 1.0
        interactions = np.tensordot((self.total_order - self.first_order).mean(axis=0), loadings @ loadings.T)
        by_interaction = np.argsort(-interactions[self._groups_in_use], kind="stable")
        return np.sort(self._groups_in_use[by_interaction[:_LEADING]])

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of groups whose interaction is measured."""
        return list(itertools.combinations(self._leading_groups.tolist(), 2))

    @property
    def unpaired(self) -> tuple[int, ...]:
        """The groups in use that are in none of the `pairs`, for lack of room."""
        return tuple(np.setdiff1d(self._groups_in_use, self._leading_groups).tolist())

    @functools.cached_property
    def second_order(self) -> np.ndarray:
        """The ``(batches, pairs, components, components)`` forms of those interactions."""
        return self._sampler.by_pair(self.pairs)

    def _of_grams(self, forms: np.ndarray, grams: np.ndarray) -> Estimates:
        """Turn ``(batches, parts, components, components)`` forms into ``(outputs, parts)`` shares of the variance.

        An output is a cell or a sum over cells. `grams` has the outer product of each one's loadings, at any scale.
        """
        by_batch = np.tensordot(forms, grams, axes=([2, 3], [1, 2]))
        variance_by_batch = np.tensordot(self._variance, grams, axes=([2, 3], [1, 2]))
        variance = variance_by_batch.mean(axis=0)
        variance = np.where(variance > 0, variance, np.inf)  # so that a constant has shares of 0
        shares = by_batch.mean(axis=0) / variance
        margins = margin_of(by_batch - shares * variance_by_batch) / variance  # by the delta method for a ratio
        return Estimates(np.clip(shares, 0, 1).T, margins.T)

    def of_gram(self, forms: np.ndarray, gram: np.ndarray) -> Estimates:
        """Turn forms into ``(parts,)`` shares, given the sum of the outer products of some cells' loadings."""
        [shares], [margins] = self._of_grams(forms, gram[None])
        return Estimates(shares, margins)

    def of_cells(self, forms: np.ndarray, loadings: np.ndarray) -> Estimates:
        """Turn forms into ``(cells, parts)`` shares, given the ``(components, cells)`` loadings."""
        cell_entries = BATCHES * forms.shape[1] + len(loadings) ** 2
        block_count = 1 + loadings.shape[1] * cell_entries // _BLOCK_ENTRIES
        shares = []
        margins = []
        for block in np.array_split(loadings, block_count, axis=1):
            scaled = block / (np.abs(block).max(axis=0) + np.finfo(float).tiny)  # squares must not overflow
            estimates = self._of_grams(forms, np.einsum("ic,jc->cij", scaled, scaled))
            shares.append(estimates.shares)
            margins.append(estimates.margins)
        return Estimates(np.vstack(shares), np.vstack(margins))


# By bundle and grouping. A summary, a report and the user's own calls all ask for the same shares.
_CACHE = WeakKeyDictionary[Bundle, dict[bytes, SampledShares]]()
_CACHED_GROUPINGS = 4


def sampled_shares(output: Output, places: np.ndarray) -> SampledShares | None:
    """Return the shares of the independent groups at `places`, or None if the output's stand-in has them already."""
    moments = output.moments.shared
    if not isinstance(moments, SampledMoments):
        return None
    if not len(output.series.used):  # a constant cell of a curve, which has no shares
        return None
    known = _CACHE.setdefault(output.series, {})
    key = places.tobytes()
    if key not in known:
        if len(known) >= _CACHED_GROUPINGS:
            known.clear()
        known[key] = SampledShares(output.series, moments.inputs, places)
    return known[key]
