"""Working with an outside simulator: `points` hands out the points to run, and `ingest` takes the results back.

A run's address is its *stream* and its index in that. A stream is one sequence of a study's points, such as a digital
net or the list of runs that a goal chose.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO, TypeAlias

import numpy as np

from .._data.record import start_seeding
from .._design.goals.goal import search_for
from .._errors import DistnetError, flag, listing, warn
from .._files.margins import trim_margins
from .._files.memory_table import MemoryTable
from .._files.output_files import OutputFile
from .._files.own_output import is_points_list
from .._files.point_ids import id_column_name, make_ids, seed_column_name
from .._files.results import IngestOptions, read_results
from .._files.runs import words_of
from .._files.tables import FileTable, Table
from .._files.writing import as_frame, write_header, write_rows
from .._problem.outputs import Outputs
from .._runner.planning import Limits
from .._runner.progress import Stage, Status
from .._runner.sampling.settling import settle
from .._runner.sampling.survey import gaps_without_existing
from .._runner.study import Study
from .._store.design import CHOSEN, Design
from .._store.lease import Lease
from .._store.location import Location
from .._store.root import read_root
from .._store.run import RunStore
from .ingesting import store_results
from .running import failure_marker, make_study, output_names, with_existing

if TYPE_CHECKING:
    import pandas

    from .._design.settings import Adaptive
    from .._median.settings import Median

_ResultsArgument: TypeAlias = "str | os.PathLike[str] | Mapping[str, Any] | pandas.DataFrame"
_BLOCK_VALUES = 1 << 20  # The number of coordinates that are generated at a time, which take 8 MB.


def points_file(path: str | os.PathLike[str], study: Study, overwrite: bool) -> OutputFile:
    """Return the file for a study's list of points. It may replace an earlier list, but no table of existing runs."""
    tables = [source.path for source in study.sources if source.path is not None]
    return OutputFile(path, overwrite, tables, partial(_lists_points_of, study))


def _points_header(study: Study, with_seeds: bool) -> list[str]:
    """Return the headings of a list of points. The seeds come last, so that no input's column moves."""
    names = study.inputs.names
    header = [id_column_name(names), *names]
    return [*header, seed_column_name(names)] if with_seeds else header


def _lists_points_of(study: Study, path: Path) -> bool:
    """Tell whether a file is a list of this study's points, with or without their seeds."""
    return any(is_points_list(path, _points_header(study, with_seeds)) for with_seeds in (False, True))


