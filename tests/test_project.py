"""The docs' examples, the paper's tables, and the layering."""

import ast
import graphlib
import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import distnet
from pipelines import models
from scripts.benchmarks import exact_walsh
from scripts.benchmarks.paper_figures import INTERSECTIONS, TAU
from tests.support import ROOT, finish, python, true_error

FLOORS = [
    "_errors _whole_files _markup _moved _packing _reserve _version",
    "_kernels",
    "_sets _problem _series",
    "_data _store _models",
    "_fitters",
    "_emulators",
    "_answers",
    "_design _selection _median",
    "_runner _files _export",
    "_api",
    "_views plots",
    "_cli",
    "__init__ __main__",
]
OWNERS = {"distnet": set(), "zarr": {"_store"}, "dask": {"_runner"}, "distributed": {"_runner"}, "numba": {"_kernels"}}


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.system
@pytest.mark.parametrize(
    ("page", "printed"),
    [
        ("docs/tutorial.md", "mean 77.6"),
        ("docs/choosing-runs.md", "Chance of a value below 0: 0.003"),
        ("README.md", "a kink in gap near 0.3"),
        ("docs/existing-runs.md", "length"),
        ("docs/calibration.md", "Posterior, from"),
        ("docs/best-design.md", "Least mean of mass"),
        ("docs/export.md", "Wrote beam.c and beam.h"),
        ("docs/inputs.md", "wood"),
        ("docs/questions.md", "demand"),
        ("docs/random-simulators.md", "The model is noisy"),
        ("docs/curves.md", "(200,) (200, 3)"),
        ("docs/many-inputs.md", "a kink across direction 1"),
    ],
)
@pytest.mark.filterwarnings("ignore::distnet.DistnetWarning")
def test_python_examples__run(page, printed, tmp_path, monkeypatch, capsys):
    """The README's run in a new process, as a first user's do."""
    code = "\n".join(text for language, text in blocks(page) if language == "python")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    if page == "README.md":
        print(finish(python("-c", code))[0])
    else:
        exec(code, {"__name__": "__main__"})
    assert printed in capsys.readouterr().out


@pytest.mark.system
def test_simulator_guide__runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, text in blocks("docs/your-simulator.md"):
        if named := re.match(r"# (\S+\.\w+)\n", text):
            (tmp_path / named[1]).write_text(text)
        elif language == "sh":
            subprocess.run(["bash", "-ec", text], env=environment, check=True)
        else:
            exec(text, {"__name__": "__main__"})
    for store in ("beam.zarr", "beam-python.zarr", "beam-function.zarr", "beam-program.zarr"):
        assert distnet.load(tmp_path / store)([[2, 1000]]) == pytest.approx(1000 * 8 / 3e6)
    assert float((tmp_path / "predictions.csv").read_text().split(",")[-1]) == pytest.approx(1000 * 8 / 3e6)


@pytest.mark.statistical
@pytest.mark.parametrize(("name", "dim", "alpha"), INTERSECTIONS)
def test_oracle_intersections__equal_the_papers(name, dim, alpha):
    best = exact_walsh.oracle(name, dim, 4096)
    for m, expected in zip((8, 10, 12), INTERSECTIONS[name, dim, alpha], strict=False):
        assert distnet.SmoothnessSet(alpha, 1, TAU[dim]).contains(best[: 2**m], m).sum() == expected
        assert distnet.UniversalSet(TAU[dim]).contains(best[: 2**m], m).all()


@pytest.mark.statistical
@pytest.mark.parametrize(("name", "oracle_error"), [("f1", 0.0006321), ("f2", 0.000732)])
def test_exact_errors__agree_with_the_reference_and_with_sampling(name, oracle_error):
    assert exact_walsh.errors(name, exact_walsh.oracle(name, 4, 1024))[1] == pytest.approx(oracle_error, rel=1e-3)
    surrogate = distnet.approximate(getattr(models, name), 4, distnet.Median(8), seed=1)
    exact = exact_walsh.errors(name, surrogate.indices, surrogate.coefficients)[0]
    np.testing.assert_allclose(exact, true_error(surrogate, getattr(models, name), 4), rtol=0.05)


def imports_of(path):
    """The parts of the package, and the libraries, that a file imports."""
    depth, parts, libraries = len(path.relative_to(ROOT / "distnet").parts), set(), set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            parts |= {node.module.split(".")[0]} if node.module else {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            libraries.add(node.module.split(".")[0])
        elif isinstance(node, ast.Import):
            libraries |= {each.name.split(".")[0] for each in node.names}
    return parts, libraries


def test_imports__point_down():
    floor = {part: number for number, parts in enumerate(FLOORS) for part in parts.split()}
    graph = {part: set() for part in floor}
    for path in (ROOT / "distnet").rglob("*.py"):
        own = path.relative_to(ROOT / "distnet").with_suffix("").parts[0]
        parts, libraries = imports_of(path)
        graph[own] |= parts - {own}
        assert [part for part in parts if floor[part] > floor[own]] == [], path
        assert [each for each in libraries if own not in OWNERS.get(each, {own})] == [], path
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle within a floor


def source_trees():
    for path in (ROOT / "distnet").rglob("*.py"):
        yield path.relative_to(ROOT).with_suffix("").parts, ast.parse(path.read_text(encoding="utf-8"))


def test_modules__form_no_circle_and_none_imports_the_top_package():
    trees, graph = dict(source_trees()), {}
    for own, tree in trees.items():
        graph[own] = set()
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.level):
            base = (*own[: -node.level], *(node.module.split(".") if node.module else ()))
            for each in node.names:
                graph[own].add(
                    next(found for found in ((*base, each.name), base, (*base, "__init__")) if found in trees)
                )
    assert [own for own, imported in graph.items() if ("distnet", "__init__") in imported] == []
    graphlib.TopologicalSorter(graph).prepare()


def test_class_names__each_name_one_class():
    names = Counter(node.name for _, tree in source_trees() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


def test_public_names__all_resolve():
    assert all(getattr(distnet, name).__name__ == name for name in distnet.__all__)


def test_example_parameter_file__reads(write):
    [text] = [text for language, text in blocks("docs/inputs.md") if language == "text"]
    assert distnet.plan(write(text), distnet.Adaptive(32)).evaluations == 32
