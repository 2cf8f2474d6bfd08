"""From components to cells: their loadings, and their errors with all that was cut off."""

import functools
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._answers.accuracy import bracket_factors, interval_factors, log_spread
from .._answers.anova import stand_in
from .._answers.arrays import ArrayOutput, Evidence, pooled_ratio
from .._answers.coverage import Coverage
from .._answers.error_map import MOST_RUNS, Tests, mapped_runs
from .._answers.noise import Noise, without_noise
from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions
from .._data.tasks import Tasks
from .._fitters.candidate import History
from .._fitters.pca.directions import Directions
from .._fitters.pca.strips import Strip
from .._fitters.piecewise.pooling import pooled
from .._kernels.one_thread import one_thread
from .._series.brackets import bracket_rows
from .._series.bundle import Bundle
from .._series.totals import rough_totals
from .array_errors import with_local_errors
from .validation import Selected, jump_gap

_EXAMPLE_VALUES, _WANTED_EXAMPLES = 1 << 14, 64  # calibration learns from them how the cells err together
_MAPPED_CELLS = 128
_BRACKET_SPREAD = 0.6  # of the logarithm of an error that lies in a jump bracket


class _Test(NamedTuple):
    """Runs that every component has predicted without having seen them."""

    runs: np.ndarray  # as places among the good ones
    weights: np.ndarray  # with a mean of 1
    predicted: np.ndarray  # (runs, components)
    expected: np.ndarray  # the same, as far from the truth as the final series can be expected to be
    shown: int


def _test_of(validations: list[ValidationPredictions], good: np.ndarray, runs: int, cells: int) -> _Test:
    places = [np.searchsorted(good, each.runs) for each in validations]
    common = np.sort(functools.reduce(np.intersect1d, places)) if places else np.arange(runs)
    weights, (predicted, expected) = np.ones(len(common)), np.empty((2, len(common), len(validations)))
    for k, (each, own) in enumerate(zip(validations, places, strict=True)):
        rows = np.intersect1d(common, own, return_indices=True)[2]
        predicted[:, k], weights = each.predicted[rows], each.weights[rows] * (weights > 0)
        expected[:, k] = each.actual[rows] + each.correction * (each.predicted - each.actual)[rows]
    shown = min(len(common), max(3, min(max(runs // 8, _WANTED_EXAMPLES), _EXAMPLE_VALUES // cells)))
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


def _history(components: list[Selected], errors: list[float], directions: Directions, error: float) -> History:
    """With fewer runs, each component adds what it was worse then."""
    pairs = zip(components, errors, strict=True)
    curves = [(np.array(each.fitted.history), final**2) for each, final in pairs if each.fitted.history]
    sizes = curves[0][0][:, 0] if curves else np.empty(0)
    added = sum((np.maximum(np.interp(sizes, *curve.T) ** 2 - final, 0) for curve, final in curves), 0 * sizes)
    totals = np.sqrt(error**2 + added / (directions.total or 1))
    return tuple((int(size), own) for size, own in zip(sizes, totals.tolist(), strict=True) if own < 1e6)


def assemble(
    name: str,
    dataset: Dataset,
    strips: list[Strip],
    directions: Directions,
    kept: dict[int, tuple[Selected, Dataset]],
    tasks: Tasks,
) -> ArrayOutput:
    """Each component has its validation predictions, and the dataset of its scores."""
    inputs, good, components = dataset.inputs, dataset.good(), [each for each, _ in kept.values()]
    leading, directions = directions.vectors[:, :1].ravel(), directions.only(list(kept))
    validations = [each.validation for each in components if each.validation]
    before = [each.error for each in validations]
    with one_thread():
        series, families, moved = pooled([each.fitted.series for each in components], before, inputs)
    growths = np.hypot(1, moved / np.maximum(before, 1e-6 * moved + 1e-300)).tolist()
    validations = [own._replace(correction=own.correction * by) for own, by in zip(validations, growths, strict=True)]
    test = _test_of(validations, good, len(directions.vectors), directions.cells)
    parts = tasks.map("validate", [partial(_examine, each, directions, test) for each in strips])
    squares = np.sum([part.squares for part in parts], axis=0)
    offset, loadings, errors, seen, variations, examples = (
        np.concatenate(each, axis=-1) for each in list(zip(*parts, strict=True))[:-2]
    )
    rows = mapped_runs(inputs)
    ratios = np.hstack([part.ratios for part in parts])[rows]
    del parts
    bundle = Bundle.of([each.without(inputs.fixed) for each in series], families, loadings, offset)
    moments = stand_in(bundle, inputs)
    # A good series knows the model's deviation better than the few runs do.
    deviations = np.where(errors < seen / 2, np.hypot((moments or bundle).deviation, errors), seen)
    standard_error = max((each.standard_error for each in validations), default=0.0)
    spreads = log_spread(variations, max(1, len(test.runs)), 1.0, standard_error)
    factors = interval_factors(squares, 1.0, standard_error)
    errors = errors * without_noise(dataset.repeats, errors)
    brackets = bundle.norms_of(bracket_rows(bundle.shared, bundle.matrix))
    if np.any(brackets > 0):
        errors = np.hypot(errors, brackets)
        own = (brackets / np.maximum(errors, np.finfo(float).tiny)) ** 2
        spreads = np.sqrt((1 - own) * spreads**2 + own * _BRACKET_SPREAD**2)
        low, high = bracket_factors(*factors, pooled_ratio(brackets, errors) ** 2)
        factors = float(low), float(high)
    if resampling := dataset.resampling.get(name):
        errors = np.hypot(errors, resampling.errors)
    evidence = Evidence(errors, deviations, spreads, examples, leading)
    shares = rough_totals(bundle.terms, bundle.matrix, inputs.dim)
    gap = jump_gap(bundle.shared, dataset, components[0]) if components else 0.0
    deviation = float(np.hypot.reduce(np.nan_to_num(deviations)))
    output = ArrayOutput(
        name,
        bundle,
        evidence,
        factors,
        stand_in=moments,
        selections=tuple(each.selection for each in components if each.selection),
        processes=tuple(each.processes for each in components),
        coverage=Coverage.of(dataset, shares, deviation, gap, pooled_ratio(errors, deviations)),
        noise=dataset.repeats and Noise.of(dataset.repeats),
        widths=resampling.widths if resampling else None,
    )
    history = _history(components, [each.error for each in validations], directions, output.accuracy.error_over_std)
    ratios = ratios if ratios.size else np.ones((len(ratios), 1))  # the cells looked at have no error
    runs = good[test.runs[rows]]
    tests = Tests(dataset.points(runs), np.zeros(len(ratios)), ratios, test.weights[rows], dataset.groups_at(runs))
    scores = [(own, column) for own, (_, column) in zip(validations, kept.values(), strict=True)]
    return with_local_errors(replace(output, history=history), dataset, scores, runs, tests)
