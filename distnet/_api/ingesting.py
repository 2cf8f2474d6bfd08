"""Putting an outside simulator's results into a store, once they have been read and checked.

A run's address is its *stream* and its index in that. A stream is one sequence of a study's points, such as a digital
net or the list of runs that a goal chose. A run's values are one row, whose elements are its *cells*. In it, NaN means
no result yet, and infinity a failure.
"""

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
    """What storing some results did. Each array has one flag for each result."""

    gained: np.ndarray  # The store did not have it before.
    replaced: np.ndarray  # It replaced or withdrew a stored value.
    failed: np.ndarray
    notes: list[str]


def store_results(table: Table, results: Results, store: RunStore, inputs: Inputs, replace: bool) -> Effects:
    """Write the `results` from a `table` into the store.

    Unless `replace` is set, one that conflicts with a stored value is refused before anything is written.
    """
    gained = np.zeros(len(results.rows), bool)
    replaced = np.zeros_like(gained)
    had_value = np.zeros_like(gained)
    if not len(results.rows):
        return Effects(gained, replaced, np.zeros_like(gained), [])
    if store.outputs:
        stored = _stored_values(results, store)
        replaced = _conflicts(table, results, stored, replace)
        had_value = ~failed_rows(stored, store.outputs)
    else:
        store.declare_outputs(results.outputs)

    # Raw results are those that a row of cells does not hold whole, such as curves on their own axes.
    addresses = {index: (int(results.streams[index]), int(results.numbers[index])) for index in results.raw}
    new_raw = {addresses[index]: raw for index, raw in results.raw.items() if replaced[index] or not had_value[index]}
    merge_raw(store.location, new_raw)
    if replaced.any():
        replace_values(
            store, results.streams[replaced], results.numbers[replaced], stored[replaced], results.values[replaced]
        )
    for chunk, rows in _by_chunk(results, store.samples.chunk):
        gained[rows] = store.samples.insert(chunk, results.numbers[rows], results.values[rows])

    reasons = dict(results.reasons)
    notes: list[str] = []
    failed = failed_rows(results.values, results.outputs)
    # New raw results may change the layout that most runs share, and with it which runs count as failed.
    settled = settle(store, inputs) if results.raw else None
    if settled is not None and settled.changed and store.outputs:
        failed = failed_rows(_stored_values(results, store), store.outputs)
        gained = ~(had_value | failed)
        odd_runs = dict(settled.odd)
        reasons = {index: reason for index, reason in reasons.items() if index not in addresses}
        for index, address in addresses.items():
            if address in odd_runs:
                reasons[index] = odd_runs.pop(address)
        if odd_runs:
            notes.append(
                f"{len(odd_runs):,} earlier results are unlike most, and count as failed. `distnet status` lists them."
            )
    notes += odd_note(table, {int(results.rows[index]): reason for index, reason in reasons.items()})
    return Effects(gained, replaced, failed, notes)


def _by_chunk(results: Results, size: int) -> Iterator[tuple[Piece, slice]]:
    """Yield each chunk of `size` points that has results, with the slice of the sorted results that lie in it."""
    chunks = results.numbers // size
    edges = np.flatnonzero((np.diff(results.streams) != 0) | (np.diff(chunks) != 0)) + 1
    for start, stop in zip([0, *edges], [*edges, len(chunks)], strict=True):
        if stop > start:
            yield Piece(int(results.streams[start]), int(chunks[start]) * size, size), slice(start, stop)


def _stored_values(results: Results, store: RunStore) -> np.ndarray:
    """Return what the store holds at the points of the results, as ``(results, cells)``."""
    journal = store.samples.journal()
    stored = np.empty((len(results.rows), store.samples.width))
    for chunk, rows in _by_chunk(results, store.samples.chunk):
        values = store.samples.gather(chunk, journal.get(chunk.stream, []), settle=False)
        stored[rows] = values[results.numbers[rows] - chunk.start]
    return stored


def _conflicts(table: Table, results: Results, stored: np.ndarray, replace: bool) -> np.ndarray:
    """Flag the results that replace or withdraw a stored one. Without `replace`, refuse the first that differs."""
    withdrawn = replace & np.isfinite(stored) & np.isinf(results.values)
    differs = disagree(stored, results.values) | withdrawn
    if replace or not differs.any():
        return differs.any(axis=1)

    indices, cells = np.nonzero(differs)
    first = int(np.argmin(results.rows[indices]))  # in the order of the table
    index = indices[first]
    cell = cells[first]
    outputs = results.outputs
    heading = list(headings(outputs))[cell]
    reason = (
        f"{heading} = {float(results.values[index, cell])!r} conflicts with the stored {float(stored[index, cell])!r}"
    )
    for name in outputs.curves:
        if cell in range(outputs.width)[outputs.cells[name]]:
            reason = f"{name} conflicts with the stored curve"
    advice = "Correct or remove the row, or use --replace or replace=True"
    raise table.refusal(np.unique(results.rows[indices]), f"{reason}. {advice}")
