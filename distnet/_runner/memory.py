"""How much memory this process may use. Schedulers and containers set that through control groups."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil


def _group_limits(root: Path) -> Iterator[int]:
    """Of its own group and of each one above, in either version."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for level in (own := Path(group.lstrip("/")), *own.parents):
                with contextlib.suppress(OSError, ValueError):  # it may be "max"
                    yield int((root / "sys/fs/cgroup" / folder / level / name).read_text())


def usable_memory(root: Path = Path("/")) -> int:
    return min([int(psutil.virtual_memory().total), *_group_limits(root)])
