"""`Regressor`, which offers `fit` as a scikit-learn estimator.

A surrogate refuses points outside its inputs, but an estimator must predict for any test fold. So where the inputs
are assumed from the data, this module adds three things to the surrogate's prediction:

- Past the range of the data, it continues a trend from the edge, since a polynomial soon explodes there.
- For a blank, or a category that no row had, it averages over the input's values.
- Where the columns depend on one another, it may predict with Gaussian processes in place of the series. A fit often
  finds those first, and then *distils* them: it fits a polynomial series to their predictions over the whole domain.

Predictions are passed around as one array of shape ``(2, points, outputs)``, which `_MEAN` and `_STD` index.
"""

from __future__ import annotations

import threading
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.stats import qmc

from .._answers.fit import Fit, poor_fit_note
from .._data.dataset import Dataset
from .._emulators.processes.mixture import ProcessMixture
from .._emulators.series.output import Output
from .._errors import DistnetError, import_extra, listing, warn
from .._fitters.gp.records import variables_for
from .._fitters.linear import Ridge, features_of
from .._kernels.one_thread import one_thread
from .._moved import public
from .._problem.column_forms import by_input
from .._problem.inputs import Inputs
from .._runner.choice import choose_executor
from .._runner.progress import Progress
from .fitting import fit_runs, interpreted
from .given_runs import GivenRuns, runs_in_memory
from .surrogate import Surrogate, contents

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from pandas import DataFrame, Series

    from .user_types import InputsLike, TableLike

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin

    _BASES: Any = MultiOutputMixin, RegressorMixin, BaseEstimator
except ImportError:  # `from distnet import *` must work without it
    _BASES = ()

# Positions on the first axis of an array of predictions.
_MEAN = 0
_STD = 1
# The fewest rows that are taken. Cross-validation of a small table hands over fewer than `fit` takes.
_FEWEST_ROWS = 10

# Unless a comment derives it, each number below was chosen by trial.

# How far a mirrored trend goes on past the data, as a share of an input's range. Points beyond get a warning.
_MIRROR_REACH = 0.25
# How far a linear trend goes on past the data, in multiples of an input's range.
_LINEAR_REACH = 4.0
# The most that distance from the data adds to a standard deviation, in multiples of the output's own.
_MOST_ADDED_SPREAD = 4
# The error near the rows, over the output's standard deviation, above which the fit is too unsteady to mirror.
_NOISY_ERROR = 0.1
# Half the width of a normal distribution's 95% interval, in standard deviations.
_NORMAL_95 = 1.959964
# The number of values over which an unknown input is averaged.
_DRAWS = 32
# The least weight that Gaussian processes must have in a fit to predict in place of its series.
_LEAST_PROCESS_WEIGHT = 0.8
# How far a series may depart from its processes, as a share of their cross-validated error.
_MOST_DEPARTURE = 0.3
# The most rows at which that departure is measured, which bounds the time.
_COMPARED_ROWS = 1024


def _process_prediction(inputs: Inputs, output: Output, points: np.ndarray) -> np.ndarray:
    """Predict a scalar output at ``(n, inputs)`` points with the Gaussian processes that its fit has kept.

    They may model a transform of the output, such as its logarithm. Their mean, transformed back, is the output's
    median.
    """
    processes = output.processes[0]  # there is one entry for each principal component, and a scalar has one
    assert processes
    with one_thread():
        return ProcessMixture.of_fit(inputs, processes).median(variables_for(inputs, processes, points))


def _misses_its_processes(inputs: Inputs, output: Output) -> bool:
    """Tell whether a scalar's series departs from the processes that it was distilled from, at their runs.

    A series is distilled over all of the inputs' domain. Dependent columns fill only a thin part of that, where the
    series may be the worse of the two.
    """
    processes = output.processes[0] if output.selections else None
    if not processes:
        return False
    if sum(record.settings["weight"] for record in processes.records) < _LEAST_PROCESS_WEIGHT:
        return False
    points = processes.points[:_COMPARED_ROWS]
    error = min(output.selections[0].errors.values()) * processes.values.std()
    departures = _process_prediction(inputs, output, points) - output.series.values(inputs, points)[:, 0]
    return bool(np.std(departures) > _MOST_DEPARTURE * error)


def _as_category(column: np.ndarray | Series) -> np.ndarray | Series:
    """Mark a frame's column of text as categorical, so that it stays an input even if a small fold repeats no value."""
    if isinstance(column, np.ndarray) or not hasattr(column, "iloc"):
        return column
    has_text = column.dtype.kind in "OUT" and any(isinstance(cell, str) for cell in column)
    return column.astype("category") if has_text else column


