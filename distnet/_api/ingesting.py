"""Putting an outside simulator's results into a store."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._files.curves.labels import headings
from .._files.curves.own_axes import odd_note
from .._files.numerals import disagree
from .._files.results import Results
from .._files.tables import Table
from .._problem.inputs import Inputs
from .._problem.outputs import failed_rows
from .._runner.sampling.settling import settle
from .._store.raw_results import merge_raw
from .._store.revisions import replace_values
from .._store.run import RunStore
from .._store.samples import Piece


class Effects(NamedTuple):
    """The first three are by result."""

    gained: np.ndarray
    replaced: np.ndarray
    failed: np.ndarray
    notes: list[str]


def _by_chunk(results: Results, size: int) -> Iterator[tuple[Piece, slice]]:
    chunks = results.numbers // size
    edges = np.flatnonzero((np.diff(results.streams) != 0) | (np.diff(chunks) != 0)) + 1
    for start, stop in zip([0, *edges], [*edges, len(chunks)], strict=True):
        if stop > start:
            yield Piece(int(results.streams[start]), int(chunks[start]) * size, size), slice(start, stop)


def _stored_rows(results: Results, store: RunStore) -> np.ndarray:
    journal, stored = store.samples.journal(), np.empty((len(results.rows), store.samples.width))
    for chunk, rows in _by_chunk(results, store.samples.chunk):
        values = store.samples.gather(chunk, journal.get(chunk.stream, []), settle=False)
        stored[rows] = values[results.numbers[rows] - chunk.start]
    return stored


def _conflicts(table: Table, results: Results, stored: np.ndarray, replace: bool) -> np.ndarray:
    """Which results replace or withdraw a stored one."""
    differ = disagree(stored, results.values) | (replace & np.isfinite(stored) & np.isinf(results.values))
    clashes, cells = np.nonzero(differ)
    if len(clashes) and not replace:
        first, outputs = int(np.argmin(results.rows[clashes])), results.outputs
        given, earlier = (float(each[clashes[first], cells[first]]) for each in (results.values, stored))
        reason = f"{[*headings(outputs)][cells[first]]} = {given!r} conflicts with the stored {earlier!r}"
        for name in (name for name in outputs.curves if cells[first] in range(outputs.width)[outputs.cells[name]]):
            reason = f"{name} conflicts with the stored curve"
        advice = "Correct or remove the row, or use --replace or replace=True"
        raise table.refusal(np.unique(results.rows[clashes]), f"{reason}. {advice}")
    return differ.any(axis=1)


def store_results(table: Table, results: Results, store: RunStore, inputs: Inputs, replace: bool) -> Effects:
    """A conflict is refused before anything is written."""
    gained, replaced, had = np.zeros((3, len(results.rows)), bool)
    if not len(results.rows):
        return Effects(gained, replaced, had, [])
    if store.outputs:
        stored = _stored_rows(results, store)
        replaced, had = _conflicts(table, results, stored, replace), ~failed_rows(stored, store.outputs)
    else:
        store.declare_outputs(results.outputs)
    addresses = {n: (int(results.streams[n]), int(results.numbers[n])) for n in results.raw}
    merge_raw(store.location, {addresses[n]: own for n, own in results.raw.items() if replaced[n] or not had[n]})
    if replaced.any():
        replace_values(store, *(each[replaced] for each in (results.streams, results.numbers, stored, results.values)))
    for chunk, rows in _by_chunk(results, store.samples.chunk):
        gained[rows] = store.samples.insert(chunk, results.numbers[rows], results.values[rows])
    reasons, notes = dict(results.reasons), list[str]()
    failed = failed_rows(results.values, results.outputs)
    if results.raw and (settled := settle(store, inputs)).changed and store.outputs:
        failed = failed_rows(_stored_rows(results, store), store.outputs)
        gained, odd = ~(had | failed), dict(settled.odd)
        reasons = {n: why for n, why in reasons.items() if n not in addresses}
        reasons |= {n: odd.pop(address) for n, address in addresses.items() if address in odd}
        earlier = f"{len(odd):,} earlier results are unlike most, and count as failed. `distnet status` lists them."
        notes = [earlier] * bool(odd)
    notes += odd_note(table, {int(results.rows[n]): why for n, why in reasons.items()})
    return Effects(gained, replaced, failed, notes)
