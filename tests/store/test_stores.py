import json
import shutil
import tempfile

import numpy as np
import pytest
import xarray
from scipy import stats

import distnet
from distnet import Adaptive, Median
from pipelines.models import f1, f2
from tests.support import POOR_FIT, ROOT, Counted, assert_identical, files_in

pytestmark = pytest.mark.filterwarnings(POOR_FIT)
METHOD = Median(6, replicates=5, validation=100)
FIXTURE_INPUTS = {"a": (1, 3), "b": stats.norm(2, 0.5)}
TIMES = np.linspace(0, 2, 5)
FIXTURE_METHODS = {
    "median": Median(4, replicates=3, validation=8, keep_coefficients=True),
    "adaptive": Adaptive(128),
}


def fixture_model(x):
    return {"smooth": x[:, 0] * x[:, 1], "step": 1.0 * (x[:, 0] > 2)}


def curve_model(x):
    return {"line": x[:, [0]] + x[:, [1]] * TIMES, "product": x[:, 0] * x[:, 1]}


@pytest.mark.parametrize("name", FIXTURE_METHODS)
def test_format_1__opens_resumes_and_predicts(name, store, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / f"format-1-{name}.tar.gz", store, filter="data")
    expected = json.loads((ROOT / "tests" / "fixtures" / "format-1.json").read_text())
    loaded = distnet.load(store)
    np.testing.assert_allclose(loaded(expected["points"]), expected[name], atol=1e-12)
    shutil.rmtree(store / "fits")
    model = Counted(fixture_model, tmp_path / "calls")
    refitted = distnet.approximate(model, FIXTURE_INPUTS, FIXTURE_METHODS[name], store=store)
    assert model.calls == 3
    np.testing.assert_allclose(refitted(expected["points"]), expected[name], atol=1e-9)


def test_format_1__keeps_its_surrogate_and_grows(store, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "format-1-adaptive.tar.gz", store, filter="data")
    before, model = distnet.load(store), Counted(fixture_model, tmp_path / "calls")
    with pytest.raises(distnet.DistnetError, match=r"format 1.*Run the same call"):
        before.interval([2, 2])
    same = distnet.approximate(model, FIXTURE_INPUTS, Adaptive(128, effort="quick"), store=store, check_model=False)
    assert_identical(same, before)
    assert distnet.load(store)["smooth"].interval([2, 2]) == pytest.approx((4, 4))
    mixed = distnet.approximate(model, FIXTURE_INPUTS, Adaptive(128), store=store, check_model=False)
    assert (model.calls, mixed.evaluations) == (0, before.evaluations)
    grown = distnet.approximate(model, FIXTURE_INPUTS, Adaptive(256), store=store, check_model=False)
    assert model.points == grown.evaluations - before.evaluations > 100
    assert grown["smooth"]([[2, 3]]) == pytest.approx(6)


def test_format_2__opens_resumes_and_grows(store, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "format-2-adaptive.tar.gz", store, filter="data")
    expected = json.loads((ROOT / "tests" / "fixtures" / "format-2.json").read_text())
    np.testing.assert_allclose(distnet.load(store)(expected["points"]), expected["adaptive"], atol=1e-12)
    model = Counted(fixture_model, tmp_path / "calls")
    grown = distnet.approximate(model, FIXTURE_INPUTS, Adaptive(50), store=store)
    assert model.points == 3 + 10  # the check of the model, and the new points
    assert grown["smooth"]([[2, 3]]) == pytest.approx(6)


def test_format_2__with_a_curve__opens_resumes_and_grows(store, tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "format-2-curves.tar.gz", store, filter="data")
    expected = json.loads((ROOT / "tests" / "fixtures" / "format-2.json").read_text())
    for name, values in distnet.load(store)(expected["points"]).items():
        np.testing.assert_allclose(values, expected["curves"][name], atol=1e-12)
    model = Counted(curve_model, tmp_path / "calls")
    grown = distnet.approximate(model, FIXTURE_INPUTS, Adaptive(32), store=store, check_model=False)
    assert model.points == 8
    np.testing.assert_array_equal(grown.coords["time"], TIMES)
    np.testing.assert_allclose(grown([2, 3])["line"], 2 + 3 * TIMES, rtol=1e-6)


