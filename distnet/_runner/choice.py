"""Choosing the executor of a run: a Dask cluster if there is one, and otherwise threads in this process."""

import sys
import threading
from typing import TYPE_CHECKING

import dask

from .._errors import ArgumentTypeError
from .clusters.executor import Cluster
from .executors import SERIAL, ClusterError, Executor, Threads

if TYPE_CHECKING:
    from distributed import Client

# The values of Dask's "scheduler" setting that ask for work in this process.
_LOCAL_SCHEDULERS = (*SERIAL, "threads", "threading")


def _active_client() -> "Client | None":
    """Return the client that the user has opened, if there is one and Dask is not set to a local scheduler."""
    scheduler = dask.config.get("scheduler", None)
    # Importing `distributed` is slow, and there can be no client unless somebody has done so.
    if "distributed" not in sys.modules or scheduler in _LOCAL_SCHEDULERS:
        return None
    try:
        return sys.modules["distributed"].Client.current()
    except ValueError:
        return None


def choose_executor(client: "Client | None", stop: threading.Event) -> Executor:
    """Return an executor on the given `client`, or else on the active one, or else on threads."""
    if client is None:
        client = _active_client()
    if client is None:
        return Threads(stop)
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise ArgumentTypeError(f"client must be a distributed.Client or None; got {client!r}.")
    if client.status != "running":
        raise ClusterError(f"The client is {client.status}. Pass one that is connected.")
    return Cluster(stop, client)
