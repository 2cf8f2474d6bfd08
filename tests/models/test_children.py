"""Models that keep state, crash, hang or start processes."""

import functools
import os
import signal
import threading

import dask
import numpy as np
import psutil
import pytest

import distnet
from distnet._runner.sampling import pace
from distnet._store import lease
from tests.runner.test_crashes import stored_points
from tests.support import Counted, assert_identical, finish, has_ended, python, quick, wait_until
from tests.unruly_models import Deck, plane, polite, rough, start_a_daemon_and_hang


@pytest.mark.parametrize("options", [{}, {"workers": 2}])
def test_shared_state__is_right_by_default(options):
    surrogate = distnet.approximate(Deck(), [(2, 10), (1, 5)], quick(64), vectorized=False, **options)
    assert surrogate.mean == pytest.approx(9)
    np.testing.assert_allclose(surrogate.sobol().first_order, [0.8, 0.2])


def test_two_runs_of_one_model__take_turns():
    deck = Deck()
    jobs = [distnet.submit(deck, [(2, 10), (1, 5)], quick(64), vectorized=False) for _ in range(2)]
    assert [job.result().mean for job in jobs] == pytest.approx([9, 9])


def test_plain_call__runs_in_this_process_and_thread_safe_on_several_threads():
    seen, meeting = [], threading.Barrier(2)

    def model(x):
        seen.append(x)
        if len(seen) <= 2:
            meeting.wait(60)
        return plane(x)

    with dask.config.set(num_workers=2):
        assert distnet.approximate(model, 2, quick(32), vectorized=False, thread_safe=True).evaluations == len(seen)


@pytest.mark.system
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("where", ["children", "cluster"])
def test_aborts_and_hangs__fail_their_points_only(where, vectorized, store, tmp_path, request):
    options = {"workers": 2} if where == "children" else {"client": request.getfixturevalue("client")}
    model, method = Counted(rough, tmp_path / "calls"), quick(32, allow_failures=0.2)
    run = functools.partial(distnet.approximate, model, {"a": (0, 1), "b": (0, 1)}, method, seed=1, store=store)
    surrogate = run(vectorized=vectorized, timeout=3, **options)
    assert_identical(surrogate, distnet.approximate(polite, 2, method, seed=1))
    assert model.calls == 32 or (vectorized and model.calls < 64)
    failures = distnet.status(store).failures
    assert sorted(reason for _, reason in failures) == [
        "it timed out after 3 s",
        *["its process was killed by SIGABRT (Aborted)"] * 2,
    ]
    assert f"{failures[0][0]}: {failures[0][1]}" in repr(distnet.status(store))
    model.take()
    run(vectorized=vectorized, timeout=3, check_model=False, **options)
    assert model.calls == 0


def test_crash__is_named_in_the_error_and_forgotten_once_mended(store):
    def model(x):
        return os._exit(3) if x[0] < 1 / 16 else plane(x)

    with pytest.raises(distnet.ModelError, match=r"x1=0\.0.*: its process ended with exit code 3") as caught:
        distnet.approximate(model, 2, quick(16), store=store, vectorized=False, workers=1)
    assert caught.value.points.shape == (1, 2)
    distnet.approximate(plane, 2, quick(16), store=store)
    assert distnet.status(store).failures == ()


def test_exception_in_a_child__comes_with_its_traceback():
    def model(x):
        import distributed  # noqa: F401 (it changes how exceptions pickle)

        raise OSError(threading.Lock())

    with pytest.raises(distnet.ModelError, match="OSError: <unlocked") as caught:
        distnet.approximate(model, 2, quick(16), workers=1)
    assert "in model\n" in str(caught.value.__cause__)


def test_child_killed_from_outside__costs_one_call_and_no_point(tmp_path):
    def model(x):
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return plane(x)

    model = Counted(model, tmp_path / "calls")
    assert distnet.approximate(model, 2, quick(16), vectorized=False, workers=1).failures == 0
    assert model.calls == 17


def test_reasons__hold_no_credentials(store, monkeypatch):
    monkeypatch.setenv("SOLVER_TOKEN", "sesame-1234")

    def model(x):
        raise OSError("sesame-1234 and password=hunter2 refused by ftp://me:hunter3@localhost/\x1b[31m")

    with pytest.raises(distnet.ModelError):
        distnet.approximate(model, 2, quick(16), store=store)
    stored = b"".join(path.read_bytes() for path in store.rglob("zarr.json"))
    assert b"refused by" in stored
    assert b"sesame" not in stored and b"hunter" not in stored
    assert "\x1b" not in repr(distnet.status(store))


def test_slow_values__are_stored_as_each_call_ends(store, tmp_path):
    model = Counted(plane, tmp_path / "calls", 0.05, hold_after=14)
    job = distnet.submit(model, 2, quick(32), store=store, vectorized=False)
    wait_until(lambda: model.held)
    stored = len(stored_points(store))
    model.seconds = 0
    model.release()
    job.result()
    assert stored == 14


