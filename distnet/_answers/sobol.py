"""Sobol' indices from the coefficients of an orthonormal series.

The variance is the sum of the squared coefficients of all terms but the constant. An input's first-order index is the
share of the terms in that input alone, and its total index is the share of all terms that use it (Sudret 2008,
"Global sensitivity analysis using polynomial chaos expansions").

A series in directions is not orthonormal, so its indices are sampled, and their ranges allow for that.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import numpy as np

from .._emulators.series.accuracy import ErrorFigures
from .._emulators.series.output import RunCounts
from .._emulators.series.ridge_shares import SampledShares
from .._emulators.series.shares import ShareError, share_bounds, unseen_share, widened, with_range, within, worst_turn
from .._errors import import_pandas
from .._kernels.terms import Terms
from .._markup import table, tag, text_table
from .._moved import with_renamed_fields
from .._series.series import ROUND_OFF, Series
from .groups import Grouping, merged
from .labelled import indices_dataset

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_NumberOrArray = TypeVar("_NumberOrArray", float, np.ndarray)

_PRINTED = 12  # The most inputs in a printed table.
_NOTED_UNSEEN = 1e-3  # A caveat is printed if the runs may have missed more than this share of the domain.


class SamplingMargins(NamedTuple):
    """How far sampling may have put indices off, at 95%. All are None if the indices come from coefficients."""

    first_order: np.ndarray | None = None
    total_order: np.ndarray | None = None
    largest: float | None = None  # among all indices, which serves for one that is known only by its value


class IndexRanges:
    """The bounds and intervals of both kinds of index. Each has the shape of its index, and a last axis of 2."""

    first_order: np.ndarray
    total_order: np.ndarray
    _angle: float | np.ndarray
    _unseen: float
    _fixed: tuple[int, ...]
    _share_error: ShareError
    _margins: SamplingMargins

    def _bounds_by_input(self, index: np.ndarray, margins: np.ndarray | None) -> np.ndarray:
        bounds = widened(share_bounds(index, self._angle, self._unseen), margins)
        bounds[..., list(self._fixed), :] *= 0  # a masked cell stays NaN
        return bounds

    @property
    def first_order_bounds(self) -> np.ndarray:
        """The worst-case bounds on the model's first-order indices, given the surrogate's error.

        Returns
        -------
        ndarray of shape (inputs, 2), or (*cells, inputs, 2) for a curve or field
            The lower and the upper end for each input.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
        >>> surrogate.sobol().first_order_bounds.shape
        (2, 2)
        """
        return self._bounds_by_input(self.first_order, self._margins.first_order)

    @property
    def total_order_bounds(self) -> np.ndarray:
        """The worst-case bounds on the model's total indices, given the surrogate's error.

        Returns
        -------
        ndarray of shape (inputs, 2), or (*cells, inputs, 2) for a curve or field
            The lower and the upper end for each input.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
        >>> low, high = surrogate.sobol().total_order_bounds[1]
        >>> bool(low <= 0.8 <= high)
        True
        """
        return self._bounds_by_input(self.total_order, self._margins.total_order)

    @property
    def first_order_interval(self) -> np.ndarray:
        """An estimated 95% interval for each of the model's first-order indices. It lies within their bounds.

        Returns
        -------
        ndarray of shape (inputs, 2), or (*cells, inputs, 2) for a curve or field
            The lower and the upper end for each input.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
        >>> surrogate.sobol().first_order_interval.round(2)
        array([[0.2, 0.2],
               [0.8, 0.8]])
        """
        interval = widened(self._share_error.interval(self.first_order), self._margins.first_order)
        return within(interval, self.first_order_bounds)

    @property
    def total_order_interval(self) -> np.ndarray:
        """An estimated 95% interval for each of the model's total indices. It lies within their bounds.

        Returns
        -------
        ndarray of shape (inputs, 2), or (*cells, inputs, 2) for a curve or field
            The lower and the upper end for each input.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
        >>> surrogate.sobol().total_order_interval[1].round(2)
        array([0.8, 0.8])
        """
        interval = widened(self._share_error.interval(self.total_order), self._margins.total_order)
        return within(interval, self.total_order_bounds)


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices(IndexRanges):
    """The Sobol' indices of one output: the shares of the surrogate's variance that its inputs account for.

    They come from `Surrogate.sobol`.

    Attributes
    ----------
    names : tuple of str
        The inputs, or the groups of inputs, in the order of the arrays.
    first_order : ndarray of shape (inputs,)
        The share of each input alone.
    total_order : ndarray of shape (inputs,)
        The share of each input with all its interactions.
    interactions : dict
        From a tuple of two or more input names to the share that belongs to exactly that set,
        largest first. Sets with no term are left out. A surrogate in learned directions lists only
        the pairs among the 24 inputs that interact most; its total indices count all sets.
    unexplained : float
        The share of the model's variance that the surrogate misses, on held-out points.
    constant : bool
        Whether the output does not vary. Every index is then 0.

    Examples
    --------
    >>> import distnet
    >>> inputs = {"a": (0, 1), "b": (0, 1)}
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], inputs, distnet.Adaptive(32), seed=0)
    >>> indices = surrogate.sobol()
    >>> indices.first_order.round(2)
    array([0.43, 0.43])
    >>> indices.total_order.round(2)
    array([0.57, 0.57])
    >>> round(indices.interactions["a", "b"], 2)
    0.14
    """

    names: tuple[str, ...]
    first_order: np.ndarray
    total_order: np.ndarray
    interactions: dict[tuple[str, ...], float]
    unexplained: float
    constant: bool
    _angle: float  # the most by which model and surrogate, both centred, can differ in direction
    _unseen: float = 0.0  # the share of the domain that all points may well have missed
    _fixed: tuple[int, ...] = ()  # the positions of the inputs that cannot vary
    _share_error: ShareError = ShareError()  # noqa: RUF009 - a tuple
    _margins: SamplingMargins = SamplingMargins()  # noqa: RUF009 - a tuple
    _unpaired: tuple[int, ...] = ()  # the positions of the inputs whose interactions were not measured

    __setstate__ = with_renamed_fields(_doubt="_share_error")

    def bounds(self, index: float | np.ndarray) -> np.ndarray:
        """Return the lowest and the highest value that an index can have for the model, given the surrogate's error.

        An index is the squared cosine of the angle between a function and a subspace, so it moves no further than the
        error turns the function. This holds wherever the unexplained variance lies. The bounds also leave room for a
        region that every point missed, if the model is no wilder there.

        Parameters
        ----------
        index : float or ndarray
            Any of the surrogate's indices, such as the share of an interaction.

        Returns
        -------
        ndarray of shape (*index.shape, 2)
            The lower and the upper end.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], inputs, distnet.Adaptive(32), seed=0)
        >>> indices = surrogate.sobol()
        >>> low, high = indices.bounds(indices.interactions["a", "b"])
        >>> bool(low <= 1 / 7 <= high)
        True
        """
        return widened(share_bounds(index, self._angle, self._unseen), self._margins.largest)

    def interval(self, index: float | np.ndarray) -> np.ndarray:
        """Return an estimated 95% interval for an index of the model. It lies within the `bounds`.

        Parameters
        ----------
        index : float or ndarray
            Any of the surrogate's indices, such as the share of an interaction.

        Returns
        -------
        ndarray of shape (*index.shape, 2)
            The lower and the upper end.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], inputs, distnet.Adaptive(32), seed=0)
        >>> indices = surrogate.sobol()
        >>> indices.interval(indices.interactions["a", "b"]).round(2)
        array([0.14, 0.14])
        """
        return within(widened(self._share_error.interval(index), self._margins.largest), self.bounds(index))

    @property
    def aggregate(self) -> "SobolIndices":
        """The indices of all cells together, so that code for a curve or field also works for a scalar.

        Returns
        -------
        SobolIndices
            This object itself, since a scalar has only one cell.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
        >>> indices = surrogate.sobol()
        >>> indices.aggregate is indices
        True
        """
        return self

    @classmethod
    def pooled(cls, parts: Sequence["SobolIndices"], weights: np.ndarray) -> "SobolIndices":
        """Average the indices of several outputs, which gives the shares of their summed variance.

        Parameters
        ----------
        parts : sequence of SobolIndices
            The indices of each output, all for the same inputs.
        weights : ndarray of shape (outputs,)
            Numbers in proportion to the outputs' variances.

        Returns
        -------
        SobolIndices
            The weighted mean over the outputs that vary, or the first of the `parts` if none does.

        Examples
        --------
        >>> import distnet
        >>> import numpy as np
        >>> surrogate = distnet.approximate(lambda x: {"u": x[:, 0], "v": x[:, 1]}, 2, distnet.Adaptive(16), seed=0)
        >>> parts = [surrogate["u"].sobol(), surrogate["v"].sobol()]
        >>> distnet.SobolIndices.pooled(parts, np.array([3.0, 1.0])).first_order.round(2)
        array([0.75, 0.25])
        """
        weighted = [
            (part, weight)
            for part, weight in zip(parts, weights.tolist(), strict=True)
            if weight > 0 and not part.constant
        ]
        if not weighted:
            return parts[0]
        varying = [part for part, _ in weighted]
        total_weight = sum(weight for _, weight in weighted)

        def mean(values: Sequence[_NumberOrArray]) -> _NumberOrArray:
            """Return the weighted mean of one number or array for each varying output."""
            terms = [value * weight for value, (_, weight) in zip(values, weighted, strict=True)]
            return cast(_NumberOrArray, sum(terms) / total_weight)

        interactions: dict[tuple[str, ...], float] = defaultdict(float)
        for part, weight in weighted:
            for names, share in part.interactions.items():
                interactions[names] += share * weight / total_weight

        # Errors are pooled by their root mean square, and numbers of runs by their harmonic mean.
        squared_sine = mean([math.sin(part._angle) ** 2 for part in varying])  # noqa: SLF001 - of its own class
        share_errors = [part._share_error for part in varying]  # noqa: SLF001 - likewise
        mean_squares = mean([np.square(np.array(share_error, float)) for share_error in share_errors])
        error, _, turn = np.sqrt(mean_squares).tolist()
        runs = round(1 / mean([1 / share_error.runs for share_error in share_errors]))

        all_margins = [part._margins for part in varying]  # noqa: SLF001 - likewise
        margins = SamplingMargins()
        if any(margins.largest is not None for margins in all_margins):
            exact = SamplingMargins(np.zeros(len(varying[0].names)), np.zeros(len(varying[0].names)), 0.0)
            by_field = zip(*(exact if margins.largest is None else margins for margins in all_margins), strict=True)
            margins = SamplingMargins(*map(mean, by_field))
        unpaired = {j for part in varying for j in part._unpaired}  # noqa: SLF001 - likewise
        return replace(
            varying[0],
            first_order=mean([part.first_order for part in varying]),
            total_order=mean([part.total_order for part in varying]),
            interactions=_largest_first(interactions),
            unexplained=mean([part.unexplained for part in varying]),
            _angle=math.asin(min(1.0, math.sqrt(squared_sine))),
            _share_error=ShareError(error, runs, turn),
            _margins=margins,
            _unpaired=tuple(sorted(unpaired)),
        )

    def to_xarray(self) -> "xr.Dataset":
        """Return the indices with labelled axes. This needs the xarray extra.

        Returns
        -------
        xarray.Dataset
            The first-order and total indices along ``input``, with their bounds and intervals.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
        >>> dataset = surrogate.sobol().to_xarray()
        >>> round(float(dataset["first_order"].sel(input="b")), 2)
        0.8
        """
        return indices_dataset(self, {})

    def to_dataframe(self, *, intervals: bool = False) -> "pd.DataFrame":
        """Return the indices as a table. This needs pandas.

        Parameters
        ----------
        intervals : bool, default False
            Whether the low and high columns hold the 95% intervals, in place of the worst-case bounds.

        Returns
        -------
        pandas.DataFrame
            A row for each input. The columns are ``first_order`` and ``total_order``, each followed by its ``_low``
            and its ``_high``.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
        >>> surrogate.sobol().to_dataframe()["total_order"].round(2).to_dict()
        {'a': 0.2, 'b': 0.8}
        """
        pandas = import_pandas()
        columns: dict[str, np.ndarray] = {}
        for kind in ("first_order", "total_order"):
            low, high = getattr(self, f"{kind}_interval" if intervals else f"{kind}_bounds").T
            columns |= {kind: getattr(self, kind), f"{kind}_low": low, f"{kind}_high": high}
        return pandas.DataFrame(columns, index=pandas.Index(self.names, name="input"))

    def to_salib(self) -> dict[str, Any]:
        """Return the indices under the keys that SALib uses.

        Returns
        -------
        dict
            ``names`` lists the inputs. ``S1`` and ``ST`` have the shape ``(inputs,)``. ``S2`` has the shape
            ``(inputs, inputs)``, and is NaN on and below its diagonal. ``S1_conf``, ``ST_conf`` and ``S2_conf`` hold
            each index's distance to its farther bound. A pair that was not measured, as `interactions` explains, is
            NaN too.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
        >>> surrogate.sobol().to_salib()["S1"].round(2)
        array([0.2, 0.8])
        """
        position = {name: j for j, name in enumerate(self.names)}
        second = np.where(np.tri(len(self.names), dtype=bool), np.nan, 0.0)
        for names, share in self.interactions.items():
            if len(names) == 2:
                second[position[names[0]], position[names[1]]] = share
        second[list(self._unpaired), :] = np.nan
        second[:, list(self._unpaired)] = np.nan
        result: dict[str, Any] = {"names": list(self.names)}
        kinds = (
            ("S1", self.first_order, self._margins.first_order),
            ("ST", self.total_order, self._margins.total_order),
            ("S2", second, self._margins.largest),
        )
        for key, index, margins in kinds:
            bounds = widened(share_bounds(index, self._angle, self._unseen), margins)
            result[key] = index.copy()
            result[f"{key}_conf"] = np.abs(bounds - index[..., None]).max(axis=-1)
        return result

    def _table(self) -> tuple[list[str], list[list[str]]]:
        """Return the header and the rows to print, with the largest total index first."""
        first_intervals = self.first_order_interval
        total_intervals = self.total_order_interval
        rows = []
        for j in np.argsort(-self.total_order, kind="stable"):
            first = with_range(self.first_order[j], first_intervals[j])
            total = with_range(self.total_order[j], total_intervals[j])
            rows.append([self.names[j], first, total])
        return ["input", "first order [95% interval]", "total [95% interval]"], rows

    @property
    def _title(self) -> str:
        if self.constant:
            return "Sobol' indices: the output is constant, so no input matters."
        return f"Sobol' indices (unexplained share of variance: {self.unexplained:.2g})"

    @property
    def _caveat(self) -> list[str]:
        if self._unseen > _NOTED_UNSEEN:
            return [f"A spike in under {self._unseen:.1%} of the domain could be missed; no bound covers that."]
        return []

    def __repr__(self) -> str:
        if self.constant:
            return self._title
        header, rows = self._table()
        lines = [self._title, *text_table(header, rows[:_PRINTED])]
        if len(rows) > _PRINTED:
            lines.append(f"and {len(rows) - _PRINTED:,} smaller inputs")
        return "\n".join(lines + self._caveat)

    def _repr_html_(self) -> str:
        return table(*self._table(), self._title) + "".join(tag("p", text) for text in self._caveat)


def _largest_first(shares: dict[tuple[str, ...], float]) -> dict[tuple[str, ...], float]:
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _interactions(terms: Terms, shares: np.ndarray, names: Sequence[str]) -> dict[tuple[str, ...], float]:
    """Add up the terms' shares of the variance for each set of two or more inputs."""
    lengths = terms.lengths
    interactions = {}
    for order in np.unique(lengths[(lengths > 1) & (shares > 0)]):
        rows = np.flatnonzero((lengths == order) & (shares > 0))
        inputs_by_row = terms.take(rows).inputs.reshape(-1, order)
        supports, support_of_row = np.unique(inputs_by_row, axis=0, return_inverse=True)
        support_shares = np.bincount(support_of_row.ravel(), shares[rows])
        for support, share in zip(supports.tolist(), support_shares.tolist(), strict=True):
            interactions[tuple(names[j] for j in support)] = share
    return _largest_first(interactions)


