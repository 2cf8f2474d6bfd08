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

ENDING_SECONDS = 4.0  # between SIGTERM and SIGKILL
_PARENT_DEATH_SIGNAL, _ADOPT_ORPHANS = 1, 36  # of Linux's prctl


def _control(option: int, value: int) -> None:
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0)


def _become_model(descriptor: int) -> None:
    from multiprocessing.connection import Connection

    _control(_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    try:
        sys.path[:], sys.argv[:], start_method = connection.recv()
    except (EOFError, OSError):
        return
    if start_method:
        importlib.import_module("multiprocessing").set_start_method(start_method)
    importlib.import_module("distnet._models.serving").serve(connection)  # a script has no relative imports


def _wait(model: int, line: int, owner: int) -> int | None:
    """The model's exit code, or None if the owner has let go of it."""
    wake, waker = os.pipe()
    os.set_blocking(waker, False)
    signal.set_wakeup_fd(waker)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    events = select.poll()
    for descriptor in (line, wake):
        events.register(descriptor, select.POLLIN)
    while os.getppid() == owner:  # a fork of the owner may hold the line open
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == model:
                return os.waitstatus_to_exitcode(ended[1])
        for descriptor, _ in events.poll(250):
            if descriptor == line or set(os.read(wake, 512)) != {signal.SIGCHLD}:
                return None
    return None


def _end_descendants() -> None:
    import psutil

    deadline = time.monotonic() + ENDING_SECONDS
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            process.terminate()
    while time.monotonic() < deadline and (left := psutil.Process().children(recursive=True)):
        psutil.wait_procs(left, timeout=0.05)
    for _ in range(100):  # they may be starting others meanwhile
        if not (left := psutil.Process().children(recursive=True)):
            return
        for process in left:
            with contextlib.suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(left, timeout=0.05)


def _main(line: int, descriptor: int, owner: int) -> None:
    _control(_ADOPT_ORPHANS, 1)
    if (model := os.fork()) == 0:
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
