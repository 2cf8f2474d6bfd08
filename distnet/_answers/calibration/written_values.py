"""Measurements and noise that are written as text: detection limits such as ``<5``, and shares such as ``10%``.

A *cell* here is one entry of the user's table, and a *gap* is one without a measurement. The argument `what` is the
name by which an error message calls the data.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ArgumentTypeError, DistnetError

# The side of a detection limit on which the true value lies.
BELOW = -1
ABOVE = 1
LIMIT_ADVICE = "Write a detection limit with its value, as in '<5', and leave a gap empty"

_LIMIT = re.compile(r"(<=?|>=?|[≤≥])\s*(.*)", re.DOTALL)
_GAP = re.compile(r"|[-\u2013\u2014]+|[.?]|nan|n[/.]?a\.?|<na>|none|null|missing", re.IGNORECASE)
# A plus sign between two terms, and not that of an exponent.
_PLUS = re.compile(r"(?<![eE])\+")


class Readings(NamedTuple):
    """Measured values, of which some may be only limits. Both arrays have the shape of the data."""

    values: np.ndarray  # NaN for a gap
    sides: np.ndarray  # `BELOW` or `ABOVE` where the value is a limit, and otherwise 0


class StatedNoise(NamedTuple):
    """The two parts of a standard deviation, which add in squares. Both are NaN where none is stated."""

    absolute: np.ndarray
    relative: np.ndarray  # a share of the true value


def as_values(what: str, given: Any) -> np.ndarray:
    """Return the user's numbers as floats, with NaN where there is none."""
    try:
        if isinstance(given, str | bytes) or np.iscomplexobj(given):
            raise ValueError(f"got {given!r}")
        if hasattr(given, "iloc"):
            given = given.to_numpy(object, na_value=np.nan).tolist()
        values: np.ndarray = np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError) as error:
        raise ArgumentTypeError(f"{what} must be numbers, with NaN where there is none: {error}.") from None
    if np.isinf(values).any():
        raise DistnetError(f"{what} must be finite. Put NaN where there is no value.")
    return np.array(values)


def as_cells(given: Any) -> np.ndarray:
    """Return an array, or a column of a frame, as an array of objects with NaN for what is masked or missing."""
    if hasattr(given, "iloc"):
        return np.asarray(given.to_numpy(object, na_value=np.nan))
    return np.asarray(np.ma.filled(np.ma.asarray(given, object), np.nan))


def _cells_with_text(given: object) -> np.ndarray | None:
    """Return the cells if any of them is text, and otherwise None."""
    if getattr(getattr(given, "dtype", None), "kind", "O") in "biufc":
        return None
    try:
        cells = as_cells(given)
    except ValueError:  # a ragged list, which `as_values` refuses
        return None
    return cells if any(isinstance(cell, str) for cell in cells.flat) else None


def is_gap(cell: str) -> bool:
    """Tell whether a cell says that nothing was measured."""
    return bool(_GAP.fullmatch(cell.strip()))


def split_limit(cell: str) -> tuple[int, str]:
    """Return the side of a detection limit, or 0 for any other cell, and the text after its sign."""
    limit = _LIMIT.fullmatch(cell.strip())
    if not limit or is_gap(cell):
        return 0, cell
    return (BELOW if limit[1][0] in "<≤" else ABOVE), limit[2]


def as_readings(what: str, given: object) -> Readings:
    """Return the user's measurements, among which text such as ``"<5"`` is a detection limit."""
    cells = _cells_with_text(given)
    if cells is None:
        values = as_values(what, given)
        return Readings(values, np.zeros(values.shape, int))

    numbers = cells.copy()
    sides = np.zeros(cells.shape, int)
    for index, cell in np.ndenumerate(cells):
        if not isinstance(cell, str):
            continue
        sides[index], text = split_limit(cell)
        try:
            numbers[index] = math.nan if is_gap(cell) else float(text)
        except ValueError:
            raise ArgumentTypeError(f"{what} must be numbers, and {cell!r} is none. {LIMIT_ADVICE}.") from None
    return Readings(as_values(what, numbers.tolist()), sides)


def _parse_noise(text: str) -> tuple[float, float]:
    """Return the absolute and the relative part of ``"0.5"``, ``"10%"`` or ``"0.5 + 10%"``."""
    terms = [term.strip() for term in _PLUS.split(text.strip().removeprefix("±"))]
    absolutes = [term for term in terms if not term.endswith("%")]
    percentages = [term.removesuffix("%") for term in terms if term.endswith("%")]
    try:
        # The unpacking also refuses a second term of either kind.
        [absolute] = map(float, absolutes or ["0"])
        [percentage] = map(float, percentages or ["0"])
        if not math.isfinite(absolute + percentage):
            raise ValueError(text)
    except ValueError:
        raise ArgumentTypeError(
            f"noise must be a number, a percentage such as '10%', or both, as in '0.5 + 2.5%'; got {text!r}."
        ) from None
    return absolute, percentage / 100


def as_noise(given: object) -> StatedNoise:
    """Return the parts of a noise, or of an array of them, that is given as numbers or as text."""
    cells = _cells_with_text(given)
    if cells is None:
        absolute = as_values("noise", math.nan if given is None else given)
        return StatedNoise(absolute, np.asarray(0 * absolute))  # a relative part of 0, or NaN where none is stated

    absolutes = cells.copy()
    relative = np.zeros(cells.shape)
    for index, cell in np.ndenumerate(cells):
        if isinstance(cell, str):
            absolutes[index], relative[index] = (math.nan, 0) if is_gap(cell) else _parse_noise(cell)
    absolute = as_values("noise", absolutes.tolist())
    return StatedNoise(absolute, np.where(np.isnan(absolute), np.nan, relative))
