"""A parameter file is read as its writer meant it, or refused."""

import math

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import distnet
from distnet import Choice
from distnet._files import parameter_file
from distnet._files.parameter_file import read_parameter_file
from distnet._problem.given import as_inputs


def described(path):
    return as_inputs(read_parameter_file(path)).describe()


@pytest.mark.parametrize(
    ("content", "meant"),
    [
        ("Mean,UPPER,Name,lower\n4,9,k,3\n", (3, 9)),
        ("par,max,nominal,min,unit\nk,9,4,3,m/s\n", (3, 9)),
        ("# name low default high\nk 3 4 9\n", (3, 9)),
        ("Coefficient,Min [mm],Max [mm]\nk,3,9\n", (3, 9)),
        (",name,min,max\n0,k,3,9\n", (3, 9)),
        ("name,std,mean\nk,2,7\n", stats.norm(7, 2)),
        ("name,sigma,mu\nk,2,7\n", stats.norm(7, 2)),
        ("name,mean,variance\nk,7,4\n", stats.norm(7, 2)),
        ("name,mu,sigma,dist\nk,0,0.5,LogNormal\n", stats.lognorm(0.5, scale=1)),
        ("k,0.1,50,log-uniform\n", stats.loguniform(0.1, 50)),
        ("name,scale,min,max\nk,log,0.1,50\n", stats.loguniform(0.1, 50)),
        ("name,min,max,log\nk,0.1,50,TRUE\n", stats.loguniform(0.1, 50)),
        ("name,min,max,type\nk,2,6,Integer\n", stats.randint(2, 7)),
        ("name,dist,mean,sd,min,max\nk,normal,2,2,0,8\n", stats.truncnorm(-1, 3, 2, 2)),
        ("name,dist,mean,sd,min,max\nk,normal,2,2,0,\n", stats.truncnorm(-1, math.inf, 2, 2)),
        ("name,min,mode,max,dist\nk,1,2,5,triangular\n", stats.triang(0.25, 1, 4)),
        ("name,values,weights\nk,tin|zinc,1|3\n", Choice(["zinc", "tin"], [3, 1])),
        ('name,levels\nk,"2, 4, 9"\n', Choice([2, 4, 9])),
        ("name,type,min,max\nk,bool,0,1\n", [False, True]),
    ],
)
def test_parameter_file__is_read_by_its_header(content, meant, write):
    found, expected = as_inputs(read_parameter_file(write(content))), as_inputs({"k": meant})
    unit = (np.arange(99.0)[:, None] + 0.5) / 99
    assert found.names == ["k"]
    assert found.lexicon.keys() == expected.lexicon.keys()
    assert found.to_physical(unit.copy()) == pytest.approx(expected.to_physical(unit.copy()), rel=1e-12)


def test_parameter_file__mixed_rows_groups_and_a_fixed_input(write):
    path = write(
        "name;group;distribution;min;max;mean;std;values\nspan;hull;uniform;2;8;;;\nload;hull;normal;;;1;2;\n"
        "g;;;9,5;9,5;;;\nbolts;;choice;;;;;1|2|6\n"
    )
    surrogate = distnet.approximate(lambda x: x.sum(axis=1), path, distnet.Adaptive(64, effort="quick"), seed=1)
    assert (surrogate.mean, surrogate.variance) == pytest.approx((5 + 1 + 9.5 + 3, 3 + 4 + 14 / 3))
    assert surrogate.sobol().names == ("hull", "g", "bolts")
    assert surrogate.sobol().total_order == pytest.approx([0.6, 0, 0.4])
    assert surrogate.sobol().total_order_bounds[1].tolist() == [0, 0]


def test_parameter_file__a_truncated_lognormal_is_stored_by_name(write, store):
    path = write("name,dist,mu,sigma,max\nk,lognormal,0,1,2\n")
    distnet.approximate(lambda k: k, path, distnet.Adaptive(64, effort="quick"), seed=1, store=store)
    expected = stats.lognorm(1).expect(lb=0, ub=2, conditional=True)
    assert distnet.load(store).mean == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("k 3 4 9\nm 1 2 5\n", "line 1.*more than two numbers.*header"),
        ("k,0.5,1.5,0.75\n", "more than two numbers"),
        ("k,0,1,lognormal\n", "fourth column"),
        ("name,min,max,dist\nk,3,9,gaussian\n", "line 2.*mean and a deviation"),
        ("name,min,max,mean,std\nk,3,9,5,1\n", "uniform or truncnorm"),
        ("name,mean,std,dist\nk,3,1,lognormal\n", "its own or its logarithm's.*mu is 1.0459"),
        ("name,min,max,step\nk,3,9,2\n", "column 'step' is not understood"),
        ("name,min,max,flavour\nk,3,9,log\n", "column 'flavour' is not understood"),
        ("name,min (log10),max (log10)\nk,-3,1\n", r"column 'min \(log10\)'"),
        ("name,min,lower,max\nk,3,3,9\n", "mean the same"),
        ("name,min,max,type\nk,0.5,9,int\n", "whole bounds"),
        ("name,min,max,type\nk,1,9,categorical\n", "values are not listed"),
        ("name,min,max\nk,3,\n", "line 2.*min and max"),
    ],
)
def test_parameter_file__what_could_mean_two_things_is_refused(content, cause, write):
    with pytest.raises(distnet.DistnetError, match=cause):
        read_parameter_file(write(content))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("k,5,9,1\nm,5,9,2\n", "taken as groups"),
        ("k,1,2,gamma\nm,1,2,soil\n", "not as a distribution"),
        ("name,min,max,owner\nk,1,2,hull team\nm,1,2,sail team\n", "taken as a remark"),
    ],
)
def test_parameter_file__a_doubtful_column_is_never_silent(content, note, write):
    with pytest.warns(distnet.DistnetWarning, match=note):
        assert list(read_parameter_file(write(content))) == ["k", "m"]


def test_parameter_file__past_the_limit(write, monkeypatch):
    monkeypatch.setattr(parameter_file, "MOST_BYTES", 10)
    with pytest.raises(distnet.DistnetError, match="is larger than"):
        read_parameter_file(write("k,0,1\nm,0,1\n"))


QUARTERS = st.integers(1, 700).map(lambda count: count / 4)


@given(
    rows=st.lists(st.tuples(QUARTERS, QUARTERS, st.sampled_from(["uniform", "loguniform"])), min_size=1, max_size=5),
    order=st.permutations(range(6)),
    bounds=st.sampled_from([("min", "max"), ("low", "high"), ("lower bound", "upper_bound")]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|.", "xlsx"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from([[], [["Inputs of the 2024 study"]], [["Study 7", "draft"], []]]),
)
def test_parameter_file__any_layout(rows, order, bounds, case, marks, encoding, title, tmp_path_factory):
    table = [list(map(case, ["name", *bounds, "default", "distribution", "unit"]))]
    table += [[f"k{j}", low, low + width, low, case(law), "°C"] for j, (low, width, law) in enumerate(rows)]
    table, path = title + [[row[n] for n in order] for row in table], tmp_path_factory.mktemp("layout") / "inputs"
    if marks == "xlsx":
        book = openpyxl.Workbook()
        for row in table:
            book.active.append(row)
        book.save(path)
    else:
        path.write_text("".join(marks[0].join(map(str, row)).replace(".", marks[1]) + "\n" for row in table), encoding)
    meant = {
        f"k{j}": (a, a + b) if law == "uniform" else stats.loguniform(a, a + b) for j, (a, b, law) in enumerate(rows)
    }
    assert described(path) == as_inputs(meant).describe()
