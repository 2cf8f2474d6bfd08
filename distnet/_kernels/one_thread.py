"""Limiting BLAS and LAPACK to one thread.

They round differently for each number of threads, and Dask's tasks keep the cores busy already.
"""

import contextlib
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401 - its own BLAS must be loaded to be found
from threadpoolctl import ThreadpoolController


class _Limit:
    """A shared hold on the limit. It applies to the whole process, so the last task to end lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._this_thread = threading.local()
        self._controller: ThreadpoolController | None = None

    @contextlib.contextmanager
    def hold(self) -> Iterator[None]:
        """Set the limit, unless this thread holds it already: setting it takes longer than a small solve."""
        if getattr(self._this_thread, "is_holding", False):
            yield
            return
        with self._lock:
            self._controller = self._controller or ThreadpoolController()
            if self._holders == 0:
                self._limiter = self._controller.limit(limits=1, user_api="blas")
            self._holders += 1
        try:
            # The limit is set a second time, for two reasons. Some BLAS builds keep it for each thread, and the first
            # holder set only its own. And threadpoolctl 3.8 ignores other threads' changes to a process-wide limit
            # until the thread that set it has left a ``with`` block. The first holder may not be the last to leave.
            with self._controller.limit(limits=1, user_api="blas"):
                self._this_thread.is_holding = True
                yield
        finally:
            self._this_thread.is_holding = False
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    with self._limiter:  # leaving it restores the original limits
                        pass


_LIMIT = _Limit()


def one_thread() -> contextlib.AbstractContextManager[None]:
    """Return a context in which BLAS uses one thread. Contexts may nest, and may overlap between threads."""
    return _LIMIT.hold()
