"""A real Dask scheduler and many workers on 127.0.0.1. The workers share two processes, so their tasks should sleep."""

import asyncio
import contextlib
import gc
import logging
import multiprocessing
import resource

from distributed import Client, Scheduler, Worker

from distnet._runner.clusters.kinds import LOOPBACK, hosting_a_scheduler

_HOSTS = 2
# On a cluster each worker's own housekeeping has a core of its own.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "60s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.tick.cycle": "60s",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.worker.memory.monitor-interval": "1h",
}


def _serve(start, *arguments):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    logging.disable(logging.WARNING)
    with hosting_a_scheduler(_QUIET if start is _workers else {}):
        asyncio.run(start(*arguments))


async def _scheduler(addresses):
    async with Scheduler(host=LOOPBACK, port=0, dashboard=False, dashboard_address=f"{LOOPBACK}:0") as scheduler:
        addresses.put(scheduler.address)
        await scheduler.finished()


async def _workers(address, count):
    own = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    workers = [await Worker(address, nthreads=1, memory_limit=0, **own) for _ in range(count)]
    gc.disable()  # a collection would stop all of them for seconds, and one with its own heap for milliseconds
    await asyncio.gather(*(worker.finished() for worker in workers))


@contextlib.contextmanager
def many_workers(count):
    """Gives a client."""
    context, started = multiprocessing.get_context("spawn"), []

    def start(*arguments):
        started.append(context.Process(target=_serve, args=arguments))
        started[-1].start()

    try:
        start(_scheduler, addresses := context.Queue())
        address = addresses.get(timeout=60)
        for host in range(_HOSTS):
            start(_workers, address, len(range(host, count, _HOSTS)))
        with hosting_a_scheduler(), Client(address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=600)
            yield client
    finally:
        for process in reversed(started):
            process.kill()
            process.join()
