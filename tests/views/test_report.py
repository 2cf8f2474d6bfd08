import html
import json
import os
import re
import shutil
import subprocess

import matplotlib
import numpy as np
import pytest
from scipy import stats

import distnet
from pipelines.models import f2

HOSTILE = "<img src=x onerror=alert(1)></script>$\\frac{$&流"
LONG = HOSTILE + "W" * 60
# Runs in the page, moves the sliders, and sends its findings to the frame around it.
PROBE = """<script>addEventListener("load", () => {
  const moved = [...document.querySelectorAll(".sliders")].map((box) => {
    const point = [...box.querySelectorAll("input")].map((control, j) => {
      control.value = [7, 29, 1][j % 3];
      control.dispatchEvent(new Event("input", { bubbles: true }));
      return [control.previousSibling.textContent, control.nextSibling.textContent];
    });
    return [Object.fromEntries(point), box.querySelector("strong").textContent];
  });
  const drawn = [...document.images].map((image) => image.naturalWidth > 0), root = document.documentElement;
  parent.postMessage({ moved, drawn, width: root.scrollWidth, height: root.scrollHeight }, "*");
})</script>"""
FRAME = """<title></title><script>onmessage = (event) => { document.title = JSON.stringify(event.data) }</script>
<iframe src="probed.html" width="%d" height="800"></iframe>"""


@pytest.fixture(scope="module")
def surrogate():
    inputs = {HOSTILE: (0, 1), **{f"x{j}": (0, 1) for j in range(2, 1001)}}
    return distnet.approximate(
        lambda x: {HOSTILE: f2(x), "flat": np.ones(len(x))}, inputs, distnet.Median(7, distnet.UniversalSet(1)), seed=1
    )


