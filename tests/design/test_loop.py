"""The loop that chooses runs: on any scheduler, through a crash, and with the user as the model."""

import threading

import dask
import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Accuracy, Adaptive, Choice, Probability
from tests.notes import ALL_COMBINATIONS, PRECISION, RESULTS_MISSING, UNKNOWN_REGION
from tests.support import POOR_FIT, Counted, kill_when_held, wait_until

pytestmark = [pytest.mark.xdist_group("loop"), pytest.mark.filterwarnings(POOR_FIT)]
NORMALS, GOAL = [stats.norm()] * 2, Probability(above=3.0)
TRUTH = stats.norm.sf(np.log(3.0) / 0.4)


def tilted(x):
    return np.exp(0.4 * (0.6 * x[:, 0] + 0.8 * x[:, 1]))


def method(budget, goal=GOAL, **more):
    return Adaptive(budget, goal=goal, effort="quick", basis="polynomial", **more)


@pytest.fixture(scope="module")
def in_fours():
    return distnet.approximate(tilted, NORMALS, method(28, batch=4), seed=1)


@pytest.mark.system
def test_stated_batch__gives_the_same_runs_on_any_scheduler(in_fours, client):
    for how in ({"client": client}, {"thread_safe": True}):
        other = distnet.approximate(tilted, NORMALS, method(28, batch=4), seed=1, **how)
        np.testing.assert_array_equal(other.runs.x, in_fours.runs.x)
        assert other.answer.value == in_fours.answer.value == pytest.approx(TRUTH, rel=0.02)


@pytest.mark.filterwarnings(RESULTS_MISSING)
def test_points_and_ingest__make_the_same_runs_as_a_model(in_fours, store):
    while len(points := distnet.points(NORMALS, method(28, batch=4), store=store, seed=1)):
        assert distnet.points(NORMALS, method(28, batch=4), store=store).ids == points.ids
        with (
            pytest.raises(distnet.StoreError, match="no result yet") if len(distnet.runs(store)) < 24 else np.errstate()
        ):
            distnet.approximate(None, NORMALS, method(28, batch=4), store=store)
        counts = distnet.ingest(NORMALS, method(28), points.to_dataframe().assign(y=tilted(points.x)), store=store)
        assert (counts.new, counts.remaining) == (4, 28 - len(distnet.runs(store)))
    surrogate = distnet.approximate(None, NORMALS, method(28, batch=4), store=store)
    np.testing.assert_array_equal(surrogate.runs.x, in_fours.runs.x)
    assert "Chance of a value above 3: 0.003" in repr(distnet.status(store))
    larger = {"id": surrogate.runs.ids, "y": 1.2 * surrogate.runs.y}
    distnet.ingest(NORMALS, method(28), larger, store=store, replace=True)
    answer = distnet.approximate(None, NORMALS, method(28), store=store).answer
    assert answer.value == pytest.approx(stats.norm.sf(np.log(2.5) / 0.4), rel=0.03)


@pytest.mark.filterwarnings(RESULTS_MISSING)
def test_results__may_come_late_in_part_or_never(store):
    asked, late, own = dict[str, np.ndarray](), [], method(28, batch=4)
    while True:
        points = distnet.points(NORMALS, own, store=store, seed=1)
        if not (new := [each for each in zip(points.ids, points.x, strict=True) if each[0] not in asked]):
            break
        assert len(points) <= 4
        asked |= new
        ids, late = [*late, *(name for name, _ in new[1:])], [new[0][0]] * (len(asked) != 4)
        for name in ids or [late.pop()]:
            distnet.ingest(NORMALS, own, {"id": [name], "y": tilted(asked[name][None])}, store=store)
    surrogate = distnet.approximate(None, NORMALS, own, store=store)
    assert len(asked) == len(np.unique([*asked.values()], axis=0)) == 28
    assert f"{28 - surrogate.evaluations} chosen points have no result" in surrogate.notes[0]
    assert next(iter(asked)) in points.ids
    assert surrogate.answer.low < TRUTH < surrogate.answer.high


@pytest.mark.system
def test_killed_driver__loses_no_result_and_no_chosen_point(in_fours, store, tmp_path):
    model = Counted(tilted, tmp_path / "calls", seconds=0.03, hold_after=22)
    code = (
        "import sys, distnet; from tests.design.test_loop import *; "
        "model = Counted(tilted, sys.argv[2], seconds=0.03, hold_after=22); "
        "distnet.approximate(model, NORMALS, method(28, batch=4), seed=1, store=sys.argv[1])"
    )
    kill_when_held(model, code, store)
    np.testing.assert_array_equal(distnet.points(NORMALS, method(24), store=store).x, in_fours.runs.x[22:24])
    resumed = distnet.approximate(model, NORMALS, method(28, batch=4), store=store, check_model=False)
    np.testing.assert_array_equal(resumed.runs.x, in_fours.runs.x)
    assert model.calls == 28


def test_slow_call__holds_up_no_other_worker(store):
    started, lock, others_done = [], threading.Lock(), threading.Event()

    def model(x):
        with lock:
            started.append(x[0])
            number = len(started)
        if number == 3:
            assert others_done.wait(120)
        if number == 28:
            others_done.set()
        return tilted(x)

    with dask.config.set(num_workers=3):
        surrogate = distnet.approximate(model, NORMALS, method(28), thread_safe=True, seed=1, store=store)
    assert len(np.unique(started, axis=0)) == len(started) == surrogate.evaluations == 28
    assert surrogate.answer.value == pytest.approx(TRUTH, rel=0.03)


