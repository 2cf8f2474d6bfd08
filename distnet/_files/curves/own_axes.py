"""Curves in tables, where each run has its own *steps*: the positions along the axis at which it was sampled.

Such curves do not fit in one array of numbers. The output is then `Labelled` with an array of objects, one for each
run: a `Result` with the single output "y", or a text with the reason why the run has none.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ..._models.answer import result_of
from ..._models.model import NOT_FINITE
from ..._models.returns import Naming
from ..._problem.outputs import Axis, Labelled, Outputs, OwnAxis, Shape
from ..._problem.results import Result
from ..numerals import is_marker
from ..tables import Table


def has_own_axes(part: Labelled) -> bool:
    """Tell whether an output holds an object for each run, and not numbers on one grid."""
    return bool(part.values.dtype == object)


def by_run(results: Sequence[Result | str]) -> Labelled:
    """Make an output from each run's curve, or the reason why it has none."""
    return Labelled(np.fromiter(results, object, len(results)), ())


def column_of_curves(cells: Sequence[object]) -> Labelled:
    """Make an output from cells that each hold what a model might return, such as a `Curve`."""
    return by_run([result_of(cell, Naming(given=("y",)), known=None) for cell in cells])


def one_curve(name: str, steps: np.ndarray, values: np.ndarray) -> Result | str:
    """Make one run's curve along the axis `name`, or say why it counts as failed."""
    if not np.isfinite(values).any():
        return NOT_FINITE
    if not np.isfinite(steps).all():
        return f"{name} has no value in one of its rows"
    return Result(Outputs(["y"], {"y": (Axis(len(steps), name, steps),)}), values)


def results_of(parts: Mapping[str, Labelled]) -> list[Result | str]:
    """Regroup the ``(runs, ...)`` values of each output into one result for each run."""
    run_count = len(next(iter(parts.values())).values)
    return [_result_of_run(parts, run) for run in range(run_count)]


def _result_of_run(parts: Mapping[str, Labelled], run: int) -> Result | str:
    """Join all outputs of one run, or return the reason of the first that failed."""
    shapes: dict[str, Shape] = {}
    own_axes: dict[str, OwnAxis] = {}
    cells = []
    for name, part in parts.items():
        value = part.values[run]
        shape = part.shape
        if isinstance(value, str):
            return value
        if isinstance(value, Result):
            if value.outputs.curves:
                own_axes[name] = value.outputs.curves["y"]
            shape = value.outputs.arrays.get("y", ())
            value = value.values
        if shape:
            shapes[name] = shape
        cells.append(np.ravel(value))
    return Result(Outputs(list(parts), shapes, curves=own_axes), np.concatenate(cells))


def odd_note(table: Table, reasons: Mapping[int, str]) -> list[str]:
    """Return a note if runs count as failed although the user did not mark them so. `reasons` go by first row."""
    odd_rows = sorted(row for row, reason in reasons.items() if reason not in (NOT_FINITE, "it returned None"))
    if not odd_rows:
        return []
    first = odd_rows[0]
    count = "1 run counts" if len(odd_rows) == 1 else f"{len(odd_rows):,} runs count"
    return [f"{count} as failed. In that at {table.where(first)}, {reasons[first].rstrip('.')}."]


def mark_failures(parts: Iterable[Labelled], marker: float | None) -> None:
    """Overwrite each value that equals the user's `marker` of a failure with infinity, in place."""
    if marker is None:
        return
    for part in parts:
        if has_own_axes(part):
            arrays = [result.values for result in part.values if isinstance(result, Result)]
        else:
            arrays = [part.values]
        for values in arrays:
            values[is_marker(values, marker)] = np.inf
