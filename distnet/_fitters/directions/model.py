"""A ridge function fitted to some runs, and the Gauss-Newton step that improves its directions.

The step moves all weights and the profile's coefficients together. The coefficients are then solved for anew, as in
variable projection (Golub and Pereyra 1973). The same Hessian gives each parameter's share of a degree of freedom,
``gamma = 1 - posterior variance / prior variance``, and MacKay's rule sets a group's prior variance to
``sum(weights^2) / sum(gamma)``.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._series.directions import Directions
from ..._series.polynomial import PolynomialSeries
from ..._series.ridge import direction_inputs
from .anchors import Anchors, anchors_for
from .features import Features
from .groups import Group, Offer, PatternRange, Scores, offers_in_bank, split

# The shares of a Gauss-Newton step that are tried in turn.
_STEP_SHARES = (1.0, 0.5, 0.2, 0.05)
# The step of the differences that give the profile's slopes, in standard deviations of a direction.
_SLOPE_STEP = 1e-5
# The profile could absorb any change of a direction's scale. This many times the runs' weight holds the scale still.
_SCALE_STIFFNESS = 9.0
# The prior variance of the profile's constant, which is large beside the values' variance of 1.
_CONSTANT_VARIANCE = 1e4
# The share by which the diagonal of a normal matrix is raised, so that round-off leaves it positive definite.
_JITTER = 1e-12
# In one step, a group's prior variance falls by at most this factor, or by its square after a full step.
_MOST_SHRINKING = 10.0
# A group is dropped once the data decide less than this share of its weights.
_LEAST_DECIDED_SHARE = 0.06
# The degrees of freedom that it costs to have chosen a single feature, any group, or a term of the profile.
_SINGLE_FREEDOM = 3.0
_GROUP_FREEDOM = 1.0
_TERM_FREEDOM = 0.5
# The least share of the runs that counts as left over after the degrees of freedom.
_LEAST_FREE_SHARE = 0.02
# An offer with less than this share of the best one's gain waits for a later round, when the residual is cleaner.
_LEAST_GAIN_SHARE = 0.1
# The most weights in all, since a step costs their square times the runs.
_MOST_WEIGHTS = 2000
# The Hessian is summed over so many runs for each parameter, and at least over the next many. The gradient has all.
_HESSIAN_RUNS_PER_PARAMETER = 4
_FEWEST_HESSIAN_RUNS = 2048
# The runs on which the variance of a score is measured.
_VARIANCE_RUNS = 4096
# Weights are copied between directions only in banks up to this complexity.
_COPIED_COMPLEXITY = 1


# The least eigenvalue of the directions' correlation matrix.
_LEAST_EIGENVALUE = 0.05


class FeatureTables:
    """The features at some ``(n, inputs)`` points. It remembers the columns of the groups that were asked for."""

    def __init__(self, features: Features, points: np.ndarray) -> None:
        self.features = features
        self.count = len(points)
        self.tables = features.tables(points)
        self.means = [table.mean(axis=0) for table in self.tables]
        for table, means in zip(self.tables, self.means, strict=True):
            table -= means
        self.squares = [table[:_VARIANCE_RUNS] ** 2 for table in self.tables]
        self.work = 0.0  # the multiplications that Gauss-Newton steps on these runs have taken
        self.allowed_work = 0.0  # how many of those the search for further directions may take
        self._wave_columns: dict[PatternRange, np.ndarray] = {}
        self._copy_columns: dict[tuple[int, bytes], np.ndarray] = {}

    def columns(self, group: Group) -> np.ndarray:
        """Return the ``(n, patterns)`` values of a group's patterns, with their means removed."""
        span = group.span
        table = self.tables[span.bank]
        if span.kind == "copy":
            key = span.bank, group.patterns.tobytes()
            if key not in self._copy_columns:
                self._copy_columns[key] = table @ group.patterns
            return self._copy_columns[key]
        if span.kind != "waves":
            return table[:, span.start : span.stop]
        if span not in self._wave_columns:
            self._wave_columns[span] = (group.patterns.T @ table.T).T
        return self._wave_columns[span]


