"""Accuracy, speed and error figures of Adaptive. Errors are true ones, the median of three seeds."""

import subprocess
import sys
import time
import warnings

import dask
import numpy as np

import distnet
from distnet import Adaptive, Median, UniversalSet
from pipelines import models
from scripts.benchmarks.common import Case, header, in_turns, peak_megabytes, row, run_parts, short, with_spread

WALSH_TARGETS = {
    "f1, s=4": 1.3e-4, "f1, s=16": 1.6e-4, "f2, s=4": 2.7e-5, "f2, s=16": 1.2e-4, "f2 shuffled": 1.6e-4,
    "f2 noisy": 3.2e-3, "kink": 6e-3, "jump": 2.4e-2, "ridge": 1.5e-2, "ishigami": 5e-6, "borehole": 1.6e-4,
    "wing": 5.5e-5,
}  # fmt: skip
PUBLIC = (
    "OTLCircuit Piston20D RobotArm Sulfur Flood Friedman10D DampedOscillator Welch20D Dette8D Franke1 McLainS1 "
    "CantileverBeam2D Alemazkoor20D GenzDiscontinuous/6 GenzCornerPeak/6 Ackley/4 SobolGStar/6 MorrisM/20 BratleyD/8"
)


def fit(case, method, seed, model=None):
    return distnet.approximate(model or case.model, case.inputs, method, seed=seed, progress=False, thread_safe=True)


def median_error(case, method, model=None):
    return float(np.median([case.error(fit(case, method, seed, model)) for seed in (1, 2, 3)]))


def accuracy():
    header(
        "model",
        "4,096: walsh",
        "polynomial",
        "auto",
        "65,536: walsh",
        "polynomial",
        "auto",
        "walsh target",
        "worst auto / better basis",
    )
    for name, target in WALSH_TARGETS.items():
        case = Case(name)
        errors = np.array(
            [
                [
                    [case.error(fit(case, Adaptive(budget, basis=basis), seed)) for seed in (1, 2, 3)]
                    for basis in ("walsh", "polynomial", "auto")
                ]
                for budget in (4096, 65536)
            ]
        )
        worst = np.max(errors[:, 2] / errors[:, :2].min(axis=1))
        row(name, *map(short, np.median(errors, axis=2).ravel()), short(target), f"{worst:.2f}")


def against_median():
    header("model", "evaluations", "Median", "Adaptive, walsh", "gain", "with 2% failing, over without")
    for name in list(WALSH_TARGETS)[:4]:
        case = Case(name)
        median = Median(11, UniversalSet(int(case.dim > 4)))
        budget = distnet.plan(case.dim, median).evaluations
        paper, method = median_error(case, median), Adaptive(budget, basis="walsh", allow_failures=0.05)
        clean = median_error(case, method)
        failing = median_error(
            case, method, lambda x, case=case: np.where(x[:, 0] * 1e6 % 1 < 0.02, np.nan, case.model(x))
        )
        row(name, f"{budget:,}", short(paper), short(clean), f"{paper / clean:.0f}x", f"{failing / clean:.2f}")


def against_salib():
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    shares = ((np.e**2 - 1) / 4 - 1) / np.arange(1.0, 17) ** 6
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = {
        "f2, s=16": shares / (1 + shares) / (1 - 1 / np.prod(1 + shares)),
        "ishigami": np.array([first + joint, second, joint]) / (first + second + joint),
    }
    header("largest error of a total index", "SALib's evaluations", "SALib", "walsh", "auto")
    for name, truth in exact.items():
        case = Case(name)
        bounds = [(0, 1)] * 16 if case.dim == 16 else case.inputs
        problem, errors = {"num_vars": case.dim, "names": [f"x{j}" for j in range(case.dim)], "bounds": bounds}, []
        for seed in (1, 2, 3):
            points = sample(problem, 2 ** round(np.log2(65536 / (case.dim + 2))), calc_second_order=False, seed=seed)
            found = [analyze(problem, case.model(points), calc_second_order=False, num_resamples=2, seed=seed)["ST"]]
            found += [fit(case, Adaptive(65536, basis=basis), seed).sobol().total_order for basis in ("walsh", "auto")]
            errors.append(np.abs(found - truth).max(axis=1))
        row(name, f"{len(points):,}", *map(short, np.median(errors, axis=0)))


