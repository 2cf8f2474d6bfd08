"""A candidate set as the method works with it: given by rules, or listed.

K is the set of Walsh indices whose coefficients the `Median` method estimates. A *rule* is an inequality on the
positions of an index's set bits, which `index_sets` states.
"""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import DistnetError
from .._kernels.screening.rules import Rules
from .._kernels.terms import Terms, compress
from .counting import SizeBounds, bound_members, count_members
from .partitions import members_among

MAX_DIGITS = 60  # deeper coefficients are below float64's resolution


@dataclass(frozen=True)
class Ruled:
    """A set that rules define. It compares by name and arguments, so that its counts can be cached.

    In the methods, `dim` is the number of inputs, a net has ``2^m`` points, and indices stay below ``2^digits``.
    """

    named: tuple[tuple[str, Any], ...]  # the set's name and arguments
    rules: Callable[[int, int, int], Rules] = field(compare=False)  # takes (dim, m, digits)

    def count(self, dim: int, m: int, digits: int, enough: float = math.inf) -> tuple[int, bool]:
        """Return the size, and whether it is exact. Past `enough` it may be a lower bound."""
        return _cached_count(self, dim, m, digits, enough)

    def bounds(self, dim: int, m: int, digits: int) -> SizeBounds:
        """Bound the size from both sides, which is quicker than counting."""
        return _cached_bounds(self, dim, m, digits)

    def contains(self, matrix: np.ndarray, m: int) -> np.ndarray:
        """Tell which rows of an ``(n, dim)`` matrix of indices are members."""
        return members_among(self.rules(matrix.shape[1], m, MAX_DIGITS), compress(matrix))

    def describe(self) -> dict[str, Any]:
        """Return JSON data that tells this set from any other."""
        return dict(self.named)


@functools.lru_cache(maxsize=64)
def _cached_count(members: Ruled, dim: int, m: int, digits: int, enough: float) -> tuple[int, bool]:
    return count_members(members.rules(dim, m, digits), enough)


@functools.lru_cache(maxsize=64)
def _cached_bounds(members: Ruled, dim: int, m: int, digits: int) -> SizeBounds:
    return bound_members(members.rules(dim, m, digits))


@dataclass(frozen=True)
class Listed:
    """A set whose indices the user has listed. It answers the same questions as `Ruled`."""

    dim: int
    terms: Terms

    def size(self, dim: int) -> int:
        """Return the number of indices, after checking that they are for `dim` inputs."""
        if dim != self.dim:
            raise DistnetError(f"The explicit indices have {self.dim} columns, but there are {dim} inputs.")
        return self.terms.size

    def count(self, dim: int, m: int, digits: int, enough: float = math.inf) -> tuple[int, bool]:
        deepest = int(self.terms.values.max(initial=0)).bit_length()
        if deepest > digits:
            raise DistnetError(f"An explicit index has {deepest} binary digits; set precision to at least that.")
        return self.size(dim), True

    def bounds(self, dim: int, m: int, digits: int) -> SizeBounds:
        size, _ = self.count(dim, m, digits)
        return SizeBounds(size, size)

    def contains(self, matrix: np.ndarray, m: int) -> np.ndarray:
        self.size(matrix.shape[1])  # checks the number of inputs
        listed_rows = {row.tobytes() for row in self.terms.dense(self.dim)}
        return np.array([row.tobytes() in listed_rows for row in matrix], bool)

    def describe(self) -> dict[str, Any]:
        digest = hashlib.sha256(b"".join(part.tobytes() for part in self.terms)).hexdigest()
        return {"set": "ExplicitSet", "size": self.terms.size, "sha256": digest}


Members = Ruled | Listed
