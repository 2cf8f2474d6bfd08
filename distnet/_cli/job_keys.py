"""The keys of a job file, and their spelling."""

import re
from collections.abc import Collection
from typing import Any

from .._errors import DistnetError, suggestion

KEYS = [
    "model",
    "inputs",
    "correlation",
    "outputs",
    "coords",
    "existing",
    "encoding",
    "method",
    "seed",
    "store",
    "vectorized",
    "noisy",
    "check_model",
    "workers",
    "cores",
    "timeout",
    "thread_safe",
    "cluster",
    "limits",
    "storage_options",
]


def section(name: str, value: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    """A table with its keys in standard spelling."""
    if not isinstance(value, dict):
        raise DistnetError(f"{name} must be a table of keys; got {value!r}.")
    table = {re.sub("[ -]", "_", key.strip().lower()): item for key, item in value.items()}
    if len(table) < len(value):
        raise DistnetError(f"A key in {name} is given twice, in different spellings.")
    for key in table if known is not None else ():
        if key not in (known or ()):
            advice = (
                "It belongs at the top of the file, above every [section]."
                if key in KEYS
                else suggestion(key, known or ())
            )
            raise DistnetError(f"Unknown key {key!r} in {name}. {advice}")
    return table


def path_text(key: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise DistnetError(f"{key} must be text in quotes; got {value!r}.")
    if re.search(r"[\x00-\x1f]", value.strip(" ")):
        raise DistnetError(f"In {key}, a backslash has become a control character: {value!r}. Write paths with /.")
    return value.strip().replace("\\", "/")
