"""A prediction or a gradient at one point, with as little Python as there can be."""

import functools
from typing import Any

import numpy as np

from .._answers.fit import Fit
from .._kernels.one_point import run
from .._problem.inputs import Inputs
from .._series.lowered.lowering import lower
from .._series.lowered.point import packed
from .._series.lowered.steps import Lowered
from .._series.lowered.tabulation import TabulationError

_MOST_TERMS = 1 << 18  # beyond which the program takes long to make, and saves little
_OUTSIDE = ("refuse", "clip")


class OnePoint:
    """It gives None for whatever is not a plain point well inside the domain. The general way then has its say."""

    def __init__(self, inputs: Inputs, fit: Fit) -> None:
        self._inputs, self._fit, self._layout, self._dim = inputs, fit, fit.layout, inputs.dim
        self._places = {j: {word: n for n, word in enumerate(own.words)} for j, own in inputs.worded.items()}
        self._flat, self._row = (inputs.dim,), (1, inputs.dim)

    @functools.cached_property
    def _program(self) -> tuple[Lowered, np.ndarray, np.ndarray, int, bool] | None:
        series = [each.series for each in self._fit.outputs]
        is_hot = any("one_hot" in form for form in self._inputs.forms.values())
        if is_hot or sum(each.terms.size for each in series) > _MOST_TERMS:
            return None
        try:
            program = lower(self._inputs, series, wary=True)
        except TabulationError:
            return None
        return program, *packed(program), len(program.means), all(each.basis != "walsh" for each in series)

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
        if self._program is None:
            return None
        program, whole, real, count, is_smooth = self._program
        is_row = point.ndim == 2
        out: np.ndarray = np.empty(count * self._dim if gradient else count)
        if (gradient and not is_smooth) or not run(whole, real, point[0] if is_row else point, out, gradient):
            return None
        if gradient:
            out = out.reshape(count, self._dim)
            if self._places:
                out[:, [*self._places]] = np.nan
        if not self._layout.arrays:
            return (out if is_row else out[0]) if count == 1 else (out[None] if is_row else out)
        values = []
        for own, loadings, offset in program.outputs:
            if loadings is None or offset is None:
                found = out[own.start]
            elif gradient:
                found = loadings.T @ out[own]
                found[np.isnan(offset)] = np.nan
            else:
                found = out[own] @ loadings + offset
            values.append(found[None] if is_row else found)
        return self._layout.arranged(values, int(is_row))
