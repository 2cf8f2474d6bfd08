import pickle
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import distnet
from distnet import Adaptive, Curve, DistnetError, DistnetWarning
from distnet._answers.calibration import inference
from distnet._answers.calibration.measurements import measurements_of
from distnet._answers.calibration.sampler import Effort
from distnet._api.surrogate import contents
from distnet._problem.given import as_inputs
from distnet._problem.outputs import Axis, Outputs
from tests.support import ROOT
from tests.trivial_fitter import exact_surrogate

TIMES = np.linspace(0, 2, 21)
SHAPES = np.array([np.ones(21), TIMES])
DATA = [0.5, -0.3] @ SHAPES + 0.1 * np.random.default_rng(0).standard_normal(21)
NORMALS = {"a": stats.norm(), "b": stats.norm()}


def quick(model, inputs, budget=32, **options):
    return distnet.approximate(model, inputs, Adaptive(budget, effort="quick", basis="polynomial"), seed=1, **options)


@pytest.fixture(scope="module")
def line():
    return exact_surrogate(lambda x: x @ SHAPES, NORMALS, coords={"time": TIMES})


@pytest.fixture(scope="module")
def rig():
    def model(x):
        return {"stretch": x[:, 0] + x[:, 1] * x[:, 2], "heat": x[:, 1] - x[:, 2]}

    return exact_surrogate(model, NORMALS | {"load": (0, 2)}, 40)


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr(inference, "_EFFORT", Effort(256, 3, 8, 0.3))
    monkeypatch.setattr(inference, "_SAMPLES", 1024)


def closed_form(shapes, data, covariance, prior=None):
    weighted = np.linalg.solve(covariance, shapes.T).T
    own = np.linalg.inv(weighted @ shapes.T + np.linalg.inv(np.eye(len(shapes)) if prior is None else prior))
    return own @ weighted @ data, own


def assert_normal(posterior, mean, covariance):
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (posterior.samples - mean).T)
    assert whitened.mean(axis=1) == pytest.approx(0, abs=0.06)
    assert np.cov(whitened) == pytest.approx(np.eye(len(mean)).squeeze(), abs=0.08)


