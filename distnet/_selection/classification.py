"""The candidates for a yes-or-no output, and how the classifier among them becomes a series of the log-odds.

The classifier is a Gaussian process, and leads. A series of the zeros and ones themselves replaces it only if it is
clearly better, as it is at a step along one input, or with discrete inputs.

The classifier is *distilled*: a series is fitted to its mean log-odds at *fresh* points, which are weighted draws from
the inputs' distribution and cost no runs. That series is then scaled and shifted, so that::

    expit(series(x))  is nearest to  E[expit(log-odds(x))],  over the classifier's posterior
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from .._data.dataset import Dataset
from .._data.folds import Rows, root_mean_square
from .._data.parts import ListedPart
from .._data.tasks import Workspace
from .._fitters.candidate import Candidate, Classification, Fitted, FoldPredictions, Regression
from .._fitters.classifier.propagation import expected_probability
from .._fitters.classifier.runs import ClassifierOnInputs, LabelledRuns, classify
from .._fitters.fresh import FreshPoints
from .._fitters.series import sparse_series
from .._fitters.subset.fitter import subset_regression
from .._kernels.one_thread import one_thread
from .._kernels.term_table import summed
from .._kernels.terms import constant_term
from .._series.families import Families, variables_at
from .._series.polynomial import PolynomialSeries
from .distillation import distil

# Unless a comment derives it, each number below was chosen by trial.

# Fewer runs of one answer fit into some box along the inputs by chance, so a series' steps would prove nothing.
_FEWEST_FOR_STEPS = 4
# Without folds, a series' own estimate of its error must be below this share of the classifier's.
_CLEAR_MARGIN = 0.7
# The new points, which are not runs, on which the series is calibrated and the classifier's variance is averaged.
_FRESH_POINTS = 1 << 13
# The number of their random stream.
_FRESH_STREAM = 3
# The runs whose points are among the examples for distillation.
_DISTILLED_RUNS = 512
# The series may miss the log-odds by this share of their posterior standard deviation near the boundary.
_DISTILLING_SHARE = 0.15
# The posterior draws of the share of yeses.
_DRAWS = 256
# The nodes of the Gauss-Hermite rule for the variance of a probability.
_NODES = 24


class ClassifierCandidate(Candidate):
    """The classifier as a way to fit a yes-or-no output. Its series is that of the log-odds."""

    name = "a Gaussian process classifier"
    stackable = False

    def __init__(self, regression: Regression, runs: LabelledRuns, allowed: np.ndarray) -> None:
        """Train the classifier on all runs. It may use the inputs with the `allowed` indices."""
        self._dataset = regression.dataset
        self._runs = runs
        self._allowed = allowed
        self._on_all_runs = self._classified(np.arange(len(runs.runs)))
        misses = runs.labels.is_yes - self._on_all_runs.classifier.posterior.left_out
        self.estimate = _CLEAR_MARGIN * root_mean_square(misses, runs.labels.counts)

    def _classified(self, rows: np.ndarray) -> ClassifierOnInputs:
        """Train a classifier on these rows of the labelled runs."""
        families = Families(self._dataset.inputs)
        by_input = [families[j] for j in range(self._dataset.inputs.dim)]
        with one_thread():
            return classify(by_input, self._runs.labels.take(rows), self._allowed)

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        """Predict the probabilities at a fold's runs, from the runs of all other groups."""
        other_rows = np.flatnonzero(~np.isin(self._runs.groups, fold.groups))
        classifier, used = self._classified(other_rows)
        with one_thread():
            variables = variables_at(self._dataset.inputs, fold.points)
            return FoldPredictions(classifier.probability(variables[:, used]))

    def _few_runs(self) -> Regression:
        """Return a regression on some of the runs. Distillation needs no more, and its cost grows with them."""
        dataset = self._dataset
        runs = np.unique(self._runs.runs[self._runs.labels.balanced_rows(_DISTILLED_RUNS)])
        for j in dataset.inputs.categorical:  # a category that is not among them would get no examples
            _, first_of_each_category = np.unique(self._runs.labels.variables[:, j], return_index=True)
            runs = np.union1d(runs, self._runs.runs[first_of_each_category])
        part = ListedPart(dataset.points(runs), dataset.read(runs), np.arange(len(runs)))
        return Regression(replace(dataset, parts=(part,), held_out=None, groups=None), thorough=False)

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Fitted:
        """Distil the mean of the log-odds, and flatten it as far as their variance flattens the probability."""
        classifier, used = self._on_all_runs
        fresh_points = FreshPoints(self._dataset, self._runs.labels.variables)
        fresh, weights = fresh_points.points(_FRESH_STREAM, 0, _FRESH_POINTS)
        with one_thread():
            means, variances = classifier.log_odds(fresh[:, used])
            shares = classifier.drawn_shares(fresh[:, used], weights, _DRAWS)
        probabilities = expected_probability(means, variances)
        run_variances = probabilities * (1 - probabilities)

        boundary_weights = weights * run_variances + 1e-300
        tolerance = _DISTILLING_SHARE * root_mean_square(np.sqrt(variances), boundary_weights)
        series = distil(self._on_all_runs.mean_log_odds, self._few_runs(), tolerance, workspace.tasks).series
        series = _calibrated(series, fresh, probabilities, weights)
        distances = expit(series.at_variables(fresh)) - probabilities
        series_share = shares.mean() + np.average(distances, weights=weights)  # of yeses, by the series
        classification = Classification(
            run_variance=float(np.average(run_variances, weights=weights)),
            probability_variance=float(np.average(_probability_variances(means, variances), weights=weights)),
            distance=root_mean_square(distances, weights),
            share_reach=float(np.abs(np.quantile(shares, [0.025, 0.975]) - series_share).max()),
        )
        return Fitted(series, classification=classification)


