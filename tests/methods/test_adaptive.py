import contextlib
import functools
import itertools
import warnings

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.legendre import legval
from scipy import stats

import distnet
from distnet import Adaptive
from distnet._fitters.sparse import polynomial_passes, revision
from distnet._fitters.sparse import walsh as walsh_search
from distnet._fitters.sparse.probes import grid
from distnet._runner.methods.choice import as_method
from pipelines import models
from pipelines.models import f2
from tests.notes import NOISY_MODEL
from tests.support import POOR_FIT, Counted, assert_identical, true_error, walsh

BOREHOLE, WING = list(models.BOREHOLE_INPUTS.values()), list(models.WING_INPUTS.values())


quick = functools.partial(Adaptive, effort="quick")


def failing_at_random(model, share):
    return lambda x: np.where(x[:, 0] * 1e6 % 1 < share, np.nan, model(x))


@given(st.integers(16, 3000) | st.integers(16, 10**7), st.floats(1, 3))
def test_design__fills_the_budget_and_contains_smaller_ones(budget, factor):
    small, large = (as_method(Adaptive(each)).designs(3)[-1] for each in (budget, int(budget * factor)))
    assert small.evaluations == budget
    assert small.held_out <= large.held_out
    assert all(np.less_equal(small.net_sizes, large.net_sizes))


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "inputs", "limit"),
    [
        (models.f1, 16, 1.6e-4),
        (f2, 4, 2.7e-5),
        (models.jump, 16, 2.4e-2),
        (models.ridge, 16, 1.5e-2),
        (models.ishigami, models.ISHIGAMI_INPUTS, 5e-6),
        (models.wing, WING, 5.5e-5),
    ],
)
def test_walsh__reaches_its_targets(model, inputs, limit):
    assert true_error(distnet.approximate(model, inputs, Adaptive(65536, basis="walsh"), seed=1), model, inputs) < limit


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "inputs", "limit"),
    [
        (models.f1, 16, 5e-4),
        (f2, 16, 5e-5),
        (models.borehole, BOREHOLE, 7e-5),
        (models.wing, WING, 9e-6),
        (models.ishigami, models.ISHIGAMI_INPUTS, 1e-8),
    ],
)
def test_auto__reaches_its_targets_on_smooth_models(model, inputs, limit):
    surrogate = distnet.approximate(model, inputs, quick(4096), seed=1)
    assert surrogate.basis == "polynomial"
    assert true_error(surrogate, model, inputs) < limit


@pytest.mark.statistical
def test_auto__chooses_for_each_output():
    def model(x):
        return {"smooth": (x[:, 0] + x[:, 1] * x[:, 2]) ** 4, "stepped": np.floor(8 * x[:, 0]) * (x[:, 1] > 0.25)}

    surrogate = distnet.approximate(model, 3, Adaptive(2048), seed=1)
    assert surrogate.basis == ("polynomial", "walsh")
    assert surrogate["stepped"].error < 1e-14
    assert_identical(surrogate["smooth"], distnet.approximate(model, 3, Adaptive(2048, basis="polynomial"), seed=1)[0])


def test_polynomial__recovers_inputs_that_act_only_in_pairs():
    degrees = {(0, 7): (1, 1), (3, 19): (2, 2), (5, 11): (3, 2), (12, 14): (1, 4)}

    def model(x):
        return sum(
            np.prod([legval(2 * x[:, j] - 1, np.eye(5)[n]) for j, n in zip(*pair, strict=True)], axis=0)
            for pair in degrees.items()
        )

    surrogate = distnet.approximate(model, 20, Adaptive(4096), seed=2)
    assert true_error(surrogate, model, 20) < 1e-14
    assert np.count_nonzero(np.abs(surrogate.coefficients) > 1e-13) == 4


def test_walsh__finds_joint_and_symmetric_inputs_among_many():
    indices = np.zeros((4, 300), int)
    indices[0, 250], indices[1, [17, 180]], indices[2, [40, 299]], indices[3, [17, 180, 5]] = 6, 1, 3, 1

    def model(x):
        return np.array([1, 2, 3, 0.5]) @ walsh(indices, x)

    assert true_error(distnet.approximate(model, 300, Adaptive(8192, basis="walsh"), seed=1), model, 300, 2000) < 1e-13


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("inputs", "model", "limit"),
    [
        ([stats.norm(1, 2)] * 2, lambda x: x[:, 0] ** 5 * x[:, 1] ** 2, 1e-12),
        ([stats.lognorm(0.3), stats.norm()], lambda x: x[:, 0] * np.exp(x[:, 1] / 3), 1e-5),
        ([stats.beta(2, 5), stats.truncnorm(-1, np.inf)], lambda x: np.exp(x[:, 0]) * x[:, 1] ** 2, 1e-8),
        ([stats.gumbel_r(10), stats.loguniform(1, 1e4)], lambda x: x[:, 0] * np.log(x[:, 1]), 1e-3),
        ([stats.poisson(3), stats.randint(0, 4)], lambda x: x[:, 0] ** 2 * (x[:, 1] == 2), 1e-12),
    ],
)
def test_polynomial__converges_for_other_distributions(inputs, model, limit):
    surrogate = distnet.approximate(model, inputs, quick(2048, basis="polynomial"), seed=1)
    points = np.column_stack([each.rvs(100_000, random_state=j) for j, each in enumerate(inputs)])
    values = model(points)
    assert np.sqrt(np.mean((surrogate(points) - values) ** 2) / np.mean(values**2)) < limit
    assert surrogate.mean == pytest.approx(values.mean(), abs=4 * values.std() / np.sqrt(len(values)))


