import pickle
import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import distnet
from distnet import Adaptive, Choice, DistnetError, DistnetWarning, Minimum
from distnet._cli.main import main
from distnet._design.improvement import log_improvement
from scripts.benchmarks.circuit_yield import true_yield
from tests.notes import NOISY_MODEL, ONLY_THE_MEAN_IS_HELD, OPTIMUM_AT_A_BOUND
from tests.support import POOR_FIT, ROOT, Counted, kill_when_held, require_tools

pytestmark = pytest.mark.filterwarnings(POOR_FIT)
PART = {"depth": (1, 3), "width": (1, 3), "load": stats.norm(3, 0.3)}


def quick(budget, goal=None, **options):
    return Adaptive(budget, goal=goal, effort="quick", basis="polynomial", **options)


def part(x):
    return {"mass": x[:, 0] + 2 * x[:, 1] + (x[:, 2] - 3) ** 2, "spare": x[:, 0] * x[:, 1] - x[:, 2]}


def least_mass(load):
    return 2 * np.sqrt(2 * load)


@pytest.fixture(scope="module")
def fitted():
    return distnet.approximate(part, PART, Adaptive(48), seed=1)


def valley(x):
    return (0.7 - x[:, 0]) ** 2 + 30 * (x[:, 1] - x[:, 0] ** 2) ** 2


def test_log_improvement__is_that_of_the_plain_formula():
    gains = np.array([-20, -3, -0.1, 0, 2.0])
    assert log_improvement(2 * gains, np.full(5, 2.0)) == pytest.approx(
        np.log(2 * (gains * stats.norm.cdf(gains) + stats.norm.pdf(gains)))
    )


def test_minimize__finds_the_deepest_of_many_basins():
    surrogate = distnet.approximate(
        lambda x: np.sum((x - 0.62) ** 2 - np.cos(25 * (x - 0.62)) / 9, 1), 3, quick(1024), seed=1
    )
    found = surrogate.minimize()
    assert list(found.x.values()) == pytest.approx([0.62] * 3, abs=1e-4)
    assert found.low <= -1 / 3 + 1e-9 <= found.high + 2e-9
    assert (found.feasible, found.notes) == (True, ())


def test_limits__hold_and_a_bound_is_noted(fitted):
    found = fitted.given({"load": 3}).minimize(subject_to={"spare": (0, None)})
    assert found.value == pytest.approx(least_mass(3))
    assert 0 <= found.outputs["spare"] < 1e-6
    with pytest.warns(DistnetWarning, match="'depth' at its upper bound"):
        assert fitted.given({"load": 3}).minimize("spare", maximize=True).x == {"depth": 3, "width": 3}


@pytest.mark.filterwarnings(OPTIMUM_AT_A_BOUND)
def test_impossible_limits__give_the_least_violation(fitted):
    with pytest.warns(DistnetWarning, match="No design meets the limits.*'spare'"):
        found = fitted.given({"load": 3}).minimize("mass", subject_to={"spare": (7, 8)})
    assert (found.feasible, found.outputs["spare"]) == (False, pytest.approx(6))


@pytest.mark.filterwarnings(ONLY_THE_MEAN_IS_HELD)
def test_robust_design__has_the_exact_mean_and_meets_its_chance(fitted, tmp_path):
    found = fitted.minimize(over=["depth", "width"], subject_to={"spare": (0, None)}, chance=1e-3)
    assert found.value == pytest.approx(found.x["depth"] + 2 * found.x["width"] + 0.09)
    assert found.value == pytest.approx(least_mass(stats.norm(3, 0.3).isf(1e-3)) + 0.09, rel=1e-3)
    assert (
        found.chances["spare"].low
        < stats.norm(3, 0.3).sf(found.x["depth"] * found.x["width"])
        < found.chances["spare"].high
    )
    assert "slices through the optimum" in distnet.report(fitted, tmp_path / "best.html", answer=found).read_text()
    on_the_mean = fitted.minimize(over=["depth", "width"], subject_to={"spare": (0, None)})
    assert (on_the_mean.chances["spare"].value, "give chance" in on_the_mean.notes[0]) == (
        pytest.approx(0.5, abs=0.01),
        True,
    )


