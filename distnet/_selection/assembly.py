"""From components to cells: their loadings, and their errors with all that was cut off."""

import functools
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._answers.accuracy import bracket_factors, interval_factors, log_spread
from .._answers.anova import stand_in
from .._answers.arrays import ArrayOutput, Evidence, History, pooled_ratio
from .._answers.error_map import MOST_RUNS, Tests, map_errors
from .._answers.judging import PointsAt, mapped_runs, rough_totals
from .._data.sample import Tasks
from .._fitters.pca.directions import Directions
from .._fitters.pca.strips import Strip
from .._fitters.pca.truncation import Component
from .._fitters.piecewise.pooling import pooled
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs
from .._series.brackets import bracket_rows
from .._series.bundle import Bundle
from .._series.families import Families

_EXAMPLE_VALUES = 1 << 14
_MAPPED_CELLS = 128
_BRACKET_SPREAD = 0.6  # of the logarithm of an error that lies in a jump bracket


class _Test(NamedTuple):
    """Runs that every component has predicted without having seen them."""

    runs: np.ndarray
    weights: np.ndarray  # with a mean of 1
    predicted: np.ndarray  # (runs, components)
    expected: np.ndarray  # the same, as far from the truth as the final series can be expected to be
    shown: int


def _test_of(components: list[Component], runs: int, cells: int) -> _Test:
    validations = [each.validation for each in components]
    places = [np.asarray(validation.places) for validation in validations]
    common = np.sort(functools.reduce(np.intersect1d, places)) if places else np.arange(min(runs, 1024))
    weights, (predicted, expected) = np.ones(len(common)), np.empty((2, len(common), len(validations)))
    for k, (validation, own) in enumerate(zip(validations, places, strict=True)):
        rows = np.intersect1d(common, own, return_indices=True)[2]
        predicted[:, k], weights = validation.predicted[rows], validation.weights[rows] * (weights > 0)
        expected[:, k] = validation.actual[rows] + validation.factor * (validation.predicted - validation.actual)[rows]
    shown = min(len(common), max(3, min(runs // 8, _EXAMPLE_VALUES // cells)))
    return _Test(common, weights * len(common) / (weights.sum() or 1), predicted, expected, shown)


class _Findings(NamedTuple):
    """Of a strip. All but the last two have the cells as their last axis."""

    offset: np.ndarray
    loadings: np.ndarray
    errors: np.ndarray
    deviations: np.ndarray
    variations: np.ndarray
    examples: np.ndarray
    squares: np.ndarray  # by run
    ratios: np.ndarray  # (some runs, some cells): the errors over their cell's root mean square


def _examine(strip: Strip, directions: Directions, test: _Test) -> _Findings:
    frame, count = directions.frame(strip), len(test.runs)
    sums, by_run = np.zeros((4, len(frame.offset))), np.empty(count)
    examples, importance = np.empty((test.shown, 2, len(frame.offset))), (frame.scales / frame.scales.max()) ** 2
    live = np.flatnonzero(~np.isnan(frame.offset))
    mapped = live[:: directions.cells // _MAPPED_CELLS + 1]
    ratios = np.empty((min(count, MOST_RUNS), len(mapped)))
    with one_thread():
        for rows, values in frame.batches(strip, test.runs):
            examples[rows, 0] = values[: len(examples[rows])]
            squares = (values - test.expected[rows] @ frame.loadings) ** 2
            ratios[rows] = squares[: len(ratios[rows]), mapped]
            squares *= test.weights[rows, None]
            sums += [squares.sum(axis=0), np.sum(squares**2, axis=0), *(test.weights[rows] @ values**n for n in (1, 2))]
            by_run[rows] = squares @ importance
        examples[:, 1] = test.predicted[: test.shown] @ frame.loadings
    second, fourth, mean, square = sums / (count or math.nan) + 0 * frame.offset
    variations = fourth / np.maximum(second**2, np.finfo(float).tiny) - 1
    errors, deviations = np.sqrt([second, np.maximum(square - mean**2, 0)]) * frame.scales
    loadings, examples = frame.loadings * frame.scales, examples * frame.scales + frame.offset
    ratios = np.sqrt(ratios[:, second[mapped] > 0] / second[mapped][second[mapped] > 0])
    return _Findings(frame.offset, loadings, errors, deviations, variations, examples, by_run, ratios)


def _history(components: list[Component], directions: Directions, error: float) -> History:
    """With fewer runs, each component adds what it was worse then."""
    curves = [(np.array(each.history), each.squared_error) for each in components if each.history]
    sizes = curves[0][0][:, 0] if curves else np.empty(0)
    added = sum((np.maximum(np.interp(sizes, *curve.T) ** 2 - final, 0) for curve, final in curves), 0 * sizes)
    errors = np.sqrt(error**2 + added / (directions.total or 1))
    return tuple((int(size), own) for size, own in zip(sizes, errors.tolist(), strict=True) if own < 1e6)


def _in_shared_families(components: list[Component], inputs: Inputs) -> tuple[list[Component], Families]:
    errors = [math.sqrt(each.squared_error) for each in components]
    with one_thread():
        parts, families, moved = pooled([each.series for each in components], errors, inputs)
    growths = np.hypot(1, moved / np.maximum(errors, 1e-6 * moved + 1e-300))
    return [
        Component(series, each.validation._replace(factor=each.validation.factor * growth), each.history)
        for series, each, growth in zip(parts, components, growths.tolist(), strict=True)
    ], families


def assemble(
    name: str,
    inputs: Inputs,
    strips: list[Strip],
    directions: Directions,
    kept: dict[int, Component],
    points_at: PointsAt,
    tasks: Tasks,
) -> ArrayOutput:
    components, families = _in_shared_families(list(kept.values()), inputs)
    test = _test_of(components, len(directions.vectors), directions.cells)
    parts = tasks.map("validate", [partial(_examine, each, directions.only(list(kept)), test) for each in strips])
    squares = np.sum([part.squares for part in parts], axis=0)
    offset, loadings, errors, seen, variations, examples = (
        np.concatenate(each, axis=-1) for each in list(zip(*parts, strict=True))[:-2]
    )
    rows = mapped_runs(inputs)
    ratios = np.hstack([part.ratios for part in parts])[rows]
    del parts
    bundle = Bundle.of([each.series.without(inputs.fixed) for each in components], families, loadings, offset)
    moments = stand_in(bundle, inputs)
    # A good series knows the model's deviation better than the few runs do.
    deviations = np.where(errors < seen / 2, np.hypot((moments or bundle).deviation, errors), seen)
    standard_error = max((each.validation.standard_error for each in components), default=0.0)
    spreads = log_spread(variations, max(1, len(test.runs)), 1.0, standard_error)
    factors, brackets = (
        interval_factors(squares, 1.0, standard_error),
        bundle.norms_of(bracket_rows(bundle.shared, bundle.matrix)),
    )
    if np.any(brackets > 0):
        errors = np.hypot(errors, brackets)
        own = (brackets / np.maximum(errors, np.finfo(float).tiny)) ** 2
        spreads = np.sqrt((1 - own) * spreads**2 + own * _BRACKET_SPREAD**2)
        low, high = bracket_factors(*factors, pooled_ratio(brackets, errors) ** 2)
        factors = float(low), float(high)
    evidence = Evidence(errors, deviations, spreads, examples, directions.vectors[:, :1].ravel())
    output = ArrayOutput(name, bundle, evidence, factors, stand_in=moments)
    error, shares = output.accuracy.error_over_std, rough_totals(bundle.terms, bundle.matrix, inputs.dim)
    ratios = ratios if ratios.size else np.ones((len(ratios), 1))  # the cells looked at have no error
    tests = Tests(points_at(test.runs[rows]), np.zeros(len(ratios)), ratios, test.weights[rows])
    error_map = map_errors(inputs, tests, shares, 1 / max(error, 1e-17))
    return replace(output, error_map=error_map, history=_history(components, directions, error))
