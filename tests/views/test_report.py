import os
import re
import shutil
import subprocess

import matplotlib
import numpy as np
import pytest

import distnet
from pipelines.models import f2

HOSTILE = "<img src=x onerror=alert(1)>$\\frac{$&流"
# Runs in the page once it has loaded, and leaves its findings where the dumped DOM shows them.
PROBE = """<script>addEventListener("load", () => { document.title = [
  document.images.length, [...document.images].filter(image => image.naturalWidth > 0).length,
  document.documentElement.scrollWidth <= innerWidth, document.documentElement.scrollHeight].join(" ") })</script>"""


@pytest.fixture(scope="module")
def surrogate():
    inputs = {HOSTILE: (0, 1), **{f"x{j}": (0, 1) for j in range(2, 1001)}}
    return distnet.approximate(
        lambda x: {HOSTILE: f2(x), "flat": np.ones(len(x))}, inputs, distnet.Median(7, distnet.UniversalSet(1)), seed=1
    )


def test_report__stands_alone_and_stays_readable_in_a_browser(surrogate, tmp_path):
    page = distnet.report(surrogate, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page
    assert "&lt;img src=x" in page
    assert "output is constant" in page
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None and not os.environ.get("DISTNET_REQUIRE_TOOLS"):
        pytest.skip("Chromium is not installed")
    (tmp_path / "probed.html").write_text(page + PROBE, encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path}/profile", "--window-size=1100,900", "--dump-dom"]
    dom = subprocess.run(
        [*command, (tmp_path / "probed.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    images, drawn, fits, height = re.search("<title>(.*?)</title>", dom)[1].split()
    assert (images, drawn, fits) == ("6", "6", "true")
    assert int(height) < 5000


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
