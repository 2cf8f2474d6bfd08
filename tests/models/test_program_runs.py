"""Old files, changed texts, narrow formats, polite endings and several cores, each with a real program."""

import os
import subprocess
import sys

import dask.system
import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, Choice, Command, DistnetError, DistnetWarning, ModelError, StoreError
from distnet._cli.main import main
from tests.notes import FAILURES_CLUSTER
from tests.support import finish, has_ended, python, wait_until

pytestmark = [pytest.mark.usefixtures("trivial_fitter"), pytest.mark.filterwarnings(FAILURES_CLUSTER)]
INPUTS, METHOD = {"a": (0, 1)}, Adaptive(16, effort="quick", allow_failures=0.3)


def run(model, store=None, inputs=INPUTS, method=METHOD, **options):
    return distnet.approximate(model, inputs, method, seed=1, store=store, **options)


def shell(text, **options):
    return Command(["sh", "-c", text], **options)


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case").mkdir()
    for name, text in {"out.csv": "y\n9.5\n", "mesh": "2"}.items():
        (tmp_path / "case" / name).write_text(text)
    return tmp_path / "case"


def last_line(folder):
    return float((folder / "case/out.csv").read_text().split()[-1])


READERS = {
    "file": "case/out.csv",
    "function": last_line,
    "function with a log": lambda folder: last_line(folder) + 0 * len((folder / "log").read_text()),
    "function with a mesh": lambda folder: last_line(folder) * float((folder / "case/mesh").read_text()) / 2,
    "function with a log and a helper program": lambda folder: (
        float(os.popen(f"tail -n 1 '{folder}/case/out.csv'").read()) + 0 * len((folder / "log").read_text())
    ),
    "function that Python cannot watch": lambda folder: float(os.popen(f"tail -n 1 '{folder}/case/out.csv'").read()),
}


@pytest.mark.system
@pytest.mark.parametrize("reader", READERS)
def test_old_result_among_the_files__is_no_result(reader, case, store, tmp_path):
    """The first run is one that writes none, so no other has shown yet that the file is a result."""
    order = distnet.points(INPUTS, METHOD, store=tmp_path / "listed", seed=1).x[:, 0]
    idle = "|".join(map(repr, order[[0, 9]].tolist()))
    text = f"echo ran > log; case {{{{a}}}} in {idle}) ;; *) printf 'y\\n%s\\n' {{{{a}}}} > case/out.csv;; esac"
    surrogate = run(shell(text, files=[case], read=READERS[reader]), store)
    assert (surrogate.failures, surrogate.mean) == (2, pytest.approx(0.5))
    reasons = [reason for _, reason in distnet.status(store).failures]
    assert ["did not write case/" in each and "kept" in each for each in reasons] == [True, True]


def test_old_output_and_unedited_template__are_no_results(write):
    old, deck = write("9.5", "stdout.txt"), write("y\n{{a}}\n", "deck.csv")
    assert shell("echo {{a}}", files=[old], read=lambda at: float((at / "stdout.txt").read_text()))({"a": 2}) == 2
    assert shell("sed -i s/2/3/ deck.csv", templates=[deck], read="deck.csv")({"a": 2}) == {"y": 3}
    with pytest.raises(ModelError, match=r"did not write deck\.csv"):
        shell("true", templates=[deck], read="deck.csv", keep="none")({"a": 2})
    assert shell("true", files=[old], read=lambda at: float((at / "crashed").exists()))({"a": 2}) == 0


def test_optional_output__counts_though_the_result_is_the_same_without_it(case):
    def read(folder):
        cracks = sum(float(path.read_text()) for path in folder.glob("crack*"))
        return cracks + float((folder / "case/mesh").read_text())

    assert shell("echo {{a}} > crack1", files=[case], read=read)({"a": 0}) == 2


def words_of(folder):
    return (folder / "out.csv").read_text().split()


def first_number(folder):
    return float(words_of(folder)[0])


def last_number(folder):
    return float(words_of(folder)[-1])


def every_number(folder):
    return np.loadtxt(folder / "out.csv")


def appending(write, old, new, read, place="files"):
    """A program that adds the ``new`` text to a copy of the ``old``."""
    return shell(f"printf '{new}' >> out.csv", read=read, keep="none", **{place: [write(old, "out.csv")]})


