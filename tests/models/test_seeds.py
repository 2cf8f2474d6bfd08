"""A random model gets a seed of its own for each run."""

import functools
import pickle
import random

import numpy as np
import pytest

import distnet
from distnet._cli.main import main
from distnet._store.seeds import Seeds
from tests.notes import GUESSED_INPUTS, NOISY_MODEL, REPEATED_ROWS
from tests.support import POOR_FIT, quick

pytestmark = pytest.mark.filterwarnings(NOISY_MODEL, POOR_FIT)
INPUTS = {"a": (0, 1), "b": (0, 1)}


def noise(seed):
    return random.Random(seed).gauss(0, 0.3)


def by_name(a, b, seed):
    return a + b + noise(seed)


def on_array(x, seed=None):
    return x.sum(axis=1) + noise(seed)


def echo(a, b, seed):
    return a * 0 + seed


def run(model, budget=16, inputs=INPUTS, **options):
    return distnet.approximate(model, inputs, quick(budget), **{"seed": 1, **options})


def test_seeds__are_distinct_fit_31_bits_and_never_change():
    seeds = Seeds.of({"seed": "1"})
    every = np.concatenate([seeds.at(stream, np.arange(1 << 12)) for stream in range(-4, 60)])
    assert len(np.unique(every)) == len(every)
    assert 0 < every.min() < every.max() < 2**31
    assert seeds.at(0, np.arange(2)).tolist() == [1327524807, 2102523570]  # stores hold runs that were made with these
    for other in ({"seed": "2"}, {"seed": "1", "nets_key": 20}):
        assert not np.any(Seeds.of(other).at(0, np.arange(100)) == seeds.at(0, np.arange(100)))


@pytest.mark.parametrize(
    ("model", "options"),
    [(on_array, {}), (by_name, {"vectorized": False}), (by_name, {"workers": 2}), (by_name, {"thread_safe": True})],
)
def test_study__is_the_same_however_the_model_is_called(model, options):
    expected = run(by_name, 48).runs
    runs = run(model, 48, **options).runs
    assert runs.ids == expected.ids
    assert "repeated" in runs.origin
    assert len(set(runs.seeds)) == 48
    np.testing.assert_array_equal(runs.y, runs.x.sum(axis=1) + [noise(seed) for seed in runs.seeds.tolist()])
    np.testing.assert_array_equal(runs.y, expected.y)


@pytest.mark.system
def test_study__is_the_same_on_a_cluster(client, store):
    def model(a, b, seed):
        return a + b + np.random.default_rng(seed).normal(size=len(a))

    np.testing.assert_array_equal(run(model, 48, client=client, store=store).runs.y, run(model, 48).runs.y)


@pytest.mark.parametrize("calls", [10, 37, 38, 39, 47])
def test_study__is_the_same_after_a_crash_and_loses_no_run(calls, store):
    seeds = []

    def crashing(a, b, seed):
        if len(seeds) == calls:
            seeds.append(None)
            raise KeyboardInterrupt
        seeds.append(seed)
        return by_name(a, b, seed)

    with pytest.raises(KeyboardInterrupt):
        run(crashing, 48, store=store)
    resumed = run(crashing, 48, store=store, check_model=False)
    expected = run(by_name, 48)
    assert resumed.runs.ids == expected.runs.ids
    assert resumed.coefficients.tobytes() == expected.coefficients.tobytes()
    assert sorted(filter(None, seeds)) == sorted(expected.runs.seeds)


def test_goal_and_median__get_seeds_too():
    for method in (quick(20, goal=distnet.Accuracy()), distnet.Median(3, replicates=3, validation=8)):
        runs = distnet.approximate(echo, INPUTS, method, seed=1).runs
        np.testing.assert_array_equal(runs.y, runs.seeds)
        assert len(set(runs.seeds)) == len(runs)


def supplying_the_seed(function):
    @functools.wraps(function)
    def wrapper(*values, **named):
        return function(*values, seed=7, **named)

    return wrapper


@pytest.mark.parametrize(
    "model",
    [
        lambda a, b, seed=7: a * 0 + seed,
        lambda x, seed=7: x[:, 0] * 0 + seed,
        functools.partial(echo, seed=7),
        functools.partial(lambda a, b, seed: a * 0 + (seed or 7), seed=None),
        supplying_the_seed(echo),
    ],
)
def test_seed_that_the_user_has_chosen__stays(model):
    assert set(run(model).runs.y) == {7}


