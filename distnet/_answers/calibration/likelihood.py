"""The normal likelihood of the measurements, whose covariance is a sum of the noise, the error and a discrepancy.

Each part has a size that is sampled too. Directions that make the sum diagonal at the typical sizes serve for all
sizes, which is exact for two parts, or for parts on different outputs.

A detection limit contributes the probability of a measurement beyond it, as in the Tobit model. A stray value
contributes nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import log_ndtr, ndtr

from ..._errors import DistnetError
from .measurements import Measurements
from .predictor import ValuePredictor, smooth_functions

FEWEST_FOR_NOISE = 4  # values of an output
_ERROR_SPREAD = 0.25  # of the logarithm of the error's size, about the size that is expected
LEAST_NOISE = 1e-7  # over an output's spread
NOISE_SPAN = (LEAST_NOISE, 10.0)  # of a log-uniform prior, over an output's spread
_DISCREPANCY_SPAN = (1e-3, 1.0)  # likewise
_SMOOTH_FUNCTIONS = 48  # that make up the discrepancy of an output
_ADAPTING = 256  # so many particles tell the typical sizes


def log_uniform(probabilities: np.ndarray, span: tuple[float, float]) -> np.ndarray:
    """Return the quantiles of a log-uniform distribution."""
    low, high = span
    return np.asarray(low * (high / low) ** probabilities)


def root_mean_square(values: np.ndarray) -> float:
    """Return the root mean square, which does not overflow for large values."""
    return float(np.hypot.reduce(np.abs(values)) / math.sqrt(len(values)))


class NoiseGroup(NamedTuple):
    """Values whose noise is known, or known up to one factor."""

    rows: np.ndarray
    root: np.ndarray  # deviations, or a lower Cholesky factor
    is_estimated: bool

    @property
    def deviations(self) -> np.ndarray:
        """By row, the standard deviation for a factor of 1."""
        return self.root if self.root.ndim == 1 else np.linalg.norm(self.root, axis=1)

    def among(self, is_kept: np.ndarray) -> "NoiseGroup":
        """Return the group without some of its values. `is_kept` is over all values."""
        kept = is_kept[self.rows]
        root = self.root[kept]
        if root.ndim == 2 and not kept.all():
            root = np.linalg.cholesky(root @ root.T)
        return NoiseGroup(self.rows[kept], root, self.is_estimated)

    def whitened(self, table: np.ndarray) -> np.ndarray:
        """Return this group's columns of a table, in units in which their noise is independent and of size 1."""
        own = table[:, self.rows]
        return own / self.root if self.root.ndim == 1 else linalg.solve_triangular(self.root, own.T, lower=True).T


def noise_groups(measurements: Measurements, spreads: np.ndarray) -> list[NoiseGroup]:
    """Group the values by their noise's factor. Outputs with few values share one with the output that has most.

    `spreads` are by value. The groups with an estimated factor come first.
    """
    every = np.arange(len(spreads))
    if measurements.noise.ndim == 2:
        return [NoiseGroup(every, np.linalg.cholesky(measurements.noise), False)]

    def numbers_in(rows: np.ndarray) -> int:
        return int(np.sum(measurements.sides[rows] == 0))

    deviations = measurements.deviations
    unknown = [every[span] for span in measurements.spans if np.isnan(deviations[span.start])]
    unknown.sort(key=numbers_in, reverse=True)
    groups = []
    if unknown:
        separate = [rows for rows in unknown[1:] if numbers_in(rows) >= FEWEST_FOR_NOISE]
        shared = np.concatenate([unknown[0], *unknown[1 + len(separate) :]])
        if numbers_in(shared) < 2 or numbers_in(every) <= len(measurements.found):
            raise DistnetError(
                f"{sum(map(numbers_in, unknown)):,} values cannot tell their own noise and "
                f"{len(measurements.found):,} inputs. State the noise, as the measurements' standard deviation."
            )
        roots = spreads * measurements.noise_shape
        groups = [NoiseGroup(rows, roots[rows], True) for rows in [shared, *separate]]
    known = every[~np.isnan(deviations)]
    if len(known):
        groups.append(NoiseGroup(known, deviations[known], False))
    return groups


def _discrepancies(measurements: Measurements, spreads: np.ndarray) -> list[np.ndarray]:
    """By output, a factor of the covariance: smooth along its axes and the settings."""
    factors = []
    for series, own in zip(measurements.series, measurements.spans, strict=True):
        positions = np.hstack([series.places.positions, measurements.settings[measurements.experiments[own]]])
        functions = smooth_functions(positions, _SMOOTH_FUNCTIONS)
        factors.append(np.zeros((len(functions), len(spreads))))
        factors[-1][:, own] = functions * spreads[own]
    return factors


def _span_of(tables: list[np.ndarray]) -> np.ndarray:
    """Orthonormal columns that hold all the rows."""
    rows = np.vstack(tables)
    rows = rows[(sizes := np.linalg.norm(rows, axis=1)) > 0] / sizes[sizes > 0, None]
    return np.eye(rows.shape[1]) if len(rows) >= rows.shape[1] else np.linalg.qr(rows.T)[0]


