"""Shapley effects: each input's fair share of the variance."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._emulators.series.accuracy import ROUND_OFF
from .._emulators.series.output import Output
from .._emulators.series.response import Response
from .._emulators.series.shares import ShareError, with_range
from .._errors import import_pandas
from .._markup import table, text_table
from .._problem.copula import couple, scores_of
from .._problem.inputs import Inputs
from .._series.bundle import Bundle
from .._series.reframed import ReframedSeries
from .cell_indices import ByName, check_listable
from .fit import Fit
from .groups import Grouping, merged, split_blocks
from .nearest_shapley import play

_PRINTED = 12  # inputs
_BATCHES, _STUDENT = 8, 2.365
_MOST_PAIRS, _MOST_COORDINATES, _MOST_VALUES, _MOST_WORK = 1 << 20, 1 << 26, 1 << 22, 1 << 32
_MOST_ORDERS, _MOST_FACTORING = 1 << 13, 1 << 30

Forms = dict[int, np.ndarray]  # by group, the part of the components' covariance that it earns


@dataclass(frozen=True, repr=False, eq=False)
class ShapleyEffects:
    """Shares of the surrogate's variance that add up to 1, with or without correlation.

    Attributes
    ----------
    names : tuple of str
    effects : ndarray, shape (inputs,), or (*cells, inputs) for a curve or field
        All 0 where the output is constant.
    interval : ndarray, with one more axis of 2
        Estimated, 95%.
    """

    names: tuple[str, ...]
    effects: np.ndarray
    interval: np.ndarray
    _aggregate: "ShapleyEffects | None" = None

    @property
    def aggregate(self) -> "ShapleyEffects":
        """Of all cells, weighted by their variance."""
        return self._aggregate or self

    def to_dataframe(self) -> Any:
        """One row per input, of the `aggregate`."""
        pandas, own = import_pandas(), self.aggregate
        columns = {"effect": own.effects, "low": own.interval[:, 0], "high": own.interval[:, 1]}
        return pandas.DataFrame(columns, index=pandas.Index(self.names, name="input"))

    def _table(self) -> tuple[list[str], list[list[str]], str]:
        own, order = self.aggregate, np.argsort(-self.aggregate.effects, kind="stable")
        rows = [[self.names[j], with_range(own.effects[j], own.interval[j])] for j in order]
        title = "Shapley effects" + " of all cells, weighted by variance" * (own is not self)
        return ["input", "share of variance [95% interval]"], rows, title

    def __repr__(self) -> str:
        header, rows, title = self._table()
        rest = [f"and {len(rows) - _PRINTED:,} smaller inputs"] * (len(rows) > _PRINTED)
        return "\n".join([title, *text_table(header, rows[:_PRINTED]), *rest])

    def _repr_html_(self) -> str:
        return table(*self._table())


class EffectsByName(ByName):
    """Those of each output. Their arrays are here too: stacked if all outputs are numbers, else in a dict."""

    def __init__(self, entries: dict[str, ShapleyEffects], weights: np.ndarray) -> None:
        super().__init__(entries)
        self.names, own = next(iter(entries.values())).names, [each.aggregate for each in entries.values()]
        shares = (np.nan_to_num(weights) / (np.nanmax(weights) or 1)) ** 2 * [each.effects.any() for each in own]
        effects, interval = (np.array([getattr(each, field) for each in own]) for field in ("effects", "interval"))
        shares /= shares.sum() or 1
        self.aggregate = ShapleyEffects(self.names, shares @ effects, np.tensordot(shares, interval, 1))

    def _each(self, field: str) -> Any:
        found = {name: getattr(each, field) for name, each in self.items()}
        return np.array(list(found.values())) if all(each.effects.ndim == 1 for each in self.values()) else found

    effects = property(lambda self: self._each("effects"))
    interval = property(lambda self: self._each("interval"))

    def _sections(self) -> dict[str, Any]:
        return self._by_output(self.aggregate)


def _exact(bundle: Bundle, rows: np.ndarray, places: np.ndarray) -> Forms:
    """The groups that a term touches share its variance equally."""
    terms = merged(bundle.terms.take(rows), places)
    parts = (bundle.matrix[rows] / np.sqrt(np.maximum(terms.lengths, 1))[:, None])[terms.owners]
    order = np.argsort(terms.inputs, kind="stable")
    groups, starts = np.unique(terms.inputs[order], return_index=True)
    return {group: own.T @ own for group, own in zip(groups.tolist(), np.split(parts[order], starts[1:]), strict=False)}


def _entangled(bundle: Bundle, inputs: Inputs) -> np.ndarray:
    """The terms whose inputs all are correlated, or meet a correlated one in a term. The others are orthogonal."""
    terms, owners = bundle.terms, bundle.terms.owners
    touched = owners[np.isin(terms.inputs, inputs.copula.members if inputs.copula else [])]
    outside = owners[~np.isin(terms.inputs, terms.inputs[np.isin(owners, touched)])]
    return np.setdiff1d(bundle.varying, outside)


class _Game(NamedTuple):
    """Two points agree in more and more inputs, in a random order, and each step's gain goes to its input.

    The best linear function plays the same game in closed form, so only what is not linear is sampled.
    """

    response: Response
    groups: np.ndarray  # of each column, counted from 0
    factor: np.ndarray  # from independent scores to the inputs'
    slopes: np.ndarray  # (columns, components)

    def play(self, orders: int, pairs: int, rng: np.random.Generator) -> np.ndarray:
        """``(groups, components, components)``, from so many ``pairs`` of points for each of the ``orders``."""
        dim, keys = len(self.groups), rng.random((orders // 2, len(self.groups)))
        order = np.argsort(np.vstack([keys, -keys])[:, self.groups], axis=1, kind="stable")
        # Each axis is what its input adds to those before it.
        axes = np.linalg.qr(self.factor[order].transpose(0, 2, 1))[0].transpose(2, 0, 1)
        goal, moving = rng.standard_normal((2, orders, pairs, dim))
        way, shape = goal - moving, (orders, pairs, self.slopes.shape[1])
        ends, now = (
            np.array([self.response.components(each.reshape(-1, dim)).reshape(shape), each @ self.slopes])
            for each in (goal, moving)
        )
        forms = np.zeros((self.groups.max() + 1, shape[2], shape[2]))
        for axis, players in zip(axes, order.T, strict=True):
            lengths, slopes = way @ axis[:, :, None], (axis @ self.slopes)[:, None]
            moving += lengths * axis[:, None]
            then = np.array(
                [self.response.components(moving.reshape(-1, dim)).reshape(shape), now[1] + lengths * slopes]
            )
            whole, linear = (ends - (now + then) / 2).swapaxes(2, 3) @ (then - now) / pairs
            np.add.at(forms, self.groups[players], whole - linear + slopes.swapaxes(1, 2) @ slopes)
            now = then
        return forms / orders


def _sampled(bundle: Bundle, inputs: Inputs, places: np.ndarray, seed: int) -> list[Forms]:
    """One for each batch."""
    from scipy.stats import qmc

    response, rng = Response(bundle, inputs), np.random.default_rng(seed)
    dim, (players, groups) = len(response.columns), np.unique(places[response.columns], return_inverse=True)
    if any(each.rows is not None for each in response.blocks):
        return [dict(zip(players.tolist(), play(response, groups, rng), strict=True)) for _ in range(_BATCHES)]
    scores = scores_of(qmc.Sobol(dim, rng=rng).random_base2(max(12, (4 * dim).bit_length())))
    slopes = np.linalg.lstsq(np.column_stack([scores, np.ones(len(scores))]), response.components(scores))[0][:-1]
    game = _Game(response, groups, couple(response.blocks, np.eye(dim)).T, slopes)
    width = slopes.shape[1]
    orders = max(2, min(_MOST_ORDERS, _MOST_FACTORING // dim**3, (1 << 25) // width**2) // _BATCHES // 2 * 2)
    affordable = _MOST_COORDINATES // dim**2, _MOST_VALUES // width, _MOST_WORK // (dim * bundle.matrix.size)
    pairs = max(4, min(_MOST_PAIRS, *affordable) // (orders * _BATCHES))
    return [dict(zip(players.tolist(), game.play(orders, pairs, rng), strict=True)) for _ in range(_BATCHES)]


def _variances(forms: Forms, loadings: np.ndarray, groups: int) -> np.ndarray:
    """``(cells, groups)``"""
    variances = np.zeros((loadings.shape[1], groups))
    for group, form in forms.items():
        variances[:, group] = np.sum(form @ loadings * loadings, axis=0)
    return variances


def _shares(parts: list[np.ndarray], share_error: ShareError, groups: Grouping) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects and their intervals, from the exact variances followed by each batch's sampled ones."""
    exact, *batches = parts
    variances = exact + np.maximum(np.mean(batches, axis=0), 0) if batches else exact
    whole = np.maximum(variances.sum(axis=-1, keepdims=True), 1e-300)
    interval = share_error.interval(variances / whole)
    if batches:
        each = (exact + batches) / np.maximum((exact + batches).sum(axis=-1, keepdims=True), 1e-300)
        interval += (_STUDENT * each.std(axis=0, ddof=1) / math.sqrt(_BATCHES))[..., None] * [-1, 1]
    interval[..., list(groups.fixed), :] = 0
    return variances / whole, np.clip(interval, 0, 1)


