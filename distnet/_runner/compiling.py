"""Fills an empty cache of Numba kernels from a second process while the study runs.

A thread would not do, because Numba compiles only one function at a time in each process.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import dask.system

from .._kernels import examples
from .._kernels.jit import awaits_cache


@contextlib.contextmanager
def compiling_ahead(method: str) -> Iterator[None]:
    """Compile a method's kernels in a second process while the block runs, if the cache lacks them.

    The study never waits for that process, and compiles whatever it has not reached.
    """
    helper = None
    spare_core = dask.system.CPU_COUNT > 1 and not getattr(sys, "frozen", False)
    kernels = examples.NEEDS[method][1]
    if spare_core and all(map(awaits_cache, kernels)):
        path = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]))
        with contextlib.suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", examples.__name__, method],
                env={**os.environ, "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
    try:
        yield
    finally:
        if helper:
            helper.kill()
            helper.wait()
