"""The chosen inputs as a unit box, with both ends of each range in it."""

import numpy as np

from ..._errors import listing
from ..._problem.choice import Levels
from ..._problem.inputs import Inputs

_TAIL, _MOST_LEVELS, _ON_A_BOUND = 0.001, 4096, 1e-6


class DesignBox:
    """A level of a discrete input has an equal part of its side."""

    def __init__(self, inputs: Inputs, chosen: np.ndarray) -> None:
        self.inputs, self.chosen, self.dim = inputs, chosen, len(chosen)
        marginals, self.levels = [inputs.marginals[j] for j in chosen], dict[int, np.ndarray]()
        self._medians = inputs.from_unit(np.full((1, inputs.dim), 0.5))[0]
        stated = np.array([inputs.low[chosen], inputs.high[chosen]])
        tails = np.transpose([each.quantile(np.array([_TAIL, 1 - _TAIL])) for each in marginals])
        self._ends, self._is_open = np.where(np.isinf(stated), tails, stated), np.isinf(stated).any(axis=0)
        for n in (n for n, j in enumerate(chosen.tolist()) if not inputs.is_continuous(j)):
            own, even = (
                marginals[n],
                np.linspace(_TAIL * self._is_open[n] + 1e-12, 1 - _TAIL * self._is_open[n] - 1e-12, _MOST_LEVELS),
            )
            self.levels[n] = own.nodes if isinstance(own, Levels) else np.unique(own.quantile(even))
        kinds = [each.description.get("scipy", "").lower() for each in marginals]
        self._is_log = np.isin(kinds, ["loguniform", "reciprocal", "lognorm"]) & (self._ends[0] > 0)
        self.is_continuous = ~np.isin(np.arange(self.dim), [*self.levels])
        self.is_worded, self._scaled_ends = np.isin(chosen, [*inputs.worded]), self._scaled(self._ends)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(values, 1e-300), out=values.copy(), where=self._is_log)

    def snapped(self, unit: np.ndarray) -> np.ndarray:
        """Into the box, and to the middle of a level's part."""
        unit = np.clip(unit, 0, 1)
        for n, levels in self.levels.items():
            unit[..., n] = (np.minimum(np.floor(unit[..., n] * len(levels)), len(levels) - 1) + 0.5) / len(levels)
        return unit

    def points(self, unit: np.ndarray) -> np.ndarray:
        """Of all inputs, in the user's units. The others are at their medians."""
        values = self._scaled_ends[0] * (1 - unit) + self._scaled_ends[1] * unit
        values = np.clip(np.exp(values, out=values, where=self._is_log), *self._ends)
        for n, levels in self.levels.items():
            values[:, n] = levels[np.clip(unit[:, n] * len(levels), 0, len(levels) - 1).astype(int)]
        points = np.tile(self._medians, (len(unit), 1))
        points[:, self.chosen] = values
        return points

    def unit(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `points`. It leaves the box where they leave the ranges."""
        low, high = self._scaled_ends
        unit = (self._scaled(points[:, self.chosen]) - low) / (high - low + 1e-300)
        for n, levels in self.levels.items():
            places = np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, points[:, self.chosen[n]])
            unit[:, n] = (places + 0.5) / len(levels)
        return np.asarray(unit)

    def coordinates(self, unit: np.ndarray) -> np.ndarray:
        """In which any two words are equally far apart."""
        places = ((unit[:, [n]] * len(self.levels[n])).astype(int) for n in np.flatnonzero(self.is_worded).tolist())
        words = (
            0.5 * (own == np.arange(len(self.levels[n])))
            for n, own in zip(np.flatnonzero(self.is_worded).tolist(), places, strict=True)
        )
        return np.hstack([unit[:, ~self.is_worded], *words])

    def notes(self, unit: np.ndarray) -> list[str]:
        """On the ranges, for this optimum."""
        names, notes = [repr(self.inputs.names[j]) for j in self.chosen], []
        if self._is_open.any():
            spans = (
                f"{names[n]} from {self._ends[0, n]:.4g} to {self._ends[1, n]:.4g}"
                for n in np.flatnonzero(self._is_open)
            )
            notes.append(
                f"An unbounded input is searched between its 0.1% and 99.9% quantiles: {listing(spans)}. For another "
                "range, give it bounds."
            )
        edges = np.array([0.5 / len(self.levels[n]) if n in self.levels else 0 for n in range(self.dim)]) + _ON_A_BOUND
        is_ranged = ~self.is_worded & (edges < 0.2)
        if len(places := np.flatnonzero(is_ranged & (np.minimum(unit, 1 - unit) < edges))):
            sides = (f"{names[n]} at its {'upper' if unit[n] > 0.5 else 'lower'} bound" for n in places)
            notes.append(f"The optimum has {listing(sides)}. A wider range may hold a better one.")
        return notes
