import importlib
import io
import os
import sys
import threading
import time
from functools import partial

import numpy as np
import pytest

import distnet
from distnet._models.source import NamedModel
from distnet._runner.bundles import bundled, in_bundles
from distnet._runner.clusters.executor import Cluster
from distnet._runner.executors import Demand
from distnet._runner.sampling import stage
from distnet._runner.sampling.pace import Pace
from pipelines.models import f2
from tests.support import Counted, assert_identical

METHOD = distnet.Median(6, replicates=5, validation=50)


@pytest.mark.system
def test_active_client__is_used_by_default(client):
    driver = os.getpid()

    def model(x):
        return np.full(len(x), os.getpid() != driver)

    with client.as_current():
        assert distnet.approximate(model, 1, METHOD).mean == 1
    assert distnet.approximate(model, 1, METHOD).mean == 0


@pytest.mark.system
def test_model_in_a_local_module__reaches_the_workers(client, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def half(x): return x / 2\ndef model(x): return half(x[:, 0])")
    monkeypatch.syspath_prepend(tmp_path)
    model = importlib.import_module("only_here").model
    assert distnet.approximate(model, 1, METHOD, client=client).mean == pytest.approx(0.25, abs=0.01)


@pytest.mark.system
def test_model_file__travels_with_its_neighbours_and_stays_current(client, tmp_path):
    for value in (2, 30):
        (tmp_path / "model.py").write_text(
            "def model(x):\n    import neighbour\n    return 0 * x[:, 0] + neighbour.VALUE"
        )
        (tmp_path / "neighbour.py").write_text(f"VALUE = {value}")
        model = NamedModel("model.py:model", tmp_path)
        for path in tmp_path.glob("*.py"):
            path.unlink()
        assert distnet.approximate(model, 1, METHOD, client=client).mean == value


@pytest.mark.system
def test_large_model__travels_once(client):
    table = np.random.default_rng(0).random(200_000)
    surrogate = distnet.approximate(lambda x: f2(x) + table[7], 2, METHOD, seed=1, client=client)
    assert_identical(surrogate, distnet.approximate(lambda x: f2(x) + table[7], 2, METHOD, seed=1))


class Unloadable(Counted):
    def __reduce__(self):
        return importlib.import_module, ("a_module_that_workers_lack",)


@pytest.mark.system
def test_worker_without_the_model__is_reported_first(client, tmp_path):
    model, lock = Unloadable(f2, tmp_path / "calls"), threading.Lock()
    with pytest.raises(distnet.DistnetError, match=r"cannot load the model.*workers_lack"):
        distnet.approximate(model, 2, METHOD, client=client)
    with pytest.raises(distnet.DistnetError, match="cannot be pickled"):
        distnet.approximate(lambda x: lock, 2, METHOD, client=client)
    assert model.calls == 0


@pytest.mark.system
def test_worker_without_the_store__is_reported_first(client, tmp_path):
    model = Counted(f2, tmp_path / "calls")
    with pytest.raises(distnet.DistnetError, match="cannot see the store"):
        distnet.approximate(model, 2, METHOD, client=client, store="memory://only-in-the-driver")
    assert model.calls == 0


@pytest.mark.parametrize(
    ("per_call", "per_point", "sizes"),
    [(0, 3600, (1, 1)), (0, 0.01, (16, 64)), (1e-5, 1e-7, (2**18, 2**22)), (5, 1e-4, (2**15, 2**18))],
)
def test_pace__settles_on_a_size_that_suits_the_model(per_call, per_point, sizes):
    pace = Pace(0.25, vectorized=True)
    for _ in range(20):
        size = pace.block_size(10**7 if per_point < 1e-3 else 10**4, slots=2)
        pace.observe(size, per_call + per_point * size)
    assert sizes[0] <= size <= sizes[1]


@pytest.mark.parametrize(
    ("per_point", "chunk", "held"), [(1, 2**18, 0), (1e-5, 2**18, 1), (1e-7, 2**18, 2), (1e-9, 2**10, 2)]
)
def test_pace__holds_back_a_wide_launch_only_while_blocks_are_tiny(per_point, chunk, held):
    pace, growing = Pace(0.25, vectorized=True), []
    assert not pace.growing(chunk, 1 << 30, 2)
    for size in (1, 64, min(4096, chunk), chunk):
        pace.observe(size, per_point * size)
        growing.append(pace.growing(chunk, 1 << 30, 2))
    assert growing == [True] * held + [False] * (4 - held)


def test_pace__waits_for_longer_blocks_the_more_workers_there_are():
    (pace := Pace(0.25, vectorized=True)).observe(4096, 0.004)
    assert [pace.growing(1 << 18, 1 << 30, slots) for slots in (2, 1000)] == [False, True]
    assert pace.block_size(1 << 30, 1000) == 64 * 4096


@pytest.mark.system
@pytest.mark.parametrize(("growing", "widest"), [(True, 8), (False, 22)])
def test_cluster__launches_few_tasks_while_they_grow(client, monkeypatch, growing, widest):
    monkeypatch.setattr(Cluster, "slots", 10)
    drawn, ended, pending = [], [], []

    def work():
        for n in range(60):
            drawn.append(n)
            pending.append(len(drawn) - len(ended))
            yield partial(time.sleep, 0.02), ended.append

    Cluster(threading.Event(), client).stream("test", work(), None, lambda: Demand(growing=growing))
    assert (len(ended), max(pending)) == (60, widest)


def test_progress__shows_on_a_terminal_only(monkeypatch):
    for terminal in (True, False):
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        distnet.approximate(f2, 2, METHOD)
        assert ("screen" in stream.getvalue()) if terminal else stream.getvalue() == ""


def test_many_workers__get_several_chunks_a_task_and_the_same_result(monkeypatch):
    method, sizes = distnet.Median(10, distnet.UniversalSet(1), replicates=21), []
    expected = distnet.approximate(f2, 3, method, seed=1)
    monkeypatch.setattr(Pace, "blocks_a_task", lambda *_: 4)
    monkeypatch.setattr(stage, "bundled", lambda items: sizes.append(len(items)) or bundled(items))
    assert_identical(distnet.approximate(f2, 3, method, seed=1), expected)
    assert max(sizes) == 4


def test_pace__bundles_short_blocks_until_the_end_is_near():
    pace = Pace(0.25, True)
    pace.observe(2**18, 0.06)
    assert [pace.blocks_a_task(2**18, 2**30, slots) for slots in (2, 50, 100, 1000)] == [4, 4, 4, 11]
    assert [pace.blocks_a_task(2**18, left * 2**18, 2) for left in (100, 9, 4)] == [4, 2, 1]


@pytest.mark.parametrize(("seconds", "slots", "largest"), [(1, 2, 1), (0.1, 2, 5), (0.1, 100, 1), (0.001, 2, 50)])
def test_bundles__hold_each_task_once_and_are_short(seconds, slots, largest):
    results, sizes = [], []
    for task, handler in in_bundles([(lambda n=n: n, results.append) for n in range(100)], lambda: slots):
        sizes.append(len(own := task()[0]))
        handler((own, seconds * len(own)))
    assert results == list(range(100))
    assert (sizes[0], max(sizes), sizes[-1]) == (1, largest, 1)
