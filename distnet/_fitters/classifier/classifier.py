"""A Gaussian process classifier with a logistic link.

The log-odds of a yes are a Gaussian process. Its amplitude says how random the labels are: it is small where they
scatter, and grows with the runs where a sharp boundary separates them. The process is expanded in the covariances with
some of the runs (the Nyström method), so its cost is linear in the number of runs.

The posterior is found by expectation propagation, which replaces each label's likelihood by a normal *site*. The
*evidence* is the labels' marginal likelihood. Points are given as *variables*, the arguments of each input's
polynomials, such as its normal score.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._data.folds import evenly
from ..._series.families import Family
from ..gp.fitter import matern_for
from ..gp.likelihood import inverted, minimized
from ..gp.process import GaussianProcess, Hyperparameters
from ..gp.transform import Transform
from .covariance import LogOddsCovariance
from .propagation import Sites, WeightPosterior, expected_probability

# The most evaluations of the evidence in a search for the parameters, and the gain for each label at which it ends.
_STEPS = 30
_LEAST_GAIN = 1e-3
# The bounds of the parameters, which are logarithms. Larger amplitudes would drown the labels in round-off.
_PARAMETER_BOUNDS = (-8.0, 8.0)
# The expansion ends once it misses less than this variance of the log-odds at every run.
_NEGLIGIBLE_VARIANCE = 0.01
# The runs of the expansion (its *pivots*, or inducing points) are chosen among so many.
_MOST_PIVOTS = 1024
# They are so few that labels times pivots squared, the cost of a sweep, stays below this,
_SWEEP_WORK = 1 << 28
# but that limit leaves at least so many.
_FEWEST_TERMS = 128
# The points that are predicted together.
_BLOCK_POINTS = 1024
# A run is a yes if its log-odds plus a standard logistic variable are positive. This is that variable's variance.
_LOGISTIC_VARIANCE = math.pi**2 / 3
# A site with less precision changes no prediction.
_LEAST_PRECISION = 1e-12


class Labels(NamedTuple):
    """Runs that gave a yes or a no. A point that gave both is listed twice."""

    variables: np.ndarray
    is_yes: np.ndarray
    counts: np.ndarray  # of the runs that each row stands for

    @classmethod
    def of(cls, variables: np.ndarray, is_yes: np.ndarray) -> "Labels":
        """Label one run at each point."""
        return cls(variables, is_yes, np.ones(len(is_yes)))

    @property
    def signs(self) -> np.ndarray:
        return np.where(self.is_yes, 1.0, -1.0)

    def take(self, rows: np.ndarray) -> "Labels":
        return Labels(self.variables[rows], self.is_yes[rows], self.counts[rows])

    def balanced_rows(self, most: int) -> np.ndarray:
        """Choose up to `most` rows evenly within each kind, with up to half of them for the rarer kind.

        Under a logistic link, thinning one kind changes only the constant in the log-odds.
        """
        rarer, commoner = sorted((np.flatnonzero(self.is_yes), np.flatnonzero(~self.is_yes)), key=len)
        rarer = rarer[evenly(len(rarer), most // 2)]
        return np.sort(np.append(rarer, commoner[evenly(len(commoner), most - len(rarer))]))


def covariance_for(families: list[Family], variables: np.ndarray) -> LogOddsCovariance:
    """Return the prior of the log-odds, in units of the spread of these points."""
    matern = matern_for(families, variables, np.empty(0))
    return LogOddsCovariance.restore(matern.describe(), families)


def _pivoted_root(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a ``(rows, rank)`` factor of a covariance matrix, and the rows in which it is a lower triangle."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=tolerance, lower=True)
    root = np.empty((len(matrix), rank))
    root[pivots - 1] = np.tril(factor[:, :rank])
    return root, pivots[:rank] - 1


class ParameterLoss:
    """Minus the log posterior of a covariance's parameters, with its gradient. Each call starts from the last sites."""

    def __init__(self, covariance: LogOddsCovariance, labels: Labels) -> None:
        self._covariance = covariance
        self._labels = labels
        self._features = covariance.features(labels.variables)
        self._sites: Sites | None = None

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        matrix, pullback = self._covariance.with_pullback(parameters, self._features)
        basis, _ = _pivoted_root(matrix, _NEGLIGIBLE_VARIANCE)
        posterior = WeightPosterior(basis, self._labels.signs, self._labels.counts, self._sites)
        self._sites = posterior.sites
        penalty, penalty_slope = self._covariance.penalty(parameters)
        return penalty - posterior.log_evidence, penalty_slope - pullback(posterior.evidence_slopes())


