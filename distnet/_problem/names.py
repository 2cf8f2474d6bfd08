"""The names of inputs and outputs."""

import numbers
from collections import Counter
from collections.abc import Sequence
from typing import Any

from .._errors import ArgumentTypeError, DistnetError, suggestion


def check_names(kind: str, names: Sequence[Any]) -> list[str]:
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ArgumentTypeError(f"Each {kind} name must be text that is not blank; got {name!r}.")
    if twice := [name for name, count in Counter(name.strip() for name in names).items() if count > 1]:
        raise DistnetError(f"The {kind} name {twice[0]!r} is used twice; give each {kind} its own.")
    return [str(name) for name in names]


def position_of(kind: str, key: str | int, names: Sequence[str]) -> int:
    """The position of an input or output that is given by name or by position."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, numbers.Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    raise _UnknownNameError(f"There is no {kind} {key!r}. {suggestion(key, names)}")


class _UnknownNameError(DistnetError, KeyError, IndexError):
    def __str__(self) -> str:
        return str(self.args[0])
