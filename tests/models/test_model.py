import numpy as np
import pandas as pd
import pytest

import distnet
from tests.support import POOR_FIT, Counted, assert_identical

pytestmark = pytest.mark.filterwarnings(POOR_FIT)
METHOD = distnet.Median(5, replicates=5, validation=40)


def step(x):
    return (x[:, 0] > 0.5) * 1.0


def vandal(x):
    values = step(x)
    x[:] = np.nan
    return values


@pytest.mark.parametrize(
    ("model", "vectorized"),
    [
        (lambda x: step(x).tolist(), True),
        (lambda x: step(x).astype(int), True),
        (lambda x: step(x) > 0, True),
        (lambda x: step(x).astype(np.float32), True),
        (lambda x: step(x)[:, None], True),
        (lambda x: pd.Series(step(x)), True),
        (lambda x: np.squeeze(step(x)), True),
        (vandal, True),
        (lambda point: bool(point[0] > 0.5), False),
        (lambda point: [step(point[None])[0]], False),
    ],
)
def test_model__any_form_of_one_output(model, vectorized):
    surrogate = distnet.approximate(model, 2, METHOD, seed=1, vectorized=vectorized)
    assert_identical(surrogate, distnet.approximate(step, 2, METHOD, seed=1))
    assert surrogate([[0.1, 0.1], [0.9, 0.1]]).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (lambda x: {"lift": x[:, 1], "drag": step(x)}, {}),
        (lambda x: pd.DataFrame({"lift": x[:, 1], "drag": step(x)}), {}),
        (lambda x: np.column_stack([x[:, 1], step(x)]), {"outputs": ["lift", "drag"]}),
        (lambda p: {"lift": p[1], "drag": p[0] > 0.5}, {"vectorized": False}),
        (lambda p: (p[1], p[0] > 0.5), {"vectorized": False, "outputs": ["lift", "drag"]}),
    ],
)
def test_model__several_outputs_share_evaluations(model, options, tmp_path):
    model = Counted(model, tmp_path / "calls")
    surrogate = distnet.approximate(model, 2, METHOD, seed=1, **options)
    assert model.points == surrogate.evaluations == 200
    assert surrogate([[0.1, 0.1]] * 3).shape == (3, 2)
    np.testing.assert_array_equal(surrogate["drag"].indices, distnet.approximate(step, 2, METHOD, seed=1).indices)
    assert surrogate.mean.tolist() == [surrogate[0].mean, 0.5]
    with pytest.raises(KeyError, match="Did you mean 'drag'"):
        surrogate["drg"]
    with pytest.raises(distnet.DistnetError, match="choose one"):
        _ = surrogate.coefficients


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda x: x[0], r"shape \(2,\).*vectorized=False"),
        (lambda x: x.sum(), "shape"),
        (lambda x: [x[:, 0], x[:, 1]], "shape"),
        (lambda x: x.T[:, :, None], "shape"),
        (lambda x: x[:, 0] + 1j, "complex"),
        (lambda x: None, "None"),
        (lambda x: ["a"] * len(x), "real numbers"),
        (lambda x: {"a" if x[0, 0] < 0.5 else "b": x[:, 0]}, "same outputs"),
        (lambda x: np.full(len(x), np.nan), "NaN"),
        (lambda x: np.full(len(x), -np.inf), "infinity"),
        (lambda x: 1 / 0, "ZeroDivisionError: division by zero"),
    ],
)
def test_model__bad(model, cause):
    with pytest.raises(distnet.ModelError, match=cause):
        distnet.approximate(model, 2, METHOD, seed=1)


def test_model__that_always_fails_is_given_up_early(tmp_path):
    model = Counted(lambda x: 1 / 0, tmp_path / "calls")
    with pytest.raises(distnet.ModelError, match="not tried further") as caught:
        distnet.approximate(model, 2, distnet.Median(12), seed=1)
    assert model.calls < 100
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def raising(x):
    if np.any(np.atleast_2d(x)[:, 0] > 19):
        raise OSError("the solver diverged")
    return x[..., 0]


@pytest.mark.parametrize(
    ("broken", "vectorized"),
    [(lambda x: np.where(x[:, 0] > 19, np.nan, x[:, 0]), True), (raising, True), (raising, False)],
)
def test_failed_points__are_listed_and_alone_retried(broken, vectorized, store, tmp_path):
    def run(model, **options):
        return distnet.approximate(model, {"speed": (10, 20)}, METHOD, seed=1, vectorized=vectorized, **options)

    mended = Counted(lambda x: x[..., 0], tmp_path / "calls")
    expected = run(mended)
    bad = np.sort([speed for speed in mended.take() if speed > 19])
    with pytest.raises(distnet.ModelError, match=rf"(?s)failed at {len(bad)} of 200 points.*speed=19\.") as caught:
        run(broken, store=store)
    np.testing.assert_array_equal(np.sort(caught.value.points[:, 0]), bad)
    assert_identical(run(mended, store=store, check_model=False), expected)
    np.testing.assert_array_equal(np.sort(mended.take()), bad)


def test_resumed_store__notices_a_change_in_an_output_that_is_mostly_zero(store):
    def model(x, unit=1):
        return np.column_stack([x[:, 0], unit * (np.abs(x[:, 0] - 0.8) < 0.04) * x[:, 1]])

    method = distnet.Median(5, replicates=3)
    distnet.approximate(model, 2, method, store=store, seed=1)
    distnet.approximate(model, 2, method, store=store)
    with pytest.raises(distnet.StoreError, match="has changed"):
        distnet.approximate(lambda x: model(x, 1000), 2, method, store=store)
