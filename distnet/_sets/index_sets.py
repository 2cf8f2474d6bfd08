"""The candidate sets K that users choose from: the Walsh indices whose coefficients the `Median` method estimates.

"The paper" is Ye, Wang and Pan, "Universal L2-approximation using median digital-net algorithms", Sections 3.2 and
4.1. A smooth function has small Walsh coefficients at indices with high set bits. So let ``c_1 > c_2 > ...`` be the
positions of the set bits of ``k_j``, with 1 for the lowest bit and 0 for a bit that is lacking. The *digit weight*
for the smoothness ``alpha + lam`` is::

    mu(k_j) = c_1 + ... + c_alpha + lam c_(alpha + 1)

For example, 13 is 1101 in binary, and weighs 4 + 3 if ``alpha = lam = 1``. An index that is not zero at the inputs
``u`` meets a *rule* if::

    sum_j mu(k_j) <= allowance[|u|] - (alpha + lam) sum_(j in u) cost[j]

A `RuleSet` is a public class that builds such `Rules`, and holds every index that meets one of them. The method sees
any set as its `Members`: `Ruled` for a `RuleSet`, and `Listed` for an `ExplicitSet`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ArgumentTypeError, DistnetError, real_number, whole_number
from .._kernels.screening.rules import Rules
from .._kernels.terms import Terms, compress
from .members import MAX_DIGITS, Listed, Members, Ruled

MAX_M = 26  # a net has at most 2^26 points, whose spectrum takes 512 MiB
_MAX_ALPHA = 20  # the highest smoothness, which also bounds the rules of a union
_TOLERANCE = 1e-9  # thresholds often land exactly on an integer


def index_matrix(indices: ArrayLike, dim: int | None = None) -> np.ndarray:
    """Check a user's Walsh indices, and return them as an ``(n, dim)`` int64 matrix."""
    message = f"indices must be an (n, {dim or 'inputs'}) array of whole numbers from 0 to 2**63 - 1"
    try:
        matrix = np.asarray(indices)
    except ValueError as error:
        raise DistnetError(f"{message}; the rows differ in length.") from error
    if matrix.ndim != 2 or matrix.shape[1] == 0 or dim not in (None, matrix.shape[1]):
        raise DistnetError(f"{message}; got shape {matrix.shape}.")
    whole = matrix.dtype.kind in "iu" or (matrix.dtype.kind == "f" and np.all(matrix == np.floor(matrix)))
    if not whole or (matrix.size and not 0 <= matrix.min() <= matrix.max() < 2**63):
        raise DistnetError(f"{message}; got a negative, fractional or larger entry.")
    return matrix.astype(np.int64)


class IndexSet(ABC):
    """A finite set of Walsh indices, for any number of inputs and any net size ``2^m``."""

    def size(self, dim: int, m: int) -> int:
        """Count the indices exactly.

        Parameters
        ----------
        dim : int
            The number of inputs.
        m : int
            Each net has ``2^m`` points.

        Returns
        -------
        int
            The size of the set.

        Examples
        --------
        >>> import distnet
        >>> distnet.UniversalSet(tau=1).size(16, 8)
        4379
        """
        dim = whole_number("dim", dim, 1)
        m = whole_number("m", m, 1, MAX_M)
        size, _is_exact = self._members().count(dim, m, MAX_DIGITS)  # always exact, if the count is not cut short
        return size

    def contains(self, indices: ArrayLike, m: int) -> np.ndarray:
        """Tell which indices belong to the set.

        Parameters
        ----------
        indices : array_like of int, shape (n, dim)
            One Walsh index in each row.
        m : int
            Each net has ``2^m`` points.

        Returns
        -------
        ndarray of bool, shape (n,)
            True for the members.

        Examples
        --------
        >>> import distnet
        >>> distnet.UniversalSet().contains([[1, 3], [2**40, 0]], 8).tolist()
        [True, False]
        """
        return self._members().contains(index_matrix(indices), whole_number("m", m, 1, MAX_M))

    @abstractmethod
    def _members(self) -> Members: ...


def members_of(index_set: IndexSet) -> Members:
    """Return the form of a set in which the method works with it."""
    return index_set._members()  # noqa: SLF001 - the one way in, which keeps the public class small


