import errno
import os
import signal
import sys
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest

import distnet
from distnet._median import screening
from distnet._runner import executors
from distnet._runner.progress import Progress
from distnet._runner.sampling.survey import find_gaps
from distnet._store.location import Location
from distnet._store.run import RunStore
from pipelines.models import f2
from tests.support import Counted, assert_identical, finish, local_cluster, python, wait_until

METHOD = distnet.Median(8, replicates=7)
MODELS = {"f2": f2, "zero": lambda x: np.zeros(len(x))}
# The driver kills itself once a stage has made some progress.
DYING_DRIVER = """
import os, signal, sys, distnet
from distnet._median import screening
from distnet._runner.progress import Progress
from tests.runner.test_crashes import METHOD, MODELS, Counted
store, log, name, stage, after = sys.argv[1:]
screening.CANDIDATES_EACH = 5000
advance = Progress.advance
def dying(self, *arguments, **options):
    advance(self, *arguments, **options)
    if stage in self._stages and self._stages[stage].done >= int(after):
        os.kill(os.getpid(), signal.SIGKILL)
Progress.advance = dying
distnet.approximate(Counted(MODELS[name], log, 0.0005), 4, METHOD, seed=1, store=store)
"""


def stored_points(store):
    """The first coordinate of every point that has a value in the store."""
    run = RunStore.open(Location(store))
    gaps = find_gaps(run, run.extent, None)
    done = {each.stream: np.setdiff1d(np.arange(each.size), each.points(untried=True, failed=True)) for each in gaps}
    return np.concatenate([run.unit_points(stream, numbers)[:, 0] for stream, numbers in done.items()])


def assert_resumes(store, model, expected_model=f2):
    stored = stored_points(store)
    model.take()
    job = distnet.submit(model, 4, METHOD, seed=1, store=store, check_model=False)
    assert_identical(job.result(), distnet.approximate(expected_model, 4, METHOD, seed=1))
    again = model.take()
    assert len(again) == job.result().evaluations - len(stored)
    assert not np.isin(again, stored).any()
    return len(stored)


@pytest.mark.system
@pytest.mark.parametrize(
    ("name", "stage", "after"),
    [
        ("f2", "sample", 1200),
        ("zero", "sample", 1200),
        ("f2", "verify", 1),
        ("f2", "transform", 1),
        ("f2", "vote", 1),
        ("f2", "screen", 3),
        ("zero", "screen", 3),
        ("f2", "score", 1),
        ("f2", "merge", 1),
        ("f2", "validate", 0),
    ],
)
def test_driver_killed__resumes(name, stage, after, store, tmp_path, monkeypatch):
    finish(python("-c", DYING_DRIVER, store, tmp_path / "calls", name, stage, after), -signal.SIGKILL)
    assert distnet.status(store).state == "interrupted"
    monkeypatch.setattr(screening, "CANDIDATES_EACH", 5000)
    survivors, screened = screening.Election.survivors, []
    monkeypatch.setattr(screening.Election, "survivors", lambda *each: screened.append(1) or survivors(*each))
    assert assert_resumes(store, Counted(MODELS[name], tmp_path / "calls"), MODELS[name]) >= (
        after if stage == "sample" else 2816
    )
    # The comparison run screens everything, and the resumed one only what was missing.
    screened_by_both = len(screened)
    distnet.approximate(MODELS[name], 4, METHOD, seed=1)
    in_full = len(screened) - screened_by_both
    assert screened_by_both - in_full <= {"screen": in_full - 3, "score": 0, "merge": 0, "validate": 0}.get(
        stage, in_full
    )


@pytest.mark.system
def test_workers_killed__run_finishes(store, tmp_path, monkeypatch):
    monkeypatch.setattr(screening, "CANDIDATES_EACH", 300)
    model, advance, targets = Counted(f2, tmp_path / "calls", 0.002), Progress.advance, {"sample": 500, "screen": 5}

    def killing(progress, stage, *arguments, **options):
        advance(progress, stage, *arguments, **options)
        if progress.status().stages[stage].done > targets.get(stage, np.inf):
            del targets[stage]
            client.wait_for_workers(2)
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)

    monkeypatch.setattr(Progress, "advance", killing)
    with local_cluster() as client:
        surrogate = distnet.approximate(model, 4, METHOD, seed=1, store=store, client=client)
    assert not targets
    assert_identical(surrogate, distnet.approximate(f2, 4, METHOD, seed=1))
    assert surrogate.evaluations <= model.calls <= surrogate.evaluations + 256


@pytest.mark.parametrize("prefix", ["values/c.3", "spectra/c", "scratch/", "fits/"])
def test_full_disk__is_reported_and_resumes(prefix, store, tmp_path, monkeypatch):
    model, rename = Counted(f2, tmp_path / "calls"), os.replace

    def failing(draft, path):
        if str(path).startswith(f"{store}/{prefix}"):
            raise OSError(errno.ENOSPC, "No space left on device")
        rename(draft, path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        with pytest.raises(distnet.StoreError, match=r"No space left.*free space"):
            distnet.approximate(model, 4, METHOD, seed=1, store=store)
    assert distnet.status(store).state == "failed"
    assert assert_resumes(store, model) > 1024


@pytest.mark.parametrize("distributed", [False, pytest.param(True, marks=pytest.mark.system)])
def test_cancel__keeps_what_is_done(distributed, store, tmp_path, request, monkeypatch):
    monkeypatch.setattr(executors, "GRACE_SECONDS", 120)
    model, client = Counted(f2, tmp_path / "calls", 0.001, hold_after=200), None
    if distributed:
        client = request.getfixturevalue("client")
    job = distnet.submit(model, 4, METHOD, seed=1, store=store, client=client)
    wait_until(lambda: model.held)
    with pytest.raises(distnet.StoreError, match="Another run"):
        distnet.approximate(f2, 4, METHOD, seed=1, store=store)
    assert distnet.status(store).state == "running"
    threading.Thread(target=job.cancel).start()
    wait_until(job._driver.executor.stop.is_set)
    model.release()
    with pytest.raises(CancelledError):
        job.result()
    assert job.status().state == distnet.status(store).state == "cancelled"
    assert 200 <= model.calls == assert_resumes(store, Counted(f2, model.log)) < 2816


@pytest.mark.system
@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("cluster", ["threads", "local"])
def test_ctrl_c__says_how_to_go_on(cluster, store, tmp_path):
    model = Counted(f2, tmp_path / "calls")
    (tmp_path / "slow.py").write_text(
        "from pipelines.models import f2\nfrom tests.support import Counted\n"
        f"model = Counted(f2, {str(model.log)!r}, 0.002, hold_after=200)"
    )
    (tmp_path / "run.toml").write_text(
        f'model = "slow.py:model"\ninputs = 4\nseed = 1\ncluster = "{cluster}"\n'
        'method = {kind = "median", m = 8, replicates = 7}'
    )
    process = python(
        "-m",
        "distnet",
        "run",
        tmp_path / "run.toml",
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    wait_until(lambda: process.poll() is not None or (model.held and len(stored_points(store)) > 60))
    assert "state: running" in finish(python("-m", "distnet", "status", store))[0]
    process.send_signal(signal.SIGINT)
    # The model is still held: a run stops without waiting for a call that hangs.
    err = finish(process, 130)[1]
    assert "same command again to resume" in err
    assert "Traceback" not in err
    assert 60 < assert_resumes(store, model) < 2816
