"""The options of a search for the best design."""

import math
from typing import Any

from .._errors import DistnetError


def ranges_in(given: list[str] | None) -> dict[str, Any] | None:
    """From texts such as ``stress<=250``. One output may come twice, once for each end."""
    ranges: dict[str, list[float | None]] = {}
    for text in given or ():
        sign = max("<>", key=text.rfind)
        name, _, limit = text.rpartition(sign)
        try:
            value = float(limit.removeprefix("=").strip()) if name.strip() else math.nan
        except ValueError:
            value = math.nan
        ends = ranges.setdefault(name.strip(), [None, None])
        if math.isnan(value) or ends[sign == "<"] is not None:
            raise DistnetError(f"--subject-to takes one end of a range at a time, as in 'stress<=250'; got {text!r}.")
        ends[sign == "<"] = value
    return ranges or None
