"""The mean of a noisy scalar, from Gaussian processes that weigh each run by the noise at its point.

The mean and the size of the noise are learned in turns (Kersting et al. 2007). Three estimates compete:

- the weighted regression of the values, which is unbiased whatever the noise's shape;
- that of the residuals' normal scores, which locates a skewed or heavy-tailed distribution better (van der Waerden);
- the same on the values' logarithm.

The last two give a location, from which the mean follows by averaging over the residuals (Duan 1983).

The winner is *distilled*: a series is fitted to its predictions at many points.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from .._data.folds import ValidationPredictions, root_mean_square
from .._data.scaling import Scaling
from .._data.tasks import Workspace
from .._emulators.noise.size import NoiseSize, follows_the_runs, learn_size, ranks_of
from .._emulators.series.selection import Selection
from .._fitters.candidate import Fitted, Regression
from .._fitters.coefficients import unscaled
from .._fitters.gp.covariance import Covariance
from .._fitters.gp.fitter import matern_for, weighted_prior_for
from .._fitters.gp.likelihood import learn
from .._fitters.gp.process import GaussianProcess, Hyperparameters, PosteriorMean
from .._fitters.gp.transform import Transform
from .._kernels.one_thread import one_thread
from .._kernels.term_table import summed
from .._kernels.terms import constant_term
from .._series.families import Families
from .._series.polynomial import PolynomialSeries
from .bounding import inputs_to_bound
from .distillation import distil
from .validation import Selected, on_held_out

_NAME = "Gaussian processes that weigh each run by its noise"
# The fewest different points from which both a mean and a size of the noise can be learned.
_FEWEST_POINTS = 32
# The most points, since the work grows with the cube of their number.
_MOST_POINTS = 2048
# The hyperparameters are learned from so many of the first points.
_LEARNED_POINTS = 512
# The turns in which a location and a size are learned from each other.
_TURNS = 3
# The evaluations of the likelihood in the first turn.
_FIRST_STEPS = 25
# The same in each later turn, which starts from the earlier hyperparameters.
_LATER_STEPS = 10
# The noise's variance at the start of the first turn, as a share of the prior variance.
_STARTING_NOISE = 0.1
# With more runs at a point on average, the values are means, and no longer have the shape of the noise.
_MOSTLY_SINGLE_RUNS = 1.2
# Rivals are weighed by their likelihood at the runs left out, to this power. It is below 1, since that is noisy too.
_TEMPERING = 1 / 3
# The sorted residuals are averaged in so many blocks, which stand for their distribution.
_BLOCKS = 64
# The series may depart from the processes by this share of their own error.
_DISTILLING_SHARE = 0.15
# The ordinary fit stays if it is better at its validation runs by so many standard errors.
_CLEARLY_BETTER = 1.5
# The standard error of the logarithm of the error figure.
_STANDARD_ERROR = 0.2


def _rival_weights(residuals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Weigh rivals by the tempered normal likelihood of their ``(rivals, runs)`` leave-one-out residuals.

    The noise at each run is proportional to its entry in `sizes`. The weights sum to 1.
    """
    squares = np.mean((residuals / sizes) ** 2, axis=1) + 1e-300
    weights = np.exp(-_TEMPERING * len(sizes) / 2 * np.log(squares / squares.min()))
    return np.asarray(weights / weights.sum())


def _normal_scores(residuals: np.ndarray) -> np.ndarray:
    """Replace residuals by their normal scores, scaled so that a small shift of all would move those as far."""
    scores = np.linspace(-2.5, 2.5, 11)
    spacings = np.maximum(np.diff(np.quantile(residuals, ndtr(scores))), 0.05)
    mean_slope = np.diff(ndtr(scores)) @ (np.diff(scores) / spacings)
    return np.asarray(np.median(residuals) + ndtri(ranks_of(residuals)) / mean_slope)


def _block_means(residuals: np.ndarray) -> np.ndarray:
    """Sum up residuals by a few equally likely values that have the same mean."""
    blocks = np.array_split(np.sort(residuals), min(_BLOCKS, len(residuals)))
    means = np.array([block.mean() for block in blocks])
    means += np.mean(residuals) - means.mean()  # the blocks may differ in length
    return means


