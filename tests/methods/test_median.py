import dask
import numpy as np
import pytest
import zarr

import distnet
from distnet import ExplicitSet, Median, SmoothnessSet, UniversalSet, WeightedSet
from distnet._median import full_table, scoring, screening
from pipelines.models import f1, f2, jump
from tests.sets.test_index_sets import brute_force
from tests.support import POOR_FIT, Counted, assert_identical, net_points, true_error, walsh

pytestmark = pytest.mark.filterwarnings(POOR_FIT)


def naive_estimates(store, model, indices):
    nets = zarr.open_array(store / "nets")[:]
    points = [net_points(net, 2 ** (len(net) - 1)) for net in nets]
    return np.array([walsh(indices, each) @ model(each.copy()) / len(each) for each in points])


def whole(x):
    """Sums of these values are exact, so that ties are the same however they are summed."""
    return np.round(f2(x) * 2**20)


def spike(x):
    return 1.0 * (x[:, 0] < 1 / 32)


@pytest.mark.parametrize(
    ("model", "dim", "method"),
    [
        (whole, 3, Median(5)),
        (whole, 1, Median(7, replicates=3)),
        (whole, 5, Median(6, UniversalSet(1), terms=11, replicates=1)),
        (whole, 4, Median(2, terms=7)),
        (whole, 2, Median(1)),
        (whole, 2, Median(7, SmoothnessSet(1, 0.4), terms=10**6)),
        (whole, 2, Median(6, precision=7, terms=300)),
        (whole, 2, Median(12, WeightedSet(0, 1, [1, 0.1], delta=0.5), replicates=5, terms=20)),
        (whole, 2, Median(5, ExplicitSet([[0, 0], [1, 0], [3, 9], [2**40, 1]]), terms=3)),
        (spike, 4, Median(5)),
        (lambda x: np.round(jump(x) * 64), 3, Median(6, replicates=5)),
        (lambda x: np.full(len(x), 2.5), 4, Median(5)),
        (lambda x: np.zeros(len(x)), 4, Median(5)),
    ],
)
def test_median__equals_the_naive_algorithm(model, dim, method, store):
    surrogate = distnet.approximate(model, dim, method, seed=3, store=store)
    if isinstance(method.candidates, ExplicitSet):
        candidates = method.candidates._terms.dense(dim)
    else:
        candidates = np.array(
            [k for k in brute_force(method.candidates, dim, method.m)[0] if max(k) < 2**method.precision]
        )
    estimates = naive_estimates(store, model, candidates)
    best = np.argsort(-np.median(np.abs(estimates), axis=0), kind="stable")[: method.terms or 2**method.m]
    np.testing.assert_array_equal(surrogate.indices, candidates[best])
    np.testing.assert_array_equal(surrogate.coefficients, np.median(estimates, axis=0)[best])


@pytest.mark.system
def test_median__one_seed_gives_one_result_however_the_work_is_cut(client, monkeypatch):
    def run(**options):
        return distnet.approximate(f1, 5, Median(9, UniversalSet(0.5)), seed=11, **options)

    expected = run()
    assert_identical(run(client=client), expected)
    for settings in ({"scheduler": "synchronous"}, {"num_workers": 5}):
        with dask.config.set(settings):
            assert_identical(run(), expected)
    monkeypatch.setattr(screening, "CANDIDATES_EACH", 4000)
    monkeypatch.setattr(scoring, "SCORED_EACH", 40)
    assert_identical(run(), expected)
    monkeypatch.setattr(screening, "_MARGIN", 0.01)  # the first levels are too high
    assert_identical(run(), expected)
    assert distnet.approximate(f1, 5, Median(9, UniversalSet(0.5)), seed=12).mean != expected.mean


