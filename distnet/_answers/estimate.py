"""`Estimate`, the public form of a quantile or a probability with its 95% interval."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from .._markup import table, tag, text_table

_LISTED = 12  # The most cells of one output that are printed.
_DIGITS_OF_AN_EXACT_VALUE = 7


def in_digits(value: float, low: float, high: float) -> list[str]:
    """Format a value and the ends of its interval, with enough significant digits to tell the ends apart."""
    width = high - low
    if width == 0:
        digits = _DIGITS_OF_AN_EXACT_VALUE
    elif value and 0 < width < np.inf:
        digits = int(np.clip(np.log10(abs(value)) - np.log10(width) + 2.5, 3, 15))
    else:
        digits = 3
    return [f"{number:.{digits}g}" for number in (value, low, high)]


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A quantile or a probability, with a 95% interval for the model's own.

    It comes from `Surrogate.quantile` or `Surrogate.probability`, or is the answer of a `Probability` goal.
    For a single number, ``float(estimate)`` gives the value.

    Attributes
    ----------
    value : float, ndarray or dict
        The surrogate's quantile or probability. It is shaped like `Surrogate.mean`: a float for one number, an array
        for several numbers or for a curve or field, and a dict by output where the outputs' shapes differ.
    low, high : float, ndarray or dict
        The ends of the 95% interval, shaped like `value`. They count the sampling error and the surrogate's error.
    notes : tuple of str
        The warnings that came with the estimate.

    Examples
    --------
    >>> import distnet
    >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], 1, distnet.Adaptive(16, effort="quick"), seed=0)
    >>> estimate = surrogate.probability(above=1.5)
    >>> round(estimate.value, 2)
    0.25
    >>> estimate.low <= estimate.value <= estimate.high
    True
    """

    value: Any
    low: Any
    high: Any
    notes: tuple[str, ...] = ()
    _title: str = ""

    def __float__(self) -> float:
        return float(self.value)

    def _rows(self) -> list[list[str]]:
        """Return a table row for each of the first cells of each output."""
        rows = []
        names = list(self.value) if isinstance(self.value, dict) else [""]
        for name in names:
            value, low, high = (np.asarray(part[name] if name else part) for part in (self.value, self.low, self.high))
            for cell in islice(np.ndindex(value.shape), _LISTED):
                label = name + str(list(cell)) if cell else name
                rows.append([label, *in_digits(value.item(cell), low.item(cell), high.item(cell))])
            if value.size > _LISTED:
                rows.append([f"and {value.size - _LISTED:,} more", "", "", ""])
        return rows

    def __repr__(self) -> str:
        if isinstance(self.value, float):
            lines = ["{}: {} (95%: {} to {})".format(self._title, *in_digits(self.value, self.low, self.high))]
        else:
            lines = [self._title, *text_table(["", "value", "low", "high"], self._rows())]
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        notes = "".join(tag("p", note) for note in self.notes)
        return table(["", "value", "low", "high"], self._rows(), self._title) + notes


def title_of(estimate: Estimate) -> str:
    """Return the words that head the printed estimate."""
    return estimate._title  # noqa: SLF001 - which keeps the public class small
