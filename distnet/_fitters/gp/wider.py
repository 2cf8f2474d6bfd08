"""Gaussian processes that also know the runs outside the inputs' ranges.

Existing runs may lie outside the ranges that the user has *stated*. A series cannot use them, since its polynomials
are made for those ranges. But they still tell of the model near the edges. So each kind of process is offered once
more, on *wide* inputs whose ranges hold all runs.

Such a `Candidate` competes with the others by cross-validation, on the runs within the ranges. If it wins it is
*distilled*: a series on the stated inputs is fitted to its mean. *Variables* are points in the arguments of the inputs'
polynomials, so the stated and the wide inputs have different ones.
"""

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

_MOST_BEYOND = 1024  # runs outside the ranges, which bounds the cubic cost that they add


def _in_wide_variables(stated: Inputs, wide: Inputs, variables: np.ndarray) -> np.ndarray:
    """Convert ``(n, inputs)`` points from the variables of the `stated` inputs to those of the `wide` ones."""
    families = Families(stated)
    changed = [j for j, marginal in enumerate(wide.marginals) if marginal is not stated.marginals[j]]
    converted = variables.copy()
    for j in changed:
        converted[:, j] = value_at(families[j], stated.marginals[j], variables[:, j])
    converted[:, changed] = variables_at(wide, converted, changed)
    return converted


def _predict(
    stated: Inputs, wide: Inputs, predict: Callable[[np.ndarray], np.ndarray], variables: np.ndarray
) -> np.ndarray:
    """Call `predict`, which takes the variables of the `wide` inputs, at those of the `stated` ones."""
    return predict(_in_wide_variables(stated, wide, variables))


@dataclass(eq=False, kw_only=True)
class WiderCandidate(ProcessCandidate):
    """A process on inputs that are widened to hold all runs.

    The runs outside the ranges come last. A fold names only rows before them, so they are always trained on and never
    tested. The process is not stored with the fit, whose inputs have other variables.
    """

    stated: Inputs
    wide: Inputs
    has_more_runs = True  # than the `Regression` has

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        """Predict the runs of a fold as any process does, but leave no hyperparameters to be stored."""
        return super().predict_fold(fold)._replace(process=None)

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Predictor:
        """Train on all runs, and return a predictor that takes the variables of the stated inputs."""
        on_wide = super().train(folds, workspace)
        return Predictor(functools.partial(_predict, self.stated, self.wide, on_wide.predict), on_wide.correction)

    def history(self, folds: Sequence[FoldPredictions]) -> History:
        """Return no learning curve. The usual one tests on the last rows, which here lie outside the ranges."""
        return ()


def wider_processes(regression: Regression, workspace: Workspace, earlier: Sequence[Candidate]) -> list[Candidate]:
    """Offer each kind of process once more, with the runs outside the ranges, if there are any."""
    dataset = regression.dataset
    if not (dataset.beyond and regression.is_cross_validated):
        return []
    stated = dataset.inputs
    # The regression is of one scalar, whose name does not matter.
    beyond = dataset.beyond.prepared(Outputs(["y"]), dataset.seed).take(slice(_MOST_BEYOND))
    points = np.vstack([regression.rows.points, beyond.points(stated, np.arange(beyond.size))])
    values = np.append(regression.rows.values, beyond.values(0, beyond.size))

    wide = widened(stated, points)
    families = Families(wide)
    variables = variables_at(wide, points)
    used = np.flatnonzero(np.ptp(variables, axis=0) > 0)
    # A weighted sample of the stated distribution, over which a process's variance is averaged.
    fresh, weights = FreshPoints(dataset, regression.variables).points(stream=0, start=0, stop=FRESH_POINTS)
    fresh = _in_wide_variables(stated, wide, fresh)
    shared = SharedRuns(used, [families[j] for j in used.tolist()], variables[:, used], values, fresh[:, used], weights)

    estimate = earlier[0].estimate  # a process has no guess at its error before it is fitted, so it borrows one
    candidates: list[Candidate] = []
    for kind in kinds_of(regression, values):
        name = f"{kind.name} with the runs outside the ranges"
        candidates.append(WiderCandidate(name, kind.make, kind.transform, shared, estimate, stated=stated, wide=wide))
    return candidates
