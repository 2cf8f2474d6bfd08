"""One set of functions for several series, as the principal components of a curve need in order to share terms.

Each series, called a part here, may have learned its own functions of an input. They are projected onto pieces that
have all their edges, and replaced by their principal components. A part in directions keeps those and their functions.
The directions of all parts are only numbered anew, one part after the other.

*Learned* functions are piecewise polynomials of one input, and an *edge* is where two pieces meet. A *direction* is a
weighted sum of functions of single inputs.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._kernels.term_table import unfold
from ..._problem.inputs import Inputs
from ..._series.brackets import learned_inputs
from ..._series.directions import Directions
from ..._series.families import SCORE, Families, Family, bounded_family, learned_family
from ..._series.learned import series_in
from ..._series.pieces import DEGREE, SEAM, Pieces
from ..._series.polynomial import PolynomialSeries
from ..._series.ridge import RidgeSeries, shifted
from ..._series.series import Series
from ..coefficients import pruned
from .edges import KIND, BreakRow
from .measure import PLAIN, Anchor, Measure
from .rotation import PiecewiseSpace, change_functions, functions_at, principal_functions

# From so many pieces on, they are not halved again, since each costs time and space.
_MOST_PIECES = 128
# The most functions of one input that the parts share.
_MOST_FUNCTIONS = 200
# Pooling one input may move a series by this share of its error.
_LOSS = 0.05
# An error below this share of a series' standard deviation is round-off, which more pieces cannot lower.
_ROUND_OFF = 1e-10
# Two edges within this relative distance count as one.
_COINCIDENT = 1e-10


class _Edges(NamedTuple):
    """Edges in ascending order, each with its row of `Pieces.breaks`."""

    positions: np.ndarray
    breaks: np.ndarray

    def take(self, rows: np.ndarray) -> "_Edges":
        return _Edges(self.positions[rows], self.breaks[rows])


class _SharedFamily(NamedTuple):
    """One input's functions for all parts."""

    family: Family
    changes: list[np.ndarray]  # for each part, from its own functions to these, as `change_functions` takes it
    losses: np.ndarray  # for each part, the norm of what these functions cannot express


def _all_edges(members: list[Pieces]) -> _Edges:
    """Merge the edges of several sets of functions. Of those that coincide, the roughest is kept."""
    positions = np.concatenate([pieces.edges for pieces in members])
    breaks = np.vstack([pieces.breaks for pieces in members])
    edges = _Edges(positions, breaks).take(np.lexsort((-breaks[:, KIND], positions)))
    return edges.take(np.diff(edges.positions, prepend=-np.inf) > _COINCIDENT * np.abs(edges.positions))


def _nearest_anchor(members: list[Pieces], low: float, high: float) -> Anchor:
    """Choose the nearest of the anchors that the members have on this piece, or else `PLAIN`."""
    anchors = [Anchor(*pieces.anchors[np.searchsorted(pieces.edges, low, "right")].tolist()) for pieces in members]
    anchors = [anchor for anchor in anchors if anchor.side]
    if not anchors:
        return PLAIN
    distances = [low - anchor.end if anchor.side > 0 else anchor.end - high for anchor in anchors]
    return anchors[int(np.argmin(distances))]


def _covering(members: list[Pieces], edges: _Edges) -> Pieces:
    """Make the template for a `PiecewiseSpace` with these edges, the highest degree, and the members' anchors."""
    bounds = [-np.inf, *edges.positions.tolist(), np.inf]
    anchors = [_nearest_anchor(members, low, high) for low, high in pairwise(bounds)]
    coefficients = np.ones((1, len(anchors), DEGREE + 1))
    return Pieces(edges.positions, np.array(anchors), np.empty(0), coefficients, edges.breaks)


def _halved(edges: _Edges, measure: Measure) -> _Edges:
    """Add a seam at the median of each piece."""
    probabilities = measure.cdf(edges.positions)
    medians = measure.quantile((np.append(0, probabilities) + np.append(probabilities, 1)) / 2)
    seams = [BreakRow(SEAM, median, median, probability=0.0, size=0.0) for median in medians.tolist()]
    edges = _Edges(np.append(edges.positions, medians), np.vstack([edges.breaks, seams]))
    _, distinct = np.unique(edges.positions, return_index=True)
    return edges.take(distinct)


def _with_constant(change: np.ndarray) -> np.ndarray:
    """Extend a change of an input's functions to the constant, which stays as it is."""
    padded = np.pad(change, ((1, 0), (1, 0)))
    padded[0, 0] = 1
    return padded


def _coefficients_by_function(part: PolynomialSeries, j: int) -> np.ndarray:
    """Arrange the coefficients of the terms that have input `j` as ``(terms in the other inputs, its functions)``."""
    _, matrix = unfold(part.terms, part.coefficients, j)
    return matrix[:, 1:]


