"""Check that the values in a store came from this model, before more are added to them.

A *witness* is a stored run that is made again and compared with its stored values. It is *telling* for an output if
that is not at 0 or at its usual value, which many changes would leave as it is. The cases are:

- All witnesses agree: the model passes.
- One differs, and gives the same new value each time: the model has changed.
- One differs, and also from its own repeats, or all outputs are known to be noisy: `noisy_change` tests whether the
  stored runs lie within the noise.

A *stream* is a net or a list of points, and its `Gaps` say which of them have a good value. A *cell* is one number
of a run.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._data.noise_evidence import NOISE_FLOOR, CellProfile, judged_layout
from ..._errors import ModelError, StoreError
from ..._models.callers import Call
from ..._models.child import LoadError
from ..._models.model import NOT_FINITE, PointError
from ..._problem.choice import Levels
from ..._problem.inputs import Inputs
from ..._problem.outputs import Outputs, lacking
from ..._problem.results import Result
from ..._store.noise import KnownNoise
from ..._store.raw_results import Address
from ..._store.run import RunStore
from ..._store.samples import Piece
from ..._store.seeds import NO_SEED
from ..progress import Progress
from ..telling_runs import covering_runs, output_sizes
from .hosts import AbandonedError, OutOfTimeError
from .noisy_change import FEWEST_TESTED_RUNS, MOST_TESTED_RUNS, ChangeTest
from .pace import Pace, Timing
from .shipping import Parcel, Problem
from .survey import CHECKED_POINTS, Gaps, Witness, witnesses_in

_TAIL_PROBABILITY = 0.125  # of each tail of an input's distribution, in which a witness is wanted
_MOST_FOR_TAILS = 6  # witnesses that are added to cover the tails, since each costs a run of the model
_LOOKED_AT_COORDINATES = 1 << 22  # among which the driver looks for runs in the tails and at each level
_LOOKED_AT_VALUES = 1 << 17  # among which the driver looks for a run that tells about each output
_TELLING_SHARE = 1e-4  # of an output's largest size; stored values are not rounded, so a small one will do
_LEAST_SCATTER = 1e-5  # of a witness's difference from its stored value; less is round-off beside a change
_REPEATS_AT_USUAL_VALUE = 16  # of a witness; noise that is mostly zero can give zero many times in a row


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
    """Return the usual witnesses, and more if an output is 0 or at its usual value in all of them.

    Parameters
    ----------
    store : RunStore
        Holds the runs.
    gaps : list of Gaps
        The survey of each stream, which tells the good runs.

    Returns
    -------
    list of Witness
        Empty if the store has no good run.
    """
    witnesses = usual_witnesses(gaps)
    if not (witnesses and store.outputs):
        return witnesses

    chunks = list(_first_chunks(store, gaps, _LOOKED_AT_VALUES))
    runs = [(chunk, row) for chunk in chunks for row in chunk.good.tolist()]
    known = np.full((len(witnesses), store.outputs.width), np.nan)
    for values, witness in zip(known, witnesses, strict=True):
        values[witness.cells] = witness.values
    candidates = [chunk.values[chunk.good] for chunk in chunks]
    sizes = output_sizes(np.vstack([known, *candidates]), store.outputs)
    telling = sizes > _TELLING_SHARE * sizes.max(axis=0)
    for run in covering_runs(telling, range(len(known))):
        chunk, row = runs[run - len(known)]
        witnesses += witnesses_in(chunk.stream, chunk.start, chunk.values, chunk.good, store.outputs, [row])
    return witnesses


def _greedy_cover(classes: np.ndarray, chosen: list[int]) -> Iterator[int]:
    """Yield further points until every class of every input is covered, by greedy set cover.

    `classes` has the shape ``(points, inputs)``, and 0 in it means no class. Each point yielded has the most classes
    that neither the `chosen` points nor the earlier ones have.
    """
    uncovered = classes > 0
    for point in chosen:
        uncovered &= classes != classes[point]
    while uncovered.any():
        point = int(np.argmax(uncovered.sum(axis=1)))
        yield point
        uncovered &= classes != classes[point]


def _classify(inputs: Inputs, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels and the tails of ``(points, inputs)``, each as classes of that shape.

    Levels count from 1. The lower tail is 1 and the upper tail is 2. Anything else is 0.
    """
    levels = np.zeros(points.shape, int)
    tails = np.zeros(points.shape, int)
    for column, marginal in enumerate(inputs.marginals):
        if isinstance(marginal, Levels) and not marginal.is_sample:
            levels[:, column] = 1 + marginal.place(points[:, column])
        else:
            probability = marginal.probability(points[:, column])
            tails[:, column] = (probability < _TAIL_PROBABILITY) + 2 * (probability > 1 - _TAIL_PROBABILITY)
    return levels, tails


