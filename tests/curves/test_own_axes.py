"""Curves whose steps and ends differ from run to run."""

import itertools
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distnet
from distnet import Adaptive, Command, Curve, DistnetError, DistnetWarning, ModelError, StoreError
from distnet._cli.main import main
from distnet._data.interpolation import Interpolant, chord_squares
from distnet._store.location import Location
from distnet._store.raw_results import read_raw
from tests.notes import FAILURES_CLUSTER
from tests.support import POOR_FIT, Counted

pytestmark = [pytest.mark.usefixtures("trivial_fitter"), pytest.mark.filterwarnings(FAILURES_CLUSTER)]
INPUTS, METHOD = {"a": (0, 1), "b": (1, 2)}, Adaptive(32, effort="quick", allow_failures=0.2)
AT = [0.3, 1.6]


def steps_of(a, end, count=30):
    return end * np.linspace(0, 1, count + int(count * a)) ** (1.3 + a)


def decay(a, b, end=5.0, count=30):
    time = steps_of(a, end, count)
    return Curve(time, a + b * np.exp(-8 * time / end))


def discharge(a, b):
    return decay(a, b, end=2 + a + b)


def run(model, store=None, method=METHOD, **options):
    return distnet.approximate(model, INPUTS, method, seed=1, store=store, **{"vectorized": False, **options})


def assert_right(curve, end=3.9, tolerance=1e-4):
    assert curve.axis[[0, -1]] == pytest.approx([0, end], abs=1e-9)
    time = np.linspace(0, end, 1000)
    np.testing.assert_allclose(np.interp(time, *curve), 0.3 + 1.6 * np.exp(-8 * time / end), atol=tolerance)


def test_common_end__keeps_the_real_axis_finer_at_the_bend():
    surrogate = run(decay)
    assert_right(surrogate.curve(AT), 5)
    steps = np.diff(surrogate.coords["axis"])
    assert surrogate.output_names == ("y",)
    assert steps[0] < steps[-1] / 8
    # Over the axis, and not over the cells, which crowd where b matters.
    assert surrogate.sobol().aggregate.total_order == pytest.approx([16 / 17, 1 / 17], abs=1e-3)


def test_own_ends__are_an_output_and_scale_the_axis(store, tmp_path):
    surrogate = run(lambda a, b: {"level": discharge(a, b), "peak": a + b}, store)
    surrogate.save(tmp_path / "saved")
    for each in (
        surrogate,
        distnet.load(store),
        distnet.load(tmp_path / "saved"),
        pickle.loads(pickle.dumps(surrogate)),
    ):
        assert_right(each.curve(AT))
        assert each.aggregate_error == surrogate.aggregate_error
    assert surrogate["level_end"].mean == pytest.approx(4)
    distnet.report(surrogate, tmp_path / "report.html")
    for text in (repr(surrogate), repr(surrogate.sobol()), (tmp_path / "report.html").read_text()):
        assert "scaled so that 0 is 0 and 1 is level_end" in text
    assert surrogate.to_xarray()["level"].dims == ("statistic", "scaled_axis")
    with pytest.raises(DistnetError, match="whole surrogate"):
        surrogate["level"].curve(AT)
    with pytest.raises(DistnetError, match="one point"):
        surrogate.curve([AT, AT])
    with pytest.raises(DistnetError, match="no such curve"):
        surrogate.curve(AT, "peak")


def test_store__keeps_each_raw_curve_and_resumes(store, tmp_path):
    model = Counted(lambda p: discharge(*p), tmp_path / "calls")
    run(model, store, workers=2)
    kept = {np.array(each.curve("y")).tobytes() for each in read_raw(Location(store)).values()}
    points = distnet.points(INPUTS, METHOD, store=tmp_path / "listed", seed=1).x
    assert kept == {np.array(discharge(*point)).tobytes() for point in points}
    assert len(model.take()) == 32
    shutil.rmtree(store / "raw" / "0")  # it has a copy
    assert_right(run(model, store, Adaptive(48, effort="quick"), check_model=False).curve(AT))
    assert len(model.take()) == 16
    with pytest.raises(StoreError, match="has changed"):
        run(lambda a, b: decay(a, b, 2.1 + a + b), store)
    shutil.rmtree(store / "raw")
    assert_right(run(model, store, check_model=False).curve(AT))
    assert len(model.take()) == 32


