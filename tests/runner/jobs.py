"""A batch system's job, as a cluster would make it."""

from types import SimpleNamespace

import dask_jobqueue

from distnet._runner.clusters.batch import BATCH_KINDS
from distnet._runner.clusters.batch_systems import SYSTEMS


def job_of(kind, folder, call_cores=1, walltime="1-02:00:30", **settings):
    """No scheduler is started."""

    class Recorder:
        job_cls = getattr(dask_jobqueue, SYSTEMS[kind].cluster).job_cls

        def __new__(cls, job_cls, scheduler_options, **options):
            return job_cls("tls://127.0.0.1:1", name="w", **options)

    spec = BATCH_KINDS[kind]("3GiB", walltime=walltime, jobs=1, host="127.0.0.1", **settings)
    return spec._cluster(SimpleNamespace(**{SYSTEMS[kind].cluster: Recorder}), folder / "my logs", folder, call_cores)