@dataclass(frozen=True)
class RuleSet(IndexSet):
    """A set given by bounds on the digit weight ``mu``."""

    @abstractmethod
    def _rules(self, dim: int, m: int, digits: int) -> Rules:
        """Build the rules for `dim` inputs, nets of ``2^m`` points, and indices below ``2^digits``."""

    def _members(self) -> Members:
        return Ruled((("set", type(self).__name__), *asdict(self).items()), self._rules)

    def _set(self, **fields: object) -> None:
        """Replace fields of the frozen instance by their checked values."""
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def _set_smoothness(self, alpha: int, lam: float) -> None:
        self._set(alpha=whole_number("alpha", alpha, 0, _MAX_ALPHA), lam=real_number("lam (lambda)", lam, 0, 1, "(]"))


def _series_terms(alpha: int, order: float) -> list[float]:
    """List ``1 / (a! (2^(1/order) - 1)^a)`` for ``a = 1..alpha``.

    The last is the paper's constant A, and the sum is its B. With ``t = T / order``, at most
    ``2^t (A max(t, 1) + B)^|u|`` indices on the inputs ``u`` weigh up to ``T``. The thresholds are chosen by that
    bound.
    """
    return [1 / (math.factorial(a) * (2 ** (1 / order) - 1) ** a) for a in range(1, alpha + 1)]


def _support_sizes(dim: int, m: int) -> np.ndarray:
    # Each input weighs at least 1, and no threshold allows more than 2 m of them.
    return np.arange(min(dim, 2 * m) + 1)


class _Smoothness(NamedTuple):
    """What sets one rule of a universal set apart."""

    alpha: int
    lam: float
    b: float  # the constant B of `_series_terms`


def _universal_rules(rules: list[_Smoothness], tau: float, dim: int, m: int, digits: int) -> Rules:
    """Build rules with the thresholds ``T = (alpha + lam) (m - log2(1 + B^|u|) - tau sum_{j in u} log2 j)``."""
    alpha, lam, b = (np.array(column) for column in zip(*rules, strict=True))
    with np.errstate(over="ignore"):
        penalty = np.log2(1 + b[:, None].astype(float) ** _support_sizes(dim, m))
    allowance = (alpha + lam)[:, None] * (m - penalty) + _TOLERANCE
    cost = tau * np.log2(np.arange(1, dim + 1))
    return Rules(alpha, lam, allowance, cost, min(digits, MAX_DIGITS))


@dataclass(frozen=True)
class UniversalSet(RuleSet):
    """``K^univ(tau)``: the union over every smoothness, which needs none to be known.

    Parameters
    ----------
    tau : float
        0 treats all inputs alike. Above 0, input ``j`` gets about ``j^-tau`` times the indices of
        the first, so the inputs must be sorted by falling importance.
    max_alpha : int, optional
        The highest smoothness in the union: 2 gives the sets for smoothness 1 and 2.

    Examples
    --------
    >>> import distnet
    >>> distnet.UniversalSet(tau=1).size(16, 8)
    4379
    """

    tau: float = 0
    max_alpha: int | None = None

    def __post_init__(self) -> None:
        self._set(tau=real_number("tau", self.tau, 0, math.inf, "[)"))
        if self.max_alpha is not None:
            self._set(max_alpha=whole_number("max_alpha", self.max_alpha, 1))

    def _rules(self, dim: int, m: int, digits: int) -> Rules:
        rules: list[_Smoothness] = []
        best = -math.inf
        for alpha in range(min(self.max_alpha or _MAX_ALPHA, _MAX_ALPHA)):
            b = sum(_series_terms(alpha, alpha))
            # As alpha grows, a support's threshold rises and then falls, while weights only rise. So a rule adds
            # nothing once all thresholds fall. The last to do so is that of the first input alone, which costs 0.
            threshold = (alpha + 1) * (m - math.log2(1 + b))
            if threshold < best:
                break
            best = threshold
            rules.append(_Smoothness(alpha, lam=1.0, b=b))  # for the smoothness alpha + 1, the paper's K_{alpha + 1}
        return _universal_rules(rules, self.tau, dim, m, digits)


@dataclass(frozen=True)
class SmoothnessSet(RuleSet):
    """``K^univ_{alpha, lambda}(tau)``: the set for a model of known smoothness ``alpha + lam``.

    Parameters
    ----------
    alpha : int
        The whole part of the smoothness, from 0 to 20.
    lam : float
        The rest of it, the paper's lambda, in (0, 1].
    tau : float
        How fast the inputs' importance falls, as in `UniversalSet`.

    Examples
    --------
    >>> import distnet
    >>> distnet.SmoothnessSet(0, 1).size(1, 8)
    256
    """

    alpha: int
    lam: float
    tau: float = 0

    def __post_init__(self) -> None:
        self._set_smoothness(self.alpha, self.lam)
        self._set(tau=real_number("tau", self.tau, 0, math.inf, "[)"))

    def _rules(self, dim: int, m: int, digits: int) -> Rules:
        b = sum(_series_terms(self.alpha, self.alpha + self.lam))
        return _universal_rules([_Smoothness(self.alpha, self.lam, b)], self.tau, dim, m, digits)


