"""`fit` as a scikit-learn estimator."""

import threading
from typing import Any, Self

import numpy as np
from scipy.stats import qmc

from .._answers.fit import Fit, poor_fit_note
from .._data.dataset import Dataset
from .._errors import DistnetError, import_extra, listing, warn
from .._fitters.linear import Ridge, features_of
from .._moved import public
from .._problem.column_forms import by_input
from .._problem.inputs import Inputs
from .._runner.choice import choose_executor
from .._runner.progress import Progress
from .fitting import fit_runs, interpreted
from .given_runs import GivenRuns, runs_in_memory
from .near_rows import misses_its_processes, process_mean
from .surrogate import Surrogate, contents

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin

    _BASES: Any = MultiOutputMixin, RegressorMixin, BaseEstimator
except ImportError:  # `from distnet import *` must work without it
    _BASES = ()

_FEWEST_ROWS = 10  # cross-validation of a small table hands over fewer rows than `fit` takes
_REACH, _LINEAR_REACH = 0.25, 4.0  # of an input's range
_NOISY = 0.1  # the error near the rows, over the deviation
_NORMAL_95, _DRAWS = 1.959964, 32


def _as_category(column: Any) -> Any:
    """Words that seldom repeat stay in, since a fold of a small table has few of each."""
    worded = hasattr(column, "iloc") and column.dtype.kind in "OUT" and any(isinstance(cell, str) for cell in column)
    return column.astype("category") if worded else column


