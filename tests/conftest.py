import hashlib
import pickle
import random
from types import SimpleNamespace

import pytest
from hypothesis import settings

from tests.support import local_cluster

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def repeatable_seeds(monkeypatch):
    """A run without a seed still gets a new one, but the same in every run of the test."""
    source = SimpleNamespace(randbits=random.Random(0).getrandbits)
    for module in ("distnet._runner.study", "distnet._api.fitting"):
        monkeypatch.setattr(f"{module}.secrets", source)


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    """Keep the records of written files out of the developer's home folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def goals_do_not_hide_failures(monkeypatch):
    """A study goes on when choosing fails, which would let a test pass with space-filling points."""
    monkeypatch.setattr("distnet._design.chooser._SURVIVED", ())


_FITS = {}


@pytest.fixture
def shared_fits(monkeypatch):
    """For tests of how runs come about, many of which end in the same runs. Those are fitted once in a process."""
    from distnet._selection import fitting

    def shared(regression, workspace, fit=fitting.fit_regression):
        dataset = regression.dataset
        if dataset.held_out or dataset.beyond or sum(dataset.sizes) > 256:
            return fit(regression, workspace)
        arrays = *regression.all_rows, dataset.nets, dataset.most_degrees
        settings = regression.basis, regression.thorough, regression.beside, dataset.seed, dataset.sizes
        key = hashlib.sha256(repr([dataset.inputs.describe(), settings]).encode() + pickle.dumps(arrays)).digest()
        if key not in _FITS:
            _FITS[key] = fit(regression, workspace)
        return _FITS[key]

    monkeypatch.setattr(fitting, "fit_regression", shared)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture(scope="session")
def client():
    """Two worker processes. It is not the default client, so other tests stay on threads."""
    with local_cluster() as client:
        yield client


@pytest.fixture
def write(tmp_path):
    def write(content, name="file.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write
