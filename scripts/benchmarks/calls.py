"""What it costs to call a model in a child or as a program. Ratios are medians of pairs taken in turns."""

import os
import subprocess
import tempfile
import time
import warnings
from functools import partial

import numpy as np

import distnet
from pipelines import models
from scripts.benchmarks.common import header, row, run_parts


def _sampling_seconds(model, points, **options):
    """From the first stored value on, so that a child's start is left out."""
    job = distnet.submit(model, 2, distnet.Adaptive(points, effort="quick"), seed=1, vectorized=False, **options)
    marks = []
    while job.status().state == "running" and (not marks or marks[-1][1] < points):
        if (stage := job.status().stages.get("sample")) and stage.done >= 4:
            marks.append((time.perf_counter(), stage.done))
        time.sleep(0.005)
    job.result()
    return (marks[-1][0] - marks[0][0]) / (marks[-1][1] - marks[0][1])


def _whole_seconds(model, inputs, method, **options):
    start = time.perf_counter()
    distnet.approximate(model, inputs, method, seed=1, progress=False, **options)
    return time.perf_counter() - start


def _pairs(first, second, count=5):
    first()
    return np.array([(first(), second()) for _ in range(count)]).T


def _figure(label, values, unit, target):
    row(label, f"{np.median(values):.2f}{unit}", f"{min(values):.2f} to {max(values):.2f}", target)


def _busy(point):
    end = time.thread_time() + 0.05
    while time.thread_time() < end:
        pass
    return point[0]


def overheads():
    header("what", "median", "range", "target")
    run = partial(_whole_seconds, _busy, 2, distnet.Adaptive(256, effort="quick"), vectorized=False)
    one, two = _pairs(partial(run, workers=1), partial(run, workers=2), 3)
    _figure("pure Python at 50 ms a point, whole run of 256: two workers against one", one / two, "x", "1.8x or more")
    here, child = _pairs(*(partial(_sampling_seconds, sum, 8192, **options) for options in ({}, {"workers": 1})))
    _figure("a child adds, a call", (child - here) * 1e3, " ms", "under 2 ms")

    def bare():
        start = time.perf_counter()
        for _ in range(256):
            subprocess.run(["echo", "0.5", "0.5"], capture_output=True, check=True)
        return (time.perf_counter() - start) / 256

    alone, command = _pairs(bare, partial(_sampling_seconds, distnet.Command(["echo", "{{x1}}", "{{x2}}"]), 512))
    _figure("`Command` adds to starting the program", (command - alone) * 1e3, " ms", "under 10 ms")
    run = partial(_whole_seconds, models.f2, 16, distnet.Median(16, distnet.UniversalSet(1)))
    safe, plain = _pairs(partial(run, thread_safe=True), run)
    _figure("f2 at 2.4 million points: the default's time over that with `thread_safe`", plain / safe, "x", "")


def _fault(point):
    percent = point[0] * 1e6 % 100
    return "abort" if percent < 5 else "hang" if percent < 7 else None


def _faulty(folder, point):
    if len(os.listdir(folder)) == 0 and point[1] > 0.99:
        os.mkdir(f"{folder}/killed")
        os.kill(os.getpid(), 9)
    {"abort": os.abort, "hang": partial(time.sleep, 600)}.get(_fault(point), int)()
    return models.f2(point[None])[0]


def faults():
    header("5% aborts, 2% hangs and a killed worker", "failed points", "the same coefficients as with NaN there")
    run = partial(
        distnet.approximate, inputs=4, method=distnet.Adaptive(400, allow_failures=0.15), seed=1, vectorized=False
    )
    expected = run(lambda point: np.nan if _fault(point) else models.f2(point[None])[0])
    with tempfile.TemporaryDirectory() as folder:
        found = run(partial(_faulty, folder), workers=2, timeout=1)
        same = os.listdir(folder) == ["killed"] and np.array_equal(found.coefficients, expected.coefficients)
    row("400 points, two workers", found.failures, same)


if __name__ == "__main__":
    warnings.simplefilter("ignore", distnet.DistnetWarning)
    run_parts([overheads, faults], __doc__)
