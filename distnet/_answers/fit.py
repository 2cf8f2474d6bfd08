"""The result of a run, as plain data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import DistnetError, listing
from .._fitters.candidate import Processes
from .._problem.outputs import Outputs
from .._series.series import Series
from .accuracy import Accuracy
from .arrays import ArrayOutput, History, pooled_ratio
from .error_map import ErrorMap
from .selection import Selection

_PINNED = 0.02  # error over the standard deviation


@dataclass(frozen=True)
class Output:
    name: str
    series: Series
    accuracy: Accuracy
    error_map: ErrorMap | None = None
    history: History = ()
    stand_in: Series | None = None
    selections: tuple[Selection, ...] = ()
    processes: tuple[Processes | None, ...] = ()

    @property
    def moments(self) -> Series:
        """The series whose coefficients give the mean, the variance and its shares."""
        return self.stand_in or self.series

    @property
    def by_cell(self) -> Accuracy:
        return self.accuracy


def cell_of(array: ArrayOutput, cell: int, name: str) -> Output:
    whole, error = array.error_map, array.evidence.errors[cell]
    own = replace(whole, widths=whole.widths * error) if whole and np.isfinite(error) else None
    stand_in = array.stand_in.cell(cell) if array.stand_in else None
    return Output(name, array.series.cell(cell), array.accuracy_at(cell), own, stand_in=stand_in)


class RunCounts(NamedTuple):
    good: int
    telling: int  # as many independent points would settle a coefficient as well


@dataclass(frozen=True)
class Fit:
    outputs: Sequence[Output | ArrayOutput]
    evaluations: int
    failures: int
    settings: dict[str, Any]  # JSON: the method, its arguments and the seed
    shapes: Outputs | None = None  # where there are arrays

    @property
    def layout(self) -> Outputs:
        return self.shapes or Outputs([output.name for output in self.outputs])

    @property
    def seed(self) -> int:
        return int(self.settings["seed"])

    @property
    def runs(self) -> RunCounts:
        """`Median` keeps about as many terms as one net has points."""
        good = self.evaluations - self.failures
        return RunCounts(good, min(good, 1 << self.settings.get("m", 62)))

    @property
    def judged(self) -> Sequence[Output | ArrayOutput]:
        """What must be accurate. The columns of a plain array without coords may be in any units, so each counts."""
        first, layout = self.outputs[0], self.layout
        if not (isinstance(first, ArrayOutput) and layout.has_loose_columns):
            return self.outputs
        cells = np.flatnonzero(~np.isnan(first.series.offset)).tolist()
        return [cell_of(first, cell, f"y{cell + 1}") for cell in cells]

    @property
    def aggregate_error(self) -> float:
        """The columns of a plain array count by their variance, and other outputs alike."""
        errors = np.array([output.accuracy.error_over_std for output in self.outputs])
        return pooled_ratio(errors * self.weights, self.weights)

    @property
    def weights(self) -> np.ndarray:
        """Of the outputs' deviations, in a figure for all."""
        if not self.layout.is_plain:
            return np.array(
                [float(output.accuracy.error_over_std != 0 or output.series.used.size > 0) for output in self.outputs]
            )
        return np.array([deviation_of(output) for output in self.outputs if isinstance(output, Output)])

    @property
    def notes(self) -> list[str]:
        return list(self.settings.get("notes", ()))

    def only(self, what: str) -> Output:
        """The one number, for a question that several would answer differently."""
        first, layout = self.outputs[0], self.layout
        if len(self.outputs) > 1 or isinstance(first, ArrayOutput):
            several = len(self.outputs) > 1 or layout.columns
            key = repr(layout.known_names[0]) if several else ", ".join("0" * len(layout.sizes(first.name)))
            kind = "output" if several else "cell"
            raise DistnetError(f"Each {kind} has its own {what}; choose one, as in surrogate[{key}].{what}.")
        return first


def deviation_of(output: Output) -> float:
    """The model's. A poor series has little of it."""
    actual, _ = output.accuracy.pairs.T
    if output.accuracy.error_over_std > 0.5:
        return float(np.hypot.reduce(actual - actual.mean())) / math.sqrt(len(actual))
    return output.moments.deviation / math.sqrt(1 - np.nan_to_num(output.accuracy.error_over_std) ** 2)


def poor_fit_note(outputs: Sequence[Output | ArrayOutput], remedy: str) -> list[str]:
    poor = [each for each in outputs if each.accuracy.is_poor]
    shares = listing(f"{max(0, 1 - each.accuracy.error_over_std**2):.0%} for {each.name!r}" for each in poor)
    return [f"The surrogate explains little of the variance: {shares}. {remedy}"] if poor else []


def heavy_tail_note(output: Output | ArrayOutput, values: Callable[[], np.ndarray]) -> list[str]:
    """Where one run holds much of the variance, runs that were not made hold more, unless the fit is exact."""
    if not output.accuracy.error_over_std * output.accuracy.high_factor > _PINNED:
        return []
    sample = values()
    sample = sample[np.isfinite(sample)]
    squares = ((sample - np.median(sample)) / (np.abs(sample).max() or 1.0)) ** 2
    share = float(squares.max() / (squares.sum() or 1.0))
    note = (
        f"{output.name!r} has a heavy tail: one run of {len(sample):,} holds {share:.0%} of its variance. The true "
        "variance and error may be far larger than these points show. Fit its logarithm, or narrow the inputs."
    )
    return [note] if share > max(0.3, 20 / len(sample)) or share > 0.9 else []
