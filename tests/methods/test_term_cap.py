"""The cap on the terms of a polynomial series: where it binds, and what raising it gains and costs."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Limits
from distnet._cli.main import main
from distnet._fitters.sparse import term_cap
from distnet._runner.methods.choice import as_method
from pipelines.models import f2
from tests.notes import GUESSED_INPUTS
from tests.support import SCATTER

BINDS = "cap on terms binds"


@pytest.fixture
def low_cap(monkeypatch):
    """Make the cap bind on few runs. At 512 of them, it is 47 terms."""
    monkeypatch.setattr(term_cap, "_WITH_LEGENDRE", 10)
    monkeypatch.setattr(term_cap, "_WITH_OTHERS", 5)


def quick(**settings):
    return Adaptive(512, **{"basis": "polynomial", "effort": "quick"} | settings)


def test_raised_cap__lowers_the_error_without_new_runs(low_cap, store):
    points = []

    def model(x):
        points.append(len(x))
        return f2(x)

    options = {"seed": 1, "store": store, "thread_safe": True, "check_model": False}
    capped = distnet.approximate(model, 8, quick(), **options)
    assert len(capped.coefficients) == distnet.plan(8, quick()).terms
    for same in (capped, distnet.load(store), pickle.loads(pickle.dumps(capped))):
        assert BINDS in repr(same)
        assert BINDS in same._repr_html_()

    points.clear()
    raised = distnet.approximate(model, 8, quick(term_factor=20), **options)
    assert not points
    assert BINDS not in repr(raised)
    x = np.random.default_rng(0).random((1000, 8))
    assert np.std(raised(x) - f2(x)) < np.std(capped(x) - f2(x)) / 3


@pytest.mark.parametrize(
    ("model", "settings", "binds"),
    [
        (lambda x: x[:, 0] * x[:, 1], {}, False),
        (f2, {"basis": "walsh"}, False),
        (lambda x: f2(x) + (x[:, 0] > 0.3), {"basis": "learned"}, True),
        (lambda x: {"curve": np.outer(f2(x), np.arange(1, 30))}, {}, True),
    ],
    ids=["few terms", "walsh", "learned", "curve"],
)
def test_summary__tells_whether_the_cap_binds(model, settings, binds, low_cap):
    surrogate = distnet.approximate(model, 8, quick(**settings), seed=1, thread_safe=True)
    assert (BINDS in repr(surrogate)) == binds


def test_missed_tolerance__names_the_cap(low_cap):
    with pytest.warns(distnet.DistnetWarning, match="a larger term_factor may do"):
        distnet.approximate(f2, 8, quick(tolerance=1e-12), seed=1, thread_safe=True)


def test_usual_cap__leaves_the_settings_and_the_key_as_they_were():
    method = as_method(Adaptive(64, term_factor=1))
    assert method.fit_identity() == {"basis": "auto", "thorough": True}
    assert "term_factor" not in method.describe()
    assert "term_factor" not in repr(method.settings)
    assert "term_factor=2.0" in repr(Adaptive(64, term_factor=2))


@pytest.mark.parametrize("factor", [0.5, float("nan"), float("inf"), "4", None, True])
def test_bad_factor__is_refused(factor):
    with pytest.raises(distnet.DistnetError, match="term_factor"):
        Adaptive(64, term_factor=factor)


def test_plan__prices_the_cap():
    usual = distnet.plan(16, Adaptive(1 << 20))
    raised = distnet.plan(16, Adaptive(1 << 20, term_factor=8))
    assert raised.terms == pytest.approx(8 * usual.terms, abs=8)
    assert raised.search_seconds == pytest.approx(8 * usual.search_seconds, rel=0.01)
    assert raised.worker_bytes > usual.worker_bytes
    assert distnet.plan([stats.norm()] * 16, Adaptive(1 << 20)).terms < usual.terms / 2
    assert distnet.plan(16, Adaptive(256)).terms is None

    limits = Limits(memory=usual.worker_bytes)
    refusal = distnet.plan(16, Adaptive(1 << 20, term_factor=8), limits=limits).refusal
    assert f"or {Adaptive(1 << 20)}" in refusal


def test_job_file__sets_the_factor(tmp_path, capsys):
    job = tmp_path / "job.toml"
    job.write_text('inputs = 16\n[method]\nkind = "adaptive"\nbudget = 65536\nterm_factor = 4\n')
    assert main(["plan", str(job)]) == 0
    terms = distnet.plan(16, Adaptive(65536, term_factor=4)).terms
    assert f"at most {terms:,} a series" in capsys.readouterr().out


@pytest.mark.filterwarnings(GUESSED_INPUTS, SCATTER)
@pytest.mark.parametrize(("factor", "capped"), [("1", ["y"]), ("100", [])])
def test_table__takes_the_factor_too(factor, capped, monkeypatch, tmp_path, store, capsys):
    monkeypatch.setattr(term_cap, "_WITH_LEGENDRE", 1)
    x = np.random.default_rng(0).random((300, 6))
    table = tmp_path / "runs.csv"
    rows = np.column_stack([x, np.prod(1 + x, axis=1)])  # which has 64 terms
    np.savetxt(table, rows, delimiter=",", header="a,b,c,d,e,f,y", comments="")
    assert main(["fit", str(table), "--outputs", "y", "--store", str(store), "--term-factor", factor]) == 0
    capsys.readouterr()
    assert main(["show", str(store), "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["capped"] == capped
