"""From one output's runs to its series: gather the candidates, select, train, and distil."""

import math
from functools import partial

import numpy as np

from .._answers.selection import Selection
from .._data.folds import TASK_ROWS, folds_of, root_mean_square
from .._data.tasks import InPlace, Workspace
from .._errors import ModelError
from .._fitters.candidate import Candidate, Fitted, Fitter, Predictor, Processes, Regression
from .._fitters.gp.fitter import gaussian_processes
from .._fitters.series import sparse_series
from .cross_validation import CrossValidation
from .distillation import distil, scaled_sum
from .rule import select
from .stacking import noise_share
from .validation import Selected

FITTERS: list[Fitter] = [
    sparse_series,
    gaussian_processes,
]

_FEWEST_POINTS = 10
_DISTILLING_SHARE, _PRUNING_SHARE = 0.2, 0.05  # of the sum's error
_POOR_COPY = 2  # times a series' error: a sum that no series follows this closely is of no use
Trained = dict[Candidate, Fitted | Predictor]


def _alone(
    candidate: Candidate,
    fitted: Fitted,
    selection: Selection,
    regression: Regression,
    validation: CrossValidation | None,
    workspace: Workspace,
) -> Selected:
    if regression.dataset.held_out:
        return Selected(fitted, None, selection)
    if not (validation and validation.scores):
        rows = regression.all_rows
        validation = CrossValidation(rows, folds_of(len(rows.runs), 8), regression.scaling, workspace.tasks)
    [score] = validation.score([candidate])
    return Selected(fitted, validation.predictions(score.residuals, score.corrected_error), selection)


def _summed(
    trained: Trained, selection: Selection, regression: Regression, validation: CrossValidation, workspace: Workspace
) -> Selected:
    scaling, weights, scores = regression.scaling, selection.weights, validation.score(list(trained))
    predictors = {each.name: own for each, own in trained.items() if isinstance(own, Predictor)}
    residuals = [weights[each.candidate.name] * each.residuals for each in scores]
    corrections = [each.correction * getattr(trained[each.candidate], "correction", 1.0) for each in scores]
    error = root_mean_square(np.sum(np.array(residuals).T * corrections, axis=1), scores[0].weights)
    # What the series loses counts beside the error without the noise, and beside that of the whole.
    unit = math.hypot(error * math.sqrt(max(1 - noise_share(scores), 0.15)), regression.negligible / scaling.scale)

    def total(variables: np.ndarray) -> np.ndarray:
        return np.sum([weights[name] * scaling.apply(own.predict(variables)) for name, own in predictors.items()], 0)

    parts, distance = [], 0.0
    if predictors:
        distilled, distance = distil(total, regression, _DISTILLING_SHARE * unit, workspace.tasks)
        parts.append((distilled.terms, distilled.coefficients))
    ready = {
        own.candidate: max(own.corrected_error, own.floor) for own in validation.scores.values() if own.candidate.fitted
    }
    if ready and distance > _POOR_COPY * min(ready.values()):
        best = min(ready, key=ready.__getitem__)
        assert best.fitted
        name = best.name
        reason = f"The fit uses {name}, since no series follows the choice of cross-validation closely enough."
        selection = selection._replace(weights={name: 1.0}, reason=reason)
        return _alone(best, best.fitted, selection, regression, validation, workspace)
    for each, own in trained.items():
        if isinstance(own, Fitted):
            scaled = own.series.coefficients / scaling.scale + scaling.origin * ~own.series.terms.varying
            parts.append((own.series.terms, weights[each.name] * scaled))
    leader, error = max(scores, key=lambda each: weights[each.candidate.name]), math.hypot(error, distance) + 1e-100
    fitted = Fitted(
        scaled_sum(parts, regression, _PRUNING_SHARE * unit), history=leader.candidate.history(leader.folds)
    )
    predictions = validation.predictions(np.sum(residuals, axis=0), error)._replace(
        distance_share=(distance / error) ** 2
    )
    return Selected(fitted, None if regression.dataset.held_out else predictions, selection)


def _processes(
    trained: Trained, selection: Selection, regression: Regression, validation: CrossValidation
) -> Processes | None:
    """All that were tried. One without a weight has the hyperparameters of its first fold."""
    records = []
    for name, score in sorted(validation.scores.items(), key=lambda pair: pair[1].error):
        if record := getattr(trained.get(score.candidate), "process", score.folds[0].process):
            settings = {"name": name, "weight": selection.weights.get(name, 0.0), **record.settings}
            records.append(record._replace(settings=settings))
    return Processes(regression.rows.points, regression.rows.values, tuple(records)) if records else None


def fit_regression(regression: Regression, workspace: Workspace) -> Selected:
    has_folds = regression.compares or not regression.dataset.held_out
    if has_folds and (count := len(regression.rows.runs)) < _FEWEST_POINTS:
        raise ModelError(f"Only {count} points have a value, too few for a fit. Mend the model, or raise the budget.")
    candidates: list[Candidate] = []
    for fitter in FITTERS:
        candidates += fitter(regression, workspace, candidates)
    validation, minor, tasks = None, False, workspace.tasks
    if regression.compares:
        scaling, tasks = regression.scaling, tasks if count <= TASK_ROWS else InPlace(tasks)
        validation = CrossValidation(regression.rows, folds_of(count), scaling, tasks)
        minor = bool(scaling.apply(regression.all_rows.values).std() * scaling.scale < regression.beside)
    selection = select(candidates, validation, minor)

    chosen, scores = [each for each in candidates if each.name in selection.weights], validation and validation.scores
    jobs = [partial(each.train, scores[each.name].folds if scores else []) for each in chosen]
    found = (
        [jobs[0](workspace)] if len(jobs) == 1 else tasks.map("train", [partial(each, Workspace()) for each in jobs])
    )
    trained = dict(zip(chosen, found, strict=True))
    if len(found) == 1 and isinstance(found[0], Fitted):
        selected = _alone(chosen[0], found[0], selection, regression, validation, workspace)
    else:
        assert validation, "only a series can be chosen without folds"
        selected = _summed(trained, selection, regression, validation, workspace)
    return (
        selected._replace(processes=_processes(trained, selection, regression, validation)) if validation else selected
    )
