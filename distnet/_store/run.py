"""The store of a run: its points, values and spectra."""

import contextlib
import hashlib
import json
import secrets
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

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
_NETS_CHUNK_WORDS = 1 << 17
TAG_LETTERS = "bcdfghjkmnpqrstvwxz"  # no spreadsheet takes these for a date or a number

# Tasks in one worker process share the opened arrays and caches of the latest run.
_latest: dict[str, "RunStore"] = {}


def _reopen(location: Location, session: str) -> "RunStore":
    store = _latest.get(session)
    if store is None:
        store = RunStore.open(location)
        _latest.clear()
        _latest[session] = store
    return store


def _digest(nets: np.ndarray) -> str:
    return hashlib.sha256(nets.astype("<u8").tobytes()).hexdigest()


class RunStore:
    """Any process reads and writes chunks. Only the driver that holds the lease changes metadata."""

    def __init__(self, location: Location, root: dict[str, Any]) -> None:
        self.location, self.root = location, root
        self._latest_lock = threading.Lock()
        self._refresh()

    def _refresh(self) -> None:
        self.extent = Design(**{**self.root["design"], "net_sizes": tuple(self.root["design"]["net_sizes"])})
        names = self.root["outputs"]
        self.outputs = Outputs.restore(names, self.root.get("shapes")) if names else None
        self.samples = Samples(self.location, self._room, self.outputs, self.root.get("value_chunks"))
        self._cache: dict[Any, Any] = {}
        self._session = secrets.token_hex(8)

    @property
    def _room(self) -> Design:
        """A list's arrays are made ahead of its points, so that running tasks never find them too short."""
        repeats = MOST_REPEATS if self.extent.repeated else 0
        return replace(self.extent, repeated=repeats, **self.root.get("room", {}))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reference, (self.location, self._session)

    @classmethod
    def open(cls, location: Location) -> "RunStore":
        root = require_root(location)
        if root["kind"] != "run":
            raise StoreError(f"{location} holds a saved surrogate, and no run. Choose the run's store.")
        return cls(location, root)

    @classmethod
    def draft(cls, location: Location, inputs: Inputs, seed: int, method: dict[str, Any], design: Design) -> "RunStore":
        """A new run, of which nothing is written until `prepare`."""
        nets = replace(design, chosen=0, existing=0)
        root: dict[str, Any] = {
            "kind": "run",
            "seed": str(seed),
            "method": method,
            "design": nets.record(),
            "outputs": None,
        }
        # With the seed and the inputs of the store that the existing runs are from, it would repeat their points.
        root |= {"nets_key": 4 + design.existing} if design.existing else {}
        store = cls(location, {**root, "inputs": inputs.describe(), "lean": list(Lean.of(inputs.dim))})
        store.draw_nets()
        return store

    def draw_nets(self) -> None:
        self._cache["nets"] = nets = self._draw()
        self.root["nets_sha256"] = [_digest(part) for part in nets]

    @property
    def seed(self) -> int:
        return int(self.root["seed"])  # as text, because many JSON readers round large integers

    @property
    def seeds(self) -> Seeds:
        """The seeds of the single runs."""
        return Seeds.of(self.root)

    @property
    def noise(self) -> KnownNoise:
        """What is known of whether the model is noisy."""
        return KnownNoise.of(self.root)

    def keep_noise(self, stated: bool | None = None, found: Mapping[str, bool | None] | None = None) -> None:
        """Remember the user's statement, or what repeats have shown of some outputs. For the driver only."""
        if stated is not None and stated != self.noise.stated:
            self.update(noisy=stated, format=FORMAT)
        findings = self.noise.with_findings(found or {}).found
        if findings != self.noise.found:
            self.update(noise_found=findings, format=FORMAT)

    @property
    def tag(self) -> str:
        """It tells the ids of this store's points from those of another."""
        text = json.dumps([self.root["nets_sha256"], self.root["inputs"]], sort_keys=True)
        return "".join(TAG_LETTERS[byte % len(TAG_LETTERS)] for byte in hashlib.sha256(text.encode()).digest()[:6])

    def cached(self, key: Any, compute: Callable[[], Value]) -> Value:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def latest(self, key: Any, compute: Callable[[], Value]) -> Value:
        """Like `cached`, for a large value that the next key's value replaces."""
        with self._latest_lock:
            if self._cache.get("latest", (None,))[0] != key:
                self._cache.pop("latest", None)
                self._cache["latest"] = key, compute()
            return self._cache["latest"][1]

    def update(self, **changes: Any) -> None:
        self.root = {**self.root, **changes}
        write_root(self.location, self.root)

    def prepare(self, design: Design) -> None:
        """Make room for a design, and mend what metadata is damaged."""
        extent = self.extent
        sizes = tuple(map(max, extent.net_sizes, design.net_sizes)) + extent.net_sizes[design.replicates :]
        nets = self._all_nets()
        self.update(design=replace(extent, net_sizes=sizes, held_out=max(extent.held_out, design.held_out)).record())
        room = {"chosen": max(design.chosen, design.budget - design.existing), "existing": design.existing}
        if room := {name: most for name, own in room.items() if (most := max(own, getattr(self._room, name)))}:
            self.update(room=room, format=FORMAT)
        self._refresh()
        self._cache["nets"] = nets
        for stream in (stream for stream, name in LISTS.items() if name in room):
            self._list(stream).describe()
        if self._stored_nets() is None:
            for path, axis, part in zip(("nets", "held_out_nets"), ("replicate", "held_out_net"), nets, strict=True):
                axes = dict(zip((axis, f"{path}_row", "input"), part.shape, strict=True))
                chunks = (max(1, min(len(part), _NETS_CHUNK_WORDS // part[0].size)), *part.shape[1:])
                Array.create(self.location, path, ArrayLayout(axes, chunks, "uint64", 0)).write(..., part)
        if self.outputs:
            self.samples.prepare()

    def _list(self, stream: int) -> PointList:
        room, dim = getattr(self._room, LISTS[stream]), len(self.root["inputs"])
        return self.cached(("list", stream), lambda: PointList(self.location, stream, room, dim))

    def with_lists(self, design: Design) -> Design:
        """As long as they are now."""
        return replace(design, chosen=self.extent.chosen, existing=self.extent.existing)

    def append(self, stream: int, points: np.ndarray, first: int | None = None, **changes: Any) -> np.ndarray:
        """Add points to a list that has room, with these ``changes`` to the root. Returns their numbers."""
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
        chunks = chunks_for(outputs.width, self.extent.chunk) if outputs.width > 1 else None
        wide = {"format": FORMAT, "shapes": outputs.record(), "value_chunks": chunks} if chunks else {}
        self.update(outputs=outputs.names, **wide)
        self.outputs, self.samples = outputs, Samples(self.location, self._room, outputs, chunks)
        self._session = secrets.token_hex(8)
        self.samples.prepare()

    def forget_outputs(self) -> None:
        """And every row of values. Only once the raw results hold all that they do."""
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
        if coords:
            self.update(coords=[axis.record() for axis in coords])

    def derive(self, name: str, values: dict[int, np.ndarray], by_cell: bool) -> "RunStore":
        """A run in the scratch space, with the same points and these values, by stream. For the driver only.

        They are stored for reading ``by_cell``, or else by run.
        """
        self.location.put_attributes("scratch", {})
        self.location.delete_tree(f"scratch/{name}")
        names = default_names(values[0].shape[1])
        root = {key: self.root[key] for key in ("kind", "seed", "method", "design", "inputs", "lean", "nets_sha256")}
        chunks = [self.extent.chunk, 1] if by_cell else chunks_for(len(names), self.extent.chunk)
        nets = replace(self.extent, chosen=0, existing=0, repeated=0)
        root["design"] = nets.record()
        derived = RunStore(self.location.below(f"scratch/{name}"), {**root, "outputs": names, "value_chunks": chunks})
        derived.cached("nets", self._all_nets)
        derived.prepare(nets)
        for stream, own in values.items():
            for chunk in derived.samples.chunks(stream, len(own)):
                derived.samples.write(chunk, own[chunk.start :][: chunk.size], main=True)
        return derived

    def _draw(self) -> list[np.ndarray]:
        dim, extent, key = len(self.root["inputs"]), self.extent, self.root.get("nets_key", 0)
        nets = [draw_net(self.seed, (key, r), dim, extent.columns, extent.precision) for r in range(extent.replicates)]
        if extent.spread:
            nets[0] = spread_net(self.seed, (key, 0), dim)
        return [np.stack(nets), draw_net(self.seed, (1, key), dim, MAX_COLUMNS, 64)[None]]

    def _stored_nets(self) -> list[np.ndarray] | None:
        with contextlib.suppress(DamagedError):
            nets = [Array(self.location, path).read() for path in ("nets", "held_out_nets")]
            if [_digest(part) for part in nets] == self.root["nets_sha256"]:
                return nets
        return None

    def _all_nets(self) -> list[np.ndarray]:
        def restore() -> list[np.ndarray]:
            nets = self._draw()
            if [_digest(part) for part in nets] != self.root["nets_sha256"]:
                raise StoreError(f"The nets in {self.location} are damaged. Restore them from a backup.")
            return nets

        return self.cached("nets", lambda: self._stored_nets() or restore())

    @property
    def nets(self) -> np.ndarray:
        """``(replicates, 1 + columns, inputs)``"""
        return self._all_nets()[0]

    @property
    def lean(self) -> Lean:
        return Lean(*self.root["lean"])

    def unit_points(self, stream: int, numbers: np.ndarray, inputs: slice | np.ndarray = slice(None)) -> np.ndarray:
        """``(len(numbers), inputs)``, strictly inside the unit cube."""
        net = np.ascontiguousarray((self._all_nets()[1][0] if stream == HELD_OUT else self.nets[stream])[:, inputs])
        if len(numbers) > 1 and np.all(np.diff(numbers) == 1):
            unit = points_between(net, int(numbers[0]), int(numbers[-1]) + 1)
        else:
            unit = points_at(net, numbers)
        return self.lean.move(unit, numbers) if stream == HELD_OUT else unit

    def points(self, inputs: Inputs, stream: int, numbers: np.ndarray) -> np.ndarray:
        """In the user's units."""
        if stream == REPEATED:
            points = [self.points(inputs, int(address[0]), address[1:]) for address in self.originals[numbers]]
            return np.vstack([np.empty((0, inputs.dim)), *points])
        if stream in LISTS:
            return self._list(stream).read(numbers) if len(numbers) else np.empty((0, inputs.dim))
        return inputs.to_physical(self.unit_points(stream, numbers))

    def array(self, path: str, layout: ArrayLayout | None = None) -> Array:
        """One of a method's own arrays. The driver gives the layout, to create it."""
        if layout is not None:
            self._cache[path] = Array.ensure(self.location, path, layout)
        return self.cached(path, lambda: Array(self.location, path))


class _Reference:
    """A run's store on its way to a task. It opens on first use, so that a failure is the task's."""

    def __init__(self, location: Location, session: str) -> None:
        self.location, self._session = location, session

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reference, (self.location, self._session)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(_reopen(self.location, self._session), name)
