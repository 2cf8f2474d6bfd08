"""The least value of a cheap function on a design box, with constraints: a cloud, evolution, and then SLSQP."""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from .box import DesignBox
from .descent import Figures, Region, best_of, descend, violations

_PENALTY, _OFFSPRING, _MOST_NEIGHBOURS, _MOST_WALKS = 30.0, 12, 24, 12


def neighbours(box: DesignBox, point: np.ndarray) -> np.ndarray:
    """One discrete input has another word, or a level that is 1, 4, 16 or more steps away."""
    found = []
    for n, levels in box.levels.items():
        strides = np.arange(1, len(levels)) if box.is_worded[n] else 4 ** np.arange(len(levels).bit_length() // 2 + 1)
        for place in point[n] + np.append(strides, -strides) / len(levels):
            found += [np.where(np.arange(box.dim) == n, place, point)] * bool(0 < place < 1)
    return np.reshape(found, (-1, box.dim))


def _merits(figures: np.ndarray) -> np.ndarray:
    return np.asarray(figures[..., 0] + _PENALTY * violations(figures))


def polish(
    function: Figures,
    box: DesignBox,
    start: np.ndarray,
    region: Region | None = None,
    most: int = _MOST_NEIGHBOURS,
    calls: int = 120,
) -> np.ndarray:
    """A step in a discrete input may pay only once the continuous ones have followed it, which ``most`` get to do."""
    point = descend(function, box, start, region, calls)
    for _ in range(_MOST_WALKS if box.levels else 0):
        others = neighbours(box, point)
        if np.array_equal(better := best_of(function, [point, *others]), point):
            likely = others[np.argsort(_merits(function(others)), kind="stable")[:most]]
            better = best_of(function, [point, *(descend(function, box, each, region, calls // 3) for each in likely)])
            if np.array_equal(better, point):
                break
        point = descend(function, box, better, region, calls)
    return point


def _apart(points: np.ndarray, count: int, gap: float) -> np.ndarray:
    """The first ones that are not near an earlier one."""
    taken, free = list[int](), np.ones(len(points), bool)
    while free.any() and len(taken) < count:
        taken.append(int(np.argmax(free)))
        free &= np.abs(points - points[taken[-1]]).max(axis=1) > gap
    return points[taken]


def evolve(
    merit: Callable[[np.ndarray], np.ndarray],
    box: DesignBox,
    cloud: np.ndarray,
    count: int,
    generations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """So many lines, from the best of the ``cloud``. The best comes first."""
    points = _apart(cloud[np.argsort(merit(cloud), kind="stable")[: 16 * count]], count, 0.12)
    merits, sizes, rows = merit(points), np.full(len(points), 0.15), np.arange(len(points))
    for _ in range(generations):
        shape = len(points), _OFFSPRING, box.dim
        moved = rng.random(shape) < np.maximum(rng.random((*shape[:2], 1)), 1 / box.dim)
        moves = rng.standard_normal(shape) * np.where(
            box.is_continuous, sizes[:, None, None], rng.random(shape) ** 2 / 2
        )
        offspring = box.snapped(points[:, None] + moves * moved)
        found = merit(offspring.reshape(-1, box.dim)).reshape(shape[:2])
        is_better = (best := found.min(axis=1)) < merits
        points[is_better], merits = offspring[rows, found.argmin(axis=1)][is_better], np.minimum(best, merits)
        sizes = sizes * np.where(is_better, 0.95, 0.55)
    return np.asarray(points[np.argsort(merits, kind="stable")])


def even_cloud(box: DesignBox, count: int, rng: np.random.Generator) -> np.ndarray:
    """Some of it lies on the faces."""
    return box.snapped(1.1 * qmc.Sobol(box.dim, rng=rng).random(count) - 0.05)


def search(
    function: Figures, box: DesignBox, rng: np.random.Generator, effort: int = 8, starts: np.ndarray | None = None
) -> np.ndarray:
    """Globally. ``effort`` is a power of two, and the number of local searches."""
    cloud = np.vstack([even_cloud(box, effort**2 * 128, rng), *([] if starts is None else [starts])])
    lines = evolve(lambda unit: _merits(function(unit)), box, cloud, effort**2, 3 * effort, rng)
    ends = [descend(function, box, each, None, 10 * effort) for each in _apart(lines, effort, 0.05)]
    return polish(function, box, best_of(function, ends), None, 3 * effort, 20 * effort)
