"""The candidate that learns directions, and the cheap trials that decide whether to offer it."""

import math
from collections.abc import Sequence

import numpy as np

from ..._data.folds import Rows, folds_of, root_mean_square
from ..._data.scaling import standard_deviation
from ..._data.tasks import InPlace, Workspace
from ..._kernels.one_thread import one_thread
from ..._series.brackets import bracket_deviation, in_brackets
from ..._series.ridge import RidgeSeries
from ..candidate import Candidate, Fitted, FoldPredictions, Regression
from ..correction import search_correction
from .growth import Learned, learn, one_direction_reaches
from .searches import Sample

# With fewer runs, or fewer independent groups of them, no direction is sought.
_FEWEST_RUNS = 56
# Nor is one where the sparse search errs less than this share of the standard deviation.
_SMALL_ERROR = 1e-4
# Up to so many inputs, the other fitters follow most models. One direction must then pass a trial on a few runs.
_FEW_INPUTS = 20
_FEWEST_TRIAL_RUNS = 100
_MOST_TRIAL_RUNS = 512
# The share of the search's error that the one direction must get below.
_TRIAL_SHARE = 0.6
# The trial is made from this error of the search over the number of runs. Polynomials err more at any oblique kink.
_ERROR_FOR_TRIAL = 0.5
# The candidate is offered if its first fold errs at most so many times what the search's residual promises.
_LARGEST_LAG = 2.0
# A Gaussian process lets only so many inputs interact. It is not tried if a fit that needs more is so many times
# better than the search, nor if the fit errs by less than this share of the standard deviation.
_INPUTS_OF_A_PROCESS = 24
_FAR_AHEAD = 2.5
_EXACT = 1e-7
# The most fresh points at which two fits are compared, and the most coordinates in them.
_FRESH_POINTS = 1 << 14
_FRESH_COORDINATES = 1 << 21
# The most coordinates of the runs that are read, which take 256 MiB.
_MOST_COORDINATES = 1 << 25


