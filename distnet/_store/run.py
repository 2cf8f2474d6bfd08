"""The store of a study: its root record, its points, and the model's values.

Most points are not stored. They lie on digital nets, and are computed on demand from each net's shift and generating
matrix. Only the points that a goal has *chosen*, and those of the user's *existing* runs, are *listed*. Each net or
list is a *stream*, and a run's *address* is its stream and its index there.

The store's *extent* is how many points each stream has. Its *room* is how many the arrays can take, which is more
for a list that will grow. The *driver* is the one process that may change metadata.
"""

import contextlib
import hashlib
import json
import secrets
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._errors import DamagedError, StoreError
from .._kernels.walsh.nets import MAX_COLUMNS, draw_net, points_at, points_between
from .._kernels.walsh.spread import spread_net
from .._problem.edges import Lean
from .._problem.inputs import Inputs
from .._problem.outputs import Axis, Outputs, Shape, default_names
from .arrays import Array, ArrayLayout
from .design import HELD_OUT, LISTS, MOST_REPEATS, REPEATED, Design
from .lists import PointList
from .location import Location
from .noise import KnownNoise
from .root import FORMAT, require_root, write_root
from .samples import Samples, chunks_for
from .seeds import Seeds

Value = TypeVar("Value")
# The 64-bit words in a stored chunk of nets, which makes 1 MiB.
_NETS_CHUNK_WORDS = 1 << 17
# The letters of a store's tag. No spreadsheet takes these for a date or a number.
TAG_LETTERS = "bcdfghjkmnpqrstvwxz"
# Letters in a tag, which give 47 million different ones.
_TAG_LENGTH = 6
# The entries of the root that a derived store shares with its parent.
_INHERITED = ("kind", "seed", "method", "design", "inputs", "lean", "nets_sha256")

# Tasks in one worker process share the opened arrays and caches of the latest run.
_latest: dict[str, "RunStore"] = {}


def _reopen(location: Location, session: str) -> "RunStore":
    """Return this process's copy of a store. The driver starts a new `session` whenever copies go out of date."""
    store = _latest.get(session)
    if store is None:
        store = RunStore.open(location)
        _latest.clear()
        _latest[session] = store
    return store


class _Nets(NamedTuple):
    """For each net, its shift and then the columns of its generating matrices, as 64-bit words."""

    fitted: np.ndarray  # (replicates, 1 + columns, inputs)
    held_out: np.ndarray  # (1, 1 + MAX_COLUMNS, inputs)

    def digests(self) -> list[str]:
        return [hashlib.sha256(words.astype("<u8").tobytes()).hexdigest() for words in self]


