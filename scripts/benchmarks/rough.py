"""What learned functions gain on rough models, and what they cost. Run it with OMP_NUM_THREADS=1."""

import os
import time
import warnings

import dask
import numpy as np

import distnet
from distnet import Adaptive
from pipelines.rough import ROUGH
from scripts.benchmarks.adaptive import fit, median_error
from scripts.benchmarks.common import Case, best_time, header, row, run_parts, short

GAINING = ("f1, s=4", "f1, s=16", "f2, s=16", "kink", "jump", "borehole", "wing")
OTHERS = ("ridge", "f2 noisy", "RobotArm", "DampedOscillator", "Piston", "Ackley/4")


def _matches(found, j, kind, place):
    return (found.input, found.kind) == (f"x{j + 1}", kind) and abs(found.at - place) < 0.02


def gains():
    header("4,096 runs", "without learning", "auto", "gain", "breaks found", "false ones", "interval holds, of 3")
    for name, (_, _, true) in ROUGH.items():
        case = Case(name)
        fits = [fit(case, Adaptive(4096), seed) for seed in (1, 2, 3)]
        errors, found = [case.error(each) for each in fits], [own for each in fits for own in each.breaks]
        before = min(median_error(case, Adaptive(4096, basis=basis)) for basis in ("polynomial", "walsh"))
        hits = sum(any(_matches(own, *one) for own in each.breaks) for each in fits for one in true)
        false = sum(not any(_matches(own, *one) for one in true) for own in found)
        held = sum(
            each.error_interval[0] <= own <= each.error_interval[1] for each, own in zip(fits, errors, strict=True)
        )
        gain = before / np.median(errors)
        row(name, short(before), short(np.median(errors)), f"{gain:.2g}x", f"{hits} of {3 * len(true)}", false, held)


def _seconds(case, effort):
    start = time.process_time()
    surrogate = fit(case, Adaptive(65536, effort=effort), 1)
    return time.process_time() - start, best_time(lambda: surrogate(case.points), 3, time.process_time), surrogate.basis


def cost():
    header("65,536 runs, over the search alone", "basis", "time to fit", "time to predict")
    _seconds(Case("kink"), "full")  # loads the kernels
    for name in (*GAINING, *OTHERS):
        case = Case(name)
        pairs = [[_seconds(case, effort) for effort in ("quick", "full")] for _ in range(3)]
        ratios = np.median([np.divide(full[:2], quick[:2]) for quick, full in pairs], axis=0)
        row(name, pairs[0][1][2], *(f"{ratio:.1f}x" for ratio in ratios))


if __name__ == "__main__":
    warnings.simplefilter("ignore", distnet.DistnetWarning)
    os.environ["DISTNET_THREADS"] = "1"
    with dask.config.set(num_workers=1):
        run_parts([gains, cost], __doc__)
