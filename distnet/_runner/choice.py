"""Which executor a run gets."""

import sys
import threading
from typing import Any

import dask

from .._errors import ArgumentTypeError
from .clusters.executor import Cluster
from .executors import SERIAL, ClusterError, Executor, Threads


def choose_executor(client: Any, stop: threading.Event) -> Executor:
    """Use the given client, or else the active one unless Dask is set to a local scheduler, or else threads."""
    chosen = dask.config.get("scheduler", None)
    if client is None and "distributed" in sys.modules and chosen not in (*SERIAL, "threads", "threading"):
        try:
            client = sys.modules["distributed"].Client.current()
        except ValueError:
            client = None
    if client is None:
        return Threads(stop)
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise ArgumentTypeError(f"client must be a distributed.Client or None; got {client!r}.")
    if client.status != "running":
        raise ClusterError(f"The client is {client.status}. Pass one that is connected.")
    return Cluster(stop, client)
