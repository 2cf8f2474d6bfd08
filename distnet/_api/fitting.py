"""A surrogate from runs that exist already."""

import os
import secrets
import threading
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._answers.accuracy import assess_trial
from .._answers.fit import Fit, Output, heavy_tail_note, poor_fit_note
from .._errors import ArgumentTypeError, DistnetError, DistnetWarning, ModelError, listing, whole_number
from .._files.margins import is_sum, trim_margins
from .._files.parameter_file import read_parameter_file
from .._files.runs import Columns, named_inputs, output_columns, unnamed_inputs, words_of
from .._files.tables import FileTable, MemoryTable, Table
from .._methods.mix.table import fit_table, merge_repeats
from .._methods.sample import Workspace
from .._models.model import Model, PointError
from .._problem.given import as_inputs, has_names
from .._problem.inputs import MAX_INPUTS, Inputs
from .._problem.observed import assume_input, coverage_notes, degree_limits
from .._runner.choice import choose_executor
from .._runner.progress import Progress
from .._store.fits import check_room_to_save, save_fit
from .._store.location import Location
from .running import output_names
from .surrogate import Surrogate

MIN_ROWS = 16


class Runs(NamedTuple):
    table: Table  # to name places in it
    stated: Inputs | None
    columns: Columns
    outputs: list[str]
    values: np.ndarray


def _stated(inputs: Any) -> tuple[Inputs | None, bool]:
    """The inputs, and whether they bring their own names."""
    given = read_parameter_file(inputs) if isinstance(inputs, str | os.PathLike) else inputs
    return None if given is None else as_inputs(given), has_names(given)


def _input_columns(table: Table, inputs: Any, outputs: Sequence[int], labelled: bool) -> tuple[Inputs | None, Columns]:
    stated, named = _stated(inputs)
    if stated and named and labelled:
        return stated, named_inputs(table, stated, outputs)
    if stated and len(table.names) - len(outputs) == stated.dim:
        own = [name for c, name in enumerate(table.names) if c not in outputs]
    else:
        own = (columns := unnamed_inputs(table, outputs)).names
    if stated and len(own) == stated.dim:
        columns = named_inputs(table, Inputs(own, stated.marginals), outputs)
    if stated and len(columns.names) != stated.dim:
        raise DistnetError(
            f"{table.source} has {len(columns.names)} columns of inputs ({listing(columns.names)}), but {stated.dim} "
            "inputs are stated. Give one for each column, or a dict from column names."
        )
    return stated if named or not stated else Inputs(columns.names, stated.marginals), columns


def _as_table(x: Any) -> tuple[Table, bool]:
    """The table, and whether its columns have names."""
    if hasattr(x, "columns") or isinstance(x, Mapping):
        labels = list(x.columns if hasattr(x, "columns") else x)
        if labels != list(range(len(labels))):
            return MemoryTable({label: x[label] for label in labels}, "x"), True
    try:
        points = np.asarray(x)
        points = np.asarray(x, object) if points.dtype.kind == "U" else points  # words among numbers
    except ValueError:
        raise DistnetError("The rows of x differ in length.") from None
    if points.ndim not in (1, 2) or points.size == 0:
        raise ArgumentTypeError(f"x must be an (n, inputs) array or a DataFrame with rows; got shape {points.shape}.")
    if points.dtype.kind == "c":
        raise DistnetError("x holds complex numbers. Give the real and imaginary parts as two columns.")
    return MemoryTable({f"x{j + 1}": column for j, column in enumerate(points.reshape(len(points), -1).T)}, "x"), False


def runs_in_memory(x: Any, y: Any, inputs: Any, outputs: list[str] | None) -> Runs:
    table, labelled = _as_table(x)
    indices = [getattr(each, "index", None) for each in (x, y)]
    if all(hasattr(each, "equals") for each in indices) and x.index.isin(y.index).all() and not x.index.equals(y.index):
        raise DistnetError("x and y list their rows in different orders. Align them, as with y.loc[x.index].")
    if not outputs and isinstance(getattr(y, "name", None), str) and y.name.strip():
        outputs = [y.name]
    try:
        names, values = Model(lambda _: y, True, tuple(outputs) if outputs else None).evaluate(
            np.empty((table.size, 0)), None
        )
    except (ModelError, PointError) as error:
        raise DistnetError(
            f"y must hold real numbers for each of the {table.size:,} rows of x, as a model returns them: shape "
            f"({table.size},) or ({table.size}, outputs), or a dict or DataFrame of such columns. "
            + str(error).partition(". It must")[0]
        ) from None
    # People pass the whole frame as x.
    own = [column for column, name in enumerate(table.names) if labelled and name in names]
    own = [
        c for c in own if np.array_equal(table.numbers(c)[0], values[:, names.index(table.names[c])], equal_nan=True)
    ]
    return Runs(table, *_input_columns(table, inputs, own, labelled), names, values)


