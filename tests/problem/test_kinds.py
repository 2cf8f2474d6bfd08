"""Choices, fixed inputs, SALib's problems, and other libraries' distributions."""

import pickle

import chaospy
import numpy as np
import openturns as ot
import pandas as pd
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Choice
from tests.support import assert_identical

QUICK, PRICES = Adaptive(128, effort="quick"), {"tin": 4.0, "lead": 1.0, "zinc": 7.0}
SAMPLE = np.random.default_rng(0).gamma(2, size=60)


def total(inputs, **options):
    return distnet.approximate(lambda x: x.sum(axis=1), inputs, QUICK, seed=1, **options)


@pytest.mark.parametrize(
    ("inputs", "mean", "variance"),
    [
        ([Choice([1, 2, 6])], 3, 14 / 3),
        ([Choice([0, 10], [3, 1])], 2.5, 18.75),
        ([Choice(SAMPLE)], SAMPLE.mean(), SAMPLE.var()),
        ([stats.gaussian_kde(SAMPLE, 0.5)], SAMPLE.mean(), SAMPLE.var() + SAMPLE.var(ddof=1) / 4),
        ({"k": (0, 6), "g": 9.5, "h": (2, 2)}, 14.5, 3),
        ({"names": ["on"], "bounds": [[False, True]]}, 0.5, 0.25),
        (pd.DataFrame({"Upper": [6, 3], "lower": [0, 0]}, index=["k", "m"]), 4.5, 3.75),
        (pd.DataFrame({"k": [6, 0], "m": [3, 0]}, index=["max", "min"]), 4.5, 3.75),
        (pd.DataFrame({"std": [2], "name": ["k"], "mean": [7]}), 7, 4),
        ([chaospy.DiscreteUniform(2, 6)], 4, 2),
        ([chaospy.Binomial(8, 0.25)], 2, 1.5),
        (chaospy.J(chaospy.Normal(3, 2), chaospy.Uniform(0, 6)), 6, 7),
        ([ot.Poisson(3.0)], 3, 3),
        (ot.JointDistribution([ot.Uniform(0, 6), ot.Normal(3, 2)]), 6, 7),
    ],
)
def test_inputs__have_their_moments_and_are_stored(inputs, mean, variance, store):
    surrogate = total(inputs, store=store)
    assert (surrogate.mean, surrogate.variance) == pytest.approx((mean, variance), rel=1e-3)
    assert_identical(distnet.load(store), surrogate)
    assert_identical(total(inputs, store=store), surrogate)


@pytest.mark.parametrize("law", [chaospy.Beta(2, 3, 1, 6), ot.Beta(2, 3, 1, 6)], ids=["chaospy", "openturns"])
def test_other_libraries__keep_their_bounds(law):
    surrogate = pickle.loads(pickle.dumps(total([law])))
    assert (surrogate.mean, surrogate.variance) == pytest.approx((3, 1), rel=1e-6)
    assert surrogate.bounds.tolist() == [[1, 6]]
    with pytest.raises(distnet.DistnetError, match="outside the domain"):
        surrogate([[7]])


SHARE = chaospy.Uniform(0, 1)


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ({"k": SHARE, "m": 2 * SHARE}, "dependent.*distnet.Correlated"),
        (chaospy.MvStudentT(3, [0, 0], [[1, 0.5], [0.5, 1]]), "dependent.*distnet.Correlated"),
        (ot.JointDistribution([ot.Normal()] * 2, ot.ClaytonCopula(2.0)), "dependent.*distnet.Correlated"),
        ([stats.gaussian_kde(SAMPLE.reshape(2, -1))], "dependent"),
        ({"k": [1, 2, 5]}, r"Choice\(\[1, 2, 5\]\).*\(1, 5\).*triang\(0.25, 1, 4\)"),
        ({"names": ["k"], "bounds": [[2, 3]], "distributions": ["norm"]}, "Did you mean 'dists'"),
        ({"names": ["k"], "bound": [[2, 3]]}, "Did you mean 'bounds'"),
        ({"names": ["k", "m"], "bounds": [[2, 3]] * 2, "group": ["a", "b"]}, "Did you mean 'groups'"),
        ({"k": 1.0}, "Every input is fixed"),
    ],
)
def test_inputs__refused(inputs, cause):
    with pytest.raises(distnet.DistnetError, match=cause):
        total(inputs)


