"""Curves and fields in wide and long tables: `ingest`, `distnet fit`, `Command` and `distnet predict`."""

import sys

import numpy as np
import pandas as pd
import pytest

import distnet
from distnet import Adaptive, DistnetError, DistnetWarning
from distnet._api.given_runs import runs_in_file
from distnet._cli.main import main

pytestmark = pytest.mark.usefixtures("trivial_fitter")
INPUTS, METHOD = {"a": (0, 1), "b": (1, 2)}, Adaptive(32, effort="quick", allow_failures=0.1)
TIME = np.arange(12) * 0.5
AT = np.array([[0.3, 1.6]])


def flow(x):
    return x[:, :1] * TIME + x[:, 1:]


@pytest.fixture
def runs(store):
    return distnet.points(INPUTS, METHOD, store=store, seed=1).to_dataframe()


def wide(runs, heading="flow[{t}]"):
    names = [heading.format(t=t, n=n) for n, t in enumerate(TIME)]
    return runs.join(pd.DataFrame(flow(runs[["a", "b"]].to_numpy()), columns=names))


def long(runs, axis="time"):
    table = runs.merge(pd.DataFrame({axis: TIME}), how="cross")
    return table.assign(flow=table.a * table[axis] + table.b)


def finished(store):
    return distnet.approximate(None, INPUTS, METHOD, store=store)


def ingest(table, store, **options):
    return distnet.ingest(INPUTS, METHOD, table, store=store, **options)


@pytest.mark.parametrize("heading", ["flow[{t}]", "flow_{n}", "Flow (t={t})", "flow_t{t}", "{t}", "flow.{n}"])
@pytest.mark.parametrize("outputs", [None, ["flow"]])
def test_wide_table__is_read_by_label_in_any_order(runs, store, tmp_path, heading, outputs):
    table = wide(runs, heading)
    table[sorted(table, key=lambda name: name[::-1])].to_csv(tmp_path / "r.csv", sep=";", decimal=",", index=False)
    assert ingest(tmp_path / "r.csv", store, outputs=outputs).new == 32
    np.testing.assert_allclose(finished(store)(AT), flow(AT))


@pytest.mark.parametrize("outputs", [None, ["flow"]])
def test_long_table__is_read_shuffled_in_parts_and_twice(runs, store, tmp_path, outputs):
    table = long(runs).sample(frac=1, random_state=1)
    table[table.id == runs.id[3]].to_csv(tmp_path / "one.csv", index=False)
    assert ingest(tmp_path / "one.csv", store, outputs=outputs).new == 1
    counts = ingest(pd.concat([table, table[:50]]).sort_values("time", ascending=False), store, outputs=outputs)
    assert (counts.new, counts.repeated, counts.remaining) == (31, 1, 0)
    np.testing.assert_allclose(finished(store)(AT), flow(AT))
    np.testing.assert_array_equal(finished(store).coords["time"], TIME)


def test_long_field__with_a_number_a_mask_and_a_failed_run(runs, store):
    table = long(runs).merge(pd.DataFrame({"depth": [9, 5, 1]}), how="cross").query("not (depth == 1 and time == 2)")
    table = table.assign(flow=table.flow * table.depth, peak=table.a)
    table = pd.concat([table[table.id != runs.id[5]], runs[5:6]])
    assert ingest(table, store, outputs=["peak", "flow"]).failed == 1
    expected = flow(AT)[..., None] * [9, 5, 1]
    expected[0, 4, 2] = np.nan
    np.testing.assert_allclose(finished(store)(AT)["flow"], expected)
    assert finished(store)["peak"].mean == pytest.approx(0.5)


def test_coords__order_a_long_table(runs, store):
    ingest(long(runs, "age"), store, coords={"age": TIME[::-1]})
    np.testing.assert_allclose(finished(store)(AT), flow(AT)[:, ::-1])


def test_column_of_arrays__is_a_curve(runs, store):
    values = flow(runs[["a", "b"]].to_numpy())
    ingest({"id": runs.id[:9], "flow": values[:9]}, store, coords={"time": TIME})
    assert ingest(runs.assign(flow=[*values[:-1], None]), store).failed == 1
    np.testing.assert_allclose(finished(store).to_xarray(AT)["flow"].sel(time=1.5), flow(AT)[:, 3])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda runs: long(runs, "node").drop(index=35),
        lambda runs: wide(runs).astype(object).where(lambda table: table != table.iloc[4, -1], ""),
        lambda runs: runs.assign(flow=[np.ones(3 + n % 2) for n in range(32)]),
    ],
)
def test_uneven_curves__are_refused_and_change_nothing(runs, store, spoil):
    with pytest.raises(DistnetError, match=r"np\.interp"):
        ingest(spoil(runs), store, outputs=["flow"])
    assert len(distnet.points(INPUTS, METHOD, store=store)) == 32


def test_later_part_on_another_grid__is_refused(runs, store):
    ingest(long(runs[:4]), store)
    with pytest.raises(DistnetError, match="other values of time"):
        ingest(long(runs[4:]).assign(time=lambda table: table.time + 0.1), store)


def test_repeats__are_never_a_curve_in_silence(runs, store):
    with pytest.raises(DistnetError, match="average"):
        ingest(long(runs, "seed"), store, outputs=["flow"])
    with pytest.warns(DistnetWarning, match="along batch"):
        ingest(long(runs, "batch"), store, outputs=["flow"])


