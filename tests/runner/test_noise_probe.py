"""Telling noise from roughness, and from a changed model."""

import threading

import numpy as np
import pytest

import distnet
from distnet._cli.main import main
from distnet._design.nets import design_for, most_repeats
from distnet._runner.pipeline import Pipeline
from tests.notes import GUESSED_INPUTS, MIXED_YES_AND_NO, NOISY_MODEL, REPEATED_ROWS
from tests.support import POOR_FIT, assert_identical, files_in, quick

pytestmark = pytest.mark.filterwarnings(NOISY_MODEL, POOR_FIT)
STEPS = np.linspace(0, 1, 40)


def smooth(x):
    return x[:, 0] + x[:, 1] ** 2


def rough(x):
    return np.sin(200 * x[:, 0] * x[:, 1])


def curve(x):
    return x[:, :1] + x[:, 1:2] * STEPS


def normal(x, rng):
    return smooth(x) + 0.1 * rng.normal(size=len(x))


def in_one_cell(x, rng):
    return {"flow": curve(x) + np.outer(rng.normal(0, 0.1, len(x)), STEPS[7] == STEPS)}


NOISY = {
    "normal": normal,
    "outliers": lambda x, rng: smooth(x) + 5 * rng.normal(size=len(x)) * (rng.random(len(x)) < 0.1),
    "yes or no": lambda x, rng: 1.0 * (rng.random(len(x)) < x[:, 0]),
    "counts": lambda x, rng: 1.0 * rng.poisson(3 * x[:, 0]),
    "mostly zero": lambda x, rng: smooth(x) * (rng.random(len(x)) < 0.15),
    "in one corner": lambda x, rng: smooth(x) + rng.normal(size=len(x)) * (x[:, 0] > 0.8),
    "in one cell": in_one_cell,
}
# Each with the repeats that it costs.
EXACT = {
    "rough": (lambda x, rng: rough(x), 1),
    "round-off": (lambda x, rng: rough(x) * (1 + 1e-9 * rng.normal(size=len(x))), 1),
    "single precision": (lambda x, rng: (1e3 + rough(x) + 2e-4 * rng.normal(size=len(x))).astype(np.float32), 1),
    "mostly zero": (lambda x, rng: np.maximum(rough(x) - 0.5, 0), 4),
    "yes or no": (lambda x, rng: 1.0 * (rough(x) > 0), 8),
}


class Drawing:
    """A model that draws from a generator of its own, and counts its runs."""

    def __init__(self, function):
        self.function = function
        self.rng = np.random.default_rng(0)
        self.runs = 0

    def __call__(self, x):
        self.runs += len(x)
        return self.function(x, self.rng)


@pytest.fixture
def datasets(monkeypatch):
    """Those that reach a fit, in turn."""
    seen = []
    fit = Pipeline.run

    def watch(pipeline, dataset, focus=None):
        seen.append(dataset)
        return fit(pipeline, dataset, focus)

    monkeypatch.setattr(Pipeline, "run", watch)
    return seen


def run(model, budget=160, inputs=2, **options):
    return distnet.approximate(model, inputs, quick(budget), **{"seed": 1, **options})


def repeats_in(surrogate):
    return int(np.sum(surrogate.runs.origin == "repeated"))


@pytest.mark.parametrize("spread", [0, 1024])
def test_design_with_repeats__is_within_every_larger_one(spread):
    designs = [design_for(budget, spread).with_repeats(most_repeats(budget)) for budget in range(16, 1200)]
    assert [design.evaluations for design in designs] == list(range(16, 1200))
    sizes = np.array([[design.held_out, *design.net_sizes] for design in designs])
    assert sizes.min() == 0
    assert np.all(np.diff(sizes[32 - 16 :], axis=0) >= 0)


@pytest.mark.parametrize(("budget", "inputs"), [(64, 2), (256, 50), (2048, 2)])
def test_model_that_is_fitted_well__pays_nothing(budget, inputs, datasets):
    surrogate = run(smooth, budget, inputs)
    stated = run(smooth, budget, inputs, noisy=False)
    assert surrogate.runs.ids == stated.runs.ids
    assert_identical(surrogate, stated)
    assert [dataset.noisy for dataset in datasets] == [None, False]


