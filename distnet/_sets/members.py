"""A candidate set as the method works with it: given by rules, or listed."""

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
    named: tuple[tuple[str, Any], ...]  # the set's name and arguments
    rules: Callable[[int, int, int], Rules] = field(compare=False)  # of the inputs, m and the digits

    def count(self, dim: int, m: int, digits: int, enough: float = math.inf) -> tuple[int, bool]:
        """The size and whether it is exact; past ``enough`` it may be a lower bound."""
        return _cached_count(self, dim, m, digits, enough)

    def bounds(self, dim: int, m: int, digits: int) -> SizeBounds:
        return _cached_bounds(self, dim, m, digits)

    def contains(self, matrix: np.ndarray, m: int) -> np.ndarray:
        return members_among(self.rules(matrix.shape[1], m, MAX_DIGITS), compress(matrix))

    def describe(self) -> dict[str, Any]:
        """JSON that tells this set from any other."""
        return dict(self.named)


@functools.lru_cache(maxsize=64)
def _cached_count(members: Ruled, dim: int, m: int, digits: int, enough: float) -> tuple[int, bool]:
    return count_members(members.rules(dim, m, digits), enough)


@functools.lru_cache(maxsize=64)
def _cached_bounds(members: Ruled, dim: int, m: int, digits: int) -> SizeBounds:
    return bound_members(members.rules(dim, m, digits))


@dataclass(frozen=True)
class Listed:
    dim: int
    terms: Terms

    def size(self, dim: int) -> int:
        if dim != self.dim:
            raise DistnetError(f"The explicit indices have {self.dim} columns, but there are {dim} inputs.")
        return self.terms.size

    def count(self, dim: int, m: int, digits: int, enough: float = math.inf) -> tuple[int, bool]:
        if (deepest := int(self.terms.values.max(initial=0)).bit_length()) > digits:
            raise DistnetError(f"An explicit index has {deepest} binary digits; set precision to at least that.")
        return self.size(dim), True

    def bounds(self, dim: int, m: int, digits: int) -> SizeBounds:
        size, _ = self.count(dim, m, digits)
        return SizeBounds(size, size)

    def contains(self, matrix: np.ndarray, m: int) -> np.ndarray:
        self.size(matrix.shape[1])
        own = {row.tobytes() for row in self.terms.dense(self.dim)}
        return np.array([row.tobytes() in own for row in matrix], bool)

    def describe(self) -> dict[str, Any]:
        digest = hashlib.sha256(b"".join(part.tobytes() for part in self.terms)).hexdigest()
        return {"set": "ExplicitSet", "size": self.terms.size, "sha256": digest}


Members = Ruled | Listed
