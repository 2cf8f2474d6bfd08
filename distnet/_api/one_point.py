"""A prediction or a gradient at one point, with as little Python as there can be."""

from typing import Any

import numpy as np

from .._answers.fit import Fit
from .._kernels.one_point import run
from .._problem.inputs import Inputs
from .._series.lowered.lowering import lower
from .._series.lowered.point import packed
from .._series.lowered.steps import InexactError, Lowered
from .._series.lowered.tabulation import TabulationError

_MOST_TERMS = 1 << 18  # beyond which the program takes long to make, and saves little
_OUTSIDE = ("refuse", "clip")


class OnePoint:
    """It gives None for whatever is not a plain point well inside the domain. The general way then has its say.

    A prediction has the bits that it would have in a batch. A gradient has them to rounding.
    """

    def __init__(self, inputs: Inputs, fit: Fit) -> None:
        self._inputs, self._fit, self._layout, self._dim = inputs, fit, fit.layout, inputs.dim
        self._places = {j: {word: n for n, word in enumerate(own.words)} for j, own in inputs.worded.items()}
        self._is_linked = any(output.series.link for output in fit.outputs)
        self._flat, self._row = (inputs.dim,), (1, inputs.dim)
        self._programs: dict[bool, tuple[Lowered, np.ndarray, np.ndarray, int] | None] = {}

    def _prepared(self, gradient: bool) -> tuple[Lowered, np.ndarray, np.ndarray, int] | None:
        series = [each.series for each in self._fit.outputs]
        is_hot = any("one_hot" in form for form in self._inputs.forms.values())
        is_sampled = self._inputs.copula and self._inputs.copula.worth < np.inf
        if is_hot or is_sampled or sum(each.terms.size for each in series) > _MOST_TERMS:
            return None
        if gradient and (self._is_linked or any(each.basis == "walsh" for each in series)):
            return None
        self._low, self._high = (each.tolist() for each in self._inputs.usual)
        try:
            program = lower(self._inputs, series, wary=True, exact=not gradient)
        except (TabulationError, InexactError):
            return None
        return program, *packed(program), len(program.means)

    def _point(self, x: Any) -> np.ndarray | None:
        """Flat or as a row, as the result must be."""
        kind = type(x)
        if kind is dict:
            x = [[x.get(name) for name in self._inputs.names]]
        elif (kind is not np.ndarray and kind is not list and kind is not tuple) or not (
            x.size == self._dim if kind is np.ndarray else len(x) in self._row
        ):
            return None
        try:
            point = np.array(self._with_places(x) if self._places else x, order="C")
        except (KeyError, TypeError, ValueError, IndexError):
            return None
        if point.dtype.kind not in "fiu" or (point.shape != self._flat and point.shape != self._row):
            return None
        return point if point.dtype.char == "d" else point.astype(float)

    def _with_places(self, x: Any) -> list[Any]:
        if isinstance(x[0], list | tuple | np.ndarray):
            return [self._with_places(each) for each in x]
        own = list(x)
        for j, places in self._places.items():
            own[j] = places[own[j]]
        return own

    def __call__(self, x: Any, outside: Any, gradient: bool) -> Any:
        if type(outside) is not str or outside not in _OUTSIDE or (point := self._point(x)) is None:
            return None
        if gradient not in self._programs:
            self._programs[gradient] = self._prepared(gradient)
        if (prepared := self._programs[gradient]) is None:
            return None
        (program, whole, real, count), is_row = prepared, point.ndim == 2
        point = point[0] if is_row else point
        if program.given:
            listed = point.tolist()
            if not all(self._low[j] <= listed[j] <= self._high[j] for j, _ in program.given):  # a cdf may fail there
                return None
            point = np.array(listed + [function(listed[j]) for j, function in program.given])
        out: np.ndarray = np.empty(count * self._dim if gradient else count)
        if not run(whole, real, point, out, gradient):
            return None
        if self._is_linked:
            for cells in program.outputs:
                if cells.link:
                    out[cells.own] = cells.link.probability(out[cells.own])
        if gradient:
            out = out.reshape(count, self._dim)
            if self._places:
                out[:, [*self._places]] = np.nan
        if not self._layout.arrays:
            return (out if is_row else out[0]) if count == 1 else (out[None] if is_row else out)
        values = []
        for own, loadings, offset, _ in program.outputs:
            if loadings is None or offset is None:
                found = out[own.start]
            elif gradient:
                found = loadings.T @ out[own]
                found[np.isnan(offset)] = np.nan
            else:
                found = out[own] @ loadings + offset
            values.append(found[None] if is_row else found)
        return self._layout.arranged(values, int(is_row))
