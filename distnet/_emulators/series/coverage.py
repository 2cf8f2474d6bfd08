"""Where an output has runs and where it has none, and what its ranges allow for there.

No fit can tell what a model does in a region without a run, or off a surface on which all runs lie. So a 95% range
lets the model's slope change, from the last runs on, by about as much as it is elsewhere.

Such a region or surface is a *gap*. Its *allowance* at a point is half the width of that range, in standard deviations
of the output: the gap's slope times the point's depth in it. Depths are in the inputs' standard coordinates,
which have the variance 1. For example, with a slope of 0.9, a point that lies 0.5 past the last run gets 0.45 standard
deviations on each side. `Coverage` holds one output's gaps with their slopes.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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

# Unless a comment derives it, each number below was chosen by trial.

# In a gap, the slope along an input may change by so many times its typical slope.
_BEND = 1.25
# The slope along an input that no run has varied, in the output's standard deviations for one of the input's.
_UNSEEN_SLOPE = 1.5
# The allowance at a value that was never tried, in the output's standard deviations.
_UNSEEN_VALUE = 4.0
# The share of the variance that all inputs together may have unnoticed. One that seems idle may not be so elsewhere.
_UNNOTICED_SHARE = 0.25
# Off a surface and between two levels, no run has seen any of the slope, so it may be so many times the usual change.
_BLIND = 2.0
# A further factor on that slope across a plane. A plane hides even a linear effect, which is as a rule the largest.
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
# A surface whose slope is fewer standard deviations than this is not worth a note.
_NEGLIGIBLE = 1e-6
# The most good runs, and the most inputs, that are kept for the plot of the runs.
_DRAWN_RUNS = 512
_DRAWN_INPUTS = 8
# The number of points over which an allowance is averaged.
_AVERAGING_POINTS = 2048

# The notes for the user, by the kinds of gap that they are about. Each takes the gaps' description.
_NOTES = {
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


class OverallAllowance(NamedTuple):
    """An allowance over the inputs' whole distribution, in the output's standard deviations."""

    mean: float
    root_mean_square: float
    counted: float  # the part of the root mean square that counts in the error figure

    @property
    def widening(self) -> float:
        """What the top of the error figure's interval gains: the root mean square, if any of that counts as error."""
        return self.root_mean_square if self.counted > 0 else 0.0


def slope_changes(totals: np.ndarray) -> np.ndarray:
    """Return by how much the slope along each input may change in a gap, from the inputs' total Sobol' indices."""
    return np.asarray(_BEND * np.sqrt(totals + _UNNOTICED_SHARE / len(totals)))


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
    if region.kind == ONCE:  # The effect of that one run's value is untested, so all of it may be wrong.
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
    squares = np.zeros(count)
    between_levels = np.zeros(count)
    off_surfaces = np.zeros(count)
    for gap, allowance in zip(gaps, allowances, strict=True):
        if gap.kind == BETWEEN_LEVELS:
            between_levels += allowance
        elif gap.kind == OFF_SURFACE:
            off_surfaces = np.maximum(off_surfaces, allowance)
        else:
            squares += allowance**2
    return np.asarray(np.sqrt(squares + between_levels**2 + off_surfaces**2))


