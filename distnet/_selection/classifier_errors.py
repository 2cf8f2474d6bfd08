"""From the selected fit of a yes-or-no output to an output that knows its error.

Only the few runs next to the boundary are ever misclassified, so tests alone say little. The classifier's own posterior
gives the error over all inputs, and the tests correct it as far as they can.

The *link* turns the series into a probability. It is logistic for a classifier's log-odds, and a clip to [0, 1] for a
series of the zeros and ones. An output is *random* if runs at one point may differ. The `Coverage` lists the regions
without a run, in which intervals gain a half-width, the *allowance*.
"""

import math
from dataclasses import replace

import numpy as np

from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions
from .._emulators.noise.noise import Noise
from .._emulators.series.accuracy import ErrorFigures, Extrapolation, factors_of
from .._emulators.series.coverage import Coverage
from .._emulators.series.output import Output
from .._emulators.series.sampled_anova import MOMENT_POINTS
from .._emulators.series.shares import ShareError
from .._emulators.series.yes_or_no import ClassifierErrors, classified, clipped, linked_moments
from .._fitters.candidate import Classification
from .._series.link import Link
from .._series.linked_cell import LinkedCell
from .noise_split import may_be_noisy
from .validation import Selected, on_held_out, validated

# Unless a comment derives it, each number below was chosen by trial.

# The posterior counts as much as tests whose squared errors add up to this, which is about so many misclassified runs.
_PRIOR_MISSES = 2.0
# The standard deviation of the logarithm of the posterior's own error figure.
_POSTERIOR_SPREAD = 0.2
# The interval for the mean is so many times as wide as the posterior's, whose parameters are only estimates.
_MEAN_MARGIN = 1.15
# An output looks random if its true probability would be known to within this share of a run's variance.
_LOOKS_RANDOM = 0.2
# The angle by which sampling may turn the probability toward one input or away from it. It is added to
# `Extrapolation.turn`, which widens the intervals of Sobol' indices.
_SAMPLING_TURN = 0.02
# The tested runs that are kept for plots.
_KEPT_PAIRS = 1024


def _validation_of(selected: Selected, dataset: Dataset, link: Link) -> ValidationPredictions:
    """Return the probabilities at runs that the fit has not seen."""
    if selected.validation:
        return selected.validation
    held_out = on_held_out(selected.fitted, dataset)
    return held_out._replace(predicted=link.probability(held_out.predicted))


def _error_against_runs(classification: Classification, tests: ValidationPredictions) -> tuple[float, float]:
    """Return the root mean square distance to a run's 0 or 1, and the standard deviation of its logarithm.

    The posterior's own figure is scaled by the ratio of the Brier score at the tests to the score that their predicted
    probabilities expect. Both get a prior count, so that a few misclassified runs cannot swing the ratio.
    """
    observed_score = float(tests.weights @ (tests.actual - tests.predicted) ** 2) + _PRIOR_MISSES
    expected_score = float(tests.weights @ (tests.predicted * (1 - tests.predicted))) + _PRIOR_MISSES
    error = math.sqrt(classification.run_variance * observed_score / expected_score + classification.distance**2)
    # A count of n misses has the relative standard deviation 1 / sqrt(n), and its root has half of that.
    return error, math.hypot(0.5 / math.sqrt(observed_score), _POSTERIOR_SPREAD / 3)


def _with_gaps(accuracy: ErrorFigures, coverage: Coverage, dataset: Dataset, mean_margin: float) -> ErrorFigures:
    """Add the allowances for regions without a run, and give the mean's interval the half-width `mean_margin`.

    That is in standard deviations. The errors of a smooth probability are alike over wide regions, so they average out
    less than the runs suggest. The effective sample size is therefore lowered until it gives that half-width.
    """
    allowance = coverage.overall(dataset.inputs)
    effective_runs = (ShareError.of(accuracy, 1).shift / (_MEAN_MARGIN * mean_margin + 1e-300)) ** 2
    extrapolation = Extrapolation(
        telling=int(np.clip(effective_runs, 1, dataset.independent_runs)),
        shift=allowance.mean + 1 / math.sqrt(MOMENT_POINTS),
        turn=allowance.root_mean_square + _SAMPLING_TURN,
    )
    return replace(accuracy, extrapolation=extrapolation)


def _classifier_output(name: str, selected: Selected, dataset: Dataset, link: Link) -> Output:
    """Return the output whose series is the classifier's log-odds.

    For a random output, the error is the distance to the true probability. For any other, it is that to a run's 0 or 1.
    """
    classification = selected.fitted.classification
    assert classification
    inputs = dataset.inputs
    cell = LinkedCell(selected.fitted.series.without(inputs.fixed), link)
    moments = linked_moments(cell, inputs)
    mean = moments.mean.item()
    tests = _validation_of(selected, dataset, link)

    probability_error = math.sqrt(classification.probability_variance + classification.distance**2)
    probability_deviation = math.hypot(moments.deviation.item(), probability_error)
    error_if_random = None
    if link.is_random:
        error = probability_error
        spread = _POSTERIOR_SPREAD
        deviation = probability_deviation
    else:
        error, spread = _error_against_runs(classification, tests)
        deviation = max(math.sqrt(mean * (1 - mean)), 1e-100)
        if dataset.noisy is None and probability_error**2 < _LOOKS_RANDOM * error**2:
            error_if_random = probability_error / probability_deviation

    low_factor, high_factor = map(float, factors_of(spread))
    pairs = np.column_stack([tests.actual, tests.predicted])[:_KEPT_PAIRS]
    accuracy = ErrorFigures(error / math.hypot(mean, deviation), error / deviation, low_factor, high_factor, pairs)
    total_indices = moments.rough_totals(inputs.dim)
    coverage = Coverage.of(dataset, cell, total_indices, deviation, jump_gap=0.0, error=accuracy.error_over_std)
    accuracy = _with_gaps(accuracy, coverage, dataset, classification.share_reach / deviation)
    scale = error / math.sqrt(classification.run_variance + 1e-300)
    return replace(
        classified(name, cell, moments, accuracy),
        error_map=ClassifierErrors(cell, scale, error_if_random),
        selections=(selected.selection,) if selected.selection else (),
        processes=(None,),
        coverage=coverage,
        noise=Noise.of_answers(mean, moments.variance.item(), dataset.independent_runs) if link.is_random else None,
    )


def validated_yes_or_no(name: str, selected: Selected, dataset: Dataset) -> Output:
    """Return the output of a scalar whose runs are all 0 or 1. Its values are the probability of a 1."""
    is_random = may_be_noisy(dataset)
    if selected.fitted.classification:
        return _classifier_output(name, selected, dataset, Link("logistic", is_random))
    return clipped(validated(name, selected, dataset), Link("clip", is_random), dataset.inputs)
