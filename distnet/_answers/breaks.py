"""The jumps, kinks and steep ends that a fit has found, for its user.

A break lies along one input, or across one learned direction. Both are edges of learned functions, and are found alike.

*Learned functions* are piecewise polynomials that were fitted to one input or direction, and an *edge* is where two
pieces meet. A *direction* is a weighted sum of functions of single inputs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._emulators.series.output import Output, pooled_ratio
from .._errors import listing
from .._problem.inputs import Inputs
from .._problem.marginals import Marginal
from .._series.brackets import applied, learned_inputs, steps
from .._series.directions import Directions
from .._series.extension import Extension, extended, fixed_sample
from .._series.families import Family, value_at, variable_at_unit
from .._series.pieces import JUMP, Pieces
from .._series.ridge import RidgeSeries
from .leading_directions import leading_directions
from .oblique_places import place_in_words

_LEAST_SIZE = 2e-3  # In standard deviations of the output. A smaller break is not reported.
_CLEAR = 5.0  # In standard errors. A break must be this large to stand out from the fit's error.
_SAME_PLACE = 0.01  # In probability. Kinks that are closer than this count as one.
_SAME_PLANE = 0.03  # In probability. Breaks across directions count as one if less than this lies between them.
_STEEP = 5.0  # An end is steep if its slope is this many times the median slope further in.
_TAIL = 1e-4  # In probability. The outer pieces are measured up to here, since an input may be unbounded.


@dataclass(frozen=True)
class Break:
    """Where an output is not smooth in one input, or across one learned direction.

    For a direction, `input` is its name, such as ``"direction 1"``. The places are then values of that direction, whose
    mean is about 0 and whose standard deviation is about 1, and `where` puts the place into words.
    """

    output: str
    input: str
    kind: str  # "jump", "kink" or "steep end"
    at: float
    low: float  # the nearest runs on either side
    high: float
    size: float  # of the step, or of what the bend amounts to, over the output's standard deviation
    where: str = ""  # for a direction: "where a + 0.8 b = 1", or "near its 30% quantile"

    def __str__(self) -> str:
        if self.where:
            return f"a {self.kind} across {self.input} ({self.where})"
        if self.kind == "steep end":
            return f"a steep end of {self.input} at {self.at:.6g}"
        digits = int(np.clip(np.ceil(np.log10(abs(self.at) / (self.high - self.low + 1e-300) + 1)), 2, 12))
        return f"a {self.kind} in {self.input} near {float(f'{self.at:.{digits}g}'):.12g}"


class _Sizes:
    """Measures what an output does along one input, over its standard deviation and for all cells together."""

    def __init__(self, output: Output) -> None:
        bundle = output.series
        matrix = bundle.pooled_matrix()
        self._terms = bundle.terms
        self._matrix = matrix / (np.hypot.reduce(matrix[bundle.varying].ravel(), initial=0) or 1.0)
        if isinstance(bundle.shared, RidgeSeries):  # the norm of its coefficients is not its standard deviation
            self._matrix *= pooled_ratio(bundle.deviation, output.moments.deviation)

    def __call__(self, j: int, table: np.ndarray) -> np.ndarray:
        """Return a size for each case, given ``(functions, cases)`` numbers that replace input `j`'s functions."""
        return np.linalg.norm(applied(self._terms, self._matrix, j, table), axis=(1, 2))


class _RawBreak(NamedTuple):
    """A `Break` whose positions are still in the family's variable, and not in the input's units."""

    kind: str
    at: float
    low: float
    high: float
    size: float


def _edge_clusters(pieces: Pieces, probabilities: np.ndarray) -> list[np.ndarray]:
    """Return, for each real break, the indices of the edges that stand for it.

    The components of a curve may each place one break a little differently. `probabilities` is the input's
    distribution function at the edges.
    """
    supported_sizes = pieces.breaks[:, 4]
    edges = np.flatnonzero(supported_sizes > _LEAST_SIZE)
    if not len(edges):
        return []
    kinds, lows, highs = pieces.breaks[edges, :3].T
    both_jump = np.minimum(kinds[1:], kinds[:-1]) == JUMP
    near = (np.diff(probabilities[edges]) < _SAME_PLACE) & ~both_jump
    disjoint = lows[1:] > highs[:-1]
    return np.split(edges, 1 + np.flatnonzero(~near & disjoint))


def _jumps_and_kinks(
    sizes: _Sizes, j: int, family: Family, pieces: Pieces, marginal: Marginal, noise: float
) -> Iterator[_RawBreak]:
    """Yield the significant breaks inside input `j`'s range. `noise` is the standard error of a mean over all runs."""
    probabilities = marginal.probability(value_at(family, marginal, pieces.edges))
    clusters = _edge_clusters(pieces, probabilities)
    first_edges = [cluster[0] for cluster in clusters]
    start, end = variable_at_unit(family, marginal, np.array([_TAIL, 1 - _TAIL]))
    # The width and the probability of each stretch between breaks. Break n lies between stretches n and n + 1.
    widths = np.diff([start, *pieces.edges[first_edges], end])
    masses = np.diff([0, *probabilities[first_edges], 1])
    for n, cluster in enumerate(clusters):
        is_jump = bool(np.any(pieces.is_jump[cluster]))
        table = steps(pieces if is_jump else pieces.slopes)[:, cluster]
        # A kink's size is its change of slope times the width of its shorter side.
        lever = 1 if is_jump else widths[n : n + 2].min()
        *edge_sizes, size = sizes(j, np.column_stack([table, table.sum(axis=1)])) * lever
        lighter_side = masses[n : n + 2].min()
        if size > _LEAST_SIZE and size * np.sqrt(lighter_side) > _CLEAR * noise:
            edge = cluster[np.argmax(edge_sizes)]
            low, high = pieces.brackets[edge]
            yield _RawBreak("jump" if is_jump else "kink", pieces.edges[edge], low, high, size)


