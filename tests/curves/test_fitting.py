"""Curves and fields from a model: their figures against closed forms, masks, and refusals."""

import numpy as np
import pytest
import xarray as xr

import distnet
from distnet import Adaptive, DistnetError, DistnetWarning, Median, ModelError
from distnet._data.folds import ValidationPredictions
from distnet._fitters.pca.directions import PrincipalComponents
from distnet._fitters.pca.truncation import truncate
from tests.support import POOR_FIT, Counted, assert_identical

TIME = np.linspace(0, 1, 40)
A, B = np.meshgrid(np.linspace(0, 2, 5), np.linspace(-1, 3, 7), indexing="ij")
SQUARE = {"p": (-1, 1), "q": (-1, 1), "idle": (-1, 1)}
POINTS = np.random.default_rng(5).uniform(-1, 1, (2000, 3))


def field(x):
    p, q = x[:, 0, None, None], x[:, 1, None, None]
    return 3 + A * p + B * q + A * B * p * q


def decay(x):
    return np.exp(-(2 + x[:, :1]) * TIME) * np.cos((6 + 2 * x[:, 1:2]) * TIME)


def bend(x):
    """Three components."""
    return 1 + np.exp(x[:, :1]) * TIME + x[:, 1:2] * TIME**2 + x[:, :1] * x[:, 1:2] * np.sin(9 * TIME)


def run(model, budget=32, **options):
    return distnet.approximate(model, SQUARE, Adaptive(budget, effort="quick"), seed=1, **options)


def test_field__has_its_closed_form_in_every_cell():
    surrogate = distnet.approximate(field, SQUARE, Adaptive(64), seed=1)
    parts = np.stack([A**2 / 3, B**2 / 3, 0 * A], axis=-1)
    joint, indices = (A * B) ** 2 / 9, surrogate.sobol()
    variance = parts.sum(axis=-1) + joint
    np.testing.assert_allclose(surrogate(POINTS), field(POINTS), atol=1e-9)
    np.testing.assert_allclose(surrogate.mean, 3 + 0 * A, atol=1e-9)
    np.testing.assert_allclose(surrogate.variance, variance, atol=1e-9)
    np.testing.assert_allclose(indices.first_order, parts / np.maximum(variance, 1e-20)[..., None], atol=1e-7)
    np.testing.assert_allclose(indices.aggregate.first_order, parts.sum(axis=(0, 1)) / variance.sum(), atol=1e-9)
    np.testing.assert_allclose(indices.aggregate.total_order[0], (parts[..., 0] + joint).sum() / variance.sum())
    np.testing.assert_allclose(surrogate[3, 5].sobol().total_order, indices.total_order[3, 5], atol=1e-9)
    np.testing.assert_allclose(surrogate.gradient([[0.5, 0.25, 0]])[0, ..., 0], A + A * B / 4, atol=1e-8)
    assert variance[0, 0] > 0 and surrogate.error_over_std.max() < 1e-7


def test_cell_that_never_varies__has_no_error_and_no_indices():
    surrogate = run(bend, 64)
    assert (surrogate.mean[0], surrogate.variance[0], surrogate.error_over_std[0]) == (1, 0, 0)
    assert not surrogate.sobol().total_order[0].any()


@pytest.mark.statistical
@pytest.mark.parametrize("method", [Adaptive(48), Adaptive(4096, effort="quick"), Median(8)])
def test_error_figure__is_near_the_truth(method):
    surrogate = distnet.approximate(decay, SQUARE, method, seed=2, coords={"t": TIME})
    truth = np.sqrt(np.mean((surrogate(POINTS) - decay(POINTS)) ** 2) / decay(POINTS).var(axis=0).mean())
    assert truth < 0.1 and max(truth, 1e-6) / 2.5 < max(surrogate.aggregate_error, 1e-6) < max(truth, 1e-6) * 2.5


def test_what_is_cut_off__counts_in_the_error():
    def noisy(x):
        noise = [np.random.default_rng(own.view(np.uint64)).normal(size=300) for own in x]
        return x[:, :1] * np.ones(300) + 0.2 * np.array(noise)

    surrogate = run(noisy, 64, coords={"k": range(300)})
    assert surrogate.aggregate_error == pytest.approx(0.2 / np.sqrt(1 / 3 + 0.04), rel=0.15)


