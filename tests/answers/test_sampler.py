"""The sampler and the likelihood, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from distnet._answers.calibration.guide import Guide
from distnet._answers.calibration.likelihood import Likelihood
from distnet._answers.calibration.measurements import measurements_of
from distnet._answers.calibration.predictor import ValuePredictor, smooth_functions
from distnet._answers.calibration.sampler import Effort, sample
from distnet._answers.calibration.straightening import Straightening
from distnet._answers.calibration.unknowns import Unknowns
from distnet._problem.given import as_inputs
from distnet._problem.outputs import Axis, Outputs


class Plain:
    def __init__(self, function, dim, bounded=False):
        self._function, self.dim, self.bounded = function, dim, np.full(dim, bounded)

    def __call__(self, scores):
        return self._function(stats.norm.cdf(scores) if self.bounded.any() else scores)

    def adapt(self, scores):
        return False


def sampled(target, centres=None, sweeps=120):
    return sample(target, Effort(1024, 4, 12, 0.3), np.random.default_rng(0), centres, 8192, sweeps)


def test_separate_modes__get_their_weights():
    def two_modes(x):
        wide, narrow = (stats.norm.logpdf(x, *each).sum(axis=1) for each in ((0.25, 0.02), (0.8, 0.004)))
        return np.logaddexp(wide + np.log(0.7), narrow + np.log(0.3))

    chains = sampled(Plain(two_modes, 2, bounded=True))
    assert chains.has_converged
    assert np.mean(chains.scores[:, 0] > 0) == pytest.approx(0.3, abs=0.03)


def test_thin_curved_ridge__is_followed_to_its_ends():
    chains = sampled(Plain(lambda x: -((x[:, 0] * x[:, 1] - 0.1) ** 2) / 2e-7, 2, bounded=True))
    levels = np.array([0.02, 0.5, 0.98])
    assert np.quantile(stats.norm.cdf(chains.scores[:, 0]), levels) == pytest.approx(0.1 ** (1 - levels), rel=0.04)


def test_many_scores__those_that_the_data_ignore_keep_their_prior():
    chains = sampled(Plain(lambda x: -((x[:, 0] + x[:, 1] - 2) ** 2) / 0.02, 54))
    assert (chains.scores[:, 0] + chains.scores[:, 1]).std() == pytest.approx(0.1, rel=0.1)
    assert chains.scores[:, 2:].std(axis=0) == pytest.approx(1, abs=0.12)


def test_guide__finds_a_needle_and_leaves_no_bias():
    def needle(x):
        return np.logaddexp(stats.norm.logpdf(x, 1.5, 0.001).sum(axis=1), -30)

    centres = np.random.default_rng(1).normal(1.502, 0.003, (20, 4))
    scores = sampled(Plain(needle, 4), centres).scores
    assert scores.mean(axis=0) == pytest.approx(1.5, abs=1e-4)
    assert scores.std(axis=0) == pytest.approx(0.001, rel=0.06)


def test_guide__has_the_density_of_its_sample():
    guide = Guide(np.array([[0.0, 1], [1, 0.5], [0.5, 0], [2, 2]]))
    scores = guide.moved(np.random.default_rng(0).standard_normal((200_000, 2)))
    assert np.exp(-guide.log_ratio(scores)).mean() == pytest.approx(1, abs=0.02)


def test_chains_that_cannot_mix__say_so():
    def islands(x):
        return -np.sum(np.sin(40 * x) ** 2, axis=1) * 3000

    assert not sampled(Plain(islands, 4, bounded=True), sweeps=24).has_converged


def test_straightening__flattens_a_bend_and_is_undone():
    along, across = np.random.default_rng(0).standard_normal((2, 1000))
    points = np.column_stack([along, 0.2 * along**2 + 0.001 * across])
    straight = (own := Straightening(points, np.arange(2))).apply(points.copy())
    assert np.linalg.svd(straight - straight.mean(axis=0))[1][-1] / 1000**0.5 < 0.003
    assert own.apply(straight, -1) == pytest.approx(points)


class Linear(ValuePredictor):
    def __init__(self, unknowns, count):
        rng, self.unknowns = np.random.default_rng(0), unknowns
        self.offset, self.basis, self.errors = rng.random(count), rng.random((2, count)), rng.random((3, count))
        self.spreads = np.ones(count)

    def __call__(self, coupled):
        return coupled, 1 + coupled[:, 0] ** 2


@pytest.mark.parametrize("noise", [0.3, None, np.eye(70) + 0.5, {"a": 0.2}])
@pytest.mark.parametrize("discrepancy", [False, True])
def test_likelihood__is_the_normal_density(noise, discrepancy):
    """With more than two parts, at the sizes to which it is adapted."""
    inputs, rng = as_inputs([stats.norm()] * 2), np.random.default_rng(1)
    layout, data = Outputs(["a", "b"], {"a": (Axis(40),), "b": (Axis(30),)}), {"a": rng.random(40), "b": rng.random(30)}
    measurements = measurements_of(inputs, layout, data, noise, None, discrepancy)
    likelihood = Likelihood(measurements, own := Linear(Unknowns(inputs, measurements, np.arange(2)), 70))
    gaps = []
    for scores in rng.standard_normal((4, 1, likelihood.dim)) / 2 + (np.arange(likelihood.dim) > 2):
        if discrepancy or not gaps or isinstance(noise, dict | None):
            likelihood.adapt(scores)
        sizes = likelihood.fitness(scores).sizes
        covariance = noise if np.ndim(noise) else np.diag(likelihood.noises(sizes)[0] ** 2)
        for size, factor in zip(sizes[0, len(likelihood.groups) :], likelihood._whole_factors, strict=True):
            covariance = covariance + size**2 * factor.T @ factor
        wanted = stats.multivariate_normal(own.offset + scores[0, :2] @ own.basis, covariance)
        gaps.append(likelihood(scores)[0] - wanted.logpdf(measurements.values))
    assert np.ptp(gaps) < 1e-3


def test_smooth_functions__have_the_stated_covariance():
    places = np.linspace(3, 5, 50)[:, None]
    factor, squares = smooth_functions(places, 50), ((places - places.T) / 2) ** 2
    assert factor.T @ factor == pytest.approx(
        np.mean([np.exp(-squares / 2 / n**2) for n in (1, 0.3, 0.1)], 0), abs=1e-5
    )
