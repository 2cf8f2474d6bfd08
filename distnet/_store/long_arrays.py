"""Flat arrays that no process need hold whole."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.cores import usable_cores

# The most threads that read chunks at once. Each holds one chunk in memory.
_MOST_READERS = 8


@dataclass(frozen=True)
class LongArray:
    """A flat array that is read one chunk at a time. It is small to pickle, so it can be handed to tasks.

    ``np.asarray`` reads all of it.
    """

    length: int
    dtype: np.dtype
    chunk: int  # numbers in a chunk
    read: Callable[[slice], np.ndarray]  # takes one of its `chunks`, and returns those numbers

    def __len__(self) -> int:
        return self.length

    @property
    def shape(self) -> tuple[int]:
        return (self.length,)

    @property
    def chunks(self) -> list[slice]:
        """The slices that `read` accepts, in order."""
        return [slice(start, min(start + self.chunk, self.length)) for start in range(0, self.length, self.chunk)]

    def check(self, chunk: slice) -> None:
        """Raise if a chunk cannot be read. As a task, this sends no numbers back."""
        self.read(chunk)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        whole = np.empty(self.length, self.dtype)
        with ThreadPoolExecutor(min(_MOST_READERS, usable_cores())) as pool:
            list(pool.map(lambda chunk: np.copyto(whole[chunk], self.read(chunk)), self.chunks))
        return whole