def _steep_ends(sizes: _Sizes, j: int, family: Family, pieces: Pieces, marginal: Marginal) -> Iterator[_RawBreak]:
    """Yield the ends of input `j`'s range at which the output is far steeper than elsewhere, as a square root is."""
    for (end, side), probability in zip(pieces.anchors[[0, -1]].tolist(), (0.0, 1.0), strict=True):
        inward = 1 - 2 * probability
        if side != inward or end != variable_at_unit(family, marginal, np.array([probability]))[0]:
            continue
        # One probe lies close to the end, and three further in.
        probes = variable_at_unit(family, marginal, probability + side * np.array([1e-3, 0.1, 0.3, 0.5]))
        end_slope, *inner_slopes = sizes(j, pieces.slopes.values(probes))
        [size] = sizes(j, np.diff(pieces.values(probes[:2])))
        if end_slope > _STEEP * np.median(inner_slopes) and size > _LEAST_SIZE:
            yield _RawBreak("steep end", end, end, end, size)


class _Oblique(NamedTuple):
    """A break across one of a series' directions."""

    direction: int  # its position in the series' `Directions`
    break_: Break


def _distinct(breaks: list[_Oblique], directions: Directions, inputs: Inputs, points: np.ndarray) -> list[_Oblique]:
    """Merge the breaks that part these sample points alike. The first stands for all.

    Each component of a curve has its own directions, so several may show one break.
    """
    sums = directions.at_points(inputs, points)

    def is_same(first: _Oblique, second: _Oblique) -> bool:
        if first.direction == second.direction or first.break_.kind != second.break_.kind:
            return False
        is_below_first = sums[first.direction] < first.break_.at
        is_below_second = sums[second.direction] < second.break_.at
        share_between = np.mean(is_below_first != is_below_second)  # or its complement, if the two are opposed
        return bool(min(share_between, 1 - share_between) < _SAME_PLANE)

    distinct: list[_Oblique] = []
    for oblique in breaks:
        for index, earlier in enumerate(distinct):
            if is_same(earlier, oblique):
                size = math.hypot(earlier.break_.size, oblique.break_.size)
                distinct[index] = earlier._replace(break_=replace(earlier.break_, size=size))
                break
        else:
            distinct.append(oblique)
    return distinct


def _across_directions(breaks: list[_Oblique], output: Output, inputs: Inputs) -> Iterator[Break]:
    """Yield each distinct break, with the name by which users know its direction, and its place in words."""
    series = output.series.shared
    assert isinstance(series, RidgeSeries)
    shown = leading_directions(output, inputs).numbers.tolist()
    names = {number: f"direction {rank}" for rank, number in enumerate(shown, 1)}
    breaks = sorted(breaks, key=lambda oblique: (oblique.direction not in names, -oblique.break_.size))
    points = fixed_sample(inputs)
    for number, break_ in _distinct(breaks, series.directions, inputs, points):
        where = place_in_words(series.directions.take(np.array([number])), inputs, points, break_.at)
        yield replace(break_, input=names.get(number, "a further direction"), where=where)


def breaks_of(output: Output, inputs: Inputs, runs: int) -> list[Break]:
    """Return the output's breaks, the largest first."""
    series = output.series.shared
    if extended(series).basis != "learned":
        return []
    marginals = Extension(series, inputs).inputs.marginals
    sizes = _Sizes(output)
    noise = float(np.nan_to_num(output.accuracy.error_over_std)) / np.sqrt(runs)
    breaks = []
    oblique = []
    for j, family, pieces in learned_inputs(extended(series)):
        marginal = marginals[j]
        inner = _jumps_and_kinks(sizes, j, family, pieces, marginal, noise)
        ends = _steep_ends(sizes, j, family, pieces, marginal)
        for raw in (*inner, *ends):
            at, low, high = value_at(family, marginal, np.array([raw.at, raw.low, raw.high])).tolist()
            low = min(at, low)
            high = max(at, high)
            break_ = Break(output.name, "", raw.kind, at, low, high, float(raw.size))
            if j < inputs.dim:
                breaks.append(replace(break_, input=inputs.names[j]))
            else:
                oblique.append(_Oblique(j - inputs.dim, break_))
    if oblique:
        breaks += _across_directions(oblique, output, inputs)
    return sorted(breaks, key=lambda break_: -break_.size)


def in_words(breaks: list[Break]) -> str:
    """List the first few breaks for a summary."""
    return listing(map(str, breaks), 6)