class DirectionsCandidate(Candidate):
    """A series in a few learned directions, plus a sparse one in the inputs.

    Each fold learns its directions anew, since they would remember any run that they had seen. `rival_error` is the
    least error that the earlier candidates promise.
    """

    name = "learned directions"
    stackable = False
    has_more_runs = True  # Gaussian processes along the axes say nothing of its error

    def __init__(self, regression: Regression, rows: Rows, rival_error: float) -> None:
        self._inputs = regression.dataset.inputs
        self._most_degrees = regression.dataset.most_degrees
        self._is_on_nets = regression.dataset.is_on_nets
        self._rows = rows
        self._mean = float(np.sum(rows.values / len(rows.values)))
        self._deviation = float(standard_deviation(rows.values))
        self._rival_error = rival_error / self._deviation
        self._enough = regression.negligible / self._deviation
        self._first_fold = np.empty(0, int)
        self._first_fit: Learned | None = None

    def _fresh_points(self) -> np.ndarray | None:
        """Draw points like the runs. A table's rows need not follow the inputs' distribution, so it gets none."""
        if not self._is_on_nets:
            return None
        count = min(_FRESH_POINTS, _FRESH_COORDINATES // self._inputs.dim)
        return self._inputs.random_points(count)

    def _sample(self, is_kept: np.ndarray | slice, fresh_points: np.ndarray | None) -> Sample:
        values = self._rows.values[is_kept] / self._deviation - self._mean / self._deviation
        return Sample(self._inputs, self._rows.points[is_kept], values, self._most_degrees, fresh_points)

    def _learn_without(self, fold: Rows, workspace: Workspace) -> Learned | None:
        with one_thread():
            is_hidden = np.isin(self._rows.runs, fold.runs) | np.isin(self._rows.groups, fold.groups)
            others = self._sample(~is_hidden, self._fresh_points())
            return learn(others, self._rival_error, self._enough, workspace)

    def _in_own_unit(self, series: RidgeSeries) -> RidgeSeries:
        return series.with_coefficients(series.coefficients * self._deviation + self._mean * ~series.terms.varying)

    def passes_trial(self, workspace: Workspace) -> bool:
        """Tell whether one direction alone, on the first runs, errs clearly less than the rival does on all."""
        with one_thread():
            first_runs = self._sample(slice(_MOST_TRIAL_RUNS), None)
            return one_direction_reaches(first_runs, _TRIAL_SHARE * self._rival_error, workspace)

    def try_on(self, fold: Rows, workspace: Workspace) -> None:
        """Fit all runs but this fold, whose error becomes the `estimate`. Later steps reuse that fit."""
        self._first_fold = fold.runs
        self._first_fit = self._learn_without(fold, workspace)
        self.estimate = math.inf
        if self._first_fit is None:
            return
        predictions = self.predict_fold(fold)
        self.estimate = math.hypot(root_mean_square(predictions.values - fold.values, fold.weights), predictions.floor)
        error = self.estimate / self._deviation
        series = self._first_fit.series
        minor_share = np.sort(series.rough_totals(series.coefficients))[:-_INPUTS_OF_A_PROCESS].sum()
        needs_many_inputs = minor_share > error**2 and _FAR_AHEAD * error < self._rival_error
        self.is_out_of_reach = needs_many_inputs or error < _EXACT

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        is_first = np.array_equal(fold.runs, self._first_fold)
        learned = self._first_fit if is_first else self._learn_without(fold, Workspace())
        if learned is None:
            return FoldPredictions(np.full(len(fold.runs), self._mean), self._deviation)
        series = self._in_own_unit(learned.series)
        with np.errstate(all="ignore"):
            predicted = series.values(self._inputs, fold.points)
        # The error in the gap around a jump is accounted for separately, so runs there count as exact.
        predicted = np.where(in_brackets(series, self._inputs, fold.points), fold.values, predicted)
        return FoldPredictions(predicted, learned.error * self._deviation, floor=bracket_deviation(series))

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Fitted:
        assert self._first_fit
        in_place = Workspace(InPlace(workspace.tasks))
        with one_thread():
            learned = learn(
                self._sample(slice(None), self._fresh_points()),
                self._rival_error,
                self._enough,
                in_place,
                self._first_fit,
            )
        learned = learned or self._first_fit
        error = learned.error * self._deviation
        self.fitted = Fitted(self._in_own_unit(learned.series), own_error=error, hidden_freedom=learned.freedom)
        return self.fitted

    def correction(self, residuals: np.ndarray, folds: Sequence[FoldPredictions]) -> float:
        if self.fitted is None:
            return 1.0
        return search_correction(residuals, folds, self.fitted.own_error, len(self._rows.runs), self._inputs.dim)


def learned_directions(regression: Regression, workspace: Workspace, earlier: Sequence[Candidate]) -> list[Candidate]:
    """Offer a fit in learned directions, if the sparse search leaves room and a first fold bears it out."""
    dataset = regression.dataset
    dim = dataset.inputs.dim - len(dataset.inputs.fixed)
    fewest_runs = _FEWEST_TRIAL_RUNS if dim <= _FEW_INPUTS else _FEWEST_RUNS
    may_project = regression.may_project and regression.basis != "polynomial"
    if not (may_project and regression.thorough and dim > 1 and dataset.independent_runs >= fewest_runs):
        return []
    rival = min((candidate for candidate in earlier if candidate.fitted), key=lambda candidate: candidate.estimate or 0)
    assert rival.fitted
    rival_error = max(rival.estimate or 0.0, rival.floor)
    deviation = math.hypot(rival.fitted.series.deviation, rival_error)
    least_error = max(_SMALL_ERROR, _ERROR_FOR_TRIAL / dataset.independent_runs if dim <= _FEW_INPUTS else 0.0)
    if rival_error <= max(least_error * deviation, regression.negligible):
        return []

    rows = (
        regression.all_rows
        if regression.is_cross_validated
        else Rows.of(dataset, _MOST_COORDINATES // dataset.inputs.dim)
    )
    if len(rows.runs) < fewest_runs or not np.ptp(rows.values):
        return []
    candidate = DirectionsCandidate(regression, rows, rival_error)
    in_place = Workspace(InPlace(workspace.tasks))
    if dim <= _FEW_INPUTS and not candidate.passes_trial(in_place):
        return []
    tested = regression.rows if regression.is_cross_validated else rows
    candidate.try_on(tested.take(folds_of(tested.groups)[0]), in_place)
    return [candidate] if candidate.estimate is not None and candidate.estimate <= _LARGEST_LAG * rival_error else []
