"""Copying existing runs into a store, once their outputs are seen to be the model's.

*Existing* runs were made outside this study, and each table or store of them is a *source*. Each source goes
through:

1. its outputs are matched to the store's *layout*, the names and shapes of the model's outputs;
2. runs that the store has already are dropped;
3. the model is run again at a few of the rest (the *witnesses*), and must agree with them;
4. once all sources have passed, their runs are appended to the store.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.record import HeldRecord, Record, StoreRecord
from .._errors import DistnetError
from .._problem.combinations import keys_of
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs, default_names
from .._problem.results import Result, rows_in
from .._store.design import EXISTING
from .._store.raw_results import merge_raw
from .._store.run import RunStore
from .._store.samples import FAILED
from .existing_check import Comparison, Witnesses

Rerun = Callable[[np.ndarray], Result | str]  # the model at (1, inputs), or why it fails


class ExistingRuns(NamedTuple):
    """Runs in the study's inputs. A table may have other columns for other names of the outputs."""

    label: str
    record: Record
    notes: list[str]
    # Reads the table again with these names as its outputs, or gives None if that is not possible.
    reread: Callable[[list[str]], "ExistingRuns | None"] = lambda _: None
    path: str | None = None  # of a table's file, which no list of points may replace


class MisfitError(DistnetError):
    def __init__(self, source: ExistingRuns, difference: str) -> None:
        super().__init__(f"The runs in {source.label} do not suit this study: {difference}.")


def _is_unnamed(outputs: Outputs) -> bool:
    return outputs.names == default_names(len(outputs.names))


def _renamed(outputs: Outputs, names: list[str]) -> Outputs:
    new_names = dict(zip(outputs.names, names, strict=True))
    arrays = {new_names[name]: axes for name, axes in outputs.arrays.items()}
    curves = {new_names[name]: curve for name, curve in outputs.curves.items()}
    return Outputs(names, arrays, curves=curves)


def _is_one_curve(outputs: Outputs) -> bool:
    return len(outputs.names) == 1 and len(outputs.sizes(outputs.names[0])) == 1


def _named_like(outputs: Outputs, layout: Outputs) -> Outputs:
    """Match outputs to a layout by position, where either has no names. Plain columns may be the cells of one curve."""
    if set(outputs.names) == set(layout.names) or not (_is_unnamed(outputs) or _is_unnamed(layout)):
        return outputs
    if len(outputs.names) == len(layout.names):
        return _renamed(outputs, layout.names)
    has_same_cells = outputs.width == layout.width and not (outputs.curves or layout.curves)
    return layout if has_same_cells and (_is_one_curve(outputs) or _is_one_curve(layout)) else outputs


class _Arranged(NamedTuple):
    """Runs in the layout of a store."""

    values: np.ndarray  # (runs, cells)
    raw_results: list[Result | None]  # by run, if the layout has curves on axes of their own
    difference: str = ""  # why the runs do not fit the layout, if they do not


def _arranged(layout: Outputs, outputs: Outputs, values: np.ndarray, raw: Sequence[Result | None]) -> _Arranged:
    """Put runs that have these `outputs` into the `layout`. `raw` has their curves, where each has its own axis."""
    renamed = _named_like(outputs, layout)
    if set(renamed.names) != set(layout.names):
        return _Arranged(values, [], f"they have the outputs ({outputs.in_words()}), and not ({layout.in_words()})")
    has_curves = renamed.curves or layout.curves
    if not (has_curves or any(layout.only(name).difference(renamed.only(name)) for name in layout.names)):
        return _Arranged(np.hstack([values[:, renamed.cells[name]] for name in layout.names]), [])

    results: list[Result | None]
    if outputs.curves:
        results = [
            result._replace(outputs=_renamed(result.outputs, renamed.names)) if result else None for result in raw
        ]
    else:
        results = [Result(renamed, row) for row in values]
    rows, reasons = rows_in(layout, results)
    difference = ""
    if reasons and not np.isfinite(rows).any():
        difference = next(iter(reasons.values())).replace("it returned", "they have").rstrip(".")
    if not layout.curves:
        return _Arranged(rows, [], difference)
    return _Arranged(rows, [None if row in reasons else result for row, result in enumerate(results)], difference)