def _pooled_family(parts: list[PolynomialSeries], errors: list[float], j: int, inputs: Inputs) -> _SharedFamily:
    """Learn shared functions of input `j`. Pieces are halved until each part loses little beside its error."""
    polynomials = Families(inputs)[j]
    measure = Measure(polynomials.variable, inputs.marginals[j])
    families = [part.families[j] for part in parts]
    members = [family.pieces for family in families if family.pieces is not None]
    # The triangular factor of a part's coefficients gives the same norms with far fewer rows.
    factors = [np.array(np.linalg.qr(_coefficients_by_function(part, j), "r")) for part in parts]
    edges = _all_edges(members)
    while True:
        space = PiecewiseSpace(measure, _covering(members, edges), np.empty(0))
        tables = [
            functions_at(family, factor.shape[1], space.nodes) for family, factor in zip(families, factors, strict=True)
        ]
        images = [space.vectors(table) for table in tables]
        # What is large must come first, and what is small beside its own series' error may go.
        weighted = np.vstack([factor @ image for factor, image in zip(factors, images, strict=True)])
        vectors = principal_functions(space, weighted, polynomials, _LOSS * min(errors) / 4, _MOST_FUNCTIONS)
        pieces = space.pieces(vectors)
        changes = [image @ vectors.T for image in images]

        shared_table = pieces.values(space.nodes)
        squared_losses = [
            np.sum((factor @ (table - change @ shared_table)) ** 2 @ space.weights)
            for factor, table, change in zip(factors, tables, changes, strict=True)
        ]
        losses = np.sqrt(squared_losses)
        if np.all(losses <= _LOSS * np.array(errors)) or 2 * len(edges.positions) >= _MOST_PIECES:
            break
        edges = _halved(edges, measure)
    family = learned_family(polynomials.variable, pieces)
    return _SharedFamily(family, [_with_constant(change) for change in changes], losses)


def _bounded_for_all(parts: list[PolynomialSeries], j: int, inputs: Inputs) -> _SharedFamily:
    """Give input `j` bounded polynomials in all parts, by projecting those that have Hermite polynomials."""
    bounded = bounded_family()
    nodes, weights = Measure(SCORE, inputs.marginals[j]).rule(np.array([-np.inf, np.inf]))
    shared_table = functions_at(bounded, len(bounded.recurrence), nodes)
    changes = []
    losses = []
    for part in parts:
        coefficients = _coefficients_by_function(part, j)
        table = functions_at(part.families[j], coefficients.shape[1], nodes)
        change = np.eye(len(table), len(shared_table)) if j in part.bounded else (table * weights) @ shared_table.T
        changes.append(_with_constant(change))
        losses.append(math.sqrt(np.sum((coefficients @ (table - change @ shared_table)) ** 2 @ weights)))
    return _SharedFamily(bounded, changes, np.array(losses))


class Pooled(NamedTuple):
    """Several series in the same functions."""

    series: list[Series]
    families: Families  # of the inputs, and then of any directions
    moved: np.ndarray  # (series,): the root mean square by which each has changed for that


def _pooled_in_inputs(parts: Sequence[Series], errors: Sequence[float], inputs: Inputs) -> Pooled:
    """Do the work of `pooled` for parts that have no directions."""
    polynomials = {number: part for number, part in enumerate(parts) if isinstance(part, PolynomialSeries)}
    bounded = {j for part in polynomials.values() for j in part.bounded}
    usual = {j for part in polynomials.values() for j in part.families.keys() - part.bounded}
    learned = {j for part in parts for j, _, _ in learned_inputs(part)}
    differing = sorted(learned | (bounded & usual))
    families = Families(inputs, bounded)
    moved = np.zeros(len(parts))
    if not differing:
        return Pooled(list(parts), families, moved)

    terms = [part.terms for part in parts]
    coefficients = [part.coefficients for part in parts]
    errors = [max(error, _ROUND_OFF * math.sqrt(part.variance)) for part, error in zip(parts, errors, strict=True)]
    for j in differing:
        numbers = [number for number, part in polynomials.items() if j in part.used]
        users = [polynomials[number] for number in numbers]
        if j in learned:
            shared = _pooled_family(users, [errors[number] for number in numbers], j, inputs)
        else:
            shared = _bounded_for_all(users, j, inputs)
        families[j] = shared.family
        for number, change, loss in zip(numbers, shared.changes, shared.losses, strict=True):
            # An exact Hermite series would need countless bounded terms to stay exact, and the whole would not gain.
            error = errors[number] if j in learned or j in polynomials[number].bounded else max(errors)
            all_terms, all_coefficients = change_functions(terms[number], coefficients[number], j, change, 0.0)
            terms[number], coefficients[number] = pruned(all_terms, all_coefficients, _LOSS * error)
            dropped = np.sort(np.abs(all_coefficients[all_terms.varying]))[: all_terms.size - terms[number].size]
            moved[number] = math.hypot(moved[number], loss, *dropped)
    series: list[Series] = [series_in(terms[number], coefficients[number], families) for number in range(len(parts))]
    return Pooled(series, families, moved)


def _in_inputs(part: Series) -> Series:
    """Return a part without its terms in directions, and without their families."""
    if not isinstance(part, RidgeSeries):
        return part
    return series_in(part.rest.terms, part.rest.coefficients, part.families)


def pooled(parts: Sequence[Series], errors: Sequence[float], inputs: Inputs) -> Pooled:
    """Rewrite several series in shared families, changing each by little beside its error in `errors`.

    Each part in directions comes back with the directions of all parts.
    """
    series, families, moved = _pooled_in_inputs([_in_inputs(part) for part in parts], errors, inputs)
    ridges = {number: part for number, part in enumerate(parts) if isinstance(part, RidgeSeries)}
    if not ridges:
        return Pooled(series, families, moved)

    directions = Directions.joined([ridge.directions for ridge in ridges.values()])
    first_direction = 0
    for number, ridge in ridges.items():
        profile = shifted(ridge.profile, first_direction)
        rest = series[number]
        assert isinstance(rest, PolynomialSeries)
        series[number] = RidgeSeries.of_parts(profile, rest, directions)
        families.update({inputs.dim + direction: family for direction, family in profile.families.items()})
        first_direction += ridge.directions.count
    return Pooled(series, families, moved)
