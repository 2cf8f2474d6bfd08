"""A run that ends well with the wrong thing fails its own point."""

from pathlib import Path

import numpy as np
import pytest

import distnet
from distnet import Adaptive, Command, ModelError
from distnet._store.location import Location
from distnet._store.run import RunStore
from tests.notes import FAILURES_CLUSTER
from tests.support import Counted

pytestmark = [pytest.mark.usefixtures("trivial_fitter"), pytest.mark.filterwarnings(FAILURES_CLUSTER)]
INPUTS, METHOD = {"a": (0, 1), "b": (1, 2)}, Adaptive(32, effort="quick", allow_failures=0.3)
STEPS = np.arange(20.0)


@pytest.fixture
def order(tmp_path):
    """The values of ``a``, as they are evaluated."""
    return distnet.points(INPUTS, METHOD, store=tmp_path / "listed", seed=1).x[:, 0]


def run(model, store=None, method=METHOD, **options):
    return distnet.approximate(model, INPUTS, method, seed=1, store=store, **options)


def number(a, b):
    return a + b


def curve(a, b):
    return a * STEPS + b


def named(a, b):
    return {"u": a + b, "v": a - b}


ODD = [
    (number, 1j, "complex"),
    (number, "diverged", "'diverged'"),
    (number, [], "empty"),
    (number, [1.0, 2.0], "y1, y2"),
    (curve, np.ones(18), "y18|same shape"),
    (named, {"u": 1.0}, r"\(u\) where \(u, v\)"),
    (named, {"u": 1.0, "v": 2.0, "error": 3.0}, r"\(u, v, error\)"),
    (named, {"u": 1.0, "v": "failed"}, "'failed' for 'v'"),
]


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(("model", "odd", "reason"), ODD)
def test_odd_result__fails_its_point_and_costs_no_other(model, odd, reason, first, order, store, tmp_path):
    bad = order[:6] if first else order[[9, 20]]
    counted = Counted(lambda p: odd if p[0] in bad else model(*p), tmp_path / "calls")
    surrogate = run(counted, store, vectorized=False)
    assert (surrogate.failures, counted.calls) == (len(bad), 32)
    expected = model(0.3, 1.5)
    np.testing.assert_allclose(surrogate([0.3, 1.5]), list(expected.values()) if model is named else expected)
    failures = distnet.status(store).failures
    assert sorted(float(where[2:].partition(",")[0]) for where, _ in failures) == pytest.approx(sorted(bad))
    with pytest.raises(ModelError, match=reason):
        run(counted, store, Adaptive(32, effort="quick"), vectorized=False, check_model=False)
    assert sorted(counted.take()[32:]) == sorted(bad)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: x[:, 1] + np.emath.sqrt(-1.0 * (x[:, 0] < 0.125)),
        lambda x: ["diverged" if a < 0.125 else b for a, b in x],
        lambda x: {"y": [[] if a < 0.125 else b for a, b in x]},
    ],
)
def test_odd_result_in_a_batch__spares_the_others(model, tmp_path):
    counted = Counted(model, tmp_path / "calls")
    surrogate = run(counted)
    assert (surrogate.failures, counted.points) == (4, 32)
    assert surrogate([0.5, 1.25]) == pytest.approx(1.25)


def test_model_without_a_usual_shape__is_given_up_early(tmp_path):
    counted = Counted(lambda p: np.ones(20 + int(200 * p[0])), tmp_path / "calls")
    with pytest.raises(ModelError, match=r"distnet\.Curve"):
        run(counted, method=Adaptive(4096), vectorized=False)
    assert counted.calls < 512


def test_model_with_no_readable_result__is_given_up_at_once(tmp_path):
    counted = Counted(lambda p: "ok", tmp_path / "calls")
    with pytest.raises(ModelError, match="'ok'"):
        run(counted, method=Adaptive(4096), vectorized=False)
    assert counted.calls < 8


def short_where(condition):
    program = (
        f'BEGIN {{ f = "o.csv"; print "t,v" > f; n = ({condition}) ? 6 : 10; '
        'for (i = 0; i < n; i++) printf "%d,%.15g\\n", i, i * {{b}} + {{a}} > f }'
    )
    return Command(["awk", program], read="o.csv")


@pytest.mark.system
@pytest.mark.parametrize(("first", "place"), [(True, "threads"), (False, "threads"), (True, "cluster")])
def test_program_that_ends_early__keeps_its_folder(first, place, order, store, request):
    bad = order[:5] if first else order[[18, 25]]
    command = short_where(" || ".join(f"{{{{a}}}} == {float(a)!r}" for a in bad))
    surrogate = run(command, store, client=request.getfixturevalue("client") if place == "cluster" else None)
    np.testing.assert_allclose(surrogate([0.5, 1.5]), 1.5 * np.arange(10) + 0.5)
    reasons = [reason for _, reason in distnet.status(store).failures]
    assert all("from t = 0 to 5, and that of most runs from 0 to 9" in reason for reason in reasons)
    folders = {Path(reason.partition("kept: ")[2].strip()) for reason in reasons}
    assert len(folders) == len(bad)
    assert folders == set(store.with_suffix(".runs").iterdir())
    assert all(len((folder / "o.csv").read_text().split()) == 7 for folder in folders)


@pytest.mark.parametrize("step", ["forget_outputs", "declare_outputs"])
def test_crash_while_the_shape_changes__loses_nothing(step, order, store, tmp_path, monkeypatch):
    counted = Counted(lambda p: curve(*p)[: 18 if p[0] in order[:3] else None], tmp_path / "calls")
    real = getattr(RunStore, step)

    def crash(self, *outputs):
        real(self, *outputs)
        if not outputs or outputs[0].width == 20:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunStore, step, crash)
        run(counted, store, vectorized=False)
    surrogate = run(counted, store, vectorized=False, check_model=False)
    assert (surrogate.failures, counted.calls, len(distnet.status(store).failures)) == (3, 32, 3)
    np.testing.assert_allclose(surrogate([0.3, 1.5]), curve(0.3, 1.5))


def test_fitted_store__keeps_its_outputs_against_another_model(store):
    run(lambda p: number(*p), store, vectorized=False)
    with pytest.raises(ModelError, match=r"\(u, v\) where \(y\)"):
        run(lambda p: named(*p), store, Adaptive(512), vectorized=False, check_model=False)
    assert RunStore.open(Location(store)).outputs.names == ["y"]
    assert run(None, store).mean == pytest.approx(2)
