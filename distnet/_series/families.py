"""Families of orthonormal polynomials, one for each kind of input, as in generalized polynomial chaos.

An input ``x`` is mapped to a *variable* ``t``: its probability, its normal score, or ``x`` itself. A `Family` holds the
three-term recurrence of the polynomials that are orthonormal for the distribution of ``t``. That is Legendre's or
Hermite's where they apply, and otherwise comes from the Lanczos process on a quadrature rule. `family_for` chooses.
"""

import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._kernels.polynomial.piecewise import polynomial_table
from .._problem.choice import MAX_CATEGORIES, Levels
from .._problem.copula import unit_of
from .._problem.derived import KernelDensity
from .._problem.inputs import Inputs
from .._problem.marginals import Bounds, Distribution, Marginal
from .pieces import Pieces

# The kinds of variable, by the numbers that stores know them by.
PROBABILITY = 0  # 2 cdf(x) - 1, with Legendre polynomials
SCORE = 1  # the normal score, with Hermite polynomials
VALUE = 2  # x itself, with its own polynomials
BOUNDED_SCORE = 3  # `bounded_score` of the normal score, with its own polynomials
_MAX_DEGREE = {PROBABILITY: 400, SCORE: 30, VALUE: 60, BOUNDED_SCORE: 40}  # by kind of variable
BEND = 1.5  # The normal score around which the bounded one levels off. Stored series rest on this value.
SCORE_LIMIT = 8.3  # Normal scores are clipped to this size, since no sample lies further out.
FAR_SHARE = 0.99  # Above this probability a cdf has lost digits, so the survival function is used.
_TABLE_STEPS = 1 << 13  # The intervals of a table of quantiles, enough for linear interpolation to six digits.
_MOST_LISTED_STEPS = 50_000  # A discrete input with a narrower range gets a quadrature node at every value.
# A tail's length is how far it runs from 3 to 6 normal scores, over how far from 0 to 3. That is 1 for a normal
# distribution, and near 0 at a bound. These limits on it were chosen by trial.
_SHORT_TAIL = 0.5  # Polynomials in the value serve if one tail is shorter than this,
_LONG_TAIL = 1.3  # and the other is shorter than this.
_SPARSE_TAIL = 0.3  # A longer tail makes a family `tailed`.


class Family(NamedTuple):
    """The functions of one input that a series may use, and the kind of variable that they take."""

    variable: int  # the kind of variable: `PROBABILITY`, `SCORE`, `VALUE` or `BOUNDED_SCORE`
    recurrence: np.ndarray  # row n is (a_n, b_{n+1}) in b_{n+1} p_{n+1} = (t - a_n) p_n - b_n p_{n-1}
    tailed: bool = False  # high degrees have their weight where samples seldom fall
    unordered: bool = False  # the values are unordered categories, so low degrees are no likelier than high ones
    pieces: Pieces | None = None  # learned functions of the variable, which take the place of the degrees


BARE_SCORE = Family(SCORE, np.empty((0, 2)))  # for the variable alone


def bounded_score(scores: np.ndarray) -> np.ndarray:
    """Map normal scores into (-1, 1), by ``z / sqrt(z^2 + 1.5^2)``.

    The cdf would be bounded too, but it is so flat in the tails that even a straight line takes hundreds of degrees.
    Each operation here is rounded exactly, so one value gets the same bits as a batch.
    """
    return scores / np.sqrt(scores * scores + BEND**2)


@functools.cache
def bounded_family() -> Family:
    """Return the polynomials in the bounded score. They are the same for every input that has a normal score."""
    scores = np.linspace(-SCORE_LIMIT, SCORE_LIMIT, 1661)
    recurrence = _lanczos(bounded_score(scores), np.exp(-(scores**2) / 2), _MAX_DEGREE[BOUNDED_SCORE])
    recurrence[:, 0] = 0  # by symmetry
    return Family(BOUNDED_SCORE, recurrence)


def from_usual(family: Family, usual: np.ndarray) -> np.ndarray:
    """Return the family's variable, given that of the input's usual family, which is the one from `family_for`."""
    return bounded_score(usual) if family.variable == BOUNDED_SCORE else usual


def learned_family(variable: int, pieces: Pieces) -> Family:
    """Return the family of some learned functions.

    The kernels know only polynomials. So a learned function is evaluated first, and its value ``t`` is passed to them
    as if it were one more input, of degree 1. The recurrence has the row (0, 1) for each, which gives ``p_1(t) = t``.
    """
    return Family(variable, np.tile([0.0, 1.0], (len(pieces.coefficients), 1)), pieces=pieces)


