"""The studies behind the stores and pickles that commit dcdf1ac wrote, and the answers that are compared."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

import distnet
from distnet import Accuracy, Calibration, Choice, Correlated, Curve, Median, Minimum, Probability
from tests.support import quick

COMPOSED = "\u00e9pic\u00e9a"
DECOMPOSED = "e\u0301pice\u0301a"  # the same word, which now sorts before "fir" and not after it
TIMES = np.linspace(0, 2, 5)
RANGES = {"a": (1, 3), "b": (0, 1)}


@dataclass(frozen=True)
class Study:
    """The arguments of `approximate`. Each model takes one point at a time."""

    model: Callable[..., Any]
    inputs: Any
    method: Any
    options: dict[str, Any] = field(default_factory=dict)

    def run(self, store, model=None):
        model = model or self.model
        return distnet.approximate(
            model, self.inputs, self.method, store=store, seed=1, vectorized=False, **self.options
        )


def beam(width, wood, load):
    strength = {"oak": 1.5, "pine": 1.0}[wood]
    return {"cost": width * strength**0.5, "stress": load / (width * strength)}


def sum_and_product(a, b):
    return {"sum": a + b, "product": a * b}


def decay(rate, start):
    return np.exp(-rate * TIMES) * start


def diverging(a, b):
    if b > 0.85:
        raise ArithmeticError("the solver diverged")
    return a * np.exp(b)


def step_and_field(a, b):
    return {"step": (a > 1.7) + b, "field": np.outer([a, a * b], [1, 2, b])}


def ramp(a, b):
    times = np.linspace(0, a, 4 + int(4 * b))
    return Curve(times, b + times)


def weighted_sum(x):
    return float(np.sum(np.arange(1, len(x) + 1) * x))


def by_spelling(a, wood):
    return a * len(wood)


_MEASURED = Curve([0.25, 0.5, 1.0, 1.25, 1.5, 2.0], [0.81, 0.62, 0.36, 0.30, 0.21, 0.14])
_LAWS = {
    "density": stats.gaussian_kde([0.1, 0.4, 0.5, 0.9, 1.6]),
    "made": stats.make_distribution(stats.gamma)(a=3),
    "mixture": stats.Mixture([stats.Normal(mu=0, sigma=1), stats.Normal(mu=3, sigma=1)], weights=[0.3, 0.7]),
    "cut": stats.truncate(stats.Normal(), lb=0),
    "count": stats.poisson(3),
    "listed": stats.rv_discrete(values=([1, 2, 5], [0.2, 0.3, 0.5])),
    "fixed": 2.5,
}

STUDIES = {
    "robust": Study(
        beam,
        {"width": (1, 3), "wood": ["oak", "pine"], "load": stats.norm(1, 0.1)},
        quick(24, goal=Minimum("cost", over=["width", "wood"], subject_to={"stress": (None, 0.6)}, chance=0.05)),
    ),
    "joint": Study(sum_and_product, RANGES, quick(24, goal=Probability({"sum": 3.7, "product": 2.5}, combine="any"))),
    "calibrated": Study(
        decay,
        {"rate": (0.5, 2), "start": (0.5, 1.5)},
        quick(20, goal=Calibration(_MEASURED, over=["rate"], discrepancy=True)),
        {"coords": {"time": TIMES}},
    ),
    "failures": Study(diverging, RANGES, quick(24, goal=Accuracy(), allow_failures=0.4)),
    "learned": Study(step_and_field, RANGES, distnet.Adaptive(96, basis="learned", effort="quick")),
    "coefficients": Study(sum_and_product, RANGES, Median(4, replicates=3, validation=16, keep_coefficients=True)),
    "laws": Study(weighted_sum, Correlated(_LAWS, {("density", "made"): 0.4}), quick(32)),
    # The release could not name this law, and kept only some of its quantiles.
    "unnamed-law": Study(weighted_sum, [stats.make_distribution(stats.weibull_min)(c=2), (0, 1)], quick(16)),
    "decomposed": Study(by_spelling, {"a": (1, 3), "wood": [DECOMPOSED, "fir", "ash"]}, quick(24)),
}

# These two never finished. One waits for results from elsewhere, and the other was killed during a run.
WAITING = Study(sum_and_product, RANGES, quick(24, goal=Minimum("sum"), batch=4))
KILLED = Study(ramp, RANGES, quick(24, allow_failures=0.4))

# The release took these for two categories, and its store must go on doing so.
TWO_SPELLINGS = Study(by_spelling, {"a": (1, 3), "wood": Choice([COMPOSED, DECOMPOSED, "fir"])}, quick(24))


def numbers_in(answer: Any) -> list[float]:
    """Flatten an array, or dicts and lists of arrays, into one list."""
    if isinstance(answer, dict):
        answer = list(answer.values())
    if isinstance(answer, list | tuple):
        return [number for part in answer for number in numbers_in(part)]
    return np.ravel(answer).astype(float).tolist()


def figures_of_answer(answer: Any) -> list[float]:
    """List the numbers of an `Estimate`, an `Optimum` or a `Posterior`."""
    if isinstance(answer, distnet.Posterior):
        return numbers_in([len(answer.samples), answer.samples[0], answer.mean, answer.interval(), answer.noise])
    figures = [answer.value, answer.low, answer.high]
    if isinstance(answer, distnet.Optimum):
        design = [value for value in answer.x.values() if not isinstance(value, str)]
        figures += [design, answer.outputs, answer.feasible, list(map(figures_of_answer, answer.chances.values()))]
    return numbers_in(figures)


def figures_of(surrogate: distnet.Surrogate, points: Any) -> dict[str, list[float]]:
    """Collect what a surrogate says of itself and of some points, without any new search or fit."""
    runs = surrogate.runs
    figures = {
        "values": surrogate(points),
        "interval": surrogate.interval(points),
        "moments": [surrogate.mean, surrogate.variance],
        "error": surrogate.error,
        "counts": [surrogate.evaluations, surrogate.failures, len(runs), runs.failed.sum(), len(surrogate.notes)],
        "sum of the runs": np.nansum(numbers_in(runs.y)),
        "breaks": len(surrogate.breaks),
        "answer": [] if surrogate.answer is None else figures_of_answer(surrogate.answer),
    }
    return {name: numbers_in(figure) for name, figure in figures.items()}
