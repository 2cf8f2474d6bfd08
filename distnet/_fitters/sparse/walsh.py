"""Walsh functions as a basis for the sparse search.

On a digital net, each Walsh function coincides with one *cell* of the net's fast Walsh-Hadamard transform, its
*spectrum*. A term's *code* on a net gives that cell. So the search works on spectra and never visits the points:
a correlation costs one look-up for each net. The product of two terms has the XOR of their indices, and of their
codes.

A term's *score* is its coefficient in standard errors, and a *level* is the prefix of the runs that is being fitted.
New terms are *moves*, which change a digit of a present term or multiply it by a factor, or *probes*, which are
simple terms anywhere. To *screen* them is to keep those that correlate with the residual. The budgets and thresholds
were chosen by trial.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._kernels.term_table import first_occurrences
from ..._kernels.terms import Terms, combine, concatenate, offsets_of
from ..._kernels.walsh.fwht import fwht, spectrum
from ..._kernels.walsh.nets import digit_codes, term_codes
from ..._kernels.walsh.walsh_cells import NETS, gather, scatter, screen_products
from ..._series.series import Series
from ..._series.walsh import WalshSeries
from ..._store.scratch import Scratch
from .admission import SHORTLIST
from .probes import affordable, by_importance, factor_counts, grid, singles
from .space import Measured, Proposals, Space, dot
from .training import Training

_DIGITS = 52  # binary digits of a point's coordinate
_PRODUCTS_EACH = 1 << 24  # in one screening task, which is enough to repay its overhead
# If one net has this share of the points, terms that are aliased on it compete for one place. That is needed to find
# a jump at a simple fraction exactly.
_LEADING_SHARE = 0.27
_MOST_PROBED_ORDER = 8  # inputs in one probe
_SIMPLEST = 7  # of the probe values: all those of up to three digits
_TINY = 1e-300  # keeps a divisor, or the argument of a logarithm, above 0
_SHARED = 1  # the kind of scratch record that screening tasks read
_FOUND = 2  # the kind that they write
# One-input indices by how often they matter: 1 sees a trend, 3 a symmetric bowl.
_PROBE_VALUES = [1, 3, 2, 5, 7, 6, 4, *range(8, 4096)]


class _Products(NamedTuple):
    """Products of two terms, which are too many to be listed."""

    left: Terms
    right: Terms
    ranges: np.ndarray  # each row (i, first, stop) stands for left[i] times right[k], with first <= k < stop

    @property
    def counts(self) -> np.ndarray:
        """The number of products in each range."""
        return self.ranges[:, 2] - self.ranges[:, 1]


class _Screened(NamedTuple):
    """The products that correlate with the residual."""

    terms: Terms
    correlations: np.ndarray
    standard_errors: np.ndarray  # of those, as the nets' disagreement implies


def _ranges(first: np.ndarray | int, stop: np.ndarray | int, count: int) -> np.ndarray:
    """Make `_Products.ranges` with one row for each of `count` left terms."""
    return np.column_stack([np.arange(count), np.full(count, first), np.full(count, stop)])


def _top_digit(values: np.ndarray) -> np.ndarray:
    """Return the bit length of each index, which is the finest digit of the input that its function reads."""
    return np.frexp(values)[1].astype(np.int64)


def _screen_stored(scratch: Scratch, least: float, number: int) -> None:
    """Screen one share of the products, in a task that reads and writes the scratch store."""
    left, right, starts, masks, cells = scratch.get(_SHARED, 0)
    [ranges] = scratch.get(_SHARED, 1 + number)
    scratch.put(_FOUND, number, screen_products(left, right, ranges, starts, masks, cells, least))


class WalshSpace(Space):
    """Walsh functions on the dataset's nets, whose spectra lie end to end in one array of cells."""

    best_rate = 1.5

    def __init__(self, training: Training) -> None:
        assert training.dataset.nets is not None
        self._training = training
        self._digit_codes = digit_codes(training.dataset.nets)
        self._dim = len(self._digit_codes)
        self._wide_looks = 0
        self._terms = concatenate([])

    def use_level(self, level: int) -> None:
        training = self._training
        sizes = training.levels[level][:NETS]  # other parts have no spectrum
        self.count = training.count(sizes)
        # A net that is only begun is a whole one whose other points have failed.
        whole_sizes = np.array([1 << max(0, size - 1).bit_length() for size in sizes])
        offsets = offsets_of(whole_sizes)
        self._nets = [slice(start, stop) for start, stop in pairwise(offsets)]
        # On each net, a term's cell is start + (code & mask).
        self._starts = offsets[:-1].astype(np.uint32)
        self._masks = whole_sizes.astype(np.uint32) - 1
        self._weights = np.repeat(whole_sizes / self.count, whole_sizes)
        self._largest_share = max(sizes) / sum(sizes)

        def padded(parts: tuple[np.ndarray, ...]) -> list[np.ndarray]:
            nets = zip(parts, sizes, whole_sizes, strict=False)
            return [np.pad(part[:size], (0, whole_size - size)) for part, size, whole_size in nets]

        self._spectra = np.concatenate([spectrum(values) for values in padded(training.values)])
        self._failed = [np.flatnonzero(~good) for good in padded(training.good)]

    def _spectra_of(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the spectra of the series with the present terms and these coefficients, as 0 at failed runs."""
        cells = np.zeros(len(self._spectra))
        scatter(self._codes, self._starts, self._masks, coefficients, cells)
        for net, failed in zip(self._nets, self._failed, strict=True):
            if len(failed):  # go to the points and back, to leave those out
                fwht(cells[net])
                cells[net][failed] = 0
                cells[net] = spectrum(cells[net])
        return cells

    def _gathered(self, cells: np.ndarray) -> np.ndarray:
        """Sum for each present term its cell of every net."""
        sums = np.empty(self._terms.size)
        gather(self._codes, self._starts, self._masks, cells, sums)
        return sums

    def measure(self, terms: Terms, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        if terms is not self._terms:
            self._terms = terms
            self._codes = term_codes(terms, self._digit_codes)
        self._coefficients = coefficients
        residual = self._spectra - self._spectra_of(coefficients)
        self._weighted_residual = residual * self._weights
        mean_square = dot(residual, self._weighted_residual)  # by Parseval's identity
        return mean_square, self._gathered(self._weighted_residual)

    def gram_times(self, direction: np.ndarray) -> np.ndarray:
        return self._gathered(self._spectra_of(direction) * self._weights)

    def simpler_values(self, values: np.ndarray) -> list[np.ndarray]:
        def coarsened(digit: np.ndarray) -> np.ndarray:
            """Move that digit one place nearer the binary point, or drop it if the place is taken."""
            return (values ^ digit) | (digit >> 1)

        highest = 1 << (_top_digit(values) - 1)
        lowest = values & -values
        return [coarsened(highest), coarsened(lowest), values ^ lowest]

    def series(self, terms: Terms, coefficients: np.ndarray) -> Series:
        return WalshSeries(terms, coefficients)

    def propose(self, fit: Measured, scores: np.ndarray, least: float, widely: bool) -> Proposals:
        screened = [self._screen(self._digit_moves(), least), self._screen(self._factor_moves(scores), least)]
        if widely:
            self._wide_looks += 1
            for probes in self._probes(scores):
                # No neighbour vouches for these, so each must pass the universal threshold, sqrt(2 log n).
                strictness = math.sqrt(2 * math.log(int(np.sum(probes.counts)) + 8)) / SHORTLIST
                screened.append(self._screen(probes, strictness * least))
        terms = concatenate([part.terms for part in screened])
        correlations = np.concatenate([part.correlations for part in screened])
        standard_errors = np.concatenate([part.standard_errors for part in screened])
        rows = self._one_in_each_cell(terms, correlations)
        if len(rows) < terms.size:
            terms = terms.take(rows)
            correlations = correlations[rows]
            standard_errors = standard_errors[rows]
        # A large missing term shares one cell with many others; the nets then disagree about those.
        white_noise_error = np.sqrt(fit.mean_square / self.count) + _TINY
        noise = np.maximum(1, 0.7 * standard_errors / white_noise_error)
        return Proposals(terms, noise, correlations, np.zeros(terms.size))

    def _one_in_each_cell(self, terms: Terms, correlations: np.ndarray) -> np.ndarray:
        """List the rows to keep: the best term in each cell of the largest net, if that has many of the points.

        Terms that share such a cell are nearly the same function on the points.
        """
        if self._largest_share < _LEADING_SHARE or terms.size == 0:
            return np.arange(terms.size)
        net = int(np.argmax(self._masks))
        cells = term_codes(terms, self._digit_codes)[:, net] & self._masks[net]
        entry_complexities = _top_digit(terms.values) + np.bitwise_count(terms.values) / 2
        complexities = np.bincount(terms.owners, entry_complexities, terms.size)
        # The other nets tell them apart as far as they can, and simplicity does the rest.
        ranked = np.argsort(0.02 * complexities - np.log(np.abs(correlations) + _TINY), kind="stable")
        _, first_in_cell = np.unique(cells[ranked], return_index=True)
        return np.sort(ranked[first_in_cell])

    def _digit_moves(self) -> _Products:
        """Add, drop or shift a digit within each input that a term uses, up to one digit finer than it has."""
        terms = self._terms
        used, places = np.unique(terms.inputs, return_inverse=True)
        digits = np.arange(_DIGITS)
        flips = np.column_stack([1 << digits, 3 << digits]).ravel()[:-1]  # one digit, or two that are adjacent
        first = places * len(flips)
        stop = first + np.minimum(2 * _top_digit(terms.values) + 1, len(flips))
        moves = singles(np.repeat(used, len(flips)), np.tile(flips, len(used)))
        return _Products(terms, moves, np.column_stack([terms.owners, first, stop]))

    def _factor_moves(self, scores: np.ndarray) -> _Products:
        """Multiply each term by the one-input factors of all terms, as far as the product may beat the noise."""
        terms = self._terms
        factors = singles(terms.inputs, terms.values)
        squares = np.bincount(first_occurrences(factors), scores[terms.owners] ** 2, factors.size)
        ranked = np.argsort(-squares, kind="stable")[: np.count_nonzero(squares)]
        weights = np.sqrt(squares[ranked] / (np.sum(scores[1:] ** 2) + _TINY))
        counts = factor_counts(weights, scores, least_score=0.4, most_products=40 * len(scores) + 20_000)
        return _Products(terms, factors.take(ranked), _ranges(0, counts, len(counts)))

    def _probes(self, scores: np.ndarray) -> list[_Products]:
        """List terms that need no neighbour: simple indices on every few inputs, alone and times the largest terms."""
        inputs = by_importance(self._terms, self._coefficients, self._dim, self._wide_looks)
        budget = min(64 * self.count, max(2 * self.count, 1 << 17))  # terms of each order
        orders = range(1, min(self._dim, _MOST_PROBED_ORDER) + 1)
        probes = [self._probes_of_order(inputs, order, budget) for order in orders]

        factors = singles(np.tile(inputs, _SIMPLEST), np.repeat(_PROBE_VALUES[:_SIMPLEST], self._dim))
        largest = np.argsort(-scores, kind="stable")[: budget // factors.size + 2]
        return [*probes, _Products(self._terms.take(largest), factors, _ranges(0, factors.size, len(largest)))]

    def _probes_of_order(self, inputs: np.ndarray, order: int, budget: int) -> _Products:
        """Give simple terms on `order` of the leading `inputs`, as terms on one fewer times a later input."""
        if order == 2 and self._dim > 100 and self.count >= 2048:
            budget = max(budget, 1 << 21)  # All pairs deserve a look even among thousands of inputs.
        values = _PROBE_VALUES[: max(_SIMPLEST, self.count // 4)]
        dim, values = affordable(self._dim, order, values, budget // max(1, order - 2), fewest=2 if order < 4 else 1)
        left = grid(inputs[:dim], values, order - 1)
        right = grid(inputs[:dim], values, 1)
        last_inputs = left.inputs[left.offsets[1:] - 1] if order > 1 else np.array([-1])
        first = np.searchsorted(right.inputs, last_inputs, side="right")
        return _Products(left, right, _ranges(first, right.size, left.size))

    def _screen(self, products: _Products, least: float) -> _Screened:
        """Find the products whose correlation with the residual is at least `least` in size."""
        left, right, ranges = products
        left_codes = self._codes if left is self._terms else term_codes(left, self._digit_codes)
        right_codes = term_codes(right, self._digit_codes)
        cells = self._weighted_residual
        work = np.cumsum(products.counts)
        task_count = int(work[-1]) // _PRODUCTS_EACH + 1 if len(work) else 1
        tasks, scratch = self._training.workspace
        if task_count == 1 or scratch is None:
            pairs, sums = screen_products(left_codes, right_codes, ranges, self._starts, self._masks, cells, least)
        else:
            scratch.put(_SHARED, 0, [left_codes, right_codes, self._starts, self._masks, cells])
            cuts = np.searchsorted(work, np.arange(1, task_count) * work[-1] // task_count)
            for number, share in enumerate(np.split(ranges, cuts)):
                scratch.put(_SHARED, 1 + number, [share])
            tasks.map("screen", [partial(_screen_stored, scratch, least, number) for number in range(task_count)])
            results = [scratch.get(_FOUND, number) for number in range(task_count)]
            # Some file systems sync a file that replaces another.
            scratch.discard(_SHARED, range(1 + task_count))
            scratch.discard(_FOUND, range(task_count))
            pairs, sums = (np.vstack(field) for field in zip(*results, strict=True))
        return _Screened(combine(left, right, pairs, xor=True), sums[:, 0], sums[:, 1])
