"""A process that holds a copy of the model, as its owner sees it."""

import contextlib
import multiprocessing
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from .._errors import ModelError
from .model import PointError, death

_POLL_SECONDS = 0.05
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Or every mpirun would pin its ranks to the same first cores: Open MPI 4 and 5, Intel's, and MVAPICH.
_UNPINNED = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "off",
    "MV2_ENABLE_AFFINITY": "0",
}


def _apart_from_other_mpiruns() -> dict[str, str]:
    """Under Open MPI 4, one that ends removes the shared session folder that another has just made."""
    base = os.environ.get("OMPI_MCA_orte_tmpdir_base") or tempfile.gettempdir()  # noqa: SIM112 - Open MPI's spelling
    return _UNPINNED | {"OMPI_MCA_orte_top_session_dir": os.path.join(base, f"ompi.{secrets.token_hex(6)}")}


class LoadError(ModelError):
    """The model does not load in another process."""


class Child:
    """``threads`` limits those of numerical libraries, unless the user has. Others may run ``beside`` it."""

    def __init__(self, payload: bytes, threads: int | None, beside: bool, check: Callable[[], None]) -> None:
        environment, started = (_apart_from_other_mpiruns() if beside else {}) | dict(os.environ), time.monotonic()
        if threads and not any(name in environment for name in _THREAD_COUNTS):
            environment |= dict.fromkeys(_THREAD_COUNTS, str(threads))
        # In a cluster's worker, it is Dask that has chosen one.
        start_method = None if multiprocessing.parent_process() else multiprocessing.get_start_method(allow_none=True)
        (self._line, far_line), (near, far) = socket.socketpair(), socket.socketpair()
        with far_line, far:
            descriptors = far_line.fileno(), far.fileno()
            keeper = [sys.executable, "-P", str(Path(__file__).with_name("keeper.py"))]
            self._keeper = subprocess.Popen(
                [*keeper, *map(str, (*descriptors, os.getpid()))],
                stdin=subprocess.DEVNULL,
                pass_fds=descriptors,
                env=environment,
                start_new_session=True,  # Ctrl-C is the owner's to handle
            )
        near.setblocking(True)
        self._connection = Connection(near.detach())
        try:
            with contextlib.suppress(OSError):  # the answer tells of a death
                self._connection.send(([*map(str, sys.path), str(Path(__file__).parents[2])], sys.argv, start_method))
                self._connection.send_bytes(payload)
            complaint = self._receive(check)
        except PointError as error:
            complaint = error.reason
        if complaint:
            self.kill()
            raise LoadError(complaint)
        self.start_seconds = time.monotonic() - started

    @property
    def alive(self) -> bool:
        """While it is idle."""
        return not (self._connection.closed or wait([self._connection, self._line], 0))

    def ask(self, request: Any, check: Callable[[], None]) -> Any:
        """``check`` is called while waiting. If it raises, the child is killed."""
        with contextlib.suppress(OSError):
            self._connection.send(request)
        return self._receive(check)

    def _receive(self, check: Callable[[], None]) -> Any:
        try:
            while not (ready := wait([self._connection, self._line], _POLL_SECONDS)):
                check()
            with contextlib.suppress(EOFError, OSError):
                if self._connection in ready:
                    return self._connection.recv()
            code = self._line.recv(32) if wait([self._line], 10) else b""
            raise death("its process", int(code or -signal.SIGKILL))
        except BaseException:
            self.kill()
            raise

    def release(self) -> None:
        """Let it exit in good order, so that its files are closed."""
        self._connection.close()

    def kill(self, grace_seconds: float = 0.0) -> None:
        if self._keeper.returncode is not None:
            return
        wait([self._line], grace_seconds)
        with contextlib.suppress(OSError):
            self._line.shutdown(socket.SHUT_WR)
            while wait([self._line], 10) and self._line.recv(32):
                pass
        # In case the keeper itself was killed. Until it is reaped, nobody else can have its id.
        with contextlib.suppress(OSError):
            os.killpg(self._keeper.pid, signal.SIGKILL)
        self._keeper.wait()
        self._line.close()
        self._connection.close()
