"""A study is what the user asks for: the inputs, the method, the seed and the limits.

This module matches a study with its store, lists the designs that remain to be run, and enforces the limits.

A *design* is a plan of points. A store's *extent* is the largest that it has room for, and a *source* is a table or
store of runs that were made elsewhere.
"""

import functools
import secrets
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._design.goals.goal import check_inputs
from .._errors import DistnetError, StoreError
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs, Shape
from .._store.design import Design
from .._store.location import Location
from .._store.root import read_root
from .._store.run import RunStore
from .methods.method import Method
from .planning import Limits, Plan, is_within, make_plan, with_defaults

if TYPE_CHECKING:
    from .existing import ExistingRuns

# Added to a refusal of other inputs, for a store in format 1.
_FORMAT_1_HINT = (
    ". If you have changed nothing, the distnet that made it read these inputs otherwise: it ignored a table's header "
    "and further columns, and took switches and other libraries' discrete inputs as continuous. The store still loads, "
    "and resumes if you give the inputs as it has them"
)


@dataclass(frozen=True)
class Study:
    """The settings of one study. The constructor refuses those that do not go together."""

    inputs: Inputs
    method: Method
    seed: int | None
    limits: Limits
    coords: Shape = ()
    noisy: bool | None = None  # as the user states it in this call
    sources: tuple["ExistingRuns", ...] = ()  # of existing runs

    def __post_init__(self) -> None:
        if self.sources and not (self.method.grows and self.method.settings.basis != "walsh"):
            raise DistnetError(
                "Walsh functions need runs on digital nets, and can take no existing ones. Use Adaptive(budget), "
                "with another basis."
            )
        if self.method.goal:
            check_inputs(self.method.goal, self.inputs)
        if self.sources:
            self._require_runs_inside()

    def _require_runs_inside(self) -> None:
        """Refuse a budget that existing runs outside the inputs' ranges would use up."""
        from .._selection.fitting import FEWEST_POINTS  # it loads much of SciPy

        outside = np.concatenate([self.inputs.outside(source.record.points()).any(axis=1) for source in self.sources])
        budget = max(self.method.settings.budget, self._existing_count)
        new_runs = budget - self._existing_count
        inside = int(np.sum(~outside)) + new_runs
        if inside < FEWEST_POINTS:
            raise DistnetError(
                f"The budget counts the {outside.sum():,} existing runs outside the inputs' ranges, which leaves "
                f"{inside} within them. Raise it to {budget + FEWEST_POINTS - inside:,} or more, or check the units."
            )

    @functools.cached_property
    def _existing_count(self) -> int:
        """The number of runs in the sources, where one that is in several counts once."""
        if not self.sources:
            return 0
        from .existing import new_rows

        seen = set[bytes]()
        return sum(len(new_rows(source.record, seen)) for source in self.sources)

    def _difference(self, store: RunStore) -> str | None:
        """Describe the first way in which a store differs from this study, or return None if it matches."""
        if difference := self.inputs.difference(store.root["inputs"]):
            hint = _FORMAT_1_HINT if store.root["format"] == 1 else ""
            return f"other inputs: {difference}{hint}"
        stored = {**store.root["method"], "replicates": store.extent.replicates}
        for key, value in self.method.identity().items():
            if value is not None and stored.get(key) != value:
                return f"another method: it has {key}={stored.get(key)}, not {key}={value}"
        if self.seed not in (None, store.seed):
            return f"another seed: {store.seed}, not {self.seed}"
        return None

    def stored(self, location: Location) -> RunStore | None:
        """Open the store at a location, or return None if there is none. One of another study is refused."""
        if read_root(location) is None:
            return None
        store = RunStore.open(location)
        if difference := self._difference(store):
            raise StoreError(
                f"{location} was made with {difference}. Use the same settings, or choose a new store. To keep these "
                f'runs in a study with Adaptive, add existing="{location}", in Python or at the top of the job file.'
            )
        return store

    def open(self, location: Location) -> RunStore:
        """Return the store at a location, or a draft of a new one. Nothing is written."""
        if store := self.stored(location):
            return store
        first = self.method.designs_after(self.inputs, self._existing_count)[0]
        if self.sources:  # the nets start empty, and grow once the existing runs are in
            first = replace(first, net_sizes=(0,) * first.replicates, held_out=0)
        seed = secrets.randbits(48) if self.seed is None else self.seed
        return RunStore.draft(location, self.inputs, seed, self.method.identity(), first)

    def designs(self, store: RunStore) -> list[Design]:
        """Return the designs to try in turn, starting with the largest that the store already covers.

        The smaller ones either fell short before, or are beaten by that one without a new run.
        """
        designs = self.method.designs(self.inputs.dim, store.extent)
        outgrown = sum(design.evaluations <= store.extent.evaluations for design in designs)
        return designs[max(0, outgrown - 1) :]

    def with_stored_repeats(self, store: RunStore, design: Design) -> Design:
        """Return a design with the store's lists as they are now. Repeats made since take the place of its points."""
        allowance = self.method.repeat_allowance(design)
        if allowance:
            design = design.with_repeats(min(store.extent.repeated, allowance.repeats) - design.repeated)
        return store.with_lists(design)

    def _largest_design(self, location: Location | None) -> Design:
        """Return the last design that the study may come to. Under a goal, that depends on what the store holds."""
        store = self.stored(location) if location and self.method.goal else None
        if store and store.extent.existing >= self._existing_count:
            return self.method.designs(self.inputs.dim, store.extent)[-1]
        return self.method.designs_after(self.inputs, self._existing_count)[-1]

    def plan(
        self, memory: int | None, disk: int | None, outputs: Outputs | None = None, design: Design | None = None
    ) -> Plan:
        """Estimate the cost of a design, by default the largest. `memory` and `disk` are the bytes available."""
        limits = with_defaults(self.limits, memory, disk)
        return make_plan(self.method, self.inputs, design or self._largest_design(None), limits, outputs)

    def enforce_limits(self, location: Location, memory: int | None, outputs: Outputs | None = None) -> None:
        """Refuse a study that would exceed a limit. The exact cost is found only if a quick upper bound is too high."""
        disk = location.free_bytes()
        if disk is not None and location.folder is not None and not location.temporary and read_root(location):
            # The plan counts the chunks that are stored already, so their space is available to it.
            disk += sum(path.stat().st_size for path in location.folder.rglob("c.*"))
        design = self._largest_design(None if location.temporary else location)
        limits = with_defaults(self.limits, memory, disk)
        if is_within(self.method.roughly(), self.inputs.dim, design, limits, outputs):
            return
        if refusal := self.plan(memory, disk, outputs, design).refusal:
            raise DistnetError(refusal)
