"""The runs that a fit is made from, wherever they came from."""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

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
Segments = tuple[tuple[int, int, int], ...]  # (part, start, stop)
MOST_CROSS_VALIDATED = 20_000  # runs; among more, the search alone does about as well, and a few can be held out
_GROUPS_TO_SPARE = 256  # of fewer, those held out would be too few to tell, and too many to lose
_MOST_HELD_OUT, _MOST_FAILED, _MOST_COORDINATES = 1 << 14, 1024, 1 << 22


def may_be_curve(outputs: Outputs, parts: Sequence[Part], likely: bool = False) -> bool:
    """Of many columns without names, or of fewer where that is ``likely``."""
    return (
        outputs.is_plain
        and outputs.width >= MANY_COLUMNS // (1 + likely)
        and all(part.fails_as_one(outputs) for part in parts)
    )


def _last_groups(groups: np.ndarray, runs: int) -> np.ndarray:
    """Which runs are in the last groups that together have so many. They are at most a quarter of the groups."""
    sizes = np.bincount(groups)
    small = np.flatnonzero(sizes <= LARGEST_TESTED * len(groups))[::-1]
    return np.isin(groups, small[: min(1 + int(np.searchsorted(np.cumsum(sizes[small]), runs)), len(small) // 4)])


@dataclass(frozen=True, eq=False)
class Dataset:
    """Runs are numbered through the ``parts``, which a fit sees, and then through those that are ``held_out``.

    Fitters get the result of `output` or `column`, in which the first half of each part is spread like the whole.
    """

    inputs: Inputs
    outputs: Outputs
    parts: tuple[Part, ...]
    seed: int = 0
    held_out: Part | None = None  # without it, the error comes from cross-validation
    most_degrees: np.ndarray | None = None  # by input, where it takes too few values for any degree
    groups: np.ndarray | None = None  # by run, where some must not test each other
    failed_points: np.ndarray | None = None  # some of those at which the one output has no value
    repeats: Repeats | None = None
    noisy: bool | None = None  # whether runs at one point differ, if the user has said so or repeats have shown it
    noisy_outputs: Mapping[str, bool] = field(default_factory=dict)  # the same, where an output's own repeats tell
    repeated: RepeatedRuns | None = None  # on the nets, from which `output` makes the `repeats`
    hidden: np.ndarray | None = None  # runs that count as failed
    free: bool = False  # the points cost nothing and reach far into the tails, so that a series may be larger
    like_its_rows: bool = False  # are the points that will be asked about, and not like the inputs
    resampling: Mapping[str, Resampling] = field(default_factory=dict)  # by output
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
        """Unless told to ``hold_out`` the points of the held-out net, it gives them to the fit too."""
        held_out, *nets = (
            NetPart(store, stream, size, range(outputs.width), failed.get(stream, np.empty(0, int)))
            for stream, size in design.nets()
        )
        if hold_out:
            return cls(inputs, outputs, tuple(nets), store.seed, held_out)
        return cls(inputs, outputs, (*nets, held_out) if held_out.size else tuple(nets), store.seed)

    @property
    def all_parts(self) -> tuple[Part, ...]:
        return (*self.parts, self.held_out) if self.held_out else self.parts

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(part.size for part in self.parts)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The number of each part's first run."""
        return np.cumsum([0, *(part.size for part in self.all_parts)])

    @property
    def first_net(self) -> NetPart | None:
        return self.parts[0] if isinstance(self.parts[0], NetPart) else None

    @property
    def is_on_nets(self) -> bool:
        """So that its points are spread like the inputs."""
        return all(isinstance(part, NetPart) for part in self.parts)

    @property
    def nets(self) -> np.ndarray | None:
        """Where the first parts are digital nets, their matrices."""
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
        """Some cells, as one output without labels."""
        parts, held_out = tuple(each.columns(cells) for each in self.parts), self.held_out
        outputs = Outputs.of_width(cells.stop - cells.start)
        held_out, beyond = held_out and held_out.columns(cells), self.beyond and self.beyond.columns(cells)
        repeated = self.repeated and self.repeated.columns(cells)
        return replace(self, outputs=outputs, parts=parts, held_out=held_out, beyond=beyond, repeated=repeated)

    def as_curve(self) -> "Dataset":
        return replace(self, outputs=self.outputs.as_curve())

    def column(self, cell: int) -> "Dataset":
        return self.columns(slice(cell, cell + 1))

    def output(self, name: str) -> "Dataset":
        """Ready for a fit, in whatever order the runs came."""
        own, layout = self.columns(self.outputs.cells[name]), self.outputs.only(name)
        failed = np.concatenate(
            [at + part.failed_runs(layout) for at, part in zip(own.starts, own.parts, strict=False)]
        )
        failed = failed[:: len(failed) // min(_MOST_FAILED, _MOST_COORDINATES // self.inputs.dim) + 1]
        parts = tuple(part.prepared(layout, self.seed) for part in own.parts)
        own = replace(own, parts=parts, failed_points=own.points(failed) if len(failed) else None)
        own = own.with_repeats_of(name)
        last = own.parts[-1]
        if not isinstance(last, ListedPart):
            return own
        if self.most_degrees is not None and own.sizes != self.sizes:  # a whole level may have failed
            from .._problem.observed import degree_limits  # it loads SciPy's stats

            points = own.points(np.arange(own.starts[-1])) * (self.most_degrees > 0)  # what is out stays out
            limits = degree_limits(points, self.inputs)[0]
            own = replace(own, most_degrees=np.minimum(limits, self.most_degrees))
        return own.grouped(last)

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
        """A large table also gives up some of its groups, for good."""
        inputs, parts, held_out, first = self.inputs, self.parts, self.held_out, sum(self.sizes[:-1])
        varying = np.arange(inputs.dim) if self.most_degrees is None else np.flatnonzero(self.most_degrees)
        found = groups_of(last.points(inputs, np.arange(last.size)), inputs, varying)
        groups = np.arange(last.size) if found is None else found
        if not held_out and last.size > MOST_CROSS_VALIDATED and groups.max() >= _GROUPS_TO_SPARE:
            held = _last_groups(groups, min(last.size // 16, _MOST_HELD_OUT))
            parts, held_out = (*parts[:-1], last.take(~held)), last.take(held)
            groups = np.append(groups[~held], groups[held])
        groups = np.concatenate([np.arange(first), first + groups, np.arange(sum(self.sizes), self.starts[-1])])
        return replace(self, parts=parts, held_out=held_out, groups=None if found is None else groups)

    def without(self, runs: np.ndarray, groups: np.ndarray) -> "Dataset":
        """Nor the others of these groups."""
        whole = runs if self.groups is None else np.union1d(runs, np.flatnonzero(np.isin(self.groups, groups)))
        if self.most_degrees is None or not self.coarse or self.groups is None:
            return replace(self, hidden=whole)
        left, limits = self.points(np.setdiff1d(self.some_good_runs(4096), whole)), self.most_degrees.copy()
        for j in self.coarse:  # a group may be a whole level
            limits[j] = min(limits[j], max(1, len(np.unique(left[:, j])) - 1))
        return replace(self, hidden=whole, most_degrees=limits)

    def good(self) -> np.ndarray:
        """The runs that have every output."""
        return np.concatenate([start + part.good() for start, part in zip(self.starts, self.all_parts, strict=False)])

    def some_good_runs(self, most: int) -> np.ndarray:
        """Spread like all that the fit sees."""
        share = min(1.0, min(most, _MOST_COORDINATES // self.inputs.dim) / sum(self.sizes))
        pairs = zip(self.starts, self.parts, strict=False)
        return np.concatenate([start + part.good(math.ceil(share * part.size)) for start, part in pairs])

    def with_values(self, values: np.ndarray, label: str, by_cell: bool = True) -> "Dataset":
        """The same points with other ``(good runs, cells)`` values. Those on nets go to the store's scratch space."""
        every = np.full((self.starts[-1], values.shape[1]), np.inf)
        every[self.good()] = values
        pairs = list(zip(self.all_parts, np.split(every, self.starts[1:-1]), strict=True))
        streams = {part.stream: own for part, own in pairs if isinstance(part, NetPart)}
        store = self.first_net.store.derive(label, streams, by_cell) if self.first_net else None
        parts: list[Part] = []
        for part, own in pairs:
            if isinstance(part, ListedPart):
                parts.append(part.with_values(own))
            elif store and isinstance(part, NetPart):
                parts.append(replace(part, store=store, cells=range(values.shape[1])))
        outputs, held_out = Outputs.of_width(values.shape[1]), parts.pop() if self.held_out else None
        return replace(self, outputs=outputs, parts=tuple(parts), held_out=held_out, beyond=None, repeated=None)

    def with_curves(self, raw: RawResults) -> tuple["Dataset", list[str]]:
        """For runs on nets, with the curves that their rows only stand for. And notes."""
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
        repeated = self.repeated and self.repeated._replace(values=gridded.values[count:])
        dataset = replace(dataset, outputs=gridded.outputs, resampling=gridded.resampling, repeated=repeated)
        return dataset, gridded.notes

    def scratch(self, name: str) -> Scratch | None:
        """For the driver only."""
        return Scratch(self.first_net.store.location, name).prepare() if self.first_net else None

    def keep(self, key: Any, compute: Callable[[], Value]) -> Value:
        """A large value that tasks in this process may share, until another key replaces it."""
        if self.first_net is None or self.hidden is not None:
            return compute()
        return self.first_net.store.latest((self.sizes, self.first_net.cells, key), compute)

    def _by_part(self, runs: np.ndarray) -> Iterator[tuple[Part, np.ndarray, np.ndarray]]:
        """Each part that has some of the runs, their places among those, and their numbers in it."""
        owners = np.searchsorted(self.starts, runs, "right") - 1
        for owner in np.unique(owners).tolist():
            places = np.flatnonzero(owners == owner)
            yield self.all_parts[owner], places, runs[places] - self.starts[owner]

    def points(self, runs: np.ndarray) -> np.ndarray:
        points = np.empty((len(runs), self.inputs.dim))
        for part, places, numbers in self._by_part(runs):
            points[places] = part.points(self.inputs, numbers)
        return points

    def weights(self, runs: np.ndarray) -> np.ndarray:
        weights = np.ones(len(runs))
        for part, places, numbers in self._by_part(runs):
            if (own := part.weights(numbers)) is not None:
                weights[places] = own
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
        limits = np.zeros(0) if self.most_degrees is None else self.most_degrees
        return tuple(filter(self.inputs.is_continuous, np.flatnonzero((limits > 0) & (limits < FEW_LEVELS)).tolist()))

    @functools.cached_property
    def group_count(self) -> int | None:
        return None if self.groups is None else len(np.unique(self.groups))

    @property
    def independent_runs(self) -> int:
        return self.group_count or int(self.starts[-1])

    def groups_at(self, runs: np.ndarray) -> np.ndarray:
        return runs if self.groups is None else self.groups[runs]

    def test_weights(self, runs: np.ndarray) -> np.ndarray:
        """In an error figure, a group counts like one run."""
        _, which, sizes = np.unique(self.groups_at(runs), return_inverse=True, return_counts=True)
        return self.weights(runs) / sizes[which] * (len(runs) / max(1, len(sizes)))

    def read(self, runs: np.ndarray) -> np.ndarray:
        """A new ``(runs, cells)`` array."""
        values = np.empty((len(runs), self.outputs.width))
        for part, places, numbers in self._by_part(runs):
            order = np.argsort(numbers, kind="stable")
            for own in np.split(order, np.flatnonzero(np.diff(numbers[order] // part.chunk)) + 1):
                start, stop = int(numbers[own[0]]), int(numbers[own[-1]]) + 1
                values[places[own]] = part.values(start, stop)[numbers[own] - start]
        return values

    def values(self, part: int, start: int, stop: int) -> np.ndarray:
        """Of the first cell."""
        values = self.parts[part].values(start, stop)[:, 0]
        if self.hidden is None:
            return values
        return np.where(np.isin(self.starts[part] + np.arange(start, stop), self.hidden), np.nan, values)

    def variables(self, families: Families, used: list[int], segments: Segments) -> list[np.ndarray]:
        """For each of the ``used`` inputs, its family's variable at the points."""
        blocks, inputs = [], self.inputs
        for convert, alike in itertools.groupby(segments, lambda each: self.parts[each[0]].to_variable):
            coordinates = np.vstack([self.parts[n].coordinates(inputs, used, start, stop) for n, start, stop in alike])
            columns = zip(used, np.ascontiguousarray(coordinates.T), strict=True)
            blocks.append([convert(families[j], inputs.marginals[j], column) for j, column in columns])
        return blocks[0] if len(blocks) == 1 else list(np.hstack(blocks))
