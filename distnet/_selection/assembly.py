"""From components to cells: their loadings, and their errors with all that was cut off."""

import functools
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.folds import ValidationPredictions
from .._data.tasks import Tasks
from .._emulators.series.accuracy import bracket_factors, interval_factors, log_spread
from .._emulators.series.anova import stand_in
from .._emulators.series.coverage import Coverage
from .._emulators.series.error_map import MOST_RUNS, Tests, mapped_runs
from .._emulators.series.output import Assessment, Evidence, Output, pooled_ratio
from .._fitters.candidate import History
from .._fitters.pca.directions import Directions
from .._fitters.pca.strips import Strip
from .._fitters.piecewise.pooling import pooled
from .._kernels.one_thread import one_thread
from .._series.brackets import bracket_rows
from .._series.bundle import Bundle
from .array_errors import Scores, with_local_errors
from .noise_split import NoiseSplit, error_of_the_mean, may_be_noisy, split_noise
from .validation import Selected, jump_gap

_WANTED_EXAMPLES = 64  # runs from which calibration learns how the cells err together
_EXAMPLE_VALUES = 1 << 14  # the most cells in all of those runs, which keeps a stored field small
_MAPPED_CELLS = 128
_BRACKET_SPREAD = 0.6  # of the logarithm of an error that lies in a jump bracket


class _Test(NamedTuple):
    """Runs that every component has predicted without having seen them."""

    runs: np.ndarray  # as places among the good ones
    weights: np.ndarray  # with a mean of 1
    predicted: np.ndarray  # (runs, components)
    expected: np.ndarray  # the same, as far from the truth as the final series can be expected to be
    shown: int  # how many of them are kept as examples
    standard_error: float  # the largest among the components' validations


