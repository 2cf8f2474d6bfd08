"""No writer replaces the user's work unasked, and each replaces distnet's own output freely."""

import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distnet
from distnet import Adaptive, DistnetError
from distnet._cli.main import main
from tests.notes import BEYOND_THE_DATA, NO_COMPILER, OPTIMUM_AT_A_BOUND
from tests.support import finish, python

pytestmark = pytest.mark.usefixtures("trivial_fitter")
JOB = 'inputs = {{ a = [0, 1], {} = [0, 1] }}\nseed = 1\n{}\n[method]\nkind = "adaptive"\nbudget = 32\n'
USERS_TABLE = "a,b,y\n0.25,0.5,0.8\n0.5,0.25,0.7\n"  # with the very header that predictions have

# Each command, up to the file that it writes. `first` and `second` are stores of two models.
COMMANDS = {
    "out.c": "export {store} -o",
    "out.py": "export {store} -o",
    "out.onnx": "export {store} -o",
    "out.fmu": "export {store} -o",
    "out.xlsx": "export {store} -o",
    "report.html": "report {store} -o",
    "design.html": "minimize {store} --report",
    "runs.csv": "runs {store} -o",
    "points.csv": "points job.toml --store {store}-points -o",
    "answers.txt": "show {store} -o",
    "answers.csv": "show {store} --format csv -o",
    "answers.json": "show {store} --format json -o",
    "predictions.csv": "predict {store} questions.csv -o",
    "samples.csv": "calibrate {store} measured.csv --noise 0.1 -o",
}


@pytest.fixture(scope="module")
def surrogates():
    inputs = {"a": (0, 1), "b": (0, 1)}
    method = Adaptive(16, effort="quick")
    return {
        "first": distnet.approximate(lambda x: x[:, 0] + x[:, 1], inputs, method, seed=1),
        "second": distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, method, seed=2),
    }


@pytest.fixture(autouse=True)
def project(surrogates, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("CC", "no-such-compiler")  # an FMU is quicker without its binary
    for name, surrogate in surrogates.items():
        surrogate.save(name)
    Path("job.toml").write_text(JOB.format("b", ""))
    Path("questions.csv").write_text("a,b\n0.25,0.5\n0.5,0.25\n")
    Path("measured.csv").write_text("b,y\n0.25,0.8\n")


def written(name, store="first", *flags):
    return main([*COMMANDS[name].format(store=store).split(), name, *flags]) == 0


def forget_records():
    """As on another machine, or after a release that kept none."""
    shutil.rmtree("cache")


@pytest.mark.filterwarnings(BEYOND_THE_DATA, NO_COMPILER, OPTIMUM_AT_A_BOUND)
@pytest.mark.parametrize("name", COMMANDS)
def test_command__keeps_a_users_file_and_replaces_its_own(name, capsys):
    path = Path(name)
    path.write_text(USERS_TABLE)
    before = set(Path().iterdir())
    assert not written(name)
    assert f"{name} holds something that distnet is not known to have written" in capsys.readouterr().err
    assert path.read_text() == USERS_TABLE
    assert set(Path().iterdir()) == before

    assert written(name, "first", "--overwrite")
    assert written(name, "second")
    forget_records()
    assert written(name, "second" if name == "predictions.csv" else "first")  # which only equal bytes give away

    edited = path.read_bytes() + b"1,2,3\n"
    path.write_bytes(edited)
    assert not written(name)
    assert "has changed since distnet wrote it" in capsys.readouterr().err
    assert path.read_bytes() == edited


def test_functions__take_overwrite(surrogates):
    surrogate = surrogates["first"]
    points = distnet.points(2, Adaptive(16), store="outside", seed=1)
    writers = {
        "model.py": surrogate.export,
        "runs.csv": surrogate.runs.to_csv,
        "points.csv": points.to_csv,
        "page.html": lambda path, **options: distnet.report(surrogate, path, **options),
    }
    for name, write in writers.items():
        Path(name).write_text("mine")
        with pytest.raises(DistnetError, match="overwrite=True"):
            write(name)
        assert Path(name).read_text() == "mine"
        write(name, overwrite=True)
        assert Path(name).read_text() != "mine"


def test_users_header__stops_the_c_file_too(surrogates):
    Path("beam.h").write_text("double beam(double);\n")
    with pytest.raises(DistnetError, match=r"beam\.h holds"):
        surrogates["first"].export("beam.c")
    assert [path.name for path in Path().glob("beam*")] == ["beam.h"]


def test_users_report__stops_the_samples_too():
    Path("page.html").write_text("<!doctype html>\n<html>mine</html>\n")
    assert not written("samples.csv", "first", "--report", "page.html")
    assert not Path("samples.csv").exists()


def _with_results(path):
    pd.read_csv(path).assign(y=1.5).to_csv(path, index=False)


def _with_one_bare_result(path):
    path.write_text(path.read_text().rstrip() + ",1.5\n")


def _with_a_run(path):
    path.write_text(path.read_text() + ",0.5,0.5,1.0,,\n")


def _with_a_function(path):
    path.write_text(path.read_text() + "\n\ndef simulate(x):\n    return predict(x)\n")


def _with_an_input(path):
    import openpyxl

    book = openpyxl.load_workbook(path)
    book["Surrogate"]["B4"] = 0.75
    book.save(path)


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("points.csv", _with_results),
        ("points.csv", _with_one_bare_result),
        ("samples.csv", _with_results),
        ("runs.csv", _with_a_run),
        ("out.py", _with_a_function),
        ("out.xlsx", _with_an_input),
    ],
)
def test_users_additions__are_seen_without_a_record(name, edit):
    assert written(name)
    forget_records()
    edit(Path(name))
    assert not written(name)


