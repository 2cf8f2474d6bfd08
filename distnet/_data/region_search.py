"""Where a dataset has no good run: values and ranges that were never tried, and regions where runs fail."""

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

_LOOKED_AT, _FRESH, _MEASURING, _FOR_A_MEDIAN = 2048, 512, 1 << 13, 32  # points
_FALSE_GAPS, _FALSE_FAILURES = 1e-3, 5e-3  # the chances that spread runs, or failures at random, make a region
_SOUGHT = 5.0  # in the logarithm of such a chance, for the faces having been fitted to a sample
_LEAST_SHARE, _WIDE_END, _WIDE_GAP = 0.03, 0.25, 0.4
_MOST_SCANS = 4
_TOO_FEW_LEVELS = 3  # Up to so many, the levels of an input hide a degree that is common in models.


def _rare_values(dataset: Dataset, j: int, marginal: Levels, seen: np.ndarray) -> Iterator[Region]:
    """Those with no good run, and words with only one. ``seen`` are the values in some of the runs."""
    levels, enough = len(marginal.nodes), 1 + bool(marginal.words)
    if np.bincount(marginal.place(seen), minlength=levels).min() >= enough:
        return
    counts, last = np.zeros(levels, int), np.zeros(levels, int)
    for first, part in zip(dataset.starts, dataset.parts, strict=False):
        for start in range(0, part.size, part.chunk):
            if counts.min() >= enough:
                return
            good = np.isfinite(part.values(start, min(part.size, start + part.chunk))).any(axis=1)
            runs = first + start + np.flatnonzero(good)
            places = marginal.place(dataset.points(runs)[:, j])
            counts, last[places] = counts + np.bincount(places, minlength=levels), runs
    edges = (np.append(0, np.cumsum(marginal.weights)) - 0.5) * math.sqrt(12)
    usual = np.median(dataset.read(dataset.some_good_runs(_FOR_A_MEDIAN)), axis=0)
    for n in np.flatnonzero(counts < enough).tolist():
        effect = np.nan_to_num(dataset.read(last[[n]])[0] - usual) * counts[n]
        found = slab(ONCE if counts[n] else UNTRIED, j, edges[n], edges[n + 1], float(marginal.weights[n]))
        yield found._replace(effect=float(np.hypot.reduce(effect, initial=0)))


def _gaps(inputs: Inputs, j: int, values: np.ndarray, runs: int, groups: int) -> Iterator[Region]:
    """Find the ranges of one input that hold no run, between its distinct ``values`` and beyond them."""
    marginal = inputs.marginals[j]
    count = len(values)
    unit = marginal.probability(values)
    masses = marginal.mass(values)
    gaps = np.append(unit - masses / 2, 1) - np.append(0, unit + masses / 2)
    edges = np.concatenate([[-np.inf], standard(inputs, np.array([j]), unit[:, None])[:, 0], [np.inf]])

    def by_chance(points: int, tries: int) -> float:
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
    own = (each for each in regions if np.isin(each.columns, columns).all())
    inside = [each.depths(places[:, np.searchsorted(columns, each.columns)]) > 0 for each in own]
    return ~np.any([np.zeros(len(places), bool), *inside], axis=0)


def _measured(kind: str, cut: Cut, columns: np.ndarray, inputs: Inputs, unnoticed: float = 0.0) -> Region:
    """With a margin that adds the ``unnoticed`` share."""
    region = Region(kind, columns[cut.columns], cut.normals, cut.offsets, 0.0, cut.marked / (cut.marked + cut.others))
    depths = region.depths(standard_sample(inputs, region.columns, _MEASURING))
    share = max(float(np.mean(depths > 0)), 1 / _MEASURING)
    margin = max(0.0, -float(np.quantile(depths, max(0, 1 - share - unnoticed)))) if unnoticed else 0.0
    return region._replace(share=share, margin=margin)


def _log_choose(count: int, chosen: int) -> float:
    return math.lgamma(count + 1) - math.lgamma(chosen + 1) - math.lgamma(count - chosen + 1)


