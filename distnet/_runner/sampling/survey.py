"""What a store still lacks, and whether its values are this model's."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError, StoreError
from ..._models.callers import Call
from ..._models.child import LoadError
from ..._models.model import PointError
from ..._store.design import Design
from ..._store.run import RunStore
from ..._store.samples import Piece
from ..progress import Progress
from .hosts import AbandonedError, OutOfTimeError
from .pace import Pace, Timing
from .shipping import Parcel, Problem

CHECKED_POINTS = 3


class Witness(NamedTuple):
    """A stored point with which to recognise the model."""

    stream: int
    number: int
    values: np.ndarray
    tolerance: np.ndarray


class Gaps(NamedTuple):
    """Of one stream. Both sets of points are packed bits, to travel light."""

    stream: int
    size: int
    packed_untried: np.ndarray
    packed_failed: np.ndarray
    witnesses: Sequence[Witness] = ()

    def points(self, *, untried: bool, failed: bool) -> np.ndarray:
        packed = self.packed_untried * np.uint8(untried) | self.packed_failed * np.uint8(failed)
        return np.flatnonzero(np.unpackbits(packed, count=self.size)) if packed.any() else np.empty(0, np.int64)

    @property
    def good(self) -> np.ndarray:
        return np.unpackbits(self.packed_untried | self.packed_failed, count=self.size) == 0

    @property
    def untried(self) -> int:
        return int(np.bitwise_count(self.packed_untried).sum())

    @property
    def failed(self) -> int:
        return int(np.bitwise_count(self.packed_failed).sum())


def _witnesses(stream: int, start: int, values: np.ndarray) -> list[Witness]:
    good = np.flatnonzero(np.isfinite(values).all(axis=1))
    if len(good) == 0:
        return []
    sample = values[good[:1024]]
    with np.errstate(over="ignore"):
        single = np.all(sample == sample.astype(np.float32), axis=0) & np.any(sample != np.round(sample), axis=0)
    # Another CPU or batch size may change the last digits.
    rounding = np.where(single, 8 * np.finfo(np.float32).eps, 64 * np.finfo(float).eps)
    tolerance = 1e-9 * np.ptp(sample, axis=0) + rounding * np.abs(sample).max(axis=0)
    telling = [int(np.argmax(sample[:, 0])), int(np.argmin(sample[:, 0])), len(sample) // 2]
    rows = np.roll(good[telling], -stream).tolist()
    return [Witness(stream, start + row, values[row].copy(), tolerance) for row in dict.fromkeys(rows)]


def _find_gaps(store: RunStore, streams: list[tuple[int, int, list[Piece]]], settle: bool) -> list[Gaps]:
    found = []
    for stream, size, pieces in streams:
        untried, failed = np.zeros(size, bool), np.zeros(size, bool)
        witnesses: list[Witness] = []
        for chunk in store.samples.chunks(stream, size):
            values = store.samples.gather(chunk, pieces, settle=settle)[: size - chunk.start]
            rows = slice(chunk.start, chunk.start + len(values))
            untried[rows], failed[rows] = np.isnan(values).any(axis=1), np.isinf(values).any(axis=1)
            witnesses = witnesses or _witnesses(stream, chunk.start, values)
        found.append(Gaps(stream, size, np.packbits(untried), np.packbits(failed & ~untried), witnesses))
    return found


def find_gaps(store: RunStore, design: Design, progress: Progress | None, only: set[int] | None = None) -> list[Gaps]:
    """Read every value, so that damage shows. With ``progress``, in tasks that also settle the journal.

    With ``only``, streams that are not named and have no journal are skipped.
    """
    if not store.outputs:
        untried = {size: np.packbits(np.ones(size, bool)) for _, size in design.streams()}
        return [Gaps(stream, size, untried[size], 0 * untried[size]) for stream, size in design.streams()]
    journal = store.samples.journal()
    streams = [(stream, size, journal.get(stream, [])) for stream, size in design.streams()]
    streams = [each for each in streams if only is None or each[0] in only or each[2]]
    if progress is None:
        return _find_gaps(store, streams, False)
    step = max(1, (1 << 17) // design.net_sizes[0])
    tasks = [partial(_find_gaps, store, streams[at : at + step], True) for at in range(0, len(streams), step)]
    return [gaps for part in progress.map("verify", tasks) for gaps in part]


def _recheck(store: RunStore, parcel: Problem | Parcel, witness: Witness) -> tuple[str | None, float]:
    problem = parcel.unpack()
    point = problem.inputs.to_physical(store.unit_points(witness.stream, np.array([witness.number])))
    where, call = problem.inputs.point_in_words(point[0]), Call(point, store.outputs)
    try:
        values = problem.call(call, Timing())[1][0]
    except PointError as error:
        return f"at {where} it now fails: {error.reason}", 0.0
    except (AbandonedError, OutOfTimeError):  # the sampling will tell
        return None, 0.0
    except LoadError:
        raise
    except ModelError as error:
        return str(error).rstrip("."), 0.0
    seconds = call.seconds
    same = np.abs(values - witness.values) <= witness.tolerance
    if same.all():
        return None, seconds
    output = int(np.argmin(same))
    return f"at {where} it now gives {float(values[output])!r}, not {float(witness.values[output])!r}", seconds


def check_model(
    store: RunStore, parcel: Problem | Parcel, gaps: list[Gaps], progress: Progress, pace: Pace, most: int | None
) -> None:
    """At ``most`` so many calls run at once."""

    def receive(outcome: tuple[str | None, float]) -> None:
        difference, seconds = outcome
        if difference:
            raise StoreError(
                f"The model has changed since {store.location} was made: {difference}. Choose a new store, or set "
                "check_model=False if the model is noisy."
            )
        pace.observe(1, seconds)
        pace.observe_call(seconds)
        progress.advance("check", 1, task_seconds=seconds)

    witnesses = [own.witnesses[n] for n in range(CHECKED_POINTS) for own in gaps if n < len(own.witnesses)]
    del witnesses[CHECKED_POINTS:]
    progress.advance("check", total=len(witnesses))
    progress.executor.stream("check", ((partial(_recheck, store, parcel, each), receive) for each in witnesses), most)
