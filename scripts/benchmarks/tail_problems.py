"""Models of inputs with unbounded tails. Some level off there, some keep growing, and some do both."""

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr, ndtri

LAWS = {"normal": stats.norm(), "lognormal": stats.lognorm(0.6), "Student": stats.t(5)}


def _falling(x):
    """Return a weight for each input, so that the first ones matter most."""
    return 1 / np.arange(1.0, x.shape[1] + 1)


# By name, the model and its number of inputs.
TUNING = {
    "saturating product": (lambda x: np.prod(1 + np.tanh(x) ** 2 * _falling(x) ** 1.5, axis=1), 8),
    "hyperbola and wave": (lambda x: np.sqrt(1 + x[:, 0] ** 2) + np.sin(x[:, 1]), 2),
    "logistic": (lambda x: expit(2 * x @ _falling(x) - 1), 4),
    "bump": (lambda x: 1 / (1 + x**2 @ _falling(x)), 3),
    "quadratic": (lambda x: x @ _falling(x) + 0.3 * x[:, 0] * x[:, 1] + 0.2 * np.sin(x[:, 2]), 5),
    "softplus": (lambda x: np.logaddexp(0, 2 * x[:, 0] - x[:, 1]) + np.arctan(x[:, 2]), 3),
}

# No constant and no design may be chosen on these.
REPORTED = {
    "error functions": (lambda x: ndtr(1.5 * x - 0.5) @ _falling(x) + ndtr(x[:, 0]) * ndtr(-x[:, 1]), 10),
    "Gaussian peak": (lambda x: np.exp(-((x - 0.5) ** 2) @ _falling(x) / 2), 3),
    "amplifier": (lambda x: (2 + 0.3 * x[:, 0]) * x[:, 1] / np.sqrt(1 + x[:, 1] ** 2) + 0.2 * x[:, 2], 3),
    "distance": (lambda x: np.sqrt(0.5 + x**2 @ _falling(x)), 4),
    "damped wave": (lambda x: np.cos(1.5 * x[:, 0] + 0.5 * x[:, 1]) / (1 + 0.3 * x[:, 1] ** 2), 2),
    "logarithms": (lambda x: np.log1p(x**2) @ _falling(x) ** 2, 6),
    "two neurons": (lambda x: np.tanh(x[:, 0] - 0.5 * x[:, 1]) + 0.5 * np.tanh(x[:, 2] + 0.7 * x[:, 3] - 1), 4),
    "growth": (lambda x: np.exp(0.3 * np.arcsinh(x) @ _falling(x)) + 0.1 * x[:, 0], 5),
}


def weighted_points(law, dim, count=1 << 15):
    """Return test points and their weights, which add up to 1.

    Half are drawn with widened normal scores, since a plain sample would miss the error that lies far out.
    """
    width = np.sqrt(1 + 3 / np.sqrt(dim))
    scores = np.random.default_rng(99).standard_normal((count, dim))
    scores[::2] *= width
    density_ratios = np.exp(np.sum(scores**2, axis=1) * (1 - width**-2) / 2) / width**dim
    weights = 1 / (1 + density_ratios)
    farthest = -ndtri(1e-9)  # further out, a prediction comes with a warning
    return law.ppf(ndtr(np.clip(scores, -farthest, farthest))), weights / weights.sum()