def test_larger_budget_and_other_goals__go_on_from_one_store(store, tmp_path):
    model, how = Counted(tilted, tmp_path / "calls"), {"store": store, "check_model": False, "seed": 1}
    assert distnet.approximate(model, NORMALS, method(16, None), **how).answer is None
    first = distnet.approximate(model, NORMALS, method(26), **how)
    other = distnet.approximate(model, NORMALS, method(34, Probability(below=0.4)), **how)
    assert distnet.approximate(model, NORMALS, method(38, Accuracy()), **how).answer is None
    assert (model.calls, model.points, list(distnet.runs(store).origin)) == (38, 38, ["net"] * 16 + ["chosen"] * 22)
    assert first.answer.value == pytest.approx(TRUTH, rel=0.03)
    assert other.answer.value == pytest.approx(stats.norm.cdf(np.log(0.4) / 0.4), rel=0.03)


@pytest.mark.filterwarnings(PRECISION)
@pytest.mark.statistical
def test_precision__stops_early_and_for_good(store, tmp_path):
    model, own = Counted(tilted, tmp_path / "calls"), method(200, Probability(above=3, precision=0.1))
    answer = distnet.approximate(model, NORMALS, own, store=store, seed=2).answer
    assert model.take().size < 40
    assert 0.9 * answer.value < answer.low < TRUTH < answer.high < 1.1 * answer.value
    assert distnet.approximate(model, NORMALS, own, store=store, check_model=False).answer.value == answer.value
    assert model.calls == len(distnet.points(NORMALS, own, store=store)) == 0


@pytest.mark.filterwarnings(UNKNOWN_REGION)
@pytest.mark.statistical
def test_region_where_runs_fail__is_left_alone_and_counts_as_unknown():
    def model(x):
        return np.where(x[:, 0] > 1.5, np.nan, tilted(x))

    surrogate = distnet.approximate(model, NORMALS, method(56, allow_failures=0.5), seed=1)
    assert surrogate.runs.failed[16:].sum() <= 6
    assert surrogate.answer.value == pytest.approx(TRUTH, rel=0.2)
    assert surrogate.answer.high > 0.02
    assert "counts as unknown" in surrogate.answer.notes[0]


def test_model_that_only_fails__stops_with_its_reason():
    with pytest.raises(distnet.ModelError, match="no licence"):
        distnet.approximate(lambda x: __import__("no licence"), NORMALS, method(16))


@pytest.mark.filterwarnings(ALL_COMBINATIONS)
def test_discrete_inputs__are_never_asked_for_twice():
    inputs = {"wood": Choice(["oak", "pine", "beech"]), "n": stats.randint(1, 8), "fixed": 2.0}
    surrogate = distnet.approximate(
        lambda wood, n, fixed: len(wood) * n, inputs, method(40, Probability(above=26)), vectorized=False
    )
    assert len({tuple(row) for row in surrogate.runs.x}) == surrogate.evaluations == 21
    assert surrogate.answer.value == pytest.approx(3 / 21, rel=0.01)
    assert "Every combination" in surrogate.notes[0]


def test_job__shows_the_answer_as_it_moves(tmp_path):
    model = Counted(tilted, tmp_path / "calls", hold_after=20)
    job = distnet.submit(model, NORMALS, method(24), seed=1)
    wait_until(lambda: model.held)
    assert job.status().answer.startswith("Chance of a value above 3: 0.00")
    model.release()
    page = distnet.report(job.result(), tmp_path / "report.html").read_text()
    assert 'alt="the answer over the runs"' in page
    line = distnet.plots.answer_by_runs(job.result()).lines[0]
    assert (list(line.get_xdata()), line.get_ydata()[-1]) == ([16, 18, 20, 22, 24], job.result().answer.value)


def test_batch_without_a_goal__limits_the_points_that_are_out(store):
    assert len(distnet.points(2, Adaptive(32, batch=5), store=store)) == 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Probability(), "Give a limit"),
        (lambda: Probability(above="3"), "must be a number"),
        (lambda: Probability(2, 1), "above must be less than below"),
        (lambda: Probability(1, combine="or"), '"any" or "all"'),
        (lambda: Probability(1, precision=10), "precision must be"),
        (lambda: Adaptive(32, goal=Probability), "goal must be"),
        (lambda: Adaptive(32, batch=0), "batch must be"),
        (lambda: Adaptive(32, goal=GOAL, basis="walsh"), "digital nets"),
        (lambda: distnet.plan(1001, method(64)), "may have 1,000 inputs"),
        (lambda: distnet.submit(tilted, 2, method(20_000)), "choose 10,000 runs"),
    ],
)
def test_bad_goal__is_refused_at_once(make, message):
    with pytest.raises(distnet.DistnetError, match=message):
        make()


def test_goal_that_suits_no_output__costs_one_run(store, tmp_path):
    model = Counted(lambda x: {"lift": x[:, 0], "drag": x[:, 1]}, tmp_path / "calls")
    for goal, message in ((Probability(1, output="lfit"), "Did you mean 'lift'"), (Probability(1), 'combine="any"')):
        with pytest.raises(distnet.DistnetError, match=message):
            distnet.approximate(model, 2, method(32, goal), store=store)
    assert model.calls == len(distnet.runs(store)) == 1
