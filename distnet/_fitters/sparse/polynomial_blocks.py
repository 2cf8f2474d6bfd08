"""The training points in blocks, over which polynomial sums stream. No basis matrix is ever formed."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._data.dataset import Dataset, Segments
from ..._data.scaling import Scaling
from ..._kernels.polynomial.polynomial_sum import in_tiles, polynomial_moments, polynomial_sum
from ..._series.families import Families
from ..._series.products import Basis

_CACHE_BYTES = 700 << 20  # in one process; blocks past it are made again for each pass


class PointBlock:
    def __init__(self, source: "Source", segments: Segments) -> None:
        self._source, self._segments = source, segments
        raw = [source.dataset.values(*segment) for segment in segments]
        values, good = source.scaling.masked(np.concatenate(raw))
        runs = np.concatenate([source.dataset.starts[part] + np.arange(start, stop) for part, start, stop in segments])
        weights = source.dataset.weights(runs)
        # Residuals carry the root of each point's weight, and moments apply it once more.
        self._weighted, roots = bool(np.any(weights != 1)), good * np.sqrt(weights)
        self._values, self._weights = in_tiles(values * roots), in_tiles(roots)
        self._rows: dict[int, np.ndarray] = {}
        self._functions: dict[int, tuple[bytes, list[np.ndarray]]] = {}
        self._stacks: dict[tuple[Any, type], np.ndarray] = {}
        self._residual: tuple[Any, np.ndarray] = None, self._values

    @property
    def nbytes(self) -> int:
        rows = 3 + len(self._rows) + sum(len(table) for _, table in self._functions.values())
        return rows * self._values.nbytes + sum(stack.nbytes for stack in self._stacks.values())

    def _load(self, used: list[int]) -> None:
        if new := [j for j in used if j not in self._rows]:
            made = self._source.dataset.variables(self._source.families, new, self._segments)
            self._rows |= {j: in_tiles(row) for j, row in zip(new, made, strict=True)}

    def _rows_of(self, basis: Basis, j: int) -> Sequence[np.ndarray]:
        if j not in basis.learned:
            return [self._rows[j]]
        pieces, count = basis.learned[j]
        stamp, table = self._functions.get(j, (b"", []))
        table = table if stamp == pieces.stamp else []
        if len(table) < count:
            table = [*table, *pieces.values(self._rows[j], slice(len(table), count))]
            self._functions[j] = pieces.stamp, table
        return table[:count]

    def _variables(self, basis: Basis, real: type) -> np.ndarray:
        key = basis.stamp, real
        if key not in self._stacks:
            self._load(basis.used.tolist())
            self._stacks = {other: stack for other, stack in self._stacks.items() if other[1] is not real}
            rows = [row for j in basis.used.tolist() for row in self._rows_of(basis, j)]
            self._stacks[key] = np.array(rows, real).reshape(len(rows), len(self._values))
        return self._stacks[key]

    def _sum(self, basis: Basis, coefficients: np.ndarray, real: type) -> np.ndarray:
        return polynomial_sum(basis.layout, coefficients, self._variables(basis, real)) * self._weights

    def _moments(self, basis: Basis, weights: np.ndarray, real: type, squared: bool = False) -> np.ndarray:
        if self._weighted:
            weights = weights * self._weights ** (1 + squared)
        size = float(np.abs(weights).max()) or 1.0  # keeps single precision clear of its slow subnormal numbers
        variables = self._variables(basis, real)
        return size * polynomial_moments(basis.layout, (weights / size).astype(real), variables, squared)

    def gram_times(self, basis: Basis, _: Basis, direction: np.ndarray, *, real: type) -> np.ndarray:
        size = float(np.abs(direction).max()) or 1.0
        return size * self._moments(basis, self._sum(basis, direction / size, real), real)

    def correlate(
        self, basis: Basis, others: Basis, coefficients: np.ndarray, *, real: type, squared: bool
    ) -> np.ndarray:
        """The sum of squared residuals, and then the residual's moment with each of the ``others``.

        The residual itself is always in double precision, which is what makes the fit accurate.
        """
        residual = self._residual_of(basis, coefficients)
        moments = self._moments(others, residual**2 if squared else residual, real, squared)
        return np.concatenate([[np.square(residual).sum()], moments])

    def _residual_of(self, basis: Basis, coefficients: np.ndarray) -> np.ndarray:
        key = hash((*(part.tobytes() for part in basis.layout), basis.stamp, coefficients.tobytes()))
        if self._residual[0] != key:
            self._residual = key, self._values - self._sum(basis, coefficients, np.float64)
        return self._residual[1]

    def correlate_by_net(self, basis: Basis, others: Basis, coefficients: np.ndarray, *, real: type) -> np.ndarray:
        """``(nets, others)``: each net's part of the moments of `correlate`."""
        residual, variables = self._residual_of(basis, coefficients), self._variables(others, real)
        size, at = float(np.abs(residual).max()) or 1.0, 0
        moments = np.zeros((len(self._source.dataset.sizes), len(others.layout.own_terms)))
        for net, start, stop in self._segments:
            own, at = slice(at, at + stop - start), at + stop - start
            weights: np.ndarray = in_tiles(residual[own] * self._weights[own] / size).astype(real)
            points: np.ndarray = in_tiles(variables[:, own]).astype(real)
            moments[net] += size * polynomial_moments(others.layout, weights, points, False)
        return moments

    def misses(self, basis: Basis, _: Basis, coefficients: np.ndarray) -> np.ndarray:
        """The residual at each point, and NaN where there is none."""
        return np.where(self._weights > 0, self._residual_of(basis, coefficients), np.nan)

    def along(self, _: Basis, others: Basis, matrix: np.ndarray, *, real: type, j: int) -> np.ndarray:
        """At each point, an input's variable, and the sum of the ``others`` with each row of coefficients."""
        self._load([j])
        return np.array([self._rows[j], *(self._sum(others, row, real) for row in np.ascontiguousarray(matrix))])

    def sketch(self, basis: Basis, _: Basis, signs: np.ndarray, *, share: float) -> np.ndarray:
        """A weighted share of the points that gives nearly the same Gram matrix: a row of weights, then the variables.

        Half are the points where the terms are largest, which a random sum of the terms reveals.
        """
        good = np.flatnonzero(self._weights)
        if share >= 1:
            return np.vstack([self._weights**2, self._variables(basis, np.float64)])[:, good]
        sizes = sum(self._sum(basis, row, np.float64)[good] ** 2 for row in signs)
        order, half = good[np.argsort(-sizes, kind="stable")], math.ceil(share * len(good) / 2)
        rest = np.sort(order[half:])
        ordinary = rest[np.argsort(rest * 2654435761 % 4294967291, kind="stable")[:half]]
        weights = np.repeat([1.0, len(rest) / max(1, len(ordinary))], [len(order[:half]), len(ordinary)])
        chosen = np.append(order[:half], ordinary)
        return np.vstack([weights * self._weights[chosen] ** 2, self._variables(basis, np.float64)[:, chosen]])


class Source:
    """One process's blocks for one output and level."""

    def __init__(self, dataset: Dataset, scaling: Scaling, bounded: tuple[int, ...]) -> None:
        self.dataset = dataset
        self.scaling = scaling
        self.families = Families(dataset.inputs, bounded)
        self._blocks: dict[Segments, PointBlock] = {}
        self._lock = threading.Lock()

    def visit(self, segments: Segments, action: Callable[[PointBlock], np.ndarray]) -> np.ndarray:
        with self._lock:
            block = self._blocks.pop(segments, None)
        block = block or PointBlock(self, segments)
        result = action(block)
        with self._lock:
            if block.nbytes + sum(other.nbytes for other in self._blocks.values()) <= _CACHE_BYTES:
                self._blocks[segments] = block
        return result
