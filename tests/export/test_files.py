"""What each exported file promises besides its numbers."""

import json
import shutil
import subprocess
import sys
import zipfile

import numba
import numpy as np
import pytest
from scipy import stats

import distnet
from distnet import Adaptive, DistnetError, DistnetWarning
from distnet._cli.main import main
from distnet._export import c, xlsx
from distnet._series.lowered import input_maps, tabulation
from tests.export import readers
from tests.export.readers import READERS, SUFFIXES, as_numbers, called, compiled, flat, imported
from tests.export.surrogates import assert_matches, in_batch, made, points_for
from tests.support import require_tools

pytestmark = pytest.mark.xdist_group("export")
ODD = ["a\"b'", "*/ x /*", "=1+1", "double", "Δp", "x1", "X1", "??/", "two\nlines\\", "STEM{0}<&>"]
WORDS = ["=A1", "a*", "ab", '"']


@pytest.fixture(scope="module")
def odd():
    inputs = dict.fromkeys(ODD, (0, 1)) | {"#N/A": WORDS}
    rng = np.random.default_rng(0)
    x = {name: rng.random(40) for name in ODD} | {"#N/A": np.resize(WORDS, 40)}
    y = sum(n * x[name] for n, name in enumerate(ODD)) + np.arange(40) % 4
    return distnet.fit(x, {"=out */": y, "int": -y}, inputs)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_odd_names__stay_text_and_points_outside_are_refused(odd, suffix, tmp_path):
    odd.export(path := tmp_path / f"odd{suffix}")
    points = np.array([[0.5] * 10 + [word] for word in ("ab", "a*", "ab", "ab", "abc")], object)
    points[2, 4], points[3, 9] = 1.001, np.nan
    if suffix == ".py":
        found = np.vstack([readers.in_python(path, odd, own[None]) for own in points])
        assert odd.input_names == imported(path).INPUTS
    else:
        found = READERS[suffix](path, odd, points)
    assert_matches(found[:2], odd, points[:2])
    assert np.isnan(found[2:]).all()


@pytest.mark.system
def test_c__names_the_first_input_outside_and_serves_cpp_and_fortran(tmp_path):
    require_tools("g++", "gfortran")
    (surrogate := made("others")).export(path := tmp_path / "beam.c")
    points = np.repeat(points_for(surrogate, 1, 0), 5, axis=0)
    points[1, [1, 6]], points[2, 4], points[3, 5], points[4, 6] = 7, 2.5, 7, 0.2
    assert called(compiled(path).beam, points, 1)[1] == [0, 2, 5, 6, 7]
    subprocess.run(["gcc", "-std=c99", "-c", path], cwd=tmp_path, check=True)
    symbols = subprocess.run(["nm", "beam.o"], cwd=tmp_path, capture_output=True, text=True).stdout.splitlines()
    assert {line.split()[-1] for line in symbols if " U " in line} <= {"round", "log", "memset", "__stack_chk_fail"}
    assert [line for line in symbols if line.split()[-2] in "bBC"] == []
    x, header = ", ".join(f"{each:.17e}" for each in points[0]), (tmp_path / "beam.h").read_text()
    (tmp_path / "a.cpp").write_text(
        f'#include <cstdio>\n#include "beam.h"\nint main() {{ double x[] = {{{x}}}, y; '
        'beam(x, &y); printf("%.17g", y); }'
    )
    interface = header[header.index("  interface") : header.index("end interface") + 13].replace("\n *", "\n")
    (tmp_path / "a.f90").write_text(
        f"{interface}\nreal(8) :: y(1)\nif (beam([{x.replace('e', 'd')}], y) == 0) print *, y\nend"
    )
    for command in (["g++", "-Wall", "-Werror", "a.cpp"], ["gfortran", "-ffree-line-length-none", "a.f90"]):
        subprocess.run([*command, "beam.o"], cwd=tmp_path, check=True)
        assert float(subprocess.check_output([tmp_path / "a.out"])) == pytest.approx(surrogate(points[0]), 1e-12)


