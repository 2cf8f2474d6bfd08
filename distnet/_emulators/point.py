"""What is left of an emulator once every input is fixed: one estimate of the mean, and the noise around it.

A *cell* is one element of the output. The noise is a function of normal *scores*, which a sampler's `Batch` supplies.
"""

from dataclasses import dataclass

import numpy as np

from .emulator import Batch, Doubt, ErrorBand, Interval
from .noise.noise import LocalNoise


@dataclass(frozen=True, eq=False)
class PointEmulator:
    """An `Emulator` at one fixed point, where only the noise still varies."""

    interval: Interval  # of the model's mean there
    columns: np.ndarray  # of a batch, which hold the scores of the noise; empty without noise
    noise: LocalNoise | None = None
    sign: int = 1  # -1 turns those scores around

    @property
    def scales(self) -> np.ndarray:
        return np.nan_to_num(self.noise.noise.deviations) if self.noise else np.zeros(len(self.interval.value))

    @property
    def is_measured(self) -> bool:
        return not np.isnan(self.interval.low).all()

    def predict(self, batch: Batch) -> "PointPrediction":
        return PointPrediction(self, self.sign * batch.scores_of(self.columns))

    def median(self, points: np.ndarray) -> np.ndarray:
        return np.tile(self.interval.value, (len(points), 1))

    def mean(self) -> Interval:
        return self.interval

    def given(self, chosen: np.ndarray, point: np.ndarray) -> "PointEmulator":
        return self

    def sample_margin(self, probabilities: np.ndarray) -> np.ndarray:
        return np.zeros_like(probabilities)


class PointPrediction:
    """The `Prediction` of runs at one point, which have these scores of the noise."""

    def __init__(self, emulator: PointEmulator, scores: np.ndarray) -> None:
        self._emulator = emulator
        self._scores = scores
        self.unknown = np.zeros(len(scores))
        self.is_far = np.zeros(len(scores), bool)

    def _runs(self, means: np.ndarray, cells: np.ndarray, side: int = 0) -> np.ndarray:
        """Return ``(cells, points)`` runs around each cell's mean. `side` is as in `LocalNoise.runs_from`."""
        means = np.repeat(means[cells, None], len(self._scores), axis=1)
        noise = self._emulator.noise
        return noise.runs_from(means, self._scores, cells, side) if noise else means

    def median(self, cells: np.ndarray) -> np.ndarray:
        return self._runs(self._emulator.interval.value, cells)

    def rough(self, cells: np.ndarray, score: float) -> np.ndarray:
        return self._runs(self._emulator.interval.value, cells, int(np.sign(score)))

    def doubt(self, cells: np.ndarray, tails: np.ndarray) -> Doubt:
        interval = self._emulator.interval
        band = ErrorBand(self._runs(interval.low, cells, side=-1), self._runs(interval.high, cells, side=1))
        return Doubt(self.median(cells), band)
