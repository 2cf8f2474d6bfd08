"""The median method as the runner sees it: its design, its cost, and the stages of its fit.

The method estimates each candidate's Walsh coefficient on several independently randomised digital nets (the
replicates), takes the median, and keeps the largest terms. "The paper" is Ye, Wang and Pan, "Universal
L2-approximation using median digital-net algorithms". The numerical work is in `distnet._median`.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

from ..._data.dataset import Dataset
from ..._data.tasks import Workspace
from ..._errors import DistnetError, DistnetWarning
from ..._kernels.screening.vote import MAX_VOTERS
from ..._median import full_table, scoring, screening, selection
from ..._median.assembly import assemble_series
from ..._median.context import Context
from ..._median.settings import Median
from ..._median.transform import count_pieces, transform
from ..._selection.validation import Selected
from ..._sets.index_sets import SmoothnessSet, UniversalSet, members_of
from ..._sets.members import Ruled
from ..._sets.supports import TooManySupportsError
from ..._store.design import Design
from .method import Cost, Method

# Candidates. An exact count is slow beyond this, so it is made only where a lower bound will not do.
_COUNT_EXACTLY_UP_TO = 10**11
# Points in a stored chunk. The lower limit avoids tiny files, and the upper one bounds the memory of a task.
_FEWEST_IN_A_CHUNK = 1 << 10
_MOST_IN_A_CHUNK = 1 << 18
# The values of tau that are suggested for a run that is too large. A larger tau gives fewer candidates.
_SUGGESTED_TAUS = (0.5, 1, 1.5, 2, 3)


class _CandidateCount(NamedTuple):
    size: int
    exact: bool  # if not, `size` is a lower bound


def _context(dataset: Dataset, workspace: Workspace) -> Context:
    """Bundle the store, the design and the scratch space that the stages of the fit share."""
    assert dataset.first_net and dataset.held_out and workspace.scratch
    store = dataset.first_net.store
    design = replace(store.extent, net_sizes=dataset.sizes, held_out=dataset.held_out.size)
    return Context(store, dataset.inputs, design, workspace.tasks, workspace.scratch)


class MedianMethod(Method):
    """Does the work of `Median`. If `rough`, its cost rests on a quick upper bound on the number of candidates."""

    def __init__(self, settings: Median, *, rough: bool = False) -> None:
        self._rough = rough
        self.settings: Median = settings
        self._candidates = members_of(settings.candidates)

    def describe(self) -> dict[str, Any]:
        arguments = {field.name: getattr(self.settings, field.name) for field in fields(self.settings)}
        return {"method": "Median", **arguments, "candidates": self._candidates.describe()}

    def identity(self) -> dict[str, Any]:
        return {key: self.describe()[key] for key in ("method", "m", "replicates", "precision", "validation")}

    def fit_identity(self) -> dict[str, Any]:
        return {key: self.describe()[key] for key in ("candidates", "terms", "keep_coefficients")}

    def _count(self, dim: int, enough: float = math.inf) -> _CandidateCount:
        """Count the candidates. A lower bound is accepted if it is above `enough`."""
        try:
            size, exact = self._candidates.count(dim, self.settings.m, self.settings.precision, _COUNT_EXACTLY_UP_TO)
            if not exact and size <= enough:
                size, exact = self._candidates.count(dim, self.settings.m, self.settings.precision)
        except TooManySupportsError as error:
            if enough == math.inf:
                raise
            return _CandidateCount(error.at_least, exact=False)
        if size == 0:
            raise DistnetError(
                f"{self.settings.candidates} is empty at m={self.settings.m}. Raise m, or choose a larger set."
            )
        return _CandidateCount(size, exact)

    def _rough_count(self, dim: int) -> _CandidateCount:
        """Return a quick upper bound, which stands in for the exact count, or a lower bound if there is none."""
        try:
            bounds = self._candidates.bounds(dim, self.settings.m, self.settings.precision)
        except TooManySupportsError as error:
            return _CandidateCount(error.at_least, exact=False)
        return _CandidateCount(bounds.high, exact=True)

    def _size_for(self, dim: int, use: Callable[[int], object]) -> int:
        """Return the number of candidates, or a lower bound if `use` gives the same result for both bounds.

        The time of an exact count grows with the number of points.
        """
        with contextlib.suppress(TooManySupportsError):
            low, high = self._candidates.bounds(dim, self.settings.m, self.settings.precision)
            if low and use(low) == use(high):
                return low
        return self._count(dim, enough=0).size

    def _replicates_by_rule(self, size: int) -> int:
        """Return the number of replicates R that the paper's rule asks for, given K = `size` candidates.

        With N points in a net and a failure probability p, R is the smallest odd integer that satisfies both

            R >= 2 log(p / (K + N)) / log(8 delta (1 - 2 delta))
            R >= 2 log(p / N) / log(20 delta (1 - 5 delta))
        """
        points = 2**self.settings.m
        delta = self.settings.delta
        log_failure = math.log(self.settings.failure_probability)
        first_bound = (log_failure - math.log(size + points)) / math.log(8 * delta * (1 - 2 * delta))
        # The 1e-16 keeps the logarithm negative as delta nears 0.1.
        second_bound = (log_failure - math.log(points)) / math.log(20 * delta * (1 - 5 * delta) - 1e-16)
        return math.ceil(2 * max(first_bound, second_bound)) | 1

    def roughly(self) -> "MedianMethod":
        return MedianMethod(self.settings, rough=True)

    def designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        """Return the method's only design: the replicates, each a net of ``2**m`` points, and the validation net."""

        def replicates_for(size: int) -> int:
            return self.settings.replicates or self._replicates_by_rule(size)

        replicates = replicates_for(self._size_for(dim, replicates_for))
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
        points = 2**self.settings.m
        design = Design(
            net_sizes=(points,) * replicates,
            held_out=self.settings.validation,
            columns=self.settings.m,
            precision=self.settings.precision,
            chunk=min(max(points, _FEWEST_IN_A_CHUNK), _MOST_IN_A_CHUNK),
        )
        return [design]

    def cost(self, dim: int, design: Design, outputs: int) -> Cost:
        """Estimate the tasks, storage and memory of the fit, by adding up those of its stages.

        `distnet._median` lists the stages. The bytes for each term and the fixed counts are rough figures.
        """
        size, exact = self._rough_count(dim) if self._rough else self._count(dim, enough=0)
        points = 2**self.settings.m
        replicates = design.replicates
        kept = min(size, self.settings.terms or points)
        survivors = min(size, 2 * kept)  # of the screening, which go on to be scored
        bands = selection.count_bands(kept)
        stretch_length = scoring.stretch_length(survivors, replicates)
        stretches = -(-survivors // stretch_length)
        scores_by_net = scoring.goes_by_net(survivors, replicates, points)
        look_ups = scoring.look_ups_by_net(survivors, points) if scores_by_net else 0

        pieces = count_pieces(points, design.chunk)
        transform_tasks = replicates * (2 * pieces if pieces > 1 else 1)
        tasks_per_output = screening.count_parts(size) + (1 + look_ups) * replicates + 3 * stretches + 4 * bands + 3
        tasks = transform_tasks + outputs * tasks_per_output

        spectrum_bytes = 8 * replicates * points
        term_bytes = 400 * kept
        look_up_bytes = 12 * replicates * survivors if scores_by_net else 0
        store_bytes = outputs * (spectrum_bytes + term_bytes + look_up_bytes)
        chunks_per_net = -(-points // design.chunk)
        files = outputs * (replicates * chunks_per_net + 15)

        memory = 24 * points * outputs  # the values and the spectrum of one net
        memory += replicates * points // 4 + 2048 * replicates * dim  # the ballots of the screening
        memory += 12 * replicates * min(size, stretch_length)  # the estimates of one scoring task
        memory += term_bytes // max(1, bands // 4)  # two lists of the best terms

        if self.settings.keep_coefficients:
            table_chunks = size // full_table.COLUMNS_EACH + 1
            tasks += table_chunks * (replicates + outputs + 1)
            store_bytes += size * (8 * replicates * outputs + 8)
            files += table_chunks * (replicates * outputs + 1)
        return Cost(size, exact, tasks, store_bytes, files, memory)

    def smaller(self, dim: int) -> Sequence[Sequence[Median]]:
        """Suggest dropping the table of coefficients, then raising tau, then lowering m."""
        settings = self.settings
        candidates = settings.candidates
        ways = []
        if settings.keep_coefficients:
            ways.append([replace(settings, keep_coefficients=False)])
        if isinstance(candidates, UniversalSet | SmoothnessSet):
            larger_taus = [tau for tau in _SUGGESTED_TAUS if tau > candidates.tau]
            ways.append([replace(settings, candidates=replace(candidates, tau=tau)) for tau in larger_taus])
        ways.append([replace(settings, m=m) for m in range(settings.m - 1, 0, -1)])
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
        """Store the Walsh transform of each net, and the table of all coefficients if the user keeps it."""
        context = _context(dataset, workspace)
        transform(context)
        if not self.settings.keep_coefficients:
            return {}
        return {"table": full_table.write_table(context, self._candidates, self._count(context.inputs.dim).size)}

    def fit(self, dataset: Dataset, workspace: Workspace) -> Selected:
        """Select the largest terms of one scalar output, from the transforms that `prepare` has stored."""
        assert dataset.first_net
        context = _context(dataset, workspace)
        output = dataset.first_net.cells.start
        terms_kept = partial(min, self.settings.terms or 2**self.settings.m)
        size = self._size_for(context.inputs.dim, terms_kept)
        top_terms = selection.TopTerms(context, output, terms_kept(size))
        if self.settings.keep_coefficients:
            best = full_table.select(top_terms, self._candidates, self._count(context.inputs.dim).size)
        elif isinstance(self._candidates, Ruled):
            rules = self._candidates.rules(context.inputs.dim, self.settings.m, self.settings.precision)
            best = screening.select(top_terms, rules, size)
        else:
            best = top_terms.among(self._candidates.terms)
        return Selected(assemble_series(top_terms, best))
