"""The evidence from repeated runs that a model is noisy, or that it is deterministic.

One repeat that differs by more than round-off shows noise. Agreement is weaker evidence, since a noisy count or a
yes-or-no output often repeats its value. So the number of agreeing repeats that is needed depends on the cell.

A *cell* is one of the numbers that a run returns. Each output gets a *verdict*:

- True (noisy), if a repeat differs in any cell by more than `NOISE_FLOOR` times that cell's scale;
- False (deterministic), if every cell that varies has enough agreeing repeats. One is enough for a continuous value,
  and more are needed where values recur;
- None, otherwise.
"""

import numpy as np

from .._problem.outputs import MANY_COLUMNS, Outputs
from .._store.design import MOST_REPEATS
from .parts import shuffled
from .scaling import standard_deviation

# A smaller difference, as a share of its cell's scale, is round-off or a solver's tolerance, and is no noise.
NOISE_FLOOR = 1e-4
# The share of a value that a sum in another order may change, in double and in single precision.
_DOUBLE_ROUND_OFF = 1e-12
_SINGLE_ROUND_OFF = 4e-6
# A cell that varies by round-off alone must look well fitted, so no spread counts as less than so many times that.
_ROUND_OFFS_IN_A_SPREAD = 100
# Unnamed columns may each have their own unit. One that is so much smaller than the largest holds only round-off.
_LEAST_COLUMN_SCALE = 1e-8
# A cell with up to so many values is like a yes-or-no output: under noise, half of its repeats may still agree.
_FEW_VALUES = 8
# Values that were printed with a few digits coincide now and then. They recur if a smaller share is distinct.
_DISTINCT_SHARE = 0.9
# The agreeing repeats that rule out noise where values recur, but are many: in counts, or in what is mostly zero.
_REPEATS_WITH_TIES = 4
# The same for repeats that distnet did not plan, since a table may hold a copy of a row or two.
_FEWEST_UNPLANNED = 4
# The values of a large table from which its scales are estimated.
_SAMPLE_VALUES = 1 << 20
_FEWEST_SAMPLE_RUNS = 16


def judged_layout(outputs: Outputs) -> Outputs:
    """Return the outputs that each get a verdict. Many unnamed columns share one."""
    return outputs.as_curve() if outputs.width >= MANY_COLUMNS else outputs


class CellProfile:
    """What ``(runs, cells)`` values at distinct points say of how each cell's repeats are to be judged."""

    def __init__(self, values: np.ndarray, outputs: Outputs) -> None:
        self.outputs = judged_layout(outputs)
        finite = np.isfinite(values)
        ordered = np.sort(np.where(finite, values, np.inf), axis=0)
        counts = finite.sum(axis=0)
        middles = np.maximum(counts - 1, 0) // 2
        medians = np.where(counts > 0, ordered[middles, np.arange(len(counts))], 0)
        filled = np.where(finite, values, medians)

        self.is_whole = np.all(filled == np.round(filled), axis=0)
        deviations = standard_deviation(filled)
        round_off = self._round_off(filled)
        # The size against which a fit's error counts, and that against which a difference between runs does.
        self.spreads = self._beside_other_cells(np.maximum(deviations, _ROUND_OFFS_IN_A_SPREAD * round_off))
        self.scales = np.maximum(self.spreads, round_off / NOISE_FLOOR)
        # A repeat tells little at the value that most runs have. NaN where there is none.
        self.usual_values = np.where(2 * np.sum(values == medians, axis=0) > counts, medians, np.nan)

        distinct = np.sum((ordered[1:] != ordered[:-1]) & np.isfinite(ordered[1:]), axis=0) + (counts > 0)
        has_ties = (distinct < _DISTINCT_SHARE * counts) | self.is_whole
        self.is_constant = distinct <= 1
        # By cell, the agreeing repeats that rule out noise.
        self.repeats_needed = np.where(has_ties, np.where(distinct <= _FEW_VALUES, MOST_REPEATS, _REPEATS_WITH_TIES), 1)

    def _round_off(self, values: np.ndarray) -> np.ndarray:
        """Return by how much a sum in another order may change each cell."""
        with np.errstate(over="ignore"):
            is_single = np.all(values == values.astype(np.float32), axis=0) & ~self.is_whole
        return np.asarray(np.where(is_single, _SINGLE_ROUND_OFF, _DOUBLE_ROUND_OFF) * np.abs(values).max(axis=0))

    def _beside_other_cells(self, spreads: np.ndarray) -> np.ndarray:
        """Raise the spreads of cells that hardly vary beside the others of their array."""
        if self.outputs.is_plain or self.outputs.has_loose_columns:
            spreads = np.maximum(spreads, _LEAST_COLUMN_SCALE * spreads.max())
        else:
            for name in self.outputs.arrays:
                array_spreads = spreads[self.outputs.cells[name]]
                np.maximum(array_spreads, array_spreads.mean(), out=array_spreads)
        return np.maximum(spreads, np.finfo(float).tiny)

    def differences(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the sizes of the differences between runs, in the cells' scales. It is 0 where a value is lacking."""
        with np.errstate(invalid="ignore", over="ignore"):
            sizes = np.abs(first - second) / self.scales
        return np.where(np.isfinite(first) & np.isfinite(second), sizes, 0)

    def verdicts(self, originals: np.ndarray, repeats: np.ndarray, fewest: int = 1) -> dict[str, bool | None]:
        """Judge each output by ``(pairs, cells)`` values: True if any pair differs, and False if enough agree."""
        differs = np.any(self.differences(originals, repeats) > NOISE_FLOOR, axis=0)
        is_telling = np.isfinite(originals) & np.isfinite(repeats) & (originals != self.usual_values)
        is_settled = is_telling.sum(axis=0) >= np.maximum(self.repeats_needed, fewest)
        verdicts: dict[str, bool | None] = {}
        for name, cells in self.outputs.cells.items():
            if differs[cells].any():
                verdicts[name] = True
            elif len(repeats) >= fewest and np.all(is_settled[cells] | self.is_constant[cells]):
                verdicts[name] = False
            else:
                verdicts[name] = None
        return verdicts


def verdicts_of_table(
    points: np.ndarray, values: np.ndarray, outputs: Outputs, rows: np.ndarray | None = None
) -> dict[str, bool | None]:
    """Judge each output by those of the `rows`, or of all, that share a point. Without any, the result is empty."""
    rows = np.arange(len(points)) if rows is None else rows
    order, starts = shuffled(points[rows], 0)
    if len(starts) >= len(rows):
        return {}
    order = rows[order]
    later = np.setdiff1d(np.arange(len(order)), starts)
    most_runs = max(_FEWEST_SAMPLE_RUNS, _SAMPLE_VALUES // outputs.width)
    later = later[:: len(later) // most_runs + 1]
    profile = CellProfile(values[order[starts[:most_runs]]], outputs)
    return profile.verdicts(values[order[later - 1]], values[order[later]], _FEWEST_UNPLANNED)
