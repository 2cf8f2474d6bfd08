"""`fit`, which makes a surrogate from a table of runs that exist already.

The steps are to interpret the columns (`table_guesses`), leave out rows that cannot be used, assume distributions
for the inputs if none are stated, and run the same pipeline as `approximate`. What was left out or assumed is noted.
"""

from __future__ import annotations

import secrets
import threading
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._answers.fit import Fit, poor_fit_note
from .._data.dataset import Dataset, may_be_curve
from .._data.noise_evidence import verdicts_of_table
from .._data.parts import ListedPart, shuffled
from .._design.settings import MIN_BUDGET, Adaptive
from .._errors import DistnetError, DistnetWarning, listing, whole_number
from .._files.parameter_file import with_files_read
from .._problem.inputs import MAX_INPUTS, Inputs
from .._problem.observed import coverage_notes, degree_limits, dependence
from .._problem.outputs import Outputs, as_coords, failed_rows
from .._runner.choice import choose_executor
from .._runner.methods.adaptive import AdaptiveMethod
from .._runner.methods.method import Method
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

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from xarray import Dataset as XarrayDataset

    from .._problem.curve import Curve
    from .user_types import DaskClient, InputsLike, PathOrUrl, StorageOptions, TableLike

# The fewest rows that `fit` takes. Cross-validation on fewer tells little about the error.
MIN_ROWS = 16
# The most rows that a note lists by their places in the table.
_LISTED_ROWS = 8
# The most rows that the test for dependent columns looks at, which bounds its time.
_DEPENDENCE_ROWS = 4096
# The bits of a seed that is drawn, which are few enough for a double to hold exactly.
_SEED_BITS = 48


def _table_method(term_factor: float) -> AdaptiveMethod:
    """Return the method whose pipeline fits a table. The runs are already made, so its budget means nothing."""
    return AdaptiveMethod(Adaptive(MIN_BUDGET, term_factor=term_factor))


class _RowSelection(NamedTuple):
    """The rows of a table that are kept, with notes on the others."""

    kept: np.ndarray  # (rows,) bool
    notes: list[str]


class _RowsByOutput(NamedTuple):
    """For each output, the rows of a table that have a value of it, with notes on the others."""

    kept: dict[str, np.ndarray]  # each is (rows,) bool
    notes: list[str]


def _left_out_note(runs: GivenRuns, is_left_out: np.ndarray, reason: str) -> list[str]:
    """Return a note that names the rows that are left out, or no note if there are none."""
    count = int(is_left_out.sum())
    if not count:
        return []
    places = listing(map(runs.table.where, np.flatnonzero(is_left_out)[:_LISTED_ROWS].tolist()))
    if count > _LISTED_ROWS:
        places += ", ..."
    return [f"Left out {count:,} {'row' if count == 1 else 'rows'} {reason}: {places}."]


def _usable_rows(runs: GivenRuns) -> _RowSelection:
    """Select the rows that are runs at known points, within the ranges of any stated inputs."""
    size = runs.table.size
    points = runs.columns.points
    usable = np.ones(size, bool)
    notes = []

    def leave_out(bad_cells: np.ndarray, reason: str) -> None:
        """Drop the rows with a bad cell. Any ``{}`` in the reason becomes the names of the columns with one."""
        rows = usable & bad_cells.any(axis=1)
        names = listing(runs.columns.names[j] for j in np.flatnonzero(bad_cells[rows].any(axis=0)))
        notes.extend(_left_out_note(runs, rows, reason.format(names)))
        usable[rows] = False

    if runs.ends_in_a_sum:
        leave_out(np.arange(size)[:, None] == size - 1, "summing up the others")
    leave_out(~np.isfinite(points), "with a gap in {}")
    if runs.stated:
        leave_out(runs.stated.outside(points), "outside the stated range of {}")
    return _RowSelection(usable, notes)


def _good_rows(runs: GivenRuns, layout: Outputs, usable: np.ndarray) -> _RowsByOutput:
    """Select, for each output, those of the `usable` rows in which it did not fail."""
    good = {}
    notes = []
    for name, cells in layout.cells.items():
        values = runs.values[:, cells] if usable.all() else runs.values[usable, cells]  # the first needs no copy
        good[name] = usable.copy()
        good[name][usable] = ~failed_rows(values, layout.only(name))
        reason = f"with gaps in {name}" if name in layout.arrays else f"with no value of {name}"
        notes += _left_out_note(runs, usable & ~good[name], reason)
    return _RowsByOutput(good, notes)


def _require_enough(runs: GivenRuns, count: int, counted: str, fewest: int, notes: list[str]) -> None:
    """Refuse a table with too few of what is `counted`. The `notes` on left-out rows explain why."""
    if count < fewest:
        reasons = " ".join(notes) or "Add runs."
        raise DistnetError(f"{runs.table.source} has {count:,} {counted}, and a fit needs {fewest} or more. {reasons}")


