"""How many threads are worth starting."""

import os


def usable_cores() -> int:
    """A batch job may use only some of its node's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
