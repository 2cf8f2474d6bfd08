"""The search for regions in which a dataset has no good run, and where a fit is therefore untested.

It finds four things:

- categories or discrete values that were hardly tried;
- regions where runs fail;
- gaps in the range of one input;
- empty regions of several inputs.

The second and the last use a scan statistic (`scan.py`), which proposes a region (a `Cut`). It is reported if its
*surprise*, minus the log of the probability of its counts by chance, is high enough. The thresholds that are not
rates of false alarms were chosen by trial.

Positions called ``places`` are in standard coordinates, which have mean 0 and variance 1. A *group* is runs so alike
that they count as one.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._problem.choice import FEW_LEVELS, Levels
from .._problem.inputs import Inputs
from .dataset import Dataset
from .regions import (
    BETWEEN_LEVELS,
    CONSTANT,
    EMPTY,
    FAILED,
    ONCE,
    UNTRIED,
    Region,
    slab,
    standard,
    standard_at,
    standard_sample,
)
from .scan import Cut, best_cut

# The most runs that the search looks at, which bounds its time.
_LOOKED_AT = 2048
# The number of *fresh* points, drawn from the inputs' distribution to be compared with the runs.
_FRESH = 512
# The points that measure a region's probability.
_MEASURING = 1 << 13
# The runs whose median stands for the usual output.
_FOR_A_MEDIAN = 32
# The rates of false alarms: for runs that are well spread, and for runs that fail at random.
_FALSE_GAPS = 1e-3
_FALSE_FAILURES = 5e-3
# This is taken off a region's surprise (minus a log probability), because its faces were fitted to the sample.
_FITTING_PENALTY = 5.0
# An empty region with less of the inputs' probability is not reported.
_LEAST_SHARE = 0.03
# Among runs in few groups, an empty end or a gap of this probability is reported, though chance might explain it.
_WIDE_END = 0.25
_WIDE_GAP = 0.4
# The most regions that a scan reports of either kind.
_MOST_SCANS = 4
_TOO_FEW_LEVELS = 3  # Up to so many, the levels of an input hide a degree that is common in models.


def _rare_values(dataset: Dataset, j: int, marginal: Levels, seen: np.ndarray) -> Iterator[Region]:
    """Find the values of input `j` that have no good run, and the categories that have only one.

    `seen` holds its values in a sample of the runs. The other runs are read only if that leaves a doubt.
    """
    levels = len(marginal.nodes)
    enough = 2 if marginal.words else 1
    if np.bincount(marginal.place(seen), minlength=levels).min() >= enough:
        return
    counts = np.zeros(levels, int)
    last_run = np.zeros(levels, int)
    for first_run, part in zip(dataset.starts, dataset.parts, strict=False):
        for start in range(0, part.size, part.chunk):
            if counts.min() >= enough:
                return
            is_good = np.isfinite(part.values(start, min(part.size, start + part.chunk))).any(axis=1)
            runs = first_run + start + np.flatnonzero(is_good)
            level_of_run = marginal.place(dataset.points(runs)[:, j])
            counts += np.bincount(level_of_run, minlength=levels)
            last_run[level_of_run] = runs

    edges = (np.append(0, np.cumsum(marginal.weights)) - 0.5) * math.sqrt(12)
    usual_output = np.median(dataset.read(dataset.some_good_runs(_FOR_A_MEDIAN)), axis=0)
    for level in np.flatnonzero(counts < enough).tolist():
        effect = np.nan_to_num(dataset.read(last_run[[level]])[0] - usual_output) * counts[level]
        kind = ONCE if counts[level] else UNTRIED
        region = slab(kind, j, edges[level], edges[level + 1], float(marginal.weights[level]))
        yield region._replace(effect=float(np.hypot.reduce(effect, initial=0)))


def _gaps(inputs: Inputs, j: int, values: np.ndarray, runs: int, groups: int) -> Iterator[Region]:
    """Find the ranges of one input that hold no run, between its distinct ``values`` and beyond them."""
    marginal = inputs.marginals[j]
    count = len(values)
    unit = marginal.probability(values)
    masses = marginal.mass(values)
    gaps = np.append(unit - masses / 2, 1) - np.append(0, unit + masses / 2)
    edges = np.concatenate([[-np.inf], standard(inputs, np.array([j]), unit[:, None])[:, 0], [np.inf]])

    def by_chance(points: int, tries: int) -> float:
        """Solve ``dim * tries * (1 - gap)^points = _FALSE_GAPS`` for the widest gap that random points explain."""
        return -math.expm1(math.log(_FALSE_GAPS / (inputs.dim * tries)) / points)

    if count == 1:
        inner_kind = outer_kind = CONSTANT
        inner_limit = outer_limit = 1e-9
    else:
        # A fit does not go far beyond the last level.
        outer_kind = EMPTY
        outer_limit = max(by_chance(runs, 2), min(by_chance(groups, 2), _WIDE_END), 1 / (count + 1), _LEAST_SHARE)
        inner_kind = BETWEEN_LEVELS
        inner_limit = _LEAST_SHARE
    if count > _TOO_FEW_LEVELS:
        # A finer grid has gaps by design, and a fit bridges them.
        inner_kind = EMPTY
        widest = _WIDE_GAP if 2 * min(count, groups) <= runs else 1
        unlikely = min(widest, by_chance(min(count, groups), count))
        inner_limit = max(unlikely, 2 * float(np.median(gaps[1:-1])), _LEAST_SHARE)

    for n, gap in enumerate(gaps.tolist()):
        kind, limit = (inner_kind, inner_limit) if 0 < n < count else (outer_kind, outer_limit)
        if gap > limit:
            yield slab(kind, j, edges[n], edges[n + 1], gap)


def _outside(regions: list[Region], columns: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Tell which ``(n, columns)`` places lie in none of the regions. Regions that need other inputs are ignored."""
    is_inside = np.zeros(len(places), bool)
    for region in regions:
        if np.isin(region.columns, columns).all():
            is_inside |= region.depths(places[:, np.searchsorted(columns, region.columns)]) > 0
    return ~is_inside


