"""A survey of a store: which points are still untried or have failed, and a few values by which to know the model.

A *stream* is one numbered sequence of points, such as a net. A *hole* is a cell of a curve or field that has no
value
in some run. Holes that all runs share are a mask, and a run with any further hole has failed.

A *witness* is a stored run that can be made again to see whether the model has changed. The *journal* holds small
blocks of values that tasks have written, and to *settle* it is to merge them into the main arrays.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._problem.outputs import Outputs, lacking
from ..._store.design import EXISTING, Design
from ..._store.run import RunStore
from ..._store.samples import Piece
from ..progress import Progress

# The number of stored points that are run again, to check that the model is still the same.
CHECKED_POINTS = 3
# The most cells that such a witness keeps, which bounds what a task sends back.
_CHECKED_CELLS = 1 << 16
# The most runs of a chunk among which witnesses are chosen.
_CANDIDATE_RUNS = 1024
# A witness may change by this share of a cell's range over the runs, beside the rounding of its last digits.
_RANGE_SHARE = 1e-9
# It may also change by this share of its array's largest value, since a cell near 0 has the others' round-off.
_ARRAY_ROUND_OFF = 1e-11
# A task surveys as many streams as have about so many points together.
_POINTS_PER_TASK = 1 << 17


class Witness(NamedTuple):
    """A stored point with which to recognise the model."""

    stream: int
    number: int  # within the stream
    cells: np.ndarray  # the positions of the cells that are compared
    values: np.ndarray  # in those cells
    tolerance: np.ndarray  # by how much the same model may differ in each


def _count_bits(packed: np.ndarray) -> int:
    """Count the set bits in an array of bytes. It goes by 64-bit words, since a stream may have a billion points."""
    words, rest = np.split(packed, [len(packed) // 8 * 8])
    return int(np.bitwise_count(words.view(np.uint64)).sum() + np.bitwise_count(rest).sum())


class Gaps(NamedTuple):
    """The points of one stream that have no good value. Both sets are packed as bits, to travel light.

    A point is *due* if it is to be run now: if it is untried and `owed`, or if it has failed and `retry` is set.
    """

    stream: int
    size: int  # the number of points in the stream
    packed_untried: np.ndarray
    packed_failed: np.ndarray
    witnesses: Sequence[Witness] = ()
    holes: np.ndarray | None = None  # by point, its cells without a value, where a mask could explain them
    masked: int = 0  # cells that have a value in no run
    owed: bool = True  # whether the untried points are to be run

    def due(self, retry: bool) -> np.ndarray:
        """Return the numbers of the points that are due."""
        return self.points(untried=self.owed, failed=retry)

    def is_due(self, numbers: int | np.ndarray, retry: bool) -> np.ndarray:
        """Tell which of a few points are due, without unpacking all."""
        places, bits = np.divmod(numbers, 8)
        packed = self.packed_untried[places] * self.owed | self.packed_failed[places] * retry
        return np.asarray((packed >> (7 - bits)) & 1, bool)  # a byte's first point is its highest bit

    def count_due(self, retry: bool) -> int:
        """Return the number of points that are due."""
        untried = self.untried if self.owed else 0
        failed = self.failed if retry else 0
        return untried + failed

    def points(self, *, untried: bool, failed: bool) -> np.ndarray:
        """Return the rising numbers of the untried points, of the failed ones, or of both."""
        packed = self.packed_untried * np.uint8(untried) | self.packed_failed * np.uint8(failed)
        if not packed.any():
            return np.empty(0, np.int64)
        return np.flatnonzero(np.unpackbits(packed, count=self.size))

    @property
    def good(self) -> np.ndarray:
        """Whether each point has a good value, as an array of the shape ``(size,)``."""
        return np.unpackbits(self.packed_untried | self.packed_failed, count=self.size) == 0

    @property
    def untried(self) -> int:
        """The number of points that have not been run."""
        return _count_bits(self.packed_untried)

    @property
    def failed(self) -> int:
        """The number of points at which the model has failed."""
        return _count_bits(self.packed_failed)


class _Stream(NamedTuple):
    """A stream to be surveyed."""

    number: int
    size: int
    journal: list[Piece]  # its results that are not yet in their chunks


class _Survey(NamedTuple):
    """What one stream shows by itself. Its points with holes do not count as failed yet."""

    gaps: Gaps
    packed_filled: np.ndarray  # a bit for each cell, which is set if some good run has a value there


def _tolerances(sample: np.ndarray, cells: np.ndarray, outputs: Outputs) -> np.ndarray:
    """Return by how much the same model may differ in these `cells`, from their ``(runs, cells)`` values.

    Another CPU or another batch size may change the last digits.
    """
    with np.errstate(over="ignore"):
        fits_single = np.all(sample == sample.astype(np.float32), axis=0)
        has_fractions = np.any(sample != np.round(sample), axis=0)
    is_single_precision = fits_single & has_fractions
    rounding = np.where(is_single_precision, 8 * np.finfo(np.float32).eps, 64 * np.finfo(float).eps)
    tolerance = _RANGE_SHARE * np.ptp(sample, axis=0) + rounding * np.abs(sample).max(axis=0)
    for array in outputs.maskable:
        in_array = (cells >= array.start) & (cells < array.stop)
        largest = np.abs(sample[:, in_array]).max(initial=0)
        tolerance[in_array] = np.maximum(tolerance[in_array], _ARRAY_ROUND_OFF * largest)
    return np.asarray(tolerance)


def witnesses_in(
    stream: int, start: int, values: np.ndarray, good: np.ndarray, outputs: Outputs, rows: Sequence[int] = ()
) -> list[Witness]:
    """Return witnesses from one chunk: these `rows`, or else its highest run, its lowest and one more.

    The chunk begins at the point `start`, and has ``(points, cells)`` values. `good` lists the rows of its good runs.
    """
    if len(good) == 0:
        return []
    candidates = good[:_CANDIDATE_RUNS]
    stride = values.shape[1] // _CHECKED_CELLS + 1
    cells = np.flatnonzero(np.isfinite(values[candidates]).all(axis=0))[::stride]
    if len(cells) == 0:
        return []
    sample = values[np.ix_(candidates, cells)]
    tolerance = _tolerances(sample, cells, outputs)
    if not rows:
        picks = [int(np.argmax(sample[:, 0])), int(np.argmin(sample[:, 0])), len(sample) // 2]
        rows = np.roll(good[picks], -stream).tolist()  # so that the streams' first witnesses are of different kinds
    return [Witness(stream, start + row, cells, values[row, cells], tolerance) for row in dict.fromkeys(rows)]


def _survey(store: RunStore, stream: _Stream, settle: bool) -> _Survey:
    """Read one stream, chunk by chunk. With `settle`, its journal is also written into the chunks."""
    outputs = store.outputs
    assert outputs is not None
    untried = np.zeros(stream.size, bool)
    failed = np.zeros(stream.size, bool)
    holes = np.zeros(stream.size if outputs.maskable else 0, np.int32)
    filled = np.zeros(outputs.width, bool)
    witnesses: list[Witness] = []
    for chunk in store.samples.chunks(stream.number, stream.size):
        values = store.samples.gather(chunk, stream.journal, settle=settle)[: stream.size - chunk.start]
        rows = slice(chunk.start, chunk.start + len(values))
        untried[rows] = np.isnan(values).any(axis=1)
        failed[rows], has_holes = lacking(values, outputs)
        good = np.flatnonzero(~(untried[rows] | failed[rows]))
        if outputs.maskable:
            is_finite = np.isfinite(values)[good]
            numbers = chunk.start + good
            holes[numbers] = has_holes[good] * (outputs.width - is_finite.sum(axis=1))
            filled |= is_finite.any(axis=0)
            # A run with more holes than another will count as failed, and so is no witness.
            good = good[holes[numbers] == holes[numbers].min(initial=outputs.width)]
        if not witnesses or (len(witnesses) < CHECKED_POINTS and chunk.size < CHECKED_POINTS):
            witnesses += witnesses_in(stream.number, chunk.start, values, good, outputs)
    gaps = Gaps(
        stream.number,
        stream.size,
        packed_untried=np.packbits(untried),
        packed_failed=np.packbits(failed & ~untried),
        witnesses=witnesses,
        holes=holes if holes.any() else None,
    )
    return _Survey(gaps, np.packbits(filled))


def _survey_streams(store: RunStore, streams: list[_Stream], settle: bool) -> list[_Survey]:
    return [_survey(store, stream, settle) for stream in streams]


def _judge_holes(surveys: list[_Survey], width: int) -> list[Gaps]:
    """Mark the points with too many holes as failed. Of its `width` cells, a good point lacks only the masked ones."""
    all_gaps = [survey.gaps for survey in surveys]
    if all(gaps.holes is None for gaps in all_gaps):
        return all_gaps
    filled_anywhere = np.bitwise_or.reduce([survey.packed_filled for survey in surveys])
    masked = width - _count_bits(filled_anywhere)

    def judged(gaps: Gaps) -> Gaps:
        if gaps.holes is None:
            return gaps
        return gaps._replace(packed_failed=gaps.packed_failed | np.packbits(gaps.holes > masked), masked=masked)

    return [judged(gaps) for gaps in all_gaps]


def find_gaps(store: RunStore, design: Design, progress: Progress | None, only: set[int] | None = None) -> list[Gaps]:
    """Return the gaps of each stream. Every value is read, so that damage to the store shows.

    With `progress`, the work is done in tasks, which also settle the journal. With `only`, the streams that are not
    in that set are skipped, unless they have a journal.
    """
    return [
        gaps._replace(owed=design.owes(gaps.stream))
        for gaps in _find_gaps(store, store.with_lists(design), progress, only)
    ]


def gaps_without_existing(
    store: RunStore, design: Design, progress: Progress | None, only: set[int] | None = None
) -> list[Gaps]:
    """Return the gaps of the streams that the study runs itself, as `find_gaps` does.

    An existing run is never made again, is no witness, and does not count against the failures allowed.
    """
    return [gaps for gaps in find_gaps(store, design, progress, only) if gaps.stream != EXISTING]


def _all_untried(design: Design) -> list[Gaps]:
    """Return the gaps of a store that has no result yet. Streams of one size share their bits of untried points."""
    sizes = {size for _, size in design.streams()}
    untried = {size: np.packbits(np.ones(size, bool)) for size in sizes}
    return [
        Gaps(stream, size, untried[size], np.zeros(len(untried[size]), np.uint8)) for stream, size in design.streams()
    ]


def _find_gaps(store: RunStore, design: Design, progress: Progress | None, only: set[int] | None) -> list[Gaps]:
    if not store.outputs:
        return _all_untried(design)
    journal = store.samples.journal(to_settle=progress is not None)
    streams = [_Stream(number, size, journal.get(number, [])) for number, size in design.streams()]
    if only is not None:
        streams = [stream for stream in streams if stream.number in only or stream.journal]

    if progress is None:
        surveys = _survey_streams(store, streams, settle=False)
    else:
        per_task = max(1, _POINTS_PER_TASK // max(1, design.net_sizes[0], design.listed))
        tasks = [
            partial(_survey_streams, store, streams[first : first + per_task], settle=True)
            for first in range(0, len(streams), per_task)
        ]
        surveys = [survey for of_task in progress.map("verify", tasks) for survey in of_task]
    return _judge_holes(surveys, store.outputs.width)
