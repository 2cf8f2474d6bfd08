"""A script: start the model's process, and end it with all its descendants once it or its owner is gone.

The keeper runs none of the model's code, so a hang or a held GIL cannot stop it. Its arguments are the descriptors
of the line to its owner and of the model's connection, and the owner's process id.
"""

import contextlib
import importlib
import os
import select
import signal
import sys
import time

# Seconds between SIGTERM and SIGKILL, in which a program can clean up or give a licence back.
ENDING_SECONDS = 4.0
# The option of Linux's prctl that sends a process a signal when its parent dies.
_PR_SET_PDEATHSIG = 1
# The option of Linux's prctl that makes a process the parent of its orphaned descendants.
_PR_SET_CHILD_SUBREAPER = 36
# Milliseconds between checks of whether the owner is still there.
_POLL_MILLISECONDS = 250


def _prctl(option: int, value: int) -> None:
    """Set an option of this process on Linux. Other systems do without."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0)


def _become_model(descriptor: int) -> None:
    """In the forked process, take on the owner's import path and arguments, and serve calls of the model."""
    from multiprocessing.connection import Connection

    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    try:
        sys.path[:], sys.argv[:], start_method = connection.recv()
    except (EOFError, OSError):
        return
    if start_method:
        importlib.import_module("multiprocessing").set_start_method(start_method)
    importlib.import_module("distnet._models.serving").serve(connection)  # a script has no relative imports


def _exit_code(model: int) -> int | None:
    """Reap the children that have ended. Return the exit code of the model's process if it is one of them."""
    while True:
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid == 0:
            return None
        if pid == model:
            return os.waitstatus_to_exitcode(status)


def _wait(model: int, line: int, owner: int) -> int | None:
    """Wait for the model's process and return its exit code, or None once it is to be ended.

    That is when the owner closes the line or dies, or when this process gets SIGTERM or SIGHUP.
    """
    signals_reader, signals_writer = os.pipe()
    os.set_blocking(signals_writer, False)
    signal.set_wakeup_fd(signals_writer)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    events = select.poll()
    for descriptor in (line, signals_reader):
        events.register(descriptor, select.POLLIN)
    while os.getppid() == owner:  # a fork of the owner may hold the line open
        code = _exit_code(model)
        if code is not None:
            return code
        for descriptor, _ in events.poll(_POLL_MILLISECONDS):
            if descriptor == line or set(os.read(signals_reader, 512)) != {signal.SIGCHLD}:
                return None
    return None


def _end_descendants() -> None:
    """Ask every process below this one to end, and kill those that have not after `ENDING_SECONDS`."""
    import psutil

    def descendants() -> list[psutil.Process]:
        return list(psutil.Process().children(recursive=True))

    deadline = time.monotonic() + ENDING_SECONDS
    for process in descendants():
        with contextlib.suppress(psutil.Error):
            process.terminate()
    while time.monotonic() < deadline and (survivors := descendants()):
        psutil.wait_procs(survivors, timeout=0.05)
    for _ in range(100):  # they may be starting others meanwhile
        survivors = descendants()
        if not survivors:
            return
        for process in survivors:
            with contextlib.suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(survivors, timeout=0.05)


def _main(line: int, descriptor: int, owner: int) -> None:
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    model = os.fork()
    if model == 0:
        os.close(line)
        return _become_model(descriptor)
    os.close(descriptor)
    try:
        code = _wait(model, line, owner)
        _end_descendants()
        os.write(line, b"" if code is None else str(code).encode())
    finally:
        os.killpg(0, signal.SIGKILL)  # where orphans cannot be adopted, they are still in this group


if __name__ == "__main__":
    _main(*map(int, sys.argv[1:]))
