"""The files that a point's folder starts with must not pass for the result of its run.

A function that reads the folder may need such a file, as it does a mesh. So it is watched, and tried without them.
"""

import contextlib
import functools
import os
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import listing
from .model import PointError

_AGE_NANOSECONDS = 3_000_000_000  # more than the coarsest file system's tick
_watching = threading.local()


def stale_reason(names: Collection[str]) -> str:
    return f"the program did not write {listing(sorted(names))}: that is only the copy from templates or files"


def _marks(folder: Path) -> dict[str, tuple[int, int, int]]:
    marks = {}
    for path in (Path(parent, name) for parent, _, names in os.walk(folder) for name in names):
        with contextlib.suppress(OSError):
            found = path.stat()
            marks[path.relative_to(folder).as_posix()] = found.st_mtime_ns, found.st_size, found.st_ino
    return marks


@functools.cache
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := getattr(_watching, "opened", None)) is not None:
            opened.append(arguments[0])

    sys.addaudithook(hear)


@contextlib.contextmanager
def _opened_in(folder: Path) -> Iterator[set[str]]:
    """Afterwards, the files that Python has opened there. Those that a C library opens are missed."""
    _listen()
    names, _watching.opened = set[str](), []
    try:
        yield names
    finally:
        opened, _watching.opened = _watching.opened, None
    paths = [Path(os.fsdecode(each)).resolve() for each in opened if not isinstance(each, int)]
    names |= {path.relative_to(folder.resolve()).as_posix() for path in paths if path.is_relative_to(folder.resolve())}


@contextlib.contextmanager
def _without(folder: Path, names: Collection[str]) -> Iterator[None]:
    aside = Path(tempfile.mkdtemp(prefix=f"{folder.name}.", dir=folder.parent))
    moved = []
    try:
        for number, name in enumerate(names):
            with contextlib.suppress(OSError):
                moved.append(((folder / name).rename(aside / str(number)), folder / name))
        yield
    finally:
        for path, place in moved:
            path.replace(place)
        shutil.rmtree(aside, ignore_errors=True)


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_is_same(first[key], second[key]) for key in first)
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    return np.array_equal(first, second) or np.array_equal(first, second, equal_nan=True)


class Copies:
    """Made before the run."""

    def __init__(self, folder: Path) -> None:
        self._folder, old = folder, time.time_ns() - _AGE_NANOSECONDS
        for name in (name for name, mark in _marks(folder).items() if mark[0] > old):
            os.utime(folder / name, ns=(old, old))  # so that any write shows
        self._before = _marks(folder)
        self.untouched, self.rewritten, self.read = set[str](), set[str](), set[str]()

    def compare(self) -> None:
        """After the run."""
        after = _marks(self._folder) if self._before else {}
        self.untouched = {name for name, mark in self._before.items() if after.get(name) == mark}
        self.rewritten = (self._before.keys() & after.keys()) - self.untouched

    def refuse(self, name: str) -> None:
        if Path(name).as_posix() in self.untouched:
            raise PointError(stale_reason([name]))

    def _gives(self, read: Callable[[], Any], result: Any, without: Collection[str]) -> bool:
        with _without(self._folder, without), contextlib.suppress(Exception):
            return _is_same(read(), result)
        return False

    def read_with(self, read: Callable[[], Any], results: Collection[str]) -> Any:
        """It must need something that the run wrote, and no copy of the ``results``, which other runs write."""
        if not self.untouched:
            return read()
        written = _marks(self._folder).keys() - self.untouched
        with _opened_in(self._folder) as opened:
            result = read()
        self.read = opened & self.untouched
        if (old := self.untouched.intersection(results)) and (old & opened or not self._gives(read, result, old)):
            raise PointError(stale_reason(old & opened or old))
        if (
            not opened & written
            and self._gives(read, result, written)
            and not self._gives(read, result, self.untouched)
        ):
            raise PointError(stale_reason(self.read or self.untouched))
        return result
