"""Results with margins, markers, repeats and second thoughts."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import distnet
from distnet import Adaptive
from distnet._files import workbook
from distnet._files.margins import trim_margins
from distnet._files.tables import FileTable
from tests.support import POOR_FIT

pytestmark = pytest.mark.usefixtures("trivial_fitter")
INPUTS, METHOD = {"t": (0, 2), "depth": (1, 3)}, Adaptive(32, effort="quick")


def listed(store, inputs=INPUTS):
    return distnet.points(inputs, METHOD, store=store, seed=1).to_dataframe()


def results(store):
    return listed(store).assign(heat=lambda table: table["t"] + table["depth"])


def ingest(table, store, inputs=INPUTS, **options):
    return distnet.ingest(inputs, METHOD, table, store=store, **options)


def mean(store, inputs=INPUTS):
    return distnet.approximate(None, inputs, METHOD, store=store).mean


def save_workbook(rows, path):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_workbook__with_a_title_units_and_a_total(store, tmp_path):
    table = results(store)
    rows = [
        ["Tank test"],
        [],
        list(table),
        [None, "s", "m", "kJ"],
        *table.to_numpy().tolist(),
        ["Total", None, None, 96],
    ]
    with pytest.warns(distnet.DistnetWarning) as notes:
        assert ingest(save_workbook(rows, tmp_path / "r.xlsx"), store).new == 32
    assert ["line 4 holds units" in str(notes[0].message), "line 37 sums up" in str(notes[1].message)] == [True] * 2
    assert mean(store) == pytest.approx(3)


def test_workbook__refused(tmp_path, monkeypatch):
    path = save_workbook([["a", "b"], [1, "=A2*2"]], tmp_path / "r.xlsx")
    with pytest.raises(distnet.DistnetError, match="line 2: a formula has no result"):
        FileTable(path, ["a"])
    for limit, cause in (("MOST_CELLS", "more than 3 cells"), ("MOST_UNPACKED_BYTES", "unpacks to more")):
        monkeypatch.setattr(workbook, limit, 3)
        with pytest.raises(distnet.DistnetError, match=cause):
            FileTable(path, ["a"])


@pytest.mark.parametrize("columns", [["id", "T"], ["id", "T", "t", "depth"]])
@pytest.mark.parametrize("outputs", [None, ["T"]])
def test_output__may_differ_from_an_input_in_case_alone(columns, outputs, store):
    assert ingest(results(store).rename(columns={"heat": "T"})[columns], store, outputs=outputs).new == 32
    assert mean(store) == pytest.approx(3)


def test_failure_value__and_averaged_repeats(store):
    table = results(store)
    repeats = pd.concat(
        [table.assign(heat=table["heat"] + step) for step in (-0.5, 0.1, 0.4)] + [table.assign(heat=-999)]
    )
    with pytest.raises(distnet.DistnetError, match="--average"):
        ingest(repeats, store, failure_value=-999)
    assert ingest(table[:2].assign(heat=-999), store, failure_value=-999).failed == 2
    assert ingest(repeats, store, failure_value=-999, average=True).new == 32
    assert mean(store) == pytest.approx(3)


def test_column_that_counts_repeats__is_no_output(store):
    table = results(store)[["id", "heat"]]
    repeats = pd.concat([table.assign(heat=table["heat"] + shift, Repeat=n) for n, shift in enumerate((-1, 1))])
    with pytest.raises(distnet.DistnetError, match="unclear which columns"):
        ingest(repeats.rename(columns={"Repeat": "seed_yield"}), store, average=True)
    assert ingest(repeats, store, average=True).new == 32
    assert mean(store) == pytest.approx(3)


@pytest.mark.filterwarnings(POOR_FIT)
def test_stored_results__are_replaced_or_withdrawn_on_request_and_kept(store):
    table = results(store)
    ingest(table.assign(heat=table["heat"].mask(table.index < 2, -999)), store)
    assert mean(store) < 0
    with pytest.raises(distnet.DistnetError, match="--replace"):
        ingest(table, store)
    counts = ingest({"id": table["id"][:2], "heat": [table["heat"][0], np.nan]}, store, replace=True)
    assert (counts.replaced, counts.remaining) == (2, 1)
    with pytest.raises(distnet.StoreError):
        distnet.load(store)
    assert listed(store)["id"].tolist() == [table["id"][1]]
    assert ingest(table, store).new == 1
    assert mean(store) == pytest.approx(3)
    assert zarr.open_group(store)["replaced/1/values"][:].tolist() == [[-999], [-999]]


@pytest.mark.parametrize("law", [stats.loguniform(1e-8, 1e-2), stats.lognorm(3, scale=1e-4), stats.beta(0.1, 9)])
def test_rounded_inputs__are_judged_on_their_own_scale(law, store):
    table = listed(store, {"k": law}).assign(y=1.0)
    with pytest.raises(distnet.DistnetError, match="rounded too coarsely"):
        ingest(table.round(5), store, {"k": law})
    assert ingest(table.assign(k=[float(f"{k:.3g}") for k in table["k"]]), store, {"k": law}).new == 32


def test_words_and_whole_numbers__go_out_and_come_back(store, tmp_path):
    inputs, path = {"rule": ["=min", "total", "a,b"], "year": stats.randint(1990, 1994)}, tmp_path / "p.csv"
    distnet.points(inputs, METHOD, store=store, seed=1).to_csv(path)
    table = pd.read_csv(path, dtype=str)
    assert set(table["rule"]) == {"'=min", "total", "a,b"}
    assert set(table["year"]) == {"1990", "1991", "1992", "1993"}
    table = table.assign(y=table["year"].astype(int) + 3 * (table["rule"] == "total")).sort_values("rule")
    with pytest.raises(distnet.DistnetError, match="rule is 'total', but this id's point has"):
        ingest(table.assign(rule="total"), store, inputs)
    table.to_csv(path, index=False)
    assert ingest(path, store, inputs).new == 32
    assert mean(store, inputs) == pytest.approx(1992.5)


@given(
    values=st.lists(st.tuples(*[st.floats(-1e9, 1e9, width=32)] * 2), min_size=2, max_size=9),
    case=st.sampled_from([str, str.upper, str.title]),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", "xlsx"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    margins=st.tuples(*[st.booleans()] * 3),
)
def test_table__any_layout(values, case, marks, encoding, margins, tmp_path_factory):
    title, units, total = margins
    rows = [["Results of 3 May"]] * title + [list(map(case, ["run", "höhe", "flow"]))] + [["-", "m", "l/s"]] * units
    rows += [[f"r{n}", *pair] for n, pair in enumerate(values)] + [["Sum", 0.5, 0.25]] * total
    path = tmp_path_factory.mktemp("layout") / "runs"
    if marks == "xlsx":
        save_workbook(rows, path)
    else:
        path.write_text("".join(marks[0].join(map(str, row)).replace(".", marks[1]) + "\n" for row in rows), encoding)
    table = FileTable(path, ["höhe", "flow"])
    assert len(trim_margins(table)) == units + total
    found = np.column_stack([table.numbers(column)[0] for column in table.find(["höhe", "flow"])])
    np.testing.assert_allclose(found, values, rtol=1e-15)
