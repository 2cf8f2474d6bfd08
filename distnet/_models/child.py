"""A child process that holds a copy of the model, as its owner sees it.

A child is two processes. The keeper (`keeper.py`) forks the one that runs the model (`serving.py`), and outlives it.
The owner has a socket to each: the *connection* carries calls and answers, and the *keeper's line* carries the
model's exit code. Closing that line tells the keeper to end the model and all that it has started.
"""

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
from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError
from .._problem.outputs import Outputs
from .answer import Answer
from .model import PointError, exit_error

# Seconds between checks of whether a running call is to be abandoned.
_POLL_SECONDS = 0.05
# Seconds to wait for word from the keeper, which first has to end the model's descendants.
_KEEPER_SECONDS = 10
# Bytes that hold any exit code as text.
_CODE_BYTES = 32
# The variables that limit the threads of numerical libraries.
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Without these, every mpirun pins its ranks to the same first cores. For Open MPI 4 and 5, Intel MPI, and MVAPICH.
_UNPINNED = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "off",
    "MV2_ENABLE_AFFINITY": "0",
}
# Dask gives this to its workers. A program that inherited it would get each large array from the system anew.
_DASKS_TRIMMING = ("MALLOC_TRIM_THRESHOLD_", "65536")


def _environment(threads: int | None, beside: bool) -> dict[str, str]:
    """Return a child's environment variables. Those that the user has set win."""
    environment = {}
    if beside:
        # Under Open MPI 4, an mpirun that ends removes the shared session folder that another has just made.
        base = os.environ.get("OMPI_MCA_orte_tmpdir_base") or tempfile.gettempdir()  # noqa: SIM112 - their spelling
        session_folder = os.path.join(base, f"ompi.{secrets.token_hex(6)}")
        environment = _UNPINNED | {"OMPI_MCA_orte_top_session_dir": session_folder}
    environment |= {name: value for name, value in os.environ.items() if (name, value) != _DASKS_TRIMMING}
    if threads and not any(name in environment for name in _THREAD_COUNTS):
        environment |= dict.fromkeys(_THREAD_COUNTS, str(threads))
    return environment


class Request(NamedTuple):
    """The arguments of `Model.evaluate`, on their way to a child."""

    points: np.ndarray
    known: Outputs | None
    hold_folder: bool
    seed: int | None


class LoadError(ModelError):
    """The model does not load in another process."""


class Child:
    """A running process that has loaded the pickled model in `payload`. Raises `LoadError` if it cannot.

    `threads` limits the threads of its numerical libraries, and `beside` says that other children may run at the
    same time. `check` is called during every wait. If it raises, the child is killed.
    """

    def __init__(self, payload: bytes, threads: int | None, beside: bool, check: Callable[[], None]) -> None:
        started = time.monotonic()
        self._start(_environment(threads, beside))
        complaint = self._load(payload, check)
        if complaint:
            self.kill()
            raise LoadError(complaint)
        self.start_seconds = time.monotonic() - started

    def _start(self, environment: dict[str, str]) -> None:
        """Start the keeper, and hand it the far ends of both sockets."""
        self._keeper_line, keepers_end = socket.socketpair()
        owners_end, models_end = socket.socketpair()
        with keepers_end, models_end:
            descriptors = (keepers_end.fileno(), models_end.fileno())
            script = Path(__file__).with_name("keeper.py")
            self._keeper = subprocess.Popen(
                [sys.executable, "-P", str(script), *map(str, descriptors), str(os.getpid())],
                stdin=subprocess.DEVNULL,
                pass_fds=descriptors,
                env=environment,
                start_new_session=True,  # Ctrl-C is the owner's to handle
            )
        owners_end.setblocking(True)
        self._connection = Connection(owners_end.detach())

    def _load(self, payload: bytes, check: Callable[[], None]) -> str | None:
        """Send this interpreter's settings and the model. Return why it does not load, or None if it does."""
        import_path = [*map(str, sys.path), str(Path(__file__).parents[2])]
        # In a cluster's worker, the start method is Dask's choice and not the user's.
        start_method = None if multiprocessing.parent_process() else multiprocessing.get_start_method(allow_none=True)
        with contextlib.suppress(OSError):  # if the child has died, receiving will say how
            self._connection.send((import_path, sys.argv, start_method))
            self._connection.send_bytes(payload)
        try:
            complaint: str | None = self._receive(check)
        except PointError as error:
            return error.reason
        return complaint

    @property
    def alive(self) -> bool:
        """Whether an idle child can take a call. Nothing arrives from an idle child unless it has died."""
        return not (self._connection.closed or wait([self._connection, self._keeper_line], 0))

    def ask(self, request: Request, check: Callable[[], None]) -> Answer | Exception:
        """Have the model called, and return its answer or its error. Raises `PointError` if the child dies."""
        with contextlib.suppress(OSError):  # if the child has died, receiving will say how
            self._connection.send(request)
        reply: Answer | Exception = self._receive(check)
        return reply

    def _receive(self, check: Callable[[], None]) -> Any:
        """Wait for the next message, or for the exit code that comes in its place."""
        try:
            while not (ready := wait([self._connection, self._keeper_line], _POLL_SECONDS)):
                check()
            with contextlib.suppress(EOFError, OSError):
                if self._connection in ready:
                    return self._connection.recv()
            raise exit_error("its process", int(self._hear_keeper() or -signal.SIGKILL))
        except BaseException:
            self.kill()
            raise

    def _hear_keeper(self) -> bytes:
        """Return the exit code that the keeper writes, or nothing if it is gone or stays silent."""
        return self._keeper_line.recv(_CODE_BYTES) if wait([self._keeper_line], _KEEPER_SECONDS) else b""

    def release(self) -> None:
        """Let the child exit in good order, so that its files are closed."""
        self._connection.close()

    def kill(self, grace_seconds: float = 0.0) -> None:
        """End the child and all that it has started, after waiting so long for it to exit by itself."""
        if self._keeper.returncode is not None:
            return
        wait([self._keeper_line], grace_seconds)
        with contextlib.suppress(OSError):
            self._keeper_line.shutdown(socket.SHUT_WR)
            while self._hear_keeper():
                pass
        # In case the keeper itself was killed. Until it is reaped, nobody else can have its id.
        with contextlib.suppress(OSError):
            os.killpg(self._keeper.pid, signal.SIGKILL)
        self._keeper.wait()
        self._keeper_line.close()
        self._connection.close()
