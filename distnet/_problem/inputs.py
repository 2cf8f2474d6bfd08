"""A model's named, independent inputs."""

import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import ArgumentTypeError, DistnetError, listing, whole_number
from .._kernels.domain import first_outside
from . import salib, scipy_names
from .marginals import Bounds, Distribution, Marginal, as_marginal, same_description
from .names import check_names

MAX_INPUTS = 20_000


class DomainError(DistnetError):
    def __init__(self, row: int, reason: str) -> None:
        super().__init__(f"Point {row} is outside the domain: {reason}")
        self.row, self.reason = row, reason


class Inputs:
    def __init__(self, names: Sequence[Any], marginals: list[Marginal]) -> None:
        self.names, self.marginals = check_names("input", names), marginals
        self.dim = len(marginals)
        self.low, self.high = np.array([(each.low, each.high) for each in marginals]).T.copy()
        self._shaped = [j for j, each in enumerate(marginals) if isinstance(each, Distribution)]
        self._offset, self._width = self.low.copy(), self.high - self.low
        self._offset[self._shaped], self._width[self._shaped] = 0, 1
        self._ceiling = self.high.copy()
        self._ceiling[self._shaped] = 1
        self._rescaled = bool(np.any(self._offset != 0) or np.any(self._width != 1))
        # A bound that the user computed may be off by a rounding error.
        slack = 4 * np.finfo(float).eps * np.maximum(np.abs(self._offset), np.abs(self._offset + self._width))
        largest = np.finfo(float).max
        self._lowest, self._highest = np.maximum(self.low - slack, -largest), np.minimum(self.high + slack, largest)

    def to_physical(self, unit: np.ndarray) -> np.ndarray:
        """Turn ``(n, inputs)`` points of the open unit cube into the user's units, in place."""
        if self._rescaled:
            unit *= self._width
            unit += self._offset
            np.minimum(unit, self._ceiling, out=unit)
        for j in self._shaped:
            unit[:, j] = self.marginals[j].quantile(np.ascontiguousarray(unit[:, j]))
        return unit

    def to_unit(self, rows: np.ndarray, used: np.ndarray) -> np.ndarray:
        """``rows`` holds one row of physical values for each of the inputs ``used``."""
        unit = (rows - self._offset[used, None]) / self._width[used, None]
        if self._shaped:
            for row in np.flatnonzero(np.isin(used, self._shaped)):
                unit[row] = self.marginals[used[row]].probability(rows[row])
        return unit

    def as_points(self, given: Any) -> np.ndarray:
        """A user's points as a checked ``(n, inputs)`` array. Tables are matched by column name."""
        if hasattr(given, "keys"):
            given = self._by_name(given)
        try:
            if np.iscomplexobj(given):
                raise ValueError("they are complex")
            points = np.asarray(given, float)
        except (TypeError, ValueError) as error:
            raise DistnetError(f"The points must be an (n, {self.dim}) array of real numbers: {error}.") from error
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise DistnetError(
                f"The points must have shape (n, {self.dim}), one row each; got shape {points.shape}. "
                "For one point, pass [point]."
            )
        self._check_domain(points)
        return points

    def _by_name(self, table: Any) -> Any:
        labels = list(table.keys())
        if hasattr(table, "columns") and labels == list(range(self.dim)):
            return table
        counts = Counter(labels)
        if wrong := [name for name in self.names if counts[name] != 1]:
            raise DistnetError(f"The points need exactly one column for each input; check: {listing(wrong)}.")
        if hasattr(table, "columns"):
            return table[self.names]
        try:
            return np.column_stack(np.broadcast_arrays(*(np.atleast_1d(table[name]) for name in self.names)))
        except ValueError as error:
            raise DistnetError("The columns of the points differ in length.") from error

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Which coordinates are no possible value of their input."""
        wrong = ~((points >= self._lowest) & (points <= self._highest))
        for j in self._shaped:
            if self.marginals[j].discrete:
                wrong[:, j] |= ~(self.marginals[j].mass(points[:, j]) > 0)
        return wrong

    def _check_domain(self, points: np.ndarray) -> None:
        row, j = divmod(first_outside(points, self._lowest, self._highest), self.dim)
        if row < len(points):
            span = f"a finite number in [{self.low[j]:.10g}, {self.high[j]:.10g}]"
            raise DomainError(row, f"{self.names[j]} = {float(points[row, j])!r} is not {span}.")
        for j in self._shaped:
            marginal = self.marginals[j]
            if isinstance(marginal, Distribution) and marginal.discrete and len(points):
                row = int(np.argmin(marginal.mass(points[:, j]) > 0))
                if not marginal.mass(points[row : row + 1, j])[0] > 0:
                    raise DomainError(row, f"{self.names[j]} = {float(points[row, j])!r} is no value of {marginal}.")

    def describe(self) -> list[dict[str, Any]]:
        return [{"name": name, **each.description} for name, each in zip(self.names, self.marginals, strict=True)]

    def difference(self, stored: list[dict[str, Any]]) -> str | None:
        """In words, the first way in which stored inputs differ from these."""
        if len(stored) != self.dim:
            return f"it has {len(stored)} inputs, not {self.dim}"
        for j, (theirs, ours) in enumerate(zip(stored, self.describe(), strict=True)):
            if theirs["name"] != ours["name"]:
                return f"its input {j + 1} is named {theirs['name']!r}, not {ours['name']!r}"
            if not same_description(theirs, ours):
                known = "another custom distribution" if "custom" in theirs else _restore(theirs)
                return f"its input {ours['name']!r} is {known}, not {self.marginals[j]}"
        return None

    def point_in_words(self, point: np.ndarray) -> str:
        return listing((f"{name}={value:.10g}" for name, value in zip(self.names, point, strict=True)), most=12)


def _restore(description: dict[str, Any]) -> Marginal:
    if "custom" in description:
        raise DistnetError(
            f"Input {description['name']!r} has a distribution that cannot be stored by name "
            f"({description['custom']}). Pass the run's inputs again: load(store, inputs=...)."
        )
    return Bounds(*description["bounds"]) if "bounds" in description else Distribution(scipy_names.rebuild(description))


def restore_inputs(stored: list[dict[str, Any]], given: Any = None) -> Inputs:
    if given is None:
        return Inputs([each["name"] for each in stored], [_restore(each) for each in stored])
    inputs = as_inputs(given)
    if difference := inputs.difference(stored):
        raise DistnetError(f"The store was made with other inputs: {difference}.")
    return inputs


def as_inputs(given: Any) -> Inputs:
    """From a dimension, a list or dict of bounds and distributions, or a SALib problem."""
    names: list[Any] | None = None
    if isinstance(given, Inputs):
        return given
    if isinstance(given, numbers.Number):
        specs = [(0.0, 1.0)] * whole_number("The number of inputs", given, 1, MAX_INPUTS)
    elif salib.is_problem(given):
        names, specs = salib.problem_inputs(given)
    elif isinstance(given, Mapping):
        names, specs = list(given), list(given.values())
    elif isinstance(given, list | tuple | np.ndarray):
        specs = list(given)
    else:
        raise ArgumentTypeError(
            "inputs must be a number of inputs, a list or dict of (low, high) pairs and distributions, or a "
            f"SALib problem; got {given!r}."
        )
    whole_number("The number of inputs", len(specs), 1, MAX_INPUTS)
    names = names or [f"x{j + 1}" for j in range(len(specs))]
    made: dict[int, Marginal] = {}
    for name, spec in zip(names, specs, strict=True):
        try:
            made[id(spec)] = made.get(id(spec)) or as_marginal(spec)
        except DistnetError as error:
            raise type(error)(f"Input {name!r}: {error}") from error.__cause__
    return Inputs(names, [made[id(spec)] for spec in specs])