def test_units__do_not_matter():
    def model(x, unit=1.0):
        return {"peak": x[:, 0] ** 2, "small": unit * decay(x), "large": field(x)}

    plain, scaled = run(model, 48), run(lambda x: model(x, 2.0**-60), 48)
    np.testing.assert_allclose(scaled(POINTS)["small"] * 2.0**60, plain(POINTS)["small"], atol=1e-9)
    assert scaled.aggregate_error == pytest.approx(plain.aggregate_error)
    assert scaled["peak"].mean == pytest.approx(1 / 3) and scaled.mean["large"].shape == A.shape


def test_plain_array__keeps_its_names_whatever_its_columns_units():
    scales = 10.0 ** np.linspace(-12, 12, 40)
    surrogate = run(lambda x: decay(x) * scales, 256)
    assert surrogate.output_names == tuple(f"y{n}" for n in range(1, 41))
    assert list(surrogate.sobol())[:2] == ["y1", "y2"] and len(surrogate["y7"].coefficients) > 1
    np.testing.assert_allclose(surrogate(POINTS) / scales, decay(POINTS), atol=0.02)
    np.testing.assert_allclose(surrogate["y7"](POINTS), surrogate(POINTS)[:, 6])
    assert surrogate.error_interval.shape == (40, 2)
    assert len(str(surrogate).splitlines()) + len(str(surrogate.sobol()).splitlines()) < 20


@pytest.mark.statistical
def test_unrelated_columns__are_fitted_alone():
    surrogate = distnet.approximate(lambda x: x**2, 20, Adaptive(64, effort="quick"), seed=1)
    np.testing.assert_allclose(surrogate.sobol()["y4"].first_order, np.arange(20) == 3, atol=1e-9)


def test_xarray__keeps_its_labels_through_saving_and_resuming(store, tmp_path):
    days = np.arange("2024-01-01", "2024-01-06", dtype="datetime64[D]").astype("datetime64[ns]")

    def model(x):
        level = xr.DataArray(field(x[None])[0], {"day": days, "site": list("abcdefg")})
        return xr.Dataset({"level": level.T if x[0] > 0 else level, "top": x[0]})

    counted = Counted(model, tmp_path / "log")
    run(counted, 32, store=store, vectorized=False)
    surrogate = run(counted, 64, store=store, vectorized=False, check_model=False)
    assert counted.calls == 64
    surrogate.save(tmp_path / "saved")
    for own in (surrogate, distnet.load(store), distnet.load(tmp_path / "saved")):
        predicted = own.to_xarray(POINTS)["level"].sel(day="2024-01-03", site="b")
        np.testing.assert_allclose(predicted, field(POINTS)[:, 2, 1], atol=1e-9)
        np.testing.assert_array_equal(own.coords["day"], days)
        assert own["level"].sobol().to_xarray()["total_order"].sel(input="idle").max() < 1e-12


def test_coords__are_remembered_and_checked(store):
    with pytest.raises(DistnetError, match=r"fits no axis"):
        run(bend, store=store, coords={"time": TIME[1:]})
    run(bend, 48, store=store, coords={"time": TIME})
    np.testing.assert_array_equal(run(bend, 64, store=store).coords["time"], TIME)


def test_mask__is_no_failure_but_another_gap_is(store):
    def model(x, holes=False):
        values = np.where(A > 1.6, np.nan, field(x))
        values[holes & (x[:, 0] > 0.9), 0, 0] = np.nan
        return values

    surrogate = run(model, 64)
    assert surrogate.failures == 0 and np.isnan(surrogate.mean[4]).all() and surrogate.aggregate_error < 1e-9
    np.testing.assert_allclose(surrogate(POINTS), model(POINTS), atol=1e-9)
    with pytest.raises(ModelError, match="cells that another run fills") as caught:
        run(lambda x: model(x, True), 64, store=store)
    assert (caught.value.points[:, 0] > 0.9).all()
    method = Adaptive(64, allow_failures=0.2, effort="quick")
    with pytest.warns(distnet.DistnetWarning, match="cluster"):
        assert distnet.approximate(None, SQUARE, method, store=store).failures == len(caught.value.points)
    assert run(model, 64, store=store).failures == 0


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: np.ones(30 + int(x[0] > 0)), "np.interp"),
        (lambda x: {"a": 1.0, "b": np.ones(3 + int(x[0] > 0))}, "np.interp"),
        (lambda x: xr.DataArray([1, 2], {"t": ["a", "bc"[int(x[0] > 0)]]}), "other values of t"),
        (lambda x: np.ones((1001, 1000)), "limit is 1,000,000"),
    ],
)
def test_uneven_or_huge_outputs__are_refused(model, message):
    with pytest.raises(ModelError, match=message):
        run(model, vectorized=False)


