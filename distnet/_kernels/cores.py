"""How many threads are worth starting."""

import os


def usable_cores() -> int:
    """Count the cores that this process may use. A batch job may have only some of its node's."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
