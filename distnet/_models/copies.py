"""Making sure that the files that a point's folder starts with do not pass for the result of its run.

A template folder often holds the output of an old run. If the program then writes nothing, that copy would be read
as its result. Sizes and dates show which files the run has written. Which files a user's `read` function needs is
found by trial: it is called again with some of them put aside, and the results are compared.

A program may also append to a copy. The reader is then tried on altered versions, to see which part it uses.
"""

import contextlib
import os
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import listing
from .._problem.curve import Curve
from .._problem.outputs import Labelled
from .appended import AppendedFile, Original
from .model import PointError

# How far new copies are backdated, so that any write changes their date. It exceeds the coarsest file system's tick.
_AGE_NANOSECONDS = 3_000_000_000
# The most calls of a reader that one run spends on finding which copies it needs. Enough for one among 30,000.
_MOST_TRIALS = 32

# Reads the result of one run from its folder.
Read = Callable[[], Any]


def stale_reason(names: Collection[str]) -> str:
    """Return the reason for which a point fails whose result came from these copied files."""
    return f"the program did not write {listing(sorted(names))}: that is only the copy from templates or files"


class _Mark(NamedTuple):
    """What changes when a file is written."""

    modified: int  # nanoseconds
    size: int
    inode: int


def _marks(folder: Path) -> dict[str, _Mark]:
    """Return the mark of every file below a folder, by its relative path."""
    marks = {}
    for path in (Path(parent, name) for parent, _, names in os.walk(folder) for name in names):
        with contextlib.suppress(OSError):
            status = path.stat()
            marks[path.relative_to(folder).as_posix()] = _Mark(status.st_mtime_ns, status.st_size, status.st_ino)
    return marks


@contextlib.contextmanager
def _without(folder: Path, names: Collection[str]) -> Iterator[None]:
    """Move these files out of a folder for the time of the block."""
    aside = Path(tempfile.mkdtemp(prefix=f"{folder.name}.", dir=folder.parent))
    moved = {}
    try:
        for number, name in enumerate(names):
            with contextlib.suppress(OSError):
                moved[name] = (folder / name).rename(aside / str(number))
        yield
    finally:
        for name, path in moved.items():
            path.replace(folder / name)
        shutil.rmtree(aside, ignore_errors=True)


def _needed_among(names: Collection[str], can_do_without: Callable[[list[str]], bool]) -> set[str]:
    """Find the files that a reader needs, by halving every group that it cannot do without (group testing).

    It is known to need some of `names`. Groups that are still undecided after `_MOST_TRIALS` count as needed.
    """
    needed = set()
    groups = deque([sorted(names)])
    trials = 0
    while groups:
        group = groups.popleft()
        if len(group) == 1 or trials >= _MOST_TRIALS:
            needed.update(group)
            continue
        middle = len(group) // 2
        for half in (group[:middle], group[middle:]):
            trials += 1
            if not can_do_without(half):
                groups.append(half)
    return needed


