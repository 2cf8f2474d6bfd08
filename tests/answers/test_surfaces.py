"""Tables whose rows lie where a polynomial of the inputs is zero, and so cannot tell some models apart."""

import itertools
import pickle

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet._data.dataset import Dataset
from distnet._data.parts import ListedPart
from distnet._data.surfaces import surfaces_of
from distnet._problem.inputs import Inputs
from distnet._problem.marginals import Bounds
from distnet._problem.outputs import Outputs
from pipelines import layouts
from tests.notes import CORRELATED_COLUMNS, FEW_LEVELS, REGION_WITHOUT_RUNS, REPEATED_COLUMN, RUNS_ON_A_SURFACE
from tests.support import POOR_FIT

pytestmark = pytest.mark.filterwarnings(CORRELATED_COLUMNS, POOR_FIT, REGION_WITHOUT_RUNS, RUNS_ON_A_SURFACE)
FRESH = stats.qmc.Sobol(4, rng=0).random(2048)
NOTE = "The runs lie on a surface"


def cover(surrogate, x, y):
    low, high = surrogate.interval(x)
    return np.mean((low <= y) & (y <= high))


def true_error(surrogate, x, y):
    return np.sqrt(np.mean((surrogate(x) - y) ** 2)) / y.std()


def surface_notes(surrogate):
    return [note for note in surrogate.notes if NOTE in note]


def columns_of_surfaces(points):
    dim = points.shape[1]
    inputs = Inputs([f"x{j}" for j in range(dim)], [Bounds(0, 1)] * dim)
    part = ListedPart(points, points[:, :1], np.arange(len(points)))
    dataset = Dataset(inputs, Outputs.of_width(1), (part,)).grouped(part)
    surfaces = surfaces_of(dataset, np.arange(len(points)))
    return sorted(surface.columns.tolist() for surface in surfaces)


def bowl(x):
    return 4 * np.sum((x[:, :3] - 0.5) ** 2, axis=1) + 2 * x[:, 0] + x[:, 3]


def product(x):
    return x[:, 0] + 2 * x[:, 0] * x[:, 2] + x[:, 1]


def blend(x):
    return x @ [1.0, 2.0, 3.0, 1.0]


@pytest.mark.parametrize(
    ("layout", "model", "names"),
    [(layouts.sphere, bowl, "x1, x2, x3"), (layouts.derived, product, "x1, x3, x4"), (layouts.shares, blend, "x1, x2")],
)
def test_exact_fit_on_a_surface__is_tight_on_it_and_holds_the_truth_off_it(layout, model, names):
    x, like_rows = np.split(layout(np.random.default_rng(0), 4, 160), 2)
    surrogate = distnet.fit(x, model(x), 4, seed=1)
    y = model(FRESH)

    [note] = surface_notes(surrogate)
    assert names in note
    assert max(0.2, true_error(surrogate, FRESH, y) / 2) < surrogate.error_over_std < 1.5
    assert cover(surrogate, FRESH, y) > 0.95
    assert surrogate.mean_interval[0] < y.mean() < surrogate.mean_interval[1]
    low, high = surrogate.interval(like_rows)
    assert np.quantile(high - low, 0.9) < 1e-3


def test_indices_on_a_sphere__hold_those_of_the_model():
    x = layouts.sphere(np.random.default_rng(1), 4, 80)
    low, high = distnet.fit(x, bowl(x), 4, seed=1).sobol().total_order_interval.T
    variances = np.array([4 / 45 + 1 / 3, 4 / 45, 4 / 45, 1 / 12])
    assert np.all((low <= variances / variances.sum()) & (variances / variances.sum() <= high))


def test_surface_of_a_curve_with_skewed_inputs__is_found_and_kept_when_saved(tmp_path):
    def model(x):
        return np.outer(x[:, 0] + x[:, 2], np.linspace(1, 2, 12))

    rng = np.random.default_rng(0)
    off = rng.lognormal(0, [0.3, 0.4, 0.5], (60, 3))
    x = np.column_stack([off[:, :2], off[:, 0] * off[:, 1]])
    surrogate = distnet.fit(x, {"y": model(x)}, [stats.lognorm(s) for s in (0.3, 0.4, 0.5)], seed=1)
    rival = model(np.column_stack([off[:, :2], off[:, 0] * off[:, 1]]))

    assert surface_notes(surrogate)
    assert cover(surrogate, off, model(off)) > 0.95
    assert cover(surrogate, off, rival) > 0.95
    assert np.ptp(surrogate.interval(x), axis=0).max() < 1e-3
    surrogate.save(tmp_path / "saved")
    for again in (distnet.load(tmp_path / "saved"), pickle.loads(pickle.dumps(surrogate))):
        np.testing.assert_allclose(again.interval(off), surrogate.interval(off), rtol=1e-6, atol=1e-7)
        assert repr(again) == repr(surrogate)


