"""Where a store is, and plain access to its keys."""

import asyncio
import contextlib
import functools
import json
import os
import re
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from zarr.abc.store import SuffixByteRequest
from zarr.buffer import cpu
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from .._errors import ArgumentTypeError, DamagedError, DistnetError, StoreAccessError, StoreError, import_extra
from .._whole_files import patiently
from .chunk_files import write_file

_AT_ONCE = 64  # requests


def _secrets(options: Any, name: str = "") -> Iterator[str]:
    if isinstance(options, Mapping):
        for key, value in options.items():
            yield from _secrets(value, str(key))
    elif isinstance(options, str) and options and re.search("key|secret|token|pass|user|credential", name):
        yield options


def _is_marker(key: str) -> bool:
    """Consoles and other tools put an empty object where they make a folder."""
    return not key or key.endswith(("/", "_$folder$"))


class Location:
    """A folder or a URL. Its text form and its errors never show credentials."""

    def __init__(self, where: Any, options: Mapping[str, Any] | None = None, *, temporary: bool = False) -> None:
        if not isinstance(where, str | os.PathLike) or not os.fspath(where):
            raise ArgumentTypeError(f"The store must be a path or a URL; got {where!r}.")
        text = os.fspath(where).removeprefix("file://")
        if re.match(r"\w+://[^/]*:.*@", text):
            raise StoreError("The store's URL holds credentials. Pass them in storage_options or the environment.")
        # Workers have other working directories.
        self._url = text.rstrip("/") if "://" in text else str(Path(text).expanduser().resolve())
        self._options = dict(options or {})
        self.temporary = temporary

    def __repr__(self) -> str:
        return self._url.partition("?")[0]

    def __getstate__(self) -> dict[str, Any]:
        """One system cannot unpickle another's paths."""
        return {key: value for key, value in self.__dict__.items() if key not in ("store", "folder")}

    @functools.cached_property
    def folder(self) -> Path | None:
        return None if "://" in self._url else Path(self._url)

    @functools.cached_property
    def store(self) -> Any:
        if self.folder is not None:
            return LocalStore(self.folder)
        options = dict(self._options)
        if self._url.startswith(("s3://", "s3a://")):
            import_extra("s3fs", "s3")
        options["use_listings_cache"] = False  # other processes write too
        return FsspecStore.from_url(self._url, storage_options=options)

    def below(self, path: str) -> "Location":
        """A place for what need not outlast a power cut."""
        base, mark, query = (self._url, "", "") if self.folder else self._url.partition("?")
        return Location(f"{base}/{path}{mark}{query}", self._options, temporary=True)

    def secrets(self) -> list[str]:
        return list(_secrets(self._options))

    @contextlib.contextmanager
    def accessing(self, verb: str) -> Iterator[None]:
        try:
            yield
        except DistnetError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            for secret in self.secrets():
                cause = cause.replace(secret, "***")
            remedy = "the free space and the permissions" if self.folder else "the bucket, endpoint and credentials"
            failure = StoreAccessError(
                f"Cannot {verb} the store {self} ({cause}). Check {remedy}, then run again: what is stored is kept."
            )
            raise failure from (error if self.folder else None)

    def names(self, prefix: str = "") -> list[str]:
        """The entries directly below ``prefix``."""

        async def collect() -> list[str]:
            try:
                return [name async for name in self.store.list_dir(prefix)]
            except FileNotFoundError:
                return []

        with self.accessing("list"):
            if self.folder and self.folder.exists() and not self.folder.is_dir():
                raise StoreError(f"{self} is a file, and a store is a folder. Choose another path.")
            return sorted({name for name in sync(collect()) if not _is_marker(name)})

    def keys(self, prefix: str) -> list[str]:
        async def collect() -> list[str]:
            try:
                return [key async for key in self.store.list_prefix(prefix + "/")]
            except FileNotFoundError:
                return []

        with self.accessing("list"):
            return [key for key in sync(collect()) if not _is_marker(key)]

    def clock_offset(self, key: str) -> float:
        """By how many seconds the store's clock is ahead of this host's, as writing and deleting that key shows."""
        before = time.time()
        self.put(key, [b""])
        after, stamp = time.time(), None
        with contextlib.suppress(Exception):  # not every store keeps the time
            if self.folder:
                stamp = (self.folder / key).stat().st_mtime
            else:
                facts = sync(self.store.fs._info(f"{self.store.path}/{key}"))  # noqa: SLF001 - fsspec's async form
                stamp = next(facts[name] for name in ("LastModified", "mtime", "last_modified") if name in facts)
                stamp = stamp.timestamp() if hasattr(stamp, "timestamp") else float(stamp)
        self.delete(key)
        return 0.0 if stamp is None or before - 2 < stamp < after + 2 else stamp - after

    def get(self, key: str) -> np.ndarray | None:
        """An object's bytes. A local file skips Zarr's event loop, which costs more than the file does."""
        with self.accessing("read"):
            if self.folder is None:
                found: Any = sync(self.store.get(key, cpu.buffer_prototype))
                return None if found is None else found.as_numpy_array()
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return patiently(np.fromfile, f"{self.folder}/{key}", np.uint8)
        return None

    def tails(self, keys: Sequence[str], size: int) -> list[bytes]:
        """The last bytes of each object; none of one that is missing."""

        async def fetch(some: Sequence[str]) -> list[Any]:
            return await asyncio.gather(
                *(self.store.get(key, cpu.buffer_prototype, SuffixByteRequest(size)) for key in some)
            )

        def of_file(key: str) -> bytes:
            with contextlib.suppress(FileNotFoundError), patiently(lambda: Path(self._url, key).open("rb")) as file:
                file.seek(max(0, os.fstat(file.fileno()).st_size - size))
                return file.read()
            return b""

        with self.accessing("read"):
            if self.folder:
                return [of_file(key) for key in keys]
            found = (each for at in range(0, len(keys), _AT_ONCE) for each in sync(fetch(keys[at : at + _AT_ONCE])))
            return [b"" if each is None else each.to_bytes() for each in found]

    def put(self, key: str, parts: Sequence[Any]) -> None:
        """These bytes, in one atomic write."""
        with self.accessing("write to"):
            if self.folder:
                write_file(self.folder / key, parts)
            else:
                sync(self.store.set(key, cpu.Buffer.from_bytes(b"".join(parts))))

    def attributes(self, group: str = "") -> dict[str, Any] | None:
        """A group's attributes; None if there is no such group."""
        found = self.get(key := f"{group}/zarr.json".lstrip("/"))
        try:
            return None if found is None else dict(json.loads(found.tobytes()).get("attributes", {}))
        except (ValueError, AttributeError, TypeError):
            raise DamagedError(f"{self}/{key} is not readable Zarr metadata. Restore it from a backup.") from None

    def put_metadata(self, path: str, metadata: dict[str, Any]) -> None:
        self.put(f"{path}/zarr.json".lstrip("/"), [json.dumps(metadata, allow_nan=False).encode()])

    def put_attributes(self, group: str, attributes: dict[str, Any]) -> None:
        """Create a group, or replace its attributes, in one atomic write."""
        self.put_metadata(group, {"zarr_format": 3, "node_type": "group", "attributes": attributes})

    def flush(self, key: str) -> None:
        """A file is renamed into place without being synced, which a power cut can undo."""
        if self.folder is None or self.temporary or os.name != "posix":
            return
        with self.accessing("write to"):
            for path in (self.folder / key, (self.folder / key).parent):
                descriptor = os.open(path, os.O_RDONLY)
                try:
                    with contextlib.suppress(OSError) if path.is_dir() else contextlib.nullcontext():
                        os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def delete(self, key: str) -> None:
        with self.accessing("write to"):
            if self.folder:
                patiently((self.folder / key).unlink, True)
            else:
                sync(self.store.delete(key))

    def delete_tree(self, prefix: str) -> None:
        if self.folder:
            shutil.rmtree(self.folder / prefix, ignore_errors=True)
        else:
            with self.accessing("write to"), contextlib.suppress(FileNotFoundError):
                sync(self.store.delete_dir(prefix))

    def free_bytes(self) -> int | None:
        if self.folder is None:
            return None
        return shutil.disk_usage(next(path for path in (self.folder, *self.folder.parents) if path.exists())).free
