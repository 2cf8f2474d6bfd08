"""Gaussian processes as candidates: a few covariances, each on the values or on their logarithm.

A `Candidate` is one way to fit an output, which competes with the others by cross-validation. It predicts each *fold*
of left-out runs, and is then trained on all of them. A process that wins is *distilled*: a series is fitted to its
mean at many points.

*Variables* are points in the arguments of the inputs' polynomials. *Latent*, or *mapped*, values are the transformed
and standardised ones. *Fresh* points are a weighted sample of the inputs' distribution, at which no run was made.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._data.folds import TASK_ROWS, Rows
from ..._data.tasks import Workspace
from ..._kernels.one_thread import one_thread
from ..._series.families import Families, Family
from ..candidate import Candidate, FoldPredictions, History, Predictor, Processes, ProcessRecord, Regression
from ..correction import process_correction, progress_correction
from ..fresh import FreshPoints
from .bounded import BoundedPrior
from .covariance import Covariance
from .likelihood import learn
from .matern import Matern
from .process import GaussianProcess, Hyperparameters, PosteriorMean
from .records import record_of
from .transform import Transform
from .weighted import WeightedPrior

# These constants were chosen by trial, unless a comment derives them.

_INTERACTING = 24  # inputs with a factor of their own in the weighted prior; the others share one
_SHARED_DEGREE = 2  # of those others, which matter little
_TAILED_DEGREE = 10  # of an input with a tail, unless runs are many; more would swell the distilled series
_RUNS_A_DEGREE = 16  # with too few degrees for its runs, a process bends wildly in a tail to fit the rest
_COARSE_ROWS = 256  # on which hyperparameters are first learned, since a step costs the cube of the rows
_MOST_ROWS = 768  # on which they are then refined
_STEPS = 30  # evaluations of the likelihood on the coarse rows
_FINE_STEPS = 15  # evaluations of the likelihood in refining
_GAIN = 0.08  # in the logarithm of the error variance over three iterations, below which learning ends
_FINE_GAIN = 0.04  # the same in refining
_HISTORY_ROWS = 2048  # at most, in a fit that only serves the learning curve
_LEAST_LOG_RANGE = 1.05  # the largest value over the smallest, below which a logarithm changes nothing
FRESH_POINTS = 512  # over which a process's variance is averaged

# It takes the inputs' families, the (runs, inputs) variables, and the runs' latent values.
CovarianceMaker = Callable[[list[Family], np.ndarray, np.ndarray], Covariance]


class ProcessKind(NamedTuple):
    """One choice of a covariance and a transform."""

    name: str
    make: CovarianceMaker
    transform: Transform


class SharedRuns(NamedTuple):
    """What all processes see, in the variables of the ``used`` inputs."""

    used: np.ndarray
    families: list[Family]
    variables: np.ndarray
    values: np.ndarray
    fresh: np.ndarray  # other points, which with their weights stand for the inputs' distribution
    fresh_weights: np.ndarray


class _Details(NamedTuple):
    """What a fold leaves for `ProcessCandidate`'s later steps."""

    mean: PosteriorMean
    variances: np.ndarray  # of the fold's predictions, as the process expects them
    fresh_variance: float  # the same on average over the inputs' distribution


def matern_for(families: list[Family], variables: np.ndarray, mapped: np.ndarray) -> Covariance:
    """Make a Matérn covariance for ``(runs, inputs)`` variables. It has no use for the latent values `mapped`."""
    codes: list[list[float]] = []
    for family, variable in zip(families, variables.T, strict=True):
        categories = np.unique(variable).tolist() if family.unordered else []
        codes.append(categories if len(categories) > 2 else [])  # Two categories need no one-hot features.
    return Matern(variables.mean(axis=0), np.maximum(variables.std(axis=0), 1e-100), codes)


