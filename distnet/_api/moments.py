"""The figures that a surrogate has for each output."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._answers.fit import Fit
from .._answers.labelled import axes_of, dataset, joined, labelled
from .._emulators.series.intervals import mean_interval
from .._problem.inputs import Inputs


class MomentsAndErrors:
    """A part of `Surrogate`."""

    _inputs: Inputs
    _fit: Fit

    def _figures(self, by_output: Iterable[np.ndarray]) -> Any:
        """Shape one figure for each cell as users get it: a copy, or a float for a number."""
        return self._fit.arranged([cells.copy() for cells in by_output], as_number=float)

    def _intervals(self, by_output: Iterable[tuple[np.ndarray, np.ndarray]]) -> Any:
        """Shape the low and high ends by cell as users get them: on a last axis, or as a tuple for a number."""
        tables = [np.column_stack(ends) for ends in by_output]
        return self._fit.arranged(tables, as_number=lambda ends: tuple(ends.tolist()))

    @property
    def mean(self) -> Any:
        return self._figures(output.moments.mean for output in self._fit.outputs)

    @property
    def mean_interval(self) -> Any:
        """The low and high end of a 95% interval for the model's mean, shaped like `error_interval`."""
        return self._intervals(mean_interval(output, self._inputs, self._fit.runs) for output in self._fit.outputs)

    @property
    def noise(self) -> Any:
        """A run's standard deviation about its mean, over all the inputs. It is shaped like `mean`, and may be 0."""
        return self._figures(
            output.noise.deviations if output.noise else np.zeros_like(output.deviations)
            for output in self._fit.outputs
        )

    @property
    def variance(self) -> Any:
        return self._figures(output.moments.variance for output in self._fit.outputs)

    @property
    def error(self) -> Any:
        """``||surrogate - model|| / ||model||`` in L2 over the inputs' distribution, as estimated from the runs."""
        return self._figures(output.by_cell.error for output in self._fit.outputs)

    @property
    def error_interval(self) -> Any:
        """The low and high end of a 95% interval for `error`."""
        figures = (output.by_cell for output in self._fit.outputs)
        return self._intervals((cells.error * cells.low_factor, cells.error * cells.high_factor) for cells in figures)

    @property
    def error_over_std(self) -> Any:
        """The same error relative to the output's standard deviation, which no offset can flatter."""
        return self._figures(output.by_cell.error_over_std for output in self._fit.outputs)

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