def _is_same(first: Any, second: Any) -> bool:
    """Compare the values of two results. Names and labels do not count, as they may come from an old header."""
    if isinstance(first, Labelled | Curve) and type(first) is type(second):
        return _is_same(first.values, second.values)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return _is_same(tuple(first.values()), tuple(second.values()))
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(_is_same, first, second))
    with contextlib.suppress(TypeError):  # strings have no NaN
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
        self.untouched: set[str] = set()  # the copies that the run has left as they were
        self.rewritten: set[str] = set()  # the copies that the run has written to
        self.read: set[str] = set()  # the untouched ones that a `read` function needs
        self._grown: set[str] = set()  # the rewritten ones that may have been appended to

    def compare(self) -> None:
        """Note what the run has done to the files."""
        after = _marks(self._folder) if self._before else {}
        self.untouched = {name for name, mark in self._before.items() if after.get(name) == mark}
        self.rewritten = (self._before.keys() & after.keys()) - self.untouched
        self._grown = {name for name in self.rewritten if after[name].size > self._before[name].size > 0}

    def refuse(self, name: str) -> None:
        """Raise `PointError` if the file that should hold the result is still the copy."""
        if Path(name).as_posix() in self.untouched:
            raise PointError(stale_reason([name]))

    def _gives(self, read: Read, result: Any, without: Collection[str]) -> bool:
        """Say whether reading gives the same result while some files are put aside."""
        with _without(self._folder, without), contextlib.suppress(Exception):
            return _is_same(read(), result)
        return False

    def _succeeds(self, read: Read, without: Collection[str]) -> bool:
        """Say whether reading gives any result while some files are put aside."""
        with _without(self._folder, without), contextlib.suppress(Exception):
            read()
            return True
        return False

    def _ignores(self, read: Read, result: Any, names: Collection[str]) -> bool:
        """Say whether the reader makes no use of these files.

        One that treats them as optional may give the same result without them by chance. So they are also replaced
        by folders, which it fails to open.
        """
        if not self._gives(read, result, names):
            return False
        with _without(self._folder, names), contextlib.ExitStack() as dummy_folders:
            for name in names:
                with contextlib.suppress(OSError):
                    (self._folder / name).mkdir()
                    dummy_folders.callback(shutil.rmtree, self._folder / name, ignore_errors=True)
            return self._gives(read, result, without=[])

    def _needed_copies(self, read: Read, result: Any) -> set[str]:
        """Return the untouched copies that the result depends on, given that it changes without all of them."""
        if self._gives(read, result, without=[]):
            return _needed_among(self.untouched, lambda names: self._gives(read, result, names))
        # This reader gives another result each time, so only a failure shows that it needs a file.
        if self._succeeds(read, self.untouched):
            return set()
        return _needed_among(self.untouched, lambda names: self._succeeds(read, names))

    def read_with(self, read: Read, results: Collection[str]) -> Any:
        """Return what a `read` function gives, or raise `PointError` if that is not the run's own result.

        The function may use copies, such as a mesh. But it must also need something that the run wrote, and it must
        need no copy of the `results`, which are the files that other runs have written.
        """
        if not self.untouched:
            return read()
        written = _marks(self._folder).keys() - self.untouched
        result = read()
        if self._gives(read, result, self.untouched):
            return result

        self.read = self._needed_copies(read, result)
        old_results = self.untouched.intersection(results)
        if old_results and not self._gives(read, result, old_results):
            raise PointError(stale_reason(old_results & self.read or old_results))
        if self._ignores(read, result, written):
            raise PointError(stale_reason(self.read or self.untouched))
        return result

    def _gives_with(self, read: Read, result: Any, name: str, content: bytes) -> bool | None:
        """Say whether the result stays the same if a file has this content, or None if reading then fails."""
        with _without(self._folder, [name]), contextlib.suppress(Exception):
            (self._folder / name).write_bytes(content)
            return _is_same(read(), result)
        return None

    def _uses_old_numbers(self, read: Read, result: Any, name: str, file: AppendedFile) -> bool:
        """Say whether the result changes with the numbers in the old part of a file."""
        stays = self._gives_with(read, result, name, file.with_other_old_numbers(spare_header=False))
        if stays is None:  # the reader may look for a header such as "sensor 1"
            stays = self._gives_with(read, result, name, file.with_other_old_numbers(spare_header=True))
        return not stays

    def _needs_only_old_part(self, read: Read, result: Any, name: str, file: AppendedFile) -> bool:
        """Say whether the result owes nothing to the run. That also shows for text and for binary files."""
        if self._gives_with(read, result, name, file.new):
            return False
        if not self._gives_with(read, result, name, file.with_other_new_numbers()):
            return False
        with _without(self._folder, _marks(self._folder).keys() - self.untouched - {name}):
            return bool(self._gives_with(read, result, name, file.old))

    def refuse_old_lines(self, read: Read, result: Any) -> None:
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
            if is_old and self._gives(read, result, without=[]):
                raise PointError(
                    f"its result uses old lines of {name}, which the program appended to: they are only the copy "
                    "from templates or files. Remove them from that file, or read only what the program adds"
                )
