"""Passes over all training points, block by block: in the driver while they are small, and as tasks once large.

A *pass* applies one method of `PointBlock`, such as a product with the Gram matrix, to every block of a *level*: the
prefix of the runs that the sparse search is fitting. A `Basis` is a list of terms in the form that the kernels take.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset, Segments
from ..._data.scaling import Scaling
from ..._kernels.polynomial.polynomial_sum import Layout
from ..._series.pieces import Pieces
from ..._series.products import Basis
from ..._store.scratch import Scratch
from .polynomial_blocks import BlockCache, PointBlock
from .training import Training

# A method of `PointBlock`. It takes the series' basis, a second basis, and an array of coefficients.
BlockAction = Callable[[PointBlock, Basis, Basis, np.ndarray], np.ndarray]

_BLOCK_POINTS = 1 << 15  # at most, in one block
_BLOCK_COORDINATES = 1 << 22  # points times inputs in one block, which bounds its memory
_FEWEST_BLOCK_POINTS = 256  # however many inputs there are; smaller blocks would be all overhead
_SPREAD_FROM = 1 << 30  # terms times points in a pass, from which tasks repay their overhead
_BASES = 3  # the kind of scratch record that holds a pass's two bases


def _cut_into_blocks(sizes: tuple[int, ...], dim: int) -> list[Segments]:
    """Divide parts of these sizes into blocks, each of which is some ``(part, start, stop)``."""
    memory_limit = 1 << ((_BLOCK_COORDINATES // dim).bit_length() - 1)
    most_points = max(_FEWEST_BLOCK_POINTS, min(_BLOCK_POINTS, memory_limit))
    blocks: list[Segments] = [()]
    filled = 0
    for part, size in enumerate(sizes):
        for start in range(0, size, most_points):
            stop = min(start + most_points, size)
            if filled + stop - start > most_points:
                blocks.append(())
                filled = 0
            blocks[-1] += ((part, start, stop),)
            filled += stop - start
    return blocks


class _StoredPass(NamedTuple):
    """What a task needs for its share of a pass. The bases' large arrays reach it through the scratch store."""

    dataset: Dataset
    scratch: Scratch
    scaling: Scaling
    bounded: tuple[int, ...]
    cache_key: Hashable
    action: BlockAction
    coefficients: np.ndarray
    learned: list[dict[int, tuple[Pieces, int]]]  # `Basis.learned` of the two bases


def _visit_stored(job: _StoredPass, blocks: list[Segments]) -> list[np.ndarray]:
    """Apply the action of a pass to these blocks, in a task."""
    cache = job.dataset.keep(job.cache_key, partial(BlockCache, job.dataset, job.scaling, job.bounded))
    record = job.scratch.get(_BASES, 0)
    half = len(record) // 2
    basis = Basis(record[0], Layout(*record[1:half]), job.learned[0])
    others = Basis(record[half], Layout(*record[half + 1 :]), job.learned[1])
    return [
        cache.visit(segments, lambda block: job.action(block, basis, others, job.coefficients)) for segments in blocks
    ]


class Passes:
    """Applies actions to all blocks of one level."""

    def __init__(self, training: Training, level: int, bounded: tuple[int, ...]) -> None:
        dataset = training.dataset
        scratch = training.workspace.scratch
        self._training = training
        self._bounded = bounded
        self._cache_key = (scratch.name if scratch else None, level, bounded)
        self._cache = dataset.keep(self._cache_key, partial(BlockCache, dataset, training.scaling, bounded))
        self._blocks = _cut_into_blocks(training.levels[level], dataset.inputs.dim)
        self._point_count = sum(training.levels[level])
        # The bases that the scratch store holds. A solve uses the same ones in every pass.
        self._stored_basis: Basis | None = None
        self._stored_others: Basis | None = None

    def total(self, action: BlockAction, basis: Basis, others: Basis, coefficients: np.ndarray) -> np.ndarray:
        """Sum the action's results in the blocks' order, so that the sum rounds alike wherever they ran."""
        first, *rest = self.map(action, basis, others, coefficients)
        return sum(rest, first)

    def map(self, action: BlockAction, basis: Basis, others: Basis, coefficients: np.ndarray) -> list[np.ndarray]:
        """Return ``action(block, basis, others, coefficients)`` for every block."""
        training = self._training
        scratch = training.workspace.scratch
        work = self._point_count * (len(basis.layout.original_indices) + len(others.layout.original_indices))
        if work < _SPREAD_FROM or len(self._blocks) == 1 or scratch is None:
            return [
                self._cache.visit(segments, lambda block: action(block, basis, others, coefficients))
                for segments in self._blocks
            ]

        if self._stored_basis is not basis or self._stored_others is not others:
            scratch.put(_BASES, 0, [basis.used, *basis.layout, others.used, *others.layout])
            self._stored_basis = basis
            self._stored_others = others
        learned = [basis.learned, others.learned]
        job = _StoredPass(
            training.dataset, scratch, training.scaling, self._bounded, self._cache_key, action, coefficients, learned
        )
        blocks_per_task = -(-len(self._blocks) * _SPREAD_FROM // (2 * work))  # rounded up
        tasks = [
            partial(_visit_stored, job, self._blocks[start : start + blocks_per_task])
            for start in range(0, len(self._blocks), blocks_per_task)
        ]
        return [result for results in training.workspace.tasks.map("stream", tasks) for result in results]