def noted(calibrate, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = calibrate(*arguments, **options)
    assert [str(each.message) for each in caught] == list(posterior.notes)
    return posterior, " ".join(posterior.notes)


@pytest.mark.parametrize(
    "noise", [0.1, np.linspace(0.08, 0.2, 21), 0.01 * np.exp(-5 * np.abs(TIMES - TIMES[:, None])) + 0.01 * np.eye(21)]
)
def test_linear_model__matches_the_closed_form(line, noise):
    data, kept = np.where(np.arange(21) % 7 == 3, np.nan, DATA), np.arange(21) % 7 != 3
    covariance = noise if np.ndim(noise) == 2 else np.eye(21) * noise**2
    mean, spread = closed_form(SHAPES[:, kept], DATA[kept], covariance[np.ix_(kept, kept)])
    assert_normal(posterior := line.calibrate(data, noise), mean, spread)
    assert posterior.names == ("a", "b")
    assert posterior.best == pytest.approx(mean, abs=1e-3)
    assert posterior.interval(0.9)[0] == pytest.approx(stats.norm.interval(0.9, mean[0], spread[0, 0] ** 0.5), abs=0.01)


def test_estimated_noise__gives_students_law():
    surrogate, data = quick(lambda x: x @ SHAPES[:, ::3], [(-3, 3)] * 2), DATA[::3]
    best, [squares], *_ = np.linalg.lstsq(SHAPES[:, ::3].T, data)
    scales = np.sqrt(squares / 5 * np.linalg.inv(SHAPES[:, ::3] @ SHAPES[:, ::3].T).diagonal())
    posterior = surrogate.calibrate(data)
    assert (posterior.interval(0.9) - best[:, None]) / scales[:, None] == pytest.approx(
        np.tile(stats.t(5).interval(0.9), (2, 1)), rel=0.07
    )
    assert posterior.noise == pytest.approx(np.sqrt(squares / stats.chi2(5).median()), rel=0.03)


def test_correlated_prior_and_over__give_the_marginal():
    surrogate = quick(lambda x: x[:, 0] + 2 * x[:, 1], distnet.Correlated(NORMALS, {("a", "b"): 0.6}))
    mean, spread = closed_form(np.array([[1.0], [2]]), np.array([2.0]), np.eye(1) / 4, np.array([[1, 0.6], [0.6, 1]]))
    assert_normal(surrogate.calibrate(2, 0.5, over="b"), mean[1:], spread[1:, 1:])


def test_table_of_experiments__matches_the_closed_form(rig):
    loads, rng = np.array([0, 0.5, 0.5, 1, 1.5, 2]), np.random.default_rng(1)
    stretch, heat = 0.4 + 0.7 * loads + 0.1 * rng.standard_normal(6), 0.7 - loads + 0.3 * rng.standard_normal(6)
    table = pd.DataFrame({"load": loads, "stretch": stretch, "heat": np.where(loads > 1, np.nan, heat)})
    shapes = np.array([[1] * 6 + [0] * 4, [*loads, 1, 1, 1, 1]])
    wanted = closed_form(shapes, np.append(stretch, (heat + loads)[:4]), np.diag([0.01] * 6 + [0.09] * 4))
    assert_normal(posterior := rig.calibrate(table, {"stretch": 0.1, "heat": 0.3}), *wanted)
    assert posterior.noise == {"stretch": 0.1, "heat": 0.3}


def test_words_and_whole_numbers__get_their_exact_chances():
    def model(x):
        return np.where(x["metal"] == "tin", 1.0, np.where(x["metal"] == "zinc", 2.2, 3.5)) + x["plies"] + x["fat"]

    inputs = {"metal": ["iron", "tin", "zinc"], "plies": stats.randint(0, 3), "fat": stats.norm(0, 0.3)}
    table = pd.DataFrame(
        [(a, b, c) for a in inputs["metal"] for b in range(3) for c in np.linspace(-1, 1, 7)], columns=[*inputs]
    )
    table["fat"] += np.random.default_rng(0).uniform(-0.1, 0.1, len(table))
    posterior, _ = noted(distnet.fit(table, model(table), inputs).calibrate, 3.2, 0.4)
    chances = stats.norm.pdf(3.2, np.add.outer([3.5, 1, 2.2], range(3)), 0.5)
    shares = pd.crosstab(*(posterior.to_dataframe()[name] for name in ("metal", "plies")), normalize=True)
    assert shares.to_numpy() == pytest.approx(chances / chances.sum(), abs=0.025)
    assert (posterior.best[0], np.isnan(posterior.mean[0])) == ("zinc", True)
    assert posterior.to_xarray()["metal"].attrs["words"] == inputs["metal"]
    assert "zinc (" in repr(posterior)


def test_forms_of_the_same_data__are_the_same_measurements(line, rig, write):
    def key(surrogate, data, noise=0.1):
        inputs, fit = contents(surrogate)
        return measurements_of(inputs, fit.layout, data, noise, None, False).key()

    frame = pd.DataFrame({"time": TIMES, "y": DATA})
    forms = [{"y": DATA}, Curve(TIMES, DATA), frame, frame.set_index("time"), frame.set_index("time")["y"], frame["y"]]
    forms += [xr.DataArray(DATA, {"time": TIMES}), np.ma.masked_array(DATA), list(DATA)]
    assert {key(line, each) for each in forms} == {key(line, DATA, {"y": np.full(21, 0.1)})}
    assert key(rig, [1, 2], [0.1, 0.2]) == key(rig, pd.Series({"heat": 2, "stretch": 1}), {"heat": 0.2, "stretch": 0.1})
    table, each_row = {"load": [1, 2], "stretch": [1, 2], "heat": [3, 4]}, np.array([[2, 1], [1, 3.0]])
    assert key(rig, table, each_row) == key(rig, table, np.kron(each_row, np.eye(2)))


def test_number_beside_a_curve__counts_once():
    layout = Outputs(["y", "cost"], {"y": (Axis(3, "time", np.arange(3)),)})
    table = {"x1": [0, 0, 1, 1], "time": [0, 1, 0, 2], "y": [1, 1, 1, 1], "cost": [5, 5, 5, 5]}
    assert measurements_of(as_inputs(2), layout, table, 1, None, False).values.tolist() == [1, 1, 1, 1, 5, 5]


def test_curve_on_its_own_axis__is_met_between_the_steps(line):
    times = np.array([0.03, 1.77, 0.5, 0.5, 1.01])
    data = 0.2 + 0.4 * times
    assert_normal(
        line.calibrate(Curve(times, data), 0.1), *closed_form(np.array([times**0, times]), data, np.eye(5) / 100)
    )


@pytest.mark.usefixtures("small_sample")
def test_curves_that_end_apart__are_matched_on_the_real_axis():
    def drain(x):
        return Curve(steps := np.linspace(0, 1 + x[0], 12), x[1] * (1 - steps / (1 + x[0])))

    surrogate, times = quick(drain, [(0, 1), (1, 2)], vectorized=False), np.linspace(0, 1.2, 9)
    assert surrogate.calibrate(Curve(times, 1.5 * (1 - times / 1.4)), 0.002).mean == pytest.approx([0.4, 1.5], abs=2e-3)
    with pytest.raises(DistnetError, match=r"steps of its own.*Curve"):
        surrogate.calibrate(np.ones(12), 0.1)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:The surrogate explains little")
@pytest.mark.usefixtures("small_sample")
def test_rough_surrogate__has_intervals_that_hold_and_names_the_goal():
    def model(x):
        return np.sin(3 * x[:, :1] * TIMES + x[:, 1:2]) * np.exp(-x[:, 2:] * TIMES)

    surrogate, rng, held = quick(model, 3, 40, coords={"time": TIMES}), np.random.default_rng(0), []
    for truth in rng.random((12, 3)):
        posterior, notes = noted(surrogate.calibrate, model(truth[None])[0] + 1e-4 * rng.standard_normal(21), 1e-4)
        held += [low < own < high for own, (low, high) in zip(truth, posterior.interval(0.9), strict=True)]
        assert "goal=distnet.Calibration" in notes
    assert np.mean(held) > 0.75


@pytest.mark.usefixtures("small_sample")
def test_flawed_model__is_noted_and_a_discrepancy_widens_the_intervals(line):
    data = [0.5, -0.3] @ SHAPES + 0.15 * np.sin(4 * TIMES) + 0.01 * np.random.default_rng(1).standard_normal(21)
    assert "No input matches the data" in noted(line.calibrate, data, 0.01)[1]
    assert "streaks" in noted(line.calibrate, data)[1]
    posterior, notes = noted(line.calibrate, data, 0.01, discrepancy=True)
    assert "No input" not in notes
    assert np.all((posterior.interval()[:, 0] < [0.5, -0.3]) & (posterior.interval()[:, 1] > [0.5, -0.3]))


def test_notes__name_a_bound_and_an_input_that_stays():
    surrogate = quick(lambda x: x[:, 0] + 0 * x[:, 1], {"a": (0, 1), "idle": (0, 1)})
    notes = noted(surrogate.calibrate, 1.02, 0.02)[1]
    assert "'a' at its upper bound, 1." in notes
    assert "leave 'idle' as the prior" in notes


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"stretsh": 1}, {}, "'stretsh', which is no output.*Did you mean 'stretch'"),
        ([1, 2, 3], {}, "dict by these names"),
        ({"heat": np.ones((2, 2))}, {}, r"shape \(2, 2\)"),
        ({"heat": np.nan}, {}, "no value"),
        ({"heat": np.inf}, {}, "finite"),
        ({"heat": "warm"}, {}, "must be numbers"),
        ({"heat": 1}, {"noise": 0}, "above 0"),
        ({"heat": 1}, {"noise": {"heat": -1}}, "above 0"),
        ({"heat": 1}, {"noise": {"heet": 1}}, "Did you mean 'heat'"),
        ({"heat": 1}, {"noise": None}, "State the noise"),
        ({"heat": [1, 2]}, {"noise": [[1, 2], [2, 1]]}, "positive definite"),
        ({"heat": [1, 2]}, {"noise": [1, 2, 3]}, "noise of 'heat' has the shape"),
        ({"heat": [1, 2], "load": [1, 3]}, {}, "Experiment 2.*load = 3"),
        ({"heat": [1, 2, 3], "load": [1, 2]}, {}, "in 2 rows"),
        ({"heat": 1, "load": 1}, {"over": ["load"]}, "set by the data"),
        ({"heat": 1}, {"over": ["lode"]}, "Did you mean 'load'"),
        ({"heat": Curve([0, 1], [1, 2])}, {}, "no curve"),
    ],
)
def test_bad_data__are_refused(rig, data, options, message):
    with pytest.raises(DistnetError, match=message):
        rig.calibrate(data, **{"noise": 0.1, **options})


