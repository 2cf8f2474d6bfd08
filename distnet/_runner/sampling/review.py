"""Revising stored runs in the light of later ones, and a limit on the size of their curves.

Two faults show only with time:

- The store takes its *layout*, the names and shapes of the outputs, from the first results. Those may be the
  exception. A result that does not fit the layout is *odd*, and counts as failed. If odd results outnumber the good
  ones, a *vote* (`settling.settle`) gives the store the layout that most results have.
- A program's run may have read its result from an old file that was copied into its folder. That shows once another
  run rewrites the file. The earlier run is then *stale*, and is turned into a failure.

A curve's *steps* are the positions at which it is sampled.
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
    turning out odd. So the folders of a program's runs are retained until it is known whether they have failed.
    """

    def __init__(self, store: RunStore, inputs: Inputs, model: Model | None) -> None:
        self._store = store
        self._inputs = inputs
        self._model = model
        # Whether the layout is beyond doubt. After a fit, it gives way only to one in which all good runs stay good.
        self.confirmed = bool(store.root.get("fit"))
        self.odd_count = 0
        self._good_count = 0
        self._odd_at_next_vote = _FIRST_VOTE
        self._folders: dict[Address, str] = {}  # the key of each run's folder, while that is retained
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
        """Whether sampling should pause for `revise`."""
        needs_vote = self.odd_count >= self._odd_at_next_vote and self.odd_count > self._good_count
        return needs_vote or bool(self._stale)

    @property
    def is_split(self) -> bool:
        """Whether most of many results are odd. After a vote, this means that no layout has a majority."""
        return self.odd_count >= _ENOUGH and self.odd_count > self._good_count

    def count(self, stream: int, report: Report) -> None:
        """Take in the report of one block, and tidy the folders whose runs can no longer fail."""
        self._good_count += report.tried - report.failed
        self.odd_count += len(report.odd)
        for number, trace in report.traces.items():
            address = (stream, number)
            self._rewritten |= trace.rewritten
            for name in trace.copies_read:
                self._readers_by_copy.setdefault(name, []).append(address)
            if trace.folder:
                self._folders[address] = trace.folder
                if number not in report.odd:
                    self._good_with_folder.add(address)

        if self._good_count >= _ENOUGH and self._good_count > self.odd_count:
            self.confirmed = True
        while self.confirmed and self._good_with_folder and not self._stale:
            address = self._good_with_folder.pop()
            self._release_folder(address, failed=False)
            del self._folders[address]

    def _release_folder(self, address: Address, failed: bool = True) -> str:
        """Let the model keep or delete a run's retained folder. Return its remark to add to a failure's reason."""
        folder = self._folders.get(address)
        return self._model.settle_folder(folder, failed) if self._model and folder else ""

    def _withdraw(self, stale: dict[Address, str]) -> None:
        """Turn the stale runs into failures in the store, and forget them here."""
        withdraw(self._store, self._inputs, stale, self._release_folder)
        self._readers_by_copy = {
            name: readers for name, readers in self._readers_by_copy.items() if name not in self._rewritten
        }
        self._folders = {address: folder for address, folder in self._folders.items() if address not in stale}
        self._good_with_folder -= stale.keys()

    def revise(self, *, last: bool) -> bool:
        """Withdraw stale runs and vote on the layout, and return whether any stored value has changed.

        No task may run meanwhile. The `last` review also tidies the folders of all good runs.
        """
        stale = self._stale
        if stale:
            self._withdraw(stale)
        has_changed, odd, good = settle(self._store, self._inputs, self._release_folder)
        if has_changed:
            self._good_count = good
            self.odd_count = len(odd)
            self._good_with_folder = self._folders.keys() - odd.keys()
        self._odd_at_next_vote = max(_FIRST_VOTE, 2 * self.odd_count)
        if last:
            for address in self._folders.keys() - odd.keys():
                self._release_folder(address, failed=False)
        return has_changed or bool(stale)
