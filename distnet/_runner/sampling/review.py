"""What only later runs can tell of earlier ones: that their shape was the odd one, or their file an old one."""

from ..._errors import ModelError
from ..._models.copies import stale_reason
from ..._models.model import Model
from ..._problem.inputs import Inputs
from ..._problem.results import Result
from ..._store.raw_results import Address
from ..._store.run import RunStore
from .blocks import Report
from .settling import settle, withdraw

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


class Review:
    """Until the shape is confirmed, a program's folders wait, since any of their runs may yet fail."""

    def __init__(self, store: RunStore, inputs: Inputs, model: Model | None) -> None:
        self._store, self._inputs, self._model = store, inputs, model
        self._good, self.odd, self._next = 0, 0, _FIRST_VOTE
        self._folders: dict[Address, str] = {}
        self._held: set[Address] = set()
        self._copies_read: dict[str, list[Address]] = {}
        self._rewritten: set[str] = set()
        self.confirmed = bool(store.root.get("fit"))

    @property
    def _stale(self) -> dict[Address, str]:
        names = sorted(self._rewritten & self._copies_read.keys())
        return {address: stale_reason([name]) for name in names for address in self._copies_read[name]}

    @property
    def is_due(self) -> bool:
        return (self.odd >= self._next and self.odd > self._good) or bool(self._stale)

    @property
    def is_split(self) -> bool:
        """A vote has not helped."""
        return self.odd >= _ENOUGH and self.odd > self._good

    def count(self, stream: int, report: Report) -> None:
        self._good, self.odd = self._good + report.tried - report.failed, self.odd + len(report.odd)
        for number, trace in report.traces.items():
            self._rewritten |= trace.rewritten
            for name in trace.copies_read:
                self._copies_read.setdefault(name, []).append((stream, number))
            if trace.folder:
                self._folders[stream, number] = trace.folder
                self._held |= {(stream, number)} if number not in report.odd else set()
        self.confirmed |= self._good >= _ENOUGH and self._good > self.odd
        while self.confirmed and self._held and not self._stale:
            self._settle_folder(address := self._held.pop(), False)
            del self._folders[address]

    def _settle_folder(self, address: Address, failed: bool = True) -> str:
        folder = self._folders.get(address)
        return self._model.settle_folder(folder, failed) if self._model and folder else ""

    def hold(self, last: bool) -> bool:
        """While no task runs. Says whether stored values have changed."""
        if stale := self._stale:
            withdraw(self._store, self._inputs, stale, self._settle_folder)
            self._copies_read = {
                name: readers for name, readers in self._copies_read.items() if name not in self._rewritten
            }
            self._folders = {address: folder for address, folder in self._folders.items() if address not in stale}
            self._held -= stale.keys()
        changed, odd, good = settle(self._store, self._inputs, self._settle_folder)
        if changed:
            self._good, self.odd, self._held = good, len(odd), self._folders.keys() - odd.keys()
        self._next = max(_FIRST_VOTE, 2 * self.odd)
        for address in self._folders.keys() - odd.keys() if last else ():
            self._settle_folder(address, False)
        return changed or bool(stale)