def test_format_2__with_learned_functions__opens(store):
    """Of ``|a - 1.7| (1 + (b > 0.5)) + sqrt(c)``."""
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "format-2-learned.tar.gz", store, filter="data")
    surrogate = distnet.load(store)
    np.testing.assert_allclose(
        surrogate([[1.2, -1, 0.01], [2.5, 1, 0.49]]), [0.6013548482053711, 2.29995503784686], atol=1e-12
    )
    assert {(each.input, each.kind) for each in surrogate.breaks} == {("a", "kink"), ("b", "jump")}
    assert xarray.open_datatree(store, engine="zarr", consolidated=False)["fits"].children


def test_newer_format__is_refused(store):
    distnet.approximate(f2, 2, METHOD, store=store)
    (store / "zarr.json").write_text((store / "zarr.json").read_text().replace('"format": 4', '"format": 5'))
    for attempt in (
        lambda: distnet.load(store),
        lambda: distnet.status(store),
        lambda: distnet.approximate(f2, 2, METHOD, store=store),
    ):
        with pytest.raises(distnet.StoreError, match=r"version 5, newer.*Upgrade"):
            attempt()


@pytest.mark.parametrize("entry", ['"no_format": 4', '"format": null', '"format": "four"'])
def test_root_without_a_format_number__is_called_damaged_and_left_alone(store, entry):
    distnet.approximate(f2, 2, METHOD, store=store)
    damaged = (store / "zarr.json").read_text().replace('"format": 4', entry)
    (store / "zarr.json").write_text(damaged)
    for attempt in (
        lambda: distnet.load(store),
        lambda: distnet.status(store),
        lambda: distnet.approximate(f2, 2, METHOD, store=store),
    ):
        with pytest.raises(distnet.StoreError, match="format number, so it is damaged or is not a distnet store"):
            attempt()
    assert (store / "zarr.json").read_text() == damaged


@pytest.mark.parametrize("name", FIXTURE_METHODS)
def test_store__opens_in_xarray(name, store):
    distnet.approximate(fixture_model, FIXTURE_INPUTS, FIXTURE_METHODS[name], seed=1, store=store)
    tree = xarray.open_datatree(store, engine="zarr", consolidated=False)
    assert tree["values"].dims == ("replicate", "point", "output")
    first_net = tree["values"][0, :, 1].values
    tried = len(first_net) - np.sum(distnet.runs(store).origin == "repeated")  # which take the last points' place
    assert set(first_net[:tried]) == {0, 1}
    assert np.isnan(first_net[tried:]).all()


@pytest.mark.parametrize("name", FIXTURE_METHODS)
def test_save__round_trip_and_replacing(name, store, tmp_path):
    surrogate = distnet.approximate(fixture_model, FIXTURE_INPUTS, FIXTURE_METHODS[name], seed=1, store=store)
    surrogate["step"].save(tmp_path / "saved")
    surrogate.save(tmp_path / "saved")
    loaded = distnet.load(tmp_path / "saved")
    assert_identical(loaded, surrogate)
    assert repr(loaded) == repr(surrogate)
    np.testing.assert_array_equal(loaded([[1.5, 2.2]]), surrogate([[1.5, 2.2]]))
    with pytest.raises(distnet.StoreError, match="holds a run"):
        surrogate.save(store)
    with pytest.raises(distnet.StoreError, match="saved surrogate"):
        distnet.approximate(f2, 2, METHOD, store=tmp_path / "saved")


@pytest.mark.parametrize("name", ["thesis.txt", "zarr.json", "status/notes.txt"])
def test_foreign_folder__is_never_written_to(name, store):
    (store / name).parent.mkdir(parents=True)
    (store / name).write_text("{}")
    before, surrogate = files_in(store), distnet.approximate(f2, 2, METHOD)
    for place in (store, store / name):
        for attempt in (surrogate.save, lambda path: distnet.approximate(f2, 2, METHOD, store=path), distnet.load):
            with pytest.raises(distnet.StoreError, match=r"something other|is a file"):
                attempt(place)
    assert files_in(store) == before


def test_missing_store__is_not_created_by_reading(store):
    for attempt in (distnet.load, distnet.status):
        with pytest.raises(distnet.StoreError, match="no store"):
            attempt(store)
    assert not store.exists()