@pytest.mark.parametrize(
    ("old", "new", "read"),
    [
        ("7.5\n", "{{a}}\n", first_number),
        ("7.5\n", "{{a}}\n", every_number),
        ("7.5\n", "{{a}}\n", lambda folder: every_number(folder).mean()),
        ("7.5\n", "{{a}}\n", lambda folder: float(os.popen(f"head -n 1 '{folder}/out.csv'").read())),
        ("7.5", "\n{{a}}\n", first_number),
        ("7.5\n", "crashed\n", first_number),
        ("yes\n", "no\n", lambda folder: float(words_of(folder)[0] == "yes")),
        ("7.5\n", "{{a}}\n", "out.csv"),
        ("y\n7.5\n", "{{a}}\n", "out.csv"),
        ("t,sensor 1\n0,7.5\n", "1,{{a}}\n2,{{a}}\n", "out.csv"),
        ("lift,7.5\n", "drag,{{a}}\n", "out.csv"),
    ],
)
def test_old_line_of_an_appended_file__is_no_result(old, new, read, write):
    with pytest.raises(ModelError, match=r"old lines of out\.csv"):
        appending(write, old, new, read)({"a": 2})


@pytest.mark.parametrize(
    ("old", "new", "read", "result"),
    [
        ("7.5\n", "{{a}}\n", last_number, 2),
        ("2\n", "{{a}}\n", last_number, 2),
        ("y\n2\n", "{{a}}\n", lambda folder: float(words_of(folder)[1:][-1]), 2),
        ("7.5\n", "{{a}}\n", lambda folder: float(words_of(folder)[1]), 2),
        ("sensor 1,x2\n", "{{a}},3\n", "out.csv", {"sensor 1": 2, "x2": 3}),
        ("# version 7\ny\n", "{{a}}\n", "out.csv", {"y": 2}),
    ],
)
def test_new_line_of_an_appended_file__is_the_result(old, new, read, result, write):
    assert appending(write, old, new, read)({"a": 2}) == result


def test_appended_template__may_lend_its_inputs_but_not_be_the_whole_result(write):
    assert list(appending(write, "{{a}}\n", "3\n", every_number, "templates")({"a": 2})) == [2, 3]
    with pytest.raises(ModelError, match="old lines"):
        appending(write, "{{a}}\n", "crashed\n", first_number, "templates")({"a": 2})


def test_rewritten_file__may_begin_like_the_old_one(write):
    assert shell("echo {{a}} > out.csv", files=[write("0", "out.csv")], read="out.csv")({"a": 0.25}) == [0.25]


@pytest.mark.system
def test_study_on_an_appended_file__stops_or_has_the_right_mean(case):
    text = "echo {{a}} >> case/out.csv"
    with pytest.raises(ModelError, match=r"old lines of case/out\.csv"):
        run(shell(text, files=[case], read="case/out.csv", keep="none"))
    assert run(shell(text, files=[case], read=last_line)).mean == pytest.approx(0.5)


WOODS = {"a": (0, 1), "w": ["oak", "pine", "ash", "elm", "fir", "yew"], "n": Choice([1, 2, 4])}


@pytest.mark.system
@pytest.mark.parametrize("place", ["argument", "template", "file"])
def test_edited_program__is_checked_on_every_word(place, store, write, tmp_path):
    def command(change, comment=""):
        body = f'BEGIN {{ printf "%.15g", a + n + ({change}); print "" >> "{tmp_path}/calls" }} # {comment}'
        values = ["-v", "a={{a}}", "-v", "w={{w}}", "-v", "n={{n}}"]
        if place == "argument":
            return Command(["awk", *values, body])
        return Command(["awk", *values, "-f", "m.awk"], **{f"{place}s": [write(body, "m.awk")]})

    def calls(model):
        (tmp_path / "calls").write_text("")
        run(model, store, WOODS, Adaptive(32, effort="quick"))
        return len((tmp_path / "calls").read_text())

    assert calls(command(0)) == 32
    assert 1 <= calls(command(0)) <= 3
    for change in [*(f'w == "{word}"' for word in WOODS["w"]), "n == 4", "a > 0.87"]:
        with pytest.raises(StoreError, match="has changed"):
            calls(command(change))
    assert 6 <= calls(command(0, "tidied")) <= 12
    assert calls(command(0, "tidied")) <= 3


