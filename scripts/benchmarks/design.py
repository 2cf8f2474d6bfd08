"""The best design, against known optima and against peers."""

import time
import warnings

import numpy as np
from scipy import stats

import distnet
from distnet import Adaptive
from distnet._problem.given import as_inputs
from pipelines import models
from scripts.benchmarks.common import header, row, run_parts
from scripts.benchmarks.design_problems import REPORTED, ROBUST, TUNING
from scripts.benchmarks.few_runs import over, pool_of
from scripts.benchmarks.optimizers import OPTIMIZERS

SEEDS, PROBLEMS = range(1, 6), REPORTED | TUNING
warnings.simplefilter("ignore", distnet.DistnetWarning)


def _quick(budget, goal, **options):
    """The runs and the answer do not depend on the fit's effort."""
    return Adaptive(budget, goal=goal, effort="quick", basis="polynomial", **options)


def _gap(name, way, seed):
    """``way`` is a peer's name or a batch, and budgets. A peer's first runs do not depend on its budget."""
    problem, (who, *budgets) = PROBLEMS[name], way
    if who in OPTIMIZERS:
        results = OPTIMIZERS[who](problem, max(budgets), seed)
        return [problem.gap(results[:budget]) for budget in budgets]
    methods = (_quick(budget, problem.goal(), batch=who) for budget in budgets)
    return [problem.gap(distnet.approximate(problem.model, problem.dim, own, seed=seed).runs.y) for own in methods]


def _gaps(names, who, *budgets):
    found = np.median(over(_gap, names, [(who, *budgets)], SEEDS)[:, 0], axis=1)
    header(f"median gap, {f'batches of {who}' if isinstance(who, int) else who or 'distnet'}", *map(str, budgets))
    for name, own in (*zip(names, found, strict=True), ("geometric mean", stats.gmean(found))):
        row(name, *(f"{each:.1e}" for each in own))


def gaps():
    _gaps(list(REPORTED), None, 40, 100)


def batches():
    _gaps(list(REPORTED), 8, 60, 150)


def tuning():
    _gaps(list(TUNING), None, 40, 100)
    _gaps(list(TUNING), 8, 60, 150)


def peers():
    for who in (None, *OPTIMIZERS):
        _gaps(list(REPORTED), who, 40, 100)


def _with_failures(name, seed):
    """Runs fail in the third of the first input's range that lies furthest from the optimum."""
    problem, side = PROBLEMS[name], {"branin": 0, "hartmann6": 1, "rosenbrock4": 0, "gramacy": 1}[name]

    def model(unit):
        return np.where(np.abs(unit[:, :1] - side) < 1 / 3, np.nan, problem.model(unit))

    surrogate = distnet.approximate(model, problem.dim, _quick(100, problem.goal(), allow_failures=0.5), seed=seed)
    return surrogate.failures, problem.gap(surrogate.runs.y)


def failures():
    header("a third fails, 100 runs", "median failures", "most", "median gap")
    names = ["branin", "hartmann6", "rosenbrock4", "gramacy"]
    for name, own in zip(names, over(_with_failures, names, SEEDS), strict=True):
        row(name, f"{np.median(own[:, 0]):.0f}", f"{own[:, 0].max():.0f}", f"{np.median(own[:, 1]):.1e}")


def _robust(name, seed):
    """The true mean cost over the least, the largest true chance over the allowed, and whether the ranges hold."""
    problem = ROBUST[name]
    answer = distnet.approximate(problem.model, problem.inputs, _quick(150, problem.goal()), seed=seed).answer
    points = (inputs := as_inputs(problem.inputs)).to_physical(stats.qmc.Sobol(inputs.dim, rng=0).random(1 << 21))
    points[:, : len(answer.x)] = [*answer.x.values()]
    chances = {each: np.mean(values < 0) for each, values in problem.model(points).items() if each in problem.limits}
    held = all(
        answer.chances[each].low - 1e-5 <= own <= answer.chances[each].high + 1e-5 for each, own in chances.items()
    )
    return problem.model(points)["cost"].mean() / problem.least, max(chances.values()) / 1e-3, held


def robust():
    header("150 runs, five seeds", "cost over the least", "chance over the allowed", "ranges that hold")
    for name, own in zip(ROBUST, over(_robust, list(ROBUST), SEEDS), strict=True):
        row(name, *(f"{each.min():.4f} to {each.max():.4f}" for each in own.T[:2]), f"{own[:, 2].mean():.0%}")


def _bbob(dim, function, instance):
    """Return whether the study chose every run as planned, and the share of COCO's 51 targets that it reached."""
    import ioh

    problem = ioh.get_problem(function, instance, dim)
    method = _quick(20 * dim, distnet.Minimum())
    study = distnet.approximate(lambda x: np.array(problem(x.tolist())), [(-5, 5)] * dim, method, seed=instance)
    is_whole = study.evaluations == method.budget and not any(note.startswith("Choosing") for note in study.notes)
    return is_whole, np.mean(study.answer.value - problem.optimum.y <= np.logspace(2, -8, 51))


def bbob():
    """The 24 functions of the BBOB suite, three instances of each, with 20 runs an input."""
    header("inputs", "studies", "with every run chosen", "targets reached", "on the first instance")
    for dim in (2, 5, 10):
        is_whole, reached = np.moveaxis(over(_bbob, [dim], range(1, 25), (1, 2, 3))[0], -1, 0)
        row(dim, is_whole.size, int(is_whole.sum()), float(reached.mean()), float(reached[:, 0].mean()))


def _seconds(name):
    if name in PROBLEMS:
        problem, start = PROBLEMS[name], time.perf_counter()
        distnet.approximate(problem.model, problem.dim, Adaptive(100, goal=problem.goal()), seed=1)
    else:
        surrogate, start = (
            distnet.approximate(models.wing, models.WING_INPUTS, Adaptive(name), seed=1),
            time.perf_counter(),
        )
        surrogate.minimize()
    return time.perf_counter() - start


def speed():
    """On one thread."""
    with pool_of(1) as pool:
        _, searched, *found = pool.map(_seconds, (32, 256, *REPORTED))
    print(f"minimize, 10 inputs: {searched:.2f} s")
    print("100 runs with the fit: " + ", ".join(map("{} {:.0f} s".format, REPORTED, found)))


if __name__ == "__main__":
    run_parts([gaps, batches, failures, robust, bbob, speed, peers, tuning], __doc__)
