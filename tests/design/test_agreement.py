"""After a goal, a nearby question has a nearby answer, and an optimum's interval counts its constraints."""

import pickle

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Calibration, Minimum, Probability
from distnet._answers.calibration.between_steps import Bends
from distnet._answers.probability.hidden_regions import largest_empty_half_space
from tests.notes import (
    DATA_MISMATCH,
    FAILURES_CLUSTER,
    LIMIT_IN_DOUBT,
    OPTIMUM_IN_DOUBT,
    PRECISION,
    ROUGH_MODEL,
    UNKNOWN_REGION,
)
from tests.releases import unpack
from tests.support import POOR_FIT, quick

pytestmark = pytest.mark.filterwarnings(POOR_FIT)
NORMALS = [stats.norm()] * 2


def two_modes(x):
    """The distance to the nearer of two walls, and an output without a limit."""
    return {"gap": 3 - np.abs(x[:, 0]), "other": x[:, 1]}


@pytest.fixture(scope="module")
def after_a_probability():
    return distnet.approximate(two_modes, NORMALS, quick(36, goal=Probability(below=0, output="gap"), batch=4), seed=1)


def ends(estimate):
    return [estimate.value, estimate.low, estimate.high]


def test_nearby_limit__has_a_nearby_probability_also_after_saving(after_a_probability, store):
    after_a_probability.save(store)
    for surrogate in (after_a_probability, distnet.load(store), pickle.loads(pickle.dumps(after_a_probability))):
        assert ends(surrogate["gap"].probability(below=1e-9)) == pytest.approx(ends(surrogate.answer), rel=1e-5)
    further = after_a_probability["gap"].probability(below=[-0.2, 0.3])
    assert further.value == pytest.approx(2 * stats.norm.sf([3.2, 2.7]), rel=0.05)
    assert np.all((further.low < 2 * stats.norm.sf([3.2, 2.7])) & (further.high < 1.5 * further.value))


def test_limit_that_is_never_passed__leaves_the_probability(after_a_probability):
    joint = after_a_probability.probability(below={"gap": 0, "other": -50}, combine="any")
    assert ends(joint) == pytest.approx(ends(after_a_probability.answer), rel=0.02)


@pytest.mark.parametrize("share", [0.002, 0.1, 0.7])
def test_quantile__inverts_the_probability(after_a_probability, share):
    gap = after_a_probability["gap"]
    quantile = gap.quantile(share)
    assert gap.probability(below=quantile.value).value == pytest.approx(share, rel=0.02)
    assert quantile.value == pytest.approx(3 - stats.norm.isf(share / 2), abs=0.05)
    assert gap.probability(below=quantile.low).high == pytest.approx(share, rel=0.1)


def test_store_that_kept_no_emulator__learns_one_from_its_runs(store):
    surrogate = distnet.load(unpack("format-3-chosen", store))
    assert ends(surrogate.probability(above=1.8 + 1e-9)) == pytest.approx(ends(surrogate.answer), rel=0.02)


@pytest.mark.statistical
def test_ten_outputs__are_each_emulated():
    angles = np.arange(10) * np.pi / 5
    method = quick(32, goal=Probability(above=3, combine="any"), batch=8)
    answer = distnet.approximate(lambda x: x @ [np.cos(angles), np.sin(angles)], NORMALS, method, seed=1).answer
    wedge = np.linspace(0, np.pi / 10, 1000)
    truth = np.mean(np.exp(-((3 / np.cos(wedge)) ** 2) / 2))
    assert answer.low < truth < answer.high < 1.05 * truth


@pytest.mark.filterwarnings(OPTIMUM_IN_DOUBT)
@pytest.mark.statistical
def test_constraint_that_cannot_bind__leaves_the_optimum():
    def cone(x):
        return np.hypot(np.linalg.norm(x - 0.4, axis=1), 0.01)

    surrogate = distnet.approximate(cone, 3, quick(36, goal=Minimum()), seed=1)
    assert surrogate.minimize(subject_to={"y": (None, 1e6)}).x == surrogate.minimize().x == surrogate.answer.x


@pytest.mark.statistical
def test_other_constraint_after_a_goal__is_met_between_the_runs():
    def model(x):
        return {"cost": ((x - 0.2) ** 2).sum(axis=1), "reach": x.sum(axis=1)}

    surrogate = distnet.approximate(model, 2, quick(24, goal=Minimum("cost")), seed=1)
    assert surrogate.minimize("cost", subject_to={"reach": (1.5, None)}).value == pytest.approx(0.605, rel=1e-4)


@pytest.mark.filterwarnings(LIMIT_IN_DOUBT, OPTIMUM_IN_DOUBT)
@pytest.mark.statistical
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("with_goal", [False, True])
def test_interval_of_an_optimum__counts_the_doubt_about_its_constraint(with_goal, maximize):
    sign = -1 if maximize else 1

    def bar(x):
        return {"mass": sign * x[:, 0], "stress": np.exp(x[:, 1] / 4) / x[:, 0] ** 2}

    inputs = {"size": (0.5, 3), "load": stats.norm()}
    question = {"over": ["size"], "subject_to": {"stress": (None, 1)}, "chance": 1e-3, "maximize": maximize}
    surrogate = distnet.approximate(bar, inputs, quick(32, goal=Minimum(**question) if with_goal else None), seed=1)
    optimum = surrogate.minimize(**question)
    assert optimum.low < sign * np.exp(stats.norm.isf(1e-3) / 8) < optimum.high
    assert optimum.high - optimum.low < (0.02 if with_goal else 0.5)
    if with_goal:
        assert ends(optimum) == ends(surrogate.answer)
        looser = surrogate.minimize(**question | {"chance": 1.001e-3})
        assert ends(looser) == pytest.approx(ends(optimum), abs=1e-3)


