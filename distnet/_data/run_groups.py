"""Groups of runs that tell of each other more than of a new point: twins, sweeps and clusters.

Cross-validation must leave such a group out as a whole. A link too many costs little, and one too few flatters.
"""

import math

import numpy as np

from .._problem.inputs import Inputs

_COLUMNS, _NEAR_COLUMNS = 32, 12  # runs that agree in so many are not alike by chance
_EQUAL, _ALIKE = 1e-6, 0.01  # of a column's range
_NEAR = 0.3  # of the usual distance from a new point to its nearest run
_NEIGHBOURS, _PROBES, _PROBED_ROWS = 4, 256, 4096
_FEWEST_GROUPS = 4
_SPANS = (5, 7)  # sorted values that a stretch covers; no small number of repeats divides both
_EVEN_CONTRAST = 0.35  # of successive stretches, times the root of their span: 0.55 if random, 0.25 at most for Sobol'
_MOSTLY_REPEATED = 0.6  # share of a column's sorted neighbours that are equal, from which it lists a sweep's designs
LARGEST_TESTED = 0.3  # of the runs; a larger group stays in every fit


def _beyond_chance(count: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.asarray(count > 2 * expected + 4 * np.sqrt(expected) + 3)


def _near_pairs(unit: np.ndarray) -> np.ndarray:
    """``(2, pairs)``; none if points at random would have about as many."""
    from scipy.spatial import KDTree

    (count, dim), tree = unit.shape, KDTree(unit, balanced_tree=False)
    distances = tree.query(np.random.default_rng(0).random((_PROBES, dim)))[0]
    if_spread = (math.gamma(dim / 2 + 1) / count) ** (1 / dim) / math.sqrt(math.pi)
    radius = _NEAR * min(float(np.median(distances)), 2 * if_spread)  # an empty region must not join all runs
    others = tree.query(unit, range(2, _NEIGHBOURS + 2), distance_upper_bound=radius)[1]
    owners, ranks = np.nonzero(others < count)
    pairs = np.array([owners, others[owners, ranks]])
    return pairs if _beyond_chance(np.sum(ranks == 0), count * (radius / if_spread) ** dim / 2) else pairs[:, :0]


def _is_stratified(ascending: np.ndarray) -> bool:
    """Tell whether a column's sorted values are spread more evenly than random ones.

    The length of each stretch of a few values is compared only with the next, so their distribution does not matter.
    """
    for span in _SPANS:
        lengths = np.diff(ascending[::span]) + _EQUAL**2  # Two successive lengths may both be zero.
        contrasts = np.abs(np.diff(lengths)) / (lengths[:-1] + lengths[1:])
        if len(contrasts) == 0 or contrasts.mean() * math.sqrt(span) > _EVEN_CONTRAST:
            return False
    return True


def _fewest_close_columns(ascending: np.ndarray, dim: int) -> int:
    """Count the other columns in which neighbours in one column must be close, though not equal, to be linked.

    A stratified column does not hold the repeated settings of a sweep. In a Sobol' sequence of many inputs, its
    neighbours are still close in a few other columns, and such links would chain nearly all runs together.
    """
    fewest = 2 if dim > 3 else 1
    return max(fewest, dim // 2) if _is_stratified(ascending) else fewest


def _swept_pairs(unit: np.ndarray, column: int) -> np.ndarray:
    """Link the neighbours in one column that also agree in those other columns in which many such neighbours do.

    The result has the shape ``(2, pairs)``.
    """
    count, dim = unit.shape
    order = np.argsort(unit[:, column], kind="stable")
    steps = np.abs(np.diff(unit[order], axis=0))
    random_steps = np.abs(np.diff(unit[:_PROBED_ROWS], axis=0))
    fewest_columns = {_EQUAL: 1, _ALIKE: _fewest_close_columns(unit[order, column], dim)}

    linked = np.zeros(count - 1, bool)
    for tolerance, fewest in fewest_columns.items():
        agree = (steps <= tolerance) & (steps[:, [column]] <= tolerance)
        chance_rates = np.maximum(np.mean(random_steps <= tolerance, axis=0), 2 * tolerance)
        shared = _beyond_chance(agree.sum(axis=0), agree[:, column].sum() * chance_rates)
        shared[column] = False
        if shared.sum() >= fewest:
            linked |= agree[:, shared].sum(axis=1) >= max(fewest, shared.sum() / 2)
        elif dim == 2 and tolerance == _EQUAL and agree[:, column].mean() > _MOSTLY_REPEATED:
            linked |= agree[:, column]
    return np.array([order[:-1], order[1:]])[:, linked]


def _joined(groups: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(pairs.shape[1]), tuple(groups[pairs])), shape=(groups.max() + 1,) * 2)
    return np.asarray(connected_components(links, directed=False)[1][groups])


def _can_be_tested(groups: np.ndarray, with_large: bool) -> bool:
    sizes = np.bincount(groups)
    small = sizes[sizes <= LARGEST_TESTED * len(groups)]
    return len(small) >= _FEWEST_GROUPS if len(small) == len(sizes) else with_large and len(small) >= 3 * _FEWEST_GROUPS


def groups_of(points: np.ndarray, inputs: Inputs, varying: np.ndarray) -> np.ndarray | None:
    """For distinct points in a random order, their groups, numbered as they first appear. None if all are alone.

    Inputs that take listed values repeat by nature. They join no runs, and keep none apart.
    """
    usable = np.array([j for j in varying.tolist() if inputs.is_continuous(j)], int)
    columns = usable[:: len(usable) // _COLUMNS + 1]
    unit = inputs.to_unit(points.T[columns], columns).T
    unit = unit[:, np.ptp(unit, axis=0) > 0]
    if not unit.size:
        return None
    unit = (unit - unit.min(axis=0)) / np.ptp(unit, axis=0)
    groups = np.arange(len(points))
    levels = np.array([len(np.unique(np.round(column / _ALIKE))) for column in unit.T])
    # The designs of a sweep have more levels than its loads, and only one of the two can make the groups.
    for j in [-1, *np.argsort(-levels, kind="stable").tolist()]:
        pairs = _near_pairs(unit[:, :_NEAR_COLUMNS]) if j < 0 else _swept_pairs(unit, j)
        if pairs.size and _can_be_tested(joined := _joined(groups, pairs), j < 0 or _has_large(groups)):
            groups = joined
    _, firsts, groups = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[groups] if len(firsts) < len(points) else None


def _has_large(groups: np.ndarray) -> bool:
    return bool(np.bincount(groups).max() > LARGEST_TESTED * len(groups))


def in_turns(groups: np.ndarray) -> np.ndarray:
    """The order in which every group gives its first run, then its second, and so on."""
    order, turns = np.argsort(groups, kind="stable"), np.empty(len(groups), int)
    turns[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return np.argsort(turns, kind="stable")
