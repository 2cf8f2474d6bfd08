"""A surrogate from runs that exist already."""

import secrets
import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._answers.fit import Fit, poor_fit_note
from .._data.dataset import Dataset, may_be_curve
from .._data.noise_evidence import verdicts_of_table
from .._data.parts import ListedPart, shuffled
from .._design.settings import MIN_BUDGET, Adaptive
from .._errors import DistnetError, DistnetWarning, listing, whole_number
from .._files.parameter_file import with_files_read
from .._problem.inputs import MAX_INPUTS
from .._problem.observed import coverage_notes, degree_limits, dependence
from .._problem.outputs import Outputs, as_coords, failed_rows
from .._runner.choice import choose_executor
from .._runner.methods.adaptive import AdaptiveMethod
from .._runner.pipeline import Pipeline, fit_key
from .._runner.progress import Progress
from .._store.fits import check_room_to_save
from .._store.location import Location
from .._store.noise import KnownNoise
from .given_runs import GivenRuns, as_record, runs_in_memory
from .running import failure_marker, noise_statement, output_names
from .runs import kept
from .saving import save_fit
from .surrogate import Surrogate
from .table_guesses import assumed_inputs, marker_notes, with_categories, with_idle_cells_filled, with_rounding_allowed

MIN_ROWS = 16
_METHOD = AdaptiveMethod(Adaptive(MIN_BUDGET))  # a table's runs are made, so the budget means nothing


def _left_out(runs: GivenRuns, rows: np.ndarray, what: str) -> list[str]:
    count = int(rows.sum())
    places = listing(map(runs.table.where, np.flatnonzero(rows)[:8].tolist())) + ", ..." * (count > 8)
    return [f"Left out {count:,} {'row' if count == 1 else 'rows'} {what}: {places}."] if count else []


def _usable_rows(runs: GivenRuns) -> tuple[np.ndarray, list[str]]:
    """Which rows are runs at known points within the inputs, and notes on the others."""
    table, points, notes = runs.table, runs.columns.points, []
    usable = np.ones(table.size, bool)

    def leave_out(cells: np.ndarray, what: str) -> None:
        rows = usable & cells.any(axis=1)
        names = listing(runs.columns.names[j] for j in np.flatnonzero(cells[rows].any(axis=0)))
        notes.extend(_left_out(runs, rows, what.format(names)))
        usable[rows] = False

    if runs.ends_in_a_sum:
        leave_out(np.arange(table.size)[:, None] == table.size - 1, "summing up the others")
    leave_out(~np.isfinite(points), "with a gap in {}")
    if runs.stated:
        leave_out(runs.stated.outside(points), "outside the stated range of {}")
    return usable, notes


def _good_rows(runs: GivenRuns, layout: Outputs, usable: np.ndarray) -> tuple[dict[str, np.ndarray], list[str]]:
    """Which of the usable rows have each output, and notes on the others."""
    good, notes = {}, []
    for name, cells in layout.cells.items():
        good[name] = usable.copy()
        values = runs.values[:, cells] if usable.all() else runs.values[usable, cells]
        good[name][usable] = ~failed_rows(values, layout.only(name))
        what = f"with {'gaps in' if name in layout.arrays else 'no value of'} {name}"
        notes += _left_out(runs, usable & ~good[name], what)
    return good, notes


def _require(runs: GivenRuns, count: int, what: str, fewest: int, notes: list[str]) -> None:
    if count < fewest:
        reasons = " ".join(notes) or "Add runs."
        raise DistnetError(f"{runs.table.source} has {count:,} {what}, and a fit needs {fewest} or more. {reasons}")


