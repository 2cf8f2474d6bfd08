"""Speed ratios of the kernels and the Median pipeline: one thread against one thread, in one run."""

import os
import subprocess
import sys
import tempfile
import time

import dask
import numba
import numpy as np
import zarr
from scipy.stats import qmc

import distnet
from distnet._kernels.screening import vote
from distnet._kernels.walsh import fwht, nets, walsh_sum
from pipelines.models import f2
from scripts import baselines
from scripts.common import best_time, header, peak_megabytes, row, run_parts

SCREENING_STAGES = ("vote", "screen", "score", "merge")
COLUMNS = ("what", "distnet", "against", "ratio", "must reach", "aim")


def timed_run(dim, method, threads):
    """One run's CPU time, wall time, wall time of all selection and of the screening tasks; and its stages."""
    with dask.config.set(num_workers=threads):
        cpu, wall = time.process_time(), time.perf_counter()
        job = distnet.submit(f2, dim, method, seed=7, thread_safe=True)
        job.result()
        stages = job.status().stages
    selection = sum(stages[name].seconds for name in SCREENING_STAGES)
    return (time.process_time() - cpu, time.perf_counter() - wall, selection, stages["screen"].seconds), stages


def compare(what, ours, theirs, unit, *targets):
    row(what, f"{ours:.3g} {unit}", f"{theirs:.4g} {unit}", f"{theirs / ours:.3g}x", *(*targets, "", "")[:2])


def screening():
    header(*COLUMNS)
    for dim, tau in ((4, 0), (16, 1)):
        method, name = distnet.Median(16, distnet.UniversalSet(tau)), f"s={dim}, m=16, tau={tau}"
        with tempfile.TemporaryDirectory() as store:
            distnet.approximate(f2, dim, method, seed=7, store=store, progress=False, thread_safe=True)
            arrays = zarr.open_array(f"{store}/nets")[:], zarr.open_array(f"{store}/spectra")[:, 0]
        size, rules = method.candidates.size(dim, 16), method.candidates._rules(dim, 16, 60)
        # In turns, so that a machine whose speed drifts treats both sides alike.
        rounds = [
            (
                *timed_run(dim, method, 1)[0],
                *timed_run(dim, method, 2)[0],
                size * baselines.seconds_per_candidate(rules, *arrays, sampled=1_000_000),
            )
            for _ in range(15)
        ]
        cpu, wall, selection, tasks, _, wall_of_two, _, tasks_of_two, plain = np.median(rounds, axis=0)
        compare(f"screening tasks, {name}", tasks / size * 1e9, plain / size * 1e9, "ns", "60x", "150x")
        compare("with the ballots, the medians and the top N", selection / size * 1e9, plain / size * 1e9, "ns")
        if dim == 4:
            compare("whole warm run, CPU time", cpu, plain, "s", "40x", "80x")
            compare("screening tasks on two threads, against one", tasks_of_two, tasks, "s", "1.6x")
            compare("whole run on two threads, against one", wall_of_two, wall, "s", "1.6x")
            row("peak memory of those runs", f"{peak_megabytes():.0f} MB", "", "", "under 1 GB", "")


def kernels():
    import pyfwht

    header(*COLUMNS)
    for m in (16, 20, 24):
        data = np.random.default_rng(0).random(2**m) * 1e-200
        ours = best_time(lambda data=data: fwht.fwht(data), 7) / 2**m
        theirs = best_time(lambda data=data: pyfwht.transform(data, pyfwht.Backend.CPU), 7) / 2**m
        row(
            f"FWHT of 2^{m}, against pyfwht",
            f"{ours * 1e9:.2f} ns",
            f"{theirs * 1e9:.2f} ns",
            f"{theirs / ours:.1f}x",
            "0.8x",
            "1.2x",
        )
    net = nets.draw_net(0, (0,), 16, 20, 60)
    ours = best_time(lambda: nets.points_between(net, 0, 2**20), 7) / 2**24
    theirs = best_time(lambda: qmc.Sobol(16, seed=0).random_base2(20), 7) / 2**24
    row(
        "2^20 by 16 points, against SciPy's Sobol'",
        f"{ours * 1e9:.2f} ns",
        f"{theirs * 1e9:.2f} ns",
        f"{theirs / ours:.1f}x",
        "1x",
        "2x",
    )


