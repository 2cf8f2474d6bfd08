"""Passes over all blocks: by the driver while they are small, and as tasks once they are large."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._data.dataset import Dataset, Segments
from ..._data.scaling import Scaling
from ..._kernels.polynomial.polynomial_sum import Layout
from ..._series.products import Basis
from ..._store.scratch import Scratch
from .polynomial_blocks import Source
from .training import Training

_BLOCK_POINTS, _BLOCK_COORDINATES = 1 << 15, 1 << 22
_SPREAD_FROM = 1 << 30  # terms times points in a pass
_BASES = 3  # a kind of scratch record


def _cut(sizes: tuple[int, ...], dim: int) -> list[Segments]:
    most = max(256, min(_BLOCK_POINTS, 1 << (_BLOCK_COORDINATES // dim).bit_length() - 1))
    blocks: list[Segments] = [()]
    for net, size in enumerate(sizes):
        for start in range(0, size, most):
            stop = min(start + most, size)
            if sum(b - a for _, a, b in blocks[-1]) + stop - start > most:
                blocks.append(())
            blocks[-1] += ((net, start, stop),)
    return blocks


def _visit_stored(
    dataset: Dataset,
    scratch: Scratch,
    scaling: Scaling,
    bounded: tuple[int, ...],
    key: Any,
    action: Callable[..., np.ndarray],
    vector: np.ndarray,
    learned: list[Any],
    blocks: list[Segments],
) -> list[np.ndarray]:
    source = dataset.keep(key, partial(Source, dataset, scaling, bounded))
    record = scratch.get(_BASES, 0)
    halves = record[: len(record) // 2], record[len(record) // 2 :]
    bases = [Basis(part[0], Layout(*part[1:]), own) for part, own in zip(halves, learned, strict=True)]
    return [source.visit(segments, lambda block: action(block, *bases, vector)) for segments in blocks]


class Passes:
    def __init__(self, training: Training, level: int, bounded: tuple[int, ...]) -> None:
        dataset, scratch = training.dataset, training.workspace.scratch
        self._training = training
        self._bounded = bounded
        self._key = scratch and scratch.name, level, bounded
        self._source = dataset.keep(self._key, partial(Source, dataset, training.scaling, bounded))
        self._blocks, self._points = _cut(training.levels[level], dataset.inputs.dim), sum(training.levels[level])
        self._stored: tuple[Any, Any] = None, None

    def total(self, action: Callable[..., np.ndarray], basis: Basis, others: Basis, vector: np.ndarray) -> np.ndarray:
        """Summed in the blocks' order, so that it rounds alike wherever they ran."""
        first, *rest = self.each(action, basis, others, vector)
        return sum(rest, first)

    def each(
        self, action: Callable[..., np.ndarray], basis: Basis, others: Basis, vector: np.ndarray
    ) -> list[np.ndarray]:
        """``action(block, basis, others, vector)`` for every block."""
        training, (runner, scratch) = self._training, self._training.workspace
        work = self._points * (len(basis.layout.own_terms) + len(others.layout.own_terms))
        if work < _SPREAD_FROM or len(self._blocks) == 1 or scratch is None:
            return [
                self._source.visit(each, lambda block: action(block, basis, others, vector)) for each in self._blocks
            ]
        if self._stored[0] is not basis or self._stored[1] is not others:
            scratch.put(_BASES, 0, [basis.used, *basis.layout, others.used, *others.layout])
            self._stored = basis, others
        step = -(-len(self._blocks) * _SPREAD_FROM // (2 * work))
        learned = [basis.learned, others.learned]
        visit = partial(
            _visit_stored,
            training.dataset,
            scratch,
            training.scaling,
            self._bounded,
            self._key,
            action,
            vector,
            learned,
        )
        tasks = [partial(visit, self._blocks[at : at + step]) for at in range(0, len(self._blocks), step)]
        return [part for group in runner.map("stream", tasks) for part in group]
