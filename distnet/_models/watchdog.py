"""A model that hangs while it holds the GIL freezes the whole driver. A second process then speaks for it.

The driver is the process that runs the study. It writes a heartbeat (its *pulse*) and its present call into shared
memory, which the watchdog reads. This file is also the watchdog's script, and so imports nothing of distnet.
"""

import contextlib
import json
import mmap
import os
import select
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence

# The most inputs that a message names.
_NAMED = 12
# The start of the shared memory: when the driver last showed that it is alive.
_PULSE = struct.Struct("d")
# The rest of it: when the present call began, the seconds after which it is reported, and its point.
_CALL = struct.Struct(f"dd{_NAMED}d")
# Seconds without a pulse after which the driver counts as frozen.
_FROZEN_SECONDS = 3.0
# Runs this file after a delay, since its imports would take a core from a short run.
_LATE_START = "import sys, time; time.sleep(0.5); import runpy; runpy.run_path(sys.argv.pop(1), run_name='__main__')"


class Watchdog:
    """The driver's handle on the watching process. Where that cannot start, the run goes on without it."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exit = contextlib.ExitStack()
        self._memory: mmap.mmap | None = None
        with contextlib.suppress(OSError, ValueError):
            if os.name == "posix" and sys.executable and not getattr(sys, "frozen", False):
                self._start(names)

    def _start(self, names: Sequence[str]) -> None:
        """Start the watching process, with the shared memory, and with this process's signals as its input."""
        # To kill an interactive interpreter would lose more than the run.
        interactive = hasattr(sys, "ps1") or sys.flags.interactive or "ipykernel" in sys.modules
        may_kill = not interactive and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        reader, writer = os.pipe()
        self._exit.callback(os.close, writer)
        with tempfile.TemporaryFile() as file, open(reader, "rb") as signals:
            file.truncate(_PULSE.size + _CALL.size)
            self._memory = mmap.mmap(file.fileno(), 0)
            self.pulse()
            settings = json.dumps([file.fileno(), os.getpid(), may_kill, [name[:80] for name in names[:_NAMED]]])
            command = [sys.executable, "-I", "-S", "-c", _LATE_START, __file__, settings]
            process = subprocess.Popen(command, stdin=signals, pass_fds=[file.fileno()], start_new_session=True)
        self._exit.callback(process.wait)
        self._exit.callback(process.kill)
        if threading.current_thread() is threading.main_thread():
            os.set_blocking(writer, False)
            # Python writes each signal's number there without needing the GIL.
            earlier = signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
            if earlier == -1:
                self._exit.callback(signal.set_wakeup_fd, -1)
            else:  # an event loop needs it
                signal.set_wakeup_fd(earlier)

    def pulse(self) -> None:
        """Show that Python code still runs in this process."""
        if self._memory is not None:
            _PULSE.pack_into(self._memory, 0, time.time())

    def note_call(self, point: Sequence[float], patience: float) -> None:
        """Publish the call that begins now. If it freezes the driver for `patience` seconds, it is reported."""
        if self._memory is not None:
            padded = [*point, *[0] * _NAMED][:_NAMED]
            _CALL.pack_into(self._memory, _PULSE.size, time.time(), patience, *padded)

    def close(self) -> None:
        """End the watching process."""
        self._exit.close()


def _watch(descriptor: int, driver: int, may_kill: bool, names: list[str]) -> None:
    """Report calls that freeze the driver, and end it if it cannot answer Ctrl-C. Its signals arrive on stdin."""
    memory = mmap.mmap(descriptor, 0)
    interrupted_at = None
    reported_start = None
    while os.getppid() == driver:
        readable, _, _ = select.select([0], [], [], 0.25)
        if readable:
            signals = os.read(0, 512)
            if not signals:
                return
            if interrupted_at is None and signal.SIGINT in signals:
                interrupted_at = time.time()

        [pulse] = _PULSE.unpack_from(memory)
        start, patience, *point = _CALL.unpack_from(memory, _PULSE.size)
        now = time.time()
        if not start or now - max(pulse, start) < _FROZEN_SECONDS:
            continue

        where = ", ".join(f"{name}={value:.10g}" for name, value in zip(names, point, strict=False))
        state = f"distnet: the call at {where} has taken {now - start:.0f} s, and holds Python's lock."
        remedy = "With timeout=SECONDS, such a call fails its point and the run goes on."
        if interrupted_at and now - interrupted_at > _FROZEN_SECONDS:
            action = "This process is ended." if may_kill else "To end it, restart Python."
            print(state, action, "Values in a store are kept.", remedy, file=sys.stderr, flush=True)
            if may_kill:
                os.kill(driver, signal.SIGKILL)
                return
            interrupted_at = None
        elif now - start > patience and reported_start != start:
            print(state, "That is far longer than the others took.", remedy, file=sys.stderr, flush=True)
            reported_start = start


if __name__ == "__main__":
    _watch(*json.loads(sys.argv[1]))
