"""The dense members of a mix: two covariances, each on the values or on their logarithm."""

from typing import NamedTuple

import numpy as np

from ..._kernels.one_thread import one_thread
from ..._series.families import Family
from .covariance import Covariance
from .matern import Matern
from .process import Conditioned, learn, predict
from .weighted import WeightedPrior

_INTERACTING = 24  # inputs with a factor of their own; the others share one
_TAILED_DEGREE, _SHARED_DEGREE = 10, 2
_COARSE_ROWS, _MOST_ROWS = 256, 768  # on which parameters are learned
_CURVE_ROWS = 2048
_STEPS, _FINE_STEPS = 30, 15


class Data(NamedTuple):
    """Points whose every prefix is spread like the whole, in the variables of the inputs' ``families``."""

    variables: np.ndarray
    values: np.ndarray  # of about unit size
    families: list[Family]  # cut to the highest degree allowed
    origin: float  # where the model's own zero lies among the values
    fresh: np.ndarray  # other points, which with their weights stand for the inputs' distribution
    fresh_weights: np.ndarray

    def take(self, rows: np.ndarray) -> "Data":
        return self._replace(variables=self.variables[rows], values=self.values[rows])


class Link(NamedTuple):
    """The map from values to what the process describes, which has mean 0 and deviation 1."""

    origin: float
    sign: float  # of the values, if their logarithm is taken; else 0
    centre: float = 0.0
    deviation: float = 1.0
    ceiling: float = np.inf

    @classmethod
    def of(cls, data: Data, logarithm: bool) -> "Link":
        link = cls(data.origin, float(np.sign(data.values[0] - data.origin)) if logarithm else 0.0)
        mapped = link.forward(data.values)
        centre, deviation = float(mapped.mean()), float(mapped.std()) or 1.0
        return link._replace(centre=centre, deviation=deviation, ceiling=(mapped.max() - centre) / deviation + 3)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return ((np.log(self.sign * (values - self.origin)) if self.sign else values) - self.centre) / self.deviation

    def backward(self, mapped: np.ndarray) -> np.ndarray:
        if not self.sign:
            return mapped * self.deviation + self.centre
        logs = np.minimum(mapped, self.ceiling) * self.deviation + self.centre
        return self.origin + self.sign * np.exp(np.minimum(logs, 50))

    def slope(self, mapped: np.ndarray) -> np.ndarray:
        """Of `backward`, up to a factor."""
        return np.abs(self.backward(mapped) - self.origin) if self.sign else np.ones(len(mapped))


class Member(NamedTuple):
    weighted: bool  # else Matérn
    logarithm: bool


class Learned(NamedTuple):
    link: Link
    covariance: Covariance
    parameters: np.ndarray


class Tested(NamedTuple):
    predicted: np.ndarray  # at the fold's points, each from all other points
    learned: Learned
    variances: np.ndarray  # of those predictions, as the process expects them
    fresh_variance: float  # the same on average over the inputs' distribution
    noise_share: float  # of the variances


