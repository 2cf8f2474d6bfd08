import math

import numpy as np
import pytest
from scipy import stats

from distnet._data.tasks import Workspace
from distnet._fitters.sparse import admission, probes
from distnet._fitters.sparse.learning_curve import LearningCurve
from distnet._fitters.sparse.polynomial import PolynomialSpace
from distnet._fitters.sparse.race import race
from distnet._fitters.sparse.revision import revise
from distnet._fitters.sparse.search import Search
from distnet._fitters.sparse.solver import solve
from distnet._fitters.sparse.space import Draft, Measured
from distnet._fitters.sparse.training import Training
from distnet._kernels.terms import compress, constant_term
from distnet._problem.given import as_inputs
from tests.support import listed_dataset


def training_on(inputs, points, values):
    return Training(listed_dataset(inputs, points, values), Workspace())


@pytest.mark.parametrize("preconditioned", [False, True])
def test_solver__equals_the_ridge_formula(preconditioned):
    random = np.random.default_rng(0)
    matrix, values, penalties = random.normal(size=(60, 9)), random.normal(size=60), random.random(9)
    gram, moments = matrix.T @ matrix / 60, matrix.T @ values / 60
    start = Measured(Draft(None, np.zeros(9), penalties), 60, np.mean(values**2), moments, 0.0)
    precondition = (lambda slope: slope / np.diag(gram)) if preconditioned else None
    found = solve(start, gram.dot, precondition, 1e-24, 50)
    np.testing.assert_allclose(found, np.linalg.solve(gram + np.diag(penalties), moments), atol=1e-10)


def test_curve__isolates_the_new_points_and_notices_a_wild_series():
    curve = LearningCurve()
    curve.fitted.append(0.1)
    assert not curve.went_wild
    before, after = Measured(None, 100, 0.1**2, None, 0.0), Measured(None, 200, (0.1**2 + 3**2) / 2, None, 0.0)
    curve.held_out.append(after.error_since(before))
    assert curve.held_out == [pytest.approx(3)]
    assert curve.went_wild
    assert curve.projected_error(levels=3, best_rate=1) == pytest.approx(0.1 / 4)
    curve.fitted.append(0.05)
    assert curve.projected_error(levels=2, best_rate=1) == pytest.approx(3 * 0.05 / 0.1)


def test_revision__admits_a_needed_term_and_drops_a_useless_one():
    points = np.random.default_rng(1).random((300, 3))
    space = PolynomialSpace(training_on(as_inputs(3), points, points[:, 1]))
    space.use_level(1)
    for terms in (constant_term(), compress(np.array([[0, 0, 0], [7, 0, 5]]))):
        draft = Draft(terms, np.zeros(terms.size), np.zeros(terms.size))
        fit = Measured(draft, 300, *space.measure(terms, draft.coefficients), 0.0)
        revised = revise(space, fit, widely=True).terms.dense(3).tolist()
        assert [0, 1, 0] in revised
        assert [7, 0, 5] not in revised


def test_sparse_fitter__takes_plain_points_and_values():
    inputs, random = as_inputs([(2, 5), stats.norm(1, 2), (0, 1)]), np.random.default_rng(2)
    points = inputs.to_physical(random.random((600, 3)))
    values = points[:, 0] * points[:, 1] ** 2 - points[:, 2]
    series = race(training_on(inputs, points[:500], values[:500]), "auto")[0].series
    np.testing.assert_allclose(series.values(inputs, points[500:]), values[500:], atol=1e-9)
    assert series.mean == pytest.approx(3.5 * 5 - 0.5)


@pytest.mark.parametrize(("first_hidden", "levels_searched"), [(500, 1), (0, 2)])
def test_search_of_a_fold__takes_over_only_levels_without_its_runs(first_hidden, levels_searched, monkeypatch):
    points = np.random.default_rng(3).random((600, 2))
    dataset = listed_dataset(as_inputs(2), points, 50 + np.exp(3 * points[:, 0] * points[:, 1]))
    trail = race(Training(dataset, Workspace(), thorough=False), "polynomial")[0].trail
    hidden = first_hidden + np.arange(100)
    training = Training(dataset.without(hidden, hidden), Workspace())
    afresh = race(training, "polynomial")[0]

    advances = []
    advance = Search.advance
    monkeypatch.setattr(Search, "advance", lambda search: advances.append(advance(search)))
    retraced = race(training, "polynomial", trail=trail)[0]
    assert len(advances) == levels_searched
    np.testing.assert_allclose(retraced.history, afresh.history, rtol=1e-3)


def test_search__refines_no_level_far_below_the_error_that_is_enough():
    points = np.random.default_rng(4).random((600, 2))
    training = training_on(as_inputs(2), points, np.exp(3 * points[:, 0] * points[:, 1]))
    assert race(training, "polynomial")[0].own_error < 1e-7
    assert 1e-6 < race(training, "polynomial", 1e-2)[0].own_error < 1e-2


@pytest.mark.parametrize(
    ("size", "kinds", "count"), [(1, 1, 1), (50, 1, 4), (900, 7, 24), (900, 10**6, 24), (5, 3, 24)]
)
def test_classes__follow_the_stable_ranking(size, kinds, count):
    plausible = np.random.default_rng(size).integers(0, kinds, size) / 3
    ranks = np.argsort(np.argsort(-plausible, kind="stable"))
    np.testing.assert_array_equal(admission._classes(plausible, count), (np.sqrt(ranks / size) * count).astype(int))


@pytest.mark.parametrize("good_rows", [0, 1, 7])
def test_probes__stay_few_on_a_level_with_hardly_any_rows(good_rows, monkeypatch):
    listed_combinations = probes._combinations

    def few_combinations(count, order):
        assert math.comb(count, order) <= 1000
        return listed_combinations(count, order)

    monkeypatch.setattr(probes, "_combinations", few_combinations)
    points = np.random.default_rng(0).random((200, 300))
    values = 2 * points[:, 7]
    values[good_rows:100] = np.nan
    series = race(training_on(as_inputs(300), points, values), "polynomial")[0].series
    np.testing.assert_allclose(series.values(as_inputs(300), points), 2 * points[:, 7], atol=1e-12)
