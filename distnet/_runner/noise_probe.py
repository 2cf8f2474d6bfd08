"""Finding out whether the model of a fixed design is noisy, with a few runs of its budget.

The design's last few points are *held* back. Once its first runs are in, cheap fits look at them. An output that
those fit poorly is a *suspect*, since it is either rough or noisy.

- Without suspects, the held points are released, and the design is run as planned.
- Otherwise the worst-fitted runs are made again, each in the place of a held point. If the repeats agree, the other
  held points are released.
- If a repeat differs, the other held points become repeats too, to measure the noise.

Every step follows from the stored values alone, so neither the scheduler nor a crash affects it. A run's *address*
is its net and its index there, and a *cell* is one of the numbers that it returns.
"""

import itertools
import math
from functools import cached_property

import numpy as np

from .._data.noise_evidence import NOISE_FLOOR, CellProfile, judged_layout, verdicts_of_table
from .._data.record import StoreRecord
from .._problem.inputs import Inputs
from .._problem.outputs import Axis, Outputs, failed_rows
from .._selection.roughness import NEGLIGIBLE_ERROR, OnNets, RoughnessScreen, Suspect
from .._store.design import REPEATED, Design
from .._store.run import RunStore
from .methods.method import RepeatAllowance

# The coordinates, and the values, that the driver holds of the first runs. A larger field's cells are thinned.
_MOST_NUMBERS = 1 << 22
# Fewer good runs say nothing of how hard a model is to fit.
_FEWEST_GOOD_RUNS = 16


def _first_addresses(design: Design, count: int) -> np.ndarray:
    """Return the ``(count, 2)`` addresses that are the first to be run on the nets."""
    addresses = ((net, number) for net, size in enumerate(design.net_sizes) for number in range(size))
    return np.array(list(itertools.islice(addresses, count)), np.int64)


def _thinned(outputs: Outputs, most_cells: int) -> tuple[Outputs, np.ndarray]:
    """Return a layout that has about `most_cells` of the arrays' cells at most, and which cells those are."""
    outputs = judged_layout(outputs)
    stride = math.ceil(outputs.width / most_cells)
    kept = {name: np.arange(cells.start, cells.stop, stride) for name, cells in outputs.cells.items()}
    arrays = {name: (Axis(len(kept[name]), name=shape[0].name),) for name, shape in outputs.arrays.items()}
    return Outputs(outputs.names, arrays, outputs.columns), np.concatenate(list(kept.values()))


