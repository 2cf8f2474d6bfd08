"""A curve or field from runs that distnet did not choose."""

from functools import partial

import numpy as np

from .._answers.arrays import ArrayOutput
from .._data.folds import TASK_ROWS
from .._data.sample import InPlace, Tasks, Workspace
from .._fitters.pca.directions import find_directions, scores_of
from .._fitters.pca.strips import strips_in_memory
from .._fitters.pca.truncation import Component, Wave, select
from .._problem.inputs import Inputs
from .assembly import assemble
from .table import fit_table, merge_repeats, shuffled


def fit_array(
    name: str,
    inputs: Inputs,
    points: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    limits: np.ndarray,
    tasks: Tasks,
    seed: int,
    loose: bool,
) -> ArrayOutput | None:
    """For the ``rows`` of ``(runs, cells)`` values. None for ``loose`` columns that are better fitted alone."""
    rows = rows[shuffled(points[rows], seed)]  # so that the leading runs are spread like all
    strips = strips_in_memory(values, rows)
    directions = find_directions(strips, len(rows), loose, tasks)
    if loose and directions.save_little and np.isfinite(values[rows[0]]).all():
        return None
    scores = scores_of(strips, directions, len(rows), tasks)
    points, rows_of = points[rows], merge_repeats(points[rows], np.zeros(len(rows)), seed)[2]

    def fit(wave: Wave) -> list[Component]:
        side_by_side = len(wave.numbers) > 1 and len(rows_of) <= TASK_ROWS
        space = Workspace() if side_by_side else Workspace(tasks)
        data = (merge_repeats(points, scores[:, number], seed)[:2] for number in wave.numbers)
        jobs = [
            partial(fit_table, inputs, *own, limits, space, seed, wave.error, wave.basis != "polynomial")
            for own in data
        ]
        found = (tasks if side_by_side else InPlace()).map("components", jobs)
        return [
            Component(each.series, each.validation._replace(places=rows_of[each.validation.places]), each.history)
            for each in found
        ]

    return assemble(name, inputs, strips, directions, select(directions, fit), points.__getitem__, tasks)
