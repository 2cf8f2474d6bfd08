"""Telling the user about points at which the model failed."""

import math
from typing import Any

import numpy as np

from ..._errors import ModelError, listing
from ..._models.model import NOT_FINITE
from ..._problem.inputs import Inputs
from ..._store.reasons import Failure
from ..._store.run import RunStore
from ..progress import failure_lines
from .survey import Gaps

_LISTED = 5
_KEPT_COORDINATES = 1 << 22
_CLUSTER_CHANCE = 1e-3


def failed_unit_points(store: RunStore, failed: dict[int, np.ndarray]) -> np.ndarray:
    room = _KEPT_COORDINATES // store.nets.shape[2]
    parts = [np.empty((0, store.nets.shape[2]))]
    for stream, numbers in failed.items():
        parts.append(store.unit_points(stream, numbers[:room]))
        room -= len(parts[-1])
    return np.vstack(parts)


def failures_by_holes(store: RunStore, inputs: Inputs, gaps: Gaps) -> list[Failure]:
    """A sampling task cannot tell these from runs under a mask."""
    numbers = [] if gaps.holes is None else np.flatnonzero(gaps.holes > gaps.masked).tolist()
    reason = f"{NOT_FINITE} in cells that another run fills"
    named: Any = inputs.to_physical(store.unit_points(gaps.stream, np.array(numbers[:64]))) if numbers else []
    places = [*map(inputs.point_in_words, named)] + [""] * (len(numbers) - len(named))
    return [Failure(gaps.stream, number, reason, at) for number, at in zip(numbers, places, strict=True)]


def failure_error(
    store: RunStore, inputs: Inputs, failed: dict[int, np.ndarray], reasons: list[Failure], summary: str, cause: str
) -> ModelError:
    points = inputs.to_physical(failed_unit_points(store, failed))
    count = sum(len(numbers) for numbers in failed.values())
    numbers = {stream: set(own.tolist()) for stream, own in failed.items()}
    named = [(each.where, each.reason) for each in reasons if each.number in numbers.get(each.stream, ())]
    headline = (cause or NOT_FINITE).partition("\n")[0]
    lines = [f"The model failed at {count:,} {summary}: {headline}"]
    lines += failure_lines(named + [("", "")] * (count - len(named)), _LISTED)
    if store.location.temporary:
        lines.append("Mend the model. With a store, good values are kept and only the failed points are retried.")
    else:
        lines.append(
            f"Every good value is kept in {store.location}. Mend the model and run again to retry these points."
        )
    lines.append("Adaptive(budget, allow_failures=...) can fit around a share of failures.")
    error = ModelError("\n".join(lines))
    error.points = inputs.shown_points(points)
    return error


def _span(inputs: Inputs, j: int, ends: np.ndarray) -> str:
    if levels := inputs.worded.get(j):
        first, last = levels.place(ends)
        return listing(levels.words[first : last + 1])
    return f"{ends[0]:.4g}, {ends[1]:.4g}"


def cluster_warning(inputs: Inputs, unit: np.ndarray) -> str | None:
    """Failures that strike at random are uniform in the unit cube; say where these are not."""
    from scipy.special import kolmogorov, ndtr

    count = len(unit)
    if count < 4:
        return None
    own = inputs.copula.couple_unit(unit.copy()) if inputs.copula else unit
    gaps = np.abs(np.sort(own, axis=0) - (np.arange(count)[:, None] + 0.5) / count).max(axis=0) + 0.5 / count
    skewed = np.flatnonzero(kolmogorov(gaps * (math.sqrt(count) + 0.12)) < _CLUSTER_CHANCE / inputs.dim)
    if len(skewed):
        ends = inputs.from_unit(np.quantile(own, [0.05, 0.95], axis=0))
        worst = skewed[np.argsort(-gaps[skewed])]
        region = "mostly at " + listing((f"{inputs.names[j]} in [{_span(inputs, j, ends[:, j])}]" for j in worst), 4)
    else:
        # A band along a diagonal leaves each input uniform on its own.
        scores = (unit[:4096, :2000] - 0.5) * math.sqrt(12)
        dependence = np.abs(np.triu(scores.T @ scores, 1)) / math.sqrt(len(scores))
        if count < 30 or 2 * ndtr(-dependence.max()) * inputs.dim**2 > _CLUSTER_CHANCE / 10:
            return None
        first, second = np.unravel_index(dependence.argmax(), dependence.shape)
        region = f"that depends on {inputs.names[first]} and {inputs.names[second]} together"
    return (
        f"The failed points cluster in a region {region}. The surrogate has no data there, and its error figure does "
        "not cover that region. Narrow the inputs, or mend the model."
    )
