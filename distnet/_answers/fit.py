"""The result of a run, as plain data."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._errors import DistnetError, listing
from .._fitters.candidate import History, Processes
from .._problem.inputs import Inputs
from .._problem.outputs import Outputs, Resampling
from .._series.series import Series
from .accuracy import ErrorFigures
from .arrays import ArrayOutput, pooled_ratio
from .coverage import Coverage
from .error_map import ErrorSizes
from .goal_answer import GoalAnswer
from .noise import Noise
from .selection import Selection

if TYPE_CHECKING:
    from .._problem.conditions import Conditions

_PINNED = 0.02  # error over the standard deviation


@dataclass(frozen=True)
class Output:
    name: str
    series: Series
    accuracy: ErrorFigures
    error_map: ErrorSizes | None = None
    history: History = ()
    stand_in: Series | None = None
    selections: tuple[Selection, ...] = ()
    processes: tuple[Processes | None, ...] = ()
    coverage: Coverage | None = None
    noise: Noise | None = None
    extremes: np.ndarray | None = None  # (runs, cells): the few lowest values, and as many of the highest
    deviation: float | None = None  # the model's, under conditions, where no runs show it

    @property
    def moments(self) -> Series:
        """The series whose coefficients give the mean, the variance and its shares."""
        return self.stand_in or self.series.condensed

    @property
    def by_cell(self) -> ErrorFigures:
        return self.accuracy


def held(output: Output | ArrayOutput) -> Output | ArrayOutput:
    """The same, without need of a store."""
    return replace(output, series=output.series.held) if isinstance(output, Output) else output


def cell_of(array: ArrayOutput, cell: int, name: str) -> Output:
    whole, (usual, extra) = array.error_map, array.error_units[:, cell].tolist()
    own = whole.in_units(usual, extra) if whole and math.isfinite(usual) else None
    stand_in = array.stand_in.cell(cell) if array.stand_in else None
    found = Output(name, array.series.cell(cell), array.accuracy_at(cell), own, stand_in=stand_in)
    extremes = None if array.extremes is None else array.extremes[:, [cell]]
    return replace(found, coverage=array.coverage, noise=array.noise and array.noise.cell(cell), extremes=extremes)


class RunCounts(NamedTuple):
    good: int
    telling: int  # as many independent points would settle a coefficient as well


class Origin(NamedTuple):
    """The fit as it came from the runs, and what has been changed about its inputs since."""

    inputs: Inputs
    fit: "Fit"
    conditions: "Conditions"


@dataclass(frozen=True)
class Fit:
    outputs: Sequence[Output | ArrayOutput]
    evaluations: int
    failures: int
    settings: dict[str, Any]  # JSON: the method, its arguments and the seed
    shapes: Outputs | None = None  # where there are arrays
    origin: Origin | None = None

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

    @property
    def row_ranges(self) -> dict[str, list[float]]:
        """By input, the range of a table's column whose unbounded distribution was guessed, and not stated since."""
        stated = self.origin.conditions.laws if self.origin else {}
        return {name: ends for name, ends in self.settings.get("row_ranges", {}).items() if name not in stated}

    @property
    def answer(self) -> GoalAnswer | None:
        return GoalAnswer.restore(self.settings.get("answer"))

    def held(self) -> "Fit":
        return replace(self, outputs=[*map(held, self.outputs)])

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
    if output.deviation is not None:
        return output.deviation
    if output.accuracy.error_over_std > 0.5:
        return float(np.hypot.reduce(actual - actual.mean())) / math.sqrt(len(actual))
    return output.moments.deviation / math.sqrt(1 - np.nan_to_num(output.accuracy.error_over_std) ** 2)


def deviations_of(output: Output | ArrayOutput) -> np.ndarray:
    """The model's, by cell."""
    return output.evidence.deviations if isinstance(output, ArrayOutput) else np.array([deviation_of(output)])


def poor_fit_note(outputs: Sequence[Output | ArrayOutput], remedy: str) -> list[str]:
    poor = [each for each in outputs if each.accuracy.is_poor]
    if not any(each.accuracy.is_poor_near_runs for each in poor):
        remedy = "It does better near the runs, so add runs where there are none."
    shares = listing(f"{max(0, 1 - each.accuracy.error_over_std**2):.0%} for {each.name!r}" for each in poor)
    return [f"The surrogate explains little of the variance: {shares}. {remedy}"] if poor else []


def noise_note(outputs: Sequence[Output | ArrayOutput]) -> list[str]:
    noisy = [(each.name, each.noise.deviations) for each in outputs if each.noise]
    sizes = listing(f"{'up to ' * (len(own) > 1)}{np.nanmax(own):.3g} for {name!r}" for name, own in noisy)
    note = (
        f"Repeated runs differ, with a standard deviation of {sizes}. Intervals, quantiles and chances are for a new "
        'run, with that noise; give of="mean" for the mean of many. The variance, the indices and the error figure '
        "are those of the mean."
    )
    return [note] * bool(noisy)


def coarse_steps_note(outputs: Sequence[Output | ArrayOutput], resampling: Mapping[str, Resampling]) -> list[str]:
    arrays = [each for each in outputs if isinstance(each, ArrayOutput) and each.accuracy.error_over_std > _PINNED]
    shares = {
        each.name: each.pooled(own.errors, each.evidence.errors)
        for each in arrays
        if (own := resampling.get(each.name))
    }
    coarse = listing(repr(name) for name, share in shares.items() if share**2 > 0.5)
    return [f"Most of the error of {coarse} lies between the runs' steps. Make the solver give more."] * bool(coarse)


def heavy_tail_note(output: Output | ArrayOutput, values: Callable[[], np.ndarray]) -> list[str]:
    """Where one run holds much of the variance, runs that were not made hold more, unless the fit is exact."""
    if not output.accuracy.error_over_std * output.accuracy.high_factor > _PINNED:
        return []
    sample = values()
    if not len(sample := sample[np.isfinite(sample)]):
        return []
    squares = ((sample - np.median(sample)) / (np.abs(sample).max() or 1.0)) ** 2
    share = float(squares.max() / (squares.sum() or 1.0))
    note = (
        f"{output.name!r} has a heavy tail: one run of {len(sample):,} holds {share:.0%} of its variance. The true "
        "variance and error may be far larger than these points show. Fit its logarithm, or narrow the inputs."
    )
    return [note] if share > max(0.3, 20 / len(sample)) or share > 0.9 else []
