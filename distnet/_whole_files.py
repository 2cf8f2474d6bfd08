"""Writing a file all at once or not at all."""

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO, TypeVar

from ._errors import DistnetError, StoreAccessError

Value = TypeVar("Value")
# Windows refuses to replace or delete a file that is open, and to open one while it is replaced.
PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0) if os.name == "nt" else ()


def patiently(action: Callable[..., Value], *arguments: Any) -> Value:
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            return action(*arguments)
        time.sleep(pause)
    return action(*arguments)


@contextlib.contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """A file beside it, which takes its place at the end."""
    draft = Path(f"{path}.{uuid.uuid4().hex}.partial")
    try:
        yield draft
        patiently(os.replace, draft, path)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise


@contextlib.contextmanager
def whole_file(path: Any, mode: str, **options: Any) -> Iterator[Any]:
    """For a user's file. A device or a pipe is written in place, and so is a file in a folder that takes no other."""
    target = Path(os.path.realpath(path))
    in_place = os.path.exists(path) and not (target.is_file() and os.access(target.parent, os.W_OK))
    try:
        with contextlib.nullcontext(path) if in_place else draft_of(target) as draft:
            with open(draft, mode, **options) as file:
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


def whole_text(path: Any) -> contextlib.AbstractContextManager[TextIO]:
    return whole_file(path, "w", encoding="utf-8", newline="")
