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
