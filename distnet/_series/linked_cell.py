"""The series of a yes-or-no output, whose values pass through a link that keeps them between 0 and 1.

A `Bundle` holds the series of all elements of an output, its *cells*, and this one has a single cell. A *stand-in* is a
second series, whose coefficients give the moments that this one's do not.
"""

import functools

import numpy as np

from .._problem.inputs import Inputs
from .bundle import Bundle, OneCell, tidied
from .link import Link
from .series import Series


class LinkedCell(OneCell):
    """The bundle of a yes-or-no output. Its `values` and its `gradient` are those of the probability.

    All else describes the series before the link, which is its one component as it stands. So only a stand-in has the
    moments of the probability.
    """

    link: Link

    def __init__(self, series: Series, link: Link) -> None:
        super().__init__(series)
        self.link = link
        self.offset = np.zeros(1)
        self.loadings = np.ones((1, 1))

    @functools.cached_property
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        return self.shared.coefficients[:, None]

    @property
    def held(self) -> "LinkedCell":
        return LinkedCell(self.shared.held, self.link)

    def values(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        return self.link.probability(super().values(inputs, points))

    def gradient(self, inputs: Inputs, points: np.ndarray) -> np.ndarray:
        return super().gradient(inputs, points) * self.link.slope(super().values(inputs, points))[..., None]

    def keeping(self, is_kept: np.ndarray) -> "LinkedCell":
        return LinkedCell(super().keeping(is_kept).shared, self.link)

    def like(self, other: Bundle) -> "LinkedCell":
        return LinkedCell(tidied(other.cell(0)), self.link)