def _count_repeats(runs: GivenRuns, good: _RowsByOutput, seed: int, fewest: int, notes: list[str]) -> int:
    """Return the most rows of any output that repeat an earlier point. Refuse too few different points."""
    repeats = 0
    for name, rows in good.kept.items():
        _order, point_starts = shuffled(runs.columns.points[rows], seed)
        _require_enough(runs, len(point_starts), f"different points for {name}", fewest, notes)
        repeats = max(repeats, int(rows.sum()) - len(point_starts))
    return repeats


def _inputs_with_noted_gaps(fit: Fit, dim: int) -> set[int]:
    """Return the inputs whose gaps the fit's own notes cover. Clustered runs leave gaps in every input by chance."""
    noted: set[int] = set()
    for output in fit.outputs:
        if coverage := output.coverage:
            noted.update(range(dim) if coverage.groups else coverage.named.tolist())
    return noted


def _unbounded_ranges(inputs: Inputs, points: np.ndarray, usable: np.ndarray) -> dict[str, list[float]]:
    """Return the least and greatest value in the usable rows, for each input whose distribution is unbounded."""
    ranges = {}
    for j in np.flatnonzero(np.isinf(inputs.high - inputs.low)):
        column = points[usable, j]
        ranges[inputs.names[j]] = [float(column.min()), float(column.max())]
    return ranges


def _fit_rows(
    runs: GivenRuns, seed: int, progress: Progress, fewest: int, for_rows: bool, noisy: bool | None, method: Method
) -> tuple[Dataset, Fit]:
    """Do the work of `fit_runs`."""
    # Select the rows.
    points = runs.columns.points
    usable, unusable_notes = _usable_rows(runs)
    part = ListedPart(points, runs.values, np.flatnonzero(usable))
    layout = runs.outputs.as_curve() if may_be_curve(runs.outputs, [part]) else runs.outputs
    good = _good_rows(runs, layout, usable)
    for name, rows in good.kept.items():
        _require_enough(runs, int(rows.sum()), f"usable rows for {name}", fewest, unusable_notes + good.notes)
    order, point_starts = shuffled(points[usable], seed)
    shuffled_rows = part.rows[order]  # so that the first few may stand for all

    # Settle the inputs, and the highest degree that the rows support in each.
    if runs.stated:
        inputs, assumption_note = runs.stated, None
    else:
        inputs, assumption_note = assumed_inputs(runs.columns, points[shuffled_rows])
    inputs = inputs.with_forms(runs.columns.forms)
    distinct_rows = np.sort(shuffled_rows[point_starts])
    most_degrees, degree_notes = degree_limits(points[distinct_rows], inputs)
    if not most_degrees.any():
        raise DistnetError(f"No input changes from row to row of {runs.table.source}. Add runs at other points.")
    repeats = _count_repeats(runs, good, seed, fewest, unusable_notes + good.notes)

    # Fit.
    dataset = Dataset(inputs, runs.outputs, (part,), seed, most_degrees=most_degrees, resampling=runs.resampling)
    noise_verdicts = verdicts_of_table(points, runs.values, runs.outputs, part.rows) if repeats else {}
    dataset = dataset.with_noise(KnownNoise(noisy, noise_verdicts))
    if for_rows and not runs.stated:
        varying_columns = points[shuffled_rows[:_DEPENDENCE_ROWS]][:, most_degrees > 0]
        if dependence(varying_columns, inputs.names):
            dataset = replace(dataset, targets_run_distribution=True)
    fitted = Pipeline(method, progress).run(dataset)
    if fitted.layout.names != layout.names:  # the columns were better fitted alone than as a curve
        good = _good_rows(runs, fitted.layout, usable)
    is_complete = np.all(list(good.kept.values()), axis=0)

    # Gather the notes.
    notes = [*runs.columns.notes, *marker_notes(runs.values, layout), *unusable_notes, *good.notes, *degree_notes]
    notes += fitted.notes
    if repeats:
        notes.append(f"{repeats:,} rows repeat an earlier point. The fit and its error use each point's mean.")
    if assumption_note:
        notes.append(assumption_note)
    covering_rows = shuffled_rows[is_complete[shuffled_rows]] if is_complete.sum() >= fewest else shuffled_rows
    already_noted = _inputs_with_noted_gaps(fitted, inputs.dim)
    notes += coverage_notes(points[covering_rows], inputs, np.flatnonzero(most_degrees), already_noted)
    notes += poor_fit_note(fitted.judged, "More runs may help, unless the table lacks an input.", dataset.noisy)

    # Record what is stored with the fit.
    settings: dict[str, Any] = {"method": "fit", "seed": str(seed), "notes": notes}
    if noisy is not None:
        settings["noisy"] = noisy
    if not most_degrees.all():
        settings["untested"] = [inputs.names[j] for j in np.flatnonzero(most_degrees == 0)]
    if assumption_note and (row_ranges := _unbounded_ranges(inputs, points, usable)):
        settings["row_ranges"] = row_ranges
    size = runs.table.size
    return dataset, replace(fitted, evaluations=size, failures=size - int(is_complete.sum()), settings=settings)


