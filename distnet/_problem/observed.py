"""What a table of existing runs says about its inputs: which columns vary, depend on others, or leave gaps.

Throughout, `points` is a ``(rows, inputs)`` array, and a column's *levels* are its distinct values. The thresholds for
a warning were chosen by trial.
"""

import math

import numpy as np
from scipy import stats

from .._errors import listing
from .choice import FEW_LEVELS
from .inputs import Inputs

# A table is thinned to at most so many rows before its coverage is judged, which bounds the work.
_MOST_ROWS = 4096
# The probability that independent draws from the stated inputs bring a warning.
_FALSE_ALARMS = 1e-3
# A rank correlation up to this size is too weak for a warning.
_STRONG_CORRELATION = 0.5
# So is a gap of up to this share of an input's probability.
_WIDE_GAP = 0.1
# A column depends on others if they predict its ranks to this share of their standard deviation.
_DEPENDENT_ERROR = 1 / 3
# Only so many columns, the last ones, are tested for that.
_MOST_TESTED_COLUMNS = 32
# From so many predicting columns on, their products are too many to try.
_TOO_MANY_FOR_PRODUCTS = 12
# The rows of the correlation matrix that are held at once, and the most pairs reported from them.
_BLOCK_SIZE = 256
_MOST_PAIRS_PER_BLOCK = 64


def counts_rows(column: np.ndarray) -> bool:
    """Tell whether a column holds consecutive whole numbers, as row numbers do."""
    return bool(len(column) > 1 and float(column[0]).is_integer() and np.all(np.diff(column) == 1))


def _left_out_error(features: np.ndarray, values: np.ndarray) -> float:
    """Return the root mean square leave-one-out error of least squares with an intercept.

    A row's error is its residual over ``1 - h``, where its leverage h is on the diagonal of the hat matrix (PRESS).
    """
    design = np.column_stack([np.ones(len(values)), features])
    hat = design @ np.linalg.pinv(design)
    errors = (values - hat @ values) / np.maximum(1 - np.diag(hat), 1e-9)
    return float(np.sqrt(np.mean(errors**2)))


def _is_predictable(target: np.ndarray, predictors: np.ndarray) -> bool:
    """Tell whether a linear, quadratic or cubic regression predicts a standardised column well."""
    count = predictors.shape[1]
    first, second = np.triu_indices(count if count < _TOO_MANY_FOR_PRODUCTS else 0)
    quadratic = np.hstack([predictors, predictors[:, first] * predictors[:, second]])
    cubic = np.hstack([quadratic, predictors**3])
    for features in (predictors, quadratic, cubic):
        has_enough_rows = len(features) > 1.5 * features.shape[1] + 2
        if has_enough_rows and _left_out_error(features, target) < _DEPENDENT_ERROR:
            return True
    return False


def first_dependent(points: np.ndarray) -> int:
    """Return the first column whose ranks those before it predict, or the number of columns if there is none."""
    dim = int(points.shape[1])
    ranks = stats.rankdata(points, axis=0)
    ranks = (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1e-9)
    for j in range(max(1, dim - _MOST_TESTED_COLUMNS), dim):
        if ranks[:, j].any() and _is_predictable(ranks[:, j], ranks[:, :j]):
            return j
    return dim


def _copies(points: np.ndarray, varying: list[int]) -> dict[int, int]:
    """Map each column that repeats another one, perhaps in other units, to that original."""
    originals: dict[bytes, int] = {}
    copies = {}
    # Row numbers come last, so that they are never the original of a real input.
    for j in sorted(varying, key=lambda j: counts_rows(points[:, j])):
        shifted = points[:, j] - points[0, j]
        first_largest = np.argmax(np.abs(shifted) > (1 - 1e-9) * np.abs(shifted).max())
        normalized = shifted / shifted[first_largest]
        # The irrational offset keeps round values away from the places where rounding could go either way.
        key = np.round(normalized + 1 / math.pi, 7).tobytes()
        original = originals.setdefault(key, j)
        if original != j:
            copies[j] = original
    return copies


def degree_limits(points: np.ndarray, inputs: Inputs) -> tuple[np.ndarray, list[str]]:
    """Return the highest polynomial degree that the rows determine for each input, and notes where it is low."""
    names = inputs.names
    levels = np.array([len(np.unique(column)) for column in points.T])
    # On evenly spaced levels, least squares is stable up to about twice their square root.
    stable = np.where(levels <= FEW_LEVELS, levels - 1, np.maximum(FEW_LEVELS - 1, 2 * np.sqrt(levels)).astype(int))
    repeats_levels = (2 * levels <= len(points)) | (levels == 1)
    limits = np.where(repeats_levels, stable, np.iinfo(np.int32).max)
    limits[list(inputs.categorical)] = levels[list(inputs.categorical)] - 1
    copies = _copies(points, np.flatnonzero(levels > 1).tolist())
    limits[list(copies)] = 0

    notes = []
    # A constant column whose range is stated leaves a region without a run, which has a note of its own.
    # Here are only those that got a tiny ("hairline") range, because the user stated none.
    constant = np.flatnonzero((levels == 1) & inputs.hairline & (inputs.low < inputs.high)).tolist()
    if constant:
        values = listing(f"{names[j]} = {points[0, j]:.10g}" for j in constant)
        notes.append(f"These columns never change, so their effect is unknown and counts as 0: {values}.")
    if copies:
        pairs = listing(f"{names[j]} repeats {names[original]}" for j, original in copies.items())
        notes.append(f"{pairs}. The rows cannot tell such columns apart, so the repeated one gets all their effect.")
    coarse = [j for j in np.flatnonzero((limits > 0) & (limits < FEW_LEVELS)) if not inputs.marginals[j].discrete]
    if coarse:
        counts = listing(f"{names[j]} ({levels[j]})" for j in coarse)
        notes.append(
            f"These columns take few values: {counts}. Between those the surrogate is smooth, "
            "but no run tests it. The error figure and the ranges allow for a bend there, and it may be larger."
        )
    return limits, notes


