"""Filling a cold cache of kernels in a second process, beside the run. Numba's threads could not compile at once."""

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
    """The run never waits for that process, and compiles whatever it has not reached."""
    helper = None
    spare_core = dask.system.CPU_COUNT > 1 and not getattr(sys, "frozen", False)
    if spare_core and all(map(awaits_cache, examples.NEEDS[method][1])):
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