def public_models():
    budgets = (512, 4096, 32768)
    header(
        "uqtestfuns model, one seed",
        "inputs",
        *(f"{basis} at {budget:,}" for basis in ("walsh", "auto") for budget in budgets),
        "breaks reported",
    )
    for name in PUBLIC.split():
        case = Case(name)
        methods = [Adaptive(budget, basis=basis) for basis in ("walsh", "auto") for budget in budgets]
        fits = [fit(case, method, 1) for method in methods]
        row(
            name,
            case.dim,
            *(short(case.error(each)) for each in fits),
            ", ".join(str(len(each.breaks)) for each in fits[3:]),
        )


def error_figure():
    header("method", "model", "runs", "within a factor 1.5", "inside the interval")
    runs = [(Median(8, UniversalSet(1)), name) for name in ("f1, s=4", "f2, s=16", "kink", "jump")]
    runs += [(Adaptive(2048, basis="walsh"), name) for name in ("f1, s=4", "ishigami")]
    runs += [
        (Adaptive(2048), name) for name in ("f1, s=4", "f2, s=16", "kink", "jump", "ridge", "borehole", "wing", "Flood")
    ]
    for method, name in runs:
        case, near, inside = Case(name, 1 << 17), 0, 0
        seeds = 10 if getattr(method, "basis", None) == "auto" else 100  # stacking takes seconds
        for seed in range(seeds):
            surrogate = fit(case, method, seed)
            truth, (low, high) = case.error(surrogate), surrogate.error_interval
            near, inside = near + (1 / 1.5 <= surrogate.error / truth <= 1.5), inside + (low <= truth <= high)
        label = "Median(8), tau=1" if isinstance(method, Median) else f"Adaptive(2048), {method.basis}"
        row(label, name, seeds, near, inside)


def _cpu_seconds(dim, method):
    start = time.process_time()
    with dask.config.set(num_workers=1):
        distnet.approximate(models.f2, dim, method, seed=1, progress=False, thread_safe=True)
    return time.process_time() - start


def _large(basis):
    def small():
        return np.median([_cpu_seconds(16, Adaptive(2**16, basis=basis)) for _ in range(3)])

    times = in_turns(small, lambda: _cpu_seconds(16, Adaptive(2**20, basis=basis)), rounds=5 if basis == "walsh" else 1)
    ratios = times[:, 1] / 16 / times[:, 0]
    row(basis, f"{np.median(times[:, 1]):.0f} s", with_spread(ratios), f"{peak_megabytes():.0f} MB")


def speed():
    runs = [(4, Median(16)), (16, Adaptive(65536, basis="walsh")), (16, Adaptive(65536))]
    median, *adaptive = np.median([[_cpu_seconds(*run) for run in runs] for _ in range(5)], axis=0)
    header("whole run on f2, s=16, at 65,536", "CPU time", f"over Median's {median:.2f} s at s=4, m=16")
    for basis, seconds in zip(("walsh", "auto"), adaptive, strict=True):
        row(basis, f"{seconds:.2f} s", f"{seconds / median:.2f}x")
    header(
        "the same at 2^20",
        "CPU time",
        "time per evaluation, over 2^16 (at most 1.5)",
        "peak memory (under 3 GB)",
    )
    for basis in ("walsh", "auto"):
        subprocess.run(
            [sys.executable, "-c", f"from scripts.benchmarks.adaptive import _large; _large({basis!r})"], check=True
        )


def cap():
    """What a higher cap on terms gains and costs."""
    header("model, runs", "term_factor", "terms", "true error", "CPU seconds", "`plan`'s seconds", "cap binds")
    for name, budget in [("f2, s=16", 1 << 16), ("borehole", 1 << 15)]:
        case = Case(name, test_points=1 << 14)
        fit(case, Adaptive(4096, basis="polynomial", effort="quick"), seed=1)  # loads the kernels
        for factor in (1, 2, 4):
            method = Adaptive(budget, basis="polynomial", effort="quick", term_factor=factor)
            start = time.process_time()
            with dask.config.set(num_workers=1):
                surrogate = fit(case, method, seed=1)
            seconds = time.process_time() - start
            planned = distnet.plan(case.inputs, method).search_seconds
            terms = f"{len(surrogate.coefficients):,}"
            binds = "yes" if "cap on terms" in repr(surrogate) else "no"
            row(
                f"{name}, {budget:,}",
                factor,
                terms,
                short(case.error(surrogate)),
                f"{seconds:.1f}",
                f"{planned:.1f}",
                binds,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", distnet.DistnetWarning)
    run_parts([accuracy, against_median, against_salib, public_models, error_figure, speed, cap], __doc__)
