"""Sobol' indices from the coefficients of an orthonormal series."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._emulators.series.accuracy import ErrorFigures
from .._emulators.series.output import RunCounts
from .._emulators.series.shares import ShareError, share_bounds, unseen_share, with_range, within, worst_turn
from .._errors import import_pandas
from .._kernels.terms import Terms
from .._markup import table, tag, text_table
from .._moved import with_renamed_fields
from .._series.series import ROUND_OFF, Series
from .groups import Grouping, merged
from .labelled import indices_dataset

_PRINTED = 12  # inputs


class IndexRanges:
    """The bounds and intervals of both kinds of index. Each has the shape of its index, and a last axis of 2."""

    first_order: np.ndarray
    total_order: np.ndarray
    _angle: float | np.ndarray
    _unseen: float
    _fixed: tuple[int, ...]
    _share_error: ShareError

    def _bounds_by_input(self, index: np.ndarray) -> np.ndarray:
        bounds = share_bounds(index, self._angle, self._unseen)
        bounds[..., list(self._fixed), :] *= 0  # a masked cell stays NaN
        return bounds

    @property
    def first_order_bounds(self) -> np.ndarray:
        """The worst case."""
        return self._bounds_by_input(self.first_order)

    @property
    def total_order_bounds(self) -> np.ndarray:
        """The worst case."""
        return self._bounds_by_input(self.total_order)

    @property
    def first_order_interval(self) -> np.ndarray:
        """An estimated 95% interval."""
        return within(self._share_error.interval(self.first_order), self.first_order_bounds)

    @property
    def total_order_interval(self) -> np.ndarray:
        """An estimated 95% interval."""
        return within(self._share_error.interval(self.total_order), self.total_order_bounds)


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices(IndexRanges):
    """Shares of the surrogate's variance.

    Attributes
    ----------
    names : tuple of str
    first_order, total_order : ndarray, shape (inputs,)
    interactions : dict
        From a tuple of two or more input names to the share that belongs to exactly that set,
        largest first. Sets with no term are left out.
    unexplained : float
        The share of the model's variance that the surrogate misses, on held-out points.
    constant : bool
        The output does not vary. Every index is then 0.
    """

    names: tuple[str, ...]
    first_order: np.ndarray
    total_order: np.ndarray
    interactions: dict[tuple[str, ...], float]
    unexplained: float
    constant: bool
    _angle: float  # the most by which model and surrogate, both centred, can differ in direction
    _unseen: float = 0.0  # the share of the domain that all points may well have missed
    _fixed: tuple[int, ...] = ()  # those that cannot vary
    _share_error: ShareError = ShareError()  # noqa: RUF009 - a tuple

    __setstate__ = with_renamed_fields(_doubt="_share_error")

    def bounds(self, index: Any) -> np.ndarray:
        """The low and high value, on a new last axis, that the model's index can have.

        An index is the squared cosine of the angle between a function and a subspace, so it moves no
        further than the error turns the function. This holds wherever the unexplained variance lies.
        They also leave room for a region that every point missed, if the model is no wilder there.
        """
        return share_bounds(index, self._angle, self._unseen)

    def interval(self, index: Any) -> np.ndarray:
        """The ends, on a new last axis, of an estimated 95% interval for the model's index."""
        return within(self._share_error.interval(index), self.bounds(index))

    @property
    def aggregate(self) -> "SobolIndices":
        """One number is its own aggregate."""
        return self

    @classmethod
    def pooled(cls, parts: Sequence["SobolIndices"], weights: np.ndarray) -> "SobolIndices":
        """Of several outputs, whose variances are in proportion to the ``weights``."""
        pairs = [(part, weight) for part, weight in zip(parts, weights.tolist(), strict=True) if weight > 0]
        if not (pairs := [(part, weight) for part, weight in pairs if not part.constant]):
            return parts[0]
        total, interactions = sum(weight for _, weight in pairs), Counter[tuple[str, ...]]()
        for part, weight in pairs:
            interactions.update({names: share * weight / total for names, share in part.interactions.items()})  # type: ignore[misc]

        def mean(field: str, function: Any = lambda value: value) -> Any:
            return sum(function(getattr(part, field)) * weight for part, weight in pairs) / total

        angle = math.asin(min(1.0, math.sqrt(mean("_angle", lambda angle: math.sin(angle) ** 2))))
        shares = {field: mean(field) for field in ("first_order", "total_order", "unexplained")}
        share_error = mean("_share_error", lambda own: np.square(np.array(own, float)))
        error, _, turn = np.sqrt(share_error).tolist()
        runs = round(1 / mean("_share_error", lambda own: 1 / own.runs))
        shares |= {"_angle": angle, "_share_error": ShareError(error, runs, turn)}
        return replace(pairs[0][0], **shares, interactions=dict(interactions.most_common()))

    def to_xarray(self) -> Any:
        """A Dataset of both indices, with bounds and intervals, along ``input``. Needs the xarray extra."""
        return indices_dataset(self, {})

    def to_dataframe(self, *, intervals: bool = False) -> Any:
        """One row per input, with both indices and their bounds, or their ``intervals``."""
        pandas = import_pandas()
        columns: dict[str, np.ndarray] = {}
        for kind in ("first_order", "total_order"):
            low, high = getattr(self, f"{kind}_interval" if intervals else f"{kind}_bounds").T
            columns |= {kind: getattr(self, kind), f"{kind}_low": low, f"{kind}_high": high}
        return pandas.DataFrame(columns, index=pandas.Index(self.names, name="input"))

    def to_salib(self) -> dict[str, Any]:
        """SALib's keys. ``S2`` is NaN on and below its diagonal; ``_conf`` is the distance to the farther bound."""
        position = {name: j for j, name in enumerate(self.names)}
        second = np.where(np.tri(len(self.names), dtype=bool), np.nan, 0.0)
        for names, share in self.interactions.items():
            if len(names) == 2:
                second[position[names[0]], position[names[1]]] = share
        result: dict[str, Any] = {"names": list(self.names)}
        for key, index in (("S1", self.first_order), ("ST", self.total_order), ("S2", second)):
            result |= {key: index.copy(), f"{key}_conf": np.abs(self.bounds(index) - index[..., None]).max(axis=-1)}
        return result

    def _table(self) -> tuple[list[str], list[list[str]]]:
        kinds = (self.first_order, self.first_order_interval), (self.total_order, self.total_order_interval)
        order = np.argsort(-self.total_order, kind="stable")
        rows = [[self.names[j], *(with_range(index[j], ends[j]) for index, ends in kinds)] for j in order]
        return ["input", "first order [95% interval]", "total [95% interval]"], rows

    @property
    def _title(self) -> str:
        if self.constant:
            return "Sobol' indices: the output is constant, so no input matters."
        return f"Sobol' indices (unexplained share of variance: {self.unexplained:.2g})"

    @property
    def _caveat(self) -> list[str]:
        text = f"A spike in under {self._unseen:.1%} of the domain could be missed; no bound covers that."
        return [text] * (self._unseen > 1e-3)

    def __repr__(self) -> str:
        if self.constant:
            return self._title
        header, rows = self._table()
        rest = [f"and {len(rows) - _PRINTED:,} smaller inputs"] * (len(rows) > _PRINTED)
        return "\n".join([self._title, *text_table(header, rows[:_PRINTED]), *rest, *self._caveat])

    def _repr_html_(self) -> str:
        return table(*self._table(), self._title) + "".join(tag("p", text) for text in self._caveat)