def wider_witnesses(store: RunStore, inputs: Inputs, gaps: list[Gaps]) -> list[Witness]:
    """Return the telling witnesses, and more that cover the range of the inputs.

    Each value of each `Choice` that has a run gets a witness. A few more lie in the tails of the other inputs.

    Parameters
    ----------
    store : RunStore
        Holds the runs.
    inputs : Inputs
        The model's inputs.
    gaps : list of Gaps
        The survey of each stream, which tells the good runs.

    Returns
    -------
    list of Witness
        Empty if the store has no good run.
    """
    witnesses = telling_witnesses(store, gaps)
    runs_per_stream = _LOOKED_AT_COORDINATES // inputs.dim // len(gaps) + 1
    good = {stream_gaps.stream: np.flatnonzero(stream_gaps.good)[:runs_per_stream] for stream_gaps in gaps}
    addresses = [(stream, number) for stream, numbers in good.items() for number in numbers.tolist()]
    if not (addresses and store.outputs):
        return witnesses

    points = np.vstack([store.points(inputs, stream, numbers) for stream, numbers in good.items() if len(numbers)])
    levels, tails = _classify(inputs, points)
    witnessed = [(witness.stream, witness.number) for witness in witnesses]
    already_chosen = [addresses.index(address) for address in witnessed if address in addresses]
    for_levels = list(_greedy_cover(levels, already_chosen))
    for_tails = list(itertools.islice(_greedy_cover(tails, already_chosen + for_levels), _MOST_FOR_TAILS))

    samples = store.samples
    for point in for_levels + for_tails:
        stream, number = addresses[point]
        chunk = samples.chunks(stream, number + 1)[-1]
        values = samples.read(chunk, main=True)
        rows = good[stream] - chunk.start
        good_rows = rows[(rows >= 0) & (rows < chunk.size)]
        witnesses += witnesses_in(stream, chunk.start, values, good_rows, store.outputs, [number - chunk.start])
    return witnesses


def _rerun(parcel: Problem | Parcel, point: np.ndarray, known: Outputs | None, seed: int) -> Result | str:
    """Do the work of `rerun`, on a worker."""
    try:
        answer = parcel.unpack().call(Call(point, known, seed), Timing())
    except PointError as error:
        return error.reason
    except (AbandonedError, OutOfTimeError):
        return "it was cut off"
    return answer.raw.get(0) or answer.reasons.get(0) or Result(answer.outputs, answer.values[0])


def rerun(
    parcel: Problem | Parcel, progress: Progress, point: np.ndarray, known: Outputs | None, seed: int
) -> Result | str:
    """Run the model at one point, and store nothing.

    Parameters
    ----------
    parcel : Problem or Parcel
        The model and its inputs.
    progress : Progress
        Holds the executor, and counts the call as part of the check.
    point : ndarray of shape (1, inputs)
        Where to run the model.
    known : Outputs or None
        The outputs that the result should have, if they are known.
    seed : int
        For a model that takes one.

    Returns
    -------
    Result or str
        The result, or the reason why there is none.
    """
    results: list[Result | str] = []
    progress.advance("check", total=1)
    task = partial(_rerun, parcel, point.copy(), known, seed)
    progress.executor.stream("check", iter([(task, results.append)]), most=1)
    progress.advance("check", done=1)
    return results[0]


class _Outcome(NamedTuple):
    """A stored run that was made again. With neither values nor a complaint, the call was cut off."""

    values: np.ndarray | None = None  # of all cells
    complaint: str = ""
    seconds: float = 0.0


def _run_again(store: RunStore, parcel: Problem | Parcel, address: Address, seed: int) -> _Outcome:
    """Make a stored run again, on a worker."""
    problem = parcel.unpack()
    stream, number = address
    point = store.points(problem.inputs, stream, np.array([number]))
    where = problem.inputs.point_in_words(point[0])
    call = Call(point, store.outputs, seed)
    try:
        answer = problem.call(call, Timing())
        if answer.reasons:
            raise PointError(answer.reasons[0])
        failed, _ = lacking(answer.values, answer.outputs)
        if failed.any():
            raise PointError(NOT_FINITE)
    except PointError as error:
        return _Outcome(complaint=f"at {where} it now fails: {error.reason}")
    except (AbandonedError, OutOfTimeError):  # the sampling will tell
        return _Outcome()
    except LoadError:
        raise
    except ModelError as error:
        return _Outcome(complaint=str(error).rstrip("."))
    return _Outcome(answer.values[0], seconds=call.seconds)


