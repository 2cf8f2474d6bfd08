import re

import pytest

import distnet
from distnet import Adaptive, Limits, Median, UniversalSet
from distnet._runner.sampling.pace import Pace
from pipelines.models import f2
from tests.support import files_in


def never(x):
    pytest.fail("the model was called")


@pytest.mark.parametrize(
    "method", [Median(13, UniversalSet(1)), Median(8, keep_coefficients=True), Adaptive(30_000)], ids=str
)
def test_plan__foretells_the_run(method, store, monkeypatch):
    observe = Pace.observe  # the number of files follows the model's speed
    monkeypatch.setattr(Pace, "observe", lambda pace, points, _: observe(pace, points, 1e-5 + 1e-7 * points))
    plan, surrogate = distnet.plan(4, method), distnet.approximate(f2, 4, method, seed=1, store=store)
    files = files_in(store)
    assert plan.evaluations == surrogate.evaluations
    assert plan.refusal is None
    assert 1 / 3 < plan.store_bytes / sum(map(len, files.values())) < 4
    assert 1 / 2 < plan.store_files / len(files) < 2


@pytest.mark.parametrize(
    ("dim", "method", "limits", "words"),
    [
        (16, Median(16), None, r"184,889,9\d\d,\d{3},\d{3} candidates \(the limit is 10,000,000,000\)"),
        (1000, Median(16), None, r"at least 10\^57"),
        (1000, Median(16, UniversalSet(0.4)), None, "at least"),
        (4, Median(10), Limits(candidates=1e5), "341,693 candidates"),
        (2, Median(20), Limits(memory="300MB"), "memory"),
        (4, Median(16, keep_coefficients=True), Limits(disk="1GB"), "disk"),
        (4, Adaptive(10**7), Limits(memory="2GB"), "memory"),
    ],
)
def test_plan_past_a_limit__is_refused_with_a_setting_that_fits(dim, method, limits, words, store):
    with pytest.raises(distnet.DistnetError, match=words) as caught:
        distnet.approximate(never, dim, method, limits=limits, store=store)
    assert not store.exists()
    for setting in re.search(r"would fit: (.*?\))\. ", str(caught.value))[1].split("; or "):
        other = eval(setting, {name: getattr(distnet, name) for name in distnet.__all__})
        assert distnet.plan(dim, other, limits=limits).refusal is None


def test_limit__can_be_raised():
    assert distnet.plan(16, Median(16), limits=Limits(candidates=1e15)).refusal is None
