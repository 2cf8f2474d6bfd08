"""The jumps, kinks and steep ends that a fit has found, for its user."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._emulators.series.output import Output
from .._errors import listing
from .._problem.inputs import Inputs
from .._problem.marginals import Marginal
from .._series.brackets import applied, learned_inputs, steps
from .._series.bundle import Bundle
from .._series.families import Family, value_at, variable_at_unit
from .._series.pieces import JUMP, Pieces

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
    """Measures what an output does along one input, over its standard deviation and for all cells together."""

    def __init__(self, bundle: Bundle) -> None:
        matrix = bundle.pooled_matrix()
        self._terms = bundle.terms
        self._matrix = matrix / (np.hypot.reduce(matrix[bundle.varying].ravel(), initial=0) or 1.0)

    def __call__(self, j: int, table: np.ndarray) -> np.ndarray:
        return np.linalg.norm(applied(self._terms, self._matrix, j, table), axis=(1, 2))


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


def breaks_of(output: Output, inputs: Inputs, runs: int) -> list[Break]:
    """Return the output's breaks, the largest first."""
    if output.series.basis != "learned":
        return []
    sizes = _Sizes(output.series)
    noise = float(np.nan_to_num(output.accuracy.error_over_std)) / np.sqrt(runs)
    breaks = []
    for j, family, pieces in learned_inputs(output.series.shared):
        marginal = inputs.marginals[j]
        edges = _edges(sizes, j, family, pieces, marginal, noise)
        for kind, *places, size in (*edges, *_ends(sizes, j, family, pieces, marginal)):
            at, low, high = value_at(family, marginal, np.array(places)).tolist()
            breaks.append(Break(output.name, inputs.names[j], kind, at, min(at, low), max(at, high), float(size)))
    return sorted(breaks, key=lambda one: -one.size)


def in_words(breaks: list[Break]) -> str:
    return listing(map(str, breaks), 6)