def mixed(metal, plies, width):
    price, strength = {"iron": (1, 1), "tin": (1.1, 1.6), "zinc": (3, 2)}[metal]
    return {"cost": price * (plies + 4 * width), "spare": strength * plies * width - 5}


MIXED = {"metal": ["iron", "tin", "zinc"], "plies": stats.randint(1, 8), "width": (0.2, 2)}


@pytest.mark.statistical
@pytest.mark.parametrize("with_goal", [False, True])
def test_words_and_whole_numbers__are_chosen(with_goal):
    limits = {"spare": (0, None)}
    method = quick(36, Minimum(subject_to=limits)) if with_goal else quick(200)
    found = distnet.approximate(mixed, MIXED, method, seed=1, vectorized=False).minimize(subject_to=limits)
    assert found.x == {"metal": "tin", "plies": 4, "width": pytest.approx(5 / 6.4, rel=1e-4)}


def test_clip__lets_an_outside_optimiser_call_the_surrogate(fitted):
    mass = fitted["mass"].given({"load": 3})
    options = {"args": (), "jac": lambda x: mass.gradient(x, outside="clip"), "bounds": mass.bounds}
    assert optimize.minimize(
        lambda x: mass(x, outside="clip"), [2, 2], method="trust-constr", **options
    ).fun == pytest.approx(3, abs=0.01)
    assert mass.predict([[0, 3.1]], outside="clip") == pytest.approx(7)
    whole = distnet.approximate(lambda x: x.sum(axis=1), [stats.poisson(3), Choice([1, 5])], quick(32), seed=1)
    assert whole([[2.6, 2.9], [-1, 9]], outside="clip") == pytest.approx([4, 5])
    for point, outside in (([np.nan, 2], "clip"), ([0, 2], "refuse"), ([2, 2], "wrap")):
        with pytest.raises(DistnetError):
            mass(point, outside=outside)


def test_goal__gives_the_best_run_and_keeps_it(store, capsys):
    surrogate = distnet.approximate(valley, 2, quick(40, Minimum()), seed=1, store=store)
    best = surrogate.runs.y.argmin()
    assert surrogate.answer.value == surrogate.runs.y[best] == surrogate.answer.high < 1e-6
    for same in (distnet.load(store).answer, pickle.loads(pickle.dumps(surrogate)).minimize()):
        assert list(same.x.values()) == surrogate.runs.x[best].tolist()
    assert main(["minimize", str(store)]) == main(["show", str(store), "--format", "csv"]) == 0
    assert ",optimum_at,x1,0." in capsys.readouterr().out
    assert main(["minimize", str(store), "--maximize", "--subject-to", "y<=2"]) == 0
    assert "Greatest y: 2" in capsys.readouterr().out
    assert main(["minimize", str(store), "--subject-to", "y=2"]) == 2


@pytest.mark.system
def test_goal__makes_the_same_runs_on_workers_and_after_a_killed_driver(client, store, tmp_path):
    method = quick(28, Minimum(), batch=4)
    expected = distnet.approximate(valley, 2, method, seed=1, client=client)
    model = Counted(valley, tmp_path / "calls", seconds=0.03, hold_after=22)
    code = (
        "import sys; from tests.design.test_minimum import *; "
        "model = Counted(valley, sys.argv[2], seconds=0.03, hold_after=22); "
        "distnet.approximate(model, 2, quick(28, Minimum(), batch=4), seed=1, store=sys.argv[1])"
    )
    kill_when_held(model, code, store)
    resumed = distnet.approximate(model, 2, method, store=store, check_model=False)
    np.testing.assert_array_equal(resumed.runs.x, expected.runs.x)
    assert (resumed.answer.x, model.calls) == (expected.answer.x, 28)


