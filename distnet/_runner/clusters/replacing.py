"""Replacing the workers of a cluster that have ended for good.

Dask waits for ever for a worker that ended before it connected. So a thread looks at the workers that are not
connected, and starts anew those that have ended. If they keep ending and none is connected, the run fails.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, TypeAlias

from .executor import faults

if TYPE_CHECKING:
    from distributed import Client, SpecCluster
    from distributed.deploy.spec import ProcessInterface

# A worker is given up once it has ended so many times in a row without connecting.
_TRIES = 3
# The seconds between two looks at the workers, while anything changes.
_FIRST_PAUSE = 1.0
# While jobs only wait in a queue, the pause grows by this factor, since each look burdens the queue's controller.
_PAUSE_GROWTH = 1.2
# The seconds at which it stops growing.
_LONGEST_PAUSE = 30.0
# The seconds that a closing cluster waits for a look to end.
_JOIN_SECONDS = 5

# A cluster's handles on its workers, by their names. A handle is a nanny, or a job of a batch system.
WorkersByName: TypeAlias = "dict[Hashable, ProcessInterface]"
# From the workers that are not connected to those of them that have ended, each with where to look for the cause.
FindEnded: TypeAlias = Callable[[WorkersByName], dict[Hashable, str]]


async def _renew(cluster: "SpecCluster", names: list[Hashable]) -> None:
    """Close these workers. The cluster keeps their specifications, and so starts them anew when it is awaited."""
    for name in names:
        if worker := cluster.workers.pop(name, None):
            with contextlib.suppress(Exception):
                await worker.close()
    await cluster


def _watch(client: "Client", find_ended: FindEnded, done: threading.Event) -> None:
    """Replace ended workers until `done` is set, or until it is clear that none will connect."""
    cluster = client.cluster
    pause = _FIRST_PAUSE
    ever_connected: set[ProcessInterface] = set()  # by handle, since a replacement has the same name
    failures_in_a_row: dict[Hashable, int] = {}
    while not done.wait(pause):
        with contextlib.suppress(Exception):  # the next look may succeed; a lost cluster is noticed elsewhere
            workers = dict(cluster.workers)
            connected = cluster.observed
            ever_connected |= {worker for name, worker in workers.items() if name in connected}
            absent = {name: worker for name, worker in workers.items() if name not in connected}
            ended = find_ended(absent) if absent else {}
            for name in ended:
                if workers[name] in ever_connected:
                    failures_in_a_row[name] = 0
                else:
                    failures_in_a_row[name] = failures_in_a_row.get(name, 0) + 1

            hopeless = [name for name in ended if failures_in_a_row[name] >= _TRIES]
            if hopeless and not connected:
                faults[client] = f"A worker has ended {_TRIES} times before it connected. {ended[hopeless[0]]}"
                return

            # While others work, one that keeps failing is left alone.
            to_renew = [name for name in ended if name not in hopeless]
            is_only_waiting = absent and not to_renew
            pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE) if is_only_waiting else _FIRST_PAUSE
            if to_renew:
                cluster.sync(_renew, cluster, to_renew)


@contextlib.contextmanager
def replacing(client: "Client", find_ended: FindEnded) -> Iterator[None]:
    """Within the block, replace the workers of the client's cluster that `find_ended` finds to have ended."""
    done = threading.Event()
    thread = threading.Thread(target=_watch, args=(client, find_ended, done), daemon=True, name="distnet-replacing")
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(_JOIN_SECONDS)
