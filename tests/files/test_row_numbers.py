"""Row numbers in tables are neither a header nor the axis of a curve."""

import numpy as np
import pandas as pd
import pytest

from distnet import DistnetError
from distnet._api.given_runs import runs_in_file
from distnet._files.curves.one_run import curves_in
from distnet._files.tables import FileTable

X = np.random.default_rng(0).uniform(1, 2, (20, 2)).round(3)
FRAME = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": X.prod(axis=1).round(4)})
TIMES = np.arange(10) * 2.5


@pytest.mark.parametrize("output", ["0", "1", "3", "2:3"])
@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(header=False),
        FRAME.to_csv(),
        FRAME.to_csv(header=False, sep=";", decimal=","),
        FRAME.assign(wood="oak").to_csv(header=False, sep=" "),
        "Table 3\n" + FRAME.to_csv(header=False),
        FRAME.to_csv(header=False, index=False),
    ],
    ids=["bare", "headed", "decimal commas", "with words", "titled", "without ids"],
)
def test_column_number__takes_no_row_for_the_header(text, output, write):
    with pytest.raises(DistnetError, match=r"has no header with.*not by their positions"):
        runs_in_file(write(text), None, [output])


@pytest.mark.parametrize(
    ("header", "output"), [(",0,1,2", "2"), ("id,a,b,3", "3"), ("id,a,b,2020", "2020"), ("0,1,2,3", "3")]
)
def test_header_with_numbers__is_still_one(header, output, write):
    runs = runs_in_file(write(f"{header}\n{FRAME.to_csv(header=False)}"), None, [output])
    np.testing.assert_array_equal(runs.values[:, 0], FRAME.y)


def test_header_of_numbers_over_categories__is_still_one(write):
    table = FileTable(write("wood,400,410,425\noak,1.5,2.5,3.5\nash,1,2,3\n"), ["400:425"])
    assert (table.names, table.size) == (["wood", "400", "410", "425"], 2)


@pytest.mark.parametrize("index_label", ["", "Unnamed: 0", "index"])
@pytest.mark.parametrize("own_steps", [False, True])
@pytest.mark.parametrize("inputs", [None, {"a": (1, 2), "b": (1, 2)}])
def test_saved_index_of_a_long_table__is_neither_the_axis_nor_the_run(inputs, own_steps, index_label, write):
    frames = []
    for run, (a, b) in enumerate(X):
        times = 22.5 * (TIMES / 22.5) ** a if own_steps else TIMES
        frames.append(pd.DataFrame({"run": run, "a": a, "b": b, "time": times, "conc": b + times}))
    runs = runs_in_file(write(pd.concat(frames).to_csv(index_label=index_label)), inputs, ["conc"])
    [axis] = runs.outputs.arrays["conc"]
    assert (runs.columns.names, axis.name) == (["a", "b"], "time")
    np.testing.assert_allclose(runs.values, X[:, 1:] + axis.labels)


@pytest.mark.parametrize("index_label", ["", "Unnamed: 0"])
def test_saved_index_in_a_programs_output__is_no_axis(index_label, write):
    frame = pd.DataFrame({"elapsed": TIMES, "conc": TIMES**2})
    table = FileTable(write(frame.to_csv(index_label=index_label)), ["conc"])
    assert curves_in(table, ["conc"], None)["conc"].shape[0].labels.tolist() == TIMES.tolist()
    assert curves_in(table, None, None)["conc"].shape[0].labels is None
