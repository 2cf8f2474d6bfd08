"""One axis of a chart: its limits, its ticks and their labels."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._errors import import_extra

LETTER = 5.6  # points that one is wide, generously
_MARGIN, _SUPERSCRIPTS = 0.05, str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _numerals(ticks: np.ndarray) -> list[str]:
    """With as few digits as tell them apart."""
    step = float(np.diff(ticks).min()) if len(ticks) > 1 else 1.0
    ticks = np.where(np.abs(ticks) < 1e-9 * step, 0.0, ticks)
    digits = min(17, max(6, math.ceil(math.log10(np.abs(ticks).max(initial=step) / step)) + 2))
    return [f"{each:.{digits}g}" for each in ticks]


class Scale:
    """It takes the calls of Matplotlib's ``Axis`` that the plots make, and borrows its locators."""

    def __init__(self) -> None:
        self.title, self.is_log, self.is_upright, self.bins = "", False, False, 6
        self.limits: tuple[float | None, float | None] = None, None
        self.values: list[np.ndarray] = []
        self._ticks: tuple[np.ndarray, list[str]] | None = None
        self._locator: Any = None

    def set_label_text(self, text: str) -> None:
        self.title = text

    def set_ticks(
        self, ticks: Iterable[float], labels: Iterable[str] = (), minor: bool = False, rotation: int = 0
    ) -> None:
        if not minor:
            self._ticks, self.is_upright = (np.array([*ticks], float), [*labels]), bool(rotation)

    def set_major_locator(self, locator: Any) -> None:
        self._locator = locator

    def set_major_formatter(self, _: Any) -> None:
        """With a locator of its own, it writes plain numbers anyway."""

    set_minor_formatter = set_major_formatter

    def _mapped(self, values: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.log10(values) if self.is_log else np.asarray(values, float)

    def settle(self) -> None:
        """Once all its values are known."""
        values = self._mapped(np.concatenate([np.empty(0), *self.values]))
        low, high = (own.min(), own.max()) if len(own := values[np.isfinite(values)]) else (0.0, 1.0)
        margin = max(_MARGIN * (high - low), 1e-13 * abs(high)) if high > low else _MARGIN * (abs(high) or 1)
        ends = zip(self.limits, (low - margin, high + margin), strict=True)
        self._start, self._end = (own if given is None else float(self._mapped(given)) for given, own in ends)

    def shares(self, values: Any) -> np.ndarray:
        return (self._mapped(values) - self._start) / ((self._end - self._start) or 1)

    def _inside(self, ticks: np.ndarray) -> np.ndarray:
        return np.asarray(ticks[np.abs(self.shares(ticks) - 0.5) <= 0.5 + 1e-9])

    def ticks(self) -> tuple[np.ndarray, list[str]]:
        """As shares of its length."""
        if self._ticks:
            return self.shares(self._ticks[0]), self._ticks[1]
        ticker, ends = import_extra("matplotlib.ticker", "plot"), np.sort([self._start, self._end])
        if self.is_log:
            ends = 10 ** np.clip(ends, -300, 300)
            if len(ticks := self._inside((self._locator or ticker.LogLocator(numticks=7)).tick_values(*ends))) > 1:
                powers = [f"10{str(round(each)).translate(_SUPERSCRIPTS)}" for each in np.log10(ticks)]
                return self.shares(ticks), [f"{each:g}" for each in ticks] if self._locator else powers
        ticks = self._inside(ticker.MaxNLocator(self.bins, steps=[1, 2, 2.5, 5, 10]).tick_values(*ends))
        return self.shares(ticks), _numerals(ticks)
