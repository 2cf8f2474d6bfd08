"""Models that keep state, crash or hang. Each child process imports this, so it imports little."""

import ctypes
import os
import subprocess
import sys
import time

import numpy as np


def plane(x):
    return x[..., 0] + 2 * x[..., 1]


def is_abort(x):
    return x[..., 0] < 1 / 16


def is_hang(x):
    return x[..., 0] > 31 / 32


def hang_with_the_gil():
    while True:
        ctypes.PyDLL(None).sleep(1000)


def hang_for_good():
    """Not even a signal brings Python back."""
    lock = ctypes.create_string_buffer(128)
    for _ in range(2):
        ctypes.PyDLL(None).pthread_mutex_lock(lock)


def rough(x):
    if np.any(is_abort(x)):
        os.abort()
    if np.any(is_hang(x)):
        hang_with_the_gil()
    return plane(x)


def polite(x):
    return np.where(is_abort(x) | is_hang(x), np.nan, plane(x))


class Deck:
    """As with one input file: overlapping calls spoil each other."""

    def __call__(self, x):
        self.gap, self.tilt = x
        time.sleep(0.002)
        return self.gap + self.tilt


def start_a_daemon_and_hang(folder, x):
    daemon = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"], start_new_session=True)
    (folder / "draft").write_text(f"{os.getpid()} {os.getppid()} {daemon.pid}")
    (folder / "draft").rename(folder / "ids")
    hang_for_good()
