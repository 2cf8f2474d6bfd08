"""The interface between the fitters and the selection among them.

A `Fitter` is given a `Regression`, and offers some `Candidate` objects. Each of those can predict a fold for
cross-validation, and train on all runs. Training gives either a series (`Fitted`) or any other function (`Predictor`),
which is then *distilled*: a series is fitted to its predictions at many points.

A *fold* is a part of the runs that is left out of a fit and then predicted. *Variables* are points in the arguments
of the inputs' polynomials. Values and errors are in the output's own unit.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.folds import Rows, compared_rows
from .._data.scaling import Scaling
from .._data.tasks import Workspace
from .._series.families import scored_inputs, variables_at
from .._series.series import Series
from .sparse.space import Trail

History = tuple[tuple[int, float], ...]  # of fits to fewer runs: their number, and the error on later ones

# These were chosen by trial.
_MINOR_SHARE = 0.2  # An error below this share of the one that it is added to hardly counts.
_MOST_UNSEEN = 20.0  # In tails that no test reaches, a series is taken to err by at most so many tested errors.
_CLOSE_MATCH = 1e-6  # An error below this share of the standard deviation needs an explanation.
_IDLE_TERM = 1e-12  # A coefficient below this share of the standard deviation is round-off.


@dataclass(frozen=True)
class Regression:
    """One scalar to be fitted, and what the user allows."""

    dataset: Dataset
    basis: str = "auto"
    thorough: bool = True  # else only the sparse search is wanted
    other_error: float = 0.0  # an error to which the fit's will be added, such as that of a curve's other components
    may_bound: bool = True  # else every input keeps its usual polynomials
    may_project: bool = False  # the fit may be in learned directions
    is_yes_or_no: bool = False  # the scalar is a whole output, whose runs are all 0 or 1

    @property
    def negligible(self) -> float:
        """An error so small, beside the one that it is added to, that a fit need not get below it."""
        return _MINOR_SHARE * self.other_error

    @property
    def is_cross_validated(self) -> bool:
        """Whether candidates will be cross-validated. Otherwise one counts only by its `estimate`."""
        return self.thorough and compared_rows(sum(self.dataset.sizes), self.dataset.inputs.dim) > 0

    @functools.cached_property
    def boundable(self) -> tuple[int, ...]:
        """The inputs for which a fit may choose polynomials in the bounded score."""
        return scored_inputs(self.dataset.inputs) if self.may_bound else ()

    @functools.cached_property
    def all_rows(self) -> Rows:
        """The dataset's good runs."""
        return Rows.of(self.dataset)

    @property
    def rows(self) -> Rows:
        """The leading runs on which candidates are compared, or all runs if there will be no comparison."""
        count = compared_rows(len(self.all_rows.runs), self.dataset.inputs.dim)
        return self.all_rows.take(slice(count or None))

    @functools.cached_property
    def variables(self) -> np.ndarray:
        """The points of `rows` in the variables of the inputs' polynomials, as ``(rows, inputs)``."""
        return variables_at(self.dataset.inputs, self.rows.points)

    @functools.cached_property
    def scaling(self) -> Scaling:
        """The map that takes the values to about unit size."""
        return Scaling.of(self.all_rows.values)


class Classification(NamedTuple):
    """What a classifier's posterior says of its series' error. All but the last are means over the inputs."""

    run_variance: float  # of a run's 0 or 1 about the predicted probability
    probability_variance: float  # of the true probability about the predicted one
    distance: float  # root mean square, between the probabilities of the series and of the classifier
    share_reach: float  # how far the 95% interval for the share of yeses reaches from the series' own


