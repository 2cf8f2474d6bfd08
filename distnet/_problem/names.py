"""Checking the names of inputs and outputs, and finding one by its name or position."""

import numbers
from collections import Counter
from collections.abc import Sequence
from typing import Any

from .._errors import ArgumentTypeError, DistnetError, suggestion


def check_names(kind: str, names: Sequence[Any]) -> list[str]:
    """Return names as plain strings, refusing blank and repeated ones. `kind` is "input" or "output", for messages."""
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ArgumentTypeError(f"Each {kind} name must be text that is not blank; got {name!r}.")
    for name, count in Counter(name.strip() for name in names).items():
        if count > 1:
            raise DistnetError(f"The {kind} name {name!r} is used twice; give each {kind} its own.")
    return [str(name) for name in names]


def position_of(kind: str, key: str | int, names: Sequence[str]) -> int:
    """Return the position of an input or output that is given by name or by position, which may be negative."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, numbers.Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    raise _UnknownNameError(f"There is no {kind} {key!r}. {suggestion(key, names)}")


class _UnknownNameError(DistnetError, KeyError, IndexError):
    """A failed look-up, which callers can catch as they would for a dict or a list. Its text is not put in quotes."""

    def __str__(self) -> str:
        return str(self.args[0])