@pytest.mark.statistical
@pytest.mark.usefixtures("real_fitters")
@pytest.mark.filterwarnings("ignore:Most of the error")
@pytest.mark.parametrize("count", [5, 10, 40])
def test_error__counts_the_interpolation(count):
    """Every run has the same error between its steps, which cross-validation cannot see."""

    def model(a, b):
        time = np.linspace(0, 1 + 1e-9 * a, count + 1)
        return Curve(time, a + b + np.abs(time - 0.437) ** 1.5)

    surrogate, time = run(model), np.linspace(0, 1, 4000)
    errors = np.interp(time, *surrogate.curve(AT)) - (1.9 + np.abs(time - 0.437) ** 1.5)
    assert 0.5 < surrogate.aggregate_error / (np.sqrt(np.mean(errors**2)) / np.sqrt(1 / 6)) < 8


def with_jump(a, b):
    before, after = steps_of(a, 2.0), 2 + steps_of(a, 3.0)
    return Curve(np.append(before, after), np.append(a * before, a * after + b))


def shuffled(curve):
    order = np.random.default_rng(0).permutation(len(curve.axis))
    return Curve(curve.axis[order], curve.values[order])


@pytest.mark.parametrize("change", [lambda c: c, lambda c: Curve(c.axis[::-1], c.values[::-1])])
def test_repeated_step__is_a_jump(change):
    curve, time = run(lambda a, b: change(with_jump(a, b))).curve(AT), np.array([1, 1.999, 2.001, 5])
    np.testing.assert_allclose(np.interp(time, *curve), 0.3 * time + 1.6 * (time > 2))


def padded(x):
    curves = [discharge(*point) for point in x]
    return Curve(
        *(np.array([np.pad(c[k], (0, 60 - len(c[k])), constant_values=np.nan) for c in curves]) for k in (0, 1))
    )


@pytest.mark.parametrize(
    "model", [padded, lambda x: [shuffled(discharge(*p)) for p in x], lambda x: {"y": [discharge(*p) for p in x]}]
)
def test_batches__padded_or_unsorted(model):
    assert_right(run(model, vectorized=True).curve(AT))


@pytest.mark.filterwarnings(POOR_FIT)
def test_median__fits_curves_too():
    surrogate = run(discharge, method=distnet.Median(6, replicates=3, validation=16))
    assert surrogate.curve(AT).axis[-1] == pytest.approx(3.9, abs=0.1)


@pytest.mark.parametrize(
    ("odd", "reason"),
    [
        (Curve([0, np.nan, 2], [1, 2, 3]), "axis of its Curve holds NaN"),
        (Curve([0, 1, 2], [1, np.inf, 3]), "NaN or infinite at axis = 1"),
        (Curve([0, 1, 2], [1, 2]), "one value for each step"),
        (Curve([1, 1], [1, 2]), "only one step"),
        (Curve([], []), "empty"),
        (Curve(np.sin(np.arange(60) / 9), np.cos(np.arange(60) / 9)), "turns back"),
        ([1.0, 2.0], "y1, y2"),
        (3.0, "without an axis"),
    ],
)
def test_bad_curve__fails_its_point(odd, reason, store):
    surrogate = run(lambda a, b: odd if a < 0.125 else discharge(a, b), store)
    assert_right(surrogate.curve(AT))
    assert [reason in why for _, why in distnet.status(store).failures] == [True] * 4


def test_too_many_curves__are_refused_at_the_first(tmp_path):
    model = Counted(lambda p: decay(*p), tmp_path / "calls")
    with pytest.raises(ModelError, match="limit is 131,072 runs"):
        run(model, method=Adaptive(200_000))
    assert model.calls == 1


@pytest.mark.system
@pytest.mark.parametrize(("end", "expected"), [("2 + {{a}} + {{b}}", 3.9), ("5", 5)])
def test_program__may_write_its_own_steps(end, expected, store):
    program = (
        f'BEGIN {{ f = "o.csv"; print "time,v,w" > f; end = {end}; n = 29 + int(30 * {{{{a}}}}); '
        "for (i = 0; i <= n; i++) for (side = 0; side <= (i == 9); side++) { t = end * (i / n) ^ 1.5; "
        'printf "%.15g,%.15g,%.15g\\n", t, {{a}} + {{b}} * exp(-8 * t / end), t * {{b}} + 1e-3 * side > f } }'
    )
    surrogate = run(Command(["awk", program], read="o.csv"), store, workers=2)
    assert_right(surrogate.curve(AT, "v"), expected)
    assert surrogate.output_names == ("v", "w", "time_end")[: 2 + (expected < 5)]
    assert (surrogate.failures, distnet.status(store).failures, store.with_suffix(".runs").exists()) == (0, (), False)
    with pytest.raises(DistnetError, match="Name one"):
        surrogate.curve(AT)


def long_table(runs, model=discharge):
    rows = [(*row, *step) for row in runs.itertuples(index=False) for step in zip(*model(row.a, row.b), strict=True)]
    return pd.DataFrame(rows, columns=[*runs, "time", "level"])


@pytest.fixture
def runs(store):
    return distnet.points(INPUTS, METHOD, store=store, seed=1).to_dataframe()


