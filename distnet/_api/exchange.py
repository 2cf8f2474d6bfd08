"""Outside simulators: hand out the points, and take the results back."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, TextIO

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
from .._files.tables import FileTable
from .._files.writing import as_frame, write_header, write_rows
from .._problem.outputs import Outputs
from .._runner.planning import Limits
from .._runner.progress import Stage, Status
from .._runner.sampling.settling import settle
from .._runner.sampling.survey import own_gaps
from .._runner.study import Study
from .._store.design import CHOSEN, Design
from .._store.lease import Lease
from .._store.location import Location
from .._store.root import read_root
from .._store.run import RunStore
from .ingesting import store_results
from .running import failure_marker, make_study, output_names, with_existing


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
    """The points that still need a result. It comes from `points`."""

    def __init__(self, store: RunStore, study: Study, numbers: dict[int, np.ndarray]) -> None:
        self._store = store
        self._study = study
        self._tag, self._inputs, self._numbers = store.tag, study.inputs, numbers
        self._seeds = store.seeds
        self._lists_seeds = store.seeds.starts is not None
        self.names = tuple(study.inputs.names)

    def __len__(self) -> int:
        return sum(map(len, self._numbers.values()))

    def _blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the stream and the numbers of as many points at a time as fit in memory."""
        step = max(1, (1 << 20) // self._inputs.dim)
        for stream, numbers in self._numbers.items():
            for start in range(0, len(numbers), step):
                yield stream, numbers[start : start + step]

    @property
    def ids(self) -> list[str]:
        return [each for stream, numbers in self._numbers.items() for each in make_ids(self._tag, stream, numbers)]

    @property
    def x(self) -> np.ndarray:
        """``(points, inputs)``, in the user's units. It holds objects if an input takes words."""
        return self._inputs.shown_points(self._numeric())

    @property
    def seeds(self) -> np.ndarray:
        """For a random simulator, a different whole number below 2^31 for each point."""
        blocks = (self._seeds.at(stream, numbers) for stream, numbers in self._blocks())
        return np.concatenate([np.empty(0, np.int64), *blocks])

    def _numeric(self) -> np.ndarray:
        blocks = (self._store.points(self._inputs, stream, numbers) for stream, numbers in self._blocks())
        return np.vstack([np.empty((0, self._inputs.dim)), *blocks])

    def to_dataframe(self) -> Any:
        frame = as_frame(self._inputs, self._numeric())
        frame.insert(0, id_column_name(self._inputs.names), self.ids)
        if self._lists_seeds:
            frame[seed_column_name(self._inputs.names)] = self.seeds
        return frame

    def to_csv(self, file: str | os.PathLike[str] | TextIO, *, overwrite: bool = False) -> None:
        """Write a row for each point, with its id, its inputs and, for a noisy model, its seed.

        A file that distnet did not write, or that has results added to it, is replaced only with ``overwrite``.
        """
        if isinstance(file, str | os.PathLike):
            points_file(file, self._study, overwrite).write_text(self._write_csv)
        else:
            self._write_csv(file)

    def _write_csv(self, file: TextIO) -> None:
        write_header(file, _points_header(self._study, self._lists_seeds))
        for stream, numbers in self._blocks():
            ids = make_ids(self._tag, stream, numbers)
            seeds = list(map(str, self._seeds.at(stream, numbers).tolist())) if self._lists_seeds else None
            write_rows(file, ids, self._store.points(self._inputs, stream, numbers), self._inputs, seeds)

    def __repr__(self) -> str:
        return f"{len(self):,} points of {listing(self.names)} need a result"


@dataclass(frozen=True)
class Ingested:
    """Counts of points: newly stored, stored already, marked as failed, left blank, still needed, and replaced."""

    new: int
    repeated: int
    failed: int
    blank: int
    remaining: int
    replaced: int = 0


class _Desk:
    """A store held for an exchange. Its status changes only if its content does."""

    def __init__(self, study: Study, location: Location) -> None:
        self._study, self._location = study, location
        self._status, self.notes = Status("running", {}), list[str]()
        study.stored(location)
        study.enforce_limits(location, None)
        self.lease = Lease(location, lambda: asdict(self._status))

    def open(self) -> tuple[RunStore, Design]:
        store, study = self._study.open(self._location), self._study
        if read_root(self._location):
            store.prepare(store.extent)
            settle(store, study.inputs)
        if study.sources:
            from .._runner.existing import take_in  # it loads much of SciPy

            def check(outputs: Outputs) -> None:
                if study.method.goal:
                    search_for(study.method.goal, study.inputs, outputs.with_coords(study.coords or store.coords))

            self.notes = take_in(store, study.sources, None, check)
        return store, study.designs(store)[0]

    def needed(self, store: RunStore, design: Design, hand_out: bool) -> tuple[dict[int, np.ndarray], int]:
        """The points to run now, by stream, and how many results are lacking. Only to ``hand_out`` are any chosen."""
        method, answer = self._study.method, list[str]()
        settle(store, self._study.inputs)
        gaps = own_gaps(store, design, None)
        retry = sum(each.failed for each in gaps) > int(method.allowed_failures * design.evaluations)
        numbers = {each.stream: each.due(retry) for each in gaps}
        remaining = sum(map(len, numbers.values()))
        if design.budget:
            from .._runner.loop import Loop  # it loads much of SciPy

            loop = Loop(store, self._study, design, lambda own: answer.append(f"{own.title}: {own.in_words()}"))
            remaining += loop.left
            if hand_out and len(listed := loop.hand_out()):
                numbers = {CHOSEN: listed}  # failed points wait until the end
            elif loop.is_met:
                numbers = {each.stream: each.points(untried=False, failed=retry) for each in gaps}
                remaining = sum(map(len, numbers.values()))
        elif method.batch:
            starts = np.cumsum([0, *map(len, numbers.values())])
            numbers = {
                stream: own[: max(0, method.batch - at)]
                for (stream, own), at in zip(numbers.items(), starts, strict=False)
            }
        stages = {"sample": Stage(max(0, design.evaluations - remaining), design.evaluations)}
        self._status = Status("waiting", stages, answer="".join(answer[-1:]))
        self.lease.worked |= remaining > 0 or bool(answer)
        return numbers, remaining


def needed_points(study: Study, location: Location) -> Points:
    desk = _Desk(study, location)
    with desk.lease:
        store, design = desk.open()
        store.prepare(design)
        store.keep_noise(study.noisy)
        if store.noise.stated:
            start_seeding(store, study.inputs)
        numbers = desk.needed(store, design, hand_out=True)[0]
    warn(desk.notes)
    return Points(store, study, numbers)


def ingest_results(
    study: Study, location: Location, source: Any, outputs: list[str] | None, asked: IngestOptions
) -> Ingested:
    desk = _Desk(study, location)
    store = study.stored(location)
    if store is None:
        raise DistnetError(f"There is no store at {location}. Ingest into the store with which the points were listed.")
    if store.outputs:
        if outputs and sorted(outputs) != sorted(store.outputs.names):
            raise DistnetError(f"The store has the outputs {listing(store.outputs.names)}, not {listing(outputs)}.")
        outputs = store.outputs.names
    known = [id_column_name(study.inputs.names), *study.inputs.names, *(outputs or ())]
    table = (
        FileTable(source, known, encoding=asked.encoding)
        if isinstance(source, str | os.PathLike)
        else MemoryTable(source, arrays=True)
    )
    suggested = study.inputs.outputs or []
    outputs = outputs or (suggested if None not in table.find(suggested) else None)
    notes = trim_margins(table, words_of(study.inputs))
    with desk.lease:
        store, design = desk.open()
        outputs, coords = store.outputs.names if store.outputs else outputs, study.coords or store.coords
        results = read_results(table, store, study.inputs, outputs, coords, asked)
        if len(results.rows):
            (store.outputs or results.outputs).with_coords(coords)  # refuses those that do not fit
            store.keep_coords(study.coords)
        gained, replaced, failed, about_odd = store_results(table, results, store, study.inputs, asked.replace)
        store.prepare(design)
        store.keep_noise(study.noisy)
        desk.lease.worked = bool(gained.any() or replaced.any())
        remaining = desk.needed(store, design, hand_out=False)[1]
    warn(desk.notes + notes + results.notes + about_odd)
    new, repeated = (int(np.sum(~failed & ~replaced & each)) for each in (gained, ~gained))
    return Ingested(new, repeated, int(failed.sum()), results.blank, remaining, int(replaced.sum()))


def points(
    inputs: Any,
    method: Any,
    *,
    store: Any,
    seed: int | None = None,
    storage_options: Mapping[str, Any] | None = None,
    limits: Limits | None = None,
    existing: Any = None,
    outputs: Sequence[str] | None = None,
    noisy: bool | None = None,
    encoding: str | None = None,
) -> Points:
    """The points that a run still needs, failed ones included. Creates the store if it is new.

    Run them elsewhere, `ingest` the results, and finish with ``approximate(None, inputs, method, store=store)``.
    With a goal they are the next batch, so go on until there are none. ``outputs`` names those of the ``existing``.
    ``noisy`` is as in `approximate`. With True, the tables of points have a column of seeds.
    """
    study = with_existing(
        make_study(inputs, method, seed, limits, noisy=noisy, encoding=encoding),
        existing,
        outputs,
        storage_options,
        encoding,
    )
    return needed_points(study, Location(store, storage_options))


def ingest(
    inputs: Any,
    method: Any,
    results: Any,
    *,
    store: Any,
    seed: int | None = None,
    outputs: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    limits: Limits | None = None,
    failure_value: float | None = None,
    average: bool = False,
    replace: bool = False,
    coords: Mapping[str, Any] | None = None,
    existing: Any = None,
    noisy: bool | None = None,
    encoding: str | None = None,
) -> Ingested:
    """Store results: in any order, in parts, or twice. Refused results change nothing.

    ``results`` is a CSV or .xlsx file, a DataFrame or a dict of columns, with ``id`` and the outputs. Columns named
    after inputs are checked against the design. ``outputs`` is needed if there are several columns of
    numbers besides those. NaN marks a failed point, and so does ``failure_value``, such as -9999.

    A curve or field is a column of arrays, or has a column for each cell, as ``flow[0]``, or a row for each cell
    beside a column such as ``time``. ``coords`` labels its axes.

    With ``average``, rows of one id give their mean. With ``replace``, a row overrides a stored result, and a
    failed one withdraws it; the store keeps the old values. ``noisy`` is as in `approximate`.
    """
    study = with_existing(
        make_study(inputs, method, seed, limits, coords, noisy, encoding), existing, outputs, storage_options, encoding
    )
    asked = checked_reading(failure_value, average, replace, encoding)
    return ingest_results(study, Location(store, storage_options), results, output_names(outputs), asked)


def checked_reading(failure_value: float | None, average: bool, replace: bool, encoding: str | None) -> IngestOptions:
    return IngestOptions(failure_marker(failure_value), flag("average", average), flag("replace", replace), encoding)