@dataclass(frozen=True)
class CheckCalls:
    """How the check calls the model. At `most` so many calls run at once."""

    parcel: Problem | Parcel
    takes_seed: bool
    progress: Progress
    pace: Pace
    most: int | None

    def outcomes(self, store: RunStore, addresses: list[Address], seeds: list[int]) -> list[_Outcome]:
        """Run the model at the points of stored runs, with these seeds."""
        outcomes = [_Outcome()] * len(addresses)

        def receive(place: int, outcome: _Outcome) -> None:
            outcomes[place] = outcome
            if outcome.values is not None:
                self.pace.observe(1, outcome.seconds)
                self.pace.observe_call(outcome.seconds)
            self.progress.advance("check", done=1, task_seconds=outcome.seconds)

        tasks = [
            partial(_run_again, store, self.parcel, address, seed)
            for address, seed in zip(addresses, seeds, strict=True)
        ]
        self.progress.advance("check", total=len(tasks))
        work = ((task, partial(receive, place)) for place, task in enumerate(tasks))
        self.progress.executor.stream("check", work, self.most)
        return outcomes


class _Mismatch(NamedTuple):
    """A witness at which one output is not as it is stored."""

    address: Address
    cells: np.ndarray  # that differ
    stored: np.ndarray  # in those cells
    fresh: np.ndarray  # likewise


class _OrdinaryRuns(NamedTuple):
    """Stored runs that were picked by their order alone, and so are a fair sample."""

    addresses: list[Address]
    values: np.ndarray  # (runs, cells)