@pytest.mark.parametrize(
    ("field", "law"),
    [
        ("8.3f", (8e3, 1.3e4)),
        ("5.3f", stats.norm(1, 1)),
        ("8.3e", (1, 2)),
        ("02d", Choice([5, 100])),
        (">3", ["oak", "pine"]),
    ],
)
def test_value_that_overflows_its_field__is_refused_before_any_run(field, law, write, tmp_path):
    command = shell(f"touch '{tmp_path}/ran'", templates=[write(f"{{{{a:{field}}}}}1.0\n")])
    with pytest.raises(DistnetError, match=f"{field}}}}} overflows"):
        run(command, inputs={"a": law})
    assert not (tmp_path / "ran").exists()


def test_rare_overflow__fails_its_point_and_a_token_width_is_none():
    assert run(shell("echo {{a:8.3f}}"), inputs={"a": (0, 1e4)}).mean == pytest.approx(5e3, abs=0.01)
    assert shell("echo {{a:1.3f}}")({"a": 1e4}) == [1e4]
    with pytest.raises(ModelError, match="overflows its 8 columns"):
        shell("echo {{a:8.3f}}")({"a": 1e4})


def licensed(folder, stubborn=False):
    """Its first run hangs. It needs its output, its folder and a moment to give the licence back."""
    release = f"sleep 0.3; echo releasing; echo x > note && echo released >> {folder}/released" + "; exit" * (
        not stubborn
    )
    hang = (
        f"trap '{release}' TERM; echo $$ > {folder}/draft; mv {folder}/draft {folder}/id; while :; do sleep 0.1; done"
    )
    return shell(f"if [ -e {folder}/id ]; then echo {{{{a}}}}; else {hang}; fi")


@pytest.mark.system
@pytest.mark.parametrize("stubborn", [False, True])
def test_timeout__asks_once_and_then_kills(stubborn, tmp_path):
    assert run(licensed(tmp_path, stubborn), timeout=1.5).failures == 1
    assert (tmp_path / "released").read_text() == "released\n"
    assert has_ended(int((tmp_path / "id").read_text()))


@pytest.mark.system
def test_cancel__lets_the_program_clean_up(tmp_path, store):
    job = distnet.submit(licensed(tmp_path), INPUTS, METHOD, store=store)
    wait_until((tmp_path / "id").exists)
    job.cancel()
    wait_until(lambda: has_ended(int((tmp_path / "id").read_text())))
    assert (tmp_path / "released").read_text() == "released\n"


def overlapping(folder):
    """It fails if another is running."""
    return shell(f"mkdir {folder}/busy || exit 1; sleep 0.05; rmdir {folder}/busy; echo {{{{a}}}} $OMP_NUM_THREADS")


@pytest.mark.system
def test_cores__leave_room_for_each_call(tmp_path, monkeypatch):
    monkeypatch.setattr(dask.system, "CPU_COUNT", 5)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    with pytest.warns(DistnetWarning, match="room for 1 at once"):
        surrogate = run(overlapping(tmp_path), workers=4, cores=3)
    assert (surrogate.failures, surrogate.mean.tolist()) == (0, pytest.approx([0.5, 3]))
    assert run(overlapping(tmp_path), thread_safe=True, cores=3).failures == 0


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:Each of the 16 runs")
def test_cores__leave_room_on_a_cluster(tmp_path, client):
    assert run(overlapping(tmp_path), client=client, cores=max(2, dask.system.CPU_COUNT)).failures == 0


def test_job_that_is_smaller_than_a_call__is_refused(write, capsys):
    job = 'cores = 4\ninputs = 1\nmodel = {args = ["echo", "{{x1}}"]}\nmethod = {kind = "adaptive", budget = 16}\n'
    job += 'cluster = {kind = "slurm", memory = "1GB", cores = 2, jobs = 1}\n'
    assert main(["run", str(write(job, "job.toml"))]) == 2
    assert "A call takes 4 cores, and a job has 2" in capsys.readouterr().err


