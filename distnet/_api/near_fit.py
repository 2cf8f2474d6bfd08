"""A fit to the runs around a posterior. A series for all the inputs forgets so small a place."""

import threading
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .._answers.fit import Fit
from .._data.dataset import Dataset
from .._data.parts import ListedPart
from .._design.settings import Adaptive
from .._problem.conditions import JointSample
from .._problem.inputs import Inputs
from .._problem.marginals import Bounds
from .._runner.choice import choose_executor
from .._runner.methods.adaptive import AdaptiveMethod
from .._runner.pipeline import Pipeline
from .._runner.progress import Progress
from .runs import Runs, shown_table

_NEAR, _FEWEST, _MOST = 4.0, 20, 160  # in the posterior's deviations; and runs


def near_fit(inputs: Inputs, fit: Fit, runs: Runs, sample: JointSample) -> tuple[Inputs, Fit] | None:
    """Its inputs are a box around those runs. None where they are too few, or the inputs correlated."""
    points, values = shown_table(runs)
    places = [j for j, name in enumerate(inputs.names) if name in sample.columns and not inputs.marginals[j].discrete]
    good = np.flatnonzero(~runs.failed & ~inputs.outside(points).any(axis=1))
    if inputs.copula or not places or len(good) < _FEWEST:
        return None
    drawn = np.column_stack([sample.columns[inputs.names[j]] for j in places])
    variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(drawn.T)))
    whitening = axes / np.sqrt(np.maximum(variances, 1e-12)) / drawn.std(axis=0)[:, None]
    distances = KDTree(drawn @ whitening).query(points[good][:, places] @ whitening)[0]
    rows = np.sort(
        good[np.argsort(distances, kind="stable")[: int(np.clip(np.sum(distances < _NEAR), _FEWEST, _MOST))]]
    )
    held, marginals = np.vstack([drawn, points[rows][:, places]]), list(inputs.marginals)
    for j, column in zip(places, held.T, strict=True):
        marginals[j] = Bounds(float(column.min()), float(column.max()))
    near = Inputs(inputs.names, marginals, inputs.groups, inputs.outputs)
    dataset = Dataset(near, fit.layout, (ListedPart(points, values, rows),), fit.seed)
    progress = Progress(choose_executor(None, threading.Event()), False)
    found = Pipeline(AdaptiveMethod(Adaptive(len(rows))), progress).run(dataset)
    progress.finish("finished")
    return near, replace(fit, outputs=found.outputs, shapes=found.shapes)
