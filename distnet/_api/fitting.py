"""A surrogate from runs that exist already."""

import secrets
import threading
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._answers.accuracy import assess_cross_validated
from .._answers.anova import stand_in
from .._answers.arrays import ArrayOutput
from .._answers.fit import Fit, Output, heavy_tail_note, poor_fit_note
from .._answers.judging import with_errors
from .._data.sample import Workspace
from .._errors import DistnetError, DistnetWarning, listing, whole_number
from .._files.margins import is_sum
from .._files.runs import Columns
from .._files.tables import FileTable
from .._problem.given import as_inputs
from .._problem.inputs import MAX_INPUTS, Inputs
from .._problem.observed import assume_input, coverage_notes, degree_limits
from .._problem.outputs import MANY_COLUMNS, as_coords, failed_rows
from .._runner.choice import choose_executor
from .._runner.progress import Progress
from .._selection.array_table import fit_array
from .._selection.table import fit_table, merge_repeats
from .._store.fits import check_room_to_save, save_fit
from .._store.location import Location
from .given_runs import GivenRuns, runs_in_memory
from .running import output_names
from .surrogate import Surrogate

MIN_ROWS = 16


def _usable_rows(runs: GivenRuns) -> tuple[np.ndarray, dict[str, np.ndarray], list[str]]:
    """Which rows have every input, which of those have each output, and notes on the others."""
    table, points, notes = runs.table, runs.columns.points, []
    usable = np.ones(table.size, bool)

    def mention(rows: np.ndarray, what: str) -> None:
        if count := int(rows.sum()):
            places = listing(map(table.where, np.flatnonzero(rows)[:8].tolist())) + ", ..." * (count > 8)
            notes.append(f"Left out {count:,} {'row' if count == 1 else 'rows'} {what}: {places}.")

    def leave_out(cells: np.ndarray, what: str) -> None:
        rows = usable & cells.any(axis=1)
        mention(rows, what.format(listing(runs.columns.names[j] for j in np.flatnonzero(cells[rows].any(axis=0)))))
        usable[rows] = False

    if isinstance(table, FileTable) and table.size > 2 and is_sum(np.hstack([points, runs.values])):
        leave_out(np.arange(table.size)[:, None] == table.size - 1, "summing up the others")
    leave_out(~np.isfinite(points), "with a gap in {}")
    if runs.stated:
        leave_out(runs.stated.outside(points), "outside the stated range of {}")
    good = {}
    for name, cells in runs.outputs.cells.items():
        good[name] = usable.copy()
        good[name][usable] = ~failed_rows(
            runs.values[:, cells] if usable.all() else runs.values[usable, cells], runs.outputs.only(name)
        )
        mention(usable & ~good[name], f"with {'gaps in' if name in runs.outputs.arrays else 'no value of'} {name}")
    return usable, good, notes


def _assume(columns: Columns, points: np.ndarray) -> tuple[Inputs, str]:
    names = columns.names
    specs = [columns.choices.get(j) or assume_input(points[:, j], len(names)) for j in range(len(names))]
    inputs = Inputs(names, as_inputs(specs).marginals)
    laws = listing((f"{name} {law}" for name, law in zip(names, inputs.marginals, strict=True)), 12)
    return inputs, (
        f"No inputs were given, so the mean, variance and indices assume independent ones, like the columns: {laws}. "
        "If that is not so, state the inputs."
    )


