"""Giving a store the layout of outputs that most results have, and each raw result its row.

Every step can be done again, so a crash at any of them loses nothing.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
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

Remark = Callable[[Address], str]


class Settled(NamedTuple):
    changed: bool  # the layout
    odd: dict[Address, str]  # the failed points that have a result, and why it is of no use
    good: int


def _chunks(store: RunStore) -> Iterator[tuple[Piece, np.ndarray]]:
    journal = store.samples.journal() if store.outputs else {}
    for stream, size in store.extent.streams() if store.outputs else ():
        for chunk in store.samples.chunks(stream, size):
            yield chunk, store.samples.gather(chunk, journal.get(stream, []), settle=True)


def _elected(store: RunStore, raw: RawResults, odd: Collection[Address], good: int) -> Outputs | None:
    """A layout that has served a fit gives way only to one that takes all of its runs."""
    present, votes = store.outputs, votes_of(raw.values())
    kept = [result for address, result in raw.items() if address not in odd]
    if present and not present.curves:
        votes = [(present, good)] * bool(good) + votes_of(raw[address] for address in odd)
        kept = [Result(present, np.zeros(present.width))]
    if not votes:
        return present
    layout = majority(votes)
    return present if present and store.root.get("fit") and rows_in(layout, kept)[1] else layout


def _as_raw(store: RunStore, layout: Outputs, odd: Collection[Address]) -> RawResults:
    """All that only the rows know."""
    found = dict[Address, Result | None]()
    for chunk, values in _chunks(store):
        failed = lacking(values, layout)[0]
        for place in np.flatnonzero(~np.isnan(values).any(axis=1)).tolist():
            address = chunk.stream, chunk.start + place
            if failed[place] and address not in odd:
                found[address] = None
            elif not (failed[place] or layout.curves):
                found[address] = Result(layout, values[place])
    return found


def _fill(store: RunStore, layout: Outputs, raw: RawResults) -> tuple[dict[Address, str], int]:
    """Give each result its row. Returns the points that have failed by an odd one, and how many of all are good."""
    (rows, reasons), addresses = rows_in(layout, list(raw.values())), list(raw)
    size, by_chunk, odd, good = store.samples.chunk, defaultdict[Address, dict[int, int]](dict), dict[Address, str](), 0
    for n, (stream, number) in enumerate(addresses):
        by_chunk[stream, number - number % size][number % size] = n
    for chunk, values in _chunks(store):
        own, untried = by_chunk[chunk[:2]], np.isnan(values).any(axis=1)
        for place in (new := [place for place in own if untried[place]]):
            values[place] = np.where(np.isfinite(rows[own[place]]), rows[own[place]], FAILED)
        # Without its curves a row is worth nothing, and its point must be run again.
        whole = np.flatnonzero(~lacking(values, layout)[0]).tolist() if layout.curves else []
        if (lost := [place for place in whole if place not in own or not np.isfinite(rows[own[place]]).all()]) or new:
            values[lost] = np.nan
            store.samples.overwrite(chunk, values)
        failed = lacking(values, layout)[0]
        odd |= {addresses[n]: reasons[n] for place, n in own.items() if failed[place] and n in reasons}
        good += int((~failed).sum())
    return odd, good


def _record(store: RunStore, inputs: Inputs, reasons: Mapping[Address, str], remark: Remark) -> None:
    """The reasons that tasks gave must be merged already, or they would win."""
    if reasons:
        whole = {address: f"{reason.rstrip('.')}.\n{remark(address)}".strip() for address, reason in reasons.items()}
        record_failures(store.location, "0", named_failures(store, inputs, whole))
        settle_failures(store.location, lambda _: None)


def settle(store: RunStore, inputs: Inputs, remark: Remark = lambda _: "") -> Settled:
    """For the driver only, while no task runs. A ``remark`` is added to the reason for an odd result."""
    location, before = store.location, store.outputs
    merge_raw(location)
    if not ((raw := read_raw(location)) or (before and before.curves)):
        return Settled(False, {}, 0)
    odd, good = _fill(store, before, raw) if before else ({}, 0)
    layout = _elected(store, raw, odd, good) or before
    changed = bool(layout and (not before or (before.names, before.record()) != (layout.names, layout.record())))
    if layout and changed:
        if before:
            merge_raw(location, more := _as_raw(store, before, odd))
            raw = {**raw, **more}
        store.forget_outputs()
        store.declare_outputs(layout)
        odd, good = _fill(store, layout, raw)
    explained = {each[:2] for each in settle_failures(location, lambda _: None)}
    _record(store, inputs, {at: reason for at, reason in odd.items() if changed or at not in explained}, remark)
    return Settled(changed, odd, good)


def withdraw(store: RunStore, inputs: Inputs, reasons: Mapping[Address, str], remark: Remark) -> None:
    """Fail points that had passed. For the driver only, while no task runs."""
    merge_raw(store.location, dict.fromkeys(reasons))
    for chunk, values in _chunks(store):
        numbers = range(chunk.start, chunk.start + len(values))
        if places := [
            number - chunk.start for stream, number in reasons if stream == chunk.stream and number in numbers
        ]:
            values[places] = FAILED
            store.samples.overwrite(chunk, values)
    settle_failures(store.location, lambda _: None)
    _record(store, inputs, reasons, remark)
