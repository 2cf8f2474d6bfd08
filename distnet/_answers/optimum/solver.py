"""Global minimization of a cheap function on a design box, with constraints and discrete inputs.

The search has three stages: a Sobol' sample of the box, an evolution strategy from its best points, and SLSQP from
the best of those. All points are in the box's unit coordinates.

The function gives *figures*: the cost, and then a margin for each constraint, which is above 0 where that is violated.
Where one number must rank points, it is the *merit*: the cost plus a penalty on the sum of the violations.
"""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from .box import DesignBox
from .descent import Figures, Region, best_of, descend, violations

# These constants were chosen by trial, unless a comment derives them.

_PENALTY = 30.0  # The weight of constraint violations against the cost, where points are ranked by one number.
_MOST_NEIGHBOURS = 24  # The discrete neighbours of a point from which a local search is tried.
_MOST_WALKS = 12  # The most discrete moves in one polish.

_OFFSPRING = 12  # Of each parent in each generation.
_FIRST_STEP = 0.15  # The standard deviation of a mutation at the start, as a share of an input's range.
_SHRINK_ON_SUCCESS = 0.95  # The factor on that step after a generation that improved on its parent.
_SHRINK_ON_FAILURE = 0.55  # The factor after one that did not.
# Starting points must differ by this share of some input's range, so that they explore different basins.
_PARENT_GAP = 0.12
_DESCENT_GAP = 0.05


def neighbours(box: DesignBox, point: np.ndarray) -> np.ndarray:
    """Return the ``(neighbours, inputs)`` points that differ from this one in one discrete input.

    A categorical input takes every other category. An ordered one moves by 1, 4, 16, ... levels either way.
    """
    points = []
    for j, levels in box.levels.items():
        count = len(levels)
        strides = np.arange(1, count) if box.is_categorical[j] else 4 ** np.arange(count.bit_length() // 2 + 1)
        for coordinate in point[j] + np.append(strides, -strides) / count:
            if 0 < coordinate < 1:
                points.append(np.where(np.arange(box.dim) == j, coordinate, point))
    return np.reshape(points, (-1, box.dim))


def _merits(figures: np.ndarray) -> np.ndarray:
    """Return the cost plus a penalty for violated constraints. Lower is better."""
    return np.asarray(figures[..., 0] + _PENALTY * violations(figures))


def polish(
    function: Figures,
    box: DesignBox,
    start: np.ndarray,
    region: Region | None = None,
    most: int = _MOST_NEIGHBOURS,
    calls: int = 120,
) -> np.ndarray:
    """Improve a design locally, by alternating descent in the continuous inputs with moves in the discrete ones.

    A discrete move may pay only once the continuous inputs have followed it. So if no neighbour is better as it
    stands, the `most` best ones each get a short descent. `calls` is the budget of one full descent.
    """
    point = descend(function, box, start, region, calls)
    if not box.levels:
        return point
    for _ in range(_MOST_WALKS):
        candidates = neighbours(box, point)
        best = best_of(function, [point, *candidates])
        if np.array_equal(best, point):
            ranking = np.argsort(_merits(function(candidates)), kind="stable")
            promising = candidates[ranking[:most]]
            descended = [descend(function, box, candidate, region, calls // 3) for candidate in promising]
            best = best_of(function, [point, *descended])
            if np.array_equal(best, point):
                break
        point = descend(function, box, best, region, calls)
    return point


def _apart(points: np.ndarray, count: int, gap: float) -> np.ndarray:
    """Take up to `count` points in order, skipping any that is within `gap` of a taken one in every input."""
    taken: list[int] = []
    is_free = np.ones(len(points), bool)
    while is_free.any() and len(taken) < count:
        first_free = int(np.argmax(is_free))
        taken.append(first_free)
        is_free &= np.abs(points - points[first_free]).max(axis=1) > gap
    return points[taken]


def _mutated(box: DesignBox, parents: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return ``(parents, offspring, inputs)`` Gaussian mutations, with each parent's step in the continuous inputs."""
    shape = (len(parents), _OFFSPRING, box.dim)
    # Each child changes a random share of the inputs, and on average at least one.
    draws = rng.random(shape)
    rates = np.maximum(rng.random((len(parents), _OFFSPRING, 1)), 1 / box.dim)
    is_mutated = draws < rates
    # A discrete input's step is random and does not shrink, so that it can always reach another level.
    normals = rng.standard_normal(shape)
    discrete_steps = rng.random(shape) ** 2 / 2
    moves = normals * np.where(box.is_continuous, steps[:, None, None], discrete_steps)
    return box.snapped(parents[:, None] + moves * is_mutated)


def evolve(
    merit: Callable[[np.ndarray], np.ndarray],
    box: DesignBox,
    cloud: np.ndarray,
    count: int,
    generations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Run up to `count` independent (1 + lambda) evolution strategies, from good and distinct points of the `cloud`.

    Return the ``(parents, inputs)`` points at which they end, with the lowest `merit` first.
    """
    ranking = np.argsort(merit(cloud), kind="stable")
    parents = _apart(cloud[ranking[: 16 * count]], count, _PARENT_GAP)
    merits = merit(parents)
    steps = np.full(len(parents), _FIRST_STEP)
    rows = np.arange(len(parents))
    for _ in range(generations):
        offspring = _mutated(box, parents, steps, rng)
        offspring_merits = merit(offspring.reshape(-1, box.dim)).reshape(len(parents), _OFFSPRING)
        best_children = offspring[rows, offspring_merits.argmin(axis=1)]
        best_merits = offspring_merits.min(axis=1)
        improved = best_merits < merits
        parents[improved] = best_children[improved]
        merits = np.minimum(best_merits, merits)
        steps = steps * np.where(improved, _SHRINK_ON_SUCCESS, _SHRINK_ON_FAILURE)
    return np.asarray(parents[np.argsort(merits, kind="stable")])


def even_cloud(box: DesignBox, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` Sobol' points. They are drawn in a slightly larger box, so that some land on the faces."""
    return box.snapped(1.1 * qmc.Sobol(box.dim, rng=rng).random(count) - 0.05)


def search(
    function: Figures, box: DesignBox, rng: np.random.Generator, effort: int = 8, starts: np.ndarray | None = None
) -> np.ndarray:
    """Return the best design that a global search finds.

    `effort` is the number of local searches, and must be a power of two. Any `starts` join the initial sample.
    A dense model gets half of it.
    """
    if box.is_dense:
        effort = max(1, effort // 2)
    cloud = even_cloud(box, effort**2 * 128, rng)
    if starts is not None:
        cloud = np.vstack([cloud, starts])
    evolved = evolve(lambda unit: _merits(function(unit)), box, cloud, count=effort**2, generations=3 * effort, rng=rng)
    local_optima = [
        descend(function, box, start, region=None, calls=10 * effort) for start in _apart(evolved, effort, _DESCENT_GAP)
    ]
    return polish(function, box, best_of(function, local_optima), most=3 * effort, calls=20 * effort)