def sobol_indices(series: Series, accuracy: ErrorFigures, groups: Grouping, runs: RunCounts) -> SobolIndices:
    terms = merged(series.terms, groups.places)
    return indices_from(terms, np.abs(series.coefficients), abs(series.mean), accuracy, groups, runs)


def indices_from(
    terms: Terms, sizes: np.ndarray, level: float, accuracy: ErrorFigures, groups: Grouping, runs: RunCounts
) -> SobolIndices:
    """For terms in the groups, of these ``sizes``, beside a mean of the size ``level``."""
    (names, _, fixed), lengths, owners = groups, terms.lengths, terms.owners
    sizes, rounding = np.where(lengths > 0, sizes, 0), ROUND_OFF * level
    flat = sizes.max(initial=0) <= rounding
    shares = np.zeros(terms.size) if flat else (sizes / sizes.max()) ** 2
    shares /= shares.sum() or 1
    total = np.bincount(terms.inputs, shares[owners], len(names)).astype(float)
    first = np.bincount(terms.inputs, (shares * (lengths == 1))[owners], len(names)).astype(float)
    interactions = {}
    for order in np.unique(lengths[(lengths > 1) & (shares > 0)]):
        rows = np.flatnonzero((lengths == order) & (shares > 0))
        supports, which = np.unique(terms.take(rows).inputs.reshape(-1, order), axis=0, return_inverse=True)
        for support, share in zip(supports.tolist(), np.bincount(which.ravel(), shares[rows]).tolist(), strict=True):
            interactions[tuple(names[j] for j in support)] = share
    interactions = dict(sorted(interactions.items(), key=lambda item: -item[1]))
    actual = accuracy.pairs[:, 0]
    if len(actual) and np.ptp(actual) <= 8 * rounding and flat:
        return SobolIndices(tuple(names), first, total, {}, 0.0, True, 0.0, _share_error=ShareError(0.0))
    angle = float(worst_turn(accuracy))
    unexplained = float(np.minimum(accuracy.error_over_std**2, 1))
    constant, unseen = bool(flat and not len(actual)), unseen_share(runs.good)
    share_error = ShareError.of(accuracy, runs.telling)
    return SobolIndices(
        tuple(names), first, total, interactions, unexplained, constant, angle, unseen, fixed, share_error
    )