def in_layout(source: ExistingRuns, layout: Outputs) -> ExistingRuns:
    """Return the runs with the outputs of this layout, or raise `MisfitError`."""
    if source.record.outputs.names != layout.names:
        source = (source.reread(layout.names) or source)._replace(path=source.path)
    record = source.record
    raw = [record.raw.get(row) for row in range(len(record))]
    values, raw_results, difference = _arranged(layout, record.outputs, record.values(), raw)
    if difference:
        raise MisfitError(source, f"{difference}. Rename or select their columns, or give outputs=[...]")
    raw_by_row = {row: result for row, result in enumerate(raw_results) if result}
    values = np.where(np.isfinite(values), values, FAILED)
    arranged = HeldRecord.of(record.inputs, layout, record.points(), values, raw_by_row)
    return source._replace(record=arranged, reread=lambda _: None)


def named(source: ExistingRuns, names: list[str]) -> ExistingRuns:
    """Return the runs with the names that the user has given to the model's outputs."""
    outputs = _named_like(source.record.outputs, Outputs(names))
    if outputs.is_plain and len(names) == 1:
        return in_layout(source, _renamed(outputs.as_curve(), names))
    if set(outputs.names) == set(names):
        return in_layout(source, Outputs(names, outputs.arrays, curves=outputs.curves))
    return in_layout(source, Outputs(names))


def layout_for(source: ExistingRuns, of_the_model: Outputs) -> Outputs:
    """Choose the layout for a store that has none, from the runs' outputs and those of one run of the model."""
    outputs = (source.reread(of_the_model.names) or source).record.outputs
    renamed = _named_like(outputs, of_the_model)
    if outputs.curves and set(renamed.names) == set(of_the_model.names):
        return renamed if _is_unnamed(outputs) else outputs
    if _is_unnamed(of_the_model) and len(outputs.names) == len(of_the_model.names):
        return _renamed(of_the_model, outputs.names)
    return of_the_model


class _FirstRun(NamedTuple):
    """The first run of a source that is made again. It also shows which outputs the model has."""

    point: np.ndarray
    result: Result


def _first_run(source: ExistingRuns, rows: np.ndarray, model: Rerun) -> _FirstRun | None:
    """Run the model again at the row that would best show a difference, unless all these rows are failed runs."""
    if source.record.failed[rows].all():
        return None
    point = Witnesses(source.record, rows).first_point
    result = model(point[None])
    if isinstance(result, str):
        where = source.record.inputs.point_in_words(point)
        raise MisfitError(source, f"at {where} the model fails: {result.rstrip('.')}. Check the inputs' units")
    return _FirstRun(point, result)


def _check(source: ExistingRuns, rows: np.ndarray, model: Rerun, first: _FirstRun) -> None:
    """Raise `MisfitError` unless these rows of a source that is `in_layout` are the model's."""
    layout = source.record.outputs

    def cells_of(result: Result | str) -> np.ndarray | None:
        if isinstance(result, str):
            return None
        arranged = _arranged(layout, replace(result.outputs, curves={}), result.values[None], [result])
        return None if arranged.difference else arranged.values[0]

    first_values = cells_of(first.result)
    if first_values is None:
        raise MisfitError(
            source, f"they have the outputs ({layout.in_words()}), and the model ({first.result.outputs.in_words()})"
        )
    if source.record.failed[rows].all():
        return
    comparison = Comparison(Witnesses(source.record, rows), lambda point: cells_of(model(point[None])))
    if mismatch := comparison.mismatch(first.point, first_values):
        raise MisfitError(
            source,
            f"at {source.record.inputs.point_in_words(mismatch.point)} they have {mismatch.output} = "
            f"{mismatch.existing:.10g}, and the model gives {mismatch.model:.10g}. Neither rounding nor noise explains "
            "that. Check the units and the order of the columns, or set check_model=False to take them as they are",
        )


