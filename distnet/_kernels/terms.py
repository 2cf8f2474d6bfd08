"""Sparse multi-indices, which Walsh and polynomial series share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .jit import kernel

_CACHED_ROWS = 1 << 13  # terms that are copied at a time, so that the temporary arrays stay in cache
_CACHED_ENTRIES = 1 << 16  # entries that are scanned at a time, for the same reason


class Terms(NamedTuple):
    """The rows of a ``(terms, inputs)`` matrix of indices, in compressed sparse row form.

    Term ``t`` has the nonzero ``values[offsets[t]:offsets[t + 1]]`` at the ascending ``inputs`` of the same range.
    One such pair of an input and a value is an *entry*. For example, the rows (0, 0, 0), (5, 0, 2) and (0, 1, 0)
    have the offsets [0, 0, 2, 3], the inputs [0, 2, 1] and the values [5, 2, 1].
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
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def varying(self) -> np.ndarray:
        """Which terms are not the constant."""
        return self.offsets[1:] > self.offsets[:-1]

    @property
    def used(self) -> np.ndarray:
        """The inputs that some term has."""
        if len(self.inputs) <= _CACHED_ENTRIES:
            return np.bincount(self.inputs).nonzero()[0].astype(self.inputs.dtype)
        seen = np.zeros(int(self.inputs.max(initial=0)) + 1, bool)
        for first in range(0, len(self.inputs), _CACHED_ENTRIES):
            seen[self.inputs[first : first + _CACHED_ENTRIES]] = True
            if seen.all():
                break
        return np.flatnonzero(seen).astype(self.inputs.dtype)

    @property
    def owners(self) -> np.ndarray:
        """The term of each entry."""
        return np.arange(self.size).repeat(self.lengths)

    def take(self, rows: np.ndarray) -> "Terms":
        """Copy the terms with these row numbers, in that order."""
        starts = self.offsets[rows]
        offsets = offsets_of(self.offsets[rows + 1] - starts)
        if len(rows) <= _CACHED_ROWS:
            entries = (starts - offsets[:-1]).repeat(offsets[1:] - offsets[:-1]) + np.arange(offsets[-1])
            return Terms(offsets, self.inputs.take(entries), self.values.take(entries))
        out = Terms(offsets, np.empty(offsets[-1], self.inputs.dtype), np.empty(offsets[-1], self.values.dtype))
        for first in range(0, len(rows), _CACHED_ROWS):
            edges = offsets[first : first + _CACHED_ROWS + 1]
            entries = np.repeat(starts[first : first + _CACHED_ROWS] - edges[:-1], edges[1:] - edges[:-1])
            entries += np.arange(edges[0], edges[-1])
            out.inputs[edges[0] : edges[-1]] = self.inputs.take(entries)
            out.values[edges[0] : edges[-1]] = self.values.take(entries)
        return out

    def stretch(self, start: int, stop: int) -> "Terms":
        """Return the terms from `start` up to `stop`, without copying their entries."""
        offsets = self.offsets[start : stop + 1]
        entries = slice(offsets[0], offsets[-1])
        return Terms(offsets - offsets[0], self.inputs[entries], self.values[entries])

    def dense(self, dim: int) -> np.ndarray:
        """Return the ``(terms, dim)`` matrix of indices."""
        matrix = np.zeros((self.size, dim), np.int64)
        matrix[self.owners, self.inputs] = self.values
        return matrix


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Return where each piece of these lengths begins when they lie end to end, and then where the last ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def compress(values: np.ndarray, inputs: np.ndarray | None = None) -> Terms:
    """Make terms from a matrix of values. `inputs` has the input of each value; by default, that is its column."""
    rows, columns = np.nonzero(values)
    used = columns if inputs is None else inputs[rows, columns]
    offsets = offsets_of(np.bincount(rows, minlength=len(values)))
    return Terms(offsets, used.astype(np.int32), values[rows, columns].astype(np.int64))


def constant_term() -> Terms:
    """Return the list of just the zero index."""
    return compress(np.zeros((1, 0), np.int64))


def concatenate(parts: Sequence[Terms]) -> Terms:
    """Join any number of lists of terms, end to end."""
    parts = parts or [compress(np.zeros((0, 0), np.int64))]
    return Terms(
        offsets_of(np.concatenate([part.lengths for part in parts])),
        np.concatenate([part.inputs for part in parts]),
        np.concatenate([part.values for part in parts]),
    )


@kernel
def _combine(left: Terms, right: Terms, pairs: np.ndarray, xor: bool, out: Terms) -> None:
    """Merge the sorted entries of each pair of terms into `out`, and drop those that cancel."""
    filled = 0
    for term in range(len(pairs)):
        a = left.offsets[pairs[term, 0]]
        a_stop = left.offsets[pairs[term, 0] + 1]
        b = right.offsets[pairs[term, 1]]
        b_stop = right.offsets[pairs[term, 1] + 1]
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
        out.offsets[term + 1] = filled


def combine(left: Terms, right: Terms, pairs: np.ndarray | None = None, *, xor: bool) -> Terms:
    """Return the XOR, or the sum, of ``left[i]`` and ``right[k]`` for each row ``(i, k)`` of `pairs`.

    By default, the lists are paired row by row. The XOR of two indices is the product of their Walsh functions.
    """
    pairs = np.repeat(np.arange(left.size), 2).reshape(-1, 2) if pairs is None else pairs
    room = int(left.lengths[pairs[:, 0]].sum() + right.lengths[pairs[:, 1]].sum())
    out = Terms(np.zeros(len(pairs) + 1, np.int64), np.empty(room, np.int32), np.empty(room, np.int64))
    _combine(left, right, np.ascontiguousarray(pairs, np.int32), xor, out)
    return Terms(out.offsets, out.inputs[: out.offsets[-1]], out.values[: out.offsets[-1]])
