"""Turning the text of command-line options into the arguments of the Python functions.

An option that may be repeated arrives as a list of texts, or as None if it was not given.
"""

import csv
import math

from .._errors import DistnetError


def parse_names(given: list[str] | None) -> list[str] | None:
    """Split lists such as ``a,b`` into names. A name that holds a comma is quoted, as in CSV."""
    if given is None:
        return None
    return [name.strip() for row in csv.reader(given, skipinitialspace=True) for name in row]


def parse_levels(given: list[str]) -> list[float]:
    """Read the levels of ``--quantile 0.05,0.95``."""
    try:
        return [float(level) for text in given for level in text.split(",")]
    except ValueError:
        raise DistnetError(f"--quantile takes shares, as in 0.05,0.95; got {' '.join(given)!r}.") from None


def parse_groups(given: list[str]) -> dict[str, list[str]]:
    """Read the inputs of each group from options such as ``--group hull=a,b``."""
    groups: dict[str, list[str]] = {}
    for text in given:
        name, _, members = text.partition("=")
        if not (name.strip() and members.strip()):
            raise DistnetError(f"--group takes a name and its inputs, as in hull=a,b; got {name!r}.")
        groups.setdefault(name.strip(), []).extend(parse_names([members]) or [])
    return groups


def parse_noise(given: list[str] | None) -> str | dict[str, str] | None:
    """Turn the ``--noise`` options into the argument of `Surrogate.calibrate`, which reads their values."""
    if not given:
        return None
    by_output = {}
    for text in given:
        output, _, value = text.rpartition("=")
        by_output[output.strip()] = value  # The output is blank for a value that applies to all.
    if len(by_output) < len(given) or ("" in by_output and len(by_output) > 1):
        raise DistnetError(
            f"--noise takes one number or percentage, or OUTPUT=VALUE once for each output; got {' '.join(given)!r}."
        )
    return by_output.get("", by_output)


def parse_constraints(given: list[str] | None) -> dict[str, tuple[float | None, float | None]] | None:
    """Turn texts such as ``stress<=250`` into ``(low, high)`` by output. An output may come once for each end."""
    ranges: dict[str, list[float | None]] = {}
    for text in given or ():
        sign = max("<>", key=text.rfind)  # the last one, since a name may hold one too
        name, _, limit_text = text.rpartition(sign)
        try:
            limit = float(limit_text.removeprefix("=").strip())
        except ValueError:
            limit = math.nan
        ends = ranges.setdefault(name.strip(), [None, None])
        end = 1 if sign == "<" else 0
        if not name.strip() or math.isnan(limit) or ends[end] is not None:
            raise DistnetError(f"--subject-to takes one end of a range at a time, as in 'stress<=250'; got {text!r}.")
        ends[end] = limit
    return {name: (low, high) for name, (low, high) in ranges.items()} or None
