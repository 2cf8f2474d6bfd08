"""Fit one scalar: gather the candidates, select among them, and train the chosen ones on all runs.

A *candidate* is one way to fit, such as a sparse polynomial or a Gaussian process. The selection gives each a weight,
and the result is always one series:

- If one series has all the weight, it is the result as it stands.
- Otherwise the weighted sum is *distilled*: a series is fitted to its predictions at many points.

The error is later measured at held-out runs if the dataset has any. If not, the predictions of the cross-validation go
with the result.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.dataset import MOST_CROSS_VALIDATED
from .._data.folds import LIGHT_ROWS, TASK_ROWS, folds_of
from .._data.tasks import InPlace, Workspace
from .._emulators.series.selection import Selection
from .._errors import ModelError
from .._fitters.candidate import Candidate, Fitted, Fitter, Predictor, Processes, Regression
from .._fitters.directions.fitter import learned_directions
from .._fitters.gp.fitter import gaussian_processes
from .._fitters.gp.wider import wider_processes
from .._fitters.linear import ridge_regression
from .._fitters.series import sparse_series
from .._fitters.subset.fitter import subset_regression
from .between_levels import on_logarithms, smoothed
from .classification import yes_or_no_candidates
from .cross_validation import CrossValidation
from .distillation import distilled_sum
from .noise_split import may_be_noisy
from .noisy_mean import weighed_by_noise
from .rule import reconsidered, select
from .validation import Selected, on_held_out

FITTERS: list[Fitter] = [
    sparse_series,
    subset_regression,
    learned_directions,
    gaussian_processes,
    wider_processes,
    ridge_regression,
]

# No fit is made to fewer points with a value.
FEWEST_POINTS = 10
# A fit in the logarithms of some inputs must have less than this share of the ordinary fit's error (by trial).
_CLEAR_MARGIN = 0.8
Trained = dict[str, Fitted | Predictor]


def _trained(chosen: list[Candidate], validation: CrossValidation | None, workspace: Workspace) -> Trained:
    """Train the candidates on all runs. Several are a task each, and one alone has the workers to itself."""
    scores = validation.scores if validation else {}
    jobs = {}
    for candidate in chosen:
        folds = scores[candidate.name].folds if scores else []
        jobs[candidate.name] = partial(candidate.train, folds)
    if validation is None or len(jobs) == 1:
        return {name: job(workspace) for name, job in jobs.items()}
    is_light = len(validation.rows.runs) <= LIGHT_ROWS
    fits = validation.tasks.map("train", [partial(job, Workspace()) for job in jobs.values()], light=is_light)
    return dict(zip(jobs, fits, strict=True))


def _processes(trained: Trained, weights: dict[str, float], validation: CrossValidation) -> Processes | None:
    """Return the Gaussian processes that were tried, the best first, which later tell the error at each point.

    One that was not trained has the hyperparameters of its first fold. There are none if the fit rests mostly on more
    runs than the processes have seen, since they would overstate its error.
    """
    better_informed = [name for name, score in validation.scores.items() if score.candidate.has_more_runs]
    if sum(weight for name, weight in weights.items() if name in better_informed) > 0.5:
        return None
    records = []
    for score in sorted(validation.scores.values(), key=lambda score: score.error):
        name = score.candidate.name
        fit = trained.get(name)
        record = fit.process if isinstance(fit, Predictor) else score.folds[0].process
        if record:
            records.append(record._replace(settings={"name": name, "weight": weights.get(name, 0), **record.settings}))
    return Processes(validation.rows.points, validation.rows.values, tuple(records)) if records else None


def _candidates(regression: Regression, workspace: Workspace) -> list[Candidate]:
    """Gather what the fitters offer. A yes-or-no output has candidates of its own, as a rule."""
    candidates = yes_or_no_candidates(regression, workspace) if regression.is_yes_or_no else []
    if not candidates:
        for fitter in FITTERS:
            candidates += fitter(regression, workspace, candidates)
            if any(candidate.is_out_of_reach for candidate in candidates):
                break
    return candidates


class _Comparison(NamedTuple):
    selection: Selection
    validation: CrossValidation | None  # None where the candidates' own estimates have decided
    error_near_rows: float = math.inf  # scaled, where the rows are clustered and stand for where the fit is used


def _chosen(candidates: list[Candidate], selection: Selection) -> list[Candidate]:
    return [candidate for candidate in candidates if candidate.name in selection.weights]


def _compared(candidates: list[Candidate], regression: Regression, workspace: Workspace) -> _Comparison:
    """Select among the candidates, by cross-validation where that is affordable."""
    dataset = regression.dataset
    is_table = not dataset.is_on_nets
    if not regression.is_cross_validated:
        return _Comparison(select(candidates, validation=None), validation=None)
    rows = regression.rows
    count = len(rows.runs)
    tasks = workspace.tasks if count <= TASK_ROWS else InPlace(workspace.tasks)
    by_group = CrossValidation(rows, folds_of(rows.groups), regression.scaling, tasks)
    is_minor = by_group.deviation < regression.other_error / regression.scaling.scale
    if not (by_group.is_grouped and dataset.targets_run_distribution):
        return _Comparison(select(candidates, by_group, minor=is_minor, table=is_table), by_group)

    # The fit will be used at points like its rows, so folds of single rows choose. The groups still give the error.
    numbers = np.arange(count)
    single_rows = rows._replace(groups=numbers + dataset.starts[-1], weights=np.ones(count))
    by_row = CrossValidation(single_rows, folds_of(numbers), regression.scaling, tasks)
    selection = select(candidates, by_row, minor=is_minor, table=is_table)
    if not selection.errors:
        return _Comparison(selection, by_group)
    by_group.score(_chosen(candidates, selection))
    return _Comparison(selection, by_group, min(score.error for score in by_row.scores.values()))


def _validation_on_all_rows(regression: Regression, workspace: Workspace) -> CrossValidation:
    rows = regression.all_rows
    fold_count = 8 if len(rows.runs) <= MOST_CROSS_VALIDATED else 4
    return CrossValidation(rows, folds_of(rows.groups, fold_count), regression.scaling, workspace.tasks)


def _selected(regression: Regression, workspace: Workspace) -> Selected:
    """Compare the candidates, train the chosen ones, and return them as one series."""
    has_held_out = regression.dataset.held_out is not None
    if regression.is_cross_validated or not has_held_out:
        count = len(regression.rows.runs)
        if count < FEWEST_POINTS:
            raise ModelError(
                f"Only {count} points have a value, too few for a fit. Mend the model, or raise the budget."
            )
    candidates = _candidates(regression, workspace)
    selection, validation, error_near_rows = _compared(candidates, regression, workspace)
    trained = _trained(_chosen(candidates, selection), validation, workspace)
    processes = _processes(trained, selection.weights, validation) if validation else None

    needs_distilling = len(trained) > 1 or any(isinstance(fit, Predictor) for fit in trained.values())
    if validation and needs_distilling:
        copy = distilled_sum(trained, selection.weights, regression, validation, workspace, error_near_rows)
        selection = reconsidered(selection, copy.distance, validation)
        if selection.weights.keys() == trained.keys():
            return Selected(copy.fitted, None if has_held_out else copy.predictions, selection, processes)

    [candidate] = _chosen(candidates, selection)
    fitted = candidate.fitted or trained[candidate.name]
    assert isinstance(fitted, Fitted), "only a series has an estimate without folds"
    if has_held_out:
        return Selected(fitted, selection=selection, processes=processes)
    validation = validation or _validation_on_all_rows(regression, workspace)
    [score] = validation.score([candidate])
    return Selected(fitted, validation.predictions(score.residuals, score.corrected_error), selection, processes)


def _error(selected: Selected, regression: Regression) -> float:
    return (selected.validation or on_held_out(selected.fitted, regression.dataset)).error


def fit_regression(regression: Regression, workspace: Workspace) -> Selected:
    """Fit one scalar: select its series, and then allow for noise and for inputs that have few levels."""
    dataset = regression.dataset
    selected = _selected(regression, workspace)
    if regression.is_yes_or_no:  # what follows interpolates values between an input's levels
        return selected._replace(is_yes_or_no=True)
    if may_be_noisy(dataset):
        selected = weighed_by_noise(regression, selected, workspace)

    fitted_inputs = dataset.inputs
    log_inputs = on_logarithms(dataset)
    if log_inputs:
        log_regression = replace(regression, dataset=replace(dataset, inputs=log_inputs), basis="polynomial")
        rival = _selected(log_regression, workspace)
        if _error(rival, log_regression) < _CLEAR_MARGIN * _error(selected, regression):
            # Its processes and its last change are functions of other variables.
            fitted = Fitted(rival.fitted.series, is_capped=rival.fitted.is_capped)
            selected = rival._replace(fitted=fitted, processes=None)
            fitted_inputs = log_inputs
    series = smoothed(selected.fitted.series, dataset, fitted_inputs)
    return selected._replace(fitted=selected.fitted._replace(series=series))