@dataclass(frozen=True)
class _Estimate:
    """A location and a size for the values or their logarithm, which is the "latent" value."""

    is_logarithm: bool
    members: list[PosteriorMean]  # whose weighted sum is the location
    weights: np.ndarray
    left_out: np.ndarray  # the location at each run, from the others
    size: NoiseSize  # the scale of the noise anywhere
    sizes: np.ndarray  # that scale at each run
    offsets: np.ndarray  # equally likely distances of a run from its location, in sizes

    def _mean(self, variables: np.ndarray, locations: np.ndarray) -> np.ndarray:
        """Convert locations to means of the values, by averaging over the offsets. This is Duan's smearing estimate."""
        if not self.offsets.any():
            return locations
        sizes = self.size.at(variables, locations)
        if not self.is_logarithm:
            return np.asarray(locations + sizes * self.offsets.mean())
        highest = self.left_out.max() + self.left_out.std()  # so that the exponential cannot run away between runs
        smearing = np.exp(np.outer(sizes, self.offsets)).mean(axis=1)
        return np.asarray(np.exp(np.minimum(locations, highest)) * smearing)

    def mean(self, variables: np.ndarray) -> np.ndarray:
        """Return the mean of the values at ``(points, used inputs)`` variables."""
        return self._mean(variables, self.weights @ [member(variables) for member in self.members])

    def mean_left_out(self) -> np.ndarray:
        """Return the mean at each run, as the other runs predict it."""
        return self._mean(self.members[0].variables, self.left_out)


class _Learner:
    """Learns estimates from values of about unit size. `counts` says of how many runs each is the mean."""

    def __init__(self, regression: Regression, values: np.ndarray, counts: np.ndarray) -> None:
        is_used = np.ptp(regression.variables, axis=0) > 0
        if regression.dataset.most_degrees is not None:
            is_used &= regression.dataset.most_degrees > 0
        self.used = np.flatnonzero(is_used)
        families = Families(regression.dataset.inputs)
        self._families = [families[j] for j in self.used.tolist()]
        self._unordered = tuple(n for n, family in enumerate(self._families) if family.unordered)
        self._variables = regression.variables[:, self.used]
        self._values = values
        self._counts = counts

    def _process(
        self, covariance: Covariance, targets: np.ndarray, variances: np.ndarray, start: np.ndarray | None
    ) -> GaussianProcess:
        """Learn a process whose noise at each run is proportional to its entry in `variances`.

        `start` has the parameters of an earlier turn. The last one is the logarithm of the noise's relative variance.
        """
        scaling = Scaling(float(np.average(targets, weights=1 / variances)), float(targets.std()) or 1.0)
        noise_shape = variances / np.median(variances)
        features = covariance.features(self._variables[:_LEARNED_POINTS])
        steps = _FIRST_STEPS if start is None else _LATER_STEPS
        if start is None:
            start = np.append(covariance.start(), math.log(_STARTING_NOISE))
        scaled = scaling.apply(targets[:_LEARNED_POINTS])
        parameters = learn(covariance, features, scaled, steps, start, noise_shape=noise_shape[:_LEARNED_POINTS])

        prior_variance = float(covariance.diagonal(parameters[:-1], features).mean())
        noise = math.exp(parameters[-1]) * prior_variance
        hyperparameters = Hyperparameters(Transform(scaling), covariance, parameters, 1e-12 * prior_variance, 0, noise)
        return GaussianProcess(hyperparameters, self._variables, targets, noise_shape)

    def _processes(self, earlier: _Estimate | None, targets: np.ndarray, sizes: np.ndarray) -> list[GaussianProcess]:
        """Learn a process for each kind of covariance, from where the `earlier` turn left it if there is one."""
        if earlier:
            starts = [member.hyperparameters for member in earlier.members]
            return [self._process(start.covariance, targets, sizes**2, start.parameters) for start in starts]
        standardized = Transform().standardized(targets).forward(targets)
        covariances = [make(self._families, self._variables, standardized) for make in (matern_for, weighted_prior_for)]
        return [self._process(covariance, targets, sizes**2, start=None) for covariance in covariances]

    def _turn(self, earlier: _Estimate | None, *, is_logarithm: bool, by_scores: bool) -> _Estimate:
        """Fit the location with the earlier sizes, and then the sizes anew.

        `by_scores` replaces the earlier residuals by their normal scores, before the location is fitted.
        """
        latent = np.log(self._values) if is_logarithm else self._values
        root_counts = np.sqrt(self._counts)
        sizes = (earlier.sizes if earlier else 1) / root_counts
        targets = latent
        if earlier and by_scores:
            targets = earlier.left_out + sizes * _normal_scores((latent - earlier.left_out) / sizes)

        processes = self._processes(earlier, targets, sizes)
        by_member = np.array([process.leave_one_out.predictions for process in processes])
        weights = _rival_weights(targets - by_member, sizes)
        left_out = weights @ by_member

        residuals = (latent - left_out) * root_counts
        means = left_out if follows_the_runs(left_out, latent) else None
        size, _ = learn_size(self._variables, means, np.abs(residuals) + 1e-12, self._unordered)
        new_sizes = size.at(self._variables, left_out)
        offsets = _block_means(residuals / new_sizes) if by_scores else np.zeros(1)
        members = [process.mean for process in processes]
        return _Estimate(is_logarithm, members, weights, left_out, size, new_sizes, offsets)

    def _in_turns(self, *, is_logarithm: bool, by_scores: bool) -> _Estimate:
        """Learn one estimate from the start, beginning with the same noise at every run."""
        estimate = self._turn(earlier=None, is_logarithm=is_logarithm, by_scores=by_scores)
        for _ in range(_TURNS - 1):
            estimate = self._turn(estimate, is_logarithm=is_logarithm, by_scores=by_scores)
        return estimate

    def estimates(self) -> list[_Estimate]:
        """Return the rivals, the unbiased one first. Only it suits values that are means of several runs."""
        unbiased = self._in_turns(is_logarithm=False, by_scores=False)
        if self._counts.mean() > _MOSTLY_SINGLE_RUNS:
            return [unbiased]
        estimates = [unbiased, self._turn(unbiased, is_logarithm=False, by_scores=True)]
        if self._values.min() > 0:
            estimates.append(self._in_turns(is_logarithm=True, by_scores=True))
        return estimates


