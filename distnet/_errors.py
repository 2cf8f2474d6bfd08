"""Errors that a user can mend, and the checks of arguments that raise them."""

import difflib
import importlib
import math
import numbers
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class DistnetError(ValueError):
    """Something given to distnet is wrong. The message names the cause and the remedy.

    It is a `ValueError`, and the base class of `ModelError` and `StoreError`.

    Examples
    --------
    >>> import distnet
    >>> try:
    ...     distnet.Adaptive(-5)
    ... except distnet.DistnetError as error:
    ...     print(error)
    budget must be a whole number ...; got -5.
    """


class ArgumentTypeError(DistnetError, TypeError):
    """An argument is of the wrong kind."""


class MissingExtraError(DistnetError, ImportError):
    """An optional dependency is not installed."""


class StoreError(DistnetError):
    """The store cannot be used for this run, as when it is missing, damaged or holds another study.

    Examples
    --------
    >>> import distnet
    >>> try:
    ...     distnet.load("no-such-study.zarr")
    ... except distnet.StoreError:
    ...     print("nothing to load")
    nothing to load
    """


class StoreAccessError(StoreError, OSError):
    """The file system or object store refused a read or a write."""


class DamagedError(StoreError):
    """A stored object is missing or fails its checksum."""


class ModelError(DistnetError, RuntimeError):
    """The model failed or returned something unusable.

    Attributes
    ----------
    points : ndarray of shape (failures, inputs), or None
        The failed points in the user's units. It is None when the fault is not tied to points.

    Examples
    --------
    >>> import distnet
    >>> import numpy as np
    >>> def model(x):
    ...     return np.where(x[:, 0] > 0.75, np.nan, x[:, 0])
    >>> try:
    ...     distnet.approximate(model, 1, distnet.Adaptive(32), seed=0)
    ... except distnet.ModelError as error:
    ...     print(error.points.min() > 0.75)
    True
    """

    points: Any = None


class DistnetWarning(UserWarning):
    """The run finished, but its result deserves a second look. The result's ``notes`` keep the same text.

    Examples
    --------
    >>> import distnet, warnings
    >>> surrogate = distnet.approximate(lambda x: x[:, 0], 1, distnet.Adaptive(32), seed=0)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", distnet.DistnetWarning)
    ...     surrogate.given({"x1": (0, 2)})
    Traceback (most recent call last):
    distnet...DistnetWarning: The new inputs reach outside what the runs cover: ...
    """


def warn(notes: Iterable[str]) -> None:
    """Issue each note as a `DistnetWarning`, at the line that called this function's caller."""
    for note in notes:
        warnings.warn(note, DistnetWarning, stacklevel=3)


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return the argument `name` as an int in ``[low, high]``, or raise. A whole float such as ``1e6`` passes."""
    span = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
    message = f"{name} must be a whole number {span}; got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArgumentTypeError(message)
    number: Any = value
    if not low <= number <= high or number == math.inf or number != int(number):
        raise DistnetError(message)
    return int(number)


def real_number(name: str, value: Any, low: float, high: float, ends: str = "[]") -> float:
    """Return the argument `name` as a float between `low` and `high`, or raise.

    `ends` holds the interval's brackets: ``"[)"`` allows `low` and excludes `high`.
    """
    message = f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}; got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArgumentTypeError(message)
    number = float(value)
    above = low <= number if ends[0] == "[" else low < number
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise DistnetError(message)
    return number


def flag(name: str, value: Any) -> bool:
    """Return the argument `name` as a bool, or raise if it equals neither True nor False."""
    if value not in (True, False):
        raise ArgumentTypeError(f"{name} must be true or false; got {value!r}.")
    return bool(value)


def suggestion(word: object, choices: Iterable[str], *, most: int = 20) -> str:
    """Return the sentence that follows "unknown ...": the nearest choice, or else a list of the choices."""
    choices = list(choices)
    if near := difflib.get_close_matches(str(word), choices, n=1):
        return f"Did you mean {near[0]!r}?"
    return f"Choose from: {listing(choices, most)}."


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas for a message. Those past the first `most` are only counted."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def import_pandas() -> ModuleType:
    """Import pandas, or raise an error that says how to install it."""
    try:
        return importlib.import_module("pandas")
    except ImportError as error:
        raise MissingExtraError("A DataFrame needs pandas. Run: pip install pandas") from error


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the `extra` of distnet that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'This needs {module.split(".")[0]}. In your clone of distnet, run: pip install ".[{extra}]"'
        ) from error
