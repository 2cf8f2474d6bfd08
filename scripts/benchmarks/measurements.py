"""How often calibration's 95% intervals hold with plain noise, relative noise, a stray value or a detection limit."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import distnet

TIME = np.arange(25.0)
# Truths keep this share of each range away from its ends.
MARGIN = 0.05
# Values above this are mistyped, by one of the factors. Those below it are reported as "<10".
LIMIT = 10.0
TYPING_ERRORS = (0.1, 10, -1, 1.5)


class CurveProblem(NamedTuple):
    model: Callable[[np.ndarray], np.ndarray]
    ranges: list[tuple[float, float]]
    budget: int


def decay(x: np.ndarray) -> np.ndarray:
    return x[:, :1] * np.exp(-x[:, 1:2] * TIME)


def growth(x: np.ndarray) -> np.ndarray:
    return x[:, :1] / (1 + np.exp(-x[:, 1:2] * (TIME - x[:, 2:3])))


def ringing(x: np.ndarray) -> np.ndarray:
    return decay(x) * np.cos(x[:, 2:3] * TIME)


PROBLEMS = {
    "decay": CurveProblem(decay, [(50, 150), (0.1, 0.5)], 48),
    "growth": CurveProblem(growth, [(50, 150), (0.2, 0.6), (8, 16)], 96),
    "ringing": CurveProblem(ringing, [(50, 150), (0.03, 0.1), (0.3, 0.5)], 128),
}
KINDS = ("plain", "relative", "stray", "limit")


def measured(curve: np.ndarray, kind: str, rng: np.random.Generator) -> list[float | str]:
    """Return measurements of a curve, with a noise of 1 or of 10%."""
    values = curve + (0.1 * curve if kind == "relative" else 1) * rng.normal(size=len(curve))
    if kind == "stray":
        values[rng.choice(np.flatnonzero(np.abs(curve) > LIMIT))] *= rng.choice(TYPING_ERRORS)
    return [f"<{LIMIT}" if kind == "limit" and value < LIMIT else value for value in values.tolist()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=60)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", distnet.DistnetWarning)
    for name, (model, ranges, budget) in PROBLEMS.items():
        surrogate = distnet.approximate(model, ranges, distnet.Adaptive(budget), coords={"time": TIME}, seed=1)
        lows, highs = np.transpose(ranges)
        for kind in arguments.kinds:
            rng = np.random.default_rng(0)
            truths = lows + (highs - lows) * rng.uniform(MARGIN, 1 - MARGIN, (arguments.truths, len(ranges)))
            start = time.process_time()
            intervals = np.array(
                [surrogate.calibrate(measured(curve, kind, rng)).interval() for curve in model(truths)]
            )
            seconds = (time.process_time() - start) / len(truths)
            held = np.mean((intervals[..., 0] < truths) & (truths < intervals[..., 1]))
            width = np.exp(np.mean(np.log(np.ptp(intervals, axis=2) / (highs - lows))))
            print(f"{name}, {kind}: {held:.0%} hold, {width:.4f} of the range wide, {seconds:.2f} s", flush=True)


if __name__ == "__main__":
    main()
