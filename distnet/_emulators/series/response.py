"""An output as a function of independent normal scores, which is what sampling needs."""

import numpy as np

from ..._data.regions import standard
from ..._problem.copula import Block, couple, decouple, scores_of, unit_of
from ..._problem.inputs import Inputs
from ..._series.brackets import around_steps
from ..._series.bundle import Bundle
from ..._series.polynomial import PolynomialSeries
from .output import Output

_MOST_SCORES = 1 << 22
_UNEVEN = 20  # standard errors of a mean, for a chance that differs much over a joint sample
_NEAR_SHARE = 0.03  # of such a sample, that stands for one value of a member
_MANY_COMPONENTS = 4
_STEPPING = 4  # leading inputs of a Walsh series


class Response:
    """Scores have a column for each of the `columns`: the inputs in use, those tied to them, and some ``more``."""

    def __init__(self, bundle: Bundle, inputs: Inputs, more: np.ndarray | None = None) -> None:
        self.bundle = bundle
        self._inputs = inputs
        self.columns = bundle.used if more is None else np.union1d(bundle.used, more)
        self.blocks: list[Block] = []
        if inputs.copula:
            self.columns = inputs.copula.with_blocks(self.columns)
            self.blocks = inputs.copula.among(self.columns)
        self.dim = max(1, len(self.columns))

    def _own(self, scores: np.ndarray) -> np.ndarray:
        """By row, the scores that the series takes."""
        return np.ascontiguousarray((scores if self.bundle.shared.decoupled else couple(self.blocks, scores)).T)

    def _at(self, own: np.ndarray) -> np.ndarray:
        found = [
            each.at_scores(self._inputs, own[np.searchsorted(self.columns, each.used)])
            for each in self.bundle.components
        ]
        components = np.reshape(found, (len(found), own.shape[1])).T
        return self.bundle.link.probability(components) if self.bundle.link else components

    def at_coupled(self, scores: np.ndarray) -> np.ndarray:
        """The series' components, at the inputs' own scores."""
        shared, matrix = self.bundle.shared, self.bundle.matrix
        if isinstance(shared, PolynomialSeries) and matrix.shape[1] >= _MANY_COMPONENTS and len(shared.used):
            return shared.sums_at_scores(self._inputs, scores.T[np.searchsorted(self.columns, shared.used)], matrix)
        return self._at(
            np.ascontiguousarray((decouple(self.blocks, scores) if self.bundle.shared.decoupled else scores).T)
        )

    def components(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(points, components)`` values of the series' components, at independent scores."""
        return self._at(self._own(scores))

    def sample_margin(self, chance: np.ndarray) -> np.ndarray:
        """How far a joint sample among the inputs may move it. Other inputs that vary fill that sample's gaps."""
        sampled = [each for each in self.blocks if each.rows is not None]
        worth, rarer = min((each.worth for each in sampled), default=np.inf), np.minimum(chance, 1 - chance)
        margin = 2 * np.sqrt(np.maximum(rarer, 0) / worth) + 3 / worth
        is_all = np.isin(self.bundle.used, [self.columns[j] for each in sampled for j in each.members]).all()
        return margin if is_all else np.minimum(margin, _UNEVEN * rarer / np.sqrt(worth))

    def steps(self, own: np.ndarray, gap: float) -> np.ndarray:
        """By point, how the series' components would change if a jump lay on its other side.

        ``own`` has the scores that the series takes, by row, and ``gap`` is as `around_steps` takes it.
        """
        series, steps = self.bundle.shared, np.zeros((own.shape[1], len(self.bundle.loadings)))
        if not (gap or series.basis == "learned"):
            return steps
        totals = self.bundle.rough_totals(self._inputs.dim)
        for j in series.used[np.argsort(-totals[series.used], kind="stable")][: _STEPPING if gap else None].tolist():
            row = np.arange(len(own)) == np.searchsorted(self.columns, j)
            inside, ends = around_steps(series, self._inputs, j, unit_of(own[row][0]), gap)
            if len(inside):
                here = self._at(own[:, inside])
                low, high = (self._at(np.where(row[:, None], end, own[:, inside])) for end in scores_of(ends))
                is_low = np.abs(here - low).sum(axis=1) <= np.abs(here - high).sum(axis=1)
                steps[inside] += np.where(is_low[:, None], high - low, low - high)
        return steps

    def steps_of(self, scores: np.ndarray, gap: float) -> np.ndarray:
        return self.steps(self._own(scores), gap)

    def places(self, scores: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """``(points, chosen inputs)``, in standard coordinates."""
        unit = unit_of(couple(self.blocks, scores)[:, np.searchsorted(self.columns, chosen)])
        return standard(self._inputs, chosen, unit)

    def sample(self, count: int) -> np.ndarray:
        """The `components` at so many points, or fewer where the inputs are many. It is the same every time."""
        from scipy.stats import qmc

        power = min(count, max(256, _MOST_SCORES // self.dim)).bit_length() - 1
        return self.components(scores_of(qmc.Sobol(self.dim, rng=0).random_base2(power)))

    def cells(self, components: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Turn the `components` into the ``(cells, points)`` values of these cells."""
        return self.bundle.loadings[:, cells].T @ components.T + self.bundle.offset[cells, None]

    def physical(self, scores: np.ndarray, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """``(points, inputs)``, in the user's units, for the ``chosen`` inputs. Those without scores are drawn."""
        points, unit = np.zeros((len(scores), self._inputs.dim)), unit_of(couple(self.blocks, scores))
        known = dict(zip(self.columns.tolist(), unit.T, strict=False))
        for j in chosen.tolist():
            points[:, j] = self._inputs.marginals[j].quantile(known[j] if j in known else rng.random(len(scores)))
        return points


def main_effect(output: Output, inputs: Inputs, j: int, values: np.ndarray) -> np.ndarray:
    """Return ``E[f | x_j] - E[f]`` by value and cell. The other inputs follow ``x_j`` as far as they are tied to it."""
    if not (inputs.copula or output.stand_in):
        return output.series.main_effect(inputs, j, values)
    from scipy.stats import qmc

    response = Response(output.series, inputs, np.array([j]))
    dim = len(response.columns)
    place = int(np.searchsorted(response.columns, j))
    sampled = next((block for block in response.blocks if place in block.members and block.rows is not None), None)
    direction = couple([block for block in response.blocks if block.rows is None], np.eye(dim))[:, place]
    others = scores_of(qmc.Sobol(dim, rng=0).random_base2(int(np.clip(15 - dim.bit_length(), 6, 11))))
    others = np.vstack([others, -others])
    others -= np.outer(others @ direction, direction)

    def mean_at(score: float) -> np.ndarray:
        coupled = couple(response.blocks, others + score * direction)
        if sampled and sampled.rows is not None:  # the input is part of a joint sample, whose nearby rows stand in
            gaps = np.abs(sampled.rows[:, np.searchsorted(sampled.members, place)] - score)
            near = sampled.rows[gaps <= np.quantile(gaps, _NEAR_SHARE)]
            coupled[:, sampled.members] = near[np.linspace(0, len(near) - 1, len(coupled)).astype(int)]
        return np.asarray(response.at_coupled(coupled).mean(axis=0))

    scores = scores_of(inputs.marginals[j].probability(values))
    means = np.array([*map(mean_at, scores)])
    return means @ output.series.loadings + output.series.offset - output.moments.mean