def _measured(kind: str, cut: Cut, columns: np.ndarray, inputs: Inputs, unnoticed: float = 0.0) -> Region:
    """Make a region of a cut, and measure its probability. Its margin adds the `unnoticed` probability to that."""
    marked_share = cut.marked / (cut.marked + cut.others)
    region = Region(kind, columns[cut.columns], cut.normals, cut.offsets, share=0.0, lacking=marked_share)
    depths = region.depths(standard_sample(inputs, region.columns, _MEASURING))
    share = max(float(np.mean(depths > 0)), 1 / _MEASURING)
    margin = 0.0
    if unnoticed:
        margin = max(0.0, -float(np.quantile(depths, max(0, 1 - share - unnoticed))))
    return region._replace(share=share, margin=margin)


def _log_choose(count: int, chosen: int) -> float:
    """Return the logarithm of the binomial coefficient."""
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)


def _failure_regions(inputs: Inputs, columns: np.ndarray, failed: np.ndarray, good: np.ndarray) -> list[Region]:
    """Find the regions in which failures gather, given the ``(n, columns)`` places of failed and of good runs."""
    regions: list[Region] = []
    runs = len(failed) + len(good)

    def surprise(marked: int, others: int) -> float:
        """Return minus the log of the hypergeometric probability of these counts, among the runs that are left."""
        log_ways = _log_choose(len(failed), marked) + _log_choose(len(good), others)
        log_all_ways = _log_choose(len(failed) + len(good), marked + others)
        return log_all_ways - log_ways - min(_FITTING_PENALTY, 2 * math.log1p(others))

    while len(failed) > 1 and len(good) and len(regions) < _MOST_SCANS:
        cut, score = best_cut(failed, good, surprise)
        if cut is None or score < -math.log(_FALSE_FAILURES):
            break
        # Each run that settles a face leaves room for about one more, and failures outside hint at a bend.
        unnoticed = np.count_nonzero(cut.normals) + 2 + min(len(failed) - cut.marked, cut.marked / 2)
        regions.append(_measured(FAILED, cut, columns, inputs, unnoticed / runs))
        failed = failed[_outside(regions[-1:], columns, failed)]
        good = good[_outside(regions[-1:], columns, good)]
    return regions


