"""Learning a mixture that is at its best where a scalar is near one level, such as a limit or the least value so far.

Three things favour that level: which runs are kept, a transform that may compress the values far from it, and the
weight of each run when the members are compared.

The *members* are the mixture's Gaussian processes. They model the *latent* value, which is the transformed scalar.
*Evidence* is the marginal likelihood. A run's *relevance* is its weight in the comparison.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._data.folds import evenly
from ..._data.scaling import Scaling
from ..._fitters.candidate import ProcessRecord
from ..._fitters.gp.likelihood import loss_of
from ..._fitters.gp.process import GaussianProcess, Hyperparameters
from ..._fitters.gp.records import hyperparameters_of, record_of
from ..._fitters.gp.ridge import RidgeCovariance
from ..._fitters.gp.transform import Transform
from ..._packing import packed, unpacked
from ..._series.space import ScoreSpace
from ..noise.noise import Noise, learn_noise
from .learner import Learner
from .many_inputs import Structure, are_witnesses
from .mixture import ProcessMixture

# These constants were chosen by trial, unless a comment derives them.

# The log odds by which the evidence for an inverse hyperbolic sine must beat that for the other transforms.
_ODDS_AGAINST_COMPRESSION = 5.0
# The share of the noise's mean variance that every run keeps, however quiet its place seems.
_EVEN_SHARE = 0.01
# In weighing the members, the run furthest from the level counts exp(-this) times as much as the nearest.
_RELEVANCE_DECAY = 2.0


def nearest_first(offsets: np.ndarray, most: int) -> np.ndarray:
    """Return the runs to keep, by their offsets from the level.

    If there are more than `most`, half are the nearest to the level, and half are an even choice of all.
    """
    if len(offsets) <= most:
        return np.arange(len(offsets))
    nearest = np.argsort(np.abs(offsets), kind="stable")[: most // 2]
    return np.union1d(nearest, evenly(len(offsets), most // 2))


def _relevance(offsets: np.ndarray) -> np.ndarray:
    """Return each run's weight in comparing the members, which falls with the rank of its distance from the level."""
    ranks = np.argsort(np.argsort(np.abs(offsets), kind="stable"))
    return np.exp(-_RELEVANCE_DECAY * ranks / len(offsets))


def compression(level: float, unit: float, softness: float) -> Transform:
    """Return the inverse hyperbolic sine that has the slope 1 / `unit`, up to about `softness` from the level."""
    return Transform(Scaling(level, softness), "asinh", deviation=unit / softness)