class Trained(NamedTuple):
    learned: Learned
    solution: np.ndarray
    fresh_variance: float

    def values(self, data: Data, variables: np.ndarray) -> np.ndarray:
        link, covariance, parameters = self.learned
        known = covariance.features(data.variables)
        blocks = np.array_split(variables, len(variables) // 2048 + 1)
        mapped = [predict(covariance, parameters, known, self.solution, covariance.features(each)) for each in blocks]
        return link.backward(np.concatenate(mapped))


def members_for(data: Data) -> list[Member]:
    """The logarithm needs values of one sign, and changes nothing where they are nearly equal."""
    shifted = data.values - data.origin
    useful = abs(np.sign(shifted).sum()) == len(shifted) and np.abs(shifted).max() > 1.05 * np.abs(shifted).min()
    return [
        Member(weighted, logarithm) for logarithm in (False, True)[: 1 + bool(useful)] for weighted in (True, False)
    ]


def _weighted_prior(data: Data, mapped: np.ndarray) -> WeightedPrior:
    dim = len(data.families)
    highest = min(max(16, 192 // min(dim, _INTERACTING)), 64, len(mapped) // 2)
    full = [family.recurrence[: min(highest, _TAILED_DEGREE) if family.tailed else highest] for family in data.families]
    unordered = [j for j, family in enumerate(data.families) if family.unordered]
    for j in unordered:
        full[j] = data.families[j].recurrence
    if dim <= _INTERACTING:
        return WeightedPrior(full, [[j] for j in range(dim)], unordered)
    # An additive fit ranks the inputs.
    short = [own if j in unordered else own[:_SHARED_DEGREE] for j, own in enumerate(full)]
    additive, rows = WeightedPrior(short, [range(dim)], unordered), slice(_MOST_ROWS)
    parameters = learn(additive, additive.features(data.variables[rows]), mapped[rows], _STEPS)
    order = np.argsort(-np.bincount(additive.inputs, additive.variances(parameters[:-1])), kind="stable").tolist()
    for j in order[:_INTERACTING]:
        short[j] = full[j]
    return WeightedPrior(short, [*([j] for j in order[:_INTERACTING]), order[_INTERACTING:]], unordered)


def _learn(member: Member, data: Data) -> Learned:
    """On a few points first, where steps are cheap."""
    link, coarse = Link.of(data, member.logarithm), min(max(_COARSE_ROWS, 8 * len(data.families)), _MOST_ROWS)
    mapped = link.forward(data.values)
    covariance: Covariance = (
        _weighted_prior(data, mapped)
        if member.weighted
        else Matern(data.variables.mean(axis=0), np.maximum(data.variables.std(axis=0), 1e-100))
    )
    parameters = learn(covariance, covariance.features(data.variables[:coarse]), mapped[:coarse], _STEPS)
    learned = Learned(link, covariance, parameters)
    return _refine(learned, data) if len(mapped) > coarse else learned


def _refine(learned: Learned, data: Data) -> Learned:
    link, covariance = Link.of(data, bool(learned.link.sign)), learned.covariance
    features, mapped = covariance.features(data.variables[:_MOST_ROWS]), link.forward(data.values[:_MOST_ROWS])
    return Learned(link, covariance, learn(covariance, features, mapped, _FINE_STEPS, learned.parameters))


def _condition(learned: Learned, data: Data) -> Conditioned:
    link, covariance, parameters = learned
    return Conditioned(covariance, parameters, covariance.features(data.variables), link.forward(data.values))


def _expected_variance(learned: Learned, process: Conditioned, data: Data) -> float:
    means, variances = process.at(learned.covariance.features(data.fresh))
    return float(np.average(variances * learned.link.slope(means) ** 2, weights=data.fresh_weights))


def try_fold(member: Member, data: Data, fold: np.ndarray) -> Tested:
    """Leaving a point out flatters parameters that were learned from it, so they are learned without the fold."""
    with one_thread():
        learned = _learn(member, data.take(np.delete(np.arange(len(data.values)), fold)))
        process, link = _condition(learned, data), learned.link
        residuals, variances = process.left_out(fold)
        mapped = link.forward(data.values[fold]) - residuals
        noise_share = min(1.0, process.noise_variance / float(variances.mean()))
        variances *= link.slope(mapped) ** 2
        fresh_variance = _expected_variance(learned, process, data)
        return Tested(link.backward(mapped), learned, variances, fresh_variance, noise_share)


def train(data: Data, earlier: Learned, learned_from: int) -> Trained:
    """On all points. Parameters that a fold learned from enough of them stay as they are."""
    with one_thread():
        learned = earlier if learned_from >= _MOST_ROWS else _refine(earlier, data)
        process = _condition(learned, data)
        return Trained(learned, process.solution, _expected_variance(learned, process, data))


def learning_curve(data: Data, learned: Learned) -> list[tuple[int, float]]:
    """The errors on the last points, if the process knows only the first ones. Its parameters stay as they are."""
    count, curve = len(data.values), []
    tested = data.take(np.arange(count - min(count // 2, _COARSE_ROWS), count))
    with one_thread():
        for size in (size for size in (count >> shift for shift in (4, 3, 2, 1)) if 8 <= size <= _CURVE_ROWS):
            part = data.take(np.arange(size))
            predicted = Trained(learned, _condition(learned, part).solution, 0.0).values(part, tested.variables)
            curve.append((size, float(np.sqrt(np.mean((predicted - tested.values) ** 2)))))
    return curve
