"""Which candidates a fit is made of, and why."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..._errors import listing


class Selection(NamedTuple):
    """JSON. Candidates go by their names."""

    weights: dict[str, float]  # of the chosen ones
    errors: dict[str, float]  # of those that were cross-validated, over the values' deviation
    reason: str  # a sentence


def in_one_sentence(selections: Sequence[Selection]) -> str:
    """Of a number, or of the components of a curve or field."""
    if len(selections) == 1:
        return selections[0].reason
    leaders = Counter(max(selection.weights, key=selection.weights.__getitem__) for selection in selections)
    counts = listing(f"{name} in {count}" for name, count in leaders.most_common())
    return f"Each of the {len(selections)} components has a fit of its own, led by {counts}."
