"""`Runs`, the table of a study's runs as users get it, and `runs`, which reads one from a store.

The data are in a `Record`, in a store or in memory. This module shows them in the user's units and shapes.

A run's values are one row, whose elements are its *cells*. A *stream* is one sequence of a study's points, such as a
digital net or the list of existing runs.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

import numpy as np

from .._answers.labelled import axes_of, dataset, joined, labelled
from .._data.record import HeldRecord, Record, StoreRecord
from .._errors import StoreError, import_pandas, listing
from .._files.curves.labels import headings
from .._files.output_files import OutputFile
from .._files.point_ids import id_column_name, ids_at, seed_column_name
from .._files.writing import as_frame, free_name, write_header, write_rows
from .._markup import table
from .._moved import public
from .._problem.given import custom_sources, restore_inputs
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .._store.design import origin_of
from .._store.fits import Stored, read_group
from .._store.location import Location
from .._store.root import FORMAT, require_root
from .._store.run import RunStore

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

    from .user_types import InputsLike, PathOrUrl, StorageOptions

# The runs that a notebook shows, which fit on one screen.
_SHOWN_ROWS = 10
# The columns of inputs and outputs that a notebook shows, for the same reason.
_SHOWN_COLUMNS = 12

NOT_KEPT = (
    "This surrogate has no runs with it: they were too many to keep without a store, or an earlier distnet saved it. "
    "Ask the store in which they were made, with distnet.runs(store)."
)


class Narrowing(NamedTuple):
    """A restriction of runs to one output or cell, as ``surrogate[name].runs`` has."""

    layout: Outputs  # of the part that is left
    cells: slice  # where that part lies in a row of values


class _ShownOutputs(NamedTuple):
    """The outputs that a `Runs` shows."""

    layout: Outputs
    read: Callable[[slice], np.ndarray]  # gives the (runs, cells) values of all outputs for some runs
    cells: range  # those of its columns that are shown


class _Block(NamedTuple):
    """Consecutive rows of the table of runs."""

    ids: list[str]
    values: np.ndarray  # (rows, inputs + cells)
    bookkeeping: list[str]  # each row's last columns, joined by commas


@public
class Runs:
    """A table with one row for each run that was tried.

    It comes from `runs` or `Surrogate.runs`, and can be passed to another study as ``existing``.

    Existing runs come first, then those on nets, then repeats of those, and then the chosen ones in the order of their
    choice. A store is read when an attribute is first asked for.

    Examples
    --------
    >>> import distnet
    >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
    >>> len(runs), runs.x.shape, runs.y.shape
    (32, (32, 2), (32,))
    """

    def __init__(self, record: Record, narrowings: tuple[Narrowing, ...] = ()) -> None:
        self._record = record
        self._inputs = record.inputs
        self._narrowings = narrowings

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the runs themselves, and not the store's location, which may hold credentials."""
        stored = tuple(record_of(self).stored())
        inputs = self._inputs
        return {"format": FORMAT, "inputs": inputs.describe(), "distributions": custom_sources(inputs), "runs": stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        inputs = restore_inputs(state["inputs"], sources=state["distributions"])
        Runs.__init__(self, HeldRecord.restore(inputs, Stored(*state["runs"])))

    def __len__(self) -> int:
        return len(self._record)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs, in the order of the columns of `x`.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> runs.names
        ('x1', 'x2')
        """
        return tuple(self._inputs.names)

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> runs.output_names
        ('y',)
        """
        return tuple(self._shown.layout.known_names)

    @property
    def ids(self) -> list[str]:
        """The id of each run, by which `points` and `ingest` know it too.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> len(set(runs.ids))
        32
        """
        return ids_at(self._record.tag, self._record.addresses)

    @property
    def origin(self) -> np.ndarray:
        """Where each run's point came from.

        Returns
        -------
        ndarray of str, shape (runs,)
            Each is ``"net"``, ``"held out"``, ``"repeated"``, ``"chosen"`` or ``"existing"``.

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> print(runs.origin[0])
        net
        """
        streams, stream_of_run = np.unique(self._record.addresses[:, 0], return_inverse=True)
        return np.array([origin_of(stream) for stream in streams.tolist()], "U8")[stream_of_run]

    @property
    def seeds(self) -> np.ndarray | None:
        """The seed that the model got in each run.

        Returns
        -------
        ndarray of int, shape (runs,), or None
            It is 0 for a run that was made without a seed, and None if the study hands out no seeds.

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> runs.seeds is None  # this model has no parameter named seed
        True
        """
        seeds = self._record.seeds
        return None if seeds is None else seeds.copy()

    @property
    def failed(self) -> np.ndarray:
        """Whether each run failed.

        Returns
        -------
        ndarray of bool, shape (runs,)

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> runs.x[runs.failed].shape
        (0, 2)
        """
        return self._record.failed.copy()

    @functools.cached_property
    def x(self) -> np.ndarray:
        """The point of each run, in the inputs' own units.

        Returns
        -------
        ndarray of shape (runs, inputs)
            It holds objects if an input is categorical, and otherwise floats.

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> runs.x.shape
        (32, 2)
        """
        return self._inputs.shown_points(self._record.points().copy())

    @functools.cached_property
    def y(self) -> np.ndarray | dict[str, np.ndarray]:
        """The outputs of each run.

        Returns
        -------
        ndarray of shape (runs,) or (runs, ...), or a dict of those by output
            It is shaped like a prediction at `x`, with NaN for what has failed.

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> print((runs.y == runs.x[:, 0] * runs.x[:, 1]).all())
        True
        """
        layout = self._shown.layout
        values = self._values(slice(None))
        by_output = [values[:, cells if name in layout.arrays else cells.start] for name, cells in layout.cells.items()]
        return layout.arranged(by_output, 1)

    @functools.cached_property
    def _shown(self) -> _ShownOutputs:
        """The outputs after any narrowing. Curves on their own axes are on a common grid, as in the surrogate."""
        record = self._record
        layout = record.outputs
        read: Callable[[slice], np.ndarray] = record.values
        if layout.curves and not record.failed.all():
            from .._data.common_grid import on_common_grids  # it loads much of SciPy

            gridded = on_common_grids(layout, record.values(), [record.raw.get(row) for row in range(len(record))])
            layout = gridded.outputs
            read = gridded.values.__getitem__
        cells = range(layout.width)
        for narrowing in self._narrowings:
            layout = narrowing.layout
            cells = cells[narrowing.cells]
        return _ShownOutputs(layout, read, cells)

    def _values(self, rows: slice) -> np.ndarray:
        """Return the ``(rows, cells)`` values of the outputs that are shown, with NaN for any that is not finite."""
        shown = self._shown
        values = shown.read(rows)[:, shown.cells.start : shown.cells.stop]
        return np.where(np.isfinite(values), values, np.nan)

    def _value_names(self) -> list[str]:
        """Return the headings of the inputs, and then of the outputs or their cells."""
        return [*self.names, *(free_name(heading, self.names, "output_") for heading in headings(self._shown.layout))]

    def _bookkeeping(self, taken: list[str]) -> dict[str, np.ndarray]:
        """Return the columns that follow the outputs, under headings that are not `taken`."""
        seeds = self.seeds
        columns = {} if seeds is None else {seed_column_name(taken): seeds}
        columns[free_name("origin", taken, "run_")] = self.origin
        columns[free_name("failed", taken, "run_")] = self.failed
        return columns

    def to_dataframe(self) -> DataFrame:
        """Give the runs as a data frame. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            The columns are ``id``, the inputs, the outputs or their cells, any ``seed``, ``origin`` and ``failed``.

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> list(runs.to_dataframe().columns)
        ['id', 'x1', 'x2', 'y', 'origin', 'failed']
        """
        pandas = import_pandas()
        names = self._value_names()
        parts = [
            pandas.DataFrame({id_column_name(names): self.ids}),
            as_frame(self._inputs, self._record.points()),
            pandas.DataFrame(self._values(slice(None)), columns=names[len(self.names) :]),
            pandas.DataFrame(self._bookkeeping(names)),
        ]
        return pandas.concat(parts, axis=1)

    def to_xarray(self) -> Dataset:
        """Give the runs as labelled arrays. This needs the xarray extra.

        Returns
        -------
        xarray.Dataset
            It has the same variables as `to_dataframe`, along the axis ``run``. Curves and fields keep their axes.

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> runs.to_xarray()["y"].dims
        ('run',)
        """
        layout = self._shown.layout
        values = self._values(slice(None))
        points = self._record.points()

        # The axis of the runs gets another name if an axis, an input or an output is called "run".
        taken = [*(axis for name in layout.names for axis in axes_of(layout, name)), *self.names, *layout.names]
        run_axis_name = next(iter(joined(dict.fromkeys(taken), "run", labels=None, first=True)))
        run_axis = {run_axis_name: self.ids}

        variables = {name: labelled(self._inputs.shown(j, points[:, j]), run_axis) for j, name in enumerate(self.names)}
        for name, cells in layout.cells.items():
            shaped = values[:, cells].reshape(len(values), *layout.sizes(name))
            variables[free_name(name, self.names, "output_")] = labelled(shaped, run_axis | axes_of(layout, name))
        for name, column in self._bookkeeping([*variables]).items():
            variables[name] = labelled(column, run_axis)
        return dataset(variables)

    def to_csv(self, path: PathOrUrl | TextIO, *, overwrite: bool = False) -> None:
        """Write the columns of `to_dataframe` as CSV, with every digit. It never holds all rows in memory.

        Parameters
        ----------
        path : path or open text file
            Where to write.
        overwrite : bool, default False
            Replace a file even if distnet did not write it, or if it has changed since.

        Examples
        --------
        >>> import distnet
        >>> runs = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0).runs
        >>> from pathlib import Path
        >>> runs.to_csv("runs.csv")
        >>> Path("runs.csv").read_text().splitlines()[0]
        'id,x1,x2,y,origin,failed'
        """
        if isinstance(path, str | os.PathLike):
            OutputFile(path, overwrite).write_text(self._write_csv)
        else:
            self._write_csv(path)

    def _block(self, rows: slice, bookkeeping: Mapping[str, np.ndarray]) -> _Block:
        """Read some rows of the table. `bookkeeping` has its last columns, for all rows."""
        record = self._record
        values = np.hstack([record.points(rows), self._values(rows)])
        last_cells = zip(*(column[rows].tolist() for column in bookkeeping.values()), strict=True)
        last_texts = [",".join(map(str, cells)) for cells in last_cells]
        return _Block(ids_at(record.tag, record.addresses[rows]), values, last_texts)

    def _write_csv(self, file: TextIO) -> None:
        names = self._value_names()
        bookkeeping = self._bookkeeping(names)
        write_header(file, [id_column_name(names), *names, *bookkeeping])
        for rows in self._record.blocks():
            block = self._block(rows, bookkeeping)
            write_rows(file, block.ids, block.values, self._inputs, block.bookkeeping)

    def __repr__(self) -> str:
        origins, counts = np.unique(self.origin, return_counts=True)
        kinds = [f"{count:,} {origin}" for origin, count in zip(origins, counts, strict=True)]
        if self._record.failed.any():
            kinds.append(f"{self._record.failed.sum():,} failed")
        title = f"{len(self):,} runs of {listing(self.names, 6)}"
        return f"{title}: {listing(kinds)}" if kinds else title

    def _repr_html_(self) -> str:
        names = self._value_names()
        bookkeeping = self._bookkeeping(names)
        dim = len(self.names)
        rows = []
        for run_id, values, last_text in zip(*self._block(slice(_SHOWN_ROWS), bookkeeping), strict=True):
            [point] = self._inputs.shown_points(values[None, :dim])
            cells = [*point, *values[dim : dim + _SHOWN_COLUMNS]][:_SHOWN_COLUMNS]
            texts = [cell if isinstance(cell, str) else f"{cell:.6g}" for cell in cells]
            rows.append([run_id, *texts, *last_text.split(",")])
        return table([id_column_name(names), *names[:_SHOWN_COLUMNS], *bookkeeping], rows, repr(self))


# A surrogate holds a function that gives its runs, since most uses never ask for them. None means they were not kept.
KeptRuns = Callable[[], Runs] | None


def kept(record: Record | None) -> KeptRuns:
    """Return a function that makes the `Runs` of a record once, when it is first called."""
    return None if record is None else functools.cache(functools.partial(Runs, record))


def narrowed(get_runs: Callable[[], Runs], narrowing: Narrowing) -> Runs:
    """Return the same runs with only one of their outputs or cells."""
    runs = get_runs()
    return Runs(runs._record, (*runs._narrowings, narrowing))  # noqa: SLF001 - which keeps the public class small


def record_of(runs: Runs) -> Record:
    """Return a record of these runs that has just the outputs that they show."""
    record = runs._record  # noqa: SLF001 - which keeps the public class small
    if not runs._narrowings:  # noqa: SLF001
        return record
    layout = runs._shown.layout  # noqa: SLF001
    values = runs._values(slice(None))  # noqa: SLF001
    gridded = Outputs(layout.names, layout.arrays, layout.columns)  # no curve has its own axis any longer
    return HeldRecord(record.inputs, gridded, record.addresses, record.points, values, {}, record.tag, record.seeds)


def read_record(location: Location, root: dict[str, Any], inputs: Inputs) -> Record:
    """Open the runs in a study's store, or those that a saved surrogate has with it. `root` is the store's metadata."""
    if root["kind"] == "run":
        store = RunStore(location, root)
        return StoreRecord(store, inputs, store.extent)
    if not root.get("runs"):
        raise StoreError(f"{location}: {NOT_KEPT}")
    return HeldRecord.restore(inputs, read_group(location, f"runs/{root['runs']}"))


def runs(store: PathOrUrl, *, inputs: InputsLike | None = None, storage_options: StorageOptions | None = None) -> Runs:
    """Read every run in a store, during or after the study.

    Parameters
    ----------
    store : path or URL
        A study's store, or a saved surrogate that has its runs.
    inputs : optional
        As for `load`.
    storage_options : dict, optional
        For fsspec, when the store is a URL. They are never stored.

    Returns
    -------
    Runs

    Examples
    --------
    >>> import distnet
    >>> _ = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0, store="study.zarr")
    >>> len(distnet.runs("study.zarr"))
    32
    """
    location = Location(store, storage_options)
    root = require_root(location)
    return Runs(read_record(location, root, restore_inputs(root["inputs"], inputs)))