def _counts(regression: Regression) -> np.ndarray:
    """Return the number of runs behind each row, as far as the kept repeats show it."""
    dataset = regression.dataset
    counts: Counter[bytes] = Counter()
    if dataset.repeats and not dataset.is_on_nets:
        counts.update(point.tobytes() for point in dataset.repeats.points)
    return np.maximum([counts[point.tobytes()] for point in regression.rows.points], 1)


def _is_clearly_better(ordinary: ValidationPredictions, rival: np.ndarray, sizes: np.ndarray) -> bool:
    """Tell whether the ordinary fit beats a rival's predictions of the same runs, by a paired test on squared errors.

    The noise at those runs has these `sizes`.
    """
    gains = ((ordinary.actual - rival) / sizes) ** 2 - ((ordinary.actual - ordinary.predicted) / sizes) ** 2
    return bool(gains.mean() * math.sqrt(len(gains)) > _CLEARLY_BETTER * gains.std())


def _is_worth_trying(regression: Regression, ordinary: Selected) -> bool:
    """Tell whether these runs suit the processes."""
    dataset = regression.dataset
    if not (regression.is_cross_validated and _FEWEST_POINTS <= sum(dataset.sizes) <= _MOST_POINTS):
        return False
    if regression.other_error:  # a lesser component of an array is not worth the time
        return False
    if regression.basis == "learned" and ordinary.fitted.series.basis == "learned":  # it must keep its basis
        return False
    if ordinary.fitted.series.basis == "directions":  # it has beaten the processes already
        return False
    rows = regression.rows
    if len(np.unique(rows.values)) <= 2:  # a yes or a no has a fitter of its own
        return False
    # Leaving out one run flatters the processes where the runs cluster.
    return not dataset.coarse and len(np.unique(rows.groups)) >= len(rows.groups) / 2


