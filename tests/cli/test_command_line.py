import io
import json
import re

import numpy as np
import pandas as pd
import pytest

import distnet
from distnet._cli.main import main
from tests.notes import BEYOND_THE_DATA, REGION_WITHOUT_RUNS
from tests.support import finish, python

pytestmark = pytest.mark.usefixtures("trivial_fitter")
JOB = 'model = "m.py:f"\ninputs = "p.txt"\nseed = 1\noutputs = ["=sum"]\n[method]\nkind = "adaptive"\nbudget = 128\n'


@pytest.fixture
def job(tmp_path):
    (tmp_path / "m.py").write_text("def f(x): return x[:, 0] + x[:, 1]\ndef bad(x): return 1 / 0")
    (tmp_path / "p.txt").write_text("a 0 2\nb 10 20\n")
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def run(capsys, *words, code=0):
    assert main(list(map(str, words))) == code
    return capsys.readouterr()


def test_plan_run_status_predict(job, tmp_path, capsys):
    store = tmp_path / "job.zarr"
    assert "128" in run(capsys, "plan", job).out
    assert not store.exists()
    assert "mean 16," in run(capsys, "run", job).out
    assert "finished" in run(capsys, "status", store).out
    (tmp_path / "x.csv").write_text("B;ID;a\n12,5;=x;1\n20;second;0\n")
    table = pd.read_csv(io.StringIO(run(capsys, "predict", store, tmp_path / "x.csv").out))
    assert table["id"].tolist() == ["'=x", "second"]
    np.testing.assert_allclose(table["'=sum"], [13.5, 20])
    (tmp_path / "x.csv").write_text("1 12\n\n3 12\n")
    assert (
        "line 3: the point is outside the domain: a = 3.0"
        in run(capsys, "predict", store, tmp_path / "x.csv", code=2).err
    )


def test_show__as_text_csv_and_json(job, tmp_path, capsys):
    job.write_text(JOB.replace("seed", 'correlation = [["a", "b", 0.5]]\nseed') + 'effort = "quick"')
    assert "Shapley effects" in run(capsys, "run", job).out
    words = ["show", tmp_path / "job.zarr", "--quantile", "0.5", "--above", "-1e-3", "--below", "16"]
    assert "Chance of a value above -0.001 and below 16: 0.5" in run(capsys, *words).out
    table = pd.read_csv(io.StringIO(run(capsys, *words, "--format", "csv").out)).set_index("statistic")
    assert set(table["output"]) == {"'=sum"}
    assert table.loc[["mean", "quantile", "probability"], "value"].tolist() == pytest.approx([16, 16, 0.5], abs=0.01)
    assert table.loc["shapley", "value"].sum() == pytest.approx(1)
    answers = json.loads(run(capsys, *words, "--format", "json", "--group", "both=a,b").out)["answers"]
    assert [(each["of"], each["value"]) for each in answers if each["statistic"] == "total_order"] == [("both", 1)]
    assert "hull=a,b" in run(capsys, *words, "--group", "a,b", code=2).err


@pytest.mark.filterwarnings(BEYOND_THE_DATA, REGION_WITHOUT_RUNS)
@pytest.mark.usefixtures("real_fitters")
def test_show__lists_breaks_notes_and_the_means_range_in_every_format(tmp_path, capsys):
    x = np.random.default_rng(0).random((150, 2)) * [1, 0.6]
    with pytest.warns(distnet.DistnetWarning, match="x2 is above"):
        distnet.fit(x, (x[:, 0] > 0.4) + x[:, 1], 2, seed=1, store=tmp_path / "fit.zarr")
    text, table, document = (
        run(capsys, "show", tmp_path / "fit.zarr", "--format", each).out for each in ("text", "csv", "json")
    )
    assert re.search(r"jump +x1 +0\.[34]", text) and "note: The runs cover" in text and "Mean of y: " in text
    table, document = pd.read_csv(io.StringIO(table)).set_index("statistic"), json.loads(document)
    assert table.loc["jump", "low"] < 0.4 < table.loc["jump", "high"]
    assert table.loc["mean", "low"] < 1.1 < table.loc["mean", "high"]
    assert table.loc[["note"], "of"].tolist() == document["notes"]
    assert [(each["kind"], each["input"]) for each in document["breaks"]] == [("jump", "x1")]


