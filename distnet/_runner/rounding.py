"""How far the numbers of a table were rounded, as told from their digits.

A column with 1.25, 0.5 and 13.75 was rounded to no fewer than two decimals, or to no fewer than four digits.
"""

from typing import NamedTuple

import numpy as np

_FULL_DIGITS = 13  # a number that needs more was not rounded on purpose
_FUZZ = 8 * np.finfo(float).eps  # relative; a rounded number stays one after a change of unit
_SMALLEST = 1e-290  # below this, powers of ten lose digits, and a number counts as 0


def _leading_place(values: np.ndarray) -> np.ndarray:
    """Return the power of ten of each value's first digit, which is 1 for a zero."""
    magnitudes = np.abs(values) * (1 + _FUZZ)
    return 10 ** np.floor(np.log10(np.where(magnitudes > _SMALLEST, magnitudes, 1)))


def significant_digits(values: np.ndarray) -> np.ndarray:
    """Count the digits that each value needs, up to 16. A zero, or a value that is not finite, needs none."""
    values = np.where(np.isfinite(values), values, 0)
    mantissas = np.abs(values) / _leading_place(values)
    digits = np.full(values.shape, 16)
    for count in range(_FULL_DIGITS, 0, -1):
        scaled = mantissas * 10.0 ** (count - 1)
        digits[np.abs(scaled - np.round(scaled)) <= _FUZZ * scaled] = count
    return np.where(np.abs(values) > _SMALLEST, digits, 0)


def last_place(values: np.ndarray) -> np.ndarray:
    """Return the power of ten of each value's last digit other than 0, which is infinite for a zero."""
    digits = significant_digits(values)
    places = _leading_place(np.where(digits > 0, values, 0)) * 10.0 ** (1 - digits)
    return np.where(digits > 0, places, np.inf)


class Rounding(NamedTuple):
    """The coarsest rounding that each column can have had: to decimals, to digits, or to single precision."""

    decimal_step: np.ndarray  # (columns,), such as 0.001 for three decimals
    digits: np.ndarray  # (columns,)
    is_single: np.ndarray  # (columns,)

    @classmethod
    def of(cls, table: np.ndarray) -> "Rounding":
        """Infer it from ``(rows, columns)`` values, leaving out those that are not finite."""
        with np.errstate(over="ignore"):
            is_single = np.all((table == table.astype(np.float32)) | ~np.isfinite(table), axis=0)
        digits = significant_digits(table).max(axis=0, initial=1)
        return cls(last_place(table).min(axis=0, initial=1), digits, is_single)

    def steps(self, row: np.ndarray) -> np.ndarray:
        """Return the distance from each value of a row to the next one that its column could hold."""
        magnitudes = np.abs(np.where(np.isfinite(row), row, 0))
        digit_step = np.where(magnitudes > 0, _leading_place(magnitudes) * 10.0 ** (1 - self.digits), 0)
        single_step = self.is_single * magnitudes * float(np.finfo(np.float32).eps)
        return np.maximum(self.decimal_step, np.maximum(digit_step, single_step))
