"""The seed that a random model gets for each run. It follows from the study's seed and the run's address.

The *address* is the run's *stream* (a net or a list of points) and its index there.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .design import EXISTING, LISTS

# Seeds fit a signed 32-bit integer, which is what most programs read.
_BITS = 31
LARGEST_SEED = (1 << _BITS) - 1
# Stands for a run that had no seed. No run gets it, since many programs take 0 to mean "use the clock".
NO_SEED = 0
# The odd multipliers of the permutation's rounds. Stores depend on them, so they must never change.
_MULTIPLIERS = (0x7FEB352D, 0x046CA68B, 0x2C1B3C6D)


@dataclass(frozen=True)
class Seeds:
    """The seeds of one store's runs.

    An address becomes a 31-bit index, with the number in its low bits and the stream's bits reversed in its high
    bits. A permutation, keyed by the study's seed, turns that index into the seed. So no two runs share a seed unless
    the two parts overlap, which takes a `Median` design of about a billion points.
    """

    keys: tuple[int, ...]  # one for each round of the permutation
    # By stream, the first number that was run with its seed. None if no seeds have been handed out.
    starts: Mapping[int, int] | None

    @classmethod
    def of(cls, root: Mapping[str, Any]) -> "Seeds":
        """Read them from a store's root. A store that began with another's runs has other seeds than that one."""
        digest = hashlib.sha256(f"seeds {root['seed']} {root.get('nets_key', 0)}".encode()).digest()
        words = np.frombuffer(digest, "<u4", len(_MULTIPLIERS))
        starts = dict(root["seeded_from"]) if "seeded_from" in root else None
        return cls(tuple((words & LARGEST_SEED).tolist()), starts)

    def _permuted(self, indices: np.ndarray) -> np.ndarray:
        """Apply rounds of an XOR, an odd multiplication and a shift, each of which is a bijection on 31 bits."""
        for key, multiplier in zip(self.keys, _MULTIPLIERS, strict=True):
            indices = (indices ^ key) * multiplier & LARGEST_SEED
            indices ^= indices >> (_BITS // 2)
        return indices

    def at(self, stream: int, numbers: np.ndarray) -> np.ndarray:
        """Return the seeds, from 1 to 2^31 - 1, of these points of a stream."""
        rank = stream - min(LISTS) + 1
        high_bits = int(f"{rank:0{_BITS}b}"[::-1], 2)
        seeds = self._permuted(np.asarray(numbers, np.int64) ^ high_bits)
        # No address has the index 0, so its seed is free for the one address that would get NO_SEED.
        return np.where(seeds == NO_SEED, self._permuted(np.zeros(1, np.int64)), seeds)

    def one(self, stream: int, number: int) -> int:
        """Return the seed of one point."""
        return int(self.at(stream, np.array([number]))[0])

    def spare(self, count: int) -> int:
        """Return the seed for the `count`-th run that is made only to check the model. No stored run has it."""
        return self.one(EXISTING, count)

    def used(self, addresses: np.ndarray) -> np.ndarray | None:
        """Return the seeds that runs at ``(runs, 2)`` addresses had, or None if the store has handed out none."""
        if self.starts is None:
            return None
        seeds = np.full(len(addresses), NO_SEED)
        streams, numbers = addresses.T
        for stream in set(np.unique(streams).tolist()) - {EXISTING}:
            rows = (streams == stream) & (numbers >= self.starts.get(stream, 0))
            seeds[rows] = self.at(stream, numbers[rows])
        return seeds
