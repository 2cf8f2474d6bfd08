"""What a store still lacks, and some of its values by which to know the model."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._problem.outputs import Outputs, lacking
from ..._store.design import EXISTING, Design
from ..._store.run import RunStore
from ..._store.samples import Piece
from ..progress import Progress

CHECKED_POINTS = 3
_CHECKED_CELLS = 1 << 16


class Witness(NamedTuple):
    """A stored point with which to recognise the model."""

    stream: int
    number: int
    cells: np.ndarray
    values: np.ndarray
    tolerance: np.ndarray


def _count_bits(packed: np.ndarray) -> int:
    """By words, since the driver asks often, and of a billion points."""
    words, rest = np.split(packed, [len(packed) // 8 * 8])
    return int(np.bitwise_count(words.view(np.uint64)).sum() + np.bitwise_count(rest).sum())


class Gaps(NamedTuple):
    """Of one stream. Both sets of points are packed bits, to travel light."""

    stream: int
    size: int
    packed_untried: np.ndarray
    packed_failed: np.ndarray
    witnesses: Sequence[Witness] = ()
    holes: np.ndarray | None = None  # by point, its cells without a value, where a mask could explain them
    masked: int = 0  # cells that have a value in no run
    owed: bool = True  # else its untried points are not to be run

    def due(self, retry: bool) -> np.ndarray:
        return self.points(untried=self.owed, failed=retry)

    def is_due(self, numbers: int | np.ndarray, retry: bool) -> np.ndarray:
        """Tell which of a few points are to be run, without unpacking all."""
        places, bits = np.divmod(numbers, 8)
        packed = self.packed_untried[places] * self.owed | self.packed_failed[places] * retry
        return np.asarray(packed >> (7 - bits) & 1, bool)

    def count_due(self, retry: bool) -> int:
        return self.owed * self.untried + retry * self.failed

    def points(self, *, untried: bool, failed: bool) -> np.ndarray:
        packed = self.packed_untried * np.uint8(untried) | self.packed_failed * np.uint8(failed)
        return np.flatnonzero(np.unpackbits(packed, count=self.size)) if packed.any() else np.empty(0, np.int64)

    @property
    def good(self) -> np.ndarray:
        return np.unpackbits(self.packed_untried | self.packed_failed, count=self.size) == 0

    @property
    def untried(self) -> int:
        return _count_bits(self.packed_untried)

    @property
    def failed(self) -> int:
        return _count_bits(self.packed_failed)


def witnesses_in(
    stream: int, start: int, values: np.ndarray, good: np.ndarray, outputs: Outputs, rows: Sequence[int] = ()
) -> list[Witness]:
    """Of a chunk: these ``rows``, or else its highest, its lowest and another."""
    if len(good) == 0:
        return []
    cells = np.flatnonzero(np.isfinite(values[good[:1024]]).all(axis=0))[:: values.shape[1] // _CHECKED_CELLS + 1]
    if len(cells) == 0:
        return []
    sample = values[np.ix_(good[:1024], cells)]
    with np.errstate(over="ignore"):
        single = np.all(sample == sample.astype(np.float32), axis=0) & np.any(sample != np.round(sample), axis=0)
    # Another CPU or batch size may change the last digits.
    rounding = np.where(single, 8 * np.finfo(np.float32).eps, 64 * np.finfo(float).eps)
    tolerance = 1e-9 * np.ptp(sample, axis=0) + rounding * np.abs(sample).max(axis=0)
    for in_array in ((cells >= array.start) & (cells < array.stop) for array in outputs.maskable):
        # A cell near a zero of its array has the round-off of the others.
        tolerance[in_array] = np.maximum(tolerance[in_array], 1e-11 * np.abs(sample[:, in_array]).max(initial=0))
    telling = [int(np.argmax(sample[:, 0])), int(np.argmin(sample[:, 0])), len(sample) // 2]
    rows = rows or np.roll(good[telling], -stream).tolist()
    return [Witness(stream, start + row, cells, values[row, cells], tolerance) for row in dict.fromkeys(rows)]


def _survey(store: RunStore, stream: int, size: int, pieces: list[Piece], settle: bool) -> tuple[Gaps, np.ndarray]:
    """Points with holes do not count as failed yet. Also, as packed bits, the cells that some point fills."""
    outputs, untried, failed = store.outputs, np.zeros(size, bool), np.zeros(size, bool)
    assert outputs is not None
    holes, filled = np.zeros(size * bool(outputs.maskable), np.int32), np.zeros(outputs.width, bool)
    witnesses: list[Witness] = []
    for chunk in store.samples.chunks(stream, size):
        values = store.samples.gather(chunk, pieces, settle=settle)[: size - chunk.start]
        rows = slice(chunk.start, chunk.start + len(values))
        untried[rows] = np.isnan(values).any(axis=1)
        failed[rows], gappy = lacking(values, outputs)
        good = np.flatnonzero(~(untried[rows] | failed[rows]))
        if outputs.maskable:
            finite = np.isfinite(values)[good]
            holes[chunk.start + good] = gappy[good] * (outputs.width - finite.sum(axis=1))
            filled |= finite.any(axis=0)
            good = good[holes[chunk.start + good] == holes[chunk.start + good].min(initial=outputs.width)]
        if not witnesses or (len(witnesses) < CHECKED_POINTS and chunk.size < CHECKED_POINTS):
            witnesses += witnesses_in(stream, chunk.start, values, good, outputs)
    packed = np.packbits(untried), np.packbits(failed & ~untried)
    return Gaps(stream, size, *packed, witnesses, holes if holes.any() else None), np.packbits(filled)


def _survey_streams(store: RunStore, streams: list[tuple[int, int, list[Piece]]], settle: bool) -> list[Any]:
    return [_survey(store, *stream, settle) for stream in streams]


def _judge_holes(surveys: list[tuple[Gaps, np.ndarray]], width: int) -> list[Gaps]:
    """Every point lacks the masked cells, so one that lacks more has failed."""
    if all(gaps.holes is None for gaps, _ in surveys):
        return [gaps for gaps, _ in surveys]
    masked = width - _count_bits(np.bitwise_or.reduce([filled for _, filled in surveys]))
    return [
        gaps
        if gaps.holes is None
        else gaps._replace(packed_failed=gaps.packed_failed | np.packbits(gaps.holes > masked), masked=masked)
        for gaps, _ in surveys
    ]


def find_gaps(store: RunStore, design: Design, progress: Progress | None, only: set[int] | None = None) -> list[Gaps]:
    """Read every value, so that damage shows. With ``progress``, in tasks that also settle the journal.

    With ``only``, streams that are not named and have no journal are skipped.
    """
    return [
        gaps._replace(owed=design.owes(gaps.stream))
        for gaps in _find_gaps(store, store.with_lists(design), progress, only)
    ]


def own_gaps(store: RunStore, design: Design, progress: Progress | None, only: set[int] | None = None) -> list[Gaps]:
    """An existing run is never made again, is no witness, and does not count against the failures allowed."""
    return [gaps for gaps in find_gaps(store, design, progress, only) if gaps.stream != EXISTING]


def _find_gaps(store: RunStore, design: Design, progress: Progress | None, only: set[int] | None) -> list[Gaps]:
    if not store.outputs:
        untried = {size: np.packbits(np.ones(size, bool)) for size in {size for _, size in design.streams()}}
        return [
            Gaps(stream, size, untried[size], np.zeros(-(-size // 8), np.uint8)) for stream, size in design.streams()
        ]
    journal = store.samples.journal(to_settle=progress is not None)
    streams = [(stream, size, journal.get(stream, [])) for stream, size in design.streams()]
    streams = [stream for stream in streams if only is None or stream[0] in only or stream[2]]
    if progress is None:
        return _judge_holes(_survey_streams(store, streams, False), store.outputs.width)
    step = max(1, (1 << 17) // max(1, design.net_sizes[0], design.listed))
    tasks = [partial(_survey_streams, store, streams[at : at + step], True) for at in range(0, len(streams), step)]
    return _judge_holes([survey for part in progress.map("verify", tasks) for survey in part], store.outputs.width)
