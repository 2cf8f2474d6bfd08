"""The studies behind the fixtures that commit 30b4389 wrote, and the answers that it gave."""

import json
import shutil

import numpy as np
from scipy import stats

from distnet import Adaptive, Choice, Correlated, Median
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
RELEASE_2 = json.loads((FIXTURES / "release-2.json").read_text())
_RANGES, _TIMES = {"a": (1, 3), "b": (0, 1)}, np.linspace(0, 2, 7)
STUDIES = {
    "curve": (lambda x: np.exp(-x[:, [0]] * _TIMES) * x[:, [1]], _RANGES, Adaptive(32)),
    "learned": (lambda x: np.abs(x[:, 0] - 1.7) * (1 + x[:, 1]), _RANGES, Adaptive(256)),
    "correlated": (
        lambda x: np.exp(x[:, 0] / 3) * x[:, 1],
        Correlated({"a": stats.norm(2, 0.5), "b": (0, 1)}, {("a", "b"): 0.6}),
        Adaptive(32),
    ),
    "words": (
        lambda a, b: np.sin(a) * len(b),
        {"a": (1, 3), "b": Choice(["oak", "pine", "beech"], [1, 2, 1])},
        Adaptive(32),
    ),
    "median": (lambda x: x[:, 0] * np.exp(x[:, 1]), _RANGES, Median(5, replicates=3, validation=16)),
}


def unpack(name, folder):
    shutil.unpack_archive(FIXTURES / f"{name}.tar.gz", folder, filter="data")
    return folder


def assert_answers_of_release_2(surrogate, name):
    expected = RELEASE_2[name]
    assert surrogate.evaluations == expected["evaluations"]
    np.testing.assert_allclose(surrogate(expected["points"]), expected["values"], rtol=1e-12)
    np.testing.assert_allclose(surrogate.interval(expected["points"]), expected["interval"], rtol=1e-9)
    np.testing.assert_allclose([surrogate.mean, surrogate.error], [expected["mean"], expected["error"]], rtol=1e-6)
    assert surrogate.shapley() is not None
    assert "error" in repr(surrogate)
