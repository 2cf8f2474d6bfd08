"""A polynomial series with independent normal coefficients, as a Gaussian process whose prior variances are learned.

It plays the part of the weighted function spaces of quasi-Monte Carlo theory, in which each input has a weight.

A coefficient's variance is the product, over its inputs ``j`` with degree ``d > 0``, of ``w_j r_j^(d - 1) d^-c``.
The covariance is then a product of one-input sums. Many inputs act mostly alone, which a product cannot
express, so a term of one input gets ``1 + a_j`` times that variance.

Here ``w_j`` is the input's *weight*, ``r_j`` its *rate* of decay, and ``c`` a power that all inputs share. This formula
is the *law*. Each one-input function may also have a learned *departure* from it, which is a factor on its variance.
"""

import functools
import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.polynomial.piecewise import polynomial_table
from ..._series.families import Family
from .covariance import Covariance, Pullback, pooled

# These constants were chosen by trial, unless a comment derives them.

# Prior standard deviations of the parameters, about their mean over the inputs.
_WEIGHT_SPREAD = 4.0  # of log w; inputs differ in importance by orders of magnitude
_RATE_SPREAD = 1.5  # of logit r
_ALONE_SPREAD = 3.0  # of log a
_DEPARTURE_SPREAD = 1.3  # of one function's log variance about the law
_LOG_VARIANCE_BOUNDS = (-80, 8)  # which keep a product over the inputs within floating point
_BAND_ROWS = 32  # of the covariance matrix that are worked out together, few enough to stay in the cache


class _Parameters(NamedTuple):
    """The parts of the vector of parameters, in their order."""

    log_weights: np.ndarray  # (inputs,): log w
    logit_rates: np.ndarray  # (inputs,): logit r
    log_alone: np.ndarray  # (inputs,): log a
    power: np.ndarray  # (1,): c
    departures: np.ndarray  # (functions,): from the law, in units of their spread


class _Stack(NamedTuple):
    """Consecutive factors with equally many columns, which one call of BLAS handles together."""

    columns: slice
    factor_count: int

    def view(self, features: np.ndarray) -> np.ndarray:
        """View its part of ``(points, all columns)`` as ``(factors, points, columns)``."""
        return features[:, self.columns].reshape(len(features), self.factor_count, -1).swapaxes(0, 1)


class _Band(NamedTuple):
    """Some rows of the covariance matrix, from the diagonal on."""

    rows: slice
    factors: list[np.ndarray]  # for each stack, (factors, rows, later points)
    product: np.ndarray  # of all of them, (rows, later points)


