"""Replacing the workers of a cluster that have ended for good. Dask waits for ever for one that never connected."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from .executor import faults

_TRIES = 3
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0  # seconds between looks, which may burden a queue's controller
# Of the workers that are not connected, by name: those that have ended, each with where to look for the cause.
Census = Callable[[dict[Any, Any]], dict[Any, str]]


async def _renew(cluster: Any, names: list[Any]) -> None:
    """The cluster keeps their specifications, and so starts them anew."""
    for name in names:
        if worker := cluster.workers.pop(name, None):
            with contextlib.suppress(Exception):
                await worker.close()
    await cluster


def _watch(client: Any, census: Census, done: threading.Event) -> None:
    cluster, pause = client.cluster, _FIRST_PAUSE
    served: set[Any] = set()  # the workers, not their names, that have been connected
    failures: dict[Any, int] = {}  # in a row, by name
    while not done.wait(pause):
        with contextlib.suppress(Exception):  # the next look may succeed; a lost cluster is noticed elsewhere
            workers, connected = dict(cluster.workers), cluster.observed
            served |= {worker for name, worker in workers.items() if name in connected}
            absent = {name: worker for name, worker in workers.items() if name not in connected}
            ended = census(absent) if absent else {}
            for name in ended:
                failures[name] = 0 if workers[name] in served else failures.get(name, 0) + 1
            hopeless = [name for name in ended if failures[name] >= _TRIES]
            if hopeless and not connected:
                faults[client] = f"A worker has ended {_TRIES} times before it connected. {ended[hopeless[0]]}"
                return
            pause = min(1.2 * pause, _LONGEST_PAUSE) if absent and len(ended) == len(hopeless) else _FIRST_PAUSE
            # While others work, one that keeps failing is left alone.
            if again := [name for name in ended if name not in hopeless]:
                cluster.sync(_renew, cluster, again)


@contextlib.contextmanager
def replacing(client: Any, census: Census) -> Iterator[None]:
    done = threading.Event()
    thread = threading.Thread(target=_watch, args=(client, census, done), daemon=True, name="distnet-replacing")
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(5)
