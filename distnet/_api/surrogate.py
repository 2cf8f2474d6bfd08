"""`Surrogate`, the fitted stand-in for a model that users hold, and `load`, which reads one from a store.

The class checks arguments, shapes results and issues warnings. The mathematics is in `_answers` and `_emulators`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._answers.breaks import Break, breaks_of
from .._answers.cell_indices import indices_of
from .._answers.curve import curve_at
from .._answers.estimate import Estimate
from .._answers.fit import Fit
from .._answers.groups import grouping, require_whole_blocks
from .._answers.labelled import axes_of, dataset, joined, labelled
from .._answers.leading_directions import active_ridge, leading_directions, multi_indices
from .._answers.shapley import effects_of
from .._emulators.series.intervals import mean_interval
from .._emulators.series.response import main_effect
from .._errors import DistnetError, flag, warn, whole_number
from .._moved import public
from .._problem.choice import Levels
from .._problem.curve import Curve
from .._problem.inputs import Inputs
from .._problem.names import position_of
from .._store.location import Location
from . import questions
from .indexing import OutputKey, OutputPart, cells_of, located, part_of
from .one_point import OnePoint
from .runs import NOT_KEPT, KeptRuns, Runs, narrowed
from .saving import load_fit, pickled, save_fit, unpickled
from .summary import summary, summary_html

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from xarray import Dataset

    from .._answers.calibration.posterior import Posterior
    from .._answers.cell_indices import CellIndices, IndicesByName
    from .._answers.optimum.result import Optimum
    from .._answers.shapley import EffectsByName, ShapleyEffects
    from .._answers.sobol import SobolIndices
    from .._export.exporting import Exported
    from .user_types import ByOutput, InputsLike, IntervalByOutput, LimitLike, PathOrUrl, StorageOptions, TableLike

# The most surrogates of single outputs or cells that are cached. A loop over a large field must not keep them all.
_MOST_CACHED_PARTS = 256


@public
class Surrogate:
    """A fast stand-in for a model: one sparse series per output, in the inputs or in a few learned `directions`.

    It comes from `approximate`, `fit` or `load`, and is not constructed directly.

    Notes
    -----
    The shape of a result such as `mean` follows the model's outputs:

    ============================  =============================  =========================
    The model returns             `mean` is                      To select a part
    ============================  =============================  =========================
    one number                    a float
    several numbers               an array, shape (outputs,)     ``surrogate[name]``
    one curve or field            an array of its shape          ``surrogate[i, j]``
    outputs of different shapes   a dict by name                 ``surrogate[name]``
    ============================  =============================  =========================

    Predictions have the same shapes, after a first axis for the points. A *cell* is one entry of a curve or field.

    Examples
    --------
    >>> import distnet
    >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
    >>> surrogate([[0.5, 0.5], [0.2, 0.5]]).round(6)
    array([0.25, 0.1 ])
    """

    def __init__(self, inputs: Inputs, fit: Fit, runs: KeptRuns = None) -> None:
        self._inputs = inputs
        self._fit = fit
        self._runs = runs

    def __getstate__(self) -> dict[str, Any]:
        return pickled(self._inputs, self._fit, self._runs)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._inputs, self._fit, self._runs = unpickled(state)

    def __repr__(self) -> str:
        return summary(self._inputs, self._fit)

    def _repr_html_(self) -> str:
        return summary_html(self._inputs, self._fit)

    # Single outputs and cells

    @cached_property
    def _parts(self) -> dict[OutputPart, Surrogate]:
        """A cache of selected parts, so that ``surrogate[name](x)`` in a loop does not prepare its series each time."""
        return {}

    def __getitem__(self, output: OutputKey) -> Surrogate:
        """Select one output, or one cell of a curve or field.

        Parameters
        ----------
        output : str, int or tuple of int
            An output's name or position. If the only output is a curve or field, the index of a cell.

        Returns
        -------
        Surrogate
            The surrogate of that part alone.

        Examples
        --------
        >>> import distnet
        >>> def model(x):
        ...     return {"area": x[:, 0] * x[:, 1], "length": x[:, 0] + x[:, 1]}
        >>> surrogate = distnet.approximate(model, 2, distnet.Adaptive(32), seed=0)
        >>> round(surrogate["length"].mean, 6)
        1.0
        """
        key = located(self._fit.layout, output)
        if key in self._parts:
            return self._parts[key]
        runs = partial(narrowed, self._runs, cells_of(self._fit.layout, output)) if self._runs else None
        part = Surrogate(self._inputs, part_of(self._fit, output), runs)
        if len(self._parts) < _MOST_CACHED_PARTS:
            self._parts[key] = part
        return part

    def __iter__(self) -> Iterator[Surrogate]:
        """Yield the surrogate of each output, in the order of `output_names`.

        Examples
        --------
        >>> import distnet
        >>> def model(x):
        ...     return {"area": x[:, 0] * x[:, 1], "length": x[:, 0] + x[:, 1]}
        >>> surrogate = distnet.approximate(model, 2, distnet.Adaptive(32), seed=0)
        >>> [round(output.mean, 6) for output in surrogate]
        [0.25, 1.0]
        """
        return (self[name] for name in self.output_names)

    # Predictions

    @cached_property
    def _one_point(self) -> OnePoint:
        return OnePoint(self._inputs, self._fit)

    def _by_point(self, by_output: Sequence[np.ndarray], x: TableLike) -> ByOutput:
        """Shape ``(points, cells, ...)`` results as users get them. That for one flat point lacks the first axis."""
        if self._inputs.is_one_point(x):
            return self._fit.arranged([rows[0] for rows in by_output])
        return self._fit.arranged(by_output, 1)

    def __call__(self, x: TableLike, *, outside: str = "refuse") -> ByOutput:
        """Predict the outputs at some points. ``surrogate(x)`` and ``surrogate.predict(x)`` are the same.

        Parameters
        ----------
        x : array_like of shape (n, inputs), table or dict of columns
            The points, in the inputs' own units. A table's columns are matched by name. A flat list with one value
            for each input is one point, and its result lacks the first axis.
        outside : {"refuse", "clip"}, default "refuse"
            Whether a point outside the domain raises an error, or counts as the nearest point inside.

        Returns
        -------
        ndarray of shape (n,) or (n, ...), or a dict of those by output
            For a noisy model, this is the mean of many runs. For a yes-or-no output, it is the probability of a yes.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate({"x1": [0.5, 0.2], "x2": [0.5, 0.5]}).round(6)
        array([0.25, 0.1 ])
        >>> print(surrogate.predict([0.5, 7.0], outside="clip").round(6))
        0.5
        """
        prediction = self._one_point(x, outside, gradient=False)
        if prediction is not None:
            return prediction
        points = self._inputs.as_points(x, outside)
        return self._by_point([output.series.values(self._inputs, points) for output in self._fit.outputs], x)

    predict = __call__

    def gradient(self, x: TableLike, *, outside: str = "refuse") -> ByOutput:
        """Differentiate the prediction with respect to the inputs. A Walsh series has no gradient.

        Parameters
        ----------
        x : array_like of shape (n, inputs), table or dict of columns
            The points, as for `predict`.
        outside : {"refuse", "clip"}, default "refuse"
            As for `predict`.

        Returns
        -------
        ndarray of shape (n, inputs) or (n, ..., inputs), or a dict of those by output
            The derivatives in the inputs' own units. They are NaN for a categorical input.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.gradient([[0.2, 0.5]]).round(6)
        array([[0.5, 0.2]])
        """
        gradient = self._one_point(x, outside, gradient=True)
        if gradient is not None:
            return gradient
        points = self._inputs.as_points(x, outside)
        gradients = [output.series.gradient(self._inputs, points) for output in self._fit.outputs]
        for derivatives in gradients:
            derivatives[..., list(self._inputs.categorical)] = np.nan
        return self._by_point(gradients, x)

    def curve(self, x: TableLike, output: str | None = None) -> Curve:
        """Predict a curve at one point, on its own axis in real units.

        Parameters
        ----------
        x : array_like of shape (inputs,), or dict by input
            The point.
        output : str, optional
            The curve's name. It is needed only if several outputs are curves.

        Returns
        -------
        Curve

        Examples
        --------
        >>> import distnet
        >>> import numpy as np
        >>> def model(point):
        ...     time = np.linspace(0, 2, 5)
        ...     return distnet.Curve(time, point[0] * time)
        >>> surrogate = distnet.approximate(model, 1, distnet.Adaptive(32), seed=0, vectorized=False)
        >>> print(surrogate.curve([0.5]).values[-1].round(6))
        1.0
        """
        return curve_at(self._inputs, self._fit, self._inputs.as_points(x), output)

    def interval(self, x: TableLike, level: float = 0.95, *, of: str = "run") -> tuple[ByOutput, ByOutput]:
        """Give a prediction interval for the model at each point.

        Parameters
        ----------
        x : array_like of shape (n, inputs), table or dict of columns
            The points, as for `predict`.
        level : float, default 0.95
            The share of all points at which the model should lie within its interval.
        of : {"run", "mean"}, default "run"
            For a model with `noise`, whether the interval is for one new run or for the mean of many.

        Returns
        -------
        low, high : ndarray, or dict by output
            Each is shaped like a prediction.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> low, high = surrogate.interval([[0.5, 0.5]])
        >>> low.round(6), high.round(6)
        (array([0.25]), array([0.25]))
        """
        intervals = questions.interval(self._inputs, self._fit, self._inputs.as_points(x), level, of)
        lows, highs = zip(*intervals, strict=True)
        return self._by_point(lows, x), self._by_point(highs, x)

    def noise_at(self, x: TableLike) -> ByOutput:
        """Give the standard deviation of repeated runs at each point.

        Parameters
        ----------
        x : array_like of shape (n, inputs), table or dict of columns
            The points, as for `predict`.

        Returns
        -------
        ndarray, or dict by output
            It is shaped like a prediction, and is 0 for a model without noise.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.noise_at([[0.5, 0.5]])
        array([0.])
        """
        points = self._inputs.as_points(x)
        by_output = []
        for output in self._fit.outputs:
            means = output.series.values(self._inputs, points)
            if output.noise:
                by_output.append(output.noise.at(points, means[:, 0]).deviations(means.T).T)
            else:
                by_output.append(0 * means)  # which stays NaN in a masked cell
        return self._by_point(by_output, x)

    def sample(self, x: TableLike, count: int = 1, *, seed: int | None = None) -> np.ndarray:
        """Simulate runs of one output: its prediction with its noise, but without the surrogate's own error.

        Parameters
        ----------
        x : array_like of shape (n, inputs), table or dict of columns
            The points, as for `predict`.
        count : int, default 1
            The number of runs at each point.
        seed : int, optional
            The same seed gives the same runs. By default they differ from call to call.

        Returns
        -------
        ndarray of shape (n, count) or (n, count, ...)
            Any further axes are those of a curve or field. For one flat point, the first axis is left out.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.sample([[0.5, 0.5], [0.2, 0.5]], count=3, seed=1).shape
        (2, 3)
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
            normal_scores = rng.standard_normal((len(runs), len(noise.loadings))) @ noise.loadings
            local_noise = noise.at(np.repeat(points, count, axis=0), runs[:, 0])
            runs = local_noise.runs(runs.T, normal_scores.T).T
        runs = runs.reshape(len(points), count, *self._fit.layout.sizes(output.name))
        return runs[0] if self._inputs.is_one_point(x) else runs

    # Moments and errors

    def _statistic(self, by_output: Iterable[np.ndarray]) -> ByOutput:
        """Shape one value for each cell as users get it: a copy, or a float for a scalar."""
        return self._fit.arranged([cells.copy() for cells in by_output], as_number=float)

    def _intervals(self, by_output: Iterable[tuple[np.ndarray, np.ndarray]]) -> IntervalByOutput:
        """Shape the low and high ends by cell as users get them: on a last axis, or as a tuple for a scalar."""
        tables = [np.column_stack(ends) for ends in by_output]
        return self._fit.arranged(tables, as_number=lambda ends: tuple(ends.tolist()))

    @property
    def mean(self) -> ByOutput:
        """The surrogate's mean over the distribution of the inputs.

        Returns
        -------
        float, ndarray, or dict by output
            It is shaped like the prediction at one point.

        Examples
        --------
        >>> import distnet
        >>> def model(x):
        ...     return {"area": x[:, 0] * x[:, 1], "length": x[:, 0] + x[:, 1]}
        >>> surrogate = distnet.approximate(model, 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.mean.round(6)
        array([0.25, 1.  ])
        """
        return self._statistic(output.moments.mean for output in self._fit.outputs)

    @property
    def mean_interval(self) -> IntervalByOutput:
        """A 95% interval for the model's mean, which allows for the surrogate's error.

        Returns
        -------
        (low, high), ndarray of shape (..., 2), or dict by output

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> [round(end, 6) for end in surrogate.mean_interval]
        [0.25, 0.25]
        """
        return self._intervals(mean_interval(output, self._inputs, self._fit.runs) for output in self._fit.outputs)

    @property
    def variance(self) -> ByOutput:
        """The surrogate's variance over the distribution of the inputs. It leaves out any `noise`.

        Returns
        -------
        float, ndarray, or dict by output
            It is shaped like `mean`.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> round(surrogate.variance, 6)
        0.048611
        """
        return self._statistic(output.moments.variance for output in self._fit.outputs)

    @property
    def noise(self) -> ByOutput:
        """The standard deviation of repeated runs about their mean, taken over all the inputs.

        Returns
        -------
        float, ndarray, or dict by output
            It is shaped like `mean`, and is 0 for a model without noise.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.noise
        0.0
        """
        return self._statistic(
            output.noise.deviations if output.noise else np.zeros_like(output.deviations)
            for output in self._fit.outputs
        )

    @property
    def error(self) -> ByOutput:
        """The relative error ``||surrogate - model|| / ||model||``, as estimated from the runs.

        The norm is that of L2 over the distribution of the inputs.

        Returns
        -------
        float, ndarray, or dict by output
            It is shaped like `mean`, and is NaN if the error was not measured.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.error < 1e-6
        True
        """
        return self._statistic(output.by_cell.error for output in self._fit.outputs)

    @property
    def error_interval(self) -> IntervalByOutput:
        """A 95% interval for `error`.

        Returns
        -------
        (low, high), ndarray of shape (..., 2), or dict by output

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> low, high = surrogate.error_interval
        >>> low <= surrogate.error <= high
        True
        """
        errors = (output.by_cell for output in self._fit.outputs)
        return self._intervals((cells.error * cells.low_factor, cells.error * cells.high_factor) for cells in errors)

    @property
    def error_over_std(self) -> ByOutput:
        """The root mean square error over the output's standard deviation. Unlike `error`, it ignores an offset.

        Returns
        -------
        float, ndarray, or dict by output
            It is shaped like `mean`.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.error_over_std < 1e-6
        True
        """
        return self._statistic(output.by_cell.error_over_std for output in self._fit.outputs)

    @property
    def aggregate_error(self) -> float:
        """The `error_over_std` of all outputs and cells together. Named outputs have equal weights.

        Returns
        -------
        float

        Examples
        --------
        >>> import distnet
        >>> def model(x):
        ...     return {"area": x[:, 0] * x[:, 1], "length": x[:, 0] + x[:, 1]}
        >>> surrogate = distnet.approximate(model, 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.aggregate_error < 1e-6
        True
        """
        return self._fit.aggregate_error

    # Sensitivity

    def sobol(self, groups: Mapping[str, Sequence[str]] | None = None) -> SobolIndices | CellIndices | IndicesByName:
        """Compute the Sobol' indices: the share of the variance that is due to each input.

        Parameters
        ----------
        groups : dict from str to list of str, optional
            Named groups of inputs, each of which counts as one. By default they are those that came with the
            inputs, as in a SALib problem. ``{}`` keeps every input apart.

        Returns
        -------
        SobolIndices, or dict by output
            With several outputs or cells, the dict also has the arrays of all, such as ``first_order`` of shape
            (..., inputs), and their ``aggregate``.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> indices = surrogate.sobol()
        >>> indices.first_order.round(3), indices.total_order.round(3)
        (array([0.429, 0.429]), array([0.571, 0.571]))
        """
        return indices_of(self._fit, require_whole_blocks(self._inputs, grouping(self._inputs, groups)))

    def shapley(self, groups: Mapping[str, Sequence[str]] | None = None) -> ShapleyEffects | EffectsByName:
        """Compute the Shapley effects: shares of the variance that add up to 1, for correlated inputs too.

        Parameters
        ----------
        groups : dict from str to list of str, optional
            As for `sobol`.

        Returns
        -------
        ShapleyEffects, or dict by output
            With several outputs, the dict also has the ``effects`` of all, and their ``aggregate``.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.shapley().effects.round(3)
        array([0.5, 0.5])
        """
        return effects_of(self._inputs, self._fit, grouping(self._inputs, groups))

    def main_effect(self, input: str | int, points: int = 200) -> tuple[np.ndarray, ByOutput]:
        """Compute the main effect ``E[f | x_j] - E[f]`` of one input, at evenly spaced quantiles of that input.

        Parameters
        ----------
        input : str or int
            The input's name or position.
        points : int, default 200
            The number of quantiles. A discrete input with no more levels than this is evaluated at each level.

        Returns
        -------
        x : ndarray of shape (n,)
            The input's distinct values, at most `points` of them.
        effect : ndarray of shape (n,) or (n, ...), or dict by output

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> x, effect = surrogate.main_effect("x1", points=2)
        >>> x, effect.round(6)
        (array([0.25, 0.75]), array([-0.125,  0.125]))
        """
        position = position_of("input", input, self._inputs.names)
        count = whole_number("points", points, 1)
        marginal = self._inputs.marginals[position]
        if isinstance(marginal, Levels) and len(marginal.nodes) <= count:
            values = marginal.nodes
        else:
            values = np.unique(marginal.quantile((np.arange(count) + 0.5) / count))
        effects = [main_effect(output, self._inputs, position, values) for output in self._fit.outputs]
        return self._inputs.shown(position, values), self._fit.arranged(effects, 1)

    @property
    def breaks(self) -> tuple[Break, ...]:
        """The jumps, kinks and steep ends that the runs show.

        Returns
        -------
        tuple of Break
            They are ordered by output, and then from the largest to the smallest. After `given`, a break across a
            direction keeps the number that the direction had before.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.breaks  # this model is smooth
        ()
        """
        origin = self._fit.origin  # what the surrogate was before `given`
        inputs, fit = (origin.inputs, origin.fit) if origin else (self._inputs, self._fit)
        breaks = [break_ for output in fit.outputs for break_ in breaks_of(output, inputs, fit.runs.good)]
        fixed = set(inputs.names) - set(self._inputs.names)
        return tuple(break_ for break_ in breaks if break_.input not in fixed)

    # Questions about the outputs' distribution, and about the inputs

    def quantile(self, q: ArrayLike, *, of: str = "run") -> Estimate:
        """Estimate the value that each output stays below with the probability `q`.

        Parameters
        ----------
        q : float or array_like
            Probabilities from 1e-10 to 1 - 1e-10. A list of them adds a first axis to the result.
        of : {"run", "mean"}, default "run"
            For a model with `noise`, whether the question is about one new run or about the mean of many.

        Returns
        -------
        Estimate
            Its ``value`` is shaped like `mean`, as are the ends ``low`` and ``high`` of its 95% interval.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> round(surrogate.quantile(0.5).value, 2)
        0.19
        """
        estimate = questions.quantile(self._inputs, self._fit, q, of, runs=self._runs)
        warn(estimate.notes)
        return estimate

    def probability(
        self,
        above: LimitLike | None = None,
        below: LimitLike | None = None,
        *,
        of: str = "run",
        combine: str | None = None,
    ) -> Estimate:
        """Estimate the probability that an output lies above a limit, below one, or between two.

        Parameters
        ----------
        above, below : float, array_like or dict by output, optional
            The limits, of which at least one is needed. An array broadcasts against one prediction.
        of : {"run", "mean"}, default "run"
            For a model with `noise`, whether the question is about one new run or about the mean of many.
        combine : {"any", "all"}, optional
            Give one probability, that any or all of the outputs or cells do so. By default each has its own.

        Returns
        -------
        Estimate
            Its ``value`` is shaped like `mean`, after any further axes of the limits. With `combine`, it is a float.
            ``low`` and ``high`` are the ends of its 95% interval.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> round(surrogate.probability(above=0.5).value, 2)
        0.15
        """
        estimate = questions.probability(self._inputs, self._fit, above, below, of, combine, self._runs)
        warn(estimate.notes)
        return estimate

    def calibrate(
        self,
        data: TableLike | Curve | PathOrUrl,
        noise: ArrayLike | Mapping[str, ArrayLike] | None = None,
        *,
        over: Sequence[str] | None = None,
        discrepancy: bool = False,
        failure_value: float | None = None,
        seed: int | None = None,
        encoding: str | None = None,
    ) -> Posterior:
        """Infer the inputs from measurements, by Bayesian calibration.

        The inputs' distributions are the prior, and the likelihood allows for the surrogate's error.

        Parameters
        ----------
        data : array, Curve, dict by output, table or file
            Shaped like a prediction, with NaN for gaps. A table has the inputs that were set, and what was measured.
            A value such as ``"<5"`` is a detection limit.
        noise : number, text, array, dict by output or covariance matrix, optional
            The measurements' standard deviation, such as ``0.5``, ``"10%"`` or ``"0.5 + 10%"``. By default it comes
            from a column such as ``conc_sd``, or is estimated for each output.
        over : list of str, optional
            The inputs to find. By default, all that the data do not set.
        encoding : str, optional
            That of a file of data which is not Unicode, such as ``"cp1251"``.
        discrepancy : bool, default False
            Allow for a smooth mismatch between the model and the world.
        failure_value : float, optional
            A value that marks a gap in the data, such as -999.
        seed : int, optional
            The sampler's seed. By default it is the surrogate's.

        Returns
        -------
        Posterior

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], 1, distnet.Adaptive(32), seed=0)
        >>> posterior = surrogate.calibrate(1.2, noise=0.02)
        >>> print(posterior.samples.mean(axis=0).round(2))
        [0.6]
        """
        from .calibrating import calibrate  # it loads much of SciPy

        posterior = calibrate(
            self._inputs, self._fit, self._runs, data, noise, over, discrepancy, seed, failure_value, encoding
        )
        warn(posterior.notes)
        return posterior

    def minimize(
        self,
        output: str | None = None,
        *,
        over: Sequence[str] | None = None,
        subject_to: Mapping[str, tuple[float | None, float | None]] | None = None,
        chance: float | Mapping[str, float] | None = None,
        maximize: bool = False,
        seed: int | None = None,
    ) -> Optimum:
        """Find the inputs at which an output is least, by a global search.

        Parameters
        ----------
        output : str, optional
            The objective. It need not be named if there is only one output.
        over : list of str, optional
            The inputs to choose, by default all. The others keep varying, and the objective is then the output's mean.
        subject_to : dict, optional
            The constraints: a range for each output, as in ``{"stress": (None, 250)}``.
        chance : float or dict by output, optional
            Where inputs vary, the allowed probability of leaving each range. Without it, the range is for the mean.
        maximize : bool, default False
            Find the greatest value instead.
        seed : int, optional
            The search's seed. By default it is the surrogate's.

        Returns
        -------
        Optimum

        Examples
        --------
        >>> import distnet
        >>> def model(x):
        ...     return {"area": x[:, 0] * x[:, 1], "length": x[:, 0] + x[:, 1]}
        >>> surrogate = distnet.approximate(model, 2, distnet.Adaptive(32), seed=0)
        >>> optimum = surrogate.minimize("length", subject_to={"area": (0.25, None)})
        >>> round(optimum.value, 2), round(optimum.x["x1"], 2)
        (1.0, 0.5)
        """
        from .minimizing import minimize  # it loads much of SciPy

        question = {"output": output, "over": over, "subject_to": subject_to, "chance": chance, "maximize": maximize}
        optimum = minimize(self._inputs, self._fit, self._runs, question, seed)
        warn(optimum.notes)
        return optimum

    def given(self, inputs: Mapping[str, object] | Posterior) -> Surrogate:
        """Condition the surrogate on what is known about its inputs. No new runs are made.

        Parameters
        ----------
        inputs : dict by input, or Posterior
            A value fixes an input, and a range or a distribution replaces the input's own. A `Posterior` replaces
            the joint distribution of its inputs.

        Returns
        -------
        Surrogate
            A new one, which lacks the fixed inputs.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> fixed = surrogate.given({"x2": 0.2})
        >>> fixed.input_names, round(fixed.mean, 6)
        (('x1',), 0.1)
        """
        from .calibrating import given  # it loads much of SciPy

        new_inputs, new_fit = given(self._inputs, self._fit, inputs)
        conditioned = Surrogate(new_inputs, new_fit, self._runs)
        warn(conditioned.notes)
        return conditioned

    @property
    def answer(self) -> Estimate | Posterior | Optimum | None:
        """The answer to the goal for which the runs were chosen.

        Returns
        -------
        Estimate, Posterior, Optimum or None
            These are for the goals `Probability`, `Calibration` and `Minimum`, and for a study with none of them.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.answer is None
        True
        """
        return self._fit.answer.history[-1].result() if self._fit.answer else None

    # The series

    @property
    def basis(self) -> str | tuple[str, ...]:
        """The family of functions in the series.

        Returns
        -------
        {"walsh", "polynomial", "learned", "directions"}, or a tuple of them
            The tuple has one for each output, and is given only if they differ. ``"directions"`` means that some
            terms are functions of the learned `directions`. Any others are functions of the inputs themselves.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.basis
        'polynomial'
        """
        bases = tuple(
            "directions" if active_ridge(output.series) else output.series.basis for output in self._fit.outputs
        )
        return bases[0] if len(set(bases)) == 1 else bases

    @property
    def directions(self) -> np.ndarray:
        """The weights of the few sums of inputs through which a single output acts, if the fit has learned any.

        Returns
        -------
        ndarray of shape (k, inputs)
            A row of unit length for each direction, the most important first. ``k`` is 0 if none were learned.
            A scalar has every direction that its series uses, and a curve or field up to six leading ones.

        Raises
        ------
        DistnetError
            If there are several outputs, and any has directions. Choose one, as in ``surrogate[name].directions``.

        Notes
        -----
        A direction adds up one effect of each input. A weight is the standard deviation of that effect, with the sign
        of its trend. Where the effects are straight lines, the direction is ``(x - mean) / std @ row``, up to a factor.
        Where they are curved, the weights give only their sizes. The printed summary says which is the case.

        The rows need not be orthogonal, and the sign of a whole row means nothing. After `given`, the weights are for
        the new distributions.

        Examples
        --------
        >>> import distnet
        >>> def model(x):
        ...     return abs(x @ [4, 2, 2, 1, 0, 0] - 4)
        >>> surrogate = distnet.approximate(model, 6, distnet.Adaptive(256), seed=0)
        >>> abs(surrogate.directions).round(2)
        array([[0.8, 0.4, 0.4, 0.2, 0. , 0. ]])
        """
        fit = self._fit
        has_several_outputs = len(fit.outputs) > 1 or fit.layout.columns
        if has_several_outputs and any(active_ridge(output.series) for output in fit.outputs):
            fit.only("directions")  # raises, and says how to choose an output
        return leading_directions(fit.outputs[0], self._inputs).weights.copy()

    @property
    def indices(self) -> np.ndarray:
        """The multi-index of each term in the series of a single output. The array is built on demand.

        Returns
        -------
        ndarray of int, shape (terms, inputs + k)
            By the `basis`, these are Walsh indices, polynomial degrees or the numbers of learned functions.
            The last ``k`` columns are for the rows of `directions`, so most surrogates have none. They hold degrees
            or the numbers of learned functions too. No term has both an input and a direction.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> sorted(surrogate.indices.tolist())
        [[0, 0], [0, 1], [1, 0], [1, 1]]
        """
        return multi_indices(self._fit.only("indices"), self._inputs)

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficient of each term in the series of a single output.

        Returns
        -------
        ndarray of shape (terms,)
            They are in the order of `indices`. For a yes-or-no output that the classifier fits, they give the log-odds.
            If the `basis` is ``"directions"``, the terms are not orthonormal. The constant's coefficient is then not
            the `mean`, and the squares of the others are no shares of the `variance`.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> sorted(surrogate.coefficients.round(3).tolist())
        [0.083, 0.144, 0.144, 0.25]
        """
        return self._fit.only("coefficients").series.cell(0).coefficients.copy()

    # Facts about the study

    @property
    def input_names(self) -> tuple[str, ...]:
        """The names of the inputs, in the order of a point's columns.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.input_names
        ('x1', 'x2')
        """
        return tuple(self._inputs.names)

    @property
    def output_names(self) -> tuple[str, ...]:
        """The names of the outputs. Unnamed ones are called ``y``, or ``y1``, ``y2`` and so on.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> import distnet
        >>> def model(x):
        ...     return {"area": x[:, 0] * x[:, 1], "length": x[:, 0] + x[:, 1]}
        >>> surrogate = distnet.approximate(model, 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.output_names
        ('area', 'length')
        """
        return tuple(self._fit.layout.known_names)

    @property
    def bounds(self) -> np.ndarray:
        """The least and the greatest value of each input.

        Returns
        -------
        ndarray of shape (inputs, 2)
            It is NaN for a categorical input.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.bounds.tolist()
        [[0.0, 1.0], [0.0, 1.0]]
        """
        bounds = np.column_stack([self._inputs.low, self._inputs.high])
        bounds[list(self._inputs.categorical)] = np.nan
        return bounds

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """The labels along the axes of the curves and fields.

        Returns
        -------
        dict from str to ndarray
            It has an entry for each axis that has labels.

        Examples
        --------
        >>> import distnet
        >>> time = [0.5, 1.0, 2.0]
        >>> surrogate = distnet.approximate(lambda x: x * time, 1, distnet.Adaptive(32), seed=0, coords={"time": time})
        >>> surrogate.coords
        {'time': array([0.5, 1. , 2. ])}
        """
        layout = self._fit.layout
        coords = {}
        for output_name in layout.arrays:
            for axis_name, labels in axes_of(layout, output_name).items():
                if labels is not None:
                    coords[axis_name] = labels.copy()
        return coords

    @property
    def evaluations(self) -> int:
        """The number of points at which the model was evaluated, with the held-out and the failed ones.

        Returns
        -------
        int

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.evaluations
        32
        """
        return self._fit.evaluations

    @property
    def failures(self) -> int:
        """The number of points at which the model failed. The fit did without them.

        Returns
        -------
        int

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.failures
        0
        """
        return self._fit.failures

    @property
    def runs(self) -> Runs:
        """The runs of the model that are behind the surrogate.

        Returns
        -------
        Runs

        Raises
        ------
        DistnetError
            If the runs were not kept. A saved or pickled surrogate has them only if they are few.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.runs.x.shape
        (32, 2)
        """
        if self._runs is None:
            raise DistnetError(NOT_KEPT)
        return self._runs()

    @property
    def seed(self) -> int:
        """The seed of the study, whether it was given or drawn. Passing it again repeats the study.

        Returns
        -------
        int

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.seed
        0
        """
        return self._fit.seed

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings of the study, or what `fit` left out, assumed or doubted.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.notes
        ()
        """
        return tuple(self._fit.notes)

    # Saving and exporting

    def to_xarray(self, x: TableLike | None = None) -> Dataset:
        """Give predictions or statistics as labelled arrays. This needs the xarray extra.

        Parameters
        ----------
        x : array_like of shape (n, inputs), table or dict of columns, optional
            The points, as for `predict`.

        Returns
        -------
        xarray.Dataset
            It has a variable for each output. With `x`, that holds the predictions along the axis ``point``.
            Without, it holds `mean`, `variance`, `error` and `error_over_std` along the axis ``statistic``.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.to_xarray()["y"].sel(statistic="mean").round(6).item()
        0.25
        """
        layout = self._fit.layout
        variables = {}
        for output in self._fit.outputs:
            cell_axes = axes_of(layout, output.name)
            if x is None:
                errors = output.by_cell
                values = np.array([output.moments.mean, output.moments.variance, errors.error, errors.error_over_std])
                axes = joined(cell_axes, "statistic", ["mean", "variance", "error", "error_over_std"], first=True)
            else:
                values = output.series.values(self._inputs, self._inputs.as_points(x))
                axes = joined(cell_axes, "point", labels=None, first=True)
            variables[output.name] = labelled(values.reshape(len(values), *layout.sizes(output.name)), axes)
        return dataset(variables)

    def save(self, path: PathOrUrl, *, storage_options: StorageOptions | None = None) -> None:
        """Store the surrogate for `load`, with its runs if those are few. This does not copy the study's store.

        Parameters
        ----------
        path : path or URL
            Where to write. A surrogate that was saved there before is replaced.
        storage_options : dict, optional
            For fsspec, when the store is a URL. They are never stored.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> surrogate.save("product.zarr")
        >>> distnet.load("product.zarr").mean == surrogate.mean
        True
        """
        save_fit(Location(path, storage_options), self._inputs, self._fit, self._runs)

    def export(self, path: PathOrUrl, *, tolerance: float | None = None, overwrite: bool = False) -> Exported:
        """Write the surrogate as a file that other programs can evaluate without distnet.

        Parameters
        ----------
        path : path
            Its ending chooses the format: ``.c``, ``.py``, ``.fmu``, ``.onnx`` or ``.xlsx``.
        tolerance : float, optional
            Drop the smallest terms, up to this root mean square over each output's standard deviation.
        overwrite : bool, default False
            Replace a file even if distnet did not write it, or if it has changed since.

        Returns
        -------
        Exported
            An account of what was written.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0)
        >>> print(surrogate.export("product.c"))
        Wrote product.c and product.h...
        """
        from .._export.exporting import export

        return export(self._inputs, self._fit, path, tolerance, overwrite)


# The rest of distnet reaches a surrogate's contents through these functions, so that users see no such members.


def contents(surrogate: Surrogate) -> tuple[Inputs, Fit]:
    """Return the inputs and the fit that a surrogate wraps."""
    return surrogate._inputs, surrogate._fit  # noqa: SLF001


def kept_runs(surrogate: Surrogate) -> KeptRuns:
    """Return the function that gives a surrogate's runs, or None if they were not kept."""
    return surrogate._runs  # noqa: SLF001


def in_memory(surrogate: Surrogate) -> Surrogate:
    """Return an equal surrogate, all of whose terms have been read from the store."""
    inputs, fit = contents(surrogate)
    return Surrogate(inputs, fit.held(), kept_runs(surrogate))


def load(
    store: PathOrUrl,
    *,
    inputs: InputsLike | None = None,
    storage_options: StorageOptions | None = None,
    lazy: bool = False,
) -> Surrogate:
    """Read the surrogate in a study's store, or one that `Surrogate.save` wrote.

    Parameters
    ----------
    store : path or URL
        The store.
    inputs : optional
        As for `approximate`. They are needed only if one has a distribution that the store cannot name.
    storage_options : dict, optional
        For fsspec, when the store is a URL. They are never stored.
    lazy : bool, default False
        Leave the terms of a large `Median` run in the store until a prediction needs them. Moments and Sobol' indices
        do not need them.

    Returns
    -------
    Surrogate

    Examples
    --------
    >>> import distnet
    >>> _ = distnet.approximate(lambda x: x[:, 0] * x[:, 1], 2, distnet.Adaptive(32), seed=0, store="study.zarr")
    >>> round(distnet.load("study.zarr").mean, 6)
    0.25
    """
    surrogate = Surrogate(*load_fit(Location(store, storage_options), inputs))
    return surrogate if flag("lazy", lazy) else in_memory(surrogate)
