"""A run's inputs, method and seed, matched with its store."""

import secrets
from dataclasses import dataclass

from .._errors import DistnetError, StoreError
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs, Shape
from .._store.design import Design
from .._store.location import Location
from .._store.root import read_root
from .._store.run import RunStore
from .methods.method import Method
from .planning import Limits, Plan, is_within, make_plan, with_defaults

_REREAD = (
    ". If you have changed nothing, the distnet that made it read these inputs otherwise: it ignored a table's header "
    "and further columns, and took switches and other libraries' discrete inputs as continuous. The store still loads, "
    "and resumes if you give the inputs as it has them"
)


@dataclass(frozen=True)
class Study:
    inputs: Inputs
    method: Method
    seed: int | None
    limits: Limits
    coords: Shape = ()

    def _difference(self, store: RunStore) -> str | None:
        if difference := self.inputs.difference(store.root["inputs"]):
            return f"other inputs: {difference}" + _REREAD * (store.root["format"] == 1)
        stored = {**store.root["method"], "replicates": store.extent.replicates}
        for key, value in self.method.identity().items():
            if value is not None and stored.get(key) != value:
                return f"another method: it has {key}={stored.get(key)}, not {key}={value}"
        if self.seed not in (None, store.seed):
            return f"another seed: {store.seed}, not {self.seed}"
        return None

    def existing(self, location: Location) -> RunStore | None:
        """The run in this place, if there is one. One that belongs to another study is refused."""
        if read_root(location) is None:
            return None
        store = RunStore.open(location)
        if difference := self._difference(store):
            raise StoreError(f"{location} was made with {difference}. Use the same settings, or choose a new store.")
        return store

    def open(self, location: Location) -> tuple[RunStore, list[Design]]:
        """The existing or a draft store, and the designs to try on it. Nothing is written."""
        store = self.existing(location)
        designs = self.method.designs(self.inputs.dim, store.extent if store else None)
        seed = secrets.randbits(48) if self.seed is None else self.seed
        store = store or RunStore.draft(location, self.inputs, seed, self.method.identity(), designs[0])
        # Designs that the store has outgrown were found wanting, or are beaten for free.
        outgrown = sum(design.evaluations <= store.extent.evaluations for design in designs)
        return store, designs[max(0, outgrown - 1) :]

    def plan(self, memory: int | None, disk: int | None, outputs: Outputs | None = None) -> Plan:
        design = self.method.designs(self.inputs.dim)[-1]
        return make_plan(self.method, self.inputs.dim, design, with_defaults(self.limits, memory, disk), outputs)

    def enforce_limits(self, location: Location, memory: int | None, outputs: Outputs | None = None) -> None:
        free = location.free_bytes()
        if free is not None and location.folder is not None and not location.temporary:
            free += sum(path.stat().st_size for path in location.folder.rglob("c.*")) if read_root(location) else 0
        design, limits = self.method.designs(self.inputs.dim)[-1], with_defaults(self.limits, memory, free)
        if is_within(self.method.roughly(), self.inputs.dim, design, limits, outputs):
            return
        if refusal := self.plan(memory, free, outputs).refusal:
            raise DistnetError(refusal)
