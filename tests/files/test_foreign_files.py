"""Dakota's and PEST's files, columns named by years, and workbooks."""

import datetime
import zipfile

import chaospy
import numpy as np
import openpyxl
import openturns as ot
import pytest
from scipy import stats

from distnet import DistnetError, DistnetWarning
from distnet._api.given_runs import runs_in_file
from distnet._cli.job_inputs import read_inputs
from distnet._files.parameter_file import read_parameter_file
from distnet._problem.given import as_inputs

X = np.random.default_rng(0).random((40, 2))


@pytest.mark.parametrize("first", ["%eval_id interface", "%mcmc_id interface", "%sample_id"])
@pytest.mark.parametrize("response", ["response_fn_1", "mass"])
def test_dakota__responses_are_no_inputs(first, response, write):
    label = " NO_ID" * (" " in first)
    rows = "".join(f"{n}{label} {a} {b} {np.exp(a) * b} {a + b}\n" for n, (a, b) in enumerate(X.tolist(), 1))
    columns = runs_in_file(write(f"{first} a b {response} stress\n{rows}"), None, ["stress"]).columns
    assert columns.names == ["a", "b"]
    assert ["left out as responses: mass" in note for note in columns.notes] == [True] * (response == "mass")


@pytest.mark.parametrize("name", ["2021:2023", "flow[2021:2023]"])
def test_range_of_years__is_one_curve(name, write):
    path = write("a,2020,2021,2022,2023\n" + "".join(f"{a},0,{a},{2 * a},{3 * a}\n" for a in X[:, 0].tolist()))
    runs = runs_in_file(path, {"a": (0, 1)}, [name])
    np.testing.assert_allclose(runs.values, X[:, :1] * [1, 2, 3])
    assert runs.outputs.arrays[name][0].labels.tolist() == [2021, 2022, 2023]
    with pytest.raises(DistnetError, match="no column for the output 2021:2030"):
        runs_in_file(path, None, ["2021:2030"])


def test_table_without_rows__is_refused_as_such(write):
    with pytest.raises(DistnetError, match="a header, but no row"):
        runs_in_file(write("a,b,y\n"), None, ["y"])


def test_misspelled_category__gets_a_suggestion(write):
    with pytest.raises(DistnetError, match=r"line 3: wood cannot be 'pinee'. Did you mean 'pine'\?$"):
        runs_in_file(write("wood,y\noak,1\npinee,2\n"), {"wood": ["oak", "pine"]}, ["y"])


PEST = (
    "recharge none factor 2 1 4 r 1.0 0.0 1\nkh log factor 5 5.0E-01 50 k 1.0 0.0 1\nsy fixed factor .2 .1 .3 k 1 0 1\n"
)
PEST_HEADER = "parnme partrans parchglim parval1 parlbnd parubnd pargp scale offset dercom\n"


@pytest.mark.parametrize(
    "text",
    [
        (PEST_HEADER + PEST).replace(" ", ","),
        f"pcf\n* control data\n3 9 1\n* parameter data\n{PEST}* observation groups\nh\n",
        f"pcf version=2\n* parameter data # all three\n# name and how to change it\n{PEST}++ forecasts(a) lambdas(1)\n",
        "parnme,transform,parchglim,value,lower_bound,upper_bound,group,scale,offset,dercom\n" + PEST.replace(" ", ","),
    ],
)
def test_pest__parameters(text, write):
    inputs = as_inputs(read_parameter_file(write(text)))
    np.testing.assert_allclose(inputs.to_physical(np.full((1, 3), 0.5)), [[2.5, 5, 0.2]])
    assert (inputs.names, inputs.groups) == (["recharge", "kh", "sy"], {})


@pytest.mark.parametrize(
    ("entries", "tables"),
    [
        ("case.par_data.csv\n", ["case.par_data.csv"]),
        ("~ the fields\nhk.csv\n\nrech.dat sep w missing_values nan # monthly\n", ["hk.csv", "rech.dat"]),
        ('".\\all tables\\par.csv"\n', ["all tables/par.csv"]),
    ],
)
def test_pest__control_file_of_version_2_points_to_its_tables(entries, tables, write, tmp_path):
    start = "pcf version=2\n* control data keyword\nnoptmax 2\n* parameter groups external\ngroups.csv\n"
    path = write(f"{start}* parameter data external\n{entries}* observation data external\nobs.csv\n", "case.pst")
    with pytest.raises(DistnetError, match="external table") as caught:
        read_parameter_file(path)
    assert f" {', '.join(str(tmp_path / name) for name in tables)}. " in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "cause"), [("fixed", "tied", "tied"), ("r 1.0", "r 2.0", "scale"), ("1 0 1", "1 5 1", "offset")]
)
def test_pest__what_changes_the_values_is_refused(old, new, cause, write):
    with pytest.raises(DistnetError, match=cause):
        read_parameter_file(write(PEST_HEADER + PEST.replace(old, new)))


