"""The one way to write a file for the user, which never replaces the user's own work unasked.

A table has no room for a mark of its author: predictions look just like runs that the user made. So distnet keeps a
digest of each file that it writes, by path, in the user's cache folder. A file with such a record is distnet's own for
as long as it has that digest. A file without one is judged by its content, in `own_output.py`.
"""

import contextlib
import hashlib
import io
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO, cast

from .._errors import DistnetError, flag
from .._whole_files import encoded, is_stream, whole_file, whole_text
from .own_output import looks_like_own_output

FilePath = str | os.PathLike[str]
TextWriter = Callable[[TextIO], object]


@dataclass(frozen=True)
class OutputFile:
    """A path to write to, and what may be replaced there.

    ``sources`` are the files that the same call reads, which are kept whoever wrote them. ``is_earlier_output``
    recognises a file without a record, for the kinds of table that only the caller can tell from the user's.
    """

    path: FilePath
    overwrite: bool = False
    sources: Sequence[FilePath] = ()
    is_earlier_output: Callable[[Path], bool] | None = None

    def check(self, new_digest: Callable[[], str] | None = None) -> None:
        """Raise a `DistnetError` if writing would destroy the user's work.

        ``new_digest`` gives the digest of what is to be written. A file that holds those very bytes loses nothing.
        """
        self.check_sources()
        if not self._is_at_stake():
            return
        objection = self._objection()
        if objection is not None and (new_digest is None or new_digest() != _digest_of_file(self.path)):
            raise self._refusal(objection)

    def check_sources(self) -> None:
        """Raise a `DistnetError` if the path is one of the sources, which is known before the content is."""
        sources = (source for source in self.sources if os.path.exists(source))
        if self._is_at_stake() and any(os.path.samefile(self.path, source) for source in sources):
            raise self._refusal("is also read as an input")

    def write_text(self, write: TextWriter) -> None:
        """Fill the file by calling ``write`` on it. That may be called twice, and must write the same each time."""
        self.check(lambda: _digest_of_text(write))
        with whole_text(self.path) as file:
            write(file)
        _record(self.path)

    def _is_at_stake(self) -> bool:
        """Whether there is a file with content, and no permission to replace it."""
        if flag("overwrite", self.overwrite) or is_stream(self.path):
            return False
        return os.path.isfile(self.path) and os.path.getsize(self.path) > 0

    def _refusal(self, objection: str) -> DistnetError:
        return DistnetError(
            f"{os.fspath(self.path)} {objection}, and is left as it is. Choose another file, or replace it with "
            "overwrite=True (--overwrite on the command line)."
        )

    def _objection(self) -> str | None:
        """Say why the file counts as the user's, or return None if it is distnet's own."""
        path = Path(self.path)
        recorded_digest = _recorded_digest(path)
        if recorded_digest is not None:
            return None if recorded_digest == _digest_of_file(path) else "has changed since distnet wrote it"
        if looks_like_own_output(path) or (self.is_earlier_output is not None and self.is_earlier_output(path)):
            return None
        return "holds something that distnet is not known to have written"


def write_together(contents: Mapping[Path, bytes], *, overwrite: bool) -> None:
    """Write files that belong together. If one of them is refused, none is written."""
    for path, content in contents.items():
        OutputFile(path, overwrite).check(hashlib.sha256(content).hexdigest)
    with contextlib.ExitStack() as stack:
        for path, content in contents.items():
            stack.enter_context(whole_file(path, binary=True)).write(content)
    for path in contents:
        _record(path)


class _DigestingText(io.TextIOBase):
    """A text file that keeps only the digest of what it is given."""

    def __init__(self) -> None:
        self.digest = hashlib.sha256()

    def write(self, text: str) -> int:
        self.digest.update(encoded(text))
        return len(text)


def _digest_of_text(write: TextWriter) -> str:
    sink = _DigestingText()
    write(cast(TextIO, sink))
    return sink.digest.hexdigest()


def _digest_of_file(path: FilePath) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _record_path(path: FilePath) -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    key = hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()
    return Path(cache, "distnet", "written", key)


def _recorded_digest(path: FilePath) -> str | None:
    try:
        return _record_path(path).read_text(encoding="ascii")
    except (OSError, RuntimeError):  # the latter where the user has no home folder
        return None


def _record(path: FilePath) -> None:
    """Keep the digest of a file that was just written. A cache that cannot be written does not fail the output."""
    if is_stream(path):
        return
    with contextlib.suppress(OSError, RuntimeError, DistnetError):
        record = _record_path(path)
        record.parent.mkdir(parents=True, exist_ok=True)
        with whole_text(record) as file:
            file.write(_digest_of_file(path))
