"""Plots and the report of curves and fields."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import distnet
from distnet import plots

TIME = np.linspace(0, 2, 30)


@pytest.fixture(scope="module")
def surrogate():
    def model(x):
        curve = x[:, :1] * TIME + x[:, 1:]
        return {"top": x[:, 0], "<i>curve": curve, "map": curve[:, :, None] * [1, 2, np.nan]}

    coords = {"time": TIME, "$ite": ["<b>", "b", "c"]}
    return distnet.approximate(model, {"_a": (0, 1), "b": (0, 1)}, distnet.Adaptive(32), seed=1, coords=coords)


def test_curve_plots__draw_the_right_lines(surrogate):
    curve, (first, second, third) = surrogate["<i>curve"], Figure().subplots(3)
    np.testing.assert_allclose(plots.mean(curve, first).lines[0].get_xydata().T, [TIME, (TIME + 1) / 2])
    band = first.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 0, 1]), [0.05, 0.95], atol=0.02)
    np.testing.assert_allclose(plots.sobol(curve, second).lines[0].get_ydata(), TIME**2 / (1 + TIME**2), atol=1e-9)
    actual, predicted = (line.get_ydata() for line in plots.predicted_vs_actual(curve, third).lines[:2])
    np.testing.assert_allclose(actual, predicted, atol=1e-9)


def test_field_plots__are_maps(surrogate):
    axes = plots.mean(surrogate["map"], Figure().subplots(1, 2))
    np.testing.assert_allclose(axes[0].collections[0].get_array().filled(np.nan), surrogate["map"].mean)
    with pytest.raises(distnet.DistnetError, match="Choose one"):
        plots.mean(surrogate)


def test_report__shows_each_output_and_escapes_names(surrogate, tmp_path):
    page = distnet.report(surrogate, tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('alt="total indices by cell"') == 2 and "&lt;i&gt;curve (30,)" in page and "<i>" not in page
