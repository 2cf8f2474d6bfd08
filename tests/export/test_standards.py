"""What FMI 2.0, Excel and MSVC ask of an exported file."""

import ctypes
import platform
import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest

import distnet
from distnet import Adaptive
from tests.export.readers import STRICT, instance_of
from tests.export.surrogates import made
from tests.support import require_tools

pytestmark = [pytest.mark.system, pytest.mark.xdist_group("export")]
QUICK = Adaptive(24, effort="quick", basis="polynomial")
FMI_FUNCTIONS = 44
OK, DISCARD, ERROR = 0, 2, 3


@pytest.fixture(scope="module")
def exported_unit(tmp_path_factory):
    """An FMU with the input `load` on [0, 1], and the outputs `time` and `time_`."""
    require_tools("gcc")
    surrogate = distnet.approximate(lambda x: {"time": 5 + x[:, 0], "time_": -x[:, 0]}, {"load": (0, 1)}, QUICK, seed=1)
    return surrogate.export(tmp_path_factory.mktemp("fmi") / "beam.fmu").paths[0]


@pytest.fixture
def unit(exported_unit, tmp_path):
    """A copy for each test, since unpacking it again would write over a library that is loaded."""
    return Path(shutil.copy(exported_unit, tmp_path))


def fmi_symbols(archive, folder, *options):
    """Compile an FMU's sources strictly, and return the names of the FMI functions in the result."""
    zipfile.ZipFile(archive).extractall(folder)
    sources = sorted((folder / "sources").glob("*.c"))
    library = folder / "unit.so"
    subprocess.run(["gcc", "-std=c99", *STRICT, "-shared", "-fPIC", *options, *sources, "-o", library], check=True)
    listed = subprocess.check_output(["nm", "--defined-only", "--extern-only", library], text=True)
    return re.findall(r"\w*fmi2\w+", listed)


@pytest.mark.parametrize(
    ("options", "prefix"),
    [([], "beam_"), (["-DFMI2_FUNCTION_PREFIX=other_"], "other_"), (["-DFMI2_OVERRIDE_FUNCTION_PREFIX"], "")],
)
def test_fmu_sources__prefix_their_functions(unit, options, prefix, tmp_path):
    symbols = fmi_symbols(unit, tmp_path, *options)
    assert len(symbols) == FMI_FUNCTIONS
    assert all(symbol.startswith(f"{prefix}fmi2") for symbol in symbols)


def test_fmu_sources__agree_with_the_importers_headers(unit, tmp_path):
    """FMPy builds a shared library from the sources, with headers that declare each function without a prefix."""
    import fmpy

    symbols = fmi_symbols(unit, tmp_path, f"-I{Path(fmpy.__file__).parent / 'c-code'}")
    assert len(symbols) == FMI_FUNCTIONS
    assert all(symbol.startswith("fmi2") for symbol in symbols)


def test_two_fmus__link_into_one_program(unit, tmp_path):
    for archive in (unit, made("walsh").export(tmp_path / "plate.fmu")):
        zipfile.ZipFile(archive).extractall(tmp_path)
    (tmp_path / "main.c").write_text(
        "const char *beam_fmi2GetVersion(void), *plate_fmi2GetVersion(void);\n"
        "int main(void) { return *beam_fmi2GetVersion() != *plate_fmi2GetVersion(); }\n"
    )
    subprocess.run(["gcc", "main.c", *(tmp_path / "sources").glob("*.c"), "-lm"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], check=True)


