"""Ids of design points, such as ``kqzmfb-3-1024``: the design's tag, the net or its letter, and the number."""

import re

import numpy as np

from .._store.design import CHOSEN, EXISTING, HELD_OUT, REPEATED
from .._store.run import TAG_LETTERS, RunStore
from .tables import Table
from .writing import free_name

_STREAM_LETTERS = {HELD_OUT: "h", CHOSEN: "c", EXISTING: "e", REPEATED: "r"}


def id_column_name(input_names: list[str]) -> str:
    return free_name("id", input_names, "point_")


def seed_column_name(other_names: list[str]) -> str:
    """Return the heading of the runs' seeds in a table whose other columns have these names."""
    return free_name("seed", other_names, "run_")


def ids_at(tag: str, addresses: np.ndarray) -> list[str]:
    """For ``(points, 2)`` streams and numbers."""
    prefixes = {own: f"{tag}-{_STREAM_LETTERS.get(own, own)}-".lstrip("-") for own in set(addresses[:, 0].tolist())}
    return [prefixes[stream] + str(number) for stream, number in addresses.tolist()]


def make_ids(tag: str, stream: int, numbers: np.ndarray) -> list[str]:
    return ids_at(tag, np.column_stack([np.full(len(numbers), stream), numbers]))


def parse_ids(table: Table, column: int, store: RunStore) -> tuple[np.ndarray, np.ndarray]:
    """Each row's stream and number. Ids that are not this store's are refused."""
    tag, ids = store.tag, table.text(column)
    pattern = re.compile(rf"'?{tag}-([hcer]|\d{{1,4}})-(\d{{1,10}})", re.IGNORECASE)
    streams, numbers = np.zeros(len(ids), np.int64), np.full(len(ids), -1)
    lettered = {letter: stream for stream, letter in _STREAM_LETTERS.items()}
    for row, found in enumerate(map(pattern.fullmatch, ids)):
        if found:
            streams[row], numbers[row] = lettered.get(found[1].lower()) or int(found[1]), int(found[2])
    extent = store.extent
    sizes = np.array([*extent.net_sizes, 0, extent.repeated, extent.existing, extent.chosen, extent.held_out])
    unknown = np.flatnonzero((numbers < 0) | (numbers >= sizes[np.minimum(streams, extent.replicates)]))
    if len(unknown):
        first = ids[unknown[0]]
        foreign = numbers[unknown[0]] < 0 and re.fullmatch(rf"[{TAG_LETTERS}]{{6}}-([hcer]|\d+)-\d+", first)
        reason = "belongs to another design, with other inputs, method or seed" if foreign else "is unknown"
        raise table.refusal(unknown, f"the id {first[:40]!r} {reason}. This design's ids are those that `points` lists")
    return streams, numbers
