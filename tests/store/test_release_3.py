"""Stores and pickles that commit dcdf1ac wrote must open, give what they gave, and go on."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import distnet
from tests.releases import FIXTURES
from tests.store import release_3
from tests.store.release_3 import KILLED, STUDIES, WAITING, figures_of, figures_of_answer, numbers_in
from tests.support import POOR_FIT

EXPECTED = json.loads((FIXTURES / "release-3.json").read_text())
FINISHED = EXPECTED["finished"]
NAMED = [name for name in FINISHED if name != "unnamed-law"]  # these load without their inputs


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release-3")
    shutil.unpack_archive(FIXTURES / "release-3.tar.xz", folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def pickled(unpacked):
    return pickle.loads((unpacked / "objects.pickle").read_bytes())


def assert_figures_of_the_release(surrogate, name):
    figures = figures_of(surrogate, FINISHED[name]["points"])
    for figure, expected in FINISHED[name]["figures"].items():
        tolerance = 1e-12 if figure == "values" else 1e-6
        np.testing.assert_allclose(figures[figure], expected, rtol=tolerance, atol=1e-12, err_msg=figure)


def assert_runs_of_the_release(store, name):
    runs = distnet.runs(store)
    expected = EXPECTED[name]["runs"]
    assert runs.ids == expected["ids"]
    assert runs.origin.tolist() == expected["origin"]
    assert runs.failed.tolist() == expected["failed"]
    np.testing.assert_allclose(runs.x, expected["x"], rtol=1e-14)


@pytest.mark.parametrize("name", NAMED)
def test_store_and_pickle__give_what_the_release_gave(name, unpacked, pickled):
    assert_figures_of_the_release(distnet.load(unpacked / name), name)
    assert_figures_of_the_release(pickled["surrogates"][name], name)


@pytest.mark.parametrize("name", ["robust", "table", "two-spellings", "under-posterior"])
def test_store__is_saved_again_without_loss(name, unpacked, store):
    distnet.load(unpacked / name).save(store)
    assert_figures_of_the_release(distnet.load(store), name)


def test_store_with_a_law_that_had_no_name__loads_with_its_inputs(unpacked):
    surrogate = distnet.load(unpacked / "unnamed-law", inputs=STUDIES["unnamed-law"].inputs)
    assert_figures_of_the_release(surrogate, "unnamed-law")


def test_store_with_a_law_that_had_no_name__serves_as_existing_runs(unpacked, store):
    study = STUDIES["unnamed-law"]
    distnet.points(study.inputs, study.method, existing=unpacked / "unnamed-law", store=store, seed=1)
    assert distnet.runs(store).origin.tolist() == ["existing"] * 16


@pytest.mark.filterwarnings(POOR_FIT)
@pytest.mark.parametrize("name", ["laws", "unnamed-law", "decomposed", "coefficients"])
def test_store__knows_its_inputs_and_its_model(name, unpacked, store):
    shutil.copytree(unpacked / name, store)
    again = STUDIES[name].run(store)
    assert again.evaluations == FINISHED[name]["figures"]["counts"][0]
    np.testing.assert_allclose(numbers_in(again(FINISHED[name]["points"])), FINISHED[name]["figures"]["values"], 0.02)


def test_robust_optimum__keeps_its_category_and_its_probability(unpacked):
    optimum = distnet.load(unpacked / "robust").answer
    assert optimum.x["wood"] == "oak"
    assert optimum.chances["stress"].value == pytest.approx(0.05, abs=0.001)


def test_failures__keep_their_reasons(unpacked):
    assert "the solver diverged" in str(distnet.status(unpacked / "failures"))


def test_replaced_results__count_in_place_of_the_first_ones(unpacked):
    runs = distnet.runs(unpacked / "replaced")
    assert np.flatnonzero(runs.failed).tolist() == [3]
    np.testing.assert_allclose(runs.y[~runs.failed], runs.x[~runs.failed].prod(axis=1))


def test_kept_coefficients__are_those_of_the_release(unpacked):
    table = distnet.coefficient_table(unpacked / "coefficients")
    assert table.indices(0, 4).tolist() == EXPECTED["table"]["indices"]
    assert numbers_in(table.estimates(0, 4)) == EXPECTED["table"]["values"]
    estimates = distnet.estimates(unpacked / "coefficients", EXPECTED["estimates"]["indices"])
    assert numbers_in(estimates) == EXPECTED["estimates"]["values"]


def test_study_with_points_out__lists_them_again_and_takes_their_results(unpacked, store):
    shutil.copytree(unpacked / "waiting", store)
    assert_runs_of_the_release(store, "waiting")
    points = distnet.points(WAITING.inputs, WAITING.method, store=store)
    pending = len(EXPECTED["waiting"]["ids"])
    assert points.ids[:pending] == EXPECTED["waiting"]["ids"]
    assert points.x[:pending].tolist() == EXPECTED["waiting"]["x"]

    results = {"id": points.ids, **WAITING.model(*points.x.T)}
    distnet.ingest(WAITING.inputs, WAITING.method, results, store=store)
    assert len(distnet.runs(store)) == len(EXPECTED["waiting"]["runs"]["ids"]) + len(points.ids)


def test_study_that_was_killed__keeps_its_runs_and_finishes(unpacked, store):
    shutil.copytree(unpacked / "killed", store)
    assert_runs_of_the_release(store, "killed")

    # The dead driver's claim must have lapsed, whatever this machine's clock says.
    status = json.loads((store / "status" / "zarr.json").read_text())
    status["attributes"]["updated"] = 0
    (store / "status" / "zarr.json").write_text(json.dumps(status))
    calls = []

    def counted(a, b):
        calls.append([a, b])
        return KILLED.model(a, b)

    surrogate = distnet.approximate(
        counted, KILLED.inputs, KILLED.method, store=store, vectorized=False, check_model=False
    )
    earlier = EXPECTED["killed"]["runs"]
    finished = [point for point, failed in zip(earlier["x"], earlier["failed"], strict=True) if not failed]
    assert not any(point in calls for point in finished)
    times, values = surrogate.curve([2, 0.5])
    np.testing.assert_allclose(values, 0.5 + times, atol=1e-6)


def test_pickled_regressor__predicts_as_it_did(pickled):
    points = pd.DataFrame(EXPECTED["regressor"]["points"])
    with pytest.warns(distnet.DistnetWarning, match="outside the range"):
        predicted = pickled["regressor"].predict(points, return_std=True)
    np.testing.assert_allclose(numbers_in(predicted), EXPECTED["regressor"]["values"], rtol=1e-6)


def test_pickled_answers_runs_and_settings__still_work(pickled):
    for name, answer in pickled["answers"].items():
        np.testing.assert_allclose(figures_of_answer(answer), FINISHED[name]["figures"]["answer"], rtol=1e-12)
        assert repr(answer)
    assert pickled["runs"].to_dataframe().failed.sum() == 3
    for name, method in pickled["methods"].items():
        assert distnet.plan(STUDIES[name].inputs, method).evaluations > 0
    assert set(pickled["choice"].values) == {release_3.COMPOSED, release_3.DECOMPOSED, "fir"}
