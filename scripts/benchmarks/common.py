"""Models, timing and tables that the scripts share."""

import re
import time
from pathlib import Path

import numpy as np

from distnet._problem.given import as_inputs
from pipelines import models
from pipelines.rough import ROUGH

FIGURES = Path(__file__).parents[2] / "docs" / "figures"
_SHUFFLE = np.random.default_rng(0).permutation(1000)

MODELS = {
    "f1, s=4": (models.f1, 4),
    "f1, s=16": (models.f1, 16),
    "f2, s=4": (models.f2, 4),
    "f2, s=16": (models.f2, 16),
    "f2 shuffled": (lambda x: models.f2(x[:, _SHUFFLE]), 1000),
    "f2 noisy": (models.f2, 16),
    "kink": (models.kink, 16),
    "jump": (models.jump, 16),
    "ridge": (models.ridge, 16),
    "ishigami": (models.ishigami, models.ISHIGAMI_INPUTS),
    "borehole": (models.borehole, models.BOREHOLE_INPUTS),
    "wing": (models.wing, models.WING_INPUTS),
}


# Every other model of the benchmarks is of the tuning set. No constant and no design may be chosen on these.
REPORTING = (
    "Alemazkoor2D", "Cheng2D", "DetteCurved", "DetteExp", "LimNonPoly", "McLainS3", "Portfolio3D", "SolarCell",
    "RSCircularBar", "SobolLevitan/6", "SobolG/8", "GenzContinuous/5", "GenzOscillatory/6", "BratleyB/6",
)  # fmt: skip


class Case:
    """A model, with test points on which to measure a surrogate's true error."""

    def __init__(self, name, test_points=1 << 17):
        self.name = name
        self.clean, self.inputs = (MODELS.get(name) or ROUGH.get(name) or _from_uqtestfuns(name))[:2]
        self.to_physical, self.dim = as_inputs(self.inputs).to_physical, as_inputs(self.inputs).dim
        self.unit = np.random.default_rng(99).random((min(test_points, (1 << 24) // self.dim), self.dim))
        self.points = self.to_physical(self.unit.copy())
        self.values = self.clean(self.points)

    def model(self, x):
        if self.name != "f2 noisy":
            return self.clean(x)
        from scipy.special import ndtri

        return self.clean(x) + 0.01 * ndtri(np.clip(x[:, -1] * 2**20 % 1, 1e-9, 1))  # white, yet reproducible

    def error_of(self, predicted):
        return float(np.sqrt(np.mean((predicted - self.values) ** 2) / np.mean(self.values**2)))

    def error(self, surrogate):
        return self.error_of(surrogate(self.points))


class _Marginal:
    def __init__(self, marginal):
        self.ppf = lambda unit: marginal.icdf(np.array(unit, float))
        self.cdf = lambda values: marginal.cdf(np.array(values, float))


def _from_uqtestfuns(name):
    import uqtestfuns

    family, _, dim = name.partition("/")
    function = getattr(uqtestfuns, family)(**({"input_dimension": int(dim)} if dim else {}))
    marginals = function.prob_input.marginals
    return function, [
        tuple(each.parameters) if each.distribution == "uniform" else _Marginal(each) for each in marginals
    ]


def best_time(action, repeats=3, clock=time.perf_counter):
    """The least of several runs, after one that warms up."""
    action()
    times = []
    for _ in range(repeats):
        start = clock()
        action()
        times.append(clock() - start)
    return min(times)


def in_turns(*measures, rounds=5):
    """``(rounds, measures)``. A machine whose speed drifts then treats all alike."""
    return np.array([[measure() for measure in measures] for _ in range(rounds)])


def with_spread(ratios, unit="x"):
    return f"{np.median(ratios):.3g}{unit} ({min(ratios):.3g} to {max(ratios):.3g})"


def peak_megabytes(pid="self"):
    """Of one process alone: ``getrusage`` would count its parent's peak too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024e-6


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def short(value):
    return f"{value:.1e}".replace("e-0", "e-")


def run_parts(parts, description):
    """Run the parts that the command line names, or all."""
    import argparse

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(part.__name__ for part in parts)}")
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - {part.__name__ for part in parts}:
        parser.error(f"unknown part {unknown.pop()}")
    for part in parts:
        if not chosen or part.__name__ in chosen:
            part()