def _probability_variances(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the variance of the logistic function of normal log-odds, at each point, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    values = expit(means[:, None] + np.sqrt(variances)[:, None] * nodes)
    weights = weights / weights.sum()
    return np.asarray((values - (values @ weights)[:, None]) ** 2 @ weights)


def _calibrated(
    series: PolynomialSeries, variables: np.ndarray, probabilities: np.ndarray, weights: np.ndarray
) -> PolynomialSeries:
    """Scale and shift log-odds so that their probabilities are nearest to these, by least squares.

    The cross-entropy would blur a sharp boundary, for the sake of a slight doubt far from it.
    """
    from scipy.optimize import least_squares  # slow to load

    log_odds = series.at_variables(variables)
    boundary_weights = weights * probabilities * (1 - probabilities) + 1e-300
    unit = max(1.0, float(np.average(np.abs(log_odds), weights=boundary_weights)))
    root_weights = np.sqrt(weights / boundary_weights.sum())

    def residuals(parameters: np.ndarray) -> np.ndarray:
        slope, shift = parameters
        return np.asarray(root_weights * (expit(slope * log_odds / unit + shift) - probabilities))

    slope, shift = least_squares(residuals, np.array([1.0, 0.0])).x
    parts = [(constant_term(), np.array([shift])), (series.terms, series.coefficients * slope / unit)]
    return series.with_terms(*summed(parts))


def _allowed_inputs(dataset: Dataset, runs: LabelledRuns) -> np.ndarray:
    """Return the inputs that vary among the runs, and that the dataset has not ruled out."""
    is_allowed = np.ptp(runs.labels.variables, axis=0) > 0
    if dataset.most_degrees is not None:
        is_allowed &= dataset.most_degrees > 0
    return np.flatnonzero(is_allowed)


def yes_or_no_candidates(regression: Regression, workspace: Workspace) -> list[Candidate]:
    """Return the candidates, with the classifier first. There are none where the usual ones serve better.

    That is so where the runs are every combination of discrete inputs, and where the user has asked for steps.
    """
    dataset = regression.dataset
    is_census = any(isinstance(part, ListedPart) and part.is_census for part in dataset.parts)
    if is_census or regression.basis in ("walsh", "learned"):
        return []
    runs = LabelledRuns.of(dataset)
    allowed = _allowed_inputs(dataset, runs)
    if not (runs.rarer_count and len(allowed)):
        return []

    rivals: list[Candidate] = []
    if runs.rarer_count >= _FEWEST_FOR_STEPS or all(marginal.discrete for marginal in dataset.inputs.marginals):
        for fitter in (sparse_series, subset_regression):
            rivals += fitter(regression, workspace, rivals)
    for rival in rivals:
        rival.stackable = False  # so that each must beat the leader alone
    return [ClassifierCandidate(regression, runs, allowed), *rivals]