@pytest.mark.parametrize("law", ["gumbel", "Gumbel min", "weibull", "gamma", "beta", "exponential"])
def test_laws_by_mean_and_deviation(law, write):
    ends = "20,90" if law == "beta" else ","
    by_std = read_parameter_file(write(f"name,distribution,mean,std,min,max\nload,{law},50,10,{ends}\n"))["load"]
    by_cov = read_parameter_file(write(f"name,distribution,mean,CoV,min,max\nload,{law},50,0.2,{ends}\n"))["load"]
    job = f'inputs.load = {{distribution = "{law}", mean = 50, std = 10{", low = 20, high = 90" * (law == "beta")}}}'
    for each in (by_std, by_cov, read_inputs(write(job, "job.toml"))["load"]):
        assert (each.mean(), each.std()) == pytest.approx((50, 10))
    assert (by_std.stats("s") < 0) == (law in ("Gumbel min", "weibull"))
    with pytest.raises(DistnetError, match=r"mean and std|must lie between"):
        read_parameter_file(write(f"name,distribution,min,max\nload,{law},0,1\n"))


TIED = np.array([[1, 0.7], [0.7, 1]])


@pytest.mark.parametrize(
    "joint",
    [
        lambda: chaospy.J(chaospy.Nataf(chaospy.J(chaospy.Normal(1, 2), chaospy.Normal(0, 2)), TIED), chaospy.Normal()),
        lambda: chaospy.J(chaospy.MvNormal([1, 0], 4 * TIED), chaospy.Normal(mu=[0.0])),
        lambda: stats.multivariate_normal([1, 0, 0], [[4, 2.8, 0], [2.8, 4, 0], [0, 0, 1]]),
        lambda: ot.BlockIndependentDistribution([ot.Normal([1, 0], [2, 2], ot.CorrelationMatrix(TIED)), ot.Normal()]),
    ],
)
def test_gaussian_joint_distribution__is_correlated(joint):
    inputs = as_inputs(joint())
    assert inputs.correlation == {(0, 1): pytest.approx(0.7)}
    np.testing.assert_allclose(inputs.from_unit(np.full((1, 3), stats.norm.cdf(1))), [[3, 2, 1]])


def test_chaospy__keeps_true_supports_and_refuses_other_copulas():
    inputs = as_inputs([chaospy.Beta(9, 9, 1, 3), chaospy.Gamma(9, 2, 1), chaospy.Normal(mu=[0.0])])
    assert (inputs.low.tolist(), inputs.high.tolist()) == ([1, 1, -np.inf], [3, np.inf, np.inf])
    with pytest.raises(DistnetError, match="dependent"):
        as_inputs(chaospy.Clayton(chaospy.Iid(chaospy.Uniform(), 2), 2))


RUNS = [["a", "y"], *X.tolist()]


def book_of(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_sheet__is_found_by_its_columns_or_its_name(tmp_path):
    path, other = tmp_path / "study.xlsx", [["a", "y"], *(2 * X).tolist()]
    book_of(path, About=[["A study of y"]], Inputs=[["name", "min", "max"], ["a", 0, 2]], Runs=RUNS)
    runs = runs_in_file(path, path, ["y"])
    assert (runs.values[:, 0], runs.stated.high) == (pytest.approx(X[:, 1]), [2])
    book_of(path, About=[["nothing"]], Runs=RUNS, More=other)
    with pytest.raises(DistnetError, match=r"Several sheets.*#More"):
        runs_in_file(path, None, ["y"])
    assert runs_in_file(f"{path}#more", None, ["y"]).values[:, 0] == pytest.approx(2 * X[:, 1])
    with pytest.raises(DistnetError, match=r"no sheet 'Run'\. Did you mean 'Runs'"):
        runs_in_file(f"{path}#Run", None, ["y"])
    book_of(path, Runs=RUNS, More=other)
    with pytest.warns(DistnetWarning, match="only the first"):
        assert runs_in_file(path, None, ["y"]).values[:, 0] == pytest.approx(X[:, 1])


def test_merged_cells_and_durations__read_as_they_look(tmp_path):
    header = [["a", "wait", "flow", None, "stress", None, "strain", None], [None, None, 10, 20, *["min", "max"] * 2]]
    rows = [
        [n // 2 if n % 2 == 0 else None, datetime.timedelta(hours=20 + n, minutes=30), n, 2 * n, 0, 3 * n, 0, 1]
        for n in range(20)
    ]
    sheet = (book := book_of(path := tmp_path / "runs.xlsx", Runs=header + rows)).active
    for cells in ["A1:A2", "B1:B2", "C1:D1", "E1:F1", "G1:H1", *(f"A{n}:A{n + 1}" for n in range(3, 23, 2))]:
        sheet.merge_cells(cells)
    for [cell] in sheet["B3:B22"]:
        cell.number_format = "[h]:mm"
    book.save(path)
    with pytest.warns(DistnetWarning, match="durations are read as hours"):
        runs = runs_in_file(path, {"a": (0, 9), "wait": (0, 99)}, ["flow", "stress max"])
    assert runs.columns.points[[0, 19]].tolist() == [[0, 20.5], [9, 39.5]]
    assert runs.values[19].tolist() == [19, 38, 57]


def test_formula__that_gives_nothing_is_blank_and_one_without_a_result_is_refused(tmp_path):
    book_of(path := tmp_path / "runs.xlsx", Runs=[*RUNS, [0.5, "=D1"]])
    with pytest.raises(DistnetError, match="line 42: a formula has no result"):
        runs_in_file(path, None, ["y"])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(saved := tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():  # as a spreadsheet saves it
            new.writestr(name, old.read(name).replace(b'<c r="B42">', b'<c r="B42" t="str">'))
    assert np.isnan(runs_in_file(saved, None, ["y"]).values[:, 0]).tolist() == [False] * 40 + [True]
