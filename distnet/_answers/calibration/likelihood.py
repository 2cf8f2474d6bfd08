"""The normal likelihood of the measurements, given a surrogate's predictions of them.

The residuals have the covariance ``C = sum(size[k]**2 * C[k])``. Its parts are, in this order: the noise of each
group of values, the surrogate's error, each output's model discrepancy (Kennedy and O'Hagan 2001), and the error of
interpolating between a curve's steps. Unknown sizes are sampled together with the inputs.

To avoid factoring ``C`` at every point, it is diagonalized once at the typical sizes, and those directions serve for
all sizes. That is exact for two parts, or for parts on different outputs.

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

# An output needs so many values to have its noise estimated separately.
FEWEST_FOR_NOISE = 4
# The prior standard deviation of the logarithm of the surrogate error's size, about its expected size.
_ERROR_SPREAD = 0.25
# The smallest estimated noise, as a share of an output's spread.
LEAST_NOISE = 1e-7
# The ends of the log-uniform priors of the noise and of the discrepancy, as shares of an output's spread.
NOISE_SPAN = (LEAST_NOISE, 10.0)
_DISCREPANCY_SPAN = (1e-3, 1.0)
# The number of basis functions that make up the discrepancy of an output.
_SMOOTH_FUNCTIONS = 48
# At most so many particles are used to find the typical sizes.
_ADAPTING = 256
# At most so many samples are linearized, to tell how much the surrogate's error widens the posterior.
_LINEARIZED = 16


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
        columns = table[:, self.rows]
        if self.root.ndim == 1:
            return np.asarray(columns / self.root)
        return np.asarray(linalg.solve_triangular(self.root, columns.T, lower=True).T)


def noise_groups(measurements: Measurements, spreads: np.ndarray) -> list[NoiseGroup]:
    """Group the values by their noise's factor. Outputs with few values share one with the output that has most.

    `spreads` are by value. The groups with an estimated factor come first.
    """
    every = np.arange(len(spreads))
    if measurements.noise.ndim == 2:
        return [NoiseGroup(every, np.linalg.cholesky(measurements.noise), is_estimated=False)]

    def numbers_in(rows: np.ndarray) -> int:
        return int(np.sum(~measurements.is_limit[rows]))

    deviations = measurements.deviations
    unknown = [every[span] for span in measurements.spans if np.isnan(deviations[span.start])]
    unknown.sort(key=numbers_in, reverse=True)
    groups = []
    if unknown:
        separate = [rows for rows in unknown[1:] if numbers_in(rows) >= FEWEST_FOR_NOISE]
        shared = np.concatenate([unknown[0], *unknown[1 + len(separate) :]])
        if numbers_in(shared) < 2 or numbers_in(every) <= len(measurements.unknown_inputs):
            raise DistnetError(
                f"{sum(map(numbers_in, unknown)):,} values cannot tell their own noise and "
                f"{len(measurements.unknown_inputs):,} inputs. State the noise, as the measurements' standard "
                "deviation."
            )
        roots = spreads * measurements.noise_shape
        groups = [NoiseGroup(rows, roots[rows], is_estimated=True) for rows in [shared, *separate]]
    known = every[~np.isnan(deviations)]
    if len(known):
        groups.append(NoiseGroup(known, deviations[known], is_estimated=False))
    return groups


def _discrepancies(measurements: Measurements, spreads: np.ndarray) -> list[np.ndarray]:
    """Return for each output a ``(functions, values)`` factor ``F`` of its discrepancy's covariance ``F.T @ F``.

    The functions are smooth along the output's axes and the experiments' settings.
    """
    factors = []
    for series, span in zip(measurements.series, measurements.spans, strict=True):
        positions = np.hstack([series.places.positions, measurements.settings[measurements.experiments[span]]])
        functions = smooth_functions(positions, _SMOOTH_FUNCTIONS)
        factors.append(np.zeros((len(functions), len(spreads))))
        factors[-1][:, span] = functions * spreads[span]
    return factors


def _span_of(tables: list[np.ndarray]) -> np.ndarray:
    """Return orthonormal columns whose span contains every row of the tables."""
    rows = np.vstack(tables)
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows[lengths > 0] / lengths[lengths > 0, None]
    count, dim = rows.shape
    return np.eye(dim) if count >= dim else np.linalg.qr(rows.T)[0]


def _output_spreads(measurements: Measurements, predictor: ValuePredictor) -> np.ndarray:
    """Return by value its output's scale: the root mean square of the predictions' spreads and the data's offsets."""
    offsets = np.abs(measurements.values - predictor.offset)
    spreads = np.empty(len(offsets))
    for span in measurements.spans:
        norm = np.hypot.reduce([*predictor.spreads[span], *offsets[span]])
        spreads[span] = norm / math.sqrt(2 * len(offsets[span])) or 1
    return spreads