def test_data_outside_a_curve__are_refused(line):
    with pytest.raises(DistnetError, match=r"1 values.*from 0\.0 to 2\.0"):
        line.calibrate(Curve([1, 120], [0, 0]), 0.1)


@pytest.mark.usefixtures("small_sample")
def test_posterior__is_repeatable_pickles_and_suits_arviz(line):
    first, second = (line.calibrate(DATA, seed=3) for _ in range(2))
    np.testing.assert_array_equal(first.samples, pickle.loads(pickle.dumps(second)).samples)
    assert dict(first.to_xarray().sizes) == {"chain": 4, "draw": 256}
    assert list(first.to_xarray()) == ["a", "b", "noise_y"]


@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize("name", ["format-1-adaptive", "format-2-curves", "release-2-correlated"])
def test_released_stores__calibrate_and_take_the_posterior(name, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / f"{name}.tar.gz", tmp_path)
    surrogate = (whole := distnet.load(tmp_path))[whole.output_names[0]]
    deviation = np.nanmax(surrogate.variance) ** 0.5
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DistnetWarning)
        narrowed = surrogate.given(surrogate.calibrate(surrogate.mean, deviation / 10))
    assert np.nanmax(narrowed.variance) ** 0.5 < deviation / 2


def test_flat_series__blames_its_error_and_not_the_data():
    with pytest.warns(DistnetWarning, match="explains little"):
        flat = quick(lambda x: np.sin(4e5 * x[:, 0] * x[:, 1]), 2, budget=128)
    assert np.ptp(flat(flat.runs.x)) == 0
    assert "error, and not the noise" in noted(flat.calibrate, 0.5, 0.01)[1]
    assert "error, and not the noise" not in noted(flat.calibrate, 0.5, 100.0)[1]