def _keys(record: Record) -> list[bytes]:
    """Return a digest of each run's point and values, by which a run that is given twice is known."""
    blocks = (np.hstack([record.points(rows), record.values(rows)]) for rows in record.blocks())
    return [hashlib.blake2b(key, digest_size=12).digest() for block in blocks for key in keys_of(block)]


def new_rows(record: Record, seen: set[bytes]) -> np.ndarray:
    """Return the rows of the runs whose keys have not been `seen`, and add those keys."""
    rows = []
    for row, key in enumerate(_keys(record)):
        if key not in seen:
            seen.add(key)
            rows.append(row)
    return np.array(rows, int)


def stored_keys(store: RunStore | None, record: Record) -> set[bytes]:
    """Return the keys of a store's runs. The `record` only gives the inputs."""
    return set(_keys(StoreRecord(store, record.inputs, store.extent, store.outputs))) if store else set()


def copy_runs(store: RunStore, source: ExistingRuns, rows: np.ndarray, checked: bool) -> None:
    """Append these rows to the store's existing runs.

    Points are written before values. Those that a crash has left without values lie at the end, and are overwritten.
    """
    record = source.record
    only_existing = replace(store.extent, net_sizes=(), held_out=0, chosen=0)
    complete = StoreRecord(store, record.inputs, only_existing, store.outputs).addresses
    first = int(complete[:, 1].max(initial=-1)) + 1
    store.prepare(replace(store.extent, existing=first + len(rows)))
    sources = [entry for entry in store.root.get("sources", ()) if entry["first"] < first]
    sources.append({"source": source.label, "first": first, "count": len(rows), "checked": checked})
    numbers = store.append(EXISTING, record.points(rows), first, sources=sources)

    raw_results = {}
    if record.outputs.curves:
        for number, row in zip(numbers.tolist(), rows.tolist(), strict=True):
            raw_results[EXISTING, number] = record.raw.get(row)
    merge_raw(store.location, raw_results)

    chunk_size = store.samples.chunk
    for chunk in store.samples.chunks(EXISTING, first + len(rows))[first // chunk_size :]:
        in_chunk = slice(max(0, chunk.start - first), chunk.start + chunk_size - first)
        store.samples.insert(chunk, numbers[in_chunk], record.values(rows[in_chunk]))


def check_stored(store: RunStore, inputs: Inputs, model: Rerun) -> None:
    """Check the existing runs that came into a store without a model, as through `points`."""
    entries = store.root.get("sources", [])
    record = StoreRecord(store, inputs, store.extent, store.outputs)
    for entry in entries:
        if entry.get("checked"):
            continue
        streams, numbers = record.addresses.T
        places = numbers - entry["first"]
        rows = np.flatnonzero((streams == EXISTING) & (places >= 0) & (places < entry["count"]))
        source = ExistingRuns(entry["source"], record, [])
        if first := _first_run(source, rows, model):
            _check(source, rows, model, first)
        entry["checked"] = True
        store.update(sources=entries)


def take_in(
    store: RunStore,
    sources: Sequence[ExistingRuns],
    model: Rerun | None,
    accept: Callable[[Outputs], object],
) -> list[str]:
    """Copy the runs that the store lacks, and return notes on their sources. Only the driver may do so.

    Nothing is stored until the new runs of every source have been checked against the ``model``,
    if there is one. ``accept`` may refuse the outputs of a store that has none yet.
    """
    layout = store.outputs
    seen = stored_keys(store, sources[0].record)
    accepted = []
    for source in sources:
        first = None
        if layout is None:  # the model's outputs choose among a table's columns
            first = _first_run(source, np.arange(len(source.record)), model) if model else None
            layout = layout_for(source, first.result.outputs) if first else source.record.outputs
        arranged = in_layout(source, layout)
        rows = new_rows(arranged.record, seen)
        if model:
            first = first or _first_run(arranged, rows, model)
            if first:
                _check(arranged, rows, model, first)
        if len(rows):
            accepted.append((arranged, rows))

    if layout and not store.outputs:
        accept(layout)
        store.prepare(store.extent)
        store.declare_outputs(layout)
    for source, rows in accepted:
        copy_runs(store, source, rows, checked=model is not None)
    return [note for source, _ in accepted for note in source.notes]
