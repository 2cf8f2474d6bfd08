"""The variance of a series whose inputs are correlated or have new distributions, by sets of independent blocks.

The terms are orthonormal for independent inputs only. Within a block, each term's factor is split into its mean and a
rest. Products of rests over different sets of blocks are orthogonal again, and quadrature gives each set's variance.
The result is a stand-in: a series of no use for predictions, whose coefficients give the true moments and indices.

A series in directions has no such factors. Its stand-in comes from `ridge_anova`, and has only the moments.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``. The components have the terms of `bundle.shared`, and the columns of
`bundle.matrix` as coefficients. A *block* is a set of inputs that are correlated with each other and with no other.
"""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._kernels.terms import Terms, offsets_of
from ..._problem.choice import Levels
from ..._problem.copula import Block, scores_of, unit_of
from ..._problem.inputs import Inputs
from ..._series.bundle import Bundle, OneCell
from ..._series.polynomial import PolynomialSeries
from ..._series.reframed import ReframedSeries, ridge_of
from ..._series.series import Series
from ..._series.walsh import WalshSeries
from .ridge_anova import ridge_stand_ins

Products = PolynomialSeries | ReframedSeries
Index = tuple[tuple[int, int], ...]  # a product of polynomials, as pairs of an input and a degree

# The step of the trapezoidal rule in normal scores, by the number of inputs. More inputs get Sobol' points.
_STEPS = {1: 0.02, 2: 0.08, 3: 0.3}
# The rule reaches so many standard deviations, beyond which the probability is round-off.
_RADIUS = 8.2
# The step for one input whose functions may jump.
_FINE_STEP = 0.0005
# The multiplications that a covariance matrix of the functions may take, and the points that are evaluated together.
_MOST_WORK = 1 << 36
_POINTS_AT_ONCE = 2048
# The number that stands for all independent inputs among those of the blocks.
_INDEPENDENT = -1


class _Quadrature(NamedTuple):
    scores: np.ndarray  # (points, inputs)
    weights: np.ndarray  # which add up to 1


