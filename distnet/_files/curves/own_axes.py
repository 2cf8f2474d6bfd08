"""Curves in tables, where each run has its own steps.

Such an output is `Labelled` with an array of objects, one for each run: a `Result`, or the reason why there is none.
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
    return bool(part.values.dtype == object)


def by_run(results: Sequence[Result | str]) -> Labelled:
    return Labelled(np.fromiter(results, object, len(results)), ())


def column_of_curves(cells: Sequence[object]) -> Labelled:
    return by_run([result_of(cell, Naming(("y",)), None) for cell in cells])


def one_curve(name: str, steps: np.ndarray, values: np.ndarray) -> Result | str:
    if not np.isfinite(values).any():
        return NOT_FINITE
    if not np.isfinite(steps).all():
        return f"{name} has no value in one of its rows"
    return Result(Outputs(["y"], {"y": (Axis(len(steps), name, steps),)}), values)


def results_of(parts: Mapping[str, Labelled]) -> list[Result | str]:
    """From each output's values, with the runs first."""

    def joined(run: int) -> Result | str:
        arrays, curves, row = dict[str, Shape](), dict[str, OwnAxis](), []
        for name, part in parts.items():
            own, shape = part.values[run], part.shape
            if isinstance(own, str):
                return own
            if isinstance(own, Result):
                curves |= {name: own.outputs.curves["y"]} if own.outputs.curves else {}
                shape, own = own.outputs.arrays.get("y", ()), own.values
            arrays |= {name: shape} if shape else {}
            row.append(np.ravel(own))
        return Result(Outputs(list(parts), arrays, curves=curves), np.concatenate(row))

    return [joined(run) for run in range(len(next(iter(parts.values())).values))]


def odd_note(table: Table, reasons: Mapping[int, str]) -> list[str]:
    """On the runs that start in these rows. NaN is the plain way to mark a failure."""
    odd = sorted(row for row, reason in reasons.items() if reason not in (NOT_FINITE, "it returned None"))
    if not odd:
        return []
    count = "1 run counts" if len(odd) == 1 else f"{len(odd):,} runs count"
    return [f"{count} as failed. In that at {table.where(odd[0])}, {reasons[odd[0]].rstrip('.')}."]


def mark_failures(parts: Iterable[Labelled], marker: float | None) -> None:
    """In place."""
    for part in parts if marker is not None else ():
        arrays = [own.values for own in part.values if isinstance(own, Result)] if has_own_axes(part) else [part.values]
        for values in arrays:
            values[is_marker(values, marker or 0.0)] = np.inf