@functools.lru_cache(maxsize=256)
def family_for(marginal: Marginal) -> Family:
    """Choose an input's usual family.

    A uniform or log-uniform input gets Legendre polynomials in its probability. A discrete or bounded one, or one with
    short tails, gets its own polynomials in its value. Any other gets Hermite polynomials in its normal score.
    """
    name = marginal.description.get("scipy", "").lower()
    if isinstance(marginal, Bounds) or name in ("uniform", "loguniform", "reciprocal"):
        degree = np.arange(1.0, _MAX_DEGREE[PROBABILITY] + 1)
        return Family(PROBABILITY, np.column_stack([0 * degree, degree / np.sqrt(4 * degree**2 - 1)]))
    if isinstance(marginal, Levels):
        return _levels_family(marginal)
    most = _MAX_DEGREE[VALUE]
    if isinstance(marginal.source, KernelDensity):  # its normal score is bumpy
        nodes, weights = marginal.source.quadrature(most + 1)
        return Family(VALUE, _lanczos(nodes, weights, most), tailed=True)

    # These are the probabilities of the normal scores -6, -3, 0, 3 and 6.
    steps = np.diff(marginal.quantile(np.array([1e-9, 0.00135, 0.5, 0.99865, 1 - 1e-9])))
    shorter_tail, longer_tail = np.sort(steps[[0, 3]] / np.maximum(steps[[1, 2]], 1e-300))
    has_short_tails = shorter_tail < _SHORT_TAIL and longer_tail < _LONG_TAIL
    if marginal.discrete or np.isfinite(marginal.high - marginal.low) or has_short_tails:
        nodes, weights = _quadrature(marginal)
        return Family(VALUE, _lanczos(nodes, weights, most), tailed=bool(longer_tail > _SPARSE_TAIL))
    degree = np.arange(1.0, _MAX_DEGREE[SCORE] + 1)
    return Family(SCORE, np.column_stack([0 * degree, np.sqrt(degree)]), tailed=True)


def _levels_family(levels: Levels) -> Family:
    """Return the polynomials that are orthonormal on an input's listed values."""
    if len(levels.nodes) == 1:
        return Family(PROBABILITY, np.empty((0, 2)))
    recurrence = _lanczos(levels.nodes, levels.weights, MAX_CATEGORIES if levels.words else _MAX_DEGREE[VALUE])
    # At a value far from the others, the recurrence soon amplifies round-off. Stop where that shows in the norm.
    table = polynomial_table(recurrence, levels.nodes)[2:]
    with np.errstate(all="ignore"):
        norm_errors = np.abs(table**2 @ levels.weights - 1)
        mean_errors = np.abs(table @ levels.weights)
        is_sound = np.maximum(norm_errors, mean_errors) <= 1e-6
    first_unsound = np.argmin(np.append(is_sound, False))
    recurrence = recurrence[: 1 + first_unsound]
    return Family(VALUE, recurrence, unordered=bool(levels.words))


class Families(dict[int, Family]):
    """Each input's family, made on first use and once for each distribution.

    The `bounded` inputs get polynomials in their bounded score, and the others their usual ones.
    """

    def __init__(self, inputs: Inputs, bounded: Collection[int] = ()) -> None:
        super().__init__({j: bounded_family() for j in bounded})
        self._marginals = inputs.marginals
        self._made: dict[str, Family] = {}

    def __missing__(self, j: int) -> Family:
        description = repr(self._marginals[j].description)
        if description not in self._made:
            self._made[description] = family_for(self._marginals[j])
        self[j] = self._made[description]
        return self[j]


def scored_inputs(inputs: Inputs) -> tuple[int, ...]:
    """List the inputs whose usual variable is the normal score. Only these may take the bounded score instead."""
    families = Families(inputs)
    unbounded = np.flatnonzero(np.isinf(inputs.high - inputs.low)).tolist()
    return tuple(j for j in unbounded if families[j].variable == SCORE)


