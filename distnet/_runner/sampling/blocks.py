"""The sampling task: evaluate a block of points, and store every good value."""

import time
import traceback
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._models.model import ModelRaisedError
from ..._store.run import RunStore
from ..._store.samples import FAILED, merge_values
from .shipping import Parcel, Problem

_COORDINATES_PER_CALL = 1 << 18
_FLUSH_SECONDS = 30


class Block(NamedTuple):
    stream: int
    numbers: range | np.ndarray  # ascending, within one chunk
    # As known when the block was made. A task that looked later might write to an array not yet prepared.
    outputs: list[str] | None
    singly: bool = False  # one point a call, because batches tend to raise
    patience: int = 64  # exceptions in a row after which the model counts as broken


@dataclass
class Report:
    tried: int = 0
    failed: int = 0
    raised: int = 0
    seconds: float = 0.0  # in the model
    complaint: str = ""  # the first exception
    cause: BaseException | None = None
    gave_up: bool = False
    # Until the store knows the outputs, results return to the driver: (numbers, values or None).
    outputs: list[str] | None = None
    unstored: list[tuple[np.ndarray, np.ndarray | None]] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cause": None}  # the user's exception may not unpickle


def in_words(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    place = f" (in {frames[-1].name}, {frames[-1].filename} line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


class Destination:
    """The stored object that a block's values go to."""

    def __init__(self, store: RunStore, stream: int, first: int, last: int) -> None:
        self._samples = samples = store.samples
        self._piece = samples.piece_for(stream, first, last + 1)
        self._main = self._piece.size == store.extent.chunk
        self._values = samples.read(self._piece, main=self._main)
        self._changed = False

    def lacks(self, numbers: np.ndarray) -> np.ndarray:
        """A task whose worker died after the write is run again, and must not evaluate again."""
        if not np.isfinite(self._values).any():
            return numbers
        return numbers[~np.isfinite(self._values[numbers - self._piece.start]).all(axis=1)]

    def add(self, numbers: np.ndarray, values: np.ndarray | None) -> None:
        rows: Any = numbers - self._piece.start
        if rows[-1] - rows[0] + 1 == len(rows):
            rows = slice(rows[0], rows[-1] + 1)
        known = self._values[rows]
        new = np.full_like(known, FAILED) if values is None else np.where(np.isfinite(values), values, FAILED)
        merge_values(known, new)
        self._values[rows], self._changed = known, True

    def flush(self) -> None:
        if self._changed:
            self._samples.write(self._piece, self._values, main=self._main)
            self._changed = False


def sample_block(store: RunStore, parcel: Problem | Parcel, block: Block) -> Report:
    problem, report = parcel.unpack(), Report(outputs=block.outputs)
    model, stop = problem.model, problem.stop
    assert model is not None
    numbers = block.numbers
    numbers = np.arange(numbers.start, numbers.stop) if isinstance(numbers, range) else numbers
    destination = Destination(store, block.stream, int(numbers[0]), int(numbers[-1])) if report.outputs else None
    numbers = destination.lacks(numbers) if destination else numbers
    batch = 1 << max(8, (_COORDINATES_PER_CALL // problem.inputs.dim).bit_length() - 1)
    singly, in_a_row, flushed = block.singly or not model.vectorized, 0, time.monotonic()
    points, points_from = np.empty((0, 0)), 0
    try:
        while report.tried < len(numbers) and not (report.gave_up or (stop and stop.is_set())):
            if report.tried >= points_from + len(points):
                points_from = report.tried
                points = problem.inputs.to_physical(store.unit_points(block.stream, numbers[points_from:][:batch]))
            given = points[report.tried - points_from :][: 1 if singly else batch]
            own = numbers[report.tried :][: len(given)]
            started, values = time.perf_counter(), None
            try:
                report.outputs, values = model.evaluate(given, report.outputs)
                in_a_row = 0
            except ModelRaisedError as error:
                if report.cause is None and error.__cause__ is not None:
                    report.cause, report.complaint = error.__cause__, in_words(error.__cause__)
                if len(own) > 1:
                    # One at a time finds the culprits with each point repeated once; halving repeats more.
                    singly, points = True, points[:0]  # the model may have overwritten them
                    continue
                report.raised, in_a_row = report.raised + 1, in_a_row + 1
                report.gave_up = in_a_row >= block.patience
            report.seconds += time.perf_counter() - started
            report.tried += len(own)
            report.failed += len(own) if values is None else int((~np.isfinite(values).all(axis=1)).sum())
            if destination is None:
                report.unstored.append((own, values))
                continue
            destination.add(own, values)
            if time.monotonic() - flushed > _FLUSH_SECONDS:
                destination.flush()
                flushed = time.monotonic()
    finally:
        if destination and not (store.location.temporary and stop and stop.is_set()):
            destination.flush()
    return report
