"""The mean of a noisy number, from Gaussian processes that weigh each run by the noise at its point.

The mean and the size of the noise are learned in turns (Kersting et al. 2007). Three estimates compete:

- the weighted regression of the values, which is unbiased whatever the noise's shape;
- that of the residuals' normal scores, which locates a skewed or heavy-tailed distribution better (van der Waerden);
- the same on the values' logarithm.

The last two give a location, from which the mean follows by averaging over the residuals (Duan 1983).
"""

import math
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
# It takes from so many different points to so many, and learns its hyperparameters from the first of them.
_FEWEST_POINTS = 32
_MOST_POINTS = 2048
_LEARNED_POINTS = 512
# The evaluations of the likelihood in the first turn, and in each later one.
_FIRST_STEPS = 25
_LATER_STEPS = 10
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


def _weights(residuals: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Weigh rivals by their ``(rivals, runs)`` residuals, where the noise has these sizes."""
    squares = np.mean((residuals / sizes) ** 2, axis=1) + 1e-300
    weights = np.exp(-_TEMPERING * len(sizes) / 2 * np.log(squares / squares.min()))
    return np.asarray(weights / weights.sum())


def _normal_scores(residuals: np.ndarray) -> np.ndarray:
    """Replace residuals by their normal scores, scaled so that a small shift of all would move those as far."""
    scores = np.linspace(-2.5, 2.5, 11)
    spacings = np.maximum(np.diff(np.quantile(residuals, ndtr(scores))), 0.05)
    mean_slope = np.diff(ndtr(scores)) @ (np.diff(scores) / spacings)
    return np.asarray(np.median(residuals) + ndtri(ranks_of(residuals)) / mean_slope)


@dataclass(frozen=True)
class _Estimate:
    """A location and a size for the values or their logarithm, which is the "latent" value."""

    is_logarithm: bool
    members: list[PosteriorMean]
    weights: np.ndarray
    left_out: np.ndarray  # the location at each run, from the others
    size: NoiseSize
    sizes: np.ndarray  # at the runs
    offsets: np.ndarray  # equally likely distances of a run from its location, in sizes

    def _mean(self, variables: np.ndarray, locations: np.ndarray) -> np.ndarray:
        if not self.offsets.any():
            return locations
        sizes = self.size.at(variables, locations)
        if not self.is_logarithm:
            return np.asarray(locations + sizes * self.offsets.mean())
        highest = self.left_out.max() + self.left_out.std()
        return np.asarray(np.exp(np.minimum(locations, highest)) * np.exp(np.outer(sizes, self.offsets)).mean(axis=1))

    def mean(self, variables: np.ndarray) -> np.ndarray:
        return self._mean(variables, self.weights @ [member(variables) for member in self.members])

    def mean_left_out(self) -> np.ndarray:
        return self._mean(self.members[0].variables, self.left_out)


class _Learner:
    """Learns estimates from values of about unit size. `counts` says of how many runs each is the mean."""

    def __init__(self, regression: Regression, values: np.ndarray, counts: np.ndarray) -> None:
        inputs = regression.dataset.inputs
        limits = regression.dataset.most_degrees
        self.used = np.flatnonzero(
            (np.ptp(regression.variables, axis=0) > 0) & (True if limits is None else limits > 0)
        )
        families = Families(inputs)
        self._families = [families[j] for j in self.used.tolist()]
        self._unordered = tuple(n for n, family in enumerate(self._families) if family.unordered)
        self._variables = regression.variables[:, self.used]
        self._values = values
        self._counts = counts

    def _process(
        self, covariance: Covariance, targets: np.ndarray, variances: np.ndarray, start: np.ndarray | None
    ) -> GaussianProcess:
        scaling = Scaling(float(np.average(targets, weights=1 / variances)), float(targets.std()) or 1.0)
        shapes = variances / np.median(variances)
        features = covariance.features(self._variables[:_LEARNED_POINTS])
        steps = _FIRST_STEPS if start is None else _LATER_STEPS
        if start is None:
            start = np.append(covariance.start(), math.log(0.1))
        known = scaling.apply(targets[:_LEARNED_POINTS])
        parameters = learn(covariance, features, known, steps, start, noise_shape=shapes[:_LEARNED_POINTS])
        prior_variance = float(covariance.diagonal(parameters[:-1], features).mean())
        noise = math.exp(parameters[-1]) * prior_variance
        hyperparameters = Hyperparameters(Transform(scaling), covariance, parameters, 1e-12 * prior_variance, 0, noise)
        return GaussianProcess(hyperparameters, self._variables, targets, shapes)

    def _turn(self, earlier: _Estimate | None, *, is_logarithm: bool, by_scores: bool) -> _Estimate:
        """Fit the location with the earlier sizes, and then the sizes anew."""
        latent = np.log(self._values) if is_logarithm else self._values
        roots = np.sqrt(self._counts)
        sizes = (earlier.sizes if earlier else 1) / roots
        targets = latent
        if earlier and by_scores:
            targets = earlier.left_out + sizes * _normal_scores((latent - earlier.left_out) / sizes)
        starts: list[tuple[Covariance, np.ndarray | None]]
        if earlier:
            starts = [(one.hyperparameters.covariance, one.hyperparameters.parameters) for one in earlier.members]
        else:
            standardized = Transform().standardized(latent).forward(latent)
            starts = [
                (make(self._families, self._variables, standardized), None) for make in (matern_for, weighted_prior_for)
            ]
        processes = [self._process(covariance, targets, sizes**2, start) for covariance, start in starts]

        by_member = np.array([process.leave_one_out.predictions for process in processes])
        weights = _weights(targets - by_member, sizes)
        left_out = weights @ by_member
        residuals = (latent - left_out) * roots
        means = left_out if follows_the_runs(left_out, latent) else None
        size, _ = learn_size(self._variables, means, np.abs(residuals) + 1e-12, self._unordered)
        new_sizes = size.at(self._variables, left_out)
        offsets = np.zeros(1)
        if by_scores:
            blocks = np.array_split(np.sort(residuals / new_sizes), min(_BLOCKS, len(latent)))
            offsets = np.array([block.mean() for block in blocks])
            offsets += np.mean(residuals / new_sizes) - offsets.mean()
        members = [process.mean for process in processes]
        return _Estimate(is_logarithm, members, weights, left_out, size, new_sizes, offsets)

    def estimates(self) -> list[_Estimate]:
        """Return the rivals, the unbiased one first. Only it suits values that are means of several runs."""
        unbiased = None
        for _ in range(3):
            unbiased = self._turn(unbiased, is_logarithm=False, by_scores=False)
        assert unbiased
        if self._counts.mean() > 1.2:
            return [unbiased]
        estimates = [unbiased, self._turn(unbiased, is_logarithm=False, by_scores=True)]
        if self._values.min() > 0:
            logarithmic = None
            for _ in range(3):
                logarithmic = self._turn(logarithmic, is_logarithm=True, by_scores=True)
            assert logarithmic
            estimates.append(logarithmic)
        return estimates


def _counts(regression: Regression) -> np.ndarray:
    """Return the number of runs behind each row, as far as the kept repeats show it."""
    counts = dict.fromkeys((point.tobytes() for point in regression.rows.points), 0)
    repeats = regression.dataset.repeats
    for point in repeats.points if repeats and not regression.dataset.is_on_nets else ():
        counts[point.tobytes()] = counts.get(point.tobytes(), 0) + 1
    return np.maximum([counts[point.tobytes()] for point in regression.rows.points], 1)


def _is_clearly_better(ordinary: ValidationPredictions, rival: np.ndarray, sizes: np.ndarray) -> bool:
    """Compare with a rival's predictions at the same runs, where the noise has these sizes."""
    gains = ((ordinary.actual - rival) / sizes) ** 2 - ((ordinary.actual - ordinary.predicted) / sizes) ** 2
    return bool(gains.mean() * math.sqrt(len(gains)) > _CLEARLY_BETTER * gains.std())


def weighed_by_noise(regression: Regression, ordinary: Selected, workspace: Workspace) -> Selected:
    """Return the fit of a noisy number's mean: that of the processes, unless the `ordinary` one is clearly better."""
    dataset = regression.dataset
    if not (regression.compares and _FEWEST_POINTS <= sum(dataset.sizes) <= _MOST_POINTS):
        return ordinary
    if regression.beside or (regression.basis == "learned" and ordinary.fitted.series.basis == "learned"):
        return ordinary  # a lesser component of an array is not worth the time, and must keep its basis
    rows = regression.rows
    if len(np.unique(rows.values)) <= 2 or dataset.coarse or len(np.unique(rows.groups)) < len(rows.groups) / 2:
        return ordinary  # a yes or a no has a fitter of its own, and leaving out one run flatters where they cluster
    unit = float(np.abs(rows.values).max())
    counts = _counts(regression)
    learner = _Learner(regression, rows.values / unit, counts)
    with one_thread():
        estimates = learner.estimates()
        by_estimate = unit * np.array([estimate.mean_left_out() for estimate in estimates])
    sizes = unit * estimates[0].sizes / np.sqrt(counts)
    weights = _weights(rows.values - by_estimate, sizes)
    left_out = weights @ by_estimate
    scaling = regression.scaling

    def scaled_mean(variables: np.ndarray) -> np.ndarray:
        with one_thread():
            parts = [
                weight * one.mean(variables[:, learner.used]) for weight, one in zip(weights, estimates, strict=True)
            ]
        return scaling.apply(unit * np.sum(parts, axis=0))

    if ordinary.validation:
        places = np.argsort(rows.runs)[np.searchsorted(np.sort(rows.runs), ordinary.validation.runs)]
        if _is_clearly_better(ordinary.validation, left_out[places], sizes[places]):
            return ordinary

    # Where the noise is least, the series must still be as good as the processes.
    unseen = scaling.apply(rows.values) - scaling.apply(left_out)
    seen = scaling.apply(rows.values) - scaled_mean(regression.variables)
    leverage = 1 - np.average(seen * unseen, weights=(sizes.min() / sizes) ** 2) / np.average(
        unseen**2, weights=(sizes.min() / sizes) ** 2
    )
    error_share = math.sqrt(max(leverage, 1 / len(sizes)))
    least_error = error_share * float(np.quantile(sizes, 0.1)) / scaling.scale
    tolerance = _DISTILLING_SHARE * least_error
    bounded = inputs_to_bound(scaled_mean, regression, tolerance)
    copy, distance = distil(scaled_mean, regression, tolerance, workspace.tasks, bounded)
    terms, coefficients = summed([(constant_term(), np.zeros(1)), (copy.terms, copy.coefficients)])
    series = PolynomialSeries.of(*unscaled(terms, coefficients, scaling), Families(dataset.inputs, bounded))
    error = root_mean_square(unseen, rows.weights)
    if distance > error_share * error:
        return ordinary

    selection = Selection({_NAME: 1.0}, {}, f"The model is noisy, so the fit uses {_NAME}.")
    if ordinary.validation is None:  # runs are held out
        theirs = on_held_out(ordinary.fitted, dataset)
        ours = on_held_out(Fitted(series), dataset)
        is_worse = _is_clearly_better(theirs, ours.predicted, np.full(len(ours.actual), unit))
        return ordinary if is_worse else Selected(Fitted(series), None, selection)
    share = distance**2 / (distance**2 + error**2)
    validation = ValidationPredictions(rows.values, left_out, rows.weights, rows.runs, 1.0, _STANDARD_ERROR, share)
    return Selected(Fitted(series), validation, selection)
