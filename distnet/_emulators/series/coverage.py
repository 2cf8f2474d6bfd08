"""Where an output has runs and where it has none, and what its ranges allow for there.

No fit can tell what a model does in a region without a run, or off a surface on which all runs lie. So a 95% range
lets the model's slope change, from the last runs on, by about as much as it is elsewhere.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.dataset import Dataset
from ..._data.region_search import regions_of
from ..._data.regions import (
    BETWEEN_LEVELS,
    CONSTANT,
    EMPTY,
    FAILED,
    OFF_SURFACE,
    ONCE,
    UNTRIED,
    Region,
    standard_at,
    standard_sample,
)
from ..._data.surfaces import Surface, surfaces_of
from ..._errors import listing
from ..._problem.inputs import Inputs
from ..._series.bundle import Bundle

Places = Callable[[np.ndarray], np.ndarray]  # from inputs to some points' standard coordinates in them
Gap = Region | Surface  # A part of the inputs without a good run: inside the region, or off the surface.

# In the output's standard deviations: for one of an input's, and for a value that was never tried.
_BEND = 1.25
_UNSEEN_SLOPE = 1.5
_UNSEEN_VALUE = 4.0
# Off a surface and between two levels, no run has seen any of the slope, so it may be so many times the usual change.
_BLIND = 2.0
# A plane hides even a linear effect, which is as a rule the largest.
_ACROSS_A_PLANE = 1.5
# The share of an allowance that counts in the error figure. As a rule, a model goes on into an empty region as it did.
_IN_THE_FIGURE = {
    EMPTY: 0.002,
    FAILED: 0.0,
    CONSTANT: 0.5,
    UNTRIED: 0.5,
    ONCE: 0.25,
    BETWEEN_LEVELS: 0.2,  # Two levels are a surface too. With three, half of this counts.
    OFF_SURFACE: 0.2,
}
# Runs that scatter about a surface would show a slope across it that made so many times their error.
_NOTICED = 4.0
_NEGLIGIBLE = 1e-6  # An allowance of fewer standard deviations is not worth a note.
_DRAWN_RUNS = 512
_DRAWN_INPUTS = 8
_MEASURING = 2048  # points


def slope_changes(totals: np.ndarray) -> np.ndarray:
    """By input, from the total indices. One that seems idle may not be so elsewhere."""
    return np.asarray(_BEND * np.sqrt(totals + 0.25 / len(totals)))


def _seen_curvature(series: Bundle, inputs: Inputs) -> float:
    """Give the largest share of the variance that lies in terms that are not linear in one continuous input."""
    terms = series.terms
    squares = np.sum(series.matrix**2, axis=1) * terms.varying
    is_curved = terms.values > 1 if series.basis == "polynomial" else np.ones(len(terms.values), bool)
    by_input = np.bincount(terms.inputs[is_curved], squares[terms.owners[is_curved]], inputs.dim)
    continuous = [j for j in series.used.tolist() if inputs.is_continuous(j)]
    return float(by_input[continuous].max(initial=0) / (squares.sum() or 1.0))


def _spans(region: Gap, gaps: Sequence[Gap]) -> int:
    """Count the regions between the levels of this one's input: one for two levels, and two for three."""
    return sum(gap.kind == BETWEEN_LEVELS and gap.columns[0] == region.columns[0] for gap in gaps)


def _region_slopes(
    region: Region, regions: Sequence[Region], usual: np.ndarray, deviation: float, curvature: float
) -> np.ndarray:
    """Choose the slopes of one of the ``regions``, from the ``usual`` ones of all inputs and the `_seen_curvature`."""
    if region.kind == CONSTANT:
        return np.array([_UNSEEN_SLOPE])
    if region.kind == UNTRIED:
        return np.array([_UNSEEN_VALUE])
    if region.kind == ONCE:
        return np.clip([_BEND * region.effect / (deviation or math.inf)], 1.0, 1e6)
    if region.kind == BETWEEN_LEVELS:
        spans = _spans(region, regions)
        if spans > 1:  # A third level has seen the curvature, and leaves only the cubic term open.
            return _BLIND / spans * usual[region.columns]
        # An input that is alike at its two levels seems idle, but the model may bend in it as it does in another.
        # A parabola of variance 1 leaves the ends of its range with a slope of the root of 15.
        return np.hypot(_BLIND * usual[region.columns], math.sqrt(15 * curvature))
    return usual[region.columns]


def _surface_slope(surface: Surface, usual: np.ndarray, error: float) -> float:
    """Choose the allowance at a distance of 1. The ``error`` at the runs is over the output's standard deviation."""
    slope = _BLIND * float(np.linalg.norm(usual[surface.columns]))
    if surface.degree == 1:
        slope *= _ACROSS_A_PLANE
    if surface.scatter * slope > _NOTICED * error:
        return _NOTICED * error / surface.scatter
    return slope


