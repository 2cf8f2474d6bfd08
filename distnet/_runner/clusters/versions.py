"""Check that a cluster has distnet installed, and the same versions of its libraries as the driver."""

import contextlib
import importlib
import importlib.util
from typing import TYPE_CHECKING

from ..._errors import listing
from ..executors import ClusterError

if TYPE_CHECKING:
    from distributed import Client

# The libraries whose version can change the last bits of a result.
_LIBRARIES = ("distnet", "numpy", "scipy", "numba")


def require_on_scheduler(client: "Client") -> None:
    """Raise `ClusterError` if the scheduler of `client` cannot import distnet, which it needs to unpickle tasks.

    The question is a lambda, since that is pickled by value and so travels without distnet.
    """
    is_there = True
    with contextlib.suppress(Exception):  # it may take no questions
        is_there = client.run_on_scheduler(lambda: importlib.util.find_spec("distnet") is not None)
    if not is_there:
        raise ClusterError(
            "The Dask scheduler cannot import distnet, which it needs to read the tasks. Install it there, as on the "
            "workers. Nothing was evaluated."
        )


def versions() -> dict[str, str]:
    """Return this process's version of each library that can affect a result."""
    return {name: importlib.import_module(name).__version__ for name in _LIBRARIES}


def version_notes(worker_versions: list[dict[str, str]]) -> list[str]:
    """Return a warning if any worker's `versions` differ from this process's, or else an empty list."""
    driver = versions()
    differences = {
        f"{name} {worker[name]}, not {driver[name]}"
        for worker in worker_versions
        for name in driver
        if worker[name] != driver[name]
    }
    if not differences:
        return []
    note = (
        f"Workers have other versions than this process: {listing(sorted(differences))}. The result may then differ in "
        "its last bits from run to run, and a point's inputs too. Install the same versions everywhere."
    )
    return [note]
