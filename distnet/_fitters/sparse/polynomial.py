"""Orthonormal polynomials, as a search sees them."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy.linalg import lapack

from ..._kernels.one_thread import one_thread
from ..._kernels.polynomial.polynomial_sum import basis_matrix
from ..._kernels.term_table import first_occurrences
from ..._kernels.terms import Terms, combine, concatenate
from ..._series.families import PROBABILITY, VALUE, Families, Family
from ..._series.learned import series_in
from ..._series.products import basis_of
from ..._series.series import Series
from ..._series.term_sizes import TermSizes
from ..ridge import ridged_factor
from .polynomial_blocks import PointBlock
from .polynomial_passes import Passes
from .probes import affordable, by_importance, grid, singles
from .space import Draft, Measured, Operator, Proposals, Space
from .training import Training

_PRECONDITIONED = 700  # terms
_CHANCE_DISAGREEMENT = 1.3
_UNCOMMON_DEGREE = 6  # below it, many models are just such polynomials
_TRIAL_SCORE = 4.0  # predicted, from which a neighbour goes in on trial; worth up to 3 times


class PolynomialSpace(Space):
    best_rate = 3.0
    errs_in_spikes = True
    term_share = 1.0

    def __init__(self, training: Training, bounded: tuple[int, ...] = ()) -> None:
        """The `bounded` inputs get polynomials in their bounded score."""
        inputs = training.dataset.inputs
        self.families = Families(inputs, bounded)
        self.bounded = bounded
        self._dim = inputs.dim
        self._looks = 0
        self._tied = inputs.copula is not None
        self._legendre = not self._tied and all(self.families[j].variable == PROBABILITY for j in range(inputs.dim))
        scaled = not self._tied and all(self.families[j].variable != VALUE for j in range(inputs.dim))
        self._tame = self._legendre or (scaled and training.dataset.free)
        self.ridge = 1.0 if self._legendre or training.dataset.free else 3.0
        self._training = training
        # The search counts on terms of unit size, so it sees each divided by its own.
        self._norms_of = TermSizes(inputs, self.families) if self._tied else lambda terms: np.ones(terms.size)

    def most_terms(self) -> int:
        # A pass costs terms times points, so this bounds the time per evaluation.
        allowance = (220 if self._legendre else 100) * (1 + self._training.dataset.free) * self.term_share
        return min(super().most_terms(), int(allowance * sum(self._training.levels[-1]) ** 0.25))

    def use_level(self, level: int) -> None:
        self.count, self._terms = self._training.count(self._training.levels[level]), concatenate([])
        self._sizes = self._training.levels[level]
        self._passes, self._tried = Passes(self._training, level, self.bounded), concatenate([])
        self._limit_degrees()

    def _limit_degrees(self) -> None:
        # Past this, a tailed family has its weight further out than any point, and fits there are guesses.
        self._most_tailed = tailed = max(4, self.count.bit_length() - (0 if self._training.dataset.free else 3))
        families = (self.families[j] for j in range(self._dim))
        self._most_degree = np.array([len(each.recurrence[: tailed if each.tailed else None]) for each in families])
        if (allowed := self._training.dataset.most_degrees) is not None:
            self._most_degree = np.minimum(self._most_degree, allowed)

    def cut_off(self, draft: Draft) -> float:
        """Two degrees count, for a model that is even or odd."""
        if self._most_tailed < _UNCOMMON_DEGREE:
            return 0.0
        terms, tailed = draft.terms, [j for j, each in self.families.items() if each.tailed]
        rows = np.unique(terms.owners[np.isin(terms.inputs, tailed) & (terms.values >= self._most_tailed - 1)])
        return float(np.hypot.reduce(draft.coefficients[rows], initial=0))

    def use_families(self, learned: Mapping[int, Family]) -> None:
        self.families.update(learned)
        self._terms = self._tried = concatenate([])
        self._limit_degrees()

    def misses(self) -> np.ndarray:
        """Of the draft that was measured last, point by point. NaN marks the places that hold no good point."""
        return np.concatenate(self._passes.each(PointBlock.misses, self._basis, self._basis, self._coefficients))

    def along(self, j: int, terms: Terms, matrix: np.ndarray) -> np.ndarray:
        """At the same places, an input's variable, and then a series in these terms for each row of coefficients."""
        action, others = partial(PointBlock.along, real=self._real, j=j), basis_of(terms, self.families)
        return np.hstack(self._passes.each(action, others, others, matrix / self._norms_of(terms)))

    def _use_terms(self, terms: Terms) -> None:
        self._terms, self._basis, self._norms = terms, basis_of(terms, self.families), self._norms_of(terms)
        # Corrections and screening need few digits, and single precision is twice as fast. High degrees of
        # the other families overflow it or need the digits, unless the points are weighted for them.
        self._real = np.float32 if self._tame and self._terms.size * self.count > 1e6 else np.float64

    def _moments(self, terms: Terms, *, squared: bool = False) -> np.ndarray:
        others = self._basis if terms is self._terms else basis_of(terms, self.families)
        action = partial(PointBlock.correlate, real=self._real, squared=squared)
        norms = np.append(1, self._norms if terms is self._terms else self._norms_of(terms)) ** (1 + squared)
        return self._passes.total(action, self._basis, others, self._coefficients) / self.count / norms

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
        """Few points reach a distribution's tails, which leaves its polynomials far from orthogonal on them.

        So does correlation.
        """
        if self._legendre or (self._training.dataset.free and not self._tied):
            return None
        rows = np.argsort(draft.penalties, kind="stable")[:_PRECONDITIONED]
        basis = basis_of(self._terms.take(rows), self.families)
        norms = self._norms[rows]
        signs = np.cos(np.arange(4 * len(rows)) ** 2.0).reshape(4, -1) / norms
        sketch = partial(PointBlock.sketch, share=(4 * len(rows) + 200) / self.count)
        points = np.hstack(self._passes.each(sketch, basis, basis, signs))
        matrix = basis_matrix(basis.layout, points[1:])
        matrix *= np.sqrt(points[0] / self.count)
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
            self._looks += 1
            terms = self._new(concatenate([terms, *self._probes(scores)]))
            priors = np.zeros(terms.size)
        else:
            # A term that the others nearly span hardly correlates with the residual, however much it is needed.
            untried = first_occurrences(concatenate([self._tried, terms]))[self._tried.size :] >= self._tried.size
            priors = np.where(untried & (predicted >= _TRIAL_SCORE), predicted, 0)
            self._tried = concatenate([self._tried, terms.take(np.flatnonzero(priors))])
        correlations = self._moments(terms)[1:]
        rows = np.flatnonzero((np.abs(correlations) >= least) | (priors > 0))
        terms = terms.take(rows)
        # Residuals and polynomials both peak at the edges, which makes such terms noisier than the mean square says.
        peaks = np.maximum(1, self._moments(terms, squared=True)[1:] / (fit.mean_square + 1e-300))
        # A point in a tail or at a singular end belongs to one net, so nets differ by chance as much as the peaks say.
        chance = _CHANCE_DISAGREEMENT * np.sqrt(peaks)
        noise = np.maximum(peaks**0.25, self._disagreement(terms, fit) / chance)
        return Proposals(terms, noise, correlations[rows], priors[rows])

    def _disagreement(self, terms: Terms, fit: Measured) -> np.ndarray:
        """How much the nets differ on each term's correlation, relative to white noise.

        On one net, a term can share its Walsh cell with much of the residual. The other nets then know nothing of it.
        """
        sizes = np.array(self._sizes, float)
        if self._training.dataset.nets is None or np.count_nonzero(sizes) < 4 or terms.size == 0:
            return np.zeros(terms.size)
        action, others = partial(PointBlock.correlate_by_net, real=self._real), basis_of(terms, self.families)
        sums = self._passes.total(action, self._basis, others, self._coefficients)[sizes > 0] / self._norms_of(terms)
        sizes = sizes[sizes > 0, None]
        squares = np.sum((sums - sizes / sizes.sum() * sums.sum(axis=0)) ** 2 / sizes, axis=0)
        return np.sqrt(squares / ((len(sizes) - 1) * fit.mean_square + 1e-300))

    def _allowed(self, terms: Terms) -> np.ndarray:
        wrong = (terms.values > self._most_degree[terms.inputs]) | (terms.values < 0)
        return np.bincount(terms.owners[wrong], minlength=terms.size) == 0

    def _new(self, terms: Terms) -> Terms:
        firsts = first_occurrences(concatenate([self._terms, terms]))[self._terms.size :] - self._terms.size
        return terms.take(np.flatnonzero((firsts == np.arange(terms.size)) & self._allowed(terms)))

    def _neighbours(self, scores: np.ndarray) -> tuple[Terms, np.ndarray]:
        """The most promising terms a few degrees from the present ones, and their predicted scores."""
        terms, owners = self._terms, self._terms.owners
        used = terms.used
        variable = used.searchsorted(terms.inputs)
        # By input and degree, the size of the terms that have it: for a product, ratios of these are exact.
        size = np.zeros((len(used), int(terms.values.max(initial=0)) + 3))
        np.add.at(size, (variable, terms.values), scores[owners] ** 2)
        total = float(np.sum(scores[1:] ** 2)) + 1e-300
        size[:, 0] = total
        size = np.sqrt(size)
        changes = np.array([[1], [2], [-1]])  # of one entry's degree
        changed_size = size[variable, terms.values + changes]
        ratios = np.minimum(changed_size / (size[variable, terms.values] + 1e-300), 2)
        is_highest = changed_size[0] + changed_size[1] == 0
        ratios[:2, is_highest] = 0.5 ** changes[:2]
        # Each move has parents, inputs, changes of degree and predicted scores.
        moves = [
            (owners, terms.inputs, change.repeat(len(owners)), prediction)
            for change, prediction in zip(changes, scores[owners] * ratios, strict=True)
        ]
        weights = size[:, 1:3].ravel() / math.sqrt(total)
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        reach = 0.1
        while (counts := np.searchsorted(-weights[order], -reach / (scores + 1e-9))).sum() > 10 * terms.size + 2000:
            reach *= 1.3
        rows = np.repeat(np.arange(terms.size), counts)
        factors = order[np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)]
        moves.append((rows, used[factors // 2], factors % 2 + 1, scores[rows] * weights[factors]))
        parents, inputs, steps, predicted = (np.concatenate(column) for column in zip(*moves, strict=True))
        children = combine(terms.take(parents), singles(inputs, steps), xor=False)
        firsts = first_occurrences(concatenate([terms, children]))[terms.size :] - terms.size
        fresh = (firsts >= 0) & self._allowed(children)
        merit = np.bincount(firsts[fresh], np.sqrt(predicted[fresh]), children.size)
        wanted = max(2 * terms.size + 100, (1 << 24) // self.count)
        best = np.argsort(-merit, kind="stable")[: min(wanted, np.count_nonzero(merit))]
        parents = np.bincount(firsts[fresh], minlength=children.size)[best]
        return children.take(best), (merit[best] / np.maximum(parents, children.lengths[best])) ** 2

    def _probes(self, scores: np.ndarray) -> list[Terms]:
        """A universal set: low degrees on every few inputs, alone and times the largest terms."""
        inputs = by_importance(self._terms, self._coefficients, self._dim, self._looks)
        budget = max(500, min(8 * self.count, (1 << 25) // self.count))
        highest = max(2, int(2 * math.sqrt(self.count)))
        probes = []
        for order in range(1, min(self._dim, 6) + 1):
            allowed = max(budget, 2 * self._dim) if order == 1 else budget // max(1, order - 2)
            degrees = list(range(1, 1 + min(highest // order, int(self._most_degree.max()))))
            dim, values = affordable(self._dim, order, degrees, allowed, 1 + (order < 3))
            probes.append(grid(inputs[:dim], values, order))
        dim = min(self._dim, budget // 8)
        moves = singles(np.tile(inputs[:dim], 2), np.repeat([1, 2], dim))
        largest = np.argsort(-scores, kind="stable")[: budget // moves.size]
        left, right = np.repeat(largest, moves.size), np.tile(np.arange(moves.size), len(largest))
        return [*probes, combine(self._terms.take(left), moves.take(right), xor=False)]
