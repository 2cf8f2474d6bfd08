"""Speed ratios of the kernels and the Median pipeline: one thread against one thread, in one run."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import dask
import numba
import numpy as np
import zarr
from scipy.stats import qmc

import distnet
from distnet._kernels.screening import vote
from distnet._kernels.walsh import fwht, nets, walsh_sum
from distnet._store.arrays import Array, ArrayLayout
from distnet._store.location import Location
from pipelines.models import f2
from scripts.benchmarks import baselines
from scripts.benchmarks.common import best_time, header, in_turns, peak_megabytes, row, run_parts, with_spread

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
    """Of times that were taken in turns."""
    times = f"{np.median(ours):.3g} {unit}", f"{np.median(theirs):.4g} {unit}"
    row(what, *times, with_spread(theirs / ours), *(*targets, "", "")[:2])


def _against_the_plain_walk(dim, m, tau, rounds):
    method, name = distnet.Median(m, distnet.UniversalSet(tau)), f"s={dim}, m={m}, tau={tau}"
    with tempfile.TemporaryDirectory() as store:
        distnet.approximate(f2, dim, method, seed=7, store=store, progress=False, thread_safe=True)
        arrays = zarr.open_array(f"{store}/nets")[:], zarr.open_array(f"{store}/spectra")[:, 0]
    size, rules = method.candidates.size(dim, m), method.candidates._rules(dim, m, 60)

    def one_round():
        plain = size * baselines.seconds_per_candidate(rules, *arrays, sampled=1_000_000)
        return *timed_run(dim, method, 1)[0], *timed_run(dim, method, 2)[0], plain

    cpu, wall, selection, tasks, _, wall_of_two, _, tasks_of_two, plain = in_turns(one_round, rounds=rounds)[:, 0].T
    compare(f"screening tasks, {name}", tasks / size * 1e9, plain / size * 1e9, "ns")
    targets = {(16, 16): ("90x", "150x")}.get((dim, m), ())
    compare("with the ballots, the medians and the top N", selection / size * 1e9, plain / size * 1e9, "ns", *targets)
    compare("whole warm run, CPU time", cpu, plain, "s", *(("75x", "100x") if m == 18 else ()))
    compare("screening tasks on two threads, against one", tasks_of_two, tasks, "s")
    compare("whole run on two threads, against one", wall_of_two, wall, "s", *(("1.6x", "1.8x") if dim == 4 else ()))
    row("peak memory so far", f"{peak_megabytes():.0f} MB", "", "", "under 1 GB", "")


def screening():
    header(*COLUMNS)
    for case in ((4, 16, 0, 15), (16, 16, 1, 15), (16, 18, 1, 5)):
        _against_the_plain_walk(*case)


def sampling():
    stages = [timed_run(1000, distnet.Median(16, distnet.UniversalSet(1)), 1)[1]["sample"] for _ in range(5)]
    model, stage = np.array([(each.task_seconds, each.seconds) for each in stages]).T
    header("what", "the model", "the stage", "ratio", "at most", "aim")
    compare("sampling, s=1000, m=16", model, stage, "s", "1.5x")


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
    wide_points = np.hstack([points, np.random.default_rng(1).random((len(points), 984))])
    for name, given in (("the same with 984 unused inputs", wide_points), ("stored by column", wide_points.copy("F"))):
        timers = (partial(best_time, partial(*call), 1) for call in ((wide, given), (surrogate, points)))
        compare(name, *in_turns(*timers, rounds=9).T, "s", "0.8x")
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
        vote._fill_votes,
        medians.fill_medians,
        walsh_sum._add_groups,
        polynomial_sum.polynomial_sum,
    )
    for kernel in hot:
        fresh = numba.njit(kernel.signatures[0], error_model="numpy")(kernel.py_func)
        lines = next(iter(fresh.inspect_asm().values())).splitlines()
        row(kernel.__name__, sum(any(mark in line for mark in ("%ymm", ".2d", ".16b")) for line in lines))


def _cold_and_warm(words, store):
    with tempfile.TemporaryDirectory() as folder:
        environment, times = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/cache"}, []
        for attempt in range(2):
            command = [sys.executable, *(word.format(new=f"{folder}/{attempt}", old=store) for word in words)]
            start = time.perf_counter()
            subprocess.run(command, env=environment, check=True, capture_output=True)
            times.append(time.perf_counter() - start)
    return times


def start_up():
    compileall.compile_dir(Path(distnet.__file__).parent, quiet=1)  # as an install does
    header("command", "cold cache", "warm cache", "ratio")
    lines = [
        "--help",
        "plan pipelines/high-dimensional.toml",
        "run pipelines/quickstart.toml",
        "run pipelines/borehole.toml",
    ]
    commands = {
        f"distnet {line}": ["-m", "distnet", *line.split(), *["--store", "{new}"] * ("run " in line)] for line in lines
    }
    commands["load a store like the quickstart's and predict"] = [
        "-c",
        "import distnet; distnet.load('{old}')([0.5] * 16)",
    ]
    with tempfile.TemporaryDirectory() as store:
        distnet.approximate(f2, 16, distnet.Median(16, distnet.UniversalSet(1)), store=store, progress=False)
        for name, words in commands.items():
            cold, warm = in_turns(partial(_cold_and_warm, words, store), rounds=7)[:, 0].T
            row(name, f"{np.median(cold):.2f} s", f"{np.median(warm):.2f} s", with_spread(cold / warm))


def _nanoseconds(m):
    """Of selection for a candidate, and of sampling and the transform for a point."""
    method = distnet.Median(m, distnet.UniversalSet(1))
    (*_, selection, _), stages = timed_run(16, method, 1)
    plan, sampled = distnet.plan(16, method), stages["sample"].seconds + stages["transform"].seconds
    return 1e9 * selection / plan.candidates, 1e9 * sampled / plan.evaluations


def growth():
    _nanoseconds(16)
    times = in_turns(*(partial(_nanoseconds, m) for m in (16, 18, 20)))
    header("m", "candidates", "selection, a candidate", "over m=16 (at most 1.2)", "sampling and transform, a point")
    for m, own in zip((16, 18, 20), times.swapaxes(0, 1), strict=True):
        size, (candidate, point) = distnet.UniversalSet(1).size(16, m), np.median(own, axis=0)
        row(m, f"{size:,}", f"{candidate:.1f} ns", with_spread(own[:, 0] / times[:, 0, 0]), f"{point:.0f} ns")


def chunks():
    """Why local chunks do not go through Zarr."""
    header("a chunk of a local array", "written and read directly", "Zarr's time over that")
    for size in (64, 8192, 1 << 18):
        with tempfile.TemporaryDirectory() as folder:
            array, values = (
                Array.create(Location(folder), "x", ArrayLayout({"a": 32, "b": size}, (1, size))),
                np.ones(size),
            )

            def there_and_back(write, read, values=values):
                return [(write(row, values), read(row)) for row in range(32)]

            ways = (array.write, array.read), (array.zarr.__setitem__, array.zarr.__getitem__)
            times = in_turns(*(partial(best_time, partial(there_and_back, *way), 1) for way in ways), rounds=9)
        row(f"{size:,} values", f"{np.median(times[:, 0]) / 32e-3:.2f} ms", with_spread(times[:, 1] / times[:, 0]))


if __name__ == "__main__":
    run_parts([screening, sampling, kernels, evaluation, vectorization, start_up, growth, chunks], __doc__)
