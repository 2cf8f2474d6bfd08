"""Hyperparameters for an emulator's processes. They depend on the runs alone, and are learned only once."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._fitters.classifier.classifier import Labels, covariance_for, learn_parameters
from ..._fitters.classifier.covariance import LogOddsCovariance
from ..._fitters.gp.covariance import Covariance
from ..._fitters.gp.fitter import matern_for, weighted_prior_for
from ..._fitters.gp.likelihood import FocusedRuns, focused_hyperparameters, focused_loss, learn, learn_focused
from ..._fitters.gp.matern import SquaredExponential
from ..._fitters.gp.oblique import ObliqueMatern, ObliqueSquaredExponential
from ..._fitters.gp.process import GaussianProcess, Hyperparameters
from ..._fitters.gp.transform import Transform
from ..._series.families import Family

# The evaluations of the likelihood for a covariance along the axes, and for one with learned directions.
_STEPS = 40
_OBLIQUE_STEPS = 60
# So many directions are learned, for up to so many inputs.
_DIRECTIONS = 3
_MOST_OBLIQUE_INPUTS = 24
# The length of a direction at the start, and by how much the logarithms of the axes' inverse lengths fall for it.
_FIRST_DIRECTION = 0.15
_HANDED_OVER = 0.7


def _oblique_start(covariance: ObliqueMatern, plain: GaussianProcess, noises: np.ndarray) -> np.ndarray:
    """Start the directions as those in which the mean of a process along the axes changes most."""
    lengths = plain.hyperparameters.parameters[:-1]
    features = covariance.features(plain.mean.variables)
    solutions = plain.mean.solution.reshape(len(features), -1).T[:_DIRECTIONS]
    slopes = np.vstack([covariance.slopes(lengths, features, solution) for solution in solutions])
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
    directions = np.linalg.svd(slopes, full_matrices=False)[2][:_DIRECTIONS].T
    return np.concatenate([lengths - _HANDED_OVER, _FIRST_DIRECTION * directions.ravel(), noises])


class Learner:
    """Learns processes in the variables of these `families`.

    Its `memo` is JSON. Given to another learner, it spares that one the same searches, and changes no result.
    """

    def __init__(self, families: list[Family], memo: dict[str, list[float]]) -> None:
        self._families = families
        self._earlier = memo
        self.memo: dict[str, list[float]] = {}

    @property
    def _has_directions(self) -> bool:
        return 1 < len(self._families) <= _MOST_OBLIQUE_INPUTS

    def _remembered(
        self, covariance: Covariance, arrays: Sequence[np.ndarray], search: Callable[[], np.ndarray]
    ) -> np.ndarray:
        contents = type(covariance).__name__.encode() + b"".join(array.tobytes() for array in arrays)
        key = hashlib.sha256(contents).hexdigest()[:16]
        self.memo[key] = self.memo.get(key) or self._earlier.get(key) or search().tolist()
        return np.array(self.memo[key])

    def _learned(
        self, covariance: Covariance, variables: np.ndarray, values: np.ndarray, start: np.ndarray | None = None
    ) -> Hyperparameters:
        transform = Transform().standardized(values)
        features = covariance.features(variables)
        steps = _STEPS if start is None else _OBLIQUE_STEPS
        search = partial(learn, covariance, features, transform.forward(values), steps, start)
        return Hyperparameters(transform, covariance, self._remembered(covariance, (features, values), search))

    def matern(self, variables: np.ndarray, values: np.ndarray) -> Hyperparameters:
        return self._learned(matern_for(self._families, variables, values), variables, values)

    def weighted(self, variables: np.ndarray, values: np.ndarray) -> Hyperparameters:
        standardized = Transform().standardized(values).forward(values)
        return self._learned(weighted_prior_for(self._families, variables, standardized), variables, values)

    def log_odds(self, labels: Labels) -> tuple[LogOddsCovariance, np.ndarray]:
        """Learn the prior of a classifier: its covariance, and the parameters of that."""
        covariance = covariance_for(self._families, labels.variables)
        return covariance, self._remembered(covariance, labels, partial(learn_parameters, covariance, labels))

    def under_noise(
        self, earlier: Hyperparameters, variables: np.ndarray, values: np.ndarray, shapes: np.ndarray
    ) -> Hyperparameters:
        """Learn a process anew, for runs whose noise variances are in the ratio of these `shapes`."""
        covariance = earlier.covariance
        features = covariance.features(variables)
        search = partial(learn, covariance, features, earlier.transform.forward(values), _STEPS, noise_shape=shapes)
        return earlier._replace(parameters=self._remembered(covariance, (features, values, shapes), search))

    def oblique(self, matern: Hyperparameters, variables: np.ndarray, values: np.ndarray) -> list[Hyperparameters]:
        """Give a Matérn process learned directions. The list is empty if the inputs are too few or too many."""
        if not self._has_directions:
            return []
        covariance = ObliqueMatern.restore(matern.covariance.describe(), self._families)
        start = _oblique_start(covariance, GaussianProcess(matern, variables, values), matern.parameters[-1:])
        return [self._learned(covariance, variables, values, start)]

    def focused(self, runs: FocusedRuns, weights: np.ndarray, *, quick: bool = False) -> list[Hyperparameters]:
        """Learn processes for several outputs, which count by these `weights`.

        The first has a Matérn covariance. Unless `quick`, a smooth one follows, and the better with learned directions.
        """
        parameters: dict[Covariance, np.ndarray] = {}

        def add(covariance: Covariance, steps: int, start: np.ndarray | None = None) -> None:
            search = partial(learn_focused, covariance, runs, weights, steps, start)
            parameters[covariance] = self._remembered(covariance, runs, search)

        matern = matern_for(self._families, runs.variables, runs.values)
        add(matern, _STEPS)
        if not quick:
            add(SquaredExponential.restore(matern.describe(), self._families), _STEPS)
        if not quick and self._has_directions:
            better = min(parameters, key=lambda rival: focused_loss(rival, runs, weights)(parameters[rival])[0])
            kind = ObliqueMatern if better is matern else ObliqueSquaredExponential
            oblique = kind.restore(matern.describe(), self._families)
            plain = runs.process(focused_hyperparameters(better, parameters[better]))
            add(oblique, _OBLIQUE_STEPS, _oblique_start(oblique, plain, parameters[better][-2:]))
        return [focused_hyperparameters(*learned) for learned in parameters.items()]
