"""Limits on some cells of a run's outputs, and the event that any or all of them are passed."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ArgumentTypeError, DistnetError, listing
from ..._problem.names import position_of
from ..._problem.outputs import Outputs

COMBINATIONS = ("any", "all")


def as_numbers(name: str, given: Any) -> np.ndarray:
    try:
        numbers = np.asarray(given)
    except ValueError:
        numbers = np.array(None)
    if numbers.dtype.kind not in "iuf" or not numbers.size or np.isnan(numbers).any():
        raise ArgumentTypeError(f"{name} must be a number or an array of numbers; got {given!r}.")
    return numbers.astype(float)


def require_a_limit(above: Any, below: Any) -> None:
    if above is None and below is None:
        raise DistnetError("Give a limit: probability(above=...), probability(below=...), or both for a range.")


def require_order(low: np.ndarray, high: np.ndarray) -> None:
    if np.any((low >= high) & np.isfinite(low) & np.isfinite(high)):
        raise DistnetError(
            "With both limits, the chance is that of a value between them, so above must be less than below. For "
            "a value outside a range, add the chances of the two sides."
        )


def check_combination(combine: Any) -> None:
    if combine is not None and not (isinstance(combine, str) and combine in COMBINATIONS):
        raise DistnetError(f'combine must be "any" or "all"; got {combine!r}.')


def limits_by_output(layout: Outputs, name: str, given: Any, default: float) -> list[np.ndarray]:
    """Each has the axes of the questions, if there are several, and then those of the output."""
    if not isinstance(given, Mapping):
        limits = as_numbers(name, default if given is None else given)
        if layout.arrays or len(layout.names) == 1 or not limits.ndim:
            return [limits] * len(layout.names)
        if limits.shape[-1] not in (1, len(layout.names)):
            raise DistnetError(f"{name} needs one limit, or one for each of the outputs: {listing(layout.names)}.")
        return list(np.moveaxis(limits + np.zeros(len(layout.names)), -1, 0))
    named = {position_of("output", key, layout.known_names): as_numbers(name, own) for key, own in given.items()}
    own = [named.get(number, np.array(default)) for number in range(len(layout.known_names))]
    return [np.stack(np.broadcast_arrays(*own), axis=-1)] if layout.columns else own


def misfit(layout: Outputs) -> DistnetError:
    return DistnetError(
        f"The limits do not fit the outputs: {layout.in_words()}. Give a number, an array shaped like one "
        "prediction, or a dict by output."
    )


def chance_title(above: Any, below: Any, combine: str | None = None, output: str | None = None) -> str:
    def shown(limit: Any) -> str:
        if isinstance(limit, Mapping) and all(isinstance(each, int | float) for each in limit.values()):
            return listing(f"{each:.10g} for {name}" for name, each in limit.items())
        return f"{limit:.10g}" if isinstance(limit, int | float) else "the limit"

    of = {"any": "any value", "all": "all values", None: "a value"}[combine] + f" of {output}" * bool(output)
    sides = (("above", above), ("below", below))
    return f"Chance of {of} " + " and ".join(f"{side} {shown(limit)}" for side, limit in sides if limit is not None)


class Limit(NamedTuple):
    """On one output. A cell passes it with a value between the two."""

    name: str
    cells: np.ndarray  # within the output; those that have a limit
    above: np.ndarray
    below: np.ndarray

    def margins(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """For ``(runs, cells)`` values, above 0 where passed. With the ends of ranges, where surely passed."""
        return np.minimum(lower - self.above, self.below - upper)


class Event(NamedTuple):
    limits: list[Limit]
    every: bool  # cell must pass, and not just any

    @classmethod
    def of(cls, layout: Outputs, above: Any, below: Any, combine: str | None, output: str | None = None) -> "Event":
        """What has no limit has no say."""
        if output is not None:
            name = layout.known_names[position_of("output", output, layout.known_names)]
            above, below = (own if own is None or isinstance(own, Mapping) else {name: own} for own in (above, below))
        sides = limits_by_output(layout, "above", above, -np.inf), limits_by_output(layout, "below", below, np.inf)
        limits = []
        for name, *pair in zip(layout.names, *sides, strict=True):
            try:
                low, high = (np.broadcast_to(each, layout.sizes(name)).ravel() for each in pair)
            except ValueError:
                raise misfit(layout) from None
            require_order(low, high)
            is_an_end = any(name in span[1:] for span in layout.curves.values())
            if is_an_end and not any(isinstance(each, Mapping) for each in (above, below)):
                continue
            cells = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
            limits += [Limit(name, cells, low[cells], high[cells])] * bool(len(cells))
        if not limits:
            raise DistnetError("Every limit is infinite. Give a number for above or below.")
        if (count := sum(len(each.cells) for each in limits)) > 1 and not combine:
            raise DistnetError(
                f"The limits are on {count:,} values, of {listing(each.name for each in limits)}, and a goal is one "
                'chance. Give combine="any" or combine="all", or name one output.'
            )
        return cls(limits, combine == "all" and count > 1)

    def combined(self, margins: Any, axis: int = 0) -> np.ndarray:
        """A masked cell, which is NaN, has no say."""
        return np.asarray((np.fmin if self.every else np.fmax).reduce(margins, axis=axis))

    def key(self, layout: Outputs) -> str:
        """Name the event, so that a study that goes on finds how the answer to it has moved."""
        parts = [repr(self.every)]
        for name, cells, above, below in self.limits:
            if name in layout.curves and np.ptp(np.nan_to_num([above, below]), axis=1).max() == 0:
                cells, above, below = cells[:1], above[:1], below[:1]  # its grid may change
            for cell, *ends in zip(cells.tolist(), above.tolist(), below.tolist(), strict=True):
                known = (f"y{cell + 1}", 0) if layout.columns else (name, cell)
                parts.append(repr((known, [each + 0.0 for each in ends])))
        return hashlib.sha256("".join(sorted(parts)).encode()).hexdigest()[:16]