def test_no_store__leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    distnet.approximate(f2, 2, METHOD)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"inputs": 3}, "2 inputs, not 3"),
        ({"inputs": [(0, 1), (0, 2)]}, r"'x2' is uniform on \[0, 1\], not uniform on \[0, 2\]"),
        ({"inputs": {"x1": (0, 1), "b": (0, 1)}}, "named 'x2', not 'b'"),
        ({"method": Median(7, replicates=5, validation=100)}, "m=6, not m=7"),
        ({"method": Median(6, replicates=3, validation=100)}, "replicates=5, not replicates=3"),
        ({"method": Adaptive(100)}, "method=Median, not method=Adaptive"),
        ({"seed": 2}, "another seed: 1, not 2"),
        ({"model": f1}, "model has changed"),
        ({"model": lambda x: f2(x) * (1 + 1e-7)}, "model has changed"),
    ],
)
def test_other_run__is_refused_and_changes_nothing(change, words, store):
    arguments = {"model": f2, "inputs": 2, "method": METHOD, "seed": 1, "store": store}
    distnet.approximate(**arguments)
    before = files_in(store)
    with pytest.raises(distnet.StoreError, match=words):
        distnet.approximate(**{**arguments, **change})
    assert files_in(store) == before


def test_seed__is_drawn_recorded_and_reused(store):
    first = distnet.approximate(f2, 2, METHOD, store=store)
    assert_identical(distnet.approximate(f1, 2, METHOD, store=store, check_model=False), first)
    assert_identical(distnet.approximate(f2, 2, METHOD, seed=distnet.load(store).seed), first)
    assert distnet.approximate(f2, 2, METHOD).seed != first.seed


@pytest.mark.parametrize("model", [f2, lambda x: np.zeros(len(x))], ids=["f2", "zero"])
@pytest.mark.parametrize("harm", ["delete", "truncate", "flip"])
def test_damaged_object__is_rebuilt_and_only_it(model, harm, store, tmp_path):
    model, method = Counted(model, tmp_path / "calls"), Median(10, replicates=3, terms=20, keep_coefficients=True)
    expected = distnet.approximate(model, 1, method, seed=1, store=store)
    patterns = [
        "values/c.2.*",
        "values/zarr.json",
        "held_out/c.*",
        "nets/c.*",
        "spectra/c.*",
        "tables/*/*/c.*",
        "fits/*/0/values/c.*",
    ]
    for pattern in [*patterns, "fits/*/0/zarr.json", "status/zarr.json"]:
        path = sorted(store.glob(pattern))[0]
        data = path.read_bytes()
        path.unlink()
        if harm != "delete":
            path.write_bytes(data[: len(data) // 2] if harm == "truncate" else bytes([data[0] ^ 1]) + data[1:])
        if pattern.startswith("fits"):
            with pytest.raises(distnet.StoreError):
                distnet.load(store)
        model.take()
        assert_identical(distnet.approximate(model, 1, method, store=store, check_model=False), expected)
        assert model.calls <= 1024 * pattern.startswith("values/c")
        assert np.isfinite(distnet.coefficient_table(store).estimates()).all()
    assert_identical(distnet.load(store), expected)


def test_slow_models_values__have_a_second_copy(store, tmp_path):
    model = Counted(f2, tmp_path / "calls", seconds=0.002)
    expected = distnet.approximate(model, 2, METHOD, seed=1, store=store)
    assert len(list(store.glob("journal/*/c.*"))) == 6
    shutil.rmtree(store / "values")
    model.take()
    assert_identical(distnet.approximate(model, 2, METHOD, store=store, check_model=False), expected)
    assert model.calls == 0


def test_format_1__a_corrected_reading_is_explained(store, write):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "format-1-adaptive.tar.gz", store, filter="data")
    inputs = write("name,mean,std\na,1,3\nb,2,0.5\n")  # once read as a from 1 to 3
    with pytest.raises(distnet.StoreError, match=r"'a' is uniform on \[1, 3\], not norm.*ignored a table's header"):
        distnet.approximate(fixture_model, inputs, Adaptive(128), store=store)
    assert distnet.load(store).evaluations > 100
