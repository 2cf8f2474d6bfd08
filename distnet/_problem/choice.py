"""An input that takes listed values: numbers, categories, or a measured sample.

`Choice` is what the user writes, and `Levels` is its distribution. A *level* is one of the values. In names, *words*
are the categories of a categorical input.
"""

import numbers
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ArgumentTypeError, DistnetError, listing
from .._moved import public
from .spelling import composed, in_one_spelling, level_key, places_among

# The most distinct categories of a categorical input.
MAX_CATEGORIES = 256
# The most distinct numbers of a discrete input.
MAX_VALUES = 100_000
# The most values that may be listed, with their repeats.
_MAX_LISTED = 100 * MAX_VALUES
# Through so few levels, a polynomial may pass exactly.
FEW_LEVELS = 7
# From so many distinct numbers on, they count as a measured sample, between whose values a prediction makes sense.
_SAMPLE_FROM = 17


@public
@dataclass(frozen=True, init=False, repr=False)
class Choice:
    """An input that takes one of some listed values: numeric levels, categories, or a measured sample.

    Parameters
    ----------
    values : array_like of shape (n,)
        All numbers or all strings, in any order. A value that is listed twice is twice as likely, and a single value
        fixes the input. Strings that differ only in their Unicode form (NFC or NFD) are one value. There may be 256
        distinct strings, or 100,000 distinct numbers.
    weights : array_like of shape (n,), optional
        The probability of each value, up to a common factor. By default, all are equal.

    Attributes
    ----------
    values : tuple of float or tuple of str
        The distinct values that have a positive weight, sorted.
    weights : tuple of float
        Their probabilities, which add up to 1.

    Raises
    ------
    DistnetError
        If the values mix numbers and strings, are blank or not finite, or are too many, or if the weights do not fit.

    Examples
    --------
    >>> import distnet
    >>> wood = distnet.Choice(["pine", "oak"], weights=[3, 1])
    >>> wood.values
    ('oak', 'pine')
    >>> wood.weights
    (0.25, 0.75)
    >>> distnet.Choice([4, 2, 2, 8])
    Choice([2, 4, 8], [0.5, 0.25, 0.25])
    """

    values: tuple[Any, ...]
    weights: tuple[float, ...]

    def __init__(self, values: Iterable[object], weights: ArrayLike | None = None) -> None:
        _fill(self, _checked_values(values), weights)

    def __repr__(self) -> str:
        values = listing(repr(plain(value)) for value in self.values)
        if len(set(self.weights)) <= 1:
            return f"Choice([{values}])"
        weights = listing(f"{weight:.3g}" for weight in self.weights)
        return f"Choice([{values}], [{weights}])"


def _checked_values(values: Any) -> list[str] | list[float]:
    """Return a user's values as finite floats, or as categories that each have one Unicode form."""
    if isinstance(values, str | bytes | Mapping) or not np.iterable(values):
        raise ArgumentTypeError(f"Choice takes a list of values, and then their weights; got {values!r}.")
    if isinstance(values, Sized) and len(values) > _MAX_LISTED:
        raise DistnetError(f"A Choice may list {_MAX_LISTED:,} values. Give a part of the sample.")
    listed = values.tolist() if hasattr(values, "tolist") else list(values)

    if listed and all(isinstance(value, str) for value in listed):
        if not all(word.strip() for word in listed):
            raise DistnetError("A Choice's words cannot be blank.")
        return in_one_spelling(listed)

    if not (listed and all(isinstance(value, numbers.Real | np.bool_) for value in listed)):
        raise ArgumentTypeError(f"A Choice needs all numbers or all words; got [{listing(listed)}].")
    if not np.isfinite(np.array(listed, float)).all():
        raise DistnetError("A Choice's numbers must be finite. Leave out the gaps.")
    return [float(value) for value in listed]


def _fill(choice: Choice, listed: Sequence[Any], weights: Any) -> None:
    """Set a new Choice's sorted distinct values, and their weights."""
    distinct, places = np.unique(listed, return_inverse=True)
    totals = np.bincount(places, _checked_weights(weights, len(listed)))
    most = MAX_CATEGORIES if isinstance(listed[0], str) else MAX_VALUES
    if len(distinct) > most:
        raise DistnetError(f"A Choice may have {most:,} different values, not {len(distinct):,}. Merge some.")
    object.__setattr__(choice, "values", tuple(distinct[totals > 0].tolist()))
    object.__setattr__(choice, "weights", tuple((totals[totals > 0] / totals.sum()).tolist()))


