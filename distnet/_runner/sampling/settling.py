"""Giving a store the layout of outputs that most results have, and each raw result its row.

A *layout* is the names and shapes of the outputs, and a *row* is one run's values in that layout. A result is stored
*raw*, as it came, if it has curves on axes of their own, or if it is *odd*: it does not fit the present layout. To
*settle* is to count the results of each layout, adopt the commonest, and rewrite the rows in it.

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

# Gives a sentence to add to the reason for which the point at an address has failed.
Remark = Callable[[Address], str]


class Settled(NamedTuple):
    changed: bool  # whether the layout has changed
    odd: dict[Address, str]  # the failed points that have a result, and why it is of no use
    good: int  # how many points have a usable row


def _chunks(store: RunStore) -> Iterator[tuple[Piece, np.ndarray]]:
    """Yield each chunk of the store with its rows, after merging the journal into it."""
    if not store.outputs:
        return
    journal = store.samples.journal()
    for stream, size in store.extent.streams():
        for chunk in store.samples.chunks(stream, size):
            yield chunk, store.samples.gather(chunk, journal.get(stream, []), settle=True)


def _elected(store: RunStore, raw: RawResults, odd: Collection[Address], good: int) -> Outputs | None:
    """Return the layout that most results have.

    A layout that has served a fit gives way only to one that takes all of its runs.
    """
    present = store.outputs
    fitting_results: list[Result | None]
    if present and not present.curves:  # its good runs are only in the rows
        votes = [(present, good)] if good else []
        votes += votes_of(raw[address] for address in odd)
        fitting_results = [Result(present, np.zeros(present.width))]
    else:
        votes = votes_of(raw.values())
        fitting_results = [result for address, result in raw.items() if address not in odd]
    if not votes:
        return present
    winner = majority(votes)
    if present and store.root.get("fit"):
        _, misfits = rows_in(winner, fitting_results)
        if misfits:
            return present
    return winner


def _as_raw(store: RunStore, layout: Outputs, odd: Collection[Address]) -> RawResults:
    """Return as raw results all that only the rows know, so that the rows can be made anew in another layout."""
    results: dict[Address, Result | None] = {}
    for chunk, values in _chunks(store):
        failed = lacking(values, layout).failed
        is_tried = ~np.isnan(values).any(axis=1)
        for place in np.flatnonzero(is_tried).tolist():
            address = chunk.stream, chunk.start + place
            if failed[place] and address not in odd:
                results[address] = None
            elif not (failed[place] or layout.curves):
                results[address] = Result(layout, values[place])
    return results


def _fill(store: RunStore, layout: Outputs, raw: RawResults) -> tuple[dict[Address, str], int]:
    """Give each result its row. Return the points that have failed by an odd result, and how many of all are good."""
    addresses = list(raw)
    rows, reasons = rows_in(layout, list(raw.values()))
    # By the address of a chunk's first point, and then by the place in that chunk: the number of a result.
    by_chunk = defaultdict[Address, dict[int, int]](dict)
    for result_number, (stream, point_number) in enumerate(addresses):
        place = point_number % store.samples.chunk
        by_chunk[stream, point_number - place][place] = result_number

    odd = {}
    good = 0
    for chunk, values in _chunks(store):
        result_at = by_chunk[chunk.stream, chunk.start]
        is_untried = np.isnan(values).any(axis=1)
        new_places = [place for place in result_at if is_untried[place]]
        for place in new_places:
            row = rows[result_at[place]]
            values[place] = np.where(np.isfinite(row), row, FAILED)

        lost_places = []
        if layout.curves:  # Without its curves a row is worth nothing, and its point must be run again.
            for place in np.flatnonzero(~lacking(values, layout).failed).tolist():
                if place not in result_at or not np.isfinite(rows[result_at[place]]).all():
                    lost_places.append(place)
        if new_places or lost_places:
            values[lost_places] = np.nan
            store.samples.overwrite(chunk, values)

        failed = lacking(values, layout).failed
        for place, result_number in result_at.items():
            if failed[place] and result_number in reasons:
                odd[addresses[result_number]] = reasons[result_number]
        good += int((~failed).sum())
    return odd, good


def _record(store: RunStore, inputs: Inputs, reasons: Mapping[Address, str], remark: Remark) -> None:
    """Store why these points have failed. The reasons that tasks gave must be merged already, or they would win."""
    if reasons:
        texts = {address: f"{reason.rstrip('.')}.\n{remark(address)}".strip() for address, reason in reasons.items()}
        record_failures(store.location, "0", named_failures(store, inputs, texts))
        settle_failures(store.location, lambda _: None)


def _differs(layout: Outputs, earlier: Outputs | None) -> bool:
    return not earlier or (earlier.names, earlier.record()) != (layout.names, layout.record())


def settle(store: RunStore, inputs: Inputs, remark: Remark = lambda _: "") -> Settled:
    """Elect the layout, and bring all rows into it. For the driver only, while no task runs."""
    location = store.location
    earlier = store.outputs
    merge_raw(location)
    raw = read_raw(location)
    if not (raw or (earlier and earlier.curves)):
        return Settled(changed=False, odd={}, good=0)

    odd, good = _fill(store, earlier, raw) if earlier else ({}, 0)
    layout = _elected(store, raw, odd, good) or earlier
    has_changed = bool(layout and _differs(layout, earlier))
    if layout and has_changed:
        if earlier:
            from_rows = _as_raw(store, earlier, odd)
            merge_raw(location, from_rows)
            raw = {**raw, **from_rows}
        store.forget_outputs()
        store.declare_outputs(layout)
        odd, good = _fill(store, layout, raw)

    explained = {failure[:2] for failure in settle_failures(location, lambda _: None)}
    unexplained = {address: reason for address, reason in odd.items() if has_changed or address not in explained}
    _record(store, inputs, unexplained, remark)
    return Settled(has_changed, odd, good)


def withdraw(store: RunStore, inputs: Inputs, reasons: Mapping[Address, str], remark: Remark) -> None:
    """Fail points that had passed. For the driver only, while no task runs."""
    merge_raw(store.location, dict.fromkeys(reasons))
    for chunk, values in _chunks(store):
        numbers = range(chunk.start, chunk.start + len(values))
        places = [number - chunk.start for stream, number in reasons if stream == chunk.stream and number in numbers]
        if places:
            values[places] = FAILED
            store.samples.overwrite(chunk, values)
    settle_failures(store.location, lambda _: None)
    _record(store, inputs, reasons, remark)
