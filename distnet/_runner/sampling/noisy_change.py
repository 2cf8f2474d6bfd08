"""Whether the stored runs of a noisy model stand out from what it gives now.

Each tested run is made twice more. If the model is the same, the three values come from one distribution. The stored
one is *off* if it lies far from the mean of the other two, by the measure of their scatter. Noise with outliers or two
modes puts a run off now and then, so only many such runs count as a change.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._data.noise_evidence import NOISE_FLOOR, CellProfile

# The fewest stored runs that must be tested before the model can pass.
FEWEST_TESTED_RUNS = 2
# The most that are tested, since each costs two runs of the model.
MOST_TESTED_RUNS = 12
# A stored value is off beyond so many standard deviations of the noise.
_OFF_DEVIATIONS = 2.5
# So many runs that are off show a change. Noise alone gives them in about one test in 10,000.
_OFF_FOR_A_CHANGE = 8
# The model passes as soon as no larger share of the tested runs is off.
_OFF_BY_CHANCE = 0.25


class Change(NamedTuple):
    """A stored run that is off, with what the model gives there now. Both have all cells."""

    stored: np.ndarray
    fresh: np.ndarray
    cell: int  # that differs most


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    """Return the root mean square of each row, without overflow."""
    return np.asarray(np.hypot.reduce(values, axis=1) / math.sqrt(values.shape[1]))


class ChangeTest:
    """A sequential test of the outputs with these `names`."""

    def __init__(self, profile: CellProfile, names: list[str]) -> None:
        self._profile = profile
        self._cells = {name: profile.outputs.cells[name] for name in names}
        self._stored: list[np.ndarray] = []
        self._fresh: list[np.ndarray] = []
        self._shifts: list[np.ndarray] = []  # of the fresh mean from the stored value, in the cells' scales
        self._scatters: list[np.ndarray] = []  # the standard deviation of the fresh pair, likewise

    @property
    def runs(self) -> int:
        """The number of stored runs that have been tested."""
        return len(self._stored)

    def add(self, stored: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
        """Count a stored run, and the two that were made at its point."""
        self._stored.append(stored)
        self._fresh.append(first)
        with np.errstate(invalid="ignore"):  # a masked cell is infinite
            self._shifts.append(self._profile.differences(stored, first / 2 + second / 2))
        self._scatters.append(self._profile.differences(first, second) / math.sqrt(2))

    def _off_cells(self, cells: slice) -> np.ndarray:
        """Return the ``(runs, cells)`` shifts of one output, with 0 for the runs that are not off."""
        shifts = np.array(self._shifts)[:, cells]
        scatters = np.array(self._scatters)[:, cells]
        # A cell without noise must not hide among noisy ones.
        is_exact = (self._profile.repeats_needed[cells] == 1) & np.all(scatters <= NOISE_FLOOR, axis=0)
        has_moved = is_exact & np.all(shifts > _OFF_DEVIATIONS * NOISE_FLOOR, axis=0)
        if has_moved.any():
            return np.asarray(shifts * has_moved)
        scatter_by_run = _root_mean_square(scatters)
        pooled = max(_root_mean_square(scatter_by_run[None]).item(), NOISE_FLOOR)
        is_off = _root_mean_square(shifts) > _OFF_DEVIATIONS * np.maximum(scatter_by_run, pooled)
        return np.asarray(shifts * is_off[:, None])

    def change(self) -> Change | None:
        """Return the run that is furthest off, if so many are off that the model has changed."""
        if self.runs < _OFF_FOR_A_CHANGE:
            return None
        for cells in self._cells.values():
            shifts = self._off_cells(cells)
            if shifts.any(axis=1).sum() >= _OFF_FOR_A_CHANGE:
                run, cell = np.unravel_index(np.argmax(shifts), shifts.shape)
                return Change(self._stored[run], self._fresh[run], cells.start + int(cell))
        return None

    @property
    def has_passed(self) -> bool:
        """Whether so few of the tested runs are off that the model counts as unchanged."""
        if self.runs < FEWEST_TESTED_RUNS:
            return False
        return all(self._off_cells(cells).any(axis=1).mean() <= _OFF_BY_CHANCE for cells in self._cells.values())

    def noisy_outputs(self) -> list[str]:
        """Return the outputs in which two fresh runs at one point have differed."""
        return [
            name
            for name, cells in self._cells.items()
            if any(np.any(scatter[cells] > NOISE_FLOOR) for scatter in self._scatters)
        ]