def interpreted(runs: GivenRuns) -> GivenRuns:
    """Apply the guesses about what the input columns mean: rounded bounds, one-hot categories and idle blanks."""
    whole_number("The number of inputs", len(runs.columns.names), 1, MAX_INPUTS)
    stated = None
    if runs.stated:
        columns, stated = with_rounding_allowed(runs.columns, runs.stated)
    else:
        columns = with_categories(runs.columns)
    return runs._replace(columns=with_idle_cells_filled(columns, stated), stated=stated)


def fit_runs(
    runs: GivenRuns,
    seed: int | None,
    progress: Progress,
    fewest: int = MIN_ROWS,
    for_rows: bool = False,
    noisy: bool | None = None,
    term_factor: float = 1.0,
) -> tuple[Dataset, Fit]:
    """Fit interpreted runs, of which each output needs at least `fewest`. Return the dataset too.

    `for_rows` asks for a fit that predicts well at points like the rows. Where the columns depend on one another,
    those differ from the points of the assumed inputs, which are independent.
    """
    seed = secrets.randbits(_SEED_BITS) if seed is None else whole_number("seed", seed, 0)
    try:
        return _fit_rows(runs, seed, progress, fewest, for_rows, noisy, _table_method(term_factor))
    finally:
        progress.finish("finished")


def finish(
    runs: GivenRuns,
    seed: int | None,
    location: Location | None,
    client: DaskClient | None,
    show: bool | None,
    noisy: bool | None,
    term_factor: float,
) -> Surrogate:
    """Fit the runs, save the surrogate if there is a `location`, and warn of its notes. `show` is for progress bars."""
    if location:
        check_room_to_save(location)
    runs = interpreted(runs)
    progress = Progress(choose_executor(client, threading.Event()), show)
    dataset, fitted = fit_runs(runs, seed, progress, noisy=noisy, term_factor=term_factor)
    kept_runs = kept(as_record(runs, dataset.inputs))
    if location:
        fitted.settings["digest"] = fit_key(dataset, _table_method(term_factor))
        save_fit(location, dataset.inputs, fitted, kept_runs, all_runs=True)
    for note in fitted.notes:
        warnings.warn(note, DistnetWarning, stacklevel=3)
    return Surrogate(dataset.inputs, fitted, kept_runs)


def fit(
    x: TableLike,
    y: TableLike | XarrayDataset | Sequence[Curve],
    inputs: InputsLike | None = None,
    *,
    outputs: Sequence[str] | None = None,
    seed: int | None = None,
    store: PathOrUrl | None = None,
    client: DaskClient | None = None,
    storage_options: StorageOptions | None = None,
    progress: bool | None = None,
    coords: Mapping[str, ArrayLike] | None = None,
    failure_value: float | None = None,
    noisy: bool | None = None,
    encoding: str | None = None,
    term_factor: float = 1.0,
) -> Surrogate:
    """Fit a surrogate to runs that exist already, 16 or more.

    What is left out or assumed comes as a warning, and stays in `Surrogate.notes`.

    Parameters
    ----------
    x : array_like of shape (n, inputs), DataFrame or dict of columns
        The point of each run.
    y : array_like of shape (n,) or (n, ...), list of Curve, or a dict, DataFrame or Dataset of those
        The outputs of each run. NaN marks a run that failed.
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
    term_factor : float, default 1
        As for `Adaptive`: it raises the cap on the terms of a fit to many runs.

    Returns
    -------
    Surrogate

    Examples
    --------
    >>> import distnet
    >>> import numpy as np
    >>> x = np.random.default_rng(0).random((40, 2))
    >>> surrogate = distnet.fit(x, x[:, 0] * x[:, 1], {"width": (0, 1), "height": (0, 1)}, seed=0)
    >>> round(surrogate.mean, 6)
    0.25
    """
    location = None if store is None else Location(store, storage_options)
    runs = runs_in_memory(x, y, with_files_read(inputs, encoding), output_names(outputs), failure_marker(failure_value))
    runs = runs._replace(outputs=runs.outputs.with_coords(as_coords(coords)))
    return finish(runs, seed, location, client, progress, noise_statement(noisy), term_factor)
