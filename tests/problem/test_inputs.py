import numpy as np
import pandas as pd
import pytest
from SALib.util import scale_samples
from scipy import stats

import distnet
from distnet._problem.edges import Lean
from distnet._problem.given import as_inputs, restore_inputs

GRID = np.linspace(0.01, 0.99, 23)


class Root:
    """A distribution that is not SciPy's."""

    def ppf(self, u):
        return np.sqrt(u)

    def cdf(self, x):
        return x**2


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm,
        stats.gamma(2, 1, scale=3),
        stats.truncnorm(-1, np.inf),
        stats.binom(7, 0.3, loc=2),
        stats.rv_discrete(values=([1, 2.5, 7], [0.2, 0.5, 0.3])),
        stats.Normal(mu=1, sigma=2),
        stats.Uniform(a=-1, b=4),
        2 * stats.Normal() + 1,
        stats.truncate(stats.Normal(), lb=0),
        stats.exp(stats.Normal()),
        stats.make_distribution(stats.gamma)(a=2),
        stats.make_distribution(stats.expon)(),
        stats.make_distribution(stats.gumbel_l)(),
        stats.make_distribution(stats.lognorm)(s=0.5),
        stats.make_distribution(stats.t)(df=5),
        3 * stats.make_distribution(stats.weibull_min)(c=2) + 1,
        stats.truncate(2 * stats.make_distribution(stats.gumbel_r)(), ub=4),
        stats.exp(stats.Normal(mu=1, sigma=0.2)),
        stats.order_statistic(stats.Uniform(a=1, b=2), r=2, n=5),
        stats.Mixture([stats.Normal(), stats.Normal(mu=4, sigma=1)], weights=[0.3, 0.7]),
    ],
)
def test_scipy_distribution__is_stored_by_name(distribution):
    inputs = as_inputs({"a": distribution})
    values = (getattr(distribution, "ppf", None) or distribution.icdf)(GRID)
    restored = restore_inputs(inputs.describe())
    np.testing.assert_allclose(restored.to_physical(GRID[:, None].copy())[:, 0], values)
    assert inputs.difference(restored.describe()) is None
    back = restored.to_unit(restored.as_points(values[:, None]).T, np.array([0]))
    np.testing.assert_allclose(restored.to_physical(back.T)[:, 0], values)
    assert np.isfinite(inputs.to_physical(np.array([[2.0**-53], [1 - 2.0**-53]]))).all()


def test_made_distribution__loads_without_the_inputs(store):
    law = 3 * stats.make_distribution(stats.weibull_min)(c=2)
    distnet.approximate(lambda x: x[:, 0] ** 2, [law], distnet.Adaptive(32, effort="quick"), seed=1, store=store)
    loaded = distnet.load(store)
    assert (loaded.mean, loaded([2.0])) == pytest.approx((9, 4), rel=1e-6)


def test_other_distribution__is_handed_back_on_load(store):
    surrogate = distnet.approximate(lambda x: x[:, 0] ** 2, [Root()], distnet.Adaptive(128), seed=1, store=store)
    assert surrogate.mean == pytest.approx(0.5)
    with pytest.raises(distnet.DistnetError, match=r"load\(store, inputs="):
        distnet.load(store)
    with pytest.raises(distnet.DistnetError, match="other inputs"):
        distnet.load(store, inputs=[stats.norm()])
    assert distnet.load(store, inputs=[Root()])([[0.5]]) == pytest.approx(0.25)


def test_salib_problem__means_what_salib_means():
    kinds = {
        "unif": [1, 2],
        "logunif": [1, 9],
        "norm": [1, 2],
        "lognorm": [1, 0.5],
        "triang": [1, 3, 0.2],
        "truncnorm": [0, 3, 1, 2],
        "weibull": [2, 3, 1],
    }
    for kind, numbers in kinds.items():
        problem = {"num_vars": 1, "names": ["a"], "bounds": [numbers], "dists": [kind]}
        found = as_inputs(problem).to_physical(GRID[:, None].copy())
        np.testing.assert_allclose(found, scale_samples(GRID[:, None].copy(), problem))


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (0, "number of inputs"),
        (10**9, "number of inputs"),
        ([], "number of inputs"),
        ((0, 1), r"give \(low, high\)"),
        ({"a": (2, 1)}, "'a'.*below"),
        ({"a": (0, np.inf)}, "'a'.*finite"),
        ({"a": stats.norm(0, -1)}, "'a'.*parameters"),
        ({"a": stats.Normal(mu=0, sigma=-1)}, "'a'.*parameters"),
        ({"a": stats.gamma}, "'a'.*all its parameters"),
        ({"a": stats.norm([0, 1])}, "'a'.*one distribution"),
        ({"a": stats.binom(3, 0)}, "one value"),
        ({1: (0, 1)}, "name"),
        ({"num_vars": 2, "names": ["a", "a"], "bounds": [[0, 1]] * 2}, "twice"),
        ({"num_vars": 3, "names": ["a"], "bounds": [[0, 1]]}, "must agree"),
        ({"names": ["a"], "bounds": [[0, -1]], "dists": ["norm"]}, "deviation above 0"),
        ({"names": ["a"], "bounds": [[0, 1]], "dists": ["normal"]}, "Did you mean 'norm'"),
    ],
)
def test_inputs__bad(inputs, cause):
    with pytest.raises(distnet.DistnetError, match=cause):
        as_inputs(inputs)


def test_points__tables_are_matched_by_name():
    inputs = as_inputs({"a": (0, 2), "b": (5, 6)})
    for table in (pd.DataFrame({"note": ["x"], "b": [5.5], "a": [2]}), {"b": 5.5, "a": 2}, pd.DataFrame([[2, 5.5]])):
        assert inputs.as_points(table).tolist() == [[2, 5.5]]


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([[0, 1], [2.1, 1]], "Point 1 is outside the domain: a = 2.1"),
        ([[np.nan, 1]], "a = nan"),
        ([[1, 1.5]], "b = 1.5 is no value"),
        ([1, 1, 1], "shape"),
        ([[1j, 1]], "complex"),
        (pd.DataFrame({"a": [1]}), "check: b"),
    ],
)
def test_points__bad(points, cause):
    with pytest.raises(distnet.DistnetError, match=cause):
        as_inputs({"a": (0, 2), "b": stats.poisson(2)}).as_points(points)


@pytest.mark.parametrize("dim", [1, 8, 1000])
def test_lean__is_undone_by_its_weights(dim):
    lean, numbers = Lean.of(dim), np.arange(400_000)
    points = lean.move((numbers[:, None] + 0.5) / len(numbers), numbers)
    weights = lean.weights(points)
    assert 1 / 64 <= weights.min() < 0.9
    for cut in (1e-4, 0.01, 0.3, 0.999):
        assert np.mean(weights * (points[:, 0] < cut)) == pytest.approx(cut, rel=0.02)