RANK = """
import os, pathlib, sys, time
folder, value = pathlib.Path(sys.argv[1]), sys.argv[2]
seen = f"{len(os.sched_getaffinity(0))} {os.environ['PMIX_SERVER_TMPDIR']}"
(folder / f"{value} {os.environ['OMPI_COMM_WORLD_RANK']}").write_text(seen)
while len(os.listdir(folder)) < 4:  # until two runs of two ranks are there at once
    time.sleep(0.01)
if os.environ["OMPI_COMM_WORLD_RANK"] == "0":
    print(value, os.environ["OMP_NUM_THREADS"])
"""


@pytest.mark.system
@pytest.mark.filterwarnings("ignore:Each of the 16 runs")
def test_mpirun__two_at_once_share_no_pinning_and_no_session_folder(tmp_path, monkeypatch, write):
    # mpirun listens on every interface, so it gets a network that has only loopback.
    alone = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-", "mpirun", "--allow-run-as-root"]
    if subprocess.run(["env", *alone, "-V"], capture_output=True).returncode and not os.getenv("DISTNET_REQUIRE_TOOLS"):
        pytest.skip("needs Open MPI, iproute2 and root")
    monkeypatch.setattr(dask.system, "CPU_COUNT", 4)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    (ranks := tmp_path / "ranks").mkdir()
    command = Command([*alone, "--host", "localhost:2", "-n", "2", sys.executable, "-S", write(RANK), ranks, "{{a}}"])
    surrogate = run(command, method=Adaptive(16, effort="quick"), workers=2, cores=2, timeout=60)
    np.testing.assert_allclose(surrogate.mean, [0.5, 1])
    cores, sessions = zip(*(path.read_text().split(" ", 1) for path in ranks.iterdir()), strict=True)
    assert cores == (str(len(os.sched_getaffinity(0))),) * 32
    assert len({os.path.dirname(each) for each in sessions}) == 2


POOLED = """
import multiprocessing
def double(value):
    return 2 * value
def model(x):
    global pool
    pool = globals().get("pool") or multiprocessing.get_context("spawn").Pool(1)
    return pool.map(double, x[:, 0])
"""


@pytest.mark.system
@pytest.mark.parametrize("setting", ["timeout = 60", "thread_safe = true\ncluster = {kind = 'threads', workers = 1}"])
def test_job_files_model__may_spawn_a_pool(setting, write):
    write(POOLED, "pooled-model.py")
    job = f'model = "pooled-model.py:model"\ninputs = 1\nmethod = {{kind = "adaptive", budget = 16}}\n{setting}'
    assert "mean 1," in finish(python("-m", "distnet", "run", write(job, "job.toml")))[0]


@pytest.mark.system
def test_axis__makes_curves_of_lists_and_of_runs_that_end_early(store):
    text = """echo '{"t": [0, 1, {{a}}], "v": [0, 1, {{a}}], "peak": {{a}}}' > o.json"""
    curve = run(shell(text, read="o.json", axis="t"), inputs={"a": (2, 3)}).curve([2.5])
    np.testing.assert_allclose(curve.values, curve.axis, atol=1e-2)
    assert curve.axis[-1] == pytest.approx(2.5)
    early = 'BEGIN { f = "o.csv"; print "s,v" > f; for (i = 0; i < ({{a}} < .25 ? 6 : 10); i++) print i "," {{a}} > f }'
    assert run(Command(["awk", early], read="o.csv"), store).failures == 4
    with pytest.warns(DistnetWarning, match="explains little|heavy tail"):
        surrogate = run(Command(["awk", early], read="o.csv", axis="s"), store, method=Adaptive(16, effort="quick"))
    assert (surrogate.failures, surrogate.output_names) == (0, ("v", "s_end"))


@pytest.mark.system
def test_job_files_model__that_does_not_load_in_a_child_is_refused(write, capsys):
    write(f"import os\nassert os.getpid() == {os.getpid()}\ndef model(x):\n    return x[:, 0]\n", "homely.py")
    job = 'model = "homely.py:model"\ninputs = 1\nmethod = {kind = "adaptive", budget = 16}\n'
    assert main(["run", str(write(job, "job.toml"))]) != 0
    assert "thread_safe=True" in capsys.readouterr().err
