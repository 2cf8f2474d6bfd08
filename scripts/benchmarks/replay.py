"""Recording a run's tasks, and replaying them on many workers, each sleeping for its measured time.

The driver's own work between stages is replayed as a sleep too. Sampling sizes its blocks by the number of workers, so
that stage runs for real, except that a large block sleeps at the measured rate.
"""

import contextlib
import copy
import itertools
import statistics
import tempfile
import threading
import time
from collections import Counter
from functools import partial
from typing import NamedTuple
from unittest import mock

import cloudpickle
from distributed import get_worker

from distnet._runner.clusters.executor import Cluster
from distnet._runner.sampling import blocks, stage

_LEAST_SLEEPING = 1024  # points


class RecordedTask(NamedTuple):
    seconds: float
    cpu_seconds: float
    pickled: bytes
    result: object


class Batch(NamedTuple):
    name: str
    before: float  # seconds of the driver's since the last batch
    tasks: list[RecordedTask]


def _timed(task):
    start, cpu = time.perf_counter(), time.process_time()
    return task(), time.perf_counter() - start, time.process_time() - cpu


class Recording:
    def __init__(self):
        self.batches, self.sampling_seconds, self.points, self.after = [], 0.0, 0, 0.0
        self._sampling_cpu_seconds = 0.0

    def in_cpu_time(self):
        """Without the waits for this machine's disk, of which one can hold up a whole stage of a replay."""
        other = copy.copy(self)
        other.sampling_seconds, other.batches = self._sampling_cpu_seconds, []
        for batch in self.batches:
            tasks = [task._replace(seconds=task.cpu_seconds) for task in batch.tasks]
            other.batches.append(batch._replace(tasks=tasks))
        return other

    @property
    def driver_seconds(self):
        return sum(batch.before for batch in self.batches) + self.after

    @property
    def one_worker_seconds(self):
        tasks = sum(task.seconds for batch in self.batches for task in batch.tasks)
        return self.sampling_seconds + tasks + self.driver_seconds

    @contextlib.contextmanager
    def running(self):
        batch, stream, last = Cluster.batch, Cluster.stream, time.perf_counter()

        def in_batch(cluster, name, work):
            nonlocal last

            def receive(task, handler, outcome):
                result, seconds, cpu_seconds = outcome
                self.batches[-1].tasks.append(RecordedTask(seconds, cpu_seconds, cloudpickle.dumps(task), result))
                handler(result)

            self.batches.append(Batch(name, time.perf_counter() - last, []))
            batch(cluster, name, [(partial(_timed, task), partial(receive, task, own)) for task, own in work])
            last = time.perf_counter()

        def in_stream(cluster, name, work, *options, **named):
            nonlocal last

            def receive(handler, outcome):
                self.sampling_seconds += outcome[1]
                self._sampling_cpu_seconds += outcome[2]
                handler(outcome[0])

            if name == "sample":
                self.batches.clear()  # all up to here is run for real in a replay
            timed_work = ((partial(_timed, task), partial(receive, handler)) for task, handler in work)
            stream(cluster, name, timed_work, *options, **named)
            last = time.perf_counter()

        with mock.patch.object(Cluster, "batch", in_batch), mock.patch.object(Cluster, "stream", in_stream):
            yield self
        self.after = time.perf_counter() - last


def _sleep(seconds, setting_up, _, result):
    worker = get_worker()
    if setting_up and getattr(worker, "set_up_for", None) != setting_up:
        worker.set_up_for = setting_up
        seconds += setting_up[1]
    time.sleep(seconds)
    return result


def _sample_block(rate, store, parcel, block):
    if len(block.numbers) < _LEAST_SLEEPING:
        return blocks.sample_block(store, parcel, block)
    time.sleep(seconds := rate * len(block.numbers))
    return blocks.Report(tried=len(block.numbers), seconds=seconds, outputs=block.outputs)


class _SampledError(Exception):
    pass


def _in_one_wave(batches):
    """The few workers of a recording score in several waves of three rounds each, and many workers in one."""
    for name, group in itertools.groupby(batches, key=lambda batch: batch.name):
        rounds = list(group)
        if name != "score":
            yield from rounds
            continue
        for first in range(min(3, len(rounds))):
            alike = rounds[first::3]
            yield Batch(name, sum(batch.before for batch in alike), [task for batch in alike for task in batch.tasks])


def replay(recording, client, run):
    """Seconds by stage. ``run`` starts the recorded run, given a client and a store."""
    seconds, cluster = Counter(driver=recording.after), Cluster(threading.Event(), client)
    with (
        mock.patch.object(stage, "sample_block", partial(_sample_block, recording.sampling_seconds / recording.points)),
        mock.patch.object(stage, "gaps_without_existing", side_effect=lambda *_: ended()),
        tempfile.TemporaryDirectory() as store,
        contextlib.suppress(_SampledError),
    ):

        def ended():
            seconds["sample"] = time.perf_counter() - start
            raise _SampledError

        start = time.perf_counter()
        run(client, store)
    for name, before, tasks in _in_one_wave(recording.batches):
        # Each worker reads the ballots and lists the entries once, which only the recording's first tasks show.
        times = [task.seconds for task in tasks]
        setting_up = (time.time(), max(0.0, max(times[:2]) - statistics.median(times))) if name == "screen" else None
        work = [(partial(_sleep, own.seconds, setting_up, own.pickled, own.result), lambda _: None) for own in tasks]
        seconds["driver"] += before
        seconds[name] += _timed(partial(cluster.batch, name, work))[1]
    return seconds
