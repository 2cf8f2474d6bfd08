"""An input that takes listed values: numbers, words, or a measured sample."""

import numbers
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, listing
from .._moved import public
from .spelling import composed, in_one_spelling, level_key, places_among

MAX_WORDS, MAX_VALUES = 256, 100_000
FEW_LEVELS = 7  # through which a polynomial may pass exactly
_SAMPLE_FROM = 17  # values; between so many, a prediction makes sense too


@public
@dataclass(frozen=True, init=False, repr=False)
class Choice:
    """An input that takes one of these values: levels, words, or a measured sample. Their order does not matter.

    Parameters
    ----------
    values : list of numbers, or list of str
        One that is listed twice is twice as likely. A single value fixes the input. Strings that differ only in
        their Unicode form (NFC or NFD) are one value.
    weights : list of numbers, optional
        How likely each is, up to a factor.
    """

    values: tuple[Any, ...]
    weights: tuple[float, ...]

    def __init__(self, values: Any, weights: Any = None) -> None:
        if isinstance(values, str | bytes | Mapping) or not np.iterable(values):
            raise ArgumentTypeError(f"Choice takes a list of values, and then their weights; got {values!r}.")
        if isinstance(values, Sized) and len(values) > 100 * MAX_VALUES:
            raise DistnetError(f"A Choice may list {100 * MAX_VALUES:,} values. Give a part of the sample.")
        listed = values.tolist() if hasattr(values, "tolist") else list(values)
        if not (listed and all(isinstance(each, str) for each in listed)):
            if not (listed and all(isinstance(each, numbers.Real | np.bool_) for each in listed)):
                raise ArgumentTypeError(f"A Choice needs all numbers or all words; got [{listing(listed)}].")
            if not np.isfinite(np.array(listed, float)).all():
                raise DistnetError("A Choice's numbers must be finite. Leave out the gaps.")
            listed = [float(each) for each in listed]
        elif not all(word.strip() for word in listed):
            raise DistnetError("A Choice's words cannot be blank.")
        else:
            listed = in_one_spelling(listed)
        _fill(self, listed, weights)

    def __repr__(self) -> str:
        weights = f", [{listing(f'{each:.3g}' for each in self.weights)}]" if len(set(self.weights)) > 1 else ""
        return f"Choice([{listing(repr(plain(each)) for each in self.values)}]{weights})"


def _fill(choice: Choice, listed: Sequence[Any], weights: Any) -> None:
    """Set a new Choice's sorted distinct values, and their weights."""
    distinct, places = np.unique(listed, return_inverse=True)
    totals = np.bincount(places, _checked_weights(weights, len(listed)))
    most = MAX_WORDS if isinstance(listed[0], str) else MAX_VALUES
    if len(distinct) > most:
        raise DistnetError(f"A Choice may have {most:,} different values, not {len(distinct):,}. Merge some.")
    object.__setattr__(choice, "values", tuple(distinct[totals > 0].tolist()))
    object.__setattr__(choice, "weights", tuple((totals[totals > 0] / totals.sum()).tolist()))


def choice_as_spelled(values: Sequence[Any], weights: Any = None) -> Choice:
    """Make a Choice of values that an input already has, without merging any.

    An older store may hold two Unicode forms of one word as two categories, and its series depends on that.
    """
    choice = object.__new__(Choice)
    _fill(choice, values, weights)
    return choice


def _checked_weights(weights: Any, count: int) -> np.ndarray:
    try:
        given = np.ones(count) if weights is None else np.array(weights, float)
    except (TypeError, ValueError):
        given = np.empty(0)
    if given.shape != (count,) or not (np.isfinite(given).all() and given.min() >= 0 and given.max() > 0):
        raise DistnetError(f"A Choice of {count} values needs as many weights, none negative and not all 0.")
    return given


def plain(value: Any) -> Any:
    """A whole number as an int, so that it is written without ".0"."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


class Levels:
    """The marginal of a `Choice`. Within distnet, a word is a number too: its code.

    The codes are Chebyshev's nodes, on which polynomials stay accurate up to the last degree.
    """

    discrete = True

    def __init__(self, choice: Choice) -> None:
        self._choice, count = choice, len(choice.values)
        self.words = choice.values if isinstance(choice.values[0], str) else ()
        self.nodes = -np.cos(np.pi * (np.arange(count) + 0.5) / count) if self.words else np.array(choice.values)
        self.weights = np.array(choice.weights)
        self._below = np.append(0, np.cumsum(self.weights))
        self.low, self.high = float(self.nodes[0]), float(self.nodes[-1])
        self.is_sample = not self.words and count >= _SAMPLE_FROM
        self.description: dict[str, Any] = {"choice": list(choice.values), "weights": list(choice.weights)}

    def place(self, values: np.ndarray) -> np.ndarray:
        """Of the nearest level."""
        return np.searchsorted(self.nodes[:-1] / 2 + self.nodes[1:] / 2, values)

    def codes(self, words: Iterable[Any]) -> np.ndarray:
        """Return each word's code, or NaN for an unknown word.

        The Unicode form, the case and padding count only where they tell two of the input's words apart.
        """
        places = places_among(self.words, map(str, words), (str, composed, level_key))
        return np.where(places < 0, np.nan, self.nodes[places])

    def spelled_like(self, other: "Levels") -> "Levels":
        """Return these levels, with each word in the Unicode form that it has in `other`."""
        places = places_among(other.words, self.words).tolist()
        words = [word if place < 0 else other.words[place] for word, place in zip(self.words, places, strict=True)]
        return self if tuple(words) == self.words else Levels(choice_as_spelled(words, self.weights))

    def quantile(self, unit: np.ndarray) -> np.ndarray:
        return self.nodes[np.searchsorted(self._below[1:-1], unit)]

    def mass(self, values: np.ndarray) -> np.ndarray:
        places = self.place(values)
        return self.weights[places] * (np.abs(values - self.nodes[places]) <= 1e-12 * np.abs(self.nodes[places]))

    def probability(self, values: np.ndarray) -> np.ndarray:
        """The middle of the nearest level's step."""
        places = self.place(values)
        return self._below[places] + self.weights[places] / 2

    def density(self, values: np.ndarray) -> np.ndarray:
        return np.zeros(len(values))

    def __str__(self) -> str:
        return f"fixed at {plain(self._choice.values[0])}" if self.low == self.high else repr(self._choice)
