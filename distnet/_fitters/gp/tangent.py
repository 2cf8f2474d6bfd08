"""A ridge fit, and the ways in which it may change if its weights do: its tangent space.

The fit is ``g(u)``, where direction ``u_i`` is a weighted sum of features ``p(x)``. A change of one weight changes it
by ``dg/du_i * p(x)``. Times the prior standard deviation of that weight, this is a *tangent feature*. Their inner
product is the covariance of the linearised fit, as in Laplace's approximation. So a process with that covariance is
unsure of just those weights that the runs have not settled.

The function ``g`` is the *profile*. A *bank* holds one feature for each of some inputs, all of the same degree. A
`Group` is some of a direction's weights, which share a prior variance. Each weight multiplies a *pattern*, which is a
fixed combination of a bank's features, and the group's *span* says which patterns those are.

Like a covariance, all of this takes ``(points, inputs)`` variables of the inputs' usual families.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._kernels.terms import Terms
from ..._packing import packed, unpacked
from ..._series.families import BOUNDED_SCORE, VALUE, bounded_score
from ..._series.learned import LearnedSeries
from ..._series.polynomial import PolynomialSeries
from ..._series.ridge import direction_inputs
from ..._series.space import ScoreSpace
from ..directions.groups import Group, PatternRange
from ..directions.model import RidgeModel

# The step of the differences that give the profile's slopes, in standard deviations of a direction.
_SLOPE_STEP = 1e-4
# The step of those that give its curvature at the edge of the runs. It is long, since a profile may ripple there.
_BEND_STEP = 0.5
# The kinds of group whose patterns are single features, so that they need no matrix product.
_PLAIN_KINDS = ("all", "stretch", "single")


def _as_json(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: [array.dtype.name, array.shape, packed(array)] for name, array in arrays.items()}


def _as_arrays(record: dict[str, Any]) -> dict[str, np.ndarray]:
    """Invert `_as_json`."""
    return {name: unpacked(text).astype(kind).reshape(shape) for name, (kind, shape, text) in record.items()}


class _Bank(NamedTuple):
    """One polynomial of the same degree for each of some inputs. Each array has a row for each."""

    places: np.ndarray  # of the inputs, among the variables
    variables: np.ndarray  # the kind of variable that the polynomial takes
    recurrences: np.ndarray  # (features, degree, 2)
    means: np.ndarray  # at the runs

    @classmethod
    def of(cls, model: RidgeModel, number: int, space: ScoreSpace) -> "_Bank":
        bank = model.runs.features.banks[number]
        return cls(
            np.searchsorted(space.columns, bank.inputs),
            np.array([family.variable for family in bank.families]),
            np.array([family.recurrence[: bank.degree] for family in bank.families]),
            model.runs.means[number],
        )

    def table(self, variables: np.ndarray, space: ScoreSpace) -> np.ndarray:
        """Return the ``(points, features)`` values of the polynomials, less their means."""
        is_value = self.variables == VALUE
        if np.any(is_value & space.is_scored[self.places]):
            variables = np.where(is_value, space.unscored(variables)[:, self.places], variables[:, self.places])
        else:
            variables = variables[:, self.places]
        is_bounded = self.variables == BOUNDED_SCORE
        variables[:, is_bounded] = bounded_score(variables[:, is_bounded])

        (centres, norms), *further_rows = self.recurrences.transpose(1, 2, 0)
        previous = np.ones(1)
        current = variables - centres
        current /= norms
        for centres, next_norms in further_rows:  # in place, since new memory costs more than the arithmetic
            following = variables - centres
            following *= current
            following -= norms * previous
            following /= next_norms
            previous = current
            current = following
            norms = next_norms
        current -= self.means
        return np.asarray(current)


class Linearised(NamedTuple):
    """A ridge fit at some points."""

    values: np.ndarray  # (points,)
    sums: np.ndarray  # (points, directions)
    tangents: np.ndarray  # (points, weights)
    bends: np.ndarray  # (points, 2 * directions): the part of the values that is guessed, past each end of the runs


@dataclass(frozen=True, eq=False)
class RidgeTangent:
    """What a process needs of a `RidgeModel`, without its runs."""

    space: ScoreSpace
    banks: dict[int, _Bank]  # those in use, by their numbers in the groups' spans
    groups: Sequence[Group]
    profile: PolynomialSeries
    reach: np.ndarray  # (2, directions): the range of the runs. Past it, the profile goes on as a parabola

    @classmethod
    def of(cls, model: RidgeModel, space: ScoreSpace) -> "RidgeTangent":
        """Linearise a model that has a direction, and was fitted in the widened inputs of this space."""
        assert model.profile
        numbers = sorted({group.span.bank for group in model.groups})
        banks = {number: _Bank.of(model, number, space) for number in numbers}
        reach = np.array([model.sums.min(axis=1), model.sums.max(axis=1)])
        return cls(space, banks, model.groups, model.profile, reach)

    @property
    def direction_count(self) -> int:
        return int(self.reach.shape[1])

    @property
    def weight_count(self) -> int:
        return sum(len(group.weights) for group in self.groups)

    def _profile_at(self, sums: np.ndarray) -> np.ndarray:
        scores = np.ascontiguousarray(sums.T[self.profile.used])
        return self.profile.at_scores(direction_inputs(self.direction_count), scores)

    def _bends(self, within: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """Return what the profile's curvature at points `within` the runs adds to a straight line, `excess` further.

        A point's result is in the column for the direction and the side on which it lies furthest out.
        """
        bends = np.zeros((len(within), 2 * self.direction_count))
        rows = np.flatnonzero(excess.any(axis=1))
        if len(rows):
            distances = np.linalg.norm(excess[rows], axis=1)
            steps = _BEND_STEP * excess[rows] / distances[:, None]
            edge, inner, innermost = (self._profile_at(within[rows] - count * steps) for count in range(3))
            columns = np.argmax(np.hstack([excess[rows], -excess[rows]]), axis=1)
            bends[rows, columns] = (edge - 2 * inner + innermost) * (distances / _BEND_STEP) ** 2 / 2
        return bends

    def at(self, variables: np.ndarray) -> Linearised:
        tables = {number: bank.table(variables, self.space) for number, bank in self.banks.items()}
        sums = np.zeros((len(variables), self.direction_count))
        by_group = []
        for group in self.groups:
            span = group.span
            table = tables[span.bank]
            columns = table[:, span.start : span.stop] if span.kind in _PLAIN_KINDS else table @ group.patterns
            sums[:, group.direction] += columns @ group.weights
            by_group.append(columns)

        within = np.clip(sums, *self.reach)
        steps = _SLOPE_STEP * np.eye(self.direction_count)
        differences = [self._profile_at(within + step) - self._profile_at(within - step) for step in steps]
        slopes = np.column_stack(differences) / (2 * _SLOPE_STEP)
        bends = self._bends(within, sums - within)
        values = self._profile_at(within) + np.sum(slopes * (sums - within), axis=1) + bends.sum(axis=1)
        tangents = [
            columns * (np.sqrt(group.variance) * slopes[:, [group.direction]])
            for group, columns in zip(self.groups, by_group, strict=True)
        ]
        return Linearised(values, sums, np.hstack(tangents), bends)

    def describe(self) -> dict[str, Any]:
        """Return it as JSON. Of the groups' patterns, only those that do not follow from a span are listed."""
        groups = []
        for group in self.groups:
            arrays = {"weights": group.weights}
            if group.span.kind == "copy":
                arrays["patterns"] = group.patterns
            groups.append([group.direction, list(group.span), float(group.variance), _as_json(arrays)])
        return {
            "banks": [[number, _as_json(bank._asdict())] for number, bank in self.banks.items()],
            "groups": groups,
            "terms": _as_json(self.profile.terms._asdict()),
            "profile": _as_json({"coefficients": self.profile.coefficients, **self.profile.extra_arrays()}),
            "reach": self.reach.tolist(),
        }

    @classmethod
    def restore(cls, description: dict[str, Any], space: ScoreSpace) -> "RidgeTangent":
        """Invert `describe`."""
        banks = {number: _Bank(**_as_arrays(arrays)) for number, arrays in description["banks"]}
        groups = []
        for direction, span_fields, variance, record in description["groups"]:
            span = PatternRange(*span_fields)
            arrays = _as_arrays(record)
            patterns = arrays["patterns"] if span.kind == "copy" else span.patterns(len(banks[span.bank].places))
            groups.append(Group(direction, span, patterns, variance, arrays["weights"]))
        kind = LearnedSeries if "learned" in description["profile"] else PolynomialSeries
        profile = kind(Terms(**_as_arrays(description["terms"])), **_as_arrays(description["profile"]))
        return cls(space, banks, groups, profile, np.array(description["reach"]))
