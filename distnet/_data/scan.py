"""A scan statistic, which finds a region that holds many marked points and few others.

The region is an intersection of half-spaces, which are added greedily. Each face is chosen by the likelihood ratio
of
the Bernoulli model, with one rate of marked points inside and another outside (Kulldorff 1997).

The *marked* points are those of interest, such as failed runs among good ones. A point's *height* is its projection
on a face's normal.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

# A region may involve this many columns. The number of directions to try grows with its square.
_SCANNED_COLUMNS = 6
# The oblique directions in each quadrant of a plane of two columns.
_ANGLES = 3
# The most faces of a region, which is enough for a box in three columns.
_MOST_FACES = 6
# Up to this many columns, the products of all pairs are cheap enough to compare.
_MOST_PAIRED = 1000
# In standard coordinates. A point that is this close to a face lies outside the region.
_ON_THE_FACE = 1e-9


class _Face(NamedTuple):
    """The half-space of the points whose height along one direction exceeds an offset."""

    direction: int  # a row of the table of directions
    offset: float


class Cut(NamedTuple):
    """The region ``normals @ z[columns] > offsets``, and how many marked and other points it holds."""

    columns: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray
    marked: int
    others: int


def _most_different_columns(marked: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Choose the columns in which the two kinds of point differ most in mean, spread or correlation."""
    mean_differences = np.abs(marked.mean(axis=0) - others.mean(axis=0))
    spread_differences = np.abs(marked.std(axis=0) - others.std(axis=0))
    scores = 1.5 * mean_differences + spread_differences  # a heuristic ranking
    if _SCANNED_COLUMNS < marked.shape[1] <= _MOST_PAIRED:
        product_differences = np.abs(marked.T @ marked / len(marked) - others.T @ others / len(others))
        scores += product_differences.max(axis=1)
    return np.argsort(-scores, kind="stable")[:_SCANNED_COLUMNS]


def _directions(shift: np.ndarray) -> np.ndarray:
    """List the unit normals that a face may have, as ``(directions, columns)``.

    The axes come first, in both senses. Oblique directions in each plane follow, and then the diagonals of those
    columns in which the mean of the marked points has the largest `shift`.
    """
    axes = np.eye(len(shift))
    angles = np.arange(1, _ANGLES + 1) * math.pi / 2 / (_ANGLES + 1)
    oblique = []
    for first, second in itertools.combinations(axes, 2):
        for angle, side in itertools.product(angles, (1, -1)):
            oblique.append(math.cos(angle) * first + side * math.sin(angle) * second)
    opposite = [-direction for direction in oblique]

    order = np.argsort(-np.abs(shift))
    signed_axes = axes[order] * np.where(shift[order] < 0, -1, 1)[:, None]
    diagonals = [signed_axes[:count].sum(axis=0) / math.sqrt(count) for count in range(3, len(shift) + 1)]
    return np.vstack([axes, -axes, *oblique, *opposite, *diagonals])


def _log_likelihood(marked: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the Bernoulli log-likelihood of these counts at its maximum: ``m log(m / n) + o log(o / n)``."""
    count = marked + others + 1e-300
    return np.asarray(marked * np.log(marked / count + 1e-300) + others * np.log(others / count + 1e-300))


def _candidate_regions(heights: np.ndarray, is_marked: np.ndarray, costs: np.ndarray) -> Iterator[list[_Face]]:
    """Yield regions of more and more faces, given the ``(directions, points)`` heights and each direction's cost.

    Each step offers two new faces: the best one that leaves only marked points, and the best one of all. The search
    goes on with the second.
    """
    total_others, total_marked = np.bincount(is_marked, minlength=2)
    faces: list[_Face] = []
    inside = np.arange(len(is_marked))
    for _ in range(_MOST_FACES):
        # Sort by falling height. Among ties, the unmarked points come first.
        inside_heights = heights[:, inside]
        inside_marks = is_marked[inside]
        order = np.argsort(-inside_heights - _ON_THE_FACE * ~inside_marks, axis=1)
        sorted_heights = np.take_along_axis(inside_heights, order, axis=1)
        sorted_marks = inside_marks[order]

        # A face passes through an unmarked point that follows a marked one.
        directions, ranks = np.nonzero(sorted_marks[:, :-1] & ~sorted_marks[:, 1:])
        marked = np.cumsum(sorted_marks, axis=1)[directions, ranks]
        others = ranks + 1 - marked
        scores = _log_likelihood(marked, others) + _log_likelihood(total_marked - marked, total_others - others)
        scores -= costs[directions]
        scores[marked * total_others <= others * total_marked] = -np.inf  # no more often marked than elsewhere
        if not np.isfinite(scores).any():
            return

        best_pure = int(np.argmax(np.where(others == 0, scores, -np.inf)))
        best = int(np.argmax(scores))
        for choice in (best_pure, best):
            face = _Face(int(directions[choice]), float(sorted_heights[directions[choice], ranks[choice] + 1]))
            yield [*faces, face]
        faces.append(face)
        inside = inside[heights[face.direction, inside] > face.offset + _ON_THE_FACE]


def best_cut(marked: np.ndarray, others: np.ndarray, surprise: Callable[[int, int], float]) -> tuple[Cut | None, float]:
    """Find the region that best separates two ``(points, inputs)`` arrays, and return it with its score.

    `surprise` takes the numbers of marked and other points in a region, and returns minus the logarithm of their
    probability. The score is that, less the logarithm of how many such regions could be tried: a Bonferroni correction.
    """
    dim = marked.shape[1]
    columns = _most_different_columns(marked, others)
    directions = _directions((marked.mean(axis=0) - others.mean(axis=0))[columns])
    heights = directions @ np.vstack([marked[:, columns], others[:, columns]]).T
    is_marked = np.arange(heights.shape[1]) < len(marked)
    # A direction costs the logarithm of the number of directions that involve as many inputs.
    sizes = np.count_nonzero(directions, axis=1)
    costs = np.array([math.log(math.comb(dim, size) * 2**size * (_ANGLES if size == 2 else 1)) for size in sizes])

    best = None
    best_score = -math.inf
    # The axes get a search of their own. A box is easier to describe, and oblique faces would lead away from it.
    for direction_count in {2 * len(columns), len(directions)}:
        for faces in _candidate_regions(heights[:direction_count], is_marked, costs):
            rows = np.array([face.direction for face in faces])
            offsets = np.array([face.offset for face in faces])
            inside = np.all(heights[rows] > offsets[:, None] + _ON_THE_FACE, axis=0)
            marked_inside = int(np.sum(inside & is_marked))
            others_inside = int(np.sum(inside & ~is_marked))
            penalty = float(costs[rows].sum()) + (len(rows) - 1) * math.log1p(min(marked_inside, 8))
            score = surprise(marked_inside, others_inside) - penalty
            if score > best_score:
                used = directions[rows].any(axis=0)
                best = Cut(columns[used], directions[rows][:, used], offsets, marked_inside, others_inside)
                best_score = score
    return best, best_score
