import numpy as np
import pytest

import distnet
from distnet._cli.main import main

pytestmark = [pytest.mark.usefixtures("trivial_fitter"), pytest.mark.filterwarnings("default::distnet.DistnetWarning")]
X = np.random.default_rng(0).uniform([2, 1], [10, 5], (30, 2)).round(2)
ROWS = [(n + 1, gap, tilt, round(gap * (tilt + 1), 4), round(gap + tilt, 2)) for n, (gap, tilt) in enumerate(X)]


def lines(header, row):
    return "\n".join([header, *(row.format(*each) for each in ROWS)]) + "\n"


TABLES = {
    "csv": lines("gap,tilt,lift", "{1},{2},{3}"),
    "pandas": lines(",gap,tilt,lift", "{0},{1},{2},{3}"),
    "german": lines("Nr.;Gap;Tilt;Lift", "{0};{1};{2};{3}").replace(".", ",").replace("Nr,", "Nr.").encode("utf-16"),
    "dakota": lines("%eval_id interface  gap  tilt  lift  drag ", "{0}   NO_ID   {1}   {2}  {3}  {4} "),
    "total": lines("run,gap,tilt,lift", "{0},{1},{2},{3}") + "Total,5,3,20\n",
}


@pytest.mark.parametrize("name", TABLES)
def test_fit__reads_the_table(name, write, store, capsys):
    table, inputs = write(TABLES[name]), write("gap,2,10\ntilt,1,5\n", "inputs.csv")
    assert main(["fit", str(table), "--outputs", "lift", "--inputs", str(inputs), "--store", str(store)]) == 0
    assert (distnet.load(store).mean, distnet.load(store).variance) == pytest.approx((24, 1264 / 9))
    assert "0.6076" in capsys.readouterr().out
    assert main(["fit", str(table), "--outputs", "lift", "--store", str(store)]) == 0
    assert [name.lower() for name in distnet.load(store).input_names] == ["gap", "tilt"]
    assert "assume independent" in capsys.readouterr().err


def test_fit__takes_a_job_files_inputs_and_names_the_lines_with_gaps(write, store, capsys):
    table = write(lines("gap,tilt,lift,drag", "{1},{2},{3},{4}") + "3,,4,5\n3,2,#N/A,5\n")
    job = write("[inputs]\ngap = [2, 10]\ntilt = [1, 5]\n", "job.toml")
    assert main(["fit", str(table), "--outputs", "lift, drag", "--inputs", str(job), "--store", str(store)]) == 0
    np.testing.assert_allclose(distnet.load(store).mean, [24, 9])
    err = capsys.readouterr().err
    assert "gap in tilt: line 32" in err and "no value of lift: line 33" in err


def test_fit__warns_of_a_result_taken_as_an_input(write, store, capsys):
    table = write(lines("gap,tilt,lift,drag", "{1},{2},{3},{4}"))
    assert main(["fit", str(table), "--outputs", "lift", "--store", str(store)]) == 0
    assert "after an output, and are taken as inputs: drag" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "outputs", "cause"),
    [(TABLES["csv"], "lift,drag", "no column for the output drag"), ("gap,lift\n1,2\n", "lift", "1 usable rows")],
)
def test_fit__bad_table(content, outputs, cause, write, store, capsys):
    assert main(["fit", str(write(content)), "--outputs", outputs, "--store", str(store)]) == 2
    assert cause in capsys.readouterr().err
    assert not store.exists()
