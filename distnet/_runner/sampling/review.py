"""Revising stored runs in the light of later ones.

Two faults show only with time. The first runs may have had the odd shape of result, so that the store took the wrong
layout of outputs from them. And a program's run may have read its result from an old file that was copied into its
folder, which shows once another run rewrites that file.
"""

from ..._errors import ModelError
from ..._models.copies import stale_reason
from ..._models.model import Model
from ..._problem.inputs import Inputs
from ..._problem.results import Result
from ..._store.raw_results import Address
from ..._store.run import RunStore
from .blocks import Report
from .settling import settle, withdraw

# The number of odd results from which the layout is first put to a vote, if they outnumber the good ones.
_FIRST_VOTE = 4
# The number of results from which a majority counts as settled.
_ENOUGH = 16
# The most steps of all runs' curves together, which a fit reads into memory.
_MOST_STEPS = 1 << 27
# A run counts as at least so many steps, for the overhead of keeping its curves.
_LEAST_CHARGED = 1024


def refuse_too_many_steps(result: Result, runs: int) -> None:
    """Raise `ModelError` if so many `runs`, with curves like those of this `result`, would not fit in memory."""
    steps = sum(result.outputs.sizes(name)[0] for name in result.outputs.curves)
    if steps and max(steps, _LEAST_CHARGED) * runs > _MOST_STEPS:
        raise ModelError(
            f"{runs:,} runs with curves of {steps:,} steps are too many: the limit is "
            f"{_MOST_STEPS // _LEAST_CHARGED:,} runs, and {_MOST_STEPS:,} steps in all. Lower the budget, or put every "
            "run on one grid."
        )


class Review:
    """Counts the results as they come back, and revises the store when they call for it.

    A result is *odd* if it does not fit the store's layout. Until the layout is confirmed, any run may yet fail by
    turning out odd. So the folders of a program's runs are held, and are tidied only once their verdict is known.
    """

    def __init__(self, store: RunStore, inputs: Inputs, model: Model | None) -> None:
        self._store = store
        self._inputs = inputs
        self._model = model
        self.confirmed = bool(store.root.get("fit"))  # whether the layout is beyond doubt
        self.odd = 0
        self._good = 0
        self._odd_at_next_vote = _FIRST_VOTE
        self._folders: dict[Address, str] = {}  # the key of each run's folder, while that is held
        self._good_with_folder: set[Address] = set()  # the runs among those that are not odd
        self._readers_by_copy: dict[str, list[Address]] = {}  # by copied file, the runs whose result it served
        self._rewritten: set[str] = set()  # the copied files that some run has written anew

    @property
    def _stale(self) -> dict[Address, str]:
        """The runs that read their result from an old copy of a file, each with the reason why it has failed."""
        names = sorted(self._rewritten & self._readers_by_copy.keys())
        return {address: stale_reason([name]) for name in names for address in self._readers_by_copy[name]}

    @property
    def is_due(self) -> bool:
        """Whether sampling should pause for `hold`."""
        needs_vote = self.odd >= self._odd_at_next_vote and self.odd > self._good
        return needs_vote or bool(self._stale)

    @property
    def is_split(self) -> bool:
        """Whether most of many results are odd. After a vote, this means that no layout has a majority."""
        return self.odd >= _ENOUGH and self.odd > self._good

    def count(self, stream: int, report: Report) -> None:
        """Take in the report of one block, and tidy the folders whose runs can no longer fail."""
        self._good += report.tried - report.failed
        self.odd += len(report.odd)
        for number, trace in report.traces.items():
            address = (stream, number)
            self._rewritten |= trace.rewritten
            for name in trace.copies_read:
                self._readers_by_copy.setdefault(name, []).append(address)
            if trace.folder:
                self._folders[address] = trace.folder
                if number not in report.odd:
                    self._good_with_folder.add(address)

        if self._good >= _ENOUGH and self._good > self.odd:
            self.confirmed = True
        while self.confirmed and self._good_with_folder and not self._stale:
            address = self._good_with_folder.pop()
            self._settle_folder(address, failed=False)
            del self._folders[address]

    def _settle_folder(self, address: Address, failed: bool = True) -> str:
        """Tell the model the verdict on a run whose folder is held, and return its remark for a failure's reason."""
        folder = self._folders.get(address)
        return self._model.settle_folder(folder, failed) if self._model and folder else ""

    def _withdraw(self, stale: dict[Address, str]) -> None:
        """Turn the stale runs into failures in the store, and forget them here."""
        withdraw(self._store, self._inputs, stale, self._settle_folder)
        self._readers_by_copy = {
            name: readers for name, readers in self._readers_by_copy.items() if name not in self._rewritten
        }
        self._folders = {address: folder for address, folder in self._folders.items() if address not in stale}
        self._good_with_folder -= stale.keys()

    def hold(self, last: bool) -> bool:
        """Withdraw stale runs and vote on the layout, and return whether any stored value has changed.

        No task may run meanwhile. The `last` review also tidies the folders of all good runs.
        """
        stale = self._stale
        if stale:
            self._withdraw(stale)
        has_changed, odd, good = settle(self._store, self._inputs, self._settle_folder)
        if has_changed:
            self._good = good
            self.odd = len(odd)
            self._good_with_folder = self._folders.keys() - odd.keys()
        self._odd_at_next_vote = max(_FIRST_VOTE, 2 * self.odd)
        if last:
            for address in self._folders.keys() - odd.keys():
                self._settle_folder(address, failed=False)
        return has_changed or bool(stale)
