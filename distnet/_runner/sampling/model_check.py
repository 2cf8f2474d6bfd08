"""Whether the values in a store are this model's."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError, StoreError
from ..._models.callers import Call
from ..._models.child import LoadError
from ..._models.model import PointError
from ..._problem.choice import Levels
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs
from ..._problem.results import Result
from ..._store.run import RunStore
from ..._store.samples import Piece
from ..progress import Progress
from ..telling_runs import covering_runs, output_sizes
from .hosts import AbandonedError, OutOfTimeError
from .pace import Pace, Timing
from .shipping import Parcel, Problem
from .survey import CHECKED_POINTS, Gaps, Witness, witnesses_in

_END, _MOST_FOR_ENDS = 0.125, 6  # of an input's probability; and points
_LOOKED_AT = 1 << 22  # coordinates
_LOOKED_AT_VALUES = 1 << 17  # among which the driver looks for a run that tells about each output
_TELLING_SHARE = 1e-4  # of an output's largest size; stored values are not rounded, so a small one will do


class _Chunk(NamedTuple):
    """Stored values, from the point ``start`` of a stream on."""

    stream: int
    start: int
    values: np.ndarray  # (points, cells)
    good: np.ndarray  # the rows that have not failed


def _first_chunks(store: RunStore, gaps: list[Gaps], room: int) -> Iterator[_Chunk]:
    """Read each stream's chunks that hold its first good runs, until these have ``room`` values in all."""
    samples = store.samples
    runs_per_stream = room // samples.width // len(gaps) + 1
    for stream_gaps in gaps:
        numbers = np.flatnonzero(stream_gaps.good)[:runs_per_stream]
        for index in np.unique(numbers // samples.chunk).tolist():
            piece = Piece(stream_gaps.stream, index * samples.chunk, samples.chunk)
            good = numbers[numbers // samples.chunk == index] - piece.start
            yield _Chunk(piece.stream, piece.start, samples.read(piece, main=True), good)


def usual_witnesses(gaps: list[Gaps]) -> list[Witness]:
    """Return three stored runs, taking the streams in turn."""
    in_turn = itertools.zip_longest(*(stream_gaps.witnesses for stream_gaps in gaps))
    return [witness for turn in in_turn for witness in turn if witness][:CHECKED_POINTS]


def telling_witnesses(store: RunStore, gaps: list[Gaps]) -> list[Witness]:
    """Return the usual witnesses, and more if an output is 0 or at its usual value in all of them."""
    witnesses = usual_witnesses(gaps)
    if not (witnesses and store.outputs):
        return witnesses

    chunks = list(_first_chunks(store, gaps, _LOOKED_AT_VALUES))
    runs = [(chunk, row) for chunk in chunks for row in chunk.good.tolist()]
    known = np.full((len(witnesses), store.outputs.width), np.nan)
    for values, witness in zip(known, witnesses, strict=True):
        values[witness.cells] = witness.values
    sizes = output_sizes(np.vstack([known, *(chunk.values[chunk.good] for chunk in chunks)]), store.outputs)
    telling = sizes > _TELLING_SHARE * sizes.max(axis=0)
    for run in covering_runs(telling, range(len(known))):
        chunk, row = runs[run - len(known)]
        witnesses += witnesses_in(chunk.stream, chunk.start, chunk.values, chunk.good, store.outputs, [row])
    return witnesses


def _covering(classes: np.ndarray, chosen: list[int]) -> Iterator[int]:
    """Of ``(points, inputs)`` classes, the point that has most of those not yet seen, in turn. 0 is no class."""
    unseen = classes > 0
    for point in chosen:
        unseen &= classes != classes[point]
    while unseen.any():
        yield (point := int(np.argmax(unseen.sum(axis=1))))
        unseen &= classes != classes[point]


def wider_witnesses(store: RunStore, inputs: Inputs, gaps: list[Gaps]) -> list[Witness]:
    """Also one for each value of each `Choice` that has a run, and a few for the ends of the other inputs."""
    usual, room = telling_witnesses(store, gaps), _LOOKED_AT // inputs.dim // len(gaps) + 1
    good = {each.stream: np.flatnonzero(each.good)[:room] for each in gaps}
    addresses = [(stream, number) for stream, own in good.items() for number in own.tolist()]
    if not (addresses and store.outputs):
        return usual
    points = np.vstack([store.points(inputs, stream, own) for stream, own in good.items() if len(own)])
    levels, ends = np.zeros((2, *points.shape), int)
    for j, marginal in enumerate(inputs.marginals):
        if isinstance(marginal, Levels) and not marginal.is_sample:
            levels[:, j] = 1 + marginal.place(points[:, j])
        else:
            unit = marginal.probability(points[:, j])
            ends[:, j] = (unit < _END) + 2 * (unit > 1 - _END)
    chosen = [addresses.index(each[:2]) for each in usual if each[:2] in addresses]
    first = len(chosen)
    chosen += list(_covering(levels, chosen))
    chosen += [point for point, _ in zip(_covering(ends, chosen.copy()), range(_MOST_FOR_ENDS), strict=False)]
    samples = store.samples
    for stream, number in (addresses[point] for point in chosen[first:]):
        chunk = samples.chunks(stream, number + 1)[-1]
        values, own = samples.read(chunk, main=True), good[stream] - chunk.start
        own = own[(own >= 0) & (own < chunk.size)]
        usual += witnesses_in(stream, chunk.start, values, own, store.outputs, [number - chunk.start])
    return usual


def _recheck(store: RunStore, parcel: Problem | Parcel, witness: Witness) -> tuple[str | None, float]:
    problem = parcel.unpack()
    point = store.points(problem.inputs, witness.stream, np.array([witness.number]))
    where, call = problem.inputs.point_in_words(point[0]), Call(point, store.outputs)
    try:
        answer = problem.call(call, Timing())
        if answer.reasons:
            raise PointError(answer.reasons[0])
    except PointError as error:
        return f"at {where} it now fails: {error.reason}", 0.0
    except (AbandonedError, OutOfTimeError):  # the sampling will tell
        return None, 0.0
    except LoadError:
        raise
    except ModelError as error:
        return str(error).rstrip("."), 0.0
    values, seconds = answer.values[0, witness.cells], call.seconds
    same = np.abs(values - witness.values) <= witness.tolerance
    if same.all():
        return None, seconds
    output = int(np.argmin(same))
    return f"at {where} it now gives {float(values[output])!r}, not {float(witness.values[output])!r}", seconds


def _rerun(parcel: Problem | Parcel, point: np.ndarray, known: Outputs | None) -> Result | str:
    try:
        answer = parcel.unpack().call(Call(point, known), Timing())
    except PointError as error:
        return error.reason
    except (AbandonedError, OutOfTimeError):
        return "it was cut off"
    return answer.raw.get(0) or answer.reasons.get(0) or Result(answer.outputs, answer.values[0])


def rerun(parcel: Problem | Parcel, progress: Progress, point: np.ndarray, known: Outputs | None) -> Result | str:
    """The model's result at ``(1, inputs)``, or why there is none."""
    found: list[Result | str] = []
    progress.advance("check", total=1)
    progress.executor.stream("check", iter([(partial(_rerun, parcel, point.copy(), known), found.append)]), 1)
    progress.advance("check", 1)
    return found[0]


def check_model(
    store: RunStore,
    parcel: Problem | Parcel,
    witnesses: list[Witness],
    progress: Progress,
    pace: Pace,
    most: int | None,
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

    progress.advance("check", total=len(witnesses))
    progress.executor.stream("check", ((partial(_recheck, store, parcel, each), receive) for each in witnesses), most)
