"""Rough test models that are no products of one-input functions, with their inputs and their breaks."""

import numpy as np
from scipy import stats


def rough_sum(x):
    a, b, c, d, e = x.T[:5]
    return np.abs(a - 0.62) + 0.7 * (b > 0.27) + np.sin(3 * c) + 0.5 * d**0.3 + 0.2 * e * c


def hinges(x):
    a, b, c, d, e = x.T[:5]
    return np.abs(a - 0.62) + np.maximum(b - 0.2, 0) * np.exp(c) + 0.5 * np.minimum(d, 0.8) * a + 0.2 * e


def stairs(x):
    a, b, c, d = x.T[:4]
    return np.floor(4.3 * a) * (1 + 0.3 * b) + np.abs(np.sin(7 * c)) + d**2


def interactions(x):
    """Neither break shows in its input's main effect."""
    a, b, c, d = x.T[:4]
    return (a > 0.71) * (2 * b - 1) + np.exp(b * c) + np.abs(d - 0.4) * np.cos(2 * np.pi * c)


def nested(x):
    a, b, c, d = x.T[:4]
    return np.exp(np.abs(a - 0.3) + 0.5 * b * np.sqrt(c)) / (1 + 2 * np.maximum(d - 0.55, 0) + b)


def regimes(x):
    a, b, c, d = x.T[:4]
    return np.where(a < 0.45, np.sin(2 * b + a) + c, np.exp(-a * c) * (2 + d * b))


def unbounded(x):
    a, b, c, d = x.T
    return np.maximum(a - 0.5, 0) * (1 + 0.2 * b) + np.abs(c - 1.2) + 0.3 * np.sin(b) + np.minimum(d, 2)


def cusp(x):
    a, b, c = x.T[:3]
    return np.sqrt(np.abs(a - 0.37)) * (1 + b) + np.sin(b + c)


UNBOUNDED_INPUTS = [stats.norm(), stats.norm(), stats.lognorm(0.4), stats.gamma(2)]
# The model, its inputs, and each break as (input, kind, place).
ROUGH = {
    "rough sum": (rough_sum, 8, [(0, "kink", 0.62), (1, "jump", 0.27), (3, "steep end", 0)]),
    "hinges": (hinges, 8, [(0, "kink", 0.62), (1, "kink", 0.2), (3, "kink", 0.8)]),
    "stairs": (
        stairs,
        6,
        [*((0, "jump", n / 4.3) for n in (1, 2, 3, 4)), *((2, "kink", n * np.pi / 7) for n in (1, 2))],
    ),
    "interactions": (interactions, 6, [(0, "jump", 0.71), (3, "kink", 0.4)]),
    "nested": (nested, 6, [(0, "kink", 0.3), (2, "steep end", 0), (3, "kink", 0.55)]),
    "regimes": (regimes, 5, [(0, "jump", 0.45)]),
    "unbounded": (unbounded, UNBOUNDED_INPUTS, [(0, "kink", 0.5), (2, "kink", 1.2), (3, "kink", 2)]),
    "cusp": (cusp, 4, [(0, "kink", 0.37)]),
}
