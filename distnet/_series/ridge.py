"""Series in a few directions, plus a sparse series in the inputs: ``f(x) = g(u(x)) + s(x)``.

``g(u(x))`` is called a ridge function, since it is constant wherever the directions ``u`` are. The terms of both parts
are in one list, in which the directions are numbered after the inputs. No term has both an input and a direction.

The directions' polynomials are those of a standard normal input. They are not orthonormal under the inputs' true
distribution, nor orthogonal to ``s``. So the coefficients do not give the moments, which come from a stand-in.
"""

import functools
from collections.abc import Callable
from typing import Self

import numpy as np

from .._kernels.terms import Terms, concatenate, constant_term
from .._problem.inputs import Inputs
from .._problem.marginals import Distribution
from .directions import Directions
from .learned import LearnedSeries, series_in
from .polynomial import PolynomialSeries
from .scored_points import ScoredPoints
from .series import Series
from .totals import rough_totals


@functools.cache
def direction_inputs(count: int) -> Inputs:
    """Return standard normal inputs, which stand for so many directions in a fit to the projected points."""
    from scipy import stats  # slow to load

    names = [f"direction {number + 1}" for number in range(count)]
    return Inputs(names, [Distribution(stats.norm())] * count)


def shifted(series: PolynomialSeries, shift: int) -> PolynomialSeries:
    """Return the same series, with `shift` added to the number of each of its inputs."""
    terms = series.terms._replace(inputs=series.terms.inputs + np.int32(shift))
    families = {j + shift: family for j, family in series.families.items()}
    return series_in(terms, series.coefficients, families)