class Points:
    """The points that still need a result, as `points` returns them. ``len`` gives their number.

    Attributes
    ----------
    names : tuple of str
        The names of the inputs, in the order of the columns of `x`.

    Examples
    --------
    >>> import distnet, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> needed = distnet.points({"length": (1, 3)}, distnet.Adaptive(32), store=folder.name)
    >>> needed
    32 points of length need a result
    >>> needed.x.shape, len(needed.ids)
    ((32, 1), 32)
    >>> folder.cleanup()
    """

    def __init__(self, store: RunStore, study: Study, numbers: dict[int, np.ndarray]) -> None:
        self._store = store
        self._study = study
        self._tag = store.tag
        self._inputs = study.inputs
        self._numbers = numbers  # of the points, by stream
        self._seeds = store.seeds
        self._lists_seeds = store.seeds.starts is not None
        self.names = tuple(study.inputs.names)

    def __len__(self) -> int:
        return sum(map(len, self._numbers.values()))

    def __repr__(self) -> str:
        return f"{len(self):,} points of {listing(self.names)} need a result"

    @property
    def ids(self) -> list[str]:
        """The id of each point, such as ``"kqzmfb-0-17"``, by which `ingest` recognises its result.

        Returns
        -------
        list of str

        Examples
        --------
        >>> import distnet, tempfile
        >>> with tempfile.TemporaryDirectory() as store:
        ...     needed = distnet.points({"length": (1, 3)}, distnet.Adaptive(32), store=store)
        ...     print(len(set(needed.ids)))
        32
        """
        ids = []
        for stream, numbers in self._numbers.items():
            ids += make_ids(self._tag, stream, numbers)
        return ids

    @property
    def x(self) -> np.ndarray:
        """The points, in the inputs' own units.

        Returns
        -------
        ndarray of shape (points, inputs)
            It holds objects if an input has categories, and otherwise floats.

        Examples
        --------
        >>> import distnet, tempfile
        >>> with tempfile.TemporaryDirectory() as store:
        ...     needed = distnet.points({"length": (1, 3)}, distnet.Adaptive(32), store=store)
        ...     print(needed.x.shape)
        (32, 1)
        """
        return self._inputs.shown_points(self._coded_points())

    @property
    def seeds(self) -> np.ndarray:
        """A different whole number below 2^31 for each point, to seed a random simulator.

        Returns
        -------
        ndarray of int, shape (points,)

        Examples
        --------
        >>> import distnet, tempfile
        >>> with tempfile.TemporaryDirectory() as store:
        ...     needed = distnet.points({"length": (1, 3)}, distnet.Adaptive(32), store=store)
        ...     print(len(set(needed.seeds)))
        32
        """
        blocks = (self._seeds.at(stream, numbers) for stream, numbers in self._blocks())
        return np.concatenate([np.empty(0, np.int64), *blocks])

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return the points as a table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            A row for each point, with its id, its inputs and, for a noisy model, its seed.

        Examples
        --------
        >>> import distnet, tempfile
        >>> with tempfile.TemporaryDirectory() as store:
        ...     frame = distnet.points({"length": (1, 3)}, distnet.Adaptive(32), store=store).to_dataframe()
        >>> list(frame.columns)
        ['id', 'length']
        """
        frame = as_frame(self._inputs, self._coded_points())
        frame.insert(0, id_column_name(self._inputs.names), self.ids)
        if self._lists_seeds:
            frame[seed_column_name(self._inputs.names)] = self.seeds
        return frame

    def to_csv(self, file: str | os.PathLike[str] | TextIO, *, overwrite: bool = False) -> None:
        """Write a row for each point, with its id, its inputs and, for a noisy model, its seed.

        Parameters
        ----------
        file : path or open text file
            Where to write.
        overwrite : bool
            Whether to replace a file that distnet did not write, or that has results added to it.

        Examples
        --------
        >>> import distnet, io, tempfile
        >>> file = io.StringIO()
        >>> with tempfile.TemporaryDirectory() as store:
        ...     distnet.points({"length": (1, 3)}, distnet.Adaptive(32), store=store).to_csv(file)
        >>> file.getvalue().splitlines()[0]
        'id,length'
        """
        if isinstance(file, str | os.PathLike):
            points_file(file, self._study, overwrite).write_text(self._write_csv)
        else:
            self._write_csv(file)

    def _blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the stream and the numbers of as many points at a time as fit in memory."""
        step = max(1, _BLOCK_VALUES // self._inputs.dim)
        for stream, numbers in self._numbers.items():
            for start in range(0, len(numbers), step):
                yield stream, numbers[start : start + step]

    def _coded_points(self) -> np.ndarray:
        """Return the points as floats, with a code in place of each category."""
        blocks = (self._store.points(self._inputs, stream, numbers) for stream, numbers in self._blocks())
        return np.vstack([np.empty((0, self._inputs.dim)), *blocks])

    def _write_csv(self, file: TextIO) -> None:
        write_header(file, _points_header(self._study, self._lists_seeds))
        for stream, numbers in self._blocks():
            ids = make_ids(self._tag, stream, numbers)
            seeds = list(map(str, self._seeds.at(stream, numbers).tolist())) if self._lists_seeds else None
            write_rows(file, ids, self._store.points(self._inputs, stream, numbers), self._inputs, seeds)


@dataclass(frozen=True)
class Ingested:
    """What `ingest` did with a table of results.

    Attributes
    ----------
    new : int
        The number of results that the store did not have before.
    repeated : int
        The number that it had already.
    failed : int
        The number of points that the table marks as failed.
    blank : int
        The number of rows without a value, which were skipped.
    remaining : int
        The number of points that still need a result.
    replaced : int
        The number of stored results that were replaced or withdrawn.

    Examples
    --------
    >>> import distnet, tempfile
    >>> inputs, method = {"length": (1, 3)}, distnet.Adaptive(32)
    >>> with tempfile.TemporaryDirectory() as store:
    ...     ids = distnet.points(inputs, method, store=store).ids
    ...     distnet.ingest(inputs, method, {"id": ids[:2], "area": [1.5, 4.0]}, store=store)
    Ingested(new=2, repeated=0, failed=0, blank=0, remaining=30, replaced=0)
    """

    new: int
    repeated: int
    failed: int
    blank: int
    remaining: int
    replaced: int = 0


class _Needed(NamedTuple):
    """The points that a store lacks."""

    numbers: dict[int, np.ndarray]  # of those to run now, by stream
    remaining: int  # how many results are lacking in all, including batches that are not chosen yet


class _Exchange:
    """One visit to a store, to list points or to add results. The status changes only if the content does."""

    def __init__(self, study: Study, location: Location) -> None:
        self._study = study
        self._location = location
        self._status = Status("running", {})
        self.notes: list[str] = []
        study.stored(location)  # This refuses the store of another study.
        study.enforce_limits(location, memory=None)
        self.lease = Lease(location, lambda: asdict(self._status))

    def open(self) -> tuple[RunStore, Design]:
        """Open the store and add the study's existing runs to it. The caller holds the `lease`."""
        study = self._study
        store = study.open(self._location)
        if read_root(self._location):
            store.prepare(store.extent)
            settle(store, study.inputs)
        if study.sources:
            from .._runner.existing import take_in  # It loads much of SciPy.

            def check_goal(outputs: Outputs) -> None:
                if study.method.goal:
                    search_for(study.method.goal, study.inputs, outputs.with_coords(study.coords or store.coords))

            self.notes = take_in(store, study.sources, model=None, accept=check_goal)
        return store, study.designs(store)[0]

    def needed(self, store: RunStore, design: Design, hand_out: bool) -> _Needed:
        """Find the points without a result, and update the status. A goal chooses new ones only to `hand_out`."""
        method = self._study.method
        settle(store, self._study.inputs)
        gaps = gaps_without_existing(store, design, progress=None)
        retry_failed = sum(gap.failed for gap in gaps) > int(method.allowed_failures * design.evaluations)
        numbers = {gap.stream: gap.due(retry_failed) for gap in gaps}
        remaining = sum(map(len, numbers.values()))

        answers: list[str] = []
        if design.budget:
            from .._runner.loop import Loop  # It loads much of SciPy.

            loop = Loop(
                store, self._study, design, lambda answer: answers.append(f"{answer.title}: {answer.in_words()}")
            )
            remaining += loop.remaining_budget
            batch = loop.hand_out() if hand_out else np.empty(0, int)
            if len(batch):
                numbers = {CHOSEN: batch}  # Failed points wait until the end.
            elif loop.is_met:
                numbers = {gap.stream: gap.points(untried=False, failed=retry_failed) for gap in gaps}
                remaining = sum(map(len, numbers.values()))
        elif method.batch:
            numbers = _first_points(numbers, method.batch)

        stages = {"sample": Stage(max(0, design.evaluations - remaining), design.evaluations)}
        self._status = Status("waiting", stages, answer=answers[-1] if answers else "")
        self.lease.worked |= remaining > 0 or bool(answers)
        return _Needed(numbers, remaining)


def _first_points(numbers: dict[int, np.ndarray], count: int) -> dict[int, np.ndarray]:
    """Keep only the first `count` points, taking the streams in turn."""
    kept = {}
    for stream, in_stream in numbers.items():
        kept[stream] = in_stream[:count]
        count -= len(kept[stream])
    return kept


def needed_points(study: Study, location: Location) -> Points:
    """List the points to run next, for `points` and for the command of that name."""
    exchange = _Exchange(study, location)
    with exchange.lease:
        store, design = exchange.open()
        store.prepare(design)
        store.keep_noise(study.noisy)
        if store.noise.stated:
            start_seeding(store, study.inputs)
        needed = exchange.needed(store, design, hand_out=True)
    warn(exchange.notes)
    return Points(store, study, needed.numbers)


def ingest_results(
    study: Study, location: Location, source: "_ResultsArgument", outputs: list[str] | None, options: IngestOptions
) -> Ingested:
    """Read a file or a table of results and store them, for `ingest` and for the command of that name."""
    exchange = _Exchange(study, location)
    store = study.stored(location)
    if store is None:
        raise DistnetError(f"There is no store at {location}. Ingest into the store with which the points were listed.")
    if store.outputs:
        if outputs and sorted(outputs) != sorted(store.outputs.names):
            raise DistnetError(f"The store has the outputs {listing(store.outputs.names)}, not {listing(outputs)}.")
        outputs = store.outputs.names

    table: Table
    if isinstance(source, str | os.PathLike):
        headings = [id_column_name(study.inputs.names), *study.inputs.names, *(outputs or ())]
        table = FileTable(source, headings, encoding=options.encoding)
    else:
        table = MemoryTable(source, arrays=True)
    if not outputs:
        suggested = study.inputs.outputs or []  # A SALib problem may name them.
        outputs = None if None in table.find(suggested) else suggested
    margin_notes = trim_margins(table, words_of(study.inputs))

    with exchange.lease:
        store, design = exchange.open()
        if store.outputs:  # The existing runs may have declared them just now.
            outputs = store.outputs.names
        coords = study.coords or store.coords
        results = read_results(table, store, study.inputs, outputs, coords, options)
        if len(results.rows):
            (store.outputs or results.outputs).with_coords(coords)  # This refuses coords that do not fit.
            store.keep_coords(study.coords)
        effects = store_results(table, results, store, study.inputs, options.replace)
        store.prepare(design)
        store.keep_noise(study.noisy)
        exchange.lease.worked = bool(effects.gained.any() or effects.replaced.any())
        remaining = exchange.needed(store, design, hand_out=False).remaining
    warn(exchange.notes + margin_notes + results.notes + effects.notes)

    is_ordinary = ~effects.failed & ~effects.replaced
    return Ingested(
        new=int(np.sum(is_ordinary & effects.gained)),
        repeated=int(np.sum(is_ordinary & ~effects.gained)),
        failed=int(effects.failed.sum()),
        blank=results.blank,
        remaining=remaining,
        replaced=int(effects.replaced.sum()),
    )


def ingest_options(failure_value: float | None, average: bool, replace: bool, encoding: str | None) -> IngestOptions:
    """Check the user's options for reading a table of results."""
    return IngestOptions(failure_marker(failure_value), flag("average", average), flag("replace", replace), encoding)


def points(
    inputs: object,
    method: "Adaptive | Median",
    *,
    store: str | os.PathLike[str],
    seed: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    limits: Limits | None = None,
    existing: object = None,
    outputs: Sequence[str] | None = None,
    noisy: bool | None = None,
    encoding: str | None = None,
) -> Points:
    """List the points that a study still needs, to run them in an outside simulator.

    Run them, `ingest` the results, and finish with ``approximate(None, inputs, method, store=store)``. Points that
    failed are listed again. With a goal, the points are the next batch, so repeat until there are none.

    Parameters
    ----------
    inputs, method
        As for `approximate`. Give the same ones in every call on a store.
    store : path or URL
        Where the study is kept between calls. It is created if it is new.
    seed : int, optional
        Decides the design. By default it is the store's, or else a new one.
    storage_options, limits, existing
        As for `approximate`.
    outputs : list of str, optional
        The names of the outputs in the ``existing`` runs.
    noisy : bool, optional
        Whether runs at one point differ. With True, the tables of points have a column of seeds.
    encoding : str, optional
        That of any file of inputs, existing runs or measurements which is not Unicode, such as ``"cp1251"``.

    Returns
    -------
    Points
        The points and their ids.

    Examples
    --------
    >>> import distnet, tempfile
    >>> with tempfile.TemporaryDirectory() as store:
    ...     distnet.points({"length": (1, 3), "load": (800, 1200)}, distnet.Adaptive(32), store=store).x.shape
    (32, 2)
    """
    study = make_study(inputs, method, seed, limits, noisy=noisy, encoding=encoding)
    study = with_existing(study, existing, outputs, storage_options, encoding)
    return needed_points(study, Location(store, storage_options))


def ingest(
    inputs: object,
    method: "Adaptive | Median",
    results: "_ResultsArgument",
    *,
    store: str | os.PathLike[str],
    seed: int | None = None,
    outputs: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    limits: Limits | None = None,
    failure_value: float | None = None,
    average: bool = False,
    replace: bool = False,
    coords: Mapping[str, Any] | None = None,
    existing: object = None,
    noisy: bool | None = None,
    encoding: str | None = None,
) -> Ingested:
    """Store an outside simulator's results for the points that `points` has listed.

    They may come in any order, in parts, or twice. A table that is refused changes nothing.

    Parameters
    ----------
    inputs, method
        Those that were given to `points`.
    results : path, DataFrame or dict of columns
        A table, or a CSV or .xlsx file, with the column ``id`` and the outputs. NaN marks a failed run. Columns that
        are named after inputs are checked against the design. A curve or field is a column of arrays, or has a column
        for each cell, such as ``flow[0]``, or has a row for each cell beside a column such as ``time``.
    store : path or URL
        The store with which the points were listed.
    seed : int, optional
        The design's seed. By default it is the store's.
    outputs : list of str, optional
        The columns to store. This is needed if several columns of numbers are neither the id nor an input.
    storage_options, limits, existing, noisy
        As for `approximate`.
    failure_value : float, optional
        A value that marks a failed run, such as -9999.
    average : bool
        Whether several rows with one id give their mean. Otherwise they must agree.
    replace : bool
        Whether a row overrides a stored result. A failed row then withdraws it. The store keeps the old values.
    coords : dict, optional
        The labels along each axis of a curve or field.
    encoding : str, optional
        That of any file in this call which is not Unicode, such as ``"cp1251"``.

    Returns
    -------
    Ingested
        How many results were new, and how many remain.

    Examples
    --------
    >>> import distnet, tempfile
    >>> inputs, method = {"length": (1, 3)}, distnet.Adaptive(32)
    >>> with tempfile.TemporaryDirectory() as store:
    ...     needed = distnet.points(inputs, method, store=store)
    ...     results = {"id": needed.ids, "area": needed.x[:, 0] ** 2}
    ...     counts = distnet.ingest(inputs, method, results, store=store)
    >>> counts.new, counts.remaining
    (32, 0)
    """
    study = make_study(inputs, method, seed, limits, coords, noisy, encoding)
    study = with_existing(study, existing, outputs, storage_options, encoding)
    options = ingest_options(failure_value, average, replace, encoding)
    return ingest_results(study, Location(store, storage_options), results, output_names(outputs), options)