class Fitness(NamedTuple):
    """How well some points match the data. Each field has a row for each point."""

    log_likelihood: np.ndarray
    misfit: np.ndarray  # the sum of squares, in units of the whole covariance
    sizes: np.ndarray  # (points, parts), as deviations: the noise groups, the error, the discrepancies, the bends


class Likelihood:
    """The log likelihood as a function of ``(points, dim)`` scores, which are standard normal under the prior.

    The columns are the unknown inputs, then the size of the surrogate's error, of each estimated noise and of each
    discrepancy. Call `adapt` before the first evaluation.
    """

    def __init__(self, measurements: Measurements, predictor: ValuePredictor) -> None:
        self.predictor = predictor
        self.unknowns = predictor.unknowns
        values = measurements.values
        spreads = _output_spreads(measurements, predictor)
        self.groups = noise_groups(measurements, spreads)
        self._exact_groups = [group.among(measurements.is_exact) for group in self.groups]
        self._estimated = sum(group.is_estimated for group in self.groups)

        discrepancies = _discrepancies(measurements, spreads) if measurements.discrepancy else []
        bends = [predictor.bend_errors] if predictor.bend_errors is not None and len(predictor.bend_errors) else []
        self._fixed_parts = len(bends)
        self._gaps = (values - predictor.offset)[None]
        self._whole_factors = [predictor.errors, *discrepancies, *bends]
        self._project_data()

        self.dim = self.unknowns.dim + 1 + self._estimated + len(discrepancies)
        self.bounded = np.pad(self.unknowns.bounded, (0, self.dim - self.unknowns.dim))
        self._is_final = False
        self._is_exact = measurements.is_exact
        self._limit_rows = np.flatnonzero(measurements.is_limit & ~measurements.is_stray)
        self._limits = measurements.reported[self._limit_rows]
        self._limit_sides = measurements.sides[self._limit_rows]

        # By part and value, the variance at a size of 1, in units of the spreads.
        self._spreads = spreads
        noise_variances = np.zeros((len(self.groups), len(values)))
        for variances, group in zip(noise_variances, self.groups, strict=True):
            variances[group.rows] = (group.deviations / spreads[group.rows]) ** 2
        other_variances = [np.sum((factor / spreads) ** 2, axis=0) for factor in self._whole_factors]
        self._value_variances = np.vstack([noise_variances, *other_variances])

    def _project_data(self) -> None:
        """Whiten each noise group, and project it on the span of the predictor's basis and the covariance factors.

        Outside that span the data are noise alone, so a sum of squares and a count are sufficient statistics there.
        """
        tables = [self._gaps, self.predictor.basis, *self._whole_factors]
        projections = []
        rest_squares = []
        rest_counts = []
        for group in self._exact_groups:
            whitened = [group.whitened(table) for table in tables]
            span = _span_of(whitened[1:])
            projected = [table @ span for table in whitened]
            projections.append(projected)
            rest_squares.append(np.sum((whitened[0] - projected[0] @ span.T) ** 2))
            rest_counts.append(span.shape[0] - span.shape[1])
        self._data, self._basis, *self._factors = map(np.hstack, zip(*projections, strict=True))
        # The noise group of each projected coordinate.
        self._owners = np.repeat(np.arange(len(projections)), [projected[0].size for projected in projections])
        self._rest_squares, self._rest_counts = np.column_stack([rest_squares, rest_counts]).T

    def _sizes(self, scores: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Return the ``(points, parts)`` sizes of the covariance's parts. `scales` are the error's expected sizes."""
        error, noises, smooth = np.hsplit(scores[:, self.unknowns.dim :], [1, 1 + self._estimated])
        noises = log_uniform(ndtr(noises), NOISE_SPAN)
        smooth = log_uniform(ndtr(smooth), _DISCREPANCY_SPAN)
        known = np.ones((len(scores), len(self.groups) - self._estimated))
        fixed = np.ones((len(scores), self._fixed_parts))
        return np.hstack([noises, known, scales[:, None] * np.exp(_ERROR_SPREAD * error), smooth, fixed])

    def noise_sizes(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(points, groups)`` factors by which each group's `NoiseGroup.root` is multiplied."""
        return self._sizes(scores, np.ones(len(scores)))[:, : len(self.groups)]

    def _coupled(self, scores: np.ndarray) -> np.ndarray:
        """Return the unknown inputs' scores, with the prior's correlations applied."""
        return self.unknowns.coupled(scores[:, : self.unknowns.dim])

    def adapt(self, scores: np.ndarray) -> bool:
        """Tune the predictor and the directions to these particles, and return whether the likelihood has changed."""
        scores = scores[:: len(scores) // _ADAPTING + 1]
        coupled = self._coupled(scores)
        has_changed = self.predictor.adapt(coupled)
        if self._is_final:
            return has_changed
        _, scales = self.predictor(coupled)
        self._diagonalize(np.median(self._sizes(scores, scales), axis=0))
        # With known noise and only one other part, the directions are exact for all sizes.
        self._is_final = len(self._variances) == 2 and not self._estimated
        return True

    def _diagonalize(self, typical_sizes: np.ndarray) -> None:
        """Find directions in which the covariance is the identity at these sizes, and each part's variances there."""
        groups = len(self.groups)
        noise = typical_sizes[self._owners]
        factors = [factor * size for factor, size in zip(self._factors, typical_sizes[groups:], strict=True)]
        # In units of the noise, the covariance is I + stacked.T @ stacked.
        stacked = np.vstack(factors) / noise
        _, singular_values, axes = np.linalg.svd(np.linalg.qr(stacked, "r"))
        whitening = axes.T / np.hypot(1, np.pad(singular_values, (0, len(axes) - len(singular_values))))

        # Any rotation keeps the sum white. This one also keeps its parts apart, as far as that can be done.
        group_marks = np.diag(np.sqrt(self._owners / groups / 4))
        marks = np.vstack([group_marks, stacked[: len(factors[0])]]) @ whitening
        _, rotation = np.linalg.eigh(marks.T @ marks)
        directions = whitening @ rotation / noise[:, None]

        self._turned_data = self._data @ directions
        self._turned_basis = self._basis @ directions
        noise_variances = [np.sum(directions[self._owners == n] ** 2, axis=0) for n in range(groups)]
        other_variances = [np.sum((factor @ directions) ** 2, axis=0) for factor in self._factors]
        self._variances = np.array(noise_variances + other_variances)
        self._log_volume = -float(np.log(noise).sum() + np.log(np.hypot(1, singular_values)).sum())
        # The error's scale at which it equals the noise.
        self.tolerance = 1 / (float(np.linalg.norm(self._factors[0] / noise)) + 1e-100)

    def fitness(self, scores: np.ndarray) -> Fitness:
        """Evaluate ``-(r @ inv(C) @ r + log(det(C))) / 2``, up to a constant, for the residuals ``r`` of each point."""
        features, scales = self.predictor(self._coupled(scores))
        sizes = self._sizes(scores, scales)
        residuals = features @ self._turned_basis - self._turned_data
        variances = sizes**2 @ self._variances
        noises = sizes[:, : len(self.groups)]
        misfit = np.einsum("ij,ij->i", residuals, residuals / variances) + noises**-2.0 @ self._rest_squares
        half_log_determinant = np.log(variances, out=variances).sum(axis=1) / 2 + np.log(noises) @ self._rest_counts
        log_likelihood = self._log_volume - misfit / 2 - half_log_determinant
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
        """Return the ``(points, chosen values)`` predictions, and a measurement's standard deviations about them."""
        features, scales = self.predictor(self._coupled(scores))
        return self._predicted(features, self._sizes(scores, scales), chosen)

    def noise_residuals(self, scores: np.ndarray) -> np.ndarray:
        """Return one point's residuals less the expected error and discrepancy, in units of the noise.

        It is 0 for detection limits and stray values.
        """
        features, scales = self.predictor(self._coupled(scores[None]))
        sizes = self._sizes(scores[None], scales)[0]
        factors = (size * factor for size, factor in zip(sizes[len(self.groups) :], self._whole_factors, strict=True))
        table = np.vstack([self._gaps - features @ self.predictor.basis, *factors]) * self._is_exact
        for group, size in zip(self._exact_groups, sizes, strict=False):
            table[:, group.rows] = group.whitened(table) / size
        _, lengths, axes = np.linalg.svd(table[1:], full_matrices=False)
        return np.asarray(table[0] - (axes @ table[0] * lengths**2 / (1 + lengths**2)) @ axes)

    def widening(self, scores: np.ndarray) -> float:
        """Return the largest factor by which the surrogate's error raises the posterior's variance in any direction.

        The model is linearized at a few of the samples, and the result is the median over those.
        """
        dim = self.unknowns.dim
        error_part = len(self.groups)
        spread = scores[:, :dim].std(axis=0) + 1e-9
        # Central differences, an eighth of the posterior's standard deviation to either side.
        steps = np.vstack([np.eye(dim, self.dim), -np.eye(dim, self.dim)]) * np.resize(spread, self.dim) / 8
        ratios = []
        for sample in scores[:: len(scores) // _LINEARIZED + 1]:
            stencil = sample + steps
            features, scales = self.predictor(self._coupled(stencil))
            slopes = (features[:dim] - features[dim:]) @ self._turned_basis * 4 / spread[:, None]
            variances = np.median(self._sizes(stencil, scales), axis=0)[:, None] ** 2 * self._variances
            with_error = _precision_root(slopes, variances.sum(axis=0))
            without_error = _precision_root(slopes, np.delete(variances, error_part, axis=0).sum(axis=0))
            ratios.append(np.linalg.norm(np.linalg.solve(with_error.T, without_error.T), 2) ** 2)
        return float(np.median(ratios))


def _precision_root(slopes: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return ``R`` such that ``R.T @ R`` is a linear model's posterior precision, under a standard normal prior."""
    return np.asarray(np.linalg.qr(np.vstack([(slopes / np.sqrt(variances)).T, np.eye(len(slopes))]), "r"))