class ModelCheck:
    """Refuses a model that is not the one whose runs a store holds.

    Witnesses are made again, each with its own seed, and mostly agree. One that does not is repeated, since noise also
    differs from itself and a change does not. A noisy output is then tested at other runs. The witnesses are no use
    for that: they were picked for their extreme values, which noise will not give again.

    Parameters
    ----------
    store : RunStore
        Holds the runs. Its outputs must be known.
    inputs : Inputs
        The model's inputs.
    gaps : list of Gaps
        The survey of each stream, which tells the good runs.
    caller : CheckCalls
        Runs the model.
    noise : KnownNoise
        What the user has stated about noise, and what earlier runs have shown.
    """

    def __init__(
        self, store: RunStore, inputs: Inputs, gaps: list[Gaps], caller: CheckCalls, noise: KnownNoise
    ) -> None:
        assert store.outputs is not None
        self._store = store
        self._inputs = inputs
        self._gaps = gaps
        self._caller = caller
        self._noise = noise
        self._layout = judged_layout(store.outputs)
        self._seen_noisy: set[str] = set()
        self._spare_seeds = map(store.seeds.spare, itertools.count())

    def run(self, witnesses: list[Witness]) -> dict[str, bool | None]:
        """Run the check.

        Parameters
        ----------
        witnesses : list of Witness
            The stored runs to make again.

        Returns
        -------
        dict of str to bool or None
            By output, True if it was seen to be noisy and None if not. It is empty if no output was.

        Raises
        ------
        StoreError
            If the model has changed.
        """
        if not witnesses:
            return {}
        names = self._layout.names
        if not self._caller.takes_seed and all(map(self._noise.of_output, names)):
            self._test_under_noise(names)
        elif mismatches := self._mismatches(witnesses):
            self._require_scatter(mismatches)
            self._test_under_noise(list(mismatches))
        if not self._seen_noisy:
            return {}
        return {name: True if name in self._seen_noisy else None for name in names}

    def _refusal(self, difference: str) -> StoreError:
        if self._noise.noisy or self._seen_noisy:
            advice = "Noise does not explain that. Choose a new store, or set check_model=False to go on all the same."
        else:
            advice = "Choose a new store, or set noisy=True if the model is noisy."
        return StoreError(f"The model has changed since {self._store.location} was made: {difference}. {advice}")

    def _in_words(self, address: Address, fresh: float, stored: float) -> str:
        stream, number = address
        [point] = self._store.points(self._inputs, stream, np.array([number]))
        return f"at {self._inputs.point_in_words(point)} it now gives {float(fresh)!r}, not {float(stored)!r}"

    def _had_seed(self, address: Address) -> bool:
        """Tell whether a stored run was made with a seed that the model can be given again."""
        seeds = self._store.seeds.used(np.array([address]))
        return self._caller.takes_seed and seeds is not None and seeds[0] != NO_SEED

    def _again(self, addresses: list[Address]) -> list[_Outcome]:
        """Make stored runs again, with their own seeds. One that had none gets a new seed each time."""
        seeds = [
            self._store.seeds.one(*address) if self._had_seed(address) else next(self._spare_seeds)
            for address in addresses
        ]
        return self._caller.outcomes(self._store, addresses, seeds)

    @cached_property
    def _ordinary(self) -> _OrdinaryRuns:
        """The addresses and the values of the first good runs, which nothing but their order has picked."""
        width = self._layout.width
        wanted = max(MOST_TESTED_RUNS, _LOOKED_AT_VALUES // width)
        addresses: list[Address] = []
        blocks = []
        for chunk in _first_chunks(self._store, self._gaps, wanted * width * len(self._gaps)):
            addresses += [(chunk.stream, chunk.start + row) for row in chunk.good.tolist()]
            blocks.append(chunk.values[chunk.good])
            if len(addresses) >= wanted:
                break
        return _OrdinaryRuns(addresses, np.vstack(blocks))

    @cached_property
    def _profile(self) -> CellProfile:
        return CellProfile(self._ordinary.values, self._layout)

    def _mismatches(self, witnesses: list[Witness]) -> dict[str, _Mismatch]:
        """Make the witnesses again, and return the first mismatch of each output that has one."""
        addresses = [(witness.stream, witness.number) for witness in witnesses]
        seeds = [self._store.seeds.one(*address) for address in addresses]
        outcomes = self._caller.outcomes(self._store, addresses, seeds)
        mismatches: dict[str, _Mismatch] = {}
        for witness, address, outcome in zip(witnesses, addresses, outcomes, strict=True):
            if outcome.complaint:
                raise self._refusal(outcome.complaint)
            if outcome.values is None:
                continue
            fresh = outcome.values[witness.cells]
            differs = ~(np.abs(fresh - witness.values) <= witness.tolerance)
            for name, cells in self._layout.cells.items():
                places = differs & (witness.cells >= cells.start) & (witness.cells < cells.stop)
                if places.any() and name not in mismatches:
                    mismatches[name] = _Mismatch(address, witness.cells[places], witness.values[places], fresh[places])
        return mismatches

    def _require_scatter(self, mismatches: dict[str, _Mismatch]) -> None:
        """Refuse a mismatch that comes out the same every time, unless its output is known to be noisy."""
        repeats: dict[Address, list[_Outcome]] = defaultdict(list)  # which all outputs share
        for name, mismatch in mismatches.items():
            if self._noise.of_output(name) and not self._had_seed(mismatch.address):
                continue
            if self._noise.stated is False or not self._scatters(name, mismatch, repeats[mismatch.address]):
                raise self._refusal(self._in_words(mismatch.address, mismatch.fresh[0], mismatch.stored[0]))

    def _scatters(self, name: str, mismatch: _Mismatch, repeats: list[_Outcome]) -> bool:
        """Repeat a witness until it differs from itself, or has agreed often enough. New outcomes join `repeats`."""
        scales = self._profile.scales[mismatch.cells]
        with np.errstate(over="ignore"):
            change = np.max(np.abs(mismatch.fresh - mismatch.stored) / scales)
        if not np.isfinite(mismatch.fresh).all():
            return False
        is_usual = np.all(mismatch.fresh == self._profile.usual_values[mismatch.cells])
        attempts = _REPEATS_AT_USUAL_VALUE if is_usual else self._profile.repeats_needed[mismatch.cells].min()
        for attempt in range(attempts):
            if attempt == len(repeats):
                repeats += self._again([mismatch.address])
            values = repeats[attempt].values
            if values is None:
                continue
            scatter = np.max(np.abs(values[mismatch.cells] - mismatch.fresh) / scales)
            if scatter > _LEAST_SCATTER * change:
                if scatter > NOISE_FLOOR:
                    self._seen_noisy.add(name)
                return True
        return False

    def _test_under_noise(self, names: list[str]) -> None:
        """Make ordinary runs again, each twice, until it is clear whether these outputs have changed."""
        test = ChangeTest(self._profile, names)
        runs = list(zip(self._ordinary.addresses, self._ordinary.values, strict=True))[:MOST_TESTED_RUNS]
        # The runs that are needed in any case go together. Then one goes at a time, so that the test can stop early.
        rounds = [runs[:FEWEST_TESTED_RUNS]] if runs else []
        rounds += [[run] for run in runs[FEWEST_TESTED_RUNS:]]
        complaints = []
        for batch in rounds:
            outcomes = self._again([address for address, _ in batch for _ in range(2)])
            for (_, stored), first, second in zip(batch, outcomes[::2], outcomes[1::2], strict=True):
                if first.values is not None and second.values is not None:
                    test.add(stored, first.values, second.values)
                elif first.complaint and second.complaint:
                    complaints.append(first.complaint)
            if len(complaints) >= min(len(runs), FEWEST_TESTED_RUNS + 1) and not test.runs:
                raise self._refusal(complaints[0])
            if change := test.change():
                address = next(address for address, stored in runs if stored is change.stored)
                raise self._refusal(self._in_words(address, change.fresh[change.cell], change.stored[change.cell]))
            if test.has_passed:
                break
        self._seen_noisy.update(test.noisy_outputs())
