"""Gaussian processes as candidates: a few covariances, each on the values or on their logarithm."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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

_INTERACTING = 24  # inputs with a factor of their own; the others share one
_TAILED_DEGREE, _SHARED_DEGREE = 10, 2  # higher tailed degrees triple the terms of a distilled series
_RUNS_A_DEGREE = 16  # with too few degrees for its runs, a process bends wildly in a tail to fit the rest
_COARSE_ROWS, _MOST_ROWS = 256, 768  # on which hyperparameters are learned
_HISTORY_ROWS, FRESH_POINTS = 2048, 512
_STEPS, _FINE_STEPS, _GAIN, _FINE_GAIN = 30, 15, 0.08, 0.04


class SharedRuns(NamedTuple):
    """What all processes see, in the variables of the ``used`` inputs."""

    used: np.ndarray
    families: list[Family]
    variables: np.ndarray
    values: np.ndarray
    fresh: np.ndarray  # other points, which with their weights stand for the inputs' distribution
    fresh_weights: np.ndarray


class _Details(NamedTuple):
    mean: PosteriorMean
    variances: np.ndarray  # of the fold's predictions, as the process expects them
    fresh_variance: float  # the same on average over the inputs' distribution


def matern_for(families: list[Family], variables: np.ndarray, mapped: np.ndarray) -> Covariance:
    codes: list[list[float]] = [
        np.unique(own).tolist() if family.unordered else [] for family, own in zip(families, variables.T, strict=True)
    ]
    return Matern(
        variables.mean(axis=0), np.maximum(variables.std(axis=0), 1e-100), [own * (len(own) > 2) for own in codes]
    )


def weighted_prior_for(families: list[Family], variables: np.ndarray, mapped: np.ndarray) -> WeightedPrior:
    dim = len(families)
    highest = min(max(16, 192 // min(dim, _INTERACTING)), 64, len(mapped) // 2)
    tailed = min(highest, max(_TAILED_DEGREE, len(mapped) // _RUNS_A_DEGREE))
    full = [family.recurrence[: tailed if family.tailed else highest] for family in families]
    unordered = [j for j, family in enumerate(families) if family.unordered]
    for j in unordered:
        full[j] = families[j].recurrence
    if dim <= _INTERACTING:
        return WeightedPrior(full, [[j] for j in range(dim)], unordered)
    # An additive fit ranks the inputs.
    short = [own if j in unordered else own[:_SHARED_DEGREE] for j, own in enumerate(full)]
    additive = WeightedPrior(short, [range(dim)], unordered)
    parameters = learn(additive, additive.features(variables[:_MOST_ROWS]), mapped[:_MOST_ROWS], _STEPS)
    order = np.argsort(-np.bincount(additive.inputs, additive.variances(parameters[:-1])), kind="stable").tolist()
    for j in order[:_INTERACTING]:
        short[j] = full[j]
    return WeightedPrior(short, [*([j] for j in order[:_INTERACTING]), order[_INTERACTING:]], unordered)


def _bounded_prior_for(families: list[Family], variables: np.ndarray, mapped: np.ndarray) -> Covariance:
    return BoundedPrior(weighted_prior_for(families, variables, mapped), families)


def _refined(earlier: Hyperparameters, variables: np.ndarray, values: np.ndarray) -> Hyperparameters:
    transform, covariance = earlier.transform.standardized(values), earlier.covariance
    features, mapped = covariance.features(variables[:_MOST_ROWS]), transform.forward(values[:_MOST_ROWS])
    parameters = learn(covariance, features, mapped, _FINE_STEPS, earlier.parameters, _FINE_GAIN)
    return Hyperparameters(transform, covariance, parameters)


def _predict(mean: PosteriorMean, used: np.ndarray, variables: np.ndarray) -> np.ndarray:
    with one_thread():
        return mean(variables[:, used])


@dataclass(eq=False)
class ProcessCandidate(Candidate):
    name: str
    _make: Callable[..., Covariance]
    _transform: Transform
    _shared: SharedRuns
    estimate: float | None = None

    def __post_init__(self) -> None:
        self.extrapolates = any(family.tailed for family in self._shared.families)
        self.variant_of = type(self), self._make
        self._early: Hyperparameters | None = None

    @property
    def _coarse_rows(self) -> int:
        return min(max(_COARSE_ROWS, 8 * len(self._shared.used)), _MOST_ROWS)

    def _learn(self, variables: np.ndarray, values: np.ndarray, most: int = _MOST_ROWS) -> Hyperparameters:
        """On a few points first, where steps are cheap, and then on up to ``most``."""
        transform, coarse = self._transform.standardized(values), self._coarse_rows
        covariance = self._make(self._shared.families, variables, mapped := transform.forward(values))
        parameters = learn(covariance, covariance.features(variables[:coarse]), mapped[:coarse], _STEPS, gain=_GAIN)
        rough = Hyperparameters(transform, covariance, parameters)
        return _refined(rough, variables, values) if min(len(values), most) > coarse else rough

    def _conditioned(self, hyperparameters: Hyperparameters) -> tuple[GaussianProcess, float]:
        """On all rows, and its mean variance at fresh points."""
        shared = self._shared
        process = GaussianProcess(hyperparameters, shared.variables, shared.values)
        return process, float(np.average(process.variance(shared.fresh, noisy=True), weights=shared.fresh_weights))

    def predict_fold(self, fold: Rows) -> FoldPredictions:
        """Leaving a point out flatters hyperparameters that were learned from it, so none of the fold has a say."""
        shared, others = self._shared, np.delete(np.arange(len(self._shared.values)), fold.places)
        with one_thread():
            if self._early and fold.places.min() >= 2 * _MOST_ROWS:
                learned = self._early._replace(transform=self._transform.standardized(shared.values[others]))
            else:
                learned = self._learn(shared.variables[others], shared.values[others])
            process, fresh_variance = self._conditioned(learned)
            predicted, variances, noise_share = process.left_out(fold.places, fold.groups)
        details, record = (
            _Details(process.mean, variances, fresh_variance),
            record_of(process.hyperparameters, shared.used),
        )
        return FoldPredictions(predicted, details, noise_share=noise_share, process=record)

    def train(self, folds: Sequence[FoldPredictions], workspace: Workspace) -> Predictor:
        """Hyperparameters that a fold learned from enough rows stay as they are."""
        shared, (mean, _, variance), record = self._shared, folds[0].details, folds[0].process
        if len(shared.values) - len(folds[0].values) < _MOST_ROWS:
            with one_thread():
                process, variance = self._conditioned(_refined(mean.hyperparameters, shared.variables, shared.values))
            mean, record = process.mean, record_of(process.hyperparameters, shared.used)
        progress = progress_correction([own.details.fresh_variance for own in folds], variance, *shared.variables.shape)
        return Predictor(functools.partial(_predict, mean, shared.used), progress, record)

    def early_error(self, groups: np.ndarray) -> float | None:
        """It learns from some rows, and leaves out each of as many others."""
        rows = _MOST_ROWS if len(groups) > TASK_ROWS else self._coarse_rows
        if len(groups) < 3 * rows:
            return None
        variables, values = self._shared.variables[: 2 * rows], self._shared.values[: 2 * rows]
        tested = np.arange(rows, 2 * rows)
        with one_thread(), np.errstate(all="ignore"):
            learned = self._learn(variables, values, rows)
            misses = GaussianProcess(learned, variables, values).left_out(tested, groups[tested])[0] - values[tested]
        self._early = learned if rows == _MOST_ROWS else None  # a fold would learn from no other rows
        return float(np.nan_to_num(np.hypot.reduce(misses), nan=np.inf))

    def learned(self) -> ProcessRecord:
        """Roughly, and without folds."""
        shared = self._shared
        with one_thread():
            found = self._learn(shared.variables[:_COARSE_ROWS], shared.values[:_COARSE_ROWS])
            record = record_of(GaussianProcess(found, shared.variables, shared.values).hyperparameters, shared.used)
        return record._replace(settings={"name": self.name, "weight": 0, **record.settings})

    def correction(self, residuals: np.ndarray, folds: Sequence[FoldPredictions]) -> float:
        _, variances, fresh_variances = zip(*(fold.details for fold in folds), strict=True)
        return process_correction(residuals, np.concatenate(variances), fresh_variances)

    def history(self, folds: Sequence[FoldPredictions]) -> History:
        """The errors on the last rows, if the process knows only the first ones. Nothing is learned again."""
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
                misses = (process.mean(variables[last]) - values[last]) / scale
                errors.append(scale * float(np.sqrt(np.mean(misses**2))))
        return tuple(zip(sizes, errors, strict=True))


def _shared(regression: Regression) -> SharedRuns:
    inputs, limits, known = regression.dataset.inputs, regression.dataset.most_degrees, regression.variables
    families = Families(inputs)
    # Where points have failed, an input may be left with one value.
    used = np.flatnonzero((np.ptp(known, axis=0) > 0) & (True if limits is None else limits > 0))
    fresh, weights = FreshPoints(regression.dataset, known).points(0, 0, FRESH_POINTS)
    return SharedRuns(
        used, [families[j] for j in used.tolist()], known[:, used], regression.rows.values, fresh[:, used], weights
    )


def kinds_of(regression: Regression, values: np.ndarray) -> list[Any]:
    """The name, the covariance's maker and the transform of each."""
    signs, sizes = np.unique(np.sign(values)), np.abs(values)
    transforms = {"": Transform(regression.scaling)}
    # The logarithm needs values of one sign, and changes nothing where they are nearly equal.
    if len(signs) == 1 and sizes.max() / 1.05 > sizes.min():
        transforms[" on the logarithm"] = Transform.logarithm(regression.scaling.scale, float(signs[0]))
    makers = {"weighted-prior": weighted_prior_for, "Matérn": matern_for}
    if regression.boundable:
        makers["bounded weighted-prior"] = _bounded_prior_for
    return [
        (f"a {kind} Gaussian process{on}", make, transform)
        for on, transform in transforms.items()
        for kind, make in makers.items()
    ]


def _candidates(regression: Regression, estimate: float | None) -> list[ProcessCandidate]:
    shared = _shared(regression)
    return [
        ProcessCandidate(name, make, transform, shared, estimate)
        for name, make, transform in kinds_of(regression, shared.values)
    ]


def gaussian_processes(regression: Regression, workspace: Workspace, earlier: Sequence[Candidate]) -> list[Candidate]:
    """They have no residual of their own yet, and borrow the first candidate's estimate."""
    return list(_candidates(regression, earlier[0].estimate if earlier else None)) if regression.compares else []


def learned_processes(regression: Regression) -> Processes | None:
    """For a fit that has tried none: one of each covariance. None if the values are all the same."""
    if not np.ptp((rows := regression.rows).values):
        return None
    return Processes(rows.points, rows.values, tuple(each.learned() for each in _candidates(regression, None)[:2]))
