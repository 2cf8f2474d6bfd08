"""The check of existing runs refuses those that are not the model's, passes honest ones, and spends few runs."""

import numpy as np
import pytest

import distnet
from distnet import Adaptive, Curve
from distnet._runner.rounding import Rounding

pytestmark = pytest.mark.usefixtures("trivial_fitter")
X = np.random.default_rng(3).random((40, 2))
GRID = np.array([(a, b) for a in np.linspace(0, 1, 6) for b in np.linspace(0, 1, 6)])
TIMES = np.linspace(0, 3, 24)


class PassedError(Exception):
    """The check is over, and nothing need be fitted."""


@pytest.fixture
def check(monkeypatch):
    """Return a function that takes existing runs into a study, and gives the model runs that this cost."""

    def stop(*_):
        raise PassedError

    monkeypatch.setattr("distnet._runner.driver.Driver._run_design", stop)

    def runs_spent(model, existing, **options):
        points = []

        def counted(x):
            points.append(x)
            return model(x)

        with pytest.raises(PassedError):
            distnet.approximate(counted, 2, Adaptive(64), existing=existing, seed=1, **options)
        return len(points)

    return runs_spent


def warm(x):
    return 280 + x[:, 0] ** 2 + np.cos(2 * x[:, 1])


def far(x):
    return 1e9 + x[:, 0] + x[:, 1] ** 2


def steep(x):
    return np.exp(5 * x[:, 0]) * np.sin(25 * x[:, 1])


def overflow(x):
    return np.maximum(x[:, 0] + x[:, 1] - 1.5, 0)


def capped(x):
    return 5 - overflow(x)


def two_corners(x):
    return np.column_stack([warm(x), overflow(x), overflow(1 - x)])


def two_curves(x):
    return {"heat": 1e4 * x[:, :1] * TIMES, "leak": 1e-3 * overflow(x)[:, None] * np.exp(-TIMES)}


def many_columns(x):
    return (x[:, :1] + x[:, 1:] * np.arange(20)) * np.logspace(6, -3, 20)


def to_digits(values, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)


def noisy(kind, seed):
    rng = np.random.default_rng(seed)
    return {
        "normal": lambda x: warm(x) + 0.05 * rng.standard_normal(len(x)),
        "skewed": lambda x: (1 + x[:, 0]) * rng.lognormal(size=len(x)),
        "count": lambda x: rng.poisson(1 + 4 * x[:, 0]),
        "curve": lambda x: {"heat": x[:, :1] * TIMES + 0.05 * rng.standard_normal((len(x), len(TIMES)))},
    }[kind]


WRONG = {
    "offset, rounded": (warm, X.round(4), (warm(X) + 0.4).round(3)),
    "small offset, rounded": (warm, X.round(4), (warm(X) + 0.02).round(3)),
    "offset on a grid": (warm, GRID, warm(GRID) + 0.02),
    "offset of a huge value": (far, X, far(X) + 0.1),
    "offset of one run": (warm, X[:1].round(3), (warm(X[:1]) + 0.4).round(2)),
    "swapped inputs": (warm, X[:, ::-1].round(3), warm(X).round(3)),
    "mostly zero": (overflow, X, 1000 * overflow(X)),
    "mostly zero, too small": (overflow, X.round(4), (overflow(X) / 1000).round(7)),
    "mostly constant": (capped, X, 5 - 2 * overflow(X)),
    "second output": (two_corners, X, two_corners(X) * [1, 1.1, 1]),
    "third output": (two_corners, X, two_corners(X) * [1, 1, 1.1]),
    "small curve": (two_curves, X, two_curves(X) | {"leak": 2 * two_curves(X)["leak"]}),
    "small column": (many_columns, X, many_columns(X) * np.r_[np.ones(19), 2]),
}


@pytest.mark.parametrize("case", WRONG)
def test_runs_that_are_not_the_models__are_refused(case, check):
    model, x, y = WRONG[case]
    with pytest.raises(distnet.DistnetError, match="Check the units"):
        check(model, (x, y))


HONEST = {
    "decimals": (warm, X.round(4), warm(X).round(3), 1),
    "one decimal": (warm, X.round(2), warm(X).round(1), 1),
    "cut off": (warm, X, np.floor(warm(X) * 1000) / 1000, 1),
    "single precision": (steep, X.astype(np.float32), steep(X).astype(np.float32), 1),
    "a model that rounds": (lambda x: to_digits(steep(x), 4), X, steep(X), 1),
    "rounded levels": (warm, (GRID / 3).round(3), warm(GRID / 3), 1),
    "mostly zero": (overflow, X.round(3), overflow(X).round(3), 1),
    "curves": (two_curves, X, {name: to_digits(curve, 4) for name, curve in two_curves(X).items()}, 1),
    "outputs that are never both non-zero": (two_corners, X, two_corners(X), 2),
    "steep in a rounded input": (steep, X.round(2), steep(X), 4),
}


@pytest.mark.parametrize("case", HONEST)
def test_honest_runs__pass_at_little_cost(case, check):
    model, x, y, most_runs = HONEST[case]
    assert 1 <= check(model, (x, y)) <= most_runs


@pytest.mark.parametrize(("kind", "offset"), [("normal", 0.5), ("skewed", 30), ("count", 30), ("curve", 0.5)])
def test_noisy_model__passes_its_own_runs_and_refuses_others(kind, offset, check):
    models = [noisy(kind, seed) for seed in range(4)]
    assert np.mean([check(model, (X, model(X))) for model in models]) <= 5
    honest = models[0](X)
    shifted = {"heat": honest["heat"] + offset} if kind == "curve" else honest + offset
    with pytest.raises(distnet.DistnetError, match="Check the units"):
        check(models[0], (X, shifted))


def test_curve_on_its_own_axis__may_have_other_steps_but_no_offset(check):
    def model(point, steps=200, offset=0):
        times = np.linspace(0, 1 + point[0], steps)
        return Curve(times, 280 + offset + point[1] * np.sin(times))

    assert check(model, (X, [model(point, steps=90) for point in X]), vectorized=False) == 1
    with pytest.raises(distnet.DistnetError, match="Check the units"):
        check(model, (X, [model(point, offset=0.3) for point in X]), vectorized=False)


def test_rows_added_to_a_checked_table__are_checked(check, store):
    assert check(warm, (X[:36], warm(X[:36])), store=store) == 1
    with pytest.raises(distnet.DistnetError, match="Check the units"):
        check(warm, (X, warm(X) - 273 * (np.arange(40) >= 36)), store=store)


def test_runs_that_came_without_a_model__get_the_same_check(check, store):
    distnet.points(2, Adaptive(64), existing=(X, 1000 * overflow(X)), store=store, seed=1)
    with pytest.raises(distnet.DistnetError, match="Check the units"):
        distnet.approximate(overflow, 2, Adaptive(64), store=store)


def test_rounding__is_told_from_decimals_digits_and_precision():
    values = np.array([0.0123456789, 3.14159265, 271.828183]) * (1 + 1e-9 / 7)
    table = np.column_stack([values.round(2), to_digits(values, 3), values.astype(np.float32), values.round(1) / 1000])
    np.testing.assert_allclose(Rounding.of(table).steps(table[2]), [0.01, 1, 271.83 * 2.0**-23, 1e-4], rtol=1e-4)
