"""The training points in blocks, over which polynomial sums stream. No basis matrix is ever formed.

A *pass* applies one action, such as a product with the Gram matrix, to every block. A `Basis` is a list of terms in
the form that the kernels take, and its *stamp* identifies the functions that it needs. An input's *variable* is the
argument of its polynomials. *Segments* are ranges of runs, each as (part of the dataset, start, stop).
"""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset, Segments
from ..._data.scaling import Scaling
from ..._kernels.polynomial.polynomial_sum import in_tiles, polynomial_moments, polynomial_sum
from ..._series.families import Families
from ..._series.products import Basis
from .probes import hashed_order

_CACHE_BYTES = 700 << 20  # in one process; blocks past it are made again for each pass


class _FunctionTable(NamedTuple):
    """The leading learned functions of one input, at a block's points."""

    stamp: bytes  # `Pieces.stamp`, which tells whether they are still the present ones
    rows: list[np.ndarray]


def _largest_size(array: np.ndarray) -> float:
    """Return a positive scale, dividing by which keeps single precision clear of its slow subnormal numbers."""
    return float(np.abs(array).max()) or 1.0


class PointBlock:
    """Some of the training points, with what has been computed at them so far.

    Arrays over the points are padded to the kernels' tiles, and padding and failed runs have a weight of 0.
    The public methods are the actions of a pass. All take the `basis` of the series, the basis of some `others`
    terms, and coefficients. `real` is the floating-point type in which the kernels work.
    """

    def __init__(self, cache: "BlockCache", segments: Segments) -> None:
        self._cache = cache
        self._segments = segments
        dataset = cache.dataset
        raw_values = np.concatenate([dataset.values(*segment) for segment in segments])
        values, good = cache.scaling.masked(raw_values)
        runs = np.concatenate([dataset.starts[part] + np.arange(start, stop) for part, start, stop in segments])
        weights = dataset.weights(runs)
        self._is_weighted = bool(np.any(weights != 1))
        # Residuals carry the root of each point's weight, and moments apply it once more.
        root_weights = good * np.sqrt(weights)
        self._values = in_tiles(values * root_weights)
        self._root_weights = in_tiles(root_weights)

        self._variables: dict[int, np.ndarray] = {}  # by input
        self._functions: dict[int, _FunctionTable] = {}  # by input
        # By basis stamp and precision. Only the latest of each precision is kept.
        self._stacks: dict[tuple[Hashable, type], np.ndarray] = {}
        self._residual_key: int | None = None
        self._residual = self._values

    @property
    def nbytes(self) -> int:
        """The memory that the block holds."""
        rows = 3 + len(self._variables) + sum(len(table.rows) for table in self._functions.values())
        return rows * self._values.nbytes + sum(stack.nbytes for stack in self._stacks.values())

    def _load(self, inputs: list[int]) -> None:
        """Make sure that the variables of these inputs are at hand."""
        missing = [j for j in inputs if j not in self._variables]
        if missing:
            variables = self._cache.dataset.variables(self._cache.families, missing, self._segments)
            self._variables |= {j: in_tiles(row) for j, row in zip(missing, variables, strict=True)}

    def _rows_of(self, basis: Basis, j: int) -> Sequence[np.ndarray]:
        """Return what the kernels take for input `j`: its variable, or else each of its learned functions."""
        if j not in basis.learned:
            return [self._variables[j]]
        pieces, count = basis.learned[j]
        table = self._functions.get(j)
        rows = table.rows if table is not None and table.stamp == pieces.stamp else []
        if len(rows) < count:
            rows = [*rows, *pieces.values(self._variables[j], slice(len(rows), count))]
            self._functions[j] = _FunctionTable(pieces.stamp, rows)
        return rows[:count]

    def _stack(self, basis: Basis, real: type) -> np.ndarray:
        """Return the rows of all inputs that a basis uses, as ``(rows, points)``."""
        key = (basis.stamp, real)
        if key not in self._stacks:
            self._load(basis.used.tolist())
            self._stacks = {(stamp, kind): stack for (stamp, kind), stack in self._stacks.items() if kind is not real}
            rows = [row for j in basis.used.tolist() for row in self._rows_of(basis, j)]
            self._stacks[key] = np.array(rows, real).reshape(len(rows), len(self._values))
        return self._stacks[key]

    def _sum(self, basis: Basis, coefficients: np.ndarray, real: type) -> np.ndarray:
        """Evaluate a series at each point, times the root of the point's weight."""
        return polynomial_sum(basis.layout, coefficients, self._stack(basis, real)) * self._root_weights

    def _moments(self, basis: Basis, values: np.ndarray, real: type, squared: bool = False) -> np.ndarray:
        """Return for each term the weighted sum over the points of `values` times the term, or times its square."""
        if self._is_weighted:
            values = values * self._root_weights ** (2 if squared else 1)
        scale = _largest_size(values)
        stack = self._stack(basis, real)
        return scale * polynomial_moments(basis.layout, (values / scale).astype(real), stack, squared)

    def _residual_of(self, basis: Basis, coefficients: np.ndarray) -> np.ndarray:
        """Return the weighted residual. It is always in double precision, which is what makes the fit accurate."""
        key = hash((*(part.tobytes() for part in basis.layout), basis.stamp, coefficients.tobytes()))
        if self._residual_key != key:
            self._residual = self._values - self._sum(basis, coefficients, np.float64)
            self._residual_key = key
        return self._residual

    def gram_times(self, basis: Basis, _: Basis, direction: np.ndarray, *, real: type) -> np.ndarray:
        """Return this block's part of ``A.T @ A @ direction``, where ``A`` is the weighted ``(points, terms)``."""
        scale = _largest_size(direction)
        return scale * self._moments(basis, self._sum(basis, direction / scale, real), real)

    def correlate(
        self, basis: Basis, others: Basis, coefficients: np.ndarray, *, real: type, squared: bool
    ) -> np.ndarray:
        """Return the sum of squared residuals, and then the residual's summed product with each of the `others`.

        With `squared`, those products are squared before they are summed.
        """
        residual = self._residual_of(basis, coefficients)
        moments = self._moments(others, residual**2 if squared else residual, real, squared)
        return np.concatenate([[np.square(residual).sum()], moments])

    def correlate_by_net(self, basis: Basis, others: Basis, coefficients: np.ndarray, *, real: type) -> np.ndarray:
        """Return each net's part of the residual's summed product with each of the `others`, as ``(nets, others)``."""
        residual = self._residual_of(basis, coefficients)
        stack = self._stack(others, real)
        scale = _largest_size(residual)
        moments = np.zeros((len(self._cache.dataset.sizes), len(others.layout.original_indices)))
        offset = 0
        for net, start, stop in self._segments:
            points = slice(offset, offset + stop - start)
            offset = points.stop
            net_residual: np.ndarray = in_tiles(residual[points] * self._root_weights[points] / scale).astype(real)
            net_stack: np.ndarray = in_tiles(stack[:, points]).astype(real)
            moments[net] += scale * polynomial_moments(others.layout, net_residual, net_stack, squared=False)
        return moments

    def residuals(self, basis: Basis, _: Basis, coefficients: np.ndarray) -> np.ndarray:
        """Return the residual at each point, and NaN for padding and failed runs."""
        return np.where(self._root_weights > 0, self._residual_of(basis, coefficients), np.nan)

    def along(self, _: Basis, others: Basis, matrix: np.ndarray, *, real: type, j: int) -> np.ndarray:
        """Return the variable of input `j`, and below it the series in the `others` for each row of `matrix`."""
        self._load([j])
        series = [self._sum(others, coefficients, real) for coefficients in np.ascontiguousarray(matrix)]
        return np.array([self._variables[j], *series])

    def sketch(self, basis: Basis, _: Basis, signs: np.ndarray, *, share: float) -> np.ndarray:
        """Choose a weighted `share` of the points that gives nearly the same Gram matrix as all of them.

        Half are the points where the terms are largest, which sums with the random coefficients `signs` reveal. The
        others stand for the rest. The result has a column for each: its weight, and then its variables.
        """
        good = np.flatnonzero(self._root_weights)
        if share >= 1:
            return np.vstack([self._root_weights**2, self._stack(basis, np.float64)])[:, good]
        leverages = sum(self._sum(basis, row, np.float64)[good] ** 2 for row in signs)
        ranked = good[np.argsort(-leverages, kind="stable")]
        half = math.ceil(share * len(good) / 2)
        extreme = ranked[:half]
        rest = np.sort(ranked[half:])
        ordinary = rest[hashed_order(rest)[:half]]
        weights = np.repeat([1.0, len(rest) / max(1, len(ordinary))], [len(extreme), len(ordinary)])
        chosen = np.append(extreme, ordinary)
        return np.vstack([weights * self._root_weights[chosen] ** 2, self._stack(basis, np.float64)[:, chosen]])


class BlockCache:
    """The blocks that one process keeps between passes, for one output and level. Threads may share it."""

    def __init__(self, dataset: Dataset, scaling: Scaling, bounded: tuple[int, ...]) -> None:
        self.dataset = dataset
        self.scaling = scaling
        self.families = Families(dataset.inputs, bounded)
        self._blocks: dict[Segments, PointBlock] = {}
        self._lock = threading.Lock()

    def visit(self, segments: Segments, action: Callable[[PointBlock], np.ndarray]) -> np.ndarray:
        """Apply an action to a block. The block leaves the cache meanwhile, so that no two threads use it."""
        with self._lock:
            block = self._blocks.pop(segments, None)
        block = block or PointBlock(self, segments)
        result = action(block)
        with self._lock:
            if block.nbytes + sum(other.nbytes for other in self._blocks.values()) <= _CACHE_BYTES:
                self._blocks[segments] = block
        return result
