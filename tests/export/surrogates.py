"""Surrogates of every kind, and the points at which they are hardest to match."""

import functools
import warnings

import chaospy
import numpy as np
import pandas as pd
from scipy import stats

import distnet
from distnet import Adaptive, Choice, Correlated
from distnet._api.surrogate import contents
from distnet._problem.copula import couple, unit_of
from distnet._series.families import value_at
from tests.export.readers import flat

SAMPLE, WOODS = np.random.default_rng(0).gamma(2, size=40), {"ash": 1.0, "fir": -2.0, "oak": 0.5}
SMOOTH = [(-2, 3), stats.norm(1, 0.3), stats.lognorm(0.5, 1, 2), stats.gumbel_r(1, 0.4), stats.expon(5, 0.7)]
SMOOTH += [stats.loguniform(1e-3, 5), stats.uniform(0.1, 0.7), stats.beta(2, 0.6), stats.t(3)]
OTHERS = [stats.weibull_min(0.8), stats.triang(0.3), stats.Normal(mu=2, sigma=1), chaospy.Logistic(1.5)]
OTHERS += [stats.poisson(4), stats.binom(6, 0.4), Choice([0, 0.1, 2.5]), Choice(SAMPLE), (3, 3)]
TIED = Correlated({"a": (0, 2), "b": stats.norm(1, 2), "c": stats.gamma(3)}, {("a", "b"): 0.6, ("b", "c"): -0.4})


def wavy(x):
    return np.sin(x / 3).sum(axis=1) + np.tanh(x[:, 0] * x[:, 1] * x[:, -1] / 9)


def saturating(x):
    return np.tanh(2 * x[:, 0]) ** 2 + np.tanh(x[:, 1] - 1) / (1 + x[:, 0] ** 2) + x[:, 2]


def rough(x):
    return (x[:, 0] > 0.37) * (1 + x[:, 3]) + np.abs(x[:, 1] - 0.4) + np.sqrt(x[:, 2]) + (x[:, 3] > 1.2)


def timber(wood, a, b):
    sizes = np.array([WOODS[each] for each in wood])
    return {"mass": sizes * a + b**2, "sag": np.exp(-np.outer(a + b, np.linspace(0, 1, 19))) * sizes[:, None]}


def field(x):
    cells = np.sin(x[:, :1, None] * np.arange(1, 4)[:, None] + x[:, 1:, None] * np.arange(4))
    return np.where(np.eye(3, 4, dtype=bool), np.nan, cells)


def _quick(model, inputs, budget, basis="polynomial", **options):
    return distnet.approximate(model, inputs, Adaptive(budget, effort="quick", basis=basis), seed=1, **options)


def _with_blanks():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"wood": rng.choice([*WOODS], 60), "t": rng.gamma(2, size=60), "rib": rng.random(60)})
    x.loc[x.wood == "fir", "rib"] = np.nan
    return distnet.fit(x, x.wood.map(WOODS) * x.t + x.rib.fillna(0))


MAKERS = {
    "smooth": lambda: _quick(wavy, SMOOTH, 256),
    "others": lambda: _quick(wavy, OTHERS, 128),
    "learned": lambda: _quick(rough, [(0, 1.3), stats.norm(), (0, 2), stats.gumbel_r()], 256, "learned"),
    "walsh": lambda: distnet.approximate(wavy, [*SMOOTH[:2], SMOOTH[3], *OTHERS[4:8]], distnet.Median(7), seed=1),
    "tied": lambda: _quick(lambda x: np.column_stack([wavy(x), 1e6 + x[:, 0], 0 * x[:, 0]]), TIED, 64),
    "bounded": lambda: distnet.approximate(saturating, [stats.t(4), stats.lognorm(0.7), (0, 1)], Adaptive(64), seed=1),
    "tied walsh": lambda: _quick(wavy, TIED, 256, "walsh"),
    "curve": lambda: _quick(timber, {"wood": [*WOODS], "a": (0, 1), "b": stats.norm(0, 0.3)}, 96),
    "field": lambda: _quick(field, 2, 64),
    "given": lambda: made("curve").given({"wood": ["fir", "oak"], "a": (0.5, 1.1), "b": 0.1}),
    "blanks": _with_blanks,
}


@functools.cache
def made(name):
    with warnings.catch_warnings(action="ignore", category=distnet.DistnetWarning):
        return MAKERS[name]()


def _special_values(surrogate, j):
    """Bounds, the breaks of a Walsh series, learned breaks, and the floats beside these."""
    inputs, fit = contents(surrogate)
    marginal = inputs.marginals[j]
    last = 0.99 if "custom" in marginal.description else 1 - 1e-7  # further out, its own cdf has too few digits
    found = [*marginal.quantile(np.array([0.25, 0.5, 0.875, 1e-7, last])), marginal.low, marginal.high]
    for output in fit.outputs:
        if (family := getattr(output.series.shared, "families", {}).get(j)) and family.pieces:
            found += [*value_at(family, marginal, family.pieces.edges)] * 3
    return np.array(found)[np.isfinite(found)]


def points_for(surrogate, count, seed):
    """In the user's terms. A third of the coordinates are special."""
    inputs, rng = contents(surrogate)[0], np.random.default_rng(seed)
    scores = couple(inputs.copula.blocks if inputs.copula else [], rng.standard_normal((count, inputs.dim)))
    points = inputs.from_unit(unit_of(scores))
    for j in range(inputs.dim):
        special = rng.choice(_special_values(surrogate, j), count)
        # Within a float of a Walsh break, the cdf's own rounding may go either way.
        if inputs.is_continuous(j) and not inputs.copula and surrogate.basis != "walsh":
            special = np.where(np.isin(special, [inputs.low[j], inputs.high[j]]), special, _beside(special, rng))
        points[:, j] = np.where(rng.random(count) < 1 / 3, special, points[:, j])
    return inputs.shown_points(points)


def _beside(values, rng):
    return np.nextafter(values, values + rng.integers(-1, 2, len(values)))


def in_batch(function, points):
    """``(n, cells)``, by the way that many points take."""
    with warnings.catch_warnings(action="ignore", category=distnet.DistnetWarning):
        return flat(function(np.vstack([points, points])), 2 * len(points))[: len(points)]


def assert_matches(found, surrogate, points):
    expected, deviations = in_batch(surrogate, points), np.sqrt(flat(surrogate.variance, 1))
    allowed = np.nan_to_num(1e-12 * deviations + 1e-14 * np.abs(expected))  # a workbook is saved with 15 digits
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    assert np.all(np.nan_to_num(np.abs(found - expected)) <= allowed), np.nanmax(
        np.abs(found - expected) / (allowed + 1e-300)
    )
