"""The fast path for a prediction or a gradient at one point.

Optimizers and samplers call a surrogate one point at a time, where the overhead of Python and NumPy outweighs the
arithmetic. So the series is lowered once to a straight-line program, which one compiled kernel runs. The code here
avoids even small costs: it tests exact types, and does not split a call into many functions.

To *lower* a series is to write it as a list of simple steps and sums of products. An output has one sum for each
component of its `Bundle`, and its values are ``offset + sums @ loadings``.
"""

from typing import Any, NamedTuple

import numpy as np

from .._answers.fit import Fit
from .._kernels.one_point import run
from .._problem.inputs import Inputs
from .._series.lowered.lowering import lower
from .._series.lowered.one_value import GivenValues
from .._series.lowered.point import packed
from .._series.lowered.steps import InexactError, Lowered
from .._series.lowered.tabulation import TabulationError

# The most terms that are lowered. Beyond this, the program takes long to make and saves little.
_MOST_TERMS = 1 << 18
# The valid values of the argument ``outside``.
_OUTSIDE = ("refuse", "clip")


class _Prepared(NamedTuple):
    """A lowered program, ready for the kernel."""

    program: Lowered
    integers: np.ndarray  # with `reals`, the program as the kernel reads it
    reals: np.ndarray
    series_count: int  # one for each scalar, and one for each component of a curve or field
    given: GivenValues | None  # None if the kernel can do without


class OnePoint:
    """Evaluates a fit at a single plain point that lies well inside the domain.

    For anything else it returns None. The caller then takes the general path, which also reports any mistake.
    A prediction has the same bits as it would in a batch, and a gradient agrees to rounding.
    """

    def __init__(self, inputs: Inputs, fit: Fit) -> None:
        self._inputs = inputs
        self._fit = fit
        self._layout = fit.layout
        self._dim = inputs.dim
        self._flat_shape = (inputs.dim,)
        self._row_shape = (1, inputs.dim)
        self._has_probabilities = any(output.series.link for output in fit.outputs)
        # For each categorical input, the code of each category.
        self._codes = {
            j: {word: code for code, word in enumerate(levels.words)} for j, levels in inputs.categorical.items()
        }
        # The programs that were made so far, by whether they are for the gradient.
        self._prepared: dict[bool, _Prepared | None] = {}

    def _prepare(self, gradient: bool) -> _Prepared | None:
        """Lower the series, or return None if the fast path cannot serve this fit."""
        bundles = [output.series for output in self._fit.outputs]
        has_one_hot_input = any("one_hot" in form for form in self._inputs.forms.values())
        has_sampled_inputs = self._inputs.copula and self._inputs.copula.effective_size < np.inf
        if has_one_hot_input or has_sampled_inputs or sum(bundle.terms.size for bundle in bundles) > _MOST_TERMS:
            return None
        if gradient and (self._has_probabilities or any(bundle.basis == "walsh" for bundle in bundles)):
            return None
        try:
            program = lower(self._inputs, bundles, refuse_far=True, exact=not gradient)
        except (TabulationError, InexactError):
            return None
        integers, reals = packed(program)
        given = GivenValues(program.wanted, *self._inputs.usual) if program.wanted else None
        return _Prepared(program, integers, reals, len(program.means), given)

    def _point(self, x: Any) -> np.ndarray | None:
        """Return `x` as floats of shape ``(inputs,)`` or ``(1, inputs)``, or None if it is not plainly one point."""
        kind = type(x)
        if kind is np.ndarray:
            if x.size != self._dim:
                return None
        elif kind is list or kind is tuple:
            if len(x) != self._dim and len(x) != 1:
                return None
        elif kind is dict:
            x = [[x.get(name) for name in self._inputs.names]]
        else:
            return None
        try:
            point = np.array(self._coded(x) if self._codes else x, order="C")
        except (KeyError, TypeError, ValueError, IndexError):
            return None
        if point.dtype.kind not in "fiu" or (point.shape != self._flat_shape and point.shape != self._row_shape):
            return None
        return point if point.dtype.char == "d" else point.astype(float)

    def _coded(self, x: Any) -> list[Any]:
        """Replace the categories in a point, or in each of a list of points, by their codes."""
        if isinstance(x[0], list | tuple | np.ndarray):
            return [self._coded(row) for row in x]
        point = list(x)
        for j, codes in self._codes.items():
            point[j] = codes[point[j]]
        return point

    def __call__(self, x: Any, outside: object, gradient: bool) -> Any:
        """Return the prediction or the `gradient` at the user's unchecked `x`, shaped as users get it, or None."""
        if type(outside) is not str or outside not in _OUTSIDE:
            return None
        point = self._point(x)
        if point is None:
            return None
        if gradient not in self._prepared:
            self._prepared[gradient] = self._prepare(gradient)
        prepared = self._prepared[gradient]
        if prepared is None:
            return None
        program, integers, reals, series_count, given = prepared
        is_row = point.ndim == 2
        if is_row:
            point = point[0]

        # The kernel cannot evaluate some functions of the inputs, such as a SciPy cdf. It gets them after the point.
        if given is not None:
            point = given.after(point)
            if point is None:
                return None

        results: np.ndarray = np.empty(series_count * self._dim if gradient else series_count)
        if not run(integers, reals, point, results, gradient):
            return None
        if self._has_probabilities:
            for series, _, _, link in program.outputs:
                if link:
                    results[series] = link.probability(results[series])
        if gradient:
            results = results.reshape(series_count, self._dim)
            if self._codes:
                results[:, [*self._codes]] = np.nan

        if self._layout.arrays:
            return self._with_arrays(program, results, gradient, is_row)
        if series_count == 1:
            return results if is_row else results[0]
        return results[None] if is_row else results

    def _with_arrays(self, program: Lowered, results: np.ndarray, gradient: bool, is_row: bool) -> Any:
        """Assemble the curves and fields from the `results` for their components, and shape all outputs for users."""
        by_output = []
        for series, loadings, offset, _ in program.outputs:
            if loadings is None or offset is None:  # a scalar
                values = results[series.start]
            elif gradient:
                values = loadings.T @ results[series]
                values[np.isnan(offset)] = np.nan
            else:
                values = results[series] @ loadings + offset
            by_output.append(values[None] if is_row else values)
        return self._layout.arranged(by_output, int(is_row))
