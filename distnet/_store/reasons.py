"""Why each failed point failed.

A task writes one group for its block, and the driver merges these into the attributes of ``failures``.

A *block* is the points that one task evaluates. A run's *address* is its *stream* (a net or a list of points) and
its index there.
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
# The characters that are kept of a reason, which leaves room for the end of a program's output.
_LONGEST = 3000
# The number of distinct reasons that are kept at that length, so that the attributes stay small.
_MANY = 1000
# The characters that are kept of each further reason.
_LONGEST_OF_MANY = 200
# A variable's value with fewer characters is not hidden, as it would match ordinary text.
_SHORTEST_SECRET = 8
# The names of environment variables whose values are hidden.
_SECRET_NAME = re.compile("key|secret|token|passw|credential", re.IGNORECASE)
# The user and password in a URL, and assignments such as "token=...".
_SECRET_TEXT = r"(?<=://)[^/\s:@]+:[^/\s]+(?=@)|(?i:(?:password|secret|token|api_?key)[\"']?\s*[=:]\s*)\S+"


class Failure(NamedTuple):
    """A failed run's address, and why it failed."""

    stream: int
    number: int
    reason: str
    where: str  # the point in words; blank where very many fail


def without_secrets(texts: Iterable[str], location: Location) -> list[str]:
    """Replace what looks like a credential by ``***``, since a model's error may quote anything."""
    secrets = [
        value
        for name, value in os.environ.items()
        # A path names a secret's file, and is no secret itself.
        if _SECRET_NAME.search(name) and len(value) >= _SHORTEST_SECRET and not os.path.isabs(value)
    ]
    secrets += location.secrets()
    pattern = re.compile("|".join([_SECRET_TEXT, *map(re.escape, secrets)]))
    return [pattern.sub("***", text) for text in texts]


def _document(failures: Iterable[Failure], location: Location) -> dict[str, Any]:
    """Return failures as JSON. Each distinct reason is listed once, and the points hold its index."""
    reason_indices: dict[str, int] = {}
    points = []
    for failure in failures:
        index = reason_indices.setdefault(failure.reason, len(reason_indices))
        points.append([failure.stream, failure.number, index, failure.where])
    texts = without_secrets(reason_indices, location)
    reasons = [text[:_LONGEST] for text in texts[:_MANY]] + [text[:_LONGEST_OF_MANY] for text in texts[_MANY:]]
    return {"reasons": reasons, "points": points}


def _read(location: Location, group: str) -> list[Failure]:
    """Return the failures in one group, or none if it is missing or damaged."""
    with contextlib.suppress(DamagedError):  # the values still say which points failed
        if document := location.attributes(group):
            reasons = document["reasons"]
            points = document["points"]
            return [Failure(stream, number, reasons[index], where) for stream, number, index, where in points]
    return []


def _latest(failures: Iterable[Failure]) -> list[Failure]:
    """Keep only the last failure at each address."""
    return list({(failure.stream, failure.number): failure for failure in failures}.values())


def record_failures(location: Location, block: str, failures: list[Failure]) -> None:
    """Store the failures of one block. A task that is run again adds to what it wrote before."""
    group = f"{_GROUP}/{block}"
    location.put_attributes(group, _document(_latest(_read(location, group) + failures), location))


def _blocks(location: Location) -> list[str]:
    """Return the groups that tasks have written and the driver has not merged yet."""
    return [f"{_GROUP}/{name}" for name in location.names(_GROUP) if re.fullmatch(r"[-\d_]+", name)]


def read_failures(location: Location) -> list[Failure]:
    """Return the latest failure of every failed run, in the order of their addresses."""
    failures = []
    for group in [_GROUP, *_blocks(location)]:
        failures += _read(location, group)
    return sorted(_latest(failures))


def settle_failures(location: Location, good: Callable[[int], np.ndarray | None]) -> list[Failure]:
    """Merge the blocks' groups, forget the runs that have since succeeded, and return the rest. For the driver only.

    `good` gives a stream's mask of the runs that have a value, or None if that is not known.
    """
    blocks = _blocks(location)
    failures = read_failures(location)
    masks = {stream: good(stream) for stream in {failure.stream for failure in failures}}

    def has_succeeded(failure: Failure) -> bool:
        mask = masks[failure.stream]
        return mask is not None and failure.number < len(mask) and bool(mask[failure.number])

    kept = [failure for failure in failures if not has_succeeded(failure)]
    if blocks or len(kept) < len(failures):
        location.put_attributes(_GROUP, _document(kept, location))
    for group in blocks:
        location.delete_tree(group)
    return kept
