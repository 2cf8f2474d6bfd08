"""Why each failed point failed.

A task writes one group for its block, and the driver merges these into the attributes of ``failures``.
"""

import contextlib
import os
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._errors import DamagedError
from .location import Location

_GROUP = "failures"
_LONGEST, _LONGEST_OF_MANY, _MANY = 3000, 200, 1000  # characters, and reasons
_SECRET_NAME = re.compile("key|secret|token|passw|credential", re.IGNORECASE)
_SECRET_TEXT = r"(?<=://)[^/\s:@]+:[^/\s]+(?=@)|(?i:(?:password|secret|token|api_?key)[\"']?\s*[=:]\s*)\S+"


class Failure(NamedTuple):
    stream: int
    number: int
    reason: str
    where: str  # the point in words; blank where very many fail


def without_secrets(texts: Iterable[str], location: Location) -> list[str]:
    """A model's error may quote anything."""
    # A path names a secret's file, and is none itself.
    secrets = [text for name, text in os.environ.items() if _SECRET_NAME.search(name) and not os.path.isabs(text)]
    secrets = [text for text in secrets if len(text) >= 8] + location.secrets()
    pattern = re.compile("|".join([_SECRET_TEXT, *map(re.escape, secrets)]))
    return [pattern.sub("***", text) for text in texts]


def _document(failures: Iterable[Failure], location: Location) -> dict[str, Any]:
    reasons: dict[str, int] = {}
    points = [[*each[:2], reasons.setdefault(each.reason, len(reasons)), each.where] for each in failures]
    texts = without_secrets(reasons, location)
    return {
        "reasons": [text[: _LONGEST if n < _MANY else _LONGEST_OF_MANY] for n, text in enumerate(texts)],
        "points": points,
    }


def _read(location: Location, group: str) -> list[Failure]:
    with contextlib.suppress(DamagedError):  # the values still say which points failed
        if document := location.attributes(group):
            return [Failure(s, n, document["reasons"][r], where) for s, n, r, where in document["points"]]
    return []


def _latest(failures: Iterable[Failure]) -> list[Failure]:
    return list({each[:2]: each for each in failures}.values())


def record_failures(location: Location, block: str, failures: list[Failure]) -> None:
    """The task of a block that is run again adds to what it wrote before."""
    group = f"{_GROUP}/{block}"
    location.put_attributes(group, _document(_latest(_read(location, group) + failures), location))


def _blocks(location: Location) -> list[str]:
    return [f"{_GROUP}/{name}" for name in location.names(_GROUP) if re.fullmatch(r"[-\d_]+", name)]


def read_failures(location: Location) -> list[Failure]:
    return sorted(_latest(each for group in [_GROUP, *_blocks(location)] for each in _read(location, group)))


def settle_failures(location: Location, good: Callable[[int], np.ndarray | None]) -> list[Failure]:
    """For the driver only: merge the blocks' groups, and forget the points that ``good`` marks in a stream."""
    blocks, failures = _blocks(location), read_failures(location)
    marks = {stream: own for stream in {each.stream for each in failures} if (own := good(stream)) is not None}
    kept = [each for each in failures if not any(marks.get(each.stream, ())[each.number : each.number + 1])]
    if blocks or len(kept) < len(failures):
        location.put_attributes(_GROUP, _document(kept, location))
    for group in blocks:
        location.delete_tree(group)
    return kept
