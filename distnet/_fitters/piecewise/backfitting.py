"""One sweep over the inputs: for each, fit its leading functions anew while the rest of the series stands still."""

import math
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.term_table import unfold
from ..._kernels.terms import Terms
from ..._problem.derived import KernelDensity
from ..._series.families import Families, Family, learned_family
from ..._series.pieces import Pieces
from ..sparse.polynomial import PolynomialSpace
from ..sparse.space import Draft, Measured
from .cuts import cut_up
from .edges import joined
from .measure import Measure
from .rotation import Room, change_functions, functions_at, rotate
from .segment import Line

_MOST_INPUTS, _MOST_DIRECTIONS, _FACTOR_TERMS = 64, 4, 96
_LINE_POINTS, _EDGE_POINTS = 4096, 128
_FEWEST_VALUES = 32  # distinct ones, of an input
_KEPT_SCORE = 2.5


class BackfittingStep(NamedTuple):
    draft: Draft
    families: dict[int, Family]
    freedom: float  # spent on all learned functions
    mean_square: float  # that the residual is left with, before any new solve


class _Directions(NamedTuple):
    """The series' part that varies with an input is ``sum_r sizes[r] * (axes[r] . functions) * (loads[r] . rests)``."""

    sizes: np.ndarray
    axes: np.ndarray
    loads: np.ndarray
    rests: Terms


def _directions(draft: Draft, j: int) -> _Directions:
    rests, matrix = unfold(draft.terms, draft.coefficients, j)
    rows = np.flatnonzero(matrix[:, 1:].any(axis=1))
    loads, sizes, axes = np.linalg.svd(matrix[rows, 1:], full_matrices=False)
    return _Directions(sizes, axes, loads.T, rests.take(rows))


