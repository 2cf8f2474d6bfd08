"""A fitted output as a function of independent standard normal scores, which is what samplers draw.

The output is held as a `Bundle`: a few series, its *components*, from which all its elements, the *cells*, follow::

    cells = offset + components @ loadings

The components have the terms of the series `bundle.shared`, and the columns of `bundle.matrix` as coefficients. A
yes-or-no output has one component, which its `link` turns into a probability.

A point is written in several coordinates. Arrays are ``(points, columns)``, except for the series' scores.

==================  ===========================================================================================
independent scores  what a sampler draws. Plain `scores` are these
coupled scores      ``couple(blocks, scores)``: each input's own normal score, with the inputs' correlations
series' scores      ``(columns, points)``: coupled, or independent for a Walsh series, which is `decoupled`
unit                ``unit_of(coupled)``: each input's cdf, in (0, 1)
standard            a rescaling of those to the variance 1, in which regions without runs are described
physical            ``marginal.quantile(unit)``: the user's units
==================  ===========================================================================================

A `Block` is a set of inputs, its *members*, that are correlated with each other and with no other. It has either the
Cholesky `factor` of a Gaussian copula, or the `rows` of a *joint sample*, which is an empirical copula.

A series *in directions* (`RidgeSeries`) has a part that depends on a few weighted sums of the inputs.
"""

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
from ..._series.scored_points import ScoredPoints
from .output import Output
from .ridge_table import RidgeTable

