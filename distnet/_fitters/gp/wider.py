"""Gaussian processes that also know the runs outside the inputs' ranges."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._data.folds import Rows
from ..._data.tasks import Workspace
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.widening import widened
from ..._series.families import Families, value_at, variables_at
from ..candidate import Candidate, FoldPredictions, History, Predictor, Regression
from ..fresh import FreshPoints
from .fitter import FRESH_POINTS, ProcessCandidate, SharedRuns, kinds_of

_MOST_BEYOND = 1024  # runs


def _wider(
    source: Inputs, wide: Inputs, predict: Callable[[np.ndarray], np.ndarray], variables: np.ndarray
) -> np.ndarray:
    """``predict`` takes the variables of the ``wide`` inputs."""
    families, moved = Families(source), variables.copy()
    changed = [j for j, own in enumerate(wide.marginals) if own is not source.marginals[j]]
    for j in changed:
        moved[:, j] = value_at(families[j], source.marginals[j], variables[:, j])
    moved[:, changed] = variables_at(wide, moved, changed)
    return predict(moved)


@dataclass(eq=False)
class WiderCandidate(ProcessCandidate):
    """No fold tests the runs outside. It is not kept, once it is distilled."""

    inputs: tuple[Inputs, ...] = ()  # the stated ones, and the widened
    has_more_runs = True

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        return super().predict_fold(fold)._replace(process=None)

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Predictor:
        own = super().train(folds, workspace)
        return Predictor(functools.partial(_wider, self.inputs[0], self.inputs[1], own.predict), own.correction)

    def history(self, folds: Sequence[FoldPredictions]) -> History:
        return ()


def wider_processes(regression: Regression, workspace: Workspace, earlier: Sequence[Candidate]) -> list[Candidate]:
    if not ((beyond := regression.dataset.beyond) and regression.compares):
        return []
    inputs, rows, estimate = regression.dataset.inputs, regression.rows, earlier[0].estimate
    beyond = beyond.prepared(Outputs(["y"]), regression.dataset.seed).take(slice(_MOST_BEYOND))
    points = np.vstack([rows.points, beyond.points(inputs, np.arange(beyond.size))])
    wide, values = widened(inputs, points), np.append(rows.values, beyond.values(0, beyond.size))
    known, families = variables_at(wide, points), Families(wide)
    fresh, weights = FreshPoints(regression.dataset, regression.variables).points(0, 0, FRESH_POINTS)
    used, fresh = np.flatnonzero(np.ptp(known, axis=0) > 0), _wider(inputs, wide, np.asarray, fresh)
    shared = SharedRuns(used, [families[j] for j in used.tolist()], known[:, used], values, fresh[:, used], weights)
    return [
        WiderCandidate(f"{name} with the runs outside the ranges", make, transform, shared, estimate, (inputs, wide))
        for name, make, transform in kinds_of(regression, values)
    ]
