"""One set of functions for several series, as the cells of a curve need."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..._kernels.term_table import unfold
from ..._problem.inputs import Inputs
from ..._series.brackets import learned_inputs
from ..._series.families import SCORE, Families, Family, bounded_family, learned_family
from ..._series.learned import series_in
from ..._series.pieces import DEGREE, Pieces
from ..._series.polynomial import PolynomialSeries
from ..._series.series import Series
from ..coefficients import pruned
from .measure import PLAIN, Measure
from .rotation import Room, change_functions, functions_at, rotate

_MOST_PIECES, _MOST_FUNCTIONS = 128, 200
_LOSS = 0.05  # of a series' error, for each input
_ROUND_OFF = 1e-10  # of its deviation; more pieces cannot lower a loss that is round-off


def _all_edges(members: list[Pieces]) -> np.ndarray:
    """A row (edge, its row of `Pieces.breaks`) for each. Of those that coincide, the roughest is kept."""
    rows = np.vstack([np.column_stack([each.edges, each.breaks]) for each in members])
    rows = rows[np.lexsort((-rows[:, 1], rows[:, 0]))]
    return rows[np.diff(rows[:, 0], prepend=-np.inf) > 1e-10 * np.abs(rows[:, 0])]


def _covering(members: list[Pieces], rows: np.ndarray) -> Pieces:
    """Pieces with these edges, of the highest degree, each with the anchor of a member that has one there."""
    anchors = []
    for low, high in pairwise([-np.inf, *rows[:, 0].tolist(), np.inf]):
        own = [each.anchors[np.searchsorted(each.edges, low, "right")].tolist() for each in members]
        distances = [(low if side > 0 else -high) - side * end if side else np.inf for end, side in own]
        anchors.append(own[int(np.argmin(distances))] if any(side for _, side in own) else PLAIN)
    coefficients = np.ones((1, len(anchors), DEGREE + 1))
    return Pieces(rows[:, 0].copy(), np.array(anchors), np.empty(0), coefficients, rows[:, 1:])


def _halved(rows: np.ndarray, measure: Measure) -> np.ndarray:
    """With a seam in the middle of each piece."""
    bounds = measure.chance_below(rows[:, 0])
    middles = measure.at_chance((np.append(0, bounds) + np.append(bounds, 1)) / 2)
    seams = np.column_stack([middles, 0 * middles, middles, middles, 0 * middles, 0 * middles])
    rows = np.vstack([rows, seams])
    return rows[np.unique(rows[:, 0], return_index=True)[1]]


def _with_constant(change: np.ndarray) -> np.ndarray:
    """Extend a change of an input's functions to the constant, which stays as it is."""
    padded = np.pad(change, ((1, 0), (1, 0)))
    padded[0, 0] = 1
    return padded


def _pooled_family(
    parts: list[PolynomialSeries], errors: list[float], j: int, inputs: Inputs
) -> tuple[Family, list[np.ndarray], np.ndarray]:
    """The shared family, each part's change to it, and the norm that each loses."""
    polynomials = Families(inputs)[j]
    measure, families = Measure(polynomials.variable, inputs.marginals[j]), [each.families[j] for each in parts]
    members = [each.pieces for each in families if each.pieces is not None]
    factors = [np.array(np.linalg.qr(unfold(each.terms, each.coefficients, j)[1][:, 1:], "r")) for each in parts]
    rows = _all_edges(members)
    while True:
        room = Room(measure, _covering(members, rows), np.empty(0))
        tables = [functions_at(family, own.shape[1], room.nodes) for family, own in zip(families, factors, strict=True)]
        images = [room.vectors(table) for table in tables]
        # What is large must come first, and what is beside its own series' error may go.
        weighted = np.vstack([own @ image for own, image in zip(factors, images, strict=True)])
        vectors = rotate(room, weighted, polynomials, _LOSS * min(errors) / 4, _MOST_FUNCTIONS)
        pieces, changes = room.pieces(vectors), [image @ vectors.T for image in images]
        shared, pairs = pieces.values(room.nodes), zip(factors, tables, changes, strict=True)
        losses = np.sqrt(
            [np.sum((own @ (table - change @ shared)) ** 2 @ room.weights) for own, table, change in pairs]
        )
        if np.all(losses <= _LOSS * np.array(errors)) or 2 * len(rows) >= _MOST_PIECES:
            break
        rows = _halved(rows, measure)
    return learned_family(polynomials.variable, pieces), [_with_constant(change) for change in changes], losses


def _bounded_for_all(
    parts: list[PolynomialSeries], j: int, inputs: Inputs
) -> tuple[Family, list[np.ndarray], np.ndarray]:
    """Do as `_pooled_family` does, where each part has bounded or Hermite polynomials. The bounded ones are kept."""
    bounded = bounded_family()
    nodes, weights = Measure(SCORE, inputs.marginals[j]).rule(np.array([-np.inf, np.inf]))
    shared = functions_at(bounded, len(bounded.recurrence), nodes)
    changes = []
    losses = []
    for part in parts:
        coefficients = unfold(part.terms, part.coefficients, j)[1][:, 1:]
        table = functions_at(part.families[j], coefficients.shape[1], nodes)
        change = np.eye(len(table), len(shared)) if j in part.bounded else (table * weights) @ shared.T
        changes.append(_with_constant(change))
        losses.append(math.sqrt(np.sum((coefficients @ (table - change @ shared)) ** 2 @ weights)))
    return bounded, changes, np.array(losses)


def pooled(
    parts: Sequence[Series], errors: Sequence[float], inputs: Inputs
) -> tuple[list[Series], Families, np.ndarray]:
    """The same series in shared families, and how far each has moved for it: little beside the errors."""
    polynomials = {n: part for n, part in enumerate(parts) if isinstance(part, PolynomialSeries)}
    bounded = {j for part in polynomials.values() for j in part.bounded}
    usual = {j for part in polynomials.values() for j in part.families.keys() - part.bounded}
    learned = {j for part in parts for j, _, _ in learned_inputs(part)}
    differing = sorted(learned | (bounded & usual))
    families = Families(inputs, bounded)
    moved = np.zeros(len(parts))
    drafts = [(each.terms, each.coefficients) for each in parts]
    errors = [max(error, _ROUND_OFF * math.sqrt(each.variance)) for each, error in zip(parts, errors, strict=True)]
    for j in differing:
        having = {n: part for n, part in polynomials.items() if j in part.used}
        if j in learned:
            families[j], changes, losses = _pooled_family(list(having.values()), [errors[n] for n in having], j, inputs)
        else:
            families[j], changes, losses = _bounded_for_all(list(having.values()), j, inputs)
        for n, change, loss in zip(having, changes, losses, strict=True):
            # An exact Hermite series would need countless bounded terms to stay exact, and the whole would not gain.
            error = errors[n] if j in learned or j in having[n].bounded else max(errors)
            terms, coefficients = change_functions(*drafts[n], j, change, 0.0)
            drafts[n] = pruned(terms, coefficients, _LOSS * error)
            dropped = np.sort(np.abs(coefficients[terms.varying]))[: terms.size - drafts[n][0].size]
            moved[n] = math.hypot(moved[n], loss, *dropped)
    return [series_in(*draft, families) for draft in drafts] if differing else list(parts), families, moved
