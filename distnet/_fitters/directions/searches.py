"""The two sparse searches of a ridge fit: for the profile in the projected points, and for the rest in the inputs."""

from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._data.parts import ListedPart
from ..._data.tasks import Workspace
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._series.families import SCORE_LIMIT, scored_inputs
from ..._series.polynomial import PolynomialSeries
from ..._series.ridge import direction_inputs
from ..candidate import Fitted
from ..piecewise.refinement import refine
from ..sparse.race import race
from ..sparse.training import Training


class Sample(NamedTuple):
    """Runs of one number, in an order whose every prefix is spread like the whole."""

    inputs: Inputs
    points: np.ndarray  # in the user's units
    values: np.ndarray  # of about unit variance
    most_degrees: np.ndarray | None = None  # each input's highest degree, if some take too few values for more
    fresh_points: np.ndarray | None = None  # more points like the runs, at which the model was not run

    def first(self, count: int) -> "Sample":
        return self._replace(points=self.points[:count], values=self.values[:count])

    def training(self, workspace: Workspace) -> Training:
        """Return the same runs as the sparse search takes them."""
        part = ListedPart(self.points, self.values[:, None], np.arange(len(self.values)))
        return Training(Dataset(self.inputs, Outputs.of_width(1), (part,), most_degrees=self.most_degrees), workspace)


def _polynomials(fitted: Fitted) -> PolynomialSeries:
    assert isinstance(fitted.series, PolynomialSeries)
    return fitted.series


def searched_profile(
    sums: np.ndarray, values: np.ndarray, workspace: Workspace, *, is_bounded: bool, learns: bool
) -> PolynomialSeries:
    """Fit values at ``(directions, n)`` projected points, in bounded or Hermite polynomials or in learned functions."""
    count = len(sums)
    points = np.ascontiguousarray(np.clip(sums.T, -SCORE_LIMIT, SCORE_LIMIT))
    training = Sample(direction_inputs(count), points, values).training(workspace)
    searched, search = race(training, "polynomial", bounded=tuple(range(count)) if is_bounded else ())
    refined = refine(training, search, searched, 0.0) if learns else None
    return _polynomials(refined.fitted if refined else searched)


def searched_rest(sample: Sample, workspace: Workspace) -> Fitted:
    """Fit a sparse series in the inputs, with learned functions if those gain."""
    training = sample.training(workspace)
    searched, search = race(training, "polynomial", boundable=scored_inputs(sample.inputs))
    refined = refine(training, search, searched, 0.0)
    return refined.fitted if refined else searched