class Backfitting:
    def __init__(self, dataset: Dataset, space: PolynomialSpace) -> None:
        self._dataset, self._space, self._polynomials = dataset, space, Families(dataset.inputs)
        self._measures: dict[str, Measure] = {}
        self._orders: dict[int, np.ndarray] = {}
        self._freedoms: dict[int, int] = {}

    def _measure(self, j: int) -> Measure:
        marginal = self._dataset.inputs.marginals[j]
        if (name := repr(marginal.description)) not in self._measures:
            self._measures[name] = Measure(self._polynomials[j].variable, marginal)
        return self._measures[name]

    def _can_learn(self, j: int) -> bool:
        inputs, limits = self._dataset.inputs, self._dataset.most_degrees
        marginal, tied = inputs.marginals[j], inputs.copula is not None and j in inputs.copula.members
        bumpy = isinstance(getattr(marginal, "source", None), KernelDensity)
        return not (marginal.discrete or bumpy or tied or (limits is not None and limits[j] < _FEWEST_VALUES))

    def _chosen(self, fit: Measured) -> list[int]:
        """Those that have more to them than noise and a line, the largest first."""
        terms, families = fit.draft.terms, self._space.families
        squares = np.bincount(terms.inputs, fit.draft.coefficients[terms.owners] ** 2)
        entries, bar = np.bincount(terms.inputs), fit.error**2 * 100 / fit.count
        ranked = np.argsort(-squares, kind="stable")[: np.count_nonzero(squares)].tolist()
        wanted = (j for j in ranked if families[j].pieces is not None or (squares[j] > bar and entries[j] > 1))
        return [j for j in wanted if self._can_learn(j)][: min(_MOST_INPUTS, max(2, fit.count // 32))]

    def _rows(self, j: int, variable: np.ndarray, good: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, int]:
        """In the input's order: some of the points, but all that are near an edge or an end."""
        if len(self._orders.get(j, ())) != len(good):
            self._orders[j] = good[np.argsort(variable[good], kind="stable")].astype(np.int32)
        order = self._orders[j]
        stride = max(1, len(order) // _LINE_POINTS)
        kept = np.arange(len(order)) % stride == 0
        for place in [0, len(order), *np.searchsorted(variable[order], edges).tolist()] * (stride > 1):
            kept[max(0, place - _EDGE_POINTS - 2 * stride) : place + _EDGE_POINTS + 2 * stride] = True
        return order[kept], stride

    def _refit(self, j: int, found: _Directions, fit: Measured, residual: np.ndarray, good: np.ndarray) -> Pieces:
        """New functions for the leading directions. ``residual`` is brought up to date."""
        family, noise = self._space.families[j], max(float(residual @ residual) / len(good), fit.floor**2)
        count = int(np.count_nonzero(found.sizes > 0.5 * fit.error))
        count = max(1, min(count, _MOST_DIRECTIONS, len(good) // 48))
        largest = np.argsort(-np.sum(found.loads[:count] ** 2, axis=0), kind="stable")[:_FACTOR_TERMS]
        both = self._space.along(j, found.rests.take(largest), found.loads[:count, largest])
        variable, factors = both[0], both[1:]
        edges = np.empty(0) if family.pieces is None else family.pieces.edges
        rows, stride = self._rows(j, variable, good, edges)
        old = (found.sizes[:count, None] * found.axes[:count]) @ functions_at(family, found.axes.shape[1], variable)
        whole = residual + np.sum(old * factors, axis=0)
        spread = math.hypot(float(np.linalg.norm(fit.draft.coefficients[1:])), fit.error)
        points = variable[rows], factors[:, rows], whole[rows], residual[rows]
        line = Line(self._measure(j), *points, noise, spread, len(good) / stride, {})
        segments = cut_up(line, edges)
        pieces, freedom = joined(line, segments), sum(int(np.sum(each.degrees + 1)) + 1 for each in segments) - 1
        residual[:], self._freedoms[j] = whole - np.sum(pieces.values(variable) * factors, axis=0), freedom
        return pieces

    def _adopt(self, j: int, found: _Directions, fitted: Pieces, least: float) -> tuple[Family, np.ndarray]:
        """The input's new family, and the change from its old functions to those."""
        family, count = self._space.families[j], len(fitted.coefficients)
        room = Room(self._measure(j), fitted, np.empty(0) if family.pieces is None else family.pieces.edges)
        old = room.vectors(functions_at(family, found.axes.shape[1], room.nodes))
        leading = room.vectors(fitted.values(room.nodes)) / found.sizes[:count, None]
        images = old + found.axes[:count].T @ (leading - found.axes[:count] @ old)
        vectors = rotate(room, found.sizes[:, None] * found.axes @ images, self._polynomials[j], least)
        change = np.vstack([room.constant, images]) @ np.vstack([room.constant, vectors]).T
        return learned_family(family.variable, room.pieces(vectors)), change

    def step(self, fit: Measured) -> BackfittingStep:
        """``fit`` is what the space measured last."""
        residual = self._space.residuals()
        good, residual = np.flatnonzero(~np.isnan(residual)), np.nan_to_num(residual)
        refits = {}
        for j in self._chosen(fit):
            found = _directions(fit.draft, j)
            refits[j] = found, self._refit(j, found, fit, residual, good)
        mean_square = max(float(residual @ residual) / len(good), fit.floor**2)
        unit = min(fit.error, math.sqrt(mean_square) * fit.inflation) / math.sqrt(fit.count)
        terms, coefficients, families = fit.draft.terms, fit.draft.coefficients, {}
        for j, (found, fitted) in refits.items():
            families[j], change = self._adopt(j, found, fitted, _KEPT_SCORE * unit)
            terms, coefficients = change_functions(terms, coefficients, j, change, unit / 2)
        rows = 1 + np.argsort(-np.abs(coefficients[1:]), kind="stable")
        rows = rows[: min(self._space.most_terms(), np.count_nonzero(np.abs(coefficients[1:]) > _KEPT_SCORE * unit))]
        penalties = np.append(0, self._space.ridge * (unit / coefficients[rows]) ** 2)
        draft = Draft(terms.take(np.append(0, rows)), coefficients[np.append(0, rows)], penalties)
        return BackfittingStep(draft, families, sum(self._freedoms.values()), mean_square)
