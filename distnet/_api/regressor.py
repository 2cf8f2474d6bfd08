"""`fit` as a scikit-learn estimator."""

import threading
import warnings
from typing import Any, Self

import numpy as np

from .._answers.fit import poor_fit_note
from .._errors import DistnetWarning, import_extra
from .._moved import public
from .._runner.choice import choose_executor
from .._runner.progress import Progress
from .fitting import fit_runs
from .given_runs import runs_in_memory
from .surrogate import Surrogate

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin

    _BASES: Any = MultiOutputMixin, RegressorMixin, BaseEstimator
except ImportError:  # `from distnet import *` must work without it
    _BASES = ()

_FEWEST_ROWS = 10  # cross-validation of a small table hands over fewer rows than `fit` takes
_REACH = 0.25  # of an input's range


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

    def fit(self, X: Any, y: Any) -> Self:
        from sklearn.utils.validation import validate_data

        points, values = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=_FEWEST_ROWS
        )
        names = getattr(self, "feature_names_in_", None)
        by_name = names is not None and self.inputs is not None
        runs = runs_in_memory(dict(zip(names, points.T, strict=True)) if by_name else points, values, self.inputs, None)  # type: ignore[arg-type]
        self._columns = [list(names).index(name) for name in runs.columns.names] if by_name else slice(None)  # type: ignore[arg-type]
        if names is not None and not by_name:
            runs = runs._replace(columns=runs.columns._replace(names=list(names)))
        progress = Progress(choose_executor(None, threading.Event()), False)
        dataset, found = fit_runs(runs, self.seed, progress, _FEWEST_ROWS)
        self.surrogate_, self._flat = Surrogate(dataset.inputs, found), values.ndim == 1
        # What was assumed matters to indices, and not to predictions.
        poor = [each for each in found.judged if each.accuracy.is_poor_near_runs]
        for note in poor_fit_note(poor, "See surrogate_.notes.") if self.inputs is None else found.notes:
            warnings.warn(note, DistnetWarning, stacklevel=2)
        self._seen = points.min(axis=0), points.max(axis=0)
        return self

    def _beyond_the_data(self, points: np.ndarray) -> np.ndarray:
        """A polynomial soon explodes outside its data. Its mirror image through the edge carries its trend on."""
        low, high = self._seen
        edge, reach = np.clip(points, low, high), _REACH * (high - low)
        values, steps = self.surrogate_(edge), points - edge
        if (far := (np.abs(steps) > reach).any(axis=1)).any():
            message = f"{far.sum():,} points lie far outside the range of the data, where predictions level off."
            warnings.warn(message, DistnetWarning, stacklevel=3)
        rows = np.flatnonzero(steps.any(axis=1))
        values[rows] += values[rows] - self.surrogate_(edge[rows] - np.clip(steps[rows], -reach, reach))
        return values

    def predict(self, X: Any) -> np.ndarray:
        from sklearn.utils.validation import check_is_fitted, validate_data

        check_is_fitted(self)
        points = validate_data(self, X, dtype=np.float64, reset=False)[:, self._columns]
        values = self._beyond_the_data(points) if self.inputs is None else self.surrogate_(points)
        return values if self._flat else values.reshape(len(points), -1)
