"""The event whose probability is asked for: that any or all of some output cells lie within given limits.

This module checks the user's `above`, `below` and `combine`, and turns them into an `Event`.

A *cell* is one element of an output, and the *layout* has the outputs' names and shapes.
"""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ArgumentTypeError, DistnetError, listing
from ..._problem.names import position_of
from ..._problem.outputs import Outputs

COMBINATIONS = ("any", "all")


def as_numbers(name: str, given: Any) -> np.ndarray:
    """Return the argument `name` as an array of floats. Refuse one that is empty, ragged, NaN or not numeric."""
    try:
        numbers = np.asarray(given)
    except ValueError:
        numbers = np.array(None)
    if numbers.dtype.kind not in "iuf" or not numbers.size or np.isnan(numbers).any():
        raise ArgumentTypeError(f"{name} must be a number or an array of numbers; got {given!r}.")
    return numbers.astype(float)


def require_a_limit(above: Any, below: Any) -> None:
    """Refuse a question that gives neither limit."""
    if above is None and below is None:
        raise DistnetError("Give a limit: probability(above=...), probability(below=...), or both for a range.")


def require_order(low: np.ndarray, high: np.ndarray) -> None:
    """Refuse finite limits that leave no value between them."""
    if np.any((low >= high) & np.isfinite(low) & np.isfinite(high)):
        raise DistnetError(
            "With both limits, the chance is that of a value between them, so above must be less than below. For "
            "a value outside a range, add the chances of the two sides."
        )


def check_combination(combine: Any) -> None:
    """Refuse a `combine` other than None, "any" and "all"."""
    if combine is not None and not (isinstance(combine, str) and combine in COMBINATIONS):
        raise DistnetError(f'combine must be "any" or "all"; got {combine!r}.')


def limits_by_output(layout: Outputs, name: str, given: Any, default: float) -> list[np.ndarray]:
    """Split the argument `name` into an array of limits for each output, with `default` where none is given.

    Each array has the axes of the questions, if there are several, and then those of the output.
    """
    if not isinstance(given, Mapping):
        limits = as_numbers(name, default if given is None else given)
        if layout.arrays or len(layout.names) == 1 or not limits.ndim:
            return [limits] * len(layout.names)
        if limits.shape[-1] not in (1, len(layout.names)):
            raise DistnetError(f"{name} needs one limit, or one for each of the outputs: {listing(layout.names)}.")
        return list(np.moveaxis(limits + np.zeros(len(layout.names)), -1, 0))
    by_position = {position_of("output", key, layout.known_names): as_numbers(name, given[key]) for key in given}
    by_output = [by_position.get(position, np.array(default)) for position in range(len(layout.known_names))]
    if layout.columns:  # The names are those of the columns of one array.
        return [np.stack(np.broadcast_arrays(*by_output), axis=-1)]
    return by_output


def misfit(layout: Outputs) -> DistnetError:
    """Return the error for limits whose shape does not match the outputs."""
    return DistnetError(
        f"The limits do not fit the outputs: {layout.in_words()}. Give a number, an array shaped like one "
        "prediction, or a dict by output."
    )


def _limit_in_words(limit: object) -> str:
    """Spell out a number or a dict of numbers. An array is only called "the limit"."""
    if isinstance(limit, Mapping) and all(isinstance(value, int | float) for value in limit.values()):
        return listing(f"{value:.10g} for {name}" for name, value in limit.items())
    return f"{limit:.10g}" if isinstance(limit, int | float) else "the limit"


def chance_title(above: Any, below: Any, combine: str | None = None, output: str | None = None) -> str:
    """Return the heading of a probability, such as "Chance of any value of stress above 250"."""
    subject = {"any": "any value", "all": "all values", None: "a value"}[combine]
    if output:
        subject += f" of {output}"
    conditions = []
    if above is not None:
        conditions.append(f"above {_limit_in_words(above)}")
    if below is not None:
        conditions.append(f"below {_limit_in_words(below)}")
    return f"Chance of {subject} " + " and ".join(conditions)


def _for_output(name: str, limit: object) -> object:
    """Make a bare limit apply to the named output alone."""
    return limit if limit is None or isinstance(limit, Mapping) else {name: limit}


class Limit(NamedTuple):
    """The limits on one output. A cell passes with a value that is greater than `above` and less than `below`."""

    name: str
    cells: np.ndarray  # The flat positions, within the output, of the cells that have a limit.
    above: np.ndarray  # (cells,)
    below: np.ndarray  # (cells,)

    def margins(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return ``(runs, cells)`` margins, which are above 0 where all values from `lower` to `upper` pass.

        For exact values, give the same array twice.
        """
        return np.minimum(lower - self.above, self.below - upper)


class Event(NamedTuple):
    """The event that any cell passes its limits, or that all do."""

    limits: list[Limit]
    every: bool  # Whether all cells must pass.

    @classmethod
    def of(cls, layout: Outputs, above: Any, below: Any, combine: str | None, output: str | None = None) -> "Event":
        """Build the event from the user's arguments. Cells without a finite limit take no part in it."""
        if output is not None:
            name = layout.known_names[position_of("output", output, layout.known_names)]
            above = _for_output(name, above)
            below = _for_output(name, below)
        lows = limits_by_output(layout, "above", above, -np.inf)
        highs = limits_by_output(layout, "below", below, np.inf)
        given_by_name = isinstance(above, Mapping) or isinstance(below, Mapping)

        limits = []
        for name, given_low, given_high in zip(layout.names, lows, highs, strict=True):
            try:
                low = np.broadcast_to(given_low, layout.sizes(name)).ravel()
                high = np.broadcast_to(given_high, layout.sizes(name)).ravel()
            except ValueError:
                raise misfit(layout) from None
            require_order(low, high)
            is_axis_end = any(name in span[1:] for span in layout.curves.values())
            if is_axis_end and not given_by_name:
                continue  # A bare limit is meant for a curve's values, and not for the ends of its axis.
            cells = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
            if len(cells):
                limits.append(Limit(name, cells, low[cells], high[cells]))

        if not limits:
            raise DistnetError("Every limit is infinite. Give a number for above or below.")
        count = sum(len(limit.cells) for limit in limits)
        if count > 1 and not combine:
            raise DistnetError(
                f"The limits are on {count:,} values, of {listing(limit.name for limit in limits)}, and a goal is one "
                'chance. Give combine="any" or combine="all", or name one output.'
            )
        return cls(limits, every=combine == "all" and count > 1)

    def combined(self, margins: Any, axis: int = 0) -> np.ndarray:
        """Reduce the cells' margins to the event's: the least for "all", the greatest for "any". NaN is skipped."""
        return np.asarray((np.fmin if self.every else np.fmax).reduce(margins, axis=axis))

    def key(self, layout: Outputs) -> str:
        """Name the event, so that a study that goes on finds how the answer to it has moved."""
        parts = [repr(self.every)]
        for limit in self.limits:
            count = len(limit.cells)
            if limit.name in layout.curves and np.ptp(np.nan_to_num([limit.above, limit.below]), axis=1).max() == 0:
                count = 1  # A limit that is constant along a curve must keep its key when the grid changes.
            rows = zip(limit.cells[:count].tolist(), limit.above.tolist(), limit.below.tolist(), strict=False)
            for cell, above, below in rows:
                label = (f"y{cell + 1}", 0) if layout.columns else (limit.name, cell)
                parts.append(repr((label, [above + 0.0, below + 0.0])))  # Adding 0.0 turns -0.0 into 0.0.
        return hashlib.sha256("".join(sorted(parts)).encode()).hexdigest()[:16]
