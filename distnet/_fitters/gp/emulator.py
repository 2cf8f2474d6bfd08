"""A mixture of Gaussian processes that is quick to learn and to condition, for choosing runs."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._data.scaling import Scaling
from ..._series.families import Family
from .covariance import Covariance
from .fitter import matern_for, weighted_prior_for
from .likelihood import learn, loss_of
from .oblique import ObliqueMatern
from .process import GaussianProcess, Hyperparameters, Link
from .separable import (
    JointRuns,
    Learned,
    ObliqueSquaredExponential,
    SeparableProcess,
    SquaredExponential,
    joint_loss,
    learn_jointly,
)

_STEPS, _OBLIQUE_STEPS = 40, 60
_DIRECTIONS, _MOST_OBLIQUE = 3, 24  # and inputs
_FIRST_DIRECTION, _HANDED_OVER = 0.15, 0.7  # its length; and by how much the logs of the lengths grow for it
_SHARPNESS, _LEAST_WEIGHT = 4, 0.05  # a member's weight is its error to the minus so much, over the best one's
_BLOCK_ENTRIES = 1 << 18


def _leading(slopes: np.ndarray) -> np.ndarray:
    slopes = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
    return np.asarray(np.linalg.svd(slopes, full_matrices=False)[2][:_DIRECTIONS].T * _FIRST_DIRECTION)


class Learner:
    """Hyperparameters depend on the runs alone. ``memo`` is JSON, and spares learning them again in another process."""

    def __init__(self, families: list[Family], memo: dict[str, list[float]]) -> None:
        self._families, self._earlier = families, memo
        self.memo: dict[str, list[float]] = {}

    def _learned(
        self, covariance: Covariance, variables: np.ndarray, values: np.ndarray, start: np.ndarray | None = None
    ) -> Hyperparameters:
        link, features = Link(Scaling(0.0, 1.0), 0.0).standardized(values), covariance.features(variables)
        steps = _STEPS if start is None else _OBLIQUE_STEPS
        own = partial(learn, covariance, features, link.forward(values), steps, start)
        return Hyperparameters(link, covariance, self._remembered(covariance, (features, values), own))

    def _remembered(
        self, covariance: Covariance, arrays: Sequence[np.ndarray], learn: Callable[[], np.ndarray]
    ) -> np.ndarray:
        digest = hashlib.sha256(type(covariance).__name__.encode() + b"".join(each.tobytes() for each in arrays))
        key = digest.hexdigest()[:16]
        self.memo[key] = self.memo.get(key) or self._earlier.get(key) or learn().tolist()
        return np.array(self.memo[key])

    def jointly(self, training: JointRuns, weights: np.ndarray, *, quick: bool = False) -> list[Learned]:
        """For a `SeparableProcess`: a Matérn covariance, a smooth one, and the better with learned directions."""

        def learned(covariance: Covariance, steps: int, start: np.ndarray | None = None) -> Learned:
            own = partial(learn_jointly, covariance, training, weights, steps, start)
            return covariance, self._remembered(covariance, training, own)

        matern, dim = matern_for(self._families, *training[:2]), training.variables.shape[1]
        found = [learned(matern, _STEPS)]
        if not quick:
            found.append(learned(SquaredExponential(**matern.describe()), _STEPS))
        if not quick and 1 < dim <= _MOST_OBLIQUE:
            plain, parameters = min(found, key=lambda each: joint_loss(each[1], each[0], training, weights)[0])
            covariance = (ObliqueMatern if plain is matern else ObliqueSquaredExponential)(**matern.describe())
            features = covariance.features(training.variables)
            solutions = SeparableProcess(plain, parameters, training).solutions.T[:_DIRECTIONS]
            slopes = np.vstack([covariance.slopes(parameters[:-2], features, each) for each in solutions])
            start = np.concatenate([parameters[:-2] - _HANDED_OVER, _leading(slopes).ravel(), parameters[-2:]])
            found.append(learned(covariance, _OBLIQUE_STEPS, start))
        return found

    def matern(self, variables: np.ndarray, values: np.ndarray) -> Hyperparameters:
        return self._learned(matern_for(self._families, variables, values), variables, values)

    def weighted(self, variables: np.ndarray, values: np.ndarray) -> Hyperparameters:
        mapped = (values - values.mean()) / (values.std() or 1.0)
        return self._learned(weighted_prior_for(self._families, variables, mapped), variables, values)

    def oblique(self, plain: Hyperparameters, variables: np.ndarray, values: np.ndarray) -> list[Hyperparameters]:
        """One or none. Its directions start as those in which the ``plain`` Matérn process changes most."""
        if not 1 < variables.shape[1] <= _MOST_OBLIQUE:
            return []
        covariance, lengths = ObliqueMatern(**plain.covariance.describe()), plain.parameters[:-1]
        solution = GaussianProcess(plain, variables, values).mean.solution
        slopes = covariance.slopes(lengths, covariance.features(variables), solution)
        start = np.concatenate([lengths - _HANDED_OVER, _leading(slopes).ravel(), plain.parameters[-1:]])
        return [self._learned(covariance, variables, values, start)]


def log_evidence(found: Hyperparameters, variables: np.ndarray, values: np.ndarray) -> float:
    link, covariance, parameters, *_ = found
    loss = loss_of(parameters, covariance, covariance.features(variables), link.forward(values))[0]
    return float(-loss - len(values) * np.log(link.deviation))


class Emulator:
    """Leaving each run out weighs the members, and widens one that is too sure. ``relevance`` weighs the runs in that.

    The values are of about unit size.
    """

    def __init__(
        self, members: Sequence[Hyperparameters], variables: np.ndarray, values: np.ndarray, relevance: np.ndarray
    ) -> None:
        processes, every = [GaussianProcess(each, variables, values) for each in members], np.arange(len(values))
        predicted, variances = np.array([each.left_out(every, every)[:2] for each in processes]).swapaxes(0, 1)
        squares = (predicted - values) ** 2 + 1e-200
        logs = np.average(np.log(squares + 0.1 * np.median(squares, axis=0)), axis=1, weights=relevance) / 2
        weights = np.exp(-_SHARPNESS * (logs - logs.min()))
        order = [n for n in np.argsort(-weights, kind="stable").tolist() if weights[n] > _LEAST_WEIGHT]
        self._members, self._weights = [processes[n] for n in order], weights[order] / weights[order].sum()
        self._factors = np.maximum(np.average(squares / (variances + 1e-200), axis=1, weights=relevance), 1)[order]
        self.left_out = predicted[order[0]]  # by the best member
        self._block = max(256, _BLOCK_ENTRIES // len(values))

    def mean(self, variables: np.ndarray, *, rough: bool = False) -> np.ndarray:
        members = self._members[: 1 if rough else None]
        means = [
            each.mean_at_few(variables) if len(variables) < self._block else each.mean(variables) for each in members
        ]
        return means[0] if rough else np.asarray(self._weights @ means)

    def moments(self, variables: np.ndarray, *, rough: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The mean and its standard deviation. ``rough`` ones are the best member's."""
        count, blocks = 1 if rough else len(self._members), np.array_split(variables, len(variables) // self._block + 1)
        found = [np.hstack([each.moments(block) for block in blocks]) for each in self._members[:count]]
        (means, variances), weights = np.swapaxes(found, 0, 1), self._weights[:count] / self._weights[:count].sum()
        mean = weights @ means
        return mean, np.sqrt(weights @ (variances * self._factors[:count, None] + (means - mean) ** 2)) + 1e-12

    def covariance(self, variables: np.ndarray) -> np.ndarray:
        means = np.array([each.mean(variables) for each in self._members])
        spread = np.sqrt(self._weights)[:, None] * (means - self._weights @ means)
        parts = zip(self._members, self._weights * self._factors, strict=True)
        return np.asarray(sum((weight * each.covariance(variables) for each, weight in parts), spread.T @ spread))

    @property
    def noise(self) -> float:
        """The variance of a run about the mean."""
        own = [each.hyperparameters for each in self._members]
        return float(self._weights @ [each.nugget * each.amplitude * each.link.deviation**2 for each in own])
