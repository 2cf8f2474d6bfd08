"""Ids of design points, such as ``kqzmfb-3-1024``: the design's tag, the net (h if held out), and the number."""

import hashlib
import json
import re

import numpy as np

from .._store.design import HELD_OUT
from .._store.run import RunStore
from .tables import Table

_LETTERS = "bcdfghjkmnpqrstvwxz"  # no spreadsheet takes these for a date or a number


def id_column_name(input_names: list[str]) -> str:
    taken = {name.strip().casefold() for name in input_names}
    return next(name for name in ("point_" * count + "id" for count in range(len(taken) + 1)) if name not in taken)


def design_tag(store: RunStore) -> str:
    text = json.dumps([store.root["nets_sha256"], store.root["inputs"]], sort_keys=True)
    return "".join(_LETTERS[byte % len(_LETTERS)] for byte in hashlib.sha256(text.encode()).digest()[:6])


def make_ids(tag: str, stream: int, numbers: np.ndarray) -> list[str]:
    prefix = f"{tag}-{'h' if stream == HELD_OUT else stream}-"
    return [prefix + str(number) for number in numbers.tolist()]


def parse_ids(table: Table, column: int, store: RunStore) -> tuple[np.ndarray, np.ndarray]:
    """Each row's stream and number. Ids that are not this store's are refused."""
    tag, ids = design_tag(store), table.text(column)
    pattern = re.compile(rf"'?{tag}-(h|\d{{1,4}})-(\d{{1,10}})", re.IGNORECASE)
    streams, numbers = np.zeros(len(ids), np.int64), np.full(len(ids), -1)
    for row, found in enumerate(map(pattern.fullmatch, ids)):
        if found:
            streams[row], numbers[row] = HELD_OUT if found[1] in "hH" else int(found[1]), int(found[2])
    sizes = np.array([*store.extent.net_sizes, 0, store.extent.held_out])
    unknown = np.flatnonzero((numbers < 0) | (numbers >= sizes[np.minimum(streams, len(sizes) - 2)]))
    if len(unknown):
        first = ids[unknown[0]]
        foreign = numbers[unknown[0]] < 0 and re.fullmatch(rf"[{_LETTERS}]{{6}}-(h|\d+)-\d+", first)
        reason = "belongs to another design, with other inputs, method or seed" if foreign else "is unknown"
        raise table.refusal(unknown, f"the id {first[:40]!r} {reason}. This design's ids are those that `points` lists")
    return streams, numbers
