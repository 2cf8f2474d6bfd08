import functools
import re
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Command
from distnet._files import program_output
from distnet._models.capture import run_program
from pipelines import models
from tests.support import POOR_FIT, ROOT, assert_identical, finish, has_ended, python, require_tools

pytestmark = [pytest.mark.usefixtures("trivial_fitter"), pytest.mark.filterwarnings(POOR_FIT)]
METHOD = distnet.Adaptive(16, effort="quick", basis="polynomial")
INPUTS = {"gap": (2, 10), "tilt": (1, 5)}
SUM = 'BEGIN { print "sum = 0"; printf "sum = %.17g\\n", {{gap}} + {{ tilt:.16e }} }'
run = functools.partial(distnet.approximate, inputs=INPUTS, method=METHOD, seed=1)


@pytest.mark.system
@pytest.mark.parametrize("where", ["one", "two", "cluster"])
def test_command__gives_the_functions_surrogate(where, write, store, request):
    command = Command(["awk", "-f", "sum.awk"], templates=[write(SUM, "sum.awk")], read={"y": r"sum = (\S+)"})
    options = {"client": request.getfixturevalue("client")} if where == "cluster" else {"workers": 1 + (where == "two")}
    assert_identical(run(command, store=store, **options), run(lambda x: x.sum(axis=1)))
    assert not store.with_suffix(".runs").exists()


def test_command__copies_files_and_keeps_folders(write, tmp_path, store):
    (tmp_path / "mesh").mkdir()
    write("100", "mesh/size")
    script = write('#!/bin/sh\necho "$(cat mesh/size) $1" > out.txt', "solve.sh")
    script.chmod(0o755)

    def read(folder):
        return {"sum": sum(map(float, (folder / "out.txt").read_text().split()))}

    command = Command(["solve.sh", "{{n}}"], files=[script, tmp_path / "mesh"], read=read, keep="all")
    assert run(command, inputs={"n": stats.randint(1, 4)}, store=store).mean == pytest.approx(102)
    kept = [path.read_text() for path in store.with_suffix(".runs").glob("*/out.txt")]
    assert (len(kept), set(kept)) == (16, {"100 1\n", "100 2\n", "100 3\n"})


def test_words_and_templates__stay_as_they_are(write, tmp_path):
    text = b'R1 {{{r: 1}}} \xb5F\r\n{"a": {"b": {{r: 1:.2f}}}} {{"{{"}}r}}\r\n'
    odd = f"$(touch {tmp_path}/x); {{{{r: 1}}}} *"
    command = Command(
        ["printf", "%s", odd],
        templates=write(text, "deck"),
        read=lambda folder: float(
            (folder / "deck").read_bytes() == filled and (folder / "stdout.txt").read_text() == word
        ),
    )
    filled, word = b'R1 {0.5} \xb5F\r\n{"a": {"b": 0.50}} {{r}}\r\n', odd.replace("{{r: 1}}", "0.5")
    assert command({"r: 1": 0.5}) == 1
    assert not (tmp_path / "x").exists()


@pytest.mark.system
@pytest.mark.parametrize(
    ("script", "reason"),
    [
        ("echo 1; exit 3", "ended with exit code 3"),
        ("kill -SEGV $$", "killed by SIGSEGV"),
        ("echo $$ > id; sleep 600 & echo $! >> id; wait", "timed out after 2 s"),
        ("echo done", "'done', is not just numbers"),
        ("echo nan", "NaN"),
    ],
)
def test_failing_program__fails_its_point_with_its_words_and_folder(script, reason, store):
    line = f"case $0 in 0.0[0-5]*|0.06[01]*|*e-*) echo mesh is folded >&2; {script};; *) echo $0;; esac"
    with pytest.raises(distnet.ModelError, match=rf"(?s)at 1 of 16.*{reason}.*mesh is folded") as caught:
        run(Command(["sh", "-c", line, "{{x1}}"]), inputs=1, store=store, timeout=2)
    folder = Path(re.search("kept: (.*)", str(caught.value))[1])
    assert list(store.with_suffix(".runs").iterdir()) == [folder]
    assert (folder / "stderr.txt").read_text() == "mesh is folded\n"
    assert str(folder) in repr(distnet.status(store))
    assert all(has_ended(int(each)) for path in folder.glob("id") for each in path.read_text().split())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Command("awk -f a"), "list of words"),
        (lambda: Command(["no-such-solver", "{{gap}}{{tilt}}"]), "'no-such-solver' is not found"),
        (lambda: Command([__file__, "{{gap}}{{tilt}}"]), "not executable"),
        (lambda: Command(["./absent.sh", "{{gap}}{{tilt}}"]), "absent.sh' is not found"),
        (lambda: Command(["echo", "{{gpa}}"]), "names no input. Did you mean 'gap'"),
        (lambda: Command(["echo", "{{gap:q}}"]), "no format"),
        (lambda: Command(["echo"], templates=["absent.txt"]), "absent.txt, which is not a file"),
        (lambda: Command(["echo"], read={"y": "y = .*"}), "one group"),
        (lambda: Command(["echo"], read={"y": "("}), "no regular expression"),
        (lambda: Command(["echo"], read="../out.csv"), "would share"),
        (lambda: Command(["echo"], keep="some"), "keep cannot"),
    ],
)
def test_command__is_refused_before_any_run(make, cause, store):
    with pytest.raises(distnet.DistnetError, match=cause):
        run(make(), store=store)
    assert not store.exists()


