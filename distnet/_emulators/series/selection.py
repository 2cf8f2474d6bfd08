"""Which candidates a fit is made of, and why.

A *candidate* is one way to fit, such as a sparse polynomial or a Gaussian process. A fit is a weighted sum of some.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..._errors import listing


class Selection(NamedTuple):
    """The result of model selection for one series. Stores hold it as JSON, and candidates go by their names."""

    weights: dict[str, float]  # of the chosen candidates
    errors: dict[str, float]  # of all cross-validated candidates, over the standard deviation of the values
    reason: str  # a sentence for the user


def in_one_sentence(selections: Sequence[Selection]) -> str:
    """Describe the selection of a scalar, or sum up those of the components of a curve or field."""
    if len(selections) == 1:
        return selections[0].reason
    leaders = Counter(max(selection.weights, key=selection.weights.__getitem__) for selection in selections)
    counts = listing(f"{name} in {count}" for name, count in leaders.most_common())
    return f"Each of the {len(selections)} components has a fit of its own, led by {counts}."
