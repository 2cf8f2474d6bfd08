"""Slow, obvious formulas, and helpers that several test files use."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import distnet

ROOT = Path(__file__).parent.parent
# Many tests use runs that are too small to explain much.
POOR_FIT = "ignore:The surrogate explains little|.* has a heavy tail"
SCATTER = "ignore:The runs scatter about the fit"


def walsh(indices, points):
    """``(indices, points)`` values of Walsh functions, digit by digit."""
    indices = np.asarray(indices)
    parity = np.zeros((len(indices), len(points)), int)
    for digit in range(int(indices.max(initial=0)).bit_length()):
        parity += (indices >> digit & 1) @ (np.floor(points * 2.0 ** (digit + 1)) % 2).astype(int).T
    return 1.0 - 2 * (parity % 2)


def net_points(net, count):
    """The definition: digits are ``C i + D`` modulo 2."""
    words = np.tile(net[0], (count, 1))
    for column in range(len(net) - 1):
        words[np.arange(count) >> column & 1 == 1] ^= net[1 + column]
    return (words >> np.uint64(12)) / 2.0**52 + 2.0**-53


def quick(budget, **options):
    return distnet.Adaptive(budget, effort="quick", basis="polynomial", **options)


def true_error(surrogate, model, bounds, count=1 << 16):
    low, high = np.array([(0, 1)] * bounds if isinstance(bounds, int) else list(dict(enumerate(bounds)).values())).T
    points = np.random.default_rng(99).uniform(low, high, (count, len(low)))
    values = model(points)
    return np.sqrt(np.mean((surrogate(points) - values) ** 2) / np.mean(values**2))


def listed_dataset(inputs, points, values):
    from distnet._data.dataset import Dataset
    from distnet._data.parts import ListedPart
    from distnet._problem.outputs import Outputs

    return Dataset(inputs, Outputs(["y"]), (ListedPart(points, values[:, None], np.arange(len(values))),), seed=1)


def assert_identical(first, second):
    assert first.output_names == second.output_names
    for one, other in zip(first, second, strict=True):
        np.testing.assert_array_equal(one.indices, other.indices)
        assert one.coefficients.tobytes() == other.coefficients.tobytes()


class Counted:
    """A model that appends each point it has evaluated to a file, from whichever process.

    Once ``hold_after`` points are evaluated, calls wait for `release`, so a test can act in mid-run.
    """

    def __init__(self, model, log, seconds=0.0, hold_after=None):
        self.model, self.log, self.seconds, self.hold_after = model, Path(log), seconds, hold_after

    def __call__(self, x):
        keys = np.atleast_2d(x)[:, 0].tobytes()
        if self.hold_after is not None and self.calls >= self.hold_after:
            self.log.with_suffix(".held").touch()
            wait_until(self.log.with_suffix(".released").exists)
        time.sleep(self.seconds * len(np.atleast_2d(x)))
        with self.log.open("ab", buffering=0) as file:
            file.write(keys)
        return self.model(x)

    @property
    def held(self):
        return self.log.with_suffix(".held").exists()

    def release(self):
        self.log.with_suffix(".released").touch()

    def take(self):
        """The first coordinates of the points since the last call of this."""
        seen = np.fromfile(self.log) if self.log.exists() else np.empty(0)
        self.log.unlink(missing_ok=True)
        return seen

    @property
    def calls(self):
        return self.log.stat().st_size // 8 if self.log.exists() else 0

    @property
    def points(self):
        """How many were evaluated. Only the one that shows whether batches matter may have been twice."""
        points = len(np.unique(np.fromfile(self.log)))
        assert self.calls - points <= 1
        return points


def require_tools(*names):
    import pytest  # the many child processes that import this file do without

    if missing := [name for name in names if not shutil.which(name)]:
        (pytest.fail if os.environ.get("DISTNET_REQUIRE_TOOLS") else pytest.skip)(f"not installed: {missing}")


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def has_ended(process_id):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(process_id).status() == psutil.STATUS_ZOMBIE
    return True


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def local_cluster(workers=2, **settings):
    from distnet._runner.clusters.kinds import LocalProcesses

    with LocalProcesses(workers=workers, **settings).start(ROOT) as client:
        yield client


def python(*arguments, **options):
    """A Python process that can import the tests and the example models."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **options.pop("env", {})}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def finish(process, code=0):
    try:
        out, err = process.communicate(timeout=200)
    finally:
        process.kill()
    assert process.returncode == code, out + err
    return out, err


def kill_when_held(model, code, store):
    """Run ``code``, with the store and the model's log as arguments, and kill it in the call that is held."""
    process = python("-c", code, store, model.log)
    wait_until(lambda: model.held or process.poll() is not None)
    process.kill()
    finish(process, -signal.SIGKILL)
    model.release()


def kept_processes_at(surrogate, points, component=0):
    """The mean of the processes that the fit of the first output has kept, and their variance for a new run."""
    from distnet._api.surrogate import contents
    from distnet._emulators.processes.mixture import ProcessMixture
    from distnet._fitters.gp.records import variables_for

    inputs, fit = contents(surrogate)
    processes = fit.outputs[0].processes[component]
    prediction = ProcessMixture.of_fit(inputs, processes).predict(variables_for(inputs, processes, points), noisy=True)
    return prediction.quantile(0), prediction.deviation**2