def sobol_indices(series: Series, accuracy: ErrorFigures, groups: Grouping, runs: RunCounts) -> SobolIndices:
    """Return the indices of a scalar output's series, for these groups of inputs."""
    terms = merged(series.terms, groups.places)
    return indices_from(terms, np.abs(series.coefficients), abs(series.mean), accuracy, groups, runs)


def with_sampled_shares(
    indices: SobolIndices, sampled: SampledShares, gram: np.ndarray, *, with_pairs: bool = True
) -> SobolIndices:
    """Put sampled shares into the indices of a stand-in that has only moments. Those of a flat one stay at 0.

    `gram` is the outer product of a cell's loadings with themselves, or the sum of that over several cells.
    """
    if not indices.total_order.any():
        return indices
    first = sampled.of_gram(sampled.first_order, gram)
    total = sampled.of_gram(sampled.total_order, gram)
    if not with_pairs:
        margins = SamplingMargins(first.margins, total.margins, float(np.max([first.margins, total.margins])))
        return replace(indices, first_order=first.shares, total_order=total.shares, interactions={}, _margins=margins)
    second = sampled.of_gram(sampled.second_order, gram)

    # Each pair is sampled by itself, so together they might claim more than the first-order indices leave.
    left = max(0.0, 1 - first.shares.sum())
    pair_shares = second.shares * min(1.0, left / (second.shares.sum() or 1.0))
    interactions: dict[tuple[str, ...], float] = {}
    for (one, other), share in zip(sampled.pairs, pair_shares.tolist(), strict=True):
        if share > ROUND_OFF:
            interactions[indices.names[one], indices.names[other]] = share

    largest_margin = np.hstack([first.margins, total.margins, second.margins + second.shares - pair_shares]).max()
    return replace(
        indices,
        first_order=first.shares,
        total_order=total.shares,
        interactions=_largest_first(interactions),
        _margins=SamplingMargins(first.margins, total.margins, float(largest_margin)),
        _unpaired=sampled.unpaired,
    )