def test_result_typed_in_for_a_failed_run__is_seen_without_a_record():
    def model(x):
        return np.where(x[:, 0] < 1 / 32, np.nan, x[:, 0])

    runs = distnet.approximate(model, 1, Adaptive(32, effort="quick", allow_failures=0.2), seed=1).runs
    runs.to_csv("runs.csv")
    forget_records()
    assert written("runs.csv")
    runs.to_csv("runs.csv")
    forget_records()
    Path("runs.csv").write_text(Path("runs.csv").read_text().replace("nan", "0.01"))
    assert not written("runs.csv")


def test_points_of_other_inputs__are_replaced():
    assert written("points.csv")
    Path("job.toml").write_text(JOB.format("c", ""))
    assert written("points.csv", "second")
    assert Path("points.csv").read_text().startswith("id,a,c\n")


def test_table_that_is_read__is_kept_though_distnet_wrote_it(capsys):
    assert written("runs.csv")
    runs = Path("runs.csv").read_bytes()
    Path("job.toml").write_text(JOB.format("b", 'existing = "runs.csv"\noutputs = ["y"]'))
    Path("link.csv").symlink_to("runs.csv")
    for command in ("points job.toml", "predict first runs.csv"):
        assert main([*command.split(), "-o", "link.csv"]) == 2
        assert "is also read as an input" in capsys.readouterr().err
    assert Path("runs.csv").read_bytes() == runs


def test_cache_that_cannot_be_written__fails_no_output():
    Path("cache").write_text("not a folder")
    assert written("runs.csv")
    assert written("runs.csv", "second")


def test_empty_files_devices_and_pipes__are_written(surrogates):
    runs = surrogates["first"].runs
    Path("empty.csv").touch()
    runs.to_csv("empty.csv")
    runs.to_csv(os.devnull)
    os.mkfifo("pipe")
    writer = threading.Thread(target=runs.to_csv, args=["pipe"], daemon=True)
    writer.start()
    assert Path("pipe").read_text() == Path("empty.csv").read_text()
    writer.join()


@pytest.mark.system
def test_standard_output__may_be_a_pipe_or_a_log(surrogates):
    table = finish(python("-m", "distnet", "runs", "first", "-o", "/dev/stdout"))[0]
    assert table.startswith("id,a,b,y,origin,failed\n")
    Path("log").write_text("earlier\n")
    with open("log", "a") as log:
        surrogates["first"].runs.to_csv(f"/dev/fd/{log.fileno()}")
    assert Path("log").read_text() == "earlier\n" + table


def test_lone_surrogate__is_escaped_in_a_table():
    surrogate = distnet.approximate(lambda x: {"y\ud800": x[:, 0]}, 1, Adaptive(16, effort="quick"), seed=1)
    surrogate.runs.to_csv("runs.csv")
    assert Path("runs.csv").read_text().startswith("id,x1,y\\ud800,")
    assert "y\\ud800" in distnet.report(surrogate, "page.html").read_text()
