"""The error of taking a model's curve as straight between two of its steps, where a value was measured.

A curve's "bend" at a place is the cubic through the four nearest steps, minus the straight line between the two.
"""

import itertools
from typing import NamedTuple

import numpy as np

# The steps that a cubic goes through.
_STENCIL = 4
# The bends are taken from so many of the curves that match the data best.
_BEST_CURVES = 8
# Their standard deviation, in bends. A smooth curve's error is one bend, and the prior must not pull against that.
_COMMON_SIZE = 2.0
# Each interval between steps errs on its own too, by this share of its bend, since a curve need not be a cubic.
_OWN_SIZE = 0.3
# Intervals that are a multiple of this apart share their error, which bounds the size of the factor.
_MOST_INTERVALS = 32


class Bends(NamedTuple):
    """The linear map from a curve's cells to its bends at some places. The arrays have a row for each place."""

    cells: np.ndarray  # (places, steps of the stencil)
    weights: np.ndarray  # of those cells
    intervals: np.ndarray  # between which two steps

    @classmethod
    def none(cls, count: int) -> "Bends":
        """Return the map for so many places that lie on steps."""
        return cls(np.zeros((count, 0), int), np.zeros((count, 0)), np.zeros(count, int))

    @classmethod
    def between(cls, steps: np.ndarray, at: np.ndarray) -> "Bends":
        """Return the map for the places `at`, on a curve with these steps in any order. Past its ends there is none."""
        nodes, cells = np.unique(steps, return_index=True)
        size = min(_STENCIL, len(nodes))
        if size < 3:
            return cls.none(len(at))
        at = np.clip(at, nodes[0], nodes[-1])
        intervals = np.clip(np.searchsorted(nodes, at) - 1, 0, len(nodes) - 2)
        stencils = np.clip(intervals - 1, 0, len(nodes) - size)[:, None] + np.arange(size)
        places = nodes[stencils]

        # The weights of the cubic, by Lagrange's formula.
        weights = np.ones(stencils.shape)
        for node, other in itertools.permutations(range(size), 2):
            weights[:, node] *= (at - places[:, other]) / (places[:, node] - places[:, other])

        # Less those of the straight line.
        shares = (at - nodes[intervals]) / np.diff(nodes)[intervals]
        weights -= (stencils == intervals[:, None]) * (1 - shares[:, None])
        weights -= (stencils == intervals[:, None] + 1) * shares[:, None]
        return cls(cells[stencils], weights, intervals)

    def take(self, rows: np.ndarray) -> "Bends":
        """Return the map for some of the places."""
        return Bends(self.cells[rows], self.weights[rows], self.intervals[rows])

    def of(self, curves: np.ndarray) -> np.ndarray:
        """Turn ``(n, cells)`` values into ``(n, places)`` bends. Beside a masked cell, the bend counts as 0."""
        bends = np.zeros((len(curves), len(self.cells)))
        with np.errstate(invalid="ignore"):
            for cells, weights in zip(self.cells.T, self.weights.T, strict=True):
                bends += curves[:, cells] * weights
        return np.where(np.isfinite(bends), bends, 0)


def bend_errors(bends: np.ndarray, misfits: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """Return rows whose products add up to the covariance of this error among the measured values.

    `bends` is ``(curves, values)``, `misfits` says how far each curve is from the data, and `intervals` is by value.
    """
    best = bends[np.argsort(misfits, kind="stable")[:_BEST_CURVES]]
    common = best / np.sqrt(len(best))
    groups = intervals % _MOST_INTERVALS == np.arange(_MOST_INTERVALS)[:, None]
    rows = np.vstack([_COMMON_SIZE * common, _OWN_SIZE * np.hypot.reduce(common, axis=0) * groups])
    return rows[rows.any(axis=1)]
