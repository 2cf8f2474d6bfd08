"""The variance of a series whose inputs are correlated or have new distributions, by sets of independent blocks.

The terms are orthonormal for independent inputs only. Within a block, each term's factor is split into its mean and a
rest. Products of rests over different sets of blocks are orthogonal again, and quadrature gives each set's variance.
The result is a stand-in: a series of no use for predictions, whose coefficients give the true moments and indices.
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
from ..._series.reframed import ReframedSeries
from ..._series.series import Series
from ..._series.walsh import WalshSeries

Products = PolynomialSeries | ReframedSeries
Index = tuple[tuple[int, int], ...]  # (input, degree)
_STEPS = {1: 0.02, 2: 0.08, 3: 0.3}  # of the trapezoidal rule, by the number of inputs
_RADIUS, _FINE_STEP = 8.2, 0.0005
_MOST_WORK = 1 << 36


def _rule(dim: int, functions: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for independent normal scores."""
    from scipy.stats import qmc

    room = max(1 << 13, _MOST_WORK // functions**2)
    if dim in _STEPS:
        line = np.arange(-int(_RADIUS / _STEPS[dim]), int(_RADIUS / _STEPS[dim]) + 1) * _STEPS[dim]
        points = np.stack(np.meshgrid(*[line] * dim), axis=-1).reshape(-1, dim)
        points = points[np.sum(points**2, axis=1) < _RADIUS**2]
        if len(points) <= 4 * room:
            weights = np.exp(-np.sum(points**2, axis=1) / 2)
            return points, weights / weights.sum()
    # Half of the points are drawn wider, for the tails. Mirrored and whitened, all are exact up to the third degree.
    count, width = min(room, 1 << 18, (1 << 24) // dim), math.sqrt(1 + 2 / math.sqrt(dim))
    half = [scores_of(qmc.Sobol(dim, rng=wide).random_base2(count.bit_length() - 3)) * width**wide for wide in (0, 1)]
    points = np.vstack([*half, *(-each for each in half)])
    log_ratios = np.sum(points**2, axis=1) * (1 - width**-2) / 2 - dim * math.log(width)
    weights = 1 / (1 + np.exp(np.minimum(log_ratios, 200)))
    weights /= weights.sum()
    return np.linalg.solve(np.linalg.cholesky(points.T * weights @ points), points.T).T, weights


def _terms(indices: list[Index]) -> Terms:
    inputs, values = np.array([entry for index in indices for entry in index], np.int64).reshape(-1, 2).T
    return Terms(offsets_of(np.array([len(index) for index in indices])), inputs.astype(np.int32), values.copy())


class _Factors(NamedTuple):
    """Those that the terms have in one block."""

    numbers: dict[Index, int]
    means: np.ndarray
    covariance: np.ndarray


def _rule_for(inputs: Inputs, block: Block, used: np.ndarray, functions: int) -> tuple[np.ndarray, np.ndarray]:
    """The ``used`` members' own scores, and their weights."""
    places = np.searchsorted(block.members, used)
    if block.rows is not None:
        return block.rows[:, places], np.full(len(block.rows), 1 / len(block.rows))
    if len(block.members) == 1:  # it has a new distribution, and its functions may jump
        marginal, scores = inputs.marginals[used[0]], np.arange(-_RADIUS, _RADIUS, _FINE_STEP)
        weights = np.exp(-(scores**2) / 2)
        if marginal.discrete:
            values = marginal.nodes if isinstance(marginal, Levels) else np.unique(marginal.quantile(unit_of(scores)))
            scores, weights = scores_of(marginal.probability(values)), marginal.mass(values)
        return scores[:, None], weights / weights.sum()
    points, weights = _rule(len(used), functions)
    return points @ np.linalg.cholesky(block.factor[places] @ block.factor[places].T).T, weights


def _factors(series: Products, inputs: Inputs, block: Block, indices: list[Index]) -> _Factors:
    terms = _terms(indices)
    points, weights = _rule_for(inputs, block, terms.used, len(indices))
    means, products = np.zeros(len(indices)), np.zeros((len(indices), len(indices)))
    for rows in (slice(start, start + 2048) for start in range(0, len(points), 2048)):
        roots = np.sqrt(weights[rows])
        table = series.terms_at_scores(inputs, terms, np.ascontiguousarray(points[rows].T)) * roots
        means, products = means + table @ roots, products + table @ table.T
    means[(terms.lengths == 1) & isinstance(series, PolynomialSeries)] = 0
    return _Factors({index: n for n, index in enumerate(indices)}, means, products - np.outer(means, means))


def _split(terms: Terms, blocks: list[Block]) -> list[dict[int, Index]]:
    """Each term's factors, by block. That of the independent inputs has the number -1."""
    owner = {j: number for number, block in enumerate(blocks) for j in block.members.tolist()}
    parts: list[dict[int, Index]] = [defaultdict(tuple) for _ in range(terms.size)]
    for row, j, degree in zip(terms.owners.tolist(), terms.inputs.tolist(), terms.values.tolist(), strict=True):
        parts[row][owner.get(j, -1)] += ((j, degree),)
    return parts


def _blocks(series: Products, inputs: Inputs) -> list[Block]:
    """An input with a new distribution is a block of its own."""
    blocks, tied = (inputs.copula.blocks, inputs.copula.members) if inputs.copula else ([], np.empty(0))
    moved = np.setdiff1d(series.moved, tied).tolist() if isinstance(series, ReframedSeries) else []
    return blocks + [Block(np.array([j]), np.ones((1, 1))) for j in moved]


def _orthogonal(series: Products, matrix: np.ndarray, inputs: Inputs) -> tuple[Terms, np.ndarray]:
    """For ``(terms, components)`` coefficients. A block's first input stands for it."""
    blocks, unit = _blocks(series, inputs), np.abs(matrix[series.terms.varying]).max(initial=0) or 1.0
    parts, factors = _split(series.terms, blocks), {}
    for number in sorted({number for part in parts for number in part} - {-1}):
        factors[number] = _factors(series, inputs, blocks[number], sorted({p[number] for p in parts if number in p}))
    pieces: dict[tuple[Index, tuple[int, ...]], list[tuple[list[int], np.ndarray]]] = defaultdict(list)
    for part, coefficients in zip(parts, matrix, strict=True):
        free, own = part.pop(-1, ()), {number: factors[number].numbers[index] for number, index in sorted(part.items())}
        ways = [(True, False)[: 1 + bool(factors[number].means[n])] for number, n in own.items()]
        for varies in itertools.product(*ways):
            kept = tuple(itertools.compress(own, varies))
            mean = math.prod(factors[number].means[n] for number, n in own.items() if number not in kept)
            pieces[free, kept].append(([own[number] for number in kept], mean * coefficients))
    indices, rows = [], []
    for (free, kept), members in pieces.items():
        numbers, coefficients = (np.array(column) for column in zip(*members, strict=True))
        if kept:
            tables = (factors[b].covariance[np.ix_(own, own)] for b, own in zip(kept, numbers.T, strict=True))
            sizes, axes = np.linalg.eigh((coefficients / unit).T @ math.prod(tables) @ (coefficients / unit))
            own_rows = (axes * np.sqrt(np.maximum(sizes, 0)) * unit).T[::-1][: len(members)]
        else:
            own_rows = coefficients.sum(axis=0, keepdims=True)
        indices += [tuple(sorted((*free, *((int(blocks[b].members[0]), 1) for b in kept))))] * len(own_rows)
        rows.append(own_rows)
    return _terms(indices), np.vstack(rows)


def stand_in(bundle: Bundle, inputs: Inputs) -> Bundle | None:
    """Return the stand-in, or None if none is needed. A Walsh series is in independent coordinates already."""
    series = bundle.shared
    if not (isinstance(series, Products) and series.terms.size and _blocks(series, inputs)):
        return None
    terms, matrix = _orthogonal(series, bundle.matrix, inputs)
    return Bundle(WalshSeries(terms, np.zeros(terms.size)), matrix, bundle.loadings, bundle.offset)


def stand_in_series(series: Series, inputs: Inputs) -> Series | None:
    """Return the `stand_in` of a single series."""
    bundle = stand_in(OneCell(series), inputs)
    return bundle.cell(0) if bundle else None
