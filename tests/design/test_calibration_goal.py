import warnings

import numpy as np
import pandas as pd
import pytest

import distnet
from distnet import Adaptive, Calibration, Curve, DistnetError, DistnetWarning
from distnet._cli.main import main
from distnet._emulators.processes.learner import Learner

TIMES = np.linspace(0, 4, 12)
pytestmark = pytest.mark.filterwarnings("ignore:The surrogate explains little")


def wave(x):
    return np.cos(3 * x[:, :1] * TIMES) * np.exp(-x[:, 1:2] * TIMES)


DATA = wave(np.array([[0.6, 0.3]]))[0] + 0.003 * np.random.default_rng(0).standard_normal(12)


def method(budget, *arguments, batch=None, **options):
    return Adaptive(budget, goal=Calibration(*arguments, **options), batch=batch, effort="quick", basis="polynomial")


def by_grid(misfit):
    """The posterior's mean and deviations."""
    points = np.stack(np.meshgrid(*[np.linspace(-0.02, 0.02, 201)] * 2), axis=-1).reshape(-1, 2) + np.array([0.6, 0.3])
    weights = np.exp(-(misfit(points) - misfit(points).min()) / 2)
    return np.average(points, 0, weights), np.sqrt(np.cov(points.T, aweights=weights).diagonal())


def assert_matches(posterior, mean, deviations):
    assert np.abs((posterior.mean - mean) / deviations).max() < 0.15
    assert posterior.samples.std(axis=0) == pytest.approx(deviations, rel=0.08)


@pytest.mark.statistical
def test_goal__finds_the_posterior_and_keeps_it(store, tmp_path):
    surrogate = distnet.approximate(wave, 2, method(40, DATA, 0.003), seed=1, store=store)
    mean, deviations = by_grid(lambda x: np.sum((wave(x) - DATA) ** 2, axis=1) / 0.003**2)
    assert_matches(surrogate.answer, mean, deviations)
    for same in (distnet.load(store).answer, surrogate.calibrate(list(DATA), 0.003)):
        np.testing.assert_array_equal(same.samples, surrogate.answer.samples)
    assert_matches(distnet.load(store).calibrate(DATA, 0.006), mean, 2 * deviations)
    band = surrogate.given(surrogate.answer).quantile([0.05, 0.95])
    wanted = np.quantile(wave(surrogate.answer.samples), [0.05, 0.95], axis=0)
    assert np.abs(band.value - wanted).max() < 0.001
    assert np.mean((band.low <= wanted) & (wanted <= band.high)) > 0.85
    assert "prior and posterior" in distnet.report(surrogate, tmp_path / "report.html").read_text()


@pytest.mark.statistical
@pytest.mark.parametrize("with_settings", [False, True])
def test_like_data__take_the_kept_emulator_also_after_saving(with_settings, store, monkeypatch):
    def at_a_time(x):
        return np.cos(3 * x[:, 0] * x[:, 2]) * np.exp(-x[:, 1] * x[:, 2])

    def data(shift):
        return {"x3": TIMES[1:5], "y": DATA[1:5] + shift} if with_settings else DATA + shift

    model, inputs = (at_a_time, [(0.4, 0.8), (0, 1), (0, 4)]) if with_settings else (wave, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DistnetWarning)
        distnet.approximate(model, inputs, method(48, data(0), 0.003, batch=8), seed=1).save(store)
        surrogate = distnet.load(store)
        monkeypatch.setattr(Learner, "focused", lambda *_, **__: pytest.fail("It learned anew."))
        np.testing.assert_array_equal(surrogate.calibrate(data(0), 0.003).samples, surrogate.answer.samples)
        nearby = surrogate.calibrate(data(1e-5), 0.003)
    assert_matches(nearby, surrogate.answer.mean, surrogate.answer.samples.std(axis=0))


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore:The data leave")
def test_data_that_depend_on_another_input__get_a_process_of_their_own():
    def model(x):
        return {"first": np.sin(2 * x[:, 0]) / 2, "second": np.exp(x[:, 0] * x[:, 1] + np.sin(2 * x[:, 1]))}

    data = {name: values[0] for name, values in model(np.array([[0.3, 0.4]])).items()}
    surrogate = distnet.approximate(model, 2, method(32, {"first": data["first"]}, 0.002), seed=1)
    posterior = surrogate.calibrate(data, 0.002)
    assert posterior.mean == pytest.approx([0.3, 0.4], abs=1e-3)
    assert posterior.samples[:, 1].std() < 1e-3