def test_points__never_overwrite_results(job, tmp_path, capsys):
    for _ in range(2):
        run(capsys, "points", job, "-o", tmp_path / "p.csv")
    pd.read_csv(tmp_path / "p.csv").assign(y=1).to_csv(tmp_path / "p.csv", index=False)
    assert "left as it is" in run(capsys, "points", job, "-o", tmp_path / "p.csv", code=2).err


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("m.py:f", "m.py:g", "no function 'g'"),
        ("m.py:f", "n.py:f", "does not exist"),
        ("m.py:f", "no.such.module:f", "No module named"),
        ("m.py:f", "m.py", "file.py:function"),
        ("m.py:f", "m.py:bad", "ZeroDivisionError"),
        ("p.txt", "q.txt", "Cannot read"),
        ('model = "m.py:f"', "", "distnet points"),
        ('"adaptive"\nbudget = 128', '"median"\nm = 8\nreplicates = 2', "must be odd"),
        ("budget = 128", "budget = 128\n[limits]\ndisk = '1kB'", "refused"),
    ],
)
def test_users_error__is_one_message_and_exit_2(old, new, cause, job, capsys):
    job.write_text(JOB.replace(old, new))
    err = run(capsys, "run", job, code=2).err
    assert cause in err
    assert err.startswith("distnet: error: ")


@pytest.mark.system
def test_job__on_a_running_scheduler(job, client, capsys, tmp_path, write):
    job.write_text(JOB + f'[cluster]\nkind = "scheduler"\naddress = "{client.scheduler.address}"\n')
    assert "set tls_ca_file" in run(capsys, "run", job, code=2).err
    cert, key = write(client.security.tls_client_cert, "cert.pem"), write(client.security.tls_client_key, "key.pem")
    job.write_text(job.read_text() + f"tls_ca_file = '{cert}'\ntls_cert = '{cert}'\ntls_key = '{key}'")
    run(capsys, "run", job, "--store", tmp_path / "other")
    assert distnet.load(tmp_path / "other").mean == pytest.approx(16)


@pytest.mark.system
def test_start_up__imports_only_what_it_needs(job, capsys):
    run(capsys, "run", job)
    heavy = {"numba", "dask", "distributed"}
    imported = f"import atexit, sys; atexit.register(lambda: print(sorted({heavy} & set(sys.modules))))\n"
    assert finish(python("-c", imported + "from distnet._cli.main import main; main(['--help'])"))[0].endswith("[]\n")
    load = f"import distnet; distnet.load({str(job.with_suffix('.zarr'))!r})([[1, 11]])"
    assert finish(python("-c", imported + load))[0] == "['numba']\n"


@pytest.mark.system
def test_console__that_cannot_print_a_name(job, tmp_path):
    (tmp_path / "p.txt").write_text("λ 0 2\n深さ 10 20\n", "utf-8")
    (tmp_path / "m.py").write_text("def f(深さ, λ): return λ + 2 * 深さ", "utf-8")
    out, _ = finish(python("-m", "distnet", "run", job, env={"PYTHONIOENCODING": "ascii"}))
    assert "mean 31," in out
    assert "\\u03bb" in out


def test_ingest__flags(job, tmp_path, capsys):
    first, second = pd.read_csv(io.StringIO(run(capsys, "points", job).out))["id"][:2]
    (path := tmp_path / "r.csv").write_text(f"id,=sum\n{first},-9999\n{second},1\n{second},2\n")
    printed = run(capsys, "ingest", job, path, "--failure-value", "-9999", "--average").out
    assert "1 new results, 0 stored already, 1 failed" in printed
    path.write_text(f"id,=sum\n{second},7\n")
    assert "the stored 1.5" in run(capsys, "ingest", job, path, code=2).err
    assert "1 stored results are replaced" in run(capsys, "ingest", job, path, "--replace").out


def test_run__says_when_the_store_keeps_a_better_fit(write, capsys):
    job = 'store = "s.zarr"\nmodel = "pipelines.models:f2"\ninputs = 2\n[method]\nkind = "adaptive"\nbudget = {}\n'
    for budget, words in ((32, "Stored in"), (16, "keeps its fit to 32 runs")):
        assert main(["run", str(write(job.format(budget), "job.toml"))]) == 0
        assert words in capsys.readouterr().out
