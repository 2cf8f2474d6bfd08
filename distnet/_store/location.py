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

# The most requests that are sent to a bucket at once.
_AT_ONCE = 64
# Seconds within which two clocks count as equal, since a store may round its times to whole seconds.
_CLOCK_TOLERANCE_SECONDS = 2


def _secrets(options: Any, name: str = "") -> Iterator[str]:
    """Yield the texts in nested storage options whose names suggest a credential."""
    if isinstance(options, Mapping):
        for key, value in options.items():
            yield from _secrets(value, str(key))
    elif isinstance(options, str) and options and re.search("key|secret|token|pass|user|credential", name):
        yield options


def _is_marker(key: str) -> bool:
    """Tell whether a key is the empty object that consoles and other tools put where they make a folder."""
    return not key or key.endswith(("/", "_$folder$"))


class Location:
    """A folder or a URL. Its text form and its errors never show credentials.

    `options` go to fsspec. A `temporary` location is neither leased nor synced to disk.
    """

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
        """Leave out the cached attributes, since one system cannot unpickle another's paths."""
        return {key: value for key, value in self.__dict__.items() if key not in ("store", "folder")}

    @functools.cached_property
    def folder(self) -> Path | None:
        """The local folder, or None for a URL."""
        return None if "://" in self._url else Path(self._url)

    @functools.cached_property
    def store(self) -> Any:
        """The Zarr store for this location."""
        if self.folder is not None:
            return LocalStore(self.folder)
        options = dict(self._options)
        if self._url.startswith(("s3://", "s3a://")):
            import_extra("s3fs", "s3")
        options["use_listings_cache"] = False  # other processes write too
        return FsspecStore.from_url(self._url, storage_options=options)

    def below(self, path: str) -> "Location":
        """Return a temporary location inside this one, for what need not outlast a power cut."""
        if self.folder:
            return Location(f"{self._url}/{path}", self._options, temporary=True)
        base, mark, query = self._url.partition("?")
        return Location(f"{base}/{path}{mark}{query}", self._options, temporary=True)

    def secrets(self) -> list[str]:
        """Return the credentials in the options, which no message may show."""
        return list(_secrets(self._options))

    @contextlib.contextmanager
    def accessing(self, verb: str) -> Iterator[None]:
        """Turn any foreign error in the block into a `StoreAccessError` that says "Cannot <verb> the store".

        A bucket's error is not chained as the cause, since its text may hold credentials.
        """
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
        """Return the sorted names of the entries directly below `prefix`."""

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
        """Return the whole keys of all objects below `prefix`, at any depth."""

        async def collect() -> list[str]:
            try:
                return [key async for key in self.store.list_prefix(prefix + "/")]
            except FileNotFoundError:
                return []

        with self.accessing("list"):
            return [key for key in sync(collect()) if not _is_marker(key)]

    def clock_offset(self, key: str) -> float:
        """Return the seconds by which the store's clock is ahead of this host's. It writes and deletes `key`."""
        before = time.time()
        self.put(key, [b""])
        after = time.time()
        written = self._time_written(key)
        self.delete(key)
        if written is None or before - _CLOCK_TOLERANCE_SECONDS < written < after + _CLOCK_TOLERANCE_SECONDS:
            return 0.0
        return written - after

    def _time_written(self, key: str) -> float | None:
        """Return when an object was written by the store's clock, or None if the store does not say."""
        with contextlib.suppress(Exception):
            if self.folder:
                return (self.folder / key).stat().st_mtime
            facts = sync(self.store.fs._info(f"{self.store.path}/{key}"))  # noqa: SLF001 - fsspec's async form
            stamp = next(facts[name] for name in ("LastModified", "mtime", "last_modified") if name in facts)
            return float(stamp.timestamp() if hasattr(stamp, "timestamp") else stamp)
        return None

    def get(self, key: str) -> np.ndarray | None:
        """Return an object's bytes, or None if it is missing. A local file skips Zarr's slow event loop."""
        with self.accessing("read"):
            if self.folder is None:
                buffer: Any = sync(self.store.get(key, cpu.buffer_prototype))
                return None if buffer is None else buffer.as_numpy_array()
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return patiently(np.fromfile, f"{self.folder}/{key}", np.uint8)
        return None

    def tails(self, keys: Sequence[str], size: int) -> list[bytes]:
        """Return the last `size` bytes of each object. A missing one gives no bytes."""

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
            buffers = []
            for start in range(0, len(keys), _AT_ONCE):
                buffers += sync(fetch(keys[start : start + _AT_ONCE]))
            return [b"" if buffer is None else buffer.to_bytes() for buffer in buffers]

    def put(self, key: str, parts: Sequence[Any]) -> None:
        """Store some byte buffers, end to end, as one object in one atomic write."""
        with self.accessing("write to"):
            if self.folder:
                write_file(self.folder / key, parts)
            else:
                sync(self.store.set(key, cpu.Buffer.from_bytes(b"".join(parts))))

    def attributes(self, group: str = "") -> dict[str, Any] | None:
        """Return a group's attributes, or None if there is no such group."""
        key = f"{group}/zarr.json".lstrip("/")
        document = self.get(key)
        if document is None:
            return None
        try:
            return dict(json.loads(document.tobytes()).get("attributes", {}))
        except (ValueError, AttributeError, TypeError):
            raise DamagedError(f"{self}/{key} is not readable Zarr metadata. Restore it from a backup.") from None

    def put_metadata(self, path: str, metadata: dict[str, Any]) -> None:
        """Write the ``zarr.json`` of an array or a group."""
        self.put(f"{path}/zarr.json".lstrip("/"), [json.dumps(metadata, allow_nan=False).encode()])

    def put_attributes(self, group: str, attributes: dict[str, Any]) -> None:
        """Create a group, or replace its attributes, in one atomic write."""
        self.put_metadata(group, {"zarr_format": 3, "node_type": "group", "attributes": attributes})

    def flush(self, key: str) -> None:
        """Sync a local file and its folder to disk. Until then, a power cut can undo its write."""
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
        """Delete one object, if it is there."""
        with self.accessing("write to"):
            if self.folder:
                patiently(functools.partial((self.folder / key).unlink, missing_ok=True))
            else:
                sync(self.store.delete(key))

    def delete_tree(self, prefix: str) -> None:
        """Delete everything below `prefix`."""
        if self.folder:
            shutil.rmtree(self.folder / prefix, ignore_errors=True)
        else:
            with self.accessing("write to"), contextlib.suppress(FileNotFoundError):
                sync(self.store.delete_dir(prefix))

    def free_bytes(self) -> int | None:
        """Return the free space on the folder's disk, even before the folder is made, or None for a bucket."""
        if self.folder is None:
            return None
        nearest = next(path for path in (self.folder, *self.folder.parents) if path.exists())
        return shutil.disk_usage(nearest).free
