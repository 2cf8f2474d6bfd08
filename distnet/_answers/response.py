"""An output as a function of independent normal scores, which is what sampling needs."""

import numpy as np

from .._problem.copula import Block, couple, scores_of, unit_of
from .._problem.inputs import Inputs
from .._series.bundle import Bundle
from .._series.series import Series
from .arrays import ArrayOutput
from .fit import Output

_MOST_SCORES = 1 << 22


def as_bundle(whole: Series | Bundle) -> Bundle:
    """A number is a curve of one cell. Its one component has about unit size."""
    if isinstance(whole, Bundle):
        return whole
    varying = whole.coefficients * whole.terms.varying
    unit = float(np.nan_to_num(np.abs(varying)).max(initial=0)) or 1.0
    return Bundle(whole, np.nan_to_num(varying[:, None]) / unit, np.full((1, 1), unit), np.array([whole.mean]))


class Response:
    """Scores have a column for each of the `columns`: the inputs in use, those tied to them, and some ``more``."""

    def __init__(self, bundle: Bundle, inputs: Inputs, more: np.ndarray | None = None) -> None:
        self.bundle, self._inputs = bundle, inputs
        self.columns = bundle.used if more is None else np.union1d(bundle.used, more)
        self.blocks: list[Block] = []
        if inputs.copula:
            self.columns = inputs.copula.with_blocks(self.columns)
            self.blocks = inputs.copula.among(self.columns)

    def components(self, scores: np.ndarray) -> np.ndarray:
        """``(points, components)``"""
        own = np.ascontiguousarray((scores if self.bundle.shared.decoupled else couple(self.blocks, scores)).T)
        found = [
            each.at_scores(self._inputs, own[np.searchsorted(self.columns, each.used)])
            for each in self.bundle.components
        ]
        return np.reshape(found, (len(found), len(scores))).T

    def sample(self, count: int) -> np.ndarray:
        """The `components` at so many points, or fewer where the inputs are many. It is the same every time."""
        from scipy.stats import qmc

        dim = max(1, len(self.columns))
        power = min(count, max(256, _MOST_SCORES // dim)).bit_length() - 1
        return self.components(scores_of(qmc.Sobol(dim, rng=0).random_base2(power)))

    def cells(self, components: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """``(cells, points)``"""
        return self.bundle.loadings[:, cells].T @ components.T + self.bundle.offset[cells, None]

    def physical(self, scores: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """``(chosen inputs, points)``, in the user's units."""
        unit = unit_of(couple(self.blocks, scores).T[np.searchsorted(self.columns, chosen)])
        return np.array([self._inputs.marginals[j].quantile(row) for j, row in zip(chosen.tolist(), unit, strict=True)])


def main_effect(output: Output | ArrayOutput, inputs: Inputs, j: int, values: np.ndarray) -> np.ndarray:
    """``E[f | x_j] - E[f]``. The other inputs follow ``x_j`` as far as they are tied to it."""
    if not inputs.copula:
        return output.series.main_effect(inputs, j, values)
    from scipy.stats import qmc

    response = Response(as_bundle(output.series), inputs, np.array([j]))
    dim, place = len(response.columns), int(np.searchsorted(response.columns, j))
    direction = couple(response.blocks, np.eye(dim))[:, place]
    others = scores_of(qmc.Sobol(dim, rng=0).random_base2(int(np.clip(15 - dim.bit_length(), 6, 11))))
    others = np.vstack([others, -others])
    others -= np.outer(others @ direction, direction)
    scores = scores_of(inputs.marginals[j].probability(values))
    means = np.array([response.components(others + score * direction).mean(axis=0) for score in scores])
    effects = response.cells(means, np.arange(len(response.bundle.offset))).T - output.moments.mean
    return effects if isinstance(output, ArrayOutput) else effects[:, 0]