@pytest.mark.statistical
@pytest.mark.parametrize("name", NOISY)
def test_noise__is_found_within_the_budget_and_resumes(name, datasets, store):
    model = Drawing(NOISY[name])
    surrogate = run(model, store=store, check_model=False)
    assert model.runs == surrogate.evaluations == len(surrogate.runs) == 160
    [dataset] = datasets
    assert dataset.noisy is True
    assert dataset.is_on_nets
    assert dataset.output(dataset.outputs.names[0]).repeats is not None
    np.testing.assert_equal(run(model, store=store).mean, surrogate.mean)
    assert repeats_in(run(model, 200, store=store)) == 8


@pytest.mark.statistical
@pytest.mark.parametrize("name", EXACT)
def test_roughness__is_not_called_noise(name, datasets, store):
    function, repeats = EXACT[name]
    for budget in (160, 200):
        surrogate = run(Drawing(function), budget, store=store)
        assert (repeats_in(surrogate), surrogate.evaluations, surrogate.noise) == (repeats, budget, 0)
    assert [dataset.noisy for dataset in datasets] == [False, False]


@pytest.mark.filterwarnings(MIXED_YES_AND_NO)
def test_few_agreeing_repeats_of_few_values__settle_nothing(datasets, store):
    for budget in (64, 160):
        run(lambda x: 1.0 * (rough(x) > 0), budget, store=store)
    assert [dataset.noisy for dataset in datasets] == [None, False]


def test_value_that_depends_on_its_batch__is_no_noise(datasets):
    run(lambda x: rough(x) + 1e-3 * np.log(len(x)) / 5)
    assert datasets[0].noisy is False


def test_each_output__has_its_own_verdict(datasets):
    run(Drawing(lambda x, rng: {"rough": rough(x), "random": normal(x, rng)}))
    [dataset] = datasets
    assert dataset.noisy is True
    assert (dataset.output("rough").noisy, dataset.output("rough").repeats) == (False, None)
    assert dataset.output("random").repeats.deviations == pytest.approx([0.1], rel=0.6)


def test_curves_on_their_own_axes__get_their_noise(datasets):
    def model(x, seed):
        steps = np.linspace(0, 1, 20 + int(10 * x[0]))
        return distnet.Curve(steps, x[1] * steps + np.random.default_rng(seed).normal(0, 0.2))

    run(model, 64, vectorized=False)
    [dataset] = datasets
    assert dataset.output("y").repeats.deviations.shape == (dataset.outputs.width,)


def test_large_design__gives_up_only_held_out_points(datasets):
    surrogate = run(rough, 1536)
    stated = run(rough, 1536, noisy=False)
    assert repeats_in(surrogate) == 1
    assert_identical(surrogate, stated)


def test_discrete_inputs__need_no_repeats_of_their_own(datasets):
    inputs = [distnet.Choice([0, 1, 2]), distnet.Choice([0, 1])]
    assert repeats_in(run(Drawing(normal), 64, inputs)) == 0
    assert datasets[0].noisy is True


def test_median__makes_no_repeats(datasets):
    surrogate = distnet.approximate(Drawing(normal), 2, distnet.Median(5, replicates=3, validation=16), seed=1)
    assert (repeats_in(surrogate), datasets[0].noisy) == (0, None)


def test_workers__do_not_wait_for_the_decision():
    """The repeat goes out before the design's last points, and so no round of calls is added."""
    points = []
    lock = threading.Lock()

    def model(x):
        with lock:
            points.append(tuple(x))
        threading.Event().wait(0.02)
        return rough(x[None])[0]

    run(model, 64, vectorized=False, thread_safe=True)
    assert len(points) - len(set(points)) == 1
    assert len(set(points[:60])) == 59


def test_store_with_repeats__serves_a_smaller_budget_and_a_goal(datasets, store):
    model = Drawing(normal)
    run(model, store=store)
    for budget in (16, 64):
        assert run(model, budget, store=store).evaluations == budget
    chosen = distnet.approximate(model, 2, quick(164, goal=distnet.Accuracy()), store=store)
    assert (chosen.evaluations, np.sum(chosen.runs.origin == "chosen")) == (164, 4)
    assert all(dataset.noisy for dataset in datasets)


