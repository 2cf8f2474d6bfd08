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

_EXACT, _ROUNDED = (1e-4, 1e-6), (0.02, 2e-3)  # of the runs' standard deviation, and of the value
_FULL_DIGITS = 9
_LOOKED_AT = 1024  # runs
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


def telling_run(record: Record) -> int | None:
    """One that the model can make, and whose values are neither extreme nor near 0."""
    good = ~record.failed
    rows = np.flatnonzero(
        inside if (inside := good & ~record.inputs.outside(record.points()).any(axis=1)).any() else good
    )
    if not len(rows := rows[:_LOOKED_AT]):
        return None
    sizes = np.abs(np.where(np.isfinite(values := record.values(rows)), values, 0)).sum(axis=1)
    return int(rows[np.argsort(sizes, kind="stable")[2 * len(rows) // 3]])


def check_run(source: ExistingRuns, row: int, result: Result) -> None:
    """Of a source that is `in_layout`. Numbers that were rounded get more room."""
    record, layout = source.record, source.record.outputs
    [given], _, difference = _rows_for(layout, replace(result.outputs, curves={}), result.values[None], [result])
    if difference:
        raise MisfitError(
            source, f"they have the outputs ({layout.in_words()}), and the model ({result.outputs.in_words()})"
        )
    point, [old] = record.points(slice(row, row + 1))[0], record.values(slice(row, row + 1))
    cells = np.flatnonzero(np.isfinite(old))
    sample = record.values(np.flatnonzero(~record.failed)[:_LOOKED_AT])[:, cells]
    spread = np.ptp(sample / 4, axis=0)
    for own in layout.maskable:
        within = (cells >= own.start) & (cells < own.stop)
        spread[within] = spread[within].max(initial=0)
    numbers = old[cells[:: len(cells) // 16 + 1]].tolist(), point.tolist()
    is_rounded = any(all(float(f"{each:.{_FULL_DIGITS}g}") == each for each in own) for own in numbers)
    of_spread, of_size = _ROUNDED if is_rounded or layout.curves else _EXACT
    if not (same := np.abs(given[cells] - old[cells]) <= of_spread * spread + of_size * np.abs(old[cells])).all():
        cell = int(cells[np.argmin(same)])
        name = next(name for name, own in layout.cells.items() if own.start <= cell < own.stop)
        raise MisfitError(
            source,
            f"at {record.inputs.point_in_words(point)} they have {name} = {old[cell]:.10g}, and the model gives "
            f"{given[cell]:.10g}. Check the units and the order of the columns, or set check_model=False if the model "
            "is noisy",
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


def _result_at(source: ExistingRuns, row: int, model: Rerun) -> Result:
    if isinstance(result := model(point := source.record.points(slice(row, row + 1))), str):
        where = source.record.inputs.point_in_words(point[0])
        raise MisfitError(source, f"at {where} the model fails: {result.rstrip('.')}. Check the inputs' units")
    return result


def check_stored(store: RunStore, inputs: Inputs, model: Rerun) -> None:
    """Those that came in without a model, as through `points`."""
    sources, record = store.root.get("sources", []), StoreRecord(store, inputs, store.extent, store.outputs)
    for each in (each for each in sources if not each.get("checked")):
        streams, numbers = record.addresses.T
        rows = np.flatnonzero((streams == EXISTING) & (numbers >= each["first"]))[: min(each["count"], _LOOKED_AT)]
        own = ExistingRuns(
            each["source"], HeldRecord.of(inputs, record.outputs, record.points(rows), record.values(rows), {}), []
        )
        if (row := telling_run(own.record)) is not None:
            check_run(own, row, _result_at(own, row, model))
        each["checked"] = True
        store.update(sources=sources)


def take_in(
    store: RunStore,
    sources: Sequence[ExistingRuns],
    model: Rerun | None,
    accept: Callable[[Outputs], object],
) -> list[str]:
    """For the driver only. The ``model`` makes one run of each source again, and ``accept`` may refuse the outputs.

    Returns notes on the sources.
    """
    layout, seen, accepted = store.outputs, stored_keys(store, sources[0].record), []
    for source in sources:
        own = in_layout(source, layout) if layout else source
        rows = new_rows(own.record, seen) if layout else None
        if model and (rows is None or len(rows)) and (row := telling_run(own.record)) is not None:
            result = _result_at(own, row, model)
            own = in_layout(own, layout := layout or layout_for(source, result.outputs))
            check_run(own, row, result)
        own = own if layout else in_layout(source, layout := source.record.outputs)
        accepted.append((own, new_rows(own.record, seen) if rows is None else rows))
    if layout and not store.outputs:
        accept(layout)
        store.prepare(store.extent)
        store.declare_outputs(layout)
    for own, rows in accepted:
        if len(rows):
            copy_runs(store, own, rows, model is not None)
    return [note for own, rows in accepted if len(rows) for note in own.notes]