@pytest.mark.system
@pytest.mark.parametrize("name", ["curve", "walsh"])
def test_c__takes_a_long_series_from_tables(name, tmp_path, monkeypatch):
    monkeypatch.setattr(c, "_MOST_UNROLLED", 4)
    made(name).export(path := tmp_path / "long_one.c")
    assert_matches(readers.in_c(path, made(name), points := points_for(made(name), 100, 0)), made(name), points)


@pytest.mark.system
def test_python__needs_only_numpy_and_numba_compiles_it(tmp_path):
    (surrogate := made("curve")).export(path := tmp_path / "beam.py")
    (tmp_path / "numpy").symlink_to(np.__path__[0])
    (tmp_path / "numpy.libs").symlink_to(np.__path__[0] + ".libs")
    code = "import beam; print(beam.predict({'wood': 'oak', 'a': 0.3, 'b': 0.1})['sag'][0, 4])"
    found = subprocess.check_output([sys.executable, "-S", "-E", "-c", code], cwd=tmp_path)
    assert float(found) == pytest.approx(surrogate(["oak", 0.3, 0.1])["sag"][4], 1e-12)
    fast, points = numba.njit(imported(path).predict_one), points_for(surrogate, 20, 0)
    assert_matches(np.array([*map(fast, as_numbers(surrogate, points))]), surrogate, points)
    with pytest.raises(ValueError, match="outside its domain"):
        fast(np.array([0, 2.0, 0]))


@pytest.mark.system
@pytest.mark.parametrize("kind", ["CoSimulation", "ModelExchange"])
def test_fmu__simulates(kind, tmp_path):
    import fmpy

    require_tools("gcc")
    (surrogate := made("curve")).export(path := tmp_path / "my beam.fmu")
    signal = np.array([(0, 0.1), (1, 0.9)], [("time", float), ("a", float)])
    options = {"stop_time": 1, "output_interval": 0.25, "start_values": {"wood": 2, "b": 0.2}, "input": signal}
    found = fmpy.simulate_fmu(str(path), fmi_type=kind, output=["a", "mass"], **options)
    assert np.ptp(found["a"]) > 0.5
    np.testing.assert_allclose(found["mass"], surrogate({"wood": "oak", "a": found["a"], "b": 0.2})["mass"], 1e-12)
    unit, variables = readers.instance_of(path)
    assert (float(variables[1].min), float(variables[1].max), variables[0].declaredType.items[2].name) == (0, 1, "oak")
    state = unit.getFMUstate()
    unit.setReal([1], [0.9])
    unit.setFMUstate(state)
    slope = surrogate.gradient(["fir", 0.5, 0])["mass"][1]
    assert unit.getDirectionalDerivative([3], [1], [2.0]) == pytest.approx([2 * slope])


def test_fmu__without_a_compiler_has_sources_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(DistnetWarning, match="sources and no binary"):
        made("tied").export(tmp_path / "a.fmu")
    assert {name.split("/")[0] for name in zipfile.ZipFile(tmp_path / "a.fmu").namelist()} == {
        "modelDescription.xml",
        "sources",
    }


def test_workbook__defines_names_and_has_no_formula_of_the_users(odd, tmp_path):
    import openpyxl

    book = openpyxl.load_workbook(odd.export(tmp_path / "a.xlsx"))
    assert [*book.defined_names][3:7] == ["double", "Δp", "x1_", "X1__"]
    assert [(cell.value, cell.data_type) for cell in (book.active["A6"], book.active["A14"])] == [
        ("=1+1", "s"),
        ("#N/A", "s"),
    ]
    assert max(len(str(cell)) for sheet in book for row in sheet.values for cell in row) < 8192


