"""From one number's runs to its series: gather the candidates, select, and train."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._data.dataset import MOST_CROSS_VALIDATED
from .._data.folds import LIGHT_ROWS, TASK_ROWS, folds_of
from .._data.tasks import InPlace, Workspace
from .._errors import ModelError
from .._fitters.candidate import Candidate, Fitted, Fitter, Predictor, Processes, Regression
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
    gaussian_processes,
    wider_processes,
    ridge_regression,
]

FEWEST_POINTS, _CLEARLY = 10, 0.8
Trained = dict[str, Fitted | Predictor]


def _trained(chosen: list[Candidate], validation: CrossValidation | None, workspace: Workspace) -> Trained:
    """One alone has the workers to itself."""
    scores = validation.scores if validation else {}
    jobs = {each.name: partial(each.train, scores[each.name].folds if scores else []) for each in chosen}
    if validation is None or len(jobs) == 1:
        return {name: job(workspace) for name, job in jobs.items()}
    found = validation.tasks.map(
        "train", [partial(job, Workspace()) for job in jobs.values()], light=len(validation.rows.runs) <= LIGHT_ROWS
    )
    return dict(zip(jobs, found, strict=True))


def _processes(trained: Trained, weights: dict[str, float], validation: CrossValidation) -> Processes | None:
    """All that were tried. One that was not trained has the hyperparameters of its first fold."""
    better_informed = [name for name, score in validation.scores.items() if score.candidate.has_more_runs]
    if sum(own for name, own in weights.items() if name in better_informed) > 0.5:
        return None
    records = []
    for name, score in sorted(validation.scores.items(), key=lambda pair: pair[1].error):
        if record := getattr(trained.get(name), "process", score.folds[0].process):
            records.append(record._replace(settings={"name": name, "weight": weights.get(name, 0), **record.settings}))
    return Processes(validation.rows.points, validation.rows.values, tuple(records)) if records else None


def _candidates(regression: Regression, workspace: Workspace) -> list[Candidate]:
    """Gather what the fitters offer. A yes-or-no output has candidates of its own, as a rule."""
    candidates = yes_or_no_candidates(regression, workspace) if regression.is_yes_or_no else []
    if not candidates:
        for fitter in FITTERS:
            candidates += fitter(regression, workspace, candidates)
    return candidates


def _selected(regression: Regression, workspace: Workspace) -> Selected:
    has_held_out, validation, minor = regression.dataset.held_out is not None, None, False
    if (regression.compares or not has_held_out) and (count := len(regression.rows.runs)) < FEWEST_POINTS:
        raise ModelError(f"Only {count} points have a value, too few for a fit. Mend the model, or raise the budget.")
    candidates = _candidates(regression, workspace)
    if regression.compares:
        tasks = workspace.tasks if count <= TASK_ROWS else InPlace(workspace.tasks)
        validation = CrossValidation(regression.rows, folds_of(regression.rows.groups), regression.scaling, tasks)
        minor = validation.deviation < regression.beside / regression.scaling.scale
    judge, near = validation, math.inf
    if validation and validation.is_grouped and regression.dataset.like_its_rows:
        alone = np.arange(count)
        rows = regression.rows._replace(groups=alone + regression.dataset.starts[-1], weights=np.ones(count))
        judge = CrossValidation(rows, folds_of(alone), regression.scaling, tasks)
    selection = select(candidates, judge, minor, not regression.dataset.is_on_nets)
    if validation and judge and judge is not validation and selection.errors:  # the groups still give the error
        validation.score([each for each in candidates if each.name in selection.weights])
        near = min(each.error for each in judge.scores.values())
    trained = _trained([each for each in candidates if each.name in selection.weights], validation, workspace)
    processes = _processes(trained, selection.weights, validation) if validation else None

    if validation and (len(trained) > 1 or any(isinstance(each, Predictor) for each in trained.values())):
        fitted, predictions, distance = distilled_sum(
            trained, selection.weights, regression, validation, workspace, near
        )
        if (selection := reconsidered(selection, distance, validation)).weights.keys() == trained.keys():
            return Selected(fitted, None if has_held_out else predictions, selection, processes)
    [candidate] = (each for each in candidates if each.name in selection.weights)
    series = candidate.fitted or trained[candidate.name]
    assert isinstance(series, Fitted), "only a series has an estimate without folds"
    if has_held_out:
        return Selected(series, None, selection, processes)
    if validation is None:
        rows = regression.all_rows
        validation = CrossValidation(
            rows,
            folds_of(rows.groups, 8 if len(rows.runs) <= MOST_CROSS_VALIDATED else 4),
            regression.scaling,
            workspace.tasks,
        )
    [score] = validation.score([candidate])
    return Selected(series, validation.predictions(score.residuals, score.corrected_error), selection, processes)


def _error(selected: Selected, regression: Regression) -> float:
    return (selected.validation or on_held_out(selected.fitted, regression.dataset)).error


def fit_regression(regression: Regression, workspace: Workspace) -> Selected:
    dataset, selected = regression.dataset, _selected(regression, workspace)
    if regression.is_yes_or_no:  # what follows interpolates values between an input's levels
        return selected._replace(is_yes_or_no=True)
    if may_be_noisy(dataset):
        selected = weighed_by_noise(regression, selected, workspace)
    fitted_on = dataset.inputs
    if logs := on_logarithms(dataset):
        other = replace(regression, dataset=replace(dataset, inputs=logs), basis="polynomial")
        if _error(found := _selected(other, workspace), other) < _CLEARLY * _error(selected, regression):
            # Its processes and its last change are functions of other variables.
            selected, fitted_on = found._replace(fitted=Fitted(found.fitted.series), processes=None), logs
    if (series := smoothed(selected.fitted.series, dataset, fitted_on)) is selected.fitted.series:
        return selected
    return selected._replace(fitted=selected.fitted._replace(series=series))