@pytest.mark.statistical
@pytest.mark.parametrize("basis", ["walsh", "polynomial"])
@pytest.mark.filterwarnings(NOISY_MODEL)
def test_adaptive__does_not_fit_noise(basis):
    random = np.random.default_rng(0)
    with dask.config.set(scheduler="synchronous"), pytest.warns(distnet.DistnetWarning, match="explains little"):
        surrogate = distnet.approximate(lambda x: random.normal(size=len(x)), 10, quick(8192, basis=basis), seed=1)
    assert surrogate.variance < 0.03
    assert surrogate.noise == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("value", [0.0, -3.7, 1e300])
@pytest.mark.parametrize("budget", [64, 1000])
def test_adaptive__constant_model(value, budget):
    may_be_a_rare_event = pytest.warns(distnet.DistnetWarning, match="the other answer may still have a probability")
    with may_be_a_rare_event if value == 0 else contextlib.nullcontext():
        surrogate = distnet.approximate(lambda x: np.full(len(x), value), 1, Adaptive(budget), seed=1)
    assert (surrogate.coefficients.tolist(), surrogate.error, surrogate.sobol().constant) == ([value], 0, True)


@pytest.mark.system
@pytest.mark.parametrize("basis", ["walsh", "polynomial"])
def test_adaptive__one_result_in_the_driver_and_as_tasks(basis, client, monkeypatch):
    monkeypatch.setattr(polynomial_passes, "_BLOCK_POINTS", 256)
    expected = distnet.approximate(models.kink, 4, quick(1024, basis=basis), seed=5)
    monkeypatch.setattr(walsh_search, "_PRODUCTS_EACH", 20_000)
    monkeypatch.setattr(polynomial_passes, "_SPREAD_FROM", 400_000)
    job = distnet.submit(models.kink, 4, quick(1024, basis=basis), seed=5, client=client)
    assert_identical(job.result(), expected)
    assert job.status().stages["screen" if basis == "walsh" else "stream"].done > 1


@pytest.mark.parametrize("basis", ["walsh", "polynomial"])
def test_adaptive__one_result_however_many_terms_are_judged_together(basis, monkeypatch):
    expected = distnet.approximate(models.kink, 4, quick(1024, basis=basis), seed=5)
    monkeypatch.setattr(revision, "_CACHED_TERMS", 7)
    assert_identical(distnet.approximate(models.kink, 4, quick(1024, basis=basis), seed=5), expected)


def test_adaptive__judges_terms_in_parts_when_none_is_doubtful(monkeypatch):
    monkeypatch.setattr(revision, "_CACHED_TERMS", 1)
    surrogate = distnet.approximate(lambda x: 1.0 * (x[:, 0] < 0.25), 2, quick(256, basis="walsh"), seed=5)
    np.testing.assert_allclose(surrogate([[0.2, 0.7], [0.3, 0.7]]), [1, 0], atol=1e-9)


@pytest.mark.filterwarnings(POOR_FIT)
def test_larger_budget__reuses_every_evaluation(store, tmp_path):
    model = Counted(f2, tmp_path / "calls")
    for budget in (16, 40, 100, 333, 1100, 1600):
        surrogate = distnet.approximate(model, 3, quick(budget), seed=1, store=store, check_model=False)
        assert model.calls == surrogate.evaluations == budget
        assert model.points == budget - np.sum(surrogate.runs.origin == "repeated")
    assert_identical(surrogate, distnet.approximate(f2, 3, quick(1600), seed=1))


