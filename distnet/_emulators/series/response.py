"""An output as a function of independent normal scores, which is what sampling needs."""

import numpy as np

from ..._data.regions import standard
from ..._problem.copula import Block, couple, decouple, scores_of, unit_of
from ..._problem.inputs import Inputs
from ..._series.brackets import around_steps
from ..._series.bundle import Bundle
from ..._series.polynomial import PolynomialSeries
from .output import Output

# The most scores in a `sample`.
_MOST_SCORES = 1 << 22
# A probability that varies much over a joint sample may be off by so many standard errors of a mean.
_UNEVEN = 20
# The share of a joint sample's rows that stand for one value of a member.
_NEAR_SHARE = 0.03
# From so many components on, it is quicker to evaluate their shared terms once.
_MANY_COMPONENTS = 4
# The leading inputs of a Walsh series along which jumps are looked for.
_STEPPING_INPUTS = 4


class Response:
    """Evaluates a bundle at independent normal scores, which the inputs' copula couples.

    Scores have a column for each of the `columns`: the inputs in use, those tied to them, and some `more`.
    """

    def __init__(self, bundle: Bundle, inputs: Inputs, more: np.ndarray | None = None) -> None:
        self.bundle = bundle
        self._inputs = inputs
        self.columns = bundle.used if more is None else np.union1d(bundle.used, more)
        self.blocks: list[Block] = []
        if inputs.copula:
            self.columns = inputs.copula.with_blocks(self.columns)
            self.blocks = inputs.copula.among(self.columns)
        self.dim = max(1, len(self.columns))

    def _series_scores(self, scores: np.ndarray) -> np.ndarray:
        """Turn independent scores into the ``(columns, points)`` ones that the series takes."""
        return np.ascontiguousarray((scores if self.bundle.shared.decoupled else couple(self.blocks, scores)).T)

    def _at(self, series_scores: np.ndarray) -> np.ndarray:
        by_component = [
            component.at_scores(self._inputs, series_scores[np.searchsorted(self.columns, component.used)])
            for component in self.bundle.components
        ]
        components = np.reshape(by_component, (len(by_component), series_scores.shape[1])).T
        return self.bundle.link.probability(components) if self.bundle.link else components

    def at_coupled(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(points, components)`` values at scores that are coupled already, as the inputs' own are."""
        shared = self.bundle.shared
        matrix = self.bundle.matrix
        if isinstance(shared, PolynomialSeries) and matrix.shape[1] >= _MANY_COMPONENTS and len(shared.used):
            return shared.sums_at_scores(self._inputs, scores.T[np.searchsorted(self.columns, shared.used)], matrix)
        if shared.decoupled:
            scores = decouple(self.blocks, scores)
        return self._at(np.ascontiguousarray(scores.T))

    def components(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(points, components)`` values of the series' components, at independent scores."""
        return self._at(self._series_scores(scores))

    def sample_margin(self, probability: np.ndarray) -> np.ndarray:
        """Return how far a probability may be off because some inputs are known only by a finite joint sample.

        That is two binomial standard errors and the rule of three. Other inputs that vary fill the sample's gaps.
        """
        sampled_blocks = [block for block in self.blocks if block.rows is not None]
        effective_size = min((block.worth for block in sampled_blocks), default=np.inf)
        rarer_side = np.minimum(probability, 1 - probability)
        margin = 2 * np.sqrt(np.maximum(rarer_side, 0) / effective_size) + 3 / effective_size
        sampled_inputs = [self.columns[member] for block in sampled_blocks for member in block.members]
        if np.isin(self.bundle.used, sampled_inputs).all():
            return margin
        return np.minimum(margin, _UNEVEN * rarer_side / np.sqrt(effective_size))

    def steps(self, series_scores: np.ndarray, gap: float) -> np.ndarray:
        """Return by point how the series' components would change if a jump lay on its other side.

        `series_scores` are the ``(columns, points)`` scores that the series takes. `around_steps` explains the `gap`.
        """
        series = self.bundle.shared
        steps = np.zeros((series_scores.shape[1], len(self.bundle.loadings)))
        if not (gap or series.basis == "learned"):
            return steps
        total_indices = self.bundle.rough_totals(self._inputs.dim)
        by_importance = series.used[np.argsort(-total_indices[series.used], kind="stable")]
        for j in by_importance[: _STEPPING_INPUTS if gap else None].tolist():
            is_its_row = np.arange(len(series_scores)) == np.searchsorted(self.columns, j)
            inside, ends = around_steps(series, self._inputs, j, unit_of(series_scores[is_its_row][0]), gap)
            if not len(inside):
                continue
            in_bracket = series_scores[:, inside]
            here = self._at(in_bracket)
            low, high = (self._at(np.where(is_its_row[:, None], end, in_bracket)) for end in scores_of(ends))
            is_on_low_side = np.abs(here - low).sum(axis=1) <= np.abs(here - high).sum(axis=1)
            steps[inside] += np.where(is_on_low_side[:, None], high - low, low - high)
        return steps

    def steps_of(self, scores: np.ndarray, gap: float) -> np.ndarray:
        """Return the `steps` at independent scores."""
        return self.steps(self._series_scores(scores), gap)

    def places(self, scores: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return the ``(points, chosen inputs)`` standard coordinates at independent scores."""
        unit = unit_of(couple(self.blocks, scores)[:, np.searchsorted(self.columns, chosen)])
        return standard(self._inputs, chosen, unit)

    def sample(self, count: int) -> np.ndarray:
        """Return the `components` at fixed Sobol' points: so many, or fewer where the inputs are many."""
        from scipy.stats import qmc

        power = min(count, max(256, _MOST_SCORES // self.dim)).bit_length() - 1
        return self.components(scores_of(qmc.Sobol(self.dim, rng=0).random_base2(power)))

    def cells(self, components: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Turn the `components` into the ``(cells, points)`` values of these cells."""
        return self.bundle.loadings[:, cells].T @ components.T + self.bundle.offset[cells, None]

    def physical(self, scores: np.ndarray, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return points in the user's units, with the `chosen` inputs filled in. Those without scores are drawn."""
        points = np.zeros((len(scores), self._inputs.dim))
        unit = unit_of(couple(self.blocks, scores))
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