def indices_from(
    terms: Terms, sizes: np.ndarray, level: float, accuracy: ErrorFigures, groups: Grouping, runs: RunCounts
) -> SobolIndices:
    """Return the indices of a series whose coefficients have the magnitudes `sizes`.

    The `terms` must already be merged into the `groups`. `level` is the magnitude of the mean, which decides how much
    variation is only round-off.
    """
    names = tuple(groups.names)
    lengths = terms.lengths
    owners = terms.owners
    sizes = np.where(lengths > 0, sizes, 0)  # The constant term has no variance.
    round_off = ROUND_OFF * level
    is_flat = sizes.max(initial=0) <= round_off
    shares = np.zeros(terms.size) if is_flat else (sizes / (sizes.max() or 1)) ** 2
    shares /= shares.sum() or 1
    total = np.bincount(terms.inputs, shares[owners], len(names)).astype(float)
    first = np.bincount(terms.inputs, (shares * (lengths == 1))[owners], len(names)).astype(float)

    # A flat surrogate may only be a poor one, so the model's own values must be flat too.
    observed = accuracy.pairs[:, 0]
    if len(observed) and np.ptp(observed) <= 8 * round_off and is_flat:
        return SobolIndices(
            names, first, total, {}, unexplained=0.0, constant=True, _angle=0.0, _share_error=ShareError(0.0)
        )
    return SobolIndices(
        names=names,
        first_order=first,
        total_order=total,
        interactions=_interactions(terms, shares, names),
        unexplained=float(np.minimum(accuracy.error_over_std**2, 1)),
        constant=bool(is_flat and not len(observed)),
        _angle=float(worst_turn(accuracy)),
        _unseen=unseen_share(runs.good),
        _fixed=groups.fixed,
        _share_error=ShareError.of(accuracy, runs.effective_size),
    )
