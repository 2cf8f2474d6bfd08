"""Flat arrays that no process need hold whole."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.cores import usable_cores

_MOST_READERS = 8


@dataclass(frozen=True)
class LongArray:
    """It can be handed to tasks."""

    length: int
    dtype: np.dtype
    chunk: int
    read: Callable[[slice], np.ndarray]  # one of its `chunks`

    def __len__(self) -> int:
        return self.length

    @property
    def shape(self) -> tuple[int]:
        return (self.length,)

    @property
    def chunks(self) -> list[slice]:
        return [slice(start, min(start + self.chunk, self.length)) for start in range(0, self.length, self.chunk)]

    def check(self, chunk: slice) -> None:
        self.read(chunk)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        whole = np.empty(self.length, self.dtype)
        with ThreadPoolExecutor(min(_MOST_READERS, usable_cores())) as pool:
            list(pool.map(lambda chunk: np.copyto(whole[chunk], self.read(chunk)), self.chunks))
        return whole
