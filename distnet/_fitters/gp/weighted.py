"""The paper's weighted space as a prior, with the weights learned.

A coefficient's variance is the product, over its inputs ``j`` with degree ``d > 0``, of ``w_j r_j^(d - 1) d^-c``.
The covariance is then a product of one-input sums. Many inputs act mostly alone, which a product cannot
express, so a term of one input gets ``1 + a_j`` times that variance.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ..._kernels.polynomial.piecewise import polynomial_table
from ..._kernels.terms import offsets_of
from ..._series.families import Family
from .covariance import Covariance, Pullback, pooled

_WEIGHT_SPREAD, _RATE_SPREAD, _OWN_SPREAD, _ALONE_SPREAD = 4.0, 1.5, 1.3, 3.0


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
        inputs, degrees = np.concatenate(columns).T
        self._width, self._varying = len(inputs), np.flatnonzero(degrees)
        self.inputs, self.degrees = inputs[self._varying], degrees[self._varying]
        self._steps = np.where(np.isin(self.inputs, unordered), 0, self.degrees - 1)  # of the law's decay
        self._log_degrees, self._usual = np.log1p(self._steps), -math.log(self._dim)

    def describe(self) -> dict[str, Any]:
        return {"degrees": [len(each) for each in self.recurrences], "groups": [list(each) for each in self.groups]}

    @classmethod
    def restore(cls, description: dict[str, Any], families: list[Family]) -> "WeightedPrior":
        recurrences = [each.recurrence[:degree] for each, degree in zip(families, description["degrees"], strict=True)]
        return cls(recurrences, description["groups"], [j for j, each in enumerate(families) if each.unordered])

    def start(self) -> np.ndarray:
        return np.concatenate([np.repeat([self._usual, -1.0, 0.0], self._dim), [1.0], np.zeros(len(self.inputs))])

    def _parts(self, parameters: np.ndarray) -> list[np.ndarray]:
        dim = self._dim
        return [parameters[a:b] for a, b in pairwise((0, dim, 2 * dim, 3 * dim, 3 * dim + 1, None))]

    def variances(self, parameters: np.ndarray) -> np.ndarray:
        """Of each one-input function, as listed by `inputs` and `degrees`."""
        weights, rates, _, power, own = self._parts(parameters)
        logs = weights[self.inputs] - np.logaddexp(0, -rates)[self.inputs] * self._steps
        return np.exp(np.clip(logs - power * self._log_degrees + _OWN_SPREAD * own, -80, 8))

    def _column_variances(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Within the product, and on top of it."""
        within, alone = np.ones(self._width), np.zeros(self._width)
        within[self._varying] = variances = self.variances(parameters)
        alone[self._varying] = variances * np.exp(self._parts(parameters)[2])[self.inputs]
        return within, alone

    def features(self, variables: np.ndarray) -> np.ndarray:
        table, columns = np.ones((self._width, len(variables))), np.ascontiguousarray(variables.T)
        tables = [polynomial_table(self.recurrences[j], columns[j])[1:] for own in self.groups for j in own]
        table[self._varying] = np.vstack(tables)
        return np.ascontiguousarray(table.T)

    def between(self, parameters: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        within, alone = self._column_variances(parameters)
        scaled, matrix = left * within, np.ones((len(left), len(right)))
        for own in self._factors:
            matrix *= scaled[:, own] @ right[:, own].T
        matrix += (left * alone) @ right.T
        return matrix

    def diagonal(self, parameters: np.ndarray, features: np.ndarray) -> np.ndarray:
        within, alone = self._column_variances(parameters)
        factors = np.add.reduceat(features**2 * within, [own.start for own in self._factors], axis=1)
        return factors.prod(axis=1) + features**2 @ alone

    def with_pullback(self, parameters: np.ndarray, features: np.ndarray) -> tuple[np.ndarray, Pullback]:
        within, alone = (features * variances for variances in self._column_variances(parameters))
        factors = [within[:, own] @ features[:, own].T for own in self._factors]
        product = factors[0].copy()
        for factor in factors[1:]:
            product *= factor

        def pullback(weights: np.ndarray) -> np.ndarray:
            weighted, images = weights * product, np.empty_like(features)
            for own, factor in zip(self._factors, factors, strict=True):
                images[:, own] = np.divide(weighted, factor, out=factor) @ features[:, own]
            by_alone = np.einsum("ij,ij->j", weights @ features, alone)[self._varying]
            by_log = np.einsum("ij,ij->j", images, within)[self._varying] + by_alone
            by_input = [np.bincount(self.inputs, each) for each in (by_log, by_log * self._steps, by_alone)]
            by_input[1] = by_input[1] / (1 + np.exp(self._parts(parameters)[1]))
            return np.concatenate([*by_input, [-by_log @ self._log_degrees], _OWN_SPREAD * by_log])

        return product + alone @ features.T, pullback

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
