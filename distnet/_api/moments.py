"""The figures that a surrogate has for each output."""

import copy
from typing import Any

import numpy as np

from .._answers.arrays import ArrayOutput
from .._answers.fit import Fit
from .._answers.intervals import mean_interval
from .._answers.labelled import axes_of, dataset, joined, labelled
from .._problem.inputs import Inputs


class MomentsAndErrors:
    """A part of `Surrogate`."""

    _inputs: Inputs
    _fit: Fit

    def _each(self, values: list[Any], at: int = 0) -> Any:
        return self._fit.layout.arranged(values, at)

    @property
    def mean(self) -> Any:
        return self._each([copy.copy(output.moments.mean) for output in self._fit.outputs])

    @property
    def mean_interval(self) -> Any:
        """The low and high end of a 95% interval for the model's mean, shaped like `error_interval`."""
        ends = [np.column_stack(mean_interval(output, self._inputs, self._fit.runs)) for output in self._fit.outputs]
        pairs = zip(self._fit.outputs, ends, strict=True)
        return self._each([own if isinstance(each, ArrayOutput) else tuple(own[0].tolist()) for each, own in pairs])

    @property
    def noise(self) -> Any:
        """The standard deviation of repeated runs, shaped like `mean`. It is 0 where none differ."""
        own = [
            each.noise.deviations.copy() if each.noise else np.zeros(np.size(each.series.mean))
            for each in self._fit.outputs
        ]
        pairs = zip(self._fit.outputs, own, strict=True)
        return self._each([cells if isinstance(each, ArrayOutput) else float(cells[0]) for each, cells in pairs])

    @property
    def variance(self) -> Any:
        return self._each([output.moments.variance for output in self._fit.outputs])

    @property
    def error(self) -> Any:
        """``||surrogate - model|| / ||model||`` in L2 over the inputs' distribution, as estimated from the runs."""
        return self._each([copy.copy(output.by_cell.error) for output in self._fit.outputs])

    @property
    def error_interval(self) -> Any:
        """The low and high end of a 95% interval for `error`."""
        figures = [output.by_cell for output in self._fit.outputs]
        ends = [(each.error * each.low_factor, each.error * each.high_factor) for each in figures]
        return self._each([np.column_stack(pair) if np.ndim(pair[0]) else pair for pair in ends])

    @property
    def error_over_std(self) -> Any:
        """The same error relative to the output's standard deviation, which no offset can flatter."""
        return self._each([copy.copy(output.by_cell.error_over_std) for output in self._fit.outputs])

    @property
    def aggregate_error(self) -> float:
        """The error over the standard deviation, of all cells together. Outputs with names count alike."""
        return self._fit.aggregate_error

    def to_xarray(self, x: Any = None) -> Any:
        """A Dataset of the predictions at ``x``, along the axis ``point``. Needs the xarray extra.

        Without ``x``, of each output's mean, variance and errors, along the axis ``statistic``.
        """
        layout, variables, kinds = self._fit.layout, {}, ["mean", "variance", "error", "error_over_std"]
        for output in self._fit.outputs:
            series, figures, cells = output.series, output.by_cell, axes_of(layout, output.name)
            if x is None:
                values = np.array([output.moments.mean, output.moments.variance, figures.error, figures.error_over_std])
            else:
                values = series.values(self._inputs, self._inputs.as_points(x))
            axes = joined(cells, *(("statistic", kinds) if x is None else ("point", None)), first=True)
            variables[output.name] = labelled(values.reshape(len(values), *layout.sizes(output.name)), axes)
        return dataset(variables)