@pytest.mark.system
def test_missing_program__is_refused_on_a_cluster(client):
    with pytest.raises(distnet.DistnetError, match=r"(?s)'no-such-solver' is not found.*Nothing was evaluated"):
        run(Command(["no-such-solver", "{{gap}}", "{{tilt}}"]), client=client)


@pytest.mark.parametrize(
    ("words", "note"), [(["{{gap}}"], "never given tilt"), (["{{gap}}", "{{tilt:.1f}}"], "variation of tilt")]
)
def test_lost_variation__gets_a_warning(words, note):
    with pytest.warns(distnet.DistnetWarning, match=note):
        run(Command(["echo", *words]))


@pytest.mark.system
def test_long_output__is_read_in_bounded_memory(tmp_path):
    # One value comes before 60 MB of chatter, and one lies across every possible cut.
    script = "print('a = 1.25'); [print('b =', 10**8 + n, 'x' * 990) for n in range(60_000)]"
    tracemalloc.start()
    try:
        patterns = {name: re.compile(rf"{name} = (\S+)") for name in "ab"}
        outcome = run_program([sys.executable, "-c", script], tmp_path, patterns, None)
        assert tracemalloc.get_traced_memory()[1] < 12e6
    finally:
        tracemalloc.stop()
    assert outcome.output.matches == {"a": "1.25", "b": "100059999"}


@pytest.mark.parametrize("outputs", [None, ["lift", "drag"]])
@pytest.mark.parametrize(
    "content",
    [
        '{"lift": 1.5, "drag": -2e-3, "solver": "fast", "converged": true}',
        "lift,drag\n1.5,-0.002\n",
        "Wing 4\r\n\r\nlift;drag\r\n1,5;-0,002\r\n".encode("utf-16"),
        "#  lift   drag\n  1.5D+00  -2.0D-03",
        "name,value\nlift,1.5\ndrag,-0.002",
        "Results\nlift,1.5,\ndrag,-0.002,",
        "lift 1.5\ndrag -0.002",
        "case,lift,drag\nwing,1.5,-0.002",
    ],
)
def test_result_file__in_any_usual_form(content, outputs, write, tmp_path):
    assert program_output.from_file(write(content).name, outputs, None, tmp_path, None) == {"lift": 1.5, "drag": -0.002}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("{1", "not valid JSON"),
        ("a,1\nb,(2)\nc,3", "a header and rows of numbers"),
        ("1,234", "one number or two"),
        ("a,a\n1,2", "two"),
    ],
)
def test_result_file__that_is_unclear(content, cause, write, tmp_path):
    with pytest.raises(distnet.DistnetError, match=cause):
        program_output.from_file(write(content).name, None, None, tmp_path, None)


@pytest.mark.system
def test_circuit_jobs__run_in_ngspice(store):
    require_tools("ngspice")
    finish(python("-m", "distnet", "run", ROOT / "pipelines" / "circuit.toml", "--store", store))
    surrogate = distnet.load(store)
    point = dict(zip(surrogate.input_names, [1e5, 1.2e4, 4700, 470, 200, 27], strict=True))
    read = {"bias": r"v\(collector\) = (\S+)", "gain": r"vdb\(collector\) = (\S+)"}
    direct = Command(["ngspice", "-b", "amplifier.cir"], templates=ROOT / "pipelines" / "amplifier.cir", read=read)(
        point
    )
    assert 18 < direct["gain"] < 20 * np.log10(4700 / 470)
    np.testing.assert_allclose(surrogate([list(point.values())])[0], list(direct.values()), rtol=2e-3)
    finish(python("-m", "distnet", "run", ROOT / "pipelines" / "specification.toml", "--store", store))
    with pytest.warns(distnet.DistnetWarning, match="beyond the data"):
        plain = surrogate.probability(below={"bias": 4.5, "gain": 18.7}, combine="any")
    assert distnet.load(store).answer.value == pytest.approx(plain.value, rel=0.1)


def three_rates(x):
    factors = np.ones((len(x), 325))
    factors[:, [37, 155, 157]] = x
    return models.ignition_delay(factors)


@pytest.mark.system
@pytest.mark.usefixtures("real_fitters")
def test_cantera__with_one_shared_gas_is_right_by_default():
    plain, in_children = (run(three_rates, inputs=[(0.5, 2)] * 3, **options) for options in ({}, {"workers": 2}))
    assert plain.failures == 0
    assert plain.mean == pytest.approx(in_children.mean, rel=1e-4)
    assert plain([[1, 1, 1]]) == pytest.approx(three_rates(np.ones((1, 3))), rel=0.1)