# The most scores in a `sample`.
_MOST_SCORES = 1 << 22
# Two standard errors of a mean of n values, in units of mean / sqrt(n), if their coefficient of variation is 10.
# That bound on the variation is a choice, and not derived. See `Response.sample_margin`.
_TWO_RELATIVE_ERRORS = 20
# To condition a joint sample on one member's value, this share of its rows is kept: the nearest. Chosen by trial.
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
# Any other sampled main effect takes up to 2^15 scores in all, as 2^6 to 2^11 points, and then their mirror images.
_LOG2_EFFECT_SCORES = 15
_LOG2_EFFECT_POINTS = (6, 11)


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
        """Return the ``(points, components)`` values at the series' scores, after any link."""
        return self._at_scored(ScoredPoints(self._inputs, self.columns, series_scores))

    def _at_scored(self, points: ScoredPoints) -> np.ndarray:
        by_component = [component.at_scored(points) for component in self.bundle.components]
        components = np.reshape(by_component, (len(by_component), points.count)).T
        return self.bundle.link.probability(components) if self.bundle.link else components

    def at_coupled(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(points, components)`` values at scores that are coupled already, as the inputs' own are."""
        return self.at_shared(ScoredPoints(self._inputs, self.columns, np.ascontiguousarray(scores.T)))

    def at_shared(self, points: ScoredPoints) -> np.ndarray:
        """Return the same as `at_coupled`, at points that have all the `columns` and may serve other responses too."""
        shared = self.bundle.shared
        matrix = self.bundle.matrix
        if isinstance(shared, PolynomialSeries) and matrix.shape[1] >= _MANY_COMPONENTS and len(shared.used):
            # Polynomials take coupled scores as they are, and only a bundle of one component can have a link.
            return shared.sums_at_scores(self._inputs, points.scores_of(shared.used), matrix)
        if shared.decoupled:
            return self._at(np.ascontiguousarray(decouple(self.blocks, points.scores_of(self.columns).T).T))
        return self._at_scored(points)

    def components(self, scores: np.ndarray) -> np.ndarray:
        """Return the ``(points, components)`` values of the series' components, at independent scores."""
        return self._at(self._series_scores(scores))

    def sample_margin(self, probability: np.ndarray) -> np.ndarray:
        """Return how far a probability ``p`` may be off because some inputs are known only by a finite joint sample.

        For the effective size ``n``, and ``q = min(p, 1 - p)``, there are two cases:

        - The output depends on sampled inputs alone. Each row is then in the event or not, so the margin is binomial:
          ``2 sqrt(q / n) + 3 / n``. The last term is the rule of three, for an event that no row has.
        - It depends on other inputs too. Each row then gives a probability, and ``p`` is their mean, which can be known
          far below ``1 / n``. The margin is at most ``20 q / sqrt(n)``.
        """
        sampled_blocks = [block for block in self.blocks if block.rows is not None]
        effective_size = min((block.effective_size for block in sampled_blocks), default=np.inf)
        rarer_side = np.minimum(probability, 1 - probability)
        margin = 2 * np.sqrt(np.maximum(rarer_side, 0) / effective_size) + 3 / effective_size
        sampled_inputs = [self.columns[member] for block in sampled_blocks for member in block.members]
        if np.isin(self.bundle.used, sampled_inputs).all():
            return margin
        return np.minimum(margin, _TWO_RELATIVE_ERRORS * rarer_side / np.sqrt(effective_size))

    def jump_changes(self, series_scores: np.ndarray, walsh_gap: float) -> np.ndarray:
        """Return the ``(points, components)`` change in the values if each point lay on the other side of a nearby
        jump.

        A jump is known only to lie in a *bracket*, between the nearest runs on its two sides. At a point in there the
        model may have either side's value, so intervals are widened by this change. It is 0 at other points.

        Learned piecewise functions know their brackets. A Walsh series does not, and each of its steps is taken to be
        off by up to `walsh_gap`, a probability of the input. That is 0 for any other series.
        """
        series = self.bundle.shared
        if isinstance(series, RidgeSeries) and series.extended.basis == "learned":
            # A jump may lie across a direction. So the directions are treated as further inputs of an ordinary series.
            rest_scores = series_scores[np.searchsorted(self.columns, series.rest.used)]
            sums = series.directions.take(series.profile.used).at_scores(self._inputs, self.columns, series_scores)
            response = Response(extended_bundle(self.bundle), Extension(series, self._inputs).inputs)
            return response.jump_changes(np.vstack([rest_scores, sums]), walsh_gap)
        changes = np.zeros((series_scores.shape[1], len(self.bundle.loadings)))
        if not (walsh_gap or series.basis == "learned"):
            return changes
        total_indices = self.bundle.rough_totals(self._inputs.dim)
        by_importance = series.used[np.argsort(-total_indices[series.used], kind="stable")]
        for j in by_importance[: _STEPPING_INPUTS if walsh_gap else None].tolist():
            is_its_row = np.arange(len(series_scores)) == np.searchsorted(self.columns, j)
            inside, ends = around_steps(series, self._inputs, j, unit_of(series_scores[is_its_row][0]), walsh_gap)
            if not len(inside):
                continue
            in_bracket = series_scores[:, inside]
            here = self._at(in_bracket)
            low, high = (self._at(np.where(is_its_row[:, None], end, in_bracket)) for end in scores_of(ends))
            is_on_low_side = np.abs(here - low).sum(axis=1) <= np.abs(here - high).sum(axis=1)
            changes[inside] += np.where(is_on_low_side[:, None], high - low, low - high)
        return changes

    def jump_changes_at(self, scores: np.ndarray, walsh_gap: float) -> np.ndarray:
        """Return the `jump_changes` at independent scores."""
        return self.jump_changes(self._series_scores(scores), walsh_gap)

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
    distances = np.abs(rows[:, member] - score)
    near = rows[distances <= np.quantile(distances, _NEAR_SHARE)]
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
    if not (inputs.copula or output.stand_in):  # the terms are orthonormal, so those in `j` alone are the effect
        return output.series.main_effect(inputs, j, values)
    from scipy.stats import qmc

    response = Response(output.series, inputs, np.array([j]))
    dim = len(response.columns)
    place = int(np.searchsorted(response.columns, j))
    sampled = next((block for block in response.blocks if place in block.members and block.rows is not None), None)
    # Input j's coupled score is ``z @ direction``, for independent scores z and a unit vector. So to draw z given that
    # score, the part of z along the direction is removed, and the score is put in its place.
    direction = couple([block for block in response.blocks if block.rows is None], np.eye(dim))[:, place]
    log2_points = int(np.clip(_LOG2_EFFECT_SCORES - dim.bit_length(), *_LOG2_EFFECT_POINTS))
    others = scores_of(qmc.Sobol(dim, rng=0).random_base2(log2_points))
    others = np.vstack([others, -others])
    others -= np.outer(others @ direction, direction)

    def mean_at(score: float) -> np.ndarray:
        coupled = couple(response.blocks, others + score * direction)
        if sampled and sampled.rows is not None:  # in a joint sample, the rows nearest to the score serve as draws
            member = int(np.searchsorted(sampled.members, place))
            coupled[:, sampled.members] = _near_rows(sampled.rows, member, score, len(coupled))
        return np.asarray(response.at_coupled(coupled).mean(axis=0))

    scores = scores_of(inputs.marginals[j].probability(values))
    means = np.array([*map(mean_at, scores)])
    return means @ output.series.loadings + output.series.offset - output.moments.mean
