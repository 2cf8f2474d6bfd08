"""Groups of runs that tell of each other more than of a new point: twins, sweeps and clusters.

Cross-validation must leave such a group out as a whole. Pairs of runs are linked, and the groups are the connected
components of those links. A link too many costs little, whereas one too few makes the error look too small.

There are two kinds of link:

- *near*: two runs lie much closer together than a new point would to any run;
- *swept*: two runs agree in several inputs, more often than chance explains. A sweep runs each *design* at several
  *loads*, as when each of 20 wings is run at 10 speeds. Each wing's runs are then one group.

The thresholds were chosen by trial, unless their comment derives them.
"""

import math

import numpy as np

from .._problem.inputs import Inputs

# The most columns that are searched for sweeps, and for near neighbours. Runs do not agree in so many by chance.
_COLUMNS = 32
_NEAR_COLUMNS = 12
# Two values count as equal, or as close, if they differ by at most this share of their column's range.
_EQUAL = 1e-6
_ALIKE = 0.01
# Two runs are near if their distance is below this share of the usual one from a new point to its nearest run.
_NEAR = 0.3
# The nearest neighbours to which a run may be linked. A larger cluster is still joined, through chains of links.
_NEIGHBOURS = 4
# The random points that measure that usual distance.
_PROBES = 256
# The rows that measure how often unrelated runs agree in a column.
_PROBED_ROWS = 4096
# Links are dropped if they would leave fewer groups, since each of four folds needs one.
_FEWEST_GROUPS = 4
# The sorted values that a stretch covers in `_is_stratified`. No small number of repeats divides both.
_SPANS = (5, 7)
# The contrast of successive stretches, times the root of their span, is 0.55 if random and at most 0.25 for Sobol'.
_EVEN_CONTRAST = 0.35
# If a larger share of a column's sorted neighbours are equal, the column lists the designs of a sweep.
_MOSTLY_REPEATED = 0.6
# A group with a larger share of the runs is never tested, and stays in every fit.
LARGEST_TESTED = 0.3


def _beyond_chance(count: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Tell whether a count exceeds twice its expected value by over four Poisson standard deviations."""
    return np.asarray(count > 2 * expected + 4 * np.sqrt(expected) + 3)


def _near_pairs(unit: np.ndarray) -> np.ndarray:
    """Link the points of the unit cube that lie unusually near each other, as ``(2, pairs)``.

    There are no links if random points would have about as many.
    """
    from scipy.spatial import KDTree

    count, dim = unit.shape
    tree = KDTree(unit, balanced_tree=False)
    probe_distances, _ = tree.query(np.random.default_rng(0).random((_PROBES, dim)))
    # A ball of this radius holds one point on average, if they are spread evenly.
    even_radius = (math.gamma(dim / 2 + 1) / count) ** (1 / dim) / math.sqrt(math.pi)
    radius = _NEAR * min(float(np.median(probe_distances)), 2 * even_radius)  # an empty region must not join all runs
    # The first neighbour is the point itself. One beyond the radius gets the number `count`.
    _, neighbours = tree.query(unit, range(2, _NEIGHBOURS + 2), distance_upper_bound=radius)
    runs, ranks = np.nonzero(neighbours < count)
    pairs = np.array([runs, neighbours[runs, ranks]])
    expected = count * (radius / even_radius) ** dim / 2
    return pairs if _beyond_chance(np.sum(ranks == 0), expected) else pairs[:, :0]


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
    """Merge the groups that ``(2, pairs)`` links between runs connect, and return each run's new group."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(pairs.shape[1]), tuple(groups[pairs])), shape=(groups.max() + 1,) * 2)
    return np.asarray(connected_components(links, directed=False)[1][groups])


def _can_be_tested(groups: np.ndarray, with_large: bool) -> bool:
    """Tell whether the groups are enough for cross-validation. One too large to test is allowed only `with_large`."""
    sizes = np.bincount(groups)
    testable = int(np.count_nonzero(sizes <= LARGEST_TESTED * len(groups)))
    if testable == len(sizes):
        return testable >= _FEWEST_GROUPS
    return with_large and testable >= 3 * _FEWEST_GROUPS


def _joined_if_testable(groups: np.ndarray, pairs: np.ndarray, with_large: bool) -> np.ndarray:
    """Merge the groups that the `pairs` link, unless that would leave too few for cross-validation."""
    if not pairs.size:
        return groups
    joined = _joined(groups, pairs)
    return joined if _can_be_tested(joined, with_large) else groups


def groups_of(points: np.ndarray, inputs: Inputs, varying: np.ndarray) -> np.ndarray | None:
    """Find the group of each of some distinct points in a random order, or return None if each is alone.

    Groups are numbered as they first appear. Only the continuous inputs among the `varying` ones count. Inputs that
    take listed values repeat by nature, so they join no runs and keep none apart.
    """
    usable = np.array([j for j in varying.tolist() if inputs.is_continuous(j)], int)
    columns = usable[:: len(usable) // _COLUMNS + 1]
    unit = inputs.to_unit(points.T[columns], columns).T
    unit = unit[:, np.ptp(unit, axis=0) > 0]
    if not unit.size:
        return None
    unit = (unit - unit.min(axis=0)) / np.ptp(unit, axis=0)
    groups = _joined_if_testable(np.arange(len(points)), _near_pairs(unit[:, :_NEAR_COLUMNS]), with_large=True)
    levels = np.array([len(np.unique(np.round(column / _ALIKE))) for column in unit.T])
    # The designs of a sweep have more levels than its loads, and only one of the two can make the groups.
    for column in np.argsort(-levels, kind="stable").tolist():
        groups = _joined_if_testable(groups, _swept_pairs(unit, column), with_large=_has_large(groups))

    _, first_runs, groups = np.unique(groups, return_index=True, return_inverse=True)
    if len(first_runs) == len(points):
        return None
    order_of_appearance = np.argsort(np.argsort(first_runs))
    return order_of_appearance[groups]


def _has_large(groups: np.ndarray) -> bool:
    """Tell whether any group is too large to be tested."""
    return bool(np.bincount(groups).max() > LARGEST_TESTED * len(groups))


def in_turns(groups: np.ndarray) -> np.ndarray:
    """Return the order of the runs in which every group gives its first run, then its second, and so on."""
    order = np.argsort(groups, kind="stable")
    turns = np.empty(len(groups), int)
    turns[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return np.argsort(turns, kind="stable")
