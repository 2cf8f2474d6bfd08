"""Categories that differ only in their Unicode form are one."""

import runpy

import numpy as np
import pandas as pd
import pytest

import distnet
from distnet import Choice
from distnet._api.given_runs import runs_in_file
from distnet._files.parameter_file import read_parameter_file
from distnet._problem.given import as_inputs
from tests.store.release_3 import COMPOSED, DECOMPOSED
from tests.support import quick

STRENGTH = {DECOMPOSED: 1.0, "fir": 2.0, "ash": 4.0}
INPUTS = {"a": (1, 3), "wood": list(STRENGTH)}


def mixed_table():
    a = np.random.default_rng(0).uniform(1, 3, 48)
    wood = np.resize([COMPOSED, DECOMPOSED, "fir", "ash"], 48)
    return pd.DataFrame({"a": a, "wood": wood, "y": a * np.resize([1, 1, 2, 4], 48)})


@pytest.fixture(scope="module")
def surrogate():
    """The model knows the category only in the form that the inputs have."""
    return distnet.approximate(lambda a, wood: a * STRENGTH[wood], INPUTS, quick(32), vectorized=False, seed=1)


def test_choice__merges_the_forms_in_any_order():
    choice = Choice([DECOMPOSED, "fir", COMPOSED], [1, 1, 2])
    assert (choice.values, choice.weights) == (("fir", COMPOSED), (0.25, 0.75))
    assert choice == Choice([COMPOSED, "fir", DECOMPOSED], [2, 1, 1])
    assert Choice([DECOMPOSED]).values == (DECOMPOSED,)


def test_case_and_compatibility_forms__still_tell_categories_apart():
    inputs = as_inputs({"kind": ["\u00c9", "\u00e9", "m2", "m\u00b2"]})
    codes = inputs.codes(0, ["e\u0301", "E\u0301", "m\u00b2"])
    assert inputs.shown(0, codes).tolist() == ["\u00e9", "\u00c9", "m\u00b2"]


def test_predictions__take_either_form(surrogate):
    assert surrogate([2, COMPOSED]) == pytest.approx(2)
    np.testing.assert_allclose(surrogate({"a": 2, "wood": [COMPOSED, DECOMPOSED, COMPOSED.upper()]}), 2)


def test_exported_module__takes_either_form(surrogate, tmp_path):
    surrogate.export(tmp_path / "beam.py")
    predict = runpy.run_path(tmp_path / "beam.py")["predict"]
    np.testing.assert_allclose(predict([[2, COMPOSED], [2, DECOMPOSED]]), 2)


def test_given__takes_either_form(surrogate):
    assert surrogate.given({"wood": COMPOSED}).mean == pytest.approx(2)
    # The two forms sort on either side of "fir", and each weight must stay with its category.
    assert surrogate.given({"wood": Choice([COMPOSED, "fir"], [3, 1])}).mean == pytest.approx(2.5)


@pytest.mark.parametrize("inputs", [None, INPUTS])
def test_table_of_runs__has_one_category_for_both_forms(inputs, write):
    runs = runs_in_file(write(mixed_table().to_csv(index=False)), inputs, ["y"])
    codes = runs.columns.points[:, 1]
    assert (len(set(codes)), codes[0]) == (3, codes[1])


def test_long_table__has_one_run_for_both_forms(write):
    rows = [
        {"a": a, "wood": [COMPOSED, DECOMPOSED][time % 2] if a % 2 else "fir", "time": time, "y": a * time}
        for a in range(12)
        for time in range(8)
    ]
    runs = runs_in_file(write(pd.DataFrame(rows).to_csv(index=False)), None, ["y"])
    np.testing.assert_array_equal(runs.values, np.outer(range(12), range(8)))


def test_one_hot_columns__match_in_either_form():
    table = mixed_table().replace(DECOMPOSED, COMPOSED)
    x = pd.get_dummies(table[["a", "wood"]], dtype=int)
    with pytest.warns(distnet.DistnetWarning):
        surrogate = distnet.fit(x, table.y, seed=1)
    renamed = x.rename(columns={f"wood_{COMPOSED}": f"wood_{DECOMPOSED}"})
    np.testing.assert_array_equal(surrogate(renamed), surrogate(x))


def test_parameter_file__merges_the_forms(write):
    inputs = read_parameter_file(write(f"name,values\nwood,{COMPOSED}|{DECOMPOSED}|fir\n"))
    assert inputs["wood"].values == ("fir", COMPOSED)


def test_store__knows_its_inputs_in_the_other_form():
    stored = as_inputs({"drink": ["caf\u00e9", "tea"]}).describe()
    assert as_inputs({"drink": ["cafe\u0301", "tea"]}).difference(stored) is None
