"""Tables and parameter files, as people save them."""

import numpy as np
import pytest

import distnet
from distnet._files.parameter_file import read_parameter_file
from distnet._files.tables import FileTable
from distnet._problem.given import as_inputs

CLEAN = "höhe,T\n1500.0,0.25\n-0.001234,1.234\n"
TABLES = {
    "clean": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "dos": (CLEAN + "\x1a").encode("cp1252"),
    "code fence": f"```\n{CLEAN}```\n".encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "semicolons": "sep=;\nhöhe;T\n1.500,0;0,25\n-0,001234;1,234\n".encode(),
    "quoted commas": 'höhe,T\n"1500,0","0,25"\n"-1,234E-03","1,234"\n'.encode(),
    "thousands": 'höhe,T\n"1,500.0",0.25\n\u22120.001234,1.234\n'.encode(),
    "tabs": "höhe\tT\t\n1500\t0,25\t\n-0,001234\t1,234\t\n".encode(),
    "fortran": "     höhe        T\n  1.5D+03  2.5d-01\n -1.234-003  1.234\n".encode(),
    "savetxt": "# höhe T\n1.5e3 .25\n-1.234e-3 1.234".encode(),
    "header case": " HÖHE , t \n1500 , 0.25\n-0.001234, 1.234\n".encode(),
    "columns": ',note,T,höhe\n0,"a, b",0.25,1500\n1,,1.234,-0.001234\n'.encode(),
    "title and gaps": "Run of T,\n\nhöhe,T\n,\n1500,0.25\n\nhöhe,T\n-0.001234,1.234\n,\n".encode(),
}


def read_columns(path, names):
    table = FileTable(path, names)
    return [table.numbers(column)[0].tolist() for column in table.find(names)]


@pytest.mark.parametrize("name", TABLES)
def test_table__reads_as_the_clean_one(name, write):
    assert read_columns(write(TABLES[name]), ["höhe", "T"]) == [[1500, -0.001234], [0.25, 1.234]]


@pytest.mark.parametrize("encoding", ["cp850", "mac_roman", "utf-16-be", "utf-32"])
def test_table__another_encoding_must_be_named(encoding, write):
    path = write(CLEAN.encode(encoding))
    with pytest.raises((distnet.DistnetError, distnet.DistnetWarning), match="name its encoding"):
        FileTable(path, ["höhe", "T"])
    assert FileTable(path, ["höhe", "T"], encoding=encoding).names == ["höhe", "T"]


def test_table__names_that_differ_in_case_alone(write):
    assert read_columns(write("t,T\n1,2\n"), ["T", "t"]) == [[2], [1]]


def test_table__failure_markers(write):
    cells = ["nan", "-nan(ind)", "#DIV/0!", "N/A", "*******", "1.#QNAN"]
    assert (
        np.isnan(read_columns(write("a,b\n" + "".join(f"1,{cell}\n" for cell in cells)), ["b"])[0]).tolist()
        == [True] * 6
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('a,b\n1,"1,234"\n', "line 2.*could mean 1234 or 1.234"),
        ("a;b\n0,5;2\n0,25;1.234\n", "line 3.*could mean"),
        ("a,b\n1,2\n0,5,0,25\n", "line 3: 4 cells.*semicolons"),
        ("a b c\n1 2 3\n1   3\n", "line 3: 2 cells"),
        ("a,b\n1,2\n\n3,12 kg\n", "line 4.*'12 kg' is not a number"),
        ("a,b\n1,50%\n", "not a number"),
        ("a,b,b\n1,2,3\n", "unclear which column is 'b'"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,"z\n', "line 2: a quote"),
        ("x,y\n1,2\n", "no header"),
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_table__unclear_is_refused(content, cause, write):
    with pytest.raises(distnet.DistnetError, match=cause):
        read_columns(write(content), ["a", "b"])


@pytest.mark.parametrize(
    "content",
    [
        "rw,0.05,1500\nr,7.5,1.25,NA,norm\n",
        "# inputs\nrw 0.05 1.5D+03\n  r   7.5   1.25  soil  NORM  # fitted\n",
        "Borehole inputs 2024;;;;\r\n\r\nrw;0,05;1500;;\r\n;;;;\r\nr;7,5;1,25;;norm\r\n".encode("utf-16"),
        "Dist\tName\tb\ta\tnote\nunif\trw\t1500\t0.05\tx\nnorm\tr\t1.25\t7.5\t\n",
    ],
)
def test_parameter_file__reads_as_the_clean_one(content, write):
    assert as_inputs(read_parameter_file(write(content))).describe() == [
        {"name": "rw", "bounds": [0.05, 1500]},
        {"name": "r", "scipy": "norm", "form": "frozen", "parameters": {"loc": 7.5, "scale": 1.25}},
    ]


def test_parameter_file__quoted_cells_go_on_across_lines(write):
    assert list(read_parameter_file(write('"well\nradius",0,1\nc,0,1,"soil\nand rock"\n'))) == ["well radius", "c"]
    assert list(read_parameter_file(write('"An open title\na,0,1\nb,0,1\n# 12"\n'))) == ["a", "b"]


def test_parameter_file__a_guessed_code_page_is_never_silent(write):
    with pytest.warns(distnet.DistnetWarning, match="Windows-1252"):
        assert list(read_parameter_file(write("Höhe,0,1".encode("cp1252")))) == ["Höhe"]
    assert list(read_parameter_file(write("# Высота\nh,0,1".encode("cp1251")), "cp1251")) == ["h"]
    for name, page in (("Высота", "cp1251"), ("długość", "cp1250")):
        path = write(f"{name},0,1".encode(page))
        with pytest.raises((distnet.DistnetError, distnet.DistnetWarning), match="as UTF-8, or name its encoding"):
            read_parameter_file(path)
        assert list(read_parameter_file(path, page)) == [name]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a,0,1\nb,0\n", "line 2"),
        ("a,0,l\nb,0,1\n", "line 1"),
        ("a,0\nb,0,1\n", "line 1"),
        ("a,0,05,0,15\n", "more than two numbers"),
        ("a,0,1,norm\n", "fourth column"),
        ("a,0,1\na,0,2\n", "line 2.*twice"),
        ("a,0,1\nb,2,1\n", "line 2.*low, high"),
        ('"a\nb",0,1\nc,1,0\n', "line 3.*low, high"),
        ("a,0,1,g,nrom\n", "no distribution 'nrom'"),
    ],
)
def test_parameter_file__bad(content, cause, write):
    with pytest.raises(distnet.DistnetError, match=cause):
        read_parameter_file(write(content))