class _Step(NamedTuple):
    """A Gauss-Newton step. Each array has an entry for each weight, and then for each coefficient of the profile."""

    changes: np.ndarray
    freedom: np.ndarray  # MacKay's gamma
    leverages: np.ndarray | None  # of the first runs, if they were asked for


def _factor(normal_matrix: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Add the penalties to the diagonal in place, and return the lower Cholesky factor."""
    diagonal = np.diag_indices_from(normal_matrix)
    normal_matrix[diagonal] += penalties + _JITTER * normal_matrix[diagonal]
    return np.asarray(linalg.cholesky(normal_matrix, lower=True, overwrite_a=True, check_finite=False))


@dataclass(frozen=True, eq=False)
class RidgeModel:
    """A profile in `count` directions, fitted to `values` of about unit variance. Each change gives a new model."""

    runs: FeatureTables
    values: np.ndarray
    groups: tuple[Group, ...] = ()
    count: int = 0
    profile: PolynomialSeries | None = None
    term_variances: np.ndarray | None = None  # the prior of each of the profile's coefficients
    noise_variance: float = 1.0
    freedom: float = 1.0  # the effective number of parameters
    leverages: np.ndarray | None = None  # of the first runs, in the last step of a round
    anchors: Anchors | None = None
    is_bounded: bool = True  # the profile's search is in bounded polynomials, and not Hermite's

    def bank_weights(self, bank: int) -> np.ndarray:
        """Return the ``(features, directions)`` weights of one bank."""
        weights = np.zeros((self.runs.tables[bank].shape[1], self.count))
        for group in self.groups:
            if group.span.bank == bank:
                weights[:, group.direction] += group.patterns @ group.weights
        return weights

    @functools.cached_property
    def _weights_by_bank(self) -> dict[int, np.ndarray]:
        return {bank: self.bank_weights(bank) for bank in sorted({group.span.bank for group in self.groups})}

    @functools.cached_property
    def sums(self) -> np.ndarray:
        """The ``(directions, n)`` values of the directions at the runs."""
        sums = np.zeros((self.count, self.runs.count))
        for group in self.groups:
            sums[group.direction] += self.runs.columns(group) @ group.weights
        return sums

    def directions(self) -> Directions:
        """Return the directions as functions of the inputs."""
        weights = [self.bank_weights(bank) for bank in range(len(self.runs.tables))]
        means = [bank_means @ bank_weights for bank_means, bank_weights in zip(self.runs.means, weights, strict=True)]
        return self.runs.features.directions(weights, -np.sum(means, axis=0))

    def profile_at(self, sums: np.ndarray) -> np.ndarray:
        if self.profile is None:
            return np.full(self.runs.count, self.values.mean())
        return self.profile.at_scores(direction_inputs(self.count), sums[self.profile.used])

    @functools.cached_property
    def predicted(self) -> np.ndarray:
        return self.profile_at(self.sums)

    @property
    def residuals(self) -> np.ndarray:
        return np.asarray(self.values - self.predicted)

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """The ``(directions, n)`` derivatives of the profile at the runs."""
        moved = [self.profile_at(self.sums + _SLOPE_STEP * unit[:, None]) for unit in np.eye(self.count)]
        return np.asarray((np.reshape(moved, self.sums.shape) - self.predicted) / _SLOPE_STEP)

    @functools.cached_property
    def error_near_runs(self) -> float:
        """The error on new points by leaving one run out of the linearised model, as in Allen's PRESS.

        It has a surcharge for each choice that was made.
        """
        singles = sum(group.span.kind == "single" for group in self.groups)
        terms = self.profile.size if self.profile else 0
        choices = _SINGLE_FREEDOM * singles + _GROUP_FREEDOM * len(self.groups) + _TERM_FREEDOM * terms
        squared_error = float(np.mean(self.residuals**2))
        if self.leverages is not None:
            head = self.residuals[: len(self.leverages)]
            left_out = head / np.maximum(1 - self.leverages, _LEAST_FREE_SHARE)
            squared_error *= np.sum(left_out**2) / (np.sum(head**2) + 1e-300)
        free_runs = max(self.runs.count - self.freedom, 1)
        squared_error /= max(_LEAST_FREE_SHARE, 1 - choices / free_runs) ** 2
        return math.sqrt(squared_error)

    @functools.cached_property
    def error(self) -> float:
        """The `error_near_runs`, together with the profile's excess at its anchors."""
        excess = self.anchors.squared_excess(self.profile_at(self.anchors.sums)) if self.anchors else 0.0
        return math.sqrt(self.error_near_runs**2 + excess)

    @property
    def weight_freedom(self) -> float:
        """Roughly the part of the `freedom` that the directions' weights have."""
        return max(0.0, self.freedom - (self.profile.size if self.profile else 0))

    def profile_error(self) -> float:
        """Return the leave-one-out error for fixed directions, with the profile's excess at its anchors."""
        assert self.anchors
        table = self._term_table(self.sums)
        whitened = linalg.solve_triangular(self._profile_factor(table), table, lower=True, check_finite=False)
        left_out = self.residuals / np.maximum(1 - np.sum(whitened**2, axis=0), _LEAST_FREE_SHARE)
        surcharge = 1 + 2 * _TERM_FREEDOM * len(table) / self.runs.count
        return math.sqrt(
            np.mean(left_out**2) * surcharge + self.anchors.squared_excess(self.profile_at(self.anchors.sums))
        )

    @property
    def is_degenerate(self) -> bool:
        """Whether a direction is nearly a mixture of the others, so that the profile is known only in a thin layer."""
        return bool(np.linalg.eigvalsh(self.sums @ self.sums.T / self.runs.count)[0] < _LEAST_EIGENVALUE)

    def standardised(self) -> "RidgeModel":
        """Scale each direction to a variance of 1 at the runs."""
        deviations = self.sums.std(axis=1) + 1e-300
        groups = []
        for group in self.groups:
            deviation = deviations[group.direction]
            groups.append(replace(group, weights=group.weights / deviation, variance=group.variance / deviation**2))
        return replace(self, groups=tuple(groups))

    def with_profile(self, profile: PolynomialSeries) -> "RidgeModel":
        """Take the terms of a new profile. The prior of each coefficient starts from its present size."""
        variances = profile.coefficients**2 + self.noise_variance / self.runs.count
        variances[~profile.terms.varying] = _CONSTANT_VARIANCE
        model = replace(self, profile=profile, term_variances=variances)
        residual = math.sqrt(np.mean(model.residuals**2)) + 1e-12
        return replace(model, anchors=anchors_for(model.profile_at, self.sums, residual)).solved()

    def _term_table(self, sums: np.ndarray) -> np.ndarray:
        """Return the profile's terms at ``(directions, points)`` sums, as ``(terms, points)``."""
        assert self.profile
        return self.profile.terms_at_scores(direction_inputs(self.count), self.profile.terms, sums[self.profile.used])

    def _anchor_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``(terms, anchors)`` table and the anchors' values, each scaled to count like a run."""
        assert self.anchors
        roots = np.minimum(1, math.sqrt(self.noise_variance) / self.anchors.doubts)
        return self._term_table(self.anchors.sums) * roots, self.anchors.values * roots

    def _profile_factor(self, table: np.ndarray) -> np.ndarray:
        """Return the Cholesky factor of the normal matrix of the profile, whose terms at the runs are in `table`."""
        assert self.term_variances is not None
        at_anchors, _ = self._anchor_rows()
        return _factor(table @ table.T + at_anchors @ at_anchors.T, self.noise_variance / self.term_variances)

    def solved(self) -> "RidgeModel":
        """Fit the profile's coefficients to the present directions, by ridge regression."""
        assert self.profile and self.term_variances is not None
        table = self._term_table(self.sums)
        at_anchors, anchor_values = self._anchor_rows()
        correlations = table @ self.values + at_anchors @ anchor_values
        coefficients = linalg.cho_solve((self._profile_factor(table), True), correlations, check_finite=False)
        return replace(self, profile=self.profile.with_coefficients(coefficients))

    def _parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """Return all weights and then the profile's coefficients, and the prior variance of each."""
        assert self.profile and self.term_variances is not None
        variances = [np.full(len(group.weights), group.variance) for group in self.groups]
        weights = [group.weights for group in self.groups]
        return np.concatenate([*weights, self.profile.coefficients]), np.concatenate([*variances, self.term_variances])

    @functools.cached_property
    def loss(self) -> float:
        """The squared residuals at the runs and the anchors, plus the penalty of the prior."""
        parameters, variances = self._parameters()
        squares = np.sum(self.residuals**2) + np.sum(self._anchor_residuals() ** 2)
        return float(squares + self.noise_variance * np.sum(parameters**2 / variances))

    def _anchor_residuals(self) -> np.ndarray:
        assert self.profile
        at_anchors, anchor_values = self._anchor_rows()
        return np.asarray(anchor_values - self.profile.coefficients @ at_anchors)

    def _group_ranges(self) -> list[slice]:
        ends = np.cumsum([len(group.weights) for group in self.groups]).tolist()
        return [slice(end - len(group.weights), end) for group, end in zip(self.groups, ends, strict=True)]

    def _gauss_newton_step(self, *, with_leverages: bool) -> _Step:
        parameters, variances = self._parameters()
        run_count = self.runs.count
        sampled = min(run_count, max(_FEWEST_HESSIAN_RUNS, _HESSIAN_RUNS_PER_PARAMETER * len(parameters)))
        self.runs.work += (sampled + len(parameters)) * len(parameters) ** 2
        residuals = self.residuals
        weighted_residuals = self.slopes * residuals

        # The Jacobian's transpose. Its last columns are not runs, but hold each direction's scale.
        jacobian = np.zeros((len(parameters), sampled + self.count))
        gradient = np.empty(len(parameters))
        ranges = self._group_ranges()
        for group, rows in zip(self.groups, ranges, strict=True):
            columns = self.runs.columns(group).T
            direction = group.direction
            np.multiply(columns[:, :sampled], self.slopes[direction, :sampled], out=jacobian[rows, :sampled])
            scale_changes = columns[:, :sampled] @ self.sums[direction, :sampled] / sampled
            jacobian[rows, sampled + direction] = scale_changes * math.sqrt(_SCALE_STIFFNESS * sampled)
            gradient[rows] = columns @ weighted_residuals[direction]
        terms = slice(ranges[-1].stop, None)
        table = self._term_table(self.sums)
        at_anchors, _ = self._anchor_rows()
        jacobian[terms, :sampled] = table[:, :sampled]
        gradient[terms] = table @ residuals + at_anchors @ self._anchor_residuals()

        penalties = self.noise_variance / variances
        hessian = jacobian @ jacobian.T * (run_count / sampled)
        hessian[terms, terms] += at_anchors @ at_anchors.T
        inverse_factor, _ = linalg.lapack.dtrtri(_factor(hessian, penalties), lower=1, overwrite_c=1)
        changes = inverse_factor.T @ (inverse_factor @ (gradient - penalties * parameters))
        freedom = 1 - penalties * np.einsum("ij,ij->j", inverse_factor, inverse_factor)
        leverages = None
        if with_leverages:
            whitened = linalg.blas.dtrmm(1.0, inverse_factor, jacobian[:, :sampled].T, side=1, lower=1, trans_a=1)
            leverages = np.einsum("ij,ij->i", whitened, whitened)
        return _Step(changes, np.clip(freedom, 1e-9, 1), leverages)

    def _moved(self, changes: np.ndarray) -> "RidgeModel":
        pairs = zip(self.groups, self._group_ranges(), strict=True)
        groups = tuple(replace(group, weights=group.weights + changes[rows]) for group, rows in pairs)
        return replace(self, groups=groups).standardised().solved()

    def with_new_priors(self, step: _Step, most_shrinking: float) -> "RidgeModel":
        """Apply MacKay's rule, and drop the groups that the data no longer speak for."""
        assert self.profile
        freedom = step.freedom
        groups = []
        ranges = self._group_ranges()
        for group, rows in zip(self.groups, ranges, strict=True):
            if freedom[rows].mean() > _LEAST_DECIDED_SHARE:
                variance = float(group.weights @ group.weights / freedom[rows].sum())
                groups.append(replace(group, variance=max(variance, group.variance / most_shrinking)))
        if len({group.direction for group in groups}) < self.count:
            groups = list(self.groups)

        run_count = self.runs.count
        term_variances = self.profile.coefficients**2 / freedom[ranges[-1].stop :]
        term_variances += 1e-3 * self.noise_variance / run_count
        term_variances[~self.profile.terms.varying] = _CONSTANT_VARIANCE
        free_runs = max(run_count - freedom.sum(), _LEAST_FREE_SHARE * run_count)
        model = replace(
            self,
            groups=tuple(groups),
            term_variances=term_variances,
            noise_variance=max(float(np.sum(self.residuals**2) / free_runs), 1e-24),
            freedom=float(freedom.sum()),
            leverages=step.leverages,
        )
        return model if len(groups) == len(self.groups) else model.standardised().solved()

    def stepped(self, *, is_last: bool = False) -> "RidgeModel":
        """Take one Gauss-Newton step, as far as it lowers the penalised squares, and then revise the priors.

        The last step of a round also finds the leverages, which `error` needs.
        """
        step = self._gauss_newton_step(with_leverages=is_last)
        for share in _STEP_SHARES:
            moved = self._moved(share * step.changes)
            if moved.loss <= self.loss:
                return moved.with_new_priors(step, _MOST_SHRINKING**2 if share == 1 else _MOST_SHRINKING)
        return self.with_new_priors(step, _MOST_SHRINKING)

    def _sources(self, direction: int, bank: int) -> dict[int, np.ndarray]:
        """Return the weights that a direction may copy into a bank, by a number for each direction and bank."""
        banks = self.runs.features.banks
        sources = {}
        for other_bank, weights in self._weights_by_bank.items():
            if not np.array_equal(banks[other_bank].inputs, banks[bank].inputs):
                continue
            for other in np.flatnonzero(weights.any(axis=0)).tolist():
                is_simple = max(banks[bank].complexity, banks[other_bank].complexity) <= _COPIED_COMPLEXITY
                may_copy = other_bank != bank if other == direction else is_simple
                if may_copy:
                    sources[other * len(banks) + other_bank] = weights[:, other]
        return sources

    def offers(self, direction: int, slopes: np.ndarray) -> list[Offer]:
        """Test the groups that a direction lacks, if the profile has these ``(n,)`` slopes along it. The best is first.

        A score's variance is measured from the residuals themselves, since they are larger at some runs.
        """
        weighted_residuals = slopes * self.residuals
        head = slice(_VARIANCE_RUNS)
        growth = self.runs.count / len(slopes[head])
        free_share = max(0.1, 1 - self.freedom / self.runs.count)
        present = {group.span for group in self.groups if group.direction == direction}
        offers: list[Offer] = []
        for number, bank in enumerate(self.runs.features.banks):
            squares = self.runs.squares[number]
            curvatures = slopes[head] ** 2 @ squares * growth * free_share + 1e-100
            noise = np.maximum(weighted_residuals[head] ** 2 @ squares * growth, curvatures * self.noise_variance / 2)
            scores = Scores(weighted_residuals @ self.runs.tables[number], noise, curvatures)
            offers += offers_in_bank(number, bank.complexity, scores, self._sources(direction, number))
        return sorted((offer for offer in offers if offer.span not in present), key=lambda offer: -offer.gain)

    def with_offers_taken(self) -> "RidgeModel":
        """Admit each direction's best offers. Within a bank, only those of one order go in together."""
        groups = [part for group in self.groups for part in split(group)]
        weight_count = sum(len(group.weights) for group in groups)
        for direction in range(self.count):
            offers = self.offers(direction, self.slopes[direction])
            order_by_bank: dict[int, str] = {}
            for offer in offers:
                span = offer.span
                if offer.gain < _LEAST_GAIN_SHARE * offers[0].gain:
                    break
                if order_by_bank.setdefault(span.bank, span.order) != span.order:
                    continue
                group = offer.as_group(direction, self.runs.tables[span.bank].shape[1])
                if weight_count + len(group.weights) <= _MOST_WEIGHTS:
                    groups.append(group)
                    weight_count += len(group.weights)
        return replace(self, groups=tuple(groups))
