"""One axis of a `Panel`: its limits, its ticks and their labels."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import import_extra

if TYPE_CHECKING:
    from matplotlib.ticker import Locator

_MARGIN = 0.05  # of the data's range, which is left free at each end
_LARGEST_EXPONENT = 300  # of ten, so that the ends of a logarithmic axis stay finite
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class AxisTicks(NamedTuple):
    """The ticks of an axis, at fractions of its length."""

    fractions: np.ndarray
    labels: list[str]


def _numerals(ticks: np.ndarray) -> list[str]:
    """Write tick values with enough digits to tell them apart, and with round-off around zero as 0."""
    step = float(np.diff(ticks).min()) if len(ticks) > 1 else 1.0
    ticks = np.where(np.abs(ticks) < 1e-9 * step, 0.0, ticks)
    needed_digits = math.ceil(math.log10(np.abs(ticks).max(initial=step) / step)) + 2
    digits = min(17, max(6, needed_digits))
    return [f"{tick:.{digits}g}" for tick in ticks]


class Scale:
    """A stand-in for Matplotlib's ``Axis``. It takes the calls that the plots make, and borrows the tick locators."""

    def __init__(self) -> None:
        self.title = ""
        self.is_log = False
        self.has_rotated_labels = False
        self.bins = 6  # the most intervals between automatic ticks
        self.limits: tuple[float | None, float | None] = None, None  # an end that is None follows the data
        self.values: list[np.ndarray] = []  # the data along this axis
        self._fixed_ticks: np.ndarray | None = None
        self._fixed_labels: list[str] = []
        self._locator: Locator | None = None

    def set_label_text(self, text: str) -> None:
        self.title = text

    def set_ticks(
        self, ticks: Iterable[float], labels: Iterable[str] = (), minor: bool = False, rotation: int = 0
    ) -> None:
        if not minor:
            self._fixed_ticks = np.array(list(ticks), float)
            self._fixed_labels = list(labels)
            self.has_rotated_labels = bool(rotation)

    def set_major_locator(self, locator: "Locator") -> None:
        self._locator = locator

    def set_major_formatter(self, _: object) -> None:
        """Do nothing, since an axis that was given a locator writes plain numbers anyway."""

    set_minor_formatter = set_major_formatter

    def _transformed(self, values: ArrayLike) -> np.ndarray:
        """Map data to the coordinate in which the axis is linear."""
        with np.errstate(all="ignore"):
            return np.log10(values) if self.is_log else np.asarray(values, float)

    def fix_limits(self) -> None:
        """Work out the ends of the axis. Call this after all plotting, and before `fractions` or `ticks`."""
        values = self._transformed(np.concatenate([np.empty(0), *self.values]))
        finite = values[np.isfinite(values)]
        low = finite.min() if len(finite) else 0.0
        high = finite.max() if len(finite) else 1.0
        margin = max(_MARGIN * (high - low), 1e-13 * abs(high)) if high > low else _MARGIN * (abs(high) or 1)
        start, end = self.limits
        self._start = low - margin if start is None else float(self._transformed(start))
        self._end = high + margin if end is None else float(self._transformed(end))

    def fractions(self, values: ArrayLike) -> np.ndarray:
        """Return where data lie along the axis, from 0 at its start to 1 at its end."""
        return (self._transformed(values) - self._start) / ((self._end - self._start) or 1)

    def _visible_ticks(self, locator: "Locator", ends: np.ndarray) -> np.ndarray:
        ticks = np.asarray(locator.tick_values(*ends))
        return ticks[np.abs(self.fractions(ticks) - 0.5) <= 0.5 + 1e-9]

    def ticks(self) -> AxisTicks:
        """Return the ticks that were set, or else choose some. A short logarithmic axis gets linear ones."""
        if self._fixed_ticks is not None:
            return AxisTicks(self.fractions(self._fixed_ticks), self._fixed_labels)
        ticker = import_extra("matplotlib.ticker", "plot")
        ends = np.sort([self._start, self._end])
        if self.is_log:
            ends = 10 ** np.clip(ends, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
            ticks = self._visible_ticks(self._locator or ticker.LogLocator(numticks=7), ends)
            if len(ticks) > 1:
                if self._locator:
                    labels = [f"{tick:g}" for tick in ticks]
                else:
                    labels = [f"10{str(round(exponent)).translate(_SUPERSCRIPTS)}" for exponent in np.log10(ticks)]
                return AxisTicks(self.fractions(ticks), labels)
        ticks = self._visible_ticks(ticker.MaxNLocator(self.bins, steps=[1, 2, 2.5, 5, 10]), ends)
        return AxisTicks(self.fractions(ticks), _numerals(ticks))
