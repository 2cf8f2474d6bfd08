"""The index of measurements in pandas and xarray: steps, row numbers, or too unclear to use."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from distnet import Curve, DistnetError
from distnet._answers.calibration.measurements import measurements_of
from distnet._problem.given import as_inputs
from distnet._problem.outputs import Axis, Outputs, OwnAxis

INPUTS = as_inputs({"rate": (0, 1), "case": ["caf\u00e9", "tea"]})
TIMES = np.arange(0, 20, 2)
CURVE = Outputs(["conc"], {"conc": (Axis(10, "time", TIMES * 1.0),)})
# Each value is 100 more than its time, so a value in the wrong place shows.
TABLE = pd.DataFrame({"time": TIMES, "conc": 100.0 + TIMES})
GAPPY = TABLE.drop(index=4)
SHUFFLED = TABLE.sample(frac=1, random_state=0)


def measured(data, layout=CURVE):
    return measurements_of(INPUTS, layout, data, 1, None, False)


@pytest.mark.parametrize(
    "data",
    [
        GAPPY.conc,
        TABLE.conc[1:],
        TABLE.conc[::-1],
        SHUFFLED.conc,
        SHUFFLED[["conc"]],
        {"conc": SHUFFLED.conc},
        GAPPY.conc.rename_axis("id"),
        {"conc": GAPPY.conc.rename_axis("Unnamed: 0")},
        GAPPY.conc.to_xarray(),
        xr.DataArray(GAPPY.conc),
    ],
)
def test_row_numbers_with_gaps_or_out_of_order__are_refused(data):
    with pytest.raises(DistnetError, match=r"may be row numbers.*rename_axis\('time'\)"):
        measured(data)


@pytest.mark.parametrize(
    "data",
    [
        TABLE.conc.set_axis(np.arange(1, 11)),
        TABLE.conc.set_axis(list(range(10))),
        TABLE.conc.set_axis(range(30, 40)),
        TABLE.conc.set_axis(pd.Index(np.arange(1, 11), name="row")),
        TABLE.conc.to_xarray(),
        TABLE[["conc"]].set_axis(pd.date_range("2020-01-01", periods=10)),
        SHUFFLED,
        GAPPY.to_xarray(),
        {"time": GAPPY.time, "conc": GAPPY.conc},
        pd.Series(100.0 + TIMES, TIMES),
        pd.Series([104.0, 118.0], [4, 18]),
        pd.Series([101.0, 103.0], [1, 3]).rename_axis("hours"),
        pd.Series([101.0, 103.0], [1.0, 3.0]),
        {"conc": pd.Series(100.5 + np.arange(10), 0.5 + np.arange(10))},
    ],
)
def test_clear_index__puts_each_value_at_its_time(data):
    [series] = measured(data).series
    np.testing.assert_array_equal(series.places.positions[:, 0], series.values - 100)


def test_row_numbers__are_no_steps_of_a_curve_on_its_own_axis():
    layout = Outputs(["conc"], {"conc": (Axis(16),)}, curves={"conc": OwnAxis("time", 0.0, "end")})
    with pytest.raises(DistnetError, match="may be row numbers"):
        measured(GAPPY.conc, layout)


def test_row_numbers_of_a_models_series__are_no_steps():
    layout = Outputs(["conc"], {"conc": (Axis(10, "", np.arange(10)),)})
    with pytest.raises(DistnetError, match="steps of 'conc' are not known"):
        measured(Curve([2, 4], [102, 104]), layout)
    assert measured(TABLE.conc, layout).values.tolist() == TABLE.conc.tolist()


def test_row_numbers_beside_numbers__are_no_values():
    assert measured(GAPPY.conc, Outputs(["conc"])).values.tolist() == GAPPY.conc.tolist()
    assert measured(pd.Series([7.0, 9.0], [1, 2]), Outputs(["a", "b"])).values.tolist() == [7, 9]


def test_index_of_settings__is_never_dropped():
    table = pd.DataFrame({"rate": [0.1, 0.2], "conc": [1.0, 2.0]}).set_index("rate")
    assert measured(table, Outputs(["conc"])).settings.tolist() == [[0.1], [0.2]]
    with pytest.raises(DistnetError, match="no curve"):
        measured(table.conc, Outputs(["conc"]))


def test_categories_and_labels__match_in_any_unicode_form():
    layout = Outputs(["conc"], {"conc": (Axis(2, "site", np.array(["Bern", "Z\u00fcrich"])),)})
    measurements = measured({"case": ["cafe\u0301"], "site": ["Zu\u0308rich"], "conc": [3.0]}, layout)
    assert INPUTS.shown(1, measurements.settings[0]).tolist() == ["caf\u00e9"]
    assert measurements.series[0].places.cells.tolist() == [[1, 1]]