def choice_as_spelled(values: Sequence[Any], weights: Any = None) -> Choice:
    """Make a Choice of values that an input already has, without merging any.

    An older store may hold two Unicode forms of one text as two categories, and its series depends on that.
    """
    choice = object.__new__(Choice)
    _fill(choice, values, weights)
    return choice


def _checked_weights(weights: Any, count: int) -> np.ndarray:
    """Return a user's weights as a ``(count,)`` array, with ones if there are none."""
    try:
        given = np.ones(count) if weights is None else np.array(weights, float)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.shape != (count,) or not (np.isfinite(given).all() and given.min() >= 0 and given.max() > 0):
        raise DistnetError(f"A Choice of {count} values needs as many weights, none negative and not all 0.")
    return given


def plain(value: Any) -> Any:
    """Turn a float that is a whole number into an int, so that it is written without ".0". Leave all else as it is."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


class Levels:
    """The distribution of a `Choice`, with its `quantile` function, its cdf (`probability`) and its `mass`.

    `nodes` are its rising values and `weights` their probabilities. `words` are its categories, and empty if its
    values are numbers. Within distnet, a category is a number too: its *code*. The codes of n categories are the
    Chebyshev nodes ``-cos(pi (k + 1/2) / n)``, on which polynomials stay accurate up to the last degree.
    """

    discrete = True

    def __init__(self, choice: Choice) -> None:
        self._choice = choice
        count = len(choice.values)
        self.words = choice.values if isinstance(choice.values[0], str) else ()
        self.nodes = -np.cos(np.pi * (np.arange(count) + 0.5) / count) if self.words else np.array(choice.values)
        self.weights = np.array(choice.weights)
        self._below = np.append(0, np.cumsum(self.weights))  # the probability below each level, and then 1
        self.low = float(self.nodes[0])
        self.high = float(self.nodes[-1])
        self.is_sample = not self.words and count >= _SAMPLE_FROM  # measurements of a continuous quantity
        self.description: dict[str, Any] = {"choice": list(choice.values), "weights": list(choice.weights)}

    def place(self, values: np.ndarray) -> np.ndarray:
        """Return the position of the level nearest to each value."""
        return np.searchsorted(self.nodes[:-1] / 2 + self.nodes[1:] / 2, values)

    def codes(self, words: Iterable[Any]) -> np.ndarray:
        """Return each category's code, or NaN for an unknown one.

        The Unicode form, the case and padding count only where they tell two of the input's categories apart.
        """
        places = places_among(self.words, map(str, words), (str, composed, level_key))
        return np.where(places < 0, np.nan, self.nodes[places])

    def spelled_like(self, other: "Levels") -> "Levels":
        """Return these levels, with each category in the Unicode form that it has in `other`."""
        places = places_among(other.words, self.words).tolist()
        words = [word if place < 0 else other.words[place] for word, place in zip(self.words, places, strict=True)]
        return self if tuple(words) == self.words else Levels(choice_as_spelled(words, self.weights))

    def quantile(self, unit: np.ndarray) -> np.ndarray:
        return self.nodes[np.searchsorted(self._below[1:-1], unit)]

    def mass(self, values: np.ndarray) -> np.ndarray:
        """Return the weight of each value that is a level, up to round-off, and 0 for any other."""
        places = self.place(values)
        return self.weights[places] * (np.abs(values - self.nodes[places]) <= 1e-12 * np.abs(self.nodes[places]))

    def probability(self, values: np.ndarray) -> np.ndarray:
        """Return the middle of the distribution function's step at the nearest level."""
        places = self.place(values)
        return self._below[places] + self.weights[places] / 2

    def density(self, values: np.ndarray) -> np.ndarray:
        return np.zeros(len(values))

    def __str__(self) -> str:
        return f"fixed at {plain(self._choice.values[0])}" if self.low == self.high else repr(self._choice)