@pytest.mark.parametrize(
    "arguments", [([],), ("tin",), ([1, "tin"],), ([1, np.nan],), ([1, 2], [1]), ([1, 2], [1, -1]), (["a", " "],)]
)
def test_choice__bad(arguments):
    with pytest.raises(distnet.DistnetError, match="Choice"):
        Choice(*arguments)


def test_salib_problem__keeps_outputs_and_groups(store):
    problem = {"names": list("abcd"), "bounds": [[0, 1]] * 4, "groups": list("ppqp"), "outputs": ["cost"]}
    distnet.approximate(lambda x: x[:, 0] * x[:, 1] + x[:, 2] * x[:, 3], problem, QUICK, seed=1, store=store)
    surrogate = distnet.load(store)
    indices = surrogate.sobol()
    assert (surrogate.output_names, indices.names) == (("cost",), ("p", "q"))
    assert indices.first_order == pytest.approx(np.array([10, 3]) / 14)
    assert indices.total_order == pytest.approx(np.array([11, 4]) / 14)
    assert surrogate.sobol({}).names == tuple("abcd")
    assert surrogate.sobol({"pair": ["d", "c"]}).first_order == pytest.approx(np.array([3, 3, 7]) / 14)
    with pytest.raises(distnet.DistnetError, match="Put it in one"):
        surrogate.sobol({"p": ["a"], "q": ["a"]})


def cost(metal, mass):
    return PRICES[metal] * mass


@pytest.mark.parametrize("method", [Adaptive(48), QUICK], ids=["full", "quick"])
def test_words__reach_the_model_and_come_back(method, store):
    inputs = {"metal": list(PRICES), "mass": (0, 6)}
    surrogate = distnet.approximate(cost, inputs, method, seed=1, vectorized=False, store=store)
    assert (surrogate.mean, surrogate.variance) == pytest.approx((12, 120))
    assert surrogate.sobol().first_order == pytest.approx([54 / 120, 48 / 120])
    assert distnet.load(store)([["zinc", 2], ["Lead", 3]]) == pytest.approx([14, 3])
    assert surrogate(pd.DataFrame({"mass": [2], "metal": ["tin"]})) == pytest.approx([8])
    assert dict(zip(*surrogate.main_effect("metal"), strict=True)) == pytest.approx({"tin": 0, "lead": -9, "zinc": 9})
    with pytest.raises(distnet.DistnetError, match="Did you mean 'zinc'"):
        surrogate([["zink", 2]])
    reordered = {**inputs, "metal": Choice(list(PRICES)[::-1])}
    assert_identical(distnet.approximate(lambda x: cost(*x), reordered, method, seed=1, vectorized=False), surrogate)


def test_words__many_are_each_fitted():
    effects = dict(zip(map("w{}".format, range(40)), np.random.default_rng(0).normal(size=40), strict=True))
    inputs = {"word": list(effects), "k": (0, 1)}
    surrogate = distnet.approximate(lambda word, k: effects[word] + k, inputs, Adaptive(160), seed=1, vectorized=False)
    assert surrogate([[word, 0.0] for word in effects]) == pytest.approx(list(effects.values()), abs=1e-3)


def test_words__in_a_table_of_runs_and_in_plots(tmp_path):
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"metal": np.tile(list(PRICES), 12), "mass": rng.uniform(0, 6, 36)})
    with pytest.warns(distnet.DistnetWarning, match="metal.*Choice"):
        surrogate = distnet.fit(runs, runs["metal"].map(PRICES) * runs["mass"])
    assert surrogate(["zinc", 2]) == pytest.approx(14)
    axes = distnet.plots.main_effects(surrogate, inputs=["metal"])
    assert [label.get_text() for label in axes.get_xticklabels()] == sorted(PRICES)
