"""What a run will cost, and the limits past which it is refused."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

from dask.utils import format_bytes, parse_bytes

from .._errors import ArgumentTypeError, DistnetError, real_number
from .._markup import table, tag
from .._problem.outputs import Outputs
from .._store.design import Design
from .._store.samples import chunks_for
from .methods.choice import as_method
from .methods.method import Method

_USUAL_COMPONENTS = 32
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
    return Limits(limits.candidates, limits.memory or memory, limits.disk or (None if disk is None else max(disk, 1)))


def _count_in_words(count: float) -> str:
    return f"{count:,.0f}" if count < 1e16 else f"10^{math.log10(count):.1f}"


def _bytes_in_words(count: float) -> str:
    return str(format_bytes(int(count))) if count < 2**60 else f"{_count_in_words(count)} bytes"


@dataclass(frozen=True)
class Plan:
    """The cost of a run.

    ``evaluations`` and ``replicates`` are exact, unless a goal or a tolerance is met early. Evaluations are new ones,
    beside the ``existing`` runs. So is ``candidates``, unless ``candidates_exact`` is
    false: then it is a lower bound. The other figures are estimates for a fast model. ``refusal``
    says why the run would be refused, or is None.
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

    def _rows(self) -> dict[str, str]:
        return {
            "evaluations": f"{self.evaluations:,}" + f", beside {self.existing:,} existing runs" * bool(self.existing),
            "replicates": f"{self.replicates:,}",
            "candidates": ("" if self.candidates_exact else "at least ") + _count_in_words(self.candidates),
            "tasks": f"about {_count_in_words(self.tasks)}",
            "store": f"about {_bytes_in_words(self.store_bytes)} in {_count_in_words(self.store_files)} files",
            "worker memory": f"about {_bytes_in_words(self.worker_bytes)} a task",
        }

    def __repr__(self) -> str:
        lines = [f"{name:<14} {value}" for name, value in self._rows().items()]
        return "\n".join([*lines, self.refusal or ""]).rstrip()

    def _repr_html_(self) -> str:
        return table([], self._rows().items(), "Plan") + (tag("p", self.refusal) if self.refusal else "")


def _figures(method: Method, dim: int, design: Design, outputs: Outputs | None) -> Plan:
    outputs = outputs or Outputs(["y"])
    components = sum(min(_USUAL_COMPONENTS, math.prod(outputs.sizes(name))) for name in outputs.names)
    cost, width = method.cost(dim, design, components), outputs.width
    points, strip = chunks_for(width, design.chunk)
    chunks = sum(-(-size // points) for _, size in design.streams()) * -(-width // strip)
    values = 8 * width * (design.evaluations + 48 * bool(outputs.arrays)) if width > 1 else 8 * (chunks + 1) * points
    strips = 16 * min(width * min(design.evaluations, 1024), 1 << 25) * bool(outputs.arrays)
    nets = 8 * dim * (design.columns + 1) * (design.replicates + 1)
    return Plan(
        max(0, design.evaluations - design.existing),
        design.replicates,
        cost.candidates,
        cost.exact,
        cost.tasks + chunks + 8,
        cost.store_bytes + values + nets,
        cost.store_files + chunks + 15,
        max(cost.worker_bytes, strips) + _PROCESS_BYTES + nets + 4096 * dim,
        existing=design.existing,
    )


def _excesses(plan: Plan, limits: Any) -> list[str]:
    found = []
    if plan.candidates > limits.candidates:
        count = ("" if plan.candidates_exact else "at least ") + _count_in_words(plan.candidates)
        found.append(f"{count} candidates (the limit is {_count_in_words(limits.candidates)})")
    elif not plan.candidates_exact and plan.candidates <= 1e11:
        found.append(f"at least {plan.candidates:,} candidates, on more subsets of the inputs than can be listed")
    for need, limit, what in (
        (plan.worker_bytes, limits.memory, "memory a task"),
        (plan.store_bytes, limits.disk, "disk"),
    ):
        if limit is not None and need > limit:
            found.append(f"{_bytes_in_words(need)} of {what} (the limit is {_bytes_in_words(limit)})")
    return found


def is_within(method: Method, dim: int, design: Design, limits: Limits, outputs: Outputs | None) -> bool:
    return not _excesses(_figures(method, dim, design, outputs), limits)


def make_plan(method: Method, dim: int, design: Design, limits: Limits, outputs: Outputs | None = None) -> Plan:
    plan = _figures(method, dim, design, outputs)
    if not (excesses := _excesses(plan, limits)):
        return plan

    def fits(settings: Any) -> bool:
        other = as_method(settings)
        try:
            return is_within(other, dim, other.designs(dim)[-1], limits, outputs)
        except DistnetError:
            return False

    fitting = [found for way in method.smaller(dim) for found in itertools.islice(filter(fits, way), 1)]
    advice = f"A setting that would fit: {'; or '.join(map(repr, fitting))}. " if fitting else ""
    if any("tau=" in repr(other) and "tau=0.0" not in repr(other) for other in fitting):
        advice += "With tau > 0, sort the inputs by falling importance; Adaptive(budget) needs no order. "
    refusal = (
        f"This run is refused: it needs {' and '.join(excesses)}. {advice}"
        "To raise a limit, pass limits=distnet.Limits(...), or add [limits] to the job file."
    )
    return Plan(**{**vars(plan), "refusal": refusal})


def as_limits(limits: Any) -> Limits:
    if limits is not None and not isinstance(limits, Limits):
        raise ArgumentTypeError(f"limits must be a distnet.Limits; got {limits!r}.")
    return limits or Limits()
