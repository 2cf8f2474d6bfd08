"""An output as a function of independent normal scores, which is what sampling needs."""

import numpy as np

from ..._data.regions import standard
from ..._problem.copula import Block, couple, decouple, normal_net, scores_of, unit_of
from ..._problem.inputs import Inputs
from ..._series.brackets import around_steps
from ..._series.bundle import Bundle
from ..._series.extension import Extension, extended_bundle
from ..._series.polynomial import PolynomialSeries
from ..._series.reframed import ridge_of
from ..._series.ridge import RidgeSeries
from .output import Output
from .ridge_table import RidgeTable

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
# The points over which a main effect in directions is averaged. Many inputs get fewer, as do many that are tied to
# the chosen one, since those follow each of its values.
_MOST_EFFECT_POINTS = 1 << 13
_FEWEST_EFFECT_POINTS = 1 << 9
_MOST_TIED_SCORES = 1 << 15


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

    @property
    def independent_blocks(self) -> list[np.ndarray]:
        """The places among the columns of each set of correlated inputs, and of each other input."""
        tied = [block.members for block in self.blocks]
        free = np.setdiff1d(np.arange(len(self.columns)), np.concatenate([np.zeros(0, int), *tied]))
        return sorted([*tied, *free[:, None]], key=lambda places: int(places[0]))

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
        if isinstance(series, RidgeSeries) and series.extended.basis == "learned":
            rest_scores = series_scores[np.searchsorted(self.columns, series.rest.used)]
            sums = series.directions.take(series.profile.used).at_scores(self._inputs, self.columns, series_scores)
            response = Response(extended_bundle(self.bundle), Extension(series, self._inputs).inputs)
            return response.steps(np.vstack([rest_scores, sums]), gap)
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


def net_size(affordable: int, fewest: int, most: int) -> int:
    """Return the largest power of two that is affordable, within two limits that are powers of two themselves."""
    return 1 << (int(np.clip(affordable, fewest, most)).bit_length() - 1)


def _near_rows(rows: np.ndarray, member: int, score: float, count: int) -> np.ndarray:
    """Return so many rows of a joint sample, from among those in which one member is nearest to a score."""
    gaps = np.abs(rows[:, member] - score)
    near = rows[gaps <= np.quantile(gaps, _NEAR_SHARE)]
    return np.asarray(near[np.linspace(0, len(near) - 1, count).astype(int)])


def _given_member(block: Block, scores: np.ndarray, member: int, score: float) -> np.ndarray:
    """Turn ``(points, members)`` draws of a block's scores into draws given that one member has this score."""
    if block.rows is None:
        correlations = block.factor @ block.factor[member]
        return np.asarray(scores + np.outer(score - scores[:, member], correlations))
    rows = _near_rows(block.rows, member, score, len(scores))
    rows[:, member] = score
    return rows


def _ridge_main_effect(bundle: Bundle, inputs: Inputs, j: int, values: np.ndarray) -> np.ndarray:
    """Return the `main_effect` of a bundle in directions.

    It is the mean change at some points when input `j` takes a value. So its sampling error is in proportion to the
    effect itself, which among hundreds of inputs is a small part of the output's scatter.
    """
    response = Response(bundle, inputs, np.array([j]))
    place = int(np.searchsorted(response.columns, j))
    alone = Block(np.array([place]), np.ones((1, 1)))
    block = next((block for block in response.blocks if place in block.members), alone)
    member = int(np.searchsorted(block.members, place))

    affordable = min(_MOST_SCORES // response.dim, _MOST_TIED_SCORES // len(block.members))
    count = net_size(affordable, _FEWEST_EFFECT_POINTS, _MOST_EFFECT_POINTS)
    scores = couple(response.blocks, normal_net(response.dim, count, np.random.default_rng(0)))
    series = RidgeTable(bundle, inputs, response.columns)
    points = series.points(series.table(scores))
    footprint = series.footprint(block.members)
    before = series.constants[:, None] + series.components(points.table)

    effects = []
    for score in scores_of(inputs.marginals[j].probability(values)).tolist():
        given = _given_member(block, scores[:, block.members], member, score)
        change = series.change(points, footprint, series.rows_at(given, block.members))
        if bundle.link:
            change = bundle.link.probability(before + change) - bundle.link.probability(before)
        effects.append(change.mean(axis=1))
    return np.asarray(np.array(effects) @ bundle.loadings + 0 * bundle.offset)


def main_effect(output: Output, inputs: Inputs, j: int, values: np.ndarray) -> np.ndarray:
    """Return ``E[f | x_j] - E[f]`` by value and cell. The other inputs follow ``x_j`` as far as they are tied to it."""
    if ridge_of(output.series.shared):
        return _ridge_main_effect(output.series, inputs, j, values)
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
            member = int(np.searchsorted(sampled.members, place))
            coupled[:, sampled.members] = _near_rows(sampled.rows, member, score, len(coupled))
        return np.asarray(response.at_coupled(coupled).mean(axis=0))

    scores = scores_of(inputs.marginals[j].probability(values))
    means = np.array([*map(mean_at, scores)])
    return means @ output.series.loadings + output.series.offset - output.moments.mean
