"""Inputs and outputs go by name where the model has names for them."""

import functools
from collections import namedtuple

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from scipy import optimize

import distnet
from distnet import Adaptive
from tests.support import POOR_FIT, Counted

pytestmark = pytest.mark.usefixtures("trivial_fitter")
BEAM, QUICK = {"span": (0, 2), "load": (4, 8)}, Adaptive(64, effort="quick")
Result = namedtuple("Result", "sag force")


def run(model, inputs=BEAM, method=QUICK, **options):
    return distnet.approximate(model, inputs, method, seed=1, **options)


def takes_the_array(function):
    return functools.wraps(function)(lambda x: function(*x.T))


@pytest.mark.parametrize(
    ("model", "vectorized"),
    [
        (lambda load, span: 10 * span + load, True),
        (lambda load, span: 10 * span + load, False),
        (lambda load=1.0, span=1.0, factor=10: factor * span + load, False),
        (lambda *, Load, Span: 10 * Span + Load, True),
        (lambda load, span, /: 10 * span + load, True),
        (lambda **given: 10 * given["span"] + given["load"], False),
        (functools.partial(lambda factor, load, span: factor * span + load, 10), True),
        (takes_the_array(lambda first, second: 10 * first + second), True),
        (takes_the_array(lambda span, load: 10 * span + load), True),
        (np.vectorize(lambda load, span: 10 * span + load), True),
        (functools.cache(lambda load, span: 10 * span + load), False),
        (lambda x, load=10: load * x[:, 0] + x[:, 1], True),
        (ot.SymbolicFunction(["load", "span"], ["10 * span + load"]), True),
        (ot.SymbolicFunction(["load", "span"], ["10 * span + load"]), False),
        (ot.SymbolicFunction(["x0", "x1"], ["10 * x0 + x1"]), True),
    ],
)
def test_inputs__go_by_name(model, vectorized):
    assert run(model, vectorized=vectorized).mean == pytest.approx(16)


def test_inputs__one_array_with_the_only_inputs_name():
    assert run(lambda x: x[:, 0], {"x": (0, 4)}).mean == pytest.approx(2)
    assert run(lambda n: len(range(n)), {"n": distnet.Choice([1, 5])}, vectorized=False).mean == pytest.approx(3)


def test_inputs__an_array_that_is_named_after_an_input_is_told_so():
    with pytest.raises(distnet.ModelError, match="rename the parameter"):
        run(lambda x: x[0], {"x": (0, 4)}, vectorized=False)
    with pytest.raises(distnet.ModelError, match="rename the parameter"):
        run(lambda span, load=1: span[:, 0])


def test_inputs__a_surrogate_as_the_model_keeps_its_order():
    inner = run(lambda span, load: 10 * span + load)
    assert run(inner, dict(reversed(BEAM.items()))).mean == pytest.approx(16)


def test_inputs__names_that_do_not_match():
    with pytest.raises(distnet.DistnetError, match=r"needs lode.*Did you mean 'load'"):
        run(lambda span, lode: span)
    with pytest.raises(distnet.DistnetError, match="Use the model's names"):
        run(ot.SymbolicFunction(["load", "length"], ["load"]))
    with pytest.warns(distnet.DistnetWarning, match="no parameter for depth"):
        run(lambda span, load: span + load, {**BEAM, "depth": (0, 1)})


@pytest.mark.parametrize(
    ("model", "vectorized"),
    [
        (lambda x: pd.Series({"sag": x[0], "force": x[1]}), False),
        (lambda x: Result(*x), False),
        (lambda x: Result(*x.T), True),
        (lambda x: np.rec.fromarrays(x.T, names="sag,force"), True),
        (lambda x: (x[:, 1], x[:, 0]), True),
        (lambda x: (x[1], x[0]), False),
    ],
)
def test_outputs__go_by_label(model, vectorized):
    assert run(model, vectorized=vectorized, outputs=["force", "sag"]).mean == pytest.approx([6, 1])


def test_outputs__labels_are_their_names():
    surrogate = run(lambda x: Result(*x), vectorized=False)
    assert surrogate.output_names == ("sag", "force")
    assert surrogate["force"].mean == surrogate[1].mean == pytest.approx(6)
    with pytest.raises(distnet.DistnetError, match=r"without names of their own .* surrogate\[1\], or by name: sag"):
        surrogate["y2"]
    with pytest.raises(distnet.ModelError, match="labels its outputs"):
        run(lambda x: Result(*x), vectorized=False, outputs=["force", "bend"])


def test_outputs__a_very_wide_plain_array_answers_to_column_names():
    method = distnet.Adaptive(32, effort="quick")
    surrogate = distnet.approximate(lambda x: x * np.arange(1, 5001), 1, method, seed=0)
    assert surrogate["y2"].mean == pytest.approx(1)


def test_none__is_a_failed_run():
    method = Adaptive(64, effort="quick", allow_failures=0.2)
    surrogate = run(lambda span, load: None if span * 1e6 % 1 < 0.1 else span + load, method=method, vectorized=False)
    assert (surrogate.mean, surrogate.failures > 0) == (pytest.approx(7), True)


@pytest.mark.filterwarnings(POOR_FIT)
@pytest.mark.parametrize(
    "model",
    [
        lambda x: x[:, 0] + np.mean(x[:, 1:]),
        lambda x: x[:, 0] / np.linalg.norm(x),
        lambda x: x[:, 0] * x[:, 1].max(),
        lambda x: np.cumsum(x[:, 0]),
    ],
)
def test_batches__a_value_that_depends_on_them_is_named(model, store):
    for _ in range(2):  # the finished store says so again
        with pytest.warns(distnet.DistnetWarning, match="depends on its batch"):
            run(model, 3, Adaptive(256, effort="quick"), store=store, check_model=not store.exists())


def test_batches__noise_is_not_taken_for_that_and_a_slow_model_pays_nothing(tmp_path):
    rng = np.random.default_rng(0)
    with pytest.warns(distnet.DistnetWarning, match="The model is noisy"):
        noisy = run(lambda x: x[:, 0] + 0.05 * rng.normal(size=len(x)))
    assert not any("batch" in note for note in noisy.notes)
    assert noisy.noise > 0.02
    slow = Counted(lambda x: x[:, 0], tmp_path / "calls", seconds=0.02)
    assert run(slow).evaluations == slow.calls


def test_surrogate__takes_one_point_as_an_optimizer_passes_it():
    surrogate = run(lambda span, load: (span - 0.5) ** 2 + (load - 7) ** 2)
    assert np.shape(surrogate([1, 5])) == ()
    assert surrogate.predict([[1, 5]]) == pytest.approx([4.25])
    found = optimize.minimize(surrogate, [1, 5], jac=surrogate.gradient, bounds=surrogate.bounds)
    assert found.x == pytest.approx([0.5, 7], abs=1e-5)
