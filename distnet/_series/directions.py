"""Directions: the few weighted sums of many inputs through which a model may act.

Direction ``i`` is ``u_i(x) = offset_i + sum_j f_ij(x_j)``, where ``f_ij`` is a short sum of polynomials of input ``j``.
If all are straight lines, the directions span an active subspace (Constantine, *Active Subspaces*, 2015). Higher
degrees let a direction be a sum of nonlinear effects, such as a sum of squares or of exponentials.

A fit scales each direction to a mean of about 0 and a variance of about 1.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.polynomial.effects import add_effect
from .._kernels.polynomial.piecewise import polynomial_table
from .._problem.inputs import Inputs
from .._problem.marginals import Marginal
from .families import (
    BARE_SCORE,
    BOUNDED_SCORE,
    SCORE,
    SCORE_LIMIT,
    Family,
    bounded_score,
    variable_at,
    variable_slope,
)
from .pieces import derivative_matrix
from .scored_points import ScoredPoints


class Effect(NamedTuple):
    """What one input adds to every direction, through the polynomials of one family.

    An input may have several effects, such as a straight line in its value and a curve in its bounded score.
    """

    input: int
    family: Family  # with a row of its recurrence for each degree
    weights: np.ndarray  # (degrees from 1, directions)

    def at(self, variable: np.ndarray) -> np.ndarray:
        """Return the ``(directions, points)`` contribution at these values of the family's variable."""
        return np.asarray(self.weights.T @ _polynomials(self.family, variable)[1:])

    def add_to(self, sums: np.ndarray, variable: np.ndarray) -> None:
        """Add the values of `at` to the ``(directions, points)`` sums, with the same bits for any number of points."""
        recurrence = np.ascontiguousarray(self.family.recurrence)
        add_effect(recurrence, np.ascontiguousarray(self.weights), np.ascontiguousarray(variable), sums)

    def slopes_at(self, variable: np.ndarray) -> np.ndarray:
        """Return the ``(directions, points)`` derivative of `at` by the variable."""
        derivatives = derivative_matrix(self.family.recurrence)[1:]
        return np.asarray(self.weights.T @ derivatives @ _polynomials(self.family, variable))


def _polynomials(family: Family, variable: np.ndarray) -> np.ndarray:
    return np.asarray(polynomial_table(np.ascontiguousarray(family.recurrence), np.ascontiguousarray(variable)))


def frozen_parameters(marginal: Marginal, name: str) -> dict[str, float]:
    """Return the parameters of a frozen SciPy distribution of this name, or an empty dict for any other input."""
    description = marginal.description
    if description.get("scipy") == name and description.get("form") == "frozen":
        return dict(description["parameters"])
    return {}


def _variable_at(family: Family, marginal: Marginal, values: np.ndarray) -> np.ndarray:
    """Return `variable_at`, but get a normal input's score by standardising, which is far quicker than by its cdf."""
    normal = frozen_parameters(marginal, "norm") if family.variable == SCORE else {}
    if not normal:
        return variable_at(family, marginal, values)
    scores = (values - normal["loc"]) / normal["scale"]
    return np.asarray(scores.clip(-SCORE_LIMIT, SCORE_LIMIT, out=scores))