@pytest.mark.parametrize("where", ["here", pytest.param("cluster", marks=pytest.mark.system)])
def test_long_call__is_named(where, store, tmp_path, monkeypatch, request):
    monkeypatch.setattr(pace, "_LEAST_PATIENCE", 0.5)
    model, client = Counted(plane, tmp_path / "calls", hold_after=9), None
    if where == "cluster":
        client = request.getfixturevalue("client")
    with pytest.warns(distnet.DistnetWarning, match=r"The call at x1=.*timeout=") as caught:
        job = distnet.submit(model, 2, quick(16), store=store, vectorized=False, client=client)
        wait_until(lambda: caught.list and "has taken" in distnet.status(store).message)
        model.release()
        job.result()
    assert job.status().message == ""


def test_slow_model__gets_one_hint(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("dask.system.CPU_COUNT", 4)
    model = Counted(plane, tmp_path / "calls", 0.05, hold_after=8)
    job, printed = distnet.submit(model, 2, quick(200), vectorized=False), []
    wait_until(lambda: printed.append(capsys.readouterr().err) or any(printed))
    model.seconds = 0
    model.release()
    job.result()
    [line] = ("".join(printed) + capsys.readouterr().err).splitlines()
    assert "workers=4" in line


POOL_SCRIPT = """
import multiprocessing, sys, distnet
print("started")
def set_factor(value):
    global factor
    factor = value
def scaled(value):
    return factor * value
def model(x):
    assert multiprocessing.get_start_method() == method
    with multiprocessing.Pool(1, set_factor, [2]) as pool:
        return pool.map(scaled, x[:, 0])
multiprocessing.set_start_method(method := sys.argv[1])
print(round(distnet.approximate(model, 1, distnet.Adaptive(16, effort="quick"), timeout=60, check_model=False).mean, 6))
"""


@pytest.mark.system
@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_script_without_a_main_guard__may_start_a_pool(method, write):
    assert finish(python(write(POOL_SCRIPT, "script.py"), method))[0].split() == ["started", "1.0"]


@pytest.mark.system
def test_timeout__ends_the_childs_own_children(tmp_path):
    def model(x):
        return plane(x) if (tmp_path / "ids").exists() else start_a_daemon_and_hang(tmp_path, x)

    assert distnet.approximate(model, 2, quick(16, allow_failures=0.1), vectorized=False, timeout=3).failures == 1
    assert all(has_ended(int(each)) for each in (tmp_path / "ids").read_text().split())


HANGING_DRIVER = """
import functools, pathlib, signal, sys, distnet
from tests.support import quick
from tests.unruly_models import *
signal.signal(signal.SIGINT, signal.default_int_handler)
model = functools.partial(start_a_daemon_and_hang, pathlib.Path(sys.argv[1]))
distnet.approximate(model, 2, quick(16), workers=1)
"""


@pytest.mark.system
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_children__do_not_outlive_the_driver(how, tmp_path):
    process = python("-c", HANGING_DRIVER, tmp_path)
    wait_until(lambda: process.poll() is not None or (tmp_path / "ids").exists())
    process.send_signal(how)
    finish(process, -how)
    wait_until(lambda: all(has_ended(int(each)) for each in (tmp_path / "ids").read_text().split()))


FREEZING_DRIVER = """
import pathlib, signal, sys, time, distnet
from distnet._runner.sampling import pace
from tests.support import quick
from tests.unruly_models import *
signal.signal(signal.SIGINT, signal.default_int_handler)
pace._LEAST_PATIENCE, calls = 0.5, []
def model(x):
    calls.append(x)
    if len(calls) == 9:
        while distnet.status(sys.argv[1]).state != "running":
            time.sleep(0.01)
        hang_for_good() if sys.argv[2] == "gil" else time.sleep(600)
    return plane(x)
distnet.approximate(model, 2, quick(16), vectorized=False, store=sys.argv[1])
"""


@pytest.mark.system
@pytest.mark.parametrize(("kind", "code"), [("sleep", -signal.SIGINT), ("gil", -signal.SIGKILL)])
def test_hang_in_the_driver__is_named_and_ends_with_one_ctrl_c(kind, code, store, monkeypatch):
    monkeypatch.setattr(lease, "_EXPIRY_SECONDS", 0)
    process = python("-c", FREEZING_DRIVER, store, kind)
    try:
        assert "call at x1=" in process.stderr.readline()
        assert distnet.status(store).state == "running"
        process.send_signal(signal.SIGINT)
    finally:
        finish(process, code)
    assert distnet.status(store).state == "interrupted"
    assert len(stored_points(store)) >= 4


def test_run__leaves_no_process(tmp_path):
    before = set(psutil.Process().children(recursive=True))
    for options in ({}, {"workers": 2}):
        distnet.approximate(plane, 2, quick(16), **options)
    assert set(psutil.Process().children(recursive=True)) <= before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": 0}, "workers must be"),
        ({"timeout": "5s"}, "timeout, in seconds"),
        ({"timeout": 0}, "timeout"),
        ({"thread_safe": "no"}, "true or false"),
        ({"workers": 1}, "cannot be pickled"),
    ],
)
def test_calling__bad(options, cause):
    lock = threading.Lock()
    with pytest.raises(distnet.DistnetError, match=cause):
        distnet.approximate(lambda x: lock, 2, quick(16), **options)