def test_statement__is_remembered_makes_no_repeats_and_changes_the_fit(datasets, store):
    keys = []
    for noisy in (True, None, False):
        assert repeats_in(run(rough, 64, store=store, noisy=noisy)) == 0
        keys += [path.name for path in (store / "fits").iterdir() if path.is_dir()]
    assert [dataset.noisy for dataset in datasets] == [True, True, False]
    assert keys[0] == keys[1] != keys[2]
    with pytest.raises(distnet.DistnetError, match="noisy must be true or false"):
        run(rough, noisy="yes")


@pytest.mark.filterwarnings(GUESSED_INPUTS)
def test_statement__reaches_the_fit_from_ingest_and_from_tables(datasets, store, write, tmp_path):
    points = distnet.points(2, quick(16), store=store, seed=1)
    distnet.ingest(2, quick(16), {"id": points.ids, "y": smooth(points.x)}, store=store, noisy=True)
    run(None, 16, store=store)
    distnet.fit(points.x, smooth(points.x), 2, noisy=False)
    table = write("a,y\n" + "".join(f"{n / 16},{n % 3}\n" for n in range(16)), "runs.csv")
    main(["fit", str(table), "--outputs", "y", "--store", str(tmp_path / "fit"), "--noisy"])
    assert [dataset.noisy for dataset in datasets] == [True, False, True]


@pytest.mark.filterwarnings(REPEATED_ROWS)
@pytest.mark.parametrize(("copies", "shift", "noisy"), [(0, 0, None), (1, 0, None), (6, 0, False), (1, 0.1, True)])
def test_table__is_judged_by_its_own_repeats(copies, shift, noisy, datasets):
    x = np.random.default_rng(0).random((16, 2))
    distnet.fit(np.vstack([x, x[:copies]]), np.append(smooth(x), smooth(x[:copies]) + shift), 2, seed=1)
    assert datasets[0].noisy is noisy


@pytest.mark.parametrize("name", ["normal", "counts", "in one cell"])
def test_store_that_knows_nothing_of_its_noise__resumes_and_learns(name, datasets, store):
    model = Drawing(NOISY[name])
    for _ in range(2):
        run(model, 24, store=store)
    assert [dataset.noisy for dataset in datasets] == [None, True]


def with_an_exact_output(x, rng):
    return {"random": normal(x, rng), "exact": smooth(x)}


@pytest.mark.parametrize("budget", [24, 64])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (normal, lambda x, rng: normal(x, rng) + 1),
        (with_an_exact_output, lambda x, rng: {"random": normal(x, rng), "exact": smooth(x) + 1e-3}),
        (in_one_cell, lambda x, rng: {"flow": in_one_cell(x, rng)["flow"] + 0.01 * (STEPS == 1)}),
        (normal, lambda x, rng: np.full(len(x), np.nan)),
    ],
)
def test_change_that_stands_out__is_refused_and_changes_nothing(before, after, budget, store):
    run(Drawing(before), budget, store=store)
    files = files_in(store)
    with pytest.raises(distnet.StoreError, match="has changed"):
        run(Drawing(after), budget, store=store)
    assert files_in(store) == files


def test_repeat_that_fails__counts_like_any_failure_and_settles_nothing(datasets, store):
    seen = set()

    def model(x):
        is_repeat = x.tobytes() in seen
        seen.add(x.tobytes())
        return np.nan if is_repeat else rough(x[None])[0]

    method = quick(64, allow_failures=0.1)
    surrogate = distnet.approximate(model, 2, method, seed=1, store=store, vectorized=False)
    assert (surrogate.evaluations, surrogate.failures, datasets[0].noisy) == (64, 1, None)


def test_repeat_that_a_crash_left__is_listed_and_ingested(datasets, store):
    seen = set()

    def model(x):
        if x.tobytes() in seen:
            raise KeyboardInterrupt
        seen.add(x.tobytes())
        return rough(x[None])[0]

    with pytest.raises(KeyboardInterrupt):
        run(model, 64, store=store, vectorized=False)
    points = distnet.points(2, quick(64), store=store)
    assert points.ids[-1].endswith("-r-0")
    table = points.to_dataframe().assign(y=rough(points.x) + 1)
    assert distnet.ingest(2, quick(64), table, store=store).remaining == 0
    assert run(None, 64, store=store).evaluations == 64
    assert datasets[0].noisy is True
