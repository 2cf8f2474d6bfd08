"""Running a program, and reading its output as it comes, in bounded memory."""

import contextlib
import os
import re
import selectors
import signal
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, NamedTuple

from .keeper import ENDING_SECONDS

# Bytes that are kept of each stream's end. A solver's log may be larger than the memory.
_KEPT_BYTES = 1 << 20
# Bytes that are searched again with the next part of a stream, so that a match across the cut is found.
_OVERLAP_BYTES = 1 << 16
# Bytes in one read, which is what a pipe holds on Linux.
_READ_BYTES = 1 << 16
# Reads after the program's end. That empties the pipes, but stops though a process outside its group writes on.
_LAST_READS = 64
# Seconds between checks of whether the program has ended or run out of time.
_POLL_SECONDS = 0.05
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*[A-Za-z]")


class Capture:
    """The end of a stream, and the first group of each pattern's last match in all of it."""

    def __init__(self, patterns: Mapping[str, re.Pattern[str]]) -> None:
        self._patterns = patterns
        self._unscanned = 0  # bytes at the end of the tail
        self.tail = bytearray()
        self.matches: dict[str, str] = {}

    def add(self, data: bytes) -> None:
        """Take the next bytes of the stream."""
        self.tail += data
        self._unscanned += len(data)
        if self._unscanned > _KEPT_BYTES:
            self.scan()

    def scan(self) -> None:
        """Search the new bytes for the patterns, and then shorten the tail.

        A match that the end cuts short is found again, whole, in the next scan's overlap.
        """
        start = max(0, len(self.tail) - self._unscanned - _OVERLAP_BYTES)
        line_break = self.tail.rfind(b"\n", max(0, start - _OVERLAP_BYTES), start)
        if line_break >= 0:
            start = line_break + 1
        text = decode(self.tail[start:]) if self._patterns else ""
        for name, pattern in self._patterns.items():
            for match in pattern.finditer(text):
                if match[1] is not None:
                    self.matches[name] = match[1]
        self._unscanned = 0
        del self.tail[:-_KEPT_BYTES]

    def ending(self, lines: int = 12, characters: int = 1200) -> str:
        """Return the last lines that are not blank, without colour codes, for an error message."""
        text = decode(self.tail[-4 * characters :])  # a character has up to four bytes
        shown = [line.rstrip() for line in _COLOUR_CODE.sub("", text).splitlines() if line.strip()]
        return "\n".join(shown[-lines:])[-characters:]


def decode(data: bytes | bytearray) -> str:
    """Decode a program's output as UTF-8, whatever it holds, and make every line ending a newline."""
    return data.decode(errors="replace").replace("\r\n", "\n").replace("\r", "\n")


class Outcome(NamedTuple):
    """How a program ended, and what it wrote to its standard output and standard error."""

    code: int | None  # None after a timeout
    output: Capture
    errors: Capture


@contextlib.contextmanager
def _sigterm_put_off() -> Iterator[list[int]]:
    """Hold back SIGTERM until the end of the block, and yield the list of the signals that have come.

    A program that is told to end along with this process must find its pipes open while it cleans up.
    """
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


class _Pipes:
    """A running program's standard output and standard error, each with the `Capture` that it feeds."""

    def __init__(self, selector: selectors.BaseSelector) -> None:
        self._selector = selector

    @property
    def are_open(self) -> bool:
        return bool(self._selector.get_map())

    def add(self, pipe: IO[bytes] | None, capture: Capture) -> None:
        assert pipe is not None
        self._selector.register(pipe, selectors.EVENT_READ, capture)

    def read(self, seconds: float) -> bool:
        """Wait so long for output and pass it on. Say whether any pipe was ready."""
        ready = self._selector.select(seconds)
        for key, _ in ready:
            if data := os.read(key.fd, _READ_BYTES):
                key.data.add(data)
            else:
                self._selector.unregister(key.fd)
        return bool(ready)


def _end_group(process: "subprocess.Popen[bytes]", was_told: bool, pipes: _Pipes) -> None:
    """End the program's process group: with SIGTERM, and after `ENDING_SECONDS` with SIGKILL.

    SIGTERM lets srun, a container or a licence clean up. Some take a second one as an order not to, so a group that
    `was_told` already gets none. Signal 0 only tests whether the group exists.
    """
    deadline = time.monotonic() + ENDING_SECONDS
    try:
        with contextlib.suppress(OSError):  # which ends the wait, once the group is empty
            os.killpg(process.pid, 0 if was_told else signal.SIGTERM)
            while time.monotonic() < deadline:
                pipes.read(0.01)
                process.poll()
                os.killpg(process.pid, 0)
    finally:
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)


def run_program(
    words: Sequence[str], folder: Path, patterns: Mapping[str, re.Pattern[str]], timeout: float | None
) -> Outcome:
    """Run a command line in a folder for up to `timeout` seconds, and search its standard output for `patterns`.

    Whatever the program leaves running in its process group ends with it.
    """
    output = Capture(patterns)
    errors = Capture({})
    deadline = time.monotonic() + (timeout or float("inf"))
    with (
        _sigterm_put_off() as heard,
        subprocess.Popen(
            words,
            cwd=folder,
            env={**os.environ, "PWD": str(folder)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            process_group=0,
        ) as process,
        selectors.PollSelector() as selector,
    ):
        pipes = _Pipes(selector)
        try:
            pipes.add(process.stdout, output)
            pipes.add(process.stderr, errors)
            pause = 1e-4
            while process.poll() is None and time.monotonic() < deadline and not heard:
                if pipes.are_open:
                    pipes.read(_POLL_SECONDS)
                else:  # it has closed its output, and is most likely about to end
                    pause = min(1.5 * pause, _POLL_SECONDS)
                    time.sleep(pause)
            code = process.returncode
        finally:
            _end_group(process, bool(heard), pipes)
        for _ in range(_LAST_READS):
            if not pipes.read(0):
                break
    output.scan()
    return Outcome(code, output, errors)