def _quadrature(marginal: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and unnormalized weights that integrate against an input's distribution."""
    from scipy.special import ndtr

    scores = np.linspace(-7.5, 7.5, 6001)
    nodes = marginal.quantile(ndtr(scores))
    if not marginal.discrete:
        # The trapezoidal rule in normal scores is not slowed by a singular density at either end.
        return nodes, np.exp(-(scores**2) / 2)
    if nodes[-1] - nodes[0] < _MOST_LISTED_STEPS:
        steps = nodes[0] + np.arange(int(nodes[-1] - nodes[0]) + 1)
        nodes = np.concatenate([nodes, steps[marginal.mass(steps) > 0]])
    nodes = np.unique(nodes)
    return nodes, np.maximum(np.diff(np.asarray(marginal.source.cdf(nodes), float), prepend=0), 0)


def _lanczos(nodes: np.ndarray, weights: np.ndarray, most: int) -> np.ndarray:
    """Compute the ``(degrees, 2)`` recurrence of a discrete distribution's polynomials, up to degree `most`.

    This is the Lanczos process on ``diag(nodes)``, with full reorthogonalization. It stays accurate for degrees up to
    the number of nodes, where the much quicker `_kernels.polynomial.piecewise.recurrence_for` loses its digits.
    """
    vectors = [np.sqrt(weights / weights.sum())]
    centre = np.sum(vectors[0] ** 2 * nodes)
    rows = []
    weighty_nodes = int(np.sum(weights > 1e-12 * weights.sum()))
    for _ in range(min(most, weighty_nodes - 1)):
        following = (nodes - centre) * vectors[-1]
        diagonal = centre + np.sum(following * vectors[-1])
        for vector in vectors + vectors:  # twice is enough to stay orthogonal
            following -= np.sum(following * vector) * vector
        norm = np.sqrt(np.sum(following**2))
        rows.append((diagonal, norm))
        vectors.append(following / norm)
    return np.array(rows).reshape(-1, 2)


def variable_at_unit(family: Family, marginal: Marginal, unit: np.ndarray) -> np.ndarray:
    """Return a family's variable where the input's cdf has the values `unit`."""
    if family.variable in (SCORE, BOUNDED_SCORE):
        from scipy.special import ndtri

        return from_usual(family, ndtri(unit))
    return 2 * unit - 1 if family.variable == PROBABILITY else marginal.quantile(unit)


@functools.lru_cache(maxsize=1024)  # a goal may have 1,000 inputs, which are looked up in turn
def _quantiles_by_score(marginal: Marginal) -> np.ndarray:
    """Tabulate an input's values at evenly spaced normal scores."""
    return marginal.quantile(unit_of(np.linspace(-SCORE_LIMIT, SCORE_LIMIT, _TABLE_STEPS + 1)))


def variable_at_score(family: Family, marginal: Marginal, scores: np.ndarray) -> np.ndarray:
    """Return a family's variable at these normal scores of the input, to about six digits.

    That is enough for sampling. It interpolates in a table, since a distribution's quantile function can be very slow.
    """
    scores = np.clip(scores, -SCORE_LIMIT, SCORE_LIMIT)
    if family.variable in (SCORE, BOUNDED_SCORE):
        return from_usual(family, scores)
    if family.variable == PROBABILITY or marginal.discrete:
        return variable_at_unit(family, marginal, unit_of(scores))
    table = _quantiles_by_score(marginal)
    places = (scores / SCORE_LIMIT + 1) * (_TABLE_STEPS / 2)
    below = np.minimum(places.astype(np.intp), _TABLE_STEPS - 1)
    return np.asarray(table[below] + (places - below) * (table[below + 1] - table[below]))


def variable_at(family: Family, marginal: Marginal, values: np.ndarray) -> np.ndarray:
    """Return a family's variable at these values of the input, which are in the user's units."""
    if family.variable == VALUE:
        return values
    unit = marginal.probability(values)
    if family.variable == PROBABILITY or not isinstance(marginal, Distribution):
        return 2 * unit - 1
    from scipy.special import ndtri

    scores = ndtri(unit)
    far = unit > FAR_SHARE
    if far.any():
        scores[far] = -ndtri(marginal.upper_tail(values[far]))
    return from_usual(family, np.clip(scores, -SCORE_LIMIT, SCORE_LIMIT))


def variables_at(inputs: Inputs, points: np.ndarray, used: list[int] | None = None) -> np.ndarray:
    """Convert ``(n, inputs)`` points in the user's units to the usual variables of the `used` inputs, or of all."""
    columns = range(inputs.dim) if used is None else used
    families = Families(inputs)
    variables = np.empty((len(points), len(columns)))
    for k, j in enumerate(columns):
        variables[:, k] = variable_at(families[j], inputs.marginals[j], points[:, j])
    return variables


def value_at(family: Family, marginal: Marginal, variable: np.ndarray) -> np.ndarray:
    """Invert `variable_at`, for an input's usual family."""
    if family.variable == VALUE:
        return variable
    return marginal.quantile(unit_of(variable) if family.variable == SCORE else (variable + 1) / 2)


def variable_slope(family: Family, marginal: Marginal, values: np.ndarray, variable: np.ndarray) -> np.ndarray:
    """Return ``dt/dx`` at these `values` of the input, given the family's `variable` ``t`` at them."""
    if family.variable == VALUE:
        return np.ones(len(values))
    if family.variable == PROBABILITY:
        return 2 * marginal.density(values)
    if family.variable == BOUNDED_SCORE:
        scores = variable_at(BARE_SCORE, marginal, values)
        return variable_slope(BARE_SCORE, marginal, values, scores) * BEND**2 / (scores**2 + BEND**2) ** 1.5
    slope = marginal.density(values) * np.sqrt(2 * np.pi) * np.exp(variable**2 / 2)
    return np.where(np.abs(variable) < SCORE_LIMIT, slope, 0)