def _drawn_inputs(gaps: Sequence[Gap], inputs: Inputs, totals: np.ndarray) -> np.ndarray:
    """Choose the inputs for the plot of the runs: first some that bound the gaps, and then the most important."""
    bounding = [j for gap in _by_weight(gaps) for j in gap.columns.tolist()]
    by_importance = np.argsort(np.where(inputs.hairline, 1, -totals), kind="stable")
    candidates = bounding[: _DRAWN_INPUTS // 2] + by_importance[:_DRAWN_INPUTS].tolist()
    distinct = list(dict.fromkeys(candidates))
    return np.array(distinct[:_DRAWN_INPUTS], int)


@dataclass(frozen=True, eq=False)
class Coverage:
    """The gaps in one output's runs with their slopes, and a sample of the runs for plots."""

    regions: tuple[Gap, ...]  # all gaps, with the surfaces last
    slopes: tuple[np.ndarray, ...]  # by gap and its column; one number for a surface or a value of a `Choice`
    columns: np.ndarray  # the inputs that are drawn
    drawn: np.ndarray  # (some runs, columns): their probabilities, with the failed runs last
    failed: int  # the number of failed runs among those
    groups: int  # the number of clusters of alike runs; 0 where every run stands alone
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
        surface_inputs = [j for surface in surfaces for j in surface.columns.tolist()]
        regions = regions_of(dataset, surface_inputs)
        gaps: tuple[Gap, ...] = (*regions, *surfaces)

        has_few_levels = any(region.kind == BETWEEN_LEVELS for region in regions)
        curvature = _seen_curvature(series, inputs) if has_few_levels else 0.0
        slopes = [_region_slopes(region, regions, usual, deviation, curvature) for region in regions]
        slopes += [np.array([_surface_slope(surface, usual, error)]) for surface in surfaces]

        columns = _drawn_inputs(gaps, inputs, totals)
        failed = points[:0] if dataset.failed_points is None else dataset.failed_points[: _DRAWN_RUNS // 2]
        drawn = inputs.to_unit(np.vstack([points, failed]).T[columns], columns).T.astype(np.float32)
        groups = dataset.group_count or 0
        return cls(gaps, tuple(slopes), columns, drawn, len(failed), groups, dataset.coarse, jump_gap)

    @property
    def named(self) -> np.ndarray:
        """The inputs that bound any gap, in rising order."""
        return np.unique(np.concatenate([self.columns[:0], *(gap.columns for gap in self.regions)]))

    def of_kind(self, *kinds: str) -> list[Region]:
        """List the regions of these kinds, or of all. Surfaces are not among them."""
        return [gap for gap in self.regions if isinstance(gap, Region) and (not kinds or gap.kind in kinds)]

    def _allowance(self, number: int, inputs: Inputs, places: np.ndarray) -> np.ndarray:
        """Give one gap's allowance at `places`, which are standard coordinates in its own columns."""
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
        """Give the `allowances` at ``(points, inputs)`` points in the user's units."""
        return self.allowances(inputs, lambda columns: standard_at(inputs, columns, points), len(points))

    def is_untried(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        """Tell by point whether it has a value of some input that no run has tried."""
        is_untried = np.zeros(len(points), bool)
        for region in self.of_kind(UNTRIED):
            is_untried |= region.depths(standard_at(inputs, region.columns, points)) > 0
        return is_untried

    def unknown(self, places: Places, count: int) -> np.ndarray:
        """Give by point the probability that the model has no value there, or one of which nothing is known."""
        probabilities = np.zeros(count)
        for region in self.of_kind(FAILED, UNTRIED):
            is_inside = region.depths(places(region.columns)) > -region.margin
            probabilities = np.maximum(probabilities, region.lacking * is_inside)
        return probabilities

    def _overall_of(self, number: int, inputs: Inputs) -> OverallAllowance:
        """Average one gap's allowance over the inputs' distribution."""
        gap = self.regions[number]
        if gap.kind in (UNTRIED, ONCE):  # whose allowance is the same throughout
            [allowance] = self.slopes[number]
            mean = allowance * gap.share
            root_mean_square = allowance * math.sqrt(gap.share)
        else:
            allowances = self._allowance(number, inputs, standard_sample(inputs, gap.columns, _AVERAGING_POINTS))
            mean = allowances.mean()
            root_mean_square = math.sqrt(np.mean(allowances**2))
        counted = _IN_THE_FIGURE[gap.kind] * root_mean_square
        if gap.kind == BETWEEN_LEVELS:
            counted /= _spans(gap, self.regions)
        return OverallAllowance(mean, root_mean_square, counted)

    def overall(self, inputs: Inputs) -> OverallAllowance:
        """Average the allowance of all gaps together over the inputs' distribution."""
        by_gap = (np.array(self._overall_of(number, inputs)) for number in range(len(self.regions)))
        combined = _combined(self.regions, by_gap, len(OverallAllowance._fields))
        return OverallAllowance(*combined.tolist())

    def lacking(self, inputs: Inputs, *kinds: str) -> str:
        """Describe the gaps of these kinds or of all, the largest first. The text begins with "where", or is empty."""
        shares: dict[str, float] = {}
        for region in _by_weight(self.regions):
            if not kinds or region.kind in kinds:
                words = region.in_words(inputs)  # the two sides of a constant are one
                shares[words] = shares.get(words, 0) + region.share
        return listing((f"where {words} ({_percentage(share)})" for words, share in shares.items()), 4)

    def notes(self, inputs: Inputs) -> list[str]:
        """Return a note for the user on each kind of gap. A table's columns of few values get theirs elsewhere."""
        notes = []
        for kinds, template in _NOTES.items():
            description = self.lacking(inputs, *kinds)
            if description:
                notes.append(template.format(description))
        return notes

    def record(self) -> dict[str, Any]:
        """Describe all but `drawn` as JSON."""
        record: dict[str, Any] = {"regions": [], "columns": self.columns.tolist()}
        for gap, slopes in zip(self.regions, self.slopes, strict=True):
            key = "surfaces" if isinstance(gap, Surface) else "regions"
            fields = gap._asdict() | {"slopes": slopes}
            record.setdefault(key, []).append({name: np.asarray(value).tolist() for name, value in fields.items()})
        return record | {"failed": self.failed, "groups": self.groups, "coarse": self.coarse, "jump_gap": self.jump_gap}

    @classmethod
    def restore(cls, record: dict[str, Any], drawn: np.ndarray) -> "Coverage":
        """Rebuild it from its `record` and the array of drawn runs."""
        gaps: list[Gap] = []
        slopes = []
        for key, kind in (("regions", Region), ("surfaces", Surface)):
            for plain in record.get(key, ()):
                fields: dict[str, Any] = {
                    name: np.array(value) if isinstance(value, list) else value for name, value in plain.items()
                }
                slopes.append(fields.pop("slopes"))
                gaps.append(kind(**fields))
        return cls(
            regions=tuple(gaps),
            slopes=tuple(slopes),
            columns=np.array(record["columns"], int),
            drawn=drawn,
            failed=record["failed"],
            groups=record["groups"],
            coarse=tuple(record["coarse"]),
            jump_gap=record["jump_gap"],
        )


def _by_weight(gaps: Sequence[Gap]) -> list[Gap]:
    """Sort gaps from the largest down. Regions that are merely empty come last, since they matter least."""
    return sorted(gaps, key=lambda gap: (gap.kind == EMPTY, -gap.share))


def _percentage(share: float) -> str:
    """Format a share as a percentage with two significant digits. Three are printed, so that 100 has no exponent."""
    rounded = float(f"{share:.2g}")
    return f"{100 * rounded:.3g}%"
