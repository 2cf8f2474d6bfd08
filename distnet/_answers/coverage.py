"""Where an output has runs and where it has none, and what its ranges allow for there.

No fit can tell what a model does in a region without a run. So a 95% range lets the model's slope change, from the
region's edge on, by about as much as it is elsewhere.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._data.region_search import regions_of
from .._data.regions import CONSTANT, EMPTY, FAILED, ONCE, TWO_LEVELS, UNTRIED, Region, standard_at, standard_sample
from .._errors import listing
from .._problem.inputs import Inputs

Places = Callable[[np.ndarray], np.ndarray]  # from inputs to some points' standard coordinates in them
# In the output's standard deviations: for one of an input's, and for a value that was never tried.
_BEND, _UNSEEN_SLOPE, _UNSEEN_VALUE = 1.25, 1.5, 4.0
# Of an allowance. As a rule, a model goes on into an empty region as it did.
_IN_THE_FIGURE = {EMPTY: 0.002, FAILED: 0.0, CONSTANT: 0.5, UNTRIED: 0.5, ONCE: 0.25, TWO_LEVELS: 0.15}
_DRAWN_RUNS, _DRAWN_INPUTS, _MEASURING = 512, 8, 2048


def slope_changes(totals: np.ndarray) -> np.ndarray:
    """By input, from the total indices. One that seems idle may not be so elsewhere."""
    return np.asarray(_BEND * np.sqrt(totals + 0.25 / len(totals)))


@dataclass(frozen=True, eq=False)
class Coverage:
    regions: tuple[Region, ...]
    slopes: tuple[np.ndarray, ...]  # by region and its column; for one value of a `Choice`, the whole allowance
    columns: np.ndarray  # the inputs that the regions name first, and then the leading ones
    drawn: np.ndarray  # (some runs, columns): their probabilities, those of the failed ones last
    failed: int  # of those
    groups: int  # of alike runs; 0 where every run stands alone
    coarse: tuple[int, ...]  # continuous inputs that take few values
    jump_gap: float  # the probability between neighbouring runs, within which a Walsh series places a step

    @classmethod
    def of(cls, dataset: Dataset, totals: np.ndarray, deviation: float, jump_gap: float) -> "Coverage":
        """``totals`` are the inputs' total indices, and the ``deviation`` is that of all cells together."""
        inputs, regions = dataset.inputs, regions_of(dataset)
        usual = slope_changes(totals)

        def slopes_in(region: Region) -> np.ndarray:
            once = max(1.0, min(_BEND * region.effect / (deviation or math.inf), 1e6))
            own = {CONSTANT: _UNSEEN_SLOPE, UNTRIED: _UNSEEN_VALUE, ONCE: once}.get(region.kind)
            return usual[region.columns] if own is None else np.full(1, own)

        named = [j for each in _by_weight(regions) for j in each.columns.tolist()][: _DRAWN_INPUTS // 2]
        leading = np.argsort(np.where(inputs.hairline, 1, -totals), kind="stable")[:_DRAWN_INPUTS].tolist()
        columns = np.array(list(dict.fromkeys([*named, *leading]))[:_DRAWN_INPUTS], int)
        points = dataset.points(dataset.some_good_runs(_DRAWN_RUNS))
        failed = points[:0] if dataset.failed_points is None else dataset.failed_points[: _DRAWN_RUNS // 2]
        drawn = inputs.to_unit(np.vstack([points, failed]).T[columns], columns).T.astype(np.float32)
        return cls(
            regions,
            tuple(map(slopes_in, regions)),
            columns,
            drawn,
            len(failed),
            dataset.group_count or 0,
            dataset.coarse,
            jump_gap,
        )

    @property
    def named(self) -> np.ndarray:
        return np.unique(np.concatenate([self.columns[:0], *(each.columns for each in self.regions)]))

    def _allowance(self, number: int, places: np.ndarray) -> np.ndarray:
        region = self.regions[number]
        if region.kind in (UNTRIED, ONCE):
            return self.slopes[number] * (region.depths(places) > 0)
        return region.lacking * np.maximum(region.depths(places, self.slopes[number]), 0)

    def allowances(self, places: Places, count: int) -> np.ndarray:
        """Half the width of a 95% range at each of so many points, in the output's standard deviations."""
        own = (self._allowance(n, places(each.columns)) ** 2 for n, each in enumerate(self.regions))
        return np.sqrt(sum(own, np.zeros(count)))

    def allowances_at(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        return self.allowances(lambda columns: standard_at(inputs, columns, points), len(points))

    def is_untried(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        own = (each for each in self.regions if each.kind == UNTRIED)
        inside = [each.depths(standard_at(inputs, each.columns, points)) > 0 for each in own]
        return np.any([np.zeros(len(points), bool), *inside], axis=0)

    def unknown(self, places: Places, count: int) -> np.ndarray:
        """By point, the chance that the model has no value there, or one of which nothing is known."""
        own = (each for each in self.regions if each.kind in (FAILED, UNTRIED))
        inside = [each.lacking * (each.depths(places(each.columns)) > -each.margin) for each in own]
        return np.max([np.zeros(count), *inside], axis=0)

    def overall(self, inputs: Inputs) -> tuple[float, float, float]:
        """The allowance's mean and its root mean square over the inputs, and the part that counts as error."""
        rows = np.zeros((len(self.regions), 3))
        for n, region in enumerate(self.regions):
            if region.kind in (UNTRIED, ONCE):
                rows[n, :2] = self.slopes[n] * [region.share, math.sqrt(region.share)]
            else:
                own = self._allowance(n, standard_sample(inputs, region.columns, _MEASURING))
                rows[n, :2] = own.mean(), math.sqrt(np.mean(own**2))
            rows[n, 2] = _IN_THE_FIGURE[region.kind] * rows[n, 1]
        mean, size, counted = np.linalg.norm(rows, axis=0).tolist()
        return mean, size, counted

    def lacking(self, inputs: Inputs, *kinds: str) -> str:
        """In words, the regions of these kinds or of all, the largest first. It begins with "where"."""
        shares: dict[str, float] = {}
        for each in _by_weight(self.regions):
            if not kinds or each.kind in kinds:
                words = each.in_words(inputs)  # the two sides of a constant are one
                shares[words] = shares.get(words, 0) + each.share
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
            (EMPTY,): (
                "The runs cover the inputs poorly: there are none {}. The surrogate guesses there, and its ranges "
                "are wider for that. Add runs there, or give inputs that match the runs."
            ),
        }
        return [text.format(words) for kinds, text in texts.items() if (words := self.lacking(inputs, *kinds))]

    def record(self) -> dict[str, Any]:
        """All but `drawn`."""
        regions = [
            each.record() | {"slopes": own.tolist()} for each, own in zip(self.regions, self.slopes, strict=True)
        ]
        counts = {name: getattr(self, name) for name in ("failed", "groups", "coarse", "jump_gap")}
        return {"regions": regions, "columns": self.columns.tolist(), **counts}

    @classmethod
    def restore(cls, record: dict[str, Any], drawn: np.ndarray) -> "Coverage":
        regions = [dict(each) for each in record["regions"]]
        slopes, columns = tuple(np.array(each.pop("slopes")) for each in regions), np.array(record["columns"], int)
        counts = record["failed"], record["groups"], tuple(record["coarse"])
        return cls(tuple(map(Region.restore, regions)), slopes, columns, drawn, *counts, record["jump_gap"])


def _by_weight(regions: tuple[Region, ...]) -> list[Region]:
    return sorted(regions, key=lambda each: (each.kind == EMPTY, -each.share))


def _rounded(shares: dict[str, float]) -> list[tuple[str, float]]:
    return [(words, float(f"{share:.2g}")) for words, share in shares.items()]