def in_browser(page, width, folder):
    """A frame sets the width, since a headless window cannot be as narrow as a phone."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None and not os.environ.get("DISTNET_REQUIRE_TOOLS"):
        pytest.skip("Chromium is not installed")
    (folder / "probed.html").write_text(page + PROBE, encoding="utf-8")
    (folder / "frame.html").write_text(FRAME % width)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --virtual-time-budget=5000 --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={folder}/profile", (folder / "frame.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    found = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert found["width"] <= width
    assert all(found["drawn"])
    return found


@pytest.mark.system
def test_report__stands_alone_and_stays_readable_in_a_browser(surrogate, tmp_path):
    page = distnet.report(surrogate, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page
    assert "&lt;img src=x" in page
    assert "output is constant" in page
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    found = in_browser(page, 1100, tmp_path)
    assert len(found["drawn"]) == 8
    assert found["height"] < 5000
    [(moved, shown)] = found["moved"]
    point = dict.fromkeys(surrogate.input_names, 0.5) | {name: float(text) for name, text in moved.items()}
    assert float(shown) == pytest.approx(surrogate[0](point)[0], rel=1e-4)


@pytest.mark.system
def test_report__on_a_phone_tells_of_the_run_and_predicts(tmp_path):
    def model(x):
        load, wind, wood = x[:, 0].astype(float), x[:, 1].astype(float), x[:, 2] == LONG
        force = np.where(load * 1e4 % 1 < 0.03, np.nan, load * (1 + wood) + wind**2)
        return {"force": force, "curve": force[:, None] * np.linspace(1, 2, 20)}

    marginals = {LONG: stats.norm(5), "wind": stats.norm(), "wood": distnet.Choice(["oak", LONG]), "idle": (0, 1)}
    method = distnet.Adaptive(200, effort="quick", allow_failures=0.1)
    surrogate = distnet.approximate(model, distnet.Correlated(marginals, {(LONG, "wind"): 0.5}), method, seed=1)
    surrogate.save(tmp_path / "saved")
    page = distnet.report(distnet.load(tmp_path / "saved"), tmp_path / "report.html").read_text(encoding="utf-8")
    order = ["What matters most is wood", "You can fix idle", "Next,", "returned NaN", "Shapley", "norm(", "decay"]
    places = [page.index(text, page.index("<body>")) for text in order]
    assert places == sorted(places)
    (moved, force), (_, curve) = in_browser(page, 360, tmp_path)["moved"]
    expected = float(moved[LONG]) * (1 + (moved["wood"] == LONG)) + float(moved["wind"]) ** 2
    assert [float(force), *map(float, curve.split(" to "))] == pytest.approx(expected * np.array([1, 1, 2]), rel=1e-3)


def test_notebook_tables__keep_text_as_text(surrogate):
    one, plan = surrogate[0], distnet.plan(2, distnet.Adaptive(77))
    for answer in (surrogate, surrogate.sobol(), one.sobol(), one.shapley()):
        assert "<table>" in answer._repr_html_()
        assert "<img" not in answer._repr_html_()
        assert html.escape(HOSTILE) in answer._repr_html_()
    assert "<td>77" in plan._repr_html_()


def test_plots__draw_the_surrogates_own_figures(surrogate):
    matplotlib.use("agg")
    one = surrogate[0]
    bars = distnet.plots.sobol(one, top=3).patches
    assert [bar.get_width() for bar in bars[3:]] == one.sobol().total_order[:3].tolist()
    np.testing.assert_array_equal(
        distnet.plots.main_effects(one, inputs=["x2"]).lines[1].get_ydata(), one.main_effect("x2")[1]
    )
    assert distnet.plots.coefficient_decay(one).lines[0].get_ydata()[0] == np.abs(one.coefficients).max()
    assert np.corrcoef(distnet.plots.predicted_vs_actual(one).lines[1].get_data())[0, 1] > 0.99
    matplotlib.pyplot.close("all")


def test_constant_column__is_neither_called_harmless_nor_far_from_the_data(tmp_path):
    x = np.random.default_rng(0).random((40, 3)) * [1, 1, 0]
    with pytest.warns(distnet.DistnetWarning):
        surrogate = distnet.fit(x, x[:, 0], seed=1)
    assert surrogate.quantile(0.5).notes == ()
    assert "You can fix x2: it has" in distnet.report(surrogate, tmp_path / "report.html").read_text(encoding="utf-8")


def test_uneven_table__shows_its_runs_and_what_all_outputs_can_do_without(tmp_path):
    matplotlib.use("agg")
    unit = np.random.default_rng(0).random((120, 4)) * [0.7, 1, 1, 1]
    x, failed = np.column_stack([10 ** (3 * unit[:, 0]), unit[:, 1:]]), unit[:, 1] > 0.85
    outputs = {
        "y": np.where(failed, np.nan, 3 * unit[:, 0] + unit[:, 1]),
        "curve": 0.1 + np.outer(unit[:, 2], [0, 1, 2]),
    }
    with pytest.warns(distnet.DistnetWarning):
        surrogate = distnet.fit(x, outputs, [stats.loguniform(1, 1000), *[(0, 1)] * 3], seed=1)
    page = html.unescape(distnet.report(surrogate, tmp_path / "report.html").read_text(encoding="utf-8"))
    assert re.search("All outputs together</h3>\\s*<p>You can fix x4: it has", page)
    assert "At points like the runs" in page and "where x1 is above 12" in page and "at worst" not in page
    _, plane = distnet.plots.runs(surrogate["y"])
    assert (plane.get_xlabel(), plane.get_yscale()) == ("x2", "log")
    np.testing.assert_allclose(np.sort(plane.lines[1].get_xdata()), np.sort(x[failed, 1]), rtol=1e-6)
    effects = distnet.plots.main_effects(surrogate["y"], inputs=["x1", "x2"])
    assert [each.get_xscale() for each in effects] == ["log", "linear"]
    np.testing.assert_allclose(distnet.plots.sobol(surrogate["curve"]).lines[0].get_ydata(), [np.nan, 1, 1])
    matplotlib.pyplot.close("all")
