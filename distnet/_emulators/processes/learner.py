"""Hyperparameters for an emulator's processes, by maximising their posterior density.

They depend on the runs alone. So each search's result is remembered under a digest of its data, and a study that is
resumed need not search again. Variables are ``(runs, variables)`` arrays throughout.
"""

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

# The most evaluations of the likelihood for a covariance along the axes.
_STEPS = 40
# The same for one with learned directions, which has more parameters.
_OBLIQUE_STEPS = 60
# The number of directions that are learned.
_DIRECTIONS = 3
# With more inputs than this, no directions are learned.
_MOST_OBLIQUE_INPUTS = 24
# The length of a direction at the start of the search.
_FIRST_DIRECTION = 0.15
# The logarithms of the axes' inverse lengths start lower by this much, since the directions take over part of them.
_HANDED_OVER = 0.7


def _oblique_start(covariance: ObliqueMatern, plain: GaussianProcess, noises: np.ndarray) -> np.ndarray:
    """Return first parameters for a covariance with directions, from a `plain` process along the axes.

    The directions are those in which that process's mean changes most: the leading singular vectors of its normalised
    gradients at the runs, as in an active subspace. `noises` are the last parameters, which describe the noise.
    """
    log_inverse_lengths = plain.hyperparameters.parameters[:-1]
    features = covariance.features(plain.mean.variables)
    solutions = plain.mean.solution.reshape(len(features), -1).T[:_DIRECTIONS]  # of the leading outputs
    slopes = np.vstack([covariance.slopes(log_inverse_lengths, features, solution) for solution in solutions])
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
    _, _, singular_vectors = np.linalg.svd(slopes, full_matrices=False)
    directions = singular_vectors[:_DIRECTIONS].T
    return np.concatenate([log_inverse_lengths - _HANDED_OVER, _FIRST_DIRECTION * directions.ravel(), noises])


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
        """Return the parameters for this kind of covariance and these data. `search` runs only if no memo has them."""
        contents = type(covariance).__name__.encode() + b"".join(array.tobytes() for array in arrays)
        key = hashlib.sha256(contents).hexdigest()[:16]
        self.memo[key] = self.memo.get(key) or self._earlier.get(key) or search().tolist()
        return np.array(self.memo[key])

    def _learned(
        self, covariance: Covariance, variables: np.ndarray, values: np.ndarray, start: np.ndarray | None = None
    ) -> Hyperparameters:
        """Learn a covariance's parameters on standardised values. Only one with directions is given a `start`."""
        transform = Transform().standardized(values)
        features = covariance.features(variables)
        steps = _STEPS if start is None else _OBLIQUE_STEPS
        search = partial(learn, covariance, features, transform.forward(values), steps, start)
        return Hyperparameters(transform, covariance, self._remembered(covariance, (features, values), search))

    def matern(self, variables: np.ndarray, values: np.ndarray) -> Hyperparameters:
        """Learn a process with a Matérn covariance along the axes."""
        return self._learned(matern_for(self._families, variables, values), variables, values)

    def weighted(self, variables: np.ndarray, values: np.ndarray) -> Hyperparameters:
        """Learn a process whose covariance is a weighted prior on the terms of a series."""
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

        def loss(covariance: Covariance) -> float:
            value, _gradient = focused_loss(covariance, runs, weights)(parameters[covariance])
            return value

        matern = matern_for(self._families, runs.variables, runs.values)
        add(matern, _STEPS)
        if not quick:
            add(SquaredExponential.restore(matern.describe(), self._families), _STEPS)
        if not quick and self._has_directions:
            better = min(parameters, key=loss)
            kind = ObliqueMatern if better is matern else ObliqueSquaredExponential
            oblique = kind.restore(matern.describe(), self._families)
            plain = runs.process(focused_hyperparameters(better, parameters[better]))
            add(oblique, _OBLIQUE_STEPS, _oblique_start(oblique, plain, noises=parameters[better][-2:]))
        return [focused_hyperparameters(covariance, learned) for covariance, learned in parameters.items()]