@pytest.mark.filterwarnings(REPEATED_COLUMN)
def test_two_shares__are_a_surface_and_not_merely_a_repeated_column():
    x = layouts.shares(np.random.default_rng(0), 2, 40)
    surrogate = distnet.fit(x, x[:, 0] + 2 * x[:, 1], 2, seed=1)
    y = FRESH[:, 0] + 2 * FRESH[:, 1]
    assert surface_notes(surrogate)
    assert surrogate.error_over_std > true_error(surrogate, FRESH[:, :2], y) / 3
    assert cover(surrogate, FRESH[:, :2], y) > 0.95


def test_rows_slightly_off_a_surface__settle_an_exact_model():
    rng = np.random.default_rng(0)
    x = layouts.shares(rng, 4, 80) * rng.uniform(0.99, 1, (80, 4))
    surrogate = distnet.fit(x, blend(x), 4, seed=1)
    assert true_error(surrogate, FRESH, blend(FRESH)) < 1e-9
    assert not surface_notes(surrogate)


@pytest.mark.filterwarnings(REPEATED_COLUMN)
def test_inputs_that_are_stated_to_follow_the_surface__leave_no_doubt():
    x = layouts.shares(np.random.default_rng(0), 2, 60)
    inputs = distnet.Correlated({"a": (0, 1), "b": (0, 1)}, {("a", "b"): -0.99999})
    assert not surface_notes(distnet.fit(x, x[:, 0] + 2 * x[:, 1], inputs, seed=1))


@pytest.mark.filterwarnings(FEW_LEVELS)
@pytest.mark.parametrize("levels", [2, 3])
def test_factorial_design__allows_for_the_degree_that_its_levels_hide(levels):
    def model(x):
        hidden = np.sin((levels - 1) * np.pi * x[:, :3]).sum(axis=1)
        return x @ [0.5, 1.0, 1.5, 1.0] + hidden * (1.0 if levels == 2 else 0.15)

    x = np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=4)))
    surrogate = distnet.fit(x, model(x), 4, seed=1)
    y = model(FRESH)

    assert cover(surrogate, FRESH, y) > 0.95
    assert surrogate.mean_interval[0] < y.mean() < surrogate.mean_interval[1]
    assert 0.1 < surrogate.error_over_std < true_error(surrogate, FRESH, y) < 6 * surrogate.error_over_std
    assert np.ptp(surrogate.interval(x), axis=0).max() < 1e-3


@pytest.mark.filterwarnings(FEW_LEVELS)
def test_input_that_is_alike_at_its_two_levels__may_bend_as_much_as_another_does():
    def dome(x):
        return np.sum(x * (1 - x), axis=1)

    def trough(x):
        return x[:, 1]

    x = layouts.two_levels(np.random.default_rng(0), 2, 40)
    fresh = FRESH[:, :2]
    curved, straight = (distnet.fit(x, model(x), 2, seed=1) for model in (dome, trough))

    assert cover(curved, fresh, dome(fresh)) > 0.95
    assert curved.error_over_std > true_error(curved, fresh, dome(fresh)) / 4
    assert straight.error_over_std < curved.error_over_std / 2


def test_search__finds_each_relation_among_many_columns_also_after_rounding():
    x = np.random.default_rng(0).random((90, 18))
    x[:, 5] = x[:, 2] * x[:, 11]
    x[:, [7, 8, 9, 10]] /= x[:, [7, 8, 9, 10]].sum(axis=1, keepdims=True)
    x[:, 16] = x[:, 14] ** 3
    assert columns_of_surfaces(x.round(3)) == [[2, 5, 11], [7, 8, 9, 10], [14, 16]]


def test_search__finds_the_interactions_that_one_input_at_a_time_hides():
    x = np.full((60, 3), 0.5)
    x[np.arange(60), np.arange(60) % 3] = np.random.default_rng(0).random(60)
    assert columns_of_surfaces(x) == [[0, 1], [0, 2], [1, 2]]


def test_search__finds_that_many_shares_add_up():
    assert columns_of_surfaces(np.random.default_rng(0).dirichlet(np.ones(100), 400)) == [list(range(100))]


def correlated(rng, dim, rows):
    return stats.norm.cdf(rng.normal(size=(rows, 1)) + 0.3 * rng.normal(size=(rows, dim)))


def skewed(rng, dim, rows):
    return 1e-4 ** rng.random((rows, dim))


@pytest.mark.parametrize("layout", [layouts.spread, *layouts.UNEVEN, *layouts.FURTHER, correlated, skewed])
def test_search__finds_no_surface_in_runs_that_fill_a_volume(layout):
    rng = np.random.default_rng(0)
    for dim, rows in itertools.product([2, 4, 8], [50, 200]):
        assert columns_of_surfaces(rng.permutation(layout(rng, dim, rows))) == []
