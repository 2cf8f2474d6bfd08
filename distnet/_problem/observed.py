"""What a table of points says about its inputs: which columns vary, and how well they cover them."""

import math

import numpy as np
from scipy import stats

from .._errors import listing
from .choice import FEW_LEVELS
from .inputs import Inputs

_LOOKED_AT = 4096  # rows
_FALSE_ALARMS = 1e-3  # the chance that independent draws from the stated inputs bring a warning
_STRONG_CORRELATION, _WIDE_GAP = 0.5, 0.1


def counts_rows(column: np.ndarray) -> bool:
    """The column is 0, 1, 2, ... or begins elsewhere."""
    return bool(len(column) > 1 and float(column[0]).is_integer() and np.all(np.diff(column) == 1))


def _left_out_error(features: np.ndarray, values: np.ndarray) -> float:
    """Of least squares, by leaving each row out. The values have a deviation of 1."""
    hat = (basis := np.column_stack([np.ones(len(values)), features])) @ np.linalg.pinv(basis)
    return float(np.sqrt(np.mean(((values - hat @ values) / np.maximum(1 - np.diag(hat), 1e-9)) ** 2)))


def first_dependent(points: np.ndarray) -> int:
    """The first column that those before it predict, by their ranks, to a third of its deviation; or their number."""
    ranks = stats.rankdata(points, axis=0)
    ranks = (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1e-9)
    for j in (j for j in range(max(1, points.shape[1] - 32), points.shape[1]) if ranks[:, j].any()):
        before, pairs = ranks[:, :j], np.triu_indices(j if j < 12 else 0)
        squares = np.hstack([before, before[:, pairs[0]] * before[:, pairs[1]]])
        bases = [before, squares, np.hstack([squares, before**3])]
        if any(len(own) > 1.5 * own.shape[1] + 2 and _left_out_error(own, ranks[:, j]) < 1 / 3 for own in bases):
            return j
    return int(points.shape[1])


def _copies(points: np.ndarray, varying: list[int]) -> dict[int, int]:
    """The columns that repeat another one, perhaps in other units, and the one that each repeats."""
    first: dict[bytes, int] = {}
    copies = {}
    for j in sorted(varying, key=lambda j: counts_rows(points[:, j])):
        shifted = points[:, j] - points[0, j]
        shape = shifted / shifted[np.argmax(np.abs(shifted) > (1 - 1e-9) * np.abs(shifted).max())]
        if (original := first.setdefault((np.round(shape + 1 / math.pi, 7)).tobytes(), j)) != j:
            copies[j] = original
    return copies


def degree_limits(points: np.ndarray, inputs: Inputs) -> tuple[np.ndarray, list[str]]:
    """The highest degree that the rows can settle for each input, and notes on those where it is low."""
    names, levels = inputs.names, np.array([len(np.unique(column)) for column in points.T])
    # On evenly spaced levels, least squares is stable up to about twice their square root.
    stable = np.where(levels <= FEW_LEVELS, levels - 1, np.maximum(FEW_LEVELS - 1, 2 * np.sqrt(levels)).astype(int))
    limits = np.where((2 * levels <= len(points)) | (levels == 1), stable, np.iinfo(np.int32).max)
    limits[list(inputs.worded)] = levels[list(inputs.worded)] - 1
    copies = _copies(points, np.flatnonzero(levels > 1).tolist())
    limits[list(copies)] = 0
    notes = []
    # One whose range is stated leaves a region without a run, which has a note of its own.
    still = np.flatnonzero((levels == 1) & inputs.hairline & (inputs.low < inputs.high)).tolist()
    if constant := [f"{names[j]} = {points[0, j]:.10g}" for j in still]:
        notes.append(f"These columns never change, so their effect is unknown and counts as 0: {listing(constant)}.")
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
    """The largest share of an input's probability that holds next to no row, if chance cannot explain it."""
    levels = np.unique(unit)
    if 2 * len(levels) <= len(unit):  # a grid has gaps by design
        return 0.0
    count, edges = len(levels), np.concatenate([[0], levels, [1]])
    step = count // 50 + 1
    # The two ends join, as on a circle.
    gap = float(max((edges[step:] - edges[:-step]).max(), edges[1] + 1 - edges[-2]))
    chance = count * stats.beta.sf(gap, step + 1, count - step)
    return gap if gap > _WIDE_GAP and chance < _FALSE_ALARMS / dim else 0.0


def _unit_columns(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=0)
    centred /= np.maximum(np.abs(centred).max(axis=0), 1e-300)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def dependence(points: np.ndarray, names: list[str]) -> str | None:
    (count, dim), ranks = points.shape, _unit_columns(stats.rankdata(points, axis=0))
    by_chance = math.tanh(1.03 * stats.norm.isf(_FALSE_ALARMS / dim**2) / math.sqrt(count - 3))
    pairs = []
    for start in range(0, dim, 256):
        block = np.triu(ranks[:, start : start + 256].T @ ranks, start + 1)
        for a, b in np.argwhere(np.abs(block) > max(_STRONG_CORRELATION, by_chance))[:64].tolist():
            pairs.append((-abs(block[a, b]), f"{names[start + a]} and {names[b]} ({block[a, b]:.2f})"))
    if pairs:
        return f"These columns are strongly correlated: {listing((text for _, text in sorted(pairs)), 5)}."
    if 4 * dim <= count and dim <= 1000:
        columns = _unit_columns(points)  # such as shares that add up to 1
        sizes, directions = np.linalg.eigh(columns.T @ columns)
        if sizes[0] < 0.2 * (1 - math.sqrt(dim / count)) ** 2:
            tied = np.flatnonzero(np.abs(directions[:, 0]) > 0.3 * np.abs(directions[:, 0]).max())
            return f"These columns are strongly correlated as a group: {listing(names[j] for j in tied)}."
    return None


def coverage_notes(points: np.ndarray, inputs: Inputs, varying: np.ndarray, told: set[int]) -> list[str]:
    """Why moments and indices under these inputs would mislead. Gaps in the inputs ``told`` are for other notes."""
    points = points[:: len(points) // _LOOKED_AT + 1]
    notes, gaps = [], []
    for j in (j for j in varying.tolist() if j not in told and inputs.is_continuous(j)):
        gap = _uncovered(inputs.marginals[j].probability(points[:, j]), len(varying))
        gaps += [f"{gap:.0%} of {inputs.names[j]}"] if gap else []
    if gaps:
        notes.append(
            f"The rows cover the inputs poorly: there are next to none in {listing(gaps)}. The surrogate guesses "
            "there, so the mean and the indices may mislead. Give inputs that match the rows, or add runs."
        )
    if found := dependence(inputs.decoupled(points)[:, varying], [inputs.names[j] for j in varying]):
        cause = (
            "That is what remains after the stated correlation is taken out, so the mean and the effects may mislead."
            if inputs.copula
            else "The mean and the indices take the inputs as independent, and so may mislead; see distnet.Correlated."
        )
        notes.append(f"{found} {cause} Predictions hold for points like the rows.")
    return notes