def _cells_with_text(X: ArrayLike) -> np.ndarray | None:
    """Return a list or an array as a 2-D array of objects if any cell is text, and otherwise None."""
    may_hold_text = isinstance(X, list) or getattr(X, "dtype", np.dtype(int)).kind in "OU"
    if not may_hold_text:
        return None
    cells = np.array(X, object)
    return cells if cells.ndim == 2 and any(isinstance(cell, str) for cell in cells.flat) else None


def _coded_points(inputs: Inputs, columns: dict[str, np.ndarray]) -> np.ndarray:
    """Return ``(n, inputs)`` points as floats, with NaN for a blank and for a level that its input does not have."""
    # `forms` records how the fitted table had each input, such as in one-hot columns.
    columns = by_input(inputs.names, inputs.forms, columns, strict=False)
    coded = []
    for j, (name, marginal) in enumerate(zip(inputs.names, inputs.marginals, strict=True)):
        values = inputs.codes(j, columns[name]) if j in inputs.categorical else np.asarray(columns[name], float)
        if not inputs.is_continuous(j):
            values = np.where(marginal.mass(values) > 0, values, np.nan)
        coded.append(values)
    return np.column_stack(coded)


@public
class Regressor(*_BASES):  # type: ignore[misc]
    """A scikit-learn estimator that fits a surrogate, for pipelines and cross-validation. It needs scikit-learn.

    Parameters
    ----------
    inputs : optional
        As for `distnet.fit`. Without them, predictions go on a little past the range of the data.
    seed : int, default 0
        Decides the folds within the fit.

    Attributes
    ----------
    surrogate_ : Surrogate
        The fitted surrogate, with its error, its sensitivity indices and its notes.
    n_features_in_ : int
        The number of columns that `fit` saw.
    feature_names_in_ : ndarray of str, shape (n_features_in_,)
        Their names, if they had any.

    Examples
    --------
    >>> import distnet
    >>> import numpy as np
    >>> X = np.random.default_rng(0).random((40, 2))
    >>> y = X[:, 0] * X[:, 1]
    >>> round(distnet.Regressor().fit(X, y).score(X, y), 6)
    1.0
    """

    def __init__(self, inputs: InputsLike | None = None, *, seed: int = 0) -> None:
        import_extra("sklearn", "sklearn")
        self.inputs = inputs
        self.seed = seed

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_columns" in state:  # a pickle from an earlier release
            columns = state.pop("_columns")
            names = state["surrogate_"].input_names if isinstance(columns, slice) else state["feature_names_in_"]
            state |= {"_slopes": None, "_by_process": [], "_names": list(names)}
        super().__setstate__(state)

    def _columns_of(self, X: ArrayLike | DataFrame, *, reset: bool) -> list[np.ndarray | Series]:
        """Validate a table and split it into columns. With `reset`, it is the training table.

        scikit-learn converts it to floats, unless it has text, categories, booleans or blanks.
        """
        from sklearn.utils.validation import validate_data

        frame: DataFrame = X
        if hasattr(frame, "dtypes") and hasattr(frame, "iloc") and frame.ndim == 2:
            if any(dtype.kind not in "iufc" for dtype in frame.dtypes) or frame.isna().to_numpy().any():
                validate_data(self, frame, reset=reset, skip_check_array=True)
                return [frame.iloc[:, j] for j in range(frame.shape[1])]
        elif (cells := _cells_with_text(X)) is not None:
            validate_data(self, cells, reset=reset, skip_check_array=True)
            return list(cells.T)
        fewest = _FEWEST_ROWS if reset else 1
        return list(validate_data(self, X, dtype=np.float64, reset=reset, ensure_min_samples=fewest).T)

    def _runs(self, columns: list[np.ndarray | Series], values: np.ndarray) -> GivenRuns:
        """Make runs of the training data, and remember the columns' names."""
        neutral_names = [f"x{j + 1}" for j in range(len(columns))]
        self._names = list(getattr(self, "feature_names_in_", neutral_names))
        if self.inputs is not None:
            labels = self._names if hasattr(self, "feature_names_in_") else range(len(columns))
            return runs_in_memory(dict(zip(labels, columns, strict=True)), values, self.inputs, outputs=None)
        # Under neutral names, no column is taken for an id. The caller has chosen them all as inputs.
        table = dict(zip(neutral_names, map(_as_category, columns), strict=True))
        runs = runs_in_memory(table, values, inputs=None, outputs=None)
        names = [self._names[neutral_names.index(name)] for name in runs.columns.names]
        return runs._replace(columns=runs.columns._replace(names=names))

    def fit(self, X: ArrayLike | DataFrame, y: ArrayLike) -> Self:
        """Fit the surrogate to training data.

        Parameters
        ----------
        X : array_like or DataFrame of shape (n, inputs)
            At least 10 rows. Columns may hold numbers or categories.
        y : array_like of shape (n,) or (n, outputs)
            The target values.

        Returns
        -------
        Regressor
            This estimator.

        Examples
        --------
        >>> import distnet
        >>> import numpy as np
        >>> X = np.random.default_rng(0).random((40, 2))
        >>> distnet.Regressor().fit(X, X[:, 0] * X[:, 1]).surrogate_.input_names
        ('x1', 'x2')
        """
        from sklearn.utils.validation import check_consistent_length, validate_data

        values = validate_data(self, y=y, multi_output=True, y_numeric=True)
        columns = self._columns_of(X, reset=True)
        check_consistent_length(columns[0], values)
        runs = interpreted(self._runs(columns, values))  # with one-hot columns joined, and the like
        has_gaps = np.isnan(runs.columns.points).any(axis=0)
        if has_gaps.any():
            name = runs.columns.names[has_gaps.argmax()]
            raise DistnetError(f"X contains NaN in {name}. Impute it, or drop those rows.")

        never_stop = threading.Event()
        progress = Progress(choose_executor(client=None, stop=never_stop), show=False)
        # `for_rows` asks for accuracy at points like the rows, and not at independent draws of the columns.
        dataset, fitted = fit_runs(runs, self.seed, progress, _FEWEST_ROWS, for_rows=True)
        self.surrogate_ = Surrogate(dataset.inputs, fitted)
        self._flat = values.ndim == 1
        if self.inputs is None:
            # What was assumed matters to sensitivity indices and not to predictions, so only a poor fit is warned of.
            # In `judged`, each column of a plain array counts as an output.
            poor = [output for output in fitted.judged if output.accuracy.is_poor_near_runs]
            warn(poor_fit_note(poor, "See surrogate_.notes."))
        else:
            if not hasattr(self, "feature_names_in_"):
                self._names = dataset.inputs.names
            warn(fitted.notes)
        self._keep_for_predictions(runs, dataset, fitted)
        return self

    def _keep_for_predictions(self, runs: GivenRuns, dataset: Dataset, fitted: Fit) -> None:
        """Keep what `predict` needs beside the surrogate."""
        points = runs.columns.points
        inputs = dataset.inputs
        outputs = fitted.outputs

        self._by_process = []  # the outputs that their Gaussian processes predict
        has_dependent_columns = dataset.targets_run_distribution  # `fit_runs` sets that only for such a table
        if has_dependent_columns and not fitted.layout.arrays:
            self._by_process = [n for n, output in enumerate(outputs) if _misses_its_processes(inputs, output)]

        self._seen = (points.min(axis=0), points.max(axis=0))  # the box around the training data

        self._slopes = None  # of a linear fit, (inputs, outputs), if the trend past that box is to be linear
        errors_near_rows = [output.accuracy.error_near_runs for output in outputs]
        if self.inputs is None and max(errors_near_rows) > _NOISY_ERROR:
            features, scales = features_of(inputs, points)
            self._slopes = Ridge.of(features, runs.values, scales).slopes[: inputs.dim]

    def _within(self, points: TableLike, with_std: bool) -> np.ndarray:
        """Predict at points within the inputs' domain. Without `with_std`, the standard deviations are 0."""
        values = np.asarray(self.surrogate_(points))
        low, high = map(np.asarray, self.surrogate_.interval(points)) if with_std else (values, values)
        return np.reshape([values, (high - low) / (2 * _NORMAL_95)], (2, len(values), -1))

    def _trend(self, inputs: Inputs, edge: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the ``(n, outputs)`` change from points on the `edge` of the data to ``edge + steps`` outside.

        It is ``f(edge) - f(edge - steps)``, which reflects the surrogate f through the edge. Under noise that is too
        unsteady, and the slopes of a linear fit serve.
        """
        low, high = self._seen
        widths = high - low
        if self._slopes is not None:
            return np.asarray(np.clip(steps, -_LINEAR_REACH * widths, _LINEAR_REACH * widths) @ self._slopes)
        mirrored = edge - np.clip(steps, -_MIRROR_REACH * widths, _MIRROR_REACH * widths)
        at_edge = np.asarray(self.surrogate_(inputs.shown_points(edge)))
        inside = np.asarray(self.surrogate_(inputs.shown_points(mirrored)))
        return np.reshape(at_edge - inside, (len(edge), -1))

    def _extrapolating(self, inputs: Inputs, points: np.ndarray, with_std: bool) -> np.ndarray:
        """Predict at the nearest points in the box of the data, and add a trend from there to `points`."""
        _, fitted = contents(self.surrogate_)  # its inputs and its fit
        low, high = self._seen
        edge = np.clip(points, low, high)
        steps = points - edge
        predictions = self._within(inputs.shown_points(edge), with_std)  # the surrogate takes categories, not codes
        for index in self._by_process:
            predictions[_MEAN, :, index] = _process_prediction(inputs, fitted.outputs[index], edge)

        is_far = (np.abs(steps) > _MIRROR_REACH * (high - low)).any(axis=1)
        if is_far.any():
            warn([f"{is_far.sum():,} points lie far outside the range of the data, where predictions are guesses."])
        outside = np.flatnonzero(steps.any(axis=1))
        if not len(outside):
            return predictions
        trend = self._trend(inputs, edge[outside], steps[outside])
        predictions[_MEAN, outside] += trend

        # No data test that trend, nor what lies past its reach, so both add to the standard deviation.
        widths = np.where(high > low, high - low, np.inf)
        distances = np.max(np.abs(steps[outside]) / widths, axis=1, keepdims=True)
        trend_error = trend * np.minimum(distances / _MIRROR_REACH, 1)
        output_std = np.sqrt(np.ravel(np.asarray(self.surrogate_.variance)))
        spread = output_std * np.minimum(distances, _MOST_ADDED_SPREAD)
        predictions[_STD, outside] = np.hypot.reduce([predictions[_STD, outside], trend_error, spread])

        for index, output in enumerate(fitted.outputs):
            if output.series.link:  # a probability must stay between 0 and 1
                predictions[_MEAN, outside, index] = np.clip(predictions[_MEAN, outside, index], 0, 1)
        return predictions

    def _averaging_unknowns(self, inputs: Inputs, columns: dict[str, np.ndarray], with_std: bool) -> np.ndarray:
        """Predict for any table. A blank, or a category that no row had, gives the average over the input's values."""
        points = _coded_points(inputs, columns)
        is_unknown = ~np.isfinite(points)
        if not is_unknown.any():
            return self._extrapolating(inputs, points, with_std)
        is_incomplete = is_unknown.any(axis=1)
        count = int(is_incomplete.sum())
        names = listing(np.array(inputs.names)[is_unknown.any(axis=0)])
        warn([f"{count:,} points have a value of {names} that no row had. They get the average over the others."])

        draws = inputs.to_physical(qmc.LatinHypercube(inputs.dim, rng=0).random(_DRAWS)).clip(*self._seen)
        filled = np.where(is_unknown[is_incomplete], draws[:, None], points[is_incomplete]).reshape(-1, inputs.dim)
        complete = points[~is_incomplete]
        stacked = self._extrapolating(inputs, np.vstack([complete, filled]), with_std)

        predictions = np.empty((2, len(points), stacked.shape[2]))
        predictions[:, ~is_incomplete] = stacked[:, : len(complete)]
        means, stds = stacked[:, len(complete) :].reshape(2, _DRAWS, count, -1)
        predictions[_MEAN, is_incomplete] = means.mean(axis=0)
        # This is the law of total variance.
        predictions[_STD, is_incomplete] = np.sqrt(means.var(axis=0) + np.mean(stds**2, axis=0))
        return predictions

    def predict(self, X: ArrayLike | DataFrame, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Predict the targets for new rows.

        Parameters
        ----------
        X : array_like or DataFrame of shape (n, inputs)
            The same columns as in `fit`.
        return_std : bool, default False
            Also return the uncertainty of each prediction.

        Returns
        -------
        y : ndarray of shape (n,) or (n, outputs)
        std : ndarray of the same shape
            Only with `return_std`. It is the standard deviation of the normal distribution whose 95% interval is as
            wide as the surrogate's.

        Examples
        --------
        >>> import distnet
        >>> import numpy as np
        >>> X = np.random.default_rng(0).random((40, 2))
        >>> distnet.Regressor().fit(X, X[:, 0] * X[:, 1]).predict([[0.5, 0.5]]).round(6)
        array([0.25])
        """
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(self)
        inputs, _ = contents(self.surrogate_)
        columns = dict(zip(self._names, map(np.asarray, self._columns_of(X, reset=False)), strict=True))
        if self.inputs is None:
            predictions = self._averaging_unknowns(inputs, columns, return_std)
        else:
            predictions = self._within(columns, return_std)
        means, stds = predictions[:, :, 0] if self._flat else predictions
        return (means, stds) if return_std else means
