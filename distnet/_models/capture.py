"""Running a program, and reading its output as it comes, in bounded memory."""

import contextlib
import os
import re
import selectors
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from .keeper import ENDING_SECONDS

_KEPT_BYTES, _OVERLAP_BYTES = 1 << 20, 1 << 16


class Capture:
    """The end of a stream, and each pattern's last match in all of it."""

    def __init__(self, patterns: Mapping[str, re.Pattern[str]]) -> None:
        self._patterns, self._unread = patterns, 0
        self.tail = bytearray()
        self.matches: dict[str, str] = {}

    def add(self, data: bytes) -> None:
        self.tail += data
        self._unread += len(data)
        if self._unread > _KEPT_BYTES:
            self.scan()

    def scan(self) -> None:
        """A match that the end cuts short is found again, whole, in the overlap."""
        start = max(0, len(self.tail) - self._unread - _OVERLAP_BYTES)
        start = self.tail.rfind(b"\n", max(0, start - _OVERLAP_BYTES), start) + 1 or start
        text = decode(self.tail[start:]) if self._patterns else ""
        for name, pattern in self._patterns.items():
            for found in pattern.finditer(text):
                if found[1] is not None:
                    self.matches[name] = found[1]
        self._unread = 0
        del self.tail[:-_KEPT_BYTES]

    def ending(self, lines: int = 12, characters: int = 1200) -> str:
        text = re.sub(r"\x1b\[[\d;]*[A-Za-z]", "", decode(self.tail[-4 * characters :]))
        return "\n".join([line.rstrip() for line in text.splitlines() if line.strip()][-lines:])[-characters:]


def decode(data: bytes | bytearray) -> str:
    return data.decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")


class Outcome(NamedTuple):
    code: int | None  # None after a timeout
    output: Capture
    errors: Capture


@contextlib.contextmanager
def _sigterm_put_off() -> Iterator[list[int]]:
    """Lists those that come. A program that is told to end too must find its pipes open while it cleans up."""
    heard: list[int] = []
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield heard
        return
    signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        yield heard
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if heard:
            signal.raise_signal(signal.SIGTERM)


def _end_group(process: "subprocess.Popen[bytes]", told: bool, read: Callable[[float], bool]) -> None:
    """SIGTERM lets srun, a container or a licence clean up. Some take a second one as an order not to."""
    deadline = time.monotonic() + ENDING_SECONDS
    try:
        with contextlib.suppress(OSError):  # which ends the wait, once the group is empty
            os.killpg(process.pid, 0 if told else signal.SIGTERM)
            while time.monotonic() < deadline:
                read(0.01)
                process.poll()
                os.killpg(process.pid, 0)
    finally:
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)


def run_program(
    words: Sequence[str], folder: Path, patterns: Mapping[str, re.Pattern[str]], timeout: float | None
) -> Outcome:
    """Whatever the program leaves running in its process group ends with it."""
    output, errors, pipe = Capture(patterns), Capture({}), subprocess.PIPE
    deadline = time.monotonic() + (timeout or float("inf"))
    environment = {**os.environ, "PWD": str(folder)}
    with (
        _sigterm_put_off() as heard,
        subprocess.Popen(
            words, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, process_group=0
        ) as process,
        selectors.PollSelector() as streams,
    ):

        def read(seconds: float) -> bool:
            ready = streams.select(seconds)
            for stream, _ in ready:
                if data := os.read(stream.fd, 1 << 16):
                    stream.data.add(data)
                else:
                    streams.unregister(stream.fd)
            return bool(ready)

        try:
            assert process.stdout is not None and process.stderr is not None
            streams.register(process.stdout, selectors.EVENT_READ, output)
            streams.register(process.stderr, selectors.EVENT_READ, errors)
            pause = 1e-4
            while process.poll() is None and time.monotonic() < deadline and not heard:
                if streams.get_map():
                    read(0.05)
                else:  # it has closed its output, and is most likely about to end
                    time.sleep(pause := min(1.5 * pause, 0.05))
            code = process.returncode
        finally:
            _end_group(process, bool(heard), read)
        for _ in range(64):  # more than the pipes hold, though something outside the group may go on writing
            if not read(0):
                break
    output.scan()
    return Outcome(code, output, errors)
