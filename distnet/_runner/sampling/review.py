"""While runs come in: whether the store's outputs are those of most results, and the folders that wait to know."""

from ..._errors import ModelError
from ..._models.model import Model
from ..._problem.inputs import Inputs
from ..._problem.results import Result
from ..._store.raw_results import Address
from ..._store.run import RunStore
from .blocks import Report
from .settling import settle

_FIRST_VOTE, _ENOUGH = 4, 16  # results
_MOST_STEPS, _LEAST_CHARGED = 1 << 27, 1024  # of all curves together, which a fit reads into memory; and of one run


def refuse_too_many_steps(result: Result, runs: int) -> None:
    steps = sum(result.outputs.sizes(name)[0] for name in result.outputs.curves)
    if steps and max(steps, _LEAST_CHARGED) * runs > _MOST_STEPS:
        raise ModelError(
            f"{runs:,} runs with curves of {steps:,} steps are too many: the limit is "
            f"{_MOST_STEPS // _LEAST_CHARGED:,} runs, and {_MOST_STEPS:,} steps in all. Lower the budget, or put every "
            "run on one grid."
        )


class ShapeVote:
    def __init__(self, store: RunStore, inputs: Inputs, model: Model | None) -> None:
        self._store, self._inputs, self._model = store, inputs, model
        self._good, self.odd, self._next = 0, 0, _FIRST_VOTE
        self._folders: dict[Address, str] = {}
        self._held: set[Address] = set()
        self._confirmed = bool(store.root.get("fit"))

    @property
    def is_due(self) -> bool:
        return self.odd >= self._next and self.odd > self._good

    @property
    def is_split(self) -> bool:
        """A vote has not helped."""
        return self.odd >= _ENOUGH and self.odd > self._good

    @property
    def holds_folders(self) -> bool:
        return not self._confirmed

    def count(self, stream: int, report: Report) -> None:
        self._good, self.odd = self._good + report.tried - report.failed, self.odd + len(report.odd)
        self._folders |= {(stream, number): folder for number, folder in report.folders.items()}
        self._held |= {(stream, number) for number in report.folders.keys() - report.odd}
        self._confirmed |= self._good >= _ENOUGH and self._good > self.odd
        while self._confirmed and self._held:
            self._settle_folder(address := self._held.pop(), False)
            del self._folders[address]

    def _settle_folder(self, address: Address, failed: bool) -> str:
        folder = self._folders.get(address)
        return self._model.settle_folder(folder, failed) if self._model and folder else ""

    def hold(self, last: bool) -> bool:
        """Says whether the outputs have changed."""
        changed, odd, good = settle(self._store, self._inputs, lambda address: self._settle_folder(address, True))
        if changed:
            self._good, self.odd, self._held = good, len(odd), self._folders.keys() - odd.keys()
        self._next = max(_FIRST_VOTE, 2 * self.odd)
        for address in self._folders.keys() - odd.keys() if last else ():
            self._settle_folder(address, False)
        return changed
