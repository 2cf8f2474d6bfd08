"""Relative noise, stray values and detection limits, against posteriors on a grid."""

import pickle

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Calibration, DistnetError, DistnetWarning
from distnet._answers.calibration.posterior import Posterior, Sampled, sampled_of
from distnet._cli.main import main
from tests.answers.test_calibration import noted

TIME = np.arange(25.0)
INPUTS = {"dose": (50, 150), "rate": (0.1, 0.5)}
TRUTH = np.array([100, 0.3])
CLEAN = 100 * np.exp(-0.3 * TIME)
NORMAL = np.random.default_rng(0).normal(size=25)
GRID = np.stack(np.meshgrid(np.linspace(80, 125, 181), np.linspace(0.26, 0.35, 181)), axis=-1).reshape(-1, 2)


def model(x):
    return {"conc": x[:, :1] * np.exp(-x[:, 1:2] * TIME)}


@pytest.fixture(scope="module")
def decay():
    return distnet.approximate(model, INPUTS, Adaptive(48), coords={"time": TIME}, seed=1)


def assert_matches_grid(posterior, log_likelihoods):
    """Compare with the posterior of the model itself, from its log likelihoods by point of `GRID` and by value."""
    totals = log_likelihoods.sum(axis=1)
    weights = np.exp(totals - totals.max())
    mean = np.average(GRID, axis=0, weights=weights)
    deviation = np.sqrt(np.average((GRID - mean) ** 2, axis=0, weights=weights))
    assert (posterior.mean - mean) / deviation == pytest.approx(0, abs=0.4)
    assert posterior.samples.std(axis=0) == pytest.approx(deviation, rel=0.15)


def holds_truth(posterior):
    low, high = posterior.interval().T
    return (low < TRUTH) & (high > TRUTH)


@pytest.mark.statistical
@pytest.mark.parametrize(("noise", "absolute"), [("5%", 0), ({"conc": " 5 % "}, 0), ("0.5 + 5%", 0.5)])
def test_stated_relative_noise__matches_the_grid(decay, noise, absolute):
    data = CLEAN + np.hypot(absolute, 0.05 * CLEAN) * NORMAL
    curves = model(GRID)["conc"]
    posterior = decay.calibrate(data, noise)
    assert_matches_grid(posterior, stats.norm.logpdf(data, curves, np.hypot(absolute, 0.05 * curves)))
    assert posterior.relative_noise == 0.05


@pytest.mark.statistical
def test_estimated_relative_noise__gives_intervals_that_hold(decay):
    posteriors = [decay.calibrate(CLEAN * np.random.default_rng(seed).normal(1, 0.1, 25)) for seed in range(10)]
    assert np.mean([holds_truth(posterior) for posterior in posteriors]) >= 0.85
    assert np.median([posterior.relative_noise for posterior in posteriors]) == pytest.approx(0.1, rel=0.2)
    assert "relative noise of conc" in repr(pickle.loads(pickle.dumps(posteriors[0])))


@pytest.mark.statistical
def test_plain_noise__gets_no_relative_part(decay):
    assert decay.calibrate(CLEAN + NORMAL).relative_noise == 0


@pytest.mark.statistical
@pytest.mark.parametrize("noise", [1, None, 0.7 * np.eye(25) + 0.3])
@pytest.mark.parametrize(("time", "factor"), [(2, 0.1), (0, 10), (20, 1e30)])
def test_stray_value__is_named_and_counts_as_a_gap(decay, noise, time, factor):
    data = CLEAN + NORMAL
    posterior, notes = noted(decay.calibrate, np.where(time == TIME, factor * data, data), noise)
    without = decay.calibrate(np.where(time == TIME, np.nan, data), noise)
    assert len(posterior.notes) == 1
    assert f"conc = {factor * data[time]:.7g} at time {time} " in notes
    widths = np.ptp(without.interval(), axis=1, keepdims=True)
    assert (posterior.interval() - without.interval()) / widths == pytest.approx(0, abs=0.06)


@pytest.mark.parametrize(("marker", "times"), [(-1.2345, [2, 3]), (-999, [0, 3, 4, 9, 15, 16, 22])])
def test_marker__is_named_and_failure_value_removes_it(decay, marker, times):
    is_gap = np.isin(TIME, times)
    data = np.where(is_gap, marker, CLEAN + NORMAL)
    posterior, notes = noted(decay.calibrate, data)
    assert holds_truth(posterior).all()
    assert f"failure_value={marker}" in notes
    marked = decay.calibrate(data.astype(np.float32), failure_value=marker)
    with_gaps = decay.calibrate(np.where(is_gap, np.nan, data).astype(np.float32))
    np.testing.assert_array_equal(marked.samples, with_gaps.samples)


