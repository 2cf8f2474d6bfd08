"""Runs come out of every kind of store and surrogate."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray

import distnet
from distnet import Adaptive, Choice, Median
from distnet._cli.main import main
from tests.notes import GUESSED_INPUTS
from tests.releases import STUDIES, unpack
from tests.store.test_stores import fixture_model
from tests.support import POOR_FIT, files_in

pytestmark = [pytest.mark.usefixtures("trivial_fitter"), pytest.mark.filterwarnings(POOR_FIT)]
INPUTS = {"a": (1, 3), "wood": Choice(["oak", "=pine"]), "fixed": 4.0}
QUICK = {"effort": "quick", "basis": "polynomial"}


def beam(a, wood, fixed):
    return {"sag": np.where(a > 2.9, np.nan, a * len(wood)), "line": a * np.arange(3.0)}


@pytest.mark.parametrize("name", STUDIES)
def test_released_store__gives_its_runs_and_stays_as_it_is(name, store):
    model, _, _ = STUDIES[name]
    before, runs = files_in(unpack(f"release-2-{name}", store)), distnet.runs(store)
    assert len(runs) == len(set(runs.ids)) == distnet.load(store).evaluations == len(distnet.load(store).runs)
    np.testing.assert_allclose(runs.y, [model(*row) for row in runs.x] if name == "words" else model(runs.x))
    assert list(runs.origin) == ["net"] * (len(runs) - (held := 16 * (name == "median"))) + ["held out"] * held
    assert files_in(store) == before


@pytest.mark.parametrize("name", ["format-1-adaptive", "format-1-median"])
def test_first_format__gives_its_runs(name, store):
    runs, surrogate = distnet.runs(unpack(name, store)), distnet.load(store)
    assert len(runs) == surrogate.evaluations
    np.testing.assert_allclose(runs.y, np.column_stack([*fixture_model(runs.x).values()]))


def test_runs__show_words_curves_and_failures_in_every_form(store, tmp_path, capsys):
    method = Adaptive(32, allow_failures=0.2, **QUICK)
    surrogate = distnet.approximate(
        beam, INPUTS, method, seed=1, store=store, vectorized=False, coords={"t": [0, 5, 9]}
    )
    runs, failed = distnet.runs(store), surrogate.runs.x[:, 0] > 2.9
    assert (runs.names, set(runs.x[:, 1]), list(runs.failed)) == (tuple(INPUTS), {"oak", "=pine"}, list(failed))
    assert failed.any()
    np.testing.assert_array_equal(np.isnan(runs.y["sag"]), failed)
    np.testing.assert_array_equal(surrogate["line"][2].runs.y, 2 * runs.x[:, 0])
    frame, labelled = runs.to_dataframe(), runs.to_xarray()
    assert list(frame)[4:] == ["sag", "line[t=0]", "line[t=5]", "line[t=9]", "origin", "failed"]
    np.testing.assert_array_equal(labelled["line"].sel(t=5, run=runs.ids[3]), frame["a"][3])
    assert main(["runs", str(store), "-o", str(tmp_path / "runs.csv")]) == 0
    written = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(written.replace("'=pine", "=pine"), frame)
    assert f"{failed.sum()} failed" in repr(runs)
    assert "line[t=9]" in runs._repr_html_()


def test_unfinished_study__lists_what_was_tried(store):
    points = distnet.points(2, Adaptive(32), store=store)
    assert (len(distnet.runs(store)), distnet.runs(store).x.shape) == (0, (0, 2))
    distnet.ingest(2, Adaptive(32), {"id": points.ids[5:8], "y": [1, np.nan, 3]}, store=store)
    runs = distnet.runs(store)
    assert (runs.ids, list(runs.failed)) == (points.ids[5:8], [False, True, False])
    np.testing.assert_array_equal(runs.x, points.x[5:8])


def test_surrogate__keeps_few_runs_without_its_store(store, tmp_path):
    surrogate = distnet.approximate(lambda x: x.sum(axis=1), 2, Adaptive(16, **QUICK), store=store)
    surrogate.save(tmp_path / "saved")
    pickled, runs = pickle.dumps(distnet.load(store)), pickle.dumps(distnet.runs(store))
    shutil.rmtree(store)
    for own in (surrogate.runs, distnet.runs(tmp_path / "saved"), pickle.loads(pickled).runs, pickle.loads(runs)):
        np.testing.assert_array_equal(own.y, own.x.sum(axis=1))
        assert own.ids == surrogate.runs.ids
    assert str(store).encode() not in pickled + runs


def test_many_runs__outlive_a_temporary_store_but_are_not_saved(store):
    surrogate = distnet.approximate(
        lambda x: x[:, 0], 64, Median(11, replicates=3, terms=8, candidates=distnet.UniversalSet(3))
    )
    np.testing.assert_array_equal(surrogate.runs.y, surrogate.runs.x[:, 0])
    surrogate.save(store)
    for ask in (lambda: distnet.runs(store), lambda: distnet.load(store).runs):
        with pytest.raises(distnet.DistnetError, match="no runs with it"):
            ask()


@pytest.mark.filterwarnings(GUESSED_INPUTS)
def test_written_runs__fit_again_without_their_bookkeeping(store, tmp_path, capsys):
    distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, Median(4, replicates=1, validation=8)).runs.to_csv(
        tmp_path / "a.csv"
    )
    assert main(["fit", str(tmp_path / "a.csv"), "--outputs", "y", "--store", str(store)]) == 0
    runs = distnet.runs(store)
    assert (runs.names, set(runs.origin), len(runs)) == (("x1", "x2"), {"existing"}, 24)


def test_curves_on_their_own_axes__come_on_the_surrogates_grid(store):
    surrogate = distnet.load(unpack("format-3-own-axes", store))
    for name, values in surrogate(surrogate.runs.x).items():
        np.testing.assert_allclose(surrogate.runs.y[name], values, atol=1e-8)


@pytest.mark.usefixtures("real_fitters")
def test_xarray__sees_a_journal_of_the_stores_size(store):
    model, inputs, _ = STUDIES["learned"]
    unpack("release-2-learned", store)
    distnet.approximate(model, inputs, Adaptive(258, **QUICK), store=store)
    tree = xarray.open_datatree(store, engine="zarr", consolidated=False)
    assert tree["journal"].data_vars
    assert tree.nbytes < 1e7
