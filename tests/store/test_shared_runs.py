"""A fit stores its runs only once."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import distnet
from distnet import Adaptive, StoreError
from distnet._api import saving
from tests.support import kept_processes_at

pytestmark = pytest.mark.xdist_group("shared runs")
NEW = np.random.default_rng(0).random((20, 2))


def model(x):
    return {"first": np.exp(np.sin(3 * x[:, 0] * x[:, 1])), "second": 1 / (1 + x[:, 0] + x[:, 1] ** 2)}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    store = tmp_path_factory.mktemp("shared") / "run.zarr"
    return distnet.approximate(model, 2, Adaptive(32), seed=1, store=store), store


def copies(store, kind):
    """List the outputs' arrays of points or of values, as "output/name"."""
    return sorted("/".join(path.parts[-2:]) for path in Path(store).glob(f"fits/*/*/*_{kind}"))


def assert_same(loaded, surrogate):
    for name in ("first", "second"):
        np.testing.assert_array_equal(loaded[name].interval(NEW), surrogate[name].interval(NEW))
        np.testing.assert_array_equal(kept_processes_at(loaded[name], NEW), kept_processes_at(surrogate[name], NEW))


def test_fit_in_a_runs_store__has_each_point_and_value_once(study):
    surrogate, store = study
    assert copies(store, "points") == ["0/process_points"]
    assert copies(store, "values") == ["0/process_values", "1/process_values"]
    assert_same(distnet.load(store), surrogate)


def test_saved_fit__refers_to_the_saved_runs(study, store):
    surrogate, _ = study
    surrogate.save(store)
    assert copies(store, "points") == copies(store, "values") == []
    assert_same(distnet.load(store), surrogate)

    state = pickle.dumps(surrogate)
    assert state.count(surrogate.runs.x[7].tobytes()) == 1
    assert_same(pickle.loads(state), surrogate)


def test_fit_that_is_saved_without_its_runs__keeps_its_intervals(study, store, monkeypatch):
    surrogate, _ = study
    monkeypatch.setattr(saving, "SAVED_NUMBERS", 0)
    surrogate.save(store)
    assert not list(Path(store).glob("runs/*/run_points"))
    assert copies(store, "points") == ["0/process_points"]
    assert_same(distnet.load(store), surrogate)
    assert_same(pickle.loads(pickle.dumps(surrogate)), surrogate)


def test_reference_to_other_runs__is_noticed_and_mended(study, store):
    surrogate, original = study
    shutil.copytree(original, store)
    [path] = Path(store).glob("fits/*/1/zarr.json")
    group = json.loads(path.read_text())
    group["attributes"]["shared_runs"]["process"]["checksum"] += 1
    path.write_text(json.dumps(group))
    with pytest.raises(StoreError, match="runs are missing or have changed"):
        distnet.load(store)
    distnet.approximate(model, 2, Adaptive(32), seed=1, store=store)
    assert_same(distnet.load(store), surrogate)