@pytest.mark.filterwarnings(OPTIMUM_AT_A_BOUND)
@pytest.mark.system
def test_yield_job__meets_its_chance_in_ngspice(store):
    require_tools("ngspice")
    assert main(["run", str(ROOT / "pipelines" / "yield.toml"), "--store", str(store)]) == 0
    answer = distnet.load(store).answer
    chance, gain = true_yield(answer.x, 64)
    assert (chance, gain) == (pytest.approx(1e-3, rel=0.3), pytest.approx(answer.value, abs=3e-4))


@pytest.mark.filterwarnings(NOISY_MODEL)
@pytest.mark.statistical
def test_noisy_model__is_not_taken_at_its_luckiest():
    rng = np.random.default_rng(0)
    surrogate = distnet.approximate(
        lambda x: np.sum((x - 0.4) ** 2, 1) + rng.normal(0, 0.02, len(x)), 2, quick(48, Minimum(), batch=4), seed=1
    )
    found = surrogate.answer
    assert found.low < np.sum((np.array([*found.x.values()]) - 0.4) ** 2) < min(found.high, 0.01)
    assert found.value > surrogate.runs.y.min() + 0.015


@pytest.mark.filterwarnings(NOISY_MODEL)
@pytest.mark.statistical
def test_outliers__do_not_hide_the_minimum():
    rng = np.random.default_rng(0)

    def model(x):
        return np.sum((x - 0.4) ** 2, axis=1) + rng.normal(0, 0.003, len(x)) + (rng.random(len(x)) < 0.1)

    optimum = distnet.approximate(model, 2, quick(52, Minimum(), batch=4), seed=1).answer
    assert list(optimum.x.values()) == pytest.approx([0.4, 0.4], abs=0.02)
    assert optimum.low < optimum.high


@pytest.mark.statistical
def test_failing_region__is_avoided_by_hand(store):
    method = quick(48, Minimum(), batch=4, allow_failures=0.4)
    for _ in range(12):
        points = distnet.points(2, method, store=store, seed=1)
        values = np.where(points.x[:, 1] > 0.67, np.nan, valley(points.x))
        distnet.ingest(2, method, {"id": points.ids, "y": values}, store=store)
    surrogate = distnet.approximate(None, 2, method, store=store)
    assert surrogate.failures < 12
    assert surrogate.answer.value < 1e-3


@pytest.mark.statistical
def test_robust_goal__meets_its_chance():
    goal = Minimum(over=["depth", "width"], subject_to={"spare": (0, None)}, chance=1e-3)
    found = distnet.approximate(part, PART, quick(32, goal, batch=8), seed=1).answer
    assert stats.norm(3, 0.3).sf(found.x["depth"] * found.x["width"]) == pytest.approx(1e-3, rel=0.1)
    assert found.value == pytest.approx(least_mass(stats.norm(3, 0.3).isf(1e-3)) + 0.09, rel=3e-3)
    assert found.outputs["spare"] == pytest.approx(0.3 * 3.09, abs=0.02)


def test_unbounded_input__gets_a_stated_range(fitted):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert fitted.minimize("spare").x["load"] == pytest.approx(stats.norm(3, 0.3).isf(1e-3))
    assert any("'load' from 2.073 to 3.927" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": ["dept"]}, "Did you mean 'depth'"),
        ({"over": []}, "no input to choose"),
        ({"subject_to": {"spare": (2, 1)}}, "is empty"),
        ({"subject_to": {"spare": 2}}, r"\(low, high\)"),
        ({"chance": 0.01}, "needs subject_to"),
        ({"subject_to": {"spare": (0, None)}, "chance": 0.99}, "chance must be"),
    ],
)
def test_bad_goal__is_refused_before_any_run(options, message):
    with pytest.raises(DistnetError, match=message):
        distnet.approximate(lambda x: pytest.fail("It ran."), PART, quick(32, Minimum("mass", **options)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Name the output"),
        ({"output": "mas"}, "Did you mean 'mass'"),
        ({"subject_to": {"stress": (0, 1)}}, "no output 'stress'"),
    ],
)
def test_unknown_outputs__are_refused(fitted, options, message):
    with pytest.raises(DistnetError, match=message):
        fitted.minimize(**options)