def _fit_rows(
    runs: GivenRuns, seed: int, progress: Progress, fewest: int, for_rows: bool, noisy: bool | None
) -> tuple[Dataset, Fit]:
    usable, left_out = _usable_rows(runs)
    points, repeats = runs.columns.points, 0
    part = ListedPart(points, runs.values, np.flatnonzero(usable))
    layout = runs.outputs.as_curve() if may_be_curve(runs.outputs, [part]) else runs.outputs
    good, lacking = _good_rows(runs, layout, usable)
    for name, rows in good.items():
        _require(runs, int(rows.sum()), f"usable rows for {name}", fewest, left_out + lacking)
    order, firsts = shuffled(points[usable], seed)
    order = part.rows[order]  # so that a few rows may stand for all
    inputs, assumed = (runs.stated, None) if runs.stated else assumed_inputs(runs.columns, points[order])
    inputs = inputs.with_forms(runs.columns.forms)
    limits, about_columns = degree_limits(points[np.sort(order[firsts])], inputs)
    if not limits.any():
        raise DistnetError(f"No input changes from row to row of {runs.table.source}. Add runs at other points.")
    for name, rows in good.items():
        distinct = len(shuffled(points[rows], seed)[1])
        _require(runs, distinct, f"different points for {name}", fewest, left_out + lacking)
        repeats = max(repeats, int(rows.sum()) - distinct)

    dataset = Dataset(inputs, runs.outputs, (part,), seed, most_degrees=limits, resampling=runs.resampling)
    verdicts = verdicts_of_table(points, runs.values, runs.outputs, part.rows) if repeats else {}
    dataset = dataset.with_noise(KnownNoise(noisy, verdicts))
    if for_rows and not runs.stated and dependence(points[order[:4096]][:, limits > 0], inputs.names):
        dataset = replace(dataset, like_its_rows=True)
    found = Pipeline(_METHOD, progress).run(dataset)
    if found.layout.names != layout.names:  # the columns were better fitted alone
        good, lacking = _good_rows(runs, found.layout, usable)
    whole = np.all(list(good.values()), axis=0)
    notes = [*runs.columns.notes, *marker_notes(runs.values, layout), *left_out, *lacking, *about_columns, *found.notes]
    notes += [f"{repeats:,} rows repeat an earlier point. The fit and its error use each point's mean."] * bool(repeats)
    notes += [assumed] if assumed else []
    covering = order[whole[order]] if whole.sum() >= fewest else order
    known = [each.coverage for each in found.outputs if each.coverage]  # groups of runs leave gaps by chance
    told = {j for each in known for j in (range(inputs.dim) if each.groups else each.named.tolist())}
    notes += coverage_notes(points[covering], inputs, np.flatnonzero(limits), told)
    notes += poor_fit_note(found.judged, "More runs may help, unless the table lacks an input.", dataset.noisy)
    settings: dict[str, Any] = {"method": "fit", "seed": str(seed), "notes": notes}
    if noisy is not None:
        settings["noisy"] = noisy
    settings |= {"untested": [inputs.names[j] for j in np.flatnonzero(limits == 0)]} if not limits.all() else {}
    if assumed and len(unbounded := np.flatnonzero(np.isinf(inputs.high - inputs.low))):
        columns = {inputs.names[j]: points[usable, j] for j in unbounded}
        settings["row_ranges"] = {name: [float(column.min()), float(column.max())] for name, column in columns.items()}
    size = runs.table.size
    return dataset, replace(found, evaluations=size, failures=size - int(whole.sum()), settings=settings)


def interpreted(runs: GivenRuns) -> GivenRuns:
    whole_number("The number of inputs", len(runs.columns.names), 1, MAX_INPUTS)
    columns, stated = (
        with_rounding_allowed(runs.columns, runs.stated) if runs.stated else (with_categories(runs.columns), None)
    )
    return runs._replace(columns=with_idle_cells_filled(columns, stated), stated=stated)


def fit_runs(
    runs: GivenRuns,
    seed: int | None,
    progress: Progress,
    fewest: int = MIN_ROWS,
    for_rows: bool = False,
    noisy: bool | None = None,
) -> tuple[Dataset, Fit]:
    """``for_rows`` is for predictions at points like them, which assumed inputs are not if the columns are tied."""
    seed = secrets.randbits(48) if seed is None else whole_number("seed", seed, 0)
    try:
        return _fit_rows(runs, seed, progress, fewest, for_rows, noisy)
    finally:
        progress.finish("finished")


def finish(
    runs: GivenRuns, seed: int | None, location: Location | None, client: Any, show: bool | None, noisy: bool | None
) -> Surrogate:
    """Fit the runs, save the surrogate if there is a `location`, and warn of its notes."""
    if location:
        check_room_to_save(location)
    runs = interpreted(runs)
    dataset, found = fit_runs(runs, seed, Progress(choose_executor(client, threading.Event()), show), noisy=noisy)
    record = kept(as_record(runs, dataset.inputs))
    if location:
        found.settings["digest"] = fit_key(dataset, _METHOD)
        save_fit(location, dataset.inputs, found, record, all_runs=True)
    for note in found.notes:
        warnings.warn(note, DistnetWarning, stacklevel=3)
    return Surrogate(dataset.inputs, found, record)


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
    failure_value: float | None = None,
    noisy: bool | None = None,
    encoding: str | None = None,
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
        Where to save the surrogate and the runs.
    client, storage_options, progress, coords
        As for `approximate`.
    failure_value : float, optional
        A value in ``y`` that marks a failed run, such as -999.
    noisy : bool, optional
        Whether runs at one point differ. By default, any rows that share a point tell.
    encoding : str, optional
        That of a file of inputs which is not Unicode, such as ``"cp1251"``.
    """
    location = None if store is None else Location(store, storage_options)
    runs = runs_in_memory(x, y, with_files_read(inputs, encoding), output_names(outputs), failure_marker(failure_value))
    runs = runs._replace(outputs=runs.outputs.with_coords(as_coords(coords)))
    return finish(runs, seed, location, client, progress, noise_statement(noisy))