def _test_of(validations: list[ValidationPredictions], good: np.ndarray, directions: Directions) -> _Test:
    """Return the runs that the validations of all components have in common."""
    tested = [validation.runs for validation in validations] or [good[: len(directions.vectors)]]
    runs = np.sort(functools.reduce(np.intersect1d, tested))
    weights = np.ones(len(runs))
    predicted, expected = np.empty((2, len(runs), len(validations)))
    for k, validation in enumerate(validations):
        common = validation.take(np.intersect1d(runs, validation.runs, return_indices=True)[2])
        weights = common.weights * (weights > 0)
        predicted[:, k] = common.predicted
        expected[:, k] = common.actual + common.correction * (common.predicted - common.actual)
    weights = weights * len(runs) / (weights.sum() or 1)
    wanted = min(max(len(directions.vectors) // 8, _WANTED_EXAMPLES), _EXAMPLE_VALUES // directions.cells)
    standard_error = max((validation.standard_error for validation in validations), default=0.0)
    return _Test(
        np.searchsorted(good, runs), weights, predicted, expected, min(len(runs), max(3, wanted)), standard_error
    )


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


def _history(
    components: list[Selected], validations: list[ValidationPredictions], directions: Directions, error: float
) -> History:
    """Return the errors of fits to fewer runs: the final ``error``, and what each component was worse then."""
    curves = [
        (np.transpose(component.fitted.history), validation.error)
        for component, validation in zip(components, validations, strict=True)
        if component.fitted.history
    ]
    if not curves:
        return ()
    (counts, _), _ = curves[0]
    added = sum(np.maximum(np.interp(counts, *curve) ** 2 - final**2, 0) for curve, final in curves)
    totals = np.sqrt(error**2 + added / (directions.total or 1))
    return tuple((int(count), total) for count, total in zip(counts, totals.tolist(), strict=True) if total < 1e6)


def _joined(parts: list[_Findings]) -> _Findings:
    """Return the findings of all strips as one."""
    *by_cell, squares, ratios = zip(*parts, strict=True)
    fields = [np.concatenate(strips, axis=-1) for strips in by_cell]
    return _Findings._make([*fields, np.sum(squares, axis=0), np.hstack(ratios)])


def _split(bundle: Bundle, dataset: Dataset, scores: Scores, errors: np.ndarray) -> NoiseSplit:
    """Split each cell's error at the validation runs into its noise and the error of its mean.

    The latter is that of the components, and that of the cell's offset and loadings, which the runs give too.
    """
    if not may_be_noisy(dataset):
        return NoiseSplit(None, errors)
    pairs = zip(bundle.components, scores, strict=True)
    by_component = [error_of_the_mean(component, *score) for component, score in pairs]
    in_loadings = errors * math.sqrt((1 + len(scores)) / dataset.starts[-1])
    return split_noise(bundle, dataset, errors, np.hypot(bundle.norms_of(np.diag(by_component)), in_loadings))


def _assessed(
    name: str,
    dataset: Dataset,
    test: _Test,
    findings: _Findings,
    split: NoiseSplit,
    bundle: Bundle,
    moments: Bundle,
    scores: np.ndarray,
) -> Assessment:
    """Return the errors at the validation runs, less their noise, and with those of jumps and of interpolation."""
    errors = findings.errors
    # A good series knows the model's deviation better than the few runs do, and theirs would include any noise.
    is_good = (errors < findings.deviations / 2) | (split.noise is not None)
    deviations = np.where(is_good, np.hypot(moments.deviation, split.errors), findings.deviations)
    spreads = log_spread(findings.variations, max(1, len(test.runs)), 1.0, test.standard_error)
    evidence = Evidence(split.errors, deviations, spreads, findings.examples, scores)
    factors = interval_factors(findings.squares, 1.0, test.standard_error)
    brackets = bundle.norms_of(bracket_rows(bundle.shared, bundle.matrix))
    if np.any(brackets > 0):
        evidence = evidence.with_added(brackets, _BRACKET_SPREAD)
        factors = bracket_factors(*factors, pooled_ratio(brackets, evidence.errors) ** 2)
    if resampling := dataset.resampling.get(name):
        evidence = evidence._replace(errors=np.hypot(evidence.errors, resampling.errors), widths=resampling.widths)
    return Assessment.of_evidence(evidence, moments, factors)


def assemble(
    name: str,
    dataset: Dataset,
    strips: list[Strip],
    directions: Directions,
    kept: dict[int, tuple[Selected, Dataset]],
    tasks: Tasks,
) -> Output:
    """Return the output of a curve or field. Each ``kept`` component has its fit, and the dataset of its scores."""
    inputs = dataset.inputs
    good = dataset.good()
    components = [selected for selected, _ in kept.values()]
    first_scores = directions.vectors[:, :1].ravel()
    directions = directions.only(list(kept))

    # Giving all components the same functions moves each a little, which adds to its error.
    validations = [component.validation for component in components if component.validation]
    before = [validation.error for validation in validations]
    with one_thread():
        series, families, moved = pooled([component.fitted.series for component in components], before, inputs)
    growths = np.hypot(1, moved / np.maximum(before, 1e-6 * moved + 1e-300)).tolist()
    validations = [
        validation._replace(correction=validation.correction * growth)
        for validation, growth in zip(validations, growths, strict=True)
    ]

    test = _test_of(validations, good, directions)
    findings = _joined(tasks.map("validate", [partial(_examine, strip, directions, test) for strip in strips]))
    bundle = Bundle.of([one.without(inputs.fixed) for one in series], families, findings.loadings, findings.offset)
    moments = stand_in(bundle, inputs)
    scores = [(validation, column) for validation, (_, column) in zip(validations, kept.values(), strict=True)]
    split = _split(bundle, dataset, scores, findings.errors)
    assessment = _assessed(name, dataset, test, findings, split, bundle, moments or bundle, first_scores)
    totals = bundle.rough_totals(inputs.dim)
    deviation = float(np.hypot.reduce(np.nan_to_num(assessment.evidence.deviations)))
    relative_error = pooled_ratio(assessment.evidence.errors, assessment.evidence.deviations)
    gap = jump_gap(bundle.shared, dataset, components[0]) if components else 0.0
    history = _history(components, validations, directions, assessment.overall.error_over_std)
    output = Output(
        name,
        bundle,
        assessment,
        moments,
        history=() if split.noise else history,
        selections=tuple(component.selection for component in components if component.selection),
        processes=tuple(component.processes for component in components),
        coverage=Coverage.of(dataset, bundle, totals, deviation, gap, relative_error),
        noise=split.noise,
    )

    rows = mapped_runs(inputs)
    runs = good[test.runs[rows]]
    ratios = findings.ratios[rows] if findings.ratios.size else np.ones((len(runs), 1))  # no mapped cell has an error
    tests = Tests(dataset.points(runs), np.zeros(len(runs)), ratios, test.weights[rows], dataset.groups_at(runs))
    return with_local_errors(output, dataset, scores, runs, tests, totals)
