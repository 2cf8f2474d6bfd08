"""Writing a file all at once or not at all: a draft is written beside it, and then renamed into its place."""

import contextlib
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, TextIO, TypeVar, cast

from ._errors import DistnetError, StoreAccessError

Value = TypeVar("Value")
# Seconds between tries. Windows refuses to replace or delete a file that is open, and to open one while it is replaced.
PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0) if os.name == "nt" else ()
# Names for a file that the process has open already. A shell may have pointed one at a regular file.
_OPEN_FILE = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/\w+/fd/\d+")


def patiently(action: Callable[..., Value], *arguments: Any) -> Value:
    """Return the result of a file operation, which on Windows is tried again while the file is in use."""
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            return action(*arguments)
        time.sleep(pause)
    return action(*arguments)


@contextlib.contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Yield the path of a draft, which takes the file's place at the end of the block, or is removed on an error."""
    draft = Path(f"{path}.{uuid.uuid4().hex}.partial")
    try:
        yield draft
        patiently(os.replace, draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether the path names a device, a pipe or an open file, which is written to and never replaced."""
    return bool(_OPEN_FILE.fullmatch(os.path.abspath(path))) or (os.path.exists(path) and not os.path.isfile(path))


def encoded(text: str) -> bytes:
    """Return the bytes that `whole_text` writes: UTF-8, with an escape for a lone surrogate, which has no such form."""
    return text.encode("utf-8", "backslashreplace")


def _open_to_write(path: str | os.PathLike[str], mode: str, binary: bool) -> IO[Any]:
    if binary:
        return open(path, mode + "b")
    return open(path, mode, encoding="utf-8", errors="backslashreplace", newline="")


@contextlib.contextmanager
def whole_file(path: str | os.PathLike[str], *, binary: bool) -> Iterator[IO[Any]]:
    """Open a draft that takes the file's place at the end, whatever that holds. `OutputFile` checks it first.

    A stream is written in place, and so is a file in a folder that takes no other.
    """
    target = Path(os.path.realpath(path))
    in_place = is_stream(path) or (target.exists() and not os.access(target.parent, os.W_OK))
    mode = "a" if _OPEN_FILE.fullmatch(os.path.abspath(path)) else "w"  # to keep a log that the shell appends to
    try:
        with contextlib.nullcontext(path) if in_place else draft_of(target) as draft:
            with _open_to_write(draft, mode, binary) as file:
                yield file
            if not in_place and target.exists():
                shutil.copymode(target, draft)
    except (BrokenPipeError, DistnetError):
        raise
    except OSError as error:
        if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError):  # which programs may catch
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
        raise StoreAccessError(
            f"Cannot write {os.fspath(path)} ({error.strerror or error}). Free some space, or choose another place."
        ) from None


def whole_text(path: str | os.PathLike[str]) -> contextlib.AbstractContextManager[TextIO]:
    """Open a UTF-8 text file for writing, in the way of `whole_file`. Line endings are not translated."""
    return cast(contextlib.AbstractContextManager[TextIO], whole_file(path, binary=False))