def learn_parameters(covariance: LogOddsCovariance, labels: Labels) -> np.ndarray:
    """Return the most probable parameters of the covariance. The cost is cubic in the number of labels."""
    start = covariance.start()
    bounds = [_PARAMETER_BOUNDS] * len(start)
    return minimized(ParameterLoss(covariance, labels), start, bounds, _STEPS, len(labels.is_yes), _LEAST_GAIN)


class Classifier:
    """The posterior of the log-odds, given labels. `start` may be the `posterior.sites` of another for those labels."""

    def __init__(
        self, covariance: LogOddsCovariance, parameters: np.ndarray, labels: Labels, start: Sites | None = None
    ) -> None:
        self.covariance = covariance
        self.parameters = parameters
        self.labels = labels

        candidates = covariance.features(labels.variables[labels.balanced_rows(_MOST_PIVOTS)])
        root, pivots = _pivoted_root(covariance.between(parameters, candidates, candidates), _NEGLIGIBLE_VARIANCE)
        pivots = pivots[: max(_FEWEST_TERMS, math.isqrt(_SWEEP_WORK // len(labels.is_yes)))]
        self._pivot_features = candidates[pivots]
        self._whitening = inverted(np.asfortranarray(root[pivots, : len(pivots)])).T

        basis = np.vstack([self._cross(features) @ self._whitening for features in self._blocks(labels.variables)])
        self.posterior = WeightPosterior(basis, labels.signs, labels.counts, start)
        self._solution = self._whitening @ self.posterior.mean

    def _blocks(self, variables: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the features of these points, a few at a time."""
        return map(self.covariance.features, np.array_split(variables, len(variables) // _BLOCK_POINTS + 1))

    def _cross(self, features: np.ndarray) -> np.ndarray:
        return self.covariance.between(self.parameters, features, self._pivot_features)

    def mean_log_odds(self, variables: np.ndarray) -> np.ndarray:
        """Return the posterior mean of the log-odds, which costs much less than their variance."""
        return np.concatenate([self._cross(features) @ self._solution for features in self._blocks(variables)])

    def _expanded(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the expansion's ``(points, terms)`` functions, and the prior variance that they miss at each point."""
        basis = self._cross(features) @ self._whitening
        missed = self.covariance.diagonal(self.parameters, features) - np.einsum("ij,ij->i", basis, basis)
        return basis, np.maximum(missed, 0)

    def log_odds(self, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean and variance of the log-odds at each point."""
        means = []
        variances = []
        for basis, missed in map(self._expanded, self._blocks(variables)):
            spread = basis @ self.posterior.root.T
            means.append(basis @ self.posterior.mean)
            variances.append(np.einsum("ij,ij->i", spread, spread) + missed)
        return np.concatenate(means), np.concatenate(variances)

    def probability(self, variables: np.ndarray) -> np.ndarray:
        """Return the probability that a run at each point gives a yes."""
        return expected_probability(*self.log_odds(variables))

    def drawn_shares(self, variables: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
        """Return so many posterior draws of the share of yeses among weighted points. They are the same every time."""
        normal = np.random.default_rng(0).standard_normal((len(self.posterior.mean), count))
        draws = self.posterior.mean[:, None] + self.posterior.root.T @ normal
        blocks = [self._expanded(features) for features in self._blocks(variables)]
        log_odds = np.vstack([basis @ draws for basis, _ in blocks])
        missed = np.concatenate([variances for _, variances in blocks])
        return np.array([np.average(expected_probability(draw, missed), weights=weights) for draw in log_odds.T])

    def as_process(self, most_runs: int) -> GaussianProcess:
        """Return the log-odds as a regression on the sites, whose noise is that which decides a single run.

        It keeps the `most_runs` sites with the highest precision. The others lie far from the boundary.
        """
        sites = self.posterior.sites
        precisions = np.maximum(self.labels.counts * sites.precisions, _LEAST_PRECISION)
        values = self.labels.counts * sites.shifts / precisions
        parameters = np.append(self.parameters, 0.0)  # the last is unused, since the nugget is given
        given = Hyperparameters(
            Transform(), self.covariance, parameters, nugget=_LOGISTIC_VARIANCE, amplitude=1.0, remote_noise=1.0
        )
        rows = np.sort(np.argsort(-precisions, kind="stable")[:most_runs])
        remoteness = 1 / precisions[rows] - _LOGISTIC_VARIANCE
        return GaussianProcess(given, self.labels.variables[rows], values[rows], remoteness)
