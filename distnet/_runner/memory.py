"""How much memory this process may use. Schedulers and containers set that through control groups."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil


def _group_limits(root: Path) -> Iterator[int]:
    """Yield the limit in bytes of this process's control group and of each one above it, in cgroup v1 or v2."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            folder = "memory" if controllers else ""  # only v1 names its controllers
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            group_path = Path(group.lstrip("/"))
            for level in (group_path, *group_path.parents):
                with contextlib.suppress(OSError, ValueError):  # it may be "max"
                    yield int((root / "sys/fs/cgroup" / folder / level / name).read_text())


def usable_memory(root: Path = Path("/")) -> int:
    """Return the machine's memory in bytes, or the tightest limit of a control group if that is less."""
    return min([int(psutil.virtual_memory().total), *_group_limits(root)])
