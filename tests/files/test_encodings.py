"""The ``encoding`` option, in each place where a user hands over a file."""

import numpy as np
import pytest

import distnet
from distnet._cli.main import main
from distnet._files.text import read_text

PAGE = "cp1251"
INPUT = "длина"
OUTPUT = "вес"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{x},{2 * x}\n" for x in np.linspace(0.01, 0.99, 24).tolist())
    (tmp_path / "runs.csv").write_text(f"{INPUT},{OUTPUT}\n{rows}", PAGE)
    (tmp_path / "inputs.csv").write_text(f"{INPUT},0,1\n", PAGE)


@pytest.mark.parametrize("text", ["b,Δt,é\n0.61,0.467,0.632\n", "m²\tΔt\n0.191\t0.859\n"])
@pytest.mark.parametrize("saved_as", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("named", [None, PAGE])
def test_unicode__is_never_taken_for_a_code_page(text, saved_as, named, write):
    assert read_text(write(text.encode(saved_as)), named) == (text, False)


@pytest.mark.parametrize(
    ("encoding", "cause"),
    [(None, "name its encoding"), ("ascii", "not valid ascii"), ("hex", "must name a text"), (1251, "must name a")],
)
def test_refusal__names_the_cause(encoding, cause, write):
    with pytest.raises(distnet.DistnetError, match=cause):
        read_text(write("長さ,重さ\n1,2\n".encode("cp932")), encoding)


def test_python_functions():
    method = distnet.Adaptive(32)
    assert distnet.plan("inputs.csv", method, existing="runs.csv", encoding=PAGE).refusal is None
    surrogate = distnet.approximate(lambda x: 2 * x[:, 0], "inputs.csv", method, existing="runs.csv", encoding=PAGE)
    assert list(surrogate.input_names) == [INPUT]
    x = np.linspace(0.01, 0.99, 24)
    assert list(distnet.fit(x[:, None], 2 * x, "inputs.csv", encoding=PAGE).input_names) == [INPUT]


def test_exchange(tmp_path):
    method = distnet.Adaptive(32)
    ids = distnet.points("inputs.csv", method, store="job.zarr", encoding=PAGE).ids
    (tmp_path / "job.toml").write_text(
        f'inputs = "inputs.csv"\nencoding = "{PAGE}"\n[method]\nkind = "adaptive"\nbudget = 32\n'
    )
    results = tmp_path / "results.csv"
    results.write_text(f"id,{OUTPUT}\n{ids[0]},1\n", PAGE)
    assert distnet.ingest("inputs.csv", method, results, store="job.zarr", encoding=PAGE).new == 1
    results.write_text(f"id,{OUTPUT}\n{ids[1]},1\n", PAGE)
    assert main(["ingest", "job.toml", "results.csv"]) == 0
    results.write_text(f"id,{OUTPUT}\n{ids[2]},1\n", "koi8-r")
    assert main(["ingest", "job.toml", "results.csv", "--encoding", "koi8-r"]) == 0


def test_commands(tmp_path, capsys):
    option = ["--encoding", PAGE]
    assert main(["fit", "runs.csv", "--outputs", OUTPUT, "--inputs", "inputs.csv", "--store", "s", *option]) == 0
    assert main(["predict", "s", "runs.csv", *option]) == 0
    assert f"{INPUT},{OUTPUT}\n" in capsys.readouterr().out
    (tmp_path / "data.csv").write_text(f"{OUTPUT}\n1.0\n", PAGE)
    assert main(["calibrate", "s", "data.csv", "--noise", "0.1", *option]) == 0


def test_command_model():
    command = distnet.Command(
        ["cp", "runs.csv", "out.csv"], files=["runs.csv"], read="out.csv", axis=INPUT, encoding=PAGE
    )
    assert list(command({"x": 1.0})) == [OUTPUT]