def _variance_shapes(noise: Noise, variables: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return each run's noise variance over their mean."""
    variances = noise.size.at(variables, means) ** 2
    return np.asarray(variances / variances.mean())


def _with_noise_by_run(process: GaussianProcess, latent: np.ndarray, shapes: np.ndarray) -> GaussianProcess:
    """Share a process's noise out among its runs, by `shapes` whose mean is 1."""
    nugget = process.hyperparameters.nugget
    hyperparameters = process.hyperparameters._replace(nugget=_EVEN_SHARE * nugget, remote_noise=nugget)
    return GaussianProcess(hyperparameters, process.mean.variables, latent, shapes)


def _mirrored(transform: Transform) -> Transform:
    """Return the map that gives the opposite latent value at the same distance on the other side of its offset."""
    if transform.kind == "log":
        return transform._replace(sign=-transform.sign, deviation=-transform.deviation)
    return transform._replace(centre=-transform.centre)


def _log_evidence(
    hyperparameters: Hyperparameters, transform: Transform, variables: np.ndarray, values: np.ndarray
) -> float:
    """Return the log posterior of a process on transformed values, up to a constant that all transforms share."""
    standardizing = hyperparameters.transform
    covariance = hyperparameters.covariance
    latent = transform.forward(values)
    features = covariance.features(variables)
    loss, _ = loss_of(hyperparameters.parameters, covariance, features, standardizing.forward(latent))
    prior = -_ODDS_AGAINST_COMPRESSION if transform.kind == "asinh" else 0.0
    return prior - loss + standardizing.log_jacobian(latent) + transform.log_jacobian(values)


class LearnedMixture(NamedTuple):
    """All of a mixture but its runs: its transform, and its members' hyperparameters."""

    transform: Transform
    members: list[Hyperparameters]

    @classmethod
    def learn(
        cls,
        learner: Learner,
        variables: np.ndarray,
        values: np.ndarray,
        transforms: Sequence[Transform],
        with_directions: bool = True,
    ) -> "LearnedMixture":
        """Choose the transform with the most evidence under a Matérn process, and learn the other members under it."""
        if learner.space.has_many_inputs:  # a Matérn process tells little there, so the ridge fit chooses
            structure = Structure.learn(learner.space, variables, values, transforms)
            latent = structure.transform.forward(values)
            return cls(structure.transform, learner.among_many(structure, variables, latent))
        materns = {
            transform: learner.matern(variables, transform.forward(values))
            for transform in transforms
            if transform.accepts(values)
        }
        best = max(materns, key=lambda transform: _log_evidence(materns[transform], transform, variables, values))
        latent = best.forward(values)
        members = [materns[best], learner.weighted(variables, latent)]
        if with_directions:
            members += learner.oblique(materns[best], variables, latent)
        return cls(best, members)

    @classmethod
    def learn_under_noise(
        cls, learner: Learner, variables: np.ndarray, values: np.ndarray, linear: Transform, unordered: tuple[int, ...]
    ) -> "LearnedMixture":
        """Learn the members for noisy runs, and again with the weights that the noise then gives each run.

        The transform is linear, since the mean of a transformed value is not that of the value. Learned directions
        would follow the noise.
        """
        first = cls.learn(learner, variables, values, [linear], with_directions=False)
        mixture, noise = first.under_noise(variables, values, unordered)
        if not noise.size.effects:  # the noise has the same size everywhere
            return first
        shapes = _variance_shapes(noise, variables, mixture.median(variables)) + _EVEN_SHARE
        latent = linear.forward(values)
        return cls(linear, [learner.under_noise(member, variables, latent, shapes) for member in first.members])

    @property
    def _has_many_inputs(self) -> bool:
        return isinstance(self.members[0].covariance, RidgeCovariance)

    def _may_judge(self, variables: np.ndarray) -> np.ndarray:
        """Tell which runs may weigh and widen the members.

        Among many inputs only the witnesses may, which are the runs that had no part in picking the directions.
        """
        return are_witnesses(variables) if self._has_many_inputs else np.ones(len(variables), bool)

    def conditioned(
        self, variables: np.ndarray, values: np.ndarray, level: float, asked: float | None = None
    ) -> ProcessMixture:
        """Condition the members on these runs, and weigh them by how well they predict those near the level.

        For a question `asked` at another level, the mean stays the same, and the errors there may widen the variance.
        """
        latent = self.transform.forward(values)
        members = [GaussianProcess(member, variables, latent) for member in self.members]
        may_judge = self._may_judge(variables)
        relevance = may_judge * _relevance(values - level)
        mixture = ProcessMixture.by_cross_validation(self.transform, members, latent, relevance)
        mixture = replace(mixture, has_many_inputs=self._has_many_inputs)
        return mixture if asked is None else mixture.widened(latent, may_judge * _relevance(values - asked))

    def under_noise(
        self, variables: np.ndarray, values: np.ndarray, unordered: tuple[int, ...]
    ) -> tuple[ProcessMixture, Noise]:
        """Condition the members on noisy runs, learn the noise from their residuals, and weigh each run by that.

        All runs count alike in weighing the members, since those nearest to a level are partly so by luck.
        """
        latent = self.transform.forward(values)
        relevance = self._may_judge(variables).astype(float)
        members = [GaussianProcess(member, variables, latent) for member in self.members]
        mixture = ProcessMixture.by_cross_validation(self.transform, members, latent, relevance)

        # A residual is larger than the noise if its run is left out, and smaller if it is not. Halfway is right.
        means = mixture.simplified().median(variables)[:, None]
        residuals = values[:, None] - (means + mixture.left_out()[:, None]) / 2
        noise = learn_noise(variables, means, residuals, values[:, None], unordered, has_a_true_zero=False)
        if noise.size.effects:
            shapes = _variance_shapes(noise, variables, means[:, 0])
            members = [_with_noise_by_run(member, latent, shapes) for member in members]
            mixture = ProcessMixture.by_cross_validation(self.transform, members, latent, relevance)
        unit = self.transform.scaling.scale * self.transform.deviation
        noise_variance = float(noise.deviations.item() / unit) ** 2
        return replace(mixture, mean_noise_variance=noise_variance, has_many_inputs=self._has_many_inputs), noise

    def moved(self, sign: int, shift: float) -> "LearnedMixture":
        """Return the same mixture for another quantity, of which this one's is ``sign * quantity + shift``."""
        scaling = self.transform.scaling
        offset = sign * (scaling.offset - shift)
        transform = self.transform._replace(scaling=scaling._replace(offset=offset))
        if sign > 0:
            return LearnedMixture(transform, self.members)
        members = [member._replace(transform=_mirrored(member.transform)) for member in self.members]
        return LearnedMixture(_mirrored(transform), members)

    def record(self, space: ScoreSpace) -> dict[str, Any]:
        """Return the transform and the hyperparameters as JSON. The members' variables are those of this space."""
        records = (record_of(member, space.columns) for member in self.members)
        members = [settings | {"parameters": packed(parameters)} for settings, parameters in records]
        return {"transform": self.transform.record(), "members": members}

    @classmethod
    def restore(cls, record: dict[str, Any], space: ScoreSpace) -> "LearnedMixture | None":
        """Invert `record`. The result is None if the record is for other variables than those of this space."""
        if any(member["inputs"] != space.columns.tolist() for member in record["members"]):
            return None
        records = (ProcessRecord(member, unpacked(member["parameters"])) for member in record["members"])
        members = [hyperparameters_of(member, space.families, space) for member in records]
        return cls(Transform.restore(record["transform"]), members)
