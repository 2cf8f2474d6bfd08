"""What a surrogate says at given points."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._answers.curve import curve_at
from .._errors import DistnetError, whole_number
from .._problem.curve import Curve
from . import questions
from .moments import MomentsAndErrors
from .one_point import OnePoint


class AtPoints(MomentsAndErrors):
    """A part of `Surrogate`."""

    @cached_property
    def _one_point(self) -> OnePoint:
        return OnePoint(self._inputs, self._fit)

    def _by_point(self, by_output: Sequence[np.ndarray], x: Any) -> Any:
        """Shape ``(points, cells, ...)`` answers as users get them. That for one flat point lacks the first axis."""
        if self._inputs.is_one_point(x):
            return self._fit.arranged([rows[0] for rows in by_output])
        return self._fit.arranged(by_output, 1)

    def __call__(self, x: Any, *, outside: str = "refuse") -> Any:
        """From ``(n, inputs)`` points in the user's units, or a named table, to ``(n,)`` or ``(n, ...)``.

        A flat list of one value for each input is one point, and its result lacks the first axis. With
        ``outside="clip"``, a point outside the domain counts as the nearest one inside.
        """
        if (found := self._one_point(x, outside, False)) is not None:
            return found
        points = self._inputs.as_points(x, outside)
        return self._by_point([output.series.values(self._inputs, points) for output in self._fit.outputs], x)

    predict = __call__

    def curve(self, x: Any, output: str | None = None) -> Curve:
        """The prediction at one point, on its own axis in real units. Name the ``output`` if several are curves."""
        return curve_at(self._inputs, self._fit, self._inputs.as_points(x), output)

    def interval(self, x: Any, level: float = 0.95, *, of: str = "run") -> tuple[Any, Any]:
        """``(low, high)``, each shaped like a prediction: the model lies between them at this share of all points.

        Where the model has `noise`, it is ``of`` a new ``"run"``, or of the ``"mean"`` of many.
        """
        lows, highs = zip(
            *questions.interval(self._inputs, self._fit, self._inputs.as_points(x), level, of), strict=True
        )
        return self._by_point(lows, x), self._by_point(highs, x)

    def noise_at(self, x: Any) -> Any:
        """Return the standard deviation of a run at each point, shaped like a prediction. It is 0 without noise."""
        points = self._inputs.as_points(x)
        by_output = []
        for output in self._fit.outputs:
            means = output.series.values(self._inputs, points)
            by_output.append(output.noise.at(points, means[:, 0]).deviations(means.T).T if output.noise else 0 * means)
        return self._by_point(by_output, x)

    def sample(self, x: Any, count: int = 1, *, seed: int | None = None) -> np.ndarray:
        """Imagine runs of one output: its prediction with its noise, but without the surrogate's own error.

        Parameters
        ----------
        x : array or table
            The points, as for a prediction.
        count : int
            The number of runs at each point.
        seed : int, optional
            The same seed gives the same runs. By default they differ from call to call.

        Returns
        -------
        ndarray
            ``(n, count)``, followed by the shape of a curve or field. For one flat point, the first axis is left out.
        """
        if len(self._fit.outputs) > 1:
            name = self._fit.layout.names[0]
            raise DistnetError(f"Runs are imagined for one output; choose one, as in surrogate[{name!r}].sample(...).")
        [output] = self._fit.outputs
        count = whole_number("count", count, 1)
        rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        points = self._inputs.as_points(x)
        runs = np.repeat(output.series.values(self._inputs, points), count, axis=0)
        if noise := output.noise:
            scores = rng.standard_normal((len(runs), len(noise.loadings))) @ noise.loadings
            runs = noise.at(np.repeat(points, count, axis=0), runs[:, 0]).runs(runs.T, scores.T).T
        runs = runs.reshape(len(points), count, *self._fit.layout.sizes(output.name))
        return runs[0] if self._inputs.is_one_point(x) else runs

    def gradient(self, x: Any, *, outside: str = "refuse") -> Any:
        """``(n, inputs)``, or ``(n, ..., inputs)``, in the user's units. Polynomial surrogates only."""
        if (found := self._one_point(x, outside, True)) is not None:
            return found
        points = self._inputs.as_points(x, outside)
        slopes = [output.series.gradient(self._inputs, points) for output in self._fit.outputs]
        for own in slopes:
            own[..., list(self._inputs.worded)] = np.nan
        return self._by_point(slopes, x)

    @property
    def bounds(self) -> np.ndarray:
        """``(inputs, 2)``: each input's least and greatest value. It is NaN for words."""
        bounds = np.column_stack([self._inputs.low, self._inputs.high])
        bounds[list(self._inputs.worded)] = np.nan
        return bounds