@dataclass(frozen=True, eq=False)
class Directions:
    """Some directions, as the effects of the inputs on them. The effects are sorted by input.

    `strengths` sums them up for the reader. It has the standard deviation of each ``f_ij``, with the sign of its trend,
    in rows of unit length. For straight lines, those are the weights of the standardised inputs.
    """

    effects: tuple[Effect, ...]
    offsets: np.ndarray  # (directions,)
    strengths: np.ndarray  # (directions, inputs)

    @property
    def count(self) -> int:
        return len(self.offsets)

    @functools.cached_property
    def used(self) -> np.ndarray:
        """The inputs that have an effect."""
        return np.unique(np.array([effect.input for effect in self.effects], np.int32))

    def take(self, numbers: np.ndarray) -> "Directions":
        """Return the directions with these numbers, without the effects that add nothing to them."""
        effects = [effect._replace(weights=effect.weights[:, numbers]) for effect in self.effects]
        in_use = tuple(effect for effect in effects if effect.weights.any())
        return Directions(in_use, self.offsets[numbers], self.strengths[numbers])

    @classmethod
    def joined(cls, parts: Sequence["Directions"]) -> "Directions":
        """Return the directions of all parts, one part after the other. Effects in the same polynomials are merged."""
        starts = np.cumsum([0, *(part.count for part in parts)])
        merged: dict[tuple[int, int, bytes], Effect] = {}
        for start, part in zip(starts.tolist(), parts, strict=False):
            for effect in part.effects:
                key = effect.input, effect.family.variable, effect.family.recurrence.tobytes()
                if key not in merged:
                    merged[key] = effect._replace(weights=np.zeros((len(effect.weights), starts[-1])))
                merged[key].weights[:, start : start + part.count] += effect.weights
        offsets = np.concatenate([part.offsets for part in parts])
        strengths = np.vstack([part.strengths for part in parts])
        return cls(tuple(merged[key] for key in sorted(merged)), offsets, strengths)

    def _variables(self, convert: Callable[[Family, int], np.ndarray]) -> Iterator[tuple[Effect, np.ndarray]]:
        """Yield each effect with its variable, which `convert` gives for a family and an input.

        The effects of one input share its normal score, which is slow to compute.
        """
        known: dict[tuple[int, int], np.ndarray] = {}
        for effect in self.effects:
            is_bounded = effect.family.variable == BOUNDED_SCORE
            family = BARE_SCORE if is_bounded else effect.family
            key = effect.input, family.variable
            if key not in known:
                known = {key: convert(family, effect.input)}
            yield effect, bounded_score(known[key]) if is_bounded else known[key]

    def _summed(self, convert: Callable[[Family, int], np.ndarray], point_count: int) -> np.ndarray:
        """Add up the effects and then the offsets. A lowered program keeps this order, and so gets the same bits."""
        sums = np.zeros((self.count, point_count))
        for effect, variable in self._variables(convert):
            effect.add_to(sums, variable)
        sums += self.offsets[:, None]
        return sums

    def at_values(self, inputs: Inputs, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the ``(directions, points)`` sums, given the ``(rows, points)`` values of the inputs in `rows`."""
        by_input = dict(zip(rows.tolist(), values, strict=True))
        return self._summed(lambda family, j: _variable_at(family, inputs.marginals[j], by_input[j]), values.shape[1])

    def at_scores(self, inputs: Inputs, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Return the ``(directions, points)`` sums, given the ``(rows, points)`` normal scores of those inputs."""
        return self.at_scored(ScoredPoints(inputs, rows, scores))

    def at_scored(self, points: ScoredPoints) -> np.ndarray:
        """Return the same as `at_scores`, at points that series may share."""
        return self._summed(points.variable, points.count)

    def at_points(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        """Return the ``(directions, n)`` sums at ``(n, inputs)`` points in the user's units."""
        return self.at_values(inputs, self.used, np.ascontiguousarray(points.T[self.used]))

    def pulled_back(self, inputs: Inputs, points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Apply the chain rule: turn ``(directions, n)`` derivatives by the sums into ``(n, inputs)`` ones."""
        gradient = np.zeros(points.shape)
        variables = self._variables(lambda family, j: _variable_at(family, inputs.marginals[j], points[:, j]))
        for effect, variable in variables:
            j = effect.input
            by_variable = np.sum(slopes * effect.slopes_at(variable), axis=0)
            gradient[:, j] += by_variable * variable_slope(effect.family, inputs.marginals[j], points[:, j], variable)
        return gradient

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the stored form. A row of ``effects`` has the input, the kind of variable and the highest degree."""
        rows = [(effect.input, effect.family.variable, len(effect.weights)) for effect in self.effects]
        return {
            "effects": np.array(rows, np.int64).reshape(-1, 3),
            "effect_recurrences": np.vstack([np.zeros((0, 2)), *(effect.family.recurrence for effect in self.effects)]),
            "effect_weights": np.vstack([np.zeros((0, self.count)), *(effect.weights for effect in self.effects)]),
            "direction_offsets": self.offsets,
            "direction_strengths": self.strengths,
        }

    @classmethod
    def of_arrays(
        cls,
        effects: np.ndarray,
        effect_recurrences: np.ndarray,
        effect_weights: np.ndarray,
        direction_offsets: np.ndarray,
        direction_strengths: np.ndarray,
    ) -> "Directions":
        """Invert `arrays`."""
        restored = []
        start = 0
        for j, variable, degree in effects.tolist():
            rows = slice(start, start + degree)
            restored.append(Effect(j, Family(variable, effect_recurrences[rows]), effect_weights[rows]))
            start += degree
        return cls(tuple(restored), direction_offsets, direction_strengths)
