"""Sparse multi-indices, which Walsh and polynomial series share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .jit import helper, kernel


class Terms(NamedTuple):
    """Rows of a ``(terms, inputs)`` index matrix, compressed.

    Term ``t`` has the nonzero ``values[offsets[t]:offsets[t + 1]]`` at the ascending ``inputs`` of
    the same range.
    """

    offsets: np.ndarray  # int64
    inputs: np.ndarray  # int32
    values: np.ndarray  # int64

    @property
    def size(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> np.ndarray:
        """How many inputs each term uses."""
        return np.diff(self.offsets)

    @property
    def owners(self) -> np.ndarray:
        """The term of each entry."""
        return np.repeat(np.arange(self.size), self.lengths)

    def take(self, rows: np.ndarray) -> "Terms":
        lengths = self.offsets[rows + 1] - self.offsets[rows]
        offsets = offsets_of(lengths)
        entries = np.repeat(self.offsets[rows] - offsets[:-1], lengths) + np.arange(offsets[-1])
        return Terms(offsets, self.inputs[entries], self.values[entries])

    def dense(self, dim: int) -> np.ndarray:
        matrix = np.zeros((self.size, dim), np.int64)
        matrix[self.owners, self.inputs] = self.values
        return matrix


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def compress(values: np.ndarray, inputs: np.ndarray | None = None) -> Terms:
    """Terms from a matrix of values. ``inputs`` names each entry's input; by default, its column."""
    rows, columns = np.nonzero(values)
    used = columns if inputs is None else inputs[rows, columns]
    offsets = offsets_of(np.bincount(rows, minlength=len(values)))
    return Terms(offsets, used.astype(np.int32), values[rows, columns].astype(np.int64))


def constant_term() -> Terms:
    return compress(np.zeros((1, 0), np.int64))


def concatenate(parts: Sequence[Terms]) -> Terms:
    parts = parts or [compress(np.zeros((0, 0), np.int64))]
    return Terms(
        offsets_of(np.concatenate([part.lengths for part in parts])),
        np.concatenate([part.inputs for part in parts]),
        np.concatenate([part.values for part in parts]),
    )


@helper
def merge_into(out: Terms, filled: int, left: Terms, i: int, right: Terms, k: int, xor: bool) -> int:
    """Write the entries of ``left[i]`` XOR, or plus, ``right[k]`` from ``filled`` on. Returns their end."""
    a, a_stop = left.offsets[i], left.offsets[i + 1]
    b, b_stop = right.offsets[k], right.offsets[k + 1]
    while a < a_stop or b < b_stop:
        from_left = a < a_stop and (b == b_stop or left.inputs[a] <= right.inputs[b])
        from_right = b < b_stop and (a == a_stop or right.inputs[b] <= left.inputs[a])
        first = left.values[a] if from_left else 0
        second = right.values[b] if from_right else 0
        value = first ^ second if xor else first + second
        if value != 0:
            out.inputs[filled] = left.inputs[a] if from_left else right.inputs[b]
            out.values[filled] = value
            filled += 1
        a += from_left
        b += from_right
    return filled


@kernel
def _combine(left: Terms, right: Terms, xor: bool, out: Terms) -> None:
    for term in range(len(left.offsets) - 1):
        out.offsets[term + 1] = merge_into(out, out.offsets[term], left, term, right, term, xor)


def combine(left: Terms, right: Terms, *, xor: bool) -> Terms:
    """The row-by-row XOR, or sum, of two equally long lists of terms."""
    room = len(left.values) + len(right.values)
    out = Terms(np.zeros_like(left.offsets), np.empty(room, np.int32), np.empty(room, np.int64))
    _combine(left, right, xor, out)
    return Terms(out.offsets, out.inputs[: out.offsets[-1]], out.values[: out.offsets[-1]])
