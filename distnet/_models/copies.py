"""The files that a point's folder starts with must not pass for the result of its run.

A function that reads the folder may need such a file, as it does a mesh. So it is watched, and tried without them.
A program may also append to such a file. The reader is then tried on altered copies, to see which part it uses.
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
from typing import Any, NamedTuple

import numpy as np

from .._errors import listing
from .._problem.curve import Curve
from .._problem.outputs import Labelled
from .appended import AppendedFile, Original
from .model import PointError

_AGE_NANOSECONDS = 3_000_000_000  # more than the coarsest file system's tick
_watching = threading.local()


def stale_reason(names: Collection[str]) -> str:
    return f"the program did not write {listing(sorted(names))}: that is only the copy from templates or files"


class _Mark(NamedTuple):
    """What changes when a file is written."""

    modified: int  # nanoseconds
    size: int
    inode: int


def _marks(folder: Path) -> dict[str, _Mark]:
    marks = {}
    for path in (Path(parent, name) for parent, _, names in os.walk(folder) for name in names):
        with contextlib.suppress(OSError):
            status = path.stat()
            marks[path.relative_to(folder).as_posix()] = _Mark(status.st_mtime_ns, status.st_size, status.st_ino)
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
    """Compare the values of two results. Names and labels do not count, as they may come from an old header."""
    if isinstance(first, Labelled | Curve) and type(first) is type(second):
        return _is_same(first.values, second.values)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return _is_same(tuple(first.values()), tuple(second.values()))
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(_is_same, first, second))
    with contextlib.suppress(TypeError):  # words have no NaN
        return np.array_equal(first, second, equal_nan=True)
    return np.array_equal(first, second)


class Copies:
    """The files of a point's folder, noted before its run. ``original`` gives what one of them held then."""

    def __init__(self, folder: Path, original: Callable[[str], Original]) -> None:
        self._folder = folder
        self._original = original
        old = time.time_ns() - _AGE_NANOSECONDS
        for name, mark in _marks(folder).items():
            if mark.modified > old:
                os.utime(folder / name, ns=(old, old))  # so that any write shows
        self._before = _marks(folder)
        self.untouched: set[str] = set()
        self.rewritten: set[str] = set()
        self.read: set[str] = set()  # the untouched ones that a function has opened
        self._grown: set[str] = set()  # the rewritten ones that may have been appended to

    def compare(self) -> None:
        """Note what the run has done to the files."""
        after = _marks(self._folder) if self._before else {}
        self.untouched = {name for name, mark in self._before.items() if after.get(name) == mark}
        self.rewritten = (self._before.keys() & after.keys()) - self.untouched
        self._grown = {name for name in self.rewritten if after[name].size > self._before[name].size > 0}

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

    def _gives_with(self, read: Callable[[], Any], result: Any, name: str, content: bytes) -> bool | None:
        """Say whether the result stays the same if a file has this content, or None if reading then fails."""
        with _without(self._folder, [name]), contextlib.suppress(Exception):
            (self._folder / name).write_bytes(content)
            return _is_same(read(), result)
        return None

    def _uses_old_numbers(self, read: Callable[[], Any], result: Any, name: str, file: AppendedFile) -> bool:
        """Say whether the result changes with the numbers in the old part of a file."""
        stays = self._gives_with(read, result, name, file.with_other_old_numbers(spare_header=False))
        if stays is None:  # the reader may look for a header such as "sensor 1"
            stays = self._gives_with(read, result, name, file.with_other_old_numbers(spare_header=True))
        return not stays

    def _needs_only_old_part(self, read: Callable[[], Any], result: Any, name: str, file: AppendedFile) -> bool:
        """Say whether the result owes nothing to the run. That also shows for words and for binary files."""
        if self._gives_with(read, result, name, file.new):
            return False
        if not self._gives_with(read, result, name, file.with_other_new_numbers()):
            return False
        with _without(self._folder, _marks(self._folder).keys() - self.untouched - {name}):
            return bool(self._gives_with(read, result, name, file.old))

    def refuse_old_lines(self, read: Callable[[], Any], result: Any) -> None:
        """Raise `PointError` if the result comes from what a file held before the program appended to it."""
        if not self._grown or self._gives(read, result, self._grown):
            return
        for name in sorted(self._grown):
            if not (self._folder / name).is_file() or self._gives(read, result, [name]):
                continue
            file = AppendedFile.of(self._original(name), (self._folder / name).read_bytes())
            if file is None:
                continue
            is_old = self._uses_old_numbers(read, result, name, file)
            is_old = is_old or self._needs_only_old_part(read, result, name, file)
            # These trials prove nothing about a reader that gives another result each time.
            if is_old and self._gives(read, result, []):
                raise PointError(
                    f"its result uses old lines of {name}, which the program appended to: they are only the copy "
                    "from templates or files. Remove them from that file, or read only what the program adds"
                )
