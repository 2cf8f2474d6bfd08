"""The space in which a design is searched: the chosen inputs, mapped to the unit box.

Both ends of each range belong to the box. A log-uniform or lognormal input is mapped by its logarithm, and each
level of a discrete input gets an equal part of its side. A `side` is the index of a chosen input among the
box's coordinates.
"""

from collections.abc import Mapping
from types import MappingProxyType

import numpy as np

from ..._errors import listing
from ..._problem.choice import Levels
from ..._problem.inputs import Inputs
from ..._problem.marginals import Marginal

# The probability that is left out on each side of an unbounded input.
_TAIL_PROBABILITY = 0.001
# The levels of a discrete distribution are found from so many of its quantiles.
_MOST_LEVELS = 4096
# Quantiles are taken this far inside (0, 1), since SciPy puts that of 0 below a discrete distribution's support.
_INSIDE_THE_SUPPORT = 1e-12
# An optimum this near to a face of the unit box counts as lying on it.
_ON_A_BOUND = 1e-6
# With fewer levels than this, every level is a bound, and saying so would tell nothing.
_FEWEST_LEVELS_WITH_BOUNDS = 3
# SciPy's names of the distributions that are searched on a logarithmic scale.
_LOGARITHMIC_LAWS = ("loguniform", "reciprocal", "lognorm")


def _is_unbounded(marginal: Marginal) -> bool:
    return bool(np.isinf(marginal.high - marginal.low))


def _searched_range(marginal: Marginal) -> np.ndarray:
    """Return the lowest and the highest value that a search may give an input.

    An input with one open end is cut on both sides: the 0 of a lognormal is as far from its values as infinity is.
    """
    if _is_unbounded(marginal):
        return marginal.quantile(np.array([_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY]))
    return np.array([marginal.low, marginal.high])


def _searched_levels(marginal: Marginal) -> np.ndarray:
    """Return the values that a search may give a discrete input, in rising order."""
    if isinstance(marginal, Levels):
        return marginal.nodes
    if not _is_unbounded(marginal) and marginal.high - marginal.low < _MOST_LEVELS and _has_whole_steps(marginal):
        steps = np.arange(marginal.low, marginal.high + 1)
        return steps[marginal.mass(steps) > 0]
    left_out = _TAIL_PROBABILITY if _is_unbounded(marginal) else _INSIDE_THE_SUPPORT
    return np.unique(marginal.quantile(np.linspace(left_out, 1 - left_out, _MOST_LEVELS)))


def _has_whole_steps(marginal: Marginal) -> bool:
    """Whether all the probability lies at whole steps from the lower end, as for SciPy's discrete distributions."""
    return bool(np.isclose(marginal.mass(np.arange(marginal.low, marginal.high + 1)).sum(), 1, rtol=0, atol=1e-12))


