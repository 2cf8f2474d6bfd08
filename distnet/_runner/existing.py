"""Copying existing runs into a store, once their outputs are seen to be the model's."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.record import HeldRecord, Record, StoreRecord
from .._design.observations import keys_of
from .._errors import DistnetError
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
    reread: Callable[[list[str]], "ExistingRuns | None"] = lambda _: None
    path: str | None = None  # of a table's file, which no list of points may replace


class MisfitError(DistnetError):
    def __init__(self, source: ExistingRuns, difference: str) -> None:
        super().__init__(f"The runs in {source.label} do not suit this study: {difference}.")


def _is_unnamed(outputs: Outputs) -> bool:
    return outputs.names == default_names(len(outputs.names))


def _renamed(outputs: Outputs, names: list[str]) -> Outputs:
    new = dict(zip(outputs.names, names, strict=True))
    arrays, curves = ({new[name]: each for name, each in own.items()} for own in (outputs.arrays, outputs.curves))
    return Outputs(names, arrays, curves=curves)  # type: ignore[arg-type]


def _named_like(own: Outputs, layout: Outputs) -> Outputs:
    """What has no names goes by position. A plain array's columns may be the cells of one curve."""
    if set(own.names) == set(layout.names) or not (_is_unnamed(own) or _is_unnamed(layout)):
        return own
    if len(own.names) == len(layout.names):
        return _renamed(own, layout.names)
    is_curve = any(len(each.names) == len(each.sizes(each.names[0])) == 1 for each in (own, layout))
    return layout if is_curve and own.width == layout.width and not (own.curves or layout.curves) else own


def _rows_for(
    layout: Outputs, own: Outputs, values: np.ndarray, raw: Sequence[Result | None]
) -> tuple[np.ndarray, list[Result | None], str]:
    """In the ``layout``; the results that those rows do not hold; and why they do not fit, if they do not."""
    named = _named_like(own, layout)
    if set(named.names) != set(layout.names):
        return values, [], f"they have the outputs ({own.in_words()}), and not ({layout.in_words()})"
    if not (
        named.curves or layout.curves or any(layout.only(name).difference(named.only(name)) for name in layout.names)
    ):
        return np.hstack([values[:, named.cells[name]] for name in layout.names]), [], ""
    results = [
        (each and each._replace(outputs=_renamed(each.outputs, named.names))) if own.curves else Result(named, row)
        for row, each in zip(values, raw, strict=True)
    ]
    rows, reasons = rows_in(layout, results)
    is_hopeless = bool(reasons) and not np.isfinite(rows).any()
    why = next(iter(reasons.values()), "").replace("it returned", "they have")
    return (
        rows,
        [None if n in reasons else each for n, each in enumerate(results)] * bool(layout.curves),
        why.rstrip(".") * is_hopeless,
    )


def in_layout(source: ExistingRuns, layout: Outputs) -> ExistingRuns:
    if source.record.outputs.names != layout.names:
        source = (source.reread(layout.names) or source)._replace(path=source.path)
    record = source.record
    raw = [record.raw.get(row) for row in range(len(record))]
    rows, results, difference = _rows_for(layout, record.outputs, record.values(), raw)
    if difference:
        raise MisfitError(source, f"{difference}. Rename or select their columns, or give outputs=[...]")
    kept = {row: each for row, each in enumerate(results) if each}
    rows = np.where(np.isfinite(rows), rows, FAILED)
    return source._replace(
        record=HeldRecord.of(record.inputs, layout, record.points(), rows, kept), reread=lambda _: None
    )


def named(source: ExistingRuns, names: list[str]) -> ExistingRuns:
    """With the names that the user has given to the model's outputs."""
    own = _named_like(source.record.outputs, Outputs(names))
    if own.is_plain and len(names) == 1:
        return in_layout(source, _renamed(own.as_curve(), names))
    return in_layout(
        source, Outputs(names, own.arrays, curves=own.curves) if set(own.names) == set(names) else Outputs(names)
    )


def layout_for(source: ExistingRuns, answered: Outputs) -> Outputs:
    """For a store that has none, given the outputs of one run of the model."""
    own = (source.reread(answered.names) or source).record.outputs
    if own.curves and set(_named_like(own, answered).names) == set(answered.names):
        return _named_like(own, answered) if _is_unnamed(own) else own
    return (
        _renamed(answered, own.names) if _is_unnamed(answered) and len(own.names) == len(answered.names) else answered
    )


class _FirstRun(NamedTuple):
    """The first run of a source that is made again. It also shows which outputs the model has."""

    point: np.ndarray
    result: Result


def _first_run(source: ExistingRuns, rows: np.ndarray, model: Rerun) -> _FirstRun | None:
    """Make the most telling of these rows again, unless all of them are failed runs."""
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
        cells, _, difference = _rows_for(layout, replace(result.outputs, curves={}), result.values[None], [result])
        return None if difference else cells[0]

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
    blocks = (np.hstack([record.points(rows), record.values(rows)]) for rows in record.blocks())
    return [hashlib.blake2b(key, digest_size=12).digest() for block in blocks for key in keys_of(block)]


def new_rows(record: Record, seen: set[bytes]) -> np.ndarray:
    """Which then count as ``seen`` too."""
    firsts = {key: row for row, key in reversed([*enumerate(_keys(record))]) if key not in seen}
    seen.update(firsts)
    return np.array(sorted(firsts.values()), int)


def stored_keys(store: RunStore | None, record: Record) -> set[bytes]:
    return set(_keys(StoreRecord(store, record.inputs, store.extent, store.outputs))) if store else set()


def copy_runs(store: RunStore, source: ExistingRuns, rows: np.ndarray, checked: bool) -> None:
    """The points go first. Those that a crash left without values are at the end, and make room."""
    record, extent = source.record, store.extent
    tried = StoreRecord(
        store, record.inputs, replace(extent, net_sizes=(), held_out=0, chosen=0), store.outputs
    ).addresses
    first = int(tried[:, 1].max(initial=-1)) + 1
    store.prepare(replace(extent, existing=first + len(rows)))
    sources = [each for each in store.root.get("sources", ()) if each["first"] < first]
    sources.append({"source": source.label, "first": first, "count": len(rows), "checked": checked})
    numbers, size = store.append(EXISTING, record.points(rows), first, sources=sources), store.samples.chunk
    pairs = zip(numbers.tolist(), rows.tolist(), strict=True)
    merge_raw(
        store.location, {(EXISTING, number): record.raw.get(row) for number, row in pairs if record.outputs.curves}
    )
    for chunk in store.samples.chunks(EXISTING, first + len(rows))[first // size :]:
        own = slice(max(0, chunk.start - first), chunk.start + size - first)
        store.samples.insert(chunk, numbers[own], record.values(rows[own]))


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
        if model and (first := first or _first_run(arranged, rows, model)):
            _check(arranged, rows, model, first)
        if len(rows):
            accepted.append((arranged, rows))

    if layout and not store.outputs:
        accept(layout)
        store.prepare(store.extent)
        store.declare_outputs(layout)
    for source, rows in accepted:
        copy_runs(store, source, rows, model is not None)
    return [note for source, _ in accepted for note in source.notes]