def _error_share(unseen: np.ndarray, seen: np.ndarray, sizes: np.ndarray) -> float:
    """Return the error of a fit's mean as a share of the noise, which is the root of the runs' average leverage.

    The residuals are those of runs that the fit has not and has seen. `noise_split.py` explains the formula.
    """
    precisions = (sizes.min() / sizes) ** 2
    leverage = 1 - np.average(seen * unseen, weights=precisions) / np.average(unseen**2, weights=precisions)
    return math.sqrt(max(leverage, 1 / len(sizes)))


def _as_series(
    scaled_mean: Callable[[np.ndarray], np.ndarray], regression: Regression, tolerance: float, workspace: Workspace
) -> tuple[PolynomialSeries, float]:
    """Distil a function into a series in the output's unit. Also return their distance, in the scaled unit."""
    bounded = inputs_to_bound(scaled_mean, regression, tolerance)
    scaled, distance, _ = distil(scaled_mean, regression, tolerance, workspace.tasks, bounded)
    terms, coefficients = summed([(constant_term(), np.zeros(1)), (scaled.terms, scaled.coefficients)])
    terms, coefficients = unscaled(terms, coefficients, regression.scaling)
    return PolynomialSeries.of(terms, coefficients, Families(regression.dataset.inputs, bounded)), distance


def weighed_by_noise(regression: Regression, ordinary: Selected, workspace: Workspace) -> Selected:
    """Return the fit of a noisy scalar's mean: that of the processes, unless the `ordinary` one is clearly better."""
    if not _is_worth_trying(regression, ordinary):
        return ordinary
    rows = regression.rows
    scaling = regression.scaling
    unit = float(np.abs(rows.values).max())
    counts = _counts(regression)
    learner = _Learner(regression, rows.values / unit, counts)
    with one_thread():
        estimates = learner.estimates()
        by_estimate = unit * np.array([estimate.mean_left_out() for estimate in estimates])
    sizes = unit * estimates[0].sizes / np.sqrt(counts)
    weights = _rival_weights(rows.values - by_estimate, sizes)
    left_out = weights @ by_estimate

    if ordinary.validation:
        tested_rows = np.argsort(rows.runs)[np.searchsorted(np.sort(rows.runs), ordinary.validation.runs)]
        if _is_clearly_better(ordinary.validation, left_out[tested_rows], sizes[tested_rows]):
            return ordinary

    def scaled_mean(variables: np.ndarray) -> np.ndarray:
        with one_thread():
            means = [estimate.mean(variables[:, learner.used]) for estimate in estimates]
        return scaling.apply(unit * np.sum(weights[:, None] * means, axis=0))

    unseen = scaling.apply(rows.values) - scaling.apply(left_out)
    seen = scaling.apply(rows.values) - scaled_mean(regression.variables)
    error_share = _error_share(unseen, seen, sizes)
    # Where the noise is least, the series must still be as good as the processes.
    least_error = error_share * float(np.quantile(sizes, 0.1)) / scaling.scale
    series, distance = _as_series(scaled_mean, regression, _DISTILLING_SHARE * least_error, workspace)
    residual = root_mean_square(unseen, rows.weights)
    if distance > error_share * residual:
        return ordinary

    selection = Selection({_NAME: 1.0}, {}, f"The model is noisy, so the fit uses {_NAME}.")
    if ordinary.validation is None:  # runs are held out
        ordinary_tests = on_held_out(ordinary.fitted, regression.dataset)
        predicted = on_held_out(Fitted(series), regression.dataset).predicted
        if _is_clearly_better(ordinary_tests, predicted, np.full(len(predicted), unit)):
            return ordinary
        return Selected(Fitted(series), selection=selection)
    validation = ValidationPredictions(
        rows.values,
        left_out,
        rows.weights,
        rows.runs,
        standard_error=_STANDARD_ERROR,
        distance_share=distance**2 / (distance**2 + residual**2),
    )
    return Selected(Fitted(series), validation, selection)
