"""Every format, and distnet's own way for one point, against the prediction of a batch."""

import functools
import warnings

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import distnet
from tests.export.readers import READERS, as_numbers, called, compiled, flat
from tests.export.surrogates import MAKERS, assert_matches, in_batch, made, points_for

pytestmark = pytest.mark.xdist_group("export")
SMOOTH = [name for name in MAKERS if "walsh" not in name]


def for_each_kind(test):
    return functools.reduce(lambda own, name: example(name=name, seed=0)(own), MAKERS, test)


@pytest.mark.system
@for_each_kind
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@given(name=st.sampled_from([*MAKERS]), seed=st.integers(1, 1000))
def test_every_format__equals_predict(tmp_path_factory, name, seed):
    surrogate, folder = made(name), tmp_path_factory.mktemp("formats")
    for suffix, read in READERS.items():
        points = points_for(surrogate, 6 if suffix == ".xlsx" else 400, seed)
        surrogate.export(path := folder / f"model{suffix}")
        assert_matches(read(path, surrogate, points), surrogate, points)


def one_by_one(function, points):
    with warnings.catch_warnings(action="ignore", category=distnet.DistnetWarning):
        return np.vstack([flat(function(point.tolist()), 1) for point in points])


@pytest.mark.parametrize("name", MAKERS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_one_point__equals_a_batch(name, seed):
    points = points_for(surrogate := made(name), 100, seed)
    short = sum(surrogate._one_point(point.tolist(), "refuse", False) is not None for point in points)
    assert short > 50 or name == "tied walsh"
    assert_matches(found := one_by_one(surrogate, points), surrogate, points)
    numbers = slice(0 if name == "field" else 1 if name in ("curve", "given") else None)  # BLAS rounds by the batch
    np.testing.assert_array_equal(found[:, numbers], in_batch(surrogate, points)[:, numbers])


@pytest.mark.system
@pytest.mark.parametrize("name", SMOOTH)
def test_gradients__equal_those_of_a_batch(name, tmp_path):
    points = points_for(surrogate := made(name), 100, 1)
    expected = in_batch(surrogate.gradient, points)
    surrogate.export(tmp_path / "model.c")
    in_c, _ = called(compiled(tmp_path / "model.c").model_gradient, as_numbers(surrogate, points), expected.shape[1])
    for found in (in_c, one_by_one(surrogate.gradient, points)):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)
