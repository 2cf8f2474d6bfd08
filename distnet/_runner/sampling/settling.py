"""Giving a store the layout of outputs that most results have, and each raw result its row.

Every step can be done again, so a crash at any of them loses nothing.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs, lacking
from ..._problem.results import Result, majority, rows_in, votes_of
from ..._store.raw_results import Address, RawResults, merge_raw, read_raw
from ..._store.reasons import record_failures, settle_failures
from ..._store.run import RunStore
from ..._store.samples import FAILED, Piece
from .failures import named_failures


class Settled(NamedTuple):
    changed: bool  # the layout
    odd: dict[Address, str]  # the failed points that have a result, and why it is of no use
    good: int


def _chunks(store: RunStore) -> Iterator[tuple[Piece, np.ndarray]]:
    journal = store.samples.journal() if store.outputs else {}
    for stream, size in store.extent.streams() if store.outputs else ():
        for chunk in store.samples.chunks(stream, size):
            yield chunk, store.samples.gather(chunk, journal.get(stream, []), settle=True)


def _tried(store: RunStore) -> Iterator[tuple[Piece, np.ndarray, np.ndarray, np.ndarray]]:
    """Each chunk, the numbers of its points that were tried, their rows, and which of them have failed."""
    for chunk, values in _chunks(store):
        assert store.outputs
        rows = np.flatnonzero(~np.isnan(values).any(axis=1))
        yield chunk, chunk.start + rows, values[rows], lacking(values[rows], store.outputs)[0]


def _judged(layout: Outputs, raw: RawResults) -> tuple[dict[Address, np.ndarray], dict[Address, str]]:
    rows, reasons = rows_in(layout, list(raw.values()))
    addresses = list(raw)
    return dict(zip(addresses, rows, strict=True)), {addresses[place]: reason for place, reason in reasons.items()}


def _elected(store: RunStore, raw: RawResults) -> Outputs | None:
    """A layout that has served a fit gives way only to one that takes all of its runs."""
    present, votes, kept = store.outputs, votes_of(raw.values()), list(raw.values())
    if present:
        odd = _judged(present, raw)[1]
        kept = [result for address, result in raw.items() if address not in odd]
    if present and not present.curves:
        good = sum(int((~failed).sum()) for *_, failed in _tried(store))
        votes = [(present, good)] * bool(good) + votes_of(raw[address] for address in odd)
        kept = [Result(present, np.zeros(present.width))]
    if not votes:
        return present
    layout = majority(votes)
    return present if store.root.get("fit") and rows_in(layout, kept)[1] else layout


def _as_raw(store: RunStore, raw: RawResults) -> RawResults:
    """All that only the rows know."""
    layout, found = store.outputs, dict[Address, Result | None]()
    assert layout
    odd = _judged(layout, raw)[1]
    for chunk, numbers, rows, failed in _tried(store):
        for number, row, has_failed in zip(numbers.tolist(), rows, failed, strict=True):
            address = chunk.stream, number
            if has_failed and address not in odd:
                found[address] = None
            elif not (has_failed or layout.curves):
                found[address] = Result(layout, row)
    return found


def _fill(store: RunStore, rows: Mapping[Address, np.ndarray]) -> tuple[set[Address], int]:
    """Returns which of these points have failed, and how many of all are good."""
    layout, size, failures, good = store.outputs, store.samples.chunk, set[Address](), 0
    assert layout
    by_chunk = defaultdict(list)
    for stream, number in rows:
        by_chunk[stream, number - number % size].append(number % size)
    for chunk, values in _chunks(store):
        places, untried = by_chunk[chunk[:2]], np.isnan(values).any(axis=1)
        for place in (new := [place for place in places if untried[place]]):
            row = rows[chunk.stream, chunk.start + place]
            values[place] = np.where(np.isfinite(row), row, FAILED)
        # Without its curves a row is worth nothing, and its point must be run again.
        lost = np.setdiff1d(np.flatnonzero(~lacking(values, layout)[0]), places) if layout.curves else np.empty(0, int)
        values[lost] = np.nan
        if new or len(lost):
            store.samples.overwrite(chunk, values)
        failed = lacking(values, layout)[0]
        failures |= {(chunk.stream, chunk.start + place) for place in places if failed[place]}
        good += int((~failed).sum())
    return failures, good


def settle(store: RunStore, inputs: Inputs, remark: Callable[[Address], str] = lambda _: "") -> Settled:
    """For the driver only, while no task runs. A ``remark`` is added to the reason for an odd result."""
    location, before = store.location, store.outputs
    merge_raw(location)
    if not ((raw := read_raw(location)) or (before and before.curves)) or not (layout := _elected(store, raw)):
        return Settled(False, {}, 0)
    if changed := not before or (before.names, before.record()) != (layout.names, layout.record()):
        if before:
            merge_raw(location, more := _as_raw(store, raw))
            raw = {**raw, **more}
        store.forget_outputs()
        store.declare_outputs(layout)
    rows, odd = _judged(layout, raw)
    failed, good = _fill(store, rows)
    odd = {address: reason for address, reason in odd.items() if address in failed}
    explained = {each[:2] for each in settle_failures(location, lambda _: None)}
    if new := {address: reason for address, reason in odd.items() if changed or address not in explained}:
        reasons = {address: f"{reason}\n{remark(address)}".strip() for address, reason in new.items()}
        record_failures(location, "0", named_failures(store, inputs, reasons))
        settle_failures(location, lambda _: None)
    return Settled(changed, odd, good)
