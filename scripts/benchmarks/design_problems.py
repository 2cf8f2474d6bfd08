"""Problems of a best design. Nothing may be tuned on those in `REPORTED` and `ROBUST`.

A plain one gives its cost, and then any margins, which must be at most 0.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import distnet


class DesignProblem(NamedTuple):
    function: Any  # of one array for each input
    bounds: list
    least: float

    @property
    def dim(self):
        return len(self.bounds)

    def model(self, unit):
        low, high = np.transpose(self.bounds)
        found = self.function(*(low + (high - low) * np.atleast_2d(unit)).T)
        return np.column_stack(found if isinstance(found, tuple) else [found])

    def goal(self):
        limits = {f"y{n + 1}": (None, 0) for n in range(1, self.model(np.full(self.dim, 0.5)).size)}
        return distnet.Minimum(subject_to=limits)

    def gap(self, results):
        """How far the best feasible result lies above the least cost, as a share of how far a usual point does."""
        usual, results = (
            np.median(self.model(np.random.default_rng(0).random((2000, self.dim)))[:, 0]),
            np.reshape(results, (len(results), -1)),
        )
        best = np.min(
            results[:, 0], where=np.all(results[:, 1:] <= 1e-6, axis=1) & ~np.isnan(results[:, 0]), initial=usual
        )
        return float(np.clip((best - self.least) / (usual - self.least), 1e-6, 1))


def _branin(a, b):
    return (b - 1.275 * (a / np.pi) ** 2 + 5 * a / np.pi - 6) ** 2 + (10 - 1.25 / np.pi) * np.cos(a) + 10


def _wells(depths, rates, centres):
    return lambda *x: -np.exp(-np.einsum("wi,nwi->nw", rates, (np.transpose(x)[:, None] - centres) ** 2)) @ depths


_HARTMANN6 = _wells(
    [1, 1.2, 3, 3.2],
    [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]],
    [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ],
)


def _rosenbrock(*x):
    return sum((1 - a) ** 2 + 100 * (b - a * a) ** 2 for a, b in itertools.pairwise(x))


def _trid(*x):
    return sum((a - 1) ** 2 - a * b for a, b in zip(x, (*x[1:], 0), strict=True))


def _gramacy(a, b):
    return a + b, 1.5 - a - 2 * b - np.sin(2 * np.pi * (a * a - 2 * b)) / 2, a * a + b * b - 1.5


def _reducer(width, module, teeth, first, second, thin, thick):
    pinion, shafts = module * teeth, ((first, thin), (second, thick))
    weight = 0.7854 * width * module**2 * np.polyval([3.3333, 14.9334, -43.0934], teeth)
    weight += sum(bore**2 * (7.4777 * bore + 0.7854 * length - 1.508 * width) for length, bore in shafts)
    ratios = (
        27 / (width * module * pinion),
        1.93 * second**3 / (pinion * thick**4),
        np.hypot(745 * first / pinion, 16.9e6**0.5) / (110 * thin**3),
        np.hypot(745 * second / pinion, 157.5e6**0.5) / (85 * thick**3),
        5 * module / width,
        (1.9 + 1.1 * thick) / second,
    )
    return weight, *(each - 1 for each in ratios)


_GEARS = [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.8, 8.3), (2.9, 3.9), (5, 5.5)]
REPORTED = {
    "branin": DesignProblem(_branin, [(-5, 10), (0, 15)], 0.39788735773),
    "hartmann6": DesignProblem(_HARTMANN6, [(0, 1)] * 6, -3.32236801141),
    "rosenbrock4": DesignProblem(_rosenbrock, [(-2, 2)] * 4, 0.0),
    "trid10": DesignProblem(_trid, [(-100, 100)] * 10, -210.0),
    "gramacy": DesignProblem(_gramacy, [(0, 1)] * 2, 0.59978805),
    "reducer": DesignProblem(_reducer, _GEARS, 2996.348165),
}


def _camel(a, b):
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def _beale(a, b):
    return sum((c - a + a * b**n) ** 2 for n, c in enumerate((1.5, 2.25, 2.625), 1))


def _ackley(*x):
    return (
        20
        + np.e
        - 20 * np.exp(-0.2 * np.sqrt(np.mean(np.square(x), 0)))
        - np.exp(np.mean(np.cos(2 * np.pi * np.array(x)), 0))
    )


def _ellipsoid(*x):
    turned = stats.ortho_group.rvs(len(x), random_state=0) @ (np.array(x) - 0.3)
    return np.logspace(0, 2, len(x)) @ (np.cosh(turned) - 1)


def _powell(*x):
    a, b, c, d = np.reshape(x, (-1, 4, len(x[0]))).swapaxes(0, 1)
    return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4, axis=0)


def _three_wells(*x):
    """The deepest is the narrowest."""
    centres = np.array([[0.2, 0.25, 0.7, 0.3, 0.6], [0.75, 0.7, 0.3, 0.6, 0.25], [0.7, 0.15, 0.2, 0.85, 0.8]])
    bumps = np.exp(-np.sum((np.transpose(x)[:, None] - centres) ** 2, axis=2) * [4, 7, 5])
    return -np.max(bumps * [1, 1.15, 0.8], axis=1)


def _spring(wire, coil, turns):
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)
    return (
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        shear - 1,
        1 - 140.45 * wire / (coil**2 * turns),
    )


def _g7(a, b, c, d, e, f, g):
    cost = (
        (a - 10) ** 2
        + 5 * (b - 12) ** 2
        + c**4
        + 3 * (d - 11) ** 2
        + 10 * e**6
        + 7 * f**2
        + g**4
        - 4 * f * g
        - 10 * f
        - 8 * g
    )
    return (
        cost,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    )


def _islands(a, b):
    return -a - b, b - 2 * a**2 * (a - 2) ** 2 - 2, b - 4 * ((a - 1) * (a - 3)) ** 2


TUNING = {
    "camel": DesignProblem(_camel, [(-3, 3), (-2, 2)], -1.0316284535),
    "beale": DesignProblem(_beale, [(-4, 4), (-2, 2)], 0.0),
    "ackley3": DesignProblem(_ackley, [(-3, 5)] * 3, 0.0),
    "tang4": DesignProblem(lambda *x: sum(a**4 - 16 * a**2 + 5 * a for a in x) / 2, [(-5, 5)] * 4, -156.664662815),
    "three wells": DesignProblem(_three_wells, [(0, 1)] * 5, -1.15),
    "ellipsoid8": DesignProblem(_ellipsoid, [(-1, 1)] * 8, 0.0),
    "powell8": DesignProblem(_powell, [(-4, 5)] * 8, 0.0),
    "kinks3": DesignProblem(
        lambda a, b, c: np.abs(a - 0.3) + 2 * np.abs(a + b - 1) + (c - 0.4) ** 2, [(0, 1)] * 3, 0.0
    ),
    "spring": DesignProblem(_spring, [(0.05, 0.1), (0.25, 1.3), (2, 15)], 0.0126652328),
    "g9": DesignProblem(_g7, [(-5, 5)] * 4 + [(-2, 2)] + [(-5, 5)] * 2, 680.6300574),
    "islands": DesignProblem(_islands, [(0, 3), (0, 4)], -5.50801327),
}


class RobustDesign(NamedTuple):
    model: Any
    inputs: dict
    over: list
    limits: list  # the outputs that must stay above 0
    least: float  # the mean cost, at a chance of 1e-3 for each limit, by SLSQP on half a million points

    def goal(self):
        return distnet.Minimum("cost", over=self.over, subject_to=dict.fromkeys(self.limits, (0, None)), chance=1e-3)


def three_limits(x):
    """Youn and Choi (2004)."""
    a, b = (x[:, :2] + x[:, 2:]).T
    margins = a * a * b / 20 - 1, (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1, 80 / (a * a + 8 * b + 5) - 1
    return {"cost": a + b, **dict(zip(("first", "second", "third"), margins, strict=True))}


def cantilever(x):
    """Wu, Shin, Sues and Cesare (2001)."""
    width, depth, side, down, strength, modulus = x.T
    tip = 4e6 / (modulus * width * depth) * np.hypot(down / depth**2, side / width**2)
    stress = 600 / (width * depth) * (down / depth + side / width)
    return {"cost": width * depth, "stress": strength - stress, "tip": 2.2535 - tip}


_LOADS = {"side": (500, 100), "down": (1000, 100), "strength": (4e4, 2e3), "modulus": (2.9e7, 1.45e6)}
ROBUST = {
    "three limits": RobustDesign(
        three_limits,
        {"a": (1, 10), "b": (1, 10), "da": stats.norm(0, 0.3), "db": stats.norm(0, 0.3)},
        ["a", "b"],
        ["first", "second", "third"],
        6.778,
    ),
    "cantilever": RobustDesign(
        cantilever,
        {"width": (1, 4), "depth": (1, 4), **{name: stats.norm(*each) for name, each in _LOADS.items()}},
        ["width", "depth"],
        ["stress", "tip"],
        9.572,
    ),
}