def test_every_file__has_the_ranges_the_error_and_the_notes(tmp_path):
    import onnx

    surrogate = made("blanks")
    for suffix in READERS:
        path = surrogate.export(tmp_path / f"a{suffix}").paths[-1]
        content = path.read_bytes()
        if zipfile.is_zipfile(path):
            content = b"".join(map(zipfile.ZipFile(path).read, zipfile.ZipFile(path).namelist()))
        for part in (f"error {surrogate.error:.2e}", "rib is blank wherever", repr(surrogate.bounds[1, 1].item())):
            assert part.encode() in content, (suffix, part)
    facts = {each.key: json.loads(each.value) for each in onnx.load(tmp_path / "a.onnx").metadata_props}
    assert (facts["inputs"], facts["words"]) == (["wood", "t", "rib"], {"wood": ["ash", "fir", "oak"]})
    assert imported(tmp_path / "a.py").predict(["fir", 1, np.nan]) == pytest.approx(surrogate(["fir", 1, 0.5]))


@pytest.mark.parametrize("name", ["smooth", "walsh", "field", "given", "tied"])
def test_tolerance__drops_terms_and_states_the_error(name, tmp_path):
    surrogate = made(name)
    whole, small = surrogate.export(tmp_path / "a.py"), surrogate.export(tmp_path / "b.py", tolerance=0.1)
    assert small.terms < whole.terms and whole.added_error == 0 < small.added_error <= 0.1
    assert f"{small.added_error:.2e}" in repr(small) and f"{small.added_error:.2e}" in small.paths[0].read_text()
    inputs = surrogate._inputs
    points = inputs.shown_points(inputs.to_physical(stats.qmc.Sobol(inputs.dim, rng=5).random(1 << 15)))
    found, expected = flat(imported(small.paths[0]).predict(points), len(points)), in_batch(surrogate, points)
    parts = {"given": [[0], slice(1, None)], "tied": [[0], [1]]}.get(name, [slice(None)])
    errors = [
        np.nansum(np.mean((found - expected)[:, own] ** 2, 0)) / np.nansum(expected[:, own].var(0)) for own in parts
    ]
    assert max(errors) ** 0.5 == pytest.approx(small.added_error, rel=0.15)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.txt", {}, r"\.c, \.py, \.fmu, \.onnx, \.xlsx"),
        ("my-beam.c", {}, r"Write my_beam\.c"),
        ("exp.c", {}, r"Write exp_model\.c"),
        ("a.py", {"tolerance": -1}, "tolerance must be"),
        ("a.xlsx", {}, r"may have 10 cells.*\.c, \.py, \.fmu or \.onnx file can"),
    ],
)
def test_bad_requests__are_refused_and_write_nothing(name, options, message, tmp_path, monkeypatch):
    monkeypatch.setattr(xlsx, "_MOST_CELLS", 10)
    with pytest.raises(DistnetError, match=message):
        made("tied").export(tmp_path / name, **options)
    assert [*tmp_path.iterdir()] == []


def test_distribution_that_no_table_holds__is_refused_by_name_and_still_predicts(tmp_path, monkeypatch):
    monkeypatch.setattr(tabulation, "_MOST_PIECES", 10)
    surrogate = distnet.approximate(np.sin, {"load": stats.expon(0, 0.1)}, Adaptive(32, effort="quick"), seed=1)
    with pytest.raises(DistnetError, match="the distribution of 'load'"):
        surrogate.export(tmp_path / "a.c")
    assert surrogate.gradient([0.1]) == pytest.approx(np.cos(0.1), 0.1)


def test_table_that_misses__is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(tabulation, "_TOLERANCE", 1e-2)
    monkeypatch.setattr(input_maps, "_SCORES", np.zeros(1))
    surrogate = distnet.approximate(np.sin, [stats.expon(0, 0.2)], Adaptive(32, effort="quick"), seed=1)
    with pytest.warns(DistnetWarning, match="a.py is not exact"):
        surrogate.export(tmp_path / "a.py")


def test_command__exports(store, tmp_path, capsys):
    made("tied").save(store)
    assert main(["export", str(store), "-o", str(tmp_path / "a.c"), "--tolerance", "0.01"]) == 0
    assert "a.h, with" in capsys.readouterr().out
    assert main(["export", str(store), "-o", str(tmp_path / "none" / "a.c")]) == 2
    shutil.rmtree(store)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.c", "a.h"]
