"""Walsh functions, as a search sees them: through the nets' spectra."""

import math
from functools import partial
from itertools import pairwise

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
from .probes import affordable, by_importance, grid, singles
from .space import Measured, Proposals, Space, dot
from .training import Training

_DIGITS = 52  # of the points
_PRODUCTS_EACH = 1 << 24  # in one screening task
_LEADING_SHARE = 0.27  # of all points, in one net; without it, steps at simple fractions are not found exactly
_SHARED, _FOUND = 1, 2  # kinds of scratch record
# One-input indices by how often they matter: 1 sees a trend, 3 a symmetric bowl.
_PROBE_VALUES = [1, 3, 2, 5, 7, 6, 4, *range(8, 4096)]


def _top_digit(values: np.ndarray) -> np.ndarray:
    return np.frexp(values)[1].astype(np.int64)


def _screen_stored(scratch: Scratch, least: float, number: int) -> None:
    left, right, starts, masks, cells = scratch.get(_SHARED, 0)
    [ranges] = scratch.get(_SHARED, 1 + number)
    scratch.put(_FOUND, number, screen_products(left, right, ranges, starts, masks, cells, least))


class WalshSpace(Space):
    best_rate = 1.5

    def __init__(self, training: Training) -> None:
        assert training.dataset.nets is not None
        self._digits = digit_codes(training.dataset.nets)
        self._dim, self._looks, self._terms = len(self._digits), 0, concatenate([])
        self._training = training

    def use_level(self, level: int) -> None:
        training = self._training
        sizes = training.levels[level][:NETS]  # other parts have no spectrum
        self.count = training.count(sizes)
        # A net that is only begun is a whole one whose other points have failed.
        whole = np.array([1 << max(0, size - 1).bit_length() for size in sizes])
        edges = offsets_of(whole)
        self._nets = [slice(*pair) for pair in pairwise(edges)]
        self._place = edges[:-1].astype(np.uint32), whole.astype(np.uint32) - 1
        self._weights, self._lead_share = np.repeat(whole / self.count, whole), max(sizes) / sum(sizes)

        def padded(streams: tuple[np.ndarray, ...]) -> list[np.ndarray]:
            return [np.pad(each[:n], (0, room - n)) for each, n, room in zip(streams, sizes, whole, strict=False)]

        self._spectra = np.concatenate([spectrum(values) for values in padded(training.values)])
        self._failed = [np.flatnonzero(~good) for good in padded(training.good)]

    def _spectra_of(self, coefficients: np.ndarray) -> np.ndarray:
        cells = np.zeros(len(self._spectra))
        scatter(self._codes, *self._place, coefficients, cells)
        for net, failed in zip(self._nets, self._failed, strict=True):
            if len(failed):  # go to the points and back, to leave those out
                fwht(cells[net])
                cells[net][failed] = 0
                cells[net] = spectrum(cells[net])
        return cells

    def _gathered(self, weighted: np.ndarray) -> np.ndarray:
        out = np.empty(self._terms.size)
        gather(self._codes, *self._place, weighted, out)
        return out

    def measure(self, terms: Terms, coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        if terms is not self._terms:
            self._terms, self._codes = terms, term_codes(terms, self._digits)
        self._coefficients = coefficients
        residual = self._spectra - self._spectra_of(self._coefficients)
        self._cells = residual * self._weights
        return dot(residual, self._cells), self._gathered(self._cells)

    def gram_times(self, direction: np.ndarray) -> np.ndarray:
        return self._gathered(self._spectra_of(direction) * self._weights)

    def simpler_values(self, values: np.ndarray) -> list[np.ndarray]:
        def raised(digit: np.ndarray) -> np.ndarray:
            """With that digit one place nearer the point, or gone if the place is taken."""
            return (values ^ digit) | (digit >> 1)

        lowest = values & -values
        return [raised(1 << (_top_digit(values) - 1)), raised(lowest), values ^ lowest]

    def series(self, terms: Terms, coefficients: np.ndarray) -> Series:
        return WalshSeries(terms, coefficients)

    def propose(self, fit: Measured, scores: np.ndarray, least: float, widely: bool) -> Proposals:
        found = [self._screen(self._terms, *self._digit_moves(), least)]
        found.append(self._screen(self._terms, *self._factor_moves(scores), least))
        if widely:
            self._looks += 1
            for left, right, ranges in self._probes(scores):
                # No neighbour vouches for these, so each must stand out from all the others' noise.
                outstanding = math.sqrt(2 * math.log(int(np.sum(ranges[:, 2] - ranges[:, 1])) + 8)) / SHORTLIST
                found.append(self._screen(left, right, ranges, outstanding * least))
        terms, sums = concatenate([each[0] for each in found]), np.vstack([each[1] for each in found])
        rows = self._one_in_each_cell(terms, sums[:, 0])
        terms, sums = (terms.take(rows), sums[rows]) if len(rows) < terms.size else (terms, sums)
        # A large missing term shares one cell with many others; the nets then disagree about those.
        white = np.sqrt(fit.mean_square / self.count) + 1e-300
        return Proposals(terms, np.maximum(1, 0.7 * sums[:, 1] / white), sums[:, 0], np.zeros(terms.size))

    def _one_in_each_cell(self, terms: Terms, correlations: np.ndarray) -> np.ndarray:
        """Where one net has most of the points, terms that share its cell are nearly the same function on them."""
        net = int(np.argmax(self._place[1]))
        if self._lead_share < _LEADING_SHARE or terms.size == 0:
            return np.arange(terms.size)
        cells = term_codes(terms, self._digits)[:, net] & self._place[1][net]
        digits = np.bincount(terms.owners, _top_digit(terms.values) + np.bitwise_count(terms.values) / 2, terms.size)
        # The other nets tell them apart as far as they can, and simplicity does the rest.
        order = np.argsort(0.02 * digits - np.log(np.abs(correlations) + 1e-300), kind="stable")
        return np.sort(order[np.unique(cells[order], return_index=True)[1]])

    def _digit_moves(self) -> tuple[Terms, np.ndarray]:
        """Within an input that a term uses: add, drop or shift a digit."""
        used, variable = np.unique(self._terms.inputs, return_inverse=True)
        digits = np.arange(_DIGITS)
        values = np.column_stack([1 << digits, 3 << digits]).ravel()[:-1]
        first = variable * len(values)
        stop = first + np.minimum(2 * _top_digit(self._terms.values) + 1, len(values))
        moves = singles(np.repeat(used, len(values)), np.tile(values, len(used)))
        return moves, np.column_stack([self._terms.owners, first, stop])

    def _factor_moves(self, scores: np.ndarray) -> tuple[Terms, np.ndarray]:
        """Times a one-input factor of any term, as far as the product of their sizes may beat the noise."""
        factors = singles(self._terms.inputs, self._terms.values)
        energy = np.bincount(first_occurrences(factors), scores[self._terms.owners] ** 2, factors.size)
        order = np.argsort(-energy, kind="stable")[: np.count_nonzero(energy)]
        weights = np.sqrt(energy[order] / (np.sum(scores[1:] ** 2) + 1e-300))
        reach = 0.4
        while (stop := np.searchsorted(-weights, -reach / (scores + 1e-9))).sum() > 40 * len(scores) + 20_000:
            reach *= 1.3
        return factors.take(order), np.column_stack([np.arange(len(stop)), 0 * stop, stop])

    def _probes(self, scores: np.ndarray) -> list[tuple[Terms, Terms, np.ndarray]]:
        """A universal set: simple indices on every few inputs, alone and times the largest terms."""
        inputs = by_importance(self._terms, self._coefficients, self._dim, self._looks)
        budget = min(64 * self.count, max(2 * self.count, 1 << 17))
        probes = []
        for order in range(1, min(self._dim, 8) + 1):
            # All pairs deserve a look even among thousands of inputs.
            thorough = order == 2 and self._dim > 100 and self.count >= 2048
            allowed = max(budget, (1 << 21) * thorough) // max(1, order - 2)
            dim, values = affordable(
                self._dim, order, _PROBE_VALUES[: max(7, self.count // 4)], allowed, 1 + (order < 4)
            )
            left, right = grid(inputs[:dim], values, order - 1), grid(inputs[:dim], values, 1)
            latest = left.inputs[left.offsets[1:] - 1] if order > 1 else np.array([-1])
            first = np.searchsorted(right.inputs, latest, side="right")
            probes.append((left, right, np.column_stack([np.arange(left.size), first, 0 * first + right.size])))
        right = singles(np.tile(inputs, 7), np.repeat(_PROBE_VALUES[:7], self._dim))
        largest = np.argsort(-scores, kind="stable")[: budget // right.size + 2]
        ranges = np.column_stack([np.arange(len(largest)), 0 * largest, 0 * largest + right.size])
        return [*probes, (self._terms.take(largest), right, ranges)]

    def _screen(self, left: Terms, right: Terms, ranges: np.ndarray, least: float) -> tuple[Terms, np.ndarray]:
        codes = self._codes if left is self._terms else term_codes(left, self._digits), term_codes(right, self._digits)
        work = np.cumsum(ranges[:, 2] - ranges[:, 1])
        tasks = int(work[-1]) // _PRODUCTS_EACH + 1 if len(work) else 1
        runner, scratch = self._training.workspace
        if tasks == 1 or scratch is None:
            pairs, sums = screen_products(*codes, ranges, *self._place, self._cells, least)
        else:
            scratch.put(_SHARED, 0, [*codes, *self._place, self._cells])
            cuts = np.searchsorted(work, np.arange(1, tasks) * work[-1] // tasks)
            for number, part in enumerate(np.split(ranges, cuts)):
                scratch.put(_SHARED, 1 + number, [part])
            runner.map("screen", [partial(_screen_stored, scratch, least, n) for n in range(tasks)])
            parts = [scratch.get(_FOUND, number) for number in range(tasks)]
            # Some file systems sync a file that replaces another.
            scratch.discard(_SHARED, range(1 + tasks))
            scratch.discard(_FOUND, range(tasks))
            pairs, sums = (np.vstack(column) for column in zip(*parts, strict=True))
        return combine(left, right, pairs, xor=True), sums