@public
class Regressor(*_BASES):  # type: ignore[misc]
    """`distnet.fit` for pipelines and cross-validation. Needs scikit-learn.

    Parameters
    ----------
    inputs : optional
        As for `fit`. Without them, predictions go on a little past the range of the data.
    seed : int

    Attributes
    ----------
    surrogate_ : Surrogate
        With the error figure, the indices and the notes.
    """

    def __init__(self, inputs: Any = None, *, seed: int = 0) -> None:
        import_extra("sklearn", "sklearn")
        self.inputs, self.seed = inputs, seed

    def _columns_of(self, X: Any, *, reset: bool) -> list[Any]:
        """Only a table with words, categories, switches or blanks escapes scikit-learn's own conversion."""
        from sklearn.utils.validation import validate_data

        if hasattr(X, "dtypes") and hasattr(X, "iloc") and X.ndim == 2:
            mixed = any(kind.kind not in "iufc" for kind in X.dtypes) or X.isna().to_numpy().any()
            columns = [X.iloc[:, j] for j in range(X.shape[1])]
        else:
            loose = isinstance(X, list) or getattr(X, "dtype", np.dtype(int)).kind in "OU"
            cells = np.array(X, object) if loose else None
            mixed = cells is not None and cells.ndim == 2 and any(isinstance(cell, str) for cell in cells.flat)
            columns = list(cells.T) if cells is not None and mixed else []
        if mixed:
            validate_data(self, X if hasattr(X, "iloc") else cells, reset=reset, skip_check_array=True)
            return columns
        fewest = _FEWEST_ROWS if reset else 1
        return list(validate_data(self, X, dtype=np.float64, reset=reset, ensure_min_samples=fewest).T)

    def _runs(self, columns: list[Any], values: np.ndarray) -> GivenRuns:
        """No column is taken for an id, since the caller has chosen them all."""
        plain = [f"x{j + 1}" for j in range(len(columns))]
        self._names = list(getattr(self, "feature_names_in_", plain))
        if self.inputs is not None:
            labels: Any = self._names if hasattr(self, "feature_names_in_") else range(len(columns))
            return runs_in_memory(dict(zip(labels, columns, strict=True)), values, self.inputs, None)
        runs = runs_in_memory(dict(zip(plain, map(_as_category, columns), strict=True)), values, None, None)
        names = [self._names[plain.index(name)] for name in runs.columns.names]
        return runs._replace(columns=runs.columns._replace(names=names))

    def fit(self, X: Any, y: Any) -> Self:
        from sklearn.utils.validation import check_consistent_length, validate_data

        values = validate_data(self, y=y, multi_output=True, y_numeric=True)
        check_consistent_length((columns := self._columns_of(X, reset=True))[0], values)
        runs = interpreted(self._runs(columns, values))
        if (gaps := np.isnan(runs.columns.points).any(axis=0)).any():
            raise DistnetError(f"X contains NaN in {runs.columns.names[gaps.argmax()]}. Impute it, or drop those rows.")
        progress = Progress(choose_executor(None, threading.Event()), False)
        dataset, found = fit_runs(runs, self.seed, progress, _FEWEST_ROWS, for_rows=True)
        self.surrogate_, self._flat = Surrogate(dataset.inputs, found), values.ndim == 1
        if self.inputs is not None and not hasattr(self, "feature_names_in_"):
            self._names = dataset.inputs.names
        # What was assumed matters to indices, and not to predictions.
        poor = [each for each in found.judged if each.accuracy.is_poor_near_runs]
        warn(poor_fit_note(poor, "See surrogate_.notes.") if self.inputs is None else found.notes)
        self._keep_for_predictions(runs, dataset, found)
        return self

    def _keep_for_predictions(self, runs: GivenRuns, dataset: Dataset, found: Fit) -> None:
        points, inputs, outputs = runs.columns.points, dataset.inputs, found.outputs
        tied = dataset.like_its_rows and not found.layout.arrays
        self._by_process = [n for n, each in enumerate(outputs) if tied and misses_its_processes(inputs, each)]
        self._seen, self._slopes = (points.min(axis=0), points.max(axis=0)), None
        near = [each.accuracy.error_over_std * each.accuracy.extrapolation.near for each in outputs]
        if self.inputs is None and max(near) > _NOISY:
            features, scales = features_of(inputs, points)
            self._slopes = Ridge.of(features, runs.values, scales).slopes[: inputs.dim]

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_columns" in state:  # a release pickled it
            names, own = state["surrogate_"].input_names, state.pop("_columns")
            state |= {"_slopes": None, "_by_process": []}
            state["_names"] = list(names if isinstance(own, slice) else state["feature_names_in_"])
        super().__setstate__(state)

    def _trend(self, inputs: Inputs, edge: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """By the mirror image through the edge. Under noise that is too unsteady, and a linear fit's slopes serve."""
        widths = self._seen[1] - self._seen[0]
        if self._slopes is not None:
            return np.asarray(np.clip(steps, -_LINEAR_REACH * widths, _LINEAR_REACH * widths) @ self._slopes)
        mirrored = edge - np.clip(steps, -_REACH * widths, _REACH * widths)
        here, inside = (self.surrogate_(inputs.shown_points(at)) for at in (edge, mirrored))
        return np.reshape(here - inside, (len(edge), -1))

    def _beyond_the_data(self, inputs: Inputs, points: np.ndarray, with_std: bool) -> np.ndarray:
        """A polynomial soon explodes outside its data, so a trend goes on from their edge."""
        low, high = self._seen
        edge, reach = np.clip(points, low, high), _REACH * (high - low)
        found, steps = self._within(inputs.shown_points(edge), with_std), points - edge
        for n in self._by_process:
            found[0, :, n] = process_mean(inputs, contents(self.surrogate_)[1].outputs[n], edge)
        if (far := (np.abs(steps) > reach).any(axis=1)).any():
            warn([f"{far.sum():,} points lie far outside the range of the data, where predictions are guesses."])
        if len(rows := np.flatnonzero(steps.any(axis=1))):
            found[0, rows] += (trend := self._trend(inputs, edge[rows], steps[rows]))
            # Nothing tests that trend, nor what lies past its reach.
            widths = np.max(np.abs(steps[rows]) / np.where(high > low, high - low, np.inf), axis=1, keepdims=True)
            spread = np.sqrt(np.ravel(self.surrogate_.variance)) * np.minimum(widths, 4)
            found[1, rows] = np.hypot.reduce([found[1, rows], trend * np.minimum(widths / _REACH, 1), spread])
            for number, output in enumerate(contents(self.surrogate_)[1].outputs):
                if output.series.link:  # a probability stays one
                    found[0, rows, number] = np.clip(found[0, rows, number], 0, 1)
        return found

    def _within(self, points: Any, with_std: bool) -> np.ndarray:
        """``(2, points, outputs)``: the predictions and their deviations."""
        values = self.surrogate_(points)
        low, high = self.surrogate_.interval(points) if with_std else (values, values)
        return np.reshape([values, (high - low) / (2 * _NORMAL_95)], (2, len(values), -1))

    def _guessing(self, inputs: Inputs, columns: dict[str, Any], with_std: bool) -> np.ndarray:
        """A category that no row had, or a blank, gives the average over the input's values."""
        columns, points = by_input(inputs.names, inputs.forms, columns, strict=False), []
        for j, (name, marginal) in enumerate(zip(inputs.names, inputs.marginals, strict=True)):
            own = inputs.codes(j, columns[name]) if j in inputs.worded else np.asarray(columns[name], float)
            points.append(own if inputs.is_continuous(j) else np.where(marginal.mass(own) > 0, own, np.nan))
        known = np.column_stack(points)
        if not (unknown := ~np.isfinite(known)).any():
            return self._beyond_the_data(inputs, known, with_std)
        rows, names = unknown.any(axis=1), listing(np.array(inputs.names)[unknown.any(axis=0)])
        warn([f"{rows.sum():,} points have a value of {names} that no row had. They get the average over the others."])
        draws = inputs.to_physical(qmc.LatinHypercube(inputs.dim, rng=0).random(_DRAWS)).clip(*self._seen)
        filled = np.where(unknown[rows], draws[:, None], known[rows]).reshape(-1, inputs.dim)
        both = self._beyond_the_data(inputs, np.vstack([known[~rows], filled]), with_std)
        found, plain = np.empty((2, len(known), both.shape[2])), int(np.sum(~rows))
        found[:, ~rows], (means, deviations) = both[:, :plain], both[:, plain:].reshape(2, _DRAWS, rows.sum(), -1)
        found[:, rows] = means.mean(axis=0), np.sqrt(means.var(axis=0) + np.mean(deviations**2, axis=0))
        return found

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """With ``return_std``, also the deviations of the normal laws that have the surrogate's 95% intervals."""
        from sklearn.utils.validation import check_is_fitted

        check_is_fitted(self)
        inputs, columns = contents(self.surrogate_)[0], self._columns_of(X, reset=False)
        named = dict(zip(self._names, map(np.asarray, columns), strict=True))
        found = self._guessing(inputs, named, return_std) if self.inputs is None else self._within(named, return_std)
        values, deviations = found[:, :, 0] if self._flat else found
        return (values, deviations) if return_std else values