class WeightedPrior(Covariance):
    """The covariance of a polynomial series with independent normal coefficients.

    `recurrences` defines each input's polynomials. `groups` lists the inputs of each factor of the product; those that
    share a factor do not interact with each other. The variances of `unordered` inputs do not decay with the degree.

    The features have a block of columns for each factor: the constant, and then the polynomials of its inputs.
    `inputs` and `degrees` describe all columns but the constants.
    """

    kind = "weighted"

    def __init__(
        self, recurrences: Sequence[np.ndarray], groups: Sequence[Sequence[int]], unordered: Sequence[int] = ()
    ) -> None:
        self.recurrences = recurrences
        self.groups = groups
        self._dim = len(recurrences)
        self._usual_log_weight = -math.log(self._dim)

        column_inputs: list[int] = []
        column_degrees = []
        self._factors: list[slice] = []  # the columns of each
        for group in groups:
            start = len(column_inputs)
            column_inputs.append(-1)  # the constant
            column_degrees.append(0)
            for j in group:
                column_inputs += [j] * len(recurrences[j])
                column_degrees += range(1, len(recurrences[j]) + 1)
            self._factors.append(slice(start, len(column_inputs)))
        self._width = len(column_inputs)
        self._varying = np.flatnonzero(column_degrees)
        self.inputs = np.array(column_inputs)[self._varying]
        self.degrees = np.array(column_degrees)[self._varying]
        self._decay_steps = np.where(np.isin(self.inputs, unordered), 0, self.degrees - 1)
        self._log_degrees = np.log1p(self._decay_steps)

        widths = [factor.stop - factor.start for factor in self._factors]
        self._membership = np.repeat(np.eye(len(groups)), widths, axis=1)  # (factors, columns)
        self._stacks = []
        for _, alike in groupby(self._factors, lambda factor: factor.stop - factor.start):
            factors = list(alike)
            self._stacks.append(_Stack(slice(factors[0].start, factors[-1].stop), len(factors)))

    def describe(self) -> dict[str, Any]:
        return {
            "degrees": [len(recurrence) for recurrence in self.recurrences],
            "groups": [list(group) for group in self.groups],
        }

    @classmethod
    def restore(cls, description: dict[str, Any], families: list[Family]) -> "WeightedPrior":
        degrees = description["degrees"]
        recurrences = [family.recurrence[:degree] for family, degree in zip(families, degrees, strict=True)]
        return cls(recurrences, description["groups"], [j for j, family in enumerate(families) if family.unordered])

    def start(self) -> np.ndarray:
        by_input = np.repeat([self._usual_log_weight, -1.0, 0.0], self._dim)
        return np.concatenate([by_input, [1.0], np.zeros(len(self.inputs))])

    def strides(self) -> np.ndarray:
        return np.concatenate([np.repeat([3, 1.5, 3], self._dim), [1.0], np.full(len(self.inputs), 1.3)])

    def _split(self, parameters: np.ndarray) -> _Parameters:
        dim = self._dim
        return _Parameters(
            log_weights=parameters[:dim],
            logit_rates=parameters[dim : 2 * dim],
            log_alone=parameters[2 * dim : 3 * dim],
            power=parameters[3 * dim : 3 * dim + 1],
            departures=parameters[3 * dim + 1 :],
        )

    def variances(self, parameters: np.ndarray) -> np.ndarray:
        """Return the variance of each one-input function within the product, as listed by `inputs` and `degrees`."""
        parts = self._split(parameters)
        minus_log_rates = np.logaddexp(0, -parts.logit_rates)
        geometric = parts.log_weights[self.inputs] - minus_log_rates[self.inputs] * self._decay_steps
        logarithms = geometric - parts.power * self._log_degrees + _DEPARTURE_SPREAD * parts.departures
        lowest, highest = _LOG_VARIANCE_BOUNDS
        return np.exp(np.minimum(np.maximum(logarithms, lowest), highest))

    def _column_variances(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's variance within the product, and the further one that it has as a term alone."""
        variances = self.variances(parameters)
        within = np.ones(self._width)
        within[self._varying] = variances
        alone = np.zeros(self._width)
        alone[self._varying] = variances * np.exp(self._split(parameters).log_alone)[self.inputs]
        return within, alone

    def features(self, variables: np.ndarray) -> np.ndarray:
        by_input = np.ascontiguousarray(variables.T)
        features = np.empty((len(variables), self._width))
        start = 0
        for group in self.groups:
            for place, j in enumerate(group):
                polynomials = polynomial_table(self.recurrences[j], by_input[j])
                if place > 0:  # A factor has only one constant.
                    polynomials = polynomials[1:]
                features[:, start : start + len(polynomials)] = polynomials.T
                start += len(polynomials)
        return features

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        within, alone = self._column_variances(parameters)
        scaled = left * within
        first, *others = self._factors
        matrix = scaled[:, first] @ right[:, first].T
        buffer = np.empty_like(matrix)
        for columns in others:
            matrix *= np.matmul(scaled[:, columns], right[:, columns].T, out=buffer)
        np.multiply(left, alone, out=scaled)
        matrix += np.matmul(scaled, right.T, out=buffer)
        return np.asarray(matrix)

    def diagonal(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        within, alone = self._column_variances(parameters)
        sums = np.vstack([self._membership * within, alone]) @ (features**2).T  # a row a factor, and the additive part
        return np.asarray(sums[:-1].prod(axis=0) + sums[-1])

    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """Work out the upper triangle in bands of rows, and keep each band's factors for the pullback."""
        within_variances, alone_variances = self._column_variances(parameters)
        within = features * within_variances
        alone = features * alone_variances
        count = len(features)
        by_column = np.ascontiguousarray(features.T)
        matrix = np.empty((count, count))
        band_rows = 2 * _BAND_ROWS if count <= 2 * _BAND_ROWS else _BAND_ROWS
        bands = []
        for start in range(0, count, band_rows):
            rows = slice(start, start + band_rows)
            factors = []
            for stack in self._stacks:
                later = by_column[stack.columns, start:].reshape(stack.factor_count, -1, count - start)
                factors.append(np.matmul(stack.view(within[rows]), later))
            product = functools.reduce(np.multiply, (stacked.prod(axis=0) for stacked in factors))
            np.add(product, alone[rows] @ by_column[:, start:], out=matrix[rows, start:])
            bands.append(_Band(rows, factors, product))

        def pullback(weights: np.ndarray) -> np.ndarray:
            # The gradients by the entries of `within` and of `alone`.
            by_within = np.empty_like(features)
            by_alone = np.empty_like(features)
            for band in bands:
                rows = band.rows
                later = features[rows.start :]
                band_weights = weights[rows, rows.start :].copy()
                band_weights[:, band_rows:] *= 2  # for their mirror images
                np.matmul(band_weights, later, out=by_alone[rows])
                band_weights *= band.product
                for stack, stacked in zip(self._stacks, band.factors, strict=True):
                    np.divide(band_weights, stacked, out=stacked)  # the weights times all other factors
                    np.matmul(stacked, stack.view(later), out=stack.view(by_within[rows]))
            by_log_alone = np.einsum("ij,ij->j", by_alone, alone)[self._varying]
            by_log_variance = np.einsum("ij,ij->j", by_within, within)[self._varying] + by_log_alone
            return self._gradient(parameters, by_log_variance, by_log_alone)

        return matrix, pullback

    def _gradient(self, parameters: np.ndarray, by_log_variance: np.ndarray, by_log_alone: np.ndarray) -> np.ndarray:
        """Apply the chain rule, from the gradients by each function's log variance and log a to the parameters."""
        by_log_rate = np.bincount(self.inputs, by_log_variance * self._decay_steps)
        gradient = _Parameters(
            log_weights=np.bincount(self.inputs, by_log_variance),
            logit_rates=by_log_rate / (1 + np.exp(self._split(parameters).logit_rates)),
            log_alone=np.bincount(self.inputs, by_log_alone),
            power=np.array([-by_log_variance @ self._log_degrees]),
            departures=_DEPARTURE_SPREAD * by_log_variance,
        )
        return np.concatenate(gradient)

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        parts = self._split(parameters)
        priors = [
            pooled(parts.log_weights, _WEIGHT_SPREAD, centre=self._usual_log_weight, centre_spread=3.0),
            pooled(parts.logit_rates, _RATE_SPREAD, centre=-1.0, centre_spread=2.0),
            pooled(parts.log_alone, _ALONE_SPREAD, centre=0.0, centre_spread=2.0),
            pooled(parts.power, 1.0, centre=2.0, centre_spread=2.0),
            (float(parts.departures @ parts.departures) / 2, parts.departures),
        ]
        return sum(penalty for penalty, _ in priors), np.concatenate([gradient for _, gradient in priors])
