"""A scan statistic (Kulldorff 1997): the region that holds many marked points and few others, cut out face by face."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

_SCANNED, _ANGLES, _MOST_FACES, _MOST_PAIRED = 6, 3, 6, 1000


class Cut(NamedTuple):
    """A region, as `Region` has it, and the points in it."""

    columns: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray
    marked: int
    others: int


def _telling_columns(marked: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Those in which the two kinds of point differ most: in the mean, the spread or a correlation."""
    scores = 1.5 * np.abs(marked.mean(axis=0) - others.mean(axis=0)) + np.abs(marked.std(axis=0) - others.std(axis=0))
    if _SCANNED < marked.shape[1] <= _MOST_PAIRED:
        products = np.abs(marked.T @ marked / len(marked) - others.T @ others / len(others))
        scores += products.max(axis=1)
    return np.argsort(-scores, kind="stable")[:_SCANNED]


def _directions(shift: np.ndarray) -> np.ndarray:
    """The axes first, then some in each plane, and diagonals of the columns whose means ``shift`` most."""
    axes, order = np.eye(len(shift)), np.argsort(-np.abs(shift))
    angles = np.arange(1, _ANGLES + 1) * math.pi / 2 / (_ANGLES + 1)
    planes = [
        math.cos(angle) * a + side * math.sin(angle) * b
        for (a, b), angle, side in itertools.product(itertools.combinations(axes, 2), angles, (1, -1))
    ]
    signed = axes[order] * np.where(shift[order] < 0, -1, 1)[:, None]
    diagonals = [signed[:count].sum(axis=0) / math.sqrt(count) for count in range(3, len(shift) + 1)]
    return np.vstack([axes, -axes, *planes, *(-each for each in planes), *diagonals])


def _likelihood(marked: np.ndarray, others: np.ndarray) -> np.ndarray:
    count = marked + others + 1e-300
    return np.asarray(marked * np.log(marked / count + 1e-300) + others * np.log(others / count + 1e-300))


def _cuts(heights: np.ndarray, is_marked: np.ndarray, costs: np.ndarray) -> Iterator[list[tuple[int, float]]]:
    """Lists of faces, as directions and offsets, for ``(directions, points)`` heights.

    Each step offers the face that leaves marked points only, and goes on with the one that separates best.
    """
    faces, inside, totals = list[tuple[int, float]](), np.arange(len(is_marked)), np.bincount(is_marked, minlength=2)
    for _ in range(_MOST_FACES):
        own, flags = heights[:, inside], is_marked[inside]
        order = np.argsort(-own - 1e-9 * ~flags, axis=1)
        ordered, flags = np.take_along_axis(own, order, axis=1), flags[order]
        # A face passes through an unmarked point that follows a marked one.
        rows, places = np.nonzero(flags[:, :-1] & ~flags[:, 1:])
        marked = np.cumsum(flags, axis=1)[rows, places]
        others = places + 1 - marked
        gains = _likelihood(marked, others) + _likelihood(totals[1] - marked, totals[0] - others) - costs[rows]
        gains[marked * totals[0] <= others * totals[1]] = -np.inf
        if not np.isfinite(gains).any():
            return
        for n in (int(np.argmax(np.where(others == 0, gains, -np.inf))), int(np.argmax(gains))):
            found = [*faces, (int(rows[n]), float(ordered[rows[n], places[n] + 1]))]
            yield found
        faces, inside = found, inside[heights[found[-1][0], inside] > found[-1][1] + 1e-9]


def best_cut(marked: np.ndarray, others: np.ndarray, surprise: Callable[[int, int], float]) -> tuple[Cut | None, float]:
    """Of ``(points, inputs)`` arrays; and its surprise, less the logarithm of how many such regions could be tried.

    ``surprise`` takes the numbers of marked and other points in a region. It is minus the logarithm of their chance.
    """
    columns, dim = _telling_columns(marked, others), marked.shape[1]
    directions = _directions((marked.mean(axis=0) - others.mean(axis=0))[columns])
    heights = directions @ np.vstack([marked[:, columns], others[:, columns]]).T
    is_marked, sizes = np.arange(heights.shape[1]) < len(marked), np.count_nonzero(directions, axis=1)
    costs = np.array([math.log(math.comb(dim, size) * 2**size * (_ANGLES if size == 2 else 1)) for size in sizes])
    best, most = None, -math.inf
    # A box is easier to tell of, and oblique faces would lead the search away from it.
    for count in {2 * len(columns), len(directions)}:
        for faces in _cuts(heights[:count], is_marked, costs):
            rows, offsets = map(np.array, zip(*faces, strict=True))
            inside = np.all(heights[rows] > offsets[:, None] + 1e-9, axis=0)
            counts = int(np.sum(inside & is_marked)), int(np.sum(inside & ~is_marked))
            penalty = float(costs[rows].sum()) + (len(rows) - 1) * math.log1p(min(counts[0], 8))
            if (score := surprise(*counts) - penalty) > most:
                used = directions[rows].any(axis=0)
                best, most = Cut(columns[used], directions[rows][:, used], offsets, *counts), score
    return best, most
