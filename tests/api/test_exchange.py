import csv

import numpy as np
import pandas as pd
import pytest

import distnet
from distnet import Adaptive
from tests.support import assert_identical, files_in

pytestmark = pytest.mark.usefixtures("trivial_fitter")
INPUTS, METHOD = {"a": (1, 3), "b": (100, 900)}, Adaptive(200)


def model(x):
    return x[:, 0] * np.sqrt(x[:, 1])


def results(store, method=METHOD, seed=1):
    points = distnet.points(INPUTS, method, store=store, seed=seed)
    return points.to_dataframe().assign(y=model(points.x))


@pytest.mark.parametrize("method", [METHOD, distnet.Median(6, replicates=9, validation=20)], ids=str)
def test_results__in_any_order_in_parts_and_twice(method, store, tmp_path):
    table = results(store, method).sample(frac=1, random_state=0)
    table[:70].to_csv(tmp_path / "first.csv", index=False)
    assert distnet.ingest(INPUTS, method, tmp_path / "first.csv", store=store).remaining == len(table) - 70
    assert set(distnet.points(INPUTS, method, store=store).ids) == set(table["id"][70:])
    with pytest.raises(distnet.StoreError, match=f"{len(table) - 70} of {len(table)} points have no result"):
        distnet.approximate(None, INPUTS, method, store=store)
    assert distnet.status(store).state == "waiting"
    counts = distnet.ingest(INPUTS, method, table[["y", "id"]][50:], store=store)
    assert (counts.new, counts.repeated, counts.remaining) == (len(table) - 70, 20, 0)
    table.to_csv(tmp_path / "rounded.csv", sep=";", decimal=",", float_format="%.10g")
    assert distnet.ingest(INPUTS, method, tmp_path / "rounded.csv", store=store).repeated == len(table)
    assert_identical(
        distnet.approximate(None, INPUTS, method, store=store), distnet.approximate(model, INPUTS, method, seed=1)
    )


def test_results__coordinates_may_be_rounded_and_values_fail_or_wait(store, tmp_path):
    table = results(store).round({"a": 3, "b": 1}).astype({"y": object}).assign(note="ok")
    table.loc[3, "y"], table.loc[9, "y"] = "#NUM!", ""
    table.to_csv(tmp_path / "r.csv", index=False)
    counts = distnet.ingest(INPUTS, METHOD, tmp_path / "r.csv", store=store)
    assert (counts.failed, counts.blank, counts.remaining) == (1, 1, 2)
    assert distnet.points(INPUTS, METHOD, store=store).ids == table["id"][[3, 9]].tolist()
    assert distnet.ingest(INPUTS, METHOD, results(store), store=store).remaining == 0


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda t, other: t.assign(y=t["y"] + 1e-6 * (t.index == 4)), "line 6: y = .* conflicts with the stored"),
        (lambda t, other: pd.concat([t[:99], t[50:51].assign(y=0.5)]), "line 101: its value conflicts with line 52"),
        (lambda t, other: t.replace({"id": {t["id"][60]: "run-7"}}), "line 62: the id 'run-7' is unknown"),
        (lambda t, other: t.replace({"id": {t["id"][60]: t["id"][60] + "000"}}), "line 62.*unknown"),
        (lambda t, other: other, "line 2.*another design"),
        (lambda t, other: t.assign(a=t["a"] + 1e-4 * (t.index == 99)), "line 101: a is"),
        (lambda t, other: t.round({"a": 0}), "rounded too coarsely"),
        (lambda t, other: t.drop(columns="id"), "no 'id' column"),
        (lambda t, other: t.rename(columns={"y": "z"}), "no column for the output y"),
    ],
)
def test_refused_results__name_the_line_and_change_nothing(spoil, cause, store, tmp_path):
    table = results(store)
    distnet.ingest(INPUTS, METHOD, table[:10], store=store)
    before = files_in(store)
    spoil(table, results(tmp_path / "other.zarr", seed=2)).to_csv(tmp_path / "r.csv", index=False)
    with pytest.raises(distnet.DistnetError, match=cause):
        distnet.ingest(INPUTS, METHOD, tmp_path / "r.csv", store=store)
    assert files_in(store) == before


def test_results__several_outputs_must_be_named(store):
    table = results(store).assign(double=lambda t: 2 * t["y"], seconds=1.5)
    with pytest.raises(distnet.DistnetError, match="unclear which columns are outputs"):
        distnet.ingest(INPUTS, METHOD, table, store=store)
    distnet.ingest(INPUTS, METHOD, table, store=store, outputs=["double", "y"])
    means = distnet.approximate(None, INPUTS, METHOD, store=store).mean
    assert means == pytest.approx([260 / 3, 130 / 3], rel=1e-4)


@pytest.mark.usefixtures("real_fitters")
def test_tolerance__asks_for_more_points_until_it_is_met(store):
    method, rounds = Adaptive(8192, tolerance=1e-11), 0
    while len(table := results(store, method)):
        distnet.ingest(INPUTS, method, table, store=store)
        rounds += 1
        try:
            surrogate = distnet.approximate(None, INPUTS, method, store=store)
        except distnet.StoreError as error:
            assert "no result yet" in str(error)
    assert surrogate.evaluations == 16 << rounds
    assert surrogate.error <= 1e-11


def test_names__stay_text_in_a_spreadsheet_and_come_back(store, tmp_path):
    inputs, path = {"=1+1": (0, 1), 'a,"b"': (0, 1), "id": (0, 1)}, tmp_path / "p.csv"
    distnet.points(inputs, METHOD, store=store).to_csv(path)
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == ["point_id", "'=1+1", 'a,"b"', "id"]
    pd.read_csv(path).assign(y=1).to_csv(path, index=False)
    assert distnet.ingest(inputs, METHOD, path, store=store).new == len(rows)
