"""The error that comes from not knowing exactly where a model jumps.

A jump is known only to lie in a *bracket*: the gap between the two nearest runs. Test points seldom fall in that gap,
so its error is computed and not measured. A series that steps in the middle of the gap is, on average, a quarter of
the gap from the jump. So a step of height ``h`` in a gap of probability ``p`` adds ``h^2 p / 4`` to the squared error.

A jump across a direction counts like one along an input. `oblique_jumps.py` widens its bracket for its unknown tilt.

*Learned* functions are piecewise polynomials that were fitted to one input, and know their brackets. A Walsh series is
piecewise constant, and does not.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._kernels.term_table import unfold
from .._kernels.terms import Terms
from .._problem.inputs import Inputs
from .extension import Extension, extended
from .families import Family, value_at
from .learned import LearnedSeries
from .pieces import Pieces
from .series import Series
from .walsh import WalshSeries

# A Walsh series' steps count as exact if its finest cell holds this many points. With fewer, they may fit by chance.
_COINCIDENCE = 64
# The random points at which the heights of a Walsh series' steps are sampled.
_SAMPLED = 4096


def learned_inputs(series: Series) -> Iterator[tuple[int, Family, Pieces]]:
    """Yield the index, the family and the functions of each input for which a series has learned functions.

    A series in directions has none of its own. Pass its `rest`, its `profile`, or its `extended` form for both.
    """
    if not isinstance(series, LearnedSeries):
        return
    for j in series.used.tolist():
        family = series.families[j]
        if family.pieces is not None:
            yield j, family, family.pieces


def steps(pieces: Pieces) -> np.ndarray:
    """Return by how much each function jumps at each edge, as ``(functions, edges)``."""
    return pieces.values(pieces.edges) - pieces.values(np.nextafter(pieces.edges, -np.inf))


def applied(terms: Terms, matrix: np.ndarray, j: int, table: np.ndarray) -> np.ndarray:
    """Replace input `j`'s functions by numbers, in the terms that use it.

    `matrix` has ``(terms, components)`` coefficients, and `table` has ``(functions, cases)`` numbers. The result has
    the coefficients of what remains, as ``(cases, terms in the other inputs, components)``.
    """
    rows = terms.owners[terms.inputs == j]
    _, unfolded = unfold(terms.take(rows), matrix[rows], j)
    without_constant = unfolded[:, 1:]
    return np.einsum("fe,rfc->erc", table[: without_constant.shape[1]], without_constant)


def bracket_rows(series: Series, matrix: np.ndarray) -> np.ndarray:
    """Express the expected error in the brackets as ``(orthonormal functions, components)`` coefficients.

    `matrix` has the ``(terms, components)`` coefficients of the series' terms.
    """
    rows = [np.zeros((0, matrix.shape[1]))]
    for j, _, pieces in learned_inputs(extended(series)):
        is_jump = pieces.is_jump
        if is_jump.any():
            errors = steps(pieces) * np.sqrt(pieces.bracket_probabilities / 4)
            rows += list(applied(series.terms, matrix, j, errors[:, is_jump]))
    return np.vstack(rows)


def bracket_deviation(series: Series) -> float:
    """Return the expected root mean square error that the brackets of a series' learned functions add."""
    if not isinstance(extended(series), LearnedSeries):
        return 0.0
    return float(np.hypot.reduce(bracket_rows(series, series.coefficients[:, None]).ravel(), initial=0))


def _cell_widths(series: Series) -> dict[int, float]:
    """Return, for each input of a Walsh series, the probability between the places at which it may step."""
    highest = np.zeros(int(series.used.max(initial=0)) + 1, np.int64)
    np.maximum.at(highest, series.terms.inputs, series.terms.values)
    return {j: 2.0 ** -int(highest[j]).bit_length() for j in series.used.tolist()}


def step_deviation(series: WalshSeries, inputs: Inputs, runs: int) -> float:
    """Estimate a Walsh series' root mean square error, if each step may lie anywhere between two of so many runs.

    Steps at simple binary fractions, such as 1/2 or 3/4, are taken to be exact.
    """
    unit = np.random.default_rng(0).random((len(series.used), _SAMPLED))
    values = series.at_unit(unit)
    denominator = 1 << max(0, (runs // _COINCIDENCE).bit_length() - 1)  # of the finest simple fractions
    errors = [0.0]
    for row, (j, width) in enumerate(_cell_widths(series).items()):
        if not inputs.is_continuous(j):
            continue
        moved = unit.copy()
        moved[row] += width
        crosses_no_fraction = np.floor(moved[row] * denominator) == np.floor(unit[row] * denominator)
        heights = (series.at_unit(moved) - values)[crosses_no_fraction]
        wrong_share = min(1, 1 / (4 * runs * width))  # of a cell
        errors.append(np.hypot.reduce(heights, initial=0) * math.sqrt(wrong_share / _SAMPLED))
    return float(np.hypot.reduce(errors))


def hides_brackets(series: Series, points: int) -> bool:
    """Tell whether a Walsh series has cells so fine that a perfect fit to so many points may be a coincidence."""
    if series.basis != "walsh":
        return False
    digits = int(series.terms.values.max(initial=0)).bit_length()
    return _COINCIDENCE << digits > points


def around_steps(series: Series, inputs: Inputs, j: int, unit: np.ndarray, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Find which of the probabilities `unit` of input `j` lie in a bracket.

    The result is their positions, and the ``(2, positions)`` ends of their brackets. Learned functions know their
    brackets. A Walsh series' steps may be off by `gap`.
    """
    ends = np.full((2, len(unit)), np.nan)
    if isinstance(series, WalshSeries) and gap and inputs.is_continuous(j):
        width = _cell_widths(series)[j]
        ends = np.clip(unit + np.array([[-gap], [gap]]), 0, 1)
        ends[:, ends[0] // width == ends[1] // width] = np.nan
    elif isinstance(series, LearnedSeries):
        family = series.families[j]
        marginal = inputs.marginals[j]
        brackets = () if family.pieces is None else family.pieces.brackets[family.pieces.is_jump]
        for bracket in brackets:
            low, high = marginal.probability(value_at(family, marginal, bracket))
            ends[:, (low + 1e-12 < unit) & (unit < high - 1e-12)] = [[low], [high]]
    inside = np.flatnonzero(~np.isnan(ends[0]))
    return inside, ends[:, inside]


def in_brackets(series: Series, inputs: Inputs, points: np.ndarray) -> np.ndarray:
    """Mark those of ``(n, inputs)`` points that lie in a bracket of any jump, along an input or across a direction."""
    inside = np.zeros(len(points), bool)
    extension = Extension(series, inputs)
    series = extended(series)
    if not isinstance(series, LearnedSeries):
        return inside
    points = extension.points(points)
    for j, _, _ in learned_inputs(series):
        unit = extension.inputs.marginals[j].probability(points[:, j])
        positions, _ = around_steps(series, extension.inputs, j, unit, gap=0.0)
        inside[positions] = True
    return inside