def _failure_regions(inputs: Inputs, columns: np.ndarray, failed: np.ndarray, good: np.ndarray) -> list[Region]:
    """Of points in standard coordinates."""
    regions, runs = list[Region](), len(failed) + len(good)

    def surprise(marked: int, others: int) -> float:
        ways = _log_choose(len(failed), marked) + _log_choose(len(good), others)
        return _log_choose(len(failed) + len(good), marked + others) - ways - min(_SOUGHT, 2 * math.log1p(others))

    while len(failed) > 1 and len(good) and len(regions) < _MOST_SCANS:
        cut, score = best_cut(failed, good, surprise)
        if cut is None or score < -math.log(_FALSE_FAILURES):
            break
        # Each run that settles a face leaves room for about one more, and failures outside hint at a bend.
        unnoticed = np.count_nonzero(cut.normals) + 2 + min(len(failed) - cut.marked, cut.marked / 2)
        regions.append(_measured(FAILED, cut, columns, inputs, unnoticed / runs))
        failed, good = (each[_outside(regions[-1:], columns, each)] for each in (failed, good))
    return regions


def _empty_regions(
    inputs: Inputs, columns: np.ndarray, runs: np.ndarray, groups: int, known: list[Region]
) -> list[Region]:
    """Those that no one input shows."""
    regions, fresh = list[Region](), standard_sample(inputs, columns, _FRESH)
    fresh = fresh[_outside(known, columns, fresh)]

    def surprise(marked: int, others: int) -> float:
        if others or marked < _LEAST_SHARE * _FRESH:
            return -math.inf
        return -groups * math.log1p(-marked / (len(fresh) + 1)) - _SOUGHT

    while len(fresh) > _LEAST_SHARE * _FRESH and len(regions) < _MOST_SCANS:
        cut, score = best_cut(fresh, runs, surprise)
        if cut is None or score < -math.log(_FALSE_GAPS):
            break
        regions.append(_measured(EMPTY, cut, columns, inputs))
        fresh = fresh[_outside(regions[-1:], columns, fresh)]
    return regions


def regions_of(dataset: Dataset, on_surfaces: Sequence[int] = ()) -> tuple[Region, ...]:
    """Find the regions of a dataset that is ready for a fit. Nets leave no gaps, but for rare values and failures.

    The inputs ``on_surfaces`` are searched only one by one, since nearly every region of several of them is empty.
    """
    inputs, failed, regions = dataset.inputs, dataset.failed_points, list[Region]()
    listed = {j: each for j, each in enumerate(inputs.marginals) if isinstance(each, Levels) and len(each.nodes) > 1}
    listed = {j: each for j, each in listed.items() if each.words or len(each.nodes) <= FEW_LEVELS}
    if dataset.is_on_nets and not listed and failed is None:
        return ()
    points = dataset.points(runs := dataset.some_good_runs(_LOOKED_AT))
    for j, marginal in listed.items():
        regions += _rare_values(dataset, j, marginal, points[:, j])
    is_constant = inputs.hairline & (np.ptp(points, axis=0) == 0)  # a range far from 0 may be as narrow, and yet vary
    free = np.flatnonzero(~is_constant)
    places, groups = standard_at(inputs, free, points), len(np.unique(dataset.groups_at(runs)))
    if failed is not None:
        places_failed = standard_at(inputs, free, failed)
        regions += _failure_regions(inputs, free, places_failed[_outside(regions, free, places_failed)], places)
        points, places = np.vstack([points, failed]), np.vstack([places, places_failed])
    if not dataset.is_on_nets:
        for j in np.setdiff1d(free, list(listed)).tolist():
            regions += _gaps(inputs, j, np.unique(points[:, j]), len(points), groups + len(points) - len(runs))
        # Between the levels of a grid, and off a constant column, every region is empty.
        spread = np.array([len(np.unique(column)) > FEW_LEVELS for column in places.T]) | np.isin(free, list(listed))
        spread &= ~np.isin(free, on_surfaces)
        if spread.sum() > 1:
            regions += _empty_regions(inputs, free[spread], places[:, spread], groups, regions)
    return tuple(regions)