def test_understated_noise__is_a_mismatch_and_no_stray_value(decay):
    notes = noted(decay.calibrate, CLEAN + NORMAL, 0.1)[1]
    assert "No input matches" in notes
    assert "stray" not in notes


@pytest.mark.statistical
@pytest.mark.parametrize("noise", [1, "10%", None])
def test_exact_data__get_no_note_on_their_misfit(decay, noise):
    notes = noted(decay.calibrate, CLEAN, noise)[1]
    assert "No input matches" not in notes
    assert "stray" not in notes


@pytest.mark.statistical
def test_counts__have_no_stray_values(decay):
    for seed in range(3):
        assert "stray" not in noted(decay.calibrate, np.random.default_rng(seed).poisson(CLEAN))[1]


@pytest.mark.statistical
def test_detection_limits__match_the_grid(decay):
    data = CLEAN + 2 * NORMAL
    curves = model(GRID)["conc"]
    written = ["<25" if value < 25 else ">90" if value > 90 else value for value in data]
    log_likelihoods = np.select(
        [data < 25, data > 90],
        [stats.norm.logcdf(25, curves, 2), stats.norm.logsf(90, curves, 2)],
        stats.norm.logpdf(data, curves, 2),
    )
    assert_matches_grid(decay.calibrate(written, 2), log_likelihoods)


def test_limits_alone__cut_the_prior(decay):
    posterior, _ = noted(decay.calibrate, distnet.Curve([0], ["<80"]), 0.1)
    assert posterior.interval()[0] == pytest.approx([50.75, 79.25], abs=0.4)
    with pytest.raises(DistnetError, match="State the noise"):
        decay.calibrate(["<80"] * 25)


@pytest.mark.parametrize("noise", ["ten%", "1 + 2", "-5%", "0%", "nan%", "1% + 2%"])
def test_bad_noise__is_refused_at_once(noise):
    with pytest.raises(DistnetError, match="noise"):
        Calibration(CLEAN, noise)


def test_released_posterior__opens_without_a_relative_noise(decay):
    record = sampled_of(decay.calibrate(CLEAN, 1)).record()
    del record["relative_noise"]
    assert Posterior(Sampled.restore(record)).relative_noise == 0


@pytest.mark.statistical
def test_goal__is_not_dragged_by_a_stray_value():
    data = CLEAN * (1 + 0.05 * NORMAL)
    data[3] *= 100
    data[7] = -999
    goal = Calibration(data, "5%", failure_value=-999)
    with pytest.warns(DistnetWarning, match="A stray value is left out.*at time 3"):
        study = distnet.approximate(
            model, INPUTS, Adaptive(32, goal=goal, effort="quick"), coords={"time": TIME}, seed=1
        )
    curves = model(GRID)["conc"]
    assert_matches_grid(study.answer, np.delete(stats.norm.logpdf(data, curves, 0.05 * curves), [3, 7], axis=1))


def test_job_file__takes_a_percentage_and_a_marker(write, tmp_path):
    write("import numpy as np\ndef f(x): return x[:, :1] + x[:, 1:] * np.arange(5.0)", "lines.py")
    write("time;y_1;y_2\n0;0,3;<0,4\n1;0,9;-99\n4;2,7;2,7\n", "data.csv")
    job = write(
        'model = "lines.py:f"\nseed = 1\ninputs = {a = [0, 1], b = [0, 1]}\ncoords = {time = [0, 1, 2, 3, 4]}\n'
        '[method]\nkind = "adaptive"\nbudget = 20\neffort = "quick"\n'
        '[method.goal]\nkind = "calibration"\ndata = "data.csv"\nnoise = {y = "1%"}\nfailure_value = -99\n',
        "job.toml",
    )
    assert main(["run", str(job)]) == 0
    answer = distnet.load(tmp_path / "job.zarr").answer
    assert (answer.mean, answer.relative_noise) == (pytest.approx([0.3, 0.6], abs=0.002), 0.01)


def test_command__takes_a_percentage_and_a_marker(decay, write, tmp_path):
    decay.save(tmp_path / "decay.zarr")
    data = write("time,conc\n0,101\n1,-999\n2,54\n5,23\n9,6.6\n", "data.csv")
    options = ["--noise", "conc=2%", "--failure-value", "-999"]
    assert main(["calibrate", str(tmp_path / "decay.zarr"), str(data), *options]) == 0
    samples = np.loadtxt(tmp_path / "data.posterior.csv", delimiter=",", skiprows=1)
    assert samples.mean(axis=0) == pytest.approx(TRUTH, rel=0.02)
