"""What is installed on a cluster."""

import contextlib
import importlib
import importlib.util
from typing import Any

from ..._errors import listing
from ..executors import ClusterError

_LIBRARIES = ("distnet", "numpy", "scipy", "numba")


def require_on_scheduler(client: Any) -> None:
    """A scheduler unpickles each task. The question is a lambda, which travels without distnet."""
    is_there = True
    with contextlib.suppress(Exception):  # it may take no questions
        is_there = client.run_on_scheduler(lambda: importlib.util.find_spec("distnet") is not None)
    if not is_there:
        raise ClusterError(
            "The Dask scheduler cannot import distnet, which it needs to read the tasks. Install it there, as on the "
            "workers. Nothing was evaluated."
        )


def versions() -> dict[str, str]:
    return {name: importlib.import_module(name).__version__ for name in _LIBRARIES}


def version_notes(found: list[dict[str, str]]) -> list[str]:
    own = versions()
    others = {f"{name} {each[name]}, not {own[name]}" for each in found for name in own if each[name] != own[name]}
    note = (
        f"Workers have other versions than this process: {listing(sorted(others))}. The result may then differ in its "
        "last bits from run to run, and a point's inputs too. Install the same versions everywhere."
    )
    return [note] * bool(others)
