"""The ways of a large `Median` run, which small runs take here, since the thresholds are lowered."""

import pickle
import re
import shutil

import numpy as np
import pytest
import zarr

import distnet
from distnet import ExplicitSet, Median, UniversalSet
from distnet._cli.main import main
from distnet._median import assembly, scoring, selection, transform
from distnet._runner.methods import median
from distnet._runner.progress import Progress
from distnet._store import fits
from distnet._store.long_arrays import LongArray
from pipelines.models import f1, f2
from tests.methods.test_median import spike
from tests.support import POOR_FIT, ROOT, assert_identical

pytestmark = pytest.mark.filterwarnings(POOR_FIT)
METHOD = Median(9, UniversalSet(0.5))


@pytest.fixture
def as_if_large(monkeypatch):
    def lower():
        monkeypatch.setattr(scoring, "SCORED_EACH", 40)
        monkeypatch.setattr(scoring, "LOOKED_UP_EACH", 250)
        monkeypatch.setattr(selection, "MOST_IN_DRIVER", 150)
        monkeypatch.setattr(fits, "CHUNK", 128)

    return lower


@pytest.fixture
def large(store, as_if_large):
    """The surrogate that is in the store, as a small run gives it."""
    expected = distnet.approximate(f1, 5, METHOD, seed=2)
    as_if_large()
    distnet.submit(f1, 5, METHOD, seed=2, store=store).result(lazy=True)
    return expected


def forbid_reading(monkeypatch):
    monkeypatch.setattr(LongArray, "__array__", lambda *_, **__: pytest.fail("the terms were read"))