def _effects(output: Output, inputs: Inputs, fit: Fit, groups: Grouping) -> ShapleyEffects:
    """Return one output's effects. Orthogonal terms share their variance exactly, and the others are sampled."""
    names = tuple(groups.names)
    check_listable(len(output.deviations), len(names))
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
        forms += _sampled(bundle if is_logistic else bundle.subset(sampled_rows), inputs, groups.places, fit.seed)

    sizes = np.abs(bundle.loadings).max(axis=0, initial=0)
    is_constant = (bundle.deviation <= ROUND_OFF * np.abs(bundle.mean)) | (sizes == 0)
    mask = 0 * bundle.offset  # NaN in a masked cell
    loadings = bundle.loadings / np.where(is_constant, np.inf, sizes) + mask
    variances = [_variances(form, loadings, len(names)) + mask[:, None] for form in forms]

    weights = np.nan_to_num(sizes / (np.nanmax(sizes) or 1)) ** 2
    pooled = [weights @ np.nan_to_num(by_cell) for by_cell in variances]
    aggregate = ShapleyEffects(names, *_shares(pooled, ShareError.of(output.accuracy, fit.runs.telling), groups))
    shape = fit.layout.sizes(output.name)
    if not shape:
        return aggregate
    share_error = ShareError.of(output.by_cell, fit.runs.telling)
    effects, interval = _shares(variances, share_error._replace(error=share_error.error[:, None]), groups)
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