def runs_in_file(path: Any, inputs: Any, outputs: list[str]) -> Runs:
    stated, named = _stated(inputs)
    table = FileTable(path, outputs + (stated.names if stated and named else []))
    notes = trim_margins(table, words_of(stated))
    own, values = output_columns(table, outputs, stated.names if stated and named else [])
    stated, columns = _input_columns(table, stated if named else inputs, own, True)
    return Runs(table, stated, columns._replace(notes=notes + columns.notes), outputs, values)


def _usable_rows(runs: Runs) -> tuple[np.ndarray, list[str]]:
    """Which rows have every input, and notes on the others and on gaps among the outputs."""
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
    for name, values in zip(runs.outputs, runs.values.T, strict=True):
        mention(usable & ~np.isfinite(values), f"with no value of {name}")
    return usable, notes


def _assume(columns: Columns, points: np.ndarray) -> tuple[Inputs, str]:
    names = columns.names
    specs = [columns.choices.get(j) or assume_input(points[:, j], len(names)) for j in range(len(names))]
    inputs = Inputs(names, as_inputs(specs).marginals)
    laws = listing((f"{name} {law}" for name, law in zip(names, inputs.marginals, strict=True)), 12)
    return inputs, (
        f"No inputs were given, so the mean, variance and indices assume independent ones, like the columns: {laws}. "
        "If that is not so, state the inputs."
    )


def fit_runs(runs: Runs, seed: int | None, progress: Progress, fewest: int = MIN_ROWS) -> tuple[Inputs, Fit]:
    seed = secrets.randbits(48) if seed is None else whole_number("seed", seed, 0)
    whole_number("The number of inputs", len(runs.columns.names), 1, MAX_INPUTS)
    usable, notes = _usable_rows(runs)
    good = usable[:, None] & np.isfinite(runs.values)

    def require(count: int, what: str) -> None:
        if count < fewest:
            reasons = " ".join(notes) or "Add runs."
            raise DistnetError(f"{runs.table.source} has {count:,} {what}, and a fit needs {fewest} or more. {reasons}")

    for name, rows in zip(runs.outputs, good.T, strict=True):
        require(int(rows.sum()), f"usable rows for {name}")
    points = runs.columns.points[usable]
    inputs, assumed = (runs.stated, None) if runs.stated else _assume(runs.columns, points)
    limits, about_columns = degree_limits(points, inputs)
    if not limits.any():
        raise DistnetError(f"No input changes from row to row of {runs.table.source}. Add runs at other points.")
    outputs, repeats = [], 0
    try:
        for name, rows, values in zip(runs.outputs, good.T, runs.values.T, strict=True):
            own_points, own_values = merge_repeats(runs.columns.points[rows], values[rows], seed)
            require(len(own_values), f"different points for {name}")
            repeats = max(repeats, int(rows.sum()) - len(own_values))
            # Where this output failed, a whole level may be gone.
            whole = rows.sum() == len(points)
            own_limits = limits if whole else degree_limits(runs.columns.points[rows], inputs)[0]
            fitted = fit_table(inputs, own_points, own_values, own_limits, Workspace(progress), seed)
            assert fitted.trial is not None
            outputs.append(Output(name, fitted.series, assess_trial(fitted.series, fitted.trial)))
            about_columns += heavy_tail_note(outputs[-1], lambda own=own_values: own)  # type: ignore[misc]
    finally:
        progress.finish("finished")
    notes = [*runs.columns.notes, *notes, *about_columns]
    notes += [f"{repeats:,} rows repeat an earlier point. The fit and its error use each point's mean."] * bool(repeats)
    notes += [assumed] if assumed else []
    notes += coverage_notes(
        points[good[usable].all(axis=1)] if good.all(axis=1).sum() >= fewest else points, inputs, np.flatnonzero(limits)
    )
    notes += poor_fit_note(outputs, "Add runs. If that fails, suspect noise, or an input that the table lacks.")
    failures = runs.table.size - int(good.all(axis=1).sum())
    return inputs, Fit(outputs, runs.table.size, failures, {"method": "fit", "seed": str(seed), "notes": notes})


def finish(runs: Runs, seed: int | None, location: Location | None, client: Any, show: bool | None) -> Surrogate:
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
) -> Surrogate:
    """Fit a surrogate to runs that exist already, 16 or more.

    What is left out or assumed comes as a warning, and stays in `Surrogate.notes`.

    Parameters
    ----------
    x : (n, inputs) array, DataFrame or dict of columns
    y : (n,) or (n, outputs) array, or a dict or DataFrame of columns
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
    client, storage_options, progress
        As for `approximate`.
    """
    location = None if store is None else Location(store, storage_options)
    return finish(runs_in_memory(x, y, inputs, output_names(outputs)), seed, location, client, progress)