def _empty_regions(
    inputs: Inputs, columns: np.ndarray, runs: np.ndarray, groups: int, known: list[Region]
) -> list[Region]:
    """Find empty regions of several inputs, besides the `known` ones, given the ``(n, columns)`` places of the runs.

    The scan looks for a region that holds many fresh draws from the inputs' distribution, and no run.
    """
    regions: list[Region] = []
    fresh = standard_sample(inputs, columns, _FRESH)
    fresh = fresh[_outside(known, columns, fresh)]

    def surprise(marked: int, others: int) -> float:
        """Return minus the log of the probability that every group of runs misses a region of this size."""
        if others or marked < _LEAST_SHARE * _FRESH:
            return -math.inf
        return -groups * math.log1p(-marked / (len(fresh) + 1)) - _FITTING_PENALTY

    while len(fresh) > _LEAST_SHARE * _FRESH and len(regions) < _MOST_SCANS:
        cut, score = best_cut(fresh, runs, surprise)
        if cut is None or score < -math.log(_FALSE_GAPS):
            break
        regions.append(_measured(EMPTY, cut, columns, inputs))
        fresh = fresh[_outside(regions[-1:], columns, fresh)]
    return regions


def _listed_inputs(inputs: Inputs) -> dict[int, Levels]:
    """Return the marginals of the inputs whose every value should have a run: categories, or a few numbers."""
    listed = {}
    for j, marginal in enumerate(inputs.marginals):
        if not isinstance(marginal, Levels) or len(marginal.nodes) <= 1:
            continue
        if marginal.words or len(marginal.nodes) <= FEW_LEVELS:
            listed[j] = marginal
    return listed


def regions_of(dataset: Dataset, on_surfaces: Sequence[int] = ()) -> tuple[Region, ...]:
    """Find the regions of a dataset that is ready for a fit. Nets leave no gaps, but for rare values and failures.

    The inputs ``on_surfaces`` are searched only one by one, since nearly every region of several of them is empty.
    """
    inputs = dataset.inputs
    failed_points = dataset.failed_points
    listed = _listed_inputs(inputs)
    if dataset.is_on_nets and not listed and failed_points is None:
        return ()
    runs = dataset.some_good_runs(_LOOKED_AT)
    points = dataset.points(runs)
    regions: list[Region] = []
    for j, marginal in listed.items():
        regions += _rare_values(dataset, j, marginal, points[:, j])

    is_constant = inputs.hairline & (np.ptp(points, axis=0) == 0)  # a range far from 0 may be as narrow, and yet vary
    free = np.flatnonzero(~is_constant)
    places = standard_at(inputs, free, points)
    groups = len(np.unique(dataset.groups_at(runs)))
    if failed_points is not None:
        failed_places = standard_at(inputs, free, failed_points)
        unexplained = failed_places[_outside(regions, free, failed_places)]
        regions += _failure_regions(inputs, free, unexplained, places)
        # A failed run was tried, so it fills a gap like any other.
        points = np.vstack([points, failed_points])
        places = np.vstack([places, failed_places])
    if dataset.is_on_nets:
        return tuple(regions)

    failed_count = len(points) - len(runs)
    for j in np.setdiff1d(free, list(listed)).tolist():
        regions += _gaps(inputs, j, np.unique(points[:, j]), len(points), groups + failed_count)
    # Between the levels of a grid, and off a constant column, every region is empty.
    has_many_values = np.array([len(np.unique(column)) > FEW_LEVELS for column in places.T])
    is_scanned = (has_many_values | np.isin(free, list(listed))) & ~np.isin(free, on_surfaces)
    if is_scanned.sum() > 1:
        regions += _empty_regions(inputs, free[is_scanned], places[:, is_scanned], groups, regions)
    return tuple(regions)
