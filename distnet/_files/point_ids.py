"""The ids of design points, such as ``kqzmfb-3-1024``.

An id has a *tag* that identifies the study, the point's *stream*, and its index there. A stream is one of the nets,
numbered from 0, or one of the other sets of points, which have negative numbers and are written as letters.
"""

import re

import numpy as np

from .._store.design import CHOSEN, EXISTING, HELD_OUT, REPEATED
from .._store.run import TAG_LETTERS, RunStore
from .tables import Table
from .writing import free_name

_STREAM_LETTERS = {HELD_OUT: "h", CHOSEN: "c", EXISTING: "e", REPEATED: "r"}
_STREAMS_BY_LETTER = {letter: stream for stream, letter in _STREAM_LETTERS.items()}


def id_column_name(input_names: list[str]) -> str:
    """Return the heading of the ids, which is ``id`` unless an input has that name."""
    return free_name("id", input_names, "point_")


def seed_column_name(other_names: list[str]) -> str:
    """Return the heading of the runs' seeds in a table whose other columns have these names."""
    return free_name("seed", other_names, "run_")


def ids_at(tag: str, addresses: np.ndarray) -> list[str]:
    """Return the ids for ``(points, 2)`` `addresses`, each a stream and a number. The `tag` may be blank."""
    streams = set(addresses[:, 0].tolist())
    prefixes = {stream: f"{tag}-{_STREAM_LETTERS.get(stream, stream)}-".lstrip("-") for stream in streams}
    return [prefixes[stream] + str(number) for stream, number in addresses.tolist()]


def make_ids(tag: str, stream: int, numbers: np.ndarray) -> list[str]:
    """Return the ids of points in one stream."""
    return ids_at(tag, np.column_stack([np.full(len(numbers), stream), numbers]))


def parse_ids(table: Table, column: int, store: RunStore) -> tuple[np.ndarray, np.ndarray]:
    """Return the stream and the number of each row's point. Ids that are not this store's are refused."""
    ids = table.text(column)
    pattern = re.compile(rf"'?{store.tag}-([hcer]|\d{{1,4}})-(\d{{1,10}})", re.IGNORECASE)
    streams = np.zeros(len(ids), np.int64)
    numbers = np.full(len(ids), -1)  # -1 stays where an id is not of this design.
    for row, match in enumerate(map(pattern.fullmatch, ids)):
        if match:
            stream, number = match.groups()
            streams[row] = int(stream) if stream.isdigit() else _STREAMS_BY_LETTER[stream.lower()]
            numbers[row] = int(number)

    # The lettered streams are negative, so they index this from its end. The 0 is for any net beyond the last.
    extent = store.extent
    sizes = np.array([*extent.net_sizes, 0, extent.repeated, extent.existing, extent.chosen, extent.held_out])
    unknown = np.flatnonzero((numbers < 0) | (numbers >= sizes[np.minimum(streams, extent.replicates)]))
    if len(unknown):
        first = ids[unknown[0]]
        is_foreign = numbers[unknown[0]] < 0 and re.fullmatch(rf"[{TAG_LETTERS}]{{6}}-([hcer]|\d+)-\d+", first)
        reason = "belongs to another design, with other inputs, method or seed" if is_foreign else "is unknown"
        raise table.refusal(unknown, f"the id {first[:40]!r} {reason}. This design's ids are those that `points` lists")
    return streams, numbers