@pytest.mark.parametrize("name", ["seed", "Seed"])
def test_input_named_seed__remains_an_input(name):
    runs = run(echo, inputs={**INPUTS, name: (5, 6)}).runs
    np.testing.assert_array_equal(runs.y, runs.x[:, 2])
    assert runs.seeds is None


def test_resume__checks_with_each_runs_own_seed(store):
    seeds = []

    def model(a, b, seed):
        seeds.append(seed)
        return by_name(a, b, seed)

    first = run(model, 48, store=store)
    run(model, 48, store=store)
    assert len(seeds) == 48 + 3
    assert set(seeds) == set(first.runs.seeds)
    with pytest.raises(distnet.StoreError, match="has changed"):  # by far less than the noise
        run(lambda a, b, seed: by_name(a, b, seed) + 1e-3, 48, store=store)


def test_store_made_without_seeds__goes_on_with_them(store):
    rng = np.random.default_rng(0)
    run(lambda x: on_array(x, 0) - noise(0) + rng.normal(0, 0.3, len(x)), 20, store=store)
    runs = run(on_array, 24, store=store).runs
    assert (runs.seeds > 0).tolist() == [False] * 20 + [True] * 4


@pytest.mark.filterwarnings(GUESSED_INPUTS, REPEATED_ROWS)
def test_runs__keep_their_seeds_and_their_table_reads_back(tmp_path):
    surrogate = run(by_name, 32)
    seeds = surrogate.runs.seeds
    surrogate.save(tmp_path / "saved")
    surrogate.runs.to_csv(tmp_path / "runs.csv")
    for runs in (distnet.load(tmp_path / "saved").runs, pickle.loads(pickle.dumps(surrogate)).runs):
        np.testing.assert_array_equal(runs.to_dataframe()["seed"], seeds)
    np.testing.assert_array_equal(surrogate.runs.to_xarray()["seed"], seeds)
    assert (tmp_path / "runs.csv").read_text().startswith("id,a,b,y,seed,origin,failed\n")
    assert main(["fit", str(tmp_path / "runs.csv"), "--outputs", "y", "--store", str(tmp_path / "fit")]) == 0
    assert distnet.runs(tmp_path / "fit").names == ("a", "b")
    assert run(None, 32, existing=tmp_path / "runs.csv", store=tmp_path / "new").output_names == ("y",)


def test_failure__names_its_seed():
    with pytest.raises(distnet.ModelError, match=r"b=\S+, seed=\d+: "):
        run(lambda a, b, seed: a / 0 if seed % 2 else a, vectorized=False)


def test_command__gets_seeds_from_a_job_file_alone(write, tmp_path):
    job = write(
        'noisy = true\n[model]\nargs = ["awk", "BEGIN { printf \\"%d\\", {{seed}} + 0 * {{a}} }"]\n'
        '[inputs]\na = [0, 1]\n[method]\nkind = "adaptive"\nbudget = 16\neffort = "quick"\n',
        "job.toml",
    )
    assert main(["run", str(job)]) == 0
    runs = distnet.runs(tmp_path / "job.zarr")
    np.testing.assert_array_equal(runs.y, runs.seeds)


def test_command__tries_a_point_and_refuses_a_format_that_spoils_seeds():
    command = distnet.Command(["echo", "{{seed}}"])
    assert (command({}), command({"seed": 5})) == ([1], [5])
    for style, words in (("6d", "overflows"), (".3e", "drops digits")):
        with pytest.raises(distnet.DistnetError, match=words):
            run(distnet.Command(["echo", "{{a}} {{b}} {{seed:" + style + "}}"]))


def test_points__list_the_seeds_that_a_model_would_get(store, tmp_path):
    plain = distnet.points(INPUTS, quick(16), store=store, seed=1)
    plain.to_csv(tmp_path / "points.csv")
    assert list(plain.to_dataframe()) == ["id", "a", "b"]
    np.testing.assert_array_equal(plain.seeds, run(echo).runs.y)

    points = distnet.points(INPUTS, quick(16), store=store, noisy=True)
    points.to_csv(tmp_path / "points.csv")
    assert (tmp_path / "points.csv").read_text().splitlines()[1].endswith(f",{plain.seeds[0]}")
    table = points.to_dataframe()
    table["y"] = [by_name(row.a, row.b, row.seed) for row in table.itertuples()]
    assert distnet.ingest(INPUTS, quick(16), table, store=store).new == 16
    np.testing.assert_array_equal(run(by_name, store=store).runs.seeds, plain.seeds)