def _shares_columns(runs: GivenRuns) -> bool:
    """Many plain columns may be a curve, unless each has gaps of its own."""
    if not runs.outputs.is_plain or runs.outputs.width < MANY_COLUMNS:
        return False
    failed = failed_rows(runs.values, runs.outputs)
    return bool(np.isfinite(runs.values[failed]).any(axis=1).sum() <= len(failed) // 4)


def _require(runs: GivenRuns, count: int, what: str, fewest: int, notes: list[str]) -> None:
    if count < fewest:
        reasons = " ".join(notes) or "Add runs."
        raise DistnetError(f"{runs.table.source} has {count:,} {what}, and a fit needs {fewest} or more. {reasons}")


def _fit_rows(runs: GivenRuns, seed: int, progress: Progress, fewest: int, optional: bool) -> tuple[Inputs, Fit] | None:
    """If the one curve is ``optional``, None where its columns are better fitted alone."""
    (usable, good, notes), layout = _usable_rows(runs), runs.outputs
    for name, rows in good.items():
        _require(runs, int(rows.sum()), f"usable rows for {name}", fewest, notes)
    points = runs.columns.points[usable]
    inputs, assumed = (runs.stated, None) if runs.stated else _assume(runs.columns, points)
    limits, about_columns = degree_limits(points, inputs)
    if not limits.any():
        raise DistnetError(f"No input changes from row to row of {runs.table.source}. Add runs at other points.")
    outputs: list[Output | ArrayOutput] = []
    repeats = 0
    for name, rows in good.items():
        values = runs.values[:, layout.cells[name]]
        own_points, sample, _ = merge_repeats(runs.columns.points[rows], np.nan_to_num(values[rows, 0]), seed)
        _require(runs, len(sample), f"different points for {name}", fewest, notes)
        repeats = max(repeats, int(rows.sum()) - len(sample))
        # Where this output failed, a whole level may be gone.
        own_limits = limits if rows.sum() == len(points) else degree_limits(runs.columns.points[rows], inputs)[0]
        if name in layout.arrays:
            data = runs.columns.points, values, np.flatnonzero(rows), own_limits
            if (array := fit_array(name, inputs, *data, progress, seed, optional)) is None:
                return None
            outputs.append(array)
            sample = array.evidence.scores
        else:
            fitted = fit_table(inputs, own_points, sample, own_limits, Workspace(progress), seed)
            assert fitted.validation is not None
            moments = stand_in(fitted.series, inputs)
            output = Output(
                name,
                fitted.series,
                assess_cross_validated(moments or fitted.series, fitted.validation),
                stand_in=moments,
            )
            outputs.append(with_errors(output, inputs, fitted.validation, own_points.__getitem__, fitted.history))
        about_columns += heavy_tail_note(outputs[-1], sample.copy)
    whole = np.all(list(good.values()), axis=0)
    notes = [*runs.columns.notes, *notes, *about_columns]
    notes += [f"{repeats:,} rows repeat an earlier point. The fit and its error use each point's mean."] * bool(repeats)
    notes += [assumed] if assumed else []
    notes += coverage_notes(points[whole[usable]] if whole.sum() >= fewest else points, inputs, np.flatnonzero(limits))
    settings: dict[str, Any] = {"method": "fit", "seed": str(seed), "notes": notes}
    settings |= {"untested": [inputs.names[j] for j in np.flatnonzero(limits == 0)]} if not limits.all() else {}
    found = Fit(
        outputs, runs.table.size, runs.table.size - int(whole.sum()), settings, layout if layout.arrays else None
    )
    notes += poor_fit_note(found.judged, "Add runs. If that fails, suspect noise, or an input that the table lacks.")
    return inputs, found


def fit_runs(runs: GivenRuns, seed: int | None, progress: Progress, fewest: int = MIN_ROWS) -> tuple[Inputs, Fit]:
    seed = secrets.randbits(48) if seed is None else whole_number("seed", seed, 0)
    whole_number("The number of inputs", len(runs.columns.names), 1, MAX_INPUTS)
    try:
        curve = runs._replace(outputs=runs.outputs.as_curve())
        found = _fit_rows(curve, seed, progress, fewest, True) if _shares_columns(runs) else None
        found = found or _fit_rows(runs, seed, progress, fewest, False)
    finally:
        progress.finish("finished")
    assert found is not None
    return found


def finish(runs: GivenRuns, seed: int | None, location: Location | None, client: Any, show: bool | None) -> Surrogate:
    if location:
        check_room_to_save(location)
    inputs, found = fit_runs(runs, seed, Progress(choose_executor(client, threading.Event()), show))
    if location:
        save_fit(location, inputs, found)
    for note in found.notes:
        warnings.warn(note, DistnetWarning, stacklevel=3)
    return Surrogate(inputs, found)


def fit(
    x: Any,
    y: Any,
    inputs: Any = None,
    *,
    outputs: Sequence[str] | None = None,
    seed: int | None = None,
    store: Any = None,
    client: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Surrogate:
    """Fit a surrogate to runs that exist already, 16 or more.

    What is left out or assumed comes as a warning, and stays in `Surrogate.notes`.

    Parameters
    ----------
    x : (n, inputs) array, DataFrame or dict of columns
    y : (n,) or (n, ...) array, or a dict, DataFrame or Dataset of those
        NaN marks a run that failed.
    inputs : optional
        As for `approximate`. The mean, variance and indices depend on them. By default they are
        guessed from the columns.
    outputs : list of str, optional
        Names for the columns of an array ``y``.
    seed : int, optional
        Decides the folds. By default a new one, which is recorded.
    store : path or URL, optional
        Where to save the surrogate.
    client, storage_options, progress, coords
        As for `approximate`.
    """
    location = None if store is None else Location(store, storage_options)
    runs = runs_in_memory(x, y, inputs, output_names(outputs))
    return finish(runs._replace(outputs=runs.outputs.with_coords(as_coords(coords))), seed, location, client, progress)
