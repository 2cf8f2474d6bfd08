"""What is left of an emulator once every input is fixed: one estimate of the mean, and the noise around it."""

from dataclasses import dataclass

import numpy as np

from .emulator import Batch, Doubt, ErrorBand, Interval
from .noise.noise import LocalNoise


@dataclass(frozen=True, eq=False)
class PointEmulator:
    """An `Emulator` whose `columns` are the scores of the `noise` alone. Those are turned around by a `sign` of -1."""

    interval: Interval
    columns: np.ndarray
    noise: LocalNoise | None = None
    sign: int = 1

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
        means = np.repeat(means[cells, None], len(self._scores), axis=1)
        noise = self._emulator.noise
        return noise.runs_from(means, self._scores, cells, side) if noise else means

    def median(self, cells: np.ndarray) -> np.ndarray:
        return self._runs(self._emulator.interval.value, cells)

    def rough(self, cells: np.ndarray, score: float) -> np.ndarray:
        return self._runs(self._emulator.interval.value, cells, int(np.sign(score)))

    def doubt(self, cells: np.ndarray, tails: np.ndarray) -> Doubt:
        _, low, high = self._emulator.interval
        return Doubt(self.median(cells), ErrorBand(self._runs(low, cells, -1), self._runs(high, cells, 1)))