def weighted_prior_for(families: list[Family], variables: np.ndarray, mapped: np.ndarray) -> WeightedPrior:
    """Make a weighted prior for ``(runs, inputs)`` variables with the latent values `mapped`.

    Among many inputs, only those that an additive fit finds most important may interact and have high degrees.
    """
    dim = len(families)
    # Each input gets 16 to 64 degrees, and about 192 in all if that allows, but at most one for every two runs.
    highest_degree = min(max(16, 192 // min(dim, _INTERACTING)), 64, len(mapped) // 2)
    tailed_degree = min(highest_degree, max(_TAILED_DEGREE, len(mapped) // _RUNS_A_DEGREE))
    full = [family.recurrence[: tailed_degree if family.tailed else highest_degree] for family in families]
    unordered = [j for j, family in enumerate(families) if family.unordered]
    for j in unordered:
        full[j] = families[j].recurrence
    if dim <= _INTERACTING:
        return WeightedPrior(full, [[j] for j in range(dim)], unordered)

    recurrences = [full[j] if j in unordered else full[j][:_SHARED_DEGREE] for j in range(dim)]
    additive = WeightedPrior(recurrences, [range(dim)], unordered)
    parameters = learn(additive, additive.features(variables[:_MOST_ROWS]), mapped[:_MOST_ROWS], _STEPS)
    importances = np.bincount(additive.inputs, additive.variances(parameters[:-1]))
    ranked = np.argsort(-importances, kind="stable").tolist()
    interacting = ranked[:_INTERACTING]
    for j in interacting:
        recurrences[j] = full[j]
    return WeightedPrior(recurrences, [*([j] for j in interacting), ranked[_INTERACTING:]], unordered)


def _bounded_prior_for(families: list[Family], variables: np.ndarray, mapped: np.ndarray) -> Covariance:
    return BoundedPrior(weighted_prior_for(families, variables, mapped), families)


def _refined(earlier: Hyperparameters, variables: np.ndarray, values: np.ndarray) -> Hyperparameters:
    """Continue learning from `earlier` hyperparameters, on as many of these runs as is affordable."""
    transform = earlier.transform.standardized(values)
    covariance = earlier.covariance
    features = covariance.features(variables[:_MOST_ROWS])
    mapped = transform.forward(values[:_MOST_ROWS])
    parameters = learn(covariance, features, mapped, _FINE_STEPS, earlier.parameters, _FINE_GAIN)
    return Hyperparameters(transform, covariance, parameters)


def _predict(mean: PosteriorMean, used: np.ndarray, variables: np.ndarray) -> np.ndarray:
    with one_thread():
        return mean(variables[:, used])


@dataclass(eq=False)
class ProcessCandidate(Candidate):
    """A Gaussian process with one kind of covariance and of transform."""

    name: str
    _make: CovarianceMaker
    _transform: Transform
    _shared: SharedRuns
    estimate: float | None = None

    def __post_init__(self) -> None:
        self.extrapolates = any(family.tailed for family in self._shared.families)
        self.variant_of = type(self), self._make
        self._early: Hyperparameters | None = None  # from `early_error`, if a fold can reuse them

    @property
    def _coarse_rows(self) -> int:
        return min(max(_COARSE_ROWS, 8 * len(self._shared.used)), _MOST_ROWS)

    def _learn(self, variables: np.ndarray, values: np.ndarray, most: int = _MOST_ROWS) -> Hyperparameters:
        """Learn hyperparameters on a few runs, where steps are cheap, and refine them if `most` allows more runs."""
        transform = self._transform.standardized(values)
        mapped = transform.forward(values)
        covariance = self._make(self._shared.families, variables, mapped)
        coarse = self._coarse_rows
        parameters = learn(covariance, covariance.features(variables[:coarse]), mapped[:coarse], _STEPS, gain=_GAIN)
        rough = Hyperparameters(transform, covariance, parameters)
        return _refined(rough, variables, values) if min(len(values), most) > coarse else rough

    def _conditioned(self, hyperparameters: Hyperparameters) -> tuple[GaussianProcess, float]:
        """Condition a process on all rows, and return it with its mean variance at fresh points."""
        shared = self._shared
        process = GaussianProcess(hyperparameters, shared.variables, shared.values)
        return process, float(np.average(process.variance(shared.fresh, noisy=True), weights=shared.fresh_weights))

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        """Predict each group of the fold from all other runs, with hyperparameters learned without the whole fold.

        Leaving a point out would flatter hyperparameters that were learned from it.
        """
        shared = self._shared
        others = np.delete(np.arange(len(shared.values)), fold.places)
        with one_thread():
            # `early_error` has seen only the first 2 * _MOST_ROWS rows, so its result is fair to a fold beyond them.
            if self._early and fold.places.min() >= 2 * _MOST_ROWS:
                learned = self._early._replace(transform=self._transform.standardized(shared.values[others]))
            else:
                learned = self._learn(shared.variables[others], shared.values[others])
            process, fresh_variance = self._conditioned(learned)
            left_out = process.left_out(fold.places, fold.groups)
        details = _Details(process.mean, left_out.variances, fresh_variance)
        record = record_of(process.hyperparameters, shared.used)
        return FoldPredictions(left_out.predictions, details, noise_share=left_out.noise_share, process=record)

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Predictor:
        """Refine the first fold's hyperparameters on all rows, unless it has learned from enough rows already."""
        shared = self._shared
        first = folds[0]
        mean = first.details.mean
        variance = first.details.fresh_variance
        record = first.process
        if len(shared.values) - len(first.values) < _MOST_ROWS:
            with one_thread():
                process, variance = self._conditioned(_refined(mean.hyperparameters, shared.variables, shared.values))
            mean = process.mean
            record = record_of(process.hyperparameters, shared.used)
        fold_variances = [fold.details.fresh_variance for fold in folds]
        progress = progress_correction(fold_variances, variance, *shared.variables.shape)
        return Predictor(functools.partial(_predict, mean, shared.used), progress, record)

    def early_error(self, groups: np.ndarray) -> float | None:
        """Learn from the first rows, and return the norm of the leave-one-out residuals of as many others."""
        rows = _MOST_ROWS if len(groups) > TASK_ROWS else self._coarse_rows
        if len(groups) < 3 * rows:
            return None
        variables = self._shared.variables[: 2 * rows]
        values = self._shared.values[: 2 * rows]
        tested = np.arange(rows, 2 * rows)
        with one_thread(), np.errstate(all="ignore"):
            learned = self._learn(variables, values, rows)
            left_out = GaussianProcess(learned, variables, values).left_out(tested, groups[tested])
            residuals = left_out.predictions - values[tested]
        self._early = learned if rows == _MOST_ROWS else None  # a fold would learn from no other rows
        return float(np.nan_to_num(np.hypot.reduce(residuals), nan=np.inf))

    def learned(self) -> ProcessRecord:
        """Learn rough hyperparameters without any fold, for a process that has no share in the fit."""
        shared = self._shared
        with one_thread():
            rough = self._learn(shared.variables[:_COARSE_ROWS], shared.values[:_COARSE_ROWS])
            process = GaussianProcess(rough, shared.variables, shared.values)
        record = record_of(process.hyperparameters, shared.used)
        return record._replace(settings={"name": self.name, "weight": 0, **record.settings})

    def correction(self, residuals: np.ndarray, folds: Sequence[FoldPredictions]) -> float:
        variances = np.concatenate([fold.details.variances for fold in folds])
        return process_correction(residuals, variances, [fold.details.fresh_variance for fold in folds])

    def history(self, folds: Sequence[FoldPredictions]) -> History:
        """Return the errors on the last rows, if the process knows only the first ones. Nothing is learned again."""
        variables = self._shared.variables
        values = self._shared.values
        scale = self._transform.scaling.scale
        last = slice(-min(len(values) // 2, _COARSE_ROWS), None)
        sizes = [len(values) // divisor for divisor in (16, 8, 4, 2)]
        sizes = [size for size in sizes if 8 <= size <= _HISTORY_ROWS]
        errors = []
        with one_thread():
            for size in sizes:
                process = GaussianProcess(folds[0].details.mean.hyperparameters, variables[:size], values[:size])
                residuals = (process.mean(variables[last]) - values[last]) / scale
                errors.append(scale * float(np.sqrt(np.mean(residuals**2))))
        return tuple(zip(sizes, errors, strict=True))


def _shared(regression: Regression) -> SharedRuns:
    """Gather the runs and some fresh points, in the inputs that vary and that a fit may use."""
    dataset = regression.dataset
    variables = regression.variables
    is_used = np.ptp(variables, axis=0) > 0  # Where points have failed, an input may be left with one value.
    if dataset.most_degrees is not None:
        is_used &= dataset.most_degrees > 0
    used = np.flatnonzero(is_used)
    families = Families(dataset.inputs)
    used_families = [families[j] for j in used.tolist()]
    fresh, weights = FreshPoints(dataset, variables).points(stream=0, start=0, stop=FRESH_POINTS)
    return SharedRuns(used, used_families, variables[:, used], regression.rows.values, fresh[:, used], weights)


def kinds_of(regression: Regression, values: np.ndarray) -> list[ProcessKind]:
    """List the processes that suit these values: each covariance on the values, and then perhaps on their logarithm."""
    signs = np.unique(np.sign(values))
    magnitudes = np.abs(values)
    transforms = {"": Transform(regression.scaling)}
    if len(signs) == 1 and magnitudes.max() / _LEAST_LOG_RANGE > magnitudes.min():
        transforms[" on the logarithm"] = Transform.logarithm(regression.scaling.scale, float(signs[0]))
    makers: dict[str, CovarianceMaker] = {"weighted-prior": weighted_prior_for, "Matérn": matern_for}
    if regression.boundable:
        makers["bounded weighted-prior"] = _bounded_prior_for
    return [
        ProcessKind(f"a {covariance_name} Gaussian process{suffix}", make, transform)
        for suffix, transform in transforms.items()
        for covariance_name, make in makers.items()
    ]


def _candidates(regression: Regression, estimate: float | None) -> list[ProcessCandidate]:
    shared = _shared(regression)
    kinds = kinds_of(regression, shared.values)
    return [ProcessCandidate(kind.name, kind.make, kind.transform, shared, estimate) for kind in kinds]


def gaussian_processes(regression: Regression, workspace: Workspace, earlier: Sequence[Candidate]) -> list[Candidate]:
    """Offer each kind of process, if there will be cross-validation.

    A process has no guess at its error before it is fitted, so it borrows that of the first `earlier` candidate.
    """
    if not regression.is_cross_validated:
        return []
    return list(_candidates(regression, earlier[0].estimate if earlier else None))


def learned_processes(regression: Regression) -> Processes | None:
    """Learn a weighted-prior and a Matérn process for a fit that has tried none. Constant values give None."""
    rows = regression.rows
    if not np.ptp(rows.values):
        return None
    records = tuple(candidate.learned() for candidate in _candidates(regression, None)[:2])
    return Processes(rows.points, rows.values, records)
