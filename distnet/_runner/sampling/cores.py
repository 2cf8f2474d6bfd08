"""On a cluster, calls that take several cores wait until their host has room."""

import contextlib
import os
import socket
import zlib
from collections.abc import Callable, Iterator

import dask.system

# The seconds after which a waiting call looks whether the run has stopped.
_CHECK_SECONDS = 0.5


@contextlib.contextmanager
def room_for(cores: int, key: str, check: Callable[[], None]) -> Iterator[None]:
    """Wait until this host has so many `cores` free for the study `key`, and hold them within the block.

    All workers that may use the same cores share one semaphore. `check` raises to give up waiting.
    """
    from distributed import Semaphore

    affinity = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    affinity_digest = zlib.crc32(repr(affinity).encode())
    calls_at_once = max(1, dask.system.CPU_COUNT // cores)
    semaphore = Semaphore(calls_at_once, f"distnet-{key}-{socket.gethostname()}-{affinity_digest}-{calls_at_once}")
    try:
        while not semaphore.acquire(timeout=_CHECK_SECONDS):
            check()
        try:
            yield
        finally:
            semaphore.release()
    finally:
        semaphore.refresh_callback.stop()
