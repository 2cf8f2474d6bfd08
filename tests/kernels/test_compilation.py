import sys

import pytest
from numba.core.dispatcher import Dispatcher

import distnet
from distnet._kernels import examples
from distnet._kernels.jit import _source_digest
from pipelines.models import kink
from tests.support import POOR_FIT, finish, python

RESULTS = """
import hashlib, distnet
model = lambda x: x[:, 0] * x[:, 1] + abs(x[:, 2] - 0.3)
surrogate = distnet.approximate(model, 3, distnet.Median(7), seed=1)
print(hashlib.sha256(surrogate.coefficients.tobytes() + surrogate([[0.1, 0.2, 0.3]] * 40).tobytes()).hexdigest())
"""
TRANSFORM = """
import numpy as np
from distnet._kernels.walsh.fwht import fwht
x = np.ones(64); fwht(x)
print(x[0], sum(fwht.stats.cache_misses.values()))
"""
HELPERS = """
import dask.system, numpy as np, psutil
from distnet._kernels.screening.medians import column_medians
from distnet._runner.compiling import compiling_ahead
dask.system.CPU_COUNT = 2
with compiling_ahead("Median"):
    print(len(psutil.Process().children()))
column_medians(np.ones((1, 1)), absolute=True)
print(len(psutil.Process().children()))
"""


@pytest.mark.system
def test_kernels__give_the_same_bits_without_the_cpus_extensions(tmp_path):
    generic = python("-c", RESULTS, env={"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "DISTNET_CACHE": "0"})
    assert finish(python("-c", RESULTS))[0] == finish(generic)[0] != ""


@pytest.mark.system
def test_cache__is_reused_and_survives_torn_files(tmp_path):
    def run(**settings):
        return finish(python("-c", TRANSFORM, env={"NUMBA_CACHE_DIR": str(tmp_path), **settings}))[0].split()

    assert [run(), run()] == [["64.0", "1"], ["64.0", "0"]]
    assert run(DISTNET_CACHE="0") == ["64.0", "1"]
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert [run(), run()] == [["64.0", "1"], ["64.0", "0"]]


def test_cache_key__follows_imports_across_folders(tmp_path):
    (tmp_path / "one").mkdir()
    (tmp_path / "other").mkdir()
    (tmp_path / "one/caller.py").write_text("from ..other.callee import step")
    (tmp_path / "other/callee.py").write_text("from ..base import value")
    digests = set()
    for value in (1, 2):
        (tmp_path / "base.py").write_text(f"value = {value}")
        _source_digest.cache_clear()
        digests.add(_source_digest(tmp_path / "one/caller.py"))
    assert len(digests) == 2


@pytest.mark.filterwarnings(POOR_FIT)
@pytest.mark.parametrize("method", [distnet.Median(7), distnet.Adaptive(100)], ids=str)
def test_examples__call_the_kernels_as_a_run_does(method):
    """Otherwise a cold run would compile them all again."""
    modules = [each for name, each in sys.modules.items() if name.startswith("distnet._kernels.")]
    kernels = {each for module in modules for each in vars(module).values() if isinstance(each, Dispatcher)}
    distnet.approximate(kink, 3, method, seed=1)
    before = {each: len(each.signatures) for each in kernels}
    for example in examples.NEEDS[type(method).__name__][0]():
        example()
    assert before == {each: len(each.signatures) for each in kernels}


@pytest.mark.system
def test_cold_cache__is_filled_by_a_second_process_that_ends_with_the_run(tmp_path):
    def run():
        return finish(python("-c", HELPERS, env={"NUMBA_CACHE_DIR": str(tmp_path)}))[0].split()

    assert [run(), run()] == [["1", "0"], ["0", "0"]]