def _rule(dim: int, functions: int) -> _Quadrature:
    """Return a quadrature rule for independent normal scores, with as many points as so many functions can afford."""
    from scipy.stats import qmc

    affordable = max(1 << 13, _MOST_WORK // functions**2)
    if dim in _STEPS:
        steps = int(_RADIUS / _STEPS[dim])
        line = np.arange(-steps, steps + 1) * _STEPS[dim]
        points = np.stack(np.meshgrid(*[line] * dim), axis=-1).reshape(-1, dim)
        points = points[np.sum(points**2, axis=1) < _RADIUS**2]
        if len(points) <= 4 * affordable:
            weights = np.exp(-np.sum(points**2, axis=1) / 2)
            return _Quadrature(points, weights / weights.sum())

    # Half of the points are drawn wider, for the tails. Mirrored and whitened, all are exact up to the third degree.
    count = min(affordable, 1 << 18, (1 << 24) // dim)
    width = math.sqrt(1 + 2 / math.sqrt(dim))
    plain, wide = (scores_of(qmc.Sobol(dim, rng=seed).random_base2(count.bit_length() - 3)) for seed in (0, 1))
    wide = wide * width
    points = np.vstack([plain, wide, -plain, -wide])
    log_density_ratios = np.sum(points**2, axis=1) * (1 - width**-2) / 2 - dim * math.log(width)
    weights = 1 / (1 + np.exp(np.minimum(log_density_ratios, 200)))
    weights /= weights.sum()
    whitened = np.linalg.solve(np.linalg.cholesky(points.T * weights @ points), points.T).T
    return _Quadrature(whitened, weights)


def _terms(indices: list[Index]) -> Terms:
    inputs, values = np.array([entry for index in indices for entry in index], np.int64).reshape(-1, 2).T
    return Terms(offsets_of(np.array([len(index) for index in indices])), inputs.astype(np.int32), values.copy())


class _Factors(NamedTuple):
    """The different factors that the terms have in one block, with their moments."""

    numbers: dict[Index, int]
    means: np.ndarray
    covariance: np.ndarray


def _rule_for(inputs: Inputs, block: Block, used: np.ndarray, functions: int) -> _Quadrature:
    """Return a quadrature rule for the coupled scores of a block's `used` members."""
    places = np.searchsorted(block.members, used)
    if block.rows is not None:
        return _Quadrature(block.rows[:, places], np.full(len(block.rows), 1 / len(block.rows)))
    if len(block.members) > 1:
        points, weights = _rule(len(used), functions)
        correlations = block.factor[places] @ block.factor[places].T
        return _Quadrature(points @ np.linalg.cholesky(correlations).T, weights)

    # One input has a new distribution, and its functions may jump.
    marginal = inputs.marginals[used[0]]
    scores = np.arange(-_RADIUS, _RADIUS, _FINE_STEP)
    weights = np.exp(-(scores**2) / 2)
    if marginal.discrete:
        values = marginal.nodes if isinstance(marginal, Levels) else np.unique(marginal.quantile(unit_of(scores)))
        scores = scores_of(marginal.probability(values))
        weights = marginal.mass(values)
    return _Quadrature(scores[:, None], weights / weights.sum())


def _factors(series: Products, inputs: Inputs, block: Block, indices: list[Index]) -> _Factors:
    terms = _terms(indices)
    points, weights = _rule_for(inputs, block, terms.used, len(indices))
    means = np.zeros(len(indices))
    second_moments = np.zeros((len(indices), len(indices)))
    for start in range(0, len(points), _POINTS_AT_ONCE):
        rows = slice(start, start + _POINTS_AT_ONCE)
        roots = np.sqrt(weights[rows])
        table = series.terms_at_scores(inputs, terms, np.ascontiguousarray(points[rows].T)) * roots
        means += table @ roots
        second_moments += table @ table.T
    if isinstance(series, PolynomialSeries):  # whose single polynomials have the mean 0 under any copula
        means[terms.lengths == 1] = 0
    numbers = {index: number for number, index in enumerate(indices)}
    return _Factors(numbers, means, second_moments - np.outer(means, means))


def _split(terms: Terms, blocks: list[Block]) -> list[dict[int, Index]]:
    """Return each term's factors, by the index of their block."""
    block_of = {j: number for number, block in enumerate(blocks) for j in block.members.tolist()}
    split_terms: list[dict[int, Index]] = [defaultdict(tuple) for _ in range(terms.size)]
    for row, j, degree in zip(terms.owners.tolist(), terms.inputs.tolist(), terms.values.tolist(), strict=True):
        split_terms[row][block_of.get(j, _INDEPENDENT)] += ((j, degree),)
    return split_terms


def _blocks(series: Products, inputs: Inputs) -> list[Block]:
    """Return the copula's blocks, and one more for each other input that has a new distribution."""
    blocks = inputs.copula.blocks if inputs.copula else []
    if not isinstance(series, ReframedSeries):
        return blocks
    tied = inputs.copula.members if inputs.copula else np.empty(0)
    return blocks + [Block(np.array([j]), np.ones((1, 1))) for j in np.setdiff1d(series.moved, tied).tolist()]


class _Subspace(NamedTuple):
    """A factor in the independent inputs, times centred factors in some blocks. Any two subspaces are orthogonal."""

    independent_factor: Index
    blocks: tuple[int, ...]


class _Member(NamedTuple):
    """One product in a subspace."""

    factor_numbers: list[int]  # for each of its blocks
    coefficients: np.ndarray  # by component


def _by_subspace(
    split_terms: list[dict[int, Index]], matrix: np.ndarray, factors: dict[int, _Factors]
) -> dict[_Subspace, list[_Member]]:
    """Write each term's factor in a block as its mean plus a centred rest, and multiply out."""
    members = defaultdict(list)
    for term, coefficients in zip(split_terms, matrix, strict=True):
        numbers = {block: factors[block].numbers[term[block]] for block in sorted(term.keys() - {_INDEPENDENT})}
        means = {block: factors[block].means[number] for block, number in numbers.items()}
        choices = [(True, False) if mean else (True,) for mean in means.values()]
        for takes_rest in itertools.product(*choices):
            centred = tuple(itertools.compress(numbers, takes_rest))
            constant = math.prod(mean for block, mean in means.items() if block not in centred)
            member = _Member([numbers[block] for block in centred], constant * coefficients)
            members[_Subspace(term.get(_INDEPENDENT, ()), centred)].append(member)
    return members


def _orthonormal_rows(members: list[_Member], block_factors: list[_Factors], unit: float) -> np.ndarray:
    """Return coefficients of orthonormal terms that give the components the same covariance as these members do."""
    coefficients = np.array([member.coefficients for member in members])
    if not block_factors:
        return np.asarray(coefficients.sum(axis=0, keepdims=True))
    by_block = np.array([member.factor_numbers for member in members]).T
    tables = (
        factors.covariance[np.ix_(numbers, numbers)] for factors, numbers in zip(block_factors, by_block, strict=True)
    )
    variances, axes = np.linalg.eigh((coefficients / unit).T @ math.prod(tables) @ (coefficients / unit))
    return np.asarray((axes * np.sqrt(np.maximum(variances, 0)) * unit).T[::-1][: len(members)])


def _orthogonal(series: Products, matrix: np.ndarray, inputs: Inputs) -> tuple[Terms, np.ndarray]:
    """Return the stand-in's terms and ``(terms, components)`` coefficients. A block's first input stands for it."""
    blocks = _blocks(series, inputs)
    unit = np.abs(matrix[series.terms.varying]).max(initial=0) or 1.0  # which keeps squares from overflowing
    split_terms = _split(series.terms, blocks)
    factors = {}
    for block in sorted({block for term in split_terms for block in term} - {_INDEPENDENT}):
        in_block = sorted({term[block] for term in split_terms if block in term})
        factors[block] = _factors(series, inputs, blocks[block], in_block)

    indices = []
    all_rows = []
    for subspace, members in _by_subspace(split_terms, matrix, factors).items():
        rows = _orthonormal_rows(members, [factors[block] for block in subspace.blocks], unit)
        representatives = [(int(blocks[block].members[0]), 1) for block in subspace.blocks]
        indices += [tuple(sorted([*subspace.independent_factor, *representatives]))] * len(rows)
        all_rows.append(rows)
    return _terms(indices), np.vstack(all_rows)


def stand_in(bundle: Bundle, inputs: Inputs) -> Bundle | None:
    """Return the stand-in, or None if none is needed. A Walsh series is in independent coordinates already."""
    series = bundle.shared
    ridge = ridge_of(series)
    if ridge:
        return ridge_stand_ins([bundle], inputs)[0] if len(ridge.used) else None
    if not (isinstance(series, Products) and series.terms.size and _blocks(series, inputs)):
        return None
    terms, matrix = _orthogonal(series, bundle.matrix, inputs)
    return Bundle(WalshSeries(terms, np.zeros(terms.size)), matrix, bundle.loadings, bundle.offset)


def stand_in_series(series: Series, inputs: Inputs) -> Series | None:
    """Return the `stand_in` of a single series."""
    bundle = stand_in(OneCell(series), inputs)
    return bundle.cell(0) if bundle else None
