"""The paper's algorithm: its design, its cost, and its stages."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

from ..._data.dataset import Dataset
from ..._data.tasks import Workspace
from ..._errors import DistnetError, DistnetWarning
from ..._kernels.screening.vote import MAX_VOTERS
from ..._median import full_table, scoring, screening, selection
from ..._median.context import Context
from ..._median.settings import Median
from ..._median.transform import count_pieces, transform
from ..._median.trying import tried
from ..._selection.validation import Selected
from ..._sets.index_sets import SmoothnessSet, UniversalSet, members_of
from ..._sets.members import Ruled
from ..._sets.supports import TooManySupportsError
from ..._store.design import Design
from .method import Cost, Method

_COUNT_EXACTLY_UP_TO = 10**11
_MOST_IN_A_CHUNK = 1 << 18


def _context(dataset: Dataset, workspace: Workspace) -> Context:
    assert dataset.first_net and dataset.held_out and workspace.scratch
    store = dataset.first_net.store
    design = replace(store.extent, net_sizes=dataset.sizes, held_out=dataset.held_out.size)
    return Context(store, dataset.inputs, design, workspace.tasks, workspace.scratch)


class MedianMethod(Method):
    def __init__(self, settings: Median, *, rough: bool = False) -> None:
        self._rough = rough
        self.settings: Median = settings
        self._candidates = members_of(settings.candidates)

    def describe(self) -> dict[str, Any]:
        own = {each.name: getattr(self.settings, each.name) for each in fields(self.settings)}
        return {"method": "Median", **own, "candidates": self._candidates.describe()}

    def identity(self) -> dict[str, Any]:
        return {key: self.describe()[key] for key in ("method", "m", "replicates", "precision", "validation")}

    def fit_identity(self) -> dict[str, Any]:
        return {key: self.describe()[key] for key in ("candidates", "terms", "keep_coefficients")}

    def _size(self, dim: int, enough: float = math.inf) -> tuple[int, bool]:
        try:
            size, exact = self._candidates.count(dim, self.settings.m, self.settings.precision, _COUNT_EXACTLY_UP_TO)
            if not exact and size <= enough:
                size, exact = self._candidates.count(dim, self.settings.m, self.settings.precision)
        except TooManySupportsError as error:
            if enough == math.inf:
                raise
            return error.at_least, False
        if size == 0:
            raise DistnetError(
                f"{self.settings.candidates} is empty at m={self.settings.m}. Raise m, or choose a larger set."
            )
        return size, exact

    def _most(self, dim: int) -> tuple[int, bool]:
        try:
            return self._candidates.bounds(dim, self.settings.m, self.settings.precision).high, True
        except TooManySupportsError as error:
            return error.at_least, False

    def _size_for(self, dim: int, use: Callable[[int], object]) -> int:
        """A lower bound if that is as good for this ``use``, since the exact count grows with N."""
        with contextlib.suppress(TooManySupportsError):
            low, high = self._candidates.bounds(dim, self.settings.m, self.settings.precision)
            if low and use(low) == use(high):
                return low
        return self._size(dim, enough=0)[0]

    def _replicates_by_rule(self, size: int) -> int:
        points, delta = 2**self.settings.m, self.settings.delta
        log_failure = math.log(self.settings.failure_probability)
        bound = 2 * max(
            (log_failure - math.log(size + points)) / math.log(8 * delta * (1 - 2 * delta)),
            (log_failure - math.log(points)) / math.log(20 * delta * (1 - 5 * delta) - 1e-16),
        )
        return math.ceil(bound) | 1

    def roughly(self) -> "MedianMethod":
        return MedianMethod(self.settings, rough=True)

    def designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        def by_size(size: int) -> int:
            return self.settings.replicates or self._replicates_by_rule(size)

        replicates = by_size(self._size_for(dim, by_size))
        if replicates > MAX_VOTERS:
            raise DistnetError(
                f"The paper's rule asks for {replicates:,} replicates, and the limit is {MAX_VOTERS:,}. Lower delta."
            )
        if stored is not None and self.settings.replicates is None and replicates > stored.replicates:
            warnings.warn(
                f"The paper's rule asks for {replicates} replicates, and the store has {stored.replicates}, which are "
                f"used. Set replicates={stored.replicates} to accept that, or choose a new store.",
                DistnetWarning,
                stacklevel=2,
            )
            replicates = stored.replicates
        chunk = min(max(2**self.settings.m, 1 << 10), _MOST_IN_A_CHUNK)
        return [
            Design(
                (2**self.settings.m,) * replicates,
                self.settings.validation,
                self.settings.m,
                self.settings.precision,
                chunk,
            )
        ]

    def cost(self, dim: int, design: Design, outputs: int) -> Cost:
        size, exact = self._most(dim) if self._rough else self._size(dim, enough=0)
        points, replicates = 2**self.settings.m, design.replicates
        kept = min(size, self.settings.terms or points)
        survivors, bands = min(size, 2 * kept), selection.count_bands(kept)
        each = scoring.scored_each(survivors, replicates)
        stretches, by_net = -(-survivors // each), scoring.goes_by_net(survivors, replicates, points)
        look_ups, pieces = by_net * scoring.look_ups_by_net(survivors, points), count_pieces(points, design.chunk)
        own_tasks = screening.count_parts(size) + (1 + look_ups) * replicates + 3 * stretches + 4 * bands + 3
        tasks = replicates * (2 * pieces if pieces > 1 else 1) + outputs * own_tasks
        stored = outputs * (8 * replicates * points + 400 * kept + by_net * 12 * replicates * survivors)
        files = outputs * (replicates * -(-points // design.chunk) + 15)
        # Values and spectrum of a net; ballots; a scoring task's estimates; two lists of the best terms.
        memory = 24 * points * outputs + replicates * points // 4 + 2048 * replicates * dim
        memory += 12 * replicates * min(size, each) + 400 * kept // max(1, bands // 4)
        if self.settings.keep_coefficients:
            chunks = size // full_table.COLUMNS_EACH + 1
            tasks += chunks * (replicates + outputs + 1)
            stored += size * (8 * replicates * outputs + 8)
            files += chunks * (replicates * outputs + 1)
        return Cost(size, exact, tasks, stored, files, memory)

    def smaller(self, dim: int) -> Sequence[Sequence[Median]]:
        ways = [[replace(self.settings, m=m) for m in range(self.settings.m - 1, 0, -1)]]
        if isinstance(self.settings.candidates, UniversalSet | SmoothnessSet):
            larger = [tau for tau in (0.5, 1, 1.5, 2, 3) if tau > self.settings.candidates.tau]
            ways.insert(
                0, [replace(self.settings, candidates=replace(self.settings.candidates, tau=tau)) for tau in larger]
            )
        if self.settings.keep_coefficients:
            ways.insert(0, [replace(self.settings, keep_coefficients=False)])
        return ways

    def remedy(self, dim: int) -> str:
        more = "Use more evaluations (a larger m), or Adaptive(budget)."
        if getattr(self.settings.candidates, "tau", 0) > 0 and dim > 1:
            return f"With tau > 0 the inputs must be sorted by falling importance: sort them, or lower tau. {more}"
        return more

    def check_for_arrays(self) -> None:
        if self.settings.keep_coefficients:
            raise DistnetError(
                "keep_coefficients is not for curves and fields. Run again without it; no point is lost."
            )

    def prepare(self, dataset: Dataset, workspace: Workspace) -> dict[str, Any]:
        transform(context := _context(dataset, workspace))
        if not self.settings.keep_coefficients:
            return {}
        return {"table": full_table.write_table(context, self._candidates, self._size(context.inputs.dim)[0])}

    def fit(self, dataset: Dataset, workspace: Workspace) -> Selected:
        assert dataset.first_net
        context, output = _context(dataset, workspace), dataset.first_net.cells.start
        kept = partial(min, self.settings.terms or 2**self.settings.m)
        size = self._size_for(context.inputs.dim, kept)
        chooser = selection.TopTerms(context, output, kept(size))
        if self.settings.keep_coefficients:
            best = full_table.select(chooser, self._candidates, self._size(context.inputs.dim)[0])
        elif isinstance(self._candidates, Ruled):
            rules = self._candidates.rules(context.inputs.dim, self.settings.m, self.settings.precision)
            best = screening.select(chooser, rules, size)
        else:
            best = chooser.among(self._candidates.terms)
        return Selected(tried(chooser, best))