def test_ingest__takes_own_steps_in_parts_and_twice(runs, store, tmp_path):
    def ingest(table, **options):
        return distnet.ingest(INPUTS, METHOD, table, store=store, outputs=["level"], **options)

    assert [ingest(long_table(runs[n : n + 1])).new for n in range(3)] == [1, 1, 1]
    long_table(runs[:20]).sample(frac=1, random_state=0).to_csv(tmp_path / "r.csv", index=False)
    assert (counts := ingest(tmp_path / "r.csv")).new == 17
    assert counts.repeated == 3
    curves = [discharge(a, b + (n == 31)) for n, (a, b) in enumerate(zip(runs.a, runs.b, strict=True))]
    assert ingest({"id": runs.id, "level": curves}).remaining == 0
    with pytest.raises(DistnetError, match="level conflicts with the stored curve"):
        ingest(long_table(runs[31:]))
    assert ingest(long_table(runs[31:]), replace=True).replaced == 1
    assert_right(run(None, store).curve(AT))


def test_ingest__fails_a_run_that_ends_early_or_lacks_a_time(runs, store):
    table = long_table(runs, decay)
    table = table[(table.id != runs.id[4]) | (table.time < 3)].reset_index(drop=True)
    table.loc[len(table) - 3, "time"] = np.nan
    with pytest.warns(DistnetWarning, match="2 runs count as failed.*most runs from 0 to 5"):
        assert distnet.ingest(INPUTS, METHOD, table, store=store).failed == 2
    assert_right(run(None, store).curve(AT), 5)


@pytest.mark.filterwarnings("ignore:Left out 1 row|1 run counts as failed")
def test_fit__takes_curves_and_long_tables(runs, tmp_path):
    curves = [discharge(a, b) for a, b in zip(runs.a, runs.b, strict=True)]
    curves[3] = Curve([0, np.nan], [1, 2])
    with pytest.warns(DistnetWarning, match="at row 3, the axis of its Curve holds NaN"):
        assert_right(distnet.fit(runs[["a", "b"]], curves, INPUTS, seed=1).curve(AT))
    long_table(runs).drop(index=[0, 1, 2]).to_csv(tmp_path / "runs.csv", index=False)  # a run that starts late
    (tmp_path / "inputs.txt").write_text("a 0 1\nb 1 2\n")
    words = ["fit", tmp_path / "runs.csv", "--outputs", "level", "--inputs", tmp_path / "inputs.txt", "--store"]
    assert main([*map(str, words), str(tmp_path / "fitted")]) == 0
    assert_right((fitted := distnet.load(tmp_path / "fitted")).curve(AT))
    assert (fitted.failures, fitted.output_names) == (1, ("level", "time_end"))


@given(st.integers(0, 1000))
def test_chord_error__is_the_mean_square_on_a_dense_axis(seed):
    rng = np.random.default_rng(seed)
    axis, grid = np.linspace(0, 1, 2000), np.unique([0, 1, *rng.integers(1, 20, 6) / 20])
    values = np.sin(rng.uniform(3, 30) * axis)
    dense = [np.linspace(a, b, 5000) for a, b in itertools.pairwise(grid)]
    chords = np.interp(grid, axis, values)
    expected = [np.mean((np.interp(at, axis, values) - np.interp(at, grid, chords)) ** 2) for at in dense]
    np.testing.assert_allclose(chord_squares(Interpolant(Curve(axis, values), None), grid, grid), expected, 1e-2)


@pytest.mark.statistical
@pytest.mark.usefixtures("real_fitters")
@pytest.mark.filterwarnings("ignore:Most of the error")
def test_long_steps__are_filled_in_from_the_other_runs():
    """Most runs step over the bump."""

    def exact(a, b, time):
        return a * time + b * np.exp(-(((time - 0.4) / 0.06) ** 2))

    def model(a, b):
        time = np.append(0, np.cumsum(np.random.default_rng(int(1e9 * a)).uniform(0.5, 1.5, 14)))
        return Curve(time / time[-1], exact(a, b, time / time[-1]))

    surrogate, time = run(model, method=Adaptive(64, effort="quick")), np.linspace(0, 1, 500)
    own = np.sqrt(np.mean((np.interp(time, *surrogate.curve(AT)) - exact(*AT, time)) ** 2))
    assert own < 0.005  # a cubic through one run's own steps is off by 0.09
    assert surrogate.aggregate_error < 0.2


def test_few_steps__are_named_as_the_cause_of_the_error():
    with pytest.warns(DistnetWarning, match="between the runs' steps"):
        run(lambda a, b: Curve(time := np.linspace(0, 1, 9 + (a > 0.5)), a + b + np.sin(9 * time)))
