"""On a cluster, calls that take several cores wait until their host has room."""

import contextlib
import os
import socket
import zlib
from collections.abc import Callable, Iterator

import dask.system


@contextlib.contextmanager
def room_for(cores: int, key: str, check: Callable[[], None]) -> Iterator[None]:
    """Workers that may use the same cores share a count. ``check`` raises to give up waiting."""
    from distributed import Semaphore

    affinity = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    calls = max(1, dask.system.CPU_COUNT // cores)
    turns = Semaphore(calls, f"distnet-{key}-{socket.gethostname()}-{zlib.crc32(repr(affinity).encode())}-{calls}")
    try:
        while not turns.acquire(timeout=0.5):
            check()
        try:
            yield
        finally:
            turns.release()
    finally:
        turns.refresh_callback.stop()
