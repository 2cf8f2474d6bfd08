"""What a question or an acquisition function may ask of an emulator."""

from typing import NamedTuple, Protocol

import numpy as np

from .._fitters.gp.transform import Transform


class Prediction(NamedTuple):
    """By point, a normal distribution of the latent value. The `transform` maps values to latent ones, and rises."""

    latent_mean: np.ndarray
    latent_deviation: np.ndarray
    transform: Transform

    def quantile(self, score: float) -> np.ndarray:
        """Return the value at this normal score. The score 0 gives the median."""
        return self.transform.backward(self.latent_mean + score * self.latent_deviation)

    @property
    def deviation(self) -> np.ndarray:
        """Half the distance between the values at the scores -1 and 1, which is the standard deviation if normal."""
        return (self.quantile(1) - self.quantile(-1)) / 2


class Emulator(Protocol):
    """One number that a model gives, as far as the runs tell it.

    Points are ``(n, variables)`` arrays, in the variables of a `ScoreSpace`.
    """

    @property
    def transform(self) -> Transform:
        """The map from values to the latent values, which are normal."""

    @property
    def noise_variance(self) -> float:
        """The variance of a run's latent value about the model's mean."""

    def median(self, variables: np.ndarray) -> np.ndarray:
        """Return the median of `predict`, at a fraction of its cost."""

    def predict(self, variables: np.ndarray) -> Prediction:
        """Return the distribution of the model's mean at each point."""

    def covariance(self, variables: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the latent values at these points."""

    def simplified(self) -> "Emulator":
        """Return a cheaper emulator that is good enough to guide a search."""
