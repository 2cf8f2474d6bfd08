"""Constants that are not finite or are tiny, and text that no format takes as it is."""

import ctypes
import importlib
import json

import numpy as np
import pytest

import distnet
from distnet import Adaptive
from distnet._api.surrogate import contents
from distnet._export import c
from distnet._export.description import described
from distnet._export.exporting import _FORMATS
from distnet._series.lowered.lowering import lower
from tests.export import readers
from tests.export.readers import READERS, SUFFIXES, called, compiled
from tests.export.surrogates import assert_matches, made, points_for

pytestmark = pytest.mark.xdist_group("export")
QUICK = Adaptive(24, effort="quick", basis="polynomial")
POINTS = np.array([[0.25, 0.5], [0.75, 0.125]])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_masked_cell__is_nan(suffix, tmp_path):
    cell = made("field")[0, 0]
    path = cell.export(tmp_path / f"cell{suffix}").paths[0]
    assert np.isnan(READERS[suffix](path, cell, POINTS[:1])).all()


@pytest.mark.system
@pytest.mark.parametrize("most_unrolled", [0, 1000])
def test_masked_cell__has_no_slope_in_c(most_unrolled, tmp_path, monkeypatch):
    monkeypatch.setattr(c, "_MOST_UNROLLED", most_unrolled)
    library = compiled(made("field")[0, 0].export(tmp_path / "cell.c").paths[0])
    assert np.isnan(called(library.cell, POINTS, 1)[0]).all()
    assert np.isnan(called(library.cell_gradient, POINTS, 2)[0]).all()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_infinite_coefficient__gives_no_finite_number(suffix, tmp_path):
    surrogate = distnet.approximate(lambda x: x[:, 0], 2, QUICK, seed=1)
    inputs, fit = contents(surrogate)
    program = lower(inputs, [fit.outputs[0].series])
    program = program._replace(coefficients=np.full_like(program.coefficients, -np.inf))
    printer = importlib.import_module(f"distnet._export.{_FORMATS[suffix]}")
    path = tmp_path / f"steep{suffix}"
    for file, content in printer.files(described(inputs, fit, program, [0.0], []), path).items():
        file.write_bytes(content)
    assert not np.isfinite(READERS[suffix](path, surrogate, POINTS[:1])).any()


NAMES = ["\ud800", "a\0b", "\x1b[0m\r\x85\u2028", "\uffff\udfff\U0001f600"]
WORDS = ["a\tb", "a\\tb", "\udc80"]  # the first two look alike once escaped


@pytest.fixture(scope="module")
def odd():
    """The gaps in the last column put odd text in a note too."""
    rng = np.random.default_rng(0)
    columns = {name: rng.random(45) for name in NAMES[:-1]}
    columns[NAMES[-1]] = np.resize(np.array(WORDS, object), 45)
    y = sum(columns[name] for name in NAMES[:-1]) + np.arange(45) % 3
    columns[NAMES[0]][np.arange(45) % 3 == 2] = np.nan
    with pytest.warns(distnet.DistnetWarning):
        surrogate = distnet.fit(columns, {"y\ud800": y, "\x07z": -y})
    assert "\ud800" in "".join(surrogate.notes)
    return surrogate


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_odd_text__leaves_the_numbers_right(odd, suffix, tmp_path):
    path = odd.export(tmp_path / f"odd{suffix}").paths[0]
    points = np.array([[0.5, 0.5, 0.5, word] for word in WORDS], object)
    typed = points.copy()
    if suffix == ".xlsx":  # as its list offers them
        typed[:, -1] = ["a\\tb", "a\\tb_", "\\udc80"]
    assert_matches(READERS[suffix](path, odd, typed), odd, points)


@pytest.mark.system
def test_odd_text__can_be_read_back(odd, tmp_path):
    import onnx

    assert list(readers.imported(odd.export(tmp_path / "odd.py").paths[0]).INPUTS) == NAMES
    model = onnx.load(odd.export(tmp_path / "odd.onnx").paths[0])
    facts = {entry.key: json.loads(entry.value) for entry in model.metadata_props}
    assert facts["inputs"] == NAMES
    assert facts["outputs"] == ["y\ud800", "\x07z"]
    assert facts["words"] == {NAMES[-1]: sorted(WORDS)}
    library = compiled(odd.export(tmp_path / "odd.c").paths[0])
    in_c = [name.decode() for name in (ctypes.c_char_p * 4).in_dll(library, "odd_input_names")]
    assert in_c == ["\\ud800", "a\\x00b", NAMES[2], "\uffff\\udfff\U0001f600"]


NEAR_NEUTRAL = {
    "tiny mean": (lambda x: 1e-47 * (1 + x[:, 0]), [(0, 1)]),
    "tiny input": (lambda x: 1e47 * x[:, 0], [(1e-47, 2e-47)]),
    "width near one": (lambda x: x[:, 0] ** 2, [(0, 1 + 2e-8)]),
    "tiny curve of one cell": (lambda x: {"y": 1e-47 * (1 + x[:, :, None])}, [(0, 1)]),
}


@pytest.mark.parametrize("name", NEAR_NEUTRAL)
def test_onnx_runtime__keeps_constants_that_round_to_0_or_1(name, tmp_path):
    import onnxruntime

    surrogate = distnet.approximate(*NEAR_NEUTRAL[name], QUICK, seed=1)
    path = surrogate.export(tmp_path / "model.onnx").paths[0]
    points = points_for(surrogate, 8, 0)
    assert_matches(readers.in_onnx(path, surrogate, points), surrogate, points)

    # With a fixed number of points, the optimiser can fold more into constants.
    options = onnxruntime.SessionOptions()
    options.add_free_dimension_override_by_name("n", 1)
    session = onnxruntime.InferenceSession(str(path), options, ["CPUExecutionProvider"])
    assert_matches(session.run(["y"], {"x": points[:1]})[0].reshape(1, -1), surrogate, points[:1])