def test_too_few_runs__are_noted():
    with pytest.warns(DistnetWarning) as caught:
        distnet.approximate(wave, 2, method(16, DATA, 0.003), seed=1)
    assert any("error still exceeds the noise" in str(each.message) for each in caught)


@pytest.mark.statistical
def test_table_of_experiments__by_hand(store):
    def model(x):
        return np.cos(3 * x[:, 0] * x[:, 2]) * np.exp(-x[:, 1] * x[:, 2])

    inputs, rows = {"a": (0.4, 0.8), "b": (0, 1), "time": (0, 4)}, [1, 2, 4]
    own = method(56, pd.DataFrame({"time": TIMES[rows], "y": DATA[rows]}), 0.003, batch=8)
    while len(points := distnet.points(inputs, own, store=store, seed=1)):
        distnet.ingest(inputs, own, {"id": points.ids, "y": model(points.x)}, store=store)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DistnetWarning)
        surrogate = distnet.approximate(None, inputs, own, store=store)
    assert np.isin(surrogate.runs.x[16:, 2], TIMES[rows]).all()
    assert_matches(surrogate.answer, *by_grid(lambda x: np.sum((wave(x) - DATA)[:, rows] ** 2, axis=1) / 0.003**2))


@pytest.mark.statistical
def test_own_steps_and_failures__with_estimated_noise():
    def model(x):
        steps = np.linspace(0, 4 + x[0], 300)
        return Curve(steps, np.cos(3 * x[0] * steps) * np.exp(-x[1] * steps) * (np.nan if x[1] > 0.8 else 1))

    own = Adaptive(40, goal=Calibration(Curve(TIMES, DATA)), allow_failures=0.3, effort="quick", basis="polynomial")
    with pytest.warns(DistnetWarning):
        surrogate = distnet.approximate(model, 2, own, seed=1, vectorized=False)
    assert surrogate.answer.mean == pytest.approx([0.6, 0.3], abs=0.004)
    assert 0.001 < surrogate.answer.noise < 0.005
    assert surrogate.failures < 8


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([[np.nan] * 12, 0.1], {}, "no finite value"),
        ([DATA, -1], {}, "above 0"),
        ([DATA, 0.1], {"over": ["x3"]}, "no input 'x3'"),
        ([{"y": [1, 2], "x1": [0.5, 7]}, 0.1], {}, "Experiment 2"),
        (["no-such-file.csv"], {}, "no-such-file"),
    ],
)
def test_bad_goal__is_refused_before_any_run(arguments, options, message):
    with pytest.raises((DistnetError, OSError), match=message):
        distnet.approximate(lambda x: pytest.fail("It ran."), 2, method(40, *arguments, **options))


@pytest.mark.parametrize(("data", "message"), [(DATA[:5], "shape"), ({"z": DATA}, "'z', which is no output")])
def test_data_that_miss_the_outputs__are_refused_at_the_first_result(data, message):
    calls = []
    with pytest.raises(DistnetError, match=message):
        distnet.approximate(lambda x: calls.append(len(x)) or wave(x), 2, method(40, data, 0.1))
    assert sum(calls) <= 4


def test_job_file_and_command__read_the_data_from_a_file(write, tmp_path, capsys):
    write("import numpy as np\ndef f(x): return x[:, :1] + x[:, 1:] * np.arange(5.0)", "lines.py")
    data = write("Time;y;comment\n0;0,31;a\n1;0,9;\n2,5;;\n3,5;2,4;\n", "data.csv")
    job = write(
        'model = "lines.py:f"\nseed = 1\ninputs = {a = [0, 1], b = [0, 1]}\ncoords = {time = [0, 1, 2, 3, 4]}\n'
        '[method]\nkind = "adaptive"\nbudget = 20\neffort = "quick"\n'
        '[method.goal]\nkind = "calibration"\ndata = "data.csv"\nnoise = 0.01\n',
        "job.toml",
    )
    store = str(tmp_path / "job.zarr")
    assert main(["run", str(job)]) == main(["show", store, "--format", "csv"]) == 0
    assert ",posterior,b,0.59" in capsys.readouterr().out
    assert main(["calibrate", store, str(data), "--noise", "y=0.02", "--over", "b"]) == 0
    assert "95% interval" in capsys.readouterr().out
    samples = pd.read_csv(tmp_path / "data.posterior.csv")
    assert (list(samples), samples["b"].mean()) == (["b"], pytest.approx(0.598, abs=0.002))
    assert main(["calibrate", store, str(data), "-o", str(data)]) == 2
    assert main(["calibrate", store, str(write("tim,y\n0,1\n", "odd.csv")), "--noise", "1"]) == 2
    assert "'tim', which is no output" in capsys.readouterr().err
