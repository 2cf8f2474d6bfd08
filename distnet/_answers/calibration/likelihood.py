"""The normal likelihood of the measurements, whose covariance is a sum of the noise, the error and a discrepancy.

Each part has a size that is sampled too. Directions that make the sum diagonal at the typical sizes serve for all
sizes, which is exact for two parts, or for parts on different outputs.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import ndtr

from ..._errors import DistnetError
from .measurements import Measurements
from .predictor import ValuePredictor, smooth_functions

FEWEST_FOR_NOISE = 4  # values of an output
_ERROR_SPREAD = 0.25  # of the logarithm of the error's size, about the size that is expected
_NOISE_SPAN, _DISCREPANCY_SPAN = (1e-7, 10.0), (1e-3, 1.0)  # of log-uniform priors, over an output's spread
_SMOOTH_FUNCTIONS, _ADAPTING = 48, 256


class NoiseGroup(NamedTuple):
    """Values whose noise is known, or known up to one factor."""

    rows: np.ndarray
    root: np.ndarray  # deviations, or a lower Cholesky factor
    is_estimated: bool

    def whitened(self, table: np.ndarray) -> np.ndarray:
        own = table[:, self.rows]
        return own / self.root if self.root.ndim == 1 else linalg.solve_triangular(self.root, own.T, lower=True).T


def noise_groups(measurements: Measurements, spreads: np.ndarray) -> list[NoiseGroup]:
    """``spreads`` are by value. Outputs with few values share a factor with the one that has most."""
    noise, every = measurements.noise, np.arange(len(spreads))
    if noise.ndim == 2:
        return [NoiseGroup(every, np.linalg.cholesky(noise), False)]
    unknown = sorted((every[own] for own in measurements.spans if np.isnan(noise[own][0])), key=len, reverse=True)
    many = [each for each in unknown[1:] if len(each) >= FEWEST_FOR_NOISE]
    shared = [np.concatenate([unknown[0], *unknown[1 + len(many) :]])] if unknown else []
    known = every[~np.isnan(noise)]
    if shared and (len(shared[0]) < 2 or len(every) <= len(measurements.found)):
        raise DistnetError(
            f"{len(every) - len(known):,} values cannot tell their own noise and "
            f"{len(measurements.found):,} inputs. State the noise, as the measurements' standard deviation."
        )
    groups = [NoiseGroup(each, spreads[each], True) for each in shared + many]
    return groups + [NoiseGroup(known, noise[known], False)] * bool(len(known))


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
        for group in self.groups:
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

    def _sizes(self, scores: np.ndarray, scales: np.ndarray) -> np.ndarray:
        error, noises, smooth = np.hsplit(scores[:, self.unknowns.dim :], [1, 1 + self._estimated])
        noises, smooth = (
            low * (high / low) ** ndtr(own) for own, (low, high) in ((noises, _NOISE_SPAN), (smooth, _DISCREPANCY_SPAN))
        )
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
        return Fitness(self._log_volume - misfit / 2 - logs, misfit, sizes)

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return self.fitness(scores).log_likelihood

    def noises(self, sizes: np.ndarray) -> np.ndarray:
        """``(points, values)``: the noise's deviations."""
        noises = np.empty((len(sizes), len(self.predictor.offset)))
        for group, own in zip(self.groups, sizes.T, strict=False):
            noises[:, group.rows] = np.outer(
                own, group.root if group.root.ndim == 1 else np.linalg.norm(group.root, axis=1)
            )
        return noises

    def predictions(self, scores: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``(points, chosen values)``: the surrogate's, and the deviations of a measurement about those."""
        features, scales = self.predictor(self._coupled(scores))
        sizes, count = self._sizes(scores, scales), len(self.groups)
        deviations = self.noises(sizes)[:, chosen]
        for size, factor in zip(sizes[:, count:].T, self._whole_factors, strict=True):
            deviations = np.hypot(deviations, np.outer(size, np.hypot.reduce(factor[:, chosen], axis=0, initial=0)))
        return self.predictor.offset[chosen] + features @ self.predictor.basis[:, chosen], deviations

    def noise_residuals(self, scores: np.ndarray) -> np.ndarray:
        """At one point, what the error and the discrepancy are not likely to explain, in units of the noise."""
        features, scales = self.predictor(self._coupled(scores[None]))
        sizes, count = self._sizes(scores[None], scales)[0], len(self.groups)
        factors = (size * own for size, own in zip(sizes[count:], self._whole_factors, strict=True))
        table = np.vstack([self._gaps - features @ self.predictor.basis, *factors])
        for group, size in zip(self.groups, sizes, strict=False):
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
