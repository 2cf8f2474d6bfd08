"""What a question may ask of an emulator.

An emulator describes one output, or one number that is derived from the outputs, such as the margin to a limit.
That is an array of cells, of which a scalar has one. There are two implementations: `SeriesEmulator`, which every
fit has, and `ProcessEmulator`, which a goal learns from its runs.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, Protocol, TypeVar, cast

import numpy as np

Result = TypeVar("Result")


class Batch:
    """Points, as independent standard normal `scores`, with weights whose sum within any event is its probability.

    The scores have a column for each of the `columns`. Those are the numbers of inputs, in rising order. A number
    beyond the inputs stands for the noise of one output. A batch without weights only guides a search, and an
    emulator may predict it with less care.
    """

    def __init__(self, columns: np.ndarray, scores: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.only_guides = weights is None
        self.columns = columns
        self.scores = scores
        self.weights = np.empty(0) if weights is None else weights
        self._results: dict[Hashable, object] = {}  # by the function that gave them

    def scores_of(self, columns: np.ndarray) -> np.ndarray:
        """Return the ``(points, columns)`` scores of some of the columns. They must not be changed."""
        if len(columns) == len(self.columns):
            return self.scores
        return self.scores[:, np.searchsorted(self.columns, columns)]

    def once(self, function: Callable[["Batch"], Result]) -> Result:
        """Return what a function, such as an emulator's `predict`, gives for this batch. It is called only once."""
        if function not in self._results:
            self._results[function] = function(self)
        return cast(Result, self._results[function])


class ErrorBand(NamedTuple):
    """Two ``(cells, points)`` surfaces, between which the model lies."""

    low: np.ndarray
    high: np.ndarray


class WiderBand(NamedTuple):
    """A band beyond the usual one, which the model needs only at some of the points."""

    share: float  # of the points
    band: ErrorBand


class Doubt(NamedTuple):
    """The ways in which the model may differ from a prediction's median."""

    # The median with an imagined error that is independent from point to point. It widens the distribution.
    scattered: np.ndarray
    # How far an error that is common to a region may shift all of it, with a probability of about 95%.
    band: ErrorBand
    # Still wider bands, for the rare places where the error is far larger than the emulator expects.
    wider: Sequence[WiderBand] = ()


class Prediction(Protocol):
    """What an emulator says of a batch. Values are ``(cells, points)``, and are worked out on first use."""

    @property
    def unknown(self) -> np.ndarray:
        """By point, the probability that the model has no value there, or one of which nothing is known."""

    @property
    def is_far(self) -> np.ndarray:
        """By point, whether it lies away from the runs."""

    def median(self, cells: np.ndarray) -> np.ndarray:
        """Return the values that the model is as likely to exceed as not. They are NaN in a masked cell."""

    def rough(self, cells: np.ndarray, score: float) -> np.ndarray:
        """Return the median plus so many typical errors, which is cheaper than the `doubt`."""

    def doubt(self, cells: np.ndarray, tails: np.ndarray) -> Doubt:
        """Say how the model may differ within a region. `tails` has that region's probability for each cell."""


class Interval(NamedTuple):
    """By cell, an estimate and the ends of its 95% interval. Those are NaN if the error is unknown."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Emulator(Hashable, Protocol):
    """What the runs tell about one of a model's outputs, anywhere in its domain."""

    @property
    def columns(self) -> np.ndarray:
        """The columns that a `Batch` must have."""

    @property
    def scales(self) -> np.ndarray:
        """By cell, the size of a typical change. It is 0 for a constant."""

    @property
    def is_measured(self) -> bool:
        """Whether its error is known."""

    def predict(self, batch: Batch) -> Prediction:
        """Predict the points of a sample from the inputs' distribution."""

    def median(self, points: np.ndarray) -> np.ndarray:
        """Return the ``(points, cells)`` medians at ``(points, inputs)`` points in the user's units.

        An emulator of runs takes the scores of their noise from any further columns. Without those, it gives the mean.
        """

    def mean(self) -> Interval:
        """Estimate the mean over the inputs' distribution."""

    def given(self, chosen: np.ndarray, point: np.ndarray) -> "Emulator":
        """Return the emulator of the other inputs, with the `chosen` ones fixed at their values in this point.

        The point is one that a search has found, so the emulator's error may be unusual there.
        """

    def sample_margin(self, probabilities: np.ndarray) -> np.ndarray:
        """Return how far these probabilities may be off because some inputs are known only by a joint sample."""
