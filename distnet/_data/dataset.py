"""The dataset: the runs that a fit is made from, wherever they came from.

A `Dataset` numbers the runs of one or more *parts*, and reads their points and values on demand. A part is a digital
net in a store, or a table in memory. A run's values are a row of *cells*: one for a scalar output, and one for each
element of a curve or field. A run is *good* if it has not failed.

A dataset is immutable, so each step towards a fit returns a new one. The main step is `Dataset.output`, which takes
one output, drops its failed runs, merges repeats and finds the *groups*. Those are runs so alike, such as the runs
of one sweep, that cross-validation must leave them out together.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from .._errors import DamagedError
from .._problem.choice import FEW_LEVELS
from .._problem.inputs import Inputs
from .._problem.outputs import MANY_COLUMNS, Outputs, Resampling
from .._series.families import Families
from .._store.design import Design
from .._store.noise import KnownNoise
from .._store.raw_results import RawResults
from .._store.run import RunStore
from .._store.scratch import Scratch
from .parts import ListedPart, NetPart, Part
from .repeats import RepeatedRuns, Repeats
from .run_groups import LARGEST_TESTED, groups_of

Value = TypeVar("Value")
Segments = tuple[tuple[int, int, int], ...]  # Ranges of runs, each as (part, start, stop).

# Among more runs, the sparse search alone does about as well as a choice of fitters, and a few runs can be held out.
MOST_CROSS_VALIDATED = 20_000
# A table needs this many groups to hold some out. Of fewer, those would be too few to test on, and too many to lose.
_GROUPS_TO_SPARE = 256
# A large table holds out a sixteenth of its runs, up to this many, which measure an error well enough.
_MOST_HELD_OUT = 1 << 14
# The most failed points that are kept for the search for regions where runs fail.
_MOST_FAILED = 1024
# The most coordinates in a sample of points, which take 32 MiB.
_MOST_COORDINATES = 1 << 22
# The runs in which the levels of a coarse input are counted.
_RUNS_FOR_LEVELS = 4096


def may_be_curve(outputs: Outputs, parts: Sequence[Part], likely: bool = False) -> bool:
    """Tell whether unnamed columns may be one curve: they are many, and tend to fail together.

    Half as many columns suffice if the caller has other reasons to think a curve `likely`.
    """
    fewest_columns = MANY_COLUMNS // 2 if likely else MANY_COLUMNS
    return outputs.is_plain and outputs.width >= fewest_columns and all(part.fails_as_one(outputs) for part in parts)


def _last_groups(groups: np.ndarray, runs: int) -> np.ndarray:
    """Mark the runs of the last groups that together hold so many `runs`, up to a quarter of the testable groups."""
    sizes = np.bincount(groups)
    last_first = np.flatnonzero(sizes <= LARGEST_TESTED * len(groups))[::-1]
    needed = 1 + int(np.searchsorted(np.cumsum(sizes[last_first]), runs))
    return np.isin(groups, last_first[: min(needed, len(last_first) // 4)])


@dataclass(frozen=True, eq=False)
class Dataset:
    """Runs of a model, with what is known of their layout and their noise.

    Runs are numbered through the `parts`, which a fit sees, and then through those that are `held_out`. Fitters get
    the result of `output` or `column`, in which the first half of each part is spread like the whole.
    """

    inputs: Inputs
    outputs: Outputs
    parts: tuple[Part, ...]
    seed: int = 0
    held_out: Part | None = None  # without it, the error comes from cross-validation
    most_degrees: np.ndarray | None = None  # each input's highest degree, if some take too few values for more
    groups: np.ndarray | None = None  # each run's group, if some runs are too alike to test each other
    failed_points: np.ndarray | None = None  # some of those at which the one output has no value
    repeats: Repeats | None = None  # the scatter of runs that share a point
    noisy: bool | None = None  # whether runs at one point differ, if the user has said so or repeats have shown it
    noisy_outputs: Mapping[str, bool] = field(default_factory=dict)  # the same, where an output's own repeats tell
    repeated: RepeatedRuns | None = None  # runs on nets that were made again; `output` makes them `repeats`
    hidden: np.ndarray | None = None  # runs that a fold keeps from the fit, by counting them as failed
    # Whether the values come from a cheap function, at points far into the tails too, so that a series may be larger.
    free: bool = False
    term_factor: float = 1.0  # raises the cap on the terms of every polynomial series that is fitted to these runs
    # Whether predictions are wanted at points distributed like the runs, dependence between columns included, rather
    # than at points from the stated distribution of the inputs.
    targets_run_distribution: bool = False
    resampling: Mapping[str, Resampling] = field(default_factory=dict)  # by curve, the error of putting it on a grid
    beyond: ListedPart | None = None  # runs outside the inputs' ranges, which only some fitters can use

    @classmethod
    def on_nets(
        cls,
        store: RunStore,
        inputs: Inputs,
        outputs: Outputs,
        design: Design,
        failed: Mapping[int, np.ndarray],
        *,
        hold_out: bool,
    ) -> "Dataset":
        """Make the dataset of a store's digital nets, given the numbers of the `failed` runs in each.

        The net that the design holds out is kept from the fit only if `hold_out` is true.
        """
        held_out, *nets = (
            NetPart(store, stream, size, range(outputs.width), failed.get(stream, np.empty(0, int)))
            for stream, size in design.nets()
        )
        if hold_out:
            return cls(inputs, outputs, tuple(nets), store.seed, held_out)
        return cls(inputs, outputs, (*nets, held_out) if held_out.size else tuple(nets), store.seed)

    @property
    def all_parts(self) -> tuple[Part, ...]:
        """The parts that a fit sees, and then the held-out one."""
        return (*self.parts, self.held_out) if self.held_out else self.parts

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of runs in each part that a fit sees."""
        return tuple(part.size for part in self.parts)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The number of each part's first run, and lastly the count of all runs, held out or not."""
        return np.cumsum([0, *(part.size for part in self.all_parts)])

    @property
    def first_net(self) -> NetPart | None:
        """The first part, if it is a digital net in a store."""
        return self.parts[0] if isinstance(self.parts[0], NetPart) else None

    @property
    def is_on_nets(self) -> bool:
        """Whether a fit sees only digital nets, whose points are spread like the inputs."""
        return all(isinstance(part, NetPart) for part in self.parts)

    @property
    def nets(self) -> np.ndarray | None:
        """The generating matrices, if the first parts are digital nets."""
        return self.first_net.store.nets if self.first_net else None

    def digest(self) -> str:
        """Return a digest of the runs, and of what is known of their noise."""
        digest = hashlib.sha256(b"".join(part.digest() for part in (*self.all_parts, self.beyond) if part))
        if self.repeated:
            digest.update(self.repeated.values.tobytes())
        if self.noisy is not None or self.noisy_outputs:
            digest.update(repr((self.noisy, sorted(self.noisy_outputs.items()))).encode())
        return digest.hexdigest()

    def with_noise(self, noise: KnownNoise) -> "Dataset":
        """Return the same runs, with what is known of whether their model is noisy."""
        return replace(self, noisy=noise.noisy, noisy_outputs=noise.by_output)

    def columns(self, cells: slice) -> "Dataset":
        """Return the same runs with only these cells, as one output without labels."""
        return replace(
            self,
            outputs=Outputs.of_width(cells.stop - cells.start),
            parts=tuple(part.columns(cells) for part in self.parts),
            held_out=self.held_out.columns(cells) if self.held_out else None,
            beyond=self.beyond.columns(cells) if self.beyond else None,
            repeated=self.repeated.columns(cells) if self.repeated else None,
        )

    def as_curve(self) -> "Dataset":
        """Return the same runs, with unnamed columns taken as one curve."""
        return replace(self, outputs=self.outputs.as_curve())

    def column(self, cell: int) -> "Dataset":
        """Return the same runs with only one cell."""
        return self.columns(slice(cell, cell + 1))

    def output(self, name: str) -> "Dataset":
        """Return the runs of one output, ready for a fit and independent of the order in which they came."""
        layout = self.outputs.only(name)
        raw = self.columns(self.outputs.cells[name])
        starts_and_parts = zip(raw.starts, raw.parts, strict=False)
        failed = np.concatenate([start + part.failed_runs(layout) for start, part in starts_and_parts])
        most_failed = min(_MOST_FAILED, _MOST_COORDINATES // self.inputs.dim)
        failed = failed[:: len(failed) // most_failed + 1]

        parts = tuple(part.prepared(layout, self.seed) for part in raw.parts)
        prepared = replace(raw, parts=parts, failed_points=raw.points(failed) if len(failed) else None)
        prepared = prepared.with_repeats_of(name)
        last = prepared.parts[-1]
        if not isinstance(last, ListedPart):
            return prepared
        if self.most_degrees is not None and prepared.sizes != self.sizes:  # a whole level may have failed
            from .._problem.observed import degree_limits  # it loads SciPy's stats

            # An input that was left out is made constant, so that it stays out.
            points = prepared.points(np.arange(prepared.starts[-1])) * (self.most_degrees > 0)
            limits, _notes = degree_limits(points, self.inputs)
            prepared = replace(prepared, most_degrees=np.minimum(limits, self.most_degrees))
        return prepared.grouped(last)

    def with_repeats_of(self, name: str) -> "Dataset":
        """Give the prepared runs of one output their `repeats`, and that output's own verdict on noise."""
        last = self.parts[-1]
        repeats = last.repeats if isinstance(last, ListedPart) else None
        if repeats is None and self.repeated:
            repeats = self.repeated.repeats()
        if self.noisy_outputs.get(name) is False:  # they differ by no more than round-off
            repeats = None
        return replace(self, repeats=repeats, noisy=self.noisy_outputs.get(name, self.noisy))

    def grouped(self, last: ListedPart) -> "Dataset":
        """Find the groups of alike runs in the `last` part. If it is a large table, hold out some of its groups."""
        varying = np.arange(self.inputs.dim) if self.most_degrees is None else np.flatnonzero(self.most_degrees)
        detected = groups_of(last.points(self.inputs, np.arange(last.size)), self.inputs, varying)
        groups = np.arange(last.size) if detected is None else detected

        parts = self.parts
        held_out = self.held_out
        if not held_out and last.size > MOST_CROSS_VALIDATED and groups.max() >= _GROUPS_TO_SPARE:
            is_held = _last_groups(groups, min(last.size // 16, _MOST_HELD_OUT))
            parts = (*parts[:-1], last.take(~is_held))
            held_out = last.take(is_held)
            groups = np.append(groups[~is_held], groups[is_held])

        # Each run of another part is a group of its own.
        first = sum(self.sizes[:-1])
        groups = np.concatenate([np.arange(first), first + groups, np.arange(sum(self.sizes), self.starts[-1])])
        return replace(self, parts=parts, held_out=held_out, groups=None if detected is None else groups)

    def without(self, runs: np.ndarray, groups: np.ndarray) -> "Dataset":
        """Hide these runs from a fit, and all other runs of these groups. They then count as failed."""
        if self.groups is None:
            return replace(self, hidden=runs)
        hidden = np.union1d(runs, np.flatnonzero(np.isin(self.groups, groups)))
        if self.most_degrees is None or not self.coarse:
            return replace(self, hidden=hidden)
        remaining = self.points(np.setdiff1d(self.some_good_runs(_RUNS_FOR_LEVELS), hidden))
        limits = self.most_degrees.copy()
        for j in self.coarse:  # a group may be a whole level
            levels = len(np.unique(remaining[:, j]))
            limits[j] = min(limits[j], max(1, levels - 1))
        return replace(self, hidden=hidden, most_degrees=limits)

    def good(self) -> np.ndarray:
        """Return the numbers of the runs that have every output, held out or not."""
        return np.concatenate([start + part.good() for start, part in zip(self.starts, self.all_parts, strict=False)])

    def some_good_runs(self, most: int) -> np.ndarray:
        """Return the numbers of up to about `most` good runs, which are spread like all that a fit sees."""
        share = min(1.0, min(most, _MOST_COORDINATES // self.inputs.dim) / sum(self.sizes))
        pairs = zip(self.starts, self.parts, strict=False)
        return np.concatenate([start + part.good(math.ceil(share * part.size)) for start, part in pairs])

    def with_values(self, values: np.ndarray, label: str, by_cell: bool = True) -> "Dataset":
        """Return the same points with other ``(good runs, cells)`` values.

        The values of runs on nets are written to the store's scratch space, under the `label`.
        """
        width = values.shape[1]
        all_values = np.full((self.starts[-1], width), np.inf)
        all_values[self.good()] = values
        by_part = list(zip(self.all_parts, np.split(all_values, self.starts[1:-1]), strict=True))
        by_stream = {part.stream: part_values for part, part_values in by_part if isinstance(part, NetPart)}
        store = self.first_net.store.derive(label, by_stream, by_cell) if self.first_net else None
        parts: list[Part] = []
        for part, part_values in by_part:
            if isinstance(part, ListedPart):
                parts.append(part.with_values(part_values))
            elif store and isinstance(part, NetPart):
                parts.append(replace(part, store=store, cells=range(width)))
        held_out = parts.pop() if self.held_out else None
        outputs = Outputs.of_width(width)
        return replace(self, outputs=outputs, parts=tuple(parts), held_out=held_out, beyond=None, repeated=None)

    def with_curves(self, raw: RawResults) -> tuple["Dataset", list[str]]:
        """Put the `raw` curves of runs on nets on common grids, in place of the summaries in their rows.

        The result is the new dataset, and notes for the user.
        """
        from .common_grid import on_common_grids  # it loads much of SciPy

        nets = [part for part in self.all_parts if isinstance(part, NetPart)]
        addresses = [(part.stream, number) for part in nets for number in part.good().tolist()]
        values = self.read(self.good())
        count = len(addresses)
        if self.repeated:
            addresses += [(stream, number) for stream, number in self.repeated.addresses.tolist()]
            values = np.vstack([values, self.repeated.values])
        if not all(map(raw.get, addresses)):
            raise DamagedError("A run's curve is missing from the store. Run the same job again to replace it.")
        gridded = on_common_grids(self.outputs, values, [raw[address] for address in addresses])
        dataset = self.with_values(gridded.values[:count], "curves", by_cell=False)
        repeated = self.repeated._replace(values=gridded.values[count:]) if self.repeated else None
        dataset = replace(dataset, outputs=gridded.outputs, resampling=gridded.resampling, repeated=repeated)
        return dataset, gridded.notes

    def scratch(self, name: str) -> Scratch | None:
        """Prepare a named scratch space in the store, if there is a store. Only the driver may call this."""
        return Scratch(self.first_net.store.location, name).prepare() if self.first_net else None

    def keep(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Compute a large value, or reuse it. Tasks in this process share it until another key replaces it."""
        if self.first_net is None or self.hidden is not None:
            return compute()
        return self.first_net.store.latest((self.sizes, self.first_net.cells, key), compute)

    def _by_part(self, runs: np.ndarray) -> Iterator[tuple[Part, np.ndarray, np.ndarray]]:
        """Yield each part that has some of the `runs`, with their positions in `runs` and their numbers in it."""
        owners = np.searchsorted(self.starts, runs, "right") - 1
        for owner in np.unique(owners).tolist():
            places = np.flatnonzero(owners == owner)
            yield self.all_parts[owner], places, runs[places] - self.starts[owner]

    def points(self, runs: np.ndarray) -> np.ndarray:
        """Return the ``(runs, inputs)`` points of these runs, in the user's units."""
        points = np.empty((len(runs), self.inputs.dim))
        for part, places, numbers in self._by_part(runs):
            points[places] = part.points(self.inputs, numbers)
        return points

    def weights(self, runs: np.ndarray) -> np.ndarray:
        """Return the importance weights of these runs: the inputs' density over that from which they were drawn."""
        weights = np.ones(len(runs))
        for part, places, numbers in self._by_part(runs):
            part_weights = part.weights(numbers)
            if part_weights is not None:
                weights[places] = part_weights
        return weights

    def trials(self, runs: np.ndarray) -> np.ndarray:
        """Return, for a yes-or-no output, of how many repeats each of these runs is the mean."""
        trials = np.ones(len(runs))
        for part, places, numbers in self._by_part(runs):
            if isinstance(part, ListedPart) and part.all_trials is not None:
                trials[places] = part.all_trials[part.rows[numbers]]
        return trials

    @functools.cached_property
    def is_yes_or_no(self) -> bool:
        """Whether every good run of the one output gave a 0 or a 1, and both occur."""
        has_yes = has_no = False
        for part in self.all_parts:
            holds_shares = isinstance(part, ListedPart) and part.all_trials is not None
            if isinstance(part, ListedPart) and self.repeats and not holds_shares and part is self.parts[-1]:
                return False
            for start in range(0, part.size, part.chunk):
                values = part.values(start, min(part.size, start + part.chunk))
                values = values[np.isfinite(values)]
                if not (holds_shares or np.isin(values, (0, 1)).all()):
                    return False
                has_yes |= bool(np.any(values > 0))
                has_no |= bool(np.any(values < 1))
        return has_yes and has_no

    @property
    def coarse(self) -> tuple[int, ...]:
        """The continuous inputs that take only a few values."""
        if self.most_degrees is None:
            return ()
        limited = np.flatnonzero((self.most_degrees > 0) & (self.most_degrees < FEW_LEVELS))
        return tuple(j for j in limited.tolist() if self.inputs.is_continuous(j))

    @functools.cached_property
    def group_count(self) -> int | None:
        """The number of groups, or None if the runs are not grouped."""
        return None if self.groups is None else len(np.unique(self.groups))

    @property
    def independent_runs(self) -> int:
        """The number of runs, where a group counts as one."""
        return self.group_count or int(self.starts[-1])

    def groups_at(self, runs: np.ndarray) -> np.ndarray:
        """Return the group of each of these runs. Without groups, each run is its own."""
        return runs if self.groups is None else self.groups[runs]

    def test_weights(self, runs: np.ndarray) -> np.ndarray:
        """Return the weights of these runs in an estimate of the error, in which each group counts like one run."""
        _, group_of_run, sizes = np.unique(self.groups_at(runs), return_inverse=True, return_counts=True)
        mean_size = len(runs) / max(1, len(sizes))
        return self.weights(runs) / sizes[group_of_run] * mean_size

    def read(self, runs: np.ndarray) -> np.ndarray:
        """Read the values of these runs into a new ``(runs, cells)`` array. Each chunk is read once."""
        values = np.empty((len(runs), self.outputs.width))
        for part, places, numbers in self._by_part(runs):
            order = np.argsort(numbers, kind="stable")
            chunk_starts = np.flatnonzero(np.diff(numbers[order] // part.chunk)) + 1
            for in_chunk in np.split(order, chunk_starts):
                start = int(numbers[in_chunk[0]])
                stop = int(numbers[in_chunk[-1]]) + 1
                values[places[in_chunk]] = part.values(start, stop)[numbers[in_chunk] - start]
        return values

    def values(self, part: int, start: int, stop: int) -> np.ndarray:
        """Return the first cell's values for a range of one part's runs, with NaN for those that are hidden."""
        values = self.parts[part].values(start, stop)[:, 0]
        if self.hidden is None:
            return values
        return np.where(np.isin(self.starts[part] + np.arange(start, stop), self.hidden), np.nan, values)

    def variables(self, families: Families, used: list[int], segments: Segments) -> list[np.ndarray]:
        """Return each `used` input's *variable*, the argument of its polynomials, at the runs of the `segments`."""
        inputs = self.inputs
        blocks = []
        # Neighbouring segments whose parts have the same kind of coordinates are converted together.
        for to_variable, alike in itertools.groupby(segments, lambda segment: self.parts[segment[0]].to_variable):
            coordinates = [self.parts[part].coordinates(inputs, used, start, stop) for part, start, stop in alike]
            columns = zip(used, np.ascontiguousarray(np.vstack(coordinates).T), strict=True)
            blocks.append([to_variable(families[j], inputs.marginals[j], column) for j, column in columns])
        return blocks[0] if len(blocks) == 1 else list(np.hstack(blocks))