class RidgeSeries(Series):
    """A series whose terms are in the inputs, or else in `directions`.

    In `terms` and `families`, direction ``i`` has the number ``dim + i``. `used` lists only inputs, and includes those
    that act through a direction. The constructor takes the stored arrays: those of `Directions`, and those of a
    polynomial or learned series in the inputs and directions together.
    """

    basis = "directions"

    def __init__(
        self,
        terms: Terms,
        coefficients: np.ndarray,
        effects: np.ndarray,
        effect_recurrences: np.ndarray,
        effect_weights: np.ndarray,
        direction_offsets: np.ndarray,
        direction_strengths: np.ndarray,
        **family_arrays: np.ndarray,
    ) -> None:
        super().__init__(terms, coefficients)
        kind = LearnedSeries if "learned" in family_arrays else PolynomialSeries
        self._template = kind(terms, coefficients, **family_arrays)
        self.families = self._template.families
        self.dim = direction_strengths.shape[1]
        self.directions = Directions.of_arrays(
            effects, effect_recurrences, effect_weights, direction_offsets, direction_strengths
        )
        self.used = self._inputs_in_use()

    @classmethod
    def of(cls, extended: PolynomialSeries, directions: Directions) -> "RidgeSeries":
        """Make the series from one in which the directions count as further inputs, after the real ones."""
        arrays = directions.arrays() | extended.extra_arrays()
        return cls(extended.terms, extended.coefficients, **arrays)

    @classmethod
    def of_parts(cls, profile: PolynomialSeries, rest: PolynomialSeries, directions: Directions) -> "RidgeSeries":
        """Add the `profile`, whose inputs are the directions, and the `rest`, which is a series in the inputs."""
        dim = directions.strengths.shape[1]
        parts = [part.subset(np.flatnonzero(part.terms.varying)) for part in (shifted(profile, dim), rest)]
        terms = concatenate([constant_term(), *(part.terms for part in parts)])
        coefficients = np.concatenate([[profile.mean + rest.mean], *(part.coefficients for part in parts)])
        return cls.of(series_in(terms, coefficients, parts[0].families | parts[1].families), directions)

    def _inputs_in_use(self) -> np.ndarray:
        numbers = self.terms.used
        through_directions = self.directions.take(numbers[numbers >= self.dim] - self.dim).used
        return np.union1d(numbers[numbers < self.dim], through_directions)

    def with_terms(self, terms: Terms, coefficients: np.ndarray) -> Self:
        other = super().with_terms(terms, coefficients)
        other.used = other._inputs_in_use()  # noqa: SLF001 - of this class
        return other

    def extra_arrays(self) -> dict[str, np.ndarray]:
        return self.directions.arrays() | self._template.extra_arrays()

    @property
    def extended(self) -> PolynomialSeries:
        """The same terms and coefficients, as a series in which the directions count as further inputs."""
        return self._template.with_terms(self.terms, self.coefficients)

    @property
    def is_in_directions(self) -> np.ndarray:
        """Which terms belong to the `profile`."""
        return np.isin(np.arange(self.terms.size), self.terms.owners[self.terms.inputs >= self.dim])

    @functools.cached_property
    def _layout(self) -> tuple[PolynomialSeries, PolynomialSeries, Directions]:
        """The profile, the rest, and the directions that the profile uses."""
        profile = shifted(self.extended.subset(np.flatnonzero(self.is_in_directions)), -self.dim)
        rest = self.extended.subset(np.flatnonzero(~self.is_in_directions))
        return profile, rest, self.directions.take(profile.used)

    def with_coefficients(self, coefficients: np.ndarray) -> Self:
        return self.with_terms(self.terms, coefficients)

    @property
    def profile(self) -> PolynomialSeries:
        """The function ``g`` without a constant, as a series whose inputs are the `direction_inputs`."""
        return self._layout[0]

    @property
    def rest(self) -> PolynomialSeries:
        """The series ``s`` in the inputs themselves, with the constant."""
        return self._layout[1]

    def rough_totals(self, matrix: np.ndarray) -> np.ndarray:
        """Return a quick measure of how much each input matters, given ``(terms, components)`` coefficients.

        A direction's share of the squared coefficients goes to its inputs, by their squared strengths.
        """
        totals = rough_totals(self.terms, matrix, self.dim + self.directions.count)
        return np.asarray(totals[: self.dim] + totals[self.dim :] @ self.directions.strengths**2)

    def _profile_at(self, sums: np.ndarray) -> np.ndarray:
        """Evaluate the profile at the ``(directions in use, points)`` sums, which are their own normal scores."""
        if not self.profile.size:
            return np.zeros(sums.shape[1])
        return self.profile.at_scores(direction_inputs(self.directions.count), sums)

    def evaluator(self, rows: np.ndarray) -> Callable[[Inputs, np.ndarray], np.ndarray]:
        _, rest, directions = self._layout
        evaluate_rest = rest.evaluator(rest.used)
        rest_rows = np.searchsorted(rows, rest.used)

        def evaluate(inputs: Inputs, physical: np.ndarray) -> np.ndarray:
            sums = directions.at_values(inputs, rows, physical)
            return np.asarray(self._profile_at(sums) + evaluate_rest(inputs, physical[rest_rows]))

        return evaluate

    def at_scores(self, inputs: Inputs, scores: np.ndarray) -> np.ndarray:
        return self.at_scored(ScoredPoints(inputs, self.used, scores))

    def at_scored(self, points: ScoredPoints) -> np.ndarray:
        _, rest, directions = self._layout
        return np.asarray(self._profile_at(directions.at_scored(points)) + rest.at_scored(points))

    def factors(self, inputs: Inputs, j: int, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Evaluate the functions that input `j` has in the `rest`. They do not include its effect on the directions."""
        return self._template.factors(inputs, j, indices, values)

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        profile, rest, directions = self._layout
        sums = np.zeros((len(points), self.directions.count))
        sums[:, profile.used] = directions.at_points(inputs, points).T
        slopes = profile.gradient(direction_inputs(self.directions.count), sums)[:, profile.used]
        return np.asarray(rest.gradient(inputs, points) + directions.pulled_back(inputs, points, slopes.T))
