"""Runs that are made already enter a study."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Choice, Curve, Median
from distnet._cli.main import main
from tests.releases import STUDIES, unpack
from tests.support import POOR_FIT, Counted, files_in, true_error

pytestmark = [pytest.mark.usefixtures("trivial_fitter"), pytest.mark.filterwarnings(POOR_FIT)]
INPUTS = {"a": (0, 2), "b": (1, 2)}
OLD = np.random.default_rng(0).uniform([0, 1], [1, 2], (20, 2))


def quick(budget, **more):
    return Adaptive(budget, effort="quick", basis="polynomial", **more)


def plain(x):
    return x[:, 0] ** 2 * x[:, 1] + 1


def named(x):
    return {"lift": plain(x), "drag": x[:, 0] - x[:, 1]}


def table(x=OLD):
    return pd.DataFrame({"run": range(len(x)), "b": x[:, 1], "a": x[:, 0], "seconds": 5.0, **named(x)})


def test_existing_runs__count_once_and_new_ones_fill_the_gap(store, tmp_path):
    model = Counted(plain, tmp_path / "calls")
    surrogate = distnet.approximate(model, INPUTS, quick(32), existing=[(OLD, plain(OLD))] * 2, store=store, seed=1)
    runs = distnet.runs(store)
    assert (list(runs.origin), model.calls, surrogate.evaluations) == (["existing"] * 20 + ["chosen"] * 12, 13, 32)
    assert np.sum(runs.x[20:, 0] > 1) >= 9
    assert true_error(surrogate, plain, list(INPUTS.values())) < 1e-12
    model.take()
    again = distnet.approximate(model, INPUTS, quick(32), existing=[runs, store], store=store, check_model=False)
    assert (again.runs.ids, model.calls) == (runs.ids, 0)
    assert distnet.approximate(model, INPUTS, quick(36), store=store, check_model=False).evaluations == 36
    assert model.calls == 4
    assert distnet.plan(INPUTS, quick(32), existing=(OLD, plain(OLD))).evaluations == 12


@pytest.mark.parametrize("form", ["frame", "dict", "pair", "csv", "rounded", "fit", "written", "two frames"])
def test_every_form__gives_the_models_outputs_by_name(form, tmp_path):
    frame, path = table(), tmp_path / "old.csv"
    frame.to_csv(path, index=False, float_format="%.4g" if form == "rounded" else None)
    given = {"frame": frame, "dict": frame.to_dict("list"), "two frames": [frame[:9], frame[9:]]}.get(form, path)
    if form in ("pair", "fit", "written"):
        given = frame[["b", "a"]], frame[["drag", "lift"]]
    if form in ("fit", "written"):
        path = tmp_path / "written.csv"
        with pytest.warns(distnet.DistnetWarning):
            distnet.fit(*given, INPUTS, store=tmp_path / "old.zarr").runs.to_csv(path)
        given = tmp_path / "old.zarr"
    runs = distnet.approximate(named, INPUTS, quick(24), existing=path if form == "written" else given, seed=1).runs
    assert (runs.output_names, np.sum(runs.origin == "existing")) == (("lift", "drag"), 20)
    np.testing.assert_allclose(runs.y, np.column_stack([*named(runs.x).values()]), atol=2e-3)


def test_table__names_the_output_of_a_model_that_does_not(store):
    frame = table()[["a", "b", "lift"]]
    assert distnet.approximate(plain, INPUTS, quick(22), existing=frame, store=store).output_names == ("lift",)
    assert distnet.approximate(plain, INPUTS, quick(24), store=store).output_names == ("lift",)


@pytest.mark.parametrize(
    ("given", "more", "message", "calls"),
    [
        (table().rename(columns={"a": "alpha"}), {}, "no column for the input a", 0),
        ((OLD[:, :1], plain(OLD)), {}, "1 columns of inputs", 0),
        (table(), {"outputs": ["lift", "thrust"]}, "no column for the output thrust", 0),
        ((OLD, {"thrust": plain(OLD)}), {"outputs": ["lift", "drag"]}, r"outputs \(thrust\)", 0),
        (table().drop(columns="drag"), {}, r"and not \(lift, drag\)", 1),
        (table().assign(lift=plain(OLD) * 1.002), {}, "Check the units", 2),
        (table().assign(a=OLD[:, 0] / 1000), {}, "Check the units", 2),
        ([table(OLD + 2), table(OLD[:6] + 3)], {}, "leaves 6 within them. Raise it to 36", 0),
        (table().assign(a=np.nan), {}, "Left out 20 rows of existing with a gap", 0),
        (42, {}, "existing must be", 0),
    ],
)
def test_mismatch__is_refused_and_nothing_is_stored(given, more, message, calls, store, tmp_path):
    model = Counted(named, tmp_path / "calls")
    with pytest.raises(distnet.DistnetError, match=message):
        distnet.approximate(model, INPUTS, quick(32), existing=given, store=store, **more)
    assert model.calls == calls
    assert distnet.approximate(named, INPUTS, quick(16), store=store).evaluations == 16


def test_walsh_methods__refuse_existing_runs():
    for method in (Median(4), Adaptive(64, basis="walsh")):
        with pytest.raises(distnet.DistnetError, match="can take no existing"):
            distnet.approximate(plain, INPUTS, method, existing=(OLD, plain(OLD)))


@pytest.mark.filterwarnings("ignore:The runs cover")
def test_changed_study__goes_on_from_the_old_store_as_the_refusal_says(store, tmp_path):
    def model(a, wood, c):
        return a * len(wood) + c**2

    before = {"a": (0, 1), "wood": Choice(["oak", "pine", "beech"]), "c": 1.0}
    after = {"c": stats.norm(1, 0.2), "a": (0, 3), "wood": Choice(["ash", "oak", "pine"])}
    old = distnet.approximate(model, before, quick(24), store=store, vectorized=False, seed=1).runs
    with pytest.raises(distnet.StoreError, match=f'existing="{store}"'):
        distnet.approximate(model, after, quick(40), store=store, vectorized=False)
    files, kept = files_in(store), np.sum(old.x[:, 1] != "beech")
    with pytest.warns(distnet.DistnetWarning, match=f"Left out {24 - kept} runs .* no longer take"):
        new = distnet.approximate(model, after, quick(48), existing=store, vectorized=False, seed=1)
    assert (np.sum(new.runs.origin == "existing"), files_in(store)) == (kept, files)
    assert new([1.2, 2.5, "ash"]) == pytest.approx(2.5 * 3 + 1.44)


@pytest.mark.statistical
@pytest.mark.usefixtures("real_fitters")
def test_runs_outside_a_narrower_range__inform_the_fit():
    def model(x):
        return np.sin(3 * x[:, 0] + 2 * x[:, 1] * x[:, 2]) + np.exp(x[:, 2] - x[:, 0])

    x, bounds = stats.qmc.Sobol(3, rng=1).random(128), [(0.25, 0.75)] * 3
    outside = x[np.abs(x - 0.5).max(axis=1) > 0.25]
    informed = distnet.approximate(
        model, bounds, Adaptive(len(outside) + 16), existing=(outside, model(outside)), seed=1
    )
    alone = distnet.approximate(model, bounds, Adaptive(16), seed=1)
    assert true_error(informed, model, bounds) < true_error(alone, model, bounds) / 3
    assert 1 / 3 < informed.error / true_error(informed, model, bounds) < 10


def test_failed_existing_runs__are_kept_and_never_made_again(store):
    y = np.where(np.arange(20) < 3, np.nan, plain(OLD))
    surrogate = distnet.approximate(plain, INPUTS, quick(32), existing=(OLD, y), store=store)
    assert (surrogate.failures, list(np.flatnonzero(surrogate.runs.failed))) == (3, [0, 1, 2])


def test_many_new_runs__lie_on_other_nets_than_the_old_ones(store):
    old = distnet.approximate(named, INPUTS, quick(1100), seed=1).runs
    surrogate = distnet.approximate(named, INPUTS, quick(2300), seed=1, existing=old, store=store)
    assert len(np.unique(distnet.runs(store).x, axis=0)) == surrogate.evaluations == 2300
    assert set(surrogate.runs.origin) == {"existing", "net", "held out"}
    assert surrogate.error.max() < 1e-12


@pytest.mark.parametrize("budget", [40, 1100])
def test_curves__come_from_a_released_store(budget, store):
    model, inputs, _ = STUDIES["curve"]
    times = {"t": np.linspace(0, 2, 7)}
    surrogate = distnet.approximate(
        model, inputs, quick(budget), existing=unpack("release-2-curve", store), coords=times
    )
    assert (np.sum(surrogate.runs.origin == "existing"), surrogate.evaluations) == (32, budget)
    np.testing.assert_allclose(surrogate.runs.y, model(surrogate.runs.x))
    np.testing.assert_allclose(surrogate(OLD[:, ::-1]), model(OLD[:, ::-1]), atol=0.01)


def test_curves_on_their_own_axes__keep_their_steps(store):
    def model(x):
        return Curve(times := np.linspace(0, 1 + x[0], 20 + int(9 * x[1])), x[1] * times)

    given = OLD, [model(each) for each in OLD]
    surrogate = distnet.approximate(model, INPUTS, quick(28), existing=given, vectorized=False, store=store)
    times, values = surrogate.curve([1.5, 1.25])
    np.testing.assert_allclose([times[-1], *values], [2.5, *(1.25 * times)], atol=1e-6)
    assert len(distnet.points(INPUTS, quick(30), existing=store, store=store.with_name("next"))) == 2


@pytest.mark.filterwarnings("ignore:The runs cover")
def test_copy_that_was_cut_off__is_made_whole(store):
    distnet.points(INPUTS, quick(20), existing=(OLD, plain(OLD)), store=store)
    for path in (*store.glob("existing/c.*"), *store.glob("journal/*/c.*")):
        path.unlink()
    assert len(distnet.points(INPUTS, quick(20), existing=(OLD, plain(OLD)), store=store)) == 0
    root = json.loads((store / "zarr.json").read_text())["attributes"]["distnet"]
    assert root["sources"] == [{"source": "existing", "first": 0, "count": 20, "checked": False}]
    shutil.rmtree(store / "existing")
    (store / "existing_points" / "c.0.0.0").write_bytes(b"damaged")
    with pytest.raises(distnet.DistnetError, match="Check the units"):
        distnet.approximate(lambda x: plain(x) + 273, INPUTS, quick(20), store=store)
    assert distnet.approximate(plain, INPUTS, quick(20), store=store).runs.x.tolist() == OLD.tolist()


def test_job_file__takes_existing_runs_through_points_and_ingest(write, tmp_path, capsys):
    table().to_csv(tmp_path / "old.csv")
    text = 'existing = "old.csv"\noutputs = ["lift"]\n[inputs]\na = [0, 2]\nb = [1, 2]\n'
    job = str(write(text + '[method]\nkind = "adaptive"\nbudget = 30\neffort = "quick"\n', "job.toml"))
    assert main(["plan", job]) == main(["points", job, "-o", str(tmp_path / "new.csv")]) == 0
    assert "10, beside 20 existing runs" in capsys.readouterr().out
    assert main(["run", job]) == 2
    new = pd.read_csv(tmp_path / "new.csv")
    new.assign(lift=plain(new[["a", "b"]].to_numpy())).to_csv(tmp_path / "new.csv", index=False)
    assert main(["ingest", job, str(tmp_path / "new.csv")]) == main(["run", job]) == 0
    assert distnet.load(tmp_path / "job.zarr")([1.5, 2]) == pytest.approx(5.5)