@dataclass(frozen=True)
class WeightedSet(RuleSet):
    """``K_{m, alpha, lambda, beta, gamma, delta}``, the set of the paper's analysis, with product weights.

    It has at most ``delta 2^m`` indices, and is empty for small ``m``.

    Parameters
    ----------
    alpha, lam : int, float
        The smoothness, as in `SmoothnessSet`.
    weights : sequence of float, shape (dim,)
        The importance ``gamma_j`` of each input, in [0, 1].
    beta : float
        The shrinkage, at least 1. An interaction's share of the set is divided by `beta` for each of its inputs,
        so a larger value favours indices with few inputs.
    delta : float
        The bound on the set's size, as a share of a net's ``2^m`` points, in (0, 1).

    Examples
    --------
    >>> import distnet
    >>> distnet.WeightedSet(1, 1, [1, 0.5]).size(2, 16) <= 0.02 * 2**16
    True
    """

    alpha: int
    lam: float
    weights: Sequence[float]
    beta: float = 1
    delta: float = 0.02

    def __post_init__(self) -> None:
        self._set_smoothness(self.alpha, self.lam)
        if np.ndim(self.weights) != 1:
            raise ArgumentTypeError(f"weights must be a list with one number per input; got {self.weights!r}.")
        self._set(
            weights=tuple(real_number("each of the weights", weight, 0, 1) for weight in self.weights),
            beta=real_number("beta", self.beta, 1, math.inf, "[)"),
            delta=real_number("delta", self.delta, 0, 1, "()"),
        )

    def _rules(self, dim: int, m: int, digits: int) -> Rules:
        """Build the one rule, with ``order = alpha + lam`` and the constants A and B of `_series_terms`::

            share_j = gamma_j^(1 / (order + 1/2)) / beta
            Gamma = 1 + prod_j (1 + share_j (A m + B))
            T_u = order (m + log2 delta - log2 Gamma + sum_(j in u) log2 share_j)

        The normalizer ``Gamma`` makes the bounds on all supports ``u`` add up to less than ``delta 2^m``.
        """
        if len(self.weights) != dim:
            raise DistnetError(f"There are {len(self.weights)} weights for {dim} inputs; give one for each.")
        order = self.alpha + self.lam
        series = _series_terms(self.alpha, order)
        shares = np.array(self.weights) ** (1 / (order + 0.5)) / self.beta
        growth = (series[-1] if series else 1.0) * m + sum(series)
        log2_normalizer = np.logaddexp2(0, np.log2(1 + shares * growth).sum())
        allowance = order * (m + math.log2(self.delta) - log2_normalizer) + _TOLERANCE
        with np.errstate(divide="ignore"):
            cost = 0.0 - np.log2(shares)
        allowances = np.full((1, len(_support_sizes(dim, m))), allowance)
        return Rules(np.array([self.alpha]), np.array([self.lam]), allowances, cost, min(digits, MAX_DIGITS))


class ExplicitSet(IndexSet):
    """Exactly the given indices, whatever the size of the nets.

    Parameters
    ----------
    indices : array_like of int, shape (n, dim)
        One Walsh index in each row. An index that is given twice counts once.

    Examples
    --------
    >>> import distnet
    >>> distnet.ExplicitSet([[0, 0], [1, 0], [1, 0]]).size(2, 8)
    2
    """

    def __init__(self, indices: ArrayLike) -> None:
        matrix = np.unique(index_matrix(indices), axis=0)
        self._dim = matrix.shape[1]
        self._terms: Terms = compress(matrix)

    def size(self, dim: int, m: int) -> int:
        """Count the distinct indices.

        Parameters
        ----------
        dim : int
            The number of inputs, which must be that of the indices.
        m : int
            It is ignored, since the set is the same for nets of any size.

        Returns
        -------
        int
            The size of the set.

        Examples
        --------
        >>> import distnet
        >>> distnet.ExplicitSet([[0, 0], [1, 0], [0, 3]]).size(2, 8)
        3
        """
        return self._members().size(dim)

    def _members(self) -> Listed:
        return Listed(self._dim, self._terms)

    def __repr__(self) -> str:
        return f"ExplicitSet(<{self._terms.size:,} indices of {self._dim} inputs>)"