class DesignBox:
    """The unit box of the `chosen` inputs. A design is a point in it, called `unit`.

    `row_ranges` gives, by name, the range of a table's column whose distribution was only guessed. The search then
    keeps to that range, since nothing says that the guessed tails are possible.

    A model that `is_dense` depends on all of many inputs, which makes each prediction dear. Searches then economise.
    """

    def __init__(
        self,
        inputs: Inputs,
        chosen: np.ndarray,
        row_ranges: Mapping[str, list[float]] = MappingProxyType({}),
        *,
        is_dense: bool = False,
    ) -> None:
        self.is_dense = is_dense
        self.inputs = inputs
        self.chosen = chosen
        self.dim = len(chosen)
        self._names = [inputs.names[j] for j in chosen]
        marginals = [inputs.marginals[j] for j in chosen]
        self._medians = inputs.from_unit(np.full((1, inputs.dim), 0.5))[0]

        self._keeps_to_rows = np.array([name in row_ranges for name in self._names])
        self._keeps_to_quantiles = np.array([_is_unbounded(marginal) for marginal in marginals]) & ~self._keeps_to_rows
        ranges = [
            row_ranges[name] if name in row_ranges else _searched_range(marginal)
            for name, marginal in zip(self._names, marginals, strict=True)
        ]
        self._ends = np.array(ranges, float).T  # (2, dim)

        self.levels = {side: _searched_levels(marginal) for side, marginal in enumerate(marginals) if marginal.discrete}
        self.is_continuous = np.array([not marginal.discrete for marginal in marginals])
        self.is_categorical = np.isin(chosen, list(inputs.categorical))
        laws = [marginal.description.get("scipy", "").lower() for marginal in marginals]
        self._is_log = np.isin(laws, _LOGARITHMIC_LAWS) & (self._ends[0] > 0)
        self._scaled_ends = self._scaled(self._ends)

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        """Take the logarithm of the inputs that are searched on a logarithmic scale."""
        return np.log(np.maximum(values, 1e-300), out=values.copy(), where=self._is_log)

    def _level_numbers(self, unit: np.ndarray, side: int) -> np.ndarray:
        """Return which level each design gives to the discrete input on this `side` of the box."""
        count = len(self.levels[side])
        return np.clip(unit[..., side] * count, 0, count - 1).astype(int)

    def snapped(self, unit: np.ndarray) -> np.ndarray:
        """Move designs into the box, and each discrete coordinate to the middle of its level's part."""
        unit = np.clip(unit, 0, 1)
        for side, levels in self.levels.items():
            unit[..., side] = (self._level_numbers(unit, side) + 0.5) / len(levels)
        return unit

    def points(self, unit: np.ndarray) -> np.ndarray:
        """Turn ``(n, dim)`` designs into ``(n, inputs)`` points in the user's units. Others are at their medians."""
        low, high = self._scaled_ends
        values = low * (1 - unit) + high * unit
        np.exp(values, out=values, where=self._is_log)
        values = np.clip(values, *self._ends)
        for side, levels in self.levels.items():
            values[:, side] = levels[self._level_numbers(unit, side)]
        points = np.tile(self._medians, (len(unit), 1))
        points[:, self.chosen] = values
        return points

    def unit(self, points: np.ndarray) -> np.ndarray:
        """Invert `points`. A point outside the searched ranges gives a design outside the box."""
        low, high = self._scaled_ends
        unit = (self._scaled(points[:, self.chosen]) - low) / np.where(high > low, high - low, 1)
        for side, levels in self.levels.items():
            midpoints = levels[:-1] / 2 + levels[1:] / 2
            unit[:, side] = (np.searchsorted(midpoints, points[:, self.chosen[side]]) + 0.5) / len(levels)
        return np.asarray(unit)

    def clipped(self, points: np.ndarray) -> np.ndarray:
        """Return the points with their chosen inputs moved into the searched ranges."""
        clipped = points.copy()
        clipped[:, self.chosen] = np.clip(points[:, self.chosen], *self._ends)
        return clipped

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Tell which points are possible, and have their chosen inputs in the searched ranges, up to rounding."""
        is_possible = ~self.inputs.outside(points).any(axis=1)
        is_in_range = np.isclose(points, self.clipped(points), rtol=1e-9, atol=0).all(axis=1)
        return np.asarray(is_possible & is_in_range)

    def coordinates(self, unit: np.ndarray) -> np.ndarray:
        """Return coordinates for distances. Categories are one-hot, so that any two are equally far apart."""
        columns = [unit[:, ~self.is_categorical]]
        for side in np.flatnonzero(self.is_categorical).tolist():
            is_level = self._level_numbers(unit, side)[:, None] == np.arange(len(self.levels[side]))
            columns.append(0.5 * is_level)
        return np.hstack(columns)

    def _ranges_in_words(self, wanted: np.ndarray) -> str:
        """List the searched ranges of the chosen inputs for which `wanted` is true."""
        low, high = self._ends
        return listing(
            f"{self._names[side]!r} from {low[side]:.4g} to {high[side]:.4g}" for side in np.flatnonzero(wanted)
        )

    def _bounds_reached(self, unit: np.ndarray) -> list[str]:
        """Return a phrase for each bound that a design lies on."""
        reached = []
        for side, position in enumerate(unit.tolist()):
            tolerance = _ON_A_BOUND
            if side in self.levels:
                if self.is_categorical[side] or len(self.levels[side]) < _FEWEST_LEVELS_WITH_BOUNDS:
                    continue
                tolerance += 0.5 / len(self.levels[side])
            if min(position, 1 - position) < tolerance:
                reached.append(f"{self._names[side]!r} at its {'upper' if position > 0.5 else 'lower'} bound")
        return reached

    def notes(self, unit: np.ndarray) -> list[str]:
        """Say which ranges were searched where the user gave none, and which bounds this optimum lies on."""
        notes = []
        if self._keeps_to_quantiles.any():
            notes.append(
                "An unbounded input is searched between its 0.1% and 99.9% quantiles: "
                f"{self._ranges_in_words(self._keeps_to_quantiles)}. For another range, give it bounds."
            )
        if self._keeps_to_rows.any():
            notes.append(
                "An input whose distribution was guessed is searched within the table's rows: "
                f"{self._ranges_in_words(self._keeps_to_rows)}. For another range, state the inputs."
            )
        if reached := self._bounds_reached(unit):
            notes.append(f"The optimum has {listing(reached)}. A wider range may hold a better one.")
        return notes