def test_larger_budget__earlier_surrogate_survives_a_crash(store):
    earlier = distnet.approximate(f2, 3, Adaptive(256), seed=1, store=store)

    def crash(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        distnet.approximate(crash, 3, Adaptive(512), store=store, check_model=False)
    assert_identical(distnet.load(store), earlier)


@pytest.mark.statistical
def test_tolerance__stops_early_or_says_that_the_budget_ended(store, tmp_path):
    model = Counted(f2, tmp_path / "calls")
    surrogate = distnet.approximate(model, 8, quick(10**6, tolerance=1e-5), seed=1, store=store)
    assert surrogate.error <= 1e-5
    assert 512 < model.points == surrogate.evaluations < 10_000
    with pytest.warns(distnet.DistnetWarning, match="budget of 128 ended"):
        assert distnet.approximate(models.kink, 8, Adaptive(128, tolerance=1e-5), seed=1).evaluations == 128


@pytest.mark.statistical
def test_tolerance__stops_on_few_points_only_for_a_smooth_fit():
    surrogate = distnet.approximate(models.wing, WING, Adaptive(4096, tolerance=0.01), seed=1)
    assert surrogate.evaluations <= 64
    assert true_error(surrogate, models.wing, WING) < 0.01
    with warnings.catch_warnings(action="ignore", category=distnet.DistnetWarning):
        rare = distnet.approximate(lambda x: 1.0 * (x[:, 0] > 0.996), 1, Adaptive(512, tolerance=0.9), seed=2)
    assert rare.evaluations > 128


@pytest.mark.parametrize("basis", ["walsh", "polynomial"])
def test_allow_failures__fits_the_rest_and_repeats_nothing(basis, store, tmp_path):
    model, method = (
        Counted(failing_at_random(f2, 0.02), tmp_path / "calls"),
        quick(4096, basis=basis, allow_failures=0.05),
    )
    surrogate, clean = (
        distnet.approximate(model, 16, method, seed=1, store=store),
        distnet.approximate(f2, 16, method, seed=1),
    )
    assert surrogate.failures == np.count_nonzero(model.take() * 1e6 % 1 < 0.02) > 40
    assert true_error(surrogate, f2, 16) < 1.5 * true_error(clean, f2, 16)
    assert distnet.approximate(model, 16, method, store=store, check_model=False).failures == surrogate.failures
    assert model.calls == 0


def test_allow_failures__too_many_stop_the_run():
    with pytest.raises(distnet.ModelError, match="allow_failures admits"):
        distnet.approximate(failing_at_random(f2, 0.2), 3, Adaptive(512, allow_failures=0.05), seed=1)


@pytest.mark.parametrize(
    ("region", "words"),
    [
        (lambda x: x[:, 1] > 0.97, "x2 is above 0.96"),
        (lambda x: np.abs(x[:, 0] - x[:, 2]) < 0.02, "x1 is low and x3 is high together"),
    ],
)
def test_allow_failures__warns_of_a_region(region, words):
    with pytest.warns(distnet.DistnetWarning, match=f"cluster.*{words}"):
        distnet.approximate(
            lambda x: np.where(region(x), np.nan, x[:, 0]), 3, Adaptive(2048, allow_failures=0.1), seed=1
        )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"budget": 15}, "budget"),
        ({"basis": "walsch"}, "'walsh'"),
        ({"effort": "fast"}, "full, quick"),
        ({"tolerance": 0}, "tolerance"),
        ({"allow_failures": 1}, "allow_f"),
    ],
)
def test_adaptive__bad_arguments(arguments, cause):
    with pytest.raises(distnet.DistnetError, match=cause):
        Adaptive(**{"budget": 100, **arguments})


@pytest.mark.statistical
@pytest.mark.parametrize("seed", [9, 26, 36, 45, 51])
def test_auto__does_not_give_up_on_polynomials_after_few_points(seed):
    surrogate = distnet.approximate(lambda x: x[:, 0] ** 3 * x[:, 1], [(1, 3), (500, 2000)], Adaptive(256), seed=seed)
    assert surrogate.error < 1e-12


@pytest.mark.parametrize(("dim", "order"), [(0, 1), (1, 2), (3, 0), (4, 1), (5, 3), (4, 4)])
def test_probe_grid__lists_every_support_and_pattern(dim, order):
    inputs, values = np.arange(dim)[::-1] * 2, [1, 3]
    terms = grid(inputs, values, order)
    found = [(tuple(terms.inputs[a:b]), tuple(terms.values[a:b])) for a, b in itertools.pairwise(terms.offsets)]
    supports, patterns = itertools.combinations(sorted(inputs), order), itertools.product(values, repeat=order)
    assert found == list(itertools.product(supports, patterns))


@pytest.mark.statistical
def test_polynomial__leaves_no_spike_in_the_corners():
    def wave(x):
        return np.cos(9 * x[:, 0] + 14 * x[:, 1] ** 2)

    assert true_error(distnet.approximate(wave, 2, quick(4096), seed=1), wave, 2) < 1e-6


@pytest.mark.statistical
@pytest.mark.parametrize(("method", "seed"), [(quick(4096), 12), (distnet.Median(9, replicates=9, validation=64), 2)])
def test_error__holds_when_held_out_points_miss_a_jump(method, seed):
    def step(x):
        return 1.0 * (x[:, 0] > 0.3)

    surrogate = distnet.approximate(step, 1, method, seed=seed)
    assert np.ptp(surrogate._fit.outputs[0].accuracy.pairs, axis=1).max() < 0.1  # no held-out point is at the jump
    low, high = surrogate.error_interval
    assert low < true_error(surrogate, step, 1) < high