def evaluation():
    header(*COLUMNS)
    surrogate = distnet.approximate(
        f2, 16, distnet.Median(16, distnet.UniversalSet(1)), seed=7, progress=False, thread_safe=True
    )
    points, indices = np.random.default_rng(0).random((2**15, 16)), surrogate.indices
    digits = sum((np.floor(points[:2048] * 2.0 ** (d + 1)) % 2).astype(np.int64) << d for d in range(53))
    np.testing.assert_allclose(
        baselines.parity_sum(indices, surrogate.coefficients, digits[:64]), surrogate(points[:64])
    )
    theirs = best_time(lambda: baselines.parity_sum(indices, surrogate.coefficients, digits), 2) / 2048 / len(indices)
    both = best_time(lambda: surrogate(points))
    os.environ["DISTNET_THREADS"] = "1"
    one = best_time(lambda: surrogate(points))
    ours = one / len(points) / len(indices)
    row(
        "65,536 terms at 2^15 points, s=16",
        f"{ours * 1e9:.3f} ns",
        f"{theirs * 1e9:.2f} ns",
        f"{theirs / ours:.0f}x",
        "5x",
        "20x",
    )
    row("the same on all cores, against one", f"{both:.3f} s", f"{one:.3f} s", f"{one / both:.1f}x", "", "")
    row("the same at one point", f"{best_time(lambda: surrogate(points[:1]), 20) * 1e3:.2f} ms", "", "", "", "")
    padded = distnet.ExplicitSet(np.pad(indices, ((0, 0), (0, 984))))
    wide = distnet.approximate(
        lambda x: f2(x[:, :16]), 1000, distnet.Median(12, padded, replicates=3, terms=2**16), seed=7, progress=False
    )
    wide_points = np.pad(points, ((0, 0), (0, 984)))
    seconds = best_time(lambda: wide(wide_points))
    row("the same with 984 unused inputs", f"{seconds:.3f} s", f"{one:.3f} s", f"{one / seconds:.2f}x", "", "")
    del os.environ["DISTNET_THREADS"]


def vectorization():
    """Compile afresh, since cached code cannot be inspected, and count the instructions on 256-bit registers."""
    from distnet._kernels.polynomial import polynomial_sum
    from distnet._kernels.screening import medians

    header("kernel", "instructions on 256-bit registers (x86) or vector registers (ARM)")
    distnet.approximate(f2, 4, distnet.Median(8), seed=7, progress=False, thread_safe=True)
    distnet.approximate(f2, 4, distnet.Adaptive(256), seed=7, progress=False, thread_safe=True)
    hot = (
        fwht.fwht,
        nets._fill_points,
        vote.count_votes,
        medians.fill_medians,
        walsh_sum.walsh_sum,
        polynomial_sum.polynomial_sum,
    )
    for kernel in hot:
        fresh = numba.njit(kernel.signatures[0], error_model="numpy")(kernel.py_func)
        lines = next(iter(fresh.inspect_asm().values())).splitlines()
        row(kernel.__name__, sum(any(mark in line for mark in ("%ymm", ".2d", ".16b")) for line in lines))


def start_up():
    header("command", "cold cache", "warm cache")
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/cache"}
        commands = {
            "distnet --help": ["-m", "distnet", "--help"],
            "distnet plan pipelines/high-dimensional.toml": [
                "-m",
                "distnet",
                "plan",
                "pipelines/high-dimensional.toml",
            ],
            "distnet run pipelines/quickstart.toml": [
                "-m",
                "distnet",
                "run",
                "pipelines/quickstart.toml",
                "--store",
                "{0}/{1}",
            ],
            "load that store and predict": ["-c", "import distnet; distnet.load('{0}/{1}')([[0.5] * 16])"],
            "distnet run pipelines/borehole.toml": [
                "-m",
                "distnet",
                "run",
                "pipelines/borehole.toml",
                "--store",
                "{0}/b{1}",
            ],
        }
        for number, (name, words) in enumerate(commands.items()):
            environment["NUMBA_CACHE_DIR"], times = f"{folder}/cache{number}", []
            for attempt in range(2):
                start = time.perf_counter()
                command = [sys.executable, *(word.format(folder, attempt) for word in words)]
                subprocess.run(command, env=environment, check=True, capture_output=True)
                times.append(f"{time.perf_counter() - start:.2f} s")
            row(name, *times)


def _grow(m):
    method = distnet.Median(m, distnet.UniversalSet(1))
    (*_, selection, _), stages = min((timed_run(16, method, 1) for _ in range(22 - m)), key=lambda run: run[0])
    plan = distnet.plan(16, method)
    per_point = (stages["sample"].seconds + stages["transform"].seconds) / plan.evaluations
    row(
        m,
        f"{plan.candidates:,}",
        f"{selection / plan.candidates * 1e9:.1f} ns",
        f"{per_point * 1e9:.0f} ns",
        f"{peak_megabytes():.0f} MB",
    )


def growth():
    header("m", "candidates", "screening, a candidate", "sampling and transform, a point", "peak memory")
    for m in (16, 18, 20):
        subprocess.run([sys.executable, "-c", f"from scripts.benchmark_kernels import _grow; _grow({m})"], check=True)


if __name__ == "__main__":
    run_parts([screening, kernels, evaluation, vectorization, start_up, growth], __doc__)
