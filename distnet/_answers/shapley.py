"""Shapley effects: each input's fair share of the variance (Owen 2014).

Orthogonal terms of a series give them exactly. The rest is sampled over random orders of the inputs (Song, Nelson and
Staum 2016). The inputs may be joined in groups, which are then the players. A series in directions has cheaper
samplers: `ridge_shares` for independent players, and `ridge_shapley` where a few are correlated.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``. The components have the terms of `bundle.shared`, and the columns of
`bundle.matrix` as coefficients. A series *in directions* (`RidgeSeries`) has terms in a few *directions*, each of which
is a weighted sum of functions of single inputs.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._emulators.series.accuracy import ROUND_OFF
from .._emulators.series.output import Output
from .._emulators.series.response import Response
from .._emulators.series.ridge_anova import MARGIN, SampledMoments
from .._emulators.series.ridge_shares import sampled_shares
from .._emulators.series.shares import ShareError, with_range
from .._errors import import_pandas
from .._markup import table, text_table
from .._problem.copula import couple, scores_of
from .._problem.inputs import Inputs
from .._series.bundle import Bundle
from .._series.reframed import ReframedSeries, ridge_of
from .cell_indices import ByName, check_listable
from .fit import Fit
from .groups import Grouping, merged, split_blocks
from .nearest_shapley import play
from .ridge_shapley import RidgeGame

if TYPE_CHECKING:
    import pandas

# The inputs that a printed table lists.
_PRINTED = 12
# The independent batches of a sample, and Student's 97.5% quantile for so many.
_BATCHES = 8
_STUDENT = 2.365
# Limits on a whole sample: its pairs of points, their coordinates and values at all steps, and its multiplications.
_MOST_PAIRS = 1 << 20
_MOST_COORDINATES = 1 << 26
_MOST_VALUES = 1 << 22
_MOST_WORK = 1 << 32
# Limits on its orders: their number, the work of a QR factorisation for each, and the entries of their covariances.
_MOST_ORDERS = 1 << 13
_MOST_FACTORING = 1 << 30
_MOST_COVARIANCES = 1 << 25
# If at most this share of the inputs of a series in directions is correlated, it pays not to evaluate the others anew.
_FEW_TIED = 0.25

# By group, the part of the components' covariance matrix that it earns. That is a quadratic form in a cell's loadings.
Forms = dict[int, np.ndarray]


@dataclass(frozen=True, repr=False, eq=False)
class ShapleyEffects:
    """Each input's share of the surrogate's variance. The shares add up to 1, with or without correlation.

    They come from `Surrogate.shapley`. An interaction is split equally among the inputs that take part in it.

    Attributes
    ----------
    names : tuple of str
        The inputs, or the groups of inputs, in the order of the arrays.
    effects : ndarray of shape (inputs,), or (*cells, inputs) for a curve or field
        The shares. They are all 0 where the output is constant.
    interval : ndarray of shape (inputs, 2), or (*cells, inputs, 2)
        The ends of an estimated 95% interval for each of the model's effects.

    References
    ----------
    Owen (2014), "Sobol' indices and Shapley value", SIAM/ASA Journal on Uncertainty Quantification 2.

    Examples
    --------
    >>> import distnet
    >>> inputs = {"a": (0, 1), "b": (0, 1)}
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
    >>> shapley = surrogate.shapley()
    >>> shapley.effects.round(2)
    array([0.2, 0.8])
    >>> shapley.interval.shape
    (2, 2)
    """

    names: tuple[str, ...]
    effects: np.ndarray
    interval: np.ndarray
    _aggregate: "ShapleyEffects | None" = None

    @property
    def aggregate(self) -> "ShapleyEffects":
        """The effects of all cells together, each cell weighted by its variance.

        Returns
        -------
        ShapleyEffects
            Its `effects` have the shape ``(inputs,)``. For an output that is a scalar, it is this object itself.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
        >>> surrogate.shapley().aggregate.effects.round(2)
        array([0.2, 0.8])
        """
        return self._aggregate or self

    def to_dataframe(self) -> "pandas.DataFrame":
        """Return the `aggregate` as a table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            A row for each input, with its effect and the ends of its 95% interval.

        Examples
        --------
        >>> import distnet
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] + 2 * x[:, 1], inputs, distnet.Adaptive(16), seed=0)
        >>> list(surrogate.shapley().to_dataframe().columns)
        ['effect', 'low', 'high']
        """
        pandas = import_pandas()
        low, high = self.aggregate.interval.T
        columns = {"effect": self.aggregate.effects, "low": low, "high": high}
        return pandas.DataFrame(columns, index=pandas.Index(self.names, name="input"))

    def _table(self) -> tuple[list[str], list[list[str]], str]:
        """Return the header, the rows and the title of a printed table, with the largest effect first."""
        aggregate = self.aggregate
        order = np.argsort(-aggregate.effects, kind="stable")
        rows = [[self.names[j], with_range(aggregate.effects[j], aggregate.interval[j])] for j in order]
        title = "Shapley effects" if aggregate is self else "Shapley effects of all cells, weighted by variance"
        return ["input", "share of variance [95% interval]"], rows, title

    def __repr__(self) -> str:
        header, rows, title = self._table()
        lines = [title, *text_table(header, rows[:_PRINTED])]
        if len(rows) > _PRINTED:
            lines.append(f"and {len(rows) - _PRINTED:,} smaller inputs")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return table(*self._table())


class EffectsByName(ByName):
    """The `ShapleyEffects` of each of several outputs, by its name.

    Attributes
    ----------
    names : tuple of str
        The inputs, or the groups of inputs.
    effects : ndarray of shape (outputs, inputs), or dict
        The effects of all outputs. They are stacked if all outputs are numbers, and otherwise in a dict by name.
    interval : ndarray of shape (outputs, inputs, 2), or dict
        Their estimated 95% intervals, gathered in the same way.
    aggregate : ShapleyEffects
        The effects of all outputs together.

    Examples
    --------
    >>> import distnet
    >>> surrogate = distnet.approximate(lambda x: {"u": x[:, 0], "v": x[:, 1]}, 2, distnet.Adaptive(16), seed=0)
    >>> surrogate.shapley()["v"].effects.round(2)
    array([0., 1.])
    >>> surrogate.shapley().effects.shape
    (2, 2)
    """

    def __init__(self, entries: dict[str, ShapleyEffects], weights: np.ndarray) -> None:
        super().__init__(entries)
        aggregates = [entry.aggregate for entry in entries.values()]
        self.names = aggregates[0].names
        varies = [aggregate.effects.any() for aggregate in aggregates]
        shares = (np.nan_to_num(weights) / (np.nanmax(weights) or 1)) ** 2 * varies
        shares /= shares.sum() or 1
        effects = np.array([aggregate.effects for aggregate in aggregates])
        intervals = np.array([aggregate.interval for aggregate in aggregates])
        self.aggregate = ShapleyEffects(self.names, shares @ effects, np.tensordot(shares, intervals, 1))

    def _gathered(self, field: str) -> np.ndarray | dict[str, np.ndarray]:
        arrays = {name: getattr(entry, field) for name, entry in self.items()}
        are_numbers = all(entry.effects.ndim == 1 for entry in self.values())
        return np.array(list(arrays.values())) if are_numbers else arrays

    effects = property(lambda self: self._gathered("effects"))
    interval = property(lambda self: self._gathered("interval"))

    def _sections(self) -> dict[str, Any]:
        return self._by_output(self.aggregate)


def _exact(bundle: Bundle, rows: np.ndarray, places: np.ndarray) -> Forms:
    """Share the variance of each of these orthogonal terms equally among the groups that it touches."""
    terms = merged(bundle.terms.take(rows), places)
    by_factor = (bundle.matrix[rows] / np.sqrt(np.maximum(terms.lengths, 1))[:, None])[terms.owners]
    order = np.argsort(terms.inputs, kind="stable")
    groups, starts = np.unique(terms.inputs[order], return_index=True)
    by_group = np.split(by_factor[order], starts[1:])
    return {group: shares.T @ shares for group, shares in zip(groups.tolist(), by_group, strict=False)}


def _entangled(bundle: Bundle, inputs: Inputs) -> np.ndarray:
    """Return the terms whose inputs all are correlated, or meet a correlated one in a term. The rest are orthogonal."""
    terms = bundle.terms
    correlated = inputs.copula.members if inputs.copula else np.empty(0, int)
    touched_terms = terms.owners[np.isin(terms.inputs, correlated)]
    entangled_inputs = terms.inputs[np.isin(terms.owners, touched_terms)]
    other_terms = terms.owners[~np.isin(terms.inputs, entangled_inputs)]
    return np.setdiff1d(bundle.varying, other_terms)


class _Game(NamedTuple):
    """Two points agree in more and more inputs, in a random order, and each step's gain goes to its input.

    The best linear function is a control variate. Its effects have a closed form, so only the rest is sampled.
    """

    response: Response
    groups: np.ndarray  # of each column, counted from 0
    factor: np.ndarray  # from independent scores to the inputs'
    slopes: np.ndarray  # (columns, components), of the linear function

    def _components(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(orders, pairs, components)`` values at ``(orders, pairs, columns)`` scores."""
        orders, pairs, dim = scores.shape
        return self.response.components(scores.reshape(-1, dim)).reshape(orders, pairs, -1)

    def play(self, orders: int, pairs: int, rng: np.random.Generator) -> np.ndarray:
        """Return ``(groups, components, components)`` forms, from so many orders and pairs of points for each."""
        dim, components = self.slopes.shape
        keys = rng.random((orders // 2, dim))
        # Each order comes with its reverse, and keeps a group's columns together.
        permutations = np.argsort(np.vstack([keys, -keys])[:, self.groups], axis=1, kind="stable")
        # Each axis is what its input adds to those before it.
        orthonormal, _ = np.linalg.qr(self.factor[permutations].transpose(0, 2, 1))
        axes = orthonormal.transpose(2, 0, 1)
        target, moving = rng.standard_normal((2, orders, pairs, dim))
        difference = target - moving

        # Each array of values holds those of the model, and then those of the linear function.
        at_target = np.array([self._components(target), target @ self.slopes])
        before = np.array([self._components(moving), moving @ self.slopes])
        forms = np.zeros((self.groups.max() + 1, components, components))
        for axis, columns in zip(axes, permutations.T, strict=True):
            step_lengths = difference @ axis[:, :, None]
            slopes = (axis @ self.slopes)[:, None]
            moving += step_lengths * axis[:, None]
            after = np.array([self._components(moving), before[1] + step_lengths * slopes])
            gain, linear_gain = (at_target - (before + after) / 2).swapaxes(2, 3) @ (after - before) / pairs
            exact_linear_gain = slopes.swapaxes(1, 2) @ slopes
            np.add.at(forms, self.groups[columns], gain - linear_gain + exact_linear_gain)
            before = after
        return forms / orders


def _batch_size(dim: int, components: int, coefficients: int) -> tuple[int, int]:
    """Return the orders of one batch, which are an even number, and the pairs of points for each order."""
    all_orders = min(_MOST_ORDERS, _MOST_FACTORING // dim**3, _MOST_COVARIANCES // components**2)
    orders = max(2, all_orders // _BATCHES // 2 * 2)
    all_pairs = min(
        _MOST_PAIRS, _MOST_COORDINATES // dim**2, _MOST_VALUES // components, _MOST_WORK // (dim * coefficients)
    )
    return orders, max(4, all_pairs // (orders * _BATCHES))


def _sampled(bundle: Bundle, inputs: Inputs, places: np.ndarray, seed: int) -> list[Forms]:
    """Estimate the forms once for each batch."""
    from scipy.stats import qmc

    response = Response(bundle, inputs)
    rng = np.random.default_rng(seed)
    dim = len(response.columns)
    players, groups = np.unique(places[response.columns], return_inverse=True)
    tied_share = sum(len(block.members) for block in response.blocks) / dim
    if ridge_of(bundle.shared) and not bundle.link and tied_share <= _FEW_TIED:
        ridge_game = RidgeGame(response, inputs, groups)
        batches = [ridge_game.play(rng) for _ in range(_BATCHES)]
    elif any(block.rows is not None for block in response.blocks):  # the inputs are joint samples
        batches = [play(response, groups, rng) for _ in range(_BATCHES)]
    else:
        scores = scores_of(qmc.Sobol(dim, rng=rng).random_base2(max(12, (4 * dim).bit_length())))
        linear_fit, *_ = np.linalg.lstsq(np.column_stack([scores, np.ones(len(scores))]), response.components(scores))
        slopes = linear_fit[:-1]
        game = _Game(response, groups, couple(response.blocks, np.eye(dim)).T, slopes)
        orders, pairs = _batch_size(dim, slopes.shape[1], bundle.matrix.size)
        batches = [game.play(orders, pairs, rng) for _ in range(_BATCHES)]
    return [dict(zip(players.tolist(), forms, strict=True)) for forms in batches]


def _variances(forms: Forms, loadings: np.ndarray, groups: int) -> np.ndarray:
    """Return the ``(cells, groups)`` variances that the groups earn."""
    variances = np.zeros((loadings.shape[1], groups))
    for group, form in forms.items():
        variances[:, group] = np.sum(form @ loadings * loadings, axis=0)
    return variances


def _normalised(variances: np.ndarray) -> np.ndarray:
    return np.asarray(variances / np.maximum(variances.sum(axis=-1, keepdims=True), 1e-300))


def _shares(
    parts: list[np.ndarray], share_error: ShareError, groups: Grouping, standard_errors: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects and their intervals, from the exact variances followed by each batch's sampled ones.

    The intervals allow for so many `standard_errors` of the sample.
    """
    exact, *batches = parts
    effects = _normalised(exact + np.maximum(np.mean(batches, axis=0), 0) if batches else exact)
    interval = share_error.interval(effects)
    if batches:
        sampling_margin = standard_errors * _normalised(exact + batches).std(axis=0, ddof=1) / math.sqrt(len(batches))
        interval += sampling_margin[..., None] * [-1, 1]
    interval[..., list(groups.fixed), :] = 0
    return effects, np.clip(interval, 0, 1)


def _ridge_forms(output: Output, inputs: Inputs, groups: Grouping, seed: int) -> list[Forms]:
    """Return the forms of each batch for a series in directions, none of whose terms is orthogonal to the others."""
    sampled = None if split_blocks(inputs, groups) else sampled_shares(output, groups.places)
    if sampled is None:
        bundle = output.series
        return _sampled(bundle.subset(bundle.varying), inputs, groups.places, seed)
    return [dict(enumerate(forms)) for forms in sampled.shapley]


def _forms(output: Output, inputs: Inputs, groups: Grouping, seed: int) -> tuple[Bundle, list[Forms]]:
    """Return the exact forms followed by each batch's sampled ones, and a bundle whose loadings they take.

    Orthogonal terms share their variance exactly, and the others are sampled.
    """
    if isinstance(output.moments.shared, SampledMoments) and len(output.series.used):
        return output.series, [{}, *_ridge_forms(output, inputs, groups, seed)]
    is_logistic = output.series.link is not None and output.series.link.kind == "logistic"
    if is_logistic and len(output.series.used):  # its terms are those of the log-odds, and cannot be taken apart
        bundle = output.series
        sampled_rows = np.arange(bundle.terms.size)
    elif not isinstance(output.series.shared, ReframedSeries):
        bundle = output.series if inputs.copula else output.moments
        sampled_rows = _entangled(bundle, inputs)
    elif split_blocks(inputs, groups):
        bundle = output.series
        sampled_rows = bundle.varying
    else:
        bundle = output.moments
        sampled_rows = np.empty(0, int)
    forms = [_exact(bundle, np.setdiff1d(bundle.varying, sampled_rows), groups.places)]
    if len(sampled_rows):
        forms += _sampled(bundle if is_logistic else bundle.subset(sampled_rows), inputs, groups.places, seed)
    return bundle, forms


def _effects(output: Output, inputs: Inputs, fit: Fit, groups: Grouping) -> ShapleyEffects:
    """Return one output's effects."""
    names = tuple(groups.names)
    check_listable(len(output.deviations), len(names))
    bundle, forms = _forms(output, inputs, groups, fit.seed)

    sizes = np.abs(bundle.loadings).max(axis=0, initial=0)
    is_constant = (bundle.deviation <= ROUND_OFF * np.abs(bundle.mean)) | (sizes == 0)
    mask = 0 * bundle.offset  # NaN in a masked cell
    loadings = bundle.loadings / np.where(is_constant, np.inf, sizes) + mask
    variances = [_variances(form, loadings, len(names)) + mask[:, None] for form in forms]

    weights = np.nan_to_num(sizes / (np.nanmax(sizes) or 1)) ** 2
    pooled = [weights @ np.nan_to_num(by_cell) for by_cell in variances]
    standard_errors = MARGIN if isinstance(output.moments.shared, SampledMoments) else _STUDENT
    pooled_error = ShareError.of(output.accuracy, fit.runs.effective_size)
    aggregate = ShapleyEffects(names, *_shares(pooled, pooled_error, groups, standard_errors))
    shape = fit.layout.sizes(output.name)
    if not shape:
        return aggregate
    share_error = ShareError.of(output.by_cell, fit.runs.effective_size)
    share_error = share_error._replace(error=share_error.error[:, None])
    effects, interval = _shares(variances, share_error, groups, standard_errors)
    return ShapleyEffects(names, effects.reshape(*shape, -1), interval.reshape(*shape, -1, 2), aggregate)


def effects_of(inputs: Inputs, fit: Fit, groups: Grouping) -> ShapleyEffects | EffectsByName:
    """Return the Shapley effects in the form that users get for this fit's outputs."""
    by_name = {output.name: _effects(output, inputs, fit, groups) for output in fit.outputs}
    if fit.layout.columns:
        columns = by_name["y"]
        cells = zip(fit.layout.known_names, columns.effects, columns.interval, strict=True)
        by_name = {name: ShapleyEffects(columns.names, effects, interval) for name, effects, interval in cells}
        return EffectsByName(by_name, fit.outputs[0].moments.deviation)
    return EffectsByName(by_name, fit.weights) if len(by_name) > 1 else by_name[fit.layout.names[0]]