def _uncovered(unit: np.ndarray, dim: int) -> float:
    """Return the largest share of an input's probability with next to no row, or 0 if chance can explain it.

    `unit` holds the distribution function at the rows. The spacings of uniform order statistics follow a beta
    distribution, and Bonferroni's correction allows for testing all of them, in each of `dim` inputs.
    """
    levels = np.unique(unit)
    count = len(levels)
    if 2 * count <= len(unit):  # a grid has gaps by design
        return 0.0
    edges = np.concatenate([[0], levels, [1]])
    step = count // 50 + 1  # a gap may hold 2% of the rows
    widest_inside = (edges[step:] - edges[:-step]).max()
    across_ends = edges[1] + 1 - edges[-2]  # the two ends join, as on a circle
    gap = float(max(widest_inside, across_ends))
    p_value = count * stats.beta.sf(gap, step + 1, count - step)
    return gap if gap > _WIDE_GAP and p_value < _FALSE_ALARMS / dim else 0.0


def _unit_columns(columns: np.ndarray) -> np.ndarray:
    """Centre the columns and scale them to length 1, so that their inner products are correlations."""
    centred = columns - columns.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), 1e-300)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def _correlated_pairs(points: np.ndarray, names: list[str]) -> list[str]:
    """Describe the pairs of columns with a strong and significant Spearman correlation, the strongest first."""
    count, dim = points.shape
    ranks = _unit_columns(stats.rankdata(points, axis=0))
    # Fisher's z of a rank correlation has a standard deviation of about 1.03 / sqrt(count - 3).
    by_chance = math.tanh(1.03 * stats.norm.isf(_FALSE_ALARMS / dim**2) / math.sqrt(count - 3))
    threshold = max(_STRONG_CORRELATION, by_chance)
    pairs = []
    for start in range(0, dim, _BLOCK_SIZE):
        block = np.triu(ranks[:, start : start + _BLOCK_SIZE].T @ ranks, start + 1)
        for row, column in np.argwhere(np.abs(block) > threshold)[:_MOST_PAIRS_PER_BLOCK].tolist():
            correlation = block[row, column]
            pairs.append((-abs(correlation), f"{names[start + row]} and {names[column]} ({correlation:.2f})"))
    return [text for _, text in sorted(pairs)]


def _collinear_group(points: np.ndarray) -> list[int]:
    """Return the columns of a linear combination that is nearly constant, such as shares that add up to 1."""
    count, dim = points.shape
    if count < 4 * dim or dim > 1000:  # too few rows to tell, or too costly
        return []
    columns = _unit_columns(points)
    eigenvalues, eigenvectors = np.linalg.eigh(columns.T @ columns)
    # Independent columns have their least eigenvalue near the lower edge of the Marchenko-Pastur distribution.
    least_by_chance = (1 - math.sqrt(dim / count)) ** 2
    if not eigenvalues[0] < 0.2 * least_by_chance:
        return []
    loadings = np.abs(eigenvectors[:, 0])
    return np.flatnonzero(loadings > 0.3 * loadings.max()).tolist()


def dependence(points: np.ndarray, names: list[str]) -> str | None:
    """Return a sentence that names the strongly correlated columns, or None if there are none."""
    pairs = _correlated_pairs(points, names)
    if pairs:
        return f"These columns are strongly correlated: {listing(pairs, 5)}."
    group = _collinear_group(points)
    if group:
        return f"These columns are strongly correlated as a group: {listing(names[j] for j in group)}."
    return None


def coverage_notes(points: np.ndarray, inputs: Inputs, varying: np.ndarray, told: set[int]) -> list[str]:
    """Return notes on why moments and indices under these inputs would mislead, judging by the `varying` columns.

    Gaps in the inputs `told` are left out, since other notes report them.
    """
    points = points[:: len(points) // _MOST_ROWS + 1]
    notes = []
    gaps = []
    for j in varying.tolist():
        if j in told or not inputs.is_continuous(j):
            continue
        gap = _uncovered(inputs.marginals[j].probability(points[:, j]), len(varying))
        if gap:
            gaps.append(f"{gap:.0%} of {inputs.names[j]}")
    if gaps:
        notes.append(
            f"The rows cover the inputs poorly: there are next to none in {listing(gaps)}. The surrogate guesses "
            "there, so the mean and the indices may mislead. Give inputs that match the rows, or add runs."
        )
    correlated = dependence(inputs.decoupled(points)[:, varying], [inputs.names[j] for j in varying])
    if correlated:
        cause = (
            "That is what remains after the stated correlation is taken out, so the mean and the effects may mislead."
            if inputs.copula
            else "The mean and the indices take the inputs as independent, and so may mislead; see distnet.Correlated."
        )
        notes.append(f"{correlated} {cause} Predictions hold for points like the rows.")
    return notes
