"""A reserve of free memory, from which a task's temporary arrays are served again and again.

Dask starts its workers with a low ``M_TRIM_THRESHOLD``. The C library then gets each array of over 128 KiB from the
system, and returns it when it is freed. So every page of every array costs a fault, which halves the speed of NumPy
code. A setting cannot be changed back, and the worker may not be ours, so this module changes none.

It relies on two rules of glibc, in ``mallopt(3)``: a request goes to the system only if no free space can serve it,
and only the free space at the *top* of a heap is returned. A reserve is made by allocating many small blocks, and
freeing all but the topmost, the *pin*. The space below a pin stays in the thread's heap, and serves NumPy, Numba and
the user's model alike. Its pages become resident only as they are used, and go back to the system after the last task.
"""

import contextlib
import ctypes
import math
import sys
import threading
import time
import weakref
from collections.abc import Iterator

import numpy as np

_RESERVE_BYTES = 1 << 26  # holds the temporary arrays of a task; larger ones get huge pages, which seldom fault
_BLOCK_BYTES = 120 << 10  # just below the size from which glibc bypasses the heap
_RENEWAL_SECONDS = 1.0  # after which a reserve is made anew, in 2 ms, since lasting objects fill it up
_LIFE_SECONDS = 3.0  # for which a reserve waits for further tasks, counted from its making

# Returns the free pages of all heaps to the system. Only glibc has it, and other libraries get no reserve.
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def _pinned_space() -> list[np.ndarray]:
    """Leave free space in this thread's heap, and return the pins that keep it there."""
    blocks = [np.empty(_BLOCK_BYTES, np.uint8) for _ in range(_RESERVE_BYTES // _BLOCK_BYTES)]
    blocks.sort(key=lambda block: block.ctypes.data)
    # The blocks may lie in several heaps, so each stretch of neighbours keeps its last one. Across a gap of one
    # block, which an earlier pin leaves, two still count as neighbours.
    distances = np.diff([block.ctypes.data for block in blocks], append=math.inf)
    return [blocks[last] for last in np.flatnonzero(distances > 3 * _BLOCK_BYTES)]


class Reserve:
    """Free space in the heap of the thread that made this object, for as long as the object lives."""

    def __init__(self) -> None:
        self.made_at = time.monotonic()
        weakref.finalize(self, _release, _pinned_space()).atexit = False


# The latest reserve of each thread, by the thread's id.
_reserves: weakref.WeakValueDictionary[int, Reserve] = weakref.WeakValueDictionary()


def _release(pins: list[np.ndarray]) -> None:
    """Free a reserve's pins. After the last reserve, also return the free pages that lie below lasting objects."""
    pins.clear()
    if _malloc_trim and all(reference() is None for reference in _reserves.valuerefs()):
        _malloc_trim(ctypes.c_size_t(0))


def _latest() -> Reserve | None:
    return _reserves.get(threading.get_ident())


def recent_reserve() -> Reserve | None:
    """Return this thread's reserve, or a new one if it has none that is recent. It lasts while the caller holds it."""
    reserve = _latest()
    if _malloc_trim and (reserve is None or time.monotonic() - reserve.made_at > _RENEWAL_SECONDS):
        with contextlib.suppress(MemoryError):  # under a tight limit, the thread does without
            reserve = _reserves[threading.get_ident()] = Reserve()
    return reserve


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Within the block, let this thread reuse the memory that it frees. That goes back a few seconds later."""
    earlier = _latest()
    reserve = recent_reserve()
    if reserve is not earlier:
        timer = threading.Timer(_LIFE_SECONDS, lambda _: None, [reserve])  # which holds it between tasks
        timer.daemon = True
        timer.start()
    del earlier
    yield
