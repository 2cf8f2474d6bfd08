"""The paper's algorithm: its arguments, its cost, and its stages."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

from ..._errors import ArgumentTypeError, DistnetError, DistnetWarning, flag, real_number, whole_number
from ..._kernels.screening.vote import MAX_VOTERS
from ..._series.walsh import WalshSeries
from ..._sets.index_sets import MAX_M, IndexSet, RuleSet, SmoothnessSet, UniversalSet
from ..._sets.supports import TooManySupportsError
from ..._store.design import Design
from ..method import Context, Cost, Fitted, Method
from . import full_table, screening, selection
from .transform import residual, transform

_COUNT_EXACTLY_UP_TO = 10**11


@dataclass(frozen=True)
class Median(Method):
    """The universal median digital-net algorithm of Ye, Wang and Pan.

    Each of R random nets estimates every candidate's Walsh coefficient. The candidates with the
    largest median absolute estimate are kept, with the median signed estimate as their coefficient.

    Parameters
    ----------
    m : int
        Each net has ``N = 2^m`` points.
    candidates : index set
        The set K. `UniversalSet` needs no smoothness or weights.
    replicates : odd int, optional
        R. By default, the smallest that meets the paper's rule for `delta` and `failure_probability`.
    terms : int, optional
        How many terms to keep; N by default.
    precision : int
        E, the binary digits of each coordinate, from `m` to 64.
    delta, failure_probability : float
        The paper's delta, in (0, 0.1), and delta', in (0, 1).
    keep_coefficients : bool
        Also store every replicate's estimate of every candidate; see `coefficient_table`.
    validation : int
        Extra evaluations, held out to measure the error.
    """

    m: int
    candidates: IndexSet = field(default_factory=UniversalSet)
    _: KW_ONLY
    replicates: int | None = None
    terms: int | None = None
    precision: int = 60
    delta: float = 0.02
    failure_probability: float = 1e-3
    keep_coefficients: bool = False
    validation: int = 1024

    def __post_init__(self) -> None:
        m = whole_number("m", self.m, 1, MAX_M)
        checked = {
            "m": m,
            "replicates": None
            if self.replicates is None
            else whole_number("replicates", self.replicates, 1, MAX_VOTERS),
            "terms": None if self.terms is None else whole_number("terms", self.terms, 1),
            "precision": whole_number("precision", self.precision, m, 64),
            "delta": real_number("delta", self.delta, 0, 0.1, "()"),
            "failure_probability": real_number("failure_probability", self.failure_probability, 0, 1, "()"),
            "keep_coefficients": flag("keep_coefficients", self.keep_coefficients),
            "validation": whole_number("validation", self.validation, 0, 1 << 22),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.replicates is not None and self.replicates % 2 == 0:
            raise DistnetError(
                f"replicates (R) must be odd, so that a median is one of the estimates; got {self.replicates}. "
                f"Use {self.replicates + 1}."
            )
        if not isinstance(self.candidates, IndexSet):
            raise ArgumentTypeError(f"candidates must be an index set such as UniversalSet(); got {self.candidates!r}.")

    def __repr__(self) -> str:
        changed = [f"{f.name}={getattr(self, f.name)}" for f in fields(self)[2:] if getattr(self, f.name) != f.default]
        return f"Median({', '.join([str(self.m), repr(self.candidates), *changed])})"

    def _settings(self) -> dict[str, Any]:
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        return {"method": "Median", **own, "candidates": self.candidates._settings()}

    def _identity(self) -> dict[str, Any]:
        return {key: self._settings()[key] for key in ("method", "m", "replicates", "precision", "validation")}

    def _fit_identity(self) -> dict[str, Any]:
        return {key: self._settings()[key] for key in ("candidates", "terms", "keep_coefficients")}

    def _size(self, dim: int, enough: float = math.inf) -> tuple[int, bool]:
        try:
            size, exact = self.candidates._count(dim, self.m, self.precision, _COUNT_EXACTLY_UP_TO)
            if not exact and size <= enough:
                size, exact = self.candidates._count(dim, self.m, self.precision)
        except TooManySupportsError as error:
            if enough == math.inf:
                raise
            return error.at_least, False
        if size == 0:
            raise DistnetError(f"{self.candidates} is empty at m={self.m}. Raise m, or choose a larger set.")
        return size, exact

    def _replicates_by_rule(self, size: int) -> int:
        points, delta, log_failure = 2**self.m, self.delta, math.log(self.failure_probability)
        bound = 2 * max(
            (log_failure - math.log(size + points)) / math.log(8 * delta * (1 - 2 * delta)),
            (log_failure - math.log(points)) / math.log(20 * delta * (1 - 5 * delta) - 1e-16),
        )
        if bound > MAX_VOTERS:
            raise DistnetError(
                f"The paper's rule asks for {bound:,.0f} replicates, and the limit is {MAX_VOTERS:,}. Lower delta."
            )
        return math.ceil(bound) | 1

    def _designs(self, dim: int, stored: Design | None = None) -> list[Design]:
        size = self._size(dim, enough=0)[0]
        replicates = self.replicates or self._replicates_by_rule(size)
        if stored is not None and self.replicates is None and replicates > stored.replicates:
            warnings.warn(
                f"The paper's rule asks for {replicates} replicates, and the store has {stored.replicates}, which are "
                f"used. Set replicates={stored.replicates} to accept that, or choose a new store.",
                DistnetWarning,
                stacklevel=2,
            )
            replicates = stored.replicates
        chunk = min(max(2**self.m, 1 << 10), 1 << 18)
        return [Design((2**self.m,) * replicates, self.validation, self.m, self.precision, chunk)]

    def _cost(self, dim: int, design: Design, outputs: int) -> Cost:
        size, exact = self._size(dim, enough=0)
        points, replicates = 2**self.m, design.replicates
        kept = min(size, self.terms or points)
        partitions = min(size // (20 * screening.HEADS_EACH) + 1, screening.MAX_PARTITIONS)
        tasks = replicates + outputs * (partitions + replicates + 2 * (kept // selection.scored_each(points)) + 3)
        stored = outputs * (8 * replicates * points + 300 * kept)
        files = outputs * (replicates * -(-points // design.chunk) + 15)
        # Values and spectrum of a net; ballots; a scoring task's estimates; two lists of the best terms.
        memory = 24 * points * outputs + replicates * points // 4 + 2048 * replicates * dim
        memory += 12 * replicates * min(size, 2 * selection.scored_each(points)) + 400 * kept
        if self.keep_coefficients:
            chunks = size // full_table.COLUMNS_EACH + 1
            tasks += chunks * (replicates + outputs + 1)
            stored += size * (8 * replicates * outputs + 8)
            files += chunks * (replicates * outputs + 1)
        return Cost(size, exact, tasks, stored, files, memory)

    def _smaller(self, dim: int) -> Sequence[Sequence[Method]]:
        ways = [[replace(self, m=m) for m in range(self.m - 1, 0, -1)]]
        if isinstance(self.candidates, UniversalSet | SmoothnessSet):
            larger = [tau for tau in (0.5, 1, 1.5, 2, 3) if tau > self.candidates.tau]
            ways.insert(0, [replace(self, candidates=replace(self.candidates, tau=tau)) for tau in larger])
        if self.keep_coefficients:
            ways.insert(0, [replace(self, keep_coefficients=False)])
        return ways

    def _remedy(self, dim: int) -> str:
        more = "Use more evaluations (a larger m), or Adaptive(budget)."
        if getattr(self.candidates, "tau", 0) > 0 and dim > 1:
            return f"With tau > 0 the inputs must be sorted by falling importance: sort them, or lower tau. {more}"
        return more

    def _prepare(self, context: Context) -> dict[str, Any]:
        transform(context)
        if not self.keep_coefficients:
            return {}
        return {"table": full_table.write_table(context, self.candidates, self._size(context.inputs.dim)[0])}

    def _fit(self, context: Context, output: int) -> Fitted:
        size = self._size(context.inputs.dim)[0]
        chooser = selection.Selection(context, output, min(size, self.terms or 2**self.m))
        if self.keep_coefficients:
            best = full_table.select(chooser, self.candidates, size)
        elif isinstance(self.candidates, RuleSet):
            rules = self.candidates._rules(context.inputs.dim, self.m, self.precision)
            best = screening.select(chooser, rules, size)
        else:
            best = chooser.among(self.candidates._terms)  # type: ignore[attr-defined]
        series = WalshSeries(best.terms, best.coefficients)
        replicates = context.design.replicates
        if replicates < 9 or chooser.keep > 2**self.m:  # terms that share a cell then add up on the fit's own nets
            return Fitted(series)
        return Fitted(series, residual(context.store, replicates, output, series))
