"""The jumps, kinks and steep ends that a fit has found, for its user."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._errors import listing
from .._problem.inputs import Inputs
from .._problem.marginals import Marginal
from .._series.brackets import applied, learned_inputs, steps
from .._series.bundle import Bundle
from .._series.families import Family, value_at, variable_at_unit
from .._series.pieces import JUMP, Pieces
from .arrays import ArrayOutput
from .fit import Output

_LEAST_SIZE = 2e-3  # of the output's deviation
_CLEAR = 5.0  # standard errors
_SAME_PLACE = 0.01  # in probability
_STEEP = 5.0  # times the slope elsewhere


@dataclass(frozen=True)
class Break:
    """Where an output is not smooth in one input."""

    output: str
    input: str
    kind: str  # "jump", "kink" or "steep end"
    at: float
    low: float  # the nearest runs on either side
    high: float
    size: float  # of the step, or of what the bend amounts to, over the output's standard deviation

    def __str__(self) -> str:
        if self.kind == "steep end":
            return f"a steep end of {self.input} at {self.at:.6g}"
        digits = int(np.clip(np.ceil(np.log10(abs(self.at) / (self.high - self.low + 1e-300) + 1)), 2, 12))
        return f"a {self.kind} in {self.input} near {float(f'{self.at:.{digits}g}'):.12g}"


class _Sizes:
    """Of what an output does along one input, in its own deviations."""

    def __init__(self, output: Output | ArrayOutput) -> None:
        whole = output.series
        if isinstance(whole, Bundle):
            self.series, loadings = whole.shared, np.nan_to_num(whole.loadings)
            self._matrix = whole.matrix @ np.transpose(
                np.linalg.qr(loadings.T / (np.abs(loadings).max(initial=0) or 1), "r")
            )
        else:
            self.series, self._matrix = whole, whole.coefficients[:, None]
        self._deviation = np.hypot.reduce(self._matrix[self.series.terms.varying].ravel(), initial=0) or 1.0

    def __call__(self, j: int, table: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum(applied(self.series.terms, self._matrix / self._deviation, j, table) ** 2, axis=(1, 2)))


Found = tuple[str, float, float, float, float]  # kind; place, low and high in the family's variable; size


def _groups(pieces: Pieces, chances: np.ndarray) -> list[np.ndarray]:
    """The edges that are real breaks. The components of a curve may each place one break a little differently."""
    real = np.flatnonzero(pieces.breaks[:, 4] > _LEAST_SIZE)
    kinds, lows, highs = pieces.breaks[real, :3].T
    near = (np.diff(chances[real]) < _SAME_PLACE) & (np.minimum(kinds[1:], kinds[:-1]) != JUMP)
    return np.split(real, 1 + np.flatnonzero(~near & (lows[1:] > highs[:-1]))) if len(real) else []


def _edges(sizes: _Sizes, j: int, family: Family, pieces: Pieces, marginal: Marginal, noise: float) -> Iterator[Found]:
    """``noise`` is the standard error of a mean over all runs."""
    chances = marginal.probability(value_at(family, marginal, pieces.edges))
    groups = _groups(pieces, chances)
    firsts = [group[0] for group in groups]
    low, high = variable_at_unit(family, marginal, np.array([1e-4, 1 - 1e-4]))
    widths, masses = np.diff([low, *pieces.edges[firsts], high]), np.diff([0, *chances[firsts], 1])
    for n, group in enumerate(groups):
        jumps = bool(np.any(pieces.breaks[group, 0] == JUMP))
        table = steps(pieces if jumps else pieces.slopes)[:, group]
        *own, size = sizes(j, np.column_stack([table, table.sum(axis=1)])) * (1 if jumps else widths[n : n + 2].min())
        if size > _LEAST_SIZE and size * np.sqrt(masses[n : n + 2].min()) > _CLEAR * noise:
            edge = group[np.argmax(own)]
            yield "jump" if jumps else "kink", pieces.edges[edge], pieces.breaks[edge, 1], pieces.breaks[edge, 2], size


def _ends(sizes: _Sizes, j: int, family: Family, pieces: Pieces, marginal: Marginal) -> Iterator[Found]:
    for (end, side), bound in zip(pieces.anchors[[0, -1]].tolist(), (0.0, 1.0), strict=True):
        if side == 1 - 2 * bound and end == variable_at_unit(family, marginal, np.array([bound]))[0]:
            places = variable_at_unit(family, marginal, bound + side * np.array([1e-3, 0.1, 0.3, 0.5]))
            near, *others = sizes(j, pieces.slopes.values(places))
            [size] = sizes(j, np.diff(pieces.values(places[:2])))
            if near > _STEEP * np.median(others) and size > _LEAST_SIZE:
                yield "steep end", end, end, end, size


def breaks_of(output: Output | ArrayOutput, inputs: Inputs, runs: int) -> list[Break]:
    """The largest first."""
    if output.series.basis != "learned":
        return []
    sizes, found = _Sizes(output), []
    noise = float(np.nan_to_num(output.accuracy.error_over_std)) / np.sqrt(runs)
    for j, family, pieces in learned_inputs(sizes.series):
        own = j, family, pieces, inputs.marginals[j]
        for kind, *places, size in (*_edges(sizes, *own, noise), *_ends(sizes, *own)):
            at, low, high = value_at(family, inputs.marginals[j], np.array(places)).tolist()
            found.append(Break(output.name, inputs.names[j], kind, at, min(at, low), max(at, high), float(size)))
    return sorted(found, key=lambda each: -each.size)


def in_words(breaks: list[Break]) -> str:
    return listing(map(str, breaks), 6)
