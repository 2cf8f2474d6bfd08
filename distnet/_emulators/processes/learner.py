"""Hyperparameters for an emulator's processes, by maximising their posterior density.

A search is deterministic. So its result is remembered under a digest of its data, and a study that is resumed need not
search again. *Variables* are the ``(runs, variables)`` points, in the arguments of the inputs' polynomials, and a
*place* is the index of one. Those polynomials are an input's *family*.

There are two kinds of process, whose vectors of parameters end differently:

- An ordinary one has the covariance's parameters, and then the logarithm of its noise's share of the variance.
- A *focused* one is for several outputs, and is meant to be right in one place. Each run has a further noise variance
  that grows with its distance from there. The logarithm of the factor on that is one more parameter.

A covariance is *along the axes* if it has a length for each input. An *oblique* one also has a few learned directions.
A *ridge* covariance is for many inputs, and is built on directions that were fitted before.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..._data.folds import evenly
from ..._fitters.classifier.classifier import Labels, covariance_for, learn_parameters
from ..._fitters.classifier.covariance import LogOddsCovariance
from ..._fitters.gp.covariance import Covariance
from ..._fitters.gp.fitter import matern_for, weighted_prior_for
from ..._fitters.gp.likelihood import FocusedRuns, focused_hyperparameters, focused_loss, learn, learn_focused
from ..._fitters.gp.matern import SquaredExponential
from ..._fitters.gp.oblique import ObliqueMatern, ObliqueSquaredExponential
from ..._fitters.gp.process import GaussianProcess, Hyperparameters
from ..._fitters.gp.ridge import OnLeadingInputs
from ..._fitters.gp.transform import Transform
from ..._series.space import ScoreSpace
from .many_inputs import Structure, ridge_covariance, teaching_rows

# These constants were chosen by trial, unless a comment derives them.

# The most evaluations of the likelihood for a covariance along the axes.
_STEPS = 40
# The same for one with learned directions, which has more parameters.
_OBLIQUE_STEPS = 60
# The number of directions that are learned.
_DIRECTIONS = 3
# The length of a direction at the start of the search.
_FIRST_DIRECTION = 0.15
# The logarithms of the axes' inverse lengths start lower by this much, since the directions take over part of them.
_HANDED_OVER = 0.7
# Among many inputs, the covariances along the axes see all of up to so many, and else only the leading ones.
_MOST_AXES = 100
# They are learned from at most so many runs. The cost grows with their cube.
_AXES_RUNS = 200
# The same for a ridge covariance.
_RIDGE_RUNS = 640
# A ridge covariance is learned until three steps gain less than this in the logarithm of the error variance.
_RIDGE_GAIN = 0.02
# Of several outputs, directions are fitted to so many of the first.
_DIRECTED_OUTPUTS = 4
# The most directions for each of those.
_DIRECTIONS_PER_OUTPUT = 2


def _oblique_start(covariance: ObliqueMatern, plain: GaussianProcess, noises: np.ndarray) -> np.ndarray:
    """Return first parameters for a covariance with directions, from a `plain` process along the axes.

    The directions are those in which that process's mean changes most: the leading singular vectors of its normalised
    gradients at the runs, as in an active subspace. `noises` are the last parameters, which describe the noise.
    """
    log_inverse_lengths = plain.hyperparameters.parameters[:-1]
    features = covariance.features(plain.mean.variables)
    # The mean is k(x, runs) @ solution, where the solution is K^-1 y.
    solutions = plain.mean.solution.reshape(len(features), -1).T[:_DIRECTIONS]  # of the leading outputs
    slopes = np.vstack([covariance.slopes(log_inverse_lengths, features, solution) for solution in solutions])
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
    _, _, singular_vectors = np.linalg.svd(slopes, full_matrices=False)
    directions = singular_vectors[:_DIRECTIONS].T
    return np.concatenate([log_inverse_lengths - _HANDED_OVER, _FIRST_DIRECTION * directions.ravel(), noises])


class Learner:
    """Learns processes in the variables of this `space`.

    Its `memo` is JSON. Given to another learner, it spares that one the same searches, and changes no result.
    """

    def __init__(self, space: ScoreSpace, memo: dict[str, list[float]]) -> None:
        self.space = space
        self._families = space.families
        self._earlier = memo
        self.memo: dict[str, list[float]] = {}

    @property
    def _has_directions(self) -> bool:
        return self.space.dim > 1 and not self.space.has_many_inputs

    def _remembered(
        self, covariance: Covariance, arrays: Sequence[np.ndarray], search: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """Return the parameters for this kind of covariance and these data. `search` runs only if no memo has them.

        The `arrays` must determine all that `search` depends on.
        """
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
        """Learn a process that is a polynomial series with independent normal coefficients: a `WeightedPrior`."""
        standardized = Transform().standardized(values).forward(values)
        return self._learned(weighted_prior_for(self._families, variables, standardized), variables, values)

    def _on_axes(self, variables: np.ndarray, values: np.ndarray, places: list[int]) -> list[Hyperparameters]:
        """Learn a Matérn process and one with a weighted prior, which see only the inputs at these places."""
        families = [self._families[place] for place in places]
        standardized = Transform().standardized(values).forward(values)
        covariances = [make(families, variables[:, places], standardized) for make in (matern_for, weighted_prior_for)]
        return [self._learned(OnLeadingInputs(covariance, places), variables, values) for covariance in covariances]

    def among_many(self, structure: Structure, variables: np.ndarray, latent: np.ndarray) -> list[Hyperparameters]:
        """Learn the processes for many inputs: one with a ridge covariance, and two along the axes."""
        covariance = ridge_covariance(self.space, variables, [structure])
        transform = Transform().standardized(latent)
        rows = evenly(len(latent), _RIDGE_RUNS)
        features = covariance.features(variables[rows])
        search = partial(learn, covariance, features, transform.forward(latent[rows]), _STEPS, gain=_RIDGE_GAIN)
        ridge = Hyperparameters(transform, covariance, self._remembered(covariance, (features, latent), search))

        rows = teaching_rows(variables)
        rows = rows[evenly(len(rows), _AXES_RUNS)]
        places = list(range(self.space.dim)) if self.space.dim <= _MOST_AXES else structure.leading
        return [ridge, *self._on_axes(variables[rows], latent[rows], places)]

    def log_odds(self, labels: Labels, places: Sequence[int] = ()) -> tuple[LogOddsCovariance, np.ndarray]:
        """Learn a classifier's covariance and its parameters. The labels have the variables at any `places`, or all."""
        families = [self._families[place] for place in places] or self._families
        covariance = covariance_for(families, labels.variables)
        return covariance, self._remembered(covariance, labels, partial(learn_parameters, covariance, labels))

    def under_noise(
        self, earlier: Hyperparameters, variables: np.ndarray, values: np.ndarray, shapes: np.ndarray
    ) -> Hyperparameters:
        """Learn a process anew, for runs whose noise variances are in proportion to the ``(runs,)`` `shapes`."""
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

    def _focused_among_many(self, runs: FocusedRuns, weights: np.ndarray, *, quick: bool) -> list[Hyperparameters]:
        """Learn a process with a ridge covariance and, unless `quick` or the inputs are too many, a Matérn one."""
        structures = [
            Structure.learn(self.space, runs.variables, values, most_directions=_DIRECTIONS_PER_OUTPUT)
            for values in runs.values.T[:_DIRECTED_OUTPUTS]
        ]
        covariances: dict[Covariance, np.ndarray] = {}  # with the runs that each is learned from
        covariances[ridge_covariance(self.space, runs.variables, structures)] = evenly(len(runs.values), _RIDGE_RUNS)
        if self.space.dim <= _MOST_AXES and not quick:
            rows = teaching_rows(runs.variables)
            covariances[matern_for(self._families, runs.variables, runs.values)] = rows[evenly(len(rows), _AXES_RUNS)]
        learned = []
        for covariance, rows in covariances.items():
            search = partial(learn_focused, covariance, runs.take(rows), weights, _STEPS)
            learned.append(focused_hyperparameters(covariance, self._remembered(covariance, (*runs, weights), search)))
        return learned

    def focused(self, runs: FocusedRuns, weights: np.ndarray, *, quick: bool = False) -> list[Hyperparameters]:
        """Learn focused processes for several outputs, whose likelihoods count by these `weights`.

        The first has a Matérn covariance. Unless `quick`, a squared exponential follows, and then an oblique version
        of whichever of the two has the lower loss.
        Among many inputs, there is a ridge covariance in the directions of the first outputs instead.
        """
        parameters: dict[Covariance, np.ndarray] = {}

        def add(covariance: Covariance, steps: int, start: np.ndarray | None = None) -> None:
            search = partial(learn_focused, covariance, runs, weights, steps, start)
            parameters[covariance] = self._remembered(covariance, (*runs, weights), search)

        def loss(covariance: Covariance) -> float:
            value, _gradient = focused_loss(covariance, runs, weights)(parameters[covariance])
            return value

        if self.space.has_many_inputs:
            return self._focused_among_many(runs, weights, quick=quick)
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