class Fitness(NamedTuple):
    """By point."""

    log_likelihood: np.ndarray
    misfit: np.ndarray  # the sum of squares, in units of the whole covariance
    sizes: np.ndarray  # (points, parts), as deviations: the noise groups, the error, the discrepancies, the bends


class Likelihood:
    """Scores are those of the unknowns, and then one for the error, each estimated noise and each discrepancy."""

    def __init__(self, measurements: Measurements, predictor: ValuePredictor) -> None:
        self.predictor, self.unknowns, values = predictor, predictor.unknowns, measurements.values
        spreads, gaps = np.empty(len(values)), np.abs(values - predictor.offset)
        for own in measurements.spans:
            spreads[own] = np.hypot.reduce([*predictor.spreads[own], *gaps[own]]) / math.sqrt(2 * len(gaps[own])) or 1
        self.groups = noise_groups(measurements, spreads)
        smooth = _discrepancies(measurements, spreads) if measurements.discrepancy else []
        bends = [predictor.bend_errors] if predictor.bend_errors is not None and len(predictor.bend_errors) else []
        self._fixed_parts = len(bends)
        self._gaps = (values - predictor.offset)[None]
        self._whole_factors = [predictor.errors, *smooth, *bends]
        tables = [self._gaps, predictor.basis, *self._whole_factors]
        # Outside the span of these, the data are noise alone, of which a sum of squares tells all.
        reduced, rests = [], []
        self._exact_groups = [group.among(measurements.is_exact) for group in self.groups]
        for group in self._exact_groups:
            whitened = [group.whitened(each) for each in tables]
            span = _span_of(whitened[1:])
            reduced.append([each @ span for each in whitened])
            rests.append([np.sum((whitened[0] - reduced[-1][0] @ span.T) ** 2), len(span) - span.shape[1]])
        self._data, self._basis, *self._factors = map(np.hstack, zip(*reduced, strict=True))
        self._owners = np.repeat(np.arange(len(reduced)), [each[0].size for each in reduced])
        self._rest_squares, self._rest_counts = np.transpose(rests)
        self._estimated = sum(each.is_estimated for each in self.groups)
        self.dim, self._is_final = self.unknowns.dim + 1 + self._estimated + len(smooth), False
        self.bounded = np.pad(self.unknowns.bounded, (0, self.dim - self.unknowns.dim))
        self._is_exact = measurements.is_exact
        self._limit_rows = np.flatnonzero((measurements.sides != 0) & ~measurements.is_stray)
        self._limits = measurements.reported[self._limit_rows]
        self._limit_sides = measurements.sides[self._limit_rows]

        # By part and value, the variance at a size of 1, in units of the spreads.
        self._spreads = spreads
        noise_variances = np.zeros((len(self.groups), len(values)))
        for variances, group in zip(noise_variances, self.groups, strict=True):
            variances[group.rows] = (group.deviations / spreads[group.rows]) ** 2
        other_variances = [np.sum((factor / spreads) ** 2, axis=0) for factor in self._whole_factors]
        self._value_variances = np.vstack([noise_variances, *other_variances])

    def _sizes(self, scores: np.ndarray, scales: np.ndarray) -> np.ndarray:
        error, noises, smooth = np.hsplit(scores[:, self.unknowns.dim :], [1, 1 + self._estimated])
        noises = log_uniform(ndtr(noises), NOISE_SPAN)
        smooth = log_uniform(ndtr(smooth), _DISCREPANCY_SPAN)
        known = np.ones((len(scores), len(self.groups) - self._estimated))
        fixed = np.ones((len(scores), self._fixed_parts))
        return np.hstack([noises, known, scales[:, None] * np.exp(_ERROR_SPREAD * error), smooth, fixed])

    def noise_sizes(self, scores: np.ndarray) -> np.ndarray:
        """By point and group, the factor of its root."""
        return self._sizes(scores, np.ones(len(scores)))[:, : len(self.groups)]

    def _coupled(self, scores: np.ndarray) -> np.ndarray:
        return self.unknowns.coupled(scores[:, : self.unknowns.dim])

    def adapt(self, scores: np.ndarray) -> bool:
        has_changed = self.predictor.adapt(coupled := self._coupled(scores := scores[:: len(scores) // _ADAPTING + 1]))
        if self._is_final:
            return has_changed
        count = len(self.groups)
        typical = np.median(self._sizes(scores, self.predictor(coupled)[1]), axis=0)
        noise, factors = (
            typical[self._owners],
            [own * size for own, size in zip(self._factors, typical[count:], strict=True)],
        )
        others = np.vstack(factors) / noise
        _, sizes, axes = np.linalg.svd(np.linalg.qr(others, "r"))
        whitening = axes.T / np.hypot(1, np.pad(sizes, (0, len(axes) - len(sizes))))
        # Any directions would do for the sum. These also keep its parts apart, as far as that can be done.
        marks = np.vstack([np.diag(np.sqrt(self._owners / count / 4)), others[: len(factors[0])]]) @ whitening
        directions = whitening @ np.linalg.eigh(marks.T @ marks)[1] / noise[:, None]
        self._turned_data, self._turned_basis = self._data @ directions, self._basis @ directions
        by_group = [np.sum(directions[self._owners == n] ** 2, axis=0) for n in range(count)]
        self._variances = np.array(by_group + [np.sum((own @ directions) ** 2, axis=0) for own in self._factors])
        # The error's scale at which it equals the noise.
        self.tolerance = 1 / (float(np.linalg.norm(self._factors[0] / noise)) + 1e-100)
        self._log_volume = -float(np.log(noise).sum() + np.log(np.hypot(1, sizes)).sum())
        self._is_final = len(self._variances) == 2 and not self._estimated
        return True

    def fitness(self, scores: np.ndarray) -> Fitness:
        features, scales = self.predictor(self._coupled(scores))
        sizes, residuals = self._sizes(scores, scales), features @ self._turned_basis - self._turned_data
        variances, noises = sizes**2 @ self._variances, sizes[:, : len(self.groups)]
        misfit = np.einsum("ij,ij->i", residuals, residuals / variances) + noises**-2.0 @ self._rest_squares
        logs = np.log(variances, out=variances).sum(axis=1) / 2 + np.log(noises) @ self._rest_counts
        log_likelihood = self._log_volume - misfit / 2 - logs
        if len(self._limit_rows):
            predictions, deviations = self._predicted(features, sizes, self._limit_rows)
            log_beyond = log_ndtr(self._limit_sides * (predictions - self._limits) / deviations)
            log_likelihood += log_beyond.sum(axis=1)
            misfit -= 2 * np.minimum(log_beyond + math.log(2), 0).sum(axis=1)
        return Fitness(log_likelihood, misfit, sizes)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self.fitness(scores).log_likelihood

    def _deviations(self, sizes: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        """Return the ``(points, chosen values)`` standard deviations of the first parts, which have these sizes."""
        variances = sizes**2 @ self._value_variances[: sizes.shape[1], chosen]
        return np.asarray(np.sqrt(variances) * self._spreads[chosen])

    def noises(self, sizes: np.ndarray) -> np.ndarray:
        """Return the ``(points, values)`` standard deviations of the noise."""
        return self._deviations(sizes[:, : len(self.groups)], slice(None))

    def noises_with_error(self, sizes: np.ndarray) -> np.ndarray:
        """Return the ``(points, values)`` standard deviations of the noise and the surrogate's error together."""
        return self._deviations(sizes[:, : len(self.groups) + 1], slice(None))

    def _predicted(self, features: np.ndarray, sizes: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predictions = self.predictor.offset[chosen] + features @ self.predictor.basis[:, chosen]
        return predictions, self._deviations(sizes, chosen)

    def predictions(self, scores: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``(points, chosen values)``: the surrogate's, and the deviations of a measurement about those."""
        features, scales = self.predictor(self._coupled(scores))
        return self._predicted(features, self._sizes(scores, scales), chosen)

    def noise_residuals(self, scores: np.ndarray) -> np.ndarray:
        """At one point, what the error and the discrepancy are not likely to explain, in units of the noise.

        It is 0 for detection limits and stray values.
        """
        features, scales = self.predictor(self._coupled(scores[None]))
        sizes, count = self._sizes(scores[None], scales)[0], len(self.groups)
        factors = (size * own for size, own in zip(sizes[count:], self._whole_factors, strict=True))
        table = np.vstack([self._gaps - features @ self.predictor.basis, *factors]) * self._is_exact
        for group, size in zip(self._exact_groups, sizes, strict=False):
            table[:, group.rows] = group.whitened(table) / size
        _, lengths, axes = np.linalg.svd(table[1:], full_matrices=False)
        return np.asarray(table[0] - (axes @ table[0] * lengths**2 / (1 + lengths**2)) @ axes)

    def widening(self, scores: np.ndarray) -> float:
        """The largest factor by which the error raises the linearized posterior's variance along a direction."""
        dim, count, ratios = self.unknowns.dim, len(self.groups), []
        spread = scores[:, :dim].std(axis=0) + 1e-9
        for own in scores[:: len(scores) // 16 + 1]:
            steps = own + np.vstack([np.eye(dim, self.dim), -np.eye(dim, self.dim)]) * np.resize(spread, self.dim) / 8
            features, scales = self.predictor(self._coupled(steps))
            slopes = (features[:dim] - features[dim:]) @ self._turned_basis * 4 / spread[:, None]
            parts = np.median(self._sizes(steps, scales), axis=0)[:, None] ** 2 * self._variances
            both = parts.sum(axis=0), np.delete(parts, count, axis=0).sum(axis=0)
            roots = (np.linalg.qr(np.vstack([(slopes / np.sqrt(each)).T, np.eye(dim)]), "r") for each in both)
            ratios.append(np.linalg.norm(np.linalg.solve(*map(np.transpose, roots)), 2) ** 2)
        return float(np.median(ratios))
