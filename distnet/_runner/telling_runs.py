"""Which runs are worth making again, to see whether they are a model's.

A run at which an output is 0, or has the value that it nearly always has, looks the same in
any unit and under many changes of the model. Such a run tells nothing about that output. Any other run is
*telling* for it.
"""

from collections.abc import Sequence

import numpy as np

from .._problem.outputs import Outputs

_SMALL_SHARE = 0.2  # of an output's upper quartile of sizes; less may be lost in rounding. Chosen by trial.


def output_sizes(values: np.ndarray, outputs: Outputs) -> np.ndarray:
    """Measure how far each run's outputs are from 0, or from the value that at least half of the runs have.

    ``values`` is ``(runs, cells)``, and the result is ``(runs, outputs)``. An array's cells are summed.
    """
    values = np.where(np.isfinite(values), values, 0)
    median = np.quantile(values, 0.5, axis=0, method="lower")
    usual = np.where(np.mean(values == median, axis=0) >= 0.5, median, 0)
    with np.errstate(over="ignore"):
        distances = np.abs(values - usual)
        for name in outputs.curves:  # the summary of such a curve begins with the two ends of its axis
            distances[:, outputs.cells[name]][:, :2] = 0
        return np.add.reduceat(distances, [cells.start for cells in outputs.cells.values()], axis=1)


def is_telling(sizes: np.ndarray) -> np.ndarray:
    """Say for ``(runs, outputs)`` sizes which are large enough to show a fault. All are, for a constant output."""
    telling = np.ones(sizes.shape, bool)
    for output, column in enumerate(sizes.T):
        if column.any():
            telling[:, output] = column >= _SMALL_SHARE * np.quantile(column[column > 0], 0.75, method="lower")
    return telling


def covering_runs(telling: np.ndarray, made: Sequence[int] = ()) -> list[int]:
    """Choose few runs so that, with those ``made`` already, every output has a telling one.

    This is the greedy set cover of the ``(runs, outputs)`` matrix. A tie goes to the earlier run.
    """
    uncovered = telling.any(axis=0) & ~telling[list(made)].any(axis=0)
    chosen = []
    while uncovered.any():
        run = int(np.argmax(telling[:, uncovered].sum(axis=1)))
        chosen.append(run)
        uncovered &= ~telling[run]
    return chosen
