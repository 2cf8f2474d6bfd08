"""Shorten a series for export, by dropping its smallest terms until their error reaches a tolerance.

An output's series is a `Bundle`. Its elements, the *cells*, are ``offset + terms(x) @ matrix @ loadings``, and single
entries of the matrix are dropped. If the terms are orthonormal, dropping the entries ``D`` adds to cell ``c`` the
error::

    |D @ loadings[:, c]|,  which is `Bundle.norms_of(D)`

Otherwise the error is measured on a sample. Those are the outputs that have a *stand-in*, a second series for their
moments: for correlated inputs, after `Surrogate.given`, with directions, or with the *link* that makes a probability of
a yes-or-no output's series.

A *direction* is a weighted sum of polynomials of many inputs, and those weights outnumber the terms. So *features* are
dropped too, each of which is one polynomial of one input, with its weight in every direction.
"""

import bisect
import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._emulators.series.output import Output
from .._problem.inputs import Inputs
from .._series.bundle import Bundle
from .._series.directions import Effect
from .._series.families import Family
from .._series.ridge import RidgeSeries
from .samples import WeightedSample

_SAMPLING_MARGIN = 0.8  # the share of the tolerance that is used where the error is only estimated, by trial


class PrunedSeries(NamedTuple):
    """What is left of a series, and the error that the loss adds, as a share of the standard deviation."""

    series: Bundle
    added_error: float


def _cell_weights(output: Output, by_cell: bool) -> np.ndarray:
    """Return the ``(cells,)`` factors that turn errors into shares of a standard deviation.

    With ``by_cell`` that is each cell's own. Otherwise it is the standard deviation of all cells together, in which
    each counts by the stretch of its axis that it stands for.
    """
    deviations = output.moments.deviation
    if by_cell:
        return 1 / np.where(deviations > 0, deviations, np.inf)
    weights = np.where(np.isnan(deviations), 0, output.evidence.weights)
    return weights / (np.hypot.reduce(np.nan_to_num(deviations) * weights) or np.inf)


def _feature_sizes(bundle: Bundle, term_sizes: np.ndarray) -> np.ndarray:
    """Guess the error from dropping each feature, in the order of the effects. It only serves to rank them.

    That error is about the weight times the profile's slope. In Hermite polynomials, the mean square of a slope is the
    sum of the squared coefficients, each times its degree.
    """
    series = bundle.shared
    if not isinstance(series, RidgeSeries):
        return np.zeros(0)
    terms = series.terms
    count = series.directions.count
    squared_slopes = np.bincount(terms.inputs, term_sizes[terms.owners] ** 2 * terms.values, series.dim + count)
    weights = np.vstack([np.zeros((0, count)), *(effect.weights for effect in series.directions.effects)])
    return np.asarray(np.sqrt(weights**2 @ squared_slopes[series.dim :]))


def _without_features(bundle: Bundle, is_dropped: np.ndarray) -> Bundle:
    """Return a plain bundle of the same terms, whose directions lack these features."""
    series = bundle.shared
    assert isinstance(series, RidgeSeries)
    effects = []
    start = 0
    for j, family, weights in series.directions.effects:
        is_kept = ~is_dropped[start : start + len(weights)]
        start += len(weights)
        if is_kept.any():
            degree = np.flatnonzero(is_kept)[-1] + 1
            kept_weights = weights[:degree] * is_kept[:degree, None]
            effects.append(Effect(j, Family(family.variable, family.recurrence[:degree]), kept_weights))
    shared = RidgeSeries.of(series.extended, replace(series.directions, effects=tuple(effects)))
    return Bundle(shared, bundle.matrix, bundle.loadings, bundle.offset)


def _component_samples(bundle: Bundle, inputs: Inputs, sample: WeightedSample) -> np.ndarray:
    """Return the ``(n, components)`` values, scaled so that they can take the place of orthonormal coefficients."""
    values = [component.values(inputs, sample.points) * np.sqrt(sample.weights) for component in bundle.components]
    return np.asarray(np.transpose(values) / np.sqrt(len(sample.points)))


def pruned(inputs: Inputs, output: Output, tolerance: float, sample: WeightedSample, *, by_cell: bool) -> PrunedSeries:
    """Return the series without its smallest coefficients, and the error that this adds.

    The error is the root mean square over the standard deviation: of all cells together, or ``by_cell`` of the worst.
    For orthonormal terms it follows exactly from the coefficients, by Parseval's identity. For others it is
    estimated on the `sample`.
    """
    bundle = output.series
    weights = _cell_weights(output, by_cell)
    component_sizes = np.hypot.reduce(np.nan_to_num(bundle.loadings) * weights, axis=1)
    sizes = np.abs(bundle.matrix) * component_sizes  # (terms, components)
    droppable = np.flatnonzero((bundle.matrix != 0) & bundle.terms.varying[:, None])  # the constant term stays
    feature_sizes = _feature_sizes(bundle, np.hypot.reduce(sizes, axis=1))
    smallest_first = np.argsort(np.append(sizes.flat[droppable], feature_sizes), kind="stable")

    def masks_of_smallest(count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return which entries of the matrix, and which features, are among the `count` smallest of both."""
        is_small = np.zeros(len(smallest_first), bool)
        is_small[smallest_first[:count]] = True
        entries = np.zeros(bundle.matrix.shape, bool)
        entries.flat[droppable] = is_small[: len(droppable)]
        return entries, is_small[len(droppable) :]

    def without_smallest(count: int) -> Bundle:
        entries, features = masks_of_smallest(count)
        kept = bundle.keeping(~entries)
        return kept.like(_without_features(kept, features)) if features.any() else kept

    @functools.cache
    def whole_samples() -> np.ndarray:
        return _component_samples(bundle, inputs, sample)

    def error_of_dropping(count: int) -> float:
        if bundle.link:
            changes = without_smallest(count).values(inputs, sample.points) - bundle.values(inputs, sample.points)
            return float(np.sqrt(np.mean(changes**2 * sample.weights[:, None])) * weights[0])
        entries, features = masks_of_smallest(count)
        dropped = np.where(entries, bundle.matrix, 0)
        if features.any():  # the terms that stay have changed too
            kept = _without_features(bundle.with_matrix(bundle.matrix - dropped), features)
            dropped = whole_samples() - _component_samples(kept, inputs, sample)
        elif output.stand_in:  # the terms are not orthonormal
            dropped = _component_samples(bundle.with_matrix(dropped), inputs, sample)
        cell_errors = np.nan_to_num(bundle.norms_of(dropped)) * weights
        return float(cell_errors.max() if by_cell else np.hypot.reduce(cell_errors))

    allowed = tolerance * (_SAMPLING_MARGIN if output.stand_in else 1)
    # Bisection takes the error to rise with the count. A sampled one need not, so more terms may be kept than is
    # necessary. The count that is found has itself been tested, unless it is 0.
    count = bisect.bisect_right(range(1, len(smallest_first) + 1), allowed, key=error_of_dropping)
    return PrunedSeries(without_smallest(count), error_of_dropping(count))
