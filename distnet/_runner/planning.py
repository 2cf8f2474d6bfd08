"""What a run will cost, and the limits past which it is refused."""

import math
from dataclasses import dataclass, replace
from typing import Any

from dask.utils import format_bytes, parse_bytes

from .._errors import ArgumentTypeError, DistnetError, real_number
from .._markup import table, tag
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs
from .._store.design import Design
from .._store.samples import chunks_for
from .methods.choice import as_method
from .methods.method import Method

_USUAL_COMPONENTS = 32  # principal components assumed for an array, whose real number is known only after the runs
_PROCESS_BYTES = 150 << 20  # a task's share of the interpreter, its libraries and a batch of points


@dataclass(frozen=True)
class Limits:
    """A run past any of these is refused before it evaluates anything.

    Parameters
    ----------
    candidates : float
        The size of a `Median` run's candidate set.
    memory : int or str, optional
        Bytes for one task, such as ``"4GB"``. By default, a worker's memory over its threads.
    disk : int or str, optional
        Bytes in the store. By default, the free space of a local store; a remote one has no limit.

    Examples
    --------
    >>> import distnet
    >>> limits = distnet.Limits(candidates=1000, memory="4GB")
    >>> limits.memory
    4000000000
    >>> distnet.plan(16, distnet.Median(8), limits=limits).refusal is None
    False
    """

    candidates: float = 1e10
    memory: int | str | None = None
    disk: int | str | None = None

    def __post_init__(self) -> None:
        real_number("The limit on candidates", self.candidates, 1, math.inf)
        for name in ("memory", "disk"):
            size = getattr(self, name)
            if isinstance(size, str):
                try:
                    size = parse_bytes(size)
                except ValueError:
                    raise DistnetError(f"The limit on {name} must be a size such as '4GB'; got {size!r}.") from None
            if size is not None:
                real_number(f"The limit on {name}", size, 1, math.inf)
                object.__setattr__(self, name, size)


def with_defaults(limits: Limits, memory: int | None, disk: int | None) -> Limits:
    """Fill in the limits that the user left open with the bytes of `memory` and `disk` that are available."""
    default_disk = None if disk is None else max(disk, 1)
    return Limits(limits.candidates, limits.memory or memory, limits.disk or default_disk)


def _count_in_words(count: float) -> str:
    return f"{count:,.0f}" if count < 1e16 else f"10^{math.log10(count):.1f}"


def _bytes_in_words(count: float) -> str:
    return str(format_bytes(int(count))) if count < 2**60 else f"{_count_in_words(count)} bytes"


def _seconds_in_words(seconds: float) -> str:
    if seconds < 120:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"


@dataclass(frozen=True)
class Plan:
    """The cost of a run, as `plan` gives it.

    Attributes
    ----------
    evaluations : int
        The new runs of the model. The number is exact, unless a goal or a tolerance is met early.
    replicates : int
        The number of nets, which is exact in the same way.
    candidates : int
        The size of a `Median` run's candidate set.
    candidates_exact : bool
        If this is false, `candidates` is a lower bound.
    tasks : int
        The number of tasks. This and the next three figures are estimates for a fast model.
    store_bytes, store_files : int
        The size of the store.
    worker_bytes : int
        The memory that one task needs.
    refusal : str or None
        Why the run would be refused, or None if it may start.
    existing : int
        The runs that are made already, which `evaluations` leaves out.
    terms : int or None
        The most terms of an `Adaptive` polynomial series, which ``term_factor`` raises. It is None for `Median`, for
        Walsh functions, and for so few runs that no cap can bind.
    search_seconds : float or None
        Roughly the CPU time of the search for one series that reaches so many `terms`. A smooth model with few
        important inputs may need far fewer, and a full effort also tries other fits.

    Examples
    --------
    >>> import distnet
    >>> costs = distnet.plan(3, distnet.Adaptive(64))
    >>> costs.evaluations, costs.refusal
    (64, None)
    """

    evaluations: int
    replicates: int
    candidates: int
    candidates_exact: bool
    tasks: int
    store_bytes: int
    store_files: int
    worker_bytes: int
    refusal: str | None = None
    existing: int = 0
    terms: int | None = None
    search_seconds: float | None = None

    def _rows(self) -> dict[str, str]:
        beside = f", beside {self.existing:,} existing runs" if self.existing else ""
        rows = {
            "evaluations": f"{self.evaluations:,}{beside}",
            "replicates": f"{self.replicates:,}",
            "candidates": ("" if self.candidates_exact else "at least ") + _count_in_words(self.candidates),
            "tasks": f"about {_count_in_words(self.tasks)}",
            "store": f"about {_bytes_in_words(self.store_bytes)} in {_count_in_words(self.store_files)} files",
            "worker memory": f"about {_bytes_in_words(self.worker_bytes)} a task",
        }
        if self.terms and self.search_seconds:
            duration = _seconds_in_words(self.search_seconds)
            rows["terms"] = f"at most {self.terms:,} a series, which take about {duration} of CPU time to find"
        return rows

    def __repr__(self) -> str:
        lines = [f"{name:<14} {value}" for name, value in self._rows().items()]
        return "\n".join([*lines, self.refusal or ""]).rstrip()

    def _repr_html_(self) -> str:
        return table([], self._rows().items(), "Plan") + (tag("p", self.refusal) if self.refusal else "")


