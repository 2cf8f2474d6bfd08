import random
from types import SimpleNamespace

import pytest
from hypothesis import settings

from tests.support import local_cluster
from tests.trivial_fitter import REAL_FITTERS, fitting_with, least_squares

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


@pytest.fixture
def trivial_fitter():
    """Fit by plain least squares. This is for tests of how runs are made, read and stored."""
    with fitting_with(least_squares):
        yield


@pytest.fixture
def real_fitters(trivial_fitter):
    """Give the usual fitters back to a test that judges its fit, in a module that uses `trivial_fitter`."""
    with fitting_with(*REAL_FITTERS):
        yield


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
