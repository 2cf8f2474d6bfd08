"""Jump brackets: a jump is known only to lie between two runs.

Test points seldom fall between those, so the error there is reckoned and not measured.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._kernels.term_table import unfold
from .._kernels.terms import Terms
from .._problem.inputs import Inputs
from .families import Family, value_at
from .learned import LearnedSeries
from .pieces import JUMP, Pieces
from .series import Series
from .walsh import WalshSeries

_COINCIDENCE = 64  # points in a Walsh series' finest cell
_SAMPLED = 4096


def learned_inputs(series: Series) -> Iterator[tuple[int, Family, Pieces]]:
    if isinstance(series, LearnedSeries):
        for j in series.used.tolist():
            if (pieces := series.families[j].pieces) is not None:
                yield j, series.families[j], pieces


def steps(pieces: Pieces) -> np.ndarray:
    """``(functions, edges)``."""
    return pieces.values(pieces.edges) - pieces.values(np.nextafter(pieces.edges, -np.inf))


def applied(terms: Terms, matrix: np.ndarray, j: int, table: np.ndarray) -> np.ndarray:
    """``(table's columns, terms in the other inputs, matrix's columns)``, with one input's functions set to numbers."""
    rows = terms.owners[terms.inputs == j]
    unfolded = unfold(terms.take(rows), matrix[rows], j)[1][:, 1:]
    return np.einsum("fe,rfc->erc", table[: unfolded.shape[1]], unfolded)


def bracket_rows(series: Series, matrix: np.ndarray) -> np.ndarray:
    """Coefficients of orthonormal functions that have the expected error, for each column of coefficients.

    An edge in the middle of its gap is, on average, a quarter of the gap from the jump.
    """
    rows = [np.zeros((0, matrix.shape[1]))]
    for j, _, pieces in learned_inputs(series):
        if (jumps := pieces.breaks[:, 0] == JUMP).any():
            rows += list(applied(series.terms, matrix, j, (steps(pieces) * np.sqrt(pieces.breaks[:, 3] / 4))[:, jumps]))
    return np.vstack(rows)


def bracket_deviation(series: Series) -> float:
    if not isinstance(series, LearnedSeries):
        return 0.0
    return float(np.hypot.reduce(bracket_rows(series, series.coefficients[:, None]).ravel(), initial=0))


def _cell_widths(series: Series) -> dict[int, float]:
    """Of a Walsh series: by input, the probability between the places at which it may step."""
    highest = np.zeros(int(series.used.max(initial=0)) + 1, np.int64)
    np.maximum.at(highest, series.terms.inputs, series.terms.values)
    return {j: 2.0 ** -int(highest[j]).bit_length() for j in series.used.tolist()}


def step_deviation(series: WalshSeries, inputs: Inputs, runs: int) -> float:
    """The error to expect if each step lies anywhere between two of so many runs, but for those at simple fractions."""
    unit, sizes = np.random.default_rng(0).random((len(series.used), _SAMPLED)), [0.0]
    values, simple = series.at_unit(unit), 1 << max(0, (runs // _COINCIDENCE).bit_length() - 1)
    for row, (j, width) in enumerate(_cell_widths(series).items()):
        if inputs.is_continuous(j):
            moved = np.where(np.arange(len(unit))[:, None] == row, unit[row] + width, unit)
            steps = (series.at_unit(moved) - values)[np.floor(moved[row] * simple) == np.floor(unit[row] * simple)]
            sizes.append(np.hypot.reduce(steps, initial=0) * math.sqrt(min(1, 1 / (4 * runs * width)) / _SAMPLED))
    return float(np.hypot.reduce(sizes))


def hides_brackets(series: Series, points: int) -> bool:
    """Of a Walsh series. Only where it steps at simple fractions alone is a perfect fit no coincidence."""
    return series.basis == "walsh" and _COINCIDENCE << int(series.terms.values.max(initial=0)).bit_length() > points


def around_steps(series: Series, inputs: Inputs, j: int, unit: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Which of these probabilities of an input lie in a gap with a jump, and the ``(2, those)`` ends of their gaps.

    Learned functions know their gaps. A Walsh series' steps may be off by the given one.
    """
    ends = np.full((2, len(unit)), np.nan)
    if isinstance(series, WalshSeries) and gap and inputs.is_continuous(j):
        width = _cell_widths(series)[j]
        ends = np.clip(unit + np.array([[-gap], [gap]]), 0, 1)
        ends[:, ends[0] // width == ends[1] // width] = np.nan
    elif isinstance(series, LearnedSeries) and (pieces := series.families[j].pieces) is not None:
        for own in pieces.breaks[pieces.breaks[:, 0] == JUMP, 1:3]:
            low, high = inputs.marginals[j].probability(value_at(series.families[j], inputs.marginals[j], own))
            ends[:, (low + 1e-12 < unit) & (unit < high - 1e-12)] = [[low], [high]]
    inside = np.flatnonzero(~np.isnan(ends[0]))
    return inside, ends[:, inside]


def in_brackets(series: Series, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(points), bool)
    for j, _, _ in learned_inputs(series):
        inside[around_steps(series, inputs, j, inputs.marginals[j].probability(points[:, j]), 0.0)[0]] = True
    return inside