@pytest.mark.parametrize("vectorized", [True, False])
def test_store__stays_near_the_size_of_its_values(store, vectorized):
    grid = np.linspace(0, 1, 2000)
    run(lambda x: np.exp(x[..., :1] * grid + x[..., 1:2] / 4), 100, store=store, vectorized=vectorized)
    sizes = [path.stat().st_size for path in store.rglob("*") if path.is_file()]
    assert sum(sizes) < 4 * 100 * 2000 * 8 and len(sizes) < 80


def test_strips_of_a_wide_field__give_the_same_fit(store, monkeypatch):
    whole = run(field, 64)
    for name, value in (("_store.samples._CHUNK_CELLS", 40), ("_store.samples._STRIP_CELLS", 8)):
        monkeypatch.setattr(f"distnet.{name}", value)
    np.testing.assert_allclose(run(field, 64, store=store)(POINTS), whole(POINTS), atol=1e-9)
    assert (store / "values" / "c.0.0.4").exists()


@pytest.mark.system
@pytest.mark.filterwarnings(POOR_FIT)
def test_cluster__gives_the_same_bits(client, store):
    here, there = (run(bend, 64, **options) for options in ({}, {"client": client, "store": store}))
    assert_identical(here, there)


def test_fit__takes_arrays_with_masks_failures_and_coords(store):
    x, values = POINTS[:60], np.where(A > 1.6, np.nan, field(POINTS[:60]))
    values[7, 1, 1] = np.nan
    with pytest.warns(DistnetWarning, match="1 row with gaps in level: row 7"):
        distnet.fit(x, {"level": values, "top": x[:, 0]}, SQUARE, coords={"a": A[:, 0], "b": B[0]}, store=store, seed=1)
    surrogate = distnet.load(store)
    np.testing.assert_allclose(surrogate(POINTS)["level"][:, :4], field(POINTS)[:, :4], atol=1e-9)
    assert surrogate.to_xarray()["level"].dims == ("statistic", "a", "b") and surrogate.failures == 1


@pytest.mark.statistical
def test_rainfall_model__is_fitted_with_a_fair_error():
    from pipelines import models

    surrogate = distnet.approximate(models.discharge, models.HYMOD_INPUTS, Adaptive(48), seed=1)
    x = np.random.default_rng(0).uniform(*surrogate.bounds.T, (100, 5))
    values = models.discharge(x)
    truth = np.sqrt(np.mean((surrogate(x) - values) ** 2) / values.var(axis=0).mean())
    assert surrogate.mean.shape == (1461,) and truth / 2 < surrogate.aggregate_error < 2 * truth < 0.9


@pytest.mark.parametrize(
    ("variances", "unpredictable", "fitted"),
    [(np.ones(60), 0, range(60, 61)), (1 / np.arange(1, 61) ** 3, 0.05, range(2, 11)), (np.ones(60), 1, range(5))],
)
def test_components__are_fitted_while_they_pay(variances, unpredictable, fitted):
    directions = PrincipalComponents(np.eye(64, 60), np.sqrt(64 * variances), variances.sum(), 200, 1.0, False)
    asked = []

    def fit(wave):
        asked.extend(wave.numbers)
        scores = [np.sqrt(variances[number]) * np.array([1, -1]) for number in wave.numbers]
        ones = np.ones(2)
        return [
            ("polynomial", ValidationPredictions(own, own * (1 - np.sqrt(unpredictable)), ones, ones)) for own in scores
        ]

    assert truncate(directions, fit) == ([] if unpredictable == 1 else asked)
    assert len(asked) in fitted
