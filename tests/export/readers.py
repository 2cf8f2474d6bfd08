"""Each format's own reader. One takes a file and points in the user's terms, and gives (n, cells), NaN if refused."""

import ctypes
import importlib.util
import re
import subprocess
import zipfile
from xml.sax.saxutils import escape

import numpy as np
import pytest

from distnet._api.surrogate import contents
from tests.support import require_tools

STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wconversion", "-Wfloat-equal", "-Werror"]


def as_numbers(surrogate, points):
    """A word as its place, and an unknown one as -1."""
    cells = np.array(points, object)
    for j, levels in contents(surrogate)[0].categorical.items():
        cells[:, j] = [levels.words.index(word) if word in levels.words else -1 for word in cells[:, j]]
    return cells.astype(float)


def flat(found, count):
    return np.hstack([np.reshape(own, (count, -1)) for own in (found.values() if isinstance(found, dict) else [found])])


def compiled(path):
    require_tools("gcc")
    library = path.with_suffix(".so")
    subprocess.run(["gcc", "-std=c99", "-O2", *STRICT, "-shared", "-fPIC", path, "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library))


def called(function, points, size):
    """The results, and the codes."""
    out, address = np.zeros((len(points), size)), lambda row: ctypes.c_void_p(row.ctypes.data)
    return out, [function(address(x), address(y)) for x, y in zip(np.ascontiguousarray(points), out, strict=True)]


def in_c(path, surrogate, points):
    width = contents(surrogate)[1].layout.width
    return called(compiled(path)[path.stem], as_numbers(surrogate, points), width)[0]


def imported(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def in_python(path, surrogate, points):
    module = imported(path)
    try:
        return flat(module.predict(points), len(points))
    except ValueError:
        return np.full((len(points), len(module.CELLS)), np.nan)


def in_onnx(path, surrogate, points):
    import onnx
    import onnxruntime

    onnx.checker.check_model(str(path), full_check=True)
    (options := onnxruntime.SessionOptions()).intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(str(path), options, ["CPUExecutionProvider"])
    return flat(session.run(["y"], {"x": as_numbers(surrogate, points)})[0], len(points))


def instance_of(path):
    import fmpy.fmi2

    description, folder = fmpy.read_model_description(str(path)), fmpy.extract(str(path), path.with_suffix(".unzipped"))
    name = description.coSimulation.modelIdentifier
    unit = fmpy.fmi2.FMU2Slave(guid=description.guid, unzipDirectory=str(folder), modelIdentifier=name)
    unit.instantiate()
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    return unit, description.modelVariables


def in_fmu(path, surrogate, points):
    import fmpy.validation

    require_tools("gcc")
    assert fmpy.validation.validate_fmu(str(path)) == []
    (unit, variables), rows = instance_of(path), []
    outputs = [each.valueReference for each in variables if each.causality == "output"]
    for point in as_numbers(surrogate, points):
        for each, value in zip(variables, point, strict=False):
            setter, value = (unit.setReal, value) if each.type == "Real" else (unit.setInteger, int(value))
            setter([each.valueReference], [value])
        try:
            rows.append(unit.getReal(outputs))
        except fmpy.fmi1.FMICallException:
            rows.append([np.nan] * len(outputs))
    unit.freeInstance()
    return np.array(rows)


def _typed_in(path, point, copy):
    """In the XML itself, since openpyxl would round every number."""
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(copy, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            for row, value in enumerate(point if name.endswith("sheet1.xml") else (), 4):
                cell = f'<c r="B{row}"/>'
                if isinstance(value, str):
                    cell = f'<c r="B{row}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
                elif np.isfinite(value):
                    cell = f'<c r="B{row}"><v>{float(value)!r}</v></c>'
                text = text.replace(re.search(f'<c r="B{row}".*?</c>', text)[0], cell)
            target.writestr(name, text)
    return copy


def recalculated(path, points, profile):
    """The first sheet's rows, for each point."""
    import openpyxl

    require_tools("soffice")
    copies = [_typed_in(path, point, path.with_stem(f"{path.stem}{n}")) for n, point in enumerate(points)]
    command = ["soffice", f"-env:UserInstallation={profile.as_uri()}", "--headless", "--convert-to", "xlsx"]
    subprocess.run([*command, "--outdir", path.parent / "done", *copies], check=True, capture_output=True, timeout=300)
    books = (openpyxl.load_workbook(path.parent / "done" / each.name, True, data_only=True) for each in copies)
    return [list(book["Surrogate"].values) for book in books]


def in_workbook(path, surrogate, points):
    inputs, fit = contents(surrogate)
    sheets = recalculated(path, points, path.parents[1] / "office")
    values = [[row[1] for row in rows[inputs.dim + 5 :][: fit.layout.width]] for rows in sheets]
    return np.array([[np.nan if cell == "#N/A" else cell for cell in row] for row in values], float)


READERS = {".c": in_c, ".py": in_python, ".onnx": in_onnx, ".fmu": in_fmu, ".xlsx": in_workbook}
# The suffixes, as parameters of a test. Three of the readers call a compiler or LibreOffice.
SUFFIXES = [".py", ".onnx", *(pytest.param(suffix, marks=pytest.mark.system) for suffix in (".c", ".fmu", ".xlsx"))]