def _combined(gaps: Sequence[Gap], allowances: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Combine the allowances of the gaps, each of which has ``count`` numbers.

    Those of separate regions are independent. Curvatures between levels often have the same sign, so they add up.
    Several surfaces may describe the same runs, so the farthest counts.
    """
    squares, between_levels, off_surfaces = np.zeros((3, count))
    for gap, allowance in zip(gaps, allowances, strict=True):
        if gap.kind == BETWEEN_LEVELS:
            between_levels += allowance
        elif gap.kind == OFF_SURFACE:
            off_surfaces = np.maximum(off_surfaces, allowance)
        else:
            squares += allowance**2
    return np.asarray(np.sqrt(squares + between_levels**2 + off_surfaces**2))


@dataclass(frozen=True, eq=False)
class Coverage:
    regions: tuple[Gap, ...]
    slopes: tuple[np.ndarray, ...]  # by region and its column; one number for a surface or a value of a `Choice`
    columns: np.ndarray  # the inputs that the regions name first, and then the leading ones
    drawn: np.ndarray  # (some runs, columns): their probabilities, those of the failed ones last
    failed: int  # of those
    groups: int  # of alike runs; 0 where every run stands alone
    coarse: tuple[int, ...]  # continuous inputs that take few values
    jump_gap: float  # the probability between neighbouring runs, within which a Walsh series places a step

    @classmethod
    def of(
        cls, dataset: Dataset, series: Bundle, totals: np.ndarray, deviation: float, jump_gap: float, error: float
    ) -> "Coverage":
        """Find the gaps of a dataset, and choose their allowances.

        ``totals`` are the inputs' total indices in the ``series``. The ``deviation`` is that of all cells together, and
        the ``error`` at points like the runs is a share of it.
        """
        inputs = dataset.inputs
        usual = slope_changes(totals)
        runs = dataset.some_good_runs(_DRAWN_RUNS)
        points = dataset.points(runs)
        surfaces = surfaces_of(dataset, runs)
        surfaces = [surface for surface in surfaces if _surface_slope(surface, usual, error) > _NEGLIGIBLE]
        regions = regions_of(dataset, [j for surface in surfaces for j in surface.columns.tolist()])
        gaps: tuple[Gap, ...] = (*regions, *surfaces)
        curvature = _seen_curvature(series, inputs) if any(region.kind == BETWEEN_LEVELS for region in regions) else 0.0
        slopes = [_region_slopes(region, regions, usual, deviation, curvature) for region in regions]
        slopes += [np.array([_surface_slope(surface, usual, error)]) for surface in surfaces]

        named = [j for gap in _by_weight(gaps) for j in gap.columns.tolist()][: _DRAWN_INPUTS // 2]
        leading = np.argsort(np.where(inputs.hairline, 1, -totals), kind="stable")[:_DRAWN_INPUTS].tolist()
        columns = np.array(list(dict.fromkeys([*named, *leading]))[:_DRAWN_INPUTS], int)
        failed = points[:0] if dataset.failed_points is None else dataset.failed_points[: _DRAWN_RUNS // 2]
        drawn = inputs.to_unit(np.vstack([points, failed]).T[columns], columns).T.astype(np.float32)
        groups = dataset.group_count or 0
        return cls(gaps, tuple(slopes), columns, drawn, len(failed), groups, dataset.coarse, jump_gap)

    @property
    def named(self) -> np.ndarray:
        return np.unique(np.concatenate([self.columns[:0], *(gap.columns for gap in self.regions)]))

    def of_kind(self, *kinds: str) -> list[Region]:
        """List the regions of these kinds, or of all. Surfaces are not among them."""
        return [gap for gap in self.regions if isinstance(gap, Region) and (not kinds or gap.kind in kinds)]

    def _allowance(self, number: int, inputs: Inputs, places: np.ndarray) -> np.ndarray:
        gap = self.regions[number]
        if isinstance(gap, Surface):
            return self.slopes[number] * gap.distances(inputs, places)
        if gap.kind in (UNTRIED, ONCE):
            return self.slopes[number] * (gap.depths(places) > 0)
        return gap.lacking * np.maximum(gap.depths(places, self.slopes[number]), 0)

    def allowances(self, inputs: Inputs, places: Places, count: int) -> np.ndarray:
        """Give half the width of a 95% range at each of so many points, in the output's standard deviations."""
        by_gap = (self._allowance(n, inputs, places(gap.columns)) for n, gap in enumerate(self.regions))
        return _combined(self.regions, by_gap, count)

    def allowances_at(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        return self.allowances(inputs, lambda columns: standard_at(inputs, columns, points), len(points))

    def is_untried(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        inside = [region.depths(standard_at(inputs, region.columns, points)) > 0 for region in self.of_kind(UNTRIED)]
        return np.any([np.zeros(len(points), bool), *inside], axis=0)

    def unknown(self, places: Places, count: int) -> np.ndarray:
        """Give by point the probability that the model has no value there, or one of which nothing is known."""
        regions = self.of_kind(FAILED, UNTRIED)
        inside = [region.lacking * (region.depths(places(region.columns)) > -region.margin) for region in regions]
        return np.max([np.zeros(count), *inside], axis=0)

    def _summary(self, number: int, inputs: Inputs) -> np.ndarray:
        """Give the three figures of `overall` for one gap."""
        gap = self.regions[number]
        if gap.kind in (UNTRIED, ONCE):
            mean, size = self.slopes[number] * [gap.share, math.sqrt(gap.share)]
        else:
            allowances = self._allowance(number, inputs, standard_sample(inputs, gap.columns, _MEASURING))
            mean = allowances.mean()
            size = math.sqrt(np.mean(allowances**2))
        counted = _IN_THE_FIGURE[gap.kind] * size
        if gap.kind == BETWEEN_LEVELS:
            counted /= _spans(gap, self.regions)
        return np.array([mean, size, counted])

    def overall(self, inputs: Inputs) -> tuple[float, float, float]:
        """Give the allowance's mean and its root mean square over the inputs, and the part that counts as error."""
        summaries = (self._summary(number, inputs) for number in range(len(self.regions)))
        mean, size, counted = _combined(self.regions, summaries, 3).tolist()
        return mean, size, counted

    def lacking(self, inputs: Inputs, *kinds: str) -> str:
        """In words, the regions of these kinds or of all, the largest first. It begins with "where"."""
        shares: dict[str, float] = {}
        for region in _by_weight(self.regions):
            if not kinds or region.kind in kinds:
                words = region.in_words(inputs)  # the two sides of a constant are one
                shares[words] = shares.get(words, 0) + region.share
        return listing((f"where {words} ({100 * share:.3g}%)" for words, share in _rounded(shares)), 4)

    def notes(self, inputs: Inputs) -> list[str]:
        """A table's columns of few values have a note of their own."""
        texts = {
            (FAILED,): (
                "The failed points cluster in a region, {}. The error figure leaves it out, and the range of a chance "
                "counts its share as unknown. Narrow the inputs, or mend the model."
            ),
            (CONSTANT, UNTRIED): (
                "No run has a value {}. Predictions there are guesses. The error figure and the ranges allow for an "
                "effect like that of the other inputs, and it may be larger. Add such runs, or leave those values out "
                "of the inputs."
            ),
            (ONCE,): "Only one run lies {}, so nothing tests the surrogate there, and its ranges are wide. Add runs.",
            (OFF_SURFACE,): (
                "The runs lie on a surface: there are none {}. Models that agree on that surface cannot be told apart, "
                "however well one fits the runs. Predictions on it hold. The error figure and the ranges allow for an "
                "effect across it like that of the inputs, and it may be larger. Add runs off the surface, or leave "
                "out a column that follows from the others."
            ),
            (EMPTY,): (
                "The runs cover the inputs poorly: there are none {}. The surrogate guesses there, and its ranges "
                "are wider for that. Add runs there, or give inputs that match the runs."
            ),
        }
        return [text.format(words) for kinds, text in texts.items() if (words := self.lacking(inputs, *kinds))]

    def record(self) -> dict[str, Any]:
        """Describe all but `drawn` as JSON."""
        record: dict[str, Any] = {"regions": [], "columns": self.columns.tolist()}
        for gap, slopes in zip(self.regions, self.slopes, strict=True):
            key = "surfaces" if isinstance(gap, Surface) else "regions"
            fields = gap._asdict() | {"slopes": slopes}
            record.setdefault(key, []).append({name: np.asarray(value).tolist() for name, value in fields.items()})
        return record | {name: getattr(self, name) for name in ("failed", "groups", "coarse", "jump_gap")}

    @classmethod
    def restore(cls, record: dict[str, Any], drawn: np.ndarray) -> "Coverage":
        gaps: list[Gap] = []
        slopes = []
        for key, kind in (("regions", Region), ("surfaces", Surface)):
            for plain in record.get(key, ()):
                fields: dict[str, Any] = {
                    name: np.array(value) if isinstance(value, list) else value for name, value in plain.items()
                }
                slopes.append(fields.pop("slopes"))
                gaps.append(kind(**fields))
        columns = np.array(record["columns"], int)
        failed = record["failed"]
        coarse = tuple(record["coarse"])
        return cls(tuple(gaps), tuple(slopes), columns, drawn, failed, record["groups"], coarse, record["jump_gap"])


def _by_weight(gaps: Sequence[Gap]) -> list[Gap]:
    return sorted(gaps, key=lambda gap: (gap.kind == EMPTY, -gap.share))


def _rounded(shares: dict[str, float]) -> list[tuple[str, float]]:
    return [(words, float(f"{share:.2g}")) for words, share in shares.items()]