class RunStore:
    """A study's store. Any process reads and writes chunks, but only the driver changes metadata.

    `root` is the study's JSON record, and `extent` is the design that covers all that the store holds. `outputs` is
    None until the model has first answered.
    """

    def __init__(self, location: Location, root: dict[str, Any]) -> None:
        self.location = location
        self.root = root
        self._latest_lock = threading.Lock()
        self._refresh()

    def _refresh(self) -> None:
        """Derive the other attributes from the root, drop the caches, and make tasks open the store again."""
        design = self.root["design"]
        self.extent = Design(**{**design, "net_sizes": tuple(design["net_sizes"])})
        names = self.root["outputs"]
        self.outputs = Outputs.restore(names, self.root.get("shapes")) if names else None
        self.samples = Samples(self.location, self._room, self.outputs, self.root.get("value_chunks"))
        self._cache: dict[Any, Any] = {}
        self._session = secrets.token_hex(8)

    @property
    def _room(self) -> Design:
        """The design that the arrays have room for. Lists are made long enough ahead, since tasks may be running."""
        repeats = MOST_REPEATS if self.extent.repeated else 0
        return replace(self.extent, repeated=repeats, **self.root.get("room", {}))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reference, (self.location, self._session)

    @classmethod
    def open(cls, location: Location) -> "RunStore":
        """Open an existing study, or raise `StoreError` if there is none."""
        root = require_root(location)
        if root["kind"] != "run":
            raise StoreError(f"{location} holds a saved surrogate, and no run. Choose the run's store.")
        return cls(location, root)

    @classmethod
    def draft(cls, location: Location, inputs: Inputs, seed: int, method: dict[str, Any], design: Design) -> "RunStore":
        """Return a new study, of which nothing is written until `prepare`."""
        root: dict[str, Any] = {
            "kind": "run",
            "seed": str(seed),
            "method": method,
            "design": replace(design, chosen=0, existing=0).record(),
            "outputs": None,
        }
        if design.existing:
            # The existing runs may be from a store with the same seed and inputs, whose points these nets would
            # repeat. So they are drawn under another key. The offset avoids the keys that other draws use.
            root["nets_key"] = 4 + design.existing
        root["inputs"] = inputs.describe()
        root["lean"] = list(Lean.of(inputs.dim))
        store = cls(location, root)
        store.draw_nets()
        return store

    def draw_nets(self) -> None:
        """Draw the nets from the seed, and note their digests in the root. Nothing is written."""
        nets = self._draw()
        self._cache["nets"] = nets
        self.root["nets_sha256"] = nets.digests()

    @property
    def seed(self) -> int:
        """The study's seed."""
        return int(self.root["seed"])  # as text, because many JSON readers round large integers

    @property
    def seeds(self) -> Seeds:
        """The seeds of the single runs."""
        return Seeds.of(self.root)

    @property
    def noise(self) -> KnownNoise:
        """What is known of whether the model is noisy."""
        return KnownNoise.of(self.root)

    def keep_noise(self, stated: bool | None = None, verdicts: Mapping[str, bool | None] | None = None) -> None:
        """Remember the user's statement, or what repeats have shown of some outputs. For the driver only."""
        if stated is not None and stated != self.noise.stated:
            self.update(noisy=stated, format=FORMAT)
        findings = self.noise.with_findings(verdicts or {}).verdicts
        if findings != self.noise.verdicts:
            self.update(noise_found=findings, format=FORMAT)

    @property
    def tag(self) -> str:
        """A few letters that tell the ids of this store's points from those of another store."""
        text = json.dumps([self.root["nets_sha256"], self.root["inputs"]], sort_keys=True)
        digest = hashlib.sha256(text.encode()).digest()
        return "".join(TAG_LETTERS[byte % len(TAG_LETTERS)] for byte in digest[:_TAG_LENGTH])

    def cached(self, key: Any, compute: Callable[[], Value]) -> Value:
        """Return the value for `key`, which this process computes once until the store is next prepared."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def latest(self, key: Any, compute: Callable[[], Value]) -> Value:
        """Return the value for `key` as `cached` does, but keep only the most recent one, since it is large."""
        with self._latest_lock:
            if self._cache.get("latest", (None,))[0] != key:
                self._cache.pop("latest", None)
                self._cache["latest"] = key, compute()
            return self._cache["latest"][1]

    def update(self, **changes: Any) -> None:
        """Change entries of the root, and write it. For the driver only."""
        self.root = {**self.root, **changes}
        write_root(self.location, self.root)

    def prepare(self, design: Design) -> None:
        """Make room for a design, and mend what metadata is damaged. A store never shrinks."""
        nets = self._all_nets()
        extent = self.extent
        sizes = tuple(map(max, extent.net_sizes, design.net_sizes)) + extent.net_sizes[design.replicates :]
        grown = replace(extent, net_sizes=sizes, held_out=max(extent.held_out, design.held_out))
        self.update(design=grown.record())

        lengths = {
            "chosen": max(design.chosen, design.budget - design.existing, self._room.chosen),
            "existing": max(design.existing, self._room.existing),
        }
        room = {name: length for name, length in lengths.items() if length}
        if room:
            self.update(room=room, format=FORMAT)
        self._refresh()
        self._cache["nets"] = nets

        for stream, name in LISTS.items():
            if name in room:
                self._list(stream).describe()
        if self._stored_nets() is None:
            self._write_nets("nets", "replicate", nets.fitted)
            self._write_nets("held_out_nets", "held_out_net", nets.held_out)
        if self.outputs:
            self.samples.prepare()

    def _write_nets(self, path: str, first_axis: str, words: np.ndarray) -> None:
        count, rows, dim = words.shape
        nets_per_chunk = max(1, min(count, _NETS_CHUNK_WORDS // (rows * dim)))
        axes = {first_axis: count, f"{path}_row": rows, "input": dim}
        layout = ArrayLayout(axes, (nets_per_chunk, rows, dim), "uint64", fill=0)
        Array.create(self.location, path, layout).write(..., words)

    def _list(self, stream: int) -> PointList:
        """Return the listed points of the chosen or the existing stream."""
        room = getattr(self._room, LISTS[stream])
        dim = len(self.root["inputs"])
        return self.cached(("list", stream), lambda: PointList(self.location, stream, room, dim))

    def with_lists(self, design: Design) -> Design:
        """Return a design with as many chosen and existing points as the store has now."""
        return replace(design, chosen=self.extent.chosen, existing=self.extent.existing)

    def append(self, stream: int, points: np.ndarray, first: int | None = None, **changes: Any) -> np.ndarray:
        """Add ``(n, inputs)`` points to a list that has room, and return their numbers.

        They go at the list's end, or from the number `first` on. The `changes` to the root are made in the same write
        that counts the points, so a crash leaves both or neither.
        """
        first = getattr(self.extent, LISTS[stream]) if first is None else first
        self._list(stream).write(first, points)
        longer: dict[str, Any] = {LISTS[stream]: first + len(points)}
        self.extent = replace(self.extent, **longer)
        self.update(design=self.extent.record(), **changes)
        return first + np.arange(len(points))

    @property
    def originals(self) -> np.ndarray:
        """For each repeat, the stream and the number of the run that it repeats."""
        return np.array(self.root.get("originals", ()), np.int64).reshape(-1, 2)

    def add_repeats(self, originals: Sequence[Sequence[int]]) -> np.ndarray:
        """List repeats of the runs at these addresses, and return their numbers. Tasks may be running."""
        first = self.extent.repeated
        self.samples.prepare_list(REPEATED, MOST_REPEATS)
        self.extent = replace(self.extent, repeated=first + len(originals))
        self.update(design=self.extent.record(), originals=[*self.originals.tolist(), *originals], format=FORMAT)
        return np.arange(first, self.extent.repeated)

    def declare_outputs(self, outputs: Outputs) -> None:
        """Record the model's outputs, and create the arrays for their values. For the driver only."""
        chunks = None
        if outputs.width > 1:
            chunks = chunks_for(outputs.width, self.extent.chunk)
            self.update(outputs=outputs.names, format=FORMAT, shapes=outputs.record(), value_chunks=chunks)
        else:
            self.update(outputs=outputs.names)
        self.outputs = outputs
        self.samples = Samples(self.location, self._room, outputs, chunks)
        self._session = secrets.token_hex(8)
        self.samples.prepare()

    def forget_outputs(self) -> None:
        """Drop the declared outputs and every row of values. The raw results must already hold all that those do."""
        self.root = {key: value for key, value in self.root.items() if key not in ("shapes", "value_chunks")}
        self.update(outputs=None, format=FORMAT)
        self._refresh()
        for rows in ("values", "held_out", *LISTS.values(), "journal", "spectra", "tables", "scratch"):
            self.location.delete_tree(rows)

    @property
    def coords(self) -> Shape:
        """The labels that the user last gave."""
        return tuple(map(Axis.restore, self.root.get("coords", ())))

    def keep_coords(self, coords: Shape) -> None:
        """Remember the labels that the user has given for the cells, if there are any."""
        if coords:
            self.update(coords=[axis.record() for axis in coords])

    def derive(self, name: str, values: dict[int, np.ndarray], by_cell: bool) -> "RunStore":
        """Make a study in the scratch space, with the same nets and other values. For the driver only.

        `values` has a ``(points, cells)`` array for each stream. They are chunked for reading one cell of many runs
        if `by_cell` is true, and otherwise for reading whole runs.
        """
        self.location.put_attributes("scratch", {})
        self.location.delete_tree(f"scratch/{name}")
        width = values[0].shape[1]
        design = replace(self.extent, chosen=0, existing=0, repeated=0)
        root = {key: self.root[key] for key in _INHERITED}
        root["design"] = design.record()
        root["outputs"] = default_names(width)
        root["value_chunks"] = [self.extent.chunk, 1] if by_cell else chunks_for(width, self.extent.chunk)

        derived = RunStore(self.location.below(f"scratch/{name}"), root)
        derived.cached("nets", self._all_nets)
        derived.prepare(design)
        for stream, rows in values.items():
            for chunk in derived.samples.chunks(stream, len(rows)):
                derived.samples.write(chunk, rows[chunk.start : chunk.start + chunk.size], main=True)
        return derived

    def _draw(self) -> _Nets:
        """Draw the random nets from the study's seed. With `spread`, the first is a scrambled Sobol' net."""
        dim = len(self.root["inputs"])
        extent = self.extent
        key = self.root.get("nets_key", 0)
        nets = [
            draw_net(self.seed, (key, replicate), dim, extent.columns, extent.precision)
            for replicate in range(extent.replicates)
        ]
        if extent.spread:
            nets[0] = spread_net(self.seed, (key, 0), dim)
        held_out = draw_net(self.seed, (1, key), dim, MAX_COLUMNS, precision=64)
        return _Nets(np.stack(nets), held_out[None])

    def _stored_nets(self) -> _Nets | None:
        """Read the nets from the store, or return None if they are missing or damaged."""
        with contextlib.suppress(DamagedError):
            nets = _Nets(Array(self.location, "nets").read(), Array(self.location, "held_out_nets").read())
            if nets.digests() == self.root["nets_sha256"]:
                return nets
        return None

    def _all_nets(self) -> _Nets:
        """Return the stored nets. Damaged ones are drawn again, which works as long as NumPy draws the same."""

        def draw_again() -> _Nets:
            nets = self._draw()
            if nets.digests() != self.root["nets_sha256"]:
                raise StoreError(f"The nets in {self.location} are damaged. Restore them from a backup.")
            return nets

        return self.cached("nets", lambda: self._stored_nets() or draw_again())

    @property
    def nets(self) -> np.ndarray:
        """The shift and the matrix columns of each net that the fit uses, ``(replicates, 1 + columns, inputs)``."""
        return self._all_nets().fitted

    @property
    def lean(self) -> Lean:
        """The map that moves held-out points toward the edges of the unit cube."""
        return Lean(*self.root["lean"])

    def unit_points(self, stream: int, numbers: np.ndarray, inputs: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Return a net's points of these numbers, ``(len(numbers), inputs)``, strictly inside the unit cube."""
        net = self._all_nets().held_out[0] if stream == HELD_OUT else self.nets[stream]
        net = np.ascontiguousarray(net[:, inputs])
        if len(numbers) > 1 and np.all(np.diff(numbers) == 1):
            unit = points_between(net, int(numbers[0]), int(numbers[-1]) + 1)
        else:
            unit = points_at(net, numbers)
        return self.lean.move(unit, numbers) if stream == HELD_OUT else unit

    def points(self, inputs: Inputs, stream: int, numbers: np.ndarray) -> np.ndarray:
        """Return any stream's points of these numbers, ``(len(numbers), inputs)``, in the user's units."""
        if stream == REPEATED:
            points = [self.points(inputs, int(address[0]), address[1:]) for address in self.originals[numbers]]
            return np.vstack([np.empty((0, inputs.dim)), *points])
        if stream in LISTS:
            return self._list(stream).read(numbers) if len(numbers) else np.empty((0, inputs.dim))
        return inputs.to_physical(self.unit_points(stream, numbers))

    def array(self, path: str, layout: ArrayLayout | None = None) -> Array:
        """Return one of a method's own arrays. The driver gives the layout, to create it."""
        if layout is not None:
            self._cache[path] = Array.ensure(self.location, path, layout)
        return self.cached(path, lambda: Array(self.location, path))


class _Reference:
    """A run's store on its way to a task. It opens on first use, so that a failure is the task's."""

    def __init__(self, location: Location, session: str) -> None:
        self.location = location
        self._session = session

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reference, (self.location, self._session)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(_reopen(self.location, self._session), name)
