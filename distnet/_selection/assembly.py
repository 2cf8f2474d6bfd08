"""Assemble the output of a curve or field from the fits of its principal components.

A cell's prediction is ``offset + sum_k loading[k] * component[k](x)``. This module works out each cell's offset and
loadings, and measures its error against the runs' own values. So the error includes both that of the components' fits
and that of the components which were dropped. The cells are examined in strips, each of which is one task.

A *cell* is one element of the output, and a *strip* is a range of cells. The `Bundle` holds the components' series with
the loadings and the offsets. `array_errors.py` then adds the errors that no run has tested.
"""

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
from .._fitters.pca.directions import PrincipalComponents
from .._fitters.pca.strips import Strip
from .._fitters.piecewise.pooling import pooled
from .._kernels.one_thread import one_thread
from .._problem.inputs import Inputs
from .._series.brackets import bracket_rows
from .._series.bundle import Bundle
from .._series.families import Families
from .._series.series import Series
from .array_errors import ComponentData, with_local_errors
from .noise_split import NoiseSplit, error_of_the_mean, may_be_noisy, split_noise
from .validation import Selected, jump_gap

# The validation runs that are kept as examples, from which calibration learns how the cells err together.
_WANTED_EXAMPLES = 64
_FEWEST_EXAMPLES = 3
# The most values in all of those runs, which keeps a stored field small.
_EXAMPLE_VALUES = 1 << 14
# About so many cells, evenly spaced, stand for all of them in the error map.
_MAPPED_CELLS = 128
# The standard deviation of the logarithm of an error that lies between the runs on both sides of a jump, by trial.
_BRACKET_SPREAD = 0.6
# A fit whose error exceeds so many standard deviations has diverged, and is left out of the history.
_DIVERGED = 1e6


class _SharedValidation(NamedTuple):
    """The runs that every component has predicted without having seen them."""

    runs: np.ndarray  # as positions among the good runs
    weights: np.ndarray  # with a mean of 1
    predicted: np.ndarray  # (runs, components)
    corrected: np.ndarray  # the same, moved to be as far from the truth as the final series is expected to be
    example_count: int  # how many of the first runs are kept as examples
    standard_error: float  # the largest among the components' validations