@pytest.mark.statistical
def test_like_data__get_a_like_posterior():
    def model(x):
        return np.abs(x[:, :1] - 0.1) ** 0.5 * np.array([1, 2, 3]) + np.sin(5 * x[:, 1:]) * [1, 0, 0.1] + x[:, 1:]

    data = model(np.array([[0.6, 0.2]]))[0]
    study = distnet.approximate(model, 2, quick(36, goal=Calibration(data, 0.002), batch=4), seed=1)
    np.testing.assert_array_equal(study.calibrate(data, 0.002).samples, study.answer.samples)
    nearby = study.calibrate(data + 1e-9, 0.002)
    assert nearby.interval() == pytest.approx(study.answer.interval(), abs=0.2 * study.answer.samples.std(axis=0).max())


@pytest.mark.filterwarnings(FAILURES_CLUSTER, UNKNOWN_REGION)
def test_posterior_where_runs_fail__gets_a_note_without_a_goal_too():
    def model(x):
        return np.where(x[:, 1] < 0.3, np.nan, x[:, 0] + x[:, 1])

    surrogate = distnet.approximate(model, 2, quick(128, allow_failures=0.5), seed=1)
    [note] = (note for note in surrogate.calibrate(0.6, noise=0.01).notes if "where runs fail" in note)
    assert int(note.split()[1].rstrip("%")) == pytest.approx(50, abs=5)
    assert not any("where runs fail" in note for note in surrogate.calibrate(1.7, noise=0.01).notes)


def test_largest_empty_half_space__is_the_gap_between_points_on_a_circle():
    angles = np.array([0, 1, 2, 3, 5.0])
    scores = np.column_stack([3 * np.cos(angles), 3 * np.sin(angles)])
    direction, distance = largest_empty_half_space(scores, np.random.default_rng(0))
    assert (*direction, distance) == pytest.approx((np.cos(4), np.sin(4), 3 * np.cos(1)), abs=0.01)


@pytest.mark.filterwarnings(PRECISION, ROUGH_MODEL)
@pytest.mark.statistical
@pytest.mark.parametrize("seed", [1, 3])
def test_stop_on_precision__first_looks_for_another_region(seed):
    """The first points miss that region with the one seed, and touch it only far out with the other."""

    def model(x):
        return x[:, 0] + 4 * ((x[:, 1] < -2.8) & (x[:, 0] > -1))

    method = quick(32, goal=Probability(above=3, precision=0.1), batch=2)
    answer = distnet.approximate(model, NORMALS, method, seed=seed, noisy=False).answer
    assert answer.low < stats.norm.sf(3) + stats.norm.sf(2.8) * stats.norm.cdf(1) < answer.high


@pytest.mark.filterwarnings(PRECISION)
@pytest.mark.statistical
def test_stop_on_precision__says_how_large_a_hidden_region_could_be():
    study = distnet.approximate(lambda x: x[:, 0], NORMALS, quick(60, goal=Probability(above=3, precision=0.1)), seed=1)
    angles = np.linspace(0, 2 * np.pi, 3600)
    reach = (study.runs.x @ [np.cos(angles), np.sin(angles)]).max(axis=0).min()
    assert study.evaluations < 32
    assert reach > 3
    assert f"a probability of up to {stats.norm.sf(reach):.1g}," in study.answer.notes[0]


def test_bends__are_a_cubics_distance_from_its_chords():
    steps, at = np.array([3, 0, 1, 7, 4.5]), np.array([0.2, 1, 2.5, 6])
    chords = np.interp(at, np.sort(steps), np.sort(steps) ** 3)
    assert Bends.between(steps, at).of(steps[None] ** 3)[0] == pytest.approx(at**3 - chords)


@pytest.mark.filterwarnings(DATA_MISMATCH)
@pytest.mark.statistical
@pytest.mark.parametrize("way", ["series", "goal", "own steps"])
def test_data_between_coarse_steps__give_intervals_that_hold(way):
    steps, times = np.linspace(0, 3, 7), np.linspace(0.1, 2.9, 30)
    data = distnet.Curve(times, 1.5 * np.sin(1.8 * times) + np.random.default_rng(0).normal(0, 0.005, 30))
    inputs = {"height": (1, 2), "rate": (1, 2)}
    method = quick(40, goal=None if way == "series" else Calibration(data, 0.005), batch=8)
    if way == "own steps":
        how = {"model": lambda x: distnet.Curve(steps, x[0] * np.sin(x[1] * steps)), "vectorized": False}
    else:
        how = {"model": lambda x: x[:, :1] * np.sin(x[:, 1:] * steps), "coords": {"time": steps}}
    low, high = distnet.approximate(inputs=inputs, method=method, seed=1, **how).calibrate(data, 0.005).interval().T
    assert np.all((low < [1.5, 1.8]) & (high > [1.5, 1.8]) & (high - low < 0.12))