def test_model_exchange__discards_a_trial_outside_the_domain(unit, tmp_path, capsys):
    import fmpy.fmi2

    guid = fmpy.read_model_description(str(unit)).guid
    model = fmpy.fmi2.FMU2Model(guid=guid, unzipDirectory=fmpy.extract(str(unit), tmp_path), modelIdentifier="beam")
    model.instantiate(loggingOn=True)
    model.enterInitializationMode()
    model.exitInitializationMode()
    model.enterContinuousTimeMode()
    for instance, status in ((model, DISCARD), (instance_of(unit)[0], ERROR)):
        instance.setReal([0], [1.5])
        with pytest.raises(fmpy.fmi1.FMICallException) as refusal:
            instance.getReal([1])
        assert refusal.value.status == status
        assert "outside its domain" in capsys.readouterr().out
    model.setReal([0], [0.75])
    assert model.getReal([1]) == pytest.approx([5.75])


def test_fmu__survives_a_null_state(unit):
    instance = instance_of(unit)[0]
    library = ctypes.CDLL(instance.dll._name)
    component = ctypes.c_void_p(instance.component)
    assert library.fmi2FreeFMUstate(component, None) == OK
    assert library.fmi2FreeFMUstate(component, ctypes.byref(ctypes.c_void_p())) == OK
    assert library.fmi2SetFMUstate(component, None) == ERROR
    assert library.fmi2GetFMUstate(component, None) == ERROR
    assert library.fmi2SerializeFMUstate(component, None, ctypes.create_string_buffer(8), ctypes.c_size_t(8)) == ERROR


def test_fmu_output_named_time__is_set_apart_from_the_clock(unit):
    import fmpy

    result = fmpy.simulate_fmu(str(unit), stop_time=1, output_interval=1, start_values={"load": 0.25})
    assert result.dtype.names == ("time", "time__", "time_")
    np.testing.assert_allclose(result[-1].tolist(), [1, 5.25, -0.25])


@pytest.mark.parametrize(
    ("machine", "folders"),
    [("x86_64", ["linux64"]), ("aarch64", ["linux64", "aarch64-linux"]), ("ARM64", ["linux64", "aarch64-linux"])],
)
def test_fmu_binary__lies_in_its_processors_folder(machine, folders, tmp_path, monkeypatch):
    require_tools("gcc")
    surrogate = made("field")
    monkeypatch.setattr(platform, "machine", lambda: machine)
    names = zipfile.ZipFile(surrogate.export(tmp_path / "plate.fmu")).namelist()
    assert [name for name in names if name.startswith("binaries")] == [f"binaries/{name}/plate.so" for name in folders]


def test_defined_names__never_begin_like_an_r1c1_reference(tmp_path):
    import openpyxl

    expected = {
        "R1": "_R1",
        "c1": "_c1",
        "R1_ohm": "_R1_ohm",
        "C2H4 flow": "_C2H4_flow",
        "r2c3": "_r2c3",
        "RC5x": "_RC5x",
        "R": "R_",
        "B1": "B1_",
        "B1_ohm": "B1_ohm",
        "C_load": "C_load",
        "2nd": "_2nd",
        "_R1_ohm": "_R1_ohm_",
    }
    surrogate = distnet.approximate(lambda x: {"R2": x[:, 0]}, dict.fromkeys(expected, (0, 1)), QUICK, seed=1)
    book = openpyxl.load_workbook(surrogate.export(tmp_path / "circuit.xlsx"))
    assert list(book.defined_names) == [*expected.values(), "_R2"]


def test_c__compiles_under_the_rules_of_msvc(tmp_path):
    """By default MSVC has no `restrict`, and its math.h may define NAN as a call. gcc stands in for it here."""
    require_tools("gcc")
    (tmp_path / "include").mkdir()
    (tmp_path / "include" / "math.h").write_text(
        "#include_next <math.h>\n#ifndef _UCRT_NOISY_NAN\n#undef NAN\n"
        "float nan_call(void);\n#define NAN nan_call()\n#endif\n"
    )
    made("field").export(tmp_path / "plate.c")
    options = ["-std=c99", "-Drestrict=@", "-D_MSC_VER=1942", "-Iinclude", "-fsyntax-only"]
    subprocess.run(["gcc", *options, "plate.c"], cwd=tmp_path, check=True)