def _shared_validation(
    validations: list[ValidationPredictions], good_runs: np.ndarray, directions: PrincipalComponents
) -> _SharedValidation:
    """Return the runs that the validations of all components have in common."""
    if validations:
        runs = np.sort(functools.reduce(np.intersect1d, [validation.runs for validation in validations]))
    else:
        runs = np.sort(good_runs[: len(directions.vectors)])

    weights = np.ones(len(runs))
    predicted, corrected = np.empty((2, len(runs), len(validations)))
    for k, validation in enumerate(validations):
        _, _, positions = np.intersect1d(runs, validation.runs, return_indices=True)
        common = validation.take(positions)
        weights = common.weights * (weights > 0)  # a run that one component leaves out counts for none
        predicted[:, k] = common.predicted
        corrected[:, k] = common.actual + common.correction * (common.predicted - common.actual)

    wanted_examples = max(len(directions.vectors) // 8, _WANTED_EXAMPLES)
    affordable_examples = min(wanted_examples, _EXAMPLE_VALUES // directions.cells)
    return _SharedValidation(
        runs=np.searchsorted(good_runs, runs),
        weights=weights * len(runs) / (weights.sum() or 1),
        predicted=predicted,
        corrected=corrected,
        example_count=min(len(runs), max(_FEWEST_EXAMPLES, affordable_examples)),
        standard_error=max((validation.standard_error for validation in validations), default=0.0),
    )


class _CellStatistics(NamedTuple):
    """What the runs show about some cells, in the cells' own units. A masked cell has NaN."""

    offset: np.ndarray  # (cells,)
    loadings: np.ndarray  # (components, cells)
    errors: np.ndarray  # (cells,): the root mean square residual at the validation runs
    deviations: np.ndarray  # (cells,): the standard deviation of those runs
    variations: np.ndarray  # (cells,): the variance of the squared residuals, over their squared mean
    examples: np.ndarray  # (some runs, actual and predicted, cells)
    squares_by_run: np.ndarray  # (runs,): the weighted squared residuals, summed over the cells
    relative_residuals: np.ndarray  # (some runs, some cells): absolute residuals over their cell's error

    @classmethod
    def joined(cls, strips: list["_CellStatistics"]) -> "_CellStatistics":
        """Return the statistics of all strips as one."""
        return cls(
            offset=np.concatenate([strip.offset for strip in strips]),
            loadings=np.concatenate([strip.loadings for strip in strips], axis=-1),
            errors=np.concatenate([strip.errors for strip in strips]),
            deviations=np.concatenate([strip.deviations for strip in strips]),
            variations=np.concatenate([strip.variations for strip in strips]),
            examples=np.concatenate([strip.examples for strip in strips], axis=-1),
            squares_by_run=np.sum([strip.squares_by_run for strip in strips], axis=0),
            relative_residuals=np.hstack([strip.relative_residuals for strip in strips]),
        )


def _examine(strip: Strip, directions: PrincipalComponents, validation: _SharedValidation) -> _CellStatistics:
    """Compare one strip's cells with their predictions. The runs are read in batches, centred and scaled."""
    frame = directions.frame(strip)
    run_count = len(validation.runs)
    cell_count = len(frame.offset)
    importance = (frame.scales / frame.scales.max()) ** 2
    unmasked_cells = np.flatnonzero(~np.isnan(frame.offset))
    mapped_cells = unmasked_cells[:: directions.cells // _MAPPED_CELLS + 1]

    sums = np.zeros((4, cell_count))  # of residual^2, residual^4, value and value^2
    squares_by_run = np.empty(run_count)
    examples = np.empty((validation.example_count, 2, cell_count))
    mapped_squares = np.empty((min(run_count, MOST_RUNS), len(mapped_cells)))
    with one_thread():
        for rows, values in frame.batches(strip, validation.runs):
            weights = validation.weights[rows]
            examples[rows, 0] = values[: len(examples[rows])]
            squares = (values - validation.corrected[rows] @ frame.loadings) ** 2
            mapped_squares[rows] = squares[: len(mapped_squares[rows]), mapped_cells]
            squares *= weights[:, None]
            value_sums = [weights @ values**power for power in (1, 2)]
            sums += [squares.sum(axis=0), np.sum(squares**2, axis=0), *value_sums]
            squares_by_run[rows] = squares @ importance
        examples[:, 1] = validation.predicted[: validation.example_count] @ frame.loadings

    nan_if_masked = 0 * frame.offset
    squared_errors, fourth_moments, means, mean_squares = sums / (run_count or math.nan) + nan_if_masked
    variances = np.maximum(mean_squares - means**2, 0)
    mapped_squared_errors = squared_errors[mapped_cells]
    has_error = mapped_squared_errors > 0
    return _CellStatistics(
        offset=frame.offset,
        loadings=frame.loadings * frame.scales,
        errors=np.sqrt(squared_errors) * frame.scales,
        deviations=np.sqrt(variances) * frame.scales,
        variations=fourth_moments / np.maximum(squared_errors**2, np.finfo(float).tiny) - 1,
        examples=examples * frame.scales + frame.offset,
        squares_by_run=squares_by_run,
        relative_residuals=np.sqrt(mapped_squares[:, has_error] / mapped_squared_errors[has_error]),
    )


def _history(
    components: list[Selected], validations: list[ValidationPredictions], directions: PrincipalComponents, error: float
) -> History:
    """Return the learning curve: the relative errors of fits to fewer runs.

    Each is the final relative `error`, plus in quadrature what every component erred more with so many runs.
    """
    run_counts = None
    added_squares = np.zeros(1)
    for component, validation in zip(components, validations, strict=True):
        if not component.fitted.history:
            continue
        counts, errors = np.transpose(component.fitted.history)
        if run_counts is None:
            run_counts = counts
        earlier_errors = np.interp(run_counts, counts, errors)
        added_squares = added_squares + np.maximum(earlier_errors**2 - validation.error**2, 0)
    if run_counts is None:
        return ()
    totals = np.sqrt(error**2 + added_squares / (directions.total or 1)).tolist()
    return tuple((int(count), total) for count, total in zip(run_counts, totals, strict=True) if total < _DIVERGED)


def _noise_split(bundle: Bundle, dataset: Dataset, components: list[ComponentData], errors: np.ndarray) -> NoiseSplit:
    """Split each cell's error at the validation runs into its noise and the error of its mean.

    The mean errs through the components, and through the cell's offset and loadings, which the same runs estimate.
    """
    if not may_be_noisy(dataset):
        return NoiseSplit(noise=None, errors=errors)
    component_errors = [
        error_of_the_mean(series, component.validation, component.dataset)
        for series, component in zip(bundle.components, components, strict=True)
    ]
    from_components = bundle.norms_of(np.diag(component_errors))
    from_loadings = errors * math.sqrt((1 + len(components)) / dataset.starts[-1])
    return split_noise(bundle, dataset, errors, np.hypot(from_components, from_loadings))


def _assessment(
    name: str,
    dataset: Dataset,
    validation: _SharedValidation,
    cells: _CellStatistics,
    split: NoiseSplit,
    bundle: Bundle,
    moments: Bundle,
    first_scores: np.ndarray,
) -> Assessment:
    """Return the errors at the validation runs, less their noise, and with those of jumps and of interpolation."""
    # A good series knows the model's standard deviation better than the few runs do, and theirs would include noise.
    trusts_series = (cells.errors < cells.deviations / 2) | (split.noise is not None)
    deviations = np.where(trusts_series, np.hypot(moments.deviation, split.errors), cells.deviations)
    spreads = log_spread(
        cells.variations, max(1, len(validation.runs)), missed=1.0, standard_error=validation.standard_error
    )
    evidence = Evidence(split.errors, deviations, spreads, cells.examples, first_scores)
    factors = interval_factors(cells.squares_by_run, missed=1.0, standard_error=validation.standard_error)

    jump_errors = bundle.norms_of(bracket_rows(bundle.shared, bundle.matrix))
    if np.any(jump_errors > 0):
        evidence = evidence.with_added(jump_errors, _BRACKET_SPREAD)
        factors = bracket_factors(*factors, pooled_ratio(jump_errors, evidence.errors) ** 2)
    if resampling := dataset.resampling.get(name):
        evidence = evidence._replace(errors=np.hypot(evidence.errors, resampling.errors), widths=resampling.widths)
    return Assessment.of_evidence(evidence, moments, factors)


def _in_common_functions(
    components: list[Selected], inputs: Inputs
) -> tuple[list[Series], Families, list[ValidationPredictions]]:
    """Express all components in the same families of functions. Return their series, those families and validations.

    That moves each series a little, and the distance is added in quadrature to the error of its validation.
    """
    validations = [component.validation for component in components if component.validation]
    errors = [validation.error for validation in validations]
    with one_thread():
        series, families, distances = pooled([component.fitted.series for component in components], errors, inputs)
    growths = np.hypot(1, distances / np.maximum(errors, 1e-6 * distances + 1e-300)).tolist()
    validations = [
        validation._replace(correction=validation.correction * growth)
        for validation, growth in zip(validations, growths, strict=True)
    ]
    return [component.without(inputs.fixed) for component in series], families, validations


def _mapped_tests(
    dataset: Dataset, good_runs: np.ndarray, validation: _SharedValidation, cells: _CellStatistics
) -> tuple[np.ndarray, Tests]:
    """Return the indices of the runs from which the error map is learned, and the relative errors at them."""
    rows = mapped_runs(dataset.inputs)
    runs = good_runs[validation.runs[rows]]
    has_errors = cells.relative_residuals.size > 0
    errors = cells.relative_residuals[rows] if has_errors else np.ones((len(runs), 1))
    tests = Tests(dataset.points(runs), np.zeros(len(runs)), errors, validation.weights[rows], dataset.groups_at(runs))
    return runs, tests


def assemble(
    name: str,
    dataset: Dataset,
    strips: list[Strip],
    directions: PrincipalComponents,
    kept: dict[int, tuple[Selected, Dataset]],
    tasks: Tasks,
) -> Output:
    """Return the output of a curve or field, with its errors.

    `kept` maps the index of each principal component that is kept to its fit and to the dataset of its scores.
    """
    inputs = dataset.inputs
    good_runs = dataset.good()
    fits = [selected for selected, _ in kept.values()]
    score_datasets = [scores for _, scores in kept.values()]
    first_scores = directions.vectors[:, :1].ravel()
    directions = directions.only(list(kept))

    series, families, validations = _in_common_functions(fits, inputs)
    components = [ComponentData(*pair) for pair in zip(validations, score_datasets, strict=True)]
    validation = _shared_validation(validations, good_runs, directions)
    by_strip = tasks.map("validate", [partial(_examine, strip, directions, validation) for strip in strips])
    cells = _CellStatistics.joined(by_strip)

    bundle = Bundle.of(series, families, cells.loadings, cells.offset)
    moments = stand_in(bundle, inputs)
    split = _noise_split(bundle, dataset, components, cells.errors)
    assessment = _assessment(name, dataset, validation, cells, split, bundle, moments or bundle, first_scores)

    total_indices = bundle.rough_totals(inputs.dim)
    deviation = float(np.hypot.reduce(np.nan_to_num(assessment.evidence.deviations)))
    relative_error = pooled_ratio(assessment.evidence.errors, assessment.evidence.deviations)
    gap = jump_gap(bundle.shared, dataset, fits[0]) if fits else 0.0
    history = _history(fits, validations, directions, assessment.overall.error_over_std)
    output = Output(
        name,
        bundle,
        assessment,
        moments,
        history=() if split.noise else history,  # its errors would include the noise
        selections=tuple(fit.selection for fit in fits if fit.selection),
        processes=tuple(fit.processes for fit in fits),
        coverage=Coverage.of(dataset, bundle, total_indices, deviation, gap, relative_error),
        noise=split.noise,
    )
    runs, tests = _mapped_tests(dataset, good_runs, validation, cells)
    return with_local_errors(output, dataset, components, runs, tests, total_indices)