class Fitted(NamedTuple):
    """A fit that is a series."""

    series: Series
    residual: float = 0.0  # root mean square on points of the fit, where that is no more than the error
    last_change: Series | None = None  # peaks where the error does: what the second half of the data changed, say
    own_error: float = 0.0  # as the search itself judges it, from its residual
    history: History = ()
    held_out: np.ndarray | None = None  # the series at every held-out point, if tasks have found that
    cut_off: float = 0.0  # the norm of the terms that have the highest degrees allowed in a tail
    hidden_freedom: float = 0.0  # the effective number of fitted parameters that are no coefficients of the series
    trail: Trail | None = None  # if the series is the result of a search
    classification: Classification | None = None  # where the series is the log-odds of a yes
    is_capped: bool = False  # its search ended at the cap on terms, so a higher cap may lower its error

    def least_correction(self, tested_error: float) -> float:
        """Return the least factor by which the true error is taken to exceed the tested one.

        Tests do not reach the tails, where a series that was cut off errs by about its last terms.
        The factor is bounded, since the model may be a polynomial of just that degree.
        """
        return min(self.cut_off / (tested_error + 1e-300), _MOST_UNSEEN)


def is_well_tested(fitted: Fitted, groups: int) -> bool:
    """Tell whether a fit matches the runs closely with so few terms that this is no coincidence.

    A group of alike runs counts as one run. A search that has just become exact still holds its false starts, with
    coefficients at round-off, and those do not count as terms.
    """
    series = fitted.series
    terms = int(np.count_nonzero(np.abs(series.coefficients) > _IDLE_TERM * series.deviation))
    return 2 * terms <= groups and fitted.own_error < _CLOSE_MATCH * series.deviation


class ProcessRecord(NamedTuple):
    """A Gaussian process's hyperparameters, as plain data."""

    settings: dict[str, Any]  # JSON
    parameters: np.ndarray


class Processes(NamedTuple):
    """The Gaussian processes of one scalar, the best first, as `gp.records.conditioned` takes them."""

    points: np.ndarray
    values: np.ndarray
    records: tuple[ProcessRecord, ...]


class Predictor(NamedTuple):
    """A fit that must be distilled into a series."""

    predict: Callable[[np.ndarray], np.ndarray]  # takes points as `Regression.variables` has them
    correction: float = 1.0  # of its error, on top of the candidate's
    process: ProcessRecord | None = None


class FoldPredictions(NamedTuple):
    """What a candidate predicts for the runs of one fold, which it has not seen."""

    values: np.ndarray  # (runs of the fold,)
    details: Any = None  # for the candidate's own use
    floor: float = 0.0  # an error that the fit is known to have, whatever these runs show
    noise_share: float | None = None  # of the squared error, if the fit can tell
    process: ProcessRecord | None = None


class Candidate(ABC):
    """One way to fit a `Regression`. It is handed to tasks."""

    name: str
    stackable = True  # polynomials can follow it, so that it may have a share in their sum
    extrapolates = False  # it may go wild in a tail, where the folds have no points
    has_more_runs = False  # it trains on more runs than `Regression.rows`, so a process on those overstates its error
    estimate: float | None = None  # a first guess of its error, from a residual
    floor = 0.0  # an error that the fit is known to have, whatever the folds show
    fitted: Fitted | None = None  # its series of all runs, where it has one already
    is_out_of_reach = False  # a fold has shown it so far ahead that no later fitter need be tried
    variant_of: object = None  # any key, which candidates that differ little have in common

    @abstractmethod
    def predict_fold(self, fold: Rows) -> FoldPredictions:
        """Predict the runs of a fold, by a fit to all other rows."""

    @abstractmethod
    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Fitted | Predictor:
        """Fit all rows. `folds` holds this candidate's own results, whose work it may reuse."""

    def early_error(self, groups: np.ndarray) -> float | None:
        """Return a figure for the error among the first rows, if that is far cheaper than a fold, and else None."""
        return None

    def correction(self, residuals: np.ndarray, folds: Sequence[FoldPredictions]) -> float:
        """Return the factor that takes the error in the folds to that of the fit to all rows."""
        return 1.0

    def history(self, folds: Sequence[FoldPredictions]) -> History:
        """Return the learning curve: the errors of fits to fewer runs, as far as they are known."""
        return self.fitted.history if self.fitted else ()


Fitter = Callable[[Regression, Workspace, Sequence[Candidate]], Sequence[Candidate]]  # it sees the earlier candidates
