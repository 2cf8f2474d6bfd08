"""The paper's weighted space as a prior, with the weights learned.

A coefficient's variance is the product, over its inputs ``j`` with degree ``d > 0``, of ``w_j r_j^(d - 1) d^-c``.
The covariance is then a product of one-input sums. Many inputs act mostly alone, which a product cannot
express, so a term of one input gets ``1 + a_j`` times that variance.
"""

import functools
import math
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from ..._kernels.polynomial.piecewise import polynomial_table
from ..._kernels.terms import offsets_of
from ..._series.families import Family
from .covariance import Covariance, Pullback, pooled

_WEIGHT_SPREAD, _RATE_SPREAD, _OWN_SPREAD, _ALONE_SPREAD = 4.0, 1.5, 1.3, 3.0
_BAND_ROWS = 32


class WeightedPrior(Covariance):
    """``groups`` lists the inputs of each factor. Inputs that share a factor do not interact with each other.

    The parameters are ``log w``, ``logit r``, ``log a``, ``c``, and each input and degree's departure from the law.
    """

    kind = "weighted"

    def __init__(
        self, recurrences: Sequence[np.ndarray], groups: Sequence[Sequence[int]], unordered: Sequence[int] = ()
    ) -> None:
        self.recurrences, self.groups, self._dim = recurrences, groups, len(recurrences)
        # Each factor's columns begin with the constant, which has input -1.
        columns = [[(-1, 0)] + [(j, d + 1) for j in own for d in range(len(recurrences[j]))] for own in groups]
        edges = offsets_of(np.array([len(own) for own in columns]))
        self._factors = [slice(*edges[at : at + 2]) for at in range(len(groups))]
        self._members = np.repeat(np.eye(len(groups)), np.diff(edges), axis=1)  # (factors, columns)
        alike = (list(own) for _, own in groupby(self._factors, lambda own: own.stop - own.start))
        self._stacks = [(slice(own[0].start, own[-1].stop), len(own)) for own in alike]  # for one call of BLAS each
        inputs, degrees = np.concatenate(columns).T
        self._width, self._varying = len(inputs), np.flatnonzero(degrees)
        self.inputs, self.degrees = inputs[self._varying], degrees[self._varying]
        self._steps = np.where(np.isin(self.inputs, unordered), 0, self.degrees - 1)  # of the law's decay
        self._log_degrees, self._usual = np.log1p(self._steps), -math.log(self._dim)
        self._kinds = [slice(*own) for own in pairwise([*range(0, 4 * self._dim, self._dim), 3 * self._dim + 1, None])]

    def describe(self) -> dict[str, Any]:
        return {"degrees": [len(each) for each in self.recurrences], "groups": [list(each) for each in self.groups]}

    @classmethod
    def restore(cls, description: dict[str, Any], families: list[Family]) -> "WeightedPrior":
        recurrences = [each.recurrence[:degree] for each, degree in zip(families, description["degrees"], strict=True)]
        return cls(recurrences, description["groups"], [j for j, each in enumerate(families) if each.unordered])

    def start(self) -> np.ndarray:
        return np.concatenate([np.repeat([self._usual, -1.0, 0.0], self._dim), [1.0], np.zeros(len(self.inputs))])

    def strides(self) -> np.ndarray:
        return np.concatenate([np.repeat([3, 1.5, 3], self._dim), [1.0], np.full(len(self.inputs), 1.3)])

    def _parts(self, parameters: np.ndarray) -> list[np.ndarray]:
        return [parameters[each] for each in self._kinds]

    def variances(self, parameters: np.ndarray) -> np.ndarray:
        """Of each one-input function, as listed by `inputs` and `degrees`."""
        weights, rates, _, power, own = self._parts(parameters)
        logs = weights[self.inputs] - np.logaddexp(0, -rates)[self.inputs] * self._steps
        return np.exp(np.minimum(np.maximum(logs - power * self._log_degrees + _OWN_SPREAD * own, -80), 8))

    def _column_variances(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Within the product, and on top of it."""
        within, alone = np.ones(self._width), np.zeros(self._width)
        within[self._varying] = variances = self.variances(parameters)
        alone[self._varying] = variances * np.exp(self._parts(parameters)[2])[self.inputs]
        return within, alone

    def features(self, variables: np.ndarray) -> np.ndarray:
        table, columns, at = np.empty((len(variables), self._width)), np.ascontiguousarray(variables.T), 0
        for own in self.groups:
            for n, j in enumerate(own):
                rows = polynomial_table(self.recurrences[j], columns[j])[int(n > 0) :]
                table[:, at : at + len(rows)], at = rows.T, at + len(rows)
        return table

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        within, alone = self._column_variances(parameters)
        scaled, (first, *others) = left * within, self._factors
        matrix = scaled[:, first] @ right[:, first].T
        factor = np.empty_like(matrix)
        for own in others:
            matrix *= np.matmul(scaled[:, own], right[:, own].T, out=factor)
        matrix += np.matmul(np.multiply(left, alone, out=scaled), right.T, out=factor)
        return np.asarray(matrix)

    def diagonal(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        within, alone = self._column_variances(parameters)
        sums = np.vstack([self._members * within, alone]) @ (features**2).T
        return np.asarray(sums[:-1].prod(axis=0) + sums[-1])

    @staticmethod
    def _stacked(features: np.ndarray, stack: tuple[slice, int]) -> np.ndarray:
        """A ``(factors, points, columns)`` view."""
        return features[:, stack[0]].reshape(len(features), stack[1], -1).swapaxes(0, 1)

    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        """In bands of rows of the upper triangle, which stay in cache."""
        variances, extra = self._column_variances(parameters)
        count, columns = len(features), np.ascontiguousarray(features.T)
        within, alone, matrix = features * variances, features * extra, np.empty((count, count))
        step, bands = _BAND_ROWS * (1 + (count <= 2 * _BAND_ROWS)), []
        for at in range(0, count, step):
            rows = slice(at, at + step)
            factors = [
                np.matmul(self._stacked(within[rows], own), columns[own[0], at:].reshape(own[1], -1, count - at))
                for own in self._stacks
            ]
            product = functools.reduce(np.multiply, (each.prod(axis=0) for each in factors))
            np.add(product, alone[rows] @ columns[:, at:], out=matrix[rows, at:])
            bands.append((rows, factors, product))

        def pullback(weights: np.ndarray) -> np.ndarray:
            images, plain = np.empty_like(features), np.empty_like(features)
            for rows, factors, product in bands:
                band, later = weights[rows, rows.start :].copy(), features[rows.start :]
                band[:, step:] *= 2  # for their mirror images
                np.matmul(band, later, out=plain[rows])
                band *= product
                for own, stack in zip(self._stacks, factors, strict=True):
                    np.divide(band, stack, out=stack)
                    np.matmul(stack, self._stacked(later, own), out=self._stacked(images[rows], own))
            by_alone = np.einsum("ij,ij->j", plain, alone)[self._varying]
            by_log = np.einsum("ij,ij->j", images, within)[self._varying] + by_alone
            by_input = [np.bincount(self.inputs, each) for each in (by_log, by_log * self._steps, by_alone)]
            by_input[1] = by_input[1] / (1 + np.exp(self._parts(parameters)[1]))
            return np.concatenate([*by_input, [-by_log @ self._log_degrees], _OWN_SPREAD * by_log])

        return matrix, pullback

    def penalty(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        weights, rates, alone, power, own = self._parts(parameters)
        parts = [
            pooled(weights, _WEIGHT_SPREAD, self._usual, 3.0),
            pooled(rates, _RATE_SPREAD, -1.0, 2.0),
            pooled(alone, _ALONE_SPREAD, 0.0, 2.0),
            pooled(power, 1.0, 2.0, 2.0),
            (float(own @ own) / 2, own),
        ]
        return sum(part[0] for part in parts), np.concatenate([part[1] for part in parts])