@pytest.mark.system
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (f1, METHOD),
        (spike, Median(8)),
        (f2, Median(8, replicates=3, terms=3000, validation=0)),
        (f2, Median(8, ExplicitSet(np.indices((5,) * 4).reshape(4, -1).T))),
        (f2, Median(6, replicates=5, terms=200, keep_coefficients=True)),
    ],
)
def test_stages_of_a_large_run__give_the_same_result(model, method, client, tmp_path, as_if_large):
    inputs = [(0, 1), (0, 1), (0.5, 0.5), distnet.Choice([0, 0.5, 2])]
    expected = distnet.approximate(model, inputs, method, seed=2, store=tmp_path / "small")
    as_if_large()
    job = distnet.submit(model, inputs, method, seed=2, store=tmp_path / "large", client=client)
    assert_identical(job.result(), expected)
    assert job.result().error == pytest.approx(expected.error, rel=1e-11, abs=1e-15, nan_ok=True)
    assert min(job.status().stages[name].total for name in ("validate", "store")) > 1
    if method.validation:
        points = [[0.1, 0.2, 0.5, 0], [0.9, 0.6, 0.5, 2]]
        np.testing.assert_allclose(job.result().interval(points), expected.interval(points), rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("model", [f1, lambda x: np.column_stack([f1(x), f2(x)])], ids=["one", "two"])
@pytest.mark.parametrize("cells", [1 << 10, 1 << 11])
def test_transform_in_pieces__has_the_same_bits_and_mends_a_net(model, cells, tmp_path, monkeypatch):
    def run(name):
        job = distnet.submit(model, 2, Median(12, replicates=3, terms=50), seed=1, store=tmp_path / name)
        job.result()
        return zarr.open_array(tmp_path / name / "spectra")[:].tobytes(), job.status().stages["transform"].total

    expected, _ = run("whole")
    monkeypatch.setattr(transform, "PIECE_CELLS", cells)
    monkeypatch.setattr(transform, "_CELLS_EACH", 4096)
    monkeypatch.setattr(median, "_MOST_IN_A_CHUNK", 256)
    assert run("pieces") == (expected, 3 * 2 * 4096 // cells)
    (tmp_path / "pieces/spectra/c.1.0.5").unlink()
    assert run("pieces") == (expected, 3 + 2 * 4096 // cells)


def test_look_up_that_is_run_again__does_without_its_codes(as_if_large, monkeypatch):
    """Dask repeats a task whose worker died just after it."""
    expected, look_up, nets = distnet.approximate(f1, 5, METHOD, seed=2), scoring.Scorer.look_up, []

    def twice(scorer, net, codes, estimates):
        look_up(scorer, net, codes, estimates)
        look_up(scorer, net, codes, estimates)
        nets.append(net)
        with pytest.raises(distnet.StoreError, match="missing"):
            codes.addresses[0].get()

    as_if_large()
    monkeypatch.setattr(scoring.Scorer, "look_up", twice)
    assert_identical(distnet.approximate(f1, 5, METHOD, seed=2), expected)
    assert nets


@pytest.mark.parametrize("workers", [1, 100])
def test_scoring__holds_only_the_estimates_that_keep_the_workers_busy(workers, as_if_large, store, monkeypatch):
    expected = distnet.approximate(f1, 5, METHOD, seed=2)
    medians = scoring._medians
    record_counts = []

    def watched(stretch, estimates):
        files = list(store.glob(f"scratch/*/c.{estimates.kind}.*"))
        record_counts.append((len(files), estimates.numbers.stop))
        return medians(stretch, estimates)

    as_if_large()
    monkeypatch.setattr(scoring, "LOOKED_UP_EACH", 1)
    monkeypatch.setattr(scoring, "_medians", watched)
    monkeypatch.setattr(Progress, "slots", workers)
    assert_identical(distnet.approximate(f1, 5, METHOD, seed=2, store=store), expected)
    most_at_once, in_all = np.max(record_counts, axis=0)
    assert most_at_once == in_all if workers == 100 else most_at_once < in_all / 3


def test_residual__is_the_same_from_ranges_of_cells(monkeypatch, as_if_large):
    found, assemble = [], median.assemble_series
    monkeypatch.setattr(median, "assemble_series", lambda *given: found.append(assemble(*given)) or found[-1])
    monkeypatch.setattr(assembly, "_RESIDUAL_POINTS", 128)
    distnet.approximate(f1, 5, METHOD, seed=2)
    as_if_large()
    monkeypatch.setattr(assembly, "RESIDUAL_CELLS", 128)
    distnet.approximate(f1, 5, METHOD, seed=2)
    assert found[1].residual == pytest.approx(found[0].residual, rel=1e-12)
    assert found[0].residual > 0


def test_lazy_surrogate__has_moments_and_indices_without_its_terms(large, store, monkeypatch):
    forbid_reading(monkeypatch)
    groups = {"pair": ["x1", "x3"]}
    for lazy in distnet.load(store, lazy=True), distnet.submit(f1, 5, METHOD, store=store).result(lazy=True):
        assert (repr(lazy), lazy.mean) == (repr(large), large.mean)
        assert lazy.variance == pytest.approx(large.variance, rel=1e-13)
        assert lazy.sobol().interactions == pytest.approx(large.sobol().interactions, rel=1e-12)
        np.testing.assert_allclose(lazy.sobol(groups).total_order_interval, large.sobol(groups).total_order_interval)
        np.testing.assert_allclose(lazy.shapley().effects, large.shapley().effects)


def test_command__prints_the_indices_without_the_terms(store, tmp_path, as_if_large, monkeypatch, capsys):
    (job := tmp_path / "job.toml").write_text(
        'model = "pipelines.models:f1"\ninputs = 5\nseed = 2\n[method]\nkind = "median"\nm = 9\n'
    )
    monkeypatch.syspath_prepend(ROOT)
    as_if_large()
    forbid_reading(monkeypatch)
    assert not main(["run", str(job), "--store", str(store)])
    assert re.search(r"(?s)512 walsh terms.*Sobol' indices.*Stored in", capsys.readouterr().out)


def test_lazy_surrogate__reads_its_terms_for_all_else(large, store, tmp_path):
    x = np.random.default_rng(0).random((9, 5))
    for use in (
        lambda each: each(x),
        lambda each: each(x[0]),
        lambda each: each.main_effect(1)[1],
        lambda each: each.given({"x2": 0.3})(x[:, :4]),
        lambda each: pickle.loads(pickle.dumps(each)).coefficients,
        lambda each: each.save(tmp_path / "saved") or distnet.load(tmp_path / "saved").indices,
        lambda each: each.export(tmp_path / "model.py").terms,
    ):
        np.testing.assert_array_equal(use(distnet.load(store, lazy=True)), use(large))
    [arrays] = (store / "fits").glob("*/0")
    np.testing.assert_array_equal(zarr.open_array(arrays / "coefficients")[:], large.coefficients)


def test_usual_surrogates__outlive_their_store_and_a_lazy_one_says_so(large, store):
    job, lazy = distnet.submit(f1, 5, METHOD, store=store), distnet.load(store, lazy=True)
    kept = job.result(), distnet.load(store), distnet.approximate(f1, 5, METHOD, store=store)
    pickled = pickle.dumps(distnet.load(store, lazy=True))
    shutil.rmtree(store)
    for each in (*kept, job.result(), pickle.loads(pickled), distnet.submit(f1, 5, METHOD, seed=2).result(lazy=True)):
        assert_identical(each, large)
        assert each.variance == large.variance
    with pytest.raises(distnet.StoreError, match=r"replaced by a later fit\. Load the store again"):
        lazy(np.full(5, 0.5))


@pytest.mark.parametrize("harm", ["missing", "swapped"])
def test_damaged_band__is_refused_and_the_same_job_mends_it(harm, large, store):
    [folder] = (store / "fits").glob("*/0/values")
    (folder / "c.1").unlink() if harm == "missing" else shutil.copy(folder / "c.0", folder / "c.1")
    with pytest.raises(distnet.StoreError, match="damaged"):
        distnet.load(store)
    distnet.submit(f1, 5, METHOD, store=store).result(lazy=True)
    assert_identical(distnet.load(store), large)


def test_curve__has_its_components_from_bands(as_if_large, store):
    def run(**options):
        model, coords = lambda x: np.outer(f1(x), [1, 2, 3]) + np.outer(f2(x), [1, 0, -1]), {"t": [0, 1, 2]}
        return distnet.approximate(model, 3, Median(8, replicates=5), seed=1, coords=coords, **options)

    expected, x = run(), np.random.default_rng(0).random((9, 3))
    as_if_large()
    run(store=store)
    np.testing.assert_allclose(distnet.load(store, lazy=True)(x), expected(x), rtol=1e-12)