@pytest.mark.filterwarnings("default::distnet.DistnetWarning")
@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("layout", ["wide", "long", "long without ids"])
def test_fit_command__reads_curves_and_predict_writes_them(runs, tmp_path, layout, stated, capsys):
    table = wide(runs) if layout == "wide" else long(runs)
    table.drop(columns=["id"] * layout.endswith("ids")).to_csv(tmp_path / "runs.csv", index=False)
    (tmp_path / "inputs.txt").write_text("a 0 1\nb 1 2\n")
    (tmp_path / "at.csv").write_text("a,b\n0.3,1.6\n")
    runs_file, inputs, saved, at, out = (str(tmp_path / n) for n in ("runs.csv", "inputs.txt", "s", "at.csv", "o.csv"))
    assert main(["fit", runs_file, "--outputs", "flow", "--store", saved, *["--inputs", inputs] * stated]) == 0
    assert len(capsys.readouterr().out.splitlines()) < 15 and distnet.load(saved).input_names == ("a", "b")
    assert main(["predict", saved, at, "-o", out]) == 0
    predicted = pd.read_csv(out)
    assert predicted.columns[3] == ("flow[0.5]" if layout == "wide" else "flow[time=0.5]")
    np.testing.assert_allclose(predicted.iloc[:, 2:], flow(AT), atol=1e-8)


def test_fit__takes_a_frame_with_a_column_for_each_step(runs):
    x, steps = runs[["a", "b"]], np.arange(1200) / 4
    y = pd.DataFrame(x.a.to_numpy()[:, None] * steps, columns=pd.Index(steps, name="hour"))
    np.testing.assert_allclose(distnet.fit(x, y, INPUTS).to_xarray()["y"].sel(statistic="mean", hour=10), 5)
    assert distnet.fit(x, y.add_prefix("q_"), INPUTS).output_names == ("q",)


def writer(text, name="out.csv"):
    return distnet.Command([sys.executable, "-Sc", f"open({name!r}, 'w').write({text!r})"], read=name)


@pytest.mark.parametrize(
    ("text", "expected", "axes"),
    [
        ("time,v\n0,5\n1,{{a}}\n2,7\n", [5, 6, 7], ["time"]),
        ("Run 7\n\nTime [s];v\ns;m\n0;5,0\n0,5;{{a}}\n1;7\n", [5, 6, 7], ["Time [s]"]),
        ("# s v\n0 5\n1 {{a}}\n2 7\n", [5, 6, 7], ["s"]),
        ("v\n5\n{{a}}\n7\n", [5, 6, 7], [""]),
        ("x,y,v\n0,0,1\n1,0,3\n0,1,2\n1,1,{{a}}\n", [[1, 2], [3, 6]], ["x", "y"]),
    ],
)
def test_command__reads_rows_as_a_curve(text, expected, axes):
    [(name, (values, shape))] = writer(text)({"a": 6}).items()
    assert (name, values.tolist(), [axis.name for axis in shape]) == ("v", expected, axes)


def test_command__fits_a_curve():
    script = 'BEGIN { print "t,up,flat" > "o.csv"; for (t = 0; t < 9; t++) print t "," t * {{a}} "," {{b}} > "o.csv" }'
    surrogate = distnet.approximate(distnet.Command(["awk", script], read="o.csv"), INPUTS, METHOD, seed=1)
    np.testing.assert_allclose(surrogate.mean["up"], np.arange(9) / 2, atol=1e-4)
    np.testing.assert_allclose(surrogate.mean["flat"], [1.5] * 9, atol=1e-4)
    assert surrogate.coords["t"].tolist() == list(range(9))
    assert writer('{"v": [1, {{a}}]}', "o.json")({"a": 6})["v"].tolist() == [1, 6]


@pytest.mark.parametrize("spoiled", [[5], [row for row in range(80) if row % 4]])
def test_long_table__whose_input_has_gaps_is_refused(spoiled, tmp_path):
    run, time = np.divmod(np.arange(80), 4)
    table = pd.DataFrame({"run": run, "a": np.sin(run), "b": np.cos(3 * run), "time": time})
    table = table.assign(flow=table["a"] * time, other=table["b"] * time)
    table.to_csv(tmp_path / "runs.csv", index=False)
    assert "left out: other" in " ".join(runs_in_file(tmp_path / "runs.csv", None, ["flow"]).columns.notes)
    table.loc[spoiled, "a"] = np.nan
    table.to_csv(tmp_path / "runs.csv", index=False)
    with pytest.raises(distnet.DistnetError, match=rf"line {spoiled[0] + 2}: a looks like an input"):
        runs_in_file(tmp_path / "runs.csv", None, ["flow"])


def test_long_table__takes_words_and_flags_as_choices(tmp_path):
    run, time = np.divmod(np.arange(80), 4)
    table = pd.DataFrame({"run": run, "a": np.sin(run), "lined": run % 2 == 0, "time": time})
    table = table.assign(soil=np.array(["clay", "sand", "silt"])[run % 3], flow=table["a"] * time)
    table.to_csv(tmp_path / "runs.csv", index=False)
    columns = runs_in_file(tmp_path / "runs.csv", None, ["flow"]).columns
    assert (columns.names, columns.points.shape) == (["a", "lined", "soil"], (20, 3))
    assert {j: sorted(choice.values) for j, choice in columns.choices.items()} == {
        1: [0, 1],
        2: ["clay", "sand", "silt"],
    }


@pytest.mark.parametrize("cell", [np.nan, np.inf])
def test_gap_in_the_first_row__costs_only_that_row(cell):
    x = np.random.default_rng(0).random((20, 2))
    y = x.sum(axis=1)
    x[0, 0] = cell
    with pytest.warns(distnet.DistnetWarning):
        assert distnet.fit(x, y)([0.5, 0.25]) == pytest.approx(0.75)