class _FirstRuns:
    """The good ones among a design's first runs, and what cheap fits make of them."""

    def __init__(self, store: RunStore, inputs: Inputs, addresses: np.ndarray, allowance: RepeatAllowance) -> None:
        assert store.outputs is not None
        self._store = store
        self._inputs = inputs
        self._allowance = allowance
        self.layout, self._cells = _thinned(store.outputs, _MOST_NUMBERS // len(addresses))
        values = self.read(addresses)
        is_good = ~failed_rows(values, self.layout)
        self.addresses = addresses[is_good]
        self.values = values[is_good]
        self.points = StoreRecord(store, inputs, store.extent).points_at(self.addresses)

    def read(self, addresses: np.ndarray) -> np.ndarray:
        """Return the cells that are looked at, of any runs, as the store has them now."""
        return StoreRecord(self._store, self._inputs, self._store.extent).values_at(addresses, self._cells)

    @cached_property
    def profile(self) -> CellProfile:
        return CellProfile(self.values, self.layout)

    @cached_property
    def suspects(self) -> list[Suspect]:
        on_nets = OnNets(self._store, self.addresses) if self._allowance.walsh else None
        screen = RoughnessScreen(self._inputs, self.points, self._allowance.thorough, on_nets)
        return screen.suspects(self.values, self.profile)

    def _ranking(self, suspect: Suspect) -> np.ndarray:
        """Return the runs from the most telling on: the worst fitted first, and none that has the usual value."""
        order = np.argsort(-suspect.misses, kind="stable")
        is_unusual = self.values[order, suspect.cell] != self.profile.usual_values[suspect.cell]
        return order[is_unusual]

    def telling_runs(self) -> list[int]:
        """Return the runs whose repeats, if they all agree, rule out noise in every suspect."""
        needed = self.profile.repeats_needed
        continuous = [suspect for suspect in self.suspects if needed[suspect.cell] == 1]
        coarse = [suspect for suspect in self.suspects if needed[suspect.cell] > 1]
        runs = []
        if continuous:  # one run serves them all: that which is poorly fitted in each
            ranks = [np.argsort(np.argsort(suspect.misses, kind="stable")) for suspect in continuous]
            runs.append(int(np.argmax(np.min(ranks, axis=0))))
        if coarse:
            count = max(needed[suspect.cell] for suspect in coarse)
            rankings = [np.resize(self._ranking(suspect), count) for suspect in coarse]
            runs += np.column_stack(rankings).ravel()[:count].tolist()
        return runs


class NoiseProbe:
    """Decides what becomes of a design's held points. For the driver only.

    `design` counts the repeats that the store has already, and its last `held` points have not been run.
    `takes_batches` says whether the model gets several points a call.
    """

    def __init__(
        self,
        store: RunStore,
        inputs: Inputs,
        design: Design,
        held: int,
        allowance: RepeatAllowance,
        takes_batches: bool,
    ) -> None:
        self._store = store
        self._inputs = inputs
        self._allowance = allowance
        self._takes_batches = takes_batches
        self.design = design
        self.held = held
        never_held = design.without_last(allowance.repeats - design.repeated)
        self.first_addresses = _first_addresses(never_held, min(allowance.first_runs, _MOST_NUMBERS // inputs.dim))

    @cached_property
    def _first(self) -> _FirstRuns:
        return _FirstRuns(self._store, self._inputs, self.first_addresses, self._allowance)

    def next_repeats(self) -> np.ndarray:
        """Return the numbers of new repeats, which are in the store by then. With none, the held points are released.

        The first runs, and all earlier repeats, must have come back.
        """
        if not self._store.outputs or len(self._first.values) < _FEWEST_GOOD_RUNS:
            return np.empty(0, int)
        if all(marginal.discrete for marginal in self._inputs.marginals):  # the nets repeat points anyway
            self._store.keep_noise(
                verdicts=verdicts_of_table(self._first.points, self._first.values, self._first.layout)
            )
            if self._store.noise.noisy is not None:
                return np.empty(0, int)

        originals = self._store.originals
        numbers = np.arange(len(originals))
        before = self._first.read(originals)
        after = self._first.read(np.column_stack([np.full(len(numbers), REPEATED), numbers]))
        differences = self._first.profile.differences(before, after)
        if np.any(differences > NOISE_FLOOR):
            wanted = self._measuring_runs(originals[np.argmax(differences.max(axis=1))])
        else:
            wanted = self._first.addresses[self._first.telling_runs()[len(originals) :]].tolist()

        if wanted and self.held:
            return self._add(wanted[: self.held])
        if len(originals):
            self._store.keep_noise(verdicts=self._verdicts(originals, before, after))
        return np.empty(0, int)

    def _add(self, originals: list[list[int]]) -> np.ndarray:
        self.design = self.design.with_repeats(len(originals))
        self.held -= len(originals)
        return self._store.add_repeats(originals)

    def _measuring_runs(self, differing: np.ndarray) -> list[list[int]]:
        """Return the address that has differed, once more, and then addresses that were not picked for their values."""
        repeated = self._store.originals.tolist()
        others = [address for address in self._first.addresses[::-1].tolist() if address not in repeated]
        return [differing.tolist(), *others]

    def _verdicts(self, originals: np.ndarray, before: np.ndarray, after: np.ndarray) -> dict[str, bool | None]:
        """Judge each output by the ``(repeats, cells)`` values of the original runs and of their repeats."""
        profile = self._first.profile
        verdicts = profile.verdicts(before, after)
        if True in verdicts.values():
            for name, cells in profile.outputs.cells.items():
                if verdicts[name] and self._depends_on_batch(cells, originals, before, after):
                    verdicts[name] = False
            return verdicts
        # The outputs that are fitted well need no repeats of their own.
        agreeing = int(np.sum(~failed_rows(after, profile.outputs)))
        suspects = self._first.suspects
        needed = max((profile.repeats_needed[suspect.cell] for suspect in suspects), default=1)
        return dict.fromkeys(verdicts, False) if agreeing >= needed else verdicts

    def _depends_on_batch(self, cells: slice, originals: np.ndarray, before: np.ndarray, after: np.ndarray) -> bool:
        """Tell whether an output differs only because its repeats ran alone, and the first runs in batches.

        Two repeats at one point then agree with each other, and not with the first run. Rare outliers do that too,
        but they are large and leave most runs as they are.
        """
        profile = self._first.profile
        same_point = np.triu((originals[:, None] == originals).all(axis=2), 1)
        earlier, later = np.nonzero(same_point)
        differences = profile.differences(before, after)[:, cells]
        differs = differences > NOISE_FLOOR
        is_continuous = profile.repeats_needed[cells] == 1
        if not (self._takes_batches and np.any(differs[earlier] & is_continuous)):
            return False
        if np.any(profile.differences(after[earlier], after[later])[:, cells] > NOISE_FLOOR):
            return False
        is_single = ~(same_point.any(axis=0) | same_point.any(axis=1))
        return bool(differences.max() < NEGLIGIBLE_ERROR or (is_single.any() and differs[is_single].any(axis=1).all()))
