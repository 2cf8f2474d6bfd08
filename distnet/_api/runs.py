"""The runs of a study, as users get them."""

import functools
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TextIO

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

Narrowing = tuple[Outputs, slice]  # to one output or cell
_SHOWN_ROWS, _SHOWN_COLUMNS = 10, 12


@public
class Runs:
    """One row for each run that was tried. It comes from `runs` or `Surrogate.runs`, and can be ``existing``.

    Existing runs come first, then those on nets, then repeats of those, and then the chosen ones in the order of their
    choice. A store is read when an attribute is first asked for.
    """

    def __init__(self, record: Record, narrowings: tuple[Narrowing, ...] = ()) -> None:
        self._record, self._inputs, self._narrowings = record, record.inputs, narrowings

    def __getstate__(self) -> dict[str, Any]:
        """Not the store's location, which may hold credentials."""
        inputs, stored = self._inputs, tuple(record_of(self).stored())
        return {"format": FORMAT, "inputs": inputs.describe(), "distributions": custom_sources(inputs), "runs": stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        inputs = restore_inputs(state["inputs"], sources=state["distributions"])
        Runs.__init__(self, HeldRecord.restore(inputs, Stored(*state["runs"])))

    def __len__(self) -> int:
        return len(self._record)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the inputs."""
        return tuple(self._inputs.names)

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self._shown[0].known_names)

    @property
    def ids(self) -> list[str]:
        return ids_at(self._record.tag, self._record.addresses)

    @property
    def origin(self) -> np.ndarray:
        """Each is ``"net"``, ``"held out"``, ``"repeated"``, ``"chosen"`` or ``"existing"``."""
        streams, places = np.unique(self._record.addresses[:, 0], return_inverse=True)
        return np.array([origin_of(each) for each in streams.tolist()], "U8")[places]

    @property
    def seeds(self) -> np.ndarray | None:
        """The seed that each run got, or 0 for one that was made without. None if the study hands out no seeds."""
        seeds = self._record.seeds
        return None if seeds is None else seeds.copy()

    @property
    def failed(self) -> np.ndarray:
        return self._record.failed.copy()

    @functools.cached_property
    def x(self) -> np.ndarray:
        """``(runs, inputs)``, in the user's units. It holds objects if an input takes words."""
        return self._inputs.shown_points(self._record.points().copy())

    @functools.cached_property
    def y(self) -> Any:
        """Shaped like a prediction at `x`, with NaN for what has failed."""
        layout, values = self._shown[0], self._values(slice(None))
        cells = {name: own if name in layout.arrays else own.start for name, own in layout.cells.items()}
        return layout.arranged([values[:, own] for own in cells.values()], 1)

    @functools.cached_property
    def _shown(self) -> tuple[Outputs, Callable[[slice], np.ndarray], range]:
        """Curves on their own axes are on a common grid, as in the surrogate."""
        record = self._record
        layout, read = record.outputs, record.values
        if layout.curves and not record.failed.all():
            from .._data.common_grid import on_common_grids  # it loads much of SciPy

            found = on_common_grids(layout, record.values(), [record.raw.get(row) for row in range(len(record))])
            layout, read = found.outputs, found.values.__getitem__  # type: ignore[assignment]
        cells = range(layout.width)
        for narrower, own in self._narrowings:
            layout, cells = narrower, cells[own]
        return layout, read, cells

    def _values(self, rows: slice) -> np.ndarray:
        _, read, cells = self._shown
        values = read(rows)[:, cells.start : cells.stop]
        return np.where(np.isfinite(values), values, np.nan)

    def _value_names(self) -> list[str]:
        """Return the headings of the inputs, and then of the outputs or their cells."""
        return [*self.names, *(free_name(heading, self.names, "output_") for heading in headings(self._shown[0]))]

    def _bookkeeping(self, taken: list[str]) -> dict[str, np.ndarray]:
        """Return the columns that follow the outputs, under headings that are not `taken`."""
        seeds = self.seeds
        columns = {} if seeds is None else {seed_column_name(taken): seeds}
        columns[free_name("origin", taken, "run_")] = self.origin
        columns[free_name("failed", taken, "run_")] = self.failed
        return columns

    def to_dataframe(self) -> Any:
        """The columns are ``id``, the inputs, the outputs or their cells, any ``seed``, ``origin`` and ``failed``."""
        pandas = import_pandas()
        names = self._value_names()
        parts = [
            pandas.DataFrame({id_column_name(names): self.ids}),
            as_frame(self._inputs, self._record.points()),
            pandas.DataFrame(self._values(slice(None)), columns=names[len(self.names) :]),
            pandas.DataFrame(self._bookkeeping(names)),
        ]
        return pandas.concat(parts, axis=1)

    def to_xarray(self) -> Any:
        """Return a Dataset of the same variables as `to_dataframe`, along ``run``. Needs the xarray extra."""
        layout, values, points = self._shown[0], self._values(slice(None)), self._record.points()
        axes = {axis: None for name in layout.names for axis in axes_of(layout, name)}
        along = {
            next(iter(joined(axes | dict.fromkeys([*self.names, *layout.names]), "run", None, first=True))): self.ids
        }
        variables = {name: labelled(self._inputs.shown(j, points[:, j]), along) for j, name in enumerate(self.names)}
        for name, cells in layout.cells.items():
            own = values[:, cells].reshape(len(values), *layout.sizes(name))
            variables[free_name(name, self.names, "output_")] = labelled(own, along | axes_of(layout, name))
        for name, column in self._bookkeeping([*variables]).items():
            variables[name] = labelled(column, along)
        return dataset(variables)

    def _rows(self, blocks: Iterator[slice]) -> Iterator[tuple[list[str], np.ndarray, list[str]]]:
        """Yield each block's ids, its inputs and outputs, and the text of its last columns."""
        record = self._record
        bookkeeping = self._bookkeeping([]).values()
        for rows in blocks:
            values = np.hstack([record.points(rows), self._values(rows)])
            last_cells = zip(*(column[rows].tolist() for column in bookkeeping), strict=True)
            ends = [",".join(map(str, cells)) for cells in last_cells]
            yield ids_at(record.tag, record.addresses[rows]), values, ends

    def to_csv(self, path: str | os.PathLike[str] | TextIO, *, overwrite: bool = False) -> None:
        """Write the columns of `to_dataframe`, with every digit. It never holds all rows in memory.

        A file that distnet did not write, or that has changed since, is replaced only with ``overwrite``.
        """
        if isinstance(path, str | os.PathLike):
            OutputFile(path, overwrite).write_text(self._write_csv)
        else:
            self._write_csv(path)

    def _write_csv(self, file: TextIO) -> None:
        names = self._value_names()
        write_header(file, [id_column_name(names), *names, *self._bookkeeping(names)])
        for ids, values, ends in self._rows(self._record.blocks()):
            write_rows(file, ids, values, self._inputs, ends)

    def __repr__(self) -> str:
        origins, counts = np.unique(self.origin, return_counts=True)
        kinds = [f"{count:,} {origin}" for origin, count in zip(origins, counts, strict=True)]
        kinds += [f"{self._record.failed.sum():,} failed"] * bool(self._record.failed.any())
        return f"{len(self):,} runs of {listing(self.names, 6)}" + f": {listing(kinds)}" * bool(kinds)

    def _repr_html_(self) -> str:
        [(ids, values, ends)] = self._rows(iter([slice(_SHOWN_ROWS)]))
        names = self._value_names()
        rows = []
        for label, own, end in zip(ids, values, ends, strict=True):
            cells = [
                *self._inputs.shown_points(own[None, : len(self.names)])[0],
                *own[len(self.names) :][:_SHOWN_COLUMNS],
            ]
            texts = [each if isinstance(each, str) else f"{each:.6g}" for each in cells[:_SHOWN_COLUMNS]]
            rows.append([label, *texts, *end.split(",")])
        return table([id_column_name(names), *names[:_SHOWN_COLUMNS], *self._bookkeeping(names)], rows, repr(self))


KeptRuns = Callable[[], Runs] | None  # since most uses of a surrogate never ask for them


def kept(record: Record | None) -> KeptRuns:
    return None if record is None else functools.cache(functools.partial(Runs, record))


def narrowed(whole: Callable[[], Runs], narrowing: Narrowing) -> Runs:
    runs = whole()
    return Runs(runs._record, (*runs._narrowings, narrowing))  # noqa: SLF001 - which keeps the public class small


def record_of(runs: Runs) -> Record:
    """Of the outputs that it shows."""
    record, narrowings = runs._record, runs._narrowings  # noqa: SLF001 - likewise
    if not narrowings:
        return record
    layout, values = runs._shown[0], runs._values(slice(None))  # noqa: SLF001
    plain = Outputs(layout.names, layout.arrays, layout.columns)
    return HeldRecord(record.inputs, plain, record.addresses, record.points, values, {}, record.tag, record.seeds)


NOT_KEPT = (
    "This surrogate has no runs with it: they were too many to keep without a store, or an earlier distnet saved it. "
    "Ask the store in which they were made, with distnet.runs(store)."
)


def read_record(location: Location, root: dict[str, Any], inputs: Inputs) -> Record:
    if root["kind"] == "run":
        store = RunStore(location, root)
        return StoreRecord(store, inputs, store.extent)
    if not root.get("runs"):
        raise StoreError(f"{location}: {NOT_KEPT}")
    return HeldRecord.restore(inputs, read_group(location, f"runs/{root['runs']}"))


def runs(store: Any, *, inputs: Any = None, storage_options: Mapping[str, Any] | None = None) -> Runs:
    """Every run in a store, during or after the study. ``inputs`` is as in `load`."""
    root = require_root(location := Location(store, storage_options))
    return Runs(read_record(location, root, restore_inputs(root["inputs"], inputs)))
