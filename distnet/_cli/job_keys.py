"""The keys of a job file, and the checks that its tables and paths share."""

import re
from collections.abc import Collection
from typing import Any

from .._errors import DistnetError, suggestion

TOP_LEVEL_KEYS = [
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


def checked_table(name: str, value: object, known: Collection[str] | None = None) -> dict[str, Any]:
    """Return a TOML table with its keys in lower case and with underscores. `name` is what messages call the table.

    If the `known` keys are given, any other is refused.
    """
    if not isinstance(value, dict):
        raise DistnetError(f"{name} must be a table of keys; got {value!r}.")
    table = {re.sub("[ -]", "_", key.strip().lower()): item for key, item in value.items()}
    if len(table) < len(value):
        raise DistnetError(f"A key in {name} is given twice, in different spellings.")
    if known is None:
        return table
    for key in table:
        if key not in known:
            misplaced = "It belongs at the top of the file, above every [section]."
            raise DistnetError(
                f"Unknown key {key!r} in {name}. {misplaced if key in TOP_LEVEL_KEYS else suggestion(key, known)}"
            )
    return table


def path_text(key: str, value: object) -> str:
    """Return the path that is the `value` of a `key`, with forward slashes."""
    if not isinstance(value, str) or not value.strip():
        raise DistnetError(f"{key} must be text in quotes; got {value!r}.")
    if re.search(r"[\x00-\x1f]", value.strip(" ")):  # TOML reads "out\new" with a line break in it.
        raise DistnetError(f"In {key}, a backslash has become a control character: {value!r}. Write paths with /.")
    return value.strip().replace("\\", "/")