def _estimate(method: Method, dim: int, design: Design, outputs: Outputs | None) -> Plan:
    """Add the cost of the runs and the nets to that of the method's fit. Unknown outputs count as one scalar.

    Values take 8 bytes each. The fixed counts, for metadata and the like, are rough figures.
    """
    outputs = outputs or Outputs(["y"])
    width = outputs.width
    components = sum(min(_USUAL_COMPONENTS, math.prod(outputs.sizes(name))) for name in outputs.names)
    cost = method.cost(dim, design, components)

    chunk_points, chunk_cells = chunks_for(width, design.chunk)
    chunks_down = sum(-(-size // chunk_points) for _, size in design.streams())
    chunks_across = -(-width // chunk_cells)
    chunks = chunks_down * chunks_across
    if width > 1:
        extra_rows = 48 if outputs.arrays else 0  # an allowance for what an array's fit stores for each cell
        value_bytes = 8 * width * (design.evaluations + extra_rows)
    else:
        value_bytes = 8 * (chunks + 1) * chunk_points
    strip_bytes = 16 * min(width * min(design.evaluations, 1024), 1 << 25) if outputs.arrays else 0
    net_bytes = 8 * dim * (design.columns + 1) * (design.replicates + 1)
    return Plan(
        evaluations=max(0, design.evaluations - design.existing),
        replicates=design.replicates,
        candidates=cost.candidates,
        candidates_exact=cost.exact,
        tasks=cost.tasks + chunks + 8,
        store_bytes=cost.store_bytes + value_bytes + net_bytes,
        store_files=cost.store_files + chunks + 15,
        worker_bytes=max(cost.worker_bytes, strip_bytes) + _PROCESS_BYTES + net_bytes + 4096 * dim,
        existing=design.existing,
    )


def _excesses(plan: Plan, limits: Any) -> list[str]:
    """Describe each need of a plan that exceeds its limit. `limits` is a `Limits`, whose sizes are numbers by now."""
    excesses = []
    if plan.candidates > limits.candidates:
        count = ("" if plan.candidates_exact else "at least ") + _count_in_words(plan.candidates)
        excesses.append(f"{count} candidates (the limit is {_count_in_words(limits.candidates)})")
    elif not plan.candidates_exact and plan.candidates <= 1e11:  # so few are counted exactly, unless that has failed
        excesses.append(f"at least {plan.candidates:,} candidates, on more subsets of the inputs than can be listed")
    for need, limit, what in (
        (plan.worker_bytes, limits.memory, "memory a task"),
        (plan.store_bytes, limits.disk, "disk"),
    ):
        if limit is not None and need > limit:
            excesses.append(f"{_bytes_in_words(need)} of {what} (the limit is {_bytes_in_words(limit)})")
    return excesses


def is_within(method: Method, dim: int, design: Design, limits: Limits, outputs: Outputs | None) -> bool:
    """Tell whether a design stays within all limits."""
    return not _excesses(_estimate(method, dim, design, outputs), limits)


def make_plan(method: Method, inputs: Inputs, design: Design, limits: Limits, outputs: Outputs | None = None) -> Plan:
    """Estimate the cost of a design. Past a limit, the plan holds a refusal that suggests smaller settings."""
    dim = inputs.dim
    plan = _estimate(method, dim, design, outputs)
    search = method.capped_search(inputs, design)
    if search:
        plan = replace(plan, terms=search.terms, search_seconds=search.seconds)
    excesses = _excesses(plan, limits)
    if not excesses:
        return plan

    def fits(settings: Any) -> bool:
        other = as_method(settings)
        try:
            return is_within(other, dim, other.designs(dim)[-1], limits, outputs)
        except DistnetError:
            return False

    fitting = []
    for way in method.smaller(dim):
        mildest = next(filter(fits, way), None)
        if mildest is not None:
            fitting.append(mildest)
    advice = f"A setting that would fit: {'; or '.join(map(repr, fitting))}. " if fitting else ""
    if any("tau=" in repr(other) and "tau=0.0" not in repr(other) for other in fitting):
        advice += "With tau > 0, sort the inputs by falling importance; Adaptive(budget) needs no order. "
    refusal = (
        f"This run is refused: it needs {' and '.join(excesses)}. {advice}"
        "To raise a limit, pass limits=distnet.Limits(...), or add [limits] to the job file."
    )
    return replace(plan, refusal=refusal)


def as_limits(limits: Any) -> Limits:
    """Check the user's `limits` argument, where None means the defaults."""
    if limits is not None and not isinstance(limits, Limits):
        raise ArgumentTypeError(f"limits must be a distnet.Limits; got {limits!r}.")
    return limits or Limits()