def test_median__recovers_a_sparse_walsh_polynomial():
    indices, coefficients = (
        np.array([[0, 0, 0], [1, 0, 0], [0, 5, 2], [3, 1, 1], [0, 0, 129]]),
        np.array([9, -4, 3, 2, 0.5]),
    )
    surrogate = distnet.approximate(lambda x: coefficients @ walsh(indices, x), 3, Median(8), seed=0)
    np.testing.assert_array_equal(surrogate.indices[:5], indices)
    np.testing.assert_array_equal(surrogate.coefficients, np.append(coefficients, np.zeros(251)))
    assert (surrogate.error, surrogate.mean, surrogate.variance) == (0, 9, 29.25)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "dim", "tau", "errors"),
    [
        (f1, 4, 0, [0.0062, 0.0019, 0.00058]),
        (f1, 16, 1, [0.0048, 0.0016, 0.00056]),
        (f2, 4, 0, [0.014, 0.0031, 0.00062]),
        (f2, 16, 1, [0.012, 0.0033, 0.00089]),
    ],
)
def test_median__error_is_within_a_quarter_of_the_reference(model, dim, tau, errors):
    for m, expected in zip((8, 10, 12), errors, strict=True):
        surrogate = distnet.approximate(model, dim, Median(m, UniversalSet(tau)), seed=7)
        assert true_error(surrogate, model, dim) == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("candidates", [UniversalSet(), ExplicitSet(np.indices((30, 30)).reshape(2, -1).T)], ids=str)
def test_keep_coefficients__same_surrogate_and_a_readable_table(candidates, store, monkeypatch):
    monkeypatch.setattr(full_table, "COLUMNS_EACH", 100)
    kept = distnet.approximate(f2, 2, Median(6, candidates, replicates=5, keep_coefficients=True), seed=1, store=store)
    assert_identical(kept, distnet.approximate(f2, 2, Median(6, candidates, replicates=5), seed=1))
    table = distnet.coefficient_table(store)
    assert len(np.unique(table.indices(), axis=0)) == table.candidates == candidates.size(2, 6)
    np.testing.assert_allclose(table.estimates(90, 210), naive_estimates(store, f2, table.indices(90, 210)), atol=1e-14)


def test_estimates__of_any_index_and_output(store):
    distnet.approximate(lambda x: np.column_stack([f1(x), f2(x)]), 2, Median(5), seed=1, store=store)
    indices = [[0, 0], [77, 123456]]
    expected = np.stack([naive_estimates(store, model, indices) for model in (f1, f2)], axis=-1)
    np.testing.assert_allclose(distnet.estimates(store, indices), expected, atol=1e-14)
    with pytest.raises(distnet.DistnetError, match="keep_coefficients=True"):
        distnet.coefficient_table(store)


def test_median__other_candidates_or_terms_need_no_evaluations(store, tmp_path):
    model = Counted(f2, tmp_path / "calls")
    distnet.approximate(model, 4, Median(8), seed=1, store=store)
    model.take()
    for method in (Median(8, terms=50), Median(8, SmoothnessSet(1, 1))):
        again = distnet.approximate(model, 4, method, store=store, check_model=False)
        assert_identical(again, distnet.approximate(f2, 4, method, seed=1))
        assert_identical(distnet.load(store), again)
    with pytest.warns(distnet.DistnetWarning, match="store has 25"):
        distnet.approximate(model, 4, Median(8, failure_probability=1e-9), store=store, check_model=False)
    assert model.calls == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"m": 8, "replicates": 4}, "must be odd"),
        ({"m": 0}, "m must be"),
        ({"m": 8.5}, "m must be"),
        ({"m": 99}, "m must be"),
        ({"m": 8, "precision": 7}, "precision"),
        ({"m": 8, "delta": 0.1}, "delta"),
        ({"m": 8, "terms": 0}, "terms"),
        ({"m": 8, "candidates": "universal"}, "index set"),
        ({"m": 4, "candidates": WeightedSet(1, 1, [1])}, "empty"),
        ({"m": 4, "candidates": ExplicitSet([[2**30]]), "precision": 20}, "precision"),
    ],
)
def test_median__bad_arguments(arguments, cause):
    with pytest.raises(distnet.DistnetError, match=cause):
        distnet.plan(1, Median(**arguments))
